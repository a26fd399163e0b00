"""From a user's table to coded rows, by the same rules in `fit` and afterwards.

`Reader` reduces a table to its distinct rows, and `Coding` gives each its stratum and exposure
level. A `place` has shape (rows of X,), and holds each row's position among the distinct rows.
`totals` are laid out as `Sample.totals` returns them, with a column for each distinct row.
"""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from vekit._findings import Caution, Code, Dropped, Finding
from vekit._grouping import constant
from vekit._messages import counted, first_few
from vekit.accuracy._model import AccuracyModel, columns_read
from vekit.accuracy._tests import is_uniform, reads_group
from vekit.study._levels import Exposure, Strata, row_labels, unseen_error
from vekit.study._roles import Named, Roles
from vekit.study._rows import OBSERVATION, Cells, Rows
from vekit.study._sample import Sample
from vekit.study._status import STATED, Status
from vekit.study._weights import CellWeights
from vekit.study.formula._formula import Formula
from vekit.study.tables._coded import Column, Table
from vekit.study.tables._columns import select
from vekit.study.tables._groups import group_rows
from vekit.study.tables._labels import is_reference
from vekit.study.tables._missing import MISSING_VALUES
from vekit.study.tables._time import as_time

# A design's own rule for the cells that it can use, in `fit` and `score` alike.
Screen = Callable[[Cells], tuple[Cells, list[Finding]]]

UNSEEN_ROWS = Code(
    "unseen_rows",
    meaning="The fit cannot speak for some new rows. They get NaN, or are left out of the score, "
    "so scores of different models may rest on different people.",
    rule="`score` meets an exposure level, stratum or covariate level that `fit` did not see, or "
    "did not see within that stratum. `predict_proba` meets a row whose probability the fitted "
    "data do not determine, or `predict` or `conf_int` a row whose VE they do not.",
    action="Merge rare levels or strata, or shuffle the folds so that each training set has them "
    "all.",
)


def every_cell(cells: Cells) -> tuple[Cells, list[Finding]]:
    """The `Screen` of a design that can use any cell."""
    return cells, []


@dataclass(frozen=True)
class Reader:
    """Which columns to read. `names` and `width` describe the table that was given to `fit`."""

    roles: Roles
    test: AccuracyModel
    names: list[str] | None
    width: int

    def with_test(self, wanted: Named) -> Named:
        """The `wanted` columns, and those that the test's accuracy depends on."""
        declared = columns_read(self.test) or ()
        # "vaccinated" is supplied to the test where X has no such column.
        read: list[Hashable] = [name for name in declared if name != "vaccinated"]
        optional = ["vaccinated" if "vaccinated" in declared else None, self.status]
        read += [name for name in optional if name in (self.names or ())]
        return wanted | {name: "test" for name in read if name not in wanted}

    @property
    def status(self) -> Hashable | None:
        """The column that says who is vaccinated, if the test needs it."""
        return self.roles.status if reads_group(self.test) else None

    @property
    def has_groups(self) -> bool:
        """Whether each row is vaccinated or not, as a case counted against a coverage is not."""
        return self.roles.exposure is not None or self.roles.status is not None

    @property
    def _reads_stated(self) -> bool:
        """Whether a column ``vaccinated``, other than the exposure, could matter to the test."""
        return self.has_groups and self.roles.exposure != "vaccinated" and not is_uniform(self.test)

    def named(self, frame: pd.DataFrame) -> pd.DataFrame:
        """With the column names from `fit`, if an array of the same width is given later."""
        if self.names is not None and frame.columns.equals(pd.RangeIndex(self.width)):
            return frame.set_axis(self.names, axis=1)
        return frame

    def distinct(
        self,
        frame: pd.DataFrame,
        wanted: Named,
        for_test: bool = True,
        added: dict[Hashable, Column] | None = None,
    ) -> tuple[Table, np.ndarray]:
        """The distinct rows, and each row's place among them."""
        everything = for_test and columns_read(self.test) is None
        frame = self.named(frame)
        added = added or {}
        given = {name: argument for name, argument in wanted.items() if name not in added}
        table = Table.of(select(frame, given, everything), tidy=wanted)
        if for_test and self._reads_stated and "vaccinated" in frame.columns:
            stated = select(frame, {"vaccinated": "test"})["vaccinated"]
            table = table.with_column(STATED, Column.of(stated))
        table = replace(table, columns=table.columns | added)
        # In the order that cells take, so that they seldom need sorting again.
        table, place = table.distinct(dict.fromkeys([*self.roles.by, *wanted, *table.columns]))
        time = self.roles.time
        if time is not None:
            column = table[time]
            converted = as_time(column, time)
            if converted is not column:
                table = table.with_column(time, Column.of(converted))
        return table, place

    def missing(self, table: Table, wanted: Named) -> tuple[np.ndarray, str]:
        """A mask of the rows with a missing value, and the names of the columns at fault."""
        roles = self.roles
        gaps = {name: table.columns[name].missing() for name in wanted}
        if roles.time_is_optional(wanted):
            exposure = table.columns[roles.exposure]
            gaps[roles.time] &= ~is_reference(exposure.distinct(), roles.reference)[exposure.codes]
        missing = np.any([np.zeros(len(table), bool), *gaps.values()], axis=0)
        return missing, first_few(name for name, gap in gaps.items() if gap.any())

    def weighted(self, sample: Sample) -> Sample:
        """With any probability weights read from their column."""
        return replace(sample, X=self.named(sample.X)).with_weights(self.roles.weights)

    def complete(self, sample: Sample) -> tuple[Table, np.ndarray]:
        """A fit's distinct complete rows, and where each row of `X` is among them, or -1."""
        wanted = self.with_test(self.roles.for_fit())
        table, place = self.distinct(sample.X, wanted, added=_added_columns(sample))
        missing, _ = self.missing(table, wanted)
        position = np.where(missing, -1, np.cumsum(~missing) - 1)
        return table.take(np.flatnonzero(~missing)), position[place]

    def counted(
        self, sample: Sample, wanted: Named, by_row: bool = False
    ) -> tuple[Table, np.ndarray, list[Finding]]:
        """The distinct rows with nothing missing, and their totals as `Sample.totals` has them.

        With `by_row`, rows of counts are merged only if their counts are the same too.
        """
        if not len(sample.X):
            raise ValueError("X has no rows. Check any filter that was applied to the data.")
        if self.roles.weights is not None:
            sample = self.weighted(sample)
            by_row = False  # no dispersion is estimated
        added = _added_columns(sample)
        if by_row and (counts := sample.counts()) is not None:
            codes, first = group_rows(counts, len(sample.X), sort=True)
            added[OBSERVATION] = Column(codes, counts[0][first] + counts[1][first])
        table, place = self.distinct(sample.X, wanted, added=added)
        totals, unread = sample.totals(place, len(table))
        missing, names = self.missing(table, wanted)
        if not missing.any() and not len(unread):
            return table, totals, []
        keep = np.flatnonzero(~missing & (totals[-1] > 0))
        if len(unread):
            names = f"{names}, {sample.names}" if names else sample.names
        if not len(keep):
            raise ValueError(f"Every row has a missing value in {names}. Fill in or remove those.")
        people = sample.people(unread)
        known = totals[:2, missing].sum() + np.nansum(people)
        return (
            table.take(keep),
            totals[:, keep],
            _dropped(sample, known, np.isnan(people).sum(), names),
        )


def _added_columns(sample: Sample) -> dict[Hashable, Column]:
    return {name: Column.of(pd.Series(v, copy=False)) for name, v in sample.added.items()}


def _dropped(sample: Sample, people: float, uncounted: int, names: str) -> list[Finding]:
    """Rows whose own count is missing can only be counted as rows."""
    advice = "The estimate assumes that they are like the rest; if not, impute them first."
    unit = "row" if sample.rows_are_people else "person"
    dropped = [
        Dropped(people, f"with missing values in {names}", advice, unit, code=MISSING_VALUES),
        Dropped(uncounted, f"with missing values in {sample.names}", advice, code=MISSING_VALUES),
    ]
    return [finding for finding in dropped if finding.number]


@dataclass(frozen=True)
class Coding:
    """The levels, strata and formula that `fit` learned, to apply to later tables."""

    reader: Reader
    strata: Strata
    exposure: Exposure | None
    status: Status | None
    formula: Formula | None
    screen: Screen

    @property
    def n_levels(self) -> int:
        return 2 if self.exposure is None else len(self.exposure.labels)

    @property
    def group_names(self) -> list[Hashable]:
        return [] if self.exposure is None else self.exposure.names

    def rows(self, table: Table, stratum: np.ndarray | None = None) -> Rows:
        """With each row's stratum and level, or -1 for those that `fit` did not see."""
        stratum = self.strata.codes(table) if stratum is None else stratum
        level = constant(1, len(table)) if self.exposure is None else self.exposure.codes(table)
        if self.status is not None:
            table = self.status.with_group(table, level)
        return Rows(table, stratum, level)

    def cells(self, table: Table, totals: np.ndarray, stratum: np.ndarray | None = None) -> Cells:
        rows = self.rows(table, stratum)
        events, non_events, *person_time, _ = totals
        weights = None
        if self.reader.roles.weights is not None:
            events, non_events = totals[2:4]
            weights, person_time = CellWeights(totals[:2], totals[4:6]), []
        return Cells(
            rows.table,
            rows.stratum,
            rows.level,
            events=events.copy(),  # a view would keep all the totals in memory
            non_events=non_events.copy(),
            time=person_time[0] if person_time else constant(0.0, len(rows)),
            pattern=constant(0, len(rows)),
            weights=weights,
        )

    def to_score(self, sample: Sample) -> tuple[Cells, list[Finding]]:
        """The cells of new data, without those that `fit` saw nothing like."""
        wanted = self.reader.with_test(self.reader.roles.for_outcome())
        table, totals, findings = self.reader.counted(sample, wanted)
        cells = self.cells(table, totals)
        findings += self._check_status(table)
        unseen, words = self._unseen(cells, self.formula)
        if cells.trials[unseen].any():
            left_out = f"{totals[-1, unseen].sum():,.0f} rows"
            if not sample.rows_are_people:
                left_out += f" ({counted(cells.unweighted.trials[unseen].sum(), 'person')})"
            findings.append(
                Caution(UNSEEN_ROWS, f"score left out {left_out}: fit did not see {words}.")
            )
        cells = cells.take(~unseen & (cells.trials > 0))
        if not len(cells):
            cause = f": fit did not see {words}" if words else ""
            raise ValueError(
                f"No rows are left to score{cause}. Shuffle the folds, or merge rare levels."
            )
        cells, screened = self.screen(cells)
        return cells, findings + screened

    def to_predict(self, X: pd.DataFrame, for_ve: bool) -> tuple[Rows, np.ndarray, list[Finding]]:
        """The distinct complete rows, and where each row of `X` is among them, or -1."""
        reader = self.reader
        findings: list[Finding] = []
        wanted = reader.roles.for_ve() if for_ve else reader.with_test(reader.roles.for_outcome())
        table, place = reader.distinct(X, wanted, for_test=not for_ve)
        missing, names = reader.missing(table, wanted)
        if missing.any():
            number = missing[place].sum()
            findings.append(
                Caution(
                    MISSING_VALUES, f"{number:,} rows have missing values in {names}, and get NaN."
                )
            )
            table = table.take(np.flatnonzero(~missing))
            place = np.where(missing, -1, np.cumsum(~missing) - 1)[place]
        rows = self.rows(table)
        unseen, words = self._unseen(rows, None if for_ve else self.formula)
        if unseen.any():
            raise unseen_error(words)
        if not for_ve:
            findings += self._check_status(table)
        if self.formula is not None:
            findings += self.formula.beyond(reader.named(X))
        return rows, place, findings

    def _check_status(self, table: Table) -> list[Finding]:
        if self.status is None:
            return []
        return self.status.check_new(self.reader.test, table, self.exposure)

    def _unseen(self, rows: Rows, formula: Formula | None) -> tuple[np.ndarray, str]:
        """A mask of the rows with a level or stratum that `fit` did not see, and words for it."""
        new_level, new_stratum = rows.level < 0, rows.stratum < 0
        words = []
        if new_level.any():
            name = self.reader.roles.exposure
            words.append(
                f"{first_few(rows.table[name][new_level].unique())} in the column {name!r}"
            )
        if new_stratum.any():
            names = self.strata.columns
            labels = row_labels(rows.table.only(names).frame()[new_stratum].drop_duplicates()[:7])
            words.append(f"the stratum {first_few(labels)} of {first_few(names)}")
        unseen = new_level | new_stratum
        if formula is not None and len(rows):
            new_value, named = formula.unseen(rows.table)
            unseen |= new_value
            words.append(named)
        return unseen, " or ".join(filter(None, words))
