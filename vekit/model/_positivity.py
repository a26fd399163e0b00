"""What the share of tests that were positive says of the false-positive rate."""

from typing import Any

import numpy as np
from scipy import sparse, special

_ALIKE = 3.0  # standard errors, within which two positivities may be the same
_FEWEST_TESTS = 100.0  # that a period's positivity is supposed to come from, unless it has fewer
NEEDS_POSITIVITY = (
    "With a specificity below 1 some cases are false positives, and how many depends on the share "
    "of tests that were positive. Pass it as positivity=, a number or a column, or use a "
    "specificity of 1."
)
TOO_LOW = "positivity is no higher than the test's false-positive rate"


def all_false(where: str = "") -> ValueError:
    return ValueError(f"Every case would be false: {TOO_LOW}{where}. Check the specificity.")


def positivity_evidence(false: np.ndarray, positivity: np.ndarray, cases: np.ndarray) -> Any:
    """The log-likelihood of each node's `false`-positive rates, given the observed positivity.

    A positivity is a binomial share, so by chance it can fall below that rate. It may be that of
    the ``cases / positivity`` tests behind these cases, or of far fewer, as at sentinel practices.
    The two are taken as equally likely, so one low period cannot rule a rate out.
    """
    shares, group = np.unique(positivity.round(9), return_inverse=True)
    members = sparse.csr_array((cases + 1e-300, (np.arange(len(group)), group)))
    positive = members.sum(axis=0)
    rate = np.clip(false @ members / positive, 0, 1 - 1e-12)
    enough = max(_FEWEST_TESTS, 1 / shares[shares > 0].min(initial=1))  # for one to be positive
    own = np.divide(positive, shares, out=np.full(len(shares), enough), where=shares > 0)
    # In the other case the lowest has just enough, and so do all, or as many more as they imply.
    more = np.maximum(own / own[0], 1) if shares[0] else 1
    few = np.minimum(own, enough * more) if len(shares) > 1 else own
    return np.logaddexp(*(_evidence(rate, shares, tests) for tests in (own, few))) - np.log(2)


def _evidence(rate: np.ndarray, shares: np.ndarray, tests: np.ndarray) -> np.ndarray:
    """From these sorted `shares` one at a time, or from the lowest together if they say more.

    The lowest has its true prevalence integrated out, and the others' are maximised. Where k are
    about as low, one is k times as likely to fall short, and each loss is lessened by as much. A
    plain sum would pull the rate below the truth wherever many have few infections.
    """
    variance = shares * (1 - shares) / tests
    low = shares - shares[0] <= _ALIKE * np.sqrt(variance + variance[0])
    each = _maximised(rate, shares, tests)
    each[:, 0] = _integrated(rate[:, 0], shares[0], tests[0])
    weight = tests * low / (tests @ low)
    together = _integrated(rate @ weight, shares @ weight, tests @ low)
    return np.minimum(np.minimum(each + np.log(low.sum()), 0).sum(axis=1), together)


def _maximised(rate: np.ndarray, share: Any, tests: Any) -> np.ndarray:
    best = np.maximum(rate, share)
    return -tests * (special.rel_entr(share, best) + special.rel_entr(1 - share, 1 - best))


def _integrated(rate: np.ndarray, share: float, tests: float) -> np.ndarray:
    """The log of the chance that the true positivity is above the `rate`, under a flat prior."""
    above = special.betainc(tests * (1 - share) + 1, tests * share + 1, 1 - rate)
    return np.where(above > 1e-300, np.log(above + 1e-300), _maximised(rate, share, tests))
