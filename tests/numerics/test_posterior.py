"""Posteriors against direct integration."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from tests.helpers import ONTARIO, codes, quietly, regression_cells, triple, warns
from tests.reference import direct
from vekit import AccuracyModel, Beta, DiagnosticTest, MisclassifiedVE, TestNegativeVE

PCR = DiagnosticTest(Beta(226.16, 105.93), Beta(606.34, 6.45))

# Vaccinated, unvaccinated, sensitivity, specificity, and the prior on the risks.
TABLES = [
    ((3, 50), (12, 50), (8, 2), (19, 1), (2, 2)),
    ((0, 40), (9, 45), (90, 10), (98, 2), (2, 2)),
    ((0, 200), (25, 190), (90, 10), (990, 10), (0.5, 0.5)),
    ((1, 8), (6, 9), 0.9, 0.95, (0.5, 0.5)),
    ((2, 30), (15, 30), 1.0, 1.0, (0.05, 0.05)),
    ((30, 400), (110, 400), (2, 1), (9, 1), (1, 1)),
    ((20, 300), (90, 300), (1, 1), 1.0, (2, 2)),
    ((40, 100), (30, 100), (40, 10), (97, 3), (2, 2)),
    ((9, 12), (12, 12), (19, 1), (19, 1), (1, 1)),
]


def as_prior(prior):
    return prior if np.isscalar(prior) else Beta(*prior)


@pytest.mark.parametrize("estimator", [MisclassifiedVE, TestNegativeVE])
@pytest.mark.parametrize(("vaccinated", "unvaccinated", "se", "sp", "prior"), TABLES)
def test_awkward_tables_match_direct_integration(
    estimator, vaccinated, unvaccinated, se, sp, prior
):
    cdf = direct.posterior_cdf(vaccinated, unvaccinated, se, sp, prior, estimator is TestNegativeVE)
    expected = [direct.quantile(cdf, level) for level in (0.5, 0.025, 0.975)]
    test = DiagnosticTest(as_prior(se), as_prior(sp))
    for seed in range(3):
        model = estimator(test=test, method="bayes", prior=Beta(*prior), random_state=seed)
        with quietly():
            model.fit_counts(vaccinated, unvaccinated)
        assert_allclose(triple(model), expected, atol=5e-4)
    assert model.posterior_probability(0.3) == pytest.approx(1 - cdf(0.3), abs=5e-4)
    assert model.conf_int(alpha=0.2)["lower"].item() == pytest.approx(
        direct.quantile(cdf, 0.1), abs=5e-4
    )


def test_hpd_matches_direct_integration():
    table = (12, 150), (40, 150)
    cdf = direct.posterior_cdf(*table, (80, 20), (98, 2), (2, 2), odds=True)

    def limits(below):
        return direct.quantile(cdf, below), direct.quantile(cdf, below + 0.9)

    best = optimize.minimize_scalar(lambda p: np.diff(limits(p))[0], bounds=(0.01, 0.099))
    model = TestNegativeVE(test=DiagnosticTest(Beta(80, 20), Beta(98, 2))).fit_counts(*table)
    assert_allclose(model.conf_int(alpha=0.1, kind="hpd").iloc[0], limits(best.x), atol=5e-4)


def test_hpd_reaches_one_where_the_posterior_piles_up_there():
    with quietly():
        model = MisclassifiedVE(method="bayes").fit_counts((0, 100), (20, 100))
    cdf = direct.posterior_cdf((0, 100), (20, 100), 1.0, 1.0, (0.5, 0.5), odds=False)
    assert_allclose(model.conf_int(kind="hpd").iloc[0], [direct.quantile(cdf, 0.05), 1], atol=5e-4)


class Labelled(AccuracyModel):
    """Differs between rows by a rounding error, which makes a plain table a regression."""

    n_parameters = 2
    columns = ("half",)

    def accuracy(self, u, X):
        se = Beta(90, 10).ppf(u[:, [0]]) - 1e-12 * X["half"].to_numpy()
        return se, Beta(990, 10).ppf(u[:, [1]])


@pytest.mark.parametrize("estimator", [MisclassifiedVE, TestNegativeVE])
def test_a_regression_matches_direct_integration_where_risk_piles_up_at_zero(estimator):
    X = pd.DataFrame({"vaccinated": [1, 1, 0, 0], "half": [0, 1, 0, 1]})
    y = [[6, 494], [5, 495], [50, 450], [45, 455]]
    model = estimator(test=Labelled(), prior=Beta(0.5, 0.5)).fit(X, y)
    assert "leans_on_prior" in codes(model, "specificity")
    odds = estimator is TestNegativeVE
    cdf = direct.posterior_cdf((11, 1000), (95, 1000), (90, 10), (990, 10), (0.5, 0.5), odds)
    expected = [direct.quantile(cdf, level) for level in (0.5, 0.025, 0.975)]
    assert_allclose(triple(model), expected, atol=1e-3)


def test_the_same_seed_gives_the_same_numbers():
    first, second = (
        TestNegativeVE(test=PCR, random_state=3).fit_counts(**ONTARIO) for _ in range(2)
    )
    assert first.estimates_.equals(second.estimates_)
    assert first.posterior_.equals(second.posterior_)


def test_draws_match_the_published_margins():
    # Medians printed by Eusebi et al. (2022) for their second model.
    draws = TestNegativeVE(test=PCR).fit_counts(**ONTARIO).posterior_
    printed = {
        "ve": 0.964,
        "se": 0.678,
        "sp": 0.992,
        "risk_unvaccinated": 0.241,
        "risk_vaccinated": 0.011,
    }
    assert list(draws) == list(printed)
    assert_allclose(draws.median(), list(printed.values()), atol=2e-3)
    assert_allclose(draws["ve"].quantile([0.025, 0.975]), [0.93630, 0.99016], atol=1e-3)


def test_draws_of_several_ves_are_labelled():
    model = TestNegativeVE(test=PCR, exposure="status", reference="none", by="region")
    with warns("overdispersion"):
        draws = model.fit(*regression_cells()).posterior_
    assert list(draws["ve"].columns) == list(model.estimates_.index)
    assert_allclose(draws["ve"].median(), model.ve_, atol=3e-3)
    assert list(draws["risk_none"].columns) == ["north", "south"]
    assert_allclose(model.posterior_probability(0.7), (draws["ve"] > 0.7).mean(), atol=0.015)


def test_a_prior_far_from_the_data_is_followed_into_its_tail():
    # With sp ~ Beta(900, 100), the vaccinated act as 3,817 more true negatives and 57 false ones.
    with warns("prior_conflict"):
        model = TestNegativeVE(test=DiagnosticTest(0.9, Beta(900, 100))).fit_counts(**ONTARIO)
    assert model.posterior_["sp"].mean() == pytest.approx(4717 / 4874, abs=1e-3)


def test_the_published_prior_is_questioned_where_cases_are_few():
    with warns("leans_on_prior", r"Beta\(2, 2\)"):
        TestNegativeVE(method="bayes").fit_counts((3, 300), (60, 300))
    model = TestNegativeVE(method="bayes", prior=Beta(0.5, 0.5)).fit_counts((3, 300), (60, 300))
    assert "leans_on_prior" not in codes(model)


def test_a_vague_prior_is_narrowed_without_a_conflict():
    model = TestNegativeVE(test=DiagnosticTest(0.9, Beta(1, 1, low=0.5)))
    with quietly():
        model.fit_counts(**ONTARIO)
    assert "prior_conflict" not in codes(model)


def test_priors_that_allow_a_useless_test_are_truncated_aloud():
    with warns("no_better_than_chance"):
        model = TestNegativeVE(test=DiagnosticTest(Beta(1, 1), Beta(1, 1))).fit_counts(**ONTARIO)
    assert (model.posterior_.eval("se + sp") > 1).all()
    assert model.conf_int()["lower"].item() > 0.9
