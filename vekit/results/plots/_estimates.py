"""The default plot of a fit: posterior densities, or else a forest plot."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import ndimage

from vekit.numerics._result import Posterior
from vekit.results._description import count_columns
from vekit.results._fitted import Fitted
from vekit.results._summary import labels, percent, shorten
from vekit.results.plots._axes import COLOURS, axes, literal, percent_axis, zero_line

_MOST_DENSITIES = 4


def plot_posteriors(estimates: pd.DataFrame, draws: np.ndarray, measure: str, ax: Any) -> Any:
    """A density for each column of `draws`, (draws, VEs), with its 95% interval shaded."""
    ax = axes(ax)
    earlier = len(ax.get_legend_handles_labels()[0])
    names = labels(estimates.index)
    shown = list(ax.get_xlim()) if earlier else []
    for row, (ve, lower, upper) in enumerate(estimates[["ve", "lower", "upper"]].to_numpy()):
        name = f"{shorten(names[row], 30)}: " if len(estimates) > 1 else ""
        colour = COLOURS[(earlier + row) % len(COLOURS)]
        if np.isnan(draws[0, row]):
            ax.plot([], [], color=colour, label=literal(f" {name}not estimable"))
            continue
        x, density = _density(100 * draws[:, row])
        # The space keeps matplotlib from hiding a label that begins with an underscore.
        label = literal(f" {name}{percent(ve)} ({percent(lower)} to {percent(upper)})")
        ax.plot(x, density, color=colour, label=label)
        shown += [x[0], x[-1]]
        inside = (x >= 100 * lower) & (x <= 100 * upper)
        ax.fill_between(x, density, where=inside, color=colour, alpha=0.2, linewidth=0)
    low, high = min(shown, default=0), max(shown, default=100)
    margin = 0.05 * (high - low)
    zero_line(ax, "x")
    # Reaching out to zero would squeeze a posterior far from it into a spike.
    ax.set_xlim((min(low, 0) if low < 2 * (high - low) else low) - margin, max(high, 0) + margin)
    percent_axis(ax, "x", measure)
    ax.set(ylabel="Posterior density", yticks=[])
    ax.autoscale(axis="y")
    ax.set_ylim(bottom=0)
    hides_the_zero_line = {"framealpha": 1, "edgecolor": "none"}
    title = "Estimate (95% interval)"
    ax.legend(fontsize="small", title=title, loc="upper left", **hides_the_zero_line)
    ax.set_ylim(top=ax.dataLim.y1 * (1.15 + 0.08 * (earlier + len(estimates))))
    return ax


def _density(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A grid and a binned kernel density on it, reflected at the ends as VE piles up at 100%."""
    low, first, middle, third, high = np.quantile(
        np.maximum(draws, -1e12), [0.001, 0.25, 0.5, 0.75, 0.999]
    )
    low = max(low, middle - 8 * (third - first))
    high = max(high, low + 1e-6)
    heights, edges = np.histogram(draws, 300, (low, high))
    step = edges[1] - edges[0]
    bandwidth = np.clip(0.12 * (third - first) / step, 1, 30)
    density = ndimage.gaussian_filter1d(heights / (len(draws) * step), bandwidth, mode="reflect")
    return edges[:-1] + step / 2, density


def draw_estimates(fitted: Fitted, ax: Any) -> Any:
    """A few posteriors as densities, and anything else as a forest plot."""
    from vekit.results.plots._forest import plot_forest

    estimates, result = fitted.estimates, fitted.result
    measure = fitted.wording.measure
    few = len(estimates) <= _MOST_DENSITIES and len(fitted.coding.strata) == 1
    if isinstance(result, Posterior) and few and fitted.targets.estimable.any():
        draws = fitted.draws(result)["ve"].to_numpy().reshape(-1, len(estimates))
        return plot_posteriors(estimates, draws, measure, ax)
    return plot_forest(estimates, count_columns(fitted.counts, fitted.wording), measure, ax)
