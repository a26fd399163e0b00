"""Clusters in a posterior, whose counts are divided by the design effects of its VEs."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from vekit.numerics._intervals import LikelihoodResult, Maximised
from vekit.numerics._result import Targets, rescaled
from vekit.regression._variance import VarianceEstimate
from vekit.regression.binomial._fit import find_mle
from vekit.regression.binomial._maximum import BinomialFit
from vekit.regression.binomial._profile import BinomialMaximum


def robust_wald(fit: Maximised, variation: VarianceEstimate, targets: Targets) -> LikelihoodResult:
    covariance, t_quantile = (
        variation.covariance(targets),
        variation.small_sample_correction(targets),
    )
    return LikelihoodResult(fit, targets, covariance, False, t_quantile)


@dataclass(frozen=True)
class DesignEffects:
    """Another contrast has another design effect, which two Wald intervals of it show.

    One is `robust`, and one has the `divided` counts. Both take the test as known.
    """

    robust: LikelihoodResult
    divided: LikelihoodResult

    @classmethod
    def of(cls, observed: BinomialFit, effects: np.ndarray) -> Self:
        cells, model = observed.model.study.cells, observed.likelihood
        targets, divisor = observed.model.targets.answerable, effects[cells.stratum, cells.level]
        robust = robust_wald(BinomialMaximum(model, observed.mle), observed.variation, targets)
        penalty = model.penalty.divided(effects[:, 1:].mean(axis=1))
        model = replace(
            model, events=model.events / divisor, others=model.others / divisor, penalty=penalty
        )
        mle = find_mle(model)
        return cls(
            robust, LikelihoodResult(BinomialMaximum(model, mle), targets, mle.covariance, False)
        )

    def corrected(self, both: Targets, found: np.ndarray, alpha: float, least: float) -> np.ndarray:
        """A comparison, stretched by at `least` so much."""
        rng = np.random.default_rng(0)
        each = [r.relative(both[:1], both[1:], alpha, rng) for r in (self.robust, self.divided)]
        widths = [np.log(k[2] / k[1]) for k in each if k is not None and 0 < k[1] < k[2] < np.inf]
        return rescaled(found, max(widths[0] / widths[1], least)) if len(widths) == 2 else found
