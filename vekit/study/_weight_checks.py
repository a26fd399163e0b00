"""Findings about weights: a few that decide VE, and probability weights given as frequencies."""

from collections.abc import Iterator

import numpy as np

from vekit._findings import Caution, Code
from vekit._messages import counted, first_few
from vekit.study._coding import Coding, Reader
from vekit.study._rows import Cells
from vekit.study._sample import Sample
from vekit.study.tables._columns import counts

# So few people, each with this many times the median weight, must not hold this share of it all.
_FEW, _HEAVY, _DECISIVE = 5, 10, 0.25
# A table of counts may leave out its empty rows: this many, or this share of all if that is more.
_UNPAIRED_ROWS, _UNPAIRED_SHARE = 10, 0.1
_ROUNDING = 1e-6  # a frequency this near to a whole number is one

HEAVY_WEIGHTS = Code(
    "heavy_weights",
    meaning="A few people have so much weight that their outcomes decide VE. The robust interval "
    "then rests on those few too, and may be too narrow.",
    rule="A warning, with `weights`. Among those with one outcome in an exposure group of a "
    f"stratum, {_FEW} people or fewer, each with over {_HEAVY} times the median weight, hold over "
    f"{_DECISIVE:.0%} of the weight.",
    action="Check the weights of the rows that are named. Report how VE changes when the weights "
    "are truncated, or restrict the study to people who could be in either group.",
)
FRACTIONAL_WEIGHTS = Code(
    "fractional_weights",
    meaning="`sample_weight` counts people, but these look like probability weights. Taken as "
    "people, they give an interval of the wrong width, usually far too narrow.",
    rule="A warning, when `y` has one column, some `sample_weight` is not a whole number, and the "
    "rows are not a table of counts. Such a table has a row for each outcome, so they are not if "
    f"over {_UNPAIRED_ROWS} rows, and over {_UNPAIRED_SHARE:.0%} of all, cannot be paired with a "
    "row that has the other outcome and the same values in the model's columns.",
    action="Put probability weights in a column of `X`, and name it in `weights`. If they are "
    "counts, give `y` as two columns of counts.",
)


def check_fractional_weights(sample: Sample, reader: Reader) -> Iterator[Caution]:
    """Warn where rows that are single people have frequencies that are not whole."""
    if sample.weight is None or sample.y.shape[1] != 1:
        return
    frequency = counts(sample.weight, "sample_weight")
    if not (np.abs(frequency - frequency.round()) > _ROUNDING * frequency.clip(max=1)).any():
        return
    _, place = reader.complete(sample)
    events, non_events = sample.outcomes()
    used = (place >= 0) & (events + non_events > 0)
    unpaired = np.abs(np.bincount(place[used], np.sign(events - non_events)[used])).sum()
    if unpaired > max(_UNPAIRED_ROWS, _UNPAIRED_SHARE * used.sum()):
        yield Caution(
            FRACTIONAL_WEIGHTS,
            f"sample_weight has fractions, but is a frequency: these {used.sum():,} rows count as "
            f"{frequency[used].sum():,.1f} people. If they are survey or propensity weights, the "
            "interval is wrong. Put them in a column of X and name it in weights=, which "
            "TestNegativeVE, MisclassifiedVE, CohortVE and DoublyRobustVE take. If they are "
            "counts, give y two columns of counts.",
        )


def check_heavy_weights(sample: Sample, coding: Coding, cells: Cells) -> Iterator[Caution]:
    """Name the rows of a few people who hold much of the weight of one outcome in one group."""
    if cells.weights is None:
        return
    sums, squares, people = (
        np.array([cells.by_group(outcome, coding.n_levels).ravel() for outcome in amounts])
        for amounts in (
            (cells.events, cells.non_events),
            cells.weights.squares,
            cells.weights.people,
        )
    )
    # The rows are read again only if the weights vary, and their squares leave room for such a few.
    suspect = (_FEW * squares > (_DECISIVE * sums) ** 2) & (people * squares > 1.01 * sums**2)
    if not suspect.any():
        return
    sample = coding.reader.weighted(sample)
    weights, outcomes = sample.probability_weight, sample.outcomes()
    assert weights is not None
    table, place = coding.reader.complete(sample)
    rows = coding.rows(table)
    group = np.where(
        rows.level < 0, -1, rows.stratum.astype(np.intp) * coding.n_levels + rows.level
    )
    # A stratum whose weights are all zero has no cells.
    group = np.where(outcomes.any(axis=0), np.append(group, -1)[place], -1)
    found = []
    for marked, number in zip(suspect, outcomes, strict=True):
        chosen = np.flatnonzero((group >= 0) & marked[group] & (number > 0))
        chosen = chosen[np.lexsort([-weights[chosen], group[chosen]])]
        for members in np.split(chosen, np.flatnonzero(np.diff(group[chosen])) + 1):
            heavy, share = _heaviest(weights[members], number[members])
            if share > _DECISIVE:
                found.append((share, members[heavy], number[members[heavy]].sum()))
    if not found:
        return
    found.sort(key=lambda each: -each[0])
    share, heaviest, n_people = found[0]
    named = sample.X.index[np.concatenate([members for _, members, _ in found])].unique()
    stratum, level = divmod(group[heaviest[:1]], coding.n_levels)
    name = f" {first_few([coding.group_names[level[0]]])}" if coding.group_names else ""
    yield Caution(
        HEAVY_WEIGHTS,
        f"A few weights decide VE, in {'rows' if len(named) > 1 else 'row'} {first_few(named)}. In "
        f"the group{name}{coding.strata.where(stratum)}, {share:.0%} of the weight of those with "
        f"one outcome is on {counted(n_people, 'person')}, so the interval may be too narrow. "
        "Check those weights, and compare a fit in which they are truncated.",
    )


def _heaviest(weights: np.ndarray, people: np.ndarray) -> tuple[np.ndarray, float]:
    """Mark the few heavy rows, and give their share of the weight. The `weights` must descend."""
    if not len(weights):
        return np.zeros(0, bool), 0.0
    so_far = np.cumsum(people)
    median = weights[np.searchsorted(so_far, so_far[-1] / 2, side="right")]
    heavy = (so_far <= _FEW) & (weights > (_HEAVY + _ROUNDING) * median)
    return heavy, (weights * people)[heavy].sum() / (weights @ people)
