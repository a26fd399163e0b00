"""What the name of a column says of its content."""

import re
import unicodedata
from collections.abc import Hashable

import pandas as pd

from vekit._findings import Code, warn

# In English and the larger languages of Europe, without their accents.
WEEK = re.compile(
    r"\w*(week(?!day|end)|woche(?!ntag))\w*|wk|kw|semaine|semana|settimana|vecka|u[gk]e"
)
MONTH = re.compile(r"\w*(month|monat)\w*|yyyymm|ym|mois|mes|mese|maand")
_BIRTH = re.compile(r"\bdob\b|birth|\bborn\b|geburt|naissance|nacimiento|nasci|geboorte")
OF_VACCINES = {"brand", "vaccine", "product", "manufacturer", "dose", "doses", "schedule"}
OF_VACCINES |= {"impfstoff", "vaccin", "vacuna", "vaccino"}

# The first kind means "no" wherever it stands. The second may also negate a "no", or mean "number".
_ABSENT = re.compile(
    r"(sero)?neg(ati\w+)?|control(e?s)?|ctrls?|temoins?|healthy|placebo|undetected|"
    r"(un|on|no[nt]?)(case|event|vac|vax|immuni|infect|affect|expos|geimpft|gevacc)\w*"
)
_NEGATING = re.compile(
    r"no|not|non|nicht|niet|nao|sin|sans|never|none|without|false|failures?|alive|surviv\w+|"
    r"others?|rest"
)
_POSITIVE = re.compile(
    r"yes|(sero)?pos(iti\w+)?|cas(es?|os)?|events?|true|ill|sick|infected|detected|died|dead|"
    r"deaths?|success(es)?|(vac|vax|immuni|geimpft|gevacc)\w*|full|fully|exposed|affected"
)
_TOTAL = re.compile("totals?|all|overall|tested|tests|trials|size|denominator|population")

COLUMN_ORDER = Code(
    "column_order",
    meaning="Two columns of counts or populations may be in the wrong order. They are taken by "
    "position, so a swap gives a wrong VE.",
    rule="The first column's name has a negative word, such as 'negative', 'control' or "
    "'unvaccinated', and the second's has none. This is checked in a `y` of two columns, and in "
    "the pairs given for the vaccinated and unvaccinated. If the second name is plainly positive "
    "too, the call is refused.",
    action="Give (events, non-events), or (vaccinated, unvaccinated). If the order is right, "
    "rename the columns.",
)
TOTAL_AS_COUNT = Code(
    "total_as_count",
    meaning="A column that should count the non-events, or the unvaccinated, may count everyone. "
    "The events, or the vaccinated, are then counted in both columns, which biases VE.",
    rule="The second column of `y` has a name such as 'total', 'tested' or 'n', and is never "
    "smaller than the first. Or the column given for the unvaccinated has 'total', 'all' or "
    "'overall' in its name, which that for the vaccinated lacks, and no negative word.",
    action="If it is a total, subtract the events, or everyone who has had a dose. Otherwise "
    "rename it.",
)


def words_of(name: Hashable) -> set[str]:
    """The words of "nbPCR_Positive", "non-vaccinés" or "PCR+", in plain lower case."""
    text = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", str(name)))
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).casefold()
    text = re.sub(r"(?<=[a-z])(\+|-$)", lambda sign: " pos " if sign[0] == "+" else " neg", text)
    return set(re.findall(r"[^\W\d_]+|\d+", text))


def says(pattern: re.Pattern[str], words: set[str]) -> bool:
    return any(map(pattern.fullmatch, words))


def is_birth(name: Hashable) -> bool:
    return any(map(_BIRTH.search, words_of(name)))


def _is_negative(words: set[str]) -> bool:
    return says(_ABSENT, words) or says(_NEGATING, words)


def _is_total(name: Hashable, other: Hashable) -> bool:
    distinctive = words_of(name) - words_of(other)
    named = says(_TOTAL, distinctive) or (words_of(name) == {"n"} and words_of(other) != {"y"})
    return named and not (_is_negative(distinctive) or says(_POSITIVE, distinctive))


def check_order(first: Hashable, second: Hashable, what: str, expected: str) -> None:
    """Refuse or warn of names that say "no" before "yes", as unvaccinated before vaccinated."""
    first_words, second_words = words_of(first), words_of(second)
    if (first_words, second_words) == ({"n"}, {"y"}):
        first_words, second_words = {"no"}, {"yes"}
    if not _is_negative(first_words - second_words) or _is_negative(second_words - first_words):
        return
    message = (
        f"{what} has {first!r} before {second!r}, and the order must be {expected}. Swap the two, "
        "or rename them if their names mislead."
    )
    if says(_POSITIVE, second_words - first_words or second_words):
        raise ValueError(message)
    if says(_ABSENT, first_words - second_words) or (
        first_words & {"not", "non", "never"} and says(_POSITIVE, first_words)
    ):
        warn(COLUMN_ORDER, message)


def check_pair(vaccinated: Hashable, unvaccinated: Hashable, what: str) -> None:
    """Check the names of the columns that are given for the two groups."""
    check_order(vaccinated, unvaccinated, what, "(vaccinated, unvaccinated)")
    distinctive = words_of(unvaccinated) - words_of(vaccinated)
    if distinctive & {"total", "all", "overall"} and not _is_negative(distinctive):
        warn(
            TOTAL_AS_COUNT,
            f"{what} has {unvaccinated!r} for the unvaccinated, and its name suggests a total. If "
            "it is one, subtract everyone who has had a dose.",
        )


def check_for_total(y: pd.DataFrame) -> None:
    """Refuse or warn if a column of `y` is named as a total, and is never the smaller."""
    first, second = y.columns
    total_first, total_second = _is_total(first, second), _is_total(second, first)
    if total_first == total_second or not all(dtype.kind in "iuf" for dtype in y.dtypes):
        return
    excess = y.iloc[:, 1].astype(float) - y.iloc[:, 0].astype(float)
    fix = "y must be (events, non-events), as in (positives, total - positives)."
    is_event = says(_POSITIVE, words_of(second)) and not _is_negative(words_of(second))
    if total_first and is_event and not (excess > 0).any():
        raise ValueError(f"y has the total {first!r} before {second!r}, but {fix}")
    if total_second and not (excess < 0).any():
        warn(
            TOTAL_AS_COUNT,
            f"y has {first!r} and {second!r}, whose name suggests a total. If it is one, {fix}",
        )
