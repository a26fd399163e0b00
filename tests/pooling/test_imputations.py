"""`pool` with ``method="rubin"``."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

from tests.helpers import quietly, regression_cells, triple, warns
from tests.pooling.test_pool import figures
from vekit import MisclassifiedVE, TestNegativeVE, pool

GROUPS = pd.DataFrame({"vaccinated": [1, 0]})
TABLES = np.array([[[n, 400 - n], [160 - n, 240 + n]] for n in (44, 50, 47, 53, 41)])


def missing_information(pooled):
    return float(re.search(r"missing information is ([\d.]+)", str(pooled.summary()))[1])


def test_the_rules_match_mice():
    estimate = np.array([-0.92, -0.81, -1.05, -0.88, -0.97])
    margin = stats.norm.ppf(0.975) * np.array([0.21, 0.20, 0.22, 0.21, 0.20])
    limits = {"ve": estimate, "lower": estimate + margin, "upper": estimate - margin}
    found = pool(1 - np.exp(pd.DataFrame(limits)), "rubin")
    assert_allclose(figures(found), [0.603865, 0.374488, 0.749129], atol=1e-6)
    assert missing_information(found) == 0.199
    assert re.search(r"116\.[01] degrees", str(found.summary()))


@pytest.mark.parametrize("method", ["wald", "profile"])
def test_fits_enter_by_woolfs_variance(method):
    fits = [TestNegativeVE(method=method).fit(GROUPS, table) for table in TABLES]
    y, within = np.log(TABLES).reshape(5, 4) @ [1, -1, -1, 1], (1 / TABLES).sum() / 5
    added = 1.2 * y.var(ddof=1)
    margin = stats.t.ppf(0.95, 4 * (1 + within / added) ** 2) * np.sqrt(within + added)
    found = pool(fits, "rubin", alpha=0.1)
    assert_allclose(np.log1p(-figures(found)), y.mean() + margin * np.array([0, 1, -1]), atol=1e-5)


def test_many_copies_of_a_level_do_not_narrow_its_interval():
    model = TestNegativeVE(exposure="status", reference="none", method="wald")
    with quietly():
        model.fit(*regression_cells())
    for level, expected in model.estimates_.iterrows():
        found = pool([model] * 50, "rubin", level=level)
        assert_allclose(figures(found), expected, atol=1e-8)
        assert missing_information(found) == 0


def test_few_clusters_keep_their_degrees_of_freedom():
    X, y = regression_cells()
    with quietly():
        model = TestNegativeVE(cluster="month").fit(X.eval("vaccinated = status != 'none'"), y)
    _, lower, upper = triple(model)
    found = pool([model] * 5, "rubin")
    assert found.lower < lower < upper < found.upper


def test_posteriors_are_mixed():
    fits = [TestNegativeVE(method="bayes").fit(GROUPS, table) for table in TABLES]

    def quantile(level):
        def excess(ve):
            return 1 - np.mean([fit.posterior_probability(ve) for fit in fits]) - level

        return optimize.brentq(excess, 0, 0.99)

    with warns("few_imputations"):
        pool([fits[3], fits[4]], "rubin")
    found = pool(fits * 10, "rubin")
    assert_allclose(figures(found), list(map(quantile, [0.5, 0.025, 0.975])), atol=5e-4)


def test_bad_input():
    plain = TestNegativeVE().fit(GROUPS, TABLES[0])
    with quietly():
        empty = MisclassifiedVE().fit_counts((0, 100), (9, 100))
    for fits, settings, message in (
        (plain, {}, "list of fits"),
        ([plain], {}, "two studies or more"),
        ([plain, empty], {}, "finite log ratio"),
        ([plain, TestNegativeVE(method="bayes").fit(GROUPS, TABLES[0])], {}, "some of the fits"),
        ([plain, plain], {"interval": "wald"}, "no effect"),
    ):
        with pytest.raises(ValueError, match=message):
            pool(fits, "rubin", **settings)
    longer = TestNegativeVE().fit(pd.concat([GROUPS] * 2), TABLES[:2].reshape(4, 2))
    with warns("not_copies"):
        pool([plain, longer], "rubin")
