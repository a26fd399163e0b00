"""What `DoublyRobustVE` adds to its learners' time: python -m tests.benchmarks.learners"""

import sys
import time
import warnings

import numpy as np
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.linear_model import LogisticRegression

from tests.benchmarks.timing import report, use_one_thread
from tests.calibration.robust import FORMULA, TESTS, Confounded
from vekit import DoublyRobustVE, VekitWarning
from vekit.designs.doubly_robust._additive import AdditiveLearner

LEARNERS = {
    AdditiveLearner: None,
    HistGradientBoostingClassifier: HistGradientBoostingClassifier(max_depth=3),
    LogisticRegression: LogisticRegression(),
}


def clocked(method, spent):
    def wrapper(*arguments, **keywords):
        start = time.perf_counter()
        result = method(*arguments, **keywords)
        spent.append(time.perf_counter() - start)
        return result

    return wrapper


def split_time(cls, test, repeats=3):
    """The median seconds inside the learner's own methods, and outside them."""
    study, spent, times = Confounded(test, 100_000).generate(0), [], []
    # Distinct ages keep the rows from collapsing.
    X = study.X.assign(age=study.X["age"] + np.random.default_rng(0).normal(0, 0.01, 100_000))
    model = DoublyRobustVE(test=test, covariates=FORMULA, learner=LEARNERS[cls], progress=False)
    names = ["outcomes", "chances"] if cls is AdditiveLearner else ["fit", "predict_proba"]
    original = {name: getattr(cls, name) for name in names}
    for name, method in original.items():
        setattr(cls, name, clocked(method, spent))
    for _ in range(repeats + 1):
        spent.clear()
        start = time.perf_counter()
        model.fit(X, study.y)
        times.append([sum(spent), time.perf_counter() - start - sum(spent)])
    for name, method in original.items():
        setattr(cls, name, method)
    return np.median(times[1:], axis=0)


if __name__ == "__main__":
    use_one_thread()
    warnings.simplefilter("ignore", VekitWarning)
    met = True
    for cls in LEARNERS:
        for name, test in TESTS.items():
            theirs, ours = split_time(cls, test)
            print(f"{cls.__name__}, {name} test: the learner {theirs:.2f} s, vekit {ours:.2f} s")
            if cls is not LogisticRegression and name != "uncertain":
                met &= report("  vekit's share of the learner's time", ours / theirs, 0.25, False)
    sys.exit(not met)
