"""Wald and profile intervals around a maximum-likelihood fit.

A Wald interval is symmetric in the log ratio, and does not exist where a risk is estimated at 0 or
1. The profile interval, which inverts the likelihood-ratio test (Wilks 1938, Annals of
Mathematical Statistics 9, 60-62), stands in there.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np
from scipy import special

from vekit.numerics._result import Result, Targets, exp, t_quantile
from vekit.numerics._signed_root import Loss, SignedRoots
from vekit.numerics.matrix._products import row_products

# The variance of a coefficient or log ratio that has run to an edge.
EDGE_VARIANCE = 1e4
# The variance of a coefficient that has run to an edge.
DIVERGED_VARIANCE = 1e6
# An interval under a third as wide as that for independent people comes from clusters that agree
# by accident, or by construction.
COLLAPSED = 0.1


class Maximised(Protocol):
    """A likelihood at its maximum, with each stratum's compared `coef` and their `covariance`."""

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
        """The maximum of the quasi-likelihood: each stratum's, divided by its dispersion."""

    def profile(self, targets: Targets, slack: float = 1.0) -> tuple[SignedRoots, Loss]:
        """The curve of each target's contrast, with `slack` times the usual error."""

    def light(self) -> Self:
        """For keeping: without what a profile does not need."""


@dataclass(frozen=True)
class RobustCovariance:
    """One stratum's `covariance`, and the number of clusters `in_group` for each leading column.

    `unseen` is the part that no residual can show, as where a group lies in one cluster. It is
    included at its value for independent people. With few clusters, `exchangeable` is the
    covariance if any two people of a cluster are as alike as they are in the whole stratum.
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
    def span_strata(self) -> bool: ...

    def df(self, stratum: int, contrast: np.ndarray) -> float: ...

    def influence(self, stratum: int, contrast: np.ndarray) -> np.ndarray:
        """Of every cluster, so that those which span two strata give their covariance."""


@dataclass(frozen=True)
class SmallSampleCorrection:
    """The `df` of Wald intervals, by stratum and level.

    Those of the `doubtful` targets are widened to hold the profile interval too.
    """

    df: np.ndarray
    doubtful: Targets
    clustered: Sandwiches


class LikelihoodResult(Result):
    """Profile intervals, or Wald intervals from `covariance` wherever those exist.

    The curves of the `reported` targets are traced at once. The counts are kept only if
    `open_ended` says that other targets may be asked for later, or if there are several levels to
    compare.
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
        self._covariance, self._wald = maximum.covariance.copy(), covariance
        self._df = None if small is None else small.df
        self._doubtful = set(() if small is None else small.doubtful.identities())
        self._open_ended, self.clustered = open_ended, None if small is None else small.clustered
        several = reported.level.max(initial=0) > 1
        self._source = maximum.light() if open_ended or several else None
        traced = reported[self._needs_profile(reported) | self._is_doubtful(reported)]
        distinct = dict(zip(traced.identities(), range(len(traced)), strict=True))
        self._rows = {key: row for row, key in enumerate(distinct)}
        self._curves = (
            maximum.profile(traced[np.array(list(distinct.values()))], slack)[0]
            if distinct
            else None
        )

    @property
    def failed(self) -> np.ndarray:
        """The strata in which a profile did not converge."""
        return np.asarray(() if self._curves is None else self._curves.failed, int)

    def _variance(self, targets: Targets) -> np.ndarray:
        return row_products(targets.contrast, targets.stratum, self._covariance)

    def _needs_profile(self, targets: Targets) -> np.ndarray:
        if self._wald is None:
            return np.ones(len(targets), bool)
        # Risks of one in both groups leave a variance of zero, which is no better.
        variance = self._variance(targets)
        return (variance > EDGE_VARIANCE) | (variance < 1e-12)

    def _is_doubtful(self, targets: Targets) -> np.ndarray:
        if not self._doubtful:
            return np.zeros(len(targets), bool)
        return np.array([key in self._doubtful for key in targets.identities()], bool)

    def profiled(self, targets: Targets) -> np.ndarray:
        """Which targets get a profile interval."""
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
        limits[profiled := self.profiled(targets)] = np.inf, -np.inf
        if (at := profiled | self._is_doubtful(targets)).any():
            curves, rows = self._traced(targets[at])
            limits[at, 0] = np.minimum(limits[at, 0], curves.limit(-z)[rows])
            limits[at, 1] = np.maximum(limits[at, 1], curves.limit(z)[rows])
        return exp(limits)

    @property
    def is_wald(self) -> bool:
        return self._wald is not None

    def variance(self, targets: Targets) -> np.ndarray:
        """Infinite at an edge. With few clusters, it is that which gives Student's 95% limits."""
        plain = self._variance(targets)
        found = (
            plain
            if self._wald is None
            else row_products(targets.contrast, targets.stratum, self._wald)
        )
        if self._df is not None:
            df = self._df[targets.stratum, targets.level]
            found = found * (t_quantile(df, 0.05) / t_quantile(np.inf, 0.05)) ** 2
        return np.where((plain > EDGE_VARIANCE) | (plain < 1e-12), np.inf, found)

    def relative(
        self, first: Targets, second: Targets, alpha: float, rng: np.random.Generator
    ) -> np.ndarray | None:
        same = first.stratum[0] == second.stratum[0]
        parts = (
            [first.against(second)] if same else [first, replace(second, contrast=-second.contrast)]
        )
        if any(self._needs_profile(part)[0] for part in parts):
            if not same:
                return None
            if self._source is not None:
                curves, loss = self._source.profile(parts[0])
                p = special.chdtrc(1, max(2 * loss(np.zeros(1, int), np.zeros(1))[0][0], 0))
                z, edge = -special.ndtri(alpha / 2), self._variance(parts[0]) > EDGE_VARIANCE
                centre = np.where(edge, curves.estimate, self._estimate(parts[0]))
                return np.append(exp(np.hstack([centre, curves.limit(-z), curves.limit(z)])), p)
        estimate, (variance, df) = (
            sum(self._estimate(part)[0] for part in parts),
            self._joint(parts),
        )
        if not variance:  # as between two times of a constant curve
            return np.ones(4)
        size = -abs(estimate) / np.sqrt(variance)
        p = 2 * (special.ndtr(size) if np.isinf(df) else special.stdtr(df, size))
        margin = np.sqrt(variance) * t_quantile(df, alpha)
        return np.append(exp(estimate + margin * np.array([0, -1, 1])), p)

    def _joint(self, parts: list[Targets]) -> tuple[float, float]:
        """The variance of a sum over strata, and Welch's degrees of freedom."""
        assert self._wald is not None
        own = np.hstack(
            [row_products(part.contrast, part.stratum, self._wald) for part in parts]
        ).clip(0)
        if (clustered := self.clustered) is None or not own.any():
            return own.sum(), np.inf
        asked = [(part.stratum[0], part.contrast[0]) for part in parts]
        each = np.array([clustered.df(*one) for one in asked])
        df = own.sum() ** 2 / (own**2 / each).sum() if np.isfinite(each).any() else np.inf
        variance = own.sum()
        if len(parts) > 1 and (shared := np.dot(*(clustered.influence(*one) for one in asked))):
            variance, df = variance + 2 * shared, each.min()
        plain = sum(self._variance(part)[0] for part in parts)
        widening = (t_quantile(df, 0.05) / t_quantile(np.inf, 0.05)) ** 2
        return (plain if variance * widening < COLLAPSED * plain else variance), df

    def _estimate(self, targets: Targets) -> np.ndarray:
        return np.einsum("ij,ij->i", self._coef[targets.stratum], targets.contrast)

    def _traced(self, targets: Targets) -> tuple[SignedRoots, np.ndarray]:
        rows = np.array([self._rows.get(key, -1) for key in targets.identities()])
        if self._curves is not None and rows.min() >= 0:
            return self._curves, rows
        assert self._source is not None
        return self._source.profile(targets)[0], np.arange(len(targets))
