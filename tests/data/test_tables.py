"""`screening_table` on wide tables, incomplete long ones, and uptake of every quality."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from tests.helpers import agency_file, quietly, warns
from vekit import ScreeningMethodVE, Spline
from vekit.data import read_table, screening_table

LONG = {"status": "status", "count": "n", "population": "people"}
WEEKS = pd.date_range("2021-03-01", periods=10, freq="7D")


def pair(vaccinated, unvaccinated):
    return {"vaccinated": vaccinated, "unvaccinated": unvaccinated}


def ve(X, y, **settings):
    return ScreeningMethodVE(dispersion=1, **settings).fit(X, y).ve_


def wide():
    """With a VE of 0.8 in every week."""
    table = pd.DataFrame({"week": WEEKS, "pv": np.arange(3e5, 5e5, 2e4)})
    table = table.assign(pu=9e5 - table["pv"], risk=[1, 2, 4, 3, 5, 9, 4, 2, 3, 1])
    table = table.assign(v=table.eval("pv * risk / 20000"), u=table.eval("pu * risk / 4000"))
    return table.assign(rv=table.eval("v / pv * 1e5"), ru=table.eval("u / pu * 1e5"))


def long(table):
    parts = [
        table[["week"]].assign(status=status, n=table[n], people=table[people])
        for status, n, people in (("full", "v", "pv"), ("none", "u", "pu"))
    ]
    return pd.concat(parts, ignore_index=True)


@pytest.mark.parametrize(
    "arguments",
    [
        {"population": pair("pv", "pu")},
        {"rate": {"unvaccinated": "ru", "vaccinated": "rv"}},
        {"rate": pair("rv_k", "ru_k"), "per": 1000},
        {"count": pair(["half", "rest"], "u"), "population": pair("pv", ["pu"])},
    ],
)
def test_a_wide_table_is_its_long_one(arguments):
    table = wide().eval("rv_k = rv / 100\nru_k = ru / 100\nhalf = v / 2\nrest = v - half")
    found = screening_table(table, **{"count": pair("v", "u")} | arguments)
    for ours, expected in zip(found, screening_table(long(table), **LONG), strict=True):
        assert_frame_equal(ours, expected)
    assert ve(*found) == pytest.approx(0.8)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"population": "pv"}, "mappings with the keys"),
        ({"population": pair("pv", "pv")}, "columns of its own"),
        ({"population": pair("pv", "pu"), "rate": pair("rv", "ru")}, "not both"),
        ({"population": pair("pv", "pu"), "per": 10}, "no effect without rate"),
        ({"population": pair("pv", "pu"), "status": "risk"}, "Leave out status"),
        ({"rate": pair("rv", "ru"), "per": 100}, "more cases than"),
        ({"rate": pair("unvax", "vax")}, "'unvax' before 'vax'"),
        ({}, "population= or rate="),
    ],
)
def test_bad_wide_tables(arguments, message):
    with pytest.raises(ValueError, match=message):
        screening_table(wide(), count=pair("v", "u"), **arguments)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda t: t.assign(ru=t["ru"].rolling(3, min_periods=1).mean()),
            "jump.*averaged",
        ),
        (lambda t: t.assign(ru=t["ru"] * 0.9 ** np.arange(10)), "unvaccinated grow"),
        (lambda t: t.assign(rv=(t["rv"] / 7.7).round(), ru=t["ru"] / 7.7), "rounded"),
    ],
)
def test_rates_that_cannot_belong_to_their_counts(change, message):
    with warns("unsuitable_rates", message):
        screening_table(change(wide()), count=pair("v", "u"), rate=pair("rv", "ru"))


def test_a_rate_of_zero_hides_a_population_that_its_neighbours_show():
    table = wide()
    table.loc[4, ["v", "rv"]] = 0
    with warns("missing_population", "rate of zero.*'vaccinated' at 2021-03-29"):
        X, _ = screening_table(table, count=pair("v", "u"), rate=pair("rv", "ru"))
    assert_allclose(X["vaccinated_population"], table["pv"])


@pytest.mark.parametrize("sizes", [{}, {"pv": 5e5, "pu": np.arange(4e5, 3e5, -1e4)}])
def test_an_absent_row_is_not_a_population_of_zero(sizes):
    whole = long(wide().assign(v=[0, 2, 0, 1, 0, 3, 0, 2, 1, 0], **sizes))
    with warns("missing_population", "no row for 'full' at 2021-03-01, 2021-03-15.*inferred"):
        found = screening_table(whole[whole["n"] > 0], **LONG)
    for ours, expected in zip(found, screening_table(whole, **LONG), strict=True):
        assert_frame_equal(ours, expected)


def test_weeks_whose_population_cannot_be_known_are_named():
    table = long(wide().assign(pu=4e5, week=[f"2021-W{w}" for w in range(30, 40)]))
    with warns("missing_population", r"2021-W30 \(2021-07-26\)\..*no known"):
        X, _ = screening_table(table[1:], **LONG)
    assert X.attrs["left_out"] == {"no known population": 150}
    table.loc[0, "n"] = 0  # zeros are reported, so the absent row is none
    with warns("missing_population", "2021-W33.*no known"):
        assert len(screening_table(table.drop(3), **LONG)[0]) == 9


@pytest.mark.parametrize("shared", ["all", "none", None])
@pytest.mark.parametrize("named", ["by", "brand"])
def test_brands_share_one_row_of_the_unvaccinated(shared, named):
    rows = [("B", "full", 15, 3e5), (shared, "none", 100, 4e5), ("A", "full", 10, 4e5)]
    table = pd.DataFrame(
        [(w, *row) for w in WEEKS for row in rows], columns=["week", "brand", *LONG.values()]
    )
    X, y = screening_table(table, **{named: "brand"}, **LONG)
    assert ve(X, y, by="brand").to_dict() == pytest.approx({"A": 0.9, "B": 0.8})
    with warns("unvaccinated_not_split", "'age'"):
        screening_table(table.rename(columns={"brand": "age"}), by="age", **LONG)


STARTED = np.arange(60_000, 110_000, 5_000)
UPTAKE = pd.DataFrame(
    {
        "week": WEEKS,
        "group": "all",
        "brand": "A",
        "started": STARTED,
        "completed": STARTED - 20_000,
        "population": 10**6,
    }
)
CASES = pd.DataFrame(
    {"week": WEEKS[2:], "v": (STARTED[:-2] - 20_000) / 1000, "u": (10**6 - STARTED[:-2]) / 200}
)


@pytest.mark.parametrize("text", [False, True])
def test_daily_uptake_is_read_at_the_end_of_each_week(text):
    days = pd.date_range("2021-03-01", periods=70)
    daily = UPTAKE.loc[UPTAKE.index.repeat(7)].assign(week=days.astype(str) if text else days)
    daily[["started", "completed"]] -= 500 * (6 - days.day_of_week.to_numpy()[:, None])
    assert ve(*screening_table(CASES, daily[::-1], count=pair("v", "u"))) == pytest.approx(0.8)
    with warns("people_left_out", "no known population"):
        assert len(screening_table(CASES, daily[:52], count=pair("v", "u"))[0]) == 7


@pytest.mark.parametrize(
    ("uptake", "message"),
    [
        (UPTAKE.replace({80_000: 900}), "falls.*2021-03-29"),
        (UPTAKE.assign(completed=STARTED + 1), "more completed than started.*2021-03-01"),
        (pd.concat([UPTAKE, UPTAKE.assign(brand="B", population=5e5)]), "differ by brand"),
        (UPTAKE.assign(started=STARTED / 1e4, completed=STARTED / 2e4), "percent"),
    ],
)
def test_impossible_uptake_is_named(uptake, message):
    with warns("inconsistent_uptake", message):
        screening_table(CASES, uptake, count=pair("v", "u"))


def test_totals_among_cases_and_their_uptake():
    with pytest.raises(ValueError, match="'Total' seems to be their total"):
        screening_table(
            CASES, pd.concat([UPTAKE, UPTAKE.assign(brand="Total")]), count=pair("v", "u")
        )
    cases = pd.concat(
        [CASES.assign(sex=sex) for sex in ("f", "m")]
        + [CASES.eval("v = 2 * v\nu = 2 * u").assign(sex="Total")]
    )
    with warns("total_rows", "'Total' in 'sex'"):
        screening_table(cases, UPTAKE, count=pair("v", "u"))


@pytest.mark.parametrize(("brand", "completed"), [("JANSS", 250_000), ("Janssen", 0)])
def test_a_one_dose_brand_is_complete_in_cases_and_population_alike(brand, completed):
    uptake = pd.DataFrame(
        {
            "week": "2021-W31",
            "group": "all",
            "brand": ["COM", brand],
            "started": 250_000,
            "completed": [250_000, completed],
            "population": 10**6,
        }
    )
    rows = [
        ("COM", "2021-05-03", "2021-05-31", 25),
        (brand, "2021-05-03", None, 25),
        (None, None, None, 100),
    ]
    cases = pd.DataFrame(rows, columns=["product", "first", "last", "n"]).assign(week="2021-W33")
    arguments = {"dose_dates": ("first", "last"), "count": "n"}
    X, y = screening_table(cases, uptake, **arguments)
    assert (ve(X, y), y.iloc[0].tolist()) == (pytest.approx(0.5), [50, 100])
    assert_allclose(
        ve(*screening_table(cases, uptake, brand="product", **arguments), by="product"), 0.5
    )
    with warns("one_dose_brand", "no column"):
        assert ve(
            *screening_table(cases.drop(columns="product"), uptake, **arguments)
        ) == pytest.approx(0.5)


@pytest.mark.parametrize("completed", [0, 200_000])
def test_a_one_dose_brand_follows_the_cases_own_labels_and_names(completed):
    uptake = pd.DataFrame(
        {"brand": ["Pfizer", "COVID-19 Vaccine Janssen"], "started": [300_000, 200_000]}
    )
    uptake = uptake.assign(
        week="2021-W31", group="all", completed=[290_000, completed], population=10**6
    )
    cases = pd.DataFrame(
        {
            "dose2_brand": ["Pfizer", None, None],
            "dose1_brand": ["Pfizer", "Janssen", None],
            "first": ["2021-05-03", "2021-05-03", None],
            "last": ["2021-05-31", None, None],
            "n": [58, 100, 500],
            "week": "2021-W33",
        }
    )
    pooled = 1 - 158 / 490
    assert ve(
        *screening_table(cases, uptake, dose_dates=("first", "last"), count="n")
    ) == pytest.approx(pooled)
    for label, expected in (("full", pooled), ("partial", 0.8)):
        with quietly():
            found = screening_table(
                cases.assign(s=["full", label, "none"]), uptake, status="s", count="n"
            )
        assert ve(*found) == pytest.approx(expected)


def test_one_status_may_be_spelled_in_several_ways_but_not_given_twice():
    table = long(wide())
    expected = screening_table(table, **LONG)[0]
    table.loc[[11, 13, 18, 19], "status"] = ["None", "none ", "not vaccinated", "unvaccinated"]
    assert_frame_equal(screening_table(table, **LONG)[0], expected)
    with pytest.raises(ValueError, match="choose a status with vaccinated="):
        screening_table(pd.concat([table, table[:10].assign(status="vaccinated")]), **LONG)


def test_a_status_that_begins_late_is_not_filled_in_backwards():
    table = long(wide().assign(pu=4e5))
    table = pd.concat([table, table[6:10].assign(status="booster", people=5e4)])
    with warns("missing_population", "no row for 'booster' at 2021-03-01.*nobody"):
        X, _ = screening_table(table, vaccinated=["full", "booster"], **LONG)
    assert_allclose(X["vaccinated_population"] - wide()["pv"], [0] * 6 + [5e4] * 4)


def test_a_table_of_one_period():
    table, arguments = (
        wide().rename(columns={"week": "age"}),
        {"count": pair("v", "u"), "population": pair("pv", "pu")},
    )
    X, y = screening_table(table, time=None, by="age", **arguments)
    assert (list(X)[:2], ve(X, y)) == (["age", "coverage"], pytest.approx(0.8))
    with pytest.raises(ValueError, match="seems to number days"):
        screening_table(table.assign(day=range(10)), time="day", lag=1, **arguments)
    with warns("total_as_count", "'total_cases'"):
        screening_table(
            wide().eval("total_cases = v + u"), **arguments | {"count": pair("v", "total_cases")}
        )


def crude(X, y):
    return 1 - (y["vaccinated"] / X["vaccinated_population"]) / (
        y["unvaccinated"] / X["unvaccinated_population"]
    )


def test_californias_file():
    table = read_table(agency_file("california.csv"))
    count = pair("vaccinated_cases", "unvaccinated_cases")
    X, y = screening_table(
        table,
        time="date",
        count=count,
        population=pair("population_vaccinated", "population_unvaccinated"),
    )
    # Their rates are the mean count of seven days over the last day's population.
    printed = 1 - table["vaccinated_cases_per_100k"] / table["unvaccinated_cases_per_100k"]
    assert_allclose(crude(X, y.rolling(7).mean()), printed, atol=1e-6)
    with quietly():
        assert (
            ScreeningMethodVE(smooth=Spline("date"))
            .fit(X, y)
            .ve_["2021-05-01":]
            .between(0.6, 0.95)
            .all()
        )
    with warns("unsuitable_rates", "jump"):
        screening_table(
            table, time="date", count=count, rate={k: f"{v}_per_100k" for k, v in count.items()}
        )


def test_new_yorks_file():
    table, time = read_table(agency_file("nyc.csv")), "Week_of_diagnosis"
    X, y = screening_table(
        table,
        time=time,
        count=pair("vax_case_count", "unvax_case_count"),
        rate=pair("vax_case_rate", "unvax_case_rate"),
    )
    assert_allclose(crude(X, y), 1 - table["vax_case_rate"] / table["unvax_case_rate"])
    table = table.rename(columns=lambda name: name.removesuffix("_adj"))
    with warns("unsuitable_rates", "imply.*age-adjusted"):
        screening_table(
            table,
            time=time,
            count=pair("vax_hosp_count", "unvax_hosp_count"),
            rate=pair("vax_hosp_rate", "unvax_hosp_rate"),
        )


def test_israels_file():
    table = read_table(agency_file("israel_dashboard.csv"), header_row=[1, 2])
    first = table.iloc[0]
    assert (first["Date"], first["Above 60 - Total serious Not vaccinated"]) == (
        pd.Timestamp("2021-01-17"),
        555,
    )
