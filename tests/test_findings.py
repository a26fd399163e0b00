"""Every warning and note has a code, which a program can read and filter on."""

import io
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

import vekit
from tests.helpers import codes, quietly, warns
from tests.package.interface import FITS, study
from vekit import (
    BaseVE,
    CohortVE,
    DoublyRobustVE,
    MisclassifiedVE,
    TestNegativeVE,
    VekitWarning,
    pool,
)
from vekit.data import read_table

COLUMNS = ["code", "level", "message"]
ARMS = pd.DataFrame({"vaccinated": [1, 0]})
NO_VACCINATED_CASES = {"vaccinated": (0, 200), "unvaccinated": (30, 200)}
every_fit = pytest.mark.parametrize("name", FITS)


def recorded(function, *arguments):
    """The result, and the code and message of each warning on the way."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", VekitWarning)
        result = function(*arguments)
    return result, [(each.message.code, str(each.message)) for each in caught]


def assert_findings_agree(result, raised):
    found = result.findings_
    assert list(found.columns) == COLUMNS
    assert set(found["level"]) <= {"note", "warning"}
    rows = list(found.itertuples(index=False))
    assert [(row.code, row.message) for row in rows if row.level == "warning"] == raised
    summary = " ".join(str(result.summary()).split())
    for code, level, message in rows:
        assert code in codes(result)  # and so it is one that the manual explains
        assert message.endswith(f" Code: {code}")
        assert f"{level.capitalize()}: {message}" in summary


def sites(events):
    X = pd.DataFrame({"site": ["a", "a", "b", "b"], "vaccinated": [1, 0, 1, 0]})
    with quietly():
        return MisclassifiedVE(by="site").fit(X, [[k, 1000 - k] for k in events])


def test_every_estimator_is_among_the_fits():
    public = {value for value in map(vars(vekit).get, vekit.__all__) if isinstance(value, type)}
    estimators = {each for each in public if issubclass(each, BaseVE)} - {BaseVE}
    assert {type(model) for model in FITS.values()} == estimators


@every_fit
def test_findings_hold_the_warnings_that_a_fit_raised(name):
    assert_findings_agree(*recorded(clone(FITS[name]).fit, *study(FITS[name])))


def test_findings_hold_the_warnings_that_a_pool_raised():
    pooled, raised = recorded(pool, sites([0, 9, 0, 12]), "fixed", "wald")
    assert "boundary" in codes(pooled)
    assert set(pooled.findings_["level"]) == {"note", "warning"}
    assert_findings_agree(pooled, raised)


def test_findings_hold_a_warning_from_the_reading_of_y():
    y = pd.DataFrame([[0, 100], [50, 50]], columns=["controls", "influenza"])
    model, raised = recorded(TestNegativeVE().fit, ARMS, y)
    assert [code for code, _ in raised] == ["column_order", "boundary"]
    assert_findings_agree(model, raised)


def test_no_findings_are_an_empty_frame_with_the_same_columns():
    model = TestNegativeVE().fit_counts((20, 200), (60, 200))
    studies = pd.DataFrame({"ve": [0.5, 0.7], "lower": [0.3, 0.5], "upper": [0.64, 0.82]})
    for result in (model, pool(studies, "fixed", "wald")):
        assert result.findings_.empty
        assert list(result.findings_.columns) == COLUMNS


def test_a_refit_forgets_the_last_findings():
    with warns("boundary"):
        model = TestNegativeVE().fit_counts(**NO_VACCINATED_CASES)
    assert not codes(model.fit_counts((20, 200), (60, 200)))


@every_fit
def test_there_are_no_findings_before_a_fit(name):
    with pytest.raises(NotFittedError):
        _ = clone(FITS[name]).findings_


def test_a_filter_on_the_code_silences_that_warning_alone():
    y = pd.DataFrame([[0, 100], [50, 50]], columns=["controls", "influenza"])
    with warns("column_order", alone=True):
        warnings.filterwarnings("ignore", message=".*Code: boundary$")
        model = TestNegativeVE().fit(ARMS, y)
    assert "boundary" in codes(model)


def test_a_warning_keeps_its_code_through_pickle():
    with warns("boundary", alone=True) as caught:
        TestNegativeVE().fit_counts(**NO_VACCINATED_CASES)
    copy = pickle.loads(pickle.dumps(caught[0].message))
    assert (type(copy), copy.code, str(copy)) == (VekitWarning, "boundary", str(caught[0].message))


def test_a_warning_can_be_made_from_text_alone():
    for warning in (VekitWarning("text"), pickle.loads(pickle.dumps(VekitWarning("text")))):
        assert (str(warning), warning.code) == ("text", None)


def test_the_tests_helpers_refuse_a_code_that_does_not_exist():
    model = TestNegativeVE().fit_counts((20, 200), (60, 200))
    with pytest.raises(LookupError, match="boundry"):
        _ = "boundry" not in codes(model)
    with pytest.raises(LookupError, match="boundry"), warns("boundry"):
        pass


@pytest.mark.parametrize(
    ("code", "pattern", "alone"),
    [("no_cases", "", False), ("boundary", "'influenza'", False), ("boundary", "", True)],
    ids=["another code", "another warning's words", "not alone"],
)
def test_warns_fails_on_a_near_miss(code, pattern, alone):
    y = pd.DataFrame([[0, 100], [50, 50]], columns=["controls", "influenza"])
    with pytest.raises(AssertionError, match=code), warns(code, pattern, alone=alone):
        TestNegativeVE().fit(ARMS, y)


def people(n=400):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"vaccinated": np.arange(n) % 2, "age": rng.normal(size=n)})
    return X, rng.random(n) < np.where(X["vaccinated"], 0.06, 0.3)


def test_a_pool_of_odds_ratios_and_risk_ratios_is_questioned():
    odds = TestNegativeVE().fit_counts((30, 200), (60, 200))
    risks = MisclassifiedVE().fit_counts((45, 300), (95, 310))
    with warns("different_measures"):
        pool({"odds": odds, "risks": risks})


def test_a_learner_with_few_cases_is_questioned():
    X, y = people()
    assert 5 < y[X["vaccinated"] == 1].sum() < 20
    with warns("few_cases"):
        DoublyRobustVE(covariates="age", progress=False).fit(X, y)


def test_labels_that_were_merged_are_noted():
    X, y = people()
    X["vaccinated"] = np.tile(["no", "yes", "No", "Yes"], 100)
    assert "labels_read" in codes(TestNegativeVE().fit(X, y))


def test_spells_that_overlap_within_an_id_are_questioned():
    X, y = people()
    X = X.assign(id=X.index // 2, start=0, stop=1 + X.index % 9)
    with warns("overlapping_spells"):
        CohortVE(cluster="id").fit(X, y)


@pytest.mark.parametrize(
    ("code", "text"),
    [
        ("decimal_mark", "site,people\na,1.200\nb,3.450\nc,870\n"),
        ("separator", "site cases\na 12\nb 34\nc 56\n"),
    ],
)
def test_a_files_doubtful_conventions_are_named(code, text):
    with warns(code):
        read_table(io.StringIO(text))
