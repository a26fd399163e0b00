"""Score tests that a level's log ratio is constant, against a line in time.

The idea is Grambsch and Therneau's (1994, Biometrika 81, 515-526). The variance allows for the
level's own coefficient but not for the others, which errs towards silence.
"""

from collections.abc import Hashable, Iterator

import numpy as np
from scipy import special

from vekit._findings import Caution, Code, Fact, Finding
from vekit._messages import count, first_few
from vekit.accuracy._model import columns_read, evaluate, off_centre
from vekit.designs.cohort_matched._design import BEFORE, START, STOP
from vekit.designs.cohort_matched._fit import SetFit, penalised_maximum
from vekit.designs.cohort_matched._likelihood import Evaluation
from vekit.designs.cohort_matched._members import Stays
from vekit.designs.cohort_matched._person_time import PersonTime
from vekit.designs.cohort_matched._risk_sets import SINCE, RiskSets
from vekit.designs.cohort_matched._variance import fits
from vekit.regression._inference import Inference
from vekit.study._study import CodedStudy

_FALSE_ALARMS = 0.01  # the chance that a study with constant VEs is told otherwise
_FEWEST_EVENTS = 15  # in a level and in the reference, for a score test to be near normal
_FADES, _SAMPLED = 0.02, 2000  # a relative change in accuracy that matters, and rows to see it in

ACCURACY_WITHIN_ROWS = Code(
    "accuracy_within_rows",
    meaning="",
    rule="",
    action="",
)
VE_NOT_CONSTANT = Code(
    "ve_not_constant",
    meaning="",
    rule="",
    action="",
)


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


def check_cohort(
    fit: SetFit, design: RiskSets | PersonTime, inference: Inference
) -> Iterator[Finding]:
    cells = fit.model.tally.cells
    used = f"{count(cells.events.sum())} events in {count(cells.trials.sum())} of person-time"
    if isinstance(design, RiskSets):
        cases = (layout.likelihood.members.part_cases for layout in fit.model.layouts)
        sets = sum(map(np.count_nonzero, cases))
        yield Fact("Used", f"{used}, and {sets:,} risk sets")
        model = f"Cox's, with {'Efron' if design.efron else 'Breslow'}'s ties"
        yield from _check_constant(fit, inference) if design.since is None else ()
        yield from _check_fading(fit.model.study, design.since or SINCE)
    else:
        yield Fact("Used", f"{used}, in {count(fit.model.study.cells.trials.sum())} rows")
        model = "Poisson's"
    units = [first_few(design.strata)] * bool(design.strata)
    units += ["period"] * fit.model.design.baseline_by_period
    yield Fact("Model", model + f" and a baseline for each {' and '.join(units)}" * bool(units))


def _check_fading(study: CodedStudy, since: Hashable) -> Iterator[Finding]:
    """A row has one accuracy, though the days since the dose advance within it."""
    read, cells = columns_read(study.test), study.cells
    exposed = np.flatnonzero(cells.level > 0)
    if since not in cells.table.columns or since not in (read or [since]) or not len(exposed):
        return
    rows = cells.take(exposed[:: 1 + len(exposed) // _SAMPLED])
    first, length = rows.table.frame(), rows.table.array(STOP) - rows.table.array(START)
    if first[since].dtype.kind not in "iuf":
        return
    u, found = off_centre(study.test), []
    for share in (0, 1 / 6, 1 / 2, 5 / 6):
        later = first.copy()
        later[since] = first[since] + np.floor(share * length)
        try:
            se, sp = evaluate(study.test, u, later)
        except (ValueError, LookupError):  # a table of each band's accuracy has no other days
            return
        found.append(np.vstack([se, 1 - sp]))
    change = np.abs(found[1:] - found[0]) / np.maximum(found[1:], found[0]).clip(1e-12)
    change = np.nan_to_num(change).max(axis=1).mean(axis=0)
    if (change - _FADES) @ (rows.trials * length) > 0:
        yield Caution(
            ACCURACY_WITHIN_ROWS,
            f"The test's accuracy changes with {since!r}, but each row keeps that of its first "
            "day, which biases VE. Split the rows, as follow_up does with bands=range(0, 365, 7), "
            "and give the fit an exposure that joins those bands again.",
        )


def _check_constant(fit: SetFit, inference: Inference) -> Iterator[Finding]:
    model, names, maximum = fit.model, fit.model.study.coding.group_names, fit.maximum
    if inference.specificity:
        # A wrong specificity makes VE seem to follow the epidemic, so not the prior's median.
        maximum = penalised_maximum(
            model, model.observed.likelihoods_at(inference.specificity[0].best)
        )[0]
    scores = np.zeros((2, len(model.layouts), len(names)))
    events = model.tally.by_group(model.tally.cells.events)
    tested = np.minimum(events, events[:, :1]) >= _FEWEST_EVENTS
    tested[:, 0] = False
    for layout, each, wanted in zip(model.layouts, fits(maximum), tested, strict=True):
        if wanted.any():
            level = layout.effects.level[each.likelihood.members.effect]
            arranged, table = layout.arrangement, layout.cells.table
            origin = table.array(START).astype(float) - table.array(BEFORE)
            found = trend_scores(each, level, arranged.time, layout.stays, arranged.events, origin)
            scores[:, layout.stratum, : found.shape[1]] = found
    if fit.variation.clusters is not None:
        effects = fit.variation.clusters.effects(model.targets.answerable)
        scores /= np.sqrt(np.nan_to_num(effects, nan=1))
    scores *= tested
    clock, stratum, level = np.unravel_index(np.abs(scores).argmax(), scores.shape)
    p = 2 * special.ndtr(-abs(scores[clock, stratum, level]))
    if 2 * tested.sum() * p < _FALSE_ALARMS and tested.any():
        change = "falls" if scores[clock, stratum, level] > 0 else "rises"
        time = ["over the follow-up", "with time since the dose"][clock]
        yield Caution(
            VE_NOT_CONSTANT,
            f"The data contradict a constant VE: that of {first_few([names[level]])}"
            f"{model.study.strata.where(np.array([stratum]))} {change} {time} "
            f"(p = {max(p, 1e-300):.1g}), so the estimate is an average. Fit a curve with "
            "smooth=Spline('days_since_dose'), or use narrower bands or periods.",
        )
