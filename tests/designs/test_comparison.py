"""Levels, strata and formulas in `MisclassifiedVE` and `TestNegativeVE`."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

from tests.helpers import FadingSensitivity, people, regression_cells, triple, warns
from vekit import Beta, DiagnosticTest, MisclassifiedVE, TestNegativeVE
from vekit.simulate import TestNegativeSimulator

LEVELS = {"exposure": "status", "reference": "none"}
both = pytest.mark.parametrize("estimator", [MisclassifiedVE, TestNegativeVE])


@both
@pytest.mark.parametrize("test", [DiagnosticTest(0.8, 0.99), DiagnosticTest(Beta(80, 20), 0.99)])
def test_people_counts_and_weights_agree(estimator, test):
    X, y = regression_cells()
    model = estimator(test=test, covariates="age + bs(month, df=3)", by="region", **LEVELS)
    expected, score = model.fit(X, y).estimates_, model.score(X, y)
    rows, outcome = people(X, y)
    order = np.random.default_rng(0).permutation(len(rows))
    weighted = (X.loc[X.index.repeat(2)], np.tile([1, 0], len(X)), y.ravel())
    for data in ((rows.iloc[order], outcome[order]), weighted):
        pd.testing.assert_frame_equal(model.fit(*data).estimates_, expected, atol=1e-9)
        assert model.score(*data) == pytest.approx(score)


def test_predict_gives_each_row_its_ve():
    X, y = regression_cells()
    model = TestNegativeVE(covariates="age", by="region", **LEVELS).fit(X, y)
    new = pd.DataFrame(
        {"status": ["two doses", "none", " ONE dose"], "region": ["south", "north", "north"]},
        index=list("abc"),
    )
    expected = model.estimates_.reindex(
        [("two doses", "south"), ("none", "north"), ("one dose", "north")], fill_value=0
    )
    assert_allclose(model.predict(new), expected["ve"])
    assert_allclose(model.conf_int(new), expected[["lower", "upper"]])
    assert list(model.conf_int(new).index) == list("abc")
    assert model.ve_.index.names == ["status", "region"]


def test_probabilities_and_score_match_statsmodels():
    X, y = people(*regression_cells())
    peer = smf.glm("y ~ status + age + month", X.assign(y=y), family=sm.families.Binomial()).fit()
    model = TestNegativeVE(covariates="age + month", **LEVELS).fit(X, y)
    assert_allclose(model.predict_proba(X)[:, 1], peer.fittedvalues, atol=1e-8)
    assert model.score(X, y) == pytest.approx(peer.llf / len(y))


def test_probabilities_are_those_of_the_observed_result():
    model = MisclassifiedVE(test=DiagnosticTest(0.8, 0.97)).fit_counts((50, 1000), (200, 1000))
    assert_allclose(
        model.predict_proba(pd.DataFrame({"vaccinated": [1, 0]})), [[0.95, 0.05], [0.8, 0.2]]
    )


def test_arrays_name_columns_by_position():
    study = TestNegativeSimulator(n_people=3000).generate(0)
    frame = study.X[["days_since_onset", "vaccinated"]].astype(float)
    named = TestNegativeVE(covariates="days_since_onset").fit(frame, study.y)
    placed = TestNegativeVE(exposure=1, covariates="x0").fit(frame.to_numpy(), study.y.to_numpy())
    assert_allclose(triple(placed), triple(named))
    assert_allclose(named.predict_proba(frame.to_numpy()), placed.predict_proba(frame.to_numpy()))


@pytest.mark.parametrize(
    "formula",
    [
        "cr(x, df=4) + C(g, Treatment('b'))",
        "center(x) * g",
        "bs(x, df=5)",
        "np.log(Q('x') + 1)",
        "day",
    ],
)
def test_fitted_formulas_copy_and_pickle_without_the_rows(formula):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"vaccinated": rng.random(20_000) < 0.5, "x": rng.random(20_000)})
    X["g"] = rng.choice(["a", "b"], len(X))
    X["day"] = pd.Timestamp("2021-01-01") + pd.to_timedelta(rng.integers(0, 700, len(X)), "D")
    model = TestNegativeVE(covariates=formula).fit(X, rng.random(len(X)) < 0.3)
    stored = pickle.dumps(model)
    assert len(stored) < 20_000
    for twin in (pickle.loads(stored), copy.deepcopy(model)):
        assert_allclose(twin.predict_proba(X[:9]), model.predict_proba(X)[:9])
        assert twin.conf_int(alpha=0.1).equals(model.conf_int(alpha=0.1))


def test_a_date_is_a_number_of_days():
    X, y = regression_cells()
    X["date"] = pd.Timestamp("2021-12-01") + pd.to_timedelta(30 * X["month"], "D")
    fits = [
        TestNegativeVE(covariates=f"age + {name}", by="region", **LEVELS).fit(X, y)
        for name in ("date", "month")
    ]
    assert_allclose(fits[0].estimates_, fits[1].estimates_)


def test_a_formula_never_reads_the_callers_variables():
    X, y = regression_cells()
    weight = np.arange(len(X))  # noqa: F841
    with pytest.raises(ValueError, match="'weight', needed for covariates, is missing"):
        TestNegativeVE(covariates="weight", **LEVELS).fit(X, y)


def test_a_custom_model_sees_undeclared_columns_and_loses_no_rows_to_them():
    class Declared(FadingSensitivity):
        columns = ("days_since_onset",)

    study = TestNegativeSimulator(n_people=4000, test=FadingSensitivity()).generate(0)
    X = study.X.assign(id=np.arange(4000))
    fits = [TestNegativeVE(test=test).fit(X, study.y) for test in (FadingSensitivity(), Declared())]
    assert_allclose(*map(triple, fits), atol=2e-3)
    assert "4,000 people" in str(fits[0].summary())
    assert "16 cells" in str(fits[0].summary())


def test_score_leaves_out_what_fit_never_saw_and_predict_refuses_it():
    X, y = regression_cells()
    north = (X["region"] == "north").to_numpy()
    model = TestNegativeVE(by="region", **LEVELS).fit(X[north], y[north])
    with warns("unseen_rows", " 36 rows.*'south'"):
        assert model.score(X, y) == pytest.approx(model.score(X[north], y[north]))
    with pytest.raises(ValueError, match="did not see the stratum 'south'"):
        model.predict(X)
