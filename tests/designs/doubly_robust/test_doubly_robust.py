"""The doubly robust estimator: reference values, round trips, learners and bad input."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.base import BaseEstimator, ClassifierMixin, clone
from sklearn.compose import make_column_transformer
from sklearn.dummy import DummyClassifier
from sklearn.ensemble import HistGradientBoostingClassifier, RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import LinearSVC
from sklearn.tree import DecisionTreeClassifier

from tests.calibration.robust import FORMULA, Confounded, HalfRight
from tests.helpers import FadingSensitivity, codes, people, quietly, triple, warns
from vekit import (
    Beta,
    DiagnosticTest,
    DifferentialTest,
    DoublyRobustVE,
    TestNegativeVE,
    pool,
)
from vekit.simulate import TestNegativeSimulator

FIXED, UNCERTAIN = DiagnosticTest(0.8, 0.97), DiagnosticTest(Beta(80, 20), Beta(970, 30))
TABLE = pd.DataFrame({"old": [0, 0, 1, 1], "vaccinated": [1, 0, 1, 0]})
COUNTS = np.array([[20, 180], [120, 280], [90, 410], [60, 90]])
SATURATED = {"covariates": "old", "learner": DecisionTreeClassifier(), "cv": None}


@pytest.mark.parametrize(
    ("test", "expected"),
    [(None, [0.696749, 0.587828, 0.776887]), (FIXED, [0.765111, 0.653300, 0.840864])],
)
def test_reference_values(test, expected):
    model = DoublyRobustVE(test=test, **SATURATED)
    assert_allclose(triple(model.fit(TABLE, COUNTS)), expected, atol=1e-6)
    assert_allclose(triple(model.fit(*people(TABLE, COUNTS))), expected, atol=1e-6)
    assert model.fit(TABLE, COUNTS, [0.55] * 4).ve_ == pytest.approx(expected[0], abs=1e-6)


def standardised(counts, se, sp):
    """Each level's true odds, averaged over the truly uninfected. Axes: stratum, level."""
    infected = (counts[..., 0] - counts.sum(-1) * (1 - sp)) / (se + sp - 1)
    uninfected = counts.sum(-1) - infected
    return (infected / uninfected * uninfected.sum(-1, keepdims=True)).sum(-2)


def test_a_differential_test_standardises_the_true_counts():
    test = DifferentialTest(DiagnosticTest(0.6, 0.98), DiagnosticTest(0.9, 0.95))
    risks = standardised(COUNTS.reshape(2, 2, 2), np.array([0.6, 0.9]), np.array([0.98, 0.95]))
    model = DoublyRobustVE(test=test, **SATURATED).fit(TABLE, COUNTS)
    assert model.ve_ == pytest.approx(1 - risks[0] / risks[1])
    assert model.summary().to_frame()["uncorrected"].item() == pytest.approx(0.696749, abs=1e-6)


def test_an_uncertain_test_against_resampled_tables():
    rng, counts = np.random.default_rng(0), 10 * COUNTS
    tables = rng.poisson(counts.reshape(2, 2, 2), (200_000, 2, 2, 2))
    se, sp = rng.beta(80, 20, (200_000, 1, 1)), rng.beta(970, 30, (200_000, 1, 1))
    risks = standardised(tables, se, sp)
    expected = np.quantile(1 - risks[:, 0] / risks[:, 1], [0.5, 0.025, 0.975])
    model = DoublyRobustVE(test=UNCERTAIN, **SATURATED).fit(TABLE, counts)
    assert_allclose(triple(model), expected, atol=2e-3)
    assert model.posterior_probability(expected[1]) == pytest.approx(0.975, abs=5e-3)
    assert model.posterior_["sp"].mean() == pytest.approx(0.97, abs=1e-3)
    assert np.diff(model.conf_int(kind="hpd")) <= np.diff(model.conf_int())


@pytest.mark.parametrize("test", [None, FIXED])
@pytest.mark.parametrize("wrong", [None, "risk", "vaccination"])
def test_one_right_model_is_enough(test, wrong):
    study = Confounded(test, 60_000).generate(0)
    learner = wrong and HalfRight(wrong, 60_000)
    with quietly():
        model = DoublyRobustVE(test=test, covariates=FORMULA, learner=learner).fit(study.X, study.y)
        linear = TestNegativeVE(test=test, covariates=FORMULA).fit(study.X, study.y)
    lower, upper = model.conf_int(alpha=0.003).iloc[0]
    assert linear.ve_ < lower < study.truth < upper
    assert linear.ve_ < study.truth - 0.1


def test_an_accuracy_that_the_formula_does_not_explain():
    study = TestNegativeSimulator(confounding=0.8, test=FadingSensitivity()).generate(0)
    model = DoublyRobustVE(test=FadingSensitivity(), covariates="age_group").fit(study.X, study.y)
    regression = TestNegativeVE(test=FadingSensitivity(), covariates="age_group").fit(
        study.X, study.y
    )
    assert_allclose(triple(model), triple(regression), atol=0.01)
    assert model.score(study.X, study.y) == pytest.approx(
        regression.score(study.X, study.y), abs=1e-3
    )


@pytest.fixture
def brands():
    study = Confounded(size=6000).generate(1)
    brand = np.where(study.X["vaccinated"], np.where(study.X.index % 3, "A", "B"), "unvaccinated")
    return study.X.assign(brand=brand, site=study.X.index % 2, age=study.X["age"].round()), study.y


@pytest.mark.parametrize("test", [None, UNCERTAIN])
def test_levels_strata_and_the_contract(brands, test):
    X, y = brands
    model = DoublyRobustVE(test=test, exposure="brand", covariates=FORMULA, by="site").fit(X, y)
    assert model.estimates_.index.tolist() == [("A", 0), ("A", 1), ("B", 0), ("B", 1)]
    assert model.counts_["total"].sum() == X["vaccinated"].sum()
    assert len(model.diagnostics_) == 6
    alone = clone(model).set_params(by=None).fit(X[::2], y[::2])
    assert_allclose(
        alone.estimates_, model.estimates_.xs(0, level="site"), atol=0.01 * bool(test) + 1e-9
    )
    other = clone(alone).set_params(reference="B").fit(X[::2], y[::2])
    assert_allclose(
        alone.compare("A", "B")[:3], other.estimates_.loc["A"], atol=0.02 * bool(test) + 1e-4
    )
    between = model.compare(("A", 0), ("A", 1))
    assert (
        between["lower"] < 1 - (1 - model.ve_["A", 0]) / (1 - model.ve_["A", 1]) < between["upper"]
    )
    assert model.ve_["A"].min() < pool(model, method="fixed", level="A").ve < model.ve_["A"].max()

    again = pickle.loads(pickle.dumps(model))
    assert again.predict(X[:50]).tolist() == [
        model.ve_.get(k, 0) for k in zip(X["brand"][:50], X["site"], strict=False)
    ]
    assert again.predict_proba(X)[:, 1].mean() == pytest.approx(y.mean(), abs=0.005)
    assert again.plot().get_children()
    assert len(again.plot_overlap().get_legend().get_texts()) == 3


def test_the_folds_do_not_depend_on_how_the_study_is_written(brands):
    X, y = brands
    model = DoublyRobustVE(covariates=FORMULA)
    expected, order = triple(model.fit(X, y)), np.random.default_rng(0).permutation(len(X))
    other = X.assign(age=12 * X["age"] + 100, sex=X["sex"].map({"F": "woman", "M": "man"}))
    assert_allclose(triple(model.fit(other.iloc[order], y.iloc[order])), expected, atol=1e-6)
    counts = y.groupby([X[k] for k in ("vaccinated", "age", "sex")]).agg(["sum", "size"])
    grouped = np.column_stack([counts["sum"], counts["size"] - counts["sum"]])
    assert_allclose(triple(model.fit(counts.index.to_frame(index=False), grouped)), expected)
    assert 0 < abs(model.set_params(random_state=1).fit(X, y).ve_ - expected[0]) < 0.01


class Memory(ClassifierMixin, BaseEstimator):
    """Refuses to predict anyone whom it was fitted on."""

    def fit(self, X, y):
        self.seen_, self.share_ = set(X["age"]), np.mean(y)
        return self

    def predict_proba(self, X):
        assert self.seen_.isdisjoint(X["age"])
        return np.tile([1 - self.share_, self.share_], (len(X), 1))


def test_predictions_are_out_of_fold(brands):
    X, y = brands[0].assign(age=np.arange(6000) / 100), brands[1]
    model = DoublyRobustVE(covariates="age", learner=Memory())
    assert model.fit(X, y).ve_ == pytest.approx(TestNegativeVE().fit(X, y).ve_, abs=1e-3)
    with pytest.raises(AssertionError):
        model.set_params(cv=None).fit(X, y)


def test_learners_are_cloned_seeded_and_searched(brands):
    forest = RandomForestClassifier(5, min_samples_leaf=100)
    model = DoublyRobustVE(
        covariates=FORMULA, learner=make_pipeline(StandardScaler(), forest), cv=2
    )
    assert model.fit(*brands).ve_ == model.fit(*brands).ve_
    assert (forest.random_state, hasattr(forest, "estimators_")) == (None, False)
    name = "learner__randomforestclassifier__min_samples_leaf"
    with quietly():
        search = GridSearchCV(model, {name: [1, 100]}, cv=KFold(2)).fit(*brands)
    assert search.best_params_ == {name: 100}


def test_a_learner_that_overfits_is_named():
    study = Confounded().generate(0)
    model = DoublyRobustVE(
        covariates=FORMULA,
        learner=HistGradientBoostingClassifier(learning_rate=0.5, max_iter=30),
        cv=2,
    )
    with warns("miscalibrated_learner"):
        model.fit(study.X, study.y)
    with warns("extreme_weights", "bound"):
        model.set_params(learner=DecisionTreeClassifier()).fit(study.X, study.y)
    assert "extreme_weights" in codes(model, "times the average")


def test_poor_overlap_is_named(brands):
    X, y = brands
    kept = ~(X["vaccinated"] & (X["age"] < 35))
    with warns("poor_overlap", "'vaccinated'"):
        DoublyRobustVE(covariates=FORMULA).fit(X[kept], y[kept])


def test_fewer_positives_than_false_ones():
    counts = [[25, 975], [120, 280], [25, 975], [60, 90]]
    with warns("boundary", "0 or below"):
        model = DoublyRobustVE(test=FIXED, **SATURATED).fit(TABLE, counts)
    assert model.ve_ == triple(model)[2] == 1 > triple(model)[1] > 0.95


@pytest.mark.parametrize(
    ("settings", "counts", "message"),
    [
        ({"learner": LinearSVC()}, COUNTS, "no predict_proba.*CalibratedClassifierCV"),
        ({"learner": LogisticRegression}, COUNTS, "must be a scikit-learn classifier"),
        ({"learner": KNeighborsClassifier()}, COUNTS / 1.3, "takes no sample_weight"),
        ({"cv": 1}, COUNTS, "cv must be a number of folds"),
        (
            {},
            [[1, 9], [9, 9], [2, 9], [9, 9]],
            "'vaccinated' has 3 cases, so one of the 5 folds.*Lower cv to 3",
        ),
        ({"cv": None}, [[0, 9], [9, 9], [0, 9], [9, 9]], "has 0 cases. Merge"),
    ],
)
def test_errors_say_what_to_change(settings, counts, message):
    with pytest.raises(ValueError, match=message):
        DoublyRobustVE(covariates="old", **settings).fit(TABLE, counts)


def winters(size):
    """Three seasons, in each of which uptake climbs before an epidemic peaks. VE is 0.5."""
    rng = np.random.default_rng(0)
    season, day = rng.integers(3, size=size), rng.integers(180, size=size)
    vaccinated = rng.random(size) < 0.05 + 0.55 * expit((day - 40) / 10)
    wave = np.exp(-0.5 * ((day - np.array([85, 120, 100])[season]) / 25) ** 2)
    date = pd.Timestamp("2021-10-01") + pd.to_timedelta(365 * season + day, "D")
    X = pd.DataFrame({"vaccinated": vaccinated, "date": date})
    return X, rng.random(size) < expit(2.8 * wave - 3 + np.log(0.5) * vaccinated)


def test_the_default_learner_follows_several_seasons():
    with quietly():
        model = DoublyRobustVE(covariates="date").fit(*winters(20_000))
    assert model.ve_ == pytest.approx(0.5, abs=0.07)  # three standard errors; crude, it is 0.15
    assert "residual_confounding" not in codes(model)


def test_confounding_that_a_calibrated_learner_leaves_is_named():
    with warns("residual_confounding", "in 'date'"):
        DoublyRobustVE(covariates="date", learner=DummyClassifier()).fit(*winters(3000))


def test_errors_that_line_up_are_named_though_one_alone_is_not_clear():
    # Each site has its expected counts, whose risks differ no more than chance would make them.
    X = pd.MultiIndex.from_product([range(100), [0, 1]], names=["site", "vaccinated"]).to_frame(
        False
    )
    high, vaccinated = X["site"] % 2 == 1, X["vaccinated"] == 1
    negatives = np.where(high == vaccinated, 24, 6)
    y = np.column_stack([negatives * np.where(high, 2 / 3, 1 / 3) / (1 + vaccinated), negatives])
    with warns("residual_confounding", "in 'site'"):
        model = DoublyRobustVE(covariates="C(site)", learner=DummyClassifier()).fit(X, y.round())
    assert model.ve_ < 0.3  # within every site it is 0.5


def test_an_interaction_that_the_formula_lacks_is_named():
    X = pd.MultiIndex.from_product([[0, 1]] * 3, names=["a", "b", "vaccinated"]).to_frame(False)
    same = X["a"] == X["b"]
    negatives = np.where(same == X["vaccinated"], 1500, 500)
    y = np.column_stack([negatives * np.where(same, 0.6, 0.2) / (1 + X["vaccinated"]), negatives])
    with warns("residual_confounding", "in 'a:b'"):
        DoublyRobustVE(covariates="a + b").fit(X, y)
    assert DoublyRobustVE(covariates="a * b").fit(X, y).ve_ == pytest.approx(0.5, abs=0.005)


def test_waves_that_differ_by_region_need_their_interaction():
    levels = {"week": range(104), "region": range(4), "vaccinated": [0, 1]}
    X = pd.MultiIndex.from_product(levels.values(), names=levels).to_frame(index=False)
    wave = np.sin(2 * np.pi * (X["week"] / 26 + X["region"] / 4))
    negatives = 500 * expit(0.7 * wave * (2 * X["vaccinated"] - 1))
    y = np.column_stack(
        [negatives * np.exp(wave - 1.5) * 0.4 ** X["vaccinated"], negatives]
    ).round()
    with warns("residual_confounding", "in 'week:region'"):
        DoublyRobustVE(covariates="week + C(region)", cv=2).fit(X, y)
    model = DoublyRobustVE(covariates="week * C(region)", cv=2).fit(X, y)
    assert model.ve_ == pytest.approx(0.6, abs=0.005)


@pytest.mark.parametrize("seed", range(3))
def test_many_sparse_sites_raise_no_false_alarm(seed):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"age": rng.integers(18, 90, 4000), "site": rng.integers(60, size=4000)})
    X["vaccinated"] = rng.random(4000) < 0.85
    model = DoublyRobustVE(covariates="age + C(site)", cv=2).fit(X, rng.random(4000) < 0.08)
    assert "residual_confounding" not in codes(model)


def test_no_level_of_a_factor_is_special_to_the_default_learner(brands):
    X, y = brands[0].assign(site=np.array(list("abcde"))[brands[0].index % 5]), brands[1]
    other = X.assign(
        site=X["site"].map(dict(zip("abcde", [7, 9, 1, 4, 2], strict=True))), z=X["age"] + 9
    )
    expected = triple(DoublyRobustVE(covariates="site * age").fit(X, y))
    assert_allclose(
        triple(DoublyRobustVE(covariates="C(site) * z").fit(other, y)), expected, atol=1e-6
    )


def test_the_default_learner_keeps_true_risks_below_one():
    rng, test = np.random.default_rng(0), DiagnosticTest(0.6, 0.99)
    X = pd.DataFrame({"vaccinated": rng.random(8000) < 0.5, "x": rng.uniform(-2, 1.5, 8000)})
    y = rng.random(8000) < 0.01 + 0.59 * expit(X["x"] + np.log(0.4) * X["vaccinated"])
    lower, upper = triple(DoublyRobustVE(test=test, covariates="x").fit(X, y))[1:]
    assert 0.3 < lower < 0.6 < upper


def test_a_covariate_that_gives_the_level_away(brands):
    X, y = brands
    with warns("not_estimable"):
        model = DoublyRobustVE(covariates="age + copy").fit(X.assign(copy=X["vaccinated"]), y)
    assert model.estimates_.isna().all(axis=None)


def test_a_learner_that_fails_is_shown_its_columns(brands):
    columns = make_column_transformer((StandardScaler(), ["sex"]))
    model = DoublyRobustVE(covariates=FORMULA, learner=make_pipeline(columns, LogisticRegression()))
    with pytest.raises(ValueError, match=r"given the columns 'sex\[T.M\]', 'age'"):
        model.fit(*brands)


def test_many_distinct_people_give_the_reference_value():
    # Their rows are added up in pieces, and the learner sees only what the table has.
    X, y = people(TABLE, 20 * COUNTS)
    tree = make_pipeline(
        make_column_transformer(("passthrough", ["old"])), DecisionTreeClassifier()
    )
    model = DoublyRobustVE(test=FIXED, covariates="old + x", learner=tree, cv=None)
    X["x"] = np.random.default_rng(0).normal(size=len(X))
    ratio, high, low = np.log1p(-np.array([0.765111, 0.653300, 0.840864]))
    expected = -np.expm1(ratio + np.array([0, high - ratio, low - ratio]) / np.sqrt(20))
    assert_allclose(triple(model.fit(X, y)), expected, atol=1e-6)
    assert_allclose(triple(model.set_params(cv=5).fit(X, y)), expected, atol=2e-3)
