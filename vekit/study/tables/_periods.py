"""Weeks and months written with their year, and those written without it."""

import re
from collections.abc import Hashable, Iterable
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from vekit._findings import Code
from vekit.study.tables._names import MONTH, WEEK, says, words_of

_MONTHS = "january february march april may june july august september october november december"
_YEAR = r"(?P<year>(?:19|20)\d\d)"
_FORMS = [
    re.compile(form, re.IGNORECASE)
    for form in (
        rf"{_YEAR}(?P<number>\d\d)",
        rf"{_YEAR}[-_ /]?(?P<unit>K?W|week|M) ?(?P<number>\d\d?)",
        rf"{_YEAR}[-_ /](?P<number>\d\d?)",
        rf"{_YEAR}\.(?P<number>\d\d)",
        rf"(?P<unit>K?W|week)? ?(?P<number>\d\d?),?[-_ /.]{_YEAR}",
        rf"(?P<name>[a-z]{{3,9}})\.?[- ]?{_YEAR}",
        r"(?P<name>[a-z]{3})-(?P<year>[0-3]\d)",  # as Excel shows a month
    )
]
# The gap in a season that crosses the new year is this many times any other, the turn included.
_WIDER = 3

WEEKS_ACROSS_YEARS = Code(
    "weeks_across_years",
    meaning="Weeks or months are numbered within the year, and the data seem to span more than "
    "one year. Read as numbers they are out of order, which distorts a curve or an adjustment "
    "for time.",
    rule="A column of three or more whole week or month numbers, in `fit` or `screening_table`, "
    f"has a gap over {_WIDER} times both its next widest and the step across the new year. Or, in "
    "the order of the rows, the numbers fall just once, end below their start, and step across "
    f"the new year by at most {_WIDER} times their median gap. Or the time of a curve or of "
    "autocorrelated noise is such a column, and a column 'year' that the model does not use has "
    "several values.",
    action="Give dates, as from `vekit.data.week_start(year * 100 + week)`, or number the "
    "periods on through the second year.",
)


class Period(NamedTuple):
    """`unit` is "week" or "month", where the label itself tells."""

    year: int
    number: int
    unit: str | None


def month_number(name: str) -> int | None:
    """Of an English name, whole or cut short."""
    starts = [month.startswith(name.lower()) for month in _MONTHS.split()]
    return starts.index(True) + 1 if len(name) >= 3 and any(starts) else None


def text_of(label: Any) -> str:
    return str(label).removesuffix(".0") if isinstance(label, Real) else str(label).strip()


def period(label: Any) -> Period | None:
    """From 202140, "2021-W40", "2021-40", "11.2021" or "Nov 2021"."""
    text = text_of(label)
    match = next(filter(None, (form.fullmatch(text) for form in _FORMS)), None)
    if match is None or (isinstance(label, Real) and "." in text):
        return None
    parts = match.groupdict()
    year = int(match["year"]) if len(match["year"]) == 4 else 2000 + int(match["year"])
    if name := parts.get("name"):
        month = month_number(name)
        return None if month is None else Period(year, month, "month")
    number = int(parts["number"])
    letter = (parts.get("unit") or "").upper()
    if letter == "M":
        return Period(year, number, "month")
    return Period(year, number, "week" if letter or number > 12 else None)


def named_unit(name: Hashable) -> str | None:
    words = words_of(name)
    return "week" if says(WEEK, words) else "month" if says(MONTH, words) else None


def period_unit(periods: Iterable[Period], name: Hashable) -> str | None:
    """Whether one column holds weeks or months, or None where it could be either."""
    units = {(year, number): unit for year, number, unit in periods}
    for unit in ("week", "month"):
        if unit in units.values():
            return unit
    runs_on = any(number == 12 and (year + 1, 1) in units for year, number in units)
    return named_unit(name) or ("month" if runs_on else None)


def across_new_year(values: np.ndarray, name: Hashable, unit: str | None) -> str | None:
    """A warning, if these distinct numbers, in the order of the rows, start again in January."""
    length = {"week": 52, "month": 12}.get(unit or "")
    if length is None or values.dtype.kind not in "iuf":
        return None
    values = values[~np.isnan(values)]
    if len(values) < 3 or (values % 1).any() or not 1 <= values.min() < values.max() <= length + 1:
        return None
    ordered = np.sort(values)
    gaps = np.diff(ordered)
    turn = values.min() + length - values.max()  # the step across the new year
    falls = np.diff(values) < 0
    if gaps.max() > _WIDER * max(np.sort(gaps)[-2], turn):
        end, start = ordered[gaps.argmax() :][:2]
    elif falls.sum() == 1 and values[-1] < values[0] and turn <= _WIDER * np.median(gaps):
        end, start = values[-1], values[0]
    else:
        return None
    return (
        f"The {unit}s in {name!r} seem to run from {start:g} across a new year to {end:g}. As "
        f"numbers they put January first, with a false gap between {end:g} and {start:g}. Give "
        f"dates, with vekit.data.week_start(year * 100 + week) for weeks, or add {length} to those "
        "of the second year."
    )
