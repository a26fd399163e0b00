"""From a study of contacts to a binomial model of escaping infection, and its predictor.

Covariates are added to the background, as `_transmission` states. Without a background they
multiply each contact's chance, as `_scaled` states.
"""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from vekit._findings import Caution, Code, Dropped, Finding
from vekit._messages import count
from vekit.designs.contacts._scaled import ScaledEscape
from vekit.designs.contacts._transmission import EscapeModel, LogLinearEscape
from vekit.numerics._links import LOG
from vekit.numerics._result import Targets
from vekit.numerics.matrix._aliasing import Aliasing
from vekit.numerics.matrix._blocks import Block
from vekit.numerics.posterior._nodes import Observation
from vekit.regression._observation import TestResult
from vekit.regression.binomial._checks import RISK_AT_LIMIT
from vekit.regression.binomial._model import (
    BinomialModel,
    BinomialPredictor,
    regression,
)
from vekit.regression.terms._terms import Columns, Leading, Terms
from vekit.study._rows import Cells, Rows
from vekit.study._study import CodedStudy
from vekit.study.tables._columns import counts

NO_CONTACTS = Code(
    "no_contacts",
    meaning="With `background=False` only a recorded contact can infect, yet people with no "
    "contacts tested positive. They are dropped. If there is a background risk, ignoring it "
    "biases both transmission probabilities upwards, and can bias VIPE.",
    rule="`background=False`, and anyone with no contact of either kind tested positive. If none "
    "did, those people are dropped without a warning.",
    action="Use `background=True`, unless false positives can explain those results.",
)


@dataclass(frozen=True)
class Contacts(Leading):
    """The columns of contacts with the sick and with the vaccinated, and any `background`."""

    names: tuple[Hashable, ...]
    background: bool

    @property
    def width(self) -> int:
        return 3 if self.background else 2

    @property
    def spans_constant(self) -> bool:
        return self.background

    def block(self, rows: Rows) -> Block:
        """The columns ms and mv, and a column of ones if there is a background."""
        distinct, place = rows.table.only(self.names).distinct(self.names)
        columns = [counts(distinct[name], f"The contact count {name!r}") for name in self.names]
        if self.background:
            columns.append(np.ones(len(distinct)))
        return Block(np.column_stack(columns), place)

    def targets(self, columns: Columns, rows: Rows, aliasing: Aliasing, average: bool) -> Targets:
        """The ratio is not a linear contrast. It is estimable if both b_s and b_v are."""
        estimable = ~np.any(aliasing.involved[:, :2], axis=1)
        return Targets(rows.stratum, rows.level, np.empty((len(rows), 0)), estimable[rows.stratum])

    def n_compared(self, columns: Columns) -> int:
        return 2

    def screen(self, cells: Cells) -> tuple[Cells, list[Finding]]:
        """Without a background risk, people with no contacts say nothing about transmission."""
        block = self.block(cells)
        alone = ~block.values.any(axis=1)[block.index]
        if alone.all():
            raise ValueError("Nobody has any contacts, so transmission cannot be estimated.")
        if not alone.any():
            return cells, []
        advice = None
        infected = cells.events[alone].sum()
        if infected:
            advice = (
                f"Of them {count(infected)} tested positive, which background=False rules out "
                "unless the test erred. Consider background=True."
            )
        dropped = Dropped(
            cells.trials[alone].sum(), "with no contacts", advice, "participant", code=NO_CONTACTS
        )
        return cells.take(~alone), [dropped]


class _ContactShares(Contacts):
    """Each type's share of a person's contacts, for covariates that multiply their chances.

    Where the two chances are equal, these shares are the derivatives of the log of the expected
    infections by a_s and a_v. So columns that are aliased in this design are aliased in the
    nonlinear model, and as the shares add up to one, covariates can be centred.
    """

    @property
    def spans_constant(self) -> bool:
        return True

    def counts(self, rows: Rows) -> Block:
        return super().block(rows)

    def block(self, rows: Rows) -> Block:
        counted = self.counts(rows)
        total = counted.values.sum(axis=1, keepdims=True)
        return Block(counted.values / np.where(total > 0, total, 1), counted.index)


def transmission_model(study: CodedStudy, contacts: Contacts) -> tuple[BinomialModel, EscapeModel]:
    """The binomial model of negative tests, and how its coefficients give the chances."""
    observer = NegativeResult(study.test)
    if contacts.background or study.roles.covariates is None:
        model = regression(_escapes(study), Terms(contacts), LOG, observer)
        return _with_valid_chances(model), LogLinearEscape()
    shares = _ContactShares(contacts.names, contacts.background)
    model = regression(_escapes(study), Terms(shares), LOG, observer)
    return model, ScaledEscape(shares.counts(study.cells).values)


@dataclass(frozen=True)
class ScaledPredictor:
    """Predicts for new rows, where covariates multiply the chances.

    `linear` holds the coefficients and the coding. `reads` names the columns that a prediction
    needs.
    """

    linear: BinomialPredictor
    contacts: Contacts
    reads: frozenset[Hashable]

    def targets(self, rows: Rows) -> Targets:
        return self.linear.targets(rows)

    def probability(self, rows: Rows) -> np.ndarray:
        """Each row's chance of a positive test, or NaN where that is not estimable."""
        linear = self.linear
        contacts = self.contacts.block(rows).dense()
        escape = (LOG.inverse(self.log_chances(rows))[1] ** contacts).prod(axis=1)
        accuracy = linear.observer.observe(linear.unknowns, rows.table.frame(), np.ones(len(rows)))
        outcome = linear.observer.outcome(accuracy.floor[0] + accuracy.span[0] * escape)
        known = linear.aliasing.predictable(linear.columns.design(rows)) | ~contacts.any(axis=1)
        return np.where(known, outcome, np.nan)

    def check(self, rows: Rows) -> Iterator[Finding]:
        if len(rows) and self.reads <= set(rows.table.columns):
            met = self.contacts.block(rows).dense() > 0
            beyond = (met & (self.log_chances(rows) > 1e-9)).any(axis=1)
            if beyond.any():
                yield Caution(
                    RISK_AT_LIMIT,
                    f"Some rows ({count(beyond.sum())}) have covariates beyond those given to fit, "
                    "where the chance of infection in a contact would pass 1. It is taken as 1; do "
                    "not rely on them.",
                )

    def log_chances(self, rows: Rows) -> np.ndarray:
        """The log chance of infection in a sick and in a vaccinated contact: (rows, 2)."""
        coef = self.linear.coef
        gamma = coef.copy()
        gamma[:, :2] = 0
        effect = self.linear.columns.design(rows).predict(gamma)
        return coef[rows.stratum, :2] + effect[:, None]


def transmission_predictor(
    model: BinomialModel, coef: np.ndarray
) -> BinomialPredictor | ScaledPredictor:
    linear = model.predictor(coef, model.unknowns)
    leading = model.columns.terms.leading
    if not isinstance(leading, _ContactShares):
        return linear
    contacts = Contacts(leading.names, leading.background)
    return ScaledPredictor(linear, contacts, frozenset(model.study.roles.for_outcome()))


def _escapes(study: CodedStudy) -> CodedStudy:
    """The same study, with escaping infection as the event."""
    cells = study.cells
    return replace(study, cells=replace(cells, events=cells.non_events, non_events=cells.events))


def _with_valid_chances(model: BinomialModel) -> BinomialModel:
    """Keep b_s, b_v and b0 negative, so that each gives a probability.

    Each becomes the linear predictor of an empty cell, which Newton's barrier holds below zero.
    """
    likelihood, source = model.likelihood.with_average_cells(np.eye(model.columns.n_effects))
    study = replace(model.study, cells=model.study.cells.with_empty(source, likelihood.stratum))
    observed = replace(model.observed, pattern=model.observed.pattern[source])
    return replace(model, study=study, observed=observed, likelihood=likelihood)


@dataclass(frozen=True)
class NegativeResult(TestResult):
    """The event is a negative test, so the floor is the share of the infected that it misses."""

    def observe(self, u: np.ndarray, frame: pd.DataFrame, people: np.ndarray) -> Observation:
        positive = super().observe(u, frame, people)
        return replace(positive, floor=np.maximum(1 - positive.floor - positive.span, 0))

    def outcome(self, event: np.ndarray) -> np.ndarray:
        return np.clip(1 - event, 1e-15, 1 - 1e-15)
