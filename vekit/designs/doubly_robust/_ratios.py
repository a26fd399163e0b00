"""Ratios of two of the estimates psi of `_influence`, with a known test and an uncertain one.

For means m_1 and m_0 with covariance V, the interval is Wald's on the log ratio, whose variance is

    V_11 / m_1^2 - 2 V_10 / (m_1 m_0) + V_00 / m_0^2.

Where a mean is too near zero for that, it is Fieller's (1954, Journal of the Royal Statistical
Society B 16, 175-185): the ratios R for which

    (m_1 - R m_0)^2 <= z^2 (V_11 - 2 R V_10 + R^2 V_00).

With an uncertain test, the means are drawn at each node of its priors, as `_draw_means` states.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from vekit import _progress
from vekit._findings import Fact
from vekit.designs.doubly_robust._crossfit import CrossFit, LevelAccuracy
from vekit.designs.doubly_robust._influence import LevelEstimates, Predictions
from vekit.numerics._limit_tables import Root
from vekit.numerics._quasi_random import power_of_two, sobol
from vekit.numerics._result import Draws, Posterior, Result, Targets, exp, log
from vekit.numerics.posterior._nodes import Unknowns
from vekit.regression._evidence import Roots
from vekit.regression._inference import Inference

# Beyond these variances of a log ratio a Wald interval fails, with false positives and without.
WALD_LIMIT_CORRECTED, WALD_LIMIT = 0.1, 1.0
_DRAWS = 1 << 16
_FEWEST_DRAWS = 200  # with fewer possible draws, a ratio is not estimable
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
    """The ratio of two `means`, numerator first, whose `covariance` has the shape (2, 2).

    `corrected` says whether false positives were subtracted from either.
    """

    means: np.ndarray
    covariance: np.ndarray
    corrected: bool

    @property
    def value(self) -> float:
        numerator, denominator = self.means
        if denominator > 0:
            return max(numerator, 0) / denominator
        return np.inf if numerator > 0 else np.nan

    @property
    def variance(self) -> float:
        """The variance of the log ratio, by the delta method."""
        if not (self.means > 0).all():
            return np.inf
        slopes = np.array([1, -1]) / self.means
        return float(slopes @ self.covariance @ slopes)

    @property
    def is_wald(self) -> bool:
        return self.variance < (WALD_LIMIT_CORRECTED if self.corrected else WALD_LIMIT)

    def limits(self, z: float) -> np.ndarray:
        """The lower and upper limits, for the normal quantile `z`."""
        if self.is_wald:
            return exp(log(np.array(self.value)) + np.sqrt(self.variance) * np.array([-z, z]))
        # A mean below zero is taken at zero, so that the interval is never empty.
        means = self.means.clip(0)
        # Fieller's limits are the roots of high R^2 - 2 cross R + low.
        (low, cross), (_, high) = np.outer(means, means) - z * z * self.covariance
        root = cross + np.sqrt(max(cross * cross - low * high, 0))
        return np.array([low / root if low > 0 else 0, root / high if high > 0 else np.inf])

    def p(self) -> float:
        """The two-sided p-value for a ratio of 1, by the test that the interval inverts."""
        if self.is_wald:
            return 2 * special.ndtr(-abs(np.log(self.value)) / np.sqrt(self.variance))
        sides = np.array([1, -1])
        return 2 * special.ndtr(
            -abs(self.means.clip(0) @ sides) / np.sqrt(sides @ self.covariance @ sides)
        )


@dataclass(frozen=True)
class RatioResult(Result):
    """Wald or Fieller intervals at one accuracy of the test, from each stratum's estimates."""

    strata: Sequence[LevelEstimates]

    def ratios(self, targets: Targets) -> Iterator[Ratio]:
        for stratum, *pair in _pairs(targets):
            estimate = self.strata[stratum]
            corrected = bool(estimate.false_positives[pair].any())
            yield Ratio(estimate.means[pair], estimate.covariance[np.ix_(pair, pair)], corrected)

    def ratio(self, targets: Targets) -> np.ndarray:
        return np.array([ratio.value for ratio in self.ratios(targets)])

    def interval(self, targets: Targets, alpha: float) -> np.ndarray:
        return np.array([ratio.limits(-special.ndtri(alpha / 2)) for ratio in self.ratios(targets)])

    def relative(
        self, first: Targets, second: Targets, alpha: float, rng: np.random.Generator
    ) -> np.ndarray | None:
        if first.stratum != second.stratum:
            return None
        (ratio,) = self.ratios(first.against(second))
        return np.array([ratio.value, *ratio.limits(-special.ndtri(alpha / 2)), ratio.p()])


class RatioPosterior(Posterior):
    """Draws over equally likely `nodes` of the test, each with an estimate for each stratum.

    A draw that leaves a level no true cases is impossible, and is discarded. So the data do tell
    against a test that has more false positives than there were positives. `test` has the accuracy
    to report at each node.
    """

    def __init__(
        self,
        nodes: Sequence[Sequence[LevelEstimates]],
        test: dict[str, np.ndarray],
        rng: np.random.Generator,
    ) -> None:
        each_node = power_of_two(_DRAWS / len(nodes), 1, _DRAWS)
        levels = len(nodes[0][0].means)
        self._node = np.arange(len(nodes)).repeat(each_node)
        self._test = test
        self._means: list[np.ndarray] = []  # for each stratum, (draws, levels)
        for estimates in zip(*nodes, strict=True):
            points = sobol(levels, power_of_two(2 * len(self._node) - 1, 1, _DRAWS), rng)
            scores = special.ndtri(points[: len(self._node)]).reshape(len(nodes), -1, levels)
            shuffled = map(rng.permutation, scores)  # or strata would move in step
            self._means.append(np.vstack(list(map(_draw_means, estimates, shuffled))))

    def possible(self, targets: Targets) -> np.ndarray:
        """The share of each target's draws that are possible."""
        return np.array([np.isfinite(draws).mean() for draws in self._ratios(targets)])

    def _ratios(self, targets: Targets) -> Iterator[np.ndarray]:
        """Each target's draws, which are NaN where impossible."""
        for stratum, level, other in _pairs(targets):
            ratios = self._means[stratum][:, level] / self._means[stratum][:, other]
            yield ratios if np.isfinite(ratios).sum() >= _FEWEST_DRAWS else ratios * np.nan

    def quantiles(self, targets: Targets, levels: np.ndarray) -> np.ndarray:
        kept = (draws[np.isfinite(draws)] for draws in self._ratios(targets))
        return np.array([np.quantile(draws if len(draws) else [np.nan], levels) for draws in kept])

    def below(self, targets: Targets, ratios: np.ndarray) -> np.ndarray:
        kept = (draws[np.isfinite(draws)] for draws in self._ratios(targets))
        return np.array(
            [np.searchsorted(np.sort(draws), ratios) / (len(draws) or np.nan) for draws in kept]
        )

    def draws(self, targets: Targets, size: int, rng: np.random.Generator) -> Draws:
        ratios = np.column_stack(list(self._ratios(targets)))
        chance = np.isfinite(ratios).mean(axis=1) + 1e-12
        chosen = rng.choice(len(ratios), size, p=chance / chance.sum())
        drawn = ratios[chosen]
        for column, all_draws in zip(drawn.T, ratios.T, strict=True):
            # A draw that is impossible for only some targets borrows a possible one for those.
            known = np.isfinite(all_draws)
            if known.any():
                column[np.isnan(column)] = rng.choice(all_draws[known], np.isnan(column).sum())
        test = {name: values[self._node[chosen]] for name, values in self._test.items()}
        return Draws(drawn, np.empty(0, int), np.empty((size, 0, 0)), test)


def _draw_means(estimate: LevelEstimates, scores: np.ndarray) -> np.ndarray:
    """Draws of the means, NaN if not positive, from normal `scores`. Both are (draws, levels).

    A mean m with its false positives added back, M, is log-normal. So a draw is
    ``m + M (exp(e / M) - 1)``, where e is normal with the estimate's covariance. M is taken as at
    least the standard error.
    """
    values, vectors = np.linalg.eigh(estimate.covariance)
    error = scores @ (vectors * np.sqrt(values.clip(0)) @ vectors.T)
    uncorrected = np.maximum(
        estimate.means + estimate.false_positives, np.sqrt(np.diag(estimate.covariance))
    )
    means = estimate.means + uncorrected * np.expm1(
        error / np.where(uncorrected > 0, uncorrected, np.nan)
    )
    return np.where(means > 0, means, np.nan)


@dataclass(frozen=True)
class RobustEvidence:
    """The estimates at any accuracy of the test, for the posterior, ``compare`` and ``pool``."""

    predictions: list[Predictions]
    accuracy: LevelAccuracy
    unknowns: Unknowns

    def estimates(self, points: np.ndarray) -> Iterator[list[LevelEstimates]]:
        """Each stratum's estimate, at each of the `points`, (points, unknowns), in turn."""
        for floor, span in self.accuracy.at(points):
            _progress.step()
            yield [rows.estimate(floor, span) for rows in self.predictions]

    def at(self, targets: Targets, points: np.ndarray, scores: np.ndarray) -> Roots:
        pairs = zip(self.estimates(points), self.accuracy.observed(points).valid, strict=True)
        return [
            self._roots(targets, RatioResult(strata), scores) if valid else []
            for strata, valid in pairs
        ]

    @staticmethod
    def _roots(targets: Targets, result: RatioResult, scores: np.ndarray) -> list[Root]:
        pairs = zip(result.log_limits(targets, scores), result.ratios(targets), strict=True)
        return [Root(scores, limits, ratio.variance, ratio.is_wald) for limits, ratio in pairs]


def infer_robustly(fit: CrossFit, rng: np.random.Generator) -> Inference:
    """The learners see only the observed results, so one fit serves every accuracy."""
    _progress.begin("estimates")
    study = fit.study
    points = _points(fit, rng)
    unknowns = Unknowns(special.ndtri(points), np.full(len(points), 1 / len(points)))
    evidence = RobustEvidence(fit.predictions, fit.accuracy, unknowns)
    nodes = list(evidence.estimates(points))
    result: Result = RatioResult(nodes[0])
    method = "wald"
    text = "doubly robust estimate, and the Wald interval of its influence function"
    if unknowns.size:
        result = RatioPosterior(nodes, fit.accuracy.observed(points).report, rng)
        method = "bayes"
        text = "doubly robust estimates over the test's priors; median and equal-tailed interval"
    uncorrected = None
    if study.has_test:
        shape = study.coding.n_levels, 1
        floor, span = np.zeros(shape), np.ones(shape)
        perfect = RatioResult([rows.estimate(floor, span) for rows in fit.predictions])
        uncorrected = fit.targets.ask(perfect.ratio)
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
    """Quasi-random points of the unit cube at which the test is valid: (points, unknowns)."""
    dimensions = fit.study.test.n_parameters
    if not dimensions:
        return np.empty((1, 0))
    work = sum(len(rows.level) + 1000 for rows in fit.predictions)
    points = sobol(dimensions, power_of_two(_ROWS_AT_MOST / work, _FEWEST_NODES, _MOST_NODES), rng)
    return points[fit.accuracy.observed(points).valid]
