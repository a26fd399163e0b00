"""A fit in words: the facts of its study, and its findings laid out as a summary."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from vekit._findings import Detail, Dropped, Fact, Finding, Note, cautions, notices
from vekit._messages import count
from vekit.results._summary import Summary
from vekit.study._study import CodedStudy

_MOST_GROUPS = 12


@dataclass(frozen=True)
class Wording:
    """What a design calls its `measure` and its `ratio`, those it counts, and their `events`."""

    measure: str
    ratio: str
    people: str = "people"
    events: str = "positive"
    total: str = "total"


def describe_study(study: CodedStudy, wording: Wording) -> Iterator[Finding]:
    cells = study.cells.unweighted
    trials = cells.trials
    yield from study.findings
    yield Fact("Test", repr(study.test) if study.has_test else "assumed perfect")
    size = np.count_nonzero((trials > 0) | (cells.time > 0))
    strata = f" and {len(study.strata):,} strata" if len(study.strata) > 1 else ""
    noun = "cells" if size > 1 else "cell"
    yield Fact(
        "Used",
        f"{count(trials.sum())} {wording.people} ({count(cells.events.sum())} {wording.events}) "
        f"in {size:,} {noun}{strata}",
    )
    if study.cells.weights is not None:
        # Kish's size, added over the strata, since each has its own scale.
        sums = np.bincount(cells.stratum, study.cells.trials)
        squares = np.bincount(cells.stratum, study.cells.weights.squares.sum(axis=0))
        effective = (sums[squares > 0] ** 2 / squares[squares > 0]).sum()
        text = f"{study.roles.weights!r}, with an effective sample size of {effective:,.0f}"
        yield Fact("Weights", text)
    if names := study.coding.group_names:
        events, people = (study.by_group(values).sum(axis=0) for values in (cells.events, trials))
        shown = [f"{names[0]} (reference)", *names[1:_MOST_GROUPS]]
        groups = [
            f"{name} {count(events[level])}/{count(people[level])}"
            for level, name in enumerate(shown)
        ]
        if len(names) > _MOST_GROUPS:
            groups.append("...")
        yield Fact("Groups", "; ".join(groups))
    dropped = [finding.text for finding in study.findings if isinstance(finding, Dropped)]
    yield Fact("Dropped", "; ".join(dropped) or "none")


def count_columns(counts: pd.DataFrame | None, wording: Wording) -> dict[str, np.ndarray]:
    """Events and totals under their headings, each with shape (rows, 2)."""
    if counts is None:
        return {}
    headings = [f"{wording.events.capitalize()}/{wording.total}", "Reference"]
    return dict(
        zip(headings, np.hsplit(counts.to_numpy(float), counts.shape[1] // 2), strict=False)
    )


def summarise(
    name: str,
    wording: Wording,
    findings: Sequence[Finding],
    table: pd.DataFrame,
    counts: pd.DataFrame | None,
    alpha: float,
) -> Summary:
    facts = sorted((f for f in findings if isinstance(f, Fact)), key=lambda f: not f.headline)
    return Summary(
        f"{name}: {wording.measure} (1 - {wording.ratio})",
        {fact.name: fact.text for fact in facts},
        table,
        count_columns(counts, wording),
        alpha,
        {finding.source: finding.table for finding in findings if isinstance(finding, Detail)},
        [notice.message for notice in notices(findings) if isinstance(notice, Note)],
        [notice.message for notice in cautions(findings)],
    )
