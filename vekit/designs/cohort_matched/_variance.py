"""Each row's part in the score, and the covariance that allows for clusters of rows.

The sandwich is that of Lin and Wei (1989, Journal of the American Statistical Association 84,
1074-1078), with Efron's ties as R's survival has them. Where a group lies in few clusters, each
one's part is scaled up by its leverage and the interval is Student's, in the manner of Bell and
McCaffrey (2002, Survey Methodology 28, 169-181).
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from vekit.designs.cohort_matched._design import COUNT
from vekit.designs.cohort_matched._false_positives import FalsePositives
from vekit.designs.cohort_matched._likelihood import Evaluation
from vekit.designs.cohort_matched._members import Stays, dense
from vekit.designs.cohort_matched._model import Layout, SetModel
from vekit.designs.cohort_matched._ties import Approximate, Terms
from vekit.numerics._intervals import RobustCovariance
from vekit.numerics._maximum import StratumMaxima
from vekit.regression._clusters import MANY, Clusters
from vekit.regression._dispersion import (
    SPARSE_SHARE,
    PearsonStatistic,
    check_diluted,
    check_overdispersion,
    check_wild_cells,
    estimate_dispersion,
    has_spare,
)
from vekit.regression._variance import VarianceEstimate, VarianceOptions

_ALONE = 0.95  # a cluster with this share of a group leaves no residual of it
_AMPLE = 1.0  # rows that expect fewer events make large residuals by chance


class Residuals:
    """For rows with these `stays` and `events`. `case` places those with events among the cases."""

    def __init__(self, fit: Evaluation, stays: Stays, events: np.ndarray, case: np.ndarray) -> None:
        ties, terms = fit.likelihood.ties, fit.denominator
        assert isinstance(ties, Approximate)
        assert isinstance(terms, Terms)
        self._fit, self._ties, self._terms, self._stays = fit, ties, terms, stays
        self._false_positives = fit.likelihood.false
        self._rows, self._case = np.flatnonzero(events), case
        self._events, self._squares = events[self._rows], terms.squares()

    def expected(self) -> np.ndarray:
        """Each row's fitted number of events."""
        return self._over_stays(self._terms.on_parts, self._false_positives)

    def score(self, column: int) -> np.ndarray:
        fit, ties, members = self._fit, self._ties, self._fit.likelihood.members
        parts, cases = (each[:, column] for each in fit.derivatives)
        derivative = self._derivative(column)
        if (moved := self._moved(column)) is not None:
            more = moved.observed(fit.risks.part, fit.risks.case)
            parts, cases = parts + more[0], cases + more[1]
            derivative += self._over_stays(self._terms.on_parts, moved)
        whole, own = ties.parts(parts), ties.cases(ties.count * cases)
        plain, once, twice = self._squares
        hazard, spared = self._terms.hazard, self._terms.spared
        # What a set's mean of the column does, for any member, and for one of its own cases.
        drift, own_drift = plain * whole - once * own, once * whole - twice * own
        mean = (hazard * whole - spared * own) / np.maximum(ties.cases(ties.count), 1e-300)

        found = self._over_stays(drift[ties.parts.codes], self._false_positives) - derivative
        at = ties.parts.codes[members.case_part]
        each = cases / fit.case - mean[at] + spared[at] * cases - own_drift[at] * fit.case
        found[self._rows] += self._events * each[self._case]
        return found

    def sample_variance(self) -> np.ndarray | float:
        """What the tests behind any sampled positivities add to the variance of the score."""
        if (profiled := self._fit.profiled) is None:
            return 0.0
        return profiled.response.T * profiled.positivity.sample_information @ profiled.response

    def _moved(self, column: int) -> FalsePositives | None:
        """How the observed risks change as any sampled positivities follow this coefficient."""
        if (profiled := self._fit.profiled) is None:
            return None
        found = profiled.positivity
        change = found.rate * profiled.response[found.periods.codes, column]
        return replace(profiled.false, true=change, false=-change)

    def _over_stays(self, values: np.ndarray, false: FalsePositives | None) -> np.ndarray:
        """Each row's sum, over its parts, of their `values` times its observed risk."""
        pooled = self._fit.likelihood.pools.sums(self._fit.risks.part)
        return self._true(values, 1.0, false) + self._false(values * pooled, false)

    def _derivative(self, column: int) -> np.ndarray:
        """The same for the hazard, and the derivative of the row's risk."""
        likelihood, hazard, false = (
            self._fit.likelihood,
            self._terms.on_parts,
            self._false_positives,
        )
        members = likelihood.members
        if column < members.n_effects:
            found = self._true(hazard, members.effects[members.effect, column], false)
        else:
            values = dense(members.covariates[:, [column - members.n_effects]])[:, 0]
            found = self._true(hazard, 1.0, false) * values[self._stays.pattern]
        if false is None:
            return found
        pooled = likelihood.pools.sums(self._fit.risks.jacobian[:, column])
        return found + self._false(hazard * pooled, false)

    def _true(
        self, values: np.ndarray, at_slots: np.ndarray | float, false: FalsePositives | None
    ) -> np.ndarray:
        members, risks = self._fit.likelihood.members, self._fit.risks
        values = values if false is None else values * false.true
        slots = values[members.part] * risks.factor * at_slots
        return self._stays.amount * risks.weighted.over_stays(self._stays, slots)

    def _false(self, values: np.ndarray, false: FalsePositives | None) -> np.ndarray | float:
        members, stays = self._fit.likelihood.members, self._stays
        if false is None:
            return 0.0
        sums = members.presence.over_stays(stays, (values * false.spread)[members.part])
        return stays.amount * false.rate[stays.pattern] * sums


@dataclass(frozen=True)
class SetSandwich(RobustCovariance):
    """With the `influence` of the `clusters`, and the `whole` covariance of all the coefficients.

    Each exposure level has its `degrees` of freedom.
    """

    clusters: np.ndarray
    influence: np.ndarray
    whole: np.ndarray
    degrees: np.ndarray

    @classmethod
    def of(
        cls,
        residuals: Residuals,
        cluster: np.ndarray,
        level: np.ndarray,
        n_levels: int,
        covariance: np.ndarray,
        penalty: np.ndarray,
        n_compared: int,
    ) -> Self:
        size = int(cluster.max(initial=0)) + 1
        clusters = np.flatnonzero(np.bincount(cluster, minlength=size))
        expected = sparse.csr_array(
            (residuals.expected().clip(0), (cluster, level)), (size, n_levels)
        )
        shares = expected[clusters] @ sparse.diags_array(1 / expected.sum(axis=0).clip(1e-300))
        effective = 1 / (shares * shares).sum(axis=0).clip(1e-300)
        alone = shares.max(axis=0).toarray().ravel() > _ALONE
        few = (effective < MANY - 0.5) & ~alone
        leverage = (shares @ sparse.diags_array(1.0 * few)).max(axis=1).toarray().ravel()
        scores = [np.bincount(cluster, residuals.score(k))[clusters] for k in range(len(penalty))]
        influence = (covariance @ scores / np.sqrt(1 - leverage)).T
        # A curve's penalty is a prior, whose share of the uncertainty the scores do not see.
        apart = penalty + residuals.sample_variance()
        whole = influence.T @ influence + covariance @ apart @ covariance
        # A group's own part of a variance is the reciprocal of its events.
        moved = np.vstack([np.arange(len(whole)) < n_levels - 1, np.eye(n_levels - 1, len(whole))])
        unseen = moved.T * (alone / expected.sum(axis=0).clip(1e-6)) @ moved
        whole, kept = whole + unseen, np.s_[:n_compared, :n_compared]
        return cls(
            whole[kept],
            unseen[kept],
            0 * unseen[kept],
            len(clusters),
            (shares > 0).sum(axis=0),
            clusters,
            influence[:, :n_compared].copy(),
            whole,
            np.where(few, np.maximum(effective - 1, 1), np.inf),
        )

    def groups(self, contrast: np.ndarray) -> np.ndarray:
        """Mark the exposure levels that a contrast compares."""
        levels = contrast[: len(self.degrees) - 1]
        return np.append(levels.sum() != 0, levels != 0)


@dataclass(frozen=True)
class SetSandwiches:
    strata: list[SetSandwich]

    def df(self, stratum: int, contrast: np.ndarray) -> float:
        sandwich = self.strata[stratum]
        return sandwich.degrees[sandwich.groups(contrast)].min(initial=np.inf)

    def influence(self, stratum: int, contrast: np.ndarray) -> np.ndarray:
        found = np.zeros(max(each.clusters.max(initial=0) for each in self.strata) + 1)
        found[self.strata[stratum].clusters] = self.strata[stratum].influence @ contrast
        return found

    @property
    def span_strata(self) -> bool:
        every = np.concatenate([each.clusters for each in self.strata])
        return len(self.strata) > 1 and len(np.unique(every)) < len(every)


def set_variation(
    variance: VarianceOptions, model: SetModel, maximum: StratumMaxima, rank: np.ndarray
) -> VarianceEstimate[Clusters]:
    """Only rows that are counts can show a dispersion."""
    plain, strata = maximum.covariance, model.study.strata
    if variance.cluster is not None:
        return VarianceEstimate.fixed(variance, plain, _clusters(variance.cluster, model, maximum))
    if COUNT not in model.study.cells.table.columns or not (
        variance.is_estimated or variance.adds_nothing
    ):
        return VarianceEstimate.fixed(variance, plain)
    each, sums = zip(*map(_pearson, model.layouts, fits(maximum), rank), strict=True)
    total, spare, ample_total, ample = np.transpose(sums)
    if variance.adds_nothing:
        over = check_overdispersion(PearsonStatistic(ample_total, ample), "Poisson")
        return VarianceEstimate.fixed(variance, plain, None, over)
    squares, cells = PearsonStatistic(total, spare, variance.by_stratum), model.study.cells
    short = (1 - SPARSE_SHARE) * spare - ample
    sparse = (short if variance.by_stratum else short.sum()) > 0
    sampled = maximum.has_false_positives and model.design.positivity.sampled
    dispersion, findings = estimate_dispersion(squares, sparse, strata, sampled)
    findings += check_diluted(dispersion, PearsonStatistic(ample_total, ample, variance.by_stratum))
    findings += check_wild_cells(squares, np.hstack(each), cells.stratum, cells.table.index, strata)
    return VarianceEstimate(variance, dispersion, plain, None, (*findings,), squares.df, sampled)


def fits(maximum: StratumMaxima) -> list[Evaluation]:
    pairs = zip(maximum.batches, maximum.all_coef, strict=True)
    return [batch.likelihoods[0].at(coef) for batch, coef in pairs]


def _residuals(layout: Layout, fit: Evaluation) -> Residuals:
    return Residuals(fit, layout.stays, layout.arrangement.events, layout.case)


def _pearson(layout: Layout, fit: Evaluation, rank: float) -> tuple[np.ndarray, list[float]]:
    """Each row's square; then their sum and its freedom, of all rows and of the ample ones."""
    arranged, rows, ties = layout.arrangement, layout.cells.trials, fit.likelihood.ties
    assert isinstance(ties, Approximate)
    expected = _residuals(layout, fit).expected()
    squares = (arranged.events - expected) ** 2 / np.maximum(expected, 1e-9)
    spare = max(rows.sum() - rank - len(np.unique(ties.parts.codes)), 0)
    ample = expected > _AMPLE * rows
    spare *= has_spare(squares.sum(), spare)  # a stratum at an edge may have no residuals at all
    share = rows[ample].sum() / max(rows.sum(), 1)
    # A period's tests add one observation and one unknown, and so no freedom.
    of_tests = 0 if fit.profiled is None else fit.profiled.positivity.pearson_squares.sum()
    total = squares.sum() + of_tests * (spare > 0)
    return squares / rows.clip(1), [total, spare, squares[ample].sum(), share * spare]


def _clusters(name: Hashable, model: SetModel, maximum: StratumMaxima) -> Clusters:
    strata = [
        SetSandwich.of(
            _residuals(layout, fit),
            layout.cells.table.columns[name].codes,
            layout.cells.level,
            model.study.coding.n_levels,
            covariance,
            batch.penalty.border[0],
            maximum.n_compared,
        )
        for layout, fit, covariance, batch in zip(
            model.layouts, fits(maximum), maximum.all_covariance, maximum.batches, strict=True
        )
    ]
    size, sandwiches = model.study.cells.table.columns[name].compact().size, SetSandwiches(strata)
    return Clusters(name, model.tally, size, maximum.covariance, sandwiches, "a correction for few")
