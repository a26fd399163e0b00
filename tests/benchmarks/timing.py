"""What the benchmarks share."""

import statistics
import subprocess
import time
from pathlib import Path


def median_seconds(work, repeats):
    """The median time of `work`, after one run that warms imports and caches."""
    work()
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return statistics.median(times)


def run_r(script, *arguments):
    """The numbers that an R script in this folder prints."""
    command = ["Rscript", str(Path(__file__).with_name(script)), *map(str, arguments)]
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    return [float(word) for word in output.split()]


def report(name, value, target, at_least=True):
    """Print a figure beside its target, and say whether it was met."""
    met = value >= target if at_least else value <= target
    bound = "at least" if at_least else "at most"
    print(f"{name}: {value:,.4g} (target: {bound} {target:,g}){'' if met else '  MISSED'}")
    return met
