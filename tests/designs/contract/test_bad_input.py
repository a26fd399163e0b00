"""Errors name the column or argument, the values and the fix."""

import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import NotFittedError

from tests.helpers import ONTARIO, regression_cells
from vekit import Beta, DiagnosticTest, MisclassifiedVE, TestNegativeVE

X = pd.DataFrame({"vaccinated": [1, 0]})
Y = [[5, 95], [20, 80]]
UNCERTAIN = DiagnosticTest(Beta(90, 10), 0.99)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ((X, [[-5, 95], [20, 80]]), "events.*negative.*-5 in row 0"),
        ((X, [[5, 95], [20, -3]]), "-3 in row 1.*more positives than people"),
        ((X, [[5, np.inf], [20, 80]]), "finite.*inf in row 0"),
        ((X, [["<5", 95], [20, 80]]), "'<5' in row 0"),
        ((X, [1, 2]), "y has the values 1, 2"),
        ((X, [0.3, 0.1]), "two columns of counts"),
        ((X, [1, 0, 1]), "2 rows and y has 3"),
        ((X, np.ones((2, 3))), "3 columns"),
        ((X, None), "requires y"),
        ((X, Y, [1, -1]), "sample_weight cannot be negative"),
        ((X, np.zeros((2, 2))), "nobody"),
        ((X[:0], np.zeros((0, 2))), "no rows"),
        ((X, pd.Series([1, 0], index=[1, 0])), "index of y differs"),
        ((X.assign(vaccinated=1), Y), "only one group"),
        ((X, [[5, 95], [0, 0]]), "only one group"),
        ((X.assign(vaccinated=[1, 2]), Y), "1, 2.*reference="),
        ((X.assign(vaccinated=["a", "b"]), Y), "'a', 'b'.*reference="),
        ((X.assign(vaccinated=np.nan), Y), "Every row has a missing value in 'vaccinated'"),
        ((X.rename(columns={"vaccinated": "arm"}), Y), "'vaccinated', needed for exposure.*'arm'"),
        ((np.ones((2, 2)), Y), "Give a position"),
    ],
)
@pytest.mark.parametrize("estimator", [MisclassifiedVE, TestNegativeVE])
def test_bad_data(estimator, data, message):
    with pytest.raises(ValueError, match=message):
        estimator().fit(*data)


@pytest.mark.parametrize(
    ("counts", "message"),
    [
        ((11, 10), "more positives than people"),
        ((-1, 10), "negative"),
        ((1, np.inf), "finite"),
        ((0, 0), "no people"),
        (5, "two numbers"),
    ],
)
def test_bad_counts(counts, message):
    with pytest.raises(ValueError, match=f"^vaccinated.*{message}"):
        TestNegativeVE().fit_counts(vaccinated=counts, unvaccinated=(5, 10))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"method": "exact"}, "method must be one of"),
        ({"method": "wald", "test": UNCERTAIN}, "cannot carry the uncertainty"),
        ({"method": "profile", "test": UNCERTAIN}, "cannot carry the uncertainty"),
        ({"method": "profile", "cluster": "month"}, "cannot allow for cluster"),
        ({"cluster": "month", "dispersion": 2}, "count it twice"),
        ({"prior": Beta(1, 1)}, "no effect"),
        ({"prior": 0.5, "method": "bayes"}, "prior must be a Beta"),
        ({"dispersion": 0}, "dispersion must be"),
        ({"dispersion": "auto"}, "dispersion must be"),
        ({"reference": "unvaccinated"}, "not in the column 'status'"),
        ({"reference": None}, "will not guess"),
        ({"by": "sex"}, "'sex', needed for by"),
        ({"by": "status"}, "also named in by"),
        ({"covariates": "status:age"}, "also named in covariates"),
        ({"covariates": ["age"]}, "must be a formula"),
        ({"covariates": "month ~ age"}, "names an outcome"),
        ({"covariates": "age +"}, "not a valid formula"),
        ({"covariates": "spline(month)"}, "cannot be evaluated"),
        ({"covariates": "np.log(month - 1)"}, "infinite or undefined"),
        ({"random_state": "x"}, "random_state"),
    ],
)
def test_bad_arguments(settings, message):
    model = TestNegativeVE(**{"exposure": "status", "reference": "none", **settings})
    with pytest.raises(ValueError, match=message):
        model.fit(*regression_cells())


def test_fit_counts_does_not_ignore_covariates():
    with pytest.raises(ValueError, match="no columns for covariates"):
        TestNegativeVE(covariates="age").fit_counts(**ONTARIO)


def test_levels_unseen_in_fit():
    X, y = regression_cells()
    model = TestNegativeVE(exposure="status", reference="none", covariates="age", by="region").fit(
        X, y
    )
    with pytest.raises(ValueError, match="'booster' in the column 'status'"):
        model.predict(X.assign(status="booster"))
    with pytest.raises(ValueError, match="'infant' in the covariate 'age'"):
        model.predict_proba(X.assign(age="infant"))


def test_questions_that_the_method_cannot_answer():
    model = TestNegativeVE().fit_counts(**ONTARIO)
    for ask, message in [
        (lambda: model.conf_int(kind="hpd"), "needs a Bayesian method"),
        (lambda: model.conf_int(kind="simultaneous"), "smooth="),
        (lambda: model.conf_int(kind="wide"), "kind must be"),
        (lambda: model.conf_int(alpha=95), "alpha must be"),
        (lambda: model.conf_int(alpha=1e-12), "alpha of at least"),
        (lambda: model.posterior_probability(0.3), "needs a Bayesian method"),
    ]:
        with pytest.raises(ValueError, match=message):
            ask()
    assert not hasattr(model, "posterior_")


def test_a_failed_refit_leaves_no_stale_answer():
    model = TestNegativeVE().fit(X, Y)
    with pytest.raises(ValueError, match="only one group"):
        model.fit(X.assign(vaccinated=1), Y)
    with pytest.raises(NotFittedError):
        model.conf_int()
    assert not hasattr(model, "ve_")
