"""Which columns hold the calendar time, and reading one as numbers or dates."""

import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from vekit._messages import first_few
from vekit.study.tables._columns import located, numbers
from vekit.study.tables._names import MONTH, OF_VACCINES, WEEK, says, words_of
from vekit.study.tables._periods import period, period_unit

# The time of day is taken as written, so that a case stays on its own calendar day.
_ZONE = r"(:\d\d(?:\.\d+)?) ?(?:Z|UTC|[-+]\d\d(?::?\d\d)?)$"
_OF_A_PERSON = re.compile(r"dob|born|\w*birth\w*|age|gestation\w*|vacc\w*|boost\w*|since")


def calendar_columns(X: pd.DataFrame) -> list[Hashable]:
    """The columns whose type or name suggests the calendar time of a row.

    Those are dates, and names with date, day, time, week, month, quarter, year or period. A
    person's own times, such as a date of birth or the days since a dose, are passed over.
    """
    names = []
    for name, dtype in X.dtypes[~X.columns.duplicated(keep=False)].items():
        words = words_of(name)
        if words & OF_VACCINES or says(_OF_A_PERSON, words):
            continue
        if dtype.kind == "M" or names_period(name) or words & {"date", "day", "time"}:
            names.append(name)
    return names


def names_period(name: Hashable) -> bool:
    """Whether a column is named for a unit of a week or longer."""
    words = words_of(name)
    return (_names_week_or_month(words) or names_year(name)) and "day" not in words


def names_year(name: Hashable) -> bool:
    """Whether a column is named for a year or a quarter, and for no shorter unit."""
    words = words_of(name)
    shorter = _names_week_or_month(words) or words & {"date", "day", "time"}
    return bool(words & {"quarter", "year"}) and not shorter


def _names_week_or_month(words: set[str]) -> bool:
    return says(WEEK, words) or says(MONTH, words) or "period" in words


def as_time(column: pd.Series, name: Hashable) -> pd.Series:
    """A plain column as numbers or dates. Text must be ISO dates, or numbers."""
    if column.dtype.kind == "M":
        return column
    if column.dtype.kind == "O":
        text = column.astype(object)
        if text.astype(str).str.match(r"\s*\d{4}-\d\d-\d\d").any():
            parsed = iso_dates(text)
        else:
            _refuse_periods(text.dropna().unique(), name)
            parsed = pd.to_numeric(text, errors="coerce")
        if (unread := (parsed.isna() & text.notna()).to_numpy()).any():
            raise ValueError(
                f"The time column {name!r} must hold numbers or dates, but has "
                f"{located(text, unread)}. Convert weeks with vekit.data.week_start, and other "
                "dates with pandas.to_datetime."
            )
        return as_time(parsed, name)
    values = numbers(column, f"The time column {name!r}")
    _refuse_calendar_codes(values[~np.isnan(values)], name)
    return column


def iso_dates(text: pd.Series) -> pd.Series:
    """NaT where the text is no ISO date."""
    local = text.astype("string").str.strip().str.replace(_ZONE, r"\1", regex=True)
    return pd.to_datetime(local, format="ISO8601", errors="coerce")


def _refuse_periods(labels: Sequence[Any], name: Hashable, why: str = "") -> None:
    if not len(labels) or period(labels[0]) is None:
        return
    periods = list(filter(None, map(period, labels)))
    if len(periods) < len(labels):
        return
    fixes = {
        "week": "weeks with vekit.data.week_start",
        "month": "months as text with pandas.to_datetime and a format such as '%Y%m' or '%m.%Y'",
    }
    unit = period_unit(periods, name)
    raise ValueError(
        f"The time column {name!r} must hold numbers or dates, but seems to hold years and "
        f"{unit or 'weeks or month'}s, such as {first_few(labels, 3)}.{why} Convert "
        f"{fixes.get(unit or '') or ', or '.join(fixes.values())}."
    )


def _refuse_calendar_codes(values: np.ndarray, name: Hashable) -> None:
    """Refuse numbers such as 202152 or 20211231, whose differences are not lengths of time."""
    if not len(values):
        return
    # Months such as 11.2021, which another reader took for decimals.
    if values.max() < 54 and 0.199 < (values % 1).min() <= (values % 1).max() < 0.205:
        distinct = np.unique(values)
        if len(distinct) > 1 and np.allclose(distinct, distinct.round(4), rtol=0, atol=1e-9):
            _refuse_periods([f"{v:.4f}" for v in distinct if f"{v:.4f}"[-4:] != "2000"], name)
    if values.min() < 190001 or (values % 1).any():
        return
    part, year = values % 100, values // 100
    if part.min() < 1 or year.min() == year.max():
        return
    distinct = np.unique(values).astype(np.int64)
    before, after = distinct[np.diff(distinct).argmax() :][:2]
    why = f" Read as numbers they have false gaps, as between {before} and {after}."
    if values.max() < 210100 and part.max() <= 53:
        _refuse_periods(distinct.tolist(), name, why)
    if values.min() > 19000100 and values.max() < 21010000 and part.max() <= 31:
        raise ValueError(
            f"The time column {name!r} seems to hold dates.{why} Convert them with "
            "pandas.to_datetime(..., format='%Y%m%d')."
        )


def days(column: pd.Series) -> np.ndarray:
    """Times as floats, with dates as days since 1970."""
    if column.dtype.kind == "M":
        return (column.to_numpy() - np.datetime64(0, "D")) / np.timedelta64(1, "D")
    return column.to_numpy(float)


def dates(values: np.ndarray) -> pd.DatetimeIndex:
    """The inverse of `days`, to the nearest second."""
    return pd.to_datetime(np.round(values * 86400), unit="s")
