"""The screening method without a curve: Farrington's model, the test, and coverage."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

from tests.helpers import (
    assert_matches,
    codes,
    people,
    quietly,
    screening_cells,
    stored,
    triple,
    warns,
)
from vekit import Beta, DiagnosticTest, DifferentialTest, ScreeningMethodVE, Spline
from vekit.datasets import load_leeds_measles

LEEDS = load_leeds_measles()
HALF = pd.DataFrame({"coverage": [0.5]})


def binomial(**settings):
    return ScreeningMethodVE(dispersion=1, **settings)


def test_farringtons_printed_result():
    # The printed limits come from R's interpolated profile.
    assert_allclose(
        triple(binomial().fit(LEEDS.X, LEEDS.y)), [0.950991, 0.9419066, 0.9589255], atol=2e-6
    )


def test_covariates_and_dispersion_match_glm():
    X, y = screening_cells()
    with warns("correlated_noise"):
        model = ScreeningMethodVE(covariates="age + week", by="brand", method="wald").fit(X, y)
    assert_matches(
        model, X, stored("curves/screening_mgcv.csv"), "glm", within=1e-3, se_within=1e-4
    )
    assert model.estimates_.index.names == ["brand", "age", "week"]


def test_profile_intervals_at_new_covariate_values():
    model = binomial(covariates="cohort").fit(LEEDS.X, LEEDS.y)
    moved = binomial(covariates="cohort").fit(
        LEEDS.X.assign(cohort=LEEDS.X["cohort"] - 3.5), LEEDS.y
    )
    limits = model.conf_int(pd.DataFrame({"cohort": [3.5]})).iloc[0]
    events, others = LEEDS.y.to_numpy().T

    def deviance(intercept):
        def loss(slope):
            eta = special.logit(LEEDS.X["coverage"]) + intercept + slope * (LEEDS.X["cohort"] - 3.5)
            return -2 * (events * special.log_expit(eta) + others * special.log_expit(-eta)).sum()

        return optimize.minimize_scalar(loss).fun

    best = deviance(np.log(1 - moved.predict(pd.DataFrame({"cohort": [0]}))[0]))
    assert_allclose([deviance(np.log(1 - ve)) - best for ve in limits], 3.84146, atol=1e-3)


def test_populations_and_line_lists_give_the_same_answer():
    expected = triple(ScreeningMethodVE().fit(LEEDS.X, LEEDS.y))
    X = pd.DataFrame(
        {"with": 5000 * LEEDS.X["coverage"], "without": 5000 * (1 - LEEDS.X["coverage"])}
    )
    assert_allclose(
        triple(ScreeningMethodVE(coverage=("with", "without")).fit(X, LEEDS.y)), expected
    )
    assert_allclose(triple(ScreeningMethodVE().fit(*people(LEEDS.X, LEEDS.y))), expected)


def test_sensitivity_matters_only_where_it_differs():
    plain = binomial().fit(HALF, [[100, 400]])
    assert_allclose(
        triple(binomial(test=DiagnosticTest(0.6, 1)).fit(HALF, [[100, 400]])), triple(plain)
    )
    test = DifferentialTest(vaccinated=DiagnosticTest(0.6, 1), unvaccinated=DiagnosticTest(0.9, 1))
    assert binomial(test=test).fit(HALF, [[100, 400]]).ve_ == pytest.approx(1 - 0.25 * 0.9 / 0.6)


@pytest.mark.parametrize("positivity", [0.098, "positive"])
def test_false_positives_are_taken_out(positivity):
    # Of 10,000 tested, 1,000 are infected (200 vaccinated): 800 true and 180 false positives.
    X = HALF.assign(positive=0.098)
    model = binomial(test=DiagnosticTest(0.8, 0.98), positivity=positivity).fit(
        X, [[160 + 90, 640 + 90]]
    )
    assert model.ve_ == pytest.approx(0.75)
    assert model.summary().to_frame()["uncorrected"].item() == pytest.approx(1 - 250 / 730)
    assert model.predict_proba(X)[0, 1] == pytest.approx(250 / 980)


def test_an_uncertain_test_matches_direct_integration():
    sp = stats.beta(490, 10).ppf((np.arange(2000) + 0.5) / 2000)[:, None]
    share = (np.arange(4000) + 0.5) / 4000
    true = 0.8 * (0.098 - (1 - sp)) / (0.8 - (1 - sp)) / 0.098
    each = stats.binom.pmf(250, 980, true * share + (1 - true) / 2) / np.sqrt(share * (1 - share))
    density = (each / each.sum(axis=1, keepdims=True)).sum(axis=0)  # no accuracy gains weight
    found = np.interp(
        [0.5, 0.975, 0.025], (np.cumsum(density) - density / 2) / density.sum(), share
    )
    model = binomial(test=DiagnosticTest(0.8, Beta(490, 10)), positivity=0.098).fit(
        HALF, [[250, 730]]
    )
    assert_allclose(triple(model), 1 - found / (1 - found), atol=1e-3)


@pytest.mark.parametrize(
    ("coverage", "settings", "message"),
    [
        ([70, 80], {}, "70, 80 in rows 'a', 'b'.*percent"),
        ([0.7, 1.02], {}, "1.02 in row 'b'"),
        ([-0.1, 0.5], {}, "-0.1 in row 'a'"),
        ([0, 1], {}, "0 or 1 in every row"),
        ([0.4, 0.5], {"test": DiagnosticTest(0.9, 0.99)}, "positivity="),
        (
            [0.4, 0.5],
            {"test": DiagnosticTest(0.9, 0.9), "positivity": 0.05},
            "Every case would be false",
        ),
        ([0.4, 0.5], {"positivity": 12.0}, "percentage"),
        ([0.4, 0.5], {"coverage": 0.7}, "column's name"),
        ([0.4, 0.5], {"coverage": ("a", "b", "c")}, "pair of columns"),
    ],
)
def test_bad_input(coverage, settings, message):
    X = pd.DataFrame({"coverage": coverage}, index=["a", "b"])
    with pytest.raises(ValueError, match=message):
        ScreeningMethodVE(**settings).fit(X, [[10, 20], [15, 20]])


def test_cells_with_no_information_are_dropped_and_counted():
    X = pd.DataFrame({"coverage": [*LEEDS.X["coverage"], 0, 1]})
    expected = binomial().fit(LEEDS.X, LEEDS.y)
    model = binomial().fit(X, [*LEEDS.y.to_numpy(), [0, 30], [9, 0]])
    assert_allclose(triple(model), triple(expected))
    assert "2 cells where coverage is 0 or 1" in str(model.summary())
    assert model.predict_proba(X)[-2:, 1] == pytest.approx([0, 1])
    contradicted = [*LEEDS.y.to_numpy(), [2, 30], [9, 0]]
    with warns("contradicts_coverage", "rows 7 "):
        model.fit(X, contradicted)
    with quietly():
        assert model.score(X, contradicted) == pytest.approx(expected.score(LEEDS.X, LEEDS.y))


def test_sparse_cells_cannot_show_less_than_binomial_variation():
    X = pd.DataFrame({"coverage": np.linspace(0.5, 0.52, 20)})
    sparse, ample = (ScreeningMethodVE().fit(X, [[k, 20 * k]] * 20) for k in (1, 50))
    assert sparse.dispersion_ == 1
    assert "dispersion_raised" in codes(sparse)
    assert ample.dispersion_ < 0.1


def test_no_vaccinated_cases():
    with warns("boundary", "no vaccinated cases"):
        ve, lower, upper = triple(binomial().fit(HALF, [[0, 30]]))
    assert ve == upper == 1
    assert 1 - lower == pytest.approx(np.expm1(3.84146 / 60), abs=1e-6)


def test_very_many_ves_get_wald_intervals_unless_a_profile_is_asked_for(monkeypatch):
    monkeypatch.setattr("vekit.regression._choice._MOST_PROFILE_WORK", 10)
    X, y = screening_cells()
    model = ScreeningMethodVE(covariates="age", by="brand", dispersion=5).fit(X, y)
    assert model.method_ == "wald"
    assert "method_replaced" in codes(model, "slow")
    assert model.set_params(method="profile").fit(X, y).method_ == "profile"


def test_one_unlikely_case_is_not_taken_for_noise_that_lasts():
    coverage = np.append(0.0002, np.linspace(0.3, 0.7, 19))
    vaccinated = np.round(200 * special.expit(special.logit(coverage) - 1)) + (coverage < 0.1)
    X = pd.DataFrame({"week": range(20), "coverage": coverage})
    with warns("influential_cell") as caught:
        model = ScreeningMethodVE().fit(X, np.column_stack([vaccinated, 200 - vaccinated]))
    assert model.dispersion_ > 3
    assert len(caught) == 1


def exact_weeks():
    """Exact counts at VE 0.7 and a false-positive rate of 0.015, with their positivity."""
    infected = 0.015 + 0.08 * np.exp(-(((np.arange(30) - 15) / 6) ** 2))
    true, false = 3000 * 0.85 * infected, 3000 * 0.015 * (1 - infected)
    y = np.outer(true, [0.18 / 0.58, 0.4 / 0.58]) + np.outer(false, [0.6, 0.4])
    X = pd.DataFrame({"week": range(30), "coverage": 0.6, "seen": (true + false) / 3000})
    return X, y.round()


def test_many_quiet_weeks_are_kept_and_bound_the_test_only_through_the_mean():
    X, y = exact_weeks()
    X.loc[:11, "seen"], y[:12] = np.linspace(0.009, 0.011, 12), [18, 12]
    with quietly():
        model = binomial(test=DiagnosticTest(0.85, Beta(197, 3)), positivity="seen").fit(X, y)
    assert model.counts_["total"].item() == y.sum()  # twelve are below the prior's median rate
    ruled_out = stats.beta.cdf(1 - np.average(X["seen"], weights=y.sum(axis=1)), 197, 3)
    expected = stats.beta.ppf(ruled_out + 0.05 * (1 - ruled_out), 197, 3)
    assert model.posterior_["sp"].quantile(0.05) == pytest.approx(expected, abs=3e-4)
    assert np.isfinite(model.score(X[:12], y[:12]))
    with pytest.raises(ValueError, match="Every case would be false"):
        model.fit(X[:12], y[:12])


@pytest.mark.parametrize("empty", [{"v": 0, "u": 0}, {"v": 0, "coverage": 0}])
@pytest.mark.parametrize("settings", [{"smooth": Spline("week")}, {"covariates": "week"}])
def test_an_empty_stratum_has_no_curve(empty, settings):
    full = pd.DataFrame({"week": range(20), "coverage": 0.6, "v": range(20, 40), "u": 60, "g": "b"})
    X = pd.concat([full.assign(g="a", **empty), full], ignore_index=True)
    with warns("empty_group", "no data in stratum 'a'"):
        model = binomial(by="g", **settings).fit(X, X[["v", "u"]])
    assert model.counts_.loc["b", "events"].tolist() == full["v"].tolist()
