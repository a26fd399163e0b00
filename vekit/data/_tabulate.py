"""Counting a line list on its own engine."""

from typing import Any

import numpy as np
import pandas as pd

from vekit._findings import warn
from vekit._grouping import add_up
from vekit._messages import first_few
from vekit.study.tables._columns import as_frame
from vekit.study.tables._groups import group_rows
from vekit.study.tables._labels import yes_or_no
from vekit.study.tables._missing import MISSING_VALUES


def tabulate(frame: Any, by: Any, outcome: str) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Count people by cell, where the data are, and bring back only the counts.

    Parameters
    ----------
    frame : frame
        One row a person: pandas, Polars (lazy too), PyArrow, a DuckDB relation, or Dask.
    by : str or list of str
        Every column that the model will read. Missing values form cells of their own, which the
        estimator then reports.
    outcome : str
        The yes/no column. Rows where it is missing are dropped with a warning.

    Returns
    -------
    X : DataFrame
        The distinct values of `by`, sorted.
    y : DataFrame
        Their ``events`` and ``non_events``.

    Examples
    --------
    >>> people = pd.DataFrame({"arm": ["a", "a", "b"], "result": ["Positive", "negative", "no"]})
    >>> X, y = tabulate(people, by="arm", outcome="result")
    >>> X.join(y)
      arm  events  non_events
    0   a       1           1
    1   b       0           1
    """
    import narwhals as nw

    keys = list(dict.fromkeys([by] if isinstance(by, str) else by))
    try:
        table = nw.from_native(frame)
    except TypeError:
        raise ValueError(f"tabulate needs a data frame; got {type(frame).__name__}.") from None
    names = table.collect_schema().names()
    if absent := [name for name in [*keys, outcome] if name not in names]:
        raise ValueError(
            f"The columns {first_few(absent)} are missing. There are {first_few(names, 20)}."
        )
    if outcome in keys or not keys:
        raise ValueError("by must name at least one column, and not the outcome.")
    size = nw.generate_temporary_column_name(8, [*keys, outcome])
    counted = table.select(*keys, outcome).group_by(*keys, outcome).agg(nw.len().alias(size))
    cells = as_frame(
        (counted.collect() if isinstance(counted, nw.LazyFrame) else counted).to_native()
    )
    result, people = (
        yes_or_no(cells[outcome], f"The outcome {outcome!r}"),
        cells[size].to_numpy(float),
    )
    if dropped := people[result < 0].sum():
        warn(MISSING_VALUES, f"Dropped {dropped:,.0f} rows with a missing value in {outcome!r}.")
    cells, people, result = cells[result >= 0], people[result >= 0], result[result >= 0]
    codes, first = group_rows([cells[name] for name in keys], len(cells), sort=True)
    y = add_up(codes, [people * result, people * (1 - result)]).T.astype(np.int64)
    return cells[keys].take(first).reset_index(drop=True), pd.DataFrame(
        y, columns=["events", "non_events"]
    )
