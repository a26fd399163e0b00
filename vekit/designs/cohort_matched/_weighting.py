"""Probability weights in a cohort: the scale that they are given.

A weight multiplies its row's events and its risk (Binder 1992, Biometrika 79, 139-147), and
`_variance` has the sandwich. Smoothing, priors and checks also depend on how large the counts are.
A cohort's information lies in its events, however its follow-up is cut into rows. Let W_l and S_l
be the sums of w and of w^2 over the events in exposure level l. A crude log ratio has the variance
S_0 / W_0^2 + S_l / W_l^2, so its weighted counts have their real information once multiplied by

    c_l = (1 / W_0 + 1 / W_l) / (S_0 / W_0^2 + S_l / W_l^2).

Each stratum takes its largest c_l, and the other levels then have design effects above 1. A level
with no events has a profile interval and no sandwich, so the factor is at most that level's
sum w t / sum w^2 t, where t is person-time. Equal weights become 1.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from vekit._findings import Finding
from vekit.study._coding import Screen
from vekit.study._rows import Cells

PERSON = "person"  # as follow_up names it

# From cells to their events and their person-time, each of shape (cells,).
Amounts = Callable[[Cells], tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True)
class ScaledWeights:
    """A design's `screen`, after which any weights are scaled, in ``fit`` and ``score`` alike."""

    screen: Screen
    amounts: Amounts

    def __call__(self, cells: Cells) -> tuple[Cells, list[Finding]]:
        cells, findings = self.screen(cells)
        if cells.weights is None or not len(cells):
            return cells, findings
        cells = _by_outcome(cells)
        assert cells.weights is not None
        scale = _scale(cells, *self.amounts(cells))[cells.stratum]
        weights = replace(cells.weights, squares=cells.weights.squares * scale**2)
        events, non_events = cells.events * scale, cells.non_events * scale
        return replace(cells, events=events, non_events=non_events, weights=weights), findings


def typical_weights(cells: Cells) -> np.ndarray:
    """Each cell's sum w^2 / sum w, which is 1 without weights: (cells,)."""
    if cells.weights is None:
        return np.ones(len(cells))
    return cells.weights.squares.sum(axis=0) / cells.trials.clip(1e-300)


def _by_outcome(cells: Cells) -> Cells:
    """With events and non-events in separate cells, so that a cell's rows have the same score."""
    mixed = (cells.events > 0) & (cells.non_events > 0)
    if not mixed.any():
        return cells
    source = np.repeat(np.arange(len(cells)), 1 + mixed)
    is_second = np.append(False, np.diff(source) == 0)
    kept = np.array([~is_second, is_second | ~mixed[source]])
    cells = cells.take(source)
    assert cells.weights is not None
    weights = cells.weights.kept(kept)
    events, non_events = cells.events * kept[0], cells.non_events * kept[1]
    return replace(cells, events=events, non_events=non_events, weights=weights)


def _scale(cells: Cells, events: np.ndarray, time: np.ndarray) -> np.ndarray:
    """Each stratum's factor c, from the cells' weighted `events` and `time`: (strata,)."""
    n_strata, n_levels = int(cells.stratum.max()) + 1, int(cells.level.max()) + 1
    group = cells.stratum.astype(np.intp) * n_levels + cells.level
    typical = typical_weights(cells)
    sums, squares, time_sums, time_squares = (
        np.bincount(group, values, n_strata * n_levels).reshape(n_strata, n_levels)
        for values in (events, events * typical, time, time * typical)
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        plain, robust = 1 / sums, squares / sums**2
        # NaN where either level has no events.
        of_ratios = (plain[:, :1] + plain[:, 1:]) / (robust[:, :1] + robust[:, 1:])
        of_levels = np.where(sums > 0, np.nan, time_sums / time_squares)
        overall = sums.sum(axis=1) / squares.sum(axis=1)
    largest = np.fmax.reduce(of_ratios, axis=1, initial=np.nan)
    scale = np.fmin(largest, np.fmin.reduce(of_levels, axis=1))
    return np.where(np.isnan(scale), np.nan_to_num(overall, nan=1), scale)
