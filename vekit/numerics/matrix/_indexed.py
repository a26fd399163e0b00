"""The products of one large stratum's design, worked out on its blocks.

If two blocks X and Z have the distinct rows U and V, and W is the diagonal of the cells' weights,

    X'WZ = U'TV,    where T[j, k] is the total weight of the cells with row j of U and row k of V

(Li and Wood 2020, Statistics and Computing 30, 19-25). Cells are sorted, so the blocks of the first
columns change seldom, and their sums are over runs of cells, which is several times quicker than by
an index.
"""

import copy
from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations
from math import prod
from typing import Any, Self

import numpy as np
from scipy import sparse

from vekit._grouping import combine, first_rows, totals
from vekit.numerics.matrix._blocks import SMALL_TABLE, WIDE, Block

# Blocks are merged while their distinct values stay this many times fewer than the cells. Each
# merger saves passes over the cells, at the price of a longer table.
_CELLS_PER_MERGED_VALUE = 16
# Narrow blocks that are no more numbers than this when written out become one, to save calls.
_FEW_NUMBERS = 1 << 18
# Merged blocks with a value for this share of the cells get one for each, and need no index.
_NEARLY_ALL = 0.8
# The products of each two columns are kept, for several problems to share, up to this many.
_FEW_PRODUCTS = 1 << 20

Placed = tuple[Block, np.ndarray]


@dataclass(frozen=True, eq=False)
class _ColumnGroup:
    """One block, or several merged, with its place among the border's columns.

    Attributes
    ----------
    values : dense or sparse array of shape (size, width)
    index : ndarray of shape (cells,)
        Each cell's row of `values`. Where `bounds` give runs instead, it is only a placeholder.
    columns : ndarray of shape (width,)
    bounds : ndarray of shape (size + 1,), or None
        If given, row `j` of `values` is that of the cells from ``bounds[j]`` to ``bounds[j + 1]``.
    """

    values: Any
    index: np.ndarray
    columns: np.ndarray
    bounds: np.ndarray | None = None

    @property
    def size(self) -> int:
        return self.values.shape[0]

    @property
    def cost(self) -> float:
        """The work of multiplying a weight by a row. Sparse values count as infinitely wide."""
        return self.values.shape[1] if isinstance(self.values, np.ndarray) else np.inf

    @cached_property
    def transposed(self) -> Any:
        """A copy, where that is small: NumPy scales long rows far quicker than many short ones."""
        small = isinstance(self.values, np.ndarray) and self.values.size <= _FEW_NUMBERS
        return self.values.T.copy() if small else self.values.T

    @cached_property
    def place(self) -> Any:
        """The `columns`, as a slice if they are a run: that is several times quicker to add to."""
        run = len(self.columns) > 0 and (np.diff(self.columns) == 1).all()
        return slice(self.columns[0], self.columns[-1] + 1) if run else self.columns

    @property
    def is_written(self) -> bool:
        """Whether each cell has its own row, in order."""
        return self.bounds is not None and self.size == len(self.index)

    def at_cells(self, amounts: np.ndarray) -> np.ndarray:
        """Give each cell the amount at its value: from (problems, size) to (problems, cells)."""
        if self.is_written:
            return amounts
        if self.bounds is None:
            return amounts.take(self.index, axis=1, mode="clip")  # the mode spares a check
        return np.repeat(amounts, np.diff(self.bounds), axis=1)

    def totals(self, weights: np.ndarray) -> np.ndarray:
        """The total weight at each value: from (problems, cells) to (problems, size)."""
        if self.is_written:
            return weights
        if self.bounds is None:
            return np.array([totals(self.index, self.size, row) for row in weights])
        return np.add.reduceat(weights, self.bounds[:-1], axis=1)

    def transposed_times(self, stacked: Any) -> np.ndarray:
        """``values.T`` times each matrix: from (problems * size, k) to (problems, width, k)."""
        if isinstance(self.values, np.ndarray) and isinstance(stacked, np.ndarray):
            return self.values.T @ stacked.reshape(-1, self.size, stacked.shape[1])
        starts = range(0, stacked.shape[0], self.size)
        return np.array(
            [_dense(self.values.T @ stacked[start : start + self.size]) for start in starts]
        )

    def squares(self, weights: np.ndarray) -> np.ndarray:
        """X'WX, (problems, width, width), for `weights` at the values, (problems, size)."""
        if len(weights) == 1 or self.size * self.cost**2 / 2 > _FEW_PRODUCTS:
            return np.array([_dense((self.transposed * row) @ self.values) for row in weights])
        products, place = self._products
        return (weights @ products).take(place, axis=1)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_products"}

    @cached_property
    def _products(self) -> tuple[np.ndarray, np.ndarray]:
        """The product of each two columns, (size, pairs), and each entry's pair, (width, width)."""
        width = self.values.shape[1]
        first, second = np.triu_indices(width)
        place = np.empty((width, width), int)
        place[first, second] = place[second, first] = np.arange(len(first))
        return np.multiply(self.values[:, first], self.values[:, second], order="C"), place


@dataclass(frozen=True)
class Indexed:
    """One stratum's border as a sum of `groups` of columns, beside any eliminated `factor`.

    All problems share it. Its methods take and return the same shapes as those of `DenseRows`.
    """

    groups: tuple[_ColumnGroup, ...]
    width: int
    factor: _ColumnGroup | None
    _patterns: dict[tuple[_ColumnGroup, _ColumnGroup, int], Any] = field(default_factory=dict)

    @classmethod
    def of(cls, blocks: list[Placed], width: int, codes: np.ndarray, n_levels: int) -> Self:
        """`codes`, (cells,), are the eliminated factor's. The code `n_levels` means no level."""
        levels = sparse.eye_array(n_levels + 1, n_levels, format="csr")
        factor = _ColumnGroup(levels, codes, np.arange(n_levels)) if n_levels else None
        return cls(tuple(_column_groups(blocks)), width, factor)

    def take(self, problems: np.ndarray | slice) -> Self:
        return self

    def times(self, coef: np.ndarray) -> np.ndarray:
        terms = (group.at_cells(coef[:, group.place] @ group.transposed) for group in self.groups)
        result = next(terms)
        for term in terms:
            result += term
        return result

    def transposed_times(self, values: np.ndarray) -> np.ndarray:
        result = np.zeros((len(values), self.width))
        for group in self.groups:
            result[:, group.place] += group.totals(values) @ group.values
        return result

    def gram(self, codes: np.ndarray, size: int, weights: np.ndarray) -> tuple[np.ndarray, ...]:
        """X'WX, and for the factor's levels the weighted sums of X and the sums of the weights."""
        margins = _Margins(weights)
        problems = len(weights)
        border = np.zeros((problems, self.width, self.width))
        for first, second in combinations(self.groups, 2):
            wider, narrower = (first, second) if first.cost >= second.cost else (second, first)
            product = wider.transposed_times(
                self._pair_weights(wider, narrower, margins) @ narrower.values
            )
            border[_submatrix(wider, narrower)] += product
        border += border.swapaxes(1, 2).copy()
        between = np.zeros((problems, self.width, size))
        levels = np.empty((problems, 0))
        if self.factor is not None:
            for group in self.groups:
                sums = _dense(self._pair_weights(self.factor, group, margins) @ group.values)
                sums = sums.reshape(problems, size + 1, -1)[:, :-1]  # without "no level"
                between[:, group.columns] += sums.swapaxes(1, 2)
            levels = margins[self.factor][:, :-1]
        for group in self.groups:
            border[_submatrix(group, group)] += group.squares(margins[group])
        return border, between, levels

    def _pair_weights(self, first: _ColumnGroup, second: _ColumnGroup, margins: "_Margins") -> Any:
        """The module's T, one problem below another: (problems * first.size, second.size).

        It is dense if that is small or no larger, and then its sums are saved in `margins`.
        """
        problems, cells = margins.weights.shape
        key = first, second, problems
        if key not in self._patterns:
            self._patterns[key] = _stacked_pattern(_pattern(first, second), problems)
        # SciPy checks every index of a new array, which takes longer than a small product.
        pairs = copy.copy(self._patterns[key])
        pairs.data = margins.weights.ravel()
        if first.size * second.size > max(cells, SMALL_TABLE):
            return pairs
        table = pairs.toarray().reshape(problems, first.size, second.size)
        margins[first], margins[second] = table.sum(axis=2), table.sum(axis=1)
        return table.reshape(-1, second.size)


class _Margins(dict[_ColumnGroup, np.ndarray]):
    """Each group's `totals` of the weights. Dense tables give most, and the rest are added up."""

    def __init__(self, weights: np.ndarray) -> None:
        self.weights = weights

    def __missing__(self, group: _ColumnGroup) -> np.ndarray:
        return group.totals(self.weights)


def _submatrix(rows: _ColumnGroup, columns: _ColumnGroup) -> tuple[Any, ...]:
    """The index of two groups' block in an array of (problems, border, border)."""
    if isinstance(rows.place, slice) or isinstance(columns.place, slice):
        return slice(None), rows.place, columns.place
    return slice(None), rows.columns[:, None], columns.columns


def _pattern(first: _ColumnGroup, second: _ColumnGroup) -> Any:
    """The sparsity pattern of T, with an entry for each cell, to be filled with its weight."""
    blank = np.broadcast_to(0.0, len(first.index))
    shape = first.size, second.size
    if first.bounds is not None:
        return sparse.csr_array((blank, second.index, first.bounds), shape)
    if second.bounds is not None:
        return sparse.csc_array((blank, first.index, second.bounds), shape)
    return sparse.coo_array((blank, (first.index, second.index)), shape)


def _stacked_pattern(pattern: Any, copies: int) -> Any:
    if copies == 1:
        return pattern
    entries = pattern.tocoo(copy=False)
    height, width = pattern.shape
    rows = (entries.row + height * np.arange(copies)[:, None]).ravel()
    columns = np.tile(entries.col, copies)
    blank = np.broadcast_to(0.0, len(rows))
    return sparse.coo_array((blank, (rows, columns)), (copies * height, width))


def _dense(values: Any) -> np.ndarray:
    return values if isinstance(values, np.ndarray) else values.toarray()


def _column_groups(blocks: list[Placed]) -> list[_ColumnGroup]:
    """One group for the blocks that are constant over long runs, and few for the rest."""
    cells = len(blocks[0][0].index)
    most_runs = cells // _CELLS_PER_MERGED_VALUE
    small = cells * sum(block.width for block, _ in blocks if block.width < WIDE) <= _FEW_NUMBERS
    most_values = np.inf if small else most_runs
    changes = np.zeros(cells - 1, bool)
    in_runs: list[Placed] = []
    mergers: list[list[Placed]] = []
    for block, columns in sorted(blocks, key=lambda placed: placed[0].size):
        block = block.filled()
        placed = block, columns
        more_changes = changes | (block.index[1:] != block.index[:-1])
        written = small and block.width < WIDE
        if (
            np.count_nonzero(more_changes) < most_runs
            and _can_join(in_runs, placed)
            and not written
        ):
            changes = more_changes
            in_runs.append(placed)
            continue
        with_room = [
            merger
            for merger in mergers
            if _can_join(merger, placed) and _most_values(merger) * block.size <= most_values
        ]
        if with_room:
            with_room[-1].append(placed)
        else:
            mergers.append([placed])
    groups = [_indexed_group(merger) for merger in mergers]
    if in_runs:
        bounds = np.concatenate([[0], np.flatnonzero(changes) + 1, [cells]])
        groups.append(_merged(in_runs, bounds[:-1], np.broadcast_to(0, cells), bounds))
    return groups


def _can_join(blocks: list[Placed], placed: Placed) -> bool:
    """Wide blocks stay apart, since each of a group's columns costs work in every product."""
    if not blocks:
        return True
    narrow = all(block.width < WIDE and not block.is_sparse for block, _ in (placed, *blocks))
    return narrow and not any(np.isin(placed[1], columns).any() for _, columns in blocks)


def _most_values(blocks: list[Placed]) -> int:
    """How many distinct rows these blocks could have when merged."""
    return prod(block.size for block, _ in blocks)


def _indexed_group(blocks: list[Placed]) -> _ColumnGroup:
    """Blocks merged at their distinct rows, or written out if nearly every cell has its own."""
    (block, columns), *others = blocks
    # NumPy would copy any other type of index at every lookup.
    if not others:
        return _ColumnGroup(block.values, block.index.astype(np.intp), columns)
    index, size = combine([(member.index, member.size) for member, _ in blocks], len(block.index))
    if size > _NEARLY_ALL * len(index):
        every = np.arange(len(index) + 1)
        return _merged(blocks, every[:-1], every[:-1], every)
    return _merged(blocks, first_rows(index, size), index.astype(np.intp))


def _merged(
    blocks: list[Placed], rows: np.ndarray, index: np.ndarray, bounds: np.ndarray | None = None
) -> _ColumnGroup:
    """The blocks side by side at these `rows`."""
    values = [block.values[block.index[rows]] for block, _ in blocks]
    columns = np.concatenate([columns for _, columns in blocks])
    return _ColumnGroup(
        values[0] if len(values) == 1 else np.hstack(values), index, columns, bounds
    )
