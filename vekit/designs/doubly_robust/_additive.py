"""The default learner: an additive logistic model, with every term shrunk by its own amount.

It is built from the formula's variables and not from its columns, so no level of a factor is a
reference, and no origin or unit matters.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from typing import Self

import numpy as np
from scipy import special

from vekit.designs.doubly_robust._additive_fit import Shrunk, fit_shrunk
from vekit.numerics.matrix._blocks import Block, indicators, interaction
from vekit.numerics.smoothing._bases import Basis
from vekit.study._rows import Cells, Rows
from vekit.study.formula._formula import Formula, Variable
from vekit.study.formula._syntax import parse

# Knots grow with the people. Even the fewest follow the waves of a few seasons, unless there are so
# many splines that all their knots together would be slow to solve.
_FEWEST_KNOTS, _MOST_KNOTS, _ALL_KNOTS, _LEAST_SPLINE = 20, 60, 300, 4
_RANKS = 500  # steps in a spline's argument, which keep a continuous column as cheap as a factor
# The largest variances, on the log odds. That of the bends is the smoothest one's.
_OF_EFFECTS, _OF_BENDS = 9.0, 1e4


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
