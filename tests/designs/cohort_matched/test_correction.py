"""With an imperfect test, against likelihoods written out member by member."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from statsmodels.tools.numdiff import approx_fprime, approx_hess

from tests.designs.cohort_matched.conftest import DAY_ZERO, coefficients, log_ratios
from tests.helpers import FadingSensitivity, codes, quietly, stored, triple, warns
from vekit import (
    AccuracyModel,
    Beta,
    CohortVE,
    DiagnosticTest,
    DifferentialTest,
    MatchedVE,
    Spline,
)
from vekit.data import follow_up
from vekit.simulate import CohortSimulator, MatchedSimulator, round_trip

FIXED = DiagnosticTest(0.85, 0.97)


class WorseInTheOld(AccuracyModel):
    n_parameters = 0

    def accuracy(self, u, X):
        age = X["age"].to_numpy()
        return 1 - age / 400, 1 - age / 2000


def accuracy(name, X):
    """Each row's sensitivity and false-positive rate, and the model that says the same."""
    ones, vaccinated = np.ones(len(X)), X["vaccinated"].to_numpy()
    if name == "fixed":
        return 0.85 * ones, 0.03 * ones, FIXED
    if name == "custom":
        return 1 - X["age"].to_numpy() / 400, X["age"].to_numpy() / 2000, WorseInTheOld()
    test = DifferentialTest(vaccinated=DiagnosticTest(0.7, 0.98), unvaccinated=FIXED)
    return np.where(vaccinated, 0.7, 0.85), np.where(vaccinated, 0.02, 0.03), test


def observed(risk, se, false, positivity, weight):
    """Each member's share of the positives, where those with a `weight` make the means."""

    def mean(values):
        return np.average(values, weights=weight)

    infected = (positivity - mean(false)) / (mean(se) - mean(false))
    true = infected * mean(se) / positivity
    return true * se * risk / mean(se * risk) + (1 - true) * false / mean(false)


def maximum(log_likelihood, size):
    best = optimize.minimize(
        lambda b: -log_likelihood(b), np.zeros(size), jac="3-point", tol=1e-9
    ).x
    return best, np.linalg.inv(-approx_hess(best, log_likelihood))


def with_errors(best, covariance):
    return np.column_stack([best, np.sqrt(np.diag(covariance))])


def cox(X, y, se, false, positivity, efron=True):
    design = np.column_stack([X["vaccinated"], X["age"] / 50])
    start, stop = ((X[name] - DAY_ZERO).dt.days.to_numpy() for name in ("start", "stop"))

    def log_likelihood(coef):
        total = 0.0
        for day in np.unique(stop[y]):
            at = (start < day) & (day <= stop)
            share = observed(np.exp(design[at] @ coef), se[at], false[at], positivity(day), None)
            own = share[(y & (stop == day))[at]]
            gone = efron * np.arange(len(own)) / len(own) * own.sum()
            total += np.log(own / (share.sum() - gone)).sum()
        return total

    return log_likelihood


WEEKLY = pd.Series(
    np.linspace(0.12, 0.4, 13), DAY_ZERO + pd.to_timedelta(1 + 7 * np.arange(13), "D")
)


@pytest.mark.parametrize("name", ["fixed", "differential", "custom"])
def test_a_cohort(cohort, name):
    X, y = cohort
    se, false, test = accuracy(name, X)
    model = CohortVE(test=test, covariates="I(age / 50)", positivity=WEEKLY, method="wald")
    likelihood = cox(X, y.to_numpy(), se, false, lambda day: WEEKLY.iloc[(day - 1) // 7])
    assert_allclose(coefficients(model.fit(X, y)), with_errors(*maximum(likelihood, 2)), atol=1e-5)


def test_positivity_as_a_column_is_read_where_there_is_an_event(cohort):
    X, y = cohort
    X["share"] = WEEKLY.asof(pd.DatetimeIndex(X["stop"])).to_numpy()
    X.loc[~y, "share"] = np.nan
    found = [triple(CohortVE(test=FIXED, positivity=p).fit(X, y)) for p in ("share", WEEKLY)]
    assert_allclose(*found)


@pytest.mark.parametrize("name", ["fixed", "differential"])
def test_counts_in_person_time(name):
    X = stored("sets/groups.csv").eval("vaccinated = dose > 0").eval("share = 0.1 + month / 10")
    se, false, test = accuracy(name, X)
    design = np.column_stack([X["vaccinated"], X["sex"] == "M", pd.get_dummies(X["month"])]) * 1.0

    def means(coef):
        risk, found = np.exp(design @ coef - 6), np.empty(len(X))
        for at in X.groupby("month").indices.values():
            time = X["time"].to_numpy()[at]
            share = observed(risk[at], se[at], false[at], X["share"][at[0]], time)
            found[at] = time * share * np.average(risk[at], weights=time)
        return found

    best, covariance = maximum(lambda coef: stats.poisson.logpmf(X["ill"], means(coef)).sum(), 5)
    settings = {"test": test, "person_time": "time", "positivity": "share", "method": "wald"}
    model = CohortVE(covariates="sex", strata="month", **settings).fit(X, X["ill"])
    assert_allclose(coefficients(model), with_errors(best, covariance)[:2], atol=1e-5)

    scores = approx_fprime(best, lambda b: stats.poisson.logpmf(X["ill"], means(b)), centered=True)
    robust = covariance @ scores.T @ scores @ covariance
    many = pd.concat([X] * 9, ignore_index=True).reset_index()
    model.set_params(cluster="index").fit(many, many["ill"])
    assert_allclose(coefficients(model), with_errors(best, robust / 9)[:2], atol=1e-5)


@pytest.mark.parametrize("name", ["fixed", "differential"])
def test_matched_sets(matched, name):
    X = (
        matched[0]
        .query("set <= 80")
        .groupby("set")
        .filter(lambda set_: 0 < set_["case"].mean() < 1)
    )
    se, false, test = accuracy(name, X)
    design, case = X[["vaccinated", "x"]].to_numpy(float), X["case"].to_numpy() > 0
    sets = [
        (at[case[at]], np.array([*combinations(at, case[at].sum())]))
        for at in X.groupby("set").indices.values()
    ]

    def log_likelihood(coef):
        share = observed(np.exp(design @ coef), se, false, 0.2, ~case)
        return sum(np.log(share[own].prod() / share[every].prod(1).sum()) for own, every in sets)

    model = MatchedVE(test=test, covariates="x", positivity=0.2, method="wald")
    with quietly():
        assert_allclose(
            coefficients(model.fit(X, case)), with_errors(*maximum(log_likelihood, 2)), atol=1e-5
        )


def profiled_out(log_likelihood, size, positivity, n_tests):
    """The coefficients and errors where `log_likelihood(coef, p)` is maximised with each p too."""

    def joint(unknowns):
        p = np.exp(unknowns[size:]) * positivity
        of_tests = n_tests * (positivity * np.log(p) + (1 - positivity) * np.log1p(-p))
        return log_likelihood(unknowns[:size], p) + of_tests.sum()

    return with_errors(*maximum(joint, size + len(positivity)))[:size]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["fixed", "differential"])
def test_a_cohort_with_a_sampled_positivity(cohort, name):
    X, y = cohort
    (se, false, test), monthly = accuracy(name, X), pd.Series([0.1, 0.2, 0.1], WEEKLY.index[::5])
    model = CohortVE(
        test=test, covariates="I(age / 50)", positivity=monthly, n_tests=40, method="wald"
    )

    def log_likelihood(coef, p):
        return cox(X, y.to_numpy(), se, false, lambda day: p[(day - 1) // 35])(coef)

    expected = profiled_out(log_likelihood, 2, monthly.to_numpy(), 40)
    assert_allclose(coefficients(model.fit(X, y)), expected, atol=1e-4)
    X["share"], X["n"] = monthly.asof(pd.DatetimeIndex(X["stop"])).to_numpy(), 40
    model.set_params(positivity="share", n_tests="n")
    with warns("unclear_periods"):  # five weeks are no unit of the calendar
        model.fit(X, y)
    X["period"] = monthly.index.searchsorted(X["stop"], side="right")
    assert_allclose(coefficients(model.fit(X, y)), expected, atol=1e-4)
    assert "each of 3 periods" in " ".join(str(model.summary()).split())


def test_matched_sets_with_a_sampled_positivity(matched):
    X = matched[0].query("set <= 80").groupby("set").filter(lambda s: 0 < s["case"].mean() < 1)
    week, shares = X["set"].to_numpy() % 2, np.array([0.12, 0.12])
    (se, false, test), case = accuracy("fixed", X), X["case"].to_numpy() > 0
    design = X[["vaccinated", "x"]].to_numpy(float)
    sets = [
        (at[case[at]], np.array([*combinations(at, case[at].sum())]))
        for at in X.groupby("set").indices.values()
    ]

    def log_likelihood(coef, p):
        risk = np.exp(design @ coef)
        share = np.choose(
            week, [observed(risk, se, false, p[w], ~case * (week == w)) for w in (0, 1)]
        )
        return sum(np.log(share[own].prod() / share[every].prod(1).sum()) for own, every in sets)

    model = MatchedVE(test=test, covariates="x", positivity="p", n_tests="n", method="wald")
    with quietly():
        model.fit(X.assign(p=shares[week], n=50 + 25 * week), case)
    expected = profiled_out(log_likelihood, 2, shares, np.array([50, 75]))
    assert_allclose(coefficients(model), expected, atol=1e-4)
    with pytest.raises(ValueError, match="cases of one set must share their positivity"):
        model.fit(X.assign(p=0.1, n=50 + np.arange(len(X))), case)


def test_clusters_allow_for_a_sampled_positivity():
    X = stored("sets/groups.csv").eval("vaccinated = dose > 0").eval("share = 0.05 + month / 40")
    (se, false, test), (month, _) = accuracy("fixed", X), pd.factorize(X["month"], sort=True)
    design = np.column_stack([X["vaccinated"], X["sex"] == "M", np.eye(3)[month]]) * 1.0
    seen, time = np.unique(X["share"]), X["time"].to_numpy()

    def of_rows(unknowns):
        risk, p = np.exp(design @ unknowns[:5] - 6), seen * np.exp(unknowns[5:])
        shares = [observed(risk, se, false, p[m], time * (month == m)) for m in range(3)]
        means = np.array([np.average(risk, weights=time * (month == m)) for m in range(3)])
        return stats.poisson.logpmf(X["ill"], time * np.choose(month, shares) * means[month])

    def joint(unknowns):
        p = seen * np.exp(unknowns[5:])
        return 9 * of_rows(unknowns).sum() + 300 * (seen @ np.log(p) + (1 - seen) @ np.log1p(-p))

    best, covariance = maximum(joint, 8)
    scores, p = approx_fprime(best, of_rows, centered=True), seen * np.exp(best[5:])
    meat = 9 * scores.T @ scores + np.diag(np.pad(300 * p / (1 - p), (5, 0)))
    many = pd.concat([X] * 9, ignore_index=True).reset_index()
    settings = {"person_time": "time", "positivity": "share", "n_tests": 300, "cluster": "index"}
    model = CohortVE(test=test, covariates="sex", strata="month", **settings).fit(many, many["ill"])
    expected = with_errors(best, covariance @ meat @ covariance)[:2]
    assert_allclose(coefficients(model), expected, atol=1e-4)


def expected_weeks(coverage, rate, time=5e4):
    """Counts with no noise, at VE 0.8, where 3% have another illness."""
    week, vaccinated = np.repeat(range(len(coverage)), 2), np.tile([0, 1], len(coverage))
    time = time * np.where(vaccinated, coverage[week], 1 - coverage[week])
    infected = time * rate[week] * np.where(vaccinated, 0.2, 1)
    X = pd.DataFrame({"g": week, "vaccinated": vaccinated, "time": time})
    X = X.assign(cases=0.85 * infected + 0.03 * 0.03 * time, tests=infected + 0.03 * time)
    total = X.groupby("g").transform("sum")
    return X.assign(share=total["cases"] / total["tests"])


IN_TIME = {"test": FIXED, "person_time": "time", "positivity": "share"}
ROLLOUT = 0.9 * special.expit((np.arange(20) - 10) / 2)


@pytest.mark.parametrize(
    ("fall", "settings"), [(0, {}), (0.08, {"covariates": "g"}), (0.08, {"strata": "g"})]
)
def test_a_baseline_may_span_several_periods(fall, settings):
    X = expected_weeks(ROLLOUT, 0.002 * np.exp(-fall * np.arange(20)))
    model = CohortVE(**IN_TIME, **settings).fit(X, X["cases"])
    assert model.ve_ == pytest.approx(0.8, abs=1e-5)
    assert_allclose(model.coefficients_["coef"], -fall, atol=1e-6)
    sampled = model.set_params(n_tests=1e9).fit(X.assign(week=X["g"]), X["cases"])
    assert_allclose(
        triple(sampled), triple(CohortVE(**IN_TIME, strata="g").fit(X, X["cases"])), atol=1e-4
    )


def test_a_period_that_is_all_false_does_not_pull_the_baseline():
    X = expected_weeks(ROLLOUT, np.full(20, 0.002))
    X.loc[X["g"] == 17, "share"] = 0.01
    with quietly():
        assert CohortVE(**IN_TIME).fit(X, X["cases"]).ve_ == pytest.approx(0.8, abs=1e-5)


@pytest.mark.parametrize("time", [5e4, 1e5 / 3, 1e6 / 7])  # whose sums round differently
def test_a_trend_may_run_far_off_in_periods_that_are_all_false(time):
    week = np.arange(20)
    X = expected_weeks(ROLLOUT, np.where(week < 12, 0.002 * np.exp(0.1 * week), 0), time=time)
    X["far"] = np.where(X["g"] < 12, X["g"], 5000)
    with quietly():
        model = CohortVE(**IN_TIME, covariates="far").fit(X, X["cases"])
    assert model.ve_ == pytest.approx(0.8, abs=1e-5)
    assert_allclose(model.coefficients_["coef"], 0.1, atol=1e-5)


class TwoSpecificities(AccuracyModel):
    n_parameters = 1

    def accuracy(self, u, X):
        return 0.85, np.where(u < 0.75, 0.97, 0.995) + np.zeros(len(X))


def test_periods_that_one_accuracy_sets_apart_count_at_another():
    """The posterior is the mixture of those of the two known tests."""
    week = np.arange(20)
    X = expected_weeks(ROLLOUT, np.where(week < 12, 0.002 * np.exp(0.1 * week), 0))
    model = CohortVE(**IN_TIME, covariates="g", method="bayes")
    with quietly():
        low, high = (
            model.set_params(test=DiagnosticTest(0.85, sp)).fit(X, X["cases"]).posterior_["ve"]
            for sp in (0.97, 0.995)
        )
        model.set_params(test=TwoSpecificities()).fit(X, X["cases"])
    below = [0.75 * (low < limit).mean() + 0.25 * (high < limit).mean() for limit in triple(model)]
    assert_allclose(below, [0.5, 0.025, 0.975], atol=0.015)


def test_a_noisy_positivity_under_one_baseline_is_named():
    X = expected_weeks(ROLLOUT, np.full(20, 0.002), time=5e5)
    X["share"] *= np.where(X["g"] % 2, 0.9, 1.1)
    with warns("shared_baseline"):
        CohortVE(**IN_TIME).fit(X, X["cases"])


def test_so_is_a_wave_that_the_baselines_of_small_strata_lack():
    weeks = expected_weeks(np.full(4, 0.5), np.array([0.001, 0.002, 0.008, 0.002]), time=2e5)
    X = pd.concat([weeks.assign(home=home) for home in range(5000)]).rename(columns={"g": "week"})
    y = np.random.default_rng(0).poisson(X["cases"] / 5000)
    with warns("shared_baseline"):
        CohortVE(**IN_TIME, strata="home").fit(X, y)


@pytest.mark.parametrize("settings", [{"strata": "g"}, {"covariates": "I(g < 8)"}])
def test_a_wave_may_come_before_the_rollout(settings):
    week = np.arange(20)
    X = expected_weeks(np.clip((week - 7) / 14, 0, 1), np.where(week < 8, 0.006, 0.002))
    assert CohortVE(**IN_TIME, **settings).fit(X, X["cases"]).ve_ == pytest.approx(0.8, abs=1e-5)


def homes(shares, only_with_a_case):
    """Pairs who are both, one or neither vaccinated, with the cases expected at VE 0.6."""
    own, other = np.array([[1, 1, 0, 0], [1, 0, 1, 0]])
    people = 2e5 * np.array([2 * shares[0], shares[1], shares[1], 2 * shares[2]])
    true, false = 0.85 * 0.002 * np.where(own, 0.4, 1) * people, 0.03 * 0.02 * people
    kind = np.repeat(range(4), (true + false).round().astype(int))
    X = pd.DataFrame({"home": np.repeat(range(len(kind)), 2), "stop": 1})
    X = X.assign(vaccinated=np.c_[own[kind], other[kind]].ravel(), y=np.tile([1, 0], len(kind)))
    X["others"] = 1 - X["y"]
    if not only_with_a_case:
        rest = {"home": -1, "stop": 1, "vaccinated": own, "y": 0, "others": people.round()}
        X = pd.concat([X, pd.DataFrame(rest)], ignore_index=True)
    return X, (true + false).sum() / (true / 0.85 + false / 0.03).sum()


@pytest.mark.parametrize(
    ("shares", "only_with_a_case"), [([0.7225, 0.255, 0.0225], True), ([0.65, 0.2, 0.15], False)]
)
def test_small_strata_share_the_mean_risk_of_their_positivity(shares, only_with_a_case):
    X, positivity = homes(shares, only_with_a_case)
    model = CohortVE(time="stop", strata="home", test=FIXED, method="wald")
    for given in (positivity, "share"):
        model.set_params(positivity=given).fit(X.assign(share=positivity), X[["y", "others"]])
        assert model.ve_ == pytest.approx(0.6, abs=0.006)


def test_small_strata_with_several_positivities_at_once_are_named():
    X, positivity = homes([0.7225, 0.255, 0.0225], True)
    X["share"] = positivity * np.where(X["home"] % 2, 1, 1.1)
    with warns("coarse_positivity", "'home' are small"):
        CohortVE(time="stop", strata="home", test=FIXED, positivity="share").fit(X, X["y"])


def pairs(case_only, control_only):
    vaccinated = [1, 0] * case_only + [0, 1] * control_only
    X = pd.DataFrame({"set": np.arange(len(vaccinated)) // 2, "vaccinated": vaccinated})
    return X, [1, 0] * (case_only + control_only)


@pytest.mark.parametrize("case_only", [0, 3, 30])
def test_the_posterior_of_pairs_is_a_beta(case_only):
    with quietly():
        model = MatchedVE(method="bayes").fit(*pairs(case_only, 40))
    share = stats.beta.ppf([0.5, 0.975, 0.025], case_only + 0.5, 40.5)
    assert_allclose(triple(model), 1 - share / (1 - share), atol=1e-3)
    assert list(model.posterior_) == ["ve", "se", "sp"]


def test_an_uncertain_specificity_against_a_grid():
    """The positivity is far above any false-positive rate, and so says nothing about it."""
    test = DiagnosticTest(0.9, Beta(190, 10))
    model = MatchedVE(test=test, positivity=0.3).fit(*pairs(40, 100))
    false = 1 - stats.beta.ppf((np.arange(400) + 0.5) / 400, 190, 10)[:, None]
    x = np.linspace(-25, 2, 5000)
    true, ratio = 0.9 * (0.3 - false) / (0.9 - false) / 0.3, np.exp(x)
    extra = (1 - true) / true * (40 + 100 * ratio) / 140
    share = (ratio + extra) / (1 + ratio + 2 * extra)
    each = share**40 * (1 - share) ** 100 * np.sqrt(special.expit(x) * special.expit(-x))
    density = (each / each.sum(axis=1, keepdims=True)).sum(axis=0)
    expected = np.interp([0.5, 0.975, 0.025], (density.cumsum() - density / 2) / density.sum(), x)
    assert_allclose(triple(model), 1 - np.exp(expected), atol=2e-3)


@pytest.mark.parametrize("method", ["wald", "profile"])
def test_no_vaccinated_cases(method):
    with warns("boundary", "no cases in the group 'vaccinated'"):
        model = MatchedVE(method=method).fit(*pairs(0, 40))
    assert_allclose(triple(model), [1, 2 - np.exp(stats.chi2.ppf(0.95, 1) / 80), 1], atol=1e-6)
    with warns("boundary", "reference has no cases"):
        assert MatchedVE(method=method).fit(*pairs(40, 0)).ve_ == -np.inf


def test_fewer_cases_than_false_positives():
    """Half of the controls are vaccinated, so nearly half of the false cases would be."""
    X = pd.DataFrame({"set": 1, "vaccinated": [True, False]})
    with warns("boundary", "false positives"):
        model = MatchedVE(test=FIXED, positivity=0.1).fit(X, [[5, 500], [95, 500]])
    assert model.ve_ == 1 > triple(model)[1] > 0.9


def test_sets_that_differ_widely_in_coverage_are_named():
    vaccinated = [1, 1] * 100 + [0, 0] * 100 + [1, 0] * 10 + [0, 1] * 30
    X = pd.DataFrame({"set": np.arange(480) // 2, "vaccinated": vaccinated})
    with warns("coarse_positivity", "Coverage"):
        MatchedVE(test=FIXED, positivity=0.3).fit(X, [1, 0] * 240)


def test_false_positives_need_a_positivity(cohort, matched):
    for model, data in (CohortVE(test=FIXED), cohort), (MatchedVE(test=FIXED), matched):
        with pytest.raises(ValueError, match="how many depends on the share of tests"):
            model.fit(*data)
        with pytest.raises(ValueError, match="Every case would be false"):
            model.set_params(positivity=0.02).fit(*data)
        sensitive = triple(model.set_params(test=DiagnosticTest(0.6, 1)).fit(*data))
        assert "unused_argument" in codes(model, "positivity")
        assert_allclose(sensitive, triple(model.set_params(test=None).fit(*data)))


def test_a_positivity_that_is_too_coarse_is_named():
    study = CohortSimulator(test=FIXED, confounding=1).generate(0)
    with warns("coarse_positivity", "over time"):
        CohortVE(test=FIXED, positivity=0.15).fit(study.X, study.y)
    with warns("coarse_positivity", "differs by 'age_group'"):
        CohortVE(test=FIXED, positivity="positivity", by="age_group").fit(study.X, study.y)
    with warns("coarse_positivity", "one day"):
        X = study.X.assign(p=0.3 - study.X["vaccinated"] / 5)
        CohortVE(test=FIXED, positivity="p").fit(X, study.y)


def test_periods_of_any_length(cohort):
    X, y = cohort
    uneven = WEEKLY.iloc[[0, 1, 2, 3, 7, 9]]
    X["share"] = uneven.asof(pd.DatetimeIndex(X["stop"])).to_numpy()
    found = [triple(CohortVE(test=FIXED, positivity=p).fit(X, y)) for p in ("share", uneven)]
    assert_allclose(*found)
    with pytest.raises(ValueError, match="has the index of X"):
        CohortVE(test=FIXED, positivity=X["share"]).fit(X, y)


def test_a_series_must_cover_the_events(cohort):
    for short in WEEKLY[1:], WEEKLY[:-2], WEEKLY.drop(WEEKLY.index[5]):
        with pytest.raises(ValueError, match="no value for the events at 2021-0"):
            CohortVE(test=FIXED, positivity=short).fit(*cohort)
    with pytest.raises(ValueError, match="must hold dates"):
        CohortVE(test=FIXED, positivity=WEEKLY.reset_index(drop=True)).fit(*cohort)


def test_a_positivity_for_each_status_is_refused_for_groups():
    X = stored("sets/groups.csv").eval("vaccinated = dose > 0").eval("share = 0.3 - dose / 10")
    with pytest.raises(ValueError, match="differs between the groups"):
        CohortVE(test=FIXED, person_time="time", positivity="share").fit(X, X["ill"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("estimator", "simulator"),
    [(CohortVE, CohortSimulator(n_people=10_000)), (MatchedVE, MatchedSimulator(n_controls=2))],
)
def test_round_trips(estimator, simulator):
    simulator.test, simulator.confounding = FIXED, 0.5
    settings = {"covariates": "age_group"} if estimator is CohortVE else {}
    model = estimator(test=FIXED, positivity="positivity", method="wald", **settings)
    found = round_trip(model, simulator, 40, progress=False).iloc[0]
    assert abs(found["bias"]) < 3 * found["bias_se"]
    assert found["uncorrected_median_bias"] < -0.08
    assert found["coverage"] > 0.95 - 3 * np.sqrt(0.95 * 0.05 / 40)


@pytest.mark.parametrize("penalty", ["reml", "gcv", "bayes"])
@pytest.mark.parametrize(
    ("estimator", "simulator"), [(CohortVE, CohortSimulator), (MatchedVE, MatchedSimulator)]
)
def test_waning_is_recovered(estimator, simulator, penalty):
    size = {"n_sets": 3000} if estimator is MatchedVE else {"n_people": 60_000}
    study = simulator(
        ve=lambda days: 0.2 + 0.7 * np.exp(-days / 40), n_days=140, test=FIXED, **size
    ).generate(0)
    model = estimator(
        test=FIXED, positivity="positivity", smooth=Spline("days_since_dose", penalty=penalty)
    )
    with quietly():
        found, error = log_ratios(model.fit(study.X, study.y))[[10, 40, 80]].T
    assert (np.abs(found - np.log1p(-study.truth[[10, 40, 80]])) < 3 * error).all()
    assert model.diagnostics_["edf"].item() > 2
    assert model.compare(80, 10)["upper"] < 0


class Recovering(AccuracyModel):
    n_parameters, columns = 0, ("days_since_dose",)

    def accuracy(self, u, X):
        return 0.9 - 0.4 * np.exp(-X["days_since_dose"].fillna(1e9).to_numpy() / 70), 1.0


def test_an_accuracy_that_changes_within_a_row_is_named():
    days = np.random.default_rng(0).integers(
        1, [200, 900], (3000, 2)
    ) + DAY_ZERO.to_datetime64().astype("M8[D]")
    people = pd.DataFrame(days, columns=["dose", "onset"])
    dates = {"start": DAY_ZERO, "end": "2021-12-31", "event": "onset", "doses": ["dose"]}
    model = CohortVE(test=Recovering(), smooth=Spline("days_since_dose"))
    for bands, expected in (((0,), True), (range(0, 365, 7), False)):
        X, y = follow_up(people, bands=bands, **dates)
        with quietly():
            model.fit(X.assign(vaccinated=X["status"] != "unvaccinated"), y)
        assert ("accuracy_within_rows" in codes(model)) == expected


def test_a_column_that_only_the_cases_have_is_refused(cohort, matched):
    for estimator, (X, y) in (CohortVE, cohort), (MatchedVE, matched):
        X["days_since_onset"] = np.where(y, 2, np.nan)
        with pytest.raises(ValueError, match=r"'days_since_onset'.*for everyone"):
            estimator(test=FadingSensitivity(), positivity=0.3).fit(X, y)
