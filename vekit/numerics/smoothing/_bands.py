"""Simultaneous bands: pointwise intervals at the level that holds a whole curve at once.

The level comes from simulating the largest standardised error along the curve (Ruppert, Wand and
Carroll 2003, Semiparametric Regression, section 6.5). With V the coefficients' covariance, c_t the
contrast at time t, and e drawn from Normal(0, V), the critical value q is the 1 - alpha quantile of

    max over t of |c_t'e| / sqrt(c_t' V c_t).

The band is the pointwise interval that has the error rate 2 Phi(-q) in place of alpha.
"""

import numpy as np
from scipy import special

from vekit.numerics._quasi_random import sobol
from vekit.numerics._result import Result, Targets

# More of either sharpens the critical value, which these give to about a hundredth.
_DRAWS = 2**13
_MOST_POINTS = 500


def simultaneous(
    result: Result, covariance: np.ndarray, grid: Targets, targets: Targets, alpha: float, seed: int
) -> np.ndarray:
    """Limits of the ratios, (targets, 2), from a band over each curve's points in `grid`.

    `covariance` is that of each stratum's first coefficients: (strata, columns, columns).
    """
    if alpha * _DRAWS < 8:
        raise ValueError("A simultaneous band needs alpha of at least 0.001; use a larger alpha.")
    columns = covariance.shape[1]
    normal = special.ndtri(sobol(columns, _DRAWS, np.random.default_rng(seed)))
    on_grid = grid.by_curve()
    limits = np.empty((len(targets), 2))
    for (stratum, level), rows in targets.by_curve().items():
        points = on_grid[stratum, level]
        points = points[:: 1 + len(points) // _MOST_POINTS]
        values, vectors = np.linalg.eigh(covariance[stratum])
        loadings = grid.contrast[points, :columns] @ (vectors * np.sqrt(np.abs(values)))
        loadings /= np.linalg.norm(loadings, axis=1, keepdims=True)
        critical = np.quantile(np.abs(loadings @ normal.T).max(axis=0), 1 - alpha)
        pointwise = np.clip(2 * special.ndtr(-critical), 1e-8, alpha)
        limits[rows] = result.interval(targets[rows], pointwise)
    return limits
