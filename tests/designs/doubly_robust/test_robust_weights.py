"""Probability weights in the doubly robust estimator."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, ndtri
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeClassifier

from tests.calibration.robust import FORMULA, TESTS, Confounded
from tests.calibration.weighted_robust import SampledControls, Surveyed
from tests.helpers import codes, people, quietly, triple, warns
from vekit import DoublyRobustVE, pool

Z = ndtri(0.975) * np.array([0, 1, -1])
SATURATED = {"covariates": "old", "learner": DecisionTreeClassifier(), "cv": None}
TABLE = pd.DataFrame({"old": [0, 0, 1, 1], "vaccinated": [1, 0, 1, 0]})
COUNTS = np.array([[20, 180], [120, 280], [90, 410], [60, 90]])


def fit(X, y, sample_weight=None, **settings):
    with quietly():
        return DoublyRobustVE(**{"weights": "weight"} | settings).fit(X, y, sample_weight)


def survey(size, seed=0):
    """Three brands in two sites, with weights that depend on the result and on age."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"brand": rng.choice(["unvaccinated", "A", "B"], size)})
    X = X.assign(vaccinated=X["brand"] != "unvaccinated", site=X.index % 2)
    X["old"] = (rng.random(size) < 0.3 + 0.3 * X["vaccinated"]).astype(int)
    y = rng.random(size) < expit(0.5 * X["old"] - X["vaccinated"])
    return X.assign(weight=rng.gamma(2, 50, size) * (2 - y) * (1 + X["old"])), y


def crude(X, y, first, second):
    """The log of the weighted odds ratio of two groups, and its sandwich variance."""
    log_ratio = variance = 0
    for sign, group in ((1, first), (-1, second)):
        weight, result = X["weight"][group], y[group]
        share = np.average(result, weights=weight)
        log_ratio += sign * np.log(share / (1 - share))
        information = weight.sum() * share * (1 - share)
        variance += ((weight * (result - share)) ** 2).sum() / information**2
    return log_ratio, variance


def as_ve(log_ratio, variance):
    return 1 - np.exp(log_ratio + Z * np.sqrt(variance))


def standardised(sums, se, sp):
    """The log ratio, from sums of weights whose last axes are age, vaccination and result."""
    infected = (sums[..., 1] - sums.sum(-1) * (1 - sp)) / (se + sp - 1)
    uninfected = sums.sum(-1) - infected
    risks = (infected / uninfected * uninfected.sum(-1, keepdims=True)).sum(-2)
    return np.log(risks[..., 1] / risks[..., 0])


def sums_by_cell(X, y, power):
    keys = [X["old"], X["vaccinated"], y]
    return (X["weight"] ** power).groupby(keys).sum().to_numpy().reshape(2, 2, 2)


@pytest.mark.parametrize("size", [2000, 20_000])  # the larger is added up in pieces
def test_no_covariates_give_the_weighted_crude_ratio(size):
    X, y = survey(size)
    log_ratio, variance = crude(X, y, X["vaccinated"], ~X["vaccinated"])
    assert_allclose(triple(fit(X, y, cv=None)), as_ve(log_ratio, variance), atol=1e-5)
    # Folds add an error of order 1 / n.
    assert_allclose(triple(fit(X, y)), as_ve(log_ratio, variance), atol=10 / size)


@pytest.mark.parametrize(("test", "se", "sp"), [("perfect", 1, 1), ("fixed", 0.8, 0.97)])
def test_a_saturated_learner_against_the_delta_method(test, se, sp):
    X, y = survey(20_000)
    sums, steps = sums_by_cell(X, y, 1), np.eye(8).reshape(8, 2, 2, 2)
    slopes = (standardised(sums + steps, se, sp) - standardised(sums - steps, se, sp)) / 2
    expected = as_ve(standardised(sums, se, sp), slopes**2 @ sums_by_cell(X, y, 2).ravel())
    assert_allclose(triple(fit(X, y, test=TESTS[test], **SATURATED)), expected, atol=1e-6)


def test_an_uncertain_test_against_resampled_sums():
    X, y = survey(12_000)
    rng, size = np.random.default_rng(0), 200_000
    sums = rng.normal(sums_by_cell(X, y, 1), np.sqrt(sums_by_cell(X, y, 2)), (size, 2, 2, 2))
    se, sp = rng.beta(80, 20, (size, 1, 1)), rng.beta(194, 6, (size, 1, 1))
    expected = np.quantile(-np.expm1(standardised(sums, se, sp)), [0.5, 0.025, 0.975])
    assert_allclose(triple(fit(X, y, test=TESTS["uncertain"], **SATURATED)), expected, atol=2e-3)


def test_levels_strata_compare_and_pool():
    X, y = survey(4000)
    model = fit(X, y, exposure="brand", by="site", cv=None)

    def ratio(first, second, site):
        groups = ((X["brand"] == brand) & (X["site"] == site) for brand in (first, second))
        return crude(X, y, *groups)

    for (brand, site), found in model.estimates_.iterrows():
        assert_allclose(found, as_ve(*ratio(brand, "unvaccinated", site)), atol=1e-5)
    assert_allclose(model.compare(("A", 0), ("B", 0))[:3], as_ve(*ratio("A", "B", 0)), atol=1e-5)
    sites = [
        crude(X, y, *(X["site"].eq(k) & X["vaccinated"].eq(v) for v in (1, 0))) for k in (0, 1)
    ]
    log_ratio, variance = np.transpose(sites)
    by_site = fit(X, y, by="site", cv=None)
    between = as_ve(log_ratio[0] - log_ratio[1], variance.sum())
    assert_allclose(by_site.compare(0, 1)[:3], between, atol=1e-4)
    pooled = as_ve(np.average(log_ratio, weights=1 / variance), 1 / (1 / variance).sum())
    found = pool(by_site, method="fixed", interval="wald")
    assert_allclose([found.ve, found.lower, found.upper], pooled, atol=1e-4)


@pytest.mark.parametrize(
    ("test", "learner"),
    [
        ("uncertain", None),
        ("fixed", make_pipeline(StandardScaler(), LogisticRegression(C=0.01))),
        ("perfect", RandomForestClassifier(5)),
    ],
)
def test_the_unit_changes_nothing(test, learner):
    study = Surveyed(TESTS[test], 1500).generate(0)
    settings = {"test": TESTS[test], "covariates": FORMULA, "learner": learner}
    model = fit(study.X, study.y, **settings)
    for unit in (1e-7, 300):
        X = study.X.assign(weight=study.X["weight"] * unit)
        scaled = fit(X, study.y, **settings)
        assert_allclose(triple(scaled), triple(model), atol=1e-10)
        assert scaled.findings_.equals(model.findings_)
        assert scaled.score(X, study.y) == pytest.approx(model.score(study.X, study.y))


@pytest.mark.parametrize("learner", [None, LogisticRegression(C=0.01)])
def test_equal_weights_are_no_weights(learner):
    study = Confounded(TESTS["fixed"], 800).generate(0)
    settings = {"test": TESTS["fixed"], "covariates": FORMULA, "learner": learner}
    plain = fit(study.X, study.y, weights=None, **settings)
    weighted = fit(study.X.assign(weight=0.37), study.y, **settings)
    assert_allclose(triple(weighted), triple(plain), atol=1e-8)
    assert_allclose(weighted.diagnostics_, plain.diagnostics_, atol=1e-8)


@pytest.mark.parametrize("learner", [None, LogisticRegression(C=0.01)])
def test_sampling_the_controls_does_not_matter_to_a_perfect_test(learner):
    study = SampledControls().generate(0)
    # Weights part a cell's cases from its controls, and so would deal other folds.
    settings = {"covariates": FORMULA, "learner": learner, "cv": None}
    plain = fit(study.X, study.y, weights=None, **settings)
    assert_allclose(triple(fit(study.X, study.y, **settings)), triple(plain), atol=1e-6)


@pytest.mark.parametrize("learner", [None, DecisionTreeClassifier()])
def test_sampled_controls_with_an_imperfect_test(learner):
    # Expected counts, where VE is 0.7 and one control in ten was kept.
    odds = np.array([0.3, 1, 0.3, 1]) * np.array([0.05, 0.05, 0.1, 0.1])
    uninfected = np.array([2e5, 4e5, 4e5, 1e5])
    counts = uninfected * np.array([0.8 * odds + 0.03, (0.2 * odds + 0.97) / 10])
    X = pd.concat([TABLE.assign(weight=1), TABLE.assign(weight=10)])
    y, frequency = np.repeat([1, 0], 4), counts.ravel().round()
    settings = {"test": TESTS["fixed"], "covariates": "old", "learner": learner}
    assert fit(X, y, frequency, **settings).ve_ == pytest.approx(0.7, abs=1e-3)
    assert abs(fit(X, y, frequency, weights=None, **settings).ve_ - 0.7) > 0.1


class Remembering(LogisticRegression):
    def fit(self, X, y, sample_weight=None):
        self.seen_ = X["person"].to_numpy()
        return super().fit(X, y, sample_weight)

    def predict_proba(self, X):
        assert len(set(self.seen_)) == len(self.seen_)
        assert not X["person"].isin(self.seen_).any()
        return super().predict_proba(X)


def test_nobody_is_predicted_by_a_learner_that_saw_them():
    X, y = survey(600)
    fit(X.assign(person=X.index / 600), y, covariates="person", learner=Remembering())


def test_counts_are_people_and_the_rows_may_be_grouped():
    table = TABLE.assign(weight=[0.5, 30, 7, 2.2])
    grouped = fit(table, COUNTS, covariates="old")
    X, y = people(table, COUNTS)
    order = np.random.default_rng(0).permutation(len(y))
    assert_allclose(triple(fit(X.iloc[order], y[order], covariates="old")), triple(grouped))
    assert grouped.counts_.to_numpy().tolist() == [[110, 700, 180, 550]]
    assert_allclose(triple(pickle.loads(pickle.dumps(grouped))), triple(grouped))


def test_score_is_weighted():
    X, y = survey(1000)
    model = fit(X, y, covariates="old")
    chance = model.predict_proba(X.drop(columns="weight"))[X.index, y.astype(int)]
    assert model.score(X, y) == pytest.approx(np.average(np.log(chance), weights=X["weight"]))


def test_bad_missing_and_zero_weights():
    X, y = survey(600)
    for bad in (-1, np.inf):
        with pytest.raises(ValueError, match="weights 'weight'"):
            fit(X.assign(weight=X["weight"].mask(X.index == 3, bad)), y)
    with pytest.raises(ValueError, match="survey_weight"):
        fit(X, y, weights="survey_weight")
    rest = fit(X[60:], y[60:], covariates="old")
    for value in (0, np.nan):
        model = fit(X.assign(weight=X["weight"].mask(X.index < 60, value)), y, covariates="old")
        assert_allclose(triple(model), triple(rest), atol=1e-7)
        assert model.counts_.equals(rest.counts_)
    assert "missing_values" in codes(model, "60 rows")


def test_a_learner_without_sample_weight_is_refused_by_name():
    learner = make_pipeline(StandardScaler(), KNeighborsClassifier())
    with pytest.raises(ValueError, match=r"(?s)KNeighborsClassifier.*takes no sample_weight"):
        fit(*survey(600), covariates="old", learner=learner)


def test_folds_need_people_and_the_interval_needs_effective_cases():
    table = TABLE.assign(weight=[1000, 1, 1, 1])
    with pytest.raises(ValueError, match="has 3 cases"):
        fit(table, np.array([[2, 180], [120, 280], [1, 410], [60, 90]]))
    with warns("few_cases", "effective"):
        DoublyRobustVE(weights="weight").fit(table, np.array([[5, 180], *COUNTS[1:]]))


@pytest.mark.parametrize("learner", [None, LogisticRegression()])
@pytest.mark.parametrize("by_result", [1, 20, 0.1])
def test_the_checks_are_quiet_on_noise(learner, by_result):
    for seed in range(4):
        rng = np.random.default_rng(seed)
        X = pd.DataFrame({"vaccinated": rng.random(1000) < 0.5, "age": rng.normal(size=1000)})
        y = rng.random(1000) < np.where(X["vaccinated"], 0.2, 0.45)
        X["weight"] = rng.uniform(0.5, 2, 1000) * np.where(y, 1, by_result)
        found = codes(fit(X, y, covariates="age", learner=learner))
        assert "residual_confounding" not in found
        assert "miscalibrated_learner" not in found


@pytest.mark.parametrize("simulator", [Surveyed(size=12_000), SampledControls(size=8000)])
def test_the_checks_still_find_a_wrong_learner(simulator):
    study = simulator.generate(0)
    model = fit(study.X, study.y, covariates=FORMULA, learner=LogisticRegression())
    assert "residual_confounding" in codes(model, "age")
    overfitted = fit(study.X, study.y, covariates=FORMULA, learner=RandomForestClassifier(5))
    assert "miscalibrated_learner" in codes(overfitted)
