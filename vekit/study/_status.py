"""Who is vaccinated, for a test whose accuracy depends on it, whichever level is the reference."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from vekit._findings import Caution, Finding, Note
from vekit._grouping import constant
from vekit._messages import first_few
from vekit.accuracy._model import GROUP, AccuracyModel, columns_read, evaluate, off_centre
from vekit.accuracy._spelling import VACCINATION_STATUS
from vekit.accuracy._tests import is_uniform
from vekit.study._levels import Exposure
from vekit.study._rows import Rows
from vekit.study.tables._coded import Column, Table
from vekit.study.tables._labels import (
    UNDERSTOOD,
    meaning,
    says_unvaccinated,
    spelling,
    vaccinated_labels,
)

# The user's own column ``vaccinated``, where that is not the exposure. Under this name its gaps
# drop no rows, and it does not reach a model that has not asked for it.
STATED = "_vekit_stated"
_UNKNOWN = -1


@dataclass(frozen=True)
class Status:
    """A row's status comes from the user's column ``vaccinated``, or else from its level.

    A status is 1 for vaccinated, 0 for unvaccinated, or `_UNKNOWN`.

    Attributes
    ----------
    stated : dict
        The status that each value of the column ``vaccinated`` stands for.
    of_level : (levels,)
        The status on which a level's rows agree in that column, or else what its label says.
    mixed : (levels,)
        Whether a level has rows of both statuses, so that only the column can tell.
    """

    stated: dict[Any, bool]
    of_level: np.ndarray
    mixed: np.ndarray

    @classmethod
    def learn(cls, table: Table, exposure: Exposure | None) -> Self:
        """Without an exposure, everyone is unvaccinated unless the column says otherwise."""
        labels = [False, False] if exposure is None else _of_levels(exposure.labels)
        of_level = np.array([_UNKNOWN if label is None else label for label in labels], np.int8)
        values = _stated_values(table)
        meanings = vaccinated_labels(values)
        stated = {} if None in meanings else dict(zip(map(spelling, values), meanings, strict=True))
        status = cls(
            {k: bool(v) for k, v in stated.items()}, of_level, np.zeros(len(of_level), bool)
        )
        if not stated:
            return status
        if exposure is None:
            return cls(status.stated, of_level, np.ones(len(of_level), bool))
        level = exposure.codes(table)
        of_row = status._of_rows(table)
        any_unvaccinated = np.bincount(level[of_row == 0], minlength=len(of_level)) > 0
        any_vaccinated = np.bincount(level[of_row == 1], minlength=len(of_level)) > 0
        unanimous = any_vaccinated != any_unvaccinated
        of_level = np.where(unanimous, any_vaccinated, of_level).astype(np.int8)
        return cls(status.stated, of_level, mixed=any_vaccinated & any_unvaccinated)

    def with_group(self, table: Table, level: np.ndarray) -> Table:
        """The table as accuracy models receive it, with a column of each row's status."""
        # Where nothing tells, only the reference is taken as unvaccinated.
        assumed = np.where(
            self.of_level == _UNKNOWN, np.arange(len(self.of_level)) > 0, self.of_level
        )
        of_row = self._of_rows(table)
        return _with_group(
            table, np.where(of_row == _UNKNOWN, assumed.astype(np.int8)[level], of_row)
        )

    def check_fit(
        self, test: AccuracyModel, table: Table, exposure: Exposure | None
    ) -> list[Finding]:
        """Say what was assumed, and refuse to guess, if the test needs to know."""
        if not _needs_group(test, table):
            return []
        rows = _rows(table, exposure)
        findings = [*self._check_stated(rows, exposure), *self._check_gaps(rows)]
        return findings if exposure is None else [*findings, *self._check_labels(rows, exposure)]

    def check_new(
        self, test: AccuracyModel, table: Table, exposure: Exposure | None
    ) -> list[Finding]:
        findings = list(self._check_gaps(_rows(table, exposure))) if self.mixed.any() else []
        return findings if findings and _needs_group(test, table) else []

    def _check_gaps(self, rows: Rows) -> Iterator[Finding]:
        unknown = self._of_rows(rows.table) == _UNKNOWN
        if (unknown & self.mixed[rows.level]).any():
            yield Caution(
                VACCINATION_STATUS,
                "The test's accuracy depends on who is vaccinated, but for some rows the column "
                "'vaccinated' is missing. They are taken as unvaccinated, unless the label of "
                "their exposure says otherwise. Fill in that column, or remove those rows.",
            )

    def _of_rows(self, table: Table) -> np.ndarray:
        """Each row's status by the column ``vaccinated`` alone, with shape (rows,)."""
        if STATED not in table.columns or not self.stated:
            return np.full(len(table), _UNKNOWN, np.int8)
        column = table.columns[STATED]
        statuses = [self._of_value(label) for label in column.values]
        return np.array(statuses, np.int8)[column.codes]

    def _of_value(self, label: Any) -> int:
        """New rows may spell yes and no in another way."""
        status = None if pd.isna(label) else self.stated.get(spelling(label), meaning(label))
        return _UNKNOWN if status is None else int(status)

    def _check_stated(self, rows: Rows, exposure: Exposure | None) -> Iterator[Finding]:
        if not self.stated:
            if values := _stated_values(rows.table):
                words = (
                    f"The column 'vaccinated' has the values {first_few(values, 10)}, which do not "
                    "tell the test who is vaccinated."
                )
                if exposure is None:
                    raise ValueError(f"{words} Recode it as {UNDERSTOOD}.")
                yield Caution(
                    VACCINATION_STATUS,
                    f"{words} The labels of {exposure.column!r} are used. Make the column "
                    "boolean, or rename it if it is about something else.",
                )
            return
        of_row = self._of_rows(rows.table)
        yield Note(
            VACCINATION_STATUS, "The test takes who is vaccinated from the column 'vaccinated'."
        )
        if exposure is None:
            return
        # "no" or "placebo" may be about a booster, so only plain words can contradict the column.
        by_label = np.array([_explicit_status(label) for label in exposure.labels])
        opposed = (of_row != _UNKNOWN) & (by_label[rows.level] == 1 - of_row)
        if opposed.any():
            yield Caution(
                VACCINATION_STATUS,
                f"The column 'vaccinated' contradicts the label "
                f"{first_few(exposure.labels[k] for k in np.unique(rows.level[opposed]))} of "
                f"{exposure.column!r}. The test's accuracy follows the column. Correct it, or "
                "rename it if it is about something else.",
            )

    def _check_labels(self, rows: Rows, exposure: Exposure) -> Iterator[Finding]:
        by_label = np.unique(rows.level[self._of_rows(rows.table) == _UNKNOWN])
        unclear = [exposure.labels[level] for level in by_label if self.of_level[level] == _UNKNOWN]
        reference = first_few(exposure.labels[:1])
        if not unclear:
            if self.of_level[0] and len(by_label) and not self.stated:
                names = [exposure.labels[level] for level in np.flatnonzero(self.of_level == 0)]
                yield Note(
                    VACCINATION_STATUS,
                    f"The test takes the reference {reference} as vaccinated, and "
                    f"{first_few(names) or 'nobody'} as unvaccinated.",
                )
            return
        question = (
            f"The test's accuracy depends on who is vaccinated, which the label "
            f"{first_few(unclear)} of {exposure.column!r} does not tell."
        )
        rename = ", under another name for the exposure" if exposure.column == "vaccinated" else ""
        advice = (
            f"Add a boolean column 'vaccinated' to X{rename}, or label the unvaccinated "
            "'unvaccinated'."
        )
        if self.of_level[0] == 1 and not (self.of_level == 0).any():
            raise ValueError(f"{question} {advice}")
        assumed = "They are taken as vaccinated."
        if self.of_level[0] == _UNKNOWN:
            assumed = f"The reference {reference} is taken as unvaccinated"
            assumed += ", and the rest as vaccinated." if len(unclear) > 1 else "."
        yield Caution(VACCINATION_STATUS, f"{question} {assumed} {advice}")


def _of_levels(labels: list[Any]) -> list[bool | None]:
    statuses = vaccinated_labels(labels)
    # A sole reference beside "vaccinated" is its opposite, whatever it is called.
    return [False, True] if statuses == [None, True] and meaning(labels[1]) else statuses


def _rows(table: Table, exposure: Exposure | None) -> Rows:
    zeros = constant(0, len(table))
    return Rows(table, zeros, zeros if exposure is None else exposure.codes(table))


def _with_group(table: Table, vaccinated: np.ndarray) -> Table:
    group = Column(vaccinated, np.array([False, True]))
    table = table.only(name for name in table.columns if name != STATED).with_column(GROUP, group)
    return table if "vaccinated" in table.columns else table.with_column("vaccinated", group)


def _needs_group(test: AccuracyModel, table: Table) -> bool:
    """Whether the test's answers change with the group that it is given."""
    if is_uniform(test):
        return False
    read = columns_read(test)
    rows = table.distinct(k for k in table.columns if read is None or k in (*read, "vaccinated"))[0]
    unvaccinated, vaccinated = (
        evaluate(test, off_centre(test), _with_group(rows, np.full(len(rows), k, np.int8)).frame())
        for k in (0, 1)
    )
    return not np.array_equal(unvaccinated, vaccinated, equal_nan=True)


def _stated_values(table: Table) -> list[Any]:
    if STATED not in table.columns:
        return []
    values = table.columns[STATED].compact().values
    return [label for label in values if not pd.isna(label) and spelling(label) != ""]


def _explicit_status(label: Any) -> int:
    """The status of a label that speaks of vaccination in so many words."""
    if says_unvaccinated(label):
        return 0
    names_vaccine = isinstance(label, str) and "vaccin" in label.casefold()
    return 1 if names_vaccine and meaning(label) else _UNKNOWN
