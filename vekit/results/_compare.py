"""One VE against another.

With R_a = 1 - VE_a and R_b = 1 - VE_b, the relative VE of a against b is 1 - R_a / R_b. The fit's
own method gives its interval and p where it can. Otherwise the two rows are in different strata,
and their separate evidence is combined, averaged over any unknowns that they share. Where
strata count the same people, the log margins shrink by sqrt(1 - 2 C / S), for the covariance C and
the variance S of the difference without it.
"""

from typing import Any

import numpy as np
import pandas as pd

from vekit._findings import Code, warn
from vekit._messages import first_few
from vekit.numerics._limit_tables import averaged_limits, averaged_p, difference, scores_for
from vekit.numerics._result import Targets, exp, log, rescaled, t_quantile
from vekit.regression._checks import NOT_ESTIMABLE
from vekit.regression._choice import METHOD_REPLACED
from vekit.regression._evidence import Evidence, even_levels
from vekit.results._fitted import Fitted
from vekit.results._summary import labels, percent

NOT_CONFIDENCE_INTERVAL = Code(
    "not_confidence_interval",
    meaning="The interval of this published method does not have its stated coverage. It is "
    "there to reproduce the paper, and should not be the evidence that a vaccine works.",
    rule="A note for every trial fitted with `method='compound'` or `'fisher'`. A warning when "
    "the exact 95% interval reaches a VE of zero, which the compound one cannot; when the fisher "
    "interval is cut at a VE of 100%; and when `compare` sets two arms of such a fit against "
    "each other.",
    action="Report the exact interval, which the summary shows beside it, or fit with "
    "`method='exact'`.",
)


def compare(fitted: Fitted, a: Any, b: Any, alpha: float) -> pd.Series:
    rows = [_row(fitted.estimates.index, label) for label in (a, b)]
    if rows[0] == rows[1]:
        raise ValueError(f"compare was given {a!r} twice. Name two rows of estimates_.")
    both = fitted.targets[np.array(rows)]
    relative = np.full(4, np.nan)  # R_a / R_b, its two limits, and p
    if both.estimable.all():
        relative, direct = _relative(fitted, both, alpha)
        # Some corrections are worked out at the limits, so p is always that of the 95% interval.
        usual = relative if alpha == 0.05 else _relative(fitted, both, 0.05)[0]
        relative = np.append(relative[:3], usual[3])
        if fitted.overlap is not None and both.stratum[0] != both.stratum[1]:
            relative = _less_shared(relative, usual, fitted.overlap.between(fitted, both))
        if fitted.exact is not None and direct:
            rng = np.random.default_rng(fitted.seed)
            _warn_of_exact(fitted, fitted.exact.relative(both[:1], both[1:], alpha, rng))
    if fitted.caveat is not None:
        warn(METHOD_REPLACED, fitted.caveat)
    ratio, low, high, p = relative
    if not np.isfinite(ratio):
        warn(
            NOT_ESTIMABLE,
            f"The data give no finite estimate of {a!r} against {b!r}. See their counts_.",
        )
    values = {"ve": 1 - ratio, "lower": 1 - high, "upper": 1 - low, "p": min(p, 1)}
    return pd.Series(values, dtype=float)


def _relative(fitted: Fitted, both: Targets, alpha: float) -> tuple[np.ndarray, bool]:
    """The ratio, its limits and p, and whether the fit's own method gave them."""
    rng = np.random.default_rng(fitted.seed)
    direct = fitted.result.relative(both[:1], both[1:], alpha, rng)
    relative = _between_strata(fitted.evidence, both, alpha) if direct is None else direct
    if fitted.design_effects is not None:
        # What an uncertain test adds to the interval must not be shrunk.
        least = float(fitted.evidence.unknowns.size > 0)
        relative = fitted.design_effects.corrected(both, relative, alpha, least)
    return relative, direct is not None


def _less_shared(
    relative: np.ndarray, usual: np.ndarray, covariance: np.ndarray | None
) -> np.ndarray:
    """Allow for the `covariance`, (2, 2), of the counts. `usual` is the comparison at 95%.

    S is read from that interval, which also has any error of the coverage or the test.
    """
    if covariance is None or not 0 < usual[1] < usual[2] < np.inf:
        return relative
    deviation = log(usual[2] / usual[1]) / (2 * t_quantile(np.inf, 0.05))
    variance = max(deviation**2, np.trace(covariance))
    return rescaled(relative, np.sqrt(1 - 2 * covariance[0, 1] / variance))


def _warn_of_exact(fitted: Fitted, exact: Any) -> None:
    warn(
        NOT_CONFIDENCE_INTERVAL,
        f"The {fitted.method} interval is not a confidence interval, and may miss its estimate. "
        f"The exact one, whose p is given, is {percent(1 - exact[2])} to {percent(1 - exact[1])}. "
        "Fit with method='exact' to compare arms.",
    )


def _row(index: pd.Index, label: Any) -> int:
    label = tuple(label) if isinstance(label, list) else label
    try:
        row = int(index.get_indexer([label])[0])
    except (KeyError, TypeError, ValueError, AssertionError, pd.errors.InvalidIndexError):
        row = -1
    if row < 0:
        form = f" Each is a tuple of {first_few(index.names)}." if index.nlevels > 1 else ""
        shown = labels(index[:41]) if index.dtype.kind == "M" else index.tolist()
        raise ValueError(
            f"{label!r} is not a row of estimates_, whose labels are {first_few(shown, 40)}.{form}"
        )
    return row


def _between_strata(evidence: Evidence, both: Targets, alpha: float) -> np.ndarray:
    """The ratio, its limits and p. Given the unknowns that they share, strata are independent."""
    unknowns = evidence.unknowns
    scores = scores_for(alpha)
    pairs = evidence.at(both, unknowns.quantiles(even_levels(unknowns.size)), scores)
    nodes = [difference(*pair) for pair in pairs if pair]
    return np.append(exp(averaged_limits(nodes, alpha)), averaged_p(nodes))
