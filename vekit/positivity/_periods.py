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
_NAMED = "period"  # a column whose periods are never questioned
_NAME_THEM = f"Add a column named {_NAMED!r} to X, with a label for each sample of tests."
_MONTHS_DIFFER = 3 / 28  # the relative difference in length between periods that count as regular
_LONG_GAP = 1.5  # times the regular length, beyond which a Series has left a period out

UNCLEAR_PERIODS = Code(
    "unclear_periods",
    meaning="With `n_tests`, the periods that vekit found may split or merge the samples of tests.",
    rule=f"There are {_SPLIT} or more periods for each distinct positivity and `n_tests`. Chance "
    f"ties are taken as likely with {_SPLIT} or more such pairs for each distinct `n_tests`. Then "
    "repeats count only at successive times, or if all their numbers have a common factor; and it "
    "is enough that no time was found. A column named `period` is taken on trust.",
    action="Add a column named `period`, with a label for each sample of tests.",
)


def all_false(where: str = "") -> ValueError:
    return ValueError(f"Every case would be false: {TOO_LOW}{where}. Check the specificity.")


@dataclass(frozen=True)
class Calendar:
    """How a design's rows are placed in time.

    Attributes
    ----------
    by, strata
        The columns of the groups that never share a period, and of those that may.
    known : (rows,) or None
        The time, if the design has it. It is in days if it is `dated`.
    guessed
        The columns whose name or type suggests a time.
    instead_of_time : arrays of shape (rows,)
        Where no time explains the values, rows that differ in any of these are different periods.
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
        keys: dict[Hashable, str] = {POSITIVITY: "positivity", PERIOD: "positivity"}
        if self.sampled:
            keys[N_TESTS] = "n_tests"
        return keys

    def check_index(self, sample: Sample) -> None:
        """Refuse a Series that seems to have a value for each row, and not for each period."""
        for name, value in (("positivity", self.given), ("n_tests", self.n_tests)):
            if isinstance(value, pd.Series) and value.index.equals(sample.X.index):
                raise ValueError(
                    f"{name} has the index of X, but a Series is read as indexed by time. Put it "
                    "in a column of X, and name that."
                )

    def of_rows(self, frame: pd.DataFrame) -> np.ndarray:
        """The positivity (rows,), where that is a number or a column of this `frame`."""
        if self.given is None:
            raise ValueError(NEEDS_POSITIVITY)
        if self.is_constant:
            return np.full(len(frame), float(self.given))
        return proportions(frame[self.given], f"The positivity {self.given!r}")

    def time_columns(self, X: pd.DataFrame, besides: Sequence[Hashable] = ()) -> list[Hashable]:
        """The columns whose type or name suggests that they tell the periods apart."""
        arguments = [
            argument for argument in (self.given, self.n_tests) if isinstance(argument, str)
        ]
        return [name for name in calendar_columns(X) if name not in (*arguments, *besides)]

    def added_to(
        self, sample: Sample, needed: np.ndarray, calendar: Calendar
    ) -> tuple[Sample, list[Finding]]:
        """With the columns of `keys`, read in the rows marked in `needed` (rows,) and 0 elsewhere.

        The findings question the periods, and matter only if the test has false positives.
        """
        rows = sample.without(~needed)
        times = None if calendar.known is None else calendar.known[needed]
        positivity, step = _read(self.given, "positivity", rows, times, calendar.dated)
        fix = "Fill it in from a period nearby."
        refuse(rows, np.isnan(positivity), "The positivity is missing", fix)
        added = {POSITIVITY: positivity}
        if self.sampled:
            added[N_TESTS], tests_step = _read(self.n_tests, "n_tests", rows, times, calendar.dated)
            missing = np.isnan(added[N_TESTS])
            if step is not None and tests_step is not None:
                missing |= tests_step != step
            fix = "Give the number of tests behind each period's positivity."
            refuse(rows, missing, "n_tests is missing", fix)
            refuse(rows, added[N_TESTS] <= 0, "n_tests is not positive", fix)
            refuse(rows, added[N_TESTS] < 1, "n_tests is below 1", fix)
            added[N_TESTS] = np.minimum(added[N_TESTS], _AS_GOOD_AS_EXACT)
            step = tests_step if step is None else step
        values = _codes(*added.values())
        findings: list[Finding] = []
        if step is not None:
            added[PERIOD] = _codes(step, values)
        elif self.is_one_sample or not len(values):
            added[PERIOD] = values
        else:
            by = _codes(0 * values, *(plain(column(rows, name, "by")) for name in calendar.by))
            stand_ins = [stand_in[needed] for stand_in in calendar.instead_of_time]
            calendar = replace(calendar, known=times, instead_of_time=stand_ins)
            added[PERIOD], basis = _periods(rows, by, values, calendar)
            if self.sampled and not (basis == "time" and _NAMED in calendar.guessed):
                samples = _codes(by, values)
                findings += _check_periods(added[PERIOD], basis, samples, added[N_TESTS])
        for name, in_needed in added.items():
            in_all = np.zeros(len(needed), in_needed.dtype)
            in_all[needed] = in_needed
            sample = sample.adding(name, in_all)
        return sample, findings


def _read(
    given: Any, name: str, rows: Sample, times: np.ndarray | None, dated: bool
) -> tuple[np.ndarray, np.ndarray | None]:
    """The argument's value in each row, and for a Series the start of the row's step: (rows,)."""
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
    starts = days(index)
    order = np.argsort(starts)
    starts, values = starts[order], parse(given, name)[order]
    step = np.searchsorted(starts, times, side="right") - 1
    outside = (step < 0) | (times - starts[step] >= _lengths(starts)[step])
    if outside.any():
        lacking = np.unique(times[outside])
        shown = dates(lacking).strftime("%Y-%m-%d") if dated else lacking
        raise ValueError(
            f"{name} has no value for the events at {first_few(shown, quote=False)}. Index it by "
            "the first day of each period, and cover the whole follow-up."
        )
    return values[step], starts[step]


def _lengths(starts: np.ndarray) -> np.ndarray:
    """How long each step of a Series holds, from its sorted `starts`: (steps,).

    That is until the next start. But if regular steps are followed by a long gap, or by the end of
    the Series, the last of them has only the regular length.
    """
    gaps = np.append(np.diff(starts), np.inf)
    padded = np.concatenate([[np.nan] * 2, gaps, [np.nan]])
    earlier, before, after = padded[:-3], padded[1:-2], padded[3:]
    neighbour = np.where(np.isfinite(after), after, earlier)
    regular = np.abs(neighbour - before) <= _MONTHS_DIFFER * before
    return np.where(regular & (gaps > _LONG_GAP * before), before * (1 + _MONTHS_DIFFER), gaps)


def _periods(
    rows: Sample, by: np.ndarray, values: np.ndarray, calendar: Calendar
) -> tuple[np.ndarray, str]:
    """Each row's period, given its codes of `by` and of its positivity and tests, as `values`.

    All three have shape (rows,).

    Of the units of time within which the values do not change, the one that makes the fewest
    periods is taken. The strata share those periods, unless their values differ. Failing that, the
    values split the unit within which they vary least.

    The second result says what the periods rest on: "time" alone, "both" or the "values" alone.
    """
    stratum = _codes(by, *(plain(column(rows, name, "strata")) for name in calendar.strata))
    labels, times = _times(rows, calendar)
    # Line lists repeat a few combinations many times, so the units are tried on those.
    keys = [stratum, values, *labels, *(time for time, _ in times)]
    combination, first = group_rows(keys, len(values))
    first_values = values[first]
    labels = [_or_values(label[first], first_values) for label in labels]
    # Long units are labels, pairs of labels, weeks and months. Short ones are days and instants.
    long_units = [_codes(*pair) for size in (1, 2) for pair in combinations(labels, size)]
    long_units += [
        _or_values(unit, first_values)
        for time, dated in times
        for unit in _units(time[first], dated)
    ]
    short_units = [
        _or_values(f(time[first]), first_values)
        for time, _ in times
        for f in (np.floor, np.asarray)
    ]
    groups = [by[first], stratum[first]] if calendar.strata else [by[first]]
    candidates = (_codes(group, unit) for unit in long_units + short_units for group in groups)
    constant = [
        period for period in candidates if _codes(period, first_values).max() == period.max()
    ]
    if constant:
        return min(constant, key=np.max)[combination], "time"

    def values_per_time(unit: np.ndarray) -> float:
        return (_codes(stratum[first], unit, first_values).max() + 1) / (unit.max() + 1)

    best = [min(long_units, key=values_per_time)[combination]] if long_units else []
    period = _codes(stratum, *best, *calendar.instead_of_time, values)
    is_row = bool(calendar.instead_of_time) and period.max() + 1 == len(period)
    if not long_units and (is_row or period.max() == stratum.max()):
        return period, "time"  # the rows or the strata stand for it
    return period, "both" if long_units or calendar.instead_of_time else "values"


def _or_values(time: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Codes of the `time`, in its order. Rows that have none are told apart by their `values`."""
    return _codes(time, np.where(np.isnan(time), values, 0))


def _codes(*columns: Any) -> np.ndarray:
    """The rank of each row among the distinct rows of these columns."""
    return group_rows(list(map(unwrapped, columns)), len(columns[0]), sort=True)[0].astype(np.intp)


def _times(
    rows: Sample, calendar: Calendar
) -> tuple[list[np.ndarray], list[tuple[np.ndarray, bool]]]:
    """The ranks of labels, such as weeks; and times in days, with whether each is a date.

    Each array has shape (rows,), and is NaN where the time is missing.
    """
    labels = []
    in_days = [] if calendar.known is None else [(calendar.known, calendar.dated)]
    for name in calendar.guessed:
        time = plain(column(rows, name, "time"))
        if time.isna().all():
            continue
        if names_period(name):
            labels.append(np.where(time.isna(), np.nan, _codes(time)))
            continue
        try:
            time = as_time(time, name)
        except ValueError:  # the user did not name this column, which may be no time at all
            continue
        in_days.append((days(time), time.dtype.kind == "M"))
    return labels, in_days


def _units(time: np.ndarray, dated: bool) -> Iterator[np.ndarray]:
    """A time in days as weeks, from each day of the week in turn, and as calendar months."""
    for weekday in range(7):
        yield np.floor((time - weekday) / 7)
    if dated:
        date = dates(time)
        yield np.asarray(12 * date.year + date.month, float)


def _check_periods(
    period: np.ndarray, basis: str, samples: np.ndarray, n_tests: np.ndarray
) -> Iterator[Finding]:
    """Whether periods seem to split or to merge the samples of tests.

    `basis` is as `_periods` gives it. The arrays have shape (rows,), and `samples` has a code for
    each combination of ``by``, positivity and `n_tests`.
    """
    first = np.unique(period, return_index=True)[1]
    samples = samples[first]
    n_periods = len(first)
    repeats = np.unique(samples, return_counts=True)[1]
    n_samples = len(repeats)
    ties_likely = n_samples >= _SPLIT * len(np.unique(n_tests[first]))
    # Chance seldom gives ties from one time to the next, or repeats every sample in equal batches.
    if ties_likely and basis == "time" and np.gcd.reduce(repeats) < _SPLIT:
        n_samples = int(np.count_nonzero(np.diff(samples))) + 1
    if n_periods >= _SPLIT * n_samples:
        yield Caution(
            UNCLEAR_PERIODS,
            f"The rows fall into {n_periods:,} periods, but the positivity and n_tests may come "
            f"from only {counted(n_samples, 'sample')}. Counting a sample in several periods makes "
            f"the interval too narrow. {_NAME_THEM}",
        )
    elif ties_likely and basis == "values":
        yield Caution(
            UNCLEAR_PERIODS,
            f"No column of time was found, so the {n_periods:,} periods are told apart by their "
            "positivity and n_tests alone. Samples that tie are merged, which makes the interval "
            f"too narrow. {_NAME_THEM}",
        )
