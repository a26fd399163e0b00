"""The interface of a design of sets: how its rows are read, arranged in sets and tallied."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass, field, replace

import numpy as np

from vekit._findings import Dropped, Finding
from vekit._messages import first_few
from vekit.accuracy._model import AccuracyModel
from vekit.designs.cohort_matched._false_positives import Pools
from vekit.designs.cohort_matched._members import Grouping, Members
from vekit.designs.cohort_matched._ties import ApproximateTies, Ties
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

# A fit is refused if the share of non-events kept is below this times the share of cases kept.
_LOPSIDED = 0.25
# Columns that the designs add to the table. BEFORE has the days from the dose to a spell's start.
START, STOP, BEFORE, SET = "_vekit_start", "_vekit_stop", "_vekit_before", "_vekit_set"
COUNT, PERSON_TIME = "_vekit_count", "_vekit_person_time"


@dataclass(frozen=True)
class Arrangement:
    """How one stratum's cells lie in its parts.

    Attributes
    ----------
    cells : (cells,) or None
        The cells that are used, as indices that may repeat. None is all of them.
    lane : (cells,)
        The cells of a lane have the same exposure level and `origin`.
    first, end : (cells,)
        A cell is at risk from the part `first` to just before the part `end`.
    amount, events : (cells,)
        Its people or person-time, and its events, which fall in its last part.
    origin : (cells,)
        A curve is read at the part's `time` less the cell's origin.
    time : (parts,)
    unweighted_cases : (parts,) or None
        With probability weights, the number of people who became cases.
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
    unweighted_cases: np.ndarray | None = None

    @property
    def sets(self) -> Grouping:
        """Adds up the parts by set."""
        return self.pools.sets


@dataclass(frozen=True)
class SetDesign(ABC):
    """What differs between Cox's model, Poisson's and matched sets.

    `since` is the column of any curve, and `by` has those of the strata that are fitted apart.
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
    def own_keys(self) -> Named:
        """The `keys` besides those of the positivity, each with the argument that names it."""

    @abstractmethod
    def prepare(self, sample: Sample) -> tuple[Sample, list[Finding]]:
        """Check the sample, and add the columns of `keys`."""

    def with_positivity(
        self, sample: Sample, needed: np.ndarray, calendar: Calendar
    ) -> tuple[Sample, list[Finding]]:
        """Add the positivity and the period of the rows that are marked in `needed` (rows,)."""
        sample, about_periods = self.positivity.added_to(sample, needed, calendar)
        return sample, about_periods if self.false_positives else []

    def read(self, sample: Sample, roles: Roles, test: AccuracyModel | None) -> CodedStudy:
        sample, about_rows = self.prepare(sample)
        return self.read_prepared(sample, roles, test, about_rows)

    def read_prepared(
        self, sample: Sample, roles: Roles, test: AccuracyModel | None, about_rows: list[Finding]
    ) -> CodedStudy:
        study = read_study(sample, roles, test, self.screen).after(about_rows)
        self.check_kept(sample, study)
        return study

    def check_kept(self, sample: Sample, study: CodedStudy) -> None:
        """Refuse to go on if far more non-events than cases were dropped.

        That happens when a column is filled in for the cases alone.
        """
        dropped = [finding.text for finding in study.findings if isinstance(finding, Dropped)]
        if not dropped:
            return
        given = sample.groups()
        if given is None:
            events = sample.events()
            given = np.array([events, 1 - events])
        cases, non_events = np.nansum(given, axis=1)
        kept = study.cells.unweighted
        if kept.non_events.sum() * cases < _LOPSIDED * kept.events.sum() * non_events:
            raise ValueError(
                f"Most rows without an event were dropped ({'; '.join(dropped)}), so the cases "
                "have too few to be compared with. A column that the test or the covariates read "
                "is needed for everyone: fill in a typical value."
            )

    @property
    def screen(self) -> Screen:
        """The filter that drops cells whose times lie far from the rest of their curve's."""
        return curve_screen(self.since)

    @abstractmethod
    def arrange(self, cells: Cells) -> Arrangement:
        """Form the sets of one stratum's cells."""

    def ties(self, arrangement: Arrangement, members: Members) -> Ties:
        """The form of the denominator, which is Breslow's unless a design has its own."""
        return ApproximateTies.of(
            arrangement.sets, members.case_part, members.cases.count, efron=False
        )

    def amounts(self, cells: Cells) -> tuple[np.ndarray, np.ndarray]:
        """The events, and the people or person-time that they are reported against: (cells,)."""
        return cells.events, cells.trials

    def tally(self, cells: Cells) -> Cells:
        """The `amounts`, summed for each stratum, exposure level and time of a curve."""
        events, total = self.amounts(cells)
        names = [] if self.since is None else [self.since]
        counted = replace(
            cells, table=cells.table.only(names), events=events, non_events=total - events
        )
        return counted.merged(names)

    def check_held_out(self, cells: Cells) -> list[Finding]:
        """Findings about the cells that were given to ``score``."""
        return []

    def curve_times(self, cells: Cells) -> np.ndarray:
        """The time along the curve: (cells,). It is 0 for the reference, or with no curve."""
        if self.since is None:
            return np.zeros(len(cells), np.int8)
        column = cells.table.columns[self.since]
        return np.where(cells.level > 0, days(column.distinct())[column.codes], 0)

    def positivities(
        self, cells: Cells, amounts: np.ndarray, group: np.ndarray, size: int
    ) -> np.ndarray:
        """Each group's harmonic mean positivity: (size,). It is NaN if none was given.

        `amounts` (cells,) are the weights, and `group` (cells,) has codes below `size`. Where the
        weights are cases, that mean is the cases over the tests that they came from.
        """
        if self.positivity.given is None:
            return np.full(size, np.nan)
        used = np.flatnonzero(amounts)
        positivity = cells.table.take(used).array(POSITIVITY)
        cases = np.bincount(group[used], amounts[used], size)
        tests = np.bincount(group[used], amounts[used] / np.maximum(positivity, 1e-12), size)
        # Equal values must stay equal, since matched sets are pooled by value.
        return (cases / np.maximum(tests, 1e-300)).round(12)

    def periods(
        self, cells: Cells, amounts: np.ndarray, group: np.ndarray, size: int
    ) -> Periods | None:
        """Each group's period, read in its cells with any `amounts`; None without `n_tests`.

        The arguments are those of `positivities`.
        """
        if not self.positivity.sampled or not amounts.any():
            return None
        used = np.flatnonzero(amounts)
        table = cells.table.take(used)
        codes = np.zeros(size, np.intp)
        period, first = group_rows([table.array(PERIOD)], len(used), sort=True)
        np.maximum.at(codes, group[used], period)
        values = np.array([table.array(POSITIVITY), table.array(N_TESTS)])
        differs = (values != values[:, first[codes[group[used]]]]).any(axis=0)
        if differs.any():
            raise ValueError(
                "With n_tests, the cases of one set must share their positivity and n_tests, and "
                f"those in rows {first_few(table.index[differs])} do not. Give the values of "
                "everyone tested in that period, or stratify by what they differ by."
            )
        positivity, n_tests = values[:, first]
        return Periods(codes, positivity, n_tests)
