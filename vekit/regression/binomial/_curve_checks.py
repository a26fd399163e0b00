"""Findings about curves: their form in each stratum, and the patterns in their residuals."""

from collections.abc import Hashable, Iterator

import numpy as np
import pandas as pd
from scipy import special

from vekit._findings import Caution, Code, Detail, Finding, Note
from vekit._messages import first_few
from vekit.numerics._result import Targets
from vekit.numerics.matrix._products import row_products
from vekit.regression._checks import (
    STIFF_CURVE,
    check_form,
    check_smoothing,
    converged,
    curve_sizes,
)
from vekit.regression.binomial._fit import BinomialFit
from vekit.regression.binomial._mle import pearson_residuals, sum_residuals
from vekit.regression.binomial._posterior import BinomialInference
from vekit.regression.terms._curve import Curve
from vekit.regression.terms._times import along_curves
from vekit.study._levels import Strata, row_labels
from vekit.study._rows import Cells
from vekit.study._study import CodedStudy

_CORRELATED = 2  # standard errors
# Rare events make large residuals by chance, so only times that expect this many can show a jump.
_AMPLE = 5
_FEWEST_STEPS = 10  # from which to judge the residuals' usual step
_FALSE_ALARMS = 0.01  # the chance that a study without a jump is told of one
_UNINFORMED = (0.2, 2.0)  # a band that holds both of these ratios says nothing of VE
_WIDE = 0.2  # a variance of the log ratio that is too small for that; a normal's needs 0.35

CORRELATED_NOISE = Code(
    "correlated_noise",
    meaning="",
    rule="",
    action="",
)
UNINFORMED_TIMES = Code(
    "uninformed_times",
    meaning="",
    rule="",
    action="",
)


def check_curves(
    inference: BinomialInference, noise: dict[str, np.ndarray] | None = None
) -> tuple[pd.DataFrame | None, list[Finding]]:
    """The table for ``diagnostics_`` and the findings, if there are curves or correlated noise.

    `noise` has the table's columns that describe such noise.
    """
    fit, curve = inference.fit, inference.model.columns.terms.curve
    if fit is None or (curve is None and noise is None):
        return None, []
    columns, findings = dict[str, np.ndarray](), list[Finding]()
    if curve is not None:
        columns, findings = _diagnose(fit, curve, independent=noise is None)
        findings += _check_uninformed(inference, curve, independent=noise is None)
    columns["converged"] = converged(inference)
    columns |= noise or {}
    table = pd.DataFrame(columns, fit.model.study.strata.index)
    return table, [*findings, Detail("diagnostics_", table)]


def _diagnose(
    fit: BinomialFit, curve: Curve, independent: bool
) -> tuple[dict[str, np.ndarray], list[Finding]]:
    """Patterns in the residuals count against the fit only if it takes them as `independent`."""
    assert fit.edf is not None
    study, mle = fit.model.study, fit.mle
    correlation, times, abrupt = _residual_patterns(curve, study.cells, mle.mean)
    patterned = independent & (correlation * np.sqrt(times) > _CORRELATED)
    by_column = fit.edf[:, fit.model.columns.curve_columns]
    edf, cramped = curve_sizes(curve, by_column, patterned)
    misfit = sum_residuals(fit.likelihood, mle, fit.rank, study.cells.copies)
    columns = {
        "edf": edf,
        "k_too_small": cramped,
        "dispersion": misfit.separately(),
        "autocorrelation": correlation,
    }
    findings = [
        *check_form(curve, study),
        *check_smoothing(curve, cramped, study.strata, independent),
        *_check_residuals(patterned, abrupt & independent, study.strata),
    ]
    return columns, findings


def _check_uninformed(
    inference: BinomialInference, curve: Curve, independent: bool
) -> Iterator[Finding]:
    """Times with a band too wide to mean anything.

    Under lasting noise they draw a warning, since the noise takes over the bends that would guide
    the curve through them.
    """
    targets, study = inference.targets, inference.model.study
    if inference.band_covariance is None:
        return
    # Exact limits are slow, so only the bands that may be wide enough are looked at.
    variance = row_products(targets.contrast, targets.stratum, inference.band_covariance)
    has_cases = study.by_group(study.cells.events).sum(axis=1) > 0  # the others are told so
    at = np.flatnonzero(targets.estimable & (variance > _WIDE) & has_cases[targets.stratum])
    low, high = inference.result.interval(targets[at], 0.05).T
    marked = np.zeros(len(targets), bool)
    marked[at] = (low < _UNINFORMED[0]) & (high > _UNINFORMED[1])
    if marked.any():
        yield (Note if independent else Caution)(
            UNINFORMED_TIMES,
            f"The data say almost nothing of VE at {curve.column!r} "
            f"{first_few(_spans(study, targets, curve.column, marked), 4, False)}. The curve only "
            "continues its trend there, and can be far off. Report its band, or leave those times "
            "out.",
        )


def _spans(
    study: CodedStudy, targets: Targets, column: Hashable, marked: np.ndarray
) -> Iterator[str]:
    """Each curve's runs of `marked` times, in words."""
    times, names = study.reported.table[column], study.coding.group_names
    for (stratum, level), rows in targets.by_curve().items():
        if not marked[rows].any():
            continue
        rows = rows[np.argsort(times.iloc[rows].to_numpy(), kind="stable")]
        edges = np.flatnonzero(np.diff(marked[rows], prepend=False, append=False))
        group = f" for {first_few([names[level]])}" if len(names) > 2 else ""
        for start, stop in edges.reshape(-1, 2):
            ends = dict.fromkeys(row_labels(times.iloc[rows[[start, stop - 1]]].to_frame()))
            yield " to ".join(ends) + group + study.strata.where(np.array([stratum]))


def _check_residuals(
    patterned: np.ndarray, abrupt: np.ndarray, strata: Strata
) -> Iterator[Finding]:
    if patterned.any():
        yield Note(
            CORRELATED_NOISE,
            f"Residuals are correlated from one time to the next{strata.where(patterned)}. The "
            "bands assume that they are not, and may be too narrow.",
        )
    if abrupt.any():
        yield Caution(
            STIFF_CURVE,
            f"The data change more abruptly than the curve can{strata.where(abrupt)}, so its band "
            "misses the truth around that time. Try basis='ad' with a larger k, or split the "
            "period there with by.",
        )


def _residual_patterns(curve: Curve, cells: Cells, mean: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each stratum's lag-one correlation of residuals, number of times, and whether they jump."""
    amounts = cells.events, cells.trials * mean
    rows, (trials, events, expected) = along_curves(cells, curve.column, *amounts)
    residuals = pearson_residuals(events, trials, expected / trials)
    stratum, level, size = rows.stratum, rows.level, len(curve.width)
    times = np.bincount(stratum, minlength=size)
    following = (np.diff(stratum) == 0) & (np.diff(level) == 0)

    ample = np.minimum(expected, trials - expected) >= _AMPLE
    abrupt = _jumps(residuals, following & ample[1:] & ample[:-1], stratum, size)

    residuals -= (np.bincount(stratum, residuals, size) / np.maximum(times, 1))[stratum]
    lagged = np.bincount(stratum[1:], residuals[1:] * residuals[:-1] * following, size)
    squares = np.bincount(stratum, residuals**2, size)
    defined = (times > 4) & (squares > 1e-4)
    correlation = np.divide(lagged, squares, out=np.full(size, np.nan), where=defined)
    return correlation, times, abrupt


def _jumps(residuals: np.ndarray, linked: np.ndarray, stratum: np.ndarray, size: int) -> np.ndarray:
    """Mark the strata in which two residuals differ from the next two by more than chance."""
    whole = linked[:-2] & linked[1:-1] & linked[2:]
    if not whole.any():
        return np.zeros(size, bool)
    steps = pd.Series(np.abs(np.diff(residuals))[linked]).groupby(stratum[1:][linked])
    # A median ignores the jump itself. The step between normal residuals has a median of 0.954.
    scale = np.maximum(steps.median().where(steps.size() >= _FEWEST_STEPS) / 0.954, 1).reindex(
        range(size)
    )
    pairs, where = (residuals[1:] + residuals[:-1]) / 2, stratum[3:][whole]
    z = np.abs(pairs[2:] - pairs[:-2])[whole] / scale.to_numpy()[where]
    return np.bincount(where, z > -special.ndtri(_FALSE_ALARMS / 2 / len(z)), size) > 0
