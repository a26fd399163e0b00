"""Cross-validation that respects time."""

from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from vekit.study.tables._columns import as_frame, plain, select
from vekit.study.tables._time import as_time


@dataclass
class TimeBlockKFold:
    """Folds that hold out blocks of neighbouring times, in every stratum at once.

    Neighbouring weeks are correlated, so holding out single rows rewards a curve for following
    the noise. Blocks are dealt to the folds in turn. Rows with no time, such as the unvaccinated
    in a study of waning, are dealt one by one.

    Parameters
    ----------
    column : str or int
        The column of time.
    n_splits : int
        The number of folds.
    block_size : int
        The number of consecutive distinct times in a block.

    Examples
    --------
    >>> weeks = pd.DataFrame({"week": range(8)})
    >>> [test.tolist() for _, test in TimeBlockKFold("week", 2, block_size=2).split(weeks)]
    [[0, 1, 4, 5], [2, 3, 6, 7]]
    """

    column: str | int
    n_splits: int = 5
    _: KW_ONLY
    block_size: int = 3

    def get_n_splits(self, X: Any = None, y: Any = None, groups: Any = None) -> int:
        """The number of folds."""
        return self.n_splits

    def split(
        self, X: Any, y: Any = None, groups: Any = None
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The positions of each fold's training and test rows."""
        if groups is not None:
            raise ValueError("TimeBlockKFold makes its own groups from time. Leave out groups.")
        for name, value, least in (
            ("n_splits", self.n_splits, 2),
            ("block_size", self.block_size, 1),
        ):
            if not isinstance(value, Integral) or value < least:
                raise ValueError(f"{name} must be a whole number, {least} or more; got {value!r}.")
        column = select(as_frame(X), {self.column: "TimeBlockKFold"})[self.column]
        rank, times = pd.factorize(as_time(plain(column), self.column), sort=True)
        if len(times) <= (self.n_splits - 1) * self.block_size:
            raise ValueError(
                f"{len(times)} distinct times are too few for {self.n_splits} folds of blocks of "
                f"{self.block_size}. Lower n_splits or block_size."
            )
        fold = np.where(rank < 0, np.cumsum(rank < 0), rank // self.block_size) % self.n_splits
        for number in range(self.n_splits):
            yield np.flatnonzero(fold != number), np.flatnonzero(fold == number)
