"""What to refuse in a trial's counts, and what to say about its intervals."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from vekit._findings import Caution, Code, Fact, Finding, Note
from vekit._messages import count, first_few
from vekit.designs.trial._arms import Pairs, Trial
from vekit.designs.trial._intervals import fallback_method, fisher, interval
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
    meaning="The `allocation_ratio` given does not match the sizes of the arms. VE uses the "
    "ratio given, so it is biased if that is wrong.",
    rule="An arm's ratio to its control, over all strata or in any one, is more than "
    f"{_CLEAR_GAP:.0%} from `allocation_ratio`. The ratio is of person-time if that is given. "
    "Otherwise it is of people, and the two-sided binomial p-value, times the number of "
    f"comparisons, must also be below {_CLEAR_P:g}.",
    action="Check that the ratio is vaccinated to control, or leave it out to use each arm's own.",
)


def check_arms(study: CodedStudy, method: str, allocation: float | None) -> list[Finding]:
    """Refuse what cannot be analysed, and describe how the arms' exposure is compared."""
    if method in ("exact", "mid-p"):
        _check_whole(study, method)
    findings: list[Finding] = []
    if study.roles.person_time is not None:
        findings += _check_person_time(study, allocation)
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
    # Each is (1 + strata, arms), and its first row is the total over the strata.
    arms, controls = (
        np.vstack([sizes.sum(axis=0), sizes])
        for sizes in (exposure[:, 1:] * paired, exposure[:, :1] * paired)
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
    """The two-sided binomial p-value of each pair of head counts, under random allocation."""
    share = allocation / (1 + allocation)
    at_most = special.betainc(controls, arms + 1, 1 - share)
    return 2 * np.minimum(at_most, special.betainc(arms, controls + 1, share))


def _check_whole(study: CodedStudy, method: str) -> None:
    counts = np.concatenate([study.cells.events, study.cells.non_events])
    fractional = np.abs(counts - counts.round()) > 1e-8
    if fractional.any():
        raise ValueError(
            f"method={method!r} needs whole counts, but y and sample_weight give the fractional "
            f"{first_few(counts[fractional])}. Use method='score', which allows them."
        )


def _check_person_time(study: CodedStudy, allocation: float | None) -> Iterator[Finding]:
    people, time = study.by_group(study.cells.trials), study.by_group(study.cells.time)
    no_time = (people > 0) & (time == 0)
    if no_time.any():
        names = [study.coding.group_names[level] for level in np.nonzero(no_time)[1]]
        raise ValueError(
            f"person_time is zero for the group {first_few(dict.fromkeys(names))}"
            f"{study.strata.where(np.any(no_time, axis=1))}, which then has no rate. Check the "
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
    """Counts on a boundary. A rate has no upper bound, however many of the people fell ill."""
    if study.roles.person_time is None:
        yield from check_groups(study, trial.floor, trial.span, bayes=False).findings
        return
    beyond_everyone = trial.span + 1  # so that only the lower bound is checked
    yield from check_groups(study, trial.floor, beyond_everyone, bayes=False).findings
    most = study.by_group(study.cells.trials * (trial.floor + trial.span))
    positives = study.by_group(study.cells.events)
    too_many = positives > most * (1 + 1e-9)
    if too_many.any():
        names = [study.coding.group_names[level] for level in np.flatnonzero(too_many.any(axis=0))]
        yield Caution(
            BOUNDARY,
            "There are more positives than the test's sensitivity allows in the group "
            f"{first_few(names)}{study.strata.where(too_many.any(axis=1))}: "
            f"{count(positives[too_many].sum())} against {count(most[too_many].sum())}. "
            "A rate has no upper limit, "
            "so all are used. Check the accuracy assumed for the test, and the numbers of people.",
        )


def check_intervals(study: CodedStudy, pairs: Pairs, method: str) -> Iterator[Finding]:
    """Say where the method was replaced, and where its 95% interval misleads."""

    def where(marked: list | np.ndarray) -> str:
        return study.strata.where(np.array([stratum for stratum, _ in pairs])[marked])

    replaced = [arms.cases.any() and bool(fallback_method(arms, method)) for arms in pairs.values()]
    if any(replaced):
        yield Caution(
            METHOD_REPLACED,
            f"No {method} interval exists{where(replaced)}, because a risk is estimated at 0 or 1. "
            "The score interval is given instead.",
        )
    if method in NOT_CONFIDENCE_INTERVALS:
        yield Note(
            NOT_CONFIDENCE_INTERVAL,
            f"The {method} interval is not a confidence interval, because it counts the variation "
            "in the number of cases twice. Report the exact interval as the confidence interval.",
        )
    if method == "compound":
        upper = np.array([arms.scale * interval(arms, "exact", 0.05)[1] for arms in pairs.values()])
        if (upper >= 1).any():
            lowest_ve = 1 - np.nanmax(upper)
            reach = f"to {lowest_ve:.0%}" if np.isfinite(lowest_ve) else "without limit"
            yield Caution(
                NOT_CONFIDENCE_INTERVAL,
                f"The exact interval reaches zero or below{where(upper >= 1)} ({reach}), but the "
                "compound interval cannot: its prior rules out a VE that is not positive. It is no "
                "evidence that the vaccine works. Use method='exact'.",
            )
    if method == "fisher":
        lower = np.array(
            [
                np.nan if fallback_method(arms, method) else arms.scale * fisher(arms, 0.05)[0]
                for arms in pairs.values()
            ]
        )
        if (lower < 0).any():
            yield Caution(
                NOT_CONFIDENCE_INTERVAL,
                f"The fisher interval reaches above a VE of 100%{where(lower < 0)} (to "
                f"{1 - np.nanmin(lower):.1%}), and is cut there. It is symmetric, which suits a "
                "high VE badly. Use method='exact'.",
            )
