"""Weighted least squares for transmission, with a bootstrap over cells or clusters.

The interval is the percentile one (Efron and Tibshirani 1993, An Introduction to the Bootstrap,
chapter 13). Each replicate is a new set of counts, so all are solved together.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from vekit import _progress
from vekit._grouping import add_up
from vekit.numerics._result import Result, Targets
from vekit.numerics.matrix._bordered import inverse, times
from vekit.numerics.matrix._products import BATCH_ENTRIES

REPLICATES = 1000  # a 95% limit then rests on 25 of them; the time is in proportion


# Least squares leaves out cells in which nobody escaped. Beyond this share of the infected, that
# biases it more than the published method is worth.
_MOST_LEFT_OUT = 0.1


@dataclass(frozen=True)
class PooledCells:
    """The log share of each row that escaped infection, regressed with the rows' sizes.

    `codes` gives each cell's row of `design`. `outcomes` has the cells' escapes and infections,
    and `clusters` their clusters, if any.
    """

    design: np.ndarray
    penalty: np.ndarray
    codes: np.ndarray
    outcomes: np.ndarray
    clusters: np.ndarray | None

    @property
    def counts(self) -> np.ndarray:
        """The rows' escapes, and then their infections."""
        return add_up(self.codes, self.outcomes).ravel()

    def fit(self, counts: np.ndarray, floor: np.ndarray, span: np.ndarray) -> np.ndarray:
        """Coefficients for each set of `counts`, with the cells' `floor` and `span` for it."""
        escaped, infected = np.split(counts, 2, axis=1)
        return self._regress(escaped, escaped + infected, *self._by_row(floor, span))

    def suits(self, floor: np.ndarray, span: np.ndarray) -> bool:
        """Whether the rows in which someone truly escaped are enough to answer for all."""
        escaped, infected = np.split(self.counts, 2)
        kept = escaped / (escaped + infected) > self._by_row(floor, span)[0][0]
        if infected[~kept].sum() > _MOST_LEFT_OUT * infected.sum():
            return False
        if kept.all():
            return True
        # The first two coefficients are determined if their unit vectors add nothing to the rows.
        rows = self.design[kept]
        with_units = np.vstack([rows, np.eye(2, rows.shape[1])])
        return bool(np.linalg.matrix_rank(with_units) == np.linalg.matrix_rank(rows))

    def _by_row(self, floor: np.ndarray, span: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        people = self.outcomes.sum(axis=0)
        share = people / np.bincount(self.codes, people)[self.codes]
        average = sparse.csr_array((share, (np.arange(len(share)), self.codes)))
        return floor @ average, span @ average

    def resample(self, rng: np.random.Generator) -> np.ndarray:
        """What resampling people, or clusters, would give, drawn directly as counts."""
        if self.clusters is None:
            total = self.counts.sum()
            return rng.multinomial(round(total), self.counts / total, REPLICATES).astype(float)
        rows = np.concatenate([self.codes, self.codes.astype(np.intp) + len(self.design)])
        counts = sparse.csr_array((self.outcomes.ravel(), (rows, np.tile(self.clusters, 2))))
        size = counts.shape[1]
        chosen = (
            np.bincount(rng.integers(0, size, size), minlength=size) for _ in range(REPLICATES)
        )
        return np.array([counts @ repeats for repeats in chosen])

    def _regress(
        self, escaped: np.ndarray, people: np.ndarray, floor: np.ndarray, span: np.ndarray
    ) -> np.ndarray:
        share = (escaped / np.maximum(people, 1e-300) - floor) / span
        weight = people * (share > 0)
        response = weight * np.log(np.where(share > 0, share, 1))
        coef = np.empty((len(weight), self.design.shape[1]))
        step = max(1, 8 * BATCH_ENTRIES // self.design.size)
        for first in range(0, len(weight), step):
            _progress.step()
            part = slice(first, first + step)
            gram = self.design.T @ (weight[part, :, None] * self.design) + self.penalty
            coef[part] = times(inverse(gram), response[part] @ self.design)
        return coef


class BootstrapResult(Result):
    """Percentile intervals. Strata with no `replicates` are answered by the `fallback`."""

    def __init__(
        self, ratios: np.ndarray, replicates: dict[int, np.ndarray], fallback: Result | None
    ) -> None:
        self._ratios, self._replicates, self._fallback = ratios, replicates, fallback

    def _others(self, targets: Targets) -> np.ndarray:
        return ~np.isin(targets.stratum, list(self._replicates))

    def ratio(self, targets: Targets) -> np.ndarray:
        ratios, others = self._ratios[targets.stratum], self._others(targets)
        if self._fallback is not None and others.any():
            ratios[others] = self._fallback.ratio(targets[others])
        return ratios

    def interval(self, targets: Targets, alpha: float) -> np.ndarray:
        if alpha * REPLICATES < 2:
            raise ValueError(
                f"{REPLICATES:,} bootstrap replicates cannot resolve alpha={alpha}. Use a larger "
                "alpha, or method='mle'."
            )
        limits, others = np.empty((len(targets), 2)), self._others(targets)
        for row in np.flatnonzero(~others):
            replicates = self._replicates[targets.stratum[row]]
            limits[row] = np.quantile(
                replicates, [alpha / 2, 1 - alpha / 2], method="closest_observation"
            )
        if self._fallback is not None and others.any():
            limits[others] = self._fallback.interval(targets[others], alpha)
        return limits
