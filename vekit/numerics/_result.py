"""What every method of inference returns: ratios (one minus VE) and their intervals.

`Targets` say which ratios are wanted. A `Result` gives their estimates and limits, and a
`Posterior` their quantiles and draws too.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np
from scipy import special

_DRAWS_COMPARED = 200_000  # which give a 95% limit to a hundredth of a standard deviation


@dataclass(frozen=True)
class Targets:
    """The ratios asked for. Each is ``exp(contrast @ coef)``, with its stratum's coefficients.

    Attributes
    ----------
    stratum, level : ndarray of shape (targets,)
        The stratum, and the level of the exposure, of which 0 is the reference.
    contrast : ndarray of shape (targets, compared)
        Weights on the leading coefficients.
    estimable : ndarray of shape (targets,)
        Whether the data determine the contrast.
    """

    stratum: np.ndarray
    level: np.ndarray
    contrast: np.ndarray
    estimable: np.ndarray

    def __len__(self) -> int:
        return len(self.stratum)

    def __getitem__(self, rows: np.ndarray | slice) -> Self:
        return type(self)(*(getattr(self, field.name)[rows] for field in fields(self)))

    def against(self, other: Self) -> Self:
        """Each ratio divided by the matching ratio of `other`, which is in the same stratum."""
        return replace(self, contrast=self.contrast - other.contrast)

    def identities(self) -> list[bytes]:
        """A key for each target, equal just where the stratum and the contrast are."""
        # Adding zero turns -0.0, whose bytes differ, into 0.0.
        return [row.tobytes() for row in np.column_stack([self.stratum, self.contrast]) + 0.0]

    def by_curve(self) -> dict[tuple[int, int], np.ndarray]:
        """The rows of each stratum and level."""
        order = np.lexsort([self.level, self.stratum])
        changes = np.diff(self.stratum[order]) | np.diff(self.level[order])
        parts = filter(len, np.split(order, np.flatnonzero(changes) + 1))
        return {(self.stratum[rows[0]], self.level[rows[0]]): rows for rows in parts}

    @property
    def answerable(self) -> Self:
        return self if self.estimable.all() else self[self.estimable]

    def ask(self, question: Callable[[Self], np.ndarray], *shape: int) -> np.ndarray:
        """Apply `question` to the estimable targets, giving an array of (targets, *shape).

        The reference level's answer is 1, and that of any other target that is not estimable is
        NaN.
        """
        answer = np.full((len(self), *shape), np.nan)
        answer[self.level == 0] = 1
        asked = self.estimable & (self.level > 0)
        if asked.any():
            answer[asked] = question(self[asked])
        return answer


@dataclass(frozen=True)
class Draws:
    """Equally weighted draws from a posterior.

    Attributes
    ----------
    ratio : ndarray of shape (draws, targets)
    strata : ndarray of shape (strata,)
        The strata that `risk` describes.
    risk : ndarray of shape (draws, strata, groups)
    test : dict of ndarray
        The test's accuracy by name, with the draws along the first axis.
    """

    ratio: np.ndarray
    strata: np.ndarray
    risk: np.ndarray
    test: dict[str, np.ndarray]


class Result(ABC):
    """Estimates and intervals of ratios, whichever method made them."""

    @abstractmethod
    def ratio(self, targets: Targets) -> np.ndarray:
        """The estimate of each ratio, with shape (targets,)."""

    @abstractmethod
    def interval(self, targets: Targets, alpha: float) -> np.ndarray:
        """The lower and upper limits of each ratio, with shape (targets, 2)."""

    def log_limits(self, targets: Targets, scores: np.ndarray) -> np.ndarray:
        """Log-scale limits at these normal scores, or at zero the estimate: (targets, scores)."""
        table = np.tile(self.ratio(targets)[:, None], len(scores))
        for z in np.unique(np.abs(scores[scores != 0])):
            limits = self.interval(targets, 2 * special.ndtr(-z))
            table[:, scores == -z], table[:, scores == z] = limits[:, :1], limits[:, 1:]
        return log(table)

    def relative(
        self, first: Targets, second: Targets, alpha: float, rng: np.random.Generator
    ) -> np.ndarray | None:
        """One target's ratio over another's, as the array [ratio, lower, upper, p].

        None means that the caller must combine the two ratios' separate likelihoods.
        """
        return None


class Posterior(Result):
    """A result whose estimates are posterior medians, with equal-tailed intervals."""

    @abstractmethod
    def quantiles(self, targets: Targets, levels: np.ndarray) -> np.ndarray:
        """Quantiles of each ratio, with shape (targets, levels)."""

    @abstractmethod
    def below(self, targets: Targets, ratios: np.ndarray) -> np.ndarray:
        """The probability that each ratio is below each of `ratios`: (targets, ratios)."""

    @abstractmethod
    def draws(self, targets: Targets, size: int, rng: np.random.Generator) -> Draws: ...

    def ratio(self, targets: Targets) -> np.ndarray:
        return self.quantiles(targets, np.array([0.5]))[:, 0]

    def interval(self, targets: Targets, alpha: float) -> np.ndarray:
        return self.quantiles(targets, np.array([alpha / 2, 1 - alpha / 2]))

    def relative(
        self, first: Targets, second: Targets, alpha: float, rng: np.random.Generator
    ) -> np.ndarray | None:
        """p is twice the smaller tail at a ratio of one. Strata are joined by their draws."""
        levels = np.array([0.5, alpha / 2, 1 - alpha / 2])
        if first.stratum == second.stratum:
            target = first.against(second)
            quantiles = self.quantiles(target, levels)[0]
            below = self.below(target, np.ones(1))[0, 0]
        else:
            both = Targets(
                stratum=np.concatenate([first.stratum, second.stratum]),
                level=np.concatenate([first.level, second.level]),
                contrast=np.concatenate([first.contrast, second.contrast]),
                estimable=np.concatenate([first.estimable, second.estimable]),
            )
            differences = log(self.draws(both, _DRAWS_COMPARED, rng).ratio.clip(1e-150, 1e150)) @ [
                1,
                -1,
            ]
            quantiles = exp(np.quantile(differences, levels))
            below = ((differences < 0).sum() + 0.5) / (len(differences) + 1)
        return np.append(quantiles, 2 * min(below, 1 - below))

    def shortest(self, targets: Targets, alpha: float) -> np.ndarray:
        """The highest-density intervals, with shape (targets, 2)."""
        limits = np.empty((len(targets), 2))
        for row in range(len(targets)):
            limits[row] = _shortest(self, targets[row : row + 1], alpha)
        return limits


def _shortest(posterior: Posterior, target: Targets, alpha: float) -> np.ndarray:
    """One target's shortest interval, searched over the probability left below it."""

    def limits(below: np.ndarray) -> np.ndarray:
        levels = np.concatenate([below, below + 1 - alpha])
        return posterior.quantiles(target, levels)[0].reshape(2, -1)

    # A coarse search, crowded at the ends where a piled-up posterior puts it, then a fine one.
    below = alpha * np.sin(np.linspace(0, np.pi / 2, 13)) ** 2
    best = np.diff(limits(below), axis=0)[0].argmin()
    below = np.linspace(below[max(best - 1, 0)], below[min(best + 1, 12)], 9)
    candidates = limits(below)
    width = candidates[1] - candidates[0]
    best = width.argmin()
    if best in (0, 8) or not np.isfinite(width).all():
        return candidates[:, best]
    # A parabola finds the minimum between the points, and averages out sampling noise.
    near = np.arange(max(best - 2, 0), min(best + 3, 9))
    curvature, slope, _ = np.polyfit(near, width[near], 2)
    vertex = np.clip(-slope / (2 * curvature), near[0], near[-1]) if curvature > 0 else best
    return limits(np.atleast_1d(np.interp(vertex, np.arange(9), below)))[:, 0]


def exp(log_ratio: np.ndarray) -> np.ndarray:
    """The exponential, for which overflow to infinity is the right answer."""
    with np.errstate(over="ignore"):
        return np.exp(log_ratio)


def log(ratio: np.ndarray) -> np.ndarray:
    """The logarithm, for which minus infinity at zero is the right answer."""
    with np.errstate(divide="ignore"):
        return np.log(ratio)


def rescaled(comparison: np.ndarray, factors: np.ndarray | float) -> np.ndarray:
    """A comparison [ratio, lower, upper, p], with its margins on the log scale multiplied.

    `factors` is one number, or one for the lower margin and one for the upper. The p-value follows
    the margin on the side of a ratio of one.
    """
    ratio, *limits, p = comparison
    factors = np.broadcast_to(factors, 2)
    p = 2 * special.ndtr(special.ndtri(min(p, 1) / 2) / factors[int(ratio < 1)])
    return np.array([ratio, *ratio * (np.array(limits) / ratio) ** factors, p])


def t_quantile(df: np.ndarray | float, alpha: float) -> np.ndarray:
    """The two-sided critical value, which is the normal's for infinite degrees of freedom."""
    finite = -special.stdtrit(np.minimum(df, 1e9), alpha / 2)
    return np.where(np.isinf(df), -special.ndtri(alpha / 2), finite)
