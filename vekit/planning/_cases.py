"""The exact, event-driven design.

Given n cases in all, the number among the vaccinated is Binomial(n, theta), with

    theta = r (1 - VE) / (1 + r (1 - VE))

where r is the ratio of vaccinated to control exposure. The trial succeeds with at most c vaccinated
cases, where c is the largest count whose binomial distribution function at the null VE is at most
alpha. The size and the power are that function at c, under the null VE and the expected VE.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special, stats

from vekit.planning._inputs import within

MOST_CASES = 200_000


class CasesNeeded(NamedTuple):
    """An event-driven design. Each field is a number, or an array if the arguments were.

    Attributes
    ----------
    cases
        The fewest cases that reach the power.
    max_vaccinated
        The most of those that may be vaccinated for the trial to succeed.
    size, power
        The one-sided error rate and the power attained there.
    stable_cases
        The number from which every larger one has the power too. Power is not monotone.
    """

    cases: Any
    max_vaccinated: Any
    size: Any
    power: Any
    stable_cases: Any


def cases_needed(
    ve: ArrayLike,
    null_ve: ArrayLike,
    alpha: ArrayLike = 0.025,
    power: ArrayLike = 0.9,
    allocation_ratio: ArrayLike = 1,
) -> CasesNeeded:
    """The cases that an exact conditional test needs to show a VE above `null_ve`.

    Parameters
    ----------
    ve : float or array
        The VE expected.
    null_ve : float or array
        The VE to rule out. It is zero or negative for non-inferiority.
    alpha, power : float or array
        The one-sided level, and the power.
    allocation_ratio : float or array
        The ratio of vaccinated to control exposure.

    Examples
    --------
    >>> design = cases_needed(0.6, 0.3)
    >>> design.cases, design.max_vaccinated, design.stable_cases
    (154, 51, 160)
    """
    shares = vaccinated_shares(ve, null_ve, allocation_ratio)
    designs = np.vectorize(_design, otypes=[int, int, float, float, int])(
        *shares, within(alpha, "alpha", 0, 1), within(power, "power", 0, 1)
    )
    return CasesNeeded(*(field if field.ndim else field.item() for field in designs))


def vaccinated_shares(ve: Any, null_ve: Any, allocation_ratio: Any) -> list[np.ndarray]:
    """The share of cases who are vaccinated, as expected and under the null."""
    ve = within(ve, "ve", -np.inf, 1, closed=True)
    null_ve = within(null_ve, "null_ve", -np.inf, 1)
    if (ve <= null_ve).any():
        raise ValueError(f"The design is impossible: ve={ve} must be above null_ve={null_ve}.")
    ratio = within(allocation_ratio, "allocation_ratio", 0, np.inf)
    return [1 - 1 / (1 + ratio * (1 - value)) for value in (ve, null_ve)]


def _design(share: float, null: float, alpha: float, power: float) -> CasesNeeded:
    """From the vaccinated share of cases, as expected and under the null."""
    # The normal approximation bounds the search, which tries every number of cases.
    sds = np.sqrt([null * (1 - null), share * (1 - share)])
    approximate = (sds @ np.abs(special.ndtri([alpha, power])) / (null - share)) ** 2
    if approximate > MOST_CASES:
        raise ValueError(
            f"The design is impossible in practice: it needs about {approximate:,.0f} cases. Move "
            "ve and null_ve further apart."
        )
    # Discreteness costs a few cases' worth of the difference, and ends well within this range.
    cases = np.arange(1, int(1.5 * approximate + 30 / (null - share)))
    critical = stats.binom.ppf(alpha, cases, null)
    # The quantile is the first count to reach alpha, and usually passes it.
    critical -= stats.binom.cdf(critical, cases, null) > alpha
    attained = stats.binom.cdf(critical, cases, share)
    first = np.argmax(attained >= power)
    underpowered = cases[attained < power]
    size = stats.binom.cdf(critical[first], cases[first], null)
    return CasesNeeded(
        cases=cases[first],
        max_vaccinated=critical[first],
        size=size,
        power=attained[first],
        stable_cases=underpowered.max(initial=0) + 1,
    )
