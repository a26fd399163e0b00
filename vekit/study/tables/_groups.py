"""Numbering the distinct values of a column, and the distinct rows of several."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from vekit._grouping import SLOTS_PER_ROW, combine, first_rows, smallest_type


def unwrapped(values: Any) -> Any:
    """A column's values as a NumPy array where they are one, else as pandas holds them."""
    values = values.array if isinstance(values, pd.Series) else values
    return np.asarray(values) if type(values) is pd.arrays.NumpyExtensionArray else values


def factorize(values: Any, sort: bool = False) -> tuple[np.ndarray, Any]:
    """Codes and labels, with -1 for missing."""
    values = unwrapped(values)
    try:
        return pd.factorize(values, sort=sort)
    except TypeError:
        # Labels of types that cannot be ordered together, or lists and the like.
        codes, _ = pd.factorize(np.array([repr(value) for value in values], object), sort=sort)
        return codes, values[np.unique(codes, return_index=True)[1]]


def group_rows(
    columns: Sequence[Any], n_rows: int, sort: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's group, and each group's first row. Missing counts as a value, and sorts first."""
    codes, size = combine((_codes(column, n_rows, sort) for column in columns), n_rows)
    return codes, first_rows(codes, size)


def _codes(column: Any, n_rows: int, sort: bool) -> tuple[np.ndarray, int]:
    """A code from 0 for each row, and a bound on the codes. Some below it may be unused."""
    if n_rows and isinstance(column.dtype, np.dtype) and column.dtype.kind in "bi":
        values = np.asarray(column)
        values = values.view(np.int8) if values.dtype == bool else values
        low, high = int(values.min()), int(values.max())
        if high - low <= SLOTS_PER_ROW * n_rows:  # small integers are their own codes
            codes = np.empty(n_rows, smallest_type(high - low))
            np.subtract(values, low, out=codes, dtype=np.int64, casting="unsafe")
            return codes, high - low + 1
    if isinstance(values := unwrapped(column), pd.Categorical):
        return values.codes + np.int32(1), len(values.categories) + 1
    codes, labels = factorize(column, sort)
    if codes.min(initial=0) < 0:  # missing values take the code 0
        return codes + 1, len(labels) + 1
    return codes, len(labels)
