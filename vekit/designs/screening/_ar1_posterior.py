"""The posterior under AR(1) noise, averaged over each stratum's hyperparameters.

Curvature in VE and a slow swing in the noise look alike, so no one value of the hyperparameters
will do. Their priors are

    sd                   0 with probability `_NO_NOISE`, and otherwise half-Cauchy(`_NOISE_SCALE`)
    rho                  uniform from 0 to `_LARGEST_CORRELATION`
    smoothing ** -0.5    half-Cauchy(`SMOOTHING_PRIOR_SCALE`), as for any Bayesian curve

with the innovation's SD, ``sd sqrt(1 - rho^2)``, cut off at `_LARGEST_NOISE`. They are placed on an
adaptive lattice, as the test's unknowns are. Each point gives a normal component, whose importance
weight has the marginal likelihood of `_ar1_likelihood` times ``smoothing ** (r / 2)``, for r
penalised columns. With an uncertain test that likelihood is taken at one typical accuracy, so that
the noise is not taken for a reason to move the test.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import ClassVar

import numpy as np
from scipy import special

from vekit.designs.screening._ar1_likelihood import AR1Fits, AR1Regression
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
from vekit.numerics.smoothing._average import SMOOTHING_PRIOR_SCALE

_NOISE_SCALE = 0.2  # on the log-ratio scale
_LARGEST_NOISE, _LARGEST_CORRELATION = 3.0, 0.98
# The prior chance of no noise. More would narrow the bands of clean counts, and also those of
# counts too sparse to show their noise.
_NO_NOISE = 0.2
_BUDGET = 5e5  # components times cells: about two seconds
_MOST_UNCONVERGED = 1e-3  # of the posterior's weight, in a stratum that counts as converged
_ARRAYS = 8  # of rows by columns, that a step holds for each problem
# The points of each round that locates the hyperparameters, and the proposal's scale. It is wide,
# because a straight line with much noise can be a second mode.
_LOCATING, _WIDTH = 64, 0.9


class AR1Stratum:
    """One stratum's regression, with a proposal for its hyperparameters.

    `unit_penalty` is the diagonal penalty at a smoothing parameter of 1, or zeros if there is none
    to average over. It and the starting `coef` have the shape (columns,). `typical` is the
    accuracy at which the hyperparameters are weighed.
    """

    def __init__(
        self,
        stratum: Conditional,
        regression: AR1Regression,
        unit_penalty: np.ndarray,
        coef: np.ndarray,
        typical: Observation,
    ) -> None:
        self.stratum = stratum
        self.unit_penalty = unit_penalty
        self.typical = typical
        self._regression = regression
        # A stratum's lattices are its own, whatever the seed and whichever strata come before it.
        self._rng = np.random.default_rng(0)
        self._start = coef, np.zeros(regression.incidence.shape[0])
        dimensions = 3 if unit_penalty.any() else 2
        middle = self._from_cube(np.full((1, dimensions), 0.5)).report
        self._start_from(self.fit(typical, middle), 0)

        def evidence(points: Observation) -> np.ndarray:
            fits = self.fit(typical, points.report)
            self._start_from(fits, int(fits.evidence.argmax()))
            return fits.evidence

        self._proposal, _ = locate(
            evidence, self._from_cube, dimensions, self._rng, _WIDTH, _LOCATING
        )

    def _start_from(self, fits: AR1Fits, problem: int) -> None:
        self._start = fits.coef[problem], fits.noise[problem]

    @staticmethod
    def _from_cube(u: np.ndarray) -> Observation:
        """The hyperparameters at the points `u` of the unit cube, (points, 2 or 3).

        They are the `report` of an otherwise empty `Observation`, which is what `locate` takes.
        The data fix the innovation's SD far better than the marginal SD, so the lattice is laid on
        the first, and weighted back to the prior of the second.
        """
        curve_sd = (
            SMOOTHING_PRIOR_SCALE * np.tan(np.pi / 2 * u[:, -1])
            if u.shape[1] > 2
            else np.ones(len(u))
        )
        rho = _LARGEST_CORRELATION * u[:, 1]
        widest = np.arctan(_LARGEST_NOISE / _NOISE_SCALE)
        angle = widest * np.maximum(u[:, 0] - _NO_NOISE, 0) / (1 - _NO_NOISE)
        innovation_sd = _NOISE_SCALE * np.tan(angle)
        sd = innovation_sd / np.sqrt(1 - rho**2)
        density_ratio = (
            (_NOISE_SCALE**2 + innovation_sd**2) / (_NOISE_SCALE**2 + sd**2) / np.sqrt(1 - rho**2)
        )
        log_weight = np.where(sd > 0, np.log(density_ratio), 0)
        report = {"sd": sd.clip(1e-6), "rho": rho, "smoothing": curve_sd.clip(1e-6, 1e4) ** -2}
        empty = np.empty((len(u), 0))
        return Observation(empty, empty, empty, np.ones(len(u), bool), report, log_weight)

    def place_hyperparameters(self, test_nodes: Nodes) -> Nodes:
        """A point of the hyperparameters for each of the test's nodes."""
        n_unknowns = test_nodes.scores.shape[1]
        return self._proposal.nodes(self._from_cube, len(test_nodes), self._rng, n_unknowns)

    def fit(self, observation: Observation, hyperparameters: dict[str, np.ndarray]) -> AR1Fits:
        """A problem for each node. An argument with a single node serves all of the other's."""
        size = max(len(observation.valid), len(hyperparameters["sd"]))
        sd, rho, smoothing = (
            np.broadcast_to(hyperparameters[name], size) for name in ("sd", "rho", "smoothing")
        )
        all_groups = np.ones(self.stratum.groups, bool)
        batch_size = max(BATCH_ENTRIES // (_ARRAYS * self._regression.design.size), 1)
        parts = []
        for nodes in np.array_split(np.arange(size), -(-size // batch_size)):
            batch = self.stratum.given(observation, nodes, all_groups)
            batch = batch.with_ridge(smoothing[nodes, None] * self.unit_penalty)
            parts.append(self._regression.fit(batch, sd[nodes], rho[nodes], self._start))
        fits = AR1Fits(
            *(np.concatenate([getattr(p, f.name) for p in parts]) for f in fields(AR1Fits))
        )
        fits.evidence[:] += np.count_nonzero(self.unit_penalty) * np.log(smoothing) / 2
        return fits


@dataclass(frozen=True)
class AR1Solver:
    """What `integrate` needs to turn nodes of the test's unknowns into a mixture of normals."""

    first_stage: FirstStage
    strata: list[AR1Stratum]
    reported: Targets

    exact: ClassVar[bool] = False

    @property
    def sizes(self) -> tuple[int, int]:
        """The number of components at first and at most, which are equal: there is no refining."""
        cells = sum(stratum.stratum.batch.n_cells for stratum in self.strata)
        size = power_of_two(_BUDGET / cells, FIRST_NODES, 1024)
        return size, size

    def solve(self, nodes: Sequence[Nodes]) -> "AR1Mixture":
        shared = nodes[0]
        known_test = len(shared) == 1
        observation = self.first_stage.observe_all(special.ndtr(shared.scores))
        if known_test:
            shared = shared.repeated(self.sizes[0])
        n_effects = self.reported.contrast.shape[1]
        weighed, means, covariances, converged, noise, shrinkage = [], [], [], [], [], []
        for stratum in self.strata:
            placed = stratum.place_hyperparameters(shared)
            values = placed.observation.report
            typical = stratum.fit(stratum.typical, values)
            fits = typical if known_test else stratum.fit(observation, values)
            log_weight = shared.log_weight + placed.log_weight + typical.evidence
            weight = normalised(log_weight)

            weighed.append(replace(shared, log_weight=log_weight))
            means.append(fits.coef)
            covariances.append(fits.covariance[:, :n_effects, :n_effects])
            failed = ~(fits.converged & typical.converged)
            converged.append(weight[failed].sum() < _MOST_UNCONVERGED)
            noise.append(weighted_median(np.column_stack([values["sd"], values["rho"]]), weight))
            variances = np.einsum("cii->ci", fits.covariance)
            shrinkage.append(weight * values["smoothing"] @ variances * stratum.unit_penalty)
        empty = np.empty((len(weighed), 0, len(shared)))
        first = self.strata[0].stratum
        posterior = AR1Mixture(
            weighed, empty, np.array(means), np.array(covariances), first, self.reported
        )
        posterior.converged = np.array(converged)
        posterior.noise = np.array(noise)
        posterior.shrinkage = np.array(shrinkage)
        posterior.measure(self.reported)
        return posterior


class AR1Mixture(NormalMixture):
    """The posterior, with what ``diagnostics_`` needs.

    `noise`, (strata, 2), has the median SD and correlation. `shrinkage`, (strata, columns), is the
    posterior mean of penalty times variance: one minus a column's effective degrees of freedom.
    """

    noise: np.ndarray
    shrinkage: np.ndarray
