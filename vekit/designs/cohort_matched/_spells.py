"""A cohort's rows as spells of time at risk."""

from collections.abc import Hashable, Iterator

import numpy as np

from vekit._findings import Caution, Dropped, Finding
from vekit._grouping import first_rows
from vekit._messages import first_few
from vekit.study._row_checks import (
    BEFORE,
    START,
    STOP,
    column,
    plain_column,
    refuse,
    rows_named,
    without_gaps,
)
from vekit.study._sample import Sample
from vekit.study.tables._coded import Column
from vekit.study.tables._columns import located
from vekit.study.tables._groups import group_rows
from vekit.study.tables._names import words_of
from vekit.study.tables._time import as_time, days

_PERSON, SINCE = "person", "days_since_dose"  # as follow_up names them
_LONGER_UNITS = {"week", "weeks", "month", "months", "year", "years", "age"}
_ROUNDING = 1e-11  # times that differ by this share of the largest are the same
_OF_PEOPLE = {"id", "person", "patient", "subject", "participant", "individual", "pid"}


def read_times(sample: Sample, name: Hashable, argument: str = "time") -> tuple[np.ndarray, bool]:
    """As numbers, which are days where the column holds dates, and whether it does."""
    values = column(sample, name, argument)
    if values.dtype.kind == "O":  # text is read once for each distinct value
        coded = Column.of(values)
        first = values.index.to_flat_index()[first_rows(coded.codes, coded.size)]
        distinct = as_time(coded.distinct().set_axis(first), name)
        return days(distinct)[coded.codes], distinct.dtype.kind == "M"
    values = as_time(plain_column(sample, name, argument), name)
    return days(values), values.dtype.kind == "M"


def read_spells(sample: Sample, time: tuple[Hashable, ...]) -> tuple[Sample, bool, list[Finding]]:
    """With each row's start and stop added, and whether those were dates."""
    stop, dated = read_times(sample, time[-1])
    start, also_dated = read_times(sample, time[0]) if len(time) > 1 else (0 * stop, False)
    if dated != also_dated:
        raise ValueError(
            f"time={first_few(time)} mixes dates with numbers. Give a pair of dates, a pair of "
            "numbers, or one column of time since everyone entered at 0."
        )
    if len({str(getattr(column(sample, name, "time").dtype, "tz", None)) for name in time}) > 1:
        raise ValueError(f"{first_few(time)} are in different time zones. Convert them to one.")
    _check_outcome(sample)
    sample = sample.adding(START, start).adding(STOP, stop)
    sample, findings = without_gaps(sample, np.isnan(start + stop), first_few(time))
    start, stop = _tied(sample.added[START], sample.added[STOP])
    sample = sample.adding(START, start).adding(STOP, stop)
    before = repr(time[0]) if len(time) > 1 else "0"
    refuse(sample, stop < start, f"{time[-1]!r} is before {before}", "Correct those times.")
    if (empty := stop == start).any():
        refuse(
            sample,
            empty & (sample.events() > 0),
            "There is an event with no time at risk",
            f"A row is at risk from just after {before} to {time[-1]!r}. Start it a day earlier, "
            "or leave those people out.",
        )
        if empty.all():
            raise ValueError(f"Nobody is at risk: {time[-1]!r} equals {before} in every row.")
        sample, findings = sample.without(empty), [*findings, Dropped(empty.sum(), "of no length")]
    return sample, dated, findings


def _check_outcome(sample: Sample) -> None:
    y = sample.y.iloc[:, 0]
    if sample.y.shape[1] == 1 and y.dtype.kind in "iuf" and (y > 1).any():
        raise ValueError(
            f"y has {located(y, (y > 1).fillna(False).to_numpy(bool))}, but a spell ends in one "
            "event or none. Code it as 0 and 1, or for counts of events name their person_time."
        )


def _tied(start: np.ndarray, stop: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With one value for times that differ only by rounding, as in R's survival."""
    start, stop = _compact(start), _compact(stop)
    if start.dtype.kind == stop.dtype.kind == "i":
        return start, stop
    times, place = np.unique([start, stop], return_inverse=True)
    new = np.append(True, np.diff(times) > _ROUNDING * np.abs(times).max())
    start, stop = times[new][np.cumsum(new) - 1][place].reshape(2, -1)
    return start, stop


def _compact(values: np.ndarray) -> np.ndarray:
    """Whole numbers are far quicker to code."""
    if np.abs(values).max() < 2**30 and ((whole := values.astype(np.int32)) == values).all():
        return whole
    return values


def with_days_before(sample: Sample) -> Sample:
    """With the days from the dose to each row's start, or 0 if unknown, to look for waning."""
    before = np.zeros(len(sample.X), np.int8)
    if SINCE in sample.X.columns and (since := plain_column(sample, SINCE, "X")).dtype.kind in "if":
        before = _compact(np.nan_to_num(since.to_numpy(float), posinf=0, neginf=0))
    return sample.adding(BEFORE, before)


def check_whole_days(sample: Sample, since: Hashable, dated: bool) -> None:
    if dated and words_of(since) & _LONGER_UNITS:
        raise ValueError(
            f"The smooth's column advances by one each day, and {since!r} seems to be in another "
            "unit. Give the days since the dose on each row's first day."
        )
    values, holds_dates = read_times(sample, since, "smooth")
    if holds_dates:
        raise ValueError(
            f"smooth needs the days since the dose on each row's first day, and {since!r} holds "
            "dates. Calendar time is already the baseline."
        )
    broken = (sample.added[START] % 1 > 0) | (sample.added[STOP] % 1 > 0) | (values % 1 > 0)
    fault = (
        f"With a smooth, time advances in whole steps, but the times or {since!r} have fractions"
    )
    refuse(sample, broken, fault, "Round them to days, or to another unit that they share.")


def check_overlaps(sample: Sample, cluster: Hashable | None) -> Iterator[Finding]:
    """The people are in the column 'person', or perhaps in a cluster with such a name."""
    fault, fix = "One person's spells overlap", "That time counts twice; merge or shorten them."
    if _PERSON in sample.X.columns:
        refuse(sample, _overlapping(sample, _PERSON), fault, fix)
        return
    of_people = words_of(cluster) and words_of(cluster) <= _OF_PEOPLE
    if of_people and (marked := _overlapping(sample, cluster)).any():
        yield Caution(f"{fault} in {rows_named(sample, marked)}, if {cluster!r} is a person. {fix}")


def _overlapping(sample: Sample, name: Hashable) -> np.ndarray:
    people, start, stop = column(sample, name, "cluster"), sample.added[START], sample.added[STOP]
    person = (
        people.to_numpy()
        if people.dtype in (np.int64, np.int32)
        else group_rows([people], len(people))[0]
    )
    marked = np.zeros(len(person), bool)
    if (
        (person[1:] > person[:-1]) | ((person[1:] == person[:-1]) & (start[1:] >= stop[:-1]))
    ).all():
        return marked
    order = np.lexsort([start, person])
    first, second = order[:-1], order[1:]
    clash = (person[first] == person[second]) & (start[second] < stop[first])
    marked[first[clash]] = marked[second[clash]] = True
    return marked & people.notna().to_numpy()
