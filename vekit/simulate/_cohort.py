"""A cohort followed through an epidemic."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from vekit.accuracy._priors import check_proportion
from vekit.data._follow_up import follow_up
from vekit.simulate._epidemic import DAY_ZERO, NEVER, Epidemic, week_of
from vekit.simulate._study import Study, check_at_least, check_size


@dataclass(kw_only=True)
class CohortSimulator(Epidemic):
    """People followed to their first positive test, while one dose is rolled out, oldest first.

    `X` has the spells of `vekit.data.follow_up`, with ``vaccinated``, ``age_group``, ``sex``, and
    the ``positivity`` and ``n_tests`` of the week in which each ends; `y` is a positive test there.
    Every infection is tested, and one that the test misses leaves its person at risk.

    Parameters
    ----------
    n_people : int
        The size of the cohort.
    n_days : int
        The length of follow-up.
    ve : float or callable
        The true VE, or a function of an array of days since the dose.
    risk : float
        The infections that an unvaccinated person of middle age can expect in that time.
    waves : sequence of float
        When the epidemic peaks, as shares of the follow-up.
    trough : float
        The rate of infection between waves, relative to what a peak adds.
    coverage : float
        The share who accept the dose.
    confounding : float
        Each older age group has this much more in its log rate of infection. Unless it is 0, fit
        with ``covariates="age_group"``.
    censoring : float
        The share who leave, each on a day chosen at random.
    other_tests : float
        The tests that a person can expect for other illnesses, which give the false positives.
    test : AccuracyModel, optional
        Each study draws its true accuracy from the test's priors. None is a perfect test.
    extra_columns : dict, optional
        More columns for the test to read: for each name, a function of a NumPy generator and the
        number of people.
    sampling : float
        Below 1, a case-cohort sample: everyone with a positive test, and this share of the others.
        `X` then has a column ``weight``, the inverse of each person's chance of being kept. The
        positivity is still that of the whole cohort.

    Examples
    --------
    >>> study = CohortSimulator(n_people=1000).generate(random_state=0)
    >>> study.X["person"].nunique(), study.truth
    (1000, 0.7)
    """

    n_people: int = 20_000
    sampling: float = 1.0

    def generate(self, random_state: Any = None) -> Study:
        """Simulate one study."""
        check_size(self.n_people, "n_people")
        check_proportion(self.sampling, "sampling")
        check_at_least(self.sampling, "sampling", 1e-9)
        rng = np.random.default_rng(random_state)
        course = self._course(self.n_people, rng)
        days = {"dose": course.dose, "censored": course.censor, "positive": course.positive}
        dates = {
            k: np.where(v < NEVER, DAY_ZERO + v, np.datetime64("NaT", "D")) for k, v in days.items()
        }
        X, y = follow_up(
            course.people.assign(**dates),
            start=DAY_ZERO,
            end=DAY_ZERO + self.n_days,
            event="positive",
            censor="censored",
            doses=["dose"],
            bands=(0,),
        )
        week = week_of((X["stop"] - DAY_ZERO).dt.days)
        results = course.tests.groupby("week")["result"]
        X = X.drop(columns=list(dates)).assign(
            vaccinated=X["status"] != "unvaccinated",
            positivity=week.map(results.mean()),
            n_tests=week.map(results.size()),
        )
        if self.sampling < 1:
            chance = np.where(course.positive < NEVER, 1, self.sampling)
            person = X["person"].to_numpy()
            kept = (rng.random(self.n_people) < chance)[person]
            X = X.assign(weight=1 / chance[person])[kept].reset_index(drop=True)
            y = y[kept].reset_index(drop=True)
        return Study(X, y, self._truth())
