"""How well each specificity fits the regression, which the first stage does not ask."""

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
    """The largest log-likelihood along each unknown of the specificity, the rest at their medians.

    `gain` is by how much a value beyond the first stage's central 95% fits better than any within
    it, and `higher` says that this specificity is above them. `best` is the point of the unit cube
    that fits best.
    """

    gain: float
    higher: bool
    best: np.ndarray

    @classmethod
    def of(cls, strata: Sequence[Conditional], observe: Observe, unknowns: Unknowns) -> Self:
        """For `strata` that share these `unknowns`."""
        scores = unknowns.score_quantiles(_LEVELS[:, None])
        medians = scores[len(scores) // 2]
        gain, higher, best = 0.0, False, medians.copy()
        for axis, column in enumerate(scores.T):
            seen = observe(special.ndtr(np.where(np.arange(len(best)) == axis, scores, medians)))
            sp = np.sum([v for name, v in seen.report.items() if name.startswith("sp")], axis=0)
            if np.ptp(sp) < 1e-12 or not (seen.valid.all() and (np.diff(column) > 0).all()):
                continue
            values = np.sum([each.maximum(seen, ROUGH) for each in strata], axis=0)
            if (excess := values.max() - values[_CENTRAL].max()) > gain:
                gain, higher = excess, bool(sp[values.argmax()] > np.median(sp))
            fine = np.linspace(column[0], column[-1], 200)
            best[axis] = fine[interpolate.CubicSpline(column, values)(fine).argmax()]
        return cls(gain, higher, special.ndtr(best)[None])


def profile_specificity(
    stage: FirstStage, strata: Sequence[Conditional], posterior: Mixture
) -> tuple[SpecificityProfile, ...]:
    """For each stratum, or for all together where they share the first `stage`."""
    if stage.feedback or not stage.n_unknowns:
        return ()
    groups = [[each] for each in strata] if stage.by_stratum else [list(strata)]
    return tuple(
        SpecificityProfile.of(group, stage.observe_all, posterior.unknowns(at))
        for at, group in enumerate(groups)
    )
