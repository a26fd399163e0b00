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

MISSING_VALUES = Code(
    "missing_values",
    meaning="",
    rule="",
    action="",
)
PEOPLE_LEFT_OUT = Code(
    "people_left_out",
    meaning="",
    rule="",
    action="",
)
MISSING_VALUE_CODE = Code(
    "missing_value_code",
    meaning="",
    rule="",
    action="",
)


def looks_missing(word: str) -> bool:
    return _BLANK_LIKE.fullmatch(word.strip()) is not None


def are_strays(words: Sequence[str], n_numbers: int) -> bool:
    """Whether these distinct words, beside so many distinct numbers, are blots and not labels."""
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
    if not len(rest) or not (spread := np.ptp(rest)):
        return np.empty(0)
    beyond = np.where(codes > 0, codes - rest.max(), (rest.min() - codes) * (rest.min() >= 0))
    far = (beyond > spread / 2 * (codes > 0)) & ((codes != 9) | (rest.max() <= _MOST_UNDER_NINE))
    if far.any():  # a long tail has wide gaps of its own, and a code lies well beyond any of them
        far &= beyond > 3 * np.diff(np.sort(rest)).max()
    return codes[far]
