"""Wald, profile and Bayesian inference for the regressions whose VE is a contrast."""

from dataclasses import dataclass, replace

import numpy as np

from vekit import _progress
from vekit._codes import stored
from vekit._findings import Finding
from vekit.inference._result import Result
from vekit.inference.design._bordered import Bordered
from vekit.inference.likelihood._fit import Fit
from vekit.inference.likelihood._intervals import LikelihoodResult
from vekit.inference.likelihood._model import Model
from vekit.inference.likelihood._profile import BinomialMaximum
from vekit.inference.posterior._binomial import (
    BinomialConditional,
    conditionals,
    covariate_penalty,
    doubting_covariates,
)
from vekit.inference.posterior._nodes import Mixture, Solver, integrate
from vekit.inference.posterior._normal_mixture import NormalMixture, NormalSolver
from vekit.inference.posterior._quadrature import GroupSolver
from vekit.inference.posterior._traced import TracedSolver
from vekit.inference.smoothing._search import Smoothed
from vekit.methods._choice import COVARIATE_SD, TREND_SD, Method, likelihood_fact, posterior_facts
from vekit.methods._coefficients import Coefficients, Functions, Laplace, Robust, Wald
from vekit.methods._discounted import Discounted
from vekit.methods._evidence import Evidence, Refitted, Traced, Unknowns
from vekit.methods._inference import Inference
from vekit.methods._maximum import Maximum, find_maximum, uncorrected_ratios
from vekit.methods._recentre import recentred
from vekit.model._clusters import discount_remark
from vekit.model._regression import Regression
from vekit.model._variance import Variance, Variation

# VEs times cells beyond which tracing each VE's density would take more than some seconds.
_MOST_TRACED = 1e5


@dataclass(frozen=True, kw_only=True)
class RegressionInference(Inference):
    """With what the checks look at. A plain table's posterior needs no `maximum`.

    A posterior's counts were divided by the `inflation`. Where it is modelled, `noise` has each
    stratum's standard deviation and correlation.
    """

    model: Regression
    maximum: Maximum | None
    prior: tuple[float, float] | None = None
    inflation: np.ndarray | float = 1.0
    noise: np.ndarray | None = None

    @property
    def variation(self) -> Variation | None:
        return None if self.maximum is None else self.maximum.variation


def infer(
    model: Regression, variance: Variance, method: Method, rng: np.random.Generator
) -> RegressionInference:
    is_table = model.columns.n_columns == model.columns.terms.leading.width
    one_row_a_group = len(model.study.cells) <= model.columns.n_columns * len(model.study.strata)
    if method.bayesian and is_table and one_row_a_group and variance.adds_nothing:
        inference = _posterior(model, None, method, rng)
    else:
        maximum = _recentred(find_maximum(model, variance), method)
        model = maximum.model
        inference = (
            _posterior(model, maximum, method, rng)
            if method.bayesian
            else _likelihood(maximum, method)
        )

    def estimate(likelihood: Model, fit: Fit) -> Result:
        best = BinomialMaximum(likelihood, fit)
        return LikelihoodResult(best, model.targets.answerable, fit.covariance, False)

    spanning = inference.variation is not None and inference.variation.spanning
    uncorrected = uncorrected_ratios(model, variance, estimate)
    return replace(inference, uncorrected=uncorrected, spanning=spanning)


def _recentred(first: Maximum, method: Method) -> Maximum:
    def solver(maximum: Maximum) -> Solver:
        model, smoothed = maximum.model, maximum.smoothed
        likelihood, bends = _discounted(model, _inflation(model, maximum)[0], smoothed)
        return _solver(model, likelihood, bends, method.prior.shapes, smoothed)

    def refit(unknowns: np.ndarray) -> Maximum:
        return find_maximum(first.model.at(unknowns), first.variation.variance)

    return recentred(first, solver, refit, first.model.observed, first.model.unknowns.size)


def _likelihood(maximum: Maximum, method: Method) -> RegressionInference:
    model, variation, reported = maximum.model, maximum.variation, maximum.model.targets.answerable
    wald = variation.covariance(reported) if method.name == "wald" else None
    likelihood = maximum.likelihood.discounted(variation.dispersion)
    fit = maximum.fit.discounted(variation.dispersion)
    # Where covariates enter VE, new rows bring contrasts that have not been profiled.
    open_ended = model.columns.n_compared > model.columns.n_effects
    fact = likelihood_fact(method, variation.variance.cluster is not None)
    result = LikelihoodResult(
        BinomialMaximum(likelihood, fit), reported, wald, open_ended, variation.student(reported)
    )
    return RegressionInference(
        method=method.name,
        result=result,
        evidence=Traced(result, bool(stored(likelihood.floor).any())),
        coefficients=_coefficients(maximum),
        predictor=model.predictor(fit.coef, model.unknowns),
        targets=model.targets,
        findings=(fact, *method.findings),
        band_covariance=None if maximum.smoothed is None else wald,
        model=model,
        maximum=maximum,
    )


def _coefficients(maximum: Maximum) -> Coefficients | None:
    if (functions := Functions.of(maximum.model.columns, maximum.model.aliasing)) is None:
        return None
    plain, clusters = Wald.of(functions, maximum), maximum.variation.clusters
    return plain if clusters is None else Robust(plain, clusters.clustered)


def _posterior(
    model: Regression, maximum: Maximum | None, method: Method, rng: np.random.Generator
) -> RegressionInference:
    _progress.begin("posterior")
    inflation, discounted = _inflation(model, maximum)
    remarks = [] if discounted is None else [discount_remark(inflation)]
    if outlying := model.outlying():
        remarks += outlying.warnings()
    smoothed = None if maximum is None else maximum.smoothed
    likelihood, bends = _discounted(model, inflation, smoothed)
    solver = _solver(model, likelihood, bends, method.prior.shapes, smoothed)
    posterior = integrate(solver, model.observed, model.study.test.n_parameters, rng)
    kept = Refitted(
        likelihood.light(), model.observed, Unknowns(posterior.scores, posterior.weight)
    )
    coefficients: Laplace | Robust | None = None
    if (functions := Functions.of(model.columns, model.aliasing)) is not None:
        penalty, groups = (
            vague_penalty(model, likelihood).plus_ridge(bends),
            model.columns.terms.leading.width,
        )
        coefficients = Laplace(functions, kept, penalty, groups, method.prior.shapes)
        if maximum is not None and (clusters := maximum.variation.clusters) is not None:
            coefficients = Robust(Wald.of(functions, maximum), clusters.clustered, coefficients)
    inference = describe_posterior(model, maximum, posterior, method, remarks, kept)
    return replace(inference, inflation=inflation, coefficients=coefficients, discounted=discounted)


def describe_posterior(
    model: Regression,
    maximum: Maximum | None,
    posterior: Mixture,
    method: Method,
    remarks: list[Finding],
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
        findings=(*posterior_facts(posterior, method), *remarks),
        band_covariance=covariance,
        model=model,
        maximum=maximum,
        prior=method.prior.shapes,
    )


def _inflation(model: Regression, maximum: Maximum | None) -> tuple[np.ndarray, Discounted | None]:
    """What to divide the counts of each stratum and level by."""
    ones = np.ones((len(model.study.strata), model.study.coding.n_levels))
    if maximum is None or maximum.variation.clusters is None:
        return ones if maximum is None else ones * maximum.variation.dispersion[:, None], None
    # Counts cluster as they are observed. Corrected for the test, a ratio may have no variance.
    observed = find_maximum(model.with_perfect_test(), maximum.variation.variance)
    assert observed.variation.clusters is not None
    effects = observed.variation.clusters.group_effects(observed.model.targets.answerable)
    return effects, Discounted.of(observed, effects)


def _discounted(
    model: Regression, inflation: np.ndarray, smoothed: Smoothed | None
) -> tuple[Model, np.ndarray]:
    """The likelihood and any smoothing penalty, each divided by the `inflation`."""
    cells, bends = model.study.cells, np.zeros((len(inflation), 1))
    divisor = inflation[cells.stratum, cells.level]
    if smoothed is not None:
        bends = smoothed.smoothing.ridge / inflation[:, 1:].mean(axis=1, keepdims=True)
    return replace(
        model.likelihood, events=cells.events / divisor, others=cells.others / divisor
    ), bends


def _solver(
    model: Regression,
    likelihood: Model,
    bends: np.ndarray,
    prior: tuple[float, float],
    smoothed: Smoothed | None,
) -> Solver:
    columns, reported, by_group = model.columns, model.targets.answerable, model.study.by_group
    groups = columns.terms.leading.width
    if columns.n_columns == groups > 1 and (patterns := _group_patterns(model)) is not None:
        counts = by_group(likelihood.events), by_group(likelihood.others)
        return GroupSolver(likelihood.link, *counts, patterns, prior, reported)

    likelihood = replace(likelihood, penalty=vague_penalty(model, likelihood).plus_ridge(bends))
    strata, sizes = _strata(model, likelihood, prior)
    if outlying := model.outlying():
        rest = _strata(model, likelihood.emptied(outlying.marked), prior)[0]
        strata = list(map(BinomialConditional.deferring, strata, rest))

    open_ended = columns.n_compared > columns.n_effects
    very_many = open_ended and sizes[reported.stratum].sum() > _MOST_TRACED
    if smoothed is None and not very_many:
        return TracedSolver(strata, reported, model.observed, open_ended or groups > 2)
    smoothing = None if smoothed is None else smoothed.smoothing
    return NormalSolver(
        strata, reported, columns.n_effects, smoothing, bends, model.unknowns.shape[1]
    )


def _strata(
    model: Regression, likelihood: Model, prior: tuple[float, float]
) -> tuple[list[BinomialConditional], np.ndarray]:
    """With each one's number of distinct cells."""
    columns, (likelihood, first) = model.columns, likelihood.merged(model.observed.pattern)
    pattern, adjusted = model.observed.pattern[first], columns.n_compared == columns.n_effects
    strata = conditionals(likelihood, pattern, columns.terms.leading.width, prior)
    if model.unknowns.size and columns.covariates is not None and adjusted:
        fitted = model.aliasing.rank - columns.n_effects
        strata = doubting_covariates(strata, likelihood, pattern, fitted)
    return strata, likelihood.sizes


def vague_penalty(model: Regression, likelihood: Model) -> Bordered:
    """The priors of the covariates and of a curve's trend, with what pins any aliased columns."""
    columns = model.columns
    trend, curve = np.zeros((likelihood.n_strata, columns.n_columns)), columns.curve_columns
    trend[:, curve] = ~np.any(columns.smoothing_weights()[curve], axis=1) / TREND_SD**2
    vague = covariate_penalty(likelihood, columns.n_effects, COVARIATE_SD)
    return (model.likelihood.penalty + vague).plus_ridge(trend)


def _group_patterns(model: Regression) -> np.ndarray | None:
    """How each stratum's groups are observed, if all the cells of a group are alike in that."""
    cells, pattern = model.study.cells, model.observed.pattern
    found = np.zeros((len(model.study.strata), model.study.coding.n_levels), int)
    found[cells.stratum, cells.level] = pattern
    return found if (found[cells.stratum, cells.level] == pattern).all() else None
