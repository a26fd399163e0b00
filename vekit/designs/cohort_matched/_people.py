"""The people behind a weighted cohort's cells, for a robust variance by person.

Reading a person as a cluster would give every spell a cell of its own, and slow the whole fit. But
the rows of a cell have the same score for each unit of weight. So the cells stay gathered, and a
person's score is the sum over their rows of the cell's score times the row's share of its weight.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from vekit._findings import Finding
from vekit.accuracy._model import AccuracyModel
from vekit.accuracy._tests import checked_test
from vekit.designs.cohort_matched._design import SetDesign
from vekit.designs.cohort_matched._weighting import PERSON
from vekit.study._coding import Reader
from vekit.study._roles import Roles
from vekit.study._row_checks import column, without_gaps
from vekit.study._sample import Sample
from vekit.study._study import CodedStudy
from vekit.study.tables._coded import Column, Table

_VARIANT = "_vekit_variant"


@dataclass(frozen=True)
class PersonShares:
    """`shares` is sparse, (people, cells): each person's share of the weight of a study's cells."""

    shares: Any


def is_by_person(sample: Sample, cluster: Hashable | None, weights: Hashable | None) -> bool:
    """With weights and no cluster, the variance is by any column of people."""
    if cluster is not None or weights is None or PERSON not in sample.X.columns:
        return False
    if not sample.rows_are_people:
        raise ValueError(
            f"With weights the variance is by the column {PERSON!r}, but sample_weight or counts "
            "in y make a row several people. Give each their own rows, drop that column, or name "
            "the independent units in cluster."
        )
    return True


def read_people(
    design: SetDesign, sample: Sample, roles: Roles, test: AccuracyModel | None
) -> tuple[CodedStudy, PersonShares]:
    """As `SetDesign.read`, for a sample with weights whose rows are single people's."""
    sample, about_rows = design.prepare(sample)
    sample, person, about_people = _people(sample)
    table, place = _distinct(sample, roles, test)
    # Reading merges distinct rows that mean the same, such as two spellings of an exposure. A key
    # for all that is not a key already keeps each cell one distinct row.
    variant = table.distinct(name for name in table.columns if name not in roles.keys)[1]
    study = design.read_prepared(
        sample.adding(_VARIANT, variant.take(place)),
        replace(roles, fit_keys={_VARIANT: "weights"}),
        test,
        about_rows + about_people,
    )

    cells, events = study.cells, sample.events()
    used = np.flatnonzero(cells.trials)  # a cell that pads a stratum is a copy of another
    cell_of = np.full((len(table), 2), -1, np.int32)  # by distinct row, and by outcome
    cell_of[place[cells.table.rows[used]], 1 * (cells.events[used] > 0)] = used
    cell = cell_of.take(2 * place.astype(np.intp) + (events > 0))
    weight = sample.with_weights(roles.weights).probability_weight
    assert weight is not None
    kept = (cell >= 0) & (weight > 0) & ~np.isnan(events)
    if not kept.all():
        person, cell, weight = person[kept], cell[kept], weight[kept]
    share = weight / np.bincount(cell, weight).take(cell)
    shares = sparse.csc_array((share, (person, cell)), (int(person.max()) + 1, len(cells)))
    return study, PersonShares(shares)


def _people(sample: Sample) -> tuple[Sample, np.ndarray, list[Finding]]:
    """Without the rows that name nobody, and with a code for the person in each of the rest."""
    people = Column.of(column(sample, PERSON, "weights"))
    gaps = people.missing()
    sample, findings = without_gaps(sample, gaps, repr(PERSON))
    return sample, people.codes[~gaps] if findings else people.codes, findings


def _distinct(sample: Sample, roles: Roles, test: AccuracyModel | None) -> tuple[Table, np.ndarray]:
    """The rows that differ in what a fit reads, and each row's place among them: (rows,)."""
    reader = Reader(roles, checked_test(test), list(sample.X.columns), sample.X.shape[1])
    added = {name: Column.of(pd.Series(v, copy=False)) for name, v in sample.added.items()}
    return reader.distinct(sample.X, reader.with_test(roles.for_fit()), added=added)
