"""Tracing the signed root of the deviance against a log ratio.

If loss(x) is the log-likelihood lost by holding the log ratio at x, and x_hat is the estimate, the
signed root and its slope are

    r(x) = sign(x - x_hat) sqrt(2 loss(x)),     r'(x) = loss'(x) / r(x).

The profile limit at the normal score z solves r(x) = z. The curve is nearly straight (Bates and
Watts 1988, Nonlinear Regression Analysis), so Hermite cubics through a few fitted knots follow it
closely. It is traced once, with knots added until neighbouring cubics agree, so that a fit gives
its interval at any usual level without keeping the data.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import optimize, special

EDGE = 30.0  # log ratios beyond this count as infinite
LARGEST_ROOT = 6.0
# With fewer cells times columns than this, a round of fits costs the same whatever its size.
CHEAP_WORK = 2000
_FLAT = 0.01  # a root below this is lost in the rounding of the deviance
# The error allowed in a root; halving it costs a fifth more fits. Beyond the 99.9% limits, which
# are seldom asked for, a rougher curve will do.
_TOLERANCE, _TAIL_TOLERANCE, _TAIL = 2e-6, 2e-4, 3.3
_STEEP = 4.0  # beyond this slope, the error allowed is that of the log ratio
# The first knots, in standard errors: the fewest that can pass the test of error, or enough to
# finish in one round.
_FEW_STEPS = np.array([-6.5, -2.2, 2.2, 6.5])
_MANY_STEPS = np.sinh(np.linspace(-2.9, 2.9, 24))
_STRAIGHT = 0.03  # with a smaller standard error, the two outer knots and the estimate may do
_VAGUE = 3.0  # a larger standard error says nothing of where the knots belong
# Caps on the work for a curve with a kink, where cubics never agree.
_MOST_ROUNDS, _MOST_KNOTS, _MOST_PARTS = 12, 400, 8
_NARROWEST = 1e-7  # of the pieces between which a jump to another maximum is sought
_HALVINGS = 36

# From the numbers of curves and a log ratio on each, to loss(x) and loss'(x). All are (knots,).
Loss = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
NEAR_LIMITS = 6.0  # a fit that fails with less loss than this may have moved a 95% limit


@dataclass(frozen=True)
class SignedRoots:
    """Several curves r(x), as knots sorted by curve and then by log ratio.

    Attributes
    ----------
    curve, x, root, slope : ndarray of shape (knots,)
        The number of each knot's curve, its log ratio, and r and r' there.
    estimate : ndarray of shape (curves,)
        Each maximum. It is infinite on an edge, and NaN where the likelihood is flat.
    failed : ndarray
        The numbers of any strata in which a fit near the limits did not converge.
    """

    curve: np.ndarray
    x: np.ndarray
    root: np.ndarray
    slope: np.ndarray
    estimate: np.ndarray
    failed: np.ndarray | tuple[()] = ()

    def limit(self, root: float) -> np.ndarray:
        """The outermost log ratio at which each curve takes the value `root`: (curves,)."""
        if abs(root) > LARGEST_ROOT:
            raise ValueError("A profile interval needs alpha of at least 2e-9; use a larger alpha.")
        knots = np.arange(len(self.x))
        starts = np.flatnonzero(np.diff(self.curve, prepend=-1))
        ends = np.append(starts[1:], len(knots)) - 1
        if root > 0:
            left = np.maximum.reduceat(np.where(self.root <= root, knots, -1), starts)
            left = np.maximum(left, starts - 1)
        else:
            left = np.minimum.reduceat(np.where(self.root >= root, knots, len(knots)), starts)
            left = np.minimum(left - 1, ends)
        limits = np.where(left < starts, -np.inf, np.inf)
        inside = (left >= starts) & (left < ends)
        limits[inside] = self._crossing(left[inside], root)
        return limits

    def root_at(self, curve: int, x: np.ndarray) -> np.ndarray:
        """One curve's signed root at each log ratio `x`. It stays level beyond the knots."""
        first, end = np.searchsorted(self.curve, [curve, curve + 1])
        x = np.clip(x, self.x[first], self.x[end - 1])
        left = np.clip(first + np.searchsorted(self.x[first:end], x) - 1, first, end - 2)
        width, linear, square, cube = self.cubics(left)
        t = (x - self.x[left]) / width
        return self.root[left] + t * (linear + t * (square + t * cube))

    def cubics(self, left: np.ndarray) -> tuple[np.ndarray, ...]:
        """The width of the pieces that start at the knots `left`, and their Hermite cubics.

        Those are the coefficients of t, t^2 and t^3, where t runs from 0 to 1 along the piece.
        """
        width = self.x[left + 1] - self.x[left]
        rise = self.root[left + 1] - self.root[left]
        first, last = self.slope[left] * width, self.slope[left + 1] * width
        return width, first, 3 * rise - 2 * first - last, first + last - 2 * rise

    def _crossing(self, left: np.ndarray, root: float) -> np.ndarray:
        """The log ratio at which each piece that starts at `left` takes the value `root`."""
        width, linear, square, cube = self.cubics(left)
        goal = root - self.root[left]
        # Bisection is written out because it solves every curve at once.
        t = np.full(len(left), 0.5)
        for halving in range(2, _HALVINGS):
            t += np.copysign(0.5**halving, goal - t * (linear + t * (square + t * cube)))
        return self.x[left] + t * width


def trace(
    loss: Loss,
    estimate: np.ndarray,
    error: np.ndarray,
    cheap: bool,
    exact: np.ndarray,
    slack: float = 1.0,
) -> SignedRoots:
    """Trace one curve for each estimate.

    Parameters
    ----------
    loss : Loss
    estimate, error : ndarray of shape (curves,)
        The log ratios and their standard errors, which may be infinite.
    cheap : bool
        Whether the cost lies in the number of rounds of fits. The first then has many knots.
    exact : ndarray of shape (curves,)
        Whether 1 / error is the slope at the estimate, which is then a knot that needs no fit.
    slack : float
        The error allowed in the curves, as a multiple of the usual.
    """
    centre = np.clip(estimate, -EDGE, EDGE)
    steps = _MANY_STEPS if cheap else _FEW_STEPS
    around_estimate = centre[:, None] + np.minimum(error, _VAGUE)[:, None] * steps
    edge_to_edge = EDGE * np.sinh(np.linspace(-3, 3, len(steps))) / np.sinh(3)
    x = np.clip(np.where(error[:, None] > _VAGUE, edge_to_edge, around_estimate), -EDGE, EDGE)
    straight = exact & (error < _STRAIGHT)
    needed = ~straight[:, None] | (np.abs(steps) > LARGEST_ROOT)
    curve, x = np.nonzero(needed)[0], x[needed]
    free_knots = np.array(
        [np.flatnonzero(exact), centre[exact], 0 * centre[exact], 1 / error[exact]]
    )
    knots = np.empty((4, 0))
    for _ in range(_MOST_ROUNDS):
        knots = np.hstack([knots, [curve, x, *loss(curve, x)]])
        curves = _assemble(knots, free_knots, estimate)
        curve, x = np.hstack([_knots_between(curves, slack), _knots_beyond(curves, centre)])
        curve = curve.astype(int)
        if not len(x) or knots.shape[1] > _MOST_KNOTS * len(estimate):
            break
    return curves


def _assemble(knots: np.ndarray, free_knots: np.ndarray, estimate: np.ndarray) -> SignedRoots:
    """Turn losses into signed roots, and drop the knots that are lost in rounding.

    The rows of `knots`, (4, knots), are the curve, x, loss(x) and loss'(x). Those of `free_knots`
    are the curve, x, r(x) and r'(x).
    """
    curve, x, lost, loss_slope = knots[:, np.lexsort(knots[1::-1])]
    curve = curve.astype(int)
    size = np.sqrt(2 * np.maximum(lost, 0))
    flat = size < _FLAT
    # A curve that is flat out to one edge has its maximum there; to both, it has none.
    flat_below, flat_above = (
        np.bincount(curve, flat & (x == edge), len(estimate)) > 0 for edge in (-EDGE, EDGE)
    )
    estimate = np.select(
        [flat_below & flat_above, flat_below, flat_above], [np.nan, -np.inf, np.inf], estimate
    )
    root = np.where(flat, 0, np.where(x < estimate[curve], -size, size))
    slope = np.divide(loss_slope, root, out=np.zeros_like(loss_slope), where=~flat)
    new_curve = np.diff(curve, prepend=-1) > 0
    keep = (~flat | (np.abs(x) == EDGE)) & (new_curve | (np.diff(x, prepend=0) > 1e-10))
    keep |= np.bincount(curve, keep)[curve] == 0
    kept = np.hstack([np.array([curve, x, root, slope])[:, keep], free_knots])
    curve, x, root, slope = kept[:, np.lexsort(kept[1::-1])]
    return SignedRoots(curve.astype(int), x, root, slope, estimate)


def _knots_between(curves: SignedRoots, slack: float) -> np.ndarray:
    """New knots, as the rows curve and x, in pieces whose cubics disagree with a neighbour's."""
    left = np.flatnonzero(np.diff(curves.curve) == 0)
    width, _, square, cube = curves.cubics(left)
    joined = np.diff(left) == 1
    third_jump = np.abs(np.diff(6 * cube / width**3)) * joined
    ending, starting = (2 * square + 6 * cube) / width**2, 2 * square / width**2
    second_jump = np.abs(ending[:-1] - starting[1:]) * joined

    def either_end(jumps: np.ndarray) -> np.ndarray:
        return np.maximum(np.append(jumps, 0), np.append(0, jumps))[: len(left)]

    # Hermite's error bounds, with each jump in a derivative standing for the next derivative.
    error = np.maximum(
        either_end(third_jump) * width**3 / 384, either_end(second_jump) * width**2 / 64
    )
    low, high = curves.root[left], curves.root[left + 1]
    matters = (low < LARGEST_ROOT) & (high > -LARGEST_ROOT) & (np.maximum(-low, high) > 5 * _FLAT)
    tail = (np.minimum(low, high) > _TAIL) | (np.maximum(low, high) < -_TAIL)
    # A tail that turns back has jumped to another maximum, and no cubics will ever agree on it.
    side = 2 * curves.curve[left] + (low > 0)
    matters &= ~(tail & np.isin(side, side[tail & (high < low - _FLAT)]))
    tolerance = slack * np.where(tail, _TAIL_TOLERANCE, _TOLERANCE)
    # A flat curve magnifies the error in the log ratio, and a steep one makes it negligible.
    steepness = (high - low) / width
    tolerance *= np.maximum(np.clip(steepness, 0.05, 1), steepness / _STEEP)
    parts = np.minimum(np.ceil((error / tolerance) ** 0.25), _MOST_PARTS)
    divisible = matters & (width > _NARROWEST * slack**2)
    added = np.where(divisible, np.maximum(parts - 1, 0), 0).astype(int)
    piece = np.repeat(np.arange(len(left)), added)
    rank = np.arange(len(piece)) - np.repeat(np.cumsum(added) - added, added) + 1
    x = curves.x[left[piece]] + width[piece] * rank / parts[piece]
    curve = curves.curve[left[piece]]
    # A knot on the estimate would be lost in rounding, and so be asked for again in every round.
    on_estimate = (
        np.abs(x - curves.estimate[curve].clip(-EDGE, EDGE)) * steepness[piece] < 2 * _FLAT
    )
    return np.array([curve, np.where(on_estimate, x + width[piece] / parts[piece] / 3, x)])


def _knots_beyond(curves: SignedRoots, centre: np.ndarray) -> np.ndarray:
    """New knots, as the rows curve and x, past ends short of both the largest root and the edge."""
    starts = np.flatnonzero(np.diff(curves.curve, prepend=-1))
    knots = []
    for side, ends in ((-1, starts), (1, np.append(starts[1:], len(curves.x)) - 1)):
        short = (side * curves.root[ends] <= LARGEST_ROOT) & (side * curves.x[ends] < EDGE)
        reach = np.maximum(side * (curves.x[ends] - centre), 1e-6)[short, None]
        far = side * curves.root[ends[short]] < 5
        x = centre[short, None] + side * reach * np.where(far[:, None], [2, 4, 8], 1.3)
        curve = np.repeat(np.flatnonzero(short), 3)
        knots.append(np.array([curve, np.clip(x, -EDGE, EDGE).ravel()]))
    return np.unique(np.hstack(knots), axis=1)


def solve_rising(tail: Callable[[float], float], level: float, near: float = 0.0) -> float:
    """The log ratio at which a rising probability passes `level`, searching out from `near`.

    The root is bracketed, and then found by Brent's method. With no root between the edges, the
    answer is minus infinity below them, and `EDGE` above.
    """

    @cache
    def miss(x: float) -> float:
        # Tail probabilities are nearly straight on the probit scale.
        return special.ndtri(min(max(tail(x), 1e-300), 1 - 1e-16)) - special.ndtri(level)

    here = float(np.clip(np.nan_to_num(near), -5, 5))
    step = -1.0 if miss(here) > 0 else 1.0
    while True:
        there = min(max(here + step, -EDGE), EDGE)
        if miss(there) * step >= 0:
            return optimize.brentq(miss, here, there, xtol=1e-9)
        if abs(there) == EDGE:
            return -np.inf if there < 0 else EDGE
        here, step = there, 4 * step
