"""Variation beyond the likelihood's: a dispersion, or clusters.

With V the inverse information and phi the dispersion, the coefficients' covariance is phi V. Where
the limits are Student's, phi is multiplied by (t / z)^2, with t and z the 97.5% points of Student's
distribution and of the normal. With clusters, a sandwich takes the place of phi V.
"""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any, Generic, Self, TypeVar

import numpy as np
import pandas as pd

from vekit._findings import Fact, Finding
from vekit.accuracy._priors import is_number
from vekit.numerics._intervals import SmallSampleCorrection
from vekit.numerics._result import Targets, t_quantile
from vekit.regression._clusters import Clusters, design_effect_note
from vekit.regression._dispersion import PearsonStatistic
from vekit.study._arguments import optional_column
from vekit.study._levels import Strata

C = TypeVar("C", bound=Clusters)


@dataclass(frozen=True)
class VarianceOptions:
    """The settings: a `dispersion` that is a number, "estimate" or "by", or else a robust variance.

    That is by `cluster`, or with probability `weights` and no cluster by person.
    """

    dispersion: Any = 1.0
    cluster: Hashable | None = None
    weights: Hashable | None = None

    def __post_init__(self) -> None:
        value = self.dispersion
        if not (0 < value < np.inf if is_number(value) else str(value) in ("estimate", "by")):
            raise ValueError(
                f"dispersion must be a positive number, 'estimate' or 'by'; got {value!r}."
            )
        if optional_column(self.cluster, "cluster") is not None and value != 1:
            raise ValueError(
                f"cluster already allows for extra variation, so dispersion={value!r} would count "
                "it twice. Use one of them."
            )
        if optional_column(self.weights, "weights") is not None and value != 1:
            raise ValueError(
                f"weights give a robust variance, so dispersion={value!r} has no place. For "
                "variation between groups of people, use cluster."
            )

    @property
    def is_robust(self) -> bool:
        return self.cluster is not None or self.weights is not None

    @property
    def is_estimated(self) -> bool:
        return not is_number(self.dispersion)

    @property
    def by_stratum(self) -> bool:
        return self.dispersion == "by"

    @property
    def adds_nothing(self) -> bool:
        """Whether the variance is the likelihood's own."""
        return self.dispersion == 1 and not self.is_robust

    def pooled(self, squares: np.ndarray, df: np.ndarray) -> np.ndarray:
        """Each stratum's dispersion, from its sum of squared residuals and its `df`: (strata,)."""
        if self.is_estimated:
            return PearsonStatistic(squares, df, self.by_stratum).pooled()
        return np.full(len(squares), float(self.dispersion))


@dataclass(frozen=True)
class VarianceEstimate(Generic[C]):
    """The `dispersion` used in each stratum, or else the `clusters`.

    Attributes
    ----------
    dispersion, df : (strata,)
        The degrees of freedom are infinite where the dispersion is fixed.
    plain : (strata, compared, compared)
        The covariance of the coefficients that VEs involve, with no dispersion or clusters.
    small_sample
        Whether the limits are Student's, as they are with a sampled positivity.
    """

    options: VarianceOptions
    dispersion: np.ndarray
    plain: np.ndarray
    clusters: C | None
    dispersion_findings: tuple[Finding, ...]
    df: np.ndarray
    small_sample: bool = False

    @classmethod
    def fixed(
        cls,
        variance: VarianceOptions,
        plain: np.ndarray,
        clusters: C | None = None,
        findings: Iterable[Finding] = (),
    ) -> Self:
        """Where no dispersion is estimated. It refuses options that a likelihood has not met."""
        if variance.is_estimated:
            raise ValueError(
                f"This model cannot estimate a dispersion; got {variance.dispersion!r}."
            )
        if variance.is_robust and clusters is None:
            raise ValueError("This model has no robust variance, which clusters and weights need.")
        ones = np.ones(len(plain))
        value = variance.dispersion
        facts = [] if value == 1 else [Fact("Dispersion", f"{value:g}, fixed")]
        return cls(variance, value * ones, plain, clusters, (*facts, *findings), np.inf * ones)

    @property
    def clusters_span_strata(self) -> bool:
        """Whether some clusters lie in several strata."""
        return self.clusters is not None and self.clusters.clustered.span_strata

    @property
    def shows_misfit(self) -> bool:
        """Whether the residuals set a dispersion, or draw a warning that there is one."""
        return self.options.is_estimated or (
            self.options.adds_nothing and bool(self.dispersion_findings)
        )

    @property
    def divisor(self) -> np.ndarray:
        """Of each stratum's log-likelihood: its dispersion, raised to give any Student's limits."""
        if not self.small_sample:
            return self.dispersion
        return self.dispersion * (t_quantile(self.df, 0.05) / t_quantile(np.inf, 0.05)) ** 2

    def covariance(self, targets: Targets) -> np.ndarray:
        """In the shape of `plain`, with the dispersion or the clusters."""
        if self.clusters is None:
            return self.plain * self.divisor[:, None, None]
        return self.clusters.covariance(targets)

    def small_sample_correction(self, targets: Targets) -> SmallSampleCorrection | None:
        return None if self.clusters is None else self.clusters.small_sample_correction(targets)

    def findings(self, targets: Targets) -> list[Finding]:
        return [
            *self.dispersion_findings,
            *(self.clusters.findings(targets) if self.clusters else ()),
        ]

    def inflation(self, targets: Targets) -> tuple[np.ndarray, list[Finding]]:
        """What to divide each stratum's counts by, (strata,), where an interval is not Wald's."""
        if self.clusters is None:
            return self.divisor, []
        effect = np.fmax.reduce(self.clusters.effects(targets), axis=1, initial=1)
        return effect, [design_effect_note(effect, self.clusters.study.roles)]


def reported_dispersion(variation: VarianceEstimate | None, strata: Strata) -> float | pd.Series:
    """For ``dispersion_``. A binomial posterior estimates no variation."""
    if variation is None:
        return 1.0
    if variation.options.by_stratum and strata.columns:
        return pd.Series(variation.dispersion, strata.index, name="dispersion")
    return float(variation.dispersion[0])
