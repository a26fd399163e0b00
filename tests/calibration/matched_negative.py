"""Matched sets whose controls tested negative, through two waves and a rollout."""

from tests.calibration.sets import TESTS
from vekit import MatchedVE
from vekit.simulate import MatchedSimulator

REPLICATES = 200


def designs(test):
    model = {"test": test, "positivity": test and "positivity", "n_tests": test and "n_tests"}
    # About a third of the tests are positive, and over half at the peaks.
    busy = MatchedSimulator(
        n_sets=300, n_controls=2, controls="test-negative", other_tests=0.1, test=test
    )
    yield "300 test-negative sets of 1:2", MatchedVE(controls="test-negative", **model), busy
    if test is not None and not test.n_parameters:
        exact = MatchedVE(controls="test-negative", test=test, positivity="positivity")
        yield "the same, without n_tests", exact, busy
        yield "the same, taken for population controls", MatchedVE(**model), busy


def rows():
    for name, test in TESTS.items():
        for design, model, simulator in designs(test):
            yield {"design": design, "test": name}, model, simulator, REPLICATES
