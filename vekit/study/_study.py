"""The study: a user's table, checked, coded and counted once."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from vekit import _progress
from vekit._findings import Caution, Code, Finding, Note, cautions
from vekit._messages import first_few
from vekit.accuracy._model import AccuracyModel, columns_read
from vekit.accuracy._tests import checked_test
from vekit.study._coding import Coding, Reader, Screen, every_cell
from vekit.study._levels import Exposure, Strata
from vekit.study._misreadings import check_numbers, check_totals, check_words, check_years
from vekit.study._patterns import accuracy_patterns
from vekit.study._roles import Roles
from vekit.study._rows import OBSERVATION, Cells, Rows
from vekit.study._sample import Sample
from vekit.study._status import Status
from vekit.study._weight_checks import check_fractional_weights, check_heavy_weights
from vekit.study._weights import information_scale, weighting_effects
from vekit.study.formula._formula import Formula
from vekit.study.tables._coded import Column, Table
from vekit.study.tables._groups import unwrapped

_MOST_REFERENCE_TIMES = 2  # so few may be placeholders, such as 0 or -1, for "no dose"

LABELS_READ = Code(
    "labels_read",
    meaning="Several spellings in the exposure column were read as one group.",
    rule="A note, when labels differ only in letter case or spaces, or are words of one meaning, "
    "such as 'yes' and 'vaccinated'.",
    action="Check the groups that the message lists. If two labels are different groups, rename "
    "them.",
)
CALENDAR_CONFOUNDING = Code(
    "calendar_confounding",
    meaning="The curve's time applies only to the vaccinated, as time since a dose does. If it "
    "is calendar time, the rise and fall of the epidemic will be read as a change in VE.",
    rule=f"The reference group has more than {_MOST_REFERENCE_TIMES} distinct values of the "
    "smooth's column, and neither the covariates, the design nor the test reads that column.",
    action="If it is calendar time, adjust for it too, as in `covariates='cr(week, df=5)'`. "
    "Otherwise leave it missing for the reference group.",
)


@dataclass(frozen=True)
class CodedStudy:
    """What every design starts from.

    `cells` are sorted by stratum, and every stratum has at least one, which may be empty.
    `reported` has a row for each VE. `has_test` says whether a test was given, even a perfect one.
    """

    coding: Coding
    cells: Cells
    reported: Rows
    has_test: bool
    findings: tuple[Finding, ...]

    @property
    def roles(self) -> Roles:
        return self.coding.reader.roles

    @property
    def test(self) -> AccuracyModel:
        return self.coding.reader.test

    @property
    def strata(self) -> Strata:
        return self.coding.strata

    def after(self, findings: list[Finding]) -> "CodedStudy":
        """With the findings of an earlier step."""
        return replace(self, findings=(*findings, *self.findings))

    def with_cells(self, cells: Cells) -> "CodedStudy":
        return replace(self, cells=cells, reported=_reported(self.coding, cells))

    def place(self, strata: np.ndarray, levels: np.ndarray) -> str:
        """For a message: these exposure levels, in these strata."""
        names = self.coding.group_names
        named = (
            f"the group {first_few(names[level] for level in np.unique(levels))}" if names else ""
        )
        return (named or "a compared group") + self.strata.where(strata)

    def by_group(self, values: np.ndarray) -> np.ndarray:
        """The totals of `values`, from shape (cells,) to (strata, exposure levels)."""
        return self.cells.by_group(values, self.coding.n_levels)

    def stabilised(self) -> "CodedStudy":
        """With each exposure group's weights on the scale of that group's own information.

        A factor that depends only on the exposure leaves a binomial regression consistent, as in
        stabilised propensity weights (Robins, Hernan and Brumback 2000, Epidemiology 11, 550-560).
        """
        cells = self.cells
        if cells.weights is None:
            return self
        effect = self.weighting_effects()[cells.stratum, cells.level]
        weights = replace(cells.weights, squares=cells.weights.squares / effect**2)
        events, non_events = cells.events / effect, cells.non_events / effect
        return replace(
            self, cells=replace(cells, events=events, non_events=non_events, weights=weights)
        )

    def weighting_effects(self) -> np.ndarray:
        """Each group's design effect from any probability weights: (strata, exposure levels)."""
        cells = self.cells
        if cells.weights is None:
            return np.ones((len(self.strata), self.coding.n_levels))
        sums = np.array([self.by_group(cells.events), self.by_group(cells.non_events)])
        return weighting_effects(sums, np.array(list(map(self.by_group, cells.weights.squares))))


def read_study(
    sample: Sample, roles: Roles, test: AccuracyModel | None, screen: Screen = every_cell
) -> CodedStudy:
    """Learn the coding, check the table, and merge its rows into the cells that the model needs."""
    _progress.begin("reading the table")
    names = list(sample.X.columns)
    named = bool(names) and all(isinstance(name, str) for name in names)
    reader = Reader(roles, checked_test(test), names if named else None, len(names))
    coding, cells, findings = _learn(reader, sample.with_time(roles.person_time), screen)

    frame = reader.named(sample.X)
    findings += check_totals(sample, frame, roles)
    findings += [*check_numbers(cells.table, roles), *check_years(frame, cells.table, roles)]
    findings += check_fractional_weights(sample, reader)
    findings += check_heavy_weights(sample, coding, cells)

    pattern, about_test = accuracy_patterns(reader.test, cells.table, cells.unweighted.trials)
    cells = replace(cells, pattern=pattern).take(pattern >= 0)
    findings += about_test
    test_reads_time = roles.time in (columns_read(reader.test) or ())
    if roles.time_is_optional(roles.for_fit()) and not test_reads_time:
        findings += _check_reference_times(cells, roles)
        cells = _without_reference_times(cells, roles)
    apart = [k for k in roles.for_fit() if k != roles.exposure and k not in roles.by]
    if OBSERVATION in cells.table.columns:
        apart.append(OBSERVATION)
    cells = _on_information_scale(cells.merged(apart))
    cells, screened = screen(cells)
    padded = cells.padded(len(coding.strata))
    reported = _reported(coding, cells)
    return CodedStudy(coding, padded, reported, test is not None, (*findings, *screened))


def _on_information_scale(cells: Cells) -> Cells:
    """With any probability weights on the scale that `_weights` describes."""
    if cells.weights is None:
        return cells
    sums = np.array([cells.events, cells.non_events])
    scale = information_scale(cells.stratum, sums, cells.weights.squares)
    events, non_events = sums * scale
    weights = replace(cells.weights, squares=cells.weights.squares * scale**2)
    return replace(cells, events=events, non_events=non_events, weights=weights)


def _learn(reader: Reader, sample: Sample, screen: Screen) -> tuple[Coding, Cells, list[Finding]]:
    roles = reader.roles
    exposure = status = formula = None
    table, totals, findings = reader.counted(
        sample, reader.with_test(roles.for_fit()), roles.by_row
    )
    trials = totals[0] + totals[1]
    people = trials.sum()
    present = trials > 0
    if not people:
        raise ValueError("There is nobody to fit: every count or weight is zero.")
    strata, stratum = Strata.learn(table, roles.by)
    occupied = table
    if not present.all():
        occupied, trials = table.take(np.flatnonzero(present)), trials[present]
    if roles.exposure is not None:
        with _explained_by(findings):
            exposure = Exposure.learn(occupied, roles.exposure, roles.reference, people)
        if exposure.merged:
            labels, groups = first_few(exposure.merged, 12), first_few(exposure.names, 12)
            findings.append(
                Note(LABELS_READ, f"The labels {labels} were read as the groups {groups}.")
            )
    if reader.has_groups:
        status = Status.learn(occupied, exposure)
        findings += status.check_fit(reader.test, occupied, exposure)
    if roles.covariates is not None:
        strays = list(check_words(occupied, roles))
        findings += strays
        with _explained_by(strays):
            formula = Formula.learn(roles.covariates, occupied, trials)
    coding = Coding(reader, strata, exposure, status, formula, screen)
    cells = coding.cells(table, totals, stratum)
    # Time at risk counts even in a row with nobody left in it.
    return coding, cells.take(present | ((cells.time > 0) & (cells.level >= 0))), findings


@contextmanager
def _explained_by(findings: Iterable[Finding]) -> Iterator[None]:
    """Add the warnings so far to an error: they may name its cause, and would else be lost."""
    try:
        yield
    except ValueError as error:
        raise ValueError(
            " ".join([str(error), *(caution.text for caution in cautions(findings))])
        ) from None


def _check_reference_times(cells: Cells, roles: Roles) -> Iterator[Finding]:
    time = cells.table.columns[roles.time]
    n_times = Column(time.codes[cells.level == 0], time.values).compact().distinct().count()
    if n_times > _MOST_REFERENCE_TIMES:
        yield Caution(
            CALENDAR_CONFOUNDING,
            f"The reference group has values of {roles.time!r} too ({n_times:,} distinct), but the "
            f"smooth applies only to the vaccinated. If {roles.time!r} is calendar time, adjust "
            f"for it as well, as in covariates='cr({roles.time}, df=5)', or the epidemic's course "
            "will be read as VE.",
        )


def _without_reference_times(cells: Cells, roles: Roles) -> Cells:
    """The reference's times are no part of the model, so they must not split its cells."""
    time = cells.table.columns[roles.time]
    same = Column(
        np.where(cells.level == 0, time.codes[cells.level.argmin()], time.codes), time.values
    )
    return replace(cells, table=cells.table.with_column(roles.time, same))


def _reported(coding: Coding, cells: Cells) -> Rows:
    """One row for each VE, in the order of ``estimates_``."""
    if modifiers := coding.reader.roles.modifiers:
        rows = Rows(cells.table, cells.stratum, cells.level)
        rows = rows.take(rows.groups(modifiers)[1])
        rows = rows.take(rows.level > 0)
        return rows.take(np.argsort(rows.level, kind="stable"))
    level, stratum = np.indices((coding.n_levels - 1, len(coding.strata))).reshape(2, -1)
    labels = {k: Column(stratum, unwrapped(v)) for k, v in coding.strata.labels.items()}
    table = Table(labels, pd.RangeIndex(len(level)), np.arange(len(level)))
    return Rows(table, stratum, level + 1)
