"""Each stratum's cells and columns as the engine's members of sets."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from vekit._grouping import add_up, combine, first_rows
from vekit.designs.cohort_matched._design import Arrangement, SetDesign
from vekit.designs.cohort_matched._likelihood import SetLikelihood
from vekit.designs.cohort_matched._members import Cases, Members
from vekit.designs.cohort_matched._presence import Stays, lay_out
from vekit.numerics.matrix._design import Design, column_ranges
from vekit.regression.terms._terms import Columns
from vekit.study._rows import Cells, Rows
from vekit.study.formula._syntax import formula_columns
from vekit.study.tables._coded import Column, Table
from vekit.study.tables._groups import group_rows
from vekit.study.tables._time import dates


@dataclass(frozen=True)
class Layout:
    """A `stratum`'s `likelihood` with a perfect test, and what ties it to its `cells`.

    Its patterns are a run of the study's `patterns`. `case` places the cells that have events among
    the likelihood's cases. `effects` are the level and time of each row of its effects.
    """

    stratum: int
    cells: Cells
    arrangement: Arrangement
    stays: Stays
    case: np.ndarray
    patterns: slice
    effects: Rows
    likelihood: SetLikelihood


def distinct_patterns(cells: Cells, covariates: str | None) -> tuple[Cells, np.ndarray]:
    """One cell for each stratum, covariates and accuracy, and every cell's place among them."""
    own = [(codes, int(codes.max()) + 1) for codes in (cells.stratum, cells.pattern)]
    place, size = combine([*own, *cells.table.keys(formula_columns(covariates))], len(cells))
    events, others = add_up(place, [cells.events, cells.others])
    return replace(cells.take(first_rows(place, size)), events=events, others=others), place


def layouts(
    design: SetDesign, cells: Cells, columns: Columns, patterns: Design, place: np.ndarray
) -> Iterator[Layout]:
    """For the strata that have cells, which are sorted by stratum."""
    numbers = np.arange(len(columns.scaling.centre) + 1, dtype=cells.stratum.dtype)
    bounds, starts = (np.searchsorted(each.stratum, numbers) for each in (cells, patterns))
    for stratum in np.flatnonzero(np.diff(bounds)).tolist():
        rows, own = slice(*bounds[stratum:][:2]), slice(*starts[stratum:][:2])
        some = cells if np.ptp(bounds[stratum:][:2]) == len(cells) else cells.take(np.r_[rows])
        arranged, pattern = design.arrange(some), place[rows].astype(np.intp) - own.start
        if arranged.cells is not None:
            some, pattern = some.take(arranged.cells), pattern[arranged.cells]
        covariates = _covariates(columns, patterns, stratum, own)
        presence, stays, lane, part = lay_out(
            arranged.lane,
            arranged.first,
            arranged.end,
            arranged.amount,
            pattern,
            own.stop - own.start,
        )
        row = first_rows(arranged.lane, int(arranged.lane.max(initial=-1)) + 1)[lane]
        time = arranged.time[part] - arranged.origin[row]
        effects, effect = _effects(columns, stratum, some.level[row], time)
        cases, case = _cases(stays, presence.kept, arranged.events)
        values = columns.compared(effects, average=True)
        members = Members(presence, values, effect, part, len(arranged.time), covariates, cases)
        likelihood = SetLikelihood(members, design.ties(arranged, members), arranged.pools)
        yield Layout(stratum, some, arranged, stays, case, own, effects, likelihood)


def _covariates(columns: Columns, patterns: Design, stratum: int, rows: slice) -> Any:
    """Sparse if a wide factor makes most of them, which then stays uncentred."""
    centre, scale = columns.scaling.centre[stratum], columns.scaling.scale[stratum]
    parts = [np.empty((rows.stop - rows.start, 0))]
    for block, at in zip(patterns.blocks, column_ranges(patterns.blocks), strict=True):
        if at.start < columns.n_effects:
            continue
        if block.is_sparse:
            parts.append(block.values[block.index[rows]] @ sparse.diags_array(1 / scale[at]))
        else:
            parts.append((block.take(rows).dense() - centre[at]) / scale[at])
    if any(map(sparse.issparse, parts)):
        return sparse.hstack(list(map(sparse.csr_array, parts)), format="csr")
    return np.hstack(parts)


def _effects(
    columns: Columns, stratum: int, level: np.ndarray, time: np.ndarray
) -> tuple[Rows, np.ndarray]:
    """The distinct levels and times of a curve, and each slot's place among them."""
    curve = columns.terms.curve
    time = np.where((level > 0) & (curve is not None), time, 0)
    place, first = group_rows([level, time], len(level), sort=True)
    table = Table({}, pd.RangeIndex(len(first)), np.arange(len(first)))
    if curve is not None:
        values = pd.Series(dates(time[first]) if curve.dated else time[first])
        table = table.with_column(curve.column, Column.of(values))
    return Rows(table, np.full(len(first), stratum), level[first]), place.astype(np.intp)


def _cases(stays: Stays, kept: np.ndarray, events: np.ndarray) -> tuple[Cases, np.ndarray]:
    rows = np.flatnonzero(events)
    slot, pattern = np.searchsorted(kept, stays.exit[rows] - 1), stays.pattern[rows]
    place, first = group_rows([slot, pattern], len(rows), sort=True)
    count = np.bincount(place, events[rows], len(first)).astype(float)
    return Cases(slot[first], pattern[first], count), place
