"""Giving a user's accuracy model the column ``vaccinated`` in a spelling that it can read.

To ``np.where``, "no" is as true as "yes"; and to ``== "yes"``, True is as false as False. Either
mistake gives everyone one accuracy, in silence. What a model reads is found by asking it about the
same rows under each spelling.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from vekit._findings import Code, warn
from vekit._messages import first_few

# From rows to their sensitivities and specificities, at one point of the unknowns.
Ask = Callable[[pd.DataFrame], np.ndarray]
# A model that treats these alike asks of a number only whether it is zero.
_NOT_ZERO = (-2, 1, 2)

VACCINATION_STATUS = Code(
    "vaccination_status",
    meaning="",
    rule="",
    action="",
)


def respelled(ask: Ask, X: pd.DataFrame, group: pd.Series | None, name: str) -> pd.DataFrame:
    """`X`, with the `group` as its column ``vaccinated`` if the model `name` would misread that."""
    column = X["vaccinated"]
    numeric = pd.api.types.is_numeric_dtype(np.asarray(column))
    binary = numeric and bool(column.isin([0, 1]).all())
    if binary and group is None:
        group = column.astype(bool)

    def answers(*values: Any) -> list[np.ndarray | None]:
        return [_attempt(ask, X, value) for value in values]

    if not _differ(answers(True, False)):
        if binary and _differ(answers("yes", "no")):
            return _with(X, np.where(column.astype(bool), "yes", "no"))
        return X
    if column.dtype == bool:
        return X
    if not (_alike(answers(*_NOT_ZERO)) if numeric else _blind_to_words(ask, X)):
        return X
    if group is not None:
        return _with(X, group.to_numpy())
    words = (
        f"{name} reads the column 'vaccinated' as true or false, but it is not boolean: it holds "
        f"{first_few(column.unique())}. Pass it as booleans."
    )
    if not numeric or column.isna().any():
        raise ValueError(words)
    if column.all():
        warn(
            VACCINATION_STATUS, f"{words} Everyone is taken as vaccinated, since none of them is 0."
        )
    return X


def _blind_to_words(ask: Ask, X: pd.DataFrame) -> bool:
    """Whether the words in the column all get the answer that "yes" and "no" both get."""
    words = [label for label in X["vaccinated"].unique() if isinstance(label, str) and label]
    rows = X[X["vaccinated"].isin(words).to_numpy()] if words else X
    given = [_attempt(ask, rows, rows["vaccinated"].array)] if words else []
    return _alike([_attempt(ask, rows, "yes"), _attempt(ask, rows, "no"), *given])


def _with(X: pd.DataFrame, values: Any) -> pd.DataFrame:
    rows = X.copy(deep=False)
    rows["vaccinated"] = values
    return rows


def _attempt(ask: Ask, X: pd.DataFrame, values: Any) -> np.ndarray | None:
    try:
        return ask(_with(X, values))
    except Exception:  # a model need not cope with a spelling that is not its own
        return None


def _alike(answers: list[Any]) -> bool:
    if any(answer is None for answer in answers):
        return False
    return all(np.array_equal(answers[0], answer, equal_nan=True) for answer in answers[1:])


def _differ(answers: list[Any]) -> bool:
    return all(answer is not None for answer in answers) and not _alike(answers)
