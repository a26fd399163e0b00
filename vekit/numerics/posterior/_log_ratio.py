"""The density of one log ratio at each node: its knots, and their distribution function.

No shape is assumed for the log ratio, which false positives skew and give a long tail. Between
knots, the profile log-likelihood is the cubic with their values and slopes (Hermite interpolation),
and Laplace's correction is linear. Each piece is split into strips, on which the log density is
taken as linear. A strip of length h, whose log density falls by d from its higher end f, has the
mass

    h exp(f) (1 - exp(-d)) / d.
"""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np
from scipy import special

_SPLITS = 8  # of each cubic piece, for the distribution function


@dataclass(frozen=True)
class Knots:
    """Arrays of shape (nodes, knots), in the order of the rows that a `Tracer` gives.

    At the log ratio `x`, the log density is the profile log-likelihood `value`, whose derivative is
    `slope`, plus Laplace's correction `log_width`. `first_coef` is the best first coefficient
    there, from which draws of the groups' risks are made.
    """

    x: np.ndarray
    value: np.ndarray
    slope: np.ndarray
    log_width: np.ndarray
    first_coef: np.ndarray

    def arrays(self) -> list[np.ndarray]:
        return [getattr(self, field.name) for field in fields(self)]

    @classmethod
    def stacked(cls, parts: list[Self], rows: np.ndarray) -> Self:
        """These `rows` of all the parts together. Parts with fewer knots repeat their last."""
        most = max(part.x.shape[1] for part in parts)
        padded = [
            [np.pad(array, [(0, 0), (0, most - array.shape[1])], "edge") for array in part.arrays()]
            for part in parts
        ]
        return cls(*(np.vstack(arrays)[rows] for arrays in zip(*padded, strict=True)))

    def tabulated(self) -> "DistributionTable":
        """Integrate each node's density, strip by strip."""
        t = np.arange(_SPLITS) / _SPLITS

        def linear(values: np.ndarray) -> np.ndarray:
            """Interpolated to the start of each strip: (nodes, pieces, strips)."""
            return values[:, :-1, None] + np.diff(values)[:, :, None] * t

        def joined(pieces: np.ndarray, values: np.ndarray) -> np.ndarray:
            """The pieces end to end, then the last knot: (nodes, points)."""
            return np.hstack([pieces.reshape(len(pieces), -1), values[:, -1:]])

        length, rise = np.diff(self.x), np.diff(self.value)
        # The cubic is the chord plus a bulge, set by how far the slopes at its ends exceed the
        # chord's.
        left = self.slope[:, :-1] * length - rise
        right = self.slope[:, 1:] * length - rise
        bulge = t * (1 - t) * (left[:, :, None] * (1 - t) - right[:, :, None] * t)
        # A piece that falls off a cliff has slopes that would make its cubic overshoot.
        bulge = np.minimum(bulge, 1 + np.abs(rise)[:, :, None] * np.minimum(t, 1 - t))
        at_knots = self.value + self.log_width
        x = joined(linear(self.x), self.x)
        log_density = joined(linear(at_knots) + bulge, at_knots)
        top = log_density.max(axis=1, keepdims=True)
        higher = np.maximum(log_density[:, 1:], log_density[:, :-1]) - top
        mass = np.diff(x) * np.exp(higher) * special.exprel(-np.abs(np.diff(log_density)))
        cumulative = np.cumsum(np.pad(mass, [(0, 0), (1, 0)]), axis=1)
        probit = special.ndtri(np.clip(cumulative / cumulative[:, -1:], 1e-15, 1 - 1e-15))
        first_coef = joined(linear(self.first_coef), self.first_coef)
        return DistributionTable(x, probit, first_coef, top[:, 0] + np.log(cumulative[:, -1]))


@dataclass(frozen=True)
class DistributionTable:
    """Each node's distribution function at `x`, as a `probit`, with the `first_coef` there.

    Those have the shape (nodes, points). `log_mass`, (nodes,), is the log of the density's integral
    before it was normalised.
    """

    x: np.ndarray
    probit: np.ndarray
    first_coef: np.ndarray
    log_mass: np.ndarray

    def cdf(self, x: np.ndarray) -> np.ndarray:
        """The probability that the log ratio is below each `x`, with shape (len(x), nodes)."""
        rows = zip(self.x, self.probit, strict=True)
        return special.ndtr(np.transpose([np.interp(x, *row) for row in rows]))
