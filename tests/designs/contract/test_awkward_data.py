"""Valid data that need an honest answer, with a warning or a note."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.helpers import codes, people, quietly, regression_cells, triple, warns
from vekit import CohortVE, DiagnosticTest, MisclassifiedVE, TestNegativeVE

LEVELS = {"exposure": "status", "reference": "none", "by": "region"}
both = pytest.mark.parametrize("estimator", [MisclassifiedVE, TestNegativeVE])
likelihood = pytest.mark.parametrize("method", ["wald", "profile"])


@both
@likelihood
def test_no_vaccinated_cases(estimator, method):
    with warns("boundary", "no cases in the group 'vaccinated'"):
        ve, lower, upper = triple(estimator(method=method).fit_counts((0, 196), (10, 188)))
    assert ve == upper == 1
    assert 0.7 < lower < 0.9


@both
@likelihood
def test_no_cases_at_all(estimator, method):
    with warns("no_cases"):
        model = estimator(method=method).fit_counts((0, 50), (0, 50))
    assert_allclose(triple(model), [np.nan, -np.inf, 1])
    assert "not estimable" in str(model.summary())


@both
def test_no_unvaccinated_cases(estimator):
    with warns("boundary", "no finite estimate"):
        ve, lower, upper = triple(estimator().fit_counts((8, 50), (0, 50)))
    assert ve == lower == -np.inf
    assert -np.inf < upper < 0


def test_wald_is_questioned_where_false_positives_swamp_the_cases():
    with warns("wald_unreliable"):
        MisclassifiedVE(method="wald", test=DiagnosticTest(0.9, 0.99)).fit_counts(
            (16, 1000), (55, 1000)
        )


def test_more_positives_than_the_test_can_find():
    with warns("boundary", "sensitivity"):
        model = MisclassifiedVE(test=DiagnosticTest(0.6, 1)).fit_counts((30, 100), (80, 100))
    assert model.ve_ == pytest.approx(0.5)


@both
def test_negative_ve_is_a_result(estimator):
    assert triple(estimator().fit_counts((60, 500), (30, 500))).max() < 0


@both
@likelihood
def test_a_separated_level_leaves_the_rest_of_the_fit_alone(estimator, method):
    X, y = regression_cells()
    old = (X["age"] == "old").to_numpy()
    y[old, 0] = 0
    model = estimator(covariates="age", method=method, **LEVELS)
    expected = model.fit(X[~old], y[~old]).estimates_
    assert "separation" in codes(model.fit(X, y), "age='old'")
    assert_allclose(model.estimates_, expected, atol=1e-5)


@pytest.mark.parametrize(
    "model",
    [TestNegativeVE(covariates="C(month)"), CohortVE(covariates="C(month)", person_time="days")],
    ids=["negative", "cohort"],
)
def test_a_first_level_with_no_cases_is_named_alone_and_in_a_note(model):
    """It is the reference, so the coefficients that diverge are those of all the others."""
    rng, n = np.random.default_rng(0), 2000
    X = pd.DataFrame({"vaccinated": rng.random(n) < 0.5, "month": rng.integers(1, 6, n)})
    y = (rng.random(n) < np.where(X["vaccinated"], 0.15, 0.3)) & (X["month"] > 1)
    found = model.fit(X.assign(days=30), y).findings_
    assert found[["code", "level"]].to_numpy().tolist() == [["separation", "note"]]
    assert "month=1" in found["message"].item()
    assert re.findall(r"\d+", found["message"].item()) == ["1"]
    assert np.isfinite(triple(model)).all()


@likelihood
def test_separation_that_puts_ve_at_its_limit_is_a_warning(method):
    # The crude counts have vaccinated cases, but only at a site where all the unvaccinated are too.
    X = pd.DataFrame({"site": ["a", "a", "b", "b"], "vaccinated": [1, 0, 1, 0]})
    y = [[0, 50], [20, 30], [20, 30], [50, 0]]
    with warns("separation", "site"):
        ve, lower, upper = triple(TestNegativeVE(covariates="site", method=method).fit(X, y))
    assert ve == upper == 1
    assert 0 < lower < 1


def test_complete_separation_by_a_continuous_covariate():
    X = pd.DataFrame({"vaccinated": np.tile([0, 1], 20), "x": np.arange(40.0)})
    with warns("separation"):
        model = TestNegativeVE(covariates="x").fit(X, (X["x"] > 19).astype(int))
    assert_allclose(triple(model)[1:], [-np.inf, 1])


@both
@pytest.mark.parametrize("method", ["wald", "profile", "bayes"])
def test_a_redundant_covariate_changes_nothing(estimator, method):
    X, y = regression_cells()
    expected = estimator(covariates="age + month", method=method, **LEVELS).fit(X, y).estimates_
    model = estimator(covariates="age + month + days", method=method, **LEVELS)
    model.fit(X.assign(days=30 * X["month"]), y)
    assert "aliased_covariate" in codes(model, "'month', 'days'")
    assert_allclose(model.estimates_, expected, atol=3e-3 if method == "bayes" else 1e-6)


@pytest.mark.parametrize("method", ["wald", "profile", "bayes"])
def test_a_covariate_aliased_with_the_exposure_leaves_no_estimate(method):
    X, y = regression_cells()
    model = TestNegativeVE(covariates="boosted", method=method, **LEVELS)
    with warns("not_estimable", "aliased"):
        model.fit(X.assign(boosted=X["status"] == "two doses"), y)
    assert model.estimates_.loc["two doses"].isna().all(axis=None)
    assert model.estimates_.loc["one dose"].notna().all(axis=None)


@pytest.mark.parametrize("method", ["wald", "profile", "bayes"])
@pytest.mark.parametrize(
    ("emptied", "message"),
    [("status == 'none'", "group 'none'"), ("month > 0", "no data")],
)
def test_an_empty_group_spoils_only_its_stratum(method, emptied, message):
    X, y = regression_cells()
    model = TestNegativeVE(method=method, **LEVELS)
    with warns("overdispersion"):  # with age, which is left out
        expected = model.fit(X, y).estimates_.xs("south", level="region")
    y[X.eval(f"region == 'north' and {emptied}").to_numpy()] = 0
    with warns("empty_group", f"{message} in stratum 'north'"):
        model.fit(X, y)
    assert model.estimates_.xs("north", level="region").isna().all(axis=None)
    assert_allclose(model.estimates_.xs("south", level="region"), expected, atol=1e-6)


def test_missing_values_are_dropped_aloud_and_counted():
    X, y = people(*regression_cells())
    model = TestNegativeVE(covariates="age + month", **LEVELS)
    expected = model.fit(X[6:], y[6:]).estimates_
    X = X.astype({"month": "Int64"}).assign(unused=np.nan)
    X.loc[0, "month"], X.loc[1, "age"], X.loc[2, "status"], X.loc[3, "region"] = (
        pd.NA,
        None,
        " ",
        None,
    )
    y = np.concatenate([[1, 1, 1, np.nan, np.nan, np.nan], y[6:]])
    with warns("missing_values", " 6 rows.*'age'", alone=True) as caught:
        model.fit(X, y)
    assert caught[0].filename == __file__
    assert "6 rows" in str(model.summary())
    assert_allclose(model.estimates_, expected)
    with warns("missing_values", "NaN"):
        assert np.isnan(model.predict(X[:5])).tolist() == [False, False, True, True, False]


def test_dispersion_of_a_saturated_model():
    with warns("uncertain_dispersion", "cannot be estimated"):
        model = TestNegativeVE(dispersion="estimate").fit_counts((5, 100), (20, 100))
    assert model.dispersion_ == 1


def test_the_callers_data_are_left_alone():
    X, y = regression_cells()
    before = X.copy(), y.copy()
    with quietly():
        TestNegativeVE(covariates="age", **LEVELS).fit(X, y).predict_proba(X)
    assert X.equals(before[0])
    assert (y == before[1]).all()
