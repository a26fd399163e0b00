"""The profile likelihood of a contrast: the best fit with that log ratio held at each value.

With l the penalised log-likelihood, b0 its maximum, V the covariance there and c the contrast,

    loss(x) = l(b0) - max { l(b) : c' b = x },

and an interval's limits are where twice the loss equals a quantile of chi-squared. The loss's slope
is minus the constraint's Lagrange multiplier. Near a well-determined maximum each fit starts on the
tangent to the path of such fits,

    b = b0 + V c (x - c' b0) / (c' V c),

and one or two Newton steps finish it (Venzon and Moolgavkar 1988, Applied Statistics 37, 87-94).
Elsewhere it starts afresh, because false positives can give the likelihood several local maxima.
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
    """A binomial likelihood with its fit, as the `Maximised` that intervals are computed from.

    With probability weights, `by_person` takes the place of the likelihood's own covariance.
    """

    model: BinomialLikelihood
    mle: BinomialMLE
    by_person: np.ndarray | None = None

    @property
    def coef(self) -> np.ndarray:
        return self.mle.coef[:, : self.model.n_compared]

    @property
    def covariance(self) -> np.ndarray:
        return self.mle.covariance if self.by_person is None else self.by_person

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
        return _profile(self.model, self.mle, targets, slack)

    def without_caches(self) -> Self:
        mle = replace(self.mle, information=[])
        return replace(self, model=self.model.without_caches(), mle=mle)


def _profile(
    model: BinomialLikelihood, mle: BinomialMLE, targets: Targets, slack: float
) -> tuple[SignedRoots, Loss]:
    """Each target's signed likelihood root, and the loss function from which it was traced."""
    _progress.begin("profile likelihood")
    stratum, contrast = targets.stratum, targets.contrast
    estimate = (mle.coef[stratum, : model.n_compared] * contrast).sum(axis=1)
    variance = np.maximum(row_products(contrast, stratum, mle.covariance), 1e-12)
    ample = (variance < _AMPLE_VARIANCE) & (mle.variances.max(axis=1) < EDGE_VARIANCE)[stratum]
    trusted = ample | (model.perfect & (variance < _UNIMODAL_VARIANCE))

    barrier = _barriers(model, mle)
    failed = np.zeros(len(stratum), bool)

    def loss(curve: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The loss and its slope at log ratios `x` of the targets `curve`. All are (points,)."""
        values, slopes = np.empty(len(x)), np.empty(len(x))
        shift = x - estimate[curve]
        warm = trusted[curve] & (shift**2 < _TRUSTED_ERRORS**2 * variance[curve])
        for chosen in (np.flatnonzero(warm), np.flatnonzero(~warm)):
            for positions, batch in model.batches(stratum[curve[chosen]]):
                points = chosen[positions]
                owners = curve[points]
                constraint = np.zeros((len(points), model.n_columns))
                constraint[:, : model.n_compared] = contrast[owners]
                if warm[points[0]]:
                    tangent = by_stratum(contrast[owners], stratum[owners], mle.covariance_rows)
                    move = tangent * (shift[points] / variance[owners])[:, None]
                    starts = [mle.coef[stratum[owners]] + move]
                else:
                    starts = _cold_starts(batch, constraint, x[points])
                final = barrier[stratum[owners]].max()
                values[points], slopes[points], converged = _constrained_maximum(
                    batch, starts, constraint, warm[points[0]], final
                )
                near = mle.log_likelihood[stratum[owners]] - values[points] < NEAR_LIMITS
                failed[owners[near & ~converged]] = True
        return mle.log_likelihood[stratum[curve]] - values, -slopes

    cheap = model.sizes[stratum].sum() * model.n_columns < CHEAP_WORK
    # A variance of next to nothing, beside others that are unbounded, is that of an edge.
    error = np.where(trusted | (variance > 1e-6), np.sqrt(variance), np.inf)
    # In logistic regression the expected information is the curvature at the maximum.
    exact = ample & model.perfect & (not model.link.bounded)
    curves = trace(loss, estimate, error, cheap, exact, slack)
    return replace(curves, failed=np.unique(stratum[failed])), loss


def _barriers(model: BinomialLikelihood, mle: BinomialMLE) -> np.ndarray:
    """The final strength of each stratum's barrier: (strata,)."""
    firm = np.zeros(model.n_strata, bool)
    if model.link.bounded and model.n_columns > model.n_compared:
        has_risk_of_one = model.total(mle.risk > 1 - _ON_BOUND) > 0
        firm = has_risk_of_one & (mle.variances.max(axis=1) > EDGE_VARIANCE)
    return np.where(firm, _FIRM_BARRIER, FINAL_BARRIER)


def _cold_starts(batch: BinomialBatch, contrast: np.ndarray, x: np.ndarray) -> list[np.ndarray]:
    """Reach the log ratio by moving either group, since each can lead to its own local maximum.

    `contrast` and each start are (problems, columns), and the log ratios `x` are (problems,).
    """
    start = batch.start(spared=contrast != 0)
    gap = x - (start * contrast).sum(axis=1)
    moves = [np.maximum(contrast, 0), np.minimum(contrast, 0)]
    if batch.perfect or not (moves[0].any(axis=1) & moves[1].any(axis=1)).all():
        moves = [contrast]
    return [start + move * (gap / (move**2).sum(axis=1))[:, None] for move in moves]


def _constrained_maximum(
    batch: BinomialBatch, starts: list[np.ndarray], contrast: np.ndarray, warm: bool, barrier: float
) -> tuple[np.ndarray, ...]:
    """Maximise with each contrast held where it starts, and keep the best of the `starts`.

    Gives the log-likelihood, its slope in the log ratio, and whether it converged: (problems,).
    """
    size = len(contrast)
    if len(starts) > 1:
        again = np.tile(np.arange(size), len(starts))
        batch, contrast = batch.take(again), contrast[again]
    start = np.vstack(starts)
    needs_barrier = not (warm or batch.self_concordant)
    if batch.bounded and batch.predictor(start).max() > batch.NEAR_BOUND:
        start, needs_barrier = batch.feasible(start), True
    optimum = maximise(
        batch,
        start,
        batch.first_barrier if needs_barrier else 0,
        barrier,
        held=Constraint(contrast),
        tolerance=_WARM_TOLERANCE if warm and not needs_barrier else _COLD_TOLERANCE,
    )
    slope = (optimum.gradient * contrast).sum(axis=1) / (contrast**2).sum(axis=1)
    best = optimum.log_likelihood.reshape(-1, size).argmax(axis=0) * size + np.arange(size)
    return optimum.log_likelihood[best], slope[best], optimum.converged[best]
