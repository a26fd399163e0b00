"""Score tests that a level's log ratio is constant, against a line in time.

The idea is Grambsch and Therneau's (1994, Biometrika 81, 515-526). The variance allows for the
level's own coefficient but not for the others, which errs towards silence.
"""

import numpy as np

from vekit.designs.cohort_matched._likelihood import Evaluation
from vekit.designs.cohort_matched._presence import Stays


def trend_scores(
    fit: Evaluation,
    level: np.ndarray,
    time: np.ndarray,
    stays: Stays,
    events: np.ndarray,
    origin: np.ndarray,
) -> np.ndarray:
    """Normal scores for calendar time, and for time since each row's `origin`: (2, levels).

    Each slot is one `level` in one risk set, and each risk set has a `time`.
    """
    members, risks = fit.likelihood.members, fit.risks
    part, presence, size = members.part, members.presence, len(members.part)
    true, spurious = fit.expected()
    credible = true / np.maximum(true + spurious, 1e-300)
    share = risks.slot / risks.part[part]
    cases = np.bincount(members.cases.slot, members.cases.count, size)

    def of_other_levels(values: np.ndarray) -> np.ndarray:
        return members.by_part(values)[part] - values

    score = credible * cases * (1 - share) - share * of_other_levels(credible * cases)
    information = true * credible * (1 - share) ** 2 + share**2 * of_other_levels(true * credible)

    risk, centre = risks.weighted.risk[stays.pattern], time.mean()
    origin, whole = origin - centre, risks.slot / risks.factor
    first = presence.row_totals(stays, weighted := risk * origin) / whole
    spread = np.maximum(presence.row_totals(stays, weighted * origin) / whole - first**2, 0)
    rows = np.flatnonzero(events)
    slots = np.searchsorted(presence.kept, stays.exit[rows] - 1)
    earlier = cases * first - np.bincount(slots, events[rows] * origin[rows], size)

    def normal_score(mean: np.ndarray, own_score: np.ndarray, own: np.ndarray) -> np.ndarray:
        weight = np.bincount(level, information).clip(1e-300)
        mean = mean - (np.bincount(level, information * mean) / weight)[level]
        variance = np.bincount(level, information * mean**2 + own)
        total = np.bincount(level, score * mean + own_score)
        return total / np.sqrt(np.where(variance > 1e-9 * weight * time.var(), variance, np.inf))

    now, nothing = time[part] - centre, np.zeros(size)
    since = normal_score(now - first, credible * earlier, true * credible * spread)
    return np.array([normal_score(now, nothing, nothing), since])
