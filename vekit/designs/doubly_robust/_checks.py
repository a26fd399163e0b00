"""Findings about a doubly robust fit: overlap, weights, and the learner's calibration."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from vekit._findings import Caution, Code, Detail, Fact, Finding, Note
from vekit._grouping import add_up
from vekit._messages import count
from vekit.designs.doubly_robust._crossfit import CrossFit
from vekit.designs.doubly_robust._influence import (
    EXTREME_WEIGHT,
    LEAST_CHANCE,
    MOST_RISK,
    Predictions,
)
from vekit.designs.doubly_robust._ratios import RatioPosterior, RatioResult
from vekit.designs.doubly_robust._residual_confounding import check_leftover
from vekit.regression._checks import BOUNDARY, NOT_ESTIMABLE, PRIOR_CONFLICT
from vekit.regression._choice import METHOD_REPLACED
from vekit.regression._inference import Inference
from vekit.study._arguments import UNUSED_ARGUMENT
from vekit.study._study import CodedStudy

# Overlap is poor where more than this share of everyone would have an extreme weight in some level.
_OUTSIDE = 0.01
# Predictions are badly calibrated if the rates in their deciles would remove this share of the log
# loss, with a likelihood-ratio statistic beyond this.
_BINS, _MISCALIBRATED, _CLEAR = 10, 0.02, 40.0
_FEW_CASES = 20  # in a level, below which the normal approximation covers too little
_CONFLICT = 0.05  # the share of a posterior's draws that are possible

NO_FOLDS = Code(
    "no_folds",
    meaning="",
    rule="",
    action="",
)
POOR_OVERLAP = Code(
    "poor_overlap",
    meaning="",
    rule="",
    action="",
)
EXTREME_WEIGHTS = Code(
    "extreme_weights",
    meaning="",
    rule="",
    action="",
)
MISCALIBRATED_LEARNER = Code(
    "miscalibrated_learner",
    meaning="",
    rule="",
    action="",
)
FEW_CASES = Code(
    "few_cases",
    meaning="",
    rule="",
    action="",
)


def check_robust(fit: CrossFit, inference: Inference) -> tuple[pd.DataFrame, list[Finding]]:
    """The table for ``diagnostics_``, with a row for each stratum and level, and the findings."""
    study, accuracy = fit.study, next(fit.accuracy.at(fit.accuracy.medians))
    rows = [
        {"stratum": number, **row}
        for number, each in enumerate(fit.predictions)
        for row in _levels(each, *map(each.at_rows, accuracy))
    ]
    found = pd.DataFrame(rows)
    table = found.iloc[:, 2:7].set_axis(_index(study, found))
    findings = [
        *_check_levels(study, found),
        *check_leftover(fit),
        *_check_result(study, inference),
    ]
    return table, [*findings, Detail("diagnostics_", table.iloc[:, :3])]


def describe_learner(study: CodedStudy, learner: Any, cv: int | None) -> Iterator[Finding]:
    if study.roles.covariates is None:
        yield (Note if learner is None else Caution)(
            UNUSED_ARGUMENT,
            "With no covariates there is nothing for a learner to do, and VE is the crude one.",
        )
        return
    name = (
        "a penalised additive logistic model"
        if learner is None
        else " ".join(repr(learner).split())
    )
    yield Fact("Covariates", study.roles.covariates)
    yield Fact("Learner", f"{name}, {f'in {cv} folds' if cv else 'without folds'}")
    if cv is None:
        yield Note(
            NO_FOLDS,
            "Without folds, overfitting biases VE and narrows its interval, unseen by the checks.",
        )


def _index(study: CodedStudy, found: pd.DataFrame) -> pd.Index:
    exposure = study.coding.exposure
    assert exposure is not None
    labels = [pd.Series(exposure.labels, name=exposure.column).take(found["level"])]
    labels += [column.take(found["stratum"]) for _, column in study.strata.labels.items()]
    return pd.MultiIndex.from_arrays(labels) if len(labels) > 1 else pd.Index(labels[0])


def _levels(rows: Predictions, floor: np.ndarray, span: np.ndarray) -> Iterator[dict[str, Any]]:
    (risk, chance), people = rows.corrected(floor, span), rows.people
    events, others = people * rows.result, people * (1 - rows.result)
    for at, level in enumerate(rows.present):
        own = rows.level == at
        members, weight = people[own], 1 / chance[at, own]
        usual = people.sum() / members.sum()
        outcome = _calibration(rows.positive[at, own], events[own], others[own])
        propensity = _calibration(rows.propensity[at], others * own, others * ~own)
        yield {
            "level": level,
            "least_chance": chance[at].min(),
            "largest_weight": weight.max() / usual,
            "effective": (members @ weight) ** 2 / (members @ weight**2) / members.sum(),
            "risk_error": outcome[0],
            "chance_error": propensity[0],
            "outside": people @ (chance[at] < 1 / (usual * EXTREME_WEIGHT)) / people.sum(),
            "bad_risks": outcome[1],
            "bad_chances": propensity[1],
            "bounded": people @ ((risk[at] >= MOST_RISK) | (own & (chance[at] <= LEAST_CHANCE))),
            "cases": events[own].sum(),
        }


def _calibration(fitted: np.ndarray, events: np.ndarray, others: np.ndarray) -> tuple[float, bool]:
    """The share of the log loss that recalibrating would remove, and whether that is bad."""
    fitted = fitted.clip(1e-6, 1 - 1e-6)
    bins = np.searchsorted(np.quantile(fitted, np.arange(1, _BINS) / _BINS), fitted)
    loss = -(events @ np.log(fitted) + others @ np.log1p(-fitted))
    seen, total, expected = add_up(bins, [events, events + others, (events + others) * fitted])
    gain = (
        special.rel_entr(seen, expected) + special.rel_entr(total - seen, total - expected)
    ).sum()
    return gain / loss, bool(gain > _MISCALIBRATED * loss and 2 * gain > _CLEAR)


def _check_levels(study: CodedStudy, found: pd.DataFrame) -> Iterator[Finding]:
    def place(marked: pd.Series) -> str:
        return study.place(*found.loc[marked, ["stratum", "level"]].to_numpy().T)

    if (poor := found["outside"] > _OUTSIDE).any():
        yield Caution(
            POOR_OVERLAP,
            f"The groups overlap poorly: up to {found['outside'][poor].max():.0%} of people have "
            f"next to no chance of being in {place(poor)}. VE rests on extrapolation for them. "
            "Restrict the study to people who could be in any group.",
        )
    if (extreme := found["largest_weight"] > EXTREME_WEIGHT).any():
        yield Caution(
            EXTREME_WEIGHTS,
            f"There are extreme weights in {place(extreme)}, up to "
            f"{found['largest_weight'].max():,.0f} times the average, so a few people can decide "
            "VE. None is trimmed. Restrict the study, or if the learner overfits, smooth it.",
        )
    for column, what in (("bad_risks", "a positive test in"), ("bad_chances", "being in")):
        if (bad := found[column]).any():
            yield Caution(
                MISCALIBRATED_LEARNER,
                f"The learner's chances of {what} {place(bad)} are badly calibrated, which can "
                "bias VE. It fits too closely or too loosely: tune it by score, or try another.",
            )
    if (bounded := found["bounded"] > 0).any():
        yield Caution(
            EXTREME_WEIGHTS,
            f"For up to {count(found['bounded'].max())} people, a fitted risk in "
            f"{place(bounded)} is above {MOST_RISK} or their own group's chance is below "
            f"{LEAST_CHANCE:g}. Those are held at that bound. Use a smoother learner, or where "
            "nearly all are infected, TestNegativeVE.",
        )
    if (few := found["cases"] < _FEW_CASES).any():
        yield Caution(
            FEW_CASES,
            f"There are fewer than {_FEW_CASES} cases in {place(few)}, too few for a learner or "
            "for this interval. Merge levels or strata, or use TestNegativeVE.",
        )


def _check_result(study: CodedStudy, inference: Inference) -> Iterator[Finding]:
    every, result, where = inference.targets, inference.result, study.strata.where
    if not every.estimable.all():
        yield Caution(
            NOT_ESTIMABLE,
            f"VE is not estimable{where(every.stratum[~every.estimable])}: a group has nobody in "
            "it, or the covariates tell it from the reference for nearly everyone.",
        )
    targets = every.answerable
    if isinstance(result, RatioPosterior):
        if (conflict := result.possible(targets) < _CONFLICT).any():
            yield Caution(
                PRIOR_CONFLICT,
                f"A group has fewer positives{where(targets.stratum[conflict])} than the false "
                "ones that nearly all of the test's prior implies. VE leans on the prior's tail, "
                "or is not estimable. Check the specificity.",
            )
    elif isinstance(result, RatioResult):
        ratios = list(result.ratios(targets))
        if any(edge := [not np.isfinite(each.variance) for each in ratios]):
            yield Caution(
                BOUNDARY,
                f"A group's true risk is estimated at 0 or below{where(targets.stratum[edge])}, so "
                "VE is at a limit, and the interval is Fieller's. Check the test's accuracy and "
                "the weights, or use TestNegativeVE.",
            )
        elif any(shaky := [not each.is_wald for each in ratios]):
            yield Note(
                METHOD_REPLACED,
                f"A group's true risk is too uncertain{where(targets.stratum[shaky])} for a Wald "
                "interval, so it is Fieller's. TestNegativeVE may be more precise.",
            )
