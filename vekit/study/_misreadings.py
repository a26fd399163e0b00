"""Signs that a table does not mean what a fit would take it to mean."""

from collections.abc import Hashable, Iterator

import numpy as np
import pandas as pd

from vekit._findings import Caution, Code
from vekit._messages import first_few
from vekit.study._roles import Roles
from vekit.study._sample import Sample
from vekit.study.formula._syntax import undeclared_columns
from vekit.study.tables._coded import Table
from vekit.study.tables._missing import MISSING_VALUE_CODE, are_strays, likely_codes
from vekit.study.tables._names import words_of
from vekit.study.tables._periods import WEEKS_ACROSS_YEARS, across_new_year, named_unit
from vekit.study.tables._totals import TOTAL_ROWS, pooled_totals

_FIX = "If that means missing, replace it with NaN, or pass na_values= to read_table"
_PROBED = 1000  # labels that are enough to show that a column has few numbers or none

NUMBERS_AS_FACTOR = Code(
    "numbers_as_factor",
    meaning="A few words, such as 'unknown', have made a numeric covariate into a factor with a "
    "level for each number. The adjustment then uses many coefficients where you may have meant "
    "one slope.",
    rule="A covariate of text, outside `C()` and comparisons, holds both numbers and words. "
    "Either every word looks like a mark for missing or a footnoted number, or there are over "
    "twice as many distinct numbers as words. Bands such as '3+' beside only a few numbers are "
    "taken as true levels.",
    action="Replace the words with NaN and convert the column to numbers, or pass them in "
    "`na_values=` to `read_table`. If it is a factor, write `C(name)`.",
)


def check_totals(sample: Sample, frame: pd.DataFrame, roles: Roles) -> Iterator[Caution]:
    """Warn of rows of counts that are the totals of other rows."""
    if (counts := sample.groups()) is not None:
        for message in pooled_totals(frame, counts, roles.by, [roles.exposure]):
            yield Caution(TOTAL_ROWS, message)


def check_words(table: Table, roles: Roles) -> Iterator[Caution]:
    """Warn of covariates that a few words have turned from numbers into text."""
    for name in undeclared_columns(roles.covariates):
        column = table.columns[name]
        if column.values.dtype.kind != "O":
            continue
        labels = column.compact().distinct().astype(object)
        if _are_words(labels.iloc[:: 1 + len(labels) // _PROBED]).all():
            continue  # as with a million IDs, which would be slow to try
        is_word = _are_words(labels)
        words = labels[is_word].astype(str).tolist()
        if are_strays(words, (~is_word).sum()):
            rows = table[name].astype(str).isin(words).to_numpy()
            yield Caution(
                NUMBERS_AS_FACTOR,
                f"The covariate {name!r} holds numbers, but is read as a factor because of "
                f"{_examples(table, name, rows)}. {_FIX}. If it is a factor, write C({name}).",
            )


def _are_words(labels: pd.Series) -> pd.Series:
    return pd.to_numeric(labels.astype(str).str.replace(",", ""), errors="coerce").isna()


def check_numbers(table: Table, roles: Roles) -> Iterator[Caution]:
    """Warn of codes such as 999 among measurements, and of weeks that start again in January."""
    times = [name for name in (roles.time, roles.noise) if name is not None]
    for name in dict.fromkeys([*undeclared_columns(roles.covariates), *roles.design, *times]):
        values = table.columns[name].values
        if not isinstance(values, np.ndarray) or values.dtype.kind not in "iuf":
            continue
        if len(codes := likely_codes(values)):
            rows = np.isin(table.array(name), codes)
            if rows.any():
                yield Caution(
                    MISSING_VALUE_CODE,
                    f"The column {name!r} has {_examples(table, name, rows)}, far from its other "
                    f"values. {_FIX}.",
                )
        unit = named_unit(name) or ("week" if name in times and _is_unitless(name) else None)
        if unit and not words_of(name) & {"since", "age", "after", "gestation", "gestational"}:
            in_order = pd.unique(table.array(name)[np.argsort(table.rows)])
            if message := across_new_year(in_order, name, unit):
                yield Caution(WEEKS_ACROSS_YEARS, message)


def check_years(frame: pd.DataFrame, table: Table, roles: Roles) -> Iterator[Caution]:
    """Warn of a curve's weeks or months whose years are in a column that the model ignores."""
    time = roles.time if roles.time is not None else roles.noise
    unit = None if time is None else named_unit(time)
    if not unit or words_of(time) & {"since", "after"}:
        return
    values = table.columns[time].distinct()
    if values.dtype.kind not in "iuf" or values.max() > 53:
        return
    for name, years in frame.items():
        if words_of(name) == {"year"} and name not in roles.for_fit() and years.nunique() > 1:
            yield Caution(
                WEEKS_ACROSS_YEARS,
                f"{time!r} numbers the {unit}s within each year, and {name!r} has "
                f"{first_few(years.dropna().unique())}, so the curve ignores which year is which. "
                f"Give dates, as vekit.data.week_start(year * 100 + week) does, or name {name!r} "
                "in by.",
            )


def _examples(table: Table, name: Hashable, marked: np.ndarray) -> str:
    """The marked values and some of their rows. The table has only the first of equal rows."""
    rows = table.labels.take(np.sort(table.rows[marked])[:7])
    return f"{first_few(table[name][marked].unique())}, as in rows {first_few(rows)}"


def _is_unitless(name: Hashable) -> bool:
    return not words_of(name) & {"day", "days", "year", "years"}
