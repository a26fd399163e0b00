"""Test-negative studies in which a confounder is missing at random, imputed and then pooled."""

from dataclasses import dataclass
from types import SimpleNamespace

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer

from tests.calibration.robust import TESTS
from vekit import TestNegativeVE, pool
from vekit.simulate import Study, TestNegativeSimulator


@dataclass
class MissingAge:
    """The age group, as 0, 1 or 2, is missing for 40% of the positive and 20% of the negative."""

    test: object = None

    def generate(self, random_state=None):
        rng = np.random.default_rng(random_state)
        simulator = TestNegativeSimulator(
            n_people=1000, prevalence=0.3, confounding=1.0, test=self.test
        )
        study = simulator.generate(rng)
        missing = rng.random(len(study.X)) < np.where(study.y, 0.4, 0.2)
        age = study.X["age_group"].cat.codes.mask(missing)
        return Study(study.X.assign(age=age), study.y, study.truth)


class Imputed(BaseEstimator):
    """What `round_trip` needs of an estimator. Imputed ages are rounded, for speed."""

    def __init__(self, test=None, copies=5):
        self.test = test
        self.copies = copies

    def fit(self, X, y):
        columns = np.column_stack([X["age"], X["vaccinated"], y]).astype(float)
        fits = []
        for seed in np.random.default_rng(int(np.nansum(columns))).integers(
            2**32, size=self.copies
        ):
            imputer = IterativeImputer(
                sample_posterior=True, max_iter=1, skip_complete=True, random_state=seed
            )
            copy = X.assign(age=imputer.fit_transform(columns)[:, 0].round(1))
            fits.append(TestNegativeVE(test=self.test, covariates="age").fit(copy, y))
        self.pooled_ = pool(fits, "rubin")
        return self

    def summary(self, alpha):
        return SimpleNamespace(to_frame=lambda: self.pooled_.summary().to_frame().loc[["Pooled"]])


def rows():
    for name, test in TESTS.items():
        labels = {"design": "five imputations of a confounder", "test": name}
        yield labels, Imputed(test), MissingAge(test), 200
