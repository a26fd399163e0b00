"""The likelihood of one stratum's binomial regression with an AR(1) random effect, the noise.

    eta = offset + X b + e[time],    e normal with mean 0 and cov(e_s, e_t) = sd^2 rho^|s - t|.

The counts stay binomial given e, so sparse weeks need no empirical ratio, and a gap only lowers the
correlation across it. Laplace's method integrates out b and e together. Up to a constant, the log
marginal likelihood is

    l(b, e) - b'Sb / 2 - e'Qe / 2 + (log|Q| - log|H|) / 2,

at the joint mode. Here l is the binomial log-likelihood, S the penalty, Q the precision of e, and H
the expected information of (b, e) with S and Q added. Q is tridiagonal (Rue and Held 2005, Gaussian
Markov Random Fields), so eliminating e takes time in proportion to the number of times.

A problem is one choice of sd, rho, the penalty and the test's accuracy. Many are solved at once.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from vekit import _progress
from vekit.numerics.matrix._bordered import inverse, times
from vekit.regression.binomial._likelihood import BinomialBatch

_TOLERANCE = 2e-3  # in a log-likelihood, which weighs one component among hundreds
_LONGEST_STEP, _MOST_STEPS = 2.0, 60


@dataclass(frozen=True)
class AR1Fits:
    """The Laplace approximation of each problem.

    Attributes
    ----------
    coef : (problems, columns)
        The mode of the coefficients.
    covariance : (problems, columns, columns)
        Their covariance, with the noise integrated out.
    evidence : (problems,)
        The log marginal likelihood.
    noise : (problems, times)
        The mode of the random effect.
    converged : (problems,)
    """

    coef: np.ndarray
    covariance: np.ndarray
    evidence: np.ndarray
    noise: np.ndarray
    converged: np.ndarray


class _ScoringStep(NamedTuple):
    """One step of Fisher scoring for each problem, and what was computed at its start."""

    coef: np.ndarray  # the change, (problems, columns)
    noise: np.ndarray  # the change, (problems, times)
    covariance: np.ndarray  # of the coefficients
    log_posterior: np.ndarray  # l - b'Sb / 2 - e'Qe / 2
    decrement: np.ndarray  # the Newton decrement squared: twice the gain that the step promises
    log_determinant: np.ndarray  # of H


@dataclass(frozen=True)
class AR1Regression:
    """One stratum's design and times.

    Attributes
    ----------
    design : (rows, columns)
        The cells, and then any rows that carry a prior and have no noise.
    time_index : (cells,)
        Each cell's position among the distinct times.
    incidence : (times, rows)
        Indicators that add up the rows of each time.
    gaps : (times - 1,)
        Between successive times, in steps of the autoregression.
    """

    design: np.ndarray
    time_index: np.ndarray
    incidence: sparse.csr_array
    gaps: np.ndarray

    @classmethod
    def of(cls, design: np.ndarray, time: np.ndarray) -> "AR1Regression":
        """`time` is each cell's, in steps of the autoregression."""
        distinct, time_index = np.unique(time, return_inverse=True)
        entries = np.ones(len(time)), (time_index, np.arange(len(time)))
        incidence = sparse.csr_array(entries, shape=(len(distinct), len(design)))
        return cls(design, time_index, incidence, np.diff(distinct))

    def fit(
        self,
        batch: BinomialBatch,
        sd: np.ndarray,
        rho: np.ndarray,
        start: tuple[np.ndarray, np.ndarray],
    ) -> AR1Fits:
        """Fit a problem for each `sd` and `rho`, all from one `start` of coefficients and noise."""
        size = len(sd)
        coef, noise = (np.tile(values, (size, 1)) for values in start)
        diagonal, off_diagonal, log_determinant = self._precision(sd, rho)
        covariance = np.empty((size, coef.shape[1], coef.shape[1]))
        evidence = np.empty(size)
        converged = np.zeros(size, bool)
        active = np.arange(size)
        longest = np.full(size, _LONGEST_STEP)
        previous = np.full(size, -np.inf)
        for _ in range(_MOST_STEPS):
            _progress.step()
            precision = diagonal[active], off_diagonal[active]
            step = self._step(batch.take(active), coef[active], noise[active], precision)
            covariance[active] = step.covariance
            at_mode = step.log_posterior + step.decrement / 2
            evidence[active] = at_mode + (log_determinant[active] - step.log_determinant) / 2

            # In place of a line search, a step that went downhill halves the longest allowed.
            longest[active] /= np.where(step.log_posterior < previous[active], 2, 1)
            previous[active] = step.log_posterior
            largest = np.abs(self._predictor(step.coef, step.noise)).max(axis=1)
            share = (longest[active] / np.maximum(largest, longest[active]))[:, None]
            coef[active] += share * step.coef
            noise[active] += share * step.noise

            converged[active] = step.decrement < _TOLERANCE
            active = active[step.decrement >= _TOLERANCE]
            if not len(active):
                break
        return AR1Fits(coef, covariance, evidence, noise, converged)

    def _predictor(self, coef: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """The linear predictor without its offset: (problems, rows)."""
        eta = coef @ self.design.T
        eta[:, : len(self.time_index)] += noise[:, self.time_index]
        return eta

    def _precision(self, sd: np.ndarray, rho: np.ndarray) -> tuple[np.ndarray, ...]:
        """Q's diagonal and superdiagonal, each (problems, times), and its log determinant.

        The superdiagonal ends in a zero, which keeps problems apart when they are laid end to end.
        """
        correlation = np.minimum(rho[:, None] ** self.gaps, 1 - 1e-6)
        innovation_precision = 1 / (1 - correlation**2)
        diagonal = np.pad(innovation_precision, [(0, 0), (1, 0)], constant_values=1)
        diagonal[:, :-1] += innovation_precision - 1
        off_diagonal = np.pad(-correlation * innovation_precision, [(0, 0), (0, 1)])
        variance = sd[:, None] ** 2
        n_times = diagonal.shape[1]
        log_determinant = np.log(innovation_precision).sum(axis=1) - 2 * n_times * np.log(sd)
        return diagonal / variance, off_diagonal / variance, log_determinant

    def _step(
        self,
        batch: BinomialBatch,
        coef: np.ndarray,
        noise: np.ndarray,
        precision: tuple[np.ndarray, np.ndarray],
    ) -> _ScoringStep:
        """Eliminate the noise, solve for the coefficients, and substitute back."""
        diagonal, off_diagonal = precision
        eta = self._predictor(coef, noise) + batch.offset
        batch = batch.at_best_positivity(eta)
        p, q = batch.link.inverse(eta)
        score = batch.derivatives(p, q)[0]
        weight = batch.expected_information(p, q)
        precision_times_noise = (
            diagonal * noise
            + off_diagonal * np.roll(noise, -1, 1)
            + np.roll(off_diagonal * noise, 1, 1)
        )
        log_posterior = batch.log_likelihood(p, q) + batch.positivity_log_likelihood
        log_posterior -= (batch.roughness(coef) + (noise * precision_times_noise).sum(axis=1)) / 2
        coef_information = batch.information(weight, expected=True).border
        if batch.profiled is not None:  # the cells of a period share their noise
            weight = weight - batch.profiled.absorbed(1.0)

        # Sums by time, (columns + 2, problems, times): the information between each coefficient
        # and the noise, the noise's score, and the noise's own information.
        weighted = self.design.T[:, None, :] * weight
        terms = np.concatenate([weighted, score[None], weight[None]]).reshape(-1, len(self.design))
        sums = np.ascontiguousarray((self.incidence @ terms.T).T).reshape(-1, *noise.shape)
        noise_diagonal = (diagonal + sums[-1]).ravel()
        right = sums[:-1]
        right[-1] -= precision_times_noise

        # The problems are laid end to end, as one long tridiagonal system with a dummy last row.
        pivots, lower, _ = lapack.dpttrf(np.append(noise_diagonal, 1), off_diagonal.ravel())
        padded = np.pad(right.reshape(len(right), -1), [(0, 0), (0, 1)])
        solved = lapack.dpttrs(pivots, lower, padded.T)[0].T[:, :-1].reshape(right.shape)
        eliminated = right.swapaxes(0, 1) @ solved.transpose(1, 2, 0)

        # The Schur complement is the coefficients' information with the noise integrated out.
        information = coef_information + batch.penalty.border - eliminated[:, :-1, :-1]
        gradient = score @ self.design - batch.penalty.times(coef) - eliminated[:, :-1, -1]
        covariance = inverse(information)
        coef_step = times(covariance, gradient)
        noise_step = solved[-1] - np.einsum("kbt,bk->bt", solved[:-1], coef_step)
        decrement = (gradient * coef_step).sum(axis=1) + eliminated[:, -1, -1]
        log_determinant = (
            np.log(pivots[:-1]).reshape(noise.shape).sum(axis=1) + np.linalg.slogdet(information)[1]
        )
        return _ScoringStep(
            coef_step, noise_step, covariance, log_posterior, decrement, log_determinant
        )
