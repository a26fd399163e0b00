"""Curves, with each time's own estimate as a dot."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from vekit._grouping import add_up
from vekit._messages import warn
from vekit.designs.cohort_matched._fit import SetFit
from vekit.designs.cohort_matched._variance import fits
from vekit.numerics._result import exp
from vekit.numerics.matrix._aliasing import Aliasing
from vekit.regression.binomial._maximum import Maximum
from vekit.regression.terms._curve import Curve
from vekit.regression.terms._terms import Columns
from vekit.regression.terms._times import along_curves
from vekit.results._fitted import Fitted
from vekit.results._summary import labels
from vekit.study._rows import Rows
from vekit.study.tables._coded import Table
from vekit.study.tables._groups import group_rows
from vekit.study.tables._time import dates

_MOST_PANELS = 64
_LINE_POINTS = 100
# Beyond three years of weeks, a curve's neighbouring times are pooled into fewer dots.
_MOST_DOTS, _POOLED_DOTS = 160, 60
# Cases in sets are few on any one day. Their dots are fewer, and need this many to be expected.
_SET_DOTS, _LEAST_EXPECTED = 20, 2.0


@dataclass(frozen=True)
class CurvePicture:
    """Curves at the average covariates, with each time's own estimate as `dots`."""

    curve: Curve
    columns: Columns
    aliasing: Aliasing
    dots: dict[str, np.ndarray]

    def draw(self, fitted: Fitted, ax: Any) -> Any:
        from vekit.results.plots._curves import plot_curves

        curve, strata, names = self.curve, fitted.coding.strata, fitted.coding.group_names
        if len(strata) > _MOST_PANELS:
            warn(f"plot shows the first {_MOST_PANELS} strata only. Draw others from estimates_.")
        at = np.nonzero(curve.n_times[:_MOST_PANELS])
        times = np.linspace(curve.first[at], curve.last[at], _LINE_POINTS, axis=1).ravel()
        stratum, level = (np.repeat(each, _LINE_POINTS) for each in at)
        lines = pd.DataFrame({"stratum": stratum, "level": level, "time": times})
        dots = pd.DataFrame(self.dots)
        if curve.dated:
            lines["time"], dots["time"] = dates(times), dates(self.dots["time"])
        table = Table.of(pd.DataFrame({curve.column: lines["time"]}), tidy=())
        targets = self.columns.targets(Rows(table, stratum, level), self.aliasing, average=True)
        lines["ve"], lines[["lower", "upper"]] = fitted.ve(targets), fitted.limits(targets, 0.05)
        panels = labels(strata.index[:_MOST_PANELS]) if strata.columns else [""]
        groups = list(map(str, names)) if len(names) > 2 else None
        return plot_curves(
            lines, dots, panels, groups, str(curve.column), fitted.wording.measure, ax
        )


def curve_picture(maximum: Maximum | None) -> CurvePicture | None:
    """Each time's own VE is the curve's, moved until it fits that time's counts."""
    if maximum is None or (curve := maximum.model.columns.terms.curve) is None:
        return None
    model, likelihood, cells = maximum.model, maximum.likelihood, maximum.model.study.cells
    trials = cells.trials
    found = trials * likelihood.span
    amounts = cells.events, trials * likelihood.floor, found, found * maximum.fit.risk
    rows, totals = along_curves(cells, curve.column, *amounts)
    contrast = model.columns.targets(rows, model.aliasing, average=True).contrast
    log_ratio = (contrast * maximum.fit.coef[rows.stratum, : contrast.shape[1]]).sum(axis=1)

    times, at = curve.times(rows), (rows.stratum, rows.level)
    share = (times - curve.first[at]) / np.maximum(curve.last[at] - curve.first[at], 1e-300)
    dot = np.where(curve.n_times[at] > _MOST_DOTS, np.floor(_POOLED_DOTS * share), times)
    codes, first = group_rows([*at, dot], len(rows))
    sums = add_up(codes, [*totals, totals[0] * times, totals[0] * log_ratio])
    positive, floor, span, fitted, time, log_ratio = sums[1:] / sums[0]
    seen = np.clip((positive - floor) / span, 0, 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        ve = 1 - exp(log_ratio + likelihood.link(seen) - likelihood.link(fitted / span))
    dots = {"stratum": rows.stratum[first], "level": rows.level[first], "time": time, "ve": ve}
    return CurvePicture(curve, model.columns, model.aliasing, dots)


def set_curve_picture(fit: SetFit) -> CurvePicture | None:
    """Each stretch of time's own VE is the curve's, times its true cases over those fitted."""
    model = fit.model
    if (curve := model.columns.terms.curve) is None:
        return None
    found = []
    for layout, each, coef in zip(model.layouts, fits(fit.maximum), fit.maximum.coef, strict=True):
        members, rows = each.likelihood.members, layout.effects
        cases = np.bincount(members.cases.slot, members.cases.count, len(members.part))
        true, false, cases = (members.by_effect(values) for values in (*each.expected(), cases))
        times, at = curve.times(rows), (rows.stratum, rows.level)
        share = (times - curve.first[at]) / np.maximum(curve.last[at] - curve.first[at], 1e-300)
        dot = np.where(rows.level > 0, np.floor(_SET_DOTS * share.clip(0, 1 - 1e-9)), 0)
        codes, first = group_rows([rows.level, dot], len(rows))
        without = true * exp(-members.effects @ coef)  # the cases to expect at a VE of zero
        seen, expected, time = add_up(codes, [cases - false, without, without * times])
        shown = (rows.level[first] > 0) & (expected > _LEAST_EXPECTED)
        seen, expected, time, first = seen[shown], expected[shown], time[shown], first[shown]
        found.append(
            [rows.stratum[first], rows.level[first], time / expected, 1 - seen.clip(0) / expected]
        )
    columns = map(np.hstack, zip(*found, strict=True))
    dots = dict(zip(["stratum", "level", "time", "ve"], columns, strict=True))
    return CurvePicture(curve, model.columns, model.aliasing, dots)
