"""What the designs with cases alone say of their positivity."""

from collections.abc import Iterator

import numpy as np

from vekit._findings import Code, Fact, Finding, Note
from vekit._messages import count, counted
from vekit.positivity._periods import Positivity
from vekit.study._arguments import UNUSED_ARGUMENT

# Incidence varies if some periods have this many times the rate of others. False positives dilute
# the ratio.
UNEVEN_PERIODS = 2.0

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


def describe_positivity(
    positivity: Positivity, false_positives: bool, n_tests: np.ndarray
) -> Iterator[Finding]:
    """`n_tests` has those of each period that was fitted."""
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
    elif len(n_tests):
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
