"""The smoothing criteria along one direction, on a quadratic model of the likelihood.

Let S be the diagonal smoothing penalty, b the coefficients that it gives, D their deviance, I the
information, H = I + S, and phi the dispersion. H also has any penalty of the batch's own. The
criteria to minimise are

    REML:  (D + b'Sb) / phi + log det H - log det+ S,
    GCV:   D / phi + 2 edf,  where edf = trace(inverse(H) I).

The first is minus twice the log restricted likelihood by Laplace's approximation (Wood 2011,
Journal of the Royal Statistical Society B 73, 3-36), and det+ is the product of the positive
entries. The second has the form of Mallows' Cp. phi is fixed here, and `_search` updates it. Once
phi = D / (n - edf), for n observations, the second is stationary where the GCV score
n D / (n - edf)^2 is.

A scan multiplies one part of S by exp(m). One eigendecomposition gives axes j along which H at
m = 0 is the identity, and that part is diagonal with the entries s_j. With u the quadratic model's
linear term along those axes, and f_k the part's fraction of S's entry for column k,

    b_j = d_j u_j,  where d_j = 1 / (1 - s_j + exp(m) s_j),
    REML = -sum of b_j u_j / phi - sum of log d_j - sum of log(1 - f_k + exp(m) f_k) + g'b,
    GCV = (b'Ib - 2 u'b) / phi + 2 sum of d_j I_jj + g'b,

up to constants, so a whole grid of m costs little more than one value. The term g'b allows for I's
own dependence on b: g is the gradient by b of log det H, or of 2 edf. An eliminated factor is
unpenalised, and adds only a constant.
"""

from dataclasses import dataclass

import numpy as np

from vekit.numerics._newton import PenalisedLikelihood
from vekit.numerics.matrix._bordered import Eliminated, diagonal_of, split

# How far neighbouring log smoothing parameters of an adaptive spline are expected to differ.
# Left free, they run to extremes wherever the data are thin.
_NEIGHBOUR_SD = 4.0
_JITTER = 1e-12  # keeps a stratum with no information from failing its whole batch


@dataclass(frozen=True)
class QuadraticModel:
    """Near `coef` the log-likelihood is ``linear @ beta - beta @ information @ beta / 2``.

    `linear` and `coef` have the shape (strata, columns). The information, with the batch's own
    penalty, is held as `reduced`. `weight_slope`, (strata, cells), is the derivative of each cell's
    information with respect to its linear predictor, if known. It gives the term g'b, with which
    the search settles on the optimum of the full criterion, not that of this model.
    """

    batch: PenalisedLikelihood
    reduced: Eliminated
    linear: np.ndarray
    weight_slope: np.ndarray | None
    coef: np.ndarray

    @classmethod
    def at(cls, batch: PenalisedLikelihood, coef: np.ndarray) -> "QuadraticModel":
        gradient, information, weight_slope = batch.quadratic(coef)
        linear = gradient + information.times(coef)
        return cls(batch, (information + batch.penalty).eliminated(), linear, weight_slope, coef)

    def hessian(self, ridge: np.ndarray) -> np.ndarray:
        """H with any factor eliminated, (strata, border, border), for S: (strata, columns)."""
        return self.reduced.complement + diagonal(split(ridge, self.reduced.factor)[0])


class Scan:
    """The criterion as the part `scaled` of the diagonal penalty `total` is multiplied.

    Both have the shape (strata, columns), and a `dispersion` has the shape (strata,).
    """

    def __init__(
        self, model: QuadraticModel, total: np.ndarray, scaled: np.ndarray, gcv: bool
    ) -> None:
        self._model = model
        self._gcv = gcv
        reduced = model.reduced
        hessian = model.hessian(total)
        total, scaled = split(total, reduced.factor)[0], split(scaled, reduced.factor)[0]
        self._fraction = scaled / np.where(total > 0, total, 1)  # f
        size = diagonal_of(hessian) ** -0.5
        unit = hessian * size[:, :, None] * size[:, None, :] + _JITTER * np.eye(total.shape[1])
        root = size[:, :, None] * np.linalg.inv(np.linalg.cholesky(unit)).swapaxes(1, 2)
        # Along these axes the Hessian is the identity, and the scaled penalty is diagonal.
        share, vectors = np.linalg.eigh(root.swapaxes(1, 2) @ (scaled[:, :, None] * root))
        self._axes = root @ vectors  # (strata, border, axes)
        # s, u and g have the shape (strata, 1, axes), to broadcast over a grid.
        self._share = np.clip(share, 0, 1)[:, None, :]  # s
        self._linear = reduced.absorb(model.linear[:, None, :]) @ self._axes  # u
        if gcv:
            unpenalised = reduced.complement - model.batch.penalty.border
            self._information = self._axes.swapaxes(1, 2) @ unpenalised @ self._axes
        self._correction = np.zeros(self._linear.shape)  # g
        if model.weight_slope is not None:
            by_predictor = self._weight_derivative() * model.weight_slope
            by_coef = model.batch.design.transposed_times(by_predictor)
            self._correction = reduced.absorb(by_coef[:, None, :]) @ self._axes

    def _weight_derivative(self) -> np.ndarray:
        """The derivative of log det H, or of 2 edf, by each cell's information: (strata, cells)."""
        design = self._model.batch.design
        reduced = self._model.reduced
        axes = reduced.lift(self._axes.swapaxes(1, 2))
        if self._gcv:
            return design.squared_lengths(axes, 2 * (axes - self._information @ axes))
        leverage = design.squared_lengths(axes, axes)
        return leverage + design.at_cells(reduced.spread) if design.n_levels else leverage

    def _shrinkage(self, log_multiple: np.ndarray) -> np.ndarray:
        """d, with shape (strata, grid, axes)."""
        return 1 / (1 - self._share + np.exp(log_multiple)[:, :, None] * self._share)

    def __call__(self, log_multiple: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
        """The criterion at each m in `log_multiple`. Both have the shape (strata, grid)."""
        shrinkage = self._shrinkage(log_multiple)
        coef = self._linear * shrinkage
        scale = dispersion[:, None, None]
        if self._gcv:
            deviance = (coef @ self._information - 2 * self._linear) * coef
            edf = diagonal_of(self._information)[:, None, :] * shrinkage
            return (deviance / scale + 2 * edf + coef * self._correction).sum(axis=2)
        fraction = self._fraction[:, None, :]
        growth = 1 - fraction + np.exp(log_multiple)[:, :, None] * fraction
        misfit = coef * (self._correction - self._linear / scale)
        return (misfit - np.log(shrinkage * growth)).sum(axis=2)

    def minimum(self, grid: np.ndarray, dispersion: np.ndarray, anchors: np.ndarray) -> np.ndarray:
        """Each stratum's best m within the range of an evenly spaced `grid`: (strata, points).

        `anchors`, (strata, neighbours), are the values of m that would equal each neighbouring
        smoothing parameter. Each adds ``((m - anchor) / _NEIGHBOUR_SD) ** 2`` to the criterion.
        """

        def criterion(points: np.ndarray) -> np.ndarray:
            squares = ((points[:, :, None] - anchors[:, None, :]) ** 2).sum(axis=2)
            return self(points, dispersion) + squares / _NEIGHBOUR_SD**2

        # The best point of the grid, of one three times finer around it, and of a parabola there.
        rows = np.arange(len(grid))
        low, high = grid[:, :1], grid[:, -1:]
        step = (grid[:, 1:2] - low) / 3
        best = grid[rows, criterion(grid).argmin(axis=1), None]
        grid = best + step * np.arange(-3, 4)
        values = criterion(grid)
        middle = np.clip(values.argmin(axis=1), 1, 5)
        before, here, after = (values[rows, middle + shift] for shift in (-1, 0, 1))
        vertex = (before - after) / np.maximum(2 * (before + after - 2 * here), 1e-12)
        refined = grid[rows, middle] + step[:, 0] * np.clip(vertex, -1, 1)
        return np.clip(refined, low[:, 0], high[:, 0])

    def coef(self, log_multiple: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The quadratic model's optimum at one m for each stratum, and how far it moves from m = 0.

        The shapes are (strata, columns) and (strata,). The move is in squared standard errors.
        """
        shrinkage = self._shrinkage(log_multiple[:, None])
        moved = (self._linear * (shrinkage - 1)) ** 2 / shrinkage
        reduced = self._model.reduced
        coef = reduced.lift((self._linear * shrinkage) @ self._axes.swapaxes(1, 2))[:, 0]
        coef[:, reduced.factor] += self._model.linear[:, reduced.factor] * reduced.spread
        # A change in the standard errors counts too.
        return coef, (moved + np.log(shrinkage) ** 2).sum(axis=(1, 2))


def diagonal(values: np.ndarray) -> np.ndarray:
    """Diagonal matrices, (..., n, n), from their diagonals, (..., n)."""
    return values[..., None] * np.eye(values.shape[-1])
