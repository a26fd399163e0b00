"""One stratum's regression, fitted at each node of the test's unknowns.

The data say little about a test's accuracy, so a prior on each of many coefficients would decide
it. A posterior therefore integrates only over the risks that its VE compares, and maximises over
everything else, as a profile likelihood does (Severini 2000, Likelihood Methods in Statistics).
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Generic, Self, TypeVar

import numpy as np
from scipy.spatial import distance

from vekit.inference.likelihood._links import Link
from vekit.inference.likelihood._model import BATCH_ENTRIES
from vekit.inference.likelihood._newton import Held, Optimum, Problems, maximise
from vekit.inference.posterior._log_ratio import Tracer
from vekit.inference.posterior._nodes import Observation, other_strata

# A fit ends with one more step after it promises less than this, which leaves far less. A rough
# one only places the nodes, or starts a path that corrects it.
_TOLERANCE, ROUGH = 0.02, 0.25
BARRIER = 0.002  # pseudo-counts in all: enough to keep a risk off zero, too few to move VE
# Non-events for each event, which keep the log link's risks below one. With fewer, a fit that meets
# that bound takes many more steps.
BOUND_BARRIER = 5e-4
# Nodes fitted at once, times cells. Fewer stay in cache, and start nearer to a finished neighbour.
_MOST_TERMS = 1 << 15

B = TypeVar("B", bound=Problems)


@dataclass(frozen=True)
class Fits(Generic[B]):
    """The maxima at some `nodes`, which are the problems of the `batch`."""

    nodes: np.ndarray
    batch: B
    coef: np.ndarray
    value: np.ndarray
    converged: np.ndarray

    def take(self, chosen: np.ndarray) -> "Fits[B]":
        at = np.flatnonzero(chosen)
        return Fits(
            self.nodes[at], self.batch.take(at), self.coef[at], self.value[at], self.converged[at]
        )

    def information(self) -> np.ndarray:
        point = self.batch.at(self.coef, self.batch.predictor(self.coef))
        return point.derivatives(np.full((1, 1), barrier(self.batch)))[1].border


@dataclass(frozen=True)
class Conditional(ABC, Generic[B]):
    """The first `groups` coefficients have the Beta `prior`.

    `pattern` gives each cell's column in an observation. Its own evidence about the test counts
    for the share `trust`. The rest is that of `crude`, which lacks its covariates or some cells.
    """

    batch: B
    pattern: np.ndarray
    groups: int
    prior: tuple[float, float]
    crude: "Conditional[B] | None" = None
    trust: float = 1.0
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

    def maximum(
        self, observation: Observation, integrated: np.ndarray, tolerance: float = _TOLERANCE
    ) -> np.ndarray:
        """The largest log-likelihood at each node, with priors on the `integrated` groups."""
        values = np.empty(len(observation.valid))
        for found in self.fits(observation, integrated, tolerance=tolerance):
            values[found.nodes] = found.value
        return self.trust * values + self.crude_share(observation, integrated)

    def doubting(self, crude: Self, fitted: float) -> Self:
        """With its trust in its covariates, of which so many columns are `fitted`.

        Risks that differ by a covariate say something of a false-positive rate, which is the same
        in all. Differences that are only noise seem to as well, and sixty such columns cut coverage
        to 86%. Van Houwelingen and le Cessie's (1990, Statistics in Medicine 9, 1303-1325)
        shrinkage factor is the share that is not noise. Its square restores coverage in simulation.
        """
        zeros, none = np.zeros((1, self.pattern.max(initial=0) + 1)), np.zeros(self.groups, bool)
        perfect = Observation(zeros, zeros + 1, zeros, np.ones(1, bool), {})
        explained = 2 * (self.maximum(perfect, none) - crude.maximum(perfect, none))[0]
        trust = max(1 - max(fitted, 0) / max(explained, 1e-9), 0) ** 2
        return replace(self, crude=crude, trust=trust)

    def deferring(self, crude: Self) -> Self:
        """With all its evidence about the test from `crude`."""
        return replace(self, crude=crude, trust=0.0)

    def crude_share(self, observation: Observation, integrated: np.ndarray) -> np.ndarray | float:
        """What stands in for the part of the maximum that is not trusted."""
        if self.crude is None:
            return 0.0
        return (1 - self.trust) * self.crude.maximum(observation, integrated)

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
            start = _nearest(traits[nodes], *finished) if finished else None
            found = solve(batch, start, tolerance=_TOLERANCE if start is None else tolerance)
            latest = [traits[nodes], found.coef]
            finished[:] = _remembered(finished, latest) if finished else latest
            yield Fits(nodes, batch, found.coef, found.log_likelihood, found.converged)


def _nearest(traits: np.ndarray, known: np.ndarray, coef: np.ndarray) -> np.ndarray:
    more_false = np.maximum(known[:, 0] - traits[:, :1], 0)
    return coef[(distance.cdist(traits, known, "sqeuclidean") + 1e3 * more_false).argmin(axis=1)]


def _remembered(finished: list[np.ndarray], latest: list[np.ndarray]) -> list[np.ndarray]:
    """Thinned evenly, since a longer memory would cost more to search than it saves."""
    joined = [np.vstack(pair) for pair in zip(finished, latest, strict=True)]
    return [values[:: 1 + len(values) // 256] for values in joined]


def as_risks(link: Link | None, predictor: np.ndarray) -> np.ndarray:
    """The groups' risks along the last axis; none where the model has only their ratios."""
    return predictor[..., :0] if link is None else link.inverse(predictor)[0]


def barrier(batch: Problems) -> float:
    return BOUND_BARRIER if batch.bounded else BARRIER / batch.n_cells


def solve(
    batch: Problems,
    start: np.ndarray | None,
    held: Held | None = None,
    tolerance: float = _TOLERANCE,
) -> Optimum:
    """From a good `start`, or from nothing."""
    final = barrier(batch)
    first, coef = (batch.first_barrier, batch.start()) if start is None else (final, start)
    return maximise(batch, batch.feasible(coef), first, final, held, tolerance)


def others_maximised(strata: Sequence[Conditional], observation: Observation) -> np.ndarray:
    """For each stratum and node, what the largest log-likelihoods of the others say."""
    if len(strata) == 1 or len(observation.valid) == 1:
        return np.zeros((len(strata), len(observation.valid)))
    own = np.array([each.maximum(observation, np.zeros(each.groups, bool)) for each in strata])
    return other_strata(own, observation.valid)


def rough_evidence(strata: Sequence[Conditional], observation: Observation) -> np.ndarray:
    """Near enough to every VE's own weights to place the nodes."""
    if len(strata) == 1:
        return strata[0].maximum(observation, np.ones(strata[0].groups, bool), ROUGH)
    return others_maximised(strata, observation).mean(axis=0)
