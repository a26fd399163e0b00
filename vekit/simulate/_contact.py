"""Meetings between people, some of which pass on an infection.

Pairs meet at random. Someone who was infected at the start infects the other with probability
`transmission`, times 1 - `ve` if the infector is vaccinated. Nobody newly infected passes it on.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from vekit.accuracy._model import AccuracyModel
from vekit.accuracy._priors import Prior, check_prior, check_proportion, is_number
from vekit.simulate._study import ExtraColumns, Study, check_size, check_ve, results, table


@dataclass(kw_only=True)
class ContactSimulator:
    """Random meetings in pairs, of which a contact-tracing app records most.

    `X` has a row for each person who began healthy and had a recorded meeting: their ``meetings``,
    those with the infected unvaccinated (``ms``) and with the vaccinated (``mv``), their own status
    ``vaccinated``, and ``days_since_onset``. `y` is their test result afterwards. The defaults
    are the published scenario.

    Parameters
    ----------
    n_people, n_meetings : int
        The size of the population, and the number of meetings.
    ve : float
        The true VIPE.
    prevalence : float, Beta or frozen scipy distribution
        The share infected at the start, vaccinated or not. Each study draws it from a prior.
    coverage : float
        The share vaccinated.
    transmission : float
        The chance that an infected, unvaccinated person infects someone they meet.
    unrecorded : float
        The share of meetings that are not recorded. They can still infect.
    keep_vaccinated : bool
        Whether vaccinated people have rows too, as in the published simulation. The vaccine does
        not protect them here.
    test : AccuracyModel, optional
        Each study draws its true accuracy from the test's priors. None is a perfect test.
    extra_columns : dict, optional
        More columns for the test to read: for each name, a function of a NumPy generator and the
        number of rows.

    Examples
    --------
    >>> study = ContactSimulator(n_people=1000, n_meetings=2000).generate(random_state=0)
    >>> list(study.X)
    ['meetings', 'ms', 'mv', 'vaccinated', 'days_since_onset']
    """

    n_people: int = 500_000
    n_meetings: int = 1_000_000
    ve: float = 0.7
    prevalence: Prior = 0.3
    coverage: float = 0.3
    transmission: float = 0.1
    unrecorded: float = 0.1
    keep_vaccinated: bool = False
    test: AccuracyModel | None = None
    extra_columns: ExtraColumns | None = None

    def generate(self, random_state: Any = None) -> Study:
        """Simulate one round of meetings."""
        self._check()
        rng = np.random.default_rng(random_state)
        size = self.n_people
        prevalence = (
            self.prevalence if is_number(self.prevalence) else self.prevalence.ppf(rng.random())
        )
        vaccinated = rng.random(size) < self.coverage
        sick = rng.random(size) < prevalence
        chance = sick * self.transmission * (1 - self.ve * vaccinated)

        first = rng.integers(0, size, self.n_meetings)
        second = (first + rng.integers(1, size, self.n_meetings)) % size
        recorded = rng.random(self.n_meetings) >= self.unrecorded
        infected = np.zeros(size, bool)
        contacts = np.zeros((3, size), int)  # the columns meetings, ms and mv
        for sender, receiver in ((first, second), (second, first)):
            infected[receiver[rng.random(self.n_meetings) < chance[sender]]] = True
            for row, counted in enumerate((True, (sick & ~vaccinated)[sender], vaccinated[sender])):
                contacts[row] += np.bincount(receiver[recorded & counted], minlength=size)

        kept = ~sick & (contacts[0] > 0) & (~vaccinated | self.keep_vaccinated)
        columns = dict(zip(("meetings", "ms", "mv"), contacts[:, kept], strict=True))
        X = table(columns | {"vaccinated": vaccinated[kept]}, self.extra_columns, rng)
        y = results(self.test, X, vaccinated[kept], infected[kept], rng)
        return Study(X, pd.Series(y, name="infected"), float(self.ve))

    def _check(self) -> None:
        check_size(self.n_meetings, "n_meetings")
        check_size(self.n_people, "n_people")
        if self.n_people < 2:
            raise ValueError("n_people must be 2 or more, for anyone to meet.")
        check_ve(self.ve)
        check_prior(self.prevalence, "prevalence")
        for name in ("coverage", "transmission", "unrecorded"):
            check_proportion(getattr(self, name), name)
        if self.transmission * (1 - self.ve) > 1:
            raise ValueError(
                f"ve={self.ve} with transmission={self.transmission} gives the vaccinated a chance "
                "above 1. Lower the transmission, or raise ve."
            )
