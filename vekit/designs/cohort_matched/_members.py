"""The members' relative risks, their totals, and the derivatives of both.

A member's log risk is its slot's effects, such as exposure and time since the dose, plus its
pattern's covariates. Slots are added up into parts: the sets, or pieces of them where the
likelihood must tell those apart.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from vekit.designs.cohort_matched._presence import Presence, Weighted, scaled

_LEAST_LOG = -150.0  # beside the largest, so that no square of a risk underflows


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
