"""Variation beyond the binomial: a dispersion, or clusters."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from vekit.data._cells import factorize
from vekit.data._labels import Strata
from vekit.diagnostics._priors import is_number
from vekit.estimators._notes import Notes
from vekit.estimators._rows import Cells
from vekit.inference._frequentist import UNBOUNDED
from vekit.inference._likelihood import Fit, pearson_residuals, robust_covariance
from vekit.inference._model import Model, row_products
from vekit.inference._result import Targets

_FEW_CLUSTERS = 30


def check_dispersion(dispersion: object) -> None:
    if is_number(dispersion):
        valid = 0 < dispersion < np.inf  # type: ignore[operator]
    else:
        valid = isinstance(dispersion, str) and dispersion in ("estimate", "by")
    if not valid:
        raise ValueError(
            f"dispersion must be a positive number, 'estimate' or 'by'; got {dispersion!r}."
        )


@dataclass
class Variance:
    """The user's settings, and after `estimate` the dispersion of each stratum."""

    dispersion: float | str
    cluster: Hashable | None

    @property
    def matters(self) -> bool:
        return self.dispersion != 1 or self.cluster is not None

    def estimate(self, model: Model, fit: Fit, cells: Cells, strata: Strata, notes: Notes) -> None:
        self.fit = fit
        squares = pearson_residuals(cells.events, cells.trials, fit.mean) ** 2
        rank = model.n_columns - np.einsum("bii->b", model.penalty).round()
        freedom = model.total((cells.trials > 0).astype(float)) - rank
        self.by_stratum = resolve_dispersion(
            self.dispersion, model.total(squares), freedom, strata, notes
        )
        if self.cluster is not None:
            self._cluster(model, cells, strata, notes)
        elif self.dispersion == 1:
            check_overdispersion(cells, fit.mean, freedom.sum(), notes)

    def reported(self, strata: Strata) -> float | pd.Series:
        if self.dispersion == "by" and strata.columns:
            return pd.Series(self.by_stratum, strata.index, name="dispersion")
        return float(self.by_stratum[0] if isinstance(self.dispersion, str) else self.dispersion)

    def covariance(self) -> np.ndarray:
        if self.cluster is not None:
            return self._robust
        return self.fit.covariance * self.by_stratum[:, None, None]

    def inflation(self, targets: Targets, notes: Notes) -> np.ndarray:
        """What to divide each stratum's counts by, for a posterior."""
        if self.cluster is None:
            return self.by_stratum
        plain, robust = (
            row_products(targets.contrast, targets.stratum, covariance)
            for covariance in (self.fit.covariance, self._robust)
        )
        effect = np.ones(len(self.by_stratum))
        usable = (plain < UNBOUNDED) & (plain > 0)
        np.maximum.at(effect, targets.stratum[usable], robust[usable] / plain[usable])
        notes.remarks.append(
            "The posterior allows for clusters approximately: the counts are divided by the "
            f"design effect of VE, {_span(effect)}."
        )
        return effect

    def _cluster(self, model: Model, cells: Cells, strata: Strata, notes: Notes) -> None:
        if self.dispersion != 1:
            raise ValueError(
                f"cluster already allows for extra variation, so dispersion={self.dispersion!r} "
                "would count it twice. Use one of them."
            )
        codes, labels = factorize(cells.frame[self.cluster])
        self._robust, counts = robust_covariance(model, self.fit, codes)
        occupied = model.total(cells.trials) > 0
        if (single := occupied & (counts < 2)).any():
            raise ValueError(
                f"cluster={self.cluster!r} has only one cluster{strata.where(single)}, from which "
                "no variance can be estimated. Cluster on smaller units, or drop the argument."
            )
        notes.facts["Clusters"] = f"{len(labels):,} of {self.cluster!r}"
        if (few := occupied & (counts < _FEW_CLUSTERS)).any():
            notes.warn(
                f"There are fewer than {_FEW_CLUSTERS} clusters{strata.where(few)}, so the "
                f"cluster-robust interval may be too narrow. Consider {self.cluster!r} as a "
                "covariate instead."
            )


def resolve_dispersion(
    setting: float | str, squares: np.ndarray, freedom: np.ndarray, strata: Strata, notes: Notes
) -> np.ndarray:
    """Each stratum's dispersion, from its sum of squared residuals and their degrees of freedom."""
    if not isinstance(setting, str):
        if setting != 1:
            notes.facts["Dispersion"] = f"{setting:g}, fixed"
        return np.full(len(squares), float(setting))
    if freedom.sum() < 0.5 or squares.sum() < 1e-6 * freedom.sum():
        notes.warn(
            "The dispersion cannot be estimated, because the model fits every cell exactly. It is "
            "taken as 1; pass dispersion=1 to say so, or give finer cells."
        )
        return np.ones(len(squares))
    values = np.full(len(squares), squares.sum() / freedom.sum())
    if setting == "by":
        own = (freedom >= 0.5) & (squares > 1e-6 * freedom)
        values[own] = squares[own] / freedom[own]
        if not own.all():
            notes.warn(
                f"The dispersion cannot be estimated{strata.where(~own)}, where the model fits "
                "every cell exactly. The estimate from all strata is used there."
            )
    how = "for each stratum" if setting == "by" else f"on {freedom.sum():,.0f} degrees of freedom"
    notes.facts["Dispersion"] = f"{_span(values)}, estimated {how}"
    return values


def check_overdispersion(cells: Cells, mean: np.ndarray, freedom: float, notes: Notes) -> None:
    # Pearson's statistic is chi-squared only in cells that expect some of each outcome.
    ample = cells.trials * mean * (1 - mean) >= 1
    freedom *= ample.mean()
    if freedom < 1:
        return
    total = (pearson_residuals(cells.events, cells.trials, mean)[ample] ** 2).sum()
    if total > 1.5 * freedom and special.chdtrc(freedom, total) < 0.001:
        notes.warn(
            f"The counts vary more than binomial ones (Pearson dispersion {total / freedom:.1f} on "
            "the model's cells), so the intervals may be too narrow. Add the covariates that "
            "explain it, use by if VE itself differs, or where offered pass dispersion='estimate'."
        )


def _span(values: np.ndarray) -> str:
    low, high = f"{values.min():.4g}", f"{values.max():.4g}"
    return low if low == high else f"{low} to {high}"
