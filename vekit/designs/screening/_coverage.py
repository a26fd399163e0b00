"""Observing the vaccination of cases against a population's coverage (Farrington 1993).

A common sensitivity cancels, and a differential one shifts the offset. False positives are taken
to have the population's coverage, which puts a floor under the share of cases vaccinated.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from vekit._findings import Caution, Code, Dropped, Finding
from vekit._messages import first_few
from vekit.accuracy._model import AccuracyModel, cube, evaluate, in_both_groups
from vekit.accuracy._tests import DiagnosticTest
from vekit.numerics._links import LOGIT
from vekit.numerics.posterior._nodes import Observation
from vekit.positivity._checks import LOW_POSITIVITY, Samples
from vekit.positivity._likelihood import LEAST_TRUE, CellPeriods, FalseRateBound, true_share
from vekit.positivity._periods import N_TESTS, PERIOD, TOO_LOW, Calendar, Positivity, all_false
from vekit.regression._observation import TestResult, average_accuracy
from vekit.study._arguments import column_names
from vekit.study._roles import Roles
from vekit.study._rows import Cells
from vekit.study._sample import Sample
from vekit.study.formula._syntax import formula_columns
from vekit.study.tables._columns import counts, located, proportions, select
from vekit.study.tables._groups import group_rows
from vekit.study.tables._names import check_pair

CONTRADICTS_COVERAGE = Code(
    "contradicts_coverage",
    meaning="",
    rule="",
    action="",
)


@dataclass(frozen=True)
class VaccinatedCase(TestResult):
    """The event is that a case, found by the test, was vaccinated.

    `coverage` names a column of proportions or two of populations. The `bound` is that which
    the fitted cases put on the false-positive rate.
    """

    coverage: tuple[Hashable, ...]
    positivity: Positivity
    bound: FalseRateBound | None = None

    @classmethod
    def checked(cls, test: AccuracyModel, coverage: Any, positivity: Positivity) -> Self:
        names = column_names(coverage, "coverage")
        if len(names) not in (1, 2):
            raise ValueError(
                "coverage must name a column of proportions, or a pair of columns (vaccinated "
                f"population, unvaccinated population); got {coverage!r}."
            )
        if len(names) == 2:
            check_pair(names[0], names[1], "coverage")
        return cls(test, names, positivity)

    @property
    def named(self) -> dict[Hashable, str]:
        """The columns that this reads, with the arguments that name them."""
        named = dict.fromkeys(self.coverage, "coverage")
        if self.positivity.is_column:
            named[self.positivity.given] = "positivity"
        return named

    def with_periods(
        self, sample: Sample, roles: Roles, time: Hashable | None
    ) -> tuple[Sample, list[Finding]]:
        """With each row's period and its number of tests, where the positivity is sampled.

        `time` is any column that the user named as time.
        """
        if not self.positivity.sampled:
            return sample, []
        frame, groups = select(sample.X, self.named), sample.groups()
        # A row with no positivity is dropped later, as is any other with a missing value.
        needed = ~np.isnan(self.positivity.of_rows(frame))
        needed &= groups is None or groups.sum(axis=0) > 0
        times = [time] * (time is not None) + self.positivity.time_columns(sample.X)
        # With no column of time, a row of counts is a period, and a line list's coverage dates it.
        stand_in = self._covered(frame) if sample.counts() is None else np.arange(len(frame))
        strata = formula_columns(roles.covariates)
        calendar = Calendar(roles.by, strata, guessed=times, instead_of_time=[stand_in])
        return self.positivity.added_to(sample, needed, calendar)

    def bounded_by(self, cells: Cells) -> Self:
        if self.positivity.given is None:
            return self
        if self.positivity.sampled:
            return replace(self, bound=FalseRateBound.of(*self.samples(cells)))
        positivity = self.positivity.of_rows(cells.table.frame())
        return replace(self, bound=FalseRateBound.of(cells.trials, positivity, np.inf))

    def samples(self, cells: Cells) -> Samples:
        if not self.positivity.sampled:
            return Samples(*np.empty((3, 0)))
        period, first = self._by_period(cells)
        positivity = self.positivity.of_rows(cells.table.frame())
        n_tests = cells.table.array(N_TESTS)
        return Samples(np.bincount(period, cells.trials), positivity[first], n_tests[first])

    def periods(self, cells: Cells) -> CellPeriods | None:
        if not self.positivity.sampled:
            return None
        period, first = self._by_period(cells)
        position = first[period] - np.searchsorted(cells.stratum, cells.stratum)
        positivity, none = self.positivity.of_rows(cells.table.frame()), np.zeros(len(cells))
        return CellPeriods(position, positivity, cells.table.array(N_TESTS), none, none, none)

    @staticmethod
    def _by_period(cells: Cells) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's period, numbered over all the strata, and each period's first cell."""
        return group_rows([cells.stratum, cells.table.array(PERIOD)], len(cells))

    def patterns(self, cells: Cells) -> np.ndarray:
        return np.arange(len(cells))

    def observe(self, u: np.ndarray, frame: pd.DataFrame, people: np.ndarray) -> Observation:
        with np.errstate(divide="ignore"):
            offset = LOGIT(self._covered(frame))[None]
        if self.test == DiagnosticTest():
            floor, perfect = np.zeros(offset.shape), {"se": np.ones(1), "sp": np.ones(1)}
            return Observation(floor, floor + 1, offset, np.ones(1, bool), perfect)
        se, sp = evaluate(self.test, u, in_both_groups(frame))
        report = average_accuracy(se, sp, np.repeat([True, False], len(frame)), np.tile(people, 2))
        true, rates = self._true_positives(se, sp, frame)
        true, false = np.maximum(true, LEAST_TRUE), rates["false_rate"]
        offset = offset + np.subtract(*np.split(np.log(np.maximum(se, 1e-12)), 2, axis=1))
        valid = (se + sp > 1).all(axis=1)
        seen = Observation((1 - true) * rates["false_vaccinated"], true, offset, valid, report)
        if self.bound is None or not false.any():
            return seen
        bound = self.bound.log_probability(false @ people / max(people.sum(), 1e-300))
        return replace(seen, log_likelihood=bound, rates=rates if self.positivity.sampled else {})

    def screen(self, cells: Cells) -> tuple[Cells, list[Finding]]:
        """Without the cells that say nothing about VE."""
        coverage, findings = self._covered(cells.table), list[Finding]()
        useless = ~((coverage > 0) & (coverage < 1))
        if useless.all():
            raise ValueError("Coverage is 0 or 1 in every row, which says nothing about VE.")
        if useless.any():
            people = cells.trials[useless].sum()
            findings.append(
                Dropped(useless.sum(), "where coverage is 0 or 1", None, "cell", people)
            )
        impossible = (cells.events > 0) & ~(coverage > 0) | (cells.others > 0) & ~(coverage < 1)
        if impossible.any():
            findings.append(
                Caution(
                    CONTRADICTS_COVERAGE,
                    f"The cases in rows {first_few(cells.table.index[impossible])} contradict the "
                    "coverage: they belong to a group with no population. Those cells are dropped; "
                    "check the lag, and that cases and coverage describe the same people.",
                )
            )
        cells, false = self._with_true_cases(cells.take(~useless))
        return cells, findings + false

    def _with_true_cases(self, cells: Cells) -> tuple[Cells, list[Finding]]:
        # A sampled positivity can fall below the false-positive rate by chance.
        if self.test == DiagnosticTest() or self.positivity.sampled:
            return cells, []
        frame = cells.table.frame()
        se, sp = evaluate(self.test, cube(self.test.n_parameters, 64), in_both_groups(frame))
        hopeless = np.max(self._true_positives(se, sp, frame)[0], axis=0) <= 0
        if not hopeless.any():
            return cells, []
        positivity = pd.Series(self.positivity.of_rows(frame).round(5), frame.index)
        where = f" ({located(positivity, hopeless)})"
        if hopeless.all():
            raise all_false(where)
        advice = "All their cases would be false; check the specificity, or pass n_tests."
        people = cells.trials[hopeless].sum()
        return cells.take(~hopeless), [
            Dropped(
                hopeless.sum(),
                f"where {TOO_LOW}{where}",
                advice,
                "cell",
                people,
                code=LOW_POSITIVITY,
            )
        ]

    def _covered(self, columns: Any) -> np.ndarray:
        """The coverage; NaN where there is no population."""
        names = self.coverage
        if len(names) == 1:
            return proportions(columns[names[0]], f"The coverage {names[0]!r}")
        vaccinated, rest = (counts(columns[name], f"The population {name!r}") for name in names)
        return vaccinated / np.where(vaccinated + rest > 0, vaccinated + rest, np.nan)

    def _true_positives(
        self, se: np.ndarray, sp: np.ndarray, frame: pd.DataFrame
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The true share of the positives, and the rates that `CellPeriods` has."""
        coverage = self._covered(frame)
        shares = np.stack([coverage, 1 - coverage])
        false_by_group = (1 - sp).reshape(len(sp), 2, -1) * shares
        false, found = false_by_group.sum(axis=1), (se.reshape(len(se), 2, -1) * shares).sum(axis=1)
        vaccinated = false_by_group[:, 0] / np.maximum(false, 1e-300)
        rates = {"sensitivity": found, "false_rate": false, "false_vaccinated": vaccinated}
        if not (false > 0).any():
            return np.ones(false.shape), rates
        return true_share(self.positivity.of_rows(frame), found, false), rates
