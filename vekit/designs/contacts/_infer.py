"""What a study of contacts does not know exactly: the test's accuracy, and the prevalence."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from vekit import _progress
from vekit._findings import Caution, Fact, Finding
from vekit.accuracy._priors import Prior, is_number
from vekit.designs.contacts._least_squares import REPLICATES, BootstrapResult, PooledCells
from vekit.designs.contacts._model import transmission_predictor
from vekit.designs.contacts._scaled import Scaled
from vekit.designs.contacts._transmission import ZERO, Law, TransmissionResult, chances, log_ratio
from vekit.numerics._quasi_random import resample
from vekit.numerics._result import Result, Targets, t_quantile
from vekit.numerics._roots import Root
from vekit.numerics.posterior._nodes import (
    Nodes,
    Observation,
    Unknowns,
    locate,
    normalised,
    weighted_median,
)
from vekit.regression._choice import METHOD_REPLACED
from vekit.regression._evidence import Roots
from vekit.regression._inference import Inference
from vekit.regression._observation import ObservationModel
from vekit.regression._variance import VarianceOptions
from vekit.regression.binomial._fit import BinomialFit, estimate_variation, find_maximum
from vekit.regression.binomial._mle import find_mle
from vekit.regression.binomial._model import BinomialModel
from vekit.regression.binomial._profile import BinomialMaximum
from vekit.regression.binomial._stacking import BinomialLikelihood
from vekit.study.tables._groups import factorize, group_rows

PREVALENCE_POINTS = 256  # quantiles of its prior; the limits cost in proportion
_NODE_TOLERANCE = 1e-5  # in a log-likelihood that only weighs a node
_BY_LIKELIHOOD = (
    "Strata are compared and pooled by their likelihoods, whose estimates differ from those of "
    "method='wls'. Fit with method='mle' to see them."
)
_METHODS = {
    "mle": "mle: maximum likelihood, profile-likelihood interval",
    "wls": "wls: weighted least squares, percentile bootstrap interval",
}


@dataclass(frozen=True)
class Uncertainty:
    """Weighted nodes of the test's unknowns, the strata's `chances` there, and the prevalence."""

    nodes: Nodes
    weight: np.ndarray
    chances: np.ndarray | None
    prior: Prior

    def prevalence(self, levels: np.ndarray | float) -> np.ndarray:
        if is_number(self.prior):
            return np.full(np.shape(levels), float(self.prior))
        return np.maximum(self.prior.ppf(levels), 1e-12)


def weigh_test(
    model: BinomialModel, law: Law, prevalence: Prior, rng: np.random.Generator
) -> Uncertainty:
    """Refit at nodes of the test's priors, and weigh each by its likelihood."""
    _progress.begin("the test's accuracy")
    likelihood, latest = model.likelihood, list[np.ndarray]()

    def evidence(seen: Observation) -> np.ndarray:
        size = len(seen.valid)
        total, found = np.zeros(size), np.empty((2, likelihood.n_strata, size))
        for stratum in range(likelihood.n_strata):
            pattern = model.observed.pattern[likelihood.cells_of(stratum)]
            for at in np.array_split(np.arange(size), -(-size // likelihood.room(len(pattern)))):
                floor, span = seen.floor[at][:, pattern], seen.span[at][:, pattern]
                both, best = law.refit(likelihood, stratum, floor, span, _NODE_TOLERANCE)
                found[:, stratum, at] = both
                total[at] += best
        latest[:] = total, found
        return total

    nodes = locate(evidence, model.observed, model.study.test.n_parameters, rng)[1]
    if not latest:
        return Uncertainty(nodes, np.ones(1), None, prevalence)
    return Uncertainty(nodes, normalised(nodes.log_weight + latest[0]), latest[1], prevalence)


def as_contrasts(fit: BinomialFit, law: Law) -> Targets:
    """Each log ratio as a contrast, near the maximum."""
    targets = fit.model.targets.answerable
    return replace(targets, contrast=law.gradient(fit.mle.coef[targets.stratum]))


def by_likelihood(
    fit: BinomialFit, law: Law, strata: np.ndarray, unknown: Uncertainty
) -> tuple[Result, list[Finding]]:
    inflation, remarks = fit.variation.inflation(as_contrasts(fit, law))
    # Clusters and rows split cells that the likelihood treats alike.
    model = fit.model.likelihood.with_dispersion(inflation).merged(fit.model.observed.pattern)[0]
    mle = fit.mle.with_dispersion(inflation)
    curves = law.profile(model, mle, strata) if len(strata) else None

    size = 1 if is_number(unknown.prior) else PREVALENCE_POINTS
    prevalences = unknown.prevalence((np.arange(size) + 0.5) / size)
    moves = _moves(law.chances(model, mle.coef), unknown.chances)
    shifts = (moves[:, :, None] - np.log(prevalences)).reshape(model.n_strata, -1)
    centre, weight = -float(np.log(unknown.prevalence(0.5))), np.repeat(unknown.weight, size) / size
    return TransmissionResult(curves, strata, centre, shifts, weight), remarks


def _moves(centre: np.ndarray, at_nodes: np.ndarray | None) -> np.ndarray:
    """How far each node moves each stratum's log ratio, from the chances."""
    if at_nodes is None:
        return np.zeros((centre.shape[1], 1))
    # A log ratio on an edge cannot be shifted, and its interval is wide already.
    inside = (at_nodes.min(axis=0) > ZERO) & (centre.min(axis=0) > ZERO)[:, None]
    return np.where(inside, log_ratio(at_nodes) - log_ratio(centre)[:, None], 0)


@dataclass(frozen=True)
class _Escaping:
    """The likelihood, under either method. An uncertain `prevalence` is the last unknown."""

    likelihood: BinomialLikelihood
    observed: ObservationModel
    law: Law
    prevalence: Prior
    unknowns: Unknowns

    def at(self, targets: Targets, points: np.ndarray, scores: np.ndarray) -> Roots:
        return [self._roots(targets, u[None], scores) for u in points]

    def _roots(self, targets: Targets, u: np.ndarray, scores: np.ndarray) -> list[Root]:
        prevalence = self.prevalence
        if not is_number(prevalence):
            prevalence, u = max(prevalence.ppf(u[0, -1]), 1e-12), u[:, :-1]
        if not self.observed(u).valid[0]:
            return []
        model = replace(self.likelihood, **self.observed.cell_arrays(u))
        mle = self.law.fit(model)[1] if isinstance(self.law, Scaled) else find_mle(model)
        curves = self.law.profile(model, mle, targets.stratum)
        limits = np.transpose([curves.limit(z) if z else curves.estimate for z in scores])
        return [Root(scores, row - np.log(prevalence), np.inf, False) for row in limits]


def transmission_evidence(fit: BinomialFit, law: Law, unknown: Uncertainty) -> _Escaping:
    model, scores = fit.model, unknown.nodes.scores
    inflation = fit.variation.inflation(as_contrasts(fit, law))[0]
    likelihood, first = model.likelihood.with_dispersion(inflation).merged(model.observed.pattern)
    unknowns = Unknowns(scores, unknown.weight)
    if not is_number(unknown.prior):
        levels = (np.arange(PREVALENCE_POINTS) + 0.5) / PREVALENCE_POINTS
        node = np.searchsorted(np.cumsum(unknown.weight), levels).clip(max=len(scores) - 1)
        weight = np.full(len(levels), 1 / len(levels))
        unknowns = Unknowns(np.column_stack([scores[node], special.ndtri(levels)]), weight)
    observed = replace(model.observed, pattern=model.observed.pattern[first])
    return _Escaping(likelihood.light(), observed, law, unknown.prior, unknowns)


def least_squares_estimates(fit: BinomialFit, strata: np.ndarray) -> dict[int, np.ndarray]:
    """The coefficients of the strata in which least squares does not break down."""
    likelihood, estimates = fit.likelihood, {}
    for stratum in strata:
        at, cells = _pooled(fit, stratum)
        floor, span = likelihood.floor[None, at], likelihood.span[None, at]
        if cells.suits(floor, span) and chances(fit.mle.coef[stratum]).min() > ZERO:
            coef = cells.fit(cells.counts[None], floor, span)[0]
            if (coef[:2] < -ZERO).all():
                estimates[stratum] = coef
    return estimates


def _few_clusters(fit: BinomialFit, law: Law) -> np.ndarray:
    """How far to stretch each stratum's log replicates; NaN where resampling would show nothing.

    A bootstrap of few clusters has about the right spread, but lacks Student's tails.
    """
    stretch, targets = np.ones(fit.likelihood.n_strata), as_contrasts(fit, law)
    if (small := fit.variation.small_sample_correction(targets)) is not None:
        df = small.df[:, 1]
        stretch = t_quantile(df, 0.05) / t_quantile(np.inf, 0.05)
        stretch[small.doubtful.stratum] = np.nan
    return stretch


def by_least_squares(
    fit: BinomialFit, law: Law, strata: np.ndarray, unknown: Uncertainty, rng: np.random.Generator
) -> tuple[Result, np.ndarray, list[Finding]]:
    """The result and coefficients. Strata where least squares breaks down get the likelihood's."""
    _progress.begin("bootstrap")
    model, coef = fit.model, fit.mle.coef.copy()
    node, seen = resample(unknown.weight, REPLICATES, rng), unknown.nodes.observation
    replicates = {}
    prevalence = unknown.prevalence((rng.permutation(REPLICATES) + 0.5) / REPLICATES)
    stretch = _few_clusters(fit, law)
    for stratum, estimate in least_squares_estimates(fit, strata).items():
        if np.isnan(stretch[stratum]):
            continue
        at, cells = _pooled(fit, stratum)
        pattern = model.observed.pattern[at]
        redrawn = cells.fit(
            cells.resample(rng), seen.floor[node][:, pattern], seen.span[node][:, pattern]
        )
        sick, vaccinated = chances(redrawn)
        # A replicate's probability below zero stands for the nearest that is possible.
        ratios = np.divide(
            np.maximum(vaccinated, 0), sick, np.full(REPLICATES, np.inf), where=sick > 0
        )
        centre = np.exp(log_ratio(chances(estimate)))
        ratios = centre * (ratios / centre) ** stretch[stratum]
        coef[stratum], replicates[stratum] = estimate, ratios / prevalence
    ratios = np.exp(log_ratio(chances(coef))) / unknown.prevalence(0.5)
    others = np.setdiff1d(strata, list(replicates)).astype(int)
    if not len(others):
        return BootstrapResult(ratios, replicates, None), coef, []
    fallback, remarks = by_likelihood(fit, law, others, unknown)
    caution = Caution(
        METHOD_REPLACED,
        f"Least squares breaks down{model.study.strata.where(others)}: it estimates a transmission "
        "probability at zero or below, must leave out many people in cells where everyone was "
        "infected, or has no clusters that differ. Maximum likelihood is given instead.",
    )
    return BootstrapResult(ratios, replicates, fallback), coef, [caution, *remarks]


def _pooled(fit: BinomialFit, stratum: int) -> tuple[np.ndarray, PooledCells]:
    """One stratum's occupied cells, and those pooled over clusters and accuracies."""
    cells, likelihood, clusters = fit.model.study.cells, fit.likelihood, None
    at = np.flatnonzero((cells.stratum == stratum) & (cells.trials > 0))
    design = likelihood.design.take(at).dense()
    codes, first = group_rows(list(design.T), len(at))
    if (name := fit.variation.options.cluster) is not None:
        clusters = factorize(cells.table.columns[name].codes[at])[0]
    outcomes = np.array([cells.events[at], cells.others[at]])
    penalty = likelihood.penalty.border[stratum]
    return at, PooledCells(design[first], penalty, codes, outcomes, clusters)


@dataclass(frozen=True, kw_only=True)
class ContactInference(Inference):
    """`chances` has the two transmission probabilities of each stratum.

    `scores` are the test's most plausible unknowns, as normal scores.
    """

    fit: BinomialFit
    chances: np.ndarray
    scores: np.ndarray


def infer_transmission(
    model: BinomialModel,
    law: Law,
    variance: VarianceOptions,
    method: str,
    prevalence: Prior,
    rng: np.random.Generator,
) -> ContactInference:
    method, about_method = _available(method, law)
    unknown = weigh_test(model, law, prevalence, rng)
    scores = weighted_median(unknown.nodes.scores, unknown.weight)
    fit = _maximum(model.at(special.ndtr(scores)[None]), law, variance)
    strata, coef = model.targets.answerable.stratum, fit.mle.coef
    if method == "wls" and len(strata):
        result, coef, findings = by_least_squares(fit, law, strata, unknown, rng)
    else:
        result, findings = by_likelihood(fit, law, strata, unknown)
    findings += fit.variation.findings(as_contrasts(fit, law))

    # The profile knows best whether a probability is on its edge.
    ratio, found = model.targets.ask(result.ratio), law.chances(model.likelihood, coef)
    found = np.where(model.targets.estimable, found * [ratio < np.inf, ratio > 0], np.nan)
    return ContactInference(
        method=method,
        result=result,
        predictor=transmission_predictor(fit.model, coef),
        targets=model.targets,
        findings=(Fact("Method", _METHODS[method], True), *about_method, *findings),
        uncorrected=_uncorrected(model, law, method, unknown) if model.study.has_test else None,
        evidence=transmission_evidence(fit, law, unknown),
        caveat=_BY_LIKELIHOOD if method == "wls" else None,
        clusters_span_strata=fit.variation.clusters_span_strata,
        fit=fit,
        chances=found * (found > ZERO),
        scores=scores,
    )


def _available(method: str, law: Law) -> tuple[str, list[Finding]]:
    if method == "mle" or not isinstance(law, Scaled):
        return method, []
    caution = Caution(
        METHOD_REPLACED,
        "Least squares needs a linear model, but with background=False covariates multiply the "
        "chance of infection in each contact. Maximum likelihood is given instead; pass "
        "method='mle' to say so.",
    )
    return "mle", [caution]


def _maximum(model: BinomialModel, law: Law, variance: VarianceOptions) -> BinomialFit:
    if not isinstance(law, Scaled):
        return find_maximum(model, variance)
    (tangent, mle), rank = law.fit(model.likelihood), model.aliasing.rank
    variation = estimate_variation(variance, model.study, tangent, mle, rank, False)
    return BinomialFit(
        model=model, maximum=BinomialMaximum(tangent, mle), variation=variation, rank=rank
    )


def _uncorrected(model: BinomialModel, law: Law, method: str, unknown: Uncertainty) -> np.ndarray:
    """The ratios that the same method gives if the test is taken as perfect."""
    _progress.begin("the uncorrected fit")
    fit = _maximum(model.with_perfect_test(), law, VarianceOptions())
    strata = model.targets.answerable.stratum
    certain = replace(unknown, weight=np.ones(1), chances=None)
    ratios = model.targets.ask(by_likelihood(fit, law, strata, certain)[0].ratio)
    if method == "wls":
        for stratum, coef in least_squares_estimates(fit, strata).items():
            ratios[stratum] = np.exp(log_ratio(chances(coef))) / unknown.prevalence(0.5)
    return ratios
