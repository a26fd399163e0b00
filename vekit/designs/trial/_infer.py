"""The seven intervals for the split of a trial's cases."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from vekit import _progress
from vekit._findings import Fact
from vekit.accuracy._priors import Beta
from vekit.designs.trial._arms import Arms
from vekit.designs.trial._intervals import katz_variance, likelihood_limits
from vekit.designs.trial._model import Trial
from vekit.designs.trial._results import ArmIntervals, ArmPosterior
from vekit.numerics._result import Result, Targets
from vekit.numerics._roots import Root
from vekit.numerics.posterior._nodes import Unknowns
from vekit.regression._evidence import Roots
from vekit.regression._inference import Inference
from vekit.study._arguments import beta_shapes, check_choice
from vekit.study._study import Study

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


def infer_split(study: Study, trial: Trial, method: str, prior: Beta | None) -> Inference:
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
