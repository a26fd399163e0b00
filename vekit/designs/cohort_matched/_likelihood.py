"""The likelihood that these members of each set, and no others, became its cases.

With u_i for a member's observed risk, the log-likelihood of the coefficients b is

    l(b) = (sum_sets [sum_{cases i} log u_i - log D] + sum_periods B + constant) / dispersion.

This is Cox's partial likelihood, or the conditional likelihood of matched sets or Poisson counts,
according to the denominator D (see `_ties`). With a perfect test, u is the true risk exp(x' b) of
`_members`; otherwise see `_false_positives`. B is the binomial log-likelihood of a period's tests
at its profiled positivity, and is there only with `n_tests`.

`SetBatch` gives Newton's method the penalised form

    l(b) - b' P b / 2 + sum_k [alpha_k log expit(b_k) + beta_k log expit(-b_k)],

in which P is the penalty, and the last sum is a Beta(alpha_k, beta_k) prior on ratio / (1 + ratio)
for each leading log ratio b_k. Only a posterior has that sum.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import linalg, special

from vekit.designs.cohort_matched._false_positives import FalsePositives, Pools, ProfiledSets
from vekit.designs.cohort_matched._members import Grouping, Members, Risks, RiskSum
from vekit.designs.cohort_matched._ties import ApproximateTies, Ties
from vekit.numerics._maximum import StratumLikelihood
from vekit.numerics.matrix._bordered import NO_FACTOR, Bordered
from vekit.numerics.matrix._products import BatchMatrix, DenseRows
from vekit.positivity._likelihood import LEAST_TRUE, true_share

_NO_PRIOR = np.empty((2, 0))
_OVERHEAD = 2000  # the fixed cost of an evaluation, in the units of `Members.size`


@dataclass(frozen=True)
class SetLikelihood:
    """One stratum's likelihood at one accuracy of the test.

    `sensitivity` is a number or has shape (patterns,). `false_positives` is None if there are none.
    """

    members: Members
    ties: Ties
    pools: Pools
    sensitivity: np.ndarray | float = 1.0
    false_positives: FalsePositives | None = None
    dispersion: float = 1.0
    constant: float = 0.0

    @property
    def events(self) -> float:
        return float(self.members.cases.count.sum())

    @property
    def has_false_positives(self) -> bool:
        return self.false_positives is not None

    @property
    def is_corrected(self) -> bool:
        """Whether the correction needs the positivity. If so, it is flat far from its maximum."""
        return self.has_false_positives

    @property
    def true_shares(self) -> np.ndarray:
        """The share q of cases that are true, in each part: (parts,)."""
        if self.false_positives is None:
            return np.ones(self.members.n_parts)
        return self.false_positives.share

    def pool_means(self, values: np.ndarray) -> np.ndarray:
        """The mean of `values` over each part's pool: from (patterns,) to (parts,)."""
        if len(values) and (values == values[0]).all():
            return np.full(self.members.n_parts, values[0])
        totals = self.members.part_totals(values)
        people = self.members.part_totals(np.ones(len(values)))
        return self.pools.sums(totals) / np.maximum(self.pools.sums(people), 1e-300)

    def pattern_weights(self) -> np.ndarray:
        """Each pool's cases, shared among the patterns by their numbers in it: (patterns,)."""
        members, pools = self.members, self.pools
        people = pools.sums(members.part_totals(np.ones(members.covariates.shape[0])))
        cases = pools.parts(members.part_cases)[pools.parts.codes]
        per_member = np.divide(pools.weight * cases, people, out=0.0 * people, where=people > 1e-9)
        return members.at_risk.transposed(per_member[members.part])

    def with_accuracy(self, sensitivity: np.ndarray, false_rate: np.ndarray) -> Self:
        """From a perfect test's likelihood, that at these accuracies, of shape (patterns,)."""
        false_positives = None
        if false_rate.any():
            mean_sensitivity = self.pool_means(sensitivity)
            mean_rate = self.pool_means(false_rate)
            false_positives = FalsePositives.of(
                self.members, self.pools, false_rate, mean_sensitivity, mean_rate
            )
            share = true_share(self.pools.positivity, mean_sensitivity, mean_rate)
            false_positives = false_positives.with_shares(share.clip(LEAST_TRUE))
        likelihood = replace(self, sensitivity=sensitivity, false_positives=false_positives)
        all_false = self.pools.spanning & (likelihood.true_shares <= LEAST_TRUE)
        return likelihood._with_own_sets(all_false) if all_false.any() else likelihood

    def _with_own_sets(self, all_false: np.ndarray) -> Self:
        """With a set of its own for each part that is marked in `all_false` (parts,).

        Those parts have no true cases, and so say nothing of the baseline that they shared.
        """
        members, sets = self.members, self.pools.sets
        codes = np.where(all_false, sets.size + np.cumsum(all_false) - 1, sets.codes)
        split = Grouping(codes, sets.size + int(all_false.sum()))
        ties = ApproximateTies.of(split, members.case_part, members.cases.count, efron=False)
        # As in Poisson's likelihood, so that values at different accuracies can be compared.
        after, before = (by_set(members.part_cases) for by_set in (split, sets))
        constant = special.xlogy(after, after).sum() - special.xlogy(before, before).sum()
        # No data restrain a trend in such periods, where its risks could swamp all the others.
        # Their covariates do not matter, so they borrow those of a pattern with true cases.
        slots = all_false[members.part]
        inside, outside = (members.at_risk.transposed(1.0 * marked) for marked in (slots, ~slots))
        informed = outside > 1e-6 * inside  # running sums leave rounding in place of a zero
        rows = np.where(informed, np.arange(len(informed)), informed.argmax())
        members = replace(members, covariates=members.covariates[rows])
        return replace(self, members=members, ties=ties, constant=constant)

    def at(self, coef: np.ndarray) -> "Evaluation":
        return Evaluation(self, coef)


class Evaluation:
    """A `SetLikelihood` at the coefficients `coef` (columns,), with l(b) as its `value`.

    `part` (parts,) and `case` (cases,) are the observed risks. With `n_tests` the positivities are
    `profiled` out, and `likelihood` has the false positives at their best values.
    """

    def __init__(self, likelihood: SetLikelihood, coef: np.ndarray) -> None:
        self.risks = Risks(likelihood.members, coef, likelihood.sensitivity)
        self.profiled = None
        total = likelihood.constant
        if likelihood.false_positives is not None and likelihood.pools.periods is not None:
            self.profiled = ProfiledSets(likelihood.false_positives, likelihood.ties, self.risks)
            likelihood = replace(likelihood, false_positives=self.profiled.false_positives)
            total += self.profiled.positivity.log_likelihood.sum()
        self.likelihood = likelihood
        self._count = likelihood.members.cases.count
        self.part, self.case = self._observed(self.risks.part, self.risks.case)
        self.denominator = likelihood.ties.at(self.part, self.case)
        total += self._count @ np.log(self.case) - self.denominator.value
        self.value = total / likelihood.dispersion

    def _observed(self, part: np.ndarray, case: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        false = self.likelihood.false_positives
        return (part, case) if false is None else false.observed(part, case)

    def _linearised(self, d_case: np.ndarray) -> RiskSum:
        """The sum of true risks that changes as the log-likelihood does, to first order.

        `d_case` (cases,) is the log-likelihood's derivative by the cases' observed risks.
        """
        d_part = -self.denominator.d_part
        if (false := self.likelihood.false_positives) is not None:
            # The chain rule, back through `FalsePositives.observed`.
            pools, case_part = self.likelihood.pools, self.likelihood.members.case_part
            from_cases = np.bincount(case_part, d_case * false.case, len(d_part))
            d_pool = pools.parts(d_part * false.part + from_cases)
            d_part = false.true_factor * d_part + pools.weight * d_pool[pools.parts.codes]
            d_case = false.true_factor[case_part] * d_case
        return self.risks.weighted_sum(d_part, d_case * self.risks.case)

    @cached_property
    def _tangent(self) -> RiskSum:
        return self._linearised(self._count / self.case - self.denominator.d_case)

    @property
    def gradient(self) -> np.ndarray:
        """The score: (columns,)."""
        return self._tangent.gradient() / self.likelihood.dispersion

    @cached_property
    def jacobians(self) -> tuple[np.ndarray, np.ndarray]:
        """The derivatives of `part` and `case`: (parts, columns) and (cases, columns)."""
        return self._observed(self.risks.jacobian, self.risks.case_jacobian())

    def information_terms(self) -> tuple[np.ndarray, np.ndarray]:
        """Two (columns, columns) whose sum is the information, before profiling and dispersion.

        With a perfect test, the first is a sum of squares and the second centres it within sets.
        """
        if self.likelihood.false_positives is None:
            # The log of the numerator is then linear in the coefficients, and adds nothing.
            squares = -self._linearised(-self.denominator.d_case).hessian()
            return squares, self.denominator.curvature(
                self.risks.jacobian, self.risks.case_jacobian
            )
        parts, cases = self.jacobians
        squares = cases.T * (self._count / self.case**2) @ cases - self._tangent.hessian()
        return squares, self.denominator.curvature(parts, lambda: cases)

    @cached_property
    def information(self) -> np.ndarray:
        """The observed information: (columns, columns)."""
        lost = 0 if self.profiled is None else self.profiled.lost_information
        squares, centring = self.information_terms()
        return (squares + centring - lost) / self.likelihood.dispersion

    def expected(self) -> tuple[np.ndarray, np.ndarray]:
        """The fitted numbers of true cases and of false positives, each of shape (slots,)."""
        likelihood, members = self.likelihood, self.likelihood.members
        hazard = self.denominator.d_part
        if (false := likelihood.false_positives) is None:
            return hazard[members.part] * self.risks.slot, np.zeros(len(members.part))
        per_rate = hazard * false.per_rate * likelihood.pools.sums(self.risks.part)
        true = (hazard * false.true_factor)[members.part] * self.risks.slot
        return true, per_rate[members.part] * members.at_risk.totals(false.rate)


@dataclass(frozen=True)
class SetBatch(StratumLikelihood):
    """One stratum's penalised likelihood, as a batch of problems, such as one for each accuracy.

    Coefficients have shape (problems, columns).

    Attributes
    ----------
    likelihoods, penalty
        Each has an entry for every problem, or a single entry that all share.
    design : BatchMatrix
        Only measures the length of a step. It has the distinct rows of the effects, and a row for
        each covariate.
    shapes : (2, leading log ratios)
        Their priors' alpha and beta, which are 0 where there is no prior.
    """

    likelihoods: Sequence[SetLikelihood]
    design: BatchMatrix
    penalty: Bordered
    shapes: np.ndarray

    @classmethod
    def of(cls, likelihood: SetLikelihood, penalty: np.ndarray) -> Self:
        """A single problem, with the `penalty` P (columns, columns) and no prior."""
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
        return any(likelihood.is_corrected for likelihood in self.likelihoods)

    @property
    def totals(self) -> tuple[np.ndarray, np.ndarray]:
        events = np.array([self.likelihoods[0].events])
        return events, events

    def start(self) -> np.ndarray:
        return np.zeros((len(self.likelihoods), self.design.n_columns))

    def with_dispersion(self, dispersion: float) -> Self:
        likelihoods = [
            replace(likelihood, dispersion=dispersion) for likelihood in self.likelihoods
        ]
        penalty = self.penalty.divided(np.array([dispersion]))
        return replace(self, likelihoods=likelihoods, penalty=penalty)

    def take(self, problems: np.ndarray) -> Self:
        likelihoods, penalty = self.likelihoods, self.penalty
        if len(likelihoods) != 1:
            likelihoods = [likelihoods[index] for index in np.arange(len(likelihoods))[problems]]
        if len(penalty) != 1:
            penalty = penalty[problems]
        return replace(self, likelihoods=likelihoods, penalty=penalty)

    def at(self, coef: np.ndarray, eta: np.ndarray) -> "SetPoint":
        return SetPoint(self, coef, eta)

    def value_and_gradient(self, coef: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        point = self.at(coef, coef)
        return point.log_likelihood, point.gradient

    def quadratic(self, coef: np.ndarray) -> tuple[np.ndarray, Bordered, None]:
        """The unpenalised score and information, with any negative eigenvalues raised to 0."""
        evaluations = self.at(coef, coef).evaluations
        values, vectors = np.linalg.eigh(
            np.array([evaluation.information for evaluation in evaluations])
        )
        information = vectors * values.clip(0)[:, None, :] @ vectors.swapaxes(1, 2)
        return (
            np.array([evaluation.gradient for evaluation in evaluations]),
            _bordered(information),
            None,
        )


class SetPoint:
    """A `SetBatch` at `coef` (problems, columns), with its penalised `log_likelihood` (problems,).

    The barrier is a ridge, which keeps a ratio finite where a group has no true cases.
    """

    def __init__(self, batch: SetBatch, coef: np.ndarray, eta: np.ndarray) -> None:
        self._batch, self.coef, self.eta = batch, coef, eta
        likelihoods = batch.likelihoods
        self.evaluations = [
            likelihoods[problem % len(likelihoods)].at(row) for problem, row in enumerate(coef)
        ]
        self._log_ratios = coef[:, : batch.shapes.shape[1]]
        self._penalty_gradient = batch.penalty.times(coef)
        prior = special.log_expit([self._log_ratios, -self._log_ratios]) * batch.shapes[:, None]
        values = np.array([evaluation.value for evaluation in self.evaluations])
        penalty = (self._penalty_gradient * coef).sum(axis=1) / 2
        self.log_likelihood = values + prior.sum(axis=(0, 2)) - penalty
        self.barrier = -(coef**2).sum(axis=1) / 2

    @cached_property
    def gradient(self) -> np.ndarray:
        score = np.array([evaluation.gradient for evaluation in self.evaluations])
        alpha, beta = self._batch.shapes
        score[:, : len(alpha)] += alpha - (alpha + beta) * special.expit(self._log_ratios)
        return score - self._penalty_gradient

    def derivatives(self, strength: np.ndarray) -> tuple[np.ndarray, Bordered]:
        """The penalised score and information, with a barrier of this `strength` (problems, 1)."""
        shapes = self._batch.shapes
        ridge = strength + np.zeros(self.coef.shape)
        variance = special.expit(self._log_ratios) * special.expit(-self._log_ratios)
        ridge[:, : shapes.shape[1]] += shapes.sum(axis=0) * variance
        information = np.array([evaluation.information for evaluation in self.evaluations])
        information += self._batch.penalty.border + ridge[:, None] * np.eye(ridge.shape[1])
        return self.gradient - strength * self.coef, _bordered(information)


def _bordered(matrices: np.ndarray) -> Bordered:
    """Dense `matrices` (problems, columns, columns), in the form that Newton's method takes."""
    return Bordered.unlinked(matrices, np.empty((len(matrices), 0)), NO_FACTOR)
