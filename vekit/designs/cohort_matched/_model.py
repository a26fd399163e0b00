"""From a study's cells to a likelihood of sets for each stratum, for fitting and for scoring."""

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
from vekit.designs.cohort_matched._matched_sets import MatchedSets
from vekit.designs.cohort_matched._members import Members, SetCases, Spells, lay_out
from vekit.designs.cohort_matched._negative_controls import NegativeControls
from vekit.numerics.matrix._aliasing import redundant_columns
from vekit.numerics.matrix._design import DesignMatrix, column_ranges
from vekit.numerics.posterior._nodes import Observation
from vekit.positivity._likelihood import FalseRateBound
from vekit.positivity._periods import NEEDS_POSITIVITY
from vekit.regression._driver import ContrastPredictor, RegressionModel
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
_NEGATIVES_NEED_POSITIVITY = (
    "With test-negative controls and a sensitivity or specificity below 1, some controls are "
    "infected or some cases are not, and how many depends on the share of tests that were "
    "positive. Pass it as positivity=, a number or a column. It is the share among everyone "
    "tested, and not among the matched."
)


@dataclass(frozen=True)
class Layout:
    """A `stratum`'s `likelihood` with a perfect test, and the links back to its `cells`.

    Attributes
    ----------
    case : (cells with events,)
        Their index among the likelihood's cases.
    patterns : slice
        The stratum's run of the study's patterns.
    effects : Rows
        The exposure level and the curve's time, for each distinct row of the effects.
    """

    stratum: int
    cells: Cells
    arrangement: Arrangement
    spells: Spells
    case: np.ndarray
    patterns: slice
    effects: Rows
    likelihood: SetLikelihood


def distinct_patterns(cells: Cells, covariates: str | None) -> tuple[Cells, np.ndarray]:
    """A cell for each pattern of each stratum, and the pattern of every cell: (cells,)."""
    keys = [(codes, int(codes.max()) + 1) for codes in (cells.stratum, cells.pattern)]
    pattern, size = combine([*keys, *cells.table.keys(formula_columns(covariates))], len(cells))
    events, non_events = add_up(pattern, [cells.events, cells.non_events])
    return replace(
        cells.take(first_rows(pattern, size)), events=events, non_events=non_events
    ), pattern


def layouts(
    design: SetDesign,
    cells: Cells,
    columns: Columns,
    patterns: DesignMatrix,
    cell_pattern: np.ndarray,
) -> Iterator[Layout]:
    """The layout of each stratum that has cells. The `cells` must be sorted by stratum.

    `cell_pattern` (cells,) has each cell's row of the design matrix `patterns`.
    """
    numbers = np.arange(len(columns.scaling.centre) + 1, dtype=cells.stratum.dtype)
    cell_bounds = np.searchsorted(cells.stratum, numbers)
    pattern_bounds = np.searchsorted(patterns.stratum, numbers)
    for stratum in np.flatnonzero(np.diff(cell_bounds)).tolist():
        rows = slice(cell_bounds[stratum], cell_bounds[stratum + 1])
        pattern_rows = slice(pattern_bounds[stratum], pattern_bounds[stratum + 1])
        stratum_cells = cells if rows.stop - rows.start == len(cells) else cells.take(np.r_[rows])
        arranged = design.arrange(stratum_cells)
        pattern = cell_pattern[rows].astype(np.intp) - pattern_rows.start
        if arranged.cells is not None:
            stratum_cells = stratum_cells.take(arranged.cells)
            pattern = pattern[arranged.cells]
        covariates = _covariates(columns, patterns, stratum, pattern_rows)
        at_risk, spells, lane, part = lay_out(
            arranged.lane,
            arranged.first,
            arranged.end,
            arranged.amount,
            pattern,
            pattern_rows.stop - pattern_rows.start,
        )
        # Any cell of a slot's lane gives the slot's level and origin.
        cell = first_rows(arranged.lane, int(arranged.lane.max(initial=-1)) + 1)[lane]
        time = arranged.time[part] - arranged.origin[cell]
        effects, effect = _effects(columns, stratum, stratum_cells.level[cell], time)
        cases, case = _cases(spells, at_risk.position, arranged.events)
        values = columns.compared(effects, average=True)
        members = Members(at_risk, values, effect, part, len(arranged.time), covariates, cases)
        likelihood = SetLikelihood(members, design.ties(arranged, members), arranged.pools)
        if _tests_controls(design) and members.n_parts:
            likelihood = NegativeControls.of(likelihood, arranged, pattern)
        yield Layout(
            stratum, stratum_cells, arranged, spells, case, pattern_rows, effects, likelihood
        )


def _tests_controls(design: SetDesign) -> bool:
    return isinstance(design, MatchedSets) and design.negative_controls


def _covariates(columns: Columns, patterns: DesignMatrix, stratum: int, rows: slice) -> Any:
    """The standardised covariates of these `rows` of the patterns: (patterns, covariate columns).

    The result is sparse if a block is, as for a factor with many levels. That block is not centred.
    """
    centre, scale = columns.scaling.centre[stratum], columns.scaling.scale[stratum]
    blocks = [np.empty((rows.stop - rows.start, 0))]
    for block, span in zip(patterns.blocks, column_ranges(patterns.blocks), strict=True):
        if span.start < columns.n_effects:
            continue
        if block.is_sparse:
            blocks.append(block.values[block.index[rows]] @ sparse.diags_array(1 / scale[span]))
        else:
            blocks.append((block.take(rows).dense() - centre[span]) / scale[span])
    if any(map(sparse.issparse, blocks)):
        return sparse.hstack(list(map(sparse.csr_array, blocks)), format="csr")
    return np.hstack(blocks)


def _effects(
    columns: Columns, stratum: int, level: np.ndarray, time: np.ndarray
) -> tuple[Rows, np.ndarray]:
    """The distinct pairs of `level` and `time`, and each slot's index among them: all (slots,)."""
    curve = columns.terms.curve
    time = np.where((level > 0) & (curve is not None), time, 0)
    effect, first = group_rows([level, time], len(level), sort=True)
    table = Table({}, pd.RangeIndex(len(first)), np.arange(len(first)))
    if curve is not None:
        values = pd.Series(dates(time[first]) if curve.dated else time[first])
        table = table.with_column(curve.column, Column.of(values))
    return Rows(table, np.full(len(first), stratum), level[first]), effect.astype(np.intp)


def _cases(
    spells: Spells, slot_position: np.ndarray, events: np.ndarray
) -> tuple[SetCases, np.ndarray]:
    """The `events` (cells,) by slot and pattern, and `Layout.case`."""
    rows = np.flatnonzero(events)
    slot, pattern = np.searchsorted(slot_position, spells.exit[rows] - 1), spells.pattern[rows]
    case, first = group_rows([slot, pattern], len(rows), sort=True)
    count = np.bincount(case, events[rows], len(first)).astype(float)
    return SetCases(slot[first], pattern[first], count), case


def _missed(observation: Observation) -> np.ndarray:
    """1 - se: (nodes, patterns)."""
    return np.maximum(1 - (observation.floor + observation.span), 0)


@dataclass(frozen=True)
class SetObserved(ObservationModel):
    """Applies the test's accuracy to the strata's `likelihoods`, which assume a perfect test.

    For each stratum, `patterns` has the column of an `Observation` that each of its patterns reads.
    An `Observation`'s floor is the false-positive rate, and its floor plus span is the sensitivity.
    """

    likelihoods: Sequence[SetLikelihood]
    patterns: Sequence[np.ndarray]

    @classmethod
    def of(cls, observed: ObservationModel, strata: Sequence[Layout]) -> "SetObserved":
        patterns = [observed.pattern[layout.patterns] for layout in strata]
        likelihoods = [layout.likelihood for layout in strata]
        return cls(**vars(observed), likelihoods=likelihoods, patterns=patterns)

    def __call__(self, u: np.ndarray) -> Observation:
        """At `u` (nodes, unknowns), with the positivity's bounds on the test's error rates."""
        observation = super().__call__(u)
        bounds = []
        if observation.floor.any():
            bounds.append(self._bound.log_probability(observation.floor @ self._shares))
        if any(isinstance(likelihood, NegativeControls) for likelihood in self.likelihoods):
            missed = _missed(observation)
            if missed.any():
                bounds.append(self._bound.of_negatives().log_probability(missed @ self._shares))
        if not bounds:
            return observation
        return replace(observation, log_likelihood=np.sum(bounds, axis=0))

    @cached_property
    def _shares(self) -> np.ndarray:
        """For each column of an `Observation`, its share of the people whom the cases came from."""
        of_strata = [
            np.bincount(column, likelihood.pattern_weights(), len(self.frame))
            for likelihood, column in zip(self.likelihoods, self.patterns, strict=True)
        ]
        weights = np.sum(of_strata, axis=0)
        return weights / max(weights.sum(), 1e-300)

    @cached_property
    def _bound(self) -> FalseRateBound:
        columns = []
        for likelihood in self.likelihoods:
            cases, periods = likelihood.members.part_cases, likelihood.pools.periods
            if periods is None:
                columns.append([cases, likelihood.pools.positivity, np.full(len(cases), np.inf)])
            else:
                columns.append([periods.total(cases), periods.positivity, periods.n_tests])
        cases, positivity, n_tests = np.hstack(columns)
        return FalseRateBound.of(cases, positivity, n_tests)

    def likelihoods_at(self, u: np.ndarray) -> list[SetLikelihood]:
        """Each stratum's likelihood at the accuracy of the first row of `u` (nodes, unknowns)."""
        observation = super().__call__(u)
        false_rate = observation.floor[0]
        sensitivity = false_rate + observation.span[0]
        return [
            likelihood.with_accuracy(sensitivity[column], false_rate[column])
            for likelihood, column in zip(self.likelihoods, self.patterns, strict=True)
        ]


@dataclass(frozen=True, kw_only=True)
class SetModel(RegressionModel):
    """A regression on sets. `study` has the cells to fit, and `tally` the amounts to report.

    Attributes
    ----------
    null_information : (strata, columns, columns)
        The information with a perfect test and all the coefficients at 0.
    redundant : bool (strata, columns)
        The aliased columns, whose coefficients a penalty holds at 0.
    """

    observed: SetObserved
    tally: CodedStudy
    design: SetDesign
    layouts: list[Layout]
    null_information: np.ndarray
    redundant: np.ndarray

    def batches(self, likelihoods: Sequence[SetLikelihood]) -> list[SetBatch]:
        pairs = zip(likelihoods, self.redundant, strict=True)
        return [SetBatch.of(likelihood, np.diag(PINNED * pinned)) for likelihood, pinned in pairs]

    def with_curve(self, curve: Curve) -> "SetModel":
        model = set_model(self.study, self.tally, self.design, curve)
        return replace(model, unknowns=self.unknowns)

    def predictor(self, coef: np.ndarray, unknowns: np.ndarray) -> "SetPredictor":
        return SetPredictor(
            columns=self.columns,
            aliasing=self.aliasing,
            design=self.design,
            coef=coef,
            unknowns=unknowns,
        )


def set_model(
    study: CodedStudy, tally: CodedStudy, design: SetDesign, curve: Curve | None
) -> SetModel:
    """Form every stratum's sets, and find the columns that they cannot estimate."""
    _progress.begin("forming the sets")
    patterns, cell_pattern = distinct_patterns(study.cells, study.roles.covariates)
    terms = Terms(Ratios(study.coding.n_levels), curve)
    columns, matrix = learn_columns(replace(study, cells=patterns), terms)
    observed = observed_cells(patterns, TestResult(study.test))
    accuracies = observed(cube(study.test.n_parameters, 16))
    tested = _tests_controls(design)
    needs_positivity = accuracies.floor.any() or (tested and _missed(accuracies).any())
    design = replace(design, false_positives=bool(needs_positivity))
    if needs_positivity and design.positivity.given is None:
        raise ValueError(_NEGATIVES_NEED_POSITIVITY if tested else NEEDS_POSITIVITY)
    strata = list(layouts(design, study.cells, columns, matrix, cell_pattern))

    zero = np.zeros(columns.n_columns)
    at_zero = [layout.likelihood.at(zero).information_terms() for layout in strata]
    squares, centring = np.stack(at_zero, 1)
    # A smoothing penalty will determine its columns even where no data do.
    penalised = np.diag(1.0 * columns.smoothing_weights().any(axis=1))
    aliasing, redundant = redundant_columns(squares + penalised, squares + centring + penalised)
    return SetModel(
        study=study,
        columns=columns,
        observed=SetObserved.of(observed, strata),
        aliasing=aliasing,
        targets=columns.targets(tally.reported, aliasing),
        unknowns=np.full((1, study.test.n_parameters), 0.5),
        tally=tally,
        design=design,
        layouts=strata,
        null_information=squares + centring,
        redundant=redundant,
    )


@dataclass(frozen=True, kw_only=True)
class SetPredictor(ContrastPredictor):
    """What a fit keeps for new rows. `coef` is (strata, columns), and `unknowns` (1, unknowns)."""

    design: SetDesign
    coef: np.ndarray
    unknowns: np.ndarray

    def score(self, coding: Coding, sample: Sample) -> tuple[float, list[Finding]]:
        """The log-likelihood of new sets, divided by their number of cases."""
        sample, findings = self.design.prepare(sample)
        cells, about_cells = coding.to_score(sample)
        test = coding.reader.test
        pattern, about_test = accuracy_patterns(test, cells.table, cells.trials)
        cells = replace(cells, pattern=pattern).take(pattern >= 0)
        cells = cells.take(np.argsort(cells.stratum, kind="stable"))
        patterns, cell_pattern = distinct_patterns(cells, coding.reader.roles.covariates)
        matrix = self.columns.design(patterns)
        strata = list(layouts(self.design, cells, self.columns, matrix, cell_pattern))
        observed = SetObserved.of(observed_cells(patterns, TestResult(test)), strata)
        likelihoods = observed.likelihoods_at(self.unknowns)
        events = sum(likelihood.events for likelihood in likelihoods)
        if not events:
            raise ValueError(
                "The rows given to score have no case to set against others. Use fewer folds, and "
                "keep a person's rows or a matched set together with cv=GroupKFold() and groups=."
            )
        pairs = zip(likelihoods, strata, strict=True)
        total = sum(likelihood.at(self.coef[layout.stratum]).value for likelihood, layout in pairs)
        findings += [*about_cells, *about_test, *self.design.check_held_out(cells)]
        return float(total / events), findings
