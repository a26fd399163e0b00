"""An uncertain test in a large season, where the model or the prior is wrong."""

import warnings
from dataclasses import dataclass
from functools import cached_property
from types import SimpleNamespace

import numpy as np
import pandas as pd
import statsmodels.api as sm
from patsy import dmatrix
from scipy import special
from sklearn.base import BaseEstimator, clone
from statsmodels.tools.sm_exceptions import DomainWarning

from tests.calibration.designs import LateSwabs
from tests.calibration.realistic import REPLICATES
from vekit import Beta, DiagnosticTest, DifferentialTest, MisclassifiedVE, Spline, TestNegativeVE
from vekit.simulate import Study, TestNegativeSimulator

SE = Beta(90, 10)
VAGUE, NARROW = DiagnosticTest(SE, Beta(98, 2)), DiagnosticTest(SE, Beta(990, 10))
RIGHT, STIFF = "C(age) + C(week)", "C(age) + cr(week, df=3, constraints='center')"
WEEKS = 40


@dataclass
class Season:
    """Counts by week, age, vaccine and day of illness. The accuracy is drawn from the `test`.

    The truth is what the `formula` gives with a perfect test on the expected counts, by
    statsmodels. `ve` is a function of the cells, and `trough` is the unvaccinated's lowest risk.
    With `noise`, each cell's risk varies by that SD, or each of so many `clinics`' does.
    """

    test: object
    formula: str = RIGHT
    ve: object = 0.8
    trough: float = 0.05
    people: int = 100_000
    log_link: bool = False
    brands: int = 1
    by: str | None = None
    noise: float = 0.0
    clinics: int = 1

    @cached_property
    def cells(self):
        late = [0, 5] if isinstance(self.test, LateSwabs) else [0]
        levels = range(WEEKS), range(3), range(self.brands + 1), late, range(self.clinics)
        names = ["week", "age", "brand", "days_since_onset", "clinic"]
        X = pd.MultiIndex.from_product(levels, names=names).to_frame(index=False)
        coverage = special.expit(-1 + 0.6 * X["age"] + X["week"] / WEEKS)
        share = np.where(X["brand"] > 0, coverage / self.brands, 1 - coverage)
        wave = np.exp(-(((X["week"] - 20) / 7) ** 2))
        risk = (self.trough + (0.35 - self.trough) * wave) * (1.2 - 0.2 * X["age"])
        ratio = 1 - (self.ve(X) if callable(self.ve) else self.ve) * (X["brand"] > 0)
        risk = risk * ratio / (1 if self.log_link else 1 - risk + risk * ratio)
        return X.assign(vaccinated=X["brand"] > 0, share=share / share.sum(), risk=risk)

    @cached_property
    def truth(self):
        link = sm.families.links.Log() if self.log_link else sm.families.links.Logit()
        family, found = sm.families.Binomial(link), []
        for _, X in self.cells.groupby(self.by or np.zeros(len(self.cells))):
            design = np.asarray(dmatrix(f"C(brand) + {self.formula}", X))
            start = np.eye(design.shape[1])[0] * -2
            with warnings.catch_warnings(action="ignore", category=DomainWarning):  # the log link
                fit = sm.GLM(X["risk"], design, family, var_weights=1e6 * X["share"]).fit(start)
            found.append(-np.expm1(fit.params.to_numpy()[1 : 1 + self.brands]))
        return np.ravel(found)

    def generate(self, random_state=None):
        rng, X = np.random.default_rng(random_state), self.cells
        se, sp = self.test.accuracy(rng.random((1, self.test.n_parameters)), X)
        unit = X["clinic"] * 2 + X["vaccinated"] if self.clinics > 1 else X.index
        noise = rng.normal(0, self.noise, unit.max() + 1)[unit]
        risk = X["risk"].to_numpy() * np.exp(noise - self.noise**2 / 2)
        tested = rng.multinomial(self.people, X["share"])
        positive = rng.binomial(tested, np.ravel(se * risk + (1 - sp) * (1 - risk)).clip(0, 1))
        y = np.column_stack([positive, tested - positive])
        return Study(X.drop(columns=["share", "risk"]), y, self.truth)


@dataclass
class Contrast:
    """The truth is the relative VE of the last stratum against the first."""

    season: Season

    def generate(self, random_state=None):
        study = self.season.generate(random_state)
        return Study(study.X, study.y, 1 - (1 - study.truth[-1]) / (1 - study.truth[0]))


class Compared(BaseEstimator):
    """What `round_trip` needs of an estimator."""

    def __init__(self, model=None):
        self.model = model

    def fit(self, X, y):
        model = clone(self.model).fit(X, y)
        self.compared_ = model.compare(*model.estimates_.index[[-1, 0]]).to_frame("overall").T
        return self

    def summary(self, alpha=0.05):
        return SimpleNamespace(to_frame=lambda: self.compared_)


def waning(X):
    return 0.9 - 0.3 * X["week"] / (WEEKS - 1)


def by_age(X):
    return np.array([0.9, 0.8, 0.65])[X["age"]]


def by_brand(X):
    return np.where(X["brand"] == 1, 0.85, 0.6)


def waning_since_dose(days):
    return 0.4 + 0.5 * np.exp(-days / 100)


def wrong_models():
    yield "the right model, troughs of 0.5%", {"trough": 0.005}
    yield "the right model", {}
    yield "a stiff spline", {"formula": STIFF}
    yield "a stiff spline, log link", {"formula": STIFF, "log_link": True}
    yield "waning fitted as a constant", {"ve": waning}
    yield "VE differs by age", {"ve": by_age}
    yield "the same, among 30,000", {"ve": by_age, "people": 30_000}


def features():
    """Each with the stiff spline too."""

    def row(design, test=VAGUE, count=REPLICATES, model=None, formula=STIFF, **season):
        estimator = TestNegativeVE(test=test, covariates=formula, **(model or {}))
        return design, estimator, Season(test, formula, **season), count

    differential = DifferentialTest(DiagnosticTest(Beta(70, 30), Beta(98, 2)), VAGUE, shared="sp")
    brands = {"exposure": "brand", "reference": 0}
    by = {"model": {"by": "age"}, "formula": STIFF.removeprefix("C(age) + "), "by": "age"}
    yield row("two brands", model=brands, brands=2, ve=by_brand)
    yield (strata := row("three strata", ve=by_age, count=200, **by))
    yield "`compare` between those", Compared(strata[1]), Contrast(strata[2]), 200
    yield row("40 clusters", model={"cluster": "clinic"}, clinics=40, noise=0.2, count=200)
    yield row("an estimated dispersion", model={"dispersion": "estimate"}, noise=0.2)
    yield row("a `DifferentialTest`", differential, count=200)
    yield row("a custom model", LateSwabs())
    smooth = Spline("days_since_dose", penalty="bayes")
    yield (
        "a curve, with the right model",
        TestNegativeVE(test=VAGUE, smooth=smooth, covariates="age_group"),
        TestNegativeSimulator(n_people=30_000, ve=waning_since_dose, confounding=0.4, test=VAGUE),
        200,
    )


def rows():
    settings = {
        "Beta(98, 2)": {"test": VAGUE},
        "Beta(990, 10)": {"test": NARROW},
        'Beta(98, 2), `"model"`': {"test": VAGUE, "update_test": "model"},
    }
    for design, season in wrong_models():
        estimator = MisclassifiedVE if season.get("log_link") else TestNegativeVE
        for setting, given in settings.items():
            simulator = Season(given["test"], **season)
            model = estimator(covariates=simulator.formula, **given)
            count = REPLICATES if given == {"test": VAGUE} else 200
            yield {"design": design, "setting": setting}, model, simulator, count
    for sp in (0.999, 0.96):
        for setting, given in settings.items():
            labels = {"design": f"a wrong prior: the specificity is {sp}", "setting": setting}
            season = Season(DiagnosticTest(SE, sp), trough=0.005)
            yield labels, TestNegativeVE(covariates=RIGHT, **given), season, 100
    for design, model, simulator, count in features():
        yield {"design": design, "setting": "Beta(98, 2)"}, model, simulator, count
