"""Clusters: the robust covariance, and the design effects that a posterior or a profile takes."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from vekit._findings import Caution, Fact, Finding, Remark
from vekit._messages import first_few, value_range
from vekit.numerics._intervals import Student
from vekit.numerics._result import Targets, student
from vekit.regression.binomial._fit import Fit
from vekit.regression.binomial._profile import UNBOUNDED
from vekit.regression.binomial._sandwich import (
    COLLAPSED,
    MANY,
    Clustered,
    Robust,
    Sandwiches,
    group_effects,
)
from vekit.regression.binomial._stacking import Model, row_products
from vekit.study._study import Study

_MOSTLY = 0.25  # of a variance, that no residual shows, before it is worth a warning
_SAMPLED = 9  # points of a curve whose degrees of freedom stand for all


@dataclass(frozen=True)
class Clusters:
    """For the clusters in the column `name`, of which there are `size`.

    `plain` is the covariance for independent people. `correction` names that for few clusters.
    """

    name: Hashable
    study: Study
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
    def strata(self) -> Sequence[Robust]:
        return self.clustered.strata

    def student(self, targets: Targets) -> Student:
        return Student(self.freedom(targets), targets[self.blind(targets)], self.clustered)

    def freedom(self, targets: Targets) -> np.ndarray:
        """With shape (strata, levels). A curve has the median of its points'."""
        found = np.full((len(self.strata), self.study.coding.n_levels), np.inf)
        for (stratum, level), rows in targets.by_curve().items():
            some = targets.contrast[rows[:: -(-len(rows) // _SAMPLED)]]
            found[stratum, level] = np.median([self.clustered.freedom(stratum, c) for c in some])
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
        return other / np.where((plain < UNBOUNDED) & (plain > 0), plain, np.nan)

    def _widening(self, targets: Targets) -> np.ndarray:
        """The square of Student's 95% limit over the normal's."""
        freedom = self.freedom(targets)[targets.stratum, targets.level]
        return (student(freedom, 0.05) / special.ndtri(0.975)) ** 2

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
        freedom = self.freedom(targets)
        corrected = ""
        if np.isfinite(freedom).any():
            degrees = value_range(freedom[np.isfinite(freedom)].clip(max=size).round(1))
            corrected = f", with {self.correction} on {degrees} degrees of freedom"
        yield Fact("Clusters", f"{size:,} of {self.name!r}{corrected}")
        counts = np.array([each.in_group for each in self.strata])
        if (few := (counts > 0) & (counts < MANY)).any():
            place = self.study.place(*np.nonzero(few))
            yield Caution(
                f"There are fewer than {MANY} clusters in {place}: {counts[few].min()} "
                "at the least. The interval allows for that, but rests on how those few happen "
                "to vary."
            )
        if (blind := self.blind(targets)).any():
            names = self.study.coding.group_names
            levels = np.unique(targets.level[blind])
            what = f" of {first_few(names[at] for at in levels)}" if names else ""
            yield Caution(
                f"The clusters cannot show how the VE{what} varies{where(targets.stratum[blind])}: "
                "it rests on one cluster, or they all agree. Its interval treats those people as "
                "independent, and may be too narrow."
            )


@dataclass(frozen=True)
class BinomialClusters(Clusters):
    clustered: Clustered

    @classmethod
    def of(cls, name: Hashable, study: Study, model: Model, fit: Fit) -> "BinomialClusters":
        column = study.cells.table.columns[name]
        clustered, size = Clustered.of(model, fit, column.codes, column.size), column.compact().size
        return cls(name, study, size, fit.covariance, clustered, "Bell and McCaffrey's correction")

    def group_effects(self, targets: Targets) -> np.ndarray:
        """The same design effects, shared among the groups as each one's own clusters vary.

        A group whose positives are nearly all false varies little. Discounting its counts like
        the reference's would throw away what they say.
        """
        cells, shape = self.study.cells, (len(self.strata), self.study.coding.n_levels)
        group = np.ravel_multi_index((cells.stratum, cells.level), shape)
        codes = cells.table.columns[self.name].codes
        found = group_effects(
            self.clustered.model, self.clustered.fit, group, codes, shape[0] * shape[1]
        )
        own, information = (each.reshape(shape) for each in found)
        extra, whole = np.maximum(own - 1, 0.1), self.effects(targets)
        # A ratio's variance is the sum of its two groups', the reciprocals of their information.
        share = information[:, :1] / np.maximum(information[:, :1] + information, 1e-300)
        scale = (whole - 1) / (share * extra + (1 - share) * extra[:, :1])
        scale[:, 0] = np.fmax.reduce(scale[:, 1:], axis=1)
        return np.where(np.isnan(scale), np.maximum(own, 1), 1 + scale * extra)


def discount_remark(effects: np.ndarray) -> Finding:
    return Remark(
        "The interval allows for clusters by dividing the counts by a design effect of "
        f"{value_range(effects.ravel())}."
    )
