"""Compound posteriors and contact data: python -m tests.benchmarks.trials_and_contacts"""

import resource
import sys

import numpy as np
import statsmodels.api as sm

from tests.benchmarks.timing import median_seconds, report
from vekit import ConditionalBinomialEfficacy, ContactVIPE
from vekit.simulate import ContactSimulator

SIMULATOR = ContactSimulator(keep_vaccinated=True)


def compound(people):
    arms = (0.001 * people / 2, people / 2), (0.009 * people / 2, people / 2)
    return median_seconds(lambda: ConditionalBinomialEfficacy().fit_counts(*arms).conf_int(), 100)


def simulate_and_fit():
    study = SIMULATOR.generate(0)
    ContactVIPE(prevalence=0.3).fit(study.X, study.y)


def resample_people(rows):
    """One replicate of the usual bootstrap, as the peer."""
    cells = rows.sample(frac=1, replace=True).groupby(["ms", "mv"])["y"].agg(["mean", "size"])
    cells = cells.query("mean < 1").reset_index()
    sm.WLS(np.log1p(-cells["mean"]), sm.add_constant(cells[["ms", "mv"]]), cells["size"]).fit()


if __name__ == "__main__":
    met = [
        report(f"Compound posterior of {n:,} people, ms", 1e3 * compound(n), 10, False)
        for n in (36_000, 10**8)
    ]
    met.append(
        report(
            "Simulating and fitting 500,000 people, s",
            median_seconds(simulate_and_fit, 5),
            1,
            False,
        )
    )
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    met.append(report("Peak memory of the process, MB", peak, 500, False))
    study = SIMULATOR.generate(0)
    seconds = median_seconds(
        lambda: ContactVIPE(prevalence=0.3, method="wls").fit(study.X, study.y), 5
    )
    met.append(report("Least squares with 1,000 replicates, s", seconds, 1, False))
    rows = study.X[["ms", "mv"]].assign(y=study.y)
    print(
        "The same by resampling people: "
        f"{1000 * median_seconds(lambda: resample_people(rows), 10):.0f} s"
    )
    sys.exit(not all(met))
