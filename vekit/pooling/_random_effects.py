"""Random-effects meta-analysis: the mean mu of k studies' log ratios, and their variance tau2.

With estimates y_i and variances v_i, the model is y_i ~ N(mu, v_i + tau2).
Write u_i = 1 / v_i, w_i = 1 / (v_i + tau2), and e_i = y_i - mu. Then

    mu = sum(w y) / sum(w)
    Q = sum(u e^2), with mu taken at tau2 = 0
    DerSimonian-Laird:  tau2 = max(0, (Q - k + 1) / (sum(u) - sum(u^2) / sum(u)))
    REML:               tau2 maximises sum(log w) - log(sum(w)) - sum(w e^2)
    Wald:               var(mu) = 1 / sum(w), with the normal critical value c
    Hartung-Knapp:      var(mu) = sum(w e^2) / ((k - 1) sum(w)), with c from t on k - 1 df
    prediction:         mu +/- c sqrt(var(mu) + tau2)
    I2 = tau2 / (tau2 + s2), where s2 = (k - 1) sum(u) / (sum(u)^2 - sum(u^2))

For a fixed effect, tau2 = 0 and I2 = max(0, 1 - (k - 1) / Q). The sources are DerSimonian and Laird
(1986, Controlled Clinical Trials 7, 177-188), Hartung and Knapp (2001, Statistics in Medicine 20,
3875-3889), and Higgins and Thompson (2002, Statistics in Medicine 21, 1539-1558).

A study with no cases in a group has no estimate or variance, and near the false positives they
mislead. Each study's likelihood, given by its signed root of the deviance r_i(x), is then
integrated over its random effect:

    L_i(mu, tau2) = integral of exp(-r_i(x)^2 / 2) N(x; mu, tau2) dx.

The study enters the formulas above through a working estimate and variance, which are updated until
mu and tau2 converge. With E the mean over x, weighted by that integrand,

    v_i = 1 / E[r_i'^2],    y_i = mu - (v_i + tau2) E[r_i r_i'].

The limits of mu then come from the deviance of the product of the L_i at the fitted tau2, and Q is
the deviance of a common log ratio.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize, special

from vekit.numerics._limit_tables import Root
from vekit.numerics._signed_root import EDGE

_MAX_ITERATIONS = 60
_TOLERANCE = 1e-4
_LEAST_INFORMATION = 1e-8
_EFFECTS = np.linspace(-6, 6, 49)  # in standard deviations
_MEANS = np.sinh(np.linspace(-5, 5, 61))  # in standard errors
_LARGEST_MEAN = 12.0  # a mean this far out is at its edge


@dataclass(frozen=True)
class Combined:
    """The pooled log ratio as `mean`, and a new study's true log ratio as `prediction`."""

    mean: Root
    prediction: Root
    tau2: float
    i2: float
    q: float
    converged: bool = True


def combine(studies: list[Root], method: str, hartung_knapp: bool) -> Combined:
    """Pool by estimates and variances if those describe every study, or else by likelihoods."""
    scores = studies[0].scores
    df = len(studies) - 1
    t_quantile = np.sign(scores) * -special.stdtrit(df, special.ndtr(-np.abs(scores)))
    critical = t_quantile if hartung_knapp else scores
    if not all(study.plain for study in studies):
        likelihoods = [_MarginalLikelihood(study) for study in studies]
        return _from_likelihoods(likelihoods, method, scores, critical)
    y, v = np.array([(study.estimate, study.variance) for study in studies]).T
    tau2 = _estimate_tau2(y, v, method)
    q = _weighted_mean(y, v).q
    pooled = _weighted_mean(y, v + tau2)
    variance = pooled.var_hksj_fe if hartung_knapp else pooled.var_eff_w_fe
    mean, prediction = (
        Root(scores, pooled.mean_effect_fe + critical * np.sqrt(var), var, plain=True)
        for var in (variance, variance + tau2)
    )
    return Combined(mean, prediction, tau2, _i2(v, tau2, q, method), q)


def _weighted_mean(y: np.ndarray, v: np.ndarray) -> Any:
    """The inverse-variance mean of `y`, as statsmodels' results. `y` and `v` are (studies,).

    Callers add tau2 to `v` and read the fixed-effect part, as statsmodels lets tau2 be negative.
    """
    from statsmodels.stats.meta_analysis import combine_effects

    # Its Q is a difference of sums, which keeps its digits only near zero.
    centre = np.average(y, weights=1 / v)
    with np.errstate(all="ignore"):
        results = combine_effects(y - centre, v, method_re="dl")
    results.mean_effect_fe += centre
    return results


def _estimate_tau2(y: np.ndarray, v: np.ndarray, method: str) -> float:
    if method == "fixed":
        return 0.0
    if method == "dl":
        return max(float(_weighted_mean(y, v).tau2), 0.0)

    def residuals(tau2: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        w = 1 / (v + np.asarray(tau2)[..., None])
        total = w.sum(axis=-1)
        return w, total, y - (w @ y / total)[..., None]

    def score(tau2: float) -> float:
        w, total, e = residuals(tau2)
        return float(w**2 @ e**2 - total + w @ w / total)

    # The restricted likelihood can have two maxima, so a grid finds the higher first.
    grid = np.append(0, np.geomspace(1e-4 * v.min(), 2 * np.ptp(y) ** 2 + v.min(), 60))
    w, total, e = residuals(grid)
    best = int((np.log(w).sum(axis=1) - np.log(total) - (w * e**2).sum(axis=1)).argmax())
    low, high = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    return optimize.brentq(score, low, high) if score(low) > 0 > score(high) else float(grid[best])


def _i2(v: np.ndarray, tau2: float, q: float, method: str) -> float:
    """The share of the variation that lies between studies."""
    df = len(v) - 1
    u = 1 / v
    if method == "fixed":
        return max(q - df, 0) / max(q, df)
    return float(tau2 / (tau2 + df * u.sum() / max(u @ (u.sum() - u), 1e-300)))


class _MarginalLikelihood:
    """One study's likelihood L_i, integrated over a normal random effect."""

    def __init__(self, root: Root) -> None:
        self._x, self._root = root.tabulated()
        self._slope = np.gradient(self._root, self._x)

    def _quadrature(self, mean: np.ndarray, tau2: float) -> tuple[np.ndarray, np.ndarray]:
        """Log ratios for each mean, and the log of each one's term in L_i: (means, points).

        The grids of the random effect and of the likelihood are merged, to resolve whichever is the
        narrower.
        """
        if tau2 < _TOLERANCE**2:
            return mean[:, None], -(np.interp(mean[:, None], self._x, self._root) ** 2) / 2
        tau = np.sqrt(tau2)
        effects = np.broadcast_to(_EFFECTS, (len(mean), len(_EFFECTS)))
        effects = np.sort(np.hstack([effects, (self._x[::2] - mean[:, None]) / tau]).clip(-12, 12))
        x = mean[:, None] + tau * effects
        width = np.gradient(effects, axis=1) + 1e-300
        return x, np.log(width) - (effects**2 + np.interp(x, self._x, self._root) ** 2) / 2

    def log_likelihood(self, means: np.ndarray, tau2: float) -> np.ndarray:
        """log L_i at each mean, up to a constant that is zero when `tau2` is: (means,)."""
        return special.logsumexp(self._quadrature(means, tau2)[1], axis=1)

    def working(self, mean: float, tau2: float) -> tuple[float, float]:
        """The working estimate y_i and variance v_i."""
        (x,), (log_weight,) = self._quadrature(np.array([mean]), tau2)
        weight = np.exp(log_weight - log_weight.max())
        root, slope = np.interp(x, self._x, self._root), np.interp(x, self._x, self._slope)
        variance = 1 / max(weight @ slope**2 / weight.sum(), _LEAST_INFORMATION)
        step = -weight @ (root * slope) / weight.sum() * (variance + tau2)
        return mean + np.clip(step, -EDGE, EDGE), variance


def _from_likelihoods(
    studies: list[_MarginalLikelihood], method: str, scores: np.ndarray, critical: np.ndarray
) -> Combined:
    """`critical` holds the critical value, normal or Student's, for each of the `scores`."""

    def total(means: np.ndarray, tau2: float) -> np.ndarray:
        return np.sum([study.log_likelihood(means, tau2) for study in studies], axis=0)

    def working(mean: float, tau2: float) -> np.ndarray:
        return np.transpose([study.working(mean, tau2) for study in studies])

    coarse = np.linspace(-_LARGEST_MEAN - 1, _LARGEST_MEAN + 1, 521)
    values = total(coarse, 0)
    has_maximum = values.max() > values[[0, -1]].max() + 1e-6
    if not has_maximum:  # the likelihood is highest at an edge, so nothing shows how studies differ
        edge = -np.inf if values[0] > values[-1] else np.inf
        root = Root(scores, _limits(coarse, values, edge, scores), np.inf, plain=False)
        return Combined(root, root, tau2=0.0, i2=0.0, q=-2 * float(values.max()))
    start = coarse[values.argmax()]
    common_mean, _, _ = _fisher_scoring(working, start, "fixed")
    q = -2 * float(total(np.array([common_mean]), 0)[0])
    mean, tau2, converged = _fisher_scoring(working, start, method)
    y, v = working(mean, tau2)
    pooled = _weighted_mean(y, v + tau2)
    # A few sparse studies often agree by chance, so Hartung and Knapp's factor may only widen.
    is_wald = critical is scores
    scale = 1 if is_wald else max(pooled.var_hksj_fe / pooled.var_eff_w_fe, 1)
    roots = critical * np.sqrt(scale)
    means = np.unique(
        np.append(mean + min(pooled.sd_eff_w_fe, 1) * _MEANS, coarse[::20]).clip(-EDGE, EDGE)
    )
    limits = _limits(means, total(means, tau2), mean, roots)
    prediction = mean + np.sign(scores) * np.hypot(limits - mean, np.sqrt(tau2) * critical)
    return Combined(
        mean=Root(scores, limits, pooled.var_eff_w_fe, plain=False),
        prediction=Root(scores, prediction, pooled.var_eff_w_fe, plain=False),
        tau2=tau2,
        i2=_i2(v, tau2, q, method),
        q=q,
        converged=converged,
    )


def _fisher_scoring(working: Any, mean: float, method: str) -> tuple[float, float, bool]:
    """The mean, tau2, and whether they converged. ``working(mean, tau2)`` gives y and v.

    In case the iteration cycles, the steps get shorter and the tolerance looser as it goes on.
    """
    tau2 = 0.0
    for iteration in range(_MAX_ITERATIONS):
        y, v = working(mean, tau2)
        new_tau2 = _estimate_tau2(y, v, method)
        damping = 1 / (1 + iteration / 8)
        step = np.clip(np.average(y, weights=1 / (v + new_tau2)) - mean, -1, 1)
        if max(abs(step), abs(new_tau2 - tau2)) < _TOLERANCE * (1 + iteration):
            return mean + step, new_tau2, True
        mean = np.clip(mean + damping * step, -_LARGEST_MEAN, _LARGEST_MEAN)
        tau2 = tau2 + damping * (new_tau2 - tau2)
    return mean, tau2, False


def _limits(x: np.ndarray, values: np.ndarray, estimate: float, roots: np.ndarray) -> np.ndarray:
    """The log ratio at which the signed root of the deviance equals each of the `roots`.

    `values` are the log-likelihoods on the rising grid `x`. Limits beyond it are infinite.
    """
    top = values.max() if np.isinf(estimate) else np.interp(estimate, x, values)
    signed = np.sign(x - estimate) * np.sqrt(2 * np.maximum(top - values, 0))
    limits = np.interp(roots, np.maximum.accumulate(signed), x, -np.inf, np.inf)
    return np.where(roots == 0, estimate, limits)
