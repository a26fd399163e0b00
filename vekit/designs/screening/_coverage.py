"""The chance that a case was vaccinated, given the population's coverage (Farrington 1993).

With coverage c and covariates x, a case is vaccinated with probability

    (1 - q) s + q expit(logit(c) + log(se_v / se_u) + x @ beta),    VE = 1 - exp(x @ beta).

The subscripts are for the vaccinated and the unvaccinated, so a common sensitivity cancels. False
positives arise in the population at the rate ``f = c (1 - sp_v) + (1 - c) (1 - sp_u)``, and the
share ``s = c (1 - sp_v) / f`` of them are vaccinated. The positive predictive value q follows from
f and the positivity, by `true_share`. In the binomial likelihood, ``(1 - q) s`` is the floor and q
the span. With a perfect test, q is 1.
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
    meaning="Some cases belong to a group that the coverage says has nobody in it, so the cases "
    "and the coverage may not describe the same people. Their cells are left out of VE.",
    rule="A cell has vaccinated cases where the coverage is 0, unvaccinated cases where it is 1, "
    "or any cases where both populations are 0.",
    action="Check the lag between vaccination and counting as vaccinated, and that cases and "
    "coverage refer to the same population and dates.",
)

_PRIOR_DRAWS = 64

_LOW_IN_SCREENING = LOW_POSITIVITY.with_rule(
    f"In screening it must hold at all of {_PRIOR_DRAWS} draws from any prior of the test. "
    "Those cells are dropped, always with a warning."
)


@dataclass(frozen=True)
class VaccinatedCase(TestResult):
    """The observation model whose event is that a case, found by the test, was vaccinated.

    `coverage` names one column of proportions or two of populations. `bound` is the upper bound
    that the positivity of the fitted cases puts on the false-positive rate.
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
        frame = select(sample.X, self.named)
        groups = sample.groups()
        # A row with no positivity is dropped later, as is any other with a missing value.
        needed = ~np.isnan(self.positivity.of_rows(frame))
        if groups is not None:
            needed &= groups.sum(axis=0) > 0
        times = self.positivity.time_columns(sample.X)
        if time is not None:
            times = [time, *times]
        # With no column of time, a row of counts is a period, and a line list's coverage dates it.
        stand_in = self._coverage_of(frame) if sample.counts() is None else np.arange(len(frame))
        strata = formula_columns(roles.covariates)
        calendar = Calendar(roles.by, strata, guessed=times, instead_of_time=[stand_in])
        return self.positivity.added_to(sample, needed, calendar)

    def bounded_by(self, cells: Cells) -> Self:
        """With the `bound` that these cells give, if there is a positivity."""
        if self.positivity.given is None:
            return self
        if self.positivity.sampled:
            return replace(self, bound=FalseRateBound.of(*self.samples(cells)))
        positivity = self.positivity.of_rows(cells.table.frame())
        return replace(self, bound=FalseRateBound.of(cells.trials, positivity, np.inf))

    def samples(self, cells: Cells) -> Samples:
        """Each period's cases, positivity and tests. They are empty if the positivity is exact."""
        if not self.positivity.sampled:
            return Samples(*np.empty((3, 0)))
        period, first = self._by_period(cells)
        positivity = self.positivity.of_rows(cells.table.frame())
        n_tests = cells.table.array(N_TESTS)
        return Samples(np.bincount(period, cells.trials), positivity[first], n_tests[first])

    def periods(self, cells: Cells) -> CellPeriods | None:
        """Each cell's period and sample of tests. The three rates are zero until `observe`."""
        if not self.positivity.sampled:
            return None
        period, first = self._by_period(cells)
        position = first[period] - np.searchsorted(cells.stratum, cells.stratum)
        positivity = self.positivity.of_rows(cells.table.frame())
        unset = np.zeros(len(cells))
        return CellPeriods(position, positivity, cells.table.array(N_TESTS), unset, unset, unset)

    @staticmethod
    def _by_period(cells: Cells) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's period, numbered over all the strata, and each period's first cell."""
        return group_rows([cells.stratum, cells.table.array(PERIOD)], len(cells))

    def patterns(self, cells: Cells) -> np.ndarray:
        """Every cell is a pattern of its own, because each has its own coverage."""
        return np.arange(len(cells))

    def observe(self, u: np.ndarray, frame: pd.DataFrame, people: np.ndarray) -> Observation:
        """The floor, span and offset, (nodes, rows), at the points `u`, (nodes, unknowns)."""
        with np.errstate(divide="ignore"):
            offset = LOGIT(self._coverage_of(frame))[None]
        if self.test == DiagnosticTest():
            floor = np.zeros(offset.shape)
            perfect = {"se": np.ones(1), "sp": np.ones(1)}
            return Observation(floor, floor + 1, offset, np.ones(1, bool), perfect)
        se, sp = evaluate(self.test, u, in_both_groups(frame))
        report = average_accuracy(se, sp, np.repeat([True, False], len(frame)), np.tile(people, 2))
        ppv, rates = self._predictive_value(se, sp, frame)
        ppv = np.maximum(ppv, LEAST_TRUE)
        false_rate = rates["false_rate"]
        log_se_vaccinated, log_se_unvaccinated = np.split(np.log(np.maximum(se, 1e-12)), 2, axis=1)
        offset = offset + (log_se_vaccinated - log_se_unvaccinated)
        valid = (se + sp > 1).all(axis=1)
        observation = Observation((1 - ppv) * rates["false_vaccinated"], ppv, offset, valid, report)
        if self.bound is None or not false_rate.any():
            return observation
        bound = self.bound.log_probability(false_rate @ people / max(people.sum(), 1e-300))
        return replace(
            observation, log_likelihood=bound, rates=rates if self.positivity.sampled else {}
        )

    def screen(self, cells: Cells) -> tuple[Cells, list[Finding]]:
        """Without the cells that say nothing about VE."""
        coverage = self._coverage_of(cells.table)
        findings: list[Finding] = []
        uninformative = ~((coverage > 0) & (coverage < 1))
        if uninformative.all():
            raise ValueError("Coverage is 0 or 1 in every row, which says nothing about VE.")
        if uninformative.any():
            people = cells.trials[uninformative].sum()
            findings.append(
                Dropped(uninformative.sum(), "where coverage is 0 or 1", None, "cell", people)
            )
        impossible = (cells.events > 0) & ~(coverage > 0) | (cells.non_events > 0) & ~(coverage < 1)
        if impossible.any():
            findings.append(
                Caution(
                    CONTRADICTS_COVERAGE,
                    f"The cases in rows {first_few(cells.table.index[impossible])} contradict the "
                    "coverage: they belong to a group with no population. Those cells are dropped; "
                    "check the lag, and that cases and coverage describe the same people.",
                )
            )
        cells, about_false_cases = self._with_true_cases(cells.take(~uninformative))
        return cells, findings + about_false_cases

    def _with_true_cases(self, cells: Cells) -> tuple[Cells, list[Finding]]:
        """Without the cells whose cases would all be false at every plausible accuracy."""
        # A sampled positivity can fall below the false-positive rate by chance.
        if self.test == DiagnosticTest() or self.positivity.sampled:
            return cells, []
        frame = cells.table.frame()
        se, sp = evaluate(
            self.test, cube(self.test.n_parameters, _PRIOR_DRAWS), in_both_groups(frame)
        )
        no_true_cases = np.max(self._predictive_value(se, sp, frame)[0], axis=0) <= 0
        if not no_true_cases.any():
            return cells, []
        positivity = pd.Series(self.positivity.of_rows(frame).round(5), frame.index)
        where = f" ({located(positivity, no_true_cases)})"
        if no_true_cases.all():
            raise all_false(where)
        advice = "All their cases would be false; check the specificity, or pass n_tests."
        people = cells.trials[no_true_cases].sum()
        return cells.take(~no_true_cases), [
            Dropped(
                no_true_cases.sum(),
                f"where {TOO_LOW}{where}",
                advice,
                "cell",
                people,
                code=_LOW_IN_SCREENING,
            )
        ]

    def _coverage_of(self, columns: Any) -> np.ndarray:
        """Each row's coverage, from a table or a frame. It is NaN where there is no population."""
        names = self.coverage
        if len(names) == 1:
            return proportions(columns[names[0]], f"The coverage {names[0]!r}")
        vaccinated, rest = (counts(columns[name], f"The population {name!r}") for name in names)
        return vaccinated / np.where(vaccinated + rest > 0, vaccinated + rest, np.nan)

    def _predictive_value(
        self, se: np.ndarray, sp: np.ndarray, frame: pd.DataFrame
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The positive predictive value q, and the rates that `CellPeriods` has: (nodes, rows).

        `se` and `sp` have the shape (nodes, 2 * rows): every row as vaccinated, then as
        unvaccinated.
        """
        coverage = self._coverage_of(frame)
        shares = np.stack([coverage, 1 - coverage])
        false_by_group = (1 - sp).reshape(len(sp), 2, -1) * shares
        false_rate = false_by_group.sum(axis=1)
        sensitivity = (se.reshape(len(se), 2, -1) * shares).sum(axis=1)
        vaccinated = false_by_group[:, 0] / np.maximum(false_rate, 1e-300)
        rates = {
            "sensitivity": sensitivity,
            "false_rate": false_rate,
            "false_vaccinated": vaccinated,
        }
        if not (false_rate > 0).any():
            return np.ones(false_rate.shape), rates
        return true_share(self.positivity.of_rows(frame), sensitivity, false_rate), rates
