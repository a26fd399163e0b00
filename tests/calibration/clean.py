"""How often clean, ordinary studies draw a warning: python -m tests.calibration.clean

Each is a simulator's study of a usual size, with the analysis that the manual recommends.
"""

from collections import Counter
from pathlib import Path

import pandas as pd
from joblib import Parallel, delayed
from sklearn.base import clone

from tests.helpers import quietly
from vekit import (
    Beta,
    CohortVE,
    ConditionalBinomialEfficacy,
    ContactVIPE,
    DiagnosticTest,
    DoublyRobustVE,
    MatchedVE,
    MisclassifiedVE,
    ScreeningMethodVE,
    Spline,
    TestNegativeVE,
    simulate,
)

STUDIES = 100
TESTS = {
    "perfect": None,
    "fixed": DiagnosticTest(0.9, 0.99),
    "uncertain": DiagnosticTest(Beta(90, 10), Beta(990, 10)),
}


def designs(test):
    """A label, an estimator and its simulator."""
    sampled = {} if test is None else {"positivity": "positivity", "n_tests": "n_tests"}
    swabs = simulate.TestNegativeSimulator(n_people=5000, test=test)
    trial = simulate.TrialSimulator(risk=0.05, test=test)
    cases = simulate.ScreeningSimulator(test=test)
    ages, waning = {"covariates": "C(age_group)"}, Spline("days_since_dose")
    yield "Test-negative, by age and clinic", TestNegativeVE(cluster="clinic", **ages), swabs
    yield "Test-negative, with a curve", TestNegativeVE(smooth=waning, **ages), swabs
    yield "Doubly robust", DoublyRobustVE(**ages), swabs
    yield "Trial, by its risks", MisclassifiedVE(), trial
    yield "Trial, by its split of cases", ConditionalBinomialEfficacy(method="exact"), trial
    yield "Screening, by age", ScreeningMethodVE(by="age", **sampled), cases
    cohort = simulate.CohortSimulator(n_people=10_000, test=test)
    yield "Cohort", CohortVE(covariates="C(age_group) + sex", **sampled), cohort
    yield "Matched sets", MatchedVE(**sampled), simulate.MatchedSimulator(test=test)
    contacts = simulate.ContactSimulator(n_people=50_000, n_meetings=100_000, test=test)
    yield "Contacts", ContactVIPE(prevalence=0.3), contacts


def measure(design, name, model, simulator):
    warned, codes = 0, Counter()
    for seed in range(STUDIES):
        study = simulator.generate(random_state=seed)
        with quietly():
            fit = clone(model).set_params(test=TESTS[name], progress=False).fit(study.X, study.y)
        found = set(fit.findings_.query("level == 'warning'")["code"])
        warned += bool(found)
        codes.update(found)
    commonest = "; ".join(f"{code} {number}" for code, number in codes.most_common())
    return {
        "design": design,
        "test": name,
        "replicates": STUDIES,
        "warned": warned,
        "codes": commonest,
    }


if __name__ == "__main__":
    rows = Parallel(-1)(
        delayed(measure)(design, name, model, simulator)
        for name, test in TESTS.items()
        for design, model, simulator in designs(test)
    )
    pd.DataFrame(rows).to_csv(Path(__file__).with_name("clean.csv"), index=False)
    from tests.calibration.report import write

    write()
