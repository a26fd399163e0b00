"""Cohorts and matched sets, through two waves and a rollout that starts with the old."""

from dataclasses import replace

import numpy as np
import pandas as pd
from sklearn.base import clone

from tests.calibration.realistic import REPLICATES
from vekit import Beta, CohortVE, DiagnosticTest, MatchedVE, Spline
from vekit.simulate import CohortSimulator, MatchedSimulator

TESTS = {
    "perfect": None,
    "fixed": DiagnosticTest(0.85, 0.985),
    "uncertain": DiagnosticTest(Beta(85, 15), Beta(197, 3)),
}
SAMPLED = ("a cohort of 5,000 at VE 0.9", "600 sets of 1:3")


def waning(days):
    return 0.3 + 0.6 * np.exp(-days / 70)


class FourWeekly(CohortSimulator):
    """The positivity is that of four weeks together."""

    def _course(self, size, rng):
        course = super()._course(size, rng)
        periods = course.tests.assign(week=course.tests["week"] // 4 * 4)
        copies = [periods.assign(week=periods["week"] + later) for later in range(4)]
        return replace(course, tests=pd.concat(copies))


class Households(CohortSimulator):
    """Two people of about the same age share each home."""

    def generate(self, random_state=None):
        study = super().generate(random_state)
        ages = study.X.groupby("person")["age_group"].first().cat.codes
        home = (ages.rank(method="first") - 1) // 2
        return replace(study, X=study.X.assign(home=study.X["person"].map(home)))


def designs(test):
    given = {"test": test, "positivity": test and "positivity"}
    truth = {"test": test, "confounding": 0.6}
    cohort = CohortVE(covariates="age_group + sex", **given)
    yield "a cohort of 20,000", cohort, CohortSimulator(**truth)
    yield "a cohort of 5,000 at VE 0.9", cohort, CohortSimulator(n_people=5000, ve=0.9, **truth)
    if test is not None:
        yield (
            "the same, positivity by four weeks",
            cohort,
            FourWeekly(n_people=5000, ve=0.9, **truth),
        )
    matched = MatchedVE(covariates="sex", **given)
    yield "600 sets of 1:3", matched, MatchedSimulator(**truth)
    yield (
        "100 sets of 5:10",
        matched,
        MatchedSimulator(n_sets=100, n_cases=5, n_controls=10, **truth),
    )
    if test is not None and not test.n_parameters:
        yield "a baseline for each home", CohortVE(strata="home", **given), Households(test=test)
    for name, penalty in (("", "reml"), (', `penalty="bayes"`', "bayes")):
        if penalty == "bayes" or test is None or not test.n_parameters:
            curve = {"smooth": Spline("days_since_dose", penalty=penalty), **given}
            yield (
                f"waning in a cohort{name}",
                CohortVE(covariates="age_group", **curve),
                CohortSimulator(ve=waning, **truth),
            )
            yield (
                f"waning in 600 sets{name}",
                MatchedVE(**curve),
                MatchedSimulator(ve=waning, **truth),
            )


def rows():
    for name, test in TESTS.items():
        for design, model, simulator in designs(test):
            labels = {"design": design, "test": name, "setting": "exact"}
            yield labels, model, simulator, 100 if "bayes" in design else REPLICATES
            if test is not None and design in SAMPLED:
                sampled = clone(model).set_params(n_tests="n_tests")
                yield labels | {"setting": "n_tests"}, sampled, simulator, 200
