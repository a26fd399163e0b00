"""The times at which each curve has people, and those that lie far from the rest."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from vekit._findings import Code, Dropped, Finding
from vekit._grouping import add_up
from vekit._messages import first_few
from vekit.study._coding import Screen, every_cell
from vekit.study._rows import Cells, Rows
from vekit.study.tables._time import days

# A curve's bulk is without this share of its distinct times at either end. A time is far out if it
# lies this many times the bulk's length beyond it. Fewer times than these have no bulk.
_TRIMMED, _FAR, _FEWEST = 0.05, 3.0, 10

OUTLYING_TIMES = Code(
    "outlying_times",
    meaning="",
    rule="",
    action="",
)


def along_curves(cells: Cells, column: Hashable, *values: np.ndarray) -> tuple[Rows, np.ndarray]:
    """The distinct strata, levels and times that have people, with the totals of `values` there."""
    place, first = cells.groups([column])
    people, *totals = add_up(place, [cells.trials, *values])
    used = (cells.level[first] > 0) & (people > 0)
    rows = Rows(cells.table.only([column]), cells.stratum, cells.level).take(first[used])
    return rows, np.array([people, *totals])[:, used]


def bulk(times: np.ndarray) -> tuple[float, float]:
    """The ends of these sorted, distinct times, as most of them would place them."""
    trimmed = int(np.ceil(_TRIMMED * len(times))) * (len(times) >= _FEWEST)
    low, high = times[trimmed], times[-1 - trimmed]
    margin = (high - low) * trimmed / max(len(times) - 1 - 2 * trimmed, 1)
    return low - margin, high + margin


def beyond_gaps(first: np.ndarray, last: np.ndarray, people: np.ndarray) -> np.ndarray:
    """Mark the spells that lie far from the unbroken stretch of time that has most people."""
    starts, place = np.unique(first, return_inverse=True)
    ends = starts.copy()
    np.maximum.at(ends, place, last)
    ends = np.maximum.accumulate(ends)
    stretch = np.cumsum(np.append(False, starts[1:] > ends[:-1]))
    sizes = np.bincount(stretch[place], people)
    main = stretch == sizes.argmax()
    low, high = starts[main][0], ends[main][-1]
    if high - low < _FEWEST or sizes.max() < people.sum() / 2:
        return np.zeros(len(first), bool)
    far = np.maximum(first - high, low - last) > _FAR * (high - low)
    # Many people, with many times, are a real group, such as those with last season's dose.
    return far & (people @ far <= _TRIMMED * people.sum() or len(np.unique(first[far])) == 1)


@dataclass(frozen=True)
class WithoutFarTimes:
    """A screen for a curve's cells, after the design's own screen.

    One mistyped time would stretch the curve over nothing, and leave it flat where the data are.
    """

    column: Hashable
    before: Screen

    def __call__(self, cells: Cells) -> tuple[Cells, list[Finding]]:
        cells, findings = self.before(cells)
        if not (far := self.far(cells)).any():
            return cells, findings
        values = cells.table.take(np.flatnonzero(far))[self.column].drop_duplicates().astype(str)
        reason = f"with {self.column!r} far from all the rest, at {first_few(values, quote=False)}"
        advice = "Correct those times if they are mistakes or codes, or fit them apart with by."
        dropped = Dropped(
            cells.trials[far].sum(), reason, advice, "participant", code=OUTLYING_TIMES
        )
        return cells.take(~far), [*findings, dropped]

    def far(self, cells: Cells) -> np.ndarray:
        place, first = cells.groups([self.column])
        column = cells.table.columns[self.column]
        times, far = days(column.distinct())[column.codes[first]], np.zeros(len(first), bool)
        stratum, level = cells.stratum[first], cells.level[first]
        starts = np.flatnonzero(np.diff(stratum) | np.diff(level)) + 1
        for at in np.split(np.arange(len(first)), starts):
            if len(at) >= _FEWEST and level[at[0]] > 0:
                low, high = bulk(np.sort(times[at]))
                far[at] = np.abs(times[at] - (low + high) / 2) > (_FAR + 0.5) * (high - low)
        return far[place]


def curve_screen(column: Hashable | None, before: Screen = every_cell) -> Screen:
    """For the `column` of a curve, if there is one."""
    return before if column is None else WithoutFarTimes(column, before)
