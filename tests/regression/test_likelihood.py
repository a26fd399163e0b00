"""Wald and profile intervals against R, statsmodels and brute force."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize, special

from tests.helpers import people, quietly, regression_cells, stored, triple, warns
from tests.reference import direct
from vekit import Beta, DiagnosticTest, DifferentialTest, MisclassifiedVE, TestNegativeVE
from vekit.simulate import TestNegativeSimulator


@pytest.mark.parametrize("method", ["wald", "profile"])
@pytest.mark.parametrize(
    ("estimator", "link"), [(TestNegativeVE, "logit"), (MisclassifiedVE, "log")]
)
def test_covariates_levels_and_strata_together_match_glm(estimator, link, method):
    # tests/reference/regression.R
    expected = stored("regression_glm.csv").query("link == @link").set_index(["status", "region"])
    model = estimator(
        test=DiagnosticTest(0.8, 0.985),
        exposure="status",
        reference="none",
        covariates="age + month",
        by="region",
        method=method,
    )
    found = model.fit(*regression_cells()).estimates_
    columns = ["ve", f"{method}_lower", f"{method}_upper"]
    assert_allclose(found, expected.loc[found.index, columns], atol=1e-6)


@pytest.mark.parametrize("estimator", [MisclassifiedVE, TestNegativeVE])
@pytest.mark.parametrize(
    ("se", "sp"), [(1, 1), pytest.param(0.8, 1, marks=pytest.mark.slow), (0.85, 0.95)]
)
def test_profile_intervals_match_brute_force(estimator, se, sp):
    rng = np.random.default_rng(0)
    for _ in range(25):
        totals = rng.choice([3, 20, 150, 4000], 2)
        table = list(
            zip(rng.binomial(totals, rng.choice([0, 0.03, 0.2, 0.7, 1], 2)), totals, strict=True)
        )
        with quietly():
            model = estimator(test=DiagnosticTest(se, sp)).fit_counts(*table)
        for alpha in (0.05, 0.002):
            with np.errstate(all="ignore"):
                expected = direct.profile_interval(
                    *table, se, sp, estimator is TestNegativeVE, alpha
                )
            assert_allclose(model.conf_int(alpha=alpha).iloc[0], expected, atol=1e-5, rtol=2e-5)


def test_a_differential_test_corrects_each_group_by_its_own_accuracy():
    test = DifferentialTest(
        vaccinated=DiagnosticTest(0.6, 0.99), unvaccinated=DiagnosticTest(0.9, 0.98)
    )
    expected = ((0.05 - 0.01) / 0.59) / ((0.2 - 0.02) / 0.88)
    model = MisclassifiedVE(test=test).fit_counts((50, 1000), (200, 1000))
    assert 1 - model.ve_ == pytest.approx(expected)
    swapped = MisclassifiedVE(test=test, reference="vaccinated").fit_counts((50, 1000), (200, 1000))
    assert 1 - swapped.ve_ == pytest.approx(1 / expected)


def test_risks_stay_below_one_under_the_log_link():
    X = pd.DataFrame({"vaccinated": [0] * 4 + [1] * 4, "dose": [0, 1, 2, 3] * 2})
    events = np.array([8, 25, 40, 40, 4, 10, 22, 30])
    design = np.column_stack([np.ones(8), X])

    def loss(coef):
        risk = np.exp(np.minimum(design @ coef, -1e-14))
        return -(events * np.log(risk) + special.xlog1py(40 - events, -risk)).sum()

    bound = optimize.LinearConstraint(design, ub=0)
    best = optimize.minimize(loss, [-2, 0, 0.1], constraints=bound, method="SLSQP", tol=1e-13)
    with warns("risk_at_limit"):
        model = MisclassifiedVE(covariates="dose").fit(X, np.column_stack([events, 40 - events]))
    assert model.ve_ == pytest.approx(1 - np.exp(best.x[1]), abs=1e-5)
    assert model.predict_proba(X).max() <= 1


@pytest.fixture(scope="module")
def clustered():
    study = TestNegativeSimulator(n_people=6000, clinic_sd=0.7, confounding=0.5).generate(1)
    return study.X.assign(y=study.y, vaccinated=study.X["vaccinated"].astype(int))


def test_cluster_robust_interval_matches_statsmodels(clustered):
    peer = smf.glm("y ~ vaccinated + age_group", clustered, family=sm.families.Binomial())
    fit = peer.fit(
        cov_type="cluster", cov_kwds={"groups": clustered["clinic"], "use_correction": False}
    )
    margin = 1.959964 * fit.bse["vaccinated"] * np.sqrt(50 / 49)
    model = TestNegativeVE(covariates="age_group", cluster="clinic").fit(clustered, clustered["y"])
    assert model.method_ == "wald"
    assert_allclose(
        triple(model),
        1 - np.exp(fit.params["vaccinated"] + np.array([0, margin, -margin])),
        atol=1e-6,
    )


def test_a_posterior_is_as_wide_as_the_cluster_robust_interval(clustered):
    near_perfect = DiagnosticTest(Beta(9999, 1), 1)
    fits = [
        TestNegativeVE(test=test, covariates="age_group", cluster="clinic").fit(
            clustered, clustered["y"]
        )
        for test in (None, near_perfect)
    ]
    assert_allclose(*map(triple, fits), atol=0.01)


def test_few_clusters_are_reported(clustered):
    with warns("few_clusters", "fewer than 30"):
        TestNegativeVE(cluster="age_group").fit(clustered, clustered["y"])
    with pytest.raises(ValueError, match="only one cluster"):
        TestNegativeVE(cluster="site").fit(clustered.assign(site=1), clustered["y"])


def test_dispersion_is_pearsons_on_cells_in_any_form_of_the_data():
    rng = np.random.default_rng(2)
    X = pd.DataFrame({"vaccinated": np.tile([0, 1], 20), "week": np.repeat(np.arange(20), 2)})
    events = rng.binomial(400, special.expit(-1 - X["vaccinated"] + rng.normal(0, 0.4, 40)))
    y = np.column_stack([events, 400 - events])
    peer = sm.GLM(y, sm.add_constant(X), family=sm.families.Binomial()).fit()
    dispersion = peer.pearson_chi2 / peer.df_resid
    margin = 1.959964 * peer.bse["vaccinated"] * np.sqrt(dispersion)
    expected = 1 - np.exp(peer.params["vaccinated"] + np.array([0, margin, -margin]))
    for data in ((X, y), people(X, y)):
        model = TestNegativeVE(covariates="week", method="wald", dispersion="estimate").fit(*data)
        assert model.dispersion_ == pytest.approx(dispersion)
        assert_allclose(triple(model), expected, atol=1e-6)
    with warns("overdispersion", f"dispersion {dispersion:.1f}"):
        TestNegativeVE(covariates="week").fit(X, y)


@pytest.mark.parametrize("method", ["wald", "profile", "bayes"])
def test_a_fixed_dispersion_discounts_the_counts(method):
    scaled = TestNegativeVE(method=method, dispersion=4).fit_counts((160, 1600), (480, 1600))
    smaller = TestNegativeVE(method=method).fit_counts((40, 400), (120, 400))
    assert_allclose(triple(scaled), triple(smaller), atol=1e-6)


@pytest.mark.parametrize("settings", [{"dispersion": "by"}, {"method": "bayes"}])
def test_strata_are_fitted_as_they_would_be_alone(settings):
    X, y = regression_cells()
    common = {"exposure": "status", "reference": "none", "covariates": "age + month", **settings}
    together = TestNegativeVE(by="region", **common).fit(X, y).estimates_
    south = (X["region"] == "south").to_numpy()
    alone = TestNegativeVE(**common).fit(X[south], y[south]).estimates_
    tolerance = 2e-3 if "method" in settings else 1e-6
    assert_allclose(together.xs("south", level="region"), alone, atol=tolerance)
