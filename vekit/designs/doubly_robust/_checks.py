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
from vekit.designs.doubly_robust._ratios import (
    WALD_LIMIT,
    WALD_LIMIT_CORRECTED,
    RatioPosterior,
    RatioResult,
)
from vekit.designs.doubly_robust._residual_confounding import check_residual_confounding
from vekit.designs.doubly_robust._weighting import design_effects
from vekit.regression._checks import BOUNDARY, NOT_ESTIMABLE, PRIOR_CONFLICT
from vekit.regression._choice import METHOD_REPLACED
from vekit.regression._inference import Inference
from vekit.study._arguments import UNUSED_ARGUMENT
from vekit.study._study import CodedStudy

# Overlap is poor where more than this share of everyone would have an extreme weight in some level.
_OUTSIDE = 0.01
# Predictions are badly calibrated if the rates in their deciles would remove this share of the log
# loss, with a likelihood-ratio statistic beyond this.
_BINS, _MISCALIBRATED, _CLEAR_STATISTIC = 10, 0.02, 40.0
_FEW_CASES = 20  # in a level, below which the normal approximation covers too little
_CONFLICT = 0.05  # the prior conflicts with the data if a smaller share of the draws is possible
_DIAGNOSTICS = ["least_chance", "largest_weight", "effective", "risk_error", "chance_error"]

NO_FOLDS = Code(
    "no_folds",
    meaning="The learner predicted the same people that it was fitted to. If it overfits, VE is "
    "biased and its interval too narrow, and the checks cannot show it.",
    rule="A note, whenever `DoublyRobustVE` has covariates and `cv=None`.",
    action="Use folds, such as the default `cv=5`, unless the learner is a small parametric model.",
)
POOR_OVERLAP = Code(
    "poor_overlap",
    meaning="Some people have covariates that are almost never found in one of the groups. Their "
    "risk in that group is extrapolated, so VE depends on the outcome model being right.",
    rule=f"In a stratum, over {_OUTSIDE:.0%} of people have a propensity for some level below "
    f"1/{EXTREME_WEIGHT:g} of that level's share of the people.",
    action="Look at `plot_overlap()`, and restrict the study to people who could be in any group.",
)
EXTREME_WEIGHTS = Code(
    "extreme_weights",
    meaning="A few people have very large inverse-propensity weights or fitted odds, and can "
    "decide VE. The estimate is unstable, and its interval may cover too little.",
    rule=f"Someone's propensity for their own level is below 1/{EXTREME_WEIGHT:g} of that level's "
    f"share of the stratum. Or a fitted true risk reaches {MOST_RISK}, or someone's propensity "
    f"for their own level falls to {LEAST_CHANCE:g}, and is held at that bound.",
    action="Restrict the study to people who could be in any group, or use a smoother learner. "
    "Where nearly all are infected, use `TestNegativeVE`.",
)
MISCALIBRATED_LEARNER = Code(
    "miscalibrated_learner",
    meaning="The learner's probabilities of a positive test, or of being in a group, do not "
    "match the rates observed. It fits too closely or too loosely, which can bias VE.",
    rule=f"For either model, in any level and stratum, the predictions are cut into {_BINS} bins "
    "by their quantiles. The likelihood-ratio statistic of the bins' observed against expected "
    f"counts is over {_CLEAR_STATISTIC:g}, and half of it is over {_MISCALIBRATED:.0%} of the "
    "log loss. With `weights`, each bin's part of the statistic is divided by its design effect.",
    action="Tune the learner by `score`, or try another. `diagnostics_` shows which model is at "
    "fault.",
)
FEW_CASES = Code(
    "few_cases",
    meaning="A group has too few cases to train a learner, or for the normal approximation "
    "behind the interval, which may cover too little.",
    rule=f"In `DoublyRobustVE`, a level that has people in a stratum has fewer than {_FEW_CASES} "
    "positive tests there. With `weights`, that is their effective number, by Kish's formula.",
    action="Merge levels or strata, or use `TestNegativeVE`, whose profile interval suits small "
    "counts.",
)

_FIELLER = METHOD_REPLACED.with_rule(
    "A note, when a doubly robust fit gives Fieller's interval, because a log ratio's "
    f"variance is {WALD_LIMIT:g} or more, or {WALD_LIMIT_CORRECTED:g} or more with false "
    "positives."
)

_IMPOSSIBLE_DRAWS = PRIOR_CONFLICT.with_rule(
    f"In a doubly robust fit: when under {_CONFLICT:.0%} of the posterior's draws give "
    "possible risks."
)


def check_robust(fit: CrossFit, inference: Inference) -> tuple[pd.DataFrame, list[Finding]]:
    """The table for ``diagnostics_``, with a row for each stratum and level, and the findings."""
    study = fit.study
    floor, span = next(fit.accuracy.at(fit.accuracy.medians))
    levels = pd.DataFrame(
        [
            {"stratum": number, **level}
            for number, rows in enumerate(fit.predictions)
            for level in _level_diagnostics(rows, rows.at_rows(floor), rows.at_rows(span))
        ]
    )
    table = levels[_DIAGNOSTICS].set_axis(_index(study, levels))
    findings = [
        *_check_levels(study, levels),
        *check_residual_confounding(fit),
        *_check_result(study, inference),
    ]
    return table, [*findings, Detail("diagnostics_", table.iloc[:, :3])]


def describe_learner(study: CodedStudy, learner: Any, cv: int | None) -> Iterator[Finding]:
    if study.roles.covariates is None:
        notice = Note if learner is None else Caution
        yield notice(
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


def _index(study: CodedStudy, levels: pd.DataFrame) -> pd.Index:
    exposure = study.coding.exposure
    assert exposure is not None
    labels = [pd.Series(exposure.labels, name=exposure.column).take(levels["level"])]
    labels += [column.take(levels["stratum"]) for _, column in study.strata.labels.items()]
    return pd.MultiIndex.from_arrays(labels) if len(labels) > 1 else pd.Index(labels[0])


def _level_diagnostics(
    rows: Predictions, floor: np.ndarray, span: np.ndarray
) -> Iterator[dict[str, Any]]:
    """The diagnostics of each level of one stratum, and the figures that the checks need."""
    risk, chance = rows.corrected(floor, span)
    people = rows.weighted
    events, non_events = people * rows.result, people * (1 - rows.result)
    for k, level in enumerate(rows.present):
        in_level = rows.level == k
        members = people[in_level]
        weight = 1 / chance[k, in_level]
        usual_weight = people.sum() / members.sum()
        risk_error, bad_risks = _calibration(
            rows.positive[k, in_level],
            events[in_level],
            non_events[in_level],
            rows.weight[in_level],
        )
        chance_error, bad_chances = _calibration(
            rows.propensity[k], non_events * in_level, non_events * ~in_level, rows.weight
        )
        effective = _effective(rows.people[in_level], rows.weight[in_level] * weight)
        bounded = (risk[k] >= MOST_RISK) | (in_level & (chance[k] <= LEAST_CHANCE))
        cases = in_level & (rows.result == 1)
        yield {
            "level": level,
            "least_chance": chance[k].min(),
            "largest_weight": weight.max() / usual_weight,
            "effective": effective / rows.people[in_level].sum(),
            "risk_error": risk_error,
            "chance_error": chance_error,
            "outside": people @ (chance[k] < 1 / (usual_weight * EXTREME_WEIGHT)) / people.sum(),
            "bad_risks": bad_risks,
            "bad_chances": bad_chances,
            "bounded": rows.people @ bounded,
            "cases": round(_effective(rows.people[cases], rows.weight[cases]), 9),
        }


def _effective(people: np.ndarray, weight: np.ndarray) -> float:
    """Kish's effective number of these `people`, from each one's `weight`."""
    return (people @ weight) ** 2 / (people @ weight**2)


def _calibration(
    fitted: np.ndarray, events: np.ndarray, non_events: np.ndarray, weight: np.ndarray
) -> tuple[float, bool]:
    """The share of the log loss that recalibrating would remove, and whether that is bad.

    The gain is half the binomial deviance of the bins' observed events against those expected. Each
    argument has a value for each row, and the counts already carry each person's `weight`.
    """
    fitted = fitted.clip(1e-6, 1 - 1e-6)
    bins = np.searchsorted(np.quantile(fitted, np.arange(1, _BINS) / _BINS), fitted)
    loss = -(events @ np.log(fitted) + non_events @ np.log1p(-fitted))
    observed, total, expected = add_up(
        bins, [events, events + non_events, (events + non_events) * fitted]
    )
    gains = special.rel_entr(observed, expected) + special.rel_entr(
        total - observed, total - expected
    )
    squares = events * (1 - fitted) ** 2 + non_events * fitted**2
    statistic = 2 * (gains / design_effects(*add_up(bins, [squares, squares * weight]))).sum()
    share = gains.sum() / loss
    return share, bool(share > _MISCALIBRATED and statistic > _CLEAR_STATISTIC)


def _check_levels(study: CodedStudy, levels: pd.DataFrame) -> Iterator[Finding]:
    def place(marked: pd.Series) -> str:
        return study.place(*levels.loc[marked, ["stratum", "level"]].to_numpy().T)

    poor = levels["outside"] > _OUTSIDE
    if poor.any():
        yield Caution(
            POOR_OVERLAP,
            f"The groups overlap poorly: up to {levels['outside'][poor].max():.0%} of people have "
            f"next to no chance of being in {place(poor)}. VE rests on extrapolation for them. "
            "Restrict the study to people who could be in any group.",
        )
    extreme = levels["largest_weight"] > EXTREME_WEIGHT
    if extreme.any():
        yield Caution(
            EXTREME_WEIGHTS,
            f"There are extreme weights in {place(extreme)}, up to "
            f"{levels['largest_weight'].max():,.0f} times the average, so a few people can decide "
            "VE. None is trimmed. Restrict the study, or if the learner overfits, smooth it.",
        )
    for bad, error, what in (
        (levels["bad_risks"], levels["risk_error"], "a positive test in"),
        (levels["bad_chances"], levels["chance_error"], "being in"),
    ):
        if bad.any():
            yield Caution(
                MISCALIBRATED_LEARNER,
                f"The learner's chances of {what} {place(bad)} are badly calibrated (up to "
                f"{error[bad].max():.0%} of the log loss), which can bias VE. It fits too closely "
                "or too loosely: tune it by score, or try another.",
            )
    bounded = levels["bounded"] > 0
    if bounded.any():
        yield Caution(
            EXTREME_WEIGHTS,
            f"For up to {count(levels['bounded'].max())} people, a fitted risk in "
            f"{place(bounded)} is above {MOST_RISK} or their own group's chance is below "
            f"{LEAST_CHANCE:g}. Those are held at that bound. Use a smoother learner, or where "
            "nearly all are infected, TestNegativeVE.",
        )
    few = levels["cases"] < _FEW_CASES
    if few.any():
        cases = "cases" if study.roles.weights is None else "effective cases"
        yield Caution(
            FEW_CASES,
            f"There are fewer than {_FEW_CASES} {cases} in {place(few)} (as few as "
            f"{count(levels['cases'].min())}), too few for a learner or for this interval. "
            "Merge levels or strata, or use TestNegativeVE.",
        )


def _check_result(study: CodedStudy, inference: Inference) -> Iterator[Finding]:
    all_targets, result = inference.targets, inference.result
    where = study.strata.where
    if not all_targets.estimable.all():
        yield Caution(
            NOT_ESTIMABLE,
            f"VE is not estimable{where(all_targets.stratum[~all_targets.estimable])}: a group "
            "has nobody in it, or the covariates tell it from the reference for nearly everyone.",
        )
    targets = all_targets.answerable
    if isinstance(result, RatioPosterior):
        possible = result.possible(targets)
        conflict = possible < _CONFLICT
        if conflict.any():
            yield Caution(
                _IMPOSSIBLE_DRAWS,
                f"A group has fewer positives{where(targets.stratum[conflict])} than the false "
                f"ones that nearly all of the test's prior implies ({1 - possible.min():.0%} of "
                "draws). VE leans on the prior's tail, "
                "or is not estimable. Check the specificity.",
            )
    elif isinstance(result, RatioResult):
        ratios = list(result.ratios(targets))
        edge = [not np.isfinite(ratio.variance) for ratio in ratios]
        fieller = [not ratio.is_wald for ratio in ratios]
        if any(edge):
            yield Caution(
                BOUNDARY,
                f"A group's true risk is estimated at 0 or below{where(targets.stratum[edge])}, so "
                "VE is at a limit, and the interval is Fieller's. Check the test's accuracy and "
                "the weights, or use TestNegativeVE.",
            )
        elif any(fieller):
            yield Note(
                _FIELLER,
                f"A group's true risk is too uncertain{where(targets.stratum[fieller])} for a Wald "
                "interval, so it is Fieller's. TestNegativeVE may be more precise.",
            )
