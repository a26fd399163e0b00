"""An uncertain test with covariates or strata: the data move it, and other priors do not."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from tests.helpers import quietly, regression_cells, triple, warns
from tests.reference import profiled
from vekit import (
    Beta,
    DiagnosticTest,
    DifferentialTest,
    MisclassifiedVE,
    ScreeningMethodVE,
    Spline,
    TestNegativeVE,
)
from vekit.simulate import TestNegativeSimulator

BOTH = pytest.mark.parametrize("estimator", [TestNegativeVE, MisclassifiedVE])
VAGUE = DiagnosticTest(0.9, Beta(98, 2))


@BOTH
@pytest.mark.parametrize(
    ("status", "sp"),
    [pytest.param("one dose", Beta(197, 3), marks=pytest.mark.slow), ("two doses", 0.98)],
)
def test_covariates_match_brute_force(estimator, status, sp):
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
        X["vaccinated"].to_numpy(), x, *counts, 0.8, rates, estimator is TestNegativeVE
    )
    model = estimator(
        test=DiagnosticTest(0.8, sp), covariates="age + month", method="bayes", prior=Beta(0.5, 0.5)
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
    expected = [profiled.stratified(events, totals, 0.9, rates, s) for s in range(strata)]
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
    with warns("specificity is too uncertain.* in strata '0', '1'"):
        estimator(test=VAGUE, by="s").fit(X, y)
    validated = estimator(test=DiagnosticTest(0.9, Beta(98_000, 2000)), by="s")
    with quietly():
        assert "too uncertain" not in str(validated.fit(X, y).summary())


def test_a_stratum_with_hardly_any_positives_does_move_it():
    X, y = expected_counts(12, [0.12, 0.024])
    y[-2:] = [[9, 2991], [3, 2997]]
    with quietly():
        model = MisclassifiedVE(test=VAGUE, by="s").fit(X, y)
    assert np.median(model.posterior_["sp"]) > 0.997
    assert model.ve_[0] == pytest.approx(1 - 62 / 188, abs=0.015)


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


def test_one_low_positivity_is_evidence_and_no_cut_off():
    X = pd.DataFrame({"coverage": 0.5 + np.arange(30) / 300, "seen": [0.05] * 29 + [0.01]})
    coverage, seen = X.to_numpy().T

    def share(rate, ratio):
        true = np.maximum(1 - rate * (1 - (seen - rate) / (0.9 - rate)) / seen, 0)
        return true * special.expit(special.logit(coverage) + np.log(ratio)) + (1 - true) * coverage

    cases = np.array([300] * 29 + [1])
    events = np.round(cases * share(0.015, 0.3))
    rates, log_ratio = profiled.false_positive_rates((2, 198), 400), np.arange(-9, 0, 0.01)
    mean = share(rates[:, None, None], np.exp(log_ratio)[:, None])
    log_density = stats.binom.logpmf(events, cases, mean).sum(axis=2) - np.log(
        np.cosh(log_ratio / 2)
    )
    # The last week's one positive among 100 tests, with a flat prior on its true prevalence.
    mass = stats.beta.sf(rates, 2, 100) @ np.exp(log_density - log_density.max())
    model = ScreeningMethodVE(
        test=DiagnosticTest(0.9, Beta(198, 2)), positivity="seen", dispersion=1
    )
    found = triple(model.fit(X, np.column_stack([events, cases - events])))
    assert_allclose(found, profiled.ve_quantiles(log_ratio, mass), atol=5e-3)


def test_many_low_positivities_do_not_pull_the_false_positive_rate_down():
    rng, rates, ranks = np.random.default_rng(0), profiled.false_positive_rates((3, 197), 200), []
    for rate in rates:
        tests = rng.poisson(280, 20)
        cases = np.maximum(rng.binomial(tests, rate + 0.02), 1)
        weight = np.exp(positivity_evidence(np.tile(rates[:, None], 20), cases / tests, cases))
        ranks.append(weight[rates < rate].sum() / weight.sum())
    assert np.mean(ranks) == pytest.approx(0.5, abs=0.04)  # two errors of a mean of uniforms


@pytest.mark.parametrize("sentinel", [100, 300])
def test_a_positivity_from_fewer_tests_than_the_cases_does_not_cut_the_prior(sentinel):
    rng, rates, ranks = np.random.default_rng(0), profiled.false_positive_rates((3, 197), 200), []
    for rate in rates:
        cases = rng.binomial(3000, rate + 0.013 + 0.07 * np.exp(-(np.linspace(-2.5, 2.5, 30) ** 2)))
        seen = rng.hypergeometric(cases, 3000 - cases, sentinel) / sentinel
        weight = np.exp(positivity_evidence(np.tile(rates[:, None], 30), seen, cases))
        ranks.append(weight[rates < rate].sum() / weight.sum())
    covered = np.mean(np.abs(np.array(ranks) - 0.5) < 0.475)
    assert covered > 0.95 - 3 * np.sqrt(0.95 * 0.05 / 200)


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
    monkeypatch.setattr("vekit.inference.likelihood._newton._MAX_ITERATIONS", 1)
    with warns("did not converge"):
        TestNegativeVE(test=VAGUE, covariates="C(s)").fit(*expected_counts(3, [0.3, 0.001]))
