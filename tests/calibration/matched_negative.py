"""Matched sets whose controls tested negative, through two waves and a rollout."""

from tests.calibration.sets import TESTS
from vekit import MatchedVE
from vekit.simulate import MatchedSimulator

REPLICATES = 200


def rows():
    for name, test in TESTS.items():
        model = MatchedVE(
            test=test,
            controls="test-negative",
            positivity=test and "positivity",
            n_tests=test and "n_tests",
        )
        # About a third of the tests are positive, and over half at the peaks.
        simulator = MatchedSimulator(
            n_sets=300, n_controls=2, controls="test-negative", other_tests=0.1, test=test
        )
        yield (
            {"design": "300 test-negative sets of 1:2", "test": name},
            model,
            simulator,
            REPLICATES,
        )
