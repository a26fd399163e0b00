"""Symmetric matrices in which one factor's block is diagonal.

No cell has two levels of a factor, so the factor's part D of the information is diagonal. With the
other columns, the border, put first, the matrix is

    H = [ A   C ]
        [ C'  D ].

The factor is eliminated through the Schur complement K = A - M C', where M = C D^-1 (Boyd and
Vandenberghe 2004, Convex Optimization). The solution of H (x, y) = (u, v), and the inverse, are

    x = K^-1 (u - M v),     y = D^-1 v - M'x,
    H^-1 = [I, -M]' K^-1 [I, -M] + blockdiag(0, D^-1).

The work then grows with the number of levels and not with its cube. Without such a factor the
border is the whole matrix. Every array leads with an axis for a stack of matrices.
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
    """The inverse of `split`."""
    if factor.start == factor.stop:
        return border
    parts = [border[..., : factor.start], levels, border[..., factor.start :]]
    return np.concatenate(parts, axis=-1)


def diagonal_of(matrices: np.ndarray) -> np.ndarray:
    """A view of the diagonals: from (..., n, n) to (..., n)."""
    return np.einsum("...ii->...i", matrices)


def times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Each of the matrices, (..., m, n), times its vector, (..., n)."""
    return (matrices @ vectors[..., None])[..., 0]


@dataclass(frozen=True)
class Bordered:
    """A stack of matrices H. The vectors that they act on are (matrices, columns).

    Attributes
    ----------
    border : ndarray of shape (matrices, border, border)
        The block A.
    cross : ndarray of shape (matrices, border, levels)
        The block C.
    levels : ndarray of shape (matrices, levels)
        The diagonal of D.
    factor : slice
        Where the factor's levels lie among all the columns.
    """

    border: np.ndarray
    cross: np.ndarray
    levels: np.ndarray
    factor: slice

    @classmethod
    def unlinked(cls, border: np.ndarray, levels: np.ndarray, factor: slice) -> Self:
        """Block-diagonal matrices, in which C is zero."""
        cross = np.broadcast_to(0.0, (*border.shape[:2], levels.shape[1]))
        return cls(border, cross, levels, factor)

    @classmethod
    def ridge(cls, diagonal: np.ndarray, factor: slice) -> Self:
        """Diagonal matrices, from their `diagonal` of shape (matrices, columns)."""
        border, levels = split(diagonal, factor)
        return cls.unlinked(border[..., None] * np.eye(border.shape[1]), levels, factor)

    def __len__(self) -> int:
        return len(self.border)

    def __getitem__(self, chosen: np.ndarray | slice) -> Self:
        return type(self)(self.border[chosen], self.cross[chosen], self.levels[chosen], self.factor)

    def __add__(self, other: Self) -> Self:
        return type(self)(
            self.border + other.border,
            self.cross + other.cross,
            self.levels + other.levels,
            self.factor,
        )

    def plus_ridge(self, diagonal: np.ndarray) -> Self:
        return self + self.ridge(diagonal, self.factor)

    def divided(self, divisor: np.ndarray) -> Self:
        """Each matrix over its own number: `divisor` is (matrices,)."""
        divisor = divisor[:, None, None]
        return type(self)(
            self.border / divisor, self.cross / divisor, self.levels / divisor[:, 0], self.factor
        )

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
        reciprocal = 1 / np.maximum(self.levels, _TINY)
        slopes = self.cross * reciprocal[:, None, :]
        complement = self.border - slopes @ self.cross.swapaxes(1, 2)
        return Eliminated(complement, slopes, reciprocal, self.factor)

    def solve(
        self, vectors: np.ndarray, held: np.ndarray | None = None, longest: float = np.inf
    ) -> np.ndarray:
        """The Newton step H^-1 g for these gradients, orthogonal to any `held` direction.

        `held` is (matrices, columns) too. Each level is damped so that it would move no more than
        `longest` by itself. Otherwise one flat level among thousands would shorten the step of them
        all.
        """
        if not self.levels.size:
            return _constrained_solve(self.border, vectors, held)
        border, levels = split(vectors, self.factor)
        reciprocal = 1 / np.maximum(
            np.maximum(np.abs(self.levels), np.abs(levels) / longest), _TINY
        )
        # The few levels that a held direction involves join the border, and are not eliminated.
        kept = np.empty((len(levels), 0), int)
        if held is not None:
            held, held_levels = split(held, self.factor)
            n_kept = np.count_nonzero(held_levels, axis=1).max()
            if n_kept:
                kept = np.argsort(held_levels == 0, axis=1, kind="stable")[:, :n_kept]
                held = np.hstack([held, np.take_along_axis(held_levels, kept, 1)])
        np.put_along_axis(reciprocal, kept, 0, 1)
        slopes = self.cross * reciprocal[:, None, :]
        cross = np.take_along_axis(self.cross, kept[:, None, :], 2)
        corner = np.take_along_axis(self.levels, kept, 1)[..., None] * np.eye(kept.shape[1])
        complement = self.border - slopes @ self.cross.swapaxes(1, 2)
        matrix = np.block([[complement, cross], [cross.swapaxes(1, 2), corner]])
        right = np.hstack([border - times(slopes, levels), np.take_along_axis(levels, kept, 1)])
        step, kept_step = np.hsplit(_constrained_solve(matrix, right, held), [border.shape[1]])
        level_step = levels * reciprocal - times(slopes.swapaxes(1, 2), step)
        np.put_along_axis(level_step, kept, kept_step, 1)
        return join(step, level_step, self.factor)

    def covariance(self, functions: np.ndarray) -> tuple[np.ndarray, ...]:
        """The covariances of linear `functions` F of the leading columns: (functions, leading).

        With V = H^-1, this returns F V F', (matrices, functions, functions); F V, (matrices,
        functions, columns); and the diagonal of V, (matrices, columns). Taking the square root of V
        first keeps a function's variance accurate where the coefficients in it have run to an edge
        together, and the entries of V itself would only cancel.
        """
        reduced = self.eliminated()
        n_functions, leading = functions.shape
        root = inverse_root(reduced.complement)
        padded = np.zeros((1, n_functions, self.border.shape[1] + self.levels.shape[1]))
        padded[0, :, :leading] = functions
        loadings = reduced.absorb(padded) @ root
        on_levels = padded[..., self.factor]
        with_coef = reduced.lift(loadings @ root.swapaxes(1, 2))
        among_functions = _outer(loadings)
        variances = (root**2).sum(axis=2)
        if not self.levels.size:
            return among_functions, with_coef, variances
        with_coef[..., self.factor] += on_levels * reduced.spread[:, None, :]
        if on_levels.any():
            among_functions += _outer(on_levels * np.sqrt(reduced.spread)[:, None, :])
        through_border = ((root.swapaxes(1, 2) @ reduced.slopes) ** 2).sum(axis=1)
        return (
            among_functions,
            with_coef,
            join(variances, reduced.spread + through_border, self.factor),
        )

    def variances(self, functions: Any, scale: np.ndarray) -> np.ndarray:
        """The variances of linear functions of ``coef / scale``: (matrices, functions).

        `functions` is a sparse array of (functions, columns), and `scale` is (matrices, columns).
        """
        reduced = self.eliminated()
        loadings = reduced.lift(inverse_root(reduced.complement).swapaxes(1, 2)) / scale[:, None]
        through_border = (functions @ loadings.reshape(-1, scale.shape[1]).T) ** 2
        from_levels = (
            functions[:, self.factor].power(2) @ (reduced.spread / scale[:, self.factor] ** 2).T
        )
        return (
            through_border.reshape(len(through_border), len(self), -1).sum(axis=2) + from_levels
        ).T


@dataclass(frozen=True)
class Eliminated:
    """A stack of matrices with the factor eliminated.

    Attributes
    ----------
    complement : ndarray of shape (matrices, border, border)
        The Schur complement K.
    slopes : ndarray of shape (matrices, border, levels)
        M. For X'WX, these are the weighted means of the border's columns within each level.
    spread : ndarray of shape (matrices, levels)
        The diagonal of D^-1: each level's variance if the border's coefficients were known.
    factor : slice
    """

    complement: np.ndarray
    slopes: np.ndarray
    spread: np.ndarray
    factor: slice

    def absorb(self, gradients: np.ndarray) -> np.ndarray:
        """The border's efficient score u - M v, for `gradients` of (matrices, vectors, columns)."""
        border, levels = split(gradients, self.factor)
        return border - levels @ self.slopes.swapaxes(1, 2) if levels.size else border

    def lift(self, moves: np.ndarray) -> np.ndarray:
        """Moves x of the border, (matrices, vectors, border), joined to the levels' moves -M'x."""
        return join(moves, -moves @ self.slopes, self.factor) if self.spread.size else moves


def _constrained_solve(
    matrix: np.ndarray, vector: np.ndarray, held: np.ndarray | None
) -> np.ndarray:
    """Maximise ``vector @ x - x @ matrix @ x / 2`` for each matrix, subject to ``held @ x = 0``."""
    if held is None:
        return _solve(matrix, vector)
    # Substituting for the constraint's largest coordinate stays accurate where the matrix is
    # nearly singular along the constraint, as Lagrange's formula does not.
    rows = np.arange(len(held))
    pivot = np.abs(held).argmax(axis=1)
    basis = np.tile(np.eye(held.shape[1]), (len(held), 1, 1))
    basis[rows, pivot] -= held / held[rows, pivot, None]
    reduced = basis.swapaxes(1, 2) @ matrix @ basis
    reduced[rows, pivot, pivot] = 1
    return times(basis, _solve(reduced, (vector[:, None, :] @ basis)[:, 0]))


def _outer(rows: np.ndarray) -> np.ndarray:
    return rows @ rows.swapaxes(1, 2)


def inverse(matrix: np.ndarray) -> np.ndarray:
    """Invert symmetric matrices, (matrices, n, n).

    Negative eigenvalues count as positive, so that Newton's steps go uphill.
    """
    size, scaled = _unit_diagonal(matrix)
    if _cholesky(scaled) is None:
        return _outer(_spectral_root(scaled) / size)
    return np.linalg.inv(scaled) / (size * size.swapaxes(1, 2))


def _solve(matrix: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """The `inverse` times the `vector`, (matrices, n), for a third of the work."""
    size, scaled = _unit_diagonal(matrix)
    if _cholesky(scaled) is None:
        return times(inverse(matrix), vector)
    return (np.linalg.solve(scaled, vector[..., None] / size) / size)[..., 0]


def inverse_root(matrix: np.ndarray) -> np.ndarray:
    """R such that R R' is the `inverse`."""
    size, scaled = _unit_diagonal(matrix)
    lower = _cholesky(scaled)
    if lower is None:
        return _spectral_root(scaled) / size
    return np.linalg.inv(lower).swapaxes(1, 2) / size


def _unit_diagonal(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The roots of the diagonals, (matrices, n, 1), and the matrices scaled to a unit diagonal."""
    size = np.sqrt(np.maximum(np.abs(diagonal_of(matrix)), _TINY))[:, :, None]
    return size, matrix / (size * size.swapaxes(1, 2))


def _cholesky(scaled: np.ndarray) -> np.ndarray | None:
    """The lower factors, or None if any matrix is indefinite or nearly singular."""
    try:
        lower = np.linalg.cholesky(scaled)
    except np.linalg.LinAlgError:
        return None
    return lower if diagonal_of(lower).min(initial=1) > _LEAST_PIVOT else None


def _spectral_root(scaled: np.ndarray) -> np.ndarray:
    """A square root of the inverse, from the absolute values of the eigenvalues."""
    values, vectors = np.linalg.eigh(scaled)
    return vectors / np.sqrt(np.maximum(np.abs(values), _LEAST_EIGENVALUE))[:, None, :]
