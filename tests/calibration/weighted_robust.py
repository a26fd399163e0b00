"""Samples of the confounded test-negative studies, weighted by 1 / (the chance of being drawn)."""

from dataclasses import dataclass

import numpy as np

from tests.calibration.robust import FORMULA, TESTS, Confounded
from vekit import DoublyRobustVE
from vekit.simulate import Study

REPLICATES = 200


@dataclass
class Surveyed:
    """The young are drawn most, and VE falls with age, so that the unweighted VE is too high."""

    test: object = None
    size: int = 3000

    def generate(self, random_state=None):
        rng = np.random.default_rng(random_state)
        study = Confounded(self.test, self.size, modified=True).generate(rng)
        chance = np.exp((20 - study.X["age"]) / 35) * np.where(study.X["vaccinated"], 0.7, 1)
        drawn = rng.random(self.size) < chance
        return Study(study.X.assign(weight=1 / chance)[drawn], study.y[drawn], study.truth)


@dataclass
class SampledControls:
    """Every case, and one control for each two of them."""

    test: object = None
    size: int = 2400

    def generate(self, random_state=None):
        rng = np.random.default_rng(random_state)
        study = Confounded(self.test, self.size).generate(rng)
        cases, negatives = np.flatnonzero(study.y), np.flatnonzero(study.y == 0)
        controls = rng.choice(negatives, len(cases) // 2, replace=False)
        X = study.X.assign(weight=np.where(study.y, 1, len(negatives) / len(controls)))
        drawn = np.append(cases, controls)
        return Study(X.iloc[drawn], study.y.iloc[drawn], study.truth)


def rows():
    for name, test in TESTS.items():
        model = DoublyRobustVE(test=test, covariates=FORMULA, weights="weight")
        designs = {"sampled controls": SampledControls(test)}
        if name != "uncertain":  # whose fits are the slowest
            designs = {"survey weights, where VE falls with age": Surveyed(test)} | designs
        for design, simulator in designs.items():
            yield {"design": design, "test": name}, model, simulator, REPLICATES
