"""From a model of sets to its result, by any method."""

from dataclasses import replace

import numpy as np

from vekit import _progress
from vekit.designs.cohort_matched._fit import SetFit, discounted, fit_sets, penalised_maximum
from vekit.designs.cohort_matched._model import SetModel
from vekit.designs.cohort_matched._posterior import posterior_inference, recentred_fit
from vekit.designs.cohort_matched._residuals import SetSandwich
from vekit.numerics._intervals import LikelihoodResult
from vekit.numerics.matrix._bordered import diagonal_of
from vekit.regression._choice import Method, likelihood_fact
from vekit.regression._coefficients import Functions, Wald
from vekit.regression._evidence import Traced
from vekit.regression._inference import Inference
from vekit.regression._variance import Variance
from vekit.regression.binomial._maximum import ENDLESS


def infer_sets(
    model: SetModel, variance: Variance, method: Method, rng: np.random.Generator
) -> tuple[Inference, SetFit]:
    fit = recentred_fit(fit_sets(model, variance), method)
    coefficients = _coefficients(fit)
    if method.bayesian:
        inference = posterior_inference(fit, method, coefficients, rng)
    else:
        inference = _likelihood(fit, method, coefficients)
    return replace(inference, uncorrected=_uncorrected(fit), spanning=fit.variation.spanning), fit


def _likelihood(fit: SetFit, method: Method, coefficients: Wald | None) -> Inference:
    model, maximum, variation = fit.model, fit.maximum, fit.variation
    reported, dispersion = model.targets.answerable, variation.divisor
    wald = variation.covariance(reported) if method.name == "wald" else None
    maximum = replace(
        maximum,
        batches=discounted(maximum.batches, dispersion),
        all_covariance=maximum.all_covariance * dispersion[:, None, None],
        log_likelihood=maximum.log_likelihood / dispersion,
    )
    result = LikelihoodResult(maximum, reported, wald, False, variation.student(reported))
    return Inference(
        method=method.name,
        result=result,
        evidence=Traced(result, maximum.has_false_positives),
        coefficients=coefficients,
        predictor=model.predictor(maximum.all_coef, model.unknowns),
        targets=model.targets,
        findings=(likelihood_fact(method, variation.clusters is not None),),
        band_covariance=None if fit.smoothing is None else wald,
    )


def _coefficients(fit: SetFit) -> Wald | None:
    maximum, variation = fit.maximum, fit.variation
    if (functions := Functions.of(fit.model.columns, fit.model.aliasing)) is None:
        return None
    covariance = maximum.all_covariance * variation.dispersion[:, None, None]
    freedom = limits = np.full(len(covariance), np.inf)
    if variation.clusters is not None:
        strata = [each for each in variation.clusters.strata if isinstance(each, SetSandwich)]
        covariance = np.array([each.whole for each in strata])
        freedom = limits = np.array([each.degrees.max() for each in strata])
    rows = map(functions.rows, range(len(covariance)))
    variance = np.array(
        [r.multiply(r @ each).sum(axis=1) for r, each in zip(rows, covariance, strict=True)]
    )
    endless = diagonal_of(maximum.all_covariance) > ENDLESS
    freedom = np.minimum(freedom, variation.freedom)
    return Wald.with_edges(functions, maximum.all_coef, variance, endless, freedom, limits)


def _uncorrected(fit: SetFit) -> np.ndarray | None:
    """What the study would give if its test were taken as perfect; None if it has no test."""
    model = fit.model
    if not model.study.has_test:
        return None
    _progress.begin("the uncorrected fit")
    maximum = penalised_maximum(model, model.observed.likelihoods, fit.variation.dispersion)[0]
    result = LikelihoodResult(maximum, model.targets.answerable, maximum.covariance, False)
    return model.targets.ask(result.ratio)
