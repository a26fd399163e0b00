"""The maximum of a likelihood of sets, with its smoothing and the variation around it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from vekit import _progress
from vekit._grouping import add_up
from vekit.designs.cohort_matched._likelihood import SetBatch, SetLikelihood
from vekit.designs.cohort_matched._model import SetModel
from vekit.designs.cohort_matched._variance import SetSandwich, fits, set_variation
from vekit.numerics._intervals import DIVERGED_VARIANCE
from vekit.numerics._maximum import StratumMaxima
from vekit.numerics._result import exp
from vekit.numerics.matrix._bordered import diagonal_of
from vekit.numerics.smoothing._search import Smoothing, choose_smoothing
from vekit.regression._clusters import Clusters
from vekit.regression._coefficients import CoefficientMap, WaldCoefficients
from vekit.regression._driver import Fit
from vekit.regression._variance import VarianceEstimate, VarianceOptions
from vekit.regression.terms._terms import without_diverged_trends
from vekit.results.plots._curves import CurvePicture
from vekit.study.tables._groups import group_rows

# Cases in sets are few on any one day. Their dots are fewer, and need this many to be expected.
_SET_DOTS, _LEAST_EXPECTED = 20, 2.0


@dataclass(frozen=True, kw_only=True)
class SetFit(Fit[SetModel]):
    """`edf` has each stratum's and column's degrees of freedom."""

    maximum: StratumMaxima[SetBatch]
    variation: VarianceEstimate[Clusters]
    edf: np.ndarray

    def coefficients(self, functions: CoefficientMap) -> WaldCoefficients:
        maximum, variation = self.maximum, self.variation
        covariance = maximum.all_covariance * variation.dispersion[:, None, None]
        limit_df = np.full(len(covariance), np.inf)
        if variation.clusters is not None:
            strata = [each for each in variation.clusters.strata if isinstance(each, SetSandwich)]
            covariance = np.array([each.whole for each in strata])
            limit_df = np.array([each.degrees.max() for each in strata])
        rows = map(functions.rows, range(len(covariance)))
        variance = np.array(
            [r.multiply(r @ each).sum(axis=1) for r, each in zip(rows, covariance, strict=True)]
        )
        diverged = diagonal_of(maximum.all_covariance) > DIVERGED_VARIANCE
        df = np.minimum(limit_df, variation.df)
        return WaldCoefficients.with_edges(
            functions, maximum.all_coef, variance, diverged, df, limit_df
        )

    def uncorrected(self) -> StratumMaxima[SetBatch]:
        perfect = self.model.observed.likelihoods
        return penalised_maximum(self.model, perfect, self.variation.dispersion)[0]


def fit_sets(model: SetModel, variance: VarianceOptions) -> SetFit:
    _progress.begin("maximum likelihood")
    likelihoods = model.observed.likelihoods_at(model.unknowns)
    fit = _with_variation(model, variance, *penalised_maximum(model, likelihoods))
    if fit.smoothing is None:
        return fit
    variances = diagonal_of(fit.maximum.all_covariance)
    if (curve := without_diverged_trends(model.columns, variances)) is not None:
        return fit_sets(model.with_curve(curve), variance)
    if ((dispersion := fit.variation.dispersion) == 1).all():
        return fit
    return _with_variation(model, variance, *penalised_maximum(model, likelihoods, dispersion))


def _with_variation(
    model: SetModel, variance: VarianceOptions, maximum: StratumMaxima, smoothing: Smoothing | None
) -> SetFit:
    ridge = 0 if smoothing is None else smoothing.ridge
    edf = (1 - diagonal_of(maximum.all_covariance) * ridge) * ~model.redundant
    variation = set_variation(variance, model, maximum, edf.sum(axis=1))
    return SetFit(model=model, maximum=maximum, smoothing=smoothing, variation=variation, edf=edf)


def penalised_maximum(
    model: SetModel, likelihoods: Sequence[SetLikelihood], dispersion: np.ndarray | float = 1.0
) -> tuple[StratumMaxima, Smoothing | None]:
    """The `dispersion` matters only to the choice of any smoothing."""
    batches, curve = model.batches(likelihoods), model.columns.terms.curve
    if curve is None:
        return StratumMaxima.of(batches, model.columns.n_effects), None
    ones = np.ones(len(batches))
    smoothing, optima = choose_smoothing(
        [(np.array([at]), batch) for at, batch in enumerate(batches)],
        model.columns.smoothing_weights(),
        curve.spline.penalty,
        lambda squares, df: dispersion * ones,
        ones,
    )
    batches = [
        each.with_ridge(ridge[None]) for each, ridge in zip(batches, smoothing.ridge, strict=True)
    ]
    maximum = StratumMaxima.of(batches, model.columns.n_effects, optima)
    return replace(maximum, converged=maximum.converged & smoothing.settled), smoothing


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
