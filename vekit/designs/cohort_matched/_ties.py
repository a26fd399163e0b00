"""The denominator D of a set's likelihood, for any number d of tied cases.

Let u_i be the observed risks of the set's members, S their sum, and T their sum over its cases.

Cox's partial likelihood
------------------------
Breslow (1974, Biometrics 30, 89-99) sets each case against the whole set. Efron (1977, Journal of
the American Statistical Association 72, 557-565) removes the cases' risk by degrees, as if they had
left in an unknown order:

    Breslow:  log D = d log S
    Efron:    log D = sum_{k = 0}^{d - 1} log(S - (k / d) T)

Both are computed as a sum of m terms, which also serves a d that is fractional or very large:

    log D = (d / m) sum_{k = 0}^{m - 1} log(S - a_k T).

Breslow's has m = 1 and a_0 = 0. Efron's has m = ceil(d), up to `_MOST_TERMS`, and
a_k = max((k + 1/2) / m - 1 / (2 d), 0), which is k / d when m = d.

With probability weights, S and T are weighted sums, and the factor d / m becomes the cases' total
weight over m. In m and a_k, d still counts the people, as in R's survival.

The exact conditional likelihood
--------------------------------
For matched sets, D is a sum over every choice C of d members:

    D = sum_C prod_{i in C} u_i.

Let each member be a case independently, with odds c u_i and so with probability
p_i = c u_i / (1 + c u_i), and let N be the number of cases. For any c > 0 (Chen and Liu 1997,
Statistica Sinica 7, 875-892),

    log D = log P(N = d) + sum_i log(1 + c u_i) - d log c.

With c chosen so that about d cases are expected, P(N = d) is large, and a short Fourier sum over
the K angles w = 2 pi k / K gives it to rounding error. With j for the imaginary unit,

    P(N = d) = (1 / K) sum_w exp(-j w d) prod_i (1 - p_i + p_i exp(j w)).

The usual recursion overflows in sets of hundreds, and cannot take identical members all at once.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np
from scipy import special

from vekit.designs.cohort_matched._members import Grouping

# A set with more cases has its sum taken by the midpoint rule, with an error of about 1e-8.
_MOST_TERMS = 2048
_AT_ONCE = 1 << 18  # members times frequencies
_CENTRED = 0.5  # the cases expected may be this far from those observed
_CENTRING_ROUNDS, _LONGEST_STEP = 100, 4.0


class Denominator(Protocol):
    """The sum of log D over the sets, as its `value`, with its derivatives by the observed risks.

    `d_part` (parts,) is the derivative by each part's total risk, and `d_case` (cases,) is that by
    the cases' risks with those totals held fixed.
    """

    value: float
    d_part: np.ndarray
    d_case: np.ndarray

    def curvature(self, parts: np.ndarray, cases: Callable[[], np.ndarray]) -> np.ndarray:
        """J' H J, of shape (columns, columns), where H is the Hessian of `value` in the risks.

        The Jacobian J is `parts` (parts, columns) above `cases()` (cases, columns). The second is
        computed only if ties need it.
        """


class Ties(Protocol):
    """A form of the denominator, to evaluate at the risks `part` (parts,) and `case` (cases,)."""

    def at(self, part: np.ndarray, case: np.ndarray) -> Denominator: ...


@dataclass(frozen=True)
class ApproximateTies:
    """Breslow's or Efron's form.

    Attributes
    ----------
    parts, cases, terms : Grouping
        Sum the parts, the cases and the terms of log D by set.
    count : (cases,)
        The number of cases that each entry stands for.
    weight, fraction : (terms,)
        Each term's d / m and a_k.
    tied : bool
        Whether any fraction is above 0, so that T matters.
    """

    parts: Grouping
    cases: Grouping
    count: np.ndarray
    terms: Grouping
    weight: np.ndarray
    fraction: np.ndarray
    tied: bool

    @classmethod
    def of(
        cls,
        parts: Grouping,
        case_part: np.ndarray,
        count: np.ndarray,
        efron: bool,
        people: np.ndarray | None = None,
    ) -> Self:
        """If `count` has probability weights, `people` (sets,) are the cases without them."""
        cases = Grouping(parts.codes[case_part], parts.size)
        events = cases(count)
        people = events if people is None else people
        n_terms = np.minimum(np.ceil(people - 1e-9), _MOST_TERMS if efron else 1).astype(np.intp)
        codes = np.repeat(np.arange(parts.size), n_terms)
        rank = np.arange(len(codes)) - (np.cumsum(n_terms) - n_terms)[codes]
        fraction = np.zeros(len(codes))
        if efron:
            fraction = np.maximum((rank + 0.5) / n_terms[codes] - 0.5 / people[codes], 0)
        terms = Grouping(codes, parts.size)
        weight = events[codes] / n_terms[codes]
        return cls(parts, cases, count, terms, weight, fraction, bool(fraction.any()))

    def at(self, part: np.ndarray, case: np.ndarray) -> "ApproximateDenominator":
        return ApproximateDenominator(self, part, case)


class ApproximateDenominator:
    """The `Denominator` of Breslow's or Efron's form.

    Attributes
    ----------
    hazard : (sets,)
        The increment of the cumulative baseline hazard, (d / m) sum_k 1 / (S - a_k T).
    tie_correction : (sets,)
        How much less of that increment the set's own cases are exposed to: the same sum, with each
        term times a_k.
    """

    def __init__(self, ties: ApproximateTies, part: np.ndarray, case: np.ndarray) -> None:
        self._ties = ties
        term_set = ties.terms.codes
        set_risk = ties.parts(part)
        case_risk = ties.cases(ties.count * case)
        self._remaining = (
            set_risk[term_set] - ties.fraction * np.minimum(case_risk, set_risk)[term_set]
        )
        self.value = float(ties.weight @ np.log(self._remaining))
        increment = ties.weight / self._remaining
        self.hazard = ties.terms(increment)
        self.tie_correction = ties.terms(increment * ties.fraction)
        self.d_part = self.hazard[ties.parts.codes]
        self.d_case = -ties.count * self.tie_correction[ties.cases.codes]

    def second_order_sums(self) -> list[np.ndarray]:
        """(d / m) sum_k a_k^n / (S - a_k T)^2 for n = 0, 1 and 2, each of shape (sets,)."""
        ties = self._ties
        square = ties.weight / self._remaining**2
        return [ties.terms(square * factor) for factor in (1, ties.fraction, ties.fraction**2)]

    def curvature(self, parts: np.ndarray, cases: Callable[[], np.ndarray]) -> np.ndarray:
        ties = self._ties
        sum0, sum1, sum2 = self.second_order_sums()
        set_jacobian = ties.parts(parts)
        products = set_jacobian.T * sum0 @ set_jacobian
        if ties.tied:
            case_jacobian = ties.cases(ties.count[:, None] * cases())
            cross = set_jacobian.T * sum1 @ case_jacobian
            products += case_jacobian.T * sum2 @ case_jacobian - cross - cross.T
        return -products


@dataclass(frozen=True)
class _FourierBatch:
    """Matched sets whose Fourier sums have the same odd number K of `frequencies`.

    Attributes
    ----------
    parts, codes, people : (the batch's parts,)
        Sorted by set: each part's index in the stratum, its set within the batch, and its size.
    starts, events : (the batch's sets,)
        Where each set's run of parts begins, and its number of cases.
    """

    parts: np.ndarray
    starts: np.ndarray
    codes: np.ndarray
    people: np.ndarray
    events: np.ndarray
    frequencies: int

    def total(self, values: np.ndarray) -> np.ndarray:
        """Sums by set, along a first axis of the batch's parts."""
        return np.add.reduceat(values, self.starts, axis=0)


@dataclass(frozen=True)
class ExactTies:
    """The exact form. It equals Breslow's in the sets with a `single` case, which use that."""

    single: ApproximateTies
    several: tuple[_FourierBatch, ...]

    @classmethod
    def of(
        cls, sets: Grouping, people: np.ndarray, case_part: np.ndarray, count: np.ndarray
    ) -> Self:
        """Each part is `people` (parts,) identical members. Every set has cases and controls."""
        events = np.bincount(sets.codes[case_part], count, sets.size)
        single = ApproximateTies.of(
            sets, case_part, count * (events[sets.codes[case_part]] == 1), efron=False
        )
        size = sets(people)
        # A sum over K frequencies adds in the probabilities of d - K and d + K cases. Either those
        # counts are impossible, or Bernstein's inequality puts their probabilities below 1e-14.
        needed = np.minimum(
            np.maximum(events, size - events) + 1, 22 + 8 * np.sqrt(events * (1 - events / size))
        )
        # Rounded up to a few odd numbers, so that sets share batches.
        rounded = 2 ** np.ceil(np.log2(np.maximum(needed + 1, 8))).astype(int) - 1
        frequencies = np.where(events > 1, rounded, 0)
        return cls(single, tuple(_batches(sets.codes, frequencies, people, events)))

    def at(self, part: np.ndarray, case: np.ndarray) -> "_ExactDenominator":
        return _ExactDenominator(self, part, case)


def _batches(
    codes: np.ndarray, frequencies: np.ndarray, people: np.ndarray, events: np.ndarray
) -> Iterator[_FourierBatch]:
    """`codes` (the set) and `people` have shape (parts,), and the other two (sets,)."""
    order = np.argsort(codes, kind="stable")
    for n_frequencies in np.unique(frequencies[frequencies > 0]):
        chosen = order[frequencies[codes[order]] == n_frequencies]
        starts = np.flatnonzero(np.diff(codes[chosen], prepend=-1))
        for parts in np.split(chosen, starts[1:][np.diff(starts * n_frequencies // _AT_ONCE) > 0]):
            sets, first, place = np.unique(codes[parts], return_index=True, return_inverse=True)
            yield _FourierBatch(
                parts, first, place, people[parts], events[sets], int(n_frequencies)
            )


class _ExactDenominator:
    """The `Denominator` of the exact form. A part's derivative is its expected cases / its risk."""

    def __init__(self, exact: ExactTies, part: np.ndarray, case: np.ndarray) -> None:
        self._single = exact.single.at(part, case)
        self._part = part
        self.value, self.d_case = self._single.value, self._single.d_case
        self.d_part = self._single.d_part.copy()
        self._centred = []
        for sets in exact.several:
            log_risk = np.log(part[sets.parts] / sets.people)
            shift = _centring(sets, log_risk)
            log_odds = log_risk + shift[sets.codes]
            probability, weight, tilted = _spectrum(sets, log_odds)
            self.value += sets.people @ np.logaddexp(0, log_odds) - sets.events @ shift
            self.value += np.log(probability).sum()
            expected = sets.people * (weight[sets.codes] * tilted).real.sum(axis=1)
            self.d_part[sets.parts] = expected / part[sets.parts]
            self._centred.append((sets, log_odds))

    def curvature(self, parts: np.ndarray, cases: Callable[[], np.ndarray]) -> np.ndarray:
        """The conditional covariance of the sum of d log u over the cases, less its squares' mean.

        That mean is of the sum of (d log u)(d log u)' over the cases, given their number.
        """
        curvature = self._single.curvature(parts, cases)
        for sets, log_odds in self._centred:
            _, weight, tilted = _spectrum(sets, log_odds)
            rows = parts[sets.parts] / self._part[sets.parts, None]
            squares = sets.people * (weight[sets.codes] * tilted**2).real.sum(axis=1)
            tilted *= sets.people[:, None]
            means = np.stack([sets.total(tilted * column[:, None]) for column in rows.T], axis=2)
            means -= (weight[:, :, None] * means).real.sum(axis=1, keepdims=True)
            means = means.reshape(-1, rows.shape[1])
            curvature += (means.T * weight.ravel() @ means).real - rows.T * squares @ rows
        return curvature


def _centring(sets: _FourierBatch, log_risk: np.ndarray) -> np.ndarray:
    """Each set's log c, at which it expects about as many cases as it has.

    `log_risk` is that of one member of each part. These Newton steps solve all the sets at once,
    which SciPy's scalar root finders cannot.
    """
    size = sets.total(sets.people)
    set_risk = sets.total(sets.people * np.exp(log_risk))
    shift = special.logit(sets.events / size) - np.log(set_risk / size)
    for _ in range(_CENTRING_ROUNDS):
        probability = special.expit(log_risk + shift[sets.codes])
        shortfall = sets.events - sets.total(sets.people * probability)
        if (np.abs(shortfall) < _CENTRED).all():
            break
        slope = np.maximum(sets.total(sets.people * probability * (1 - probability)), 1e-12)
        # The limits are unequal, so that two long steps cannot undo each other.
        step = np.clip(shortfall / slope, -_LONGEST_STEP / 2.3, _LONGEST_STEP)
        shift += np.where(np.abs(shortfall) < _CENTRED, 0, step)
    return shift


def _spectrum(
    sets: _FourierBatch, log_odds: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The Fourier sum, from each part's log(c u).

    Half the frequencies are conjugates of the others and are left out, so callers take real parts.

    Returns
    -------
    probability : (sets,)
        P(N = d).
    weight : complex (sets, frequencies)
        Each frequency's share of that probability.
    tilted : complex (parts, frequencies)
        p exp(j w) / (1 - p + p exp(j w)). Its weighted sum is a member's probability of being a
        case, given N = d.
    """
    angle = 2 * np.pi * np.arange(sets.frequencies // 2 + 1) / sets.frequencies
    case = special.expit(log_odds)[:, None] * np.exp(1j * angle)
    characteristic = special.expit(-log_odds)[:, None] + case
    powers = characteristic.copy()
    alike = sets.people > 1
    powers[alike] **= sets.people[alike, None]
    terms = np.multiply.reduceat(powers, sets.starts) * np.exp(-1j * np.outer(sets.events, angle))
    terms[:, 1:] *= 2
    total = terms.real.sum(axis=1)
    return total / sets.frequencies, terms / total[:, None], case / characteristic
