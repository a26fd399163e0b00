"""The cohort design."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from vekit.accuracy._model import AccuracyModel
from vekit.designs.cohort_matched._base import ON_RATIOS, SETS, ConditionalVE
from vekit.designs.cohort_matched._checks import check_sets
from vekit.designs.cohort_matched._cohort_checks import check_cohort, check_repeated_events
from vekit.designs.cohort_matched._fit import fit_sets
from vekit.designs.cohort_matched._model import set_model
from vekit.designs.cohort_matched._people import is_by_person, read_people
from vekit.designs.cohort_matched._person_time import PersonTime
from vekit.designs.cohort_matched._plot import set_curve_picture
from vekit.designs.cohort_matched._positivity_checks import check_cohort_positivity
from vekit.designs.cohort_matched._risk_sets import RiskSets
from vekit.designs.cohort_matched._weighting import PERSON
from vekit.positivity._periods import Positivity
from vekit.regression._choice import choose_method
from vekit.regression._driver import infer
from vekit.regression._variance import VarianceOptions, reported_dispersion
from vekit.regression.terms._curve import learn_curve
from vekit.regression.terms._spline import Spline, checked_spline
from vekit.results._description import Wording
from vekit.results._fitted import Fitted, conclude
from vekit.study._arguments import check_choice, column_name, column_names
from vekit.study._roles import group_roles
from vekit.study._sample import Sample

_SPELLS = ("start", "stop")


class CohortVE(ConditionalVE):
    """VE as one minus the hazard ratio of true infection, in people followed over time.

    A row is a spell of one status, as `vekit.data.follow_up` makes them, and `y` is an event at its
    end. The model is Cox's, with time itself as the baseline. With `person_time`, a row is a group,
    `y` is its count of events, and the model is Poisson's. `BaseVE` describes the methods and
    fitted attributes; the totals in `counts_` are person-time.

    Parameters
    ----------
    test : AccuracyModel, optional
        The accuracy of the test that finds the events. None is a perfect test.
    exposure : str or int
        The column of vaccination status, with two levels or more.
    reference : label, optional
        The unvaccinated level. Needed unless the labels say so, as 0/1 and "unvaccinated" do.
    covariates : str, optional
        The right-hand side of a patsy formula.
    by : column or list of columns, optional
        Groups that each have their own VE, coefficients and baseline.
    time : pair of columns, or one
        A row is at risk after its start, up to and including its stop. Both are dates, or both
        numbers. With one column everyone enters at 0.
    person_time : str or int, optional
        The column of each group's time at risk, in place of `time`.
    strata : column or list of columns, optional
        Groups that each have their own baseline, and share VE and the coefficients.
    ties : {"efron", "breslow"}
        How events at one time are handled.
    smooth : Spline, optional
        Makes each level's VE a curve. Its column has the days since the dose on a row's first day,
        which advance within a spell. It may be empty for the unvaccinated.
    dispersion : float, "estimate" or "by"
        With `person_time`, the variance of each row's count as a multiple of Poisson's.
    cluster : str or int, optional
        A column of clusters, such as people or households, for a robust interval.
    weights : str or int, optional
        A column of probability weights, such as inverse propensities or survey weights. Their scale
        changes nothing. The interval is robust: by `cluster`, else by any column ``person``, else
        by row. A `positivity` must be that of the weighted population.
    positivity : float, column or Series, optional
        The share of all tests that were positive in each period, and in each group of `strata` and
        `by`. Needed when the specificity is below 1. A Series is indexed by the first day of each
        period. A column is read in the rows with an event, or with `person_time` in all.
    n_tests : float, column or Series, optional
        The number of tests behind each period's positivity, which is then a binomial sample, and is
        profiled out. Without it the positivity is taken as exact.
    method : {"auto", "wald", "profile", "bayes"}
        ``"auto"`` is ``"bayes"`` when the test has unknowns or the smooth has
        ``penalty="bayes"``, ``"wald"`` with any other smooth, clusters or weights, and else
        ``"profile"``.
    random_state : int, Generator or None
        Seeds the numerical integration of a posterior or a simultaneous band.
    progress : bool
        Show progress on standard error once a fit has lasted three seconds.

    Attributes
    ----------
    dispersion_ : float or Series
        The dispersion used; a Series over the groups of `by` with ``dispersion="by"``.
    diagnostics_ : DataFrame
        With a smooth: ``edf``, ``k_too_small`` and ``converged``.

    Examples
    --------
    >>> import pandas as pd
    >>> groups = pd.DataFrame({"vaccinated": [True, False], "years": [2214, 2222]})
    >>> CohortVE(person_time="years", method="wald").fit(groups, [8, 162]).estimates_.round(3)
               ve  lower  upper
    overall  0.95  0.899  0.976
    """

    def __init__(
        self,
        *,
        test: AccuracyModel | None = None,
        exposure: str | int = "vaccinated",
        reference: Any = None,
        covariates: str | None = None,
        by: Any = None,
        time: Any = _SPELLS,
        person_time: str | int | None = None,
        strata: Any = None,
        ties: str = "efron",
        smooth: Spline | None = None,
        dispersion: float | str = 1.0,
        cluster: str | int | None = None,
        weights: str | int | None = None,
        positivity: Any = None,
        n_tests: Any = None,
        method: str = "auto",
        random_state: Any = 0,
        progress: bool = True,
    ) -> None:
        self.test = test
        self.exposure = exposure
        self.reference = reference
        self.covariates = covariates
        self.by = by
        self.time = time
        self.person_time = person_time
        self.strata = strata
        self.ties = ties
        self.smooth = smooth
        self.dispersion = dispersion
        self.cluster = cluster
        self.weights = weights
        self.positivity = positivity
        self.n_tests = n_tests
        self.method = method
        self.random_state = random_state
        self.progress = progress

    def _fit(self, sample: Sample, rng: np.random.Generator) -> Fitted:
        spline = checked_spline(self.smooth)
        variance = VarianceOptions(self.dispersion, self.cluster, self.weights)
        design = self._design(spline)
        roles = group_roles(
            self.exposure,
            self.reference,
            self.by,
            design.since,
            covariates=self.covariates,
            cluster=self.cluster,
            weights=self.weights,
            keys=design.keys,
        )
        if is_by_person(sample, self.cluster, self.weights):
            study, people = read_people(design, sample, roles, self.test)
            variance = replace(variance, cluster=PERSON)
            family = replace(SETS, fit=partial(fit_sets, people=people))
        else:
            study, family = design.read(sample, roles, self.test), SETS
        method = choose_method(self.method, study, variance, ON_RATIOS, spline)

        tally = study.with_cells(design.tally(study.cells.unweighted))
        model = set_model(study, tally, design, learn_curve(spline, tally))
        inference = infer(family, model, variance, method, rng)
        fit = inference.required_fit

        diagnostics, findings = check_sets(inference)
        findings += check_cohort(fit, design, inference)
        findings += check_repeated_events(sample, design, variance)
        findings += check_cohort_positivity(fit, design)
        self.dispersion_ = reported_dispersion(fit.variation, study.strata)
        if diagnostics is not None:
            self.diagnostics_ = diagnostics
        ratio = "hazard ratio" if self.person_time is None else "rate ratio"
        wording = Wording("Vaccine effectiveness", ratio, "of person-time", "events", "person-time")
        return conclude(tally, inference, findings, wording, rng, set_curve_picture(fit))

    def _design(self, spline: Spline | None) -> RiskSets | PersonTime:
        check_choice("ties", self.ties, ("efron", "breslow"))
        time = column_names(self.time, "time")
        strata = column_names(self.strata, "strata")
        since = spline.column if spline else None
        by = column_names(self.by, "by")
        positivity = Positivity(self.positivity, self.n_tests, over_time=self.person_time is None)
        if self.person_time is not None:
            if time not in (_SPELLS, ()) or self.ties != "efron":
                raise ValueError(
                    "time and ties have no effect with person_time. Leave them out, and adjust for "
                    "calendar time in covariates or strata."
                )
            person_time = column_name(self.person_time, "person_time")
            return PersonTime(positivity, since, by, person_time, strata, self.exposure)
        if len(time) not in (1, 2):
            raise ValueError(
                f"time must name a start and a stop, or one column; got {self.time!r}."
            )
        if self.dispersion != 1:
            raise ValueError(
                "A dispersion needs the counts of person_time. For spells, use cluster."
            )
        return RiskSets(
            positivity, since, by, time, strata, efron=self.ties == "efron", cluster=self.cluster
        )
