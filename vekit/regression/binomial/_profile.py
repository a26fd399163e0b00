"""The profile likelihood of a contrast: the best fit with that log ratio held at each value.

Near a well-determined maximum each fit starts on the tangent to the path of such fits, and one or
two Newton steps finish it (Venzon and Moolgavkar 1988, Applied Statistics 37, 87-94). Elsewhere it
starts afresh, because false positives can give the likelihood several local maxima.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from vekit import _progress
from vekit._grouping import stored
from vekit.numerics._intervals import EDGE_VARIANCE
from vekit.numerics._newton import FINAL_BARRIER, Constraint, maximise
from vekit.numerics._result import Targets
from vekit.numerics._signed_root import CHEAP_WORK, NEAR_LIMITS, Loss, SignedRoots, trace
from vekit.numerics.matrix._products import by_stratum, row_products
from vekit.regression.binomial._likelihood import BinomialBatch
from vekit.regression.binomial._mle import BinomialMLE
from vekit.regression.binomial._stacking import BinomialLikelihood

# The tangent is trusted below this variance, and for this many standard errors. A likelihood with
# one maximum converges from any start, so only the number of steps limits it.
_AMPLE_VARIANCE, _UNIMODAL_VARIANCE, _TRUSTED_ERRORS = 0.1, 2.0, 10
# The last step is taken after the test of convergence, and leaves about its square.
_WARM_TOLERANCE, _COLD_TOLERANCE = 1e-5, 1e-9
# With covariates, and some risks at 0 and others at 1, the usual barrier makes the information span
# more than a float can hold. This one moves a limit in about its fifth digit.
_FIRM_BARRIER, _ON_BOUND = 1e-6, 1e-6


@dataclass(frozen=True)
class BinomialMaximum:
    model: BinomialLikelihood
    mle: BinomialMLE

    @property
    def coef(self) -> np.ndarray:
        return self.mle.coef[:, : self.model.n_compared]

    @property
    def covariance(self) -> np.ndarray:
        return self.mle.covariance

    @property
    def all_coef(self) -> np.ndarray:
        return self.mle.coef

    @property
    def converged(self) -> np.ndarray:
        return self.mle.converged

    @property
    def has_false_positives(self) -> bool:
        return bool(stored(self.model.floor).any())

    def with_dispersion(self, dispersion: np.ndarray) -> Self:
        likelihood = self.model.with_dispersion(dispersion)
        return type(self)(likelihood, self.mle.with_dispersion(dispersion))

    def profile(self, targets: Targets, slack: float = 1.0) -> tuple[SignedRoots, Loss]:
        return _profiled(self.model, self.mle, targets, slack)

    def light(self) -> Self:
        return type(self)(self.model.light(), replace(self.mle, information=[]))


def _profiled(
    model: BinomialLikelihood, mle: BinomialMLE, targets: Targets, slack: float
) -> tuple[SignedRoots, Loss]:
    _progress.begin("profile likelihood")
    stratum, contrast = targets.stratum, targets.contrast
    estimate = (mle.coef[stratum, : model.n_compared] * contrast).sum(axis=1)
    variance = np.maximum(row_products(contrast, stratum, mle.covariance), 1e-12)
    ample = (variance < _AMPLE_VARIANCE) & (mle.variances.max(axis=1) < EDGE_VARIANCE)[stratum]
    trusted = ample | (model.perfect & (variance < _UNIMODAL_VARIANCE))

    barrier, failed = _barriers(model, mle), np.zeros(len(stratum), bool)

    def loss(curve: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, rates = np.empty(len(x)), np.empty(len(x))
        shift = x - estimate[curve]
        warm = trusted[curve] & (shift**2 < _TRUSTED_ERRORS**2 * variance[curve])
        for chosen in (np.flatnonzero(warm), np.flatnonzero(~warm)):
            for positions, batch in model.batches(stratum[curve[chosen]]):
                at = chosen[positions]
                which = curve[at]
                held = np.zeros((len(at), model.n_columns))
                held[:, : model.n_compared] = contrast[which]
                if warm[at[0]]:
                    tangent = by_stratum(contrast[which], stratum[which], mle.covariance_rows)
                    move = tangent * (shift[at] / variance[which])[:, None]
                    starts = [mle.coef[stratum[which]] + move]
                else:
                    starts = _cold_starts(batch, held, x[at])
                final = barrier[stratum[which]].max()
                values[at], rates[at], done = _held(batch, starts, held, warm[at[0]], final)
                near = mle.log_likelihood[stratum[which]] - values[at] < NEAR_LIMITS
                failed[which[near & ~done]] = True
        return mle.log_likelihood[stratum[curve]] - values, -rates

    cheap = model.sizes[stratum].sum() * model.n_columns < CHEAP_WORK
    # A variance of next to nothing, beside others that are unbounded, is that of an edge.
    error = np.where(trusted | (variance > 1e-6), np.sqrt(variance), np.inf)
    # In logistic regression the expected information is the curvature at the maximum.
    exact = ample & model.perfect & (not model.link.bounded)
    curves = trace(loss, estimate, error, cheap, exact, slack)
    return replace(curves, failed=np.unique(stratum[failed])), loss


def _barriers(model: BinomialLikelihood, mle: BinomialMLE) -> np.ndarray:
    firm = np.zeros(model.n_strata, bool)
    if model.link.bounded and model.n_columns > model.n_compared:
        firm = (model.total(mle.risk > 1 - _ON_BOUND) > 0) & (
            mle.variances.max(axis=1) > EDGE_VARIANCE
        )
    return np.where(firm, _FIRM_BARRIER, FINAL_BARRIER)


def _cold_starts(batch: BinomialBatch, contrast: np.ndarray, x: np.ndarray) -> list[np.ndarray]:
    """Reach the log ratio by moving either group, since each can lead to its own local maximum."""
    start = batch.start(spared=contrast != 0)
    gap = x - (start * contrast).sum(axis=1)
    moves = [np.maximum(contrast, 0), np.minimum(contrast, 0)]
    if batch.perfect or not (moves[0].any(axis=1) & moves[1].any(axis=1)).all():
        moves = [contrast]
    return [start + move * (gap / (move**2).sum(axis=1))[:, None] for move in moves]


def _held(
    batch: BinomialBatch, starts: list[np.ndarray], contrast: np.ndarray, warm: bool, barrier: float
) -> tuple[np.ndarray, ...]:
    """The best log-likelihood with each contrast held where it starts, its slope and success."""
    size = len(contrast)
    if len(starts) > 1:
        again = np.tile(np.arange(size), len(starts))
        batch, contrast = batch.take(again), contrast[again]
    start, guided = np.vstack(starts), not (warm or batch.concave)
    if batch.bounded and batch.predictor(start).max() > batch.NEAR_BOUND:
        start, guided = batch.feasible(start), True
    optimum = maximise(
        batch,
        start,
        batch.first_barrier if guided else 0,
        barrier,
        held=Constraint(contrast),
        tolerance=_WARM_TOLERANCE if warm and not guided else _COLD_TOLERANCE,
    )
    rate = (optimum.gradient * contrast).sum(axis=1) / (contrast**2).sum(axis=1)
    best = optimum.log_likelihood.reshape(-1, size).argmax(axis=0) * size + np.arange(size)
    return optimum.log_likelihood[best], rate[best], optimum.converged[best]
