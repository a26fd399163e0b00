"""The estimator of the screening method. `_coverage` states its model."""

from dataclasses import replace
from typing import Any

import numpy as np

from vekit._base import RegressionVE
from vekit.accuracy._model import AccuracyModel
from vekit.accuracy._priors import Beta
from vekit.accuracy._tests import checked_test
from vekit.designs.screening._ar1 import (
    ROW_ORDER,
    ar1_method,
    in_row_order,
    infer_ar1,
    time_column,
)
from vekit.designs.screening._checks import (
    check_autocorrelation,
    check_cases,
    check_one_positivity,
    check_samples,
    check_shared_cases,
    check_sparse_cells,
    check_true_cases,
)
from vekit.designs.screening._coverage import VaccinatedCase
from vekit.designs.screening._coverage_error import check_coverage_error, with_coverage_error
from vekit.designs.screening._shared_cases import SharedCases
from vekit.numerics._links import LOGIT
from vekit.positivity._periods import Positivity
from vekit.regression._choice import RiskPrior, choose_method
from vekit.regression._variance import VarianceOptions, reported_dispersion
from vekit.regression.binomial._checks import check_regression
from vekit.regression.binomial._curve_checks import check_curves
from vekit.regression.binomial._family import infer_binomial
from vekit.regression.binomial._model import regression
from vekit.regression.terms._curve import learn_curve
from vekit.regression.terms._spline import Spline, checked_spline
from vekit.regression.terms._terms import Intercept, Terms
from vekit.regression.terms._times import curve_screen
from vekit.results._description import Wording
from vekit.results._fitted import Fitted, conclude
from vekit.results.plots._curves import curve_picture
from vekit.study._arguments import check_choice, column_names
from vekit.study._roles import Roles
from vekit.study._sample import Sample
from vekit.study._study import read_study
from vekit.study.formula._syntax import formula_columns

_WORDING = Wording("Vaccine effectiveness", "odds ratio", "cases", "vaccinated")
_PRIOR = RiskPrior(None, Beta(0.5, 0.5), on="the share vaccinated at 50% coverage")


class ScreeningMethodVE(RegressionVE):
    """VE from the share of cases who were vaccinated and the population's coverage.

    This is Farrington's (1993) model: ``logit P(case is vaccinated) = logit(coverage) +
    log(1 - VE)``. The outcome `y` is that a case was vaccinated. `BaseVE` describes the methods
    and fitted attributes.

    Parameters
    ----------
    test : AccuracyModel, optional
        The accuracy of the test that finds the cases. None is a perfect test.
    coverage : column, or pair of columns
        The proportion vaccinated / (vaccinated + never vaccinated), or those two populations.
    coverage_error : float
        The standard deviation of one error in logit(coverage), shared by all the rows of a stratum.
        More cases never reduce it. 0.2 is about 4 points at a coverage of 70%.
    covariates : str, optional
        The right-hand side of a patsy formula. VE itself varies with these, so `estimates_` has a
        row for each of their values.
    by : column or list of columns, optional
        Strata, each with its own coefficients and smoothing.
    smooth : Spline, optional
        Makes VE a curve in time.
    dispersion : float, "estimate", "by" or "ar1"
        The variance of each row's counts as a multiple of the binomial one: fixed, estimated, or
        estimated for each stratum. ``"ar1"`` instead adds to each stratum's log ratio a noise that
        lasts from one time to the next, and gives a posterior.
    time : str or int, optional
        For ``"ar1"``, the column of time. By default it is the smooth's, or else a column of
        dates, or one with date, day, week, month, period or time in its name.
    positivity : float or column, optional
        The share of tests that were positive. Needed when the specificity is below 1. Name an
        array's column as "x0", "x1".
    n_tests : float or column, optional
        The number of tests behind each period's positivity, which is then a binomial sample, and is
        profiled out. Without it the positivity is taken as exact.
    method : {"auto", "wald", "profile", "bayes"}
        ``"auto"`` is ``"bayes"`` when the test has unknowns or the smooth has
        ``penalty="bayes"`` or the dispersion is ``"ar1"``, ``"wald"`` with any other smooth or
        where covariates make thousands of VEs, else ``"profile"``.
    random_state : int, Generator or None
        Seeds the numerical integration of a posterior or a simultaneous band.
    progress : bool
        Show progress on standard error once a fit has lasted three seconds.

    Attributes
    ----------
    dispersion_ : float or Series
        The dispersion used: a Series over the strata with ``"by"``, and 1 with ``"ar1"``.
    diagnostics_ : DataFrame
        With a smooth, for each stratum: ``edf``, ``k_too_small``, its own ``dispersion``, the
        lag-one ``autocorrelation`` of its residuals, and ``converged``. With ``"ar1"`` it has
        ``noise_sd`` and ``noise_correlation``, with or without a smooth.

    Examples
    --------
    >>> from vekit.datasets import load_leeds_measles
    >>> data = load_leeds_measles()
    >>> ScreeningMethodVE(dispersion=1).fit(data.X, data.y).estimates_.round(4)
                ve   lower   upper
    overall  0.951  0.9419  0.9589
    """

    def __init__(
        self,
        *,
        test: AccuracyModel | None = None,
        coverage: Any = "coverage",
        coverage_error: float = 0,
        covariates: str | None = None,
        by: Any = None,
        smooth: Spline | None = None,
        dispersion: float | str = "estimate",
        time: str | int | None = None,
        positivity: float | str | None = None,
        n_tests: float | str | None = None,
        method: str = "auto",
        random_state: Any = 0,
        progress: bool = True,
    ) -> None:
        self.test = test
        self.coverage = coverage
        self.coverage_error = coverage_error
        self.covariates = covariates
        self.by = by
        self.smooth = smooth
        self.dispersion = dispersion
        self.time = time
        self.positivity = positivity
        self.n_tests = n_tests
        self.method = method
        self.random_state = random_state
        self.progress = progress

    def _fit(self, sample: Sample, rng: np.random.Generator) -> Fitted:
        check_coverage_error(self.coverage_error)
        spline = checked_spline(self.smooth)
        ar1 = self._is_ar1()
        positivity = Positivity(self.positivity, self.n_tests)
        observer = VaccinatedCase.checked(checked_test(self.test), self.coverage, positivity)
        roles = self._roles(observer, spline)
        time, about_time = time_column(sample.X, self.time, roles.time)
        if ar1 and time is None:
            sample, about_time = in_row_order(sample)
            time = ROW_ORDER
        roles = replace(roles, noise=time if ar1 else None)
        named_time = roles.time if self.time is None else time
        sample, about_periods = observer.with_periods(sample, roles, named_time)
        study = read_study(sample, roles, self.test, curve_screen(roles.time, observer.screen))
        observer = observer.bounded_by(study.cells)

        model = regression(study, Terms(Intercept(), learn_curve(spline, study)), LOGIT, observer)
        check_true_cases(model)
        noise = None
        if ar1:
            method = ar1_method(self.method, _PRIOR, spline)
            inference, noise = infer_ar1(model, method, rng)
        else:
            variance = VarianceOptions(self.dispersion)
            method = choose_method(self.method, study, variance, _PRIOR, spline).affordable(study)
            inference = infer_binomial(model, variance, method, rng)

        counts = check_cases(inference.model, inference.method == "bayes")
        diagnostics, about_curves = check_curves(inference, noise)
        findings = [*counts.findings, *about_curves, *check_regression(inference, counts.on_edge)]
        if ar1:
            findings += about_time
        findings += check_sparse_cells(inference, counts.on_edge)
        findings += check_shared_cases(sample, roles, time)
        findings += check_autocorrelation(inference.fit, time)
        if not model.likelihood.perfect:
            findings += about_periods
        findings += check_samples(inference, positivity, observer.samples(study.cells))
        findings += check_one_positivity(inference.fit, sample.X, positivity, time)
        self.dispersion_ = reported_dispersion(inference.variation, study.strata)
        if diagnostics is not None:
            self.diagnostics_ = diagnostics
        overlap = None if ar1 else SharedCases.of(sample, inference, observer, time)
        inference = with_coverage_error(inference, self.coverage_error)
        fitted = conclude(study, inference, findings, _WORDING, rng, curve_picture(inference.fit))
        return replace(fitted, overlap=overlap)

    def _is_ar1(self) -> bool:
        """Whether an AR(1) random effect is asked for. Without one, `time` is refused."""
        if isinstance(self.dispersion, str):
            choices = ("estimate", "by", "ar1")
            check_choice("dispersion", self.dispersion, choices, "a positive number")
            if self.dispersion == "ar1":
                return True
        if self.time is not None:
            raise ValueError(
                f"time={self.time!r} has no effect without dispersion='ar1'. For a curve in time, "
                f"pass smooth=Spline({self.time!r})."
            )
        return False

    def _roles(self, observer: VaccinatedCase, spline: Spline | None) -> Roles:
        """VE varies with the covariates, and with the time of a curve."""
        by = column_names(self.by, "by")
        time = spline.column if spline else None
        varying = [*(name for name in formula_columns(self.covariates) if name != time), time]
        modifiers = tuple(name for name in varying if name is not None and name not in by)
        return Roles(
            by=by,
            covariates=self.covariates,
            design=observer.named,
            fit_keys=observer.positivity.keys if observer.positivity.sampled else {},
            modifiers=modifiers,
            time=time,
        )
