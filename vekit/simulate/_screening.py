"""Surveillance of cases during an epidemic and a vaccination campaign.

Arrays have shape (brands, ages, weeks), or (ages, weeks) for the unvaccinated, whom brands share.

The mean number of infections is people * risk among the unvaccinated, and people * risk * (1 - VE)
* exp(e) among the fully vaccinated, where e is any AR(1) noise. Counts are Poisson, or with a
dispersion above 1 negative binomial, with a variance of dispersion * mean. The infected then test
positive with the test's sensitivity, and those with other illnesses with 1 - its specificity.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from vekit.accuracy._model import AccuracyModel
from vekit.accuracy._priors import check_proportion
from vekit.simulate._study import (
    ExtraColumns,
    Study,
    check_at_least,
    check_size,
    check_ve,
    table,
    true_accuracy,
)
from vekit.simulate._uptake import Uptake, generated, supplied

# VE as a multiple of its peak, against the share of the period that has passed.
_SHAPES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "constant": np.ones_like,
    "linear": lambda t: 1 - 0.6 * t,
    "wavy": lambda t: 0.6 + 0.4 * np.cos(5 * np.pi * t),
    "step": lambda t: np.where(t < 0.5, 1, 0.4),
}


@dataclass(kw_only=True)
class ScreeningSimulator:
    """Weekly cases by brand and age, with the coverage that the screening method needs.

    `X` has ``brand``, ``age``, ``week``, ``coverage``, ``positivity``, its ``n_tests``, and
    ``days_since_onset``. `y` counts the vaccinated and the unvaccinated cases. The partly
    vaccinated are in neither, and are counted in `X` as ``partly_vaccinated_cases``. Brands share
    the unvaccinated, so fit several with ``by="brand"``.

    Parameters
    ----------
    ve : float or callable
        The peak VE, or a function from a frame of ``brand``, ``age`` and ``week`` to each row's VE.
    shape : {"constant", "linear", "wavy", "step"}
        How a numeric `ve` changes: not at all, falling to 0.4 of its peak, in two and a half waves
        down to 0.2 of it, or dropping to 0.4 of it half way.
    n_weeks, populations, brands, rollout
        The generated uptake: its length, each age group's size from young to old, the brands, and
        the weeks that most of a group takes to be vaccinated.
    late_brands : dict, optional
        For each brand that arrives late, the week of its first dose.
    uptake : DataFrame, optional
        An uptake table as `vekit.data.read_ecdc` returns it, in place of those five.
    lag : int
        The weeks that a dose takes to work.
    assumed_lag : int, optional
        The lag used for the column ``coverage``, if not the true one.
    waves : sequence of float
        When the epidemic peaks, as shares of the period.
    wave_width : float
        The standard deviation of a wave, as a share of the period.
    wave_shift : float
        How many weeks later the peaks come in each older age group.
    risk : float
        The weekly risk of the unvaccinated at a peak.
    trough : float
        The risk between waves, as a share of that.
    dispersion : float
        The variance of the counts as a multiple of their mean.
    noise_sd, noise_correlation : float
        Weekly noise in each stratum's log ratio, which does not shrink as cases grow: its standard
        deviation, and its correlation from one week to the next. The truth does not include it.
    other_illness : float
        The weekly share of people who are tested without the infection.
    test : AccuracyModel, optional
        Each study draws its true accuracy from the test's priors. None is a perfect test.
    extra_columns : dict, optional
        More columns for the test to read: for each name, a function of a NumPy generator and the
        number of rows.

    Examples
    --------
    >>> study = ScreeningSimulator(shape="wavy").generate(random_state=0)
    >>> study.truth.index.names, list(study.y)
    (FrozenList(['brand', 'age', 'week']), ['vaccinated', 'unvaccinated'])
    """

    ve: float | Callable[[pd.DataFrame], Any] = 0.7
    shape: str = "constant"
    n_weeks: int = 52
    populations: Mapping[str, float] = field(
        default_factory=lambda: {"18-39": 600_000, "40-64": 700_000, "65+": 400_000}
    )
    brands: Sequence[str] = ("A",)
    rollout: float = 18
    late_brands: Mapping[str, int] | None = None
    uptake: pd.DataFrame | None = None
    lag: int = 2
    assumed_lag: int | None = None
    waves: Sequence[float] = (0.3, 0.85)
    wave_width: float = 0.08
    wave_shift: float = 0.0
    risk: float = 0.005
    trough: float = 0.05
    dispersion: float = 1.0
    noise_sd: float = 0.0
    noise_correlation: float = 0.0
    other_illness: float = 0.005
    test: AccuracyModel | None = None
    extra_columns: ExtraColumns | None = None

    def generate(self, random_state: Any = None) -> Study:
        """Simulate one period of surveillance."""
        self._check()
        rng = np.random.default_rng(random_state)
        if self.uptake is None:
            late = self.late_brands or {}
            uptake = generated(self.populations, self.brands, self.n_weeks, self.rollout, late)
        else:
            uptake = supplied(self.uptake)
        index = pd.MultiIndex.from_product(
            [uptake.brands, uptake.ages, uptake.weeks], names=["brand", "age", "week"]
        )
        X = table(dict(index.to_frame(index=False)), self.extra_columns, rng)
        full, partly, never = uptake.people(self.lag)
        ve = self._true_ve(X, full.shape)
        risk = self._risk(uptake)

        ratio = (1 - ve) * self._noise(full.shape, rng)
        infected = self._groups(full * risk * ratio, never * risk, self.dispersion, rng)
        uninfected = self._groups(full * self.other_illness, never * self.other_illness, 1, rng)
        both = pd.concat([X, X], ignore_index=True)
        se, sp = true_accuracy(self.test, both, np.repeat([True, False], len(X)), rng)
        cases = (rng.binomial(infected, se) + rng.binomial(uninfected, 1 - sp)).reshape(2, -1)
        tested = (infected + uninfected).reshape(2, -1).sum(axis=0)

        assumed_full, _, assumed_never = uptake.people(
            self.lag if self.assumed_lag is None else self.assumed_lag
        )
        X["coverage"] = (assumed_full / np.maximum(assumed_full + assumed_never, 1)).ravel()
        X["positivity"] = cases.sum(axis=0) / np.maximum(tested, 1)
        X["partly_vaccinated_cases"] = rng.poisson(partly * risk * (1 - ve / 2)).ravel()
        X["n_tests"] = tested
        y = pd.DataFrame({"vaccinated": cases[0], "unvaccinated": cases[1]})
        kept = (X["coverage"].between(0, 1, "neither") & (cases.sum(axis=0) > 0)).to_numpy()
        X, y = X[kept].reset_index(drop=True), y[kept].reset_index(drop=True)
        if self.shape == "constant" and not callable(self.ve):
            return Study(X, y, float(self.ve))
        return Study(X, y, pd.Series(ve.ravel(), index, name="ve")[kept])

    def _true_ve(self, X: pd.DataFrame, shape: tuple[int, ...]) -> np.ndarray:
        if not callable(self.ve):
            check_ve(self.ve)
            return np.broadcast_to(
                self.ve * _SHAPES[self.shape](np.linspace(0, 1, shape[2])), shape
            )
        ve = np.broadcast_to(np.asarray(self.ve(X[["brand", "age", "week"]])), len(X))
        check_ve(ve)
        return ve.reshape(shape)

    def _noise(self, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray | float:
        """A multiple of the ratio, whose logarithm is a stationary autoregression."""
        if not self.noise_sd:
            return 1.0
        rho = self.noise_correlation
        noise = rng.normal(0, self.noise_sd, shape)
        for week in range(1, shape[2]):
            noise[..., week] = rho * noise[..., week - 1] + np.sqrt(1 - rho**2) * noise[..., week]
        return np.exp(noise)

    def _risk(self, uptake: Uptake) -> np.ndarray:
        """The weekly risk of the unvaccinated, with shape (ages, weeks)."""
        length = len(uptake.weeks)
        weeks = np.arange(length) - self.wave_shift * np.arange(len(uptake.ages))[:, None]
        distance = (weeks[:, :, None] / length - np.asarray(self.waves)) / self.wave_width
        return self.risk * (
            self.trough + (1 - self.trough) * np.exp(-(distance**2) / 2).sum(axis=2)
        )

    @staticmethod
    def _groups(
        vaccinated: np.ndarray, never: np.ndarray, dispersion: float, rng: np.random.Generator
    ) -> np.ndarray:
        """Counts with these means: every row's vaccinated, then every row's unvaccinated."""

        def draw(mean: np.ndarray) -> np.ndarray:
            extra = dispersion - 1
            return rng.poisson(rng.gamma(mean / extra, extra) if extra else mean)

        return np.stack(np.broadcast_arrays(draw(vaccinated), draw(never))).ravel()

    def _check(self) -> None:
        if self.shape not in _SHAPES:
            raise ValueError(f"shape must be one of {', '.join(_SHAPES)}; got {self.shape!r}.")
        if callable(self.ve) and self.shape != "constant":
            raise ValueError("A function given as ve has its own shape. Leave out shape.")
        check_size(self.n_weeks, "n_weeks")
        for name, lag in (("lag", self.lag), ("assumed_lag", self.assumed_lag or 0)):
            if not isinstance(lag, Integral) or lag < 0:
                raise ValueError(f"{name} must be a whole number of weeks, 0 or more; got {lag!r}.")
        check_proportion(self.risk, "risk")
        check_proportion(self.trough, "trough")
        check_proportion(self.other_illness, "other_illness")
        check_at_least(self.dispersion, "dispersion", 1)
        check_at_least(self.wave_width, "wave_width", 0.001)
        check_at_least(self.rollout, "rollout", 1)
        check_at_least(self.noise_sd, "noise_sd", 0)
        check_proportion(self.noise_correlation, "noise_correlation")
        if self.noise_correlation and not self.noise_sd:
            raise ValueError("noise_correlation has no effect without noise_sd. Give that too.")
        for brand, week in (self.late_brands or {}).items():
            if self.uptake is not None or brand not in self.brands:
                raise ValueError(f"late_brands names {brand!r}, which is not a generated brand.")
            check_size(week, "A late brand's first week")
