"""The posterior of one group's true risk at a known accuracy, tabulated on a grid.

Take y events and k non-events, a true risk p with the prior Beta(a, b), and the observed risk
m = floor + span * p. Up to a constant, the posterior density of x = logit(p) is

    h(x) = p^a (1 - p)^b m^y (1 - m)^k.

Its integral is the group's evidence, apart from a factor that does not depend on the accuracy.

h is log-concave in p, so it has one mode, but false positives give it a long shoulder towards zero.
The grid is x_j = mode + scale * sinh(t_j), with the t_j a `step` apart. On it the trapezoid rule

    integral of h(x) dx = step * scale * sum of h(x_j) cosh(t_j)

converges geometrically for both the peak and the shoulder (Trefethen and Weideman 2014, SIAM
Review 56, 385-458).
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from vekit.numerics._links import LOGIT

_DROP = 19.0  # the tails are cut where the log density is this far below its peak


@dataclass(frozen=True)
class RiskDensity:
    """Several densities h. The arrays have the shape (rows, 1), with a row for each density."""

    events: np.ndarray
    non_events: np.ndarray
    floor: np.ndarray
    span: np.ndarray
    a: float
    b: float

    def _observed(self, p: np.ndarray, q: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """m and 1 - m, from the true risk `p` and its complement `q`."""
        return self.floor + self.span * p, np.maximum(1 - self.floor - self.span, 0) + self.span * q

    def log(self, logit: np.ndarray) -> np.ndarray:
        """log h at `logit`, with shape (rows, points)."""
        p, q = LOGIT.inverse(logit)
        positive, negative = self._observed(p, q)
        # Written so that a very vague prior keeps its slope beyond where the risk underflows.
        prior = self.a * np.minimum(logit, 0) - self.b * np.maximum(logit, 0)
        prior += (self.a + self.b) * np.log(np.maximum(p, q))
        return prior + self.events * np.log(positive) + self.non_events * np.log(negative)

    def peak(self) -> tuple[np.ndarray, np.ndarray]:
        """The mode, roughly, and the standard deviation that its curvature implies: (rows, 1)."""
        trials = self.events + self.non_events + self.a + self.b
        apparent = (self.events + self.a) / trials
        risk = (apparent - self.floor) / self.span
        slack = np.sqrt(apparent * (1 - apparent) / trials) / 2
        logit = LOGIT(np.clip(risk, slack / (1 + 2 * slack), 1 - slack / (1 + 2 * slack)))
        # Newton's method is written out, since it solves all the rows at once.
        for iteration in range(100):
            p, q = LOGIT.inverse(logit)
            positive, negative = self._observed(p, q)
            # The derivatives by x of log(m) and of -log(1 - m).
            up, down = self.span * p * q / positive, self.span * p * q / negative
            score = self.a * q - self.b * p + self.events * up - self.non_events * down
            # This is always positive, and at the mode it is minus the second derivative of log h.
            information = (
                self.a * q**2 + self.b * p**2 + self.events * up**2 + self.non_events * down**2
            )
            longest_step = 2 / (1 + iteration / 8)
            logit = logit + np.clip(score / information, -longest_step, longest_step)
            if (score**2 < 0.1 * information * np.minimum(information, 1)).all():
                break
        return logit, information**-0.5


class RiskTables:
    """Each row's normalised density and distribution function, on a grid of its own.

    The step in t is at most `spacing`. `shift`, of shape (rows, 1), moves each grid back by a
    fraction of its step.

    Attributes
    ----------
    mode, deviation, scale : (rows, 1)
        The peak, its standard deviation and the grid's scale, all in x.
    start, step : (rows, 1)
        The first t, and the distance to each next one.
    logit, mass, cdf : (rows, points)
        The x_j, their shares of the integral, and the distribution function there.
    log_evidence : (rows,)
        The log of the integral of h.
    """

    def __init__(self, density: RiskDensity, spacing: float, shift: np.ndarray) -> None:
        self.mode, self.deviation = density.peak()
        self.scale = 2 * np.minimum(self.deviation, 0.7)
        top = density.log(self.mode)
        ends = np.arcsinh(self._reach(density, top) / self.scale)
        # A prior shape far below one moves the mode away from the cliff that the data make.
        spacing /= 1 + max(0, np.log(0.5 / min(density.a, density.b)))
        size = int(np.ceil((ends[:, 1] - ends[:, 0]).max() / spacing)) + 2
        self.step = (ends[:, 1:] - ends[:, :1]) / (size - 2)
        self.start = ends[:, :1] - shift * self.step
        # exp(t) and exp(-t) give both sinh and cosh, for the price of one exponential.
        growth = np.exp(self.start + self.step * np.arange(size))
        shrink = 1 / growth
        self.logit = self.mode + self.scale / 2 * (growth - shrink)
        mass = np.exp(density.log(self.logit) - top) * (growth + shrink)
        total = mass.sum(axis=1, keepdims=True)
        self.log_evidence = (top + np.log(total * self.step * self.scale / 2))[:, 0]
        self.mass = mass / total
        # The running integral of the sinc interpolant is as accurate as the total.
        running = special.sici(np.pi * np.arange(size))[0] / np.pi
        self.cdf = self.mass @ linalg.toeplitz(0.5 - running, 0.5 + running)

    def _reach(self, density: RiskDensity, top: np.ndarray) -> np.ndarray:
        """Distances from the mode, (rows, 2), at which log h is `_DROP` or more below `top`."""
        reach = 3.2 * self.scale * [-1, 1]
        for _ in range(40):
            drop = top - density.log(self.mode + reach)
            if drop.min() >= _DROP:
                break
            reach *= np.where(drop < _DROP, np.minimum(1.1 * _DROP / np.maximum(drop, 1), 4), 1)
        return reach

    def distribution(self, rows: np.ndarray, logit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The distribution function and the density at `logit`, of shape (len(rows), points).

        Between grid points the distribution function is the cubic in t whose slopes are the masses.
        """
        size = self.mass.shape[1]
        distance = (logit - self.mode[rows]) / self.scale[rows]
        radius = np.sqrt(1 + distance**2)
        arcsinh = np.copysign(np.log(np.abs(distance) + radius), distance)
        position = np.clip((arcsinh - self.start[rows]) / self.step[rows], 0, size - 1.000001)
        left = position.astype(np.intp)
        t = position - left
        left += rows[:, None] * size  # an index into the flattened tables
        low = self.cdf.take(left)
        left_slope = self.mass.take(left)
        left += 1
        rise = self.cdf.take(left) - low
        right_slope = self.mass.take(left)
        cube = left_slope + right_slope - 2 * rise
        square = rise - left_slope - cube
        slope = left_slope + t * (2 * square + 3 * t * cube)
        value = low + t * (left_slope + t * (square + t * cube))
        return value, slope / (radius * (self.step * self.scale)[rows])
