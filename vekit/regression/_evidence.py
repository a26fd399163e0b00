"""Each VE's likelihood, at any value of what studies share, to compare strata and to pool.

The likelihood of a log ratio is kept as a `Root`: the log ratios at which its signed likelihood
root takes some normal `scores`, (scores,). What studies share is the test's unknowns. They are
given as `points` of the unit cube, (points, unknowns), whose coordinates are quantiles of their
priors.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from vekit.numerics._intervals import LikelihoodResult
from vekit.numerics._limit_tables import Root
from vekit.numerics._quasi_random import lattice
from vekit.numerics._result import Targets
from vekit.numerics.posterior._conditional import Conditional
from vekit.numerics.posterior._nodes import Observe, Unknowns

NODES = 32  # each costs a refit; the outermost lie just beyond a 95% interval
SLACK = 500  # times the usual tolerance: roots to a thousandth, in a quarter of the iterations


def even_levels(dimensions: int) -> np.ndarray:
    """A Latin hypercube, (`NODES`, dimensions), or one empty point if there are no dimensions."""
    if not dimensions:
        return np.empty((1, 0))
    ranks = lattice(dimensions, NODES, np.random.default_rng(0)).argsort(axis=0).argsort(axis=0)
    return (ranks + 0.5) / NODES


Roots = list[list[Root]]  # by point, then by target


class Evidence(Protocol):
    """The likelihoods of a fit's VEs, and the distribution of the `unknowns` that they share."""

    @property
    def unknowns(self) -> Unknowns: ...

    def at(self, targets: Targets, points: np.ndarray, scores: np.ndarray) -> Roots:
        """The targets' roots at each point of the unit cube; none where the test is impossible."""


class Refittable(Evidence, Protocol):
    """What a posterior keeps of its likelihood, to fit it again at other accuracies."""

    @property
    def observed(self) -> Observe: ...

    def conditionals(self) -> Sequence[Conditional]:
        """Each stratum's regression, with no memory of earlier fits."""


@dataclass(frozen=True)
class ProfileEvidence:
    """For a known test, whose likelihood is the same at every point."""

    result: LikelihoodResult
    false_positives: bool
    unknowns: Unknowns = field(default_factory=Unknowns)

    def at(self, targets: Targets, points: np.ndarray, scores: np.ndarray) -> Roots:
        limits = self.result.log_limits(targets, scores)
        variances = self.result.variance(targets)
        plain = (
            np.isfinite(limits[:, len(scores) // 2])
            & np.isfinite(variances)
            & (not self.false_positives)
        )
        roots = [
            Root(scores, target_limits, variance, is_plain)
            for target_limits, variance, is_plain in zip(limits, variances, plain, strict=True)
        ]
        return [roots] * len(points)
