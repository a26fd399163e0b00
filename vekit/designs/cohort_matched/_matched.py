"""The matched case-control design."""

from typing import Any

import numpy as np

from vekit._findings import Fact
from vekit.accuracy._model import AccuracyModel
from vekit.designs.cohort_matched._base import ON_RATIOS, SETS, ConditionalVE
from vekit.designs.cohort_matched._checks import check_sets
from vekit.designs.cohort_matched._matched_sets import MatchedSets, check_matching
from vekit.designs.cohort_matched._model import set_model
from vekit.designs.cohort_matched._plot import set_curve_picture
from vekit.designs.cohort_matched._positivity_checks import (
    check_high_positivity,
    check_matched_positivity,
)
from vekit.positivity._periods import Positivity
from vekit.regression._choice import choose_method
from vekit.regression._driver import infer
from vekit.regression._variance import VarianceOptions
from vekit.regression.terms._curve import learn_curve
from vekit.regression.terms._spline import Spline, checked_spline
from vekit.results._description import Wording
from vekit.results._fitted import Fitted, conclude
from vekit.study._arguments import column_names
from vekit.study._roles import group_roles
from vekit.study._sample import Sample

_WORDING = Wording("Vaccine effectiveness", "odds ratio", "people", "cases")
_CONTROLS = ("population", "test-negative")


class MatchedVE(ConditionalVE):
    """VE as one minus the odds ratio within matched sets, by conditional logistic regression.

    The outcome `y` is being a case. A set may have any number of cases and of controls, and the
    likelihood is exact. `BaseVE` describes the methods and fitted attributes.

    Parameters
    ----------
    test : AccuracyModel, optional
        The accuracy of the test that finds the cases. None is a perfect test.
    exposure : str or int
        The column of vaccination status, with two levels or more.
    reference : label, optional
        The unvaccinated level. Needed unless the labels say so, as 0/1 and "unvaccinated" do.
    covariates : str, optional
        The right-hand side of a patsy formula, for what was not matched on.
    by : column or list of columns, optional
        Groups of sets, each with its own VE and coefficients.
    sets : column or list of columns
        What the members of a set share.
    controls : {"population", "test-negative"}
        Whether the controls were drawn from the population, or are people who took the same test
        and were negative. It matters only with an imperfect test.
    smooth : Spline, optional
        Makes each level's VE a curve, usually in days since vaccination. That column may be empty
        for the unvaccinated.
    positivity : float or column, optional
        The share of tests that were positive where and when each case was found. Needed when the
        specificity is below 1, or with test-negative controls the sensitivity. It is the share
        among everyone tested, before matching. A column is read in the cases' rows.
    n_tests : float or column, optional
        The number of tests behind each period's positivity, which is then a binomial sample, and is
        profiled out. Without it the positivity is taken as exact.
    method : {"auto", "wald", "profile", "bayes"}
        ``"auto"`` is ``"bayes"`` when the test has unknowns or the smooth has
        ``penalty="bayes"``, ``"wald"`` with any other smooth, else ``"profile"``.
    random_state : int, Generator or None
        Seeds the numerical integration of a posterior or a simultaneous band.
    progress : bool
        Show progress on standard error once a fit has lasted three seconds.

    Attributes
    ----------
    diagnostics_ : DataFrame
        With a smooth: ``edf``, ``k_too_small`` and ``converged``.

    Examples
    --------
    In 10 pairs only the case was vaccinated, and in 40 only the control:

    >>> import pandas as pd
    >>> vaccinated = [1, 0] * 10 + [0, 1] * 40
    >>> pairs = pd.DataFrame({"set": np.repeat(range(50), 2), "vaccinated": vaccinated})
    >>> round(MatchedVE().fit(pairs, [1, 0] * 50).ve_, 3)
    0.75
    """

    def __init__(
        self,
        *,
        test: AccuracyModel | None = None,
        exposure: str | int = "vaccinated",
        reference: Any = None,
        covariates: str | None = None,
        by: Any = None,
        sets: Any = "set",
        controls: str = "population",
        smooth: Spline | None = None,
        positivity: float | str | None = None,
        n_tests: float | str | None = None,
        method: str = "auto",
        random_state: Any = 0,
        progress: bool = True,
    ) -> None:
        self.test = test
        self.exposure = exposure
        self.reference = reference
        self.covariates = covariates
        self.by = by
        self.sets = sets
        self.controls = controls
        self.smooth = smooth
        self.positivity = positivity
        self.n_tests = n_tests
        self.method = method
        self.random_state = random_state
        self.progress = progress

    def _fit(self, sample: Sample, rng: np.random.Generator) -> Fitted:
        spline = checked_spline(self.smooth)
        sets = column_names(self.sets, "sets")
        if not sets:
            raise ValueError(f"sets must name the column of matched sets; got {self.sets!r}.")
        if not isinstance(self.controls, str) or self.controls not in _CONTROLS:
            raise ValueError(
                f"controls must be 'population' or 'test-negative'; got {self.controls!r}."
            )
        negative = self.controls == "test-negative"
        positivity = Positivity(self.positivity, self.n_tests)
        by = column_names(self.by, "by")
        design = MatchedSets(positivity, spline.column if spline else None, by, sets, negative)
        roles = group_roles(
            self.exposure,
            self.reference,
            self.by,
            design.since,
            covariates=self.covariates,
            keys=design.keys,
        )
        study = design.read(sample, roles, self.test)
        method = choose_method(self.method, study, VarianceOptions(), ON_RATIOS, spline)
        about_sets = list(check_matching(study))

        tally = study.with_cells(design.tally(study.cells))
        model = set_model(study, tally, design, learn_curve(spline, tally))
        inference = infer(SETS, model, VarianceOptions(), method, rng)
        fit = inference.required_fit

        diagnostics, findings = check_sets(inference)
        findings += [*about_sets, *check_matched_positivity(fit)]
        if negative:
            findings += [Fact("Controls", "tested negative"), *check_high_positivity(fit)]
        if diagnostics is not None:
            self.diagnostics_ = diagnostics
        return conclude(tally, inference, findings, _WORDING, rng, set_curve_picture(fit))
