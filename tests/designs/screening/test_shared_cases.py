"""`compare` between brands that are set against the same unvaccinated cases."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.helpers import quietly
from vekit import ScreeningMethodVE


def brands(shared):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"type": np.repeat(["A", "B"], 20), "week": np.tile(range(20), 2)})
    X["coverage"] = np.repeat([10 / 11, 8 / 9], 20)
    unvaccinated = np.tile(rng.poisson(8, 20), 2) if shared else rng.poisson(8, 40)
    return X, np.column_stack([rng.poisson(32, 40), unvaccinated])


@pytest.mark.parametrize(("method", "within"), [("wald", 1e-5), ("profile", 3e-3), ("bayes", 6e-3)])
@pytest.mark.parametrize("shared", [True, False])
def test_shared_unvaccinated_cases_cancel(shared, method, within):
    X, y = brands(shared)
    order = np.random.default_rng(1).permutation(40)
    with quietly():
        model = ScreeningMethodVE(by="type", dispersion=1, method=method)
        found = model.fit(X.iloc[order], y[order]).compare("A", "B", alpha=0.1)
    totals = y.reshape(2, 20, 2).sum(axis=1)
    estimate = np.log(totals[:, 0] / totals[:, 1] / [10, 8]) @ [1, -1]
    deviation = np.sqrt((1 / (totals[:, 0] if shared else totals)).sum())
    expected = estimate + 1.644854 * deviation * np.array([0, 1, -1])
    assert_allclose(np.log1p(-found.iloc[:3]), expected, atol=within)


def test_an_error_in_the_coverage_does_not_cancel():
    X, y = brands(True)
    model = ScreeningMethodVE(by="type", dispersion=1, method="wald", coverage_error=0.1).fit(X, y)
    limits = np.log1p(-model.compare("A", "B").iloc[1:3].to_numpy())
    variance = (1 / y[:, 0].reshape(2, 20).sum(axis=1)).sum() + 2 * 0.1**2
    assert np.ptp(limits) == pytest.approx(2 * 1.959964 * np.sqrt(variance), rel=2e-3)
