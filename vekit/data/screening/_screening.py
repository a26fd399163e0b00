"""The `X` and `y` of the screening method."""

from collections.abc import Callable, Hashable, Mapping
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from vekit._findings import warn
from vekit._messages import first_few
from vekit.data._calendar import read_times
from vekit.data.screening._long import from_long_table, share_unvaccinated
from vekit.data.screening._one_dose import OneDose
from vekit.data.screening._rates import check_rates
from vekit.data.screening._rows import Amounts, stacked
from vekit.data.screening._status import FULL, NEVER, SIZES, from_dates, from_labels
from vekit.data.screening._uptake import attach_uptake, weekly_uptake
from vekit.study.tables._columns import as_frame, plain_frame, select
from vekit.study.tables._missing import PEOPLE_LEFT_OUT
from vekit.study.tables._names import words_of
from vekit.study.tables._totals import TOTAL_ROWS, pooled_totals

Columns = Hashable | Mapping[str, Any] | None
_NO_TIME = "_time"


def screening_table(
    cases: Any,
    uptake: Any = None,
    *,
    time: Hashable = "week",
    by: Any = None,
    status: Hashable | None = None,
    vaccinated: Any = None,
    unvaccinated: Any = None,
    dose_dates: tuple[Hashable, Hashable] | None = None,
    brand: Hashable | None = None,
    count: Columns = None,
    population: Columns = None,
    rate: Columns = None,
    per: float = 100_000,
    lag: int | None = None,
    system: str = "iso",
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Match cases with the coverage of their population, for `ScreeningMethodVE`.

    Give a list of cases with an `uptake` table; or a long table, with a row for each time, stratum
    and status; or a wide one, with a column for each status. The partly vaccinated, those of
    unknown status and the recipients of other brands leave both the cases and the population. A
    warning counts the cases left out, and ``X.attrs["left_out"]`` keeps the counts.

    Parameters
    ----------
    cases : frame
        The line list, or the long or wide table.
    uptake : frame, optional
        As `read_ecdc` returns it. Its rows may be daily.
    time : column
        Weeks, months or dates. With `uptake`, dates are gathered into weeks. None for a table
        of one period.
    by : column or list of columns, optional
        The strata. With `uptake`, the one column that holds its groups.
    status : column, optional
        The vaccination status. Labels such as "fully vaccinated", "partial" and "not vaccinated"
        are understood.
    vaccinated, unvaccinated : label or list of labels, optional
        The statuses to compare, for other labels.
    dose_dates : pair of columns, optional
        In place of `status`: the dates of the first and the completing dose, empty if not given.
        The first dose of a one-dose brand, such as JANSS, is complete.
    brand : column, optional
        Gives each brand its own rows, against the unvaccinated whom they share; fit those with
        the brand in ``by``. Without it the brands of an `uptake` are pooled.
    count : column or mapping, optional
        The cases in each row. Without it, a row is one case. For a wide table, a mapping from
        ``"vaccinated"`` and ``"unvaccinated"`` to a column, or to a list of columns to add up.
    population : column or mapping, optional
        For a table, the people with each status.
    rate : column or mapping, optional
        In place of `population`: the crude rate of each `count`.
    per : float
        The number of people to which a rate refers.
    lag : int, optional
        Cases in week ``w`` meet the coverage of week ``w - lag``. The default is 2 with `uptake`,
        and 0 for a table, whose publisher has matched them already.
    system : {"iso", "mmwr"}
        The system of weeks.

    Returns
    -------
    X : DataFrame
        The time, the strata, ``coverage``, ``vaccinated_population`` and
        ``unvaccinated_population``. With `uptake` the time is named ``week``.
    y : DataFrame
        The ``vaccinated`` and ``unvaccinated`` cases.

    Examples
    --------
    >>> table = pd.DataFrame(
    ...     {"week": "2021-W30", "status": ["full", "none"], "n": [5, 20], "people": [600, 400]}
    ... )
    >>> X, y = screening_table(table, status="status", count="n", population="people")
    >>> X["coverage"].item(), y.iloc[0].tolist()
    (0.6, [5.0, 20.0])
    """
    strata = [] if by is None else list(by) if isinstance(by, list | tuple) else [by]
    lag = (0 if uptake is None else 2) if lag is None else lag
    if not isinstance(lag, Integral) or lag < 0:
        raise ValueError(f"lag must be a whole number of weeks, 0 or more; got {lag!r}.")
    amounts, delay = Amounts(count, population, rate, per), pd.Timedelta(weeks=int(lag))
    _check_form(uptake, amounts, status, dose_dates, (vaccinated, unvaccinated), brand)
    strata = [name for name in strata if name != brand]
    brands = [] if brand is None else [brand]
    named = {"time": [time], "by": strata, "status": [status], "dose_dates": dose_dates or ()}
    named |= {"brand": brands} | {name: amounts.columns(name) for name in amounts.given}
    wanted = {name: key for key, names in named.items() for name in names if name is not None}
    table = as_frame(cases)
    frame = plain_frame(select(table, wanted), wanted)

    times = pd.Series(0, frame.index) if time is None else frame[time]
    when = _checked_times(times, system, lag, uptake is not None)
    name = (_NO_TIME if time is None else time) if uptake is None else "week"
    rows = frame[strata + brands].assign(_row=frame.index).reset_index(drop=True)
    rows.insert(0, name, when.array)
    if amounts.is_wide:
        rows = stacked(rows, frame, amounts)
    else:
        labelled = {} if status is None else from_labels(frame[status], vaccinated, unvaccinated)
        rows = rows.assign(**labelled, **amounts.read(frame))
    if uptake is None:
        if rate is not None:
            check_rates(rows, name, strata + brands, first_few(amounts.columns("rate")))
        return _from_table(
            rows, [name, *strata, *brands], brand, delay, partial(_as_written, times, when)
        )

    _check_totals(table, frame, amounts, wanted)
    uptake = weekly_uptake(as_frame(uptake), system)
    one_dose = OneDose.find(table, frame.get(brand), uptake)
    if dose_dates is not None:
        first, last = (frame[column] for column in dose_dates)
        rows["_state"] = from_dates(first, last, one_dose.cases, when - delay, system)
        uptake = one_dose.for_dates(first, last)
    elif status is not None:
        uptake = one_dose.for_labels(labelled["_state"])
    rows, left_out = _placed(rows, [name, *strata], brand)
    found = attach_uptake(rows[rows["_state"].isin([FULL, NEVER])], uptake, strata, brand, delay)
    return _finished(found, [name, *strata], left_out)


def _checked_times(column: pd.Series, system: str, lag: int, has_uptake: bool) -> pd.Series:
    if column.name is None and (lag or has_uptake):
        raise ValueError("time=None suits neither uptake nor a lag. Name the column of time.")
    times, monthly = read_times(column, system, weekly=has_uptake)
    if monthly and (lag or has_uptake):
        raise ValueError(
            f"{column.name!r} seems to hold months, which cannot meet weekly uptake or a lag in "
            "weeks. Give each month's population= instead, and no lag."
        )
    if lag and times.dtype.kind != "M" and words_of(column.name) & {"day", "days", "date"}:
        raise ValueError(f"lag is in weeks, and {column.name!r} seems to number days. Give dates.")
    return times


def _from_table(
    rows: pd.DataFrame,
    keys: list[Hashable],
    brand: Hashable | None,
    delay: pd.Timedelta,
    describe: Callable[..., str],
) -> tuple[pd.DataFrame, pd.DataFrame]:
    rows, shared = share_unvaccinated(rows, keys[0], keys[1:], brand)
    rows, left_out = _placed(rows, keys, None)
    found = from_long_table(rows, keys, delay, describe)
    X, y = _finished(found, [key for key in keys if key != shared], left_out)
    return X.drop(columns=_NO_TIME, errors="ignore"), y


def _check_form(
    uptake: Any, amounts: Amounts, status: Any, dose_dates: Any, labels: tuple[Any, Any], brand: Any
) -> None:
    amounts.check()
    has_labels = any(label is not None for label in labels)
    if amounts.is_wide:
        if has_labels or status is not None or dose_dates is not None:
            raise ValueError(
                "A wide table has its statuses in count. Leave out status, dose_dates, vaccinated "
                "and unvaccinated."
            )
        if brand is not None and uptake is not None:
            raise ValueError("With uptake, brand needs a row for each status. Give a long table.")
    elif (status is None) == (dose_dates is None):
        raise ValueError(
            "Give either status=, a column, or dose_dates=, a pair of columns. For a wide table, "
            "give count={'vaccinated': ..., 'unvaccinated': ...}."
        )
    if dose_dates is not None and (np.shape(dose_dates) != (2,) or has_labels):
        raise ValueError(
            "dose_dates is a pair of columns, (first, completing), and takes no labels."
        )
    has_sizes = amounts.population is not None or amounts.rate is not None
    if uptake is not None and has_sizes:
        raise ValueError("uptake already gives the population. Leave out one of the two.")
    if uptake is None and (amounts.count is None or not has_sizes or dose_dates is not None):
        raise ValueError(
            "Without uptake, a long table needs status=, count= and population= or rate=, and a "
            "wide one the last two."
        )


def _check_totals(
    table: pd.DataFrame, frame: pd.DataFrame, amounts: Amounts, wanted: Mapping[Hashable, str]
) -> None:
    """Counts that meet an uptake are added up over every column that is not named."""
    if names := amounts.columns("count"):
        by = [name for name, argument in wanted.items() if argument in ("time", "by")]
        for message in pooled_totals(table, frame[names].to_numpy(float).T, by, list(wanted)):
            warn(TOTAL_ROWS, message)


def _placed(
    rows: pd.DataFrame, keys: list[Hashable], brand: Hashable | None
) -> tuple[pd.DataFrame, dict[str, float]]:
    """The rows that have a time and stratum, and the cases that will not be compared."""
    lost = rows[keys].isna().any(axis=1)
    state = rows["_state"].mask(lost & rows["_state"].isin([FULL, NEVER]), "no time or stratum")
    if brand is not None:
        state = state.mask(rows[brand].isna() & (state == FULL), "unknown brand")
    left_out = rows["_cases"].groupby(state).sum().drop([FULL, NEVER], errors="ignore")
    return rows.assign(_state=state)[~lost], left_out.to_dict()


def _as_written(labels: pd.Series, times: pd.Series, chosen: pd.Series) -> str:
    """Some times for a message, with the user's own labels where those were codes."""
    written = dict(zip(times, labels, strict=True))
    pairs = ([written[time], time] for time in chosen.drop_duplicates())
    texts = [list(dict.fromkeys(str(v).removesuffix(" 00:00:00") for v in pair)) for pair in pairs]
    return first_few((f"{t[0]} ({t[1]})" if t[1:] else t[0] for t in texts), 12, quote=False)


def _finished(
    table: pd.DataFrame, keys: list[Hashable], left_out: dict[str, float]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    vaccinated, never = (table[name] for name in SIZES)
    kept = (vaccinated + never > 0) & (never >= 0)
    # Brands repeat the unvaccinated, who are counted once, and only if no brand keeps them.
    cell = table.groupby(keys, observed=True).ngroup()
    once = ~cell.duplicated() & ~cell.isin(cell[kept])
    cases = table[FULL] + table[NEVER] * once
    left_out["no known population"] = cases[~kept & ~(never < 0)].sum()
    left_out["more first doses than people"] = cases[never < 0].sum()
    table = table[kept].reset_index(drop=True)
    if table.empty:
        raise ValueError(
            "No cases could be matched with a population. Check the times and the lag."
        )
    X = table.drop(columns=[FULL, NEVER]).rename_axis(columns=None)
    X.insert(X.shape[1] - 2, "coverage", X[SIZES[0]] / X[SIZES].sum(axis=1))
    X.attrs["left_out"] = {reason: float(n) for reason, n in left_out.items() if n}
    if X.attrs["left_out"]:
        warn(
            PEOPLE_LEFT_OUT,
            "Cases left out: "
            + "; ".join(f"{n:,.0f} ({reason})" for reason, n in X.attrs["left_out"].items())
            + ". Unknowns bias VE if they are more often vaccinated, or less, than other cases.",
        )
    return X, table[[FULL, NEVER]].rename_axis(columns=None).astype(float)
