"""The columns of a curve in time, for each exposure level but the reference.

In one stratum, a level's curve adds to its log ratio at time t

    f(t) = b_0 (B_0(t) - m_0) / r + sum_{j >= 1} b_j (B_j(t) - m_j).

B_0 is the basis's linear trend, which the smoothing does not penalise, and the other B_j are its
nonlinear functions, whose penalty is diagonal: the mixed-model form of a smoother (Wood 2017,
Generalized Additive Models). m_j is the mean of B_j over the curve's people, and r is the curve's
period as a share of the basis's.
"""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from vekit._findings import Caution, Finding
from vekit._grouping import add_up
from vekit._messages import first_few
from vekit.numerics.matrix._blocks import Block, indicators, interaction
from vekit.numerics.smoothing._bases import Basis
from vekit.regression.terms._spline import Spline
from vekit.regression.terms._times import along_curves, bulk
from vekit.study._rows import Rows
from vekit.study._study import CodedStudy
from vekit.study.formula._formula import EXTRAPOLATION
from vekit.study.tables._time import days

# Fewer distinct times than this get a line, and a single time a constant.
TIMES_FOR_A_CURVE = 4
# A basis is nearly linear within less than this share of its period. Curves that span more share
# one basis, as they do in mgcv.
_SHORT = 3 / 8


@dataclass(frozen=True)
class Curve:
    """The curves of all strata and levels. Level 0, the reference, has none.

    Each curve is centred on its average person, and its linear trend spans 1 over its own period.
    Priors then mean the same for a curve that covers only part of the time.

    Attributes
    ----------
    chosen : (strata, levels)
        Each curve's position among the `bases`.
    dated
        Whether the times were dates, which are counted in days.
    first, last, n_times : (strata, levels)
        The range of each curve's times, and how many are distinct.
    flat : (strata, levels)
        Marks the curves that are held constant.
    centre : (strata, levels, size)
        The means m_j.
    period_share : (strata, levels)
        The share r.
    """

    spline: Spline
    bases: list[Basis]
    chosen: np.ndarray
    dated: bool
    first: np.ndarray
    last: np.ndarray
    n_times: np.ndarray
    flat: np.ndarray
    centre: np.ndarray
    period_share: np.ndarray

    @property
    def column(self) -> Hashable:
        return self.spline.column

    @property
    def basis(self) -> Basis:
        """That of the whole table, which is the largest."""
        return self.bases[0]

    @property
    def k(self) -> np.ndarray:
        """The size of each curve's basis, with the constant: (strata, levels)."""
        return np.array([basis.k for basis in self.bases])[self.chosen]

    @property
    def size(self) -> int:
        """The number of the design's columns for each level's curve."""
        return self.basis.k - 1

    @property
    def weights(self) -> np.ndarray:
        """How each level's smoothing parameters penalise its columns: (columns, parameters)."""
        return np.kron(np.eye(self.width.shape[1] - 1), self.basis.weights)

    @property
    def width(self) -> np.ndarray:
        """How many of its columns each curve uses: (strata, levels)."""
        line_or_constant = np.where(self.n_times > 1, 1, 0)
        width = np.where(self.n_times < TIMES_FOR_A_CURVE, line_or_constant, self.size)
        return np.where(self.flat, 0, width)

    @property
    def too_short(self) -> np.ndarray:
        """Mark the curves with times enough for only a line or a constant: (strata, levels)."""
        return (self.n_times > 0) & ((self.n_times < TIMES_FOR_A_CURVE) | (self.k == 2))

    def times(self, rows: Rows) -> np.ndarray:
        """Each row's time as a number: (rows,)."""
        column = rows.table.columns[self.column]
        values = column.distinct()
        if (values.dtype.kind == "M") != self.dated and not column.missing().all():
            held = "dates" if self.dated else "numbers"
            raise ValueError(
                f"The column {self.column!r} held {held} in fit. Pass {held} here too."
            )
        return days(values)[column.codes]

    def block(self, rows: Rows) -> Block:
        """The rows' values in all the curves' columns: (rows, (levels - 1) * size)."""
        place, first = rows.groups([self.column])
        rows = rows.take(first)
        times = self.times(rows)
        exposed = np.flatnonzero((rows.level > 0) & ~np.isnan(times))
        curve = rows.stratum[exposed], rows.level[exposed]
        centred = _evaluate(self.bases, self.chosen[curve], times[exposed]) - self.centre[curve]
        centred[:, 0] /= self.period_share[curve]
        values = np.zeros((len(rows), self.size))
        values[exposed] = centred * (np.arange(self.size) < self.width[curve][:, None])
        n_curves = self.width.shape[1] - 1
        if n_curves == 1:
            return Block(values, place)
        levels = indicators((rows.level - 1) % (n_curves + 1), n_curves)
        return interaction(Block(values, np.arange(len(rows))), levels).take(place)

    def check_range(self, rows: Rows) -> Iterator[Finding]:
        times = self.times(rows)
        curve = rows.stratum, rows.level
        outside = (times < self.first[curve]) | (times > self.last[curve])
        outside &= self.n_times[curve] > 0
        if outside.any():
            values = pd.Series(rows.table[self.column][outside].unique()).astype(str)
            yield Caution(
                EXTRAPOLATION,
                f"{self.column!r} is outside the range that was fitted for its stratum at "
                f"{first_few(values, quote=False)}. The curve is extrapolated there, and may be "
                "far from the truth.",
            )


def learn_curve(spline: Spline | None, study: CodedStudy) -> Curve | None:
    """Choose the bases, and centre each curve, from the times at which the study has people."""
    if spline is None:
        return None
    rows, (people,) = along_curves(study.cells, spline.column)
    column = rows.table[spline.column]
    times = days(column)
    shape = len(study.strata), study.coding.n_levels
    bases, chosen = _bases(spline, times, rows, shape)
    curve = np.ravel_multi_index((rows.stratum, rows.level), shape)
    first, last = np.full(shape, np.inf), np.full(shape, -np.inf)
    np.minimum.at(first.ravel(), curve, times)
    np.maximum.at(last.ravel(), curve, times)
    n_times = np.bincount(curve, minlength=first.size).reshape(shape)
    values = _evaluate(bases, chosen.ravel()[curve], times)
    totals = add_up(curve, [people, *(values.T * people)], first.size)
    centre = (totals[1:] / np.maximum(totals[0], 1e-300)).T.reshape(*shape, -1)
    basis_length = np.array([basis.length for basis in bases])[chosen]
    period_share = np.where(n_times > 1, last - first, 1) / basis_length
    dated = column.dtype.kind == "M"
    flat = np.zeros(shape, bool)
    return Curve(spline, bases, chosen, dated, first, last, n_times, flat, centre, period_share)


def _bases(
    spline: Spline, times: np.ndarray, rows: Rows, shape: tuple[int, int]
) -> tuple[list[Basis], np.ndarray]:
    """The bases, and each curve's position among them, which has the `shape` (strata, levels).

    The first is the whole table's. A stratum that is short in time gets its own, and so does a
    level that is short within its stratum's. `times` has that of each of the `rows`.
    """
    bases = [Basis(spline.basis, spline.k, np.unique(times))]
    numbers: dict[bytes, int] = {}

    def basis_for(own_times: np.ndarray, number: int) -> int:
        """The basis `number` if these times span enough of it, or else one of their own."""
        own_times = np.unique(own_times)
        low, high = bulk(own_times)
        if len(own_times) < TIMES_FOR_A_CURVE or high - low >= _SHORT * bases[number].length:
            return number
        if own_times.tobytes() not in numbers:
            numbers[own_times.tobytes()] = len(bases)
            bases.append(Basis(spline.basis, spline.k, own_times))
        return numbers[own_times.tobytes()]

    chosen = np.zeros(shape, int)
    for in_stratum in np.split(np.arange(len(times)), np.flatnonzero(np.diff(rows.stratum)) + 1):
        stratum, level = rows.stratum[in_stratum[0]], rows.level[in_stratum]
        chosen[stratum] = shared = basis_for(times[in_stratum], 0)
        if shape[1] > 2:
            for exposed in np.unique(level):
                chosen[stratum, exposed] = basis_for(times[in_stratum][level == exposed], shared)
    return bases, chosen


def _evaluate(bases: list[Basis], chosen: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The basis that is `chosen` for each of the `times`, evaluated there: (times, size).

    A smaller basis spreads its penalised functions evenly over the columns, because an adaptive
    penalty varies along them.
    """
    values = np.zeros((len(times), bases[0].k - 1))
    for number in np.unique(chosen):
        rows = np.flatnonzero(chosen == number)
        n_penalised = bases[number].k - 2
        columns = np.append(0, np.linspace(1, values.shape[1] - 1, n_penalised).round()).astype(int)
        values[rows[:, None], columns] = bases[number](times[rows])
    return values
