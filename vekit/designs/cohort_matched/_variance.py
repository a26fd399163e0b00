"""The variance of a fit to sets: a sandwich for clusters, or a dispersion for Poisson counts.

The sandwich
------------
This is that of Lin and Wei (1989, Journal of the American Statistical Association 84, 1074-1078).
With Breslow's ties, a member's score residual is

    U_i = sum_sets (y_i - u_i h) (x_i - m),

summed over the sets in which it is at risk. Here y_i marks a case, u_i is the observed risk, x_i is
the derivative of log u_i by the coefficients, m is the set's mean of x weighted by u, and h is its
increment of the baseline hazard. With Efron's ties each term of the denominator has its own m and
h, as in R's survival. With `n_tests`, x_i includes the change in the profiled positivity. Then

    V = A [sum_g U_g U_g' / (1 - L_g) + P + Q] A + M,

where A is the inverse of the penalised information, U_g is the sum of U_i over cluster g, P is the
penalty, and Q is what the tests behind sampled positivities add to the variance of the score.

L and M allow for few clusters, in the manner of Bell and McCaffrey (2002, Survey Methodology 28,
169-181). Let w_gl be cluster g's share of the E_l events expected in exposure level l, which then
has n_l = 1 / sum_g w_gl^2 effective clusters. If n_l rounds to less than `MANY_CLUSTERS`, the
level's limits are Student's on max(n_l - 1, 1) degrees of freedom. The leverage L_g is the largest
w_gl of such levels. A level that lies almost wholly in one cluster is treated differently, since no
residual shows its variance: M adds 1 / E_l to the variance of its log rate.

A covariate's coefficient c' b has its own leverages and degrees of freedom, by the same rule. Its
w_g is the cluster's share of the information on it, sum_i (c' A C_i)^2 / E_i, where E_i and C_i are
a cell's sums of u h and of u h (x - m). Where one cluster has nearly all of that, or the variance
from a few has `COLLAPSED`, the variance is at least that for independent people.

Probability weights v multiply each U_i and each expected event, and M's term by the level's mean
weight. Without clusters each row is one. The rows of a cell have the same U_i, so the cell counts
as a cluster whose U_g U_g', w_g^2 and L_g are multiplied by k = sum v^2 / (sum v)^2.

The dispersion
--------------
This is Pearson's statistic, sum (y - E)^2 / E over the rows, divided by the number of rows less the
model's effective degrees of freedom and its number of sets. With `n_tests`, the statistic includes
the periods' tests.
"""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import sparse

from vekit._grouping import renumber
from vekit.designs.cohort_matched._design import COUNT
from vekit.designs.cohort_matched._false_positives import FalsePositives
from vekit.designs.cohort_matched._likelihood import Evaluation
from vekit.designs.cohort_matched._members import Grouping, Spells, dense
from vekit.designs.cohort_matched._model import Layout, SetModel
from vekit.designs.cohort_matched._people import PersonShares
from vekit.designs.cohort_matched._ties import ApproximateDenominator, ApproximateTies
from vekit.designs.cohort_matched._weighting import typical_weights
from vekit.numerics._intervals import COLLAPSED, RobustCovariance
from vekit.numerics._maximum import StratumMaxima
from vekit.regression._clusters import MANY_CLUSTERS, Clusters
from vekit.regression._coefficients import CoefficientMap
from vekit.regression._dispersion import (
    SPARSE_SHARE,
    PearsonStatistic,
    check_diluted,
    check_influential_cells,
    check_overdispersion,
    estimate_dispersion,
    has_residual_df,
)
from vekit.regression._variance import VarianceEstimate, VarianceOptions
from vekit.study._rows import Cells

_ALONE = 0.95  # a cluster with more than this share of a level leaves the level no residual
_NONE_EXPECTED = 1e-12  # running sums leave rounding in place of a zero
_AMPLE = 1.0  # rows that expect fewer events make large residuals by chance


class Residuals:
    """The expected events and the score residuals of the cells, each of shape (cells,).

    `events` has that shape too, and `case` is as in `Layout`.
    """

    def __init__(
        self, fit: Evaluation, spells: Spells, events: np.ndarray, case: np.ndarray
    ) -> None:
        ties, denominator = fit.likelihood.ties, fit.denominator
        assert isinstance(ties, ApproximateTies)
        assert isinstance(denominator, ApproximateDenominator)
        self._fit = fit
        self._ties = ties
        self._denominator = denominator
        self._spells = spells
        self._false_positives = fit.likelihood.false_positives
        self._with_events = np.flatnonzero(events)
        self._events = events[self._with_events]
        self._case = case
        self._second_order_sums = denominator.second_order_sums()

    def expected(self) -> np.ndarray:
        """The sum of u h over each cell's members and sets."""
        return self._risk_sums(self._denominator.d_part, self._false_positives)

    def score(self, column: int) -> tuple[np.ndarray, np.ndarray]:
        """The sums of U and of u h (x - m) over each cell's members, for this coefficient."""
        fit, ties, members = self._fit, self._ties, self._fit.likelihood.members
        part_slope, case_slope = (jacobian[:, column] for jacobian in fit.jacobians)
        expected_slope = self._expected_slope(column)
        if (change := self._positivity_change(column)) is not None:
            part_change, case_change = change.observed(fit.risks.part, fit.risks.case)
            part_slope = part_slope + part_change
            case_slope = case_slope + case_change
            expected_slope += self._risk_sums(self._denominator.d_part, change)
        # The derivatives of each set's S and T, in the notation of `_ties`.
        set_slope = ties.parts(part_slope)
        tied_slope = ties.cases(ties.count * case_slope)
        sum0, sum1, sum2 = self._second_order_sums
        hazard, correction = self._denominator.hazard, self._denominator.tie_correction
        # Each set's h m, summed over its terms, and how much less of that its own cases meet.
        hazard_mean = sum0 * set_slope - sum1 * tied_slope
        correction_mean = sum1 * set_slope - sum2 * tied_slope
        events = np.maximum(ties.cases(ties.count), 1e-300)
        mean = (hazard * set_slope - correction * tied_slope) / events

        compensator = expected_slope - self._risk_sums(
            hazard_mean[ties.parts.codes], self._false_positives
        )
        case_set = ties.parts.codes[members.case_part]
        per_event = (
            case_slope / fit.case
            - mean[case_set]
            + correction[case_set] * case_slope
            - correction_mean[case_set] * fit.case
        )
        residuals = -compensator
        residuals[self._with_events] += self._events * per_event[self._case]
        return residuals, compensator

    def sample_variance(self) -> np.ndarray | float:
        """Q, of shape (columns, columns), or 0 where the positivity is exact."""
        if (profiled := self._fit.profiled) is None:
            return 0.0
        return profiled.response.T * profiled.positivity.sample_information @ profiled.response

    def _positivity_change(self, column: int) -> FalsePositives | None:
        """The derivative of the map to observed risks, as profiled positivities follow a column."""
        if (profiled := self._fit.profiled) is None:
            return None
        positivity = profiled.positivity
        change = positivity.share_slope * profiled.response[positivity.periods.codes, column]
        return replace(profiled.false_positives, true_factor=change, false_factor=-change)

    def _risk_sums(self, values: np.ndarray, false: FalsePositives | None) -> np.ndarray:
        """The sum over each cell's spell of `values` (parts,) times the cell's observed risk."""
        pool_risk = self._fit.likelihood.pools.sums(self._fit.risks.part)
        return self._true_sums(values, 1.0, false) + self._false_sums(values * pool_risk, false)

    def _expected_slope(self, column: int) -> np.ndarray:
        """The derivative of `expected` by a coefficient, at fixed hazards and positivities."""
        likelihood, members = self._fit.likelihood, self._fit.likelihood.members
        hazard = self._denominator.d_part
        false = self._false_positives
        if column < members.n_effects:
            slope = self._true_sums(hazard, members.effects[members.effect, column], false)
        else:
            values = dense(members.covariates[:, [column - members.n_effects]])[:, 0]
            slope = self._true_sums(hazard, 1.0, false) * values[self._spells.pattern]
        if false is None:
            return slope
        pool_slope = likelihood.pools.sums(self._fit.risks.jacobian[:, column])
        return slope + self._false_sums(hazard * pool_slope, false)

    def _true_sums(
        self, values: np.ndarray, at_slots: np.ndarray | float, false: FalsePositives | None
    ) -> np.ndarray:
        """As `_risk_sums`, for the term t r of the risk alone, times `at_slots` (slots,)."""
        members, risks = self._fit.likelihood.members, self._fit.risks
        values = values if false is None else values * false.true_factor
        slots = values[members.part] * risks.factor * at_slots
        return self._spells.amount * risks.weighted.over_spells(self._spells, slots)

    def _false_sums(self, values: np.ndarray, false: FalsePositives | None) -> np.ndarray | float:
        """As `_risk_sums`, for the term s f R / F alone. The `values` must include R."""
        members, spells = self._fit.likelihood.members, self._spells
        if false is None:
            return 0.0
        sums = members.at_risk.over_spells(spells, (values * false.per_rate)[members.part])
        return spells.amount * false.rate[spells.pattern] * sums


@dataclass(frozen=True)
class IndependentUnits:
    """One stratum's clusters, or with weights and no clusters its cells of independent rows.

    Attributes
    ----------
    codes : (units,)
        Tell the units of all the strata apart.
    of_cells : callable
        Sums the cells by unit: from (cells,) to (units,).
    concentration : (units,)
        k, which is 1 for a cluster.
    """

    codes: np.ndarray
    of_cells: Callable[[np.ndarray], np.ndarray]
    concentration: np.ndarray

    @classmethod
    def clusters(cls, cluster: np.ndarray) -> Self:
        """From each cell's code."""
        codes, unit = _renumbered(cluster)
        return cls(codes, Grouping(unit, len(codes)), np.ones(len(codes)))

    @classmethod
    def people(cls, layout: Layout, shares: Any) -> Self:
        """From the stratum's columns of `PersonShares.shares`."""
        codes, unit = _renumbered(shares.indices)
        shares = sparse.csc_array((shares.data, unit, shares.indptr), (len(codes), shares.shape[1]))
        originals = _originals(layout)
        return cls(codes, lambda values: shares @ originals(values), np.ones(len(codes)))

    @classmethod
    def rows(cls, layout: Layout, first_code: int) -> Self:
        """Each cell is a unit, and their codes run from `first_code`."""
        cells, originals = layout.cells, _originals(layout)
        concentration = np.zeros(originals.size)
        concentration[originals.codes] = typical_weights(cells) / cells.trials.clip(1e-300)
        return cls(first_code + np.arange(originals.size), originals, concentration)

    def shares(self, amounts: np.ndarray) -> tuple[np.ndarray, float, bool]:
        """From the cells' `amounts`: the leverages (units,), the df, and whether one unit has all.

        With many effective clusters, the leverages are 0 and the df is infinite.
        """
        share = self.of_cells(amounts) / max(amounts.sum(), 1e-300)
        leverage = share * self.concentration
        n_effective = 1 / max(share @ leverage, 1e-300)
        alone = bool(leverage.max(initial=0) > _ALONE)
        few = n_effective < MANY_CLUSTERS - 0.5
        return leverage * (few and not alone), max(n_effective - 1, 1) if few else np.inf, alone


def _renumbered(codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The `codes` that occur, and the place of each among those."""
    place, size = renumber(codes, int(codes.max(initial=0)) + 1)
    present = np.zeros(size, codes.dtype)
    present[place] = codes
    return present.astype(np.intp), place.astype(np.intp)


def _originals(layout: Layout) -> Grouping:
    """Adds any copies that the arrangement made of a cell to that cell."""
    source = layout.arrangement.cells
    source = np.arange(len(layout.cells)) if source is None else source
    return Grouping(source, int(source.max(initial=-1)) + 1)


@dataclass(frozen=True)
class SetSandwich(RobustCovariance):
    """One stratum's sandwich.

    Attributes
    ----------
    clusters : (clusters,)
        The codes of the clusters that are in the stratum.
    influence : (clusters, compared columns)
        A U_g / sqrt(1 - L_g).
    level_df : (levels,)
        The degrees of freedom, which are infinite with many clusters.
    coefficients : (2, reported coefficients)
        The variance of each covariate's coefficient, and its degrees of freedom.
    """

    clusters: np.ndarray
    influence: np.ndarray
    level_df: np.ndarray
    coefficients: np.ndarray

    @classmethod
    def of(
        cls,
        residuals: Residuals,
        units: IndependentUnits,
        cells: Cells,
        n_levels: int,
        covariance: np.ndarray,
        penalty: np.ndarray,
        n_compared: int,
        functions: np.ndarray,
    ) -> Self:
        """`covariance` is A and `penalty` is P. `functions` is (reported coefficients, columns)."""
        expected = residuals.expected().clip(0)
        by_level = [expected * (cells.level == level) for level in range(n_levels)]
        leverages, level_df, in_one_cluster = map(
            np.array, zip(*map(units.shares, by_level), strict=True)
        )
        n_columns = len(penalty)
        scores = np.empty((n_columns, len(units.codes)))
        compensators = np.empty((n_columns, len(cells) if len(functions) else 0))
        for column in range(n_columns):
            score, compensator = residuals.score(column)
            scores[column] = units.of_cells(score) * np.sqrt(units.concentration)
            if len(functions):
                compensators[column] = compensator
        leading = covariance[:n_compared]
        influence = (leading @ scores / np.sqrt(1 - leverages.max(axis=0))).T
        # A curve's penalty is a prior, whose share of the uncertainty the scores do not see.
        beyond_scores = penalty + residuals.sample_variance()
        robust = influence.T @ influence + leading @ beyond_scores @ leading.T
        # The reference's log rate enters every log ratio, and another level's enters only its own.
        enters = np.vstack([np.arange(n_compared) < n_levels - 1, np.eye(n_levels - 1, n_compared)])
        totals = np.array([amounts.sum() for amounts in by_level]).clip(1e-6)
        mean_weight = 1.0 if cells.weights is None else by_level @ typical_weights(cells) / totals
        unseen = enters.T * (in_one_cluster * mean_weight / totals) @ enters

        coefficients = np.empty((2, len(functions)))
        per_expected = np.divide(1, expected, out=0 * expected, where=expected > _NONE_EXPECTED)
        for number, function in enumerate(functions):
            direction = covariance @ function
            leverage, df, alone = units.shares((direction @ compensators) ** 2 * per_expected)
            variance = ((direction @ scores) ** 2 / (1 - leverage)).sum()
            variance += direction @ beyond_scores @ direction
            plain = direction @ function
            if alone or (np.isfinite(df) and variance < COLLAPSED * plain):
                variance = max(variance, plain)
            coefficients[:, number] = variance, df
        return cls(
            robust + unseen,
            unseen,
            0 * unseen,  # no exchangeable covariance is estimated for sets
            len(units.codes),
            np.array([np.count_nonzero(units.of_cells(amounts)) for amounts in by_level]),
            clusters=units.codes,
            influence=influence,
            level_df=np.where(in_one_cluster, np.inf, level_df),
            coefficients=coefficients,
        )

    def groups(self, contrast: np.ndarray) -> np.ndarray:
        """Mark the exposure levels that `contrast` (compared columns,) compares: (levels,)."""
        levels = contrast[: len(self.level_df) - 1]
        return np.append(levels.sum() != 0, levels != 0)


@dataclass(frozen=True)
class SetSandwiches:
    """The sandwiches of all the strata, in the form of the `Sandwiches` protocol."""

    strata: list[SetSandwich]

    def df(self, stratum: int, contrast: np.ndarray) -> float:
        sandwich = self.strata[stratum]
        return sandwich.level_df[sandwich.groups(contrast)].min(initial=np.inf)

    def influence(self, stratum: int, contrast: np.ndarray) -> np.ndarray:
        influence = np.zeros(max(sandwich.clusters.max(initial=0) for sandwich in self.strata) + 1)
        influence[self.strata[stratum].clusters] = self.strata[stratum].influence @ contrast
        return influence

    @property
    def span_strata(self) -> bool:
        clusters = np.concatenate([sandwich.clusters for sandwich in self.strata])
        return len(self.strata) > 1 and len(np.unique(clusters)) < len(clusters)


def set_variation(
    variance: VarianceOptions,
    model: SetModel,
    maximum: StratumMaxima,
    rank: np.ndarray,
    people: PersonShares | None,
) -> VarianceEstimate[Clusters]:
    """The sandwich or the dispersion. `rank` (strata,) has the effective degrees of freedom."""
    covariance, strata, cells = maximum.covariance, model.study.strata, model.study.cells
    if variance.is_robust:
        return VarianceEstimate.fixed(
            variance, covariance, _clusters(variance.cluster, model, maximum, people)
        )
    has_counts = COUNT in cells.table.columns  # only counts can show a dispersion
    if not has_counts or not (variance.is_estimated or variance.adds_nothing):
        return VarianceEstimate.fixed(variance, covariance)
    row_squares, sums = zip(*map(_pearson, model.layouts, fits(maximum), rank), strict=True)
    total, df, ample_total, ample_df = np.transpose(sums)
    if variance.adds_nothing:
        overdispersion = check_overdispersion(PearsonStatistic(ample_total, ample_df), "Poisson")
        return VarianceEstimate.fixed(variance, covariance, None, overdispersion)
    pearson = PearsonStatistic(total, df, variance.by_stratum)
    shortfall = (1 - SPARSE_SHARE) * df - ample_df
    is_sparse = (shortfall if variance.by_stratum else shortfall.sum()) > 0
    sampled = maximum.has_false_positives and model.design.positivity.sampled
    dispersion, findings = estimate_dispersion(pearson, is_sparse, strata, sampled)
    findings += check_diluted(
        dispersion, PearsonStatistic(ample_total, ample_df, variance.by_stratum)
    )
    findings += check_influential_cells(
        pearson, np.hstack(row_squares), cells.stratum, cells.table.index, strata
    )
    return VarianceEstimate(
        variance, dispersion, covariance, None, tuple(findings), pearson.df, sampled
    )


def fits(maximum: StratumMaxima) -> list[Evaluation]:
    """Each stratum's likelihood, evaluated at its maximum."""
    pairs = zip(maximum.batches, maximum.all_coef, strict=True)
    return [batch.likelihoods[0].at(coef) for batch, coef in pairs]


def _residuals(layout: Layout, fit: Evaluation) -> Residuals:
    return Residuals(fit, layout.spells, layout.arrangement.events, layout.case)


def _pearson(layout: Layout, fit: Evaluation, rank: float) -> tuple[np.ndarray, list[float]]:
    """A stratum's squared Pearson residuals, for one row of each cell: (cells,).

    The list has Pearson's statistic and its df, and then the same of the rows that expect more than
    `_AMPLE` events.
    """
    n_rows = layout.cells.trials
    ties = fit.likelihood.ties
    assert isinstance(ties, ApproximateTies)
    expected = _residuals(layout, fit).expected()
    squares = (layout.arrangement.events - expected) ** 2 / np.maximum(expected, 1e-9)
    df = max(n_rows.sum() - rank - len(np.unique(ties.parts.codes)), 0)
    ample = expected > _AMPLE * n_rows
    df *= has_residual_df(squares.sum(), df)  # a stratum at an edge may have no residuals at all
    share = n_rows[ample].sum() / max(n_rows.sum(), 1)
    # A period's tests add one observation and one unknown, and so no degree of freedom.
    of_tests = 0 if fit.profiled is None else fit.profiled.positivity.pearson_squares.sum()
    total = squares.sum() + of_tests * (df > 0)
    return squares / n_rows.clip(1), [total, df, squares[ample].sum(), share * df]


def _clusters(
    name: Hashable | None, model: SetModel, maximum: StratumMaxima, people: PersonShares | None
) -> Clusters:
    """By the column `name`, which the cells have unless it is that of `people`; or else by row."""
    functions = CoefficientMap.of(model.columns, model.aliasing)
    no_functions = np.empty((0, model.columns.n_columns))
    strata: list[SetSandwich] = []
    cells, size = model.study.cells, 0
    for layout, fit, covariance, batch in zip(
        model.layouts, fits(maximum), maximum.all_covariance, maximum.batches, strict=True
    ):
        if name is None:
            units = IndependentUnits.rows(layout, size)
            size += len(units.codes)
        elif people is not None:
            start, end = np.searchsorted(cells.stratum, [layout.stratum, layout.stratum + 1])
            units = IndependentUnits.people(layout, people.shares[:, start:end])
        else:
            units = IndependentUnits.clusters(layout.cells.table.columns[name].codes)
        sandwich = SetSandwich.of(
            _residuals(layout, fit),
            units,
            layout.cells,
            model.study.coding.n_levels,
            covariance,
            batch.penalty.border[0],
            maximum.n_compared,
            no_functions if functions is None else functions.rows(layout.stratum).toarray(),
        )
        strata.append(sandwich)
    if name is None:
        size = math.ceil(cells.unweighted.trials.sum())
    else:
        size = len(_renumbered(np.concatenate([each.clusters for each in strata]))[0])
    sandwiches = SetSandwiches(strata)
    return Clusters(name, model.tally, size, maximum.covariance, sandwiches, "a correction for few")
