"""`read_ecdc` and `screening_table`, on made-up tables and on the agencies' own."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.helpers import agency_file, quietly, warns
from vekit import ScreeningMethodVE, Spline, TestNegativeVE
from vekit.data import read_ecdc, read_table, screening_table, week_start

TRACKER = pd.DataFrame(
    [
        ("2020-W52", "XX", "Old", "COM", 100, 0, 1000),
        ("2020-W53", "XX", "Old", "COM", 200, 100, 1000),
        ("2020-W53", "XX1", "Old", "COM", 50, 50, 400),
        ("2020-W53", "XX", "ALL", "COM", 900, 300, 5000),
        ("2021-W01", "XX", "Old", "JANSS", 50, 0, 1000),
        ("2021-W03", "XX", "Old", "COM", 100, 150, 1000),
    ],
    columns=[
        "YearWeekISO",
        "Region",
        "TargetGroup",
        "Vaccine",
        "FirstDose",
        "SecondDose",
        "Denominator",
    ],
).assign(ReportingCountry="XX")
UPTAKE = read_ecdc(TRACKER)


def test_uptake_accumulates_on_a_full_grid(tmp_path):
    old = UPTAKE.query("group == 'Old'").set_index(["brand", "week"])
    assert old.loc["COM", "started"].tolist() == [100, 300, 300, 300, 400]
    assert old.loc["COM", "completed"].tolist() == [0, 100, 100, 100, 250]
    assert old.loc["JANSS", "completed"].tolist() == [0, 0, 50, 50, 50]
    assert list(UPTAKE) == ["week", "group", "brand", "started", "completed", "population"]
    TRACKER.iloc[::-1, ::-1].assign(DoseAdditional1=7).to_csv(
        tmp_path / "later.csv", index=False, sep=";"
    )
    pd.testing.assert_frame_equal(read_ecdc(tmp_path / "later.csv", country="xx"), UPTAKE)


def test_denominators_that_are_missing_or_too_small():
    blank = TRACKER.assign(Denominator=np.nan)
    with warns("unclear_population", "denominator for 'ALL', 'Old'"):
        assert read_ecdc(blank)["population"].isna().all()
    with warns("doses_exceed_population", "groups 'Old'"):
        assert (
            read_ecdc(blank, groups=["Old"], population={"Old": 420})["population"] == 420
        ).all()


@pytest.mark.parametrize(
    ("table", "arguments", "message"),
    [
        (TRACKER, {"country": "YY"}, "one of 'XX'"),
        (TRACKER, {"population": {"Young": 5}}, "'Young' are not"),
        (TRACKER.drop(columns="Vaccine"), {}, "lacks 'Vaccine'"),
        (pd.concat([TRACKER, TRACKER]), {}, "repeat"),
    ],
)
def test_bad_trackers(table, arguments, message):
    with pytest.raises(ValueError, match=message):
        read_ecdc(table, **arguments)


def line_list(*rows):
    return pd.DataFrame(rows, columns=["onset", "state", "product"]).assign(age="Old")


def test_cases_meet_the_coverage_of_earlier_weeks_across_the_new_year():
    cases = line_list(
        ("2021-01-17", "Fully vaccinated", "COM"),  # a Sunday in 2021-W02, so 2020-W53 counts
        ("2021-01-11", "not_vaccinated", None),
        ("2021-01-18", "unvaccinated", None),
        ("2021-01-18", "full", "JANSS"),
        ("2021-01-18", "partial", "COM"),
        ("2021-01-18", None, None),
        ("2021-06-01", "none", None),
    )
    arguments = {"time": "onset", "by": "age", "status": "state"}
    with warns(
        "people_left_out",
        r"1 \(partly vaccinated\); 1 \(unknown status\); 1 \(no known population\)",
    ):
        X, y = screening_table(cases, UPTAKE, brand="product", **arguments)
    assert X["week"].astype(str).tolist()[:3] == ["2021-01-11", "2021-01-18", "2021-01-18"]
    assert_allclose(X["coverage"][:3], [100 / 800, 100 / 750, 50 / 700])
    assert y[:3].to_numpy().tolist() == [[1, 1], [0, 1], [1, 1]]
    assert X.attrs["left_out"]["partly vaccinated"] == 1
    with quietly():
        pooled, _ = screening_table(cases, UPTAKE, lag=0, **arguments)
    assert_allclose(pooled["coverage"], [150 / 800, 300 / 850])


def test_dose_dates_are_judged_when_the_coverage_is():
    doses = [
        ("2020-12-21", "2021-01-10", "COM"),
        ("2020-12-21", "2021-01-11", "COM"),
        ("2021-01-10", None, "JANSS"),
        ("2021-01-11", None, "COM"),
        (None, None, None),
    ]
    cases = pd.DataFrame(doses, columns=["first", "last", "product"]).assign(
        week="2021-W03", age="Old"
    )
    with warns("people_left_out", r"1 \(partly"):
        X, y = screening_table(
            cases, UPTAKE, by="age", dose_dates=("first", "last"), brand="product"
        )
    assert X["product"].tolist() == ["COM", "JANSS"]
    assert y.to_numpy().tolist() == [[1, 2], [1, 2]]


LONG = pd.DataFrame(
    {
        "week": np.repeat([202052, 202053, 202101], 3),
        "status": ["deux", "une", "aucune"] * 3,
        "n": [1, 5, 30, 2, 6, 20, 3, 7, 10],
        "people": [100, 100, 800, 300, 100, 600, 500, 100, 400],
    }
)
FRENCH = {
    "status": "status",
    "count": "n",
    "population": "people",
    "vaccinated": "deux",
    "unvaccinated": "aucune",
}


def test_a_long_table():
    with warns("people_left_out", r"18 \(status 'une'\)"):
        X, y = screening_table(LONG, **FRENCH)
    assert_allclose(X["coverage"], [1 / 9, 1 / 3, 5 / 9])
    assert y["unvaccinated"].tolist() == [30, 20, 10]
    with warns("people_left_out", r"31 \(no known population\)"):
        X, y = screening_table(LONG, lag=1, **FRENCH)
    assert_allclose(X["coverage"], [1 / 9, 1 / 3])
    assert y["vaccinated"].tolist() == [2, 3]


@pytest.mark.parametrize(
    ("table", "arguments", "message"),
    [
        (LONG, FRENCH | {"vaccinated": None}, "Name those to compare"),
        (LONG, FRENCH | {"vaccinated": "trois"}, "must name labels"),
        (LONG, FRENCH | {"lag": -1}, "lag must be"),
        (LONG, FRENCH | {"population": None}, "needs status=, count= and population="),
        (LONG.assign(n="<5"), FRENCH, "'<5'"),
        (LONG.assign(n=np.nan), FRENCH, "blank"),
        (pd.concat([LONG, LONG]), FRENCH, "repeat"),
        (line_list(("2021-01-18", "full", "MOD")), {"brand": "product"}, "'MOD' in 'product'"),
        (line_list(("2021-01-18", "full", "COM")), {"by": None}, "never added up"),
        (line_list(("2021-01-18", "full", "COM")), {"system": "mmwr"}, "system="),
        (
            line_list(("2021-01-18", "full", "COM")),
            {"uptake": UPTAKE[1:].drop(3)},
            "every week and brand",
        ),
    ],
)
def test_bad_tables(table, arguments, message):
    if "onset" in table:
        arguments = {"uptake": UPTAKE, "time": "onset", "by": "age", "status": "state"} | arguments
    with pytest.raises(ValueError, match=message):
        screening_table(table, **arguments)


def curve(X, y, time, **settings):
    with quietly():
        return ScreeningMethodVE(smooth=Spline(time), **settings).fit(X, y)


def test_cdc_file():
    rates = read_table(agency_file("cdc_rates.csv"))
    rates = rates[rates["Age group"] != "all_ages_adj"].assign(
        week=lambda t: week_start(t["MMWR week"], "mmwr")
    )
    coverage = ("Fully vaccinated population", "Unvaccinated population")
    y, strata = (
        rates[["Vaccinated with outcome", "Unvaccinated with outcome"]],
        ["outcome", "Age group", "Vaccine product"],
    )
    assert curve(rates, y, "week", coverage=coverage, by=strata).diagnostics_["converged"].all()
    with quietly():
        cells = ScreeningMethodVE(
            coverage=coverage, by=[*strata, "week"], dispersion=1, method="wald"
        ).fit(rates, y)
    printed = rates[(y > 0).all(axis=1)]
    assert_allclose(cells.predict(printed), 1 - 1 / printed["Crude IRR"], atol=1e-6)


def test_swiss_file():
    table = read_table(agency_file("swiss_hospitalisations.csv")).query(
        "altersklasse_covid19 != 'all'"
    )
    with warns("people_left_out", "partly vaccinated.*unknown status"):
        X, y = screening_table(
            table,
            time="date",
            by="altersklasse_covid19",
            status="vaccination_status",
            count="entries",
            population="pop",
        )
    assert y.to_numpy().sum() + sum(X.attrs["left_out"].values()) == table["entries"].sum()
    assert (
        curve(X, y, "date", by="altersklasse_covid19")
        .ve_["70 - 79"][-20:]
        .between(0.75, 0.99)
        .all()
    )


def test_french_files():
    table = read_table(agency_file("drees_by_age.csv"))
    complete = [label for label in table["vac_statut"].unique() if label.startswith("Complet")]
    with quietly():
        X, y = screening_table(
            table,
            time="date",
            by="age",
            status="vac_statut",
            vaccinated=complete,
            unvaccinated="Non-vaccinés",
            count="HC_PCR+",
            population="effectif",
        )
    assert curve(X, y, "date", by="age").ve_["[60,79]"].between(0.7, 0.99).all()
    tests = read_table(agency_file("drees_national.csv")).assign(
        week=lambda t: week_start(t["date"])
    )
    y = np.column_stack([tests["nb_PCR+_sympt"], tests["nb_PCR_sympt"] - tests["nb_PCR+_sympt"]])
    with quietly():
        model = TestNegativeVE(
            exposure="vac_statut", reference="Non-vaccinés", covariates="C(week)"
        ).fit(tests, y)
    assert model.ve_["Vaccination complète"] == pytest.approx(0.733139, abs=1e-6)


@pytest.mark.slow
def test_every_ecdc_country_loads():
    tracker = read_table(agency_file("ecdc_tracker.csv"))
    with quietly():
        found = {code: read_ecdc(tracker, code) for code in tracker["ReportingCountry"].unique()}
    assert len(found) == 30
    assert all(
        table.query("group == 'ALL'")["population"].notna().all() for table in found.values()
    )
    week = (
        found["HU"]
        .set_index(["group", "week", "brand"])
        .sort_index()
        .loc["Age60_69", week_start("2021-W30")]
    )
    assert (week["started"].sum(), week.loc["COM", "completed"]) == (999_707, 370_038)


def test_hungarys_uptake_with_a_simulated_line_list():
    uptake = read_ecdc(agency_file("ecdc_hungary_2021.csv"), groups=["Age60_69", "Age70_79"])
    rng, later = (
        np.random.default_rng(0),
        uptake.assign(week=uptake["week"] + pd.Timedelta(weeks=2)),
    )
    never = later.groupby(["week", "group"], as_index=False).agg(
        size=("population", "first"), started=("started", "sum")
    )
    cases = pd.concat(
        [
            later.loc[later.index.repeat(rng.poisson(0.002 * 0.3 * later["completed"]))].assign(
                status="full"
            ),
            never.loc[
                never.index.repeat(rng.poisson(0.002 * (never["size"] - never["started"])))
            ].assign(status="none"),
        ]
    )
    X, y = screening_table(cases, uptake, by="group", status="status", brand="brand")
    assert curve(X, y, "week", by=["brand", "group"]).ve_["COM"].median() == pytest.approx(
        0.7, abs=0.015
    )
