"""Dealing people to folds, so that each fold has its share of every level's cases and controls."""

from typing import Any

import numpy as np

from vekit._grouping import add_up
from vekit.study._rows import Cells
from vekit.study.formula._formula import Formula

_MOST_DEALT = 10**9 - 1  # NumPy's limit for drawing without replacement
# Among this many cells, of this few people each, it is quicker to draw people than counts.
_MANY_CELLS, _FEW_PEOPLE = 5000, 10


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
