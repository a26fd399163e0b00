"""Matched sets, with the exact conditional likelihood."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from vekit._findings import Caution, Code, Fact, Finding
from vekit._grouping import add_up, first_rows, renumber
from vekit._messages import count, counted, first_few
from vekit.designs.cohort_matched._design import SET, Arrangement, SetDesign
from vekit.designs.cohort_matched._false_positives import Pools
from vekit.designs.cohort_matched._members import Grouping, Members
from vekit.designs.cohort_matched._ties import Exact, Ties
from vekit.positivity._periods import Calendar
from vekit.study._roles import Named
from vekit.study._row_checks import column, refuse, without_gaps
from vekit.study._rows import Cells
from vekit.study._sample import Sample
from vekit.study._study import CodedStudy
from vekit.study.tables._coded import Column
from vekit.study.tables._columns import counts
from vekit.study.tables._groups import group_rows

# Controls that a mean risk rests on. Fewer would be noisy, and more would mix periods whose
# coverage differs.
_FEWEST_CONTROLS = 20
MANY_BROKEN = 0.25  # of the sets, with no case or no control: more is seldom by accident

BROKEN_SETS = Code(
    "broken_sets",
    meaning="",
    rule="",
    action="",
)
WEIGHTS_WITHIN_SETS = Code(
    "weights_within_sets",
    meaning="",
    rule="",
    action="",
)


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
                BROKEN_SETS,
                f"{broken.sum():,} of the {len(broken):,} sets given to score have no case or no "
                "control. Keep each set in one fold, with cv=GroupKFold() and groups=.",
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


def read_sets(sample: Sample, names: tuple[Hashable, ...]) -> tuple[Sample, list[Finding]]:
    """With each row's set added."""
    if (groups := sample.groups()) is not None:
        refuse(
            sample,
            (groups % 1 > 0).any(axis=0),
            "The exact likelihood needs whole people, but there are fractions",
            "Give whole counts and weights.",
        )
    columns = [Column.of(column(sample, name, "sets")) for name in names]
    codes = group_rows([each.codes for each in columns], len(sample.X), sort=True)[0]
    gaps = np.any([each.missing() for each in columns], axis=0)
    about_weights = list(_check_weights(sample, codes))
    sample, findings = without_gaps(sample.adding(SET, codes), gaps, first_few(names))
    return sample, about_weights + findings


def _check_weights(sample: Sample, codes: np.ndarray) -> Iterator[Finding]:
    if sample.weight is None:
        return
    weight = np.nan_to_num(counts(sample.weight, "sample_weight"))
    if (
        weight.max() > 1
        and (weight == weight[first_rows(codes, int(codes.max()) + 1)][codes]).all()
    ):
        yield Caution(
            WEIGHTS_WITHIN_SETS,
            "sample_weight is the same throughout each set. A weight puts more people in its set, "
            "and does not repeat the set. If it counts sets, repeat their rows under new labels.",
        )


def check_matching(study: CodedStudy) -> Iterator[Finding]:
    cells = study.cells
    codes, cases, controls = set_sizes(cells)
    exposures = cells.groups(study.roles.modifiers)[0]
    lowest, highest = np.full(len(cases), exposures.max()), np.zeros(len(cases), exposures.dtype)
    np.minimum.at(lowest, codes, exposures)
    np.maximum.at(highest, codes, exposures)
    whole = (cases > 0) & (controls > 0)
    useless = {
        "in which all have the same exposure": whole & (lowest == highest),
        "with no case": cases == 0,
        "with no control": (cases > 0) & (controls == 0),
    }
    yield Fact("Used", f"{count(cases.sum())} cases and {count(controls.sum())} controls")
    parts = [f"{marked.sum():,} {cause}" for cause, marked in useless.items() if marked.any()]
    total = sum(marked.sum() for marked in useless.values())
    listed = f" ({'; '.join(parts)})" * bool(parts)
    yield Fact("Sets", f"{len(cases):,}, of which {total:,} carry no information on VE{listed}")
    if not whole.any():
        raise ValueError(
            "No set has both a case and a control. Check that sets names the column that they "
            "share, and that y marks the cases."
        )
    if len(cases) > cells.table.columns[SET].compact().size and not whole.all():
        yield Caution(
            BROKEN_SETS,
            f"Some sets have members in several strata of {first_few(study.roles.by)}, and are "
            f"split there, which leaves {counted((~whole).sum(), 'set')} without a case or a "
            "control. Give each set its case's value, or use a covariate.",
        )
    elif (~whole).mean() > MANY_BROKEN:
        yield Caution(
            BROKEN_SETS,
            f"{(~whole).sum():,} of the {len(cases):,} sets have no case or no control, and are "
            "left out. Check the column of sets, and any rows that were dropped.",
        )
