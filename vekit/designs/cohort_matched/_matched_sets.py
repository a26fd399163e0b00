"""Matched sets, with the exact conditional likelihood."""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np

from vekit._findings import Caution, Finding
from vekit._grouping import add_up, renumber
from vekit.designs.cohort_matched._design import Arrangement, SetDesign
from vekit.designs.cohort_matched._exact import Exact
from vekit.designs.cohort_matched._false_positives import Pools
from vekit.designs.cohort_matched._matching import read_sets
from vekit.designs.cohort_matched._members import Grouping, Members
from vekit.designs.cohort_matched._ties import Ties
from vekit.positivity._periods import Calendar
from vekit.study._roles import Named
from vekit.study._row_checks import SET
from vekit.study._rows import Cells
from vekit.study._sample import Sample
from vekit.study.tables._groups import group_rows

# Controls that a mean risk rests on. Fewer would be noisy, and more would mix periods whose
# coverage differs.
_FEWEST_CONTROLS = 20
MANY_BROKEN = 0.25  # of the sets, with no case or no control: more is seldom by accident


@dataclass(frozen=True)
class MatchedSets(SetDesign):
    sets: tuple[Hashable, ...]

    @property
    def own_keys(self) -> Named:
        return {SET: "sets"}

    def prepare(self, sample: Sample) -> tuple[Sample, list[Finding]]:
        sample, findings = read_sets(sample, self.sets)
        if self.positivity.given is None:
            return sample, findings
        times = self.positivity.time_columns(sample.X) if self.positivity.sampled else []
        calendar = Calendar(self.by, guessed=times)
        sample, about_periods = self.with_positivity(sample, sample.events() > 0, calendar)
        return sample, findings + about_periods

    def arrange(self, cells: Cells) -> Arrangement:
        codes, cases, controls = set_sizes(cells)
        used = np.flatnonzero(((cases > 0) & (controls > 0))[codes])
        cells, (codes, size) = cells.take(used), renumber(codes[used], len(cases))
        size, each = size * bool(len(used)), np.arange(len(used))
        sets = Grouping(codes.astype(np.intp), size)
        positivity = self.positivities(cells, cells.events, codes, size)
        periods = self.periods(cells, cells.events, codes, size)
        keys = [positivity] if periods is None else [positivity, periods.codes]
        pool = _pooled(group_rows(keys, size, sort=True)[0], sets(cells.others))
        pools = Grouping(pool[codes], int(pool.max(initial=-1)) + 1)
        periods = periods and replace(periods, codes=periods.codes[codes])
        weight, spanning = cells.others / cells.trials, np.zeros(len(used), bool)
        return Arrangement(
            used,
            each,
            each,
            each + 1,
            cells.trials,
            cells.events,
            -self.curve_times(cells),
            np.zeros(len(used)),
            Pools(pools, weight, sets, spanning, positivity[codes], periods),
        )

    def ties(self, arrangement: Arrangement, members: Members) -> Ties:
        return Exact.of(
            arrangement.sets, arrangement.amount, members.case_part, members.cases.count
        )

    def check_held_out(self, cells: Cells) -> list[Finding]:
        _, cases, controls = set_sizes(cells)
        if (broken := (cases == 0) | (controls == 0)).mean() <= MANY_BROKEN:
            return []
        return [
            Caution(
                f"{broken.sum():,} of the {len(broken):,} sets given to score have no case or no "
                "control. Keep each set in one fold, with cv=GroupKFold() and groups=."
            )
        ]


def set_sizes(cells: Cells) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each cell's set within its stratum, and each set's cases and controls."""
    column = cells.table.columns[SET]
    key = cells.stratum.astype(np.intp) * column.size + column.codes
    codes = renumber(key, (int(cells.stratum.max()) + 1) * column.size)[0]
    cases, controls = add_up(codes, [cells.events, cells.others])
    return codes, cases, controls


def _pooled(place: np.ndarray, controls: np.ndarray) -> np.ndarray:
    """Sets share a pool if they share a `place` in the order of positivity.

    A small pool is joined to the next higher.
    """
    pool, number, held = np.zeros(int(place.max(initial=-1)) + 1, np.intp), 0, 0.0
    for at, size in enumerate(np.bincount(place, controls).tolist()):
        pool[at], held = number, held + size
        if held >= _FEWEST_CONTROLS:
            number, held = number + 1, 0.0
    return np.minimum(pool, max(number - 1, 0))[place]
