"""Findings about matched sets: how many carry no information, and why."""

from collections.abc import Iterator

import numpy as np

from vekit._findings import Caution, Fact, Finding
from vekit._messages import count, counted, first_few
from vekit.designs.cohort_matched._matched_sets import MANY_BROKEN, set_sizes
from vekit.study._row_checks import SET
from vekit.study._study import Study


def check_matching(study: Study) -> Iterator[Finding]:
    cells = study.cells
    codes, cases, controls = set_sizes(cells)
    exposures = cells.groups(study.roles.modifiers)[0]
    lowest, highest = np.full(len(cases), exposures.max()), np.zeros(len(cases), exposures.dtype)
    np.minimum.at(lowest, codes, exposures)
    np.maximum.at(highest, codes, exposures)
    whole = (cases > 0) & (controls > 0)
    useless = {
        "in which all have the same exposure": whole & (lowest == highest),
        "with no case": cases == 0,
        "with no control": (cases > 0) & (controls == 0),
    }
    yield Fact("Used", f"{count(cases.sum())} cases and {count(controls.sum())} controls")
    parts = [f"{marked.sum():,} {cause}" for cause, marked in useless.items() if marked.any()]
    total = sum(marked.sum() for marked in useless.values())
    listed = f" ({'; '.join(parts)})" * bool(parts)
    yield Fact("Sets", f"{len(cases):,}, of which {total:,} carry no information on VE{listed}")
    if not whole.any():
        raise ValueError(
            "No set has both a case and a control. Check that sets names the column that they "
            "share, and that y marks the cases."
        )
    if len(cases) > cells.table.columns[SET].compact().size and not whole.all():
        yield Caution(
            f"Some sets have members in several strata of {first_few(study.roles.by)}, and are "
            f"split there, which leaves {counted((~whole).sum(), 'set')} without a case or a "
            "control. Give each set its case's value, or use a covariate."
        )
    elif (~whole).mean() > MANY_BROKEN:
        yield Caution(
            f"{(~whole).sum():,} of the {len(cases):,} sets have no case or no control, and are "
            "left out. Check the column of sets, and any rows that were dropped."
        )
