"""Words and codes that may stand for a missing value among numbers."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from vekit._findings import Code

_BLANK_LIKE = re.compile(
    r"[-.?*_/x:~\u2013\u2014\u2026]+|\[[^ny]\]|\.[a-z]|#.*|n[./]?[adkr]\.?"
    r"|unk|unknown|missing|none|null|nan"
    r"|suppressed|not \w+|no data|don'?t know|dk|refused|unbekannt|k\.a\.|inconnu|desconocido",
    re.IGNORECASE,
)
_BAND = re.compile(r"[<>\u2264\u2265]=? ?\d+|\d+ ?(\+|or \w+|(-|to) ?\d+)")
_MARKED = re.compile(r"\([\d., ]+\)|[\d., ]+[-*]")  # negative, as in accounts, or with a footnote
_FEWEST_MEASURED = 8  # with fewer distinct numbers, "3+" is one more level of a true factor
_CODES = [9, 88, 98, 99, 99.9, 777, 888, 997, 998, 999, 999.9, 8888, 9998, 9999, 99999, 999999]
_CODES += [-1, -7, -8, -9, -77, -88, -98, -99, -888, -999, -9999]
_MOST_UNDER_NINE = 3  # above this, a 9 may well be the tail of a count
_WIDER_GAP = 3  # the gap before a code is over this many times any among the real values

MISSING_VALUES = Code(
    "missing_values",
    meaning="Rows with a missing value were left out, so this is a complete-case analysis. VE "
    "may be biased if those people differ from the rest.",
    rule="In `fit` or `score`, a row has a missing value in `y`, in `sample_weight`, or in a "
    "column that the model or the test's accuracy needs. In `predict`, `predict_proba` and "
    "`conf_int`, such a row gets NaN. In `tabulate`, a row's outcome is missing.",
    action="Fill in or impute the values. Otherwise report how many were left out, and compare "
    "them with the rest by vaccination status and outcome.",
)
PEOPLE_LEFT_OUT = Code(
    "people_left_out",
    meaning="Some people or cases were left out while the table was prepared. VE describes the "
    "rest, and is biased if being left out depends on both vaccination and the outcome.",
    rule="`follow_up` finds a person with a missing start or end, an impossible date, doses out "
    "of order, or an event, censoring or end on or before their start. Or `screening_table` "
    "finds cases who are partly vaccinated, have another or an unknown status, lack a time, "
    "stratum or brand, have no known population, or belong to a group with more first doses than "
    "people.",
    action="Read the count for each reason, which `X.attrs` keeps. Correct the rows that are "
    "errors, and report the others as exclusions.",
)
MISSING_VALUE_CODE = Code(
    "missing_value_code",
    meaning="A value such as 999 or -9 probably stands for missing, but is used as a "
    "measurement. It can distort a covariate's effect or a curve, and so VE.",
    rule="A numeric column of a file, or a covariate, time or design column in `fit`, has a "
    "customary code as its least or greatest value, and a code lies beyond the other values by "
    f"over {_WIDER_GAP} times their widest gap. A positive code must also lie beyond them by over "
    f"half their range, and a 9 counts only if they are at most {_MOST_UNDER_NINE}. A negative "
    "code counts only if none of them is negative. `read_table` also names the dates 1899-12-30 "
    "to 1900-01-01, and any after 2200-01-01.",
    action="If the value means missing, replace it with NaN, or pass it in `na_values=` to "
    "`read_table`. If it is real, give `read_table` an empty list of `na_values` for that "
    "column.",
)


def looks_missing(word: str) -> bool:
    return _BLANK_LIKE.fullmatch(word.strip()) is not None


def are_strays(words: Sequence[str], n_numbers: int) -> bool:
    """Whether these distinct words, beside so many distinct numbers, are errors and not levels."""
    if not len(words) or not n_numbers:
        return False
    if all(looks_missing(word) or _MARKED.fullmatch(word) for word in words):
        return True
    bands = all(_BAND.fullmatch(word.strip()) for word in words)
    return n_numbers > 2 * len(words) and (n_numbers >= _FEWEST_MEASURED or not bands)


def likely_codes(values: np.ndarray) -> np.ndarray:
    """Those of the customary codes among these numbers that lie far from all the rest."""
    if not len(values) or {np.fmin.reduce(values), np.fmax.reduce(values)}.isdisjoint(_CODES):
        return np.empty(0)
    coded = pd.Index(values, float).isin(_CODES)
    rest, codes = values[~coded & np.isfinite(values)], np.unique(values[coded])
    spread = np.ptp(rest) if len(rest) else 0
    if not spread:
        return np.empty(0)
    # A negative code stands out only where no real value is negative.
    below = rest.min() - codes if rest.min() >= 0 else 0
    beyond = np.where(codes > 0, codes - rest.max(), below)
    far = beyond > np.where(codes > 0, spread / 2, 0)
    far &= (codes != 9) | (rest.max() <= _MOST_UNDER_NINE)
    if far.any():  # a long tail has wide gaps of its own, and a code lies well beyond any of them
        far &= beyond > _WIDER_GAP * np.diff(np.sort(rest)).max()
    return codes[far]
