"""`pool`."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

from tests.helpers import codes, quietly, regression_cells, triple, warns
from vekit import (
    Beta,
    ConditionalBinomialEfficacy,
    DiagnosticTest,
    MisclassifiedVE,
    TestNegativeVE,
    pool,
)

# Colditz et al. (1994): with and without tuberculosis among the vaccinated, then the controls.
BCG = np.array(
    [
        [4, 6, 3, 62, 33, 180, 8, 505, 29, 17, 186, 5, 27],
        [119, 300, 228, 13536, 5036, 1361, 2537, 87886, 7470, 1699, 50448, 2493, 16886],
        [11, 29, 11, 248, 47, 372, 10, 499, 45, 65, 141, 3, 29],
        [128, 274, 209, 12619, 5761, 1079, 619, 87892, 7232, 1600, 27197, 2338, 17825],
    ]
).T.reshape(-1, 2)
# metafor 3.8: mean, SE, tau2, I2, Hartung-Knapp limits, and their prediction interval.
METAFOR = {
    "reml": (-0.714532, 0.179782, 0.313243, 0.922214, -1.108444, -0.320621, -1.996017, 0.566952),
    "dl": (-0.714117, 0.178742, 0.308760, 0.921173, -1.107821, -0.320413, -1.987207, 0.558973),
}


def sites(y, estimator=MisclassifiedVE, **settings):
    X = pd.DataFrame({"site": np.arange(len(y)) // 2, "vaccinated": 1 - np.arange(len(y)) % 2})
    with quietly():
        return estimator(by="site", **settings).fit(X, y)


def table(events, total=1000):
    return np.column_stack([np.ravel(events), total - np.ravel(events)])


def figures(found):
    return np.array([found.ve, found.lower, found.upper])


def each_trial():
    return {
        n: MisclassifiedVE().fit(pd.DataFrame({"vaccinated": [1, 0]}), y)
        for n, y in enumerate(BCG.reshape(-1, 2, 2))
    }


@pytest.mark.parametrize("method", METAFOR)
@pytest.mark.parametrize(
    "make",
    [
        lambda: sites(BCG),
        lambda: sites(BCG, ConditionalBinomialEfficacy, method="exact"),
        lambda: sites(BCG, method="wald").estimates_,
        each_trial,
    ],
)
def test_bcg_trials_match_metafor(make, method):
    studies, (mean, se, *expected) = make(), METAFOR[method]
    found, wald = pool(studies, method), pool(studies, method, "wald")
    limits = np.log1p(-np.array([found.upper, found.lower, *found.prediction[::-1]]))
    # metafor stops refining tau2 when it moves by under 1e-5.
    assert_allclose([found.tau2, found.i2, *limits], expected, atol=3e-6)
    assert_allclose(
        np.log1p(-figures(wald)), mean + se * np.array([0, 1.959964, -1.959964]), atol=3e-6
    )
    assert found.q == pytest.approx(152.233008, abs=1e-4)


def test_a_fixed_effect_is_the_weighted_mean():
    events, totals = BCG[:, 0].reshape(-1, 2), BCG.sum(axis=1).reshape(-1, 2)
    y, w = np.log(events / totals) @ [1, -1], 1 / (1 / events - 1 / totals).sum(axis=1)
    found = pool(sites(BCG), "fixed", "wald", alpha=0.1)
    assert_allclose(
        np.log1p(-figures(found)),
        (w @ y + stats.norm.ppf([0.5, 0.95, 0.05]) * w.sum() ** 0.5) / w.sum(),
        atol=1e-6,
    )
    assert (found.tau2, found.i2) == (0, pytest.approx(0.921173, abs=1e-6))


SPARSE = table([[0, 9], [3, 12], [1, 4], [0, 2], [9, 11], [0, 15], [14, 16]])


@pytest.mark.parametrize("test", [None, DiagnosticTest(0.9, 0.9995)])
def test_sites_without_vaccinated_cases_give_the_joint_likelihood(test):
    X = pd.DataFrame({"site": np.arange(14) // 2, "vaccinated": [1, 0] * 7})
    with quietly():
        joint = TestNegativeVE(covariates="C(site)", test=test).fit(X, SPARSE)
    found = pool(sites(SPARSE, TestNegativeVE, test=test), "fixed", "wald")
    assert_allclose(figures(found), triple(joint), atol=3e-3)
    assert "pooling_method" in codes(found, "likelihood")


def test_the_random_mean_maximises_the_marginal_likelihood():
    found = pool(sites(SPARSE, ConditionalBinomialEfficacy), interval="wald")
    assert found.tau2 > 0.2
    points, weights = special.roots_hermitenorm(60)
    vaccinated, control = SPARSE[:, 0].reshape(-1, 2).T[..., None]

    def deviance(mean):
        share = special.expit(mean + np.sqrt(found.tau2) * points)
        return -2 * np.log(stats.binom.pmf(vaccinated, vaccinated + control, share) @ weights).sum()

    best = optimize.minimize_scalar(deviance)
    limit = optimize.brentq(lambda m: deviance(m) - best.fun - 3.841459, best.x, 3)
    assert_allclose([found.ve, found.lower], 1 - np.exp([best.x, limit]), atol=3e-3)


def test_a_frame_keeps_such_sites_and_all_may_be_such():
    model = sites(SPARSE)
    assert pool(model.estimates_, "fixed").ve == pytest.approx(pool(model, "fixed").ve, abs=0.12)
    assert pool(model.estimates_).ve > pool(model.estimates_.query("ve < 1")).ve + 0.1
    with warns("boundary", "Every study"):
        found = pool(sites(table([[0, 9], [0, 12]]), ConditionalBinomialEfficacy), "fixed", "wald")
    assert_allclose(figures(found), [1, 2 - np.exp(3.841459 / 42), 1], atol=2e-3)
    with warns("uninformative_studies", " 1 of .*'2'"):
        assert "12/2,000" in str(pool(sites(table([[3, 9], [9, 12], [0, 0]]))).summary())


@pytest.mark.slow
@pytest.mark.parametrize("separately", [False, True])
def test_a_shared_test_does_not_average_away(separately):
    test, y = DiagnosticTest(0.9, Beta(196, 4)), table([[5000, 10_000]] * 6, 100_000)
    with quietly():
        one = [
            MisclassifiedVE(test=test).fit_counts((5000, 100_000), (10_000, 100_000))
            for _ in range(6)
        ]
        found = pool(dict(enumerate(one)) if separately else sites(y, test=test))
    # So many people leave only the false-positive rate unknown, under its prior and the risks'.
    grid = np.linspace(0, 0.05, 20_001)[1:-1]
    mass = np.cumsum(stats.beta.pdf(grid, 4, 196) / np.sqrt((0.05 - grid) * (0.1 - grid)))
    false = np.interp([0.5, 0.025, 0.975], mass / mass[-1], grid)
    assert_allclose(figures(found), 1 - (0.05 - false) / (0.1 - false), atol=0.03)
    with warns("dependent_studies", "uncertain test"):
        pool(sites(y, test=test).estimates_)


def frame(**changes):
    return pd.DataFrame({"ve": [0.6, 0.8], "lower": [0.4, 0.7], "upper": [0.7, 0.9]} | changes)


@pytest.mark.filterwarnings("ignore::vekit.VekitWarning")
def test_bad_input():
    levels = TestNegativeVE(exposure="status", reference="none", by="region").fit(
        *regression_cells()
    )
    brands = {
        name: MisclassifiedVE().fit_counts((n, 900), (47, 1213))
        for name, n in (("A", 9), ("B", 20))
    }
    for studies, message in (
        (frame()[:1], "two studies or more"),
        (brands["A"], "two studies or more"),
        (frame() * 100, "percentages"),
        (frame(lower=[0.65, 0.7]), "rows 0 do not contain"),
        (frame(upper=[0.7, np.nan]), "rows 1 are missing"),
        (frame().drop(columns="ve"), "a frame with the columns"),
        (levels, "one control group.*level="),
        (levels.estimates_, "not independent"),
        (levels.estimates_.reset_index(), "not independent"),
        (levels.summary().to_frame(), "not independent"),
        (levels.counts_.join(levels.estimates_), "not independent"),
        (brands, "'A', 'B' have the same unvaccinated counts"),
        ({"a": brands["A"], "b": brands["A"]}, "same fit twice"),
        ({"a": brands["A"], "b": sites(BCG)}, "'b' does not"),
    ):
        with pytest.raises(ValueError, match=message):
            pool(studies)
    with pytest.raises(ValueError, match="method must be"):
        pool(frame(), "ml")
    with quietly():
        assert pool(levels, level="one dose").q == pytest.approx(
            pool(levels.estimates_.loc["one dose"]).q, rel=0.05
        )


@pytest.mark.parametrize("method", ["wald", "bayes"])
def test_clusters_that_span_the_sites_are_named(method):
    X, y = regression_cells()
    with quietly():
        model = TestNegativeVE(by="region", cluster="month", method=method).fit(
            X.eval("vaccinated = status != 'none'"), y
        )
    with warns("dependent_studies", "clusters"):
        pool(model)


def test_an_interval_that_shrinks_by_accident_says_so():
    with warns("narrow_hartung_knapp"):
        pool(frame(ve=0.7, lower=[0.4, 0.5], upper=0.85))


def test_a_list_is_a_mapping_without_names():
    fits = each_trial()
    assert pool(list(fits.values())) == pool(fits)


def test_a_frame_is_read_at_its_own_level():
    model = sites(BCG, method="wald")
    assert_allclose(figures(pool(model.summary(0.1).to_frame())), figures(pool(model)), atol=1e-8)


def test_sites_with_few_clusters_are_weighted_by_their_model_based_variances():
    rng = np.random.default_rng(0)
    clinic = np.arange(48) // 2
    X = pd.DataFrame({"vaccinated": [1, 0] * 24, "clinic": clinic, "site": clinic // 4})
    y = table(rng.binomial(200, np.tile([0.15, 0.3], 24)), 200)
    with quietly():
        model = TestNegativeVE(by="site", cluster="clinic").fit(X, y)
    cells = y.reshape(6, 4, 4).sum(axis=1)
    mean = np.average(np.log(cells) @ [1, -1, -1, 1], weights=1 / (1 / cells).sum(axis=1))
    assert pool(model, "fixed", "wald").ve == pytest.approx(1 - np.exp(mean), abs=1e-6)
