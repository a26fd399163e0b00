"""Variation beyond the likelihood of sets: a dispersion of counts, or clusters."""

from collections.abc import Hashable

import numpy as np

from vekit.designs.cohort_matched._layout import Layout
from vekit.designs.cohort_matched._likelihood import Evaluation
from vekit.designs.cohort_matched._maximum import SetMaximum
from vekit.designs.cohort_matched._model import SetModel
from vekit.designs.cohort_matched._residuals import Residuals, SetSandwich, SetSandwiches
from vekit.designs.cohort_matched._ties import Approximate
from vekit.regression._clusters import Clusters
from vekit.regression._dispersion import (
    Squares,
    check_diluted,
    check_overdispersion,
    check_wild_cells,
    estimate_dispersion,
)
from vekit.regression._variance import Variance, Variation
from vekit.regression.binomial._residuals import SPARSE_SHARE, has_spare
from vekit.study._row_checks import COUNT

_AMPLE = 1.0  # rows that expect fewer events make large residuals by chance


def set_variation(
    variance: Variance, model: SetModel, maximum: SetMaximum, rank: np.ndarray
) -> Variation[Clusters]:
    """Only rows that are counts can show a dispersion."""
    plain, strata = maximum.covariance, model.study.strata
    if variance.cluster is not None:
        return Variation.fixed(variance, plain, _clusters(variance.cluster, model, maximum))
    if COUNT not in model.study.cells.table.columns or not (
        variance.is_estimated or variance.adds_nothing
    ):
        return Variation.fixed(variance, plain)
    each, sums = zip(*map(_pearson, model.layouts, fits(maximum), rank), strict=True)
    total, spare, ample_total, ample = np.transpose(sums)
    if variance.adds_nothing:
        over = check_overdispersion(Squares(ample_total, ample), "Poisson")
        return Variation.fixed(variance, plain, None, over)
    squares, cells = Squares(total, spare, variance.by_stratum), model.study.cells
    short = (1 - SPARSE_SHARE) * spare - ample
    sparse = (short if variance.by_stratum else short.sum()) > 0
    sampled = maximum.has_false_positives and model.design.positivity.sampled
    dispersion, findings = estimate_dispersion(squares, sparse, strata, sampled)
    findings += check_diluted(dispersion, Squares(ample_total, ample, variance.by_stratum))
    findings += check_wild_cells(squares, np.hstack(each), cells.stratum, cells.table.index, strata)
    return Variation(variance, dispersion, plain, None, (*findings,), squares.freedom, sampled)


def fits(maximum: SetMaximum) -> list[Evaluation]:
    pairs = zip(maximum.batches, maximum.all_coef, strict=True)
    return [batch.likelihoods[0].at(coef) for batch, coef in pairs]


def _residuals(layout: Layout, fit: Evaluation) -> Residuals:
    return Residuals(fit, layout.stays, layout.arrangement.events, layout.case)


def _pearson(layout: Layout, fit: Evaluation, rank: float) -> tuple[np.ndarray, list[float]]:
    """Each row's square; then their sum and its freedom, of all rows and of the ample ones."""
    arranged, rows, ties = layout.arrangement, layout.cells.trials, fit.likelihood.ties
    assert isinstance(ties, Approximate)
    expected = _residuals(layout, fit).expected()
    squares = (arranged.events - expected) ** 2 / np.maximum(expected, 1e-9)
    spare = max(rows.sum() - rank - len(np.unique(ties.parts.codes)), 0)
    ample = expected > _AMPLE * rows
    spare *= has_spare(squares.sum(), spare)  # a stratum at an edge may have no residuals at all
    share = rows[ample].sum() / max(rows.sum(), 1)
    # A period's tests add one observation and one unknown, and so no freedom.
    of_tests = 0 if fit.profiled is None else fit.profiled.positivity.pearson_squares.sum()
    total = squares.sum() + of_tests * (spare > 0)
    return squares / rows.clip(1), [total, spare, squares[ample].sum(), share * spare]


def _clusters(name: Hashable, model: SetModel, maximum: SetMaximum) -> Clusters:
    strata = [
        SetSandwich.of(
            _residuals(layout, fit),
            layout.cells.table.columns[name].codes,
            layout.cells.level,
            model.study.coding.n_levels,
            covariance,
            batch.penalty.border[0],
            maximum.n_compared,
        )
        for layout, fit, covariance, batch in zip(
            model.layouts, fits(maximum), maximum.all_covariance, maximum.batches, strict=True
        )
    ]
    size, sandwiches = model.study.cells.table.columns[name].compact().size, SetSandwiches(strata)
    return Clusters(name, model.tally, size, maximum.covariance, sandwiches, "a correction for few")
