"""Rows of counts as observations, few clusters, and the warnings that go with them."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import special

from tests.helpers import codes, people, quietly, stored, triple, warns
from vekit import (
    Beta,
    ContactVIPE,
    DiagnosticTest,
    MisclassifiedVE,
    ScreeningMethodVE,
    Spline,
    TestNegativeVE,
)
from vekit.simulate import ScreeningSimulator, TestNegativeSimulator, round_trip


def quasi_binomial(y, design, offset=None):
    """The dispersion, and the last coefficient's VE with its Wald limits."""
    fit = sm.GLM(y, design, sm.families.Binomial(), offset).fit()
    dispersion = np.sum(np.square(fit.resid_pearson)) / fit.df_resid
    margin = 1.959964 * np.asarray(fit.bse)[-1] * np.sqrt(dispersion)
    return dispersion, -np.expm1(np.asarray(fit.params)[-1] + np.array([0, margin, -margin]))


def clinic_rows():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"vaccinated": np.tile([0, 1], 60), "ms": 1, "mv": np.tile([0, 1], 60)})
    events = rng.binomial(200, special.expit(rng.normal(-1, 0.7, 120) - X["vaccinated"]))
    return X, np.column_stack([events, 200 - events])


def test_rows_that_share_their_covariates_are_separate_observations():
    X, y = clinic_rows()
    assert len(np.unique(np.c_[X, y], axis=0)) < len(y)  # some are the same in their counts too
    dispersion, expected = quasi_binomial(y, sm.add_constant(X["vaccinated"]))
    model = TestNegativeVE(method="wald", dispersion="estimate").fit(X, y)
    assert model.dispersion_ == pytest.approx(dispersion)
    assert_allclose(triple(model), expected, atol=1e-6)


@pytest.mark.parametrize(
    "model",
    [
        TestNegativeVE(),
        MisclassifiedVE(test=DiagnosticTest(Beta(90, 10), 1)),
        ContactVIPE(prevalence=1, background=False),
    ],
)
def test_overdispersed_rows_warn_by_default(model):
    with warns("overdispersion"):
        model.fit(*clinic_rows())


@pytest.mark.parametrize("smooth", [None, Spline("week", k=5)])
def test_rows_of_equal_coverage_are_not_merged(smooth):
    rng = np.random.default_rng(1)
    X = pd.DataFrame({"week": np.tile(range(30), 6), "coverage": np.repeat([0.4, 0.7], 90)})
    offset = special.logit(X["coverage"].to_numpy())
    events = rng.binomial(200, special.expit(offset + rng.normal(-1.2, 0.3, 180)))
    y, model = (
        np.column_stack([events, 200 - events]),
        ScreeningMethodVE(method="wald", smooth=smooth),
    )
    with warns("correlated_noise"):
        found = model.fit(X, y).estimates_
        apart = model.fit(X.assign(coverage=X["coverage"] + 1e-12 * X.index), y).estimates_
    assert_allclose(found, apart, atol=1e-6)
    if smooth is None:
        assert_allclose(found.iloc[0], quasi_binomial(y, np.ones(180), offset)[1], atol=1e-6)


@pytest.mark.parametrize("dispersion", ["estimate", "by"])
def test_a_cell_that_decides_the_dispersion_is_named(dispersion):
    X = pd.DataFrame({"brand": np.repeat(["A", "B"], 10), "coverage": np.repeat([0.5, 0.1], 10)})
    y = np.column_stack([[4, 6, 5, 3, 7, 5, 8, 2, 5, 5, 1, 0, 2, 1, 1, 0, 2, 1, 1, 1], [50] * 20])
    model = ScreeningMethodVE(by="brand", dispersion=dispersion).fit(X, y)
    X.loc[19, "coverage"] = 2e-6
    with warns("influential_cell", "row 19 in stratum 'B'"):
        model.fit(X, y)


def clustered_cells():
    cells = stored("clusters/clusters_cells.csv")
    return cells, np.column_stack([cells["positive"], cells["total"] - cells["positive"]])


@pytest.mark.parametrize(
    "row", list(stored("clusters/clusters_cr2.csv").itertuples()), ids=lambda r: str(r.Index)
)
def test_few_clusters_match_clubsandwich(row):
    covariates = None if row.covariates == "1" else row.covariates.replace("factor", "C")
    model = TestNegativeVE(exposure=row.exposure, covariates=covariates, cluster="clinic")
    for data in (clustered_cells(), people(*clustered_cells())):
        with warns("few_clusters", "fewer than 30"):
            model.fit(*data)
        assert_allclose(triple(model), [row.ve, row.lower, row.upper], atol=1e-6)
    assert_allclose(triple(model)[1:], [row.glm_lower, row.glm_upper], atol=5e-3)


@pytest.mark.slow
def test_five_vaccinated_clusters_among_sixty_cover():
    simulator = TestNegativeSimulator(
        n_people=6000, n_clinics=60, n_vaccinated_clinics=5, clinic_sd=0.5
    )
    with quietly():
        found = round_trip(TestNegativeVE(cluster="clinic"), simulator, 200, progress=False)
    assert found["coverage"].item() > 0.93 - 2 * found["coverage_se"].item()


@pytest.mark.parametrize(("method", "tolerance"), [("mle", 0.06), ("wls", 0.12)])
def test_few_households_widen_a_contact_interval_as_a_risk_ratios(method, tolerance):
    cells, y = clustered_cells()
    X = cells.assign(ms=1 - cells["between"], mv=cells["between"])
    with warns("few_clusters", "fewer than 30"):
        model = ContactVIPE(prevalence=1, background=False, cluster="clinic", method=method).fit(
            X, y
        )
    # With one contact each this is a risk ratio, whose log has 1 - p times the log odds' error.
    odds, risks = (
        stored("clusters/clusters_cr2.csv").iloc[0],
        cells.groupby("between").sum().eval("positive / total"),
    )
    expected = np.log((1 - odds.lower) / (1 - odds.upper)) * (1 - risks[1])
    if method == "mle":  # which is no narrower than one correlation within all households implies
        size, risk = cells.groupby("clinic")["total"].sum(), risks[[1] * 5 + [0] * 19].to_numpy()
        squares = (cells.groupby("clinic")["positive"].sum() - size * risk) ** 2 / (
            risk * (1 - risk)
        )
        rho, group = (
            (squares - size).sum() / (size @ (size - 1)),
            size.groupby(risk).transform("sum"),
        )
        variance = (size * (1 + (size - 1) * rho) * (1 - risk) / risk / group**2).sum()
        expected = max(expected, 2 * 1.96 * np.sqrt(variance))
    assert np.ptp(np.log1p(-triple(model)[1:])) == pytest.approx(expected, rel=tolerance)


@pytest.mark.parametrize("covariates", [None, "C(site)"])
def test_a_group_in_one_cluster_keeps_its_width(covariates):
    rng = np.random.default_rng(0)
    site, treated = rng.integers(40, size=8000), rng.random(8000) < 0.5
    X = pd.DataFrame({"site": site, "brand": np.where(treated, np.where(site, "A", "B"), "none")})
    y = rng.random(8000) < special.expit(rng.normal(-1, 0.6, 40)[site] - treated)
    model = TestNegativeVE(exposure="brand", reference="none", covariates=covariates)
    with quietly():
        plain = model.fit(X, y).estimates_.loc["B"]
    with warns("few_clusters", "VE of 'B' varies"):
        robust = model.set_params(cluster="site").fit(X, y).estimates_.loc["B"]
    assert robust.lower <= plain.lower + 1e-5
    assert robust.upper >= plain.upper - 1e-5


@pytest.mark.parametrize("clusters", [6, 50])
def test_clusters_that_agree_exactly_do_not_collapse_the_interval(clusters):
    X = pd.DataFrame({"site": np.repeat(range(clusters), 2), "vaccinated": [0, 1] * clusters})
    y = np.tile([[30, 70], [10, 90]], (clusters, 1))
    with warns("few_clusters", "agree"):
        robust = triple(TestNegativeVE(cluster="site").fit(X, y))
    assert np.ptp(robust[1:]) >= np.ptp(triple(TestNegativeVE().fit(X, y))[1:])


def test_a_posterior_allows_for_clusters_near_the_false_positives():
    rng = np.random.default_rng(1)
    X = pd.DataFrame({"site": np.repeat(range(30), 2), "vaccinated": np.tile([0, 1], 30)})
    risk = special.expit(rng.normal(-4, 1.6, 60)) * np.where(X["vaccinated"], 0.04, 1)
    events = pd.Series(rng.binomial(400, 0.02 + 0.88 * risk))
    y, groups = np.column_stack([events, 400 - events]), events.groupby(X["vaccinated"])
    effect = (groups.var() / (groups.mean() * (1 - groups.mean() / 400))).clip(lower=1)
    model = TestNegativeVE(test=DiagnosticTest(Beta(90, 10), Beta(98, 2)), prior=Beta(0.5, 0.5))
    with quietly():
        expected = triple(model.fit(X, y / effect[X["vaccinated"]].to_numpy()[:, None]))
        assert_allclose(triple(model.set_params(cluster="site").fit(X, y)), expected, atol=0.01)


def test_a_prior_that_outweighs_discounted_counts_is_questioned():
    with warns("leans_on_prior", r"Beta\(2, 2\)"):
        TestNegativeVE(method="bayes", dispersion=30).fit_counts((60, 3000), (600, 3000))


def test_matched_sets_as_a_factor_are_questioned():
    pairs = [(1, 0)] * 30 + [(0, 1)] * 60 + [(1, 1)] * 30 + [(0, 0)] * 30
    X = pd.DataFrame({"vaccinated": np.ravel(pairs), "pair": np.repeat(range(150), 2)})
    with warns("sparse_covariate", r"'C\(pair\)'.* 2\.0"):
        TestNegativeVE(covariates="C(pair)").fit(X, np.tile([1, 0], 150))


@pytest.mark.parametrize("columns", [["coverage", "brand", "age", "week"], ["coverage", "brand"]])
def test_brands_that_share_their_unvaccinated_cases_are_questioned(columns):
    study = ScreeningSimulator(brands=list("ABC")).generate(0)
    with warns("shared_unvaccinated"):
        ScreeningMethodVE().fit(study.X[columns], study.y)
    ScreeningMethodVE(by="brand").fit(study.X[columns], study.y)


@pytest.mark.parametrize("size", [2, 20, 200])
def test_counts_that_are_equal_by_chance_are_not(size):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"coverage": rng.uniform(0.5, 0.7, 500)})
    y = rng.poisson(size * np.column_stack([0.3 * X["coverage"], 1 - X["coverage"]]))
    assert "shared_unvaccinated" not in codes(ScreeningMethodVE().fit(X, y))


def test_a_stratums_own_dispersion_says_when_it_rests_on_few_rows():
    X = pd.DataFrame({"g": np.repeat(["few", "many"], [3, 30]), "coverage": 0.6})
    vaccinated = np.random.default_rng(0).binomial(300, 0.3, 33)
    # A normal interval with a variance on 2 degrees of freedom covers 81%, by Student's t.
    with warns("uncertain_dispersion", " 2 degrees.* 81%.*stratum 'few';"):
        ScreeningMethodVE(by="g", dispersion="by").fit(X, np.c_[vaccinated, 300 - vaccinated])


def test_separation_is_a_warning_where_it_lowers_an_estimated_dispersion():
    X, y = clinic_rows()
    X["week"] = X.index // 20
    y[X["week"] == 0] = 0, 200
    with warns("separation", "week=0"):
        TestNegativeVE(covariates="C(week)", dispersion="estimate").fit(X, y)
