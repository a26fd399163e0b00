"""Findings about a cohort: what was fitted, and whether VE and the test's accuracy are constant.

The test of proportional hazards is a score test of a level's log ratio against a line in time,
after Grambsch and Therneau (1994, Biometrika 81, 515-526). For calendar time t and a perfect test,

    z = sum (t - m) (O - E) / sqrt(sum (t - m)^2 V).

The sums are over the risk sets. O is the level's cases in a set, E and V are their mean and
variance under the fit, and m is the mean of t weighted by V. With false positives, a case counts by
its probability of being true. Time since the dose differs within a risk set, and that variation
adds to both sums. The variance allows for the level's own coefficient but not for the others, which
makes the test conservative.
"""

from collections.abc import Hashable, Iterator

import numpy as np
from scipy import special

from vekit._findings import Caution, Code, Fact, Finding, Note
from vekit._messages import count, counted, first_few
from vekit.accuracy._model import columns_read, evaluate, off_centre
from vekit.designs.cohort_matched._design import BEFORE, START, STOP
from vekit.designs.cohort_matched._fit import SetFit, penalised_maximum
from vekit.designs.cohort_matched._likelihood import Evaluation
from vekit.designs.cohort_matched._members import Spells
from vekit.designs.cohort_matched._person_time import PersonTime
from vekit.designs.cohort_matched._risk_sets import SINCE, RiskSets
from vekit.designs.cohort_matched._variance import fits
from vekit.designs.cohort_matched._weighting import PERSON, typical_weights
from vekit.regression._inference import Inference
from vekit.regression._variance import VarianceOptions
from vekit.study._row_checks import column
from vekit.study._sample import Sample
from vekit.study._study import CodedStudy
from vekit.study.tables._columns import counts
from vekit.study.tables._groups import group_rows

_FALSE_ALARMS = 0.01  # the chance that a study with constant VEs is told otherwise
_FEWEST_EVENTS = 15  # in a level and in the reference, for a score test to be near normal
_ACCURACY_CHANGE = 0.02  # the mean relative change within a spell that is worth a warning
_MOST_CELLS = 2000  # that are sampled to measure that change

ACCURACY_WITHIN_ROWS = Code(
    "accuracy_within_rows",
    meaning="The test's accuracy depends on the days since the dose, but each spell keeps the "
    "accuracy of its first day. That biases VE.",
    rule=f"In Cox's model, the test reads the smooth's column, or else `{SINCE}`, and the "
    "sensitivity or the false-positive rate changes within the exposed spells by more than "
    f"{_ACCURACY_CHANGE:.0%} of its value on average. The change is from a spell's first day to "
    f"1/6, 1/2 and 5/6 of its length, weighted by person-time, in up to {_MOST_CELLS:,} distinct "
    "spells.",
    action="Split the spells, as `follow_up` does with `bands=range(0, 365, 7)`, and give the "
    "fit an exposure that joins those bands again.",
)
VE_NOT_CONSTANT = Code(
    "ve_not_constant",
    meaning="The hazards are not proportional: VE changes over the follow-up, or with time "
    "since the dose. The estimate is an average over this study's follow-up.",
    rule="In Cox's model without a smooth, a score test for a linear trend in a log hazard "
    f"ratio has p < {_FALSE_ALARMS}, after Bonferroni's correction for the two time scales and "
    "for all the levels and strata tested. A level is tested if it and the reference each have "
    f"{_FEWEST_EVENTS} events or more. With clusters, the test allows for the design effect.",
    action="Fit a curve with `smooth=Spline('days_since_dose')`, or use narrower bands or periods.",
)
REPEATED_EVENTS = Code(
    "repeated_events",
    meaning="Some people have several events, and the interval takes those as independent. If "
    "people differ in their risk, it is too narrow.",
    rule=f"In a cohort with no `cluster`, `weights` or dispersion, a value of the column "
    f"`{PERSON}` has more than one event within a group of `by`.",
    action=f"Pass `cluster='{PERSON}'`, or end each person's follow-up at their first event.",
)
WEIGHTED_POSITIVITY = Code(
    "weighted_positivity",
    meaning="With weights, the correction for false positives needs the positivity of the "
    "population that the weights stand for. The unweighted positivity of the study's own tests can "
    "bias VE.",
    rule="A note, when a cohort has `weights` and its test has false positives.",
    action="Give each test its person's weight when computing the positivity, and pass the "
    "effective number of tests, (sum w)^2 / sum w^2, as `n_tests`.",
)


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
        if design.since is None:
            yield from _check_constant(fit, inference)
        yield from _check_accuracy_within_rows(fit.model.study, design.since or SINCE)
    else:
        yield Fact(
            "Used", f"{used}, in {count(fit.model.study.cells.unweighted.trials.sum())} rows"
        )
        model = "Poisson's"
    units = [first_few(design.strata)] if design.strata else []
    if fit.model.design.baseline_by_period:
        units.append("period")
    if units:
        model += f" and a baseline for each {' and '.join(units)}"
    yield Fact("Model", model)
    if fit.model.study.cells.weights is not None:
        yield from _describe_weights(fit, design)


def _describe_weights(fit: SetFit, design: RiskSets | PersonTime) -> Iterator[Finding]:
    study = fit.model.study
    cells, typical = study.cells, typical_weights(study.cells)

    def effective(amounts: np.ndarray) -> str:
        """Kish's size, added over the strata, since each has its own scale."""
        sums, squares = (np.bincount(cells.stratum, each) for each in (amounts, amounts * typical))
        return f"{(sums**2 / squares.clip(1e-300)).sum():,.0f}"

    yield Fact(
        "Weights",
        f"{study.roles.weights!r}, with an effective sample size of {effective(cells.trials)} rows "
        f"and {effective(design.amounts(cells)[0])} events",
    )
    if fit.maximum.has_false_positives:
        yield Note(
            WEIGHTED_POSITIVITY,
            "positivity is taken as that of the population that the weights stand for. If it comes "
            "from this study's tests, give each test its person's weight, or VE can be biased.",
        )


def check_repeated_events(
    sample: Sample, design: RiskSets | PersonTime, variance: VarianceOptions
) -> Iterator[Finding]:
    if not variance.adds_nothing or PERSON not in sample.X.columns:
        return
    if isinstance(design, PersonTime):
        events = counts(sample.y.iloc[:, 0], "y")
    else:
        events = 1.0 * (sample.events() > 0)
    rows = np.flatnonzero(events > 0)
    rows = rows[column(sample, PERSON, "X").iloc[rows].notna().to_numpy()]
    if not len(rows):
        return
    keys = [column(sample, name, "by").iloc[rows] for name in (PERSON, *design.by)]
    each = np.bincount(group_rows(keys, len(rows))[0], events[rows])
    if (repeated := each[each > 1]).size:
        yield Caution(
            REPEATED_EVENTS,
            f"{count(repeated.sum())} of the {count(each.sum())} events are in "
            f"{counted(len(repeated), 'person')} with more than one. The interval takes them as "
            f"independent, and is too narrow if people differ in risk. Pass cluster={PERSON!r}.",
        )


def _check_accuracy_within_rows(study: CodedStudy, since: Hashable) -> Iterator[Finding]:
    """A row has one accuracy, though the days since the dose advance within it."""
    read = columns_read(study.test)
    cells = study.cells
    exposed = np.flatnonzero(cells.level > 0)
    if since not in cells.table.columns or since not in (read or [since]) or not len(exposed):
        return
    rows = cells.take(exposed[:: 1 + len(exposed) // _MOST_CELLS])
    first = rows.table.frame()
    length = rows.table.array(STOP) - rows.table.array(START)
    if first[since].dtype.kind not in "iuf":
        return
    u = off_centre(study.test)
    rates = []
    for share in (0, 1 / 6, 1 / 2, 5 / 6):
        later = first.copy()
        later[since] = first[since] + np.floor(share * length)
        try:
            se, sp = evaluate(study.test, u, later)
        except (ValueError, LookupError):  # a table of each band's accuracy has no other days
            return
        rates.append(np.vstack([se, 1 - sp]))
    change = np.abs(rates[1:] - rates[0]) / np.maximum(rates[1:], rates[0]).clip(1e-12)
    change = np.nan_to_num(change).max(axis=1).mean(axis=0)
    person_time = rows.trials * length
    if (change - _ACCURACY_CHANGE) @ person_time > 0:
        mean_change = change @ person_time / person_time.sum()
        yield Caution(
            ACCURACY_WITHIN_ROWS,
            f"The test's accuracy changes with {since!r}, by {mean_change:.1%} of its value within "
            "a row on average, but each row keeps that of its first day, which biases VE. Split "
            "the rows, as follow_up does with bands=range(0, 365, 7), and give the fit an exposure "
            "that joins those bands again.",
        )


def trend_scores(
    fit: Evaluation,
    level: np.ndarray,
    time: np.ndarray,
    spells: Spells,
    events: np.ndarray,
    origin: np.ndarray,
) -> np.ndarray:
    """The statistics z for calendar time, and for time since the dose: (2, levels).

    `level` is (slots,) and `time` is (parts,), where a part is a risk set. `events`, and the time
    of the dose as `origin`, are (cells,).
    """
    members, risks = fit.likelihood.members, fit.risks
    part, at_risk = members.part, members.at_risk
    n_slots = len(part)
    true, false = fit.expected()
    p_true = true / np.maximum(true + false, 1e-300)
    share = risks.slot / risks.part[part]
    cases = np.bincount(members.cases.slot, members.cases.count, n_slots)

    def of_other_levels(values: np.ndarray) -> np.ndarray:
        return members.by_part(values)[part] - values

    score = p_true * cases * (1 - share) - share * of_other_levels(p_true * cases)
    information = true * p_true * (1 - share) ** 2 + share**2 * of_other_levels(true * p_true)

    # The risk-weighted mean and variance of the time of the dose, within each slot.
    centre = time.mean()
    origin = origin - centre
    weighted = risks.weighted.risk[spells.pattern] * origin
    slot_risk = risks.slot / risks.factor
    mean_origin = at_risk.cell_totals(spells, weighted) / slot_risk
    mean_square = at_risk.cell_totals(spells, weighted * origin) / slot_risk
    origin_variance = np.maximum(mean_square - mean_origin**2, 0)
    # How much earlier than that mean the slot's cases had their doses, in all.
    rows = np.flatnonzero(events)
    slots = np.searchsorted(at_risk.position, spells.exit[rows] - 1)
    earlier = cases * mean_origin - np.bincount(slots, events[rows] * origin[rows], n_slots)

    # Where all the events are at one time, only the origins show how large rounding can be.
    rounding = max(1e-9 * time.var(), 1e-12 * np.mean(origin**2))

    def z(
        slot_time: np.ndarray, score_within: np.ndarray, variance_within: np.ndarray
    ) -> np.ndarray:
        weight = np.bincount(level, information).clip(1e-300)
        centred = slot_time - (np.bincount(level, information * slot_time) / weight)[level]
        variance = np.bincount(level, information * centred**2 + variance_within)
        total = np.bincount(level, score * centred + score_within)
        return total / np.sqrt(np.where(variance > rounding * weight, variance, np.inf))

    calendar_time = time[part] - centre
    zeros = np.zeros(n_slots)
    since_dose = z(calendar_time - mean_origin, p_true * earlier, true * p_true * origin_variance)
    return np.array([z(calendar_time, zeros, zeros), since_dose])


def _check_constant(fit: SetFit, inference: Inference) -> Iterator[Finding]:
    model, maximum = fit.model, fit.maximum
    names = model.study.coding.group_names
    if inference.specificity:
        # A wrong specificity makes VE seem to follow the epidemic, so the test is made at the
        # specificity that fits best, and not at the prior's median.
        likelihoods = model.observed.likelihoods_at(inference.specificity[0].best)
        maximum = penalised_maximum(model, likelihoods)[0]
    scores = np.zeros((2, len(model.layouts), len(names)))
    events = model.tally.by_group(model.tally.cells.events)
    tested = np.minimum(events, events[:, :1]) >= _FEWEST_EVENTS
    tested[:, 0] = False
    for layout, evaluation, wanted in zip(model.layouts, fits(maximum), tested, strict=True):
        if wanted.any():
            level = layout.effects.level[evaluation.likelihood.members.effect]
            arranged, table = layout.arrangement, layout.cells.table
            origin = table.array(START).astype(float) - table.array(BEFORE)
            z = trend_scores(
                evaluation, level, arranged.time, layout.spells, arranged.events, origin
            )
            scores[:, layout.stratum, : z.shape[1]] = z
    if fit.variation.clusters is not None:
        design_effects = fit.variation.clusters.effects(model.targets.answerable)
        scores /= np.sqrt(np.nan_to_num(design_effects, nan=1))
    scores *= tested
    time_scale, stratum, level = np.unravel_index(np.abs(scores).argmax(), scores.shape)
    p = 2 * special.ndtr(-abs(scores[time_scale, stratum, level]))
    if 2 * tested.sum() * p < _FALSE_ALARMS and tested.any():
        change = "falls" if scores[time_scale, stratum, level] > 0 else "rises"
        time = ["over the follow-up", "with time since the dose"][time_scale]
        yield Caution(
            VE_NOT_CONSTANT,
            f"The data contradict a constant VE: that of {first_few([names[level]])}"
            f"{model.study.strata.where(np.array([stratum]))} {change} {time} "
            f"(p = {max(p, 1e-300):.1g}, unadjusted), so the estimate is an average. Fit a curve "
            "with smooth=Spline('days_since_dose'), or use narrower bands or periods.",
        )
