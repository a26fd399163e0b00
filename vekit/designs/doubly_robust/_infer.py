"""From predictions made out of fold to a doubly robust result."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from vekit import _progress
from vekit._findings import Fact
from vekit.designs.doubly_robust._accuracy import LevelAccuracy
from vekit.designs.doubly_robust._crossfit import CrossFit
from vekit.designs.doubly_robust._influence import Estimate, Predictions
from vekit.designs.doubly_robust._ratios import RatioPosterior, RatioResult
from vekit.numerics._quasi_random import power_of_two, sobol
from vekit.numerics._result import Result, Targets
from vekit.numerics._roots import Root
from vekit.numerics.posterior._nodes import Unknowns
from vekit.regression._evidence import Roots
from vekit.regression._inference import Inference

# Each node costs a pass over the rows, and no refit.
_FEWEST_NODES, _MOST_NODES, _ROWS_AT_MOST = 128, 1024, 1 << 21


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
