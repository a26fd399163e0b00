"""A cohort's rows as groups, each with its count of events and its person-time."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd

from vekit._findings import Dropped, Finding
from vekit._messages import first_few
from vekit.study._row_checks import COUNT, PERSON_TIME, column, refuse, without_gaps
from vekit.study._sample import Sample
from vekit.study.tables._columns import counts


def read_groups(sample: Sample, name: Hashable) -> tuple[Sample, list[Finding]]:
    """With each row's count and person-time added, so that a row is one observation."""
    if sample.y.shape[1] != 1:
        raise ValueError("With person_time, y is one column: each row's count of events.")
    count, time = counts(sample.y.iloc[:, 0], "y"), column(sample, name, "person_time")
    time = counts(time, f"person_time {name!r}")
    sample = (
        replace(sample, y=pd.DataFrame(count > 0)).adding(COUNT, count).adding(PERSON_TIME, time)
    )
    gaps = {"y": np.isnan(count), name: np.isnan(time)}
    names = first_few(key for key, marked in gaps.items() if marked.any())
    sample, findings = without_gaps(sample, np.isnan(count + time), names)
    empty = sample.added[PERSON_TIME] == 0
    fix = f"Correct {name!r} there, or leave those rows out."
    refuse(sample, empty & (sample.added[COUNT] > 0), "There are events with no time at risk", fix)
    if empty.all():
        raise ValueError(f"Nobody is at risk: {name!r} is 0 in every row.")
    if empty.any():
        findings.append(Dropped(empty.sum(), "with no person-time"))
    return sample.without(empty), findings
