"""The mean of several studies' log ratios, and the variance tau² between them.

With estimates and variances these are the methods of DerSimonian and Laird (1986, Controlled
Clinical Trials 7, 177-188), REML, and Hartung and Knapp (2001, Statistics in Medicine 20,
3875-3889). A study with no cases in a group has neither, and near the false positives they mislead.
Each study's likelihood is then integrated over its random effect, and stands in the same formulas
as the estimate and variance that have its score and information at the current mean.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import optimize, special

from vekit.numerics._roots import Root
from vekit.numerics._signed_root import EDGE

_MOST_ROUNDS, _SETTLED = 60, 1e-4
_LEAST_INFORMATION = 1e-8
_EFFECTS = np.linspace(-6, 6, 49)  # in standard deviations
_MEANS = np.sinh(np.linspace(-5, 5, 61))  # in standard errors
_LOST = 12.0  # a mean this far out is at its edge


@dataclass(frozen=True)
class Combined:
    """The `mean`, and a new study's log ratio as its `prediction`."""

    mean: Root
    prediction: Root
    tau2: float
    i2: float
    q: float
    converged: bool = True


def combine(studies: list[Root], method: str, hartung_knapp: bool) -> Combined:
    scores, df = studies[0].scores, len(studies) - 1
    t_quantile = np.sign(scores) * -special.stdtrit(df, special.ndtr(-np.abs(scores)))
    critical = t_quantile if hartung_knapp else scores
    if not all(each.plain for each in studies):
        return _from_likelihoods([_Study(each) for each in studies], method, scores, critical)
    y, v = np.array([(each.estimate, each.variance) for each in studies]).T
    tau2, q = _between(y, v, method), _weighted(y, v).q
    found = _weighted(y, v + tau2)
    variance = found.var_hksj_fe if hartung_knapp else found.var_eff_w_fe
    mean, prediction = (
        Root(scores, found.mean_effect_fe + critical * np.sqrt(each), each, True)
        for each in (variance, variance + tau2)
    )
    return Combined(mean, prediction, tau2, _share(v, tau2, q, method), q)


def _weighted(y: np.ndarray, v: np.ndarray) -> Any:
    """Only its fixed-effect part is used, since statsmodels lets tau² be negative."""
    from statsmodels.stats.meta_analysis import combine_effects

    # Its Q is a difference of sums, which keeps its digits only near zero.
    centre = np.average(y, weights=1 / v)
    with np.errstate(all="ignore"):
        found = combine_effects(y - centre, v, method_re="dl")
    found.mean_effect_fe += centre
    return found


def _between(y: np.ndarray, v: np.ndarray, method: str) -> float:
    if method != "reml":
        return max(float(_weighted(y, v).tau2), 0.0) if method == "dl" else 0.0

    def residuals(tau2: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        w = 1 / (v + np.asarray(tau2)[..., None])
        total = w.sum(axis=-1)
        return w, total, y - (w @ y / total)[..., None]

    def score(tau2: float) -> float:
        w, total, r = residuals(tau2)
        return float(w**2 @ r**2 - total + w @ w / total)

    # The restricted likelihood can have two maxima, so a grid finds the higher first.
    grid = np.append(0, np.geomspace(1e-4 * v.min(), 2 * np.ptp(y) ** 2 + v.min(), 60))
    w, total, r = residuals(grid)
    best = int((np.log(w).sum(axis=1) - np.log(total) - (w * r**2).sum(axis=1)).argmax())
    low, high = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    return optimize.brentq(score, low, high) if score(low) > 0 > score(high) else float(grid[best])


def _share(v: np.ndarray, tau2: float, q: float, method: str) -> float:
    """I² of Higgins and Thompson (2002, Statistics in Medicine 21, 1539-1558)."""
    df, w = len(v) - 1, 1 / v
    if method == "fixed":
        return max(q - df, 0) / max(q, df)
    return float(tau2 / (tau2 + df * w.sum() / max(w @ (w.sum() - w), 1e-300)))


class _Study:
    """One study's likelihood, averaged over a normal random effect."""

    def __init__(self, root: Root) -> None:
        self._x, self._root = root.tabulated()
        self._slope = np.gradient(self._root, self._x)

    def _weights(self, mean: np.ndarray, tau2: float) -> tuple[np.ndarray, np.ndarray]:
        """Points for each mean, at the pace of the narrower of the two, and their log weights."""
        if tau2 < _SETTLED**2:
            return mean[:, None], -(np.interp(mean[:, None], self._x, self._root) ** 2) / 2
        tau = np.sqrt(tau2)
        effects = np.broadcast_to(_EFFECTS, (len(mean), len(_EFFECTS)))
        effects = np.sort(np.hstack([effects, (self._x[::2] - mean[:, None]) / tau]).clip(-12, 12))
        x, width = mean[:, None] + tau * effects, np.gradient(effects, axis=1) + 1e-300
        return x, np.log(width) - (effects**2 + np.interp(x, self._x, self._root) ** 2) / 2

    def log_likelihood(self, means: np.ndarray, tau2: float) -> np.ndarray:
        return special.logsumexp(self._weights(means, tau2)[1], axis=1)

    def working(self, mean: float, tau2: float) -> tuple[float, float]:
        """The estimate and variance that stand for it."""
        (x,), (log_weight,) = self._weights(np.array([mean]), tau2)
        weight = np.exp(log_weight - log_weight.max())
        root, slope = np.interp(x, self._x, self._root), np.interp(x, self._x, self._slope)
        variance = 1 / max(weight @ slope**2 / weight.sum(), _LEAST_INFORMATION)
        step = -weight @ (root * slope) / weight.sum() * (variance + tau2)
        return mean + np.clip(step, -EDGE, EDGE), variance


def _from_likelihoods(
    studies: list[_Study], method: str, scores: np.ndarray, critical: np.ndarray
) -> Combined:
    def total(means: np.ndarray, tau2: float) -> np.ndarray:
        return np.sum([each.log_likelihood(means, tau2) for each in studies], axis=0)

    def working(mean: float, tau2: float) -> np.ndarray:
        return np.transpose([each.working(mean, tau2) for each in studies])

    coarse = np.linspace(-_LOST - 1, _LOST + 1, 521)
    values = total(coarse, 0)
    start = coarse[values.argmax()] if values.max() > values[[0, -1]].max() + 1e-6 else None
    if start is None:  # every study prefers one edge, so nothing shows how they differ
        edge = -np.inf if values[0] > values[-1] else np.inf
        root = Root(scores, _limits(coarse, values, edge, scores), np.inf, False)
        return Combined(root, root, 0.0, 0.0, -2 * float(values.max()))
    q = -2 * float(total(np.array([_settle(working, start, "fixed")[0]]), 0)[0])
    mean, tau2, converged = _settle(working, start, method)
    y, v = working(mean, tau2)
    found, spread = _weighted(y, v + tau2), np.sqrt(tau2) * critical
    # A few sparse studies often agree by chance, so Hartung and Knapp's factor may only widen.
    scale = 1 if critical is scores else max(found.var_hksj_fe / found.var_eff_w_fe, 1)
    roots = critical * np.sqrt(scale)
    means = np.unique(
        np.append(mean + min(found.sd_eff_w_fe, 1) * _MEANS, coarse[::20]).clip(-EDGE, EDGE)
    )
    limits = _limits(means, total(means, tau2), mean, roots)
    prediction = mean + np.sign(scores) * np.hypot(limits - mean, spread)
    rooted = partial(Root, scores, variance=found.var_eff_w_fe, plain=False)
    return Combined(
        rooted(limits), rooted(prediction), tau2, _share(v, tau2, q, method), q, converged
    )


def _settle(working: Any, mean: float, method: str) -> tuple[float, float, bool]:
    """Fisher's scoring, with shorter steps as the rounds go by, in case it circles."""
    tau2 = 0.0
    for done in range(_MOST_ROUNDS):
        y, v = working(mean, tau2)
        wanted, pace = _between(y, v, method), 1 / (1 + done / 8)
        step = np.clip(np.average(y, weights=1 / (v + wanted)) - mean, -1, 1)
        if max(abs(step), abs(wanted - tau2)) < _SETTLED * (1 + done):
            return mean + step, wanted, True
        mean, tau2 = np.clip(mean + pace * step, -_LOST, _LOST), tau2 + pace * (wanted - tau2)
    return mean, tau2, False


def _limits(x: np.ndarray, values: np.ndarray, estimate: float, roots: np.ndarray) -> np.ndarray:
    """Where the signed root of the deviance takes these values."""
    top = values.max() if np.isinf(estimate) else np.interp(estimate, x, values)
    signed = np.sign(x - estimate) * np.sqrt(2 * np.maximum(top - values, 0))
    limits = np.interp(roots, np.maximum.accumulate(signed), x, -np.inf, np.inf)
    return np.where(roots == 0, estimate, limits)
