"""A matched case-control study, nested in a cohort."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from vekit.simulate._epidemic import DAY_ZERO, NEVER, Course, Epidemic, week_of
from vekit.simulate._study import Study, check_size

_LARGEST_COHORT = 20_000_000
_SPARE = 3  # the first cohort tried could give about this many times the cases needed
_REDRAWS = 200  # rounds of rejection sampling for the controls


@dataclass(kw_only=True)
class MatchedSimulator(Epidemic):
    """Cases, with controls of their age group who were still at risk after that day.

    `X` has a row a person, with ``set``, ``date``, ``vaccinated``, ``days_since_dose``,
    ``age_group``, ``sex``, and the ``positivity`` and ``n_tests`` of that week and age group; `y`
    is being a case. The sets come from a cohort that is large enough to have them, and the other
    parameters are those of `CohortSimulator`.

    Parameters
    ----------
    n_sets : int
        The number of sets.
    n_cases, n_controls : int
        The number of each in a set.
    controls : {"population", "test-negative"}
        With ``"test-negative"``, the controls are negative tests of the case's week and age group,
        each used once. Their vaccination is that on the set's date. Lower `other_tests` for a
        higher positivity.

    Examples
    --------
    >>> study = MatchedSimulator(n_sets=100).generate(random_state=0)
    >>> len(study.X), int(study.y.sum())
    (400, 100)
    """

    n_sets: int = 600
    n_cases: int = 1
    n_controls: int = 3
    controls: str = "population"

    def generate(self, random_state: Any = None) -> Study:
        """Simulate one study."""
        for name in ("n_sets", "n_cases", "n_controls"):
            check_size(getattr(self, name), name)
        if self.controls not in ("population", "test-negative"):
            raise ValueError(
                f"controls must be 'population' or 'test-negative'; got {self.controls!r}."
            )
        if self.controls == "test-negative" and self.other_tests == 0:
            raise ValueError("Test-negative controls need other illnesses. Raise other_tests.")
        course, members = self._sets(np.random.default_rng(random_state))
        day = course.positive[members[:, :1]]
        set_number, position = np.indices(members.shape).reshape(2, -1)
        person = members.ravel()
        day = day[set_number, 0]
        since = day - course.dose[person]
        X = course.people.take(person).reset_index(drop=True)
        X = X.assign(set=set_number, date=DAY_ZERO + day, vaccinated=since >= 0)
        X["days_since_dose"] = np.where(since >= 0, since, np.nan)
        ages = course.people["age_group"].cat.codes.to_numpy()
        results = course.tests.groupby([ages[course.tests["person"]], "week"])["result"]
        periods = pd.MultiIndex.from_arrays([ages[person], week_of(day)])
        X["positivity"] = results.mean().reindex(periods).to_numpy()
        X["n_tests"] = results.size().reindex(periods).to_numpy()
        return Study(X, pd.Series(position < self.n_cases, name="case"), self._truth())

    def _sets(self, rng: np.random.Generator) -> tuple[Course, np.ndarray]:
        """A cohort, and its sets with shape (sets, n_cases + n_controls)."""
        for course, cases in self._cases(rng):
            first = cases[:, :1]
            draw = self._controls if self.controls == "population" else self._negatives
            controls = draw(course, first, course.positive[first], rng)
            if controls is not None:
                return course, np.hstack([cases, controls])
        raise ValueError(
            f"These sets would need a cohort of more than {_LARGEST_COHORT:,}. Raise risk, or ask "
            "for fewer sets or cases. For test-negative controls, raise other_tests."
        )

    def _cases(self, rng: np.random.Generator) -> Iterator[tuple[Course, np.ndarray]]:
        """Ever larger cohorts, with cases (sets, n_cases). A set shares a day and age group."""
        self._check()
        size = (
            int(_SPARE * self.n_sets * self.n_cases / min(self.risk, 0.2)) + 100 * self.n_controls
        )
        while size <= _LARGEST_COHORT:
            course = self._course(size, rng)
            ill = np.flatnonzero(course.positive < NEVER)
            alike = pd.Series(ill).groupby(
                [course.positive[ill], course.people["age_group"].cat.codes.to_numpy()[ill]]
            )
            in_full_set = alike.cumcount() < alike.transform("size") // self.n_cases * self.n_cases
            ordered = ill[in_full_set][
                np.argsort(alike.ngroup()[in_full_set].to_numpy(), kind="stable")
            ]
            sets = ordered.reshape(-1, self.n_cases)
            if len(sets) >= self.n_sets:
                yield course, sets[rng.choice(len(sets), self.n_sets, replace=False)]
            size *= 2

    def _negatives(
        self, course: Course, case: np.ndarray, day: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray | None:
        """As `_controls`, from the negative tests. It is None if some week has too few."""
        ages = course.people["age_group"].cat.codes.to_numpy()
        negative = course.tests[~course.tests["result"]].sample(frac=1, random_state=rng)
        offered = negative.assign(age=ages[negative["person"]])
        wanted = pd.DataFrame({"week": week_of(day[:, 0]), "age": ages[case[:, 0]]})
        wanted = wanted.loc[wanted.index.repeat(self.n_controls)].reset_index(drop=True)
        for frame in (offered, wanted):
            frame["turn"] = frame.groupby(["week", "age"]).cumcount()
        person = wanted.merge(offered, how="left", on=["week", "age", "turn"])["person"]
        return None if person.isna().any() else person.to_numpy(int).reshape(-1, self.n_controls)

    def _controls(
        self, course: Course, case: np.ndarray, day: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Controls with shape (sets, n_controls), drawn from each risk set with replacement.

        `case` and `day` have shape (sets, 1): a set's first case, and the day of its positive test.
        """
        ages = course.people["age_group"].cat.codes.to_numpy()
        controls = case.repeat(self.n_controls, axis=1)
        for _ in range(_REDRAWS):
            gone = (course.positive[controls] <= day) | (course.censor[controls] < day)
            ineligible = gone | (ages[controls] != ages[case])
            if not ineligible.any():
                return controls
            controls[ineligible] = rng.integers(0, len(ages), ineligible.sum())
        raise ValueError("Too few people are left at risk to be controls. Lower risk or censoring.")
