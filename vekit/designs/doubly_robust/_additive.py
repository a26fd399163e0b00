"""The default learner: an additive logistic model, with a ridge penalty learned for each term.

    mean = floor + span * expit(offset + X b),    b_j normal with mean 0 and variance v_j,

where b_j are the coefficients of term j. Fisher scoring alternates with the update
``v_j = |b_j|^2 / edf_j``, for the term's effective degrees of freedom edf_j. That climbs the
marginal likelihood of the quadratic approximation (MacKay 1992, Neural Computation 4, 415-447).

Probability weights are scaled as `_weighting` states, which multiplies the odds of an event by a
known tilt k. The likelihood then has ``k mean / (k mean + 1 - mean)`` in place of the mean.

The terms are built from the formula's variables and not from its columns, so no level of a factor
is a reference, and no origin or unit matters. A number has a linear term and a spline in its rank.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from typing import Self

import numpy as np
from scipy import linalg, special

from vekit.designs.doubly_robust._weighting import class_scales
from vekit.numerics.matrix._blocks import Block, indicators, interaction
from vekit.numerics.matrix._design import column_ranges
from vekit.numerics.matrix._indexed import Indexed
from vekit.numerics.smoothing._bases import Basis
from vekit.study._rows import Cells, Rows
from vekit.study.formula._formula import Formula, Variable
from vekit.study.formula._syntax import parse

_MOST_STEPS, _UPDATES_A_STEP, _MOST_HALVINGS = 30, 3, 20
_TOLERANCE = 0.01  # the root mean square of a step in the log odds: predictions need no more
_VAGUE, _LEAST_VARIANCE = 100.0, 1e-8
_MOST_LOG_ODDS = 25.0
_MOST_MEAN = special.expit(_MOST_LOG_ODDS)
# The variances that predict best shrink away part of each confounder, so they are multiplied by
# this. More would follow the noise of small levels.
_UNDERSMOOTHING = 4.0
# Knots grow with the people. Even the fewest follow the waves of a few seasons, unless there are so
# many splines that all their knots together would be slow to solve.
_FEWEST_KNOTS, _MOST_KNOTS, _ALL_KNOTS, _LEAST_SPLINE = 20, 60, 300, 4
_RANKS = 500  # steps in a spline's argument, which keep a continuous column as cheap as a factor
# The largest prior variances, on the log odds: of a linear or factor term, and of the smoothest
# penalised component of a spline.
_EFFECT_VARIANCE, _SPLINE_VARIANCE = 9.0, 1e4


@dataclass(frozen=True)
class RidgeDesign:
    """A design, with one of the `blocks` for each term, whose variance is at most its `largest`."""

    blocks: tuple[Block, ...]
    largest: tuple[float, ...]
    n_rows: int

    def take(self, rows: np.ndarray) -> Self:
        blocks = tuple(block.take(rows).compact() for block in self.blocks)
        return type(self)(blocks, self.largest, len(rows))

    def times(self, coef: np.ndarray) -> np.ndarray:
        """The linear predictor, (rows,), from the coefficients of all the terms, (columns,)."""
        pairs = zip(self.blocks, column_ranges(self.blocks), strict=True)
        terms = ((block.values @ coef[columns]).take(block.index) for block, columns in pairs)
        return sum(terms, np.zeros(self.n_rows))


def fit_ridge(
    terms: RidgeDesign,
    group: np.ndarray,
    counts: np.ndarray,
    floor: np.ndarray | float = 0.0,
    span: np.ndarray | float = 1.0,
    offset: np.ndarray | float = 0.0,
    tilt: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """An intercept for each group, (groups,), and the terms' coefficients, (columns,).

    `counts`, (2, rows), has the non-events and events. `group` has a value for each row, as may
    `floor`, `span` and `offset`, and as has any `tilt`.
    """
    blocks = [Block(np.eye(group.max() + 1), group), *terms.blocks]
    widths = np.array([block.width for block in blocks])
    people = counts.sum(axis=0)
    columns = np.split(np.arange(widths.sum()), widths.cumsum()[:-1])
    design = Indexed.of(list(zip(blocks, columns, strict=True)), widths.sum(), group, 0)
    variance = largest = np.array([_VAGUE, *terms.largest])

    def evaluate(eta: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """The mean, its derivative by the linear predictor, and the log-likelihood."""
        risk = special.expit((offset + eta).clip(-_MOST_LOG_ODDS, _MOST_LOG_ODDS))
        mean, slope = floor + span * risk, span * risk * (1 - risk)
        if tilt is not None:
            total = tilt * mean + (1 - mean)
            mean, slope = np.minimum(tilt * mean / total, _MOST_MEAN), tilt * slope / total**2
        log_likelihood = counts[1] @ np.log(mean) + counts[0] @ np.log1p(-mean)
        return mean, slope, log_likelihood

    coef, eta = np.zeros(widths.sum()), np.zeros(len(group))
    mean, slope, log_lik = evaluate(eta)
    for _ in range(_MOST_STEPS):
        score_weight = slope / (mean * (1 - mean))
        information = design.gram(group, 0, (people * slope * score_weight)[None])[0][0]
        score = design.transposed_times(((counts[1] - people * mean) * score_weight)[None])[0]
        right_side = score + information @ coef
        for _ in range(_UPDATES_A_STEP):
            variance = _update_variances(information, right_side, variance, widths)
            variance = np.append(_VAGUE, variance[1:].clip(_LEAST_VARIANCE, largest[1:]))
        prior_variance = np.minimum(_UNDERSMOOTHING * variance, largest).repeat(widths)
        best = _solve_ridge(information, right_side, prior_variance)[0]
        step = best - coef
        penalised = log_lik - coef**2 @ (0.5 / prior_variance)
        move = design.times(step[None])[0]
        for _ in range(_MOST_HALVINGS):
            mean, slope, log_lik = evaluate(eta + move)
            if log_lik - (coef + step) ** 2 @ (0.5 / prior_variance) >= penalised:
                break
            step, move = step / 2, move / 2
        coef, eta = coef + step, eta + move
        if people @ move**2 < _TOLERANCE**2 * people.sum():
            break
    return coef[: widths[0]], coef[widths[0] :]


def _solve_ridge(
    information: np.ndarray, right_side: np.ndarray, variance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The ridge solution, and each coefficient's effective degrees of freedom: (columns,).

    It solves ``(information + diag(1 / variance)) b = right_side``, scaled so that a variance near
    zero does no harm.
    """
    scale = np.sqrt(variance)
    root = np.linalg.cholesky(scale[:, None] * information * scale + np.eye(len(scale)))
    inverse = linalg.lapack.dtrtri(root, lower=True)[0]
    coef = scale * (inverse.T @ (inverse @ (scale * right_side)))
    return coef, 1 - np.einsum("ij,ij->j", inverse, inverse)


def _update_variances(
    information: np.ndarray, right_side: np.ndarray, variance: np.ndarray, widths: np.ndarray
) -> np.ndarray:
    """Each term's new variance, (terms,), where the terms have these `widths` in columns."""
    coef, df = _solve_ridge(information, right_side, variance.repeat(widths))
    squares, df = np.add.reduceat([coef**2, df], widths.cumsum() - widths, axis=1)
    return squares / np.maximum(df, 1e-9)


def ranks(values: np.ndarray, people: np.ndarray, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """Cut `values` into so many quantile bins of the `people`, with ties kept together.

    It returns the least value in each occupied bin, and the bin's number.
    """
    distinct, place = np.unique(values, return_inverse=True)
    counts = np.bincount(place, people)
    step = np.floor(steps * (counts.cumsum() - counts / 2) / counts.sum() + 1e-9).clip(
        max=steps - 1
    )
    step, first = np.unique(step, return_index=True)
    return distinct[first], step


@dataclass(frozen=True)
class _NumericCoding:
    """How a numeric variable is standardised, and clipped to the range that was fitted.

    The first four have the shape (columns,). `edges` and `steps` are the `ranks` of the first
    column.
    """

    centre: np.ndarray
    scale: np.ndarray
    low: np.ndarray
    high: np.ndarray
    edges: np.ndarray
    steps: np.ndarray

    @classmethod
    def learn(cls, block: Block, people: np.ndarray) -> Self:
        values = block.values
        counts = np.bincount(block.index, people, block.size)
        centre = counts @ values / counts.sum()
        low, high = values.min(axis=0), values.max(axis=0)
        spread = np.sqrt(counts @ (values - centre) ** 2 / counts.sum())
        scale = np.where(high > low, spread, np.inf)
        edges, steps = ranks(values[:, 0], counts, _RANKS)
        return cls(centre, scale, low, high, edges, steps)

    @property
    def has_spline(self) -> bool:
        return len(self.centre) == 1 and len(self.steps) > 2

    def standardised(self, block: Block) -> Block:
        values = block.values.clip(self.low, self.high)
        return Block((values - self.centre) / self.scale, block.index)

    def spline(self, block: Block, knots: int) -> Block:
        """A cubic spline in the rank: a linear column, and then the penalised columns."""
        step = np.searchsorted(self.edges[1:], block.values[:, 0], "right").take(block.index)
        return Block(Basis("cr", knots, self.steps)(self.steps), step)


def _block(formula: Formula, variable: Variable, rows: Rows) -> Block:
    """The variable's numbers, or an indicator for each of its levels."""
    if variable.levels is None:
        return Block(*formula.numbers(variable, rows.table))
    return indicators(formula.known_codes(variable, rows.table), len(variable.levels))


@dataclass(frozen=True)
class _AdditiveEncoder:
    """Makes the design of any rows: every variable on its own, and the formula's interactions."""

    formula: Formula | None
    numeric: dict[str, _NumericCoding]
    knots: int

    def __call__(self, rows: Rows) -> RidgeDesign:
        terms = [] if self.formula is None else list(self._terms(self.formula, rows))
        blocks = tuple(block for block, _ in terms)
        largest = tuple(variance for _, variance in terms)
        return RidgeDesign(blocks, largest, len(rows))

    def _terms(self, formula: Formula, rows: Rows) -> Iterator[tuple[Block, float]]:
        """Each term's columns, and its largest variance."""
        raw = {k: _block(formula, variable, rows) for k, variable in formula.variables.items()}
        plain = raw | {k: coding.standardised(raw[k]) for k, coding in self.numeric.items()}
        curved = [name for name, coding in self.numeric.items() if coding.has_spline]
        yield from ((block, _EFFECT_VARIANCE) for block in plain.values())
        for name in curved:
            knots = min(self.knots, max(_ALL_KNOTS // len(curved), _LEAST_SPLINE))
            spline = self.numeric[name].spline(raw[name], knots)
            yield Block(spline.values[:, :1], spline.index), _EFFECT_VARIANCE
            yield Block(spline.values[:, 1:], spline.index), _SPLINE_VARIANCE

        products = [
            [f.name() for f in t.factors] for t in parse(formula.text) if len(t.factors) > 1
        ]
        for names in products:
            product = reduce(interaction, [plain[name] for name in names])
            yield product, _EFFECT_VARIANCE
            splined = [name for name in names if name in curved]
            if not splined:
                continue
            # A tensor product of splines, if the interactions' share of the knots allows one.
            room = (_ALL_KNOTS / len(products) / product.width) ** (1 / len(splined))
            knots = min(self.knots, int(room))
            if knots >= _LEAST_SPLINE:
                parts = plain | {k: self.numeric[k].spline(raw[k], knots) for k in splined}
                yield reduce(interaction, [parts[name] for name in names]), _SPLINE_VARIANCE


@dataclass(frozen=True)
class _AdditiveOutcome:
    intercept: float
    coef: np.ndarray

    def positive(self, X: RidgeDesign, floor: np.ndarray, span: np.ndarray) -> np.ndarray:
        return floor + span * special.expit(self.intercept + X.times(self.coef))


def _with_weights(
    group: np.ndarray, counts: np.ndarray, weight: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """The `counts`, (2, rows), times any scaled weights, and each group's tilt, (groups,)."""
    if weight is None:
        return counts, np.ones(group.max() + 1)
    scales = np.array([class_scales(group, people, weight) for people in counts])
    return counts * weight * scales[:, group], scales[1] / scales[0]


@dataclass(frozen=True)
class AdditiveLearner:
    """The default `Learner`."""

    formula: Formula | None

    def encoder(self, cells: Cells) -> _AdditiveEncoder:
        if self.formula is None:
            return _AdditiveEncoder(None, {}, 0)
        numeric = {
            name: _NumericCoding.learn(_block(self.formula, variable, cells), cells.trials)
            for name, variable in self.formula.variables.items()
            if variable.levels is None
        }
        knots = np.clip(cells.trials.sum() ** 0.4, _FEWEST_KNOTS, _MOST_KNOTS)
        return _AdditiveEncoder(self.formula, numeric, int(knots))

    def outcomes(
        self,
        X: RidgeDesign,
        level: np.ndarray,
        people: np.ndarray,
        floor: np.ndarray,
        span: np.ndarray,
        weight: np.ndarray | None,
    ) -> list[_AdditiveOutcome]:
        """Models of true infection: one for all levels, and then each level's penalised departure.

        A small level thus borrows the covariates' effects, which it could not learn alone.
        """
        people, tilts = _with_weights(level, people, weight)
        used = people.any(axis=0)

        def fit(
            rows: np.ndarray, group: np.ndarray, offset: np.ndarray
        ) -> tuple[np.ndarray, np.ndarray]:
            tilt = None if weight is None else tilts[level[rows]]
            return fit_ridge(
                X.take(rows), group, people[:, rows], floor[rows], span[rows], offset[rows], tilt
            )

        rows = np.flatnonzero(used)
        start = -np.log(tilts)  # at which the scaled cases and controls are about even
        intercepts, shared = fit(rows, level[rows], start[level])
        intercepts = intercepts + start
        offset = intercepts[level] + X.times(shared)
        models = []
        for number, intercept in enumerate(intercepts):
            rows = np.flatnonzero(used & (level == number))
            shift, departure = fit(rows, np.zeros_like(rows), offset)
            models.append(_AdditiveOutcome(intercept + shift.item(), shared + departure))
        return models

    def chances(
        self,
        X: RidgeDesign,
        level: np.ndarray,
        people: np.ndarray,
        new: RidgeDesign,
        weight: np.ndarray | None,
    ) -> np.ndarray:
        """A logistic model of each level against the rest, normalised to add up to one."""
        rows = np.flatnonzero(people)
        X, level, people = X.take(rows), level[rows], people[rows]
        weight = None if weight is None else weight[rows]
        one_group = np.zeros_like(rows)
        n_levels = level.max() + 1
        propensities: list[np.ndarray] = []
        for number in range(n_levels):
            if n_levels == 2 and number == 1:
                propensities.append(1 - propensities[0])
                continue
            counts = people * np.array([level != number, level == number])
            counts, tilt = _with_weights(one_group, counts, weight)
            intercept, coef = fit_ridge(X, one_group, counts)
            propensities.append(special.expit(intercept - np.log(tilt) + new.times(coef)))
        return np.array(propensities) / np.sum(propensities, axis=0)
