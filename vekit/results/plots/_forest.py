"""Forest plots, with their counts and estimates as columns of text."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd

from vekit.results._summary import fractions, labels, percent, shorten
from vekit.results.plots._axes import (
    COLOURS,
    axes,
    axis_limits,
    literal,
    percent_axis,
    pyplot,
    zero_line,
)

_MOST_LABELS = 80
_LABEL_WIDTH, _LABEL_LINES = 34, 4  # in characters
# In points: the type, a gutter, a line of a label, a row, and the axis.
_SIZE, _GAP, _LINE, _PITCH, _PLOT = 9, 12, 11, 18, 200


def plot_forest(
    estimates: pd.DataFrame,
    counts: dict[str, np.ndarray],
    measure: str,
    ax: Any,
    alpha: float = 0.05,
    n_studies: int | None = None,
) -> Any:
    """A row for each estimate. Any after `n_studies` are a pool and its prediction interval.

    `counts` has events and totals with shape (rows, 2) under each heading.
    """
    pyplot()  # names the missing extra before _width imports matplotlib
    values = estimates[["ve", "lower", "upper"]].to_numpy(copy=True)
    n_studies = n_studies or len(values)
    values[:n_studies][np.isnan(values[:n_studies, 0])] = np.nan
    labelled = np.arange(0, n_studies, -(-n_studies // _MOST_LABELS))
    shown = np.append(labelled, np.arange(n_studies, len(values)))
    names = [_wrapped(name) for name in labels(estimates.index[shown])]
    heights = np.ones(len(values))
    heights[shown] += np.array([name.count("\n") for name in names]) * _LINE / _PITCH
    rows = np.cumsum(heights) - (heights + 1) / 2 + 0.5 * (np.arange(len(values)) >= n_studies)
    left = {heading: fractions(pairs[shown]) for heading, pairs in counts.items()}
    heading = f"VE ({100 * (1 - alpha):.10g}% interval)"
    right = list(map(_estimate, values[shown]))
    widths = [_width(column) + _GAP for column in (names, *([k, *v] for k, v in left.items()))]
    height = (heights[shown].sum() + 1) * _PITCH
    width = sum(widths) + _PLOT + _width([heading, *right]) + 3 * _GAP
    ax = axes(ax, width / 72, 0.9 + height / 72)  # from points to inches

    ve, lower, upper = 100 * values.T
    ax.set(
        xlim=axis_limits(ve, np.concatenate([lower, upper])),
        ylim=(rows[-1] + heights[-1] / 2 + 0.1, -0.6),
    )
    _draw_rows(ax, rows[:n_studies], 100 * values[:n_studies], COLOURS[0])
    if n_studies < len(values):
        _draw_pool(ax, rows[n_studies:], 100 * values[n_studies:])
    zero_line(ax, "x")
    percent_axis(ax, "x", measure)
    ax.spines["left"].set_visible(False)
    ax.set_yticks(rows[shown], list(map(literal, names)), ha="left", fontsize=_SIZE)
    ax.tick_params(axis="y", length=0, pad=sum(widths))
    for next_column, (name, column) in enumerate(left.items(), 2):
        _write(ax, rows[shown], name, column, 0, -sum(widths[next_column:]) - _GAP)
    _write(ax, rows[shown], heading, right, 1, _width([heading, *right]) + _GAP)
    return ax


def _wrapped(name: str) -> str:
    # Words seldom fill a line, so the text is cut a little short of what the lines could hold.
    return "\n".join(textwrap.wrap(shorten(name, _LABEL_LINES * (_LABEL_WIDTH - 6)), _LABEL_WIDTH))


def _estimate(row: np.ndarray) -> str:
    ve, lower, upper = (
        percent(value).replace("-", "\u2212").replace("inf", "\u221e") for value in row
    )
    if np.isnan(row[1]):
        return ve
    return f"({lower} to {upper})" if np.isnan(row[0]) else f"{ve} ({lower} to {upper})"


def _width(texts: list[str]) -> float:
    """In points, with a margin for a heading in bold."""
    from matplotlib.font_manager import FontProperties
    from matplotlib.textpath import text_to_path

    font = FontProperties(size=_SIZE)
    lines = {line for text in texts for line in text.split("\n")}
    return 1.1 * max(text_to_path.get_text_width_height_descent(k, font, False)[0] for k in lines)


def _write(
    ax: Any, rows: np.ndarray, heading: str, column: list[str], side: int, offset: float
) -> None:
    """A column that ends so many points from one side of the axes."""
    style = {
        "textcoords": "offset points",
        "ha": "right",
        "fontsize": _SIZE,
        "annotation_clip": False,
    }
    ax.annotate(
        heading, (side, 1), (offset, 2), "axes fraction", va="bottom", weight="bold", **style
    )
    for row, text in zip(rows, column, strict=True):
        ax.annotate(
            text, (side, row), (offset, 0), ax.get_yaxis_transform(), va="center_baseline", **style
        )


def _inside(ax: Any) -> tuple[float, float]:
    """Where arrows stand."""
    low, high = ax.get_xlim()
    return low + 0.015 * (high - low), high - 0.015 * (high - low)


def _draw_rows(ax: Any, rows: np.ndarray, values: np.ndarray, colour: str) -> None:
    """VE and its limits, (rows, 3) in percent, at the heights `rows`.

    An arrow marks what runs off the axis.
    """
    ve, lower, upper = values.T
    low, high = _inside(ax)
    ax.plot(np.where(ve >= low, ve, np.nan), rows, "s", color=colour, markersize=4.5)
    ax.hlines(rows, np.clip(lower, low, high), np.clip(upper, low, high), color=colour)
    for beyond, end, marker in ((lower < low, low, "<"), (upper > high, high, ">")):
        ax.plot(np.full(beyond.sum(), end), rows[beyond], marker, color=colour, markersize=5)


def _draw_pool(ax: Any, rows: np.ndarray, values: np.ndarray) -> None:
    """A diamond for the pooled estimate, and lines for its interval and any prediction interval."""
    lower, ve, upper = np.clip(values[0, [1, 0, 2]], *_inside(ax))
    ax.fill(
        [lower, ve, upper, ve], rows[0] + np.array([0, 0.32, 0, -0.32]), color=COLOURS[1], zorder=3
    )
    _draw_rows(ax, rows, values * [np.nan, 1, 1], COLOURS[1])
