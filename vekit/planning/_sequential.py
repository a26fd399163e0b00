"""Exact group-sequential designs, which look at the split of cases several times.

Between looks, the vaccinated among m new cases are Binomial(m, theta), where theta is the
vaccinated share of `_cases`. Convolving those increments, and removing the paths that have stopped,
gives the size and the power exactly. The trial stops when the vaccinated cases are at most a look's
bound.

A spending rule takes the largest bound that keeps the cumulative size within a(t), where t is the
share of the final cases. The functions are those of Lan and DeMets (1983, Biometrika 70, 659-663):

    O'Brien-Fleming   a(t) = 2 Phi(Phi^-1(alpha / 2) / sqrt(t))
    Pocock            a(t) = alpha log(1 + (e - 1) t)

A Bayesian rule has a Beta(a, b) prior on theta. With v vaccinated among n cases, it stops if
P(theta < null theta) under the posterior Beta(a + v, b + n - v) is above the look's threshold.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from vekit._findings import Code, warn
from vekit._messages import first_few
from vekit.accuracy._priors import Beta, is_number
from vekit.planning._cases import MOST_CASES, vaccinated_shares
from vekit.planning._inputs import within

_SPENDING: dict[str, Callable[[np.ndarray, float], np.ndarray]] = {
    "obrien-fleming": lambda t, alpha: 2 * special.ndtr(special.ndtri(alpha / 2) / np.sqrt(t)),
    "pocock": lambda t, alpha: alpha * np.log1p((np.e - 1) * t),
}
_ROUNDING = 1 + 1e-12

# Gives a look's bound, or -1 for none, from the look's number and the cumulative size that each
# bound from 0 to its number of cases would have.
_Rule = Callable[[int, np.ndarray], int]

USELESS_LOOK = Code(
    "useless_look",
    meaning="The trial cannot stop for efficacy at one of its analyses, whatever the data show "
    "there.",
    rule="At a look of `sequential_design`, no count of vaccinated cases meets the rule, or "
    "every count that does would have stopped the trial at an earlier look.",
    action="Drop that look, space the looks further apart, or allow more of the error to be "
    "spent by then.",
)
SIZE_ABOVE_ALPHA = Code(
    "size_above_alpha",
    meaning="A vaccine whose VE is only `null_ve` would be declared a success more often than "
    "`alpha` allows.",
    rule="The exact one-sided type I error of `sequential_design`, over all its looks, is above "
    "`alpha`. Only a Bayesian rule can do that.",
    action="Raise `thresholds` until the last `size` is at most `alpha`, or use a spending "
    "function.",
)


def sequential_design(
    looks: Sequence[int],
    ve: float,
    null_ve: float,
    alpha: float = 0.025,
    allocation_ratio: float = 1,
    spending: str | Callable[[float], float] = "obrien-fleming",
    prior: Beta | None = None,
    thresholds: float | Sequence[float] | None = None,
) -> pd.DataFrame:
    """The bounds, size and power of a trial that may stop early to show a VE above `null_ve`.

    Parameters
    ----------
    looks : sequence of int
        The total number of cases at each analysis, the final one included.
    ve, null_ve : float
        The VE expected, and the VE to rule out.
    alpha : float
        The one-sided level. A Bayesian rule is not bound by it, and warns if its size is larger.
    allocation_ratio : float
        The ratio of vaccinated to control exposure.
    spending : {"obrien-fleming", "pocock"} or callable
        A function gives the cumulative alpha that may be spent by a share of the final cases.
    prior : Beta, optional
        For a Bayesian rule in place of `spending`: the prior on the vaccinated share of cases.
    thresholds : float or sequence of float, optional
        With `prior`: the trial stops at a look if P(VE > `null_ve`) is above its threshold.

    Returns
    -------
    DataFrame
        A row for each look: ``cases``, the ``max_vaccinated`` of them with which the trial stops,
        and the cumulative ``size`` and ``power``. Where no count can stop the trial,
        ``max_vaccinated`` is missing, with a warning.

    Examples
    --------
    >>> design = sequential_design([53, 106, 151], ve=0.6, null_ve=0.3)
    >>> design["max_vaccinated"].tolist(), design["size"].round(6).tolist()
    ([9, 30, 49], [0.00015, 0.004187, 0.018349])
    """
    cases = _checked_looks(looks)
    numbers = {"ve": ve, "null_ve": null_ve, "alpha": alpha, "allocation_ratio": allocation_ratio}
    for name, value in numbers.items():
        if not is_number(value):
            raise ValueError(f"{name} must be one number; got {value!r}.")
    within(alpha, "alpha", 0, 0.5)
    share, null = map(float, vaccinated_shares(ve, null_ve, allocation_ratio))
    if prior is None and thresholds is None:
        rule = _spending_rule(_spent(spending, cases / cases[-1], alpha))
    elif spending != "obrien-fleming":
        raise ValueError("spending has no effect on a Bayesian rule. Give one or the other.")
    else:
        rule = _bayesian_rule(prior, thresholds, cases, null)
    design = _operating_characteristics(cases, rule, null, share)
    if (idle := design["max_vaccinated"].isna()).any():
        when = first_few(design["cases"][idle])
        warn(
            USELESS_LOOK,
            f"No count of vaccinated cases can stop the trial at {when} cases, so max_vaccinated "
            "is missing there: none qualifies, or those that do have stopped it already. If that "
            "is not meant, space the looks further apart, or allow more error by then.",
        )
    if (size := design["size"].iloc[-1]) > alpha * _ROUNDING:
        warn(
            SIZE_ABOVE_ALPHA,
            f"This rule has a size of {size:.4g}, above alpha={alpha:g}. Raise its thresholds.",
        )
    return design


def _checked_looks(looks: Any) -> np.ndarray:
    values = list(looks) if np.ndim(looks) == 1 else []
    if not values or not all(is_number(n) and 1 <= n <= MOST_CASES and n % 1 == 0 for n in values):
        raise ValueError(
            f"looks must list whole numbers of cases, from 1 to {MOST_CASES:,}, such as "
            f"[53, 106, 151]; got {looks!r}."
        )
    cases = np.array(values, int)
    if (np.diff(cases) <= 0).any():
        raise ValueError(
            f"looks must increase, since each is the total of cases so far; got {looks!r}."
        )
    return cases


def _spent(spending: Any, shares: np.ndarray, alpha: float) -> np.ndarray:
    """The cumulative alpha at each look, from its share of the final cases: shape (looks,)."""
    if isinstance(spending, str) and spending in _SPENDING:
        return _SPENDING[spending](shares, alpha)
    if not callable(spending):
        raise ValueError(
            f"spending must be {first_few(_SPENDING)} or a function; got {spending!r}."
        )
    try:
        spent = np.array([float(spending(share)) for share in shares.tolist()])
    except TypeError as error:
        raise ValueError(
            f"spending must take one share of the cases, and return one number: {error}"
        ) from error
    shown = f"At the looks it gives {first_few((f'{value:.9g}' for value in spent), 12, False)}."
    if np.isnan(spent).any():
        raise ValueError(f"spending must return a number for every share up to 1. {shown}")
    if not (spent[0] >= 0 and (np.diff(spent) >= 0).all()):
        raise ValueError(f"spending must be cumulative, so it cannot fall or be negative. {shown}")
    if spent[-1] > alpha * _ROUNDING:
        raise ValueError(f"spending passes alpha={alpha:g}. {shown} Scale it, or raise alpha.")
    return spent


def _spending_rule(spent: np.ndarray) -> _Rule:
    def rule(look: int, sizes: np.ndarray) -> int:
        if spent[look] <= 0:  # a size that has underflowed to zero must not qualify
            return -1
        return int((sizes <= spent[look] * _ROUNDING).sum()) - 1

    return rule


def _bayesian_rule(prior: Any, thresholds: Any, cases: np.ndarray, null: float) -> _Rule:
    if not isinstance(prior, Beta) or (prior.low, prior.high) != (0, 1) or thresholds is None:
        raise ValueError(
            "A Bayesian rule needs both a prior, a Beta on [0, 1], and thresholds; got "
            f"prior={prior!r} and thresholds={thresholds!r}."
        )
    levels = within(thresholds, "thresholds", 0, 1, closed=True)
    if levels.shape not in ((), cases.shape):
        raise ValueError(
            f"Give one threshold, or one for each of the {len(cases)} looks; got {thresholds!r}."
        )
    levels = np.broadcast_to(levels, cases.shape)

    def rule(look: int, sizes: np.ndarray) -> int:
        vaccinated = np.arange(cases[look] + 1)
        posterior = special.betainc(prior.a + vaccinated, prior.b + cases[look] - vaccinated, null)
        return int((posterior > levels[look]).sum()) - 1

    return rule


def _operating_characteristics(
    cases: np.ndarray, rule: _Rule, null: float, expected: float
) -> pd.DataFrame:
    """Each look's bound, size and power, from the vaccinated share under the two hypotheses.

    `continuing` has shape (2, cases so far + 1): the probability of each count of vaccinated cases
    with no stop yet, under the null and as expected. `stopped` has shape (2,).
    """
    shares = np.array([[null], [expected]])
    continuing = np.ones((2, 1))
    stopped = np.zeros(2)
    highest = -1
    rows = []
    for look, new_cases in enumerate(np.diff(cases, prepend=0)):
        increments = stats.binom.pmf(np.arange(new_cases + 1), new_cases, shares)
        continuing = np.array(
            [np.convolve(*pair) for pair in zip(continuing, increments, strict=True)]
        )
        bound = rule(look, stopped[0] + continuing[0].cumsum())
        stopped = stopped + continuing[:, : bound + 1].sum(axis=1)
        continuing[:, : bound + 1] = 0
        # Any count within an earlier bound has stopped the trial already.
        rows.append([cases[look], bound if bound > highest else None, *stopped.clip(max=1)])
        highest = max(highest, bound)
    index = pd.RangeIndex(1, len(cases) + 1, name="look")
    table = pd.DataFrame(rows, index, ["cases", "max_vaccinated", "size", "power"])
    return table.astype({"max_vaccinated": "Int64"})
