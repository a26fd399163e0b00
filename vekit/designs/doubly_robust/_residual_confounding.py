"""Confounding that the learners left behind.

A doubly robust estimate is biased by the product of its two models' errors. Calibration cannot show
those, so each model's residuals are compared within bins of each covariate, and of each pair.
"""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from vekit._findings import Caution, Code, Finding, Note
from vekit._grouping import add_up, combine
from vekit._messages import first_few
from vekit.designs.doubly_robust._additive import ranks
from vekit.designs.doubly_robust._crossfit import CrossFit
from vekit.designs.doubly_robust._influence import Predictions
from vekit.study.formula._syntax import formula_columns
from vekit.study.tables._coded import Column

# Few bins see a trend, and many see waves, or codes that were taken for numbers. Pairs use two.
_BINS = (4, 24, 1000)
_MOST_PAIRED = 20  # each pair costs passes over the rows
# Both errors, or their product, must be this many standard errors from none, and able to move the
# log ratio this far.
_CLEAR, _MATTERS = 3.5, 0.02

_Bins = tuple[np.ndarray, int]

RESIDUAL_CONFOUNDING = Code(
    "residual_confounding",
    meaning="",
    rule="",
    action="",
)


def check_leftover(fit: CrossFit) -> Iterator[Finding]:
    cells, found = fit.study.cells, dict[str, list[int]]()
    names = formula_columns(fit.study.roles.covariates)
    bins = {name: _bins(cells.table.columns[name], cells.trials) for name in names}
    starts = np.searchsorted(cells.stratum, np.arange(len(fit.predictions)))
    for number, rows in enumerate(fit.predictions):
        at = starts[number] + rows.cell
        own = {name: [(codes[at], size) for codes, size in each] for name, each in bins.items()}
        for name in _confounders(rows, own):
            found.setdefault(name, []).append(number)
    if found:
        where = fit.study.strata.where(np.unique(np.hstack(list(found.values()))))
        yield Caution(
            RESIDUAL_CONFOUNDING,
            f"Both of the learner's models miss a pattern in {first_few(found)}{where}, so VE is "
            "still confounded. In the formula, give a number as it is, a code as C(code) and a "
            "pair as a * b. Failing that, use a more flexible learner, or strata.",
        )
    elif len(names) > _MOST_PAIRED:
        yield Note(
            RESIDUAL_CONFOUNDING,
            f"With over {_MOST_PAIRED} covariates, their interactions are not checked.",
        )


def _bins(column: Column, people: np.ndarray) -> list[_Bins]:
    """From coarse to fine."""
    if column.values.dtype.kind not in "iufM" or column.size <= _BINS[0]:
        return [(column.codes, column.size)]
    rank = np.arange(column.size)
    counts, found = np.bincount(column.codes, people, len(rank)), []
    for size in _BINS:
        edges = ranks(rank, counts, size)[0]
        found.append((np.searchsorted(edges[1:], rank, "right")[column.codes], len(edges)))
    return found


def _confounders(rows: Predictions, bins: dict[str, list[_Bins]]) -> list[str]:
    negatives = rows.people * (1 - rows.result)
    risks = _amounts(rows.result, rows.own(rows.positive), rows.people)
    models = list(zip(rows.members, rows.propensity, strict=True))
    chances = [_amounts(*each, negatives) for each in models[len(models) <= 2 :]]

    def confounds(*columns: _Bins) -> bool:
        codes = combine(columns, len(negatives))[0]
        error = _error(codes, risks)
        return error > 0 and any(error * _error(codes, each) > _MATTERS for each in chances)

    def by_itself(column: _Bins) -> bool:
        products = (_product(column[0], risks, each, rows.people) for each in chances)
        return confounds(column) or any(each > _MATTERS for each in products)

    def together(first: list[_Bins], second: list[_Bins]) -> bool:
        return confounds(first[0], second[0]) or confounds(first[:2][-1], second[:2][-1])

    alone = [name for name, each in bins.items() if any(map(by_itself, each))]
    pairs = () if alone or len(bins) > _MOST_PAIRED else combinations(bins, 2)
    return alone + [f"{a}:{b}" for a, b in pairs if together(bins[a], bins[b])]


def _amounts(seen: np.ndarray, fitted: np.ndarray, people: np.ndarray) -> np.ndarray:
    residual, variance = seen - fitted, fitted * (1 - fitted)
    return people * np.array([residual, residual**2, variance, variance**2])


def _product(codes: np.ndarray, first: np.ndarray, second: np.ndarray, people: np.ndarray) -> float:
    """The mean product of the two models' errors in the bins, or 0 if chance could explain it.

    Where the errors line up, it is clear even if one of them alone is not. If either model is
    right, it is normal given the other's residuals.
    """
    own = first[0] * second[0] / people
    own, one, one_size, other, other_size = add_up(codes, [own, *first[::2], *second[::2]])
    weight = 1 / np.sqrt((one_size + 1) * (other_size + 1))
    found = abs(weight @ (one * other - own))
    variance = max(weight**2 @ (one**2 * other_size), weight**2 @ (other**2 * one_size))
    if not variance or found <= _CLEAR * np.sqrt(variance):
        return 0.0
    return float(found / (weight @ (one_size * other_size)))


def _error(codes: np.ndarray, amounts: np.ndarray) -> float:
    """The root mean square error in the log odds between bins, or 0 if chance could explain it.

    It comes from the products of two people's residuals in one bin, whose mean is zero under the
    right model however few they are.
    """
    total, squares, information, own = add_up(codes, amounts)
    weight, paired = 1 / (information + 1), (information**2 - own).clip(0)
    excess = weight @ (total**2 - squares)
    if not paired.any() or excess <= _CLEAR * np.sqrt(2 * weight**2 @ paired):
        return 0.0
    return float(np.sqrt(excess / (weight @ paired)))
