"""Coded rows, and the cells of counts that estimators fit."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from vekit._grouping import add_up, combine, constant, first_rows
from vekit.study._weights import CellWeights
from vekit.study.tables._coded import Table

# A column whose codes tell rows of different counts apart, and whose values are their sizes.
OBSERVATION = "_vekit_observation"


@dataclass(frozen=True)
class Rows:
    """Rows with their `stratum` and exposure `level`, each (rows,). Level 0 is the reference."""

    table: Table
    stratum: np.ndarray
    level: np.ndarray

    def __len__(self) -> int:
        return len(self.stratum)

    def take(self, chosen: np.ndarray) -> Self:
        """The rows chosen by a mask or by position, in every field."""
        if chosen.dtype == bool:
            if chosen.all():
                return self
            chosen = np.flatnonzero(chosen)
        return type(self)(*(_taken(getattr(self, field.name), chosen) for field in fields(self)))

    def groups(self, names: Sequence[Hashable], *more: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's group and each group's first row, by stratum, level, columns and `more`."""
        keys = [*map(_key, (self.stratum, self.level)), *self.table.keys(names), *map(_key, more)]
        codes, size = combine(keys, len(self))
        return codes, first_rows(codes, size)


@dataclass(frozen=True)
class Cells(Rows):
    """Covariate patterns with their counts. Each array has shape (cells,).

    Attributes
    ----------
    events, non_events
        The numbers of events and of non-events, times any weights.
    time
        The person-time, or zero where the design has none.
    pattern
        Cells with the same number here have the same test accuracy.
    weights
        None, unless the study has probability weights.
    """

    events: np.ndarray
    non_events: np.ndarray
    time: np.ndarray
    pattern: np.ndarray
    weights: CellWeights | None = None

    @property
    def unweighted(self) -> "Cells":
        """With the people themselves as counts, without any probability weights."""
        if self.weights is None:
            return self
        events, non_events = self.weights.people
        return replace(self, events=events, non_events=non_events, weights=None)

    @property
    def trials(self) -> np.ndarray:
        return self.events + self.non_events

    @property
    def copies(self) -> np.ndarray:
        """The observations in each cell. A row of counts is one, and so is a cell of people."""
        if OBSERVATION not in self.table.columns:
            return self.trials > 0
        return self.trials / np.maximum(self.table.array(OBSERVATION), 1e-300)

    def merged(self, names: Sequence[Hashable]) -> "Cells":
        """One cell for each distinct value of these columns, sorted."""
        codes, first = self.groups(names, self.pattern)
        if len(first) == len(self):
            return self if (np.diff(first) > 0).all() else self.take(first)
        events, non_events = add_up(codes, [self.events, self.non_events])
        time = np.bincount(codes, self.time) if self.time.any() else constant(0.0, len(first))
        weights = None if self.weights is None else self.weights.merged(codes)
        return replace(
            self.take(first), events=events, non_events=non_events, time=time, weights=weights
        )

    def with_empty(self, source: np.ndarray, stratum: np.ndarray) -> "Cells":
        """The cells at `source`, with an empty cell wherever `source` is -1.

        `source` and `stratum` have an entry for each cell of the result.
        """
        real = source >= 0
        cells = self.take(np.maximum.accumulate(source * real))
        amounts = {name: getattr(cells, name) * real for name in ("events", "non_events", "time")}
        weights = None if cells.weights is None else cells.weights.kept(real)
        return replace(cells, stratum=stratum, weights=weights, **amounts)

    def padded(self, n_strata: int) -> "Cells":
        """With an empty cell for each stratum that has none, so that every stratum is fitted."""
        absent = np.setdiff1d(np.arange(n_strata), self.stratum[self._group_starts])
        if not len(absent):
            return self
        stratum = np.concatenate([self.stratum, absent])
        order = np.argsort(stratum, kind="stable")
        return self.with_empty(np.where(order < len(self), order, -1), stratum[order])

    def by_group(self, values: np.ndarray, levels: int) -> np.ndarray:
        """The totals of `values`, from shape (cells,) to (strata, levels)."""
        first = self._group_starts
        key = self.stratum[first].astype(np.intp) * levels + self.level[first]
        sums = np.add.reduceat(values, first, dtype=float)
        return np.bincount(key, sums, (int(key.max()) // levels + 1) * levels).reshape(-1, levels)

    @cached_property
    def _group_starts(self) -> np.ndarray:
        """The first cell of each stratum and level. Cells are sorted, so each group is a run."""
        changes = (self.stratum[1:] != self.stratum[:-1]) | (self.level[1:] != self.level[:-1])
        return np.append(0, np.flatnonzero(changes) + 1)


def _taken(values: Any, chosen: np.ndarray) -> Any:
    """As ``values.take``, but a `constant` array stays stored once."""
    if values is None:
        return None
    if isinstance(values, np.ndarray) and values.strides == (0,) and len(values):
        return constant(values[0], len(chosen))
    return values.take(chosen)


def _key(codes: np.ndarray) -> tuple[np.ndarray, int]:
    """Codes with their number of values, as `combine` takes them."""
    return codes, int(codes.max(initial=0)) + 1
