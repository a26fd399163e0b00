"""The picture of a curve that was fitted to sets, with each stretch of time's own VE as a dot."""

import numpy as np

from vekit._grouping import add_up
from vekit.designs.cohort_matched._fit import SetFit
from vekit.designs.cohort_matched._variance import fits
from vekit.numerics._result import exp
from vekit.results.plots._curves import CurvePicture
from vekit.study.tables._groups import group_rows

# Any one day has few cases, so a curve's dots each stand for a bin of time.
_N_BINS = 20
_LEAST_EXPECTED = 2.0  # a bin is shown if it expects more cases than this at a VE of 0


def set_curve_picture(fit: SetFit) -> CurvePicture | None:
    """The curve, with a dot at 1 - O / E for each level's bins of time.

    O is the bin's cases less the false positives expected, and E is its fitted true cases, each
    divided by its fitted ratio. That is the number to expect at a VE of 0.
    """
    model = fit.model
    if (curve := model.columns.terms.curve) is None:
        return None
    of_strata = []
    for layout, evaluation, coef in zip(
        model.layouts, fits(fit.maximum), fit.maximum.coef, strict=True
    ):
        members, rows = evaluation.likelihood.members, layout.effects
        cases = members.by_effect(
            np.bincount(members.cases.slot, members.cases.count, len(members.part))
        )
        true, false = map(members.by_effect, evaluation.expected())
        times = curve.times(rows)
        start = curve.first[rows.stratum, rows.level]
        end = curve.last[rows.stratum, rows.level]
        share = (times - start) / np.maximum(end - start, 1e-300)
        time_bin = np.where(rows.level > 0, np.floor(_N_BINS * share.clip(0, 1 - 1e-9)), 0)
        codes, first = group_rows([rows.level, time_bin], len(rows))
        at_no_effect = true * exp(-members.effects @ coef)
        observed, expected, time = add_up(
            codes, [cases - false, at_no_effect, at_no_effect * times]
        )
        shown = (rows.level[first] > 0) & (expected > _LEAST_EXPECTED)
        mean_time = time[shown] / expected[shown]
        ve = 1 - observed[shown].clip(0) / expected[shown]
        of_strata.append([rows.stratum[first[shown]], rows.level[first[shown]], mean_time, ve])
    columns = map(np.hstack, zip(*of_strata, strict=True))
    dots = dict(zip(["stratum", "level", "time", "ve"], columns, strict=True))
    return CurvePicture(curve, model.columns, model.aliasing, dots)
