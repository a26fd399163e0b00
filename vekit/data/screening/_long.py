"""From a row for each time, stratum and status to a row for each time and stratum."""

from collections.abc import Callable, Hashable

import numpy as np
import pandas as pd

from vekit._findings import Code, warn
from vekit._messages import first_few
from vekit.data.screening._status import FULL, NEVER, SIZES
from vekit.study.tables._names import OF_VACCINES, words_of
from vekit.study.tables._time import days
from vekit.study.tables._totals import says_whole

_CONSTANT = 1e-4  # populations that vary by less than this share differ only by rounding

UNVACCINATED_NOT_SPLIT = Code(
    "unvaccinated_not_split",
    meaning="Each group of the vaccinated is compared with all the unvaccinated. That is right "
    "for brands, but is confounded if the groups are ages or places.",
    rule="In `screening_table` without `brand=`, the unvaccinated have a single label in a "
    "column of `by` that splits the vaccinated. That label says 'all' or is not one of theirs, "
    "and the column's name does not suggest vaccines.",
    action="If the column holds brands, pass it as `brand=`. Otherwise get the unvaccinated by "
    "that column too, or add up the vaccinated over it.",
)
MISSING_POPULATION = Code(
    "missing_population",
    meaning="At some times the table does not give a status's population. It was inferred, or "
    "taken as nobody, or those times were left out. Leaving out the times at which one status "
    "had no cases biases VE.",
    rule="In `screening_table` without `uptake`, a compared status has no row at a time when "
    "another has one, or a zero count or rate hides its population. An absent row is taken as no "
    "cases only if the table has no zero anywhere.",
    action="Add the rows, with their zero counts and their populations.",
)


def share_unvaccinated(
    rows: pd.DataFrame, time: Hashable, strata: list[Hashable], brand: Hashable | None
) -> tuple[pd.DataFrame, Hashable | None]:
    """Give each brand a copy of the unvaccinated's one row for all, and name the brands' column."""
    never, full = (rows["_state"] == NEVER).to_numpy(), rows[rows["_state"] == FULL]
    for name in strata if brand is None else [brand]:
        labels, others = rows.loc[never, name].unique(), [k for k in strata if k != name]
        if len(labels) != 1 or (full[name].dropna() == labels[0]).all():
            continue
        if brand is None and full[name].isin(labels).any() and not says_whole(labels[0]):
            continue
        if brand is None and not words_of(name) & OF_VACCINES:
            warn(
                UNVACCINATED_NOT_SPLIT,
                f"The unvaccinated are not split by {name!r}, so each of its groups is set against "
                f"all of them. That suits brands, and is confounded for ages or places. To confirm "
                f"it, pass brand={name!r}.",
            )
        brands = full[[*others, name]].dropna().drop_duplicates().assign(_all=0)
        shared = never & rows[[time, *others]].notna().all(axis=1).to_numpy()
        copies = rows[shared].drop(columns=name).assign(_all=0).merge(brands, how="left")
        return pd.concat([rows[~shared], copies.drop(columns="_all")], ignore_index=True), name
    return rows, None


def from_long_table(
    rows: pd.DataFrame, keys: list[Hashable], delay: pd.Timedelta, describe: Callable[..., str]
) -> pd.DataFrame:
    """The first key is time, and `describe` names some times as the user wrote them."""
    compared = rows[rows["_state"].isin([FULL, NEVER])]
    if (again := compared.duplicated([*keys, "_label"])).any():
        raise ValueError(
            f"Rows {first_few(compared['_row'][again].unique())} repeat a time, stratum and "
            "status. Name what tells them apart in by=, choose a status with vaccinated=, or keep "
            "one: adding them could count a total twice."
        )
    cases = compared.groupby([*keys, "_state"], observed=True)["_cases"].sum()
    cases = cases.unstack("_state", fill_value=0).reindex(columns=[FULL, NEVER], fill_value=0)
    rows = rows.merge(compared[keys].drop_duplicates())
    sizes = _populations(rows, keys, (compared["_cases"] > 0).all(), describe).reset_index()
    if delay:
        sizes[keys[0]] += delay if sizes[keys[0]].dtype.kind == "M" else delay.days // 7
    return cases.reset_index().merge(sizes, how="left", on=keys)


def _populations(
    rows: pd.DataFrame, keys: list[Hashable], omits_zeros: bool, describe: Callable[..., str]
) -> pd.DataFrame:
    """A table with no zero in it may have left its zeros out. In another, no row is no report."""
    label, labels = pd.factorize(rows["_label"])
    state = rows["_state"].groupby(label).first().drop(-1, errors="ignore").to_numpy()
    grouped = rows.groupby(keys, observed=True)
    index, place = grouped.size().index, grouped.ngroup().to_numpy()
    shape, at = (len(index), len(labels)), (place[label >= 0], label[label >= 0])
    people, absent, hidden = np.full(shape, np.nan), np.ones(shape, bool), np.zeros(shape, bool)
    people[at], hidden[at] = rows["_people"][label >= 0], rows["_hidden"][label >= 0]
    absent[at] = False

    table, compared = index.to_frame(index=False), np.isin(state, [FULL, NEVER])
    stratum = table.groupby(keys[1:] or np.zeros(len(table)), observed=True).ngroup().to_numpy()
    times, gaps, seen = days(table[keys[0]]), (absent | hidden) & compared, ~absent
    inferred, nobody = np.zeros((2, *shape), bool)
    for here in (np.flatnonzero(stratum == s) for s in np.unique(stratum[gaps.any(axis=1)])):
        seen[here] = seen[here].any(axis=0)
        outside = _before_any(absent[here]) | _before_any(absent[here][::-1])[::-1]
        # Where its group goes on without it, a status has not begun, or has ended.
        lapsed = outside & (~absent[here] @ (state[:, None] == state))
        guess = _infer(people[here], times[here], lapsed)
        wanted = hidden[here] | absent[here] & omits_zeros
        inferred[here] = wanted & compared & ~np.isnan(guess)
        people[here] = np.where(inferred[here], guess, people[here])
        nobody[here] = lapsed & ~inferred[here]
    sizes = {}
    for name, group in zip(SIZES, (FULL, NEVER), strict=True):
        counted = (state == group) & ~nobody
        sizes[name] = np.where(
            counted.any(axis=1), np.where(counted, people, 0).sum(axis=1), np.nan
        )
    unknown = np.isnan(sum(sizes.values()))[:, None] & gaps & np.isnan(people)

    for marked, outcome in (
        (inferred, "is taken as no cases, with its population inferred from the other times"),
        (nobody & seen & compared & ~unknown, "is taken to have nobody in it then"),
        (unknown, "has no known population, so those times go, which biases VE if it had no cases"),
    ):
        if marked.any():
            lacking = "no row" if absent[marked].all() else "no row, or a rate of zero,"
            warn(
                MISSING_POPULATION,
                f"There is {lacking} for {first_few(labels[marked.any(axis=0)])} at "
                f"{describe(table[keys[0]][marked.any(axis=1)])}. The status {outcome}. Add the "
                "rows with their populations to settle it.",
            )
    return pd.DataFrame(sizes, index)


def _before_any(absent: np.ndarray) -> np.ndarray:
    return np.logical_and.accumulate(absent)


def _infer(people: np.ndarray, times: np.ndarray, lapsed: np.ndarray) -> np.ndarray:
    """One stratum's populations by status: the rest of a constant total, or between neighbours."""
    known, guess = ~np.isnan(people), np.full(people.shape, np.nan)
    counted = known.any(axis=0)
    for at in np.flatnonzero(counted):
        values = people[known[:, at], at]
        beyond = values[0] if _is_constant(values) else np.nan
        guess[:, at] = np.interp(times, times[known[:, at]], values, beyond, beyond)
    guess[lapsed] = np.nan
    lacking, totals = (~known[:, counted]).sum(axis=1), np.nansum(people, axis=1)
    if _is_constant(whole := totals[lacking == 0]):
        rest = np.where((lacking == 1) & (totals <= whole[0]), whole[0] - totals, np.nan)
        guess = np.where(counted & ~np.isnan(rest)[:, None], rest[:, None], guess)
    return guess


def _is_constant(values: np.ndarray) -> bool:
    return len(values) > 1 and np.ptp(values) <= _CONSTANT * values.max()
