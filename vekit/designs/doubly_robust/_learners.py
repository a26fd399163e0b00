"""What cross-fitting asks of a learner, and the adapter for a scikit-learn classifier.

A learner fits two models. The outcome model is the chance of a positive test in each exposure
level. The propensity model is the chance of each level among those who tested negative. `level`,
`floor` and `span` have a value for each row of `X`. So has `weight`, the probability weight of each
of the row's people, unless it is None.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.utils.validation import has_fit_parameter

from vekit._messages import first_few
from vekit.designs.doubly_robust._weighting import class_scales
from vekit.numerics.matrix._design import MAX_WRITTEN
from vekit.regression.terms._covariates import Covariates
from vekit.study._rows import Cells, Rows

_MOST_REPEATED = 1_000_000  # people given to a learner one a row; beyond that, as weights


class OutcomeModel(Protocol):
    """The fitted outcome model of one exposure level."""

    def positive(self, X: Any, floor: np.ndarray, span: np.ndarray) -> np.ndarray:
        """Each row's chance of a positive test in this level, given the row's accuracy."""


class Learner(Protocol):
    """`X` is what the encoder makes of some rows, and has a `take`. Levels count from 0."""

    def encoder(self, cells: Cells) -> Callable[[Rows], Any]:
        """A function that turns any rows into an `X`, with its coding learned from `cells`."""

    def outcomes(
        self,
        X: Any,
        level: np.ndarray,
        people: np.ndarray,
        floor: np.ndarray,
        span: np.ndarray,
        weight: np.ndarray | None,
    ) -> Sequence[OutcomeModel]:
        """An outcome model for each level. `people`, (2, rows), has negatives and positives."""

    def chances(
        self, X: Any, level: np.ndarray, people: np.ndarray, new: Any, weight: np.ndarray | None
    ) -> np.ndarray:
        """The propensities at the `new` rows, (levels, new rows). `people` has the negatives."""


@dataclass(frozen=True)
class _FittedClassifier:
    """A `model`, and any `scales`, (classes,), by which its classes' weights were multiplied."""

    model: Any
    scales: np.ndarray | None = None

    def probabilities(self, X: pd.DataFrame, n_classes: int) -> np.ndarray:
        """Each class's chance, with shape (classes, rows)."""
        proba = _probabilities(self.model, X, n_classes)
        if self.scales is None:
            return proba
        proba = proba / self.scales[:, None]
        return proba / proba.sum(axis=0)


@dataclass(frozen=True)
class _ClassifierOutcome:
    """A fitted classifier, which also gets the test's accuracy if that `varies` in its level."""

    model: _FittedClassifier
    varies: bool

    def positive(self, X: pd.DataFrame, floor: np.ndarray, span: np.ndarray) -> np.ndarray:
        frame = _with_accuracy(X, floor, span) if self.varies else X
        return self.model.probabilities(frame, 2)[1]


def _with_accuracy(X: pd.DataFrame, floor: np.ndarray, span: np.ndarray) -> pd.DataFrame:
    return X.assign(**{"test sensitivity": floor + span, "test specificity": 1 - floor})


@dataclass(frozen=True)
class Classifier:
    """A scikit-learn `learner` of the formula's columns. With none, the crude shares are used."""

    learner: Any
    covariates: Covariates | None
    seed: int

    def encoder(self, cells: Cells) -> Callable[[Rows], pd.DataFrame]:
        return self._frame

    def _frame(self, rows: Rows) -> pd.DataFrame:
        if self.covariates is None:
            return pd.DataFrame(index=range(len(rows)))
        names = self.covariates.names()
        if len(rows) * len(names) > MAX_WRITTEN:
            raise ValueError(
                f"A learner needs {len(rows):,} rows of {len(names):,} columns written out, beyond "
                f"the limit of {MAX_WRITTEN:,} numbers. Group the covariates."
            )
        parts = [block.dense() for block in self.covariates.blocks(rows.table)]
        return pd.DataFrame(np.hstack([np.empty((len(rows), 0)), *parts]), columns=names)

    def outcomes(
        self,
        X: pd.DataFrame,
        level: np.ndarray,
        people: np.ndarray,
        floor: np.ndarray,
        span: np.ndarray,
        weight: np.ndarray | None,
    ) -> list[_ClassifierOutcome]:
        models = []
        for number in range(level.max() + 1):
            y, rows = np.nonzero(people * (level == number))
            varies = bool(np.ptp(floor[rows]) or np.ptp(span[rows]))
            frame = _with_accuracy(X, floor, span) if varies else X
            each = None if weight is None else weight[rows]
            model = self._fitted(frame.take(rows), y, people[y, rows], each)
            models.append(_ClassifierOutcome(model, varies))
        return models

    def chances(
        self,
        X: pd.DataFrame,
        level: np.ndarray,
        people: np.ndarray,
        new: pd.DataFrame,
        weight: np.ndarray | None,
    ) -> np.ndarray:
        rows = np.flatnonzero(people)
        each = None if weight is None else weight[rows]
        model = self._fitted(X.take(rows), level[rows], people[rows], each)
        return model.probabilities(new, level.max() + 1)

    def _fitted(
        self, X: pd.DataFrame, y: np.ndarray, people: np.ndarray, weight: np.ndarray | None
    ) -> _FittedClassifier:
        """A classifier of `y`, where each row of `X` stands for so many `people`."""
        from sklearn.dummy import DummyClassifier

        if not X.shape[1]:
            counts = people if weight is None else people * weight
            return _FittedClassifier(DummyClassifier().fit(X, y, counts))
        scales = None
        if weight is not None:
            scales = class_scales(y, people, weight)
            weight = weight * scales[y]
        rows, weights = self._as_rows(people, weight)
        try:
            model = clone(self.learner).fit(X.take(rows).reset_index(drop=True), y[rows], **weights)
        except (KeyError, ValueError) as error:
            error.add_note(f"The learner was given the columns {first_few(X.columns, 12)}.")
            raise
        return _FittedClassifier(model, scales)

    def _as_rows(
        self, people: np.ndarray, weight: np.ndarray | None
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The rows to fit, and any keyword argument that gives their weights.

        There is one row a person if possible, shuffled, since tree leaves and inner folds count
        rows.
        """
        rng = np.random.default_rng(self.seed)
        rows = np.arange(len(people))
        if not (people % 1).any() and people.sum() <= max(_MOST_REPEATED, len(people)):
            rows = rows.repeat(people.astype(np.intp))
            if weight is None:
                return rng.permutation(rows), {}
        else:
            weight = people if weight is None else people * weight
        if (argument := _weight_argument(self.learner)) is None:
            raise ValueError(
                f"The learner {self.learner!r} takes no sample_weight, which fractional weights "
                f"need, as do over {_MOST_REPEATED:,} people. Use one that does."
            )
        rows = rng.permutation(rows)
        return rows, {argument: weight[rows]}


def checked_learner(learner: Any, has_weights: bool, rng: np.random.Generator) -> Any:
    """A copy, in which every random_state that was left to chance is seeded."""
    if learner is None:
        return None
    if isinstance(learner, type) or not (
        hasattr(learner, "fit") and hasattr(learner, "get_params")
    ):
        raise ValueError(
            "learner must be a scikit-learn classifier or pipeline, such as LogisticRegression(); "
            f"got {learner!r}."
        )
    if not hasattr(learner, "predict_proba"):
        raise ValueError(
            f"The learner {learner!r} has no predict_proba, and its probabilities are needed. Use "
            "a classifier that has them, or wrap this one in CalibratedClassifierCV."
        )
    if has_weights and _weight_argument(learner) is None:
        raise ValueError(
            f"The learner {learner!r} takes no sample_weight, so it cannot be given the "
            "probability weights. Use one that does, or the default learner."
        )
    settings = learner.get_params()
    seed = int(rng.integers(2**31))
    unseeded = [k for k, v in settings.items() if k.split("__")[-1] == "random_state" and v is None]
    return clone(learner).set_params(**dict.fromkeys(unseeded, seed))


def _weight_argument(learner: Any) -> str | None:
    """The keyword of ``fit`` that carries weights, through any pipeline or search."""
    if hasattr(learner, "steps"):
        name, last = learner.steps[-1]
        inner = _weight_argument(last)
        return None if inner is None else f"{name}__{inner}"
    if hasattr(learner, "param_grid") or hasattr(learner, "param_distributions"):
        return _weight_argument(learner.estimator)
    return "sample_weight" if has_fit_parameter(learner, "sample_weight") else None


def _probabilities(model: Any, X: pd.DataFrame, n_classes: int) -> np.ndarray:
    """The model's ``predict_proba``, checked and transposed to (classes, rows)."""
    proba = np.asarray(model.predict_proba(X), float)
    if proba.shape != (len(X), n_classes) or not ((proba >= 0) & (proba <= 1 + 1e-6)).all():
        raise ValueError(
            f"The learner's predict_proba must give {n_classes} probabilities for each row, but "
            f"gave an array of shape {proba.shape} from {proba.min()} to {proba.max()}."
        )
    return proba.T
