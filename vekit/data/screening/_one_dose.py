"""Brands that one dose completes, which must count alike in the cases and in the population."""

import re
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from vekit._findings import Code, warn
from vekit._messages import first_few
from vekit.data.screening._status import FULL, PARTLY
from vekit.study.tables._names import OF_VACCINES, words_of

_NAMES = re.compile(r"\b(janss|j ?& ?j|jnj|johnson|jcovden|ad26|cansino|convidecia|sputnik.light)")
_FEWEST_RISES = 3  # a brand that is completed as it is started, this often, has one dose

ONE_DOSE_BRAND = Code(
    "one_dose_brand",
    meaning="A brand that one dose completes may be classed differently in the cases and in the "
    "uptake. Either its recipients were left out of both, so that VE is that of the other "
    "brands, or the coverage may not match the cases.",
    rule="The uptake has a one-dose brand: one known by name, or whose `completed` equals its "
    f"`started` through {_FEWEST_RISES} or more rises. With `dose_dates`, no column gives the "
    "cases' brands, some cases have only a first dose, and none has both doses on one day. With "
    "`status`, that brand's cases are labelled partly vaccinated and never fully, though the "
    "uptake has some completed; or the cases' brands are unknown, and the uptake has nobody "
    "completed with it.",
    action="Give the cases their brand and their dates of doses, and count that brand's first "
    "dose as completed in the uptake.",
)


def is_one_dose(brand: object) -> bool:
    return _NAMES.search(str(brand).casefold().replace("_", " ")) is not None


@dataclass(frozen=True)
class OneDose:
    """The uptake's one-dose `brands`, and the `cases` who had one, or None where none can tell."""

    uptake: pd.DataFrame
    brands: list[object]
    cases: np.ndarray | None

    @classmethod
    def find(cls, cases: pd.DataFrame, column: pd.Series | None, uptake: pd.DataFrame) -> Self:
        given = uptake[uptake["started"] > 0].groupby("brand", observed=True)
        brands = [name for name, rows in given if is_one_dose(name) or _completes_at_once(rows)]
        if not brands or len(brands) == len(given):
            return cls(uptake, brands, np.full(len(cases), bool(brands)))
        column = _column_of_brands(cases, set(uptake["brand"])) if column is None else column
        if column is None:
            return cls(uptake, brands, None)
        return cls(
            uptake, brands, column.isin([*brands, *filter(is_one_dose, column.unique())]).to_numpy()
        )

    def for_dates(self, first: pd.Series, last: pd.Series) -> pd.DataFrame:
        """The uptake that suits cases who are classed by the dates of their doses."""
        # A completing dose on the day of the first shows that the user has seen to it.
        seen_to = (first.astype(str) == last.astype(str))[last.notna()].any()
        if self.cases is not None or seen_to or not (first.notna() & last.isna()).any():
            return self._counted(True)
        self._warn("no column of the cases has the uptake's brands, so its cases look")
        return self._counted(False)

    def for_labels(self, state: np.ndarray) -> pd.DataFrame:
        """The uptake that suits cases whom the user has classed."""
        rows = self.uptake[self.uptake["brand"].isin(self.brands)]
        if self.cases is None:
            if rows["started"].any() and not rows["completed"].any():
                warn(
                    ONE_DOSE_BRAND,
                    f"One dose of {first_few(self.brands)} is complete, but the uptake has nobody "
                    "completed. Unless its cases are classed as partly vaccinated, correct that.",
                )
            return self.uptake
        if FULL in state[self.cases] or PARTLY not in state[self.cases]:
            return self.uptake if rows["completed"].any() else self._counted(True)
        if rows["completed"].any():
            self._warn("its cases are all labelled")
        return self._counted(False)

    def _counted(self, complete: bool) -> pd.DataFrame:
        chosen, completed = self.uptake["brand"].isin(self.brands), self.uptake["completed"]
        counted = self.uptake["started"] * (1 if complete else 0)  # a blank count stays blank
        return self.uptake.assign(completed=completed.mask(chosen, counted))

    def _warn(self, cause: str) -> None:
        warn(
            ONE_DOSE_BRAND,
            f"One dose of {first_few(self.brands)} is complete, but {cause} partly vaccinated. Its "
            "recipients leave the population too, and VE is that of the other brands. To keep it, "
            "give the cases their brand and their dates of doses.",
        )


def _completes_at_once(rows: pd.DataFrame) -> bool:
    rises = rows.groupby("group", observed=True)["started"].nunique().max() - 1
    return rises >= _FEWEST_RISES and (rows["started"] == rows["completed"]).all()


def _column_of_brands(cases: pd.DataFrame, known: set[object]) -> pd.Series | None:
    """The one that names a brand for most cases, as that of the first dose does."""
    best, most = None, 0
    for name, column in cases.items():
        if column.dtype.kind == "O":
            named = bool(words_of(name) & OF_VACCINES)
            labels = [k for k in column.unique() if k in known or (named and is_one_dose(k))]
            if labels and (rows := column.count() if named else column.isin(labels).sum()) > most:
                best, most = column, rows
    return best
