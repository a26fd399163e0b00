import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.base import clone

from tests.helpers import ONTARIO, FadingSensitivity, triple, warns
from vekit import AccuracyModel, Beta, DiagnosticTest, DifferentialTest, TestNegativeVE


@pytest.mark.parametrize(
    ("limits", "shapes"),
    [
        ((0.63, 0.73), (226.2, 106.0)),
        ((0.9279, 0.9843), (168.7, 6.84)),
        ((0.9973, 0.9997), (3041, 3.64)),
    ],
)
def test_published_priors_from_quantiles(limits, shapes):
    prior = Beta.from_quantiles(*limits)
    assert_allclose((prior.a, prior.b), shapes, rtol=2e-3)


@pytest.mark.parametrize(
    "limits", [(0.001, 0.999), (1e-7, 1e-5), (0.999999, 0.9999999), (0.5, 0.5001), (0.02, 0.3)]
)
@pytest.mark.parametrize("levels", [(0.025, 0.975), (0.1, 0.6)])
def test_solutions_have_the_quantiles_asked_for(limits, levels):
    prior = Beta.from_quantiles(*limits, levels)
    assert_allclose(stats.beta.cdf(limits, prior.a, prior.b), levels, atol=1e-7)


def test_prior_from_median_and_from_counts():
    prior = Beta.from_median(0.99, 0.98)
    assert_allclose((prior.a, prior.b), (606, 6.44), rtol=2e-3)
    assert Beta.from_counts(95, 100) == Beta(96, 6)


def test_scaled_beta_matches_scipy():
    ours, theirs = Beta(3, 2, low=0.5, high=0.9), stats.beta(3, 2, loc=0.5, scale=0.4)
    x = np.array([0.1, 0.6, 0.95])
    for method in ("ppf", "isf", "cdf"):
        assert_allclose(getattr(ours, method)(x), getattr(theirs, method)(x))
    assert ours.mean() == pytest.approx(theirs.mean())


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Beta(0, 1), "positive"),
        (lambda: Beta(1, 1, low=50, high=100), "percentage"),
        (lambda: Beta.from_quantiles(63, 73), "pass 0.63"),
        (lambda: Beta.from_quantiles(0.7, 0.6), "lower < upper"),
        (lambda: Beta.from_median(0.9, 0.95), "lower < median"),
        (lambda: Beta.from_counts(11, 10), "correct <= total"),
    ],
)
def test_bad_priors_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_predictive_values_by_counting():
    # Of 10,000 people 1,000 are infected: 800 true and 450 false positives.
    test = DiagnosticTest(0.8, 0.95)
    assert test.apparent(0.1) == pytest.approx(0.125)
    assert test.ppv(0.1) == pytest.approx(800 / 1250)
    assert test.npv(0.1) == pytest.approx(8550 / 8750)
    assert_allclose(test.correct([0.125, 0.05]), [0.1, 0], atol=1e-12)
    assert test.prevalence_threshold() == pytest.approx((np.sqrt(0.8 * 0.05) - 0.05) / 0.75)
    assert DiagnosticTest(Beta(8, 2), stats.beta(19, 1)).ppv(0.1) == pytest.approx(800 / 1250)


def test_correct_says_when_it_reaches_a_limit():
    with warns("impossible_positivity"):
        assert DiagnosticTest(0.8, 0.95).correct(0.01) == 0
    with pytest.raises(ValueError, match="percent"):
        DiagnosticTest(0.8, 0.95).ppv(10)


def test_combined_tests():
    a, b = DiagnosticTest(0.9, 0.95), DiagnosticTest(Beta(8, 2), 0.9)
    assert_allclose((a & b).apparent([1, 0]), [0.72, 0.005])
    assert_allclose((a | b).apparent([1, 0]), [0.98, 0.145])
    assert ((a & b) | b).n_parameters == 2
    both = TestNegativeVE(test=a & DiagnosticTest(0.8, 0.9)).fit_counts(**ONTARIO)
    same = TestNegativeVE(test=DiagnosticTest(0.72, 0.995)).fit_counts(**ONTARIO)
    assert_allclose(triple(both), triple(same))


@pytest.mark.parametrize("shared", ["se", "sp"])
def test_a_shared_unknown_is_one_unknown(shared):
    part = DiagnosticTest(Beta(9, 1), Beta(99, 1))
    test = DifferentialTest(vaccinated=part, unvaccinated=part, shared=shared)
    u = np.random.default_rng(0).random((5, test.n_parameters))
    found = dict(
        zip(["se", "sp"], test.accuracy(u, pd.DataFrame({"vaccinated": [1, 0]})), strict=True)
    )
    for name, values in found.items():
        assert (values[:, 0] == values[:, 1]).all() == (name == shared)


@pytest.mark.parametrize(
    "test",
    [
        DiagnosticTest(stats.beta(9, 1), Beta(99, 1)),
        DiagnosticTest(0.9, 0.99) & DiagnosticTest(0.8, stats.uniform(0.9, 0.1)),
        DifferentialTest(DiagnosticTest(0.7, 1), DiagnosticTest(0.9, 1)),
        FadingSensitivity(),
    ],
)
def test_tests_are_parameter_objects(test):
    assert clone(test) == copy.deepcopy(test) == pickle.loads(pickle.dumps(test)) == test
    assert test != DiagnosticTest(0.6, 0.9)
    assert "0x" not in repr(test)


def test_nested_parameters_can_be_set():
    original = TestNegativeVE(test=DiagnosticTest(0.9, 0.99))
    changed = clone(original).set_params(test__se_prior=0.8)
    assert (changed.test.se_prior, original.test.se_prior) == (0.8, 0.9)


def test_scipy_priors_give_the_same_posterior():
    fits = [
        TestNegativeVE(test=DiagnosticTest(kind(226, 106), kind(606, 6))).fit_counts(**ONTARIO)
        for kind in (Beta, stats.beta)
    ]
    assert_allclose(*map(triple, fits), atol=1e-8)


class Returns(AccuracyModel):
    n_parameters = 1

    def __init__(self, function):
        self._function = function

    def accuracy(self, u, X):
        return self._function(u)


@pytest.mark.parametrize(
    ("test", "message"),
    [
        (DiagnosticTest(95, 0.99), r"se_prior.*95.*pass 0\.95"),
        (DiagnosticTest(0.4, 0.6), r"se \+ sp > 1"),
        (DiagnosticTest(Beta(20, 80), Beta(30, 70)), r"se \+ sp > 1"),
        (DiagnosticTest(stats.norm(0.9, 0.1), 1), r"on \[0, 1\]"),
        (DiagnosticTest((0.8, 0.9), 1), "from_quantiles"),
        (DifferentialTest(DiagnosticTest(1, 0.9), DiagnosticTest(1, 0.8), "sp"), "same sp_prior"),
        (DifferentialTest(DiagnosticTest(), DiagnosticTest(), "both"), "shared must be"),
        (DifferentialTest(0.9, DiagnosticTest()), "accuracy model"),
        (0.9, "accuracy model"),
        (Returns(lambda u: (90 + u, 0.99)), "percentages"),
        (Returns(lambda u: (u[:, 0], 0.99)), "broadcastable"),
        (Returns(lambda u: (u * np.nan, 0.99)), "NaN"),
        (FadingSensitivity(), "days_since_onset"),
    ],
)
def test_bad_tests_are_refused(test, message):
    with pytest.raises(ValueError, match=message):
        clone(TestNegativeVE(test=test)).fit_counts(**ONTARIO)
