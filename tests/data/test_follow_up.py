"""Spells of one status."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.helpers import agency_file, quietly, warns
from vekit import CohortVE
from vekit.data import DoseStatus, follow_up, read_table

ZERO = pd.Timestamp("2021-01-01")
DAY = st.integers(-10, 45)
PERSON = st.tuples(
    st.integers(0, 10),
    st.none() | DAY,
    st.none() | DAY,
    st.none() | DAY,
    st.none() | st.integers(1, 20),
)
COLUMNS = {"event": "onset", "censor": "left", "doses": ["dose1", "dose2"]}


def dated(rows):
    days = pd.DataFrame(rows, columns=["entry", "onset", "left", "dose1", "gap"], dtype=float)
    days["dose2"] = days["dose1"] + days.pop("gap")
    return days.apply(lambda column: ZERO + pd.to_timedelta(column, "D"))


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.lists(PERSON, max_size=8), st.sampled_from([(0,), (0, 14), (3, 4, 12)]))
def test_each_day_has_the_status_that_dose_status_gives_it(rows, bands):
    people, end = dated([(0, None, None, None, None), *rows]), ZERO + pd.Timedelta(days=40)
    with quietly():
        X, y = follow_up(people, start="entry", end=end, bands=bands, **COLUMNS)
    ours = [
        (spell.person, day, spell.status, spell.days_since_dose + at, ill and day == spell.stop)
        for spell, ill in zip(X.itertuples(), y, strict=True)
        for at, day in enumerate(pd.date_range(spell.start, spell.stop)[1:])
    ]
    days = people.reset_index().merge(pd.DataFrame({"day": pd.date_range(ZERO, end)}), "cross")
    days = days.query("day > entry and not day > onset and not day > left")
    days = DoseStatus("day", COLUMNS["doses"], bands).transform(days).eval("ill = day == onset")
    expected = days[["index", "day", "status", "days_since_dose", "ill"]]
    assert (
        pd.DataFrame(ours).astype(str).fillna("").values.tolist()
        == expected.astype(str).fillna("").values.tolist()
    )


def test_people_who_cannot_be_followed_are_counted_and_named():
    people = dated(
        [(0, 9, 9, 20, None), (5, 5, None, 1, 1), (5, 9, 2, None, None), (0, None, None, 9, -2)]
    )
    message = (
        r" 3 people: 1 with 'dose2' on or before 'dose1' \(at 3\); 1 with the event on or "
        r"before the start \(at 1\); 1 with censoring on or before the start \(at 2\)"
    )
    with warns("people_left_out", message):
        X, y = follow_up(people, start="entry", end="2021-03-01", **COLUMNS)
    assert (X["status"].tolist(), y.tolist()) == (["unvaccinated"], [True])
    assert X.attrs["follow_up"]["doses after exit"] == 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"start": "entrance"}, "start must be a date.*or one of the columns 'entry'"),
        ({"end": "01/03/2021"}, "end must be a date"),
        ({"end": "2020-01-01"}, "Nobody is at risk"),
        ({"event": "dose1"}, "different columns"),
    ],
)
def test_bad_arguments(change, message):
    arguments = {"start": "entry", "end": "2021-03-01", **COLUMNS} | change
    with pytest.raises(ValueError, match=message):
        follow_up(dated([(0, 9, 9, 20, None)]), **arguments)


def test_one_person_twice_is_refused():
    people = dated([(0, 9, 9, 20, None)] * 2).assign(person="x")
    with pytest.raises(ValueError, match="'x' in the column 'person' are repeated, in rows 0, 1"):
        follow_up(people, start="entry", end="2021-03-01", **COLUMNS)


def test_there_is_no_immortal_time():
    """Deaths that have nothing to do with Bogotá's doses, of which the dead then get no more."""
    people, rng = read_table(agency_file("bogota_cohort.csv")), np.random.default_rng(0)
    day = np.where(rng.random(len(people)) < 0.1, rng.integers(50, 360, len(people)), np.nan)
    people["death"] = ZERO + pd.to_timedelta(day, "D")
    people["dose1"] = people["dose1"].mask(people["dose1"] > people["death"])
    ever = people["death"].notna().groupby(people["dose1"].notna()).mean()
    assert 1 - ever[True] / ever[False] > 0.25
    X, y = follow_up(
        people, start="2021-02-13", end="2021-12-31", event="death", doses=["dose1"], bands=(0,)
    )
    limits = CohortVE(exposure="status").fit(X, y).conf_int(alpha=0.003).iloc[0]
    assert -0.25 < limits["lower"] < 0 < limits["upper"] < 0.25
