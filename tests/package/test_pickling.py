"""A pickle loads in the version that wrote it, and tells any other to refit."""

import pickle
import re

import pytest

import vekit
from tests.helpers import ONTARIO
from vekit import TestNegativeVE

# How version 0.1.0 began an estimator's pickle: its class, and then a dictionary of its state.
FIRST = b"\x80\x02cvekit.estimators._test_negative\nTestNegativeVE\n)\x81}"


def refused(version):
    return pytest.raises(ValueError, match=f"{version}.*{re.escape(vekit.__version__)}.*refit")


@pytest.mark.parametrize("protocol", [0, 2, pickle.HIGHEST_PROTOCOL])
def test_another_versions_pickle_is_refused(protocol, monkeypatch):
    model = TestNegativeVE().fit_counts(**ONTARIO)
    with monkeypatch.context() as patch:
        patch.setattr(vekit, "__version__", "9.8.7")
        stored = pickle.dumps(model, protocol)
        assert vars(pickle.loads(stored)).keys() == vars(model).keys()
    with refused("9.8.7"):
        pickle.loads(stored)


def test_a_pickle_from_before_the_estimators_moved_names_its_version():
    stored = b"\x80\x02cvekit._pickling\nblank\nV0.3.1\ncvekit.estimators._cohort\nCohortVE\n\x86R."
    with refused("0.3.1"):
        pickle.loads(stored)


@pytest.mark.parametrize(
    "state",
    [b"Vmethod\nVauto\ns", b"V_intake\ncvekit.estimators._intake\nIntake\n)\x81s"],
    ids=["unfitted", "fitted"],
)
def test_the_first_versions_unmarked_pickles_are_refused(state):
    with refused("0.1.0"):
        pickle.loads(FIRST + state + b"b.")
