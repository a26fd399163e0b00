"""What `fit` was given, with `y` and `sample_weight` read as counts of events and non-events."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from vekit.study.tables._columns import as_frame, counts, select
from vekit.study.tables._labels import yes_or_no
from vekit.study.tables._names import check_for_total, check_order

# Rows decoded at once, which bounds the memory used beside the data.
_CHUNK = 1 << 17


@dataclass(frozen=True)
class Sample:
    """Checked columns, decoded a slice at a time so that a long line list is never copied.

    `y` has shape (rows, 1) for people, or (rows, 2) for counts of events and non-events. `weight`,
    the person-`time` and the columns `added` have shape (rows,). A design works out the last, and
    they are read as if they were in `X`. `weight` is a frequency, and `probability_weight` is not.
    """

    X: pd.DataFrame
    y: pd.DataFrame
    weight: pd.Series | None
    time: pd.Series | None = None
    added: dict[Hashable, np.ndarray] = field(default_factory=dict)
    probability_weight: np.ndarray | None = None

    def with_weights(self, name: Hashable | None) -> Self:
        """With a column of `X` as each person's probability weight, divided by the largest."""
        if name is None:
            return self
        weights = counts(select(self.X, {name: "weights"})[name], f"weights {name!r}")
        largest = np.nanmax(weights, initial=0)
        return replace(self, probability_weight=weights / largest if largest else weights)

    def with_time(self, name: Hashable | None) -> Self:
        """With a column of `X` as each row's time at risk."""
        if name is None:
            return self
        return replace(self, time=select(self.X, {name: "person_time"})[name])

    def adding(self, name: Hashable, values: np.ndarray) -> Self:
        return replace(self, added=self.added | {name: values})

    def without(self, marked: np.ndarray) -> Self:
        if not marked.any():
            return self
        rows = np.flatnonzero(~marked)
        X, y, weight, time = (
            None if part is None else part.iloc[rows]
            for part in (self.X, self.y, self.weight, self.time)
        )
        added = {name: values[rows] for name, values in self.added.items()}
        probability = None if self.probability_weight is None else self.probability_weight[rows]
        return type(self)(X, y, weight, time, added, probability)

    def events(self) -> np.ndarray:
        """The number of events in each row; NaN where that is unknown."""
        return self._amounts(slice(None))[0]

    def totals(self, cell: np.ndarray, n_cells: int) -> tuple[np.ndarray, np.ndarray]:
        """Add up the rows by their `cell`, which has shape (rows,).

        The totals have shape (3, cells): events, non-events and the number of rows. Any person-time
        comes before the last, to make (4, cells). Probability weights put four there instead: the
        sums of the events' and the non-events' weights, and then of their squares. Rows in which an
        amount is missing are left out, and their positions are returned too.
        """
        weighted = self.probability_weight is not None
        totals = np.zeros((3 + (self.time is not None) + 4 * weighted, n_cells))
        unread = [np.empty(0, np.intp)]
        # Where each row is one person, the non-events need no count of their own.
        binary = self.rows_are_people and self.time is None
        if binary and self.probability_weight is not None:
            return self._weighted_people(self.probability_weight, cell, n_cells)
        for start in range(0, len(cell), _CHUNK):
            rows = slice(start, start + _CHUNK)
            amounts = self._amounts(rows)
            cell_of_row = cell[rows].astype(np.intp)
            if (missing := np.isnan(sum(amounts))).any():
                amounts = [values[~missing] for values in amounts]
                cell_of_row = cell_of_row[~missing]
                unread.append(start + np.flatnonzero(missing))
            np.add.at(totals[-1], cell_of_row, 1.0)
            if binary:
                np.add.at(totals[0], cell_of_row[amounts[0] > 0], 1.0)
                continue
            for total, values in zip(totals[:-1], amounts, strict=True):
                np.add.at(total, cell_of_row, values)
        if binary:
            np.subtract(totals[-1], totals[0], out=totals[1])
        return totals, np.concatenate(unread)

    def _weighted_people(
        self, weights: np.ndarray, cell: np.ndarray, n_cells: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """`totals` where each row is one weighted person, and so adds to only one outcome."""
        sums = np.zeros((3, 2 * n_cells))  # people, weights and squares, by outcome and then cell
        weightless = np.zeros(n_cells)
        unread = [np.empty(0, np.intp)]
        for start in range(0, len(cell), _CHUNK):
            rows = slice(start, start + _CHUNK)
            outcome, factor = self._outcomes(self.y.iloc[rows, 0]), weights[rows]
            slot = (outcome == 0) * n_cells + cell[rows].astype(np.intp)
            known = (outcome == 0) | (outcome == 1)
            if not (used := known & (factor > 0)).all():
                np.add.at(weightless, cell[rows][known & (factor == 0)], 1.0)
                unread.append(start + np.flatnonzero(~known | np.isnan(factor)))
                slot, factor = slot[used], factor[used]
            np.add.at(sums[0], slot, 1.0)
            np.add.at(sums[1], slot, factor)
            np.add.at(sums[2], slot, factor**2)
        totals = sums.reshape(6, n_cells)
        return np.vstack([totals, totals[0] + totals[1] + weightless]), np.concatenate(unread)

    def outcomes(self) -> np.ndarray:
        """Each row's events and non-events, (2, rows), with no probability weight; or else NaN."""
        return np.array(self._amounts(slice(None))[:2])

    @property
    def rows_are_people(self) -> bool:
        return self.y.shape[1] == 1 and self.weight is None

    def people(self, rows: np.ndarray) -> np.ndarray:
        """The people in these rows; NaN where a count or a weight is missing."""
        size = np.ones(len(rows))
        if self.y.shape[1] == 2:
            size = np.add(*self._counts([column.iloc[rows] for _, column in self.y.items()]))
        if self.weight is None:
            return size
        return size * counts(self.weight.iloc[rows], "sample_weight")

    def groups(self) -> np.ndarray | None:
        """Events and non-events with shape (2, rows), unless each row is one person."""
        return None if self.rows_are_people else self.outcomes()

    def counts(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Each row's events and non-events, times any weight; None where the rows are people."""
        if self.y.shape[1] == 1:
            return None
        events, non_events = self._counts([column for _, column in self.y.items()])
        if not (events + non_events > 1).any():
            return None
        weight = 1.0 if self.weight is None else counts(self.weight, "sample_weight")
        return events * weight, non_events * weight

    @staticmethod
    def _counts(y: list[pd.Series]) -> tuple[np.ndarray, np.ndarray]:
        advice = "There cannot be more positives than people: give (positives, total - positives)."
        return (
            counts(y[0], "y's first column (events)"),
            counts(y[1], "y's second column (non-events)", advice),
        )

    def _amounts(self, rows: slice) -> list[np.ndarray]:
        """Events, non-events and any person-time in these rows; NaN where something is missing."""
        y = [column.iloc[rows] for _, column in self.y.items()]
        if len(y) == 1:
            codes = self._outcomes(y[0])
            events = np.array([0, 1, np.nan]).take(codes)
            non_events = 1 - events
        else:
            events, non_events = self._counts(y)
        amounts = [events, non_events]
        if self.time is not None:
            amounts.append(counts(self.time.iloc[rows], f"person_time {self.time.name!r}"))
        if self.probability_weight is not None:
            factor = self.probability_weight[rows]
            # Someone with a weight of zero is not in the study.
            amounts = [outcome * (factor > 0) for outcome in (events, non_events)]
            amounts += [
                outcome * f for f in (factor, factor**2) for outcome in (events, non_events)
            ]
        if self.weight is None:
            return amounts
        weight = counts(self.weight.iloc[rows], "sample_weight")
        return [values * weight for values in amounts]

    @property
    def names(self) -> str:
        """The arguments that hold the amounts, for a message about missing values."""
        given = {"y": self.y, "sample_weight": self.weight, "person_time": self.time}
        given["weights"] = self.probability_weight
        return " or ".join(name for name, values in given.items() if values is not None)

    @staticmethod
    def _outcomes(column: pd.Series) -> np.ndarray:
        try:
            return yes_or_no(column, "y")
        except ValueError as error:
            raise ValueError(
                f"{error} For grouped data, give y two columns of counts: (events, non-events)."
            ) from None


def read_sample(X: Any, y: Any, sample_weight: Any) -> Sample:
    frame = as_frame(X)
    n_rows = len(frame)
    if y is None:
        raise ValueError("This estimator requires y to be passed, but the target y is None.")
    outcome = _aligned(X, n_rows, y, "y")
    if outcome.shape[1] not in (1, 2):
        raise ValueError(
            f"y has {outcome.shape[1]} columns. Give one 0/1 value a person, or two columns of "
            "counts: (events, non-events)."
        )
    if outcome.shape[1] == 2:
        _check_names(outcome)
    if sample_weight is None:
        return Sample(frame, outcome, None)
    weight = _aligned(X if _is_pandas(X) else y, n_rows, sample_weight, "sample_weight")
    if weight.shape[1] != 1:
        raise ValueError(f"sample_weight has {weight.shape[1]} columns. Give one weight a row.")
    return Sample(frame, outcome, weight.iloc[:, 0])


def _check_names(y: pd.DataFrame) -> None:
    """Counts are taken by position, so their names must not say otherwise."""
    names = y.columns.tolist()
    # pandas.crosstab puts 0 before 1, and names the axis, as the columns of an array do not.
    if names == [0, 1] and (y.columns.name is not None or y.columns.inferred_type == "boolean"):
        raise ValueError(
            f"y has the counts of {names[0]} before those of {names[1]}, and the order must be "
            f"(events, non-events). Pass y[{names[::-1]}]."
        )
    if all(isinstance(name, str) for name in names):
        check_order(
            names[0],
            names[1],
            "y",
            "(events, non-events), or for the screening method (vaccinated, unvaccinated)",
        )
        check_for_total(y)


def _aligned(X: Any, n_rows: int, values: Any, name: str) -> pd.DataFrame:
    """`values` as a frame, once its rows are known to pair with those of `X`."""
    if np.isscalar(values):
        raise ValueError(f"{name} is the single value {values!r}. Give one for each row of X.")
    frame = as_frame(values)
    if len(frame) != n_rows:
        raise ValueError(f"X has {n_rows} rows and {name} has {len(frame)}. They must match.")
    if _is_pandas(X) and _is_pandas(values) and not X.index.equals(values.index):
        raise ValueError(
            f"The index of {name} differs from that of X, so their rows may not belong together. "
            f"Align them with {name}.loc[X.index], or pass {name}.to_numpy() to pair by position."
        )
    return frame


def _is_pandas(values: Any) -> bool:
    return isinstance(values, pd.DataFrame | pd.Series)
