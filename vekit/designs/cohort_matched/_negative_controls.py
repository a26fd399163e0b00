"""The likelihood of matched sets whose controls tested negative.

A member whose odds of infection are o = exp(a + x' b) has these odds of a positive test:

    u = (f + se o) / (1 - f + (1 - se) o),

where se and f are the member's sensitivity and false-positive rate. This is the logistic model with
a misclassified outcome (Neuhaus 1999, Biometrika 86, 843-855), and u is the observed risk of
`_likelihood`, whose sets give the conditional log-likelihood C. The denominator is what controls
from the population lack: some of those who test negative are infected.

The baseline a does not cancel from C, and comes from the positivity p. A negative test stands for u
positive ones like it, so

    m(a, b) = the mean of u over the pool's controls = p / (1 - p).

With one accuracy for all, that is o = theta r / mean(r), where theta = (p - f) / (se - p) and the
mean of the true risk r is over the uninfected: a control's weight is 1 / (u's denominator).

Without `n_tests`, each distinct positivity is a period, and that equation gives its a. With
`n_tests`, a maximises C + B, where B = k log m - n log(1 + m) is the log-likelihood of k positives
in n tests. Either way a follows b, so that a member's log o has the derivative z = x + da/db. With
the multiplier L = C_a / m_a, the score is C_b - L m_b, and the information is

    -C_zz + sum_periods (L m_zz - B_mm m_z m_z').

If the test cannot give a period's positivity, a stays at an end of its range, where nobody or
everybody is infected.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse, special

from vekit._grouping import first_rows
from vekit.designs.cohort_matched._design import Arrangement
from vekit.designs.cohort_matched._likelihood import Evaluation, SetLikelihood
from vekit.designs.cohort_matched._members import Grouping, dense
from vekit.positivity._likelihood import LEAST_TRUE, true_share
from vekit.study.tables._groups import group_rows

_END = 25.0  # at an end of a's range, every member's log o is at least this far from 0
_LEAST_LOG_RISK = -150.0  # relative to the largest, so that no square of a risk overflows
_TOLERANCE, _MOST_STEPS = 1e-6, 100  # of Newton's method in a, whose last step is taken too
_GROWTH = 1.5  # of the longest step allowed, each time that it is taken
_DIFFERENCE = 1e-4  # the step in a of the finite differences

# From each period's a and prevalence to a score and an information, all (periods,). Their ratio is
# Newton's step in the prevalence, divided by prevalence * (1 - prevalence).
_Equation = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


@dataclass(frozen=True)
class Tested:
    """Entries that are each an `amount` of people of one `kind` and period: all (entries,).

    A kind is a distinct row of the design matrix, with its accuracy.
    """

    kind: np.ndarray
    periods: Grouping
    amount: np.ndarray


class PositiveOdds:
    """u, as `value`, from each `log_odds` of infection. All the arrays have one shape.

    `slope` and `bend` are the first two derivatives of log u by log o, and `true` is the share of
    the positives who are infected.
    """

    def __init__(
        self, log_odds: np.ndarray, sensitivity: np.ndarray, false_rate: np.ndarray
    ) -> None:
        odds = np.exp(log_odds)
        found, missed = sensitivity * odds, (1 - sensitivity) * odds
        positive, negative = false_rate + found, 1 - false_rate + missed
        self.value = positive / negative
        self.true = found / positive
        self.slope = (sensitivity - false_rate) * odds / (positive * negative)
        self.bend = self.slope * (false_rate / positive - missed / negative)

    @property
    def first(self) -> np.ndarray:
        """The derivative of u by log o."""
        return self.value * self.slope

    @property
    def second(self) -> np.ndarray:
        """The second derivative of u by log o."""
        return self.value * (self.bend + self.slope**2)


@dataclass(frozen=True, kw_only=True)
class NegativeControls(SetLikelihood):
    """One stratum's likelihood. With a perfect test it is that of any other matched sets.

    Attributes
    ----------
    rows, pattern : (kinds, columns), (kinds,)
        Each kind's x, and its pattern.
    parts : Tested
        The members of the sets, with an entry for each part.
    controls : Tested
        The controls of each period's pool, as shares that add up to 1 in the period.
    positivity : (periods,)
    accuracy : (2, kinds) or None
        se and f, unless the test is perfect.
    """

    rows: np.ndarray
    pattern: np.ndarray
    parts: Tested
    controls: Tested
    positivity: np.ndarray
    accuracy: np.ndarray | None = None

    @classmethod
    def of(cls, perfect: SetLikelihood, arranged: Arrangement, pattern: np.ndarray) -> Self:
        """Each part is one cell and one slot, and has a `pattern` (parts,)."""
        members, pools = perfect.members, perfect.pools
        kind, first = group_rows([members.effect, pattern], members.n_parts)
        effects = members.effects[members.effect[first]]
        rows = np.hstack([effects, dense(members.covariates[pattern[first]])])
        key = pools.positivity if pools.periods is None else pools.periods.codes
        values, period = np.unique(key, return_inverse=True)
        example = first_rows(period, len(values))
        of_pools = sparse.csr_array(
            (arranged.amount - arranged.events, (pools.parts.codes, kind)),
            (pools.parts.size, len(first)),
        )
        of_pools.eliminate_zeros()
        controls = of_pools[pools.parts.codes[example]].tocoo()
        by_period = Grouping(controls.row.astype(np.intp), len(values))
        shares = controls.data / by_period(controls.data)[by_period.codes]
        return cls(
            members,
            perfect.ties,
            pools,
            rows=rows,
            pattern=pattern[first],
            parts=Tested(kind.astype(np.intp), Grouping(period, len(values)), arranged.amount),
            controls=Tested(controls.col.astype(np.intp), by_period, shares),
            positivity=pools.positivity[example],
        )

    def with_accuracy(self, sensitivity: np.ndarray, false_rate: np.ndarray) -> Self:
        if not false_rate.any() and (sensitivity == 1).all():
            return self
        accuracy = np.array([np.minimum(sensitivity, 1), false_rate])
        return replace(self, accuracy=accuracy[:, self.pattern])

    @property
    def is_corrected(self) -> bool:
        return self.accuracy is not None

    @property
    def has_false_positives(self) -> bool:
        return self.accuracy is not None and bool(self.accuracy[1].any())

    def odds(self, tested: Tested, log_risk: np.ndarray, baseline: np.ndarray) -> PositiveOdds:
        """For the `tested`, from x' b as `log_risk` (kinds,) and a as `baseline` (periods,)."""
        assert self.accuracy is not None
        log_odds = log_risk[tested.kind] + baseline[tested.periods.codes]
        return PositiveOdds(log_odds, *self.accuracy.take(tested.kind, axis=1))

    def mean(self, values: np.ndarray) -> np.ndarray:
        """The mean over each period's `controls`: from (entries, ...) to (periods, ...)."""
        return self.controls.periods((self.controls.amount * values.T).T)

    @cached_property
    def limits(self) -> np.ndarray:
        """Each period's positivity with nobody infected, and with everybody: (2, periods)."""
        assert self.accuracy is not None
        chances = self.accuracy[::-1, self.controls.kind]
        odds = self.mean((chances / np.maximum(1 - chances, 1e-100)).T).T
        return odds / (1 + odds)

    @property
    def true_shares(self) -> np.ndarray:
        if self.accuracy is None:
            return super().true_shares
        lowest, highest = self.limits
        shares = true_share(self.positivity, highest, lowest)
        return shares.clip(LEAST_TRUE)[self.parts.periods.codes]

    @property
    def all_infected(self) -> np.ndarray:
        """Whether a part's positivity leaves no true negatives, though it is not 1: (parts,)."""
        if self.accuracy is None:
            return np.zeros(self.members.n_parts, bool)
        highest = self.limits[1]
        return ((self.positivity >= highest - LEAST_TRUE) & (highest < 1))[self.parts.periods.codes]

    def at(self, coef: np.ndarray) -> Evaluation:
        return super().at(coef) if self.accuracy is None else NegativeEvaluation(self, coef)


class _AtBaselines:
    """The sets and the pools at x' b as `log_risk` (kinds,) and a as `baseline` (periods,).

    Attributes
    ----------
    parts, controls : PositiveOdds
    part, expected, residual : (parts,)
        The total u, the cases expected given each set's number, and the observed less those.
    odds, odds_slope, score : (periods,)
        m, m_a and C_a.
    """

    def __init__(self, sets: NegativeControls, log_risk: np.ndarray, baseline: np.ndarray) -> None:
        self.parts = sets.odds(sets.parts, log_risk, baseline)
        self.controls = sets.odds(sets.controls, log_risk, baseline)
        self.part = sets.parts.amount * self.parts.value
        self.denominator = sets.ties.at(self.part, self.parts.value[sets.members.case_part])
        self.expected = self.denominator.d_part * self.part
        self.residual = sets.members.part_cases - self.expected
        self.odds = sets.mean(self.controls.value)
        self.odds_slope = sets.mean(self.controls.first)
        self.score = sets.parts.periods(self.residual * self.parts.slope)


class NegativeEvaluation(Evaluation):
    """`NegativeControls` at the coefficients `coef` (columns,), with an imperfect test.

    It has a value, derivatives and expected cases, but no residuals for a sandwich.
    """

    def __init__(self, sets: NegativeControls, coef: np.ndarray) -> None:
        self._sets = sets
        log_risk = sets.rows @ coef
        self._log_risk = np.maximum(log_risk - log_risk.max(), _LEAST_LOG_RISK)
        periods = sets.pools.periods
        self._log_mean = np.log(sets.mean(np.exp(self._log_risk)[sets.controls.kind]))
        lowest, highest = sets.limits
        prevalence = (sets.positivity - lowest) / np.maximum(highest - lowest, 1e-12)
        start = special.logit(prevalence.clip(0, 1)) - self._log_mean
        self._baseline, self._interior = self._solve(self._to_positivity, start)
        if periods is not None:
            self._baseline, self._interior = self._solve(self._to_maximum, self._baseline)
        self._fitted = fitted = _AtBaselines(sets, self._log_risk, self._baseline)
        total = sets.members.part_cases @ np.log(fitted.parts.value) - fitted.denominator.value
        self.likelihood = sets
        if periods is not None:
            positivity = fitted.odds / (1 + fitted.odds)
            self.likelihood = replace(sets, positivity=positivity)
            total += periods.log_likelihood(positivity).sum()
        self.value = total / sets.dispersion

    def _solve(self, equation: _Equation, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each period's a, and whether it is strictly inside its range: (periods,).

        Newton's method steps within a bracket, and in the prevalence expit(a + log mean r), in
        which the positivity is nearly linear. The first steps are short, since far from the
        estimate C + B can have a second, lower maximum at an end.
        """
        low, high = -_END, _END - self._log_risk.min()
        baseline = start.clip(low, high)
        left, right = np.full(len(start), -np.inf), np.full(len(start), np.inf)
        longest = np.ones(len(start))
        for _ in range(_MOST_STEPS):
            log_odds = baseline + self._log_mean
            prevalence, rest = special.expit([log_odds, -log_odds])
            score, information = equation(baseline, prevalence)
            left, right = np.where(score > 0, [baseline, right], [left, baseline])
            step = score / np.maximum(information, 1e-200)
            up, down = np.log(np.maximum([1 + rest * step, 1 - prevalence * step], 1e-300))
            proposal = (baseline + np.clip(up - down, -longest, longest)).clip(low, high)
            longest = np.where(np.abs(up - down) > longest, _GROWTH * longest, longest)
            moving = np.abs(proposal - baseline) > _TOLERANCE
            outside = moving & ((proposal <= left) | (proposal >= right))
            proposal[outside] = (left[outside] + right[outside]) / 2
            baseline = proposal
            if not moving.any():
                break
        return baseline, (low < baseline) & (baseline < high)

    def _to_positivity(self, baseline: np.ndarray, _: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How far m / (1 + m) is short of the positivity, and its derivative by a."""
        sets = self._sets
        controls = sets.odds(sets.controls, self._log_risk, baseline)
        odds = sets.mean(controls.value)
        shortfall = (sets.positivity - (1 - sets.positivity) * odds) / (1 + odds)
        return shortfall, sets.mean(controls.first) / (1 + odds) ** 2

    def _to_maximum(
        self, baseline: np.ndarray, prevalence: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The score of C + B in a, and its information."""
        sets = self._sets
        at = _AtBaselines(sets, self._log_risk, baseline)
        by_set, slope = sets.pools.sets, at.parts.slope
        # The derivative of the expected cases by a, which is simple only with one case a set.
        if sets.members.part_cases.sum() == by_set.size:
            rise = at.expected * (slope - by_set(at.expected * slope)[by_set.codes])
        else:
            above = _AtBaselines(sets, self._log_risk, baseline + _DIFFERENCE)
            rise = (above.expected - at.expected) / _DIFFERENCE
        of_parts = rise * slope - at.residual * at.parts.bend
        first, second = self._of_tests(at.odds)
        score = at.score + first * at.odds_slope
        information = sets.parts.periods(of_parts) - second * at.odds_slope**2
        information -= first * sets.mean(at.controls.second)
        # The last term comes from stepping in the prevalence.
        return score, information + score * (1 - 2 * prevalence)

    def _of_tests(self, odds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """B_m and B_mm at these `odds` m: all (periods,)."""
        periods = self._sets.pools.periods
        assert periods is not None
        observed, n_tests = periods.positivity, periods.n_tests
        first = n_tests * (observed - (1 - observed) * odds) / (odds * (1 + odds))
        return first, n_tests * (1 / (1 + odds) ** 2 - observed / odds**2)

    def _over(self, values: np.ndarray, divisor: np.ndarray) -> np.ndarray:
        """A quotient in each period, which is 0 where a is at an end and stays there as b moves."""
        usable = self._interior & (divisor > 0)
        return np.divide(values.T, divisor, out=0.0 * values.T, where=usable).T

    @cached_property
    def _multiplier(self) -> np.ndarray:
        """L, for each entry of the controls and times its share: (entries,)."""
        controls = self._sets.controls
        multiplier = self._over(self._fitted.score, self._fitted.odds_slope)
        return multiplier[controls.periods.codes] * controls.amount

    @property
    def gradient(self) -> np.ndarray:
        sets, at = self._sets, self._fitted
        n_kinds = len(sets.rows)
        score = np.bincount(sets.parts.kind, at.residual * at.parts.slope, n_kinds)
        score -= np.bincount(sets.controls.kind, self._multiplier * at.controls.first, n_kinds)
        return score @ sets.rows / sets.dispersion

    def _response(self) -> np.ndarray:
        """da/db: (periods, columns).

        With `n_tests`, one central difference in all the periods at once gives C_ab and C_aa.
        """
        sets, at = self._sets, self._fitted
        rows = np.c_[sets.rows, np.ones(len(sets.rows))]  # the last column is that of a
        controls = rows[sets.controls.kind]
        # Without `n_tests` m is what stays the same as b moves, and with it the score in a.
        slopes = sets.mean(at.controls.first[:, None] * controls)
        if sets.pools.periods is not None:
            below, above = (
                _AtBaselines(sets, self._log_risk, self._baseline + side * _DIFFERENCE)
                for side in (-1, 1)
            )
            fall = below.residual * below.parts.slope - above.residual * above.parts.slope
            slopes *= -(self._of_tests(at.odds)[1] * at.odds_slope)[:, None]
            slopes += sets.parts.periods(fall[:, None] * rows[sets.parts.kind]) / (2 * _DIFFERENCE)
            bend = self._multiplier * at.controls.second
            slopes += sets.controls.periods(bend[:, None] * controls)
        return -self._over(slopes[:, :-1], slopes[:, -1])

    @cached_property
    def information(self) -> np.ndarray:
        sets, at = self._sets, self._fitted
        response = self._response()
        parts, controls = (
            sets.rows[tested.kind] + response[tested.periods.codes]
            for tested in (sets.parts, sets.controls)
        )
        jacobian = at.parts.first[:, None] * parts
        information = at.denominator.curvature(
            sets.parts.amount[:, None] * jacobian, lambda: jacobian[sets.members.case_part]
        )
        squares = at.expected * at.parts.slope**2 - at.residual * at.parts.bend
        information = information + parts.T * squares @ parts
        information += controls.T * (self._multiplier * at.controls.second) @ controls
        if sets.pools.periods is not None:
            change = sets.mean(at.controls.first[:, None] * controls)
            information -= change.T * (self._of_tests(at.odds)[1] * self._interior) @ change
        return information / sets.dispersion

    def expected(self) -> tuple[np.ndarray, np.ndarray]:
        true = self._fitted.expected * self._fitted.parts.true
        return true, self._fitted.expected - true
