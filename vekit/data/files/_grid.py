"""A file's cells before any of them is a name, a number or a date."""

import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from vekit.data.files.formats._source import Refusal

WIDEST_WORD = 64  # bytes; no number or date is longer
_INVISIBLE = str.maketrans({"\u00a0": " ", "\u200b": None, "\ufeff": None})
# A grid may have this many cells, or this many for each that the file really holds.
_ALWAYS_ALLOWED, _SPARSEST = 10**7, 100


@dataclass(frozen=True)
class RawCells:
    """Row `i` holds ``values[codes[i]]``, or nothing where its code is -1.

    The values are distinct objects. Where a million strings would be slow they are UTF-8 of a
    fixed width instead, and may repeat.
    """

    codes: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, cells: Any) -> Self:
        """With stray spaces removed, and blank text as nothing."""
        if cells.dtype.kind == "S":
            return cls._of_bytes(np.char.strip(cells))
        is_coded = isinstance(cells, pd.Categorical)
        codes, values = (cells.codes, cells.categories) if is_coded else pd.factorize(cells)
        trimmed = [
            _trimmed(value) if isinstance(value, str) else value for value in values.tolist()
        ]
        again, values = pd.factorize(objects(trimmed))
        return cls(np.append(again, -1).astype(np.int32)[codes], values)

    @classmethod
    def _of_bytes(cls, cells: np.ndarray) -> Self:
        unusual = beyond_ascii(cells)
        cells[unusual] = [(_trimmed(text) or "").encode() for text in decoded(cells[unusual])]
        filled = characters(cells)[:, 0] > 0
        codes = np.where(filled, np.cumsum(filled, dtype=np.int32) - 1, np.int32(-1))
        return cls(codes, cells if filled.all() else cells[filled])

    def __getitem__(self, row: int) -> Any:
        return None if self.codes[row] < 0 else decoded(self.values[[self.codes[row]]])[0]


def characters(words: np.ndarray) -> np.ndarray:
    """The bytes of fixed-width text, with shape (words, width)."""
    return words.view(np.uint8).reshape(len(words), words.itemsize)


def beyond_ascii(words: np.ndarray) -> np.ndarray:
    return np.unique(np.flatnonzero(characters(words) > 127) // words.itemsize)


def decoded(values: np.ndarray) -> list[Any]:
    if values.dtype.kind != "S":
        return values.tolist()
    return [value.decode(errors="replace") for value in values.tolist()]


def objects(values: Sequence[Any]) -> np.ndarray:
    return np.fromiter(values, object, len(values))


def _trimmed(text: str) -> str | None:
    if not text.isascii():  # an accent may be a character of its own, as on a Mac
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE))
    return text.strip() or None


@dataclass(frozen=True)
class Grid:
    """`rows` are numbered as in the file, from 1. In text, each has so many `fields`.

    `quoted` says that the first two rows begin with a quote, as R writes them.
    """

    columns: list[RawCells]
    rows: np.ndarray
    fields: np.ndarray | None = None
    sep: str | None = None
    quoted: bool = False

    @cached_property
    def filled(self) -> np.ndarray:
        marks = np.array([column.codes >= 0 for column in self.columns], bool)
        return marks.reshape(len(self.columns), len(self.rows)).T

    @cached_property
    def occupied(self) -> np.ndarray:
        """The rows with anything in them."""
        return np.asarray(self.filled.any(axis=1))

    def row(self, at: int) -> list[Any]:
        return [column[at] for column in self.columns]

    def with_columns(self, columns: list[RawCells], fields: np.ndarray) -> Self:
        return replace(self, columns=columns, fields=fields)


def check_size(n_rows: int, n_columns: int, held: int, where: str) -> None:
    if n_rows * n_columns > max(_ALWAYS_ALLOWED, _SPARSEST * held):
        raise Refusal(
            f"The file's cells are scattered over {n_rows:,} rows and {n_columns:,} columns, as "
            f"far as {where}. Delete those that lie outside the table."
        )
