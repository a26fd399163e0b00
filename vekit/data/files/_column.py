"""A column's distinct values, and their shapes.

A value's shape is its text with every digit written as 1, bar a leading zero. A million timestamps
have one shape, so conventions are decided on the shapes and values are converted in bulk.
"""

import datetime as dt
import re
import unicodedata
from collections.abc import Hashable
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any, Self

import numpy as np
import pandas as pd

from vekit._messages import first_few
from vekit.data.files._grid import (
    WIDEST_WORD,
    RawCells,
    beyond_ascii,
    characters,
    decoded,
    objects,
)

_AS_ONES = bytes.maketrans(b"0123456789", b"1" * 10)
_LOOKALIKES = str.maketrans({"\u2212": "-", "\u2019": "'"})


@dataclass(frozen=True)
class FileColumn:
    """The file's row ``rows[i]`` holds ``values[codes[i]]``, or nothing where the code is -1.

    Each value has its plain `words`, as bytes, and its `shape` among the `shapes`.
    """

    name: Hashable
    rows: np.ndarray
    codes: np.ndarray
    values: np.ndarray
    words: np.ndarray
    shape: np.ndarray
    shapes: np.ndarray

    @classmethod
    def of(cls, name: Hashable, cells: RawCells, rows: np.ndarray) -> Self:
        words = _words(cells.values)
        return cls(name, rows, cells.codes, cells.values, words, *_shapes(words))

    def take(self, chosen: np.ndarray) -> Self:
        """These rows, without the values that only the others had."""
        column = replace(self, rows=self.rows[chosen], codes=self.codes[chosen])
        unused = np.ones(len(self.values) + 1, bool)
        unused[column.codes] = False
        return column.without(unused[:-1])

    def without(self, dropped: np.ndarray) -> Self:
        """With nothing in place of the marked values."""
        if not dropped.any():
            return self
        kept = ~dropped
        codes = np.append(np.where(kept, np.cumsum(kept, dtype=np.int32) - 1, -1), np.int32(-1))
        used = np.bincount(self.shape[kept], minlength=len(self.shapes)) > 0
        shape, values = (np.cumsum(used, dtype=np.int32) - 1)[self.shape[kept]], self.values[kept]
        words = values if self.words is self.values else self.words[kept]
        return type(self)(
            self.name, self.rows, codes[self.codes], values, words, shape, self.shapes[used]
        )

    def text(self, chosen: Any = slice(None)) -> list[str]:
        """Some of the words."""
        return decoded(self.words[chosen])

    def holds(self, pattern: re.Pattern[str]) -> bool:
        return all(map(pattern.fullmatch, self.shapes))

    def matching(self, pattern: re.Pattern[str]) -> np.ndarray:
        """Which values have such a shape."""
        return np.array([pattern.fullmatch(each) is not None for each in self.shapes], bool)[
            self.shape
        ]

    def in_rows(self, marked: np.ndarray) -> np.ndarray:
        return np.append(marked, False)[self.codes]

    def alike(self, row: int) -> np.ndarray:
        """The rows with the same word as this one, which is not empty."""
        return self.in_rows(self.words == self.words[self.codes[row]])

    def place(self, marked: np.ndarray) -> str:
        """The first of the marked values, for a message."""
        at = self.in_rows(marked).argmax()
        (value,) = decoded(self.values[self.codes[[at]]])
        return f"{value!r} in column {self.name!r}, row {self.rows[at]},"

    def places(self, marked: np.ndarray) -> str:
        rows = self.rows[self.in_rows(marked)]
        where = f"row {rows[0]}" if len(rows) == 1 else f"{len(rows):,} rows: {first_few(rows)}"
        return f"{first_few(dict.fromkeys(decoded(self.values[marked])))} (in {where})"

    def spread(self, values: np.ndarray) -> pd.Series:
        """From one for each distinct value to one for each row."""
        spread = pd.api.extensions.take(values, self.codes, allow_fill=True)
        return pd.Series(spread, dtype=spread.dtype, copy=False)

    def as_text(self) -> pd.Series:
        gap = [None] if (self.codes < 0).any() else []
        return (
            pd.Series([*map(str, decoded(self.values)), *gap])
            .take(self.codes)
            .reset_index(drop=True)
        )


def _words(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind != "S":
        whole = (_word(value).encode(errors="replace") for value in values)
        return np.array([w if len(w) < WIDEST_WORD else b"~" + w[:WIDEST_WORD] for w in whole], "S")
    if not len(unusual := beyond_ascii(values)):
        return values
    plain = _words(objects(decoded(values[unusual])))
    words = values.astype(max(values.dtype, plain.dtype))
    words[unusual] = plain
    return words


def _word(value: Any) -> str:
    """A value in the plain text that any convention reads alike."""
    if isinstance(value, str):
        if value.isascii():
            return value
        plain = unicodedata.normalize("NFKC", value).translate(_LOOKALIKES)
        return re.sub(r"(?![0-9])\d", lambda digit: str(int(digit[0])), plain)
    if isinstance(value, float) and np.isfinite(value):
        if value.is_integer():
            return str(int(value))
        sign, digits, exponent = Decimal(repr(float(value))).as_tuple()
        minus = "-" if sign else ""
        return f"{minus}{''.join(map(str, digits))}e{exponent}"  # with no decimal mark
    if isinstance(value, dt.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    return str(value)


def _shapes(words: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    text = characters(words)
    shapes = np.frombuffer(bytearray(text.data).translate(_AS_ONES), np.uint8).reshape(text.shape)
    shapes[text[:, 0] == ord("0"), 0] = ord("0")
    if words.itemsize > 1:
        shapes[np.isin(text[:, 0], list(b"+-")) & (text[:, 1] == ord("0")), 1] = ord("0")
    # Neighbours mostly have the same shape, so only the first of each run is looked up.
    each, starts = shapes.view(words.dtype).ravel(), np.ones(len(words), bool)
    starts[1:] = each[1:] != each[:-1]
    codes, found = pd.factorize(each[starts].astype(object))
    return codes.astype(np.int32)[np.cumsum(starts) - 1], objects(
        [k.decode(errors="replace") for k in found]
    )
