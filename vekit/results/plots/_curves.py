"""Small multiples of VE curves."""

from typing import Any

import numpy as np
import pandas as pd

from vekit.results._summary import shorten
from vekit.results.plots._axes import COLOURS, literal, percent_axis, pyplot, ve_limits, zero_line

_STYLES = ("-", "--", ":", "-.")


def plot_curves(
    lines: pd.DataFrame,
    points: pd.DataFrame,
    panels: list[str],
    groups: list[str] | None,
    time: str,
    measure: str,
    ax: Any,
) -> Any:
    """Both frames have `stratum`, `level`, `time` and `ve`; `lines` has the band too."""
    result = _grid(len(panels), time, measure) if ax is None else ax
    axes = np.ravel(result)
    shared = len(axes) == 1 < len(panels)
    if not shared and len(axes) < len(panels):
        raise ValueError(f"There are {len(panels)} strata and {len(axes)} axes. Pass one for each.")
    low, high = ve_limits(100 * lines["ve"].to_numpy(), 100 * lines["lower"].to_numpy())
    for number, ((stratum, level), line) in enumerate(lines.groupby(["stratum", "level"])):
        names = [panels[stratum]] * shared + ([groups[level]] if groups else [])
        raw = points[(points["stratum"] == stratum) & (points["level"] == level)]
        label = literal(" " + shorten(" / ".join(names), 40)) if names else None
        _draw(
            axes[0 if shared else stratum], line, raw, number if shared else level - 1, label, low
        )
    for panel, title in zip(axes, [""] if shared else panels, strict=False):
        panel.set_ylim(low, high)
        panel.set_title(literal(shorten(title, 30)), fontsize="small")
        zero_line(panel, "y")
        percent_axis(panel, "y")
        if ax is not None or len(panels) == 1:
            panel.set(xlabel=literal(time), ylabel=f"{measure}, with 95% band")
        if lines["time"].dtype.kind == "M":
            _date_axis(panel, 4 if len(axes) > 1 else 8)
    if shared or groups:
        axes[0].legend(frameon=False, fontsize="x-small")
    return result


def _draw(
    ax: Any, line: pd.DataFrame, raw: pd.DataFrame, style: int, label: Any, low: float
) -> None:
    colour = COLOURS[style % len(COLOURS)]
    # Infinite limits are drawn to beyond the edge of the panel.
    ve, lower, upper = np.maximum(100 * line[["ve", "lower", "upper"]].to_numpy().T, 2 * low - 100)
    dashes = _STYLES[style // len(COLOURS) % len(_STYLES)]
    single = "_" if line["time"].nunique() == 1 else None
    ax.plot(line["time"], ve, color=colour, linestyle=dashes, marker=single, label=label)
    ax.fill_between(line["time"], lower, upper, color=colour, alpha=0.2, linewidth=3 * bool(single))
    values = 100 * raw["ve"].to_numpy()
    dots = {"color": colour, "alpha": 0.55, "linestyle": "none", "markeredgewidth": 0}
    ax.plot(raw["time"][values >= low], values[values >= low], marker="o", markersize=3, **dots)
    below = raw["time"][values < low]
    ax.plot(below, np.full(len(below), low), marker=7, markersize=4, clip_on=not len(below), **dots)


def _grid(count: int, time: str, measure: str) -> Any:
    columns = int(np.ceil(np.sqrt(count)))
    rows = -(-count // columns)
    size = (6.4, 4.0) if count == 1 else (0.8 + 2.5 * columns, 0.7 + 1.9 * rows)
    figure, axes = pyplot().subplots(
        rows, columns, figsize=size, sharex=True, sharey=True, layout="constrained", squeeze=False
    )
    if count == 1:
        return axes[0, 0]
    for spare in range(count, axes.size):
        axes.flat[spare].remove()
        axes.flat[spare - columns].tick_params(labelbottom=True)
    figure.supxlabel(literal(time))
    figure.supylabel(f"{measure}, with 95% band")
    return axes.ravel()[:count]


def _date_axis(ax: Any, ticks: int) -> None:
    from matplotlib import dates

    locator = dates.AutoDateLocator(minticks=2, maxticks=ticks + 2)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
