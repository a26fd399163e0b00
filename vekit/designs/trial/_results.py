"""The result of each method over all the pairs of arms, and the two posteriors.

In the notation of `_arms`, let x_0 of the t cases among n people be in the control arm. The
reported ratio is ``1 - VE = scale R``, and r is the ratio of vaccinated to control exposure.

compound (Memari 2021, arXiv:2101.10005)
    x_0 is binomial with size n and probability share(R, t) t / n, where t is raised to the false
    positives expected if it is fewer. VE is uniform on [0, 1].
beta-binomial (Polack et al. 2020, New England Journal of Medicine 383, 2603-2615)
    x_0 is binomial with size t and probability share(R, T). The vaccinated share of true cases,
    r (1 - VE) / (1 + r (1 - VE)), has a Beta prior.

Summed over the nodes, either posterior has one parameter, whose distribution function is tabulated.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import integrate, special

from vekit import _progress
from vekit._findings import Fact
from vekit.accuracy._priors import Beta
from vekit.designs.trial._arms import Arms, Pairs, Trial
from vekit.designs.trial._intervals import interval, katz_variance, likelihood_limits, p_value
from vekit.numerics._limit_tables import Root
from vekit.numerics._quasi_random import row_search
from vekit.numerics._result import Draws, Posterior, Result, Targets, exp
from vekit.numerics.posterior._nodes import Unknowns, normalised
from vekit.regression._evidence import Roots
from vekit.regression._inference import Inference
from vekit.study._arguments import beta_shapes, check_choice
from vekit.study._study import CodedStudy

# The points in a table: many where there is one node, and fewer where each point has hundreds.
_FINE_TABLE, _COARSE_TABLE = 2001, 401
_METHODS = {
    "compound": "credible interval of the compound binomial model",
    "fisher": "interval from the compound model's Fisher information",
    "exact": "exact conditional (Clopper-Pearson) interval",
    "mid-p": "mid-P conditional interval",
    "beta-binomial": "credible interval given the number of cases",
    "wald": "Katz interval",
    "score": "Koopman score interval",
}
_FOR_RATES = {"wald": "Poisson Wald interval", "score": "Poisson score interval"}
NOT_CONFIDENCE_INTERVALS = ("compound", "fisher")


def _arms_of(pairs: Pairs, targets: Targets) -> Iterator[Arms]:
    """The pair of arms of each target."""
    return (pairs[key] for key in zip(targets.stratum, targets.level, strict=True))


def _rebased(pairs: Pairs, first: Targets, second: Targets) -> Pairs:
    """The `first` pair, with the vaccinated arm of the `second` as its control."""
    (one,), (other,) = _arms_of(pairs, first), _arms_of(pairs, second)
    return {(first.stratum[0], first.level[0]): one.against(other)}


class ArmIntervals(Result):
    """Maximum-likelihood estimates, with the intervals of one `method` of `_intervals`."""

    def __init__(self, pairs: Pairs, method: str) -> None:
        self._pairs, self._method = pairs, method

    def ratio(self, targets: Targets) -> np.ndarray:
        return np.array([arms.scale * arms.estimate() for arms in _arms_of(self._pairs, targets)])

    def interval(self, targets: Targets, alpha: float) -> np.ndarray:
        pairs = _arms_of(self._pairs, targets)
        return np.array([arms.scale * interval(arms, self._method, alpha) for arms in pairs])

    def relative(
        self, first: Targets, second: Targets, alpha: float, rng: np.random.Generator
    ) -> np.ndarray | None:
        if first.stratum != second.stratum:
            return None
        pairs = _rebased(self._pairs, first, second)
        result = ArmIntervals(pairs, self._method)
        (arms,) = pairs.values()
        p = p_value(arms, "exact" if self._method == "fisher" else self._method)
        return np.hstack([result.ratio(first), result.interval(first, alpha)[0], p])


class ArmPosterior(Posterior):
    """The compound posterior, or with the shapes of a `prior` the beta-binomial one.

    The parameter `x` is the reported ratio in the first, on [0, 1], and its logarithm in the
    second. Both report the maximum-likelihood estimate.
    """

    def __init__(
        self, pairs: Pairs, prior: tuple[float, float] | None, report: dict[str, np.ndarray]
    ) -> None:
        self._pairs, self._prior, self._report = pairs, prior, report
        self._tables = {key: self._tabulate(arms) for key, arms in pairs.items()}

    def ratio(self, targets: Targets) -> np.ndarray:
        return ArmIntervals(self._pairs, "").ratio(targets)

    def relative(
        self, first: Targets, second: Targets, alpha: float, rng: np.random.Generator
    ) -> np.ndarray | None:
        if first.stratum != second.stratum:
            return None
        pairs = _rebased(self._pairs, first, second)
        result = ArmPosterior(pairs, self._prior, {})
        if self._prior is None:  # the compound posterior rules out harm, so it has no p of its own
            (arms,) = pairs.values()
            p = p_value(arms, "exact")
        else:
            below = result.below(first, np.ones(1))[0, 0]
            p = 2 * min(below, 1 - below)
        return np.hstack([result.ratio(first), result.interval(first, alpha)[0], p])

    def _ratio_at(self, x: np.ndarray) -> np.ndarray:
        return x if self._prior is None else exp(x)

    def _log_joint(self, arms: Arms, x: np.ndarray) -> np.ndarray:
        """The unnormalised log posterior at each point of `x` and each node: (points, nodes)."""
        if self._prior is None:
            return _compound_log_joint(arms, x)
        return _beta_binomial_log_joint(arms, x, self._prior)

    def _log_density(self, arms: Arms, x: np.ndarray) -> np.ndarray:
        """The unnormalised log posterior at each point of `x`, summed over the nodes."""
        joint = np.maximum(self._log_joint(arms, x), -1e300)
        top = joint.max(axis=1)
        return top + np.log(np.exp(joint - top[:, None]).sum(axis=1))

    def _tabulate(self, arms: Arms) -> tuple[np.ndarray, np.ndarray]:
        """Points of `x`, and the posterior distribution function there."""
        _progress.step()
        low, high = (0.0, 1.0) if self._prior is None else (-1e5, 1e5)
        size = _FINE_TABLE if len(arms.weight) == 1 else _COARSE_TABLE
        return _tabulate_cdf(partial(self._log_density, arms), low, high, size)

    def quantiles(self, targets: Targets, levels: np.ndarray) -> np.ndarray:
        keys = zip(targets.stratum, targets.level, strict=True)
        tables = (self._tables[key] for key in keys)
        return self._ratio_at(np.array([np.interp(levels, cdf, x) for x, cdf in tables]))

    def below(self, targets: Targets, ratios: np.ndarray) -> np.ndarray:
        x = ratios if self._prior is None else np.log(np.maximum(ratios, 1e-300))
        keys = zip(targets.stratum, targets.level, strict=True)
        return np.array([np.interp(x, *self._tables[key]) for key in keys])

    def draws(self, targets: Targets, size: int, rng: np.random.Generator) -> Draws:
        """Stratified draws of each ratio, each with a node and the true risks that they imply."""
        strata, n_levels = np.max(list(self._pairs), axis=0) + 1
        ratio = np.empty((size, len(targets)))
        risk = np.full((size, strata, n_levels), np.nan)
        # Backwards, so that the accuracy and the control risk go with the first comparison.
        for target in reversed(range(len(targets))):
            stratum, level = targets.stratum[target], targets.level[target]
            arms = self._pairs[stratum, level]
            x, cdf = self._tables[stratum, level]
            u = (rng.permutation(size) + rng.random(size)) / size
            ratio[:, target] = self._ratio_at(np.interp(u, cdf, x))
            node = self._nodes_given(arms, x, np.searchsorted(cdf, u) % len(x), rng)
            # The control risk is that at which the true positives expected are those seen.
            true_total = np.maximum(arms.cases.sum() - arms.false_positives.sum(axis=0), 0)[node]
            relative = np.stack([np.ones(size), np.minimum(ratio[:, target] / arms.scale, 1e200)])
            per_risk = (arms.people[:, None] * arms.span[:, node] * relative).sum(axis=0)
            risk[:, stratum, [0, level]] = np.minimum(relative * (true_total / per_risk), 1).T
        return Draws(
            ratio,
            np.arange(strata),
            risk,
            {name: values[node] for name, values in self._report.items()},
        )

    def _nodes_given(
        self, arms: Arms, x: np.ndarray, points: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Draw a node from its posterior at each of the `points`, which index `x`."""
        mass = normalised(np.maximum(self._log_joint(arms, x), -1e300))
        cdf = np.hstack([np.zeros((len(x), 1)), np.cumsum(mass, axis=1)])
        return row_search(cdf, points, rng.random(len(points))) % cdf.shape[1]


def _compound_log_joint(arms: Arms, ratio: np.ndarray) -> np.ndarray:
    control, people = arms.cases[0], arms.people.sum()
    total = np.maximum(arms.cases.sum(), arms.false_positives.sum(axis=0))
    chance = arms.control_share(ratio[:, None] / arms.scale, total + 1e-100) * total / people
    log_likelihood = special.xlogy(control, chance) + special.xlog1py(people - control, -chance)
    return log_likelihood + np.log(arms.weight)


def _beta_binomial_log_joint(
    arms: Arms, log_ratio: np.ndarray, prior: tuple[float, float]
) -> np.ndarray:
    control, vaccinated = arms.cases
    totals, weight = arms.totals
    log_odds = log_ratio[:, None] + np.log(arms.people[1] / arms.people[0] / arms.scale)
    # The Jacobian of the log odds adds one to each exponent of the Beta density.
    log_prior = prior[0] * special.log_expit(log_odds) + prior[1] * special.log_expit(-log_odds)
    if not arms.floor.any():  # in logs throughout, for the long tails of a vague prior
        log_odds = log_odds + np.log(arms.span[1] / arms.span[0])
        return (
            log_prior
            + vaccinated * special.log_expit(log_odds)
            + control * special.log_expit(-log_odds)
            + np.log(weight)
        )
    ratio = np.exp(np.clip(log_ratio, -300, 300))[:, None] / arms.scale
    share = np.clip(arms.control_share(ratio, totals), 1e-300, 1 - 1e-16)
    return (
        log_prior
        + control * np.log(share)
        + vaccinated * np.log1p(-share)
        + np.log(weight + 1e-300)
    )


def _tabulate_cdf(
    log_density: Callable[[np.ndarray], np.ndarray], low: float, high: float, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """`size` points from `low` to `high`, and the distribution function there.

    The points are ``centre + scale * sinh(v)`` for evenly spaced v, so they crowd around the mode
    however sharp it is. Coarse grids first find the mode and its width, and trim the negligible
    tails. Simpson's rule then integrates over v.
    """
    centre, scale = (low + high) / 2, min(1, (high - low) / 4)
    for _ in range(12):
        v = np.linspace(np.arcsinh((low - centre) / scale), np.arcsinh((high - centre) / scale), 49)
        x = np.clip(centre + scale * np.sinh(v), low, high)
        values = log_density(x)
        drop = values.max() - values
        first, last = np.flatnonzero(drop < 32)[[0, -1]]
        near = np.flatnonzero(drop < 1)
        low, high = x[max(first - 1, 0)], x[min(last + 1, 48)]
        centre = x[drop.argmin()]
        scale = (x[min(near[-1] + 1, 48)] - x[max(near[0] - 1, 0)]) / 4
        if len(near) >= 5:
            break
    v = np.linspace(np.arcsinh((low - centre) / scale), np.arcsinh((high - centre) / scale), size)
    x = np.clip(centre + scale * np.sinh(v), low, high)
    x[[0, -1]] = low, high
    values = log_density(x)
    cdf = integrate.cumulative_simpson(np.exp(values - values.max()) * np.cosh(v), initial=0)
    return x, np.maximum.accumulate(np.clip(cdf / cdf[-1], 0, 1))


def check_split_method(method: str, prior: Beta | None) -> None:
    check_choice("method", method, tuple(_METHODS))
    if prior is not None and method != "beta-binomial":
        raise ValueError(
            f"prior={prior!r} has no effect with method={method!r}. Pass method='beta-binomial' "
            "to use it, or leave it out."
        )


@dataclass(frozen=True)
class _SplitEvidence:
    """For ``compare`` and ``pool``: the binomial likelihood of each split of cases.

    With `katz` it is his normal approximation, wherever that exists.
    """

    trial: Trial
    katz: bool

    @property
    def unknowns(self) -> Unknowns:
        points = self.trial.points
        return Unknowns(special.ndtri(points), np.full(len(points), 1 / len(points)))

    def at(self, targets: Targets, points: np.ndarray, scores: np.ndarray) -> Roots:
        """The roots at the node that is nearest to each of the `points`, (points, unknowns)."""
        differences = self.unknowns.scores - special.ndtri(points)[:, None]
        pairs = list(_arms_of(self.trial.pairs, targets))
        nearest = (differences**2).sum(axis=2).argmin(axis=1)
        return [[self._root(arms.at_node(node), scores) for arms in pairs] for node in nearest]

    def _root(self, arms: Arms, scores: np.ndarray) -> Root:
        variance = katz_variance(arms)
        plain = 0 < variance < np.inf and not arms.floor.any()
        if plain and self.katz:
            return Root.normal(scores, np.log(arms.scale * arms.estimate()), variance)
        return Root(scores, likelihood_limits(arms, scores) + np.log(arms.scale), variance, plain)


def infer_split(study: CodedStudy, trial: Trial, method: str, prior: Beta | None) -> Inference:
    _progress.begin("intervals")
    names = _METHODS if study.roles.person_time is None else _METHODS | _FOR_RATES
    facts = [Fact("Method", f"{method}: maximum-likelihood estimate, {names[method]}", True)]
    result: Result = ArmIntervals(trial.pairs, method)
    if method == "compound":
        result = ArmPosterior(trial.pairs, None, trial.report)
    elif method == "beta-binomial":
        shapes = beta_shapes(prior, Beta(0.5, 0.5))
        facts.append(Fact("Prior", f"{Beta(*shapes)!r} on the vaccinated share of cases"))
        result = ArmPosterior(trial.pairs, shapes, trial.report)
    targets = trial.targets(study.reported)
    crude = ArmIntervals(trial.with_perfect_test().pairs, method)
    return Inference(
        method=method,
        result=result,
        predictor=trial,
        targets=targets,
        findings=tuple(facts),
        evidence=_SplitEvidence(trial, katz=method == "wald"),
        uncorrected=targets.ask(crude.ratio) if study.has_test else None,
        exact=ArmIntervals(trial.pairs, "exact") if method in NOT_CONFIDENCE_INTERVALS else None,
    )
