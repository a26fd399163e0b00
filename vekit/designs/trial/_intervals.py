"""Confidence intervals for two arms.

Each method gives, for a ratio, the probability of a more extreme result on either side. Those are
averaged over the test's priors and inverted. With a perfect test each is its textbook method:
Clopper and Pearson (1934, Biometrika 26, 404-413), Katz et al. (1978, Biometrics 34, 469-474) or
Koopman (1984, Biometrics 40, 513-517). With person-time the last two take their Poisson forms.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from vekit import _progress
from vekit.designs.trial._arms import Arms
from vekit.numerics._result import log
from vekit.numerics._signed_root import EDGE, solve_rising

_HALVINGS = 36

# From a ratio: the chances of at least as many vaccinated cases as were seen, and at most as many.
Tails = Callable[[float], tuple[float, float]]


def interval(arms: Arms, method: str, alpha: float) -> np.ndarray:
    if (method, alpha) not in arms.intervals:
        arms.intervals[method, alpha] = _interval(arms, method, alpha)
    return arms.intervals[method, alpha]


def _interval(arms: Arms, method: str, alpha: float) -> np.ndarray:
    _progress.step()
    if not arms.cases.any():
        return np.array([0, np.inf])
    method = stand_in(arms, method) or method
    if method == "fisher":
        return np.maximum(fisher(arms, alpha), 0)
    tails = _tails(arms.possible(), method)
    near = np.log(np.clip(arms.estimate(), 1e-9, 1e9))
    lower = solve_rising(lambda x: tails(np.exp(x))[0], alpha / 2, near)
    return np.exp([lower, -solve_rising(lambda x: tails(np.exp(-x))[1], alpha / 2, -near)])


def p_value(arms: Arms, method: str) -> float:
    """For a reported ratio of one: the alpha at which the interval would reach it."""
    if not arms.cases.any():
        return 1.0
    return 2 * min(_tails(arms.possible(), stand_in(arms, method) or method)(1 / arms.scale))


def likelihood_limits(arms: Arms, scores: np.ndarray) -> np.ndarray:
    """The log ratios at which the split's likelihood has these signed roots, at one node."""
    (control, vaccinated), total = arms.cases, arms.cases.sum()
    if np.isnan(estimate := arms.estimate()) or total <= arms.false.sum():
        return np.where(scores == 0, np.nan, np.copysign(np.inf, scores))

    def log_likelihood(x: np.ndarray) -> np.ndarray:
        share = np.clip(arms.control_share(np.exp(x), total), 1e-300, 1 - 1e-16)
        return control * np.log(share) + vaccinated * np.log1p(-share)

    centre = np.clip(log(np.array([estimate])), -EDGE, EDGE)
    wanted = log_likelihood(centre) - scores**2 / 2
    near, far = np.repeat(centre, len(scores)), np.copysign(EDGE, scores)
    diverged = log_likelihood(far) > wanted
    for _ in range(_HALVINGS):
        middle = (near + far) / 2
        near, far = np.where(log_likelihood(middle) > wanted, [middle, far], [near, middle])
    found = np.where(diverged, np.copysign(np.inf, scores), near)
    return np.where(scores == 0, log(np.array(estimate)), found)


def katz_variance(arms: Arms) -> float:
    """Of the log ratio, at one node."""
    if not (risks := arms.risks()).all():
        return np.inf
    return float(_variance(arms, (arms.cases / arms.people)[:, None])[:, 0] @ risks**-2.0)


def _tails(arms: Arms, method: str) -> Tails:
    if method in ("exact", "mid-p"):
        return _conditional(arms, mid=method == "mid-p")
    return _normal(arms, _katz if method == "wald" else _koopman)


def stand_in(arms: Arms, method: str) -> str | None:
    """The method that replaces one whose formula breaks down on these counts."""
    no_variance = not arms.poisson and (arms.cases == arms.people).all()
    if method == "wald" and (no_variance or not arms.possible().cases.all()):
        return "score"
    return "score" if method == "fisher" and not arms.risks()[0] else None


def _conditional(arms: Arms, mid: bool) -> Tails:
    """Clopper and Pearson's tails for the split of the cases, or their mid-P form."""
    (control, vaccinated), (totals, weight) = arms.cases, arms.totals

    def at_least(cases: float, rest: float, share: np.ndarray) -> float:
        tail = special.betainc(cases, rest + 1, share) if cases > 0 else np.ones(len(share))
        if mid:
            tail = (tail + (special.betainc(cases + 1, rest, share) if rest > 0 else 0)) / 2
        return tail @ weight

    def tails(ratio: float) -> tuple[float, float]:
        share = arms.control_share(ratio, totals)
        return at_least(vaccinated, control, 1 - share), at_least(control, vaccinated, share)

    return tails


def _normal(arms: Arms, statistic: Callable[[Arms, float], np.ndarray]) -> Tails:
    def tails(ratio: float) -> tuple[float, float]:
        z = statistic(arms, ratio)
        return special.ndtr(-z) @ arms.weight, special.ndtr(z) @ arms.weight

    return tails


def _variance(arms: Arms, positive: np.ndarray) -> np.ndarray:
    """Of each arm's corrected risk, where its chance of a positive is `positive`."""
    spread = positive if arms.poisson else positive * (1 - positive)
    return spread / (arms.people[:, None] * arms.span**2)


def _katz(arms: Arms, ratio: float) -> np.ndarray:
    """Katz's log statistic, with each arm's false positives moved to the other side.

    The logarithm of a corrected risk is far from normal when most positives are false.
    """
    seen = (arms.cases / arms.people)[:, None]
    (control, vaccinated), (false_control, false_vaccinated) = (
        seen / arms.span,
        arms.floor / arms.span,
    )
    above, below = vaccinated + ratio * false_control, ratio * control + false_vaccinated
    variance = _variance(arms, seen)
    return np.log(above / below) / np.sqrt(
        variance[1] / above**2 + variance[0] * (ratio / below) ** 2
    )


def _koopman(arms: Arms, ratio: float) -> np.ndarray:
    """The score statistic, whose variance is taken at the best fit with this ratio."""
    seen, sizes = (arms.cases / arms.people)[:, None], np.array([[1], [ratio]]) / max(ratio, 1)
    positive = arms.floor + arms.span * sizes * _restricted(arms, seen, arms.span * sizes)
    control, vaccinated = (seen - arms.floor) / arms.span
    variance = _variance(arms, positive)
    return (vaccinated - ratio * control) / np.sqrt(variance[1] + ratio**2 * variance[0] + 1e-300)


def _restricted(arms: Arms, seen: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """The larger true risk, by Newton's method on a concave likelihood, within a bracket."""
    people = arms.people[:, None]
    found = (people * slope).sum(axis=0)
    # A Poisson mean is largest if no positive is false, and twice that is clear of the bracket.
    ceiling = 2 * arms.cases.sum() / found if arms.poisson else np.ones(len(found))
    low, high = np.zeros(len(found)), ceiling
    risk = (people * (seen - arms.floor)).sum(axis=0) / found
    risk = np.clip(risk, 1e-12 * ceiling, ceiling * (1 - 1e-9))
    for _ in range(60):
        positive = arms.floor + slope * risk
        rest, rest_bend = 1, 0
        if not arms.poisson:
            rest, rest_bend = (1 - seen) / (1 - positive), (1 - seen) / (1 - positive) ** 2
        score = people * slope * (seen / positive - rest)
        bend = people * slope**2 * (seen / positive**2 + rest_bend)
        step = score.sum(axis=0) / (bend.sum(axis=0) + 1e-300)
        low, high = np.where(step > 0, [risk, high], [low, risk])
        # A step out of the bracket goes most of the way, which reaches an edge quickly.
        moved = np.clip(risk + step, 0.99 * low + 0.01 * risk, 0.99 * high + 0.01 * risk)
        if (np.abs(moved - risk) <= 1e-9 * risk + 1e-15).all():
            break
        risk = np.minimum(moved, ceiling * (1 - 1e-13))
    return risk


def fisher(arms: Arms, alpha: float) -> np.ndarray:
    """Memari's equation 8: the estimate, give or take the compound model's Cramér-Rao bound."""
    ratio, people = arms.estimate(), arms.people.sum()
    control, vaccinated = arms.possible().cases
    share = arms.true_share(ratio) @ arms.weight
    variance = control * (1 - control / people)
    if arms.floor.any():
        # False positives among the vaccinated can outweigh all that the model allows for.
        variance = max(variance, (1 - share) ** 2 * vaccinated + share**2 * control)
    # The control cases expected, less those seen, at each node.
    miss = arms.control_share(ratio, control + vaccinated) * (control + vaccinated) - control
    variance += arms.weight @ (miss - arms.weight @ miss) ** 2
    slope = arms.risks()[0] * (1 - share) * arms.people[1] * (arms.span[1] @ arms.weight)
    return ratio + special.ndtri(alpha / 2) * np.sqrt(variance) / slope * np.array([1, -1])
