"""The posterior of a curve, as a mixture of Laplace approximations.

Each component pairs a node of the test's unknowns with a quantile of the posterior of the
smoothing parameter, and is fitted at those values, as in INLA (Rue, Martino and Chopin 2009,
Journal of the Royal Statistical Society B 71, 319-392).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from scipy import special

from vekit.numerics._quasi_random import block_error, power_of_two
from vekit.numerics._result import Draws, Targets, exp
from vekit.numerics.matrix._bordered import inverse
from vekit.numerics.matrix._products import by_stratum
from vekit.numerics.posterior._conditional import Conditional, as_risks
from vekit.numerics.posterior._first_stage import FirstStage, pair_evidence
from vekit.numerics.posterior._mixture import REPORTED, Mixture
from vekit.numerics.posterior._nodes import FIRST_NODES, Nodes, Observation, normalised, per_stratum
from vekit.numerics.smoothing._search import Smoothing

_SMOOTHING_QUANTILES = 24  # each costs a fit, and more of them smooth the band's limits
# Nodes times cells in one round, each fit counting as some more cells: a few seconds.
_BUDGET, _OVERHEAD = 2e6, 100
_MEASURED_TARGETS = 60  # evenly spaced, they stand for the rest


@dataclass(frozen=True)
class NormalSolver:
    """The `strata` have their chosen smoothing, whose penalty is `ridge`, if they have curves.

    The first `n_effects` coefficients are integrated over.
    """

    first_stage: FirstStage
    strata: Sequence[Conditional]
    reported: Targets
    n_effects: int
    smoothing: Smoothing | None
    ridge: np.ndarray

    exact: ClassVar[bool] = False

    @property
    def sizes(self) -> tuple[int, int]:
        work = sum(stratum.batch.n_cells + _OVERHEAD for stratum in self.strata)
        most = power_of_two(_BUDGET / work, FIRST_NODES, 512 * 2**self.first_stage.n_unknowns)
        return FIRST_NODES, most

    def solve(self, nodes: Sequence[Nodes]) -> "NormalMixture":
        stage, measured = self.first_stage, len(nodes[0]) > 1
        averaged = self.smoothing is not None and self.smoothing.mass.size > 0
        observations = per_stratum(stage.observe_all, (special.ndtr(own.scores) for own in nodes))
        placed, found = [], []
        for number, (own, seen) in enumerate(zip(nodes, observations, strict=True)):
            evidence = stage.evidence(number, own)
            if averaged and not measured:
                own = own.repeated(_SMOOTHING_QUANTILES)
                seen, evidence = seen.take(np.zeros(len(own), int)), np.empty((0, len(own)))
            if stage.feedback or not averaged:
                *fitted, integral = self._laplace(number, seen, None)
                own = replace(own, log_weight=own.log_weight + stage.feedback * integral)
            if averaged:
                ridge = np.expm1(self._multiples(number, own.shift, measured)) * self.ridge[number]
                *fitted, _ = self._laplace(number, seen, ridge)
            placed.append(own)
            found.append([evidence, *fitted])
        evidence, means, covariances, converged = map(np.array, zip(*found, strict=True))
        posterior = NormalMixture(
            placed, evidence, means, covariances, self.strata[0], self.reported
        )
        posterior.converged = np.all(converged | (posterior.weights[:, 0] < 1e-6), axis=1)
        if measured:
            posterior.measure(self.reported)
        return posterior

    def _laplace(
        self, number: int, observation: Observation, ridge: np.ndarray | None
    ) -> tuple[np.ndarray, ...]:
        """Each node's mode, covariance and convergence, and the log of its integral."""
        stratum, size = self.strata[number], len(observation.valid)
        kept = self.reported.contrast.shape[1]
        means = np.empty((size, stratum.batch.design.n_columns))
        covariances, converged = np.empty((size, kept, kept)), np.empty(size, bool)
        integral, effects = np.empty(size), slice(self.n_effects)
        for fits in stratum.fits(observation, np.ones(stratum.groups, bool), ridge):
            at, information = fits.nodes, fits.information()
            means[at], covariances[at] = fits.coef, inverse(information)[:, :kept, :kept]
            volume = np.linalg.slogdet(information[:, effects, effects])[1] / 2
            integral[at] = fits.value - volume
            converged[at] = fits.converged
        return means, covariances, converged, integral

    def _multiples(self, number: int, shift: np.ndarray, lattice: bool) -> np.ndarray:
        """Each column's log multiple of its ridge, at these quantiles of their posterior."""
        assert self.smoothing is not None
        smoothing, found = self.smoothing, []
        for curve, mass in enumerate(smoothing.mass[number]):
            levels = (shift + curve / np.sqrt(2)) % 1  # so that the curves do not move in step
            if lattice:  # which integrates a function far better if its two ends meet
                levels = np.abs(2 * levels - 1)
            below = np.cumsum(mass) - mass / 2
            found.append(np.interp(levels, below, smoothing.multiples[number, curve]))
        return np.transpose(found) @ smoothing.curves


class NormalMixture(Mixture):
    """The arrays lead with the stratum, and have an entry for each component.

    `evidence` is that of the first stage, and `covariances` cover the contrasts' columns.
    """

    def __init__(
        self,
        nodes: Sequence[Nodes],
        evidence: np.ndarray,
        means: np.ndarray,
        covariances: np.ndarray,
        stratum: Conditional,
        reported: Targets,
    ) -> None:
        self._log_weight, self._evidence = np.array([each.log_weight for each in nodes]), evidence
        by_level = np.zeros((len(nodes), reported.level.max(initial=1), 1))
        if evidence.shape[1]:
            by_level = evidence[:, :1] + evidence[:, 1:]
        super().__init__(nodes, normalised(self._log_weight[:, None] + by_level))
        self._link, self._groups = stratum.link, stratum.groups
        self.coef = np.einsum("sc,sci->si", self.weights[:, 0], means)
        self._means, self._covariances = means[:, :, : covariances.shape[2]], covariances

    @property
    def precision(self) -> str:
        return f"from a mixture of Laplace approximations, {super().precision}"

    def measure(self, reported: Targets) -> None:
        """Set `error` and `shortfall`, from the disagreement between blocks of the nodes."""
        some = np.unique(np.linspace(0, len(reported) - 1, _MEASURED_TARGETS).astype(int))
        ratios, errors = [np.empty((0, len(REPORTED)))], [np.empty((0, len(REPORTED)))]
        for _, weight, means, deviations in self.components(reported[some[: len(reported)]]):
            x = mixture_quantiles(weight, means, deviations, special.ndtri(REPORTED)[:, None])
            z = (x[:, :, None] - means) / deviations
            density = np.exp(-z * z / 2) / deviations @ weight / np.sqrt(2 * np.pi)
            spread = block_error((special.ndtr(z) - REPORTED[:, None, None]) * weight)
            ratios.append(np.exp(np.minimum(x, 100)).T)
            errors.append(ratios[-1] * (spread / np.maximum(density, 1e-100)).T)
        self._judge(np.vstack(errors), np.vstack(ratios))

    def covariance(self) -> np.ndarray:
        """Of the whole mixture, for each stratum."""
        apart = self._means - self.coef[:, None, : self._means.shape[2]]
        total = self._covariances + apart[..., None] * apart[..., None, :]
        return np.einsum("sc,scij->sij", self.weights[:, 0], total)

    def components(self, targets: Targets) -> Iterator[tuple[np.ndarray, ...]]:
        """For some targets at a time: the components' weights, means and deviations."""
        for (stratum, level), rows in targets.by_curve().items():
            weight, compared = self.weights[stratum, level], targets.contrast[rows[0]]
            if np.count_nonzero(compared[1 : self._evidence.shape[1]]) > 1:  # two exposed levels
                evidence = pair_evidence(self._evidence[stratum], compared)
                weight = normalised(self._log_weight[stratum] + evidence)
            for part in filter(len, np.array_split(rows, 1 + len(rows) * len(weight) // 2**18)):
                contrast = targets.contrast[part]
                variance = np.einsum("cti,ti->tc", contrast @ self._covariances[stratum], contrast)
                means = contrast @ self._means[stratum].T
                yield part, weight, means, np.sqrt(np.maximum(variance, 1e-24))

    def quantiles(self, targets: Targets, levels: np.ndarray) -> np.ndarray:
        goals = special.ndtri(np.clip(levels, 1e-15, 1 - 1e-15))[:, None]
        result = np.empty((len(targets), len(levels)))
        for rows, weight, means, deviations in self.components(targets):
            result[rows] = mixture_quantiles(weight, means, deviations, goals).T
        return exp(result) * (levels > 0)

    def below(self, targets: Targets, ratios: np.ndarray) -> np.ndarray:
        limits = np.log(np.maximum(ratios, 1e-300))[:, None, None]
        result = np.empty((len(targets), len(ratios)))
        for rows, weight, means, deviations in self.components(targets):
            result[rows] = (special.ndtr((limits - means) / deviations) @ weight).T
        return result

    def draws(self, targets: Targets, size: int, rng: np.random.Generator) -> Draws:
        shared, test = self._draw_nodes(size, rng)
        ratio = np.empty((size, len(targets)))
        strata = np.unique(targets.stratum)
        predictor = np.empty((size, len(strata), self._groups))
        curves = targets.by_curve()
        for at, stratum in enumerate(strata):
            means, covariances = self._means[stratum], self._covariances[stratum]
            values, vectors = np.linalg.eigh(covariances)
            roots = vectors * np.sqrt(np.abs(values))[:, None, :] @ vectors.swapaxes(1, 2)
            noise = rng.standard_normal((size, means.shape[1]))
            for level in np.unique(targets.level[targets.stratum == stratum]):
                node = self._own_nodes(shared, self.weights[stratum, level], rng)
                coef, rows = means[node] + by_stratum(noise, node, roots), curves[stratum, level]
                ratio[:, rows] = exp(coef @ targets.contrast[rows, : coef.shape[1]].T)
                predictor[:, at] = coef[:, : self._groups]
        return Draws(ratio, strata, as_risks(self._link, predictor), test)


def mixture_quantiles(
    weight: np.ndarray, means: np.ndarray, deviations: np.ndarray, goals: np.ndarray
) -> np.ndarray:
    """Newton's method on the probit scale, within the components' own quantiles."""
    separate = means + deviations * goals[:, :, None]
    x, low, high = separate @ weight, separate.min(axis=2), separate.max(axis=2)
    for iteration in range(60):
        z = (x[:, :, None] - means) / deviations
        score = special.ndtri(np.clip(special.ndtr(z) @ weight, 1e-16, 1 - 1e-16))
        density = np.exp(-z * z / 2) / deviations @ weight
        low, high = np.where(score < goals, [x, high], [low, x])
        guess = x + (goals - score) * np.exp(-(score**2) / 2) / np.maximum(density, 1e-100)
        close = np.abs(goals - score) < 1e-3
        trusted = close | ((guess >= low) & (guess <= high) & (iteration % 6 < 5))
        x = np.where(trusted, np.clip(guess, low, high), (low + high) / 2)
        if close.all():
            break
    return x
