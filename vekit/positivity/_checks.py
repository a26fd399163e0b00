"""What the designs with cases alone say of their positivity."""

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
# Profiling out many positivities that each rest on a few positives biases VE, and more periods
# narrow the interval without lessening that (Neyman and Scott 1948, Econometrica 16, 1-32).
_FEW_POSITIVES, _MANY_PERIODS, _SHARE_OF_CASES, _SOME_FALSE = 5, 20, 0.2, 0.05

LOW_POSITIVITY = Code(
    "low_positivity",
    meaning="",
    rule="",
    action="",
)
COARSE_POSITIVITY = Code(
    "coarse_positivity",
    meaning="",
    rule="",
    action="",
)
EXACT_POSITIVITY = Code(
    "exact_positivity",
    meaning="",
    rule="",
    action="",
)
SMALL_SAMPLES = Code(
    "small_samples",
    meaning="With `n_tests` and a known test, many periods' positivities each rest on a few "
    "positives. That overstates a high VE, and the interval covers too little.",
    rule=f"{_MANY_PERIODS} or more periods a stratum have fewer than {_FEW_POSITIVES} positives, "
    f"they hold over {_SHARE_OF_CASES:.0%} of the cases, and over {_SOME_FALSE:.0%} of all cases "
    "are false.",
    action="Add up the positives and the tests over longer periods, such as four weeks.",
)


class Samples(NamedTuple):
    """For each fitted period of each stratum. They are empty where the positivity is exact."""

    cases: np.ndarray
    positivity: np.ndarray
    n_tests: np.ndarray


def check_small_samples(samples: Samples, n_strata: int, false_share: float) -> Iterator[Finding]:
    """For a known test, by which a `false_share` of the cases are false positives."""
    few = samples.positivity * samples.n_tests < _FEW_POSITIVES
    share = samples.cases[few].sum() / max(samples.cases.sum(), 1e-300)
    many = few.sum() >= _MANY_PERIODS * n_strata and share > _SHARE_OF_CASES
    if many and false_share > _SOME_FALSE:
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
    elif len(n_tests := samples.n_tests):
        sizes = " to ".join(dict.fromkeys(map(count, (n_tests.min(), n_tests.max()))))
        yield Fact(
            "Positivity",
            f"a binomial sample of {sizes} tests in each of {counted(len(n_tests), 'period')}, "
            "profiled out",
        )


def uneven(totals: np.ndarray, ratio: float) -> bool:
    """Whether the higher and the lower groups' rates differ by this `ratio`, beyond chance."""
    events, time = totals
    expected = time * events.sum() / max(time.sum(), 1e-300)
    events, expected = events[expected > 0], expected[expected > 0]
    excess = (
        ((events - expected) ** 2 / expected).sum() - len(events) - 5 * np.sqrt(2 * len(events))
    )
    return bool(excess > events.sum() * ((ratio - 1) / (ratio + 1)) ** 2)
