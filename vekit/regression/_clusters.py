"""Clusters: the robust covariance, and the design effects that a posterior or a profile takes."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from vekit._findings import Caution, Code, Fact, Finding, Note
from vekit._messages import first_few, value_range
from vekit.numerics._intervals import (
    COLLAPSED,
    EDGE_VARIANCE,
    RobustCovariance,
    Sandwiches,
    SmallSampleCorrection,
)
from vekit.numerics._result import Targets, t_quantile
from vekit.numerics.matrix._products import row_products
from vekit.study._study import CodedStudy

_MOSTLY = 0.25  # of a variance, that no residual shows, before it is worth a warning
_SAMPLED = 9  # points of a curve whose degrees of freedom stand for all
MANY = 30  # clusters of equal size, in each group, with which the plain sandwich covers

FEW_CLUSTERS = Code(
    "few_clusters",
    meaning="",
    rule="",
    action="",
)
DESIGN_EFFECT = Code(
    "design_effect",
    meaning="",
    rule="",
    action="",
)


@dataclass(frozen=True)
class Clusters:
    """For the clusters in the column `name`, of which there are `size`.

    `plain` is the covariance for independent people. `correction` names that for few clusters.
    """

    name: Hashable
    study: CodedStudy
    size: int
    plain: np.ndarray
    clustered: Sandwiches
    correction: str

    def __post_init__(self) -> None:
        occupied = np.any(self.study.by_group(self.study.cells.trials), axis=1)
        if (single := occupied & [each.n_clusters == 1 for each in self.strata]).any():
            raise ValueError(
                f"cluster={self.name!r} has only one cluster{self.study.strata.where(single)}, "
                "from which no variance can be estimated. Cluster on smaller units, or drop the "
                "argument."
            )

    @property
    def strata(self) -> Sequence[RobustCovariance]:
        return self.clustered.strata

    def small_sample_correction(self, targets: Targets) -> SmallSampleCorrection:
        return SmallSampleCorrection(self.df(targets), targets[self.blind(targets)], self.clustered)

    def df(self, targets: Targets) -> np.ndarray:
        """With shape (strata, levels). A curve has the median of its points'."""
        found = np.full((len(self.strata), self.study.coding.n_levels), np.inf)
        for (stratum, level), rows in targets.by_curve().items():
            some = targets.contrast[rows[:: -(-len(rows) // _SAMPLED)]]
            found[stratum, level] = np.median([self.clustered.df(stratum, c) for c in some])
        return found

    def covariance(self, targets: Targets) -> np.ndarray:
        """Where a target's has collapsed, its stratum gains the variance of independent people."""
        covariance = np.array([each.covariance for each in self.strata])
        for row in np.flatnonzero(self._collapsed(targets)):
            stratum, contrast = targets.stratum[row], targets.contrast[row]
            along = self.plain[stratum] @ contrast
            short = max(along @ contrast - contrast @ covariance[stratum] @ contrast, 0)
            covariance[stratum] += np.outer(along, along) * short / (along @ contrast) ** 2
        return covariance

    def _ratio(self, targets: Targets, covariance: np.ndarray) -> np.ndarray:
        """To the variance for independent people; NaN at an edge, where that is unbounded."""
        plain, other = (
            row_products(targets.contrast, targets.stratum, each)
            for each in (self.plain, covariance)
        )
        return other / np.where((plain < EDGE_VARIANCE) & (plain > 0), plain, np.nan)

    def _widening(self, targets: Targets) -> np.ndarray:
        """The square of Student's 95% limit over the normal's."""
        df = self.df(targets)[targets.stratum, targets.level]
        return (t_quantile(df, 0.05) / special.ndtri(0.975)) ** 2

    def _collapsed(self, targets: Targets) -> np.ndarray:
        ratio = self._ratio(targets, np.array([each.covariance for each in self.strata]))
        if (ratio < COLLAPSED).any():
            ratio = ratio * self._widening(targets)
        return ratio < COLLAPSED

    def blind(self, targets: Targets) -> np.ndarray:
        """Mark the ratios whose variance the clusters cannot show."""
        unseen = self._ratio(targets, np.array([each.unseen for each in self.strata]))
        return (unseen > _MOSTLY) | self._collapsed(targets)

    def effects(self, targets: Targets) -> np.ndarray:
        """The design effect of each stratum and level's ratio, at least 1, or NaN at an edge."""
        each = self._ratio(targets, self.covariance(targets)) * self._widening(targets)
        # A few clusters that happen to have few cases also happen to vary little, which would
        # narrow the interval just where it is off.
        alike = self._ratio(targets, np.array([each.exchangeable for each in self.strata]))
        each = np.maximum(each, alike)
        found = np.full((len(self.strata), self.study.coding.n_levels), np.nan)
        for (stratum, level), rows in targets.by_curve().items():
            found[stratum, level] = np.maximum(np.median(each[rows]), 1)
        return found

    def findings(self, targets: Targets) -> Iterator[Finding]:
        where, size = self.study.strata.where, self.size
        df = self.df(targets)
        corrected = ""
        if np.isfinite(df).any():
            degrees = value_range(df[np.isfinite(df)].clip(max=size).round(1))
            corrected = f", with {self.correction} on {degrees} degrees of freedom"
        yield Fact("Clusters", f"{size:,} of {self.name!r}{corrected}")
        counts = np.array([each.in_group for each in self.strata])
        if (few := (counts > 0) & (counts < MANY)).any():
            place = self.study.place(*np.nonzero(few))
            yield Caution(
                FEW_CLUSTERS,
                f"There are fewer than {MANY} clusters in {place}: {counts[few].min()} "
                "at the least. The interval allows for that, but rests on how those few happen "
                "to vary.",
            )
        if (blind := self.blind(targets)).any():
            names = self.study.coding.group_names
            levels = np.unique(targets.level[blind])
            what = f" of {first_few(names[at] for at in levels)}" if names else ""
            yield Caution(
                FEW_CLUSTERS,
                f"The clusters cannot show how the VE{what} varies{where(targets.stratum[blind])}: "
                "it rests on one cluster, or they all agree. Its interval treats those people as "
                "independent, and may be too narrow.",
            )


def discount_remark(effects: np.ndarray) -> Finding:
    return Note(
        DESIGN_EFFECT,
        "The interval allows for clusters by dividing the counts by a design effect of "
        f"{value_range(effects.ravel())}.",
    )
