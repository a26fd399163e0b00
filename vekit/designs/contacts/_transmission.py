"""The log-linear model of transmission, and the profile interval of its ratio.

A person with ms sick and mv vaccinated contacts escapes infection with probability

    exp(b_s ms + b_v mv + b0 + x @ gamma),    pi_s = 1 - exp(b_s),    pi_v = 1 - exp(b_v).

This is a binomial regression with the log link, whose events are escapes. The "chances" pi_s and
pi_v are the transmission probabilities of one contact, and the log ratio is ``log(pi_v / pi_s)``.
Holding it fixed is a nonlinear constraint on b_s and b_v, which each Newton step follows along its
tangent (Nocedal and Wright 2006, Numerical Optimization).

`EscapeModel` is what this form has in common with that of `_scaled`.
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
    """pi_s and pi_v, (2, ...), from coefficients (..., columns)."""
    return -np.expm1(np.moveaxis(coef[..., :2], -1, 0))


def log_ratio(both: np.ndarray) -> np.ndarray:
    """``log(pi_v / pi_s)``, from both probabilities, (2, ...)."""
    sick, vaccinated = np.maximum(both, 1e-30)
    return np.log(vaccinated / sick)


class EscapeModel(ABC):
    """How a model's coefficients give the chance of escaping infection."""

    @abstractmethod
    def chances(self, model: BinomialLikelihood, coef: np.ndarray) -> np.ndarray:
        """The two transmission probabilities, with shape (2, strata)."""

    @abstractmethod
    def gradient(self, coef: np.ndarray) -> np.ndarray:
        """The direction in which the first two coefficients raise the log ratio: (strata, 2)."""

    @abstractmethod
    def refit(
        self,
        model: BinomialLikelihood,
        stratum: int,
        floor: np.ndarray,
        span: np.ndarray,
        tolerance: float,
    ) -> tuple[np.ndarray, np.ndarray]:
        """One stratum's chances, (2, nodes), and its maximised log-likelihood, (nodes,).

        `floor` and `span` have the shape (nodes, cells).
        """

    @abstractmethod
    def profile(
        self, model: BinomialLikelihood, mle: BinomialMLE, strata: np.ndarray
    ) -> SignedRoots:
        """The signed root of the likelihood ratio against the log ratio, for these `strata`."""


class LogLinearEscape(EscapeModel):
    """The log of the chance of escaping is the model's own linear predictor."""

    def chances(self, model: BinomialLikelihood, coef: np.ndarray) -> np.ndarray:
        return chances(coef)

    def gradient(self, coef: np.ndarray) -> np.ndarray:
        """Rescaled, so that it stays finite where a probability is zero."""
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
        coef = mle.coef[strata]
        direction = self.gradient(coef)
        variance = np.einsum("bi,bij,bj->b", direction, mle.covariance[strata], direction)
        # The delta method. Dividing by the smaller chance undoes the rescaling of the gradient.
        smaller = chances(coef).min(axis=0)
        error = np.where(
            smaller > ZERO, np.sqrt(np.maximum(variance, 0)) / np.maximum(smaller, ZERO), np.inf
        )
        error[error < 1e-5] = np.inf

        def loss(curve: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            values, slopes = np.empty((2, len(x)))
            for problems, batch in model.batches(strata[curve]):
                values[problems], slopes[problems] = _profile_at(batch, x[problems])
            return mle.log_likelihood[strata[curve]] - values, -slopes

        cheap = model.sizes[strata].sum() * model.n_columns < CHEAP_WORK
        return trace(loss, log_ratio(chances(coef)), error, cheap, np.zeros(len(strata), bool))


@dataclass(frozen=True)
class _FixedRatio(Constraint):
    """Holds the smaller transmission probability at a `multiple`, (problems,), of the larger.

    `larger` marks the column of the larger, and `contrast` that of the smaller:
    (problems, columns).
    """

    larger: np.ndarray
    multiple: np.ndarray

    def take(self, problems: np.ndarray) -> "_FixedRatio":
        return _FixedRatio(self.contrast[problems], self.larger[problems], self.multiple[problems])

    def smaller(self, coef: np.ndarray) -> np.ndarray:
        """The smaller probability that the constraint implies: (problems,)."""
        return self.multiple * -np.expm1(np.clip(coef[self.larger], -EDGE, 0))

    def _slope(self, coef: np.ndarray) -> np.ndarray:
        """The derivative of the smaller's coefficient by the larger's, along the constraint."""
        return self.multiple * np.exp(np.minimum(coef[self.larger], 0)) / (1 - self.smaller(coef))

    def normal(self, coef: np.ndarray) -> np.ndarray:
        return self.contrast - self.larger * self._slope(coef)[:, None]

    def restore(self, coef: np.ndarray) -> np.ndarray:
        return np.where(self.contrast, np.log1p(-self.smaller(coef))[:, None], coef)

    def lagrangian_information(
        self, hessian: Bordered, coef: np.ndarray, gradient: np.ndarray
    ) -> Bordered:
        slope = self._slope(coef)
        curvature = -gradient[self.contrast] * slope * (1 - slope)
        return hessian.plus_ridge(self.larger * curvature[:, None])


def _profile_at(batch: BinomialBatch, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The profile log-likelihood at each problem's log ratio `x`, and its derivative."""
    columns = np.arange(batch.design.n_columns)
    larger = np.where(x > 0, 1, 0)[:, None]  # column 0 is b_s, and column 1 is b_v
    constraint = _FixedRatio(columns == 1 - larger, columns == larger, np.exp(-np.abs(x)))
    rough = batch.start()
    coef = constraint.restore(
        np.where(constraint.larger, rough[:, :2].min(axis=1, keepdims=True), rough)
    )
    if (batch.predictor(coef) >= 0).any():
        coef *= batch.baseline  # without the covariates every risk is valid
    optimum = maximise(batch, coef, batch.first_barrier, held=constraint)

    score = batch.derivatives(*batch.link.inverse(batch.predictor(optimum.coef)))[0]
    smaller = constraint.smaller(optimum.coef)
    slope = batch.design.transposed_times(score)[constraint.contrast] * smaller / (1 - smaller)
    return optimum.log_likelihood, np.where(x > 0, slope, -slope)


class TransmissionResult(Result):
    """Profile intervals, widened by what is unknown about the test and the prevalence.

    `curves` has the signed root z of each of the profiled `strata`. At each node, the reported log
    ratio is `shifts`, (all strata, nodes), above the profiled one, and `centre` is the shift of the
    estimate. A limit is the x at which ``sum(weight * Phi(z(x - shifts)))`` is alpha / 2 or 1 -
    alpha / 2.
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
        z = -special.ndtri(alpha / 2)
        curves = np.searchsorted(self._strata, targets.stratum)
        limits = np.column_stack([self._curves.limit(-z), self._curves.limit(z)])[curves]
        if len(self._weight) == 1:
            return exp(limits + self._centre)
        return exp(
            np.array([[self._limit(curve, side, alpha) for side in (1, -1)] for curve in curves])
        )

    def _limit(self, curve: int, side: int, alpha: float) -> float:
        """The lower limit of the log ratio if `side` is 1, and the upper if it is -1."""

        def tail(x: float) -> float:
            roots = self._curves.root_at(curve, side * x - self._shifts[self._strata[curve]])
            return special.ndtr(side * roots) @ self._weight

        return side * solve_rising(tail, alpha / 2)
