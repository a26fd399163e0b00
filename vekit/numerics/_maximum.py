"""The maximum of any likelihood, one stratum at a time, and the profiles of its log ratios.

The covariance is the inverse of the observed information, as in R's survival.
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
_TOLERANCE, _AMPLE_TOLERANCE, _VERY_AMPLE = 1e-6, 1e-2, 0.005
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
    """The arrays lead with the stratum. Contrasts involve the first `n_compared` columns."""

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
        optima = optima or [maximise(each, each.start(), each.first_barrier) for each in batches]
        pairs = zip(batches, optima, strict=True)
        points = (each.at(best.coef, each.predictor(best.coef)) for each, best in pairs)
        information = [p.derivatives(np.full((1, 1), FINAL_BARRIER))[1].border for p in points]
        return cls(
            batches,
            np.vstack([each.coef for each in optima]),
            inverse(np.concatenate(information)),
            np.hstack([each.log_likelihood for each in optima]),
            np.hstack([each.converged for each in optima]),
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

    def light(self) -> Self:
        return self

    def profile(self, targets: Targets, slack: float = 1.0) -> tuple[SignedRoots, Loss]:
        _progress.begin("profile likelihood")
        paths = [_Path(self, *each) for each in zip(targets.stratum, targets.contrast, strict=True)]
        estimate = np.array([path.estimate for path in paths])

        def loss(curve: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            found = np.empty((2, len(x)))
            for at in np.argsort(np.abs(x - estimate[curve])):
                found[:, at] = paths[curve[at]].loss(x[at])
            return found[0], found[1]

        variance = row_products(targets.contrast, targets.stratum, self.covariance)
        error = np.sqrt(np.where(variance > EDGE_VARIANCE, np.inf, variance.clip(1e-12)))
        curves = trace(loss, estimate, error, False, variance < _AMPLE_VARIANCE, slack)
        failed = targets.stratum[[path.failed for path in paths]]
        return replace(curves, failed=np.unique(failed)), loss


class _Path:
    """The best fits with one contrast held. Each starts from the nearest, along their tangent."""

    def __init__(self, maximum: StratumMaxima, stratum: int, compared: np.ndarray) -> None:
        self._batch, self._best = maximum.batches[stratum], maximum.log_likelihood[stratum]
        coef, covariance = maximum.all_coef[stratum], maximum.all_covariance[stratum]
        self._contrast = np.pad(compared, (0, len(coef) - len(compared)))
        along = covariance @ self._contrast
        self._tangent = along / (variance := along @ self._contrast)
        ample = variance < _VERY_AMPLE and np.diag(covariance).max() < EDGE_VARIANCE
        self._tolerance = _AMPLE_TOLERANCE if ample else _TOLERANCE
        self.estimate, self.failed = float(coef @ self._contrast), False
        self._fits = {self.estimate: coef}

    def loss(self, x: float) -> tuple[float, float]:
        """The log-likelihood lost at this log ratio, and its derivative."""
        contrast, start = self._contrast, self._fits[min(self._fits, key=lambda at: abs(at - x))]
        if self._batch.first_barrier:
            start = start.clip(-_STRANDED, _STRANDED)
        start = start + self._tangent * (x - start @ contrast)
        found = maximise(
            self._batch, start[None], 0, held=Constraint(contrast[None]), tolerance=self._tolerance
        )
        self._fits[x], lost = found.coef[0], self._best - found.log_likelihood[0]
        self.failed |= bool(lost < NEAR_LIMITS and not found.converged[0])
        return lost, -found.gradient[0] @ contrast / (contrast @ contrast)
