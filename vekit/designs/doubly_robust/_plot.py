"""How far the groups of a doubly robust fit overlap."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from vekit.designs.doubly_robust._crossfit import CrossFit
from vekit.results._fitted import Fitted
from vekit.results._summary import shorten
from vekit.results.plots._axes import COLOURS, axes, literal, percent_axis
from vekit.results.plots._estimates import draw_estimates

_OVERLAP_BINS = 40


@dataclass(frozen=True)
class OverlapPicture:
    """`people`, (levels, bins), counts each level by its propensity for the reference level."""

    people: np.ndarray

    @classmethod
    def of(cls, fit: CrossFit) -> "OverlapPicture":
        people = np.zeros((fit.study.coding.n_levels, _OVERLAP_BINS))
        for rows in fit.predictions:
            has_reference = rows.present[0] == 0
            chance = rows.propensity[0] if has_reference else np.zeros(len(rows.people))
            bins = (chance * _OVERLAP_BINS).astype(int).clip(max=_OVERLAP_BINS - 1)
            np.add.at(people, (rows.present[rows.level], bins), rows.weighted)
        return cls(people)

    def draw(self, fitted: Fitted, ax: Any) -> Any:
        return draw_estimates(fitted, ax)

    def draw_overlap(self, fitted: Fitted, ax: Any) -> Any:
        return plot_overlap(self.people, list(map(str, fitted.coding.group_names)), ax)


def plot_overlap(people: np.ndarray, names: list[str], ax: Any) -> Any:
    """A histogram for each row of `people`, whose bins divide 0 to 100% evenly."""
    ax = axes(ax)
    edges = np.linspace(0, 100, people.shape[1] + 1)
    for level, (counts, name) in enumerate(zip(people, names, strict=True)):
        shares = 100 * counts / max(counts.sum(), 1e-300)
        colour = COLOURS[level % len(COLOURS)]
        ax.stairs(shares, edges, color=colour, fill=True, alpha=0.2)
        ax.stairs(shares, edges, color=colour, label=literal(f" {shorten(name, 40)}"))
    percent_axis(
        ax, "x", literal(f"Fitted chance of '{shorten(names[0], 30)}', given a negative test")
    )
    percent_axis(ax, "y", "Share of the group")
    ax.legend(frameon=False, fontsize="small")
    return ax
