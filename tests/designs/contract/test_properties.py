"""Invariances on arbitrary small tables. Any NumPy warning fails a test."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.base import clone

from tests.helpers import people, quietly, triple
from vekit import (
    Beta,
    ConditionalBinomialEfficacy,
    ContactVIPE,
    DiagnosticTest,
    MisclassifiedVE,
    ScreeningMethodVE,
    Spline,
    TestNegativeVE,
    VekitWarning,
)

# Shrinking a failure takes minutes of fits, and the tables are small already.
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=80,
    database=None,
    phases=[Phase.generate],
)
settings.load_profile("seeded")

X = pd.DataFrame({"vaccinated": [1, 0], "coverage": [0.3, 0.7], "ms": [0, 1], "mv": [1, 0]})
SYMMETRIC = [
    *(
        kind(method=m)
        for kind in (MisclassifiedVE, TestNegativeVE)
        for m in ("wald", "profile", "bayes")
    ),
    *(
        ConditionalBinomialEfficacy(method=m)
        for m in ("exact", "mid-p", "beta-binomial", "wald", "score")
    ),
]
EVERY = [
    *SYMMETRIC,
    *(ConditionalBinomialEfficacy(method=m) for m in ("compound", "fisher")),
    *(
        ScreeningMethodVE(method=m, dispersion=1, positivity=0.3)
        for m in ("wald", "profile", "bayes")
    ),
    *(ContactVIPE(method=m, prevalence=1, background=False) for m in ("mle", "wls")),
]
groups = st.tuples(st.integers(0, 40), st.integers(0, 200)).filter(any)
tables = st.tuples(groups, groups).map(np.array)
tests = st.sampled_from([None, DiagnosticTest(0.8, 1), DiagnosticTest(0.9, 0.95)])
estimators = st.sampled_from(EVERY)


def fitted(estimator, test, *data, **changes):
    with quietly():
        return clone(estimator).set_params(test=test, **changes).fit(*data)


@pytest.mark.slow
@given(estimators, tests, tables, st.randoms())
def test_form_order_and_spelling_do_not_matter(estimator, test, y, random):
    expected = triple(fitted(estimator, test, X, y))
    rows, outcome = people(X, y)
    order = random.sample(range(len(rows)), len(rows))
    rows["vaccinated"] = rows["vaccinated"].map({1: " VACCINE", 0: "Placebo "})
    for data in (
        (rows.iloc[order], np.where(outcome, "Positive", "negative")[order]),
        (X.loc[[1, 0, 0, 1]], [False, True, False, True], y.ravel()[[3, 0, 1, 2]]),
    ):
        assert_allclose(triple(fitted(estimator, test, *data)), expected, atol=1e-6, rtol=1e-6)


@given(st.sampled_from(SYMMETRIC), tests, tables)
def test_swapping_the_groups_inverts_the_ratio(estimator, test, y):
    ratio = 1 - triple(fitted(estimator, test, X, y))
    swapped = 1 - triple(fitted(estimator, test, X, y, reference="vaccinated"))[[0, 2, 1]]
    # On a scale that keeps zero and infinity finite.
    assert_allclose(1 / (1 + ratio), 1 - 1 / (1 + swapped), atol=1e-4)


@given(estimators, tests, tables)
def test_intervals_are_ordered_and_nested(estimator, test, y):
    model = fitted(estimator, test, X, y)
    lower, upper = np.vstack([model.conf_int(alpha=alpha) for alpha in (0.3, 0.05, 0.01)]).T
    limits = np.concatenate([lower[::-1], upper])
    assert (limits[:-1] <= limits[1:]).all()
    assert limits[-1] <= 1
    assert limits[1] < limits[-2]


@given(estimators, tables)
def test_a_perfect_test_is_no_test(estimator, y):
    found = (triple(fitted(estimator, test, X, y)) for test in (None, DiagnosticTest(1, 1)))
    assert_allclose(*found, atol=1e-4, rtol=1e-3)


cells = st.lists(
    st.tuples(*(st.integers(0, top) for top in (2, 5, 1, 12, 30))), min_size=1, max_size=14
)
RICHER = [
    *EVERY,
    *(kind(covariates="week") for kind in (MisclassifiedVE, TestNegativeVE)),
    *(
        ScreeningMethodVE(smooth=Spline("week", 5, b, p), positivity=0.3)
        for b, p in [("tp", "reml"), ("cr", "gcv"), ("ad", "bayes")]
    ),
    ScreeningMethodVE(covariates="week", positivity=0.3),
    TestNegativeVE(smooth=Spline("week", k=4)),
    *(
        ContactVIPE(prevalence=Beta(3, 7), method=m, covariates=c)
        for m, c in [("mle", None), ("wls", None), ("mle", "week")]
    ),
]


@pytest.mark.slow
@settings(max_examples=250)
@given(
    st.sampled_from(RICHER),
    st.one_of(tests, tests, st.just(DiagnosticTest(Beta(18, 2), 0.98))),
    cells,
    st.booleans(),
)
def test_any_small_table_gives_a_result_or_says_why_not(estimator, test, rows, stratified):
    rows = np.array([(0, 0, 0, 1, 1), (1, 1, 0, 0, 1), *rows])
    frame = pd.DataFrame(
        {"ms": rows[:, 0], "week": rows[:, 1], "site": rows[:, 2], "mv": 1 + rows[:, 1] % 3}
    )
    frame = frame.assign(vaccinated=frame["ms"] > 0, coverage=0.1 + frame["week"] / 7)
    model = clone(estimator).set_params(test=test, by="site" if stratified else None)
    if test is not None and test.n_parameters and model.method in ("wald", "profile"):
        model.set_params(method="auto" if "covariates" in model.get_params() else "wald")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", VekitWarning)
        found = model.fit(frame, rows[:, 3:]).estimates_
        str(model.summary())
    assert caught or (np.isfinite(found["ve"]).all() and found.notna().all(axis=None))
    assert not (found["lower"] > found["upper"]).any()
