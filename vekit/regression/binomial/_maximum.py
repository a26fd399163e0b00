"""The maximum of a regression's likelihood, with its smoothing and the variation around it."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from vekit import _progress
from vekit.numerics._intervals import DIVERGED_VARIANCE
from vekit.numerics._result import Result
from vekit.regression._dispersion import (
    PearsonStatistic,
    check_overdispersion,
    check_wild_cells,
    estimate_dispersion,
)
from vekit.regression._variance import VarianceEstimate, VarianceOptions
from vekit.regression.binomial._fit import BinomialMLE, Smoothed, find_mle, smooth
from vekit.regression.binomial._model import BinomialModel
from vekit.regression.binomial._residuals import ample_squares, sum_residuals
from vekit.regression.binomial._sandwich import BinomialClusters
from vekit.regression.binomial._stacking import BinomialLikelihood
from vekit.regression.terms._curve import Curve
from vekit.regression.terms._terms import Columns
from vekit.study._study import CodedStudy


@dataclass(frozen=True)
class BinomialFit:
    """`likelihood` has any smoothing penalty. A curve with no finite trend is flat in `model`.

    `rank` is each stratum's effective number of coefficients.
    """

    model: BinomialModel
    likelihood: BinomialLikelihood
    mle: BinomialMLE
    rank: np.ndarray
    variation: VarianceEstimate[BinomialClusters]
    smoothed: Smoothed | None = None


def find_maximum(model: BinomialModel, variance: VarianceOptions) -> BinomialFit:
    _progress.begin("maximum likelihood")
    likelihood, mle, smoothed = penalised_fit(model, variance)
    curved = smoothed is not None
    if curved and (curve := without_diverged_trends(model.columns, mle.variances)) is not None:
        terms = replace(model.columns.terms, curve=curve)
        return find_maximum(model.with_terms(terms), variance)
    if mle.profiled is not None:  # checks and pictures need the false positives as fitted
        floor, span = mle.profiled.floor, mle.profiled.span
        likelihood = replace(likelihood, floor=floor, span=span)
        model = replace(model, likelihood=replace(model.likelihood, floor=floor, span=span))
    rank = model.aliasing.rank if smoothed is None else smoothed.edf.sum(axis=1)
    variation = estimate_variation(variance, model.study, likelihood, mle, rank, fletcher=curved)
    return BinomialFit(model, likelihood, mle, rank, variation, smoothed)


def without_diverged_trends(columns: Columns, variances: np.ndarray) -> Curve | None:
    """The curves, made flat where a trend has run to an edge; None if none has."""
    if (curve := columns.terms.curve) is None:
        return None
    diverged = np.zeros(curve.width.shape, bool)
    diverged[:, 1:] = variances[:, columns.curve_columns][:, :: curve.size] > DIVERGED_VARIANCE
    diverged &= curve.width > 0
    return replace(curve, flat=curve.flat | diverged) if diverged.any() else None


def penalised_fit(
    model: BinomialModel, variance: VarianceOptions
) -> tuple[BinomialLikelihood, BinomialMLE, Smoothed | None]:
    """The likelihood with any smoothing chosen, and its fit."""
    likelihood = model.likelihood
    if (curve := model.columns.terms.curve) is None:
        return likelihood, find_mle(likelihood), None
    weights = model.columns.smoothing_weights()
    observations = likelihood.total(model.study.cells.copies)
    least = float(likelihood.periods is not None and variance.is_estimated)

    def dispersion(squares: np.ndarray, df: np.ndarray) -> np.ndarray:
        return np.maximum(variance.pooled(squares, df), least)

    smoothed = smooth(likelihood, weights, curve.spline.penalty, dispersion, observations)
    return smoothed.model, smoothed.mle, smoothed


def uncorrected_ratios(
    model: BinomialModel,
    variance: VarianceOptions,
    estimate: Callable[[BinomialLikelihood, BinomialMLE], Result],
) -> np.ndarray | None:
    """What the study would give if its test were taken as perfect; None if it has no test."""
    if not model.study.has_test:
        return None
    _progress.begin("the uncorrected fit")
    likelihood, mle, _ = penalised_fit(model.with_perfect_test(), variance)
    return model.targets.ask(lambda targets: estimate(likelihood, mle).ratio(targets))


def estimate_variation(
    variance: VarianceOptions,
    study: CodedStudy,
    model: BinomialLikelihood,
    mle: BinomialMLE,
    rank: np.ndarray,
    fletcher: bool,
) -> VarianceEstimate[BinomialClusters]:
    """By Pearson's estimate, as R's glm gives, or Fletcher's, as mgcv does."""
    copies, by_stratum = study.cells.copies, variance.by_stratum
    if variance.cluster is not None:
        clusters = BinomialClusters.of(variance.cluster, study, model, mle)
        return VarianceEstimate.fixed(variance, mle.covariance, clusters)
    if variance.adds_nothing:
        over = check_overdispersion(
            PearsonStatistic(*ample_squares(model, mle, rank, copies)), "binomial"
        )
        return VarianceEstimate.fixed(variance, mle.covariance, None, over)
    if not variance.is_estimated:
        return VarianceEstimate.fixed(variance, mle.covariance)
    found = sum_residuals(model, mle, rank, copies)
    pearson = used = PearsonStatistic(found.squares, found.df, by_stratum)
    if fletcher:
        separate, shared = found.fletcher()
        used = replace(pearson, total=separate if by_stratum else shared)
    sparse, sampled = found.sparse(by_stratum) & (not fletcher), model.periods is not None
    dispersion, findings = estimate_dispersion(used, sparse, study.strata, sampled)
    rows = study.cells.table.index
    findings += check_wild_cells(pearson, found.each, model.stratum, rows, study.strata)
    return VarianceEstimate(
        variance, dispersion, mle.covariance, None, (*findings,), used.df, sampled
    )
