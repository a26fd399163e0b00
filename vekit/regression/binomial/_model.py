"""A binomial regression, put together from a study, its terms and how its cells are observed."""

from dataclasses import dataclass, replace

import numpy as np

from vekit import _progress
from vekit.accuracy._tests import DiagnosticTest
from vekit.numerics._links import Link
from vekit.numerics.matrix._aliasing import PROBES, Aliasing, null_projector
from vekit.numerics.matrix._bordered import Bordered, diagonal_of, split
from vekit.regression._driver import ContrastPredictor, RegressionModel
from vekit.regression._observation import TestResult, observed_cells
from vekit.regression.binomial._stacking import BinomialLikelihood
from vekit.regression.terms._terms import Terms, learn_columns
from vekit.study._rows import Rows
from vekit.study._study import CodedStudy


@dataclass(frozen=True, kw_only=True)
class BinomialModel(RegressionModel):
    """The `likelihood` has the floor, span and offset that the test gives at `unknowns`."""

    likelihood: BinomialLikelihood

    def at(self, unknowns: np.ndarray) -> "BinomialModel":
        likelihood = self.likelihood.observed_as(self.observed.cell_arrays(unknowns))
        return replace(self, unknowns=unknowns, likelihood=likelihood)

    def with_perfect_test(self) -> "BinomialModel":
        observer = replace(self.observed.observer, test=DiagnosticTest())
        observed = replace(self.observed, observer=observer)
        return replace(self, observed=observed).at(np.empty((1, 0)))

    def with_terms(self, terms: Terms) -> "BinomialModel":
        model = regression(self.study, terms, self.likelihood.link, self.observed.observer)
        return model.at(self.unknowns)

    def predictor(self, coef: np.ndarray, unknowns: np.ndarray) -> "BinomialPredictor":
        link, observer = self.likelihood.link, self.observed.observer
        return BinomialPredictor(
            columns=self.columns,
            aliasing=self.aliasing,
            link=link,
            observer=observer,
            coef=coef,
            unknowns=unknowns,
        )


def regression(study: CodedStudy, terms: Terms, link: Link, observer: TestResult) -> BinomialModel:
    """The binomial likelihood, with the test's unknowns at their prior medians."""
    _progress.begin("building the model")
    cells = study.cells
    columns, design = learn_columns(study, terms)
    observed = observed_cells(cells, observer)
    unknowns = np.full((1, study.test.n_parameters), 0.5)
    # A smoothing penalty will determine its columns even where no data do.
    penalised = np.tile(columns.smoothing_weights().any(axis=1), (len(study.strata), 1))
    by_cell = observed.cell_arrays(unknowns)
    likelihood = BinomialLikelihood(
        link,
        design,
        cells.events,
        cells.non_events,
        by_cell["floor"],
        by_cell["span"],
        by_cell["offset"],
        baseline=(np.arange(columns.n_columns) < terms.leading.width).astype(float),
        penalty=Bordered.ridge(penalised.astype(float), columns.factor),
        compared=terms.leading.relative(columns.n_compared),
        periods=observer.periods(cells),
    ).observed_as(by_cell)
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


@dataclass(frozen=True, kw_only=True)
class BinomialPredictor(ContrastPredictor):
    """What a fitted regression keeps for new rows.

    `coef` is (strata, columns). `unknowns` is one point for all, (1, unknowns), or has a row for
    each stratum.
    """

    link: Link
    observer: TestResult
    coef: np.ndarray
    unknowns: np.ndarray

    def probability(self, rows: Rows) -> np.ndarray:
        design = self.columns.design(rows)
        eta = design.predict(self.coef)
        frame = rows.table.frame()
        outcome = np.empty(len(rows))
        points, place = np.unique(self.unknowns, axis=0, return_inverse=True)
        place = np.broadcast_to(place.ravel(), len(self.coef))[rows.stratum]
        for number in np.unique(place):
            chosen = place == number
            observation = self.observer.observe(
                points[[number]], frame[chosen], np.ones(chosen.sum())
            )
            risk = self.link.inverse(eta[chosen] + observation.offset[0])[0]
            outcome[chosen] = self.observer.outcome(
                observation.floor[0] + observation.span[0] * risk
            )
        return np.where(self.aliasing.predictable(design), outcome, np.nan)


def find_aliasing(model: BinomialLikelihood) -> tuple[Aliasing, Bordered]:
    """Each stratum's null space, given the model's own penalty, and a penalty that removes it.

    That penalty is the projector on the null space. It makes the information invertible, and
    changes no estimable function. Random vectors of the null space, the probes, show which
    functions are estimable.
    """
    factor, n_strata, n_columns = model.design.factor, model.n_strata, model.n_columns
    projectors = np.zeros(model.penalty.border.shape)
    empty = np.zeros(model.penalty.levels.shape)
    probes = np.zeros((n_strata, PROBES, n_columns))
    for strata, batch in model.batches():
        gram = (
            batch.design.gram((batch.events + batch.non_events > 0).astype(float)) + batch.penalty
        )
        reduced = gram.eliminated()
        empty[strata] = gram.levels == 0
        projectors[strata] = null_projector(gram.border, reduced.complement)
        if empty[strata].any() or projectors[strata].any():
            border, levels = split(np.random.default_rng(0).normal(size=probes.shape[1:]), factor)
            probes[strata] = reduced.lift(border @ projectors[strata])
            probes[strata, :, factor] += levels * empty[strata, None, :]
    rank = n_columns - diagonal_of(projectors).sum(axis=1).round() - empty.sum(axis=1)
    return Aliasing(rank, probes), Bordered.unlinked(projectors, empty, factor)
