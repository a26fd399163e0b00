"""Dates, under one order of day, month and year for the whole file.

The values of one shape have their fields in the same places, so those are read as arrays. Each
possible order is then only a choice among the arrays, and costs no second parse.
"""

import datetime as dt
import re
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from vekit._findings import Code, warn
from vekit.data.files._column import FileColumn
from vekit.data.files._grid import characters
from vekit.data.files._numbers import agreed, digits
from vekit.study.tables._names import is_birth
from vekit.study.tables._periods import month_number

# A time zone is ignored, so that a case stays on the calendar day that was written.
_TIME = (
    r"(?:(?:,? |[T:])(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<part>\d+))?)?"
    r"(?: ?(?P<half>[AP]M))?(?: ?(?:Z|UTC|GMT|[-+]\d\d(?::?\d\d)?))?)?"
)
_YEAR, _NAME = r"(?P<third>\d\d|\d{4})", r"(?P<name>[a-z]{3,9})"
_FORMS = {
    "year first": r"(?P<third>\d{4})(?P<gap>[-/.])(?P<middle>\d\d?)(?P=gap)(?P<first>\d\d?)",
    "numbers": rf"(?P<first>\d\d?)(?P<gap>[-/.])(?P<middle>\d\d?)(?P=gap){_YEAR}",
    "day and name": rf"(?P<first>\d\d?)[-/ ]?{_NAME}[-/ ]?{_YEAR}",
    "name and day": rf"{_NAME}\.? (?P<first>\d\d?),? (?P<third>\d{{4}})",
}
_PATTERNS = {name: re.compile(form + _TIME, re.IGNORECASE) for name, form in _FORMS.items()}
_MICROSECONDS = {"hour": 3600 * 10**6, "minute": 60 * 10**6, "second": 10**6}
_PIECE = 1 << 15  # values read at once, which stay in the processor's cache
_YEAR_LENGTH = np.timedelta64(365, "D")
# Days read as years scatter the dates. An order that spreads them this much wider is not meant.
_WIDER, _WIDE = 4, np.timedelta64(300, "D")
# Two-digit years that are all this near the present, before and after, are taken as recent.
_RECENT, _SOON = 30, 10
_OLDEST = 95 * _YEAR_LENGTH  # among births that span more, a centenarian may pass for a child

Span = tuple[np.datetime64, np.datetime64] | None

IMPOSSIBLE_DATE = Code(
    "impossible_date",
    meaning="A column of dates was left as text, because one of its values is no real date.",
    rule="Every value in a column has the form of a date, but one names a day or time that does "
    "not exist, such as 31 February, in the order of day and month that was chosen.",
    action="Correct the value, pass it in `na_values=` if it means missing, or check `dayfirst=`.",
)
TWO_DIGIT_YEAR = Code(
    "two_digit_year",
    meaning="The century of some two-digit years was guessed. Ages and intervals that use them "
    "may be out by 100 years.",
    rule="A column has two-digit years, and `latest_year=` is not given. Dates within the last "
    f"{_RECENT} years that are not births are doubted if one lies over a year ahead. Births and "
    "older dates are doubted if the file has no other dates, if one falls after all of those, or "
    f"if they span over {_OLDEST // _YEAR_LENGTH} years.",
    action="Check the range that the message gives, and pass `latest_year=` to confirm or change "
    "it.",
)


def match_date(shape: str) -> tuple[str, re.Match[str]] | None:
    for form, pattern in _PATTERNS.items():
        match = pattern.fullmatch(shape)
        if match and ("name" not in pattern.groupindex or month_number(match["name"])):
            return form, match
    return None


@dataclass(frozen=True)
class Conventions:
    """What the user has settled."""

    dayfirst: bool | None
    yearfirst: bool | None
    latest_year: int | None


@dataclass(frozen=True, eq=False)
class Fields:
    """Each distinct value's three numbers, as day, month and year unless its order is `open`.

    `time` is in microseconds, and is negative where no such time exists. `gaps` separate the
    numbers of the open ones, and `short` marks the two-digit years.
    """

    column: FileColumn
    numbers: np.ndarray
    time: np.ndarray
    open: np.ndarray
    short: np.ndarray
    gaps: set[str]

    @classmethod
    def of(cls, column: FileColumn) -> Self | None:
        if not len(column.shapes) or not all(map(match_date, column.shapes)):
            return None
        size = len(column.words)
        flags = np.empty(size, bool), np.empty(size, bool)
        fields = cls(column, np.empty((3, size), np.int16), np.empty(size, int), *flags, set())
        for at, shape in enumerate(column.shapes):
            chosen = np.flatnonzero(column.shape == at)
            for start in range(0, len(chosen), _PIECE):
                fields._read(chosen[start : start + _PIECE], shape)
        return fields

    def _read(self, chosen: np.ndarray, shape: str) -> None:
        form, match = match_date(shape)  # type: ignore[misc]
        text = characters(self.column.words[chosen])

        def number(field: str) -> np.ndarray:
            return digits(text[:, slice(*match.span(field))][:, :6])

        month = month_number(match["name"]) if "name" in form else number("middle")
        for row, values in zip(
            self.numbers, (number("first"), month, number("third")), strict=True
        ):
            row[chosen] = values
        clock = {field: number(field) for field in _MICROSECONDS}
        exists = (clock["hour"] < 24) & (clock["minute"] < 60) & (clock["second"] < 60)
        if match["half"]:
            clock["hour"] = clock["hour"] % 12 + 12 * (match["half"].upper() == "PM")
        time = number("part") * 10 ** max(6 - len(match["part"] or ""), 0)
        time += sum(clock[field] * unit for field, unit in _MICROSECONDS.items())
        self.time[chosen] = np.where(exists, time, -1)
        self.open[chosen], self.short[chosen] = form == "numbers", len(match["third"]) == 2
        self.gaps.update([match["gap"]] if form == "numbers" else [])

    def ordered(self, order: str) -> np.ndarray:
        """Day, month and year, where the open values are in an `order` such as "mdy"."""
        moved = self.numbers[[order.index(field) for field in "dmy"]]
        return np.where(self.open & (self.short | (order != "ymd")), moved, self.numbers)

    def days(self, order: str, latest: np.datetime64) -> np.ndarray:
        """NaT where there is no such day. Two-digit years are the last not after `latest`."""
        day, month, year = self.ordered(order)
        if self.short.any():
            last = latest.astype(dt.date)
            top = np.int16(last.year) - (month * 100 + day > last.month * 100 + last.day)
            year = np.where(self.short, top - (top - year) % 100, year)
        # The calendar is asked once for each month.
        months = year.astype(np.int32) * 12 + np.clip(month, 1, 12) - 1
        first = (np.arange(months.min(), months.max() + 2) - 1970 * 12).astype("datetime64[M]")
        starts, months = first.astype("datetime64[D]"), months - months.min()
        exists = (month >= 1) & (month <= 12) & (self.time >= 0)
        exists &= (day >= 1) & (day <= np.diff(starts).astype(np.int8)[months])
        days = starts[months]
        days += day - 1
        days[~exists] = np.datetime64("NaT")
        return days


def read_dates(columns: list[Fields], given: Conventions) -> dict[Hashable, np.ndarray]:
    """One date for each distinct value. A column that has an impossible one is named and left."""
    orders = {each: _day_or_month_first(each, given) for each in columns}
    shown = agreed(orders[each] for each in columns if not _could_be_year_first(each, given))
    # Columns with whole years show when the study was, which helps to read the others.
    whole = [each for each in columns if not each.short.any()]
    found = {each: each.days(_order(each, orders[each], shown), _soon()) for each in whole}
    span = _span(found)

    rest = [each for each in columns if each not in found]
    year_first = {each: _is_year_first(each, orders[each], given, span) for each in rest}
    shown = shown or agreed(orders[each] for each in rest if year_first[each] is False)
    usual = {year_first[each] for each in rest if each.open.any()} - {None}
    for each in sorted(rest, key=_is_birth):
        first = _as_the_others(each, usual) if year_first[each] is None else year_first[each]
        order = "ymd" if first else _order(each, orders[each], shown)
        found[each] = _with_century(each, order, given, _span(found))
    return dict(_with_times(found))


def _with_times(found: dict[Fields, np.ndarray]) -> Iterator[tuple[Hashable, np.ndarray]]:
    for each, days in found.items():
        if (wrong := np.isnat(days)).any():
            warn(
                IMPOSSIBLE_DATE,
                f"{each.column.place(wrong)} is not a day that exists. The column is left as text. "
                "Correct it, name it in na_values=, or check dayfirst=.",
            )
        else:
            yield each.column.name, days.astype("datetime64[us]") + each.time


def _soon() -> np.datetime64:
    return np.datetime64(f"{dt.date.today().year + _SOON}-12-31")


def _is_birth(fields: Fields) -> bool:
    return is_birth(fields.column.name)


def _span(found: dict[Fields, np.ndarray]) -> Span:
    """Of the study's dates: without births, codes such as 9999-12-31, and impossible days."""
    columns = [days for each, days in found.items() if not _is_birth(each)]
    real = [days[(days > np.datetime64("1900-12-31")) & (days <= _soon())] for days in columns]
    ends = [end for days in real if len(days) for end in (days.min(), days.max())]
    return (min(ends), max(ends)) if ends else None


def _day_or_month_first(fields: Fields, given: Conventions) -> list[str]:
    """The orders that the column allows, leaving aside a year in front."""
    if not fields.open.any():
        return ["dmy", "mdy"]
    if given.dayfirst is not None:
        return ["dmy" if given.dayfirst else "mdy"]
    if fields.gaps == {"."}:
        return ["dmy"]  # nobody writes month.day.year
    first, middle, _ = fields.numbers[:, fields.open].max(axis=1)
    return [order for order, month in (("dmy", middle), ("mdy", first)) if month <= 12] or ["dmy"]


def _order(fields: Fields, orders: list[str], shown: str | None) -> str:
    doubtful = fields.open & (fields.numbers[0] != fields.numbers[1])
    if len(orders) > 1 and shown is None and doubtful.any():
        raise ValueError(
            f"{fields.column.place(doubtful)} is ambiguous: the day or the month may come first. "
            "Pass dayfirst=True or dayfirst=False."
        )
    return orders[0] if len(orders) == 1 else shown or "dmy"


def _could_be_year_first(fields: Fields, given: Conventions) -> bool:
    if not fields.open.any() or not fields.short[fields.open].all():
        return False
    if given.yearfirst is not None:
        return given.yearfirst
    return not given.dayfirst and not np.isnat(fields.days("ymd", _soon())).any()


def _is_year_first(
    fields: Fields, orders: list[str], given: Conventions, span: Span
) -> bool | None:
    """Whether 21-03-15 is in 2021, or None if neither the column nor the `span` of others tells."""
    if not _could_be_year_first(fields, given) or given.yearfirst:
        return _could_be_year_first(fields, given)
    ahead, behind = fields.days("ymd", _soon()), fields.days(orders[0], _soon())
    if np.isnat(behind).any() or (ahead == behind).all():
        return bool(np.isnat(behind).any())
    if span is not None and not _is_birth(fields):
        low, high = span[0] - _YEAR_LENGTH, span[1] + _YEAR_LENGTH
        near = [bool(low <= days.min() and days.max() <= high) for days in (ahead, behind)]
        if near[0] != near[1]:
            return near[0]
    if np.ptp(ahead) > max(_WIDER * np.ptp(behind), _WIDE):
        return False
    # Only with dashes is the year commonly first; with other marks the dates must suggest it.
    suggested = fields.gaps == {"-"} or np.ptp(behind) > max(_WIDER * np.ptp(ahead), _WIDE)
    return None if suggested else False


def _as_the_others(fields: Fields, usual: set[bool | None]) -> bool | None:
    if len(usual) != 1:
        raise ValueError(
            f"{fields.column.place(fields.open)} is ambiguous: its two-digit year, which has no "
            "century, may come first or last. Pass yearfirst=True or yearfirst=False."
        )
    return next(iter(usual))


def _with_century(fields: Fields, order: str, given: Conventions, span: Span) -> np.ndarray:
    if given.latest_year is not None:
        return fields.days(order, np.datetime64(f"{given.latest_year}-12-31"))
    days, today = fields.days(order, _soon()), np.datetime64(dt.date.today())
    if not fields.short.any() or np.isnat(days).any():
        return days
    recent = not _is_birth(fields) and days[fields.short].min() > today - _RECENT * _YEAR_LENGTH
    if not recent:  # nobody is born after the study's other dates, and old dates are not ahead
        days = fields.days(order, span[1] if span is not None and _is_birth(fields) else today)
    low, high = days[fields.short].min(), days[fields.short].max()
    latest = today + _YEAR_LENGTH if recent else None if span is None else span[1]
    if latest is None or high > latest or high - low > _OLDEST:
        warn(
            TWO_DIGIT_YEAR,
            f"{fields.column.place(fields.short)} has a two-digit year, and the file does not "
            f"settle its century. The column was read as {low} to {high}. Pass latest_year= to "
            "confirm or change that.",
        )
    return days
