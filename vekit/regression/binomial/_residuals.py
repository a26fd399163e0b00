"""Pearson's residuals, and the sums from which a dispersion is estimated.

Pearson's statistic over its degrees of freedom is the usual estimate. Fletcher (2012, Biometrika
99, 230-237) corrects it for the skewness of sparse counts.
"""

from dataclasses import dataclass

import numpy as np

from vekit.regression._dispersion import SPARSE_SHARE, has_spare
from vekit.regression.binomial._fit import BinomialMLE
from vekit.regression.binomial._stacking import BinomialLikelihood

# Cochran's rule: counts are sparse if more than a fifth of the cells expect fewer than five.
_FEW_EXPECTED = 5
_ON_EDGE = 1e-7
_LEAST_CORRECTION = 0.1  # as in mgcv: a divisor near zero would make the estimate explode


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
