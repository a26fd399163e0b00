"""What a simulator returns, and the steps that simulators share."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd

from vekit.accuracy._model import AccuracyModel, check_informative, evaluate, with_group
from vekit.accuracy._priors import is_number
from vekit.accuracy._tests import checked_test

DAYS = np.arange(7, 274, 7)  # since the dose
AGES = ["18-39", "40-64", "65+"]
# For each further column of X, a function of a NumPy generator and the number of rows.
ExtraColumns = Mapping[str, Callable[[np.random.Generator, int], Any]]


@dataclass(frozen=True)
class Study:
    """One simulated study.

    Attributes
    ----------
    X, y
        Ready for the matching estimator's ``fit``.
    truth : float or Series
        The true VE: a float where there is one, else indexed like the estimator's ``estimates_``.
    """

    X: pd.DataFrame
    y: pd.Series | pd.DataFrame
    truth: float | pd.Series


@runtime_checkable
class Simulator(Protocol):
    """What `round_trip` needs of a simulator. A class of your own need not inherit from this."""

    def generate(self, random_state: Any = None) -> Study:
        """One study, or any object with `X`, `y` and `truth`. The same seed gives the same one."""
        ...


def table(
    columns: dict[str, Any], extra: ExtraColumns | None, rng: np.random.Generator
) -> pd.DataFrame:
    """A study's `X`, with the columns that accuracy models may read."""
    X = pd.DataFrame(columns)
    X["days_since_onset"] = rng.integers(0, 8, len(X))
    for name, draw in (extra or {}).items():
        X[name] = draw(rng, len(X))
    return X


def true_accuracy(
    test: AccuracyModel | None, X: pd.DataFrame, vaccinated: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's sensitivity and specificity, from one draw of the test's priors."""
    model = checked_test(test)
    rows = with_group(X, vaccinated)
    # Estimators exclude a test that is no better than chance, so the truth does too.
    for _ in range(200):
        se, sp = evaluate(model, rng.random((1, model.n_parameters)), rows)
        if np.isnan(se + sp).any():
            raise ValueError(f"{model!r} gave NaN. It must give an accuracy for every row.")
        if (se + sp > 1).all():
            break
    check_informative(se, sp)
    return se[0], sp[0]


def results(
    test: AccuracyModel | None,
    X: pd.DataFrame,
    vaccinated: np.ndarray,
    infected: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Test each person once: 1 for a positive. All arrays have shape (rows,)."""
    se, sp = true_accuracy(test, X, vaccinated, rng)
    uniform = rng.random(len(X))
    return np.where(infected, uniform < se, uniform >= sp).astype(np.int8)


def ve_by_day(ve: Any) -> np.ndarray:
    """A number or a function, at each of the `DAYS`."""
    values = ve(DAYS) if callable(ve) else ve
    check_ve(values)
    return np.broadcast_to(values, DAYS.shape)


def waning_truth(ve: np.ndarray, day: np.ndarray) -> pd.Series:
    """The true curve on the days that occur. `ve` is at all `DAYS`, and `day` indexes them."""
    used = np.unique(day)
    return pd.Series(
        ve[used], pd.Index(DAYS[used].astype(float), name="days_since_dose"), name="ve"
    )


def check_size(value: Any, name: str) -> None:
    if not isinstance(value, Integral) or value < 1:
        raise ValueError(f"{name} must be a whole number, 1 or more; got {value!r}.")


def check_at_least(value: Any, name: str, least: float) -> None:
    if not (is_number(value) and least <= value < np.inf):
        raise ValueError(f"{name} must be a number, {least:g} or more; got {value!r}.")


def check_ve(ve: Any, name: str = "ve") -> None:
    values = np.asarray(ve)
    if values.dtype.kind not in "iuf" or not (np.isfinite(values) & (values <= 1)).all():
        raise ValueError(f"{name} must be a fraction of at most 1, not a percentage; got {ve!r}.")
