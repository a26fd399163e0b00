"""What to refuse in a trial's counts, and what to say about its intervals."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from vekit._findings import Caution, Code, Fact, Finding, Note
from vekit._messages import count, first_few
from vekit.designs.trial._arms import Pairs, Trial
from vekit.designs.trial._intervals import fisher, interval, stand_in
from vekit.designs.trial._results import NOT_CONFIDENCE_INTERVALS
from vekit.regression._checks import BOUNDARY
from vekit.regression._choice import METHOD_REPLACED
from vekit.regression.binomial._checks import check_groups
from vekit.results._compare import NOT_CONFIDENCE_INTERVAL
from vekit.study._arguments import UNUSED_ARGUMENT
from vekit.study._study import CodedStudy

# An allocation is contradicted by a gap both this large and this unlikely by chance. The first
# allows for the few exclusions of any trial, which a very large one would otherwise detect.
_CLEAR_GAP, _CLEAR_P = 0.02, 0.001

ALLOCATION_RATIO = Code(
    "allocation_ratio",
    meaning="",
    rule="",
    action="",
)


def check_arms(study: CodedStudy, method: str, allocation: float | None) -> list[Finding]:
    """Refuse what cannot be analysed, and describe how the arms' exposure is compared."""
    if method in ("exact", "mid-p"):
        _check_whole(study, method)
    findings = [] if study.roles.person_time is None else [*_check_person_time(study, allocation)]
    if allocation is not None:
        findings.append(Fact("Allocation", f"{allocation:g} to 1, as given"))
        findings += _check_allocation(study, allocation)
    return findings


def _check_allocation(study: CodedStudy, allocation: float) -> Iterator[Finding]:
    """Compare the ratio given with each arm's own: over all strata, and failing that in each."""
    timed = study.roles.person_time is not None
    exposure = study.by_group(study.cells.time if timed else study.cells.trials)
    # Only the strata that have both an arm and its control compare them.
    paired = (exposure[:, 1:] > 0) & (exposure[:, :1] > 0)
    arms, controls = (
        np.vstack([each.sum(axis=0), each])
        for each in (exposure[:, 1:] * paired, exposure[:, :1] * paired)
    )
    marked = np.abs(arms - allocation * controls) > _CLEAR_GAP * allocation * controls
    if not timed:  # person-time is measured, and has no known chance variation
        marked &= _imbalance_p(arms, controls, allocation) * max(paired.sum(), 1) < _CLEAR_P
    gaps = []
    for arm in np.flatnonzero(marked.any(axis=0)):
        row = marked[:, arm].argmax()
        where = study.strata.where(np.array([row - 1])) if row else ""
        gaps.append(
            f"the arm {first_few([study.coding.group_names[arm + 1]])}{where} has "
            f"{arms[row, arm] / controls[row, arm]:.3g} to 1 ({count(arms[row, arm])} against "
            f"{count(controls[row, arm])})"
        )
    if gaps:
        yield Caution(
            ALLOCATION_RATIO,
            f"allocation_ratio gives {allocation:g} to 1, which the "
            f"{'person-time contradicts' if timed else 'head counts contradict'}: "
            f"{first_few(gaps, quote=False)}. VE uses the ratio given, for every arm and stratum. "
            "Check that it is vaccinated to control, or leave it out to use each arm's own.",
        )


def _imbalance_p(arms: np.ndarray, controls: np.ndarray, allocation: float) -> np.ndarray:
    """The two-sided binomial chance of such head counts, if people were allotted at random."""
    share = allocation / (1 + allocation)
    at_most = special.betainc(controls, arms + 1, 1 - share)
    return 2 * np.minimum(at_most, special.betainc(arms, controls + 1, share))


def _check_whole(study: CodedStudy, method: str) -> None:
    counts = np.concatenate([study.cells.events, study.cells.others])
    if (fractional := np.abs(counts - counts.round()) > 1e-8).any():
        raise ValueError(
            f"method={method!r} needs whole counts, but y and sample_weight give the fractional "
            f"{first_few(counts[fractional])}. Use method='score', which allows them."
        )


def _check_person_time(study: CodedStudy, allocation: float | None) -> Iterator[Finding]:
    people, time = study.by_group(study.cells.trials), study.by_group(study.cells.time)
    if (none := (people > 0) & (time == 0)).any():
        names = [study.coding.group_names[level] for level in np.nonzero(none)[1]]
        raise ValueError(
            f"person_time is zero for the group {first_few(dict.fromkeys(names))}"
            f"{study.strata.where(np.any(none, axis=1))}, which then has no rate. Check the "
            f"column {study.roles.person_time!r}."
        )
    totals = zip(study.coding.group_names, time.sum(axis=0), strict=True)
    yield Fact("Person-time", "; ".join(f"{name} {count(total)}" for name, total in totals))
    if allocation is not None:
        yield Caution(
            UNUSED_ARGUMENT,
            "allocation_ratio overrides the ratio of person-time, which is then not used. Leave "
            "out one of them.",
        )


def check_counts(study: CodedStudy, trial: Trial) -> Iterator[Finding]:
    """Counts on an edge. A rate has no upper one, however many of the people fell ill."""
    if study.roles.person_time is None:
        yield from check_groups(study, trial.floor, trial.span, bayes=False).findings
        return
    beyond_everyone = trial.span + 1
    yield from check_groups(study, trial.floor, beyond_everyone, bayes=False).findings
    most = study.by_group(study.cells.trials * (trial.floor + trial.span))
    if (many := study.by_group(study.cells.events) > most * (1 + 1e-9)).any():
        names = [study.coding.group_names[level] for level in np.flatnonzero(many.any(axis=0))]
        yield Caution(
            BOUNDARY,
            "There are more positives than the test's sensitivity allows in the group "
            f"{first_few(names)}{study.strata.where(many.any(axis=1))}. A rate has no upper limit, "
            "so all are used. Check the accuracy assumed for the test, and the numbers of people.",
        )


def check_intervals(study: CodedStudy, pairs: Pairs, method: str) -> Iterator[Finding]:
    def where(marked: list) -> str:
        return study.strata.where(np.array([stratum for stratum, _ in pairs])[marked])

    trials = pairs.values()
    if any(marked := [arms.cases.any() and bool(stand_in(arms, method)) for arms in trials]):
        yield Caution(
            METHOD_REPLACED,
            f"No {method} interval exists{where(marked)}, because a risk is estimated at 0 or 1. "
            "The score interval is given instead.",
        )
    if method in NOT_CONFIDENCE_INTERVALS:
        yield Note(
            NOT_CONFIDENCE_INTERVAL,
            f"The {method} interval is not a confidence interval, because it counts the variation "
            "in the number of cases twice. Report the exact interval as the confidence interval.",
        )
    if method == "compound" and any(
        marked := [arms.scale * interval(arms, "exact", 0.05)[1] >= 1 for arms in trials]
    ):
        yield Caution(
            NOT_CONFIDENCE_INTERVAL,
            f"The exact interval reaches zero or below{where(marked)}, but the compound interval "
            "cannot: its prior rules out a VE that is not positive. It is no evidence that the "
            "vaccine works. Use method='exact'.",
        )
    if method == "fisher" and any(
        marked := [not stand_in(arms, method) and fisher(arms, 0.05)[0] < 0 for arms in trials]
    ):
        yield Caution(
            NOT_CONFIDENCE_INTERVAL,
            f"The fisher interval reaches above a VE of 100%{where(marked)}, and is cut there. "
            "It is symmetric, which suits a high VE badly. Use method='exact'.",
        )
