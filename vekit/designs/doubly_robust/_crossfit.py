"""The chances of a positive test and of each level, predicted out of fold."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from numbers import Integral
from typing import Any

import numpy as np

from vekit import _progress
from vekit._findings import Finding
from vekit._messages import count, first_few
from vekit.designs.doubly_robust._accuracy import LevelAccuracy
from vekit.designs.doubly_robust._additive import Additive
from vekit.designs.doubly_robust._folds import deal
from vekit.designs.doubly_robust._influence import EXTREME_WEIGHT, Predictions
from vekit.designs.doubly_robust._learners import Classifier, Learner, Outcome
from vekit.numerics._result import Targets
from vekit.regression.terms._covariates import Covariates
from vekit.study._rows import Cells, Rows
from vekit.study._study import Study

_LEAST_OVERLAP = 0.001  # of the people; below it the covariates all but give the level away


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

    study: Study
    accuracy: LevelAccuracy
    predictions: list[Predictions]
    predictor: LearnedPredictor

    @property
    def targets(self) -> Targets:
        return self.predictor.targets(self.study.reported)


def cross_fit(study: Study, learner: Any, cv: int | None, rng: np.random.Generator) -> CrossFit:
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


def _check_counts(study: Study, cv: int | None) -> None:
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
