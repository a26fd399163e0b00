"""The ECDC's COVID-19 vaccine tracker."""

from collections.abc import Mapping, Sequence
from io import IOBase
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from vekit._findings import Code, warn
from vekit._messages import first_few
from vekit.data._calendar import week_start
from vekit.data.files._read import read_table
from vekit.data.screening._one_dose import is_one_dose
from vekit.study.tables._columns import as_frame, counts, numbers

_LABELS = ["ReportingCountry", "Region", "TargetGroup", "Vaccine"]
_NEEDED = ["YearWeekISO", *_LABELS, "FirstDose", "SecondDose", "Denominator"]

DOSES_EXCEED_POPULATION = Code(
    "doses_exceed_population",
    meaning="A group has more first doses than people, so its denominator is too small. It has "
    "no unvaccinated population in those weeks, and too high a coverage before them.",
    rule="In `read_ecdc`, a group's cumulative first doses, over all brands, exceed its "
    "population in some week.",
    action="Pass a better size in `population=`, or leave the group out with `groups=`.",
)
UNCOUNTED_DOSES = Code(
    "uncounted_doses",
    meaning="Some doses are not in the uptake. The coverage may be too low, which makes the "
    "screening method understate VE.",
    rule="In `read_ecdc`, the chosen rows have doses in `UnknownDose`, or a blank count of first "
    "or second doses, which is taken as none.",
    action="Compare their number with the doses that were counted. If it is large, correct the "
    "table, or see how VE moves under a higher coverage.",
)
UNCLEAR_POPULATION = Code(
    "unclear_population",
    meaning="A group's population, the denominator of its coverage, is missing or has several "
    "values.",
    rule="In `read_ecdc`, a group that is not in `population=` has no positive `Denominator`, or "
    "has more than one, of which the latest is used.",
    action="Pass the group's size in `population=`, or leave the group out with `groups=`.",
)


def read_ecdc(
    source: Any,
    country: str | None = None,
    *,
    groups: Sequence[str] | None = None,
    population: Mapping[str, float] | None = None,
) -> pd.DataFrame:
    """One country's cumulative vaccine uptake, from the ECDC's COVID-19 vaccine tracker.

    Only national rows are used. The ECDC's target groups overlap (``ALL``, ``Age60_69``,
    ``1_Age60+``, ``HCW``), and are returned side by side: never add them up.

    Parameters
    ----------
    source : path, open file or frame
        The tracker's table, in its earlier or its later layout.
    country : str, optional
        The two-letter code. Needed unless the table has one country.
    groups : list of str, optional
        The target groups to keep.
    population : dict, optional
        Sizes of groups, where the table has none or you have better.

    Returns
    -------
    DataFrame
        A row for every ``week`` (its Monday), ``group`` and ``brand``, with the numbers who had
        ``started`` and ``completed`` a primary course by its end, and the group's ``population``.
        One dose of JANSS is a complete course.
    """
    is_file = isinstance(source, str | PathLike | IOBase)
    table = read_table(source) if is_file else as_frame(source)
    rows = _national_rows(table, country)
    named = {*([groups] if isinstance(groups, str) else groups or ())}
    if unknown := sorted((named | {*(population or ())}) - {*rows["TargetGroup"]}):
        raise ValueError(
            f"The groups {first_few(unknown)} are not in this country's national rows. It has "
            f"{first_few(sorted({*rows['TargetGroup']}), 20)}."
        )
    rows = rows[rows["TargetGroup"].isin(named)] if named else rows
    uptake = _cumulative(rows)
    uptake["population"] = uptake["group"].map(_populations(rows, population or {})).astype(float)
    totals = uptake.groupby(["group", "week"]).agg(
        started=("started", "sum"), size=("population", "first")
    )
    if len(over := totals[totals["started"] > totals["size"]].index.unique("group")):
        warn(
            DOSES_EXCEED_POPULATION,
            f"First doses exceed the population in the groups {first_few(over, 20)}, which leaves "
            "nobody unvaccinated. Pass a better size in population=, or leave them out.",
        )
    if "UnknownDose" in rows and (
        unknown_doses := np.nansum(numbers(rows["UnknownDose"], "UnknownDose"))
    ):
        warn(
            UNCOUNTED_DOSES,
            f"The table has doses of unknown number ({unknown_doses:,.0f} over the groups), which "
            "are not counted.",
        )
    return uptake


def _national_rows(table: pd.DataFrame, country: str | None) -> pd.DataFrame:
    if absent := [name for name in _NEEDED if name not in table]:
        raise ValueError(f"This is not the ECDC tracker's table: it lacks {first_few(absent, 10)}.")
    table = table.assign(**{name: table[name].astype(object).str.strip() for name in _LABELS})
    countries = sorted(table["ReportingCountry"].dropna().unique())
    code = countries[0] if country is None and len(countries) == 1 else str(country).strip().upper()
    if code not in countries:
        raise ValueError(f"country must be one of {first_few(countries, 40)}; got {country!r}.")
    rows = table[(table["ReportingCountry"] == code) & (table["Region"] == code)]
    if rows.empty:
        raise ValueError(f"{code} has regional rows only, which cannot safely be added up.")
    rows = rows.assign(week=week_start(rows["YearWeekISO"]))
    keys = ["week", "TargetGroup", "Vaccine"]
    if (wrong := rows[keys].isna().any(axis=1) | rows.duplicated(keys)).any():
        raise ValueError(
            f"Rows {first_few(rows.index[wrong])} lack a week, group or brand, or repeat one. Were "
            "two downloads joined? Keep one row for each."
        )
    return rows


def _cumulative(rows: pd.DataFrame) -> pd.DataFrame:
    first, second = (counts(rows[name], name) for name in ("FirstDose", "SecondDose"))
    second = np.where(rows["Vaccine"].map(is_one_dose).astype(bool), first, second)
    if (blank := np.isnan(first + second)).any():
        warn(
            UNCOUNTED_DOSES,
            f"Rows {first_few(rows.index[blank])} have a blank count of doses, taken as none.",
        )
    names = ["week", "group", "brand"]
    index = pd.MultiIndex.from_frame(rows[["week", "TargetGroup", "Vaccine"]], names=names)
    weeks = pd.date_range(rows["week"].min(), rows["week"].max(), freq="7D")
    # A brand with no row in a week gave no doses; its earlier recipients stay vaccinated.
    grid = pd.MultiIndex.from_product([weeks, *index.levels[1:]], names=names)
    doses = pd.DataFrame({"started": first, "completed": second}, index).reindex(grid).fillna(0)
    return doses.groupby(["group", "brand"]).cumsum().round().astype(np.int64).reset_index()


def _populations(rows: pd.DataFrame, given: Mapping[str, float]) -> pd.Series:
    if wrong := [group for group, size in given.items() if not 0 < size < np.inf]:
        raise ValueError(f"population must be positive, but is not for {first_few(wrong)}.")
    sizes = counts(rows["Denominator"], "Denominator")
    reported = rows.assign(size=np.where(sizes > 0, sizes, np.nan)).sort_values("week")
    reported = reported[~reported["TargetGroup"].isin(list(given))].groupby("TargetGroup")["size"]
    latest = reported.last()
    if len(changed := latest.index[reported.nunique() > 1]):
        warn(
            UNCLEAR_POPULATION,
            f"The population of {first_few(changed, 20)} changes over time; the latest is used.",
        )
    if len(missing := latest.index[latest.isna()]):
        warn(
            UNCLEAR_POPULATION,
            f"The table has no denominator for {first_few(missing, 20)}, so their population is "
            f"missing. Supply it as population={{{missing[0]!r}: ...}}, or choose others with "
            "groups=.",
        )
    return pd.Series({**latest, **given})
