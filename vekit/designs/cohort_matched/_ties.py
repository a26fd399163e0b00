"""The denominators of Cox's partial likelihood, for sets with tied cases.

Breslow (1974, Biometrics 30, 89-99) sets each case against the whole set. Efron (1977, Journal of
the American Statistical Association 72, 557-565) takes from the k-th of d the share k / d of the
cases' own risk, as if they had left in an unknown order.

The exact denominator of matched sets: the sum, over each choice of d members, of their product.

It is the chance that independent members with odds in proportion to their risks give d cases, times
a known factor (Chen and Liu 1997, Statistica Sinica 7, 875-892). With the odds scaled so that d
cases are expected, that chance is large, and a short Fourier sum gives it to rounding error. The
usual recursion overflows in sets of hundreds, and cannot take members who are alike all at once.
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
_CENTRED = 0.5  # the cases expected may be this far from those seen
_CENTRING_ROUNDS, _LONGEST_STEP = 100, 4.0


class Denominator(Protocol):
    """The log of the denominators, with its derivatives by the parts' and the cases' risks."""

    value: float
    on_parts: np.ndarray
    on_cases: np.ndarray

    def curvature(self, parts: np.ndarray, cases: Callable[[], np.ndarray]) -> np.ndarray:
        """Its second derivatives by those risks, carried through their derivatives."""


class Ties(Protocol):
    def at(self, part: np.ndarray, case: np.ndarray) -> Denominator: ...


@dataclass(frozen=True)
class Approximate:
    """Each of a set's `terms` has a `weight`, and leaves out a `fraction` of its cases' risk.

    `parts` and `cases` add up by set, and each of the cases stands for a `count`.
    """

    parts: Grouping
    cases: Grouping
    count: np.ndarray
    terms: Grouping
    weight: np.ndarray
    fraction: np.ndarray
    tied: bool

    @classmethod
    def of(cls, parts: Grouping, case_part: np.ndarray, count: np.ndarray, efron: bool) -> Self:
        cases = Grouping(parts.codes[case_part], parts.size)
        events = cases(count)
        number = np.minimum(np.ceil(events - 1e-9), _MOST_TERMS if efron else 1).astype(np.intp)
        codes = np.repeat(np.arange(parts.size), number)
        rank = np.arange(len(codes)) - (np.cumsum(number) - number)[codes]
        fraction = efron * np.maximum((rank + 0.5) / number[codes] - 0.5 / events[codes], 0)
        terms, weight = Grouping(codes, parts.size), events[codes] / number[codes]
        return cls(parts, cases, count, terms, weight, fraction, bool(fraction.any()))

    def at(self, part: np.ndarray, case: np.ndarray) -> "Terms":
        return Terms(self, part, case)


class Terms:
    """`hazard` is each set's step of the baseline, and `spared` what its cases do not meet."""

    def __init__(self, ties: Approximate, part: np.ndarray, case: np.ndarray) -> None:
        self._ties, at = ties, ties.terms.codes
        whole, own = ties.parts(part), ties.cases(ties.count * case)
        self._left = whole[at] - ties.fraction * np.minimum(own, whole)[at]
        self.value = float(ties.weight @ np.log(self._left))
        step = ties.weight / self._left
        self.hazard, self.spared = ties.terms(step), ties.terms(step * ties.fraction)
        self.on_parts = self.hazard[ties.parts.codes]
        self.on_cases = -ties.count * self.spared[ties.cases.codes]

    def squares(self) -> list[np.ndarray]:
        """Each set's sums of weight / left², times the fraction to the power 0, 1 and 2."""
        ties, square = self._ties, self._ties.weight / self._left**2
        return [ties.terms(square * factor) for factor in (1, ties.fraction, ties.fraction**2)]

    def curvature(self, parts: np.ndarray, cases: Callable[[], np.ndarray]) -> np.ndarray:
        ties, (plain, once, twice) = self._ties, self.squares()
        whole = ties.parts(parts)
        found = whole.T * plain @ whole
        if ties.tied:
            own = ties.cases(ties.count[:, None] * cases())
            cross = whole.T * once @ own
            found += own.T * twice @ own - cross - cross.T
        return -found


@dataclass(frozen=True)
class _Sets:
    """Sets that are summed over one odd number of `frequencies`. Each is a run of the `parts`."""

    parts: np.ndarray
    starts: np.ndarray
    codes: np.ndarray
    people: np.ndarray
    events: np.ndarray
    frequencies: int

    def total(self, values: np.ndarray) -> np.ndarray:
        return np.add.reduceat(values, self.starts, axis=0)


@dataclass(frozen=True)
class Exact:
    """Sets with a `single` case need no more than Breslow's form."""

    single: Approximate
    several: tuple[_Sets, ...]

    @classmethod
    def of(
        cls, sets: Grouping, people: np.ndarray, case_part: np.ndarray, count: np.ndarray
    ) -> Self:
        """Each part is so many `people` who are alike. Every set has both cases and controls."""
        events = np.bincount(sets.codes[case_part], count, sets.size)
        single = Approximate.of(
            sets, case_part, count * (events[sets.codes[case_part]] == 1), False
        )
        size = sets(people)
        # Either no other count can be taken for d, or Bernstein's bound puts those below 1e-14.
        needed = np.minimum(
            np.maximum(events, size - events) + 1, 22 + 8 * np.sqrt(events * (1 - events / size))
        )
        # Rounded up to a few odd numbers, so that sets share batches.
        rounded = 2 ** np.ceil(np.log2(np.maximum(needed + 1, 8))).astype(int) - 1
        frequencies = np.where(events > 1, rounded, 0)
        return cls(single, tuple(_batches(sets.codes, frequencies, people, events)))

    def at(self, part: np.ndarray, case: np.ndarray) -> "_Denominator":
        return _Denominator(self, part, case)


def _batches(
    codes: np.ndarray, frequencies: np.ndarray, people: np.ndarray, events: np.ndarray
) -> Iterator[_Sets]:
    order = np.argsort(codes, kind="stable")
    for number in np.unique(frequencies[frequencies > 0]):
        chosen = order[frequencies[codes[order]] == number]
        starts = np.flatnonzero(np.diff(codes[chosen], prepend=-1))
        for parts in np.split(chosen, starts[1:][np.diff(starts * number // _AT_ONCE) > 0]):
            sets, first, place = np.unique(codes[parts], return_index=True, return_inverse=True)
            yield _Sets(parts, first, place, people[parts], events[sets], int(number))


class _Denominator:
    def __init__(self, exact: Exact, part: np.ndarray, case: np.ndarray) -> None:
        self._single, self._part = exact.single.at(part, case), part
        self.value, self.on_cases = self._single.value, self._single.on_cases
        self.on_parts = self._single.on_parts.copy()
        self._centred = []
        for sets in exact.several:
            log_risk = np.log(part[sets.parts] / sets.people)
            shift = _centring(sets, log_risk)
            log_odds = log_risk + shift[sets.codes]
            chance, weight, tilted = _spectrum(sets, log_odds)
            self.value += sets.people @ np.logaddexp(0, log_odds) - sets.events @ shift
            self.value += np.log(chance).sum()
            expected = sets.people * (weight[sets.codes] * tilted).real.sum(axis=1)
            self.on_parts[sets.parts] = expected / part[sets.parts]
            self._centred.append((sets, log_odds))

    def curvature(self, parts: np.ndarray, cases: Callable[[], np.ndarray]) -> np.ndarray:
        """The covariance of the cases' sum of log derivatives, less each member's own square."""
        found = self._single.curvature(parts, cases)
        for sets, log_odds in self._centred:
            _, weight, tilted = _spectrum(sets, log_odds)
            rows = parts[sets.parts] / self._part[sets.parts, None]
            squares = sets.people * (weight[sets.codes] * tilted**2).real.sum(axis=1)
            tilted *= sets.people[:, None]
            means = np.stack([sets.total(tilted * column[:, None]) for column in rows.T], axis=2)
            means -= (weight[:, :, None] * means).real.sum(axis=1, keepdims=True)
            means = means.reshape(-1, rows.shape[1])
            found += (means.T * weight.ravel() @ means).real - rows.T * squares @ rows
        return found


def _centring(sets: _Sets, log_risk: np.ndarray) -> np.ndarray:
    """Log factors that give odds under which each set expects about as many cases as it has."""
    size, mean = sets.total(sets.people), sets.total(sets.people * np.exp(log_risk))
    shift = special.logit(sets.events / size) - np.log(mean / size)
    for _ in range(_CENTRING_ROUNDS):
        chance = special.expit(log_risk + shift[sets.codes])
        short = sets.events - sets.total(sets.people * chance)
        if (np.abs(short) < _CENTRED).all():
            break
        slope = np.maximum(sets.total(sets.people * chance * (1 - chance)), 1e-12)
        # The limits are unequal, so that two long steps cannot undo each other.
        step = np.clip(short / slope, -_LONGEST_STEP / 2.3, _LONGEST_STEP)
        shift += np.where(np.abs(short) < _CENTRED, 0, step)
    return shift


def _spectrum(sets: _Sets, log_odds: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each set's chance of its cases, the frequencies' shares in it, and the members' chances.

    Half the frequencies are the conjugates of the others, so real parts are to be taken.
    """
    angle = 2 * np.pi * np.arange(sets.frequencies // 2 + 1) / sets.frequencies
    case = special.expit(log_odds)[:, None] * np.exp(1j * angle)
    either = special.expit(-log_odds)[:, None] + case
    powers, alike = either.copy(), sets.people > 1
    powers[alike] **= sets.people[alike, None]
    terms = np.multiply.reduceat(powers, sets.starts) * np.exp(-1j * np.outer(sets.events, angle))
    terms[:, 1:] *= 2
    total = terms.real.sum(axis=1)
    return total / sets.frequencies, terms / total[:, None], case / either
