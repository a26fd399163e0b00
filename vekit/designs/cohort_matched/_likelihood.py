"""The likelihood that these members of each set, and no others, became its cases.

A share q of the cases are true, and fall on members by their risk r and the test's sensitivity. The
rest are false positives, and fall by the test's false-positive rate alone. With one accuracy for
all, a member's observed relative risk is ``q r / mean(r) + 1 - q``. The mean is over a pool: the
people who share one positivity. That gives each part the same total as its true risks, which suits
a set within one period. Where a set spans several periods, each one's total is divided by its q.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import linalg, special

from vekit.designs.cohort_matched._false_positives import FalsePositives, Pools, ProfiledSets
from vekit.designs.cohort_matched._members import Grouping, Members, Risks, Sum
from vekit.designs.cohort_matched._ties import Approximate, Ties
from vekit.numerics._maximum import StratumLikelihood
from vekit.numerics.matrix._bordered import NO_FACTOR, Bordered
from vekit.numerics.matrix._products import BatchMatrix, DenseRows
from vekit.positivity._likelihood import LEAST_TRUE, true_share

_NO_PRIOR = np.empty((2, 0))
_OVERHEAD = 2000  # what an evaluation costs besides its numbers, counted as so many more


@dataclass(frozen=True)
class SetLikelihood:
    """Its log, with the `constant` added, is divided by the `dispersion`."""

    members: Members
    ties: Ties
    pools: Pools
    sensitivity: np.ndarray | float = 1.0
    false: FalsePositives | None = None
    dispersion: float = 1.0
    constant: float = 0.0

    @property
    def events(self) -> float:
        return float(self.members.cases.count.sum())

    @property
    def true_shares(self) -> np.ndarray:
        return np.ones(self.members.n_parts) if self.false is None else self.false.share

    def pool_means(self, values: np.ndarray) -> np.ndarray:
        """From a value for each pattern, the mean over each part's pool."""
        if len(values) and (values == values[0]).all():
            return np.full(self.members.n_parts, values[0])
        totals, people = (self.members.part_totals(v) for v in (values, np.ones(len(values))))
        return self.pools.sums(totals) / np.maximum(self.pools.sums(people), 1e-300)

    def pattern_weights(self) -> np.ndarray:
        """With which a value for each pattern averages to the cases' mean of their pools' means."""
        members, pools = self.members, self.pools
        people = pools.sums(members.part_totals(np.ones(members.covariates.shape[0])))
        cases = pools.parts(members.part_cases)[pools.parts.codes]
        on_parts = np.divide(pools.weight * cases, people, out=0.0 * people, where=people > 1e-9)
        return members.presence.transposed(on_parts[members.part])

    def seen(self, sensitivity: np.ndarray, rate: np.ndarray) -> Self:
        """A perfect test's likelihood, seen through each pattern's accuracy instead.

        `rate` is the false-positive rate.
        """
        false = None
        if rate.any():
            found, mean = self.pool_means(sensitivity), self.pool_means(rate)
            false = FalsePositives.of(self.members, self.pools, rate, found, mean)
            share = true_share(self.pools.positivity, found, mean)
            false = false.with_shares(share.clip(LEAST_TRUE))
        seen = replace(self, sensitivity=sensitivity, false=false)
        apart = self.pools.spanning & (seen.true_shares <= LEAST_TRUE)
        return seen._with_own_sets(apart) if apart.any() else seen

    def _with_own_sets(self, apart: np.ndarray) -> Self:
        """The parts that are `apart` have no true cases, and so say nothing of their baseline."""
        members, sets = self.members, self.pools.sets
        codes = np.where(apart, sets.size + np.cumsum(apart) - 1, sets.codes)
        split = Grouping(codes, sets.size + int(apart.sum()))
        ties = Approximate.of(split, members.case_part, members.cases.count, False)
        # As in Poisson's likelihood, so that values at different accuracies can be compared.
        after, before = (each(members.part_cases) for each in (split, sets))
        constant = special.xlogy(after, after).sum() - special.xlogy(before, before).sum()
        # Nothing holds a trend in such periods, where its risks could swamp all the others. Their
        # covariates do not matter, so they borrow those of a pattern with true cases.
        slots = apart[members.part]
        inside, outside = (members.presence.transposed(1.0 * at) for at in (slots, ~slots))
        held = outside > 1e-6 * inside  # running sums leave rounding in place of a zero
        rows = np.where(held, np.arange(len(held)), held.argmax())
        members = replace(members, covariates=members.covariates[rows])
        return replace(self, members=members, ties=ties, constant=constant)

    def at(self, coef: np.ndarray) -> "Evaluation":
        return Evaluation(self, coef)


class Evaluation:
    """At one value of the coefficients. `part` and `case` are the observed risks.

    Where positivities are sampled, they are `profiled` out, and `likelihood` has their best values.
    """

    def __init__(self, likelihood: SetLikelihood, coef: np.ndarray) -> None:
        self.risks = Risks(likelihood.members, coef, likelihood.sensitivity)
        self.profiled, total = None, likelihood.constant
        if likelihood.false is not None and likelihood.pools.periods is not None:
            self.profiled = ProfiledSets(likelihood.false, likelihood.ties, self.risks)
            likelihood = replace(likelihood, false=self.profiled.false)
            total += self.profiled.positivity.log_likelihood.sum()
        self.likelihood, self._count = likelihood, likelihood.members.cases.count
        self.part, self.case = self._observed(self.risks.part, self.risks.case)
        self.denominator = likelihood.ties.at(self.part, self.case)
        total += self._count @ np.log(self.case) - self.denominator.value
        self.value = total / likelihood.dispersion

    def _observed(self, part: np.ndarray, case: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        false = self.likelihood.false
        return (part, case) if false is None else false.observed(part, case)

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
        return self._observed(self.risks.jacobian, self.risks.case_jacobian())

    def information_terms(self) -> tuple[np.ndarray, np.ndarray]:
        """The information is their sum. With a perfect test, the first is a sum of squares."""
        if self.likelihood.false is None:  # the numerator is then linear in the coefficients
            squares = -self._pulled(-self.denominator.on_cases).hessian()
            return squares, self.denominator.curvature(
                self.risks.jacobian, self.risks.case_jacobian
            )
        parts, cases = self.derivatives
        squares = cases.T * (self._count / self.case**2) @ cases - self._sum.hessian()
        return squares, self.denominator.curvature(parts, lambda: cases)

    @cached_property
    def information(self) -> np.ndarray:
        lost = 0 if self.profiled is None else self.profiled.lost_information
        return (np.add(*self.information_terms()) - lost) / self.likelihood.dispersion

    def expected(self) -> tuple[np.ndarray, np.ndarray]:
        """Each slot's fitted numbers of true cases and of false ones."""
        likelihood, members = self.likelihood, self.likelihood.members
        hazard = self.denominator.on_parts
        if (false := likelihood.false) is None:
            return hazard[members.part] * self.risks.slot, np.zeros(len(members.part))
        spread = hazard * false.spread * likelihood.pools.sums(self.risks.part)
        true = (hazard * false.true)[members.part] * self.risks.slot
        return true, spread[members.part] * members.presence.totals(false.rate)


@dataclass(frozen=True)
class SetBatch(StratumLikelihood):
    """There is one of the `likelihoods`, and one `penalty`, for each problem or for all.

    The first coefficients are log ratios, and ``ratio / (1 + ratio)`` has a Beta prior with these
    `shapes`, where they are not zero. The `design` only measures steps: it has the distinct rows of
    the effects, and a row for each covariate.
    """

    likelihoods: Sequence[SetLikelihood]
    design: BatchMatrix
    penalty: Bordered
    shapes: np.ndarray

    @classmethod
    def of(cls, likelihood: SetLikelihood, penalty: np.ndarray) -> Self:
        members = likelihood.members
        rows = np.vstack([np.zeros(members.n_effects), members.effects])
        rows = linalg.block_diag(rows, np.eye(members.covariates.shape[1]))
        design = BatchMatrix(DenseRows(rows[None]), np.empty((1, 0), np.int32), NO_FACTOR)
        return cls([likelihood], design, _bordered(penalty[None]), _NO_PRIOR)

    @property
    def n_cells(self) -> int:
        return self.likelihoods[0].members.size + _OVERHEAD

    @property
    def has_false_positives(self) -> bool:
        return any(each.false is not None for each in self.likelihoods)

    @property
    def totals(self) -> tuple[np.ndarray, np.ndarray]:
        return (np.array([self.likelihoods[0].events]),) * 2

    def start(self) -> np.ndarray:
        return np.zeros((len(self.likelihoods), self.design.n_columns))

    def with_dispersion(self, dispersion: float) -> Self:
        likelihoods = [replace(each, dispersion=dispersion) for each in self.likelihoods]
        penalty = self.penalty.divided(np.array([dispersion]))
        return replace(self, likelihoods=likelihoods, penalty=penalty)

    def take(self, problems: np.ndarray) -> Self:
        each, penalty = self.likelihoods, self.penalty
        return replace(
            self,
            likelihoods=each
            if len(each) == 1
            else [each[at] for at in np.arange(len(each))[problems]],
            penalty=penalty if len(penalty) == 1 else penalty[problems],
        )

    def at(self, coef: np.ndarray, eta: np.ndarray) -> "SetPoint":
        return SetPoint(self, coef, eta)

    def value_and_gradient(self, coef: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        point = self.at(coef, coef)
        return point.log_likelihood, point.gradient

    def quadratic(self, coef: np.ndarray) -> tuple[np.ndarray, Bordered, None]:
        each = self.at(coef, coef).evaluations
        values, vectors = np.linalg.eigh(np.array([one.information for one in each]))
        information = vectors * values.clip(0)[:, None, :] @ vectors.swapaxes(1, 2)
        return np.array([one.gradient for one in each]), _bordered(information), None


class SetPoint:
    """The barrier is a ridge, which keeps a ratio finite where a group has no true cases."""

    def __init__(self, batch: SetBatch, coef: np.ndarray, eta: np.ndarray) -> None:
        self._batch, self.coef, self.eta = batch, coef, eta
        each = batch.likelihoods
        self.evaluations = [each[at % len(each)].at(row) for at, row in enumerate(coef)]
        self._ratios, self._pull = coef[:, : batch.shapes.shape[1]], batch.penalty.times(coef)
        prior = special.log_expit([self._ratios, -self._ratios]) * batch.shapes[:, None]
        values = np.array([one.value for one in self.evaluations])
        self.log_likelihood = values + prior.sum(axis=(0, 2)) - (self._pull * coef).sum(axis=1) / 2
        self.barrier = -(coef**2).sum(axis=1) / 2

    @cached_property
    def gradient(self) -> np.ndarray:
        found, (a, b) = np.array([one.gradient for one in self.evaluations]), self._batch.shapes
        found[:, : len(a)] += a - (a + b) * special.expit(self._ratios)
        return found - self._pull

    def derivatives(self, strength: np.ndarray) -> tuple[np.ndarray, Bordered]:
        ridge, shapes = strength + np.zeros(self.coef.shape), self._batch.shapes
        spread = special.expit(self._ratios) * special.expit(-self._ratios)
        ridge[:, : shapes.shape[1]] += shapes.sum(axis=0) * spread
        information = np.array([one.information for one in self.evaluations])
        information += self._batch.penalty.border + ridge[:, None] * np.eye(ridge.shape[1])
        return self.gradient - strength * self.coef, _bordered(information)


def _bordered(matrices: np.ndarray) -> Bordered:
    return Bordered.unlinked(matrices, np.empty((len(matrices), 0)), NO_FACTOR)
