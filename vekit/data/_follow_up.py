"""From one row a person to spells of one vaccination status."""

from collections.abc import Hashable, Sequence
from contextlib import suppress
from datetime import date
from typing import Any

import numpy as np
import pandas as pd

from vekit._findings import warn
from vekit._messages import counted, first_few
from vekit.data._doses import Bands, describe_faults, read_days, read_doses
from vekit.study.tables._columns import as_frame, select
from vekit.study.tables._missing import PEOPLE_LEFT_OUT

_ADDED = ["person", "start", "stop", "status", "days_since_dose"]
_DAY = 86_400


def follow_up(
    people: Any,
    *,
    start: Any,
    end: Any,
    event: Hashable,
    censor: Hashable | Sequence[Hashable] | None = None,
    doses: Sequence[Hashable] = (),
    bands: Sequence[int] = (0, 14),
) -> tuple[pd.DataFrame, pd.Series]:
    """Split each person's time at risk into spells of one status, for `CohortVE`.

    People are at risk from the day after `start` up to the first of `event`, `censor` and `end`. An
    event on the day of censoring counts. Each day has the status that `DoseStatus` gives it, so no
    time before a dose is ever counted as vaccinated.

    People whose dates are impossible, whose doses are out of order, or who had the event or were
    censored by their start, are left out and named in a warning. ``X.attrs["follow_up"]`` counts
    them, and the doses given after exit, which change nothing.

    Parameters
    ----------
    people : DataFrame
        One row a person.
    start, end : column or date
        The day before the first at risk, and the last.
    event : column
        The date of the event, empty where there was none.
    censor : column or list of columns, optional
        The date of leaving for another reason, such as death or emigration.
    doses : list of columns
        The dates of the doses in their order, empty where one was not given.
    bands : sequence of int
        The first day of each band of time since a dose. For a curve, pass ``(0,)``.

    Returns
    -------
    X : DataFrame
        A row for each spell: ``person``, ``start``, ``stop``, ``status``, ``days_since_dose`` on
        its first day, and the other columns of `people`. ``person`` is the column of that name if
        there is one, else the row's label, or its position if labels repeat.
    y : Series
        Whether the spell ended in the event.

    Examples
    --------
    >>> people = pd.DataFrame({"dose1": ["2021-02-01"], "onset": ["2021-03-01"]})
    >>> period = {"start": "2021-01-01", "end": "2021-06-30"}
    >>> X, y = follow_up(people, **period, event="onset", doses=["dose1"])
    >>> X[["start", "stop", "status"]].assign(y=y)
           start       stop             status      y
    0 2021-01-01 2021-01-31       unvaccinated  False
    1 2021-01-31 2021-02-14  dose 1, 0-13 days  False
    2 2021-02-14 2021-03-01   dose 1, 14+ days   True
    """
    frame, spans = as_frame(people), Bands.checked(bands)
    doses, censors = _names(doses), _names(censor)
    if len(set(named := [event, *censors, *doses])) < len(named):
        raise ValueError("event, censor and doses must name different columns, each once.")
    wanted = {event: "event"} | dict.fromkeys(censors, "censor") | dict.fromkeys(doses, "doses")
    columns, faults = select(frame, wanted), dict[str, np.ndarray]()
    entry, last = (_limit(frame, *each, faults) for each in (("start", start), ("end", end)))
    leaving = last
    for name in [*censors, event]:
        day, faults[f"an impossible date in {name!r}"] = read_days(columns[name])
        leaving = np.fmin(leaving, day)
    taken = np.empty((0, len(frame)))
    if doses:
        taken, about_doses = read_doses(columns, doses, np.fmax.reduce(last, initial=-np.inf))
        faults |= about_doses
    unknown = np.any(list(faults.values()), axis=0)
    early = ~unknown & (leaving <= entry)
    absent = {
        "the event on or before the start": early & (day <= entry),
        "censoring on or before the start": early & ~(day <= entry) & (last > entry),
        "an end on or before the start": early & ~(day <= entry) & (last <= entry),
    }
    kept = ~(unknown | early)
    _report(faults | absent, kept, frame.index)

    person, first, stop, status, since = _spells(
        np.where(kept, entry, 0), np.where(kept, leaving, 0), taken, spans
    )
    spells = {
        "person": _people(frame).take(person),
        "start": _as_dates(first),
        "stop": _as_dates(stop),
        "status": pd.Categorical.from_codes(status, spans.labels(len(doses)), ordered=True),
        "days_since_dose": since,
    }
    X = _with_other_columns(spells, frame, person, [start, end, *named])
    X.attrs["follow_up"] = {
        "people": int(kept.sum()),
        **{
            f"left out with {cause}": int(rows.sum())
            for cause, rows in (faults | absent).items()
            if rows.any()
        },
        "doses after exit": int(((taken > leaving) & kept).sum()),
    }
    return X, pd.Series(stop == day.take(person), name="event")


def _names(value: Any) -> list[Hashable]:
    return [] if value is None else list(value) if pd.api.types.is_list_like(value) else [value]


def _limit(
    frame: pd.DataFrame, argument: str, value: Any, faults: dict[str, np.ndarray]
) -> np.ndarray:
    """Each person's day, from a column or from one date."""
    if isinstance(value, Hashable) and value in frame.columns:
        days, wrong = read_days(select(frame, {value: argument})[value])
        faults |= {
            f"no {value!r}": np.isnan(days) & ~wrong,
            f"an impossible date in {value!r}": wrong,
        }
        return days
    days = np.full(1, np.nan)
    if isinstance(value, str | date | np.datetime64):
        with suppress(ValueError):
            days = read_days(pd.Series([value]))[0]
    if np.isnan(days[0]):
        raise ValueError(
            f"{argument} must be a date, written as '2021-12-31', or one of the columns "
            f"{first_few(frame.columns, 20)}; got {value!r}."
        )
    return np.broadcast_to(days, len(frame))


def _report(causes: dict[str, np.ndarray], kept: np.ndarray, index: pd.Index) -> None:
    if kept.all() and len(kept):
        return
    words = describe_faults(causes, index) or "people has no rows"
    if not kept.any():
        raise ValueError(f"Nobody is at risk: {words}.")
    warn(PEOPLE_LEFT_OUT, f"follow_up left out {counted((~kept).sum(), 'person')}: {words}.")


def _spells(
    entry: np.ndarray, leaving: np.ndarray, doses: np.ndarray, bands: Bands
) -> tuple[np.ndarray, ...]:
    """Each spell's person, start, stop, place among the labels, and days since the dose."""
    entry, leaving, never = entry.astype(np.int32), leaving.astype(np.int32), np.int32(2**30)
    given = np.where(np.isnan(doses), never, doses).astype(np.int32)
    # The eve of each status, in their order. The next dose cuts short those that have not begun.
    eves = np.empty((len(entry), len(given) * len(bands.starts) + 2), np.int32)
    eves[:, 0], eves[:, -1] = entry, leaving
    for number, (dose, following) in enumerate(zip(given, [*given[1:], never], strict=False)):
        for band, offset in enumerate(bands.starts, 1 + number * len(bands.starts)):
            eves[:, band] = (np.minimum(dose + min(offset, 10**6), following) - 1).clip(
                entry, leaving
            )
    flat, width = eves.ravel(), eves.shape[1]
    lasting = np.append(flat[1:] > flat[:-1], False)
    lasting[width - 1 :: width] = False
    at = np.flatnonzero(lasting)
    person, status = np.divmod(at, width)
    start = flat.take(at)
    dose = np.append(0, 1 + np.arange(width - 2) // len(bands.starts)).take(status)
    latest = (
        np.vstack([np.full(len(entry), np.nan), doses]).ravel().take(dose * len(entry) + person)
    )
    return person, start, flat[1:].take(at), status, start + 1 - latest


def _as_dates(days: np.ndarray) -> np.ndarray:
    return np.multiply(days, _DAY, dtype=np.int64).view("datetime64[s]")


def _people(frame: pd.DataFrame) -> Any:
    if "person" not in frame.columns:
        plain = frame.index.is_unique and frame.index.nlevels == 1
        return (frame.index if plain else pd.RangeIndex(len(frame))).array
    people = select(frame, {"person": "follow_up"})["person"]
    if (again := people.duplicated(keep=False).to_numpy()).any():
        raise ValueError(
            f"follow_up needs one row a person, but {first_few(people[again].unique())} in the "
            f"column 'person' are repeated, in rows {first_few(frame.index[again])}."
        )
    return people.array


def _with_other_columns(
    spells: dict[str, Any], frame: pd.DataFrame, person: np.ndarray, read: list[Any]
) -> pd.DataFrame:
    """Columns named start or stop give way to the spells' if they were read as dates."""
    clashing = [name for name in _ADDED[1:] if name in frame.columns]
    if taken := [name for name in clashing if name not in read]:
        raise ValueError(
            f"people already has {first_few(taken)}, which follow_up adds. Rename that."
        )
    others = frame.loc[:, ~frame.columns.isin(_ADDED)].reset_index(drop=True).take(person)
    others.index = pd.RangeIndex(len(person))
    return pd.concat([pd.DataFrame(spells, copy=False), others], axis=1)
