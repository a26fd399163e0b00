"""Spline bases, each rewritten as a line and some nonlinear columns whose penalty is diagonal.

Time t is scaled to [0, 1]. A raw basis B(t) has k functions and the roughness penalty |R a|^2 on
its coefficients a, which is zero for any line. In terms of b = R a, the curve is

    f(t) = slope * (t - 1/2) + Z(t) b,  with the penalty lambda |b|^2,

where the k - 2 columns Z are B pinv(R), less their least-squares line. The constant is left out.
This is the mixed-model form of a smoother (Wood 2017, Generalized Additive Models).

Z is then scaled so that the smoothest nonlinear component, at a root mean square of 1, has
|b| = 1. A smoothing parameter lambda then means the same in every basis and time unit. In an
adaptive basis, lambda varies along b.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import interpolate, linalg
from scipy.sparse.linalg import eigsh

# The least k of the thin-plate, cubic regression, P-spline and adaptive bases.
SMALLEST = {"tp": 3, "cr": 3, "ps": 4, "ad": 4}
MAX_K = 200
# A basis is built on at most this many times, as in mgcv: the thin plate's cost is their square.
_MOST_KNOTS = 2000
_TIMES_AT_ONCE = 2000  # which bounds the memory of a thin plate's distances

# B, from (times,) to (times, k), and R, with shape (k - 2, k) and full row rank. The thin plate's B
# has no line, so there both have k - 2 columns.
_Raw = tuple[Callable[[np.ndarray], np.ndarray], np.ndarray]


class Basis:
    """The k - 1 columns of a curve: the line, and then Z.

    `weights` has the shape (k - 1, smoothing parameters), and the penalty's diagonal is
    ``weights @ lambda``. `length` is the range of the times, in their own unit.
    """

    def __init__(self, name: str, k: int, times: np.ndarray) -> None:
        """`times` are distinct and sorted. Too few for the basis leave only the line."""
        self._start = times[0]
        self.length = (times[-1] - times[0]) or 1.0
        # An adaptive penalty can follow a step only if there are functions to spare around it.
        self.k = min(3 * k if name == "ad" else k, MAX_K, len(times))
        self._raw: Callable[[np.ndarray], np.ndarray] | None = None
        if self.k < SMALLEST[name]:
            self.k = 2
            self.weights = np.zeros((1, 1))
            return
        thinned = np.linspace(0, len(times) - 1, min(len(times), _MOST_KNOTS)).round().astype(int)
        t = (times[thinned] - self._start) / self.length
        build = {"tp": _thin_plate, "cr": _cubic, "ps": _p_spline, "ad": _p_spline}[name]
        self._raw, root = build(t, self.k)
        transform = np.linalg.pinv(root)
        nonlinear = self._raw(t) @ transform
        self._trend = np.linalg.lstsq(_line(t), nonlinear, rcond=None)[0]
        # The largest singular value belongs to the smoothest component.
        size = np.linalg.norm(nonlinear - _line(t) @ self._trend, 2) / np.sqrt(len(t))
        self._transform, self._trend = transform / size, self._trend / size
        weights = _adaptive_weights(self.k - 2) if name == "ad" else np.ones((self.k - 2, 1))
        self.weights = np.vstack([np.zeros(weights.shape[1]), weights])

    def __call__(self, times: np.ndarray) -> np.ndarray:
        """The columns at any `times`, with shape (times, k - 1)."""
        distinct, place = np.unique(times, return_inverse=True)
        t = (distinct - self._start) / self.length
        columns = np.empty((len(t), self.k - 1))
        columns[:, 0] = t - 0.5
        if self._raw is not None:
            for first in range(0, len(t), _TIMES_AT_ONCE):
                rows = slice(first, first + _TIMES_AT_ONCE)
                nonlinear = self._raw(t[rows]) @ self._transform
                columns[rows, 1:] = nonlinear - _line(t[rows]) @ self._trend
        return columns[place]


def _line(t: np.ndarray) -> np.ndarray:
    """The design matrix of a straight line, with shape (times, 2)."""
    return np.column_stack([np.ones(len(t)), t])


def _thin_plate(t: np.ndarray, k: int) -> _Raw:
    """Wood (2003): the leading eigenvectors of the cubic distances, constrained against a line."""
    distances = np.abs(t[:, None] - t) ** 3 / 12
    if len(t) > max(200, 5 * k):
        values, vectors = eigsh(distances, k, v0=np.cos(np.arange(len(t))) + t)
    else:
        values, vectors = np.linalg.eigh(distances)
        leading = np.argsort(-np.abs(values))[:k]
        values, vectors = values[leading], vectors[:, leading]
    free = np.linalg.qr(vectors.T @ _line(t), mode="complete")[0][:, 2:]
    penalty, axes = np.linalg.eigh(free.T * values @ free)
    root = np.diag(np.sqrt(np.maximum(penalty, 1e-14 * penalty[-1])))
    return partial(_radial, t, vectors @ free @ axes), root


def _radial(knots: np.ndarray, coefficients: np.ndarray, t: np.ndarray) -> np.ndarray:
    """Sums of |t - knot|^3 / 12, (times, functions), by `coefficients`: (knots, functions)."""
    distance = np.abs(t[:, None] - knots)
    return distance * distance * distance / 12 @ coefficients


def _cubic(t: np.ndarray, k: int) -> _Raw:
    """Natural cubic splines with knots at quantiles, penalised by their squared curvature."""
    knots = np.quantile(t, np.linspace(0, 1, k))
    spline = interpolate.CubicSpline(knots, np.eye(k), bc_type="natural")
    # Curvature is linear between knots and zero at the ends, which makes its integral exact.
    gaps = np.diff(knots)
    overlap = np.diag((gaps[:-1] + gaps[1:]) / 3) + np.diag(gaps[1:-1] / 6, 1)
    return partial(_straight_beyond, spline), linalg.cholesky(overlap) @ spline(knots[1:-1], 2)


def _p_spline(t: np.ndarray, k: int) -> _Raw:
    """Eilers and Marx (1996): evenly spaced cubic B-splines, penalised by second differences."""
    knots = -0.001 + 1.002 * np.arange(-3, k + 1) / (k - 3)
    spline = interpolate.BSpline(knots, np.eye(k), 3)
    return partial(_straight_beyond, spline), np.diff(np.eye(k), 2, axis=0)


def _straight_beyond(spline: Callable[..., np.ndarray], t: np.ndarray) -> np.ndarray:
    """The `spline`'s functions, extended linearly outside [0, 1]: (times, k)."""
    inside = np.clip(t, 0, 1)
    return spline(inside) + (t - inside)[:, None] * spline(inside, 1)


def _adaptive_weights(n_differences: int) -> np.ndarray:
    """Hat functions that interpolate a few smoothing parameters along the second differences.

    The shape is (differences, smoothing parameters).
    """
    count = min(n_differences - 1, int(np.clip(n_differences // 3, 5, 12)))
    position = np.linspace(0, count - 1, n_differences)
    return np.maximum(1 - np.abs(position[:, None] - np.arange(count)), 0)
