"""The rows of the calibration study: an estimator and a simulator each."""

from itertools import product

import numpy as np

from tests.scenarios import SHAPES, published_screening
from vekit import (
    AccuracyModel,
    Beta,
    ConditionalBinomialEfficacy,
    ContactVIPE,
    DiagnosticTest,
    DifferentialTest,
    MisclassifiedVE,
    ScreeningMethodVE,
    Spline,
    TestNegativeVE,
)
from vekit.simulate import (
    ContactSimulator,
    ScreeningSimulator,
    TestNegativeSimulator,
    TrialSimulator,
)


class LateSwabs(AccuracyModel):
    """Sensitivity is uncertain, and a quarter lower from the fourth day of illness."""

    n_parameters = 1
    columns = ("days_since_onset",)

    def accuracy(self, u, X):
        return Beta(90, 10).ppf(u) * np.where(X["days_since_onset"] < 4, 1, 0.75), 0.99


TESTS = {
    "perfect": None,
    "fixed": DiagnosticTest(0.85, 0.99),
    "uncertain": DiagnosticTest(Beta(85, 15), Beta(990, 10)),
    "differential": DifferentialTest(DiagnosticTest(0.7, 0.99), DiagnosticTest(0.9, 0.99)),
    "custom": LateSwabs(),
}
VES = (-0.2, 0.0, 0.5, 0.95)
TRIALS = {
    size: {"n_vaccinated": n, "n_unvaccinated": n, "risk": 0.05}
    for size, n in (("small", 1000), ("large", 10_000))
}
REGRESSION = {method: {"method": method} for method in ("wald", "profile", "bayes")}
SEVEN = ("compound", "fisher", "exact", "mid-p", "beta-binomial", "wald", "score")

# For each estimator: its methods, its simulator, and the simulator's settings for each size.
DESIGNS = {
    MisclassifiedVE: (REGRESSION, TrialSimulator, TRIALS),
    TestNegativeVE: (
        REGRESSION | {"bayes, Jeffreys": {"method": "bayes", "prior": Beta(0.5, 0.5)}},
        TestNegativeSimulator,
        {"small": {"n_people": 600}, "large": {"n_people": 10_000}},
    ),
    ConditionalBinomialEfficacy: ({m: {"method": m} for m in SEVEN}, TrialSimulator, TRIALS),
    ScreeningMethodVE: (
        {name: settings | {"positivity": "positivity"} for name, settings in REGRESSION.items()},
        ScreeningSimulator,
        {
            size: {"populations": {"all": n}, "n_weeks": 40, "trough": 0.2, "other_illness": 0.01}
            for size, n in (("small", 8000), ("large", 200_000))
        },
    ),
    ContactVIPE: (
        {method: {"method": method, "prevalence": 0.3} for method in ("mle", "wls")},
        ContactSimulator,
        {
            size: {"n_people": n, "n_meetings": 2 * n, "keep_vaccinated": True}
            for size, n in (("small", 8000), ("large", 80_000))
        },
    ),
}


def replicates(estimator, method, test):
    """1,000 where a fit takes about 10 ms or less; otherwise 400, or 200 for the slowest."""
    unknown = test in ("uncertain", "custom")
    if estimator is ConditionalBinomialEfficacy:
        return 1000 if not unknown or method in ("wald", "fisher") else 400
    if (
        estimator is ContactVIPE
        or unknown
        or (estimator is ScreeningMethodVE and method == "bayes")
    ):
        return 200
    return 400 if method == "profile" else 1000


def crossed():
    """Every estimator, method, test, size and VE that go together."""
    for estimator, (methods, simulator, sizes) in DESIGNS.items():
        for method, test, size, ve in product(methods, TESTS, sizes, VES):
            likelihood_only = (
                simulator is not ContactSimulator and len(methods) < 7 and "bayes" not in method
            )
            if likelihood_only and test in ("uncertain", "custom"):
                continue  # refused, since these methods cannot carry a test's uncertainty
            labels = {
                "estimator": estimator.__name__,
                "method": method,
                "test": test,
                "size": size,
                "ve": ve,
            }
            model = estimator(test=TESTS[test], **methods[method])
            yield (
                labels,
                model,
                simulator(ve=ve, test=TESTS[test], **sizes[size]),
                replicates(estimator, method, test),
            )


def curves():
    """The questions that the screening method's source left open."""

    def row(question, setting, shape, smooth, count=100, **changes):
        labels = {"question": question, "setting": setting, "shape": shape}
        model = ScreeningMethodVE(smooth=smooth, by=["brand", "age"])
        return labels, model, published_screening(shape, **changes), count

    bayes = Spline("week", penalty="bayes")
    for shape in SHAPES:
        for penalty in ("reml", "gcv", "bayes"):
            yield row("penalty", penalty, shape, Spline("week", penalty=penalty), 200)
        for k in (5, 20):
            yield row("k", str(k), shape, Spline("week", k, penalty="bayes"))
        yield row("basis", "ad", shape, Spline("week", basis="ad", penalty="bayes"), 50)
        for error in (-2, -1, 1, 2):
            yield row("lag", f"{error:+d} weeks", shape, bayes, 50, assumed_lag=2 + error)
        for name, weeks in (("fast", 6), ("slow", 45)):
            yield row("uptake", name, shape, bayes, 50, rollout=weeks)
        ages = dict.fromkeys(["young", "middle", "old"], SHAPES[shape][0])
        for shift in (0, 4):
            yield row(
                "epidemic",
                f"{shift} weeks later by age",
                shape,
                bayes,
                30,
                populations=ages,
                wave_shift=shift,
            )
    for basis, penalty in product(("tp", "ad"), ("reml", "bayes")):
        labels = {
            "question": "a step among many cases",
            "setting": f"{basis}, {penalty}",
            "shape": "step",
        }
        model = ScreeningMethodVE(smooth=Spline("week", basis=basis, penalty=penalty), by="age")
        yield labels, model, ScreeningSimulator(shape="step"), 100


def contacts():
    """The published contact scenario."""
    for method in ("mle", "wls"):
        model = ContactVIPE(prevalence=0.3, method=method)
        yield {"method": method}, model, ContactSimulator(keep_vaccinated=True), 500
