"""Poisson's model of counts in person-time, as a likelihood of sets.

A row's count y_i is Poisson with mean h t_i u_i, where t_i is its person-time, u_i its observed
risk, and h the baseline rate of its group of ``strata``. Given that group's total, its counts are
multinomial, with the log-likelihood

    sum_i y_i log u_i - (sum_i y_i) log(sum_i t_i u_i) + constant.

That is Breslow's likelihood with the group as one set, and has the same estimates and covariance as
Poisson's (Baker 1994, The Statistician 43, 495-504).

With a sampled positivity each period is a set of its own. Its number of cases may be its number of
positive tests too, and conditioning on it keeps that from counting twice.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from vekit._findings import Caution, Dropped, Finding
from vekit._grouping import combine, first_rows
from vekit._messages import first_few
from vekit.designs.cohort_matched._design import COUNT, PERSON_TIME, Arrangement, SetDesign
from vekit.designs.cohort_matched._false_positives import Pools
from vekit.designs.cohort_matched._members import Grouping
from vekit.designs.cohort_matched._weighting import ScaledWeights
from vekit.positivity._periods import PERIOD, Calendar
from vekit.study._coding import Screen
from vekit.study._roles import Named
from vekit.study._row_checks import column, refuse, without_gaps
from vekit.study._rows import Cells
from vekit.study._sample import Sample
from vekit.study._study import CodedStudy
from vekit.study.tables._columns import counts
from vekit.study.tables._groups import group_rows
from vekit.study.tables._totals import TOTAL_ROWS, pooled_totals


@dataclass(frozen=True)
class PersonTime(SetDesign):
    """`column` names the person-time.

    A cell's `trials` are its number of rows, which all have the same count and person-time.
    With probability weights, they are the sum of those rows' weights.
    """

    column: Hashable
    strata: tuple[Hashable, ...]
    exposure: Hashable

    @property
    def own_keys(self) -> Named:
        return dict.fromkeys(self.strata, "strata") | {COUNT: "y", PERSON_TIME: "person_time"}

    @property
    def baseline_by_period(self) -> bool:
        return self.false_positives and self.positivity.sampled

    def prepare(self, sample: Sample) -> tuple[Sample, list[Finding]]:
        sample, findings = read_groups(sample, self.column)
        amounts = np.array([sample.added[COUNT], sample.added[PERSON_TIME]])
        for text in pooled_totals(sample.X, amounts, self.by, [self.exposure]):
            findings.append(Caution(TOTAL_ROWS, text))
        if self.positivity.given is None:
            return sample, findings
        every_row = np.ones(len(sample.X), bool)
        sample, about_periods = self.with_positivity(sample, every_row, self._calendar(sample))
        return sample, findings + about_periods

    def _calendar(self, sample: Sample) -> Calendar:
        """The columns that may tell the periods apart.

        If the positivity is constant within the groups of ``strata``, any column would pass for its
        time, so only those of ``strata`` are tried. If it is constant within those of ``by`` too,
        the periods are the groups of the columns of ``strata`` that are times.
        """
        times = self.positivity.time_columns(sample.X, [self.column, self.exposure])
        by = [column(sample, name, "by") for name in self.by]
        strata = [column(sample, name, "strata") for name in self.strata]

        def varies_within(groups: list[pd.Series]) -> bool:
            if not self.positivity.is_column:
                return False
            positivity = column(sample, self.positivity.given, "positivity")
            coarse, fine = (
                group_rows(keys, len(positivity))[1] for keys in (groups, [*groups, positivity])
            )
            return len(fine) > len(coarse)

        if not varies_within(by + strata):
            times = [name for name in times if name in self.strata]
        if varies_within(by):
            return Calendar(self.by, self.strata, guessed=times)
        return Calendar(self.by, strata=times)

    def check_kept(self, sample: Sample, study: CodedStudy) -> None:
        """Any rows will do, since a group with events has its own time at risk."""

    @property
    def screen(self) -> Screen:
        return ScaledWeights(super().screen, self.amounts)

    def amounts(self, cells: Cells) -> tuple[np.ndarray, np.ndarray]:
        count, time = (cells.trials * cells.table.array(name) for name in (COUNT, PERSON_TIME))
        return count, time

    def arrange(self, cells: Cells) -> Arrangement:
        events, time = self.amounts(cells)
        origin = -self.curve_times(cells)
        period_columns = [PERIOD] if PERIOD in self.keys else []
        stratum, n_strata = combine(cells.table.keys(self.strata), len(cells))
        period, n_periods = combine(cells.table.keys(period_columns), len(cells))
        part, n_parts = combine([(stratum, n_strata), (period, n_periods)], len(cells))
        first_cell = first_rows(part, n_parts)
        part = part.astype(np.intp)
        if self.baseline_by_period:
            sets = Grouping(np.arange(n_parts), n_parts)
        else:
            sets = Grouping(stratum[first_cell].astype(np.intp), n_strata)
        pools = Pools(
            parts=Grouping(period[first_cell].astype(np.intp), n_periods),
            weight=np.ones(n_parts),
            sets=sets,
            spanning=sets(np.ones(n_parts))[sets.codes] > 1,
            positivity=self.positivities(cells, time, part, n_parts),
            periods=self.periods(cells, time, part, n_parts),
        )
        return Arrangement(
            cells=None,
            lane=group_rows([part, cells.level, origin], len(cells))[0],
            first=part,
            end=part + 1,
            amount=time,
            events=events,
            origin=origin,
            time=np.zeros(n_parts),
            pools=pools,
        )


def read_groups(sample: Sample, name: Hashable) -> tuple[Sample, list[Finding]]:
    """With each row's count and person-time added, so that a row is one observation."""
    if sample.y.shape[1] != 1:
        raise ValueError("With person_time, y is one column: each row's count of events.")
    count = counts(sample.y.iloc[:, 0], "y")
    time = counts(column(sample, name, "person_time"), f"person_time {name!r}")
    sample = (
        replace(sample, y=pd.DataFrame(count > 0)).adding(COUNT, count).adding(PERSON_TIME, time)
    )
    gaps = {"y": np.isnan(count), name: np.isnan(time)}
    names = first_few(key for key, marked in gaps.items() if marked.any())
    sample, findings = without_gaps(sample, np.isnan(count + time), names)
    empty = sample.added[PERSON_TIME] == 0
    fix = f"Correct {name!r} there, or leave those rows out."
    refuse(sample, empty & (sample.added[COUNT] > 0), "There are events with no time at risk", fix)
    if empty.all():
        raise ValueError(f"Nobody is at risk: {name!r} is 0 in every row.")
    if empty.any():
        findings.append(Dropped(empty.sum(), "with no person-time"))
    return sample.without(empty), findings
