"""The density of one log ratio at each node, traced outwards from its mode.

At each value the other coefficients are at their best. No shape is assumed for the log ratio
itself, which false positives skew and give a long tail. One Newton step with the mode's information
is usually enough to find that best.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields
from typing import Self

import numpy as np
from scipy import special

# Knots are this far apart in the root of the deviance, and end once the log density has fallen
# this far. Beyond, it goes straight on.
_ROOT_STEP, _LAST_DROP = 1.3, 7.0
# A density with a smaller variance is so nearly normal that one knot on each side will do.
_NARROW, _ONE_STEP = 0.05**2, 4.0
_LONGEST = 0.6  # a step on which the density may steepen; one exponential is a cubic over this
_FURTHEST, _MOST_KNOTS = 40.0, 20
ROUGH_GAIN = 0.4  # a Newton step that promises more is not trusted, and the fit is finished
# The step's information has this many times the covariates' penalty, which keeps it short where a
# level's risk has sunk to zero and the likelihood is flat.
DAMPING = 25
_LEAST_SLOPE = 1e-3
_SPLITS = 8  # of each cubic piece, for the distribution function


@dataclass(frozen=True)
class Knots:
    """Arrays of shape (nodes, knots). The log density at `x` is `value` plus `width`.

    Only `value` has its `slope`. `first` is the best first coefficient there.
    """

    x: np.ndarray
    value: np.ndarray
    slope: np.ndarray
    width: np.ndarray
    first: np.ndarray

    def arrays(self) -> list[np.ndarray]:
        return [getattr(self, field.name) for field in fields(self)]

    @classmethod
    def stacked(cls, parts: list[Self], rows: np.ndarray) -> Self:
        """These `rows` of all the parts together. Short ones repeat their last knot."""
        most = max(part.x.shape[1] for part in parts)
        padded = [
            [np.pad(each, [(0, 0), (0, most - each.shape[1])], "edge") for each in part.arrays()]
            for part in parts
        ]
        return cls(*(np.vstack(each)[rows] for each in zip(*padded, strict=True)))

    def tabulated(self) -> "DistributionTable":
        t = np.arange(_SPLITS) / _SPLITS

        def straight(values: np.ndarray) -> np.ndarray:
            return values[:, :-1, None] + np.diff(values)[:, :, None] * t

        def joined(pieces: np.ndarray, values: np.ndarray) -> np.ndarray:
            return np.hstack([pieces.reshape(len(pieces), -1), values[:, -1:]])

        length, rise = np.diff(self.x), np.diff(self.value)
        left, right = self.slope[:, :-1] * length - rise, self.slope[:, 1:] * length - rise
        bulge = t * (1 - t) * (left[:, :, None] * (1 - t) - right[:, :, None] * t)
        # A piece that falls off a cliff has slopes that would make its cubic overshoot.
        bulge = np.minimum(bulge, 1 + np.abs(rise)[:, :, None] * np.minimum(t, 1 - t))
        total = self.value + self.width
        x, density = joined(straight(self.x), self.x), joined(straight(total) + bulge, total)
        top = density.max(axis=1, keepdims=True)
        higher = np.maximum(density[:, 1:], density[:, :-1]) - top
        mass = np.diff(x) * np.exp(higher) * special.exprel(-np.abs(np.diff(density)))
        below = np.cumsum(np.pad(mass, [(0, 0), (1, 0)]), axis=1)
        probit = special.ndtri(np.clip(below / below[:, -1:], 1e-15, 1 - 1e-15))
        first = joined(straight(self.first), self.first)
        return DistributionTable(x, probit, first, top[:, 0] + np.log(below[:, -1]))


@dataclass(frozen=True)
class DistributionTable:
    """Each node's distribution function at `x`, as a `probit`, and the log of its total mass."""

    x: np.ndarray
    probit: np.ndarray
    first: np.ndarray
    log_mass: np.ndarray

    def below(self, x: np.ndarray) -> np.ndarray:
        """With shape (len(x), nodes)."""
        rows = zip(self.x, self.probit, strict=True)
        return special.ndtr(np.transpose([np.interp(x, *row) for row in rows]))


class Tracer(ABC):
    """For one chunk of nodes, whose modes are `coef`, under a Beta `prior`."""

    def __init__(
        self, coef: np.ndarray, covariance: np.ndarray, prior: tuple[float, float]
    ) -> None:
        self._coef, self.covariance = coef, covariance
        # Far out the likelihood is flat and the prior's slope is left. A knot's own is rough there.
        self._least_tail_slope = min(*prior, 1.0)

    @abstractmethod
    def _best(
        self, at: np.ndarray, coef: np.ndarray, contrast: np.ndarray, tangent: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """A knot for each of these nodes, and the best coefficients with the same contrast."""

    def trace(self, contrast: np.ndarray) -> Knots:
        along = self.covariance @ contrast
        variance = along @ contrast
        tangent = along / variance[:, None]
        centre, coef = self._best(np.arange(len(along)), self._coef, contrast, tangent)
        sides = [self._side(side, centre, coef, contrast, tangent, variance) for side in (-1, 1)]
        return Knots(*np.stack([*sides[0][::-1], centre, *sides[1]], axis=2))

    def _side(
        self,
        side: int,
        centre: np.ndarray,
        coef: np.ndarray,
        contrast: np.ndarray,
        tangent: np.ndarray,
        variance: np.ndarray,
    ) -> list[np.ndarray]:
        """Knots as rows of x, value, slope, width and first. A node that is done repeats itself."""
        knots, coef, direction, bend = [centre], coef.copy(), tangent.copy(), 1 / variance
        longest = np.full(len(coef), _LONGEST)
        root_step = np.where(variance < _NARROW, _ONE_STEP, _ROOT_STEP)
        for _ in range(_MOST_KNOTS):
            x, value, slope = (last := knots[-1])[:3]
            drop, distance = np.maximum(centre[1] - value, 0), np.abs(x - centre[0])
            at = np.flatnonzero((drop < _LAST_DROP) & (distance < _FURTHEST))
            if not len(at):
                break
            wanted = (np.sqrt(2 * drop) + root_step) ** 2 / 2 - drop
            fall = np.maximum(-side * slope, _LEAST_SLOPE)
            step = 2 * wanted / (fall + np.sqrt(fall**2 + 2 * np.maximum(bend, 0) * wanted))
            step = side * np.minimum(step, longest)[at]
            start, knot = coef[at] + step[:, None] * direction[at], last.copy()
            knot[:, at], best = self._best(at, start, contrast, tangent[at])
            direction[at], coef[at] = (best - coef[at]) / step[:, None], best
            latest = (slope[at] - knot[2, at]) / step
            longest[at] = _LONGEST * (1 + (distance[at] + np.abs(step)) * (latest < bend[at]))
            bend[at] = latest
            knots.append(knot)
        return [*knots[1:], *_tail(knots[-1], side, self._least_tail_slope)]


def _tail(knot: np.ndarray, side: int, least_slope: float) -> list[np.ndarray]:
    """Two more knots, on a straight line that falls until nothing is left."""
    x, value, slope, width, first = knot
    slope = -side * np.maximum(-side * slope, least_slope)
    return [np.array([x - drop / slope, value - drop, slope, width, first]) for drop in (4, 20)]
