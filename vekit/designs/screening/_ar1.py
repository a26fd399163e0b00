"""The posterior of a regression whose strata have noise that lasts."""

from collections.abc import Hashable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from vekit import _progress
from vekit._findings import Caution, Code, Fact, Finding, Note
from vekit._messages import first_few, value_range
from vekit.designs.screening._ar1_likelihood import Series
from vekit.designs.screening._ar1_posterior import NoiseMixture, NoiseSolver, NoisyStratum
from vekit.numerics.posterior._mixture import integrate
from vekit.regression._checks import SMOOTHING_UNCERTAINTY
from vekit.regression._choice import Method, RiskPrior, posterior_facts
from vekit.regression._coefficients import CoefficientMap, MixtureCoefficients
from vekit.regression._driver import describe_posterior, recentred_fit
from vekit.regression._evidence import LinearisedEvidence
from vekit.regression._variance import VarianceEstimate, VarianceOptions
from vekit.regression.binomial._conditional import conditionals
from vekit.regression.binomial._fit import BinomialFit
from vekit.regression.binomial._model import BinomialModel
from vekit.regression.binomial._posterior import BINOMIAL, BinomialInference, vague_penalty
from vekit.regression.terms._spline import Spline
from vekit.regression.terms._times import bulk
from vekit.study._arguments import check_choice, optional_column
from vekit.study._sample import Sample
from vekit.study._study import CodedStudy
from vekit.study.tables._columns import plain
from vekit.study.tables._time import as_time, calendar_columns, days, names_year

_AT_EDGE = 8.0  # a fit with a log ratio beyond this is a worse start than zero
# The correlation's prior is for one step. If days or hours were steps, it would rule out noise
# that lasts for weeks, so the period has no more than this many.
_MOST_STEPS = 60
ROW_ORDER = "_vekit_row"

TIME_GUESSED = Code(
    "time_guessed",
    meaning="",
    rule="",
    action="",
)


def infer_with_noise(
    model: BinomialModel, method: Method, rng: np.random.Generator
) -> tuple[BinomialInference, dict[str, np.ndarray]]:
    """The inference, and the noise's columns of ``diagnostics_``."""
    # A quasi-binomial fit finds the curves that have no trend, and is where the others start.
    fit = recentred_fit(BINOMIAL, model, VarianceOptions("by"), method)
    model, (time, gap, lag) = fit.model, steps(fit.model.study)
    solver = _solver(model, fit, time, method)
    posterior, uncorrected = _posterior(solver, rng), None
    posterior.noise[:, 1] **= lag
    if model.study.has_test:
        perfect = _posterior(_solver(model.with_perfect_test(), fit, time, method), rng)
        uncorrected = model.targets.ask(perfect.ratio)
    facts = posterior_facts(posterior, solver, method, model.study)
    fit = _under_noise(fit, posterior, gap)
    inference = describe_posterior(
        model, fit, posterior, method, facts, LinearisedEvidence(posterior)
    )
    functions = CoefficientMap.of(model.columns, model.aliasing)
    coefficients = None if functions is None else MixtureCoefficients(functions, posterior)
    noise = dict(zip(("noise_sd", "noise_correlation"), posterior.noise.T, strict=True))
    return replace(inference, coefficients=coefficients, uncorrected=uncorrected), noise


def _under_noise(fit: BinomialFit, posterior: NoiseMixture, gap: float) -> BinomialFit:
    """For the checks: with the posterior's convergence and smoothness, and no dispersion."""
    if fit.edf is not None and _is_averaged(fit.model):
        used = (fit.edf > 1e-9) | (posterior.shrinkage > 0)
        edf = used * (1 - posterior.shrinkage)
        fit = replace(fit, edf=edf, rank=edf.sum(axis=1))
    mle = replace(fit.mle, converged=posterior.converged)
    remarks = _describe(fit.model, posterior, gap)
    variation: VarianceEstimate = VarianceEstimate.fixed(
        VarianceOptions(), mle.covariance, None, remarks
    )
    return replace(fit, maximum=replace(fit.maximum, mle=mle), variation=variation)


def _is_averaged(model: BinomialModel) -> bool:
    curve = model.columns.terms.curve
    return curve is not None and isinstance(curve.spline.penalty, str)


def _posterior(solver: NoiseSolver, rng: np.random.Generator) -> NoiseMixture:
    posterior = integrate(solver, rng)
    assert isinstance(posterior, NoiseMixture)
    return posterior


def _solver(
    model: BinomialModel, fit: BinomialFit, time: np.ndarray, method: Method
) -> NoiseSolver:
    _progress.begin("correlated noise")
    likelihood, bends = model.likelihood, np.zeros(fit.mle.coef.shape)
    penalty = vague_penalty(model, likelihood)
    if fit.smoothing is not None and not _is_averaged(model):
        penalty = penalty.plus_ridge(fit.smoothing.ridge)
    elif fit.smoothing is not None:
        # An adaptive spline keeps the pattern of its penalty, whose overall size is averaged.
        ridge = fit.smoothing.ridge
        if (penalised := ridge[0] > 0).any():
            bends = ridge / np.exp(np.log(ridge[:, penalised]).mean(axis=1, keepdims=True))
    likelihood, typical = replace(likelihood, penalty=penalty), model.observed(model.unknowns)
    groups, strata = model.columns.terms.leading.width, []
    plain = conditionals(likelihood, model.observed.pattern, groups, method.prior.shapes)
    for number, (stratum, coef) in enumerate(zip(plain, fit.mle.coef, strict=True)):
        rows = stratum.batch.design.times(np.eye(likelihood.n_columns)).T
        series = Series.of(rows, time[likelihood.cells_of(number)])
        start = coef * (np.abs(rows @ coef).max() < _AT_EDGE)
        strata.append(NoisyStratum(stratum, series, bends[number], start, typical))
    return NoiseSolver(model.first_stage(), strata, model.targets.answerable)


def _describe(model: BinomialModel, posterior: NoiseMixture, gap: float) -> list[Finding]:
    name, (sd, rho) = model.study.roles.noise, posterior.noise.T
    along = "from one row to the next" if name == ROW_ORDER else f"at a lag of {gap:g} in {name!r}"
    size, correlation = value_range(sd.round(3)), value_range(rho.round(2))
    findings = list[Finding]()
    findings.append(Fact("Noise", f"SD {size} on the log ratio, correlation {correlation} {along}"))
    if _is_averaged(model):
        findings.append(
            Note(
                SMOOTHING_UNCERTAINTY,
                "With dispersion='ar1' the smoothing is averaged over, as under penalty='bayes'. "
                "The curve is VE without the noise.",
            )
        )
    return findings


def noise_method(asked: str, prior: RiskPrior, spline: Spline | None) -> Method:
    """Noise that lasts is too uncertain to plug in, so it is averaged over."""
    check_choice("method", asked, ("auto", "wald", "profile", "bayes"))
    if asked in ("wald", "profile"):
        raise ValueError(
            f"method={asked!r} cannot carry the uncertainty of dispersion='ar1'. Use 'bayes' or "
            "'auto'."
        )
    if spline is not None and spline.penalty == "gcv":
        raise ValueError(
            "penalty='gcv' would follow the noise that dispersion='ar1' models. Use 'bayes'."
        )
    return Method("bayes", asked == "auto", prior)


def time_column(
    X: pd.DataFrame, given: Any, curve: Hashable | None
) -> tuple[Hashable | None, list[Finding]]:
    """The one `given`, or the curve's, or the finest of those that look like times."""
    if given is not None or curve is not None:
        return curve if given is None else optional_column(given, "time"), []
    # A year or a quarter is too coarse for weekly noise, and only completes another column.
    found = [name for name in calendar_columns(X) if not names_year(name) and _is_time(X, name)]
    if len(found) < 2:
        return (found[0] if found else None), []
    name = max(found, key=lambda each: X[each].nunique())
    words = f"Of the columns {first_few(found)}, dispersion='ar1' takes {name!r} as time."
    return name, [Caution(TIME_GUESSED, f"{words} Name the right one with time=.")]


def _is_time(X: pd.DataFrame, name: Hashable) -> bool:
    try:
        as_time(plain(X[name]), name)
    except ValueError:  # the user did not name this column, which may be no time at all
        return False
    return True


def in_row_order(sample: Sample) -> tuple[Sample, list[Finding]]:
    """Where no column has the time, the order of the rows must stand for it."""
    if sample.counts() is None:
        raise ValueError("dispersion='ar1' needs each case's time. Name its column with time=.")
    caution = Caution(
        TIME_GUESSED,
        "dispersion='ar1' found no column of dates, or of numbered days, weeks or months. Each "
        "stratum's rows are taken as consecutive times. Name the column with time=.",
    )
    return sample.adding(ROW_ORDER, np.arange(len(sample.X))), [caution]


def steps(study: CodedStudy) -> tuple[np.ndarray, float, float]:
    """Each cell's time in steps, the usual gap between times, and that gap in steps."""
    cells, name = study.cells, study.roles.noise
    column = cells.table.columns[name]
    time = days(as_time(column.distinct(), name))[column.codes]
    if name == ROW_ORDER:
        time = pd.Series(time).groupby(cells.stratum).rank().to_numpy()
    order = np.lexsort([time, cells.stratum])
    gaps = np.diff(time[order])[np.diff(cells.stratum[order]) == 0]
    if not gaps.any():
        raise ValueError(
            f"dispersion='ar1' needs several times in a stratum, and {name!r} has one. Remove it "
            "from by, or name another column with time=."
        )
    gap = float(np.quantile(gaps[gaps > 0], 0.25, method="lower"))
    low, high = bulk(np.unique(time))
    step = max(gap, (high - low) / _MOST_STEPS)
    return time / step, gap, gap / step
