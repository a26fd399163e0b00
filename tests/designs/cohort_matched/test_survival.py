"""With a perfect test, the answers are those of R's survival and glm."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from tests.designs.cohort_matched.conftest import DAY_ZERO, coefficients, from_r, log_ratios
from tests.helpers import agency_file, quietly, stored
from vekit import CohortVE, MatchedVE, Spline
from vekit.data import follow_up, read_table

ADJUSTED = {"exposure": "status", "covariates": "age + sex"}
DOSES = {"exposure": "dose", "reference": 0}


def test_spells_are_those_of_tmerge(cohort):
    X, y = cohort
    start, stop = ((X[name] - DAY_ZERO).dt.days for name in ("start", "stop"))
    ours = np.column_stack([X["person"], start, stop, X["status"].cat.codes, y])
    assert (ours == stored("sets/spells.csv").to_numpy()).all()


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("efron", {}),
        ("breslow", {"ties": "breslow"}),
        ("strata", {"strata": "region"}),
        ("clusters", {"strata": "region", "cluster": "household"}),
        ("breslow clusters", {"ties": "breslow", "cluster": "household"}),
    ],
)
def test_cox(cohort, name, settings):
    model = CohortVE(method="wald", **ADJUSTED, **settings).fit(*cohort)
    assert_allclose(coefficients(model), from_r(name), atol=1e-7)


def test_profile_limits(cohort, matched):
    for name, model in {
        "profile": CohortVE(**ADJUSTED).fit(*cohort),
        "exact profile": MatchedVE(covariates="x", **DOSES).fit(*matched),
    }.items():
        limits = np.log1p(-model.estimates_.iloc[0][["upper", "lower"]])
        assert_allclose(limits, from_r(name)["coef"], atol=1e-5)


def test_days_since_the_dose_advance_within_a_spell(cohort):
    line = Spline("days_since_dose", penalty=1e9)
    model = CohortVE(covariates="age", strata="region", smooth=line).fit(*cohort)
    (at_zero, se), (slope, _), _ = from_r("line").to_numpy()
    days = model.estimates_.index.to_numpy()
    assert_allclose(log_ratios(model)[:, 0], at_zero + slope * days, atol=1e-5)
    assert_allclose(log_ratios(model)[0, 1], se, atol=1e-5)


@pytest.mark.parametrize(("name", "dispersion"), [("poisson", 1), ("quasipoisson", "estimate")])
@pytest.mark.parametrize(
    "region",
    [
        {"covariates": "sex + region + C(month)"},
        {"covariates": "sex + C(month)", "strata": "region"},
    ],
)
def test_poisson(name, dispersion, region):
    groups = stored("sets/groups.csv")
    model = CohortVE(person_time="time", dispersion=dispersion, method="wald", **DOSES, **region)
    model.fit(groups, groups["ill"])
    assert_allclose(log_ratios(model), from_r(name).iloc[1:3], atol=1e-7)
    assert_allclose(model.coefficients_.loc["sex[T.M]"][:2], from_r(name).loc["sexM"], atol=1e-7)


def test_exact_conditional_likelihood(matched):
    model = MatchedVE(covariates="x", method="wald", **DOSES).fit(*matched)
    assert_allclose(coefficients(model), from_r("exact"), atol=1e-7)


def test_one_set_of_thousands_is_fishers_conditional_estimate():
    X = pd.DataFrame({"set": 1, "vaccinated": [True, False]})
    model = MatchedVE().fit(X, [[900, 40_000], [2100, 30_000]])

    def excess(ratio):
        return stats.nchypergeom_fisher.mean(73_000, 40_900, 3000, ratio) - 900

    assert 1 - model.ve_ == pytest.approx(optimize.brentq(excess, 0.1, 1), rel=1e-6)


def test_an_extreme_covariate_does_not_swamp_later_risk_sets():
    """The first case had e^50 times the others' risk, so that its own set says nothing."""
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"vaccinated": rng.random(400) < 0.5, "x": rng.normal(size=400)})
    X["days"] = 2 + np.ceil(30 * rng.exponential(np.exp(X["vaccinated"] - X["x"])))
    model = CohortVE(time="days", covariates="x", method="wald")
    without = log_ratios(model.fit(X, np.ones(400)))
    X.loc[400] = False, 50.5, 1
    with quietly():
        assert_allclose(log_ratios(model.fit(X, np.ones(401))), without, atol=1e-6)


BOGOTA = {
    "start": "2021-02-13",
    "end": "2021-12-31",
    "event": "covid_death",
    "censor": "other_death",
    "doses": ["dose1", "dose2"],
}


def assert_published(model, expected):
    found = np.column_stack([model.estimates_["ve"], log_ratios(model)[:, 1]])
    assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize(
    ("bands", "settings", "expected"),
    [
        ((0, 14), {}, [[0.671012, 0.205268]]),
        ((0, 14), {"ties": "breslow"}, [[0.671006, 0.205268]]),
        ((0, 14), {"cluster": "person"}, [[0.671012, 0.198215]]),
        ((0, 14, 60, 120), {}, [[0.772456, 0.293369], [0.555487, 0.301031], [0.092587, 0.617179]]),
    ],
)
def test_bogota(bands, settings, expected):
    X, y = follow_up(read_table(agency_file("bogota_cohort.csv")), **BOGOTA, bands=bands)
    compared = X["status"].str.match("unvaccinated|dose 2, [16]")
    model = CohortVE(method="wald", **ADJUSTED, **settings).fit(X[compared], y[compared])
    assert_published(model, expected)


def test_israels_booster():
    groups = read_table(agency_file("israel_booster_infection.csv"))
    formula = "age + dose2_period + sex + C(date) + sector"
    model = CohortVE(
        exposure="booster", person_time="person_days", covariates=formula, method="wald"
    )
    with quietly():
        assert_published(model.fit(groups, groups["events"]), [[0.911619, 0.041246]])


def test_uvira_and_malawi():
    sets = read_table(agency_file("uvira_matched.csv")).query("doses < 2")
    for formula, expected in (None, [0.478336, 0.115821]), ("age + sex", [0.470686, 0.116531]):
        model = MatchedVE(exposure="doses", covariates=formula, method="wald")
        assert_published(model.fit(sets, sets["case"]), [expected])
    sets = read_table(agency_file("malawi_bcg.csv"))
    model = MatchedVE(exposure="bcg", sets="age", method="wald").fit(sets, sets["case"])
    assert_published(model, [[0.666647, 0.192181]])
