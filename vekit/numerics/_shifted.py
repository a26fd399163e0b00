"""Results with one more normal error in each stratum's offset, which no counts can show.

An uncertain vaccine coverage in the screening method is such an error. With e ~ N(0, sd^2), signed
so that it raises the ratio, a ratio R becomes

    max(R + f e, 0) exp(e),     f = a min(R_hat, 1).

R_hat is the estimate. The term f e is there because the error also moves the vaccinated share of
any false positives. The amplification a is the further change in log(R_hat) that this makes for
each unit of e, and is zero without false positives. By the delta method, the error adds (sd (1 +
a))^2 to the variance of the log ratio.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from vekit.numerics._limit_tables import Limits, Root, shared_out
from vekit.numerics._result import Draws, Posterior, Result, Targets, exp, log, rescaled

# A Fibonacci lattice, which gives a 95% limit to about a hundredth of a standard deviation.
_POINTS, _STRIDE = 6765, 4181
_SCORES = np.linspace(-4, 4, 33)
_AT_ONCE = 256  # ratios, which bounds the memory


@dataclass(frozen=True)
class Shift:
    """The error's `sd`. Through the false positives it moves the `coef` by their `slopes`.

    Both arrays are (strata, compared).
    """

    sd: float
    coef: np.ndarray
    slopes: np.ndarray

    def amplification(self, targets: Targets) -> np.ndarray:
        """The module's a, with shape (targets,)."""
        return np.einsum("ij,ij->i", self.slopes[targets.stratum], targets.contrast)

    def floor(self, targets: Targets) -> np.ndarray:
        """The module's f, with shape (targets,)."""
        estimate = np.einsum("ij,ij->i", self.coef[targets.stratum], targets.contrast)
        return self.amplification(targets) * np.exp(np.minimum(estimate, 0))

    def moved(self, targets: Targets, ratios: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """Ratios of shape (targets, points), with the error at these normal scores."""
        error = self.sd * scores
        return np.maximum(ratios + self.floor(targets)[:, None] * error, 0) * np.exp(error)

    def widened(self, targets: Targets, limits: Limits, scores: np.ndarray) -> np.ndarray:
        """The log ratios' limits with the error profiled out: (targets, scores)."""
        return shared_out(
            lambda ratio_scores, error_scores: log(
                self.moved(targets, exp(limits(ratio_scores)), error_scores)
            ),
            scores,
        )

    def root(self, target: Targets, root: Root) -> Root:
        """One target's signed root, widened by the error."""
        limits = self.widened(target, lambda scores: root.limit(scores)[None], root.scores)[0]
        limits[len(limits) // 2] = root.estimate
        added_variance = (self.sd * (1 + self.amplification(target)[0])) ** 2
        return replace(root, limits=limits, variance=root.variance + added_variance)

    def within_stratum(
        self, first: Targets, second: Targets, comparison: np.ndarray, alpha: float
    ) -> np.ndarray:
        """A `comparison` [ratio, lower, upper, p] of two ratios that share the error, widened.

        The error cancels, but for the part that false positives add.
        """
        ratio, low, high, _ = comparison
        z = -special.ndtri(alpha / 2)
        added_margin = z * self.sd * (self.amplification(first) - self.amplification(second))[0]
        if not (added_margin and 0 < low < ratio < high < np.inf):
            return comparison
        return rescaled(
            comparison, np.hypot(1, added_margin / np.log(np.array([low, high]) / ratio))
        )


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
        if first.stratum != second.stratum:
            return None
        comparison = self.base.relative(first, second, alpha, rng)
        if comparison is None:
            return None
        return self._shift.within_stratum(first, second, comparison, alpha)


class ShiftedPosterior(Posterior):
    """The `base` posterior with the error integrated out."""

    def __init__(self, base: Posterior, shift: Shift) -> None:
        self._base, self._shift = base, shift

    def _points(self, targets: Targets) -> np.ndarray:
        """Equally likely ratios, with shape (targets, points)."""
        rank = np.arange(_POINTS)
        lattice = (np.array([rank, rank * _STRIDE % _POINTS]) + 0.5) / _POINTS
        ratio_scores, error_scores = special.ndtri(lattice)
        table = np.log(self._base.quantiles(targets, special.ndtr(_SCORES)).clip(1e-100, 1e100))
        ratios = np.exp([np.interp(ratio_scores, _SCORES, row) for row in table])
        return self._shift.moved(targets, ratios, error_scores)

    def _parts(self, targets: Targets) -> Iterator[np.ndarray]:
        """The `_points` of a few targets at a time."""
        for start in range(0, len(targets), _AT_ONCE):
            yield self._points(targets[start : start + _AT_ONCE])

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
        comparison = self._base.relative(first, second, alpha, rng)
        return (
            None
            if comparison is None
            else self._shift.within_stratum(first, second, comparison, alpha)
        )
