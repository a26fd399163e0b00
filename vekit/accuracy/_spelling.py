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

# From rows to their sensitivities and specificities at one point of the unknowns: (2, 1, rows).
Ask = Callable[[pd.DataFrame], np.ndarray]
# A model that treats these alike asks of a number only whether it is zero.
_NOT_ZERO = (-2, 1, 2)

VACCINATION_STATUS = Code(
    "vaccination_status",
    meaning="The test's accuracy depends on who is vaccinated, and vekit had to work that out from "
    "the data. If it is wrong, people get the other group's accuracy, which biases VE.",
    rule="Only for an accuracy model that reads vaccination status. It is a note when the status "
    "comes from the column `vaccinated`, or when the exposure's labels show that the reference is "
    "vaccinated. It is a warning when that column has values that cannot be read as yes or no; "
    "when it contradicts the exposure's labels; when it is missing for some rows of an exposure "
    "level that holds both vaccinated and unvaccinated people; when a label that is needed does "
    "not tell the status; or when your own model reads a numeric column as true or false, and "
    "none of its values is 0.",
    action="Give `X` a boolean column `vaccinated` with no missing values, or label the "
    'unvaccinated level of the exposure `"unvaccinated"`. Rename a column `vaccinated` that is '
    "about something else. For a note, check that the reading is what you meant.",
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
            return _with_vaccinated(X, np.where(column.astype(bool), "yes", "no"))
        return X
    if column.dtype == bool:
        return X
    reads_as_boolean = _alike(answers(*_NOT_ZERO)) if numeric else _ignores_labels(ask, X)
    if not reads_as_boolean:
        return X
    if group is not None:
        return _with_vaccinated(X, group.to_numpy())
    problem = (
        f"{name} reads the column 'vaccinated' as true or false, but it is not boolean: it holds "
        f"{first_few(column.unique())}. Pass it as booleans."
    )
    if not numeric or column.isna().any():
        raise ValueError(problem)
    if column.all():
        warn(
            VACCINATION_STATUS,
            f"{problem} Everyone is taken as vaccinated, since none of them is 0.",
        )
    return X


def _ignores_labels(ask: Ask, X: pd.DataFrame) -> bool:
    """Whether the words in the column all get the answer that "yes" and "no" both get."""
    words = [label for label in X["vaccinated"].unique() if isinstance(label, str) and label]
    rows = X[X["vaccinated"].isin(words).to_numpy()] if words else X
    given = [_attempt(ask, rows, rows["vaccinated"].array)] if words else []
    return _alike([_attempt(ask, rows, "yes"), _attempt(ask, rows, "no"), *given])


def _with_vaccinated(X: pd.DataFrame, values: Any) -> pd.DataFrame:
    rows = X.copy(deep=False)
    rows["vaccinated"] = values
    return rows


def _attempt(ask: Ask, X: pd.DataFrame, values: Any) -> np.ndarray | None:
    """The model's answer with these `values` as the column ``vaccinated``, or None if it fails."""
    try:
        return ask(_with_vaccinated(X, values))
    except Exception:  # a model need not cope with a spelling that is not its own
        return None


def _alike(answers: list[Any]) -> bool:
    if any(answer is None for answer in answers):
        return False
    return all(np.array_equal(answers[0], answer, equal_nan=True) for answer in answers[1:])


def _differ(answers: list[Any]) -> bool:
    return all(answer is not None for answer in answers) and not _alike(answers)
