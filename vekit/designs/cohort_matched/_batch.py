"""Likelihoods of sets, with their penalties and priors, as problems for Newton's method."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
from scipy import linalg, special

from vekit.designs.cohort_matched._likelihood import SetLikelihood
from vekit.numerics.matrix._bordered import NO_FACTOR, Bordered
from vekit.numerics.matrix._products import Matrix, Written

_NO_PRIOR = np.empty((2, 0))
_OVERHEAD = 2000  # what an evaluation costs besides its numbers, counted as so many more


@dataclass(frozen=True)
class SetBatch:
    """There is one of the `likelihoods`, and one `penalty`, for each problem or for all.

    The first coefficients are log ratios, and ``ratio / (1 + ratio)`` has a Beta prior with these
    `shapes`, where they are not zero. The `design` only measures steps: it has the distinct rows of
    the effects, and a row for each covariate.
    """

    likelihoods: Sequence[SetLikelihood]
    design: Matrix
    penalty: Bordered
    shapes: np.ndarray

    concave: ClassVar[bool] = False
    bounded: ClassVar[bool] = False

    @classmethod
    def of(cls, likelihood: SetLikelihood, penalty: np.ndarray) -> Self:
        members = likelihood.members
        rows = np.vstack([np.zeros(members.n_effects), members.effects])
        rows = linalg.block_diag(rows, np.eye(members.covariates.shape[1]))
        design = Matrix(Written(rows[None]), np.empty((1, 0), np.int32), NO_FACTOR)
        return cls([likelihood], design, _bordered(penalty[None]), _NO_PRIOR)

    @property
    def n_cells(self) -> int:
        return self.likelihoods[0].members.size + _OVERHEAD

    @property
    def first_barrier(self) -> float:
        """With false positives the likelihood is flat far out, and a fit needs holding back."""
        return 0.01 * any(each.false is not None for each in self.likelihoods)

    @property
    def totals(self) -> tuple[np.ndarray, np.ndarray]:
        return (np.array([self.likelihoods[0].events]),) * 2

    @property
    def magnitude(self) -> np.ndarray:
        return 100 * self.totals[0]

    @property
    def people(self) -> np.ndarray:
        return np.ones_like(self.design.times(self.start()))

    def saturated(self) -> np.ndarray:
        return np.zeros(1)

    def start(self) -> np.ndarray:
        return np.zeros((len(self.likelihoods), self.design.n_columns))

    def feasible(self, coef: np.ndarray) -> np.ndarray:
        return coef

    def predictor(self, coef: np.ndarray) -> np.ndarray:
        return self.design.times(coef)

    def with_ridge(self, ridge: np.ndarray) -> Self:
        return replace(self, penalty=self.penalty.plus_ridge(ridge))

    def take(self, problems: np.ndarray) -> Self:
        each, penalty = self.likelihoods, self.penalty
        return replace(
            self,
            likelihoods=each
            if len(each) == 1
            else [each[at] for at in np.arange(len(each))[problems]],
            penalty=penalty if len(penalty) == 1 else penalty[problems],
        )

    def at(self, coef: np.ndarray, eta: np.ndarray) -> "SetPoint":
        return SetPoint(self, coef, eta)

    def quadratic(self, coef: np.ndarray) -> tuple[np.ndarray, Bordered, None]:
        each = self.at(coef, coef).evaluations
        values, vectors = np.linalg.eigh(np.array([one.information for one in each]))
        information = vectors * values.clip(0)[:, None, :] @ vectors.swapaxes(1, 2)
        return np.array([one.gradient for one in each]), _bordered(information), None


class SetPoint:
    """The barrier is a ridge, which keeps a ratio finite where a group has no true cases."""

    def __init__(self, batch: SetBatch, coef: np.ndarray, eta: np.ndarray) -> None:
        self._batch, self.coef, self.eta = batch, coef, eta
        each = batch.likelihoods
        self.evaluations = [each[at % len(each)].at(row) for at, row in enumerate(coef)]
        self._ratios, self._pull = coef[:, : batch.shapes.shape[1]], batch.penalty.times(coef)
        prior = special.log_expit([self._ratios, -self._ratios]) * batch.shapes[:, None]
        values = np.array([one.value for one in self.evaluations])
        self.log_likelihood = values + prior.sum(axis=(0, 2)) - (self._pull * coef).sum(axis=1) / 2
        self.barrier = -(coef**2).sum(axis=1) / 2

    @cached_property
    def gradient(self) -> np.ndarray:
        found, (a, b) = np.array([one.gradient for one in self.evaluations]), self._batch.shapes
        found[:, : len(a)] += a - (a + b) * special.expit(self._ratios)
        return found - self._pull

    def derivatives(self, strength: np.ndarray) -> tuple[np.ndarray, Bordered]:
        ridge, shapes = strength + np.zeros(self.coef.shape), self._batch.shapes
        spread = special.expit(self._ratios) * special.expit(-self._ratios)
        ridge[:, : shapes.shape[1]] += shapes.sum(axis=0) * spread
        information = np.array([one.information for one in self.evaluations])
        information += self._batch.penalty.border + ridge[:, None] * np.eye(ridge.shape[1])
        return self.gradient - strength * self.coef, _bordered(information)


def _bordered(matrices: np.ndarray) -> Bordered:
    return Bordered.unlinked(matrices, np.empty((len(matrices), 0)), NO_FACTOR)
