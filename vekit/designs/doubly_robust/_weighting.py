"""Probability weights in a doubly robust fit.

Folds deal out whole people, so a cell holds only people of one weight. Each model gets the weights
on the scale of its own information, by the factor c of `vekit.study._weights`: the outcome model
within each level, and the propensity model for being in the first level among the negatives.

The checks compare sums of weighted residuals w r with their binomial variance. The weights multiply
that by the design effect

    d = sum w^2 r^2 / sum w r^2,

which holds even where w depends on the outcome, as it does for sampled controls.
"""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from vekit.study._roles import Roles
from vekit.study._rows import Cells
from vekit.study._sample import Sample
from vekit.study._weights import information_scale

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


def learner_weights(cells: Cells, level: np.ndarray) -> tuple[np.ndarray | None, np.ndarray | None]:
    """A person's weight in the outcome model and in the propensity model: (cells,), or None."""
    if cells.weights is None:
        return None, None
    weight, people = person_weights(cells), cells.weights.people
    negatives = people[1] * np.array([level == 0, level > 0])

    def scaled(group: np.ndarray, counts: np.ndarray) -> np.ndarray:
        return weight * information_scale(group, counts * weight, counts * weight**2)

    return scaled(level, people), scaled(np.zeros_like(level), negatives)


def design_effect(squares: np.ndarray, weighted_squares: np.ndarray) -> float:
    """The d of some rows or bins together, from each one's sums of w r^2 and of w^2 r^2."""
    return weighted_squares.sum() / squares.sum() if squares.any() else 1.0


def design_effects(squares: np.ndarray, weighted_squares: np.ndarray) -> np.ndarray:
    """Each bin's own d: (bins,).

    None is below the d of all the bins together, since a small bin can lack its heavy people.
    """
    overall = design_effect(squares, weighted_squares)
    return np.maximum(weighted_squares / np.where(squares > 0, squares, np.inf), overall)
