"""Reading columns and refusing or dropping rows, for the cohort and matched designs.

`marked` and `gaps` are boolean masks with shape (rows,).
"""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from vekit._findings import Dropped, Finding
from vekit._messages import first_few
from vekit.study._sample import Sample
from vekit.study.tables._columns import plain, select
from vekit.study.tables._missing import MISSING_VALUES

_LIKE_THE_REST = "The estimate assumes that they are like the rest; if not, fill them in first."


def column(sample: Sample, name: Hashable, argument: str) -> pd.Series:
    return select(sample.X, {name: argument})[name]


def plain_column(sample: Sample, name: Hashable, argument: str) -> pd.Series:
    return plain(column(sample, name, argument))


def rows_named(sample: Sample, marked: np.ndarray) -> str:
    index = sample.X.index[marked]
    noun = "rows" if len(index) > 1 else "row"
    return f"{noun} {first_few(index)}"


def refuse(sample: Sample, marked: np.ndarray, fault: str, fix: str) -> None:
    if marked.any():
        more = f" ({marked.sum():,} in all)" if marked.sum() > 6 else ""
        raise ValueError(f"{fault} in {rows_named(sample, marked)}{more}. {fix}")


def without_gaps(sample: Sample, gaps: np.ndarray, names: str) -> tuple[Sample, list[Finding]]:
    if not gaps.any():
        return sample, []
    if gaps.all():
        raise ValueError(f"Every row has a missing value in {names}. Fill in or remove those.")
    reason = f"with missing values in {names} (at {first_few(sample.X.index[gaps])})"
    return sample.without(gaps), [Dropped(gaps.sum(), reason, _LIKE_THE_REST, code=MISSING_VALUES)]
