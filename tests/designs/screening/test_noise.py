"""Noise that lasts: against generalised least squares, and on awkward tables."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

from tests.helpers import agency_file, codes, people, quietly, triple, warns
from vekit import Beta, DiagnosticTest, ScreeningMethodVE, Spline, TestNegativeVE
from vekit.simulate import ScreeningSimulator, round_trip

CURVE = Spline("week", penalty="bayes")


def noisy(weeks, cases, sd=0.2, rho=0.6):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"week": weeks, "coverage": 0.6})
    noise = rng.multivariate_normal(0 * weeks, sd**2 * rho ** np.abs(weeks[:, None] - weeks))
    events = rng.binomial(cases, special.expit(special.logit(0.6) - 1 + noise))
    return X, np.column_stack([events, cases - events])


def ar1(**settings):
    return ScreeningMethodVE(dispersion="ar1", **settings)


@pytest.mark.parametrize("sd", [0, 0.2])
def test_large_counts_with_gaps_match_generalised_least_squares(sd):
    weeks = np.delete(np.arange(60), np.r_[10:18, 30, 41, 42])
    X, y = noisy(weeks, 20_000, sd)
    seen, variance = np.log(y[:, 0] / y[:, 1] / 1.5), (1 / y).sum(axis=1)
    # A fifth of the prior is on no noise, and the rest is half-Cauchy.
    sizes = np.append(0, stats.halfcauchy(scale=0.2).ppf((np.arange(400) + 0.5) / 400))
    found = []
    for size, rho in ((s, r) for s in sizes for r in 0.98 * (np.arange(12) + 0.5) / 12):
        precision = np.linalg.inv(
            size**2 * rho ** np.abs(weeks[:, None] - weeks) + np.diag(variance)
        )
        total = precision.sum()
        mean = precision.sum(axis=0) @ seen / total
        misfit = (seen - mean) @ precision @ (seen - mean)
        evidence = (np.linalg.slogdet(precision)[1] - misfit - np.log(total)) / 2
        found.append((mean, total**-0.5, evidence + np.log(0.8 / 400 if size else 0.2)))
    mean, deviation, evidence = np.transpose(found)
    weight = special.softmax(evidence - np.log(np.cosh(mean / 2)))

    def miss(x, level):
        return special.ndtr((x - mean) / deviation) @ weight - level

    expected = [-np.expm1(optimize.brentq(miss, -5, 5, level)) for level in (0.5, 0.975, 0.025)]
    model = ar1().fit(X, y)
    assert_allclose(triple(model), expected, atol=0.02 * np.ptp(expected))
    assert model.diagnostics_["noise_sd"].item() == pytest.approx(sd, abs=0.05)
    assert "Noise" in str(model.summary())


@pytest.mark.slow
def test_bands_cover_where_independent_ones_do_not():
    simulator = ScreeningSimulator(
        shape="linear", n_weeks=80, populations={"all": 10**6}, noise_sd=0.15, noise_correlation=0.6
    )
    with quietly():
        lasting, independent = (
            round_trip(
                ScreeningMethodVE(smooth=CURVE, dispersion=d),
                simulator,
                25,
                average=True,
                progress=False,
            ).iloc[0]
            for d in ("ar1", "estimate")
        )
    assert lasting.coverage > 0.93 - 2 * lasting.coverage_se
    assert independent.coverage < 0.9
    assert independent.warned == 1


def test_times_at_which_the_curve_says_nothing_are_named():
    X, y = noisy(np.arange(60), 2000)
    y[:, 0] = (y[:, 0] * np.exp(np.sin(X["week"] / 5))).round()
    early = X["week"] < 15  # before the rollout, so that no case was vaccinated
    X.loc[early, "coverage"], y[early, 0] = 1e-6, 0
    with warns("uninformed_times"):
        model = ar1(smooth=CURVE).fit(X, y)
    last = model.estimates_.query("lower < -1 and upper > 0.8").index.max()
    assert "uninformed_times" in codes(model, rf"'week' 0 to {last}\. ")
    with quietly():
        assert "uninformed_times" in codes(ScreeningMethodVE(smooth=CURVE).fit(X, y))
    assert "uninformed_times" not in codes(ar1(smooth=CURVE).fit(X[~early], y[~early]))


def test_sparse_weeks_and_people_give_the_answer_of_counts():
    X, y = noisy(np.arange(70), np.tile([0, 1, 2, 0, 9], 14))
    model = ar1(smooth=CURVE)
    expected = model.fit(X, y).estimates_
    # So few cases hide any plausible noise, so the curve is nearly that of binomial counts.
    binomial = ScreeningMethodVE(smooth=CURVE, dispersion=1).fit(X, y).estimates_
    errors = np.log((1 - binomial["lower"]) / (1 - binomial["ve"])) / 1.96
    assert (np.log((1 - expected) / (1 - binomial)).abs().div(errors, axis=0) < 0.6).all(axis=None)
    assert_allclose(model.fit(*people(X, y)).estimates_, expected, atol=1e-6)


def test_the_time_is_found_by_name_by_type_or_by_order():
    X, y = noisy(np.arange(40), 3000)
    expected, shuffled = triple(ar1().fit(X, y)), np.random.default_rng(0).permutation(40)
    dated = X[["coverage"]].assign(onset=pd.date_range("2021-11-01", periods=40, freq="7D"))
    assert_allclose(triple(ar1().fit(dated.iloc[shuffled], y[shuffled])), expected, atol=1e-9)
    assert_allclose(triple(ar1(coverage=1, time=0).fit(X.to_numpy(), y)), expected, atol=1e-9)
    named = X.rename(columns={"week": "epiweek"}).assign(year=2021, days_since_dose=X.index % 3)
    assert_allclose(triple(ar1().fit(named.iloc[shuffled], y[shuffled])), expected, atol=1e-9)
    with warns("time_guessed", "consecutive"):
        assert_allclose(triple(ar1().fit(X[["coverage"]], y)), expected, atol=1e-9)


def test_finer_times_do_not_narrow_the_interval():
    X, y = people(*noisy(np.arange(50), 150, sd=0.4, rho=0.7))
    within = np.random.default_rng(0).random(len(X))
    widths = [
        np.ptp(
            triple(ar1().fit(X.assign(week=X["week"] + np.floor(parts * within) / parts), y))[1:]
        )
        for parts in (1, 7, 168)
    ]
    assert_allclose(widths, widths[0], rtol=0.15)


def test_a_choice_among_columns_of_time_is_announced():
    X, y = noisy(np.arange(40), 3000)
    with warns("time_guessed", "'week', 'day of week'.*takes 'week'"):
        found = triple(ar1().fit(X.assign(**{"day of week": X["week"] % 7}), y))
    assert_allclose(found, triple(ar1().fit(X, y)))


def test_a_group_with_no_vaccinated_cases_is_pointed_to_the_profile():
    X, y = noisy(np.arange(40), 30)
    X["age"] = np.tile(["young", "old"], 20)
    y[::2, 0] = 0
    with warns("boundary", "too wide"):
        ar1(covariates="age").fit(X, y)
    with warns("boundary", "priors"):
        ScreeningMethodVE(covariates="age", method="bayes").fit(X, y)


def test_strata_have_their_own_noise_and_share_a_test():
    parts = [noisy(np.arange(50), 5000, sd) for sd in (0, 0.3)]
    X = pd.concat([X.assign(age=age) for age, (X, _) in enumerate(parts)], ignore_index=True)
    y, settings = np.vstack([y for _, y in parts]), {"by": "age", "positivity": 0.2}
    fixed = ar1(test=DiagnosticTest(0.9, 0.98), **settings).fit(X, y)
    with quietly():  # the far tail of so vague a prior is hard to integrate, as the fit may say
        uncertain = ar1(test=DiagnosticTest(0.9, Beta(98, 2)), **settings).fit(X, y)
    assert_allclose(fixed.diagnostics_["noise_sd"], [0, 0.35], atol=0.07)
    assert (fixed.ve_ > fixed.summary().to_frame()["uncorrected"] + 0.02).all()
    assert (uncertain.estimates_["upper"] > fixed.estimates_["upper"]).all()


def test_cdc_cases_have_lasting_noise():
    rates = pd.read_csv(agency_file("cdc_rates.csv"))
    X = rates.query(
        "outcome == 'case' and `Vaccine product` == 'all_types' and `Age group` == '50-64'"
    )
    X = X.assign(week=X["MMWR week"].rank())
    model = ScreeningMethodVE(
        coverage=("Fully vaccinated population", "Unvaccinated population"), smooth=CURVE
    )
    y = X[["Vaccinated with outcome", "Unvaccinated with outcome"]]
    with warns("correlated_noise"):
        model.fit(X, y)
    assert (
        model.set_params(dispersion="ar1").fit(X, y).diagnostics_["noise_correlation"].item() > 0.5
    )


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (ar1(method="wald"), "cannot carry the uncertainty of dispersion='ar1'"),
        (ar1(smooth=Spline("week", penalty="gcv")), "would follow the noise"),
        (ar1(by="week"), "needs several times in a stratum"),
        (ar1(time="day"), "needed for time, is missing"),
        (ScreeningMethodVE(time="week"), "no effect without dispersion='ar1'"),
        (
            ScreeningMethodVE(dispersion="AR1"),
            "a positive number or one of 'estimate', 'by', 'ar1'",
        ),
        (TestNegativeVE(dispersion="ar1"), "dispersion must be"),
    ],
)
def test_bad_settings(model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(*noisy(np.arange(20), 100))
