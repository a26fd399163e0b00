"""Transmission by maximum likelihood, or by least squares where that is asked for and works."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from vekit import _progress
from vekit._findings import Caution, Fact, Finding
from vekit.accuracy._priors import Prior
from vekit.designs.contacts._infer_least_squares import by_least_squares, least_squares_estimates
from vekit.designs.contacts._infer_likelihood import (
    as_contrasts,
    by_likelihood,
    transmission_evidence,
)
from vekit.designs.contacts._model import transmission_predictor
from vekit.designs.contacts._scaled import Scaled
from vekit.designs.contacts._transmission import ZERO, Law, chances, log_ratio
from vekit.designs.contacts._uncertainty import Uncertainty, weigh_test
from vekit.numerics.posterior._nodes import weighted_median
from vekit.regression._inference import Inference
from vekit.regression._variance import Variance, estimate_variation
from vekit.regression.binomial._maximum import Maximum, find_maximum
from vekit.regression.binomial._model import Regression

_BY_LIKELIHOOD = (
    "Strata are compared and pooled by their likelihoods, whose estimates differ from those of "
    "method='wls'. Fit with method='mle' to see them."
)
_METHODS = {
    "mle": "mle: maximum likelihood, profile-likelihood interval",
    "wls": "wls: weighted least squares, percentile bootstrap interval",
}


@dataclass(frozen=True, kw_only=True)
class ContactInference(Inference):
    """`chances` has the two transmission probabilities of each stratum.

    `scores` are the test's most plausible unknowns, as normal scores.
    """

    maximum: Maximum
    chances: np.ndarray
    scores: np.ndarray


def infer_transmission(
    model: Regression,
    law: Law,
    variance: Variance,
    method: str,
    prevalence: Prior,
    rng: np.random.Generator,
) -> ContactInference:
    method, about_method = _available(method, law)
    unknown = weigh_test(model, law, prevalence, rng)
    scores = weighted_median(unknown.nodes.scores, unknown.weight)
    maximum = _maximum(model.at(special.ndtr(scores)[None]), law, variance)
    strata, coef = model.targets.answerable.stratum, maximum.fit.coef
    if method == "wls" and len(strata):
        result, coef, findings = by_least_squares(maximum, law, strata, unknown, rng)
    else:
        result, findings = by_likelihood(maximum, law, strata, unknown)
    findings += maximum.variation.findings(as_contrasts(maximum, law))

    # The profile knows best whether a probability is on its edge.
    ratio, found = model.targets.ask(result.ratio), law.chances(model.likelihood, coef)
    found = np.where(model.targets.estimable, found * [ratio < np.inf, ratio > 0], np.nan)
    return ContactInference(
        method=method,
        result=result,
        predictor=transmission_predictor(maximum.model, coef),
        targets=model.targets,
        findings=(Fact("Method", _METHODS[method], True), *about_method, *findings),
        uncorrected=_uncorrected(model, law, method, unknown) if model.study.has_test else None,
        evidence=transmission_evidence(maximum, law, unknown),
        caveat=_BY_LIKELIHOOD if method == "wls" else None,
        spanning=maximum.variation.spanning,
        maximum=maximum,
        chances=found * (found > ZERO),
        scores=scores,
    )


def _available(method: str, law: Law) -> tuple[str, list[Finding]]:
    if method == "mle" or not isinstance(law, Scaled):
        return method, []
    caution = Caution(
        "Least squares needs a linear model, but with background=False covariates multiply the "
        "chance of infection in each contact. Maximum likelihood is given instead; pass "
        "method='mle' to say so."
    )
    return "mle", [caution]


def _maximum(model: Regression, law: Law, variance: Variance) -> Maximum:
    if not isinstance(law, Scaled):
        return find_maximum(model, variance)
    (tangent, fit), rank = law.fit(model.likelihood), model.aliasing.rank
    variation = estimate_variation(variance, model.study, tangent, fit, rank, False)
    return Maximum(model, tangent, fit, rank, variation)


def _uncorrected(model: Regression, law: Law, method: str, unknown: Uncertainty) -> np.ndarray:
    """The ratios that the same method gives if the test is taken as perfect."""
    _progress.begin("the uncorrected fit")
    maximum = _maximum(model.with_perfect_test(), law, Variance())
    strata = model.targets.answerable.stratum
    certain = replace(unknown, weight=np.ones(1), chances=None)
    ratios = model.targets.ask(by_likelihood(maximum, law, strata, certain)[0].ratio)
    if method == "wls":
        for stratum, coef in least_squares_estimates(maximum, strata).items():
            ratios[stratum] = np.exp(log_ratio(chances(coef))) / unknown.prevalence(0.5)
    return ratios
