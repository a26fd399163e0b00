"""Populations from counts and rates, and whether those rates can belong to those counts."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from vekit._findings import Code, warn
from vekit._messages import first_few
from vekit.data.screening._status import NEVER
from vekit.study.tables._columns import counts, located
from vekit.study.tables._names import words_of

_DERIVED = {"adj", "adjusted", "std", "standardised", "standardized", "asr", "asmr", "avg"}
_DERIVED |= {"average", "rolling", "moving", "smoothed"}
# A population's turn counts if it rises and falls by the first share beyond any rounding, or by
# the second with it. Turns at more than the third share of the times are not a population's.
_TURN, _COARSE_TURN, _OFTEN = 0.01, 0.05, 0.1
_REGROWTH = 0.15  # the never vaccinated may grow by births and revisions, but not by this much

UNSUITABLE_RATES = Code(
    "unsuitable_rates",
    meaning="Populations are worked out as count over rate, which needs crude rates of the same "
    "period as the counts. These rates may not be, and the coverage and VE would then be wrong.",
    rule="A rate's name has a word such as 'adjusted', 'standardised' or 'rolling'. Or, at over "
    f"{_OFTEN:.0%} of the times, the implied populations have a peak or trough of over "
    f"{_TURN:.0%} beyond their rounding, or of over {_COARSE_TURN:.0%} with it; a single one must "
    f"pass both. Or the logarithm of the unvaccinated population rises over {_REGROWTH:g} above "
    "an earlier value.",
    action="Pass `population=` in place of `rate=`, or use crude rates with more digits.",
)


def from_rate(cases: np.ndarray, column: pd.Series, per: float) -> dict[str, np.ndarray]:
    """The people behind each count, the relative error from rounding, and where zeros hide them."""
    rate = counts(column, f"rate {column.name!r}")
    if (rate > per).any():
        raise ValueError(
            f"rate {column.name!r} has {located(column, rate > per)}, which is more cases than "
            f"the per={per:g} people. Check the column, and per=."
        )
    if found := words_of(column.name) & _DERIVED:
        warn(
            UNSUITABLE_RATES,
            f"The name of the rate {column.name!r} says {first_few(sorted(found))}. An "
            "age-adjusted or averaged rate does not belong to its row's count. Use crude rates, or "
            "population=.",
        )
    known = rate[~np.isnan(rate)]
    step = next((10.0**-d for d in range(7) if (np.abs(known - known.round(d)) < 1e-9).all()), 0)
    usable = np.where((rate > 0) & (cases > 0), rate, np.nan)
    hidden = (rate == 0) | (cases == 0)
    return {"_people": cases / usable * per, "_slack": step / 2 / usable, "_hidden": hidden}


def check_rates(rows: pd.DataFrame, time: Hashable, strata: list[Hashable], names: str) -> None:
    """A population changes smoothly, while counts and averaged or adjusted rates part ways."""
    rows = rows[rows["_people"] > 0].sort_values(time)
    series = rows.groupby([*strata, "_label"], observed=True, dropna=False).ngroup().to_numpy()
    rows, series = rows.iloc[np.argsort(series, kind="stable")], np.sort(series)
    size, slack = np.log(rows["_people"].to_numpy()), rows["_slack"].to_numpy()
    change = np.where(np.diff(series) == 0, np.diff(size), 0)
    lowest = pd.Series(size + slack).groupby(series).cummin().to_numpy()
    regrown = (size - slack - lowest > _REGROWTH) & (rows["_state"] == NEVER).to_numpy()
    turns, coarse = _turns(change, _TURN + slack[1:] + slack[:-1]), _turns(change, _COARSE_TURN)
    times = len(rows) - 2 * len(set(series))
    causes = "age-adjusted, or averaged over several days, or its population may be redefined"
    if turns.sum() > _OFTEN * times and (turns.sum() > 1 or (turns & coarse).any()):
        wrong, what = turns, "jump up and down"
    elif regrown.any():
        wrong, what = regrown, "of the unvaccinated grow again"
    elif coarse.sum() > max(_OFTEN * times, 1):
        wrong, what, causes = coarse, "jump up and down", "rounded too coarsely"
    else:
        return
    warn(
        UNSUITABLE_RATES,
        f"The rates {names} may not belong to the counts: the populations that they imply {what}, "
        f"as in rows {first_few(rows['_row'][wrong].unique())}. A rate may be {causes}. Pass "
        "population= instead, or use crude rates of the same period.",
    )


def _turns(change: np.ndarray, least: np.ndarray | float) -> np.ndarray:
    """The values that are a peak or a trough, given the changes between them."""
    direction = np.sign(change) * (np.abs(change) > least)
    return np.append(0, direction) * np.append(direction, 0) < 0
