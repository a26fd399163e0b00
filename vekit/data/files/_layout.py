"""Finding the table in a grid: its header, and the titles, units and notes around it."""

import re
from collections import Counter
from itertools import count
from numbers import Integral
from typing import Any

import numpy as np

from vekit._findings import Code, warn
from vekit._messages import first_few
from vekit.data.files._column import FileColumn
from vekit.data.files._doubts import are_values
from vekit.data.files._grid import Grid, RawCells, decoded, objects
from vekit.study.tables._missing import looks_missing

_SAMPLED_ROWS = 200
_NEARLY_AS_WIDE = 0.7  # as a header is, and a title is not
_NUMERIC = re.compile(r"[-+]?[\d.,/: -]+")

HEADER_GUESSED = Code(
    "header_guessed",
    meaning="The row of column names was guessed, and the guess is doubtful. A row of data may "
    "have become the names, or the names may be one column out of place.",
    rule="Without `header_row=`, half or more of the cells in the row taken as the header look "
    "like numbers or dates. Or the first row has one field fewer than all the others and is not "
    "quoted as R writes it, and the first column was taken for row names.",
    action="Check the columns' names, and pass `header_row=` to confirm or change the choice.",
)
ROWS_SKIPPED = Code(
    "rows_skipped",
    meaning="Some rows were taken for notes or units, and left out. If they are data, the table "
    "is incomplete.",
    rule="The last rows each have one filled cell or too few fields, and are set off by an empty "
    "row or are shorter than the header. Or, without `header_row=`, the row under the header "
    "holds only words that do not recur in their columns, above numbers or dates.",
    action="Read the text that the message quotes. Pass `header_row=` to keep a row under the "
    "header, and complete any last rows that are data.",
)
REPEATED_NAMES = Code(
    "repeated_names",
    meaning="Several columns have one name. The later ones were numbered, as in `name.1`, so the "
    "plain name gives only the first.",
    rule="The header has a name more than once. If it seems to have a second row that would tell "
    "them apart, the file is refused.",
    action="Check which of the columns you need, or rename them in the file.",
)


def find_table(grid: Grid, header_row: Any) -> list[FileColumn]:
    if not grid.filled.any():
        raise ValueError("The file is empty.")
    grid = _with_row_names(grid, header_row)
    header = [_find_header(grid)] if header_row is None else _given_header(grid, header_row)
    top = header[-1]
    rows = _without_footnotes(grid, top, top + 1 + np.flatnonzero(grid.occupied[top + 1 :]))
    _check_fields(grid, header, rows)
    used = np.flatnonzero(
        grid.filled[header].any(axis=0) | grid.filled[top : rows.max(initial=top) + 1].any(axis=0)
    )
    names = _names([[grid.columns[at][row] for at in used] for row in header])
    columns = [
        FileColumn.of(name, grid.columns[at], grid.rows).take(rows)
        for name, at in zip(_numbered(names), used, strict=True)
    ]
    if twice := [name for name, times in Counter(names).items() if times > 1]:
        _check_repeats(grid, header, twice, _has_units(columns))
    return columns if header_row is not None else _without_units(columns, grid.rows[top])


def _with_row_names(grid: Grid, header_row: Any) -> Grid:
    """R's write.table gives its column of row names no name, so the header is a field short."""
    if grid.fields is None or header_row not in (None, 1) or len(grid.rows) < 2:
        return grid
    width, rows = len(grid.columns), 1 + np.flatnonzero(grid.occupied[1:])
    if grid.fields[0] != width - 1 or not len(rows) or (grid.fields[rows] != width).any():
        return grid
    labels, cells = grid.columns[0].codes[rows], grid.row(rows[0])
    if not (grid.filled[0, :-1].all() and grid.filled[rows, -1].any() and labels.min() >= 0):
        return grid
    # Under a title comes the header, which has no numbers.
    is_data = any(_NUMERIC.fullmatch(cell or "") for cell in cells)
    if not (is_data or header_row) or len(set(grid.columns[0].values[labels])) < len(rows):
        return grid
    names, columns = [None, *grid.row(0)[:-1]], []
    for name, column in zip(names, grid.columns, strict=True):
        codes = np.append(-1 if name is None else len(column.values), column.codes[1:])
        columns.append(RawCells(codes, objects([*decoded(column.values), name or ""])))
    counts_rows = decoded(grid.columns[0].values[labels]) == list(map(str, range(1, len(rows) + 1)))
    if not grid.quoted and header_row is None:
        warn(
            HEADER_GUESSED,
            "Row 1 has one field fewer than the rest, so the first column was taken for row names, "
            "as R writes them. Pass header_row=1 to confirm that, or add the missing name.",
        )
    if counts_rows:  # R's default row names say nothing
        columns = columns[1:]
    return grid.with_columns(columns, np.full(len(grid.rows), len(columns)))


def _find_header(grid: Grid) -> int:
    """The first row that is about as wide as the table; a title is narrower."""
    filled = grid.filled
    sizes = filled[: grid.occupied.argmax() + _SAMPLED_ROWS].sum(axis=1)
    widest = sizes.max()
    # The first name alone may be blank, as above row labels.
    unnamed_first = ~filled[: len(sizes), 0] & (sizes == widest - 1) & filled[:, 0].any()
    top = int(np.argmax((sizes > 0) & ((sizes > _NEARLY_AS_WIDE * widest) | unnamed_first)))
    names = [str(name) for name in grid.row(top) if name is not None]
    if 2 * sum(_NUMERIC.fullmatch(name) is not None for name in names) >= len(names):
        warn(
            HEADER_GUESSED,
            f"Row {grid.rows[top]} was taken as the header, but looks like data: "
            f"{first_few(names)}. Pass header_row= to confirm or change that.",
        )
    return top


def _given_header(grid: Grid, header_row: Any) -> list[int]:
    numbers = list(header_row) if isinstance(header_row, list | tuple | range) else [header_row]
    whole = all(isinstance(n, Integral) and not isinstance(n, bool) for n in numbers)
    if not numbers or not whole or (np.diff(numbers) != 1).any():
        raise ValueError(
            f"header_row must be a row's number, or a list of consecutive ones; got {header_row!r}."
        )
    header = np.flatnonzero(np.isin(grid.rows, numbers) & grid.occupied).tolist()
    if len(header) < len(numbers):
        raise ValueError(f"header_row={header_row} is empty. Rows are counted from 1.")
    return header


def _without_footnotes(grid: Grid, top: int, rows: np.ndarray) -> np.ndarray:
    """Drop the last rows if each is a lone remark, set off by an empty row or too short."""
    end, numbers = len(rows), grid.rows[rows]
    while end and grid.filled[top].sum() > 1 and grid.filled[rows[end - 1]].sum() == 1:
        end -= 1
    if grid.fields is not None and len(breaks := np.flatnonzero(np.diff(numbers) > 1)) == 1:
        # A remark with a comma in it is not alone in its row.
        below = grid.fields[rows[breaks[0] + 1 :]]
        end = breaks[0] + 1 if (below < grid.fields[top]).all() else end
    if end in (0, len(rows)):
        return rows
    set_off = numbers[end] > numbers[end - 1] + 1 and not (np.diff(numbers[:end]) > 1).any()
    short = grid.fields is not None and (grid.fields[rows[end:]] < grid.fields[top]).all()
    if not (set_off or short):
        return rows
    notes = [next(cell for cell in grid.row(row) if cell is not None) for row in rows[end:][:7]]
    warn(
        ROWS_SKIPPED,
        f"Rows {first_few(numbers[end:])} were left out as notes below the table: "
        f"{first_few(notes)}.",
    )
    return rows[:end]


def _check_fields(grid: Grid, header: list[int], rows: np.ndarray) -> None:
    if grid.fields is None:
        return
    needed, fields = np.flatnonzero(grid.filled[header].any(axis=0))[-1] + 1, grid.fields[rows]
    wrong = (fields < needed) | grid.filled[:, grid.fields[header].max() :][rows].any(axis=1)
    if wrong.any():
        raise ValueError(
            f"The header in row {grid.rows[header[-1]]} has {needed} fields, but rows "
            f"{first_few(grid.rows[rows[wrong]])} have {first_few(fields[wrong])}. Mend those "
            "rows, or pass sep= or header_row=."
        )


def _names(header: list[list[Any]]) -> list[str]:
    """An upper row's name holds to its right, up to the next name in that row or above it."""
    names, above = [], list[Any]()
    for at, cells in enumerate(zip(*header, strict=True)):
        parts = list(cells)
        for level in range(len(parts) - 1):
            if parts[level] is None and above and parts[:level] == above[:level]:
                parts[level] = above[level]
        above = parts
        words = dict.fromkeys(" ".join(str(part).split()) for part in parts if part is not None)
        names.append(" ".join(words) or f"Unnamed: {at}")
    return names


def _numbered(names: list[str]) -> list[str]:
    """Repeats become "name.1", "name.2", as in pandas and R."""
    taken, found = set(names), list[str]()
    for at, name in enumerate(names):
        if name in names[:at]:
            name = next(each for n in count(1) if (each := f"{name}.{n}") not in taken)
            taken.add(name)
        found.append(name)
    return found


def _check_repeats(grid: Grid, header: list[int], twice: list[str], words_below: bool) -> None:
    """A second row of names explains the repeats. Otherwise they are a form's, as in REDCap."""
    top, number = header[0], int(grid.rows[header[0]])
    has_above = top > 0 and grid.rows[top - 1] == number - 1 and grid.filled[top - 1, 1:].any()
    if len(header) == 1 and (has_above or words_below):
        first = number - 1 if has_above else number
        raise ValueError(
            f"Row {number} names {first_few(twice)} twice, and the header seems to have two rows. "
            f"Pass header_row=[{first}, {first + 1}], or rename the columns."
        )
    warn(
        REPEATED_NAMES,
        f"Row {number} names {first_few(twice)} more than once. The later columns are numbered, as "
        f"in {twice[0] + '.1'!r}.",
    )


def _has_units(columns: list[FileColumn]) -> bool:
    """Whether the first row has only words of its own, with nothing but numbers or dates below."""
    if len(columns[0].codes) < 2:
        return False
    above_values, others = set[str](), set[str]()
    for column in (column for column in columns if column.codes[0] >= 0):
        first, is_value = column.codes[0], np.logical_or(*are_values(column))
        if is_value[first] or column.alike(0).sum() > 1:
            return False
        (word,) = column.text([first])
        if not (looks_missing(word) or re.search(r"[<>\u2264\u2265] ?\d", word)):
            rest = [
                looks_missing(each)
                for each in column.text(np.flatnonzero(~is_value)[:50])
                if each != word
            ]
            (above_values if is_value.any() and all(rest) else others).add(word)
    # One word, however often, may be the mark of a suppressed count.
    return len(above_values) > (1 if others else 0)


def _without_units(columns: list[FileColumn], header: int) -> list[FileColumn]:
    if not _has_units(columns):
        return columns
    row, words = columns[0].rows[0], [c.text([c.codes[0]])[0] for c in columns if c.codes[0] >= 0]
    warn(
        ROWS_SKIPPED,
        f"Row {row} was left out as units or labels under the header: {first_few(words)}. Pass "
        f"header_row={header} to keep it, or [{header}, {header + 1}] to make it part of the "
        "names.",
    )
    return [column.take(np.arange(1, len(column.codes))) for column in columns]
