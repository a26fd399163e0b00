"""A likelihood of sets at the nodes of the test's unknowns, and the tracing of its log ratios."""

from dataclasses import dataclass, field, replace

import numpy as np

from vekit import _progress
from vekit.designs.cohort_matched._batch import SetBatch
from vekit.designs.cohort_matched._likelihood import SetLikelihood
from vekit.numerics._newton import Held
from vekit.numerics.matrix._bordered import inverse, times
from vekit.numerics.posterior._conditional import Conditional, Fits, solve
from vekit.numerics.posterior._log_ratio import ROUGH_GAIN, Tracer
from vekit.numerics.posterior._nodes import Observation


@dataclass(frozen=True)
class SetConditional(Conditional[SetBatch]):
    """The first `groups` coefficients are log ratios to the reference.

    Each node starts from the likelihood of a `perfect` test. The batch's own is that of one
    accuracy, which may have set periods apart that other accuracies keep.
    """

    perfect: SetLikelihood = field(kw_only=True)

    def given(
        self, observation: Observation, nodes: np.ndarray, integrated: np.ndarray
    ) -> SetBatch:
        likelihood = replace(self.perfect, dispersion=self.batch.likelihoods[0].dispersion)
        rates = observation.floor
        each = [
            likelihood.seen(
                (rates[at] + observation.span[at])[self.pattern], rates[at, self.pattern]
            )
            for at in nodes
        ]
        return replace(self.batch, likelihoods=each, shapes=np.outer(self.prior, integrated))

    def traits(self, observation: Observation) -> np.ndarray:
        # Sensitivity matters only where it differs between members.
        found = np.log(observation.floor + observation.span)
        return np.column_stack([observation.floor.mean(axis=1), (found[:, -1] - found[:, 0]) / 10])

    def tracer(self, fits: Fits[SetBatch], integrated: np.ndarray) -> Tracer:
        return _SetTracer(fits, self.prior)


class _SetTracer(Tracer):
    def __init__(self, fits: Fits[SetBatch], prior: tuple[float, float]) -> None:
        super().__init__(fits.coef, inverse(fits.information()), prior)
        self._batch = fits.batch

    def _best(
        self, at: np.ndarray, coef: np.ndarray, contrast: np.ndarray, tangent: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        _progress.step()
        batch = self._batch.take(at)
        point = batch.at(coef, coef)
        slope = (tangent * point.gradient).sum(axis=1)
        move = times(self.covariance[at], point.gradient - slope[:, None] * contrast)
        gain = (point.gradient * move).sum(axis=1)
        value, best = point.log_likelihood + gain / 2, coef + move
        if (rough := ~(gain < ROUGH_GAIN)).any():
            held = Held(np.tile(contrast, (rough.sum(), 1)))
            found = solve(batch.take(np.flatnonzero(rough)), coef[rough], held)
            value[rough], best[rough] = found.log_likelihood, found.coef
            slope[rough] = found.gradient @ contrast / (contrast @ contrast)
        return np.array([coef @ contrast, value, slope, 0 * value, best[:, 0]]), best
