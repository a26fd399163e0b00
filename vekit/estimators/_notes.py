"""What a fit has to tell its user, kept for the summary."""

from dataclasses import dataclass, field

import pandas as pd


@dataclass
class Notes:
    """`remarks` appear only in the summary; `warnings` are also raised when the fit ends."""

    facts: dict[str, str] = field(default_factory=dict)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    dropped: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def lead(self, **facts: str) -> None:
        self.facts = facts | self.facts

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)

    def drop(self, rows: float, reason: str, advice: str | None = None, unit: str = "row") -> None:
        """Count rows that are left out, and warn if there is `advice` to give."""
        words = f"{rows:,.0f} {unit}{'s' * (int(rows) != 1)} {reason}"
        self.dropped.append(words)
        if advice is not None:
            self.warn(f"Dropped {words}. {advice}")
