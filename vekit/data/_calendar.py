"""Epidemiological weeks, and months."""

import datetime as dt
import re
from collections.abc import Hashable
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from vekit._findings import Code, warn
from vekit._messages import first_few
from vekit.study.tables._columns import as_frame, plain
from vekit.study.tables._periods import (
    WEEKS_ACROSS_YEARS,
    across_new_year,
    named_unit,
    period,
    period_unit,
    text_of,
)
from vekit.study.tables._time import as_time

_FIRST_DAY = {"iso": 0, "mmwr": 6}
_ISO = re.compile(r"\d{4}-\d\d-\d\d")
# With fewer dates, all may be the first of a month by chance; more cannot be months.
_FEWEST_MONTHS, _MOST_MONTHS = 3, 2400

WEEKS_OR_MONTHS = Code(
    "weeks_or_months",
    meaning="Codes such as 202105 were read as weeks, but could be months. If they are months, "
    "the dates and any lag are wrong.",
    rule="In `screening_table`, every time is six digits with no period above 12, no period 12 "
    "is followed by the next year's 1, and the column's name says neither week nor month.",
    action="Put 'week' or 'month' in the column's name, or write weeks as 2021-W05.",
)


def week_start(values: Any, system: str = "iso") -> Any:
    """The first day of each value's week.

    Parameters
    ----------
    values : scalar or array-like
        Weeks such as ``"2021-W05"``, ``"2021-40"`` and ``202105``, dates, or ISO dates as text.
        Missing values stay missing. Months are refused, and so is ``"2021-05"`` where neither the
        other values nor the column's name tell which it is.
    system : {"iso", "mmwr"}
        ISO weeks start on Monday, and the US CDC's MMWR weeks on Sunday. In both, week 1 holds
        the 4th of January.

    Returns
    -------
    Timestamp, Series or DatetimeIndex
        For a scalar, a Series, and anything else.

    Examples
    --------
    >>> week_start(["2020-W53", 202101, "2021-01-10"]).astype(str).tolist()
    ['2020-12-28', '2021-01-04', '2021-01-04']
    """
    if system not in _FIRST_DAY:
        raise ValueError(f"system must be 'iso' or 'mmwr'; got {system!r}.")
    if values is None or np.ndim(values) == 0:
        return week_start([values], system)[0]
    frame = as_frame(values if hasattr(values, "__array__") else list(values))
    if frame.shape[1] != 1:
        raise ValueError("week_start takes one column of weeks or dates.")
    column = frame.iloc[:, 0]
    if column.dtype.kind == "M":
        column = plain(column).dt.normalize()  # each day is then looked at once
    codes, labels = pd.factorize(column)
    _refuse_months(labels, column.name)
    found = [_start(label, _FIRST_DAY[system]) for label in labels]
    for problem, advice in (
        (
            "unread",
            "Give weeks as 2021-W05 or 202105, or dates; use pandas.to_datetime for other text.",
        ),
        (
            "absent",
            f"Those years have no such week in the {system!r} system; check it and the data.",
        ),
    ):
        if wrong := [label for label, day in zip(labels, found, strict=True) if day == problem]:
            raise ValueError(f"week_start cannot use {first_few(wrong)}. {advice}")
    days = pd.DatetimeIndex([*found, None]).as_unit("us")[codes]
    return (
        pd.Series(days, values.index, name=values.name) if isinstance(values, pd.Series) else days
    )


def _refuse_months(labels: pd.Index, name: Hashable) -> None:
    coded = {label: found for label in labels if (found := period(label))}
    unit = period_unit(coded.values(), name) if coded else None
    if unit == "month" or labels.dtype == "period[M]":
        raise ValueError(
            f"week_start was given {first_few(coded or labels)}, which seem to be months. Convert "
            "months with pandas.to_datetime, or write weeks as 2021-W05."
        )
    if unit is None and (doubtful := [label for label in coded if not text_of(label).isdigit()]):
        raise _either(doubtful)


def _either(labels: Any) -> ValueError:
    return ValueError(
        f"{first_few(labels)} may be weeks or months. Put 'week' or 'month' in the column's name, "
        "or write weeks as 2021-W05."
    )


def read_times(column: pd.Series, system: str, weekly: bool) -> tuple[pd.Series, bool]:
    """A plain column as dates or numbers, and whether they are months. `weekly` gathers dates."""
    labels = column.dropna().unique()
    if column.dtype.kind == "M" or not len(labels) or period(labels[0]) is None:
        times = week_start(column, system) if weekly else as_time(column, column.name)
        if times.dtype.kind != "M":
            return _checked_numbers(times), named_unit(column.name) == "month"
        return times, _stand_for_months(labels)
    periods = {label: found for label in labels if (found := period(label))}
    unit = period_unit(periods.values(), column.name)
    if unit != "month":
        if unit is None and all(text_of(label).isdigit() for label in labels):
            warn(WEEKS_OR_MONTHS, f"{_either(labels)} They were read as weeks.")
        return week_start(column, system), False
    if wrong := [k for k in labels if k not in periods or not 1 <= periods[k].number <= 12]:
        raise ValueError(
            f"{column.name!r} holds months, but also {first_few(wrong)}. Correct those."
        )
    starts = {label: pd.Timestamp(year, month, 1) for label, (year, month, _) in periods.items()}
    return column.astype(object).map(starts).astype("datetime64[us]"), True


def _stand_for_months(labels: Any) -> bool:
    if len(labels) < _FEWEST_MONTHS or len(labels) > _MOST_MONTHS:
        return False
    dates = pd.to_datetime([text_of(k)[:10] for k in labels], format="%Y-%m-%d", errors="coerce")
    return bool(dates.is_month_start.all() or dates.is_month_end.all())


def _checked_numbers(times: pd.Series) -> pd.Series:
    if message := across_new_year(times.unique(), times.name, named_unit(times.name) or "week"):
        warn(WEEKS_ACROSS_YEARS, message)
    return times


def _start(label: Any, first_day: int) -> dt.date | str | None:
    """The day, None for a blank, or a word for what is wrong."""

    def floor(day: dt.date) -> dt.date:
        return day - dt.timedelta((day.weekday() - first_day) % 7)

    text = text_of(label.start_time if isinstance(label, pd.Period) else label)
    if found := period(label if isinstance(label, Real) else text):
        year, week, _ = found
        day = floor(dt.date(year, 1, 4)) + dt.timedelta(weeks=week - 1)
        return day if week >= 1 and day < floor(dt.date(year + 1, 1, 4)) else "absent"
    if not _ISO.match(text):
        return "unread" if text else None
    try:
        return floor(dt.date.fromisoformat(text[:10]))
    except ValueError:
        return "unread"
