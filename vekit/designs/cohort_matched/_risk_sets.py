"""Cox's model: a set is everyone of one stratum who is at risk at the time of an event."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from vekit._findings import Finding
from vekit._grouping import SLOTS_PER_ROW, combine, constant, first_rows
from vekit.designs.cohort_matched._design import Arrangement, SetDesign
from vekit.designs.cohort_matched._false_positives import Pools
from vekit.designs.cohort_matched._members import Grouping, Members
from vekit.designs.cohort_matched._presence import lay_out
from vekit.designs.cohort_matched._spells import (
    check_overlaps,
    check_whole_days,
    read_spells,
    with_days_before,
)
from vekit.designs.cohort_matched._ties import Approximate, Ties
from vekit.positivity._periods import PERIOD, Calendar
from vekit.regression.terms._times import WithoutFarTimes, beyond_gaps
from vekit.study._coding import Screen, every_cell
from vekit.study._roles import Named
from vekit.study._row_checks import BEFORE, START, STOP
from vekit.study._rows import Cells
from vekit.study._sample import Sample
from vekit.study.tables._coded import Column, Table
from vekit.study.tables._groups import group_rows
from vekit.study.tables._time import days


@dataclass(frozen=True)
class RiskSets(SetDesign):
    time: tuple[Hashable, ...]
    strata: tuple[Hashable, ...]
    efron: bool
    cluster: Hashable | None

    @property
    def own_keys(self) -> Named:
        added = [START, STOP] + [BEFORE] * (self.since is None)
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
        calendar = Calendar(self.by, self.strata, sample.added[STOP], dated, times)
        sample, about_periods = self.with_positivity(sample, sample.events() > 0, calendar)
        return sample, findings + about_periods

    @property
    def screen(self) -> Screen:
        return every_cell if self.since is None else _WithoutFarSpells(self.since, every_cell)

    def arrange(self, cells: Cells) -> Arrangement:
        table = cells.table
        stratum, n_strata = combine(table.keys(self.strata), len(cells))
        times = np.union1d(*(table.columns[name].values for name in (START, STOP)))
        start, stop = (
            np.searchsorted(times, column.values).take(column.codes)
            for column in (table.columns[START], table.columns[STOP])
        )
        chosen, amount, events = None, cells.trials, cells.events
        if shared := self.shares_positivity(cells):
            # Everyone is copied into one more stratum, which has no cases and serves as the pool.
            # A case's copy leaves just before its event.
            rest, cases = np.flatnonzero(cells.others), np.flatnonzero(events)
            chosen = np.concatenate([np.arange(len(cells)), rest, cases])
            added = len(chosen) - len(cells)
            stratum = np.append(stratum.astype(np.intp), np.full(added, n_strata))
            amount = np.concatenate([amount, cells.others[rest], events[cases]])
            start, stop = start[chosen], np.concatenate([stop, stop[rest], stop[cases] - 1])
            cells, events = cells.take(chosen), np.pad(events, (0, added))
        start, stop = (each + stratum.astype(np.intp) * len(times) for each in (start, stop))
        sets = np.unique(stop[events > 0])
        pool, weight = np.arange(len(sets)), np.ones(len(sets))
        if shared:
            moments, pool = np.unique(sets % len(times), return_inverse=True)
            pool = np.append(pool, np.arange(len(moments)))
            weight = np.append(0 * weight, np.ones(len(moments)))
            sets = np.append(sets, n_strata * len(times) + moments)
        size = (n_strata + shared) * len(times)
        first, end = (_how_many_up_to(sets, key, size) for key in (start, stop))
        lane, origin = [stratum, cells.level], constant(0, len(cells))
        if self.since is not None:  # the first day at risk is the one after the start
            since = self.curve_times(cells) - cells.table.array(START)
            lane.append(origin := np.where(cells.level > 0, 1 - since, 0).astype(np.int64))
        pools = Pools(
            Grouping(pool, int(pool.max(initial=-1)) + 1),
            weight,
            Grouping(np.arange(len(sets)), len(sets)),
            np.zeros(len(sets), bool),
            self.positivities(cells, events, end - 1, len(sets)),
            self.periods(cells, events, end - 1, len(sets)),
        )
        lanes, time = group_rows(lane, len(cells))[0], times[sets % len(times)].astype(float)
        return Arrangement(chosen, lanes, first, end, amount, events, origin, time, pools)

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
        return Approximate.of(arrangement.sets, members.case_part, members.cases.count, self.efron)

    def amounts(self, cells: Cells) -> tuple[np.ndarray, np.ndarray]:
        return cells.events, cells.trials * (cells.table.array(STOP) - cells.table.array(START))

    def tally(self, cells: Cells) -> Cells:
        if self.since is None:
            return super().tally(cells)
        # Each day since the dose is a set. All the reference's time goes on a single day.
        exposed, length = cells.level > 0, cells.table.array(STOP) - cells.table.array(START)
        first = self.curve_times(cells).astype(np.intp)
        lowest = first.min()
        first -= lowest
        end = first + np.where(exposed, length, 1).astype(np.intp)
        lane, size = combine(
            [(k, int(k.max()) + 1) for k in (cells.stratum, cells.level)], len(cells)
        )
        amount = cells.trials * np.where(exposed, 1, length)
        presence, stays, lanes, day = lay_out(lane, first, end, amount, 0 * first, 1)
        total = presence.totals(np.ones(1))
        events = np.bincount(stays.exit - 1, cells.events, presence.kept[-1] + 1)[presence.kept]
        rows = cells.take(first_rows(lane, size)[lanes])
        since = Column.of(pd.Series(np.where(rows.level > 0, day + lowest, np.nan)))
        table = Table({self.since: since}, rows.table.labels, rows.table.rows)
        nothing = constant(0, len(rows))
        return Cells(table, rows.stratum, rows.level, events, total - events, nothing, nothing)


class _WithoutFarSpells(WithoutFarTimes):
    """Spells mostly begin on the day of a dose, so their first days have no bulk to judge by."""

    def far(self, cells: Cells) -> np.ndarray:
        column, far = cells.table.columns[self.column], np.zeros(len(cells), bool)
        first = days(column.distinct())[column.codes]
        last = first + cells.table.array(STOP) - cells.table.array(START)
        curve, some = cells.groups([])
        for number in np.flatnonzero(cells.level[some] > 0):
            at = np.flatnonzero(curve == number)
            far[at] = beyond_gaps(first[at], last[at], cells.trials[at])
        return far


def _how_many_up_to(sets: np.ndarray, keys: np.ndarray, size: int) -> np.ndarray:
    if size > SLOTS_PER_ROW * len(keys):
        return np.searchsorted(sets, keys, side="right")
    return np.cumsum(np.bincount(sets, minlength=size)).take(keys)
