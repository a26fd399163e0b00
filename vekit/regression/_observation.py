"""What the test does to true risks, at each point of its unknowns.

With sensitivity se and specificity sp, a true risk p gives a positive test with probability

    floor + span p,    floor = 1 - sp,    span = se + sp - 1

(Rogan and Gladen 1978). A test is possible only if se + sp > 1. Cells that are observed alike share
a pattern. Points `u` of the unit cube have the shape (nodes, unknowns), and their coordinates are
quantiles of the unknowns' priors.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from vekit._grouping import constant, first_rows, renumber, totals
from vekit.accuracy._model import GROUP, AccuracyModel, evaluate
from vekit.numerics.posterior._nodes import Observation
from vekit.positivity._likelihood import CellPeriods
from vekit.study._rows import Cells


@dataclass(frozen=True)
class TestResult:
    """The event is a positive test. Other ways of observing an outcome derive from this."""

    __test__ = False  # pytest would collect it

    test: AccuracyModel

    def patterns(self, cells: Cells) -> np.ndarray:
        """Number the cells so that those with one number are observed alike."""
        return cells.pattern

    def observe(self, u: np.ndarray, frame: pd.DataFrame, people: np.ndarray) -> Observation:
        """At the points `u`. `frame` has a row for each pattern, which holds so many `people`."""
        se, sp = evaluate(self.test, u, frame)
        valid = (se + sp > 1).all(axis=1)
        # Impossible nodes get no weight, but must still be safe to compute with.
        floor = np.where(valid[:, None], 1 - sp, 0.25)
        span = np.where(valid[:, None], se, 0.75) - floor
        report = average_accuracy(se, sp, frame[GROUP].to_numpy(), people)
        return Observation(floor, span, np.zeros(floor.shape), valid, report)

    def periods(self, cells: Cells) -> CellPeriods | None:
        """The cells' periods, if a sampled positivity is observed. Their rates are set later."""
        return None

    def outcome(self, event: np.ndarray) -> np.ndarray:
        """From the probability of the model's event to that of the user's outcome."""
        return event


def average_accuracy(
    se: np.ndarray, sp: np.ndarray, vaccinated: np.ndarray, people: np.ndarray
) -> dict[str, np.ndarray]:
    """Each node's accuracy averaged over people, and by group where the groups differ.

    `se` and `sp` are (nodes, patterns), and `vaccinated` and `people` (patterns,). Each average is
    (nodes,).
    """
    report = {}
    for name, values in (("se", se), ("sp", sp)):
        report[name] = values @ people / people.sum()
        if (values != values[:, :1]).any() and 0 < vaccinated.sum() < len(vaccinated):
            for group, chosen in (("vaccinated", vaccinated), ("unvaccinated", ~vaccinated)):
                report[f"{name}_{group}"] = values @ (people * chosen) / people[chosen].sum()
    return report


@dataclass(frozen=True)
class ObservationModel:
    """How a study's cells are observed.

    `pattern`, (cells,), gives each cell's row of `frame`. `people`, (patterns,), counts the people
    of each row.
    """

    observer: TestResult
    pattern: np.ndarray
    frame: pd.DataFrame
    people: np.ndarray

    def __call__(self, u: np.ndarray) -> Observation:
        return self.observer.observe(u, self.frame, self.people)

    def cell_arrays(self, u: np.ndarray) -> dict[str, Any]:
        """Each cell's floor, span, offset and any rates, at one point of the test's unknowns."""
        arrays = {}
        for name, values in self(u).arrays().items():
            by_pattern = values[0]
            if (by_pattern == by_pattern[0]).all():
                arrays[name] = constant(by_pattern[0], len(self.pattern))
            else:
                arrays[name] = by_pattern[self.pattern]
        return arrays


def observed_cells(cells: Cells, observer: TestResult) -> ObservationModel:
    """Group the cells into patterns, so that the test is evaluated once for each."""
    numbers = observer.patterns(cells)
    pattern, size = renumber(numbers, int(numbers.max()) + 1)
    frame = cells.table.take(first_rows(pattern, size)).frame()
    return ObservationModel(observer, pattern, frame, totals(pattern, size, cells.trials))
