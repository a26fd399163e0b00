"""Findings about a binomial regression's curves: their form, their bands and their residuals.

Pearson residuals r_t are taken of each curve's totals at each time. With d_t their deviations from
the stratum's mean, the lag-one autocorrelation is sum d_t d_(t+1) / sum d_t^2, over successive
times of one curve. Its standard error is taken as 1 / sqrt(times).
"""

from collections.abc import Hashable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from vekit._findings import Caution, Code, Detail, Finding, Note
from vekit._messages import first_few
from vekit.numerics._result import Targets
from vekit.numerics.matrix._products import row_products
from vekit.regression._checks import (
    AMPLE_FOR_JUMP,
    CORRELATED,
    FALSE_ALARMS,
    FEWEST_STEPS,
    STIFF_CURVE,
    check_form,
    check_smoothing,
    converged,
    curve_sizes,
)
from vekit.regression.binomial._family import BinomialInference
from vekit.regression.binomial._fit import BinomialFit
from vekit.regression.binomial._mle import pearson_residuals, sum_residuals
from vekit.regression.terms._curve import Curve
from vekit.regression.terms._times import along_curves
from vekit.study._levels import Strata, row_labels
from vekit.study._rows import Cells
from vekit.study._study import CodedStudy

_FEWEST_TIMES = 5  # in a stratum, for an autocorrelation
_MEDIAN_STEP = 0.954  # the median absolute difference of two independent standard normals
_UNINFORMED = (0.2, 2.0)  # a band that holds both of these ratios says nothing of VE
_WIDE = 0.2  # a variance of the log ratio that is too small for that; a normal's needs 0.35

CORRELATED_NOISE = Code(
    "correlated_noise",
    meaning="The counts' noise appears to be autocorrelated in time. The intervals assume that it "
    "is not, and may be too narrow.",
    rule=f"A note, when a binomial curve's stratum has {_FEWEST_TIMES} or more times, and the "
    f"lag-one correlation of its residuals is over {CORRELATED} divided by the square root of "
    "their number. It is not given with `dispersion='ar1'`.",
    action="In the screening method, use `dispersion='ar1'`. If VE itself changes with time, fit a "
    "smooth, or try a larger `k`.",
)
UNINFORMED_TIMES = Code(
    "uninformed_times",
    meaning="At some times the data say almost nothing about VE. The curve only continues its "
    "trend there, and can be far off.",
    rule="In a binomial regression's stratum with cases, the log ratio's variance at a reported "
    f"time is over {_WIDE:g}, and its 95% band holds both a VE of {1 - _UNINFORMED[0]:.0%} and one "
    f"of {1 - _UNINFORMED[1]:.0%}. It is a warning with `dispersion='ar1'`, and otherwise a note.",
    action="Report the band with the curve, or leave those times out.",
)


def check_curves(
    inference: BinomialInference, noise: dict[str, np.ndarray] | None = None
) -> tuple[pd.DataFrame | None, list[Finding]]:
    """The table for ``diagnostics_`` and the findings, if there are curves or AR(1) noise.

    `noise` has the table's columns that describe such noise, each (strata,).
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
    """The columns of ``diagnostics_``, each (strata,), and the findings.

    Patterns in the residuals count against the fit only if it takes them as `independent`.
    """
    assert fit.edf is not None
    study, mle = fit.model.study, fit.mle
    cells, likelihood = study.cells, fit.likelihood
    if cells.weights is not None:  # residuals are judged by the information that each group has
        likelihood = likelihood.divided(study.weighting_effects()[cells.stratum, cells.level])
        cells = replace(cells, events=likelihood.events, non_events=likelihood.non_events)
    correlation, n_times, jump = _residual_patterns(curve, cells, mle.mean)
    autocorrelated = independent & (correlation * np.sqrt(n_times) > CORRELATED)
    if not independent:
        jump = np.zeros_like(jump)
    by_column = fit.edf[:, fit.model.columns.curve_columns]
    edf, too_small = curve_sizes(curve, by_column, autocorrelated)
    misfit = sum_residuals(likelihood, mle, fit.rank, cells.copies)
    columns = {
        "edf": edf,
        "k_too_small": too_small,
        "dispersion": misfit.separately(),
        "autocorrelation": correlation,
    }
    findings = [
        *check_form(curve, study),
        *check_smoothing(curve, too_small, study.strata, independent),
        *_check_residuals(autocorrelated, jump, study.strata),
    ]
    return columns, findings


def _check_uninformed(
    inference: BinomialInference, curve: Curve, independent: bool
) -> Iterator[Finding]:
    """Report the times whose band is too wide to mean anything.

    With autocorrelated noise they draw a warning, since the noise absorbs the curvature that would
    guide the curve through them.
    """
    targets, study = inference.targets, inference.model.study
    if inference.band_covariance is None:
        return
    # Exact limits are slow, so only the bands that may be wide enough are looked at.
    variance = row_products(targets.contrast, targets.stratum, inference.band_covariance)
    has_cases = study.by_group(study.cells.events).sum(axis=1) > 0  # the others are told so
    wide = np.flatnonzero(targets.estimable & (variance > _WIDE) & has_cases[targets.stratum])
    low, high = inference.result.interval(targets[wide], 0.05).T
    marked = np.zeros(len(targets), bool)
    marked[wide] = (low < _UNINFORMED[0]) & (high > _UNINFORMED[1])
    if marked.any():
        level = Note if independent else Caution
        yield level(
            UNINFORMED_TIMES,
            f"The data say almost nothing of VE at {curve.column!r} "
            f"{first_few(_spans(study, targets, curve.column, marked), 4, False)}. The curve only "
            "continues its trend there, and can be far off. Report its band, or leave those times "
            "out.",
        )


def _spans(
    study: CodedStudy, targets: Targets, column: Hashable, marked: np.ndarray
) -> Iterator[str]:
    """Each curve's runs of `marked` times, in words. `marked` is (targets,)."""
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
    autocorrelated: np.ndarray, jump: np.ndarray, strata: Strata
) -> Iterator[Finding]:
    if autocorrelated.any():
        yield Note(
            CORRELATED_NOISE,
            f"Residuals are correlated from one time to the next{strata.where(autocorrelated)}. "
            "The bands assume that they are not, and may be too narrow.",
        )
    if (abrupt := jump > 0).any():
        yield Caution(
            STIFF_CURVE,
            f"The data change more abruptly than the curve can{strata.where(abrupt)}, so its band "
            "misses the truth around that time. The residuals jump by "
            f"{jump.max():.1f} standard errors. Try basis='ad' with a larger k, or split the "
            "period there with by.",
        )


def _residual_patterns(curve: Curve, cells: Cells, mean: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each stratum's lag-one autocorrelation, number of times, and any significant jump.

    `mean`, (cells,), has the fitted probabilities.
    """
    rows, totals = along_curves(cells, curve.column, cells.events, cells.trials * mean)
    trials, events, expected = totals
    residuals = pearson_residuals(events, trials, expected / trials)
    stratum, level = rows.stratum, rows.level
    n_strata = len(curve.width)
    n_times = np.bincount(stratum, minlength=n_strata)
    successive = (np.diff(stratum) == 0) & (np.diff(level) == 0)

    ample = np.minimum(expected, trials - expected) >= AMPLE_FOR_JUMP
    jump = _jumps(residuals, successive & ample[1:] & ample[:-1], stratum, n_strata)

    residuals -= (np.bincount(stratum, residuals, n_strata) / np.maximum(n_times, 1))[stratum]
    lagged = np.bincount(stratum[1:], residuals[1:] * residuals[:-1] * successive, n_strata)
    squares = np.bincount(stratum, residuals**2, n_strata)
    defined = (n_times >= _FEWEST_TIMES) & (squares > 1e-4)
    correlation = np.divide(lagged, squares, out=np.full(n_strata, np.nan), where=defined)
    return correlation, n_times, jump


def _jumps(
    residuals: np.ndarray, linked: np.ndarray, stratum: np.ndarray, n_strata: int
) -> np.ndarray:
    """Each stratum's largest significant jump, in standard errors, or else 0: (strata,).

    A jump is the difference between the mean of two residuals and that of the next two. `residuals`
    and `stratum` are (times,), and `linked`, (times - 1,), marks the steps that may be used.
    """
    runs_of_four = linked[:-2] & linked[1:-1] & linked[2:]
    if not runs_of_four.any():
        return np.zeros(n_strata)
    steps = pd.Series(np.abs(np.diff(residuals))[linked]).groupby(stratum[1:][linked])
    # A median ignores the jump itself.
    median_step = steps.median().where(steps.size() >= FEWEST_STEPS)
    scale = np.maximum(median_step / _MEDIAN_STEP, 1).reindex(range(n_strata))
    pairs = (residuals[1:] + residuals[:-1]) / 2
    run_stratum = stratum[3:][runs_of_four]
    z = np.abs(pairs[2:] - pairs[:-2])[runs_of_four] / scale.to_numpy()[run_stratum]
    significant = z > -special.ndtri(FALSE_ALARMS / 2 / len(z))  # with Bonferroni's correction
    largest = np.zeros(n_strata)
    np.maximum.at(largest, run_stratum[significant], z[significant])
    return largest
