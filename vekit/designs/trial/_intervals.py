"""Confidence intervals for the ratio R of two arms' true risks, in the notation of `_arms`.

Each method gives, for a ratio, the probability of a more extreme result on either side. Those tail
probabilities are averaged over the nodes, and a limit is where one is alpha / 2. Let arm i have x_i
cases and ``y_i = x_i / n_i``. If its chance of a positive is m_i, its corrected risk
``r_i = (y_i - floor_i) / span_i`` has the variance ``v_i = m_i (1 - m_i) / (n_i span_i^2)``.
Poisson counts lack the factor ``1 - m_i``.

exact, mid-p
    x_0 is binomial with size x_0 + x_1 and probability share(R, T) (Clopper and Pearson 1934,
    Biometrika 26, 404-413). Mid-P counts half the probability of the x_0 observed.
wald
    z = log(A / B) / sqrt(v_1 / A^2 + R^2 v_0 / B^2) at m = y, where
    A = y_1 / span_1 + R floor_0 / span_0 and B = R y_0 / span_0 + floor_1 / span_1. With a perfect
    test this is the interval of Katz et al. (1978, Biometrics 34, 469-474).
score
    z = (r_1 - R r_0) / sqrt(v_1 + R^2 v_0), with m fitted by maximum likelihood given R (Koopman
    1984, Biometrics 40, 513-517).

`fisher` inverts no test, and states its own formula.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from vekit import _progress
from vekit.designs.trial._arms import Arms
from vekit.numerics._result import log
from vekit.numerics._signed_root import EDGE, solve_rising

_HALVINGS = 36

# Given a ratio: the chances of at least as many vaccinated cases as were seen, and at most as many.
Tails = Callable[[float], tuple[float, float]]


def interval(arms: Arms, method: str, alpha: float) -> np.ndarray:
    """The lower and upper limits of the ratio of true risks, before `Arms.scale`."""
    if (method, alpha) not in arms.intervals:
        arms.intervals[method, alpha] = _interval(arms, method, alpha)
    return arms.intervals[method, alpha]


def _interval(arms: Arms, method: str, alpha: float) -> np.ndarray:
    _progress.step()
    if not arms.cases.any():
        return np.array([0, np.inf])
    method = fallback_method(arms, method) or method
    if method == "fisher":
        return np.maximum(fisher(arms, alpha), 0)
    tails = _tails(arms.clipped(), method)
    near = np.log(np.clip(arms.estimate(), 1e-9, 1e9))
    lower = solve_rising(lambda x: tails(np.exp(x))[0], alpha / 2, near)
    upper = -solve_rising(lambda x: tails(np.exp(-x))[1], alpha / 2, -near)
    return np.exp([lower, upper])


def p_value(arms: Arms, method: str) -> float:
    """For a reported ratio of one: the alpha at which the interval would reach it."""
    if not arms.cases.any():
        return 1.0
    return 2 * min(_tails(arms.clipped(), fallback_method(arms, method) or method)(1 / arms.scale))


def fallback_method(arms: Arms, method: str) -> str | None:
    """The method that replaces one whose formula breaks down on these counts."""
    no_variance = not arms.poisson and (arms.cases == arms.people).all()
    if method == "wald" and (no_variance or not arms.clipped().cases.all()):
        return "score"
    return "score" if method == "fisher" and not arms.risks()[0] else None


def likelihood_limits(arms: Arms, scores: np.ndarray) -> np.ndarray:
    """The log ratio at which the split's likelihood ratio has each signed root in `scores`.

    The `arms` must have one node. A limit is infinite if the likelihood never falls so far.
    """
    control, vaccinated = arms.cases
    total = arms.cases.sum()
    estimate = arms.estimate()
    if np.isnan(estimate) or total <= arms.false_positives.sum():
        return np.where(scores == 0, np.nan, np.copysign(np.inf, scores))

    def log_likelihood(x: np.ndarray) -> np.ndarray:
        share = np.clip(arms.control_share(np.exp(x), total), 1e-300, 1 - 1e-16)
        return control * np.log(share) + vaccinated * np.log1p(-share)

    centre = np.clip(log(np.array([estimate])), -EDGE, EDGE)
    wanted = log_likelihood(centre) - scores**2 / 2
    near, far = np.repeat(centre, len(scores)), np.copysign(EDGE, scores)
    diverged = log_likelihood(far) > wanted
    # Bisection by hand, because it finds the roots for all the scores at once.
    for _ in range(_HALVINGS):
        middle = (near + far) / 2
        near, far = np.where(log_likelihood(middle) > wanted, [middle, far], [near, middle])
    limits = np.where(diverged, np.copysign(np.inf, scores), near)
    return np.where(scores == 0, log(np.array(estimate)), limits)


def katz_variance(arms: Arms) -> float:
    """The variance of the log ratio, ``v_0 / r_0^2 + v_1 / r_1^2``, for arms with one node."""
    risks = arms.risks()
    if not risks.all():
        return np.inf
    return float(_variance(arms, (arms.cases / arms.people)[:, None])[:, 0] @ risks**-2.0)


def _tails(arms: Arms, method: str) -> Tails:
    if method in ("exact", "mid-p"):
        return _conditional_tails(arms, mid=method == "mid-p")
    return _normal_tails(arms, _katz if method == "wald" else _koopman)


def _conditional_tails(arms: Arms, mid: bool) -> Tails:
    """Clopper and Pearson's tails for the split of the cases, or their mid-P form."""
    control, vaccinated = arms.cases
    totals, weight = arms.totals

    def at_least(cases: float, rest: float, share: np.ndarray) -> float:
        tail = special.betainc(cases, rest + 1, share) if cases > 0 else np.ones(len(share))
        if mid:
            tail = (tail + (special.betainc(cases + 1, rest, share) if rest > 0 else 0)) / 2
        return tail @ weight

    def tails(ratio: float) -> tuple[float, float]:
        share = arms.control_share(ratio, totals)
        return at_least(vaccinated, control, 1 - share), at_least(control, vaccinated, share)

    return tails


def _normal_tails(arms: Arms, statistic: Callable[[Arms, float], np.ndarray]) -> Tails:
    """The tails of a `statistic` that is standard normal at each node."""

    def tails(ratio: float) -> tuple[float, float]:
        z = statistic(arms, ratio)
        return special.ndtr(-z) @ arms.weight, special.ndtr(z) @ arms.weight

    return tails


def _variance(arms: Arms, positive: np.ndarray) -> np.ndarray:
    """The variances v at the chances m of a `positive`: (2, nodes)."""
    per_person = positive if arms.poisson else positive * (1 - positive)
    return per_person / (arms.people[:, None] * arms.span**2)


def _katz(arms: Arms, ratio: float) -> np.ndarray:
    """Katz's log statistic, with each arm's false positives moved to the other side.

    The logarithm of a corrected risk is far from normal when most positives are false.
    """
    observed = (arms.cases / arms.people)[:, None]
    control, vaccinated = observed / arms.span
    false_control, false_vaccinated = arms.floor / arms.span
    numerator = vaccinated + ratio * false_control
    denominator = ratio * control + false_vaccinated
    variance = _variance(arms, observed)
    return np.log(numerator / denominator) / np.sqrt(
        variance[1] / numerator**2 + variance[0] * (ratio / denominator) ** 2
    )


def _koopman(arms: Arms, ratio: float) -> np.ndarray:
    """The score statistic at each node."""
    observed = (arms.cases / arms.people)[:, None]
    relative = np.array([[1], [ratio]]) / max(ratio, 1)  # each risk as a share of the larger
    positive = arms.floor + arms.span * relative * _restricted_mle(
        arms, observed, arms.span * relative
    )
    control, vaccinated = (observed - arms.floor) / arms.span
    variance = _variance(arms, positive)
    return (vaccinated - ratio * control) / np.sqrt(variance[1] + ratio**2 * variance[0] + 1e-300)


def _restricted_mle(arms: Arms, observed: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """The maximum-likelihood value of the larger true risk, given the ratio: (nodes,).

    Each arm's chance of a positive is ``floor + slope * risk``. `slope` has the shape (2, nodes),
    and the `observed` shares positive (2, 1). The likelihood is concave, and Newton's method within
    a bracket is written out because it solves all the nodes at once.
    """
    people = arms.people[:, None]
    total_slope = (people * slope).sum(axis=0)
    # A Poisson mean is largest if no positive is false, and twice that is clear of the bracket.
    ceiling = 2 * arms.cases.sum() / total_slope if arms.poisson else np.ones(len(total_slope))
    low, high = np.zeros(len(total_slope)), ceiling
    risk = (people * (observed - arms.floor)).sum(axis=0) / total_slope
    risk = np.clip(risk, 1e-12 * ceiling, ceiling * (1 - 1e-9))
    for _ in range(60):
        positive = arms.floor + slope * risk
        non_events, non_event_curvature = 1, 0
        if not arms.poisson:
            non_events = (1 - observed) / (1 - positive)
            non_event_curvature = (1 - observed) / (1 - positive) ** 2
        score = people * slope * (observed / positive - non_events)
        information = people * slope**2 * (observed / positive**2 + non_event_curvature)
        step = score.sum(axis=0) / (information.sum(axis=0) + 1e-300)
        low, high = np.where(step > 0, [risk, high], [low, risk])
        # A step out of the bracket goes most of the way, which reaches an edge quickly.
        moved = np.clip(risk + step, 0.99 * low + 0.01 * risk, 0.99 * high + 0.01 * risk)
        if (np.abs(moved - risk) <= 1e-9 * risk + 1e-15).all():
            break
        risk = np.minimum(moved, ceiling * (1 - 1e-13))
    return risk


def fisher(arms: Arms, alpha: float) -> np.ndarray:
    """Memari's equation 8: the estimate, give or take the compound model's Cramér-Rao bound.

    The standard error is ``sqrt(x_0 (1 - x_0 / n)) / |d E[x_0] / dR|``, with n people in all and
    the total of cases held fixed. An imperfect test can add to the variance. The lower limit may be
    negative.
    """
    ratio = arms.estimate()
    people = arms.people.sum()
    control, vaccinated = arms.clipped().cases
    share = arms.true_share(ratio) @ arms.weight
    variance = control * (1 - control / people)
    if arms.floor.any():
        # False positives among the vaccinated can outweigh all that the model allows for.
        variance = max(variance, (1 - share) ** 2 * vaccinated + share**2 * control)
    # The control cases expected, less those seen, at each node.
    residual = arms.control_share(ratio, control + vaccinated) * (control + vaccinated) - control
    variance += arms.weight @ (residual - arms.weight @ residual) ** 2
    slope = arms.risks()[0] * (1 - share) * arms.people[1] * (arms.span[1] @ arms.weight)
    return ratio + special.ndtri(alpha / 2) * np.sqrt(variance) / slope * np.array([1, -1])
