"""What all plots share: the optional import, colours, and an axis of VE in percent."""

from typing import Any

import numpy as np

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
GREY = "#666666"


def pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "plot needs matplotlib. Install the 'plot' extra, vekit[plot], or matplotlib itself."
        ) from error
    return pyplot


def axes(ax: Any, width: float = 6.4, height: float = 4.0) -> Any:
    return pyplot().subplots(figsize=(width, height), layout="constrained")[1] if ax is None else ax


def literal(text: object) -> str:
    """Text that matplotlib will not read as mathematics."""
    return str(text).replace("$", r"\$")


def percent_axis(ax: Any, axis: str, label: str | None = None) -> None:
    """The data are in percent too, so users can add to a plot in the units that they read."""
    getattr(ax, f"{axis}axis").set_major_formatter("{x:g}%")
    getattr(ax, f"{axis}axis").get_major_locator().set_params(nbins=6)
    if label is not None:
        getattr(ax, f"set_{axis}label")(label)
    ax.spines[["top", "right"]].set_visible(False)


def zero_line(ax: Any, axis: str) -> None:
    (ax.axvline if axis == "x" else ax.axhline)(0, color=GREY, linewidth=0.8, zorder=1)


def axis_limits(estimates: np.ndarray, limits: np.ndarray) -> tuple[float, float]:
    """A range in percent that shows zero and the estimates, and is not ruled by one wild limit."""
    estimates, limits = (values[np.isfinite(values)] for values in (estimates, limits))
    typical = np.quantile(estimates, 0.25) if len(estimates) else 0
    low = max(min(limits.min(initial=0), estimates.min(initial=0)), min(-100, 2 * typical))
    high = max(100, min(limits.max(initial=100), 150))
    margin = 0.04 * (high - low)
    return low - margin, high + margin
