"""What a design of sets must say: how its rows are read, grouped and counted."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np

from vekit._findings import Dropped, Finding
from vekit.accuracy._model import AccuracyModel
from vekit.accuracy._priors import is_number
from vekit.inference.sets._likelihood import Pools
from vekit.inference.sets._members import Grouping, Members
from vekit.inference.sets._ties import Approximate, Ties
from vekit.model.terms._times import curve_screen
from vekit.study._coding import Screen
from vekit.study._roles import Named, Roles
from vekit.study._rows import Cells
from vekit.study._sample import Sample
from vekit.study._study import Study, read_study
from vekit.study.sets._positivity import Positivity
from vekit.study.sets._rows import POSITIVITY
from vekit.tables._time import days

_LOPSIDED = 0.25  # the share kept of those with no event, over that of the cases


@dataclass(frozen=True)
class Arrangement:
    """One stratum's `cells`, each an `amount` that is present in the parts `first` to `end`.

    The end is excluded, and any `events` are in the last part. A curve is read at the part's `time`
    less the cell's `origin`. Cells of one `lane` have the same level and origin. `sets` adds up the
    parts by set.
    """

    cells: np.ndarray | None  # None is all of them
    lane: np.ndarray
    first: np.ndarray
    end: np.ndarray
    amount: np.ndarray
    events: np.ndarray
    origin: np.ndarray
    time: np.ndarray
    sets: Grouping
    pools: Pools


@dataclass(frozen=True)
class SetDesign(ABC):
    """`since` is the column of any curve."""

    positivity: Positivity
    since: Hashable | None

    @property
    def keys(self) -> Named:
        """The columns that place a row in its sets."""
        varies = self.positivity.given is not None and not self.positivity.is_constant
        return self.own_keys | {POSITIVITY: "positivity"} if varies else self.own_keys

    @property
    @abstractmethod
    def own_keys(self) -> Named: ...

    @abstractmethod
    def prepare(self, sample: Sample) -> tuple[Sample, list[Finding]]:
        """Checked, and with the columns that `keys` needs."""

    def read(
        self, sample: Sample, roles: Roles, test: AccuracyModel | None
    ) -> tuple[Study, Sample]:
        """With the rows as prepared, which are those that its cells number."""
        sample, about_rows = self.prepare(sample)
        study = read_study(sample, roles, test, self.screen).after(about_rows)
        self.check_kept(sample, study)
        return study, sample

    def check_kept(self, sample: Sample, study: Study) -> None:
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

    @abstractmethod
    def lengths(self, arrangement: Arrangement) -> np.ndarray:
        """Each part's share of the study, in any unit, such that tests would grow with it."""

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
        if POSITIVITY not in self.keys:
            return np.full(
                size, self.positivity.given if is_number(self.positivity.given) else np.nan
            )
        at = np.flatnonzero(amounts)
        values = cells.table.take(at).array(POSITIVITY)
        tests = amounts[at] / np.maximum(values, 1e-12)
        cases, tests = (np.bincount(group[at], each, size) for each in (amounts[at], tests))
        # Equal values must stay equal, since they are pooled by value.
        return (cases / np.maximum(tests, 1e-300)).round(12)
