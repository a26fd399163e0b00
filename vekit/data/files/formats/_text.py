"""Delimited text: its encoding, its separator and its quotes."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from vekit._findings import Code, warn
from vekit._messages import first_few
from vekit.data.files._grid import WIDEST_WORD, Grid, RawCells, characters, check_size

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_DECLARED = re.compile(rb"""(?is)\s*<.*?<meta [^>]*charset=["']?((?:windows|iso)-[-\d]+)""")
_SAMPLED_ROWS, _FIRST_ROWS = 200, 5000
_REPEATING = 0.5  # with fewer distinct values than this share, a column is read as categories
_SPARE = 3  # bytes by which later values may outgrow the first, before a second reading

ENCODING = Code(
    "encoding",
    meaning="The file's encoding was guessed. Accented letters in names and labels may be wrong.",
    rule="A text file is not valid UTF-8, does not mark or declare its encoding, and is read "
    "without `encoding=`. Windows-1252 is assumed.",
    action="Look at the word that the message quotes, and pass the right `encoding=`, such as "
    "`'cp1252'` or `'cp1250'`.",
)
SEPARATOR = Code(
    "separator",
    meaning="The file was read as one column, but spaces may separate several.",
    rule=f"No tab, semicolon, bar or comma splits the usual row. Among the first {_SAMPLED_ROWS} "
    "lines, three or more are not blank, all of those have a space, and spaces split over half "
    "of them into the same number of fields.",
    action="Pass `sep=' '` if spaces separate the columns, or `sep=','` to confirm that there is "
    "one.",
)
STRAY_QUOTES = Code(
    "stray_quotes",
    meaning="Lines that look like rows of the table were read as part of one quoted cell. If the "
    "quote is a slip, those rows are lost.",
    rule="A quoted cell runs over a later line that has at least as many separators as the usual "
    "row. If all its lines do, and begin with an ID or a date of one form, the file is refused.",
    action="Look at the lines that are named, and remove or close any stray quote.",
)


def as_utf8(content: bytes | str, encoding: str | None) -> bytes:
    """With plain line ends. Bytes take a quarter of the memory that an open string does."""
    if isinstance(content, str):
        if encoding is not None:
            raise ValueError("encoding does not apply to a file opened as text. Open it with 'rb'.")
        content = content.lstrip("\ufeff").encode()
    elif encoding is not None or not content.isascii() or 0 in content[:2000]:
        content = _decoded(content, encoding).lstrip("\ufeff").encode()
    content = content.rstrip(b"\x00\x1a")
    _refuse_binary(content)
    return content.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in content else content


def _refuse_binary(content: bytes) -> None:
    if 0 in content.rstrip(b"\x00"):
        raise ValueError(
            "The file is not text, and is in no format that read_table knows. Save it as CSV."
        )


def _decoded(content: bytes, encoding: str | None) -> str:
    marked = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    start = content[:2000]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if marked is None and even + odd > len(start) / 4 and min(even, odd) < max(even, odd) / 4:
        marked = "utf-16-le" if odd > even else "utf-16-be"
    if marked is None and encoding is None:
        _refuse_binary(content)
        declared = _DECLARED.match(start)
        encoding = declared[1].decode() if declared else None
    try:
        return content.decode(encoding or marked or "utf-8")
    except LookupError:
        raise ValueError(f"encoding={encoding!r} is unknown. Try 'cp1252' or 'cp1250'.") from None
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
    if encoding or marked:
        raise ValueError(
            f"Line {line} is not valid {encoding or marked}. Pass the right encoding=."
        )
    if not content.decode("utf-8", "ignore").isascii():
        raise ValueError(
            f"The file is UTF-8 in places, but not in line {line}. Mend that line, or pass "
            "encoding= if the whole file has another."
        )
    text = _decoded(content, "cp1252")
    example = re.search(r"\w*[^\x00-\x7f]\w*", text)
    warn(
        ENCODING,
        f"The file is not UTF-8 (line {line}), and was read as Windows-1252. If "
        f"{example[0] if example else ''!r} looks wrong, pass encoding=, such as 'cp1250'.",
    )
    return text


def text_grid(content: bytes, sep: str | None) -> Grid:
    if not content or content.isspace():
        raise ValueError("The file is empty.")
    if hint := re.match(rb'"?sep=(.)"?\n', content):  # Excel's own note of the separator
        sep, content = sep or hint[1].decode(), content[hint.end() - 1 :]
    sep = _separator(content) if sep is None else sep
    if not isinstance(sep, str) or len(sep) != 1:
        raise ValueError(f"sep must be one character; got {sep!r}.")
    if not sep.isascii():  # pandas' quick parser splits at one byte
        content, sep = content.replace(sep.encode(), b"\x1f"), "\x1f"
    fields = _count_fields(content, sep)
    check_size(len(fields), fields.max(), fields.sum(), f"row {fields.argmax() + 1}")
    try:
        columns = _columns(partial(_parse, content, sep, fields.max()), len(fields))
    except pd.errors.ParserError as error:
        raise _unsplittable(sep, len(fields), error) from None
    quoted = re.match(rb'"[^\n]*\n"', content) is not None
    return Grid(columns, np.arange(1, len(fields) + 1, dtype=np.int32), fields, sep, quoted)


def _parse(content: bytes, sep: str, width: int, dtype: Any, rows: int | None = None) -> Any:
    return pd.read_csv(
        io.BytesIO(content),
        sep=sep,
        names=range(width),
        dtype=dtype,
        nrows=rows,
        na_filter=False,
        skip_blank_lines=False,
        skipinitialspace=True,
    )


def _columns(parse: Callable[..., pd.DataFrame], n_rows: int) -> list[RawCells]:
    """The first rows show how each column of a long file is best held."""
    frame = parse(object, _FIRST_ROWS)
    if n_rows <= _FIRST_ROWS:
        return [RawCells.of(cells.to_numpy()) for _, cells in frame.items()]
    dtypes = {at: _storage(cells) for at, cells in frame.items()}
    frame = parse(dtypes)
    if cut := [at for at, dtype in dtypes.items() if _is_cut(frame[at], dtype)]:
        frame = parse(dtypes := dtypes | dict.fromkeys(cut, "object"))
    return [
        RawCells.of(
            frame.pop(at).array if dtype == "category" else np.asarray(frame.pop(at), dtype)
        )
        for at, dtype in dtypes.items()
    ]


def _storage(first: pd.Series) -> str:
    values = first.unique()
    if len(values) < _REPEATING * len(first):
        return "category"
    width = (max(len(value.encode()) for value in values) + _SPARE) // 8 * 8 + 8
    return f"S{width}" if width <= WIDEST_WORD else "object"


def _is_cut(cells: pd.Series, dtype: str) -> bool:
    return dtype[0] == "S" and bool(characters(np.asarray(cells, dtype))[:, -1].any())


def _lines(content: bytes) -> Iterator[str]:
    return io.TextIOWrapper(io.BytesIO(content), "utf-8", newline="\n")


def _records(lines: Any, sep: str) -> Any:
    return csv.reader(lines, delimiter=sep, skipinitialspace=True)


def _separator(content: bytes) -> str:
    best = max("\t;|,", key=lambda candidate: _regularity(content, candidate))
    if re.match(rb'"[^"\n]*"( "[^"\n]*")+\n', content):  # R's write.table
        return " "
    if _regularity(content, best):
        return best
    lines = [line for line in islice(_lines(content), _SAMPLED_ROWS) if line.strip()]
    if len(lines) > 2 and all(" " in line for line in lines) and _regularity(content, " ") > 0.5:
        warn(
            SEPARATOR,
            "The file was read as one column. If spaces separate its columns, pass sep=' '.",
        )
    return ";" if re.search(rb"^\d+,\d+$", content, re.MULTILINE) else ","


def _regularity(content: bytes, sep: str) -> float:
    """The share of the first rows that this separator splits alike."""
    try:
        rows = list(islice(_records(_lines(content), sep), _SAMPLED_ROWS))
    except csv.Error:  # a quote that never closes
        rows = [line.split(sep) for line in islice(_lines(content), _SAMPLED_ROWS)]
    lengths = [len(row) for row in rows if "".join(row).strip()]
    width, times = max(Counter(lengths).items(), key=lambda item: item[::-1], default=(0, 0))
    return times / len(lengths) if width > 1 else 0


def _count_fields(content: bytes, sep: str) -> np.ndarray:
    """pandas pads a short row in silence, and lets a quote run over any number of lines."""
    if sep != " ":
        others = bytes(set(range(256)) - set(f'{sep}\n"'.encode()))
        marks = content.translate(None, others).replace(b'""', b"")
        if not content.endswith(b"\n"):
            marks += b"\n"
        if b'"' not in marks:  # no quote holds a separator or a line break
            ends = np.flatnonzero(np.frombuffer(marks, np.uint8) == 10)
            return np.diff(ends, prepend=-1).astype(np.int32)
    records = _records(_lines(content), sep)
    try:
        fields = np.fromiter(map(len, records), np.int32)
    except csv.Error:
        fields = np.empty(0, np.int32)
    if records.line_num > len(fields):
        _check_quotes(content, sep)
    return fields


def _check_quotes(content: bytes, sep: str) -> None:
    """A line break in a quoted note is in order. One that hides the next rows is not."""
    lines = list(_lines(content))
    width = Counter(line.count(sep) for line in lines[:_SAMPLED_ROWS] if sep in line).most_common(1)
    records, start, doubtful = _records(lines, sep), 0, []
    try:
        for _ in records:
            if width and records.line_num > start + 1:
                span = [line for line in lines[start : records.line_num] if line.strip()]
                hidden = [_is_row(line, span[0], sep, width[0][0]) for line in span]
                if len(span) > 1 and all(hidden) and _numbered_alike(span, sep):
                    raise ValueError(
                        f"Line {start + 1} has an unclosed quote, which would join it and the "
                        f"lines up to {records.line_num} into one row: {span[0].strip()[:80]!r}. "
                        "Remove the quote, or close it."
                    )
                if any(hidden[1:]):
                    doubtful.append(start + 1)
            start = records.line_num
    except csv.Error as error:
        raise _unsplittable(sep, start + 1, error) from None
    if doubtful:
        warn(
            STRAY_QUOTES,
            f"The quotes that open in lines {first_few(doubtful)} run over lines that look like "
            "rows of the table, and those are read as part of one cell. Remove any stray quote.",
        )


def _is_row(line: str, opening: str, sep: str, separators: int) -> bool:
    """After a row that begins with a number, one that begins with a word is more of its note."""
    first, usual = (each.partition(sep)[0].strip('"') for each in (line, opening))
    return line.count(sep) >= separators and not (usual.isdigit() and first[:1].isalpha())


def _numbered_alike(lines: list[str], sep: str) -> bool:
    """Whether all begin with an ID or a date of one form, as the lines of a note do not."""
    forms = {re.sub(r"\d+", "1", line.partition(sep)[0].strip('"')) for line in lines}
    return len(forms) == 1 and "1" in forms.pop()


def _unsplittable(sep: str, row: int, error: Exception) -> ValueError:
    return ValueError(
        f"The file cannot be split at {sep!r} ({str(error).strip()}). Look for an unclosed quote "
        f"in row {row}, or pass sep=."
    )
