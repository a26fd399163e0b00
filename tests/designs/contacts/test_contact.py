"""`ContactVIPE` and its simulator."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, special

from tests.helpers import codes, quietly, triple, warns
from tests.reference import direct
from vekit import Beta, ContactVIPE, DiagnosticTest, DifferentialTest
from vekit.datasets import load_sheba_households
from vekit.simulate import ContactSimulator

SHEBA = load_sheba_households()
both = pytest.mark.parametrize("method", ["mle", "wls"])


def households(**settings):
    return ContactVIPE(**{"prevalence": 1, "background": False} | settings)


@pytest.fixture(scope="module")
def cells():
    study = ContactSimulator(n_people=60_000, n_meetings=150_000, transmission=0.25).generate(0)
    X = study.X.assign(late=(study.X["days_since_onset"] > 3).astype(int), y=study.y)
    table = X.groupby(["ms", "mv", "late"])["y"].agg(["sum", "size"]).reset_index()
    return table[["ms", "mv", "late"]], np.column_stack(
        [table["sum"], table["size"] - table["sum"]]
    )


@both
def test_sheba_households(method):
    model = households(method=method).fit(SHEBA.X, SHEBA.y)
    assert_allclose([model.ve_, model.pi_s_, model.pi_v_], [0.54607, 261 / 622, 8 / 42], atol=5e-6)


@pytest.mark.parametrize("vaccinated", [(8, 42), (0, 42), (30, 42), (42, 42)])
@pytest.mark.parametrize("sick", [(261, 622), (0, 50), (50, 50)])
@pytest.mark.parametrize(("se", "sp"), [(1, 1), (0.9, 0.98)])
def test_one_contact_each_is_a_risk_ratio(vaccinated, sick, se, sp):
    y = [[k, n - k] for k, n in (vaccinated, sick)]
    with quietly(), np.errstate(all="ignore"):
        expected = direct.profile_interval(vaccinated, sick, se, sp, odds=False)
    with quietly():
        model = households(test=DiagnosticTest(se, sp)).fit(SHEBA.X, y)
    assert_allclose(triple(model)[1:], expected, atol=1e-4, rtol=1e-4)


def test_maximum_likelihood_and_its_profile_match_a_general_optimiser(cells):
    X, y = cells

    def deviance(vipe, pi_s, background, late):
        escape = (1 - pi_s) ** X["ms"] * (1 - 0.3 * (1 - vipe) * pi_s) ** X["mv"]
        positive = 0.9 - 0.89 * escape * np.exp(-background + late * X["late"])
        return -2 * (special.xlogy(y[:, 0], positive) + special.xlog1py(y[:, 1], -positive)).sum()

    def held(vipe):
        options = {"xatol": 1e-9, "fatol": 1e-9}
        return optimize.minimize(
            lambda t: deviance(vipe, *t), [0.25, 0.03, 0], method="Nelder-Mead", options=options
        ).fun

    model = ContactVIPE(prevalence=0.3, covariates="late", test=DiagnosticTest(0.9, 0.99))
    ve, lower, upper = triple(model.fit(X, y))
    assert held(ve) < min(held(ve - 1e-3), held(ve + 1e-3))
    assert_allclose([held(lower) - held(ve), held(upper) - held(ve)], 3.84146, atol=2e-3)
    assert model.score(X, y) == pytest.approx(-held(ve) / 2 / y.sum())


def test_least_squares_matches_statsmodels(cells):
    X, y = cells
    kept = y[:, 1] > 0
    assert not kept.all()
    peer = sm.WLS(
        np.log(y[kept, 1] / y[kept].sum(axis=1)), sm.add_constant(X[kept]), y[kept].sum(axis=1)
    ).fit()
    pi_s, pi_v = -np.expm1(peer.params[["ms", "mv"]])
    model = ContactVIPE(prevalence=0.3, covariates="late", method="wls").fit(X, y)
    assert_allclose([model.ve_, model.pi_s_], [1 - pi_v / (0.3 * pi_s), pi_s])


@both
def test_a_prior_on_the_prevalence_widens_the_interval(method):
    y = [[800, 4200], [4000, 6000]]
    prior = Beta(30, 30)
    rng = np.random.default_rng(0)
    draws = 1 - rng.beta(800, 4200, 10**6) / rng.beta(4000, 6000, 10**6) / rng.beta(30, 30, 10**6)
    found = triple(households(prevalence=prior, method=method).fit(SHEBA.X, y))
    assert_allclose(
        found, np.quantile(draws, [0.5, 0.025, 0.975]), atol=2e-3 if method == "mle" else 0.02
    )


@both
def test_an_uncertain_test_is_carried_into_the_interval(method):
    y = [[800, 4200], [4000, 6000]]
    rng = np.random.default_rng(0)
    false = 1 - rng.beta(95, 5, 10**6)
    draws = 1 - (rng.beta(800, 4200, 10**6) - false) / (rng.beta(4000, 6000, 10**6) - false)
    found = triple(households(test=DiagnosticTest(0.9, Beta(95, 5)), method=method).fit(SHEBA.X, y))
    assert_allclose(found, np.quantile(draws, [0.5, 0.025, 0.975]), atol=0.012)


@both
def test_clusters_whose_members_are_copies_count_once(method):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"mv": np.tile([0, 1], 1500), "home": np.arange(3000)}).eval("ms = 1 - mv")
    y = (rng.random(3000) < 0.4 - 0.2 * X["mv"]).to_numpy()
    single = households(method=method).fit(X, y)
    copied = households(method=method, cluster="home").fit(X, y, sample_weight=np.full(3000, 4))
    assert_allclose(triple(copied), triple(single), atol=0.012)


def test_a_differential_test_reads_the_receivers_status():
    test = DifferentialTest(vaccinated=DiagnosticTest(0.5, 1), unvaccinated=DiagnosticTest(1, 1))
    X = SHEBA.X.assign(vaccinated=["yes", "no"])
    assert households(test=test).fit(X, SHEBA.y).pi_v_ == pytest.approx(16 / 42)
    assert households(test=test).fit(SHEBA.X, SHEBA.y).pi_v_ == pytest.approx(8 / 42)


@both
def test_strata(method):
    X = pd.concat([SHEBA.X.assign(site=site) for site in "abc"], ignore_index=True)
    y = [*SHEBA.y.to_numpy(), [0, 40], [30, 70], [0, 0], [0, 0]]
    with warns("boundary", "at 0 in stratum 'b'"):
        model = households(by="site", method=method).fit(X, y)
    assert_allclose(model.ve_, [0.54607, 1, np.nan], atol=5e-6)
    assert 0.5 < model.estimates_.loc["b", "lower"] < 0.95
    assert_allclose(model.pi_v_, [8 / 42, 0, np.nan], atol=1e-7)


@both
@pytest.mark.parametrize(
    ("y", "code", "cause", "ve"),
    [
        ([[0, 40], [0, 60]], "boundary", "Both", np.nan),
        ([[5, 35], [0, 60]], "boundary", "from the sick", -np.inf),
        ([[10, 30], [60, 0]], "boundary", "everyone", 0.75),
    ],
)
def test_edges(method, y, code, cause, ve):
    with warns(code, cause):
        model = households(method=method).fit(SHEBA.X, y)
    assert_allclose(model.ve_, ve, atol=1e-6)
    assert triple(model)[1] < triple(model)[2]


def test_a_background_that_cannot_be_told_apart():
    with warns("not_estimable", "background=False"):
        assert np.isnan(ContactVIPE(prevalence=1).fit(SHEBA.X, SHEBA.y).ve_)


def test_infections_without_contacts_contradict_no_background(cells):
    with warns("no_contacts"):
        households().fit(*cells)


@pytest.mark.parametrize(
    ("settings", "contacts", "message"),
    [
        ({"prevalence": None}, 1, "prevalence must be in"),
        ({"prevalence": 0}, 1, "prevalence must be in"),
        ({"prevalence": 30}, 1, "prevalence.*percentage"),
        ({}, -1, "'ms' cannot be negative"),
        ({"sick_contacts": "mv"}, 1, "different columns"),
        ({"method": "bayes"}, 1, "method must be"),
    ],
)
def test_bad_input(settings, contacts, message):
    with pytest.raises(ValueError, match=message):
        households(**settings).fit(SHEBA.X.assign(ms=[0, contacts]), SHEBA.y)


def test_the_plot_sets_observed_against_fitted_risk(cells):
    X, y = cells
    ax = ContactVIPE(prevalence=0.3).fit(X, y).plot()
    one = (X["ms"] == 1).to_numpy()
    observed = 100 * y[one, 0].sum() / y[one].sum()
    assert_allclose(ax.collections[0].get_offsets()[1], [1, observed])
    assert ax.lines[0].get_ydata()[1] == pytest.approx(observed, abs=1)


def test_the_simulator_meets_and_infects_as_described():
    study = ContactSimulator(keep_vaccinated=True).generate(0)
    X = study.X
    recorded = 3.6 / -np.expm1(-3.6)  # 4 meetings each, 90% recorded, and at least one
    assert_allclose(
        X[["meetings", "ms", "mv"]].mean(), recorded * np.array([1, 0.21, 0.3]), rtol=0.01
    )
    unexposed = study.y[X.eval("ms + mv == 0")]
    assert unexposed.mean() == pytest.approx(-np.expm1(-0.4 * 0.03 * (1 - 0.3 * 0.7)), abs=0.001)
    assert not ContactSimulator(n_people=1000, n_meetings=2000).generate(0).X["vaccinated"].any()


def uncorrected(model):
    return model.summary().to_frame()["uncorrected"].to_numpy()


def test_the_uncorrected_ve_of_least_squares_is_least_squares(cells):
    X, y = cells
    kept, total = y[:, 1] > 0, y.sum(axis=1)
    peer = sm.WLS(np.log(y[kept, 1] / total[kept]), sm.add_constant(X[kept]), total[kept]).fit()
    pi_s, pi_v = -np.expm1(peer.params[["ms", "mv"]])
    test = DiagnosticTest(0.95, 0.99)
    model = ContactVIPE(prevalence=0.3, covariates="late", method="wls", test=test).fit(X, y)
    assert_allclose(uncorrected(model), 1 - pi_v / (0.3 * pi_s))


@both
@pytest.mark.parametrize("size", [10, 1000, 10**6])
@pytest.mark.parametrize("risks", [(0.1, 0.1, 0.1), (0.1, 0.1, 0.2), (0, 0, 0)])
@pytest.mark.parametrize("test", [DiagnosticTest(0.9, 0.98), DiagnosticTest(Beta(90, 10), 0.98)])
def test_contacts_that_add_no_risk_give_no_ve(method, size, risks, test):
    X = pd.DataFrame({"ms": [0, 1, 0], "mv": [1, 0, 0]})
    y = [[size * risk, size * (1 - risk)] for risk in risks]
    with warns("boundary", "Both"):
        model = ContactVIPE(prevalence=1, method=method, test=test).fit(X, y)
    assert np.isnan([model.ve_, *uncorrected(model)]).all()


def test_least_squares_does_not_answer_without_the_only_vaccinated_contacts():
    X = pd.DataFrame({"ms": [1, 0, 1], "mv": [1, 0, 0]})
    y = [[19, 1], [50, 950], [400, 600]]  # the first are more than the test can find
    with warns("method_replaced", "breaks down"):
        model = ContactVIPE(prevalence=1, method="wls", test=DiagnosticTest(0.9, 1)).fit(X, y)
    assert model.pi_v_ == pytest.approx(1)


# VIPE is 0.5 in children and in adults.
FAMILIES = pd.DataFrame({"child": [1, 1, 0, 0], "ms": [0, 1, 0, 1], "mv": [1, 0, 1, 0]})
INFECTED = np.array([[15, 185], [270, 1530], [450, 1350], [100, 100]])


@pytest.mark.parametrize("covariates", ["C(child)", "C(1 - child)", "I(1990 + 30 * child)"])
def test_without_a_background_covariates_multiply_the_chances(covariates):
    model = households(covariates=covariates).fit(FAMILIES, INFECTED)
    assert_allclose([model.ve_, model.pi_s_, model.pi_v_], [0.5, 0.325, 0.1625], atol=1e-6)
    assert_allclose(model.predict_proba(FAMILIES)[:, 1], [0.075, 0.15, 0.25, 0.5], atol=1e-6)
    more = pd.DataFrame({"child": [1, 0], "ms": [0, 2], "mv": [0, 1]})
    assert_allclose(model.predict_proba(more)[:, 1], [0, 1 - 0.5**2 * 0.75], atol=1e-6)
    assert_allclose(model.predict(more), 0.5, atol=1e-6)

    def deviance(offset, columns):
        family = sm.families.Binomial(sm.families.links.Log())
        design = sm.add_constant(FAMILIES[columns])
        return sm.GLM(INFECTED, design, family, offset=offset).fit().deviance

    with pytest.warns(sm.tools.sm_exceptions.DomainWarning):
        held = [deviance(np.log1p(-ve) * FAMILIES["mv"], ["child"]) for ve in triple(model)[1:]]
    assert_allclose(held, 3.84146, atol=1e-4)


def test_least_squares_gives_way_where_covariates_multiply():
    with warns("method_replaced", "linear model"):
        model = households(covariates="child", method="wls").fit(FAMILIES, INFECTED)
    assert (model.method_, model.ve_) == ("mle", pytest.approx(0.5))


def test_a_chance_extrapolated_past_one_is_announced():
    model = households(covariates="child").fit(FAMILIES, INFECTED)
    with warns("risk_at_limit", "pass 1"):
        assert model.predict_proba(FAMILIES.assign(child=-5))[:, 1] == pytest.approx(1)


@pytest.fixture(scope="module")
def several_contacts():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.integers(0, 4, (4000, 3)), columns=["ms", "mv", "age"]).query(
        "ms + mv > 0"
    )
    chance = 0.3 * np.exp(-0.3 * X["age"])
    escape = (1 - chance) ** X["ms"] * (1 - 0.2 * chance) ** X["mv"]
    return X, rng.random(len(X)) < 0.9 - 0.89 * escape


def test_multiplied_chances_match_a_general_optimiser(several_contacts):
    X, y = several_contacts
    (ms, mv, age), seen = X.to_numpy().T, y.to_numpy()

    def held(vipe):
        def deviance(t):
            chance = t[0] * np.exp(t[1] * age)
            positive = 0.9 - 0.89 * (1 - chance) ** ms * (1 - 0.5 * (1 - vipe) * chance) ** mv
            return -2 * np.log(np.where(seen, positive, 1 - positive)).sum()

        options = {"xatol": 1e-9, "fatol": 1e-9}
        return optimize.minimize(deviance, [0.3, -0.3], method="Nelder-Mead", options=options).fun

    model = households(prevalence=0.5, covariates="age", test=DiagnosticTest(0.9, 0.99)).fit(X, y)
    ve, lower, upper = triple(model)
    assert held(ve) < min(held(ve - 1e-3), held(ve + 1e-3))
    assert_allclose([held(lower) - held(ve), held(upper) - held(ve)], 3.84146, atol=2e-3)
    assert model.score(X, y) == pytest.approx(-held(ve) / 2 / len(X))


def test_multiplied_chances_with_strata_clusters_and_an_uncertain_test(several_contacts):
    X, y = several_contacts
    alone = triple(households(covariates="age").fit(X, y))
    X = X.assign(home=np.arange(len(X)), site=0)
    copied = households(covariates="age", cluster="home").fit(X, y, np.full(len(X), 4))
    assert_allclose(triple(copied), alone, atol=0.003)
    sites = pd.concat([X, X.assign(site=1, age=1990 - 10 * X["age"])])
    found = households(covariates="age", by="site").fit(sites, np.tile(y, 2))
    assert_allclose(found.estimates_, [alone, alone], atol=1e-5)
    fixed, uncertain = (
        households(covariates="age", test=DiagnosticTest(0.9, sp)).fit(X, y)
        for sp in (0.98, Beta(98, 2))
    )
    assert np.ptp(triple(uncertain)) > np.ptp(triple(fixed))
    assert_allclose(uncorrected(uncertain), alone[0])


def assert_reproduces(model, infected, ve):
    assert_allclose(model.ve_, ve, atol=1e-5)
    assert_allclose(model.predict_proba(FAMILIES)[:, 1], np.divide(infected, 100), atol=1e-5)
    assert triple(model)[1] < triple(model)[2]


@pytest.mark.parametrize(
    ("infected", "code", "cause", "ve"),
    [
        ([0, 20, 0, 50], "boundary", "from the vaccinated", 1),
        ([10, 0, 25, 0], "boundary", "from the sick", -np.inf),
        ([0, 0, 0, 0], "boundary", "Both", np.nan),
        ([20, 40, 50, 100], "risk_at_limit", "limit of 1", 0.5),
    ],
)
def test_multiplied_chances_on_an_edge(infected, code, cause, ve):
    with warns(code, cause):
        model = households(covariates="C(child)").fit(FAMILIES, [[k, 100 - k] for k in infected])
    assert_reproduces(model, infected, ve)


def test_a_level_with_no_infections_is_only_noted():
    infected = [0, 0, 25, 50]
    model = households(covariates="C(child)").fit(FAMILIES, [[k, 100 - k] for k in infected])
    assert "separation" in codes(model)
    assert_reproduces(model, infected, 0.5)


def test_a_covariate_that_is_the_type_of_contact():
    with warns("not_estimable", "aliased"):
        model = households(covariates="kind").fit(FAMILIES.eval("kind = mv"), INFECTED)
    assert np.isnan(model.ve_)
