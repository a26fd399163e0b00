"""The time along which a stratum's noise lasts."""

import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from vekit._findings import Caution, Finding
from vekit._messages import first_few
from vekit.regression.terms._times import bulk
from vekit.study._arguments import optional_column
from vekit.study._sample import Sample
from vekit.study._study import Study
from vekit.study.tables._time import as_time, days

_NAMES = ("date", "day", "week", "month", "time")
# The correlation's prior is for one step. If days or hours were steps, it would rule out noise
# that lasts for weeks, so the period has no more than this many.
_MOST_STEPS = 60
ROW_ORDER = "_vekit_row"


def named_as_time(X: pd.DataFrame) -> list[Hashable]:
    """The columns with dates, or with a usual word in their names."""
    return [
        name
        for name, dtype in X.dtypes[~X.columns.duplicated(keep=False)].items()
        if dtype.kind == "M" or set(re.split(r"[\W_]+", str(name).casefold())) & set(_NAMES)
    ]


def time_column(
    X: pd.DataFrame, given: Any, curve: Hashable | None
) -> tuple[Hashable | None, list[Finding]]:
    """The one `given`, or the curve's, or the finest of those that look like times."""
    if given is not None or curve is not None:
        return curve if given is None else optional_column(given, "time"), []
    found = named_as_time(X)
    if len(found) < 2:
        return (found[0] if found else None), []
    name = max(found, key=lambda each: X[each].nunique())
    words = f"Of the columns {first_few(found)}, dispersion='ar1' takes {name!r} as time."
    return name, [Caution(f"{words} Name the right one with time=.")]


def in_row_order(sample: Sample) -> tuple[Sample, list[Finding]]:
    """Where no column has the time, the order of the rows must stand for it."""
    if sample.counts() is None:
        raise ValueError("dispersion='ar1' needs each case's time. Name its column with time=.")
    caution = Caution(
        f"dispersion='ar1' found no column of dates, and none named with {first_few(_NAMES)}. Each "
        "stratum's rows are taken as consecutive times. Name the column with time=."
    )
    return sample.adding(ROW_ORDER, np.arange(len(sample.X))), [caution]


def steps(study: Study) -> tuple[np.ndarray, float, float]:
    """Each cell's time in steps, the usual gap between times, and that gap in steps."""
    cells, name = study.cells, study.roles.noise
    column = cells.table.columns[name]
    time = days(as_time(column.distinct(), name))[column.codes]
    if name == ROW_ORDER:
        time = pd.Series(time).groupby(cells.stratum).rank().to_numpy()
    order = np.lexsort([time, cells.stratum])
    gaps = np.diff(time[order])[np.diff(cells.stratum[order]) == 0]
    if not gaps.any():
        raise ValueError(
            f"dispersion='ar1' needs several times in a stratum, and {name!r} has one. Remove it "
            "from by, or name another column with time=."
        )
    gap = float(np.quantile(gaps[gaps > 0], 0.25, method="lower"))
    low, high = bulk(np.unique(time))
    step = max(gap, (high - low) / _MOST_STEPS)
    return time / step, gap, gap / step
