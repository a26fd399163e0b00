"""The compound posterior of Memari (2021, arXiv:2101.10005), as printed in equation 4.

With c control cases among the n people of two equal arms, and VE uniform on [0, 1],

    density(VE) is proportional to q^c (1 - q)^(n - c),   q = T / (2 - VE)
    T = se * prevalence + (1 - sp) * (1 - prevalence)

where se and sp are the test's sensitivity and specificity. For an uncertain test, the density is
normalised at each draw of (se, sp), and those densities are averaged.
"""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special

from vekit._findings import Code, warn
from vekit.accuracy._model import AccuracyModel
from vekit.planning._inputs import arm_accuracy, within

_NEGLIGIBLE = 35  # a fall in the log-likelihood beyond which the density adds nothing
_GRID_POINTS = 1001
_GRID_TOLERANCE = 0.05  # on a grid that resolves a density on [0, 1], its mean is 1

COARSE_GRID = Code(
    "coarse_grid",
    meaning="The posterior is so narrow that the default grid misses its shape. A plot, mode or "
    "interval taken from those points is unreliable.",
    rule="`compound_posterior` is called without `ve=`, and the density's mean over the "
    f"{_GRID_POINTS:,} default points differs from 1 by over {_GRID_TOLERANCE:g}.",
    action="Pass closely spaced points around the mode as `ve=`.",
)


def compound_posterior(
    control_cases: float,
    n_people: float,
    prevalence: float,
    test: AccuracyModel | None = None,
    *,
    ve: ArrayLike | None = None,
) -> pd.Series:
    """The posterior density of VE by the published compound model, for redrawing its figures.

    Control cases are Bin(n, T / (2 - VE)), where T is the share of positive tests at the overall
    `prevalence`, and VE is uniform on [0, 1]. This does not correct for the test, because it
    splits false positives between the arms by VE. To analyse a trial, use
    `ConditionalBinomialEfficacy`.

    Parameters
    ----------
    control_cases, n_people : float
        The positives in the control arm, and the people in two equal arms together.
    prevalence : float
        The true risk over both arms.
    test : AccuracyModel, optional
        The posteriors are averaged over its priors, such as ``Beta(1, 1, low=0.9)``.
    ve : array, optional
        Where to evaluate the density. The default is 1,001 points from 0 to 1.

    Examples
    --------
    >>> print(compound_posterior(162, 36523, 170 / 36523).idxmax().round(3))
    0.951
    """
    people = float(within(n_people, "n_people", 0, np.inf))
    cases = float(within(control_cases, "control_cases", 0, people, closed=True))
    risk = float(within(prevalence, "prevalence", 0, 1, closed=True))
    if ve is None:
        grid = np.linspace(0, 1, _GRID_POINTS)
    else:
        grid = np.ravel(within(ve, "ve", 0, 1, closed=True))
    se, sp = arm_accuracy(test, None)
    if (se[0] != se[1]).any() or (sp[0] != sp[1]).any():
        raise ValueError(
            "The published model has one accuracy for both arms. Use a DiagnosticTest."
        )
    positive = (se[0] * risk + (1 - sp[0]) * (1 - risk))[:, None]  # T, with shape (draws, 1)
    if not positive.all():
        raise ValueError("With a prevalence of 0 and no false positives there are no cases.")

    def log_likelihood(values: np.ndarray) -> np.ndarray:
        chance = np.minimum(positive / (2 - values), 1 - 1e-16)
        return special.xlogy(cases, chance) + special.xlog1py(people - cases, -chance)

    # Each posterior is normalised on a window around its mode, which may be very narrow.
    mode = np.clip(2 - people * positive / max(cases, 1e-300), 0, 1)
    distances = np.geomspace(1e-12, 1, 80)
    sides = []
    for sign in (-1, 1):
        probes = np.clip(mode + sign * distances, 0, 1)
        inside = log_likelihood(probes) > log_likelihood(mode) - _NEGLIGIBLE
        first_outside = np.minimum(inside.sum(axis=1, keepdims=True), len(distances) - 1)
        sides.append(np.take_along_axis(probes, first_outside, axis=1) - mode)
    points, weights = np.polynomial.legendre.leggauss(32)
    top = log_likelihood(mode)
    total = np.zeros_like(top)
    for side in sides:  # Gauss-Legendre quadrature, from the mode to each end of the window
        heights = np.exp(log_likelihood(mode + side * (points + 1) / 2) - top)
        total += np.abs(side) / 2 * (heights @ weights)[:, None]
    density = (np.exp(log_likelihood(grid) - top) / total).mean(axis=0)
    if ve is None and abs(density.mean() - 1) > _GRID_TOLERANCE:
        warn(
            COARSE_GRID,
            f"The posterior is narrower than the default grid, on which it integrates to "
            f"{density.mean():.3g}. Pass finer points as ve=.",
        )
    return pd.Series(density, pd.Index(grid, name="ve"), name="density")
