"""The ratio of two transmission probabilities, by profile likelihood.

The model's events are escapes from infection. Its first two coefficients are the logs of the
chances of escaping a sick and a vaccinated contact. Holding their ratio is then a curved
constraint, which each Newton step follows along its tangent (Nocedal and Wright 2006, Numerical
Optimization).
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from vekit import _progress
from vekit.numerics._newton import Constraint, maximise
from vekit.numerics._result import Result, Targets, exp
from vekit.numerics._signed_root import CHEAP_WORK, EDGE, SignedRoots, solve_rising, trace
from vekit.numerics.matrix._bordered import Bordered
from vekit.regression.binomial._likelihood import BinomialBatch
from vekit.regression.binomial._mle import BinomialMLE
from vekit.regression.binomial._stacking import BinomialLikelihood

ZERO = 1e-8  # a fitted probability below this is the barrier's, and stands for zero


def chances(coef: np.ndarray) -> np.ndarray:
    """The two transmission probabilities, along the first axis."""
    return -np.expm1(np.moveaxis(coef[..., :2], -1, 0))


def log_ratio(both: np.ndarray) -> np.ndarray:
    """Of two such probabilities."""
    sick, vaccinated = np.maximum(both, 1e-30)
    return np.log(vaccinated / sick)


class Law(ABC):
    """How a model's coefficients give the chance of escaping infection."""

    @abstractmethod
    def chances(self, model: BinomialLikelihood, coef: np.ndarray) -> np.ndarray:
        """The two transmission probabilities, with shape (2, strata)."""

    @abstractmethod
    def gradient(self, coef: np.ndarray) -> np.ndarray:
        """The direction in which the first two coefficients raise the log ratio."""

    @abstractmethod
    def refit(
        self,
        model: BinomialLikelihood,
        stratum: int,
        floor: np.ndarray,
        span: np.ndarray,
        tolerance: float,
    ) -> tuple[np.ndarray, np.ndarray]:
        """One stratum's chances and best log-likelihood, for each row of `floor` and `span`."""

    @abstractmethod
    def profile(
        self, model: BinomialLikelihood, mle: BinomialMLE, strata: np.ndarray
    ) -> SignedRoots: ...


class Additive(Law):
    """The log of the chance of escaping is the model's own linear predictor."""

    def chances(self, model: BinomialLikelihood, coef: np.ndarray) -> np.ndarray:
        return chances(coef)

    def gradient(self, coef: np.ndarray) -> np.ndarray:
        """With a length that keeps it finite where a probability is zero."""
        sick, vaccinated = chances(coef)
        result = np.column_stack([(1 - sick) * vaccinated, -(1 - vaccinated) * sick])
        return result / np.maximum(np.maximum(sick, vaccinated), 1e-30)[:, None]

    def refit(
        self,
        model: BinomialLikelihood,
        stratum: int,
        floor: np.ndarray,
        span: np.ndarray,
        tolerance: float,
    ) -> tuple[np.ndarray, np.ndarray]:
        batch = replace(model.stack(np.array([stratum])), floor=floor, span=span)
        optimum = maximise(batch, batch.start(), batch.first_barrier, tolerance=tolerance)
        return chances(optimum.coef), optimum.log_likelihood

    def profile(
        self, model: BinomialLikelihood, mle: BinomialMLE, strata: np.ndarray
    ) -> SignedRoots:
        _progress.begin("profile likelihood")
        coef, direction = mle.coef[strata], self.gradient(mle.coef[strata])
        spread = np.einsum("bi,bij,bj->b", direction, mle.covariance[strata], direction)
        smaller = chances(coef).min(axis=0)
        error = np.where(
            smaller > ZERO, np.sqrt(np.maximum(spread, 0)) / np.maximum(smaller, ZERO), np.inf
        )
        error[error < 1e-5] = np.inf

        def loss(curve: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            values, rates = np.empty((2, len(x)))
            for at, batch in model.batches(strata[curve]):
                values[at], rates[at] = _held(batch, x[at])
            return mle.log_likelihood[strata[curve]] - values, -rates

        cheap = model.sizes[strata].sum() * model.n_columns < CHEAP_WORK
        return trace(loss, log_ratio(chances(coef)), error, cheap, np.zeros(len(strata), bool))


@dataclass(frozen=True)
class _Tied(Constraint):
    """Holds the smaller probability at a `multiple` of the larger.

    `larger` marks the column of the larger, and `contrast` that of the smaller.
    """

    larger: np.ndarray
    multiple: np.ndarray

    def take(self, problems: np.ndarray) -> "_Tied":
        return _Tied(self.contrast[problems], self.larger[problems], self.multiple[problems])

    def smaller(self, coef: np.ndarray) -> np.ndarray:
        return self.multiple * -np.expm1(np.clip(coef[self.larger], -EDGE, 0))

    def _slope(self, coef: np.ndarray) -> np.ndarray:
        """Of the smaller's coefficient against the larger's."""
        return self.multiple * np.exp(np.minimum(coef[self.larger], 0)) / (1 - self.smaller(coef))

    def normal(self, coef: np.ndarray) -> np.ndarray:
        return self.contrast - self.larger * self._slope(coef)[:, None]

    def restore(self, coef: np.ndarray) -> np.ndarray:
        return np.where(self.contrast, np.log1p(-self.smaller(coef))[:, None], coef)

    def bend(self, hessian: Bordered, coef: np.ndarray, gradient: np.ndarray) -> Bordered:
        slope = self._slope(coef)
        curvature = -gradient[self.contrast] * slope * (1 - slope)
        return hessian.plus_ridge(self.larger * curvature[:, None])


def _held(batch: BinomialBatch, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The best log-likelihood at each log ratio, and its derivative."""
    columns, vaccinated_larger = np.arange(batch.design.n_columns), (x > 0)[:, None]
    tied = _Tied(columns == ~vaccinated_larger, columns == vaccinated_larger, np.exp(-np.abs(x)))
    rough = batch.start()
    coef = tied.restore(np.where(tied.larger, rough[:, :2].min(axis=1, keepdims=True), rough))
    if (batch.predictor(coef) >= 0).any():
        coef *= batch.baseline  # without the covariates every risk is valid
    optimum = maximise(batch, coef, batch.first_barrier, held=tied)

    score = batch.derivatives(*batch.link.inverse(batch.predictor(optimum.coef)))[0]
    smaller = tied.smaller(optimum.coef)
    rate = batch.design.transposed_times(score)[tied.contrast] * smaller / (1 - smaller)
    return optimum.log_likelihood, np.where(x > 0, rate, -rate)


class TransmissionResult(Result):
    """Profile intervals, widened by what is unknown about the test and the prevalence.

    At each node, of weight `weight`, the reported log ratio of each stratum is `shifts` above the
    profiled one. `centre` is the shift of the estimate.
    """

    def __init__(
        self, curves: Any, strata: np.ndarray, centre: float, shifts: np.ndarray, weight: np.ndarray
    ) -> None:
        self._curves, self._strata = curves, strata
        self._centre, self._shifts, self._weight = centre, shifts, weight

    def ratio(self, targets: Targets) -> np.ndarray:
        return exp(
            self._curves.estimate[np.searchsorted(self._strata, targets.stratum)] + self._centre
        )

    def interval(self, targets: Targets, alpha: float) -> np.ndarray:
        z, curves = -special.ndtri(alpha / 2), np.searchsorted(self._strata, targets.stratum)
        limits = np.column_stack([self._curves.limit(-z), self._curves.limit(z)])[curves]
        if len(self._weight) == 1:
            return exp(limits + self._centre)
        return exp(
            np.array([[self._limit(curve, side, alpha) for side in (1, -1)] for curve in curves])
        )

    def _limit(self, curve: int, side: int, alpha: float) -> float:
        def tail(x: float) -> float:
            roots = self._curves.root_at(curve, side * x - self._shifts[self._strata[curve]])
            return special.ndtr(side * roots) @ self._weight

        return side * solve_rising(tail, alpha / 2)
