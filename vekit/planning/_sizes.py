"""The bias from an imperfect test, and the number of people that a trial needs.

An arm with true risk p tests positive with probability q = se p + (1 - sp)(1 - p), for sensitivity
se and specificity sp. The apparent VE is 1 - q_vaccinated / q_control.

The sizes are equations 11 and 10 of Memari (2021, arXiv:2101.10005). With R = 1 - VE, the risk pi
over both arms, the interval's full width w, and z = Phi^-1(1 - alpha / 2) + Phi^-1(power):

    cramer-rao   n = 4 z^2 (1 + R)^2 (1 + R - pi) / (pi w^2)
    wald         n = 2 z^2 ((1 + R)^2 / (pi R) - 2) / asinh(w / (2 R))^2

A test multiplies n by the ratio of two delta-method variances of the log risk ratio, that corrected
for the test over that with a perfect one. Each is a sum over the arms:

    sum[q (1 - q) / ((se + sp - 1) p)^2] / sum[(1 - p) / p]

If the test's uncertainty alone gives an interval of width w0, then sqrt(w^2 - w0^2) replaces w.
"""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from vekit.accuracy._model import AccuracyModel
from vekit.planning._inputs import arm_accuracy, check_risks, within

_DRAWS = 2**14  # of the test's priors; a 95% limit then rests on 400 of them


def apparent_ve(
    ve: ArrayLike, prevalence: ArrayLike, test: AccuracyModel, *, X: pd.DataFrame | None = None
) -> Any:
    """The VE that a trial shows if it takes the test's results at face value.

    Parameters
    ----------
    ve : float or array
        The true VE.
    prevalence : float or array
        The true risk in the control arm.
    test : AccuracyModel
        An uncertain test is taken at its prior means.
    X : DataFrame, optional
        Typical participants, for a test that reads columns.

    Examples
    --------
    >>> from vekit import DiagnosticTest
    >>> apparent_ve(0.75, [0.005, 0.01], DiagnosticTest(0.99, 0.99)).round(3)
    array([0.247, 0.371])
    """
    control = within(prevalence, "prevalence", 0, 1, closed=True)
    vaccinated = control * (1 - within(ve, "ve", -np.inf, 1, closed=True))
    check_risks(vaccinated)
    se, sp = (values.mean(axis=1) for values in arm_accuracy(test, X, _DRAWS))
    positive = [
        se[arm] * risk + (1 - sp[arm]) * (1 - risk)
        for arm, risk in enumerate((control, vaccinated))
    ]
    if (positive[0] == 0).any():
        raise ValueError("With a prevalence of 0 and no false positives there are no cases.")
    return 1 - positive[1] / positive[0]


def sample_size(
    ve: ArrayLike,
    event_rate: ArrayLike,
    width: ArrayLike,
    method: str = "cramer-rao",
    alpha: ArrayLike = 0.05,
    power: ArrayLike = 0.8,
    z: ArrayLike | None = None,
    *,
    test: AccuracyModel | None = None,
    X: pd.DataFrame | None = None,
) -> Any:
    """The people needed in two equal arms together, rounded up, by Memari's formulas.

    Parameters
    ----------
    ve : float or array
        The VE expected.
    event_rate : float or array
        The true risk over both arms.
    width : float or array
        The full width of the interval wanted for VE.
    method : {"cramer-rao", "wald"}
        The paper's equation 11, from the compound model, or its equation 10.
    alpha, power : float or array
        The two-sided level, and the power.
    z : float or array, optional
        The sum of their two normal quantiles, in place of them. The paper's table uses 2.8.
    test : AccuracyModel, optional
        Raises the size by as much as correcting for the test raises the variance of the log risk
        ratio. An uncertain test leaves an interval of some width, at the level `alpha`, however
        large the trial. The formula is then asked for the rest of the width, in quadrature.
    X : DataFrame, optional
        Typical participants, for a test that reads columns.

    Examples
    --------
    >>> from vekit import DiagnosticTest
    >>> sample_size(0.6, 0.01, 0.2, "wald", z=2.8)
    124950
    >>> sample_size(0.6, 0.01, 0.2, "wald", z=2.8, test=DiagnosticTest(0.9, 0.99)) // 1000
    365
    """
    if method not in ("cramer-rao", "wald"):
        raise ValueError(f"method must be 'cramer-rao' or 'wald'; got {method!r}.")
    ratio = 1 - within(ve, "ve", -np.inf, 1, closed=method == "cramer-rao" and test is None)
    rate = within(event_rate, "event_rate", 0, 1)
    full_width = within(width, "width", 0, np.inf)
    control = 2 * rate / (1 + ratio)
    check_risks(control, ratio * control)
    z_squared = _quantile_sum(alpha, power, z) ** 2
    inflation = np.ones(())
    if test is not None:
        risks = np.stack(np.broadcast_arrays(control, ratio * control), axis=-1)
        se, sp = arm_accuracy(test, X, _DRAWS)
        inflation = _inflation(risks, se.mean(axis=1), sp.mean(axis=1))
        full_width = _left_for_sampling(
            full_width, _least_width(risks, se, sp, np.asarray(alpha, float))
        )
    if method == "cramer-rao":
        size = 4 * z_squared / (rate * full_width**2) * (1 + ratio) ** 2 * (1 + ratio - rate)
    else:
        log_half_width = np.arcsinh(full_width / (2 * ratio))
        size = 2 * z_squared / log_half_width**2 * ((1 + ratio) ** 2 / (rate * ratio) - 2)
    # Rounding error must not push a whole number up to the next.
    rounded = np.ceil(size * inflation * (1 - 1e-14)).astype(np.int64)
    return rounded if rounded.ndim else int(rounded)


def _quantile_sum(alpha: ArrayLike, power: ArrayLike, z: ArrayLike | None) -> np.ndarray:
    if z is not None:
        if np.any(np.not_equal(alpha, 0.05)) or np.any(np.not_equal(power, 0.8)):
            raise ValueError("z replaces alpha and power. Give either z, or those two.")
        return within(z, "z", 0, np.inf)
    z_power = special.ndtri(within(power, "power", 0, 1))
    z_alpha = -special.ndtri(within(alpha, "alpha", 0, 1) / 2)
    total = z_power + z_alpha
    if (total <= 0).any():
        raise ValueError("The design is impossible: power must be above alpha / 2.")
    return total


def _inflation(risks: np.ndarray, se: np.ndarray, sp: np.ndarray) -> np.ndarray:
    """The variance of the corrected log risk ratio, over that with a perfect test.

    The last axis of each argument has the control arm, then the vaccinated.
    """
    true = (se + sp - 1) * risks
    positive = 1 - sp + true
    corrected, perfect = positive * (1 - positive) / true**2, (1 - risks) / risks
    return corrected.sum(axis=-1) / perfect.sum(axis=-1)


def _least_width(
    risks: np.ndarray, se: np.ndarray, sp: np.ndarray, alpha: np.ndarray
) -> np.ndarray:
    """The width of VE's interval in an infinite trial, where only the test's accuracy is unknown.

    `risks` has shape (..., 2), and `se` and `sp` (2, draws), with the control arm first.
    """
    floor, span = 1 - sp, se + sp - 1
    if se.shape[1] == 1:
        return np.zeros(())

    def width(risk: np.ndarray, level: float) -> float:
        positive = floor.mean(axis=1) + span.mean(axis=1) * risk
        corrected = (positive[:, None] - floor) / span
        # As in the exact interval, an accuracy is ruled out if its false positives exceed all those
        # seen. One that leaves a single arm no true cases puts the ratio on an edge.
        control, vaccinated = np.clip(corrected[:, corrected.sum(axis=0) >= 0], 1e-100, 1)
        return np.ptp(np.quantile(vaccinated / control, [level / 2, 1 - level / 2]))

    return np.vectorize(width, otypes=[float], signature="(2),()->()")(risks, alpha)


def _left_for_sampling(width: np.ndarray, least: np.ndarray) -> np.ndarray:
    """The two sources of error are independent, so their widths add in quadrature."""
    width, least = np.broadcast_arrays(width, least)
    if (short := width <= least).any():
        raise ValueError(
            f"The design is impossible: a width of {width[short][0]:g} is wanted, but the "
            f"uncertainty in the test's priors alone gives about {least[short][0]:.3g}, whatever "
            "the size. Validate the test further, or accept a wider interval."
        )
    return np.sqrt(width**2 - least**2)
