"""Findings about a binomial regression: boundaries, aliasing, separation and the risks' prior."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from vekit._findings import Caution, Code, Finding, Note
from vekit._grouping import stored
from vekit._messages import count, counted
from vekit.numerics._intervals import DIVERGED_VARIANCE, EDGE_VARIANCE
from vekit.numerics._result import Targets
from vekit.numerics.matrix._products import row_products
from vekit.numerics.posterior._mixture import Mixture
from vekit.regression._checks import (
    ALIASED_COVARIATE,
    AT_EDGE,
    BOUNDARY,
    EMPTY_GROUP,
    NO_CASES,
    NOT_ESTIMABLE,
    check_inference,
    covariates_named,
    describe_separation,
)
from vekit.regression.binomial._curve_checks import check_curves
from vekit.regression.binomial._family import BinomialInference
from vekit.regression.binomial._fit import BinomialFit
from vekit.regression.binomial._model import BinomialModel
from vekit.study._study import CodedStudy

# With fewer people a coefficient, the log odds ratio is inflated by a tenth or more.
_PEOPLE_A_COLUMN, _SOME_COLUMNS = 12, 10
# A risk prior matters where the median ratio is this many times its lower limit, and matters
# greatly where true cases are also fewer than this many times the prior's own.
_LOOSE, _FEW_CASES = 1.7, 5
# A median leans on the priors if a flat risk prior would move it this far, and the specificity's
# standard deviation is this share of the true risk.
_LEANING, _UNSETTLED = 0.02, 0.1
_ZERO_REFERENCE = "The reference risk is estimated at 0, so VE has no finite estimate."
_ZERO_EXPOSED = (
    "The true risk there is estimated at 0, which puts VE at 100% if the reference has true "
    "cases: report the interval's lower limit. Unless the method is exact, that limit is somewhat "
    "optimistic."
)

RISK_AT_LIMIT = Code(
    "risk_at_limit",
    meaning="A model of risk ratios has pushed some risk to its limit of 1. One ratio then fits "
    "badly, and Wald intervals are unreliable.",
    rule="A warning, when a fit with the log link and no posterior has a true risk within "
    f"{AT_EDGE:g} of 1, in a stratum whose counts have not been reported as on a boundary. With "
    "contacts, where covariates multiply the chance of infection in a contact: when that chance "
    "reaches 1 at some fitted covariates, or would pass 1 for rows that are predicted.",
    action="Check the covariates, or name them in `by`. Prefer a profile interval, and do not rely "
    "on predictions beyond the fitted covariates.",
)
SPARSE_COVARIATE = Code(
    "sparse_covariate",
    meaning="The covariates have many coefficients for the number of people, which biases VE away "
    "from zero. With a level for each matched pair, the odds ratio is squared.",
    rule=f"A warning, when a stratum of a binomial regression has {_SOME_COLUMNS} or more "
    f"estimable coefficients of covariates, and fewer than {_PEOPLE_A_COLUMN} people for each.",
    action="Use `MatchedVE` for matched sets. Otherwise merge the covariate's levels.",
)
LEANS_ON_PRIOR = Code(
    "leans_on_prior",
    meaning="The data say little about a group's true risk, so the prior on risks visibly moves "
    "VE.",
    rule="With a prior Beta(a, b) and a above 1: a note when a ratio's posterior median is over "
    f"{_LOOSE:g} times its lower 95% limit, and a warning if the group's fitted true cases, "
    f"divided by any dispersion or design effect, are also fewer than {_FEW_CASES} times a. With a "
    "below 1, exposure groups and no curve: a note when the specificity's posterior standard "
    f"deviation is over {_UNSETTLED:.0%} of the group's true risk, and a flat prior would move the "
    f"median VE by over about {100 * _LEANING:g} percentage points.",
    action="Compare another prior, such as `prior=Beta(0.5, 0.5)`, and report the interval with "
    "the median. Validation data that narrow the specificity's prior help too.",
)


def check_comparison(inference: BinomialInference) -> tuple[pd.DataFrame | None, list[Finding]]:
    """All the findings about exposure groups that are compared, and any curves' diagnostics."""
    study, likelihood = inference.model.study, inference.model.likelihood
    counts = check_groups(study, likelihood.floor, likelihood.span, inference.method == "bayes")
    diagnostics, about_curves = check_curves(inference)
    return diagnostics, [
        *counts.findings,
        *about_curves,
        *check_regression(inference, counts.on_edge),
    ]


def check_regression(inference: BinomialInference, explained: np.ndarray) -> Iterator[Finding]:
    """`explained`, (strata,), marks those whose counts were already reported as on a boundary."""
    model, fit, result = inference.model, inference.fit, inference.result
    yield from check_inference(inference)
    yield from check_aliasing(model)
    yield from _check_small_levels(model)
    if isinstance(result, Mixture) and inference.prior is not None:
        yield from _check_prior(model, result, inference.prior, inference.inflation)
    elif fit is not None:
        yield from check_separation(fit, explained, model.targets.answerable)
        yield from _check_risk_bound(fit, explained)


def check_aliasing(model: BinomialModel) -> Iterator[Finding]:
    """Report empty strata, and aliased covariates, according to whether they cost a VE."""
    study, targets, where = model.study, model.targets, model.study.strata.where
    people = study.by_group(study.cells.trials)
    occupied = np.any(people, axis=1)
    if not occupied.all():
        yield Caution(EMPTY_GROUP, f"There are no data{where(~occupied)}, so VE is not estimable.")
    involved = model.aliasing.involved & occupied[:, None]
    if not involved[:, model.columns.n_effects :].any():
        return
    compared = people[targets.stratum, targets.level] > 0
    if study.roles.exposure is not None:
        compared &= people[targets.stratum, 0] > 0
    aliased = involved[:, model.columns.n_effects :].any(axis=1)
    n_lost = np.bincount(targets.stratum, ~targets.estimable & compared, len(people))
    lost = aliased & (n_lost > 0)
    if lost.any():
        named = covariates_named(model.columns, involved[lost])
        yield Caution(
            NOT_ESTIMABLE,
            f"VE is not estimable{where(lost)}: the covariate {named} is "
            "aliased with the exposure, so their effects cannot be told apart. Remove it, or "
            "coarsen it.",
        )
    if (harmless := aliased & ~lost).any():
        named = covariates_named(model.columns, involved[harmless])
        yield Note(
            ALIASED_COVARIATE,
            f"The covariate {named} is aliased{where(harmless)}: "
            "constant, or a combination of the others. The redundant part is left out, which does "
            "not change VE.",
        )


def _check_small_levels(model: BinomialModel) -> Iterator[Finding]:
    """A coefficient for each few people inflates a log odds ratio: for pairs, it doubles it."""
    columns = model.columns
    people = model.likelihood.total(model.study.cells.unweighted.trials)
    n_coefficients = model.aliasing.rank - columns.n_effects
    sparse = (n_coefficients >= _SOME_COLUMNS) & (people < _PEOPLE_A_COLUMN * n_coefficients)
    if sparse.any() and columns.covariates is not None:
        fewest = (people / n_coefficients.clip(1))[sparse].min()
        where = model.study.strata.where(sparse)
        yield Caution(
            SPARSE_COVARIATE,
            f"The covariate {columns.covariates.widest()!r} has too few people a level{where}: "
            f"there are {fewest:.1f} for each coefficient. That biases VE away from zero, and for "
            "matched pairs squares the odds ratio. Matched sets need conditional logistic "
            "regression, which is MatchedVE; otherwise merge the levels.",
        )


def check_separation(
    fit: BinomialFit, explained: np.ndarray, targets: Targets | None
) -> Iterator[Finding]:
    """Report diverged coefficients, in the strata not `explained` by their crude counts.

    `targets` are the VEs that they may put at a limit, or None if `explained` covers that too.
    """
    diverged = fit.mle.variances > DIVERGED_VARIANCE
    risk = fit.mle.risk
    if not diverged.any():
        return
    # Collinearity also inflates variances, but leaves no risk at an edge.
    at_edge = (risk < AT_EDGE) | (risk > 1 - AT_EDGE)
    separated = diverged.any(axis=1) & (fit.likelihood.total(at_edge) > 0) & ~explained
    if separated.any():
        moves_ve = False
        if targets is not None:
            variance = row_products(targets.contrast, targets.stratum, fit.mle.covariance)
            moves_ve = bool(((variance > EDGE_VARIANCE) & separated[targets.stratum]).any())
        yield describe_separation(fit, diverged & separated[:, None], at_edge, moves_ve)


def _check_risk_bound(fit: BinomialFit, explained: np.ndarray) -> Iterator[Finding]:
    if not fit.likelihood.link.bounded:
        return
    n_at_limit = fit.likelihood.total(fit.mle.risk > 1 - AT_EDGE)
    capped = (n_at_limit > 0) & ~explained
    if capped.any():
        yield Caution(
            RISK_AT_LIMIT,
            f"A fitted risk is at its limit of 1{fit.model.study.strata.where(capped)}, so a "
            "constant risk ratio fits badly and Wald intervals are unreliable. That holds in "
            f"{counted(n_at_limit[capped].sum(), 'cell')}. Check the covariates.",
        )


def _check_prior(
    model: BinomialModel,
    posterior: Mixture,
    prior: tuple[float, float],
    inflation: np.ndarray | float,
) -> Iterator[Finding]:
    if prior[0] > 1:
        yield from _check_risk_prior(model, posterior, prior, inflation)
    elif prior[0] < 1 and model.study.coding.exposure and model.columns.terms.curve is None:
        yield from _check_uncertain_specificity(model, posterior)


def _check_risk_prior(
    model: BinomialModel,
    posterior: Mixture,
    prior: tuple[float, float],
    inflation: np.ndarray | float,
) -> Iterator[Finding]:
    """A prior with no weight near zero pulls VE down wherever the data allow few true cases."""
    study, targets = model.study, model.targets.answerable
    if not len(targets):
        return
    group = targets.stratum, targets.level
    risk = model.likelihood.link.inverse(posterior.coef[group])[0]
    lowest, median = posterior.quantiles(targets, np.array([0.025, 0.5])).T
    loose = median > _LOOSE * lowest
    true_cases = (study.by_group(study.cells.trials) / inflation)[group] * risk
    strong = loose & (true_cases < _FEW_CASES * prior[0])
    if loose.any():
        if strong.any():
            where = study.strata.where(targets.stratum[strong])
            figure = f"A group's true cases count as only {true_cases[strong].min():.1f}. "
        else:
            where = study.strata.where(targets.stratum[loose])
            figure = ""
        level = Caution if strong.any() else Note
        yield level(
            LEANS_ON_PRIOR,
            f"The prior Beta({prior[0]:g}, {prior[1]:g}) holds small risks away from zero, which "
            f"matters here{where}: a very high VE would be understated, and its interval could "
            f"miss it. {figure}Compare prior=Beta(0.5, 0.5).",
        )


def _check_uncertain_specificity(model: BinomialModel, posterior: Mixture) -> Iterator[Finding]:
    """Where false positives could be many or few, no prior centres the median for every VE."""
    targets = model.targets.answerable
    risk = model.likelihood.link.inverse(posterior.coef[targets.stratum, targets.level])[0]
    unsettled = posterior.specificity_sd[targets.stratum] > _UNSETTLED * risk
    if not unsettled.any():
        return
    low, median, high = posterior.quantiles(targets, np.array([0.025, 0.5, 0.975])).T
    # Going from Jeffreys' prior to a flat one moves the log ratio by half its variance.
    variance = (np.log(np.maximum(high, 1e-100) / np.maximum(low, 1e-100)) / 3.92) ** 2
    leaning = unsettled & (median * variance / 2 > _LEANING)
    if leaning.any():
        first = leaning.argmax()
        deviation = posterior.specificity_sd[targets.stratum[first]]
        yield Note(
            LEANS_ON_PRIOR,
            "The specificity is too uncertain to say how many of the vaccinated's positives are "
            f"true{model.study.strata.where(targets.stratum[leaning])}. The interval allows for "
            "that, but the median leans on the priors and can be a few points off. Report it with "
            "its interval, or narrow the specificity's prior with validation data. The "
            f"specificity's standard deviation is {deviation:.2g}, beside a true risk of "
            f"{risk[first]:.2g}.",
        )


@dataclass(frozen=True)
class CountFindings:
    """`on_edge`, (strata,), marks those in which the counts alone put an estimate on a boundary."""

    findings: list[Finding]
    on_edge: np.ndarray


def check_groups(
    study: CodedStudy, floor: np.ndarray, span: np.ndarray, bayes: bool
) -> CountFindings:
    """Compare each group's positives with the fewest and the most that the test would give.

    `floor` and `span` are (cells,). The sums and masks within are (strata, levels).
    """
    trials = study.cells.trials
    findings: list[Finding] = []
    people, events = study.by_group(trials), study.by_group(study.cells.events)
    fewest = study.by_group(trials * floor)
    most = study.by_group(trials * (stored(floor) + stored(span)))

    def place(marked: np.ndarray) -> str:
        return study.place(*np.nonzero(marked))

    def figures(marked: np.ndarray, expected: np.ndarray) -> str:
        if study.cells.weights is not None:  # the weighted counts are not people
            seen, due = (values[marked][0] / people[marked][0] for values in (events, expected))
            return f"{seen:.2%} of the weight against {due:.2%} expected"
        return f"{count(events[marked][0])} against {count(expected[marked][0])} expected"

    def add_warning(marked: np.ndarray, cause: str, effect: str, advice: str = "") -> None:
        effect = "The result leans on the priors." if bayes else effect
        findings.append(Caution(BOUNDARY, f"{cause} in {place(marked)}. {effect} {advice}".strip()))

    present = people > 0
    if (absent := ~present & np.any(present, axis=1, keepdims=True)).any():
        findings.append(
            Caution(
                EMPTY_GROUP, f"There is nobody in {place(absent)}, so that VE is not estimable."
            )
        )
    no_cases = np.any(present, axis=1) & ~np.any(events, axis=1)
    if no_cases.any():
        effect = "the result reflects only the priors" if bayes else "VE is not estimable"
        findings.append(
            Caution(
                NO_CASES, f"There are no cases at all{study.strata.where(no_cases)}, so {effect}."
            )
        )
    present &= ~no_cases[:, None]
    low, high = present & (events <= fewest), present & (events >= most)
    check = "Check the accuracy assumed for the test."
    reference = np.arange(study.coding.n_levels) == 0
    for marked, effect in ((low & reference, _ZERO_REFERENCE), (low & ~reference, _ZERO_EXPOSED)):
        if (zero := marked & (events == 0)).any():
            add_warning(zero, "There are no cases", effect)
        if (few := marked & (events > 0)).any():
            cause = "There are fewer positives than the test's false positives "
            cause += f"({figures(few, fewest)})"
            add_warning(few, cause, effect, check)
    effect = "The true risk there is estimated at its limit of 1."
    if (every := high & (events == people)).any():
        add_warning(every, "Everyone is positive", effect)
    if (many := high & (events < people)).any():
        cause = (
            f"There are more positives than the test's sensitivity allows ({figures(many, most)})"
        )
        add_warning(many, cause, effect, check)
    return CountFindings(findings, no_cases | np.any(low | high, axis=1))
