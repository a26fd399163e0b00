"""The posterior of a curve, as a mixture of Laplace approximations.

Each component pairs a node of the test's unknowns with a quantile of the posterior of the
smoothing parameter, and is fitted at those values, as in INLA (Rue, Martino and Chopin 2009,
Journal of the Royal Statistical Society B 71, 319-392). It also serves a model with too many VEs to
trace. With l_i the penalised log-likelihood of component i, b_i its mode and H_i its information,

    p(beta) = sum of W_i Normal(beta | b_i, inverse(H_i)),
    P(c'beta <= x) = sum of W_i Phi((x - c'b_i) / sqrt(c' inverse(H_i) c)),

for a contrast c. W_i is the node's weight in the first stage. The quantiles of the smoothing are
evenly spread, so they need no weight of their own. Where the feedback is not cut, W_i has the
further factor

    exp(l_i(b_i)) / sqrt(det(E_i)),

taken at the chosen smoothing, where E_i is the block of H_i for the first `n_effects` coefficients.
That is Laplace's integral over those coefficients (Tierney and Kadane 1986, Journal of the American
Statistical Association 81, 82-86), with the covariates maximised.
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
_AT_ONCE = 2**18  # targets times components, which bounds the memory


@dataclass(frozen=True)
class _LaplaceFits:
    """One stratum's components. Each array leads with the node."""

    means: np.ndarray
    covariances: np.ndarray
    converged: np.ndarray
    log_integral: np.ndarray


@dataclass(frozen=True)
class NormalSolver:
    """Fits the components of a `NormalMixture`.

    If the `strata` have curves, their penalties include `ridge`, the chosen smoothing penalty, with
    shape (strata, columns).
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
        stage = self.first_stage
        uncertain_test = len(nodes[0]) > 1
        average_smoothing = self.smoothing is not None and self.smoothing.mass.size > 0
        points = (special.ndtr(stratum_nodes.scores) for stratum_nodes in nodes)
        observations = per_stratum(stage.observe_all, points)
        weighted, results = [], []
        for number, (components, observation) in enumerate(zip(nodes, observations, strict=True)):
            evidence = stage.evidence(number, components)
            if average_smoothing and not uncertain_test:
                components = components.repeated(_SMOOTHING_QUANTILES)
                observation = observation.take(np.zeros(len(components), int))
                evidence = np.empty((0, len(components)))
            if stage.feedback or not average_smoothing:
                fits = self._laplace(number, observation, None)
            if stage.feedback:
                log_weight = components.log_weight + fits.log_integral
                components = replace(components, log_weight=log_weight)
            if average_smoothing:
                log_multiples = self._log_multiples(number, components.shift, uncertain_test)
                # The stratum's penalty has the ridge once already.
                further_ridge = np.expm1(log_multiples) * self.ridge[number]
                fits = self._laplace(number, observation, further_ridge)
            weighted.append(components)
            results.append([evidence, fits.means, fits.covariances, fits.converged])
        evidence, means, covariances, converged = map(np.array, zip(*results, strict=True))
        posterior = NormalMixture(
            weighted, evidence, means, covariances, self.strata[0], self.reported
        )
        posterior.converged = np.all(converged | (posterior.weights[:, 0] < 1e-6), axis=1)
        if uncertain_test:
            posterior.measure(self.reported)
        return posterior

    def _laplace(
        self, number: int, observation: Observation, ridge: np.ndarray | None
    ) -> _LaplaceFits:
        """Fit the stratum `number` at each node, with any further `ridge`: (nodes, columns)."""
        stratum = self.strata[number]
        size = len(observation.valid)
        kept = self.reported.contrast.shape[1]
        effects = slice(self.n_effects)
        means = np.empty((size, stratum.batch.design.n_columns))
        covariances = np.empty((size, kept, kept))
        converged = np.empty(size, bool)
        log_integral = np.empty(size)
        for fits in stratum.fits(observation, np.ones(stratum.groups, bool), ridge):
            information = fits.information()
            means[fits.nodes] = fits.coef
            covariances[fits.nodes] = inverse(information)[:, :kept, :kept]
            log_determinant = np.linalg.slogdet(information[:, effects, effects])[1]
            log_integral[fits.nodes] = fits.value - log_determinant / 2
            converged[fits.nodes] = fits.converged
        return _LaplaceFits(means, covariances, converged, log_integral)

    def _log_multiples(self, number: int, shift: np.ndarray, lattice: bool) -> np.ndarray:
        """The log multiples of the ridge, (nodes, columns), at quantiles of their posterior.

        `shift`, of shape (nodes,), picks the quantiles, and may be a coordinate of a `lattice`.
        """
        smoothing = self.smoothing
        assert smoothing is not None
        by_curve = []
        for curve, mass in enumerate(smoothing.mass[number]):
            levels = (shift + curve / np.sqrt(2)) % 1  # so that the curves do not move in step
            if lattice:  # which integrates a function far better if its two ends meet
                levels = np.abs(2 * levels - 1)
            cdf = np.cumsum(mass) - mass / 2
            by_curve.append(np.interp(levels, cdf, smoothing.log_multiples[number, curve]))
        return np.transpose(by_curve) @ smoothing.curves


class NormalMixture(Mixture):
    """A mixture of normal distributions of each stratum's coefficients.

    Parameters
    ----------
    nodes : sequence of Nodes
        For each stratum, with a node for each component.
    evidence : (strata, groups, components)
        The first stage's log evidence. It has no groups where crude tables weigh no nodes.
    means : (strata, components, columns)
    covariances : (strata, components, compared, compared)
        Of the first columns, which are those that contrasts involve.
    stratum : Conditional
        Any stratum, for its link and its number of groups.
    reported : Targets
        The VEs to report, which give the number of levels.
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
        self._log_weight = np.array([stratum_nodes.log_weight for stratum_nodes in nodes])
        self._evidence = evidence
        by_level = np.zeros((len(nodes), reported.level.max(initial=1), 1))
        if evidence.shape[1]:
            by_level = evidence[:, :1] + evidence[:, 1:]
        super().__init__(nodes, normalised(self._log_weight[:, None] + by_level))
        self._link, self._groups = stratum.link, stratum.groups
        self.coef = np.einsum("sc,sci->si", self.weights[:, 0], means)
        self._means = means[:, :, : covariances.shape[2]]
        self._covariances = covariances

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
        self._record_error(np.vstack(errors), np.vstack(ratios))

    def covariance(self) -> np.ndarray:
        """The mixture's, within plus between components: (strata, compared, compared)."""
        apart = self._means - self.coef[:, None, : self._means.shape[2]]
        total = self._covariances + apart[..., None] * apart[..., None, :]
        return np.einsum("sc,scij->sij", self.weights[:, 0], total)

    def components(self, targets: Targets) -> Iterator[tuple[np.ndarray, ...]]:
        """For some targets at a time: their rows, and the components of their log ratios.

        Those are the weights, (components,), and the means and standard deviations, each with shape
        (rows, components).
        """
        for (stratum, level), rows in targets.by_curve().items():
            weight = self.weights[stratum, level]
            compared = targets.contrast[rows[0]]
            if np.count_nonzero(compared[1 : self._evidence.shape[1]]) > 1:  # two exposed levels
                evidence = pair_evidence(self._evidence[stratum], compared)
                weight = normalised(self._log_weight[stratum] + evidence)
            n_parts = 1 + len(rows) * len(weight) // _AT_ONCE
            for part in filter(len, np.array_split(rows, n_parts)):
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
        for column, stratum in enumerate(strata):
            means, covariances = self._means[stratum], self._covariances[stratum]
            values, vectors = np.linalg.eigh(covariances)
            # Symmetric square roots, so that the same noise moves every component alike.
            roots = vectors * np.sqrt(np.abs(values))[:, None, :] @ vectors.swapaxes(1, 2)
            noise = rng.standard_normal((size, means.shape[1]))
            for level in np.unique(targets.level[targets.stratum == stratum]):
                node = self._coupled_nodes(shared, self.weights[stratum, level], rng)
                coef = means[node] + by_stratum(noise, node, roots)
                rows = curves[stratum, level]
                ratio[:, rows] = exp(coef @ targets.contrast[rows, : coef.shape[1]].T)
                predictor[:, column] = coef[:, : self._groups]
        return Draws(ratio, strata, as_risks(self._link, predictor), test)


def mixture_quantiles(
    weight: np.ndarray, means: np.ndarray, deviations: np.ndarray, goals: np.ndarray
) -> np.ndarray:
    """Quantiles of several mixtures of normals, with shape (goals, mixtures).

    `weight` has the shape (components,), and `means` and `deviations` (mixtures, components).
    `goals` are the normal scores of the levels, with shape (goals, 1).

    Newton's method on the probit scale is written out, since it solves for all the quantiles at
    once. The components' own quantiles bracket each root.
    """
    separate = means + deviations * goals[:, :, None]
    x = separate @ weight
    low, high = separate.min(axis=2), separate.max(axis=2)
    for iteration in range(60):
        z = (x[:, :, None] - means) / deviations
        score = special.ndtri(np.clip(special.ndtr(z) @ weight, 1e-16, 1 - 1e-16))
        density = np.exp(-z * z / 2) / deviations @ weight
        low, high = np.where(score < goals, [x, high], [low, x])
        guess = x + (goals - score) * np.exp(-(score**2) / 2) / np.maximum(density, 1e-100)
        close = np.abs(goals - score) < 1e-3
        # Every sixth step bisects, in case Newton's method circles.
        trusted = close | ((guess >= low) & (guess <= high) & (iteration % 6 < 5))
        x = np.where(trusted, np.clip(guess, low, high), (low + high) / 2)
        if close.all():
            break
    return x
