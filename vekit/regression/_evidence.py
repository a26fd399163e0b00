"""Each VE's likelihood, at any value of what studies share, to compare strata and to pool."""

from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np
from scipy import special

from vekit.numerics._intervals import LikelihoodResult
from vekit.numerics._quasi_random import lattice
from vekit.numerics._result import Targets
from vekit.numerics._roots import Root
from vekit.numerics.posterior._mixture import Mixture
from vekit.numerics.posterior._nodes import Unknowns
from vekit.numerics.posterior._normal_mixture import NormalMixture
from vekit.regression._observation import ObservationModel
from vekit.regression.binomial._fit import find_mle
from vekit.regression.binomial._profile import BinomialMaximum
from vekit.regression.binomial._stacking import BinomialLikelihood

NODES = 32  # each costs a refit; the outermost lie just beyond a 95% interval
_CELLS_AT_ONCE = 20_000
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
class RefittedEvidence:
    """For a `posterior`, whose priors would count once for each study if it were pooled itself.

    The `likelihood` keeps the covariates' vague penalty. With false positives and few cases, it has
    many maxima without that.
    """

    likelihood: BinomialLikelihood
    observed: ObservationModel
    posterior: Mixture

    @property
    def unknowns(self) -> Unknowns:
        """Each stratum has its own distribution of them, and a pool needs one for all."""
        return Unknowns.averaged(
            list(map(self.posterior.unknowns, range(self.likelihood.n_strata)))
        )

    def at(self, targets: Targets, points: np.ndarray, scores: np.ndarray) -> Roots:
        distinct, place = np.unique(points, axis=0, return_inverse=True)
        together = max(1, _CELLS_AT_ONCE // self.likelihood.sizes[targets.stratum].sum())
        parts = np.split(distinct, range(together, len(distinct), together))
        found = [roots for part in parts for roots in self._together(targets, part, scores)]
        return [found[at] for at in place.ravel()]

    def _together(self, targets: Targets, points: np.ndarray, scores: np.ndarray) -> Roots:
        """Each target at each point is a stratum of one model, so that one solve serves all."""
        seen, count, likelihood = self.observed(points), len(points), self.likelihood
        patterns = [self.observed.pattern[likelihood.cells_of(at)] for at in targets.stratum]
        arrays = {
            name: np.hstack(
                [np.broadcast_to(values, seen.floor.shape)[:, at].ravel() for at in patterns]
            )
            for name, values in seen.arrays().items()
        }
        model = likelihood.of_strata(targets.stratum.repeat(count)).observed_as(arrays)
        every = targets[np.arange(len(targets)).repeat(count)]
        every = replace(every, stratum=np.arange(len(every)))
        result = LikelihoodResult(
            BinomialMaximum(model, find_mle(model)), every, None, False, slack=SLACK
        )
        (roots,) = ProfileEvidence(result, bool(model.floor.any())).at(every, points[:1], scores)
        return [roots[at::count] if possible else [] for at, possible in enumerate(seen.valid)]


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
