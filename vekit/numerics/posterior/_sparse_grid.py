"""Polynomial interpolation of a costly function of a few unknowns, on an adaptive sparse grid.

The interpolant is a sum of terms, each with a level for every unknown. Level 0 is the middle of its
range, and the later ones add Chebyshev points, to 3, 5, 9, ... in all. A term holds what the terms
below it miss at its new points. The grid grows beyond the terms that changed the answer most, until
the rest together hardly change it (Gerstner and Griebel 2003, Computing 71, 65-87). An unknown that
does not matter costs two points.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache
from itertools import product

import numpy as np
from numpy.polynomial import chebyshev

Levels = tuple[int, ...]  # a term's level for each unknown
_MOST_POINTS = 400


@cache
def _level(level: int) -> tuple[np.ndarray, np.ndarray]:
    """The points in [-1, 1] that a level adds, and their Lagrange polynomials.

    Those are Chebyshev coefficients, with shape (degree + 1, new points).
    """
    if level == 0:
        return np.zeros(1), np.ones((1, 1))
    points = np.cos(np.linspace(0, np.pi, 2**level + 1))
    new = slice(0, None, 2) if level == 1 else slice(1, None, 2)
    return points[new], np.linalg.inv(chebyshev.chebvander(points, 2**level))[:, new]


@dataclass(frozen=True)
class Interpolant:
    """A polynomial on the box from `low` to `high`, each (unknowns,), and constant beyond it.

    Each of the `terms` has the shape (its points, values), and holds the hierarchical surpluses:
    the function minus the earlier terms. The last terms together made the `last_change`, as a share
    of the change allowed. If the effect of one unknown `interacts` with another's, terms that were
    never tried may matter too, and the error can be larger than that change.
    """

    low: np.ndarray
    high: np.ndarray
    terms: dict[Levels, np.ndarray] = field(default_factory=dict)
    last_change: float = 0.0
    interacts: bool = False

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """From points of shape (n, unknowns) to values of shape (n, values)."""
        bases = np.hstack([self.basis(levels, x) for levels in self.terms])
        return bases @ np.vstack(list(self.terms.values()))

    def on_same_grid(self, function: Callable[[np.ndarray], np.ndarray]) -> "Interpolant":
        """The interpolant of another `function`."""
        other = Interpolant(self.low, self.high)
        other.extend(list(self.terms), function)
        return other

    def extend(self, terms: list[Levels], function: Callable[[np.ndarray], np.ndarray]) -> None:
        """Add these terms, each of which comes after those below it."""
        points = [self.points(levels) for levels in terms]
        exact = np.split(function(np.vstack(points)), np.cumsum(list(map(len, points)))[:-1])
        for levels, x, values in zip(terms, points, exact, strict=True):
            self.terms[levels] = values - self(x) if self.terms else values

    def basis(self, levels: Levels, x: np.ndarray) -> np.ndarray:
        """One term's tensor-product polynomials at `x`, with shape (n, its points)."""
        unit = np.clip(2 * (x - self.low) / np.maximum(self.high - self.low, 1e-12) - 1, -1, 1)
        basis = np.ones((len(x), 1))
        for level, column in zip(levels, unit.T, strict=True):
            if level:
                lagrange = chebyshev.chebvander(column, 2**level) @ _level(level)[1]
                basis = (basis[:, :, None] * lagrange[:, None, :]).reshape(len(x), -1)
        return basis

    def points(self, levels: Levels) -> np.ndarray:
        """The points that one term adds, with shape (its points, unknowns)."""
        unit = np.array(list(product(*(_level(level)[0] for level in levels))))
        return self.low + (self.high - self.low) * (unit + 1) / 2


def interpolate(
    function: Callable[[np.ndarray], np.ndarray],
    box: np.ndarray,
    x: np.ndarray,
    change: Callable[[np.ndarray, list[np.ndarray]], np.ndarray],
    may_interact: bool,
) -> Interpolant | None:
    """The interpolant of `function` on the `box`, or None if it fails, or needs too many points.

    The `box` has the shape (2, unknowns), and the points `x` at which the interpolant will be used,
    (n, unknowns). `change` takes the values at `x` and some terms' parts of them, each (n, values).
    It says how far each term moves the answer, as a share of the change allowed. A NaN is a
    failure, and so is an important interaction unless the unknowns `may_interact`.
    """
    interpolant = Interpolant(low=box[0], high=box[1])
    important: set[Levels] = {(0,) * x.shape[1]}  # the terms beyond which the grid grows
    changes: dict[Levels, float] = {}  # those made by the other terms
    pending = [*important, *_next_terms(important, {})]
    values = np.zeros(())
    while pending:
        n_points = sum(len(interpolant.points(levels)) for levels in (*interpolant.terms, *pending))
        if n_points > _MOST_POINTS:
            return None
        interpolant.extend(pending, function)
        parts = [interpolant.basis(levels, x) @ interpolant.terms[levels] for levels in pending]
        values = values + np.sum(parts, axis=0)
        if np.isnan(values).any():
            return None
        moved = zip(pending, change(values, parts), strict=True)
        changes |= {levels: share for levels, share in moved if levels not in important}
        while sum(changes.values()) > 1:
            largest = max(changes, key=changes.__getitem__)
            important.add(largest)
            del changes[largest]
        interacts = any(np.count_nonzero(levels) > 1 for levels in important)
        if interacts and not may_interact:
            return None
        pending = _next_terms(important, interpolant.terms)
    return replace(interpolant, last_change=sum(changes.values()), interacts=interacts)


def _next_terms(important: set[Levels], done: dict[Levels, np.ndarray]) -> list[Levels]:
    """The new terms that have only important terms just below them."""

    def neighbours(levels: Levels, step: int) -> list[Levels]:
        moved = [(*levels[:axis], k + step, *levels[axis + 1 :]) for axis, k in enumerate(levels)]
        return [term for term in moved if min(term) >= 0]

    above = {term for levels in important for term in neighbours(levels, 1)} - set(done)
    return sorted(term for term in above if important.issuperset(neighbours(term, -1)))
