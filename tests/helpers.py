"""Data and accuracy models that several test modules use."""

import re
import warnings
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from vekit import AccuracyModel, Beta, VekitWarning

ROOT = Path(__file__).parent.parent
ONTARIO = {"vaccinated": (57, 3874), "unvaccinated": (51220, 302761)}


class FadingSensitivity(AccuracyModel):
    """A user's model that does not declare its columns."""

    n_parameters = 1

    def accuracy(self, u, X):
        peak = Beta(90, 10).ppf(u)
        return peak * np.exp(-X["days_since_onset"].to_numpy() / 30), 0.99


def stored(name):
    return pd.read_csv(ROOT / "tests" / "reference" / name)


def agency_file(name):
    """A file that cannot be distributed with the project."""
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"{name} has no known licence, and is not beside this checkout")
    return path


def regression_cells():
    cells = stored("regression_cells.csv")
    y = np.column_stack([cells["positive"], cells["total"] - cells["positive"]])
    return cells.drop(columns=["positive", "total"]), y


def screening_cells():
    cells = stored("curves/screening_cells.csv")
    return cells.iloc[:, :4].copy(), cells[["vaccinated", "unvaccinated"]].to_numpy()


def waning_cells():
    cells = stored("curves/waning_cells.csv")
    y = np.column_stack([cells["positive"], cells["total"] - cells["positive"]])
    return cells.drop(columns=["positive", "total"]), y


def assert_matches(model, X, expected, name, within=0.05, se_within=0.02):
    """Log ratios within so many of R's standard errors, and standard errors within a share."""
    log_ratio = np.log1p(-model.predict(X))
    se = (np.log1p(-model.conf_int(X)["lower"].to_numpy()) - log_ratio) / 1.959964
    assert (
        np.max(np.abs(log_ratio - expected[f"{name}_log_ratio"]) / expected[f"{name}_se"]) < within
    )
    assert np.max(np.abs(se / expected[f"{name}_se"] - 1)) < se_within


def people(X, y):
    """Grouped counts as one row a person."""
    counts = np.asarray(y).ravel()
    rows = np.repeat(np.repeat(np.arange(len(X)), 2), counts)
    return X.iloc[rows].reset_index(drop=True), np.repeat(np.tile([1, 0], len(X)), counts)


def triple(model):
    """The single VE with its interval."""
    return model.estimates_.to_numpy()[0]


@contextmanager
def quietly():
    """For tests about numbers, on data whose warnings are tested elsewhere."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", VekitWarning)
        yield


@cache
def _known_codes():
    from tests.package import findings_page  # which imports this module

    return {code.name for code in findings_page.codes()}


def _known(code):
    """A misspelt code would be absent from every fit, and pass any test of its absence."""
    if code not in _known_codes():
        raise LookupError(f"vekit has no code {code!r}")
    return code


class _Codes(frozenset):
    def __contains__(self, code):
        return super().__contains__(_known(code))


def codes(model, pattern=""):
    """The codes of a fit's notes and warnings, or of those whose message matches `pattern`."""
    found = model.findings_
    pairs = zip(found["code"], found["message"], strict=True)
    return _Codes(code for code, message in pairs if re.search(pattern, message))


@contextmanager
def warns(code, pattern="", *, alone=False):
    """Expect a warning with this code. Unless it must be `alone`, vekit's others may come with it.

    The same warning's message must match `pattern`. That is for what a code cannot show: the data
    that are named, or which of a code's several causes it was.
    """
    _known(code)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", VekitWarning)
        yield caught
    raised = [each.message for each in caught]
    matches = [
        isinstance(each, VekitWarning) and each.code == code and re.search(pattern, str(each))
        for each in raised
    ]
    assert any(matches), f"No warning {code!r} matches {pattern!r} among {raised}"
    assert all(matches) or not alone, f"The warning {code!r} is not alone: {raised}"
