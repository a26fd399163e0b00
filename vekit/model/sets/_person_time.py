"""Poisson's model of counts in person-time.

Given each stratum's total, its counts are multinomial. That is Breslow's likelihood with the
stratum as one set, and has the same estimates and covariance (Baker 1994, The Statistician 43,
495-504).
"""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from vekit._codes import combine, first_rows
from vekit._findings import Caution, Finding
from vekit.inference.sets._likelihood import Pools
from vekit.inference.sets._members import Grouping
from vekit.model.sets._design import Arrangement, SetDesign
from vekit.study._roles import Named
from vekit.study._rows import Cells
from vekit.study._sample import Sample
from vekit.study._study import Study
from vekit.study.sets._groups import read_groups
from vekit.study.sets._rows import COUNT, PERSON_TIME, POSITIVITY
from vekit.tables._groups import group_rows
from vekit.tables._totals import pooled_totals


@dataclass(frozen=True)
class PersonTime(SetDesign):
    """A cell's `trials` are its number of rows, all with one count and one person-time."""

    column: Hashable
    strata: tuple[Hashable, ...]
    exposure: Hashable
    by: tuple[Hashable, ...]

    @property
    def own_keys(self) -> Named:
        return dict.fromkeys(self.strata, "strata") | {COUNT: "y", PERSON_TIME: "person_time"}

    def prepare(self, sample: Sample) -> tuple[Sample, list[Finding]]:
        sample, findings = read_groups(sample, self.column)
        amounts = np.array([sample.added[COUNT], sample.added[PERSON_TIME]])
        findings += map(Caution, pooled_totals(sample.X, amounts, self.by, [self.exposure]))
        return self.positivity.added_to(sample, every_row=True), findings

    def check_kept(self, sample: Sample, study: Study) -> None:
        """Any rows will do, since a group with events has its own time at risk."""

    def amounts(self, cells: Cells) -> tuple[np.ndarray, np.ndarray]:
        count, time = (cells.trials * cells.table.array(name) for name in (COUNT, PERSON_TIME))
        return count, time

    def lengths(self, arrangement: Arrangement) -> np.ndarray:
        return np.bincount(arrangement.first, arrangement.amount, len(arrangement.time))

    def arrange(self, cells: Cells) -> Arrangement:
        (events, time), table, origin = self.amounts(cells), cells.table, -self.curve_times(cells)
        stratum, n_strata = combine(table.keys(self.strata), len(cells))
        shared = table.keys([POSITIVITY] * (POSITIVITY in self.keys))
        part, size = combine([(stratum, n_strata), *shared], len(cells))
        part = part.astype(np.intp)
        positivity = self.positivities(cells, time, part, size)
        return Arrangement(
            None,
            group_rows([part, cells.level, origin], len(cells))[0],
            part,
            part + 1,
            time,
            events,
            origin,
            np.zeros(size),
            Grouping(stratum[first_rows(part, size)].astype(np.intp), n_strata),
            Pools(Grouping(np.arange(size), size), np.ones(size), positivity),
        )
