"""Rerun the calibration study, and redraw its tables and figure: python -m tests.calibration

Rows are saved as they finish, and --resume runs those that are missing. --only reruns the rows
whose labels include all of some words, and --report only redraws.
"""

import argparse
import warnings
import zlib
from pathlib import Path

import pandas as pd
from joblib import Parallel, delayed
from sklearn.base import BaseEstimator, clone
from tqdm import tqdm

from tests.calibration import (
    designs,
    imputations,
    matched_negative,
    misfit,
    pooling,
    positivity,
    realistic,
    robust,
    sets,
    weighted_cohorts,
    weighted_robust,
    weights,
)
from tests.helpers import codes
from vekit import VekitWarning
from vekit.simulate import round_trip

STUDIES = {
    "realistic": realistic.rows,
    "misfit": misfit.rows,
    "positivity": positivity.rows,
    "crossed": designs.crossed,
    "curves": designs.curves,
    "contacts": designs.contacts,
    "pooling": pooling.rows,
    "sets": sets.rows,
    "robust": robust.rows,
    "weights": weights.rows,
    "weighted_cohorts": weighted_cohorts.rows,
    "weighted_robust": weighted_robust.rows,
    "matched_negative": matched_negative.rows,
    "imputations": imputations.rows,
}


class Watched(BaseEstimator):
    """Notes whether each fit finds a conflict between the prior and the regression."""

    conflicts = ()

    def __init__(self, model=None):
        self.model = model

    def fit(self, X, y):
        self.best_estimator_ = clone(self.model).fit(X, y)
        Watched.conflicts += ("prior_conflict" in codes(self.best_estimator_, "regression"),)
        return self


def measure(labels, model, simulator, count):
    # Methods see the same studies, so that they can be compared; other rows are independent.
    seed = zlib.crc32(
        str([v for k, v in labels.items() if k not in ("method", "setting")]).encode()
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", VekitWarning)  # failures have a column
        average, Watched.conflicts = "design" not in labels, ()
        model = Watched(model) if "setting" in labels and not average else model
        found = round_trip(
            model, simulator, count, random_state=seed, average=average, progress=False
        )
    # A realistic row has the mean over its VEs of each one's figures, and of a late brand's alone.
    if "brand" in found.index.names and "B" in found.index:
        found = found.loc["B"]
    figures = found.drop(columns="truth").mean().to_dict()
    if Watched.conflicts:
        figures["conflict"] = sum(Watched.conflicts) / len(Watched.conflicts)
    return (
        labels
        | figures
        | {"replicates": found["replicates"].max(), "failures": found["failures"].max()}
    )


def run(name, words, resume, jobs):
    rows, path = list(STUDIES[name]()), Path(__file__).with_name(f"{name}.csv")
    keys, table = list(rows[0][0]), pd.DataFrame([row[0] for row in rows]).astype(str)
    results = table.assign(replicates=float("nan"))
    if (words or resume) and path.exists():
        results = pd.read_csv(path, dtype=dict.fromkeys(keys, str))
    done = table.merge(results, how="left")["replicates"].notna() & resume
    chosen = [
        row
        for row, skip in zip(rows, done, strict=True)
        if not skip and set(words) <= {name, *map(str, row[0].values())}
    ]
    finished = Parallel(jobs, return_as="generator_unordered")(
        delayed(measure)(*row) for row in chosen
    )
    for row in tqdm(finished, name, len(chosen)):
        new = pd.DataFrame([row]).astype(dict.fromkeys(keys, str))
        results = pd.concat([results, new]).drop_duplicates(keys, keep="last")
        table.merge(results, how="left").to_csv(path, index=False, float_format="%.4g")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", default=[], metavar="WORD")
    parser.add_argument("--resume", action="store_true")
    parser.add_argument("--report", action="store_true")
    parser.add_argument("--jobs", type=int, default=-1)
    arguments = parser.parse_args()
    for study in () if arguments.report else STUDIES:
        run(study, arguments.only, arguments.resume, arguments.jobs)
    from tests.calibration.report import write

    write()
