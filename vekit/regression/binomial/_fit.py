"""The maximum-likelihood fit, whose covariance is the inverse of the expected information.

Only the part of it that contrasts involve is ever formed.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from vekit.numerics._newton import Optimum, maximise
from vekit.numerics.matrix._bordered import Bordered
from vekit.numerics.smoothing._search import Pooling, Smoothing, choose_smoothing
from vekit.regression.binomial._likelihood import BinomialBatch
from vekit.regression.binomial._stacking import BinomialLikelihood


class AtBestPositivity(NamedTuple):
    """By cell. The Pearson square of a period's tests stands at its first cell."""

    floor: np.ndarray
    span: np.ndarray
    pearson_squares: np.ndarray


@dataclass(frozen=True)
class BinomialMLE:
    """A fitted model. `risk`, `mean` and `score` have one entry a cell, the rest one a stratum.

    `covariance` is that of the compared coefficients, as `BinomialLikelihood.compared` measures them.
    `covariance_rows` has their covariances with all, and `variances` every coefficient's own.
    `information` is the binomial one, for each batch of strata. `profiled` is None unless
    positivities are profiled out.
    """

    coef: np.ndarray
    covariance: np.ndarray
    covariance_rows: np.ndarray
    variances: np.ndarray
    log_likelihood: np.ndarray
    converged: np.ndarray
    risk: np.ndarray
    mean: np.ndarray
    score: np.ndarray
    profiled: AtBestPositivity | None = None
    information: list[tuple[np.ndarray, Bordered]] = field(default_factory=list)

    @classmethod
    def empty(cls, model: BinomialLikelihood) -> "BinomialMLE":
        strata, columns, cells = model.n_strata, model.n_columns, len(model.events)
        return cls(
            np.zeros((strata, columns)),
            np.zeros((strata, model.n_compared, model.n_compared)),
            np.zeros((strata, model.n_compared, columns)),
            np.zeros((strata, columns)),
            np.zeros(strata),
            np.ones(strata, bool),
            np.empty(cells),
            np.empty(cells),
            np.empty(cells),
            None if model.periods is None else AtBestPositivity(*np.empty((3, cells))),
        )

    def discounted(self, dispersion: np.ndarray) -> "BinomialMLE":
        """The same fit under the quasi-likelihood of `BinomialLikelihood.discounted`."""
        return replace(
            self,
            covariance=self.covariance * dispersion[:, None, None],
            covariance_rows=self.covariance_rows * dispersion[:, None, None],
            variances=self.variances * dispersion[:, None],
            log_likelihood=self.log_likelihood / dispersion,
        )

    def record(
        self, model: BinomialLikelihood, strata: np.ndarray, batch: BinomialBatch, optimum: Optimum
    ) -> None:
        """Fill in the strata of one batch."""
        batch = batch.at_best_positivity(eta := batch.predictor(optimum.coef))
        if self.profiled is not None and batch.profiled is not None:
            found = batch.floor, batch.span, batch.profiled.pearson_squares
            for target, each in zip(self.profiled, found, strict=True):
                model.store(target, strata, each)
        self.coef[strata], self.converged[strata] = optimum.coef, optimum.converged
        self.log_likelihood[strata] = optimum.log_likelihood
        information, *values = batch.per_cell(_at_maximum, eta)
        for target, each in zip((self.risk, self.mean, self.score), values, strict=True):
            model.store(target, strata, each)
        del eta, values, each  # each is as long as the cells
        matrix = batch.information(information, expected=True) + batch.penalty
        self.information.append((strata, matrix))
        parts = matrix.covariance(model.compared)
        self.covariance[strata], self.covariance_rows[strata], self.variances[strata] = parts


def _at_maximum(batch: BinomialBatch, eta: np.ndarray) -> tuple[np.ndarray, ...]:
    p, q = batch.link.inverse(eta)
    return batch.expected_information(p, q), p, batch.observed(p, q)[0], batch.derivatives(p, q)[0]


def find_mle(model: BinomialLikelihood) -> BinomialMLE:
    mle = BinomialMLE.empty(model)
    for strata, batch in model.batches():
        optimum = maximise(batch, batch.start(), 0 if batch.concave else batch.first_barrier)
        mle.record(model, strata, batch, optimum)
    return mle


@dataclass(frozen=True)
class Smoothed:
    """`model` holds the chosen penalty. `edf` has an entry for each stratum and column."""

    model: BinomialLikelihood
    mle: BinomialMLE
    smoothing: Smoothing
    edf: np.ndarray


def smooth(
    model: BinomialLikelihood,
    weights: np.ndarray,
    penalty: str | float,
    pooling: Pooling,
    observations: np.ndarray,
) -> Smoothed:
    """A binomial model, fitted with the smoothing that `choose_smoothing` gives it."""
    batches, mle = list(model.batches()), BinomialMLE.empty(model)
    smoothing, optima = choose_smoothing(batches, weights, penalty, pooling, observations)
    for (strata, batch), optimum in zip(batches, optima, strict=True):
        mle.record(model, strata, batch.with_ridge(smoothing.ridge[strata]), optimum)
    mle.converged[:] &= smoothing.settled
    edf = 1 - model.penalty.diagonal() - mle.variances * smoothing.ridge
    model = replace(model, penalty=model.penalty.plus_ridge(smoothing.ridge))
    return Smoothed(model, mle, smoothing, edf)
