"""The recipe of the designs that compare the risks of exposure groups."""

from typing import Any, ClassVar, Self

import numpy as np

from vekit._base import BaseVE, RegressionVE
from vekit.accuracy._model import AccuracyModel
from vekit.accuracy._priors import Beta
from vekit.numerics._links import Link
from vekit.regression._choice import RiskPrior, choose_method
from vekit.regression._observation import TestResult
from vekit.regression._variance import Variance, reported_dispersion
from vekit.regression.binomial._checks import check_comparison
from vekit.regression.binomial._infer import infer
from vekit.regression.binomial._model import regression
from vekit.regression.terms._curve import learn_curve
from vekit.regression.terms._spline import Spline, checked_spline
from vekit.regression.terms._terms import Groups, Terms
from vekit.regression.terms._times import curve_screen
from vekit.results._description import Wording
from vekit.results._fitted import Fitted, conclude
from vekit.results.plots._curve_picture import curve_picture
from vekit.study._arguments import two_groups
from vekit.study._roles import group_roles
from vekit.study._sample import Sample
from vekit.study._study import read_study


class ComparisonVE(BaseVE):
    """A subclass names its link, its default prior and its words."""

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
        self.random_state = random_state
        self.progress = progress

    def fit_counts(
        self, vaccinated: tuple[float, float], unvaccinated: tuple[float, float]
    ) -> Self:
        """Fit to counts as a paper prints them: (positives, total) for each group."""
        unusable = {name: getattr(self, name) for name in ("covariates", "by", "smooth", "cluster")}
        return self.fit(
            *two_groups(vaccinated, unvaccinated, self.exposure, self.reference, unusable)
        )

    def _fit(self, sample: Sample, rng: np.random.Generator) -> Fitted:
        spline, variance = checked_spline(self.smooth), Variance(self.dispersion, self.cluster)
        roles = group_roles(
            self.exposure,
            self.reference,
            self.by,
            covariates=self.covariates,
            time=spline.column if spline else None,
            cluster=self.cluster,
        )
        study = read_study(sample, roles, self.test, curve_screen(roles.time))
        prior = RiskPrior(self.prior, self._default_prior)
        method = choose_method(self.method, study, variance, prior, spline)
        method = method.updating(self.update_test, study)

        groups, curve = Groups(study.coding.n_levels), learn_curve(spline, study)
        terms = Terms(groups, curve, eliminate=not method.bayesian)
        model = regression(study, terms, self._link, TestResult(study.test))
        inference = infer(model, variance, method, rng)

        diagnostics, findings = check_comparison(inference)
        self.dispersion_ = reported_dispersion(inference.variation, study.strata)
        if diagnostics is not None:
            self.diagnostics_ = diagnostics
        return conclude(
            study, inference, findings, self._wording, rng, curve_picture(inference.maximum)
        )
