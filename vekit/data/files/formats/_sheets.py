"""Sheets of xlsx, xls and HTML files, read cell by cell.

pandas' readers lose merged ranges and formulas, and like calamine they fill the whole rectangle
up to the farthest cell.
"""

import io
import re
import warnings
from bisect import bisect_left, bisect_right
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from vekit._findings import Code, warn
from vekit._messages import first_few
from vekit.data.files._grid import Grid, RawCells, check_size
from vekit.data.files.formats._source import Refusal, reading, require

_WIDEST_SPAN = 1000  # HTML's own limit

CELL_ERRORS = Code(
    "cell_errors",
    meaning="Some cells of the workbook hold no value, and were read as missing.",
    rule="A cell shows an error other than `#N/A`, such as `#DIV/0!`, or is a formula with no "
    "stored result.",
    action="Open the workbook, let it calculate, mend any errors, and save it.",
)
MERGED_CELLS = Code(
    "merged_cells",
    meaning="A merged number was repeated in every cell that it covers. If it is a sum over "
    "those cells, it now counts more than once.",
    rule="A merged range holds a number, and the cell to its left holds a number that does not "
    "begin a merged range itself.",
    action="If it is a sum, unmerge the cells and give each its own count, or join those rows "
    "into one.",
)


@dataclass
class Sheet:
    """Cells by column and row, both from 1. `merged` has (top, bottom, left, right).

    `faults` names the cells that show an error or are formulas with no stored value.
    """

    columns: dict[int, dict[int, Any]] = field(default_factory=lambda: defaultdict(dict))
    merged: list[tuple[int, int, int, int]] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)

    def put(self, row: int, column: int, value: Any) -> None:
        if value is not None and not (isinstance(value, str) and not value.strip()):
            # As a value, True would be the same as 1.
            self.columns[column][row] = str(value) if isinstance(value, bool) else value

    def fault(self, row: int, column: int, what: str) -> None:
        if what != "#N/A":
            self.faults.append(f"{_letters(column)}{row} ({what})")


Book = dict[str, Callable[[], Sheet]]


def is_html(content: bytes) -> bool:
    return bool(re.match(rb"\s*<[!?a-zA-Z]", content) and re.search(rb"(?i)<table\b", content))


def sheet_grid(content: bytes, form: str, chosen: str | int | None) -> Grid:
    with reading(f"{form} (a workbook)"), warnings.catch_warnings():
        # openpyxl speaks of styles and extensions, which have no bearing on the values.
        warnings.filterwarnings("ignore", module="openpyxl")
        sheet = _choose({"xlsx": _xlsx, "xls": _xls, "HTML": _html}[form](content), chosen)
    if sheet.faults:
        warn(
            CELL_ERRORS,
            f"{len(sheet.faults):,} of the cells hold no value, and are read as missing: "
            f"{first_few(sheet.faults, quote=False)}. Open the workbook, let it calculate, mend "
            "any errors, and save it.",
        )
    rows = sorted({row for cells in sheet.columns.values() for row in cells})
    columns = sorted(sheet.columns)
    if rows:
        held = sum(map(len, sheet.columns.values()))
        check_size(len(rows), len(columns), held, f"{_letters(columns[-1])}{rows[-1]}")
    _fill_merged(sheet, rows, columns)
    cells = (np.fromiter(map(sheet.columns[at].get, rows), object) for at in columns)
    return Grid(list(map(RawCells.of, cells)), np.array(rows, int))


def _choose(book: Book, chosen: str | int | None) -> Sheet:
    if chosen is not None:
        names = list(book)
        name = names[chosen] if chosen in range(-len(names), len(names)) else chosen  # type: ignore[index]
        if name not in book:
            raise Refusal(f"sheet={chosen!r} is not among the sheets, {first_few(names, 20)}.")
        return book[str(name)]()
    filled = {name: sheet for name, read in book.items() if (sheet := read()).columns}
    # A sheet of one column beside a wider one holds notes.
    filled = {name: sheet for name, sheet in filled.items() if len(sheet.columns) > 1} or filled
    if len(filled) > 1:
        raise Refusal(
            f"The sheets with data are [{first_few(filled, 20)}]. Choose one with sheet=."
        )
    return next(iter(filled.values()), Sheet())


def _fill_merged(sheet: Sheet, rows: list[int], columns: list[int]) -> None:
    """A merged cell holds for all that it covers, unless it is a title alone in its row."""
    if not sheet.merged:
        return
    in_row = Counter(row for cells in sheet.columns.values() for row in cells)
    _check_merged_counts(sheet)
    for top, bottom, left, right in sheet.merged:
        if (value := sheet.columns.get(left, {}).get(top)) is None:
            continue
        right = right if in_row[top] > 1 else left
        for column in columns[bisect_left(columns, left) : bisect_right(columns, right)]:
            covered = rows[bisect_left(rows, top) : bisect_right(rows, bottom)]
            sheet.columns[column].update(dict.fromkeys(covered, value))


def _check_merged_counts(sheet: Sheet) -> None:
    """A week or a year is merged at the left of the table. Among the numbers, it may be a sum."""

    def is_number(row: int, column: int) -> bool:
        value = sheet.columns.get(column, {}).get(row)
        return isinstance(value, int | float) or str(value).isdigit()

    corners = {(top, left) for top, _, left, _ in sheet.merged}
    doubtful = [
        f"{_letters(left)}{top}:{_letters(right)}{bottom}"
        for top, bottom, left, right in sheet.merged
        if is_number(top, left) and is_number(top, left - 1) and (top, left - 1) not in corners
    ]
    if doubtful:
        warn(
            MERGED_CELLS,
            f"The numbers in the merged cells {first_few(doubtful, quote=False)} are repeated in "
            "each cell. If they are sums over those cells, they now count more than once.",
        )


def _letters(column: int) -> str:
    return _letters((column - 1) // 26) + chr(65 + (column - 1) % 26) if column else ""


def _xlsx(content: bytes) -> Book:
    openpyxl = require("openpyxl", "xlsx", "excel")
    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, keep_links=False)
    return {sheet.title: partial(_xlsx_sheet, book, sheet) for sheet in book.worksheets}


def _xlsx_sheet(book: Any, source: Any) -> Sheet:
    # openpyxl's public streams give neither merged ranges nor a formula beside its value.
    reader, sheet = require("openpyxl.worksheet._reader", "xlsx", "excel"), Sheet()

    class Parser(reader.WorkSheetParser):  # type: ignore[name-defined]
        def parse_cell(self, element: Any) -> None:
            cell = super().parse_cell(element)
            place, value = (cell["row"], cell["column"]), cell["value"]
            if cell["data_type"] == "e":
                sheet.fault(*place, value)
            elif value is not None:
                sheet.put(*place, value)
            elif cell["data_type"] != "str" and element.find(reader.FORMULA_TAG) is not None:
                sheet.fault(*place, "a formula with no stored value")

    with source._get_source() as stream:
        formats = book.epoch, book._date_formats, book._timedelta_formats
        parser = Parser(stream, source._shared_strings, True, *formats)
        for _ in parser.parse():
            pass
    ranges = parser.merged_cells.mergeCell if parser.merged_cells else []
    sheet.merged = [(r.min_row, r.max_row, r.min_col, r.max_col) for r in ranges]
    return sheet


def _xls(content: bytes) -> Book:
    xlrd = require("xlrd", ".xls", "excel")
    settings = {"formatting_info": True, "ragged_rows": True, "logfile": io.StringIO()}
    try:
        book = xlrd.open_workbook(file_contents=content, **settings)
    except Exception as error:
        raise Refusal(
            f"The file is no readable .xls workbook ({error}). If it has a password, remove that; "
            "else save it as xlsx or CSV."
        ) from error
    return {sheet.name: partial(_xls_sheet, xlrd, book, sheet) for sheet in book.sheets()}


def _xls_sheet(xlrd: Any, book: Any, source: Any) -> Sheet:
    sheet = Sheet(merged=[(r + 1, rows, c + 1, cols) for r, rows, c, cols in source.merged_cells])
    convert: dict[int, Callable[[Any], Any]] = {
        xlrd.XL_CELL_NUMBER: lambda value: int(value) if value.is_integer() else value,
        xlrd.XL_CELL_BOOLEAN: bool,
        xlrd.XL_CELL_DATE: partial(_xls_date, xlrd, book.datemode),
    }
    for row, cells in enumerate(source.get_rows(), 1):
        for column, cell in enumerate(cells, 1):
            if cell.ctype == xlrd.XL_CELL_ERROR:
                sheet.fault(row, column, xlrd.error_text_from_code[cell.value])
            else:
                sheet.put(row, column, convert.get(cell.ctype, str)(cell.value))
    return sheet


def _xls_date(xlrd: Any, mode: int, value: float) -> Any:
    moment = xlrd.xldate_as_datetime(value, mode)
    return moment.time() if value < 1 else moment


def _html(content: bytes) -> Book:
    html = require("lxml.html", "HTML", "excel")
    page = html.document_fromstring(content, html.HTMLParser(encoding="utf-8"))
    for line_break in page.iter("br"):
        line_break.tail = " " + (line_break.tail or "")
    tables = page.xpath("//table[not(.//table)][.//tr]")
    if not tables:
        raise Refusal("The file is XML or HTML, but has no HTML table. Save it as xlsx or CSV.")
    return {f"table {at}": partial(_html_sheet, table) for at, table in enumerate(tables)}


def _html_sheet(table: Any) -> Sheet:
    sheet, taken_until = Sheet(), dict[int, int]()
    for row, cells in enumerate(table.iter("tr"), 1):
        column = 1
        for cell in cells.xpath("td|th"):
            while taken_until.get(column, 0) >= row:
                column += 1
            height, width = _spans(cell)
            sheet.put(row, column, " ".join(cell.text_content().split()))
            if height * width > 1:
                sheet.merged.append((row, row + height - 1, column, column + width - 1))
                taken_until |= dict.fromkeys(range(column, column + width), row + height - 1)
            column += width
    return sheet


def _spans(cell: Any) -> Iterator[int]:
    for name, most in (("rowspan", 65534), ("colspan", _WIDEST_SPAN)):
        text = cell.get(name, "").strip()
        yield min(max(int(text), 1), most) if text.isdecimal() else 1
