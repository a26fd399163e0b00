"""Finding the columns of `X`, and giving them plain dtypes."""

import re
from collections.abc import Hashable, Mapping
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from vekit._messages import first_few

# Each column that a model reads, with the argument that named it.
Wanted = Mapping[Hashable, str]


def as_frame(X: Any) -> pd.DataFrame:
    """`X` as a pandas frame. An array's columns are named by position."""
    if isinstance(X, pd.DataFrame):
        return X
    if isinstance(X, pd.Series | pd.Index):
        return pd.Series(X).to_frame()
    if sparse.issparse(X):
        raise ValueError("X is a sparse matrix. Pass a DataFrame, or a dense array: X.toarray().")
    if isinstance(X, Mapping):
        return pd.DataFrame(X)
    if not isinstance(X, np.ndarray | list | tuple):
        foreign = _from_another_library(X)
        if foreign is not None:
            return foreign
    # Without a dtype, NumPy would turn the numbers in a list of mixed rows into text.
    array = np.asarray(X, dtype=object if isinstance(X, list | tuple) else None)
    if array.ndim not in (1, 2):
        raise ValueError(f"X must be a DataFrame or a 2-D array; got {type(X).__name__}.")
    return pd.DataFrame(array, copy=False).infer_objects()


def _from_another_library(X: Any) -> pd.DataFrame | None:
    import narwhals as nw

    if isinstance(X, pd.api.extensions.ExtensionArray):
        return pd.Series(X).to_frame()
    wrapped = nw.from_native(X, pass_through=True, allow_series=True)
    if isinstance(wrapped, nw.LazyFrame):
        raise ValueError(
            f"A lazy {type(X).__name__} cannot be used directly. Count it where it is with "
            "vekit.data.tabulate, or collect it first."
        )
    if not isinstance(wrapped, nw.DataFrame | nw.Series):
        return None
    frame = wrapped.to_frame() if isinstance(wrapped, nw.Series) else wrapped
    try:
        return frame.to_pandas()
    except ImportError:  # Polars converts through PyArrow, which it does not require
        return pd.DataFrame({name: frame[name].to_numpy() for name in frame.columns})


def select(table: pd.DataFrame, wanted: Wanted, everything: bool = False) -> pd.DataFrame:
    """The wanted columns under the names that asked for them, and the rest if `everything`."""
    columns = {key: _find(table, key, argument, len(wanted)) for key, argument in wanted.items()}
    if everything:
        columns = {name: table.iloc[:, i] for i, name in enumerate(table.columns)} | columns
    frame = pd.DataFrame(
        dict(enumerate(v.array for v in columns.values())), table.index, copy=False
    )
    # Looking up a name is several times quicker among objects than among Arrow strings.
    frame.columns = pd.Index(list(columns), dtype=object, tupleize_cols=False)
    return frame


def _find(table: pd.DataFrame, key: Hashable, argument: str, n_wanted: int) -> pd.Series:
    if key in table.columns:
        column = table[key]
        if column.ndim > 1:
            raise ValueError(f"X has {column.shape[1]} columns named {key!r}. Rename all but one.")
        return column
    unnamed = all(isinstance(name, Integral) for name in table.columns)
    position = key
    if unnamed and isinstance(key, str):
        if re.fullmatch(r"x\d+", key):
            position = int(key[1:])
        elif table.shape[1] == n_wanted == 1:  # whatever it is called, there is no other choice
            position = 0
    if isinstance(position, int | np.integer) and -table.shape[1] <= position < table.shape[1]:
        return table.iloc[:, position]
    fix = (
        f"X has {table.shape[1]} columns with no names. Give a position (x0, x1, ... in a "
        "formula), or pass a DataFrame."
        if unnamed
        else f"X has {first_few(table.columns, 20)}. Add the column, or change {argument}."
    )
    raise ValueError(f"The column {key!r}, needed for {argument}, is missing. {fix}")


def plain(column: pd.Series) -> pd.Series:
    """The column as numbers, booleans, dates or labels, with blank text as missing."""
    dtype = column.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "biufM":
        return column
    if isinstance(dtype, pd.CategoricalDtype):
        return column.cat.remove_categories([c for c in dtype.categories if _is_blank(c)])
    if dtype.kind in "biuf":
        numpy_dtype = float if column.hasnans else dtype.numpy_dtype
        return pd.Series(column.to_numpy(numpy_dtype, na_value=np.nan), column.index, copy=False)
    if dtype.kind == "m":
        return column / pd.Timedelta(days=1)
    if isinstance(dtype, pd.PeriodDtype):
        return column.dt.start_time
    content = pd.api.types.infer_dtype(column) if dtype.kind == "O" else None
    if dtype.kind == "M" or content in ("date", "datetime"):
        return pd.Series(pd.DatetimeIndex(column).tz_localize(None), column.index)
    if content in ("integer", "floating", "mixed-integer-float", "decimal"):
        return pd.to_numeric(column)
    if isinstance(dtype, pd.StringDtype):
        blank = (column.str.strip() == "").to_numpy(bool, na_value=False)
        return column.mask(blank) if blank.any() else column
    codes, labels = pd.factorize(column)
    labels = np.array([*(None if _is_blank(v) else v for v in labels), None], dtype=object)
    return pd.Series(labels[codes], column.index, dtype=object)


def plain_frame(frame: pd.DataFrame, names: Any) -> pd.DataFrame:
    """`frame` with these columns made plain."""
    frame = frame.copy(deep=False)
    for name in names:
        column = frame[name]
        if (converted := plain(column)) is not column:
            frame[name] = converted
    return frame


def _is_blank(value: object) -> bool:
    return isinstance(value, str) and not value.strip()


def numbers(column: pd.Series, name: str) -> np.ndarray:
    """The column as floats, with NaN where missing. Text that is no number is refused."""
    column = plain(column)
    if column.dtype.kind not in "biuf":
        labels = column.astype(object)
        column = pd.to_numeric(labels, errors="coerce")
        unread = column.isna() & labels.notna()
        if unread.any() or column.dtype.kind not in "biuf":
            raise ValueError(
                f"{name} must hold numbers, but has {located(labels, unread.to_numpy())}. A "
                "suppressed count such as '<5' is not missing: replace it with a value that you "
                "can defend, and check that the result does not depend on the choice."
            )
    values = column.to_numpy(float)
    if np.isinf(values).any():
        raise ValueError(
            f"{name} must be finite, but has {located(column, np.isinf(values))}. Correct or "
            "remove those rows."
        )
    return values


def counts(column: pd.Series, name: str, hint: str = "Correct or remove those rows.") -> np.ndarray:
    """As `numbers`, but none may be negative. Fractions are allowed."""
    values = numbers(column, name)
    if (values < 0).any():
        raise ValueError(
            f"{name} cannot be negative, but has {located(column, values < 0)}. {hint}"
        )
    return values


def proportions(column: pd.Series, name: str) -> np.ndarray:
    """As `numbers`, but all must lie in [0, 1]."""
    values = numbers(column, name)
    outside = (values < 0) | (values > 1)
    if outside.any():
        raise ValueError(
            f"{name} must be between 0 and 1, but has {located(column, outside)}. If it is in "
            "percent, divide it by 100; otherwise correct or remove those rows."
        )
    return values


def located(column: pd.Series, wrong: np.ndarray) -> str:
    """The offending values and their rows, for a message."""
    values = column[wrong]
    noun = "rows" if len(values) > 1 else "row"
    return f"{first_few(values.unique())} in {noun} {first_few(values.index)}"
