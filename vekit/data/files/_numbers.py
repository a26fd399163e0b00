"""Numbers, under one decimal mark for the whole file."""

import re
from collections.abc import Iterable

import numpy as np

from vekit._findings import Code, warn
from vekit.data.files._column import FileColumn
from vekit.data.files._grid import characters
from vekit.study.tables._periods import period

_FORMS = {
    mark: rf"[-+]?(?=[{mark}]?\d)(?:0|[1-9]\d*|[1-9]\d{{0,2}}(?:[{other}]\d{{3}})+"
    rf"|[1-9]\d{{0,2}}(?:[ ']\d{{3}})+)?(?:[{mark}]\d*)?(?:[eE](?:[-+]\d+|\d\d?))?"
    for mark, other in (".,", ",.")
}
_NUMBER = {mark: re.compile(form) for mark, form in _FORMS.items()}
ANY_NUMBER = re.compile("|".join(_FORMS.values()))
_MARKED = {mark: re.compile(rf".*[{mark}].*") for mark in ".,"}
_INTEGER = re.compile(r"[-+]?\d+")
_MONTH_FIRST, _YEAR_FIRST = re.compile(r"\d\d?\.\d{4}"), re.compile(r"\d{4}\.\d\d")
_DIGITS = re.compile(r"\d+")
_WHOLE = {mark: re.compile(rf"[^{mark}eE]+") for mark in ".,"}
_EXACT_DIGITS = 15  # a float holds this many, as it must if the column has gaps

DECIMAL_MARK = Code(
    "decimal_mark",
    meaning="A number such as 1.600 was read as a decimal, but its point may separate thousands. "
    "It would then be a thousand times too small.",
    rule="In a comma-separated file read without `decimal=`, every point in a column could "
    "separate thousands, some such number ends in 0, and the column also has a whole number "
    "other than 0 with no point.",
    action="Pass the file's decimal mark, as `decimal='.'` or `decimal=','`.",
)


def possible_marks(column: FileColumn, decimal: str | None) -> list[str]:
    """The decimal marks under which the column is numbers."""
    if _is_periods(column, _MONTH_FIRST) or (decimal != "." and _is_periods(column, _YEAR_FIRST)):
        return []
    return [mark for mark in decimal or ".," if column.holds(_NUMBER[mark])]


def _is_periods(column: FileColumn, shape: re.Pattern[str]) -> bool:
    """As 11.2021 is. Read as a number it would lose zeros, and mislead about the mark."""
    if not len(column.words) or not column.holds(shape):
        return False
    periods = (period(word.decode()) for word in column.words)
    return all(found and 1 <= found.number <= 53 for found in periods)


def agreed(choices: Iterable[list[str]]) -> str | None:
    """A column that can be read only one way settles those that can be read both."""
    only = {options[0] for options in choices if len(options) == 1}
    return only.pop() if len(only) == 1 else None


def choose_mark(
    column: FileColumn, marks: list[str], shown: str | None, point_is_usual: bool
) -> str:
    """`shown` is the mark that other columns show."""
    doubtful = column.matching(_MARKED["."]) | (commas := column.matching(_MARKED[","]))
    if len(marks) == 1 or not doubtful.any():
        return marks[0]
    mark = shown or ("." if point_is_usual and not commas.any() else None)
    if mark is not None and not _looks_like_thousands(column, mark):
        return mark
    message = (
        f"{column.place(commas if commas.any() else doubtful)} is ambiguous: its mark may separate "
        "thousands or decimals. Pass the file's decimal mark as decimal='.' or decimal=','."
    )
    if mark != "." or not point_is_usual:
        raise ValueError(message)
    warn(DECIMAL_MARK, f"{message} It was read as a decimal.")
    return mark


def _looks_like_thousands(column: FileColumn, mark: str) -> bool:
    """No program writes the decimals 1.600 beside a bare 950."""
    padded = any(word.endswith(b"0") for word in column.words[column.matching(_MARKED[mark])])
    return padded and any(int(word) for word in column.words[column.matching(_INTEGER)])


def to_floats(column: FileColumn, mark: str) -> np.ndarray:
    """One for each distinct value, with NaN for what is no number under this mark."""
    values, chosen = np.full(len(column.words), np.nan), column.matching(_NUMBER[mark])
    values[chosen] = _plain(column, mark)[chosen].astype(float)
    return values


def to_numbers(column: FileColumn, mark: str) -> np.ndarray | None:
    """As integers where they all are, or None for identifiers that a float would round."""
    if not len(column.shapes) or not all(_WHOLE[mark].fullmatch(each) for each in column.shapes):
        return whole_if_possible(to_floats(column, mark))
    if max(map(len, column.shapes)) <= _EXACT_DIGITS and column.holds(_DIGITS):
        return digits(characters(column.words)[:, : max(map(len, column.shapes))])
    try:
        exact = _plain(column, mark).astype(np.int64)
    except OverflowError:
        return None
    return None if (column.codes < 0).any() and np.abs(exact).max() >= 2**53 else exact


def digits(text: np.ndarray) -> np.ndarray:
    """The whole number in each row of characters, which may be padded with zero bytes."""
    total: np.ndarray = np.zeros(len(text), np.int64)
    for place in np.ascontiguousarray(text.T):
        total *= 10 if place.all() else np.where(place, 10, 1)
        total += place & 15
    return total


def whole_if_possible(values: np.ndarray) -> np.ndarray:
    """A spreadsheet does not tell 5.0 from 5, so neither does this."""
    whole = len(values) and (np.abs(values) < 2**53).all() and not (values % 1).any()
    return values.astype(np.int64) if whole else values


def _plain(column: FileColumn, mark: str) -> np.ndarray:
    if mark == "." and not any(re.search("[, ']", shape) for shape in column.shapes):
        return column.words
    grouping = b" '.,".replace(mark.encode(), b"")
    table = bytes.maketrans(mark.encode(), b".")
    return np.array([word.translate(table, grouping) for word in column.words.tolist()], "S")
