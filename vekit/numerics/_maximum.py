"""The maximum of any likelihood, one stratum at a time, and the profiles of its log ratios.

The covariance V is the inverse of the observed information, with any penalty, as in R's survival.
For the penalised log-likelihood l, with its maximum at b_hat, and a contrast c, the profile is

    loss(x) = l(b_hat) - max {l(b) : c'b = x}.

At the constrained maximum the gradient g is parallel to c, so loss'(x) = -g'c / c'c.
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Generic, Self, TypeVar

import numpy as np

from vekit import _progress
from vekit.numerics._intervals import EDGE_VARIANCE
from vekit.numerics._newton import FINAL_BARRIER, Constraint, Optimum, PenalisedLikelihood, maximise
from vekit.numerics._result import Targets
from vekit.numerics._signed_root import NEAR_LIMITS, Loss, SignedRoots, trace
from vekit.numerics.matrix._bordered import inverse
from vekit.numerics.matrix._products import row_products

_AMPLE_VARIANCE = 0.1  # below which the information gives a profile's slope at the estimate
# The last step is taken after the test of convergence. With ample cases it leaves next to nothing.
_TOLERANCE, _AMPLE_TOLERANCE = 1e-6, 1e-2
_VERY_AMPLE_VARIANCE = 0.005  # below which the looser tolerance is used
# With false positives, a coefficient further out than this has no gradient to bring it back.
_STRANDED = 8.0


class StratumLikelihood(PenalisedLikelihood):
    """One stratum's likelihood, at one accuracy of the test or at several."""

    @abstractmethod
    def with_dispersion(self, dispersion: float) -> Self:
        """The quasi-likelihood: the log-likelihood and its penalty, divided by the dispersion."""


B = TypeVar("B", bound=StratumLikelihood)


@dataclass(frozen=True)
class StratumMaxima(Generic[B]):
    """Each stratum's likelihood at its maximum.

    Attributes
    ----------
    batches : sequence of StratumLikelihood
        One for each stratum.
    all_coef : ndarray of shape (strata, columns)
    all_covariance : ndarray of shape (strata, columns, columns)
    log_likelihood, converged : ndarray of shape (strata,)
    n_compared : int
        Contrasts involve only this many leading columns, to which `coef` and `covariance` are cut.
    """

    batches: Sequence[B]
    all_coef: np.ndarray
    all_covariance: np.ndarray
    log_likelihood: np.ndarray
    converged: np.ndarray
    n_compared: int

    @classmethod
    def of(
        cls, batches: Sequence[B], n_compared: int, optima: Sequence[Optimum] | None = None
    ) -> Self:
        """Maximise each stratum's likelihood, unless its optimum is given."""
        if not optima:
            optima = [maximise(batch, batch.start(), batch.first_barrier) for batch in batches]
        strength = np.full((1, 1), FINAL_BARRIER)
        pairs = zip(batches, optima, strict=True)
        points = (batch.at(best.coef, batch.predictor(best.coef)) for batch, best in pairs)
        information = [point.derivatives(strength)[1].border for point in points]
        return cls(
            batches,
            np.vstack([optimum.coef for optimum in optima]),
            inverse(np.concatenate(information)),
            np.hstack([optimum.log_likelihood for optimum in optima]),
            np.hstack([optimum.converged for optimum in optima]),
            n_compared,
        )

    @property
    def coef(self) -> np.ndarray:
        return self.all_coef[:, : self.n_compared]

    @property
    def covariance(self) -> np.ndarray:
        return self.all_covariance[:, : self.n_compared, : self.n_compared]

    @property
    def has_false_positives(self) -> bool:
        return any(batch.has_false_positives for batch in self.batches)

    def with_dispersion(self, dispersion: np.ndarray) -> Self:
        pairs = zip(self.batches, dispersion, strict=True)
        return replace(
            self,
            batches=[batch.with_dispersion(divisor) for batch, divisor in pairs],
            all_covariance=self.all_covariance * dispersion[:, None, None],
            log_likelihood=self.log_likelihood / dispersion,
        )

    def without_caches(self) -> Self:
        return self

    def profile(self, targets: Targets, slack: float = 1.0) -> tuple[SignedRoots, Loss]:
        _progress.begin("profile likelihood")
        paths = [
            _ProfilePath(self, stratum, contrast)
            for stratum, contrast in zip(targets.stratum, targets.contrast, strict=True)
        ]
        estimate = np.array([path.estimate for path in paths])

        def loss(curve: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            values, slopes = np.empty((2, len(x)))
            # Working outwards from the estimate gives each fit a near neighbour to start from.
            for knot in np.argsort(np.abs(x - estimate[curve])):
                values[knot], slopes[knot] = paths[curve[knot]].loss(x[knot])
            return values, slopes

        variance = row_products(targets.contrast, targets.stratum, self.covariance)
        error = np.sqrt(np.where(variance > EDGE_VARIANCE, np.inf, variance.clip(1e-12)))
        curves = trace(
            loss, estimate, error, cheap=False, exact=variance < _AMPLE_VARIANCE, slack=slack
        )
        failed = targets.stratum[[path.failed for path in paths]]
        return replace(curves, failed=np.unique(failed)), loss


class _ProfilePath:
    """The constrained fits along one contrast's profile.

    Each starts from the nearest fit so far, moved along the tangent Vc / c'Vc.
    """

    def __init__(self, maximum: StratumMaxima, stratum: int, compared: np.ndarray) -> None:
        self._batch = maximum.batches[stratum]
        self._log_likelihood = maximum.log_likelihood[stratum]
        coef, covariance = maximum.all_coef[stratum], maximum.all_covariance[stratum]
        self._contrast = np.pad(compared, (0, len(coef) - len(compared)))
        along = covariance @ self._contrast
        variance = along @ self._contrast
        self._tangent = along / variance
        ample = variance < _VERY_AMPLE_VARIANCE and np.diag(covariance).max() < EDGE_VARIANCE
        self._tolerance = _AMPLE_TOLERANCE if ample else _TOLERANCE
        self.estimate = float(coef @ self._contrast)
        self.failed = False
        self._fits = {self.estimate: coef}

    def loss(self, x: float) -> tuple[float, float]:
        """The log-likelihood lost at this log ratio, and its derivative."""
        contrast = self._contrast
        nearest = min(self._fits, key=lambda log_ratio: abs(log_ratio - x))
        start = self._fits[nearest]
        if self._batch.first_barrier:
            start = start.clip(-_STRANDED, _STRANDED)
        start = start + self._tangent * (x - start @ contrast)
        optimum = maximise(
            self._batch, start[None], 0, held=Constraint(contrast[None]), tolerance=self._tolerance
        )
        self._fits[x] = optimum.coef[0]
        lost = self._log_likelihood - optimum.log_likelihood[0]
        self.failed |= bool(lost < NEAR_LIMITS and not optimum.converged[0])
        return lost, -optimum.gradient[0] @ contrast / (contrast @ contrast)
