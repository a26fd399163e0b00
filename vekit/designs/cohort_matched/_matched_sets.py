"""Matched sets: reading, arranging and checking them. `_ties` has their exact likelihood.

Each cell is a part and a lane of its own. A pool is the controls of the sets that share a
positivity.
"""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from vekit._findings import Caution, Code, Fact, Finding
from vekit._grouping import add_up, first_rows, renumber
from vekit._messages import count, counted, first_few
from vekit.designs.cohort_matched._design import SET, Arrangement, SetDesign
from vekit.designs.cohort_matched._false_positives import Pools
from vekit.designs.cohort_matched._members import Grouping, Members
from vekit.designs.cohort_matched._ties import ExactTies, Ties
from vekit.positivity._periods import Calendar
from vekit.study._roles import Named
from vekit.study._row_checks import column, refuse, without_gaps
from vekit.study._rows import Cells
from vekit.study._sample import Sample
from vekit.study._study import CodedStudy
from vekit.study.tables._coded import Column
from vekit.study.tables._columns import counts
from vekit.study.tables._groups import group_rows

# The fewest controls in a pool. Fewer would make its mean risk noisy, and more would mix periods
# whose coverage differs.
_FEWEST_CONTROLS = 20
MANY_BROKEN = 0.25  # of the sets, with no case or no control: more is seldom by accident

BROKEN_SETS = Code(
    "broken_sets",
    meaning="Matched sets with no case or no control say nothing of VE, and are left out. Many "
    "of them suggest that the sets were mislabelled or split.",
    rule=f"More than {MANY_BROKEN:.0%} of the sets have no case or no control, in `fit` or in "
    "`score`. In `fit` a single such set is enough if any set has members in several strata of "
    "`by`.",
    action="Check the column of sets, and any rows that were dropped. Give all of a set its "
    "case's value of `by`. In cross-validation, keep each set in one fold with "
    "`cv=GroupKFold()` and `groups=`.",
)
WEIGHTS_WITHIN_SETS = Code(
    "weights_within_sets",
    meaning="The weights or counts look like numbers of identical sets. vekit reads them as more "
    "people in the same set, which gives a different estimate and interval.",
    rule="`sample_weight` is constant within every matched set, and is above 1 in at least one. "
    "Or, in every set, each row's cases and controls are multiples of the most cases in any of its "
    "rows, and most cases are in sets where that is above 1.",
    action="If they count sets, repeat the rows of each set under new labels, with one row a "
    "person and no weights.",
)


@dataclass(frozen=True)
class MatchedSets(SetDesign):
    """`sets` names the columns that the members of a set share.

    With `negative_controls`, the controls are people who tested negative.
    """

    sets: tuple[Hashable, ...]
    negative_controls: bool = False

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
        cells = cells.take(used)
        codes, n_sets = renumber(codes[used], len(cases))
        if not len(used):
            n_sets = 0
        sets = Grouping(codes.astype(np.intp), n_sets)
        positivity = self.positivities(cells, cells.events, codes, n_sets)
        periods = self.periods(cells, cells.events, codes, n_sets)
        keys = [positivity] if periods is None else [positivity, periods.codes]
        pool = _pooled(group_rows(keys, n_sets, sort=True)[0], sets(cells.non_events))
        if periods is not None:  # from a code for each set to a code for each part
            periods = replace(periods, codes=periods.codes[codes])
        pools = Pools(
            parts=Grouping(pool[codes], int(pool.max(initial=-1)) + 1),
            weight=cells.non_events / cells.trials,
            sets=sets,
            spanning=np.zeros(len(used), bool),
            positivity=positivity[codes],
            periods=periods,
        )
        part = np.arange(len(used))
        return Arrangement(
            cells=used,
            lane=part,
            first=part,
            end=part + 1,
            amount=cells.trials,
            events=cells.events,
            origin=-self.curve_times(cells),
            time=np.zeros(len(used)),
            pools=pools,
        )

    def ties(self, arrangement: Arrangement, members: Members) -> Ties:
        return ExactTies.of(
            arrangement.sets, arrangement.amount, members.case_part, members.cases.count
        )

    def check_held_out(self, cells: Cells) -> list[Finding]:
        _, cases, controls = set_sizes(cells)
        broken = (cases == 0) | (controls == 0)
        if broken.mean() <= MANY_BROKEN:
            return []
        return [
            Caution(
                BROKEN_SETS,
                f"{broken.sum():,} of the {len(broken):,} sets given to score have no case or no "
                "control. Keep each set in one fold, with cv=GroupKFold() and groups=.",
            )
        ]


def set_sizes(cells: Cells) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each cell's set (cells,), and each set's numbers of cases and of controls (sets,).

    A set with members in several strata counts as one set in each.
    """
    column = cells.table.columns[SET]
    key = cells.stratum.astype(np.intp) * column.size + column.codes
    codes = renumber(key, (int(cells.stratum.max()) + 1) * column.size)[0]
    cases, controls = add_up(codes, [cells.events, cells.non_events])
    return codes, cases, controls


def _pooled(rank: np.ndarray, controls: np.ndarray) -> np.ndarray:
    """Each set's pool, from the `rank` of its positivity and its `controls`: all (sets,).

    Sets of one rank share a pool. A small pool joins the next higher, or at the top the next lower.
    """
    pool = np.zeros(int(rank.max(initial=-1)) + 1, np.intp)
    n_full = 0
    in_pool = 0.0
    for index, size in enumerate(np.bincount(rank, controls).tolist()):
        pool[index] = n_full
        in_pool += size
        if in_pool >= _FEWEST_CONTROLS:
            n_full += 1
            in_pool = 0.0
    return np.minimum(pool, max(n_full - 1, 0))[rank]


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
    codes = group_rows([coded.codes for coded in columns], len(sample.X), sort=True)[0]
    gaps = np.any([coded.missing() for coded in columns], axis=0)
    about_weights = list(_check_weights(sample, codes))
    if groups is not None and not about_weights:
        about_weights += _check_counts(np.nan_to_num(groups[:, ~gaps]), codes[~gaps])
    sample, findings = without_gaps(sample.adding(SET, codes), gaps, first_few(names))
    return sample, about_weights + findings


def _check_weights(sample: Sample, codes: np.ndarray) -> Iterator[Finding]:
    if sample.weight is None:
        return
    weight = np.nan_to_num(counts(sample.weight, "sample_weight"))
    if weight.max() <= 1:
        return
    set_weight = weight[first_rows(codes, int(codes.max()) + 1)]
    if (weight == set_weight[codes]).all():
        yield Caution(
            WEIGHTS_WITHIN_SETS,
            f"sample_weight is the same throughout each set, and is up to {count(weight.max())}. A "
            "weight puts more people in its set, and does not repeat the set. If it counts sets, "
            "repeat their rows under new labels.",
        )


def _check_counts(groups: np.ndarray, codes: np.ndarray) -> Iterator[Finding]:
    """A table of sets, such as McNemar's, has each kind of set multiplied by its frequency.

    `groups` (2, rows) has the cases and the controls, and `codes` (rows,) the sets.
    """
    frequency = np.ones(int(codes.max(initial=0)) + 1)
    np.maximum.at(frequency, codes, groups[0])
    repeated = groups[0] @ (frequency[codes] > 1)
    if 2 * repeated > groups[0].sum() and not (groups % frequency[codes]).any():
        yield Caution(
            WEIGHTS_WITHIN_SETS,
            f"The counts look like a table of sets: each set is up to {count(frequency.max())} "
            "copies of a smaller one, such as a pair. A count puts more people in its set, and "
            "does not repeat the set, which gives another VE. If they count sets, repeat their "
            "rows under new labels.",
        )


def check_matching(study: CodedStudy) -> Iterator[Finding]:
    """Count the sets that say nothing of VE, and refuse a study with no complete set."""
    cells = study.cells
    codes, cases, controls = set_sizes(cells)
    exposures = cells.groups(study.roles.modifiers)[0]
    lowest, highest = np.full(len(cases), exposures.max()), np.zeros(len(cases), exposures.dtype)
    np.minimum.at(lowest, codes, exposures)
    np.maximum.at(highest, codes, exposures)
    complete = (cases > 0) & (controls > 0)
    uninformative = {
        "in which all have the same exposure": complete & (lowest == highest),
        "with no case": cases == 0,
        "with no control": (cases > 0) & (controls == 0),
    }
    yield Fact("Used", f"{count(cases.sum())} cases and {count(controls.sum())} controls")
    causes = [
        f"{marked.sum():,} {cause}" for cause, marked in uninformative.items() if marked.any()
    ]
    total = sum(marked.sum() for marked in uninformative.values())
    listed = f" ({'; '.join(causes)})" if causes else ""
    yield Fact("Sets", f"{len(cases):,}, of which {total:,} carry no information on VE{listed}")
    if not complete.any():
        raise ValueError(
            "No set has both a case and a control. Check that sets names the column that they "
            "share, and that y marks the cases."
        )
    if len(cases) > cells.table.columns[SET].compact().size and not complete.all():
        yield Caution(
            BROKEN_SETS,
            f"Some sets have members in several strata of {first_few(study.roles.by)}, and are "
            f"split there, which leaves {counted((~complete).sum(), 'set')} without a case or a "
            "control. Give each set its case's value, or use a covariate.",
        )
    elif (~complete).mean() > MANY_BROKEN:
        yield Caution(
            BROKEN_SETS,
            f"{(~complete).sum():,} of the {len(cases):,} sets have no case or no control, and are "
            "left out. Check the column of sets, and any rows that were dropped.",
        )
