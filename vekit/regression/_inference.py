"""What every method returns."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np

from vekit._findings import Finding
from vekit.numerics._result import Result, Targets
from vekit.numerics.posterior._specificity import SpecificityProfile
from vekit.regression._coefficients import Coefficients
from vekit.regression._discounted import DesignEffects
from vekit.regression._evidence import Evidence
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


@dataclass(frozen=True, kw_only=True)
class Inference:
    """The `result` of a `method`, with the `targets` to report.

    `uncorrected` has their ratios as a perfect test would give them. An `exact` interval is shown
    beside one that is not a confidence interval. A curve has its coefficients' `band_covariance`.
    The `evidence` serves to compare strata and to pool, with any `caveat`. A posterior may have
    `discounted` its clusters, and `clusters_span_strata` says that some of those lie in several strata. A
    two-stage posterior has the model's own view of the `specificity`, for each stratum or for all.
    """

    method: str
    result: Result
    predictor: Predictor
    targets: Targets
    findings: tuple[Finding, ...]
    evidence: Evidence
    caveat: str | None = None
    discounted: DesignEffects | None = None
    clusters_span_strata: bool = False
    specificity: tuple[SpecificityProfile, ...] = ()
    coefficients: Coefficients | None = None
    uncorrected: np.ndarray | None = None
    exact: Result | None = None
    band_covariance: np.ndarray | None = None
