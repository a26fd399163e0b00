"""Time columns, awkward strata, model selection and plots for curves."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score

from tests.helpers import codes, quietly, screening_cells, waning_cells, warns
from vekit import DiagnosticTest, ScreeningMethodVE, Spline, TestNegativeVE, TimeBlockKFold
from vekit.simulate import ScreeningSimulator, TestNegativeSimulator

STRATA = ["brand", "age"]


def curve(**spline):
    return ScreeningMethodVE(smooth=Spline("week", **spline), by=STRATA)


@pytest.mark.parametrize(
    "convert",
    [lambda d: d, lambda d: d.dt.date, lambda d: d.astype(str), lambda d: d.dt.tz_localize("UTC")],
)
def test_dates_across_years_are_like_numbers(convert):
    X, y = screening_cells()
    dated = X.assign(week=convert(pd.Timestamp("2021-08-02") + pd.to_timedelta(7 * X["week"], "D")))
    model = curve().fit(dated, y)
    assert_allclose(model.predict(dated), curve().fit(X, y).predict(X), atol=1e-7)
    assert model.estimates_.index.levels[2].dtype.kind == "M"
    with pytest.raises(ValueError, match="held dates"):
        model.predict(X)


def test_new_times_interpolate_and_warn_outside_the_range():
    model = curve().fit(*screening_cells())
    new = pd.DataFrame({"brand": "B", "age": "65+", "week": [29, 30, 31, 32, 30.5]})
    *whole, between = np.log1p(-model.predict(new))
    assert between == pytest.approx(np.dot(whole, [-1, 9, 9, -1]) / 16, abs=1e-3)  # a cubic
    for week in (5, 60):
        with warns("extrapolation", str(week)):
            assert np.isfinite(model.conf_int(new.assign(week=week))).all(axis=None)


@pytest.mark.parametrize("penalty", ["reml", "gcv", "bayes"])
def test_awkward_strata_spoil_no_other(penalty):
    X, y = screening_cells()
    weeks = {"none": range(10, 30), "two": [20, 21], "one": [20]}
    extra = pd.DataFrame(
        [("C", age, week, 0.5) for age in weeks for week in weeks[age]], columns=X.columns
    )
    counts = [[0, 20]] * 20 + [[10, 40], [20, 40], [5, 20]]
    with quietly():
        expected = curve(penalty=penalty).fit(X, y).estimates_
    model = curve(penalty=penalty)
    with warns("boundary", "no vaccinated cases in stratum 'C / none'"):
        model.fit(pd.concat([X, extra]), np.vstack([y, counts]))
    assert "simplified_curve" in codes(model, "distinct times.* strata 'C / one'")
    assert_allclose(model.estimates_.loc[expected.index], expected, atol=2e-3)
    none = model.estimates_.loc["C", "none"]
    assert (none["ve"] > 0.99).all()
    assert none["lower"].between(0.9, 0.999).all()
    assert_allclose(model.ve_["C", "two"], [0.75, 0.5], atol=0.02)


def test_a_curve_with_no_information_returns_its_prior():
    X = pd.DataFrame({"week": range(40), "coverage": 1e-5})
    with quietly():
        model = ScreeningMethodVE(smooth=Spline("week", penalty="bayes")).fit(X, [[0, 3]] * 40)
    assert_allclose(model.ve_, 0, atol=0.01)


def test_a_small_basis_is_flagged():
    X, y = screening_cells()
    with quietly():
        small, large = (curve(k=k).fit(X, y) for k in (4, 25))
    assert small.diagnostics_["k_too_small"].any()
    assert not large.diagnostics_["k_too_small"].any()
    assert "stiff_curve" in codes(small, "k=4")
    assert large.diagnostics_["dispersion"].mean() == pytest.approx(2, abs=0.5)


def test_dispersion_by_stratum_fits_each_as_if_alone():
    X, y = screening_cells()
    one = X.eval("brand == 'A' and age == '65+'").to_numpy()
    with warns("correlated_noise"):
        together = ScreeningMethodVE(smooth=Spline("week"), by=STRATA, dispersion="by").fit(X, y)
        alone = ScreeningMethodVE(smooth=Spline("week")).fit(X[one], y[one])
    assert together.dispersion_["A", "65+"] == pytest.approx(alone.dispersion_, rel=1e-3)
    assert_allclose(together.conf_int(X[one]), alone.conf_int(X[one]), atol=1e-3)


@pytest.mark.parametrize(
    "cv", [KFold(3, shuffle=True, random_state=0), TimeBlockKFold("week", 3, block_size=2)]
)
def test_grid_search_prefers_a_larger_spline_for_waves(cv):
    grid = {"smooth__k": [4, 12], "smooth__basis": ["tp", "ps"], "smooth__penalty": ["reml", 1e9]}
    with quietly():
        search = GridSearchCV(curve(), grid, cv=cv, error_score="raise").fit(*screening_cells())
    assert (search.best_params_["smooth__k"], search.best_params_["smooth__penalty"]) == (
        12,
        "reml",
    )


def test_a_fold_survives_a_stratum_missing_from_its_training_rows():
    X, y = screening_cells()
    X.loc[0, "brand"] = "rare"
    with warns("unseen_rows", " 1 rows.*rare"):
        scores = cross_val_score(curve(), X, y, cv=TimeBlockKFold("week"), error_score="raise")
    assert np.isfinite(scores).all()


def test_blocks_keep_neighbouring_times_together():
    X, _ = waning_cells()
    folds = [test for _, test in TimeBlockKFold("days_since_dose", 3).split(X)]
    assert sorted(np.concatenate(folds)) == list(range(len(X)))
    assert X["days_since_dose"][folds[1]].dropna().unique()[:4].tolist() == [28, 35, 42, 91]
    assert all(X["days_since_dose"][fold].isna().sum() == 1 for fold in folds)


def test_calendar_time_without_adjustment_is_questioned():
    X, y = waning_cells()
    X = X.assign(days_since_dose=X["days_since_dose"].fillna(pd.Series([7, 14, 21])))
    with warns("calendar_confounding"):
        TestNegativeVE(covariates="age_group", smooth=Spline("days_since_dose")).fit(X, y)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"smooth": "week"}, "must be a Spline"),
        ({"smooth": Spline("week", k=2)}, "k must be"),
        ({"smooth": Spline("week", k=5000)}, "k must be"),
        ({"smooth": Spline("week", basis="cc")}, "basis must be"),
        ({"smooth": Spline("week", penalty=-1)}, "penalty must be"),
        ({"smooth": Spline("day")}, "'day', needed for smooth"),
        ({"smooth": Spline("brand")}, "numbers or dates"),
        ({"smooth": Spline("code")}, "202152 and 202201.*week_start"),
        ({"smooth": Spline("week"), "by": "week"}, "also in by"),
        ({"smooth": Spline("week"), "method": "profile"}, "cannot fit a smooth"),
    ],
)
def test_bad_splines(settings, message):
    X, y = screening_cells()
    X["code"] = np.where(X["week"] <= 22, 202130, 202178) + X["week"]
    with pytest.raises(ValueError, match=message):
        ScreeningMethodVE(**settings).fit(X, y)


def test_small_multiples_show_the_raw_estimates_and_the_curve():
    X, y = screening_cells()
    model = curve().fit(X, y)
    panels = model.plot()
    assert [panel.get_title() for panel in panels][:2] == ["A / 18-39", "A / 40-64"]
    line, dots = panels[0].lines[:2]
    first = X.eval("brand == 'A' and age == '18-39'").to_numpy()
    raw = 100 * (1 - y[first, 0] / y[first, 1] / (X["coverage"] / (1 - X["coverage"]))[first])
    assert_allclose(dots.get_ydata(), raw[raw >= panels[0].get_ylim()[0]])
    assert line.get_ydata()[-1] == pytest.approx(100 * model.ve_["A", "18-39", 52])
    _, ax = pyplot.subplots()
    assert len(model.plot(ax=ax).get_legend().get_texts()) == 6


def test_the_simulator_lags_and_leaves_out_the_partly_vaccinated():
    uptake = pd.DataFrame({"week": range(8), "group": "all", "brand": "A", "population": 1e7})
    uptake = uptake.assign(started=6e6, completed=np.where(uptake["week"] >= 3, 4e6, 0))
    study = ScreeningSimulator(uptake=uptake, ve=lambda X: 0.1 * X["week"]).generate(0)
    assert study.X["week"].tolist() == [5, 6, 7]
    assert_allclose(study.X["coverage"], 0.5)
    assert (study.X["partly_vaccinated_cases"] > 0).all()
    assert_allclose(1 - study.y["vaccinated"] / study.y["unvaccinated"], study.truth, atol=0.05)


def test_the_simulators_test_is_undone_by_the_estimators():
    test = DiagnosticTest(0.8, 0.97)
    study = ScreeningSimulator(test=test, trough=0.2, brands=("A", "B")).generate(0)
    corrected = ScreeningMethodVE(test=test, positivity="positivity").fit(study.X, study.y)
    assert corrected.ve_ == pytest.approx(0.7, abs=0.01)
    assert corrected.summary().to_frame()["uncorrected"].item() < 0.66


def test_a_bayesian_penalty_says_that_it_overrules_wald():
    model = TestNegativeVE(method="wald", smooth=Spline("days_since_dose", penalty="bayes"))
    study = TestNegativeSimulator(n_people=3000).generate(0)
    with warns("unused_argument", "method='wald'"):
        assert model.fit(study.X, study.y).method_ == "bayes"
