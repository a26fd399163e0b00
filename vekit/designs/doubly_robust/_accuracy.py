"""The test's accuracy for each person, in their own level and in every other."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from vekit.accuracy._model import GROUP, evaluate, with_group
from vekit.regression._observation import TestResult
from vekit.regression.binomial._model import Observed, observed_cells
from vekit.study._study import Study

_AT_ONCE = 1 << 18  # points times levels times patterns


@dataclass(frozen=True)
class LevelAccuracy:
    """Each level has one of the `labels` in the column `exposure`, and is `vaccinated` or not."""

    observed: Observed
    exposure: Hashable
    labels: list[Any]
    vaccinated: np.ndarray
    own: np.ndarray

    @classmethod
    def of(cls, study: Study) -> Self:
        cells, exposure = study.cells, study.coding.exposure
        assert exposure is not None
        observed = observed_cells(cells, TestResult(study.test))
        people, vaccinated = (
            study.by_group(cells.trials * each).sum(axis=0)
            for each in (1, cells.table.array(GROUP))
        )
        own = np.zeros((study.coding.n_levels, len(observed.frame)), bool)
        own[cells.level, observed.pattern] = True
        return cls(observed, exposure.column, exposure.labels, vaccinated > people / 2, own)

    @property
    def medians(self) -> np.ndarray:
        return np.full((1, self.observed.observer.test.n_parameters), 0.5)

    def in_level(
        self, u: np.ndarray, frame: pd.DataFrame, level: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The sensitivity and specificity that these rows would have in one level."""
        rows = with_group(frame, np.full(len(frame), self.vaccinated[level]))
        rows[self.exposure] = [self.labels[level]] * len(rows)
        return evaluate(self.observed.observer.test, u, rows)

    def at(self, points: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The floor and span with shape (levels, patterns), at each point of the unknowns."""
        for u in np.array_split(
            points, min(1 + len(points) * self.own.size // _AT_ONCE, len(points))
        ):
            seen = self.observed(u)
            floor, span = (
                each[:, None].repeat(len(self.own), 1) for each in (seen.floor, seen.span)
            )
            for level in np.flatnonzero(~self.own.all(axis=1)).tolist():
                se, sp = self.in_level(u, self.observed.frame, level)
                # A row keeps its own where the test is undefined for it in this level.
                other = ~self.own[level] & (se + sp > 1)
                floor[:, level][other], span[:, level][other] = (
                    (1 - sp)[other],
                    (se + sp - 1)[other],
                )
            yield from zip(floor, span, strict=True)
