"""A test-negative study.

The people tested are one multinomial draw over clinic, age, time since the dose and cause of
illness. Each cell's weight is its share of the population, times 1 - prevalence for other
illnesses, or times prevalence * hazard * (1 - VE) for the target infection, where the hazard varies
with clinic and age. Within a clinic and age group, the odds ratio of infection is therefore exactly
1 - VE.

A survey, or a sample of the controls, then keeps each person independently with a known chance,
and their weight is its reciprocal.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from vekit.accuracy._model import AccuracyModel
from vekit.accuracy._priors import check_proportion
from vekit.simulate._study import (
    AGES,
    DAYS,
    ExtraColumns,
    Study,
    check_at_least,
    check_size,
    results,
    table,
    ve_by_day,
    waning_truth,
)


@dataclass(kw_only=True)
class TestNegativeSimulator:
    """People tested for the target infection, or for an illness that the vaccine leaves alone.

    `X` has a row a person, with ``vaccinated``, ``age_group``, ``clinic``, ``days_since_dose``
    (missing for the unvaccinated) and ``days_since_onset``; `y` is the test result. With
    `weight_sd` or `control_fraction`, only some are kept: fit with ``weights="weight"``.

    Parameters
    ----------
    n_people : int
        The number tested.
    ve : float or callable
        The true VE, or a function of an array of days since the dose.
    prevalence : float
        The share truly infected among tested, unvaccinated people of middle age.
    coverage : float
        The share of the middle-aged population that is vaccinated.
    confounding : float
        Each older age group has this much more in its log odds of vaccination and its log rate
        of infection. Unless it is 0, fit with ``covariates="age_group"``.
    n_clinics : int
        The number of clinics.
    clinic_sd : float
        The standard deviation between clinics of the log odds of vaccination and, independently,
        of the log rate of infection. Unless it is 0, fit with ``cluster="clinic"``, or with the
        clinic as a covariate. The truth is the VE within a clinic.
    n_vaccinated_clinics : int, optional
        Everyone at this many clinics is vaccinated and nobody elsewhere, in place of `coverage`.
    weight_sd : float
        Makes the study a survey of those tested. The log of a person's weight is the size of a
        normal variable with this standard deviation, and twice that for a vaccinated positive.
    control_fraction : float
        The chance that someone who tests negative is kept as a control.
    test : AccuracyModel, optional
        Each study draws its true accuracy from the test's priors. None is a perfect test.
    extra_columns : dict, optional
        More columns for the test to read: for each name, a function of a NumPy generator and the
        number of rows.

    Examples
    --------
    >>> study = TestNegativeSimulator(confounding=0.8).generate(random_state=0)
    >>> len(study.X), study.truth
    (20000, 0.7)
    """

    __test__ = False

    n_people: int = 20_000
    ve: float | Callable[[np.ndarray], np.ndarray] = 0.7
    prevalence: float = 0.2
    coverage: float = 0.5
    confounding: float = 0.0
    n_clinics: int = 50
    clinic_sd: float = 0.0
    n_vaccinated_clinics: int | None = None
    weight_sd: float = 0.0
    control_fraction: float = 1.0
    test: AccuracyModel | None = None
    extra_columns: ExtraColumns | None = None

    def generate(self, random_state: Any = None) -> Study:
        """Simulate one study."""
        self._check()
        rng = np.random.default_rng(random_state)
        ve = ve_by_day(self.ve)

        # The visits have shape (clinics, ages, 1 + DAYS, 2): the unvaccinated come before the
        # times since the dose, and other illnesses before the target infection.
        older = self.confounding * np.array([-1, 0, 1])
        uptake, hazard = np.exp(older + rng.normal(0, self.clinic_sd, (2, self.n_clinics, 1)))
        unvaccinated = (1 - self.coverage) / (1 - self.coverage + self.coverage * uptake)[..., None]
        if self.n_vaccinated_clinics is not None:
            unvaccinated[:] = np.arange(self.n_clinics)[:, None, None] >= self.n_vaccinated_clinics
        doses = np.repeat((1 - unvaccinated) / len(DAYS), len(DAYS), axis=2)
        people = np.concatenate([unvaccinated, doses], axis=2)
        target = people * self.prevalence * hazard[..., None] * np.append(1, 1 - ve)
        visits = np.stack([people * (1 - self.prevalence), target], axis=3)

        drawn = np.repeat(
            np.arange(visits.size), rng.multinomial(self.n_people, visits.ravel() / visits.sum())
        )
        clinic, age, dose, infected = np.unravel_index(rng.permutation(drawn), visits.shape)
        columns = {
            "vaccinated": dose > 0,
            "age_group": pd.Categorical.from_codes(age, AGES),
            "clinic": clinic,
            "days_since_dose": np.append(np.nan, DAYS)[dose],
        }
        X = table(columns, self.extra_columns, rng)
        y = pd.Series(results(self.test, X, dose > 0, infected > 0, rng), name="positive")
        if self.weight_sd > 0 or self.control_fraction < 1:
            spread = self.weight_sd * np.where((dose > 0) & (y > 0), 2, 1)
            chance = np.exp(-np.abs(rng.normal(0, spread)))
            chance *= np.where(y > 0, 1, self.control_fraction)
            kept = rng.random(len(X)) < chance
            X = X.assign(weight=1 / chance)[kept].reset_index(drop=True)
            y, dose = y[kept].reset_index(drop=True), dose[kept]
        if not callable(self.ve):
            return Study(X, y, float(self.ve))
        return Study(X, y, waning_truth(ve, dose[dose > 0] - 1))

    def _check(self) -> None:
        check_size(self.n_people, "n_people")
        check_size(self.n_clinics, "n_clinics")
        check_proportion(self.prevalence, "prevalence")
        check_proportion(self.coverage, "coverage")
        check_at_least(self.confounding, "confounding", -20)
        check_at_least(self.clinic_sd, "clinic_sd", 0)
        check_at_least(self.weight_sd, "weight_sd", 0)
        check_proportion(self.control_fraction, "control_fraction")
        if self.control_fraction == 0:
            raise ValueError("control_fraction=0 leaves no controls.")
        if (chosen := self.n_vaccinated_clinics) is not None:
            check_size(chosen, "n_vaccinated_clinics")
            if chosen >= self.n_clinics:
                raise ValueError(f"n_vaccinated_clinics={chosen} leaves no clinic unvaccinated.")
