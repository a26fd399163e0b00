"""The positivity and its number of tests, and the periods that they belong to.

A period is a step of a Series, or else the rows of one stratum that share a time, a positivity and
a number of tests. Equal values at different times are different samples.
"""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from vekit._findings import Caution, Code, Finding
from vekit._messages import counted, first_few
from vekit.accuracy._priors import check_proportion, is_number
from vekit.study._arguments import column_name
from vekit.study._roles import Named
from vekit.study._row_checks import column, refuse
from vekit.study._sample import Sample
from vekit.study.tables._columns import numbers, plain, proportions
from vekit.study.tables._groups import group_rows, unwrapped
from vekit.study.tables._time import as_time, calendar_columns, dates, days, names_period

POSITIVITY, N_TESTS, PERIOD = "_vekit_positivity", "_vekit_n_tests", "_vekit_period"
NEEDS_POSITIVITY = (
    "With a specificity below 1 some cases are false positives, and how many depends on the share "
    "of tests that were positive. Pass it as positivity=, a number or a column, or use a "
    "specificity of 1."
)
TOO_LOW = "positivity is no higher than the test's false-positive rate"
_AS_GOOD_AS_EXACT = 1e12  # tests; with more, the positivity's error is lost in rounding
_SPLIT = 2  # periods for each apparent sample, from which a warning says that samples are split
_NAME_THEM = "Add a column named 'period' to X, with a label for each sample of tests."
_MONTHS_DIFFER = 3 / 28

UNCLEAR_PERIODS = Code(
    "unclear_periods",
    meaning="",
    rule="",
    action="",
)


def all_false(where: str = "") -> ValueError:
    return ValueError(f"Every case would be false: {TOO_LOW}{where}. Check the specificity.")


@dataclass(frozen=True)
class Calendar:
    """How a design's rows are placed in time.

    The time is `known`, or is among the columns `guessed` from their names. Where none is found,
    rows that differ in any of `instead_of_time` are different periods.
    """

    by: Sequence[Hashable] = ()
    strata: Sequence[Hashable] = ()
    known: np.ndarray | None = None
    dated: bool = False
    guessed: Sequence[Hashable] = ()
    instead_of_time: Sequence[np.ndarray] = ()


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
        return [name for name in calendar_columns(X) if name not in (*own, *besides)]

    def added_to(
        self, sample: Sample, needed: np.ndarray, calendar: Calendar
    ) -> tuple[Sample, list[Finding]]:
        """With the columns of `keys`, which are read in the `needed` rows and 0 in the others.

        The findings doubt the periods, and matter only if the test has false positives.
        """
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
        values, findings = _codes(*found.values()), list[Finding]()
        if step is not None:
            found[PERIOD] = _codes(step, values)
        elif self.is_one_sample or not len(values):
            found[PERIOD] = values
        else:
            by = _codes(0 * values, *(plain(column(rows, name, "by")) for name in calendar.by))
            stand_ins = [each[needed] for each in calendar.instead_of_time]
            calendar = replace(calendar, known=times, instead_of_time=stand_ins)
            found[PERIOD], by_values = _periods(rows, by, values, calendar)
            if self.sampled:
                samples = _codes(by, values)
                findings += _check_periods(found[PERIOD], samples, found[N_TESTS], by_values)
        for name, each in found.items():
            whole = np.zeros(len(needed), each.dtype)
            whole[needed] = each
            sample = sample.adding(name, whole)
        return sample, findings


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


def _periods(
    rows: Sample, by: np.ndarray, values: np.ndarray, calendar: Calendar
) -> tuple[np.ndarray, bool]:
    """Each row's period, in order of time, and whether only their `values` tell the periods apart.

    Of all the units of time within which the values do not change, the one that makes the fewest
    periods is taken. The strata share those periods, unless their values differ.
    """
    stratum = _codes(by, *(plain(column(rows, name, "strata")) for name in calendar.strata))
    labels, days_of_rows = _times(rows, calendar)
    # Line lists repeat a few combinations many times.
    keys = [stratum, values, *labels, *(time for time, _ in days_of_rows)]
    combination, first = group_rows(keys, len(values))
    units = [[label[first] for label in pair] for n in (1, 2) for pair in combinations(labels, n)]
    units += [[unit] for time, dated in days_of_rows for unit in _units(time[first], dated)]
    groups = [by[first], stratum[first]] if calendar.strata else [by[first]]
    candidates = (_codes(group, *unit) for unit in units for group in groups)
    constant = [each for each in candidates if _codes(each, values[first]).max() == each.max()]
    if constant:
        return min(constant, key=np.max)[combination], False
    times = [*labels, *calendar.instead_of_time]
    period = _codes(stratum, *times, values)
    return period, not times and period.max() > stratum.max()


def _codes(*columns: Any) -> np.ndarray:
    """The rank of each row among the distinct rows of these columns."""
    return group_rows(list(map(unwrapped, columns)), len(columns[0]), sort=True)[0].astype(np.intp)


def _times(
    rows: Sample, calendar: Calendar
) -> tuple[list[np.ndarray], list[tuple[np.ndarray, bool]]]:
    """The codes of labels, such as weeks; and times in days, with whether each is a date."""
    labels, in_days = [], [] if calendar.known is None else [(calendar.known, calendar.dated)]
    for name in calendar.guessed:
        if (time := plain(column(rows, name, "time"))).isna().any():
            continue
        if names_period(name):
            labels.append(_codes(time))
            continue
        try:
            time = as_time(time, name)
        except ValueError:  # the user did not name this column, which may be no time at all
            continue
        in_days.append((days(time), time.dtype.kind == "M"))
    return labels, in_days


def _units(time: np.ndarray, dated: bool) -> Iterator[np.ndarray]:
    """A time in days as it is, by day, by week from each day of the week, and by calendar month."""
    yield time
    yield (day := np.floor(time).astype(np.int64))
    for weekday in range(7):
        yield (day - weekday) // 7
    if dated:
        yield day.astype("datetime64[D]").astype("datetime64[M]").astype(np.int64)


def _check_periods(
    period: np.ndarray, samples: np.ndarray, n_tests: np.ndarray, by_values: bool
) -> Iterator[Finding]:
    """Whether periods seem to split or to merge the samples of tests.

    `samples` has a code for each row's group of ``by``, positivity and `n_tests`.
    """
    samples = samples[np.unique(period, return_index=True)[1]]
    # With one number of tests, positivities often tie by chance, but seldom in successive periods.
    ties_by_chance = np.ptp(n_tests) == 0
    n_samples = np.count_nonzero(np.diff(samples)) + 1 if ties_by_chance else len(set(samples))
    if len(samples) >= _SPLIT * n_samples:
        yield Caution(
            UNCLEAR_PERIODS,
            f"The rows fall into {len(samples):,} periods, but the positivity and n_tests seem to "
            f"come from only {counted(int(n_samples), 'sample')}. Counting a sample in several "
            f"periods makes the interval too narrow. {_NAME_THEM}",
        )
    elif by_values and ties_by_chance and len(samples) > 1:
        yield Caution(
            UNCLEAR_PERIODS,
            f"No column of time was found, so the {len(samples):,} periods are told apart by their "
            "positivity alone. Samples that tie are merged, which makes the interval too narrow. "
            f"{_NAME_THEM}",
        )


def _lengths(starts: np.ndarray) -> np.ndarray:
    """A long gap amid regular periods is a hole, and so is what follows the last of them."""
    gaps = np.append(np.diff(starts), np.inf)
    padded = np.concatenate([[np.nan] * 2, gaps, [np.nan]])
    earlier, before, after = padded[:-3], padded[1:-2], padded[3:]
    other = np.where(np.isfinite(after), after, earlier)
    regular = np.abs(other - before) <= _MONTHS_DIFFER * before
    return np.where(regular & (gaps > 1.5 * before), before * (1 + _MONTHS_DIFFER), gaps)
