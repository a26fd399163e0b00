"""The one-step estimate of each level's risk in a test-negative study, up to a common factor.

The estimator is that of Jiang, Talbot, Carazo and Schnitzer (2025, Statistics in Medicine 44,
e70025). Given the covariates, let g be the propensity for level v among the uninfected, and o the
odds of infection in that level. A person with exposure V and infection Y contributes

    phi_v = 1(V = v) / g * (Y - o (1 - Y)) + o (1 - Y).

The estimate psi_v is the mean of phi_v over the n people, and the estimates' covariance is that of
the phi divided by n. Then ``VE = 1 - psi_v / psi_0``.

With probability weights w, psi is the weighted mean, and its covariance is the sandwich by person
(Binder 1983, International Statistical Review 51, 279-292):

    sum w^2 (phi - psi) (phi - psi)' / (sum w)^2.

For an imperfect test, Y is replaced by its unbiased estimate ``(result - floor) / span``. A fitted
chance m of a positive test gives the true risk ``p = (m - floor) / span``, and ``o = p / (1 - p)``.
The propensity among those who tested negative is multiplied by ``(1 - p) / (1 - m)``, and
normalised over the levels, to give g.
"""

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

# Without these bounds on a fitted risk and propensity, phi could be infinite. Meeting one warns.
MOST_RISK, LEAST_CHANCE = 0.99, 1e-6
EXTREME_WEIGHT = 20.0  # an inverse propensity this many times the average in its level
_PIECE = 1 << 13  # rows worked on at once, which stay in cache


@dataclass(frozen=True)
class Predictions:
    """One stratum's out-of-fold predictions, with a row for each cell, fold and test result.

    Attributes
    ----------
    present : (levels,)
        The study's levels that the stratum has. Here "levels" are only those.
    cell, level, pattern : (rows,)
        The row's cell within the stratum, its position in `present`, and its pattern of accuracy.
    result, people : (rows,)
        1 for a positive test and 0 for a negative, and the number of people.
    weight : (rows,)
        The probability weight of each of those people, or 1 in a study without any.
    positive : (levels, rows)
        The fitted chance of a positive test in each level.
    propensity : (levels, rows)
        The fitted chance of each level, among those who tested negative.
    """

    present: np.ndarray
    cell: np.ndarray
    level: np.ndarray
    pattern: np.ndarray
    result: np.ndarray
    people: np.ndarray
    weight: np.ndarray
    positive: np.ndarray
    propensity: np.ndarray

    def corrected(self, floor: np.ndarray, span: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The true risks p and propensities g, (levels, rows), at an accuracy from `at_rows`."""
        risk = np.minimum((self.positive - floor) / span, MOST_RISK)
        propensity = self.propensity * (1 - risk) / np.maximum(1 - floor - span * risk, 1e-300)
        return risk, np.maximum(
            propensity / np.maximum(propensity.sum(axis=0), 1e-300), LEAST_CHANCE
        )

    def at_rows(self, values: np.ndarray) -> np.ndarray:
        """From the shape (all levels, patterns) to one that broadcasts to (levels, rows)."""
        values = values[self.present]
        alike = (values == values[:, :1]).all()
        return values[:, :1] if alike else values.take(self.pattern, axis=1)

    def in_own_level(self, values: np.ndarray) -> np.ndarray:
        """Each row's value in its observed level, from (levels, rows) or (levels, 1)."""
        if values.shape[1] == 1:
            return values[0] if (values == values[0]).all() else values[self.level, 0]
        return np.take_along_axis(values, self.level[None], 0)[0]

    @cached_property
    def members(self) -> np.ndarray:
        """The indicators 1(V = v): (levels, rows)."""
        return self.level == np.arange(len(self.present))[:, None]

    @cached_property
    def weighted(self) -> np.ndarray:
        """The sum of the people's probability weights: (rows,)."""
        return self.people * self.weight

    def estimate(self, floor: np.ndarray, span: np.ndarray) -> "LevelEstimates":
        """The estimates psi, for a test whose `floor` and `span` are (all levels, patterns)."""
        size = len(floor)
        floor, span = self.at_rows(floor), self.at_rows(span)
        starts = range(0, len(self.level), _PIECE)
        pieces = (self._sums(slice(start, start + _PIECE), floor, span) for start in starts)
        weights, squared_weights, means, residuals, squares, false_positives = map(
            np.array, zip(*pieces, strict=True)
        )
        # The sums of squares about each piece's mean, moved to the mean of all.
        total = weights.sum()
        mean = weights @ means / total
        deviations = means - mean
        cross = residuals.T @ deviations
        squares = (
            squares.sum(axis=0) + cross + cross.T + deviations.T * squared_weights @ deviations
        )

        estimate = LevelEstimates(np.full(size, np.nan), np.zeros((size, size)), np.zeros(size))
        estimate.means[self.present] = mean
        estimate.false_positives[self.present] = false_positives.sum(axis=0) / total
        estimate.covariance[np.ix_(self.present, self.present)] = squares / total**2
        return estimate

    def _sums(self, piece: slice, floor: np.ndarray, span: np.ndarray) -> tuple[np.ndarray, ...]:
        """Some rows' sums of w and w^2, their means of phi, and more sums.

        Those are of the centred phi and of its products, both times w^2, and of false positives.
        """
        by_row = [field.name for field in fields(self) if field.name != "present"]
        rows = Predictions(self.present, **{k: getattr(self, k)[..., piece] for k in by_row})
        floor, span = (v if v.shape[1] == 1 else v[:, piece] for v in (floor, span))
        risk, propensity = rows.corrected(floor, span)
        infected = (rows.result - rows.in_own_level(floor)) / rows.in_own_level(span)
        expected = risk / (1 - risk) * (1 - infected)
        phi = rows.members / propensity * (infected - expected) + expected
        total = rows.weighted.sum()
        squared = rows.weighted * rows.weight
        means = phi @ rows.weighted / total
        phi -= means[:, None]
        false_positives = (floor / (floor + span) * (rows.weighted * (1 - infected))).sum(axis=1)
        return total, squared.sum(), means, phi @ squared, phi * squared @ phi.T, false_positives


@dataclass(frozen=True)
class LevelEstimates:
    """One stratum's estimates psi, over all the study's levels.

    `means`, (levels,), is NaN for a level with nobody, and has this `covariance`, (levels, levels).
    `false_positives`, (levels,), is about what those would add to each mean if left in.
    """

    means: np.ndarray
    covariance: np.ndarray
    false_positives: np.ndarray
