"""The outputs of every estimator and method on a spread of studies, to guard a refactoring.

They come from vekit itself, so they show that no number has moved, and not that any is right.

    python -m tests.golden.outputs           compares them with the stored ones, to 9 digits
    python -m tests.golden.outputs --store   stores them, after a change that is meant to move some
"""

import json
import sys
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression

from tests.helpers import FadingSensitivity, quietly
from vekit import (
    Beta,
    CohortVE,
    ConditionalBinomialEfficacy,
    ContactVIPE,
    DiagnosticTest,
    DifferentialTest,
    DoublyRobustVE,
    MatchedVE,
    MisclassifiedVE,
    ScreeningMethodVE,
    Spline,
    TestNegativeVE,
    pool,
    simulate,
)

STORED = Path(__file__).with_name("outputs.json")
KNOWN, UNCERTAIN = DiagnosticTest(0.9, 0.99), DiagnosticTest(Beta(90, 10), Beta(990, 10))
DIFFERENTIAL = DifferentialTest(vaccinated=DiagnosticTest(0.8, 0.99), unvaccinated=KNOWN)
BRANDS = {"exposure": "brand", "reference": "none"}
EXACT, SAMPLED = {"positivity": "positivity"}, {"positivity": "positivity", "n_tests": "n_tests"}
WANING = Spline("days_since_dose", k=5)


@cache
def study(name):
    """X and y, with a brand for the vaccinated and three regions."""
    if name == "person-time":
        return person_time()
    simulator = {
        "swabs": simulate.TestNegativeSimulator(
            n_people=2400, n_clinics=12, clinic_sd=0.3, test=KNOWN
        ),
        "trial": simulate.TrialSimulator(
            n_vaccinated=2000, n_unvaccinated=2000, risk=0.1, test=KNOWN
        ),
        "screening": simulate.ScreeningSimulator(n_weeks=26, test=KNOWN),
        "cohort": simulate.CohortSimulator(n_people=2500, risk=0.2, n_days=84, test=KNOWN),
        "matched": simulate.MatchedSimulator(n_sets=300, test=KNOWN),
        "contacts": simulate.ContactSimulator(n_people=20_000, n_meetings=60_000, test=KNOWN),
    }[name]
    found = simulator.generate(0)
    X, unit = found.X, found.X.get("person", found.X.get("set", np.arange(len(found.X))))
    if "vaccinated" in X and "brand" not in X:
        X["brand"] = np.where(X["vaccinated"], np.where(np.asarray(unit) % 2, "A", "B"), "none")
    X["weight"] = 1 + np.asarray(unit) % 4
    return X.assign(region=np.asarray(unit) // 2 % 3, home=np.asarray(unit) // 5), found.y


def person_time():
    levels = {"region": range(3), "week": range(12), "brand": ["none", "A", "B"]}
    X = pd.MultiIndex.from_product(levels.values(), names=levels).to_frame(index=False)
    X = X.assign(vaccinated=X["brand"] != "none", days=1e4, n_tests=300 + X["week"])
    X["positivity"] = 0.08 + 0.01 * X["week"]
    rate = 400 * X["positivity"] * np.where(X["vaccinated"], 0.4, 1)
    return X, np.random.default_rng(0).poisson(rate)


def fits():
    """By name, an estimator and the name of its study."""
    found = {}

    def add(estimator, data, common=None, **variants):
        for name, settings in variants.items():
            model = estimator(progress=False, **(common or {}) | settings)
            found[f"{estimator.__name__} on {data}: {name}"] = model, data

    ages = {"covariates": "C(age_group)"}
    for estimator in (TestNegativeVE, MisclassifiedVE):
        add(
            estimator,
            "swabs",
            table={},
            table_posterior={"test": UNCERTAIN},
            wald={"method": "wald", "test": KNOWN, **ages},
            brands={"test": DIFFERENTIAL, **BRANDS, **ages},
            clusters={"cluster": "clinic", "by": "region", **ages},
            posterior={"test": UNCERTAIN, **ages},
            curve={"smooth": WANING, "test": KNOWN, **ages},
        )
    add(
        TestNegativeVE,
        "swabs",
        ages,
        strata={"by": "region", "test": KNOWN},
        dispersion={"covariates": "C(clinic)", "dispersion": "estimate"},
        strata_posterior={"by": "region", "test": UNCERTAIN},
        cluster_posterior={"cluster": "clinic", "test": UNCERTAIN, **BRANDS},
        feedback={"test": UNCERTAIN, "update_test": "model"},
        custom={"test": FadingSensitivity()},
        curve_posterior={"smooth": WANING, "test": UNCERTAIN},
        averaged_smoothing={"smooth": Spline("days_since_dose", 5, penalty="bayes")},
    )
    add(
        ScreeningMethodVE,
        "screening",
        plain={},
        wald={"method": "wald", "by": "age", "dispersion": "by"},
        exact={"test": KNOWN, "covariates": "age", **EXACT},
        sampled={"test": KNOWN, "by": "age", **SAMPLED},
        posterior={"test": UNCERTAIN, **SAMPLED},
        curves={"smooth": Spline("week", 6, penalty="gcv"), "by": "age"},
        noise={"dispersion": "ar1", "by": "age", "time": "week"},
        coverage_error={"coverage_error": 0.1, "by": "age"},
    )
    for estimator, data in ((CohortVE, "cohort"), (MatchedVE, "matched")):
        add(
            estimator,
            data,
            plain={"covariates": "sex"} if data == "cohort" else {},
            brands={"method": "wald", "test": KNOWN, **EXACT, **BRANDS},
            sampled={"test": DIFFERENTIAL, "by": "region", **SAMPLED},
            posterior={"test": UNCERTAIN, "covariates": "days_since_onset", **EXACT},
            curve={"smooth": WANING},
            curve_posterior={"smooth": WANING, "test": UNCERTAIN, **EXACT},
        )
    add(
        CohortVE,
        "cohort",
        ages,
        strata={"strata": "sex", "ties": "breslow", "cluster": "home"},
        cluster_posterior={"cluster": "home", "method": "bayes", **BRANDS},
    )
    add(
        CohortVE,
        "person-time",
        {"person_time": "days", "covariates": "week"},
        plain={"dispersion": "estimate", **BRANDS},
        one_baseline={"test": KNOWN, **EXACT},
        sampled={"test": KNOWN, "dispersion": "by", "by": "region", **SAMPLED},
        posterior={"test": UNCERTAIN, "dispersion": "estimate", "by": "region", **EXACT},
    )
    for method in ("compound", "fisher", "exact", "mid-p", "beta-binomial", "wald", "score"):
        known = {method: {"method": method, "test": KNOWN, "by": "region"}}
        add(ConditionalBinomialEfficacy, "trial", **known)
    add(ConditionalBinomialEfficacy, "trial", plain=BRANDS, uncertain={"test": UNCERTAIN})
    add(
        ContactVIPE,
        "contacts",
        {"prevalence": 0.3},
        plain={},
        least_squares={"method": "wls", "test": KNOWN},
        uncertain={"test": UNCERTAIN, "prevalence": Beta(300, 700)},
        covariates={"covariates": "region", "cluster": "home"},
    )
    add(
        DoublyRobustVE,
        "swabs",
        {"covariates": "age_group + days_since_onset"},
        plain=BRANDS,
        known={"test": KNOWN, "by": "region", "learner": LogisticRegression()},
        uncertain={"test": UNCERTAIN},
    )
    weighted = {"weights": "weight", "test": KNOWN}
    add(TestNegativeVE, "swabs", weighted, weights=ages, weighted_curve={"smooth": WANING})
    add(DoublyRobustVE, "swabs", weighted, weights={"covariates": "age_group"})
    add(CohortVE, "cohort", weighted, weights=EXACT)
    add(
        MatchedVE,
        "matched",
        negative_controls={"controls": "test-negative", "test": KNOWN, **EXACT},
    )
    return found


def outputs(model, data):
    """All the numbers that a fit gives, by the name of what gives them."""
    X, y = study(data)
    with quietly():
        index = model.fit(X, y).estimates_.index
        some = np.linspace(0, len(index) - 1, min(len(index), 6)).astype(int)
        found = {
            "summary": model.summary(0.1).to_frame().iloc[some],
            "estimates_": model.estimates_.iloc[some],
            "counts_": model.counts_.iloc[some],
            "predict": model.predict(X[:5]),
        }
        if not isinstance(model, DoublyRobustVE):
            found["score"] = model.score(X, y)
        for name in ("coefficients_", "dispersion_", "diagnostics_"):
            if hasattr(model, name):
                found[name] = getattr(model, name)
        if hasattr(model, "posterior_"):
            found["posterior_"] = model.posterior_.median().iloc[:6]
        if len(index) > 1:
            found["compare"] = model.compare(index[0], index[-1])
        if model.by is not None and getattr(model, "smooth", None) is None:
            found["pool"] = pool(model).summary().to_frame()
    return {name: np.asarray(each, float).ravel() for name, each in found.items()}


def differences(found, stored, tolerance):
    """The names of the outputs that differ."""
    return [
        name
        for name in found.keys() | stored.keys()
        if np.shape(found.get(name)) != np.shape(stored.get(name))
        or not np.allclose(found[name], stored[name], tolerance, tolerance, equal_nan=True)
    ]


if __name__ == "__main__":
    now = {name: outputs(*fit) for name, fit in fits().items()}
    if sys.argv[1:] == ["--store"]:
        lines = (
            f"{json.dumps(name)}: "
            + json.dumps({key: [float(f"{v:.11g}") for v in each[key]] for key in each})
            for name, each in now.items()
        )
        STORED.write_text("{\n" + ",\n".join(lines) + "\n}\n")
    else:
        stored = json.loads(STORED.read_text())
        moved = {name: differences(each, stored[name], 1e-9) for name, each in now.items()}
        moved = [f"{name}: {', '.join(keys)}" for name, keys in moved.items() if keys]
        print(*moved, f"{len(moved)} of {len(now)} fits have moved.", sep="\n")
        sys.exit(bool(moved))
