"""Probability weights in the binomial regressions, and the warnings about weights."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

from tests.helpers import codes, quietly, stored, triple, warns
from vekit import (
    Beta,
    CohortVE,
    DiagnosticTest,
    DoublyRobustVE,
    MisclassifiedVE,
    Spline,
    TestNegativeVE,
    pool,
)
from vekit.simulate import TestNegativeSimulator

Z = special.ndtri(0.975)
KNOWN = DiagnosticTest(0.85, 0.98)
UNCERTAIN = DiagnosticTest(Beta(85, 15), Beta(490, 10))
BRANDS = {"exposure": "brand", "reference": "none", "covariates": "age", "weights": "weight"}


@pytest.fixture
def survey():
    people = stored("survey/people.csv")
    return people.drop(columns="positive"), people["positive"]


def svyglm(model):
    return stored("survey/svyglm.csv").set_index(["model", "term"]).loc[model]


def wald(coef, se):
    return 1 - np.exp(np.column_stack([coef, coef + Z * se, coef - Z * se]))


def by_outcome(counts, weights):
    """A row for each of: vaccinated cases and controls, then unvaccinated cases and controls."""
    X = pd.DataFrame({"vaccinated": [1, 1, 0, 0], "weight": weights})
    return X, [1, 0, 1, 0], counts


@pytest.mark.parametrize(
    ("name", "model"),
    [
        ("logit", TestNegativeVE(**BRANDS)),
        ("log", MisclassifiedVE(**BRANDS)),
        ("test", TestNegativeVE(test=KNOWN, **BRANDS)),
        ("cluster", TestNegativeVE(cluster="clinic", **BRANDS)),
    ],
)
def test_agrees_with_svyglm(survey, name, model):
    expected = svyglm(name)
    with quietly():
        model.fit(*survey)
    assert_allclose(model.estimates_, wald(*expected.loc[["A", "B"]].to_numpy().T), atol=1e-5)
    assert_allclose(model.coefficients_.loc["age", ["coef", "se"]], expected.loc["age"], rtol=1e-4)
    assert_allclose(model.compare("A", "B")[:3], wald(*expected.loc["A_B"])[0], atol=1e-5)


def test_strata_are_compared_and_pooled_as_separate_surveys(survey):
    X, y = survey
    model = TestNegativeVE(by="site", **BRANDS).fit(X, y)
    coef, se = np.array([svyglm(site).loc["A"] for site in ("north", "south")]).T
    assert_allclose(model.estimates_.loc["A"], wald(coef, se), atol=1e-5)
    relative = model.compare(("A", "north"), ("A", "south"))
    assert_allclose(relative[:3], wald(coef[0] - coef[1], np.hypot(*se))[0], atol=1e-5)

    X = X.assign(vaccinated=X["brand"] != "none")
    sites = TestNegativeVE(by="site", weights="weight").fit(X, y)
    coef, high = np.log1p(-sites.estimates_[["ve", "lower"]].to_numpy().T)
    precision = (Z / (high - coef)) ** 2
    expected = wald(np.average(coef, weights=precision), precision.sum() ** -0.5)
    pooled = pool(sites, method="fixed", interval="wald")
    assert_allclose([[pooled.ve, pooled.lower, pooled.upper]], expected, atol=1e-4)


@pytest.mark.parametrize(
    "settings",
    [
        {"test": KNOWN, "covariates": "age_group"},
        {"test": UNCERTAIN},
        {"test": UNCERTAIN, "cluster": "clinic", "covariates": "age_group"},
        {"smooth": Spline("days_since_dose"), "by": "age_group"},
        {"smooth": Spline("days_since_dose", penalty="bayes")},
    ],
)
def test_the_scale_changes_nothing(settings):
    study = TestNegativeSimulator(
        n_people=8000, ve=lambda days: 0.9 * np.exp(-days / 200), weight_sd=0.5, test=KNOWN
    ).generate(0)
    tables = [study.X.assign(weight=study.X["weight"] * unit) for unit in (1, 1e-7, 300)]
    with quietly():
        first, *others = (
            TestNegativeVE(weights="weight", **settings).fit(X, study.y) for X in tables
        )
    for other in others:
        assert_allclose(other.estimates_, first.estimates_, atol=1e-7)
        assert other.findings_.equals(first.findings_)
    assert_allclose(
        pickle.loads(pickle.dumps(first)).conf_int(alpha=0.1), first.conf_int(alpha=0.1)
    )


def test_counts_and_frequencies_stand_for_weighted_people(survey):
    X, y = survey
    X = X.assign(weight=np.ceil(X["weight"] / 5)).drop(columns=["site", "clinic"])
    expected = TestNegativeVE(**BRANDS).fit(X, y)
    table = X.assign(events=y, others=1 - y).groupby(list(X), as_index=False).sum()
    rows = X.assign(y=y).value_counts().reset_index()
    for data in ((table, table[["events", "others"]]), (rows, rows["y"], rows["count"])):
        model = TestNegativeVE(**BRANDS).fit(*data)
        assert_allclose(model.estimates_, expected.estimates_, atol=1e-9)
        assert model.counts_.equals(expected.counts_)
        assert model.score(*data) == pytest.approx(expected.score(X, y))
    assert expected.counts_.loc["A", "total"] == (X["brand"] == "A").sum()
    likelihood = expected.predict_proba(X)[np.arange(len(X)), y]
    assert expected.score(X, y) == pytest.approx(
        np.average(np.log(likelihood), weights=X["weight"])
    )


@pytest.mark.parametrize("vaccinated_cases", [0, 30])
def test_a_weight_for_a_whole_group_leaves_its_posterior_alone(vaccinated_cases):
    X, y, counts = by_outcome([vaccinated_cases, 400, 900, 4000], [20, 20, 1, 1])
    with quietly():
        weighted = TestNegativeVE(test=UNCERTAIN, weights="weight").fit(X, y, counts)
        plain = TestNegativeVE(test=UNCERTAIN).fit(X, y, counts)
    assert_allclose(triple(weighted), triple(plain), atol=1e-3)


def test_a_group_without_cases_counts_as_its_people():
    X, y, counts = by_outcome([0, 40, 900, 4000], [100, 100, 1, 1])
    with warns("method_replaced", "weights"):
        weighted = TestNegativeVE(weights="weight").fit(X, y, counts)
    with quietly():  # the reference has a hundredth of the weight
        expected = TestNegativeVE().fit(X, y, [0, 40, 9, 40])
    assert_allclose(triple(weighted), triple(expected), atol=1e-4)


@pytest.mark.parametrize("rare_cases", [0, 5])
@pytest.mark.parametrize("cluster", [None, "person"])
def test_a_heavy_group_does_not_widen_the_light_groups_intervals(rare_cases, cluster):
    counts = [300, 700, 100, 900, 200, 800, rare_cases, 40]
    X = pd.DataFrame({"brand": np.repeat(["none", "A", "B", "C"], 2).repeat(counts)})
    X = X.assign(weight=np.where(X["brand"] == "C", 300, 1), person=X.index)
    model = TestNegativeVE(exposure="brand", reference="none", weights="weight", cluster=cluster)
    with quietly():
        model.fit(X, np.tile([1, 0], 4).repeat(counts))
    for found, table in (
        (model.estimates_.loc["A"], [2, 3, 0, 1]),
        (model.compare("A", "B")[:3], [2, 3, 4, 5]),
    ):
        a, b, c, d = cells = np.take(counts, table)
        assert_allclose(found, wald(np.log(a * d / b / c), (1 / cells).sum() ** 0.5)[0], atol=1e-3)


def test_sampled_controls_are_right_with_weights():
    risk = special.expit(np.log(0.07 * np.array([0.3, 1])))
    cases = 100_000 * (0.02 + 0.83 * risk)
    weight = (200_000 - cases.sum()) / (2 * cases.sum())
    counts = np.column_stack([cases, (100_000 - cases) / weight]).ravel()
    data = by_outcome(counts, [1, weight, 1, weight])
    assert TestNegativeVE(test=KNOWN, weights="weight").fit(*data).ve_ == pytest.approx(0.7)
    nearly_known = DiagnosticTest(0.85, Beta(98_000, 2000))
    model = TestNegativeVE(test=nearly_known, weights="weight").fit(*data)
    assert model.ve_ == pytest.approx(0.7, abs=0.002)
    # With a perfect test the weights cancel, and the interval is Woolf's.
    woolf = wald(np.log(counts[0] * counts[3] / counts[1] / counts[2]), (1 / counts).sum() ** 0.5)
    assert_allclose(TestNegativeVE(weights="weight").fit(*data).estimates_, woolf, atol=1e-5)


def test_a_whole_number_of_controls_a_case_looks_sampled():
    data = by_outcome([100, 450, 300, 350], [1, 9, 1, 9])
    with warns("sampled_controls", "exactly 2 for each", alone=True):
        TestNegativeVE(test=KNOWN).fit(*data)
    for model in (
        TestNegativeVE(),
        TestNegativeVE(test=DiagnosticTest()),
        TestNegativeVE(test=KNOWN, weights="weight"),
    ):
        with quietly():
            assert "sampled_controls" not in codes(model.fit(*data))
    for everyone in ([100, 451, 300, 350], [100, 500, 300, 300]):
        model = TestNegativeVE(test=KNOWN).fit(*by_outcome(everyone, 1))
        assert "sampled_controls" not in codes(model)


def test_bad_weights(survey):
    X, y = survey
    with pytest.raises(ValueError, match="no columns for weights"):
        TestNegativeVE(weights="weight").fit_counts((10, 100), (30, 100))
    for settings in ({"method": "profile"}, {"dispersion": "estimate"}):
        with pytest.raises(ValueError, match="weights"):
            TestNegativeVE(**BRANDS, **settings).fit(X, y)
    for bad in (-1, np.inf):
        with pytest.raises(ValueError, match="weights 'weight'"):
            TestNegativeVE(**BRANDS).fit(X.assign(weight=X["weight"].mask(X.index == 3, bad)), y)


def test_missing_and_zero_weights_leave_people_out(survey):
    X, y = survey
    gaps = X.assign(weight=X["weight"].mask(X.index < 5, 0).mask(X.index < 3))
    with warns("missing_values", "Dropped 4 rows"):
        model = TestNegativeVE(**BRANDS).fit(gaps, y.mask(y.index == 5))
    expected = TestNegativeVE(**BRANDS).fit(X[6:], y[6:])
    assert_allclose(model.estimates_, expected.estimates_)
    assert model.counts_.equals(expected.counts_)


def test_a_few_heavy_weights_are_named(survey):
    X, y = survey
    assert "heavy_weights" not in codes(TestNegativeVE(**BRANDS).fit(X, y))
    heavy = X.index[(X["brand"] == "B") & (y == 1)][:2]
    X.loc[heavy, "weight"] = 200
    share = 400 / X["weight"][(X["brand"] == "B") & (y == 1)].sum()
    X.loc[X.index[y == 0][0], "age"] = np.nan
    with warns("heavy_weights", f"rows {heavy[0]}, {heavy[1]}.*'B', {share:.0%}.*2 people"):
        TestNegativeVE(**BRANDS).fit(X, y)


def test_fractional_frequencies_of_single_people_draw_a_warning(survey):
    X, y = survey
    settings = {"exposure": "brand", "reference": "none"}
    with warns("fractional_weights", "weights="):
        TestNegativeVE(**settings).fit(X, y, X["weight"])
    with warns("fractional_weights"):
        CohortVE(time="age", **settings).fit(X, y, X["weight"])
    with quietly():
        whole = TestNegativeVE(**settings).fit(X, y, X["weight"].round())
    assert "fractional_weights" not in codes(whole)


def test_an_agency_may_have_fractional_counts(survey):
    X, y = survey
    table = X.assign(y=y).groupby(["brand", "age", "site", "y"], as_index=False)["weight"].sum()
    with quietly():
        model = TestNegativeVE(exposure="brand", reference="none")
        assert "fractional_weights" not in codes(model.fit(table, table["y"], table["weight"]))


def test_the_simulated_weights_restore_everyone_who_was_tested():
    everyone = TestNegativeSimulator(n_people=200_000).generate(0)
    kept = TestNegativeSimulator(n_people=200_000, weight_sd=0.5, control_fraction=0.3).generate(0)
    restored = kept.X["weight"].groupby([kept.X["vaccinated"], kept.y]).sum()
    assert_allclose(
        restored, everyone.y.groupby([everyone.X["vaccinated"], everyone.y]).size(), 0.05
    )
    with pytest.raises(ValueError, match="control_fraction"):
        TestNegativeSimulator(control_fraction=0).generate(0)


@pytest.mark.parametrize("factor", [0.02, 50])
def test_a_curve_does_not_depend_on_a_factor_in_one_groups_weights(factor):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"vaccinated": rng.random(6000) < 0.8, "day": rng.integers(60, size=6000)})
    log_ratio = X["vaccinated"] * (np.sin(X["day"] / 8) - 1)
    y = rng.random(6000) < 1 / (1 + np.exp(-log_ratio))
    X = X.assign(day=X["day"].where(X["vaccinated"]), w=np.where(X["vaccinated"], factor, 1))
    model = TestNegativeVE(smooth=Spline("day"))
    expected = model.fit(X, y).estimates_
    assert_allclose(model.set_params(weights="w").fit(X, y).estimates_, expected, atol=0.02)


@pytest.mark.parametrize("left_out", [0, 1])
def test_a_stratum_whose_weights_are_all_zero_has_no_estimate(left_out):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"vaccinated": rng.random(900) < 0.5, "site": np.arange(900) % 2})
    X = X.assign(age=rng.normal(size=900), w=rng.lognormal(0, 1.5, 900) * (X["site"] != left_out))
    y, given = rng.random(900) < 0.3, {"weights": "w", "by": "site", "covariates": "age"}
    with quietly():
        model = TestNegativeVE(**given).fit(X, y)
    assert model.estimates_["ve"].isna().tolist() == [left_out == 0, left_out == 1]
    with quietly(), pytest.raises(ValueError, match="nobody in stratum"):
        DoublyRobustVE(**given).fit(X, y)
