"""Warnings about cells that were read as they stand, but may mean something else."""

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd

from vekit._findings import Code, warn
from vekit._messages import first_few
from vekit.data.files._column import FileColumn
from vekit.data.files._dates import match_date
from vekit.data.files._numbers import ANY_NUMBER
from vekit.study.tables._missing import MISSING_VALUE_CODE, are_strays, likely_codes
from vekit.study.tables._names import words_of
from vekit.study.tables._totals import says_total

_MOST_SHAPES = 2000  # a column with more is free text
_PADDED = re.compile(r"0\d+")
_NO_DATES = np.array(["1899-12-30", "1899-12-31", "1900-01-01"], "datetime64[D]")
_LAST_DAY = np.datetime64("2200-01-01")
_DATED = {"date", "datum", "fecha", "onset", "dob", "birthdate", "dateofbirth"}
_TIMED = {"day", "week", "time", "dose", "booster", "swab", "sample", "test", "start", "end", "dt"}
_COUNTED = {"to", "count", "total", "cumulative", "n", "cases", "population", "person", "since"}
# As Excel counts days: 1905 to 2064, and for a name that only hints at a date, 2009 to 2036.
_ANY_SERIAL, _RECENT_SERIAL = (2000, 60_000), (40_000, 50_000)
_SERIAL_MARGIN = 200  # so that calendar years, just above 2000, are not taken for serials
_FROM_SERIAL = "pandas.to_datetime(..., unit='D', origin='1899-12-30')"

COLUMN_STAYS_TEXT = Code(
    "column_stays_text",
    meaning="A column that seems to hold numbers or dates was left as text. As a covariate it "
    "would be a factor, and as a count or a time it would be refused.",
    rule="`read_table` finds numbers among a column's dates; no more distinct words than dates; "
    "words among numbers that all look like marks for missing or footnoted numbers, or are under "
    "half as many as the distinct numbers; or numbers that do not share one decimal mark.",
    action="Pass the words that mean missing in `na_values=`, correct the cells, or name the "
    "column in `text=` if it holds labels.",
)
DATE_SERIALS = Code(
    "date_serials",
    meaning="A column seems to hold dates as Excel's counts of days. They were left as numbers.",
    rule="A numeric column's name says that it is a date, and all its values lie between "
    f"{_ANY_SERIAL[0]:,} and {_ANY_SERIAL[1]:,}; or its name only hints at a time, as 'swab' or "
    f"'dose' does, and they lie between {_RECENT_SERIAL[0]:,} and {_RECENT_SERIAL[1]:,}. The "
    f"greatest must be at least {_SERIAL_MARGIN} above the lower limit, and the name must not "
    "suggest a count.",
    action=f"Format the cells as dates, or convert them with `{_FROM_SERIAL}`. Stata and SAS "
    "count from 1960-01-01, and R from 1970-01-01.",
)


def are_values(column: FileColumn) -> tuple[np.ndarray, np.ndarray]:
    """Which distinct values are numbers, and which are dates."""
    if len(column.shapes) > _MOST_SHAPES:
        return np.zeros((2, len(column.words)), bool)  # type: ignore[return-value]
    dated = np.array([match_date(shape) is not None for shape in column.shapes], bool)
    return column.matching(ANY_NUMBER), dated[column.shape]


def check_strays(column: FileColumn, decimal: str | None = None) -> None:
    """Of a column that stays text."""
    numbers, dates = are_values(column)
    if numbers.all() and len(numbers):
        return _check_marks(column, decimal)
    what, kept = ("dates", dates) if dates.any() else ("numbers", numbers)
    if not kept.any() or column.matching(_PADDED).any():
        return None
    words = [word for word in set(column.text(~kept)) if not says_total(word)]
    serials = numbers & ~kept
    if serials.any():
        warn(
            COLUMN_STAYS_TEXT,
            f"Column {column.name!r} stays text, because among its dates are the numbers "
            f"{column.places(serials)}. If they are Excel's date serials, format those cells as "
            "dates; if they mean missing, pass them in na_values=.",
        )
    elif are_strays(words, kept.sum()) or (what == "dates" and 0 < len(words) <= kept.sum()):
        warn(
            COLUMN_STAYS_TEXT,
            f"Column {column.name!r} stays text, because among its {what} are "
            f"{column.places(~kept)}. If they mean missing, pass them in na_values=; if the "
            "column holds labels, name it in text=.",
        )
    return None


def _check_marks(column: FileColumn, decimal: str | None) -> None:
    commas = column.matching(re.compile(".*,.*"))
    points = column.matching(re.compile(r".*\..*"))
    if commas.any() and (points.any() or decimal == "."):
        warn(
            COLUMN_STAYS_TEXT,
            f"Column {column.name!r} stays text, because its numbers do not share the file's "
            f"decimal mark: see {column.places(commas)}. Correct them, or check decimal=.",
        )


def check_column(name: Hashable, column: pd.Series, rows: np.ndarray, no_codes: bool) -> None:
    """Of numbers or dates. The user may have said that they have `no_codes` for missing."""
    values = column.to_numpy()
    if values.dtype.kind in "iuf" and not np.isnan(values).all():
        _check_serials(name, values)
        coded = np.isin(values, likely_codes(values))
    elif values.dtype.kind == "M":
        coded = (values > _LAST_DAY) | (values < _NO_DATES.max() + 1)
        coded[coded] = (values[coded] > _LAST_DAY) | np.isin(
            values[coded].astype("M8[D]"), _NO_DATES
        )
    else:
        return
    if coded.any() and not no_codes:
        codes = [
            str(v).removesuffix(".0").removesuffix(" 00:00:00") for v in column[coded].unique()
        ]
        warn(
            MISSING_VALUE_CODE,
            f"Column {name!r} has {first_few(codes, quote=False)}, far from its other values, in "
            f"{coded.sum():,} of its rows: {first_few(rows[coded])}. If that means missing, pass "
            f"na_values={{{name!r}: {codes}}}; if not, pass na_values={{{name!r}: []}}.",
        )


def _check_serials(name: Hashable, values: np.ndarray) -> None:
    words = words_of(name)
    if words & _COUNTED or not words & (_DATED | _TIMED):
        return
    low, high = _ANY_SERIAL if words & _DATED else _RECENT_SERIAL
    if (
        low < np.nanmin(values)
        and max(low + _SERIAL_MARGIN, np.nanmax(values)) == np.nanmax(values) < high
    ):
        warn(
            DATE_SERIALS,
            f"Column {name!r} holds numbers such as {np.nanmax(values):g}, which look like Excel's "
            f"date serials. Convert them with {_FROM_SERIAL}, or format the cells as dates. Stata "
            "and SAS count from 1960-01-01 instead, and R from 1970-01-01.",
        )
