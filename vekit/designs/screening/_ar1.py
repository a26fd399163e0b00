"""Inference under ``dispersion="ar1"``: the time index, the starting fit, and the findings.

"Noise" is each stratum's AR(1) random effect on the log odds ratio. `_ar1_likelihood` states the
model, and `_ar1_posterior` its priors.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from vekit import _progress
from vekit._findings import Caution, Code, Fact, Finding
from vekit._messages import first_few, value_range
from vekit.designs.screening._ar1_likelihood import AR1Regression
from vekit.designs.screening._ar1_posterior import AR1Mixture, AR1Solver, AR1Stratum
from vekit.numerics._limit_tables import Root
from vekit.numerics._result import Targets
from vekit.numerics.posterior._mixture import integrate
from vekit.numerics.posterior._nodes import Unknowns
from vekit.numerics.posterior._normal_mixture import NormalMixture
from vekit.regression._choice import Method, RiskPrior, posterior_facts
from vekit.regression._coefficients import CoefficientMap, mixture_summary
from vekit.regression._driver import describe_posterior, recentred_fit
from vekit.regression._evidence import Roots
from vekit.regression._variance import VarianceEstimate, VarianceOptions
from vekit.regression.binomial._conditional import conditionals
from vekit.regression.binomial._family import BINOMIAL, BinomialInference
from vekit.regression.binomial._fit import BinomialFit
from vekit.regression.binomial._model import BinomialModel
from vekit.regression.binomial._posterior import vague_penalty
from vekit.regression.terms._spline import Spline
from vekit.regression.terms._times import bulk
from vekit.study._arguments import check_choice, optional_column
from vekit.study._sample import Sample
from vekit.study._study import CodedStudy
from vekit.study.tables._columns import plain
from vekit.study.tables._time import as_time, calendar_columns, days, names_year

_AT_EDGE = 8.0  # a fit with a log ratio beyond this is a worse start than zero
# The correlation's prior is for one step. If days or hours were steps, it would rule out
# autocorrelation over weeks, so the study period has no more than this many.
_MOST_STEPS = 60
ROW_ORDER = "_vekit_row"

TIME_GUESSED = Code(
    "time_guessed",
    meaning="vekit had to guess the order in time of the rows for `dispersion='ar1'`. If the "
    "guess is wrong, so are the autocorrelation and the intervals.",
    rule="`dispersion='ar1'` is given with neither `time` nor a smooth, and either several "
    "columns look like times, so that the one with the most distinct values is used, or none "
    "does, so that each stratum's rows are taken as consecutive times.",
    action="Name the column of time with `time=`.",
)


def infer_ar1(
    model: BinomialModel, method: Method, rng: np.random.Generator
) -> tuple[BinomialInference, dict[str, np.ndarray]]:
    """The inference, and the noise's columns of ``diagnostics_``, each of shape (strata,)."""
    # A quasi-binomial fit finds the curves that have no trend, and is where the others start.
    fit = recentred_fit(BINOMIAL, model, VarianceOptions("by"), method)
    model = fit.model
    time, gap, gap_in_steps = _time_in_steps(model.study)
    solver = _solver(model, fit, time, method)
    posterior = _posterior(solver, rng)
    posterior.noise[:, 1] **= gap_in_steps  # users are told the correlation across the usual gap
    uncorrected = None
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


def _under_noise(fit: BinomialFit, posterior: AR1Mixture, gap: float) -> BinomialFit:
    """For the checks: with the posterior's convergence and smoothness, and no dispersion."""
    if fit.edf is not None and _is_averaged(fit.model):
        used = (fit.edf > 1e-9) | (posterior.shrinkage > 0)
        edf = used * (1 - posterior.shrinkage)
        fit = replace(fit, edf=edf, rank=edf.sum(axis=1))
    mle = replace(fit.mle, converged=posterior.converged)
    findings = _describe(fit.model, posterior, gap)
    variation: VarianceEstimate = VarianceEstimate.fixed(
        VarianceOptions(), mle.covariance, None, findings
    )
    return replace(fit, maximum=replace(fit.maximum, mle=mle), variation=variation)


def _is_averaged(model: BinomialModel) -> bool:
    """Whether there is a smoothing parameter to average over: a curve with no fixed penalty."""
    curve = model.columns.terms.curve
    return curve is not None and isinstance(curve.spline.penalty, str)


def _posterior(solver: AR1Solver, rng: np.random.Generator) -> AR1Mixture:
    posterior = integrate(solver, rng)
    assert isinstance(posterior, AR1Mixture)
    return posterior


def _solver(model: BinomialModel, fit: BinomialFit, time: np.ndarray, method: Method) -> AR1Solver:
    """Set up each stratum's problem, starting from `fit`. `time` is each cell's, in steps."""
    _progress.begin("correlated noise")
    penalty = vague_penalty(model, model.likelihood)
    unit_penalty = np.zeros(fit.mle.coef.shape)
    if fit.smoothing is not None and not _is_averaged(model):
        penalty = penalty.plus_ridge(fit.smoothing.ridge)
    elif fit.smoothing is not None:
        # An adaptive spline keeps the pattern of its penalty, whose overall size is averaged.
        ridge = fit.smoothing.ridge
        penalised = ridge[0] > 0
        if penalised.any():
            unit_penalty = ridge / np.exp(np.log(ridge[:, penalised]).mean(axis=1, keepdims=True))
    likelihood = replace(model.likelihood, penalty=penalty)
    typical = model.observed(model.unknowns)
    groups = model.columns.terms.leading.width
    regressions = conditionals(likelihood, model.observed.pattern, groups, method.prior.shapes)
    strata = []
    for number, (stratum, coef) in enumerate(zip(regressions, fit.mle.coef, strict=True)):
        design = stratum.batch.design.times(np.eye(likelihood.n_columns)).T
        regression = AR1Regression.of(design, time[likelihood.cells_of(number)])
        start = coef if np.abs(design @ coef).max() < _AT_EDGE else np.zeros_like(coef)
        strata.append(AR1Stratum(stratum, regression, unit_penalty[number], start, typical))
    return AR1Solver(model.first_stage(), strata, model.targets.answerable)


def _describe(model: BinomialModel, posterior: AR1Mixture, gap: float) -> list[Finding]:
    name = model.study.roles.noise
    sd, rho = posterior.noise.T
    along = "from one row to the next" if name == ROW_ORDER else f"at a lag of {gap:g} in {name!r}"
    size, correlation = value_range(sd.round(3)), value_range(rho.round(2))
    findings = list[Finding]()
    findings.append(Fact("Noise", f"SD {size} on the log ratio, correlation {correlation} {along}"))
    if _is_averaged(model):
        text = "averaged over, as under penalty='bayes'; the curve is VE without the noise"
        findings.append(Fact("Smoothing", text))
    return findings


def ar1_method(asked: str, prior: RiskPrior, spline: Spline | None) -> Method:
    """Always a posterior, since the noise's SD and correlation are too uncertain to plug in."""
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
    """The column of time: that `given`, or the curve's, or the finest that looks like a time."""
    if given is not None:
        return optional_column(given, "time"), []
    if curve is not None:
        return curve, []
    # A year or a quarter is too coarse for weekly noise, and only completes another column.
    candidates = [
        name for name in calendar_columns(X) if not names_year(name) and _is_time(X, name)
    ]
    if len(candidates) < 2:
        return (candidates[0] if candidates else None), []
    name = max(candidates, key=lambda column: X[column].nunique())
    words = f"Of the columns {first_few(candidates)}, dispersion='ar1' takes {name!r} as time."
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


def _time_in_steps(study: CodedStudy) -> tuple[np.ndarray, float, float]:
    """Each cell's time in steps of the autoregression, the usual gap, and that gap in steps.

    The usual gap is the lower quartile of those between a stratum's successive times.
    """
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


@dataclass(frozen=True)
class LinearisedEvidence:
    """For a mixture of normals, whose means are taken as linear in the unknowns' normal scores.

    The line is fitted by weighted least squares over the nodes. A target's variance is the weighted
    mean of its components' variances and squared residuals from that line.
    """

    posterior: NormalMixture

    @property
    def unknowns(self) -> Unknowns:
        return self.posterior.unknowns(0)

    def at(self, targets: Targets, points: np.ndarray, scores: np.ndarray) -> Roots:
        at_nodes = np.insert(self.unknowns.scores, 0, 1, axis=1)  # with an intercept
        at_points = np.insert(special.ndtri(points), 0, 1, axis=1)
        centres, variances = np.empty((len(points), len(targets))), np.empty(len(targets))
        for rows, weight, means, deviations in self.posterior.components(targets):
            root_weight = np.sqrt(weight)[:, None]
            slopes = np.linalg.lstsq(at_nodes * root_weight, means.T * root_weight, rcond=None)[0]
            centres[:, rows] = at_points @ slopes
            variances[rows] = ((means - (at_nodes @ slopes).T) ** 2 + deviations**2) @ weight
        return [
            [Root.normal(scores, mean, var) for mean, var in zip(row, variances, strict=True)]
            for row in centres
        ]


@dataclass(frozen=True)
class MixtureCoefficients:
    """For a mixture of normals that covers every coefficient already."""

    functions: CoefficientMap
    posterior: NormalMixture

    def table(self) -> np.ndarray:
        by_stratum = []
        for number, wanted in enumerate(self.functions.estimable):
            stratum = np.full(len(wanted), number)
            targets = Targets(stratum, stratum + 1, self.functions.rows(number).toarray(), wanted)
            parts = [
                mixture_summary(weight, means, deviations)
                for _, weight, means, deviations in self.posterior.components(targets)
            ]
            by_stratum.append(np.hstack(parts))
        return np.stack(by_stratum, axis=1)
