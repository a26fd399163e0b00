"""Findings about a fit to sets, whether they are risk sets or matched ones."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from vekit._findings import Caution, Detail, Fact, Finding, Note
from vekit._messages import count
from vekit.designs.cohort_matched._fit import SetFit
from vekit.designs.cohort_matched._model import SetModel
from vekit.designs.cohort_matched._posterior import SetInference
from vekit.designs.cohort_matched._variance import fits
from vekit.numerics._intervals import DIVERGED_VARIANCE, EDGE_VARIANCE
from vekit.numerics._result import Targets
from vekit.numerics.matrix._bordered import diagonal_of
from vekit.numerics.matrix._products import row_products
from vekit.positivity._checks import (
    LOW_POSITIVITY,
    Samples,
    check_small_samples,
    describe_positivity,
)
from vekit.positivity._likelihood import LEAST_TRUE
from vekit.positivity._periods import TOO_LOW, all_false
from vekit.regression._checks import (
    ALIASED_COVARIATE,
    BOUNDARY,
    EMPTY_GROUP,
    NO_CASES,
    NOT_ESTIMABLE,
    check_form,
    check_inference,
    check_smoothing,
    converged,
    covariates_named,
    curve_sizes,
    describe_separation,
)

_MANY_HOPELESS = 0.05  # of the cases; a quiet week's positivity is that low by chance
_OF_COMPARED = "VE has no finite estimate: report the interval's upper limit."
_OF_EXPOSED = "VE is at its limit of 100%: report the interval's lower limit."


def check_sets(inference: SetInference) -> tuple[pd.DataFrame | None, list[Finding]]:
    """Any curves' diagnostics, and the findings."""
    model, fit, strata = inference.model, inference.required_fit, inference.model.study.strata
    findings = [*check_inference(inference), *_check_estimable(model)]
    findings += [*_check_edges(fit, inference.method == "bayes"), *_check_false_cases(fit)]
    if (curve := model.columns.terms.curve) is None:
        return None, findings
    edf, cramped = curve_sizes(curve, fit.edf[:, model.columns.curve_columns])
    table = pd.DataFrame(
        {"edf": edf, "k_too_small": cramped, "converged": converged(inference)}, strata.index
    )
    findings += [*check_form(curve, model.tally), *check_smoothing(curve, cramped, strata)]
    return table, [*findings, Detail("diagnostics_", table)]


def _place(model: SetModel, targets: Targets) -> str:
    return model.study.place(targets.stratum, targets.level)


def _check_estimable(model: SetModel) -> Iterator[Finding]:
    tally, targets, where = model.tally, model.targets, model.study.strata.where
    events, totals = (tally.by_group(values) for values in (tally.cells.events, tally.cells.trials))
    if (no_cases := ~np.any(events, axis=1)).any():
        yield Caution(
            NO_CASES, f"There are no cases at all{where(no_cases)}, so VE is not estimable."
        )
    lost = targets[~targets.estimable & ~no_cases[targets.stratum]]
    absent = totals[lost.stratum, lost.level] == 0
    if absent.any():
        yield Caution(
            EMPTY_GROUP,
            f"There is nobody in {_place(model, lost[absent])}, so that VE is not estimable.",
        )
    involved = model.aliasing.involved & ~no_cases[:, None]
    if len(lost := lost[~absent]):
        blamed = covariates_named(model.columns, involved[lost.stratum])
        cause = f", or the covariate {blamed} is aliased with the exposure" * bool(blamed)
        yield Caution(
            NOT_ESTIMABLE,
            f"VE is not estimable for {_place(model, lost)}: no case's set holds both that group "
            f"and one that it can be compared with{cause}. Merge levels, or use coarser strata.",
        )
    involved[lost.stratum] = False
    if (blamed := covariates_named(model.columns, involved)) and model.design.baseline_by_period:
        yield Note(
            ALIASED_COVARIATE,
            f"With n_tests each period has its own baseline, which takes the place of {blamed}. "
            "That coefficient is not estimable, and VE does not need it.",
        )
    elif blamed:
        aliased = involved[:, model.columns.n_effects :].any(axis=1)
        yield Note(
            ALIASED_COVARIATE,
            f"The covariate {blamed} is aliased{where(aliased)}: the same throughout each set, or "
            "a combination of the others. The redundant part is left out, which does not change "
            "VE.",
        )


def _check_edges(fit: SetFit, bayes: bool) -> Iterator[Finding]:
    model, maximum, targets = fit.model, fit.maximum, fit.model.targets.answerable
    edge = row_products(targets.contrast, targets.stratum, maximum.covariance) > EDGE_VARIANCE
    low = (targets.contrast * maximum.coef[targets.stratum]).sum(axis=1) < 0
    events = model.tally.by_group(model.tally.cells.events)
    empty = events[targets.stratum, targets.level * low] == 0
    beyond = " beyond the false positives expected" * maximum.has_false_positives
    for marked, cause, effect in (
        (low & empty, "There are no cases in {}", _OF_EXPOSED),
        (
            low & ~empty,
            f"There are no cases{beyond} in {{}}, in the sets that compare it",
            _OF_EXPOSED,
        ),
        (~low, f"The reference has no cases{beyond} to set against {{}}", _OF_COMPARED),
    ):
        if (marked := marked & edge).any():
            effect = "The result leans on the priors." if bayes else effect
            yield Caution(BOUNDARY, f"{cause.format(_place(model, targets[marked]))}. {effect}")
    diverged = diagonal_of(maximum.all_covariance) > DIVERGED_VARIANCE
    diverged[:, : model.columns.n_effects] = False
    if diverged.any() and not bayes:
        no_events = model.design.amounts(model.study.cells)[0] == 0
        yield describe_separation(model, diverged, no_events, moves_ve=False)


def _check_false_cases(fit: SetFit) -> Iterator[Finding]:
    positivity, false_positives = fit.model.design.positivity, fit.maximum.has_false_positives
    likelihoods = [batch.likelihoods[0] for batch in fit.maximum.batches]
    of_strata = [
        [periods.total(each.members.part_cases), periods.positivity, periods.n_tests]
        for each in likelihoods
        if (periods := each.pools.periods) is not None
    ]
    samples = Samples(*np.hstack([np.empty((3, 0)), *of_strata]))
    yield from describe_positivity(positivity, false_positives, samples)
    if not false_positives:
        return
    hopeless = np.hstack([each.true_shares[each.members.case_part] for each in likelihoods])
    hopeless = hopeless <= LEAST_TRUE
    if positivity.sampled:
        likelihoods = [each.likelihood for each in fits(fit.maximum)]
    cases = np.hstack([each.members.cases.count for each in likelihoods])
    true = np.hstack([each.true_shares[each.members.case_part] for each in likelihoods])
    if not len(cases):
        return
    true_share = cases @ true / cases.sum()
    yield Fact("True cases", f"about {true_share:.0%} of the positives")
    if not fit.model.unknowns.size:
        yield from check_small_samples(samples, len(likelihoods), 1 - true_share)
    if hopeless.all() and not fit.model.unknowns.size:
        raise all_false()
    if hopeless.any() and not (fit.model.unknowns.size or positivity.sampled):
        yield (Caution if cases @ hopeless > _MANY_HOPELESS * cases.sum() else Note)(
            LOW_POSITIVITY,
            f"For {count(cases[hopeless].sum())} of the {count(cases.sum())} cases, {TOO_LOW}. "
            "They are taken as false, and say nothing about VE. Check the specificity.",
        )
