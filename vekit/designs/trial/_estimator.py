"""The estimator of a trial's efficacy. `_arms` states its model."""

from functools import partial
from typing import Any, Self

import numpy as np

from vekit._base import BaseVE
from vekit.accuracy._model import AccuracyModel
from vekit.accuracy._priors import Beta, is_number
from vekit.designs.trial._arms import pair_arms
from vekit.designs.trial._checks import check_arms, check_counts, check_intervals
from vekit.designs.trial._results import check_split_method, infer_split
from vekit.results._description import Wording
from vekit.results._fitted import Fitted, conclude
from vekit.study._arguments import optional_column, two_groups
from vekit.study._roles import group_roles
from vekit.study._sample import Sample
from vekit.study._study import read_study


class ConditionalBinomialEfficacy(BaseVE):
    """VE as one minus the risk or rate ratio of a trial, by any of seven intervals.

    The outcome `y` is that a person became a case. `ve_` is the maximum-likelihood estimate in
    every method. `BaseVE` describes the methods and fitted attributes.

    Parameters
    ----------
    test : AccuracyModel, optional
        The accuracy of the case definition. None is a perfect test.
    exposure : str or int
        The column of arms. Each is compared with the reference.
    reference : label, optional
        The control arm. Needed unless the labels say so, as 0/1 and vaccine/placebo do.
    by : column or list of columns, optional
        Subgroups, each analysed on its own.
    method : {"compound", "fisher", "exact", "mid-p", "beta-binomial", "wald", "score"}
        The first two are Memari's, and are not confidence intervals. For one, use ``"exact"``
        (Clopper-Pearson given the number of cases), its ``"mid-p"`` form, or ``"score"``
        (Koopman). ``"wald"`` is Katz's. ``"compound"`` and ``"beta-binomial"`` are Bayesian.
    prior : Beta, optional
        For ``"beta-binomial"``: the prior on the vaccinated share of true cases. None is
        Beta(0.5, 0.5).
    person_time : str or int, optional
        A column of each row's time at risk: a person's own, or a group's total. ``"score"`` and
        ``"wald"`` are then Poisson's.
    allocation_ratio : float, optional
        The ratio of vaccinated to control exposure, in place of that of people or person-time.
        It applies to every arm and subgroup, with a warning where their sizes contradict it.
    random_state : int, Generator or None
        Seeds the averaging over an imperfect test.
    progress : bool
        Show progress on standard error once a fit has lasted three seconds.

    Examples
    --------
    >>> model = ConditionalBinomialEfficacy(method="exact")
    >>> model.fit_counts(vaccinated=(24, 2572), unvaccinated=(94, 1302)).estimates_.round(3)
                ve  lower  upper
    overall  0.871  0.796  0.921
    """

    def __init__(
        self,
        *,
        test: AccuracyModel | None = None,
        exposure: str | int = "vaccinated",
        reference: Any = None,
        by: Any = None,
        method: str = "compound",
        prior: Beta | None = None,
        person_time: str | int | None = None,
        allocation_ratio: float | None = None,
        random_state: Any = 0,
        progress: bool = True,
    ) -> None:
        self.test = test
        self.exposure = exposure
        self.reference = reference
        self.by = by
        self.method = method
        self.prior = prior
        self.person_time = person_time
        self.allocation_ratio = allocation_ratio
        self.random_state = random_state
        self.progress = progress

    def fit_counts(
        self,
        vaccinated: tuple[float, float],
        unvaccinated: tuple[float, float],
        person_time: tuple[float, float] | None = None,
    ) -> Self:
        """Fit to (cases, people) for each arm, and optionally (vaccinated, unvaccinated) time."""
        X, y = two_groups(vaccinated, unvaccinated, self.exposure, self.reference, {"by": self.by})
        if person_time is None:
            if self.person_time is not None:
                raise ValueError(
                    f"person_time={self.person_time!r} names a column, and fit_counts has none. "
                    "Pass it person_time=(vaccinated, unvaccinated)."
                )
            return self.fit(X, y)
        if np.shape(person_time) != (2,) or not all(is_number(t) and t > 0 for t in person_time):
            raise ValueError(
                "person_time must be two positive numbers, (vaccinated, unvaccinated); got "
                f"{person_time!r}."
            )
        X["person_time"] = person_time
        return self._fit_with(partial(self._fit, time="person_time"), X, y, None)

    def _fit(self, sample: Sample, rng: np.random.Generator, time: str | None = None) -> Fitted:
        check_split_method(self.method, self.prior)
        ratio = self.allocation_ratio
        if ratio is not None and not (is_number(ratio) and 0 < ratio < np.inf):
            raise ValueError(
                f"allocation_ratio must be a positive number, 2 for 2:1; got {ratio!r}."
            )
        person_time = time or optional_column(self.person_time, "person_time")
        roles = group_roles(
            self.exposure, self.reference, self.by, person_time=person_time, by_row=False
        )
        study = read_study(sample, roles, self.test)
        about_arms = check_arms(study, self.method, ratio)

        trial = pair_arms(study, ratio, rng)
        inference = infer_split(study, trial, self.method, self.prior)

        findings = [
            *about_arms,
            *check_counts(study, trial),
            *check_intervals(study, trial.pairs, self.method),
        ]
        name = "risk ratio" if person_time is None else "rate ratio"
        return conclude(
            study, inference, findings, Wording("Vaccine efficacy", name, events="cases"), rng
        )
