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

Levels = tuple[int, ...]
_MOST_POINTS = 400


@cache
def _level(level: int) -> tuple[np.ndarray, np.ndarray]:
    """The points in [-1, 1] that a level adds, and their Lagrange polynomials' coefficients."""
    if level == 0:
        return np.zeros(1), np.ones((1, 1))
    points = np.cos(np.linspace(0, np.pi, 2**level + 1))
    new = slice(0, None, 2) if level == 1 else slice(1, None, 2)
    return points[new], np.linalg.inv(chebyshev.chebvander(points, 2**level))[:, new]


@dataclass(frozen=True)
class Interpolant:
    """On the box from `low` to `high`, and constant beyond it. `terms` are (points, values).

    Its last terms together made the `last_change`. If the effect of one unknown `interacts` with
    another's, terms that were never tried may matter too, and its error can be larger than that.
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
        found = Interpolant(self.low, self.high)
        found.extend(list(self.terms), function)
        return found

    def extend(self, terms: list[Levels], function: Callable[[np.ndarray], np.ndarray]) -> None:
        """Add these terms, each of which comes after those below it."""
        points = [self.points(levels) for levels in terms]
        exact = np.split(function(np.vstack(points)), np.cumsum(list(map(len, points)))[:-1])
        for levels, at, wanted in zip(terms, points, exact, strict=True):
            self.terms[levels] = wanted - self(at) if self.terms else wanted

    def basis(self, levels: Levels, x: np.ndarray) -> np.ndarray:
        """One term's polynomials at `x`, with a column for each of its points."""
        unit = np.clip(2 * (x - self.low) / np.maximum(self.high - self.low, 1e-12) - 1, -1, 1)
        found = np.ones((len(x), 1))
        for level, column in zip(levels, unit.T, strict=True):
            if level:
                own = chebyshev.chebvander(column, 2**level) @ _level(level)[1]
                found = (found[:, :, None] * own[:, None, :]).reshape(len(x), -1)
        return found

    def points(self, levels: Levels) -> np.ndarray:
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

    `change` takes the values at `x` and some terms' parts of them. It says how far each term moves
    the answer, as a share of the change allowed. Unless the unknowns `may_interact`, that is a
    failure too.
    """
    found, size = Interpolant(*box), x.shape[1]
    important: set[Levels] = {(0,) * size}
    pending, values, last = [*important, *_next_terms(important, {})], 0.0, dict[Levels, float]()
    while pending:
        if sum(len(found.points(levels)) for levels in (*found.terms, *pending)) > _MOST_POINTS:
            return None
        found.extend(pending, function)
        parts = [found.basis(levels, x) @ found.terms[levels] for levels in pending]
        if np.isnan(values := values + np.sum(parts, axis=0)).any():
            return None
        moved = zip(pending, change(values, parts), strict=True)
        last |= {levels: share for levels, share in moved if levels not in important}
        while sum(last.values()) > 1:
            important.add(largest := max(last, key=last.__getitem__))
            del last[largest]
        interacts = any(np.count_nonzero(levels) > 1 for levels in important)
        if interacts and not may_interact:
            return None
        pending = _next_terms(important, found.terms)
    return replace(found, last_change=sum(last.values()), interacts=interacts)


def _next_terms(important: set[Levels], done: dict[Levels, np.ndarray]) -> list[Levels]:
    """The new terms that have only important ones just below them."""

    def neighbours(levels: Levels, step: int) -> list[Levels]:
        moved = [(*levels[:at], k + step, *levels[at + 1 :]) for at, k in enumerate(levels)]
        return [each for each in moved if min(each) >= 0]

    above = {each for levels in important for each in neighbours(levels, 1)} - set(done)
    return sorted(each for each in above if important.issuperset(neighbours(each, -1)))
