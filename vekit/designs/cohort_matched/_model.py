"""A study of sets, its terms and its test, put together as a likelihood for each stratum."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from vekit import _progress
from vekit._findings import Finding
from vekit.accuracy._model import cube
from vekit.designs.cohort_matched._batch import SetBatch
from vekit.designs.cohort_matched._design import SetDesign
from vekit.designs.cohort_matched._layout import Layout, distinct_patterns, layouts
from vekit.designs.cohort_matched._likelihood import SetLikelihood
from vekit.numerics._result import Targets
from vekit.numerics.matrix._aliasing import Aliasing, redundant_columns
from vekit.numerics.posterior._nodes import Observation
from vekit.positivity._likelihood import FalseRateBound
from vekit.positivity._periods import NEEDS_POSITIVITY
from vekit.regression._observation import TestResult
from vekit.regression.binomial._model import Observed, observed_cells
from vekit.regression.terms._curve import Curve
from vekit.regression.terms._terms import Columns, Ratios, Terms, learn_columns
from vekit.study._coding import Coding
from vekit.study._patterns import accuracy_patterns
from vekit.study._rows import Rows
from vekit.study._sample import Sample
from vekit.study._study import Study

PINNED = 1e14  # a penalty that holds a coefficient at zero


@dataclass(frozen=True)
class SetObserved:
    """How the test sees each stratum's likelihood, whose patterns have these of its `patterns`."""

    observed: Observed
    likelihoods: Sequence[SetLikelihood]
    patterns: Sequence[np.ndarray]

    @classmethod
    def of(cls, observed: Observed, found: Sequence[Layout]) -> "SetObserved":
        patterns = [observed.pattern[each.patterns] for each in found]
        return cls(observed, [each.likelihood for each in found], patterns)

    def __call__(self, u: np.ndarray) -> Observation:
        """With what the positivity itself says of the false-positive rate."""
        seen = self.observed(u)
        if not seen.floor.any():
            return seen
        false_rate = seen.floor @ self._shares
        return replace(seen, log_likelihood=self._bound.log_probability(false_rate))

    @cached_property
    def _shares(self) -> np.ndarray:
        """Each pattern's share of the people whom the cases came from."""
        pairs, size = zip(self.likelihoods, self.patterns, strict=True), len(self.observed.frame)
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

    def at(self, u: np.ndarray) -> list[SetLikelihood]:
        """At one point of the test's unknowns."""
        seen = self.observed(u)
        rate, sensitivity = seen.floor[0], seen.floor[0] + seen.span[0]
        pairs = zip(self.likelihoods, self.patterns, strict=True)
        return [each.seen(sensitivity[pattern], rate[pattern]) for each, pattern in pairs]


@dataclass(frozen=True)
class SetModel:
    """`study` has the cells that are fitted, and `tally` the amounts that are reported.

    `spread` is the information with no effects at all. The columns that are `redundant` are pinned.
    A fit takes the test's unknowns at `unknowns`, which begin as their priors' medians.
    """

    study: Study
    tally: Study
    design: SetDesign
    columns: Columns
    layouts: list[Layout]
    observed: SetObserved
    spread: np.ndarray
    aliasing: Aliasing
    redundant: np.ndarray
    targets: Targets
    unknowns: np.ndarray

    def batches(self, likelihoods: Sequence[SetLikelihood]) -> list[SetBatch]:
        pairs = zip(likelihoods, self.redundant, strict=True)
        return [SetBatch.of(each, np.diag(PINNED * pinned)) for each, pinned in pairs]

    def with_curve(self, curve: Curve) -> "SetModel":
        found = set_model(self.study, self.tally, self.design, curve)
        return replace(found, unknowns=self.unknowns)

    def predictor(self, coef: np.ndarray, unknowns: np.ndarray) -> "SetPredictor":
        return SetPredictor(self.design, self.columns, self.aliasing, coef, unknowns)


def set_model(study: Study, tally: Study, design: SetDesign, curve: Curve | None) -> SetModel:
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
    targets = columns.targets(tally.reported, aliasing)
    parts = SetObserved.of(observed, found), squares + rest, aliasing, redundant, targets
    medians = np.full((1, study.test.n_parameters), 0.5)
    return SetModel(study, tally, design, columns, found, *parts, medians)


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
        seen = SetObserved.of(observed_cells(patterns, TestResult(test)), found).at(self.unknowns)
        if not (events := sum(each.events for each in seen)):
            raise ValueError(
                "The rows given to score have no case to set against others. Use fewer folds, and "
                "keep a person's rows or a matched set together with cv=GroupKFold() and groups=."
            )
        pairs = zip(seen, found, strict=True)
        total = sum(each.at(self.coef[layout.stratum]).value for each, layout in pairs)
        findings += [*more, *about_test, *self.design.check_held_out(cells)]
        return float(total / events), findings
