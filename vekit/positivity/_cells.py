"""The screening method's likelihood, with each period's true positivity profiled out.

A cell's cases are vaccinated with the probability m = q r + (1 - q) s. Here q is the share of them
that are true, r is the model's probability for a true case, and s is that for a false one.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from vekit.numerics.matrix._products import Matrix, Written
from vekit.positivity._likelihood import Periods, TruePositivity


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

    def lost_information(self, design: Matrix, expected: bool) -> np.ndarray:
        """What not knowing the positivities takes from each problem's information matrix."""
        assert isinstance(design.border, Written)
        cross, variance = (each.reshape(self.shape) for each in self._coupling(expected))
        first = self._found.periods.codes.reshape(self.shape) % self.shape[1]
        sums = design.border.level_sums(first, self.shape[1], cross)
        return sums * variance[:, None, :] @ sums.swapaxes(1, 2)

    def absorbed(self, move: np.ndarray | float) -> np.ndarray:
        """If the predictors `move`, the part of each cell's score that the positivities take up."""
        (cross, variance), periods = self._coupling(True), self._found.periods
        pull = periods.total(cross * np.broadcast_to(move, self.shape).ravel())
        return (cross * (pull * variance)[periods.codes]).reshape(self.shape)
