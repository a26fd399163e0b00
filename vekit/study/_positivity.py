"""The positivity and its number of tests, and the periods that they belong to.

A period is a step of a Series, or else the rows of one stratum that share a time, a positivity and
a number of tests. Equal values at different times are different samples.
"""

import re
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from vekit._messages import first_few
from vekit.accuracy._priors import check_proportion, is_number
from vekit.study._arguments import column_name
from vekit.study._roles import Named
from vekit.study._sample import Sample
from vekit.study.sets._rows import column, refuse
from vekit.tables._columns import numbers, plain, proportions
from vekit.tables._groups import group_rows, unwrapped
from vekit.tables._names import MONTH, OF_VACCINES, WEEK, says, words_of
from vekit.tables._time import as_time, dates, days

POSITIVITY, N_TESTS, PERIOD = "_vekit_positivity", "_vekit_n_tests", "_vekit_period"
NEEDS_POSITIVITY = (
    "With a specificity below 1 some cases are false positives, and how many depends on the share "
    "of tests that were positive. Pass it as positivity=, a number or a column, or use a "
    "specificity of 1."
)
TOO_LOW = "positivity is no higher than the test's false-positive rate"
_OF_A_PERSON = re.compile(r"dob|born|\w*birth\w*|age|gestation\w*|vacc\w*|boost\w*|since")
_NAMED = "period"  # a column by which users can set the periods themselves
_AS_GOOD_AS_EXACT = 1e12  # tests; with more, the positivity's error is lost in rounding
# A column with a value of its own in more of the rows than this cannot be shown to be their time.
_TOO_FINE = 0.75
_MONTHS_DIFFER = 3 / 28


def all_false(where: str = "") -> ValueError:
    return ValueError(f"Every case would be false: {TOO_LOW}{where}. Check the specificity.")


@dataclass(frozen=True)
class Calendar:
    """How a design's rows are placed in time.

    The time is `known`, or else one of the columns `guessed` from their names. A row may be a
    `whole_period` by itself, as a week's counts in screening are. Where no time is found and all
    rows have one n_tests, those that differ in any of `instead_of_time` are different periods.
    """

    by: Sequence[Hashable] = ()
    strata: Sequence[Hashable] = ()
    known: np.ndarray | None = None
    dated: bool = False
    guessed: Sequence[Hashable] = ()
    whole_period: bool = False
    instead_of_time: Sequence[Any] = ()


@dataclass(frozen=True, eq=False)
class Positivity:
    """The arguments ``positivity``, as `given`, and `n_tests`.

    Only a design with times `over_time` can take a Series.
    """

    given: Any
    n_tests: Any = None
    over_time: bool = False

    def __post_init__(self) -> None:
        if self.given is None and self.sampled:
            raise ValueError(
                "n_tests is the number of tests behind the positivity, which was not given. Pass "
                "positivity too, or leave n_tests out."
            )
        if is_number(self.given):
            check_proportion(self.given, "positivity")
        if is_number(self.n_tests) and not 1 <= self.n_tests < np.inf:
            raise ValueError(
                f"n_tests must be a positive number of tests, 1 or more; got {self.n_tests!r}. "
                "Leave it out to take the positivity as exact."
            )
        for name, value in (("positivity", self.given), ("n_tests", self.n_tests)):
            if isinstance(value, pd.Series):
                self._check_series(name, value)
            elif not (value is None or is_number(value)):
                column_name(value, name)

    def _check_series(self, name: str, series: pd.Series) -> None:
        if not self.over_time:
            raise ValueError(
                f"{name} can be a Series only where rows have a start and a stop. Put it in a "
                "column of X, and name that."
            )
        if series.index.nlevels > 1:
            raise ValueError(
                f"A Series of {name} is indexed by time alone. Where it differs between groups "
                "too, put it in a column of X, and name that."
            )

    @property
    def sampled(self) -> bool:
        return self.n_tests is not None

    @property
    def is_constant(self) -> bool:
        return is_number(self.given)

    @property
    def is_one_sample(self) -> bool:
        return self.is_constant and is_number(self.n_tests)

    @property
    def is_column(self) -> bool:
        return not (self.given is None or self.is_constant or isinstance(self.given, pd.Series))

    @property
    def keys(self) -> Named:
        """The columns that `added_to` adds."""
        if self.given is None:
            return {}
        return {POSITIVITY: "positivity", PERIOD: "positivity"} | (
            {N_TESTS: "n_tests"} if self.sampled else {}
        )

    def check_index(self, sample: Sample) -> None:
        for name, value in (("positivity", self.given), ("n_tests", self.n_tests)):
            if isinstance(value, pd.Series) and value.index.equals(sample.X.index):
                raise ValueError(
                    f"{name} has the index of X, but a Series is read as indexed by time. Put it "
                    "in a column of X, and name that."
                )

    def of_rows(self, frame: pd.DataFrame) -> np.ndarray:
        """The positivity, where that is a number or a column of this `frame`."""
        if self.given is None:
            raise ValueError(NEEDS_POSITIVITY)
        if self.is_constant:
            return np.full(len(frame), float(self.given))
        return proportions(frame[self.given], f"The positivity {self.given!r}")

    def time_columns(self, X: pd.DataFrame, besides: Sequence[Hashable] = ()) -> list[Hashable]:
        """The columns whose type or name suggests that they tell the periods apart."""
        own = [each for each in (self.given, self.n_tests) if isinstance(each, str)]
        return [
            name
            for name, dtype in X.dtypes[~X.columns.duplicated(keep=False)].items()
            if name not in (*own, *besides) and _may_be_calendar(name, dtype.kind == "M")
        ]

    def added_to(self, sample: Sample, needed: np.ndarray, calendar: Calendar) -> Sample:
        """With the columns of `keys`, which are read in the `needed` rows and 0 in the others."""
        rows = sample.without(~needed)
        times = None if calendar.known is None else calendar.known[needed]
        positivity, step = _read(self.given, "positivity", rows, times, calendar.dated)
        fix = "Fill it in from a period nearby."
        refuse(rows, np.isnan(positivity), "The positivity is missing", fix)
        found = {POSITIVITY: positivity}
        if self.sampled:
            found[N_TESTS], own_step = _read(self.n_tests, "n_tests", rows, times, calendar.dated)
            missing = np.isnan(found[N_TESTS])
            if step is not None and own_step is not None:
                missing |= own_step != step
            fix = "Give the number of tests behind each period's positivity."
            refuse(rows, missing, "n_tests is missing", fix)
            refuse(rows, found[N_TESTS] <= 0, "n_tests is not positive", fix)
            refuse(rows, found[N_TESTS] < 1, "n_tests is below 1", fix)
            found[N_TESTS] = np.minimum(found[N_TESTS], _AS_GOOD_AS_EXACT)
            step = own_step if step is None else step
        values = group_rows([*found.values()], len(positivity), sort=True)[0]
        if step is None:
            # Where the numbers of tests differ, two periods seldom have the same values by chance.
            ties = self.sampled and len(values) and np.ptp(found[N_TESTS]) == 0
            keys = [np.asarray(each)[needed] for each in calendar.instead_of_time if ties]
            calendar = replace(calendar, known=times, instead_of_time=keys)
            found[PERIOD] = _periods(rows, values, calendar)
        else:
            found[PERIOD] = group_rows([step, values], len(values), sort=True)[0]
        for name, each in found.items():
            whole = np.zeros(len(needed), each.dtype)
            whole[needed] = each
            sample = sample.adding(name, whole)
        return sample


def _names_period(name: Hashable) -> bool:
    words = words_of(name)
    longer = says(WEEK, words) or says(MONTH, words) or words & {"period", "quarter", "year"}
    return bool(longer) and "day" not in words


def _may_be_calendar(name: Hashable, dated: bool) -> bool:
    words = words_of(name)
    if words & OF_VACCINES or says(_OF_A_PERSON, words):
        return False
    return dated or _names_period(name) or bool(words & {"date", "day", "time"})


def _read(
    given: Any, name: str, rows: Sample, times: np.ndarray | None, dated: bool
) -> tuple[np.ndarray, np.ndarray | None]:
    """Each row's value of the argument with this `name`, and from a Series its period's start."""
    parse = proportions if name == "positivity" else numbers
    if is_number(given):
        return np.full(len(rows.X), float(given)), None
    if not isinstance(given, pd.Series):
        return parse(column(rows, given, name), f"The {name} {given!r}"), None
    assert times is not None
    index = as_time(plain(pd.Series(given.index)), f"{name}.index")
    if (
        index.empty
        or (index.dtype.kind == "M") != dated
        or index.isna().any()
        or not index.is_unique
    ):
        raise ValueError(
            f"The index of {name} must hold {'dates' if dated else 'numbers'}, as the cohort's "
            f"times do, each once. It has {first_few(given.index, 3)}."
        )
    # Each value holds from its own time to the next, unless a period is plainly left out.
    order = np.argsort(starts := days(index))
    starts, values = starts[order], parse(given, name)[order]
    at = np.searchsorted(starts, times, side="right") - 1
    if (outside := (at < 0) | (times - starts[at] >= _lengths(starts)[at])).any():
        lacking = np.unique(times[outside])
        shown = dates(lacking).strftime("%Y-%m-%d") if dated else lacking
        raise ValueError(
            f"{name} has no value for the events at {first_few(shown, quote=False)}. Index it by "
            "the first day of each period, and cover the whole follow-up."
        )
    return values[at], starts[at]


def _periods(rows: Sample, values: np.ndarray, calendar: Calendar) -> np.ndarray:
    """Number the periods of rows whose positivity and tests have these codes, as `values`.

    The time is the coarsest at which the values are all the same, across the strata if possible.
    """

    def codes(*columns: Any) -> np.ndarray:
        return group_rows(list(map(unwrapped, columns)), len(values), sort=True)[0].astype(np.intp)

    if not len(values):
        return values
    by = codes(*(plain(column(rows, name, "by")) for name in calendar.by))
    stratum = codes(by, *(plain(column(rows, name, "strata")) for name in calendar.strata))
    if _NAMED in calendar.guessed:
        period = codes(by, plain(column(rows, _NAMED, "time")))
        if codes(period, values).max() == period.max():
            return period
    times = [(codes(*columns), daily) for columns, daily in _times(rows, calendar)]
    may_be_fine = calendar.known is not None or calendar.whole_period
    for group in (by, stratum):
        for time, daily in sorted(times, key=lambda each: each[0].max()):
            period = codes(group, time)
            if codes(period, values).max() > period.max():
                continue
            period = _runs(period, group, values) if daily else period
            if not may_be_fine and period.max() >= _TOO_FINE * len(values):
                continue
            if group is stratum or not daily or _mostly_shared(period, stratum, by):
                return period
    return codes(stratum, values, *calendar.instead_of_time)


def _times(rows: Sample, calendar: Calendar) -> Iterator[tuple[list[Any], bool]]:
    """The columns of each possible time, and whether it counts days, of which a period has many."""

    def within_a_week(days: np.ndarray) -> bool:
        return bool((np.diff(np.unique(days)) < 7).any())

    if calendar.known is not None:
        yield [calendar.known], not calendar.dated or within_a_week(calendar.known)
    columns = {name: plain(column(rows, name, "time")) for name in calendar.guessed}
    columns = {name: each for name, each in columns.items() if each.notna().all()}
    periods = [columns.pop(name) for name in list(columns) if _names_period(name)]
    for size in (1, 2):  # such as a week, or a year and a week
        yield from ((list(chosen), False) for chosen in combinations(periods, size))
    for name, time in columns.items():
        try:
            time = as_time(time, name)
        except ValueError:  # the user did not name this column, which may be no time at all
            continue
        if time.dtype.kind == "M":
            yield [time], within_a_week(days(time))
        else:
            yield [time], "day" in words_of(name) or rows.rows_are_people


def _runs(moment: np.ndarray, group: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Successive times with the same values are one period, unless the values mostly change."""
    first = np.unique(moment, return_index=True)[1]
    new_group, new_values = (np.diff(each[first], prepend=-1) != 0 for each in (group, values))
    if 2 * (new_values & ~new_group).sum() > (~new_group).sum():
        return moment
    return (np.cumsum(new_group | new_values) - 1)[moment]


def _mostly_shared(period: np.ndarray, stratum: np.ndarray, by: np.ndarray) -> bool:
    """Whether most rows are in periods that hold several strata.

    Cases at distinct times never disagree, even where each stratum has its own positivity.
    """
    first = group_rows([period, stratum], len(period))[1]
    return stratum.max() == by.max() or np.mean(np.bincount(period[first])[period] > 1) > 0.5


def _lengths(starts: np.ndarray) -> np.ndarray:
    """A long gap amid regular periods is a hole, and so is what follows the last of them."""
    gaps = np.append(np.diff(starts), np.inf)
    padded = np.concatenate([[np.nan] * 2, gaps, [np.nan]])
    earlier, before, after = padded[:-3], padded[1:-2], padded[3:]
    other = np.where(np.isfinite(after), after, earlier)
    regular = np.abs(other - before) <= _MONTHS_DIFFER * before
    return np.where(regular & (gaps > 1.5 * before), before * (1 + _MONTHS_DIFFER), gaps)
