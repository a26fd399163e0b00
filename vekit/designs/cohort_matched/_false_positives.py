"""How false positives fall on the members of sets, given a positivity that is exact or sampled.

A part's observed risk is t R + s A, where R is its true risk and A is its share, by the test's
false-positive rates, of its pool's. Where a share q of the cases are true, (t, s) is (q, 1 - q) in
a set within one period, and that divided by q in a set that spans several.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from vekit._grouping import add_up
from vekit.designs.cohort_matched._members import Grouping, Members, Risks
from vekit.designs.cohort_matched._ties import Ties
from vekit.positivity._likelihood import LEAST_TRUE, Periods

_DIFFERENCE = 1e-4  # the step in log p of the central differences


@dataclass(frozen=True)
class Pools:
    """`parts` adds up by pool, and a share `weight` of each counts in its pool's means.

    Each part lies in one of the `sets`, and has the `positivity` that its cases were found at. That
    is sampled if there are `periods`. If not, a part's set may be `spanning` several positivities.
    """

    parts: Grouping
    weight: np.ndarray
    sets: Grouping
    spanning: np.ndarray
    positivity: np.ndarray
    periods: Periods | None

    def sums(self, values: np.ndarray) -> np.ndarray:
        """For each part, the sum over its pool."""
        return self.parts((self.weight * values.T).T).take(self.parts.codes, axis=0)


@dataclass(frozen=True)
class FalsePositives:
    """`rate` is each pattern's false-positive rate, and `case_part` is as in `Members`.

    By part: the pool's mean `sensitivity` and `mean_rate`, the sums of rates of the part and of its
    pool, the `share` q, and the factors t and s as `true` and `false`.
    """

    pools: Pools
    case_part: np.ndarray
    rate: np.ndarray
    case_rate: np.ndarray
    sensitivity: np.ndarray
    mean_rate: np.ndarray
    part_rates: np.ndarray
    pool_rates: np.ndarray
    share: np.ndarray
    true: np.ndarray
    false: np.ndarray

    @classmethod
    def of(
        cls, members: Members, pools: Pools, rate: np.ndarray, found: np.ndarray, mean: np.ndarray
    ) -> Self:
        """With no false cases as yet."""
        rates, ones = np.maximum(members.part_totals(rate), 0), np.ones(members.n_parts)
        sums = rates, np.maximum(pools.sums(rates), 1e-200)
        own = members.case_part, rate, rate[members.cases.pattern]
        return cls(pools, *own, found, mean, *sums, ones, ones, 0 * ones)

    def with_shares(self, share: np.ndarray) -> Self:
        scale = np.where(self.pools.spanning, 1 / np.maximum(share, LEAST_TRUE), 1)
        return replace(self, share=share, true=share * scale, false=(1 - share) * scale)

    @cached_property
    def spread(self) -> np.ndarray:
        """What a person's risk gains, for each unit of their rate and of their pool's risk."""
        return self.false / self.pool_rates

    @cached_property
    def part(self) -> np.ndarray:
        return self.spread * self.part_rates

    @cached_property
    def case(self) -> np.ndarray:
        return self.spread[self.case_part] * self.case_rate

    def observed(self, part: np.ndarray, case: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From the true risks. The map is linear, so it serves for rows of derivatives too."""
        at, pooled = self.case_part, self.pools.sums(part).T
        return (
            (self.true * part.T + self.part * pooled).T,
            (self.true[at] * case.T + self.case * pooled[..., at]).T,
        )


class ProfiledSets:
    """At some `risks`: each period's likeliest `positivity`, and the `false` positives there.

    No set spans two periods, so each period is maximised by itself.
    """

    def __init__(self, false: FalsePositives, ties: Ties, risks: Risks) -> None:
        assert false.pools.periods is not None
        self._base, self._ties, self._risks, self._members = false, ties, risks, risks.members
        self._periods, self._sets = false.pools.periods, false.pools.sets
        # The observed risks are linear in q.
        self._all_false = false.with_shares(0 * false.share).observed(risks.part, risks.case)
        self._slopes = risks.part - self._all_false[0], risks.case - self._all_false[1]
        self.positivity = self._periods.profile(false.sensitivity, false.mean_rate, self._by_share)
        self.false = false.with_shares(self.positivity.true)

    def _at(self, share: np.ndarray) -> tuple[np.ndarray, ...]:
        """The observed risks of parts and cases, and the log-likelihood's derivatives by each."""
        part = self._all_false[0] + share * self._slopes[0]
        case = self._all_false[1] + share[self._members.case_part] * self._slopes[1]
        denominator, count = self._ties.at(part, case), self._members.cases.count
        return part, case, -denominator.on_parts, count / case - denominator.on_cases

    def _by_share(self, share: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each part's derivative by q, and minus the second as Breslow's denominator gives it."""
        (part, case, on_parts, on_cases), (of_part, of_case) = self._at(share), self._slopes
        members, sets = self._members, self._sets
        terms = on_cases * of_case, members.cases.count * (of_case / case) ** 2
        slope, curvature = add_up(members.case_part, terms, members.n_parts)
        of_set = sets(members.part_cases) * sets(of_part) / np.maximum(sets(part), 1e-150) ** 2
        return slope + on_parts * of_part, curvature - of_part * of_set[sets.codes]

    @cached_property
    def _coupling(self) -> tuple[np.ndarray, np.ndarray]:
        """The information across log p and the coefficients, and the variance of each log p.

        One central difference in all the periods at once gives each one's second derivatives.
        """
        found, periods = self.positivity, self._periods
        rows, scores = (self._risks.jacobian, self._risks.case_jacobian()), []
        of_parts = Grouping(periods.codes, len(found.p))
        of_cases = Grouping(periods.codes[self._members.case_part], len(found.p))
        for side in (-1, 1):
            share = found.true + side * _DIFFERENCE * found.free[periods.codes] * found.rate
            part, case = self._base.with_shares(share).observed(*rows)
            on_parts, on_cases = self._at(share)[2:]
            gradient = of_parts(on_parts[:, None] * part) + of_cases(on_cases[:, None] * case)
            scores.append(np.c_[periods.total(self._by_share(share)[0] * found.rate), gradient])
        second, slope = (scores[0] - scores[1]) / (2 * _DIFFERENCE), self._by_share(found.true)[0]
        return second[:, 1:], found.variance(second[:, 0] + found.derivatives(slope, 0 * slope)[1])

    @property
    def response(self) -> np.ndarray:
        """The derivative of each period's best log p by each coefficient."""
        cross, variance = self._coupling
        return -cross * variance[:, None]

    @property
    def lost_information(self) -> np.ndarray:
        """What not knowing the positivities takes from the coefficients' information."""
        return -self._coupling[0].T @ self.response
