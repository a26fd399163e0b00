"""Each case's or row's vaccination status, from labels or from the dates of doses."""

from typing import Any

import numpy as np
import pandas as pd

from vekit._messages import first_few
from vekit.data._calendar import week_start
from vekit.study.tables._groups import factorize
from vekit.study.tables._labels import meaning, spelling

FULL, NEVER, PARTLY, UNKNOWN = "vaccinated", "unvaccinated", "partly vaccinated", "unknown status"
SIZES = ["vaccinated_population", "unvaccinated_population"]
_WORDS = {
    **dict.fromkeys(["full", "fully vaccinated", "complete", "completed"], FULL),
    **dict.fromkeys(["none", "never", "never vaccinated"], NEVER),
    **dict.fromkeys(["partial", "partly", "partially vaccinated", "partly vaccinated"], PARTLY),
    **dict.fromkeys(["unknown", ""], UNKNOWN),
}


def _key(label: Any) -> Any:
    return spelling(label.replace("_", " ") if isinstance(label, str) else label)


def from_labels(column: pd.Series, vaccinated: Any, unvaccinated: Any) -> dict[str, np.ndarray]:
    """The `_state`: FULL, NEVER or a reason to leave the row out. And one `_label` a status."""
    codes, labels = factorize(column)
    labels = labels.tolist()
    usual = {True: FULL, False: NEVER, None: None}
    found = [_WORDS.get(_key(label), usual[meaning(_key(label))]) for label in labels]
    claimed: set[Any] = set()
    for status, given in ((FULL, vaccinated), (NEVER, unvaccinated)):
        if given is None:
            continue
        keys = {_key(label) for label in (given if pd.api.types.is_list_like(given) else [given])}
        if keys - set(map(_key, labels)) or keys & claimed:
            raise ValueError(
                f"{status}={given!r} must name labels of {column.name!r} that the other group "
                f"does not. It has {first_few(labels, 20)}."
            )
        claimed |= keys
        for at, label in enumerate(labels):
            if _key(label) in keys:
                found[at] = status
            elif found[at] == status:
                found[at] = f"status {label!r}"
    if None in found and (vaccinated is None or unvaccinated is None):
        raise ValueError(
            f"The statuses in {column.name!r} are {first_few(labels, 20)}. Name those to compare "
            "with vaccinated= and unvaccinated=; the rest are then left out."
        )
    named = [status or f"status {label!r}" for status, label in zip(found, labels, strict=True)]
    # Labels that were understood as one state are one status. Those that were listed add up.
    statuses = [
        _key(k) if _key(k) in claimed else state for k, state in zip(labels, named, strict=True)
    ]
    first = dict(zip(reversed(statuses), reversed(labels), strict=True))
    return {
        "_state": np.array([*named, UNKNOWN], object)[codes],
        "_label": np.array([*map(first.get, statuses), None], object)[codes],
    }


def from_dates(
    first: pd.Series, last: pd.Series, one_dose: np.ndarray | None, cutoff: pd.Series, system: str
) -> np.ndarray:
    """The status at the end of the week `cutoff`, which is how the uptake counts the population."""
    started, completed = week_start(first, system), week_start(last, system)
    if (backwards := completed < started).any():
        raise ValueError(
            f"{last.name!r} is before {first.name!r} in rows {first_few(first.index[backwards])}. "
            "Correct those dates."
        )
    if one_dose is not None:
        completed = completed.mask(one_dose & started.notna(), started)
    choices = [completed <= cutoff, started <= cutoff, started.isna() & completed.notna()]
    return np.select(choices, [FULL, PARTLY, UNKNOWN], NEVER).astype(object)
