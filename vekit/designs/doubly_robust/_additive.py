"""A logistic regression whose terms are each shrunk as far as the data suggest.

Each term's coefficients are normal around zero. Fisher scoring alternates with updates of the
terms' variances, which climb the marginal likelihood of its quadratic model (MacKay 1992, Neural
Computation 4, 415-447). The mean is ``floor + span * expit(offset + X b)``.

The default learner: an additive logistic model, with every term shrunk by its own amount.

It is built from the formula's variables and not from its columns, so no level of a factor is a
reference, and no origin or unit matters.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from typing import Self

import numpy as np
from scipy import linalg, special

from vekit.numerics.matrix._blocks import Block, indicators, interaction
from vekit.numerics.matrix._design import column_ranges
from vekit.numerics.matrix._indexed import Indexed
from vekit.numerics.smoothing._bases import Basis
from vekit.study._rows import Cells, Rows
from vekit.study.formula._formula import Formula, Variable
from vekit.study.formula._syntax import parse

_MOST_STEPS, _UPDATES_A_STEP, _MOST_HALVINGS = 30, 3, 20
_SETTLED = 0.01  # the root mean square of a step in the log odds: predictions need no more
_VAGUE, _LEAST_VARIANCE = 100.0, 1e-8
_MOST_LOG_ODDS = 25.0
# The variances that predict best shrink away part of each confounder, so they are multiplied by
# this. More would follow the noise of small levels.
_SLACK = 4.0
# Knots grow with the people. Even the fewest follow the waves of a few seasons, unless there are so
# many splines that all their knots together would be slow to solve.
_FEWEST_KNOTS, _MOST_KNOTS, _ALL_KNOTS, _LEAST_SPLINE = 20, 60, 300, 4
_RANKS = 500  # steps in a spline's argument, which keep a continuous column as cheap as a factor
# The largest variances, on the log odds. That of the bends is the smoothest one's.
_OF_EFFECTS, _OF_BENDS = 9.0, 1e4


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
    coef, df = _solved(information, target, variance.repeat(widths))
    squares, df = np.add.reduceat([coef**2, df], widths.cumsum() - widths, axis=1)
    return squares / np.maximum(df, 1e-9)


def ranks(values: np.ndarray, people: np.ndarray, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """The least value in each of so many even steps of the people, and its step."""
    distinct, place = np.unique(values, return_inverse=True)
    counts = np.bincount(place, people)
    step = np.floor(steps * (counts.cumsum() - counts / 2) / counts.sum() + 1e-9).clip(
        max=steps - 1
    )
    step, first = np.unique(step, return_index=True)
    return distinct[first], step


@dataclass(frozen=True)
class _Numeric:
    """A variable's columns. A single one also has a rank, which takes `steps` at its `edges`."""

    centre: np.ndarray
    scale: np.ndarray
    low: np.ndarray
    high: np.ndarray
    edges: np.ndarray
    steps: np.ndarray

    @classmethod
    def learn(cls, block: Block, people: np.ndarray) -> Self:
        values, counts = block.values, np.bincount(block.index, people, block.size)
        centre, low, high = counts @ values / counts.sum(), values.min(axis=0), values.max(axis=0)
        spread = np.sqrt(counts @ (values - centre) ** 2 / counts.sum())
        scale = np.where(high > low, spread, np.inf)
        return cls(centre, scale, low, high, *ranks(values[:, 0], counts, _RANKS))

    @property
    def can_bend(self) -> bool:
        return len(self.centre) == 1 and len(self.steps) > 2

    def standardised(self, block: Block) -> Block:
        values = block.values.clip(self.low, self.high)
        return Block((values - self.centre) / self.scale, block.index)

    def spline(self, block: Block, knots: int) -> Block:
        """A line in the rank, and then its bends."""
        step = np.searchsorted(self.edges[1:], block.values[:, 0], "right").take(block.index)
        return Block(Basis("cr", knots, self.steps)(self.steps), step)


def _block(formula: Formula, variable: Variable, rows: Rows) -> Block:
    """Its numbers, or an indicator for every level."""
    if variable.levels is None:
        return Block(*formula.numbers(variable, rows.table))
    return indicators(formula.known_codes(variable, rows.table), len(variable.levels))


@dataclass(frozen=True)
class _Terms:
    """Every variable on its own, and the formula's interactions."""

    formula: Formula | None
    numeric: dict[str, _Numeric]
    knots: int

    def __call__(self, rows: Rows) -> Shrunk:
        terms = [] if self.formula is None else list(self._terms(self.formula, rows))
        return Shrunk(tuple(term[0] for term in terms), tuple(term[1] for term in terms), len(rows))

    def _terms(self, formula: Formula, rows: Rows) -> Iterator[tuple[Block, float]]:
        raw = {k: _block(formula, variable, rows) for k, variable in formula.variables.items()}
        plain = raw | {k: each.standardised(raw[k]) for k, each in self.numeric.items()}
        curved = [name for name, each in self.numeric.items() if each.can_bend]
        yield from ((block, _OF_EFFECTS) for block in plain.values())
        for name in curved:
            knots = min(self.knots, max(_ALL_KNOTS // len(curved), _LEAST_SPLINE))
            spline = self.numeric[name].spline(raw[name], knots)
            yield Block(spline.values[:, :1], spline.index), _OF_EFFECTS
            yield Block(spline.values[:, 1:], spline.index), _OF_BENDS

        products = [
            [f.name() for f in t.factors] for t in parse(formula.text) if len(t.factors) > 1
        ]
        for names in products:
            yield (product := reduce(interaction, map(plain.__getitem__, names))), _OF_EFFECTS
            if bending := [name for name in names if name in curved]:
                room = (_ALL_KNOTS / len(products) / product.width) ** (1 / len(bending))
                if (knots := min(self.knots, int(room))) >= _LEAST_SPLINE:
                    parts = plain | {k: self.numeric[k].spline(raw[k], knots) for k in bending}
                    yield reduce(interaction, map(parts.__getitem__, names)), _OF_BENDS


@dataclass(frozen=True)
class _Outcome:
    intercept: float
    coef: np.ndarray

    def positive(self, X: Shrunk, floor: np.ndarray, span: np.ndarray) -> np.ndarray:
        return floor + span * special.expit(self.intercept + X.times(self.coef))


@dataclass(frozen=True)
class Additive:
    formula: Formula | None

    def encoder(self, cells: Cells) -> _Terms:
        if self.formula is None:
            return _Terms(None, {}, 0)
        numeric = {
            name: _Numeric.learn(_block(self.formula, variable, cells), cells.trials)
            for name, variable in self.formula.variables.items()
            if variable.levels is None
        }
        knots = np.clip(cells.trials.sum() ** 0.4, _FEWEST_KNOTS, _MOST_KNOTS)
        return _Terms(self.formula, numeric, int(knots))

    def outcomes(
        self, X: Shrunk, level: np.ndarray, people: np.ndarray, floor: np.ndarray, span: np.ndarray
    ) -> list[_Outcome]:
        """Of true infection: one model for all, from which each level departs if its data say so.

        A small level thus borrows the covariates' effects, which it could not learn alone.
        """
        used = people.any(axis=0)
        at = np.flatnonzero(used)
        shifts, shared = fit_shrunk(X.take(at), level[at], people[:, at], floor[at], span[at])
        offset, found = shifts[level] + X.times(shared), []
        for number, shift in enumerate(shifts):
            at = np.flatnonzero(used & (level == number))
            known = floor[at], span[at], offset[at]
            more, coef = fit_shrunk(X.take(at), np.zeros_like(at), people[:, at], *known)
            found.append(_Outcome(shift + more.item(), shared + coef))
        return found

    def chances(self, X: Shrunk, level: np.ndarray, people: np.ndarray, new: Shrunk) -> np.ndarray:
        """Each level is set against the rest."""
        at = np.flatnonzero(people)
        X, level, people, found = X.take(at), level[at], people[at], list[np.ndarray]()
        for number in range(n_levels := level.max() + 1):
            if n_levels == 2 and number:
                found.append(1 - found[0])
                continue
            counts = people * np.array([level != number, level == number])
            intercept, coef = fit_shrunk(X, np.zeros_like(at), counts)
            found.append(special.expit(intercept + new.times(coef)))
        return np.array(found) / np.sum(found, axis=0)
