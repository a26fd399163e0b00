"""Judging the variation of the counts at the accuracy that they point to.

At the priors' medians, a test that is better or worse than expected leaves a misfit. Taken for
overdispersion, it would widen the interval for an uncertainty that the posterior carries already.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Protocol, TypeVar

import numpy as np
from scipy import special

from vekit.numerics.posterior._conditional import ROUGH, Conditional
from vekit.numerics.posterior._nodes import Observation, Observe, locate
from vekit.regression._dispersion import FEW_DF
from vekit.regression._variance import VarianceEstimate

_NODES, _MOST_ROUNDS = 32, 8
_SETTLED = 0.85  # a dispersion that keeps this share of itself would hardly move the next round


class _HasVariation(Protocol):
    @property
    def variation(self) -> VarianceEstimate: ...


F = TypeVar("F", bound=_HasVariation)


def recentred(
    fit: F,
    strata: Callable[[F], Sequence[Conditional]],
    refit: Callable[[np.ndarray], F],
    observe: Observe,
    unknowns: int,
) -> F:
    """The `refit` where the test's unknowns suit its `strata` best, if its residuals count."""
    variation = fit.variation
    # The unknowns are fitted to the same residuals. They could use up most of a few degrees of
    # freedom, and a dispersion would collapse.
    if not (unknowns and variation.shows_misfit and variation.df.min() >= FEW_DF):
        return fit
    for _ in range(_MOST_ROUNDS):
        # Its own lattice, so that a dispersion does not depend on the seed.
        rng, before = np.random.default_rng(0), fit.variation.dispersion
        proposal = locate(partial(_evidence, strata(fit)), observe, unknowns, rng, size=_NODES)[0]
        fit = refit(special.ndtr(proposal.centre)[None])
        if (fit.variation.dispersion > _SETTLED * before).all():
            break
    return fit


def _evidence(strata: Sequence[Conditional], observation: Observation) -> np.ndarray:
    return np.sum([each.maximum(observation, ROUGH) for each in strata], axis=0)
