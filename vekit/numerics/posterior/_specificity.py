"""How well each specificity fits the regression, which the first stage does not ask.

Let l(z) be the regression's largest log-likelihood, with its priors and penalties, when one unknown
of the specificity is at z and the other unknowns are at their medians. With z at a few quantiles of
the first stage, from 0.001 to 0.999,

    gain = max of l(z) - max of l(z) within the central 95%.

A large gain says that the regression conflicts with the first stage.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import interpolate, special

from vekit.numerics.posterior._conditional import ROUGH, Conditional
from vekit.numerics.posterior._first_stage import FirstStage
from vekit.numerics.posterior._mixture import Mixture
from vekit.numerics.posterior._nodes import Observe, Unknowns

# The quantiles of the first stage at which the model is fitted, and which lie in its central 95%.
_LEVELS = np.array([0.001, 0.006, 0.025, 0.5, 0.975, 0.994, 0.999])
_CENTRAL = np.abs(_LEVELS - 0.5) < 0.48


@dataclass(frozen=True)
class SpecificityProfile:
    """The largest `gain` along any unknown of the specificity.

    `higher` says that the specificity with that gain is above the central 95%. `best` is the point
    of the unit cube that fits best, one unknown at a time, with shape (1, unknowns).
    """

    gain: float
    higher: bool
    best: np.ndarray

    @classmethod
    def of(cls, strata: Sequence[Conditional], observe: Observe, unknowns: Unknowns) -> Self:
        """Profile the summed log-likelihood of `strata` that share these `unknowns`."""
        scores = unknowns.score_quantiles(_LEVELS[:, None])
        medians = scores[len(scores) // 2]
        gain = 0.0
        higher = False
        best = medians.copy()
        for axis, column in enumerate(scores.T):
            along_axis = np.where(np.arange(len(best)) == axis, scores, medians)
            observation = observe(special.ndtr(along_axis))
            report = observation.report
            sp = np.sum([report[name] for name in report if name.startswith("sp")], axis=0)
            if np.ptp(sp) < 1e-12:  # this unknown does not move the specificity
                continue
            if not (observation.valid.all() and (np.diff(column) > 0).all()):
                continue
            values = np.sum([stratum.maximum(observation, ROUGH) for stratum in strata], axis=0)
            excess = values.max() - values[_CENTRAL].max()
            if excess > gain:
                gain = excess
                higher = bool(sp[values.argmax()] > np.median(sp))
            fine = np.linspace(column[0], column[-1], 200)
            best[axis] = fine[interpolate.CubicSpline(column, values)(fine).argmax()]
        return cls(gain, higher, special.ndtr(best)[None])


def profile_specificity(
    stage: FirstStage, strata: Sequence[Conditional], posterior: Mixture
) -> tuple[SpecificityProfile, ...]:
    """A profile for each stratum, or one for all where they share the first `stage`."""
    if stage.feedback or not stage.n_unknowns:
        return ()
    groups = [[stratum] for stratum in strata] if stage.by_stratum else [list(strata)]
    return tuple(
        SpecificityProfile.of(group, stage.observe_all, posterior.unknowns(number))
        for number, group in enumerate(groups)
    )
