"""One stratum's regression, fitted at each node of the test's unknowns.

Given the test's accuracy, a posterior integrates over the risks that its VE compares, and maximises
over everything else, as a profile likelihood does (Severini 2000, Likelihood Methods in
Statistics).
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import numpy as np
from scipy.spatial import distance

from vekit.numerics._links import Link
from vekit.numerics._newton import Constraint, Optimum, PenalisedLikelihood, maximise
from vekit.numerics.matrix._products import BATCH_ENTRIES
from vekit.numerics.posterior._log_ratio import Tracer
from vekit.numerics.posterior._nodes import Observation

# A fit ends with one more step after it promises less than this, which leaves far less. A rough
# one only places the nodes, or starts a path that corrects it.
_TOLERANCE, ROUGH = 0.02, 0.25
BARRIER = 0.002  # pseudo-counts in all: enough to keep a risk off zero, too few to move VE
# Non-events for each event, which keep the log link's risks below one. With fewer, a fit that meets
# that bound takes many more steps.
BOUND_BARRIER = 5e-4
# Nodes fitted at once, times cells. Fewer stay in cache, and start nearer to a finished neighbour.
_MOST_TERMS = 1 << 15
_AGREEING = 2.0  # two fits whose coefficients differ by less have no risk that has sunk to zero

B = TypeVar("B", bound=PenalisedLikelihood)


@dataclass(frozen=True)
class Fits(Generic[B]):
    """The maxima at some `nodes`, which are the problems of the `batch`."""

    nodes: np.ndarray
    batch: B
    coef: np.ndarray
    value: np.ndarray
    converged: np.ndarray

    def information(self) -> np.ndarray:
        point = self.batch.at(self.coef, self.batch.predictor(self.coef))
        return point.derivatives(np.full((1, 1), barrier(self.batch)))[1].border


@dataclass(frozen=True)
class Conditional(ABC, Generic[B]):
    """The first `groups` coefficients have the Beta `prior`.

    `pattern` gives each cell's column in an observation.
    """

    batch: B
    pattern: np.ndarray
    groups: int
    prior: tuple[float, float]
    _finished: dict[bytes, list[np.ndarray]] = field(default_factory=dict)

    @property
    def link(self) -> Link | None:
        """Where those coefficients are risks, their link."""
        return None

    @abstractmethod
    def given(self, observation: Observation, nodes: np.ndarray, integrated: np.ndarray) -> B:
        """The problems at these `nodes`, with priors on the `integrated` groups."""

    @abstractmethod
    def traits(self, observation: Observation) -> np.ndarray:
        """A row for each node that tells which are alike, with its false-positive rate first."""

    @abstractmethod
    def tracer(self, fits: Fits[B], integrated: np.ndarray) -> Tracer: ...

    def maximum(self, observation: Observation, tolerance: float = _TOLERANCE) -> np.ndarray:
        """The largest log-likelihood at each node, with the priors of all the groups."""
        values = np.empty(len(observation.valid))
        for found in self.fits(observation, np.ones(self.groups, bool), tolerance=tolerance):
            values[found.nodes] = found.value
        return values

    def fits(
        self,
        observation: Observation,
        integrated: np.ndarray,
        ridge: np.ndarray | None = None,
        tolerance: float = _TOLERANCE,
    ) -> Iterator[Fits[B]]:
        """`ridge` is a further diagonal penalty, with one row or a row for each node.

        Each fit starts from the nearest finished one that has fewer false positives. With more, a
        level's true risk may have sunk so near to zero that no gradient would bring it back.
        """
        traits = self.traits(observation)
        order = np.argsort(traits[:, 0], kind="stable")
        finished = self._finished.setdefault(integrated.tobytes(), [])
        columns = self.batch.design.n_columns
        size = max(1, min(_MOST_TERMS // self.batch.n_cells, BATCH_ENTRIES // columns**2))
        first = int(not finished)  # one node from nothing, for the rest to start from
        for nodes in filter(len, np.split(order, range(first, len(order), size))):
            batch = self.given(observation, nodes, integrated)
            if ridge is not None:
                batch = batch.with_ridge(ridge if len(ridge) == 1 else ridge[nodes])
            start = _start(traits[nodes], *finished) if finished else None
            found = solve(batch, start, tolerance=_TOLERANCE if start is None else tolerance)
            latest = [traits[nodes], found.coef]
            finished[:] = _remembered(finished, latest) if finished else latest
            yield Fits(nodes, batch, found.coef, found.log_likelihood, found.converged)


def _start(traits: np.ndarray, known: np.ndarray, coef: np.ndarray) -> np.ndarray:
    """Between the nearest fits with fewer and with more false positives, or else the first."""
    apart, excess = distance.cdist(traits, known, "sqeuclidean"), known[:, 0] - traits[:, :1]
    fewer, more = ((apart + 1e3 * np.maximum(side * excess, 0)).argmin(axis=1) for side in (1, -1))
    along, change = known[more] - known[fewer], coef[more] - coef[fewer]
    share = ((traits - known[fewer]) * along).sum(axis=1) / ((along**2).sum(axis=1) + 1e-300)
    share = share.clip(0, 1) * (np.abs(change).max(axis=1) < _AGREEING)
    return coef[fewer] + share[:, None] * change


def _remembered(finished: list[np.ndarray], latest: list[np.ndarray]) -> list[np.ndarray]:
    """Thinned evenly, since a longer memory would cost more to search than it saves."""
    joined = [np.vstack(pair) for pair in zip(finished, latest, strict=True)]
    return [values[:: 1 + len(values) // 256] for values in joined]


def as_risks(link: Link | None, predictor: np.ndarray) -> np.ndarray:
    """The groups' risks along the last axis; none where the model has only their ratios."""
    return predictor[..., :0] if link is None else link.inverse(predictor)[0]


def barrier(batch: PenalisedLikelihood) -> float:
    return BOUND_BARRIER if batch.bounded else BARRIER / batch.n_cells


def solve(
    batch: PenalisedLikelihood,
    start: np.ndarray | None,
    held: Constraint | None = None,
    tolerance: float = _TOLERANCE,
) -> Optimum:
    """From a good `start`, or from nothing."""
    final = barrier(batch)
    first, coef = (batch.first_barrier, batch.start()) if start is None else (final, start)
    return maximise(batch, batch.feasible(coef), first, final, held, tolerance)
