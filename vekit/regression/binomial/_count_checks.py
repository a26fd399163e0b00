"""Findings about counts that are empty, or that put an estimate on an edge."""

from dataclasses import dataclass

import numpy as np

from vekit._findings import Caution, Finding
from vekit._grouping import stored
from vekit._messages import count
from vekit.study._study import CodedStudy

_ZERO_REFERENCE = "The reference risk is estimated at 0, so VE has no finite estimate."
_ZERO_EXPOSED = (
    "The true risk there is estimated at 0, which puts VE at 100% if the reference has true "
    "cases: report the interval's lower limit. Unless the method is exact, that limit is somewhat "
    "optimistic."
)


@dataclass(frozen=True)
class CountFindings:
    """`on_edge` marks the strata in which the counts alone put an estimate on an edge."""

    findings: list[Finding]
    on_edge: np.ndarray


def check_groups(
    study: CodedStudy, floor: np.ndarray, span: np.ndarray, bayes: bool
) -> CountFindings:
    """For exposure groups, whose cells are observed with this `floor` and `span`."""
    trials, findings = study.cells.trials, list[Finding]()
    people, events = study.by_group(trials), study.by_group(study.cells.events)
    fewest = study.by_group(trials * floor)
    most = study.by_group(trials * (stored(floor) + stored(span)))

    def place(marked: np.ndarray) -> str:
        return study.place(*np.nonzero(marked))

    def figures(marked: np.ndarray, expected: np.ndarray) -> str:
        return f"{count(events[marked][0])} against {count(expected[marked][0])} expected"

    def say(marked: np.ndarray, cause: str, effect: str, advice: str = "") -> None:
        effect = "The result leans on the priors." if bayes else effect
        findings.append(Caution(f"{cause} in {place(marked)}. {effect} {advice}".strip()))

    present = people > 0
    if (absent := ~present & np.any(present, axis=1, keepdims=True)).any():
        findings.append(
            Caution(f"There is nobody in {place(absent)}, so that VE is not estimable.")
        )
    no_cases = np.any(present, axis=1) & ~np.any(events, axis=1)
    if no_cases.any():
        effect = "the result reflects only the priors" if bayes else "VE is not estimable"
        findings.append(
            Caution(f"There are no cases at all{study.strata.where(no_cases)}, so {effect}.")
        )
    present &= ~no_cases[:, None]
    low, high = present & (events <= fewest), present & (events >= most)
    check = "Check the accuracy assumed for the test."
    reference = np.arange(study.coding.n_levels) == 0
    for marked, effect in ((low & reference, _ZERO_REFERENCE), (low & ~reference, _ZERO_EXPOSED)):
        if (zero := marked & (events == 0)).any():
            say(zero, "There are no cases", effect)
        if (few := marked & (events > 0)).any():
            cause = "There are fewer positives than the test's false positives "
            cause += f"({figures(few, fewest)})"
            say(few, cause, effect, check)
    effect = "The true risk there is estimated at its limit of 1."
    if (every := high & (events == people)).any():
        say(every, "Everyone is positive", effect)
    if (many := high & (events < people)).any():
        cause = (
            f"There are more positives than the test's sensitivity allows ({figures(many, most)})"
        )
        say(many, cause, effect, check)
    return CountFindings(findings, no_cases | np.any(low | high, axis=1))
