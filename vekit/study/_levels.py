"""The levels of the exposure, and the strata."""

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from vekit._grouping import constant
from vekit._messages import first_few
from vekit.study.tables._coded import Table
from vekit.study.tables._labels import UNDERSTOOD, meaning, spelling, vaccinated_labels

# The work of the intervals grows with the square of the exposure's levels.
MAX_EXPOSURE_LEVELS = 2000
_ALWAYS_ALLOWED = 50
_UNVACCINATED = ("unvaccinated", "not vaccinated")
_DOSE = re.compile(r"dose (\d+), (\d+)(?:-\d+|\+) days")  # as DoseStatus writes them


def most_levels(people: float, limit: int) -> int:
    """A column with fewer than two people a level is taken for an ID."""
    return int(min(limit, max(people / 2, _ALWAYS_ALLOWED)))


def _stated_reference(labels: list[Any]) -> Any:
    """The label "unvaccinated", unless another could mean that too."""
    candidates = [label for label in labels if vaccinated_labels([label]) == [False]]
    return (
        candidates[0] if len(candidates) == 1 and spelling(candidates[0]) in _UNVACCINATED else None
    )


def _dose_order(label: Any) -> tuple[float, ...]:
    """Sorts by dose and then by day, where text would put "120+" before "14-119"."""
    match = _DOSE.fullmatch(str(label))
    return tuple(map(int, match.groups())) if match else (np.inf,)


@dataclass(frozen=True)
class Exposure:
    """The exposure's levels, with the reference first.

    A value of the column belongs to the level that has its key. The `keys` are True and False if
    all labels are read `by_meaning`, as "yes" and "no" are, and otherwise the labels without case
    or stray spaces. `merged` lists the column's values, if several fell into one level.
    """

    column: Hashable
    labels: list[Any]
    keys: list[Hashable]
    by_meaning: bool
    merged: list[Any]

    @classmethod
    def learn(cls, table: Table, column: Hashable, reference: Any, people: float) -> Self:
        values = table.columns[column].compact().values
        if len(values) > (most := most_levels(people, MAX_EXPOSURE_LEVELS)):
            raise ValueError(
                f"The exposure {column!r} has {len(values):,} levels, which looks like an ID "
                f"column or a measurement (the limit here is {most:,}). Name the column of "
                "vaccination status, or group its values."
            )
        observed = list(values)
        if not getattr(values.dtype, "ordered", False) and any(
            _DOSE.fullmatch(str(label)) for label in observed
        ):
            observed.sort(key=_dose_order)
        by_meaning = all(meaning(label) is not None for label in observed)
        if reference is not None:
            by_meaning &= len(set(map(spelling, observed))) <= 2
        key = meaning if by_meaning else spelling
        levels = {key(label): label for label in reversed(observed)}
        if len(levels) < 2:
            raise ValueError(
                f"The column {column!r} holds only one group, {first_few(observed)}. VE compares "
                "two: include both the vaccinated and the unvaccinated."
            )
        if reference is None and not by_meaning:
            reference = _stated_reference(list(levels.values()))
        if reference is None and not by_meaning:
            raise ValueError(
                f"The column {column!r} has the values {first_few(observed, 10)}, and vekit will "
                "not guess which is unvaccinated. Name it with reference=, or code it as "
                f"{UNDERSTOOD}."
            )
        reference_key = False if reference is None else key(reference)
        if reference_key not in levels:
            raise ValueError(
                f"reference={reference!r} is not in the column {column!r}. Choose one of "
                f"{first_few(observed, 20)}."
            )
        keys = list(dict.fromkeys([reference_key, *map(key, observed)]))
        labels = [levels[k].strip() if isinstance(levels[k], str) else levels[k] for k in keys]
        return cls(column, labels, keys, by_meaning, observed if len(observed) > len(keys) else [])

    @property
    def names(self) -> list[Hashable]:
        """What messages call the groups."""
        if self.by_meaning:
            return ["vaccinated" if key else "unvaccinated" for key in self.keys]
        return self.labels

    def codes(self, table: Table) -> np.ndarray:
        """Each row's level, or -1 for one that is unknown."""
        column = table.columns[self.column].compact()
        key = meaning if self.by_meaning else spelling
        levels = {level_key: level for level, level_key in enumerate(self.keys)}
        level_of_value = [levels.get(key(label), -1) for label in column.values]
        return np.array(level_of_value, np.int32)[column.codes]


@dataclass(frozen=True)
class Strata:
    """The distinct values of the `by` columns, sorted: `labels` has a row for each stratum."""

    labels: pd.DataFrame

    @classmethod
    def learn(cls, table: Table, by: Sequence[Hashable]) -> tuple[Self, np.ndarray]:
        """The strata, and each row's stratum."""
        if not by:
            return cls(pd.DataFrame()), constant(0, len(table))
        distinct, codes = table.only(by).distinct(by)
        labels = pd.DataFrame({name: distinct.array(name) for name in by})
        return cls(labels), codes.astype(np.int32)

    def __len__(self) -> int:
        return max(len(self.labels), 1)

    @property
    def columns(self) -> list[Hashable]:
        return list(self.labels.columns)

    @property
    def index(self) -> pd.Index:
        if not self.columns:
            return pd.Index(["overall"])
        index = pd.MultiIndex.from_frame(self.labels)
        return index if index.nlevels > 1 else index.get_level_values(0)

    def codes(self, table: Table) -> np.ndarray:
        """Each row's stratum, or -1 for one that is unknown."""
        if not self.columns:
            return constant(0, len(table))
        distinct, place = table.only(self.columns).distinct(self.columns)
        learned, given = map(pd.MultiIndex.from_frame, (self.labels, distinct.frame()))
        return learned.get_indexer(given)[place]

    def where(self, chosen: np.ndarray) -> str:
        """Words that place a message in the strata marked or numbered; none without strata."""
        if not self.columns:
            return ""
        chosen = np.unique(np.arange(len(self))[chosen])
        count = len(chosen)
        place = "stratum" if count == 1 else "strata"
        if count > 6:  # too many to list in full
            place = f"{count} strata:"
        return f" in {place} {first_few(row_labels(self.labels.take(chosen[:7])))}"


def row_labels(frame: pd.DataFrame) -> list[str]:
    def text(value: Any) -> str:
        return str(value).removesuffix(" 00:00:00")

    return [" / ".join(map(text, row)) for row in frame.itertuples(index=False, name=None)]


def unseen_error(words: str) -> ValueError:
    return ValueError(
        f"fit did not see {words}. Remove those rows, or refit on data that have them."
    )
