"""The two estimators that compare exposure groups by a binomial regression of test results.

A person with sensitivity se and specificity sp tests positive with probability

    (1 - sp) + (se + sp - 1) p,    link(p) = a_level + x @ gamma,

where p is their true risk and x their covariates (Magder and Hughes 1997, American Journal of
Epidemiology 146, 195-203). Then ``VE = 1 - exp(a_level - a_reference)``. The link is the logit in
`TestNegativeVE` and the log in `MisclassifiedVE`. The likelihood and its posterior are computed in
`vekit.regression.binomial`.
"""

from typing import Any, ClassVar, Self

import numpy as np

from vekit._base import BaseVE, RegressionVE
from vekit.accuracy._model import AccuracyModel
from vekit.accuracy._priors import Beta
from vekit.numerics._links import LOG, LOGIT, Link
from vekit.regression._choice import RiskPrior, choose_method
from vekit.regression._observation import TestResult
from vekit.regression._variance import VarianceOptions, reported_dispersion
from vekit.regression.binomial._checks import check_comparison
from vekit.regression.binomial._family import infer_binomial
from vekit.regression.binomial._model import regression
from vekit.regression.terms._curve import learn_curve
from vekit.regression.terms._spline import Spline, checked_spline
from vekit.regression.terms._terms import Groups, Terms
from vekit.regression.terms._times import curve_screen
from vekit.results._description import Wording
from vekit.results._fitted import Fitted, conclude
from vekit.results.plots._curves import curve_picture
from vekit.study._arguments import two_groups
from vekit.study._roles import group_roles
from vekit.study._sample import Sample
from vekit.study._sampled_controls import check_sampled_controls
from vekit.study._study import read_study


class ComparisonVE(BaseVE):
    """The shared fit. A subclass sets the link, the default prior and the summary's wording."""

    _link: ClassVar[Link]
    _default_prior: ClassVar[Beta]
    _wording: ClassVar[Wording]

    coefficients_ = RegressionVE.coefficients_

    def __init__(
        self,
        *,
        test: AccuracyModel | None = None,
        exposure: str | int = "vaccinated",
        reference: Any = None,
        covariates: str | None = None,
        by: Any = None,
        method: str = "auto",
        prior: Beta | None = None,
        update_test: str = "crude",
        smooth: Spline | None = None,
        dispersion: float | str = 1.0,
        cluster: str | int | None = None,
        weights: str | int | None = None,
        random_state: Any = 0,
        progress: bool = True,
    ) -> None:
        self.test = test
        self.exposure = exposure
        self.reference = reference
        self.covariates = covariates
        self.by = by
        self.method = method
        self.prior = prior
        self.update_test = update_test
        self.smooth = smooth
        self.dispersion = dispersion
        self.cluster = cluster
        self.weights = weights
        self.random_state = random_state
        self.progress = progress

    def fit_counts(
        self, vaccinated: tuple[float, float], unvaccinated: tuple[float, float]
    ) -> Self:
        """Fit to counts as a paper prints them: (positives, total) for each group."""
        needing_columns = "covariates", "by", "smooth", "cluster", "weights"
        unusable = {name: getattr(self, name) for name in needing_columns}
        return self.fit(
            *two_groups(vaccinated, unvaccinated, self.exposure, self.reference, unusable)
        )

    def _fit(self, sample: Sample, rng: np.random.Generator) -> Fitted:
        spline = checked_spline(self.smooth)
        variance = VarianceOptions(self.dispersion, self.cluster, self.weights)
        roles = group_roles(
            self.exposure,
            self.reference,
            self.by,
            covariates=self.covariates,
            time=spline.column if spline else None,
            cluster=self.cluster,
            weights=self.weights,
        )
        study = read_study(sample, roles, self.test, curve_screen(roles.time))
        if spline is not None:  # a curve is smoothed by the information in its own group
            study = study.stabilised()
        prior = RiskPrior(self.prior, self._default_prior)
        method = choose_method(self.method, study, variance, prior, spline)
        method = method.updating(self.update_test, study)

        groups = Groups(study.coding.n_levels)
        curve = learn_curve(spline, study)
        terms = Terms(groups, curve, eliminate=not method.bayesian)
        model = regression(study, terms, self._link, TestResult(study.test))
        inference = infer_binomial(model, variance, method, rng)

        diagnostics, findings = check_comparison(inference)
        findings += check_sampled_controls(study)
        self.dispersion_ = reported_dispersion(inference.variation, study.strata)
        if diagnostics is not None:
            self.diagnostics_ = diagnostics
        return conclude(
            study, inference, findings, self._wording, rng, curve_picture(inference.fit)
        )


class TestNegativeVE(ComparisonVE):
    """VE as one minus the odds ratio of true infection among people who were tested.

    The outcome `y` is a positive test. `BaseVE` describes the methods and fitted attributes.

    Parameters
    ----------
    test : AccuracyModel, optional
        The test's accuracy. None is a perfect test.
    exposure : str or int
        The column of vaccination status, with two levels or more.
    reference : label, optional
        The unvaccinated level. Needed unless the labels say so, as 0/1 and yes/no do.
    covariates : str, optional
        The right-hand side of a patsy formula.
    by : column or list of columns, optional
        Strata, each analysed by itself, with the same priors for the test.
    method : {"auto", "wald", "profile", "bayes"}
        ``"auto"`` is ``"bayes"`` when the test has unknowns or the smooth has
        ``penalty="bayes"``, ``"wald"`` with any other smooth, clusters or weights, else
        ``"profile"``.
    prior : Beta, optional
        For ``"bayes"``: the prior on each group's true risk at the average covariates. None is
        Beta(2, 2), as in Eusebi et al. (2022), or Beta(0.5, 0.5) for an uncertain test in anything
        larger than their table of two groups.
    update_test : {"crude", "model"}
        Which data update the priors of an uncertain test. ``"crude"`` is each VE's unadjusted
        table, so that a misfit of the regression cannot move the test. ``"model"`` is the whole
        regression, which is right only if the model is: use it as a sensitivity analysis.
    smooth : Spline, optional
        Makes each level's VE a curve, usually in days since vaccination. That column may be empty
        for the unvaccinated.
    dispersion : float, "estimate" or "by"
        The variance of each row's counts as a multiple of the binomial one: fixed, estimated, or
        estimated for each stratum.
    cluster : str or int, optional
        A column of clusters, such as clinics or people tested twice, for a robust interval.
    weights : str or int, optional
        A column of probability weights, for a robust interval. Their scale changes nothing. If
        controls were sampled, the correction for a test needs them: 1 for a case, and one over the
        sampling fraction for a control.
    random_state : int, Generator or None
        Seeds the numerical integration of a posterior.
    progress : bool
        Show progress on standard error once a fit has lasted three seconds.

    Attributes
    ----------
    dispersion_ : float or Series
        The dispersion used; a Series over the strata with ``dispersion="by"``.
    diagnostics_ : DataFrame
        With a smooth: see `ScreeningMethodVE`.

    Examples
    --------
    >>> from vekit import DiagnosticTest
    >>> pcr = DiagnosticTest(Beta(226.16, 105.93), Beta(606.34, 6.45))
    >>> model = TestNegativeVE(test=pcr)
    >>> model.fit_counts(vaccinated=(57, 3874), unvaccinated=(51220, 302761)).estimates_.round(3)
                ve  lower  upper
    overall  0.964  0.936   0.99
    """

    _link = LOGIT
    _default_prior = Beta(2, 2)
    _wording = Wording("Vaccine effectiveness", "odds ratio")


class MisclassifiedVE(ComparisonVE):
    """VE as one minus the ratio of true risks, from test results in a trial or cohort.

    The outcome `y` is a positive test. `BaseVE` describes the methods and fitted attributes.

    Parameters
    ----------
    test : AccuracyModel, optional
        The test's accuracy. None is a perfect test.
    exposure : str or int
        The column of vaccination status, with two levels or more.
    reference : label, optional
        The unvaccinated level. Needed unless the labels say so, as 0/1 and vaccine/placebo do.
    covariates : str, optional
        The right-hand side of a patsy formula.
    by : column or list of columns, optional
        Strata, each analysed by itself, with the same priors for the test.
    method : {"auto", "wald", "profile", "bayes"}
        ``"auto"`` is as for `TestNegativeVE`: ``"profile"`` for a known test and a plain model.
    prior : Beta, optional
        For ``"bayes"``: the prior on each group's true risk at the average covariates. None is
        Beta(0.5, 0.5).
    update_test : {"crude", "model"}
        Which data update the priors of an uncertain test. ``"crude"`` is each VE's unadjusted
        table, so that a misfit of the regression cannot move the test. ``"model"`` is the whole
        regression, which is right only if the model is: use it as a sensitivity analysis.
    smooth : Spline, optional
        Makes each level's VE a curve in days since vaccination at the time of the test.
    dispersion : float, "estimate" or "by"
        The variance of each row's counts, as a multiple of the binomial one.
    cluster : str or int, optional
        A column of clusters, such as the villages of a cluster-randomised trial.
    weights : str or int, optional
        A column of probability weights, as for `TestNegativeVE`. If negatives were sampled, the
        risks need them.
    random_state : int, Generator or None
        Seeds the numerical integration of a posterior.
    progress : bool
        Show progress on standard error once a fit has lasted three seconds.

    Attributes
    ----------
    dispersion_, diagnostics_
        As for `TestNegativeVE`.

    Examples
    --------
    >>> from vekit import DiagnosticTest
    >>> model = MisclassifiedVE(test=DiagnosticTest(0.99, 0.99))
    >>> model.fit_counts(vaccinated=(187, 15000), unvaccinated=(297, 15000)).estimates_.round(3)
                ve  lower  upper
    overall  0.748  0.533  0.922
    """

    _link = LOG
    _default_prior = Beta(0.5, 0.5)
    _wording = Wording("Vaccine efficacy", "risk ratio")
