"""An error in each stratum's logit of coverage, normal with a given standard deviation.

The error is part of the offset, so it moves the log odds ratio one for one. False positives have
the population's coverage, so it also moves their floor. One step of Fisher scoring gives the
further change in the coefficients for each unit of error:

    slopes = (X'WX + S)^-1 X'W m,    m = floor (1 - c) / (span p (1 - p)).

X is the design, W the cells' expected information, S the penalty, c the coverage (as the offset has
it) and p the share of true cases who are vaccinated. So m is the change in a cell's linear
predictor that would do the same as the change in its floor. `vekit.numerics._shifted` turns the
slopes into wider intervals.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from vekit._findings import Fact
from vekit.accuracy._priors import is_number
from vekit.numerics._result import Posterior, Targets
from vekit.numerics._shifted import Shift, ShiftedPosterior, ShiftedResult
from vekit.numerics.posterior._mixture import Mixture
from vekit.numerics.posterior._nodes import Unknowns
from vekit.regression._evidence import Evidence, Roots
from vekit.regression.binomial._family import BinomialInference
from vekit.regression.binomial._stacking import BinomialLikelihood

_LARGEST_SD = 2.0  # which takes a coverage of 50% anywhere from 2% to 98%
_LEAST_LOGIT = -8.0  # nearer to the edge, the information is lost in rounding


def check_coverage_error(value: Any) -> None:
    if not (is_number(value) and 0 <= value <= _LARGEST_SD):
        raise ValueError(
            f"coverage_error must be a number from 0 to {_LARGEST_SD:g}; got {value!r}. It is the "
            "standard deviation of logit(coverage), and 0.2 is about 4 points at 70%."
        )


def with_coverage_error(inference: BinomialInference, sd: float) -> BinomialInference:
    """The inference, widened for an error with this standard deviation in logit(coverage)."""
    if not sd:
        return inference
    model, base = inference.model, inference.result
    if isinstance(base, Mixture):
        likelihood = model.at(base.typical[:1]).likelihood
        coef = base.coef
    else:
        assert inference.fit is not None
        likelihood = model.likelihood
        coef = inference.fit.mle.coef
    if inference.fit is not None:
        likelihood = replace(likelihood, penalty=inference.fit.likelihood.penalty)
    shift = _shift(likelihood, coef, sd)
    band = inference.band_covariance
    if band is not None:
        # The error moves the intercept one for one, and all the coefficients by their slopes.
        direction = sd * (shift.slopes + np.eye(1, coef.shape[1]))
        band = band + direction[:, :, None] * direction[:, None, :]
    return replace(
        inference,
        result=ShiftedPosterior(base, shift)
        if isinstance(base, Posterior)
        else ShiftedResult(base, shift),
        evidence=_WidenedEvidence(inference.evidence, shift),
        band_covariance=band,
        findings=(
            *inference.findings,
            Fact("Coverage", f"an error of SD {sd:g} in each stratum's logit"),
        ),
    )


def _shift(model: BinomialLikelihood, coef: np.ndarray, sd: float) -> Shift:
    """The slopes at `coef`. Both have the shape (strata, columns)."""
    coef = coef.copy()
    coef[:, 0] = np.maximum(coef[:, 0], _LEAST_LOGIT)
    slopes = np.zeros(coef.shape)
    if not model.floor.any():
        return Shift(sd, coef, slopes)
    for strata, batch in model.batches():
        eta = batch.predictor(coef[strata]).clip(-30, 30)
        batch = batch.at_best_positivity(eta)
        p, q = batch.link.inverse(eta)
        weight = batch.expected_information(p, q)
        eta_change = batch.floor * special.expit(-batch.offset) / (batch.span * p * q)
        score_change = weight * eta_change
        if batch.profiled is not None:
            score_change = score_change - batch.profiled.absorbed(eta_change)
        information = batch.information(weight, expected=True) + batch.penalty
        slopes[strata] = information.solve(batch.design.transposed_times(score_change))
    return Shift(sd, coef, slopes)


@dataclass(frozen=True)
class _WidenedEvidence:
    """The `base` evidence for ``compare`` and ``pool``, with the error in coverage added."""

    base: Evidence
    shift: Shift

    @property
    def unknowns(self) -> Unknowns:
        return self.base.unknowns

    def at(self, targets: Targets, points: np.ndarray, scores: np.ndarray) -> Roots:
        return [
            [self.shift.root(targets[row : row + 1], root) for row, root in enumerate(roots)]
            for roots in self.base.at(targets, points, scores)
        ]
