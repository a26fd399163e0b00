"""The one way from a regression's likelihood to its Wald, profile or posterior intervals.

1. Maximise the penalised likelihood, and estimate any dispersion or cluster-robust variance.
2. With an uncertain test, repeat that at the accuracy that fits best.
3. Divide the log-likelihood by the dispersion, which makes it a quasi-likelihood (Wedderburn 1974,
   Biometrika 61, 439-447).
4. Give Wald or profile intervals around its maximum, or integrate it over the test's unknowns.

With l the log-likelihood of a stratum's coefficients b, u the test's unknowns, S the penalty matrix
and phi the dispersion, the function of step 3 is

    Q(b, u) = (l(b, u) - b' S b / 2) / phi.

Each VE is 1 - exp(c' b) for a contrast c, and is called a target.

A likelihood takes part as a `Family`, with its own `RegressionModel`, `Fit` and `PosteriorModel`.
Step 1 is the family's, since residuals and scores differ between likelihoods.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Generic, NoReturn, Self, TypeVar

import numpy as np
from scipy import special

from vekit import _progress
from vekit._findings import Finding
from vekit.numerics._intervals import LikelihoodResult, Maximised
from vekit.numerics._result import Targets
from vekit.numerics.matrix._aliasing import Aliasing
from vekit.numerics.posterior._conditional import ROUGH, Conditional
from vekit.numerics.posterior._first_stage import FirstStage
from vekit.numerics.posterior._mixture import Mixture, Solver, integrate
from vekit.numerics.posterior._nodes import Observation, locate
from vekit.numerics.posterior._normal_mixture import NormalMixture, NormalSolver
from vekit.numerics.posterior._specificity import profile_specificity
from vekit.numerics.posterior._traced import TracedSolver
from vekit.numerics.smoothing._search import Smoothing
from vekit.regression._choice import Method, likelihood_fact, posterior_facts
from vekit.regression._clusters import design_effect_note
from vekit.regression._coefficients import (
    CoefficientMap,
    LikelihoodCoefficients,
    PosteriorCoefficients,
)
from vekit.regression._dispersion import FEW_DF
from vekit.regression._evidence import Evidence, ProfileEvidence, Refittable
from vekit.regression._inference import DesignEffects, Inference, Predictor
from vekit.regression._observation import ObservationModel
from vekit.regression._variance import VarianceEstimate, VarianceOptions
from vekit.regression.terms._terms import Columns
from vekit.study._rows import Rows
from vekit.study._study import CodedStudy

# VEs times cells beyond which tracing each VE's density would take more than some seconds.
_MOST_TRACED = 1e5
_RECENTRING_NODES, _MOST_RECENTRINGS = 32, 8
_SETTLED = 0.85  # a dispersion that keeps this share of itself would hardly move the next round


@dataclass(frozen=True, kw_only=True)
class ContrastPredictor:
    """The VE of new rows, which needs only their columns."""

    columns: Columns
    aliasing: Aliasing

    def targets(self, rows: Rows) -> Targets:
        return self.columns.targets(rows, self.aliasing)

    def check(self, rows: Rows) -> Iterator[Finding]:
        if (curve := self.columns.terms.curve) is not None:
            yield from curve.check_range(rows)


@dataclass(frozen=True, kw_only=True)
class RegressionModel:
    """A study's regression, before it is fitted. `targets` are the VEs to report.

    A fit takes the test's unknowns at `unknowns`, a point of the unit cube with shape
    (1, unknowns), which begins at their priors' medians.
    """

    study: CodedStudy
    columns: Columns
    observed: ObservationModel
    aliasing: Aliasing
    targets: Targets
    unknowns: np.ndarray

    def predictor(self, coef: np.ndarray, unknowns: np.ndarray) -> Predictor:
        """What answers for new rows, given coefficients with shape (strata, columns)."""
        return ContrastPredictor(columns=self.columns, aliasing=self.aliasing)

    def at(self, unknowns: np.ndarray) -> Self:
        """The same model, with the test's unknowns at another point."""
        return replace(self, unknowns=unknowns)

    @property
    def open_ended(self) -> bool:
        """Whether covariates enter VE, so that new rows can bring new contrasts."""
        return self.columns.n_compared > self.columns.n_effects

    def first_stage(self) -> FirstStage:
        """The first stage of a posterior in which no counts update the test's priors."""
        n_patterns, n_strata = len(self.observed.frame), len(self.study.strata)
        return FirstStage(self.observed, n_patterns, self.unknowns.size, n_strata)


M = TypeVar("M", bound=RegressionModel)


@dataclass(frozen=True, kw_only=True)
class Fit(ABC, Generic[M]):
    """A model at its maximum, with any `smoothing` chosen, and the estimate of its variance."""

    model: M
    maximum: Maximised
    smoothing: Smoothing | None
    variation: VarianceEstimate

    @abstractmethod
    def coefficients(self, functions: CoefficientMap) -> LikelihoodCoefficients:
        """The covariates' coefficients, with any dispersion or clusters.

        `WaldCoefficients.from_covariance` makes them from a full covariance matrix.
        """

    @abstractmethod
    def uncorrected(self) -> Maximised:
        """The maximum if the test is taken as perfect."""

    def to_profile(self) -> Maximised:
        """The maximum of the quasi-likelihood from which profile intervals come."""
        return self.maximum.with_dispersion(self.variation.divisor)


F = TypeVar("F", bound=Fit)


@dataclass(frozen=True, kw_only=True)
class PosteriorModel(ABC, Generic[M, F]):
    """A model with its priors, and its log-likelihood divided by the `inflation`.

    That is a dispersion or, with clusters, a design effect, and has a row for each stratum. `ridge`
    is the diagonal of the smoothing penalty, divided likewise, and broadcasts to (strata, columns).
    A plain table needs no `fit`.
    """

    model: M
    fit: F | None
    method: Method
    inflation: np.ndarray
    ridge: np.ndarray

    @abstractmethod
    def conditionals(self) -> Sequence[Conditional]:
        """Each stratum's regression, ready to be fitted at any accuracy of the test."""

    @abstractmethod
    def evidence(self, posterior: Mixture) -> Refittable:
        """What to keep for ``compare``, ``pool`` and ``coefficients_``."""

    @abstractmethod
    def design_effects(self) -> DesignEffects | None:
        """None without clusters."""

    def solver(self) -> Solver:
        """What computes the VEs' posterior at each node of the test's unknowns."""
        return self._regression_solver(self.model.first_stage(), self.conditionals())

    def _regression_solver(self, stage: FirstStage, strata: Sequence[Conditional]) -> Solver:
        """Trace each VE's density, or take it as normal if there is a curve or very many VEs."""
        model = self.model
        smoothing = None if self.fit is None else self.fit.smoothing
        reported = model.targets.answerable
        cells = np.bincount(model.study.cells.stratum, minlength=len(strata))
        very_many = model.open_ended and cells[reported.stratum].sum() > _MOST_TRACED
        if smoothing is None and not very_many:
            keeps_data = model.open_ended or model.study.coding.n_levels > 2
            return TracedSolver(stage, strata, reported, keeps_data)
        return NormalSolver(stage, strata, reported, model.columns.n_effects, smoothing, self.ridge)


def _no_posterior(fit: Fit, method: Method) -> NoReturn:
    raise ValueError("This model has no posterior. Use a known test, and method='profile'.")


@dataclass(frozen=True)
class Family(Generic[M, F]):
    """A likelihood: how to `fit` a model, and how to prepare a fit for its `posterior`.

    One that has no `posterior` gives Wald and profile intervals only.
    """

    fit: Callable[[M, VarianceOptions], F]
    posterior: Callable[[F, Method], PosteriorModel[M, F]] = _no_posterior


@dataclass(frozen=True, kw_only=True)
class RegressionInference(Inference, Generic[M, F]):
    """With what the checks look at: a posterior has its `prior` and `inflation` too."""

    model: M
    fit: F | None
    prior: tuple[float, float] | None = None
    inflation: np.ndarray | float = 1.0

    @property
    def required_fit(self) -> F:
        """For a family that never skips the maximum."""
        assert self.fit is not None
        return self.fit

    @property
    def variation(self) -> VarianceEstimate | None:
        return None if self.fit is None else self.fit.variation


def infer(
    family: Family[M, F],
    model: M,
    variance: VarianceOptions,
    method: Method,
    rng: np.random.Generator,
) -> RegressionInference[M, F]:
    """Take the steps that the module's docstring lists."""
    fit = recentred_fit(family, model, variance, method)
    if method.bayesian:
        inference = posterior_inference(family.posterior(fit, method), rng)
    else:
        inference = _likelihood_inference(fit, method)
    return replace(
        inference,
        uncorrected=uncorrected_ratios(fit.model, fit.uncorrected),
        clusters_span_strata=fit.variation.clusters_span_strata,
    )


def recentred_fit(family: Family[M, F], model: M, variance: VarianceOptions, method: Method) -> F:
    """The fit, at the accuracy that suits the counts best if their residuals matter.

    At the priors' medians, a test that is better or worse than expected leaves a misfit. Taken for
    overdispersion, it would widen the interval for an uncertainty that the posterior has already.
    """
    fit = family.fit(model, variance)
    model, n_unknowns = fit.model, model.unknowns.size
    # The unknowns are fitted to the same residuals. They could use up most of a few degrees of
    # freedom, and a dispersion would collapse.
    if not (n_unknowns and fit.variation.shows_misfit and fit.variation.df.min() >= FEW_DF):
        return fit
    for _ in range(_MOST_RECENTRINGS):
        # Its own lattice, so that a dispersion does not depend on the seed.
        rng = np.random.default_rng(0)
        previous = fit.variation.dispersion
        evidence = partial(_log_likelihood, family.posterior(fit, method).conditionals())
        proposal = locate(evidence, model.observed, n_unknowns, rng, size=_RECENTRING_NODES)[0]
        fit = family.fit(model.at(special.ndtr(proposal.centre)[None]), variance)
        if (fit.variation.dispersion > _SETTLED * previous).all():
            break
    return fit


def _log_likelihood(strata: Sequence[Conditional], observation: Observation) -> np.ndarray:
    """Roughly the maximum at each node, summed over the strata: (nodes,)."""
    return np.sum([stratum.maximum(observation, ROUGH) for stratum in strata], axis=0)


def _likelihood_inference(fit: F, method: Method) -> RegressionInference:
    """Wald or profile intervals around the maximum."""
    model, variation, reported = fit.model, fit.variation, fit.model.targets.answerable
    wald_covariance = variation.covariance(reported) if method.name == "wald" else None
    maximum = fit.to_profile()
    correction = variation.small_sample_correction(reported)
    result = LikelihoodResult(maximum, reported, wald_covariance, model.open_ended, correction)
    functions = CoefficientMap.of(model.columns, model.aliasing)
    return RegressionInference(
        method=method.name,
        result=result,
        evidence=ProfileEvidence(result, maximum.has_false_positives),
        coefficients=None if functions is None else fit.coefficients(functions),
        predictor=model.predictor(maximum.all_coef, model.unknowns),
        targets=model.targets,
        findings=(likelihood_fact(method, variation.options), *method.findings),
        band_covariance=None if fit.smoothing is None else wald_covariance,
        model=model,
        fit=fit,
    )


def posterior_inference(
    prepared: PosteriorModel[M, F], rng: np.random.Generator
) -> RegressionInference[M, F]:
    """Integrate over the test's unknowns, and add what the coefficients and the checks need."""
    _progress.begin("posterior")
    model, fit, method = prepared.model, prepared.fit, prepared.method
    solver = prepared.solver()
    posterior = integrate(solver, rng)
    evidence = prepared.evidence(posterior)
    design_effects = prepared.design_effects()
    findings = posterior_facts(posterior, solver, method, model.study)
    if design_effects is not None:
        findings.append(design_effect_note(prepared.inflation, model.study.roles))
    inference = describe_posterior(model, fit, posterior, method, findings, evidence)
    if (functions := CoefficientMap.of(model.columns, model.aliasing)) is not None:
        robust = None if fit is None or design_effects is None else fit.coefficients(functions)
        coefficients = PosteriorCoefficients(functions, evidence, posterior, robust)
        inference = replace(inference, coefficients=coefficients)
    if isinstance(solver, TracedSolver | NormalSolver):
        specificity = profile_specificity(solver.first_stage, solver.strata, posterior)
        inference = replace(inference, specificity=specificity)
    return replace(inference, inflation=prepared.inflation, design_effects=design_effects)


def describe_posterior(
    model: M,
    fit: F | None,
    posterior: Mixture,
    method: Method,
    findings: Iterable[Finding],
    evidence: Evidence,
) -> RegressionInference[M, F]:
    """The inference for a posterior that is already integrated."""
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


def uncorrected_ratios(
    model: RegressionModel, maximise: Callable[[], Maximised]
) -> np.ndarray | None:
    """Each target's ratio if the test were taken as perfect; None if the study has no test."""
    if not model.study.has_test:
        return None
    _progress.begin("the uncorrected fit")
    maximum = maximise()
    result = LikelihoodResult(maximum, model.targets.answerable, maximum.covariance, False)
    return model.targets.ask(result.ratio)
