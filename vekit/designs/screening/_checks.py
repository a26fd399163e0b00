"""Findings about a table of cases: double counting, sparse cells, autocorrelation, positivity."""

from collections.abc import Hashable, Iterator

import numpy as np
import pandas as pd

from vekit._findings import Caution, Code, Finding
from vekit._grouping import add_up
from vekit._messages import first_few
from vekit.numerics._intervals import EDGE_VARIANCE
from vekit.numerics.matrix._products import row_products
from vekit.numerics.posterior._mixture import Mixture
from vekit.numerics.posterior._normal_mixture import NormalMixture
from vekit.positivity._checks import (
    COARSE_POSITIVITY,
    UNEVEN_PERIODS,
    Samples,
    check_small_samples,
    describe_positivity,
    uneven,
)
from vekit.positivity._likelihood import LEAST_TRUE
from vekit.positivity._periods import Positivity, all_false
from vekit.regression._checks import BOUNDARY
from vekit.regression._dispersion import PearsonStatistic
from vekit.regression.binomial._checks import CountFindings
from vekit.regression.binomial._curve_checks import CORRELATED_NOISE
from vekit.regression.binomial._family import BinomialInference
from vekit.regression.binomial._fit import BinomialFit
from vekit.regression.binomial._mle import non_sparse_pearson
from vekit.regression.binomial._model import BinomialModel
from vekit.study._roles import Roles
from vekit.study._sample import Sample
from vekit.study.tables._columns import select
from vekit.study.tables._groups import group_rows, unwrapped

# Counts are taken as shared if this share of rows repeat another's, at this many different values,
# and equal counts are this many times as common as counts that differ by one step.
_SHARE_REPEATED, _FEWEST_VALUES, _EXCESS = 0.6, 5, 2
_FEWEST_ROWS = 2 * _FEWEST_VALUES
# Below this dispersion, or with fewer times a stratum, autocorrelation costs little coverage.
_LARGE_DISPERSION, _FEWEST_TIMES = 2.0, 15
_FEWEST_PERIODS = 8  # fewer cells than this may be age groups, each with all the times
_MANY_FALSE = 0.05  # of the cases, which would distort a curve if they were shared out wrongly

SHARED_UNVACCINATED = Code(
    "shared_unvaccinated",
    meaning="The same unvaccinated cases seem to appear in several rows, as when each brand is "
    "set against them. They count as independent, so the intervals are too narrow.",
    rule=f"`y` has two columns of counts, and {_FEWEST_ROWS} or more rows have unvaccinated "
    f"cases. At least {_SHARE_REPEATED:.0%} of those rows have the same unvaccinated count as "
    f"another row of the same stratum, covariates and time, at {_FEWEST_VALUES} or more different "
    f"counts. Such pairs of rows are over {_EXCESS} times as common as pairs with neighbouring "
    "counts, and some differ in their vaccinated cases.",
    action="Name the brand's column in `by`, or add up the brands so that each unvaccinated case "
    "is counted once.",
)

_COARSE_IN_SCREENING = COARSE_POSITIVITY.with_rule(
    "In screening, a warning if a stratum has one positivity over several times, and steady "
    "testing would move VE by over a standard error. With a smooth and over "
    f"{_MANY_FALSE:.0%} of the cases false, the rule is instead that the cases differ "
    f"{UNEVEN_PERIODS:g}-fold over time."
)

_NOISE_IN_SCREENING = CORRELATED_NOISE.with_rule(
    "In screening with a time, a warning when an estimated dispersion is over "
    f"{_LARGE_DISPERSION:g} in a stratum with {_FEWEST_TIMES} or more cells, and the cells "
    "that are not sparse are clearly overdispersed, as for `overdispersion`."
)


def check_shared_cases(sample: Sample, roles: Roles, time: Hashable | None) -> Iterator[Finding]:
    """Look for repeated unvaccinated counts among rows of one stratum, covariates and time."""
    counts = sample.counts()
    if counts is None:
        return
    vaccinated, unvaccinated = counts
    keys = [k for k in (*roles.by, *roles.modifiers, time) if k not in (None, *sample.added)]
    columns = [unwrapped(v) for _, v in select(sample.X, dict.fromkeys(keys, "by")).items()]
    group, first = group_rows(columns, len(sample.X))
    rows = np.flatnonzero((unvaccinated > 0) & (vaccinated >= 0))
    if len(first) == len(group) or len(rows) < _FEWEST_ROWS:
        return
    examples, share = _repeated_counts(group[rows], vaccinated[rows], unvaccinated[rows])
    if len(examples):
        yield Caution(
            SHARED_UNVACCINATED,
            "The same unvaccinated cases seem to be counted in several rows, such as "
            f"{first_few(sample.X.index[rows[examples]])}, as when each brand is set against them: "
            f"{share:.0%} of rows repeat another's count. "
            "The intervals are then too narrow. Name the brand's column in by, or add them up.",
        )


def _repeated_counts(
    group: np.ndarray, vaccinated: np.ndarray, unvaccinated: np.ndarray
) -> tuple[np.ndarray, float]:
    """The rows with the largest repeated unvaccinated count, and the share of rows that repeat.

    Each argument has a value for each row. No rows are returned if chance explains the repeats.
    """
    code, first = group_rows([group, unvaccinated], len(group), sort=True)
    copies = np.bincount(code)
    values = unvaccinated[first]
    # By chance, two rows have equal counts about as often as they have neighbouring ones.
    step = np.diff(np.unique(values)).min(initial=np.inf)
    adjacent = (np.diff(group[first]) == 0) & (np.diff(values) <= step)
    equal_pairs = copies @ (copies - 1) / 2
    adjacent_pairs = (copies[1:] * copies[:-1]) @ adjacent
    share = float(np.mean(copies[code] > 1))
    shared = (
        share >= _SHARE_REPEATED
        and len(np.unique(values[copies > 1])) >= _FEWEST_VALUES
        and equal_pairs > _EXCESS * adjacent_pairs
        and (vaccinated != vaccinated[first][code]).any()
    )
    if not shared:
        return np.empty(0, int), share
    largest = np.where(copies > 1, values, 0).argmax()
    return np.flatnonzero(code == largest), share


def check_sparse_cells(inference: BinomialInference, explained: np.ndarray) -> Iterator[Finding]:
    """Covariate values whose true cases are all in one group, in a posterior with no curve.

    `explained` marks the strata of which `check_cases` has warned already.
    """
    model, fit, result = inference.model, inference.fit, inference.result
    if fit is None or not isinstance(result, Mixture) or model.columns.terms.curve is not None:
        return
    targets = model.targets.answerable
    where = model.study.strata.where
    edge = row_products(targets.contrast, targets.stratum, fit.mle.covariance) > EDGE_VARIANCE
    unreported = edge & ~explained[targets.stratum]
    if unreported.any():
        yield Caution(
            BOUNDARY,
            f"At some values of the covariates{where(targets.stratum[unreported])} the true "
            "cases are all vaccinated or all unvaccinated, so VE there leans on the priors.",
        )
    if edge.any() and isinstance(result, NormalMixture):
        yield Caution(
            BOUNDARY,
            "This posterior is a mixture of normal approximations, whose intervals are far too "
            f"wide for a group with no true cases{where(targets.stratum[edge])}. For that group's "
            "limit, use method='profile' with dispersion='estimate'.",
        )


def check_autocorrelation(fit: BinomialFit | None, time: Hashable | None) -> Iterator[Finding]:
    """A large dispersion over many times, which is the best sign of autocorrelated noise."""
    if fit is None or time is None or not fit.variation.options.is_estimated:
        return
    study, dispersion = fit.model.study, fit.variation.dispersion
    enough = fit.likelihood.total(study.cells.trials > 0) >= _FEWEST_TIMES
    noisy = enough & (dispersion > _LARGE_DISPERSION)
    if not noisy.any():
        return
    # One case where a hundredth was expected also makes a large dispersion, and is no such noise.
    ample = non_sparse_pearson(fit.likelihood, fit.mle, fit.rank, study.cells.copies)
    noisy &= PearsonStatistic(*ample, fit.variation.options.by_stratum).clearly_over()
    if noisy.any():
        yield Caution(
            _NOISE_IN_SCREENING,
            f"The dispersion is large, at {dispersion[noisy].max():.1f}. In surveillance counts "
            "such noise usually lasts for weeks and does not shrink as cases grow, so these "
            "intervals may be too narrow. Use dispersion='ar1', which models it. If VE itself "
            "changes with time, a smooth shows that.",
        )


def check_true_cases(model: BinomialModel) -> None:
    """Refuse data whose cases are all false at the test's median accuracy, where fits begin."""
    if (model.likelihood.span <= LEAST_TRUE).all():
        raise all_false(", at its prior's median" if model.unknowns.size else "")


def check_samples(
    inference: BinomialInference, positivity: Positivity, samples: Samples
) -> Iterator[Finding]:
    """Describe the positivity, and warn if it rests on many small samples of tests."""
    model = inference.model
    cases = model.study.cells.trials
    yield from describe_positivity(positivity, not model.likelihood.perfect, samples)
    if positivity.sampled and not model.unknowns.size:
        false_share = cases @ (1 - model.likelihood.span) / max(cases.sum(), 1e-300)
        yield from check_small_samples(samples, len(model.study.strata), false_share)


def check_one_positivity(
    fit: BinomialFit | None, X: pd.DataFrame, positivity: Positivity, time: Hashable | None
) -> Iterator[Finding]:
    """Warn where a single positivity for all times would bias VE.

    A single positivity makes the false positives rise and fall with the cases, and not with
    testing.
    """
    if fit is None or time not in X.columns or not fit.likelihood.floor.any():
        return
    model, likelihood, cells = fit.model, fit.likelihood, fit.model.study.cells
    given = positivity.of_rows(cells.table.frame())
    period = pd.factorize(X[time].iloc[cells.table.rows], use_na_sentinel=False)[0]
    if period.max() + 1 < min(X[time].nunique(), _FEWEST_PERIODS):
        return  # the cells have merged their times, so the coverage hardly changes
    false_cases = cells.trials * (1 - likelihood.span)
    # How many more of a cell's cases are vaccinated for their being false.
    added = cells.trials * likelihood.floor - false_cases * fit.mle.risk
    variance = cells.trials * fit.mle.mean * (1 - fit.mle.mean)
    amounts = np.array([cells.trials, false_cases, added, variance])
    curved = model.columns.terms.curve is not None
    biased = [
        len(set(given[rows])) == 1 and _is_biased(add_up(period[rows], amounts[:, rows]), curved)
        for rows in map(likelihood.cells_of, range(likelihood.n_strata))
    ]
    if any(biased):
        yield Caution(
            _COARSE_IN_SCREENING,
            f"The cases vary over time{model.study.strata.where(np.array(biased))}, and with them "
            "the share that are false, but positivity is one number. That can bias VE and spoil "
            "its interval. Name a column with each period's positivity.",
        )


def _is_biased(periods: np.ndarray, curved: bool) -> bool:
    """Whether steady testing would move VE by a standard error, or change a curve's shape.

    `periods` has the shape (4, periods): the cases, the false cases, the vaccinated cases that
    those add, and the binomial variance of the vaccinated cases.
    """
    cases, false_cases, added, variance = periods[:, periods[1] > 0]
    if not len(cases):
        return False
    if curved and false_cases.sum() > _MANY_FALSE * cases.sum():
        return uneven(np.array([cases, np.ones(len(cases))]), UNEVEN_PERIODS)
    return bool((added @ (false_cases.mean() / false_cases - 1)) ** 2 > variance.sum())


def check_cases(model: BinomialModel, bayes: bool) -> CountFindings:
    """Warn of strata with no true cases among the vaccinated, or among the unvaccinated."""
    likelihood, trials = model.likelihood, model.study.cells.trials
    cases = likelihood.total(trials)
    vaccinated = likelihood.total(likelihood.events)
    fewest = likelihood.total(trials * likelihood.floor)
    most = fewest + likelihood.total(trials * likelihood.span)
    low = (cases > 0) & (vaccinated <= fewest)
    high = (cases > 0) & (vaccinated >= most)
    beyond = " beyond the false positives expected" if likelihood.floor.any() else ""
    findings: list[Finding] = []
    for marked, group, effect in (
        (low, "vaccinated", "VE is at its limit of 100%: report the interval's lower limit"),
        (high, "unvaccinated", "VE has no finite estimate"),
    ):
        if marked.any():
            effect = "the result leans on the priors" if bayes else effect
            where = model.study.strata.where(marked)
            findings.append(
                Caution(BOUNDARY, f"There are no {group} cases{beyond}{where}, so {effect}.")
            )
    return CountFindings(findings, low | high)
