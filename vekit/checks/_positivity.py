"""A positivity that is too noisy or too coarse for its periods, which spoils the correction."""

from collections.abc import Callable, Hashable, Iterable, Iterator

import numpy as np
import pandas as pd

from vekit._findings import Caution, Finding, Remark
from vekit.tables._columns import plain
from vekit.tables._time import as_time

# Incidence varies if some periods have this many times the rate of others. False positives dilute
# the ratio.
UNEVEN_PERIODS = 2.0
_NOISY = 0.02  # the share of the cases whose correction the noise may undo
_UNORDERED = 0.1  # the same where the noise is only presumed
_PRIOR_INFORMATION = 2.0  # on the log false-positive rate, as in a vague Beta(98, 2)

_Variances = Callable[[np.ndarray, np.ndarray], np.ndarray]


def in_time(
    X: pd.DataFrame, time: Hashable | None, rows: np.ndarray, values: np.ndarray
) -> np.ndarray | None:
    """The `values` of these `rows`, positivity first, in order of `time`; None if it has none."""
    if time not in X.columns:
        return None
    try:
        rank = as_time(plain(X[time].iloc[rows]), time).rank().to_numpy()
    except ValueError:  # the user did not name this column, which may be no time at all
        return None
    order = np.argsort(rank, kind="stable")[: np.isfinite(rank).sum()]
    values, tied = values[:, order], np.diff(rank[order]) == 0
    # Positivities that differ at one time are those of several groups, and no series.
    return None if np.diff(values[0])[tied].any() or len(order) < len(rank) / 2 else values


def uneven(totals: np.ndarray, ratio: float) -> bool:
    """Whether the higher and the lower groups' rates differ by this `ratio`, beyond chance."""
    events, time = totals
    expected = time * events.sum() / max(time.sum(), 1e-300)
    events, expected = events[expected > 0], expected[expected > 0]
    excess = (
        ((events - expected) ** 2 / expected).sum() - len(events) - 5 * np.sqrt(2 * len(events))
    )
    return bool(excess > events.sum() * ((ratio - 1) / (ratio + 1)) ** 2)


def check_noisy_positivity(series: Iterable[np.ndarray], uncertain: bool) -> Iterator[Finding]:
    """Each series has the rows positivity, cases and their true share, in order of time."""
    if _undone(series, uncertain, _variances) > _NOISY:
        yield Caution(
            "positivity jumps about from one period to the next, as it does where each has few "
            "tests. That understates a high VE, and the interval does not allow for it. Give it "
            "for longer periods, or from more tests."
        )


def check_unordered_positivity(series: Iterable[np.ndarray], uncertain: bool) -> Iterator[Finding]:
    """Where no time shows the noise, it is at least that of a share of the study's own tests."""
    by_value = [each[:, np.argsort(each[0], kind="stable")] for each in series]
    if _undone(by_value, uncertain, lambda _, cases: np.tile(1 / cases[1:-1], (3, 1))) > _UNORDERED:
        yield Caution(
            "Each positivity has few cases. If it is the share positive of their own tests, its "
            "noise understates a high VE, and the interval does not allow for it. Give it for "
            "longer periods. With a column of dates or weeks in X, the fit measures the noise."
        )
    else:
        yield Remark(
            "positivity is taken as exact. If it comes from a few hundred tests a period or fewer, "
            "that understates a high VE. With one positivity at a time, and a column of dates or "
            "weeks in X, the fit checks for such noise."
        )


def _undone(series: Iterable[np.ndarray], uncertain: bool, variances: _Variances) -> float:
    """The cases whose correction the noise may undo, for each true one.

    Noise dilutes the correction. It also hides how the cases vary with the positivity, from which
    an `uncertain` false-positive rate is learned, and so shrinks that rate as a regression's slope.
    """
    noise, totals, spread = np.zeros((3, 2)), np.zeros(2), _PRIOR_INFORMATION
    for each in series:
        positivity, cases, true = each[:, each[1] > 0]
        if not len(periods := np.flatnonzero(np.diff(positivity, prepend=-1))):
            continue
        seen, false = np.add.reduceat([cases, cases * (1 - true)], periods, axis=1)
        totals += seen.sum(), false.sum()
        spread += false @ (false / seen) - false.sum() ** 2 / seen.sum()
        noise += variances(positivity[periods], seen) @ np.c_[false, false**2 / seen][1:-1]
    (cases, false), (diluted, hidden) = totals, np.minimum(noise[0], noise[1:].max(axis=0))
    return float(max(diluted, uncertain * false * hidden / spread) / max(cases - false, 1e-9))


def _variances(positivity: np.ndarray, cases: np.ndarray) -> np.ndarray:
    """Three measures of the noise in each log positivity but the first and the last.

    It is at most what second differences show. Real changes show there too, so it is also at most
    that of a share of the study's own tests, unless it comes from fewer. Then its jumps are
    mirrored by those of the number of tests that it implies.
    """
    shares = positivity.clip(1e-6)
    jumps, implied = np.diff(np.log([shares, cases / shares]), 2) / np.sqrt(6)
    return np.array([jumps**2, 1 / cases[1:-1], -jumps * implied])
