"""Blocks mean what patsy's matrix means, and the fits on them are those of statsmodels."""

import tracemalloc

import numpy as np
import patsy
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, stats

from tests.helpers import quietly, triple
from tests.line_list import COVARIATES, line_list
from vekit import DiagnosticTest, MisclassifiedVE, TestNegativeVE
from vekit.regression.terms._covariates import Covariates
from vekit.study.formula._formula import Formula
from vekit.study.tables._coded import Table

X, Y = line_list(6000, sites=25)
X["month"] = X["day"] // 60


@pytest.mark.parametrize(
    "formula",
    [
        "site + sex + chronic + age",
        "site * sex",
        "site:sex + np.log(age)",
        "sex:age + C(month):I(age**2)",
        "site:bs(day, knots=[100], lower_bound=0, upper_bound=240)",
        "C(month, Sum) * sex + C(site, Treatment('s7'))",
        "C(month, Poly) + C(site, Helmert):chronic",
        "C(month, levels=[3, 1, 0, 2]) + I(age > 65) + (sex + chronic + brand) ** 3",
    ],
)
def test_columns_and_names_are_patsys(formula):
    table = Table.of(X, tidy=X.columns)
    learned = Formula.learn(formula, table, np.ones(len(X)))
    covariates, blocks = Covariates.learn(learned, table, True)
    expected = patsy.dmatrix(formula, X)
    assert covariates.names() == expected.design_info.column_names[1:]
    assert_allclose(np.hstack([block.dense() for block in blocks]), expected[:, 1:], atol=1e-12)


def glm(formula, y=Y, link=None, offset=None):
    family = sm.families.Binomial(link)
    return sm.GLM(y, patsy.dmatrix(formula, X), family, offset).fit(tol=1e-12)


SPLINES = "bs(age, df=5) + bs(day, degree=2, df=3)"


@pytest.mark.parametrize("most_written", [0, 10**9], ids=["blocks", "written"])
@pytest.mark.parametrize("formula", [f"{SPLINES} + site + sex", "site * sex + chronic:age"])
def test_wald_and_profile_match_statsmodels(formula, most_written, monkeypatch):
    monkeypatch.setattr("vekit.regression.binomial._stacking._MOST_WRITTEN", most_written)
    full = glm(f"I(1.0 * vaccinated) + {formula}")
    at = full.model.data.orig_exog.design_info.column_names.index("I(1.0 * vaccinated)")
    wald = TestNegativeVE(covariates=formula, method="wald").fit(X, Y)
    assert_allclose(np.log1p(-triple(wald)), [full.params[at], *full.conf_int()[at, ::-1]], 1e-7)
    assert_allclose(wald.predict_proba(X)[:, 1], full.fittedvalues, atol=1e-8)
    for limit in triple(TestNegativeVE(covariates=formula).fit(X, Y))[1:]:
        held = glm(formula, offset=np.log1p(-limit) * X["vaccinated"].to_numpy())
        assert 2 * (full.llf - held.llf) == pytest.approx(stats.chi2.ppf(0.95, 1), abs=2e-5)


@pytest.mark.parametrize(
    ("estimator", "risk"), [(TestNegativeVE, stats.logistic.cdf), (MisclassifiedVE, np.exp)]
)
def test_an_eliminated_factor_with_a_test_matches_a_general_optimiser(estimator, risk):
    design = np.asarray(patsy.dmatrix("site + chronic + vaccinated", X))

    def loss(coef):
        mean = 0.01 + 0.89 * np.minimum(risk(design @ coef), 1)
        return -np.log(np.where(Y, mean, 1 - mean)).mean()

    best = optimize.minimize(loss, -2 * np.eye(design.shape[1])[0], options={"gtol": 1e-8})
    model = estimator(test=DiagnosticTest(0.9, 0.99), covariates="site + chronic").fit(X, Y)
    assert model.ve_ == pytest.approx(-np.expm1(best.x[-1]), abs=2e-5)
    assert model.score(X, Y) == pytest.approx(-best.fun, abs=1e-9)


@pytest.mark.parametrize("method", ["wald", "profile"])
@pytest.mark.parametrize("site", ["s0", "s9"], ids=["reference", "another"])
def test_a_site_without_cases_is_as_good_as_absent(site, method):
    model, kept = TestNegativeVE(covariates="site + age", method=method), X["site"] != site
    expected = triple(model.fit(X[kept], Y[kept]))
    with quietly():
        assert_allclose(triple(model.fit(X, Y & kept.to_numpy())), expected, atol=1e-6)


def test_a_posterior_is_the_same_on_blocks_and_written_out(monkeypatch):
    model, found = TestNegativeVE(covariates="site + sex + C(month)", method="bayes"), []
    for most_written in (0, 10**9):
        monkeypatch.setattr("vekit.regression.binomial._stacking._MOST_WRITTEN", most_written)
        found.append(triple(model.fit(X, Y)))
    assert_allclose(*found, atol=1e-7)


def test_thousands_of_sites_take_no_memory_of_rows_times_levels():
    X, y = line_list(100_000, sites=2500)
    tracemalloc.start()
    with quietly():
        TestNegativeVE(covariates=COVARIATES).fit(X, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2500 * 2500 * 8  # not even levels times levels


@pytest.mark.parametrize("coding", ["C(month)", "C(month, Treatment(2))", "C(month, Sum)"])
def test_a_level_on_its_edge_leaves_the_wald_interval_to_the_rest(coding):
    model = TestNegativeVE(test=DiagnosticTest(0.8, 0.98), covariates="C(month)", method="wald")
    kept = (X["month"] > 0).to_numpy()
    expected = triple(model.fit(X[kept], Y[kept]))
    with quietly():
        assert_allclose(
            triple(model.set_params(covariates=coding).fit(X, Y & kept)), expected, atol=1e-6
        )
