"""The 38-stratum fit beside mgcv, and its growth: python -m tests.benchmarks.screening [CELLS.csv]

The file has the columns week, age, brand, coverage, vaccinated_cases and unvaccinated_cases.
Without one, 38 strata are simulated.
"""

import resource
import sys
import tempfile
import warnings

import pandas as pd

from tests.benchmarks.timing import median_seconds, report, run_r
from vekit import ScreeningMethodVE, Spline, VekitWarning
from vekit.simulate import ScreeningSimulator


def simulated(ages, **settings):
    populations = {f"age {number}": 300_000 for number in range(ages)}
    study = ScreeningSimulator(
        shape="wavy", brands=("A", "B"), populations=populations, **settings
    ).generate(0)
    return study.X.join(study.y.add_suffix("_cases"))


def seconds(cells, repeats):
    model = ScreeningMethodVE(smooth=Spline("week"), by=["brand", "age"])
    y = cells[["vaccinated_cases", "unvaccinated_cases"]]
    return median_seconds(lambda: model.fit(cells, y), repeats)


if __name__ == "__main__":
    warnings.simplefilter("ignore", VekitWarning)
    cells = pd.read_csv(sys.argv[1]) if len(sys.argv) > 1 else simulated(19)
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        cells.to_csv(file.name)
        gam, bam = run_r("screening.R", file.name)
    ours = seconds(cells, 50)
    print(f"{len(cells):,} cells: gam {gam:.1f} s, bam {bam:.2f} s, vekit {ours:.4f} s")
    met = [
        report("Times faster than gam", gam / ours, 300),
        report("Times faster than bam", bam / ours, 30),
    ]
    for copies in (10, 100):
        many = pd.concat(cells.assign(age=cells["age"] + f" {copy}") for copy in range(copies))
        print(f"{38 * copies:,} strata: {seconds(many, 1):.2f} s")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    met.append(report("Peak memory of the process, MB", peak, 1000, at_least=False))
    daily = simulated(19, n_weeks=1096, rollout=200, risk=0.001)
    print(f"38 strata of 1,096 days: {seconds(daily, 3):.2f} s")
    sys.exit(not all(met))
