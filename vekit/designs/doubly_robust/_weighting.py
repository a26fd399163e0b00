"""Probability weights in a doubly robust fit.

Folds deal out whole people, so a cell holds only people of one weight.

A learner's penalty must see neither the weights' unit, nor one sampled control as many people. So
the weights w of each class that it predicts are multiplied by

    c = sum w / sum w^2,

and add up to the class's effective size. That multiplies the class's odds by a known factor, which
the predictions undo, as in the prior correction for sampling by outcome (King and Zeng 2001,
Political Analysis 9, 137-163). Weights that are equal within a class become 1.

The checks compare sums of weighted residuals w r with their binomial variance. The weights multiply
that by the design effect

    d = sum w^2 r^2 / sum w r^2,

which holds even where w depends on the outcome, as it does for sampled controls.
"""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from vekit._grouping import add_up
from vekit.study._roles import Roles
from vekit.study._rows import Cells
from vekit.study._sample import Sample

_WEIGHT = "_vekit_weight"


def apart_by_weight(sample: Sample, roles: Roles, name: Hashable | None) -> tuple[Sample, Roles]:
    """With the column `name` as probability weights, by which the cells are also kept apart."""
    weights = sample.with_weights(name).probability_weight
    if weights is None:
        return sample, roles
    # Single precision hides the rounding that a change of unit brings, which could split a cell or
    # break a tree's tie. Rows with a missing weight are dropped when they are counted.
    rounded = np.nan_to_num(weights).astype(np.float32).astype(float)
    roles = replace(roles, weights=name, fit_keys={_WEIGHT: "weights"})
    return sample.adding(_WEIGHT, rounded), roles


def person_weights(cells: Cells) -> np.ndarray:
    """The probability weight of each person in a cell, in no particular unit: (cells,)."""
    return np.ones(len(cells)) if cells.weights is None else cells.table.array(_WEIGHT)


def class_scales(classes: np.ndarray, people: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Each class's factor c, (classes,), from each row's class, `people` and their `weight`."""
    sums, squares = add_up(classes, [people * weight, people * weight**2])
    return np.divide(sums, squares, out=np.ones(len(sums)), where=squares > 0)


def design_effect(squares: np.ndarray, weighted_squares: np.ndarray) -> float:
    """The d of some rows or bins together, from each one's sums of w r^2 and of w^2 r^2."""
    return weighted_squares.sum() / squares.sum() if squares.any() else 1.0


def design_effects(squares: np.ndarray, weighted_squares: np.ndarray) -> np.ndarray:
    """Each bin's own d: (bins,).

    None is below the d of all the bins together, since a small bin can lack its heavy people.
    """
    overall = design_effect(squares, weighted_squares)
    return np.maximum(weighted_squares / np.where(squares > 0, squares, np.inf), overall)
