"""`round_trip`, and a quick one for every estimator with every kind of test."""

from types import SimpleNamespace

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from tests.helpers import quietly, warns
from vekit import (
    AccuracyModel,
    Beta,
    ConditionalBinomialEfficacy,
    ContactVIPE,
    DiagnosticTest,
    DifferentialTest,
    MisclassifiedVE,
    ScreeningMethodVE,
    Spline,
    TestNegativeVE,
    simulate,
)
from vekit.simulate import TrialSimulator, round_trip

WALD = MisclassifiedVE(method="wald")
SMALL = simulate.TrialSimulator(n_vaccinated=2000, n_unvaccinated=2000, risk=0.1)


class Weak(AccuracyModel):
    n_parameters = 1

    def accuracy(self, u, X):
        return Beta(600, 400).ppf(u) * np.where(X["days_since_onset"] < 4, 1, 0.8), 0.95


TESTS = {
    "fixed": DiagnosticTest(0.55, 0.95),
    "uncertain": DiagnosticTest(Beta(550, 450), Beta(9500, 500)),
    "differential": DifferentialTest(DiagnosticTest(0.6, 0.9), DiagnosticTest(0.5, 0.95)),
    "combined": DiagnosticTest(0.3, 0.97) | DiagnosticTest(0.35, 0.98),
    "custom": Weak(),
}
# A background risk would absorb the false positives, and leave little to correct.
CONTACTS = {
    "n_people": 100_000,
    "n_meetings": 100_000,
    "transmission": 0.3,
    "prevalence": 0.5,
    "unrecorded": 0,
}
DESIGNS = {
    "trial": (MisclassifiedVE(), simulate.TrialSimulator, {"risk": 0.2}),
    "negative": (TestNegativeVE(), simulate.TestNegativeSimulator, {}),
    "split": (ConditionalBinomialEfficacy(method="mid-p"), simulate.TrialSimulator, {"risk": 0.2}),
    "screening": (
        ScreeningMethodVE(positivity="positivity"),
        simulate.ScreeningSimulator,
        {"n_weeks": 20, "trough": 0.3},
    ),
    "contact": (ContactVIPE(prevalence=0.5, background=False), simulate.ContactSimulator, CONTACTS),
}


@pytest.mark.slow
@pytest.mark.parametrize("test", TESTS)
@pytest.mark.parametrize("design", DESIGNS)
def test_the_correction_removes_the_bias(design, test):
    estimator, simulator, settings = DESIGNS[design]
    estimator = clone(estimator).set_params(test=TESTS[test])
    found = round_trip(estimator, simulator(test=TESTS[test], **settings), 10, progress=False).iloc[
        0
    ]
    assert found["failures"] == 0
    assert found["coverage"] >= 0.7  # a true 95% falls below this once in a thousand
    assert (
        abs(found["bias"]) < 4.8 * found["bias_se"] < abs(found["uncorrected_median_bias"])
    )  # t, 9 df


class Coins:
    """A user's simulator, which returns counts that the test can work through by hand."""

    def __init__(self, tables):
        self.tables = iter(tables)

    def generate(self, random_state=None):
        return SimpleNamespace(
            X=pd.DataFrame({"vaccinated": [1, 0]}), y=next(self.tables), truth=0.5
        )


def table(vaccinated):
    return [[vaccinated, 1000 - vaccinated], [100, 900]]


def test_the_figures_by_hand():
    cases = np.array([20, 50, 60, 90])
    margin = 1.959964 * np.sqrt(1 / cases + 1 / 100 - 2 / 1000)
    widths = cases / 100 * 2 * np.sinh(margin)
    found = round_trip(WALD, Coins(map(table, cases)), 4, progress=False).iloc[0]
    expected = {
        "bias": -0.05,
        "bias_se": np.std(cases / 100, ddof=1) / 2,
        "rmse": np.sqrt(0.26 / 4),
        "coverage": 0.5,
        "width": widths.mean(),
        "power": 0.75,
        "failures": 0,
    }
    assert_allclose(found[list(expected)], list(expected.values()), atol=1e-6)


def test_failures_are_counted_and_reported():
    tables = [table(50), table(-1), table(0), [[0, 9], [0, 9]], table(-2)]
    with warns("failed_fits", "3 of 5"):
        found = round_trip(WALD, Coins(tables), 5, progress=False).iloc[0]
    assert (found["failures"], found["replicates"], found["warned"]) == (3, 2, 0.5)
    with warns("failed_fits", "3 of 3.*method must be"):
        found = round_trip(MisclassifiedVE(method="?"), SMALL, 3, progress=False).iloc[0]
    assert found["failures"] == 3
    assert np.isnan(found["coverage"])


def test_an_infinite_estimate_shows_in_the_mean_and_not_the_median():
    tables = [table(50), [[5, 95], [0, 100]], table(40)]
    found = round_trip(WALD, Coins(tables), 3, progress=False).iloc[0]
    assert found["bias"] == -np.inf
    assert found["median_bias"] == pytest.approx(0, abs=1e-7)


def test_curves_are_matched_to_their_truth_by_name():
    simulator = simulate.ScreeningSimulator(shape="linear", n_weeks=20, trough=0.3)
    model = ScreeningMethodVE(smooth=Spline("week"), by=["age", "brand"])
    each = round_trip(model, simulator, 5, progress=False)
    assert each.index.names == ["age", "brand", "week"]
    assert each.loc[("65+", "A", 20), "truth"] == pytest.approx(0.28)
    assert abs(each.loc[("65+", "A", 20), "bias"]) < 0.1
    assert (
        0.7 < round_trip(model, simulator, 5, average=True, progress=False)["coverage"].item() <= 1
    )
    with pytest.raises(ValueError, match="matching by= and smooth="):
        round_trip(ScreeningMethodVE(), simulator, 2, progress=False)


@pytest.mark.slow
def test_the_numbers_do_not_depend_on_who_computes_them():
    expected = round_trip(WALD, SMALL, 12, progress=False)
    assert expected.equals(round_trip(WALD, SMALL, 12, n_jobs=2, progress=False))
    assert expected.equals(
        round_trip(make_pipeline(FunctionTransformer(), WALD), SMALL, 12, progress=False)
    )
    assert not expected.equals(round_trip(WALD, SMALL, 12, random_state=1, progress=False))
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(
        host="127.0.0.1", n_workers=1, threads_per_worker=2, dashboard_address=None
    )
    with cluster, distributed.Client(cluster), joblib.parallel_config(backend="dask"), quietly():
        assert expected.equals(round_trip(WALD, SMALL, 12, n_jobs=2, progress=False))


def test_the_progress_bar_can_be_turned_off(capsys):
    round_trip(WALD, SMALL, 2, progress=False)
    assert capsys.readouterr().err == ""
    round_trip(WALD, SMALL, 2)
    assert "Studies" in capsys.readouterr().err


def test_the_protocol():
    built_in = [
        getattr(simulate, name)()
        for name in simulate.__all__
        if name.endswith("Simulator") and name != "Simulator"
    ]
    assert len(built_in) == 6
    assert all(isinstance(each, simulate.Simulator) for each in [*built_in, Coins([])])
    with pytest.raises(ValueError, match="generate"):
        round_trip(WALD, simulate.TrialSimulator)


@pytest.mark.slow
@pytest.mark.parametrize("test", [None, DiagnosticTest(0.9, 0.99)])
def test_a_cluster_randomised_trial(test):
    simulator = TrialSimulator(
        n_sites=24, site_sd=0.4, randomise_sites=True, risk=0.08, ve=0.5, test=test
    )
    robust, naive = (
        round_trip(MisclassifiedVE(test=test, cluster=cluster), simulator, 60, progress=False)
        for cluster in ("site", None)
    )
    assert naive["coverage"].item() < 0.75 < 0.95 - 3 * 0.028 < robust["coverage"].item()
    assert abs(robust["bias"].item()) < 3 * robust["bias_se"].item()


@pytest.mark.parametrize("test", [None, DiagnosticTest(0.9, 0.99)])
def test_waning_in_a_trial(test):
    simulator = TrialSimulator(ve=lambda days: 0.3 + 0.6 * np.exp(-days / 120), risk=0.2, test=test)
    model = MisclassifiedVE(test=test, smooth=Spline("days_since_dose", penalty="bayes"))
    found = round_trip(model, simulator, 12, average=True, progress=False).iloc[0]
    assert (found["failures"], abs(found["bias"]) < 0.01, found["coverage"] > 0.88) == (
        0,
        True,
        True,
    )
