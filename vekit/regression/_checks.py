"""Findings about any fitted regression."""

from collections.abc import Iterator

import numpy as np

from vekit._findings import Caution, Fact, Finding, Remark
from vekit._messages import first_few
from vekit.numerics._intervals import EDGE_VARIANCE, LikelihoodResult
from vekit.numerics._result import Targets
from vekit.numerics.matrix._products import row_products
from vekit.regression.terms._curve import Curve
from vekit.regression.terms._terms import Columns
from vekit.study._levels import Strata
from vekit.study._study import CodedStudy

# With false positives, a Wald interval covers too little beyond this variance of the log ratio.
_SHAKY_VARIANCE = 0.1
# k is too small where a curve uses this share of it, or the lower share with patterned residuals.
_NEARLY_ALL, _MOST = 0.9, 0.7


def check_wald(
    study: CodedStudy,
    result: LikelihoodResult,
    targets: Targets,
    covariance: np.ndarray,
    *,
    doubtful: np.ndarray | bool,
    clustered: bool,
    edge: str,
) -> Iterator[Finding]:
    """`doubtful` marks the targets that have false positives, and no curve to steady them."""
    variance, where = (
        row_products(targets.contrast, targets.stratum, covariance),
        study.strata.where,
    )
    if (shaky := (variance > _SHAKY_VARIANCE) & (variance < EDGE_VARIANCE) & doubtful).any():
        yield Caution(
            f"True cases are too few beside the false positives{where(targets.stratum[shaky])} for "
            "a Wald interval, which then covers too little. "
            f"Use method={'bayes' if clustered else 'profile'!r}."
        )
    if (replaced := result.profiled(targets)).any():
        yield Caution(
            f"No Wald interval exists{where(targets.stratum[replaced])}, because {edge}. The "
            f"profile-likelihood interval is given instead{', without clustering' * clustered}."
        )


def covariates_named(columns: Columns, marked: np.ndarray) -> str:
    """The covariate columns that are marked in any stratum."""
    names = columns.covariate_names()
    chosen = np.flatnonzero(marked[:, columns.n_effects :].any(axis=0))
    return first_few(names[at] for at in chosen)


def curve_sizes(
    curve: Curve, by_column: np.ndarray, patterned: np.ndarray | bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """From its columns' degrees of freedom, each stratum's, and whether `k` is too small."""
    edf = 1 + by_column.reshape(len(by_column), -1, curve.size).sum(axis=2)
    edf *= curve.n_times[:, 1:] > 0
    used = np.where(curve.width[:, 1:] > 1, edf / curve.k[:, 1:], 0).max(axis=1)
    cramped = (used > _NEARLY_ALL) | ((used > _MOST) & patterned)
    return edf.sum(axis=1), cramped & (curve.n_times.max(axis=1) > curve.spline.k)


def check_smoothing(
    curve: Curve, cramped: np.ndarray, strata: Strata, plugged_in: bool = True
) -> Iterator[Finding]:
    if cramped.any():
        yield Remark(
            f"k={curve.spline.k} looks too small{strata.where(cramped)}. Double it, and see "
            "whether the curve changes."
        )
    if plugged_in and curve.spline.penalty != "bayes":
        yield Remark(
            "These bands treat the smoothing as known, and cover less than they claim where "
            "VE changes quickly. penalty='bayes' allows for it."
        )


def check_form(curve: Curve, study: CodedStudy) -> Iterator[Finding]:
    def where(marked: np.ndarray) -> str:
        names, levels = study.coding.group_names, np.flatnonzero(marked.any(axis=0))
        groups = f" for {first_few(names[at] for at in levels)}" if len(names) > 2 else ""
        return groups + study.strata.where(np.any(marked, axis=1))

    yield Fact("Smooth", repr(curve.spline))
    if 2 < curve.basis.k < curve.spline.k:
        yield Caution(
            f"The column {curve.column!r} has only {curve.basis.k} distinct times, so the spline "
            f"has that size and not k={curve.spline.k}. Lower k to silence this."
        )
    if curve.too_short.any():
        yield Caution(
            f"There are too few distinct times for a curve{where(curve.too_short)}, so VE there is "
            "a line on the log-ratio scale, or a constant if there is one time."
        )
    if curve.flat.any():
        yield Caution(
            f"No trend can be estimated{where(curve.flat)}, because the "
            "vaccinated cases are too few or all at one end. VE there is a constant."
        )
