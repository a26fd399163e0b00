"""People followed through an epidemic and a rollout, from whom cohorts and matched sets come.

Infections are a Poisson process. For a person in age group a = 0, 1 or 2, the rate on day t is

    risk * exp(confounding * (a - 1)) * f(t) * (1 - VE(t - day of dose))

where VE is 0 before the dose. f sums to 1 over the days, and is proportional to `trough` plus a
Gaussian bump of height 1 for each wave. Tests for other illnesses fall evenly over the days.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from vekit.accuracy._model import AccuracyModel
from vekit.accuracy._priors import check_proportion
from vekit.simulate._study import (
    AGES,
    ExtraColumns,
    check_at_least,
    check_size,
    check_ve,
    results,
    table,
)

DAY_ZERO = np.datetime64("2021-01-03")  # a Sunday, so that weeks begin on Mondays
NEVER = 10**6
_WAVE_SD, _ROLLOUT_SD = 0.08, 0.15  # as shares of the period
_MEAN_DOSE_DAY = np.array([0.6, 0.45, 0.3])  # of each age group, as such a share


@dataclass(frozen=True)
class Course:
    """The days of each person's `dose`, `censor` and first `positive`, or `NEVER`: shape (people,).

    `tests` has the `person`, `week` and `result` of every test taken while at risk.
    """

    people: pd.DataFrame
    dose: np.ndarray
    censor: np.ndarray
    positive: np.ndarray
    tests: pd.DataFrame


@dataclass(kw_only=True)
class Epidemic:
    """The parameters that `CohortSimulator` documents, and shares with `MatchedSimulator`."""

    n_days: int = 280
    ve: float | Callable[[np.ndarray], np.ndarray] = 0.7
    risk: float = 0.06
    waves: Sequence[float] = (0.3, 0.75)
    trough: float = 0.15
    coverage: float = 0.7
    confounding: float = 0.0
    censoring: float = 0.1
    other_tests: float = 0.5
    test: AccuracyModel | None = None
    extra_columns: ExtraColumns | None = None

    def _course(self, size: int, rng: np.random.Generator) -> Course:
        self._check()
        age = rng.integers(0, len(AGES), size)
        sex = pd.Categorical.from_codes(rng.integers(0, 2, size), ["female", "male"])
        columns = {"age_group": pd.Categorical.from_codes(age, AGES), "sex": sex}
        # With a stream of their own, further columns do not change who falls ill.
        people = table(columns, self.extra_columns, np.random.default_rng(age[:64]))
        offered = np.ceil(self.n_days * rng.normal(_MEAN_DOSE_DAY[age], _ROLLOUT_SD)).clip(1)
        dose = np.where(rng.random(size) < self.coverage, offered, NEVER).astype(int)
        leaves = rng.integers(1, self.n_days + 1, size)
        censor = np.where(rng.random(size) < self.censoring, leaves, NEVER)

        person, day, infected = self._illnesses(age, dose, rng)
        vaccinated = dose[person] <= day
        rows = people.take(person).reset_index(drop=True).assign(vaccinated=vaccinated)
        result = results(self.test, rows, vaccinated, infected, rng) > 0
        result &= day <= censor[person]
        positive = np.full(size, NEVER)
        np.minimum.at(positive, person[result], day[result])
        tests = pd.DataFrame({"person": person, "week": week_of(day), "result": result})
        at_risk = day <= np.minimum(positive, censor)[person]
        return Course(people, dose, censor, positive, tests[at_risk])

    def _illnesses(
        self, age: np.ndarray, dose: np.ndarray, rng: np.random.Generator
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Who is tested, on which day, and whether they are infected: each with shape (tests,)."""
        days = np.arange(1, self.n_days + 1)
        everyone = np.arange(len(age))
        peaks = np.exp(-(((days[:, None] / self.n_days - self.waves) / _WAVE_SD) ** 2) / 2)
        force = self.trough + peaks.sum(axis=1)
        rate_ratio = 1 - self._ve_by_day()
        # Thinning: draw exposures at the highest rate, which a harmful vaccine raises, and keep
        # each in proportion to the rate that applies on its day.
        highest = max(rate_ratio.max(), 1)
        exposures = rng.poisson(highest * self.risk * np.exp(self.confounding * (age - 1)))
        exposed = everyone.repeat(exposures)
        day = rng.choice(days, len(exposed), p=force / force.sum())
        since = day - dose[exposed]
        caught = highest * rng.random(len(day)) < np.where(since < 0, 1, rate_ratio[since.clip(0)])
        others = everyone.repeat(rng.poisson(self.other_tests, len(age)))
        return (
            np.append(exposed[caught], others),
            np.append(day[caught], rng.choice(days, len(others))),
            np.repeat([True, False], [caught.sum(), len(others)]),
        )

    def _ve_by_day(self) -> np.ndarray:
        values = self.ve(np.arange(self.n_days)) if callable(self.ve) else self.ve
        check_ve(values)
        return np.broadcast_to(values, self.n_days)

    def _truth(self) -> Any:
        if not callable(self.ve):
            return float(self.ve)
        index = pd.Index(np.arange(self.n_days, dtype=float), name="days_since_dose")
        return pd.Series(self._ve_by_day(), index, name="ve")

    def _check(self) -> None:
        check_size(self.n_days, "n_days")
        for name in ("coverage", "censoring"):
            check_proportion(getattr(self, name), name)
        for wave in self.waves:
            check_proportion(wave, "Each of the waves")
        check_at_least(self.risk, "risk", 1e-9)
        check_at_least(self.trough, "trough", 1e-9)
        check_at_least(self.other_tests, "other_tests", 0)
        check_at_least(self.confounding, "confounding", -20)


def week_of(day: Any) -> Any:
    return (day - 1) // 7
