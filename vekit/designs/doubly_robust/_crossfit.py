"""Cross-fitting: each person's predictions come from models fitted to the other folds.

Each stratum has its own folds and models. A person's outcome is predicted in every exposure level,
so the test's accuracy is needed in every level too, which `LevelAccuracy` gives.
"""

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
from vekit.designs.doubly_robust._additive import AdditiveLearner
from vekit.designs.doubly_robust._influence import EXTREME_WEIGHT, Predictions
from vekit.designs.doubly_robust._learners import Classifier, Learner, OutcomeModel
from vekit.designs.doubly_robust._weighting import person_weights
from vekit.numerics._result import Targets
from vekit.regression._observation import ObservationModel, TestResult, observed_cells
from vekit.regression.terms._covariates import Covariates
from vekit.study._rows import Cells, Rows
from vekit.study._study import CodedStudy
from vekit.study.formula._formula import Formula

_AT_ONCE = 1 << 18  # points times levels times patterns
_MOST_DRAWN = 10**9 - 1  # NumPy's limit for drawing without replacement
# Among this many cells, of this few people each, it is quicker to draw people than counts.
_MANY_CELLS, _FEW_PEOPLE = 5000, 10
_LEAST_OVERLAP = 0.001  # of the people; below it the covariates all but give the level away


@dataclass(frozen=True)
class LevelAccuracy:
    """The test's accuracy for each pattern of cell, in its own exposure level and in every other.

    Each level has one of the `labels` in the column `exposure`, and is `vaccinated` or not.
    `occurs`, (levels, patterns), marks the levels in which the data have each pattern.
    """

    observed: ObservationModel
    exposure: Hashable
    labels: list[Any]
    vaccinated: np.ndarray
    occurs: np.ndarray

    @classmethod
    def of(cls, study: CodedStudy) -> Self:
        cells, exposure = study.cells, study.coding.exposure
        assert exposure is not None
        observed = observed_cells(cells, TestResult(study.test))
        people = study.by_group(cells.trials).sum(axis=0)
        vaccinated = study.by_group(cells.trials * cells.table.array(GROUP)).sum(axis=0)
        occurs = np.zeros((study.coding.n_levels, len(observed.frame)), bool)
        occurs[cells.level, observed.pattern] = True
        return cls(observed, exposure.column, exposure.labels, vaccinated > people / 2, occurs)

    @property
    def medians(self) -> np.ndarray:
        """The point of the unit cube at which each unknown has its prior median: (1, unknowns)."""
        return np.full((1, self.observed.observer.test.n_parameters), 0.5)

    def in_level(
        self, u: np.ndarray, frame: pd.DataFrame, level: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The sensitivity and specificity that these rows would have in a level: (points, rows)."""
        rows = with_group(frame, np.full(len(frame), self.vaccinated[level]))
        rows[self.exposure] = [self.labels[level]] * len(rows)
        return evaluate(self.observed.observer.test, u, rows)

    def at(self, points: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The floor and span with shape (levels, patterns), at each point of the unknowns."""
        n_batches = min(1 + len(points) * self.occurs.size // _AT_ONCE, len(points))
        for u in np.array_split(points, n_batches):
            observation = self.observed(u)
            floor = observation.floor[:, None].repeat(len(self.occurs), 1)
            span = observation.span[:, None].repeat(len(self.occurs), 1)
            for level in np.flatnonzero(~self.occurs.all(axis=1)).tolist():
                se, sp = self.in_level(u, self.observed.frame, level)
                # A pattern keeps its observed accuracy where the test is undefined in this level.
                counterfactual = ~self.occurs[level] & (se + sp > 1)
                floor[:, level][counterfactual] = (1 - sp)[counterfactual]
                span[:, level][counterfactual] = (se + sp - 1)[counterfactual]
            yield from zip(floor, span, strict=True)


@dataclass(frozen=True)
class _StratumModels:
    """One stratum's encoder, and for each level that it has, the outcome model of each fold."""

    encode: Callable[[Rows], Any]
    outcomes: dict[int, tuple[OutcomeModel, ...]]


@dataclass(frozen=True)
class LearnedPredictor:
    """Predicts for new rows, by the average of the folds' outcome models.

    `estimable`, (strata, levels), marks the levels that can be compared with the reference.
    """

    strata: list[_StratumModels]
    accuracy: LevelAccuracy
    estimable: np.ndarray

    def targets(self, rows: Rows) -> Targets:
        n_levels = self.estimable.shape[1]
        estimable = self.estimable[rows.stratum, rows.level]
        contrast = np.eye(n_levels)[rows.level] - np.eye(1, n_levels)
        return Targets(rows.stratum, rows.level, contrast, estimable)

    def probability(self, rows: Rows) -> np.ndarray:
        """Each row's chance of a positive test, or NaN if its stratum lacked its level."""
        probability = np.full(len(rows), np.nan)
        group, first = rows.groups([])
        for number, row in enumerate(first):
            stratum, level = self.strata[rows.stratum[row]], rows.level[row]
            if level not in stratum.outcomes:
                continue
            in_group = group == number
            members = rows.take(in_group)
            se, sp = self.accuracy.in_level(self.accuracy.medians, members.table.frame(), level)
            X = stratum.encode(members)
            floor, span = 1 - sp[0], se[0] + sp[0] - 1
            by_fold = [model.positive(X, floor, span) for model in stratum.outcomes[level]]
            probability[in_group] = np.mean(by_fold, axis=0)
        return probability

    def check(self, rows: Rows) -> Iterator[Finding]:
        return iter(())


@dataclass(frozen=True)
class CrossFit:
    """The out-of-fold `predictions` of each stratum, and a `predictor` for new rows."""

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
    accuracy = LevelAccuracy.of(study)
    formula = study.coding.formula
    seed = int(rng.integers(2**31))
    cells = replace(study.cells, pattern=accuracy.observed.pattern)
    # Learning the columns also refuses a formula that is too large.
    covariates = Covariates.learn(formula, cells.table, False)[0] if formula else None
    chosen: Learner = (
        AdditiveLearner(formula) if learner is None else Classifier(learner, covariates, seed)
    )
    bounds = np.searchsorted(cells.stratum, np.arange(len(study.strata) + 1))
    predictions, learned = [], []
    for start, stop in pairwise(bounds):
        stratum = cells.take(np.arange(start, stop))
        folds = None if cv is None else assign_folds(stratum.unweighted, formula, cv, seed)
        out_of_fold, models = _fit_stratum(stratum, chosen, accuracy, folds)
        predictions.append(out_of_fold)
        learned.append(models)
    estimable = np.array([_overlapping(rows, study.coding.n_levels) for rows in predictions])
    return CrossFit(study, accuracy, predictions, LearnedPredictor(learned, accuracy, estimable))


def _fit_stratum(
    cells: Cells, learner: Learner, accuracy: LevelAccuracy, folds: np.ndarray | None
) -> tuple[Predictions, _StratumModels]:
    """Fit both models without each fold, and predict that fold. With no `folds`, fit to all."""
    present, level = np.unique(cells.level, return_inverse=True)
    weight = person_weights(cells)
    to_learn = None if cells.weights is None else weight
    cells = cells.unweighted
    encode = learner.encoder(cells)
    X = encode(cells)
    everyone = np.array([cells.non_events, cells.events])
    # Each has the shape (levels present, cells), and `observed` picks each cell's own level.
    floor, span = (
        values[present][:, cells.pattern] for values in next(accuracy.at(accuracy.medians))
    )
    observed = level, np.arange(len(cells))
    parts, by_fold = [], []
    for number, held_out in enumerate([everyone] if folds is None else folds):
        _progress.step()
        training = everyone if folds is None else np.delete(folds, number, axis=0).sum(axis=0)
        result, cell = np.nonzero(held_out)
        models = learner.outcomes(X, level, training, floor[observed], span[observed], to_learn)
        new = X.take(cell)
        positive = [
            model.positive(new, floor[k, cell], span[k, cell]) for k, model in enumerate(models)
        ]
        propensity = np.ones((1, len(cell)))
        if len(present) > 1:
            propensity = learner.chances(X, level, training[0], new, to_learn)
        by_fold.append(models)
        parts.append([cell, result, held_out[result, cell], positive, propensity])
    cell, result, people, positives, propensities = map(np.hstack, zip(*parts, strict=True))
    predictions = Predictions(
        present=present,
        cell=cell,
        level=level[cell],
        pattern=cells.pattern[cell],
        result=result,
        people=people,
        weight=weight[cell],
        positive=positives,
        propensity=propensities,
    )
    by_level = dict(zip(present.tolist(), zip(*by_fold, strict=True), strict=True))
    return predictions, _StratumModels(encode, by_level)


def assign_folds(cells: Cells, formula: Formula | None, n_folds: int, seed: int) -> np.ndarray:
    """Each cell's non-events and events in each fold, with shape (folds, 2, cells).

    Folds are stratified by level and result. The people of one cell are split between folds, as
    they would be if each had a row.
    """
    folds = np.zeros((n_folds, 2, len(cells)))
    order = _order(cells, formula)
    for level in np.unique(cells.level):
        in_level = order[cells.level[order] == level]
        for outcome, people in enumerate([cells.non_events[in_level], cells.events[in_level]]):
            folds[:, outcome, in_level] = _split_at_random(
                people, n_folds, np.random.default_rng([seed, outcome])
            )
    return folds


def _order(cells: Cells, formula: Formula | None) -> np.ndarray:
    """An order of the cells by their covariates, so that the folds do not depend on spelling.

    A label of a factor is ranked by its counts, and not by its name.
    """
    keys = [cells.events, cells.non_events]
    numeric: list[np.ndarray] = []
    variables = formula.variables.values() if formula else ()
    numbers = {
        name for variable in variables if variable.levels is None for name in variable.columns
    }
    columns = {
        name: cells.table.columns[name] for variable in variables for name in variable.columns
    }
    for name, column in sorted(columns.items(), key=lambda item: item[1].size):
        if name in numbers and column.values.dtype.kind in "iufM":
            numeric.append(column.codes)
        else:
            keys += list(add_up(column.codes, [cells.events, cells.non_events])[:, column.codes])
    return np.lexsort([*keys, *numeric])


def _split_at_random(people: np.ndarray, n_folds: int, rng: np.random.Generator) -> np.ndarray:
    """Split each cell's `people` at random between folds of even size: (folds, cells)."""
    folds = np.zeros((n_folds, len(people)))
    left = people.astype(np.int64)
    # The fractional part of a cell's weight goes whole to one fold.
    folds[rng.integers(n_folds, size=len(people)), np.arange(len(people))] = people - left
    if left.sum() > _MOST_DRAWN:
        return folds + rng.multinomial(left, np.full(n_folds, 1 / n_folds)).T
    occupied = np.flatnonzero(left)
    if not len(occupied):
        return folds
    sparse = len(occupied) > max(_MANY_CELLS, left.sum() / _FEW_PEOPLE)
    method: Any = "count" if sparse else "marginals"
    for fold in range(n_folds):
        size = left.sum() // (n_folds - fold)
        taken = rng.multivariate_hypergeometric(left[occupied], size, method=method)
        folds[fold, occupied] += taken
        left[occupied] -= taken
    return folds


def _overlapping(rows: Predictions, n_levels: int) -> np.ndarray:
    """Mark the levels for which some people could have been in that level or in the reference."""
    share = rows.members @ rows.weighted / rows.weighted.sum()
    plausible = rows.propensity > share[:, None] / EXTREME_WEIGHT
    overlaps = np.zeros(n_levels, bool)
    overlaps[rows.present] = (
        plausible & plausible[0]
    ) @ rows.weighted > _LEAST_OVERLAP * rows.weighted.sum()
    has_reference = rows.present[0] == 0
    return overlaps & has_reference


def check_folds(cv: Any) -> None:
    if cv is not None and not (isinstance(cv, Integral) and int(cv) >= 2):
        raise ValueError(f"cv must be a number of folds, 2 or more, or None for none; got {cv!r}.")


def _check_counts(study: CodedStudy, cv: int | None) -> None:
    """Refuse a group with too few positives or negatives to put one in every fold."""
    cells = study.cells.unweighted
    present = study.by_group(cells.trials) > 0
    if (empty := ~np.any(present, axis=1)).any():
        raise ValueError(
            f"There is nobody{study.strata.where(empty)}: every count or weight is zero. Leave "
            "those rows out."
        )
    for name, values in (("cases", cells.events), ("negative tests", cells.non_events)):
        counts = study.by_group(values)
        short = present & (counts < (cv or 1e-9))
        if short.any():
            stratum, level = np.argwhere(short)[np.argmin(counts[short])]
            fewest = counts[stratum, level]
            group = first_few([study.coding.group_names[level]])
            folds = f", so one of the {cv} folds would have none" if cv and fewest else ""
            fix = f"Lower cv to {int(fewest)}, merge" if fewest >= 2 else "Merge"
            hint = " Weights count as numbers of people." if fewest % 1 else ""
            raise ValueError(
                f"The group {group}{study.strata.where(np.array([stratum]))} has {count(fewest)} "
                f"{name}{folds}. {fix} levels or strata, or use TestNegativeVE, whose profile "
                f"interval suits small counts.{hint}"
            )
