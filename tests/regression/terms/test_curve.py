"""Curves over short periods, with stray times, and with next to no cases."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

from tests.helpers import codes, quietly, warns
from tests.scenarios import published_screening
from vekit import DiagnosticTest, ScreeningMethodVE, Spline, TestNegativeVE

PEAK = 0.05 + 0.85 * np.exp(-(((np.linspace(0, 1, 20) - 0.37) / 0.32) ** 2))


@pytest.mark.parametrize("penalty", ["reml", "bayes"])
@pytest.mark.parametrize("basis", ["tp", "cr", "ps", "ad"])
def test_a_short_stratum_gets_the_curve_that_it_would_alone(basis, penalty):
    X = pd.DataFrame({"g": ["long"] * 156 + ["short"] * 20, "week": np.r_[0:156, 136:156]})
    share = special.expit(special.logit(0.6) + np.log1p(-np.r_[[0.7] * 156, PEAK]))
    events = np.random.default_rng(0).binomial(300, share)
    X, y = X.assign(coverage=0.6), np.column_stack([events, 300 - events])
    model = ScreeningMethodVE(by="g", dispersion=1, smooth=Spline("week", 6, basis, penalty))
    together, alone = (model.fit(X[at:], y[at:]).estimates_.loc["short"] for at in (0, 156))
    assert_allclose(together, alone, atol=2e-3)
    assert together["ve"].max() == pytest.approx(0.9, abs=0.03)


def test_a_basis_larger_than_the_times_is_shrunk_with_a_note():
    X = pd.DataFrame({"week": range(5), "coverage": 0.6})
    y = [[k, 300 - k] for k in (70, 80, 95, 100, 120)]
    large, exact = (
        ScreeningMethodVE(dispersion=1, smooth=Spline("week", k)).fit(X, y) for k in (10, 5)
    )
    assert "simplified_curve" in codes(large, "'week'.* 5 .*k=10")
    assert "simplified_curve" not in codes(exact)
    assert_allclose(large.estimates_, exact.estimates_)


def test_a_late_level_of_the_exposure_gets_its_own_basis():
    X = pd.DataFrame(
        {"brand": ["none"] + ["A"] * 156 + ["B"] * 20, "days": np.r_[np.nan, 0:156, 0:20]}
    )
    events = np.round(3000 * special.expit(np.log1p(-np.r_[0, [0.7] * 156, PEAK])))
    model = TestNegativeVE(exposure="brand", reference="none", smooth=Spline("days"))
    assert_allclose(model.fit(X, np.c_[events, 3000 - events]).ve_["B"], PEAK, atol=0.02)


@pytest.mark.parametrize("stray", [44000, -999, 9999])
def test_far_out_times_are_named_and_leave_the_curve_alone(stray):
    rng = np.random.default_rng(0)
    vaccinated = rng.random(8000) < 0.6
    X = pd.DataFrame(
        {"vaccinated": vaccinated, "days": np.where(vaccinated, rng.integers(7, 240, 8000), np.nan)}
    )
    y = rng.random(8000) < special.expit(
        -1 + np.log(0.6 - 0.5 * np.exp(-X["days"] / 100)).fillna(0)
    )
    wrong, model = np.flatnonzero(vaccinated)[:3], TestNegativeVE(smooth=Spline("days"))
    expected = model.fit(X.drop(wrong), y.drop(wrong)).estimates_
    X.loc[wrong, "days"] = stray
    with warns("outlying_times", f"3 participants.*'days'.* {stray}"):
        assert_allclose(model.fit(X, y).estimates_, expected, atol=1e-9)


def sparse_strata():
    rng = np.random.default_rng(27)
    X = pd.DataFrame({"week": np.tile(range(80), 4), "age": np.repeat(list("abcd"), 80)})
    X["coverage"] = np.tile(np.linspace(0.02, 0.85, 80), 4)
    cases = rng.poisson(np.repeat([0.3, 1.5, 5, 20], 80))
    ratio = 0.1 + 0.3 * (X["week"] / 80) ** 3
    events = rng.binomial(cases, special.expit(special.logit(X["coverage"]) + np.log(ratio)))
    return X, np.column_stack([events, cases - events])


@pytest.mark.parametrize("penalty", ["reml", "bayes"])
def test_a_search_that_hops_over_its_optimum_settles(penalty):
    model = ScreeningMethodVE(smooth=Spline("week", penalty=penalty), by="age")
    assert model.fit(*sparse_strata()).diagnostics_["converged"].all()


@pytest.mark.parametrize("penalty", ["reml", "gcv", "bayes"])
def test_a_search_that_does_not_settle_warns(penalty, monkeypatch):
    monkeypatch.setattr("vekit.numerics.smoothing._search._MOST_ROUNDS", 2)
    with warns("not_converged"):
        ScreeningMethodVE(smooth=Spline("week", penalty=penalty), by="age").fit(*sparse_strata())


def test_one_early_case_does_not_bend_a_bayesian_curve_wildly():
    study = published_screening("constant", brands=["6"]).generate(0)
    X, y = study.X.assign(coverage=study.X["coverage"] / 6), study.y.copy()
    y["vaccinated"] = np.round(0.4 * y["unvaccinated"] * X["coverage"] / (1 - X["coverage"]))
    y.loc[0, "vaccinated"] += 1
    assert 0.4 * y.loc[0, "unvaccinated"] * X.loc[0, "coverage"] < 0.3
    with quietly():
        model = ScreeningMethodVE(smooth=Spline("week", penalty="bayes"), dispersion=1).fit(X, y)
    assert_allclose(model.ve_, 0.6, atol=0.15)


def test_a_site_without_cases_does_not_decide_the_smoothing():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"vaccinated": rng.random(1500) < 0.6, "site": rng.integers(8, size=1500)})
    X["days"] = np.where(X["vaccinated"], 7 * rng.integers(1, 35, 1500), np.nan)
    y = (rng.random(1500) < 0.35 - 0.2 * np.exp(-X["days"] / 100).fillna(0)) & (X["site"] > 0)
    smooth, found = Spline("days", penalty="bayes"), []
    for formula in ("C(site)", "C(site, Treatment(3))", "C(site, Sum)"):
        model = TestNegativeVE(test=DiagnosticTest(0.9, 0.98), covariates=formula, smooth=smooth)
        with quietly():
            found.append(model.fit(X, y).estimates_)
    assert_allclose(found, [found[0]] * 3, atol=3e-3)
