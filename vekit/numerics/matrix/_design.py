"""The design matrix of a whole study: blocks of columns, standardised within each stratum."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Self

import numpy as np
from scipy import sparse

from vekit._grouping import combine, first_rows, totals
from vekit.numerics.matrix._blocks import Block, stacked
from vekit.numerics.matrix._bordered import NO_FACTOR, split
from vekit.numerics.matrix._indexed import Indexed, Placed
from vekit.numerics.matrix._products import BatchMatrix, DenseRows

# A column whose range is below this share of its size differs only by rounding.
_ROUNDING = 1e-12
MAX_WRITTEN = 10**9  # numbers in any table of rows by columns: eight gigabytes


@dataclass(frozen=True)
class Scaling:
    """Each stratum's columns are ``(values - centre) / scale``; both are (strata, columns)."""

    centre: np.ndarray
    scale: np.ndarray


@dataclass(frozen=True)
class DesignMatrix:
    """The `blocks` side by side: a matrix of (rows, columns) that is seldom written out.

    Attributes
    ----------
    blocks : tuple of Block
        Each term's columns, before they are standardised.
    stratum : ndarray of shape (rows,)
    scaling : Scaling
    factor : slice
        The columns of the block that solvers eliminate, which is never centred. The other columns
        are the border (see `_bordered`).
    average : ndarray of shape (rows,), or None
        Marks rows at the average covariates, where all blocks but the first standardise to zero.
    """

    blocks: tuple[Block, ...]
    stratum: np.ndarray
    scaling: Scaling
    factor: slice
    average: np.ndarray | None = None

    @property
    def n_columns(self) -> int:
        return self.scaling.centre.shape[1]

    @property
    def n_border(self) -> int:
        return self.n_columns - (self.factor.stop - self.factor.start)

    def take(self, rows: np.ndarray) -> Self:
        blocks = tuple(block.take(rows) for block in self.blocks)
        average = None if self.average is None else self.average[rows]
        return replace(self, blocks=blocks, stratum=self.stratum[rows], average=average)

    def with_average_rows(self, stratum: np.ndarray, leading: np.ndarray) -> Self:
        """With rows added at the average covariates of each `stratum`, (added,).

        `leading`, (added, width), holds their values of the first block.
        """
        first, *rest = self.blocks
        added = np.arange(len(stratum))
        zeros = np.zeros(len(stratum), np.int8)
        blocks = [Block(stacked(first.values, leading), np.append(first.index, first.size + added))]
        blocks += [Block(block.values, np.append(block.index, zeros)) for block in rest]
        average = np.repeat([False, True], [len(self.stratum), len(stratum)])
        stratum = np.append(self.stratum, stratum)
        return replace(self, blocks=tuple(blocks), stratum=stratum, average=average)

    def distinct_rows(self) -> np.ndarray:
        """A code for each row, shared only by identical rows of one stratum: (rows,)."""
        columns = [(block.index, block.size) for block in self.blocks]
        return combine([(self.stratum, len(self.scaling.centre)), *columns], len(self.stratum))[0]

    def dense(self) -> np.ndarray:
        """The standardised (rows, columns) written out, for the few uses that are small."""
        if len(self.stratum) * self.n_columns > MAX_WRITTEN:
            raise ValueError(
                f"This method needs {len(self.stratum):,} rows of {self.n_columns:,} columns "
                f"written out, beyond the limit of {MAX_WRITTEN:,} numbers. Group the covariates."
            )
        return replace(self, factor=NO_FACTOR)._written(np.arange(len(self.stratum))[:, None])[:, 0]

    def border_and_level(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For some rows of one stratum, the border, (rows, border), and the factor's codes."""
        level = self._codes(rows) if self.factor != NO_FACTOR else np.zeros(len(rows), int)
        return self._written(rows[None])[0], level

    def predict(self, coef: np.ndarray) -> np.ndarray:
        """Each row times its stratum's `coef`, which are (strata, columns): (rows,)."""
        weights = coef / self.scaling.scale
        result = np.zeros(len(self.stratum))
        for block, columns in self._placed():
            keys = [(self.stratum, len(coef)), (block.index, block.size)]
            pair, size = combine(keys, len(result))
            first = first_rows(pair, size)
            values = block.values[block.index[first]]
            stratum = self.stratum[first]
            centre = self.scaling.centre[:, columns]
            weight = weights[:, columns]
            if block.is_sparse:
                entries = values.tocoo()
                terms = entries.data * weight[stratum[entries.row], entries.col]
                by_pair = np.bincount(entries.row, terms, size) - (centre * weight).sum(1)[stratum]
            else:
                by_pair = np.einsum("ij,ij->i", values - centre[stratum], weight[stratum])
            result += by_pair[pair]
        return result

    def stacked(self, rows: np.ndarray) -> BatchMatrix:
        """Small strata written out as a batch, from their `rows`: (problems, cells)."""
        return BatchMatrix(DenseRows(self._written(rows)), self._codes(rows), self.factor)

    def indexed(self, start: int, stop: int) -> BatchMatrix:
        """The rows of one large stratum, kept as blocks."""
        if (start, stop) not in self._indexed:
            rows = slice(start, stop)
            codes = self._codes(rows)
            n_levels = self.n_columns - self.n_border
            border = Indexed.of(list(self._standardised(rows)), self.n_border, codes, n_levels)
            self._indexed[start, stop] = BatchMatrix(border, codes[None], self.factor)
        return self._indexed[start, stop]

    @cached_property
    def _indexed(self) -> dict[tuple[int, int], BatchMatrix]:
        return {}

    def _placed(self) -> Iterator[tuple[Block, slice]]:
        return zip(self.blocks, column_ranges(self.blocks), strict=True)

    def _border(self) -> list[Block]:
        return [block for block, columns in self._placed() if columns != self.factor]

    def _border_scaling(self, stratum: np.ndarray | int) -> list[np.ndarray]:
        parts = self.scaling.centre, self.scaling.scale
        return [split(part[stratum], self.factor)[0] for part in parts]

    def _codes(self, rows: np.ndarray | slice) -> np.ndarray:
        """The eliminated factor's level in each of the `rows`; empty if there is no such factor."""
        for number, (block, columns) in enumerate(self._placed()):
            if columns == self.factor:
                codes = block.take(rows).levels().astype(np.intp)
                if number and self.average is not None:
                    codes[self.average[rows]] = block.width
                return codes
        return np.empty(0, np.int32) if isinstance(rows, slice) else np.empty((1, 0), np.int32)

    def _written(self, rows: np.ndarray) -> np.ndarray:
        """The standardised border at `rows`, (problems, cells), with the columns as a last axis."""
        parts = [block.take(rows).dense() for block in self._border()]
        values = np.concatenate([np.empty((*rows.shape, 0)), *parts], axis=2)
        centre, scale = self._border_scaling(self.stratum[rows[:, :1]])
        values -= centre
        values /= scale
        if self.average is not None:
            values[self.average[rows], self._leading_in_border :] = 0
        return values

    @property
    def _leading_in_border(self) -> int:
        """How many of the border's columns belong to the first block."""
        width = self.blocks[0].width
        return 0 if self.factor == slice(0, width) else width

    def _standardised(self, rows: slice) -> Iterator[Placed]:
        """One stratum's standardised blocks, each with its columns' positions in the border."""
        border = self._border()
        centre, scale = self._border_scaling(self.stratum[rows.start])
        for whole, columns in zip(border, column_ranges(border), strict=True):
            part = whole if len(self.scaling.centre) == 1 else whole.take(rows).compact()
            for block in _standardised(part, centre[columns], scale[columns]):
                if self.average is not None and columns.start >= self._leading_in_border:
                    block = block.zeroed(self.average[rows])
                yield block, np.arange(columns.start, columns.stop)


def _standardised(block: Block, centre: np.ndarray, scale: np.ndarray) -> Iterator[Block]:
    """One or two blocks whose sum is ``(block - centre) / scale``."""
    block = block.filled()
    if not block.is_sparse:
        yield Block((block.values - centre) / scale, block.index)
        return
    yield Block(sparse.csr_array(block.values @ sparse.diags_array(1 / scale)), block.index)
    if centre.any():  # subtracting it would fill the block in, so it is a block of one value
        yield Block(-(centre / scale)[None], np.zeros(len(block.index), np.int8))


def column_ranges(blocks: Sequence[Block]) -> list[slice]:
    ends = np.cumsum([0, *(block.width for block in blocks)]).tolist()
    return [slice(start, stop) for start, stop in pairwise(ends)]


def means_and_ranges(block: Block, bounds: np.ndarray, people: np.ndarray) -> Scaling:
    """Each stratum's column means, weighted by `people`, (rows,), and its columns' ranges.

    Stratum `s` has the rows from ``bounds[s]`` to ``bounds[s + 1]``. A constant column is centred
    on its value, and so becomes zero.
    """
    centre, scale = np.empty((2, len(bounds) - 1, block.width))
    for stratum, rows in enumerate(map(slice, bounds[:-1], bounds[1:])):
        part = block.take(rows)
        if part.size > len(part.index):
            part = part.compact()
        weight = totals(part.index, part.size, people[rows])
        present = part.values[weight > 0] if weight.any() else part.compact().values
        low, high = present.min(axis=0), present.max(axis=0)
        if part.is_sparse:
            low, high = low.toarray().ravel(), high.toarray().ravel()
        varies = high - low > _ROUNDING * np.maximum(np.abs(low), np.abs(high))
        centre[stratum] = np.where(varies, part.values.T @ weight / (weight.sum() or 1), low)
        scale[stratum] = np.where(varies, high - low, np.maximum(np.abs(high), 1))
    return Scaling(centre, scale)
