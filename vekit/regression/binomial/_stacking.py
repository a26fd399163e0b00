"""A study's cells with their design matrix and link, and their division into batches.

Strata are independent regressions. Those of similar length are stacked, and solved together as one
`BinomialBatch`, whose module states the likelihood.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from vekit._grouping import add_up, combine, constant, first_rows, stored
from vekit.numerics._links import Link
from vekit.numerics.matrix._bordered import Bordered
from vekit.numerics.matrix._design import DesignMatrix, Scaling
from vekit.numerics.matrix._products import BATCH_ENTRIES
from vekit.positivity._likelihood import CellPeriods
from vekit.regression.binomial._likelihood import PER_CELL, BinomialBatch

# A stratum with more cells times columns than this stays in blocks. Below it, one BLAS call on
# the rows written out beats the blocks' many small calls.
_MOST_WRITTEN = 1 << 16
# What a solver holds for each cell, counted as so many columns.
_SOLVER_COLUMNS = 4


@dataclass(frozen=True)
class BinomialLikelihood:
    """Cells of counts, sorted by stratum. Each stratum has its own coefficients and `penalty`.

    Attributes
    ----------
    events, non_events, floor, span, offset : (cells,)
        As in `BinomialBatch`, and so is `baseline`.
    penalty : (strata, columns, columns)
        The matrix of the quadratic penalty.
    compared : (compared, compared)
        Contrasts involve only the first coefficients, and are unchanged if this matrix is applied
        to those.
    periods
        If given, their positivities are profiled out. Floor and span then hold for only one value
        of each positivity.
    """

    link: Link
    design: DesignMatrix
    events: np.ndarray
    non_events: np.ndarray
    floor: np.ndarray
    span: np.ndarray
    offset: np.ndarray
    baseline: np.ndarray
    penalty: Bordered
    compared: np.ndarray
    periods: CellPeriods | None = None

    @property
    def stratum(self) -> np.ndarray:
        return self.design.stratum

    @property
    def n_compared(self) -> int:
        return len(self.compared)

    @property
    def n_strata(self) -> int:
        return len(self.penalty)

    @property
    def n_columns(self) -> int:
        return self.design.n_columns

    @cached_property
    def starts(self) -> np.ndarray:
        """The position of each stratum's first cell: (strata,)."""
        return np.searchsorted(self.stratum, np.arange(self.n_strata, dtype=self.stratum.dtype))

    @cached_property
    def sizes(self) -> np.ndarray:
        """The number of cells in each stratum: (strata,)."""
        return np.diff(self.starts, append=len(self.events))

    @cached_property
    def perfect(self) -> bool:
        """As for a `BinomialBatch`. The likelihood then has one maximum, under either link."""
        exact = not (stored(self.floor).any() or (stored(self.span) != 1).any())
        return exact and self.periods is None

    def total(self, values: np.ndarray) -> np.ndarray:
        """The sum over each stratum's cells: from (cells,) to (strata,)."""
        return np.add.reduceat(values, self.starts, dtype=float)

    def take(self, cells: np.ndarray) -> Self:
        return replace(self, design=self.design.take(cells), **self._at(cells))

    def _at(self, index: Any) -> dict[str, Any]:
        """Everything that has a value for each cell, at this index."""
        periods = None if self.periods is None else self.periods.map(lambda values: values[index])
        return {name: getattr(self, name)[index] for name in PER_CELL} | {"periods": periods}

    def observed_as(self, arrays: dict[str, Any]) -> Self:
        """With each cell's floor, span and offset from `arrays`, and any rates of its period."""
        plain = {name: arrays[name] for name in PER_CELL if name in arrays}
        rates = {name: values for name, values in arrays.items() if name not in plain}
        periods = replace(self.periods, **rates) if self.periods is not None and rates else None
        return replace(self, periods=periods, **plain)

    def without_caches(self) -> Self:
        """For keeping: without what the design has cached."""
        return replace(self, design=replace(self.design))

    def of_strata(self, strata: np.ndarray) -> Self:
        """With these strata, in this order. One may be asked for many times."""
        cells = np.concatenate([np.r_[self.cells_of(stratum)] for stratum in strata])
        model = self.take(cells)
        scaling = self.design.scaling
        design = replace(
            model.design,
            stratum=np.arange(len(strata)).repeat(self.sizes[strata]),
            scaling=Scaling(scaling.centre[strata], scaling.scale[strata]),
        )
        return replace(model, design=design, penalty=self.penalty[strata])

    def merged(self, *apart: np.ndarray) -> tuple[Self, np.ndarray]:
        """Merge the cells that agree in their row of the design and in each of the codes `apart`.

        Also gives the position of each merged cell's first member.
        """
        keys = [(codes, int(codes.max()) + 1) for codes in (self.design.distinct_rows(), *apart)]
        codes, size = combine(keys, len(self.events))
        if size == len(self.events):
            return self, np.arange(size)
        first = first_rows(codes, size)
        events, non_events = add_up(codes, [self.events, self.non_events])
        return replace(self.take(first), events=events, non_events=non_events), first

    def with_average_cells(self, leading: np.ndarray) -> tuple[Self, np.ndarray]:
        """Add empty, error-free cells to every stratum, at its average covariates.

        `leading`, (new cells, leading columns), has their first columns. Also gives each cell's
        position in the original model, which is -1 for the new ones.
        """
        stratum = np.repeat(np.arange(self.n_strata), len(leading))
        design = self.design.with_average_rows(stratum, np.tile(leading, (self.n_strata, 1)))
        added = {name: np.full(len(stratum), float(name == "span")) for name in PER_CELL}
        arrays: dict[str, Any] = {k: np.append(getattr(self, k), added[k]) for k in PER_CELL}
        zeros = np.zeros(len(stratum), int)
        if self.periods is not None:
            arrays["periods"] = self.periods.map(lambda values: np.append(values, zeros))
        order = np.argsort(design.stratum, kind="stable")
        source = np.where(order < len(self.events), order, -1)
        return replace(self, design=design, **arrays).take(order), source

    def divided(self, divisor: np.ndarray) -> Self:
        """With each cell's counts, and its period's tests, over its `divisor`, (cells,)."""
        periods = self.periods
        if periods is not None:
            periods = replace(periods, n_tests=periods.n_tests / divisor)
        events, non_events = self.events / divisor, self.non_events / divisor
        return replace(self, events=events, non_events=non_events, periods=periods)

    def with_dispersion(self, dispersion: np.ndarray) -> Self:
        """The quasi-likelihood: counts and penalty over each stratum's dispersion."""
        if (dispersion == 1).all():
            return self
        divided = self.divided(dispersion[self.stratum])
        return replace(divided, penalty=self.penalty.divided(dispersion))

    def cells_of(self, stratum: int) -> slice:
        return slice(self.starts[stratum], self.starts[stratum] + self.sizes[stratum])

    def batches(
        self, strata: np.ndarray | None = None
    ) -> Iterator[tuple[np.ndarray, BinomialBatch]]:
        """Stack strata of similar length; a stratum may be asked for many times.

        Yields positions within `strata`, and their batch.
        """
        strata = np.arange(self.n_strata) if strata is None else strata
        order = np.lexsort([strata, -self.sizes[strata]])
        done = 0
        while done < len(order):
            first = strata[order[done]]
            longest = self.sizes[first]
            positions = order[done : done + self.room(longest)]
            if self._is_large(first):
                positions = positions[strata[positions] == first]
            else:  # padding may double the work, and a little more where strata are tiny
                positions = positions[self.sizes[strata[positions]] >= longest // 2 - 16]
            done += len(positions)
            yield positions, self.stack(strata[positions])

    def room(self, cells: int) -> int:
        """How many problems of this length one batch holds."""
        width = max(self.design.n_border, _SOLVER_COLUMNS)
        return max(1, BATCH_ENTRIES // (max(cells, self.n_columns) * width))

    def stack(self, strata: np.ndarray) -> BinomialBatch:
        """These strata as a batch, padded to the longest."""
        if (strata == strata[0]).all():
            cells, strata = self.cells_of(strata[0]), strata[:1]
            arrays = self._at((None, cells))
            real = constant(True, self.sizes[strata[0]])[None]
            if self._is_large(strata[0]):
                design = self.design.indexed(cells.start, cells.stop)
            else:
                design = self.design.stacked(np.arange(cells.start, cells.stop)[None])
        else:
            rows, real = self._padded(strata)
            arrays = self._at(rows)
            arrays["events"] *= real
            arrays["non_events"] *= real
            design = self.design.stacked(rows)
        penalty = self.penalty[strata]
        return BinomialBatch(
            self.link, design, real=real, penalty=penalty, baseline=self.baseline, **arrays
        )

    def store(self, target: np.ndarray, strata: np.ndarray, values: np.ndarray) -> None:
        """Put a batch's `values`, (problems, longest), in their places in `target`, (cells,)."""
        if len(strata) == 1:
            target[self.cells_of(strata[0])] = values[0]
        else:
            rows, real = self._padded(strata)
            target[rows[real]] = values[real]

    def _padded(self, strata: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cells' positions, and which are not padding. Both are (strata, longest)."""
        steps = np.arange(self.sizes[strata].max())
        real = steps < self.sizes[strata, None]
        return self.starts[strata, None] + steps * real, real

    def _is_large(self, stratum: int) -> bool:
        """Profiling a positivity needs the rows written out, however many they are."""
        return self.periods is None and self.sizes[stratum] * self.design.n_border > _MOST_WRITTEN
