"""What the estimators that take a positivity share: its noise, and a test unlike its prior."""

from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

from tests.helpers import quietly, warns
from vekit import (
    Beta,
    CohortVE,
    DiagnosticTest,
    DifferentialTest,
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
    return ScreeningMethodVE(**TEST, **settings).fit(X, weeks[["v", "u"]])


def rows(weeks):
    groups = (weeks.assign(vaccinated=v, y=weeks[name]) for v, name in enumerate("uv"))
    return pd.concat(groups, ignore_index=True).drop(columns=["v", "u"])


def person_time(weeks, **settings):
    X = rows(weeks).eval("years = 4000 + 2000 * vaccinated")
    X = pd.concat([X[:3].assign(years=0, y=0), X[::-1]])  # rows that the fit must drop
    return CohortVE(person_time="years", strata="week", **TEST, **settings).fit(X, X["y"])


def matched(weeks):
    """Each case has a set, with five controls of whom three are vaccinated."""
    X = rows(weeks)
    cases = X.loc[X.index.repeat(X["y"])].reset_index(drop=True).assign(y=1, others=0)
    controls = (cases.assign(vaccinated=v, y=0, others=2 + v) for v in (0, 1))
    X = pd.concat([cases, *controls]).rename_axis("set").reset_index()
    X["dose_day"], X["week"] = X["set"] % 97, X["week"].mask(X["set"] % 20 == 0)
    return MatchedVE(**TEST).fit(X.drop(columns="y"), X[["y", "others"]])


def said(model):
    return " ".join(str(model.summary()).split())


@pytest.mark.parametrize("fit", [screening, person_time, matched])
def test_one_week_far_below_its_neighbours_is_named(fit):
    weeks = season(400, 0.02)
    with quietly():
        assert "jumps" not in said(fit(weeks))
    weeks.loc[2, "seen"] = 1 / 150
    with warns("positivity jumps about"):
        fit(weeks)


def test_noise_that_is_harmless_with_a_known_test_is_named_with_an_uncertain_one():
    weeks = season(2000, 0.02)
    weeks["seen"] *= np.tile([0.85, 1.15], 15)
    with warns("positivity jumps about"):
        model = screening(weeks)
    with quietly():
        model.set_params(test=DiagnosticTest(0.9, 0.98)).fit(weeks, weeks[["v", "u"]])
    assert "jumps" not in said(model)


def test_sets_with_no_time_or_the_wrong_one_say_that_the_noise_is_not_checked():
    X = rows(season(60, 0.02)).drop(columns="week")
    cases = X.loc[X.index.repeat(X["y"])].assign(y=1).reset_index(drop=True)
    controls = cases.assign(y=0, vaccinated=np.arange(len(cases)) % 5 < 3)
    X = pd.concat([cases, controls]).astype({"vaccinated": bool}).rename_axis("set").reset_index()
    born = pd.to_datetime(np.random.default_rng(0).permutation(len(X)), unit="D")
    for each in (X, X.assign(born=born)):
        with quietly():
            text = said(
                MatchedVE(test=DiagnosticTest(0.9, 0.98), positivity="seen").fit(each, X["y"])
            )
        assert "taken as exact" in text
        assert "jumps" not in text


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
        assert "vary more" not in said(screening(weeks, dispersion=1)) + said(person_time(weeks))


def test_a_fitted_specificity_does_not_use_up_the_residuals_of_a_few_rows():
    # Some specificity fits these three periods almost exactly.
    weeks = pd.DataFrame({"coverage": [0.5, 0.6, 0.7], "seen": [0.0346, 0.0891, 0.2616]})
    weeks = weeks.assign(v=[79, 190, 659], u=[219, 518, 1367])
    with warns("2 degrees of freedom"):
        estimated = screening(weeks).conf_int().diff(axis=1)["upper"].item()
    with quietly():
        assert estimated > screening(weeks, dispersion=1).conf_int().diff(axis=1)["upper"].item()


def spells(weeks):
    X = rows(weeks)
    cases = X.loc[X.index.repeat(X["y"])].assign(y=1, others=0)
    cases["stop"] = 7 * cases["week"] + 1 + np.arange(len(cases)) % 7
    rest = pd.DataFrame({"vaccinated": [0, 1], "stop": 211, "y": 0, "others": [4e6, 6e6]})
    X = pd.concat([cases, rest], ignore_index=True)
    by_week = weeks["seen"].set_axis(7 * weeks["week"] + 1)
    model = CohortVE(time="stop", test=TEST["test"], positivity=by_week)
    return model.fit(X[["stop", "vaccinated"]], X[["y", "others"]])


def specificity_on_a_grid(weeks):
    """Its quantiles from these weeks alone, and with a week that adds only 1 positive in 150.

    One low week among many counts for less than it would alone, so a fit lies between the two.
    """
    false = stats.beta(2, 98).ppf((np.arange(300) + 0.5) / 300)
    ratio, rate = np.geomspace(0.02, 0.4, 200), false[:, None, None]
    found = 0.6 * ratio[:, None] / (0.6 * ratio[:, None] + 0.4)
    seen, v, u = weeks[["seen", "v", "u"]].to_numpy().T
    wrong = np.minimum(rate * (0.9 - seen) / (0.9 - rate) / seen, 1)
    share = (1 - wrong) * found + 0.6 * wrong
    log = np.log(share) @ v + np.log1p(-share) @ u
    alone = np.exp(log - log.max()) @ (np.sqrt(ratio) / (1 + ratio))
    return [
        1 - np.interp([0.975, 0.5, 0.025], (np.cumsum(mass) - mass / 2) / mass.sum(), false)
        for mass in (alone, alone * stats.beta(2, 150).sf(false))
    ]


def fit_with_a_low_week(fit, tests):
    weeks = season(tests, 0.02)
    weeks.loc[2, "seen"] = 1 / 150
    with warns("A positivity of 0.00667 is far lower"):
        model = fit(weeks)
    found = model.posterior_["sp"].quantile([0.025, 0.5, 0.975]).to_numpy()
    return model, found, *specificity_on_a_grid(weeks.drop(index=2))


@pytest.mark.parametrize("fit", [partial(screening, dispersion=1), person_time, spells])
@pytest.mark.parametrize("tests", [500, 4000])
def test_one_low_week_with_many_cases_does_not_cut_off_the_specificity(fit, tests):
    model, found, least, most = fit_with_a_low_week(fit, tests)
    assert found == pytest.approx(found.clip(least, most), abs=5e-4)
    assert model.estimates_["ve"].item() == pytest.approx(0.9, abs=0.01)


@pytest.mark.parametrize("fit", [partial(screening, dispersion="ar1"), matched])
def test_nor_does_it_in_the_models_that_learn_less_from_the_other_weeks(fit):
    _, (lower, median, upper), least, most = fit_with_a_low_week(fit, 500)
    assert median == pytest.approx(np.clip(median, least[1], most[1]), abs=1e-3)
    assert lower < most[0] < least[2] < upper


def test_small_strata_that_share_a_low_week_do_not_cut_it_off_either():
    weeks = season(60, 0.02)
    weeks.loc[2, "seen"] = 1 / 150
    X = pd.concat([weeks.assign(site=site) for site in range(8)], ignore_index=True)
    with warns("0.00667 is far lower"):
        model = screening(X, by="site", dispersion=1)
    assert model.posterior_["sp"].quantile(0.025) < 0.98


def test_a_low_week_says_nothing_of_a_difference_in_specificity_between_groups():
    weeks = season(4000, 0.02)
    weeks.loc[2, "seen"] = 1 / 150
    X = rows(weeks).eval("years = 4000 + 2000 * vaccinated")
    test = DifferentialTest(*(DiagnosticTest(0.9, Beta(98, n)) for n in (2, 2.001)))
    model = CohortVE(person_time="years", strata="week", test=test, positivity="seen")
    found = []
    for cases in (X["y"], X["y"].mask(X["week"] == 2, X["y"].shift(30).fillna(X["y"].shift(-30)))):
        with warns("far lower"):
            found.append(
                model.fit(X, cases).posterior_[["sp_vaccinated", "sp_unvaccinated"]].median()
            )
    assert found[0].tolist() == pytest.approx(found[1].tolist(), abs=3e-4)


@pytest.mark.parametrize("shape", ["equal cases", "rounded", "a large region"])
def test_periods_of_unequal_size_are_not_taken_for_a_wrong_positivity(shape):
    weeks = season(2000, 0.02)
    if shape == "equal cases":
        weeks[["v", "u"]] = (300 * weeks[["v", "u"]].div(weeks["v"] + weeks["u"], axis=0)).round()
    elif shape == "rounded":
        weeks["seen"] = weeks["seen"].round(2)
    else:
        sizes = enumerate([200, 220, 240, 260, 3000])
        weeks = pd.concat([season(n, 0.02).eval(f"seen = seen + {at} / 1e5") for at, n in sizes])
    with quietly():
        assert "far lower" not in said(screening(weeks, dispersion=1))


def test_a_low_week_is_named_though_testing_grows_twentyfold():
    weeks = season(np.geomspace(200, 4000, 30), 0.02)
    weeks.loc[9, "seen"] = 0.015
    with warns("0.015 is far lower"):
        assert screening(weeks).posterior_["sp"].median() == pytest.approx(0.98, abs=0.005)


def test_so_is_a_peak_that_holds_over_a_third_of_the_cases():
    weeks = season(1000, 0.02).iloc[[0, 3, 6, 15, 25, 29]].reset_index(drop=True)
    weeks.loc[3, "seen"] = 0.015
    with warns("0.015 is far lower"):
        assert screening(weeks, dispersion=1).posterior_["sp"].quantile(0.025) < 0.98


@pytest.mark.parametrize("fit", [screening, person_time])
def test_a_low_week_that_is_a_stratum_of_its_own_is_named(fit):
    weeks = season(1000, 0.02).eval("peak = week == 15")
    with quietly():
        assert "far lower" not in said(fit(weeks, by="peak"))
    weeks.loc[15, "seen"] = 0.008
    with warns("0.008 is far lower.* can decide the specificity for all"):
        fit(weeks, by="peak")


@pytest.mark.parametrize(
    ("fit", "low"),
    [(screening, 0.015), *((partial(person_time, dispersion="estimate"), p) for p in (0, 0.015))],
)
def test_a_low_week_does_not_set_the_dispersion(fit, low):
    weeks = season(3000, 0.02)
    cases = (weeks["v"] + weeks["u"]).astype(int)
    weeks["v"] = np.random.default_rng(0).binomial(cases, weeks["v"] / cases)
    weeks["u"] = cases - weeks["v"]
    with quietly():
        without = fit(weeks.drop(index=15)).dispersion_
    weeks.loc[15, "seen"] = low
    with warns("far lower"):
        model = fit(weeks)
    assert model.dispersion_ == pytest.approx(without, rel=0.01)
    assert "positivity does not" not in said(model)


def test_a_low_week_does_not_bend_a_curve():
    weeks = season(3000, 0.02)
    weeks.loc[15, "seen"] = 0.015
    with warns("far lower"):
        model = screening(weeks, smooth=Spline("week"), dispersion=1)
    assert model.estimates_["ve"].to_numpy() == pytest.approx(0.9, abs=0.01)
    assert "abruptly" not in said(model)


@pytest.mark.parametrize("fit", [screening, person_time])
def test_a_flat_season_with_no_time_warns_that_its_own_positivity_is_noisy(fit):
    rng = np.random.default_rng(0)
    v, u = rng.poisson([[19], [21]], (2, 30))
    weeks = pd.DataFrame({"coverage": 0.6, "v": v, "u": u, "seen": (v + u) / rng.poisson(1000, 30)})
    weeks["week"] = [f"p{n}" for n in range(30)]
    with warns("Each positivity has few cases"):
        fit(weeks)
    with quietly():
        text = said(fit(season(2000, 0.02).assign(week=weeks["week"])))
    assert "taken as exact" in text
    assert "few cases" not in text


def test_one_positivity_is_named_where_it_biases_the_screening_method():
    coverage = np.linspace(0.05, 0.8, 30)
    infected, wrong = 300 * np.exp(-np.arange(30) / 10), 20
    y = np.c_[coverage * (0.2 * infected + wrong), (1 - coverage) * (infected + wrong)].round()
    X = pd.DataFrame({"week": range(30), "coverage": coverage})
    model = ScreeningMethodVE(test=DiagnosticTest(1, 0.98), positivity=0.1, dispersion=1)
    with warns("positivity is one number"):
        assert model.fit(X, y).estimates_["upper"].item() < 0.8
    with quietly():
        assert "one number" not in said(model.fit(X.assign(coverage=0.4), y))
        steady = np.c_[coverage * 60, (1 - coverage) * 200]
        steady = (100 * steady / steady.sum(axis=1, keepdims=True)).round()
        assert "one number" not in said(model.fit(X, steady))
