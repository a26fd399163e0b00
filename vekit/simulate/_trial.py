"""A randomised trial, or a cohort.

Each person is infected independently, with probability risk * m * (1 - VE). VE is 0 for the
unvaccinated, and m is the relative risk of the person's site and age group.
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
class TrialSimulator:
    """A two-arm trial in which everyone is tested once.

    `X` has a row a person, with ``vaccinated`` and ``days_since_onset``; `y` is the test result.

    Parameters
    ----------
    n_vaccinated, n_unvaccinated : int
        The sizes of the arms.
    ve : float or callable
        One minus the true risk ratio, or a function of an array of days since the dose. `X` then
        has ``days_since_dose``.
    risk : float
        The true risk of the unvaccinated.
    test : AccuracyModel, optional
        Each study draws its true accuracy from the test's priors. None is a perfect test.
    extra_columns : dict, optional
        More columns for the test to read: for each name, a function of a NumPy generator and the
        number of rows.
    n_sites : int
        With more than one, `X` has the column ``site``.
    site_sd : float
        The standard deviation between sites of the log risk. `risk` is that of the median site.
    randomise_sites : bool
        Makes the trial cluster-randomised: the first half of the sites hold the vaccinated, and the
        rest the unvaccinated. Fit it with ``cluster="site"``.
    confounding : float
        Makes the study a cohort, whose `X` has ``age_group``. Each older group has this much more
        in its log risk and its log odds of vaccination.

    Examples
    --------
    >>> study = TrialSimulator(ve=0.6).generate(random_state=0)
    >>> len(study.X), study.truth
    (30000, 0.6)
    """

    n_vaccinated: int = 15_000
    n_unvaccinated: int = 15_000
    ve: float | Callable[[np.ndarray], np.ndarray] = 0.75
    risk: float = 0.02
    test: AccuracyModel | None = None
    extra_columns: ExtraColumns | None = None
    n_sites: int = 1
    site_sd: float = 0.0
    randomise_sites: bool = False
    confounding: float = 0.0

    def generate(self, random_state: Any = None) -> Study:
        """Simulate one trial."""
        check_size(self.n_vaccinated, "n_vaccinated")
        check_size(self.n_unvaccinated, "n_unvaccinated")
        curve = ve_by_day(self.ve)
        check_proportion(self.risk, "risk")
        check_size(self.n_sites, "n_sites")
        check_at_least(self.site_sd, "site_sd", 0)
        check_at_least(self.confounding, "confounding", -20)
        if self.randomise_sites and self.n_sites < 2:
            raise ValueError("randomise_sites=True needs n_sites of 2 or more.")
        rng = np.random.default_rng(random_state)
        vaccinated = rng.permutation(self.n_vaccinated + self.n_unvaccinated) < self.n_vaccinated
        columns, multiple = self._covariates(vaccinated, rng)
        day = np.zeros(len(vaccinated), int)
        if callable(self.ve):
            day = rng.integers(len(DAYS), size=len(vaccinated))
            columns["days_since_dose"] = np.where(vaccinated, DAYS[day], np.nan)
        highest = self.risk * np.max(multiple) * max(1 - curve.min(), 1)
        if highest > 1:
            raise ValueError(
                f"ve={self.ve} with risk={self.risk} gives some people a risk above 1, of "
                f"{highest:.3g}. Lower the risk, or raise ve."
            )
        risk = self.risk * multiple * (1 - curve[day] * vaccinated)
        infected = rng.random(len(vaccinated)) < risk
        X = table({"vaccinated": vaccinated} | columns, self.extra_columns, rng)
        y = pd.Series(results(self.test, X, vaccinated, infected, rng), name="positive")
        if not callable(self.ve):
            return Study(X, y, float(self.ve))
        return Study(X, y, waning_truth(curve, day[vaccinated]))

    def _covariates(
        self, vaccinated: np.ndarray, rng: np.random.Generator
    ) -> tuple[dict[str, Any], Any]:
        """The columns of site and age, and each person's relative risk from them."""
        columns: dict[str, Any] = {}
        log_multiple = 0.0
        if self.n_sites > 1 or self.site_sd:
            columns["site"] = rng.integers(self.n_sites, size=len(vaccinated))
            if self.randomise_sites:
                half = self.n_sites // 2
                columns["site"] = rng.integers(
                    np.where(vaccinated, 0, half), np.where(vaccinated, half, self.n_sites)
                )
            log_multiple += rng.normal(0, self.site_sd, self.n_sites)[columns["site"]]
        if self.confounding:
            odds = np.exp(self.confounding * np.outer(vaccinated - 0.5, [-1, 0, 1])).cumsum(axis=1)
            age = (odds < rng.random((len(odds), 1)) * odds[:, -1:]).sum(axis=1)
            columns["age_group"] = pd.Categorical.from_codes(age, AGES)
            log_multiple += self.confounding * (age - 1)
        return columns, np.exp(log_multiple)
