"""Wald and profile intervals around a maximum-likelihood fit.

For coefficients b with covariance V, the Wald interval of the log ratio c'b is

    c'b +/- t sqrt(c'Vc),

where t is the normal critical value, or Student's with few clusters. It does not exist where a risk
is estimated at 0 or 1, on an "edge" of the parameter space. The profile interval, which inverts the
likelihood-ratio test (Wilks 1938, Annals of Mathematical Statistics 9, 60-62), stands in there. It
holds the log ratios whose signed root of the deviance (see `_signed_root`) lies within the normal
critical values.

Two strata's log ratios, with variances v_i on df_i degrees of freedom, are compared with the
variance v_1 + v_2 and Welch's degrees of freedom,

    df = (v_1 + v_2)^2 / (v_1^2 / df_1 + v_2^2 / df_2).

Where clusters span both strata, twice the covariance of the two terms is added, and df is the
smaller df_i. A robust variance of the difference that has `COLLAPSED` gives way to the model's.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np
from scipy import special

from vekit.numerics._result import Result, Targets, exp, t_quantile
from vekit.numerics._signed_root import Loss, SignedRoots
from vekit.numerics.matrix._products import row_products

# With a larger variance, a coefficient or log ratio is taken to have run to an edge.
EDGE_VARIANCE = 1e4
# With a larger variance, a coefficient is taken to have diverged, as under separation.
DIVERGED_VARIANCE = 1e6
# Risks of one in both groups leave a variance of zero, which gives no Wald interval either.
_ZERO_VARIANCE = 1e-12
# A design effect below this, or an interval under a third as wide as that for independent people,
# comes from clusters that agree by accident, or by construction.
COLLAPSED = 0.1


class Maximised(Protocol):
    """Each stratum's likelihood at its maximum.

    `coef` is (strata, compared) and `covariance` (strata, compared, compared), for the leading
    columns that contrasts involve. `converged` is (strata,).
    """

    @property
    def coef(self) -> np.ndarray: ...

    @property
    def covariance(self) -> np.ndarray: ...

    @property
    def all_coef(self) -> np.ndarray:
        """With those that no contrast involves: (strata, columns)."""

    @property
    def converged(self) -> np.ndarray: ...

    @property
    def has_false_positives(self) -> bool: ...

    def with_dispersion(self, dispersion: np.ndarray) -> Self:
        """The maximum of the quasi-likelihood, for a `dispersion` of shape (strata,)."""

    def profile(self, targets: Targets, slack: float = 1.0) -> tuple[SignedRoots, Loss]:
        """Each target's signed root, traced to `slack` times the usual error, and its loss."""

    def without_caches(self) -> Self:
        """The same fit without the arrays that a profile does not need, for storing."""


@dataclass(frozen=True)
class RobustCovariance:
    """One stratum's cluster-robust (sandwich) covariance. Matrices are (compared, compared).

    Attributes
    ----------
    covariance : ndarray
        The sandwich, with `unseen` included.
    unseen : ndarray
        The part that no residual can show, as where a group lies in one cluster, at its value for
        independent people.
    exchangeable : ndarray
        With few clusters, the covariance under one exchangeable correlation within them all.
    n_clusters : int
    in_group : ndarray of shape (compared,)
        The number of clusters in each leading column's group.
    """

    covariance: np.ndarray
    unseen: np.ndarray
    exchangeable: np.ndarray
    n_clusters: int
    in_group: np.ndarray


class Sandwiches(Protocol):
    """What an interval needs to know of a fit's clusters, for a contrast in one stratum."""

    @property
    def strata(self) -> Sequence[RobustCovariance]: ...

    @property
    def span_strata(self) -> bool:
        """Whether any cluster has people in more than one stratum."""

    def df(self, stratum: int, contrast: np.ndarray) -> float: ...

    def influence(self, stratum: int, contrast: np.ndarray) -> np.ndarray:
        """Each cluster's influence on the contrast: (clusters,).

        Clusters are numbered alike in all strata, so a dot product is a covariance between two.
        """


@dataclass(frozen=True)
class SmallSampleCorrection:
    """What Wald intervals need where clusters are few. `df` is (strata, levels).

    The `doubtful` targets are those whose variance the clusters cannot show. Their intervals are
    widened to hold the profile interval too.
    """

    df: np.ndarray
    doubtful: Targets
    clustered: Sandwiches


class LikelihoodResult(Result):
    """Profile intervals, or Wald intervals wherever those exist.

    Parameters
    ----------
    maximum : Maximised
    reported : Targets
        The ratios whose profiles are traced at once, where they are needed.
    covariance : ndarray of shape (strata, compared, compared), or None
        For Wald intervals. With None, every interval is a profile interval.
    open_ended : bool
        Whether other targets may be asked for later. The data are kept only then, or if there are
        several levels to compare.
    small : SmallSampleCorrection, optional
    slack : float
        Profiles are traced to this multiple of the usual error.
    """

    def __init__(
        self,
        maximum: Maximised,
        reported: Targets,
        covariance: np.ndarray | None,
        open_ended: bool,
        small: SmallSampleCorrection | None = None,
        slack: float = 1.0,
    ) -> None:
        self._coef = maximum.coef.copy()
        self._covariance = maximum.covariance.copy()
        self._wald = covariance
        self._open_ended = open_ended
        self._df = None if small is None else small.df
        self._doubtful = set() if small is None else set(small.doubtful.identities())
        self.clustered = None if small is None else small.clustered
        several_levels = reported.level.max(initial=0) > 1
        self._source = maximum.without_caches() if open_ended or several_levels else None

        traced = reported[self._needs_profile(reported) | self._is_doubtful(reported)]
        distinct = dict(zip(traced.identities(), range(len(traced)), strict=True))
        self._rows = {key: row for row, key in enumerate(distinct)}
        self._curves: SignedRoots | None = None
        if distinct:
            self._curves = maximum.profile(traced[np.array(list(distinct.values()))], slack)[0]

    @property
    def failed(self) -> np.ndarray:
        """The strata in which a profile did not converge."""
        return np.asarray(() if self._curves is None else self._curves.failed, int)

    def _variance(self, targets: Targets) -> np.ndarray:
        """The model-based variance of each log ratio, whatever Wald intervals use: (targets,)."""
        return row_products(targets.contrast, targets.stratum, self._covariance)

    def _needs_profile(self, targets: Targets) -> np.ndarray:
        if self._wald is None:
            return np.ones(len(targets), bool)
        return _is_degenerate(self._variance(targets))

    def _is_doubtful(self, targets: Targets) -> np.ndarray:
        if not self._doubtful:
            return np.zeros(len(targets), bool)
        return np.array([key in self._doubtful for key in targets.identities()], bool)

    def profiled(self, targets: Targets) -> np.ndarray:
        """Mark the targets that get a profile interval: (targets,)."""
        chosen = self._needs_profile(targets)
        if not self._open_ended:  # a curve extrapolated far keeps its very wide Wald interval
            chosen[chosen] = [key in self._rows for key in targets[chosen].identities()]
        return chosen

    def ratio(self, targets: Targets) -> np.ndarray:
        estimate = self._estimate(targets)
        edge = self._variance(targets) > EDGE_VARIANCE
        if edge.any():
            edge &= self.profiled(targets)
        if edge.any():
            curves, rows = self._traced(targets[edge])
            estimate[edge] = curves.estimate[rows]
        return exp(estimate)

    def interval(self, targets: Targets, alpha: float) -> np.ndarray:
        z = -special.ndtri(alpha / 2)
        limits = np.empty((len(targets), 2))
        if self._wald is not None:
            variance = np.maximum(row_products(targets.contrast, targets.stratum, self._wald), 0)
            df = np.inf if self._df is None else self._df[targets.stratum, targets.level]
            margin = np.sqrt(variance) * t_quantile(df, alpha)
            limits[:] = self._estimate(targets)[:, None] + np.outer(margin, [-1, 1])
        profiled = self.profiled(targets)
        # An empty interval, widened to hold the profile interval, becomes that interval.
        limits[profiled] = np.inf, -np.inf
        traced = profiled | self._is_doubtful(targets)
        if traced.any():
            curves, rows = self._traced(targets[traced])
            limits[traced, 0] = np.minimum(limits[traced, 0], curves.limit(-z)[rows])
            limits[traced, 1] = np.maximum(limits[traced, 1], curves.limit(z)[rows])
        return exp(limits)

    @property
    def is_wald(self) -> bool:
        return self._wald is not None

    def variance(self, targets: Targets) -> np.ndarray:
        """The variance of each log ratio, which is infinite at an edge: (targets,).

        With few clusters it is inflated, so that normal 95% limits equal Student's.
        """
        variance, df, _ = self.precision(targets)
        return variance * t_inflation(df)

    def precision(self, targets: Targets) -> np.ndarray:
        """Each log ratio's variance, its df, and its model-based variance: (3, targets)."""
        variance = model_based = self._variance(targets)
        if self._wald is not None:
            variance = row_products(targets.contrast, targets.stratum, self._wald)
        df = np.full(len(targets), np.inf)
        if self._df is not None:
            df = self._df[targets.stratum, targets.level]
        return np.array([np.where(_is_degenerate(model_based), np.inf, variance), df, model_based])

    def relative_precision(self, first: Targets, second: Targets) -> tuple[float, float]:
        """The Wald variance of one log ratio less another, infinite at an edge, and its df."""
        parts = _parts_of_difference(first, second)
        if any(self._needs_profile(part)[0] for part in parts):
            return np.inf, np.inf
        return self._variance_of_sum(parts)

    def relative(
        self, first: Targets, second: Targets, alpha: float, rng: np.random.Generator
    ) -> np.ndarray | None:
        same_stratum = first.stratum[0] == second.stratum[0]
        parts = _parts_of_difference(first, second)
        if any(self._needs_profile(part)[0] for part in parts):
            if not same_stratum:
                return None
            if self._source is not None:
                curves, loss = self._source.profile(parts[0])
                deviance_at_zero = 2 * loss(np.zeros(1, int), np.zeros(1))[0][0]
                p = special.chdtrc(1, max(deviance_at_zero, 0))
                z = -special.ndtri(alpha / 2)
                edge = self._variance(parts[0]) > EDGE_VARIANCE
                centre = np.where(edge, curves.estimate, self._estimate(parts[0]))
                return np.append(exp(np.hstack([centre, curves.limit(-z), curves.limit(z)])), p)
        estimate = sum(self._estimate(part)[0] for part in parts)
        variance, df = self._variance_of_sum(parts)
        if not variance:  # as between two times of a constant curve
            return np.ones(4)
        statistic = -abs(estimate) / np.sqrt(variance)
        p = 2 * (special.ndtr(statistic) if np.isinf(df) else special.stdtr(df, statistic))
        margin = np.sqrt(variance) * t_quantile(df, alpha)
        return np.append(exp(estimate + margin * np.array([0, -1, 1])), p)

    def _variance_of_sum(self, parts: list[Targets]) -> tuple[float, float]:
        """The variance and degrees of freedom of a sum of log ratios, one from each stratum."""
        assert self._wald is not None
        variances = np.hstack(
            [row_products(part.contrast, part.stratum, self._wald) for part in parts]
        ).clip(0)
        variance = variances.sum()
        clustered = self.clustered
        if clustered is None or not variances.any():
            return variance, np.inf
        dfs = np.array([clustered.df(part.stratum[0], part.contrast[0]) for part in parts])
        df = variance**2 / (variances**2 / dfs).sum() if np.isfinite(dfs).any() else np.inf
        if len(parts) > 1:
            first, second = (clustered.influence(p.stratum[0], p.contrast[0]) for p in parts)
            covariance = np.dot(first, second)
            if covariance:
                variance = variance + 2 * covariance
                df = dfs.min()
        model_based = sum(self._variance(part)[0] for part in parts)
        if variance * t_inflation(df) < COLLAPSED * model_based:
            return model_based, df
        return variance, df

    def _estimate(self, targets: Targets) -> np.ndarray:
        return np.einsum("ij,ij->i", self._coef[targets.stratum], targets.contrast)

    def _traced(self, targets: Targets) -> tuple[SignedRoots, np.ndarray]:
        """Signed roots, traced now if they are not stored, and each target's curve among them."""
        rows = np.array([self._rows.get(key, -1) for key in targets.identities()])
        if self._curves is not None and rows.min() >= 0:
            return self._curves, rows
        assert self._source is not None
        return self._source.profile(targets)[0], np.arange(len(targets))


def _parts_of_difference(first: Targets, second: Targets) -> list[Targets]:
    """The first log ratio less the second, as a sum with one term for each stratum."""
    if first.stratum[0] == second.stratum[0]:
        return [first.against(second)]
    return [first, replace(second, contrast=-second.contrast)]


def _is_degenerate(variance: np.ndarray) -> np.ndarray:
    """Mark the variances from which no Wald interval can be made."""
    return (variance > EDGE_VARIANCE) | (variance < _ZERO_VARIANCE)


def t_inflation(df: np.ndarray | float) -> np.ndarray:
    """The factor on a variance that turns normal 95% limits into Student's."""
    return (t_quantile(df, 0.05) / t_quantile(np.inf, 0.05)) ** 2
