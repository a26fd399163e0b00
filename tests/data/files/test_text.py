"""`read_table` on delimited text: its encoding, separator and layout."""

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from tests.helpers import warns

CLEAN = "day,région,cases,share\n2021-04-03,Nord; côte,1234,0.5\n2021-04-25,Sud,56,\n"
GERMAN = 'day;région;cases;share\n03.04.2021;"Nord; côte";1.234;0,5\n25.04.2021;Sud;56;\n'
EXPECTED = pd.DataFrame(
    {
        "day": pd.to_datetime(["2021-04-03", "2021-04-25"]).as_unit("us"),
        "région": ["Nord; côte", "Sud"],
        "cases": [1234, 56],
        "share": [0.5, np.nan],
    }
)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        GERMAN,
        *(CLEAN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("ô", "o\u0302"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " , "),
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace("\n", "\n\n,,,\n"),
        CLEAN.replace("1234", '"1,234"'),
        CLEAN.replace("1234", "1\u202f234").replace("56,", "56,NA"),
        CLEAN.replace("2021-04-03", "4/3/2021").replace("2021-04-25", "4/25/2021"),
        CLEAN.replace("2021-04-03", "3-Apr-21").replace("2021-04-25", "25 April 2021"),
        "Cases, by region\n\n" + CLEAN,
        "Weekly report;;;\nSource:;an agency;;\n" + GERMAN,
        "sep=;\n" + GERMAN,
    ],
)
def test_the_way_a_file_was_saved_makes_no_difference(read, content):
    assert_frame_equal(read(content), EXPECTED)


def test_a_code_page_is_assumed_aloud(read):
    with warns("encoding", "Windows-1252.*région"):
        assert_frame_equal(read(CLEAN.encode("cp1252")), EXPECTED)
    assert read("city,n\nGyőr,1\n".encode("cp1250"), encoding="cp1250")["city"][0] == "Győr"


def test_notes_below_the_table_are_left_out_aloud(read):
    with warns("rows_skipped", "Source: an agency"):
        assert_frame_equal(read(CLEAN + "\nSource: an agency\n"), EXPECTED)
    with warns("rows_skipped", "Source: ONS"):
        assert_frame_equal(read(CLEAN + "\nSource: ONS, 2021\n"), EXPECTED)
    with warns("total_rows", "Row 4 "):
        assert_frame_equal(read(CLEAN + "Total,,1290,\n"), EXPECTED)


@pytest.mark.parametrize(
    ("content", "message", "arguments", "value"),
    [
        ('a,b\nx,"1,234"\n', "'1,234' in column 'b', row 2.*decimal=", {"decimal": "."}, 1234),
        ("a;b\nx;1,234\n", "decimal=", {"decimal": ","}, 1.234),
        ("a;b\nx;1.234\n", "decimal=", {"decimal": ","}, 1234),
        (
            "a,b\nx,03/04/2021\n",
            "'03/04/2021'.*dayfirst=",
            {"dayfirst": True},
            pd.Timestamp("2021-04-03"),
        ),
        ("a,b\nx,03/04/2021\n", "dayfirst=", {"text": ["b"]}, "03/04/2021"),
        ("x,x\na,b\n1,2\n", "twice.*header_row=", {"header_row": 2}, 2),
    ],
)
def test_what_is_ambiguous_names_the_argument_that_settles_it(
    read, content, message, arguments, value
):
    with pytest.raises(ValueError, match=message):
        read(content)
    assert read(content, **arguments)["b"][0] == value


def test_labels_are_not_mistaken_for_numbers_or_gaps(read):
    table = read(
        "n,zip,country,vaccine,age,ok\n<5,01234,NA,None,10-19,TRUE\n12,20000,DE,A,20-29,false\n"
    )
    assert table.iloc[0].tolist() == ["<5", "01234", "NA", "None", "10-19", True]
    with warns("impossible_date", "'31/02/2021'"):
        assert read("a,b\nx,31/02/2021\n")["b"][0] == "31/02/2021"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (CLEAN.encode() + b"2021-05-01,S\xfcd,1,1\n", "not in line 4"),
        ("a,b,c\n1,2,3\n4,5\n6,7,8\n", "rows 3 have 2"),
        ("a,b,c\n1,2,3\n4,5,6,7\n6,7,8\n", "rows 3 have 4"),
        ('a,b\n1,"2\n3,4\n', "unclosed quote"),
    ],
)
def test_broken_files(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("content", "line"),
    [
        ('id,v,note\n1,yes,fever\n2,no,"\n3,no,\n4,yes,"\n5,no,\n', 3),
        ('id\tv\tnote\n1\tyes\t"felt ill\n2\tno\t\n3\tno\theight 5\'10"\n', 2),
        ('id;v;note\n1;yes;"a\nb"\n2;"no;\n' + "3;no;\n" * 30_000, 4),
    ],
    ids=["pair", "inches", "unclosed"],
)
def test_a_stray_quote_is_named_by_its_line(read, content, line):
    with pytest.raises(
        ValueError, match=f"(Line {line} .*unclosed quote|unclosed quote in row {line})"
    ):
        read(content)


def test_a_quoted_note_may_run_over_lines(read):
    table = read('id,note\n1,"fever\ncough, headache\n\nrash"\n2,"said ""no"""\n')
    assert table["note"].tolist() == ["fever\ncough, headache\n\nrash", 'said "no"']
    with warns("stray_quotes", "lines 2 "):
        assert len(read('name,address,v\nAnn,"Flat A, High St\nLeeds, UK",yes\nBob,x,no\n')) == 2
    with warns("stray_quotes", "lines 2 "):
        read('id,v,note\n1,yes,"ill\n2,no,\nsee above"\n3,no,\n')


@pytest.mark.parametrize("sep", [",", "\t", " "])
def test_row_names_from_r(read, sep):
    content = '"v","result"\n"1","yes","pos"\n"2","no","neg"\n"3","no","pos"\n'.replace(",", sep)
    expected = pd.DataFrame({"v": ["yes", "no", "no"], "result": ["pos", "neg", "pos"]})
    assert_frame_equal(read(content), expected)
    assert read(content.replace('"2"', '"17"'))["Unnamed: 0"].tolist() == [1, 17, 3]


def test_a_short_header_without_quotes_is_doubted_and_a_title_is_not_one(read):
    with warns("header_guessed", "row names.*header_row=1"):
        assert read("v,n\n1,yes,5\n2,no,7\n")["n"].tolist() == [5, 7]
    assert list(read("Cases, by arm\nid,v,n\n1,yes,5\n2,no,7\n", header_row=2)) == ["id", "v", "n"]
    assert read("v,n\nyes,5,\nno,7,\n")["n"].tolist() == [5, 7]


def test_two_header_rows(read):
    content = ",young,,old,\nDate,yes,no,yes,no\n2021-10-11,5,20,9,30\n2021-10-12,6,21,8,33\n"
    with pytest.raises(ValueError, match=r"header_row=\[1, 2\]"):
        read(content)
    table = read(content, header_row=[1, 2])
    assert list(table) == ["Date", "young yes", "young no", "old yes", "old no"]
    assert table.iloc[1, 1:].tolist() == [6, 21, 8, 33]
    assert list(read(",a,,b,\n,x,,,y\nday,1,2,3,4\n0,1,2,3,4\n", header_row=[1, 2, 3]))[2:4] == [
        "a x 2",
        "b 3",
    ]
    with pytest.raises(ValueError, match="consecutive"):
        read(content, header_row=[1, 3])


def test_a_forms_repeated_names_are_numbered(read):
    with warns("repeated_names", r"'Complete\?'"):
        table = read("Record ID,Complete?,Vaccinated,Complete?\n1,Complete,Yes,Unverified\n")
    assert table.iloc[0].to_dict() == {
        "Record ID": 1,
        "Complete?": "Complete",
        "Vaccinated": "Yes",
        "Complete?.1": "Unverified",
    }


def test_a_row_of_units_is_left_out_aloud(read):
    header, body = CLEAN.split("\n", 1)
    with warns("rows_skipped", r"Row 2 .*units.*'\(n\)'"):
        assert_frame_equal(read(f"{header}\nyyyy-mm-dd,,(n),%\n{body}"), EXPECTED)
    assert len(read("site,a,b\nnorth,<5,<5\nsouth,7,9\n")) == 2
    assert len(read("age,a,b\n0-4,[c],[c]\n5-9,7,9\n", na_values="[c]")) == 2
    assert len(read("a,b\ns,u\n7,9\n", header_row=1)) == 2


WEEKLY = "age,week,v,u\n" + "".join(
    f"young,{w},2,80\nold,{w},90,100\nTotal,{w},92,180\n" for w in (1, 2, 3)
)


@pytest.mark.parametrize(
    ("content", "totals"),
    [
        (WEEKLY, 3),
        ("week,arm,n\n1,a,3\n2,a,4\nTotal,a,7\n1,b,5\n2,b,6\nTotal,b,11\n", 2),
        ("site,n\nGesamt,1.250\nNord,1.000\nSued,250\n".replace(",", ";"), 1),
        ("arm,site,n\na,x,3\na,y,4\na total,,7\nb,x,5\nb,y,6\nb total,,11\n", 2),
    ],
)
def test_totals_are_found_wherever_they_stand(read, content, totals):
    rows = content.count("\n") - 1
    with warns("total_rows", f"{totals} of the rows"):
        assert len(read(content, decimal=",")) == rows
    assert len(read(content, decimal=",", keep_totals=True)) == rows
    with warns("total_rows"):
        table = read(content, decimal=",", keep_totals=False)
    assert len(table) == rows - totals
    assert "week" not in table or table["week"].dtype == int


def test_a_label_that_only_sounds_like_a_total_stays(read):
    assert len(read("course,age\ntotal,50\npartial,61\nnone,45\ntotal,70\n")) == 4
