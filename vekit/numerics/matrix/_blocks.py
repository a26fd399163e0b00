"""A term's columns, stored once for each distinct value.

A factor is its codes, and a spline is its basis at the distinct values with an index, as in Li and
Wood (2020, Statistics and Computing 30, 19-25). Unlike there, nothing is rounded.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from vekit._grouping import combine, first_rows, renumber

# Indicators this wide are stored sparsely. Narrower ones are quicker as plain arrays.
WIDE = 20
# A table of fewer numbers is quicker dense, because of what each sparse call costs.
SMALL_TABLE = 1 << 14


@dataclass(frozen=True)
class Block:
    """A term's columns, whose row `i` is ``values[index[i]]``.

    `values` is a dense array or a sparse CSR array of shape (size, width), with a row for each
    distinct value. `index` is (rows,), or (problems, rows) in a batch.
    """

    values: Any
    index: np.ndarray

    @property
    def size(self) -> int:
        return self.values.shape[0]

    @property
    def width(self) -> int:
        return self.values.shape[1]

    @property
    def is_sparse(self) -> bool:
        return not isinstance(self.values, np.ndarray)

    @property
    def is_factor(self) -> bool:
        """Whether these are sparse indicators, of which at most one is 1 in any row."""
        if not self.is_sparse:
            return False
        return bool(np.diff(self.values.indptr).max() <= 1 and (self.values.data == 1).all())

    def levels(self) -> np.ndarray:
        """For a factor, the column that is 1 in each row, or `width` where none is: (rows,)."""
        level = np.full(self.size, self.width, np.int32)
        level[np.diff(self.values.indptr) > 0] = self.values.indices
        return level.take(self.index)

    def take(self, rows: np.ndarray | slice) -> "Block":
        return Block(self.values, self.index[rows])

    def compact(self) -> "Block":
        """Without the values that no row has."""
        index, size = renumber(self.index, self.size)
        if size == self.size:
            return self
        return Block(self.values[self.index[first_rows(index, size)]], index)

    def filled(self) -> "Block":
        """With dense values, if they are a small table."""
        small = self.is_sparse and self.size * self.width <= SMALL_TABLE
        return Block(self.values.toarray(), self.index) if small else self

    def dense(self) -> np.ndarray:
        """The columns written out, with shape (*index.shape, width)."""
        if not self.is_sparse:
            return self.values.take(self.index, axis=0)
        return self.values[self.index.ravel()].toarray().reshape(*self.index.shape, self.width)

    def zeroed(self, rows: np.ndarray) -> "Block":
        """With zeros in the rows marked."""
        values = stacked(self.values, np.zeros((1, self.width)))
        return Block(values, np.where(rows, np.intp(self.size), self.index))


def indicators(level: np.ndarray, width: int) -> Block:
    """An indicator column for each level. A row whose `level` is `width` is all zeros."""
    if width < WIDE:
        return Block(np.eye(width + 1, width), level)
    return Block(sparse.eye_array(width + 1, width, format="csr"), level)


def stacked(values: Any, more: np.ndarray) -> Any:
    """A block's `values` with `more` rows below them, dense or sparse as they were."""
    if isinstance(values, np.ndarray):
        return np.vstack([values, more])
    return sparse.vstack([values, sparse.csr_array(more)], format="csr")


def _aligned(first: Block, second: Block) -> tuple[Any, Any, np.ndarray]:
    """Both blocks' values at each distinct pair, and the index of the pairs."""
    columns = [(first.index, first.size), (second.index, second.size)]
    index, size = combine(columns, len(first.index))
    rows = first_rows(index, size)
    return first.values[first.index[rows]], second.values[second.index[rows]], index


def interaction(first: Block, second: Block) -> Block:
    """Every product of a column of each, with the first block's running fastest as in patsy."""
    left, right, index = _aligned(first, second)
    width = first.width * second.width
    if not (first.is_sparse or second.is_sparse) and (width < WIDE or _mostly_nonzero(left, right)):
        return Block((right[:, :, None] * left[:, None, :]).reshape(len(left), width), index)
    # Each entry on the left scales the whole of its row on the right.
    entries = sparse.coo_array(left)
    products = sparse.csr_array(right)[entries.row].tocoo()
    entry = products.row
    rows = entries.row[entry]
    columns = entries.col[entry] + first.width * products.col
    shape = left.shape[0], width
    return Block(
        sparse.csr_array((entries.data[entry] * products.data, (rows, columns)), shape), index
    )


def _mostly_nonzero(left: np.ndarray, right: np.ndarray) -> bool:
    """Whether most products are not zero, so that sparse storage would save nothing."""
    return bool(np.count_nonzero(left) * np.count_nonzero(right) > left.size * right.size / 2)
