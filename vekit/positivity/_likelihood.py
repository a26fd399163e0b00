"""Periods, each with the share of its tests that were positive, in a study of cases alone.

With a sensitivity se and a false-positive rate f, a period whose true positivity is p has the share

    q(p) = 1 - f (se - p) / ((se - f) p)

of true cases (Rogan and Gladen 1978, American Journal of Epidemiology 107, 71-76). Where k of its n
tests were positive, p is profiled out of the log-likelihood

    C(q(p)) + k log p + (n - k) log(1 - p),    f <= p <= se,

in which C is the design's own log-likelihood of the period's cases.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special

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
