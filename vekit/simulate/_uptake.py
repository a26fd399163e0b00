"""Vaccine uptake for the screening simulator: generated, or supplied by the user."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from vekit._messages import first_few
from vekit.data.screening._uptake import COLUMNS, check_uptake


@dataclass(frozen=True)
class Uptake:
    """Cumulative numbers with shape (brands, ages, weeks), and each age group's population."""

    brands: pd.Index
    ages: pd.Index
    weeks: pd.Index
    started: np.ndarray
    completed: np.ndarray
    population: np.ndarray

    def people(self, lag: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The fully, partly and never vaccinated, when doses take `lag` weeks to count.

        The last have no brand, and so have shape (ages, weeks).
        """
        started, completed = (
            np.pad(values, [(0, 0), (0, 0), (lag, 0)])[:, :, : len(self.weeks)]
            for values in (self.started, self.completed)
        )
        never = self.population[:, None] - started.sum(axis=0)
        return completed, started - completed, never


def generated(
    populations: Mapping[str, float],
    brands: Sequence[str],
    n_weeks: int,
    rollout: float,
    late: Mapping[str, int],
) -> Uptake:
    """Logistic uptake to 80%, with the last age group first and later brands a little later.

    A `late` brand has no doses before its week, and is then given out four times as fast.
    """
    size = np.array(list(populations.values()), float)
    middle = (
        n_weeks * np.linspace(0.4, 0.15, len(size))[:, None]
        + 2 * np.arange(len(brands))[:, None, None]
    )
    weeks = np.arange(1, n_weeks + 1)
    most = 0.8 * size[:, None] / len(brands)
    first = np.array([late.get(brand, -np.inf) for brand in brands])[:, None, None]
    length = np.where(first > 0, rollout / 4, rollout)
    middle = np.where(first > 0, first + length / 2, middle)
    started, completed = (
        np.round(most * special.expit(6 * (since - middle) / length)) * (since >= first)
        for since in (weeks, weeks - 4)
    )
    return Uptake(
        pd.Index(brands), pd.Index(list(populations)), pd.Index(weeks), started, completed, size
    )


def supplied(table: pd.DataFrame) -> Uptake:
    """From a table with a row for each brand, group and week, as `read_ecdc` returns it."""
    check_uptake(table)
    table = table.sort_values(["brand", "group", "week"])
    brands, ages, weeks = (pd.Index(table[name].unique()) for name in ("brand", "group", "week"))
    shape = (len(brands), len(ages), len(weeks))
    if len(table) != np.prod(shape):
        raise ValueError("uptake needs the same weeks and brands in every group.")
    started, completed, size = (table[name].to_numpy(float).reshape(shape) for name in COLUMNS[3:])
    possible = (completed >= 0) & (completed <= started) & (started.sum(axis=0) <= size)
    if not possible.all():
        wrong = first_few(ages[~possible.all(axis=(0, 2))])
        raise ValueError(
            "uptake needs 0 <= completed <= started, and no more started than the population, with "
            f"nothing missing. Correct or remove the groups {wrong}."
        )
    return Uptake(brands, ages, weeks, started, completed, size[0, :, 0])
