"""Periods whose positivity is too low for their cases, beside the other periods'.

If such a positivity comes from few tests, most of its cases are true, and they would rule out all
but the best specificities. Who was vaccinated plays no part in finding them, so setting their cases
aside biases nothing.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from vekit._codes import add_up
from vekit._findings import Caution, Finding
from vekit._messages import first_few
from vekit.tables._groups import group_rows

_DOUBLE = np.log(2)  # the least by which a period stands out, in its tests or its positivity
_WIDE_GAP = 3  # times the usual gap between one log positivity and the next
_LEAST_SHARE = 1e-6  # stands for a positivity of 0
_MOST_CASES = 1 / 3  # periods with more of them are a large group, such as a region


@dataclass(frozen=True)
class Outlying:
    """The rows that are `marked`, and their `positivity`.

    Those that are `alone` in their stratum may as well be a large group. They are only named.
    """

    marked: np.ndarray
    positivity: np.ndarray
    alone: np.ndarray

    @classmethod
    def among(
        cls, stratum: np.ndarray, positivity: np.ndarray, cases: np.ndarray, length: np.ndarray
    ) -> Self | None:
        """Rows with one positivity are one period, whose tests would grow with their `length`."""
        shares, period = np.unique(positivity.round(9), return_inverse=True)
        total, typical = add_up(stratum, [cases, positivity * length])
        scaled = length * (total / np.maximum(typical, 1e-300))[stratum]
        first = group_rows([stratum, period], len(period))[1]
        single = np.bincount(stratum[first])[stratum] == 1
        cases, scaled, length, others = add_up(period, [cases, scaled, length, ~single])
        far = _too_low(shares, cases, scaled) & (others > 0)
        alone = _too_low(shares, cases, length) & (others == 0)
        return cls(far[period], shares[far], shares[alone]) if (far | alone).any() else None

    def warnings(self, left_out: bool = False) -> list[Finding]:
        fate = "are left out" if left_out else "count for VE, but not as evidence about the test"
        effects = (
            (self.positivity, f"Its cases {fate}. It still speaks for a high specificity"),
            (self.alone, "It is a stratum's only one, and can decide the specificity for all"),
        )
        return [
            Caution(
                f"A positivity of {first_few(shares.round(5))} is far lower than in other periods "
                f"with as many cases, as when it comes from few tests. {effect}: check it, or give "
                "it for a longer period."
            )
            for shares, effect in effects
            if len(shares)
        ]


def _too_low(shares: np.ndarray, cases: np.ndarray, size: np.ndarray) -> np.ndarray:
    """The sorted `shares` that are low, and imply more tests than chance explains.

    Where testing itself varies widely, so does Tukey's fence. Less is therefore asked of the shares
    that lie far below all the others.
    """
    if not (seen := cases * size > 0).any():
        return seen
    shares, cases, size = shares[seen].clip(_LEAST_SHARE), cases[seen], size[seen]
    lower, _, upper = _quartiles(np.log(cases / shares / size), size)
    least = np.log(np.maximum(cases - np.sqrt(cases), 1e-9) / shares / size)
    beyond = least > upper + max(1.5 * (upper - lower), _DOUBLE)
    beyond &= cases @ beyond < _MOST_CASES * cases.sum()
    low = shares <= _quartiles(shares, size)[1]
    seen[seen] = (low & beyond) | (_apart(shares, size) & (least > lower + _DOUBLE))
    return seen


def _apart(shares: np.ndarray, size: np.ndarray) -> np.ndarray:
    """Those below a wide gap, in the lowest quarter."""
    gaps = np.append(np.diff(np.log(shares)), 0)
    wide = gaps > max(_WIDE_GAP * np.median(gaps), _DOUBLE)
    wide &= np.cumsum(size) < (0.25 - 1e-9) * size.sum()
    return np.cumsum(wide[::-1])[::-1] > 0


def _quartiles(values: np.ndarray, weight: np.ndarray) -> np.ndarray:
    order = np.argsort(values)
    below = np.cumsum(weight[order]) / weight.sum()
    # Equal weights put a quartile on a step, where rounding must not choose the side.
    return values[order][np.searchsorted(below, [0.25 - 1e-9, 0.5 + 1e-9, 0.75 + 1e-9])]
