"""Rows of counts that are the totals of other rows."""

import re
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from vekit._findings import Code
from vekit._messages import first_few
from vekit.study.tables._columns import select
from vekit.study.tables._groups import factorize, group_rows, unwrapped

_TOTAL = re.compile(
    r"(grand |sub[- ]?)?(totals?|totale|totaal|totalt|gesamt|insgesamt|summe|sum|ensemble)"
    r"([\W_].*)?|.*[\W_](sub[- ]?)?(totals?|gesamt)\W?",
    re.IGNORECASE,
)
# Agencies publish these as strata of their own, so they matter only where they are pooled.
_WHOLE = re.compile(
    r"(all|overall|both sexes|everyone|alle|tous|toutes|todos|tutti)"
    r"([\W_]+(age|type|sex|site|region|area|group|vaccin|brand|product|dose|person|people|adult|"
    r"case|cent|clinic|hospital|count|state|district|week|month|year|combined).*)?",
    re.IGNORECASE,
)
_MOST_LABELS = 5000  # a column with more is no breakdown of a total
_FEWEST_EXACT = 20  # smaller counts can equal the sum of the others by chance

TOTAL_ROWS = Code(
    "total_rows",
    meaning="Some rows seem to be totals of other rows. If they are pooled with their parts, "
    "people count twice, the interval is too narrow, and VE may move.",
    rule="In a fit to grouped counts, or in `screening_table` with `uptake`, a column of text "
    "that is not in `by` has a label such as 'Total' or 'all ages' that shares a stratum with "
    "other labels and holds at least as many people as any of them. Or one label's counts, each "
    f"{_FEWEST_EXACT} or more, are exactly the sum of two or more others'. `read_table` warns "
    "when rows labelled as totals add up to about the other rows and are kept, and when it "
    "leaves any out: a lone total at the foot, or all with `keep_totals=False`.",
    action="Remove the totals, or name their column in `by` to fit them as a stratum. In "
    "`read_table`, choose with `keep_totals=`.",
)


def says_total(label: Any) -> bool:
    return isinstance(label, str) and _TOTAL.fullmatch(label.strip()) is not None


def says_whole(label: Any) -> bool:
    """As "Total", "all ages" and "overall" do."""
    return says_total(label) or (isinstance(label, str) and bool(_WHOLE.fullmatch(label.strip())))


def pooled_totals(
    frame: pd.DataFrame, counts: np.ndarray, by: Sequence[Hashable], skipped: Sequence[Hashable]
) -> Iterator[str]:
    """A warning for each column whose totals share a stratum with their parts.

    `counts` has shape (kinds of count, rows). The `skipped` columns keep their labels apart.
    """
    strata = [unwrapped(values) for _, values in select(frame, dict.fromkeys(by, "by")).items()]
    stratum = group_rows(strata, len(frame))[0]
    counts = np.nan_to_num(counts)
    for name, column in frame.items():
        if column.dtype.kind != "O" or name in (*by, *skipped):
            continue
        codes, labels = factorize(column)
        if not 0 < len(labels) <= _MOST_LABELS:
            continue
        named = np.array([*map(says_whole, labels), False])[codes]
        rows = _outweigh_parts(named, stratum, codes, counts.sum(axis=0))
        if not rows.any():
            rows = _equal_the_rest(codes, counts)
        if rows.any():
            yield (
                f"The rows with {first_few(column[rows].unique())} in {name!r} "
                f"({first_few(frame.index[rows])}) seem to be totals of the others, and are pooled "
                f"with them, so that people count twice. Leave them out, or name {name!r} in by."
            )


def _outweigh_parts(
    named: np.ndarray, stratum: np.ndarray, codes: np.ndarray, people: np.ndarray
) -> np.ndarray:
    """The `named` rows that lie beside others, if they hold as many people as any other label."""
    has_both = (np.bincount(stratum, named) > 0) & (np.bincount(stratum, ~named) > 0)
    totals, parts = named & has_both[stratum], ~named & has_both[stratum]
    largest = np.bincount(codes[parts] + 1, people[parts], 1).max()
    return totals & (people[totals].sum() >= largest)


def _equal_the_rest(codes: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The rows of a label whose counts are exactly those of two or more others together."""
    sums = np.array([np.bincount(codes + 1, values) for values in counts])
    rows = np.bincount(codes + 1)  # a total's label may be blank
    labels = np.count_nonzero(rows)
    half = np.isclose(2 * sums, sums.sum(axis=1, keepdims=True), rtol=1e-9).all(axis=0)
    # One count, or one row of them, matches by chance too often.
    sure = (len(counts) > 1) & (sums.min(axis=0) >= _FEWEST_EXACT) & ((rows > 1) | (labels > 3))
    return (half & sure & (labels > 2))[codes + 1]
