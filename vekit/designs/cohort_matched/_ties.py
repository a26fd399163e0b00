"""The denominators of Cox's partial likelihood, for sets with tied cases.

Breslow (1974, Biometrics 30, 89-99) sets each case against the whole set. Efron (1977, Journal of
the American Statistical Association 72, 557-565) takes from the k-th of d the share k / d of the
cases' own risk, as if they had left in an unknown order.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from vekit.designs.cohort_matched._members import Grouping

# A set with more cases has its sum taken by the midpoint rule, with an error of about 1e-8.
_MOST_TERMS = 2048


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
