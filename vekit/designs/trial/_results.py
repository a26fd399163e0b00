"""Results for trials: one pair of arms for each stratum and exposure level.

Given a node of the test's unknowns, either posterior has one parameter, and is tabulated. The
compound one is Memari's, and the beta-binomial one is that of Polack et al. (2020, New England
Journal of Medicine 383, 2603-2615).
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
from vekit.numerics._quasi_random import row_search
from vekit.numerics._result import Draws, Posterior, Result, Targets, exp
from vekit.numerics._roots import Root
from vekit.numerics.posterior._nodes import Unknowns, normalised
from vekit.regression._evidence import Roots
from vekit.regression._inference import Inference
from vekit.study._arguments import beta_shapes, check_choice
from vekit.study._study import CodedStudy

# The points in a table: many where there is one node, and fewer where each costs hundreds.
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


def _each(pairs: Pairs, targets: Targets) -> Iterator[Arms]:
    return (pairs[key] for key in zip(targets.stratum, targets.level, strict=True))


def _rebased(pairs: Pairs, first: Targets, second: Targets) -> Pairs:
    """The `first` pair, with the vaccinated arm of the `second` as its control."""
    (one,), (other,) = _each(pairs, first), _each(pairs, second)
    return {(first.stratum[0], first.level[0]): one.against(other)}


class ArmIntervals(Result):
    def __init__(self, pairs: Pairs, method: str) -> None:
        self._pairs, self._method = pairs, method

    def ratio(self, targets: Targets) -> np.ndarray:
        return np.array([arms.scale * arms.estimate() for arms in _each(self._pairs, targets)])

    def interval(self, targets: Targets, alpha: float) -> np.ndarray:
        pairs = _each(self._pairs, targets)
        return np.array([arms.scale * interval(arms, self._method, alpha) for arms in pairs])

    def relative(
        self, first: Targets, second: Targets, alpha: float, rng: np.random.Generator
    ) -> np.ndarray | None:
        if first.stratum != second.stratum:
            return None
        result = ArmIntervals(pairs := _rebased(self._pairs, first, second), self._method)
        p = p_value(
            next(_each(pairs, first)), "exact" if self._method == "fisher" else self._method
        )
        return np.hstack([result.ratio(first), result.interval(first, alpha)[0], p])


class ArmPosterior(Posterior):
    """The compound posterior, or with a `prior` the beta-binomial one.

    The first is tabulated in the reported ratio, on [0, 1], and the second in its logarithm. Both
    report the maximum-likelihood estimate.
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
        result = ArmPosterior(pairs := _rebased(self._pairs, first, second), self._prior, {})
        below = result.below(first, np.ones(1))[0, 0]
        # The compound posterior rules out harm, so it has no p.
        p = (
            p_value(next(_each(pairs, first)), "exact")
            if self._prior is None
            else 2 * min(below, 1 - below)
        )
        return np.hstack([result.ratio(first), result.interval(first, alpha)[0], p])

    def _ratio_at(self, x: np.ndarray) -> np.ndarray:
        return x if self._prior is None else exp(x)

    def _log_joint(self, arms: Arms, x: np.ndarray) -> np.ndarray:
        """The log density of each point and node."""
        control, vaccinated = arms.cases
        if self._prior is None:
            total, people = arms.cases.sum(), arms.people.sum()
            expected = np.maximum(total, arms.false.sum(axis=0))
            chance = (
                arms.control_share(x[:, None] / arms.scale, expected + 1e-100) * expected / people
            )
            terms = special.xlogy(control, chance) + special.xlog1py(people - control, -chance)
            return terms + np.log(arms.weight)
        totals, weight = arms.totals
        odds = x[:, None] + np.log(arms.people[1] / arms.people[0] / arms.scale)
        terms = self._prior[0] * special.log_expit(odds) + self._prior[1] * special.log_expit(-odds)
        if not arms.floor.any():  # in logs throughout, for the long tails of a vague prior
            odds = odds + np.log(arms.span[1] / arms.span[0])
            terms = (
                terms + vaccinated * special.log_expit(odds) + control * special.log_expit(-odds)
            )
            return terms + np.log(weight)
        ratio = np.exp(np.clip(x, -300, 300))[:, None] / arms.scale
        share = np.clip(arms.control_share(ratio, totals), 1e-300, 1 - 1e-16)
        return (
            terms
            + control * np.log(share)
            + vaccinated * np.log1p(-share)
            + np.log(weight + 1e-300)
        )

    def _log_density(self, arms: Arms, x: np.ndarray) -> np.ndarray:
        joint = np.maximum(self._log_joint(arms, x), -1e300)
        top = joint.max(axis=1)
        return top + np.log(np.exp(joint - top[:, None]).sum(axis=1))

    def _tabulate(self, arms: Arms) -> tuple[np.ndarray, np.ndarray]:
        _progress.step()
        ends = (0.0, 1.0) if self._prior is None else (-1e5, 1e5)
        size = _FINE_TABLE if len(arms.weight) == 1 else _COARSE_TABLE
        return _tabulate(partial(self._log_density, arms), *ends, size)

    def quantiles(self, targets: Targets, levels: np.ndarray) -> np.ndarray:
        keys = zip(targets.stratum, targets.level, strict=True)
        return self._ratio_at(
            np.array([np.interp(levels, *self._tables[key][::-1]) for key in keys])
        )

    def below(self, targets: Targets, ratios: np.ndarray) -> np.ndarray:
        x = ratios if self._prior is None else np.log(np.maximum(ratios, 1e-300))
        keys = zip(targets.stratum, targets.level, strict=True)
        return np.array([np.interp(x, *self._tables[key]) for key in keys])

    def draws(self, targets: Targets, size: int, rng: np.random.Generator) -> Draws:
        strata, levels = np.max(list(self._pairs), axis=0) + 1
        ratio, risk = np.empty((size, len(targets))), np.full((size, strata, levels), np.nan)
        # Backwards, so that the accuracy and the control risk go with the first comparison.
        for at in reversed(range(len(targets))):
            key = targets.stratum[at], targets.level[at]
            arms, (x, below) = self._pairs[key], self._tables[key]
            levels = (rng.permutation(size) + rng.random(size)) / size
            ratio[:, at] = self._ratio_at(np.interp(levels, below, x))
            node = self._nodes_given(arms, x, np.searchsorted(below, levels) % len(x), rng)
            true = np.maximum(arms.cases.sum() - arms.false.sum(axis=0), 0)[node]
            relative = np.stack([np.ones(size), np.minimum(ratio[:, at] / arms.scale, 1e200)])
            found = (arms.people[:, None] * arms.span[:, node] * relative).sum(axis=0)
            risk[:, key[0], [0, key[1]]] = np.minimum(relative * (true / found), 1).T
        return Draws(
            ratio,
            np.arange(strata),
            risk,
            {name: values[node] for name, values in self._report.items()},
        )

    def _nodes_given(
        self, arms: Arms, x: np.ndarray, points: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        mass = normalised(np.maximum(self._log_joint(arms, x), -1e300))
        below = np.hstack([np.zeros((len(x), 1)), np.cumsum(mass, axis=1)])
        return row_search(below, points, rng.random(len(points))) % below.shape[1]


def _tabulate(
    log_density: Callable[[np.ndarray], np.ndarray], low: float, high: float, size: int
) -> tuple[np.ndarray, np.ndarray]:
    """Points and the distribution function there, crowded around the mode however sharp it is."""
    centre, scale = (low + high) / 2, min(1, (high - low) / 4)
    for _ in range(12):
        v = np.linspace(np.arcsinh((low - centre) / scale), np.arcsinh((high - centre) / scale), 49)
        x = np.clip(centre + scale * np.sinh(v), low, high)
        values = log_density(x)
        drop = values.max() - values
        (first, last), near = np.flatnonzero(drop < 32)[[0, -1]], np.flatnonzero(drop < 1)
        low, high = x[max(first - 1, 0)], x[min(last + 1, 48)]
        centre = x[drop.argmin()]
        scale = (x[min(near[-1] + 1, 48)] - x[max(near[0] - 1, 0)]) / 4
        if len(near) >= 5:
            break
    v = np.linspace(np.arcsinh((low - centre) / scale), np.arcsinh((high - centre) / scale), size)
    x = np.clip(centre + scale * np.sinh(v), low, high)
    x[[0, -1]] = low, high
    values = log_density(x)
    below = integrate.cumulative_simpson(np.exp(values - values.max()) * np.cosh(v), initial=0)
    return x, np.maximum.accumulate(np.clip(below / below[-1], 0, 1))


def check_split_method(method: str, prior: Beta | None) -> None:
    check_choice("method", method, tuple(_METHODS))
    if prior is not None and method != "beta-binomial":
        raise ValueError(
            f"prior={prior!r} has no effect with method={method!r}. Pass method='beta-binomial' "
            "to use it, or leave it out."
        )


@dataclass(frozen=True)
class _Split:
    """The likelihood of each split of cases, or with `katz` his normal law wherever it exists."""

    trial: Trial
    katz: bool

    @property
    def unknowns(self) -> Unknowns:
        points = self.trial.points
        return Unknowns(special.ndtri(points), np.full(len(points), 1 / len(points)))

    def at(self, targets: Targets, points: np.ndarray, scores: np.ndarray) -> Roots:
        apart = self.unknowns.scores - special.ndtri(points)[:, None]
        pairs = [self.trial.pairs[key] for key in zip(targets.stratum, targets.level, strict=True)]
        nearest = (apart**2).sum(axis=2).argmin(axis=1)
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
        evidence=_Split(trial, katz=method == "wald"),
        uncorrected=targets.ask(crude.ratio) if study.has_test else None,
        exact=ArmIntervals(trial.pairs, "exact") if method in NOT_CONFIDENCE_INTERVALS else None,
    )
