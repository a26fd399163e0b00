"""The doubly robust estimator of test-negative VE. `_influence` states its formula."""

from typing import Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from vekit._base import BaseVE
from vekit.accuracy._model import AccuracyModel
from vekit.designs.doubly_robust._checks import check_robust, describe_learner
from vekit.designs.doubly_robust._crossfit import check_folds, cross_fit
from vekit.designs.doubly_robust._learners import checked_learner
from vekit.designs.doubly_robust._plot import OverlapPicture
from vekit.designs.doubly_robust._ratios import infer_robustly
from vekit.designs.doubly_robust._weighting import apart_by_weight
from vekit.results._description import Wording
from vekit.results._fitted import Fitted, conclude
from vekit.study._arguments import optional_column
from vekit.study._roles import group_roles
from vekit.study._sample import Sample
from vekit.study._sampled_controls import check_sampled_controls
from vekit.study._study import read_study

_WORDING = Wording("Vaccine effectiveness", "marginal risk ratio")


class DoublyRobustVE(BaseVE):
    """Test-negative VE as one minus the marginal risk ratio, adjusted by any classifier.

    The learner predicts a positive test within each level, and the level among those who tested
    negative. VE is consistent if either is right. The outcome `y` is a positive test. `BaseVE`
    describes the methods and fitted attributes.

    Parameters
    ----------
    test : AccuracyModel, optional
        The test's accuracy. None is a perfect test. One with unknowns gives a posterior.
    exposure : str or int
        The column of vaccination status, with two levels or more.
    reference : label, optional
        The unvaccinated level. Needed unless the labels say so, as 0/1 and yes/no do.
    covariates : str, optional
        The right-hand side of a patsy formula, whose columns the learner gets as a DataFrame.
    by : column or list of columns, optional
        Strata, each with learners and a VE of its own.
    weights : column, optional
        Probability weights, such as 1 / (sampling fraction) for sampled controls. Their scale
        changes nothing, and the variance is by person. A `learner` must take ``sample_weight``.
    learner : classifier or pipeline, optional
        Anything with ``predict_proba``. It is cloned, and any ``random_state`` of None is seeded.
        The default is a logistic model with a penalised spline of each numeric variable.
    cv : int or None
        The number of folds, which are stratified by level and result. None fits without folds.
    random_state : int, Generator or None
        Seeds the folds, the learner and any posterior.
    progress : bool
        Show progress on standard error once a fit has lasted three seconds.

    Attributes
    ----------
    diagnostics_ : DataFrame
        For each level and stratum: anyone's ``least_chance`` of being in it, its members'
        ``largest_weight`` as a multiple of their average, and their ``effective`` share once
        weighted by that and by any `weights`. ``risk_error`` and ``chance_error`` are the shares
        of the two models' log loss that come from miscalibration.

    Examples
    --------
    >>> from vekit.simulate import TestNegativeSimulator
    >>> study = TestNegativeSimulator(ve=0.7, confounding=0.8).generate(random_state=0)
    >>> round(DoublyRobustVE(covariates="age_group").fit(study.X, study.y).ve_, 1)
    0.7
    """

    def __init__(
        self,
        *,
        test: AccuracyModel | None = None,
        exposure: str | int = "vaccinated",
        reference: Any = None,
        covariates: str | None = None,
        by: Any = None,
        weights: str | int | None = None,
        learner: Any = None,
        cv: int | None = 5,
        random_state: Any = 0,
        progress: bool = True,
    ) -> None:
        self.test = test
        self.exposure = exposure
        self.reference = reference
        self.covariates = covariates
        self.by = by
        self.weights = weights
        self.learner = learner
        self.cv = cv
        self.random_state = random_state
        self.progress = progress

    def plot_overlap(self, ax: Any = None) -> Any:
        """Draw each level's fitted chances of being in the reference, and return the axes.

        Where only one level has people, VE rests on extrapolation. Strata are drawn together.
        """
        check_is_fitted(self)
        picture = self._fitted.picture
        assert isinstance(picture, OverlapPicture)
        return picture.draw_overlap(self._fitted, ax)

    def _fit(self, sample: Sample, rng: np.random.Generator) -> Fitted:
        check_folds(self.cv)
        weights = optional_column(self.weights, "weights")
        learner = checked_learner(self.learner, weights is not None, rng)
        roles = group_roles(
            self.exposure, self.reference, self.by, covariates=self.covariates, by_row=False
        )
        sample, roles = apart_by_weight(sample, roles, weights)
        study = read_study(sample, roles, self.test)

        fit = cross_fit(study, learner, self.cv, rng)
        inference = infer_robustly(fit, rng)

        self.diagnostics_, findings = check_robust(fit, inference)
        findings += describe_learner(study, self.learner, self.cv)
        findings += check_sampled_controls(study)
        return conclude(study, inference, findings, _WORDING, rng, OverlapPicture.of(fit))
