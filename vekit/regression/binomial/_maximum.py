"""The maximum of a regression's likelihood, with its smoothing and the variation around it."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from vekit import _progress
from vekit.numerics._intervals import ENDLESS
from vekit.numerics._result import Result
from vekit.regression._dispersion import (
    Squares,
    check_overdispersion,
    check_wild_cells,
    estimate_dispersion,
)
from vekit.regression._variance import Variance, Variation
from vekit.regression.binomial._fit import Fit, Smoothed, fit_model, smooth
from vekit.regression.binomial._model import Regression
from vekit.regression.binomial._residuals import ample_squares, sum_residuals
from vekit.regression.binomial._sandwich import BinomialClusters
from vekit.regression.binomial._stacking import Model
from vekit.regression.terms._curve import Curve
from vekit.regression.terms._terms import Columns
from vekit.study._study import Study


@dataclass(frozen=True)
class Maximum:
    """`likelihood` has any smoothing penalty. A curve with no finite trend is flat in `model`.

    `rank` is each stratum's effective number of coefficients.
    """

    model: Regression
    likelihood: Model
    fit: Fit
    rank: np.ndarray
    variation: Variation[BinomialClusters]
    smoothed: Smoothed | None = None


def find_maximum(model: Regression, variance: Variance) -> Maximum:
    _progress.begin("maximum likelihood")
    likelihood, fit, smoothed = penalised_fit(model, variance)
    curved = smoothed is not None
    if curved and (curve := without_endless_trends(model.columns, fit.variances)) is not None:
        terms = replace(model.columns.terms, curve=curve)
        return find_maximum(model.with_terms(terms), variance)
    if fit.profiled is not None:  # checks and pictures need the false positives as fitted
        floor, span = fit.profiled.floor, fit.profiled.span
        likelihood = replace(likelihood, floor=floor, span=span)
        model = replace(model, likelihood=replace(model.likelihood, floor=floor, span=span))
    rank = model.aliasing.rank if smoothed is None else smoothed.edf.sum(axis=1)
    variation = estimate_variation(variance, model.study, likelihood, fit, rank, fletcher=curved)
    return Maximum(model, likelihood, fit, rank, variation, smoothed)


def without_endless_trends(columns: Columns, variances: np.ndarray) -> Curve | None:
    """The curves, made flat where a trend has run to an edge; None if none has."""
    if (curve := columns.terms.curve) is None:
        return None
    endless = np.zeros(curve.width.shape, bool)
    endless[:, 1:] = variances[:, columns.curve_columns][:, :: curve.size] > ENDLESS
    endless &= curve.width > 0
    return replace(curve, flat=curve.flat | endless) if endless.any() else None


def penalised_fit(model: Regression, variance: Variance) -> tuple[Model, Fit, Smoothed | None]:
    """The likelihood with any smoothing chosen, and its fit."""
    likelihood = model.likelihood
    if (curve := model.columns.terms.curve) is None:
        return likelihood, fit_model(likelihood), None
    weights = model.columns.smoothing_weights()
    observations = likelihood.total(model.study.cells.copies)
    least = float(likelihood.periods is not None and variance.is_estimated)

    def dispersion(squares: np.ndarray, freedom: np.ndarray) -> np.ndarray:
        return np.maximum(variance.pooled(squares, freedom), least)

    smoothed = smooth(likelihood, weights, curve.spline.penalty, dispersion, observations)
    return smoothed.model, smoothed.fit, smoothed


def uncorrected_ratios(
    model: Regression, variance: Variance, estimate: Callable[[Model, Fit], Result]
) -> np.ndarray | None:
    """What the study would give if its test were taken as perfect; None if it has no test."""
    if not model.study.has_test:
        return None
    _progress.begin("the uncorrected fit")
    likelihood, fit, _ = penalised_fit(model.with_perfect_test(), variance)
    return model.targets.ask(lambda targets: estimate(likelihood, fit).ratio(targets))


def estimate_variation(
    variance: Variance, study: Study, model: Model, fit: Fit, rank: np.ndarray, fletcher: bool
) -> Variation[BinomialClusters]:
    """By Pearson's estimate, as R's glm gives, or Fletcher's, as mgcv does."""
    copies, by_stratum = study.cells.copies, variance.by_stratum
    if variance.cluster is not None:
        clusters = BinomialClusters.of(variance.cluster, study, model, fit)
        return Variation.fixed(variance, fit.covariance, clusters)
    if variance.adds_nothing:
        over = check_overdispersion(Squares(*ample_squares(model, fit, rank, copies)), "binomial")
        return Variation.fixed(variance, fit.covariance, None, over)
    if not variance.is_estimated:
        return Variation.fixed(variance, fit.covariance)
    found = sum_residuals(model, fit, rank, copies)
    pearson = used = Squares(found.squares, found.freedom, by_stratum)
    if fletcher:
        separate, shared = found.fletcher()
        used = replace(pearson, total=separate if by_stratum else shared)
    sparse, sampled = found.sparse(by_stratum) & (not fletcher), model.periods is not None
    dispersion, findings = estimate_dispersion(used, sparse, study.strata, sampled)
    rows = study.cells.table.index
    findings += check_wild_cells(pearson, found.each, model.stratum, rows, study.strata)
    return Variation(
        variance, dispersion, fit.covariance, None, (*findings,), used.freedom, sampled
    )
