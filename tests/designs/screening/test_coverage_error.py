"""`ScreeningMethodVE(coverage_error=)`."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

from tests.helpers import quietly, screening_cells, triple, warns
from vekit import DiagnosticTest, ScreeningMethodVE, Spline, pool
from vekit.datasets import load_leeds_measles


def leeds(times=1, **settings):
    data = load_leeds_measles()
    return ScreeningMethodVE(dispersion=1, **settings).fit(data.X, data.y * times)


def margins(model, **arguments):
    return np.diff(np.log1p(-model.conf_int(**arguments).to_numpy()[:, ::-1]))[:, 0] / 3.919928


def test_leeds():
    assert_allclose(triple(leeds(coverage_error=0.2)), [0.950991, 0.924808, 0.968091], atol=1e-6)
    wald = leeds(method="wald"), leeds(method="wald", coverage_error=0.2)
    assert margins(wald[1]) == pytest.approx(np.hypot(margins(wald[0]), 0.2), abs=1e-6)
    for method in ("profile", "bayes"):
        with quietly():
            assert margins(leeds(10**4, method=method, coverage_error=0.2)) == pytest.approx(
                0.2, abs=1e-3
            )
    posterior = leeds(method="bayes", coverage_error=0.2)
    assert np.log1p(-posterior.posterior_["ve"]).std() == pytest.approx(margins(wald[1]), rel=0.02)
    assert posterior.posterior_probability(triple(posterior)[1]) == pytest.approx(0.975, abs=1e-3)
    with pytest.raises(ValueError, match="coverage_error must be"):
        leeds(coverage_error=5)


def test_false_positives_follow_the_true_coverage():
    true = 1 - 0.02 * (1 - 0.08 / 0.88) / 0.1

    def deviance(log_ratio):
        def penalised(error):
            logit = special.logit(0.6) + error
            share = true * special.expit(logit + log_ratio) + (1 - true) * special.expit(logit)
            return (error / 0.15) ** 2 - 2 * stats.binom.logpmf(300, 1000, share)

        return optimize.minimize_scalar(penalised, bounds=(-1, 1)).fun

    model = ScreeningMethodVE(
        test=DiagnosticTest(0.9, 0.98), positivity=0.1, dispersion=1, coverage_error=0.15
    )
    found = np.log1p(-triple(model.fit(pd.DataFrame({"coverage": [0.6]}), [[300, 700]])))
    cut = deviance(found[0]) + 3.841459
    expected = [optimize.brentq(lambda x: deviance(x) - cut, found[0], end) for end in (0, -4)]
    assert_allclose(1 - np.exp(found[1:]), 1 - np.exp(expected), atol=2e-3)


@pytest.mark.parametrize("penalty", ["reml", "bayes"])
def test_it_moves_a_whole_curve_and_each_stratum_apart(penalty):
    X, y = screening_cells()
    by = [name for name in X if name not in ("week", "coverage")]
    with quietly():
        exact, loose = (
            ScreeningMethodVE(smooth=Spline("week", penalty=penalty), by=by, coverage_error=sd).fit(
                X, y
            )
            for sd in (0, 0.3)
        )
    assert_allclose(margins(loose), np.hypot(margins(exact), 0.3), rtol=0.04)
    assert (margins(loose, kind="simultaneous") > margins(loose)).all()
    first, second, last = exact.ve_.index[[0, 9, -1]]
    assert_allclose(loose.compare(first, second), exact.compare(first, second))
    widths = [
        np.ptp(np.log1p(-m.compare(second, last)[1:3].to_numpy())) / 3.92 for m in (exact, loose)
    ]
    assert widths[1] == pytest.approx(np.sqrt(widths[0] ** 2 + 0.18), rel=0.04)


def test_a_pool_of_strata_carries_it():
    X = pd.DataFrame({"region": range(4), "coverage": 0.5})
    model = ScreeningMethodVE(by="region", dispersion=1, coverage_error=0.2).fit(
        X, [[10**6, 4 * 10**6]] * 4
    )
    found = pool(model, "fixed", "wald")
    assert np.log((1 - found.lower) / (1 - found.ve)) == pytest.approx(1.96 * 0.1, abs=1e-4)


def test_a_pool_of_sparse_wald_fits_still_warns():
    X, y = pd.DataFrame({"g": list("abcd"), "coverage": 0.6}), [[0, 20], [5, 30], [8, 25], [3, 40]]
    model = ScreeningMethodVE(by="g", method="wald", dispersion=1, coverage_error=0.05)
    with quietly():
        model.fit(X, y)
    with warns("wald_unreliable", "method='profile'"):
        pool(model)
