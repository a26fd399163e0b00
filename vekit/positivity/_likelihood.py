"""Periods, each with the share of its tests that were positive, in a study of cases alone.

With a sensitivity se and a false-positive rate f, a period whose true positivity is p has the share

    q(p) = 1 - f (se - p) / ((se - f) p)

of true cases (Rogan and Gladen 1978, American Journal of Epidemiology 107, 71-76). Where k of its n
tests were positive, p is profiled out of the log-likelihood

    C(q(p)) + k log p + (n - k) log(1 - p),    f <= p <= se,

in which C is the design's own log-likelihood of the period's cases.

The screening method's likelihood, with each period's true positivity profiled out.

A cell's cases are vaccinated with the probability m = q r + (1 - q) s. Here q is the share of them
that are true, r is the model's probability for a true case, and s is that for a false one.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Self

import numpy as np
from scipy import special

from vekit.numerics.matrix._products import BatchMatrix, DenseRows

LEAST_TRUE = 1e-9  # share of true cases, which keeps a likelihood defined where all are false
_TOLERANCE, _LONGEST_STEP, _MOST_STEPS = 1e-7, 1.0, 100  # of Newton's method in log p

# From each unit's q to the first derivative of C by it, and minus the second.
Derivatives = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def true_share(positivity: np.ndarray, sensitivity: np.ndarray, false: np.ndarray) -> np.ndarray:
    """The share q of positives that are true, given the `false`-positive rate."""
    infected = np.minimum((positivity - false) / np.maximum(sensitivity - false, 1e-12), 1)
    return 1 - false * (1 - infected) / np.maximum(positivity, 1e-12)


@dataclass(frozen=True)
class FalseRateBound:
    """All that cases alone may say of the test: f is below their `mean` positivity.

    That mean is as precise as the share positive among `n_tests` tests, which may be infinite.
    """

    mean: float
    n_tests: float

    @classmethod
    def of(cls, cases: np.ndarray, positivity: np.ndarray, n_tests: np.ndarray | float) -> Self:
        """From a value for each period."""
        if not cases.any():
            return cls(1.0, np.inf)
        share = cases / cases.sum()
        spread = (share**2 / n_tests).sum()
        return cls(float(share @ positivity), 1 / spread if spread else np.inf)

    def log_probability(self, false_rate: np.ndarray) -> np.ndarray:
        if np.isinf(self.n_tests):
            return np.where((false_rate < self.mean) | (false_rate == 0), 0, -np.inf)
        error = np.sqrt(np.maximum(false_rate * (1 - false_rate), 1e-300) / self.n_tests)
        return special.log_ndtr((self.mean - false_rate) / error)


@dataclass(frozen=True)
class Periods:
    """Each period's observed `positivity` and `n_tests`.

    `codes` has the period of each unit, which is a cell of cases or a part of a set.
    """

    codes: np.ndarray
    positivity: np.ndarray
    n_tests: np.ndarray

    def total(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.codes, values, len(self.positivity))

    def profile(
        self, sensitivity: np.ndarray, false_rate: np.ndarray, derivatives: Derivatives
    ) -> "TruePositivity":
        """The likeliest p of every period, by Newton's method in log p within a bracket.

        The accuracies are those of the units, and a period's range is that of their means.
        """
        affected = 1.0 * (false_rate > 0)
        size = self.total(affected)
        used = (size > 0) & (self.n_tests > 0)
        low, high = (self.total(k * affected) / size.clip(1) for k in (false_rate, sensitivity))
        low, high = np.log(np.where(used, [low, np.clip(high, low, 1 - 1e-12)], 0.5))
        log_p = np.log((self.positivity * self.n_tests + 0.5) / (self.n_tests + 1)).clip(low, high)
        above, below = np.full(len(low), -np.inf), np.full(len(low), np.inf)
        for _ in range(_MOST_STEPS):
            free = (low < log_p) & (log_p < high)
            found = TruePositivity.at(self, np.exp(log_p), sensitivity, false_rate, used, free)
            slope, information = found.derivatives(*derivatives(found.true))
            above, below = np.where(slope > 0, [log_p, below], [above, log_p])
            step = slope / np.maximum(information, np.abs(slope) / _LONGEST_STEP + 1e-300)
            new = np.clip(log_p + step, low, high)
            # A step counts in log p, or in standard errors where those are smaller.
            distance = np.abs(new - log_p) * np.sqrt(1 + np.abs(information))
            if not (moving := distance > _TOLERANCE).any():
                break
            outside = moving & ((new <= above) | (new >= below))
            new[outside] = (above[outside] + below[outside]) / 2
            log_p = np.where(moving, new, log_p)
        return found


@dataclass(frozen=True)
class TruePositivity:
    """The `periods` at the true positivities `p`. Those that are not `used` have no false cases.

    A period is `free` if p is inside its range. Each unit has its `true` share q, and the `rate`
    of that with log p.
    """

    periods: Periods
    p: np.ndarray
    used: np.ndarray
    free: np.ndarray
    true: np.ndarray
    rate: np.ndarray

    @classmethod
    def at(
        cls,
        periods: Periods,
        p: np.ndarray,
        sensitivity: np.ndarray,
        false_rate: np.ndarray,
        used: np.ndarray,
        free: np.ndarray,
    ) -> Self:
        own = p[periods.codes]
        true = true_share(own, sensitivity, false_rate)
        rate = false_rate * sensitivity / (np.maximum(sensitivity - false_rate, 1e-12) * own)
        # A unit may have a narrower range than its period.
        rate *= (true > -LEAST_TRUE) & (own < sensitivity + 1e-9)
        return cls(periods, p, used, free, true.clip(LEAST_TRUE, 1), rate)

    @property
    def sample_information(self) -> np.ndarray:
        """What each period's tests are expected to say of log p."""
        return self.periods.n_tests * self.p / (1 - self.p)

    def derivatives(
        self, slope: np.ndarray, curvature: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each period's score and observed information in log p, from its units' in q."""
        periods, odds = self.periods, self.p / (1 - self.p)
        positives = periods.positivity * periods.n_tests
        negatives, of_cases = periods.n_tests - positives, periods.total(slope * self.rate)
        information = periods.total(curvature * self.rate**2) + of_cases
        information += negatives * odds / (1 - self.p)
        return of_cases + positives - negatives * odds, information

    def variance(self, information: np.ndarray) -> np.ndarray:
        """Of each log p. One at an end of its range stays there, and costs no information."""
        return np.divide(1, information, out=0 * self.p, where=self.free & (information > 0))

    @property
    def log_likelihood(self) -> np.ndarray:
        """Of each period's tests, less its largest possible value."""
        # Written in the difference, so that it keeps its digits among very many tests.
        seen, excess = self.periods.positivity, self.p - self.periods.positivity
        positive = special.xlog1py(seen, excess / np.maximum(seen, 1e-300))
        negative = special.xlog1py(1 - seen, -excess / np.maximum(1 - seen, 1e-300))
        return self.periods.n_tests * (positive + negative) * self.used

    @property
    def pearson_squares(self) -> np.ndarray:
        excess = self.periods.positivity - self.p
        return self.periods.n_tests * excess**2 / (self.p * (1 - self.p)) * self.used


@dataclass(frozen=True)
class CellPeriods:
    """Arrays with a value for each cell, shaped like those of a model or a batch.

    A period is known by the position, within the stratum, of its `first` cell. The last three
    arrays depend on the test's unknowns, and `false_vaccinated` is s.
    """

    first: np.ndarray
    positivity: np.ndarray
    n_tests: np.ndarray
    sensitivity: np.ndarray
    false_rate: np.ndarray
    false_vaccinated: np.ndarray

    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> Self:
        return type(self)(*(function(getattr(self, field.name)) for field in fields(self)))

    def profile(self, events: np.ndarray, others: np.ndarray, risk: np.ndarray) -> "ProfiledCells":
        """For a batch whose true cases are vaccinated with this `risk`: (problems, cells)."""

        def flat(values: np.ndarray) -> np.ndarray:
            return np.broadcast_to(values, risk.shape).ravel()

        position, each = np.arange(risk.shape[1]), self.map(flat)
        codes = flat(self.first + len(position) * np.arange(len(risk))[:, None])
        periods = Periods(codes, each.positivity, each.n_tests * flat(self.first == position))
        cases = _Cases(flat(events), flat(others), flat(risk), each.false_vaccinated)
        # An empty cell, such as one that pads a batch, has no say in its period's range.
        false_rate = each.false_rate * (cases.events + cases.others > 0)
        found = periods.profile(each.sensitivity, false_rate, cases.by_true_share)
        return ProfiledCells(cases, found, risk.shape)


@dataclass(frozen=True)
class _Cases:
    events: np.ndarray
    others: np.ndarray
    risk: np.ndarray
    false_vaccinated: np.ndarray

    def mean(self, true: np.ndarray) -> np.ndarray:
        mean = self.false_vaccinated + true * (self.risk - self.false_vaccinated)
        return mean.clip(1e-100, 1 - 1e-15)

    def by_mean(self, true: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log-likelihood's derivative by m, and minus its second."""
        mean = self.mean(true)
        up, down = self.events / mean, self.others / (1 - mean)
        return up - down, up / mean + down / (1 - mean)

    def by_true_share(self, true: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (slope, curvature), gap = self.by_mean(true), self.risk - self.false_vaccinated
        return slope * gap, curvature * gap**2


@dataclass(frozen=True)
class ProfiledCells:
    """A batch's cells at their periods' likeliest positivities. Results have its `shape`."""

    _cases: _Cases
    _found: TruePositivity
    shape: tuple[int, ...]

    @property
    def span(self) -> np.ndarray:
        return self._found.true.reshape(self.shape)

    @property
    def floor(self) -> np.ndarray:
        return (1 - self.span) * self._cases.false_vaccinated.reshape(self.shape)

    @property
    def log_likelihood(self) -> np.ndarray:
        """Of each problem's tests."""
        return self._found.log_likelihood.reshape(self.shape).sum(axis=1)

    @property
    def pearson_squares(self) -> np.ndarray:
        """Of each period's tests, at its first cell."""
        return self._found.pearson_squares.reshape(self.shape)

    def _coupling(self, expected: bool) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's information across its predictor and log p; the variance of each log p."""
        cases, found = self._cases, self._found
        gap, rise = cases.risk - cases.false_vaccinated, cases.risk * (1 - cases.risk)
        if expected:
            mean = cases.mean(found.true)
            curvature = (cases.events + cases.others) / (mean * (1 - mean))
            cross = curvature * gap * found.true
            own = found.periods.total(curvature * (gap * found.rate) ** 2)
            own += found.sample_information
        else:
            slope, curvature = cases.by_mean(found.true)
            cross = curvature * gap * found.true - slope
            own = found.derivatives(slope * gap, curvature * gap**2)[1]
        return cross * rise * found.rate, found.variance(own)

    def lost_information(self, design: BatchMatrix, expected: bool) -> np.ndarray:
        """What not knowing the positivities takes from each problem's information matrix."""
        assert isinstance(design.border, DenseRows)
        cross, variance = (each.reshape(self.shape) for each in self._coupling(expected))
        first = self._found.periods.codes.reshape(self.shape) % self.shape[1]
        sums = design.border.level_sums(first, self.shape[1], cross)
        return sums * variance[:, None, :] @ sums.swapaxes(1, 2)

    def absorbed(self, move: np.ndarray | float) -> np.ndarray:
        """If the predictors `move`, the part of each cell's score that the positivities take up."""
        (cross, variance), periods = self._coupling(True), self._found.periods
        pull = periods.total(cross * np.broadcast_to(move, self.shape).ravel())
        return (cross * (pull * variance)[periods.codes]).reshape(self.shape)
