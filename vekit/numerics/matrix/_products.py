"""The products of a design matrix X that a solver needs, for a batch of problems at once.

    times               X b     (problems, columns) to (problems, cells)
    transposed_times    X'v     (problems, cells) to (problems, columns)
    gram                X'WX    for the diagonal of W, (problems, cells)

The problems' axis has length one where all problems share an array. Small strata are written out
and stacked, so that one BLAS call serves many. A large stratum stays in blocks. In both, an
eliminated factor is only its codes.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from vekit._grouping import totals
from vekit.numerics.matrix._bordered import Bordered, join, split
from vekit.numerics.matrix._indexed import Indexed

# Numbers in one batch: enough to hide Python's overhead, few enough to stay in cache.
BATCH_ENTRIES = 1 << 19


@dataclass(frozen=True)
class DenseRows:
    """Columns as an array of shape (problems, cells, columns)."""

    values: np.ndarray

    @property
    def width(self) -> int:
        return self.values.shape[2]

    def take(self, problems: np.ndarray | slice) -> "DenseRows":
        return self if len(self.values) == 1 else DenseRows(self.values[problems])

    def times(self, coef: np.ndarray) -> np.ndarray:
        if len(self.values) == 1:
            return coef @ self.values[0].T
        return (self.values @ coef[:, :, None])[:, :, 0]

    def transposed_times(self, values: np.ndarray) -> np.ndarray:
        if len(self.values) == 1:
            return values @ self.values[0]
        return (values[:, None, :] @ self.values)[:, 0]

    def gram(self, codes: np.ndarray, size: int, weights: np.ndarray) -> tuple[np.ndarray, ...]:
        """The `border`, `cross` and `levels` of X'WX as a `Bordered`, for `size` levels."""
        border = self.values.swapaxes(1, 2) @ (self.values * weights[:, :, None])
        if not size:
            return border, border[:, :, :0], border[:, 0, :0]
        between = self.level_sums(codes, size + 1, weights)[:, :, :-1]
        return border, between, _level_totals(codes, size, weights)

    def level_sums(self, codes: np.ndarray, size: int, weights: np.ndarray) -> np.ndarray:
        """The weighted sums of the rows with each code, with shape (problems, columns, codes)."""
        problems, cells = weights.shape
        rows = np.arange(len(self.values) * cells).reshape(-1, cells)
        entries = _keys(codes, size, problems), np.broadcast_to(rows, weights.shape).ravel()
        members = sparse.coo_array((weights.ravel(), entries), (problems * size, rows.size))
        sums = members @ self.values.reshape(rows.size, self.width)
        return sums.reshape(problems, size, self.width).swapaxes(1, 2)

    def squared_lengths(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        first = self.values @ left.swapaxes(1, 2)
        second = first if right is left else self.values @ right.swapaxes(1, 2)
        return np.einsum("bij,bij->bi", first, second)


def _keys(codes: np.ndarray, size: int, problems: int) -> np.ndarray:
    """Codes made distinct between problems, so that one count serves them all."""
    return codes[0] if problems == 1 else (codes + size * np.arange(problems)[:, None]).ravel()


def _level_totals(codes: np.ndarray, n_levels: int, values: np.ndarray) -> np.ndarray:
    if not n_levels:
        return np.empty((len(values), 0))
    problems, size = len(values), n_levels + 1
    sums = totals(_keys(codes, size, problems), problems * size, values.ravel())
    return sums.reshape(problems, size)[:, :-1]


@dataclass(frozen=True)
class BatchMatrix:
    """The design of a batch: a `border`, and the `codes` of the factor in the columns `factor`.

    `codes` is (problems, cells), or empty without a factor. A code one past the last level stands
    for no level.
    """

    border: DenseRows | Indexed
    codes: np.ndarray
    factor: slice

    @property
    def n_levels(self) -> int:
        return self.factor.stop - self.factor.start

    @property
    def n_columns(self) -> int:
        return self.border.width + self.n_levels

    def take(self, problems: np.ndarray | slice) -> Self:
        codes = self.codes if len(self.codes) == 1 else self.codes[problems]
        return replace(self, border=self.border.take(problems), codes=codes)

    def times(self, coef: np.ndarray) -> np.ndarray:
        border, levels = split(coef, self.factor)
        result = self.border.times(border)
        if self.n_levels:
            result += self.at_cells(levels)
        return result

    def transposed_times(self, values: np.ndarray) -> np.ndarray:
        border = self.border.transposed_times(values)
        return join(border, self.level_totals(values), self.factor)

    def gram(self, weights: np.ndarray) -> Bordered:
        """X'WX."""
        border, between, levels = self.border.gram(self.codes, self.n_levels, weights)
        return Bordered(border, between, levels, self.factor)

    def squared_lengths(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """The quadratic form x'L'Rx of each row x, such as a leverage: (problems, cells).

        `left` and `right` are L and R, of shape (problems, vectors, columns).
        """
        if isinstance(self.border, DenseRows) and not self.n_levels:
            return self.border.squared_lengths(left, right)
        result = np.zeros(())
        for row in range(left.shape[1]):  # one at a time, to hold nothing of cells by columns
            first = self.times(left[:, row])
            result = result + first * (first if right is left else self.times(right[:, row]))
        return result

    def at_cells(self, levels: np.ndarray) -> np.ndarray:
        """Each cell's entry of `levels`, (problems, levels), or 0 for none: (problems, cells)."""
        padded = np.hstack([levels, np.zeros((len(levels), 1))])
        if len(self.codes) == 1:
            return padded.take(self.codes[0], axis=1, mode="clip")
        return np.take_along_axis(padded, self.codes, 1)

    def level_totals(self, values: np.ndarray) -> np.ndarray:
        """The sums within each level: from (problems, cells) to (problems, levels)."""
        return _level_totals(self.codes, self.n_levels, values)


def by_stratum(rows: np.ndarray, stratum: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """``row @ matrices[stratum]`` for every row, in bounded memory.

    `rows` is (rows, m), `stratum` (rows,), `matrices` (strata, m, n), and the result (rows, n).
    """
    if len(matrices) == 1:
        return rows @ matrices[0]
    result = np.empty((len(rows), matrices.shape[2]))
    step = BATCH_ENTRIES // matrices[0].size
    if step < len(rows) / len(matrices):  # copying a matrix for each row would be the slower way
        for number in np.unique(stratum):
            result[stratum == number] = rows[stratum == number] @ matrices[number]
        return result
    for start in range(0, len(rows), step + 1):
        part = slice(start, start + step + 1)
        result[part] = np.einsum("ij,ijk->ik", rows[part], matrices[stratum[part]])
    return result


def row_products(rows: np.ndarray, stratum: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """``row @ matrices[stratum] @ row`` for every row, such as a contrast's variance: (rows,)."""
    return np.einsum("ij,ij->i", by_stratum(rows, stratum, matrices), rows)
