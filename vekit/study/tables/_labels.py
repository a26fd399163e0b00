"""Reading labels: yes and no in their usual spellings, and who is vaccinated."""

import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from vekit._messages import first_few
from vekit.study.tables._groups import factorize

_YES = ["yes", "y", "true", "positive", "pos", "case", "vaccinated", "vaccine", "1", "1.0", 1]
_NO = ["no", "n", "false", "negative", "neg", "control", "unvaccinated", "placebo", "0", "0.0", 0]
_MEANING = dict.fromkeys(_YES, True) | dict.fromkeys([*_NO, "not vaccinated"], False)
UNDERSTOOD = "0/1, booleans, yes/no, positive/negative, vaccinated/unvaccinated or vaccine/placebo"

_NOT_VACCINATED = re.compile(r"\b(un|non|not|not yet|no|never|without) ?(vac|vax|immuni[sz])\w*")
_NO_DOSE = re.compile(
    r"\b(placebo|saline)\b|^(0|zero|no) ?(vaccine )?(doses?|shots?|mg)\b|^(none|never|doses? ?0)$"
)
# These mean unvaccinated only where no other label says it more plainly.
_HINTS = ("controls", "control group", "control arm", "naive", "nil", "unexposed", "untreated")
_OF_DOSES = re.compile(r"dose|boost|vaccinated")
# Narrow, since a reference wrongly read as vaccinated would change VE in silence.
_DOSED = re.compile(
    r"([1-9](st|nd|rd|th)?\+?|one|two|three|four|first|second|third|single|low|high) ?doses?\b"
    r"|doses? ?[1-9]|boost|vaccinated|full|partly|partial|(yes|vaccine)$"
)
_DOUBTFUL = re.compile(
    r"\b(no|not|non|pre|before|control|unknown|missing|fewer|less)\b|^<|^0 (or |to )?\d doses?"
    r"|^(prior |previous(ly)? )?(infected|infection|recovered)$"
)


def spelling(label: Any) -> Hashable:
    """A label without its letter case and stray spaces."""
    return " ".join(label.split()).casefold() if isinstance(label, str) else label


def meaning(label: Any) -> bool | None:
    """True or False for one of the usual spellings of yes or no, and otherwise None."""
    return _MEANING.get(spelling(label))


def says_unvaccinated(label: Any) -> bool:
    """Whether the label says so in as many words."""
    return bool(_NOT_VACCINATED.search(_words(label)))


def vaccinated_labels(labels: Sequence[Any]) -> list[bool | None]:
    """Whether each of one column's labels is of the vaccinated; None where they do not tell."""
    meanings = [meaning(label) for label in labels]
    if None not in meanings:
        return meanings
    words = [_words(label) for label in labels]
    unvaccinated = [_is_unvaccinated(text) for text in words]
    hinted = [yes is False or text in _HINTS for yes, text in zip(meanings, words, strict=True)]
    if not any(unvaccinated):
        # Zero is no doses among numbers of doses, but is a mere code beside -1 or a name.
        dose_counts = all(re.match(r"[>≥=]* ?\d", str(label).strip()) for label in labels)
        unvaccinated = [
            hint and (dose_counts or not text[:1].isdigit())
            for hint, text in zip(hinted, words, strict=True)
        ]
    doubtful = [
        hint or any(pattern.search(text) for pattern in (_DOUBTFUL, _NOT_VACCINATED, _NO_DOSE))
        for hint, text in zip(hinted, words, strict=True)
    ]
    if any(unvaccinated):
        return [
            False if no else None if doubt else True
            for no, doubt in zip(unvaccinated, doubtful, strict=True)
        ]
    return [
        True if not doubt and _DOSED.match(text) else None
        for doubt, text in zip(doubtful, words, strict=True)
    ]


def _words(label: Any) -> str:
    return " ".join(re.sub(r"[-_]", " ", str(label)).casefold().split())


def _is_unvaccinated(words: str) -> bool:
    """As "unvaccinated, infected" is, and "unvaccinated or one dose" is not."""
    rest, n_negations = _NOT_VACCINATED.subn("", words)
    rest, n_no_dose = _NO_DOSE.subn("", rest)
    return bool(n_negations or n_no_dose) and not _OF_DOSES.search(
        re.sub(r"\b(0|no) doses?", "", rest)
    )


def yes_or_no(column: pd.Series, name: str) -> np.ndarray:
    """For each row, 1 for yes, 0 for no, or -1 where missing."""
    if column.dtype == bool:
        return column.to_numpy().view(np.int8)
    codes, labels = pd.factorize(column)
    meanings = [-1 if spelling(label) == "" else meaning(label) for label in labels]
    if None in meanings:
        unknown = [label for label, yes in zip(labels, meanings, strict=True) if yes is None]
        raise ValueError(
            f"{name} has the values {first_few(labels, 10)}, of which {first_few(unknown)} cannot "
            f"be read as yes or no. Recode it as {UNDERSTOOD}."
        )
    return np.array([*meanings, -1], dtype=np.int8)[codes]


def is_reference(column: pd.Series, reference: Any) -> np.ndarray:
    """A mask of the rows in the reference level: by spelling, or failing that by meaning."""
    codes, labels = factorize(column)
    reference_meaning = False if reference is None else meaning(reference)
    matches = [spelling(label) == spelling(reference) for label in labels]
    if not any(matches) and reference_meaning is not None:
        matches = [meaning(label) is reference_meaning for label in labels]
    return np.array([*matches, False])[codes]
