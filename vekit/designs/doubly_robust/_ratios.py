"""Ratios of two estimated means, with a known test and with an uncertain one.

The interval is Wald's on the log ratio. Where a mean is too near zero for that, it is Fieller's
(1954, Journal of the Royal Statistical Society B 16, 175-185).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from vekit import _progress
from vekit._findings import Fact
from vekit.designs.doubly_robust._crossfit import CrossFit, LevelAccuracy
from vekit.designs.doubly_robust._influence import Estimate, Predictions
from vekit.numerics._quasi_random import power_of_two, sobol
from vekit.numerics._result import Draws, Posterior, Result, Targets, exp, log
from vekit.numerics._roots import Root
from vekit.numerics.posterior._nodes import Unknowns
from vekit.regression._evidence import Roots
from vekit.regression._inference import Inference

# Beyond these variances of a log ratio a Wald interval fails, with false positives and without.
_SHAKY, _WILD = 0.1, 1.0
_DRAWS, _FEWEST_DRAWS = 1 << 16, 200  # in all, and that are possible
# Each node costs a pass over the rows, and no refit.
_FEWEST_NODES, _MOST_NODES, _ROWS_AT_MOST = 128, 1024, 1 << 21


def _pairs(targets: Targets) -> Iterator[tuple[int, int, int]]:
    """Each target's stratum, its level, and the level that it is set against."""
    return zip(
        targets.stratum,
        targets.contrast.argmax(axis=1),
        targets.contrast.argmin(axis=1),
        strict=True,
    )


@dataclass(frozen=True)
class Ratio:
    """Of two `means` with this `covariance`, which are `corrected` for false positives or not."""

    means: np.ndarray
    covariance: np.ndarray
    corrected: bool

    @property
    def value(self) -> float:
        top, bottom = self.means
        return max(top, 0) / bottom if bottom > 0 else np.inf if top > 0 else np.nan

    @property
    def variance(self) -> float:
        """Of the log ratio."""
        if not (self.means > 0).all():
            return np.inf
        slopes = np.array([1, -1]) / self.means
        return float(slopes @ self.covariance @ slopes)

    @property
    def is_wald(self) -> bool:
        return self.variance < (_SHAKY if self.corrected else _WILD)

    def limits(self, z: float) -> np.ndarray:
        if self.is_wald:
            return exp(log(np.array(self.value)) + np.sqrt(self.variance) * np.array([-z, z]))
        # A mean below zero is taken at zero, so that the interval is never empty.
        means = self.means.clip(0)
        (low, cross), (_, high) = np.outer(means, means) - z * z * self.covariance
        root = cross + np.sqrt(max(cross * cross - low * high, 0))
        return np.array([low / root if low > 0 else 0, root / high if high > 0 else np.inf])

    def p(self) -> float:
        if self.is_wald:
            return 2 * special.ndtr(-abs(np.log(self.value)) / np.sqrt(self.variance))
        sides = np.array([1, -1])
        return 2 * special.ndtr(
            -abs(self.means.clip(0) @ sides) / np.sqrt(sides @ self.covariance @ sides)
        )


@dataclass(frozen=True)
class RatioResult(Result):
    strata: Sequence[Estimate]

    def ratios(self, targets: Targets) -> Iterator[Ratio]:
        for stratum, *pair in _pairs(targets):
            found = self.strata[stratum]
            corrected = bool(found.false[pair].any())
            yield Ratio(found.means[pair], found.covariance[np.ix_(pair, pair)], corrected)

    def ratio(self, targets: Targets) -> np.ndarray:
        return np.array([each.value for each in self.ratios(targets)])

    def interval(self, targets: Targets, alpha: float) -> np.ndarray:
        return np.array([each.limits(-special.ndtri(alpha / 2)) for each in self.ratios(targets)])

    def relative(
        self, first: Targets, second: Targets, alpha: float, rng: np.random.Generator
    ) -> np.ndarray | None:
        if first.stratum != second.stratum:
            return None
        (ratio,) = self.ratios(first.against(second))
        return np.array([ratio.value, *ratio.limits(-special.ndtri(alpha / 2)), ratio.p()])


class RatioPosterior(Posterior):
    """Over equally likely `nodes` of the test, each with an estimate for each stratum.

    A mean, with its false positives added back, is drawn as log-normal. Draws that leave no true
    cases are impossible, and others take their place, so the data do tell against a test that has
    more false positives than there were positives. `possible` is the share that are not.
    """

    def __init__(
        self,
        nodes: Sequence[Sequence[Estimate]],
        test: dict[str, np.ndarray],
        rng: np.random.Generator,
    ) -> None:
        each_node, levels = power_of_two(_DRAWS / len(nodes), 1, _DRAWS), len(nodes[0][0].means)
        self._node = np.arange(len(nodes)).repeat(each_node)
        self._test, self._means = test, list[np.ndarray]()
        for estimates in zip(*nodes, strict=True):
            points = sobol(levels, power_of_two(2 * len(self._node) - 1, 1, _DRAWS), rng)
            scores = special.ndtri(points[: len(self._node)]).reshape(len(nodes), -1, levels)
            shuffled = map(rng.permutation, scores)  # or strata would move in step
            self._means.append(np.vstack(list(map(_drawn, estimates, shuffled))))

    def possible(self, targets: Targets) -> np.ndarray:
        return np.array([np.isfinite(each).mean() for each in self._ratios(targets)])

    def _ratios(self, targets: Targets) -> Iterator[np.ndarray]:
        """NaN in the draws that are impossible."""
        for stratum, level, other in _pairs(targets):
            ratios = self._means[stratum][:, level] / self._means[stratum][:, other]
            yield ratios if np.isfinite(ratios).sum() >= _FEWEST_DRAWS else ratios * np.nan

    def quantiles(self, targets: Targets, levels: np.ndarray) -> np.ndarray:
        kept = (each[np.isfinite(each)] for each in self._ratios(targets))
        return np.array([np.quantile(each if len(each) else [np.nan], levels) for each in kept])

    def below(self, targets: Targets, ratios: np.ndarray) -> np.ndarray:
        kept = (each[np.isfinite(each)] for each in self._ratios(targets))
        return np.array(
            [np.searchsorted(np.sort(each), ratios) / (len(each) or np.nan) for each in kept]
        )

    def draws(self, targets: Targets, size: int, rng: np.random.Generator) -> Draws:
        ratios = np.column_stack(list(self._ratios(targets)))
        chance = np.isfinite(ratios).mean(axis=1) + 1e-12
        at = rng.choice(len(ratios), size, p=chance / chance.sum())
        drawn = ratios[at]
        for column, every in zip(drawn.T, ratios.T, strict=True):
            if (known := np.isfinite(every)).any():
                column[np.isnan(column)] = rng.choice(every[known], np.isnan(column).sum())
        test = {name: values[self._node[at]] for name, values in self._test.items()}
        return Draws(drawn, np.empty(0, int), np.empty((size, 0, 0)), test)


def _drawn(estimate: Estimate, scores: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(estimate.covariance)
    noise = scores @ (vectors * np.sqrt(values.clip(0)) @ vectors.T)
    whole = np.maximum(estimate.means + estimate.false, np.sqrt(np.diag(estimate.covariance)))
    means = estimate.means + whole * np.expm1(noise / np.where(whole > 0, whole, np.nan))
    return np.where(means > 0, means, np.nan)


@dataclass(frozen=True)
class RobustEvidence:
    predictions: list[Predictions]
    accuracy: LevelAccuracy
    unknowns: Unknowns

    def estimates(self, points: np.ndarray) -> Iterator[list[Estimate]]:
        """At each point of the test's unknowns, for each stratum."""
        for floor, span in self.accuracy.at(points):
            _progress.step()
            yield [each.estimate(floor, span) for each in self.predictions]

    def at(self, targets: Targets, points: np.ndarray, scores: np.ndarray) -> Roots:
        pairs = zip(self.estimates(points), self.accuracy.observed(points).valid, strict=True)
        return [self._roots(targets, RatioResult(each), scores) if ok else [] for each, ok in pairs]

    @staticmethod
    def _roots(targets: Targets, result: RatioResult, scores: np.ndarray) -> list[Root]:
        pairs = zip(result.log_limits(targets, scores), result.ratios(targets), strict=True)
        return [Root(scores, limits, each.variance, each.is_wald) for limits, each in pairs]


def infer_robustly(fit: CrossFit, rng: np.random.Generator) -> Inference:
    """The learners see only the observed results, so one fit serves every accuracy."""
    _progress.begin("estimates")
    study, points = fit.study, _points(fit, rng)
    unknowns = Unknowns(special.ndtri(points), np.full(len(points), 1 / len(points)))
    evidence = RobustEvidence(fit.predictions, fit.accuracy, unknowns)
    nodes = list(evidence.estimates(points))
    result: Result = RatioResult(nodes[0])
    method, text = "wald", "doubly robust estimate, and the Wald interval of its influence function"
    if unknowns.size:
        result = RatioPosterior(nodes, fit.accuracy.observed(points).report, rng)
        method, text = (
            "bayes",
            "doubly robust estimates over the test's priors; median and equal-tailed interval",
        )
    uncorrected = None
    if study.has_test:
        perfect = np.zeros((study.coding.n_levels, 1)), np.ones((study.coding.n_levels, 1))
        uncorrected = fit.targets.ask(
            RatioResult([p.estimate(*perfect) for p in fit.predictions]).ratio
        )
    return Inference(
        method=method,
        result=result,
        predictor=fit.predictor,
        targets=fit.targets,
        findings=(Fact("Method", f"{method}: {text}", True),),
        evidence=evidence,
        uncorrected=uncorrected,
    )


def _points(fit: CrossFit, rng: np.random.Generator) -> np.ndarray:
    if not (dimensions := fit.study.test.n_parameters):
        return np.empty((1, 0))
    work = sum(len(each.level) + 1000 for each in fit.predictions)
    points = sobol(dimensions, power_of_two(_ROWS_AT_MOST / work, _FEWEST_NODES, _MOST_NODES), rng)
    return points[fit.accuracy.observed(points).valid]
