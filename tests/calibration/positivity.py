"""Cases alone, with a positivity that is noisy or coarse: taken as exact, and with `n_tests`."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from tests.calibration.realistic import CURVE, REPLICATES, TESTS
from vekit import CohortVE, DiagnosticTest, ScreeningMethodVE
from vekit.simulate import ScreeningSimulator


@dataclass(kw_only=True)
class Pooled(ScreeningSimulator):
    """The positivity is that of so many `weeks` together."""

    weeks: int

    def generate(self, random_state=None):
        study = super().generate(random_state)
        cases, period = study.y.sum(axis=1), study.X["week"] // self.weeks
        found, tested = (n.groupby(period).transform("sum") for n in (cases, study.X["n_tests"]))
        return replace(study, X=study.X.assign(positivity=found / tested, n_tests=tested))


@dataclass(kw_only=True)
class Sentinel(ScreeningSimulator):
    """The positivity is that of a `sample` of each week's tests."""

    sample: int = 200

    def generate(self, random_state=None):
        study = super().generate(rng := np.random.default_rng(random_state))
        sampled = rng.binomial(self.sample, study.X["positivity"]) / self.sample
        return replace(study, X=study.X.assign(positivity=sampled, n_tests=self.sample))


@dataclass
class InPersonTime:
    """The same weeks as a cohort, with a row for the vaccinated and one for the rest."""

    weeks: ScreeningSimulator

    def generate(self, random_state=None):
        study = self.weeks.generate(random_state)
        X, coverage = study.X[["week", "positivity", "n_tests"]], study.X["coverage"]
        groups = (
            X.assign(vaccinated=True, people=coverage),
            X.assign(vaccinated=False, people=1 - coverage),
        )
        return replace(
            study, X=pd.concat(groups, ignore_index=True), y=study.y.to_numpy().T.ravel()
        )


def designs(test):
    screening = ScreeningMethodVE()
    season = {"n_weeks": 30, "rollout": 6, "test": test}
    flat = {"ve": 0.8, "populations": {"all": 200_000}, "risk": 2e-4, "trough": 1, **season}
    yield "a flat season, weekly positivity", screening, ScreeningSimulator(**flat)
    yield "a flat season, positivity by five weeks", screening, Pooled(weeks=5, **flat)
    yield "a flat season, one positivity", screening, Pooled(weeks=52, **flat)
    wave = {"risk": 0.002, "trough": 0.15, "waves": (0.6,), "wave_width": 0.15, **season}
    wave |= {"ve": 0.9, "populations": {"all": 500_000}}
    yield "a sentinel positivity", screening, Sentinel(**wave)
    yield "a sentinel of 40", screening, Sentinel(sample=40, **wave)
    yield "a curve, and a sentinel of 200", ScreeningMethodVE(smooth=CURVE), Sentinel(**wave)
    by_week = CohortVE(person_time="people", strata="week")
    yield "person-time by week, and a sentinel of 200", by_week, InPersonTime(Sentinel(**wave))
    if not test.n_parameters:
        years = wave | {"n_weeks": 156, "waves": (0.2, 0.5, 0.8), "wave_width": 0.05, "ve": 0.8}
        yield "three years, and a sentinel of 30", screening, Sentinel(sample=30, **years)
        steady = InPersonTime(ScreeningSimulator(waves=(), **flat))
        yield "person-time with no trend, a flat season", CohortVE(person_time="people"), steady
    trend = CohortVE(person_time="people", covariates="cr(week, df=10, constraints='center')")
    yield "person-time with a trend, own tests", trend, InPersonTime(ScreeningSimulator(**wave))


def rows():
    def row(design, name, model, simulator, count):
        for n_tests in (None, "n_tests"):
            labels = {"design": design, "test": name, "setting": n_tests or "exact"}
            given = {"test": TESTS[name], "positivity": "positivity", "n_tests": n_tests}
            further = any(word in design for word in ("curve", "person-time"))
            model = type(model)(**model.get_params(deep=False) | given)
            yield labels, model, simulator, 200 if further else count

    for name in ("fixed", "uncertain"):
        for design, model, simulator in designs(TESTS[name]):
            yield from row(design, name, model, simulator, REPLICATES)
    for sp in (0.999, 0.94):
        designed = {each[0]: each[1:] for each in designs(DiagnosticTest(0.9, sp))}
        design = f"a sentinel of 200, and a wrong prior: the specificity is {sp}"
        yield from row(design, "uncertain", *designed["a sentinel positivity"], 100)
