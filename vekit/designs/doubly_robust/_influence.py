"""The one-step estimate of each level's risk in a test-negative study, up to a common factor.

The estimator is that of Jiang, Talbot, Carazo and Schnitzer (2025, Statistics in Medicine 44,
e70025). With g the chance of level v among the uninfected, and o the odds of infection in it, each
person contributes ``1(V = v) / g * (Y - o (1 - Y)) + o (1 - Y)``. For an imperfect test, Y is
replaced by its unbiased estimate, and the fitted risks and chances by those of true infection.
"""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

# Without these bounds on a fitted risk and chance, a term could be infinite. Meeting one warns.
MOST_RISK, LEAST_CHANCE = 0.99, 1e-6
EXTREME_WEIGHT = 20.0  # times the average in a level
_PIECE = 1 << 13  # rows worked on at once, which stay in cache


@dataclass(frozen=True)
class Predictions:
    """One stratum's rows, each of so many `people` of one `cell`, fold and test `result`.

    With shape (levels, rows), `positive` is the fitted chance of a positive test in each level, and
    `propensity` that of the level among those who tested negative. Rows of one `pattern` have the
    same accuracy. The levels are those `present` in the stratum.
    """

    present: np.ndarray
    cell: np.ndarray
    level: np.ndarray
    pattern: np.ndarray
    result: np.ndarray
    people: np.ndarray
    positive: np.ndarray
    propensity: np.ndarray

    def corrected(self, floor: np.ndarray, span: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The true risks, and the chances among the uninfected, for an accuracy in each row."""
        risk = np.minimum((self.positive - floor) / span, MOST_RISK)
        chance = self.propensity * (1 - risk) / np.maximum(1 - floor - span * risk, 1e-300)
        return risk, np.maximum(chance / np.maximum(chance.sum(axis=0), 1e-300), LEAST_CHANCE)

    def at_rows(self, values: np.ndarray) -> np.ndarray:
        """From the shape (levels, patterns) to one that broadcasts to (levels, rows)."""
        values = values[self.present]
        alike = (values == values[:, :1]).all()
        return values[:, :1] if alike else values.take(self.pattern, axis=1)

    def own(self, values: np.ndarray) -> np.ndarray:
        """Each row's value in its own level."""
        if values.shape[1] == 1:
            return values[0] if (values == values[0]).all() else values[self.level, 0]
        return np.take_along_axis(values, self.level[None], 0)[0]

    @cached_property
    def members(self) -> np.ndarray:
        return self.level == np.arange(len(self.present))[:, None]

    def estimate(self, floor: np.ndarray, span: np.ndarray) -> "Estimate":
        """For a test with this accuracy in each level and pattern."""
        starts, size = range(0, len(self.level), _PIECE), len(floor)
        floor, span = self.at_rows(floor), self.at_rows(span)
        pieces = (self._sums(slice(at, at + _PIECE), floor, span) for at in starts)
        people, means, squares, false = map(np.array, zip(*pieces, strict=True))
        total = people.sum()
        apart = means - (mean := people @ means / total)
        squares = squares.sum(axis=0) + apart.T * people @ apart

        found = Estimate(np.full(size, np.nan), np.zeros((size, size)), np.zeros(size))
        found.means[self.present], found.false[self.present] = mean, false.sum(axis=0) / total
        found.covariance[np.ix_(self.present, self.present)] = squares / total**2
        return found

    def _sums(self, at: slice, floor: np.ndarray, span: np.ndarray) -> tuple[np.ndarray, ...]:
        """Some rows' people, their terms' means and centred squares, and the false positives."""
        rows = Predictions(
            self.present, *(getattr(self, f.name)[..., at] for f in fields(self)[1:])
        )
        floor, span = (each if each.shape[1] == 1 else each[:, at] for each in (floor, span))
        risk, chance = rows.corrected(floor, span)
        infected = (rows.result - rows.own(floor)) / rows.own(span)
        expected = risk / (1 - risk) * (1 - infected)
        terms = rows.members / chance * (infected - expected) + expected
        means = terms @ rows.people / (total := rows.people.sum())
        terms -= means[:, None]
        false = (floor / (floor + span) * (rows.people * (1 - infected))).sum(axis=1)
        return total, means, terms * rows.people @ terms.T, false


@dataclass(frozen=True)
class Estimate:
    """Each level's `means` with their `covariance`, and about what `false` positives would add."""

    means: np.ndarray
    covariance: np.ndarray
    false: np.ndarray
