"""A regression's columns: the design's leading ones, then any curve, then the covariates.

In each stratum, the linear predictor of a row with exposure level v, time t and covariates x is

    eta = leading(v)' a + f_v(t) + ((x - centre) / scale)' g,

and a log ratio is a contrast of the first coefficients, which are called the compared ones.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from vekit._grouping import constant
from vekit.numerics._intervals import DIVERGED_VARIANCE
from vekit.numerics._result import Targets
from vekit.numerics.matrix._aliasing import Aliasing
from vekit.numerics.matrix._blocks import Block, indicators
from vekit.numerics.matrix._bordered import NO_FACTOR
from vekit.numerics.matrix._design import DesignMatrix, Scaling, column_ranges, means_and_ranges
from vekit.regression.terms._covariates import Covariates
from vekit.regression.terms._curve import Curve
from vekit.study._rows import Rows
from vekit.study._study import CodedStudy

# Over all strata, in the matrices that a fit inverts and keeps. It holds several at once, so this
# many take a few gigabytes.
MAX_MATRIX_ENTRIES = 10**8


class Leading(ABC):
    """A design's own columns, and how VE follows from the coefficients."""

    @property
    @abstractmethod
    def width(self) -> int:
        """The number of leading columns."""

    @abstractmethod
    def block(self, rows: Rows) -> Block:
        """The rows' values in those columns: (rows, width)."""

    @property
    def spans_constant(self) -> bool:
        """Whether covariates can be centred without changing the model."""
        return True

    def n_compared(self, columns: "Columns") -> int:
        """How many of the first coefficients a VE involves."""
        return columns.n_effects

    def relative(self, size: int) -> np.ndarray:
        """A (size, size) map of the compared coefficients, which drops what contrasts cancel."""
        return np.eye(size)

    def contrast(self, values: np.ndarray) -> np.ndarray:
        """From rows' `values` to their weights in the log ratio. Both are (rows, compared)."""
        return values

    def targets(self, columns: "Columns", rows: Rows, aliasing: Aliasing, average: bool) -> Targets:
        """Each row's contrast, and whether it is estimable."""
        contrast = self.contrast(columns.compared(rows, average))
        return Targets(
            rows.stratum, rows.level, contrast, aliasing.estimable(contrast, rows.stratum)
        )


@dataclass(frozen=True)
class Groups(Leading):
    """A coefficient for each exposure level's risk. Covariates cancel from their comparison."""

    n_levels: int

    @property
    def width(self) -> int:
        return self.n_levels

    def block(self, rows: Rows) -> Block:
        return indicators(rows.level, self.n_levels)

    def relative(self, size: int) -> np.ndarray:
        return np.eye(size) - np.outer(np.arange(size) < self.n_levels, np.eye(1, size))

    def contrast(self, values: np.ndarray) -> np.ndarray:
        return values - np.eye(1, values.shape[1])


@dataclass(frozen=True)
class Ratios(Leading):
    """A log ratio for each level but the reference, where the baseline is conditioned away."""

    n_levels: int

    @property
    def width(self) -> int:
        return self.n_levels - 1

    def block(self, rows: Rows) -> Block:
        return indicators((rows.level - 1) % self.n_levels, self.width)


@dataclass(frozen=True)
class Intercept(Leading):
    """The comparison is with an offset, so the whole predictor is the log ratio."""

    @property
    def width(self) -> int:
        return 1

    def block(self, rows: Rows) -> Block:
        return Block(np.ones((1, 1)), constant(0, len(rows)))

    def n_compared(self, columns: "Columns") -> int:
        return columns.n_columns


@dataclass(frozen=True)
class Terms:
    """What a regression is to have, beside the study's covariates.

    With `eliminate`, solvers may absorb the largest factor by a Schur complement, which lets it
    have very many levels. It is then not centred, so that is for fits that put no prior or bound on
    the leading coefficients.
    """

    leading: Leading
    curve: Curve | None = None
    eliminate: bool = False

    def effects(self, rows: Rows) -> list[Block]:
        """The blocks before the covariates."""
        return [self.leading.block(rows), *([self.curve.block(rows)] if self.curve else [])]


@dataclass(frozen=True)
class Columns:
    """The terms as learned from a study, to give the same columns for any rows.

    Covariates are centred on each stratum's average person and scaled by their range. The leading
    coefficients then describe the average person, where their priors apply, and a stratum is fitted
    exactly as it would be alone. The arrays of `scaling` are (strata, columns). The first
    `n_effects` columns are not covariates, and `factor` has the columns of any eliminated factor.
    """

    terms: Terms
    covariates: Covariates | None
    scaling: Scaling
    factor: slice
    n_effects: int

    @property
    def n_columns(self) -> int:
        return self.scaling.centre.shape[1]

    @property
    def n_compared(self) -> int:
        return self.terms.leading.n_compared(self)

    @property
    def curve_columns(self) -> slice:
        return slice(self.terms.leading.width, self.n_effects)

    def covariate_names(self) -> list[str]:
        return [] if self.covariates is None else self.covariates.names()

    def smoothing_weights(self) -> np.ndarray:
        """How the smoothing parameters penalise each column: (columns, parameters)."""
        weights = np.zeros((0, 0)) if self.terms.curve is None else self.terms.curve.weights
        return np.pad(
            weights, [(self.curve_columns.start, self.n_columns - self.n_effects), (0, 0)]
        )

    def design(self, rows: Rows) -> DesignMatrix:
        covariates = [] if self.covariates is None else self.covariates.blocks(rows.table)
        blocks = (*self.terms.effects(rows), *covariates)
        return DesignMatrix(blocks, rows.stratum, self.scaling, self.factor)

    def targets(self, rows: Rows, aliasing: Aliasing, average: bool = False) -> Targets:
        """The ratio that applies to each row: at its own covariates, or at the `average` ones."""
        return self.terms.leading.targets(self, rows, aliasing, average)

    def compared(self, rows: Rows, average: bool) -> np.ndarray:
        """The rows' values in the columns that a VE involves: (rows, compared)."""
        if len(rows) and self.n_compared > self.n_effects and not average:
            return self.design(rows).dense()
        values = np.zeros((len(rows), self.n_compared))
        if len(rows):
            values[:, : self.n_effects] = np.hstack([b.dense() for b in self.terms.effects(rows)])
        return values


def learn_columns(study: CodedStudy, terms: Terms) -> tuple[Columns, DesignMatrix]:
    """The columns, and the design of the study's cells."""
    cells, formula = study.cells, study.coding.formula
    covariates = None
    blocks = terms.effects(cells)
    first_covariate = len(blocks)
    n_effects = sum(block.width for block in blocks)
    if formula is not None:
        covariates, covariate_blocks = Covariates.learn(formula, cells.table, terms.eliminate)
        blocks += covariate_blocks
    largest = _largest_factor(blocks, first_covariate) if terms.eliminate else None
    if covariates is not None and largest is not None and largest >= first_covariate:
        covariates, blocks[largest] = covariates.rebased(
            largest - first_covariate, blocks[largest], cells
        )
    ranges = column_ranges(blocks)
    factor = NO_FACTOR if largest is None else ranges[largest]
    _check_size(len(study.strata), ranges[-1].stop, factor, n_effects)

    centre = np.zeros((len(study.strata), ranges[-1].stop))
    scale = np.ones(centre.shape)
    bounds = np.searchsorted(cells.stratum, np.arange(len(centre) + 1))
    for block, columns in list(zip(blocks, ranges, strict=True))[first_covariate:]:
        if columns != factor:
            block_scaling = means_and_ranges(block, bounds, cells.trials)
            if terms.leading.spans_constant:
                centre[:, columns] = block_scaling.centre
            scale[:, columns] = block_scaling.scale
    scaling = Scaling(centre, scale)
    design = DesignMatrix(tuple(blocks), cells.stratum, scaling, factor)
    return Columns(terms, covariates, scaling, factor, n_effects), design


def _largest_factor(blocks: list[Block], first_covariate: int) -> int | None:
    """The widest factor's block, among the exposure and the covariates; never a curve's."""
    factors = [
        number for number in (0, *range(first_covariate, len(blocks))) if blocks[number].is_factor
    ]
    return max(factors, key=lambda number: blocks[number].width, default=None)


def _check_size(n_strata: int, n_columns: int, factor: slice, n_effects: int) -> None:
    n_border = n_columns - (factor.stop - factor.start)
    entries = n_strata * n_columns * max(n_border, n_effects)
    if entries > MAX_MATRIX_ENTRIES:
        raise ValueError(
            f"The model has {n_columns:,} columns in each of {n_strata:,} strata. Its matrices "
            f"would hold {entries:,} numbers, beyond the limit of {MAX_MATRIX_ENTRIES:,}. Use "
            "fewer strata in by, or fewer levels of the exposure or the covariates."
        )


def without_diverged_trends(columns: Columns, variances: np.ndarray) -> Curve | None:
    """The curves, made constant where a linear trend has diverged; None if none has.

    `variances` are the coefficients': (strata, columns).
    """
    if (curve := columns.terms.curve) is None:
        return None
    diverged = np.zeros(curve.width.shape, bool)
    diverged[:, 1:] = variances[:, columns.curve_columns][:, :: curve.size] > DIVERGED_VARIANCE
    diverged &= curve.width > 0
    return replace(curve, flat=curve.flat | diverged) if diverged.any() else None
