"""`ConditionalBinomialEfficacy`."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats
from statsmodels.stats.rates import confint_poisson_2indep

from tests.helpers import codes, people, quietly, triple, warns
from vekit import Beta, ConditionalBinomialEfficacy, DiagnosticTest, DifferentialTest, datasets

METHODS = ["compound", "fisher", "exact", "mid-p", "beta-binomial", "wald", "score"]
every_method = pytest.mark.parametrize("method", METHODS)
PFIZER = {"vaccinated": (8, 18198), "unvaccinated": (162, 18325)}


def fitted(method, vaccinated, unvaccinated, **settings):
    with quietly():
        return ConditionalBinomialEfficacy(method=method, **settings).fit_counts(
            vaccinated, unvaccinated
        )


def test_the_three_covid_trials():
    data = datasets.load_covid_trials()
    found = (
        ConditionalBinomialEfficacy(by="trial", allocation_ratio=1).fit(data.X, data.y).estimates_
    )
    assert_allclose(found.loc["AZ-Oxford"], [0.703, 0.391, 0.909], atol=5e-4)
    # The paper's grid gave 0.996 and 0.754 for these two limits.
    assert_allclose(found.loc["Pfizer"], [0.951, 0.749, 0.9953], atol=5e-4)
    assert_allclose(found.loc["Moderna"], [0.941, 0.7547, 0.995], atol=5e-4)


def test_pfizers_own_analysis():
    exact = ConditionalBinomialEfficacy(method="exact").fit_counts(
        **PFIZER, person_time=(2214, 2222)
    )
    assert_allclose(triple(exact), [0.950, 0.900, 0.979], atol=5e-4)
    data = datasets.load_pfizer_person_time()
    bayes = ConditionalBinomialEfficacy(
        method="beta-binomial", prior=Beta(0.700102, 1), person_time="person_years"
    )
    assert_allclose(triple(bayes.fit(data.X, data.y)), [0.950, 0.903, 0.976], atol=5e-4)
    assert bayes.posterior_probability(0.3) > 0.9999
    assert exact.person_time is None


@pytest.mark.parametrize(
    ("load", "method", "printed", "tolerance"),
    [
        (datasets.load_rotarix, "exact", [0.871, 0.796, 0.921], 5e-4),
        (datasets.load_hpv_one_dose, "mid-p", [1, 0.665, 1], 5e-4),
        (datasets.load_fagerland, "score", [-6, -41.5757, -0.2209], 1e-4),
        (datasets.load_fagerland, "wald", [-6, -52.8695, 0.0904], 1e-4),
    ],
)
def test_printed_intervals(load, method, printed, tolerance):
    data = load()
    with quietly():
        model = ConditionalBinomialEfficacy(method=method).fit(data.X, data.y)
    assert_allclose(triple(model), printed, atol=tolerance)


def test_fisher_is_equation_8():
    ve, risk = 1 - 30 / 101, 131 / 11636
    margin = 1.959964 * np.sqrt((2 - ve) ** 2 * (2 - ve - risk) / (11636 * risk))
    model = fitted("fisher", (30, 5807), (101, 5829), allocation_ratio=1)
    assert_allclose(triple(model), [ve, ve - margin, ve + margin], atol=1e-7)
    with warns("not_confidence_interval", "cut"):
        assert triple(ConditionalBinomialEfficacy(method="fisher").fit_counts(**PFIZER))[2] == 1


@pytest.mark.parametrize(("method", "peer"), [("wald", "wald-log"), ("score", "score")])
def test_rate_ratios_match_statsmodels(method, peer):
    model = ConditionalBinomialEfficacy(method=method).fit_counts(
        (20, 100), (45, 110), person_time=(300, 260)
    )
    assert_allclose(
        1 - triple(model)[:0:-1], confint_poisson_2indep(20, 300, 45, 260, method=peer), rtol=1e-5
    )


@pytest.mark.parametrize("prior", [(0.5, 0.5), (0.02, 3)])
@pytest.mark.parametrize("cases", [(0, 7), (12, 30), (40_000, 90_000)])
def test_beta_binomial_is_conjugate(prior, cases):
    model = fitted("beta-binomial", (cases[0], 2e6), (cases[1], 1e6), prior=Beta(*prior))
    share = stats.beta.ppf([0.975, 0.025], prior[0] + cases[0], prior[1] + cases[1])
    assert_allclose(triple(model)[1:], 1 - share / (1 - share) / 2, atol=2e-5)


@pytest.mark.parametrize("sp", [0.995, (995, 5)])
def test_compound_with_a_test_matches_direct_integration(sp):
    values = (
        stats.beta.ppf((np.arange(400) + 0.5) / 400, *sp)
        if isinstance(sp, tuple)
        else np.array([sp])
    )
    risk = np.maximum((400 / 30000 - (1 - values)) / (0.9 + values - 1), 0)

    def density(ve):
        control = risk / (1 / 3 + 2 / 3 * (1 - ve))
        return stats.binom.pmf(210, 30000, (1 - values + (0.9 + values - 1) * control) / 3).mean()

    def limit(level):
        total = integrate.quad(density, 0, 1)[0]
        return optimize.brentq(
            lambda ve: integrate.quad(density, 0, ve)[0] / total - level, 0, 1, xtol=1e-5
        )

    test = DiagnosticTest(0.9, Beta(*sp) if isinstance(sp, tuple) else sp)
    model = fitted("compound", (190, 20000), (210, 10000), test=test)
    assert_allclose(triple(model)[1:], [limit(0.025), limit(0.975)], atol=5e-4)


def test_compound_does_not_overflow_at_a_hundred_million():
    compound, fisher = (fitted(m, (2e5, 5e7), (1e6, 5e7)) for m in ("compound", "fisher"))
    assert_allclose(triple(compound), triple(fisher), atol=1e-5)


def test_the_summary_sets_the_exact_interval_beside_the_compound_one():
    model = ConditionalBinomialEfficacy().fit_counts(**PFIZER)
    summary = model.summary()
    exact = fitted("exact", **PFIZER).conf_int()
    assert_allclose(summary.to_frame()[["exact_lower", "exact_upper"]], exact)
    assert "not_confidence_interval" in codes(model)
    assert "90.0% to 97.9%" in str(summary)
    with warns("not_confidence_interval", "reaches zero"):
        model = ConditionalBinomialEfficacy().fit_counts((30, 1000), (25, 1000))
    assert model.ve_ == pytest.approx(-0.2)


@pytest.mark.slow
@every_method
@pytest.mark.parametrize(
    "test",
    [
        DiagnosticTest(0.8, 0.99),
        DifferentialTest(DiagnosticTest(0.5, 0.998), DiagnosticTest(0.9, 0.99)),
    ],
)
def test_each_method_recovers_ve_through_an_imperfect_test(method, test):
    rng, size = np.random.default_rng(0), 200
    X = pd.DataFrame(
        {"trial": np.repeat(np.arange(size), 2), "vaccinated": np.tile([True, False], size)}
    )
    totals = np.where(X["vaccinated"], 20_000, 10_000)
    positives = rng.binomial(totals, test.apparent(np.where(X["vaccinated"], 0.3, 1) * 0.02, X))
    with quietly():
        model = ConditionalBinomialEfficacy(method=method, test=test, by="trial")
        found = model.fit(X, np.column_stack([positives, totals - positives])).estimates_
    assert found["ve"].mean() == pytest.approx(0.7, abs=0.015)
    assert found.eval("lower <= 0.7 <= upper").mean() >= 0.9  # three standard errors below 95%
    assert model.summary().to_frame()["uncorrected"].median() != pytest.approx(0.7, abs=0.02)


@every_method
def test_an_uncertain_test_widens_every_interval(method):
    tests = DiagnosticTest(0.9, 0.99), DiagnosticTest(Beta(90, 10), Beta(990, 10))
    fixed, uncertain = (triple(fitted(method, (500, 30000), (900, 30000), test=t)) for t in tests)
    assert uncertain[2] - uncertain[1] > 1.2 * (fixed[2] - fixed[1])


@every_method
@pytest.mark.parametrize(
    ("cases", "code"), [((0, 9), "boundary"), ((9, 0), "boundary"), ((0, 0), "no_cases")]
)
def test_zero_cases(method, cases, code):
    with warns(code, "no cases"):
        model = ConditionalBinomialEfficacy(method=method).fit_counts(
            (cases[0], 100), (cases[1], 100)
        )
    ve, lower, upper = triple(model)
    assert_allclose(ve, {(0, 9): 1, (9, 0): -np.inf, (0, 0): np.nan}[cases])
    assert lower < upper <= 1
    assert np.isfinite(lower) or cases[1] == 0


@pytest.mark.parametrize("method", ["exact", "mid-p", "wald", "score"])
def test_fewer_positives_than_false_ones_leave_a_real_interval(method):
    model = ConditionalBinomialEfficacy(method=method, test=DiagnosticTest(0.99, 0.99))
    with warns("boundary", "fewer positives"):
        ve, lower, upper = triple(model.fit_counts((100, 15000), (297, 15000)))
    assert ve == upper == 1
    assert 0.7 < lower < 0.9


def test_person_time_adds_up_in_every_form_of_the_data():
    X = pd.DataFrame({"vaccinated": [1, 0], "years": [0.5, 0.8]})
    y = np.array([[5, 195], [20, 80]])
    model = ConditionalBinomialEfficacy(method="exact", person_time="years")
    expected = triple(model.fit(X.assign(years=[100, 80]), y))
    assert expected[0] == pytest.approx(0.8)
    assert_allclose(triple(model.fit(*people(X, y))), expected)
    assert_allclose(triple(model.fit(X.loc[[0, 0, 1, 1]], [1, 0, 1, 0], y.ravel())), expected)


def test_several_arms_and_subgroups():
    X = pd.DataFrame({"arm": ["low", "high", "saline"] * 2, "sex": list("fffmmm")})
    y = np.array([[20, 980], [5, 995], [50, 950], [9, 491], [4, 496], [30, 470]])
    model = ConditionalBinomialEfficacy(exposure="arm", reference="saline", by="sex").fit(X, y)
    assert_allclose(
        model.estimates_.loc["high", "m"], triple(fitted("compound", (4, 500), (30, 500)))
    )
    assert_allclose(model.predict_proba(X)[:, 1], y[:, 0] / y.sum(axis=1))
    assert_allclose(model.posterior_["ve"].quantile(0.025), model.estimates_["lower"], atol=1e-3)
    assert len(model.plot().get_yticklabels()) == 4


@pytest.mark.parametrize(
    ("settings", "counts", "message"),
    [
        ({"method": "exact"}, {"vaccinated": (8.5, 100)}, "whole counts.*8.5"),
        ({"method": "mid-p"}, {"vaccinated": (8.5, 100)}, "whole counts"),
        ({}, {"person_time": (0, 5)}, "person_time must be two positive"),
        ({"person_time": "years"}, {}, "fit_counts has none"),
        ({"allocation_ratio": 0}, {}, "allocation_ratio"),
        ({"prior": Beta(1, 1)}, {}, "no effect"),
        ({"method": "profile"}, {}, "method must be"),
    ],
)
def test_bad_input(settings, counts, message):
    with pytest.raises(ValueError, match=message):
        ConditionalBinomialEfficacy(**settings).fit_counts(**PFIZER | counts)


@pytest.mark.parametrize(
    ("years", "message"), [([0, 5], "zero for the group 'vaccinated'"), ([-1, 5], "negative")]
)
def test_bad_person_time(years, message):
    X = pd.DataFrame({"vaccinated": [1, 0], "years": years})
    with pytest.raises(ValueError, match=message):
        ConditionalBinomialEfficacy(person_time="years").fit(X, [[1, 9], [5, 5]])


MOSTLY_ILL = [
    ((10, 10), (10, 10), (200, 90)),
    ((20, 30), (28, 30), (1200, 600)),
    ((8, 8), (162, 162), (2214, 2222)),
]


@pytest.mark.parametrize(("method", "peer"), [("wald", "wald-log"), ("score", "score")])
@pytest.mark.parametrize(("vaccinated", "control", "time"), MOSTLY_ILL)
def test_rates_are_poisson_however_many_fell_ill(method, peer, vaccinated, control, time):
    model = ConditionalBinomialEfficacy(method=method).fit_counts(vaccinated, control, time)
    expected = confint_poisson_2indep(vaccinated[0], time[0], control[0], time[1], method=peer)
    assert_allclose(1 - triple(model)[:0:-1], expected, rtol=1e-5)
    assert "Poisson" in str(model.summary())


@pytest.mark.parametrize("method", METHODS[2:])
@pytest.mark.parametrize(("vaccinated", "control", "time"), MOSTLY_ILL)
def test_with_person_time_people_only_set_the_false_positives(method, vaccinated, control, time):
    def fit(multiple, false):
        test = DiagnosticTest(0.7 + false / multiple, 1 - false / multiple)
        counts = [(cases, multiple * size) for cases, size in (vaccinated, control)]
        return triple(
            ConditionalBinomialEfficacy(method=method, test=test).fit_counts(*counts, time)
        )

    for false in (0, 0.02):
        with warns("boundary", "sensitivity.*all are used"):
            few = fit(1, false)
        assert_allclose(few, fit(1000, false), atol=1e-5)


@every_method
def test_a_sensitivity_cancels_from_a_rate_ratio(method):
    with quietly():
        plain, corrected = (
            triple(ConditionalBinomialEfficacy(method=method, test=test).fit_counts(*MOSTLY_ILL[1]))
            for test in (None, DiagnosticTest(0.7, 1))
        )
    assert corrected[0] == pytest.approx(1 - (20 / 1200) / (28 / 600))
    assert_allclose(corrected, plain, atol=1e-6)


def test_one_allocation_ratio_cannot_suit_unequal_arms():
    X = pd.DataFrame({"vaccinated": ["placebo", "high", "low"]})
    model = ConditionalBinomialEfficacy(method="exact", reference="placebo", allocation_ratio=2)
    with warns("allocation_ratio", "gives 2 to 1.*'low' has 1 to 1"):
        model.fit(X, [[100, 9900], [60, 19940], [30, 9970]])
    assert "allocation_ratio" not in codes(model, "'high'")


@pytest.mark.parametrize(
    ("ratio", "time", "message"),
    [
        (0.5, None, "gives 0.5 to 1.*head counts.*'vaccinated' has 2 to 1"),
        (2, (900, 600), "gives 2 to 1.*person-time.*'vaccinated' has 1.5 to 1"),
    ],
)
def test_a_contradicted_allocation_ratio(ratio, time, message):
    model = ConditionalBinomialEfficacy(method="exact", allocation_ratio=ratio)
    with warns("allocation_ratio", message):
        model.fit_counts((60, 20000), (100, 10000), time)


@pytest.mark.parametrize(
    ("sizes", "message"),
    [
        ([14, 7] * 30, "'vaccinated' has 2 to 1 .420 against 210"),
        ([600, 300, 300, 600], "'vaccinated' in stratum '0' has 2 to 1"),
    ],
)
def test_allocation_is_checked_over_subgroups_and_in_each(sizes, message):
    X = pd.DataFrame({"site": np.arange(len(sizes)) // 2, "vaccinated": [1, 0] * (len(sizes) // 2)})
    model = ConditionalBinomialEfficacy(method="wald", by="site", allocation_ratio=1)
    with warns("allocation_ratio", message):
        model.fit(X, [[3, size - 3] for size in sizes])


@pytest.mark.parametrize("sizes", [(20, 10), (115, 85), (1_000_000, 990_000)])
def test_chance_imbalance_and_a_few_exclusions_raise_no_warning(sizes):
    model = ConditionalBinomialEfficacy(method="exact", allocation_ratio=1)
    assert model.fit_counts((2, sizes[0]), (8, sizes[1])).ve_ == pytest.approx(0.75)
