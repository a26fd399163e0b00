"""The binomial likelihood as a family of the driver, and what its posterior needs.

Given the test's unknowns, the log posterior is the log-likelihood of the counts divided by a
dispersion or design effect, plus the Beta priors of the groups' risks, less b' S b / 2. Here b has
the coefficients, and S is the sum of the covariates' g-prior, the normal prior of a curve's linear
trend, the smoothing penalty (divided like the counts), and a term that fixes any aliased columns.
"""

from dataclasses import dataclass, replace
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
from vekit.regression._choice import COVARIATE_SD, TREND_SD, Method
from vekit.regression._driver import (
    PosteriorModel,
)
from vekit.regression._evidence import SLACK, ProfileEvidence, Roots
from vekit.regression._inference import DesignEffects, robust_wald
from vekit.regression._observation import ObservationModel
from vekit.regression.binomial._conditional import (
    BinomialConditional,
    conditionals,
    covariate_penalty,
)
from vekit.regression.binomial._fit import BinomialFit, find_maximum
from vekit.regression.binomial._mle import find_mle
from vekit.regression.binomial._model import BinomialModel
from vekit.regression.binomial._profile import BinomialMaximum
from vekit.regression.binomial._stacking import BinomialLikelihood

_CELLS_AT_ONCE = 20_000  # in one refit of several points, to bound its memory


@dataclass(frozen=True, kw_only=True)
class BinomialPosterior(PosteriorModel[BinomialModel, BinomialFit]):
    """The `likelihood` has all its penalties. `inflation` has the shape (strata, levels).

    With clusters, `uncorrected` is the fit with a perfect test, which gave the design effects.
    """

    likelihood: BinomialLikelihood
    uncorrected: BinomialFit | None

    @classmethod
    def of(cls, model: BinomialModel, fit: BinomialFit | None, method: Method) -> Self:
        cells = model.study.cells
        n_strata = len(model.study.strata)
        inflation = np.ones((n_strata, model.study.coding.n_levels))
        ridge = np.zeros((n_strata, 1))
        uncorrected = None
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
        pattern = self.model.observed.pattern
        groups = self.model.columns.terms.leading.width
        likelihood, first = self.likelihood.merged(pattern)
        return conditionals(likelihood, pattern[first], groups, self.method.prior.shapes)

    def solver(self) -> Solver:
        """A table of groups is integrated by quadrature."""
        model, feedback = self.model, self.method.feedback
        groups = model.columns.terms.leading.width
        stage = model.first_stage()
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
        groups = self.model.columns.terms.leading.width
        prior = self.method.prior.shapes
        likelihood = self.likelihood.without_caches()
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
            robust_wald(fit.to_profile(), fit.variation, targets),
            LikelihoodResult(maximum, targets, maximum.covariance, False),
        )


def _crude_tables(
    model: BinomialModel, likelihood: BinomialLikelihood, prior: tuple[float, float]
) -> CrudeTables:
    """The first stage in which each VE's unadjusted table updates the test's priors.

    Its counts are (strata, levels). `shares`, (patterns, strata * levels), has the share of each
    group's people in each pattern.
    """
    cells, observed, by_group = model.study.cells, model.observed, model.study.by_group
    events, non_events = by_group(likelihood.events), by_group(likelihood.non_events)
    group = cells.stratum.astype(np.intp) * events.shape[1] + cells.level
    # A group with nobody in it is given the first pattern.
    empty = np.flatnonzero(totals(group, events.size, cells.trials) == 0)
    entries = np.append(observed.pattern, np.zeros_like(empty)), np.append(group, empty)
    people = np.append(cells.trials, np.ones(len(empty)))
    shares = sparse.csc_array((people, entries), (len(observed.frame), events.size))
    shares.data /= shares.sum(axis=0).repeat(np.diff(shares.indptr))
    stage = vars(model.first_stage())
    return CrudeTables(**stage, events=events, non_events=non_events, shares=shares, prior=prior)


def vague_penalty(model: BinomialModel, likelihood: BinomialLikelihood) -> Bordered:
    """The priors of the covariates and of a curve's trend, with what pins any aliased columns."""
    columns = model.columns
    curve = columns.curve_columns
    is_trend = ~np.any(columns.smoothing_weights()[curve], axis=1)
    trend = np.zeros((likelihood.n_strata, columns.n_columns))
    trend[:, curve] = is_trend / TREND_SD**2
    vague = covariate_penalty(likelihood, columns.n_effects, COVARIATE_SD)
    return (model.likelihood.penalty + vague).plus_ridge(trend)


def _observed_alike(model: BinomialModel) -> bool:
    """Whether all the cells of each stratum's group have one accuracy."""
    cells, pattern = model.study.cells, model.observed.pattern
    of_group = np.zeros((len(model.study.strata), model.study.coding.n_levels), int)
    of_group[cells.stratum, cells.level] = pattern
    return bool((of_group[cells.stratum, cells.level] == pattern).all())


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
        """The average of the strata's distributions of them, since a pool needs one for all."""
        return Unknowns.averaged(
            list(map(self.posterior.unknowns, range(self.likelihood.n_strata)))
        )

    def at(self, targets: Targets, points: np.ndarray, scores: np.ndarray) -> Roots:
        distinct, place = np.unique(points, axis=0, return_inverse=True)
        points_at_once = max(1, _CELLS_AT_ONCE // self.likelihood.sizes[targets.stratum].sum())
        parts = np.split(distinct, range(points_at_once, len(distinct), points_at_once))
        by_point = [roots for part in parts for roots in self._roots_at(targets, part, scores)]
        return [by_point[position] for position in place.ravel()]

    def _roots_at(self, targets: Targets, points: np.ndarray, scores: np.ndarray) -> Roots:
        """Each target at each point is a stratum of one model, so that one solve serves all."""
        likelihood, n_points = self.likelihood, len(points)
        observation = self.observed(points)
        patterns = [self.observed.pattern[likelihood.cells_of(s)] for s in targets.stratum]
        arrays = {}
        for name, values in observation.arrays().items():
            by_pattern = np.broadcast_to(values, observation.floor.shape)
            arrays[name] = np.hstack([by_pattern[:, pattern].ravel() for pattern in patterns])
        model = likelihood.of_strata(targets.stratum.repeat(n_points)).observed_as(arrays)
        repeated = targets[np.arange(len(targets)).repeat(n_points)]
        repeated = replace(repeated, stratum=np.arange(len(repeated)))
        result = LikelihoodResult(
            BinomialMaximum(model, find_mle(model)), repeated, None, False, slack=SLACK
        )
        (roots,) = ProfileEvidence(result, bool(model.floor.any())).at(repeated, points[:1], scores)
        return [
            roots[point::n_points] if possible else []
            for point, possible in enumerate(observation.valid)
        ]
