"""Probability weights: what the cells keep of them, and the scale that they are given.

A person's weight w multiplies their log-likelihood, and the variance is the sandwich by person or
cluster (Binder 1983, International Statistical Review 51, 279-292). People with the same outcome in
one cell have the same score, so the sandwich by person needs only each cell's sums of w^2.

The weights' unit is arbitrary, but smoothing, priors and checks depend on how large the counts are.
So each stratum's weights are multiplied by

    c = sum w m (1 - m) / sum w^2 (y - m)^2,

where y is the outcome and m its weighted mean. The weighted counts then have the information that
the stratum really has on m, as in Rao and Scott's first-order correction. Equal weights become 1.

One group of a stratum can have more or less information than that. With r_1 and r_0 the values of
sum w^2 / sum w among its events and its non-events, its design effect is (1 - m) r_1 + m r_0.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np


@dataclass(frozen=True)
class CellWeights:
    """What the weighted counts do not show. Both arrays are (2, cells): events, then non-events.

    `people` has the counts without their weights, and `squares` the sums of squared weights.
    """

    people: np.ndarray
    squares: np.ndarray

    def take(self, cells: np.ndarray) -> Self:
        return type(self)(self.people[:, cells], self.squares[:, cells])

    def merged(self, codes: np.ndarray) -> Self:
        """Added up by these `codes`, one for each cell."""
        people = np.array([np.bincount(codes, outcome) for outcome in self.people])
        squares = np.array([np.bincount(codes, outcome) for outcome in self.squares])
        return type(self)(people, squares)

    def kept(self, real: np.ndarray) -> Self:
        """With nobody in the cells that are not `real`."""
        return type(self)(self.people * real, self.squares * real)


def information_scale(stratum: np.ndarray, sums: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """Each cell's factor c, from the `sums` of its weights and of their `squares`: (2, cells).

    A stratum with one outcome has no information, and is scaled to Kish's effective size.
    """
    events, non_events = (np.bincount(stratum, outcome) for outcome in sums)
    of_events, of_non_events = (np.bincount(stratum, outcome) for outcome in squares)
    total = events + non_events
    mixed = (events > 0) & (non_events > 0)
    share = events / np.where(total > 0, total, 1)
    expected = np.where(mixed, total * share * (1 - share), total)
    robust = of_events * (1 - share) ** 2 + of_non_events * share**2
    robust = np.where(mixed, robust, of_events + of_non_events)
    return (expected / np.where(robust > 0, robust, 1))[stratum]


def weighting_effects(sums: np.ndarray, squares: np.ndarray) -> np.ndarray:
    """Each group's design effect, (strata, levels). The arguments are (2, strata, levels).

    Where a group lacks an outcome, r_1 / r_0 is that of the stratum's groups that have both.
    """
    seen = sums > 0
    typical = squares / np.where(seen, sums, 1)
    of_mixed = (typical * seen.all(axis=0)).sum(axis=2, keepdims=True)
    of_mixed = np.where(of_mixed > 0, of_mixed, 1)
    typical = np.where(seen, typical, typical[::-1] * of_mixed / of_mixed[::-1])
    occupied = seen.any(axis=0)
    shares = sums / np.where(occupied, sums.sum(axis=0), 1)
    return np.where(occupied, (typical * shares[::-1]).sum(axis=0), 1)
