"""A test's accuracy follows who is vaccinated, whatever the labels and the reference."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.helpers import warns
from vekit import (
    AccuracyModel,
    ConditionalBinomialEfficacy,
    ContactVIPE,
    DiagnosticTest,
    DifferentialTest,
    MisclassifiedVE,
    ScreeningMethodVE,
    TestNegativeVE,
)
from vekit.planning import apparent_ve
from vekit.simulate import TrialSimulator

DIFFERENTIAL = DifferentialTest(DiagnosticTest(0.6, 1), DiagnosticTest(0.9, 1))
# True risks of 0.3 in the unvaccinated, and of 0.1 in two vaccinated groups.
Y = np.array([[2700, 7300], [600, 9400], [600, 9400]])


class Reads(AccuracyModel):
    """The same test, as a user might write it."""

    n_parameters = 0

    def __init__(self, how="truth", columns=None):
        self.how = how
        self.columns = columns

    def accuracy(self, u, X):
        column = X["vaccinated"]
        if self.how == "negation":
            return np.where(~column, 0.9, 0.6), 1
        return np.where(column if self.how == "truth" else column == self.how, 0.6, 0.9), 1


every_test = pytest.mark.parametrize(
    "test",
    [DIFFERENTIAL, DIFFERENTIAL & DiagnosticTest(), Reads(), Reads(columns=["vaccinated"])],
    ids=["differential", "combined", "custom", "declared"],
)


def fitted(test, labels, reference, estimator=MisclassifiedVE, **columns):
    model = estimator(test=test, exposure="status", reference=reference)
    return model.fit(pd.DataFrame({"status": labels, **columns}), Y[-len(labels) :])


@every_test
@pytest.mark.parametrize(
    ("estimator", "ratio"),
    [(TestNegativeVE, 27 / 7), (MisclassifiedVE, 3), (ConditionalBinomialEfficacy, 3)],
)
def test_identical_brands_have_no_relative_ve(test, estimator, ratio):
    settings = {"method": "exact"} if estimator is ConditionalBinomialEfficacy else {}
    model = estimator(test=test, exposure="status", reference="pfizer", **settings)
    X = pd.DataFrame({"status": ["unvaccinated", "moderna", "pfizer"]})
    assert_allclose(model.fit(X, Y).ve_[["moderna", "unvaccinated"]], [0, 1 - ratio], atol=1e-6)
    assert_allclose(model.predict_proba(X)[:, 1], [0.27, 0.06, 0.06], atol=1e-6)


@pytest.mark.parametrize(
    "labels",
    [
        *([no, "a", "b"] for no in ("None", "placebo", "no", "control", "never", "Non-vaccinés")),
        ["not_vaccinated", "booster", "dose 1, 0-13 days"],
        ["0 doses", "1 dose", "2 doses"],
        ["0 vaccine doses (ref)", "1 dose", "2 doses"],
        ["dose 0", "dose 1", "dose 2"],
        ["unvaccinated (0 doses)", "a", "b"],
        [0, 1, 2],
        [0.0, 2.0, 3.0],
        ["0", "1", "2+"],
    ],
)
def test_labels_that_say_unvaccinated(labels):
    assert_allclose(fitted(DIFFERENTIAL, labels, labels[0]).ve_, 2 / 3, atol=1e-6)
    found = fitted(DIFFERENTIAL, labels, labels[2]).ve_
    assert_allclose([found.loc[label] for label in labels[:2]], [-2, 0], atol=1e-6)


@every_test
def test_doses_are_all_vaccinated(test):
    assert fitted(test, ["2 doses", "booster"], "2 doses").ve_ == pytest.approx(0, abs=1e-6)


@every_test
@pytest.mark.parametrize("column", [[False, True, True], ["no", "yes", "yes"], [0, 1, 1]])
def test_a_column_settles_it(test, column):
    model = fitted(test, ["a", "b", "c"], "c", vaccinated=column)
    assert_allclose(model.ve_[["a", "b"]], [-2, 0], atol=1e-6)
    booster = fitted(test, ["no", "yes"], None, vaccinated=column[1:])
    assert booster.ve_ == pytest.approx(0, abs=1e-6)
    new = pd.DataFrame({"status": ["a", "c"], "vaccinated": column[::2]})
    assert_allclose(model.predict_proba(new)[:, 1], [0.27, 0.06], atol=1e-6)


def test_gaps_in_the_column_drop_nobody_and_new_rows_need_not_have_it():
    model = fitted(DIFFERENTIAL, ["none", "b", "c"], "c", vaccinated=[None, "yes", "yes"])
    found = model.predict_proba(pd.DataFrame({"status": ["none", "c"]}))
    assert_allclose(found[:, 1], [0.27, 0.06], atol=1e-6)


def test_a_level_with_people_of_both_kinds():
    X = pd.DataFrame({"status": ["a", "a", "b"], "vaccinated": [False, True, True]})
    model = MisclassifiedVE(test=DIFFERENTIAL, exposure="status", reference="a")
    assert model.fit(X, [[270, 730], [180, 820], [60, 940]]).ve_ == pytest.approx(2 / 3, abs=1e-6)
    with warns("vaccination_status", "'vaccinated' is missing"):
        model.predict_proba(X[["status"]])


@every_test
def test_labels_that_do_not_tell(test):
    with warns("vaccination_status", "'a' is taken as unvaccinated.*column 'vaccinated'"):
        assert_allclose(fitted(test, ["a", "b", "c"], "a").ve_, 2 / 3, atol=1e-6)
    with pytest.raises(ValueError, match="label 'a' of 'status' does not tell"):
        fitted(test, ["a", "1 dose", "2 doses"], "2 doses")


@pytest.mark.parametrize(
    "labels",
    [
        [-1, 0, 1],
        ["doses=0", "doses=1", "doses=2"],
        ["undosed", "1 dose", "2 doses"],
        ["unvaccinated", "0", "6"],
        ["unvaccinated", "control", "new"],
        ["unvaccinated", "unknown", "vaccinated"],
        ["control vaccine", "low dose", "high dose"],
    ],
)
def test_doubtful_labels_follow_the_reference_with_a_warning(labels):
    with warns("vaccination_status", "does not tell"):
        assert_allclose(fitted(DIFFERENTIAL, labels, labels[0]).ve_, 2 / 3, atol=1e-6)


def test_a_column_that_is_no_help():
    with warns("vaccination_status", "contradicts.*'unvaccinated'"):
        fitted(DIFFERENTIAL, ["unvaccinated", "b"], "b", vaccinated=[True, True])
    with warns("vaccination_status", "values 1, 2,.*labels of 'status'"):
        fitted(DIFFERENTIAL, ["no", "yes"], None, vaccinated=[1, 2])


def test_nothing_is_asked_without_need():
    assert fitted(DiagnosticTest(0.6, 1), ["a", "b"], "a").ve_ == pytest.approx(0, abs=1e-6)
    model = MisclassifiedVE(test=DIFFERENTIAL, reference="arm B")
    assert model.fit_counts((600, 10000), (2700, 10000)).ve_ == pytest.approx(2 / 3, abs=1e-6)


SPELLINGS = [
    ("truth", ["no", "yes"]),
    ("truth", pd.Categorical(["placebo", "vaccine"])),
    ("truth", ["0", "1"]),
    ("truth", [0, 2]),
    ("negation", [0, 1]),
    ("yes", ["no", "yes"]),
    ("yes", [False, True]),
    ("vaccine", ["placebo", "vaccine"]),
]


@pytest.mark.parametrize(("how", "labels"), SPELLINGS)
def test_a_custom_model_gets_a_column_that_it_can_read(how, labels):
    X = pd.DataFrame({"vaccinated": labels})
    for model, ve in [
        (MisclassifiedVE(), 2 / 3),
        (TestNegativeVE(), 1 - 7 / 27),
        (ConditionalBinomialEfficacy(method="exact"), 2 / 3),
    ]:
        model.set_params(test=Reads(how), reference=labels[0]).fit(X, Y[:2])
        assert model.ve_ == pytest.approx(ve, abs=1e-6)
        assert model.predict_proba(X[:1])[0, 1] == pytest.approx(0.27, abs=1e-6)
    contacts = ContactVIPE(test=Reads(how), prevalence=1, background=False)
    assert contacts.fit(X.assign(ms=[1, 0], mv=[0, 1]), Y[:2]).ve_ == pytest.approx(2 / 3, abs=1e-6)


def test_codes_with_no_zero():
    with warns("vaccination_status", " 1 is taken as unvaccinated"):
        model = MisclassifiedVE(test=Reads(), reference=1).fit(
            pd.DataFrame({"vaccinated": [1, 2]}), Y[:2]
        )
    assert model.ve_ == pytest.approx(2 / 3, abs=1e-6)


@pytest.mark.parametrize("how", ["truth", "yes"])
def test_where_vekit_puts_rows_in_a_group(how):
    test = Reads(how)
    populations = pd.DataFrame({"vaccinated": [5000], "unvaccinated": [5000]})
    screening = ScreeningMethodVE(test=test, coverage=list(populations), dispersion=1)
    assert screening.fit(populations, [[60, 270]]).ve_ == pytest.approx(2 / 3, abs=1e-6)
    for X in (
        None,
        pd.DataFrame({"vaccinated": ["yes", "no"]}),
        pd.DataFrame({"vaccinated": [True]}),
    ):
        assert apparent_ve(0, 0.1, test, X=X) == pytest.approx(1 / 3)
    own, built_in = (TrialSimulator(test=each).generate(0).y for each in (test, DIFFERENTIAL))
    assert own.equals(built_in)


def test_a_models_own_methods():
    words = pd.DataFrame({"vaccinated": ["yes", "no"]})
    assert_allclose(Reads("yes").apparent(0.1, words), [0.06, 0.09])
    assert_allclose(
        Reads("negation").apparent(0.1, pd.DataFrame({"vaccinated": [1, 0]})), [0.06, 0.09]
    )
    for test in (Reads(), Reads() | DiagnosticTest(0.5, 1)):
        with pytest.raises(ValueError, match="not boolean: it holds 'yes', 'no'"):
            test.apparent(0.1, words)
    with warns("vaccination_status", "not boolean.*Everyone"):
        Reads().ppv(0.1, pd.DataFrame({"vaccinated": [1, 2]}))
    with pytest.raises(ValueError, match="put in both arms"):
        apparent_ve(0, 0.1, Reads("vaccine"), X=pd.DataFrame({"vaccinated": ["vaccine"]}))
