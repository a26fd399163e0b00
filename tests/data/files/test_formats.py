"""Workbooks, archives, and the files of statistical packages."""

import bz2
import datetime as dt
import gzip
import io
import lzma
import sys
import tracemalloc
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from tests.data.files.test_text import CLEAN, EXPECTED
from tests.helpers import ROOT, warns
from vekit.data import read_table


def zipped(*members):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members:
            archive.writestr(name, content)
    return stream.getvalue()


def workbook(rows, merged=(), **cells):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    for name, value in cells.items():
        book.active[name] = value
    for cell_range in merged:
        book.active.merge_cells(cell_range)
    book.save(stream)
    return stream.getvalue()


@pytest.mark.parametrize(
    "pack",
    [
        gzip.compress,
        bz2.compress,
        lzma.compress,
        lambda content: zipped(("a/t.txt", content), ("__MACOSX/a/._t.txt", "x"), ("README", "x")),
        lambda content: gzip.compress(zipped(("t", content))),
    ],
)
def test_archives_of_one_table(read, pack, monkeypatch):
    monkeypatch.setattr("vekit.data.files.formats._source._HELD", 50)
    assert_frame_equal(read(pack(CLEAN.encode())), EXPECTED)


def test_open_files():
    assert_frame_equal(read_table(io.StringIO("\ufeff" + CLEAN)), EXPECTED)
    assert_frame_equal(read_table(io.BytesIO(CLEAN.encode("utf-16"))), EXPECTED)
    with pytest.raises(ValueError, match="Open it with 'rb'"):
        read_table(io.TextIOWrapper(io.BytesIO(gzip.compress(b"a")), "utf-8"))


@pytest.mark.parametrize("pack", [gzip.compress, lambda content: zipped(("t.csv", content))])
def test_an_archive_beyond_the_limit_is_refused_without_being_held(read, pack, monkeypatch):
    monkeypatch.setattr("vekit.data.files.formats._source.MAX_UNPACKED", 2**24)
    monkeypatch.setattr("vekit.data.files.formats._source._HELD", 2**20)
    content = pack(b"1,2\n" * 2**23)
    tracemalloc.start()
    with pytest.raises(ValueError, match="limit is 16"):
        read(content)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**23


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"\xd0\xcf\x11\xe0 old", r"\.xls"),
        (b"PK\x03\x04 broken", "no readable xlsx"),
        (gzip.compress(CLEAN.encode())[:-12], "cut short"),
        (zipped(("a.csv", "a"), ("b.csv", "b")), "'a.csv', 'b.csv'.*not one table"),
        (zipped(("mimetype", "x"), ("content.xml", "x")), "OpenDocument"),
        (b"\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR\xff\x81", "no format that read_table knows"),
    ],
    ids=range(6),
)
def test_files_that_cannot_be_read(read, content, message):
    with pytest.raises((ValueError, ImportError), match=message):
        read(content)


def test_xlsx(tmp_path):
    path = tmp_path / "table.xlsx"
    with pd.ExcelWriter(path) as book:
        EXPECTED.assign(cases=["1 234", 56]).to_excel(
            book, sheet_name="data", index=False, startrow=2, startcol=1
        )
        book.sheets["data"]["A1"] = "A title"
    assert_frame_equal(read_table(path), EXPECTED)
    with pd.ExcelWriter(path, mode="a") as book:
        EXPECTED.to_excel(book, sheet_name="other", index=False)
    with pytest.raises(ValueError, match=r"'data', 'other'.*sheet="):
        read_table(path)
    assert_frame_equal(read_table(path, sheet="other"), EXPECTED)


def test_an_xlsx_that_unpacks_beyond_the_limit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("vekit.data.files.formats._source.MAX_UNPACKED", 2**20)
    with zipfile.ZipFile(tmp_path / "big.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("[Content_Types].xml", " " * 2**21)
    with pytest.raises(ValueError, match="unpacks to 2 MiB"):
        read_table(tmp_path / "big.xlsx")


def test_merged_cells_hold_for_all_that_they_cover(read):
    rows = [
        ["Results by age"],
        ["age", "arm", "tests", None],
        [None, None, "pos", "neg"],
        ["young", "yes", 10, 90],
        [None, "no", 60, 140],
    ]
    content = workbook(rows, ["A1:D1", "A2:A3", "B2:B3", "C2:D2", "A4:A5"])
    with pytest.raises(ValueError, match=r"header_row=\[2, 3\]"):
        read(content)
    assert read(content, header_row=[2, 3]).to_dict("list") == {
        "age": ["young", "young"],
        "arm": ["yes", "no"],
        "tests pos": [10, 60],
        "tests neg": [90, 140],
    }


def test_a_merged_count_is_named_and_a_merged_week_is_not(read):
    rows = [["week", "v", "u"], [40, 1, 20], [None, 3, None]]
    assert read(workbook(rows, ["A2:A3"]))["week"].tolist() == [40, 40]
    with warns("merged_cells", "C2:C3"):
        read(workbook(rows, ["A2:A3", "C2:C3"]))


def test_cells_without_a_value_are_named(read):
    content = workbook([["first", "last", "n"], [dt.date(2021, 3, 1), "=A2+21", "#DIV/0!"]])
    with warns("cell_errors", r"B2 \(a formula.*C2 \(#DIV/0!\)"):
        assert read(content).iloc[0, 1:].isna().all()


def test_a_far_cell_makes_no_large_grid(read):
    rows = [["v", "y"], [1.234, 0]]
    assert read(workbook(rows, XFD1048576=" ")).to_numpy().tolist() == rows[1:]
    with warns("rows_skipped", "Rows 1048576 .*notes"):
        assert read(workbook(rows, XFD1048576="x"), decimal=",").to_numpy().tolist() == rows[1:]


def test_date_serials_are_named(read):
    with warns("date_serials", "'swab date'.* 44270"):
        read(workbook([["swab date", "cases"], [44256, 44256], [44270, 44270]]))
    with warns("column_stays_text", r"44270 \(in row 3\).*serials"):
        read(workbook([["swab", "n"], [dt.date(2021, 3, 1), 1], [44270, 2]]))


def test_old_xls(read):
    xlwt, stream = pytest.importorskip("xlwt"), io.BytesIO()
    book = xlwt.Workbook()
    sheet = book.add_sheet("data")
    for at, name in enumerate(["day", "age", "n", "ok"]):
        sheet.write(0, at, name)
    sheet.write_merge(1, 2, 1, 1, "young")
    for row, (day, n) in enumerate([(dt.date(2021, 4, 3), 1.234), (dt.date(2021, 4, 25), 56)], 1):
        sheet.write(row, 0, day, xlwt.easyxf(num_format_str="DD/MM/YY"))
        sheet.write(row, 2, n)
        sheet.write(row, 3, row == 1)
    book.save(stream)
    expected = EXPECTED[["day"]].assign(age="young", n=[1.234, 56], ok=[True, False])
    assert_frame_equal(read(stream.getvalue()), expected)


def test_an_html_table(read):
    pytest.importorskip("lxml")
    assert_frame_equal(read(EXPECTED.to_html(index=False)), EXPECTED)
    page = (
        '<html><meta charset="windows-1250"><table><tr><td colspan=3>Title<tr><th>city<th>arm<th>'
        "all<br>cases<tr><td rowspan=2>Győr<td>yes<td>1.600<tr><td>no<td>&nbsp;950</table>"
    )
    assert read(page.encode("cp1250"), decimal=",").to_dict("list") == {
        "city": ["Győr", "Győr"],
        "arm": ["yes", "no"],
        "all cases": [1600, 950],
    }


PLAIN = EXPECTED.rename(columns={"région": "region"}).assign(code=["1", "2"])


@pytest.mark.parametrize("form", ["parquet", "stata 114", "stata 118", "sav", "sas7bdat", "xport"])
def test_typed_files_read_as_their_csv_would_but_keep_their_text(tmp_path, form):
    path, library = tmp_path / "table", pytest.importorskip("pyreadstat")
    if form == "parquet":
        PLAIN.set_index("day").to_parquet(path)
    elif form.startswith("stata"):
        PLAIN.to_stata(path, write_index=False, version=int(form[-3:]), convert_dates={"day": "td"})
    else:
        getattr(library, f"write_{form}")(PLAIN, str(path))
    assert_frame_equal(read_table(path), PLAIN)
    assert read_table(path, na_values={"cases": 56})["cases"].isna().tolist() == [False, True]
    with pytest.raises(ValueError, match="dayfirst=True does not apply"):
        read_table(path, dayfirst=True)


def test_labels_become_values_and_missing_codes_become_missing(tmp_path):
    library, path = pytest.importorskip("pyreadstat"), str(tmp_path / "table")
    labels = {"v": {1: "yes", 2: "no", 9: "refused"}, "age": {999: "unknown"}}
    codes = pd.DataFrame(
        {"v": [1.0, 2, 9, 1], "age": [34.0, 999, 51, 998], "note": ["", "a", "a", ""]}
    )
    ranges = {"v": [9], "age": [{"lo": 998, "hi": 999}]}
    library.write_sav(codes, path, variable_value_labels=labels, missing_ranges=ranges)
    expected = pd.DataFrame(
        {
            "v": ["yes", "no", None, "yes"],
            "age": [34, np.nan, 51, np.nan],
            "note": [None, "a", "a", None],
        }
    )
    assert_frame_equal(read_table(path), expected)

    codes = codes.assign(v=[1, 2, "a", 1], age=[34, 999, 51, np.nan])
    library.write_dta(codes, path, variable_value_labels=labels, missing_user_values={"v": ["a"]})
    with warns("column_stays_text", "'age'.*'unknown'"):
        read_table(path)
    for code in (999, "unknown"):
        assert_frame_equal(read_table(path, na_values=code), expected)


def test_sas_labels_that_are_not_in_the_file_are_named(tmp_path):
    library, path = pytest.importorskip("pyreadstat"), str(tmp_path / "table")
    formats = {"v": "YESNO", "n": "BEST12"}
    library.write_xport(pd.DataFrame({"v": [1, 2], "n": [0, 4]}), path, variable_format=formats)
    with warns("sas_formats", "columns 'v' "):
        assert read_table(path)["n"].tolist() == [0, 4]


def test_a_file_from_r():
    pytest.importorskip("rdata")
    expected = {  # tests/reference/people.R
        "id": [1, 2, 3, 4],
        "age": [34.5, np.nan, 71, 8],
        "visits": [2, 0, np.nan, 1],
        "name": ["Zoë", None, "Ali", None],
        "positive": [True, False, np.nan, True],
        "dose": pd.Categorical(["none", "two", None, "one"], ["none", "one", "two"], ordered=True),
        "swab": np.array(["2021-03-15", "NaT", "1955-12-01", "2022-01-05"], "datetime64[us]"),
        "seen": np.array(["2021-03-15T00:30", "2021-07-01T23:15", "NaT", "NaT"], "datetime64[us]"),
        "wait": np.array([14, "NaT", -23832, 310], "timedelta64[D]").astype("timedelta64[us]"),
        "vaccinated": ["yes", "no", None, "yes"],
        "sex": ["male", None, "female", "female"],
    }
    assert_frame_equal(read_table(ROOT / "tests/reference/people.rds"), pd.DataFrame(expected))


@pytest.mark.parametrize(
    ("module", "content", "extra"),
    [
        ("pyreadstat", b"$FL2", "formats"),
        ("rdata", b"X\n\0\0\0\3", "formats"),
        ("pyarrow.parquet", b"PAR1\x15", "formats"),
        ("xlrd", b"\xd0\xcf\x11\xe0", "excel"),
        ("lxml.html", b"<table>", "excel"),
    ],
)
def test_a_missing_extra_is_named(read, monkeypatch, module, content, extra):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf'pip install "vekit\[{extra}\]"'):
        read(content)
