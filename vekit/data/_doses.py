"""Vaccination status on a date, from the dates of doses."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, TransformerMixin

from vekit._findings import Code, warn
from vekit._messages import counted, first_few
from vekit.study.tables._columns import as_frame, plain, select
from vekit.study.tables._time import iso_dates

_ADDED = ["status", "days_since_dose"]
# What programs write where they have no date lies outside these, or is the first day of 1970.
_EARLIEST, _LATEST = (np.datetime64(day, "D").astype(float) for day in ("1900-01-02", "2200-01-01"))
_FEWEST_DOSES, _LONG_BEFORE = 20, 3650
_BOOKED = 366  # days ahead of the present and of the study, beyond which a dose is a slip

EARLY_DOSE = Code(
    "early_dose",
    meaning="Some first doses are dated long before the rest, and may be slips such as a date of "
    "birth. They count as doses, with a very long time since vaccination.",
    rule=f"Among {_FEWEST_DOSES} or more first doses, one precedes their 10th percentile by over "
    f"{_LONG_BEFORE:,} days, and by more than the span from their 10th to their 90th percentile.",
    action="Check the rows that are named, and correct any slips. Doses that were really given "
    "in childhood can stay.",
)
UNKNOWN_STATUS = Code(
    "unknown_status",
    meaning="`DoseStatus` could not tell some people's vaccination status, and left it missing. "
    "An estimator drops them, which biases VE if they differ from the rest.",
    rule="A row lacks the date on which status is judged, has an impossible date, or has a dose "
    "that is not after the one before or has none before it. Impossible are text that is no "
    f"date, 1970-01-01, dates up to 1900-01-01 or from 2200, and a dose over {_BOOKED} days after "
    "both today and the study's last date.",
    action="Correct the rows that are named, or report them as exclusions.",
)


@dataclass(frozen=True)
class Bands:
    """The first day of each band of time since a dose, from day 0."""

    starts: tuple[int, ...]

    @classmethod
    def checked(cls, bands: Any) -> Self:
        days = list(bands) if pd.api.types.is_list_like(bands) else []
        if (
            not days
            or not all(isinstance(day, Integral) for day in days)
            or min(np.diff([-1, *days])) <= 0
        ):
            raise ValueError(
                f"bands must be rising whole numbers of days, such as (0, 14, 120); got {bands!r}."
            )
        return cls(tuple(sorted({0, *map(int, days)})))

    def labels(self, n_doses: int) -> list[str]:
        ends = [f"-{start - 1}" for start in self.starts[1:]] + ["+"]
        spans = [f"{start}{end} days" for start, end in zip(self.starts, ends, strict=True)]
        return [
            "unvaccinated",
            *(f"dose {n + 1}, {span}" for n in range(n_doses) for span in spans),
        ]

    def status(self, day: np.ndarray, doses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each person's place among the labels, and days since the latest dose."""
        taken = (doses <= day).sum(axis=0)
        since = np.where(taken > 0, day - np.take_along_axis(doses, taken[None] - 1, 0)[0], np.nan)
        band = np.searchsorted(self.starts, since, side="right")
        return np.where(taken > 0, (taken - 1) * len(self.starts) + band, 0), since


def read_days(column: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """Calendar days since 1970, or NaN, and the rows that hold something that is no date."""
    column = plain(column)
    dates, given = column, column.notna().to_numpy()
    if column.dtype.kind != "M":
        codes, labels = pd.factorize(column)
        text = pd.Series([*map(str, labels), ""])
        known = iso_dates(text.where(text.str.match(r"\s*\d{4}-\d\d-\d\d")))
        if known.isna().all() and text.str.contains(r"\d|^True$|^False$").any():
            raise ValueError(
                f"The column {column.name!r} must hold dates, but has {first_few(labels, 3)}. Read "
                "the file with read_table, or convert the column with pandas.to_datetime."
            )
        dates = known.take(codes)
    whole = dates.to_numpy().astype("datetime64[D]")
    days = np.where(np.isnat(whole), np.nan, whole.astype(float))
    real = (days >= _EARLIEST) & (days < _LATEST) & (days != 0)
    return np.where(real, days, np.nan), given & ~real


def read_doses(
    frame: pd.DataFrame, names: list[Hashable], last: float
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The days of doses with shape (doses, people), and the rows with each kind of fault."""
    read = [read_days(frame[name]) for name in names]
    days, faults = np.array([each for each, _ in read]), {}
    horizon = np.fmax(last, np.datetime64("today", "D").astype(float)) + _BOOKED
    for name, (each, wrong) in zip(names, read, strict=True):
        faults[f"an impossible date in {name!r}"] = wrong | (each > horizon)
    _check_early(days[0], names[0], frame.index)
    for at in range(1, len(names)):
        earlier, later = names[at - 1], names[at]
        absent = np.isnan(days[at - 1]) & ~read[at - 1][1]
        faults[f"{later!r} but no {earlier!r}"] = absent & ~np.isnan(days[at])
        faults[f"{later!r} on or before {earlier!r}"] = days[at] <= days[at - 1]
    return days, faults


def _check_early(days: np.ndarray, name: Hashable, index: pd.Index) -> None:
    """A dose long before the rest may be a date of birth, but may be a childhood's."""
    if len(known := days[~np.isnan(days)]) < _FEWEST_DOSES:
        return
    low, high = np.quantile(known[:: 1 + len(known) // 10_000], [0.1, 0.9])
    if (early := days < low - max(_LONG_BEFORE, high - low)).any():
        warn(
            EARLY_DOSE,
            f"{name!r} is years before nearly all the others in {counted(early.sum(), 'row')} (at "
            f"{first_few(index[early], 4)}). They count as doses; correct them if they are slips.",
        )


def describe_faults(faults: dict[str, np.ndarray], index: pd.Index) -> str:
    return "; ".join(
        f"{rows.sum():,} with {cause} (at {first_few(index[rows], 4)})"
        for cause, rows in faults.items()
        if rows.any()
    )


class DoseStatus(TransformerMixin, BaseEstimator):
    """Add each person's vaccination `status` and `days_since_dose`, from the dates of their doses.

    The latest dose on or before `date` counts, and its own day is day 0. The labels are
    ``"unvaccinated"``, ``"dose 1, 0-13 days"``, ``"dose 1, 14+ days"`` and so on, as ordered
    categories. The other columns are kept.

    A row gets a missing status, and is named in a warning, if its `date` is missing, a date is
    impossible, a dose is not after the one before, or a dose has none before it. An estimator then
    drops and counts those rows.

    Parameters
    ----------
    date : column
        The day on which status is judged, such as that of onset or of the swab.
    doses : list of columns
        The dates of the doses in their order, empty where one was not given.
    bands : sequence of int
        The first day of each band of time since a dose. One from day 0 is added if need be.

    Examples
    --------
    >>> people = pd.DataFrame({"swab": "2021-03-15", "dose1": ["2021-03-01", "2021-03-02", None]})
    >>> DoseStatus("swab", ["dose1"]).fit_transform(people).iloc[:, 2:]
                  status  days_since_dose
    0   dose 1, 14+ days             14.0
    1  dose 1, 0-13 days             13.0
    2       unvaccinated              NaN
    """

    def __init__(
        self, date: Hashable, doses: Sequence[Hashable], bands: Sequence[int] = (0, 14)
    ) -> None:
        self.date = date
        self.doses = doses
        self.bands = bands

    def fit(self, X: Any, y: Any = None) -> Self:
        """Check the arguments. Nothing is learned."""
        frame = as_frame(X)
        self._checked(frame)
        self.n_features_in_, self.feature_names_in_ = frame.shape[1], frame.columns.to_numpy(object)
        return self

    def transform(self, X: Any) -> pd.DataFrame:
        """A pandas frame with the two new columns."""
        frame = as_frame(X)
        columns, names, bands = self._checked(frame)
        day, wrong = read_days(columns[self.date])
        doses, faults = read_doses(columns, names, np.fmax.reduce(day, initial=-np.inf))
        faults = {
            f"no {self.date!r}": np.isnan(day) & ~wrong,
            f"an impossible date in {self.date!r}": wrong,
        } | faults
        codes, since = bands.status(day, doses)
        if (unknown := np.any(list(faults.values()), axis=0)).any():
            codes[unknown], since[unknown] = -1, np.nan
            warn(
                UNKNOWN_STATUS,
                f"The status of {counted(unknown.sum(), 'person')} is unknown, and is left "
                f"missing: {describe_faults(faults, frame.index)}. Correct those rows if you can.",
            )
        status = pd.Categorical.from_codes(codes, bands.labels(len(names)), ordered=True)
        return frame.assign(status=status, days_since_dose=since)

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """The columns that `transform` gives."""
        names = self.feature_names_in_ if input_features is None else input_features
        return np.array([*names, *_ADDED], object)

    def _checked(self, frame: pd.DataFrame) -> tuple[pd.DataFrame, list[Hashable], Bands]:
        names: list[Any] = (
            list(self.doses) if pd.api.types.is_list_like(self.doses) else [self.doses]
        )
        if not names or len({self.date, *names}) <= len(names):
            raise ValueError(
                f"doses must name columns other than the date, each once; got {self.doses!r}."
            )
        if taken := [name for name in _ADDED if name in frame.columns]:
            raise ValueError(
                f"X already has {first_few(taken)}, which DoseStatus adds. Rename that."
            )
        wanted = {self.date: "date"} | dict.fromkeys(names, "doses")
        return select(frame, wanted), names, Bands.checked(self.bands)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.requires_fit, tags.input_tags.allow_nan, tags.input_tags.string = False, True, True
        return tags
