"""The posterior of a curve's smoothing parameter.

A curve's penalty is a normal prior on its r penalised coefficients. Let m be the log of a multiple
of that penalty, and phi the dispersion. The prior's standard deviation is sigma = sqrt(phi / s),
where s is the geometric mean of the penalty's diagonal. It is the typical size of the curve's
smoothest nonlinear component (see `_bases`), and is proportional to exp(-m / 2).

The prior on sigma is nearly flat: half-Cauchy with the large scale A, since a few cases that a
curve can separate would leave a flat prior improper. With l(m) the largest penalised
log-likelihood and H(m) its penalised information,

    log p(m | data) = l(m) / phi - log det H(m) / 2 + r m / 2     (the marginal likelihood)
                      - m / 2 - log(1 + sigma^2 / A^2)            (the prior, as a density of m)
                      + constant.

The marginal likelihood is Laplace's approximation (Wood 2011, Journal of the Royal Statistical
Society B 73, 3-36), refitted at each point of a grid. A quadratic model from one fit will not do:
one case where a hundredth was expected then seems to be worth any roughness. Any other curves keep
their chosen smoothing.
"""

import numpy as np
from scipy import interpolate

from vekit.numerics._newton import PenalisedLikelihood, maximise
from vekit.numerics.posterior._nodes import normalised
from vekit.numerics.smoothing._criterion import QuadraticModel

SMOOTHING_PRIOR_SCALE = 5.0  # A, the prior's median of sigma, on the log-ratio scale
# Information added for the average person. A level whose risk has sunk to zero has none, and its
# rounding would decide the determinant.
_LEAST_INFORMATION = 0.04
POINTS = 140  # of the finer grid, to which the log posterior is interpolated
_NEGLIGIBLE = 12.0  # a walk ends once the log posterior is this far below its best


def smoothing_posterior(
    batch: PenalisedLikelihood,
    coef: np.ndarray,
    ridge: np.ndarray,
    columns: np.ndarray,
    dispersion: np.ndarray,
    grid: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """A fine grid of log multiples m, and their posterior masses, each (strata, `POINTS`).

    Parameters
    ----------
    batch : PenalisedLikelihood
        A problem for each stratum, without the smoothing penalty.
    coef, ridge : (strata, columns)
        The fit at m = 0, and the diagonal of its smoothing penalty.
    columns : (columns,)
        Marks the curve's penalised columns, whose ridge is multiplied.
    dispersion : (strata,)
    grid : (strata, points)
        Evenly spaced values of m, at which to refit.
    """
    log_posterior = np.full(grid.shape, -np.inf)
    rank = columns.sum()
    people = batch.people
    share = people / np.maximum(people.sum(axis=1, keepdims=True), 1e-300)
    least = _LEAST_INFORMATION * batch.design.gram(share).border
    # Walk up the grid from m = 0, and then down it, starting each fit from the last.
    nearest = np.abs(grid).argmin(axis=1)
    for side, first in ((1, nearest), (-1, nearest - 1)):
        active = np.flatnonzero(first >= 0)
        point = first[active]
        start = coef[active]
        while len(active):
            log_multiple = grid[active, point]
            penalty = ridge[active] * np.exp(log_multiple[:, None] * columns)
            part = batch.take(active)
            best = maximise(part.with_ridge(penalty), start, 0, tolerance=0.05)
            hessian = QuadraticModel.at(part, best.coef).hessian(penalty) + least[active]
            log_determinant = np.linalg.slogdet(hessian)[1]
            log_ridge = np.log(penalty[:, columns]).sum(1)
            variance = dispersion[active] * np.exp(-log_ridge / max(rank, 1))
            prior = (rank - 1) * log_multiple / 2 - np.log1p(variance / SMOOTHING_PRIOR_SCALE**2)
            value = best.log_likelihood / dispersion[active] - log_determinant / 2 + prior
            log_posterior[active, point] = value
            going = value > log_posterior[active].max(axis=1) - _NEGLIGIBLE
            going &= (point + side >= 0) & (point + side < grid.shape[1])
            active = active[going]
            point = point[going] + side
            start = best.coef[going]
    # The cap gives the points that no walk reached a finite value to interpolate.
    drop = np.minimum(log_posterior.max(axis=1, keepdims=True) - log_posterior, 3 * _NEGLIGIBLE)
    coarse, fine = np.linspace(0, 1, grid.shape[1]), np.linspace(0, 1, POINTS)
    drop = interpolate.Akima1DInterpolator(coarse, drop, axis=1)(fine)
    return grid[:, :1] + np.ptp(grid, axis=1)[:, None] * fine, normalised(-drop)
