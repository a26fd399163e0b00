"""Inference on transmission by either method, allowing for an uncertain test and prevalence.

The reported ratio is ``pi_v / (prevalence pi_s)``. The model is refitted at nodes of the test's
priors, and each node's weight is its prior weight times its maximised likelihood. The estimate is
that at the weighted median of the test's unknowns and the median prevalence. Each node, with each
quantile of the prevalence, then shifts the profile of the log ratio by

    log(pi_v / pi_s at the node) - log(pi_v / pi_s at the median) - log(prevalence).

Under ``method="wls"``, each bootstrap replicate draws a node and a prevalence instead.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from vekit import _progress
from vekit._findings import Caution, Fact, Finding
from vekit.accuracy._priors import Prior, is_number
from vekit.designs.contacts._least_squares import REPLICATES, BootstrapResult, PooledCells
from vekit.designs.contacts._model import transmission_predictor
from vekit.designs.contacts._scaled import ScaledEscape
from vekit.designs.contacts._transmission import (
    ZERO,
    EscapeModel,
    TransmissionResult,
    chances,
    log_ratio,
)
from vekit.numerics._limit_tables import Root
from vekit.numerics._quasi_random import resample
from vekit.numerics._result import Result, Targets, t_quantile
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
_NODE_TOLERANCE = 1e-5  # in a log-likelihood that is used only as a node's weight
_BY_LIKELIHOOD = (
    "Strata are compared and pooled by their likelihoods, whose estimates differ from those of "
    "method='wls'. Fit with method='mle' to see them."
)
_METHODS = {
    "mle": "mle: maximum likelihood, profile-likelihood interval",
    "wls": "wls: weighted least squares, percentile bootstrap interval",
}


@dataclass(frozen=True)
class Nuisance:
    """The test's unknowns as `nodes` with a posterior `weight`, and the prevalence's `prior`.

    `chances` has the transmission probabilities, (2, strata, nodes), or is None for a known test.
    """

    nodes: Nodes
    weight: np.ndarray
    chances: np.ndarray | None
    prior: Prior

    def prevalence(self, levels: np.ndarray | float) -> np.ndarray:
        """The prior's quantiles at these `levels`."""
        if is_number(self.prior):
            return np.full(np.shape(levels), float(self.prior))
        return np.maximum(self.prior.ppf(levels), 1e-12)


def weigh_test(
    model: BinomialModel, form: EscapeModel, prevalence: Prior, rng: np.random.Generator
) -> Nuisance:
    """Refit at nodes of the test's priors, and weigh each by its likelihood."""
    _progress.begin("the test's accuracy")
    likelihood = model.likelihood
    # `locate` evaluates its final nodes last, so these save fitting them again.
    last_log_likelihood: np.ndarray | None = None
    last_chances: np.ndarray | None = None

    def evidence(observation: Observation) -> np.ndarray:
        nonlocal last_log_likelihood, last_chances
        size = len(observation.valid)
        total = np.zeros(size)
        fitted = np.empty((2, likelihood.n_strata, size))
        for stratum in range(likelihood.n_strata):
            pattern = model.observed.pattern[likelihood.cells_of(stratum)]
            n_batches = -(-size // likelihood.room(len(pattern)))
            for batch in np.array_split(np.arange(size), n_batches):
                floor = observation.floor[batch][:, pattern]
                span = observation.span[batch][:, pattern]
                both, best = form.refit(likelihood, stratum, floor, span, _NODE_TOLERANCE)
                fitted[:, stratum, batch] = both
                total[batch] += best
        last_log_likelihood, last_chances = total, fitted
        return total

    nodes = locate(evidence, model.observed, model.study.test.n_parameters, rng)[1]
    if last_log_likelihood is None:
        return Nuisance(nodes, np.ones(1), None, prevalence)
    weight = normalised(nodes.log_weight + last_log_likelihood)
    return Nuisance(nodes, weight, last_chances, prevalence)


def as_contrasts(fit: BinomialFit, form: EscapeModel) -> Targets:
    """Each log ratio, linearised at the maximum, for the design effects of clusters."""
    targets = fit.model.targets.answerable
    return replace(targets, contrast=form.gradient(fit.mle.coef[targets.stratum]))


def by_likelihood(
    fit: BinomialFit, form: EscapeModel, strata: np.ndarray, nuisance: Nuisance
) -> tuple[Result, list[Finding]]:
    """Profile intervals for these `strata`, with the counts divided by any design effect."""
    inflation, findings = fit.variation.inflation(as_contrasts(fit, form))
    # Clusters and rows split cells that the likelihood treats alike.
    model = fit.model.likelihood.with_dispersion(inflation).merged(fit.model.observed.pattern)[0]
    mle = fit.mle.with_dispersion(inflation)
    curves = form.profile(model, mle, strata) if len(strata) else None

    size = 1 if is_number(nuisance.prior) else PREVALENCE_POINTS
    prevalences = nuisance.prevalence((np.arange(size) + 0.5) / size)
    moves = _node_shifts(form.chances(model, mle.coef), nuisance.chances)
    shifts = (moves[:, :, None] - np.log(prevalences)).reshape(model.n_strata, -1)
    centre = -float(np.log(nuisance.prevalence(0.5)))
    weight = np.repeat(nuisance.weight, size) / size
    return TransmissionResult(curves, strata, centre, shifts, weight), findings


def _node_shifts(centre: np.ndarray, at_nodes: np.ndarray | None) -> np.ndarray:
    """How far each node moves each stratum's log ratio: (strata, nodes).

    The transmission probabilities are `centre`, (2, strata), and `at_nodes`, (2, strata, nodes).
    """
    if at_nodes is None:
        return np.zeros((centre.shape[1], 1))
    # A log ratio on an edge cannot be shifted, and its interval is wide already.
    inside = (at_nodes.min(axis=0) > ZERO) & (centre.min(axis=0) > ZERO)[:, None]
    return np.where(inside, log_ratio(at_nodes) - log_ratio(centre)[:, None], 0)


@dataclass(frozen=True)
class _TransmissionEvidence:
    """For ``compare`` and ``pool``: the profile likelihood, under either method.

    An uncertain `prevalence` is the last of the unknowns.
    """

    likelihood: BinomialLikelihood
    observed: ObservationModel
    form: EscapeModel
    prevalence: Prior
    unknowns: Unknowns

    def at(self, targets: Targets, points: np.ndarray, scores: np.ndarray) -> Roots:
        return [self._roots(targets, u[None], scores) for u in points]

    def _roots(self, targets: Targets, u: np.ndarray, scores: np.ndarray) -> list[Root]:
        prevalence = self.prevalence
        if not is_number(prevalence):
            prevalence = max(prevalence.ppf(u[0, -1]), 1e-12)
            u = u[:, :-1]
        if not self.observed(u).valid[0]:
            return []
        model = replace(self.likelihood, **self.observed.cell_arrays(u))
        mle = self.form.fit(model)[1] if isinstance(self.form, ScaledEscape) else find_mle(model)
        curves = self.form.profile(model, mle, targets.stratum)
        limits = np.transpose([curves.limit(z) if z else curves.estimate for z in scores])
        return [Root(scores, row - np.log(prevalence), np.inf, False) for row in limits]


def transmission_evidence(
    fit: BinomialFit, form: EscapeModel, nuisance: Nuisance
) -> _TransmissionEvidence:
    model, scores = fit.model, nuisance.nodes.scores
    inflation = fit.variation.inflation(as_contrasts(fit, form))[0]
    likelihood, first = model.likelihood.with_dispersion(inflation).merged(model.observed.pattern)
    unknowns = Unknowns(scores, nuisance.weight)
    if not is_number(nuisance.prior):
        levels = (np.arange(PREVALENCE_POINTS) + 0.5) / PREVALENCE_POINTS
        node = np.searchsorted(np.cumsum(nuisance.weight), levels).clip(max=len(scores) - 1)
        weight = np.full(len(levels), 1 / len(levels))
        unknowns = Unknowns(np.column_stack([scores[node], special.ndtri(levels)]), weight)
    observed = replace(model.observed, pattern=model.observed.pattern[first])
    return _TransmissionEvidence(
        likelihood.without_caches(), observed, form, nuisance.prior, unknowns
    )


def least_squares_estimates(fit: BinomialFit, strata: np.ndarray) -> dict[int, np.ndarray]:
    """The coefficients of the strata in which least squares does not break down."""
    likelihood = fit.likelihood
    estimates = {}
    for stratum in strata:
        occupied, pooled = _pooled(fit, stratum)
        floor, span = likelihood.floor[None, occupied], likelihood.span[None, occupied]
        if pooled.suits(floor, span) and chances(fit.mle.coef[stratum]).min() > ZERO:
            coef = pooled.fit(pooled.counts[None], floor, span)[0]
            if (coef[:2] < -ZERO).all():
                estimates[stratum] = coef
    return estimates


def _t_stretch(fit: BinomialFit, form: EscapeModel) -> np.ndarray:
    """How far to stretch each stratum's log replicates; NaN where resampling would show nothing.

    A bootstrap of few clusters has about the right spread, but lacks the tails of a t distribution.
    The stretch is the ratio of the t quantile to the normal one, for a 95% interval.
    """
    stretch = np.ones(fit.likelihood.n_strata)
    small = fit.variation.small_sample_correction(as_contrasts(fit, form))
    if small is not None:
        df = small.df[:, 1]
        stretch = t_quantile(df, 0.05) / t_quantile(np.inf, 0.05)
        stretch[small.doubtful.stratum] = np.nan
    return stretch


def by_least_squares(
    fit: BinomialFit,
    form: EscapeModel,
    strata: np.ndarray,
    nuisance: Nuisance,
    rng: np.random.Generator,
) -> tuple[Result, np.ndarray, list[Finding]]:
    """The result, the coefficients (strata, columns), and any findings.

    Strata in which least squares breaks down get those of maximum likelihood.
    """
    _progress.begin("bootstrap")
    model, coef = fit.model, fit.mle.coef.copy()
    node = resample(nuisance.weight, REPLICATES, rng)
    observation = nuisance.nodes.observation
    replicates = {}
    prevalence = nuisance.prevalence((rng.permutation(REPLICATES) + 0.5) / REPLICATES)
    stretch = _t_stretch(fit, form)
    for stratum, estimate in least_squares_estimates(fit, strata).items():
        if np.isnan(stretch[stratum]):
            continue
        occupied, pooled = _pooled(fit, stratum)
        pattern = model.observed.pattern[occupied]
        redrawn = pooled.fit(
            pooled.resample(rng),
            observation.floor[node][:, pattern],
            observation.span[node][:, pattern],
        )
        sick, vaccinated = chances(redrawn)
        # A replicate's probability below zero stands for the nearest that is possible.
        ratios = np.divide(
            np.maximum(vaccinated, 0), sick, np.full(REPLICATES, np.inf), where=sick > 0
        )
        centre = np.exp(log_ratio(chances(estimate)))
        ratios = centre * (ratios / centre) ** stretch[stratum]
        coef[stratum] = estimate
        replicates[stratum] = ratios / prevalence
    ratios = np.exp(log_ratio(chances(coef))) / nuisance.prevalence(0.5)
    failed = np.setdiff1d(strata, list(replicates)).astype(int)
    if not len(failed):
        return BootstrapResult(ratios, replicates, None), coef, []
    fallback, findings = by_likelihood(fit, form, failed, nuisance)
    caution = Caution(
        METHOD_REPLACED,
        f"Least squares breaks down{model.study.strata.where(failed)}: it estimates a transmission "
        "probability at zero or below, must leave out many people in cells where everyone was "
        "infected, or has no clusters that differ. Maximum likelihood is given instead.",
    )
    return BootstrapResult(ratios, replicates, fallback), coef, [caution, *findings]


def _pooled(fit: BinomialFit, stratum: int) -> tuple[np.ndarray, PooledCells]:
    """The positions of one stratum's occupied cells, and those cells pooled by design row."""
    cells, likelihood = fit.model.study.cells, fit.likelihood
    occupied = np.flatnonzero((cells.stratum == stratum) & (cells.trials > 0))
    design = likelihood.design.take(occupied).dense()
    codes, first = group_rows(list(design.T), len(occupied))
    clusters = None
    if (name := fit.variation.options.cluster) is not None:
        clusters = factorize(cells.table.columns[name].codes[occupied])[0]
    outcomes = np.array([cells.events[occupied], cells.non_events[occupied]])
    penalty = likelihood.penalty.border[stratum]
    return occupied, PooledCells(design[first], penalty, codes, outcomes, clusters)


@dataclass(frozen=True, kw_only=True)
class ContactInference(Inference):
    """An inference, with what the checks and the fitted attributes need.

    `chances`, (2, strata), has pi_s and pi_v: exactly 0 on that boundary, and NaN if not estimable.
    `scores`, (unknowns,), are the test's median unknowns, as normal scores.
    """

    fit: BinomialFit
    chances: np.ndarray
    scores: np.ndarray


def infer_transmission(
    model: BinomialModel,
    form: EscapeModel,
    variance: VarianceOptions,
    method: str,
    prevalence: Prior,
    rng: np.random.Generator,
) -> ContactInference:
    method, about_method = _available(method, form)
    nuisance = weigh_test(model, form, prevalence, rng)
    scores = weighted_median(nuisance.nodes.scores, nuisance.weight)
    fit = _maximum(model.at(special.ndtr(scores)[None]), form, variance)
    strata, coef = model.targets.answerable.stratum, fit.mle.coef
    if method == "wls" and len(strata):
        result, coef, findings = by_least_squares(fit, form, strata, nuisance, rng)
    else:
        result, findings = by_likelihood(fit, form, strata, nuisance)
    findings += fit.variation.findings(as_contrasts(fit, form))

    # The profile knows best whether a probability is on its boundary.
    ratio = model.targets.ask(result.ratio)
    fitted = np.where([ratio < np.inf, ratio > 0], form.chances(model.likelihood, coef), 0)
    fitted = np.where(model.targets.estimable, np.where(fitted <= ZERO, 0, fitted), np.nan)
    return ContactInference(
        method=method,
        result=result,
        predictor=transmission_predictor(fit.model, coef),
        targets=model.targets,
        findings=(Fact("Method", _METHODS[method], True), *about_method, *findings),
        uncorrected=_uncorrected(model, form, method, nuisance) if model.study.has_test else None,
        evidence=transmission_evidence(fit, form, nuisance),
        caveat=_BY_LIKELIHOOD if method == "wls" else None,
        clusters_span_strata=fit.variation.clusters_span_strata,
        fit=fit,
        chances=fitted,
        scores=scores,
    )


def _available(method: str, form: EscapeModel) -> tuple[str, list[Finding]]:
    """The method asked for, unless it is least squares and the model is not linear."""
    if method == "mle" or not isinstance(form, ScaledEscape):
        return method, []
    caution = Caution(
        METHOD_REPLACED,
        "Least squares needs a linear model, but with background=False covariates multiply the "
        "chance of infection in each contact. Maximum likelihood is given instead; pass "
        "method='mle' to say so.",
    )
    return "mle", [caution]


def _maximum(model: BinomialModel, form: EscapeModel, variance: VarianceOptions) -> BinomialFit:
    if not isinstance(form, ScaledEscape):
        return find_maximum(model, variance)
    tangent, mle = form.fit(model.likelihood)
    rank = model.aliasing.rank
    variation = estimate_variation(variance, model.study, tangent, mle, rank, False)
    return BinomialFit(
        model=model, maximum=BinomialMaximum(tangent, mle), variation=variation, rank=rank
    )


def _uncorrected(
    model: BinomialModel, form: EscapeModel, method: str, nuisance: Nuisance
) -> np.ndarray:
    """Each stratum's ratio, by the same method, if the test is taken as perfect."""
    _progress.begin("the uncorrected fit")
    fit = _maximum(model.with_perfect_test(), form, VarianceOptions())
    strata = model.targets.answerable.stratum
    certain = replace(nuisance, weight=np.ones(1), chances=None)
    ratios = model.targets.ask(by_likelihood(fit, form, strata, certain)[0].ratio)
    if method == "wls":
        for stratum, coef in least_squares_estimates(fit, strata).items():
            ratios[stratum] = np.exp(log_ratio(chances(coef))) / nuisance.prevalence(0.5)
    return ratios
