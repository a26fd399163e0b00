"""Wald, profile and Bayesian inference for the regressions whose VE is a contrast."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from vekit import _progress
from vekit._findings import Finding
from vekit._grouping import stored, totals
from vekit.numerics._intervals import LikelihoodResult
from vekit.numerics._result import Result
from vekit.numerics.matrix._bordered import Bordered
from vekit.numerics.posterior._first_stage import CrudeTables, FirstStage, WholeModel
from vekit.numerics.posterior._mixture import Mixture, integrate
from vekit.numerics.posterior._normal_mixture import NormalMixture, NormalSolver
from vekit.numerics.posterior._quadrature import GroupSolver
from vekit.numerics.posterior._specificity import profile_specificity
from vekit.numerics.posterior._traced import TracedSolver
from vekit.regression._choice import (
    COVARIATE_SD,
    TREND_SD,
    Method,
    likelihood_fact,
    posterior_facts,
)
from vekit.regression._clusters import discount_remark
from vekit.regression._coefficients import (
    ClusteredCoefficients,
    CoefficientMap,
    Coefficients,
    Laplace,
    WaldCoefficients,
)
from vekit.regression._discounted import DesignEffects
from vekit.regression._evidence import Evidence, ProfileEvidence, RefittedEvidence
from vekit.regression._inference import Inference
from vekit.regression._recentre import recentred
from vekit.regression._variance import VarianceEstimate, VarianceOptions
from vekit.regression.binomial._conditional import (
    BinomialConditional,
    conditionals,
    covariate_penalty,
)
from vekit.regression.binomial._fit import BinomialMLE, Smoothed
from vekit.regression.binomial._maximum import BinomialFit, find_maximum, uncorrected_ratios
from vekit.regression.binomial._model import BinomialModel
from vekit.regression.binomial._profile import BinomialMaximum
from vekit.regression.binomial._stacking import BinomialLikelihood

# VEs times cells beyond which tracing each VE's density would take more than some seconds.
_MOST_TRACED = 1e5


@dataclass(frozen=True, kw_only=True)
class RegressionInference(Inference):
    """With what the checks look at. A plain table's posterior needs no `fit`.

    A posterior's counts were divided by the `inflation`. Where it is modelled, `noise` has each
    stratum's standard deviation and correlation.
    """

    model: BinomialModel
    fit: BinomialFit | None
    prior: tuple[float, float] | None = None
    inflation: np.ndarray | float = 1.0
    noise: np.ndarray | None = None

    @property
    def variation(self) -> VarianceEstimate | None:
        return None if self.fit is None else self.fit.variation


def infer(
    model: BinomialModel, variance: VarianceOptions, method: Method, rng: np.random.Generator
) -> RegressionInference:
    is_table = model.columns.n_columns == model.columns.terms.leading.width
    one_row_a_group = len(model.study.cells) <= model.columns.n_columns * len(model.study.strata)
    if method.bayesian and is_table and one_row_a_group and variance.adds_nothing:
        inference = _posterior(model, None, method, rng)
    else:
        fit = recentred_maximum(model, variance, method)
        model = fit.model
        inference = (
            _posterior(model, fit, method, rng) if method.bayesian else _likelihood(fit, method)
        )

    def estimate(likelihood: BinomialLikelihood, mle: BinomialMLE) -> Result:
        best = BinomialMaximum(likelihood, mle)
        return LikelihoodResult(best, model.targets.answerable, mle.covariance, False)

    clusters_span_strata = (
        inference.variation is not None and inference.variation.clusters_span_strata
    )
    uncorrected = uncorrected_ratios(model, variance, estimate)
    return replace(inference, uncorrected=uncorrected, clusters_span_strata=clusters_span_strata)


def recentred_maximum(
    model: BinomialModel, variance: VarianceOptions, method: Method
) -> BinomialFit:
    first = find_maximum(model, variance)

    def strata(fit: BinomialFit) -> list[BinomialConditional]:
        model, smoothed = fit.model, fit.smoothed
        likelihood = _discounted(model, _inflation(model, fit)[0], smoothed)[0]
        return _strata(model, likelihood, method.prior.shapes)

    def refit(unknowns: np.ndarray) -> BinomialFit:
        return find_maximum(first.model.at(unknowns), variance)

    return recentred(first, strata, refit, model.observed, model.unknowns.size)


def _likelihood(fit: BinomialFit, method: Method) -> RegressionInference:
    model, variation, reported = fit.model, fit.variation, fit.model.targets.answerable
    wald = variation.covariance(reported) if method.name == "wald" else None
    likelihood = fit.likelihood.discounted(variation.divisor)
    mle = fit.mle.discounted(variation.divisor)
    # Where covariates enter VE, new rows bring contrasts that have not been profiled.
    open_ended = model.columns.n_compared > model.columns.n_effects
    fact = likelihood_fact(method, variation.options.cluster is not None)
    result = LikelihoodResult(
        BinomialMaximum(likelihood, mle),
        reported,
        wald,
        open_ended,
        variation.small_sample_correction(reported),
    )
    return RegressionInference(
        method=method.name,
        result=result,
        evidence=ProfileEvidence(result, bool(stored(likelihood.floor).any())),
        coefficients=_coefficients(fit),
        predictor=model.predictor(mle.coef, model.unknowns),
        targets=model.targets,
        findings=(fact, *method.findings),
        band_covariance=None if fit.smoothed is None else wald,
        model=model,
        fit=fit,
    )


def _coefficients(fit: BinomialFit) -> Coefficients | None:
    if (functions := CoefficientMap.of(fit.model.columns, fit.model.aliasing)) is None:
        return None
    plain, clusters = WaldCoefficients.of(functions, fit), fit.variation.clusters
    return plain if clusters is None else ClusteredCoefficients(plain, clusters.clustered)


def _posterior(
    model: BinomialModel, fit: BinomialFit | None, method: Method, rng: np.random.Generator
) -> RegressionInference:
    _progress.begin("posterior")
    inflation, discounted = _inflation(model, fit)
    remarks = [] if discounted is None else [discount_remark(inflation)]
    smoothed = None if fit is None else fit.smoothed
    likelihood, bends = _discounted(model, inflation, smoothed)
    solver = _solver(model, likelihood, bends, method, smoothed)
    posterior = integrate(solver, rng)
    kept = RefittedEvidence(likelihood.light(), model.observed, posterior)
    coefficients: Laplace | ClusteredCoefficients | None = None
    if (functions := CoefficientMap.of(model.columns, model.aliasing)) is not None:
        groups = model.columns.terms.leading.width
        coefficients = Laplace(functions, kept, groups, method.prior.shapes)
        if fit is not None and (clusters := fit.variation.clusters) is not None:
            coefficients = ClusteredCoefficients(
                WaldCoefficients.of(functions, fit), clusters.clustered, coefficients
            )
    facts = posterior_facts(posterior, solver, method, model.study)
    inference = describe_posterior(model, fit, posterior, method, [*facts, *remarks], kept)
    if not isinstance(solver, GroupSolver):
        specificity = profile_specificity(solver.first_stage, solver.strata, posterior)
        inference = replace(inference, specificity=specificity)
    return replace(inference, inflation=inflation, coefficients=coefficients, discounted=discounted)


def describe_posterior(
    model: BinomialModel,
    fit: BinomialFit | None,
    posterior: Mixture,
    method: Method,
    findings: list[Finding],
    evidence: Evidence,
) -> RegressionInference:
    covariance = None
    if isinstance(posterior, NormalMixture) and model.columns.terms.curve is not None:
        covariance = posterior.covariance()
    return RegressionInference(
        method=method.name,
        result=posterior,
        evidence=evidence,
        predictor=model.predictor(posterior.coef, posterior.typical),
        targets=model.targets,
        findings=tuple(findings),
        band_covariance=covariance,
        model=model,
        fit=fit,
        prior=method.prior.shapes,
    )


def _inflation(
    model: BinomialModel, fit: BinomialFit | None
) -> tuple[np.ndarray, DesignEffects | None]:
    """What to divide the counts of each stratum and level by."""
    ones = np.ones((len(model.study.strata), model.study.coding.n_levels))
    if fit is None or fit.variation.clusters is None:
        return ones if fit is None else ones * fit.variation.divisor[:, None], None
    # Counts cluster as they are observed. Corrected for the test, a ratio may have no variance.
    observed = find_maximum(model.with_perfect_test(), fit.variation.options)
    assert observed.variation.clusters is not None
    effects = observed.variation.clusters.group_effects(observed.model.targets.answerable)
    return effects, DesignEffects.of(observed, effects)


def _discounted(
    model: BinomialModel, inflation: np.ndarray, smoothed: Smoothed | None
) -> tuple[BinomialLikelihood, np.ndarray]:
    """The likelihood with all its penalties, and any smoothing's alone, over the `inflation`."""
    cells, bends = model.study.cells, np.zeros((len(inflation), 1))
    divisor = inflation[cells.stratum, cells.level]
    if smoothed is not None:
        bends = smoothed.smoothing.ridge / inflation[:, 1:].mean(axis=1, keepdims=True)
    likelihood = model.likelihood.divided(divisor)
    return replace(likelihood, penalty=vague_penalty(model, likelihood).plus_ridge(bends)), bends


def _solver(
    model: BinomialModel,
    likelihood: BinomialLikelihood,
    bends: np.ndarray,
    method: Method,
    smoothed: Smoothed | None,
) -> GroupSolver | TracedSolver | NormalSolver:
    columns, reported, prior = model.columns, model.targets.answerable, method.prior.shapes
    groups, stage = columns.terms.leading.width, first_stage_of(model)
    if groups > 1:
        stage = crude = _crude_tables(model, likelihood, prior)
        is_table = columns.n_columns == groups and _observed_alike(model)
        if is_table and (groups == 2 or not method.feedback):
            return GroupSolver(likelihood.link, crude, reported)

    strata = _strata(model, likelihood, prior)
    if method.feedback:
        stage = WholeModel(**vars(first_stage_of(model)), strata=strata)
    open_ended = columns.n_compared > columns.n_effects
    very_many = open_ended and likelihood.sizes[reported.stratum].sum() > _MOST_TRACED
    if smoothed is None and not very_many:
        return TracedSolver(stage, strata, reported, open_ended or groups > 2)
    smoothing = None if smoothed is None else smoothed.smoothing
    return NormalSolver(stage, strata, reported, columns.n_effects, smoothing, bends)


def first_stage_of(model: BinomialModel) -> FirstStage:
    """The stage in which no counts update the test's priors."""
    observed = model.observed
    return FirstStage(observed, len(observed.frame), model.unknowns.size, len(model.study.strata))


def _crude_tables(
    model: BinomialModel, likelihood: BinomialLikelihood, prior: tuple[float, float]
) -> CrudeTables:
    cells, observed, by_group = model.study.cells, model.observed, model.study.by_group
    events, others = by_group(likelihood.events), by_group(likelihood.others)
    group = cells.stratum.astype(np.intp) * events.shape[1] + cells.level
    # A group with nobody in it is given the first pattern.
    empty = np.flatnonzero(totals(group, events.size, cells.trials) == 0)
    at = np.append(observed.pattern, 0 * empty), np.append(group, empty)
    people = np.append(cells.trials, np.ones(len(empty)))
    shares = sparse.csc_array((people, at), (len(observed.frame), events.size))
    shares.data /= shares.sum(axis=0).repeat(np.diff(shares.indptr))
    stage = vars(first_stage_of(model))
    return CrudeTables(**stage, events=events, others=others, shares=shares, prior=prior)


def _strata(
    model: BinomialModel, likelihood: BinomialLikelihood, prior: tuple[float, float]
) -> list[BinomialConditional]:
    likelihood, first = likelihood.merged(model.observed.pattern)
    groups = model.columns.terms.leading.width
    return conditionals(likelihood, model.observed.pattern[first], groups, prior)


def vague_penalty(model: BinomialModel, likelihood: BinomialLikelihood) -> Bordered:
    """The priors of the covariates and of a curve's trend, with what pins any aliased columns."""
    columns = model.columns
    trend, curve = np.zeros((likelihood.n_strata, columns.n_columns)), columns.curve_columns
    trend[:, curve] = ~np.any(columns.smoothing_weights()[curve], axis=1) / TREND_SD**2
    vague = covariate_penalty(likelihood, columns.n_effects, COVARIATE_SD)
    return (model.likelihood.penalty + vague).plus_ridge(trend)


def _observed_alike(model: BinomialModel) -> bool:
    """Whether all the cells of each stratum's group have one accuracy."""
    cells, pattern = model.study.cells, model.observed.pattern
    found = np.zeros((len(model.study.strata), model.study.coding.n_levels), int)
    found[cells.stratum, cells.level] = pattern
    return bool((found[cells.stratum, cells.level] == pattern).all())
