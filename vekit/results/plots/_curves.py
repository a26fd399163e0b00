"""Small multiples of VE curves, with a dot for each time's own estimate.

A dot is the curve's log ratio at that time, plus the residual on the scale of the link g:

    1 - VE = exp(log ratio + g(observed risk) - g(fitted risk))

The observed risk is corrected for the test: it is (share positive - floor) / span, kept within [0,
1], where the likelihood has P(positive) = floor + span * risk.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from vekit._findings import Code, warn
from vekit._grouping import add_up
from vekit.numerics._result import exp
from vekit.numerics.matrix._aliasing import Aliasing
from vekit.regression.binomial._fit import BinomialFit
from vekit.regression.terms._curve import Curve
from vekit.regression.terms._terms import Columns
from vekit.regression.terms._times import along_curves
from vekit.results._fitted import Fitted
from vekit.results._summary import labels, shorten
from vekit.results.plots._axes import COLOURS, axis_limits, literal, percent_axis, pyplot, zero_line
from vekit.study._rows import Rows
from vekit.study.tables._coded import Table
from vekit.study.tables._groups import group_rows
from vekit.study.tables._time import dates

_STYLES = ("-", "--", ":", "-.")
_MOST_PANELS = 64
_LINE_POINTS = 100
# Beyond three years of weeks, a curve's neighbouring times are pooled into fewer dots.
_MOST_DOTS, _POOLED_DOTS = 160, 60

PLOT_TRUNCATED = Code(
    "plot_truncated",
    meaning="The plot leaves out some strata. The estimates are not affected.",
    rule=f"`plot` is asked for the curves of more than {_MOST_PANELS} strata.",
    action="Draw the other strata from `estimates_`, or fit fewer at a time.",
)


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
    low, high = axis_limits(100 * lines["ve"].to_numpy(), 100 * lines["lower"].to_numpy())
    for number, ((stratum, level), line) in enumerate(lines.groupby(["stratum", "level"])):
        names = [panels[stratum]] if shared else []
        if groups:
            names.append(groups[level])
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
    single = line["time"].nunique() == 1  # a line or band of no length would be invisible
    marker = "_" if single else None
    ax.plot(line["time"], ve, color=colour, linestyle=dashes, marker=marker, label=label)
    ax.fill_between(
        line["time"], lower, upper, color=colour, alpha=0.2, linewidth=3 if single else 0
    )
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


@dataclass(frozen=True)
class CurvePicture:
    """Curves at the average covariates, with each time's own estimate.

    `dots` has arrays of ``stratum``, ``level``, ``time`` and ``ve``, each with shape (dots,).
    """

    curve: Curve
    columns: Columns
    aliasing: Aliasing
    dots: dict[str, np.ndarray]

    def draw(self, fitted: Fitted, ax: Any) -> Any:
        curve, strata, names = self.curve, fitted.coding.strata, fitted.coding.group_names
        if len(strata) > _MOST_PANELS:
            warn(
                PLOT_TRUNCATED,
                f"plot shows the first {_MOST_PANELS} strata only, of {len(strata):,}. Draw others "
                "from estimates_.",
            )
        curves = np.nonzero(curve.n_times[:_MOST_PANELS])
        times = np.linspace(curve.first[curves], curve.last[curves], _LINE_POINTS, axis=1).ravel()
        stratum, level = (np.repeat(codes, _LINE_POINTS) for codes in curves)
        lines = pd.DataFrame({"stratum": stratum, "level": level, "time": times})
        dots = pd.DataFrame(self.dots)
        if curve.dated:
            lines["time"], dots["time"] = dates(times), dates(self.dots["time"])
        table = Table.of(pd.DataFrame({curve.column: lines["time"]}), tidy=())
        targets = self.columns.targets(Rows(table, stratum, level), self.aliasing, average=True)
        lines["ve"] = fitted.ve(targets)
        lines[["lower", "upper"]] = fitted.limits(targets, 0.05)
        panels = labels(strata.index[:_MOST_PANELS]) if strata.columns else [""]
        groups = list(map(str, names)) if len(names) > 2 else None
        return plot_curves(
            lines, dots, panels, groups, str(curve.column), fitted.wording.measure, ax
        )


def curve_picture(fit: BinomialFit | None) -> CurvePicture | None:
    """The picture of a binomial fit, or None if it has no curve."""
    curve = None if fit is None else fit.model.columns.terms.curve
    if fit is None or curve is None:
        return None
    model, likelihood, cells = fit.model, fit.likelihood, fit.model.study.cells
    trials = cells.trials
    detectable = trials * likelihood.span
    # The totals have shape (5, times): the people, and then these four amounts.
    rows, totals = along_curves(
        cells,
        curve.column,
        cells.events,
        trials * likelihood.floor,
        detectable,
        detectable * fit.mle.risk,
    )
    contrast = model.columns.targets(rows, model.aliasing, average=True).contrast
    log_ratio = (contrast * fit.mle.coef[rows.stratum, : contrast.shape[1]]).sum(axis=1)

    times = curve.times(rows)
    group = (rows.stratum, rows.level)
    share = (times - curve.first[group]) / np.maximum(
        curve.last[group] - curve.first[group], 1e-300
    )
    dot = np.where(curve.n_times[group] > _MOST_DOTS, np.floor(_POOLED_DOTS * share), times)
    codes, first = group_rows([*group, dot], len(rows))
    sums = add_up(codes, [*totals, totals[0] * times, totals[0] * log_ratio])
    positive, floor, span, fitted, time, log_ratio = sums[1:] / sums[0]  # means per person
    observed = np.clip((positive - floor) / span, 0, 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        ve = 1 - exp(log_ratio + likelihood.link(observed) - likelihood.link(fitted / span))
    dots = {"stratum": rows.stratum[first], "level": rows.level[first], "time": time, "ve": ve}
    return CurvePicture(curve, model.columns, model.aliasing, dots)
