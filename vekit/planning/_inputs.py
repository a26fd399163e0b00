"""The planning functions' inputs: checks of their ranges, and the test's accuracy in each arm."""

from typing import Any

import numpy as np
import pandas as pd

from vekit._messages import first_few
from vekit.accuracy._model import (
    GROUP,
    AccuracyModel,
    check_informative,
    cube,
    evaluate,
    with_group,
)
from vekit.accuracy._tests import checked_test


def within(values: Any, name: str, low: float, high: float, closed: bool = False) -> np.ndarray:
    """The values as floats, each between the limits, which are allowed only if `closed`."""
    array = np.asarray(values, dtype=float)
    inside = (array > low) & (array < high)
    if closed:
        inside |= np.isin(array, [low, high]) & np.isfinite(array)
    if not inside.all():
        limits = []
        if low > -np.inf:
            limits.append(f"{'at least' if closed else 'above'} {low:g}")
        if high < np.inf:
            limits.append(f"{'at most' if closed else 'below'} {high:g}")
        hint = " Give a fraction, not a percentage." if high == 1 and (array > 1).any() else ""
        raise ValueError(
            f"{name} must be {' and '.join(limits)}; got {first_few(array[~inside])}.{hint}"
        )
    return array


def check_risks(*risks: np.ndarray) -> None:
    if any((risk > 1).any() for risk in risks):
        raise ValueError(
            "The design is impossible: it gives one arm a risk above 1. Lower the event rate or "
            "prevalence, or bring ve nearer to 0."
        )


def arm_accuracy(
    test: AccuracyModel | None, X: pd.DataFrame | None, size: int = 1024
) -> tuple[np.ndarray, np.ndarray]:
    """Draws of se and sp with shape (2, draws): the control arm, then the vaccinated."""
    model = checked_test(test)
    rows = pd.DataFrame(index=[0]) if X is None else X
    u = cube(model.n_parameters, size)
    arms = [
        evaluate(model, u, with_group(rows, np.full(len(rows), group))) for group in (False, True)
    ]
    if "vaccinated" in rows and np.array_equal(arms[0], arms[1]):
        _check_ignores_labels(model, u, rows, arms[0])
    # From (arms, se and sp, draws, rows), averaged over the rows.
    se, sp = np.mean(arms, axis=3).swapaxes(0, 1)
    check_informative(np.median(se, axis=1), np.median(sp, axis=1))
    valid = (se + sp > 1).all(axis=0)
    return se[:, valid], sp[:, valid]


def _check_ignores_labels(
    model: AccuracyModel, u: np.ndarray, X: pd.DataFrame, in_either_arm: Any
) -> None:
    """A model that gives both arms one accuracy may only have missed labels of its own."""
    if not np.array_equal(evaluate(model, u, X.assign(**{GROUP: False})), in_either_arm):
        raise ValueError(
            f"{type(model).__name__} reads the labels {first_few(X['vaccinated'].unique())} of the "
            "column 'vaccinated', but each row of X is put in both arms, with a boolean there. "
            "Have it read booleans, or use a DifferentialTest."
        )
