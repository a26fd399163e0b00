"""The summary of a fit, as text and as HTML."""

import html
import textwrap
from dataclasses import dataclass

import numpy as np
import pandas as pd

from vekit._messages import count

_WIDTH = 80
_LEAST_LABEL = 24
_MOST_ROWS = 20


@dataclass(frozen=True, repr=False)
class Summary:
    """What `summary` returns. It prints as text and shows as HTML in a notebook."""

    _title: str
    _facts: dict[str, str]
    _estimates: pd.DataFrame
    _counts: dict[str, np.ndarray]
    _alpha: float
    _more: dict[str, pd.DataFrame]
    _notes: list[str]
    _warnings: list[str]

    def to_frame(self) -> pd.DataFrame:
        """Every estimate, as fractions, indexed like ``estimates_``."""
        return with_level(self._estimates.copy(), self._alpha)

    def __repr__(self) -> str:
        indent = max(map(len, self._facts)) + 2
        lines = [*_wrap(self._title), ""]
        for name, text in self._facts.items():
            lines += _wrap(name.ljust(indent) + text, indent)
        for table in self._tables():
            lines += ["", *table.text()]
        for name, text in self._notices():
            lines += ["", *_wrap(f"{name}: {text}", 2)]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        facts = "".join(
            f'<tr><th>{name}</th><td style="text-align:left">{html.escape(text)}</td></tr>'
            for name, text in self._facts.items()
        )
        tables = "".join(table.html() for table in self._tables())
        notices = "".join(
            f"<p><strong>{name}:</strong> {html.escape(text)}</p>" for name, text in self._notices()
        )
        # These classes stop a notebook from reading dollar signs in labels as mathematics.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><h4>{html.escape(self._title)}</h4>'
            f"<table>{facts}</table>{tables}{notices}</div>"
        )

    def _notices(self) -> list[tuple[str, str]]:
        return [("Note", n) for n in self._notes] + [("Warning", w) for w in self._warnings]

    def _tables(self) -> list["_PrintedTable"]:
        shown = _ends(self._estimates)
        rows = _ends(pd.DataFrame(index=range(len(self._estimates)))).index
        columns = {name: fractions(pairs[rows]) for name, pairs in self._counts.items()}
        columns |= {
            "VE": list(map(_point, shown["ve"], shown["lower"])),
            f"{100 * (1 - self._alpha):.10g}% interval": _intervals(shown["lower"], shown["upper"]),
        }
        if "exact_lower" in shown:
            columns["Exact interval"] = _intervals(shown["exact_lower"], shown["exact_upper"])
        if "uncorrected" in shown:
            columns["Uncorrected"] = list(map(percent, shown["uncorrected"]))
        tables = [
            _PrintedTable(
                shown.index, columns, len(self._estimates), "to_frame()", len(self._counts)
            )
        ]
        for source, table in self._more.items():
            shown = _ends(table, 40)
            columns = {str(name): list(map(_plain, shown[name])) for name in shown}
            tables.append(_PrintedTable(shown.index, columns, len(table), source))
        return tables


@dataclass(frozen=True)
class _PrintedTable:
    """Formatted cells for some or all of the `n_rows` rows that `source` has.

    The first `n_counts` columns hold counts.
    """

    index: pd.Index
    columns: dict[str, list[str]]
    n_rows: int
    source: str
    n_counts: int = 0

    def _rows(self) -> list[list[str]]:
        header = " / ".join(str(name) for name in self.index.names if name is not None)
        rows = [list(row) for row in zip(labels(self.index), *self.columns.values(), strict=True)]
        if self.n_rows > len(rows):
            rows.insert(len(rows) // 2, ["..."] + [""] * len(self.columns))
        return [[header, *self.columns], *rows]

    def _footer(self) -> str:
        if self.n_rows == len(self.index):
            return ""
        return f"{len(self.index)} of {self.n_rows:,} rows; {self.source} has them all."

    def text(self) -> list[str]:
        """Counts that would squeeze the labels get a table of their own."""
        names, *columns = zip(*self._rows(), strict=True)
        columns = [
            tuple(cell.rjust(max(map(len, column)) + 2) for cell in column) for column in columns
        ]
        room = _WIDTH - sum(len(column[0]) for column in columns)
        if room >= min(max(map(len, names)), _LEAST_LABEL) or not self.n_counts:
            return _panel(names, columns) + _wrap(self._footer())
        counts, rest = (
            _panel(names, part) for part in (columns[: self.n_counts], columns[self.n_counts :])
        )
        return [*counts, "", *rest, *_wrap(self._footer())]

    def html(self) -> str:
        def row(cells: list[str], tag: str) -> str:
            return f"<tr>{''.join(f'<{tag}>{html.escape(c)}</{tag}>' for c in cells)}</tr>"

        header, *rows = self._rows()
        body = "".join(row(cells, "td") for cells in rows)
        footer = f"<p>{self._footer()}</p>" if self._footer() else ""
        return f"<table><thead>{row(header, 'th')}</thead><tbody>{body}</tbody></table>{footer}"


def with_level(frame: pd.DataFrame, alpha: float) -> pd.DataFrame:
    """Mark limits that are not at 95%, so that `pool` reads them rightly."""
    if alpha != 0.05:
        frame.attrs["alpha"] = float(alpha)
    return frame


def _panel(names: tuple[str, ...], columns: list[tuple[str, ...]]) -> list[str]:
    """Labels that would look alike if they were cut get a line of their own."""
    width = min(max(map(len, names)), _WIDTH - sum(len(column[0]) for column in columns))
    short = [shorten(name, width) for name in names]
    lines = []
    for name, cut, *cells in zip(names, short, *columns, strict=True):
        if cut != name and short.count(cut) > 1:
            lines.append(shorten(name, _WIDTH))
            cut = ""
        lines.append((cut.ljust(width) + "".join(cells)).rstrip())
    return lines


def _plain(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return "" if np.isnan(value) else f"{value:.2f}"
    return str(value)


def _ends(table: pd.DataFrame, most: int = _MOST_ROWS) -> pd.DataFrame:
    """The whole table, or the first and last rows of a long one."""
    return table if len(table) <= most else pd.concat([table.head(6), table.tail(6)])


def _point(ve: float, lower: float) -> str:
    """A prediction interval has finite limits and no estimate."""
    return "" if np.isnan(ve) and np.isfinite(lower) else percent(ve)


def fractions(pairs: np.ndarray) -> list[str]:
    """As "8/18,198", from events and totals with shape (rows, 2)."""
    return ["" if np.isnan(total) else f"{count(events)}/{count(total)}" for events, total in pairs]


def _intervals(lower: pd.Series, upper: pd.Series) -> list[str]:
    pairs = zip(lower, upper, strict=True)
    return ["" if np.isnan(low) else f"{percent(low)} to {percent(up)}" for low, up in pairs]


def _wrap(text: str, indent: int = 0) -> list[str]:
    return textwrap.wrap(text, _WIDTH, subsequent_indent=" " * indent, break_on_hyphens=False)


def percent(value: float) -> str:
    if np.isnan(value):
        return "not estimable"
    if np.isinf(value):
        return str(value)
    if 0.9995 <= value < 1:
        return ">99.9%"  # "100.0%" would claim complete protection
    return f"{100 * value:.1e}%" if abs(value) >= 100 else f"{round(100 * value, 1) + 0.0:.1f}%"


def labels(index: pd.Index) -> list[str]:
    def text(value: object) -> str:
        return " ".join(str(value).removesuffix(" 00:00:00").split())

    return [" / ".join(map(text, key if isinstance(key, tuple) else [key])) for key in index]


def shorten(label: str, width: int) -> str:
    """Cut from the middle, since labels often differ only at one end."""
    if len(label) <= width:
        return label
    head = max(width - 3, 0) // 2
    return f"{label[:head]}...{label[len(label) - max(width - 3 - head, 0) :]}"
