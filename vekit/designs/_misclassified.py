"""Trials and cohorts whose outcome is an imperfect test."""

from vekit.accuracy._priors import Beta
from vekit.designs._comparison import ComparisonVE
from vekit.numerics._links import LOG
from vekit.results._description import Wording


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
