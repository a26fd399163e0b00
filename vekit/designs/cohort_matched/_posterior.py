"""The posterior of a model of sets, over its log ratios and the test's unknowns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from vekit import _progress
from vekit.designs.cohort_matched._batch import SetBatch
from vekit.designs.cohort_matched._conditional import SetConditional
from vekit.designs.cohort_matched._fit import SetFit, discounted, fit_sets
from vekit.designs.cohort_matched._maximum import SetMaximum
from vekit.designs.cohort_matched._model import SetObserved
from vekit.numerics._intervals import LikelihoodResult
from vekit.numerics._result import Targets
from vekit.numerics.posterior._first_stage import FirstStage
from vekit.numerics.posterior._mixture import Mixture, Solver, integrate
from vekit.numerics.posterior._nodes import Unknowns
from vekit.numerics.posterior._normal_mixture import NormalMixture, NormalSolver
from vekit.numerics.posterior._specificity import profile_specificity
from vekit.numerics.posterior._traced import TracedSolver
from vekit.regression._choice import COVARIATE_SD, TREND_SD, Method, posterior_facts
from vekit.regression._coefficients import (
    Functions,
    Wald,
    laplace_components,
    mixture_table,
    robust_table,
)
from vekit.regression._discounted import Discounted, robust_wald
from vekit.regression._evidence import SLACK, Roots, Traced
from vekit.regression._inference import Inference
from vekit.regression._recentre import recentred


@dataclass(frozen=True)
class SetEvidence:
    """The likelihood without the priors, which would count once for each study in a pool."""

    batches: Sequence[SetBatch]
    observed: SetObserved
    unknowns: Unknowns

    def at(self, targets: Targets, points: np.ndarray, scores: np.ndarray) -> Roots:
        distinct, place = np.unique(points, axis=0, return_inverse=True)
        found = [self._at(targets, point[None], scores) for point in distinct]
        return [found[at] for at in place.ravel()]

    def _at(self, targets: Targets, point: np.ndarray, scores: np.ndarray) -> list:
        if not self.observed.observed(point).valid[0]:
            return []
        strata, place = np.unique(targets.stratum, return_inverse=True)
        seen, batches = self.observed.at(point), list[SetBatch]()
        for at in strata:
            likelihood = replace(seen[at], dispersion=self.batches[at].likelihoods[0].dispersion)
            batches.append(replace(self.batches[at], likelihoods=[likelihood]))
        maximum, targets = SetMaximum.of(batches), replace(targets, stratum=place)
        result = LikelihoodResult(maximum, targets, None, False, slack=SLACK)
        return Traced(result, maximum.has_false_positives).at(targets, point, scores)[0]


@dataclass(frozen=True)
class _Coefficients:
    """Normal approximations to their posterior, averaged over that of the test's unknowns.

    With clusters, each of them has the `robust` variance.
    """

    functions: Functions
    strata: Sequence[SetConditional]
    observed: SetObserved
    posterior: Mixture
    robust: Wald | None

    def table(self) -> np.ndarray:
        strata = [replace(each, _finished={}) for each in self.strata]
        components = laplace_components(self.functions, strata, self.observed, self.posterior)
        if (robust := self.robust) is None:
            return mixture_table(components)
        freedom = robust.limit_freedom[:, None], robust.freedom[:, None]
        return robust_table(robust.coef, robust.variance, *freedom, components)


def recentred_fit(first: SetFit, method: Method) -> SetFit:
    def strata(fit: SetFit) -> list[SetConditional]:
        batches = discounted(fit.maximum.batches, fit.variation.dispersion)
        return _strata(fit, batches, method.prior.shapes)

    def refit(unknowns: np.ndarray) -> SetFit:
        return fit_sets(replace(first.model, unknowns=unknowns), first.variation.variance)

    return recentred(first, strata, refit, first.model.observed, first.model.unknowns.size)


def posterior_inference(
    fit: SetFit, method: Method, plain: Wald | None, rng: np.random.Generator
) -> Inference:
    _progress.begin("posterior")
    model, clusters = fit.model, fit.variation.clusters
    inflation, remarks = fit.variation.inflation(model.targets.answerable)
    batches = discounted(fit.maximum.batches, inflation)
    strata = _strata(fit, batches, method.prior.shapes)
    solver = _solver(fit, strata, inflation)
    posterior, robust = integrate(solver, rng), None if clusters is None else plain
    coefficients = plain and _Coefficients(
        plain.functions, strata, model.observed, posterior, robust
    )
    return Inference(
        method=method.name,
        result=posterior,
        evidence=SetEvidence(batches, model.observed, posterior.unknowns(0)),
        coefficients=coefficients,
        specificity=profile_specificity(solver.first_stage, strata, posterior),
        predictor=model.predictor(posterior.coef, posterior.typical[:1]),
        targets=model.targets,
        findings=(*posterior_facts(posterior, solver, method, model.study), *remarks),
        band_covariance=posterior.covariance() if isinstance(posterior, NormalMixture) else None,
        discounted=None if clusters is None else _discounted(fit, inflation),
    )


def _discounted(fit: SetFit, inflation: np.ndarray) -> Discounted:
    maximum, targets = fit.maximum, fit.model.targets.answerable
    divided = maximum.covariance * inflation[:, None, None]
    robust = robust_wald(maximum, fit.variation, targets)
    return Discounted(robust, LikelihoodResult(maximum, targets, divided, False))


def _strata(
    fit: SetFit, batches: list[SetBatch], prior: tuple[float, float]
) -> list[SetConditional]:
    """With vague priors on a curve's trend, and on the covariates' spread within sets."""
    model, columns, found = fit.model, fit.model.columns, []
    number = np.arange(columns.n_columns)
    covariates, groups = number >= columns.n_effects, columns.terms.leading.width
    trends = (number >= groups) & ~covariates & ~columns.smoothing_weights().any(axis=1)
    for at, batch in enumerate(batches):
        spread = model.spread[at] / max(batch.likelihoods[0].events, 1)
        vague = (
            spread * np.outer(covariates, covariates) / COVARIATE_SD**2
            + np.diag(trends) / TREND_SD**2
        )
        batch = replace(batch, penalty=replace(batch.penalty, border=batch.penalty.border + vague))
        pattern, perfect = model.observed.patterns[at], model.observed.likelihoods[at]
        found.append(SetConditional(batch, pattern, groups, prior, perfect=perfect))
    return found


def _solver(fit: SetFit, strata: list[SetConditional], inflation: np.ndarray) -> Solver:
    model, reported = fit.model, fit.model.targets.answerable
    n_patterns = len(model.observed.observed.frame)
    stage = FirstStage(model.observed, n_patterns, model.unknowns.size, len(strata))
    if fit.smoothing is None:
        return TracedSolver(stage, strata, reported, model.study.coding.n_levels > 2)
    ridge, n_effects = fit.smoothing.ridge / inflation[:, None], model.columns.n_effects
    return NormalSolver(stage, strata, reported, n_effects, fit.smoothing, ridge)
