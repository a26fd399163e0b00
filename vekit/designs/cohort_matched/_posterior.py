"""The likelihood of sets as a family of the driver, and what its posterior needs."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from vekit.designs.cohort_matched._fit import SetFit, fit_sets
from vekit.designs.cohort_matched._likelihood import SetBatch, SetLikelihood
from vekit.designs.cohort_matched._model import SetModel, SetObserved
from vekit.numerics._intervals import LikelihoodResult
from vekit.numerics._maximum import StratumMaxima
from vekit.numerics._result import Targets
from vekit.numerics._roots import Root
from vekit.numerics.posterior._conditional import Conditional
from vekit.numerics.posterior._mixture import Mixture
from vekit.numerics.posterior._nodes import Observation, Unknowns
from vekit.regression._choice import (
    COVARIATE_SD,
    TREND_SD,
    Method,
)
from vekit.regression._driver import Family, PosteriorModel, RegressionInference
from vekit.regression._evidence import SLACK, ProfileEvidence, Roots
from vekit.regression._inference import DesignEffects, robust_wald


@dataclass(frozen=True)
class SetConditional(Conditional[SetBatch]):
    """The first `groups` coefficients are log ratios to the reference.

    Each node starts from the likelihood of a `perfect` test. The batch's own is that of one
    accuracy, which may have set periods apart that other accuracies keep.
    """

    perfect: SetLikelihood = field(kw_only=True)

    def given(
        self, observation: Observation, nodes: np.ndarray, integrated: np.ndarray
    ) -> SetBatch:
        likelihood = replace(self.perfect, dispersion=self.batch.likelihoods[0].dispersion)
        rates = observation.floor
        each = [
            likelihood.seen(
                (rates[at] + observation.span[at])[self.pattern], rates[at, self.pattern]
            )
            for at in nodes
        ]
        return replace(self.batch, likelihoods=each, shapes=np.outer(self.prior, integrated))

    def traits(self, observation: Observation) -> np.ndarray:
        # Sensitivity matters only where it differs between members.
        found = np.log(observation.floor + observation.span)
        return np.column_stack([observation.floor.mean(axis=1), (found[:, -1] - found[:, 0]) / 10])


@dataclass(frozen=True)
class SetEvidence:
    """The likelihood without the priors, which would count once for each study in a pool.

    The `strata` have those priors, for the coefficients' posterior.
    """

    batches: Sequence[SetBatch]
    strata: Sequence[SetConditional]
    observed: SetObserved
    unknowns: Unknowns

    def conditionals(self) -> list[SetConditional]:
        return [replace(each, _finished={}) for each in self.strata]

    def at(self, targets: Targets, points: np.ndarray, scores: np.ndarray) -> Roots:
        distinct, place = np.unique(points, axis=0, return_inverse=True)
        found = [self._at(targets, point[None], scores) for point in distinct]
        return [found[at] for at in place.ravel()]

    def _at(self, targets: Targets, point: np.ndarray, scores: np.ndarray) -> list[Root]:
        if not self.observed(point).valid[0]:
            return []
        strata, place = np.unique(targets.stratum, return_inverse=True)
        seen, batches = self.observed.likelihoods_at(point), list[SetBatch]()
        for at in strata:
            likelihood = replace(seen[at], dispersion=self.batches[at].likelihoods[0].dispersion)
            batches.append(replace(self.batches[at], likelihoods=[likelihood]))
        maximum = StratumMaxima.of(batches, seen[0].members.n_effects)
        targets = replace(targets, stratum=place)
        result = LikelihoodResult(maximum, targets, None, False, slack=SLACK)
        return ProfileEvidence(result, maximum.has_false_positives).at(targets, point, scores)[0]


@dataclass(frozen=True, kw_only=True)
class SetPosterior(PosteriorModel[SetModel, SetFit]):
    """`inflation` has a value for each stratum, by which its likelihood in `batches` is divided."""

    fit: SetFit
    batches: Sequence[SetBatch]

    @classmethod
    def of(cls, fit: SetFit, method: Method) -> Self:
        inflation = fit.variation.inflation(fit.model.targets.answerable)[0]
        ridge = (0 if fit.smoothing is None else fit.smoothing.ridge) / inflation[:, None]
        batches = fit.maximum.with_dispersion(inflation).batches
        return cls(
            model=fit.model,
            fit=fit,
            method=method,
            inflation=inflation,
            ridge=ridge,
            batches=batches,
        )

    def conditionals(self) -> list[SetConditional]:
        """With vague priors on a curve's trend, and on the covariates' spread within sets."""
        model, columns, found = self.model, self.model.columns, []
        number, prior = np.arange(columns.n_columns), self.method.prior.shapes
        covariates, groups = number >= columns.n_effects, columns.terms.leading.width
        trends = (number >= groups) & ~covariates & ~columns.smoothing_weights().any(axis=1)
        for at, batch in enumerate(self.batches):
            spread = model.spread[at] / max(batch.likelihoods[0].events, 1)
            vague = (
                spread * np.outer(covariates, covariates) / COVARIATE_SD**2
                + np.diag(trends) / TREND_SD**2
            )
            penalty = replace(batch.penalty, border=batch.penalty.border + vague)
            batch = replace(batch, penalty=penalty)
            pattern, perfect = model.observed.patterns[at], model.observed.likelihoods[at]
            found.append(SetConditional(batch, pattern, groups, prior, perfect=perfect))
        return found

    def evidence(self, posterior: Mixture) -> SetEvidence:
        observed, unknowns = self.model.observed, posterior.unknowns(0)
        return SetEvidence(self.batches, self.conditionals(), observed, unknowns)

    def design_effects(self) -> DesignEffects | None:
        if self.fit.variation.clusters is None:
            return None
        maximum, targets = self.fit.maximum, self.model.targets.answerable
        divided = maximum.covariance * self.inflation[:, None, None]
        robust = robust_wald(maximum, self.fit.variation, targets)
        return DesignEffects(robust, LikelihoodResult(maximum, targets, divided, False))


SetInference = RegressionInference[SetModel, SetFit]
SETS = Family(fit_sets, SetPosterior.of)
