"""A posterior as a mixture over nodes of the test's unknowns, refined until its error is small.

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
    """`weights` has the shape (strata, levels, nodes). Level 0 is the average of the others.

    `coef` is a typical value for each stratum. `error` is the largest numerical standard error of
    a reported quantile, and `shortfall` the largest multiple of the error aimed for.
    """

    coef: np.ndarray
    converged: np.ndarray
    error = shortfall = 0.0
    _worse_far_out = False

    def __init__(self, nodes: Sequence[Nodes], weights: np.ndarray) -> None:
        """Here `weights` lacks level 0."""
        self.weights = np.concatenate([weights.mean(axis=1, keepdims=True), weights], axis=1)
        self.scores = [each.scores for each in nodes]
        self._reports = [each.observation.report for each in nodes]

    def unknowns(self, stratum: int, level: int = 0) -> Unknowns:
        """The distribution of the test's unknowns that this VE is averaged over."""
        return Unknowns(self.scores[stratum], self.weights[stratum, level])

    @property
    def typical(self) -> np.ndarray:
        """Each stratum's medians of the unknowns, as points of the unit cube."""
        return np.vstack([self.unknowns(at).median for at in range(len(self.scores))])

    @property
    def specificity_sd(self) -> np.ndarray:
        """In each stratum, the largest standard deviation of any group's specificity."""
        found = []
        for report, weight in zip(self._reports, self.weights[:, 0], strict=True):
            values = np.array([v for name, v in report.items() if name.startswith("sp")])
            found.append(np.sqrt((values - (values @ weight)[:, None]) ** 2 @ weight).max())
        return np.array(found)

    @property
    def precision(self) -> str:
        points = max(100 * self.error, 0.001)
        where = f" above {1 - _FAR_RATIO:.0%}" * self._worse_far_out
        return f"with a numerical error of about {points:.1g} percentage points or less{where}"

    def _judge(self, errors: np.ndarray, ratios: np.ndarray) -> None:
        """Set `error` and `shortfall`, from rows of the `REPORTED` quantiles and their errors."""
        ratios = np.clip(ratios, 1e-100, 1e100)
        far = ratios > _FAR_RATIO
        self.error = float(errors[~far].max(initial=0))
        self._worse_far_out = bool((errors[far] > max(self.error, 1e-5)).any())
        self.shortfall = float((errors / error_aimed_for(ratios)).max(initial=0))

    def _draw_nodes(
        self, size: int, rng: np.random.Generator
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The nodes' numbers, and the test's accuracy averaged over the strata's distributions."""
        weights = self.weights[:, 0]
        drawn = resample(weights.ravel() / len(weights), size, rng)
        names = set.intersection(*map(set, self._reports))
        test = {
            name: np.concatenate([report[name] for report in self._reports])[drawn]
            for name in self._reports[0]
            if name in names
        }
        return drawn % weights.shape[1], test

    def _own_nodes(
        self, shared: np.ndarray, weight: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Nodes drawn by one VE's `weight`, which are the `shared` ones as often as can be."""
        average = self.weights[:, 0].mean(axis=0)
        excess = np.maximum(weight - average, 0)
        if excess.sum() < 1e-12:
            return shared
        kept = rng.random(len(shared)) * average[shared] <= weight[shared]
        return np.where(kept, shared, resample(excess / excess.sum(), len(shared), rng))


def error_aimed_for(ratios: np.ndarray) -> np.ndarray:
    """For rows of a ratio's quantiles, from its lower limit to its upper one."""
    aim = np.maximum(_ABSOLUTE_AIM, _RELATIVE_AIM * (ratios[..., -1:] - ratios[..., :1]))
    return np.where(ratios > _FAR_RATIO, _FAR_AIM * ratios, aim)


class Solver(Protocol):
    """The second stage: inference given the nodes. An `exact` one is quick, and aims high."""

    exact: ClassVar[bool]

    @property
    def first_stage(self) -> FirstStage: ...

    @property
    def sizes(self) -> tuple[int, int]:
        """The fewest and the most nodes to use."""

    def solve(self, nodes: Sequence[Nodes]) -> Mixture:
        """Given each stratum's nodes."""


def integrate(solver: Solver, rng: np.random.Generator) -> Mixture:
    """Add nodes until the numerical error is small, or the solver's budget is spent."""
    stage, (size, most) = solver.first_stage, solver.sizes
    dimensions = stage.n_unknowns
    separate = stage.n_strata if stage.by_stratum and dimensions else 1
    # A wide proposal wastes nodes, but makes the integrand fade smoothly at the cube's faces.
    # Where that is the only error, the lattice then converges far faster.
    width = WIDTH + max(0.4 * solver.exact * min(1, 2 / max(dimensions, 1)), 0.15)
    trial = power_of_two(stage.nodes_per_unknown * (2 * dimensions - 1), 32, FIRST_NODES)
    observers = [partial(stage.observe, at) for at in range(stage.n_strata)]
    located = [
        locate(partial(stage.rough, at), observers[at], dimensions, rng, width, trial, solver.exact)
        for at in range(separate)
    ]
    proposals, nodes = map(list, zip(*located, strict=True))
    if stage.by_stratum and not dimensions:
        nodes = [proposals[0].nodes(observe, 1, rng) for observe in observers]
    while True:
        if dimensions and (len(nodes[0]) != size or separate > 1):
            # Equal generators give equal lattices. The last is the caller's own, which moves on.
            streams = [*(copy.deepcopy(rng) for _ in range(separate - 1)), rng]
            nodes = [
                proposals[at].nodes(observers[at], size, streams[at]) for at in range(separate)
            ]
        posterior = solver.solve(nodes if stage.by_stratum else nodes * stage.n_strata)
        if posterior.shortfall <= 1 or size >= most or not dimensions:
            return posterior
        proposals = [
            each.matched(posterior.scores[at], posterior.weights[at, 0])
            for at, each in enumerate(proposals)
        ]
        growth = 2 ** int(np.clip(np.ceil(np.log2(posterior.shortfall) / 1.5), 1, 3))
        size = min(size * growth, most)
