"""The density of one log ratio at each node: its knots, and their distribution function.

No shape is assumed for the log ratio, which false positives skew and give a long tail.
"""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np
from scipy import special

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
