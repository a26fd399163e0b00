"""An error in each stratum's logit of coverage."""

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
from vekit.regression.binomial._posterior import BinomialInference
from vekit.regression.binomial._stacking import BinomialLikelihood

_LARGEST = 2.0  # which takes a coverage of 50% anywhere from 2% to 98%
_LEAST_LOGIT = -8.0  # nearer to the edge, the information is lost in rounding


def check_coverage_error(value: Any) -> None:
    if not (is_number(value) and 0 <= value <= _LARGEST):
        raise ValueError(
            f"coverage_error must be a number from 0 to {_LARGEST:g}; got {value!r}. It is the "
            "standard deviation of logit(coverage), and 0.2 is about 4 points at 70%."
        )


def with_coverage_error(inference: BinomialInference, sd: float) -> BinomialInference:
    if not sd:
        return inference
    model, base = inference.model, inference.result
    if isinstance(base, Mixture):
        likelihood, coef = model.at(base.typical[:1]).likelihood, base.coef
    else:
        assert inference.fit is not None
        likelihood, coef = model.likelihood, inference.fit.mle.coef
    if inference.fit is not None:
        likelihood = replace(likelihood, penalty=inference.fit.likelihood.penalty)
    shift = _shift(likelihood, coef, sd)
    if (band := inference.band_covariance) is not None:
        along = sd * (shift.slopes + np.eye(1, coef.shape[1]))
        band = band + along[:, :, None] * along[:, None, :]
    return replace(
        inference,
        result=ShiftedPosterior(base, shift)
        if isinstance(base, Posterior)
        else ShiftedResult(base, shift),
        evidence=_Widened(inference.evidence, shift),
        band_covariance=band,
        findings=(
            *inference.findings,
            Fact("Coverage", f"an error of SD {sd:g} in each stratum's logit"),
        ),
    )


def _shift(model: BinomialLikelihood, coef: np.ndarray, sd: float) -> Shift:
    """By one step of Newton's method, as the false positives follow the coverage."""
    coef, slopes = coef.copy(), np.zeros(coef.shape)
    coef[:, 0] = np.maximum(coef[:, 0], _LEAST_LOGIT)
    for strata, batch in model.batches() if model.floor.any() else ():
        batch = batch.at_best_positivity(eta := batch.predictor(coef[strata]).clip(-30, 30))
        p, q = batch.link.inverse(eta)
        weight = batch.expected_information(p, q)
        move = batch.floor * special.expit(-batch.offset) / (batch.span * p * q)
        pull = weight * move - (0 if batch.profiled is None else batch.profiled.absorbed(move))
        information = batch.information(weight, expected=True) + batch.penalty
        slopes[strata] = information.solve(batch.design.transposed_times(pull))
    return Shift(sd, coef, slopes)


@dataclass(frozen=True)
class _Widened:
    base: Evidence
    shift: Shift

    @property
    def unknowns(self) -> Unknowns:
        return self.base.unknowns

    def at(self, targets: Targets, points: np.ndarray, scores: np.ndarray) -> Roots:
        return [
            [self.shift.root(targets[at : at + 1], root) for at, root in enumerate(roots)]
            for roots in self.base.at(targets, points, scores)
        ]
