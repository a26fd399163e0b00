"""Designs with interim analyses."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.helpers import warns
from vekit import Beta
from vekit.planning import sequential_design


def test_pfizers_protocol():
    rule = {"prior": Beta(0.700102, 1), "thresholds": [0.995] * 4 + [0.986]}
    design = sequential_design([32, 62, 92, 120, 164], 0.6, 0.3, **rule)
    assert design["max_vaccinated"].tolist() == [6, 15, 25, 35, 53]
    assert design["size"].iloc[-1] == pytest.approx(0.021800, abs=1e-6)


def test_obrien_fleming():
    design = sequential_design([53, 106, 151], 0.6, 0.3)
    assert design["max_vaccinated"].tolist() == [9, 30, 49]
    assert_allclose(design["size"], [0.000150, 0.004187, 0.018349], atol=1e-6)
    assert design["power"].iloc[-1] == pytest.approx(0.875704, abs=1e-6)


def test_gsdesigns_vignette():
    def spending(t):
        return 0.025 * (1 - np.exp(3 * t)) / (1 - np.exp(3))

    design = sequential_design([30, 47, 68], 0.7, 0.3, allocation_ratio=3, spending=spending)
    assert design["max_vaccinated"].tolist() == [12, 23, 37]
    assert_allclose(design["size"], [0.001619, 0.006448, 0.017397], atol=1e-6)


def test_pocock_by_simulation():
    looks, rng, trials = np.array([40, 80, 120]), np.random.default_rng(0), 400_000
    design = sequential_design(looks, 0.6, 0.2, allocation_ratio=2, spending="pocock")
    bounds, spent = (
        design["max_vaccinated"].to_numpy(int),
        0.025 * np.log(1 + (np.e - 1) * looks / 120),
    )

    def stopped(ve, bounds):
        vaccinated = rng.binomial(40, 2 * (1 - ve) / (3 - 2 * ve), (trials, 3)).cumsum(axis=1)
        return np.maximum.accumulate(vaccinated <= bounds, axis=1).mean(axis=0)

    for column, ve in ("size", 0.2), ("power", 0.6):
        error = np.sqrt(design[column] * (1 - design[column]) / trials)
        assert (abs(stopped(ve, bounds) - design[column]) < 4 * error).all()
    assert (design["size"] <= spent).all()
    for look, one_more in enumerate(np.eye(3)):
        assert stopped(0.2, bounds + one_more)[look] > spent[look]


def test_one_look_is_the_fixed_design():
    assert_allclose(
        sequential_design([154], 0.6, 0.3).iloc[0].astype(float),
        [154, 51, 0.0246, 0.908],
        atol=5e-4,
    )


@pytest.mark.parametrize(
    ("looks", "spending", "idle"),
    [([5, 100], "obrien-fleming", 5), ([50, 51, 100], lambda t: 0.01 if t < 1 else 0.025, 51)],
)
def test_a_look_that_cannot_stop_says_so(looks, spending, idle):
    with warns("useless_look", f"at {idle} cases", alone=True):
        design = sequential_design(looks, 0.6, 0.3, spending=spending)
    assert design["max_vaccinated"].isna().tolist() == [look == idle for look in looks]


def test_a_bayesian_rule_that_passes_alpha_says_so():
    with warns("size_above_alpha", "alpha=0.025", alone=True):
        sequential_design([50, 100, 150], 0.6, 0.3, prior=Beta(1, 1), thresholds=0.975)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"looks": [50, 50, 100]}, "must increase"),
        ({"looks": [0.5, 1]}, "whole numbers of cases"),
        ({"looks": 3}, "whole numbers of cases"),
        ({"spending": lambda t: 0.025 * (1.2 - t)}, "cannot fall"),
        ({"spending": lambda t: 0.05 * t}, "passes alpha"),
        ({"spending": lambda t: float("nan")}, "a number for every share"),
        ({"spending": "haybittle"}, "'obrien-fleming', 'pocock' or a function"),
        ({"prior": Beta(1, 1)}, "needs both"),
        ({"thresholds": 0.99}, "needs both"),
        ({"prior": Beta(1, 1), "thresholds": [0.99] * 3}, "each of the 2 looks"),
        ({"spending": lambda t, alpha: t * alpha}, "must take one share"),
        ({"alpha": 0.95}, "below 0.5"),
        ({"looks": {1: 50, 2: 100}}, "whole numbers of cases"),
        ({"prior": Beta(1, 1), "thresholds": 0.99, "spending": "pocock"}, "no effect"),
        ({"ve": 60}, "not a percentage"),
        ({"ve": 0.2}, "must be above null_ve"),
    ],
)
def test_bad_designs_are_refused(change, message):
    with pytest.raises(ValueError, match=message):
        sequential_design(**{"looks": [50, 100], "ve": 0.6, "null_ve": 0.3} | change)
