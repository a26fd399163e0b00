"""The Beta prior, and what else may stand for an uncertain proportion."""

from dataclasses import dataclass
from numbers import Real
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, special

# A number, a Beta, or a frozen scipy distribution on [0, 1].
Prior = Any


@dataclass(frozen=True, repr=False)
class Beta:
    """A Beta distribution, optionally scaled to the range from `low` to `high`.

    Parameters
    ----------
    a, b : float
        The shape parameters, both positive.
    low, high : float
        The range, within [0, 1].

    Examples
    --------
    >>> sensitivity = Beta.from_quantiles(0.63, 0.73)
    >>> round(sensitivity.a), round(sensitivity.b)
    (226, 106)
    """

    a: float
    b: float
    low: float = 0
    high: float = 1

    def __post_init__(self) -> None:
        if not all(is_number(shape) and 0 < shape < np.inf for shape in (self.a, self.b)):
            raise ValueError(
                f"Beta needs positive, finite a and b; got a={self.a!r}, b={self.b!r}. "
                "For a value known exactly, pass the number instead of a Beta."
            )
        check_proportion(self.low, "low")
        check_proportion(self.high, "high")
        if self.low >= self.high:
            raise ValueError(f"Beta needs low < high; got low={self.low}, high={self.high}.")

    @classmethod
    def from_quantiles(
        cls, lower: float, upper: float, levels: tuple[float, float] = (0.025, 0.975)
    ) -> Self:
        """The Beta whose quantiles at `levels` are `lower` and `upper`."""
        _check_increasing(lower=lower, upper=upper)
        _check_increasing(**{"levels[0]": levels[0], "levels[1]": levels[1]})
        return cls(*_match_quantiles((lower, upper), levels))

    @classmethod
    def from_median(cls, median: float, lower: float, level: float = 0.025) -> Self:
        """The Beta with this median whose quantile at `level` is `lower`."""
        _check_increasing(lower=lower, median=median)
        _check_increasing(**{"level": level, "the median's level": 0.5})
        return cls(*_match_quantiles((lower, median), (level, 0.5)))

    @classmethod
    def from_counts(cls, correct: float, total: float) -> Self:
        """A validation study's posterior from a uniform prior: Beta(correct + 1, wrong + 1)."""
        if not (is_number(correct) and is_number(total) and 0 <= correct <= total < np.inf):
            raise ValueError(
                f"from_counts needs 0 <= correct <= total; got correct={correct!r}, "
                f"total={total!r}. Give the samples classified correctly, then all samples."
            )
        return cls(correct + 1, total - correct + 1)

    def ppf(self, q: ArrayLike) -> Any:
        """The value with probability `q` below it."""
        return self.low + (self.high - self.low) * special.betaincinv(self.a, self.b, q)

    def isf(self, q: ArrayLike) -> Any:
        """The value with probability `q` above it."""
        return self.high - (self.high - self.low) * special.betaincinv(self.b, self.a, q)

    def cdf(self, x: ArrayLike) -> Any:
        """The probability of a value below `x`."""
        scaled = (np.asarray(x) - self.low) / (self.high - self.low)
        return special.betainc(self.a, self.b, np.clip(scaled, 0, 1))

    def mean(self) -> float:
        """The expected value."""
        return self.low + (self.high - self.low) * self.a / (self.a + self.b)

    def __repr__(self) -> str:
        scaled = (self.low, self.high) != (0, 1)
        limits = f", low={self.low:g}, high={self.high:g}" if scaled else ""
        return f"Beta({self.a:g}, {self.b:g}{limits})"


def _check_increasing(**pair: float) -> None:
    for name, value in pair.items():
        check_proportion(value, name)
    (first, low), (second, high) = pair.items()
    if not 0 < low < high < 1:
        raise ValueError(f"A Beta needs 0 < {first} < {second} < 1; got {low} and {high}.")


def _match_quantiles(
    values: tuple[float, float], levels: tuple[float, float]
) -> tuple[float, float]:
    """The shapes a and b of the Beta whose quantiles at `levels` are `values`.

    The inner search finds the logit of the mean that matches the lower quantile at a given log(a +
    b), and the outer search finds the log(a + b) that matches the upper.
    """

    # Two nested bracketed searches, each monotone: a joint root finder is lost near 0 and 1.
    def shapes(log_size: float) -> tuple[float, float]:
        def split(logit: float) -> tuple[float, float]:
            a, b = np.exp(log_size) * special.expit([logit, -logit])
            return float(a), float(b)

        def miss_lower(logit: float) -> float:
            return special.betainc(*split(logit), values[0]) - levels[0]

        return split(optimize.brentq(miss_lower, -50, 50, xtol=1e-13))

    def miss_upper(log_size: float) -> float:
        return special.betainc(*shapes(log_size), values[1]) - levels[1]

    try:
        return shapes(optimize.brentq(miss_upper, -10, 28, xtol=1e-12))
    except ValueError:
        raise ValueError(
            f"No Beta was found with quantiles {values} at levels {levels}. If the value is "
            "known this exactly, pass the number instead."
        ) from None


def is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def check_proportion(value: Any, name: str) -> None:
    if is_number(value) and 0 <= value <= 1:
        return
    percent = is_number(value) and 1 < value <= 100
    hint = f" If that is a percentage, pass {value / 100:g}." if percent else ""
    raise ValueError(f"{name} must be a proportion between 0 and 1; got {value!r}.{hint}")


def check_prior(prior: Prior, name: str) -> None:
    if is_number(prior):
        check_proportion(prior, name)
    elif _is_frozen(prior):
        low, high = prior.support()
        if not 0 <= low <= high <= 1 + 1e-12:
            raise ValueError(
                f"{name}={describe(prior)} ranges from {low:g} to {high:g}. Use a distribution on "
                "[0, 1], as a proportion and not in percent, such as a Beta."
            )
    elif not isinstance(prior, Beta):
        raise ValueError(
            f"{name} must be a number, a Beta or a frozen scipy distribution on [0, 1]; "
            f"got {prior!r}. For an interval, use Beta.from_quantiles(lower, upper)."
        )


def prior_mean(prior: Prior) -> float:
    return float(prior if is_number(prior) else prior.mean())


def describe(value: object) -> str:
    """Like repr, but a frozen scipy distribution shows its parameters and not its address."""
    if not _is_frozen(value):
        return repr(value)
    name, args, keywords = identity(value)
    return f"{name}({', '.join([*map(str, args), *(f'{k}={v}' for k, v in keywords)])})"


def identity(value: Any) -> Any:
    """What to compare: frozen scipy distributions are otherwise equal only to themselves."""
    if _is_frozen(value):
        return value.dist.name, value.args, sorted(value.kwds.items())
    return value.tolist() if isinstance(value, np.ndarray) else value


def _is_frozen(value: object) -> bool:
    """Whether this is a scipy distribution with its parameters set."""
    return all(hasattr(value, name) for name in ("dist", "args", "kwds", "isf", "support"))
