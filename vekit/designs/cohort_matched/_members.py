"""Who is present in each set, as differences whose cumulative sums give the totals.

A row stays for a run of consecutive sets, so it adds its amount where it enters and takes it away
where it leaves (Therneau and Grambsch 2000, Modeling Survival Data). Rows with the
same effects throughout share a lane, and a slot is one lane in one set. Entries and exits are added
up once for each pattern of covariates, so a fit's cost does not grow with the number of people.

The members' relative risks, their totals, and the derivatives of both.

A member's log risk is its slot's effects, such as exposure and time since the dose, plus its
pattern's covariates. Slots are added up into parts: the sets, or pieces of them where the
likelihood must tell those apart.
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
_LEAST_LOG = -150.0  # beside the largest, so that no square of a risk underflows


@dataclass(frozen=True)
class Stays:
    """Each row is an `amount` of people of one `pattern`, in the positions `entry` to `exit`.

    The exit is excluded. Positions run along each lane in turn, with an empty one before each.
    """

    entry: np.ndarray
    exit: np.ndarray
    amount: np.ndarray
    pattern: np.ndarray


@dataclass(frozen=True)
class Presence:
    """`changes` has a row for each position and a column for each pattern.

    The slots are the positions `kept`, in which someone is present. Each one's lane begins just
    after its `base`.
    """

    changes: Any
    kept: np.ndarray
    base: np.ndarray

    def totals(self, values: Any) -> np.ndarray:
        """From a value or a row for each pattern, the sum over each slot's people."""
        return self._running(self.changes @ values)

    def transposed(self, values: np.ndarray) -> np.ndarray:
        """From a value for each slot, the sum over each pattern's people and their slots."""
        return -(self._before(values) @ self.changes)

    def row_totals(self, stays: Stays, values: np.ndarray) -> np.ndarray:
        """As `totals`, for a value that each row has of its own."""
        amount, size = stays.amount * values, self.changes.shape[0]
        entering, leaving = (np.bincount(at, amount, size) for at in (stays.entry, stays.exit))
        return self._running(entering - leaving)

    def over_stays(self, stays: Stays, values: np.ndarray) -> np.ndarray:
        """From a value for each slot, the sum over each row's stay."""
        before = self._before(values)
        return before.take(stays.exit) - before.take(stays.entry)

    def _running(self, changes: Any) -> np.ndarray:
        running = np.cumsum(changes.toarray() if sparse.issparse(changes) else changes, axis=0)
        return running.take(self.kept, axis=0) - running.take(self.base, axis=0)

    def _before(self, values: np.ndarray) -> np.ndarray:
        placed = np.zeros(self.changes.shape[0] + 1)
        placed[self.kept + 1] = values
        return np.cumsum(placed[:-1])


class Weighted:
    """A `presence` in which each pattern counts by its `risk`."""

    def __init__(self, presence: Presence, risk: np.ndarray) -> None:
        self._presence, self.risk = presence, risk
        # Each band's risks, and the slots in which it is present.
        self._bands: list[tuple[np.ndarray, Any]] = [(risk, None)]
        if len(risk) and risk.max() > np.exp(_BAND) * risk.min():
            band = np.log(risk.max() / risk) // _BAND
            marks = [1.0 * (band == each) for each in np.unique(band)]
            self._bands = [(risk * mark, presence.totals(mark) > 1e-9) for mark in marks]

    def totals(self, columns: Any = None) -> np.ndarray:
        """Each slot's risk, or its risk-weighted sums of the patterns' `columns`."""
        found: Any = None
        for risk, present in self._bands:
            part = self._presence.totals(risk if columns is None else scaled(risk, columns))
            if present is not None:
                part[~present] = 0
            found = part if found is None else found + part
        return found

    def transposed(self, values: np.ndarray) -> np.ndarray:
        parts = [risk * self._presence.transposed(_only(values, at)) for risk, at in self._bands]
        return sum(parts[1:], parts[0])

    def over_stays(self, stays: Stays, values: np.ndarray) -> np.ndarray:
        parts = [
            risk.take(stays.pattern) * self._presence.over_stays(stays, _only(values, at))
            for risk, at in self._bands
        ]
        return sum(parts[1:], parts[0])


def _only(values: np.ndarray, present: np.ndarray | None) -> np.ndarray:
    return values if present is None else values * present


def scaled(factors: np.ndarray, rows: Any) -> Any:
    """Dense or sparse rows, each times its factor."""
    return sparse.diags_array(factors) @ rows if sparse.issparse(rows) else factors[:, None] * rows


def lay_out(
    lane: np.ndarray,
    first: np.ndarray,
    end: np.ndarray,
    amount: np.ndarray,
    pattern: np.ndarray,
    n_patterns: int,
) -> tuple[Presence, Stays, np.ndarray, np.ndarray]:
    """For rows that stay from the set `first` to just before `end`. Lanes are numbered from 0.

    Also gives each slot's lane and set.
    """
    n_lanes = int(lane.max(initial=-1)) + 1
    low, high = np.full(n_lanes, end.max(initial=0), first.dtype), np.zeros(n_lanes, end.dtype)
    np.minimum.at(low, lane, first)
    np.maximum.at(high, lane, end)
    lengths = np.maximum(high - low, 0).astype(np.intp) + 1
    starts, size = 1 + np.cumsum(lengths) - lengths, 1 + int(lengths.sum())
    if size > MOST_SLOTS:
        raise ValueError(
            f"The risk sets need {size:,} sums, beyond the limit of {MOST_SLOTS:,}. Use fewer "
            "strata, or count time in weeks."
        )
    shift = (starts - low).take(lane)
    stays = Stays(shift + first, shift + end, amount, pattern)
    entering, leaving = (np.bincount(at, minlength=size) for at in (stays.entry, stays.exit))
    kept = np.flatnonzero(np.cumsum(entering - leaving))
    lanes = np.searchsorted(starts, kept, side="right") - 1
    presence = Presence(_changes(stays, size, n_patterns), kept, starts[lanes] - 1)
    return presence, stays, lanes, kept - (starts - low)[lanes]


def _changes(stays: Stays, size: int, n_patterns: int) -> Any:
    cells = size * n_patterns
    if cells > max(_SMALL_TABLE, 4 * len(stays.amount)):
        pairs = [stays.entry, stays.exit], [stays.pattern] * 2
        at = tuple(np.concatenate(pair, dtype=np.int32) for pair in pairs)
        amounts = np.concatenate([stays.amount, -stays.amount])
        # Going through the longer side in order keeps the shorter one in cache.
        kind = sparse.csc_array if n_patterns > size else sparse.csr_array
        return kind((amounts, at), (size, n_patterns))
    entering, leaving = (
        np.bincount(at * n_patterns + stays.pattern, stays.amount, cells)
        for at in (stays.entry, stays.exit)
    )
    table = (entering - leaving).reshape(size, n_patterns)
    mostly_full = np.count_nonzero(table) > _FILLED * cells
    return table if cells <= _SMALL_TABLE or mostly_full else sparse.csr_array(table)


@dataclass(frozen=True)
class Cases:
    """How many became cases in each `slot` with each `pattern`."""

    slot: np.ndarray
    pattern: np.ndarray
    count: np.ndarray


@dataclass(frozen=True)
class Members:
    """Each slot has a row `effect` of the `effects`, and lies in a `part`.

    `covariates` has a row for each pattern, and may be sparse. Coefficients have the effects first.
    """

    presence: Presence
    effects: np.ndarray
    effect: np.ndarray
    part: np.ndarray
    n_parts: int
    covariates: Any
    cases: Cases

    @property
    def n_effects(self) -> int:
        return self.effects.shape[1]

    @property
    def n_columns(self) -> int:
        return self.n_effects + self.covariates.shape[1]

    @property
    def size(self) -> int:
        """About how many numbers an evaluation touches for each column."""
        return self.presence.changes.size // 8 + len(self.part) + self.covariates.shape[0]

    @cached_property
    def case_part(self) -> np.ndarray:
        return self.part[self.cases.slot]

    @cached_property
    def part_cases(self) -> np.ndarray:
        return np.bincount(self.case_part, self.cases.count, self.n_parts)

    @cached_property
    def case_rows(self) -> np.ndarray:
        covariates = dense(self.covariates[self.cases.pattern])
        return np.hstack([self.effects[self.effect[self.cases.slot]], covariates])

    @cached_property
    def by_part(self) -> "Grouping":
        return Grouping(self.part, self.n_parts)

    @cached_property
    def by_effect(self) -> "Grouping":
        return Grouping(self.effect, len(self.effects))

    def part_totals(self, values: np.ndarray) -> np.ndarray:
        """From a value for each pattern, the sum over each part's people."""
        return self.by_part(self.presence.totals(values))


class Grouping:
    """Adds up values or rows by their `codes`."""

    def __init__(self, codes: np.ndarray, size: int) -> None:
        self.codes, self.size = codes, size
        self._each_alone = size == len(codes) and bool((codes == np.arange(size)).all())

    def __call__(self, values: np.ndarray) -> np.ndarray:
        if self._each_alone:
            return values
        if values.ndim == 1:
            return np.bincount(self.codes, values, self.size).astype(float, copy=False)
        return self._matrix @ values

    @cached_property
    def _matrix(self) -> Any:
        rows = len(self.codes)
        return sparse.csc_array((np.ones(rows), self.codes, np.arange(rows + 1)), (self.size, rows))


class Risks:
    """At one value of the coefficients, for patterns that the test finds with this `sensitivity`.

    `slot` and `part` are totals, and `case` is one person's. All share an arbitrary factor.
    """

    def __init__(self, members: Members, coef: np.ndarray, sensitivity: np.ndarray | float) -> None:
        self.members, split = members, members.n_effects
        pattern = sensitivity * _relative(members.covariates @ coef[split:])
        self.weighted = Weighted(members.presence, pattern)
        self.factor = _relative(members.effects @ coef[:split]).take(members.effect)
        self.slot = self.factor * np.maximum(self.weighted.totals(), 1e-9 * pattern.min(initial=1))
        self.part = members.by_part(self.slot)
        self.case = pattern[members.cases.pattern] * self.factor[members.cases.slot]

    @cached_property
    def _covariate_sums(self) -> np.ndarray:
        return self.factor[:, None] * self.weighted.totals(self.members.covariates)

    def case_jacobian(self) -> np.ndarray:
        return self.case[:, None] * self.members.case_rows

    @cached_property
    def jacobian(self) -> np.ndarray:
        """The derivatives of each part's total."""
        members = self.members
        shape = members.n_parts, len(members.effects)
        if members.n_effects * len(self.slot) < 1 << 16:
            effects = members.by_part(self.slot[:, None] * members.effects[members.effect])
        else:  # which never writes out a curve's columns for each slot
            pairs = sparse.coo_array((self.slot, (members.part, members.effect)), shape)
            effects = pairs @ members.effects
        return np.hstack([effects, members.by_part(self._covariate_sums)])

    def weighed(self, on_parts: np.ndarray, on_cases: np.ndarray) -> "Sum":
        """For ``on_parts @ part + on_cases @ case / (case as it is now)``."""
        members, cases = self.members, self.members.cases
        on_slots = on_parts.take(members.part)
        effects = members.by_effect(on_slots * self.slot)
        effects = effects + np.bincount(members.effect[cases.slot], on_cases, len(effects))
        patterns = self.weighted.transposed(on_slots * self.factor)
        patterns += np.bincount(cases.pattern, on_cases, len(patterns))
        return Sum(self, on_slots, on_cases, effects, patterns)


@dataclass(frozen=True)
class Sum:
    """A weighted sum of risks, with its amount in each row of the `effects` and `patterns`."""

    risks: Risks
    on_slots: np.ndarray
    on_cases: np.ndarray
    effects: np.ndarray
    patterns: np.ndarray

    def gradient(self) -> np.ndarray:
        members = self.risks.members
        return np.append(self.effects @ members.effects, members.covariates.T @ self.patterns)

    def hessian(self) -> np.ndarray:
        members, split = self.risks.members, self.risks.members.n_effects
        effects, covariates = members.effects, members.covariates
        found = np.empty((members.n_columns, members.n_columns))
        found[:split, :split] = effects.T @ scaled(self.effects, effects)
        found[split:, split:] = dense(covariates.T @ scaled(self.patterns, covariates))
        cross = effects.T @ members.by_effect(scaled(self.on_slots, self.risks._covariate_sums))
        if self.on_cases.any():
            rows = members.case_rows
            cross += rows[:, :split].T @ scaled(self.on_cases, rows[:, split:])
        found[:split, split:], found[split:, :split] = cross, cross.T
        return found


def _relative(log_risk: np.ndarray) -> np.ndarray:
    return np.exp(np.maximum(log_risk - log_risk.max(initial=-np.inf), _LEAST_LOG))


def dense(values: Any) -> np.ndarray:
    return values.toarray() if sparse.issparse(values) else values
