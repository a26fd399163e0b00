"""A formula means what it would on one row a person, and means the same for new rows."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.model_selection import GridSearchCV

from tests.helpers import codes, quietly, triple, warns
from vekit import MisclassifiedVE, TestNegativeVE


def skewed_ages(size=8000):
    rng = np.random.default_rng(0)
    age = np.minimum(rng.exponential(20, size), 99).astype(int)
    vaccinated = rng.random(size) < expit(-1 + 2 * (age > 13))
    y = rng.random(size) < expit(-2 + 1.5 * (age > 13) - vaccinated)
    site = rng.choice(["N-1", "N-2", "S-1"], size)
    return pd.DataFrame({"vaccinated": 1 * vaccinated, "age": age, "site": site, "y": 1 * y})


PEOPLE = skewed_ages()
GROUPS = PEOPLE.value_counts().reset_index()


@pytest.mark.parametrize(
    "formula",
    [
        "I(age > np.median(age))",
        "I(age > age.mean() + age.std() / 2)",
        "C(np.digitize(age, np.quantile(age, [0.25, 0.5, 0.75])))",
        "np.minimum(age, np.percentile(age, 60)) + I(site == site.mode()[0])",
        "I(center(age) > 0) + np.abs(standardize(age))",
        "bs(age, df=6)",
        "C(np.searchsorted([5, 18, 65], age)) + site.str[0]",
    ],
)
def test_statistics_are_the_peoples_and_are_remembered(formula):
    expected = smf.logit(f"y ~ vaccinated + {formula}", PEOPLE).fit(disp=0)
    for X in (PEOPLE, PEOPLE.sort_values("age")[::-1], GROUPS):
        with quietly():
            model = TestNegativeVE(covariates=formula).fit(X, X["y"], X.get("count"))
        assert model.ve_ == pytest.approx(-np.expm1(expected.params["vaccinated"]), abs=1e-7)
    model = pickle.loads(pickle.dumps(model))
    alone = [model.predict_proba(PEOPLE[row : row + 1])[0, 1] for row in range(5)]
    assert_allclose(alone, expected.predict()[:5], atol=1e-6)


@pytest.mark.parametrize("multiple", [0.37, 1e5])
def test_fractions_and_multitudes_have_the_same_quantiles(multiple):
    model = TestNegativeVE(covariates="I(age > np.median(age)) + bs(age, df=5)")
    expected = model.fit(PEOPLE, PEOPLE["y"]).ve_
    with quietly():
        found = model.fit(GROUPS, GROUPS["y"], GROUPS["count"] * multiple).ve_
    assert found == pytest.approx(expected, abs=1e-7)
    model.set_params(covariates="I(age / np.sum(age))")
    with pytest.raises(ValueError, match=r"np.sum\(age\) cannot be worked out"):
        model.fit(GROUPS, GROUPS["y"], GROUPS["count"] * multiple)


@pytest.mark.parametrize(
    ("formula", "named"),
    [
        ("age.rank()", "age.rank"),
        ("np.cumsum(age)", "np.cumsum"),
        ("np.sort(age)", "np.sort"),
        ("I(age > age.groupby(site).transform('median'))", "transform"),
        ("site.astype('category').cat.codes", "codes"),
        ("I(age - age.iloc[0])", "iloc"),
    ],
)
def test_what_depends_on_other_rows_is_refused_by_name(formula, named):
    with pytest.raises(ValueError, match=f"depends on the other rows.*{named}"):
        TestNegativeVE(covariates=formula).fit(PEOPLE, PEOPLE["y"])


@pytest.mark.parametrize("estimator", [TestNegativeVE, MisclassifiedVE])
def test_a_b_spline_stays_level_beyond_its_knots(estimator):
    with quietly():
        model = estimator(covariates="bs(age, df=5)").fit(PEOPLE, PEOPLE["y"])
    new = pd.DataFrame({"vaccinated": 1, "age": [-3, 0, 99, 140]})
    with warns("extrapolation", "2 rows.*'age'.* 0 to 99"):
        risk = model.predict_proba(new)[:, 1]
    assert_allclose(risk[[0, 3]], risk[[1, 2]])
    with warns("extrapolation"):
        model.predict(new)
    assert model.predict(new[["vaccinated"]])[0] == model.ve_


def test_bounds_that_exclude_the_data_are_refused():
    with pytest.raises(ValueError, match="values from 0 to 99, beyond its bounds"):
        TestNegativeVE(covariates="bs(age, df=3, upper_bound=90)").fit(PEOPLE, PEOPLE["y"])


def test_a_risk_extrapolated_to_one_leaves_the_score_finite():
    with quietly():
        model = MisclassifiedVE(covariates="age").fit(PEOPLE, PEOPLE["y"])
    assert model.score(pd.DataFrame({"vaccinated": [0], "age": [900]}), [0]) > -40


def test_a_search_prefers_the_spline_that_removes_the_confounding():
    rng = np.random.default_rng(0)
    age = rng.uniform(0, 90, 6000)
    u_shape = (age / 45 - 1) ** 2
    X = pd.DataFrame({"vaccinated": rng.random(6000) < expit(3 * u_shape - 1.5), "age": age})
    y = rng.random(6000) < expit(2 * u_shape - 1.5 + np.log(0.5) * X["vaccinated"])
    search = GridSearchCV(TestNegativeVE(), {"covariates": ["age", "bs(age, df=4)"]}).fit(X, y)
    assert np.isfinite(search.cv_results_["mean_test_score"]).all()
    _, lower, upper = triple(search.best_estimator_)
    assert lower < 0.5 < upper


def test_two_dates_can_be_compared():
    rng = np.random.default_rng(1)
    swab = pd.Timestamp("2022-03-01") + pd.to_timedelta(rng.integers(90, size=len(PEOPLE)), "D")
    X = PEOPLE.assign(
        swab=swab, last=swab - pd.to_timedelta(100 + 6 * PEOPLE["age"].to_numpy(), "D")
    )
    fits = [
        TestNegativeVE(covariates=f).fit(X, X["y"]) for f in ("I(swab - last > 180)", "I(age > 13)")
    ]
    assert_allclose(*map(triple, fits))


def test_ordered_categories_compare_in_their_order():
    X = PEOPLE.assign(
        band=pd.cut(
            PEOPLE["age"], [-1, 5, 13, 99, 200], labels=["infant", "child", "adult", "unused"]
        )
    )
    fits = [
        TestNegativeVE(covariates=f).fit(X, X["y"]) for f in ("I(band > 'child')", "I(age > 13)")
    ]
    assert_allclose(*map(triple, fits))
    assert_allclose(*(fit.predict_proba(X.astype({"band": str})) for fit in fits))
    assert np.isfinite(triple(TestNegativeVE(covariates="band").fit(X, X["y"]))).all()


@pytest.mark.parametrize(("origin", "unit"), [(2021, 1 / 99), (202_100, 1), (738_000, 1)])
def test_powers_of_a_column_with_a_far_origin_keep_their_meaning(origin, unit):
    X = PEOPLE.assign(t=origin + unit * PEOPLE["age"])
    with quietly():
        near, far = (
            TestNegativeVE(covariates=f"{c} + I({c}**2) + I({c}**3)").fit(X, X["y"])
            for c in ("age", "t")
        )
    assert_allclose(triple(far), triple(near), atol=1e-4)
    assert_allclose(far.predict_proba(X[:9]), near.predict_proba(X[:9]), atol=1e-3)
    with quietly():
        model = TestNegativeVE(covariates="t + I(3 * t - 7)").fit(X, X["y"])
    assert "aliased_covariate" in codes(model)
