"""What the estimators that take a positivity share: its periods, its noise, and the cut."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from statsmodels.tools.numdiff import approx_fprime

from tests.helpers import codes, quietly, triple, warns
from vekit import (
    Beta,
    CohortVE,
    DiagnosticTest,
    MatchedVE,
    ScreeningMethodVE,
    Spline,
)

TEST = {"test": DiagnosticTest(0.9, Beta(98, 2)), "positivity": "seen"}
INFECTED = 0.04 + 0.16 * np.exp(-(((np.arange(30) - 15) / 7) ** 2))


def season(tests, false):
    """Each week's expected cases at VE 0.9 and a coverage of 0.6, and its exact positivity."""
    true, wrong = tests * 0.9 * INFECTED, tests * false * (1 - INFECTED)
    vaccinated = true * 0.06 / 0.46 + wrong * 0.6
    weeks = {"week": range(30), "coverage": 0.6, "seen": (true + wrong) / tests}
    return pd.DataFrame(weeks).assign(v=vaccinated.round(), u=(true + wrong - vaccinated).round())


def screening(weeks, **settings):
    X = weeks.drop(columns=["v", "u"])
    return ScreeningMethodVE(**TEST | settings).fit(X, weeks[["v", "u"]])


def rows(weeks):
    groups = (weeks.assign(vaccinated=v, y=weeks[name]) for v, name in enumerate("uv"))
    return pd.concat(groups, ignore_index=True).drop(columns=["v", "u"])


def person_time(weeks, **settings):
    X = rows(weeks).eval("years = 4000 + 2000 * vaccinated")
    X = pd.concat([X[:3].assign(years=0, y=0), X[::-1]])  # rows that the fit must drop
    return CohortVE(person_time="years", strata="week", **TEST | settings).fit(X, X["y"])


def matched(weeks, **settings):
    """Each case has a set, with five controls of whom three are vaccinated."""
    X = rows(weeks)
    cases = X.loc[X.index.repeat(X["y"])].reset_index(drop=True).assign(y=1, others=0)
    controls = (cases.assign(vaccinated=v, y=0, others=2 + v) for v in (0, 1))
    X = pd.concat([cases, *controls]).rename_axis("set").reset_index()
    X["dose_day"] = X["set"] % 97  # named like a time, and no time
    return MatchedVE(**TEST | settings).fit(X.drop(columns="y"), X[["y", "others"]])


def said(model):
    return " ".join(str(model.summary()).split())


def test_a_specificity_far_from_its_prior_is_not_taken_for_overdispersion():
    weeks = season(5000, 0.05)
    cases, seen = (weeks["v"] + weeks["u"]).astype(int), weeks["seen"]
    weeks["v"] = np.random.default_rng(0).binomial(cases, weeks["v"] / cases)
    weeks["u"] = cases - weeks["v"]

    def pearson(unknown):
        log_ratio, false = unknown
        wrong = false * (0.9 - seen) / (0.9 - false) / seen
        share = (1 - wrong) * special.expit(special.logit(0.6) + log_ratio) + 0.6 * wrong
        return ((weeks["v"] - cases * share) ** 2 / (cases * share * (1 - share))).sum() / 29

    best = optimize.minimize(pearson, [-2.3, 0.05], method="Nelder-Mead").fun
    assert optimize.minimize_scalar(lambda x: pearson([x, 0.0168]), (-3, -1)).fun > 3 * best
    with quietly():
        assert screening(weeks).dispersion_ == pytest.approx(best, rel=0.05)
        assert person_time(weeks, dispersion="estimate").dispersion_ == pytest.approx(
            best, rel=0.05
        )
        assert "overdispersion" not in codes(screening(weeks, dispersion=1))
        assert "overdispersion" not in codes(person_time(weeks))


def test_a_fitted_specificity_does_not_use_up_the_residuals_of_a_few_rows():
    # Some specificity fits these three periods almost exactly.
    weeks = pd.DataFrame({"coverage": [0.5, 0.6, 0.7], "seen": [0.0346, 0.0891, 0.2616]})
    weeks = weeks.assign(v=[79, 190, 659], u=[219, 518, 1367])
    with warns("uncertain_dispersion", " 2 degrees"):
        estimated = screening(weeks).conf_int().diff(axis=1)["upper"].item()
    with quietly():
        assert estimated > screening(weeks, dispersion=1).conf_int().diff(axis=1)["upper"].item()


def spells(weeks, **settings):
    X = rows(weeks)
    cases = X.loc[X.index.repeat(X["y"])].assign(y=1, others=0)
    cases["stop"] = 7 * cases["week"] + 1 + np.arange(len(cases)) % 7
    rest = pd.DataFrame({"vaccinated": [0, 1], "stop": 211, "y": 0, "others": [4e6, 6e6]})
    X = pd.concat([cases, rest], ignore_index=True)
    by_week = weeks.set_axis(7 * weeks["week"] + 1)
    given = {k: by_week[v] if isinstance(v, str) else v for k, v in (TEST | settings).items()}
    model = CohortVE(time="stop", **given)
    return model.fit(X[["stop", "vaccinated"]], X[["y", "others"]])


DESIGNS = pytest.mark.parametrize("fit", [screening, person_time, matched, spells])
KNOWN = DiagnosticTest(0.9, 0.98)
EIGHT = pd.DataFrame(
    {
        "week": range(8),
        "coverage": [0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.75, 0.8],
        "v": [3, 5, 11, 22, 24, 19, 14, 12],
        "u": [22, 41, 68, 90, 61, 27, 11, 6],
        "k": [4, 9, 14, 25, 17, 8, 0, 3],
        "n": [100, 120, 120, 150, 150, 120, 60, 100],
    }
).eval("seen = k / n")


@pytest.mark.parametrize(
    ("sp", "n_tests", "expected", "tolerance"),
    [
        (0.98, "n", [0.8211, 0.7451, 0.8852], 1e-4),
        (0.98, None, [0.8180, 0.7437, 0.8774], 1e-4),
        (Beta(98, 2), "n", [0.810, 0.700, 0.993], 2e-3),
        (Beta(98, 2), None, [0.805, 0.697, 0.986], 2e-3),
    ],
)
def test_eight_weeks_match_a_separate_solver(sp, n_tests, expected, tolerance):
    given = {"test": DiagnosticTest(0.9, sp), "positivity": "seen", "n_tests": n_tests}
    X = rows(EIGHT).eval("years = vaccinated * coverage + (1 - vaccinated) * (1 - coverage)")
    with quietly():
        fits = [
            screening(EIGHT, dispersion=1, **given),
            CohortVE(person_time="years", strata="week", **given).fit(X, X["y"]),
        ]
    for model in fits:
        assert_allclose(triple(model), expected, atol=tolerance)
        assert (
            ("exact_positivity" in codes(model))
            == (n_tests is None)
            != ("8 periods" in said(model))
        )


def share_vaccinated(log_ratio, p, weeks):
    true = 1 - 0.02 * (0.9 - p) / (0.88 * p)
    coverage = weeks["coverage"].to_numpy()
    return true * special.expit(special.logit(coverage) + log_ratio) + (1 - true) * coverage


def test_covariates_within_a_period_share_its_sample():
    young = EIGHT.drop(index=[6, 7]).assign(old=0)
    weeks = pd.concat([young, young.eval("old = 1\nv = 2 * v\ncoverage = coverage + 0.1")])
    cases, period = (weeks["v"] + weeks["u"]).to_numpy(), weeks["week"].to_numpy()

    def means(unknowns):
        p, log_ratio = np.exp(unknowns[2:]), unknowns[0] + unknowns[1] * weeks["old"].to_numpy()
        return np.append(share_vaccinated(log_ratio, p[period], weeks), p)

    events, trials = np.append(weeks["v"], young["k"]), np.append(cases, young["n"])
    start = np.append([-1, 0], np.log(young["seen"]))
    best = optimize.minimize(lambda x: -stats.binom.logpmf(events, trials, means(x)).sum(), start).x
    slopes, mean = approx_fprime(best, means, centered=True), means(best)
    error = np.sqrt(np.linalg.inv(slopes.T * trials / (mean * (1 - mean)) @ slopes)[1, 1])
    pearson = ((events - trials * mean) ** 2 / (trials * mean * (1 - mean))).sum() / 10

    given = {"test": KNOWN, "n_tests": "n", "covariates": "old", "method": "wald"}
    found = screening(weeks, dispersion=1, **given).coefficients_.iloc[0]
    assert_allclose(found[["coef", "se"]], [best[1], error], atol=1e-4)
    assert pearson < 1 == screening(weeks, **given).dispersion_


def test_an_estimated_dispersion_counts_the_tests_and_has_students_limits():
    weeks = EIGHT.assign(v=[7, 4, 21, 20, 44, 17, 14, 12])
    cases, k, n = (weeks["v"] + weeks["u"]).to_numpy(), weeks["k"], weeks["n"]

    def loss(unknowns):
        mean = share_vaccinated(unknowns[0], p := unknowns[1:] / 100, weeks)
        return -(stats.binom.logpmf(weeks["v"], cases, mean) + stats.binom.logpmf(k, n, p)).sum()

    def best(low, high):
        start, bounds = [(low + high) / 2, *[5] * 8], [(low, high), *[(2, 90)] * 8]
        return optimize.minimize(loss, start, bounds=bounds, tol=1e-13)

    top = best(-4, 0)
    mean = share_vaccinated(top.x[0], p := top.x[1:] / 100, weeks)
    squares = (weeks["v"] - cases * mean) ** 2 / (cases * mean * (1 - mean))
    dispersion = (squares + (k - n * p) ** 2 / (n * p * (1 - p))).sum() / 7
    model = screening(weeks, test=KNOWN, n_tests="n")
    assert model.dispersion_ == pytest.approx(dispersion, rel=1e-3)
    for limit in np.log1p(-triple(model)[1:]):
        root = np.sqrt(2 * (best(limit, limit).fun - top.fun) / dispersion)
        assert root == pytest.approx(stats.t.ppf(0.975, 7), abs=3e-3)


@DESIGNS
def test_very_many_tests_make_the_positivity_exact(fit):
    weeks, given = season(200, 0.02), {"dispersion": 1} if fit is screening else {}
    weeks["seen"] += weeks["week"] * 1e-9  # matched sets with an exact positivity pool equal values
    with quietly():
        found = [triple(fit(weeks, test=KNOWN, n_tests=n, **given)) for n in (None, 1e9, 20)]
    assert_allclose(found[0], found[1], atol=1e-5)
    assert np.ptp(found[2]) > np.ptp(found[0])


@DESIGNS
def test_weeks_whose_positivities_tie_stay_apart(fit):
    weeks = season(200, 0.02).assign(n=40)
    weeks["seen"] = np.random.default_rng(0).binomial(40, weeks["seen"]) / 40
    with quietly():
        model = fit(weeks, test=KNOWN, n_tests="n")
        untied = fit(weeks.eval("seen = seen + week * 1e-11"), test=KNOWN, n_tests="n")
    assert weeks["seen"].nunique() < 15
    assert "40 tests in each of 30 periods" in said(model)
    assert_allclose(triple(model), triple(untied), atol=1e-6)


def test_a_line_list_has_the_periods_of_its_counts():
    X = rows(EIGHT)
    X = X.loc[X.index.repeat(X["y"])].sample(frac=1, random_state=0).reset_index(drop=True)
    model = ScreeningMethodVE(test=KNOWN, positivity="seen", n_tests="n", dispersion=1)
    for columns in (["week", "coverage", "seen", "n"], ["coverage", "seen", "n"]):
        assert_allclose(
            triple(model.fit(X[columns], X["vaccinated"])), [0.8211, 0.7451, 0.8852], atol=1e-4
        )
    assert np.isfinite(model.predict_proba(X[["coverage", "seen"]])).all()


@pytest.mark.parametrize(
    "columns", [["t"], ["birth_date"], ["onset_date"], ["text_date"], ["dose_month", "week"]]
)
@pytest.mark.parametrize("estimator", [ScreeningMethodVE, CohortVE, MatchedVE])
def test_other_columns_do_not_split_the_periods(estimator, columns):
    X = rows(EIGHT)
    X = X.loc[X.index.repeat(X["y"])].reset_index(drop=True).assign(y=1)
    if estimator is not ScreeningMethodVE:
        X = pd.concat([X, X.assign(y=0, vaccinated=X.index % 2)]).rename_axis("set").reset_index()
    day = pd.to_datetime(7 * X["week"] + X.index % 7, unit="D")
    born = pd.to_datetime(X.index, unit="D")
    X = X.assign(t=X["week"], birth_date=born, onset_date=day, dose_month=X.index % 5, years=1)
    X["text_date"] = day.dt.strftime("%d/%m/%Y")
    given = {ScreeningMethodVE: {"dispersion": 1}, CohortVE: {"person_time": "years"}}
    model = estimator(test=KNOWN, positivity="seen", n_tests="n", **given.get(estimator, {}))
    y = X["vaccinated" if estimator is ScreeningMethodVE else "y"]
    X = X.filter([*columns, "set", "vaccinated", "coverage", "seen", "n", "years"])
    with quietly():
        assert "each of 8 periods" in said(model.fit(X, y))


def sampled_by_day(days_a_period, n_tests):
    """Cases on each of 280 days, whose positivity comes from so many tests in each period."""
    period = np.arange(280) // days_a_period
    n_tests = np.broadcast_to(n_tests, period.max() + 1)
    seen = np.random.default_rng(0).binomial(n_tests, 0.1) / n_tests
    X = pd.DataFrame({"day": range(3, 283), "seen": seen[period], "n": n_tests[period]})
    return X.assign(coverage=0.6, v=2, u=5), period


@pytest.mark.parametrize("days_a_period", [1, 7])
def test_days_make_weeks_only_if_every_week_has_one_sample(days_a_period):
    X, period = sampled_by_day(days_a_period, 100)
    assert (np.diff(X["seen"][::days_a_period]) == 0).any()
    given = {"test": KNOWN, "n_tests": "n", "dispersion": 1}
    found, named = screening(X, **given), screening(X.assign(period=period), **given)
    assert f"each of {280 // days_a_period} periods" in said(found)
    assert_allclose(triple(found), triple(named))


def test_dates_make_calendar_months():
    date = pd.Series(pd.date_range("2023-10-01", "2024-03-31"))
    X = pd.DataFrame({"date": date, "seen": np.where(date.dt.month < 3, 0.1, date.dt.month / 60)})
    X = X.assign(n=date.dt.month * 10, coverage=0.6, v=2, u=5)
    assert "each of 6 periods" in said(screening(X, test=KNOWN, n_tests="n", dispersion=1))


@pytest.mark.parametrize("n_tests", [400, np.arange(100, 128)])
def test_samples_that_are_split_are_named_and_a_column_mends_them(n_tests):
    X, period = sampled_by_day(10, n_tests)
    given = {"test": KNOWN, "n_tests": "n", "dispersion": 1}
    with warns("unclear_periods", "280 periods"):
        screening(X, **given)
    assert "each of 28 periods" in said(screening(X.assign(period=period), **given))


def test_a_missing_date_does_not_discard_the_others():
    X, _ = sampled_by_day(7, 400)
    X = X.assign(date=pd.to_datetime(X.pop("day"), unit="D").mask(X.index == 9))
    assert "each of 41 periods" in said(screening(X, test=KNOWN, n_tests="n", dispersion=1))


def test_regions_with_their_own_samples_need_not_be_named():
    """Each region's weeks tie with one another, and never with the other region's."""
    weeks = season(200, 0.02).assign(n=400, seen=np.tile([0.1, 0.2], 15))
    X = rows(pd.concat([weeks, weeks.eval("n = 500")]))
    X = X.assign(date=pd.to_datetime(7 * X.pop("week") + 3, unit="D"), years=1e4)
    with quietly():
        model = CohortVE(person_time="years", test=KNOWN, positivity="seen", n_tests="n")
        assert "each of 60 periods" in said(model.fit(X, X["y"]))


def test_split_samples_are_named_whatever_the_order_of_the_rows():
    weeks = season(200, 0.02).assign(n=250)
    weeks["seen"] = np.random.default_rng(0).binomial(250, weeks["seen"]) / 250
    by_age = pd.concat([weeks] * 3, ignore_index=True).drop(columns="week")
    with warns("unclear_periods", "90 periods"):
        screening(by_age, test=KNOWN, n_tests="n")


def test_few_positives_among_a_studys_own_tests_are_not_named():
    weeks = season(20, 0.02).assign(n=20)
    weeks["seen"] = (weeks["v"] + weeks["u"]) / 20
    with quietly():
        assert "small_samples" not in codes(screening(weeks, test=KNOWN, n_tests="n"))
        other = weeks.assign(seen=weeks["seen"].to_numpy()[np.arange(30) - 7])
        assert "small_samples" in codes(screening(other, test=KNOWN, n_tests="n"))


def test_ties_by_chance_are_not_taken_for_split_samples():
    weeks = season(200, 0.02).assign(n=[49] + [50] * 29, seen=np.tile([0.1, 0.2, 0.3], 10))
    with quietly():
        model = screening(weeks, test=KNOWN, n_tests="n")
    assert "unclear_periods" not in codes(model)


@DESIGNS
def test_many_periods_with_few_positives_are_named(fit):
    weeks = season(200, 0.02)
    with quietly():
        few, ample = (codes(fit(weeks, test=KNOWN, n_tests=n)) for n in (20, 200))
    assert "small_samples" in few
    assert "small_samples" not in ample


def test_periods_that_only_their_values_tell_apart_are_named():
    weeks = season(200, 0.02).assign(n=40)
    weeks["seen"] = np.random.default_rng(0).binomial(40, weeks["seen"]) / 40
    with warns("unclear_periods", "No column of time"):
        matched(weeks.rename(columns={"week": "t"}), test=KNOWN, n_tests="n")


@pytest.mark.parametrize("columns", [["year", "week"], ["period", "month"], ["day_of_year"]])
def test_tied_weeks_with_several_rows_are_told_apart(columns):
    weeks = season(200, 0.02).assign(n=40, period=range(30), month=1, day_of_year=range(0, 210, 7))
    weeks["seen"] = np.random.default_rng(0).binomial(40, weeks["seen"]) / 40
    weeks["year"], weeks["week"] = divmod(weeks["week"], 15)
    X = pd.concat([weeks.assign(age=age, coverage=0.5 + age / 10) for age in range(3)])
    with quietly():
        model = screening(X[[*columns, "coverage", "seen", "n", "v", "u"]], test=KNOWN, n_tests="n")
    assert "each of 30 periods" in said(model)


def test_one_positivity_and_one_number_of_tests_are_one_sample():
    with quietly():
        model = screening(EIGHT, test=KNOWN, positivity=0.1, n_tests=500)
    assert "500 tests in each of 1 period" in said(model)


@DESIGNS
@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"n_tests": 0}, "n_tests must be a positive number"),
        ({"n_tests": np.nan}, "n_tests must be a positive number"),
        (
            {"n_tests": 50, "positivity": None},
            "n_tests is the number of tests behind the positivity",
        ),
        ({"n_tests": [50, 60]}, "n_tests must be a column's name"),
        ({"n_tests": "zero"}, "n_tests is not positive in row"),
        ({"n_tests": "coverage"}, "n_tests is below 1 in row"),
        ({"n_tests": "gap"}, "n_tests is missing in row"),
    ],
)
def test_bad_numbers_of_tests_are_refused_by_name(fit, given, message):
    weeks = EIGHT.assign(zero=EIGHT["k"], gap=EIGHT["n"].mask(EIGHT["week"] == 3))
    with pytest.raises(ValueError, match=message):
        fit(weeks, **given)


def test_a_series_of_tests_needs_every_period_of_the_positivity():
    n_tests = EIGHT["n"].set_axis(7 * EIGHT["week"] + 1)
    for short in (n_tests.drop(22), n_tests[::2]):
        with pytest.raises(ValueError, match=r"n_tests (has no value|is missing)"):
            spells(EIGHT, n_tests=short)


@pytest.mark.parametrize(
    "fit", [screening, partial(screening, dispersion="ar1"), person_time, spells]
)
@pytest.mark.parametrize("n_tests", [None, 150])
def test_the_cases_do_not_move_the_test(fit, n_tests):
    """They point to a specificity of 0.96, and one week seems to rule out most of the prior."""
    weeks = season(2000, 0.04)
    weeks.loc[2, "seen"] = 1 / 150
    with quietly():
        found = fit(weeks, n_tests=n_tests).posterior_["sp"].quantile([0.1, 0.5, 0.9])
    assert_allclose(found, stats.beta.ppf([0.1, 0.5, 0.9], 98, 2), atol=2e-3)


@pytest.mark.parametrize("fit", [screening, person_time, matched])
@pytest.mark.parametrize("n_tests", [None, 40])
def test_the_false_positive_rate_is_below_the_cases_mean_positivity(fit, n_tests):
    weeks = EIGHT.assign(seen=EIGHT["seen"] / 3 + 0.003)
    share = (weeks["v"] + weeks["u"]) / (weeks["v"] + weeks["u"]).sum()
    false, mean = stats.beta.ppf((np.arange(2000) + 0.5) / 2000, 2, 98), share @ weeks["seen"]
    error = np.sqrt(false * (1 - false) * (share**2).sum() / (n_tests or 1e12))
    weight = stats.norm.cdf((mean - false) / error)
    with quietly():
        found = fit(weeks, n_tests=n_tests).posterior_["sp"].mean()
    assert found == pytest.approx(1 - np.average(false, weights=weight), abs=1e-4)


@pytest.mark.parametrize("fit", [screening, person_time, spells])
def test_cases_that_contradict_the_prior_say_so(fit):
    test = DiagnosticTest(0.9, Beta(990, 10))
    with quietly():
        assert "prior_conflict" not in codes(fit(season(5000, 0.01), test=test))
    with warns("prior_conflict", "specificity below"):
        fit(season(5000, 0.03), test=test)


@pytest.mark.parametrize(
    "settings", [{"smooth": Spline("week")}, {"dispersion": "ar1"}, {"coverage_error": 0.1}]
)
def test_a_sample_widens_curves_noise_and_an_error_of_coverage_alike(settings):
    weeks, settings = season(2000, 0.02), {"test": KNOWN, "dispersion": 1} | settings
    with quietly():
        exact, many, few = (
            screening(weeks, n_tests=n, **settings).estimates_ for n in (None, 1e9, 30)
        )
    assert_allclose(many, exact, atol=2e-4)
    assert (few["upper"] - few["lower"]).mean() > (exact["upper"] - exact["lower"]).mean()


def test_one_positivity_is_named_where_it_biases_the_screening_method():
    coverage = np.linspace(0.05, 0.8, 30)
    infected, wrong = 300 * np.exp(-np.arange(30) / 10), 20
    y = np.c_[coverage * (0.2 * infected + wrong), (1 - coverage) * (infected + wrong)].round()
    X = pd.DataFrame({"week": range(30), "coverage": coverage})
    model = ScreeningMethodVE(test=DiagnosticTest(1, 0.98), positivity=0.1, dispersion=1)
    with warns("coarse_positivity", "one number"):
        assert model.fit(X, y).estimates_["upper"].item() < 0.8
    with quietly():
        assert "coarse_positivity" not in codes(model.fit(X.assign(coverage=0.4), y))
        steady = np.c_[coverage * 60, (1 - coverage) * 200]
        steady = (100 * steady / steady.sum(axis=1, keepdims=True)).round()
        assert "coarse_positivity" not in codes(model.fit(X, steady))
