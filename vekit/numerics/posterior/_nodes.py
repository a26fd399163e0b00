"""Integration over the test's unknowns, by adaptive quasi-Monte Carlo importance sampling.

A posterior is a weighted mixture over nodes. Nodes are placed in normal scores, where every prior
is a standard normal, and the proposal is matched to their weighted moments in rounds (Oh and Berger
1992, Journal of Statistical Computation and Simulation 41, 143-168).
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Self

import numpy as np
from scipy import special

from vekit.numerics._quasi_random import lattice

# Normal scores beyond these round to 0 and 1 on the unit cube.
SCORE_RANGE = (-37.0, 8.0)
RANGE = np.array([[0.001], [0.999]])  # the quantiles of each unknown that count as possible
FIRST_NODES = 128  # each costs a fit; more locate a posterior far from its prior in fewer rounds
# The scale of a logistic proposal, in standard deviations: about 0.55 would match a normal, and
# the rest is a margin for its tails.
WIDTH = 0.65
_MOST_ROUNDS, _AMPLE_SHARE = 40, 0.25


@dataclass(frozen=True)
class Observation:
    """How the test distorts each pattern of cell at each node, with shape (nodes, patterns).

    `valid` marks the nodes at which the test is possible. `report` holds what users are shown of
    each node, such as its sensitivity. `log_likelihood` is that of any data besides the counts.
    Where floor and span depend on a positivity, `rates` has the accuracy that they come from.
    """

    floor: np.ndarray
    span: np.ndarray
    offset: np.ndarray
    valid: np.ndarray
    report: dict[str, np.ndarray]
    log_likelihood: np.ndarray | float = 0.0
    rates: dict[str, np.ndarray] = field(default_factory=dict)

    def arrays(self) -> dict[str, np.ndarray]:
        """All that a model's cells take from it, by name."""
        return {"floor": self.floor, "span": self.span, "offset": self.offset} | self.rates

    def take(self, nodes: np.ndarray) -> Self:
        """Without the `log_likelihood`, which has gone into the nodes' weights by now."""
        report, rates = ({k: v[nodes] for k, v in d.items()} for d in (self.report, self.rates))
        offset = self.offset[nodes if len(self.offset) > 1 else [0]]
        arrays = self.floor[nodes], self.span[nodes], offset, self.valid[nodes]
        return type(self)(*arrays, report, rates=rates)


Observe = Callable[[np.ndarray], Observation]


def per_stratum(observe: Observe, points: Iterable[np.ndarray]) -> Iterator[Observation]:
    """The observation at each stratum's `points`, worked out once where strata share them."""
    last = None
    for own in points:
        if last is None or not np.array_equal(own, last):
            last, seen = own, observe(own)
        yield seen


@dataclass(frozen=True)
class Nodes:
    """`shift` is one more uniform coordinate, for a solver's own use."""

    scores: np.ndarray
    shift: np.ndarray
    log_weight: np.ndarray
    observation: Observation

    def __len__(self) -> int:
        return len(self.scores)

    def repeated(self, count: int) -> "Nodes":
        """Copies of a single node, with evenly spaced shifts."""
        one, shift = np.zeros(count, int), (np.arange(count) + 0.5) / count
        return Nodes(self.scores[one], shift, self.log_weight[one], self.observation.take(one))


@dataclass(frozen=True)
class Unknowns:
    """Weighted points of a test's unknowns, as normal scores of their priors."""

    scores: np.ndarray = field(default_factory=lambda: np.empty((1, 0)))
    weight: np.ndarray = field(default_factory=lambda: np.ones(1))

    @property
    def size(self) -> int:
        return self.scores.shape[1]

    @classmethod
    def averaged(cls, several: Sequence["Unknowns"]) -> "Unknowns":
        """Their average, within the range that all of them allow, if there is one.

        Their product would add up the pushes of each study's own priors.
        """
        scores = np.vstack([each.scores for each in several])
        weight = np.concatenate([each.weight for each in several])
        ranges = np.array([each.score_quantiles(RANGE) for each in several])
        low, high = ranges[:, 0].max(axis=0), ranges[:, 1].min(axis=0)
        allowed = weight * ((low <= scores) & (scores <= high)).all(axis=1)
        weight = allowed if allowed.any() else weight
        return cls(scores, weight / weight.sum())

    def score_quantiles(self, levels: np.ndarray) -> np.ndarray:
        """Normal scores, with each unknown at its column of `levels`, or all at a single column."""
        levels = np.broadcast_to(levels, (len(levels), self.size))
        found, possible = np.empty(levels.shape), self.weight > 0
        for at, column in enumerate(self.scores[possible].T):
            weight = self.weight[possible][order := np.argsort(column)]
            found[:, at] = np.interp(levels[:, at], np.cumsum(weight) - weight / 2, column[order])
        return found

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        """The same, as points of the unit cube."""
        return special.ndtr(self.score_quantiles(levels))

    @property
    def median(self) -> np.ndarray:
        """One point of the unit cube, with shape (1, unknowns)."""
        return special.ndtr(weighted_median(self.scores, self.weight))[None]


@dataclass(frozen=True)
class Proposal:
    """Correlated logistic variables, whose tails outlast those of any posterior here."""

    centre: np.ndarray
    factor: np.ndarray
    width: float

    def nodes(self, observe: Observe, size: int, rng: np.random.Generator, after: int = 0) -> Nodes:
        """They extend the lattice of `after` other unknowns, so that both are even together."""
        if not len(self.centre):
            return Nodes(np.empty((1, 0)), np.zeros(1), np.zeros(1), observe(np.empty((1, 0))))
        points = lattice(after + len(self.centre) + 1, size, rng)[:, after:]
        points, shift = points[:, :-1], points[:, -1]
        scores = self.centre + self.width * special.logit(points) @ self.factor.T
        log_weight = -(scores**2 / 2 + np.log(points * (1 - points))).sum(axis=1)
        inside = np.clip(scores, *SCORE_RANGE)
        observation = observe(special.ndtr(inside))
        usable = observation.valid & (inside == scores).all(axis=1)
        log_weight = np.where(usable, log_weight + observation.log_likelihood, -np.inf)
        return Nodes(inside, shift, log_weight, observation)

    def matched(self, scores: np.ndarray, weight: np.ndarray) -> Self:
        centre = weight @ scores
        spread = (scores - centre).T * weight @ (scores - centre)
        # A little of the old spread guards against collapse onto a few nodes.
        spread += (weight @ weight) * self.factor @ self.factor.T
        return type(self)(centre, np.linalg.cholesky(spread), self.width)

    def resembles(self, other: Self) -> bool:
        moved = np.linalg.solve(self.factor, other.centre - self.centre)
        scaled = np.log(np.diag(other.factor) / np.diag(self.factor))
        return bool(np.abs(moved).max() < 0.5 and np.abs(scaled).max() < 0.35)


def locate(
    evidence: Callable[[Observation], np.ndarray],
    observe: Observe,
    dimensions: int,
    rng: np.random.Generator,
    width: float = WIDTH,
    size: int = FIRST_NODES,
    confirm: bool = True,
) -> tuple[Proposal, Nodes]:
    """Find where the posterior of the unknowns lies, and place nodes there.

    Where `evidence` has a row for each of several posteriors, the nodes cover them all. Without
    `confirm`, a move that rests on many of the nodes is trusted without another round.
    """
    proposal = Proposal(np.zeros(dimensions), np.eye(dimensions), width)
    nodes = proposal.nodes(observe, size, rng)
    for _ in range(_MOST_ROUNDS if dimensions else 0):
        rows = np.atleast_2d(nodes.log_weight + evidence(nodes.observation))
        weight = np.mean([_tempered(row) for row in rows], axis=0)
        matched = proposal.matched(nodes.scores, weight)
        if proposal.resembles(matched):
            break
        proposal = matched
        nodes = proposal.nodes(observe, size, rng)
        if not confirm and 1 / (weight @ weight) > _AMPLE_SHARE * size:
            break
    return proposal, nodes


def _tempered(log_weight: np.ndarray) -> np.ndarray:
    """Weights, flattened until enough nodes count to estimate a spread."""
    usable = np.isfinite(log_weight).sum()
    if not usable:
        raise ValueError(
            "The test's priors allow no accuracy at which these data are possible. Check that "
            "se + sp > 1 and that the priors are not swapped."
        )
    weight = normalised(log_weight)
    while 1 / (weight @ weight) < 0.1 * usable:
        log_weight = log_weight / 1.5
        weight = normalised(log_weight)
    return weight


def normalised(log_weight: np.ndarray) -> np.ndarray:
    weight = np.exp(log_weight - log_weight.max(axis=-1, keepdims=True))
    return weight / weight.sum(axis=-1, keepdims=True)


def weighted_median(values: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Of each column."""
    order = np.argsort(values, axis=0)
    middle = (np.cumsum(weight[order], axis=0) < 0.5).sum(axis=0)
    return np.take_along_axis(values, order, axis=0)[middle, np.arange(len(middle))]
