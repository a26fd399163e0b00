"""The posterior of a curve's smoothing parameter.

The prior on its inverse square root, the size of the smoothest bend, is nearly flat: half-Cauchy
with a large scale, since a few cases that a curve can separate would leave a flat one improper.
The marginal likelihood is Laplace's approximation (Wood 2011, Journal of the Royal Statistical
Society B 73, 3-36), refitted at each point of a grid. A quadratic model from one fit will not do:
one case where a hundredth was expected then seems to be worth any bend.
"""

import numpy as np
from scipy import interpolate

from vekit.numerics._newton import PenalisedLikelihood, maximise
from vekit.numerics.posterior._nodes import normalised
from vekit.numerics.smoothing._criterion import QuadraticModel

BEND_SCALE = 5.0  # the prior's median, on the log-ratio scale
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
    """Log multiples of the `ridge` on these `columns`, and their masses: (strata, points).

    `grid` has evenly spaced log multiples for each stratum, whose fit at zero is `coef`.
    """
    found, nearest = np.full(grid.shape, -np.inf), np.abs(grid).argmin(axis=1)
    people = batch.people
    share = people / np.maximum(people.sum(axis=1, keepdims=True), 1e-300)
    least = _LEAST_INFORMATION * batch.design.gram(share).border
    for side, first in ((1, nearest), (-1, nearest - 1)):
        at = np.flatnonzero(first >= 0)
        point, start = first[at], coef[at]
        while len(at):
            multiple = grid[at, point]
            penalty = ridge[at] * np.exp(multiple[:, None] * columns)
            part = batch.take(at)
            best = maximise(part.with_ridge(penalty), start, 0, tolerance=0.05)
            hessian = QuadraticModel.at(part, best.coef).hessian(penalty) + least[at]
            volume, log_ridge = np.linalg.slogdet(hessian)[1], np.log(penalty[:, columns]).sum(1)
            variance = dispersion[at] * np.exp(-log_ridge / max(columns.sum(), 1))
            prior = (columns.sum() - 1) * multiple / 2 - np.log1p(variance / BEND_SCALE**2)
            found[at, point] = best.log_likelihood / dispersion[at] - volume / 2 + prior
            going = found[at, point] > found[at].max(axis=1) - _NEGLIGIBLE
            going &= (point + side >= 0) & (point + side < grid.shape[1])
            at, point, start = at[going], point[going] + side, best.coef[going]
    drop = np.minimum(found.max(axis=1, keepdims=True) - found, 3 * _NEGLIGIBLE)
    coarse, fine = (np.linspace(0, 1, size) for size in (grid.shape[1], POINTS))
    drop = interpolate.Akima1DInterpolator(coarse, drop, axis=1)(fine)
    return grid[:, :1] + np.ptp(grid, axis=1)[:, None] * fine, normalised(-drop)
