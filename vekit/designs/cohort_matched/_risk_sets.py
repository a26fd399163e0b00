"""Cox's model: reading spells, and arranging them in risk sets.

A risk set is everyone of one group of ``strata`` who is at risk at the time of an event. A spell is
at risk after its start, up to and including its stop. `_ties` has the partial likelihood's terms.
"""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from vekit._findings import Caution, Code, Dropped, Finding
from vekit._grouping import SLOTS_PER_ROW, combine, constant, first_rows
from vekit._messages import first_few
from vekit.designs.cohort_matched._design import BEFORE, START, STOP, Arrangement, SetDesign
from vekit.designs.cohort_matched._false_positives import Pools
from vekit.designs.cohort_matched._members import Grouping, Members, lay_out
from vekit.designs.cohort_matched._ties import ApproximateTies, Ties
from vekit.designs.cohort_matched._weighting import PERSON, ScaledWeights
from vekit.positivity._periods import PERIOD, Calendar
from vekit.regression.terms._times import WithoutFarTimes, beyond_gaps
from vekit.study._coding import Screen, every_cell
from vekit.study._roles import Named
from vekit.study._row_checks import column, plain_column, refuse, rows_named, without_gaps
from vekit.study._rows import Cells
from vekit.study._sample import Sample
from vekit.study.tables._coded import Column, Table
from vekit.study.tables._columns import located
from vekit.study.tables._groups import group_rows
from vekit.study.tables._names import words_of
from vekit.study.tables._time import as_time, days

SINCE = "days_since_dose"  # as follow_up names it
_LONGER_UNITS = {"week", "weeks", "month", "months", "year", "years", "age"}
_ROUNDING = 1e-11  # times that differ by this share of the largest are the same
_OF_PEOPLE = {"id", "person", "patient", "subject", "participant", "individual", "pid"}

OVERLAPPING_SPELLS = Code(
    "overlapping_spells",
    meaning="Some spells of one cluster overlap in time. If the cluster is a person, that time "
    "at risk counts twice, which can bias VE.",
    rule=f"X has no column `{PERSON}`, every word of the name in `cluster` is among "
    f"{', '.join(sorted(_OF_PEOPLE))}, and two spells of one cluster overlap. With a column "
    f"`{PERSON}`, an overlap is an error instead.",
    action="Merge or shorten the spells. If the clusters are not people, rename their column.",
)


@dataclass(frozen=True)
class RiskSets(SetDesign):
    """`time` names the start and the stop, or the stop alone. Ties are Breslow's unless `efron`."""

    time: tuple[Hashable, ...]
    strata: tuple[Hashable, ...]
    efron: bool
    cluster: Hashable | None

    @property
    def own_keys(self) -> Named:
        added = [START, STOP, BEFORE] if self.since is None else [START, STOP]
        return dict.fromkeys(self.strata, "strata") | dict.fromkeys(added, "time")

    def prepare(self, sample: Sample) -> tuple[Sample, list[Finding]]:
        self.positivity.check_index(sample)
        sample, dated, findings = read_spells(sample, self.time)
        findings += check_overlaps(sample, self.cluster)
        if self.since is None:
            sample = with_days_before(sample)
        else:
            check_whole_days(sample, self.since, dated)
        if self.positivity.given is None:
            return sample, findings
        besides = self.time if self.since is None else (*self.time, self.since)
        times = self.positivity.time_columns(sample.X, besides) if self.positivity.sampled else []
        calendar = Calendar(
            self.by, self.strata, known=sample.added[STOP], dated=dated, guessed=times
        )
        sample, about_periods = self.with_positivity(sample, sample.events() > 0, calendar)
        return sample, findings + about_periods

    @property
    def screen(self) -> Screen:
        near = every_cell if self.since is None else _WithoutFarSpells(self.since, every_cell)
        return ScaledWeights(near, self.amounts)

    def arrange(self, cells: Cells) -> Arrangement:
        table = cells.table
        stratum, n_strata = combine(table.keys(self.strata), len(cells))
        times = np.union1d(table.columns[START].values, table.columns[STOP].values)
        start, stop = (
            np.searchsorted(times, column.values).take(column.codes)
            for column in (table.columns[START], table.columns[STOP])
        )
        chosen = None
        amount, events = cells.trials, cells.events
        shared = self.shares_positivity(cells)
        if shared:
            # Everyone is copied into one more stratum, which has no cases and serves as the pool.
            # A case's copy leaves just before its event.
            censored, cases = np.flatnonzero(cells.non_events), np.flatnonzero(events)
            chosen = np.concatenate([np.arange(len(cells)), censored, cases])
            n_copies = len(chosen) - len(cells)
            stratum = np.append(stratum.astype(np.intp), np.full(n_copies, n_strata))
            amount = np.concatenate([amount, cells.non_events[censored], events[cases]])
            start = start[chosen]
            stop = np.concatenate([stop, stop[censored], stop[cases] - 1])
            cells = cells.take(chosen)
            events = np.pad(events, (0, n_copies))

        # The strata's time axes are laid end to end, so that one number names a stratum and a time.
        start, stop = (rank + stratum.astype(np.intp) * len(times) for rank in (start, stop))
        sets = np.unique(stop[events > 0])
        pool, weight = np.arange(len(sets)), np.ones(len(sets))
        if shared:
            event_times, pool = np.unique(sets % len(times), return_inverse=True)
            pool = np.append(pool, np.arange(len(event_times)))
            weight = np.append(0 * weight, np.ones(len(event_times)))
            sets = np.append(sets, n_strata * len(times) + event_times)
            n_strata += 1
        first, end = (_how_many_up_to(sets, key, n_strata * len(times)) for key in (start, stop))

        lane_keys = [stratum, cells.level]
        origin = constant(0, len(cells))
        if self.since is not None:  # the first day at risk is the one after the start
            since = self.curve_times(cells) - cells.table.array(START)
            origin = np.where(cells.level > 0, 1 - since, 0).astype(np.int64)
            lane_keys.append(origin)
        pools = Pools(
            parts=Grouping(pool, int(pool.max(initial=-1)) + 1),
            weight=weight,
            sets=Grouping(np.arange(len(sets)), len(sets)),
            spanning=np.zeros(len(sets), bool),
            positivity=self.positivities(cells, events, end - 1, len(sets)),
            periods=self.periods(cells, events, end - 1, len(sets)),
        )
        lane = group_rows(lane_keys, len(cells))[0]
        time = times[sets % len(times)].astype(float)
        people = None
        if cells.weights is not None:
            cases = np.flatnonzero(events)
            people = np.bincount(end[cases] - 1, cells.unweighted.events[cases], len(sets))
        return Arrangement(chosen, lane, first, end, amount, events, origin, time, pools, people)

    def shares_positivity(self, cells: Cells) -> bool:
        """Whether several strata have one positivity, which then describes all of them together.

        The mean risk is then that of everyone who is at risk and does not become a case at that
        time. Leaving the cases out keeps it right where only the strata with a case were kept.
        """
        if not (self.false_positives and self.strata):
            return False
        cases = cells.table.take(np.flatnonzero(cells.events))
        if not self.positivity.is_column:
            return len(cells.table.distinct(self.strata)[0]) > 1
        return len(cases.distinct([PERIOD, *self.strata])[0]) > len(cases.distinct([PERIOD])[0])

    def ties(self, arrangement: Arrangement, members: Members) -> Ties:
        sets, people = arrangement.sets, arrangement.unweighted_cases
        return ApproximateTies.of(sets, members.case_part, members.cases.count, self.efron, people)

    def amounts(self, cells: Cells) -> tuple[np.ndarray, np.ndarray]:
        return cells.events, cells.trials * (cells.table.array(STOP) - cells.table.array(START))

    def tally(self, cells: Cells) -> Cells:
        if self.since is None:
            return super().tally(cells)
        # The sums over risk sets also give the person-time on each day since the dose, if each
        # such day is taken as a part. All the reference's time goes on a single day.
        exposed = cells.level > 0
        length = cells.table.array(STOP) - cells.table.array(START)
        first = self.curve_times(cells).astype(np.intp)
        lowest = first.min()
        first -= lowest
        end = first + np.where(exposed, length, 1).astype(np.intp)
        lane, size = combine(
            [(k, int(k.max()) + 1) for k in (cells.stratum, cells.level)], len(cells)
        )
        amount = cells.trials * np.where(exposed, 1, length)
        at_risk, spells, slot_lane, day = lay_out(lane, first, end, amount, 0 * first, 1)
        total = at_risk.totals(np.ones(1))
        events = np.bincount(spells.exit - 1, cells.events, at_risk.position[-1] + 1)
        events = events[at_risk.position]
        rows = cells.take(first_rows(lane, size)[slot_lane])
        since = Column.of(pd.Series(np.where(rows.level > 0, day + lowest, np.nan)))
        table = Table({self.since: since}, rows.table.labels, rows.table.rows)
        zeros = constant(0, len(rows))
        return Cells(table, rows.stratum, rows.level, events, total - events, zeros, zeros)


class _WithoutFarSpells(WithoutFarTimes):
    """Drops the spells that a gap separates from the rest of their curve.

    Whole spells are compared. Their first days would not do, since most are the day of a dose.
    """

    def far(self, cells: Cells) -> np.ndarray:
        column = cells.table.columns[self.column]
        far = np.zeros(len(cells), bool)
        first = days(column.distinct())[column.codes]
        last = first + cells.table.array(STOP) - cells.table.array(START)
        curve, first_cell = cells.groups([])
        for number in np.flatnonzero(cells.level[first_cell] > 0):
            rows = np.flatnonzero(curve == number)
            far[rows] = beyond_gaps(first[rows], last[rows], cells.trials[rows])
        return far


def _how_many_up_to(sets: np.ndarray, keys: np.ndarray, size: int) -> np.ndarray:
    """How many of the sorted `sets` are at or below each of the `keys`. All are below `size`."""
    if size > SLOTS_PER_ROW * len(keys):
        return np.searchsorted(sets, keys, side="right")
    return np.cumsum(np.bincount(sets, minlength=size)).take(keys)


def read_times(sample: Sample, name: Hashable, argument: str = "time") -> tuple[np.ndarray, bool]:
    """A column of times as numbers (rows,), with dates in days; and whether it held dates."""
    values = column(sample, name, argument)
    if values.dtype.kind == "O":  # text is read once for each distinct value
        coded = Column.of(values)
        first = values.index.to_flat_index()[first_rows(coded.codes, coded.size)]
        distinct = as_time(coded.distinct().set_axis(first), name)
        return days(distinct)[coded.codes], distinct.dtype.kind == "M"
    values = as_time(plain_column(sample, name, argument), name)
    return days(values), values.dtype.kind == "M"


def read_spells(sample: Sample, time: tuple[Hashable, ...]) -> tuple[Sample, bool, list[Finding]]:
    """With each row's start and stop added, and whether those were dates."""
    stop, dated = read_times(sample, time[-1])
    if len(time) > 1:
        start, start_dated = read_times(sample, time[0])
    else:
        start, start_dated = 0 * stop, False
    if dated != start_dated:
        raise ValueError(
            f"time={first_few(time)} mixes dates with numbers. Give a pair of dates, a pair of "
            "numbers, or one column of time since everyone entered at 0."
        )
    if len({str(getattr(column(sample, name, "time").dtype, "tz", None)) for name in time}) > 1:
        raise ValueError(f"{first_few(time)} are in different time zones. Convert them to one.")
    _check_outcome(sample)
    sample = sample.adding(START, start).adding(STOP, stop)
    sample, findings = without_gaps(sample, np.isnan(start + stop), first_few(time))
    start, stop = _tied(sample.added[START], sample.added[STOP])
    sample = sample.adding(START, start).adding(STOP, stop)
    before = repr(time[0]) if len(time) > 1 else "0"
    refuse(sample, stop < start, f"{time[-1]!r} is before {before}", "Correct those times.")
    if (empty := stop == start).any():
        refuse(
            sample,
            empty & (sample.events() > 0),
            "There is an event with no time at risk",
            f"A row is at risk from just after {before} to {time[-1]!r}. Start it a day earlier, "
            "or leave those people out.",
        )
        if empty.all():
            raise ValueError(f"Nobody is at risk: {time[-1]!r} equals {before} in every row.")
        sample = sample.without(empty)
        findings = [*findings, Dropped(empty.sum(), "of no length")]
    return sample, dated, findings


def _check_outcome(sample: Sample) -> None:
    y = sample.y.iloc[:, 0]
    if sample.y.shape[1] == 1 and y.dtype.kind in "iuf" and (y > 1).any():
        raise ValueError(
            f"y has {located(y, (y > 1).fillna(False).to_numpy(bool))}, but a spell ends in one "
            "event or none. Code it as 0 and 1, or for counts of events name their person_time."
        )


def _tied(start: np.ndarray, stop: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The times (rows,), with those that differ only by rounding made equal, as in R's survival."""
    start, stop = _compact(start), _compact(stop)
    if start.dtype.kind == stop.dtype.kind == "i":
        return start, stop
    times, rank = np.unique([start, stop], return_inverse=True)
    is_new = np.append(True, np.diff(times) > _ROUNDING * np.abs(times).max())
    start, stop = times[is_new][np.cumsum(is_new) - 1][rank].reshape(2, -1)
    return start, stop


def _compact(values: np.ndarray) -> np.ndarray:
    """As integers if all the values are whole, since integers are far quicker to group."""
    if np.abs(values).max() < 2**30:
        whole = values.astype(np.int32)
        if (whole == values).all():
            return whole
    return values


def with_days_before(sample: Sample) -> Sample:
    """With the days from the dose to each row's start, or 0 if unknown, to look for waning."""
    before = np.zeros(len(sample.X), np.int8)
    if SINCE in sample.X.columns:
        since = plain_column(sample, SINCE, "X")
        if since.dtype.kind in "if":
            before = _compact(np.nan_to_num(since.to_numpy(float), posinf=0, neginf=0))
    return sample.adding(BEFORE, before)


def check_whole_days(sample: Sample, since: Hashable, dated: bool) -> None:
    """A curve's time advances by 1 for each unit of a spell, so both must be whole numbers."""
    if dated and words_of(since) & _LONGER_UNITS:
        raise ValueError(
            f"The smooth's column advances by one each day, and {since!r} seems to be in another "
            "unit. Give the days since the dose on each row's first day."
        )
    values, holds_dates = read_times(sample, since, "smooth")
    if holds_dates:
        raise ValueError(
            f"smooth needs the days since the dose on each row's first day, and {since!r} holds "
            "dates. Calendar time is already the baseline."
        )
    fractional = (sample.added[START] % 1 > 0) | (sample.added[STOP] % 1 > 0) | (values % 1 > 0)
    fault = (
        f"With a smooth, time advances in whole steps, but the times or {since!r} have fractions"
    )
    refuse(sample, fractional, fault, "Round them to days, or to another unit that they share.")


def check_overlaps(sample: Sample, cluster: Hashable | None) -> Iterator[Finding]:
    """An overlap is an error in the column 'person', and a warning in a cluster named like it."""
    fault = "One person's spells overlap"
    fix = "That time counts twice; merge or shorten them."
    if PERSON in sample.X.columns:
        refuse(sample, _overlapping(sample, PERSON), fault, fix)
        return
    words = words_of(cluster)
    if not words or not words <= _OF_PEOPLE:
        return
    marked = _overlapping(sample, cluster)
    if marked.any():
        yield Caution(
            OVERLAPPING_SPELLS,
            f"{fault} in {rows_named(sample, marked)}, if {cluster!r} is a person. {fix}",
        )


def _overlapping(sample: Sample, name: Hashable) -> np.ndarray:
    """Mark the spells that overlap the next or the last of the same person: (rows,)."""
    people = column(sample, name, "cluster")
    start, stop = sample.added[START], sample.added[STOP]
    person = (
        people.to_numpy()
        if people.dtype in (np.int64, np.int32)
        else group_rows([people], len(people))[0]
    )
    marked = np.zeros(len(person), bool)
    follows_on = (person[1:] == person[:-1]) & (start[1:] >= stop[:-1])
    if ((person[1:] > person[:-1]) | follows_on).all():  # the usual order, which needs no sort
        return marked
    order = np.lexsort([start, person])
    first, second = order[:-1], order[1:]
    clash = (person[first] == person[second]) & (start[second] < stop[first])
    marked[first[clash]] = marked[second[clash]] = True
    return marked & people.notna().to_numpy()
