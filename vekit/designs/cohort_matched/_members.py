"""Sums of the members' true risks over slots and parts, and their derivatives.

A member of slot j with pattern p has the true risk

    r = se_p exp(x_j' b + z_p' g),

where x_j is the slot's effects, z_p and se_p are the pattern's covariates and sensitivity, and b
and g are the coefficients. If Y_jp members are at risk there, the slot's total is

    exp(x_j' b) sum_p Y_jp se_p exp(z_p' g).

Y is held as its changes from slot to slot: a spell adds its amount where it enters and takes it
away where it leaves, so that cumulative sums give the totals (Therneau and Grambsch 2000, Modeling
Survival Data). The changes are added up once for each pattern, so an evaluation's cost does not
grow with the number of people.

Those sums run over positions. Each lane in turn has a position for every part from its first entry
to its last exit, after an empty position. The slots are the positions with someone at risk.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

MOST_SLOTS = 30_000_000  # each holds several rows of numbers during a fit
# A cumulative sum loses what is small beside earlier terms, so risks that differ by more than this
# log ratio are summed apart.
_BAND = 16.0
# A table of changes is kept dense where it is this small, or more than this share is filled.
_SMALL_TABLE, _FILLED = 1 << 13, 0.3
_LEAST_LOG_RISK = -150.0  # relative to the largest, so that no square of a risk underflows


class Grouping:
    """Sums by group: with `codes` (n,), a call takes (n,) to (size,), or (n, k) to (size, k)."""

    def __init__(self, codes: np.ndarray, size: int) -> None:
        self.codes, self.size = codes, size
        self._is_identity = size == len(codes) and bool((codes == np.arange(size)).all())

    def __call__(self, values: np.ndarray) -> np.ndarray:
        if self._is_identity:
            return values
        if values.ndim == 1:
            return np.bincount(self.codes, values, self.size).astype(float, copy=False)
        return self._matrix @ values

    @cached_property
    def _matrix(self) -> Any:
        rows = len(self.codes)
        return sparse.csc_array((np.ones(rows), self.codes, np.arange(rows + 1)), (self.size, rows))


@dataclass(frozen=True)
class Spells:
    """Each cell is an `amount` of members of one `pattern`, at the positions `entry` to `exit`.

    The exit is excluded. All four have shape (cells,).
    """

    entry: np.ndarray
    exit: np.ndarray
    amount: np.ndarray
    pattern: np.ndarray


@dataclass(frozen=True)
class AtRisk:
    """The numbers at risk Y, as a linear map from patterns to slots.

    Attributes
    ----------
    changes : dense or sparse array (positions, patterns)
        The amount that enters at each position, less the amount that leaves.
    position : (slots,)
        Each slot's position.
    base : (slots,)
        The empty position before the slot's lane. Subtracting the cumulative sum there removes the
        rounding error that earlier lanes left.
    """

    changes: Any
    position: np.ndarray
    base: np.ndarray

    def totals(self, values: Any) -> np.ndarray:
        """``Y @ values``: from (patterns,) or (patterns, k) to sums over each slot's members."""
        return self._running(self.changes @ values)

    def transposed(self, values: np.ndarray) -> np.ndarray:
        """``values @ Y``: from (slots,) to (patterns,)."""
        return -(self._before(values) @ self.changes)

    def cell_totals(self, spells: Spells, values: np.ndarray) -> np.ndarray:
        """As `totals`, for values that differ within a pattern: from (cells,) to (slots,)."""
        amount = spells.amount * values
        size = self.changes.shape[0]
        entering = np.bincount(spells.entry, amount, size)
        leaving = np.bincount(spells.exit, amount, size)
        return self._running(entering - leaving)

    def over_spells(self, spells: Spells, values: np.ndarray) -> np.ndarray:
        """The sum of `values` over each spell's slots: from (slots,) to (cells,)."""
        before = self._before(values)
        return before.take(spells.exit) - before.take(spells.entry)

    def _running(self, changes: Any) -> np.ndarray:
        """Cumulative sums within lanes: from a leading axis of positions to one of slots."""
        running = np.cumsum(changes.toarray() if sparse.issparse(changes) else changes, axis=0)
        return running.take(self.position, axis=0) - running.take(self.base, axis=0)

    def _before(self, values: np.ndarray) -> np.ndarray:
        """The sum of `values` over all earlier slots: from (slots,) to (positions,)."""
        placed = np.zeros(self.changes.shape[0] + 1)
        placed[self.position + 1] = values
        return np.cumsum(placed[:-1])


def lay_out(
    lane: np.ndarray,
    first: np.ndarray,
    end: np.ndarray,
    amount: np.ndarray,
    pattern: np.ndarray,
    n_patterns: int,
) -> tuple[AtRisk, Spells, np.ndarray, np.ndarray]:
    """Place cells that are at risk from the part `first` to just before the part `end`.

    The arrays have shape (cells,), and lanes are numbered from 0. The last two results are each
    slot's lane and part.
    """
    n_lanes = int(lane.max(initial=-1)) + 1
    lane_first = np.full(n_lanes, end.max(initial=0), first.dtype)
    lane_end = np.zeros(n_lanes, end.dtype)
    np.minimum.at(lane_first, lane, first)
    np.maximum.at(lane_end, lane, end)
    lengths = np.maximum(lane_end - lane_first, 0).astype(np.intp) + 1
    starts = 1 + np.cumsum(lengths) - lengths
    size = 1 + int(lengths.sum())
    if size > MOST_SLOTS:
        raise ValueError(
            f"The risk sets need {size:,} sums, beyond the limit of {MOST_SLOTS:,}. Use fewer "
            "strata, or count time in weeks."
        )
    shift = (starts - lane_first).take(lane)
    spells = Spells(shift + first, shift + end, amount, pattern)
    entering = np.bincount(spells.entry, minlength=size)
    leaving = np.bincount(spells.exit, minlength=size)
    position = np.flatnonzero(np.cumsum(entering - leaving))
    slot_lane = np.searchsorted(starts, position, side="right") - 1
    at_risk = AtRisk(_changes(spells, size, n_patterns), position, starts[slot_lane] - 1)
    return at_risk, spells, slot_lane, position - (starts - lane_first)[slot_lane]


def _changes(spells: Spells, size: int, n_patterns: int) -> Any:
    """`AtRisk.changes`, of shape (size, n_patterns), in whichever form multiplies quickest."""
    n_entries = size * n_patterns
    if n_entries > max(_SMALL_TABLE, 4 * len(spells.amount)):
        pairs = [spells.entry, spells.exit], [spells.pattern] * 2
        indices = tuple(np.concatenate(pair, dtype=np.int32) for pair in pairs)
        amounts = np.concatenate([spells.amount, -spells.amount])
        # Going through the longer side in order keeps the shorter one in cache.
        kind = sparse.csc_array if n_patterns > size else sparse.csr_array
        return kind((amounts, indices), (size, n_patterns))
    entering, leaving = (
        np.bincount(position * n_patterns + spells.pattern, spells.amount, n_entries)
        for position in (spells.entry, spells.exit)
    )
    table = (entering - leaving).reshape(size, n_patterns)
    mostly_full = np.count_nonzero(table) > _FILLED * n_entries
    return table if n_entries <= _SMALL_TABLE or mostly_full else sparse.csr_array(table)


class WeightedAtRisk:
    """The sums of `AtRisk`, with each pattern weighted by its `risk`, of shape (patterns,).

    Patterns are summed in bands of similar risk, so that a large risk which has left the risk set
    does not swamp the small risks that remain.
    """

    def __init__(self, at_risk: AtRisk, risk: np.ndarray) -> None:
        self._at_risk, self.risk = at_risk, risk
        # Each band's risks, and the slots in which it is present (None if it is the only band).
        self._bands: list[tuple[np.ndarray, Any]] = [(risk, None)]
        if len(risk) and risk.max() > np.exp(_BAND) * risk.min():
            band = np.log(risk.max() / risk) // _BAND
            marks = [1.0 * (band == number) for number in np.unique(band)]
            self._bands = [(risk * mark, at_risk.totals(mark) > 1e-9) for mark in marks]

    def totals(self, columns: Any = None) -> np.ndarray:
        """Each slot's risk (slots,), or its weighted sums (slots, k) of `columns` (patterns, k)."""
        total: Any = None
        for risk, present in self._bands:
            of_band = self._at_risk.totals(risk if columns is None else scaled(risk, columns))
            if present is not None:
                of_band[~present] = 0
            total = of_band if total is None else total + of_band
        return total

    def transposed(self, values: np.ndarray) -> np.ndarray:
        of_bands = [
            risk * self._at_risk.transposed(_only(values, present)) for risk, present in self._bands
        ]
        return sum(of_bands[1:], of_bands[0])

    def over_spells(self, spells: Spells, values: np.ndarray) -> np.ndarray:
        of_bands = [
            risk.take(spells.pattern) * self._at_risk.over_spells(spells, _only(values, present))
            for risk, present in self._bands
        ]
        return sum(of_bands[1:], of_bands[0])


def _only(values: np.ndarray, present: np.ndarray | None) -> np.ndarray:
    return values if present is None else values * present


def scaled(factors: np.ndarray, rows: Any) -> Any:
    """Dense or sparse `rows` (n, k), each times its entry of `factors` (n,)."""
    return sparse.diags_array(factors) @ rows if sparse.issparse(rows) else factors[:, None] * rows


@dataclass(frozen=True)
class SetCases:
    """The `count` of cases in each `slot` with each `pattern`. All have shape (cases,)."""

    slot: np.ndarray
    pattern: np.ndarray
    count: np.ndarray


@dataclass(frozen=True)
class Members:
    """The members of one stratum's sets, with their columns and their cases.

    Attributes
    ----------
    effects : (distinct effects, effect columns)
        The distinct rows of the effects.
    effect, part : (slots,)
        Each slot's row of `effects`, and its part.
    covariates : dense or sparse array (patterns, covariate columns)
    """

    at_risk: AtRisk
    effects: np.ndarray
    effect: np.ndarray
    part: np.ndarray
    n_parts: int
    covariates: Any
    cases: SetCases

    @property
    def n_effects(self) -> int:
        return self.effects.shape[1]

    @property
    def n_columns(self) -> int:
        return self.n_effects + self.covariates.shape[1]

    @property
    def size(self) -> int:
        """About how many numbers an evaluation touches for each column."""
        return self.at_risk.changes.size // 8 + len(self.part) + self.covariates.shape[0]

    @cached_property
    def case_part(self) -> np.ndarray:
        """The part that each case lies in: (cases,)."""
        return self.part[self.cases.slot]

    @cached_property
    def part_cases(self) -> np.ndarray:
        """The number of cases in each part: (parts,)."""
        return np.bincount(self.case_part, self.cases.count, self.n_parts)

    @cached_property
    def case_rows(self) -> np.ndarray:
        """The cases' rows of the design matrix: (cases, columns)."""
        covariates = dense(self.covariates[self.cases.pattern])
        return np.hstack([self.effects[self.effect[self.cases.slot]], covariates])

    @cached_property
    def by_part(self) -> "Grouping":
        return Grouping(self.part, self.n_parts)

    @cached_property
    def by_effect(self) -> "Grouping":
        return Grouping(self.effect, len(self.effects))

    def part_totals(self, values: np.ndarray) -> np.ndarray:
        """The sum of `values` over each part's members: from (patterns,) to (parts,)."""
        return self.by_part(self.at_risk.totals(values))


class Risks:
    """The true risks at `coef` (columns,), given a `sensitivity` that is a number or (patterns,).

    All the risks share an arbitrary factor, which cancels in the likelihood.

    Attributes
    ----------
    weighted : WeightedAtRisk
        Has each pattern's factor in the risk, se exp(z' g).
    factor : (slots,)
        Each slot's factor in the risk, exp(x' b).
    slot, part : (slots,), (parts,)
        The total risk of their members.
    case : (cases,)
        The risk of a single case.
    """

    def __init__(self, members: Members, coef: np.ndarray, sensitivity: np.ndarray | float) -> None:
        self.members = members
        split = members.n_effects
        pattern_risk = sensitivity * _relative(members.covariates @ coef[split:])
        self.weighted = WeightedAtRisk(members.at_risk, pattern_risk)
        self.factor = _relative(members.effects @ coef[:split]).take(members.effect)
        # Cumulative sums can round a small total to zero or below, whose log is needed.
        self.slot = self.factor * np.maximum(
            self.weighted.totals(), 1e-9 * pattern_risk.min(initial=1)
        )
        self.part = members.by_part(self.slot)
        self.case = pattern_risk[members.cases.pattern] * self.factor[members.cases.slot]

    @cached_property
    def _covariate_sums(self) -> np.ndarray:
        """The risk-weighted sums of the covariates: (slots, covariate columns)."""
        return self.factor[:, None] * self.weighted.totals(self.members.covariates)

    def case_jacobian(self) -> np.ndarray:
        """The derivatives of `case` by the coefficients: (cases, columns)."""
        return self.case[:, None] * self.members.case_rows

    @cached_property
    def jacobian(self) -> np.ndarray:
        """The derivatives of `part` by the coefficients: (parts, columns)."""
        members = self.members
        shape = members.n_parts, len(members.effects)
        if members.n_effects * len(self.slot) < 1 << 16:
            effects = members.by_part(self.slot[:, None] * members.effects[members.effect])
        else:  # a sparse product avoids writing out a curve's columns for every slot
            pairs = sparse.coo_array((self.slot, (members.part, members.effect)), shape)
            effects = pairs @ members.effects
        return np.hstack([effects, members.by_part(self._covariate_sums)])

    def weighted_sum(self, part_weight: np.ndarray, case_term: np.ndarray) -> "RiskSum":
        """The function ``part_weight @ part + case_term @ (case / its present value)``.

        The arguments have shapes (parts,) and (cases,), and are held fixed in its derivatives.
        """
        members, cases = self.members, self.members.cases
        slot_weight = part_weight.take(members.part)
        effects = members.by_effect(slot_weight * self.slot)
        effects = effects + np.bincount(members.effect[cases.slot], case_term, len(effects))
        patterns = self.weighted.transposed(slot_weight * self.factor)
        patterns += np.bincount(cases.pattern, case_term, len(patterns))
        return RiskSum(self, slot_weight, case_term, effects, patterns)


@dataclass(frozen=True)
class RiskSum:
    """A weighted sum of true risks, with its derivatives by the coefficients.

    Attributes
    ----------
    slot_weight : (slots,)
        The weight of each slot's total risk.
    case_term : (cases,)
        What the cases' own risks add to the sum.
    by_effect, by_pattern : (distinct effects,), (patterns,)
        The whole sum, split by the rows of the effects and by the patterns.
    """

    risks: Risks
    slot_weight: np.ndarray
    case_term: np.ndarray
    by_effect: np.ndarray
    by_pattern: np.ndarray

    def gradient(self) -> np.ndarray:
        members = self.risks.members
        return np.append(self.by_effect @ members.effects, members.covariates.T @ self.by_pattern)

    def hessian(self) -> np.ndarray:
        members = self.risks.members
        split = members.n_effects
        effects, covariates = members.effects, members.covariates
        hessian = np.empty((members.n_columns, members.n_columns))
        hessian[:split, :split] = effects.T @ scaled(self.by_effect, effects)
        hessian[split:, split:] = dense(covariates.T @ scaled(self.by_pattern, covariates))
        cross = effects.T @ members.by_effect(scaled(self.slot_weight, self.risks._covariate_sums))
        if self.case_term.any():
            rows = members.case_rows
            cross += rows[:, :split].T @ scaled(self.case_term, rows[:, split:])
        hessian[:split, split:] = cross
        hessian[split:, :split] = cross.T
        return hessian


def _relative(log_risk: np.ndarray) -> np.ndarray:
    """Risks as shares of the largest, so that none overflows."""
    return np.exp(np.maximum(log_risk - log_risk.max(initial=-np.inf), _LEAST_LOG_RISK))


def dense(values: Any) -> np.ndarray:
    return values.toarray() if sparse.issparse(values) else values
