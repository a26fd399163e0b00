"""Profiling each period's true positivity out of the likelihood of a study of cases alone.

With a sensitivity se and a false-positive rate f, a period whose true positivity is p has the share

    q(p) = 1 - f (se - p) / ((se - f) p)

of true cases (Rogan and Gladen 1978, American Journal of Epidemiology 107, 71-76). Where k of its n
tests were positive, the log-likelihood of the coefficients b is

    l(b) = sum_periods max_p [C(b, q(p)) + k log p + (n - k) log(1 - p)],    f <= p <= se,

in which C is the design's own log-likelihood of the period's cases, given their number. Profiling
takes I_bp I_pb / I_pp from the information on b, for each period whose p is inside its range. A
unit is whatever C has a single q for: a cell of cases, or a part of a set.

In the screening method, a cell with y vaccinated and z unvaccinated cases adds to C

    y log m + z log(1 - m),    m = q r + (1 - q) s,

where r is the model's probability that a true case is vaccinated, and s is that for a false one.

An uncertain test's prior is not updated by l (the cut of Plummer 2015, Statistics and Computing 25,
37-43). It is only weighted by the probability that f is below the cases' mean positivity,

    B(f) = Phi((sum a k / n - f) / sqrt(f (1 - f) sum a^2 / n)),

where the sums are over the periods, and a is a period's share of all the cases. With an exact
positivity n is infinite, and B is a step. With test-negative controls the prior is weighted too by
the probability that se is above that mean, which is B with negatives in place of positives.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Self

import numpy as np
from scipy import special

from vekit.numerics.matrix._products import BatchMatrix, DenseRows

LEAST_TRUE = 1e-9  # share of true cases, which keeps a likelihood defined where all are false
_TOLERANCE, _LONGEST_STEP, _MOST_STEPS = 1e-7, 1.0, 100  # of Newton's method in log p

# From each unit's q to the score and the information of C in that q. All have shape (units,).
Derivatives = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def true_share(
    positivity: np.ndarray, sensitivity: np.ndarray, false_rate: np.ndarray
) -> np.ndarray:
    """q(p), which is negative if p is below f. The arguments broadcast together."""
    infected = np.minimum(
        (positivity - false_rate) / np.maximum(sensitivity - false_rate, 1e-12), 1
    )
    return 1 - false_rate * (1 - infected) / np.maximum(positivity, 1e-12)


@dataclass(frozen=True)
class FalseRateBound:
    """B(f): `mean` is the sum of a k / n, and `n_tests` is 1 / sum(a^2 / n), or infinite."""

    mean: float
    n_tests: float

    @classmethod
    def of(cls, cases: np.ndarray, positivity: np.ndarray, n_tests: np.ndarray | float) -> Self:
        """From arrays of shape (periods,)."""
        if not cases.any():
            return cls(1.0, np.inf)
        share = cases / cases.sum()
        inverse_size = (share**2 / n_tests).sum()
        return cls(float(share @ positivity), 1 / inverse_size if inverse_size else np.inf)

    def of_negatives(self) -> Self:
        """The like bound on 1 - se, which must be below the share of tests that are negative."""
        return type(self)(1 - self.mean, self.n_tests)

    def log_probability(self, false_rate: np.ndarray) -> np.ndarray:
        """log B at each `false_rate`."""
        if np.isinf(self.n_tests):
            return np.where((false_rate < self.mean) | (false_rate == 0), 0, -np.inf)
        error = np.sqrt(np.maximum(false_rate * (1 - false_rate), 1e-300) / self.n_tests)
        return special.log_ndtr((self.mean - false_rate) / error)


@dataclass(frozen=True)
class Periods:
    """The observed `positivity` and `n_tests` (periods,), and each unit's period as `codes`."""

    codes: np.ndarray
    positivity: np.ndarray
    n_tests: np.ndarray

    def total(self, values: np.ndarray) -> np.ndarray:
        """Sums by period: from (units,) to (periods,)."""
        return np.bincount(self.codes, values, len(self.positivity))

    def log_likelihood(self, p: np.ndarray) -> np.ndarray:
        """That of each period's tests at a true positivity `p`, less its largest possible value."""
        # Written in the difference, so that it keeps its digits among very many tests.
        observed = self.positivity
        excess = p - observed
        positive = special.xlog1py(observed, excess / np.maximum(observed, 1e-300))
        negative = special.xlog1py(1 - observed, -excess / np.maximum(1 - observed, 1e-300))
        return self.n_tests * (positive + negative)

    def profile(
        self, sensitivity: np.ndarray, false_rate: np.ndarray, derivatives: Derivatives
    ) -> "TruePositivity":
        """The likeliest p of every period, by Newton's method in log p within a bracket.

        The accuracies have shape (units,), and a period's range for p is between their means. The
        loop solves all the periods at once, which SciPy's scalar root finders cannot.
        """
        affected = 1.0 * (false_rate > 0)
        size = self.total(affected)
        used = (size > 0) & (self.n_tests > 0)
        low = self.total(false_rate * affected) / size.clip(1)
        high = self.total(sensitivity * affected) / size.clip(1)
        low, high = np.log(np.where(used, [low, np.clip(high, low, 1 - 1e-12)], 0.5))
        log_p = np.log((self.positivity * self.n_tests + 0.5) / (self.n_tests + 1)).clip(low, high)
        # The bracket, which the sign of the score narrows at each step.
        left, right = np.full(len(low), -np.inf), np.full(len(low), np.inf)
        for _ in range(_MOST_STEPS):
            interior = (low < log_p) & (log_p < high)
            current = TruePositivity.at(
                self, np.exp(log_p), sensitivity, false_rate, used, interior
            )
            unit_score, unit_information = derivatives(current.true_share)
            score, information = current.derivatives(unit_score, unit_information)
            left, right = np.where(score > 0, [log_p, right], [left, log_p])
            step = score / np.maximum(information, np.abs(score) / _LONGEST_STEP + 1e-300)
            proposal = np.clip(log_p + step, low, high)
            # A step counts in log p, or in standard errors where those are smaller.
            distance = np.abs(proposal - log_p) * np.sqrt(1 + np.abs(information))
            moving = distance > _TOLERANCE
            if not moving.any():
                break
            outside = moving & ((proposal <= left) | (proposal >= right))
            proposal[outside] = (left[outside] + right[outside]) / 2
            log_p = np.where(moving, proposal, log_p)
        return current


@dataclass(frozen=True)
class TruePositivity:
    """The `periods` at given true positivities. Results have shape (periods,).

    Attributes
    ----------
    p : (periods,)
    used : bool (periods,)
        Whether the period has tests and false positives. If not, it adds nothing to l.
    interior : bool (periods,)
        Whether p is strictly inside its range.
    true_share, share_slope : (units,)
        q, and its derivative by log p.
    """

    periods: Periods
    p: np.ndarray
    used: np.ndarray
    interior: np.ndarray
    true_share: np.ndarray
    share_slope: np.ndarray

    @classmethod
    def at(
        cls,
        periods: Periods,
        p: np.ndarray,
        sensitivity: np.ndarray,
        false_rate: np.ndarray,
        used: np.ndarray,
        interior: np.ndarray,
    ) -> Self:
        unit_p = p[periods.codes]
        share = true_share(unit_p, sensitivity, false_rate)
        slope = false_rate * sensitivity / (np.maximum(sensitivity - false_rate, 1e-12) * unit_p)
        # A unit may have a narrower range than its period.
        slope *= (share > -LEAST_TRUE) & (unit_p < sensitivity + 1e-9)
        return cls(periods, p, used, interior, share.clip(LEAST_TRUE, 1), slope)

    @property
    def sample_information(self) -> np.ndarray:
        """The expected information on log p in each period's tests."""
        return self.periods.n_tests * self.p / (1 - self.p)

    def derivatives(
        self, unit_score: np.ndarray, unit_information: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each period's score and observed information in log p, from its units' in q."""
        periods = self.periods
        odds = self.p / (1 - self.p)
        positives = periods.positivity * periods.n_tests
        negatives = periods.n_tests - positives
        of_cases = periods.total(unit_score * self.share_slope)
        information = periods.total(unit_information * self.share_slope**2) + of_cases
        information += negatives * odds / (1 - self.p)
        return of_cases + positives - negatives * odds, information

    def variance(self, information: np.ndarray) -> np.ndarray:
        """1 / I_pp. It is 0 for a p at an end of its range, which stays there as b moves."""
        return np.divide(1, information, out=0 * self.p, where=self.interior & (information > 0))

    @property
    def log_likelihood(self) -> np.ndarray:
        return self.periods.log_likelihood(self.p) * self.used

    @property
    def pearson_squares(self) -> np.ndarray:
        """(k - n p)^2 / (n p (1 - p)), which an estimated dispersion adds to Pearson's sum."""
        excess = self.periods.positivity - self.p
        return self.periods.n_tests * excess**2 / (self.p * (1 - self.p)) * self.used


@dataclass(frozen=True)
class CellPeriods:
    """The periods of the screening method's cells.

    Every array has shape (cells,) in a model, and broadcasts to (problems, cells) in a batch. A
    period is known by the position, within the stratum, of its `first` cell. The last three arrays
    depend on the test's unknowns, and `false_vaccinated` is s.
    """

    first: np.ndarray
    positivity: np.ndarray
    n_tests: np.ndarray
    sensitivity: np.ndarray
    false_rate: np.ndarray
    false_vaccinated: np.ndarray

    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> Self:
        """With `function` applied to every array."""
        return type(self)(*(function(getattr(self, field.name)) for field in fields(self)))

    def profile(
        self, events: np.ndarray, non_events: np.ndarray, risk: np.ndarray
    ) -> "ProfiledCells":
        """For a batch's counts y and z, at the `risk` r of shape (problems, cells)."""

        def flat(values: np.ndarray) -> np.ndarray:
            return np.broadcast_to(values, risk.shape).ravel()

        position = np.arange(risk.shape[1])
        flattened = self.map(flat)
        # Every cell has a code, but only a period's first cell is given its tests.
        codes = flat(self.first + len(position) * np.arange(len(risk))[:, None])
        periods = Periods(
            codes, flattened.positivity, flattened.n_tests * flat(self.first == position)
        )
        cases = _ScreenedCases(
            flat(events), flat(non_events), flat(risk), flattened.false_vaccinated
        )
        # An empty cell, such as one that pads a batch, has no say in its period's range.
        false_rate = flattened.false_rate * (cases.vaccinated + cases.unvaccinated > 0)
        positivity = periods.profile(flattened.sensitivity, false_rate, cases.by_true_share)
        return ProfiledCells(cases, positivity, risk.shape)


@dataclass(frozen=True)
class _ScreenedCases:
    """y, z, r and s, each flattened to shape (units,)."""

    vaccinated: np.ndarray
    unvaccinated: np.ndarray
    risk: np.ndarray
    false_vaccinated: np.ndarray

    def mean(self, true_share: np.ndarray) -> np.ndarray:
        mean = self.false_vaccinated + true_share * (self.risk - self.false_vaccinated)
        return mean.clip(1e-100, 1 - 1e-15)

    def by_mean(self, true_share: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The score and the observed information in m."""
        mean = self.mean(true_share)
        up, down = self.vaccinated / mean, self.unvaccinated / (1 - mean)
        return up - down, up / mean + down / (1 - mean)

    def by_true_share(self, true_share: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The score and the observed information in q."""
        score, information = self.by_mean(true_share)
        gap = self.risk - self.false_vaccinated
        return score * gap, information * gap**2


@dataclass(frozen=True)
class ProfiledCells:
    """A batch's cells at their periods' likeliest positivities, where m = floor + span r.

    Unless stated, results have the batch's `shape`, which is (problems, cells).
    """

    _cases: _ScreenedCases
    _positivity: TruePositivity
    shape: tuple[int, ...]

    @property
    def span(self) -> np.ndarray:
        return self._positivity.true_share.reshape(self.shape)

    @property
    def floor(self) -> np.ndarray:
        return (1 - self.span) * self._cases.false_vaccinated.reshape(self.shape)

    @property
    def log_likelihood(self) -> np.ndarray:
        """The binomial log-likelihood of each problem's tests: (problems,)."""
        return self._positivity.log_likelihood.reshape(self.shape).sum(axis=1)

    @property
    def pearson_squares(self) -> np.ndarray:
        """The squared Pearson residual of each period's tests, placed at its first cell."""
        return self._positivity.pearson_squares.reshape(self.shape)

    def _cross_information(self, expected: bool) -> tuple[np.ndarray, np.ndarray]:
        """The information between each cell's linear predictor and its log p, and each 1 / I_pp.

        Both are flat, and are of the `expected` information or else the observed.
        """
        cases, positivity = self._cases, self._positivity
        gap = cases.risk - cases.false_vaccinated
        risk_slope = cases.risk * (1 - cases.risk)  # by the linear predictor, for the logit link
        if expected:
            mean = cases.mean(positivity.true_share)
            information = (cases.vaccinated + cases.unvaccinated) / (mean * (1 - mean))
            cross = information * gap * positivity.true_share
            of_period = positivity.periods.total(information * (gap * positivity.share_slope) ** 2)
            of_period += positivity.sample_information
        else:
            score, information = cases.by_mean(positivity.true_share)
            cross = information * gap * positivity.true_share - score
            of_period = positivity.derivatives(score * gap, information * gap**2)[1]
        return cross * risk_slope * positivity.share_slope, positivity.variance(of_period)

    def lost_information(self, design: BatchMatrix, expected: bool) -> np.ndarray:
        """The sum of I_bp I_pb / I_pp: (problems, columns, columns)."""
        assert isinstance(design.border, DenseRows)
        cross, variance = (flat.reshape(self.shape) for flat in self._cross_information(expected))
        first = self._positivity.periods.codes.reshape(self.shape) % self.shape[1]
        sums = design.border.level_sums(first, self.shape[1], cross)
        return sums * variance[:, None, :] @ sums.swapaxes(1, 2)

    def absorbed(self, move: np.ndarray | float) -> np.ndarray:
        """If the linear predictors `move`, the change in each cell's score that the p take up."""
        cross, variance = self._cross_information(expected=True)
        periods = self._positivity.periods
        period_score = periods.total(cross * np.broadcast_to(move, self.shape).ravel())
        return (cross * (period_score * variance)[periods.codes]).reshape(self.shape)
