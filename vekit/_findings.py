"""What vekit has to tell its user: facts, notes and warnings, each of the last two with a code.

The steps of a fit return findings, which the summary shows. Their warnings are raised when the fit
ends. Code outside a fit, such as a file reader, calls `warn`.
"""

import inspect
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import ClassVar

import pandas as pd

from vekit._messages import counted
from vekit.exceptions import VekitWarning


@dataclass(frozen=True)
class Code:
    """One cause of notes or warnings. Its `name` is public, and never changes.

    The manual's page of findings is generated from these: what the finding means, the `rule` that
    triggers it, and the `action` to take. A code is defined beside its check, so that the rule can
    quote the check's own thresholds.
    """

    name: str
    meaning: str
    rule: str
    action: str
    is_further_rule: bool = False

    def with_rule(self, rule: str) -> "Code":
        """The same code, for a check elsewhere whose `rule` the manual adds to this one's."""
        return replace(self, rule=rule, is_further_rule=True)


@dataclass(frozen=True)
class Fact:
    """A line at the head of the summary. A `headline` goes before the others."""

    name: str
    text: str
    headline: bool = False


@dataclass(frozen=True)
class Notice:
    """A finding with a code. It is a `Note` or a `Caution`."""

    code: Code
    text: str

    level: ClassVar[str]

    @property
    def message(self) -> str:
        return f"{self.text} Code: {self.code.name}"


class Note(Notice):
    """Worth knowing, and unlikely to change a conclusion. Only the summary shows it."""

    level = "note"


class Caution(Notice):
    """Could change a conclusion. It is raised as a warning, and the summary shows it."""

    level = "warning"


@dataclass(frozen=True)
class Dropped:
    """Counts what was left out. With `advice`, and its `code`, it is a caution too.

    Where the `unit` is not a person, `people` may say how many it held.
    """

    number: float
    reason: str
    advice: str | None = None
    unit: str = "row"
    people: float | None = None
    code: Code | None = None

    @property
    def text(self) -> str:
        held = "" if self.people is None else f" ({counted(self.people, 'person')})"
        return f"{counted(self.number, self.unit)} {self.reason}{held}"


@dataclass(frozen=True, eq=False)
class Detail:
    """A table for the summary, with the `source` from which a user can get all its rows."""

    source: str
    table: pd.DataFrame


Finding = Fact | Notice | Dropped | Detail

_held: ContextVar[list[Caution] | None] = ContextVar("held", default=None)


def notices(findings: Iterable[Finding]) -> list[Notice]:
    """The notes and warnings among these, each once."""
    found = []
    for finding in findings:
        if isinstance(finding, Notice):
            found.append(finding)
        elif isinstance(finding, Dropped) and finding.advice is not None:
            assert finding.code is not None
            found.append(Caution(finding.code, f"Dropped {finding.text}. {finding.advice}"))
    return list(dict.fromkeys(found))


def cautions(findings: Iterable[Finding]) -> list[Caution]:
    return [each for each in notices(findings) if isinstance(each, Caution)]


def findings_frame(findings: Iterable[Finding]) -> pd.DataFrame:
    rows = [(each.code.name, each.level, each.message) for each in notices(findings)]
    return pd.DataFrame(rows, columns=["code", "level", "message"])


def warn_of(findings: Iterable[Finding]) -> None:
    for caution in cautions(findings):
        warn(caution.code, caution.text)


def warn(code: Code, text: str) -> None:
    """Warn at the first line outside vekit, however deep the call."""
    caution = Caution(code, text)
    if (held := _held.get()) is not None:
        held.append(caution)
        return
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("vekit."):
        frame, level = frame.f_back, level + 1
    warning = VekitWarning(caution.message)
    warning.code = code.name
    warnings.warn(warning, stacklevel=level)


@contextmanager
def held_warnings() -> Iterator[list[Caution]]:
    """Collect vekit's warnings. Unlike catch_warnings, this is safe among threads."""
    held: list[Caution] = []
    token = _held.set(held)
    try:
        yield held
    finally:
        _held.reset(token)
