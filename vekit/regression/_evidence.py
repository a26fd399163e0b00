"""Each VE's likelihood, at any value of what studies share, to compare strata and to pool."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
from scipy import special

from vekit.numerics._intervals import LikelihoodResult
from vekit.numerics._quasi_random import lattice
from vekit.numerics._result import Targets
from vekit.numerics._roots import Root
from vekit.numerics.posterior._conditional import Conditional
from vekit.numerics.posterior._nodes import Observe, Unknowns
from vekit.numerics.posterior._normal_mixture import NormalMixture

NODES = 32  # each costs a refit; the outermost lie just beyond a 95% interval
SLACK = 500  # roots to a thousandth, which takes a quarter of the rounds


def even_levels(dimensions: int) -> np.ndarray:
    """`NODES` points whose every coordinate takes each of as many evenly spaced levels."""
    if not dimensions:
        return np.empty((1, 0))
    ranks = lattice(dimensions, NODES, np.random.default_rng(0)).argsort(axis=0).argsort(axis=0)
    return (ranks + 0.5) / NODES


Roots = list[list[Root]]


class Evidence(Protocol):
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
    """What a fit with a known test has already."""

    result: LikelihoodResult
    false_positives: bool
    unknowns: Unknowns = field(default_factory=Unknowns)

    def at(self, targets: Targets, points: np.ndarray, scores: np.ndarray) -> Roots:
        limits, variances = self.result.log_limits(targets, scores), self.result.variance(targets)
        plain = (
            np.isfinite(limits[:, len(scores) // 2])
            & np.isfinite(variances)
            & (not self.false_positives)
        )
        roots = [Root(scores, *each) for each in zip(limits, variances, plain, strict=True)]
        return [roots] * len(points)


@dataclass(frozen=True)
class LinearisedEvidence:
    """For a mixture of normals, whose means are taken as straight in the unknowns' scores."""

    posterior: NormalMixture

    @property
    def unknowns(self) -> Unknowns:
        return self.posterior.unknowns(0)

    def at(self, targets: Targets, points: np.ndarray, scores: np.ndarray) -> Roots:
        known, asked = (
            np.insert(each, 0, 1, axis=1) for each in (self.unknowns.scores, special.ndtri(points))
        )
        centres, variances = np.empty((len(points), len(targets))), np.empty(len(targets))
        for rows, weight, means, deviations in self.posterior.components(targets):
            root = np.sqrt(weight)[:, None]
            slopes = np.linalg.lstsq(known * root, means.T * root, rcond=None)[0]
            centres[:, rows] = asked @ slopes
            variances[rows] = ((means - (known @ slopes).T) ** 2 + deviations**2) @ weight
        return [
            [Root.normal(scores, *each) for each in zip(row, variances, strict=True)]
            for row in centres
        ]
