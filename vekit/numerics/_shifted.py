"""Results with one more normal error in each stratum's offset, which no counts can show.

An error e multiplies the ratio by exp(-e). Where there are false positives it moves their share
too, which first takes ``floor * e`` from the ratio.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from vekit.numerics._result import Draws, Posterior, Result, Targets, exp, log, rescaled
from vekit.numerics._roots import Limits, Root, shared_out

# A Fibonacci lattice, which gives a 95% limit to about a hundredth of a standard deviation.
_POINTS, _STRIDE = 6765, 4181
_SCORES = np.linspace(-4, 4, 33)
_AT_ONCE = 256  # ratios, which bounds the memory


@dataclass(frozen=True)
class Shift:
    """The error's `sd`. Through the false positives it moves the `coef` by their `slopes`."""

    sd: float
    coef: np.ndarray
    slopes: np.ndarray

    def amplification(self, targets: Targets) -> np.ndarray:
        """The log ratio moves by one plus this, for each unit of the error."""
        return np.einsum("ij,ij->i", self.slopes[targets.stratum], targets.contrast)

    def floor(self, targets: Targets) -> np.ndarray:
        estimate = np.einsum("ij,ij->i", self.coef[targets.stratum], targets.contrast)
        return self.amplification(targets) * np.exp(np.minimum(estimate, 0))

    def moved(self, targets: Targets, ratios: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """Ratios of shape (targets, points), with the error at these normal scores."""
        error = self.sd * scores
        return np.maximum(ratios + self.floor(targets)[:, None] * error, 0) * np.exp(error)

    def widened(self, targets: Targets, limits: Limits, scores: np.ndarray) -> np.ndarray:
        return shared_out(
            lambda own, error: log(self.moved(targets, exp(limits(own)), error)), scores
        )

    def root(self, target: Targets, root: Root) -> Root:
        limits = self.widened(target, lambda scores: root.limit(scores)[None], root.scores)[0]
        limits[len(limits) // 2] = root.estimate
        extra = (self.sd * (1 + self.amplification(target)[0])) ** 2
        return replace(root, limits=limits, variance=root.variance + extra)

    def within_stratum(
        self, first: Targets, second: Targets, found: np.ndarray, alpha: float
    ) -> np.ndarray:
        """The error cancels from a comparison, but for the part that false positives add."""
        z, (ratio, low, high, _) = -special.ndtri(alpha / 2), found
        extra = z * self.sd * (self.amplification(first) - self.amplification(second))[0]
        if not (extra and 0 < low < ratio < high < np.inf):
            return found
        return rescaled(found, np.hypot(1, extra / np.log(np.array([low, high]) / ratio)))


class ShiftedResult(Result):
    """The profile of the likelihood with the error as a penalised coefficient."""

    def __init__(self, base: Result, shift: Shift) -> None:
        self.base, self._shift = base, shift

    def ratio(self, targets: Targets) -> np.ndarray:
        return self.base.ratio(targets)

    def interval(self, targets: Targets, alpha: float) -> np.ndarray:
        scores = special.ndtri(alpha / 2) * np.array([1, -1])
        return exp(self._shift.widened(targets, lambda z: self.base.log_limits(targets, z), scores))

    def relative(
        self, first: Targets, second: Targets, alpha: float, rng: np.random.Generator
    ) -> np.ndarray | None:
        if (
            first.stratum != second.stratum
            or (found := self.base.relative(first, second, alpha, rng)) is None
        ):
            return None
        return self._shift.within_stratum(first, second, found, alpha)


class ShiftedPosterior(Posterior):
    def __init__(self, base: Posterior, shift: Shift) -> None:
        self._base, self._shift = base, shift

    def _points(self, targets: Targets) -> np.ndarray:
        """Equally likely ratios, with shape (targets, points)."""
        rank = np.arange(_POINTS)
        own, error = special.ndtri((np.array([rank, rank * _STRIDE % _POINTS]) + 0.5) / _POINTS)
        known = np.log(self._base.quantiles(targets, special.ndtr(_SCORES)).clip(1e-100, 1e100))
        return self._shift.moved(
            targets, np.exp([np.interp(own, _SCORES, row) for row in known]), error
        )

    def _parts(self, targets: Targets) -> "map[np.ndarray]":
        starts = range(0, len(targets), _AT_ONCE)
        return map(self._points, (targets[start : start + _AT_ONCE] for start in starts))

    def quantiles(self, targets: Targets, levels: np.ndarray) -> np.ndarray:
        return np.vstack([np.quantile(part, levels, axis=1).T for part in self._parts(targets)])

    def below(self, targets: Targets, ratios: np.ndarray) -> np.ndarray:
        return np.vstack([(part[..., None] < ratios).mean(axis=1) for part in self._parts(targets)])

    def draws(self, targets: Targets, size: int, rng: np.random.Generator) -> Draws:
        draws = self._base.draws(targets, size, rng)
        strata, which = np.unique(targets.stratum, return_inverse=True)
        error = rng.standard_normal((len(strata), size))[which]
        return replace(draws, ratio=self._shift.moved(targets, draws.ratio.T, error).T)

    def relative(
        self, first: Targets, second: Targets, alpha: float, rng: np.random.Generator
    ) -> np.ndarray | None:
        if first.stratum != second.stratum:
            return super().relative(first, second, alpha, rng)
        found = self._base.relative(first, second, alpha, rng)
        return None if found is None else self._shift.within_stratum(first, second, found, alpha)
