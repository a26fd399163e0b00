"""Giving a file's columns their types, and finding their missing values."""

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd

from vekit._findings import Code, warn
from vekit._messages import first_few
from vekit.data.files._column import FileColumn
from vekit.data.files._dates import Conventions, Fields, read_dates
from vekit.data.files._doubts import check_column, check_strays
from vekit.data.files._numbers import agreed, choose_mark, possible_marks, to_floats, to_numbers
from vekit.study.tables._names import words_of

_MISSING = {"NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NaT", "NULL", "null", "<NA>"}
_PLACES = {"country", "countries", "nation", "nationality", "iso", "geo", "region", "continent"}
_PLACES |= {"land", "pays", "pais", "paese", "origin", "province", "provincia", "location"}
_TWO_LETTERS = re.compile("[A-Z]{2}")

NA_AS_CODE = Code(
    "na_as_code",
    meaning="'NA' was read as missing, but may be a real code, as for Namibia or North America. "
    "An estimator would drop those rows.",
    rule="A column has 'NA' among values that are all two capital letters, and its name does not "
    "suggest a place. A yes/no column, with 'NO' and at most one other code, is passed over.",
    action="Name the column in `text=` if 'NA' is a code, or pass `na_values='NA'` if it means "
    "missing.",
)


@dataclass(frozen=True)
class Requests:
    """The columns to leave as `text`, their `codes` for missing, and those said to have none."""

    text: list[str]
    codes: Mapping[Hashable, list[Any]]
    uncoded: set[Hashable]

    @classmethod
    def checked(cls, text: Any, na_values: Any, names: list[Any]) -> Self:
        kept = [text] if isinstance(text, str) else list(text)
        codes = na_values if isinstance(na_values, Mapping) else dict.fromkeys(names, na_values)
        for argument, named in (("text", kept), ("na_values", codes)):
            if absent := [name for name in named if name not in names]:
                raise ValueError(
                    f"{argument} names {first_few(absent)}, but the columns are "
                    f"{first_few(names, 20)}."
                )
        uncoded = {
            name for name, given in codes.items() if given is not None and not _listed(given)
        }
        return cls(kept, {name: _listed(codes.get(name)) for name in names}, uncoded)

    def words(self, name: Hashable) -> set[str]:
        return {str(code).strip().removesuffix(" 00:00:00") for code in self.codes[name]}

    def numbers(self, name: Hashable) -> np.ndarray:
        codes = [code for code in self.codes[name] if isinstance(code, Real | str)]
        return pd.to_numeric(pd.Series(codes, dtype=object), errors="coerce").dropna().to_numpy()


def _listed(codes: Any) -> list[Any]:
    return list(codes) if pd.api.types.is_list_like(codes) else [] if codes is None else [codes]


def without_missing(column: FileColumn, requests: Requests) -> FileColumn:
    missing = requests.words(column.name)
    if column.name not in requests.text:
        missing |= _MISSING - _names_a_place(column, missing)
    # Words without digits are their own shapes, which spares a search among all the values.
    dropped = np.array([shape in missing for shape in column.shapes], bool)[column.shape]
    if any(re.search(r"\d", word) for word in missing):
        dropped = np.isin(column.words, [word.encode() for word in missing])
    return column.without(dropped)


def _names_a_place(column: FileColumn, named: set[str]) -> set[str]:
    """NA is Namibia or North America among such codes, and missing beside SI and NO."""
    if "NA" in named or "NA" not in column.shapes:
        return set()
    others = [shape for shape in column.shapes if shape not in _MISSING]
    if not others or not all(map(_TWO_LETTERS.fullmatch, others)):
        return set()
    if words_of(column.name) & _PLACES:
        return {"NA"}
    if len(others) > 2 or "NO" not in others:
        warn(
            NA_AS_CODE,
            f"{column.place(column.words == b'NA')} was read as missing, among codes such as "
            f"{first_few(others, 3)}. Name the column in text= if it is a code too, or pass "
            "na_values='NA'.",
        )
    return set()


def typed(
    columns: list[FileColumn],
    requests: Requests,
    decimal: str | None,
    dates: Conventions,
    sep: str | None,
) -> pd.DataFrame:
    free = {column.name: column for column in columns if column.name not in requests.text}
    marks = {name: possible_marks(column, decimal) for name, column in free.items()}
    fields = [Fields.of(column) for name, column in free.items() if not marks[name]]
    days, shown = read_dates([each for each in fields if each], dates), agreed(marks.values())
    result = {}
    for column in columns:
        name, values = column.name, None
        if marks.get(name):
            mark = choose_mark(column, marks[name], shown, point_is_usual=sep == ",")
            if len(codes := requests.numbers(name)):
                column = column.without(np.isin(to_floats(column, mark), codes))
            values = to_numbers(column, mark)
        elif name in days:
            values = days[name]
        elif name in free:
            check_strays(column, decimal)
            values = _truths(column)
        result[name] = column.as_text() if values is None else column.spread(values)
        if values is not None:
            check_column(name, result[name], column.rows, name in requests.uncoded)
    return pd.DataFrame(result, copy=False)


def _truths(column: FileColumn) -> np.ndarray | None:
    if len(column.shapes) and all(shape.lower() in ("true", "false") for shape in column.shapes):
        return np.array([word.lower() == "true" for word in column.text()])
    return None
