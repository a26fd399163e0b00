"""The products of one large stratum's design, worked out on its blocks.

X'WZ needs only the weight at each pair of the two blocks' distinct values (Li and Wood 2020,
Statistics and Computing 30, 19-25). Cells are sorted, so the blocks of the first columns change
seldom, and their sums are over runs of cells, which is several times quicker than by an index.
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
class _Part:
    """A block in the `columns` that it names. With `bounds`, its values follow in runs of cells."""

    values: Any
    index: np.ndarray
    columns: np.ndarray
    bounds: np.ndarray | None = None

    @property
    def size(self) -> int:
        return self.values.shape[0]

    @property
    def cost(self) -> float:
        """Of multiplying each cell's weight by its row."""
        return self.values.shape[1] if isinstance(self.values, np.ndarray) else np.inf

    @cached_property
    def transposed(self) -> Any:
        """A copy, where that is small: NumPy scales long rows far quicker than many short ones."""
        small = isinstance(self.values, np.ndarray) and self.values.size <= _FEW_NUMBERS
        return self.values.T.copy() if small else self.values.T

    @cached_property
    def place(self) -> Any:
        """The `columns`, as a slice if they are a run: that is several times quicker to add to."""
        run = (np.diff(self.columns) == 1).all() and len(self.columns)
        return slice(self.columns[0], self.columns[-1] + 1) if run else self.columns

    @property
    def is_written(self) -> bool:
        """Whether each cell has its own row, in order."""
        return self.bounds is not None and self.size == len(self.index)

    def at_cells(self, amounts: np.ndarray) -> np.ndarray:
        if self.is_written:
            return amounts
        if self.bounds is None:
            return amounts.take(self.index, axis=1, mode="clip")  # the mode spares a check
        return np.repeat(amounts, np.diff(self.bounds), axis=1)

    def totals(self, weights: np.ndarray) -> np.ndarray:
        """Each problem's weight at each value."""
        if self.is_written:
            return weights
        if self.bounds is None:
            return np.array([totals(self.index, self.size, each) for each in weights])
        return np.add.reduceat(weights, self.bounds[:-1], axis=1)

    def transposed_times(self, stacked: Any) -> np.ndarray:
        """The problems are `stacked` one below another, each with a row for every value."""
        if isinstance(self.values, np.ndarray) and isinstance(stacked, np.ndarray):
            return self.values.T @ stacked.reshape(-1, self.size, stacked.shape[1])
        starts = range(0, stacked.shape[0], self.size)
        return np.array([_dense(self.values.T @ stacked[at : at + self.size]) for at in starts])

    def squares(self, weights: np.ndarray) -> np.ndarray:
        """X'WX, for each problem's weights at the values."""
        if len(weights) == 1 or self.size * self.cost**2 / 2 > _FEW_PRODUCTS:
            return np.array([_dense((self.transposed * each) @ self.values) for each in weights])
        products, place = self._products
        return (weights @ products).take(place, axis=1)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_products"}

    @cached_property
    def _products(self) -> tuple[np.ndarray, np.ndarray]:
        """Those of the upper triangle, and the place among them of every entry of the square."""
        width = self.values.shape[1]
        (first, second), place = np.triu_indices(width), np.empty((width, width), int)
        place[first, second] = place[second, first] = np.arange(len(first))
        return np.multiply(self.values[:, first], self.values[:, second], order="C"), place


@dataclass(frozen=True)
class Indexed:
    """One stratum's columns as a sum of `parts`, beside any eliminated `factor`."""

    parts: tuple[_Part, ...]
    width: int
    factor: _Part | None
    _patterns: dict[tuple[_Part, _Part, int], Any] = field(default_factory=dict)

    @classmethod
    def of(cls, blocks: list[Placed], width: int, codes: np.ndarray, n_levels: int) -> Self:
        """`codes` are the eliminated factor's, with `n_levels` for none of them."""
        levels = sparse.eye_array(n_levels + 1, n_levels, format="csr")
        factor = _Part(levels, codes, np.arange(n_levels)) if n_levels else None
        return cls(tuple(_parts(blocks)), width, factor)

    def take(self, problems: np.ndarray | slice) -> Self:
        return self

    def times(self, coef: np.ndarray) -> np.ndarray:
        found = (part.at_cells(coef[:, part.place] @ part.transposed) for part in self.parts)
        result = next(found)
        for each in found:
            result += each
        return result

    def transposed_times(self, values: np.ndarray) -> np.ndarray:
        result = np.zeros((len(values), self.width))
        for part in self.parts:
            result[:, part.place] += part.totals(values) @ part.values
        return result

    def gram(self, codes: np.ndarray, size: int, weights: np.ndarray) -> tuple[np.ndarray, ...]:
        """X'WX, and for the factor's levels the weighted sums of X and the sums of the weights."""
        margins, problems = _Margins(weights), len(weights)
        border = np.zeros((problems, self.width, self.width))
        for first, second in combinations(self.parts, 2):
            near, far = (first, second) if first.cost >= second.cost else (second, first)
            product = near.transposed_times(self._pairs(near, far, margins) @ far.values)
            border[_crossing(near, far)] += product
        border += border.swapaxes(1, 2).copy()
        between, levels = np.zeros((problems, self.width, size)), np.empty((problems, 0))
        if self.factor is not None:
            for part in self.parts:
                sums = _dense(self._pairs(self.factor, part, margins) @ part.values)
                between[:, part.columns] += sums.reshape(problems, size + 1, -1)[:, :-1].swapaxes(
                    1, 2
                )
            levels = margins[self.factor][:, :-1]
        for part in self.parts:
            border[_crossing(part, part)] += part.squares(margins[part])
        return border, between, levels

    def _pairs(self, first: _Part, second: _Part, margins: "_Margins") -> Any:
        """The weight at each pair of values, problem below problem: dense if that is no larger."""
        problems, cells = margins.weights.shape
        if (key := (first, second, problems)) not in self._patterns:
            self._patterns[key] = _stacked(_pattern(first, second), problems)
        # SciPy checks every index of a new array, which takes longer than a small product.
        pairs = copy.copy(self._patterns[key])
        pairs.data = margins.weights.ravel()
        if first.size * second.size > max(cells, SMALL_TABLE):
            return pairs
        table = pairs.toarray().reshape(problems, first.size, second.size)
        margins[first], margins[second] = table.sum(axis=2), table.sum(axis=1)
        return table.reshape(-1, second.size)


class _Margins(dict[_Part, np.ndarray]):
    """Each part's weight at its values. Tables of pairs give most, and the rest are added up."""

    def __init__(self, weights: np.ndarray) -> None:
        self.weights = weights

    def __missing__(self, part: _Part) -> np.ndarray:
        return part.totals(self.weights)


def _crossing(rows: _Part, columns: _Part) -> tuple[Any, ...]:
    if isinstance(rows.place, slice) or isinstance(columns.place, slice):
        return slice(None), rows.place, columns.place
    return slice(None), rows.columns[:, None], columns.columns


def _pattern(first: _Part, second: _Part) -> Any:
    blank, shape = np.broadcast_to(0.0, len(first.index)), (first.size, second.size)
    if first.bounds is not None:
        return sparse.csr_array((blank, second.index, first.bounds), shape)
    if second.bounds is not None:
        return sparse.csc_array((blank, first.index, second.bounds), shape)
    return sparse.coo_array((blank, (first.index, second.index)), shape)


def _stacked(pattern: Any, copies: int) -> Any:
    if copies == 1:
        return pattern
    entries, (height, width) = pattern.tocoo(copy=False), pattern.shape
    at = (entries.row + height * np.arange(copies)[:, None]).ravel(), np.tile(entries.col, copies)
    return sparse.coo_array((np.broadcast_to(0.0, len(at[0])), at), (copies * height, width))


def _dense(values: Any) -> np.ndarray:
    return values if isinstance(values, np.ndarray) else values.toarray()


def _parts(blocks: list[Placed]) -> list[_Part]:
    """One part for the blocks that run, and as few as will do for the rest."""
    cells = len(blocks[0][0].index)
    most_runs = cells // _CELLS_PER_MERGED_VALUE
    few = cells * sum(block.width for block, _ in blocks if block.width < WIDE) <= _FEW_NUMBERS
    most = np.inf if few else most_runs
    changes, running, groups = np.zeros(cells - 1, bool), list[Placed](), list[list[Placed]]()
    for block, columns in sorted(blocks, key=lambda placed: placed[0].size):
        placed = (block := block.filled()), columns
        more, written = changes | (block.index[1:] != block.index[:-1]), few and block.width < WIDE
        if np.count_nonzero(more) < most_runs and _joins(running, placed) and not written:
            changes = more
            running.append(placed)
        elif room := [g for g in groups if _joins(g, placed) and _size(g) * block.size <= most]:
            room[-1].append(placed)
        else:
            groups.append([placed])
    parts = [_scattered(group) for group in groups]
    if running:
        bounds = np.concatenate([[0], np.flatnonzero(changes) + 1, [cells]])
        parts.append(_merged(running, bounds[:-1], np.broadcast_to(0, cells), bounds))
    return parts


def _joins(group: list[Placed], placed: Placed) -> bool:
    """Wide blocks stay apart, since each of a part's columns costs work in every product."""
    narrow = all(block.width < WIDE and not block.is_sparse for block, _ in (placed, *group))
    return not group or (narrow and not any(np.isin(placed[1], at).any() for _, at in group))


def _size(group: list[Placed]) -> int:
    return prod(block.size for block, _ in group)


def _scattered(group: list[Placed]) -> _Part:
    (block, columns), *others = group
    # NumPy would copy any other type of index at every lookup.
    if not others:
        return _Part(block.values, block.index.astype(np.intp), columns)
    index, size = combine([(each.index, each.size) for each, _ in group], len(block.index))
    if size > _NEARLY_ALL * len(index):
        every = np.arange(len(index) + 1)
        return _merged(group, every[:-1], every[:-1], every)
    return _merged(group, first_rows(index, size), index.astype(np.intp))


def _merged(
    group: list[Placed], rows: np.ndarray, index: np.ndarray, bounds: np.ndarray | None = None
) -> _Part:
    """The blocks side by side at these `rows`."""
    values = [block.values[block.index[rows]] for block, _ in group]
    columns = np.concatenate([columns for _, columns in group])
    return _Part(values[0] if len(values) == 1 else np.hstack(values), index, columns, bounds)
