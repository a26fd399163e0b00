"""Likelihoods of log ratios as tables of limits, and how independent ones combine.

The limit at the normal score z is where the signed root of the deviance is z. The deviances of
independent parts add, so a limit of their sum or difference is the farthest that can be reached by
sharing z² between them. That is the profile likelihood of the joint model, and for straight roots
it is the sum of the variances.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import interpolate, special

from vekit.numerics._signed_root import EDGE, solve_rising

# Close together near zero, where the root of a group with no cases flattens out.
_POSITIVE = np.concatenate([[0.02, 0.05, 0.1, 0.2, 0.35], np.arange(0.5, 4.1, 0.25), [4.5, 5, 5.9]])
_ANGLES = np.linspace(0, np.pi / 2 - 1e-6, 33)
_REFINED = 4  # points for each of a table's, between which a root is taken as straight
_LEVELLING = 6.0  # the stretch of log ratios over which a root reaches its plateau

# From normal scores to the log ratios at them, with shape (ratios, scores).
Limits = Callable[[np.ndarray], np.ndarray]


def scores_for(alpha: float) -> np.ndarray:
    """The scores of a table that has this level's limits exactly."""
    z = -special.ndtri(alpha / 2)
    if z > _POSITIVE[-1]:
        raise ValueError("This interval needs alpha of at least 1e-8; use a larger alpha.")
    positive = np.sort(np.append(_POSITIVE[np.abs(_POSITIVE - z) > 1e-3], z))
    return np.concatenate([-positive[::-1], [0], positive])


@dataclass(frozen=True)
class Root:
    """One log ratio's `limits` at the `scores`, which may be infinite at either end.

    Where it is `plain`, the estimate and its `variance` describe it as a textbook would.
    """

    scores: np.ndarray
    limits: np.ndarray
    variance: float
    plain: bool

    @classmethod
    def normal(cls, scores: np.ndarray, estimate: float, variance: float) -> Self:
        return cls(scores, estimate + np.sqrt(variance) * scores, variance, True)

    @property
    def estimate(self) -> float:
        return float(self.limits[len(self.limits) // 2])

    @property
    def is_informative(self) -> bool:
        return self._finite().sum() > 1

    def _finite(self) -> np.ndarray:
        inside = np.abs(self.limits) < EDGE
        return inside & (np.diff(np.where(inside, self.limits, -EDGE), prepend=-EDGE) > 0)

    def limit(self, scores: np.ndarray) -> np.ndarray:
        """At other scores. Next to an infinite limit it is infinite too."""
        at = self._finite()
        known, limits = self.scores[at], self.limits[at]
        if len(known) < 2:
            return np.where(scores < 0, -np.inf, np.inf)
        # A root that flattens out at zero is straight in the log of the score.
        scale = np.log if known[0] > 0 else (lambda z: -np.log(-z)) if known[-1] < 0 else np.asarray
        inside = np.clip(scores, known[0], known[-1])
        found = interpolate.PchipInterpolator(scale(known), limits)(scale(inside))
        return np.select(
            [scores < known[0] - 1e-9, scores > known[-1] + 1e-9], [-np.inf, np.inf], found
        )

    def tabulated(self) -> tuple[np.ndarray, np.ndarray]:
        """Log ratios and the root there, from one edge to the other."""
        at = np.flatnonzero(self._finite())
        steps = np.arange(_REFINED * (len(at) - 1) + 1) / _REFINED
        roots = np.interp(steps, np.arange(len(at)), self.scores[at])
        x = self.limit(roots)
        low = self._beyond(x[:2], roots[:2], at[0] - 1)
        high = self._beyond(x[:-3:-1], roots[:-3:-1], at[-1] + 1)
        return np.hstack([low[0, ::-1], x, high[0]]), np.hstack([low[1, ::-1], roots, high[1]])

    def _beyond(self, x: np.ndarray, roots: np.ndarray, next_score: int) -> np.ndarray:
        """Two more points past the end `x[0]`: straight on, or to a plateau short of that score."""
        far = np.sign(x[0] - x[1]) * np.array([_LEVELLING, 4 * EDGE])
        if not 0 <= next_score < len(self.scores):
            return np.array([x[0] + far, roots[0] + far * (roots[0] - roots[1]) / (x[0] - x[1])])
        plateau = (roots[0] + self.scores[next_score]) / 2 * (self.scores[next_score] != 0)
        return np.array([x[0] + far, [plateau, plateau]])

    def probability(self, x: float, side: int = 1) -> float:
        """That the log ratio is below `x`, or with a `side` of -1 above it."""
        if not self.is_informative:
            return 0.5
        return float(special.ndtr(side * np.interp(x, *self.tabulated())))


def shared_out(
    limit: Callable[[np.ndarray, np.ndarray], np.ndarray], scores: np.ndarray
) -> np.ndarray:
    """The farthest of ``limit(first, second)`` as two parts share each score's square.

    That function takes flat arrays, and gives one value for each along its last axis.
    """
    first, second = (np.outer(scores, part(_ANGLES)).ravel() for part in (np.cos, np.sin))
    side = np.where(scores < 0, -1.0, 1.0)
    with np.errstate(invalid="ignore", divide="ignore"):  # infinite limits meet here
        values = limit(first, second)
        values = values.reshape(*values.shape[:-1], len(scores), -1) * side[:, None]
        values = np.where(np.isnan(values), -np.inf, values)
        best, top = values.argmax(axis=-1)[..., None], values.max(axis=-1)
        middle = np.clip(best, 1, len(_ANGLES) - 2)
        left, centre, right = (
            np.take_along_axis(values, middle + k, -1)[..., 0] for k in (-1, 0, 1)
        )
        # A parabola finds the top between the angles.
        slope, bend = (right - left) / 2, 2 * centre - left - right
        vertex = centre + slope**2 / (2 * bend)
        return side * np.where(
            (bend > 0) & (np.abs(slope) <= bend) & np.isfinite(vertex), vertex, top
        )


def difference(first: Root, second: Root) -> Root:
    """Of two independent log ratios."""
    limits = shared_out(lambda a, b: first.limit(a) - second.limit(-b), first.scores)
    limits[len(limits) // 2] = first.estimate - second.estimate
    return Root(first.scores, limits, first.variance + second.variance, False)


def averaged_limits(nodes: list[Root], alpha: float) -> np.ndarray:
    """The estimate and its limits, over equally likely values of what the parts share."""
    z = -special.ndtri(alpha / 2)
    if len(nodes) == 1:
        at = [np.abs(nodes[0].scores - score).argmin() for score in (0, -z, z)]
        return nodes[0].limits[at]
    tables = [node.tabulated() for node in nodes if node.is_informative]

    def below(x: float) -> float:
        known = special.ndtr([np.interp(x, *table) for table in tables]).sum()
        return (known + (len(nodes) - len(tables)) / 2) / len(nodes)

    found = np.array([solve_rising(below, level) for level in special.ndtr([0, -z, z])])
    return np.where(found < EDGE, found, np.inf)


def averaged_p(nodes: list[Root]) -> float:
    """For a log ratio of zero, on both sides."""
    return 2 * min(
        float(np.mean([node.probability(0, side) for node in nodes])) for side in (1, -1)
    )
