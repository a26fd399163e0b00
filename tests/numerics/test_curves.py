"""Curves against mgcv. tests/reference/curves/curves.R has the calls."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

from tests.helpers import (
    agency_file,
    assert_matches,
    codes,
    quietly,
    screening_cells,
    stored,
    waning_cells,
)
from tests.scenarios import published_screening
from vekit import Beta, DiagnosticTest, ScreeningMethodVE, Spline, TestNegativeVE
from vekit.simulate import ScreeningSimulator, TestNegativeSimulator

STRATA = ["brand", "age"]


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("tp", {"smooth": Spline("week"), "by": STRATA}),
        ("cr", {"smooth": Spline("week", basis="cr"), "by": STRATA}),
        ("ps", {"smooth": Spline("week", basis="ps"), "by": STRATA}),
        ("binomial", {"smooth": Spline("week", k=15), "by": STRATA, "dispersion": 1}),
        ("covariates", {"smooth": Spline("week"), "by": "brand", "covariates": "age"}),
    ],
)
def test_simulated_screening_matches_mgcv(name, settings):
    X, y = screening_cells()
    with quietly():
        model = ScreeningMethodVE(**settings).fit(X, y)
    assert_matches(model, X, stored("curves/screening_mgcv.csv"), name)


@pytest.mark.parametrize(
    ("name", "test"), [("perfect", None), ("corrected", DiagnosticTest(0.85, 0.99))]
)
def test_waning_matches_mgcv(name, test):
    model = TestNegativeVE(test=test, covariates="age_group", smooth=Spline("days_since_dose"))
    expected = stored("curves/waning_mgcv.csv")
    assert_matches(model.fit(*waning_cells()), expected.assign(vaccinated=True), expected, name)
    assert "60,000 people" in str(model.summary())
    assert model.predict(pd.DataFrame({"vaccinated": [False], "days_since_dose": [np.nan]})) == [0]


def test_gcv_matches_mgcv():
    X, y = screening_cells()
    expected, smooth = stored("curves/screening_mgcv.csv"), Spline("week", penalty="gcv")
    one = X.eval("brand == 'A' and age == '40-64'").to_numpy()
    assert_matches(
        ScreeningMethodVE(smooth=smooth).fit(X[one], y[one]), X[one], expected[one], "gcv"
    )
    # With all six strata mgcv stops in a local minimum, so the scores are compared instead.
    model = ScreeningMethodVE(smooth=smooth, by=STRATA).fit(X, y)
    fitted = y.sum(axis=1, keepdims=True) * model.predict_proba(X)[:, ::-1]
    score = (
        2
        * special.xlogy(y, y / fitted).sum()
        * len(y)
        / (len(y) - model.diagnostics_["edf"].sum()) ** 2
    )
    assert 0.98 < score / expected["gcv_score"][0] <= 1


def test_the_38_stratum_benchmark_matches_mgcv():
    X = pd.read_csv(agency_file("screening_benchmark.csv"))
    model = ScreeningMethodVE(smooth=Spline("week"), by=STRATA)
    model.fit(X, X[["vaccinated_cases", "unvaccinated_cases"]])
    assert_matches(model, X, X, "mgcv")
    assert model.dispersion_ == pytest.approx(1.0304, abs=1e-3)
    assert model.diagnostics_["edf"].sum() == pytest.approx(119.6, abs=0.1)


def test_cdc_cases_match_mgcv():
    rates = pd.read_csv(agency_file("cdc_rates.csv")).rename(
        columns={"MMWR week": "week", "Age group": "age"}
    )
    X = rates.query("outcome == 'case' and `Vaccine product` == 'all_types'")
    X = X.merge(pd.read_csv(agency_file("cdc_cases_mgcv.csv")))
    X["week"] = X["week"].rank(method="dense")
    populations = ("Fully vaccinated population", "Unvaccinated population")
    model = ScreeningMethodVE(coverage=populations, smooth=Spline("week"), by="age")
    with quietly():
        model.fit(X, X[["Vaccinated with outcome", "Unvaccinated with outcome"]])
    assert_matches(model, X, X[["log_ratio", "se"]].add_prefix("cdc_"), "cdc")
    assert model.dispersion_ == pytest.approx(111.99, rel=1e-3)
    assert model.diagnostics_["autocorrelation"].between(0.35, 0.65).all()
    assert "correlated_noise" in codes(model, "Residuals")


@pytest.mark.parametrize("basis", ["tp", "cr", "ps", "ad"])
def test_a_huge_penalty_leaves_farringtons_line(basis):
    X, y = screening_cells()
    with quietly():
        line = ScreeningMethodVE(covariates="week", by=STRATA, method="wald", dispersion=2).fit(
            X, y
        )
        curve = ScreeningMethodVE(
            smooth=Spline("week", basis=basis, penalty=1e12), by=STRATA, dispersion=2
        ).fit(X, y)
    assert_allclose(curve.estimates_, line.estimates_, atol=1e-5)


def test_no_penalty_and_a_full_basis_leave_the_raw_estimates():
    X = pd.DataFrame({"week": np.arange(6), "coverage": 0.5})
    y = np.array([[10, 50], [30, 40], [12, 60], [25, 30], [8, 45], [20, 22]])
    model = ScreeningMethodVE(smooth=Spline("week", k=6, penalty=0), dispersion=1).fit(X, y)
    assert_allclose(model.predict(X), 1 - y[:, 0] / y[:, 1], atol=1e-5)


def test_each_exposure_level_has_its_own_curve():
    X, y = waning_cells()
    exposed = X["vaccinated"].to_numpy()
    flat = np.tile([100, 900], (exposed.sum(), 1))
    X = pd.concat(
        [X.assign(vaccine=np.where(exposed, "A", "none")), X[exposed].assign(vaccine="B")]
    )
    settings = {"exposure": "vaccine", "reference": "none", "smooth": Spline("days_since_dose")}
    with quietly():
        both = TestNegativeVE(**settings).fit(X, np.vstack([y, flat])).ve_
        alone = TestNegativeVE(**settings).fit(X[: len(y)], y).ve_
    assert_allclose(both["A"], alone, atol=1e-3)
    assert np.ptp(both["B"]) < 1e-3


def test_an_uncertain_test_widens_the_waning_curve():
    def fit(test):
        model = TestNegativeVE(test=test, covariates="age_group", smooth=Spline("days_since_dose"))
        return model.fit(*waning_cells())

    fixed = fit(DiagnosticTest(0.85, 0.99)).estimates_
    nearly = fit(DiagnosticTest(Beta(85e4, 15e4), Beta(99e4, 1e4))).estimates_
    vague = fit(DiagnosticTest(Beta(85, 15), Beta(297, 3)))
    assert_allclose(nearly, fixed, atol=2e-3)
    assert (vague.estimates_.eval("upper - lower") > fixed.eval("upper - lower")).all()
    assert_allclose(vague.posterior_["ve"].quantile(0.025), vague.estimates_["lower"], atol=4e-3)


def replicates(simulator, smooth, count):
    for seed in range(count):
        study = simulator.generate(seed)
        with quietly():
            yield ScreeningMethodVE(smooth=smooth, by=STRATA).fit(study.X, study.y), study.truth


def covered(limits, truth):
    return (limits["lower"] <= truth) & (truth <= limits["upper"])


@pytest.mark.slow
@pytest.mark.parametrize("shape", ["constant", "linear", "wavy", "step"])
def test_bayes_bands_cover_in_the_published_epidemic(shape):
    fits = replicates(published_screening(shape), Spline("week", penalty="bayes"), 25)
    assert np.mean([covered(model.conf_int(), truth).mean() for model, truth in fits]) >= 0.93


def test_the_adaptive_basis_follows_a_step_more_closely():
    def error(smooth):
        fits = replicates(ScreeningSimulator(shape="step"), smooth, 5)
        return np.mean([((m.ve_ - truth).loc[:, :, 22:31] ** 2).mean() for m, truth in fits])

    adaptive = error(Spline("week", basis="ad"))
    assert adaptive < 0.9 * min(error(Spline("week")), error(Spline("week", k=30)))


def test_a_step_that_the_curve_cannot_follow_is_reported():
    def reports(shape):
        fits = replicates(
            ScreeningSimulator(shape=shape, risk=0.02), Spline("week", penalty="bayes"), 5
        )
        return sum("stiff_curve" in codes(model, "abruptly") for model, _ in fits)

    assert reports("step") == 5
    assert reports("linear") == 0


@pytest.mark.slow
def test_simultaneous_bands_hold_whole_curves():
    simulator = TestNegativeSimulator(ve=lambda days: 1 - 0.2 * np.exp(days / 250))
    model = TestNegativeVE(smooth=Spline("days_since_dose", penalty=0.1))
    held = []
    for seed in range(100):
        study = simulator.generate(seed)
        with quietly():
            model.fit(study.X, study.y)
        held.append(
            [
                covered(model.conf_int(kind=k), study.truth).all()
                for k in ("equal-tailed", "simultaneous")
            ]
        )
    pointwise, whole = np.mean(held, axis=0)
    assert pointwise < 0.8
    assert whole >= 0.88  # three standard errors below 95%
