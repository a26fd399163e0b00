"""Transmission by its profile likelihood, which also serves to compare and to pool."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from vekit._findings import Finding
from vekit.accuracy._priors import Prior, is_number
from vekit.designs.contacts._scaled import Scaled
from vekit.designs.contacts._transmission import ZERO, Law, TransmissionResult, log_ratio
from vekit.designs.contacts._uncertainty import PREVALENCE_POINTS, Uncertainty
from vekit.numerics._result import Result, Targets
from vekit.numerics._roots import Root
from vekit.numerics.posterior._nodes import Unknowns
from vekit.regression._evidence import Roots
from vekit.regression.binomial._fit import fit_model
from vekit.regression.binomial._maximum import Maximum
from vekit.regression.binomial._model import Observed
from vekit.regression.binomial._stacking import Model


def as_contrasts(maximum: Maximum, law: Law) -> Targets:
    """Each log ratio as a contrast, near the maximum."""
    targets = maximum.model.targets.answerable
    return replace(targets, contrast=law.gradient(maximum.fit.coef[targets.stratum]))


def by_likelihood(
    maximum: Maximum, law: Law, strata: np.ndarray, unknown: Uncertainty
) -> tuple[Result, list[Finding]]:
    inflation, remarks = maximum.variation.inflation(as_contrasts(maximum, law))
    # Clusters and rows split cells that the likelihood treats alike.
    model = maximum.model.likelihood.discounted(inflation).merged(maximum.model.observed.pattern)[0]
    fit = maximum.fit.discounted(inflation)
    curves = law.profile(model, fit, strata) if len(strata) else None

    size = 1 if is_number(unknown.prior) else PREVALENCE_POINTS
    prevalences = unknown.prevalence((np.arange(size) + 0.5) / size)
    moves = _moves(law.chances(model, fit.coef), unknown.chances)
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

    likelihood: Model
    observed: Observed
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
        model = replace(self.likelihood, **self.observed.at(u))
        fit = self.law.fit(model)[1] if isinstance(self.law, Scaled) else fit_model(model)
        curves = self.law.profile(model, fit, targets.stratum)
        limits = np.transpose([curves.limit(z) if z else curves.estimate for z in scores])
        return [Root(scores, row - np.log(prevalence), np.inf, False) for row in limits]


def transmission_evidence(maximum: Maximum, law: Law, unknown: Uncertainty) -> _Escaping:
    model, scores = maximum.model, unknown.nodes.scores
    inflation = maximum.variation.inflation(as_contrasts(maximum, law))[0]
    likelihood, first = model.likelihood.discounted(inflation).merged(model.observed.pattern)
    unknowns = Unknowns(scores, unknown.weight)
    if not is_number(unknown.prior):
        levels = (np.arange(PREVALENCE_POINTS) + 0.5) / PREVALENCE_POINTS
        node = np.searchsorted(np.cumsum(unknown.weight), levels).clip(max=len(scores) - 1)
        weight = np.full(len(levels), 1 / len(levels))
        unknowns = Unknowns(np.column_stack([scores[node], special.ndtri(levels)]), weight)
    observed = replace(model.observed, pattern=model.observed.pattern[first])
    return _Escaping(likelihood.light(), observed, law, unknown.prior, unknowns)
