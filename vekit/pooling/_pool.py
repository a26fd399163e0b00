"""`pool`, its checks, and what it returns.

`_studies` reads the input, `_sharing` refuses studies that share people, and `_random_effects` and
`_imputations` have the models.

Where the studies share an unknown, such as the test's accuracy, they are pooled at each of several
equally likely values of it, the nodes. The limits are averaged over the nodes, and tau2, I2 and Q
are medians.
"""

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
from vekit.numerics._limit_tables import Root, averaged_limits, scores_for
from vekit.numerics._result import exp
from vekit.pooling._imputations import combine_copies
from vekit.pooling._random_effects import Combined, combine
from vekit.pooling._studies import Studies, gather, gather_copies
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
_ABSURD_TAU2 = 25  # at which two sites' ratios commonly differ a thousandfold
_CONVERGED_SHARE = 0.9  # of the nodes; the rest hardly move an average
_COMPARED_SCORE = 2  # the normal score at which two intervals' widths are compared
_SAME_I2 = 0.005  # a smaller range over the nodes hardly shows in a whole percentage

UNINFORMATIVE_STUDIES = Code(
    "uninformative_studies",
    meaning="Some studies say nothing of VE, so the pooled VE and its total counts leave them out. "
    "They keep their rows in the table.",
    rule="In `pool`, a study's likelihood gives no finite limits, as where it has no cases or no "
    "comparison group. In a frame, its `ve` is missing, or its limits are minus infinity and 1.",
    action="Check the data of the studies named, and report how many were left out.",
)
POOLING_METHOD = Code(
    "pooling_method",
    meaning="The pool is not the textbook inverse-variance average, so it may differ from that of "
    "other meta-analysis software.",
    rule="A note from `pool`, in two cases. An estimate and a variance describe some study poorly, "
    "as with a group that has no cases or with false positives, so every study enters through its "
    "likelihood. Or the fits have an unknown, such as the test's accuracy, over which the "
    "interval is averaged.",
    action="Nothing needs to change. State the method when you report the result. Where "
    "likelihoods are used, `q` is a deviance and not Cochran's Q.",
)
NARROW_HARTUNG_KNAPP = Code(
    "narrow_hartung_knapp",
    meaning="The studies agree more closely than their own intervals would suggest. The "
    "Hartung-Knapp interval rests on that agreement, and may overstate the precision.",
    rule="In `pool`, the studies enter as estimates with variances and share no unknown, and the "
    "Hartung-Knapp interval is narrower than the Wald interval of a fixed effect. They are "
    f"compared at a normal score of {_COMPARED_SCORE}, about the 95% level, whatever `alpha` is.",
    action='Pool again with `interval="wald"`, and report both intervals.',
)

_TAU2_NOT_CONVERGED = NOT_CONVERGED.with_rule(
    f"In `pool`: when the variance between studies fails to converge or is {_ABSURD_TAU2} or "
    f"more, at over {1 - _CONVERGED_SHARE:.0%} of the values tried for what the studies "
    "share."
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

    The last four are NaN for imputed copies, whose summary has the fraction of missing information.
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
    """Pool the VEs of independent sites or studies, or of imputed copies, as log ratios.

    A site with no vaccinated cases stays in, through its likelihood. The uncertainty of a test that
    the fits share is carried whole, however many they are. Studies whose data show that they share
    people are refused.

    Parameters
    ----------
    studies : fitted estimator, list, mapping or frame
        A fit whose strata are the sites; a list of fits of one VE each, or a mapping from names to
        such fits; or a frame of ``ve`` with its 95% ``lower`` and ``upper`` limits, as fractions.
        A frame from ``summary(alpha).to_frame()`` is read at its own level.
    method : {"reml", "dl", "fixed", "rubin"}
        Random effects by REML or by DerSimonian and Laird's method, or one fixed effect.
        ``"rubin"`` combines fits to imputed copies of one study by Rubin's rules, or mixes their
        posteriors.
    interval : {"hartung-knapp", "wald"}
        The first allows for the uncertainty of the variance between sites. It is not for
        ``"rubin"``, which has its own.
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
    check_choice("method", method, (*_METHODS, "rubin"))
    check_choice("interval", interval, tuple(_INTERVALS))
    check_alpha(alpha)
    if method == "rubin":
        if interval != "hartung-knapp":
            raise ValueError(
                f"interval={interval!r} has no effect with method='rubin', whose interval is "
                "Student's. Leave it out."
            )
        return _pool_copies(studies, level, alpha)
    gathered = gather(studies, level, scores_for(alpha), alpha)
    informative = np.array([[root.is_informative for root in node] for node in gathered.nodes])
    nodes = [[root for root in node if root.is_informative] for node in gathered.nodes]
    nodes = [node for node in nodes if len(node) > 1]
    if not nodes:
        raise ValueError("pool needs two studies or more whose VE can be estimated.")
    results = [combine(node, method, interval == "hartung-knapp") for node in nodes]
    # The ratio's lower limit is VE's upper limit.
    ve, upper, lower = 1 - exp(averaged_limits([result.mean for result in results], alpha))
    _, high, low = 1 - exp(averaged_limits([result.prediction for result in results], alpha))
    heterogeneity = [(result.tau2, result.i2, result.q) for result in results]
    tau2, i2, q = map(float, np.median(heterogeneity, axis=0))

    used = np.any(informative, axis=0)
    findings = [
        Fact("Method", f"{_METHODS[method]}, {_INTERVALS[interval]} interval"),
        Fact("Studies", f"{used.sum():,}"),
        Fact("Variation", _variation(nodes, results, tau2, i2, q)),
        *gathered.findings,
        *_check(gathered, used, nodes, results),
    ]
    warn_of(findings)
    rows = {"Pooled": [ve, lower, upper]}
    if method != "fixed":
        rows["Prediction"] = [np.nan, low, high]
    table, counts = _with_pool(gathered, used, rows)
    return Pooled(
        ve=float(ve),
        lower=float(lower),
        upper=float(upper),
        prediction=(float(low), float(high)),
        tau2=tau2,
        i2=i2,
        q=q,
        _table=table,
        _n_studies=len(used),
        _counts=counts,
        _wording=gathered.wording,
        _findings=tuple(findings),
        _alpha=alpha,
    )


def _pool_copies(fits: Any, level: Any, alpha: float) -> Pooled:
    copies = gather_copies(fits, level, scores_for(alpha), alpha)
    limits, findings = combine_copies(copies, alpha)
    ve, upper, lower = map(float, 1 - exp(limits))
    warn_of(findings)
    n_copies = len(copies.studies.estimates)
    table, counts = _with_pool(
        copies.studies, np.ones(n_copies, bool), {"Pooled": [ve, lower, upper]}
    )
    if counts is not None:
        counts.iloc[-1] = np.nan  # a total would count each person once for every copy
    return Pooled(
        ve=ve,
        lower=lower,
        upper=upper,
        prediction=(np.nan, np.nan),
        tau2=np.nan,
        i2=np.nan,
        q=np.nan,
        _table=table,
        _n_studies=n_copies,
        _counts=counts,
        _wording=copies.studies.wording,
        _findings=tuple(findings),
        _alpha=alpha,
    )


def _variation(
    nodes: list[list[Root]], results: list[Combined], tau2: float, i2: float, q: float
) -> str:
    """The summary's line on heterogeneity.

    At a wrong accuracy, sites with different risks disagree although their VEs are the same. The
    p-value is therefore the largest at any node.
    """
    pairs = zip(nodes, results, strict=True)
    p = max(special.chdtrc(len(node) - 1, result.q) for node, result in pairs)
    text = f"tau2 {tau2:.3g}, I2 {i2:.0%}, Q {q:.1f}"
    low, high = np.quantile([result.i2 for result in results], [0, 1])
    if high - low < _SAME_I2:
        return f"{text} (p = {p:.2g})"
    ranges = f"I2 is {low:.0%} to {high:.0%}, and p up to {p:.2g}"
    return f"{text} as medians over what they share; {ranges}"


def _check(
    studies: Studies, used: np.ndarray, nodes: list[list[Root]], results: list[Combined]
) -> Iterator[Finding]:
    """`used`, (studies,), marks the informative studies. `results` has one pool for each node."""
    if not used.all():
        yield Caution(
            UNINFORMATIVE_STUDIES,
            f"The pool leaves out {(~used).sum():,} of the studies, whose data say nothing of VE: "
            f"{first_few(labels(studies.estimates.index[~used]))}.",
        )
    if not all(root.plain for node in nodes for root in node):
        yield Note(
            POOLING_METHOD,
            "Each study counts through its likelihood, and not as an estimate with a variance.",
        )
    elif len(nodes) == 1:
        width = _width_over_fixed(nodes[0], results[0].mean)
        if width < 1 - 1e-9:  # a fixed effect's own interval differs from 1 only by rounding
            yield Caution(
                NARROW_HARTUNG_KNAPP,
                "The studies agree more closely than chance would have it, so the Hartung-Knapp "
                f"interval is narrower than a fixed effect's ({width:.1%} as wide). Report "
                "interval='wald' beside it.",
            )
    if len(nodes) > 1:
        yield Note(
            POOLING_METHOD,
            "The interval is averaged over what the studies share, such as the test's accuracy.",
        )
    settled = [result.converged and result.tau2 < _ABSURD_TAU2 for result in results]
    if np.mean(settled) < _CONVERGED_SHARE:
        largest = max(result.tau2 for result in results)
        yield Caution(
            _TAU2_NOT_CONVERGED,
            f"The variance between studies did not settle (tau2 reached {largest:.3g}). Compare "
            "method='fixed'.",
        )
    if np.mean([np.isinf(result.mean.estimate) for result in results]) >= 0.5:
        yield Caution(
            BOUNDARY,
            "Every study has a group with no true cases, so report the pool's one finite limit.",
        )


def _width_over_fixed(studies: list[Root], mean: Root) -> float:
    """The width of the pooled interval over that of a fixed effect's Wald interval."""
    position = np.abs(mean.scores - _COMPARED_SCORE).argmin()
    fixed_margin = mean.scores[position] / np.sqrt(sum(1 / study.variance for study in studies))
    return float((mean.limits[position] - mean.estimate) / fixed_margin)


def _with_pool(
    studies: Studies, used: np.ndarray, rows: dict[str, list[float]]
) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """The studies' estimates and counts, each with the pool's `rows` added below."""
    index = studies.estimates.index
    names = index if index.nlevels == 1 else labels(index)
    index = pd.Index([*names, *rows], object, name=index.name, tupleize_cols=False)
    table = pd.DataFrame(
        np.vstack([studies.estimates, *rows.values()]), index, studies.estimates.columns
    )
    if studies.counts is None:
        return table, None
    totals = studies.counts[used].sum()
    return table, pd.DataFrame(
        np.vstack([studies.counts, totals, totals * np.nan])[: len(index)], index, totals.index
    )
