"""Surveys and sampled controls, fitted with their probability weights."""

from functools import partial

from tests.calibration.robust import TESTS
from vekit import TestNegativeVE
from vekit.simulate import TestNegativeSimulator

REPLICATES = {"perfect": 400, "fixed": 400, "uncertain": 200}


def designs(test):
    model = partial(TestNegativeVE, test=test, weights="weight")
    study = partial(TestNegativeSimulator, test=test, n_people=6000)
    sampled = {"prevalence": 0.15, "control_fraction": 0.2}
    yield "a survey", model(), study(weight_sd=0.6)
    yield "a fifth of the controls", model(), study(**sampled)
    yield (
        "the same, adjusted for age",
        model(covariates="age_group"),
        study(confounding=0.5, **sampled),
    )
    yield (
        "a survey in 50 clinics",
        model(cluster="clinic"),
        study(weight_sd=0.6, clinic_sd=0.3),
    )


def rows():
    for name, test in TESTS.items():
        for design, model, simulator in designs(test):
            yield {"design": design, "test": name}, model, simulator, REPLICATES[name]
