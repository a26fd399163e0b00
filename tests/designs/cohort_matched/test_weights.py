"""Probability weights in a cohort, repeated events, and the coefficients' degrees of freedom."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from tests.designs.cohort_matched.conftest import coefficients, log_ratios
from tests.helpers import codes, quietly, stored, warns
from vekit import Beta, CohortVE, DiagnosticTest, Spline, pool
from vekit.simulate import CohortSimulator

ADJUSTED = {"exposure": "status", "covariates": "age + sex", "weights": "w"}
KNOWN = DiagnosticTest(0.85, 0.98)
CORRECTED = {"test": KNOWN, "positivity": "positivity"}
MODELS = {
    "plain": {"covariates": "age_group"},
    "by": {"by": "sex", "strata": "age_group"},
    "known": {**CORRECTED, "strata": "age_group"},
    "n_tests": {**CORRECTED, "n_tests": "n_tests", "covariates": "sex"},
    "uncertain": {**CORRECTED, "test": DiagnosticTest(0.85, Beta(490, 10))},
    "curve": {"smooth": Spline("days_since_dose")},
    "posterior curve": {"smooth": Spline("days_since_dose", penalty="bayes")},
}


@pytest.fixture
def weighted(cohort):
    """With the weights of tests/reference/sets/weights.R."""
    X, y = cohort
    w = (1 + X["person"] % 5 + X["status"].cat.codes) * (2 - y)
    return X.assign(w=w, days=(X["stop"] - X["start"]).dt.days), y


@pytest.fixture(scope="module")
def sampled():
    study = CohortSimulator(n_people=6000, n_days=70, risk=0.15, sampling=0.4, test=KNOWN)
    study = study.generate(random_state=0)
    return study.X.assign(weight=study.X["weight"] * (1 + study.X["person"] % 3)), study.y


def fit(X, y, sample_weight=None, **settings):
    with quietly():
        return CohortVE(progress=False, **settings).fit(X, y, sample_weight)


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("person", {}),
        ("person", {"cluster": "person"}),
        ("row", {}),
        ("breslow", {"ties": "breslow"}),
        ("household", {"strata": "region", "cluster": "household"}),
        ("poisson person", {"person_time": "days"}),
        ("poisson row", {"person_time": "days"}),
    ],
)
def test_agrees_with_r(weighted, name, settings):
    X, y = weighted
    model = fit(X.drop(columns="person") if "row" in name else X, y, **ADJUSTED, **settings)
    expected = stored("sets/weights.csv").query("name == @name")[["coef", "se"]]
    assert_allclose(coefficients(model), expected, atol=1e-7)


@pytest.mark.parametrize("name", MODELS)
def test_the_scale_changes_nothing(sampled, name):
    X, y = sampled
    tables = [X.assign(weight=X["weight"] * scale) for scale in (1e-7, 1e9)]
    small, large = (fit(table, y, weights="weight", **MODELS[name]) for table in tables)
    assert_allclose(small.estimates_, large.estimates_, atol=1e-6)
    assert small.findings_.equals(large.findings_)
    with quietly():
        assert small.score(tables[0], y) == pytest.approx(small.score(tables[1], y))


@pytest.mark.parametrize("name", MODELS)
def test_equal_weights_are_clusters_of_people(sampled, name):
    X, y = sampled
    model = fit(X.assign(weight=7), y, weights="weight", **MODELS[name])
    assert_allclose(
        model.estimates_, fit(X, y, cluster="person", **MODELS[name]).estimates_, atol=1e-6
    )


@pytest.mark.parametrize("name", ["by", "known", "n_tests"])
def test_gathered_rows_have_the_variance_of_separate_ones(sampled, name):
    X, y = sampled
    rows = X.drop(columns="person").assign(row=np.arange(len(X)))
    for table, unit in (X, "person"), (rows, "row"):
        gathered, apart = (
            fit(table, y, weights="weight", cluster=cluster, **MODELS[name])
            for cluster in (None, unit)
        )
        assert_allclose(gathered.estimates_, apart.estimates_, atol=1e-7)
        if name == "by":
            assert_allclose(gathered.compare("male", "female"), apart.compare("male", "female"))


def test_rows_that_reading_merges_keep_their_people(sampled):
    X, y = sampled
    spellings = np.array([["no", "No"], ["yes", "Yes"]])
    X = X.assign(
        vaccinated=spellings[1 * X["vaccinated"], X["person"] % 2],
        days_since_dose=X["days_since_dose"].fillna(-(X["person"] % 2)),
    )
    gathered, apart = (
        fit(X, y, weights="weight", cluster=cluster, **MODELS["curve"])
        for cluster in (None, "person")
    )
    assert_allclose(gathered.estimates_, apart.estimates_, atol=1e-7)


def test_whole_weights_give_the_corrected_estimate_of_frequencies(sampled):
    X, y = sampled
    X = X.assign(weight=2 * X["weight"])
    settings = {"ties": "breslow", "covariates": "sex", **CORRECTED}
    model = fit(X, y, weights="weight", **settings)
    assert model.ve_ == pytest.approx(fit(X, y, X["weight"], **settings).ve_, abs=1e-7)
    assert "weighted_positivity" in codes(model)


def test_sample_weight_stays_a_frequency(weighted):
    X, y = weighted
    copies = 1 + np.arange(len(X)) % 3
    with pytest.raises(ValueError, match="sample_weight or counts"):
        fit(X, y, copies, **ADJUSTED)
    X, rows = X.drop(columns="person"), np.repeat(np.arange(len(X)), copies)
    written_out = fit(X.iloc[rows], y.iloc[rows], **ADJUSTED)
    assert_allclose(coefficients(fit(X, y, copies, **ADJUSTED)), coefficients(written_out))


@pytest.mark.parametrize("settings", [{}, {"person_time": "days"}, {"by": "region"}])
def test_counts_are_of_people(weighted, settings):
    model = fit(*weighted, exposure="status", weights="w", **settings)
    assert model.counts_.equals(fit(*weighted, exposure="status", **settings).counts_)


def test_the_summary_has_kishs_size(weighted):
    X, y = weighted
    rows, events = (w.sum() ** 2 / (w**2).sum() for w in (X["w"], X["w"][y]))
    text = " ".join(str(fit(X, y, **ADJUSTED).summary()).split())
    assert f"effective sample size of {rows:,.0f} rows and {events:,.0f} events" in text


@pytest.mark.parametrize(
    ("name", "value"), [("w", np.nan), ("w", 0), ("person", np.nan), ("age", np.nan), ("y", np.nan)]
)
def test_rows_that_are_left_out(weighted, name, value):
    X, y = weighted
    X, gone = X.assign(y=1.0 * y), np.arange(len(X)) % 17 == 0
    X[name] = X[name].mask(gone, value)
    model, without = (fit(table, table["y"], **ADJUSTED) for table in (X, X[~gone]))
    assert_allclose(coefficients(model), coefficients(without))
    assert model.counts_.equals(without.counts_)
    assert ("missing_values" in codes(model)) == (value != 0)


def test_refusals(weighted):
    X, y = weighted
    for settings in {"method": "profile"}, {"person_time": "days", "dispersion": "estimate"}:
        with pytest.raises(ValueError, match="weights"):
            fit(X, y, **ADJUSTED, **settings)
    for bad in -1, np.inf:
        with pytest.raises(ValueError, match="weights 'w'"):
            fit(X.assign(w=X["w"].astype(float).mask(X.index == 3, bad)), y, **ADJUSTED)


def test_a_group_of_one_row_has_poissons_variance():
    groups = pd.DataFrame({"vaccinated": [True, False], "years": [100, 100], "w": [1, 50]})
    model = fit(groups, [20, 80], person_time="years", weights="w")
    # The lower limit is Wald's, and the upper is widened to that of the profile.
    lower = 1 - 20 / 80 * np.exp(stats.norm.ppf(0.975) * np.sqrt(1 / 20 + 1 / 80))
    assert_allclose(model.estimates_.iloc[0, :2], [0.75, lower])


def test_groups_with_far_apart_weights_keep_their_variance(sampled):
    """A rate does not depend on its group's weight, in the sandwich or in a posterior."""
    X, y = sampled
    X = X.assign(days=(X["stop"] - X["start"]).dt.days, one=1, far=1 + 99 * ~X["vaccinated"])
    for method in "wald", "bayes":
        even, far = (
            fit(X, y, person_time="days", weights=name, method=method) for name in ("one", "far")
        )
        assert_allclose(log_ratios(far)[:, 1], log_ratios(even)[:, 1], rtol=0.05)
        assert "few_clusters" not in codes(far)


def test_pool_takes_the_robust_variance(sampled):
    X, y = sampled
    model = pickle.loads(pickle.dumps(fit(X, y, weights="weight", by="sex")))
    ratio, se = log_ratios(model).T
    with quietly():
        pooled = pool(model, method="fixed")
    assert np.log1p(-pooled.ve) == pytest.approx(np.average(ratio, weights=se**-2))


def test_the_simulators_weights_restore_the_cohort():
    whole, part = (CohortSimulator(sampling=share).generate(random_state=0) for share in (1, 0.2))
    assert part.y.sum() == whole.y.sum() == part.X["weight"][part.y].sum()
    people = part.X.groupby("person")["weight"].first()
    assert abs(people.sum() - 20_000) < 4 * np.sqrt(20_000 * 0.8 / 0.2)
    with pytest.raises(ValueError, match="sampling"):
        CohortSimulator(sampling=0).generate()


def test_repeated_events_name_cluster():
    X = pd.DataFrame({"person": np.arange(80) // 2, "start": np.arange(80) % 2 * 50, "w": 1})
    X = X.assign(stop=X["start"] + 1 + X["person"], vaccinated=X["person"] % 2, days=9)
    y = (X["start"] == 0) | (X["person"] < 6)
    for settings in {}, {"person_time": "days"}:
        with warns("repeated_events", "12 of the 46 events are in 6 people.*cluster='person'"):
            CohortVE(**settings).fit(X, y)
    for settings in {"cluster": "person"}, {"weights": "w"}, {"by": "season"}:
        assert "repeated_events" not in codes(fit(X.assign(season=X["start"]), y, **settings))
    assert "repeated_events" not in codes(fit(X, X["start"] == 0))


def test_each_coefficient_has_its_own_degrees_of_freedom():
    """With equal clusters, 3 of 80 each have 77 / 240 of the information, and the rest 3 / 6160."""
    X = pd.DataFrame({"c": np.arange(320) // 4, "vaccinated": np.arange(320) % 2, "years": 1})
    X = X.assign(rare=1 * (X["c"] < 3), common=np.arange(320) // 2 % 2)
    # Both values of each covariate have the same mean count, so every row expects the same.
    y = 20 + np.r_[-8, 0, 8, np.resize([-5, 5], 76), 0][X["c"]]
    table = fit(X, y, person_time="years", cluster="c", covariates="rare + common").coefficients_
    df = 1 / (3 * (77 / 240) ** 2 + 77 * (3 / 6160) ** 2) - 1
    multiplier = (table["upper"] - table["coef"]) / table["se"]
    assert_allclose(multiplier[["rare", "common"]], stats.t.ppf(0.975, [df, np.inf]), rtol=1e-6)
    variance = 2 * (32 / 240) ** 2 / (1 - 77 / 240) + 76 * (20 / 6160) ** 2 / (1 - 3 / 6160)
    assert table.loc["rare", "se"] == pytest.approx(np.sqrt(variance))
