"""Quasi-Monte Carlo points of the unit cube, the error of a sum over them, and aids to sampling.

Lattices (Sloan and Joe 1994, Lattice Methods for Multiple Integration) and Sobol points have the
shape (size, dimensions). Both come in B = `BLOCKS` consecutive blocks that are each evenly spread.
The variance of a sum over all points is estimated as B times the sample variance of the blocks'
sums. The whole is more even than its blocks, so that errs on the large side.
"""

from functools import cache

import numpy as np
from scipy.stats import qmc

BLOCKS = 4


def lattice(dimensions: int, size: int, rng: np.random.Generator) -> np.ndarray:
    """A randomly shifted rank-1 lattice: the best points for a smooth, periodic integrand."""
    index = np.arange(size).reshape(-1, BLOCKS).T.ravel()
    points = index[:, None] * np.array(_generator(dimensions, size)) % size / size
    return np.clip((points + rng.random(dimensions)) % 1, 1e-12, 1 - 1e-12)


@cache
def _generator(dimensions: int, size: int) -> tuple[int, ...]:
    """The lattice's generating vector, built a component at a time to suit its blocks too."""
    if dimensions == 1:
        return (1,)
    earlier = _generator(dimensions - 1, size)
    index = np.arange(size)
    # The worst-case error for integrands with one smooth derivative (Sloan and Joe, 1994).
    kernel = 1 + 6 * ((index / size) ** 2 - index / size + 1 / 6)
    product = np.prod([kernel[index * step % size] for step in earlier], axis=0)
    golden_sequence = (np.arange(128) * (np.sqrt(5) - 1) / 2 % 1 * size / 4).astype(int)
    candidates = np.unique(2 * golden_sequence + 1)

    def error(step: int) -> float:
        terms = product * kernel[index * step % size] - 1
        return terms.mean() * terms[::BLOCKS].mean()

    return (*earlier, int(min(candidates, key=error)))


def sobol(dimensions: int, size: int, rng: np.random.Generator) -> np.ndarray:
    """Scrambled Sobol points, for integrands with jumps."""
    return qmc.Sobol(dimensions, seed=rng).random(size) + 2.0**-31


def block_error(terms: np.ndarray, blocks: int = BLOCKS) -> np.ndarray:
    """The standard error of a sum along the last axis: from (..., points) to (...)."""
    sums = terms.reshape(*terms.shape[:-1], blocks, -1).sum(axis=-1)
    return np.sqrt(blocks * sums.var(axis=-1, ddof=1))


def resample(weight: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
    """Systematic resampling: `size` indices into `weight`, which sums to 1, in random order."""
    chosen = np.searchsorted(np.cumsum(weight), (np.arange(size) + rng.random()) / size)
    return rng.permutation(np.minimum(chosen, len(weight) - 1))


def row_search(table: np.ndarray, rows: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each value, the flat index in `table` of the last entry of its row that is not above it.

    `table` is (rows, entries), and each row rises from 0 to 1. `rows` gives the row for each of the
    `values`. A row's last entry is never chosen, so that the index begins an interval.
    """
    # Lifting each row above the one before lets a single search serve them all.
    shifted = (table + 2 * np.arange(len(table))[:, None]).ravel()
    index = np.searchsorted(shifted, values + 2 * rows, side="right") - 1
    return np.clip(index, rows * table.shape[1], (rows + 1) * table.shape[1] - 2)


def exponential_quantile(share: np.ndarray, rate: np.ndarray) -> np.ndarray:
    """The quantile of the density proportional to ``exp(rate * t)`` on [0, 1]."""
    rate = np.where(np.abs(rate) < 1e-8, 1e-8, np.clip(rate, -30, 30))
    return np.log1p(share * np.expm1(rate)) / rate


def power_of_two(limit: float, low: int, high: int) -> int:
    """The largest power of two within `limit`, kept between `low` and `high`."""
    return int(np.clip(2 ** np.floor(np.log2(max(limit, 1))), low, high))
