"""The posterior of a likelihood of sets, and that likelihood as a `Family` of the driver.

At a given accuracy of the test, a stratum's coefficients b have

    log p(b | accuracy) = (l(b) - b' P b / 2) / c + log Beta(b)
                          - sum_trends b_k^2 / (2 TREND_SD^2) - g' S g / (2 COVARIATE_SD^2)

up to a constant. Here l is the log-likelihood at a dispersion of 1, P is the smoothing penalty, and
c is the dispersion or the design effect. Beta is the prior on the log ratios (see `_likelihood`).
The trends are a curve's unpenalised coefficients, and g has the covariates' coefficients. S is the
covariates' covariance within sets: their information at b = 0, divided by the number of cases.

The driver averages this over the test's prior. The cases do not update that prior, except through
`vekit.positivity._likelihood.FalseRateBound`.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from vekit.designs.cohort_matched._fit import SetFit
from vekit.designs.cohort_matched._likelihood import SetBatch, SetLikelihood
from vekit.designs.cohort_matched._model import SetModel, SetObserved
from vekit.numerics._intervals import LikelihoodResult
from vekit.numerics._limit_tables import Root
from vekit.numerics._maximum import StratumMaxima
from vekit.numerics._result import Targets
from vekit.numerics.posterior._conditional import Conditional
from vekit.numerics.posterior._mixture import Mixture
from vekit.numerics.posterior._nodes import Observation, Unknowns
from vekit.regression._choice import (
    COVARIATE_SD,
    TREND_SD,
    Method,
)
from vekit.regression._driver import PosteriorModel
from vekit.regression._evidence import SLACK, ProfileEvidence, Roots
from vekit.regression._inference import DesignEffects, robust_wald


@dataclass(frozen=True)
class SetConditional(Conditional[SetBatch]):
    """A stratum's posterior given the accuracy. Its first `groups` coefficients are log ratios.

    Each node starts from the likelihood of a `perfect` test. The batch's likelihood would not do,
    since its accuracy may have given some periods their own sets, which other accuracies do not.
    """

    perfect: SetLikelihood = field(kw_only=True)

    def given(
        self, observation: Observation, nodes: np.ndarray, integrated: np.ndarray
    ) -> SetBatch:
        perfect = replace(self.perfect, dispersion=self.batch.likelihoods[0].dispersion)
        likelihoods = []
        for node in nodes:
            false_rate = observation.floor[node]
            sensitivity = false_rate + observation.span[node]
            likelihoods.append(
                perfect.with_accuracy(sensitivity[self.pattern], false_rate[self.pattern])
            )
        return replace(self.batch, likelihoods=likelihoods, shapes=np.outer(self.prior, integrated))

    def traits(self, observation: Observation) -> np.ndarray:
        # Sensitivity matters only where it differs between members.
        log_sensitivity = np.log(observation.floor + observation.span)
        difference = log_sensitivity[:, -1] - log_sensitivity[:, 0]
        return np.column_stack([observation.floor.mean(axis=1), difference / 10])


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
        return [replace(stratum, _finished={}) for stratum in self.strata]

    def at(self, targets: Targets, points: np.ndarray, scores: np.ndarray) -> Roots:
        distinct, inverse = np.unique(points, axis=0, return_inverse=True)
        roots = [self._at(targets, point[None], scores) for point in distinct]
        return [roots[index] for index in inverse.ravel()]

    def _at(self, targets: Targets, point: np.ndarray, scores: np.ndarray) -> list[Root]:
        """The targets' signed likelihood roots, refitted at a `point` of shape (1, unknowns)."""
        if not self.observed(point).valid[0]:
            return []
        strata, renumbered = np.unique(targets.stratum, return_inverse=True)
        likelihoods = self.observed.likelihoods_at(point)
        batches = []
        for stratum in strata:
            likelihood = replace(
                likelihoods[stratum], dispersion=self.batches[stratum].likelihoods[0].dispersion
            )
            batches.append(replace(self.batches[stratum], likelihoods=[likelihood]))
        maximum = StratumMaxima.of(batches, likelihoods[0].members.n_effects)
        targets = replace(targets, stratum=renumbered)
        result = LikelihoodResult(maximum, targets, None, False, slack=SLACK)
        return ProfileEvidence(result, maximum.has_false_positives).at(targets, point, scores)[0]


@dataclass(frozen=True, kw_only=True)
class SetPosterior(PosteriorModel[SetModel, SetFit]):
    """Each stratum's likelihood in `batches` is divided by c, its `inflation` (strata,)."""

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
        """With the vague normal priors on a curve's trend and on the covariates."""
        model, columns = self.model, self.model.columns
        index = np.arange(columns.n_columns)
        n_ratios = columns.terms.leading.width
        covariates = index >= columns.n_effects
        trends = (index >= n_ratios) & ~covariates & ~columns.smoothing_weights().any(axis=1)
        prior = self.method.prior.shapes
        conditionals = []
        for stratum, batch in enumerate(self.batches):
            within_sets = model.null_information[stratum] / max(batch.likelihoods[0].events, 1)
            precision = (
                within_sets * np.outer(covariates, covariates) / COVARIATE_SD**2
                + np.diag(trends) / TREND_SD**2
            )
            penalty = replace(batch.penalty, border=batch.penalty.border + precision)
            batch = replace(batch, penalty=penalty)
            pattern = model.observed.patterns[stratum]
            perfect = model.observed.likelihoods[stratum]
            conditionals.append(SetConditional(batch, pattern, n_ratios, prior, perfect=perfect))
        return conditionals

    def evidence(self, posterior: Mixture) -> SetEvidence:
        unknowns = posterior.unknowns(0)
        return SetEvidence(self.batches, self.conditionals(), self.model.observed, unknowns)

    def design_effects(self) -> DesignEffects | None:
        if self.fit.variation.clusters is None:
            return None
        maximum, targets = self.fit.maximum, self.model.targets.answerable
        divided = maximum.covariance * self.inflation[:, None, None]
        robust = robust_wald(maximum, self.fit.variation, targets)
        return DesignEffects(robust, LikelihoodResult(maximum, targets, divided, False))
