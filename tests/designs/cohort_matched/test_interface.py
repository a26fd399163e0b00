"""The shared contract, and bad input."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from tests.designs.cohort_matched.conftest import DAY_ZERO, log_ratios
from tests.helpers import codes, quietly, stored, triple, warns
from vekit import Beta, CohortVE, DiagnosticTest, MatchedVE, Spline, TestNegativeVE, pool
from vekit.simulate import CohortSimulator

UNCERTAIN = {"test": DiagnosticTest(Beta(85, 15), Beta(980, 20)), "positivity": 0.3}
METHODS = {"wald": {"method": "wald"}, "profile": {}, "bayes": UNCERTAIN}


@pytest.fixture(params=["cohort", "matched"])
def study(request, cohort, matched):
    """A model of three levels, its data, and the column that folds must keep together."""
    if request.param == "cohort":
        X, y = cohort
        X = X.assign(dose=X["status"].cat.codes, x=X["age"], site=X["person"] % 2)
        return CohortVE(exposure="dose", reference=0, covariates="x"), X, y, "person"
    X, y = (part[matched[0]["set"] <= 81] for part in matched)
    return (
        MatchedVE(exposure="dose", reference=0, covariates="x"),
        X.eval("site = set % 2"),
        y,
        "set",
    )


@pytest.mark.parametrize("method", METHODS)
def test_one_study_has_one_answer(study, method):
    model, X, y, _ = study
    model.set_params(**METHODS[method])
    expected = model.fit(X, y).estimates_.to_numpy()
    order = np.random.default_rng(0).permutation(len(X))
    other = X.assign(x=1000 - 12 * X["x"], dose=X["dose"].map({0: "none", 1: "b", 2: "a"}))
    refit = clone(model).set_params(reference="none").fit(other.iloc[order], y.iloc[order])
    assert_allclose(refit.estimates_.loc[["b", "a"]], expected, atol=1e-5)

    again = pickle.loads(pickle.dumps(model))
    assert_allclose(again.predict(X), np.append(0, expected[:, 0])[X["dose"]])
    assert again.conf_int(alpha=0.1).equals(model.conf_int(alpha=0.1))
    assert again.score(X, y) == model.score(X, y)
    assert str(again.summary()) == str(model.summary())
    assert again.coefficients_["lower"].item() > 0
    assert len(again.plot().get_children())
    assert not hasattr(again, "predict_proba")


@pytest.mark.parametrize("method", ["wald", "profile", "bayes"])
def test_compare_agrees_with_another_reference(study, method):
    model, X, y, _ = study
    found = model.set_params(method=method).fit(X, y).compare(2, 1)
    expected = model.set_params(reference=1).fit(X, y).estimates_.loc[2]
    # A posterior's priors are on the ratios to its own reference.
    assert_allclose(found[:3], expected, atol=0.02 if method == "bayes" else 1e-5)


@pytest.mark.parametrize(
    "method", ["wald", "profile", pytest.param("bayes", marks=pytest.mark.slow)]
)
def test_by_fits_each_group_alone_and_pools(study, method):
    model, X, y, _ = study
    model.set_params(exposure="vaccinated", reference=None, **METHODS[method])
    with quietly():
        together = clone(model).set_params(by="site").fit(X, y)
        alone = {k: clone(model).fit(X[X["site"] == k], y[X["site"] == k]) for k in (0, 1)}
        pools = [pool(each, method="fixed", interval="wald") for each in (together, alone)]
    within = 0.01 if method == "bayes" else 1e-7
    assert_allclose(together.estimates_, list(map(triple, alone.values())), atol=within)
    assert pools[0].ve == pytest.approx(pools[1].ve, abs=within)
    assert together.ve_.min() < pools[0].ve < together.ve_.max()


def test_weights_are_frequencies(study):
    model, X, y, _ = study
    X, weight = X.drop(columns="person", errors="ignore"), 1 + np.arange(len(X)) % 3
    rows = np.arange(len(X)).repeat(weight)
    expected = model.fit(X.iloc[rows], y.iloc[rows]).estimates_
    assert_allclose(model.fit(X, y, weight).estimates_, expected, atol=1e-8)


def test_a_search_over_grouped_folds_finds_the_covariate(study):
    model, X, y, group = study
    pipeline = make_pipeline(FunctionTransformer(), model.set_params(method="wald"))
    name = f"{pipeline.steps[1][0]}__covariates"
    search = GridSearchCV(pipeline, {name: [None, "x"]}, cv=GroupKFold(3), error_score="raise")
    with quietly():
        assert search.fit(X, y, groups=X[group]).best_params_ == {name: "x"}


def test_the_score_of_pairs():
    X = pd.DataFrame({"set": np.arange(100) // 2, "vaccinated": [1, 0] * 10 + [0, 1] * 40})
    y = [1, 0] * 50
    assert MatchedVE().fit(X, y).score(X, y) == pytest.approx(-stats.entropy([0.2, 0.8]))
    with warns("broken_sets", "fold"):
        cross_val_score(MatchedVE(), X, y, cv=KFold(2, shuffle=True, random_state=0))


def test_counts_are_events_and_person_time(cohort):
    X, y = cohort
    totals = X.assign(y=y, days=(X["stop"] - X["start"]).dt.days).groupby("vaccinated")
    expected = totals[["y", "days"]].sum().to_numpy()[::-1].ravel()
    assert CohortVE().fit(X, y).counts_.iloc[0].tolist() == expected.tolist()
    counts = CohortVE(smooth=Spline("days_since_dose")).fit(X, y).counts_
    assert counts.sum()[:2].tolist() == expected[:2].tolist()
    assert counts.loc[0, "total"] == (X["days_since_dose"] == 0).sum()


def test_sets_without_information_are_counted():
    X = pd.DataFrame({"set": np.arange(40) // 2, "vaccinated": [1, 0, 0, 1, 0, 1, 1, 1] * 5})
    y = [1, 0] * 18 + [0, 0, 1, 1]
    summary = " ".join(str(MatchedVE().fit(X, y).summary()).split())
    assert "20, of which 6 carry no information on VE (4 in which all have the same" in summary
    assert "1 with no case; 1 with no control" in summary


def test_dates_numbers_and_text_are_the_same_times(cohort):
    X, y = cohort
    expected, times = triple(CohortVE().fit(X, y)), X[["start", "stop"]]
    weeks = (times - DAY_ZERO) / pd.Timedelta(weeks=1)
    for other in times.astype(str), weeks, times - DAY_ZERO:
        assert_allclose(triple(CohortVE().fit(X.assign(**other), y)), expected, atol=1e-9)
    array = np.column_stack([X["vaccinated"], weeks])
    assert_allclose(triple(CohortVE(exposure=0, time=(1, 2)).fit(array, y)), expected, atol=1e-9)


def test_times_that_differ_by_rounding_are_tied(cohort):
    X, y = cohort
    start, length = (X["start"] - DAY_ZERO).dt.days / 365, (X["stop"] - X["start"]).dt.days / 365
    found = CohortVE().fit(X.assign(start=start, stop=start + length), y)
    assert_allclose(triple(found), triple(CohortVE().fit(X, y)), atol=1e-9)


@pytest.mark.parametrize("unit", [1e-6, 1e-3, 1e14])
def test_the_unit_of_person_time_changes_nothing(unit):
    groups = stored("sets/groups.csv").eval("vaccinated = dose > 0")
    model = CohortVE(person_time="time", strata="month", covariates="sex")
    expected = triple(model.fit(groups, groups["ill"]))
    assert_allclose(triple(model.fit(groups.eval("time = time * @unit"), groups["ill"])), expected)


def test_a_weight_for_each_set_is_questioned():
    X = pd.DataFrame({"set": [1, 1, 2, 2], "vaccinated": [1, 0, 0, 1]})
    with warns("weights_within_sets"):
        MatchedVE().fit(X, [1, 0, 1, 0], [10, 10, 40, 40])


@pytest.mark.parametrize("n_controls", [1, 2])
def test_a_table_of_sets_as_counts_is_questioned(n_controls):
    X = pd.DataFrame({"set": np.repeat(range(4), 2), "vaccinated": [1, 0, 0, 1, 1, 1, 0, 0]})
    case, sets = np.tile([1, 0], 4), np.repeat([10, 40, 30, 1], 2)
    with warns("weights_within_sets", "up to 40 copies"):
        MatchedVE().fit(X, np.c_[sets * case, n_controls * sets * (1 - case)])


@pytest.mark.parametrize(
    "counts",
    [
        [[10, 40], [60, 60]],
        [[1, 1], [0, 2], [0, 3], [1, 0], [0, 2], [2, 2], [1, 0], [0, 3]],
        [[2, 1], [0, 3], [0, 2], [2, 2], [1, 3], [1, 1]],
    ],
)
def test_real_sets_as_counts_are_not(counts):
    rows = np.arange(len(counts))
    X = pd.DataFrame({"set": rows // 2, "vaccinated": 1 - rows % 2})
    assert "weights_within_sets" not in codes(MatchedVE().fit(X, counts))


def test_weeks_do_not_advance_as_days(cohort):
    with pytest.raises(ValueError, match="another unit"):
        CohortVE(smooth=Spline("weeks")).fit(
            cohort[0].eval("weeks = days_since_dose // 7"), cohort[1]
        )


def test_a_ve_that_wanes_is_not_called_constant():
    study = CohortSimulator(ve=lambda days: 0.95 * np.exp(-days / 60)).generate(0)
    with warns("ve_not_constant", "falls with time since the dose"):
        CohortVE().fit(study.X, study.y)


def test_few_clusters_widen_the_interval(cohort):
    X, y = cohort
    X["village"] = X["person"] % 4
    with warns("few_clusters", "fewer than 30"):
        model = CohortVE(cluster="village").fit(X, y)
    narrow, wide = (np.diff(np.log1p(-model.conf_int(alpha=a)), axis=1).item() for a in (0.5, 0.05))
    assert wide / narrow == pytest.approx(stats.t.ppf(0.975, 3) / stats.t.ppf(0.75, 3), rel=0.03)


def test_what_was_matched_on_is_aliased_and_changes_nothing(matched):
    X, y = matched
    model = MatchedVE(test=DiagnosticTest(0.9, 0.97), positivity=0.2, method="wald")
    expected = log_ratios(model.fit(X, y))
    model.set_params(covariates="town").fit(X.assign(town=X["set"] % 7 / 2), y)
    assert "aliased_covariate" in codes(model, "'town'.*each set")
    assert_allclose(log_ratios(model), expected, atol=1e-7)


def test_groups_that_are_never_at_risk_together_are_not_estimable():
    X = pd.DataFrame({"start": [0, 0, 5, 5], "stop": [3, 5, 8, 9], "vaccinated": [0, 0, 1, 1]})
    with warns("not_estimable"):
        assert np.isnan(CohortVE().fit(X, [1, 0, 1, 0]).ve_)
    with warns("no_cases"):
        assert np.isnan(CohortVE().fit(X, [0] * 4).ve_)


def test_a_factor_of_matched_sets_points_here(matched):
    with warns("sparse_covariate", "MatchedVE"):
        TestNegativeVE(covariates="C(set)").fit(*matched)


SPELLS = pd.DataFrame(
    {
        "person": [1, 1, 2, 3],
        "start": [0, 4, 0, 0],
        "stop": [4, 9, 6, 9],
        "vaccinated": [0, 1, 0, 1],
    },
    index=list("abcd"),
)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"stop": [4, 3, 6, 9]}, "'stop' is before 'start' in row 'b'"),
        ({"start": [0, 3, 0, 0]}, "spells overlap in rows 'a', 'b'"),
        ({"start": [0, 4, 6, 0]}, "event with no time at risk in row 'c'"),
        ({"start": DAY_ZERO}, "mixes dates with numbers"),
    ],
)
def test_faulty_spells_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        CohortVE().fit(SPELLS.assign(**change), [0, 1, 1, 0])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"dispersion": "estimate"}, "needs the counts of person_time"),
        ({"person_time": "stop", "ties": "breslow"}, "no effect with person_time"),
        ({"person_time": "start"}, "events with no time at risk in row 'c'"),
        ({"person_time": "minus"}, "cannot be negative, but has -1 in row 'b'"),
        ({"smooth": Spline("half")}, "fractions in row 'b'"),
        ({"ties": "exact"}, "'efron', 'breslow'"),
    ],
)
def test_settings_that_cannot_work_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        CohortVE(**settings).fit(
            SPELLS.assign(minus=[1, -1, 1, 1], half=[0, 0.5, 0, 0]), [0, 1, 1, 0]
        )


def test_rows_of_no_length_are_dropped_and_counted(cohort):
    X, y = cohort
    more = pd.concat([X, X[:3].assign(stop=X["start"][:3])], ignore_index=True)
    model = CohortVE().fit(more, [*y, 0, 0, 0])
    assert "3 rows of no length" in str(model.summary())
    assert_allclose(triple(model), triple(CohortVE().fit(X, y)))


def test_a_missing_set_is_named(matched):
    X, y = matched
    with warns("missing_values", r"2 rows.*'set' \(at 5, 8\)"):
        MatchedVE().fit(X.assign(set=X["set"].mask(X.index.isin([5, 8]))), y)


def test_counts_that_vary_too_much_are_named():
    groups = stored("sets/groups.csv").eval("vaccinated = dose > 0")
    with warns("overdispersion", "Poisson"):
        CohortVE(person_time="time").fit(groups, 10 * groups["ill"])


@pytest.mark.parametrize("code", [9999, -9999])
def test_a_far_time_since_the_dose_is_dropped_and_named(cohort, code):
    X, y = cohort
    wrong = X.index.isin(X.index[X["vaccinated"]][:3])
    model = CohortVE(smooth=Spline("days_since_dose"))
    expected = model.fit(X[~wrong], y[~wrong]).estimates_
    with warns("outlying_times", f"at {code}"):
        model.fit(X.assign(days_since_dose=X["days_since_dose"].mask(wrong, code)), y)
    assert_allclose(model.estimates_, expected, atol=1e-8)


def test_last_seasons_doses_are_no_mistake():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"start": 0, "stop": rng.integers(1, 46, 3000), "vaccinated": [0, 1] * 1500})
    days = rng.integers(0, 20, 3000) + 330 * (rng.random(3000) < 0.35)
    X["days_since_dose"] = np.where(X["vaccinated"], days, np.nan)
    model = CohortVE(smooth=Spline("days_since_dose", k=5)).fit(X, rng.random(3000) < 0.2)
    assert model.estimates_.index.max() > 330


def test_the_only_group_without_events_may_be_dropped():
    X = pd.DataFrame({"vaccinated": [1, 0, None], "years": 100})
    with warns("missing_values", " 1 row"):
        assert CohortVE(person_time="years").fit(X, [10, 40, 0]).ve_ == pytest.approx(0.75)


def test_a_far_time_among_groups_is_dropped_and_named():
    X = pd.DataFrame({"vaccinated": np.arange(22) > 0, "week": [*range(21), 999], "years": 100})
    with warns("outlying_times", "at 999"):
        model = CohortVE(person_time="years", smooth=Spline("week")).fit(X, [90, *range(20, 41)])
    assert model.estimates_.index.max() == 20


def test_a_wild_count_that_decides_the_dispersion_is_named():
    X = pd.DataFrame({"vaccinated": [0, 1] * 10, "years": [100] * 19 + [0.01]})
    with warns("influential_cell", "row 19"):
        CohortVE(person_time="years", dispersion="estimate").fit(
            X, [48, 9, 53, 11] * 4 + [50, 9, 50, 1]
        )


def test_rows_may_have_two_levels_of_index_but_a_positivity_may_not(cohort):
    X, y = cohort
    expected, index = CohortVE().fit(X, y).ve_, pd.MultiIndex.from_product([["a"], X.index])
    as_text = X.astype({"start": str, "stop": str}).set_axis(index)
    assert CohortVE().fit(as_text, y.set_axis(index)).ve_ == pytest.approx(expected)
    with pytest.raises(ValueError, match="indexed by time alone"):
        CohortVE(positivity=pd.Series(0.2, index[:5])).fit(X, y)


def test_a_wald_interval_is_judged_with_its_dispersion():
    X, settings = pd.DataFrame({"vaccinated": [1, 0], "years": 1}), {"person_time": "years"}
    model = CohortVE(test=DiagnosticTest(0.9, 0.99), positivity=0.3, method="wald", **settings)
    model.fit(X, [30, 90])
    with warns("wald_unreliable"):
        model.set_params(dispersion=4).fit(X, [30, 90])


def test_a_stratum_with_no_residuals_does_not_lower_the_dispersion_of_the_rest():
    X = pd.DataFrame({"week": np.arange(40) // 2, "vaccinated": [0, 1] * 20, "years": 1, "g": "a"})
    y = np.random.default_rng(0).poisson(60 - 30 * X["vaccinated"])
    fit = smf.glm("y ~ vaccinated + C(week)", X.assign(y=y), family=sm.families.Poisson()).fit()
    model = CohortVE(person_time="years", strata="week", by="g", dispersion="estimate")
    with warns("boundary", "VE is at its limit"):
        model.fit(pd.concat([X, X.assign(g="b")]), np.append(y, y * (1 - X["vaccinated"])))
    assert model.dispersion_ == pytest.approx(fit.pearson_chi2 / fit.df_resid)


def test_a_stratum_with_no_events_that_lowers_the_dispersion_is_named():
    X = pd.DataFrame({"vaccinated": np.tile([0, 1], 20), "time": 100.0})
    events = np.repeat([25, 25, 55, 55], 10)
    model = CohortVE(person_time="time", strata="g", dispersion="estimate")
    with warns("overdispersion", r" 5\.8 .* 2\.9"):
        model.fit(pd.concat([X.assign(g="a"), X.assign(g="b")]), np.append(events, 0 * events))
    assert model.dispersion_ == pytest.approx(40 * 15**2 / 40 / 77)  # as in R's glm


def test_a_sparse_stratum_beside_an_ample_one_keeps_a_dispersion_of_one():
    X = pd.DataFrame({"week": np.arange(40) // 2, "vaccinated": [0, 1] * 20, "years": 1})
    ample, sparse = np.random.default_rng(0).poisson(40, 40), X.index.isin([4, 14, 22, 36]) * 1
    model = CohortVE(person_time="years", covariates="week", by="g", dispersion="by")
    with quietly():
        model.fit(pd.concat([X.assign(g="a"), X[:38].assign(g="b")]), np.append(ample, sparse[:38]))
    assert model.dispersion_["b"] == 1
