"""Weighted least squares for transmission, with a bootstrap over people or clusters.

People are pooled by their row of the design, which is that of `_transmission`. If the share y of a
row's n people tested negative, the share who escaped infection is ``e = (y - floor) / span``. The
fit minimises ``sum(n (log(e) - row @ b)^2)`` over the rows with e > 0.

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
    """One stratum's cells, pooled over clusters and accuracies into the rows of a design.

    Attributes
    ----------
    design : (rows, columns)
    penalty : (columns, columns)
        The likelihood's, which is added to the normal equations.
    codes : (cells,)
        Each cell's row.
    outcomes : (2, cells)
        Escapes, and infections.
    clusters : (cells,) or None
        Numbered from 0.
    """

    design: np.ndarray
    penalty: np.ndarray
    codes: np.ndarray
    outcomes: np.ndarray
    clusters: np.ndarray | None

    @property
    def counts(self) -> np.ndarray:
        """The rows' escapes, and then their infections: (2 * rows,)."""
        return add_up(self.codes, self.outcomes).ravel()

    def fit(self, counts: np.ndarray, floor: np.ndarray, span: np.ndarray) -> np.ndarray:
        """The coefficients, (replicates, columns).

        `counts` has the shape (replicates, 2 * rows), and `floor` and `span` (replicates, cells).
        """
        escaped, infected = np.split(counts, 2, axis=1)
        floor, span = self._by_row(floor, span)
        return self._regress(escaped, escaped + infected, floor, span)

    def suits(self, floor: np.ndarray, span: np.ndarray) -> bool:
        """Whether the rows in which someone truly escaped are enough to answer for all."""
        escaped, infected = np.split(self.counts, 2)
        row_floor, _ = self._by_row(floor, span)
        kept = escaped / (escaped + infected) > row_floor[0]
        if infected[~kept].sum() > _MOST_LEFT_OUT * infected.sum():
            return False
        if kept.all():
            return True
        # The first two coefficients are determined if their unit vectors add nothing to the rows.
        rows = self.design[kept]
        with_units = np.vstack([rows, np.eye(2, rows.shape[1])])
        return bool(np.linalg.matrix_rank(with_units) == np.linalg.matrix_rank(rows))

    def _by_row(self, floor: np.ndarray, span: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cells' floor and span, averaged over each row's people: (replicates, rows)."""
        people = self.outcomes.sum(axis=0)
        share = people / np.bincount(self.codes, people)[self.codes]
        average = sparse.csr_array((share, (np.arange(len(share)), self.codes)))
        return floor @ average, span @ average

    def resample(self, rng: np.random.Generator) -> np.ndarray:
        """What resampling people or clusters gives, drawn as counts: (replicates, 2 * rows)."""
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
    """Percentile intervals. Strata with no `replicates` are answered by the `fallback`.

    `ratios` has each stratum's estimate, and `replicates` maps a stratum to its bootstrap ratios.
    """

    def __init__(
        self, ratios: np.ndarray, replicates: dict[int, np.ndarray], fallback: Result | None
    ) -> None:
        self._ratios, self._replicates, self._fallback = ratios, replicates, fallback

    def _lack_replicates(self, targets: Targets) -> np.ndarray:
        return ~np.isin(targets.stratum, list(self._replicates))

    def ratio(self, targets: Targets) -> np.ndarray:
        ratios = self._ratios[targets.stratum]
        lacking = self._lack_replicates(targets)
        if self._fallback is not None and lacking.any():
            ratios[lacking] = self._fallback.ratio(targets[lacking])
        return ratios

    def interval(self, targets: Targets, alpha: float) -> np.ndarray:
        if alpha * REPLICATES < 2:
            raise ValueError(
                f"{REPLICATES:,} bootstrap replicates cannot resolve alpha={alpha}. Use a larger "
                "alpha, or method='mle'."
            )
        limits = np.empty((len(targets), 2))
        lacking = self._lack_replicates(targets)
        for row in np.flatnonzero(~lacking):
            replicates = self._replicates[targets.stratum[row]]
            limits[row] = np.quantile(
                replicates, [alpha / 2, 1 - alpha / 2], method="closest_observation"
            )
        if self._fallback is not None and lacking.any():
            limits[lacking] = self._fallback.interval(targets[lacking], alpha)
        return limits
