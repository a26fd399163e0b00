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
_UNTOLD = -1


@dataclass(frozen=True)
class Status:
    """A row's status is the one `stated` for its value of ``vaccinated``, or else its level's.

    `told` has what each level's label says, or its stated rows if they agree: 1, 0 or `_UNTOLD`.
    In a level that is `mixed`, only the column can tell.
    """

    stated: dict[Any, bool]
    told: np.ndarray
    mixed: np.ndarray

    @classmethod
    def learn(cls, table: Table, exposure: Exposure | None) -> Self:
        """Without an exposure, everyone is unvaccinated unless the column says otherwise."""
        labels = [False, False] if exposure is None else _of_levels(exposure.labels)
        told = np.array([_UNTOLD if label is None else label for label in labels], np.int8)
        values = _stated_values(table)
        senses = vaccinated_labels(values)
        stated = {} if None in senses else dict(zip(map(spelling, values), senses, strict=True))
        status = cls({k: bool(v) for k, v in stated.items()}, told, np.zeros(len(told), bool))
        if not stated:
            return status
        if exposure is None:
            return cls(status.stated, told, np.ones(len(told), bool))
        level, own = exposure.codes(table), status._own(table)
        no, yes = (np.bincount(level[own == each], minlength=len(told)) > 0 for each in (0, 1))
        return cls(status.stated, np.where(yes != no, yes, told).astype(np.int8), yes & no)

    def with_group(self, table: Table, level: np.ndarray) -> Table:
        """As accuracy models receive rows, with each one's group stated."""
        # Where nothing tells, only the reference is taken as unvaccinated.
        assumed = np.where(self.told == _UNTOLD, np.arange(len(self.told)) > 0, self.told)
        own = self._own(table)
        return _with_group(table, np.where(own == _UNTOLD, assumed.astype(np.int8)[level], own))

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
        if ((self._own(rows.table) == _UNTOLD) & self.mixed[rows.level]).any():
            yield Caution(
                VACCINATION_STATUS,
                "The test's accuracy depends on who is vaccinated, but for some rows the column "
                "'vaccinated' is missing. They are taken as unvaccinated, unless the label of "
                "their exposure says otherwise. Fill in that column, or remove those rows.",
            )

    def _own(self, table: Table) -> np.ndarray:
        if STATED not in table.columns or not self.stated:
            return np.full(len(table), _UNTOLD, np.int8)
        column = table.columns[STATED]
        senses = [self._sense(label) for label in column.values]
        return np.array(senses, np.int8)[column.codes]

    def _sense(self, label: Any) -> int:
        """New rows may spell yes and no in another way."""
        sense = None if pd.isna(label) else self.stated.get(spelling(label), meaning(label))
        return _UNTOLD if sense is None else int(sense)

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
        own = self._own(rows.table)
        yield Note(
            VACCINATION_STATUS, "The test takes who is vaccinated from the column 'vaccinated'."
        )
        if exposure is None:
            return
        # "no" or "placebo" may be about a booster, so only plain words can contradict the column.
        plain = [
            0 if says_unvaccinated(label) else 1 if meaning(label) and _is_word(label) else _UNTOLD
            for label in exposure.labels
        ]
        if (opposed := (own != _UNTOLD) & (np.array(plain)[rows.level] == 1 - own)).any():
            yield Caution(
                VACCINATION_STATUS,
                f"The column 'vaccinated' contradicts the label "
                f"{first_few(exposure.labels[at] for at in np.unique(rows.level[opposed]))} of "
                f"{exposure.column!r}. The test's accuracy follows the column. Correct it, or "
                "rename it if it is about something else.",
            )

    def _check_labels(self, rows: Rows, exposure: Exposure) -> Iterator[Finding]:
        by_label = np.unique(rows.level[self._own(rows.table) == _UNTOLD])
        untold = [exposure.labels[at] for at in by_label if self.told[at] == _UNTOLD]
        reference = first_few(exposure.labels[:1])
        if not untold:
            if self.told[0] and len(by_label) and not self.stated:
                names = [exposure.labels[at] for at in np.flatnonzero(self.told == 0)]
                yield Note(
                    VACCINATION_STATUS,
                    f"The test takes the reference {reference} as vaccinated, and "
                    f"{first_few(names) or 'nobody'} as unvaccinated.",
                )
            return
        question = (
            f"The test's accuracy depends on who is vaccinated, which the label "
            f"{first_few(untold)} of {exposure.column!r} does not tell."
        )
        rename = ", under another name for the exposure" * (exposure.column == "vaccinated")
        advice = (
            f"Add a boolean column 'vaccinated' to X{rename}, or label the unvaccinated "
            "'unvaccinated'."
        )
        if self.told[0] == 1 and not (self.told == 0).any():
            raise ValueError(f"{question} {advice}")
        assumed = "They are taken as vaccinated."
        if self.told[0] == _UNTOLD:
            assumed = f"The reference {reference} is taken as unvaccinated"
            assumed += ", and the rest as vaccinated." if len(untold) > 1 else "."
        yield Caution(VACCINATION_STATUS, f"{question} {assumed} {advice}")


def _of_levels(labels: list[Any]) -> list[bool | None]:
    senses = vaccinated_labels(labels)
    # A sole reference beside "vaccinated" is its opposite, whatever it is called.
    return [False, True] if senses == [None, True] and meaning(labels[1]) else senses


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


def _is_word(label: Any) -> bool:
    return isinstance(label, str) and "vaccin" in label.casefold()
