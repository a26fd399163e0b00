"""A worked example of adding a likelihood: Poisson regression, with Wald and profile intervals.

A cell with y events in the time t has the mean mu = t exp(eta), and adds y eta - mu.
"""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from vekit._base import RegressionVE
from vekit.numerics._maximum import StratumLikelihood, StratumMaxima
from vekit.numerics.matrix._aliasing import redundant_columns
from vekit.numerics.matrix._bordered import NO_FACTOR, Bordered
from vekit.numerics.matrix._products import BatchMatrix
from vekit.regression._checks import check_inference
from vekit.regression._choice import Method
from vekit.regression._coefficients import WaldCoefficients
from vekit.regression._driver import Family, Fit, RegressionModel, infer
from vekit.regression._observation import TestResult, observed_cells
from vekit.regression._variance import VarianceEstimate, VarianceOptions
from vekit.regression.terms._terms import Groups, Terms, learn_columns
from vekit.results._description import Wording
from vekit.results._fitted import conclude
from vekit.study._roles import group_roles
from vekit.study._study import read_study

PINNED = 1e14  # a penalty that holds an aliased coefficient at zero


@dataclass(frozen=True)
class PoissonLikelihood(StratumLikelihood):
    """One stratum, as a batch of one problem. `events` and `time` have the shape (1, cells)."""

    design: BatchMatrix
    penalty: Bordered
    events: np.ndarray
    time: np.ndarray

    @property
    def n_cells(self):
        return self.events.shape[1]

    @property
    def totals(self):
        return self.events.sum(axis=1), self.events.sum(axis=1)

    def start(self):
        return np.zeros((1, self.design.n_columns))

    def at(self, coef, eta):
        return PoissonPoint(self, coef, eta)

    def take(self, problems):
        return self

    def quadratic(self, coef):
        mean = self.time * np.exp(self.predictor(coef))
        return self.design.transposed_times(self.events - mean), self.design.gram(mean), mean

    def with_dispersion(self, dispersion):
        events, time = self.events / dispersion, self.time / dispersion
        penalty = self.penalty.divided(np.array([dispersion]))
        return replace(self, events=events, time=time, penalty=penalty)


class PoissonPoint:
    """The value and derivatives at some coefficients. The barrier is a ridge."""

    def __init__(self, likelihood, coef, eta):
        self.likelihood, self.coef, self.eta = likelihood, coef, eta
        self.mean = likelihood.time * np.exp(eta)
        self.pull = likelihood.penalty.times(coef)
        value = (likelihood.events * eta - self.mean).sum(axis=1)
        self.log_likelihood = value - (self.pull * coef).sum(axis=1) / 2
        self.barrier = -(coef**2).sum(axis=1) / 2

    def derivatives(self, strength):
        design = self.likelihood.design
        score = design.transposed_times(self.likelihood.events - self.mean)
        information = design.gram(self.mean) + self.likelihood.penalty
        ridge = np.broadcast_to(strength, self.coef.shape)
        return score - self.pull - strength * self.coef, information.plus_ridge(ridge)


@dataclass(frozen=True, kw_only=True)
class PoissonModel(RegressionModel):
    likelihoods: list


def poisson_model(study):
    cells = study.cells
    columns, matrix = learn_columns(study, Terms(Groups(study.coding.n_levels)))
    strata = list(pairwise(np.searchsorted(cells.stratum, range(len(study.strata) + 1))))
    designs = [matrix.indexed(start, stop) for start, stop in strata]
    events, time = (
        [each[None, slice(*at)] for at in strata] for each in (cells.events, cells.time)
    )
    squares = np.vstack([d.gram(1.0 * (t > 0)).border for d, t in zip(designs, time, strict=True)])
    aliasing, redundant = redundant_columns(squares, squares)
    penalties = [Bordered.ridge(PINNED * each[None], NO_FACTOR) for each in redundant]
    return PoissonModel(
        study=study,
        columns=columns,
        observed=observed_cells(cells, TestResult(study.test)),
        aliasing=aliasing,
        targets=columns.targets(study.reported, aliasing),
        unknowns=np.empty((1, 0)),
        likelihoods=list(map(PoissonLikelihood, designs, penalties, events, time)),
    )


class PoissonFit(Fit):
    def coefficients(self, functions):
        covariance = self.maximum.all_covariance * self.variation.dispersion[:, None, None]
        df = self.variation.df
        return WaldCoefficients.from_covariance(functions, self.maximum, covariance, df, df)

    def uncorrected(self):
        return self.maximum


def fit_poisson(model, variance):
    maximum = StratumMaxima.of(model.likelihoods, model.columns.n_compared)
    variation = VarianceEstimate.fixed(variance, maximum.covariance)
    return PoissonFit(model=model, maximum=maximum, smoothing=None, variation=variation)


class PoissonVE(RegressionVE):
    """`y` has each row's events and its people without one, and `X` has their ``time``."""

    def __init__(self, *, covariates=None, by=None, method="profile", dispersion=1, random_state=0):
        self.covariates = covariates
        self.by = by
        self.method = method
        self.dispersion = dispersion
        self.random_state = random_state

    def _fit(self, sample, rng):
        columns = {"covariates": self.covariates, "person_time": "time", "by_row": False}
        study = read_study(sample, group_roles("vaccinated", None, self.by, **columns), None)
        method, variance = Method(self.method, False, None), VarianceOptions(self.dispersion)
        inference = infer(Family(fit_poisson), poisson_model(study), variance, method, rng)
        wording = Wording("Vaccine effectiveness", "rate ratio")
        return conclude(study, inference, check_inference(inference), wording, rng)
