"""The test-negative design."""

from vekit.accuracy._priors import Beta
from vekit.designs._comparison import ComparisonVE
from vekit.numerics._links import LOGIT
from vekit.results._description import Wording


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
        ``penalty="bayes"``, ``"wald"`` with any other smooth or with clusters, else ``"profile"``.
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
