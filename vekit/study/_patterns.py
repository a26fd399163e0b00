"""Which rows of a study have the same test accuracy, and whether the test can be used on them."""

from collections.abc import Iterator
from functools import cache

import numpy as np
import pandas as pd

from vekit._findings import Caution, Code, Dropped, Finding
from vekit._grouping import constant
from vekit._messages import first_few
from vekit.accuracy._model import (
    GROUP,
    AccuracyModel,
    check_informative,
    columns_read,
    cube,
    evaluate,
    in_both_groups,
)
from vekit.accuracy._tests import DiagnosticTest
from vekit.study.tables._coded import Table
from vekit.study.tables._groups import group_rows
from vekit.study.tables._missing import MISSING_VALUES

# Priors with more than this share of their weight on a useless test are a mistake, not vagueness.
_MOSTLY_USELESS = 0.7
_PROBES = 16  # points of the priors at which every distinct row's accuracy is evaluated

NO_BETTER_THAN_CHANCE = Code(
    "no_better_than_chance",
    meaning="The priors allow a test whose sensitivity and specificity add up to 1 or less, "
    "which tells nothing of infection. Those values are excluded, so the prior that is used is "
    "not quite the one that you gave.",
    rule=f"At any of {_PROBES} evenly spread points of the priors, sensitivity + specificity is "
    f"at most 1 for some row. If that holds for over {_MOSTLY_USELESS:.0%} of the priors' weight, "
    "the fit is refused.",
    action="Narrow the priors on sensitivity and specificity to what is known of the test.",
)


@cache
def _probes(dimensions: int) -> np.ndarray:
    return cube(dimensions, _PROBES)


def accuracy_patterns(
    test: AccuracyModel, table: Table, people: np.ndarray
) -> tuple[np.ndarray, list[Finding]]:
    """Give one number to the rows that have the same accuracy, and check the test.

    `people` and the result have shape (rows,). The number is -1 where the accuracy is missing.
    """
    if test == DiagnosticTest():
        return constant(0, len(table)), []
    findings: list[Finding] = []
    read = columns_read(test)
    names = [name for name in table.columns if read is None or name in read or name == GROUP]
    distinct, place = table.distinct(names)
    rows = distinct.frame()
    frame = in_both_groups(rows)
    se, sp = evaluate(test, _probes(test.n_parameters), frame)  # (probes, rows of frame)
    undefined = np.isnan(se + sp).reshape(-1, len(rows)).any(axis=0)
    if undefined.any():
        findings += _explain_undefined(
            test, rows[undefined], undefined.all(), people[undefined[place]].sum()
        )
    if (se + sp <= 1).any():
        findings += _check_better_than_chance(test, frame[~np.isnan(se + sp).any(axis=0)])
    pattern = np.arange(len(rows))
    if read != ():
        # The model's own answers tell which rows are alike, whichever columns it reads.
        answers = np.vstack([se[::2], sp[::2]]).reshape(-1, len(rows))
        pattern = group_rows(list(answers), len(rows), sort=True)[0]
    return np.where(undefined, -1, pattern).astype(np.int32)[place], findings


def _explain_undefined(
    test: AccuracyModel, frame: pd.DataFrame, every: bool, people: float
) -> Iterator[Finding]:
    """Drop rows whose accuracy is NaN for want of a value. Any other NaN is the model's fault."""
    gaps = frame.isna()
    if every or not gaps.any(axis=1).all():
        raise ValueError(
            f"{type(test).__name__}.accuracy returned NaN for rows {first_few(frame.index)}. It "
            "must give a sensitivity and a specificity for every row."
        )
    yield Dropped(
        people,
        f"with missing values in {first_few(frame.columns[gaps.any()])}",
        "The test's accuracy is undefined there; fill the values in to keep them.",
        "person",
        code=MISSING_VALUES,
    )


def _check_better_than_chance(test: AccuracyModel, frame: pd.DataFrame) -> Iterator[Finding]:
    se, sp = evaluate(test, cube(test.n_parameters, 256), frame)
    useless = (se + sp <= 1).any(axis=1)
    if useless.mean() > _MOSTLY_USELESS:
        check_informative(np.median(se[useless], axis=0), np.median(sp[useless], axis=0))
        check_informative(se, sp)
    yield Caution(
        NO_BETTER_THAN_CHANCE,
        f"The test's priors put about {useless.mean():.0%} of their weight on se + sp <= 1, a test "
        "no better than chance. That part is excluded; narrow the priors to say what you know.",
    )
