import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from tests.designs.test_published import APPARENT
from tests.helpers import quietly, warns
from vekit import (
    Beta,
    ConditionalBinomialEfficacy,
    DiagnosticTest,
    DifferentialTest,
    MisclassifiedVE,
)
from vekit.planning import apparent_ve, cases_needed, compound_posterior, sample_size

# Memari's Table 2: four widths within each of four VEs, by seven event rates.
TABLE_2 = [
    [37632, 238336, 489216, 2496256, 5005056, 25075456, 50163456],
    [9408, 59584, 122304, 624064, 1251264, 6268864, 12540864],
    [4181, 26482, 54357, 277362, 556117, 2786162, 5573717],
    [2352, 14896, 30576, 156016, 312816, 1567216, 3135216],
    [21751, 145009, 299080, 1531654, 3072371, 15398105, 30805273],
    [5438, 36252, 74770, 382913, 768093, 3849526, 7701318],
    [2417, 16112, 33231, 170184, 341375, 1710901, 3422808],
    [1359, 9063, 18693, 95728, 192023, 962382, 1925330],
    [11064, 79905, 165957, 854372, 1714890, 8599037, 17204221],
    [2766, 19976, 41489, 213593, 428723, 2149759, 4301055],
    [1229, 8878, 18440, 94930, 190543, 955449, 1911580],
    [691, 4994, 10372, 53398, 107181, 537440, 1075264],
    [4553, 37946, 79686, 413607, 831009, 4170221, 8344237],
    [1138, 9486, 19921, 103402, 207752, 1042555, 2086059],
    [506, 4216, 8854, 45956, 92334, 463358, 927137],
    [285, 2372, 4980, 25850, 51938, 260639, 521515],
]


@pytest.mark.parametrize(("accuracy", "prevalence", "ve", "printed"), APPARENT)
def test_apparent_ve(accuracy, prevalence, ve, printed):
    assert 100 * apparent_ve(ve, prevalence, DiagnosticTest(accuracy, accuracy)) == pytest.approx(
        printed, abs=0.05
    )


def test_apparent_ve_with_a_differential_test():
    test = DifferentialTest(
        vaccinated=DiagnosticTest(0.6, 1), unvaccinated=DiagnosticTest(Beta(9, 1), 1)
    )
    assert_allclose(apparent_ve([0, 0.5], 0.1, test), [1 / 3, 2 / 3], atol=1e-5)


def test_the_sample_size_table():
    ve, width, rate = np.ix_(
        [0, 0.3, 0.6, 0.9], [0.1, 0.2, 0.3, 0.4], [0.5, 0.1, 0.05, 0.01, 0.005, 0.001, 0.0005]
    )
    assert np.abs(sample_size(ve, rate, width, z=2.8).reshape(16, 7) - TABLE_2).max() <= 1
    assert sample_size(0.6, 0.01, 0.2, method="wald", z=2.8) == 124_950
    assert sample_size(0.6, 0.01, 0.2) == pytest.approx(213_593 * (2.801585 / 2.8) ** 2, abs=2)


def test_an_imperfect_test_needs_the_size_that_restores_the_precision():
    def width(test):
        arm = sample_size(0.6, 0.014, 0.2, test=test) / 2
        counts = [(arm * test.apparent(risk), arm) for risk in (0.008, 0.02)]
        return (
            MisclassifiedVE(test=test, method="wald")
            .fit_counts(*counts)
            .estimates_.eval("upper - lower")
            .item()
        )

    assert width(DiagnosticTest(0.8, 0.99)) == pytest.approx(width(DiagnosticTest(1, 1)), rel=1e-4)
    fixed, uncertain = (
        sample_size(0.6, 0.05, 0.4, test=DiagnosticTest(0.8, sp)) for sp in (0.99, Beta(990, 10))
    )
    assert uncertain > 1.1 * fixed


def expected_width(test, ve, rate, size):
    """Of the exact interval, at a trial's expected counts."""
    risks = 2 * rate / (2 - ve) * np.array([1 - ve, 1])
    shares = test.apparent(risks, pd.DataFrame({"vaccinated": [True, False]}))
    counts = [(round(size // 2 * share), size // 2) for share in shares]
    with quietly():
        model = ConditionalBinomialEfficacy(method="exact", test=test).fit_counts(*counts)
    return model.estimates_.eval("upper - lower").item()


@pytest.mark.parametrize("method", ["cramer-rao", "wald"])
@pytest.mark.parametrize(
    ("test", "ve", "rate"),
    [
        (DiagnosticTest(0.9, Beta(990, 10)), 0.6, 0.05),
        (DiagnosticTest(0.9, Beta(990, 10)), 0.9, 0.05),
        (DiagnosticTest(0.9, Beta(990, 10)), 0.3, 0.02),
        (DiagnosticTest(1, Beta(99, 1)), 0.6, 0.01),
        (DiagnosticTest(Beta(90, 10), Beta(1, 1, low=0.98)), 0.7, 0.1),
        (DifferentialTest(DiagnosticTest(Beta(70, 30)), DiagnosticTest(Beta(90, 10))), 0.5, 0.02),
    ],
)
def test_a_width_is_refused_only_if_no_trial_gives_it(test, ve, rate, method):
    least = expected_width(test, ve, rate, 10**9)
    with pytest.raises(ValueError, match="alone gives about"):
        sample_size(ve, rate, 0.95 * least, method, test=test)
    widths = least * np.array([1.05, 1.3, 2.5])
    sizes = sample_size(ve, rate, widths, method, test=test)
    found = np.array([expected_width(test, ve, rate, size) for size in sizes])
    assert (found <= widths).all()


def test_a_nearly_certain_test_needs_the_size_of_a_certain_one():
    sharp, fixed = (
        sample_size(0.6, 0.05, 0.2, test=DiagnosticTest(0.9, sp)) for sp in (Beta(99e5, 1e5), 0.99)
    )
    assert fixed <= sharp < 1.001 * fixed


def test_the_computed_event_driven_design():
    design = cases_needed(0.6, 0.3)
    assert (design.cases, design.max_vaccinated, design.stable_cases) == (154, 51, 160)
    assert design.size == pytest.approx(stats.binom.cdf(51, 154, 0.7 / 1.7))
    assert design.power == pytest.approx(stats.binom.cdf(51, 154, 0.4 / 1.4))


@pytest.mark.parametrize(
    ("ve", "null", "ratio"), [(0.9, 0, 1), (0, -0.8, 2), (1, 0.3, 0.5), (0.7, 0.2, 5)]
)
def test_designs_match_enumeration(ve, null, ratio):
    def power(cases):
        chances = [
            stats.binom.pmf(np.arange(cases + 1), cases, 1 - 1 / (1 + ratio * (1 - v)))
            for v in (null, ve)
        ]
        return chances[1][np.cumsum(chances[0]) <= 0.05].sum()

    enough = np.array([power(cases) >= 0.8 for cases in range(400)])
    design = cases_needed([ve], null, alpha=0.05, power=0.8, allocation_ratio=ratio)
    assert (design.cases, design.stable_cases) == (
        [enough.argmax()],
        [np.flatnonzero(~enough)[-1] + 1],
    )


def test_equation_4_does_not_correct_for_the_test():
    # At an overall risk of 0.005 and a VE of 0.7, with a specificity of 0.999.
    test = DiagnosticTest(1, 0.999)
    control_cases = 25_000 * test.apparent(0.01 / 1.3)
    assert compound_posterior(control_cases, 50_000, 0.005, test).idxmax() == pytest.approx(
        0.619, abs=1e-3
    )
    assert compound_posterior(
        control_cases, 50_000, test.apparent(0.005), test
    ).idxmax() == pytest.approx(0.390, abs=1e-3)


def test_equation_4_averages_over_a_scaled_prior():
    def density(ve, se):
        def likelihood(v):
            return stats.binom.pmf(190, 50_000, 0.005 * se / (2 - v))

        return likelihood(ve) / integrate.quad(likelihood, 0, 1)[0]

    expected = [
        integrate.quad(lambda se, v=v: density(v, se), 0.8, 1)[0] / 0.2 for v in (0.6, 0.8, 1)
    ]
    found = compound_posterior(
        190, 50_000, 0.005, DiagnosticTest(Beta(1, 1, low=0.8), 1), ve=[0.6, 0.8, 1]
    )
    assert_allclose(found, expected, rtol=1e-4)


def test_equation_4_at_a_hundred_million():
    grid = np.linspace(0.699, 0.701, 2001)
    assert compound_posterior(1e8 * 0.5 / 1.3, 1e8, 0.5, ve=grid).sum() * 1e-6 == pytest.approx(
        1, abs=1e-4
    )
    with warns("coarse_grid"):
        compound_posterior(1e8 * 0.5 / 1.3, 1e8, 0.5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: apparent_ve(75, 0.01, DiagnosticTest()), "percentage"),
        (lambda: apparent_ve(-1, 0.9, DiagnosticTest()), "risk above 1"),
        (lambda: sample_size(0.6, 0, 0.2), "event_rate"),
        (lambda: sample_size(0.9, 0.8, 0.2), "risk above 1"),
        (lambda: sample_size(1, 0.01, 0.2, "wald"), "ve must be below 1"),
        (lambda: sample_size(0.6, 0.01, 0.2, power=0.9, z=2.8), "either z"),
        (lambda: sample_size(0.6, 0.01, 0.2, "exact"), "method"),
        (
            lambda: sample_size(0.6, 0.01, 0.1, test=DiagnosticTest(1, Beta(99, 1))),
            "whatever the size",
        ),
        (lambda: cases_needed(0.3, 0.3), "must be above null_ve"),
        (lambda: cases_needed(0.3001, 0.3), "needs about"),
        (lambda: cases_needed(0.6, 0.3, power=90), "percentage"),
        (lambda: compound_posterior(11, 10, 0.1), "control_cases"),
    ],
)
def test_impossible_designs(call, message):
    with pytest.raises(ValueError, match=message):
        call()
