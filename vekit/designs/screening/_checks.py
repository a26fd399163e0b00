"""Findings about a table of cases: some counted twice, too few, or noisy for weeks on end."""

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
from vekit.regression.binomial._fit import BinomialFit
from vekit.regression.binomial._mle import ample_squares
from vekit.regression.binomial._model import BinomialModel
from vekit.regression.binomial._posterior import BinomialInference
from vekit.study._roles import Roles
from vekit.study._sample import Sample
from vekit.study.tables._columns import select
from vekit.study.tables._groups import group_rows, unwrapped

# Counts are taken as shared if this share of rows have a twin, at this many different values, and
# twins are this many times as common as counts that differ by one step.
_MOSTLY, _VARIETY, _EXCESS = 0.6, 5, 2
# Below this dispersion, or with fewer times a stratum, correlated noise costs little coverage.
_LARGE_DISPERSION, _FEWEST_TIMES = 2.0, 15
_FEWEST_PERIODS = 8  # fewer cells than this may be age groups, each with all the times
_MANY_FALSE = 0.05  # of the cases, which would bend a curve if they were shared out wrongly

SHARED_UNVACCINATED = Code(
    "shared_unvaccinated",
    meaning="",
    rule="",
    action="",
)


def check_shared_cases(sample: Sample, roles: Roles, time: Hashable | None) -> Iterator[Finding]:
    """Among rows that are fitted together and are of one time."""
    if (counts := sample.counts()) is None:
        return
    apart = [k for k in (*roles.by, *roles.modifiers, time) if k not in (None, *sample.added)]
    columns = [unwrapped(v) for _, v in select(sample.X, dict.fromkeys(apart, "by")).items()]
    group, first = group_rows(columns, len(sample.X))
    rows = np.flatnonzero((counts[1] > 0) & (counts[0] >= 0))
    if len(first) == len(group) or len(rows) < 2 * _VARIETY:
        return
    if len(twins := _twins(group[rows], *(each[rows] for each in counts))):
        yield Caution(
            SHARED_UNVACCINATED,
            "The same unvaccinated cases seem to be counted in several rows, such as "
            f"{first_few(sample.X.index[rows[twins]])}, as when each brand is set against them. "
            "The intervals are then too narrow. Name the brand's column in by, or add them up.",
        )


def _twins(group: np.ndarray, vaccinated: np.ndarray, unvaccinated: np.ndarray) -> np.ndarray:
    """Some rows with the same unvaccinated count, if such rows are far more common than chance."""
    code, first = group_rows([group, unvaccinated], len(group), sort=True)
    copies, values = np.bincount(code), unvaccinated[first]
    step = np.diff(np.unique(values)).min(initial=np.inf)
    adjacent = (np.diff(group[first]) == 0) & (np.diff(values) <= step)
    equal, near = copies @ (copies - 1) / 2, (copies[1:] * copies[:-1]) @ adjacent
    shared = (
        np.mean(copies[code] > 1) >= _MOSTLY
        and len(np.unique(values[copies > 1])) >= _VARIETY
        and equal > _EXCESS * near
        and (vaccinated != vaccinated[first][code]).any()
    )
    return np.flatnonzero((code == (values * (copies > 1)).argmax()) & shared)


def check_thin_cells(inference: BinomialInference, explained: np.ndarray) -> Iterator[Finding]:
    """Of a posterior with no curve. `explained` marks the strata already said to lack cases."""
    model, fit, result = inference.model, inference.fit, inference.result
    if fit is None or not isinstance(result, Mixture) or model.columns.terms.curve is not None:
        return
    targets, where = model.targets.answerable, model.study.strata.where
    edge = row_products(targets.contrast, targets.stratum, fit.mle.covariance) > EDGE_VARIANCE
    if (unsaid := edge & ~explained[targets.stratum]).any():
        yield Caution(
            BOUNDARY,
            f"At some values of the covariates{where(targets.stratum[unsaid])} the true cases are "
            "all vaccinated or all unvaccinated, so VE there leans on the priors.",
        )
    if edge.any() and isinstance(result, NormalMixture):
        yield Caution(
            BOUNDARY,
            "This posterior is a mixture of normal approximations, whose intervals are far too "
            f"wide for a group with no true cases{where(targets.stratum[edge])}. For that group's "
            "limit, use method='profile' with dispersion='estimate'.",
        )


def check_lasting_noise(fit: BinomialFit | None, time: Hashable | None) -> Iterator[Finding]:
    if fit is None or time is None or not fit.variation.options.is_estimated:
        return
    study, dispersion = fit.model.study, fit.variation.dispersion
    enough = fit.likelihood.total(study.cells.trials > 0) >= _FEWEST_TIMES
    if not (noisy := enough & (dispersion > _LARGE_DISPERSION)).any():
        return
    # One case where a hundredth was expected also makes a large dispersion, and is no such noise.
    ample = ample_squares(fit.likelihood, fit.mle, fit.rank, study.cells.copies)
    noisy &= PearsonStatistic(*ample, fit.variation.options.by_stratum).clearly_over()
    if noisy.any():
        yield Caution(
            CORRELATED_NOISE,
            f"The dispersion is large, at {dispersion[noisy].max():.1f}. In surveillance counts "
            "such noise usually lasts for weeks and does not shrink as cases grow, so these "
            "intervals may be too narrow. Use dispersion='ar1', which models it. If VE itself "
            "changes with time, a smooth shows that.",
        )


def check_true_cases(model: BinomialModel) -> None:
    """With the test's unknowns at their medians, where every fit begins."""
    if (model.likelihood.span <= LEAST_TRUE).all():
        raise all_false(", at its prior's median" * bool(model.unknowns.size))


def check_samples(
    inference: BinomialInference, positivity: Positivity, samples: Samples
) -> Iterator[Finding]:
    model, cases = inference.model, inference.model.study.cells.trials
    yield from describe_positivity(positivity, not model.likelihood.perfect, samples)
    if positivity.sampled and not model.unknowns.size:
        false_share = cases @ (1 - model.likelihood.span) / max(cases.sum(), 1e-300)
        yield from check_small_samples(samples, len(model.study.strata), false_share)


def check_one_positivity(
    fit: BinomialFit | None, X: pd.DataFrame, positivity: Positivity, time: Hashable | None
) -> Iterator[Finding]:
    """One positivity has false positives rise and fall with the cases, and not with the testing."""
    if fit is None or time not in X.columns or not fit.likelihood.floor.any():
        return
    model, likelihood, cells = fit.model, fit.likelihood, fit.model.study.cells
    given = positivity.of_rows(cells.table.frame())
    period = pd.factorize(X[time].iloc[cells.table.rows], use_na_sentinel=False)[0]
    if period.max() + 1 < min(X[time].nunique(), _FEWEST_PERIODS):
        return  # the cells have merged their times, so the coverage hardly changes
    false, mean = cells.trials * (1 - likelihood.span), fit.mle.mean
    # How many more of a cell's cases are vaccinated for their being false.
    added = cells.trials * likelihood.floor - false * fit.mle.risk
    amounts = np.array([cells.trials, false, added, cells.trials * mean * (1 - mean)])
    biased = [
        len(set(given[at])) == 1
        and _is_biased(add_up(period[at], amounts[:, at]), model.columns.terms.curve is not None)
        for at in map(likelihood.cells_of, range(likelihood.n_strata))
    ]
    if any(biased):
        yield Caution(
            COARSE_POSITIVITY,
            f"The cases vary over time{model.study.strata.where(np.array(biased))}, and with them "
            "the share that are false, but positivity is one number. That can bias VE and spoil "
            "its interval. Name a column with each period's positivity.",
        )


def _is_biased(periods: np.ndarray, curved: bool) -> bool:
    """Whether steady testing would move VE by a standard error, or bend a curve."""
    cases, false, added, variance = periods[:, periods[1] > 0]
    if not len(cases):
        return False
    if curved and false.sum() > _MANY_FALSE * cases.sum():
        return uneven(np.array([cases, np.ones(len(cases))]), UNEVEN_PERIODS)
    return bool((added @ (false.mean() / false - 1)) ** 2 > variance.sum())


def check_cases(model: BinomialModel, bayes: bool) -> CountFindings:
    """For cases that are counted as vaccinated or not."""
    likelihood, trials, findings = model.likelihood, model.study.cells.trials, list[Finding]()
    cases, vaccinated = likelihood.total(trials), likelihood.total(likelihood.events)
    fewest = likelihood.total(trials * likelihood.floor)
    most = fewest + likelihood.total(trials * likelihood.span)
    low, high = (cases > 0) & (vaccinated <= fewest), (cases > 0) & (vaccinated >= most)
    beyond = " beyond the false positives expected" * bool(likelihood.floor.any())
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
