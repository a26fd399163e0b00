"""Each stratum's cells and columns as the engine's members of sets."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from vekit import _progress
from vekit._findings import Finding
from vekit._grouping import add_up, combine, first_rows
from vekit.accuracy._model import cube
from vekit.designs.cohort_matched._design import Arrangement, SetDesign
from vekit.designs.cohort_matched._likelihood import SetBatch, SetLikelihood
from vekit.designs.cohort_matched._members import Cases, Members, Stays, lay_out
from vekit.numerics._result import Targets
from vekit.numerics.matrix._aliasing import Aliasing, redundant_columns
from vekit.numerics.matrix._design import DesignMatrix, column_ranges
from vekit.numerics.posterior._nodes import Observation
from vekit.positivity._likelihood import FalseRateBound
from vekit.positivity._periods import NEEDS_POSITIVITY
from vekit.regression._driver import RegressionModel
from vekit.regression._observation import ObservationModel, TestResult, observed_cells
from vekit.regression.terms._curve import Curve
from vekit.regression.terms._terms import Columns, Ratios, Terms, learn_columns
from vekit.study._coding import Coding
from vekit.study._patterns import accuracy_patterns
from vekit.study._rows import Cells, Rows
from vekit.study._sample import Sample
from vekit.study._study import CodedStudy
from vekit.study.formula._syntax import formula_columns
from vekit.study.tables._coded import Column, Table
from vekit.study.tables._groups import group_rows
from vekit.study.tables._time import dates

PINNED = 1e14  # a penalty that holds a coefficient at zero


@dataclass(frozen=True)
class Layout:
    """A `stratum`'s `likelihood` with a perfect test, and what ties it to its `cells`.

    Its patterns are a run of the study's `patterns`. `case` places the cells that have events among
    the likelihood's cases. `effects` are the level and time of each row of its effects.
    """

    stratum: int
    cells: Cells
    arrangement: Arrangement
    stays: Stays
    case: np.ndarray
    patterns: slice
    effects: Rows
    likelihood: SetLikelihood


def distinct_patterns(cells: Cells, covariates: str | None) -> tuple[Cells, np.ndarray]:
    """One cell for each stratum, covariates and accuracy, and every cell's place among them."""
    own = [(codes, int(codes.max()) + 1) for codes in (cells.stratum, cells.pattern)]
    place, size = combine([*own, *cells.table.keys(formula_columns(covariates))], len(cells))
    events, others = add_up(place, [cells.events, cells.others])
    return replace(cells.take(first_rows(place, size)), events=events, others=others), place


def layouts(
    design: SetDesign, cells: Cells, columns: Columns, patterns: DesignMatrix, place: np.ndarray
) -> Iterator[Layout]:
    """For the strata that have cells, which are sorted by stratum."""
    numbers = np.arange(len(columns.scaling.centre) + 1, dtype=cells.stratum.dtype)
    bounds, starts = (np.searchsorted(each.stratum, numbers) for each in (cells, patterns))
    for stratum in np.flatnonzero(np.diff(bounds)).tolist():
        rows, own = slice(*bounds[stratum:][:2]), slice(*starts[stratum:][:2])
        some = cells if np.ptp(bounds[stratum:][:2]) == len(cells) else cells.take(np.r_[rows])
        arranged, pattern = design.arrange(some), place[rows].astype(np.intp) - own.start
        if arranged.cells is not None:
            some, pattern = some.take(arranged.cells), pattern[arranged.cells]
        covariates = _covariates(columns, patterns, stratum, own)
        presence, stays, lane, part = lay_out(
            arranged.lane,
            arranged.first,
            arranged.end,
            arranged.amount,
            pattern,
            own.stop - own.start,
        )
        row = first_rows(arranged.lane, int(arranged.lane.max(initial=-1)) + 1)[lane]
        time = arranged.time[part] - arranged.origin[row]
        effects, effect = _effects(columns, stratum, some.level[row], time)
        cases, case = _cases(stays, presence.kept, arranged.events)
        values = columns.compared(effects, average=True)
        members = Members(presence, values, effect, part, len(arranged.time), covariates, cases)
        likelihood = SetLikelihood(members, design.ties(arranged, members), arranged.pools)
        yield Layout(stratum, some, arranged, stays, case, own, effects, likelihood)


def _covariates(columns: Columns, patterns: DesignMatrix, stratum: int, rows: slice) -> Any:
    """Sparse if a wide factor makes most of them, which then stays uncentred."""
    centre, scale = columns.scaling.centre[stratum], columns.scaling.scale[stratum]
    parts = [np.empty((rows.stop - rows.start, 0))]
    for block, at in zip(patterns.blocks, column_ranges(patterns.blocks), strict=True):
        if at.start < columns.n_effects:
            continue
        if block.is_sparse:
            parts.append(block.values[block.index[rows]] @ sparse.diags_array(1 / scale[at]))
        else:
            parts.append((block.take(rows).dense() - centre[at]) / scale[at])
    if any(map(sparse.issparse, parts)):
        return sparse.hstack(list(map(sparse.csr_array, parts)), format="csr")
    return np.hstack(parts)


def _effects(
    columns: Columns, stratum: int, level: np.ndarray, time: np.ndarray
) -> tuple[Rows, np.ndarray]:
    """The distinct levels and times of a curve, and each slot's place among them."""
    curve = columns.terms.curve
    time = np.where((level > 0) & (curve is not None), time, 0)
    place, first = group_rows([level, time], len(level), sort=True)
    table = Table({}, pd.RangeIndex(len(first)), np.arange(len(first)))
    if curve is not None:
        values = pd.Series(dates(time[first]) if curve.dated else time[first])
        table = table.with_column(curve.column, Column.of(values))
    return Rows(table, np.full(len(first), stratum), level[first]), place.astype(np.intp)


def _cases(stays: Stays, kept: np.ndarray, events: np.ndarray) -> tuple[Cases, np.ndarray]:
    rows = np.flatnonzero(events)
    slot, pattern = np.searchsorted(kept, stays.exit[rows] - 1), stays.pattern[rows]
    place, first = group_rows([slot, pattern], len(rows), sort=True)
    count = np.bincount(place, events[rows], len(first)).astype(float)
    return Cases(slot[first], pattern[first], count), place


@dataclass(frozen=True)
class SetObserved(ObservationModel):
    """How the test sees each stratum's likelihood, whose patterns have these of its `patterns`."""

    likelihoods: Sequence[SetLikelihood]
    patterns: Sequence[np.ndarray]

    @classmethod
    def of(cls, observed: ObservationModel, found: Sequence[Layout]) -> "SetObserved":
        patterns = [observed.pattern[each.patterns] for each in found]
        likelihoods = [each.likelihood for each in found]
        return cls(**vars(observed), likelihoods=likelihoods, patterns=patterns)

    def __call__(self, u: np.ndarray) -> Observation:
        """With what the positivity itself says of the false-positive rate."""
        seen = super().__call__(u)
        if not seen.floor.any():
            return seen
        false_rate = seen.floor @ self._shares
        return replace(seen, log_likelihood=self._bound.log_probability(false_rate))

    @cached_property
    def _shares(self) -> np.ndarray:
        """Each pattern's share of the people whom the cases came from."""
        pairs, size = zip(self.likelihoods, self.patterns, strict=True), len(self.frame)
        found = np.sum(
            [np.bincount(at, each.pattern_weights(), size) for each, at in pairs], axis=0
        )
        return found / max(found.sum(), 1e-300)

    @cached_property
    def _bound(self) -> FalseRateBound:
        columns = []
        for each in self.likelihoods:
            cases, periods = each.members.part_cases, each.pools.periods
            if periods is None:
                columns.append([cases, each.pools.positivity, np.full(len(cases), np.inf)])
            else:
                columns.append([periods.total(cases), periods.positivity, periods.n_tests])
        return FalseRateBound.of(*np.hstack(columns))

    def likelihoods_at(self, u: np.ndarray) -> list[SetLikelihood]:
        """At the first of these points of the test's unknowns."""
        seen = super().__call__(u)
        rate, sensitivity = seen.floor[0], seen.floor[0] + seen.span[0]
        pairs = zip(self.likelihoods, self.patterns, strict=True)
        return [each.seen(sensitivity[pattern], rate[pattern]) for each, pattern in pairs]


@dataclass(frozen=True, kw_only=True)
class SetModel(RegressionModel):
    """`study` has the cells that are fitted, and `tally` the amounts that are reported.

    `spread` is the information with no effects at all. The columns that are `redundant` are pinned.
    """

    observed: SetObserved
    tally: CodedStudy
    design: SetDesign
    layouts: list[Layout]
    spread: np.ndarray
    redundant: np.ndarray

    def batches(self, likelihoods: Sequence[SetLikelihood]) -> list[SetBatch]:
        pairs = zip(likelihoods, self.redundant, strict=True)
        return [SetBatch.of(each, np.diag(PINNED * pinned)) for each, pinned in pairs]

    def with_curve(self, curve: Curve) -> "SetModel":
        found = set_model(self.study, self.tally, self.design, curve)
        return replace(found, unknowns=self.unknowns)

    def predictor(self, coef: np.ndarray, unknowns: np.ndarray) -> "SetPredictor":
        return SetPredictor(self.design, self.columns, self.aliasing, coef, unknowns)


def set_model(
    study: CodedStudy, tally: CodedStudy, design: SetDesign, curve: Curve | None
) -> SetModel:
    _progress.begin("forming the sets")
    patterns, place = distinct_patterns(study.cells, study.roles.covariates)
    terms = Terms(Ratios(study.coding.n_levels), curve)
    columns, matrix = learn_columns(replace(study, cells=patterns), terms)
    observed = observed_cells(patterns, TestResult(study.test))
    false_rates = observed(cube(study.test.n_parameters, 16)).floor
    design = replace(design, false_positives=bool(false_rates.any()))
    if design.false_positives and design.positivity.given is None:
        raise ValueError(NEEDS_POSITIVITY)
    found = list(layouts(design, study.cells, columns, matrix, place))

    nothing = np.zeros(columns.n_columns)
    squares, rest = np.stack([each.likelihood.at(nothing).information_terms() for each in found], 1)
    # A smoothing penalty will determine its columns even where no data do.
    penalised = np.diag(1.0 * columns.smoothing_weights().any(axis=1))
    aliasing, redundant = redundant_columns(squares + penalised, squares + rest + penalised)
    return SetModel(
        study=study,
        columns=columns,
        observed=SetObserved.of(observed, found),
        aliasing=aliasing,
        targets=columns.targets(tally.reported, aliasing),
        unknowns=np.full((1, study.test.n_parameters), 0.5),
        tally=tally,
        design=design,
        layouts=found,
        spread=squares + rest,
        redundant=redundant,
    )


@dataclass(frozen=True)
class SetPredictor:
    """What a fit keeps to answer for new rows."""

    design: SetDesign
    columns: Columns
    aliasing: Aliasing
    coef: np.ndarray
    unknowns: np.ndarray

    def targets(self, rows: Rows) -> Targets:
        return self.columns.targets(rows, self.aliasing)

    def check(self, rows: Rows) -> Iterator[Finding]:
        if (curve := self.columns.terms.curve) is not None:
            yield from curve.check_range(rows)

    def score(self, coding: Coding, sample: Sample) -> tuple[float, list[Finding]]:
        """The log-likelihood of new sets, for each of their cases."""
        sample, findings = self.design.prepare(sample)
        (cells, more), test = coding.to_score(sample), coding.reader.test
        pattern, about_test = accuracy_patterns(test, cells.table, cells.trials)
        cells = replace(cells, pattern=pattern).take(pattern >= 0)
        cells = cells.take(np.argsort(cells.stratum, kind="stable"))
        patterns, place = distinct_patterns(cells, coding.reader.roles.covariates)
        found = list(
            layouts(self.design, cells, self.columns, self.columns.design(patterns), place)
        )
        seen = SetObserved.of(observed_cells(patterns, TestResult(test)), found).likelihoods_at(
            self.unknowns
        )
        if not (events := sum(each.events for each in seen)):
            raise ValueError(
                "The rows given to score have no case to set against others. Use fewer folds, and "
                "keep a person's rows or a matched set together with cv=GroupKFold() and groups=."
            )
        pairs = zip(seen, found, strict=True)
        total = sum(each.at(self.coef[layout.stratum]).value for each, layout in pairs)
        findings += [*more, *about_test, *self.design.check_held_out(cells)]
        return float(total / events), findings
