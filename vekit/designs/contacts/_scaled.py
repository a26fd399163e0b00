"""Transmission in which covariates multiply the chance of infection in each contact.

A person escapes with probability ``(1 - p_s)**ms * (1 - p_v)**mv``, where ``log p = a + x @ gamma``
with one ``a`` for each type of contact. With one contact each, this is log-binomial regression. The
two chances are two rows of a design under the log link, so that Newton's barrier keeps both valid
for everyone, and the log ratio is the plain contrast ``a_v - a_s``.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from vekit import _progress
from vekit.designs.contacts._transmission import ZERO, EscapeModel
from vekit.numerics._links import LOG
from vekit.numerics._newton import Constraint, Optimum, maximise
from vekit.numerics._signed_root import CHEAP_WORK, SignedRoots, trace
from vekit.numerics.matrix._blocks import Block, indicators
from vekit.numerics.matrix._bordered import NO_FACTOR, Bordered
from vekit.numerics.matrix._design import DesignMatrix, Scaling
from vekit.numerics.matrix._products import BatchMatrix
from vekit.regression.binomial._likelihood import BinomialBatch
from vekit.regression.binomial._mle import BinomialMLE
from vekit.regression.binomial._stacking import BinomialLikelihood


@dataclass(frozen=True)
class _EscapeObjective:
    """One stratum's likelihood, for Newton's method.

    `design` has every cell's row for a sick contact, and then every cell's for a vaccinated one.
    `contacts` has the shape (2, cells). Of `cells`, only the counts, test and penalty are used.
    """

    cells: BinomialBatch
    design: BatchMatrix
    contacts: np.ndarray
    self_concordant = False
    bounded = True

    @property
    def magnitude(self) -> np.ndarray:
        return self.cells.magnitude

    @property
    def contrast(self) -> np.ndarray:
        return _contrast(self.design.n_columns)

    @cached_property
    def barrier_weights(self) -> tuple[np.ndarray, np.ndarray]:
        """Each design row's weight in the barrier against a chance of 0, and in that against 1.

        The first adds up to one, so that a chance on its boundary is far below `ZERO` in any study.
        The second grows with the infections, each of which pushes the chance towards 1.
        """
        infected = np.tile(self.cells.non_events[0], 2)
        return np.full(len(infected), 1 / len(infected)), 1 + infected

    def predictor(self, coef: np.ndarray) -> np.ndarray:
        """The log chances: (problems, 2 * cells)."""
        return self.design.times(coef)

    def at(self, coef: np.ndarray, eta: np.ndarray) -> "_EscapePoint":
        return _EscapePoint(self, coef, eta)

    def take(self, problems: np.ndarray) -> Self:
        return replace(self, cells=self.cells.take(problems))

    def maximise(self, log_ratios: np.ndarray, held: bool, tolerance: float = 1e-9) -> Optimum:
        """A fit from each of these `log_ratios`, which with `held` stay fixed.

        The covariates start with no effect, so that every chance is valid.
        """
        escaped, infected = self.cells.events[0], self.cells.non_events[0]
        exposure = (escaped + infected) @ self.contacts.sum(axis=0)
        pooled = np.log(min((infected.sum() + 0.5) / (exposure + 1), 0.9))
        start = np.zeros((len(log_ratios), self.design.n_columns))
        start[:, :2] = pooled + np.minimum(log_ratios[:, None] * [-1, 1], 0)
        constraint = Constraint(np.tile(self.contrast, (len(start), 1))) if held else None
        return maximise(self, start, self.cells.first_barrier, held=constraint, tolerance=tolerance)

    def average_chances(self, coef: np.ndarray) -> np.ndarray:
        """The two chances, averaged over the people: (2, problems)."""
        people = (self.cells.events + self.cells.non_events)[0]
        chances = np.exp(self.predictor(coef)).reshape(len(coef), 2, -1)
        return (chances @ people / (people.sum() or 1)).T


class _EscapePoint:
    """The likelihood and its barrier at one value of the coefficients: a Newton `Point`."""

    def __init__(self, problem: _EscapeObjective, coef: np.ndarray, eta: np.ndarray) -> None:
        self._problem, self.coef, self.eta = problem, coef, eta
        chance, rest = LOG.inverse(eta)
        self._odds = chance / rest
        self._log_rest = -np.log1p(self._odds)
        self.log_escape = self._by_contact(self._log_rest).sum(axis=1)
        self._escape = LOG.inverse(self.log_escape)

    def _by_contact(self, values: np.ndarray) -> np.ndarray:
        """Values (problems, 2 * cells) times the numbers of contacts: (problems, 2, cells)."""
        return values.reshape(len(values), 2, -1) * self._problem.contacts

    @property
    def slopes(self) -> np.ndarray:
        """Each cell's log escape, differentiated by its two log chances: (problems, 2, cells)."""
        return -self._by_contact(self._odds)

    @cached_property
    def log_likelihood(self) -> np.ndarray:
        cells = self._problem.cells
        return cells.log_likelihood(*self._escape) - cells.roughness(self.coef) / 2

    @cached_property
    def barrier(self) -> np.ndarray:
        low, high = self._problem.barrier_weights
        return self.eta @ low + self._log_rest @ high

    def derivatives(self, strength: np.ndarray) -> tuple[np.ndarray, Bordered]:
        """The gradient and information, by the chain rule through each cell's log escape."""
        problem, odds, slopes = self._problem, self._odds, self.slopes
        score, information = (
            values[:, None] for values in problem.cells.derivatives(*self._escape)
        )
        low, high = problem.barrier_weights
        penalty = problem.cells.penalty
        row_score = (score * slopes).reshape(odds.shape) - strength * high * odds
        # A cell's two rows s and v differ by the contrast d, so sv' + vs' = ss' + vv' - dd'.
        shared = (information * slopes * slopes.sum(axis=1, keepdims=True)).reshape(odds.shape)
        cross = (information[:, 0] * slopes.prod(axis=1)).sum(axis=1)[:, None, None]
        hessian = problem.design.gram(shared - row_score * (1 + odds)) + penalty
        border = hessian.border - cross * np.outer(problem.contrast, problem.contrast)
        gradient = problem.design.transposed_times(row_score + strength * low) - penalty.times(
            self.coef
        )
        return gradient, replace(hessian, border=border)


@dataclass(frozen=True)
class ScaledEscape(EscapeModel):
    """The model in which covariates multiply the chances.

    `contacts`, (distinct rows, 2), has the two counts behind each row of the design's first block.
    """

    contacts: np.ndarray

    def fit(self, model: BinomialLikelihood) -> tuple[BinomialLikelihood, BinomialMLE]:
        """The log-linear model that is tangent to this one at the maximum, and that maximum.

        The two have the same scores and expected information there, and so the same variances.
        """
        _progress.begin("maximum likelihood")
        rows = model.design.dense()
        offset = np.empty(len(model.events))
        optima = []
        for stratum, problem in enumerate(self._problems(model)):
            optima.append(problem.maximise(np.zeros(1), held=False))
            cells = model.cells_of(stratum)
            coef = optima[-1].coef
            point = problem.at(coef, problem.predictor(coef))
            rows[cells, :2] = point.slopes[0].T
            rows[cells, 2:] *= rows[cells, :2].sum(axis=1, keepdims=True)
            offset[cells] = point.log_escape[0] - rows[cells] @ coef[0]
        shape = model.n_strata, model.n_columns
        unscaled = Scaling(np.zeros(shape), np.ones(shape))
        design = DesignMatrix(
            (Block(rows, np.arange(len(rows))),), model.stratum, unscaled, NO_FACTOR
        )
        tangent = replace(model, design=design, offset=offset)
        mle = BinomialMLE.empty(model)
        for stratum, optimum in zip(np.arange(model.n_strata)[:, None], optima, strict=True):
            mle.record(tangent, stratum, tangent.stack(stratum), optimum)
        return tangent, mle

    def chances(self, model: BinomialLikelihood, coef: np.ndarray) -> np.ndarray:
        problems = zip(self._problems(model), coef, strict=True)
        return np.hstack([problem.average_chances(row[None]) for problem, row in problems])

    def gradient(self, coef: np.ndarray) -> np.ndarray:
        return np.tile(_contrast(2), (len(coef), 1))

    def refit(
        self,
        model: BinomialLikelihood,
        stratum: int,
        floor: np.ndarray,
        span: np.ndarray,
        tolerance: float,
    ) -> tuple[np.ndarray, np.ndarray]:
        problem = self._problem(model, stratum)
        problem = replace(problem, cells=replace(problem.cells, floor=floor, span=span))
        optimum = problem.maximise(np.zeros(len(floor)), held=False, tolerance=tolerance)
        return problem.average_chances(optimum.coef), optimum.log_likelihood

    def profile(
        self, model: BinomialLikelihood, mle: BinomialMLE, strata: np.ndarray
    ) -> SignedRoots:
        _progress.begin("profile likelihood")
        problems = [self._problem(model, stratum) for stratum in strata]
        variance = np.maximum(_contrast(2) @ mle.covariance[strata] @ _contrast(2), 0)
        inside = (self.chances(model, mle.coef)[:, strata].min(axis=0) > ZERO) & (variance > 1e-10)

        def loss(curve: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            values, slopes = np.empty((2, len(x)))
            for number in np.unique(curve):
                chosen = np.flatnonzero(curve == number)
                room = model.room(model.sizes.max())
                for batch in np.array_split(chosen, -(-len(chosen) // room)):
                    optimum = problems[number].maximise(x[batch], held=True)
                    values[batch] = optimum.log_likelihood
                    slopes[batch] = _profile_slope(optimum, x[batch])
            return mle.log_likelihood[strata[curve]] - values, -slopes

        estimate = mle.coef[strata, :2] @ _contrast(2)
        cheap = model.sizes[strata].sum() * model.n_columns < CHEAP_WORK
        error = np.where(inside, np.sqrt(variance), np.inf)
        return trace(loss, estimate, error, cheap, np.zeros(len(strata), bool))

    def _problems(self, model: BinomialLikelihood) -> Iterator[_EscapeObjective]:
        return (self._problem(model, stratum) for stratum in range(model.n_strata))

    def _problem(self, model: BinomialLikelihood, stratum: int) -> _EscapeObjective:
        cells = np.arange(model.sizes[stratum]) + model.starts[stratum]
        twice = model.design.take(np.tile(cells, 2))
        types = np.repeat([0, 1], len(cells))
        twice = replace(twice, blocks=(indicators(types, 2), *twice.blocks[1:]))
        design = twice.stacked(np.arange(len(types))[None])
        contacts = self.contacts[model.design.blocks[0].index[cells]].T
        return _EscapeObjective(model.stack(np.array([stratum])), design, contacts)


def _contrast(n_columns: int) -> np.ndarray:
    """The contrast ``a_v - a_s``: (columns,)."""
    return np.pad([-1.0, 1.0], (0, n_columns - 2))


def _profile_slope(optimum: Optimum, log_ratio: np.ndarray) -> np.ndarray:
    """The profile's slope, read at the smaller chance, where no bound adds rounding error."""
    return np.where(log_ratio > 0, -optimum.gradient[:, 0], optimum.gradient[:, 1])
