"""A regression: a study, its terms and its observation, put together as the engine's model."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from vekit import _progress
from vekit._findings import Finding
from vekit.accuracy._tests import DiagnosticTest
from vekit.numerics._links import Link
from vekit.numerics._result import Targets
from vekit.numerics.matrix._aliasing import PROBES, Aliasing, null_projector
from vekit.numerics.matrix._bordered import Bordered, diagonal_of, split
from vekit.regression._driver import RegressionModel
from vekit.regression._observation import TestResult, observed_cells
from vekit.regression.binomial._stacking import BinomialLikelihood
from vekit.regression.terms._terms import Columns, Terms, learn_columns
from vekit.study._rows import Rows
from vekit.study._study import CodedStudy


@dataclass(frozen=True, kw_only=True)
class BinomialModel(RegressionModel):
    """The `likelihood` has the test's unknowns at `unknowns`."""

    likelihood: BinomialLikelihood

    def at(self, unknowns: np.ndarray) -> "BinomialModel":
        likelihood = self.likelihood.observed_as(self.observed.cell_arrays(unknowns))
        return replace(self, unknowns=unknowns, likelihood=likelihood)

    def with_perfect_test(self) -> "BinomialModel":
        observer = replace(self.observed.observer, test=DiagnosticTest())
        return replace(self, observed=replace(self.observed, observer=observer)).at(
            np.empty((1, 0))
        )

    def with_terms(self, terms: Terms) -> "BinomialModel":
        found = regression(self.study, terms, self.likelihood.link, self.observed.observer)
        return found.at(self.unknowns)

    def predictor(self, coef: np.ndarray, unknowns: np.ndarray) -> "BinomialPredictor":
        parts = self.columns, self.likelihood.link, self.observed.observer, self.aliasing
        return BinomialPredictor(*parts, coef, unknowns)


def regression(study: CodedStudy, terms: Terms, link: Link, observer: TestResult) -> BinomialModel:
    """The binomial likelihood, with the test's unknowns at their prior medians."""
    _progress.begin("building the model")
    cells, (columns, design) = study.cells, learn_columns(study, terms)
    observed, unknowns = (
        observed_cells(study.cells, observer),
        np.full((1, study.test.n_parameters), 0.5),
    )
    # A smoothing penalty will determine its columns even where no data do.
    penalised = np.tile(columns.smoothing_weights().any(axis=1), (len(study.strata), 1))
    seen = observed.cell_arrays(unknowns)
    likelihood = BinomialLikelihood(
        link,
        design,
        cells.events,
        cells.others,
        seen["floor"],
        seen["span"],
        seen["offset"],
        baseline=(np.arange(columns.n_columns) < terms.leading.width).astype(float),
        penalty=Bordered.ridge(penalised.astype(float), columns.factor),
        compared=terms.leading.relative(columns.n_compared),
        periods=observer.periods(cells),
    ).observed_as(seen)
    aliasing, penalty = find_aliasing(likelihood)
    likelihood = replace(likelihood, penalty=penalty)
    targets = columns.targets(study.reported, aliasing)
    return BinomialModel(
        study=study,
        columns=columns,
        observed=observed,
        aliasing=aliasing,
        targets=targets,
        unknowns=unknowns,
        likelihood=likelihood,
    )


@dataclass(frozen=True)
class BinomialPredictor:
    """What a fitted regression keeps for new rows. `unknowns` has one point, or one a stratum."""

    columns: Columns
    link: Link
    observer: TestResult
    aliasing: Aliasing
    coef: np.ndarray
    unknowns: np.ndarray

    def targets(self, rows: Rows) -> Targets:
        return self.columns.targets(rows, self.aliasing)

    def probability(self, rows: Rows) -> np.ndarray:
        design, outcome = self.columns.design(rows), np.empty(len(rows))
        predictor, frame = design.predict(self.coef), rows.table.frame()
        points, place = np.unique(self.unknowns, axis=0, return_inverse=True)
        place = np.broadcast_to(place.ravel(), len(self.coef))[rows.stratum]
        for number in np.unique(place):
            at = place == number
            seen = self.observer.observe(points[[number]], frame[at], np.ones(at.sum()))
            risk = self.link.inverse(predictor[at] + seen.offset[0])[0]
            outcome[at] = self.observer.outcome(seen.floor[0] + seen.span[0] * risk)
        return np.where(self.aliasing.predictable(design), outcome, np.nan)

    def check(self, rows: Rows) -> Iterator[Finding]:
        if (curve := self.columns.terms.curve) is not None:
            yield from curve.check_range(rows)


def find_aliasing(model: BinomialLikelihood) -> tuple[Aliasing, Bordered]:
    """The null spaces, given the model's own penalty, and the penalty that pins them down."""
    factor, strata, columns = model.design.factor, model.n_strata, model.n_columns
    projectors, empty = np.zeros(model.penalty.border.shape), np.zeros(model.penalty.levels.shape)
    probes = np.zeros((strata, PROBES, columns))
    for at, batch in model.batches():
        gram = batch.design.gram((batch.events + batch.others > 0).astype(float)) + batch.penalty
        reduced = gram.eliminated()
        empty[at], projectors[at] = (
            gram.levels == 0,
            null_projector(gram.border, reduced.complement),
        )
        if empty[at].any() or projectors[at].any():
            border, levels = split(np.random.default_rng(0).normal(size=probes.shape[1:]), factor)
            probes[at] = reduced.lift(border @ projectors[at])
            probes[at, :, factor] += levels * empty[at, None, :]
    rank = columns - diagonal_of(projectors).sum(axis=1).round() - empty.sum(axis=1)
    return Aliasing(rank, probes), Bordered.unlinked(projectors, empty, factor)
