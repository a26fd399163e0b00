"""`pool`, and what it returns."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from vekit._findings import (
    Caution,
    Code,
    Fact,
    Finding,
    Note,
    findings_frame,
    warn_of,
)
from vekit._messages import first_few
from vekit.numerics._result import exp
from vekit.numerics._roots import Root, averaged_limits, scores_for
from vekit.pooling._random_effects import Combined, combine
from vekit.pooling._studies import Studies, gather
from vekit.regression._checks import BOUNDARY, NOT_CONVERGED
from vekit.results._description import Wording, count_columns, summarise
from vekit.results._summary import Summary, labels
from vekit.study._arguments import check_alpha, check_choice

_METHODS = {
    "reml": "random effects by REML",
    "dl": "random effects by DerSimonian and Laird",
    "fixed": "a fixed effect",
}
_INTERVALS = {"hartung-knapp": "Hartung-Knapp", "wald": "Wald"}
_ABSURD = 25  # a tau2 at which two sites' ratios commonly differ a thousandfold
_MOSTLY = 0.9  # of the nodes; the rest hardly move an average

UNINFORMATIVE_STUDIES = Code(
    "uninformative_studies",
    meaning="",
    rule="",
    action="",
)
POOLING_METHOD = Code(
    "pooling_method",
    meaning="",
    rule="",
    action="",
)
NARROW_HARTUNG_KNAPP = Code(
    "narrow_hartung_knapp",
    meaning="",
    rule="",
    action="",
)


@dataclass(frozen=True)
class Pooled:
    """What `pool` returns.

    Attributes
    ----------
    ve, lower, upper : float
        The pooled VE and its limits, as fractions.
    prediction : (float, float)
        The limits of the true VE at a new site.
    tau2 : float
        The variance between the sites' log ratios.
    i2 : float
        The share of the variation that lies between sites, as a fraction.
    q : float
        Cochran's Q, or the deviance from one VE where the sites' likelihoods are used.
    """

    ve: float
    lower: float
    upper: float
    prediction: tuple[float, float]
    tau2: float
    i2: float
    q: float
    _table: pd.DataFrame = field(repr=False, compare=False)
    _n_studies: int = field(repr=False)
    _counts: pd.DataFrame | None = field(repr=False, compare=False)
    _wording: Wording = field(repr=False)
    _findings: tuple[Finding, ...] = field(repr=False)
    _alpha: float = field(repr=False)

    @property
    def findings_(self) -> pd.DataFrame:
        """The ``code``, ``level`` and ``message`` of each warning and note, as for an estimator."""
        return findings_frame(self._findings)

    def summary(self) -> Summary:
        """Each study, then the pool and its prediction interval. It has ``to_frame()``."""
        return summarise(
            "Pooled", self._wording, self._findings, self._table, self._counts, self._alpha
        )

    def plot(self, ax: Any = None) -> Any:
        """Draw a forest plot with the pool as a diamond, and return the matplotlib axes."""
        from vekit.results.plots._forest import plot_forest

        counts = count_columns(self._counts, self._wording)
        return plot_forest(
            self._table, counts, self._wording.measure, ax, self._alpha, self._n_studies
        )


def pool(
    studies: Any,
    method: str = "reml",
    interval: str = "hartung-knapp",
    alpha: float = 0.05,
    *,
    level: Any = None,
) -> Pooled:
    """Pool the VEs of independent sites or studies, on the scale of the log ratio.

    A site with no vaccinated cases stays in, through its likelihood. The uncertainty of a test that
    the fits share is carried whole, however many they are.

    Parameters
    ----------
    studies : fitted estimator, mapping or frame
        A fit whose strata are the sites; a mapping from names to fits of one VE each; or a frame of
        ``ve`` with its 95% ``lower`` and ``upper`` limits, as fractions.
    method : {"reml", "dl", "fixed"}
        Random effects by REML or by DerSimonian and Laird's method, or one fixed effect.
    interval : {"hartung-knapp", "wald"}
        The first allows for the uncertainty of the variance between sites.
    alpha : float
        One minus the level of the result.
    level : label, optional
        The level to pool, where the exposure has several.

    Examples
    --------
    >>> sites = {"ve": [0.6, 0.75, 0.4], "lower": [0.4, 0.6, 0.1], "upper": [0.73, 0.84, 0.6]}
    >>> print(f"{pool(pd.DataFrame(sites)).ve:.2f}")
    0.60
    """
    check_choice("method", method, tuple(_METHODS))
    check_choice("interval", interval, tuple(_INTERVALS))
    check_alpha(alpha)
    found = gather(studies, level, scores_for(alpha), alpha)
    informative = np.array([[root.is_informative for root in node] for node in found.nodes])
    nodes = [[root for root in node if root.is_informative] for node in found.nodes]
    nodes = [node for node in nodes if len(node) > 1]
    if not nodes:
        raise ValueError("pool needs two studies or more whose VE can be estimated.")
    results = [combine(node, method, interval == "hartung-knapp") for node in nodes]
    ve, upper, lower = 1 - exp(averaged_limits([each.mean for each in results], alpha))
    _, high, low = 1 - exp(averaged_limits([each.prediction for each in results], alpha))
    tau2, i2, q = map(float, np.median([(each.tau2, each.i2, each.q) for each in results], axis=0))

    used = np.any(informative, axis=0)
    findings = [
        Fact("Method", f"{_METHODS[method]}, {_INTERVALS[interval]} interval"),
        Fact("Studies", f"{used.sum():,}"),
        Fact("Variation", _variation(nodes, results, tau2, i2, q)),
        *found.findings,
        *_check(found, used, nodes, results),
    ]
    warn_of(findings)
    rows = {"Pooled": [ve, lower, upper], "Prediction": [np.nan, low, high]}
    table, counts = _with_pool(
        found, used, rows if method != "fixed" else {"Pooled": rows["Pooled"]}
    )
    figures = float(ve), float(lower), float(upper), (float(low), float(high)), tau2, i2, q
    return Pooled(*figures, table, len(used), counts, found.wording, tuple(findings), alpha)


def _variation(
    nodes: list[list[Root]], results: list[Combined], tau2: float, i2: float, q: float
) -> str:
    """At a wrong accuracy, sites with different risks disagree although their VEs are the same.

    The p is therefore the largest at any node.
    """
    pairs = zip(nodes, results, strict=True)
    p = max(special.chdtrc(len(node) - 1, each.q) for node, each in pairs)
    text = f"tau2 {tau2:.3g}, I2 {i2:.0%}, Q {q:.1f}"
    low, high = np.quantile([each.i2 for each in results], [0, 1])
    if high - low < 0.005:
        return f"{text} (p = {p:.2g})"
    ranges = f"I2 is {low:.0%} to {high:.0%}, and p up to {p:.2g}"
    return f"{text} as medians over what they share; {ranges}"


def _check(
    found: Studies, used: np.ndarray, nodes: list[list[Root]], results: list[Combined]
) -> Iterator[Finding]:
    if not used.all():
        yield Caution(
            UNINFORMATIVE_STUDIES,
            f"The pool leaves out {(~used).sum():,} of the studies, whose data say nothing of VE: "
            f"{first_few(labels(found.estimates.index[~used]))}.",
        )
    if not all(root.plain for node in nodes for root in node):
        yield Note(
            POOLING_METHOD,
            "Each study counts through its likelihood, and not as an estimate with a variance.",
        )
    elif len(nodes) == 1 and _too_narrow(nodes[0], results[0].mean):
        yield Caution(
            NARROW_HARTUNG_KNAPP,
            "The studies agree more closely than chance would have it, so the Hartung-Knapp "
            "interval is narrower than a fixed effect's. Report interval='wald' beside it.",
        )
    if len(nodes) > 1:
        yield Note(
            POOLING_METHOD,
            "The interval is averaged over what the studies share, such as the test's accuracy.",
        )
    if np.mean([each.converged and each.tau2 < _ABSURD for each in results]) < _MOSTLY:
        yield Caution(
            NOT_CONVERGED, "The variance between studies did not settle. Compare method='fixed'."
        )
    if np.median([np.isinf(each.mean.estimate) for each in results]):
        yield Caution(
            BOUNDARY,
            "Every study has a group with no true cases, so report the pool's one finite limit.",
        )


def _too_narrow(studies: list[Root], mean: Root) -> bool:
    at = np.abs(mean.scores - 2).argmin()
    fixed = mean.scores[at] / np.sqrt(sum(1 / each.variance for each in studies))
    return bool(mean.limits[at] - mean.estimate < fixed * (1 - 1e-9))


def _with_pool(
    found: Studies, used: np.ndarray, rows: dict[str, list[float]]
) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    index = found.estimates.index
    names = index if index.nlevels == 1 else labels(index)
    index = pd.Index([*names, *rows], object, name=index.name, tupleize_cols=False)
    table = pd.DataFrame(
        np.vstack([found.estimates, *rows.values()]), index, found.estimates.columns
    )
    if found.counts is None:
        return table, None
    totals = found.counts[used].sum()
    return table, pd.DataFrame(
        np.vstack([found.counts, totals, totals * np.nan])[: len(index)], index, totals.index
    )
