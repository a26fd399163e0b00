"""What a fit has to tell its user. Steps return these, and the summary shows them."""

from collections.abc import Iterable
from dataclasses import dataclass

import pandas as pd

from vekit._messages import counted, warn


@dataclass(frozen=True)
class Fact:
    """A line at the head of the summary. A `headline` goes before the others."""

    name: str
    text: str
    headline: bool = False


@dataclass(frozen=True)
class Remark:
    """Shown in the summary only."""

    text: str


@dataclass(frozen=True)
class Caution:
    """Shown in the summary, and raised as a warning when the fit ends."""

    text: str


@dataclass(frozen=True)
class Dropped:
    """Counts what was left out. With `advice` it is a caution too.

    Where the `unit` is not a person, `people` may say how many it held.
    """

    number: float
    reason: str
    advice: str | None = None
    unit: str = "row"
    people: float | None = None

    @property
    def text(self) -> str:
        held = "" if self.people is None else f" ({counted(self.people, 'person')})"
        return f"{counted(self.number, self.unit)} {self.reason}{held}"


@dataclass(frozen=True, eq=False)
class Detail:
    """A table for the summary, with the `source` from which a user can get all its rows."""

    source: str
    table: pd.DataFrame


Finding = Fact | Remark | Caution | Dropped | Detail


def cautions(findings: Iterable[Finding]) -> list[str]:
    """The warnings among these, each once."""
    found = []
    for finding in findings:
        if isinstance(finding, Caution):
            found.append(finding.text)
        elif isinstance(finding, Dropped) and finding.advice is not None:
            found.append(f"Dropped {finding.text}. {finding.advice}")
    return list(dict.fromkeys(found))


def warn_of(findings: Iterable[Finding]) -> None:
    for message in cautions(findings):
        warn(message)
