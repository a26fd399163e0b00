"""A logistic regression whose terms are each shrunk as far as the data suggest.

Each term's coefficients are normal around zero. Fisher scoring alternates with updates of the
terms' variances, which climb the marginal likelihood of its quadratic model (MacKay 1992, Neural
Computation 4, 415-447). The mean is ``floor + span * expit(offset + X b)``.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import linalg, special

from vekit.numerics.matrix._blocks import Block
from vekit.numerics.matrix._design import column_ranges
from vekit.numerics.matrix._indexed import Indexed

_MOST_STEPS, _UPDATES_A_STEP, _MOST_HALVINGS = 30, 3, 20
_SETTLED = 0.01  # the root mean square of a step in the log odds: predictions need no more
_VAGUE, _LEAST_VARIANCE = 100.0, 1e-8
_MOST_LOG_ODDS = 25.0
# The variances that predict best shrink away part of each confounder, so they are multiplied by
# this. More would follow the noise of small levels.
_SLACK = 4.0


@dataclass(frozen=True)
class Shrunk:
    """Terms as `blocks`. The variance of each starts at its `largest`, and stays within it."""

    blocks: tuple[Block, ...]
    largest: tuple[float, ...]
    n_rows: int

    def take(self, rows: np.ndarray) -> Self:
        blocks = tuple(block.take(rows).compact() for block in self.blocks)
        return type(self)(blocks, self.largest, len(rows))

    def times(self, coef: np.ndarray) -> np.ndarray:
        pairs = zip(self.blocks, column_ranges(self.blocks), strict=True)
        terms = ((block.values @ coef[at]).take(block.index) for block, at in pairs)
        return sum(terms, np.zeros(self.n_rows))


def fit_shrunk(
    terms: Shrunk,
    group: np.ndarray,
    counts: np.ndarray,
    floor: np.ndarray | float = 0.0,
    span: np.ndarray | float = 1.0,
    offset: np.ndarray | float = 0.0,
) -> tuple[np.ndarray, np.ndarray]:
    """An intercept for each `group`, and the terms' coefficients. `counts` are (others, events)."""
    blocks = [Block(np.eye(group.max() + 1), group), *terms.blocks]
    widths, people = np.array([block.width for block in blocks]), counts.sum(axis=0)
    columns = np.split(np.arange(widths.sum()), widths.cumsum()[:-1])
    design = Indexed.of(list(zip(blocks, columns, strict=True)), widths.sum(), group, 0)
    variance = largest = np.array([_VAGUE, *terms.largest])

    def at(linear: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """The mean, its slope and the log-likelihood."""
        risk = special.expit((offset + linear).clip(-_MOST_LOG_ODDS, _MOST_LOG_ODDS))
        mean = floor + span * risk
        return (
            mean,
            span * risk * (1 - risk),
            counts[1] @ np.log(mean) + counts[0] @ np.log1p(-mean),
        )

    coef, linear = np.zeros(widths.sum()), np.zeros(len(group))
    mean, slope, value = at(linear)
    for _ in range(_MOST_STEPS):
        leverage = slope / (mean * (1 - mean))
        information = design.gram(group, 0, (people * slope * leverage)[None])[0][0]
        score = design.transposed_times(((counts[1] - people * mean) * leverage)[None])[0]
        target = score + information @ coef
        for _ in range(_UPDATES_A_STEP):
            variance = _updated(information, target, variance, widths)
            variance = np.append(_VAGUE, variance[1:].clip(_LEAST_VARIANCE, largest[1:]))
        used = np.minimum(_SLACK * variance, largest).repeat(widths)
        best = _solved(information, target, used)[0]
        step, start = best - coef, value - coef**2 @ (0.5 / used)
        move = design.times(step[None])[0]
        for _ in range(_MOST_HALVINGS):
            mean, slope, value = at(linear + move)
            if value - (coef + step) ** 2 @ (0.5 / used) >= start:
                break
            step, move = step / 2, move / 2
        coef, linear = coef + step, linear + move
        if people @ move**2 < _SETTLED**2 * people.sum():
            break
    return coef[: widths[0]], coef[widths[0] :]


def _solved(
    information: np.ndarray, target: np.ndarray, variance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients, and the degrees of freedom that each takes."""
    scale = np.sqrt(variance)
    root = np.linalg.cholesky(scale[:, None] * information * scale + np.eye(len(scale)))
    inverse = linalg.lapack.dtrtri(root, lower=True)[0]
    coef = scale * (inverse.T @ (inverse @ (scale * target)))
    return coef, 1 - np.einsum("ij,ij->j", inverse, inverse)


def _updated(
    information: np.ndarray, target: np.ndarray, variance: np.ndarray, widths: np.ndarray
) -> np.ndarray:
    """Each term's sum of squares over its degrees of freedom."""
    coef, freedom = _solved(information, target, variance.repeat(widths))
    squares, freedom = np.add.reduceat([coef**2, freedom], widths.cumsum() - widths, axis=1)
    return squares / np.maximum(freedom, 1e-9)
