"""Studies of the usual kind: covariates, strata, few clusters, a late brand and lasting noise."""

from itertools import product

import numpy as np

from vekit import Beta, DiagnosticTest, MisclassifiedVE, ScreeningMethodVE, Spline, TestNegativeVE
from vekit.simulate import ScreeningSimulator, TestNegativeSimulator, TrialSimulator

REPLICATES = 400
TESTS = {
    "perfect": None,
    "fixed": DiagnosticTest(0.9, 0.98),
    "uncertain": DiagnosticTest(Beta(90, 10), Beta(98, 2)),
}
CURVE = Spline("week", penalty="bayes")


def regressions(test, ve):
    """Each design under the logit link and under the log link."""

    def both(design, people, sites, confounding, **settings):
        shared = {"ve": ve, "test": test, "confounding": confounding}
        simulators = {
            (TestNegativeVE, "clinic"): TestNegativeSimulator(
                n_people=people, n_clinics=sites, clinic_sd=0.3, prevalence=0.12, **shared
            ),
            (MisclassifiedVE, "site"): TrialSimulator(
                n_vaccinated=people // 2,
                n_unvaccinated=people // 2,
                n_sites=sites,
                site_sd=0.3,
                risk=0.12,
                **shared,
            ),
        }
        for (estimator, site), simulator in simulators.items():
            named = {name: text.format(site) for name, text in settings.items()}
            yield design, estimator(test=test, **named), simulator

    yield from both("60 covariate columns", 5000, 59, 0.4, covariates="age_group + C({})")
    yield from both("1 stratum", 3000, 1, 0, by="{}")
    yield from both("12 strata", 36_000, 12, 0, by="{}")
    yield from both("30 strata", 30_000, 30, 0, by="{}")


def late_ve(X):
    """The late brand's VE peaks and falls within its few months."""
    return np.where(X["brand"] == "B", 0.3 + 0.55 * np.exp(-(((X["week"] - 142) / 8) ** 2)), 0.7)


def others(test):
    yield (
        "5 vaccinated clusters of 60",
        TestNegativeVE(test=test, cluster="clinic", covariates="age_group"),
        TestNegativeSimulator(
            n_people=6000, n_clinics=60, n_vaccinated_clinics=5, clinic_sd=0.5, ve=0.6, test=test
        ),
    )
    epidemic = {"populations": {"all": 1_000_000}, "trough": 0.2, "test": test}
    settings = {"test": test, "smooth": CURVE, "positivity": test and "positivity"}
    late = {"brands": ["A", "B"], "late_brands": {"B": 126}, "n_weeks": 156, "waves": (0.3, 0.9)}
    yield (
        "a brand in the last 25 of 156 weeks",
        ScreeningMethodVE(by="brand", **settings),
        ScreeningSimulator(ve=late_ve, **late, **epidemic),
    )
    noisy = {"noise_sd": 0.15, "noise_correlation": 0.6}
    for design, dispersion, noise, shape in (
        ("lasting noise, ar1", "ar1", noisy, "linear"),
        ("lasting noise and waves, ar1", "ar1", noisy, "wavy"),
        ("no noise, ar1", "ar1", {}, "linear"),
        ("lasting noise, not modelled", "estimate", noisy, "linear"),
    ):
        if test is None or design == "lasting noise, ar1":
            simulator = ScreeningSimulator(shape=shape, n_weeks=80, **noise, **epidemic)
            yield design, ScreeningMethodVE(dispersion=dispersion, **settings), simulator


def rows():
    def labelled(designs, test, ve):
        for design, model, simulator in designs:
            labels = {"design": design, "estimator": type(model).__name__, "test": test, "ve": ve}
            slow = test == "uncertain" and design.endswith("strata")
            yield labels, model, simulator, 200 if slow else REPLICATES

    for test, ve in product(TESTS, (0.5, 0.8, 0.95)):
        if test == "uncertain" or ve == 0.8:
            yield from labelled(regressions(TESTS[test], ve), test, ve)
    for test in TESTS:
        yield from labelled(others(TESTS[test]), test, "other")
