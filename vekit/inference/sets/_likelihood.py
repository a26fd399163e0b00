"""The likelihood that these members of each set, and no others, became its cases.

A share q of the cases are true, and fall on members by their risk r and the test's sensitivity. The
rest are false positives, and fall by the test's false-positive rate alone. With one accuracy for
all, a member's observed relative risk is ``q r / mean(r) + 1 - q``. The mean is over a pool: the
people who share one positivity.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from vekit.inference.sets._members import Grouping, Members, Risks, Sum
from vekit.inference.sets._ties import Ties

LEAST_TRUE = 1e-9  # share of true cases, which keeps a likelihood defined where all are false


def true_share(positivity: np.ndarray, found: np.ndarray, false: np.ndarray) -> np.ndarray:
    """The share of positives that are true, given the sensitivity and the false-positive rate."""
    infected = np.minimum((positivity - false) / np.maximum(found - false, 1e-12), 1)
    return 1 - false * (1 - infected) / np.maximum(positivity, 1e-12)


@dataclass(frozen=True)
class Pools:
    """`parts` adds up by pool, and a share `weight` of each counts in its pool's means.

    Each part has the `positivity` that its cases were found at.
    """

    parts: Grouping
    weight: np.ndarray
    positivity: np.ndarray

    def sums(self, values: np.ndarray) -> np.ndarray:
        """For each part, the sum over its pool."""
        return self.parts((self.weight * values.T).T).take(self.parts.codes, axis=0)


@dataclass(frozen=True)
class FalsePositives:
    """Each part's share of `true` cases.

    What false positives add to a risk is its pool's sum of risks, times the part's `spread`, times
    the false-positive `rate` of the pattern. `part` and `case` have those last two multiplied.
    """

    true: np.ndarray
    spread: np.ndarray
    rate: np.ndarray
    part: np.ndarray
    case: np.ndarray


@dataclass(frozen=True)
class SetLikelihood:
    """Its log is divided by the `dispersion`. With false positives, `muted` parts say nothing."""

    members: Members
    ties: Ties
    pools: Pools
    sensitivity: np.ndarray | float = 1.0
    false: FalsePositives | None = None
    dispersion: float = 1.0
    muted: np.ndarray | None = None

    @property
    def events(self) -> float:
        return float(self.members.cases.count.sum())

    @property
    def true_shares(self) -> np.ndarray:
        return np.ones(self.members.n_parts) if self.false is None else self.false.true

    def pool_means(self, values: np.ndarray) -> np.ndarray:
        """From a value for each pattern, the mean over each part's pool."""
        if len(values) and (values == values[0]).all():
            return np.full(self.members.n_parts, values[0])
        totals, people = (self.members.part_totals(v) for v in (values, np.ones(len(values))))
        return self.pools.sums(totals) / np.maximum(self.pools.sums(people), 1e-300)

    def seen(self, sensitivity: np.ndarray, rate: np.ndarray) -> Self:
        """Through a test with this sensitivity and false-positive `rate` for each pattern."""
        if not rate.any():
            return replace(self, sensitivity=sensitivity, false=None)
        members, found, mean = self.members, self.pool_means(sensitivity), self.pool_means(rate)
        true = np.maximum(true_share(self.pools.positivity, found, mean), LEAST_TRUE)
        rates, own = np.maximum(members.part_totals(rate), 0), rate[members.cases.pattern]
        pooled = np.maximum(self.pools.sums(rates), 1e-300)
        if (muted := self.muted) is not None:  # all false, and at one rate for everyone
            true, at = np.where(muted, LEAST_TRUE, true), members.case_part
            rates = np.where(muted, mean * members.part_totals(np.ones(len(rate))), rates)
            own = np.where(muted[at], mean[at], own)
        spread = (1 - true) / pooled
        false = FalsePositives(true, spread, rate, spread * rates, spread[members.case_part] * own)
        return replace(self, sensitivity=sensitivity, false=false)

    def at(self, coef: np.ndarray) -> "Evaluation":
        return Evaluation(self, coef)


class Evaluation:
    """At one value of the coefficients. `part` and `case` are the observed risks."""

    def __init__(self, likelihood: SetLikelihood, coef: np.ndarray) -> None:
        self.likelihood, self._count = likelihood, likelihood.members.cases.count
        self.risks = Risks(likelihood.members, coef, likelihood.sensitivity)
        self.part, self.case = self._observed(self.risks.part, self.risks.case)
        self.denominator = likelihood.ties.at(self.part, self.case)
        total = self._count @ np.log(self.case) - self.denominator.value
        self.value = total / likelihood.dispersion

    def _observed(self, part: np.ndarray, case: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The map is linear, so it serves for rows of derivatives too."""
        if (false := self.likelihood.false) is None:
            return part, case
        at, pooled = self.likelihood.members.case_part, self.likelihood.pools.sums(part).T
        return (
            (false.true * part.T + false.part * pooled).T,
            (false.true[at] * case.T + false.case * pooled[..., at]).T,
        )

    def _pulled(self, on_cases: np.ndarray) -> Sum:
        """The sum of true risks that changes as the log-likelihood does, to first order."""
        on_parts, pools = -self.denominator.on_parts, self.likelihood.pools
        if (false := self.likelihood.false) is not None:
            at = self.likelihood.members.case_part
            shared = on_parts * false.part + np.bincount(at, on_cases * false.case, len(on_parts))
            on_parts = false.true * on_parts + pools.weight * pools.parts(shared)[pools.parts.codes]
            on_cases = false.true[at] * on_cases
        return self.risks.weighed(on_parts, on_cases * self.risks.case)

    @cached_property
    def _sum(self) -> Sum:
        return self._pulled(self._count / self.case - self.denominator.on_cases)

    @property
    def gradient(self) -> np.ndarray:
        return self._sum.gradient() / self.likelihood.dispersion

    @cached_property
    def derivatives(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the parts' and the cases' observed risks."""
        return self._observed(self.risks.jacobian(), self._case_derivatives())

    def _case_derivatives(self) -> np.ndarray:
        return self.risks.case[:, None] * self.likelihood.members.case_rows

    def information_terms(self) -> tuple[np.ndarray, np.ndarray]:
        """The information is their sum. With a perfect test, the first is a sum of squares."""
        if self.likelihood.false is None:  # the numerator is then linear in the coefficients
            squares = -self._pulled(-self.denominator.on_cases).hessian()
            return squares, self.denominator.curvature(
                self.risks.jacobian(), self._case_derivatives
            )
        parts, cases = self.derivatives
        squares = cases.T * (self._count / self.case**2) @ cases - self._sum.hessian()
        return squares, self.denominator.curvature(parts, lambda: cases)

    @cached_property
    def information(self) -> np.ndarray:
        return np.add(*self.information_terms()) / self.likelihood.dispersion

    def expected(self) -> tuple[np.ndarray, np.ndarray]:
        """Each slot's fitted numbers of true cases and of false ones."""
        likelihood, members = self.likelihood, self.likelihood.members
        hazard = self.denominator.on_parts
        if (false := likelihood.false) is None:
            return hazard[members.part] * self.risks.slot, np.zeros(len(members.part))
        spread = hazard * false.spread * likelihood.pools.sums(self.risks.part)
        true = (hazard * false.true)[members.part] * self.risks.slot
        return true, spread[members.part] * members.presence.totals(false.rate)
