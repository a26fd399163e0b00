"""Clusters: the robust covariance, and the design effects that a posterior or a profile takes.

Each likelihood supplies its own sandwich covariance R. With V the covariance for independent
people, the design effect of a contrast c is

    max(1, (c' R c / c' V c) (t / z)^2, c' E c / c' V c),

where t and z are the 97.5% points of Student's distribution, on the sandwich's degrees of freedom,
and of the normal. E is the covariance under an exchangeable correlation, which is used with few
clusters. Dividing the counts by the design effect gives an interval about as wide as the robust
one.
"""

import math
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
from vekit.study._roles import Roles
from vekit.study._study import CodedStudy

_MOST_UNSEEN = (
    0.25  # the share of a variance that no residual shows, above which it draws a warning
)
_POINTS_FOR_DF = 9  # points of a curve whose degrees of freedom stand for all
MANY_CLUSTERS = 30  # clusters of equal size, in each group, with which the plain sandwich covers

FEW_CLUSTERS = Code(
    "few_clusters",
    meaning="The cluster-robust variance rests on few clusters, and is itself uncertain. Where the "
    "clusters cannot show a VE's variation at all, its interval treats those people as independent "
    "and may be too narrow.",
    rule=f"A warning, when a group of some stratum has fewer than {MANY_CLUSTERS} clusters. "
    "Also when a "
    f"VE's robust variance, widened for its degrees of freedom, is under {COLLAPSED:g} times that "
    f"for independent people, or when over {_MOST_UNSEEN:.0%} of the latter is fitted exactly and "
    "leaves no residual, as where a group lies in one cluster.",
    action="Report the number of clusters with the interval. Merge strata or levels, or cluster on "
    "smaller units if those are independent.",
)
DESIGN_EFFECT = Code(
    "design_effect",
    meaning="The interval allows for clusters or weights approximately: the counts are divided by "
    "a design effect, which is estimated from the robust variance.",
    rule="A note, when `cluster` or `weights` is combined with a posterior, or `cluster` with the "
    "profile likelihood of contacts. A Wald interval that gives way to a profile has "
    "`method_replaced` instead.",
    action="Nothing, as a rule. Report the design effect with the interval.",
)


@dataclass(frozen=True)
class Clusters:
    """For the clusters in the column `name`, of which there are `size`.

    With probability weights and no clusters, `name` is None, and each person is a cluster.

    `plain` is the covariance for independent people, (strata, compared, compared), where "compared"
    counts the coefficients that VEs involve. `clustered` has the sandwiches, and `correction` names
    their small-sample correction.
    """

    name: Hashable
    study: CodedStudy
    size: int
    plain: np.ndarray
    clustered: Sandwiches
    correction: str

    def __post_init__(self) -> None:
        occupied = np.any(self.study.by_group(self.study.cells.trials), axis=1)
        single = occupied & [sandwich.n_clusters == 1 for sandwich in self.strata]
        if single.any() and self.name is not None:
            raise ValueError(
                f"cluster={self.name!r} has only one cluster{self.study.strata.where(single)}, "
                "from which no variance can be estimated. Cluster on smaller units, or drop the "
                "argument."
            )

    @property
    def strata(self) -> Sequence[RobustCovariance]:
        return self.clustered.strata

    @property
    def independent(self) -> np.ndarray:
        """What a sandwich must not fall far below. With weights, `plain` need not be that."""
        return self.plain

    def small_sample_correction(self, targets: Targets) -> SmallSampleCorrection:
        return SmallSampleCorrection(
            self.df(targets), targets[self.variance_unidentified(targets)], self.clustered
        )

    def df(self, targets: Targets) -> np.ndarray:
        """The degrees of freedom, (strata, levels). A curve has the median of its points'."""
        df = np.full((len(self.strata), self.study.coding.n_levels), np.inf)
        for (stratum, level), rows in targets.by_curve().items():
            step = math.ceil(len(rows) / _POINTS_FOR_DF)
            contrasts = targets.contrast[rows[::step]]
            df[stratum, level] = np.median([self.clustered.df(stratum, c) for c in contrasts])
        return df

    def covariance(self, targets: Targets) -> np.ndarray:
        """The robust covariance, in the shape of `plain`.

        Where a target's variance has collapsed, a rank-one term raises it to that for independent
        people.
        """
        covariance = np.array([sandwich.covariance for sandwich in self.strata])
        for row in np.flatnonzero(self._collapsed(targets)):
            stratum, contrast = targets.stratum[row], targets.contrast[row]
            direction = self.independent[stratum] @ contrast
            shortfall = max(direction @ contrast - contrast @ covariance[stratum] @ contrast, 0)
            covariance[stratum] += (
                np.outer(direction, direction) * shortfall / (direction @ contrast) ** 2
            )
        return covariance

    def _variance_ratio(self, targets: Targets, covariance: np.ndarray) -> np.ndarray:
        """Each target's variance over that for independent people; NaN if that is unbounded."""
        plain = row_products(targets.contrast, targets.stratum, self.plain)
        other = row_products(targets.contrast, targets.stratum, covariance)
        return other / np.where((plain < EDGE_VARIANCE) & (plain > 0), plain, np.nan)

    def _widening(self, targets: Targets) -> np.ndarray:
        """The square of Student's 95% limit over the normal's."""
        df = self.df(targets)[targets.stratum, targets.level]
        return (t_quantile(df, 0.05) / special.ndtri(0.975)) ** 2

    def _collapsed(self, targets: Targets) -> np.ndarray:
        """Mark the targets whose robust variance is implausibly small."""
        ratio = self._variance_ratio(
            targets, np.array([sandwich.covariance for sandwich in self.strata])
        )
        ratio /= np.maximum(self._variance_ratio(targets, self.independent), 1e-300)
        if (ratio < COLLAPSED).any():
            ratio = ratio * self._widening(targets)
        return ratio < COLLAPSED

    def variance_unidentified(self, targets: Targets) -> np.ndarray:
        """Mark the targets whose variance the clusters cannot show."""
        unseen = self._variance_ratio(
            targets, np.array([sandwich.unseen for sandwich in self.strata])
        )
        return (unseen > _MOST_UNSEEN) | self._collapsed(targets)

    def effects(self, targets: Targets, least: float = 1.0) -> np.ndarray:
        """The design effects, (strata, levels): at `least` that; NaN where no ratio is finite."""
        by_target = self._variance_ratio(targets, self.covariance(targets)) * self._widening(
            targets
        )
        # A few clusters that happen to have few cases also happen to vary little, which would
        # narrow the interval just where it is off.
        exchangeable = np.array([sandwich.exchangeable for sandwich in self.strata])
        by_target = np.maximum(by_target, self._variance_ratio(targets, exchangeable))
        effects = np.full((len(self.strata), self.study.coding.n_levels), np.nan)
        for (stratum, level), rows in targets.by_curve().items():
            effects[stratum, level] = np.maximum(np.median(by_target[rows]), least)
        return effects

    def findings(self, targets: Targets) -> Iterator[Finding]:
        where, size = self.study.strata.where, self.size
        df = self.df(targets)
        corrected = ""
        if np.isfinite(df).any():
            degrees = value_range(df[np.isfinite(df)].clip(max=size).round(1))
            corrected = f", with {self.correction} on {degrees} degrees of freedom"
        if self.name is None:
            yield Fact("Variance", f"robust, by person{corrected}")
            return
        yield Fact("Clusters", f"{size:,} of {self.name!r}{corrected}")
        counts = np.array([sandwich.in_group for sandwich in self.strata])
        if (few := (counts > 0) & (counts < MANY_CLUSTERS)).any():
            place = self.study.place(*np.nonzero(few))
            yield Caution(
                FEW_CLUSTERS,
                f"There are fewer than {MANY_CLUSTERS} clusters in {place}: {counts[few].min()} "
                "at the least. The interval allows for that, but rests on how those few happen "
                "to vary.",
            )
        if (marked := self.variance_unidentified(targets)).any():
            names = self.study.coding.group_names
            levels = np.unique(targets.level[marked])
            what = f" of {first_few(names[level] for level in levels)}" if names else ""
            yield Caution(
                FEW_CLUSTERS,
                f"The clusters cannot show how the VE{what} varies"
                f"{where(targets.stratum[marked])}: "
                "it rests on one cluster, or they all agree. Its interval treats those people as "
                "independent, and may be too narrow.",
            )


def design_effect_note(effects: np.ndarray, roles: Roles | None = None) -> Finding:
    """Say by which design `effects`, of any shape, the counts were divided."""
    if roles is not None and roles.weights is not None:
        what = "weights" if roles.cluster is None else "weights and clusters"
        return Note(
            DESIGN_EFFECT,
            f"The interval allows for {what} by scaling the weighted counts to the information "
            f"that they hold, with a further design effect of {value_range(effects.ravel())}.",
        )
    return Note(
        DESIGN_EFFECT,
        "The interval allows for clusters by dividing the counts by a design effect of "
        f"{value_range(effects.ravel())}.",
    )
