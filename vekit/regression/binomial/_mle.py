"""The maximum of the penalised binomial likelihood, and the sums of its residuals.

With W the cells' expected information and S the penalty, the coefficients' covariance is

    V = (X' W X + S)^-1,

of which only the part that contrasts involve is formed. A column j with smoothing penalty s_j has 1
- V_jj s_j effective degrees of freedom, less its share in any aliasing.

An observation with y events among n people, and a fitted probability mu, has the Pearson residual
(y - n mu) / sqrt(n mu (1 - mu)). Fletcher (2012, Biometrika 99, 230-237) corrects Pearson's
estimate of the dispersion for the skewness of sparse counts, dividing it by

    1 + mean over observations of (1 - 2 mu) (y - n mu) / (n mu (1 - mu)).
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from vekit.numerics._newton import Optimum, maximise
from vekit.numerics.matrix._bordered import Bordered
from vekit.numerics.smoothing._search import DispersionRule, Smoothing, choose_smoothing
from vekit.regression._dispersion import FEW_EXPECTED, SPARSE_SHARE, has_residual_df
from vekit.regression.binomial._likelihood import BinomialBatch
from vekit.regression.binomial._stacking import BinomialLikelihood

_ON_EDGE = 1e-7  # a risk this near to 0 or 1 says nothing of the dispersion
_LEAST_CORRECTION = 0.1  # as in mgcv: a divisor near zero would make the estimate explode


class AtBestPositivity(NamedTuple):
    """Each is (cells,). The Pearson square of a period's tests stands at its first cell."""

    floor: np.ndarray
    span: np.ndarray
    pearson_squares: np.ndarray


@dataclass(frozen=True)
class BinomialMLE:
    """A fitted model, with no dispersion unless `with_dispersion` made it.

    Attributes
    ----------
    coef, variances : (strata, columns)
        Every coefficient, and its variance.
    covariance : (strata, compared, compared)
        That of the compared coefficients, as the likelihood's `compared` measures them.
    covariance_rows : (strata, compared, columns)
        Their covariances with all the coefficients.
    log_likelihood, converged : (strata,)
        The log-likelihood includes the penalty.
    risk, mean, score : (cells,)
        The true risk p, the observed probability mu, and the score by the linear predictor.
    profiled
        None unless positivities are profiled out.
    information
        For each batch, its strata and their X' W X + S, never divided by a dispersion.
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
        """Arrays for `record` to fill in."""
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
        eta = batch.predictor(optimum.coef)
        batch = batch.at_best_positivity(eta)
        if self.profiled is not None and batch.profiled is not None:
            at_best = batch.floor, batch.span, batch.profiled.pearson_squares
            for target, by_cell in zip(self.profiled, at_best, strict=True):
                model.store(target, strata, by_cell)
        self.coef[strata], self.converged[strata] = optimum.coef, optimum.converged
        self.log_likelihood[strata] = optimum.log_likelihood
        information, *values = batch.per_cell(_at_maximum, eta)
        for target, by_cell in zip((self.risk, self.mean, self.score), values, strict=True):
            model.store(target, strata, by_cell)
        del eta, values, by_cell  # all are as long as the cells
        matrix = batch.information(information, expected=True) + batch.penalty
        self.information.append((strata, matrix))
        parts = matrix.covariance(model.compared)
        self.covariance[strata], self.covariance_rows[strata], self.variances[strata] = parts


def _at_maximum(batch: BinomialBatch, eta: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each cell's expected information, true risk, observed probability and score."""
    p, q = batch.link.inverse(eta)
    return batch.expected_information(p, q), p, batch.observed(p, q)[0], batch.derivatives(p, q)[0]


def find_mle(model: BinomialLikelihood) -> BinomialMLE:
    """Maximise each stratum's likelihood, with its penalty as it stands."""
    mle = BinomialMLE.empty(model)
    for strata, batch in model.batches():
        optimum = maximise(
            batch, batch.start(), 0 if batch.self_concordant else batch.first_barrier
        )
        mle.record(model, strata, batch, optimum)
    return mle


@dataclass(frozen=True)
class Smoothed:
    """A fit whose `model` holds the chosen penalty.

    `edf`, (strata, columns), has each column's effective degrees of freedom.
    """

    model: BinomialLikelihood
    mle: BinomialMLE
    smoothing: Smoothing
    edf: np.ndarray


def smooth(
    model: BinomialLikelihood,
    weights: np.ndarray,
    penalty: str | float,
    pooling: DispersionRule,
    observations: np.ndarray,
) -> Smoothed:
    """A binomial model, fitted with the smoothing that `choose_smoothing` gives it.

    `weights` is (columns, smoothing parameters), and `observations` counts each stratum's.
    `pooling` turns the strata's sums of squares and degrees of freedom into their dispersions.
    """
    batches = list(model.batches())
    mle = BinomialMLE.empty(model)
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
    """Sums over each stratum's `cells`, of which `n_sparse` are sparse. They are (strata,).

    `skew` is the sum of the terms in Fletcher's mean. A stratum fitted exactly, or at 0 or 1
    throughout, is not `informative`, and has no `squares`, `skew` or `df`. `cell_squares`,
    (cells,), has the squared residual of one observation in each cell.
    """

    cells: np.ndarray
    n_sparse: np.ndarray
    informative: np.ndarray
    squares: np.ndarray
    skew: np.ndarray
    df: np.ndarray
    cell_squares: np.ndarray

    def fletcher(self) -> tuple[np.ndarray, np.ndarray]:
        """The squares corrected by each stratum's own skewness, and by that of all."""
        cells = self.cells * self.informative
        separate = np.maximum(1 + self.skew / np.maximum(cells, 1), _LEAST_CORRECTION)
        shared = max(1 + self.skew.sum() / max(cells.sum(), 1), _LEAST_CORRECTION)
        return self.squares / separate, self.squares / shared

    def separately(self) -> np.ndarray:
        """Fletcher's estimate for each stratum alone; NaN where it has none."""
        squares = self.fletcher()[0]
        usable = has_residual_df(squares, self.df)
        return np.divide(squares, self.df, out=squares * np.nan, where=usable)

    def sparse(self, by_stratum: bool) -> np.ndarray:
        """Where Pearson's estimate usually falls below the truth, by chance alone."""
        if by_stratum:
            return self.n_sparse > SPARSE_SHARE * self.cells
        return self.n_sparse.sum() > SPARSE_SHARE * self.cells.sum()


def sum_residuals(
    model: BinomialLikelihood, mle: BinomialMLE, rank: np.ndarray, copies: np.ndarray
) -> ResidualSums:
    """`rank`, (strata,), counts effective coefficients, and `copies`, (cells,), observations.

    A cell stands for so many identical observations.
    """
    trials = model.events + model.non_events
    excess = model.events - trials * mle.mean
    variance = np.maximum(trials * mle.mean * (1 - mle.mean), 1e-300)
    cells = model.total(copies)
    squares = excess**2 / variance
    inner = (trials > 0) & (mle.risk > _ON_EDGE) & (mle.risk < 1 - _ON_EDGE)
    informative = (model.total(inner) > 0) & (cells - rank > 1e-3)
    # A period's tests add one observation and one unknown, and so no degree of freedom.
    test_squares = 0 if mle.profiled is None else mle.profiled.pearson_squares
    return ResidualSums(
        cells=cells,
        n_sparse=model.total(copies * (variance < FEW_EXPECTED * copies)),
        informative=informative,
        squares=model.total(squares + test_squares) * informative,
        skew=model.total(copies * excess * (1 - 2 * mle.mean) / variance) * informative,
        df=(cells - rank) * informative,
        cell_squares=squares / np.maximum(copies, 1) * informative[model.stratum],
    )


def non_sparse_pearson(
    model: BinomialLikelihood, mle: BinomialMLE, rank: np.ndarray, copies: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each stratum's Pearson statistic and degrees of freedom, in its ample observations.

    Those have a binomial variance of at least 1. Only there is the statistic about chi-squared.
    """
    trials = model.events + model.non_events
    chosen = np.flatnonzero(trials >= 4)  # a variance of 1 needs that many
    chosen = chosen[trials[chosen] * mle.mean[chosen] * (1 - mle.mean[chosen]) >= copies[chosen]]
    squares = pearson_residuals(model.events[chosen], trials[chosen], mle.mean[chosen]) ** 2
    observations = model.total(copies)
    df_per_observation = np.maximum(observations - rank, 0).sum() / observations.sum()
    total = np.bincount(model.stratum[chosen], squares, model.n_strata)
    n_ample = np.bincount(model.stratum[chosen], copies[chosen], model.n_strata)
    return total.astype(float), df_per_observation * n_ample
