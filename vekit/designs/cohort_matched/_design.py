"""What a design of sets must say: how its rows are read, grouped and counted."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass, field, replace

import numpy as np

from vekit._findings import Dropped, Finding
from vekit._messages import first_few
from vekit.accuracy._model import AccuracyModel
from vekit.designs.cohort_matched._false_positives import Pools
from vekit.designs.cohort_matched._members import Grouping, Members
from vekit.designs.cohort_matched._ties import Approximate, Ties
from vekit.positivity._likelihood import Periods
from vekit.positivity._periods import N_TESTS, PERIOD, POSITIVITY, Calendar, Positivity
from vekit.regression.terms._times import curve_screen
from vekit.study._coding import Screen
from vekit.study._roles import Named, Roles
from vekit.study._rows import Cells
from vekit.study._sample import Sample
from vekit.study._study import CodedStudy, read_study
from vekit.study.tables._groups import group_rows
from vekit.study.tables._time import days

_LOPSIDED = 0.25  # the share kept of those with no event, over that of the cases
START, STOP, BEFORE, SET = "_vekit_start", "_vekit_stop", "_vekit_before", "_vekit_set"
COUNT, PERSON_TIME = "_vekit_count", "_vekit_person_time"


@dataclass(frozen=True)
class Arrangement:
    """One stratum's `cells`, each an `amount` that is present in the parts `first` to `end`.

    The end is excluded, and any `events` are in the last part. A curve is read at the part's `time`
    less the cell's `origin`. Cells of one `lane` have the same level and origin.
    """

    cells: np.ndarray | None  # None is all of them
    lane: np.ndarray
    first: np.ndarray
    end: np.ndarray
    amount: np.ndarray
    events: np.ndarray
    origin: np.ndarray
    time: np.ndarray
    pools: Pools

    @property
    def sets(self) -> Grouping:
        """Adds up the parts by set."""
        return self.pools.sets


@dataclass(frozen=True)
class SetDesign(ABC):
    """`since` is the column of any curve, and `by` has those of the groups fitted apart.

    Without `false_positives`, the positivity changes nothing in how the sets are formed.
    """

    positivity: Positivity
    since: Hashable | None
    by: tuple[Hashable, ...]
    false_positives: bool = field(default=True, kw_only=True)

    @property
    def keys(self) -> Named:
        """The columns that place a row in its sets."""
        return self.own_keys | self.positivity.keys

    @property
    def baseline_by_period(self) -> bool:
        """Whether the periods of the positivity split the sets that the user asked for."""
        return False

    @property
    @abstractmethod
    def own_keys(self) -> Named: ...

    @abstractmethod
    def prepare(self, sample: Sample) -> tuple[Sample, list[Finding]]:
        """Checked, and with the columns that `keys` needs."""

    def with_positivity(
        self, sample: Sample, needed: np.ndarray, calendar: Calendar
    ) -> tuple[Sample, list[Finding]]:
        """With the positivity and period of the `needed` rows."""
        sample, about_periods = self.positivity.added_to(sample, needed, calendar)
        return sample, about_periods if self.false_positives else []

    def read(self, sample: Sample, roles: Roles, test: AccuracyModel | None) -> CodedStudy:
        sample, about_rows = self.prepare(sample)
        study = read_study(sample, roles, test, self.screen).after(about_rows)
        self.check_kept(sample, study)
        return study

    def check_kept(self, sample: Sample, study: CodedStudy) -> None:
        """A column that only the cases have would leave them with nobody but each other."""
        if not (dropped := [each.text for each in study.findings if isinstance(each, Dropped)]):
            return
        if (given := sample.groups()) is None:
            given = np.array([events := sample.events(), 1 - events])
        cases, others = np.nansum(given, axis=1)
        if study.cells.others.sum() * cases < _LOPSIDED * study.cells.events.sum() * others:
            raise ValueError(
                f"Most rows without an event were dropped ({'; '.join(dropped)}), so the cases "
                "have too few to be compared with. A column that the test or the covariates read "
                "is needed for everyone: fill in a typical value."
            )

    @property
    def screen(self) -> Screen:
        """What leaves out the times that lie far from the rest of a curve's."""
        return curve_screen(self.since)

    @abstractmethod
    def arrange(self, cells: Cells) -> Arrangement: ...

    def ties(self, arrangement: Arrangement, members: Members) -> Ties:
        return Approximate.of(arrangement.sets, members.case_part, members.cases.count, False)

    def amounts(self, cells: Cells) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's events, and the total that they are reported against."""
        return cells.events, cells.trials

    def tally(self, cells: Cells) -> Cells:
        """Those amounts for each stratum, level and time of a curve."""
        (events, total), names = self.amounts(cells), [self.since] * (self.since is not None)
        counted = replace(
            cells, table=cells.table.only(names), events=events, others=total - events
        )
        return counted.merged(names)

    def check_held_out(self, cells: Cells) -> list[Finding]:
        return []

    def curve_times(self, cells: Cells) -> np.ndarray:
        """Zero where there is no curve, as for the reference."""
        if self.since is None:
            return np.zeros(len(cells), np.int8)
        column = cells.table.columns[self.since]
        return np.where(cells.level > 0, days(column.distinct())[column.codes], 0)

    def positivities(
        self, cells: Cells, amounts: np.ndarray, group: np.ndarray, size: int
    ) -> np.ndarray:
        """Each group's harmonic mean, weighted by the `amounts`; NaN where none was given.

        Where those are cases, that is the cases over the tests that they came from.
        """
        if self.positivity.given is None:
            return np.full(size, np.nan)
        at = np.flatnonzero(amounts)
        values = cells.table.take(at).array(POSITIVITY)
        tests = amounts[at] / np.maximum(values, 1e-12)
        cases, tests = (np.bincount(group[at], each, size) for each in (amounts[at], tests))
        # Equal values must stay equal, since matched sets are pooled by value.
        return (cases / np.maximum(tests, 1e-300)).round(12)

    def periods(
        self, cells: Cells, amounts: np.ndarray, group: np.ndarray, size: int
    ) -> Periods | None:
        """With the period of each group's cells that have `amounts`; None if it is exact."""
        if not self.positivity.sampled or not len(at := np.flatnonzero(amounts)):
            return None
        table, codes = cells.table.take(at), np.zeros(size, np.intp)
        period, first = group_rows([table.array(PERIOD)], len(at), sort=True)
        np.maximum.at(codes, group[at], period)
        values = np.array([table.array(POSITIVITY), table.array(N_TESTS)])
        if (differs := (values != values[:, first[codes[group[at]]]]).any(axis=0)).any():
            raise ValueError(
                "With n_tests, the cases of one set must share their positivity and n_tests, and "
                f"those in rows {first_few(table.index[differs])} do not. Give the values of "
                "everyone tested in that period, or stratify by what they differ by."
            )
        return Periods(codes, *values[:, first])
