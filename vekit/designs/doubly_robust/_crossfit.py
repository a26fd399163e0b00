"""The test's accuracy for each person, in their own level and in every other."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd

from vekit import _progress
from vekit._findings import Finding
from vekit._grouping import add_up
from vekit._messages import count, first_few
from vekit.accuracy._model import GROUP, evaluate, with_group
from vekit.designs.doubly_robust._additive import Additive
from vekit.designs.doubly_robust._influence import EXTREME_WEIGHT, Predictions
from vekit.designs.doubly_robust._learners import Classifier, Learner, Outcome
from vekit.numerics._result import Targets
from vekit.regression._observation import ObservationModel, TestResult, observed_cells
from vekit.regression.terms._covariates import Covariates
from vekit.study._rows import Cells, Rows
from vekit.study._study import CodedStudy
from vekit.study.formula._formula import Formula

_AT_ONCE = 1 << 18  # points times levels times patterns
_MOST_DEALT = 10**9 - 1  # NumPy's limit for drawing without replacement
# Among this many cells, of this few people each, it is quicker to draw people than counts.
_MANY_CELLS, _FEW_PEOPLE = 5000, 10
_LEAST_OVERLAP = 0.001  # of the people; below it the covariates all but give the level away


@dataclass(frozen=True)
class LevelAccuracy:
    """Each level has one of the `labels` in the column `exposure`, and is `vaccinated` or not."""

    observed: ObservationModel
    exposure: Hashable
    labels: list[Any]
    vaccinated: np.ndarray
    own: np.ndarray

    @classmethod
    def of(cls, study: CodedStudy) -> Self:
        cells, exposure = study.cells, study.coding.exposure
        assert exposure is not None
        observed = observed_cells(cells, TestResult(study.test))
        people, vaccinated = (
            study.by_group(cells.trials * each).sum(axis=0)
            for each in (1, cells.table.array(GROUP))
        )
        own = np.zeros((study.coding.n_levels, len(observed.frame)), bool)
        own[cells.level, observed.pattern] = True
        return cls(observed, exposure.column, exposure.labels, vaccinated > people / 2, own)

    @property
    def medians(self) -> np.ndarray:
        return np.full((1, self.observed.observer.test.n_parameters), 0.5)

    def in_level(
        self, u: np.ndarray, frame: pd.DataFrame, level: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The sensitivity and specificity that these rows would have in one level."""
        rows = with_group(frame, np.full(len(frame), self.vaccinated[level]))
        rows[self.exposure] = [self.labels[level]] * len(rows)
        return evaluate(self.observed.observer.test, u, rows)

    def at(self, points: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The floor and span with shape (levels, patterns), at each point of the unknowns."""
        for u in np.array_split(
            points, min(1 + len(points) * self.own.size // _AT_ONCE, len(points))
        ):
            seen = self.observed(u)
            floor, span = (
                each[:, None].repeat(len(self.own), 1) for each in (seen.floor, seen.span)
            )
            for level in np.flatnonzero(~self.own.all(axis=1)).tolist():
                se, sp = self.in_level(u, self.observed.frame, level)
                # A row keeps its own where the test is undefined for it in this level.
                other = ~self.own[level] & (se + sp > 1)
                floor[:, level][other], span[:, level][other] = (
                    (1 - sp)[other],
                    (se + sp - 1)[other],
                )
            yield from zip(floor, span, strict=True)


def deal(cells: Cells, formula: Formula | None, n_folds: int, seed: int) -> np.ndarray:
    """Each cell's non-events and events in each fold, with shape (folds, 2, cells).

    The people of one cell are dealt apart, as they would be if each had a row.
    """
    found, order = np.zeros((n_folds, 2, len(cells))), _order(cells, formula)
    for level in np.unique(cells.level):
        at = order[cells.level[order] == level]
        for outcome, people in enumerate([cells.others[at], cells.events[at]]):
            found[:, outcome, at] = _dealt(people, n_folds, np.random.default_rng([seed, outcome]))
    return found


def _order(cells: Cells, formula: Formula | None) -> np.ndarray:
    """By the covariates. A label ranks by its counts, and no name or spelling matters."""
    keys, numeric = [cells.events, cells.others], list[np.ndarray]()
    variables = formula.variables.values() if formula else ()
    numbers = {name for each in variables if each.levels is None for name in each.columns}
    columns = {name: cells.table.columns[name] for each in variables for name in each.columns}
    for name, column in sorted(columns.items(), key=lambda item: item[1].size):
        if name in numbers and column.values.dtype.kind in "iufM":
            numeric.append(column.codes)
        else:
            keys += list(add_up(column.codes, [cells.events, cells.others])[:, column.codes])
    return np.lexsort([*keys, *numeric])


def _dealt(people: np.ndarray, n_folds: int, rng: np.random.Generator) -> np.ndarray:
    found, left = np.zeros((n_folds, len(people))), people.astype(np.int64)
    found[rng.integers(n_folds, size=len(people)), np.arange(len(people))] = people - left
    if left.sum() > _MOST_DEALT:
        return found + rng.multinomial(left, np.full(n_folds, 1 / n_folds)).T
    some = np.flatnonzero(left)
    method: Any = "count" if len(some) > max(_MANY_CELLS, left.sum() / _FEW_PEOPLE) else "marginals"
    for fold in range(n_folds if len(some) else 0):
        size = left.sum() // (n_folds - fold)
        taken = rng.multivariate_hypergeometric(left[some], size, method=method)
        found[fold, some] += taken
        left[some] -= taken
    return found


def check_folds(cv: Any) -> None:
    if cv is not None and not (isinstance(cv, Integral) and int(cv) >= 2):
        raise ValueError(f"cv must be a number of folds, 2 or more, or None for none; got {cv!r}.")


@dataclass(frozen=True)
class _Learned:
    """One stratum's `outcomes`: for each level that it has, one from each fold."""

    encode: Callable[[Rows], Any]
    outcomes: dict[int, tuple[Outcome, ...]]


@dataclass(frozen=True)
class LearnedPredictor:
    """`estimable` marks the strata and levels that can be set against the reference."""

    strata: list[_Learned]
    accuracy: LevelAccuracy
    estimable: np.ndarray

    def targets(self, rows: Rows) -> Targets:
        n_levels, estimable = self.estimable.shape[1], self.estimable[rows.stratum, rows.level]
        contrast = np.eye(n_levels)[rows.level] - np.eye(1, n_levels)
        return Targets(rows.stratum, rows.level, contrast, estimable)

    def probability(self, rows: Rows) -> np.ndarray:
        found, (place, first) = np.full(len(rows), np.nan), rows.groups([])
        for number, row in enumerate(first):
            stratum, level = self.strata[rows.stratum[row]], rows.level[row]
            if outcomes := stratum.outcomes.get(level):
                some = rows.take(at := place == number)
                se, sp = self.accuracy.in_level(self.accuracy.medians, some.table.frame(), level)
                known = stratum.encode(some), 1 - sp[0], se[0] + sp[0] - 1
                found[at] = np.mean([each.positive(*known) for each in outcomes], axis=0)
        return found

    def check(self, rows: Rows) -> Iterator[Finding]:
        return iter(())


@dataclass(frozen=True)
class CrossFit:
    """The `predictions` of each stratum."""

    study: CodedStudy
    accuracy: LevelAccuracy
    predictions: list[Predictions]
    predictor: LearnedPredictor

    @property
    def targets(self) -> Targets:
        return self.predictor.targets(self.study.reported)


def cross_fit(
    study: CodedStudy, learner: Any, cv: int | None, rng: np.random.Generator
) -> CrossFit:
    _progress.begin("learners")
    _check_counts(study, cv)
    accuracy, formula, seed = (
        LevelAccuracy.of(study),
        study.coding.formula,
        int(rng.integers(2**31)),
    )
    cells = replace(study.cells, pattern=accuracy.observed.pattern)
    # Learning the columns also refuses a formula that is too large.
    covariates = Covariates.learn(formula, cells.table, False)[0] if formula else None
    chosen: Learner = (
        Additive(formula) if learner is None else Classifier(learner, covariates, seed)
    )
    bounds = np.searchsorted(cells.stratum, np.arange(len(study.strata) + 1))
    found = []
    for ends in pairwise(bounds):
        some = cells.take(np.arange(*ends))
        folds = None if cv is None else deal(some, formula, cv, seed)
        found.append(_fit_stratum(some, chosen, accuracy, folds))
    predictions, learned = map(list, zip(*found, strict=True))
    estimable = np.array([_overlapping(each, study.coding.n_levels) for each in predictions])
    return CrossFit(study, accuracy, predictions, LearnedPredictor(learned, accuracy, estimable))


def _overlapping(rows: Predictions, n_levels: int) -> np.ndarray:
    """Mark the levels for which some people could have been in that level or in the reference."""
    usual = rows.members @ rows.people / rows.people.sum()
    could = rows.propensity > usual[:, None] / EXTREME_WEIGHT
    found = np.zeros(n_levels, bool)
    found[rows.present] = (could & could[0]) @ rows.people > _LEAST_OVERLAP * rows.people.sum()
    return found & (rows.present[0] == 0)


def _check_counts(study: CodedStudy, cv: int | None) -> None:
    cells = study.cells
    present = study.by_group(cells.trials) > 0
    for name, values in (("cases", cells.events), ("negative tests", cells.others)):
        counts = study.by_group(values)
        if (short := present & (counts < (cv or 1e-9))).any():
            stratum, level = np.argwhere(short)[np.argmin(counts[short])]
            fewest, group = counts[stratum, level], first_few([study.coding.group_names[level]])
            folds = f", so one of the {cv} folds would have none" * bool(cv and fewest)
            fix = f"Lower cv to {int(fewest)}, merge" if fewest >= 2 else "Merge"
            hint = " Weights count as numbers of people." * bool(fewest % 1)
            raise ValueError(
                f"The group {group}{study.strata.where(np.array([stratum]))} has {count(fewest)} "
                f"{name}{folds}. {fix} levels or strata, or use TestNegativeVE, whose profile "
                f"interval suits small counts.{hint}"
            )


def _fit_stratum(
    cells: Cells, learner: Learner, accuracy: LevelAccuracy, folds: np.ndarray | None
) -> tuple[Predictions, _Learned]:
    present, level = np.unique(cells.level, return_inverse=True)
    encode = learner.encoder(cells)
    X, whole = encode(cells), np.array([cells.others, cells.events])
    floor, span = (each[present][:, cells.pattern] for each in next(accuracy.at(accuracy.medians)))
    own = level, np.arange(len(cells))
    parts, outcomes = [], []
    for number, held_out in enumerate([whole] if folds is None else folds):
        _progress.step()
        training = whole if folds is None else np.delete(folds, number, axis=0).sum(axis=0)
        result, at = np.nonzero(held_out)
        outcomes.append(learner.outcomes(X, level, training, floor[own], span[own]))
        new = X.take(at)
        positive = [
            each.positive(new, floor[k, at], span[k, at]) for k, each in enumerate(outcomes[-1])
        ]
        chances = np.ones((1, len(at)))
        if len(present) > 1:
            chances = learner.chances(X, level, training[0], new)
        parts.append([at, result, held_out[result, at], positive, chances])
    at, *rest = map(np.hstack, zip(*parts, strict=True))
    by_level = dict(zip(present.tolist(), zip(*outcomes, strict=True), strict=True))
    return Predictions(present, at, level[at], cells.pattern[at], *rest), _Learned(encode, by_level)
