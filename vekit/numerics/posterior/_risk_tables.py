"""The posterior of one group's true risk at a known accuracy, tabulated on a grid.

The density is log-concave in the risk, so it has one mode, but false positives give it a long
shoulder towards zero. The grid is even in ``arcsinh((logit(risk) - mode) / scale)``, on which the
trapezoid rule converges geometrically for both the peak and the shoulder (Trefethen and Weideman
2014, SIAM Review 56, 385-458).
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from vekit.numerics._links import LOGIT

_DROP = 19.0  # the tails are cut where the log density is this far below its peak


@dataclass(frozen=True)
class RiskDensity:
    """Densities of a logit risk with a Beta(a, b) prior; the arrays are columns, one row each."""

    events: np.ndarray
    others: np.ndarray
    floor: np.ndarray
    span: np.ndarray
    a: float
    b: float

    def _observed(self, p: np.ndarray, q: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self.floor + self.span * p, np.maximum(1 - self.floor - self.span, 0) + self.span * q

    def log(self, logit: np.ndarray) -> np.ndarray:
        p, q = LOGIT.inverse(logit)
        mean, rest = self._observed(p, q)
        # Written so that a very vague prior keeps its slope beyond where the risk underflows.
        prior = self.a * np.minimum(logit, 0) - self.b * np.maximum(logit, 0)
        prior += (self.a + self.b) * np.log(np.maximum(p, q))
        return prior + self.events * np.log(mean) + self.others * np.log(rest)

    def peak(self) -> tuple[np.ndarray, np.ndarray]:
        """The mode, roughly, and the standard deviation that its curvature implies."""
        trials = self.events + self.others + self.a + self.b
        seen = (self.events + self.a) / trials
        risk, slack = (seen - self.floor) / self.span, np.sqrt(seen * (1 - seen) / trials) / 2
        logit = LOGIT(np.clip(risk, slack / (1 + 2 * slack), 1 - slack / (1 + 2 * slack)))
        for iteration in range(100):
            p, q = LOGIT.inverse(logit)
            mean, rest = self._observed(p, q)
            up, down = self.span * p * q / mean, self.span * p * q / rest
            slope = self.a * q - self.b * p + self.events * up - self.others * down
            bend = self.a * q**2 + self.b * p**2 + self.events * up**2 + self.others * down**2
            reach = 2 / (1 + iteration / 8)
            logit = logit + np.clip(slope / bend, -reach, reach)
            if (slope**2 < 0.1 * bend * np.minimum(bend, 1)).all():
                break
        return logit, bend**-0.5


class RiskTables:
    """Normalised densities and distribution functions. `shift`, in [0, 1), offsets each grid."""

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
        growth = np.exp(self.start + self.step * np.arange(size))
        shrink = 1 / growth
        self.logit = self.mode + self.scale / 2 * (growth - shrink)
        mass = np.exp(density.log(self.logit) - top) * (growth + shrink)
        total = mass.sum(axis=1, keepdims=True)
        self.log_evidence = (top + np.log(total * self.step * self.scale / 2))[:, 0]
        self.mass = mass / total
        # The running integral of the sinc interpolant is as accurate as the total.
        running = special.sici(np.pi * np.arange(size))[0] / np.pi
        self.below = self.mass @ linalg.toeplitz(0.5 - running, 0.5 + running)

    def _reach(self, density: RiskDensity, top: np.ndarray) -> np.ndarray:
        reach = 3.2 * self.scale * [-1, 1]
        for _ in range(40):
            drop = top - density.log(self.mode + reach)
            if drop.min() >= _DROP:
                break
            reach *= np.where(drop < _DROP, np.minimum(1.1 * _DROP / np.maximum(drop, 1), 4), 1)
        return reach

    def distribution(self, rows: np.ndarray, logit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The distribution function and the density; the next-to-last axis runs over `rows`."""
        size = self.mass.shape[1]
        distance = (logit - self.mode[rows]) / self.scale[rows]
        radius = np.sqrt(1 + distance**2)
        arcsinh = np.copysign(np.log(np.abs(distance) + radius), distance)
        position = np.clip((arcsinh - self.start[rows]) / self.step[rows], 0, size - 1.000001)
        left = position.astype(np.intp)
        t = position - left
        left += rows[:, None] * size
        low, first = self.below.take(left), self.mass.take(left)
        left += 1
        rise, last = self.below.take(left) - low, self.mass.take(left)
        cube = first + last - 2 * rise
        square = rise - first - cube
        slope = first + t * (2 * square + 3 * t * cube)
        value = low + t * (first + t * (square + t * cube))
        return value, slope / (radius * (self.step * self.scale)[rows])
