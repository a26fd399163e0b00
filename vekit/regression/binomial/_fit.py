"""The steps of a binomial fit: its maximum, any smoothing, and any dispersion or clusters."""

from dataclasses import dataclass, replace

import numpy as np

from vekit import _progress
from vekit.numerics._intervals import DIVERGED_VARIANCE, EDGE_VARIANCE
from vekit.numerics.smoothing._search import Smoothing
from vekit.regression._coefficients import CoefficientMap, LikelihoodCoefficients, WaldCoefficients
from vekit.regression._dispersion import (
    PearsonStatistic,
    check_influential_cells,
    check_overdispersion,
    estimate_dispersion,
)
from vekit.regression._driver import Fit
from vekit.regression._variance import VarianceEstimate, VarianceOptions
from vekit.regression.binomial._mle import (
    BinomialMLE,
    Smoothed,
    find_mle,
    non_sparse_pearson,
    smooth,
    sum_residuals,
)
from vekit.regression.binomial._model import BinomialModel
from vekit.regression.binomial._profile import BinomialMaximum
from vekit.regression.binomial._sandwich import BinomialClusters, BinomialSandwiches
from vekit.regression.binomial._stacking import BinomialLikelihood
from vekit.regression.terms._terms import without_diverged_trends
from vekit.study._study import CodedStudy

_AT_ONCE = 64  # coefficients in one sandwich, whose memory grows with their square


@dataclass(frozen=True, kw_only=True)
class BinomialFit(Fit[BinomialModel]):
    """A binomial model at its maximum. A curve with no finite trend is a constant in `model`.

    `rank`, (strata,), is the effective number of coefficients. With a curve, `edf` has each
    column's part of that: (strata, columns).
    """

    maximum: BinomialMaximum
    variation: VarianceEstimate[BinomialClusters]
    rank: np.ndarray
    smoothing: Smoothing | None = None
    edf: np.ndarray | None = None

    @property
    def likelihood(self) -> BinomialLikelihood:
        """With any smoothing penalty."""
        return self.maximum.model

    @property
    def mle(self) -> BinomialMLE:
        return self.maximum.mle

    def coefficients(self, functions: CoefficientMap) -> LikelihoodCoefficients:
        mle, variation = self.mle, self.variation
        variance = np.empty(functions.estimable.shape)
        for strata, information in mle.information:
            variance[strata] = information.variances(functions.matrix, functions.scale[strata])
        variance *= variation.dispersion[:, None]
        diverged = mle.variances > DIVERGED_VARIANCE
        normal_limits = np.full_like(variation.df, np.inf)
        plain = WaldCoefficients.with_edges(
            functions, mle.coef, variance, diverged, variation.df, normal_limits
        )
        if variation.clusters is None:
            return plain
        return ClusteredCoefficients(plain, variation.clusters.clustered)

    def to_profile(self) -> BinomialMaximum:
        """With weights, a profile is needed only at an edge, where the sparsest group decides it.

        Each stratum's counts are then divided by that group's design effect.
        """
        study, clusters = self.model.study, self.variation.clusters
        if study.cells.weights is None or clusters is None:
            return self.maximum.with_dispersion(self.variation.divisor)
        effects = study.weighting_effects()
        events, non_events = map(study.by_group, (study.cells.events, study.cells.non_events))
        rarer = np.where(events + non_events > 0, np.minimum(events, non_events) / effects, np.inf)
        sparsest = rarer == rarer.min(axis=1, keepdims=True)
        maximum = self.maximum.with_dispersion((effects * sparsest).max(axis=1))
        # A sandwich stays finite at an edge, so the likelihood's variance must show that one.
        variances, axes = np.linalg.eigh(self.mle.covariance)
        unbounded = (axes * (variances * (variances > EDGE_VARIANCE))[:, None]) @ axes.swapaxes(
            1, 2
        )
        return replace(maximum, by_person=clusters.independent + unbounded)

    def uncorrected(self) -> BinomialMaximum:
        return uncorrected_maximum(self.model, self.variation.options)


def find_maximum(model: BinomialModel, variance: VarianceOptions) -> BinomialFit:
    """Fit the model, and fit it again with a constant in place of any curve that diverges."""
    _progress.begin("maximum likelihood")
    likelihood, mle, smoothed = penalised_fit(model, variance)
    curved = smoothed is not None
    curve = without_diverged_trends(model.columns, mle.variances) if curved else None
    if curve is not None:
        terms = replace(model.columns.terms, curve=curve)
        return find_maximum(model.with_terms(terms), variance)
    if mle.profiled is not None:  # checks and pictures need the false positives as fitted
        floor, span = mle.profiled.floor, mle.profiled.span
        likelihood = replace(likelihood, floor=floor, span=span)
        model = replace(model, likelihood=replace(model.likelihood, floor=floor, span=span))
    smoothing = None if smoothed is None else smoothed.smoothing
    edf = None if smoothed is None else smoothed.edf
    rank = model.aliasing.rank if edf is None else edf.sum(axis=1)
    variation = estimate_variation(variance, model.study, likelihood, mle, rank, fletcher=curved)
    maximum = BinomialMaximum(likelihood, mle)
    return BinomialFit(
        model=model, maximum=maximum, variation=variation, rank=rank, smoothing=smoothing, edf=edf
    )


def penalised_fit(
    model: BinomialModel, variance: VarianceOptions
) -> tuple[BinomialLikelihood, BinomialMLE, Smoothed | None]:
    """The likelihood with any smoothing chosen, and its fit."""
    likelihood = model.likelihood
    if (curve := model.columns.terms.curve) is None:
        return likelihood, find_mle(likelihood), None
    weights = model.columns.smoothing_weights()
    observations = likelihood.total(model.study.cells.copies)
    # As in `estimate_dispersion`, a sampled positivity keeps an estimate at 1 or more.
    least = 1.0 if likelihood.periods is not None and variance.is_estimated else 0.0

    def dispersion(squares: np.ndarray, df: np.ndarray) -> np.ndarray:
        return np.maximum(variance.pooled(squares, df), least)

    smoothed = smooth(likelihood, weights, curve.spline.penalty, dispersion, observations)
    return smoothed.model, smoothed.mle, smoothed


def uncorrected_maximum(model: BinomialModel, variance: VarianceOptions) -> BinomialMaximum:
    """With the test taken as perfect."""
    likelihood, mle, _ = penalised_fit(model.with_perfect_test(), variance)
    return BinomialMaximum(likelihood, mle)


def estimate_variation(
    variance: VarianceOptions,
    study: CodedStudy,
    model: BinomialLikelihood,
    mle: BinomialMLE,
    rank: np.ndarray,
    fletcher: bool,
) -> VarianceEstimate[BinomialClusters]:
    """The clusters' sandwich, a fixed dispersion, or an estimated one.

    The estimate is Pearson's, as in R's glm, or with `fletcher` Fletcher's, as in mgcv. `rank` is
    each stratum's effective number of coefficients.
    """
    copies, by_stratum = study.cells.copies, variance.by_stratum
    if variance.is_robust:
        clusters = BinomialClusters.of(variance.cluster, study, model, mle)
        return VarianceEstimate.fixed(variance, mle.covariance, clusters)
    if variance.adds_nothing:
        squares, df = non_sparse_pearson(model, mle, rank, copies)
        overdispersion = check_overdispersion(PearsonStatistic(squares, df), "binomial")
        return VarianceEstimate.fixed(variance, mle.covariance, None, overdispersion)
    if not variance.is_estimated:
        return VarianceEstimate.fixed(variance, mle.covariance)
    sums = sum_residuals(model, mle, rank, copies)
    pearson = used = PearsonStatistic(sums.squares, sums.df, by_stratum)
    if fletcher:
        separate, shared = sums.fletcher()
        used = replace(pearson, total=separate if by_stratum else shared)
    sparse = sums.sparse(by_stratum) & (not fletcher)
    sampled = model.periods is not None
    dispersion, findings = estimate_dispersion(used, sparse, study.strata, sampled)
    rows = study.cells.table.index
    findings += check_influential_cells(
        pearson, sums.cell_squares, model.stratum, rows, study.strata
    )
    return VarianceEstimate(
        variance, dispersion, mle.covariance, None, tuple(findings), used.df, small_sample=sampled
    )


@dataclass(frozen=True)
class ClusteredCoefficients:
    """Cluster-robust, and computed only on demand, as many coefficients cost more than the VEs."""

    plain: WaldCoefficients
    clustered: BinomialSandwiches

    @property
    def functions(self) -> CoefficientMap:
        return self.plain.functions

    def wald(self) -> WaldCoefficients:
        variance = self.plain.variance.copy()
        df = np.full(self.plain.coef.shape, np.inf)
        for stratum, wanted in enumerate(np.isfinite(variance) & self.functions.estimable):
            rows = self.functions.rows(stratum)
            chosen = np.flatnonzero(wanted)
            for start in range(0, len(chosen), _AT_ONCE):
                part = chosen[start : start + _AT_ONCE]
                sandwich = self.clustered.sandwich_of(stratum, rows[part].toarray())
                variance[stratum, part] = np.diag(sandwich.covariance)
                df[stratum, part] = list(map(sandwich.df, np.eye(len(part))))
        return replace(self.plain, variance=variance, df=df, limit_df=df)

    def table(self) -> np.ndarray:
        return self.wald().table()
