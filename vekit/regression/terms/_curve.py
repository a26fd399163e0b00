"""The columns of a curve in time, for each exposure level but the reference."""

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
_TIMES_FOR_A_CURVE = 4
# A basis can hardly bend within less than this share of its period. Above it, curves share one, as
# they do in mgcv.
_SHORT = 3 / 8


@dataclass(frozen=True)
class Curve:
    """Each curve uses the one of the `bases` that is `chosen`. Those marked `flat` are constants.

    Arrays have shape (strata, levels), where level 0, the reference, has no curve. Each curve is
    centred on its average person, and its line spans 1 over its own period, whose share of its
    basis's is `reach`. Priors then mean the same for a curve that covers only part of the time.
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
    reach: np.ndarray

    @property
    def column(self) -> Hashable:
        return self.spline.column

    @property
    def basis(self) -> Basis:
        """That of the whole table, which is the largest."""
        return self.bases[0]

    @property
    def k(self) -> np.ndarray:
        return np.array([basis.k for basis in self.bases])[self.chosen]

    @property
    def size(self) -> int:
        return self.basis.k - 1

    @property
    def weights(self) -> np.ndarray:
        """How the smoothing parameters, each level having its own, penalise the columns."""
        return np.kron(np.eye(self.width.shape[1] - 1), self.basis.weights)

    @property
    def width(self) -> np.ndarray:
        """How many of the basis's columns each curve uses."""
        return np.where(self.n_times < _TIMES_FOR_A_CURVE, self.n_times > 1, self.size) * ~self.flat

    @property
    def too_short(self) -> np.ndarray:
        return (self.n_times > 0) & ((self.n_times < _TIMES_FOR_A_CURVE) | (self.k == 2))

    def times(self, rows: Rows) -> np.ndarray:
        column = rows.table.columns[self.column]
        values = column.distinct()
        if (values.dtype.kind == "M") != self.dated and not column.missing().all():
            held = "dates" if self.dated else "numbers"
            raise ValueError(
                f"The column {self.column!r} held {held} in fit. Pass {held} here too."
            )
        return days(values)[column.codes]

    def block(self, rows: Rows) -> Block:
        place, first = rows.groups([self.column])
        rows = rows.take(first)
        times = self.times(rows)
        exposed = np.flatnonzero((rows.level > 0) & ~np.isnan(times))
        at = rows.stratum[exposed], rows.level[exposed]
        found = _evaluate(self.bases, self.chosen[at], times[exposed]) - self.centre[at]
        found[:, 0] /= self.reach[at]
        values = np.zeros((len(rows), self.size))
        values[exposed] = found * (np.arange(self.size) < self.width[at][:, None])
        if (curves := self.width.shape[1] - 1) == 1:
            return Block(values, place)
        levels = indicators((rows.level - 1) % (curves + 1), curves)
        return interaction(Block(values, np.arange(len(rows))), levels).take(place)

    def check_range(self, rows: Rows) -> Iterator[Finding]:
        times, at = self.times(rows), (rows.stratum, rows.level)
        outside = ((times < self.first[at]) | (times > self.last[at])) & (self.n_times[at] > 0)
        if outside.any():
            values = pd.Series(rows.table[self.column][outside].unique()).astype(str)
            yield Caution(
                EXTRAPOLATION,
                f"{self.column!r} is outside the range that was fitted for its stratum at "
                f"{first_few(values, quote=False)}. The curve is extrapolated there, and may be "
                "far from the truth.",
            )


def learn_curve(spline: Spline | None, study: CodedStudy) -> Curve | None:
    if spline is None:
        return None
    rows, (people,) = along_curves(study.cells, spline.column)
    column = rows.table[spline.column]
    times, shape = days(column), (len(study.strata), study.coding.n_levels)
    bases, chosen = _bases(spline, times, rows, shape)
    curve = np.ravel_multi_index((rows.stratum, rows.level), shape)
    first, last = np.full(shape, np.inf), np.full(shape, -np.inf)
    np.minimum.at(first.ravel(), curve, times)
    np.maximum.at(last.ravel(), curve, times)
    n_times = np.bincount(curve, minlength=first.size).reshape(shape)
    values = _evaluate(bases, chosen.ravel()[curve], times)
    totals = add_up(curve, [people, *(values.T * people)], first.size)
    centre = (totals[1:] / np.maximum(totals[0], 1e-300)).T.reshape(*shape, -1)
    reach = np.where(n_times > 1, last - first, 1) / np.array([b.length for b in bases])[chosen]
    dated, flat = column.dtype.kind == "M", np.zeros(shape, bool)
    return Curve(spline, bases, chosen, dated, first, last, n_times, flat, centre, reach)


def _bases(
    spline: Spline, times: np.ndarray, rows: Rows, shape: tuple[int, int]
) -> tuple[list[Basis], np.ndarray]:
    """The table's basis, then one for each short stratum, and each level that is short in that."""
    bases, numbers = [Basis(spline.basis, spline.k, np.unique(times))], dict[bytes, int]()

    def suited(some: np.ndarray, number: int) -> int:
        low, high = bulk(some := np.unique(some))
        if len(some) < _TIMES_FOR_A_CURVE or high - low >= _SHORT * bases[number].length:
            return number
        if some.tobytes() not in numbers:
            numbers[some.tobytes()] = len(bases)
            bases.append(Basis(spline.basis, spline.k, some))
        return numbers[some.tobytes()]

    chosen = np.zeros(shape, int)
    for at in np.split(np.arange(len(times)), np.flatnonzero(np.diff(rows.stratum)) + 1):
        stratum, level = rows.stratum[at[0]], rows.level[at]
        chosen[stratum] = shared = suited(times[at], 0)
        for each in np.unique(level) if shape[1] > 2 else ():
            chosen[stratum, each] = suited(times[at][level == each], shared)
    return bases, chosen


def _evaluate(bases: list[Basis], chosen: np.ndarray, times: np.ndarray) -> np.ndarray:
    """A smaller basis spreads its bends over the columns, along which a penalty may vary."""
    values = np.zeros((len(times), bases[0].k - 1))
    for number in np.unique(chosen):
        at, bends = np.flatnonzero(chosen == number), bases[number].k - 2
        columns = np.append(0, np.linspace(1, values.shape[1] - 1, bends).round()).astype(int)
        values[at[:, None], columns] = bases[number](times[at])
    return values
