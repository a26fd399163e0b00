"""The observed risks: how false positives fall on the members of sets.

A share q of a period's cases are true (see `vekit.positivity._likelihood`), and fall on members in
proportion to their true risks r. The rest fall in proportion to their false-positive rates f. So a
member's observed risk is

    u = t r + s f R / F,

where R and F are the weighted sums of r and f over the member's pool. In a set that lies within one
period, (t, s) = (q, 1 - q). With one accuracy for all, u is then proportional to

    q r / mean(r) + 1 - q.

Where a set spans several periods, each period's cases are its true cases divided by q, and
(t, s) = (1, (1 - q) / q).

With `n_tests`, each period's true positivity p is profiled out. The information on the coefficients
b is then I_bb - sum I_bp I_pb / I_pp, where the sum is over the periods whose p is inside its range
and the derivatives are by log p.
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
    """The pool, set and positivity of each part.

    Attributes
    ----------
    parts, sets : Grouping
        Sum the parts by pool, and by set.
    weight : (parts,)
        The share of each part that counts in its pool's sums, such as the share who are controls.
    spanning : bool (parts,)
        Whether the part's set spans several periods. That never happens with `periods`.
    positivity : (parts,)
        The positivity at which the part's cases were found.
    periods : Periods or None
        With `n_tests`, the periods of the parts.
    """

    parts: Grouping
    weight: np.ndarray
    sets: Grouping
    spanning: np.ndarray
    positivity: np.ndarray
    periods: Periods | None

    def sums(self, values: np.ndarray) -> np.ndarray:
        """For each part, the weighted sum over its pool. `values` is (parts,) or (parts, k)."""
        return self.parts((self.weight * values.T).T).take(self.parts.codes, axis=0)


@dataclass(frozen=True)
class FalsePositives:
    """The linear map from true risks to observed risks, at one accuracy of the test.

    Attributes
    ----------
    rate : (patterns,)
        The false-positive rate f.
    case_part, case_rate : (cases,)
        Each case's part, and its f.
    sensitivity, mean_rate : (parts,)
        The means of the sensitivity and of f over the part's pool.
    part_rates, pool_rates : (parts,)
        The sum of f over the part, and F.
    share, true_factor, false_factor : (parts,)
        q, t and s.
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
    true_factor: np.ndarray
    false_factor: np.ndarray

    @classmethod
    def of(
        cls,
        members: Members,
        pools: Pools,
        rate: np.ndarray,
        sensitivity: np.ndarray,
        mean_rate: np.ndarray,
    ) -> Self:
        """At q = 1, until `with_shares` sets it."""
        part_rates = np.maximum(members.part_totals(rate), 0)
        ones = np.ones(members.n_parts)
        return cls(
            pools=pools,
            case_part=members.case_part,
            rate=rate,
            case_rate=rate[members.cases.pattern],
            sensitivity=sensitivity,
            mean_rate=mean_rate,
            part_rates=part_rates,
            pool_rates=np.maximum(pools.sums(part_rates), 1e-200),
            share=ones,
            true_factor=ones,
            false_factor=np.zeros(members.n_parts),
        )

    def with_shares(self, share: np.ndarray) -> Self:
        scale = np.where(self.pools.spanning, 1 / np.maximum(share, LEAST_TRUE), 1)
        return replace(
            self, share=share, true_factor=share * scale, false_factor=(1 - share) * scale
        )

    @cached_property
    def per_rate(self) -> np.ndarray:
        """s / F, the multiplier of f R in a member's observed risk: (parts,)."""
        return self.false_factor / self.pool_rates

    @cached_property
    def part(self) -> np.ndarray:
        """The multiplier of R in a part's total observed risk: (parts,)."""
        return self.per_rate * self.part_rates

    @cached_property
    def case(self) -> np.ndarray:
        """The multiplier of R in a case's observed risk: (cases,)."""
        return self.per_rate[self.case_part] * self.case_rate

    def observed(self, part: np.ndarray, case: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The observed risks, from the true risks `part` (parts,) and `case` (cases,).

        The map is linear, so it serves too for their Jacobians, which have a last axis of columns.
        """
        pool_risk = self.pools.sums(part).T
        return (
            (self.true_factor * part.T + self.part * pool_risk).T,
            (
                self.true_factor[self.case_part] * case.T
                + self.case * pool_risk[..., self.case_part]
            ).T,
        )


class ProfiledSets:
    """At some `risks`: each period's likeliest true `positivity`, and the `false_positives` there.

    No set spans two periods, so each period is maximised by itself.
    """

    def __init__(self, false_positives: FalsePositives, ties: Ties, risks: Risks) -> None:
        pools = false_positives.pools
        assert pools.periods is not None
        self._base = false_positives
        self._ties = ties
        self._risks = risks
        self._members = risks.members
        self._periods = pools.periods
        self._sets = pools.sets
        # The observed risks are linear in q, so their values at q = 0 and their slopes give them.
        all_false = false_positives.with_shares(0 * false_positives.share)
        self._part_at_zero, self._case_at_zero = all_false.observed(risks.part, risks.case)
        self._part_slope = risks.part - self._part_at_zero
        self._case_slope = risks.case - self._case_at_zero
        self.positivity = self._periods.profile(
            false_positives.sensitivity, false_positives.mean_rate, self._by_share
        )
        self.false_positives = false_positives.with_shares(self.positivity.true_share)

    def _at(self, share: np.ndarray) -> tuple[np.ndarray, ...]:
        """The observed risks of parts and cases, and the log-likelihood's derivatives by each."""
        part = self._part_at_zero + share * self._part_slope
        case = self._case_at_zero + share[self._members.case_part] * self._case_slope
        denominator = self._ties.at(part, case)
        count = self._members.cases.count
        return part, case, -denominator.d_part, count / case - denominator.d_case

    def _by_share(self, share: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The score in each part's q, and its information with Breslow's denominator: (parts,)."""
        members, sets = self._members, self._sets
        part_slope, case_slope = self._part_slope, self._case_slope
        part, case, d_part, d_case = self._at(share)
        terms = d_case * case_slope, members.cases.count * (case_slope / case) ** 2
        score, information = add_up(members.case_part, terms, members.n_parts)
        of_set = sets(members.part_cases) * sets(part_slope) / np.maximum(sets(part), 1e-150) ** 2
        return score + d_part * part_slope, information - part_slope * of_set[sets.codes]

    @cached_property
    def _cross_information(self) -> tuple[np.ndarray, np.ndarray]:
        """I_pb, of shape (periods, columns), and 1 / I_pp, of shape (periods,).

        A single central difference in all the periods at once gives their second derivatives.
        """
        fitted, periods = self.positivity, self._periods
        part_jacobian, case_jacobian = self._risks.jacobian, self._risks.case_jacobian()
        sum_parts = Grouping(periods.codes, len(fitted.p))
        sum_cases = Grouping(periods.codes[self._members.case_part], len(fitted.p))
        scores = []  # in log p, and then in the coefficients
        for side in (-1, 1):
            change = side * _DIFFERENCE * fitted.interior[periods.codes] * fitted.share_slope
            share = fitted.true_share + change
            part, case = self._base.with_shares(share).observed(part_jacobian, case_jacobian)
            d_part, d_case = self._at(share)[2:]
            gradient = sum_parts(d_part[:, None] * part) + sum_cases(d_case[:, None] * case)
            in_log_p = periods.total(self._by_share(share)[0] * fitted.share_slope)
            scores.append(np.c_[in_log_p, gradient])
        information = (scores[0] - scores[1]) / (2 * _DIFFERENCE)
        # The difference leaves out the tests' own information, and the curvature of q in log p.
        score = self._by_share(fitted.true_share)[0]
        remainder = fitted.derivatives(score, 0 * score)[1]
        return information[:, 1:], fitted.variance(information[:, 0] + remainder)

    @property
    def response(self) -> np.ndarray:
        """The derivative of each period's best log p by each coefficient: (periods, columns)."""
        cross, variance = self._cross_information
        return -cross * variance[:, None]

    @property
    def lost_information(self) -> np.ndarray:
        """The sum of I_bp I_pb / I_pp: (columns, columns)."""
        return -self._cross_information[0].T @ self.response
