"""`compare`."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from sklearn.base import clone

from tests.helpers import quietly, regression_cells, waning_cells, warns
from vekit import (
    Beta,
    CohortVE,
    ConditionalBinomialEfficacy,
    ContactVIPE,
    DiagnosticTest,
    MisclassifiedVE,
    Spline,
    TestNegativeVE,
)

pytestmark = pytest.mark.filterwarnings("ignore::vekit.VekitWarning")
FIXED, VAGUE = DiagnosticTest(0.8, 0.985), DiagnosticTest(Beta(80, 20), Beta(197, 3))
ADJUSTED = {"covariates": "age + month"}


@pytest.mark.parametrize(
    ("model", "within"),
    [
        *(
            (e(method=m, test=FIXED, **ADJUSTED), 2e-6)
            for e in (TestNegativeVE, MisclassifiedVE)
            for m in ("wald", "profile")
        ),
        (TestNegativeVE(dispersion="estimate", **ADJUSTED), 2e-6),
        (MisclassifiedVE(cluster="cluster", **ADJUSTED), 2e-6),
        (TestNegativeVE(test=VAGUE), 3e-3),
        (MisclassifiedVE(test=VAGUE, **ADJUSTED), 3e-3),
        *(
            (ConditionalBinomialEfficacy(method=m, test=FIXED), 1e-8)
            for m in ("exact", "score", "wald", "beta-binomial")
        ),
        (ConditionalBinomialEfficacy(method="mid-p", person_time="month"), 1e-8),
    ],
    ids=str,
)
def test_two_levels_agree_with_a_refit(model, within):
    X, y = regression_cells()
    X["cluster"] = X.index % 11
    model.set_params(exposure="status", reference="none").fit(X, y)
    found = pickle.loads(pickle.dumps(model)).compare("two doses", "one dose", alpha=0.1)
    refit = clone(model).set_params(reference="one dose").fit(X, y)
    expected = [refit.ve_["two doses"], *refit.conf_int(alpha=0.1).loc["two doses"]]
    assert_allclose(found[:3], expected, atol=within)


@pytest.mark.parametrize(
    "model",
    [
        TestNegativeVE(),
        MisclassifiedVE(method="wald"),
        TestNegativeVE(method="bayes"),
        ConditionalBinomialEfficacy(method="exact"),
    ],
    ids=str,
)
@pytest.mark.parametrize("labels", [(("a", 1), ("b", 1)), (("a", 1), ("a", 2))])
def test_p_is_the_level_at_which_a_limit_is_zero(model, labels):
    X = pd.DataFrame({"arm": ["a", "b", "none"] * 2, "site": [1, 1, 1, 2, 2, 2]})
    events = np.array([12, 22, 40, 25, 20, 36])
    model.set_params(exposure="arm", reference="none", by="site").fit(
        X, np.c_[events, 300 - events]
    )
    p = model.compare(*labels)["p"]
    assert 0.02 < p < 0.2
    assert model.compare(*labels, alpha=p)["lower"] == pytest.approx(0, abs=1e-3)


def two_sites(events, total=500):
    X = pd.DataFrame({"vaccinated": [1, 0, 1, 0], "site": ["a", "a", "b", "b"]})
    return X, np.column_stack([events, total - np.array(events)])


@pytest.mark.parametrize("events", [[9, 60, 25, 55], [0, 30, 12, 28]])
@pytest.mark.filterwarnings("ignore:Perfect separation")
def test_two_strata_have_the_profile_of_their_interaction(events):
    X, y = two_sites(events)
    columns = np.column_stack([np.ones(4), X["vaccinated"], X["site"] == "a"])

    def deviance(b):
        model = sm.GLM(y, columns, sm.families.Binomial(), offset=b * np.array([1, 0, 0, 0]))
        return model.fit().deviance

    found = TestNegativeVE(by="site").fit(X, y).compare("a", "b")
    start = np.log(1 - found["ve"]) if events[0] else -10
    limit = optimize.brentq(lambda b: deviance(b) - stats.chi2.isf(0.05, 1), start, 3)
    assert found["lower"] == pytest.approx(1 - np.exp(limit), abs=2e-4)
    assert found["p"] == pytest.approx(stats.chi2.sf(deviance(0), 1), rel=5e-3)
    assert (found["upper"] == 1) == (events[0] == 0)


@pytest.mark.parametrize("estimator", [MisclassifiedVE, ConditionalBinomialEfficacy])
def test_two_strata_under_wald_add_katzs_variances(estimator):
    events = np.array([9, 60, 25, 55])
    margin = 1.959964 * np.sqrt((1 / events - 1 / 500).sum()) * np.array([0, 1, -1])
    found = estimator(by="site", method="wald").fit(*two_sites(events)).compare("a", "b")
    assert_allclose(found[:3], 1 - (9 / 60) / (25 / 55) * np.exp(margin), atol=1e-6)


def test_clusters_that_span_two_strata_tie_them():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(
        rng.integers([2, 2, 80], size=(20_000, 3)), columns=["vaccinated", "old", "clinic"]
    )
    X["y"] = 1 * (
        rng.random(len(X)) < special.expit(X["vaccinated"] * rng.normal(-1, 1, 80)[X["clinic"]])
    )
    fit = smf.glm("y ~ vaccinated * old", X, family=sm.families.Binomial())
    fit = fit.fit(cov_type="cluster", cov_kwds={"groups": X["clinic"]})
    found = TestNegativeVE(by="old", cluster="clinic").fit(X, X["y"]).compare(1, 0)
    assert_allclose(found[["upper", "lower"]], 1 - np.exp(fit.conf_int().iloc[-1]), atol=1e-4)


@pytest.mark.parametrize("estimator", [MisclassifiedVE, ConditionalBinomialEfficacy])
def test_a_shared_test_cancels_between_like_strata(estimator):
    X, y = two_sites([70_000, 120_000] * 2, 10**6)
    model = estimator(by="site", test=DiagnosticTest(0.9, Beta(196, 4))).fit(X, y)
    assert (model.estimates_["upper"] - model.estimates_["lower"] > 0.15).all()
    ve, lower, upper, _ = model.compare("a", "b")
    assert -0.03 < lower < -0.01 < ve < 0.01 < upper < 0.03


def test_a_shared_prevalence_cancels_between_strata_of_contacts():
    X = pd.DataFrame({"ms": [0, 1] * 2, "mv": [1, 0] * 2, "site": list("aabb")})
    y = two_sites([30, 200, 60, 190])[1]
    found = (
        ContactVIPE(prevalence=Beta(5, 5), background=False, by="site").fit(X, y).compare("a", "b")
    )
    expected = MisclassifiedVE(exposure="mv", by="site").fit(X, y).compare("a", "b")
    assert_allclose(found, expected, atol=2e-3)


def test_a_posterior_gives_a_comparison_and_a_covariate_their_own_design_effects():
    rng, clinic = np.random.default_rng(0), np.repeat(range(80), 100)
    X = pd.DataFrame(
        {"clinic": clinic, "urban": clinic % 2, "vaccinated": rng.integers(2, size=8000)}
    )
    X["arm"] = np.where(X["vaccinated"], np.where(X["urban"], "a", "b"), "unvaccinated")
    y = rng.random(8000) < special.expit(rng.normal(-0.7, 0.9, 80)[clinic] - X["vaccinated"])
    robust, posterior = (TestNegativeVE(cluster="clinic", method=m) for m in ("wald", "bayes"))
    found = [m.set_params(covariates="urban").fit(X, y).coefficients_ for m in (robust, posterior)]
    assert_allclose(*found, atol=1e-6)
    found = [
        m.set_params(covariates=None, exposure="arm").fit(X, y).compare("a", "b")
        for m in (robust, posterior)
    ]
    assert_allclose(*found, atol=0.04)


def test_the_compound_interval_of_a_comparison_points_to_the_exact_one():
    X = pd.DataFrame({"arm": ["unvaccinated", "a", "b"]})
    model = ConditionalBinomialEfficacy(exposure="arm").fit(
        X, [[160, 9840], [20, 9980], [60, 9940]]
    )
    share = stats.binomtest(60, 80).proportion_ci().high
    with warns("not_confidence_interval", f" {1 - share / (1 - share):.1%} to"):
        assert model.compare("b", "a")["p"] == pytest.approx(stats.binomtest(60, 80).pvalue)


def test_two_times_on_a_curve():
    X, y = waning_cells()
    X["days_since_dose"] = X["days_since_dose"].fillna(0)
    first, last = X["days_since_dose"][X["vaccinated"] == 1].agg(["min", "max"])
    # So stiff a curve is a line, whose slope is a coefficient.
    line = sm.GLM(
        y,
        np.c_[np.ones(len(X)), X["vaccinated"], X["vaccinated"] * X["days_since_dose"]],
        sm.families.Binomial(),
    ).fit()
    found = (
        TestNegativeVE(smooth=Spline("days_since_dose", penalty=1e12))
        .fit(X, y)
        .compare(first, last)
    )
    assert_allclose(
        found[["lower", "upper"]], 1 - np.exp(line.conf_int()[2] * (first - last)), atol=1e-5
    )
    model = TestNegativeVE(smooth=Spline("days_since_dose", penalty="bayes")).fit(X, y)
    ratios = 1 - model.posterior_["ve"]
    expected = (1 - ratios[first] / ratios[last]).quantile([0.5, 0.025, 0.975])
    assert_allclose(model.compare(first, last)[:3], expected, atol=0.01)


def test_labels_that_are_not_rows_and_rows_that_say_nothing():
    with quietly():
        model = TestNegativeVE(by="site").fit(*two_sites([0, 30, 0, 28]))
    with pytest.raises(
        ValueError, match="'c' is not a row of estimates_, whose labels are 'a', 'b'"
    ):
        model.compare("a", "c")
    with pytest.raises(ValueError, match="twice"):
        model.compare("a", "a")
    with warns("not_estimable"):
        assert model.compare("a", "b")[1:].tolist() == [-np.inf, 1, 1]


def test_a_cohorts_posterior_takes_the_design_effect_of_the_comparison():
    # Both brands share each village's effect, which widens their VEs and not their difference.
    rng, village = np.random.default_rng(0), np.arange(600) // 3
    X = pd.DataFrame({"arm": ["none", "a", "b"] * 200, "village": village, "years": 1.0})
    shared = (X["arm"] != "none") * rng.normal(-1, 0.7, 200)[village]
    X["y"] = rng.poisson(40 * np.exp(shared))
    fit = smf.glm("y ~ C(arm, Treatment('b'))", X, family=sm.families.Poisson())
    limits = fit.fit(cov_type="cluster", cov_kwds={"groups": village}).conf_int().iloc[1]
    model = CohortVE(
        exposure="arm", reference="none", person_time="years", cluster="village", method="bayes"
    )
    found = model.fit(X, X["y"]).compare("a", "b")
    assert_allclose(found[["upper", "lower"]], 1 - np.exp(limits), atol=2e-3)


def test_p_is_the_level_at_which_a_clustered_posterior_reaches_zero():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(
        {"brand": rng.choice(["unvaccinated", "A", "B"], 3000), "site": rng.integers(0, 5, 3000)}
    )
    y = rng.random(3000) < X["brand"].map({"unvaccinated": 0.3, "A": 0.12, "B": 0.17})
    with quietly():
        model = TestNegativeVE(exposure="brand", cluster="site", method="bayes").fit(X, y)
    p = model.compare("A", "B")["p"]
    found = model.compare("A", "B", alpha=p)
    assert found["p"] == p
    assert found["lower"] == pytest.approx(0, abs=5e-3)  # the posterior is not quite normal
