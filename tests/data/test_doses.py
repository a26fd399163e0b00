"""`DoseStatus`."""

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

from tests.helpers import ROOT, quietly, warns
from vekit import TestNegativeVE
from vekit.data import DoseStatus, read_table

STATUS = DoseStatus("swab", ["dose1", "dose2"], bands=(0, 14, 120))
SWAB = pd.Timestamp("2021-09-01")


def before(*days):
    return SWAB - pd.to_timedelta(days, "D")


def test_the_boundary_days():
    people = pd.DataFrame(
        {"swab": SWAB, "dose1": before(-1, 0, 13, 14, 119, 120, 200, 200, np.nan)}
    )
    people["dose2"] = before(*[np.nan] * 6, -1, 0, np.nan)
    found = STATUS.fit_transform(people.assign(age=50))
    spans = ["0-13", "0-13", "14-119", "14-119", "120+", "120+"]
    expected = [
        "unvaccinated",
        *(f"dose 1, {s} days" for s in spans),
        "dose 2, 0-13 days",
        "unvaccinated",
    ]
    assert found["status"].tolist() == expected
    assert found["days_since_dose"].fillna(-9).tolist() == [-9, 0, 13, 14, 119, 120, 200, 0, -9]
    assert (
        list(found)
        == list(STATUS.get_feature_names_out())
        == [*people, "age", "status", "days_since_dose"]
    )


def test_any_people_match_a_plain_loop():
    rng = np.random.default_rng(0)
    days = np.cumsum(rng.integers(1, 90, (500, 3)), axis=1).astype(float)
    days[np.arange(3) >= rng.integers(4, size=(500, 1))] = np.nan
    people = pd.DataFrame({k: before(*(150 - days[:, k])) for k in range(3)}).assign(swab=SWAB)
    found = DoseStatus("swab", [0, 1, 2], bands=(7, 30)).transform(people)["status"]
    for status, row in zip(found, days, strict=True):
        had = [150 - day for day in row if day <= 150]
        span = had and ("0-6" if had[-1] < 7 else "7-29" if had[-1] < 30 else "30+")
        assert status == (f"dose {len(had)}, {span} days" if had else "unvaccinated")


def test_the_time_of_day_and_the_type_of_column_make_no_difference():
    people = pd.DataFrame({"swab": ["2021-09-01T00:10:00Z"], "dose2": np.nan})
    for dose in (
        "2021-08-18 23:50",
        pd.Timestamp("2021-08-18 23:50", tz="Asia/Tokyo"),
        before(14)[0].date(),
    ):
        assert STATUS.transform(people.assign(dose1=[dose]))["days_since_dose"].item() == 14


@pytest.mark.parametrize(
    ("swab", "dose1", "dose2", "cause"),
    [
        (None, None, None, "no 'swab'"),
        ("2021-02-30", None, None, "an impossible date in 'swab'"),
        ("2021-09-01", "unknown", None, "an impossible date in 'dose1'"),
        ("2021-09-01", "9999-12-31", None, "an impossible date in 'dose1'"),
        ("2021-09-01", "2121-03-01", None, "an impossible date in 'dose1'"),
        ("2021-09-01", "1900-01-01", None, "an impossible date in 'dose1'"),
        ("2021-09-01", None, "2021-10-01", "'dose2' but no 'dose1'"),
        ("2021-09-01", "2021-10-01", "2021-05-01", "'dose2' on or before 'dose1'"),
    ],
)
def test_faulty_dates_are_named_and_never_unvaccinated(swab, dose1, dose2, cause):
    rows = [("2021-09-01", "2021-03-01", "2021-04-01"), (swab, dose1, dose2)]
    with warns("unknown_status", rf"1 person .*: 1 with {cause} \(at 'b'\)\."):
        found = STATUS.transform(pd.DataFrame(rows, ["a", "b"], ["swab", "dose1", "dose2"]))
    assert found[["status", "days_since_dose"]].isna().to_numpy().tolist() == [
        [False] * 2,
        [True] * 2,
    ]


@pytest.mark.parametrize(
    ("settings", "columns", "message"),
    [
        ({"bands": (14, 0)}, {}, "rising whole numbers"),
        ({"bands": 14}, {}, "rising whole numbers"),
        ({"doses": ["dose1", "dose1"]}, {}, "each once"),
        ({"doses": ["dose9"]}, {}, "'dose9', needed for doses"),
        ({}, {"status": "case"}, "already has 'status'"),
        ({}, {"dose1": "03/04/2021"}, "must hold dates.*read_table"),
        ({}, {"dose1": 44256}, "must hold dates"),
    ],
)
def test_bad_input(settings, columns, message):
    people = pd.DataFrame({"swab": [SWAB], "dose1": SWAB}).assign(**columns)
    with pytest.raises(ValueError, match=message):
        DoseStatus(**{"date": "swab", "doses": "dose1"} | settings).fit_transform(people)


def test_estimators_find_the_reference_and_the_order_and_bands_can_be_searched():
    people = read_table(ROOT / "examples" / "swabs.csv")
    model = TestNegativeVE(exposure="status", method="wald")
    table = STATUS.fit_transform(people)
    for X in (table, table.astype({"status": str})):
        assert model.fit(X, X["result"]).ve_.index.tolist() == list(
            table["status"].cat.categories[1:]
        )
    search = GridSearchCV(
        make_pipeline(STATUS, model), {"dosestatus__bands": [(0,), (0, 14, 120)]}, cv=3
    )
    with quietly():
        assert np.isfinite(
            search.fit(people, people["result"]).cv_results_["mean_test_score"]
        ).all()
    assert search.cv_results_["mean_test_score"].std() > 0


def test_a_dose_decades_before_the_rest_is_named():
    people = pd.DataFrame({"swab": SWAB, "dose1": before(*range(30), 24_000), "dose2": "unknown"})
    with warns("early_dose", r"'dose1'.* 1 row \(at 30\)"):
        STATUS.transform(people)
