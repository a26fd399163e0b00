"""The check for confounding that both of the learner's models left behind.

A doubly robust estimate is biased by the product of its two models' errors. Calibration cannot show
those, so each model's residuals are compared within bins of each covariate, and of each pair.

In one bin, let T be the sum of a model's residuals r, and I the sum of their binomial variances v.
Then T / I estimates the bin's error in the log odds. Over the bins, the mean squared error is

    sum(w (T^2 - sum(r^2))) / sum(w (I^2 - sum(v^2))),    w = 1 / (I + 1),

and with primes for the other model, the mean product of the two errors is

    sum(w (T T' - sum(r r'))) / sum(w I I'),    w = 1 / sqrt((I + 1) (I' + 1)).

Only products of two different people's residuals remain, whose mean is zero under the right model
however few the people are.

Probability weights, divided by their design effect, multiply r and v. The variance of T is then I
times the bin's own design effect, as `_weighting` gives it. People's weights may depend on their
outcomes, and a bin's w must not, so w takes I as if everyone had the average weight.
"""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np

from vekit._findings import Caution, Code, Finding, Note
from vekit._grouping import add_up, combine
from vekit._messages import first_few
from vekit.designs.doubly_robust._additive import ranks
from vekit.designs.doubly_robust._crossfit import CrossFit
from vekit.designs.doubly_robust._influence import Predictions
from vekit.designs.doubly_robust._weighting import design_effect, design_effects
from vekit.study.formula._syntax import formula_columns
from vekit.study.tables._coded import Column

# Few bins see a trend, and many see waves, or codes that were taken for numbers. Pairs use two.
_BINS = (4, 24, 1000)
_MOST_PAIRED = 20  # each pair costs passes over the rows
# Both errors, or their product, must be this many standard errors from none, and able to move the
# log ratio this far.
_CLEAR, _MATTERS = 3.5, 0.02

_Bins = tuple[np.ndarray, int]  # the bin of each cell or row, and the number of bins

RESIDUAL_CONFOUNDING = Code(
    "residual_confounding",
    meaning="Both the outcome model and the propensity model miss a pattern in the same "
    "covariate, or pair of covariates, so VE is still confounded by it. As a note, it says only "
    "that pairs were not checked.",
    rule="A warning if, across bins of a covariate or of a pair, the two models' errors in the "
    f"log odds multiply to more than {_MATTERS:g}, which is about the bias that they could cause "
    "in the log ratio. Each error, or for one covariate their product, must also be over "
    f"{_CLEAR:g} standard errors from zero. A note if there is no warning and there are over "
    f"{_MOST_PAIRED} covariates, when pairs are not checked.",
    action="In the formula, give a number as it is, a code as `C(code)` and a pair as `a * b`. "
    "Failing that, use a more flexible learner, or strata.",
)


def check_residual_confounding(fit: CrossFit) -> Iterator[Finding]:
    cells = fit.study.cells.unweighted
    strata_of: dict[str, list[int]] = {}
    names = formula_columns(fit.study.roles.covariates)
    bins = {name: _bins(cells.table.columns[name], cells.trials) for name in names}
    starts = np.searchsorted(cells.stratum, np.arange(len(fit.predictions)))
    for number, rows in enumerate(fit.predictions):
        cell = starts[number] + rows.cell
        row_bins = {name: [(codes[cell], size) for codes, size in bins[name]] for name in names}
        for name in _confounders(rows, row_bins):
            strata_of.setdefault(name, []).append(number)
    if strata_of:
        where = fit.study.strata.where(np.unique(np.hstack(list(strata_of.values()))))
        yield Caution(
            RESIDUAL_CONFOUNDING,
            f"Both of the learner's models miss a pattern in {first_few(strata_of)}{where}, so VE "
            "is still confounded. In the formula, give a number as it is, a code as C(code) and a "
            "pair as a * b. Failing that, use a more flexible learner, or strata.",
        )
    elif len(names) > _MOST_PAIRED:
        yield Note(
            RESIDUAL_CONFOUNDING,
            f"With over {_MOST_PAIRED} covariates, their interactions are not checked.",
        )


def _bins(column: Column, people: np.ndarray) -> list[_Bins]:
    """Binnings of the cells, coarse to fine: by a number's quantiles, or else by value."""
    if column.values.dtype.kind not in "iufM" or column.size <= _BINS[0]:
        return [(column.codes, column.size)]
    rank = np.arange(column.size)
    counts = np.bincount(column.codes, people, len(rank))
    binnings = []
    for size in _BINS:
        edges = ranks(rank, counts, size)[0]
        binnings.append((np.searchsorted(edges[1:], rank, "right")[column.codes], len(edges)))
    return binnings


def _confounders(rows: Predictions, bins: dict[str, list[_Bins]]) -> list[str]:
    """The covariates that still confound one stratum, or if none does, the pairs that do."""
    negatives = rows.people * (1 - rows.result)
    outcome = _residual_terms(
        rows.result, rows.in_own_level(rows.positive), rows.people, rows.weight
    )
    # With two levels, one propensity's residuals are minus the other's.
    first_level = 1 if len(rows.present) <= 2 else 0
    propensities = [
        _residual_terms(rows.members[k], rows.propensity[k], negatives, rows.weight)
        for k in range(first_level, len(rows.present))
    ]

    def confounds(*columns: _Bins) -> bool:
        codes = combine(columns, len(negatives))[0]
        error = _rms_error(codes, outcome)
        return error > 0 and any(
            error * _rms_error(codes, terms) > _MATTERS for terms in propensities
        )

    def by_itself(column: _Bins) -> bool:
        products = (_mean_product(column[0], outcome, terms, rows.people) for terms in propensities)
        return confounds(column) or any(product > _MATTERS for product in products)

    def together(first: list[_Bins], second: list[_Bins]) -> bool:
        # The coarsest binning of each, and then the next, for those that have one.
        return confounds(first[0], second[0]) or confounds(first[:2][-1], second[:2][-1])

    alone = [name for name, binnings in bins.items() if any(map(by_itself, binnings))]
    if alone or len(bins) > _MOST_PAIRED:
        return alone
    return [f"{a}:{b}" for a, b in combinations(bins, 2) if together(bins[a], bins[b])]


class _ResidualTerms(NamedTuple):
    """Sums over the people of each row or bin: of r, r^2, v and v^2, where r and v are weighted.

    `plain_squares` has the weight in r^2 only once, and `size` is v at the average weight.
    """

    total: np.ndarray
    squares: np.ndarray
    information: np.ndarray
    variance_squares: np.ndarray
    plain_squares: np.ndarray
    size: np.ndarray

    def by_bin(self, codes: np.ndarray) -> "_ResidualTerms":
        return _ResidualTerms(*add_up(codes, self))

    @property
    def design_effect(self) -> np.ndarray:
        return design_effects(self.plain_squares, self.squares)


def _residual_terms(
    observed: np.ndarray, fitted: np.ndarray, people: np.ndarray, weight: np.ndarray
) -> _ResidualTerms:
    residual = observed - fitted
    variance = fitted * (1 - fitted)
    squares = people * weight * residual**2
    weight = weight / design_effect(squares, squares * weight)
    average = people @ weight / people.sum()
    return _ResidualTerms(
        total=people * weight * residual,
        squares=people * (weight * residual) ** 2,
        information=people * weight * variance,
        variance_squares=people * (weight * variance) ** 2,
        plain_squares=people * weight * residual**2,
        size=people * average * variance,
    )


def _rms_error(codes: np.ndarray, terms: _ResidualTerms) -> float:
    """The root mean square error in the log odds between bins, or 0 if chance could explain it."""
    bins = terms.by_bin(codes)
    weight = 1 / (bins.size + 1)
    paired = (bins.information**2 - bins.variance_squares).clip(0)
    excess = weight @ (bins.total**2 - bins.squares)
    variance = 2 * (weight * bins.design_effect) ** 2 @ paired
    if not paired.any() or excess <= _CLEAR * np.sqrt(variance):
        return 0.0
    return float(np.sqrt(excess / (weight @ paired)))


def _mean_product(
    codes: np.ndarray, first: _ResidualTerms, second: _ResidualTerms, people: np.ndarray
) -> float:
    """The size of the mean product of two models' errors, or 0 if chance could explain it.

    Where the errors line up, the product is clear even if one error alone is not. If either model
    is right, the product is normal given the other model's residuals.
    """
    (same_person,) = add_up(codes, [first.total * second.total / people])
    first, second = first.by_bin(codes), second.by_bin(codes)
    weight = 1 / np.sqrt((first.size + 1) * (second.size + 1))
    product = abs(weight @ (first.total * second.total - same_person))
    variance = max(
        weight**2 @ (given.total**2 * other.information * other.design_effect)
        for given, other in ((first, second), (second, first))
    )
    if not variance or product <= _CLEAR * np.sqrt(variance):
        return 0.0
    return float(product / (weight @ (first.information * second.information)))
