"""Findings about a fitted regression: aliasing, separation, convergence and Wald intervals."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from vekit._findings import Caution, Fact, Finding
from vekit._messages import first_few
from vekit.numerics._intervals import LikelihoodResult
from vekit.numerics._result import Targets
from vekit.numerics.posterior._mixture import Mixture
from vekit.regression._posterior_checks import check_posterior, check_specificity, not_converged
from vekit.regression.binomial._count_checks import check_groups
from vekit.regression.binomial._curve_checks import check_curves
from vekit.regression.binomial._infer import RegressionInference
from vekit.regression.binomial._maximum import ENDLESS, Maximum
from vekit.regression.binomial._model import Regression
from vekit.regression.binomial._profile import UNBOUNDED
from vekit.regression.binomial._stacking import row_products
from vekit.regression.terms._terms import Columns
from vekit.study._study import Study

_AT_EDGE = 1e-6  # a fitted risk this near to 0 or 1 is held there only by the barrier
# With false positives, a Wald interval covers too little beyond this variance of the log ratio.
_SHAKY_VARIANCE = 0.1
# With fewer people a coefficient, the log odds ratio is inflated by a tenth or more.
_PEOPLE_A_COLUMN, _SOME_COLUMNS = 12, 10


def check_comparison(inference: RegressionInference) -> tuple[pd.DataFrame | None, list[Finding]]:
    """All the findings about exposure groups that are compared, and any curves' diagnostics."""
    study, likelihood = inference.model.study, inference.model.likelihood
    counts = check_groups(study, likelihood.floor, likelihood.span, inference.method == "bayes")
    diagnostics, about_curves = check_curves(inference)
    return diagnostics, [
        *counts.findings,
        *about_curves,
        *check_regression(inference, counts.on_edge),
    ]


def check_regression(inference: RegressionInference, explained: np.ndarray) -> Iterator[Finding]:
    """`explained` marks the strata whose counts have already been reported as on an edge."""
    model, maximum, result = inference.model, inference.maximum, inference.result
    if maximum is not None:
        yield from maximum.variation.findings(model.targets.answerable)
    yield from check_aliasing(model)
    yield from _check_small_levels(model)
    if isinstance(result, Mixture) and inference.prior is not None:
        yield from check_posterior(model, result, inference.prior, inference.inflation)
        yield from check_specificity(inference.specificity, model.study.strata)
        if maximum is not None and maximum.smoothed is not None and not maximum.fit.converged.all():
            yield not_converged(model.study.strata.where(~maximum.fit.converged))
    elif isinstance(result, LikelihoodResult) and maximum is not None:
        yield from check_maximum(maximum, explained)
        if len(result.failed):
            yield not_converged(model.study.strata.where(result.failed))
        yield from _check_risk_bound(maximum, explained)
        if inference.method == "wald":
            yield from _check_wald(maximum, result)
    if model.study.roles.covariates is not None:
        yield Fact("Covariates", model.study.roles.covariates)


def check_aliasing(model: Regression) -> Iterator[Finding]:
    study, targets, where = model.study, model.targets, model.study.strata.where
    people = study.by_group(study.cells.trials)
    occupied = np.any(people, axis=1)
    if not occupied.all():
        yield Caution(f"There are no data{where(~occupied)}, so VE is not estimable.")
    involved = model.aliasing.involved & occupied[:, None]
    if not involved[:, model.columns.n_effects :].any():
        return
    compared = people[targets.stratum, targets.level] > 0
    if study.roles.exposure is not None:
        compared &= people[targets.stratum, 0] > 0
    aliased = involved[:, model.columns.n_effects :].any(axis=1)
    lost = aliased & (np.bincount(targets.stratum, ~targets.estimable & compared, len(people)) > 0)
    if lost.any():
        named = covariates_named(model.columns, involved[lost])
        yield Caution(
            f"VE is not estimable{where(lost)}: the covariate {named} is "
            "aliased with the exposure, so their effects cannot be told apart. Remove it, or "
            "coarsen it."
        )
    if (harmless := aliased & ~lost).any():
        named = covariates_named(model.columns, involved[harmless])
        yield Caution(
            f"The covariate {named} is aliased{where(harmless)}: "
            "constant, or a combination of the others. The redundant part is left out, which does "
            "not change VE. Simplify the formula to silence this."
        )


def _check_small_levels(model: Regression) -> Iterator[Finding]:
    """A coefficient for each few people inflates a log odds ratio: for pairs, it doubles it."""
    columns, people = model.columns, model.likelihood.total(model.study.cells.trials)
    fitted = model.aliasing.rank - columns.n_effects
    crowded = (fitted >= _SOME_COLUMNS) & (people < _PEOPLE_A_COLUMN * fitted)
    if crowded.any() and columns.covariates is not None:
        fewest, where = (people / fitted.clip(1))[crowded].min(), model.study.strata.where(crowded)
        yield Caution(
            f"The covariate {columns.covariates.widest()!r} has too few people a level{where}: "
            f"there are {fewest:.1f} for each coefficient. That biases VE away from zero, and for "
            "matched pairs squares the odds ratio. Matched sets need conditional logistic "
            "regression, which is MatchedVE; otherwise merge the levels."
        )


def check_maximum(maximum: Maximum, explained: np.ndarray) -> Iterator[Finding]:
    model, fit, where = maximum.model, maximum.fit, maximum.model.study.strata.where
    if not fit.converged.all():
        yield not_converged(where(~fit.converged))
    if (separated := _separated(maximum) & ~explained).any():
        blamed = covariates_named(model.columns, fit.variances[separated] > ENDLESS)
        yield Caution(
            f"There is separation{where(separated)}: at some values of "
            f"{blamed or 'time or exposure'} the true risk is estimated at 0 or 1, because "
            "everyone has the same outcome or the test's errors explain the rest. Those cells say "
            "nothing about VE. Merge sparse levels if the interval is too wide."
        )


def _separated(maximum: Maximum) -> np.ndarray:
    endless, risk = np.any(maximum.fit.variances > ENDLESS, axis=1), maximum.fit.risk
    if not endless.any():
        return endless
    # Collinearity also inflates variances, but leaves no risk at an edge.
    return endless & (maximum.likelihood.total((risk < _AT_EDGE) | (risk > 1 - _AT_EDGE)) > 0)


def _check_risk_bound(maximum: Maximum, explained: np.ndarray) -> Iterator[Finding]:
    if not maximum.likelihood.link.bounded:
        return
    if (
        capped := (maximum.likelihood.total(maximum.fit.risk > 1 - _AT_EDGE) > 0) & ~explained
    ).any():
        yield Caution(
            f"A fitted risk is at its limit of 1{maximum.model.study.strata.where(capped)}, so a "
            "constant risk ratio fits badly and Wald intervals are unreliable. Check the "
            "covariates."
        )


def _check_wald(maximum: Maximum, result: LikelihoodResult) -> Iterator[Finding]:
    model, likelihood, variation = maximum.model, maximum.likelihood, maximum.variation
    targets = model.targets.answerable
    false_positives = (likelihood.total(likelihood.floor) > 0)[targets.stratum]
    return check_wald(
        model.study,
        result,
        targets,
        variation.covariance(targets),
        doubtful=false_positives & (maximum.smoothed is None),
        clustered=variation.variance.cluster is not None,
        edge="a risk is estimated at 0 or 1",
    )


def check_wald(
    study: Study,
    result: LikelihoodResult,
    targets: Targets,
    covariance: np.ndarray,
    *,
    doubtful: np.ndarray | bool,
    clustered: bool,
    edge: str,
) -> Iterator[Finding]:
    """`doubtful` marks the targets that have false positives, and no curve to steady them."""
    variance, where = (
        row_products(targets.contrast, targets.stratum, covariance),
        study.strata.where,
    )
    if (shaky := (variance > _SHAKY_VARIANCE) & (variance < UNBOUNDED) & doubtful).any():
        yield Caution(
            f"True cases are too few beside the false positives{where(targets.stratum[shaky])} for "
            "a Wald interval, which then covers too little. "
            f"Use method={'bayes' if clustered else 'profile'!r}."
        )
    if (replaced := result.profiled(targets)).any():
        yield Caution(
            f"No Wald interval exists{where(targets.stratum[replaced])}, because {edge}. The "
            f"profile-likelihood interval is given instead{', without clustering' * clustered}."
        )


def covariates_named(columns: Columns, marked: np.ndarray) -> str:
    """The covariate columns that are marked in any stratum."""
    names = columns.covariate_names()
    chosen = np.flatnonzero(marked[:, columns.n_effects :].any(axis=0))
    return first_few(names[at] for at in chosen)
