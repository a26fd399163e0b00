"""The binomial likelihood as a family of the driver, and what its posterior needs."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
from scipy import sparse

from vekit._grouping import totals
from vekit.numerics._intervals import LikelihoodResult
from vekit.numerics._result import Targets
from vekit.numerics.matrix._bordered import Bordered
from vekit.numerics.posterior._first_stage import CrudeTables, WholeModel
from vekit.numerics.posterior._mixture import Mixture, Solver
from vekit.numerics.posterior._nodes import Unknowns
from vekit.numerics.posterior._quadrature import GroupSolver
from vekit.regression._choice import (
    COVARIATE_SD,
    TREND_SD,
    Method,
)
from vekit.regression._driver import (
    Family,
    PosteriorModel,
    RegressionInference,
    infer,
    posterior_inference,
    uncorrected_ratios,
)
from vekit.regression._evidence import SLACK, ProfileEvidence, Roots
from vekit.regression._inference import DesignEffects, robust_wald
from vekit.regression._observation import ObservationModel
from vekit.regression._variance import VarianceOptions
from vekit.regression.binomial._conditional import (
    BinomialConditional,
    conditionals,
    covariate_penalty,
)
from vekit.regression.binomial._fit import (
    BinomialFit,
    find_maximum,
    uncorrected_maximum,
)
from vekit.regression.binomial._mle import find_mle
from vekit.regression.binomial._model import BinomialModel
from vekit.regression.binomial._profile import BinomialMaximum
from vekit.regression.binomial._stacking import BinomialLikelihood

_CELLS_AT_ONCE = 20_000


@dataclass(frozen=True, kw_only=True)
class BinomialPosterior(PosteriorModel[BinomialModel, BinomialFit]):
    """The `likelihood` has all its penalties. `inflation` has the shape (strata, levels).

    With clusters, `uncorrected` is the fit with a perfect test, which gave the design effects.
    """

    likelihood: BinomialLikelihood
    uncorrected: BinomialFit | None

    @classmethod
    def of(cls, model: BinomialModel, fit: BinomialFit | None, method: Method) -> Self:
        cells, n_strata, uncorrected = model.study.cells, len(model.study.strata), None
        inflation, ridge = np.ones((n_strata, model.study.coding.n_levels)), np.zeros((n_strata, 1))
        if fit is not None and fit.variation.clusters is None:
            inflation *= fit.variation.divisor[:, None]
        elif fit is not None:
            # Counts cluster as they are observed. Corrected for the test, a ratio may have no
            # variance.
            uncorrected = find_maximum(model.with_perfect_test(), fit.variation.options)
            assert uncorrected.variation.clusters is not None
            inflation = uncorrected.variation.clusters.group_effects(
                uncorrected.model.targets.answerable
            )
        if fit is not None and fit.smoothing is not None:
            ridge = fit.smoothing.ridge / inflation[:, 1:].mean(axis=1, keepdims=True)
        likelihood = model.likelihood.divided(inflation[cells.stratum, cells.level])
        likelihood = replace(likelihood, penalty=vague_penalty(model, likelihood).plus_ridge(ridge))
        return cls(
            model=model,
            fit=fit,
            method=method,
            inflation=inflation,
            ridge=ridge,
            likelihood=likelihood,
            uncorrected=uncorrected,
        )

    def conditionals(self) -> list[BinomialConditional]:
        pattern, groups = self.model.observed.pattern, self.model.columns.terms.leading.width
        likelihood, first = self.likelihood.merged(pattern)
        return conditionals(likelihood, pattern[first], groups, self.method.prior.shapes)

    def solver(self) -> Solver:
        """A table of groups is integrated by quadrature."""
        model, feedback = self.model, self.method.feedback
        groups, stage = model.columns.terms.leading.width, model.first_stage()
        if groups > 1:
            stage = crude = _crude_tables(model, self.likelihood, self.method.prior.shapes)
            is_table = model.columns.n_columns == groups and _observed_alike(model)
            if is_table and (groups == 2 or not feedback):
                return GroupSolver(self.likelihood.link, crude, model.targets.answerable)
        strata = self.conditionals()
        if feedback:
            stage = WholeModel(**vars(model.first_stage()), strata=strata)
        return self._regression_solver(stage, strata)

    def evidence(self, posterior: Mixture) -> "RefittedEvidence":
        groups, prior = self.model.columns.terms.leading.width, self.method.prior.shapes
        likelihood = self.likelihood.light()
        return RefittedEvidence(likelihood, self.model.observed, posterior, groups, prior)

    def design_effects(self) -> DesignEffects | None:
        if (fit := self.uncorrected) is None:
            return None
        cells, targets = fit.model.study.cells, fit.model.targets.answerable
        divided = fit.likelihood.divided(self.inflation[cells.stratum, cells.level])
        penalty = divided.penalty.divided(self.inflation[:, 1:].mean(axis=1))
        divided = replace(divided, penalty=penalty)
        maximum = BinomialMaximum(divided, find_mle(divided))
        return DesignEffects(
            robust_wald(fit.maximum, fit.variation, targets),
            LikelihoodResult(maximum, targets, maximum.covariance, False),
        )


BinomialInference = RegressionInference[BinomialModel, BinomialFit]
BINOMIAL = Family(find_maximum, lambda fit, method: BinomialPosterior.of(fit.model, fit, method))


def infer_binomial(
    model: BinomialModel, variance: VarianceOptions, method: Method, rng: np.random.Generator
) -> BinomialInference:
    """By the driver. The posterior of a plain table skips the maximum, which it would not use."""
    is_table = model.columns.n_columns == model.columns.terms.leading.width
    one_row_a_group = len(model.study.cells) <= model.columns.n_columns * len(model.study.strata)
    if not (method.bayesian and is_table and one_row_a_group and variance.adds_nothing):
        return infer(BINOMIAL, model, variance, method, rng)
    inference = posterior_inference(BinomialPosterior.of(model, None, method), rng)
    uncorrected = uncorrected_ratios(model, partial(uncorrected_maximum, model, variance))
    return replace(inference, uncorrected=uncorrected)


def _crude_tables(
    model: BinomialModel, likelihood: BinomialLikelihood, prior: tuple[float, float]
) -> CrudeTables:
    cells, observed, by_group = model.study.cells, model.observed, model.study.by_group
    events, others = by_group(likelihood.events), by_group(likelihood.others)
    group = cells.stratum.astype(np.intp) * events.shape[1] + cells.level
    # A group with nobody in it is given the first pattern.
    empty = np.flatnonzero(totals(group, events.size, cells.trials) == 0)
    at = np.append(observed.pattern, 0 * empty), np.append(group, empty)
    people = np.append(cells.trials, np.ones(len(empty)))
    shares = sparse.csc_array((people, at), (len(observed.frame), events.size))
    shares.data /= shares.sum(axis=0).repeat(np.diff(shares.indptr))
    stage = vars(model.first_stage())
    return CrudeTables(**stage, events=events, others=others, shares=shares, prior=prior)


def vague_penalty(model: BinomialModel, likelihood: BinomialLikelihood) -> Bordered:
    """The priors of the covariates and of a curve's trend, with what pins any aliased columns."""
    columns = model.columns
    trend, curve = np.zeros((likelihood.n_strata, columns.n_columns)), columns.curve_columns
    trend[:, curve] = ~np.any(columns.smoothing_weights()[curve], axis=1) / TREND_SD**2
    vague = covariate_penalty(likelihood, columns.n_effects, COVARIATE_SD)
    return (model.likelihood.penalty + vague).plus_ridge(trend)


def _observed_alike(model: BinomialModel) -> bool:
    """Whether all the cells of each stratum's group have one accuracy."""
    cells, pattern = model.study.cells, model.observed.pattern
    found = np.zeros((len(model.study.strata), model.study.coding.n_levels), int)
    found[cells.stratum, cells.level] = pattern
    return bool((found[cells.stratum, cells.level] == pattern).all())


@dataclass(frozen=True)
class RefittedEvidence:
    """For a `posterior`, whose priors would count once for each study if it were pooled itself.

    The `likelihood` keeps the covariates' vague penalty. With false positives and few cases, it has
    many maxima without that.
    """

    likelihood: BinomialLikelihood
    observed: ObservationModel
    posterior: Mixture
    groups: int
    prior: tuple[float, float]

    def conditionals(self) -> list[BinomialConditional]:
        return conditionals(self.likelihood, self.observed.pattern, self.groups, self.prior)

    @property
    def unknowns(self) -> Unknowns:
        """Each stratum has its own distribution of them, and a pool needs one for all."""
        return Unknowns.averaged(
            list(map(self.posterior.unknowns, range(self.likelihood.n_strata)))
        )

    def at(self, targets: Targets, points: np.ndarray, scores: np.ndarray) -> Roots:
        distinct, place = np.unique(points, axis=0, return_inverse=True)
        together = max(1, _CELLS_AT_ONCE // self.likelihood.sizes[targets.stratum].sum())
        parts = np.split(distinct, range(together, len(distinct), together))
        found = [roots for part in parts for roots in self._together(targets, part, scores)]
        return [found[at] for at in place.ravel()]

    def _together(self, targets: Targets, points: np.ndarray, scores: np.ndarray) -> Roots:
        """Each target at each point is a stratum of one model, so that one solve serves all."""
        seen, count, likelihood = self.observed(points), len(points), self.likelihood
        patterns = [self.observed.pattern[likelihood.cells_of(at)] for at in targets.stratum]
        arrays = {
            name: np.hstack(
                [np.broadcast_to(values, seen.floor.shape)[:, at].ravel() for at in patterns]
            )
            for name, values in seen.arrays().items()
        }
        model = likelihood.of_strata(targets.stratum.repeat(count)).observed_as(arrays)
        every = targets[np.arange(len(targets)).repeat(count)]
        every = replace(every, stratum=np.arange(len(every)))
        result = LikelihoodResult(
            BinomialMaximum(model, find_mle(model)), every, None, False, slack=SLACK
        )
        (roots,) = ProfileEvidence(result, bool(model.floor.any())).at(every, points[:1], scores)
        return [roots[at::count] if possible else [] for at, possible in enumerate(seen.valid)]
