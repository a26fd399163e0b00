"""The extension point for models of test accuracy, and their combination with & and |.

With sensitivity se and specificity sp, a person whose true risk is p tests positive with
probability

    f(p) = (1 - sp) + (se + sp - 1) p.

The predictive values are se p / f(p) for a positive and sp (1 - p) / (1 - f(p)) for a negative. Two
tests that are independent given the true status combine as

    both positive:      se = se1 se2,                   sp = 1 - (1 - sp1) (1 - sp2)
    either positive:    se = 1 - (1 - se1) (1 - se2),   sp = sp1 sp2.

A model's unknowns are coordinates u of the unit cube, on which the prior is uniform.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.stats import qmc
from sklearn.base import BaseEstimator

from vekit._findings import Code, warn
from vekit._messages import first_few
from vekit.accuracy._priors import describe, identity
from vekit.accuracy._spelling import respelled

# Sensitivity and specificity, each broadcastable to (draws, rows).
Accuracy = tuple[Any, Any]

# Exposure columns have any name and labels, so estimators state each row's group here.
GROUP = "_vekit_vaccinated"

IMPOSSIBLE_POSITIVITY = Code(
    "impossible_positivity",
    meaning="No true prevalence would give this share of positive tests at the accuracy assumed. "
    "The prevalence returned is the nearest possible, 0 or 1.",
    rule="An accuracy model's `correct` is given a positivity below one minus the specificity, or "
    "above the sensitivity, each at its prior mean.",
    action="Check the sensitivity and specificity. In a small sample, chance alone can put the "
    "positivity just outside that range.",
)


class AccuracyModel(BaseEstimator, ABC):
    """The base class of every model of a test's sensitivity and specificity.

    A subclass sets `n_parameters` and defines `accuracy`. It then works in every estimator and
    simulator. Constructor arguments stored under their own names can be searched as
    ``test__name``.

    Attributes
    ----------
    n_parameters : int
        How many unknowns the model has; 0 if the accuracy is known.
    columns : sequence of column names, or None
        The columns of `X` that `accuracy` reads. With None it receives them all.

    Examples
    --------
    >>> from vekit import Beta
    >>> class FadingSensitivity(AccuracyModel):
    ...     n_parameters = 1
    ...     columns = ("days_since_onset",)
    ...
    ...     def accuracy(self, u, X):
    ...         peak = Beta(90, 10).ppf(u)
    ...         return peak * np.exp(-X["days_since_onset"].to_numpy() / 30), 0.999
    >>> FadingSensitivity().apparent(0.1, pd.DataFrame({"days_since_onset": [0, 10]})).round(3)
    array([0.091, 0.065])
    """

    __test__ = False  # pytest would collect a subclass named Test*

    # Typed loosely, so that a subclass may use a class attribute, an attribute or a property.
    n_parameters: Any
    columns: Any = None

    @abstractmethod
    def accuracy(self, u: np.ndarray, X: pd.DataFrame) -> Accuracy:
        """Sensitivity and specificity, each broadcastable to (draws, len(X)).

        Parameters
        ----------
        u : ndarray of shape (draws, n_parameters)
            Points of the unit cube. Uniform points must map to draws from the prior.
        X : DataFrame
            The rows to describe. Each row's accuracy must depend on that row alone. Where the
            data have no column ``vaccinated``, a boolean one is added. A model that reads it as
            true or false gets booleans, whatever its labels, and one that compares it with "yes"
            gets "yes" and "no" in place of booleans.
        """

    def apparent(self, prevalence: ArrayLike, X: pd.DataFrame | None = None) -> Any:
        """The share of people who test positive at this true prevalence.

        This and the four methods like it use the prior means of sensitivity and specificity. `X`
        gives the rows for a model whose accuracy differs between rows.
        """
        se, sp = self._checked_mean(X)
        return 1 - sp + (se + sp - 1) * _proportions(prevalence, "prevalence")

    def ppv(self, prevalence: ArrayLike, X: pd.DataFrame | None = None) -> Any:
        """The probability that a positive result is true."""
        se, sp = self._checked_mean(X)
        risk = _proportions(prevalence, "prevalence")
        return _predictive_value(se * risk, (1 - sp) * (1 - risk))

    def npv(self, prevalence: ArrayLike, X: pd.DataFrame | None = None) -> Any:
        """The probability that a negative result is true."""
        se, sp = self._checked_mean(X)
        risk = _proportions(prevalence, "prevalence")
        return _predictive_value(sp * (1 - risk), (1 - se) * risk)

    def prevalence_threshold(self, X: pd.DataFrame | None = None) -> Any:
        """The prevalence below which the positive predictive value falls steeply."""
        se, sp = self._checked_mean(X)
        return np.sqrt(1 - sp) / (np.sqrt(se) + np.sqrt(1 - sp))

    def correct(self, positivity: ArrayLike, X: pd.DataFrame | None = None) -> Any:
        """The true prevalence behind this share of positive tests: the inverse of `apparent`."""
        se, sp = self._checked_mean(X)
        observed = _proportions(positivity, "positivity")
        risk = (observed - (1 - sp)) / (se + sp - 1)
        outside = np.abs(risk - 0.5) > 0.5 + 1e-12
        if np.any(outside):
            values = np.broadcast_to(observed, np.shape(risk))[outside]
            warn(
                IMPOSSIBLE_POSITIVITY,
                f"positivity {first_few(values)} is below the test's false-positive rate or above "
                "its sensitivity, so the nearest possible prevalence, 0 or 1, is returned. "
                "Check the accuracy assumed.",
            )
        return np.clip(risk, 0, 1)

    def __and__(self, other: "AccuracyModel") -> "AccuracyModel":
        return BothPositive(self, other) if isinstance(other, AccuracyModel) else NotImplemented

    def __or__(self, other: "AccuracyModel") -> "AccuracyModel":
        return EitherPositive(self, other) if isinstance(other, AccuracyModel) else NotImplemented

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The constructor's arguments; none if the subclass does not store them by name."""
        try:
            return super().get_params(deep)
        except (AttributeError, RuntimeError):
            return {}

    def __sklearn_clone__(self) -> Self:
        # Nothing here is fitted, and a copy asks nothing of a subclass's constructor.
        return copy.deepcopy(self)

    def __eq__(self, other: object) -> bool:
        def state(model: object) -> dict[str, Any]:
            return {name: identity(value) for name, value in vars(model).items()}

        return type(self) is type(other) and state(self) == state(other)

    def __repr__(self) -> str:
        arguments = (f"{k}={describe(v)}" for k, v in self.get_params(deep=False).items())
        return f"{type(self).__name__}({', '.join(arguments)})"

    def _check(self) -> None:
        count = getattr(self, "n_parameters", None)
        if not isinstance(count, Integral) or count < 0:
            raise ValueError(
                f"{type(self).__name__}.n_parameters must be the number of its unknowns, 0 or "
                f"more; got {count!r}."
            )

    def _mean(self, X: pd.DataFrame) -> Accuracy:
        """The prior means of sensitivity and specificity, each of shape (rows,)."""
        se, sp = evaluate(self, cube(self.n_parameters, 4096), X)
        return se.mean(axis=0), sp.mean(axis=0)

    def _checked_mean(self, X: pd.DataFrame | None) -> Accuracy:
        """As `_mean`, for a valid and informative test. Without `X` they are two numbers."""
        self._check()
        se, sp = self._mean(pd.DataFrame(index=[0]) if X is None else X)
        check_informative(se, sp)
        return (np.ravel(se)[0], np.ravel(sp)[0]) if X is None else (se, sp)


class Composite(AccuracyModel):
    """A model made of two others, each with its own unknowns."""

    @property
    @abstractmethod
    def _parts(self) -> tuple[AccuracyModel, AccuracyModel]: ...

    @abstractmethod
    def _combine(self, first: Accuracy, second: Accuracy, X: pd.DataFrame) -> Accuracy: ...

    @property
    def n_parameters(self) -> int:
        return sum(part.n_parameters for part in self._parts)

    @property
    def columns(self) -> Sequence[Hashable] | None:
        first, second = map(columns_read, self._parts)
        return None if first is None or second is None else tuple(dict.fromkeys(first + second))

    def accuracy(self, u: np.ndarray, X: pd.DataFrame) -> Accuracy:
        first, second = self._parts
        split = first.n_parameters
        return self._combine(evaluate(first, u[:, :split], X), evaluate(second, u[:, split:], X), X)

    def _check(self) -> None:
        for part in self._parts:
            check_test(part, f"Each part of {type(self).__name__}")

    def _mean(self, X: pd.DataFrame) -> Accuracy:
        # Every combination is linear in each part, and the parts are independent.
        first, second = self._parts
        return self._combine(first._mean(X), second._mean(X), X)


class _TwoTests(Composite):
    def __init__(self, first: AccuracyModel, second: AccuracyModel) -> None:
        self.first = first
        self.second = second

    @property
    def _parts(self) -> tuple[AccuracyModel, AccuracyModel]:
        return self.first, self.second


class BothPositive(_TwoTests):
    """``first & second``: positive when both tests are."""

    def _combine(self, first: Accuracy, second: Accuracy, X: pd.DataFrame) -> Accuracy:
        (se1, sp1), (se2, sp2) = first, second
        return se1 * se2, 1 - (1 - sp1) * (1 - sp2)

    def __repr__(self) -> str:
        return f"({self.first!r} & {self.second!r})"


class EitherPositive(_TwoTests):
    """``first | second``: positive when either test is."""

    def _combine(self, first: Accuracy, second: Accuracy, X: pd.DataFrame) -> Accuracy:
        (se1, sp1), (se2, sp2) = first, second
        return 1 - (1 - se1) * (1 - se2), sp1 * sp2

    def __repr__(self) -> str:
        return f"({self.first!r} | {self.second!r})"


def check_test(test: object, name: str = "test") -> None:
    if not isinstance(test, AccuracyModel):
        raise ValueError(
            f"{name} must be an accuracy model, such as DiagnosticTest(0.9, 0.99); got {test!r}."
        )
    test._check()


def check_informative(se: ArrayLike, sp: ArrayLike) -> None:
    """Refuse a test with se + sp <= 1 anywhere, for which f(p) would not rise with p."""
    se, sp = (np.ravel(values) for values in np.broadcast_arrays(se, sp))
    worst = np.argmin(se + sp)
    if se[worst] + sp[worst] <= 1:
        raise ValueError(
            f"The test needs se + sp > 1, but has sensitivity {se[worst]:.4g} and specificity "
            f"{sp[worst]:.4g}, which is no better than chance. Check that neither is an error "
            "rate, and that no Beta has its a and b swapped."
        )


def columns_read(test: AccuracyModel) -> tuple[Hashable, ...] | None:
    """The columns of `X` that the model reads, or None if it may read any."""
    columns = test.columns
    if columns is None:
        return None
    return (columns,) if isinstance(columns, str) else tuple(columns)


def with_group(X: pd.DataFrame, vaccinated: np.ndarray) -> pd.DataFrame:
    """`X` as accuracy models receive it, with each row put in this group whatever it said."""
    rows = X.copy(deep=False)
    rows[GROUP] = rows["vaccinated"] = vaccinated
    return rows


def in_both_groups(X: pd.DataFrame) -> pd.DataFrame:
    """Where rows belong to no group, each twice: as vaccinated, then as unvaccinated."""
    if GROUP in X:
        return X
    return with_group(X.take(np.tile(np.arange(len(X)), 2)), np.repeat([True, False], len(X)))


def evaluate(test: AccuracyModel, u: np.ndarray, X: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """Sensitivity and specificity: two arrays of shape (draws, rows)."""
    # vekit's own models read the stated group, and pass the rows on to their parts.
    if "vaccinated" in X and not str(type(test).accuracy.__module__).startswith("vekit."):
        point = off_centre(test)
        name = type(test).__name__
        X = respelled(
            lambda rows: np.array(_checked_accuracy(test, point, rows)), X, X.get(GROUP), name
        )
    return _checked_accuracy(test, u, X)


def off_centre(test: AccuracyModel) -> np.ndarray:
    """One point of the unknowns, with shape (1, n_parameters).

    It lies away from the medians, where an effect whose prior is centred on zero would vanish.
    """
    return (np.arange(1, test.n_parameters + 1)[None] * (np.sqrt(5) - 1) / 2) % 1


def _checked_accuracy(
    test: AccuracyModel, u: np.ndarray, X: pd.DataFrame
) -> tuple[np.ndarray, np.ndarray]:
    """Call `accuracy` and check the answer."""
    shape = (len(u), len(X))
    try:
        answer = test.accuracy(u, X)
    except KeyError as error:
        raise ValueError(
            f"{type(test).__name__} reads the column {error}, which is missing. Add it to X, or "
            "to a simulator's extra_columns."
        ) from error
    try:
        se, sp = (np.asarray(values, dtype=float) for values in answer)
        shaped = np.broadcast_to(se, shape), np.broadcast_to(sp, shape)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"{type(test).__name__}.accuracy must return (se, sp), each broadcastable to "
            f"(draws, rows) = {shape}. Keep an unknown as a column: u[:, [0]], not u[:, 0]. "
            f"({error})"
        ) from None
    for name, values in (("sensitivity", se), ("specificity", sp)):
        outside = (values < 0) | (values > 1)
        if outside.any():
            raise ValueError(
                f"{type(test).__name__}.accuracy returned a {name} of "
                f"{first_few(np.unique(values[outside]))}. Return proportions between 0 and 1, "
                "not percentages."
            )
    return shaped


def cube(dimensions: int, size: int) -> np.ndarray:
    """Sobol points, (size, dimensions), the same at every call. `size` is a power of two.

    With no dimensions there is a single point.
    """
    if dimensions == 0:
        return np.empty((1, 0))
    return qmc.Sobol(dimensions, scramble=False).random(size) + 0.5 / size


def _proportions(values: ArrayLike, name: str) -> Any:
    array = np.asarray(values, dtype=float)
    outside = ~((array >= 0) & (array <= 1))
    if outside.any():
        raise ValueError(
            f"{name} must be between 0 and 1, not in percent; got {first_few(array[outside])}."
        )
    return array[()]


def _predictive_value(true: Any, false: Any) -> Any:
    # A test that gives no false result of this kind is right whenever it gives one at all.
    return np.where(false == 0, 1.0, true / np.where(false == 0, 1.0, true + false))[()]
