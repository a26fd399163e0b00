"""What every method returns: an `Inference`, with its predictor and any design effects."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np
from scipy import special

from vekit._findings import Finding
from vekit.numerics._intervals import LikelihoodResult, Maximised
from vekit.numerics._result import Result, Targets, rescaled, t_quantile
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
        """Warnings about rows for which the fit is less reliable, such as extrapolated ones."""


@runtime_checkable
class OutcomePredictor(Predictor, Protocol):
    """For a model that has a baseline risk."""

    def probability(self, rows: Rows) -> np.ndarray:
        """The probability of the outcome, (rows,); NaN where it is not estimable."""


def robust_wald(fit: Maximised, variation: VarianceEstimate, targets: Targets) -> LikelihoodResult:
    """Wald intervals that allow for the dispersion or the clusters of `variation`."""
    covariance = variation.covariance(targets)
    correction = variation.small_sample_correction(targets)
    return LikelihoodResult(fit, targets, covariance, False, correction)


@dataclass(frozen=True)
class DesignEffects:
    """Corrects a comparison of two VEs, whose design effect differs from those of the VEs.

    Two Wald intervals of the comparison show by how much: one is cluster-`robust`, and one has the
    counts `divided` by the VEs' design effects. Both take the test as known.
    """

    robust: LikelihoodResult
    divided: LikelihoodResult

    def corrected(
        self, both: Targets, comparison: np.ndarray, alpha: float, least: float
    ) -> np.ndarray:
        """Stretch a `comparison` of `both` targets, which is its ratio, two limits and p.

        The factor is the ratio of the two Wald intervals' log widths, and no less than `least`. p
        is the `alpha` at which the stretched interval would reach a ratio of one.
        """
        robust, df = self.robust.relative_precision(both[:1], both[1:])
        divided, _ = self.divided.relative_precision(both[:1], both[1:])
        if not (0 < robust < np.inf and 0 < divided < np.inf):
            return comparison
        scale = np.sqrt(robust / divided)
        factor = scale * t_quantile(df, alpha) / t_quantile(np.inf, alpha)
        stretched = rescaled(comparison, max(factor, least))
        score = special.ndtri(min(comparison[3], 1) / 2)
        p = 2 * special.stdtr(min(df, 1e9), score / scale)
        stretched[3] = max(p, 2 * special.ndtr(score / least)) if least else p
        return stretched


@dataclass(frozen=True, kw_only=True)
class Inference:
    """The `result` of a `method`, with the `targets` to report.

    Attributes
    ----------
    evidence, caveat
        The likelihoods that serve to compare strata and to pool, and any warning for those uses.
    design_effects
        For a posterior with clusters.
    specificity
        For a two-stage posterior, the regression's profile likelihood of the specificity, for each
        stratum or for all.
    uncorrected : (targets,)
        The ratios if the test were taken as perfect.
    exact
        An exact interval, to show beside one that is not a confidence interval.
    band_covariance : (strata, compared, compared)
        With a curve, the covariance of the coefficients that VEs involve.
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
