"""Choosing each stratum's smoothing by REML or GCV, all strata at once.

Rounds alternate between the smoothing parameters, on a quadratic model of the likelihood, and the
coefficients, much as in performance iteration (Gu 1992, Journal of Computational and Graphical
Statistics 1, 169-179). Strata interact only through a shared dispersion.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from vekit import _progress
from vekit.numerics._newton import Optimum, PenalisedLikelihood, maximise
from vekit.numerics.matrix._bordered import diagonal_of, inverse, split
from vekit.numerics.smoothing._average import POINTS, smoothing_posterior
from vekit.numerics.smoothing._criterion import QuadraticModel, Scan

# The range of a log smoothing parameter, relative to the information in its stratum.
_RANGE = (-23.0, 11.0)
_GRID = np.linspace(*_RANGE, 35)
_FIRST_GUESS = -6.0  # lightly smoothed, so that the first quadratic model sees every bend
# A stratum has settled once a round moves it this little, in squared standard errors, and its
# dispersion by this share. An adaptive spline's many parameters creep, and are allowed more.
_SETTLED, _SETTLED_ADAPTIVE, _STEADY = 2e-5, 1e-2, 2e-3
_MOST_ROUNDS = 60
# The first rounds search the whole range. Later ones stay within a reach, which is halved whenever
# a stratum turns back, since the quadratic models on either side of an optimum can point past it.
_WIDE_ROUNDS, _REACH, _REGROWTH = 3, 3.0, 1.2

# From each stratum's deviance and degrees of freedom to its dispersion.
Pooling = Callable[[np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Smoothing:
    """The chosen penalty, whose diagonal is `ridge`. `curves` marks each curve's penalised columns.

    Where asked for, `mass` is the posterior of the log `multiples` of a curve's `ridge`, with shape
    (strata, curves, grid).
    """

    ridge: np.ndarray
    curves: np.ndarray
    multiples: np.ndarray
    mass: np.ndarray
    settled: np.ndarray


def choose_smoothing(
    batches: Sequence[tuple[np.ndarray, PenalisedLikelihood]],
    weights: np.ndarray,
    penalty: str | float,
    pooling: Pooling,
    observations: np.ndarray,
) -> tuple[Smoothing, list[Optimum]]:
    """The diagonal penalty ``weights @ smoothing parameters`` of each stratum, and the fits there.

    Each batch comes with its strata. The dispersion rests on each one's number of `observations`.
    """
    _progress.begin("smoothing")
    searches = [_Search(at, batch, weights, penalty, observations[at]) for at, batch in batches]
    size = len(observations)
    dispersion, settled = np.ones(size), np.ones(size, bool)
    for number in range(_MOST_ROUNDS if isinstance(penalty, str) and weights.any() else 0):
        deviance, df = np.zeros((2, size))
        for search in searches:
            deviance[search.strata], df[search.strata] = search.misfit()
        previous, dispersion = dispersion, pooling(deviance, df)
        steady = np.abs(np.log(dispersion / previous)) < _STEADY
        for search in searches:
            settled[search.strata] = search.round(number, dispersion, steady)
        if settled.all():
            break
    ridge, curves = np.empty((size, len(weights))), _curves(weights) @ weights.T > 0
    multiples, mass = np.zeros((2, size, len(curves), POINTS if penalty == "bayes" else 0))
    for search in searches:
        ridge[search.strata] = search.ridge
        if penalty == "bayes":
            multiples[search.strata], mass[search.strata] = search.posterior(dispersion)
    return Smoothing(ridge, curves, multiples, mass, settled), [s.optimum() for s in searches]


def _curves(weights: np.ndarray) -> np.ndarray:
    """Mark the smoothing parameters of each curve: runs in which neighbours share a column."""
    number = np.cumsum(np.append(0, np.diag(weights.T @ weights, 1) == 0))
    return number == np.arange(number[-1] + 1)[:, None]


class _Search:
    """The state of one batch of strata."""

    def __init__(
        self,
        strata: np.ndarray,
        batch: PenalisedLikelihood,
        weights: np.ndarray,
        penalty: str | float,
        observations: np.ndarray,
    ) -> None:
        self.strata, self._batch, self._weights = strata, batch, weights
        self._gcv, self._saturated = penalty == "gcv", batch.saturated()
        events, others = batch.totals
        self._information = (1 + events * others / np.maximum(events + others, 1e-300))[:, None]
        self._log = np.full((len(strata), weights.shape[1]), _FIRST_GUESS)
        if not isinstance(penalty, str):
            self._log[:] = np.log(max(penalty, 1e-9) / self._information)
        unpenalised = (~weights.any(axis=1)).sum() - batch.penalty.diagonal().sum(axis=1).round()
        self._df = observations - unpenalised
        # A stratum with one outcome only fits exactly, and says nothing about the dispersion.
        self._mixed = (events > 0) & (others > 0)
        self._adjacent, self._curves = weights.T @ weights > 0, _curves(weights)
        self._active = np.arange(len(strata))
        moves = len(self._curves) + weights.shape[1], len(strata)
        self._reach, self._last = np.full(moves, _REACH), np.zeros(moves)
        penalised, barrier = self._penalised(), 0 if batch.concave else batch.first_barrier
        first = maximise(penalised, penalised.start(), barrier, tolerance=1)
        self._coef, self._value = first.coef, first.log_likelihood

    @property
    def ridge(self) -> np.ndarray:
        return self._information * np.exp(self._log) @ self._weights.T

    def _penalised(self) -> PenalisedLikelihood:
        return self._batch.with_ridge(self.ridge)

    def misfit(self) -> tuple[np.ndarray, np.ndarray]:
        """The deviance and degrees of freedom from which the criterion takes its dispersion."""
        deviance, df = 2 * (self._saturated - self._value), self._df
        if self._gcv:
            hessian = QuadraticModel.at(self._batch, self._coef).hessian(self.ridge)
            ridge = split(self.ridge, self._batch.design.factor)[0]
            deviance = deviance - (self.ridge * self._coef**2).sum(axis=1)
            df = df - ((ridge > 0) - diagonal_of(inverse(hessian)) * ridge).sum(axis=1)
        return np.maximum(deviance, 0) * self._mixed, df * self._mixed

    def round(self, number: int, dispersion: np.ndarray, steady: np.ndarray) -> np.ndarray:
        """Improve the strata that still move, and say which have settled."""
        moving = ~steady[self.strata]
        moving[self._active] = True
        at = np.flatnonzero(moving)
        if not len(at):
            return ~moving
        quadratic = QuadraticModel.at(self._batch.take(at), self._coef[at])
        dispersion, parameters = dispersion[self.strata[at]], self._log.shape[1]
        # A curve's parameters move together, and once they are near, each in turn as well.
        singly = len(self._curves) < parameters and number >= _WIDE_ROUNDS
        moved = np.zeros(len(at))
        moves = [*self._curves, *np.eye(parameters, dtype=bool)[: parameters * singly]]
        for move, chosen in enumerate(moves):
            scan = self._scan(quadratic, at, chosen)
            current = self._log[at][:, chosen].mean(axis=1, keepdims=True)
            neighbours = self._adjacent[chosen].any(axis=0) & ~chosen
            grid = _GRID - current
            if near := number >= _WIDE_ROUNDS * (1 + singly):
                reach = self._reach[move, at]
                low, high = np.clip(grid[:, [0, -1]].T, -reach, reach)
                grid = np.linspace(low, high, 7, axis=1)
            change = scan.minimum(grid, dispersion, self._log[at][:, neighbours] - current)
            if near:
                self._steer(move, at, change)
            self._log[at] += change[:, None] * chosen
            start, distance = scan.coef(change)
            moved += distance
        self._refit(at, start, quadratic)
        unsettled = moved > (_SETTLED_ADAPTIVE if singly else _SETTLED) * np.maximum(dispersion, 1)
        fewest_rounds = 1 if len(self._curves) == parameters else _WIDE_ROUNDS
        self._active = at[unsettled | (number < fewest_rounds)]
        moving[at] = ~steady[self.strata[at]]
        moving[self._active] = True
        return ~moving

    def _steer(self, move: int, at: np.ndarray, change: np.ndarray) -> None:
        turned = change * self._last[move, at] < -(self._last[move, at] ** 2) / 2
        regrown = np.minimum(_REGROWTH * self._reach[move, at], _REACH)
        self._reach[move, at] = np.where(turned, np.maximum(np.abs(change) / 2, 1e-3), regrown)
        self._last[move, at] = change

    def _scan(self, quadratic: QuadraticModel, at: np.ndarray, chosen: np.ndarray) -> Scan:
        values = self._information[at] * np.exp(self._log[at])
        return Scan(
            quadratic, values @ self._weights.T, values * chosen @ self._weights.T, self._gcv
        )

    def _refit(self, at: np.ndarray, start: np.ndarray, quadratic: QuadraticModel) -> None:
        # The quadratic model is not trusted for a long step.
        reach = np.abs(quadratic.batch.design.times(start - quadratic.coef)).max(
            axis=1, keepdims=True
        )
        start = quadratic.coef + (start - quadratic.coef) / np.maximum(reach / 2, 1)
        optimum = maximise(quadratic.batch.with_ridge(self.ridge[at]), start, 0, tolerance=0.05)
        self._coef[at], self._value[at] = optimum.coef, optimum.log_likelihood

    def optimum(self) -> Optimum:
        return maximise(self._penalised(), self._coef, 0)

    def posterior(self, dispersion: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each curve's log multiples of its penalty, and their posterior masses."""
        grids, masses = [], []
        for chosen in self._curves:
            columns = np.any(self._weights[:, chosen], axis=1)
            grid = _GRID - self._log[:, chosen].mean(axis=1)[:, None]
            parts = self._batch, self._coef, self.ridge, columns, dispersion[self.strata]
            multiples, mass = smoothing_posterior(*parts, grid)
            grids.append(multiples)
            masses.append(mass)
        return np.stack(grids, axis=1), np.stack(masses, axis=1)
