"""Symmetric matrices in which one factor's block is diagonal.

No cell has two levels of a factor, so the factor's part of the information is diagonal. It is
eliminated through the Schur complement (Boyd and Vandenberghe 2004, Convex Optimization), which
leaves a dense problem in the other columns, the border. The work then grows with the
number of levels and not with its cube. Without such a factor the border is the whole matrix.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

NO_FACTOR = slice(0, 0)
# Below this pivot of a unit-diagonal matrix, Cholesky's method has lost most of its digits and
# the slower eigendecomposition takes over.
_LEAST_PIVOT = 1e-6
_LEAST_EIGENVALUE = 1e-15
_TINY = 1e-100


def split(values: np.ndarray, factor: slice) -> tuple[np.ndarray, np.ndarray]:
    """The border's entries and the factor's, along the last axis."""
    if factor.start == factor.stop:
        return values, values[..., :0]
    border = np.concatenate([values[..., : factor.start], values[..., factor.stop :]], axis=-1)
    return border, values[..., factor]


def join(border: np.ndarray, levels: np.ndarray, factor: slice) -> np.ndarray:
    if factor.start == factor.stop:
        return border
    parts = [border[..., : factor.start], levels, border[..., factor.start :]]
    return np.concatenate(parts, axis=-1)


def diagonal_of(matrices: np.ndarray) -> np.ndarray:
    return np.einsum("...ii->...i", matrices)


def times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]


@dataclass(frozen=True)
class Bordered:
    """A stack of matrices. The columns `factor` are diagonal, and `cross` ties them to the rest.

    The shapes are (matrices, border, border), (matrices, border, levels) and (matrices, levels).
    """

    border: np.ndarray
    cross: np.ndarray
    levels: np.ndarray
    factor: slice

    @classmethod
    def unlinked(cls, border: np.ndarray, levels: np.ndarray, factor: slice) -> Self:
        cross = np.broadcast_to(0.0, (*border.shape[:2], levels.shape[1]))
        return cls(border, cross, levels, factor)

    @classmethod
    def ridge(cls, diagonal: np.ndarray, factor: slice) -> Self:
        border, levels = split(diagonal, factor)
        return cls.unlinked(border[..., None] * np.eye(border.shape[1]), levels, factor)

    def __len__(self) -> int:
        return len(self.border)

    def __getitem__(self, chosen: np.ndarray | slice) -> Self:
        return type(self)(self.border[chosen], self.cross[chosen], self.levels[chosen], self.factor)

    def __add__(self, other: Self) -> Self:
        parts = self.border + other.border, self.cross + other.cross, self.levels + other.levels
        return type(self)(*parts, self.factor)

    def plus_ridge(self, diagonal: np.ndarray) -> Self:
        return self + self.ridge(diagonal, self.factor)

    def divided(self, divisor: np.ndarray) -> Self:
        each = divisor[:, None, None]
        parts = self.border / each, self.cross / each, self.levels / each[:, 0]
        return type(self)(*parts, self.factor)

    def diagonal(self) -> np.ndarray:
        return join(diagonal_of(self.border), self.levels, self.factor)

    def times(self, vectors: np.ndarray) -> np.ndarray:
        border, levels = split(vectors, self.factor)
        if not levels.size:
            return times(self.border, border)
        return join(
            times(self.border, border) + times(self.cross, levels),
            times(self.cross.swapaxes(1, 2), border) + self.levels * levels,
            self.factor,
        )

    def eliminated(self) -> "Eliminated":
        if not self.levels.size:
            return Eliminated(self.border, self.cross, self.levels, self.factor)
        spread = 1 / np.maximum(self.levels, _TINY)
        slopes = self.cross * spread[:, None, :]
        complement = self.border - slopes @ self.cross.swapaxes(1, 2)
        return Eliminated(complement, slopes, spread, self.factor)

    def solve(
        self, vectors: np.ndarray, held: np.ndarray | None = None, longest: float = np.inf
    ) -> np.ndarray:
        """The Newton step for these gradients, at right angles to any `held` direction.

        Each level is damped so that it would move no more than `longest` by itself. Otherwise one
        flat level among thousands would shorten the step of them all.
        """
        if not self.levels.size:
            return _held_solve(self.border, vectors, held)
        border, levels = split(vectors, self.factor)
        spread = 1 / np.maximum(np.maximum(np.abs(self.levels), np.abs(levels) / longest), _TINY)
        # The few levels that a held direction involves join the border, and are not eliminated.
        named = np.empty((len(levels), 0), int)
        if held is not None:
            held, held_levels = split(held, self.factor)
            if most := np.count_nonzero(held_levels, axis=1).max():
                named = np.argsort(held_levels == 0, axis=1, kind="stable")[:, :most]
                held = np.hstack([held, np.take_along_axis(held_levels, named, 1)])
        np.put_along_axis(spread, named, 0, 1)
        slopes = self.cross * spread[:, None, :]
        cross = np.take_along_axis(self.cross, named[:, None, :], 2)
        corner = np.take_along_axis(self.levels, named, 1)[..., None] * np.eye(named.shape[1])
        complement = self.border - slopes @ self.cross.swapaxes(1, 2)
        matrix = np.block([[complement, cross], [cross.swapaxes(1, 2), corner]])
        right = np.hstack([border - times(slopes, levels), np.take_along_axis(levels, named, 1)])
        step, named_step = np.hsplit(_held_solve(matrix, right, held), [border.shape[1]])
        level_step = levels * spread - times(slopes.swapaxes(1, 2), step)
        np.put_along_axis(level_step, named, named_step, 1)
        return join(step, level_step, self.factor)

    def covariance(self, functions: np.ndarray) -> tuple[np.ndarray, ...]:
        """For linear `functions` of the first columns: F S F', F S, and the diagonal of S.

        S is the inverse. Taking its square root first keeps a function's variance accurate where
        the coefficients in it have run to an edge together, and S itself would only cancel.
        """
        reduced, (size, leading) = self.eliminated(), functions.shape
        root = inverse_root(reduced.complement)
        whole = np.zeros((1, size, self.border.shape[1] + self.levels.shape[1]))
        whole[0, :, :leading] = functions
        loadings, own = reduced.absorb(whole) @ root, whole[..., self.factor]
        rows, square = reduced.lift(loadings @ root.swapaxes(1, 2)), _outer(loadings)
        variances = (root**2).sum(axis=2)
        if not self.levels.size:
            return square, rows, variances
        rows[..., self.factor] += own * reduced.spread[:, None, :]
        if own.any():
            square += _outer(own * np.sqrt(reduced.spread)[:, None, :])
        shared = ((root.swapaxes(1, 2) @ reduced.slopes) ** 2).sum(axis=1)
        return square, rows, join(variances, reduced.spread + shared, self.factor)

    def variances(self, functions: Any, scale: np.ndarray) -> np.ndarray:
        """Of sparse linear `functions` of all the coefficients over their `scale`."""
        reduced = self.eliminated()
        loadings = reduced.lift(inverse_root(reduced.complement).swapaxes(1, 2)) / scale[:, None]
        shared = (functions @ loadings.reshape(-1, scale.shape[1]).T) ** 2
        own = functions[:, self.factor].power(2) @ (reduced.spread / scale[:, self.factor] ** 2).T
        return (shared.reshape(len(shared), len(self), -1).sum(axis=2) + own).T


@dataclass(frozen=True)
class Eliminated:
    """The Schur `complement` of the factor, whose diagonal has the reciprocal `spread`.

    `slopes` are the border's weighted means within each level. Vectors have the shape (matrices,
    vectors, columns).
    """

    complement: np.ndarray
    slopes: np.ndarray
    spread: np.ndarray
    factor: slice

    def absorb(self, gradients: np.ndarray) -> np.ndarray:
        """What remains for the border once the levels have taken their share."""
        border, levels = split(gradients, self.factor)
        return border - levels @ self.slopes.swapaxes(1, 2) if levels.size else border

    def lift(self, moves: np.ndarray) -> np.ndarray:
        """Moves of the border, with the moves of the levels that make up for them."""
        return join(moves, -moves @ self.slopes, self.factor) if self.spread.size else moves


def _held_solve(matrix: np.ndarray, vector: np.ndarray, held: np.ndarray | None) -> np.ndarray:
    if held is None:
        return _solve(matrix, vector)
    # Substituting for the constraint's largest coordinate stays accurate where the matrix is
    # nearly singular along the constraint, as Lagrange's formula does not.
    rows, pivot = np.arange(len(held)), np.abs(held).argmax(axis=1)
    free = np.tile(np.eye(held.shape[1]), (len(held), 1, 1))
    free[rows, pivot] -= held / held[rows, pivot, None]
    reduced = free.swapaxes(1, 2) @ matrix @ free
    reduced[rows, pivot, pivot] = 1
    return times(free, _solve(reduced, (vector[:, None, :] @ free)[:, 0]))


def _outer(rows: np.ndarray) -> np.ndarray:
    return rows @ rows.swapaxes(1, 2)


def inverse(matrix: np.ndarray) -> np.ndarray:
    """Invert symmetric matrices. Negative curvature counts as positive, so steps go uphill."""
    size, scaled = _unit_diagonal(matrix)
    if _cholesky(scaled) is None:
        return _outer(_spectral_root(scaled) / size)
    return np.linalg.inv(scaled) / (size * size.swapaxes(1, 2))


def _solve(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """That inverse times the vector, for a third of the work."""
    size, scaled = _unit_diagonal(matrix)
    if _cholesky(scaled) is None:
        return times(inverse(matrix), vector)
    return (np.linalg.solve(scaled, vector[..., None] / size) / size)[..., 0]


def inverse_root(matrix: np.ndarray) -> np.ndarray:
    """R such that R R' is the `inverse`."""
    size, scaled = _unit_diagonal(matrix)
    lower = _cholesky(scaled)
    return (_spectral_root(scaled) if lower is None else np.linalg.inv(lower).swapaxes(1, 2)) / size


def _unit_diagonal(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    size = np.sqrt(np.maximum(np.abs(diagonal_of(matrix)), _TINY))[:, :, None]
    return size, matrix / (size * size.swapaxes(1, 2))


def _cholesky(scaled: np.ndarray) -> np.ndarray | None:
    try:
        lower = np.linalg.cholesky(scaled)
    except np.linalg.LinAlgError:
        return None
    return lower if diagonal_of(lower).min(initial=1) > _LEAST_PIVOT else None


def _spectral_root(scaled: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(scaled)
    return vectors / np.sqrt(np.maximum(np.abs(values), _LEAST_EIGENVALUE))[:, None, :]
