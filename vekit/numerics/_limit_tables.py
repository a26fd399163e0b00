"""Likelihoods of log ratios as tables of confidence limits, and how independent ones combine.

The limit x(z) at the normal score z is the log ratio at which the signed root of the deviance is z
(see `_signed_root`). The deviances of independent parts add, so for z > 0 the limit of a rising
function f of two of them is

    max over a in [0, pi / 2] of f(x1(z cos a), x2(z sin a)),

and for z < 0 it is the minimum. That is the profile likelihood of the joint model. For a sum or
difference of normal estimates it comes to adding their variances.

Where the signed root r depends on a shared unknown, such as the test's accuracy, it is tabulated at
K equally likely values, the nodes. The estimate and limits are then quantiles of the averaged
confidence distribution

    C(x) = sum over k of Phi(r_k(x)) / K,

where Phi is the normal distribution function, and an uninformative node counts as 1 / 2.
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
_REFINED = 4  # pieces between two tabulated scores, within which a root is taken as linear
_LEVELLING = 6.0  # the stretch of log ratios over which a root reaches its plateau

# From normal scores to the log ratios at them, with shape (ratios, scores).
Limits = Callable[[np.ndarray], np.ndarray]


def scores_for(alpha: float) -> np.ndarray:
    """Rising normal scores, symmetric about zero, that include this level's critical values."""
    z = -special.ndtri(alpha / 2)
    if z > _POSITIVE[-1]:
        raise ValueError("This interval needs alpha of at least 1e-8; use a larger alpha.")
    positive = np.sort(np.append(_POSITIVE[np.abs(_POSITIVE - z) > 1e-3], z))
    return np.concatenate([-positive[::-1], [0], positive])


@dataclass(frozen=True)
class Root:
    """One log ratio's signed root of the deviance, as a table of confidence limits.

    Attributes
    ----------
    scores : ndarray of shape (scores,)
        From `scores_for`. The middle score is zero.
    limits : ndarray of shape (scores,)
        The log ratio at each score, with the estimate in the middle. Either end may be infinite.
    variance : float
        That of the estimate.
    plain : bool
        Whether the estimate and variance describe the likelihood, as in a normal approximation.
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
        """Mark the limits that are finite and rising, which are those to interpolate."""
        inside = np.abs(self.limits) < EDGE
        return inside & (np.diff(np.where(inside, self.limits, -EDGE), prepend=-EDGE) > 0)

    def limit(self, scores: np.ndarray) -> np.ndarray:
        """The limits at any `scores`, in their shape. Next to an infinite limit they are too."""
        finite = self._finite()
        known, limits = self.scores[finite], self.limits[finite]
        if len(known) < 2:
            return np.where(scores < 0, -np.inf, np.inf)
        # A root that flattens out at zero is straight in the log of the score.
        scale: Callable[[np.ndarray], np.ndarray]
        if known[0] > 0:
            scale = np.log
        elif known[-1] < 0:
            scale = _log_of_negative
        else:
            scale = np.asarray
        inside = np.clip(scores, known[0], known[-1])
        interpolated = interpolate.PchipInterpolator(scale(known), limits)(scale(inside))
        return np.select(
            [scores < known[0] - 1e-9, scores > known[-1] + 1e-9], [-np.inf, np.inf], interpolated
        )

    def tabulated(self) -> tuple[np.ndarray, np.ndarray]:
        """Rising log ratios from one edge to the other, and the signed root at each: (points,)."""
        finite = np.flatnonzero(self._finite())
        steps = np.arange(_REFINED * (len(finite) - 1) + 1) / _REFINED
        roots = np.interp(steps, np.arange(len(finite)), self.scores[finite])
        x = self.limit(roots)
        low = self._beyond(x[:2], roots[:2], finite[0] - 1)
        high = self._beyond(x[:-3:-1], roots[:-3:-1], finite[-1] + 1)
        return np.hstack([low[0, ::-1], x, high[0]]), np.hstack([low[1, ::-1], roots, high[1]])

    def _beyond(self, x: np.ndarray, roots: np.ndarray, next_score: int) -> np.ndarray:
        """Two more points past the end `x[0]`: their log ratios, above their signed roots.

        If the table ends there, the root goes straight on. If the limit at position `next_score` is
        infinite, the root levels off short of that score.
        """
        far = np.sign(x[0] - x[1]) * np.array([_LEVELLING, 4 * EDGE])
        if not 0 <= next_score < len(self.scores):
            return np.array([x[0] + far, roots[0] + far * (roots[0] - roots[1]) / (x[0] - x[1])])
        unreached = self.scores[next_score]
        plateau = (roots[0] + unreached) / 2 if unreached != 0 else 0.0
        return np.array([x[0] + far, [plateau, plateau]])

    def probability(self, x: float, side: int = 1) -> float:
        """The confidence that the log ratio is below `x`, or with a `side` of -1 above it."""
        if not self.is_informative:
            return 0.5
        return float(special.ndtr(side * np.interp(x, *self.tabulated())))


def _log_of_negative(scores: np.ndarray) -> np.ndarray:
    """A log scale for negative scores that keeps their order."""
    return -np.log(-scores)


def shared_out(
    limit: Callable[[np.ndarray, np.ndarray], np.ndarray], scores: np.ndarray
) -> np.ndarray:
    """The profile limits of a function of two independent parts, with shape (..., scores).

    ``limit(first, second)`` takes each part's normal scores, both (points,), and returns the
    function's values, (..., points). The most extreme is sought over a grid of angles.
    """
    first, second = (np.outer(scores, part(_ANGLES)).ravel() for part in (np.cos, np.sin))
    side = np.where(scores < 0, -1.0, 1.0)
    with np.errstate(invalid="ignore", divide="ignore"):  # infinite limits meet here
        values = limit(first, second)
        values = values.reshape(*values.shape[:-1], len(scores), -1) * side[:, None]
        values = np.where(np.isnan(values), -np.inf, values)
        best = values.argmax(axis=-1)[..., None]
        top = values.max(axis=-1)
        middle = np.clip(best, 1, len(_ANGLES) - 2)
        left, centre, right = (
            np.take_along_axis(values, middle + k, -1)[..., 0] for k in (-1, 0, 1)
        )
        # A parabola finds the top between the angles.
        slope = (right - left) / 2
        curvature = 2 * centre - left - right
        vertex = centre + slope**2 / (2 * curvature)
        has_vertex = (curvature > 0) & (np.abs(slope) <= curvature) & np.isfinite(vertex)
        return side * np.where(has_vertex, vertex, top)


def difference(first: Root, second: Root) -> Root:
    """The profile likelihood of the first log ratio minus the second, which are independent."""
    limits = shared_out(lambda a, b: first.limit(a) - second.limit(-b), first.scores)
    limits[len(limits) // 2] = first.estimate - second.estimate
    return Root(first.scores, limits, first.variance + second.variance, plain=False)


def averaged_limits(nodes: list[Root], alpha: float) -> np.ndarray:
    """The log ratio's estimate, lower limit and upper limit, averaged over the nodes: (3,)."""
    z = -special.ndtri(alpha / 2)
    if len(nodes) == 1:
        positions = [np.abs(nodes[0].scores - score).argmin() for score in (0, -z, z)]
        return nodes[0].limits[positions]
    tables = [node.tabulated() for node in nodes if node.is_informative]

    def below(x: float) -> float:
        informative = special.ndtr([np.interp(x, *table) for table in tables]).sum()
        return (informative + (len(nodes) - len(tables)) / 2) / len(nodes)

    limits = np.array([solve_rising(below, level) for level in special.ndtr([0, -z, z])])
    return np.where(limits < EDGE, limits, np.inf)


def averaged_p(nodes: list[Root]) -> float:
    """The two-sided p-value for a log ratio of zero, averaged over the nodes."""
    return 2 * min(
        float(np.mean([node.probability(0, side) for node in nodes])) for side in (1, -1)
    )
