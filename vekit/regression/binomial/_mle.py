"""The maximum-likelihood fit, whose covariance is the inverse of the expected information.

Only the part of it that contrasts involve is ever formed.

Pearson's residuals, and the sums from which a dispersion is estimated.

Pearson's statistic over its degrees of freedom is the usual estimate. Fletcher (2012, Biometrika
99, 230-237) corrects it for the skewness of sparse counts.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from vekit.numerics._newton import Optimum, maximise
from vekit.numerics.matrix._bordered import Bordered
from vekit.numerics.smoothing._search import Pooling, Smoothing, choose_smoothing
from vekit.regression._dispersion import SPARSE_SHARE, has_spare
from vekit.regression.binomial._likelihood import BinomialBatch
from vekit.regression.binomial._stacking import BinomialLikelihood

# Cochran's rule: counts are sparse if more than a fifth of the cells expect fewer than five.
_FEW_EXPECTED = 5
_ON_EDGE = 1e-7
_LEAST_CORRECTION = 0.1  # as in mgcv: a divisor near zero would make the estimate explode


class AtBestPositivity(NamedTuple):
    """By cell. The Pearson square of a period's tests stands at its first cell."""

    floor: np.ndarray
    span: np.ndarray
    pearson_squares: np.ndarray


@dataclass(frozen=True)
class BinomialMLE:
    """A fitted model. `risk`, `mean` and `score` have one entry a cell, the rest one a stratum.

    `covariance` is that of the compared coefficients, as the likelihood's `compared` measures them.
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

    def with_dispersion(self, dispersion: np.ndarray) -> "BinomialMLE":
        """The same fit under the quasi-likelihood of `BinomialLikelihood.with_dispersion`."""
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


def pearson_residuals(events: np.ndarray, trials: np.ndarray, mean: np.ndarray) -> np.ndarray:
    return (events - trials * mean) / np.sqrt(np.maximum(trials * mean * (1 - mean), 1e-300))


@dataclass(frozen=True)
class ResidualSums:
    """Sums over each stratum's `cells`, of which `few` are sparse.

    A stratum fitted exactly, or at 0 or 1 throughout, is not `informative`, and has no `squares`,
    `skew` or `df`. `each` has every cell's own square, for one of its copies.
    """

    cells: np.ndarray
    few: np.ndarray
    informative: np.ndarray
    squares: np.ndarray
    skew: np.ndarray
    df: np.ndarray
    each: np.ndarray

    def fletcher(self) -> tuple[np.ndarray, np.ndarray]:
        """The squares corrected by each stratum's own skewness, and by that of all."""
        cells = self.cells * self.informative
        separate = np.maximum(1 + self.skew / np.maximum(cells, 1), _LEAST_CORRECTION)
        shared = max(1 + self.skew.sum() / max(cells.sum(), 1), _LEAST_CORRECTION)
        return self.squares / separate, self.squares / shared

    def separately(self) -> np.ndarray:
        """Fletcher's estimate for each stratum alone; NaN where it has none."""
        squares = self.fletcher()[0]
        usable = has_spare(squares, self.df)
        return np.divide(squares, self.df, out=squares * np.nan, where=usable)

    def sparse(self, by_stratum: bool) -> np.ndarray:
        """Where Pearson's estimate usually falls below the truth, by chance alone."""
        if by_stratum:
            return self.few > SPARSE_SHARE * self.cells
        return self.few.sum() > SPARSE_SHARE * self.cells.sum()


def sum_residuals(
    model: BinomialLikelihood, mle: BinomialMLE, rank: np.ndarray, copies: np.ndarray
) -> ResidualSums:
    """A cell stands for so many identical observations, its `copies`."""
    trials = model.events + model.others
    excess = model.events - trials * mle.mean
    variance = np.maximum(trials * mle.mean * (1 - mle.mean), 1e-300)
    cells, squares = model.total(copies), excess**2 / variance
    inner = (trials > 0) & (mle.risk > _ON_EDGE) & (mle.risk < 1 - _ON_EDGE)
    informative = (model.total(inner) > 0) & (cells - rank > 1e-3)
    # A period's tests add one observation and one unknown, and so no freedom.
    of_tests = 0 if mle.profiled is None else mle.profiled.pearson_squares
    return ResidualSums(
        cells,
        model.total(copies * (variance < _FEW_EXPECTED * copies)),
        informative,
        model.total(squares + of_tests) * informative,
        model.total(copies * excess * (1 - 2 * mle.mean) / variance) * informative,
        (cells - rank) * informative,
        squares / np.maximum(copies, 1) * informative[model.stratum],
    )


def ample_squares(
    model: BinomialLikelihood, mle: BinomialMLE, rank: np.ndarray, copies: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each stratum's Pearson statistic and its freedom, in the observations that are ample.

    Those expect some of each outcome, and only there is it chi-squared.
    """
    trials = model.events + model.others
    at = np.flatnonzero(trials >= 4)  # a variance of 1 needs that many
    at = at[trials[at] * mle.mean[at] * (1 - mle.mean[at]) >= copies[at]]
    squares = pearson_residuals(model.events[at], trials[at], mle.mean[at]) ** 2
    observations = model.total(copies)
    spare = np.maximum(observations - rank, 0).sum() / observations.sum()
    total, ample = (
        np.bincount(model.stratum[at], k, model.n_strata) for k in (squares, copies[at])
    )
    return total.astype(float), spare * ample
