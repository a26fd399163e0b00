"""The posterior under lasting noise, averaged over its size, its correlation and the smoothing.

A bend in the curve and a slow swing in the noise look alike, so no one setting will do. Each
stratum's settings are placed on an adaptive lattice, as the test's unknowns are, and each point is
a normal component. With an uncertain test the settings are weighed at one accuracy, that which fits
best, so that the noise is not taken for a reason to move the test.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import ClassVar

import numpy as np
from scipy import special

from vekit.designs.screening._ar1_likelihood import NoisyFits, Series
from vekit.numerics._quasi_random import power_of_two
from vekit.numerics._result import Targets
from vekit.numerics.matrix._products import BATCH_ENTRIES
from vekit.numerics.posterior._conditional import Conditional
from vekit.numerics.posterior._first_stage import FirstStage
from vekit.numerics.posterior._nodes import (
    FIRST_NODES,
    Nodes,
    Observation,
    locate,
    normalised,
    weighted_median,
)
from vekit.numerics.posterior._normal_mixture import NormalMixture
from vekit.numerics.smoothing._average import BEND_SCALE

# The median of the half-Cauchy prior on the noise's standard deviation, on the log-ratio scale. The
# correlation is uniform, and the smoothing has the prior of any Bayesian curve.
_NOISE_SCALE = 0.2
_LARGEST_NOISE, _LARGEST_CORRELATION = 3.0, 0.98
# The prior chance of no noise. More would narrow the bands of clean counts, and also those of
# counts too sparse to show their noise.
_NO_NOISE = 0.2
_BUDGET = 5e5  # components times cells: about two seconds
_ARRAYS = 8  # of rows by columns, that a step holds for each problem
# The points of each round that locates the settings, and the proposal's scale. It is wide, because
# a straight line with much noise can be a second mode.
_LOCATING, _WIDTH = 64, 0.9


class NoisyStratum:
    """`bends` is the penalty of a curve whose smoothest bend has the variance 1, or zeros."""

    def __init__(
        self,
        stratum: Conditional,
        series: Series,
        bends: np.ndarray,
        coef: np.ndarray,
        typical: Observation,
    ) -> None:
        # A stratum's lattices are its own, whatever the seed and whichever strata come before it.
        self._rng = rng = np.random.default_rng(0)
        self.stratum, self._series, self.bends, self.typical = stratum, series, bends, typical
        self._start = coef, np.zeros(series.members.shape[0])
        unknowns = 2 + bool(bends.any())
        middle = self._settings(np.full((1, unknowns), 0.5)).report
        self._begin_at(self.fit(typical, middle), 0)

        def evidence(settings: Observation) -> np.ndarray:
            found = self.fit(typical, settings.report)
            self._begin_at(found, int(found.evidence.argmax()))
            return found.evidence

        self._proposal = locate(evidence, self._settings, unknowns, rng, _WIDTH, _LOCATING)[0]

    def _begin_at(self, found: NoisyFits, problem: int) -> None:
        self._start = found.coef[problem], found.noise[problem]

    @staticmethod
    def _settings(u: np.ndarray) -> Observation:
        """From the unit cube to the priors' quantiles.

        The data fix each step's fresh noise far better than the whole, so the lattice is laid on
        that, and weighted back to the prior of the whole.
        """
        widest = np.arctan(_LARGEST_NOISE / _NOISE_SCALE)
        bend = BEND_SCALE * np.tan(np.pi / 2 * u[:, -1]) if u.shape[1] > 2 else np.ones(len(u))
        rho = _LARGEST_CORRELATION * u[:, 1]
        fresh = _NOISE_SCALE * np.tan(widest * np.maximum(u[:, 0] - _NO_NOISE, 0) / (1 - _NO_NOISE))
        sd = fresh / np.sqrt(1 - rho**2)
        densities = (_NOISE_SCALE**2 + fresh**2) / (_NOISE_SCALE**2 + sd**2) / np.sqrt(1 - rho**2)
        report = {"sd": sd.clip(1e-6), "rho": rho, "smoothing": bend.clip(1e-6, 1e4) ** -2}
        none, correction = np.empty((len(u), 0)), np.log(densities) * (sd > 0)
        return Observation(none, none, none, np.ones(len(u), bool), report, correction)

    def settings(self, beside: Nodes) -> Nodes:
        """One for each of the test's nodes."""
        return self._proposal.nodes(self._settings, len(beside), self._rng, beside.scores.shape[1])

    def fit(self, observation: Observation, settings: dict[str, np.ndarray]) -> NoisyFits:
        """Either may have one row, which then serves all the other's."""
        size = max(len(observation.valid), len(settings["sd"]))
        sd, rho, smoothing = (np.broadcast_to(each, size) for each in settings.values())
        parts, every = [], np.ones(self.stratum.groups, bool)
        most = max(BATCH_ENTRIES // (_ARRAYS * self._series.rows.size), 1)
        for at in np.array_split(np.arange(size), -(-size // most)):
            batch = self.stratum.given(observation, at, every)
            batch = batch.with_ridge(smoothing[at, None] * self.bends)
            parts.append(self._series.fit(batch, sd[at], rho[at], self._start))
        found = NoisyFits(
            *(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(NoisyFits))
        )
        found.evidence[:] += np.count_nonzero(self.bends) * np.log(smoothing) / 2
        return found


@dataclass(frozen=True)
class NoiseSolver:
    first_stage: FirstStage
    strata: list[NoisyStratum]
    reported: Targets

    exact: ClassVar[bool] = False

    @property
    def sizes(self) -> tuple[int, int]:
        cells = sum(each.stratum.batch.n_cells for each in self.strata)
        size = power_of_two(_BUDGET / cells, FIRST_NODES, 1024)
        return size, size

    def solve(self, nodes: Sequence[Nodes]) -> "NoiseMixture":
        shared, known = nodes[0], len(nodes[0]) == 1
        observation = self.first_stage.observe_all(special.ndtr(shared.scores))
        shared = shared.repeated(self.sizes[0]) if known else shared
        kept, weighed, found, described = self.reported.contrast.shape[1], [], [], []
        for stratum in self.strata:
            placed = stratum.settings(shared)
            settings = placed.observation.report
            typical = stratum.fit(stratum.typical, settings)
            fits = typical if known else stratum.fit(observation, settings)
            log_weight = shared.log_weight + placed.log_weight + typical.evidence
            weighed.append(replace(shared, log_weight=log_weight))
            weight = normalised(log_weight)
            settled = bool(weight[~(fits.converged & typical.converged)].sum() < 1e-3)
            found.append((fits.coef, fits.covariance[:, :kept, :kept], settled))
            shrunk = weight * settings["smoothing"] @ np.einsum("cii->ci", fits.covariance)
            noise = weighted_median(np.column_stack([settings["sd"], settings["rho"]]), weight)
            described.append((noise, shrunk * stratum.bends))
        means, covariances, converged = map(np.array, zip(*found, strict=True))
        none, first = np.empty((len(weighed), 0, len(shared))), self.strata[0].stratum
        posterior = NoiseMixture(weighed, none, means, covariances, first, self.reported)
        posterior.converged = converged
        posterior.noise, posterior.shrinkage = map(np.array, zip(*described, strict=True))
        posterior.measure(self.reported)
        return posterior


class NoiseMixture(NormalMixture):
    """For each stratum: the `noise`'s median SD and correlation, and each column's `shrinkage`."""

    noise: np.ndarray
    shrinkage: np.ndarray
