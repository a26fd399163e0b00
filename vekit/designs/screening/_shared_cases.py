"""The covariance of two strata that count the same unvaccinated cases, as brands do.

Row i has v_i vaccinated and u_i unvaccinated cases, the probability p_i that a case is vaccinated,
and the covariates x_i. A log ratio c'b is to first order the sum over its rows of

    h_i (v_i (1 - p_i) - u_i p_i),    h_i = c' V x_i p_i' / (p_i (1 - p_i)),

where p_i' is the slope of p_i in the log ratio, and V the covariance of b at a dispersion of 1. The
counts are taken as Poisson. By the delta method, two log ratios then have the covariance

    sum over the shared rows of (h_i p_i) (k_i q_i) u_i,

with k_i and q_i the other stratum's h_i and p_i. At a constant coverage, the unvaccinated cancel.

Variation beyond Poisson's is not taken as shared, and a dispersion below 1 scales the covariance.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from vekit._findings import held_warnings
from vekit.designs.screening._coverage import VaccinatedCase
from vekit.numerics._result import Targets
from vekit.regression.binomial._family import BinomialInference
from vekit.results._fitted import Fitted
from vekit.results._footprint import shared_rows
from vekit.study._sample import Sample

_MOST_ROWS = 50_000


@dataclass(frozen=True)
class SharedCases:
    """A table of counts in the order of time: the columns `X` that the fit read, and `counts`.

    `counts` is (2, rows), `dispersion` (strata,), and `covariance` (strata, compared, compared), or
    None for a posterior that needed no maximum.
    """

    X: pd.DataFrame
    counts: np.ndarray
    observer: VaccinatedCase
    covariance: np.ndarray | None
    dispersion: np.ndarray

    @classmethod
    def of(
        cls,
        sample: Sample,
        inference: BinomialInference,
        observer: VaccinatedCase,
        time: Hashable | None,
    ) -> Self | None:
        """None unless the fit has strata, and a table of counts that is small enough to keep."""
        study, fit = inference.model.study, inference.fit
        if len(study.strata) < 2 or len(sample.X) > _MOST_ROWS:
            return None
        if (counts := sample.counts()) is None:
            return None
        rows = np.flatnonzero(np.isfinite(counts).all(axis=0))
        if time in sample.X.columns:
            order, _ = pd.factorize(sample.X[time].iloc[rows], sort=True)
            rows = rows[np.argsort(order, kind="stable")]
        read = study.coding.reader.with_test(study.roles.for_outcome())
        # A test may read any column.
        X = sample.X if study.has_test else sample.X.loc[:, sample.X.columns.isin(list(read))]
        dispersion = np.broadcast_to(
            1 if fit is None else fit.variation.dispersion, len(study.strata)
        )
        covariance = None if fit is None else fit.maximum.covariance
        return cls(X.iloc[rows], np.array(counts)[:, rows], observer, covariance, dispersion)

    def between(self, fitted: Fitted, both: Targets) -> np.ndarray | None:
        """The covariance matrix, (2, 2), that their counts give two strata's log ratios."""
        first, second = (self._stratum(fitted, both[k : k + 1]) for k in range(2))
        if np.array_equal(first.counts, second.counts):  # as expected counts would be
            return None
        unvaccinated = first.counts[1]
        ours, theirs = shared_rows(unvaccinated, second.counts[1], unvaccinated)
        if not len(ours):
            return None
        covariance = (first.influence[1, ours] * second.influence[1, theirs]) @ unvaccinated[ours]
        variances = [(each.influence**2 * each.counts).sum() for each in (first, second)]
        return np.array([[variances[0], covariance], [covariance, variances[1]]])

    def _stratum(self, fitted: Fitted, target: Targets) -> "_StratumRows":
        stratum = target.stratum[0]
        with held_warnings():  # the fit has given them
            rows, place, _ = fitted.coding.to_predict(self.X, for_ve=False)
        own = np.flatnonzero(np.append(rows.stratum, -1)[place] == stratum)
        counts, rows = self.counts[:, own], rows.take(place[own])
        p, x = fitted.probability(rows), fitted.predictor.targets(rows).contrast
        centre = np.full((1, self.observer.test.n_parameters), 0.5)
        seen = self.observer.observe(centre, rows.table.frame(), counts.sum(axis=0))
        true_share = ((p - seen.floor[0]) / seen.span[0]).clip(0, 1)
        slope = seen.span[0] * true_share * (1 - true_share)
        used = (p > 0) & (p < 1) & np.isfinite(x).all(axis=1)
        p, slope = np.where(used, p, 0.5), np.where(used, slope, 0)
        x = np.where(used[:, None], x, 0)
        gain = slope / (p * (1 - p))
        if self.covariance is None:
            covariance = np.linalg.pinv(x.T * (counts.sum(axis=0) * slope * gain) @ x)
        else:
            covariance = self.covariance[stratum]
        h = x @ covariance @ target.contrast[0] * gain * np.sqrt(min(self.dispersion[stratum], 1))
        return _StratumRows(counts, h * np.array([1 - p, -p]))


@dataclass(frozen=True)
class _StratumRows:
    """One stratum's `counts`, and the `influence` of one more case in each. Both are (2, rows)."""

    counts: np.ndarray
    influence: np.ndarray
