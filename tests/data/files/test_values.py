"""Numbers, dates and missing values, and one table written in many conventions."""

import csv
import gzip
import io

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from tests.helpers import warns

AGES = "id,age\n" + "".join(f"{n},{18 + n}\n" for n in range(60))


@pytest.mark.parametrize("code", [".", "unknown", "-", "999", "-9", "999.0"])
def test_codes_among_numbers_are_named_and_can_be_declared(read, code):
    expected = "missing_value_code" if "9" in code else "column_stays_text"
    with warns(expected, rf"'age'.*{code.removesuffix('.0')}.* 62\b"):
        read(f"{AGES}60,{code}\n")
    for na_values in (code, ["x", code], {"age": code}, *([float(code)] if "9" in code else [])):
        age = read(f"{AGES}60,{code}\n", na_values=na_values)["age"]
        assert (age.isna().sum(), age.max()) == (1, 77)


def test_ordinary_values_are_not_taken_for_codes(read):
    assert read(f"{AGES}60,99\n")["age"].max() == 99
    assert read(f"{AGES}60,999\n", na_values=[])["age"].max() == 999
    assert read(f"{AGES}60,.\n", text="age")["age"].iloc[-1] == "."
    assert read("doses,n\n0,3\n1,40\n2,310\n3+,999\n")["doses"].tolist() == ["0", "1", "2", "3+"]
    assert read("sample,n\n21E001,1\n")["sample"][0] == "21E001"
    with warns("missing_value_code", "'age' has 999"):
        read(f"{AGES}60,999\n", na_values=".")
    with pytest.raises(ValueError, match="na_values names 'agee'"):
        read(AGES, na_values={"agee": 9})


def test_negatives_written_as_in_accounts_are_named(read):
    with warns("column_stays_text", r"'\(3\)', '4-'"):
        read("a,b\n1,2\n1,(3)\n1,4-\n")


def test_na_is_a_code_only_among_places(read):
    assert read("v,y\nSI,0\nNO,1\nNA,1\n")["v"].isna().sum() == 1
    assert read("country,y\nSI,0\nNO,1\nNA,1\n")["country"].notna().all()
    with warns("na_as_code", "'NA' in column 'c', row 3,"):
        read("c,y\nDE,0\nNA,1\n")


def test_codes_among_dates_are_named(read):
    with warns("column_stays_text", "dates are 'unknown'"):
        read("a,dose\n1,2021-03-01\n2,unknown\n")
    content = "a,dose\n1,2021-03-01\n2,9999-12-31\n"
    with warns("missing_value_code", "'dose' has 9999-12-31"):
        read(content)
    assert read(content, na_values="9999-12-31")["dose"].isna().tolist() == [False, True]


@pytest.mark.parametrize("other", ["11.2021", "2021.11", "12.30"])
def test_only_true_decimals_show_the_decimal_mark(read, other):
    content = f"when;n\n{other};950\n{other};1.600\n"
    with pytest.raises(ValueError, match=r"'1\.600'.*decimal="):
        read(content)
    assert read(content, decimal=",").to_dict("list") == {"when": [other] * 2, "n": [950, 1600]}


def test_digits_of_other_scripts(read):
    table = read(
        "n,day,label\n\uff11\uff12\uff0e\uff15,\uff12\uff10\uff12\uff11/3/4,\uff21\n\u0663,2021/3/5,b\n"
    )
    assert table.iloc[0].tolist() == [12.5, pd.Timestamp("2021-03-04"), "\uff21"]
    assert table["n"][1] == 3


def test_long_identifiers_are_never_rounded(read):
    assert read("a,id\n1,9007199254740993\n")["id"][0] == 9007199254740993
    assert read("a,id\n1,9007199254740993\n2,\n")["id"][0] == "9007199254740993"


@pytest.mark.parametrize(
    ("word", "moment"),
    [
        ("2021-03-15T23:30:00.250Z", "2021-03-15 23:30:00.25"),
        ("2021-03-15 23:30:00+02:00", "2021-03-15 23:30"),
        ("3/15/2021 12:05 AM", "2021-03-15 00:05"),
        ("15/3/21 1:05:09 pm", "2021-03-15 13:05:09"),
        ("15MAR2021:08:00:00", "2021-03-15 08:00"),
        ("Sept. 5, 2021", "2021-09-05"),
        ("29.02.2020", "2020-02-29"),
    ],
)
def test_forms_of_dates(read, word, moment):
    assert read(f'a;b\n1;"{word}"\n')["b"][0] == pd.Timestamp(moment)


def test_the_century_of_a_birth(read):
    births = "id,dob\n1,15/03/55\n2,01/02/38\n3,01/02/24\n"
    with warns("two_digit_year", "'15/03/55'"):
        assert read(births)["dob"].dt.year.tolist() == [1955, 1938, 2024]
    assert read(births, latest_year=2021)["dob"].dt.year.tolist() == [1955, 1938, 1924]
    with warns("two_digit_year"):
        read("a,dateofbirth\n1,15/03/30\n")
    for swab in ("2021-06-15", "15/06/21"):
        dated = births.replace("\n", f",{swab}\n").replace(swab, "swab", 1)
        assert read(dated)["dob"].dt.year.tolist() == [1955, 1938, 1924]


def test_a_two_digit_year_may_come_first(read):
    content = "id,test\n1,21-03-15\n2,21-12-01\n3,22-01-05\n"
    expected = pd.to_datetime(["2021-03-15", "2021-12-01", "2022-01-05"]).tolist()
    for gap in "-/":
        with pytest.raises(ValueError, match=r"21.03.15.*yearfirst="):
            read(content.replace("-", gap))
    assert read(content, yearfirst=True)["test"].tolist() == expected
    assert read(content, yearfirst=False)["test"][0] == pd.Timestamp("2015-03-21")
    dated = content.replace("\n", ",2021-05-01\n").replace("2021-05-01", "dose", 1)
    assert read(dated)["test"].tolist() == expected


def test_a_long_file_may_differ_from_its_first_rows(read, monkeypatch):
    monkeypatch.setattr("vekit.data.files.formats._text._FIRST_ROWS", 8)
    late = f"{'x' * 40},007,\u00a0\uff15 "
    table = read("a,b,c\n" + "".join(f"k{n},{n},{n}\n" for n in range(20)) + late)
    assert table.iloc[-1].tolist() == ["x" * 40, "007", 5]


def line_list(rng, size=40):
    swab = pd.Timestamp("2021-01-01") + pd.to_timedelta(rng.integers(0, 400, size), "D")
    return pd.DataFrame(
        {
            "id": np.arange(size),
            "site": rng.choice(["Nord; côte", 'St "A", west', "Süd"], size),
            "swab": swab.as_unit("us"),
            "dose": (swab - pd.Timedelta(days=60)).where(rng.random(size) < 0.6).as_unit("us"),
            "seen": (swab + pd.to_timedelta(rng.integers(0, 86400, size), "s")).as_unit("us"),
            "people": rng.integers(0, 3_000_000, size),
            "ct": np.where(rng.random(size) < 0.2, np.nan, rng.normal(0, 900, size).round(2)),
            "positive": rng.random(size) < 0.3,
        }
    )


def written(table, rng):
    """The table as bytes, in conventions drawn at random."""
    mark, thousands = rng.choice([".,", ",.", ". ", ".'", ",\u202f", ".-", ",-"])
    marks = str.maketrans({".": mark, ",": thousands.strip("-")})
    day = rng.choice(
        ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%m/%d/%y", "%d%b%Y", "%B %d, %Y"]
    )
    time = rng.choice([" %H:%M:%S", "T%H:%M:%SZ", " %I:%M:%S %p"])
    blank, pad = rng.choice(["", "NA", "NULL"]), rng.choice(["", " ", "\u00a0"])
    forms = {"swab": day, "dose": day, "seen": day + time, "people": ",d", "ct": ",.2f"}

    def cell(name, value):
        text = blank if pd.isna(value) else format(value, str(forms.get(name, "")))
        return (text.translate(marks) if name in ("people", "ct") else text) + pad

    stream = io.StringIO()
    writer = csv.writer(
        stream,
        delimiter=str(rng.choice(list(",;\t|"))),
        quoting=int(rng.choice([csv.QUOTE_ALL, csv.QUOTE_MINIMAL])),
        lineterminator=str(rng.choice(["\n", "\r\n"])),
    )
    writer.writerows([["Weekly report"], []][: rng.integers(3)])
    writer.writerow(table.columns)
    writer.writerows([cell(*pair) for pair in row.items()] for row in table.to_dict("records"))
    content = stream.getvalue().encode(rng.choice(["utf-8", "utf-8-sig", "utf-16"]))
    return gzip.compress(content) if rng.random() < 0.3 else content


@pytest.mark.parametrize("seed", range(80))
def test_one_table_in_many_conventions(read, seed, monkeypatch):
    if seed % 2:  # as a long file is read
        monkeypatch.setattr("vekit.data.files.formats._text._FIRST_ROWS", 8)
    rng = np.random.default_rng(seed)
    table = line_list(rng)
    assert_frame_equal(read(written(table, rng)), table)


@pytest.mark.parametrize("form", ["excel", "html", "parquet", "stata"])
def test_one_table_in_many_formats(read, form):
    pytest.importorskip({"excel": "openpyxl", "html": "lxml"}.get(form, "pyreadstat"))
    table = line_list(np.random.default_rng(0)).drop(columns="positive")
    stream = io.StringIO() if form == "html" else io.BytesIO()
    settings = {"write_index": False, "version": 118} if form == "stata" else {"index": False}
    getattr(table, f"to_{form}")(stream, **settings)
    assert_frame_equal(read(stream.getvalue()), table)
