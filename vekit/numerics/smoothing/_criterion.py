"""The smoothing criteria along one direction, on a quadratic model of the likelihood.

The criteria are REML (Wood 2011, Journal of the Royal Statistical Society B 73, 3-36) and GCV. One
eigendecomposition makes either a short sum for any multiple of a penalty, so a whole grid costs
little more than one value. An eliminated factor is unpenalised, and adds only a constant.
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

    The information, with the batch's own penalty, is held as `reduced`. `drift` is the derivative
    of each cell's information with respect to its predictor. With it the search settles on the
    optimum of the full criterion, not that of this model.
    """

    batch: PenalisedLikelihood
    reduced: Eliminated
    linear: np.ndarray
    drift: np.ndarray | None
    coef: np.ndarray

    @classmethod
    def at(cls, batch: PenalisedLikelihood, coef: np.ndarray) -> "QuadraticModel":
        gradient, information, drift = batch.quadratic(coef)
        linear = gradient + information.times(coef)
        return cls(batch, (information + batch.penalty).eliminated(), linear, drift, coef)

    def hessian(self, ridge: np.ndarray) -> np.ndarray:
        """Of the border, with this diagonal penalty on all columns."""
        return self.reduced.complement + diagonal(split(ridge, self.reduced.factor)[0])


class Scan:
    """The criterion as the part `scaled` of the diagonal penalty `total` is multiplied."""

    def __init__(
        self, model: QuadraticModel, total: np.ndarray, scaled: np.ndarray, gcv: bool
    ) -> None:
        reduced, hessian = model.reduced, model.hessian(total)
        total, scaled = (split(ridge, reduced.factor)[0] for ridge in (total, scaled))
        self._model, self._gcv, self._fraction = model, gcv, scaled / np.where(total > 0, total, 1)
        size = diagonal_of(hessian) ** -0.5
        unit = hessian * size[:, :, None] * size[:, None, :] + _JITTER * np.eye(total.shape[1])
        root = size[:, :, None] * np.linalg.inv(np.linalg.cholesky(unit)).swapaxes(1, 2)
        # Along these axes the Hessian is the identity, and the scaled penalty is diagonal.
        share, vectors = np.linalg.eigh(root.swapaxes(1, 2) @ (scaled[:, :, None] * root))
        self._axes, self._share = root @ vectors, np.clip(share, 0, 1)[:, None, :]
        self._linear = reduced.absorb(model.linear[:, None, :]) @ self._axes
        if gcv:
            unpenalised = reduced.complement - model.batch.penalty.border
            self._information = self._axes.swapaxes(1, 2) @ unpenalised @ self._axes
        # How the criterion's log determinant, or its degrees of freedom, moves with the weights.
        self._pull = np.zeros(self._linear.shape)
        if model.drift is not None:
            pull = model.batch.design.transposed_times(self._sensitivity() * model.drift)
            self._pull = reduced.absorb(pull[:, None, :]) @ self._axes

    def _sensitivity(self) -> np.ndarray:
        """The derivative of that term with respect to each cell's weight."""
        design, reduced = self._model.batch.design, self._model.reduced
        axes = reduced.lift(self._axes.swapaxes(1, 2))
        if self._gcv:
            return design.squared_lengths(axes, 2 * (axes - self._information @ axes))
        leverage = design.squared_lengths(axes, axes)
        return leverage + design.at_cells(reduced.spread) if design.n_levels else leverage

    def _shrinkage(self, log_multiple: np.ndarray) -> np.ndarray:
        return 1 / (1 - self._share + np.exp(log_multiple)[:, :, None] * self._share)

    def __call__(self, log_multiple: np.ndarray, dispersion: np.ndarray) -> np.ndarray:
        """Minus twice the log restricted likelihood, or the risk that GCV estimates: (B, grid)."""
        shrinkage = self._shrinkage(log_multiple)
        coef, scale = self._linear * shrinkage, dispersion[:, None, None]
        if self._gcv:
            deviance = (coef @ self._information - 2 * self._linear) * coef
            df = diagonal_of(self._information)[:, None, :] * shrinkage
            return (deviance / scale + 2 * df + coef * self._pull).sum(axis=2)
        fraction = self._fraction[:, None, :]
        growth = 1 - fraction + np.exp(log_multiple)[:, :, None] * fraction
        return (coef * (self._pull - self._linear / scale) - np.log(shrinkage * growth)).sum(axis=2)

    def minimum(self, grid: np.ndarray, dispersion: np.ndarray, anchors: np.ndarray) -> np.ndarray:
        """The best log multiple within an evenly spaced grid, drawn towards any `anchors`."""

        def criterion(points: np.ndarray) -> np.ndarray:
            strain = ((points[:, :, None] - anchors[:, None, :]) ** 2).sum(axis=2)
            return self(points, dispersion) + strain / _NEIGHBOUR_SD**2

        # The best point of the grid, of one three times finer around it, and of a parabola there.
        rows, low, high = np.arange(len(grid)), grid[:, :1], grid[:, -1:]
        step = (grid[:, 1:2] - low) / 3
        best = grid[rows, criterion(grid).argmin(axis=1), None]
        grid = best + step * np.arange(-3, 4)
        values = criterion(grid)
        at = np.clip(values.argmin(axis=1), 1, 5)
        before, here, after = (values[rows, at + shift] for shift in (-1, 0, 1))
        vertex = (before - after) / np.maximum(2 * (before + after - 2 * here), 1e-12)
        return np.clip(grid[rows, at] + step[:, 0] * np.clip(vertex, -1, 1), low[:, 0], high[:, 0])

    def coef(self, log_multiple: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The quadratic model's optimum, and the size of the move in squared standard errors."""
        shrinkage = self._shrinkage(log_multiple[:, None])
        moved = (self._linear * (shrinkage - 1)) ** 2 / shrinkage
        reduced = self._model.reduced
        coef = reduced.lift((self._linear * shrinkage) @ self._axes.swapaxes(1, 2))[:, 0]
        coef[:, reduced.factor] += self._model.linear[:, reduced.factor] * reduced.spread
        # A change in the standard errors counts too.
        return coef, (moved + np.log(shrinkage) ** 2).sum(axis=(1, 2))


def diagonal(values: np.ndarray) -> np.ndarray:
    return values[..., None] * np.eye(values.shape[-1])
