"""Checks of the arguments that several estimators take."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from vekit._findings import Code
from vekit._messages import first_few
from vekit.accuracy._priors import Beta, is_number
from vekit.study.tables._labels import meaning

UNUSED_ARGUMENT = Code(
    "unused_argument",
    meaning="An argument has no effect on this fit, so the model may not be the one that you "
    "meant.",
    rule="A warning for `update_test='model'` with a test that has no unknowns, for "
    "`method='wald'` with `penalty='bayes'`, for person-time that `allocation_ratio` overrides, "
    "and for a learner without covariates. A note for `positivity` or `n_tests` with a test that "
    "has no false positives, and for a doubly robust fit with neither covariates nor a learner.",
    action="Leave the argument out, or supply what it needs, as the message says.",
)


def check_choice(name: str, value: object, choices: Sequence[str], besides: str = "") -> None:
    if not isinstance(value, str) or value not in choices:
        other = f"{besides} or " if besides else ""
        raise ValueError(f"{name} must be {other}one of {first_few(choices, 20)}; got {value!r}.")


def check_alpha(alpha: Any) -> None:
    if not (is_number(alpha) and 0 < alpha < 1):
        raise ValueError(f"alpha must be between 0 and 1, and is 0.05 for 95%; got {alpha!r}.")


def beta_shapes(prior: object, default: Beta) -> tuple[float, float]:
    prior = default if prior is None else prior
    if not isinstance(prior, Beta) or (prior.low, prior.high) != (0, 1):
        raise ValueError(f"prior must be a Beta on [0, 1], such as Beta(1, 1); got {prior!r}.")
    return float(prior.a), float(prior.b)


def column_name(value: Any, argument: str) -> Hashable:
    if not isinstance(value, str | int | np.integer) or isinstance(value, bool):
        raise ValueError(f"{argument} must be a column's name or position; got {value!r}.")
    return value


def column_names(value: Any, argument: str) -> tuple[Hashable, ...]:
    if value is None:
        return ()
    several = isinstance(value, list | tuple | np.ndarray | pd.Index)
    names = tuple(column_name(name, argument) for name in (value if several else [value]))
    if len(set(names)) < len(names):
        raise ValueError(f"{argument}={value!r} names a column twice. Name each once.")
    return names


def optional_column(value: Any, argument: str) -> Hashable | None:
    return None if value is None else column_name(value, argument)


def check_flag(name: str, value: object) -> None:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False; got {value!r}.")


def as_generator(random_state: Any) -> np.random.Generator:
    if isinstance(random_state, np.random.RandomState):
        random_state = random_state.randint(2**31)
    try:
        return np.random.default_rng(random_state)
    except (TypeError, ValueError):
        raise ValueError(
            f"random_state must be a non-negative integer, a NumPy generator or None; got "
            f"{random_state!r}."
        ) from None


def two_groups(
    vaccinated: Any,
    unvaccinated: Any,
    exposure: Any,
    reference: Any,
    needing_columns: dict[str, Any],
) -> tuple[pd.DataFrame, Any]:
    """The `X` and `y` of two groups' counts, each given as (positives, total).

    `y` has shape (2, 2): the vaccinated and then the unvaccinated, by events and non-events.
    `needing_columns` has the estimator's arguments that cannot be used without a table.
    """
    for argument, value in needing_columns.items():
        if value is not None:
            raise ValueError(f"fit_counts has no columns for {argument}. Use fit(X, y) instead.")
    y = np.array([_counts(vaccinated, "vaccinated"), _counts(unvaccinated, "unvaccinated")])
    named = reference is not None and meaning(reference) is None
    labels = np.array(["vaccinated", reference], dtype=object) if named else np.array([True, False])
    return pd.DataFrame({column_name(exposure, "exposure"): labels}), y


def _counts(pair: Any, name: str) -> tuple[float, float]:
    if np.shape(pair) != (2,) or not all(map(is_number, pair)):
        raise ValueError(f"{name} must be two numbers, (positives, total); got {pair!r}.")
    positives, total = pair
    if not (0 <= positives < np.inf and 0 <= total < np.inf):
        raise ValueError(f"{name}={pair!r} must hold counts that are finite and not negative.")
    if positives > total:
        raise ValueError(
            f"{name}={pair!r} has more positives than people. Give (positives, total)."
        )
    if total == 0:
        raise ValueError(f"{name}={pair!r} has no people, which leaves one group. VE needs two.")
    return positives, total - positives
