"""Maximising a likelihood of sets, with any smoothing, and the dots to plot beside its curve."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from vekit import _progress
from vekit.designs.cohort_matched._likelihood import SetBatch, SetLikelihood
from vekit.designs.cohort_matched._model import SetModel
from vekit.designs.cohort_matched._people import PersonShares
from vekit.designs.cohort_matched._variance import SetSandwich, set_variation
from vekit.numerics._maximum import StratumMaxima
from vekit.numerics.matrix._bordered import diagonal_of
from vekit.numerics.smoothing._search import Smoothing, choose_smoothing
from vekit.regression._clusters import Clusters
from vekit.regression._coefficients import CoefficientMap, WaldCoefficients
from vekit.regression._driver import Fit
from vekit.regression._variance import VarianceEstimate, VarianceOptions
from vekit.regression.terms._terms import without_diverged_trends


@dataclass(frozen=True, kw_only=True)
class SetFit(Fit[SetModel]):
    """A `SetModel` at its maximum. `edf` (strata, columns) has the effective degrees of freedom."""

    maximum: StratumMaxima[SetBatch]
    variation: VarianceEstimate[Clusters]
    edf: np.ndarray

    def coefficients(self, functions: CoefficientMap) -> WaldCoefficients:
        maximum, variation = self.maximum, self.variation
        covariance = maximum.all_covariance * variation.dispersion[:, None, None]
        normal = np.full(len(covariance), np.inf)
        wald = WaldCoefficients.from_covariance(
            functions, maximum, covariance, variation.df, normal
        )
        if variation.clusters is None:
            return wald
        sandwiches = [s for s in variation.clusters.strata if isinstance(s, SetSandwich)]
        variance, df = np.stack([sandwich.coefficients for sandwich in sandwiches], axis=1)
        variance = np.where(np.isinf(wald.variance), np.inf, variance)
        return replace(wald, variance=variance, df=df, limit_df=df)

    def uncorrected(self) -> StratumMaxima[SetBatch]:
        perfect = self.model.observed.likelihoods
        return penalised_maximum(self.model, perfect, self.variation.dispersion)[0]


def fit_sets(
    model: SetModel, variance: VarianceOptions, people: PersonShares | None = None
) -> SetFit:
    """A fit with a curve is repeated if a trend diverges, or if the dispersion is not 1."""
    _progress.begin("maximum likelihood")
    likelihoods = model.observed.likelihoods_at(model.unknowns)
    maximum, smoothing = penalised_maximum(model, likelihoods)
    fit = _with_variation(model, variance, maximum, smoothing, people)
    if smoothing is None:
        return fit
    variances = diagonal_of(maximum.all_covariance)
    if (curve := without_diverged_trends(model.columns, variances)) is not None:
        return fit_sets(model.with_curve(curve), variance, people)
    dispersion = fit.variation.dispersion
    if (dispersion == 1).all():
        return fit
    maximum, smoothing = penalised_maximum(model, likelihoods, dispersion)
    return _with_variation(model, variance, maximum, smoothing, people)


def _with_variation(
    model: SetModel,
    variance: VarianceOptions,
    maximum: StratumMaxima,
    smoothing: Smoothing | None,
    people: PersonShares | None,
) -> SetFit:
    ridge = 0 if smoothing is None else smoothing.ridge
    edf = (1 - diagonal_of(maximum.all_covariance) * ridge) * ~model.redundant
    variation = set_variation(variance, model, maximum, edf.sum(axis=1), people)
    return SetFit(model=model, maximum=maximum, smoothing=smoothing, variation=variation, edf=edf)


def penalised_maximum(
    model: SetModel, likelihoods: Sequence[SetLikelihood], dispersion: np.ndarray | float = 1.0
) -> tuple[StratumMaxima, Smoothing | None]:
    """The `dispersion`, a number or (strata,), matters only to the choice of any smoothing."""
    batches = model.batches(likelihoods)
    curve = model.columns.terms.curve
    if curve is None:
        return StratumMaxima.of(batches, model.columns.n_effects), None
    ones = np.ones(len(batches))
    smoothing, optima = choose_smoothing(
        [(np.array([stratum]), batch) for stratum, batch in enumerate(batches)],
        model.columns.smoothing_weights(),
        curve.spline.penalty,
        lambda squares, df: dispersion * ones,
        ones,
    )
    batches = [
        batch.with_ridge(ridge[None]) for batch, ridge in zip(batches, smoothing.ridge, strict=True)
    ]
    maximum = StratumMaxima.of(batches, model.columns.n_effects, optima)
    return replace(maximum, converged=maximum.converged & smoothing.settled), smoothing
