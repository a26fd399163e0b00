"""A posterior as a mixture over nodes of the test's unknowns, refined until its error is small.

With importance weights W_i, and F_i the distribution function of a ratio given node i,

    P(ratio <= x) = sum of W_i F_i(x).

The numerical standard error of this sum comes from the disagreement between blocks of the lattice.
Divided by the density at a quantile, it is that quantile's standard error.

Each stratum has its own nodes. They are images of one lattice, so the nodes with one number lie at
about the same quantiles of every stratum's distribution, and joint draws pair them by number.
"""

import copy
from collections.abc import Sequence
from functools import partial
from typing import ClassVar, Protocol

import numpy as np

from vekit.numerics._quasi_random import power_of_two, resample
from vekit.numerics._result import Posterior
from vekit.numerics.posterior._first_stage import FirstStage
from vekit.numerics.posterior._nodes import FIRST_NODES, WIDTH, Nodes, Unknowns, locate

# The quantiles whose numerical error is measured: those of the default report.
REPORTED = np.array([0.025, 0.5, 0.975])
# The error aimed for in a regression's limits: this much VE, or this share of their distance apart.
_ABSOLUTE_AIM, _RELATIVE_AIM = 5e-4, 0.002
# A limit beyond this ratio says only that nothing is known, and its aim is a share of itself.
_FAR_RATIO, _FAR_AIM = 2.0, 0.01


class Mixture(Posterior):
    """What the posteriors of all the solvers share.

    Attributes
    ----------
    weights : (strata, levels, nodes)
        Those of each exposure level's VE. Level 0, the reference, has the average of the others.
    scores : list of (nodes, unknowns)
        Each stratum's nodes.
    coef : (strata, columns)
        Typical values of the coefficients.
    converged : (strata,)
        Whether the fits that carry weight converged.
    error : float
        The largest numerical standard error of a reported quantile, up to `_FAR_RATIO`.
    shortfall : float
        The largest such error at any ratio, as a multiple of the error aimed for.
    """

    coef: np.ndarray
    converged: np.ndarray
    error = shortfall = 0.0
    _worse_far_out = False

    def __init__(self, nodes: Sequence[Nodes], weights: np.ndarray) -> None:
        """Here `weights` lacks level 0."""
        self.weights = np.concatenate([weights.mean(axis=1, keepdims=True), weights], axis=1)
        self.scores = [stratum_nodes.scores for stratum_nodes in nodes]
        self._reports = [stratum_nodes.observation.report for stratum_nodes in nodes]

    def unknowns(self, stratum: int, level: int = 0) -> Unknowns:
        """The distribution of the test's unknowns that this VE is averaged over."""
        return Unknowns(self.scores[stratum], self.weights[stratum, level])

    @property
    def typical(self) -> np.ndarray:
        """The medians of the unknowns, as points of the unit cube: (strata, unknowns)."""
        return np.vstack([self.unknowns(stratum).median for stratum in range(len(self.scores))])

    @property
    def specificity_sd(self) -> np.ndarray:
        """In each stratum, the largest standard deviation of any group's specificity."""
        largest = []
        for report, weight in zip(self._reports, self.weights[:, 0], strict=True):
            sp = np.array([values for name, values in report.items() if name.startswith("sp")])
            largest.append(np.sqrt((sp - (sp @ weight)[:, None]) ** 2 @ weight).max())
        return np.array(largest)

    @property
    def precision(self) -> str:
        """The numerical error in words, for the summary."""
        points = max(100 * self.error, 0.001)
        where = f" above {1 - _FAR_RATIO:.0%}" if self._worse_far_out else ""
        return f"with a numerical error of about {points:.1g} percentage points or less{where}"

    def _record_error(self, errors: np.ndarray, ratios: np.ndarray) -> None:
        """Set `error` and `shortfall`, from `REPORTED` quantiles and their errors: (VEs, 3)."""
        ratios = np.clip(ratios, 1e-100, 1e100)
        far = ratios > _FAR_RATIO
        self.error = float(errors[~far].max(initial=0))
        self._worse_far_out = bool((errors[far] > max(self.error, 1e-5)).any())
        self.shortfall = float((errors / error_aimed_for(ratios)).max(initial=0))

    def _draw_nodes(
        self, size: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """Draw nodes' numbers, and the test's accuracy by name, each with shape (size,).

        They come from the equal mixture of the strata's distributions.
        """
        weights = self.weights[:, 0]
        drawn = resample(weights.ravel() / len(weights), size, rng)
        names = set.intersection(*map(set, self._reports))
        test = {
            name: np.concatenate([report[name] for report in self._reports])[drawn]
            for name in self._reports[0]
            if name in names
        }
        return drawn % weights.shape[1], test

    def _coupled_nodes(
        self, shared: np.ndarray, weight: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Nodes' numbers, (draws,), that follow one VE's `weight`, (nodes,).

        This is a maximal coupling: they equal the `shared` numbers as often as is possible.
        """
        average = self.weights[:, 0].mean(axis=0)
        excess = np.maximum(weight - average, 0)
        if excess.sum() < 1e-12:
            return shared
        kept = rng.random(len(shared)) * average[shared] <= weight[shared]
        return np.where(kept, shared, resample(excess / excess.sum(), len(shared), rng))


def error_aimed_for(ratios: np.ndarray) -> np.ndarray:
    """The error allowed in each of `ratios`, (..., quantiles), from the lower limit upwards."""
    aim = np.maximum(_ABSOLUTE_AIM, _RELATIVE_AIM * (ratios[..., -1:] - ratios[..., :1]))
    return np.where(ratios > _FAR_RATIO, _FAR_AIM * ratios, aim)


class Solver(Protocol):
    """The second stage: inference given the nodes.

    An `exact` solver has next to no error at a node and is quick, so it aims for a smaller error.
    """

    exact: ClassVar[bool]

    @property
    def first_stage(self) -> FirstStage: ...

    @property
    def sizes(self) -> tuple[int, int]:
        """The fewest and the most nodes to use."""

    def solve(self, nodes: Sequence[Nodes]) -> Mixture:
        """The posterior, given each stratum's nodes."""


def integrate(solver: Solver, rng: np.random.Generator) -> Mixture:
    """Add nodes until the numerical error is small, or the solver's budget is spent."""
    stage = solver.first_stage
    size, most = solver.sizes
    dimensions = stage.n_unknowns
    n_proposals = stage.n_strata if stage.by_stratum and dimensions else 1
    # A wide proposal wastes nodes, but makes the integrand fade smoothly at the cube's faces.
    # Where that is the only error, the lattice then converges far faster.
    margin = 0.15
    if solver.exact:
        margin = max(0.4 * min(1, 2 / max(dimensions, 1)), margin)
    pilot_size = power_of_two(stage.nodes_per_unknown * (2 * dimensions - 1), 32, FIRST_NODES)
    observers = [partial(stage.observe, stratum) for stratum in range(stage.n_strata)]
    located = [
        locate(
            partial(stage.rough_evidence, stratum),
            observers[stratum],
            dimensions,
            rng,
            width=WIDTH + margin,
            size=pilot_size,
            confirm=solver.exact,
        )
        for stratum in range(n_proposals)
    ]
    proposals, nodes = map(list, zip(*located, strict=True))
    if stage.by_stratum and not dimensions:
        nodes = [proposals[0].nodes(observe, 1, rng) for observe in observers]
    while True:
        if dimensions and (len(nodes[0]) != size or n_proposals > 1):
            # Equal generators give equal lattices. The last is the caller's own, which moves on.
            streams = [*(copy.deepcopy(rng) for _ in range(n_proposals - 1)), rng]
            nodes = [
                proposal.nodes(observers[stratum], size, streams[stratum])
                for stratum, proposal in enumerate(proposals)
            ]
        posterior = solver.solve(nodes if stage.by_stratum else nodes * stage.n_strata)
        if posterior.shortfall <= 1 or size >= most or not dimensions:
            return posterior
        proposals = [
            proposal.matched(posterior.scores[stratum], posterior.weights[stratum, 0])
            for stratum, proposal in enumerate(proposals)
        ]
        # Grow 2, 4 or 8 times, supposing that the error falls as the size to the power 1.5.
        growth = 2 ** int(np.clip(np.ceil(np.log2(posterior.shortfall) / 1.5), 1, 3))
        size = min(size * growth, most)
