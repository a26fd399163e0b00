"""Findings about a positivity, which the screening, cohort and matched designs share.

The thresholds of the cohort and matched designs' checks are here too, beside the codes whose rules
quote them.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from vekit._findings import Caution, Code, Fact, Finding, Note
from vekit._messages import count, counted
from vekit.positivity._periods import Positivity
from vekit.study._arguments import UNUSED_ARGUMENT

# Incidence varies if some periods have this many times the rate of others. False positives dilute
# the ratio.
UNEVEN_PERIODS = 2.0
_CHANCE_SDS = 5  # standard deviations of a chi-square statistic that are put down to chance
# Profiling out many positivities that each rest on a few positives biases VE, and more periods
# narrow the interval without lessening that (Neyman and Scott 1948, Econometrica 16, 1-32).
_FEW_POSITIVES, _MANY_PERIODS, _SHARE_OF_CASES, _SOME_FALSE = 5, 20, 0.2, 0.05

LOW_POSITIVITY = Code(
    "low_positivity",
    meaning="In some periods the positivity is no higher than the test's false-positive rate, "
    "so all their cases would be false. Those cases say nothing of VE, and the specificity may "
    "be understated.",
    rule="Without `n_tests`, some cases have a positivity at or below 1 - specificity. If all do, "
    "it is an error instead.",
    action="Check the specificity, and the positivity of those periods. If that is low by "
    "chance, pass `n_tests`.",
)
COARSE_POSITIVITY = Code(
    "coarse_positivity",
    meaning="The positivity does not follow the incidence over time or between groups, so "
    "false positives are shared out wrongly. That can bias VE and spoil its interval.",
    rule="The test has false positives, and one of the following holds. Rates differ r-fold if "
    f"their coefficient of variation is above (r - 1) / (r + 1), after {_CHANCE_SDS} standard "
    "deviations of chance are allowed for.",
    action="Give the positivity of everyone tested in each period, and in each group whose "
    "incidence differs, as a column or a Series.",
)
EXACT_POSITIVITY = Code(
    "exact_positivity",
    meaning="The positivity is taken to have no sampling error. If it comes from a few hundred "
    "tests a period or fewer, a high VE is understated and the interval is too narrow.",
    rule="The test has false positives, or false negatives among test-negative controls, and "
    "`positivity` is given without `n_tests`. It is always a note.",
    action="Pass each period's number of tests as `n_tests`.",
)
SMALL_SAMPLES = Code(
    "small_samples",
    meaning="With `n_tests` and a known test, many periods' positivities each rest on a few "
    "positives. That overstates a high VE, and the interval covers too little.",
    rule=f"On average {_MANY_PERIODS} or more periods a stratum have fewer than {_FEW_POSITIVES} "
    f"positives. They hold over {_SHARE_OF_CASES:.0%} of the cases, and over "
    f"{_SOME_FALSE:.0%} of all cases are false. Some of them have more cases than positives, so "
    "the tests are not the study's own.",
    action="Add up the positives and the tests over longer periods, such as four weeks.",
)


class Samples(NamedTuple):
    """Arrays of shape (periods,), over all the strata. They are empty without `n_tests`."""

    cases: np.ndarray
    positivity: np.ndarray
    n_tests: np.ndarray


def check_small_samples(samples: Samples, n_strata: int, false_share: float) -> Iterator[Finding]:
    """For a known test, by which a `false_share` of the cases are false positives."""
    positives = samples.positivity * samples.n_tests
    few = positives < _FEW_POSITIVES
    cases = samples.cases[few].sum()
    share = cases / max(samples.cases.sum(), 1e-300)
    many = few.sum() >= _MANY_PERIODS * n_strata and share > _SHARE_OF_CASES
    # With a study's own tests, a period that has few positives also has few cases, and little say.
    is_sentinel = (samples.cases[few] > np.ceil(positives[few])).any()
    if many and is_sentinel and false_share > _SOME_FALSE:
        yield Caution(
            SMALL_SAMPLES,
            f"{few.sum():,} periods, with {share:.0%} of the cases, have fewer than "
            f"{_FEW_POSITIVES} positive tests each. Profiling out so many rough positivities can "
            "overstate VE by more than its interval allows. Add up the positives and the tests "
            "over longer periods.",
        )


def describe_positivity(
    positivity: Positivity, false_positives: bool, samples: Samples
) -> Iterator[Finding]:
    """With test-negative controls, false negatives count as `false_positives` too."""
    if positivity.given is None:
        return
    if not false_positives:
        unused = "positivity and n_tests have" if positivity.sampled else "positivity has"
        yield Note(UNUSED_ARGUMENT, f"{unused} no effect, since the test has no false positives.")
    elif not positivity.sampled:
        yield Note(
            EXACT_POSITIVITY,
            "positivity is taken as exact. If it comes from a few hundred tests a period or fewer, "
            "that understates a high VE, and the interval is too narrow. Pass each period's number "
            "of tests as n_tests to allow for that noise.",
        )
    elif len(samples.n_tests):
        n_tests = samples.n_tests
        sizes = " to ".join(dict.fromkeys(map(count, (n_tests.min(), n_tests.max()))))
        yield Fact(
            "Positivity",
            f"a binomial sample of {sizes} tests in each of {counted(len(n_tests), 'period')}, "
            "profiled out",
        )


def uneven(totals: np.ndarray, ratio: float) -> bool:
    """Whether groups' rates vary, beyond chance, as much as two halves that differ by `ratio`.

    `totals` (2, groups) has the events and the time at risk. Such halves have a coefficient of
    variation of (ratio - 1) / (ratio + 1), whose square times the events is added to the
    chi-square statistic.
    """
    chi_square, n_groups, events = _homogeneity(totals)
    excess = chi_square - n_groups - _CHANCE_SDS * np.sqrt(2 * n_groups)
    return bool(excess > events * ((ratio - 1) / (ratio + 1)) ** 2)


def rate_variation(totals: np.ndarray) -> float:
    """The coefficient of variation of rates that are `uneven`, without their Poisson noise."""
    chi_square, n_groups, events = _homogeneity(totals)
    return float(np.sqrt((chi_square - n_groups) / events))


def _homogeneity(totals: np.ndarray) -> tuple[float, int, float]:
    """Pearson's statistic for a common rate, with the numbers of groups and of events in it."""
    events, time = totals
    expected = time * events.sum() / max(time.sum(), 1e-300)
    events, expected = events[expected > 0], expected[expected > 0]
    return ((events - expected) ** 2 / expected).sum(), len(events), events.sum()
