"""Matching a list of cases with a table of cumulative uptake."""

from collections.abc import Hashable

import pandas as pd

from vekit._findings import Code, warn
from vekit._messages import count, first_few
from vekit.data._calendar import week_start
from vekit.data.screening._status import FULL, NEVER
from vekit.study.tables._columns import counts, plain
from vekit.study.tables._periods import period
from vekit.study.tables._time import as_time
from vekit.study.tables._totals import says_whole

COLUMNS = ["week", "group", "brand", "started", "completed", "population"]
# Mixed courses complete a few more with a brand than started with it. This share of the group is
# more than they explain.
_MIXED = 0.05

INCONSISTENT_UPTAKE = Code(
    "inconsistent_uptake",
    meaning="The table of uptake contradicts itself or the cases. The coverage is then wrong in "
    "those weeks, and the screening method's VE is very sensitive to coverage.",
    rule="In the weeks that the cases meet, a cumulative count falls; a group has more completed "
    f"than started; with `brand=`, a brand does so by over {_MIXED:.0%} of the population; or a "
    "group's population differs by brand. Or over half of the vaccinated cases are in rows where "
    "they outnumber the people who completed.",
    action="Correct the rows that are named. Give `started` and `completed` as cumulative "
    "numbers of people, not percentages, and `population` as the whole group's.",
)


def check_uptake(uptake: pd.DataFrame) -> None:
    if absent := [name for name in COLUMNS if name not in uptake]:
        raise ValueError(f"uptake lacks {first_few(absent)}. It needs {first_few(COLUMNS)}.")
    if (blank := uptake[COLUMNS[:3]].isna().any(axis=1)).any():
        raise ValueError(
            f"uptake lacks a week, group or brand in rows {first_few(uptake.index[blank])}."
        )
    if len(brands := uptake["brand"].unique()) > 1 and any(map(says_whole, brands)):
        raise ValueError(
            f"The uptake's brands are added up, but {first_few(filter(says_whole, brands))} seems "
            "to be their total. Keep either its rows or the others."
        )
    groups = uptake.groupby("group", observed=True)
    full = groups["week"].nunique() * groups["brand"].nunique() == groups.size()
    if not full.all() or uptake.duplicated(COLUMNS[:3]).any():
        raise ValueError(
            "uptake needs one row for every week and brand of a group, as read_ecdc gives. A "
            "missing row would return that brand's recipients to the unvaccinated."
        )


def weekly_uptake(uptake: pd.DataFrame, system: str) -> pd.DataFrame:
    """The last row of each week, sorted by time."""
    check_uptake(uptake)
    times = plain(uptake["week"])
    weeks = week_start(times, system)
    coded = times.dtype.kind != "M" and any(map(period, times.unique()))
    table = uptake[COLUMNS[1:3]].assign(
        week=weeks,
        day=weeks if coded else as_time(times, "week"),
        **{name: counts(uptake[name], f"uptake's {name!r}") for name in COLUMNS[3:]},
    )
    table = table.sort_values("day", kind="stable").reset_index(drop=True)
    if table.duplicated(COLUMNS[:3]).any():
        table = _ends_of_weeks(table)
    elif times.dtype.kind == "M" and (table["week"] != table["day"]).any():
        raise ValueError(
            f"The uptake's weeks do not begin where {system!r} weeks do. Check system=, or if they "
            "are the weeks' last days, convert them with week_start."
        )
    return table[COLUMNS]


def _ends_of_weeks(daily: pd.DataFrame) -> pd.DataFrame:
    """A last week that stops short has no coverage at its end, so it goes."""
    table = daily.drop_duplicates(COLUMNS[:3], keep="last")
    weekday, by_group = (table["day"] - table["week"]).dt.days, table["group"].astype(object)
    usual = weekday.groupby(by_group).transform(lambda days: days.mode().max())
    last = table["week"] == table["week"].groupby(by_group).transform("max")
    return table[~(last & (weekday < usual))]


def attach_uptake(
    rows: pd.DataFrame,
    uptake: pd.DataFrame,
    strata: list[Hashable],
    brand: Hashable | None,
    delay: pd.Timedelta,
) -> pd.DataFrame:
    """Cases by week, group and brand, beside the populations of `delay` earlier."""
    groups = uptake["group"].unique()
    if len(strata) > 1 or (not strata and len(groups) > 1):
        raise ValueError(
            f"by must be the one column of the cases that holds the uptake's groups, "
            f"{first_few(groups, 20)}. They may overlap, so they are never added up."
        )
    if strata:
        _check_among(rows[strata[0]], groups, "groups")
        uptake = uptake[uptake["group"].isin(rows[strata[0]].unique())]
    full = rows[rows["_state"] == FULL]
    if brand is not None:
        _check_among(full[brand], uptake["brand"].unique(), "brands")
    keys, brands = ["week", *strata], [] if brand is None else [brand]
    _check_doses(uptake, (rows["week"].min() - delay, rows["week"].max() - delay), brand is None)
    sizes = _populations(uptake.assign(week=uptake["week"] + delay), pooled=brand is None)
    renamed = {"group": strata[0]} if strata else {}
    if brand is not None:
        renamed["brand"] = brand
    sizes = sizes.rename(columns=renamed).drop(columns=[] if strata else ["group"])
    sizes = sizes[sizes["week"].between(rows["week"].min(), rows["week"].max())]

    def total(chosen: pd.DataFrame, columns: list[Hashable], name: str) -> pd.DataFrame:
        chosen = chosen.astype(dict.fromkeys(columns[1:], object))
        return chosen.groupby(columns)["_cases"].sum().rename(name).reset_index()

    table = sizes.astype(dict.fromkeys(strata + brands, object))
    table = table.merge(total(full, keys + brands, FULL), how="outer", on=keys + brands)
    table = table.merge(total(rows[rows["_state"] == NEVER], keys, NEVER), how="outer", on=keys)
    table[[FULL, NEVER]] = table[[FULL, NEVER]].fillna(0)
    # A brand that nobody has completed yet, and that no case reports, has nothing to compare.
    table = table[(table["vaccinated_population"] != 0) | (table[FULL] > 0)]
    crowded = table[FULL] > table["vaccinated_population"].where(lambda people: people > 0)
    if table[FULL][crowded].sum() > table[FULL].sum() / 2:
        warn(
            INCONSISTENT_UPTAKE,
            "Vaccinated cases outnumber those who completed. Give uptake in people, not percent.",
        )
    return table.sort_values(keys + brands).infer_objects()


def _check_among(labels: pd.Series, expected: object, what: str) -> None:
    if len(unknown := labels[~labels.isin(expected)].unique()):
        raise ValueError(
            f"The cases have {first_few(unknown)} in {labels.name!r}, but the uptake's {what} are "
            f"{first_few(expected, 20)}. Recode the cases to match."  # type: ignore[arg-type]
        )


def _check_doses(
    uptake: pd.DataFrame, used: tuple[pd.Timestamp, pd.Timestamp], pooled: bool
) -> None:
    """Among the weeks that the cases meet."""
    series = uptake.groupby(["group", "brand"], observed=True)[COLUMNS[3:5]]
    weeks = uptake.groupby(["week", "group"], observed=True)
    excess = uptake["completed"] - uptake["started"]
    over = weeks["completed"].transform("sum") > weeks["started"].transform("sum")
    over = (over & (excess > 0)) | ((excess > _MIXED * uptake["population"]) & (not pooled))
    # A count that is too high shows only when a later one falls below it.
    falls = (series.cummax() > uptake[COLUMNS[3:5]]).any(axis=1)
    after = uptake["week"].between(used[0], used[1] + pd.Timedelta(weeks=1))
    within = uptake["week"].between(*used)
    uneven = weeks["population"].transform("nunique") > 1
    faults = {
        ("falls below an earlier count", "Both counts must be cumulative"): falls & after,
        ("has more completed than started", "A first dose counts as started"): over & within,
        ("has populations that differ by brand", "Each is the whole group's"): uneven & within,
    }
    for (fault, fix), wrong in faults.items():
        if wrong.any():
            week, group, brand, started, completed, _ = uptake[wrong].iloc[0]
            warn(
                INCONSISTENT_UPTAKE,
                f"The uptake {fault} in the weeks of "
                f"{first_few(uptake['week'][wrong].dt.date.unique())}: {brand!r} in {group!r} has "
                f"{count(started)} started and {count(completed)} completed on {week.date()}. "
                f"{fix}; correct those rows, or the coverage is wrong there.",
            )


def _populations(uptake: pd.DataFrame, pooled: bool) -> pd.DataFrame:
    if len(blank := uptake["group"][uptake[COLUMNS[3:]].isna().any(axis=1)].unique()):
        raise ValueError(
            f"uptake has no population, or blank doses, for {first_few(blank)}. Supply it with "
            "read_ecdc(..., population=), or leave out those cases."
        )
    started = uptake.groupby(["week", "group"], observed=True)["started"].transform("sum")
    sizes = uptake[COLUMNS[:3]].assign(
        vaccinated_population=uptake["completed"],
        unvaccinated_population=uptake["population"] - started,
    )
    if not pooled:
        return sizes
    rules = {"vaccinated_population": "sum", "unvaccinated_population": "first"}
    return sizes.groupby(["week", "group"], observed=True).agg(rules).reset_index()
