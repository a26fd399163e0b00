"""Values printed in publications, or computed for them in R and by direct integration."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.helpers import ONTARIO, agency_file, codes, quietly, triple, warns
from vekit import Beta, DiagnosticTest, DifferentialTest, MisclassifiedVE, TestNegativeVE, datasets

PERFECT = None
KOSTOULAS = DiagnosticTest(Beta(226.16, 105.93), Beta(606.34, 6.45))
DANISH = DiagnosticTest(Beta(168.66, 6.84), Beta(3040.61, 3.64))
SWAPPED = DiagnosticTest(Beta(3040.61, 3.64), Beta(168.66, 6.84))
DIFFERENTIAL = DifferentialTest(
    vaccinated=DiagnosticTest(Beta(70, 30), Beta(998, 2)),
    unvaccinated=DiagnosticTest(Beta(90, 10), Beta(998, 2)),
    shared="sp",
)

# Sensitivity and specificity, prevalence, true VE, and the trial's VE in percent.
APPARENT = [
    (accuracy, prevalence, ve, printed)
    for accuracy, row in [
        (0.99, [16.4, 24.7, 24.7, 37.1, 31.2, 47.0]),
        (0.999, [41.7, 45.4, 62.5, 68.2, 79.1, 86.3]),
    ]
    for (ve, prevalence), printed in zip(
        [(ve, p) for ve in (0.5, 0.75, 0.95) for p in (0.005, 0.01)], row, strict=True
    )
]


@pytest.mark.parametrize(("accuracy", "prevalence", "ve", "printed"), APPARENT)
def test_apparent_ve_and_its_inverse(accuracy, prevalence, ve, printed):
    test = DiagnosticTest(accuracy, accuracy)
    positives = 1e5 * test.apparent([(1 - ve) * prevalence, prevalence])
    model = MisclassifiedVE(test=test).fit_counts((positives[0], 1e5), (positives[1], 1e5))
    assert 100 * model.summary().to_frame()["uncorrected"].item() == pytest.approx(
        printed, abs=0.05
    )
    assert model.ve_ == pytest.approx(ve, abs=1e-7)


def test_trial_profile_intervals():
    model = MisclassifiedVE(test=DiagnosticTest(0.99, 0.99))
    model.fit_counts((187, 15000), (297, 15000))
    assert_allclose(triple(model), [0.74830, 0.53257, 0.92204], atol=1e-5)
    with warns("boundary", "fewer positives"):
        model.fit_counts((140, 15000), (297, 15000))
    assert_allclose(triple(model), [1, 0.88523, 1], atol=1e-5)


@pytest.mark.parametrize("seed", range(5))
def test_trial_posterior(seed):
    test = DiagnosticTest(Beta(95, 5), Beta(990, 10))
    model = MisclassifiedVE(test=test, prior=Beta(1, 1), random_state=seed)
    model.fit_counts((186, 15000), (300, 15000))
    assert_allclose(triple(model), [0.6780, 0.4224, 0.9699], atol=5e-4)


@pytest.mark.parametrize(
    ("load", "expected", "tolerance"),
    [
        (datasets.load_ontario, [0.92666, 0.90472, 0.94355], 5e-6),
        (datasets.load_us_influenza, [0.44, 0.32, 0.54], 5e-3),
        (datasets.load_israel_influenza, [-0.134, -0.602, 0.197], 5e-4),
    ],
)
def test_woolf_intervals(load, expected, tolerance):
    data = load()
    assert_allclose(
        triple(TestNegativeVE(method="wald").fit(data.X, data.y)), expected, atol=tolerance
    )


def test_katz_interval():
    data = datasets.load_fagerland()
    model = MisclassifiedVE(method="wald").fit(data.X, data.y)
    assert_allclose(1 - triple(model), [7, 53.8695, 0.9096], atol=5e-5)


@pytest.mark.parametrize(
    ("test", "expected", "tolerance"),
    [
        (PERFECT, [0.92455, 0.90335, 0.94235], 5e-4),
        (KOSTOULAS, [0.96387, 0.93630, 0.99016], 5e-4),
        (DANISH, [0.93027, 0.90862, 0.94907], 5e-4),
        (SWAPPED, [0.9768, 0.9448, 0.9960], 1e-3),
        (DIFFERENTIAL, [0.9141, 0.8793, 0.9447], 5e-4),
    ],
)
def test_ontario_posteriors_whatever_the_seed(test, expected, tolerance):
    for seed in range(20):
        with quietly():
            model = TestNegativeVE(test=test, method="bayes", random_state=seed).fit_counts(
                **ONTARIO
            )
        assert_allclose(triple(model), expected, atol=tolerance)


@pytest.mark.parametrize(
    ("test", "printed"),
    [(PERFECT, [0.90409, 0.94269]), (KOSTOULAS, [0.93700, 0.99051]), (DANISH, [0.90965, 0.95006])],
)
def test_ontario_hpd_intervals(test, printed):
    # The printed limits come from MCMC, and are good to about 0.001.
    model = TestNegativeVE(test=test, method="bayes").fit_counts(**ONTARIO)
    assert_allclose(model.conf_int(kind="hpd").iloc[0], printed, atol=1e-3)


def test_the_swapped_priors_are_reported_as_a_conflict():
    with warns("prior_conflict", "test's prior.*specificity"):
        model = TestNegativeVE(test=SWAPPED).fit_counts(**ONTARIO)
    assert "prior_conflict" in codes(model)


@pytest.mark.parametrize(
    ("test", "expected"),
    [
        (None, [0.733139, 0.728702, 0.737504]),
        (DiagnosticTest(0.9, 0.995), [0.755358, 0.751006, 0.759635]),
    ],
)
def test_french_national_file(test, expected):
    X = pd.read_csv(agency_file("drees_national.csv"), sep=";")
    X["week"] = pd.to_datetime(X["date"]).dt.isocalendar().week
    y = np.column_stack([X["nb_PCR+_sympt"], X["nb_PCR_sympt"] - X["nb_PCR+_sympt"]])
    model = TestNegativeVE(
        test=test,
        exposure="vac_statut",
        reference="Non-vaccinés",
        covariates="C(week)",
        method="wald",
    )
    with warns("overdispersion"):
        model.fit(X, y)
    assert_allclose(model.estimates_.loc["Vaccination complète"], expected, atol=1e-6)


@pytest.mark.parametrize("name", datasets.__all__)
def test_datasets_are_counts_with_citations(name):
    data = getattr(datasets, name)()
    assert data.y.shape == (len(data.X), 2)
    assert (data.y >= 0).all(axis=None)
    assert len(data.citation) > 30
