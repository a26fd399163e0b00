"""What every method returns."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np

from vekit._findings import Finding
from vekit.numerics._intervals import LikelihoodResult, Maximised
from vekit.numerics._result import Result, Targets, rescaled
from vekit.numerics.posterior._specificity import SpecificityProfile
from vekit.regression._coefficients import Coefficients
from vekit.regression._evidence import Evidence
from vekit.regression._variance import VarianceEstimate
from vekit.study._rows import Rows


class Predictor(Protocol):
    """A model's answers for any coded rows. It keeps no more of the study than they need."""

    def targets(self, rows: Rows) -> Targets:
        """The ratio that applies to each row."""

    def check(self, rows: Rows) -> Iterator[Finding]:
        """Warnings about rows that the fit speaks for less surely."""


@runtime_checkable
class OutcomePredictor(Predictor, Protocol):
    """For a model that has a baseline risk."""

    def probability(self, rows: Rows) -> np.ndarray:
        """The probability of the outcome; NaN where the data cannot tell."""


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

    def corrected(self, both: Targets, found: np.ndarray, alpha: float, least: float) -> np.ndarray:
        """A comparison, stretched by at `least` so much."""
        rng = np.random.default_rng(0)
        each = [r.relative(both[:1], both[1:], alpha, rng) for r in (self.robust, self.divided)]
        widths = [np.log(k[2] / k[1]) for k in each if k is not None and 0 < k[1] < k[2] < np.inf]
        return rescaled(found, max(widths[0] / widths[1], least)) if len(widths) == 2 else found


@dataclass(frozen=True, kw_only=True)
class Inference:
    """The `result` of a `method`, with the `targets` to report.

    `uncorrected` has their ratios as a perfect test would give them. An `exact` interval is shown
    beside one that is not a confidence interval. A curve has its coefficients' `band_covariance`.
    The `evidence` serves to compare strata and to pool, with any `caveat`. A posterior with
    clusters has `design_effects`. A two-stage posterior has the model's own view of the
    `specificity`, for each stratum or for all.
    """

    method: str
    result: Result
    predictor: Predictor
    targets: Targets
    findings: tuple[Finding, ...]
    evidence: Evidence
    caveat: str | None = None
    design_effects: DesignEffects | None = None
    clusters_span_strata: bool = False
    specificity: tuple[SpecificityProfile, ...] = ()
    coefficients: Coefficients | None = None
    uncorrected: np.ndarray | None = None
    exact: Result | None = None
    band_covariance: np.ndarray | None = None
