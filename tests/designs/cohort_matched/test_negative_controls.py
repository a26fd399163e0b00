"""Matched sets whose controls tested negative, against expected counts and brute force."""

import pickle
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats

from tests.helpers import FadingSensitivity, codes, quietly, triple, warns
from vekit import Beta, DiagnosticTest, DifferentialTest, MatchedVE, Spline, pool
from vekit.simulate import MatchedSimulator

TEST = DiagnosticTest(0.8, 0.97)
Z = stats.norm.ppf(0.975)


def negative(test=TEST, **arguments):
    return MatchedVE(test=test, reference=0, controls="test-negative", progress=False, **arguments)


def pairs(counts):
    """From the numbers of pairs in which (case, control) are vaccinated: 00, 01, 10 and 11."""
    status = np.repeat([[0, 0], [0, 1], [1, 0], [1, 1]], counts, axis=0)
    X = pd.DataFrame({"set": np.repeat(range(len(status)), 2), "vaccinated": status.ravel()})
    return X, np.tile([1, 0], len(status))


def expected_pairs(odds, se, sp, size=40_000):
    """At a VE of 0.7, with the positivity. `se` and `sp` may differ by vaccination."""
    infected = odds * np.array([1, 0.3])
    positives, negatives = se * infected + 1 - sp, (1 - se) * infected + sp
    shares = np.outer(positives, negatives) / positives.sum() / negatives.sum()
    positivity = positives.sum() / (positives + negatives).sum()
    return *pairs(np.round(size * shares).astype(int).ravel()), positivity


@pytest.mark.parametrize("n_tests", [None, 500])
@pytest.mark.parametrize(
    ("odds", "se", "sp"), [(0.05, 0.85, 0.98), (0.7, 0.85, 0.98), (2, 0.6, 1), (0.2, 1, 0.95)]
)
def test_expected_counts_give_the_true_ve(odds, se, sp, n_tests):
    X, y, positivity = expected_pairs(odds, se, sp)
    model = negative(DiagnosticTest(se, sp), positivity=positivity, n_tests=n_tests)
    model.set_params(method="wald").fit(X, y)
    assert_allclose(model.ve_, 0.7, atol=3e-4)
    assert "unused_argument" not in codes(model)


def test_so_do_those_of_a_differential_test():
    X, y, positivity = expected_pairs(0.7, np.array([0.9, 0.7]), np.array([0.98, 0.95]))
    test = DifferentialTest(
        unvaccinated=DiagnosticTest(0.9, 0.98), vaccinated=DiagnosticTest(0.7, 0.95)
    )
    assert_allclose(
        negative(test, positivity=positivity, method="wald").fit(X, y).ve_, 0.7, atol=3e-4
    )


@pytest.fixture(scope="module")
def study():
    """Sets of 1:3 and 2:2 in three periods, with two vaccines and a covariate."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"set": np.repeat(range(120), 4), "period": np.repeat(range(3), 160)})
    y = np.tile([1, 0, 0, 0, 1, 1, 0, 0], 60)
    X["vaccinated"] = np.where(rng.random(480) < 0.65 - 0.2 * y, rng.integers(1, 3, 480), 0)
    X["age"] = rng.normal(0.3 * y).round(1)
    X["days_since_onset"] = rng.integers(0, 8, 480)
    X["positivity"] = np.array([0.1, 0.3, 0.5])[X["period"]]
    X["n_tests"] = np.array([40, 60, 30])[X["period"]]
    return X, y


def brute_force(X, y, se, f, sampled):
    """The log-likelihood of the coefficients, with every choice of cases written out."""
    columns = np.c_[X["vaccinated"] == 1, X["vaccinated"] == 2, X["age"]]
    se = np.broadcast_to(se, len(X))

    def of_period(rows, coef):
        risk, cases = np.exp(columns[rows] @ coef), y[rows].reshape(-1, 4)
        positivity, n_tests = X.loc[rows, ["positivity", "n_tests"]].to_numpy()[0]

        def at(baseline):
            infected = special.expit(baseline + np.log(risk))
            positive = se[rows] * infected + f * (1 - infected)
            odds = (positive / (1 - positive)).reshape(-1, 4)
            sums = [
                sum(odds[:, list(chosen)].prod(axis=1) for chosen in combinations(range(4), size))
                for size in (1, 2)
            ]
            value = (cases * np.log(odds)).sum()
            value -= np.log(np.where(cases.sum(axis=1) == 1, *sums)).sum()
            # Each control stands for 1 / P(negative) people who were tested.
            return value, np.average(positive, weights=(1 - y[rows]) / (1 - positive))

        def with_tests(baseline):
            value, p = at(baseline)
            return -value - n_tests * (positivity * np.log(p) + (1 - positivity) * np.log1p(-p))

        if sampled:
            bounded = {"bounds": (-30, 5), "options": {"xatol": 1e-9}}
            return -optimize.minimize_scalar(with_tests, **bounded).fun
        return at(optimize.brentq(lambda a: at(a)[1] - positivity, -20, 20, xtol=1e-13))[0]

    periods = [(X["period"] == period).to_numpy() for period in X["period"].unique()]
    return lambda coef: sum(of_period(rows, coef) for rows in periods)


def derivatives(function, at, step=2e-3):
    moves = step * np.eye(len(at))
    gradient = [(function(at + move) - function(at - move)) / (2 * step) for move in moves]
    hessian = [
        [
            sum(i * j * function(at + i * one + j * other) for i in (-1, 1) for j in (-1, 1))
            for one in moves
        ]
        for other in moves
    ]
    return np.array(gradient), np.array(hessian) / (4 * step**2)


class Fading(FadingSensitivity):
    n_parameters = 0

    def accuracy(self, u, X):
        return 0.9 * np.exp(-X["days_since_onset"].to_numpy() / 30), 0.97


@pytest.mark.parametrize(
    ("kind", "sampled"),
    [(kind, sampled) for kind in ("fixed", "specific", "custom") for sampled in (False, True)]
    + [("no positives", True)],
)
def test_the_estimate_and_its_variance_are_those_of_brute_force(study, kind, sampled):
    X, y = study
    test, se, f = {
        "specific": (DiagnosticTest(0.7, 1), 0.7, 0),
        "custom": (Fading(), Fading().accuracy(None, X)[0], 0.03),
    }.get(kind, (TEST, 0.8, 0.03))
    if kind == "no positives":
        X = X.assign(positivity=X["positivity"].replace(0.1, 0), n_tests=X["n_tests"] * 5)
    n_tests = "n_tests" if sampled else None
    model = negative(test, covariates="age", positivity="positivity", n_tests=n_tests)
    with quietly():
        model.set_params(method="wald").fit(X, y)
    ratio, high, _ = np.log1p(-model.estimates_.to_numpy().T)
    coef = np.append(ratio, model.coefficients_["coef"].iloc[-1])
    errors = np.append((high - ratio) / Z, model.coefficients_["se"].iloc[-1])
    likelihood = brute_force(X, y, se, f, sampled)
    gradient, hessian = derivatives(likelihood, coef)
    assert_allclose(np.linalg.solve(hessian, gradient), 0, atol=1e-4)
    assert_allclose(errors, np.sqrt(np.diag(np.linalg.inv(-hessian))), rtol=1e-4)
    if not sampled:
        assert_allclose(model.score(X, y), likelihood(coef) / y.sum(), rtol=1e-8)


def of_pairs(counts, positivity, se, f):
    """The log-likelihood of a log ratio, from theta and the mean risk of the uninfected."""
    theta = (positivity - f) / (se - positivity)
    controls = np.array([counts[0] + counts[2], counts[1] + counts[3]])

    def likelihood(log_ratio):
        risk = np.exp(np.multiply.outer([0, 1], log_ratio))
        mean = risk.mean(axis=0)
        for _ in range(60):
            negatives = 1 - f + (1 - se) * theta * risk / mean
            uninfected = (controls / negatives.T).T
            mean = (uninfected * risk).sum(axis=0) / uninfected.sum(axis=0)
        odds = (f + se * theta * risk / mean) / negatives
        return np.array(counts[1:3]) @ np.log(odds / odds.sum(axis=0))

    return likelihood


def test_the_profile_limits_are_those_of_the_formula():
    counts = [90, 80, 30, 40]
    likelihood = of_pairs(counts, 0.3, 0.8, 0.03)
    values = likelihood(np.log1p(-triple(negative(positivity=0.3).fit(*pairs(counts)))))
    assert_allclose(2 * (values[0] - values[1:]), Z**2, rtol=1e-3)


def test_an_uncertain_sensitivity_is_averaged_over_its_prior():
    counts, grid = [360, 320, 120, 160], np.linspace(-4, 0.5, 901)
    cdf = 0
    for se in stats.beta(30, 10).ppf((np.arange(200) + 0.5) / 200):
        values = of_pairs(counts, 0.4, se, 0)(grid)
        density = np.exp(values - values.max()) / np.cosh(grid / 2)  # with Jeffreys' prior
        mass = integrate.cumulative_trapezoid(density, initial=0)
        cdf = cdf + mass / mass[-1] / 200
    model = negative(DiagnosticTest(Beta(30, 10), 1), positivity=0.4).fit(*pairs(counts))
    assert_allclose(triple(model), -np.expm1(np.interp([0.5, 0.975, 0.025], cdf, grid)), atol=3e-3)


def test_a_sensitivity_below_the_positivity_is_ruled_out():
    # A fifth of this prior is below 0.6, where the sets would say nothing and VE could be anything.
    with quietly():
        model = negative(DiagnosticTest(Beta(10, 4), 1), positivity=0.6)
        assert triple(model.fit(*pairs([360, 320, 200, 160])))[1] > 0.3


def test_a_perfect_test_gives_the_usual_fit(study):
    usual = MatchedVE(reference=0, covariates="age").fit(*study)
    assert negative(None, covariates="age").fit(*study).estimates_.equals(usual.estimates_)
    assert "unused_argument" in codes(negative(None, positivity=0.2).fit(*study))


def test_very_many_tests_make_the_positivity_exact(study):
    exact = negative(positivity="positivity").fit(*study)
    sampled = negative(positivity="positivity", n_tests=1e9).fit(*study)
    assert_allclose(sampled.estimates_, exact.estimates_, atol=1e-5)


def test_counts_are_the_people_that_they_stand_for(study):
    X, y = study
    keys = ["set", "vaccinated", "period", "positivity", "n_tests"]
    table = X.assign(cases=y, controls=1 - y).groupby(keys)[["cases", "controls"]].sum()
    model = negative(positivity="positivity", n_tests="n_tests", method="wald")
    with quietly():
        expected = model.fit(X, y).estimates_
        assert_allclose(model.fit(table.index.to_frame(), table).estimates_, expected, atol=1e-6)


@pytest.mark.parametrize("test", [TEST, DiagnosticTest(Beta(80, 20), Beta(194, 6))])
def test_strata_are_fitted_apart_and_can_be_compared_and_pooled(test):
    X, y = pairs([90, 80, 30, 40])
    both = pd.concat([X.assign(site="a", p=0.2), X.assign(site="b", p=0.5)], ignore_index=True)
    model = negative(test, by="site", positivity="p").fit(both, np.tile(y, 2))
    alone = [negative(test, positivity=p).fit(X, y).ve_ for p in (0.2, 0.5)]
    model = pickle.loads(pickle.dumps(model))
    assert_allclose(model.estimates_["ve"], alone, atol=2e-3)
    assert np.isfinite(model.compare("a", "b").to_numpy(float)).all()
    with quietly():
        assert min(alone) < pool(model).ve < max(alone)


def test_a_curve_follows_a_waning_ve():
    simulator = MatchedSimulator(
        ve=lambda days: 0.85 - days / 400,
        n_sets=4000,
        controls="test-negative",
        other_tests=0.1,
        test=TEST,
    )
    study = simulator.generate(0)
    model = negative(positivity="positivity", smooth=Spline("days_since_dose"))
    with quietly():
        model.fit(study.X, study.y)
    days = pd.DataFrame({"vaccinated": True, "days_since_dose": [20, 60, 120]})
    limits = model.conf_int(days, alpha=0.001)
    assert (limits["lower"] < [0.8, 0.7, 0.55]).all()
    assert (limits["upper"] > [0.8, 0.7, 0.55]).all()


def test_an_imperfect_sensitivity_needs_the_positivity(study):
    with pytest.raises(ValueError, match=r"test-negative controls.*positivity="):
        negative(DiagnosticTest(0.8, 1)).fit(*study)


def test_a_positivity_that_the_test_cannot_give(study):
    X, y = study
    with pytest.raises(ValueError, match="Every control would be infected"):
        negative(positivity=0.85).fit(X, y)
    with pytest.raises(ValueError, match="Every case would be false"):
        negative(positivity=0.02).fit(X, y)
    model, rest = negative(positivity="positivity"), X["period"] > 0
    expected = model.fit(X[rest], y[rest]).estimates_
    for code, positivity in (("high_positivity", 0.9), ("low_positivity", 0.01)):
        with warns(code, "60 of the 180 cases"):
            model.fit(X.assign(positivity=X["positivity"].replace(0.1, positivity)), y)
        assert_allclose(model.estimates_, expected, atol=1e-5)


def test_an_unknown_kind_of_control_is_refused(study):
    with pytest.raises(ValueError, match="controls must be"):
        MatchedVE(controls="negative").fit(*study)
    with pytest.raises(ValueError, match="controls must be"):
        MatchedSimulator(controls="negative").generate(0)
