"""How far the groups of a doubly robust fit overlap."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from vekit.designs.doubly_robust._crossfit import CrossFit
from vekit.results._fitted import Fitted
from vekit.results.plots._estimates import draw_estimates

_OVERLAP_BINS = 40


@dataclass(frozen=True)
class OverlapPicture:
    """Each level's `people`, in even bins of their fitted chance of being in the reference."""

    people: np.ndarray

    @classmethod
    def of(cls, fit: CrossFit) -> "OverlapPicture":
        people = np.zeros((fit.study.coding.n_levels, _OVERLAP_BINS))
        for rows in fit.predictions:
            chance = rows.propensity[0] * (rows.present[0] == 0)
            bins = (chance * _OVERLAP_BINS).astype(int).clip(max=_OVERLAP_BINS - 1)
            np.add.at(people, (rows.present[rows.level], bins), rows.people)
        return cls(people)

    def draw(self, fitted: Fitted, ax: Any) -> Any:
        return draw_estimates(fitted, ax)

    def draw_overlap(self, fitted: Fitted, ax: Any) -> Any:
        from vekit.results.plots._density import plot_overlap

        return plot_overlap(self.people, list(map(str, fitted.coding.group_names)), ax)
