"""A regression whose predictor has noise that lasts: a first-order autoregression in time.

The counts stay binomial given the noise, so sparse weeks need no empirical ratio, and a gap only
lowers the correlation across it. The noise's precision is tridiagonal (Rue and Held 2005, Gaussian
Markov Random Fields), so eliminating it takes time in proportion to the weeks.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from vekit import _progress
from vekit.numerics.matrix._bordered import inverse, times
from vekit.regression.binomial._likelihood import BinomialBatch

_TOLERANCE = 2e-3  # in a log-likelihood, which weighs one component among hundreds
_LONGEST_STEP, _MOST_STEPS = 2.0, 60


@dataclass(frozen=True)
class NoisyFits:
    """Each problem's coefficients with the noise integrated out, and the log of its evidence."""

    coef: np.ndarray
    covariance: np.ndarray
    evidence: np.ndarray
    noise: np.ndarray
    converged: np.ndarray


@dataclass(frozen=True)
class Series:
    """A stratum's `rows` written out, each one's `place` among the times, and the `gaps`."""

    rows: np.ndarray
    place: np.ndarray
    members: sparse.csr_array
    gaps: np.ndarray

    @classmethod
    def of(cls, rows: np.ndarray, time: np.ndarray) -> "Series":
        """`time` is in steps of the autoregression. Any rows beyond its length have no noise."""
        distinct, place = np.unique(time, return_inverse=True)
        at, shape = (place, np.arange(len(time))), (len(distinct), len(rows))
        return cls(
            rows, place, sparse.csr_array((np.ones(len(time)), at), shape), np.diff(distinct)
        )

    def fit(
        self,
        batch: BinomialBatch,
        sd: np.ndarray,
        rho: np.ndarray,
        start: tuple[np.ndarray, np.ndarray],
    ) -> NoisyFits:
        """By Laplace's method, from one `start` of the coefficients and the noise."""
        size = len(sd)
        coef, noise = (np.tile(each, (size, 1)) for each in start)
        diagonal, beside, log_determinant = self._precision(sd, rho)
        found = NoisyFits(
            coef, np.empty((size, *2 * coef.shape[1:])), np.empty(size), noise, np.zeros(size, bool)
        )
        at, reach, last = np.arange(size), np.full(size, _LONGEST_STEP), np.full(size, -np.inf)
        for _ in range(_MOST_STEPS):
            _progress.step()
            step = self._step(batch.take(at), coef[at], noise[at], diagonal[at], beside[at])
            move, noise_move, found.covariance[at], value, gain, volume = step
            found.evidence[at] = value + gain / 2 + (log_determinant[at] - volume) / 2
            reach[at], last[at] = reach[at] / np.where(value < last[at], 2, 1), value
            largest = np.abs(self._predictor(move, noise_move)).max(axis=1)
            share = (reach[at] / np.maximum(largest, reach[at]))[:, None]
            coef[at] += share * move
            noise[at] += share * noise_move
            found.converged[at] = gain < _TOLERANCE
            if not len(at := at[gain >= _TOLERANCE]):
                break
        return found

    def _predictor(self, coef: np.ndarray, noise: np.ndarray) -> np.ndarray:
        eta = coef @ self.rows.T
        eta[:, : len(self.place)] += noise[:, self.place]
        return eta

    def _precision(self, sd: np.ndarray, rho: np.ndarray) -> tuple[np.ndarray, ...]:
        """Its diagonal, the entries to the right of that, and its log determinant."""
        carried = np.minimum(rho[:, None] ** self.gaps, 1 - 1e-6)
        fresh = 1 / (1 - carried**2)
        diagonal = np.pad(fresh, [(0, 0), (1, 0)], constant_values=1)
        diagonal[:, :-1] += fresh - 1
        beside, variance = np.pad(-carried * fresh, [(0, 0), (0, 1)]), sd[:, None] ** 2
        log_determinant = np.log(fresh).sum(axis=1) - 2 * diagonal.shape[1] * np.log(sd)
        return diagonal / variance, beside / variance, log_determinant

    def _step(
        self,
        batch: BinomialBatch,
        coef: np.ndarray,
        noise: np.ndarray,
        diagonal: np.ndarray,
        beside: np.ndarray,
    ) -> tuple[np.ndarray, ...]:
        """Fisher's step for both, the covariance, the value, its gain and the log determinant."""
        batch = batch.at_best_positivity(eta := self._predictor(coef, noise) + batch.offset)
        p, q = batch.link.inverse(eta)
        score, weight = batch.derivatives(p, q)[0], batch.expected_information(p, q)
        pull = diagonal * noise + beside * np.roll(noise, -1, 1) + np.roll(beside * noise, 1, 1)
        value = batch.log_likelihood(p, q) + batch.positivity_log_likelihood
        value -= (batch.roughness(coef) + (noise * pull).sum(axis=1)) / 2
        of_coef = batch.information(weight, expected=True).border
        if batch.profiled is not None:  # the cells of a period share their noise
            weight = weight - batch.profiled.absorbed(1.0)

        # The problems are laid end to end, as one long tridiagonal system.
        weighted = self.rows.T[:, None, :] * weight
        terms = np.concatenate([weighted, score[None], weight[None]]).reshape(-1, len(self.rows))
        sums = np.ascontiguousarray((self.members @ terms.T).T).reshape(-1, *noise.shape)
        right, whole = sums[:-1], (diagonal + sums[-1]).ravel()
        right[-1] -= pull
        pivots, lower, _ = lapack.dpttrf(np.append(whole, 1), beside.ravel())
        padded = np.pad(right.reshape(len(right), -1), [(0, 0), (0, 1)])
        solved = lapack.dpttrs(pivots, lower, padded.T)[0].T[:, :-1].reshape(right.shape)
        taken = right.swapaxes(0, 1) @ solved.transpose(1, 2, 0)

        information = of_coef + batch.penalty.border - taken[:, :-1, :-1]
        gradient = score @ self.rows - batch.penalty.times(coef) - taken[:, :-1, -1]
        covariance = inverse(information)
        move = times(covariance, gradient)
        noise_move = solved[-1] - np.einsum("kbt,bk->bt", solved[:-1], move)
        gain = (gradient * move).sum(axis=1) + taken[:, -1, -1]
        volume = (
            np.log(pivots[:-1]).reshape(noise.shape).sum(axis=1) + np.linalg.slogdet(information)[1]
        )
        return move, noise_move, covariance, value, gain, volume
