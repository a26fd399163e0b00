"""Integration over the test's unknowns, by adaptive quasi-Monte Carlo importance sampling.

Each unknown is written as its quantile in its own prior, so that together they are a point of the
unit cube, or as the normal score z of that quantile, so that every prior is a standard normal. Node
i comes from the point v_i of a randomly shifted lattice, by a logistic proposal:

    z_i = centre + width * factor @ logit(v_i).

The proposal's density there is proportional to the product of v_ij (1 - v_ij) over the unknowns j.
With L the likelihood of the data that update the unknowns, the importance weights are

    log W_i = log L(z_i) - sum over j of [z_ij^2 / 2 + log(v_ij (1 - v_ij))] + constant,

scaled to sum to 1. The posterior mean of any h is then estimated by the sum of W_i h(z_i), and the
effective sample size is 1 / sum of W_i^2. In rounds, `centre` and ``factor @ factor.T`` are matched
to the nodes' weighted mean and covariance (Oh and Berger 1992, Journal of Statistical Computation
and Simulation 41, 143-168).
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
_MOST_ROUNDS = 40
# Effective sample sizes, as shares of the nodes: the least from which moments are estimated, and
# one so ample that they need no confirming.
_LEAST_SHARE, _AMPLE_SHARE = 0.1, 0.25


@dataclass(frozen=True)
class Observation:
    """How the test distorts risks at each node. Cells with one pattern are distorted alike.

    Attributes
    ----------
    floor, span, offset : (nodes, patterns)
        An event is observed with probability ``floor + span * inverse_link(predictor + offset)``.
        For a plain test, floor is 1 - sp and span is se + sp - 1. One row of `offset` may serve all
        the nodes.
    valid : (nodes,)
        Whether the test is possible.
    report : dict of (nodes,)
        What users are shown of each node, such as its sensitivity, "se".
    log_likelihood : (nodes,) or float
        That of any data besides the counts.
    rates : dict of (nodes, patterns)
        Where floor and span depend on a positivity, the accuracy that they come from.
    """

    floor: np.ndarray
    span: np.ndarray
    offset: np.ndarray
    valid: np.ndarray
    report: dict[str, np.ndarray]
    log_likelihood: np.ndarray | float = 0.0
    rates: dict[str, np.ndarray] = field(default_factory=dict)

    def arrays(self) -> dict[str, np.ndarray]:
        """The arrays that have a column for each pattern, by name."""
        return {"floor": self.floor, "span": self.span, "offset": self.offset} | self.rates

    def take(self, nodes: np.ndarray) -> Self:
        """These `nodes`, without the `log_likelihood`, which is in their weights by now."""
        return type(self)(
            floor=self.floor[nodes],
            span=self.span[nodes],
            offset=self.offset[nodes if len(self.offset) > 1 else [0]],
            valid=self.valid[nodes],
            report={name: values[nodes] for name, values in self.report.items()},
            rates={name: values[nodes] for name, values in self.rates.items()},
        )


# From points of the unit cube, with shape (nodes, unknowns), to the observation there.
Observe = Callable[[np.ndarray], Observation]


def per_stratum(observe: Observe, points: Iterable[np.ndarray]) -> Iterator[Observation]:
    """The observation at each stratum's `points`, worked out once where strata share them."""
    previous = None
    for stratum_points in points:
        if previous is None or not np.array_equal(stratum_points, previous):
            previous = stratum_points
            observation = observe(stratum_points)
        yield observation


@dataclass(frozen=True)
class Nodes:
    """An importance sample of the test's unknowns, and the `observation` at each node.

    Attributes
    ----------
    scores : (nodes, unknowns)
        The normal scores z.
    shift : (nodes,)
        One more uniform coordinate of the lattice, for a solver's own use.
    log_weight : (nodes,)
        log W, not normalised. Of log L it has only the observation's own `log_likelihood`: a
        solver adds the evidence of the counts.
    """

    scores: np.ndarray
    shift: np.ndarray
    log_weight: np.ndarray
    observation: Observation

    def __len__(self) -> int:
        return len(self.scores)

    def repeated(self, count: int) -> "Nodes":
        """Copies of a single node, with evenly spaced shifts."""
        rows = np.zeros(count, int)
        shift = (np.arange(count) + 0.5) / count
        return Nodes(self.scores[rows], shift, self.log_weight[rows], self.observation.take(rows))


@dataclass(frozen=True)
class Unknowns:
    """A distribution of a test's unknowns. The default is that of a test with none.

    The normal `scores` have the shape (nodes, unknowns), and their `weight`, (nodes,), sums to 1.
    """

    scores: np.ndarray = field(default_factory=lambda: np.empty((1, 0)))
    weight: np.ndarray = field(default_factory=lambda: np.ones(1))

    @property
    def size(self) -> int:
        return self.scores.shape[1]

    @classmethod
    def averaged(cls, several: Sequence["Unknowns"]) -> "Unknowns":
        """The equal mixture of `several`, within the range that all of them allow, if any.

        Their product would add up the pushes of each study's own priors.
        """
        scores = np.vstack([unknowns.scores for unknowns in several])
        weight = np.concatenate([unknowns.weight for unknowns in several])
        ranges = np.array([unknowns.score_quantiles(RANGE) for unknowns in several])
        low, high = ranges[:, 0].max(axis=0), ranges[:, 1].min(axis=0)
        allowed = weight * ((low <= scores) & (scores <= high)).all(axis=1)
        weight = allowed if allowed.any() else weight
        return cls(scores, weight / weight.sum())

    def score_quantiles(self, levels: np.ndarray) -> np.ndarray:
        """Each unknown's marginal quantiles, as normal scores of shape (points, unknowns).

        `levels` has that shape too, or a single column for all the unknowns.
        """
        levels = np.broadcast_to(levels, (len(levels), self.size))
        quantiles = np.empty(levels.shape)
        possible = self.weight > 0
        for unknown, column in enumerate(self.scores[possible].T):
            order = np.argsort(column)
            weight = self.weight[possible][order]
            cdf = np.cumsum(weight) - weight / 2
            quantiles[:, unknown] = np.interp(levels[:, unknown], cdf, column[order])
        return quantiles

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        """The `score_quantiles`, as points of the unit cube."""
        return special.ndtr(self.score_quantiles(levels))

    @property
    def median(self) -> np.ndarray:
        """One point of the unit cube, with shape (1, unknowns)."""
        return special.ndtr(weighted_median(self.scores, self.weight))[None]


@dataclass(frozen=True)
class Proposal:
    """Correlated logistic variables, whose tails are heavier than those of any posterior here.

    `centre` has the shape (unknowns,), and the Cholesky `factor` (unknowns, unknowns).
    """

    centre: np.ndarray
    factor: np.ndarray
    width: float

    def nodes(self, observe: Observe, size: int, rng: np.random.Generator, after: int = 0) -> Nodes:
        """Place `size` nodes, or just one if there are no unknowns.

        They extend the lattice of `after` other unknowns, so that both sets are jointly even.
        """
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
        """The proposal with the mean and covariance of these weighted nodes."""
        centre = weight @ scores
        covariance = (scores - centre).T * weight @ (scores - centre)
        # The old covariance, over the effective sample size, guards against collapse onto a few
        # nodes.
        covariance += (weight @ weight) * self.factor @ self.factor.T
        return type(self)(centre, np.linalg.cholesky(covariance), self.width)

    def resembles(self, other: Self) -> bool:
        """Whether the `other` is so near in centre and scale that adapting can stop."""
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

    `evidence` gives the counts' part of log L, with shape (nodes,). If it gives (posteriors, nodes)
    the nodes cover all those posteriors. Without `confirm`, a move that rests on an ample effective
    sample size is trusted without another round.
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
    """Weights of shape (nodes,), flattened until enough nodes count to estimate a covariance."""
    usable = np.isfinite(log_weight).sum()
    if not usable:
        raise ValueError(
            "The test's priors allow no accuracy at which these data are possible. Check that "
            "se + sp > 1 and that the priors are not swapped."
        )
    weight = normalised(log_weight)
    while 1 / (weight @ weight) < _LEAST_SHARE * usable:
        log_weight = log_weight / 1.5
        weight = normalised(log_weight)
    return weight


def normalised(log_weight: np.ndarray) -> np.ndarray:
    """Weights that sum to 1 along the last axis, from their logarithms."""
    weight = np.exp(log_weight - log_weight.max(axis=-1, keepdims=True))
    return weight / weight.sum(axis=-1, keepdims=True)


def weighted_median(values: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The median of each column of `values`, (nodes, columns), for a `weight` that sums to 1."""
    order = np.argsort(values, axis=0)
    middle = (np.cumsum(weight[order], axis=0) < 0.5).sum(axis=0)
    return np.take_along_axis(values, order, axis=0)[middle, np.arange(len(middle))]
