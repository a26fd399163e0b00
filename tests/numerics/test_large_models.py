"""An uncertain test with covariates or strata: only each VE's own table moves it."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from tests.helpers import codes, quietly, regression_cells, triple, warns
from tests.reference import profiled
from vekit import (
    AccuracyModel,
    Beta,
    DiagnosticTest,
    DifferentialTest,
    MisclassifiedVE,
    ScreeningMethodVE,
    Spline,
    TestNegativeVE,
    pool,
)
from vekit.simulate import TestNegativeSimulator

BOTH = pytest.mark.parametrize("estimator", [TestNegativeVE, MisclassifiedVE])
VAGUE = DiagnosticTest(0.9, Beta(98, 2))


@BOTH
@pytest.mark.parametrize(
    ("status", "sp", "update_test"),
    [
        pytest.param("one dose", Beta(197, 3), "crude", marks=pytest.mark.slow),
        pytest.param("one dose", Beta(197, 3), "model", marks=pytest.mark.slow),
        ("two doses", 0.98, "crude"),
    ],
)
def test_covariates_match_brute_force(estimator, status, sp, update_test):
    X, y = regression_cells()
    at = X.eval("region == 'north' and status in ('none', @status)").to_numpy()
    X, y = X[at].assign(vaccinated=lambda t: t["status"] != "none"), y[at]
    x = np.column_stack([X["age"] == "old", X["age"] == "young", X["month"]]).astype(float)
    grid = np.arange(0.002, 0.07, 0.004)
    rates = (
        {0.02: 0} if sp == 0.98 else dict(zip(grid, stats.beta.logpdf(grid, 3, 197), strict=True))
    )
    counts = y[:, 0], y.sum(axis=1)
    expected = profiled.adjusted(
        X["vaccinated"].to_numpy(),
        x,
        *counts,
        0.8,
        rates,
        estimator is TestNegativeVE,
        update_test == "crude",
    )
    model = estimator(
        test=DiagnosticTest(0.8, sp),
        covariates="age + month",
        method="bayes",
        prior=Beta(0.5, 0.5),
        update_test=update_test,
    )
    with quietly():
        assert_allclose(triple(model.fit(X, y)), expected, atol=2e-3)
    assert model.posterior_probability(expected[1]) == pytest.approx(0.975, abs=2e-3)
    assert_allclose(model.posterior_["ve"].quantile([0.5, 0.025, 0.975]), expected, atol=6e-3)


@pytest.mark.parametrize("strata", [2, 7])
def test_strata_match_brute_force(strata):
    totals = np.full((strata, 2), 1200)
    events = np.column_stack([150 - 9 * np.arange(strata), [45, 19, 30, 26, 52, 33, 24][:strata]])
    X = pd.DataFrame({"s": np.repeat(range(strata), 2), "vaccinated": np.tile([0, 1], strata)})
    with quietly():
        model = MisclassifiedVE(test=VAGUE, by="s").fit(
            X, np.c_[events.ravel(), (totals - events).ravel()]
        )
    rates = profiled.false_positive_rates((2, 98), 300)
    expected = [profiled.table(*counts, 0.9, rates) for counts in zip(events, totals, strict=True)]
    assert_allclose(model.estimates_, expected, atol=2e-3)
    assert_allclose(model.posterior_["ve"].median(), model.ve_, atol=4e-3)


def expected_counts(strata, risks):
    X = pd.DataFrame({"s": np.repeat(range(strata), 2), "vaccinated": np.tile([0, 1], strata)})
    events = np.tile(np.round(1500 * (0.02 + 0.88 * np.array(risks))), strata)
    return X, np.column_stack([events, 1500 - events])


@pytest.mark.parametrize(
    ("estimator", "risks"), [(MisclassifiedVE, [0.12, 0.024]), (TestNegativeVE, [0.12, 0.02655])]
)
@pytest.mark.parametrize("strata", [1, 6, 30])
def test_copies_of_a_stratum_do_not_move_the_test(estimator, risks, strata):
    with quietly():
        model = estimator(test=VAGUE, by="s").fit(*expected_counts(strata, risks))
    assert_allclose(model.estimates_["ve"], 0.8, atol=0.02)
    assert np.median(model.posterior_["sp"]) == pytest.approx(0.98, abs=0.002)
    assert "Beta(0.5, 0.5)" in str(model.summary())


@BOTH
def test_a_median_that_leans_on_the_priors_says_so(estimator):
    X, y = expected_counts(2, [0.12, 0.006])
    with quietly():
        vague = estimator(test=VAGUE, by="s").fit(X, y)
    assert "leans_on_prior" in codes(vague, "specificity.* strata '0', '1'")
    validated = estimator(test=DiagnosticTest(0.9, Beta(98_000, 2000)), by="s")
    with quietly():
        assert "leans_on_prior" not in codes(validated.fit(X, y))


@pytest.mark.parametrize("column", ["by", "exposure"])
def test_a_group_with_hardly_any_positives_moves_the_test_for_its_own_ve_alone(column):
    events, totals = np.array([[188, 62], [188, 3]]), np.array([[1500, 1500], [1500, 3000]])
    X = pd.DataFrame({"by": [0, 0, 1, 1], "vaccinated": [0, 1, 0, 1], "exposure": [0, 1, 0, 2]})
    y = np.c_[events.ravel(), (totals - events).ravel()]
    rows = [0, 1, 3] if column == "exposure" else [0, 1, 2, 3]
    with quietly():
        model = MisclassifiedVE(test=VAGUE, reference=0, **{column: column}).fit(
            X.iloc[rows], y[rows]
        )
    rates = profiled.false_positive_rates((2, 98), 2000)
    expected = [profiled.table(events[0], totals[0], 0.9, rates[3::8])]
    expected.append(profiled.table(events[1], totals[1], 0.9, rates[:100]))
    assert_allclose(model.estimates_, expected, atol=2e-3)


def test_columns_that_explain_nothing_do_not_move_the_test():
    rng = np.random.default_rng(0)
    X, y = expected_counts(40, [0.12, 0.02655])
    X["x"], y = rng.normal(size=40).repeat(2), y / 40
    with quietly():
        fits = [TestNegativeVE(test=VAGUE, covariates=f).fit(X, y) for f in ("x", "C(s)")]
    assert_allclose(*map(triple, fits), atol=0.003)
    assert fits[1].ve_ == pytest.approx(0.8, abs=0.02)


@BOTH
def test_an_explicit_prior_is_honoured_in_a_large_model(estimator):
    X, y = expected_counts(4, [0.12, 0.024])
    model = estimator(test=VAGUE, covariates="C(s)", prior=Beta(1e5, 9e5))
    with quietly():
        draws = model.fit(X, y).posterior_
    assert_allclose(draws[["risk_vaccinated", "risk_unvaccinated"]].median(), 0.1, atol=1e-3)
    assert "Beta(100000, 900000)" in str(model.summary())


def test_levels_are_drawn_with_their_shared_reference():
    X, y = regression_cells()
    settings = {"exposure": "status", "covariates": "age + month + region"}
    with quietly():
        model = TestNegativeVE(reference="none", method="bayes", **settings).fit(X, y)
        direct = TestNegativeVE(reference="one dose", **settings).fit(X, y)
    ratios = 1 - model.posterior_["ve"]
    relative = (1 - ratios["two doses"] / ratios["one dose"]).quantile([0.5, 0.025, 0.975])
    assert_allclose(relative, direct.estimates_.loc["two doses"], atol=0.012)


def test_screening_covariates_have_a_posterior_at_new_values():
    X = pd.DataFrame({"age": np.arange(20.0, 80, 5), "coverage": 0.6})
    events = np.round(4000 * special.expit(special.logit(0.6) - 2 + X["age"] / 80))
    y, new = np.column_stack([events, 4000 - events]), pd.DataFrame({"age": [33.3, 61]})
    limits = [
        ScreeningMethodVE(covariates="age", dispersion=1, method=method).fit(X, y).conf_int(new)
        for method in ("bayes", "profile")
    ]
    assert_allclose(*limits, atol=2e-4)


PERIODS = pd.DataFrame({"period": [1, 2, 3, 4] * 2, "vaccinated": np.repeat([False, True], 4)})
POSITIVE = np.array([30, 120, 180, 40, 9, 28, 66, 25])
RESULTS = np.c_[POSITIVE, np.array([600, 700, 600, 400, 300, 500, 700, 700]) - POSITIVE]
UNCERTAIN = DiagnosticTest(Beta(90, 10), Beta(98, 2))


@pytest.mark.parametrize(
    ("estimator", "update_test", "expected"),
    [
        (TestNegativeVE, "crude", [0.805, 0.704, 0.930]),
        (TestNegativeVE, "model", [0.796, 0.711, 0.874]),
        (MisclassifiedVE, "crude", [0.752, 0.644, 0.911]),
        (MisclassifiedVE, "model", [0.729, 0.640, 0.823]),
    ],
)
def test_four_periods_match_a_separate_solver(estimator, update_test, expected):
    model = estimator(test=UNCERTAIN, covariates="C(period)", update_test=update_test)
    assert_allclose(triple(model.fit(PERIODS, RESULTS)), expected, atol=1e-3)
    text = " ".join(str(model.summary()).split())
    assert ("two-stage (cut)" in text) == ("unadjusted table" in text) == (update_test == "crude")
    if update_test == "crude":
        found = model.posterior_["sp"].quantile([0.5, 0.025, 0.975])
        assert_allclose(found, [0.979, 0.943, 0.997], atol=1e-3)


def test_update_test_is_checked():
    with pytest.raises(ValueError, match="update_test must be one of 'crude', 'model'"):
        TestNegativeVE(test=UNCERTAIN, update_test=True).fit(PERIODS, RESULTS)
    with warns("unused_argument", "update_test"):
        TestNegativeVE(test=DiagnosticTest(0.9, 0.98), update_test="model").fit(PERIODS, RESULTS)


def season(false, trough=0.05, ve=0.8, people=4000):
    """The expected counts of 30 weeks, at a sensitivity of 0.9."""
    X = pd.MultiIndex.from_product([range(30), [0, 1]], names=["week", "vaccinated"])
    X = X.to_frame(index=False)
    odds = (trough + 0.5 * np.exp(-(((X["week"] - 15) / 5) ** 2))) * (1 - ve * X["vaccinated"])
    positive = people * (false + (0.9 - false) * odds / (1 + odds))
    return X, np.c_[positive, people - positive].round()


def test_a_stiff_spline_moves_the_test_only_on_request():
    model = TestNegativeVE(test=UNCERTAIN, covariates="cr(week, df=4)")
    with quietly():
        ve, lower, upper = triple(model.fit(*season(0.02)))
        assert lower < 0.8 < upper
        assert ve == pytest.approx(0.8, abs=0.02)
        assert triple(model.set_params(update_test="model").fit(*season(0.02)))[1] > 0.8


@pytest.mark.parametrize(("false", "side"), [(0.0003, "above"), (0.03, "below")])
def test_a_regression_that_contradicts_the_prior_says_so(false, side):
    model = TestNegativeVE(test=DiagnosticTest(0.9, Beta(990, 10)), covariates="C(week)")
    model.fit(*season(0.01, trough=0.005))
    with warns("prior_conflict", f"specificity {side}"):
        model.fit(*season(false, trough=0.005))


class TwoKinds(AccuracyModel):
    """One of two specificities, which no polynomial can interpolate."""

    n_parameters = 1

    def accuracy(self, u, X):
        return 0.9, np.where(u < 0.4, 0.99, 0.97)


class TwoSources(AccuracyModel):
    """False positives from two sources, whose sum is Gamma(2, 0.01)."""

    n_parameters = 2

    def accuracy(self, u, X):
        return 0.9, 1 + 0.01 * np.log(u).sum(axis=1, keepdims=True).clip(-50)


class BothFail(AccuracyModel):
    """The same two specificities. Neither unknown matters while the other is at its median."""

    n_parameters = 2

    def accuracy(self, u, X):
        return 0.9, np.where((np.abs(u - 0.5) > 0.5 - np.sqrt(0.6) / 2).all(1), 0.97, 0.99)[:, None]


@pytest.mark.slow
@pytest.mark.parametrize("test", [TwoKinds(), BothFail(), TwoSources()])
def test_models_that_defeat_interpolation_match_brute_force(test):
    grid = np.arange(0.002, 0.085, 0.004)
    rates = {0.01: np.log(0.4), 0.03: np.log(0.6)}
    if isinstance(test, TwoSources):
        rates = dict(zip(grid, stats.gamma.logpdf(grid, 2, scale=0.01), strict=True))
    x, counts = pd.get_dummies(PERIODS["period"]).to_numpy(float)[:, 1:], (POSITIVE, RESULTS.sum(1))
    expected = profiled.adjusted(PERIODS["vaccinated"].to_numpy(), x, *counts, 0.9, rates, True)
    model = TestNegativeVE(test=test, covariates="C(period)").fit(PERIODS, RESULTS)
    assert_allclose(triple(model), expected, atol=2e-3)


def test_an_idle_covariate_leaves_the_posterior_of_a_differential_test():
    test = DifferentialTest(DiagnosticTest(Beta(70, 30), Beta(98, 2)), UNCERTAIN, shared="sp")
    X, y = expected_counts(2, [0.2, 0.06])
    settings = {"test": test, "prior": Beta(0.5, 0.5)}
    with quietly():
        fits = [TestNegativeVE(covariates=f, **settings).fit(X, y) for f in (None, "s")]
    assert_allclose(*map(triple, fits), atol=2e-3)


@pytest.mark.parametrize("smooth", [None, Spline("day", 4)])
def test_a_stratum_is_the_same_analysis_as_alone(smooth):
    parts = [season(0.002, people=300), season(0.02, trough=0.3, ve=0.6, people=300)]
    parts = [
        (X.assign(s=at, day=X["week"].where(X["vaccinated"] > 0)), y)
        for at, (X, y) in enumerate(parts)
    ]
    model = TestNegativeVE(test=UNCERTAIN, covariates="cr(week, df=6)", smooth=smooth)
    with quietly():
        alone = [(model.fit(*each).estimates_, model.predict_proba(each[0])) for each in parts]
        X, y = pd.concat([X for X, _ in parts]), np.vstack([y for _, y in parts])
        model.set_params(by="s").fit(X, y)
    assert_allclose(model.estimates_, np.vstack([each[0] for each in alone]), atol=6e-3)
    assert_allclose(model.predict_proba(X), np.vstack([each[1] for each in alone]), atol=1e-3)


def test_the_test_cancels_from_a_comparison_of_equal_strata_and_stays_in_their_pool():
    X, y = season(0.02)
    X, y = pd.concat([X.assign(s=at) for at in range(4)]), np.vstack([y] * 4)
    with quietly():
        model = TestNegativeVE(test=UNCERTAIN, covariates="C(week)", by="s").fit(X, y)
        pooled = pool(model, method="fixed", interval="wald")
    ve, lower, upper = triple(model)
    assert model.compare(0, 1)["upper"] < 0.3 < 1 - (1 - upper) / (1 - ve)
    assert_allclose([pooled.lower, pooled.upper], [lower, upper], atol=0.012)


def test_a_wrong_accuracy_is_not_taken_for_variation_between_sites():
    X = pd.DataFrame({"site": np.repeat(range(4), 2), "vaccinated": [0, 1] * 4})
    positive = 50_000 * (0.017 + 0.883 * np.outer([0.2, 0.01, 0.1, 0.03], [1, 0.2]).ravel())
    with quietly():
        pooled = pool(
            MisclassifiedVE(test=UNCERTAIN, by="site").fit(X, np.c_[positive, 50_000 - positive])
        )
    text = " ".join(str(pooled.summary()).split())
    assert "I2 is 0% to" in text
    assert float(re.search(r"p up to ([\d.]+)", text)[1]) > 0.05
    assert 0 < pooled.lower < 0.8 < pooled.upper


def test_the_tails_of_a_tiny_adjusted_study_fall_as_the_prior_does():
    positive = np.array([1, 1, 2, 1, 0, 0, 1, 0])
    model = TestNegativeVE(test=UNCERTAIN, covariates="C(period)")
    with quietly():
        found = triple(model.fit(PERIODS, np.c_[positive, 10 - positive]))
    assert found == pytest.approx([0.848, -0.70, 0.999], rel=0.2, abs=0.01)  # a separate solver's


def test_false_positives_do_not_make_a_clustered_coefficient_smaller_than_it_seems():
    X = pd.concat([PERIODS] * 60, ignore_index=True).assign(clinic=lambda t: t.index // 8)
    tested = np.tile(RESULTS.sum(axis=1) // 25, 60)
    positive = np.random.default_rng(0).binomial(
        tested, np.tile(POSITIVE / RESULTS.sum(axis=1), 60)
    )
    model = TestNegativeVE(covariates="C(period)", cluster="clinic")
    with quietly():
        plain, corrected = (
            model.set_params(test=test).fit(X, np.c_[positive, tested - positive]).coefficients_
            for test in (None, UNCERTAIN)
        )
    assert corrected["lower"].iloc[0] > 0.5 * plain["lower"].iloc[0] > 0


def test_few_clusters_keep_students_p_under_a_test_that_is_all_but_known():
    study = TestNegativeSimulator(n_people=3000, n_clinics=6, clinic_sd=0.3, confounding=0.4)
    study, model = study.generate(0), TestNegativeVE(covariates="age_group", cluster="clinic")
    with quietly():
        known, uncertain = (
            model.set_params(test=DiagnosticTest(0.9, sp)).fit(study.X, study.y).coefficients_
            for sp in (0.99, Beta(990_000, 10_000))
        )
    assert_allclose(uncertain["se"], known["se"], rtol=1e-3)
    # The posterior's mode differs a little from the maximum. A normal p would be under a tenth.
    assert_allclose(uncertain["p"], known["p"], rtol=0.2)


def test_small_adjusted_sites_are_pooled_with_few_fits(monkeypatch):
    """Without the covariates' penalty their profiles are jagged, and take many thousands."""
    simulator = TestNegativeSimulator(n_people=1000, n_clinics=4, ve=0.85, test=UNCERTAIN)
    study, steps = simulator.generate(0), []
    X = study.X.assign(x=np.random.default_rng(0).normal(size=1000))
    model = TestNegativeVE(test=UNCERTAIN, by="clinic", covariates="age_group + cr(x, df=3)")
    with quietly():
        model.fit(X, study.y)
        monkeypatch.setattr("vekit._progress.step", lambda: steps.append(1))
        pooled = pool(model)
    assert pooled.lower < 0.85 < pooled.upper
    assert len(steps) < 2000


@pytest.mark.slow
def test_a_curve_states_its_error_and_hardly_moves_with_the_seed():
    test = DifferentialTest(
        *(DiagnosticTest(se, Beta(99, 1)) for se in (Beta(35, 15), Beta(42, 8)))
    )
    simulator = TestNegativeSimulator(
        n_people=30_000,
        prevalence=0.1,
        ve=lambda days: 0.4 + 0.5 * np.exp(-days / 100),
        test=DiagnosticTest(0.8, 0.99),
    )
    study, limits = simulator.generate(0), []
    for seed in range(3):
        smooth = Spline("days_since_dose", penalty="bayes")
        model = TestNegativeVE(test=test, smooth=smooth, random_state=seed).fit(study.X, study.y)
        limits.append(model.estimates_.to_numpy())
    assert np.ptp(limits, axis=0).max() < 0.005
    assert "numerical error" in " ".join(str(model.summary()).split())


def test_a_posterior_that_does_not_converge_says_so(monkeypatch):
    monkeypatch.setattr("vekit.numerics._newton._MAX_ITERATIONS", 1)
    with warns("not_converged"):
        TestNegativeVE(test=VAGUE, covariates="C(s)").fit(*expected_counts(3, [0.3, 0.001]))
