"""Cohorts with probability weights: case-cohort samples, and inverse propensities."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from vekit import Beta, CohortVE, DiagnosticTest
from vekit.simulate import CohortSimulator, Study

TESTS = {
    "perfect": None,
    "fixed": DiagnosticTest(0.85, 0.98),
    "uncertain": DiagnosticTest(0.85, Beta(490, 10)),
}
REPLICATES = {"perfect": 400, "fixed": 400, "uncertain": 200}
SEASON = {"n_people": 8000, "n_days": 70, "risk": 0.08}


@dataclass
class InTable:
    """Each spell as a row of person-time, for a steady incidence."""

    cohort: CohortSimulator

    def generate(self, random_state=None):
        study = self.cohort.generate(random_state)
        X = study.X.assign(days=(study.X["stop"] - study.X["start"]).dt.days)
        positivity = 1 / np.mean(1 / X["positivity"][study.y])
        return replace(study, X=X.assign(positivity=positivity))


@dataclass
class Propensity:
    """Older people have more risk and more vaccination, and the weights use the true propensity.

    The positivity is that of the weighted tests, with their effective number.
    """

    test: object = None
    size: int = 6000
    weeks: int = 10

    def generate(self, random_state=None):
        rng = np.random.default_rng(random_state)
        age = rng.normal(size=self.size)
        propensity = special.expit(age - 0.5)
        vaccinated = rng.random(self.size) < propensity
        weight = 1 / np.where(vaccinated, propensity, 1 - propensity)
        X = pd.DataFrame({"vaccinated": vaccinated, "weight": weight})
        risk = 0.006 * np.exp(0.4 * age) * np.where(vaccinated, 0.3, 1)
        infected, otherwise_ill = rng.random((2, self.weeks, self.size))
        infected = infected < risk
        tested = infected | (otherwise_ill < 0.05)
        positive = infected
        if self.test is not None:
            se, sp = map(np.ravel, self.test.accuracy(rng.random((1, self.test.n_parameters)), X))
            positive = tested & (rng.random(tested.shape) < np.where(infected, se, 1 - sp))
        y = positive.any(axis=0)
        last = np.where(y, positive.argmax(axis=0), self.weeks - 1)
        tests = weight * tested * (np.arange(self.weeks)[:, None] <= last)
        total = tests.sum(axis=1)
        X = X.assign(
            week=last + 1,
            positivity=((tests * positive).sum(axis=1) / total)[last],
            n_tests=(total**2 / (tests**2).sum(axis=1)).round()[last],
        )
        return Study(X, pd.Series(y), 0.7)


def designs(test):
    model = {"test": test, "weights": "weight", "progress": False}
    sampled = {}
    if test is not None:
        model["positivity"] = "positivity"
        sampled = {"n_tests": "n_tests"}
    cohort = CohortSimulator(test=test, sampling=0.15, **SEASON)
    yield "a case-cohort sample", CohortVE(**model, **sampled), cohort
    yield (
        "the same, as person-time",
        CohortVE(person_time="days", **model),
        InTable(replace(cohort, waves=())),
    )
    yield "inverse propensities", CohortVE(time="week", **model, **sampled), Propensity(test)


def rows():
    for name, test in TESTS.items():
        for design, model, simulator in designs(test):
            yield {"design": design, "test": name}, model, simulator, REPLICATES[name]
