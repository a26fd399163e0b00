"""Posterior densities, the overlap of groups, and risks by the number of contacts."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import ndimage

from vekit.results._summary import labels, percent, shorten
from vekit.results.plots._axes import COLOURS, axes, literal, percent_axis, zero_line


def plot_posteriors(estimates: pd.DataFrame, draws: np.ndarray, measure: str, ax: Any) -> Any:
    """A density for each column of `draws`, with its 95% interval shaded."""
    ax = axes(ax)
    earlier = len(ax.get_legend_handles_labels()[0])
    names = labels(estimates.index)
    shown = list(ax.get_xlim()) if earlier else []
    for at, (ve, lower, upper) in enumerate(estimates[["ve", "lower", "upper"]].to_numpy()):
        name = f"{shorten(names[at], 30)}: " if len(estimates) > 1 else ""
        colour = COLOURS[(earlier + at) % len(COLOURS)]
        if np.isnan(draws[0, at]):
            ax.plot([], [], color=colour, label=literal(f" {name}not estimable"))
            continue
        x, density = _density(100 * draws[:, at])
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
    """A binned kernel estimate, reflected at the ends because VE piles up at 100%."""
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


def plot_overlap(people: np.ndarray, names: list[str], ax: Any) -> Any:
    """A histogram for each group, whose `people` are in even bins of a chance."""
    ax, edges = axes(ax), np.linspace(0, 100, people.shape[1] + 1)
    for at, (counts, name) in enumerate(zip(people, names, strict=True)):
        shares, colour = 100 * counts / max(counts.sum(), 1e-300), COLOURS[at % len(COLOURS)]
        ax.stairs(shares, edges, color=colour, fill=True, alpha=0.2)
        ax.stairs(shares, edges, color=colour, label=literal(f" {shorten(name, 40)}"))
    percent_axis(
        ax, "x", literal(f"Fitted chance of '{shorten(names[0], 30)}', given a negative test")
    )
    percent_axis(ax, "y", "Share of the group")
    ax.legend(frameon=False, fontsize="small")
    return ax


def plot_contacts(tables: list[pd.DataFrame], ax: Any) -> Any:
    """The risk by each kind of contact, averaged over the other kind. Dots grow with the people."""
    ax = axes(ax)
    most = max(table["people"].to_numpy().max(initial=1) for table in tables)
    names = ("Infected, unvaccinated contacts", "Vaccinated contacts")
    for table, name, colour, marker in zip(tables, names, COLOURS[1::-1], "os", strict=True):
        ax.plot(table.index, 100 * table["fitted"], color=colour, label=f"{name}: fitted")
        sizes = 6 + 90 * np.sqrt(table["people"] / most)
        ax.scatter(
            table.index,
            100 * table["observed"],
            sizes,
            colour,
            marker=marker,
            alpha=0.6,
            label=f"{name}: observed",
        )
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.set_xlabel("Number of contacts")
    zero_line(ax, "y")
    percent_axis(ax, "y", "Risk of a positive test")
    ax.legend(frameon=False, fontsize="small")
    return ax
