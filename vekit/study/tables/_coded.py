"""A table whose columns are stored once for each distinct value.

Each column is hashed once. After that, tidying, finding gaps and evaluating a formula work on its
few values, and grouping rows is arithmetic on small integers.
"""

from collections.abc import Collection, Hashable, Iterable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from vekit._grouping import combine, first_rows, renumber, smallest_type
from vekit.study.tables._columns import plain
from vekit.study.tables._groups import group_rows, unwrapped


@dataclass(frozen=True)
class Column:
    """Row `i` holds ``values[codes[i]]``. The `values` are distinct, and some may be in no row."""

    codes: np.ndarray
    values: Any

    @classmethod
    def of(cls, column: pd.Series, tidy: bool = True) -> Self:
        """With `tidy`, the values are made plain, and sorted."""
        values = unwrapped(column)
        integral = isinstance(values, np.ndarray) and values.dtype.kind in "bi"
        codes, first = group_rows([values], len(values), sort=integral)
        values = values.take(first)
        if integral or not tidy:
            return cls(codes, values)
        values = unwrapped(plain(pd.Series(values, dtype=values.dtype, copy=False)))
        rank, first = group_rows([values], len(values), sort=True)
        return cls(rank.take(codes), values.take(first))

    @property
    def size(self) -> int:
        return len(self.values)

    def distinct(self) -> pd.Series:
        return pd.Series(self.values, dtype=self.values.dtype, copy=False)

    def compact(self) -> Self:
        """Without the values that no row has."""
        codes, size = renumber(self.codes, self.size)
        if size == self.size:
            return self
        return type(self)(codes, self.values.take(self.codes[first_rows(codes, size)]))

    def missing(self) -> np.ndarray:
        """A mask with shape (rows,)."""
        gaps = np.asarray(pd.isna(self.values))
        return gaps[self.codes] if gaps.any() else np.zeros(len(self.codes), bool)


@dataclass(frozen=True)
class Table:
    """Coded columns. The user knows row `i` as ``labels[rows[i]]``, and messages call it that."""

    columns: dict[Hashable, Column]
    labels: pd.Index
    rows: np.ndarray

    @classmethod
    def of(cls, frame: pd.DataFrame, tidy: Collection[Hashable]) -> Self:
        columns = {name: Column.of(column, name in tidy) for name, column in frame.items()}
        return cls(columns, frame.index, np.arange(len(frame), dtype=smallest_type(len(frame))))

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, name: Hashable) -> pd.Series:
        values = self.array(name)
        return pd.Series(values, self.index, values.dtype, name, copy=False)

    @property
    def index(self) -> pd.Index:
        return self.labels.take(self.rows)

    def array(self, name: Hashable) -> Any:
        """A column's value in each row."""
        return self.columns[name].values.take(self.columns[name].codes)

    def frame(self) -> pd.DataFrame:
        arrays = dict(enumerate(map(self.array, self.columns)))
        frame = pd.DataFrame(arrays, self.index, copy=False)
        frame.columns = pd.Index(list(self.columns), dtype=object, tupleize_cols=False)
        return frame

    def take(self, rows: np.ndarray) -> Self:
        rows = rows.astype(np.intp, casting="same_kind", copy=False)  # or each take would do it
        columns = {name: Column(c.codes.take(rows), c.values) for name, c in self.columns.items()}
        return type(self)(columns, self.labels, self.rows.take(rows))

    def only(self, names: Iterable[Hashable]) -> Self:
        return replace(self, columns={name: self.columns[name] for name in names})

    def with_column(self, name: Hashable, column: Column) -> Self:
        return replace(self, columns=self.columns | {name: column})

    def keys(self, names: Iterable[Hashable]) -> list[tuple[np.ndarray, int]]:
        """Each column's codes and its number of values, as `combine` takes them."""
        return [(self.columns[name].codes, self.columns[name].size) for name in names]

    def distinct(self, names: Iterable[Hashable]) -> tuple[Self, np.ndarray]:
        """The first row with each combination of these columns, in order, and every row's place."""
        place, size = combine(self.keys(names), len(self))
        return self.take(first_rows(place, size)), place
