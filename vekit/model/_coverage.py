"""Observing the vaccination of cases against a population's coverage (Farrington 1993).

A common sensitivity cancels, and a differential one shifts the offset. False positives are taken
to have the population's coverage, which puts a floor under the share of cases vaccinated.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from vekit._findings import Caution, Dropped, Finding
from vekit._messages import first_few
from vekit.accuracy._model import AccuracyModel, cube, evaluate, in_both_groups
from vekit.accuracy._priors import check_proportion, is_number
from vekit.accuracy._tests import DiagnosticTest
from vekit.inference.likelihood._links import LOGIT
from vekit.inference.posterior._nodes import Observation
from vekit.inference.sets._likelihood import LEAST_TRUE, true_share
from vekit.model._observation import TestResult, average_accuracy
from vekit.model._outlying import Outlying
from vekit.model._positivity import NEEDS_POSITIVITY, TOO_LOW, all_false, positivity_evidence
from vekit.study._arguments import column_name, column_names
from vekit.study._rows import Cells
from vekit.tables._columns import counts, located, proportions
from vekit.tables._names import check_pair


@dataclass(frozen=True)
class VaccinatedCase(TestResult):
    """The event is that a case, found by the test, was vaccinated.

    `coverage` names a column of proportions or two of populations. `positivity` is a number, a
    column's name, or None.
    """

    coverage: tuple[Hashable, ...]
    positivity: Any

    @classmethod
    def checked(cls, test: AccuracyModel, coverage: Any, positivity: Any) -> Self:
        names = column_names(coverage, "coverage")
        if len(names) not in (1, 2):
            raise ValueError(
                "coverage must name a column of proportions, or a pair of columns (vaccinated "
                f"population, unvaccinated population); got {coverage!r}."
            )
        if len(names) == 2:
            check_pair(names[0], names[1], "coverage")
        if is_number(positivity):
            check_proportion(positivity, "positivity")
        elif positivity is not None:
            column_name(positivity, "positivity")
        return cls(test, names, positivity)

    @property
    def named(self) -> dict[Hashable, str]:
        """The columns that this reads, with the arguments that name them."""
        named = dict.fromkeys(self.coverage, "coverage")
        if self.positivity is not None and not is_number(self.positivity):
            named[self.positivity] = "positivity"
        return named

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
        true, false_share, false = self._true_positives(se, sp, frame)
        true = np.maximum(true, LEAST_TRUE)
        offset = offset + np.subtract(*np.split(np.log(np.maximum(se, 1e-12)), 2, axis=1))
        seen = positivity_evidence(false, self._positive_share(frame), people) if false.any() else 0
        valid = (se + sp > 1).all(axis=1)
        return Observation((1 - true) * false_share, true, offset, valid, report, seen)

    def outlying(self, cells: Cells) -> Outlying | None:
        positivity = self._positive_share(cells.table.frame())
        return Outlying.among(cells.stratum, positivity, cells.trials, cells.copies)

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
                    f"The cases in rows {first_few(cells.table.index[impossible])} contradict the "
                    "coverage: they belong to a group with no population. Those cells are dropped; "
                    "check the lag, and that cases and coverage describe the same people."
                )
            )
        cells, false = self._with_true_cases(cells.take(~useless))
        return cells, findings + false

    def _with_true_cases(self, cells: Cells) -> tuple[Cells, list[Finding]]:
        if self.test == DiagnosticTest():
            return cells, []
        frame = cells.table.frame()
        se, sp = evaluate(self.test, cube(self.test.n_parameters, 64), in_both_groups(frame))
        # A row that some accuracy allows stays, since low ones show how low the false rate is.
        hopeless = np.max(self._true_positives(se, sp, frame)[0], axis=0) <= 0
        if not hopeless.any():
            return cells, []
        positivity = pd.Series(self._positive_share(frame).round(5), frame.index)
        where = f" ({located(positivity, hopeless)})"
        if hopeless.all():
            raise all_false(where)
        advice = "All their cases would be false; check the specificity."
        people = cells.trials[hopeless].sum()
        return cells.take(~hopeless), [
            Dropped(hopeless.sum(), f"where {TOO_LOW}{where}", advice, "cell", people)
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
    ) -> tuple[np.ndarray, ...]:
        """The true share of positives, the share vaccinated of the false ones, and their rate."""
        coverage = self._covered(frame)
        shares = np.stack([coverage, 1 - coverage])
        false_by_group = (1 - sp).reshape(len(sp), 2, -1) * shares
        false, found = false_by_group.sum(axis=1), (se.reshape(len(se), 2, -1) * shares).sum(axis=1)
        if not (false > 0).any():
            return np.ones(false.shape), false, false
        true = true_share(self._positive_share(frame), found, false)
        return true, false_by_group[:, 0] / np.maximum(false, 1e-300), false

    def _positive_share(self, frame: pd.DataFrame) -> np.ndarray:
        if self.positivity is None:
            raise ValueError(NEEDS_POSITIVITY)
        if is_number(self.positivity):
            return np.full(len(frame), self.positivity)
        return proportions(frame[self.positivity], f"The positivity {self.positivity!r}")
