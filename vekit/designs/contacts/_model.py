"""The model of escaping infection: ``log P(not infected) = b_s ms + b_v mv + b0``.

Covariates are added to the background ``b0``. Without one, they multiply each contact's chance.
"""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from vekit._findings import Caution, Code, Dropped, Finding
from vekit._messages import count
from vekit.designs.contacts._scaled import Scaled
from vekit.designs.contacts._transmission import Additive, Law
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
    meaning="",
    rule="",
    action="",
)


@dataclass(frozen=True)
class Contacts(Leading):
    """The columns of contacts with the sick and with the vaccinated, and any `background`."""

    names: tuple[Hashable, ...]
    background: bool

    @property
    def width(self) -> int:
        return 2 + self.background

    @property
    def spans_constant(self) -> bool:
        return self.background

    def block(self, rows: Rows) -> Block:
        distinct, place = rows.table.only(self.names).distinct(self.names)
        contacts = [counts(distinct[name], f"The contact count {name!r}") for name in self.names]
        return Block(np.column_stack(contacts + [np.ones(len(distinct))] * self.background), place)

    def targets(self, columns: Columns, rows: Rows, aliasing: Aliasing, average: bool) -> Targets:
        """The ratio is no contrast. It needs both of the first two coefficients."""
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
        if infected := cells.events[alone].sum():
            advice = (
                f"Of them {count(infected)} tested positive, which background=False rules out "
                "unless the test erred. Consider background=True."
            )
        dropped = Dropped(
            cells.trials[alone].sum(), "with no contacts", advice, "participant", code=NO_CONTACTS
        )
        return cells.take(~alone), [dropped]


class _Shares(Contacts):
    """Each type's share of a person's contacts, for covariates that multiply their chances.

    Where the two chances are equal, the log of the expected infections has these slopes. So what
    is aliased here is aliased there, and as the shares add up to one, covariates can be centred.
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


def transmission_model(study: CodedStudy, contacts: Contacts) -> tuple[BinomialModel, Law]:
    observer = NegativeResult(study.test)
    if contacts.background or study.roles.covariates is None:
        model = regression(_escapes(study), Terms(contacts), LOG, observer)
        return _with_valid_chances(model), Additive()
    shares = _Shares(contacts.names, contacts.background)
    model = regression(_escapes(study), Terms(shares), LOG, observer)
    return model, Scaled(shares.counts(study.cells).values)


@dataclass(frozen=True)
class ScaledPredictor:
    """Answers for new rows, where covariates multiply the chances. It `reads` these columns."""

    linear: BinomialPredictor
    contacts: Contacts
    reads: frozenset[Hashable]

    def targets(self, rows: Rows) -> Targets:
        return self.linear.targets(rows)

    def probability(self, rows: Rows) -> np.ndarray:
        linear, contacts = self.linear, self.contacts.block(rows).dense()
        escape = (LOG.inverse(self.log_chances(rows))[1] ** contacts).prod(axis=1)
        seen = linear.observer.observe(linear.unknowns, rows.table.frame(), np.ones(len(rows)))
        outcome = linear.observer.outcome(seen.floor[0] + seen.span[0] * escape)
        known = linear.aliasing.predictable(linear.columns.design(rows)) | ~contacts.any(axis=1)
        return np.where(known, outcome, np.nan)

    def check(self, rows: Rows) -> Iterator[Finding]:
        if len(rows) and self.reads <= set(rows.table.columns):
            met = self.contacts.block(rows).dense() > 0
            if (self.log_chances(rows)[met] > 1e-9).any():
                yield Caution(
                    RISK_AT_LIMIT,
                    "Some rows have covariates beyond those given to fit, where the chance of "
                    "infection in a contact would pass 1. It is taken as 1; do not rely on them.",
                )

    def log_chances(self, rows: Rows) -> np.ndarray:
        coef = self.linear.coef
        effect = self.linear.columns.design(rows).predict(coef * (np.arange(coef.shape[1]) >= 2))
        return coef[rows.stratum, :2] + effect[:, None]


def transmission_predictor(
    model: BinomialModel, coef: np.ndarray
) -> BinomialPredictor | ScaledPredictor:
    linear, leading = model.predictor(coef, model.unknowns), model.columns.terms.leading
    if not isinstance(leading, _Shares):
        return linear
    contacts = Contacts(leading.names, leading.background)
    return ScaledPredictor(linear, contacts, frozenset(model.study.roles.for_outcome()))


def _escapes(study: CodedStudy) -> CodedStudy:
    """The same study, with escaping infection as the event."""
    cells = study.cells
    return replace(study, cells=replace(cells, events=cells.others, others=cells.events))


def _with_valid_chances(model: BinomialModel) -> BinomialModel:
    """Keep the leading coefficients negative, by an empty cell that has each as its predictor."""
    likelihood, source = model.likelihood.with_average_cells(np.eye(model.columns.n_effects))
    study = replace(model.study, cells=model.study.cells.with_empty(source, likelihood.stratum))
    observed = replace(model.observed, pattern=model.observed.pattern[source])
    return replace(model, study=study, observed=observed, likelihood=likelihood)


@dataclass(frozen=True)
class NegativeResult(TestResult):
    """The event is a negative test, so the floor is the share of the infected that it misses."""

    def observe(self, u: np.ndarray, frame: pd.DataFrame, people: np.ndarray) -> Observation:
        seen = super().observe(u, frame, people)
        return replace(seen, floor=np.maximum(1 - seen.floor - seen.span, 0))

    def outcome(self, event: np.ndarray) -> np.ndarray:
        return np.clip(1 - event, 1e-15, 1 - 1e-15)
