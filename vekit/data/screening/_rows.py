"""A user's list of cases, long table or wide table as rows with a status and a count.

Besides time and strata, the rows have `_row`, as the user knows it; the status's `_label` and its
`_state`; `_cases`; and for a table `_people`, which a zero rate may have `_hidden`.
"""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from vekit._messages import first_few
from vekit.data.screening._rates import from_rate
from vekit.data.screening._status import FULL, NEVER
from vekit.study.tables._columns import counts
from vekit.study.tables._names import check_pair


@dataclass(frozen=True)
class Amounts:
    """Each is a column, or for a wide table a mapping from the two statuses to columns."""

    count: Any
    population: Any
    rate: Any
    per: float

    @property
    def is_wide(self) -> bool:
        return any(isinstance(each, Mapping) for each in self.given.values())

    @property
    def given(self) -> dict[str, Any]:
        every = {"count": self.count, "population": self.population, "rate": self.rate}
        return {argument: value for argument, value in every.items() if value is not None}

    def columns(self, argument: str, state: str | None = None) -> list[Hashable]:
        """Of one status, or of both."""
        value = self.given.get(argument, [])
        if isinstance(value, Mapping):
            return [k for each in ([state] if state else value) for k in _listed(value[each])]
        return _listed(value)

    def check(self) -> None:
        if self.population is not None and self.rate is not None:
            raise ValueError("Give population= or rate=, and not both. Populations are the safer.")
        if not (isinstance(self.per, int | float | np.number) and 0 < self.per < np.inf):
            raise ValueError(f"per must be a positive number, such as 100_000; got {self.per!r}.")
        if self.rate is None and self.per != 100_000:
            raise ValueError(f"per={self.per!r} has no effect without rate=. Leave it out.")
        for argument, value in self.given.items():
            if self.is_wide:
                self._check_mapping(argument, value)
            elif isinstance(value, list):
                raise ValueError(
                    f"{argument} must be one column, or a mapping such as "
                    f"{{'vaccinated': ..., 'unvaccinated': ...}}; got {value!r}."
                )

    def _check_mapping(self, argument: str, value: Any) -> None:
        if not isinstance(value, Mapping) or set(value) != {FULL, NEVER} or self.count is None:
            raise ValueError(
                "For a wide table, count and either population or rate are mappings with the keys "
                f"'vaccinated' and 'unvaccinated'; got {argument}={value!r}."
            )
        full, never = self.columns(argument, FULL), self.columns(argument, NEVER)
        if not full or not never or len({*full, *never}) < len(full) + len(never):
            raise ValueError(f"{argument}={value!r} must give each status columns of its own.")
        check_pair(full[0], never[0], argument)
        paired = all(len(self.columns("count", s)) == len(self.columns(argument, s)) for s in value)
        if argument == "rate" and not paired:
            raise ValueError("rate must name one column for each column of count, in its order.")

    def read(self, frame: pd.DataFrame, state: str | None = None) -> dict[str, Any]:
        """The columns of amounts for the rows of a long table, or for one status of a wide one."""
        cases = [_known(frame[k], f"count {k!r}") for k in self.columns("count", state)]
        found: dict[str, Any] = {"_cases": sum(cases) if cases else 1.0, "_hidden": False}
        if self.population is not None:
            names = self.columns("population", state)
            found["_people"] = sum(counts(frame[k], f"population {k!r}") for k in names)
        if self.rate is not None:
            pairs = zip(cases, self.columns("rate", state), strict=True)
            parts = [from_rate(number, frame[k], self.per) for number, k in pairs]
            found["_people"] = sum(part["_people"] for part in parts)
            found |= {k: np.max([part[k] for part in parts], axis=0) for k in ("_slack", "_hidden")}
        return found


def _listed(value: Any) -> list[Hashable]:
    return list(value) if isinstance(value, list) else [value]


def _known(column: pd.Series, name: str) -> np.ndarray:
    values = counts(column, name)
    if (blank := np.isnan(values)).any():
        raise ValueError(
            f"{name} is blank in rows {first_few(column.index[blank])}. Fill in zeros if that is "
            "what blanks mean, or remove every row of those times and strata."
        )
    return values


def stacked(keys: pd.DataFrame, frame: pd.DataFrame, amounts: Amounts) -> pd.DataFrame:
    """A wide table's rows, once for each status."""
    parts = [keys.assign(_label=s, _state=s, **amounts.read(frame, s)) for s in (FULL, NEVER)]
    return pd.concat(parts, ignore_index=True)
