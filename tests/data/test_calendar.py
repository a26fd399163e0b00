"""Weeks and months."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest

from tests.helpers import quietly, warns
from vekit import ScreeningMethodVE, Spline, TestNegativeVE
from vekit.data import screening_table, week_start


def test_iso_weeks_match_the_standard_library():
    days = pd.Series(pd.date_range("2014-12-01", "2027-02-01"))
    calendar = days.dt.isocalendar()
    expected = [
        pd.Timestamp(dt.date.fromisocalendar(year, week, 1))
        for year, week, _ in calendar.to_numpy()
    ]
    numbers = calendar["year"] * 100 + calendar["week"]
    for values in (
        days,
        days.dt.date,
        days.astype(str),
        numbers,
        numbers.astype(float),
        days.dt.strftime("%G-W%V"),
    ):
        assert week_start(values).tolist() == expected


@pytest.mark.parametrize(
    ("week", "sunday"),
    [
        (202114, "2021-04-04"),
        (202053, "2020-12-27"),
        (201453, "2014-12-28"),
        (202201, "2022-01-02"),
    ],
)
def test_mmwr_weeks(week, sunday):
    saturday = pd.Timestamp(sunday) + pd.Timedelta(days=6)
    assert week_start(week, "mmwr") == week_start(saturday, "mmwr") == pd.Timestamp(sunday)


def test_week_start_keeps_the_index_and_the_gaps():
    with quietly():
        found = week_start(pd.Series([" 2021-w5", None, ""], index=list("abc")))
    assert found["a"] == pd.Timestamp("2021-02-01")
    assert found[["b", "c"]].isna().all()


@pytest.mark.parametrize(
    ("value", "system"),
    [
        ("2020-W54", "iso"),
        (202153, "iso"),
        (201553, "mmwr"),
        (202100, "iso"),
        (5, "iso"),
        ("03/04/2021", "iso"),
        ("2021-05", "iso"),
    ],
)
def test_weeks_that_do_not_exist_or_are_ambiguous(value, system):
    with pytest.raises(ValueError, match=str(value)):
        week_start([value], system)


@pytest.mark.parametrize(
    "form", ["2021-{:02}", "2021/{}", "{}/2021", "KW {} 2021", "Week {}, 2021", "2021_W{:02}"]
)
def test_a_number_above_twelve_shows_a_column_of_weeks(form):
    expected = [pd.Timestamp(dt.date.fromisocalendar(2021, week, 1)) for week in (5, 40)]
    assert week_start([form.format(5), form.format(40)]).tolist() == expected


def test_a_name_tells_weeks_from_months():
    assert week_start(pd.Series(["2022-05"], name="year_week"))[0] == pd.Timestamp("2022-01-31")
    for months in (pd.Series([202109], name="Month"), [202111, 202112, 202201], ["Nov 2021"]):
        with pytest.raises(ValueError, match="seem to be months"):
            week_start(months)


def table(times, name, **arguments):
    rows = pd.DataFrame(
        {name: np.repeat(times, 2), "status": ["full", "none"] * len(times), "n": 30, "pop": 1e5}
    )
    return screening_table(
        rows, time=name, status="status", count="n", population="pop", **arguments
    )[0]


MONTHS = pd.date_range("2021-11-01", periods=4, freq="MS")


@pytest.mark.parametrize(
    "form", ["%Y%m", "%Y-%m", "%m.%Y", "%m/%Y", "%b %Y", "%b-%y", "%YM%m", "%Y-%m-%d"]
)
def test_months_are_not_weeks(form):
    assert table(MONTHS.strftime(form), "period")["period"].tolist() == MONTHS.tolist()
    with pytest.raises(ValueError, match="months, which cannot meet"):
        table(MONTHS.strftime(form), "period", lag=2)


def test_codes_that_may_be_either_say_so():
    with warns("weeks_or_months", "202109, 202110"):
        table([202109, 202110], "period")
    with pytest.raises(ValueError, match="may be weeks or months"):
        table(["2021-09", "2021-10"], "period")
    assert table(["2021-40"], "week")["week"].item() == pd.Timestamp("2021-10-04")


def curve(times, name="week", **columns):
    X = pd.DataFrame({name: times, "coverage": 0.5, **columns})
    y = np.column_stack([np.linspace(10, 50, len(X)).round(), np.full(len(X), 100)])
    return ScreeningMethodVE(smooth=Spline(name, k=4), dispersion=1).fit(X, y)


@pytest.mark.parametrize(
    "times",
    [
        MONTHS.strftime("%Y%m").astype(int),
        MONTHS.strftime("%m.%Y"),
        MONTHS.strftime("%m.%Y").astype(float),
    ],
)
def test_a_curve_refuses_codes_of_months(times):
    with pytest.raises(ValueError, match=r"years and months.*to_datetime"):
        curve(times, "t")


@pytest.mark.parametrize(
    ("name", "times", "gap"),
    [
        ("week", [*range(40, 53), *range(1, 13)], "between 12 and 40"),
        ("t", [*range(1, 21), *range(40, 54)], "between 20 and 40"),
        ("week", [*range(27, 53), *range(1, 27)], "between 26 and 27"),
        ("mmwrweek", [*range(40, 48), *range(1, 9)], "between 8 and 40"),
        ("month", [10, 11, 12, 1, 2, 3], "between 3 and 10"),
    ],
)
def test_bare_numbers_that_cross_a_new_year_are_caught(name, times, gap):
    with warns("weeks_across_years", gap):
        curve(times, name)
    with warns("weeks_across_years", gap):
        table(times, name)


def test_bare_weeks_elsewhere():
    assert len(curve([1, 2, 3, 4, 8, 12, 26, 52]).ve_) == 8
    assert len(curve(range(1, 53)).ve_) == len(curve(range(52, 0, -1)).ve_) == 52
    with warns("weeks_across_years", "'year' has 2020, 2021"):
        curve([*range(1, 53)] * 2, year=np.repeat([2020, 2021], 52))
    X = pd.DataFrame({"week": np.repeat([50, 51, 52, 1, 2], 2), "vaccinated": [0, 1] * 5})
    with warns("weeks_across_years", "new year"):
        TestNegativeVE(covariates="week").fit(X, [[20, 80]] * 10)
    assert TestNegativeVE(covariates="C(week)").fit(X, [[20, 80]] * 10).ve_ == pytest.approx(
        0, abs=1e-8
    )


@pytest.mark.parametrize("zone", ["Z", ".000Z", "+01:00", "-0500"])
def test_timestamps_keep_the_day_that_was_written(zone):
    days = pd.date_range("2021-01-04", periods=12, freq="7D")
    found = curve(days.strftime(f"%Y-%m-%dT00:00:00{zone}"))
    assert found.ve_.index.tolist() == days.tolist()
    assert found.ve_.tolist() == pytest.approx(curve(days).ve_.tolist())
