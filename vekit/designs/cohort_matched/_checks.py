"""Findings about a fit to sets, whether they are risk sets or matched ones."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from vekit._findings import Caution, Detail, Fact, Finding, Note
from vekit._messages import count
from vekit.designs.cohort_matched._base import SetInference
from vekit.designs.cohort_matched._fit import SetFit
from vekit.designs.cohort_matched._likelihood import SetLikelihood
from vekit.designs.cohort_matched._model import SetModel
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

_NO_REFERENCE_CASES = "VE has no finite estimate: report the interval's upper limit."
_NO_EXPOSED_CASES = "VE is at its limit of 100%: report the interval's lower limit."
MANY_ALL_FALSE = 0.05  # of the cases; fewer may be a quiet week whose positivity is low by chance

_LOW_IN_SETS = LOW_POSITIVITY.with_rule(
    "In a cohort or matched study this needs a known test. It is a warning if they are over "
    f"{MANY_ALL_FALSE:.0%} of the cases, and otherwise a note."
)


def check_sets(inference: SetInference) -> tuple[pd.DataFrame | None, list[Finding]]:
    """Any curves' diagnostics, and the findings."""
    model, fit = inference.model, inference.required_fit
    strata = model.study.strata
    findings = [*check_inference(inference), *_check_estimable(model)]
    findings += [*_check_edges(fit, inference.method == "bayes"), *_check_false_cases(fit)]
    if (curve := model.columns.terms.curve) is None:
        return None, findings
    edf, k_too_small = curve_sizes(curve, fit.edf[:, model.columns.curve_columns])
    table = pd.DataFrame(
        {"edf": edf, "k_too_small": k_too_small, "converged": converged(inference)}, strata.index
    )
    findings += [*check_form(curve, model.tally), *check_smoothing(curve, k_too_small, strata)]
    return table, [*findings, Detail("diagnostics_", table)]


def _place(model: SetModel, targets: Targets) -> str:
    return model.study.place(targets.stratum, targets.level)


def _check_estimable(model: SetModel) -> Iterator[Finding]:
    tally, targets = model.tally, model.targets
    where = model.study.strata.where
    events, totals = (tally.by_group(values) for values in (tally.cells.events, tally.cells.trials))
    no_cases = ~np.any(events, axis=1)
    if no_cases.any():
        yield Caution(
            NO_CASES, f"There are no cases at all{where(no_cases)}, so VE is not estimable."
        )
    inestimable = targets[~targets.estimable & ~no_cases[targets.stratum]]
    absent = totals[inestimable.stratum, inestimable.level] == 0
    if absent.any():
        place = _place(model, inestimable[absent])
        yield Caution(EMPTY_GROUP, f"There is nobody in {place}, so that VE is not estimable.")
    involved = model.aliasing.involved & ~no_cases[:, None]
    inestimable = inestimable[~absent]
    if len(inestimable):
        names = covariates_named(model.columns, involved[inestimable.stratum])
        cause = f", or the covariate {names} is aliased with the exposure" if names else ""
        place = _place(model, inestimable)
        yield Caution(
            NOT_ESTIMABLE,
            f"VE is not estimable for {place}: no case's set holds both that group "
            f"and one that it can be compared with{cause}. Merge levels, or use coarser strata.",
        )
    involved[inestimable.stratum] = False
    names = covariates_named(model.columns, involved)
    if names and model.design.baseline_by_period:
        yield Note(
            ALIASED_COVARIATE,
            f"With n_tests each period has its own baseline, which takes the place of {names}. "
            "That coefficient is not estimable, and VE does not need it.",
        )
    elif names:
        aliased = involved[:, model.columns.n_effects :].any(axis=1)
        yield Note(
            ALIASED_COVARIATE,
            f"The covariate {names} is aliased{where(aliased)}: the same throughout each set, or "
            "a combination of the others. The redundant part is left out, which does not change "
            "VE.",
        )


def _check_edges(fit: SetFit, bayes: bool) -> Iterator[Finding]:
    """Report the ratios and the covariates whose estimates are on the boundary, or infinite."""
    model, maximum = fit.model, fit.maximum
    targets = model.targets.answerable
    edge = row_products(targets.contrast, targets.stratum, maximum.covariance) > EDGE_VARIANCE
    low = (targets.contrast * maximum.coef[targets.stratum]).sum(axis=1) < 0
    events = model.tally.by_group(model.tally.cells.events)
    # A ratio near 0 lacks cases in its own level, and one near infinity in the reference.
    empty = events[targets.stratum, np.where(low, targets.level, 0)] == 0
    false_positives = any(batch.likelihoods[0].has_false_positives for batch in maximum.batches)
    beyond = " beyond the false positives expected" if false_positives else ""
    for marked, cause, effect in (
        (low & empty, "There are no cases in {}", _NO_EXPOSED_CASES),
        (
            low & ~empty,
            f"There are no cases{beyond} in {{}}, in the sets that compare it",
            _NO_EXPOSED_CASES,
        ),
        (~low, f"The reference has no cases{beyond} to set against {{}}", _NO_REFERENCE_CASES),
    ):
        marked = marked & edge
        if marked.any():
            effect = "The result leans on the priors." if bayes else effect
            yield Caution(BOUNDARY, f"{cause.format(_place(model, targets[marked]))}. {effect}")
    diverged = diagonal_of(maximum.all_covariance) > DIVERGED_VARIANCE
    diverged[:, : model.columns.n_effects] = False
    if diverged.any() and not bayes:
        no_events = model.design.amounts(model.study.cells)[0] == 0
        yield describe_separation(fit, diverged, no_events, moves_ve=False)


def _check_false_cases(fit: SetFit) -> Iterator[Finding]:
    """Report the share of cases that are true, and any periods in which none can be."""
    positivity = fit.model.design.positivity
    likelihoods = [batch.likelihoods[0] for batch in fit.maximum.batches]
    of_strata: list = [np.empty((3, 0))]
    for likelihood in likelihoods:
        if (periods := likelihood.pools.periods) is not None:
            period_cases = periods.total(likelihood.members.part_cases)
            of_strata.append([period_cases, periods.positivity, periods.n_tests])
    period_cases, period_positivity, n_tests = np.hstack(of_strata)
    samples = Samples(period_cases, period_positivity, n_tests)
    corrected = any(likelihood.is_corrected for likelihood in likelihoods)
    yield from describe_positivity(positivity, corrected, samples)
    if not any(likelihood.has_false_positives for likelihood in likelihoods):
        return
    surely_false = _true_shares_of_cases(likelihoods) <= LEAST_TRUE
    if positivity.sampled:  # at the profiled positivities, in place of those that were given
        likelihoods = [evaluation.likelihood for evaluation in fits(fit.maximum)]
    cases = np.hstack([likelihood.members.cases.count for likelihood in likelihoods])
    if not len(cases):
        return
    true_share = cases @ _true_shares_of_cases(likelihoods) / cases.sum()
    yield Fact("True cases", f"about {true_share:.0%} of the positives")
    if fit.model.unknowns.size:  # what follows holds only at a known accuracy
        return
    yield from check_small_samples(samples, len(likelihoods), 1 - true_share)
    if surely_false.all():
        raise all_false()
    if surely_false.any() and not positivity.sampled:
        level = Caution if cases @ surely_false > MANY_ALL_FALSE * cases.sum() else Note
        yield level(
            _LOW_IN_SETS,
            f"For {count(cases[surely_false].sum())} of the {count(cases.sum())} cases, {TOO_LOW}. "
            "They are taken as false, and say nothing about VE. Check the specificity.",
        )


def _true_shares_of_cases(likelihoods: list[SetLikelihood]) -> np.ndarray:
    """The share q in each case's part: (cases,), over all the strata in turn."""
    return np.hstack([stratum.true_shares[stratum.members.case_part] for stratum in likelihoods])
