"""Findings about a posterior: conflict with the test's priors, numerical error, and risk priors."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import special

from vekit._findings import Caution, Finding
from vekit.numerics.posterior._mixture import Mixture
from vekit.numerics.posterior._nodes import SCORE_RANGE, Observe, weighted_median
from vekit.numerics.posterior._specificity import SpecificityProfile
from vekit.study._levels import Strata

# A posterior median conflicts with its prior if it lies beyond the prior's 95% limits where the
# density is under a quarter of the middle's, or beyond the second score whatever the density.
_TAIL_SCORE, _THIN, _FAR_SCORE = 1.96, 0.25, 4.5
_CLEAR_GAIN = 1.92  # in a log-likelihood: half of the 95% point of chi-squared
_LARGEST_SHORTFALL = 12  # times the numerical error aimed for, which is far below what is printed


def check_integration(posterior: Mixture, observe: Observe, strata: Strata) -> Iterator[Finding]:
    # Each VE has its own update of the test, and each unknown is judged by the one that moves most.
    pairs = zip(posterior.scores, posterior.weights, strict=True)
    medians = np.array([[weighted_median(scores, w) for w in each[1:]] for scores, each in pairs])
    furthest = np.take_along_axis(medians, np.abs(medians).argmax(axis=1)[:, None], 1)[:, 0]
    moved = (np.abs(furthest) > _TAIL_SCORE).any(axis=1)
    where = strata.where(moved) if moved.any() and not moved.all() else ""
    scores = furthest[np.abs(furthest).argmax(axis=0), np.arange(furthest.shape[1])]
    yield from check_conflict(observe, scores, where)
    if not posterior.converged.all():
        yield not_converged(strata.where(~posterior.converged))
    if posterior.shortfall > _LARGEST_SHORTFALL:
        yield Caution(
            "The posterior could not be computed as precisely as intended: its quantiles have a "
            f"numerical error of about {100 * posterior.error:.1g} percentage points, and will "
            "vary with random_state. Merge sparse covariate levels, or narrow the priors."
        )


def check_specificity(profiles: Sequence[SpecificityProfile], strata: Strata) -> Iterator[Finding]:
    """For one profile in all, or one for each stratum."""
    for higher in (True, False):
        gains = np.array([each.gain * (each.higher == higher) for each in profiles])
        if (clear := gains > _CLEAR_GAIN).any():
            where = strata.where(clear) if len(profiles) == len(strata) else ""
            yield Caution(
                f"The regression suggests a specificity {'above' if higher else 'below'} the "
                f"prior's range{where}, by {gains.max():.1f} in log-likelihood: the prior or the "
                "model is wrong. VE trusts the prior, so check that it suits this test and setting."
            )


def not_converged(where: str) -> Caution:
    return Caution(
        f"The fit did not converge{where}, so its numbers are not reliable. Simplify the "
        "covariates, or check the test's accuracy."
    )


def check_conflict(observe: Observe, scores: np.ndarray, where: str = "") -> Iterator[Finding]:
    """Where the posterior medians, as normal scores, lie in a thin tail of the priors."""
    for at in np.flatnonzero(np.abs(scores) > _TAIL_SCORE):
        points = np.zeros((4, len(scores)))
        points[:, at] = np.clip([-0.05, 0.05, scores[at] - 0.05, scores[at] + 0.05], *SCORE_RANGE)
        u = special.ndtr(points)
        report = observe(u).report
        name = max(report, key=lambda k: abs(report[k][2] - report[k][0]))
        values = report[name]
        # A vague prior is as dense in its tail as in its middle, and the data only narrow it.
        width, mass = np.abs(values[1::2] - values[::2]), u[1::2, at] - u[::2, at]
        if mass[1] * width[0] < _THIN * mass[0] * width[1] or abs(scores[at]) > _FAR_SCORE:
            what = {"se": "sensitivity", "sp": "specificity"}[name[:2]]
            what += name[2:].replace("_", " in the ")
            message = (
                f"The data conflict with the test's prior{where}: they move {what} from about "
                f"{values[:2].mean():.4g} to {values[2:].mean():.4g}, into the prior's outer "
                f"{special.ndtr(-abs(scores[at])):.2g} of probability. The posterior is a "
                "compromise between them; check that the prior suits this test and setting."
            )
            if not SCORE_RANGE[0] + 1 < scores[at] < SCORE_RANGE[1] - 1:
                message += " The data ask for more than can be computed: do not use the result."
            yield Caution(message)
