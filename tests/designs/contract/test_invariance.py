"""One study has one answer, however it is ordered, measured, spelt or coded."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special
from sklearn.base import clone

from tests.helpers import quietly
from vekit import (
    Beta,
    ConditionalBinomialEfficacy,
    ContactVIPE,
    DiagnosticTest,
    MisclassifiedVE,
    ScreeningMethodVE,
    Spline,
    TestNegativeVE,
)

FIXED, UNCERTAIN = DiagnosticTest(0.9, 0.99), DiagnosticTest(Beta(90, 10), Beta(990, 10))
ADJUSTED = {"covariates": "age + I(age**2) + site", "by": "sex"}
CASES = {"covariates": "site", "by": "sex", "positivity": 0.3}
CONTACTS = {"prevalence": 1, **ADJUSTED}
SEVEN = ("compound", "fisher", "exact", "mid-p", "beta-binomial", "wald", "score")
MODELS = [
    *(
        estimator(test=test, method=method, **settings)
        for estimator, settings in (
            (TestNegativeVE, ADJUSTED),
            (MisclassifiedVE, ADJUSTED),
            (ScreeningMethodVE, CASES),
        )
        for test, method in (
            (FIXED, "wald"),
            (FIXED, "profile"),
            (FIXED, "bayes"),
            (UNCERTAIN, "bayes"),
        )
    ),
    TestNegativeVE(cluster="clinic", **ADJUSTED),
    TestNegativeVE(covariates="bs(age, df=4) + site", smooth=Spline("week", 5, penalty="bayes")),
    ScreeningMethodVE(smooth=Spline("week", 5), by="sex"),
    ScreeningMethodVE(dispersion="ar1", by="sex"),
    *(ConditionalBinomialEfficacy(test=FIXED, method=method, by="sex") for method in SEVEN),
    ContactVIPE(test=FIXED, **CONTACTS),
    ContactVIPE(background=False, **CONTACTS),
    ContactVIPE(method="wls", **CONTACTS),
]


def study():
    rng, size = np.random.default_rng(0), 300
    X = pd.DataFrame(
        {
            "vaccinated": rng.random(size) < 0.5,
            "age": rng.choice([20, 35, 50, 65, 80], size),
            "site": rng.choice(["a", "b", "c"], size),
            "sex": rng.choice(["F", "M"], size),
            "week": rng.integers(20, size=size),
            "clinic": rng.integers(12, size=size),
            "coverage": 0.4,
        }
    )
    X = X.assign(ms=rng.integers(3, size=size), mv=rng.integers(3, size=size))
    eta = -2 + (X["age"] / 40 - 1.2) ** 2 + 0.3 * (X["site"] == "b") - 0.7 * X["vaccinated"]
    events = rng.binomial(60, 1 - (1 - special.expit(eta)) * 0.85 ** X["ms"] * 0.95 ** X["mv"])
    return X, np.column_stack([events, 60 - events])


def disguised(X, y):
    """Shuffled, with the year of birth in months, weeks as dates, and every label respelt."""
    order = np.random.default_rng(1).permutation(len(X))
    X = X.assign(
        vaccinated=np.where(X["vaccinated"], "Yes ", "no"),
        age=12.0 * (2024 - X["age"]),
        site=X["site"].map({"a": "z", "b": "y", "c": "x"}),
        sex=X["sex"].map({"F": "women", "M": "men"}),
        week=pd.Timestamp("2021-11-01") + pd.to_timedelta(7 * X["week"], "D"),
        clinic="c" + (99 - X["clinic"]).astype(str),
    )
    return X.iloc[order], y[order], np.argsort(order)


@pytest.mark.parametrize("model", MODELS, ids=lambda m: f"{type(m).__name__}-{m.method}")
def test_the_same_study_in_disguise(model):
    X, y = study()
    other, counts, back = disguised(X, y)
    with quietly():
        first, second = clone(model).fit(X, y), clone(model).fit(other, counts)
    tolerance = 1e-3 if first.method_ == "bayes" else 1e-5
    assert_allclose(second.predict(other)[back], first.predict(X), atol=tolerance)
    if first.method_ == "wls":  # a bootstrap's limits move with the order in which it draws
        tolerance = 0.1 * first.estimates_.eval("upper - lower").max()
    assert_allclose(second.conf_int(other).iloc[back], first.conf_int(X), atol=tolerance)
