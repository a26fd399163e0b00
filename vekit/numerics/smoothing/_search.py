"""Choosing each stratum's smoothing by REML or GCV, all strata at once.

Rounds alternate between the smoothing parameters, on a quadratic model of the likelihood, and the
coefficients, much as in performance iteration (Gu 1992, Journal of Computational and Graphical
Statistics 1, 169-179). Strata interact only through a shared dispersion.

`_criterion` states both criteria. Each round estimates their dispersion from a deviance and its
residual degrees of freedom, which strata may pool. In that module's symbols, these are

    REML:  D + b'Sb  on  n - (unpenalised coefficients),
    GCV:   D         on  n - edf.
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
_FIRST_GUESS = -6.0  # lightly smoothed, so that the first quadratic model sees every feature
# A stratum has settled once a round moves it this little, in squared standard errors, and its
# dispersion by this share. An adaptive spline's many parameters creep, and are allowed more.
_SETTLED, _SETTLED_ADAPTIVE, _STEADY = 2e-5, 1e-2, 2e-3
_MOST_ROUNDS = 60
# The first rounds search the whole range. Later ones stay within a reach, which shrinks whenever
# a stratum turns back, since the quadratic models on either side of an optimum can point past it.
_WIDE_ROUNDS, _REACH, _REGROWTH = 3, 3.0, 1.2

# From each stratum's deviance and residual degrees of freedom to its dispersion: all (strata,).
DispersionRule = Callable[[np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Smoothing:
    """Each stratum's chosen smoothing.

    Attributes
    ----------
    ridge : (strata, columns)
        The diagonal of the penalty.
    curves : (curves, columns)
        Marks each curve's penalised columns.
    log_multiples, mass : (strata, curves, points)
        A grid of log multiples of a curve's ridge, and their posterior masses. There are no points
        unless the penalty is "bayes".
    settled : (strata,)
        Whether the search converged.
    """

    ridge: np.ndarray
    curves: np.ndarray
    log_multiples: np.ndarray
    mass: np.ndarray
    settled: np.ndarray


def choose_smoothing(
    batches: Sequence[tuple[np.ndarray, PenalisedLikelihood]],
    weights: np.ndarray,
    penalty: str | float,
    pooling: DispersionRule,
    observations: np.ndarray,
) -> tuple[Smoothing, list[Optimum]]:
    """Each stratum's smoothing, and each batch's fit with it.

    Parameters
    ----------
    batches : sequence of pairs
        The numbers of some strata, and their likelihoods without the smoothing penalty.
    weights : (columns, smoothing parameters)
        The penalty's diagonal is ``weights @ smoothing parameters``.
    penalty : {"reml", "gcv", "bayes"} or float
        "bayes" is REML followed by the smoothing's posterior. A number is the parameter itself.
    pooling : Pooling
    observations : (strata,)
        The n on which each stratum's dispersion rests.
    """
    _progress.begin("smoothing")
    searches = [
        _Search(strata, batch, weights, penalty, observations[strata]) for strata, batch in batches
    ]
    size = len(observations)
    dispersion = np.ones(size)
    settled = np.ones(size, bool)
    for number in range(_MOST_ROUNDS if isinstance(penalty, str) and weights.any() else 0):
        deviance, df = np.zeros((2, size))
        for search in searches:
            deviance[search.strata], df[search.strata] = search.deviance_and_df()
        previous = dispersion
        dispersion = pooling(deviance, df)
        steady = np.abs(np.log(dispersion / previous)) < _STEADY
        for search in searches:
            settled[search.strata] = search.round(number, dispersion, steady)
        if settled.all():
            break
    ridge = np.empty((size, len(weights)))
    curves = _curves(weights) @ weights.T > 0
    log_multiples, mass = np.zeros((2, size, len(curves), POINTS if penalty == "bayes" else 0))
    for search in searches:
        ridge[search.strata] = search.ridge
        if penalty == "bayes":
            log_multiples[search.strata], mass[search.strata] = search.posterior(dispersion)
    smoothing = Smoothing(ridge, curves, log_multiples, mass, settled)
    return smoothing, [search.optimum() for search in searches]


def _curves(weights: np.ndarray) -> np.ndarray:
    """Mark each curve's smoothing parameters, with shape (curves, smoothing parameters).

    A curve is a run of parameters in which neighbours share a column.
    """
    number = np.cumsum(np.append(0, np.diag(weights.T @ weights, 1) == 0))
    return number == np.arange(number[-1] + 1)[:, None]


class _Search:
    """The search of one batch of `strata`.

    Its arrays lead with the batch's strata, and `rows` are positions among those. The smoothing
    parameters are ``_information * exp(_log_smoothing)``, with shape (strata, parameters). A move
    multiplies the parameters that a mask has `chosen`: a whole curve's, or a single parameter.
    """

    def __init__(
        self,
        strata: np.ndarray,
        batch: PenalisedLikelihood,
        weights: np.ndarray,
        penalty: str | float,
        observations: np.ndarray,
    ) -> None:
        self.strata = strata
        self._batch = batch
        self._weights = weights
        self._gcv = penalty == "gcv"
        self._saturated = batch.saturated()
        events, non_events = batch.totals
        people = np.maximum(events + non_events, 1e-300)
        self._information = (1 + events * non_events / people)[:, None]
        self._log_smoothing = np.full((len(strata), weights.shape[1]), _FIRST_GUESS)
        if not isinstance(penalty, str):
            self._log_smoothing[:] = np.log(max(penalty, 1e-9) / self._information)
        # The batch's own penalty pins its aliased columns, which use no degree of freedom.
        unpenalised = (~weights.any(axis=1)).sum() - batch.penalty.diagonal().sum(axis=1).round()
        self._df = observations - unpenalised
        # A stratum with one outcome only fits exactly, and says nothing about the dispersion.
        self._both_outcomes = (events > 0) & (non_events > 0)
        self._adjacent = weights.T @ weights > 0
        self._curves = _curves(weights)
        self._active = np.arange(len(strata))
        n_moves = len(self._curves) + weights.shape[1]
        self._reach = np.full((n_moves, len(strata)), _REACH)
        self._last_change = np.zeros((n_moves, len(strata)))
        penalised = self._penalised()
        barrier = 0 if batch.self_concordant else batch.first_barrier
        first = maximise(penalised, penalised.start(), barrier, tolerance=1)
        self._coef, self._value = first.coef, first.log_likelihood

    @property
    def ridge(self) -> np.ndarray:
        """The diagonal of the present penalty, with shape (strata, columns)."""
        return self._information * np.exp(self._log_smoothing) @ self._weights.T

    def _penalised(self) -> PenalisedLikelihood:
        return self._batch.with_ridge(self.ridge)

    def deviance_and_df(self) -> tuple[np.ndarray, np.ndarray]:
        """Each stratum's contributions to the criterion's dispersion."""
        deviance = 2 * (self._saturated - self._value)
        df = self._df
        if self._gcv:
            hessian = QuadraticModel.at(self._batch, self._coef).hessian(self.ridge)
            ridge = split(self.ridge, self._batch.design.factor)[0]
            deviance = deviance - (self.ridge * self._coef**2).sum(axis=1)
            df = df - ((ridge > 0) - diagonal_of(inverse(hessian)) * ridge).sum(axis=1)
        return np.maximum(deviance, 0) * self._both_outcomes, df * self._both_outcomes

    def round(self, number: int, dispersion: np.ndarray, steady: np.ndarray) -> np.ndarray:
        """Improve the strata that still move, and say which of the batch's have settled.

        `dispersion`, and whether it is `steady`, are given for all the study's strata.
        """
        moving = ~steady[self.strata]
        moving[self._active] = True
        rows = np.flatnonzero(moving)
        if not len(rows):
            return ~moving
        quadratic = QuadraticModel.at(self._batch.take(rows), self._coef[rows])
        dispersion = dispersion[self.strata[rows]]
        n_parameters = self._log_smoothing.shape[1]
        adaptive = len(self._curves) < n_parameters
        # A curve's parameters move together, and once they are near, each in turn as well.
        singly = adaptive and number >= _WIDE_ROUNDS
        moves = list(self._curves)
        wide_rounds = _WIDE_ROUNDS
        if singly:
            moves.extend(np.eye(n_parameters, dtype=bool))
            wide_rounds = 2 * _WIDE_ROUNDS
        local = number >= wide_rounds
        moved = np.zeros(len(rows))
        for move, chosen in enumerate(moves):
            scan = self._scan(quadratic, rows, chosen)
            current = self._log_smoothing[rows][:, chosen].mean(axis=1, keepdims=True)
            neighbours = self._adjacent[chosen].any(axis=0) & ~chosen
            anchors = self._log_smoothing[rows][:, neighbours] - current
            grid = _GRID - current
            if local:
                reach = self._reach[move, rows]
                low, high = np.clip(grid[:, [0, -1]].T, -reach, reach)
                grid = np.linspace(low, high, 7, axis=1)
            change = scan.minimum(grid, dispersion, anchors)
            if local:
                self._update_reach(move, rows, change)
            self._log_smoothing[rows] += change[:, None] * chosen
            start, distance = scan.coef(change)
            moved += distance
        self._refit(rows, start, quadratic)
        unsettled = moved > (_SETTLED_ADAPTIVE if singly else _SETTLED) * np.maximum(dispersion, 1)
        fewest_rounds = _WIDE_ROUNDS if adaptive else 1
        self._active = rows[unsettled | (number < fewest_rounds)]
        moving[rows] = ~steady[self.strata[rows]]
        moving[self._active] = True
        return ~moving

    def _update_reach(self, move: int, rows: np.ndarray, change: np.ndarray) -> None:
        """Shrink the reach where this `change` undoes over half of the last, and else regrow it."""
        last = self._last_change[move, rows]
        turned = change * last < -(last**2) / 2
        regrown = np.minimum(_REGROWTH * self._reach[move, rows], _REACH)
        self._reach[move, rows] = np.where(turned, np.maximum(np.abs(change) / 2, 1e-3), regrown)
        self._last_change[move, rows] = change

    def _scan(self, quadratic: QuadraticModel, rows: np.ndarray, chosen: np.ndarray) -> Scan:
        parameters = self._information[rows] * np.exp(self._log_smoothing[rows])
        total = parameters @ self._weights.T
        scaled = parameters * chosen @ self._weights.T
        return Scan(quadratic, total, scaled, self._gcv)

    def _refit(self, rows: np.ndarray, start: np.ndarray, quadratic: QuadraticModel) -> None:
        """Maximise at the new penalty, from the quadratic model's optimum `start`."""
        # That model is not trusted for a step that moves a linear predictor by more than 2.
        step = start - quadratic.coef
        largest = np.abs(quadratic.batch.design.times(step)).max(axis=1, keepdims=True)
        start = quadratic.coef + step / np.maximum(largest / 2, 1)
        optimum = maximise(quadratic.batch.with_ridge(self.ridge[rows]), start, 0, tolerance=0.05)
        self._coef[rows], self._value[rows] = optimum.coef, optimum.log_likelihood

    def optimum(self) -> Optimum:
        """The fit at the present penalty, to full precision."""
        return maximise(self._penalised(), self._coef, 0)

    def posterior(self, dispersion: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The batch's `Smoothing.log_multiples` and `Smoothing.mass`."""
        grids, masses = [], []
        for chosen in self._curves:
            columns = np.any(self._weights[:, chosen], axis=1)
            grid = _GRID - self._log_smoothing[:, chosen].mean(axis=1)[:, None]
            log_multiples, mass = smoothing_posterior(
                self._batch, self._coef, self.ridge, columns, dispersion[self.strata], grid
            )
            grids.append(log_multiples)
            masses.append(mass)
        return np.stack(grids, axis=1), np.stack(masses, axis=1)
