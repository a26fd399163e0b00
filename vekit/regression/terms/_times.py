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
_MAIN_SHARE = 0.5  # of the people, that an unbroken stretch of spells needs to serve as their bulk

OUTLYING_TIMES = Code(
    "outlying_times",
    meaning="Some times lie so far from the rest that they look like mistakes or codes. Their rows "
    "are dropped, because they would stretch the curve and flatten it where the data are.",
    rule=f"A warning, when a curve has {_FEWEST} or more distinct times, and one lies beyond their "
    f"bulk by over {_FAR:g} times its length. The bulk is their range without {_TRIMMED:.0%} at "
    "each end, extended again at the average spacing. For a cohort's spells, the bulk is the "
    f"unbroken stretch of time since vaccination that has most people, if it spans {_FEWEST} or "
    f"more days and has at least {_MAIN_SHARE:.0%} of them. Far spells are then dropped only if "
    f"they hold at most {_TRIMMED:.0%} of the people, or all begin at one time.",
    action="Correct the times if they are mistakes or codes for a missing value. If they are real, "
    "fit them apart with `by`.",
)


def along_curves(cells: Cells, column: Hashable, *values: np.ndarray) -> tuple[Rows, np.ndarray]:
    """The distinct strata, exposed levels and times that have people, and the totals at each.

    Each of `values` is (cells,). The totals are (1 + values, rows), with the people first.
    """
    place, first = cells.groups([column])
    people, *totals = add_up(place, [cells.trials, *values])
    used = (cells.level[first] > 0) & (people > 0)
    rows = Rows(cells.table.only([column]), cells.stratum, cells.level).take(first[used])
    return rows, np.array([people, *totals])[:, used]


def bulk(times: np.ndarray) -> tuple[float, float]:
    """A robust range of sorted, distinct `times`: trimmed, then extended at the mean spacing."""
    trimmed = int(np.ceil(_TRIMMED * len(times))) if len(times) >= _FEWEST else 0
    low, high = times[trimmed], times[-1 - trimmed]
    margin = (high - low) * trimmed / max(len(times) - 1 - 2 * trimmed, 1)
    return low - margin, high + margin


def beyond_gaps(first: np.ndarray, last: np.ndarray, people: np.ndarray) -> np.ndarray:
    """Mark the spells that lie far from the unbroken stretch of time that has most people.

    The arguments give each spell's `first` and `last` time and its `people`: (spells,).
    """
    starts, place = np.unique(first, return_inverse=True)
    ends = starts.copy()
    np.maximum.at(ends, place, last)
    ends = np.maximum.accumulate(ends)
    stretch = np.cumsum(np.append(False, starts[1:] > ends[:-1]))
    sizes = np.bincount(stretch[place], people)
    main = stretch == sizes.argmax()
    low, high = starts[main][0], ends[main][-1]
    if high - low < _FEWEST or sizes.max() < _MAIN_SHARE * people.sum():
        return np.zeros(len(first), bool)
    far = np.maximum(first - high, low - last) > _FAR * (high - low)
    # Many people, with many times, are a real group, such as those with last season's dose.
    suspect = people @ far <= _TRIMMED * people.sum() or len(np.unique(first[far])) == 1
    return far & suspect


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
            cells.unweighted.trials[far].sum(), reason, advice, "participant", code=OUTLYING_TIMES
        )
        return cells.take(~far), [*findings, dropped]

    def far(self, cells: Cells) -> np.ndarray:
        """Mark the cells whose time is far from the bulk of their own curve's: (cells,)."""
        place, first = cells.groups([self.column])
        column = cells.table.columns[self.column]
        times = days(column.distinct())[column.codes[first]]
        far = np.zeros(len(first), bool)
        stratum, level = cells.stratum[first], cells.level[first]
        starts = np.flatnonzero(np.diff(stratum) | np.diff(level)) + 1
        for curve in np.split(np.arange(len(first)), starts):
            if len(curve) >= _FEWEST and level[curve[0]] > 0:
                low, high = bulk(np.sort(times[curve]))
                far[curve] = np.abs(times[curve] - (low + high) / 2) > (_FAR + 0.5) * (high - low)
        return far[place]


def curve_screen(column: Hashable | None, before: Screen = every_cell) -> Screen:
    """The screen `before`, followed by that for far times if there is a curve in `column`."""
    return before if column is None else WithoutFarTimes(column, before)
