"""One contract for every estimator and every kind of accuracy model."""

import copy
import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.compose import ColumnTransformer
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, KFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from tests.helpers import FadingSensitivity, people
from vekit import (
    Beta,
    ConditionalBinomialEfficacy,
    ContactVIPE,
    DiagnosticTest,
    DifferentialTest,
    MisclassifiedVE,
    ScreeningMethodVE,
    Spline,
    TestNegativeVE,
)

# Warnings have tests of their own; folds and mismatched tests raise them here by the way.
pytestmark = pytest.mark.filterwarnings("ignore::vekit.VekitWarning")

ESTIMATORS = {
    "trial": MisclassifiedVE(by="site", covariates="center(week)"),
    "negative": TestNegativeVE(by="site", covariates="cr(week, df=3)", smooth=Spline("days", k=4)),
    "split": ConditionalBinomialEfficacy(by="site"),
    "screening": ScreeningMethodVE(by="site", smooth=Spline("week", k=4), positivity=0.3),
    "contact": ContactVIPE(by="site", covariates="standardize(week)", prevalence=0.9),
}
TESTS = {
    "none": None,
    "fixed": DiagnosticTest(0.9, 0.99),
    "uncertain": DiagnosticTest(Beta(90, 10), Beta(990, 10)),
    "differential": DifferentialTest(DiagnosticTest(Beta(80, 20), 0.99), DiagnosticTest(0.9, 0.99)),
    "combined": DiagnosticTest(0.95, 0.9) & DiagnosticTest(Beta(95, 5), 0.9),
    "custom": FadingSensitivity(),
}
every_estimator = pytest.mark.parametrize("name", ESTIMATORS)
FOLDS = KFold(3, shuffle=True, random_state=0)


def table(name):
    """Counts with the columns of every design."""
    rng = np.random.default_rng(0)
    X = pd.MultiIndex.from_product(
        [["a", "b"], range(6), range(4)], names=["site", "week", "arm"]
    ).to_frame(index=False)
    X = X.assign(
        vaccinated=X["arm"] % 2, days=X["week"] * 30 + X["arm"] * 7, coverage=0.4 + X["arm"] / 10
    )
    X = X.assign(ms=X["arm"] // 2, mv=X["arm"] % 2, days_since_onset=X["week"] % 2).drop(
        columns="arm"
    )
    risk = (
        1 - 0.9 * 0.7 ** X["ms"] * 0.9 ** X["mv"]
        if name == "contact"
        else 0.3 - 0.15 * X["vaccinated"]
    )
    events = rng.binomial(200, risk)
    return X, np.column_stack([events, 200 - events])


@cache
def fitted(name, test):
    return clone(ESTIMATORS[name]).set_params(test=TESTS[test]).fit(*table(name))


@every_estimator
@pytest.mark.parametrize("test", TESTS)
def test_the_contract(name, test):
    (X, y), model = table(name), fitted(name, test)
    estimates = model.estimates_
    assert list(estimates) == ["ve", "lower", "upper"]
    assert estimates.eval("lower < ve < upper <= 1").all()
    assert model.ve_.equals(estimates["ve"])
    assert model.conf_int().equals(estimates[["lower", "upper"]])
    assert (model.conf_int(alpha=0.01)["lower"] < estimates["lower"]).all()

    exposed = X["vaccinated"].astype(bool) | (name in ("screening", "contact"))
    rows = X[exposed].join(estimates, on=estimates.index.names)
    assert_allclose(model.predict(X), rows["ve"].reindex(X.index, fill_value=0))
    assert_allclose(model.conf_int(X)[exposed], rows[["lower", "upper"]])

    chances = model.predict_proba(X)
    assert_allclose(chances.sum(axis=1), 1)
    assert chances[:, 1].mean() == pytest.approx(y[:, 0].mean() / 200, abs=0.01)
    assert model.score(X, y) == pytest.approx((y[:, ::-1] * np.log(chances)).sum() / y.sum())
    assert model.score(*people(X, y)) == pytest.approx(model.score(X, y))

    summary = model.summary()
    assert max(map(len, str(summary).splitlines())) <= 80
    assert model.method_ in summary._repr_html_()
    assert ("uncorrected" in summary.to_frame()) == (test != "none")
    assert np.ravel(model.plot())[0].has_data()
    if model.method_ in ("bayes", "compound"):
        draws = model.posterior_
        assert {"ve", "se", "sp"} <= set(draws.columns.get_level_values(0))
        assert_allclose((draws["ve"] > 0.5).mean(), model.posterior_probability(0.5), atol=0.02)
        widths = (
            model.conf_int(kind=kind).eval("upper - lower") for kind in ("hpd", "equal-tailed")
        )
        assert (next(widths) <= next(widths) + 1e-3).all()

    for twin in (pickle.loads(pickle.dumps(model)), copy.deepcopy(model)):
        assert_allclose(twin.predict_proba(X), chances)
        assert str(twin.summary(0.1)) == str(model.summary(0.1))
    assert model.test == TESTS[test]
    with pytest.raises(NotFittedError):
        clone(model).predict(X)


# These invent arrays of random numbers, which hold no vaccination status, coverage or contacts,
# and outcomes that are not yes/no. The next test checks their properties on real columns.
NEED_REAL_COLUMNS = """
    all_zero_sample_weights_error complex_data dict_unchanged dont_overwrite_parameters dtype_object
    estimators_dtypes estimators_empty_data_messages estimators_fit_returns_self
    estimators_overwrite_params estimators_pickle f_contiguous_array_estimator fit2d_1feature
    fit2d_1sample fit2d_predict1d fit_check_is_fitted fit_idempotent fit_score_takes_y
    methods_sample_order_invariance methods_subset_invariance n_features_in
    n_features_in_after_fitting pipeline_consistency positive_only_tag_during_fit
    readonly_memmap_input sample_weight_equivalence_on_dense_data sample_weights_list
    sample_weights_not_an_array sample_weights_not_overwritten sample_weights_pandas_series
    sample_weights_shape sample_weight_equivalence_on_sparse_data
"""


@every_estimator
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
def test_scikit_learns_own_checks(name):
    excused = {f"check_{check}": "invents its own columns" for check in NEED_REAL_COLUMNS.split()}
    results = check_estimator(ESTIMATORS[name], expected_failed_checks=excused)
    assert sum(result["status"] == "passed" for result in results) >= 10


@every_estimator
def test_the_properties_of_the_other_checks(name):
    (X, y), model = table(name), clone(ESTIMATORS[name])
    weights = np.arange(len(X)) % 3
    y.flags.writeable = weights.flags.writeable = False
    before, parameters = X.copy(), copy.deepcopy(model.get_params())

    assert model.fit(X, y, weights) is model
    assert X.equals(before)
    assert model.get_params() == parameters
    assert all(key in parameters or "_" in (key[0], key[-1]) for key in vars(model))
    assert (model.n_features_in_, list(model.feature_names_in_)) == (X.shape[1], list(X))

    X, y, weights = X[weights > 0], y[weights > 0], weights[weights > 0]
    state, expected = dict(vars(model)), model.predict_proba(X)
    assert_allclose(model.predict_proba(X[::-3]), expected[::-3])
    assert_allclose(model.predict(X[:1]), model.predict(X)[:1])
    assert_allclose(model.predict_proba(np.asfortranarray(X)), expected)
    assert all(vars(model)[key] is value for key, value in state.items())

    repeated = np.repeat(np.arange(len(X)), weights)
    for data in (
        (X.iloc[repeated], y[repeated]),
        (X.astype(object), y.astype(np.float32), weights.tolist()),
        (X.astype({"week": np.int32, "days": np.float32}), y.tolist(), pd.Series(weights, X.index)),
    ):
        assert_allclose(model.fit(*data).predict_proba(X), expected, atol=1e-6)
    for data, message in (
        ((X, y, 0 * weights), "every count or weight is zero"),
        ((X, y, np.ones((len(X), 2))), "one weight a row"),
        ((X, y, weights[1:]), "must match"),
        ((X[:0], y[:0]), "no rows"),
        ((X, y * 1j), "must hold numbers"),
        ((X[["site"]], y), "is missing"),
    ):
        with pytest.raises(ValueError, match=message):
            model.fit(*data)


@pytest.mark.slow
@every_estimator
@pytest.mark.parametrize("routing", [False, True])
def test_pipelines_and_searches_in_parallel(name, routing):
    (X, y), model = table(name), clone(ESTIMATORS[name]).set_params(test=DiagnosticTest(0.9, 0.99))
    with sklearn.config_context(enable_metadata_routing=routing):
        scale = ColumnTransformer(
            [("scale", StandardScaler(), ["week"])],
            remainder="passthrough",
            verbose_feature_names_out=False,
        )
        pipeline = make_pipeline(scale.set_output(transform="pandas"), model)
        assert_allclose(pipeline.fit(X, y).predict(X), fitted(name, "fixed").predict(X), atol=1e-4)
        step = pipeline.steps[-1][0]
        grid = {f"{step}__test__se_prior": [0.1, 0.9]}
        if getattr(model, "smooth", None):
            grid[f"{step}__smooth__k"] = [3, 4]
        search = GridSearchCV(pipeline, grid, cv=FOLDS, n_jobs=2, error_score="raise").fit(X, y)
    assert np.isfinite(search.cv_results_["mean_test_score"]).all()
    if name != "screening":  # where a common sensitivity hardly matters
        assert search.best_params_[f"{step}__test__se_prior"] == 0.9


@every_estimator
def test_routed_weights_are_frequencies(name):
    (X, y), model = table(name), clone(ESTIMATORS[name])
    weights = 1 + np.arange(len(X)) % 3
    expected = cross_validate(model, X, y * weights[:, None], cv=FOLDS)["test_score"]
    with sklearn.config_context(enable_metadata_routing=True):
        model.set_fit_request(sample_weight=True).set_score_request(sample_weight=True)
        found = cross_validate(model, X, y, cv=FOLDS, n_jobs=2, params={"sample_weight": weights})
    assert_allclose(found["test_score"], expected)


def test_a_column_transformer_may_give_an_array():
    X, y = table("trial")
    columns = ColumnTransformer(
        [("arm", "passthrough", ["vaccinated"]), ("time", StandardScaler(), ["week"])]
    )
    pipeline = make_pipeline(columns, MisclassifiedVE(exposure=0, covariates="x1")).fit(X, y)
    assert pipeline[-1].ve_ == pytest.approx(MisclassifiedVE(covariates="week").fit(X, y).ve_)
