"""Matched sets, numbered."""

from collections.abc import Hashable, Iterator

import numpy as np

from vekit._findings import Caution, Finding
from vekit._grouping import first_rows
from vekit._messages import first_few
from vekit.study._row_checks import SET, column, refuse, without_gaps
from vekit.study._sample import Sample
from vekit.study.tables._coded import Column
from vekit.study.tables._columns import counts
from vekit.study.tables._groups import group_rows


def read_sets(sample: Sample, names: tuple[Hashable, ...]) -> tuple[Sample, list[Finding]]:
    """With each row's set added."""
    if (groups := sample.groups()) is not None:
        refuse(
            sample,
            (groups % 1 > 0).any(axis=0),
            "The exact likelihood needs whole people, but there are fractions",
            "Give whole counts and weights.",
        )
    columns = [Column.of(column(sample, name, "sets")) for name in names]
    codes = group_rows([each.codes for each in columns], len(sample.X), sort=True)[0]
    gaps = np.any([each.missing() for each in columns], axis=0)
    about_weights = list(_check_weights(sample, codes))
    sample, findings = without_gaps(sample.adding(SET, codes), gaps, first_few(names))
    return sample, about_weights + findings


def _check_weights(sample: Sample, codes: np.ndarray) -> Iterator[Finding]:
    if sample.weight is None:
        return
    weight = np.nan_to_num(counts(sample.weight, "sample_weight"))
    if (
        weight.max() > 1
        and (weight == weight[first_rows(codes, int(codes.max()) + 1)][codes]).all()
    ):
        yield Caution(
            "sample_weight is the same throughout each set. A weight puts more people in its set, "
            "and does not repeat the set. If it counts sets, repeat their rows under new labels."
        )
