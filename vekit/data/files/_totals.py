"""A file's rows of totals."""

import re

import numpy as np

from vekit._findings import warn
from vekit._messages import first_few
from vekit.data.files._column import FileColumn
from vekit.data.files._doubts import are_values
from vekit.data.files._numbers import to_floats
from vekit.study.tables._totals import TOTAL_ROWS, says_total

# Totals add up to their parts once for each way of adding. They may also hold some cases that the
# parts suppress, or could not place.
_SHORTFALL, _EXCESS, _MOST_WAYS = 0.02, 0.15, 7
_BARE = re.compile("(grand )?totals?:?", re.IGNORECASE)
_LARGER = 1.3  # the average total against the average part


def handle_totals(columns: list[FileColumn], keep: bool | None) -> list[FileColumn]:
    """Unasked, only a lone total at the foot goes: others may be a stratum that the user wants."""
    if keep or len(columns[0].rows) < 2:
        return columns
    labelled = [_labelled(column) for column in columns]
    totals, rows = np.any(labelled, axis=0), columns[0].rows
    if not totals.any():
        return columns
    foot = _lone_foot(columns[0])
    if not (keep is False or _add_up(columns, totals)):
        totals = foot
    dropped = totals if keep is False else foot
    if (kept := totals & ~dropped).any():
        pairs = zip(columns, labelled, strict=True)
        labels = {word for c, marks in pairs for word in c.text(c.codes[marks & kept])}
        warn(
            TOTAL_ROWS,
            f"{kept.sum():,} of the rows are totals ({first_few(sorted(labels))} in rows "
            f"{first_few(rows[kept])}), and would count twice if pooled with their parts. Pass "
            "keep_totals=False to leave them out, or keep_totals=True.",
        )
    if not dropped.any():
        return columns
    if dropped.sum() == 1:
        warn(
            TOTAL_ROWS,
            f"Row {rows[dropped][0]} is a total, and was left out so that nothing counts twice.",
        )
    else:
        warn(TOTAL_ROWS, f"Left out {dropped.sum():,} rows of totals: {first_few(rows[dropped])}.")
    return [column.take(np.flatnonzero(~dropped)) for column in columns]


def _lone_foot(first: FileColumn) -> np.ndarray:
    """Marks the last row, if it alone begins with the bare word."""
    is_bare = first.codes[-1] >= 0 and _BARE.fullmatch(first.text([first.codes[-1]])[0])
    alike = first.alike(-1) if is_bare else np.zeros(len(first.codes), bool)
    return alike & (alike.sum() == 1)


def _labelled(column: FileColumn) -> np.ndarray:
    return column.in_rows(np.array(list(map(says_total, column.shapes)), bool)[column.shape])


def _add_up(columns: list[FileColumn], totals: np.ndarray) -> bool:
    """The word alone is no proof: a course of vaccine, or a hip replacement, may be "total"."""
    if totals.all():
        return False
    for column in (column for column in columns if are_values(column)[0].any()):
        for mark in ".,":
            values = np.nan_to_num(np.append(to_floats(column, mark), 0))[column.codes]
            whole, parts = values[totals], values[~totals]
            if parts.sum() > 0 and whole.mean() >= _LARGER * parts.mean():
                ratio = whole.sum() / parts.sum()
                ways = np.floor(ratio + _SHORTFALL)
                if 1 <= ways <= _MOST_WAYS and ratio - ways <= _EXCESS:
                    return True
    return False
