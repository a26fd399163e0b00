"""A likelihood of sets at the nodes of the test's unknowns, and the tracing of its log ratios."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from vekit import _progress
from vekit.designs.cohort_matched._fit import SetFit, discounted, fit_sets, penalised_maximum
from vekit.designs.cohort_matched._likelihood import SetBatch, SetLikelihood
from vekit.designs.cohort_matched._maximum import SetMaximum
from vekit.designs.cohort_matched._model import SetModel, SetObserved
from vekit.designs.cohort_matched._variance import SetSandwich
from vekit.numerics._intervals import DIVERGED_VARIANCE, LikelihoodResult
from vekit.numerics._newton import Constraint
from vekit.numerics._result import Targets
from vekit.numerics.matrix._bordered import diagonal_of, inverse, times
from vekit.numerics.posterior._conditional import Conditional, Fits, solve
from vekit.numerics.posterior._first_stage import FirstStage
from vekit.numerics.posterior._log_ratio import ROUGH_GAIN, Tracer
from vekit.numerics.posterior._mixture import Mixture, Solver, integrate
from vekit.numerics.posterior._nodes import Observation, Unknowns
from vekit.numerics.posterior._normal_mixture import NormalMixture, NormalSolver
from vekit.numerics.posterior._specificity import profile_specificity
from vekit.numerics.posterior._traced import TracedSolver
from vekit.regression._choice import (
    COVARIATE_SD,
    TREND_SD,
    Method,
    likelihood_fact,
    posterior_facts,
)
from vekit.regression._coefficients import (
    CoefficientMap,
    WaldCoefficients,
    laplace_components,
    mixture_table,
    robust_table,
)
from vekit.regression._discounted import DesignEffects, robust_wald
from vekit.regression._evidence import SLACK, ProfileEvidence, Roots
from vekit.regression._inference import Inference
from vekit.regression._recentre import recentred
from vekit.regression._variance import VarianceOptions


@dataclass(frozen=True)
class SetConditional(Conditional[SetBatch]):
    """The first `groups` coefficients are log ratios to the reference.

    Each node starts from the likelihood of a `perfect` test. The batch's own is that of one
    accuracy, which may have set periods apart that other accuracies keep.
    """

    perfect: SetLikelihood = field(kw_only=True)

    def given(
        self, observation: Observation, nodes: np.ndarray, integrated: np.ndarray
    ) -> SetBatch:
        likelihood = replace(self.perfect, dispersion=self.batch.likelihoods[0].dispersion)
        rates = observation.floor
        each = [
            likelihood.seen(
                (rates[at] + observation.span[at])[self.pattern], rates[at, self.pattern]
            )
            for at in nodes
        ]
        return replace(self.batch, likelihoods=each, shapes=np.outer(self.prior, integrated))

    def traits(self, observation: Observation) -> np.ndarray:
        # Sensitivity matters only where it differs between members.
        found = np.log(observation.floor + observation.span)
        return np.column_stack([observation.floor.mean(axis=1), (found[:, -1] - found[:, 0]) / 10])

    def tracer(self, fits: Fits[SetBatch], integrated: np.ndarray) -> Tracer:
        return _SetTracer(fits, self.prior)


class _SetTracer(Tracer):
    def __init__(self, fits: Fits[SetBatch], prior: tuple[float, float]) -> None:
        super().__init__(fits.coef, inverse(fits.information()), prior)
        self._batch = fits.batch

    def _best(
        self, at: np.ndarray, coef: np.ndarray, contrast: np.ndarray, tangent: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        _progress.step()
        batch = self._batch.take(at)
        point = batch.at(coef, coef)
        slope = (tangent * point.gradient).sum(axis=1)
        move = times(self.covariance[at], point.gradient - slope[:, None] * contrast)
        gain = (point.gradient * move).sum(axis=1)
        value, best = point.log_likelihood + gain / 2, coef + move
        if (rough := ~(gain < ROUGH_GAIN)).any():
            held = Constraint(np.tile(contrast, (rough.sum(), 1)))
            found = solve(batch.take(np.flatnonzero(rough)), coef[rough], held)
            value[rough], best[rough] = found.log_likelihood, found.coef
            slope[rough] = found.gradient @ contrast / (contrast @ contrast)
        return np.array([coef @ contrast, value, slope, 0 * value, best[:, 0]]), best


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
        return ProfileEvidence(result, maximum.has_false_positives).at(targets, point, scores)[0]


@dataclass(frozen=True)
class _Coefficients:
    """Normal approximations to their posterior, averaged over that of the test's unknowns.

    With clusters, each of them has the `robust` variance.
    """

    functions: CoefficientMap
    strata: Sequence[SetConditional]
    observed: SetObserved
    posterior: Mixture
    robust: WaldCoefficients | None

    def table(self) -> np.ndarray:
        strata = [replace(each, _finished={}) for each in self.strata]
        components = laplace_components(self.functions, strata, self.observed, self.posterior)
        if (robust := self.robust) is None:
            return mixture_table(components)
        df = robust.limit_df[:, None], robust.df[:, None]
        return robust_table(robust.coef, robust.variance, *df, components)


def recentred_fit(first: SetFit, method: Method) -> SetFit:
    def strata(fit: SetFit) -> list[SetConditional]:
        batches = discounted(fit.maximum.batches, fit.variation.dispersion)
        return _strata(fit, batches, method.prior.shapes)

    def refit(unknowns: np.ndarray) -> SetFit:
        return fit_sets(replace(first.model, unknowns=unknowns), first.variation.options)

    return recentred(first, strata, refit, first.model.observed, first.model.unknowns.size)


def posterior_inference(
    fit: SetFit, method: Method, plain: WaldCoefficients | None, rng: np.random.Generator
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


def _discounted(fit: SetFit, inflation: np.ndarray) -> DesignEffects:
    maximum, targets = fit.maximum, fit.model.targets.answerable
    divided = maximum.covariance * inflation[:, None, None]
    robust = robust_wald(maximum, fit.variation, targets)
    return DesignEffects(robust, LikelihoodResult(maximum, targets, divided, False))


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


def infer_sets(
    model: SetModel, variance: VarianceOptions, method: Method, rng: np.random.Generator
) -> tuple[Inference, SetFit]:
    fit = recentred_fit(fit_sets(model, variance), method)
    coefficients = _coefficients(fit)
    if method.bayesian:
        inference = posterior_inference(fit, method, coefficients, rng)
    else:
        inference = _likelihood(fit, method, coefficients)
    return replace(
        inference,
        uncorrected=_uncorrected(fit),
        clusters_span_strata=fit.variation.clusters_span_strata,
    ), fit


def _likelihood(fit: SetFit, method: Method, coefficients: WaldCoefficients | None) -> Inference:
    model, maximum, variation = fit.model, fit.maximum, fit.variation
    reported, dispersion = model.targets.answerable, variation.divisor
    wald = variation.covariance(reported) if method.name == "wald" else None
    maximum = replace(
        maximum,
        batches=discounted(maximum.batches, dispersion),
        all_covariance=maximum.all_covariance * dispersion[:, None, None],
        log_likelihood=maximum.log_likelihood / dispersion,
    )
    result = LikelihoodResult(
        maximum, reported, wald, False, variation.small_sample_correction(reported)
    )
    return Inference(
        method=method.name,
        result=result,
        evidence=ProfileEvidence(result, maximum.has_false_positives),
        coefficients=coefficients,
        predictor=model.predictor(maximum.all_coef, model.unknowns),
        targets=model.targets,
        findings=(likelihood_fact(method, variation.clusters is not None),),
        band_covariance=None if fit.smoothing is None else wald,
    )


def _coefficients(fit: SetFit) -> WaldCoefficients | None:
    maximum, variation = fit.maximum, fit.variation
    if (functions := CoefficientMap.of(fit.model.columns, fit.model.aliasing)) is None:
        return None
    covariance = maximum.all_covariance * variation.dispersion[:, None, None]
    df = limits = np.full(len(covariance), np.inf)
    if variation.clusters is not None:
        strata = [each for each in variation.clusters.strata if isinstance(each, SetSandwich)]
        covariance = np.array([each.whole for each in strata])
        df = limits = np.array([each.degrees.max() for each in strata])
    rows = map(functions.rows, range(len(covariance)))
    variance = np.array(
        [r.multiply(r @ each).sum(axis=1) for r, each in zip(rows, covariance, strict=True)]
    )
    diverged = diagonal_of(maximum.all_covariance) > DIVERGED_VARIANCE
    df = np.minimum(df, variation.df)
    return WaldCoefficients.with_edges(functions, maximum.all_coef, variance, diverged, df, limits)


def _uncorrected(fit: SetFit) -> np.ndarray | None:
    """What the study would give if its test were taken as perfect; None if it has no test."""
    model = fit.model
    if not model.study.has_test:
        return None
    _progress.begin("the uncorrected fit")
    maximum = penalised_maximum(model, model.observed.likelihoods, fit.variation.dispersion)[0]
    result = LikelihoodResult(maximum, model.targets.answerable, maximum.covariance, False)
    return model.targets.ask(result.ratio)
