"""Posteriors of large models, on one thread: python -m tests.benchmarks.posteriors

Their model has no peer: JAGS would integrate over what vekit maximises.
"""

import sys
import warnings
from functools import partial

from tests.benchmarks.timing import alternately, median_seconds, report, use_one_thread
from tests.line_list import COVARIATES, line_list
from vekit import (
    Beta,
    CohortVE,
    DiagnosticTest,
    MisclassifiedVE,
    ScreeningMethodVE,
    Spline,
    TestNegativeVE,
    VekitWarning,
)
from vekit.simulate import CohortSimulator, ScreeningSimulator

KNOWN, UNCERTAIN = DiagnosticTest(0.9, 0.98), DiagnosticTest(Beta(90, 10), Beta(98, 2))


def against_known(name, estimator, X, y, repeats, **settings):
    """Report an uncertain test's time over a known test's."""
    models = [estimator(test=test, progress=False, **settings) for test in (KNOWN, UNCERTAIN)]
    known, uncertain = alternately([partial(model.fit, X, y) for model in models], repeats)
    name = f"{estimator.__name__}, {name}: {uncertain:.2f} s over {known:.2f} s"
    return report(name, uncertain / known, 6, False, goal=3)


def lasting_noise():
    ages = {f"age {number}": 300_000 for number in range(19)}
    simulator = ScreeningSimulator(
        populations=ages, brands=["A", "B"], noise_sd=0.15, noise_correlation=0.6
    )
    study = simulator.generate(0)
    model = ScreeningMethodVE(
        smooth=Spline("week"), by=["brand", "age"], dispersion="ar1", progress=False
    )
    return median_seconds(partial(model.fit, study.X, study.y), 3)


if __name__ == "__main__":
    use_one_thread()
    warnings.simplefilter("ignore", VekitWarning)
    met = []
    for estimator in (TestNegativeVE, MisclassifiedVE):
        model = estimator(test=UNCERTAIN, covariates=COVARIATES, progress=False)
        seconds = median_seconds(partial(model.fit, *line_list(5000, 40, 0.9, 0.98)), 7)
        met.append(report(f"{estimator.__name__}, 5,000 rows, s", seconds, 1, False, goal=0.3))
        for size, repeats in ((100_000, 5), (1_000_000, 3)):
            study = *line_list(size, 40, 0.9, 0.98), repeats
            met.append(against_known(f"{size:,} rows", estimator, *study, covariates=COVARIATES))
    cohort = CohortSimulator(n_people=500_000, confounding=0.6, test=KNOWN).generate(0)
    for n_tests in (None, "n_tests"):
        given = {"covariates": "age_group + sex", "positivity": "positivity", "n_tests": n_tests}
        name = f"500,000 people, n_tests={n_tests!r}"
        met.append(against_known(name, CohortVE, cohort.X, cohort.y, 5, **given))
    print(f"Curves with lasting noise for 38 strata: {lasting_noise():.2f} s")
    sys.exit(not all(met))
