"""What every method answers: ratios (one minus VE) and their intervals."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np
from scipy import special

_DRAWS_COMPARED = 200_000  # which give a 95% limit to a hundredth of a standard deviation


@dataclass(frozen=True)
class Targets:
    """The ratios asked for: each one's stratum and exposure level, and its `contrast`.

    A contrast weighs the first coefficients. `estimable` says whether the data determine it.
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
        """The ratios to others of the same strata."""
        return replace(self, contrast=self.contrast - other.contrast)

    def identities(self) -> list[bytes]:
        """Equal just where targets are the same question."""
        return [row.tobytes() for row in np.column_stack([self.stratum, self.contrast]) + 0.0]

    def by_curve(self) -> dict[tuple[int, int], np.ndarray]:
        """The rows of each stratum and level."""
        order = np.lexsort([self.level, self.stratum])
        new = np.diff(self.stratum[order]) | np.diff(self.level[order])
        parts = filter(len, np.split(order, np.flatnonzero(new) + 1))
        return {(self.stratum[rows[0]], self.level[rows[0]]): rows for rows in parts}

    @property
    def answerable(self) -> Self:
        return self if self.estimable.all() else self[self.estimable]

    def ask(self, question: Callable[[Self], np.ndarray], *shape: int) -> np.ndarray:
        """Put a question about ratios to those with an answer. The reference level's is 1."""
        answer = np.full((len(self), *shape), np.nan)
        answer[self.level == 0] = 1
        asked = self.estimable & (self.level > 0)
        if asked.any():
            answer[asked] = question(self[asked])
        return answer


@dataclass(frozen=True)
class Draws:
    """Equally weighted draws, along the first axis of each array.

    `risk` is indexed next by these `strata` and by group, and `test` holds the accuracy by name.
    """

    ratio: np.ndarray
    strata: np.ndarray
    risk: np.ndarray
    test: dict[str, np.ndarray]


class Result(ABC):
    @abstractmethod
    def ratio(self, targets: Targets) -> np.ndarray: ...

    @abstractmethod
    def interval(self, targets: Targets, alpha: float) -> np.ndarray:
        """The lower and upper limits of each ratio, with shape (targets, 2)."""

    def log_limits(self, targets: Targets, scores: np.ndarray) -> np.ndarray:
        """The limits at these normal scores, and at zero the estimate: (targets, scores)."""
        found = np.tile(self.ratio(targets)[:, None], len(scores))
        for z in np.unique(np.abs(scores[scores != 0])):
            limits = self.interval(targets, 2 * special.ndtr(-z))
            found[:, scores == -z], found[:, scores == z] = limits[:, :1], limits[:, 1:]
        return log(found)

    def relative(
        self, first: Targets, second: Targets, alpha: float, rng: np.random.Generator
    ) -> np.ndarray | None:
        """One ratio over another, its limits and p; None leaves it to their own evidence."""
        return None


class Posterior(Result):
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
            found, below = self.quantiles(target, levels)[0], self.below(target, np.ones(1))[0, 0]
        else:
            both = Targets(
                *(
                    np.concatenate([getattr(first, f.name), getattr(second, f.name)])
                    for f in fields(first)
                )
            )
            logs = log(self.draws(both, _DRAWS_COMPARED, rng).ratio.clip(1e-150, 1e150)) @ [1, -1]
            found = exp(np.quantile(logs, levels))
            below = ((logs < 0).sum() + 0.5) / (len(logs) + 1)
        return np.append(found, 2 * min(below, 1 - below))

    def shortest(self, targets: Targets, alpha: float) -> np.ndarray:
        """The highest-density intervals."""
        limits = np.empty((len(targets), 2))
        for row in range(len(targets)):
            one = targets[row : row + 1]
            limits[row] = _shortest(lambda levels, t=one: self.quantiles(t, levels)[0], alpha)  # type: ignore[misc]
        return limits


def _shortest(quantiles: Callable[[np.ndarray], np.ndarray], alpha: float) -> np.ndarray:
    """The shortest interval, searched over the probability left below it."""

    def limits(below: np.ndarray) -> np.ndarray:
        return quantiles(np.concatenate([below, below + 1 - alpha])).reshape(2, -1)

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
    bend, slope, _ = np.polyfit(near, width[near], 2)
    vertex = np.clip(-slope / (2 * bend), near[0], near[-1]) if bend > 0 else best
    return limits(np.atleast_1d(np.interp(vertex, np.arange(9), below)))[:, 0]


def exp(log_ratio: np.ndarray) -> np.ndarray:
    """The exponential, for which overflow to infinity is the right answer."""
    with np.errstate(over="ignore"):
        return np.exp(log_ratio)


def log(ratio: np.ndarray) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.log(ratio)


def rescaled(comparison: np.ndarray, factors: np.ndarray | float) -> np.ndarray:
    """A ratio, its limits and p, with the two margins of the log ratio multiplied."""
    ratio, *limits, p = comparison
    factors = np.broadcast_to(factors, 2)
    p = 2 * special.ndtr(special.ndtri(min(p, 1) / 2) / factors[int(ratio < 1)])
    return np.array([ratio, *ratio * (np.array(limits) / ratio) ** factors, p])


def t_quantile(df: np.ndarray | float, alpha: float) -> np.ndarray:
    """The two-sided critical value, which is the normal's for infinite degrees of freedom."""
    finite = -special.stdtrit(np.minimum(df, 1e9), alpha / 2)
    return np.where(np.isinf(df), -special.ndtri(alpha / 2), finite)
