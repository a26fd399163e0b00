"""Newton's method for a batch of problems, up to and along the edges.

A maximum often lies on an edge: a group with no true cases, or a risk of one under the log link.
One device handles them all: a logarithmic barrier, which keeps each risk inside (0, 1) and shrinks
to nothing as the search closes in. Steps are damped by a backtracking line search (Boyd and
Vandenberghe 2004, Convex Optimization). Any likelihood that answers
`Objective` can be maximised.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np

from vekit import _progress
from vekit.numerics.matrix._bordered import Bordered
from vekit.numerics.matrix._products import BatchMatrix

# Small enough to move no printed digit, and large enough to keep an edge's information finite.
FINAL_BARRIER = 1e-10
# With false positives the likelihood is flat far out, and a longer step can strand a fit there.
LONGEST_STEP = 4.0
_BARRIER_CUT = 100  # a deeper cut means fewer stages, each further from its optimum
_MAX_ITERATIONS = 200
_BACKTRACKS, _BACKTRACK_CUT = 30, 3
_SUFFICIENT_GAIN = 0.1  # Armijo's share of the gain that a step promises
# Four steps running that are cut below a tenth are wedged against a bound, and get a firmer push.
_WEDGED_STEP, _WEDGED_RUN, _WEDGED_PUSH = 0.1, 4, 30
# The largest error in a log-likelihood that is predicted, to save evaluating it.
_PREDICTION_ERROR = 1e-5
# In logistic regression, a whole step that changes no predictor by more than this gains enough,
# and needs no line search (Bach 2010, Electronic Journal of Statistics 4, 384-414).
_SURE_STEP = 1.5
_LAST_STEP = 1e-3  # one this short leaves half its square, which is beyond what is printed


class Point(Protocol):
    """An objective at one value of the coefficients, whose linear predictor is `eta`."""

    coef: np.ndarray
    eta: np.ndarray

    @property
    def log_likelihood(self) -> np.ndarray:
        """With any penalty. Steps that are sure to go uphill do not ask for it."""

    @property
    def barrier(self) -> np.ndarray: ...

    def derivatives(self, strength: np.ndarray) -> tuple[np.ndarray, Bordered]:
        """The gradient and information, with the barrier at this strength."""


class Objective(Protocol):
    """Penalised likelihoods, one for each problem of a batch."""

    @property
    def design(self) -> BatchMatrix: ...

    @property
    def concave(self) -> bool:
        """Whether the third derivative is bounded by the second, as in logistic regression."""

    @property
    def bounded(self) -> bool:
        """Whether the predictor must stay below zero."""

    @property
    def magnitude(self) -> np.ndarray:
        """About how large each log-likelihood is."""

    def predictor(self, coef: np.ndarray) -> np.ndarray: ...

    def at(self, coef: np.ndarray, eta: np.ndarray) -> Point: ...

    def take(self, problems: np.ndarray) -> Self: ...


class PenalisedLikelihood(ABC):
    """A batch of log-likelihoods, each minus ``coef @ penalty @ coef / 2``.

    This is all that Newton's method, smoothing, profiles and posteriors ask of a likelihood. A
    subclass is a frozen dataclass with a `design` and a `penalty`, and supplies the six abstract
    members. Coefficients have the shape (problems, columns), and predictors (problems, rows).
    """

    design: BatchMatrix
    penalty: Bordered

    @property
    @abstractmethod
    def n_cells(self) -> int:
        """About how many numbers one evaluation of a problem takes."""

    @property
    @abstractmethod
    def totals(self) -> tuple[np.ndarray, np.ndarray]:
        """Each problem's events and non-events, which set the scale of its information."""

    @abstractmethod
    def start(self) -> np.ndarray:
        """Starting values of the coefficients."""

    @abstractmethod
    def at(self, coef: np.ndarray, eta: np.ndarray) -> Point:
        """The value and derivatives at these coefficients, whose linear predictor is `eta`."""

    @abstractmethod
    def take(self, problems: np.ndarray) -> Self:
        """Some of the problems, by position or by a mask."""

    @abstractmethod
    def quadratic(self, coef: np.ndarray) -> tuple[np.ndarray, Bordered, np.ndarray | None]:
        """The gradient and a positive semi-definite information, both without the penalty.

        Last, if it is known, comes the derivative of each row's information by its predictor.
        """

    # The members below have defaults. Those without a docstring are described by `Objective`.

    @property
    def concave(self) -> bool:
        return False

    @property
    def bounded(self) -> bool:
        return False

    @property
    def magnitude(self) -> np.ndarray:
        return 100 * self.totals[0]

    @property
    def has_false_positives(self) -> bool:
        """If so, the likelihood is flat far from its maximum."""
        return False

    @property
    def first_barrier(self) -> float:
        """The barrier's strength at the start of a search, which keeps it off a flat region."""
        return 0.01 * self.has_false_positives

    @property
    def people(self) -> np.ndarray:
        """The weight of each row of the design, with shape (problems, rows)."""
        return np.ones_like(self.design.times(self.start()))

    def saturated(self) -> np.ndarray:
        """The log-likelihood from which a deviance is measured."""
        return np.zeros(1)

    def predictor(self, coef: np.ndarray) -> np.ndarray:
        return self.design.times(coef)

    def feasible(self, coef: np.ndarray) -> np.ndarray:
        """The coefficients, moved inside any bound on the predictor."""
        return coef

    def value_and_gradient(self, coef: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With the penalty. A subclass can save the cost of the information."""
        point = self.at(coef, self.predictor(coef))
        return point.log_likelihood, point.derivatives(np.zeros((1, 1)))[0]

    def with_ridge(self, ridge: np.ndarray) -> Self:
        """With a further diagonal penalty: (problems, columns)."""
        return replace(self, penalty=self.penalty.plus_ridge(ridge))  # type: ignore[type-var]


@dataclass(frozen=True)
class Constraint:
    """A constraint that holds each problem's contrast where it starts. A subclass may be curved."""

    contrast: np.ndarray

    def take(self, problems: np.ndarray) -> "Constraint":
        return Constraint(self.contrast[problems])

    def normal(self, coef: np.ndarray) -> np.ndarray:
        return self.contrast

    def restore(self, coef: np.ndarray) -> np.ndarray:
        """Back onto the constraint, after a step along its tangent."""
        return coef

    def bend(self, hessian: Bordered, coef: np.ndarray, gradient: np.ndarray) -> Bordered:
        """The information, with what the constraint's curvature adds to it."""
        return hessian


@dataclass(frozen=True)
class Optimum:
    """`gradient` is the penalised likelihood's: zero but for the direction held."""

    coef: np.ndarray
    log_likelihood: np.ndarray
    gradient: np.ndarray
    converged: np.ndarray


def maximise(
    objective: Objective,
    start: np.ndarray,
    barrier: float,
    final_barrier: float = FINAL_BARRIER,
    held: Constraint | None = None,
    tolerance: float = 1e-9,
) -> Optimum:
    """Maximise each problem, until a step promises less than `tolerance`."""
    size = len(start)
    best = Optimum(start.copy(), np.empty(size), np.empty(start.shape), np.zeros(size, bool))
    active, wedged = np.arange(size), np.zeros(size, int)
    strength = np.full((size, 1), max(barrier, final_barrier))
    point = objective.at(start, objective.predictor(start))
    for iteration in range(_MAX_ITERATIONS):
        _progress.step()
        step = _Step(objective, point, strength, held)
        # Rounding in the gradient grows with the counts, and sets the gain that can be resolved.
        rounding, final = 1e-15 * objective.magnitude, strength[:, 0] <= final_barrier
        allowed = np.where(step.largest < _LAST_STEP, np.inf, tolerance).clip(0, _PREDICTION_ERROR)
        predictable = final & (step.error < allowed + rounding)
        done = predictable | (final & (step.gain < tolerance + rounding))
        if not (finished := predictable.all()):
            point, length = step.search()
        leaving = done | (iteration == _MAX_ITERATIONS - 1)
        if leaving.any():
            coef, value = step.predicted() if finished else (point.coef, point.log_likelihood)
            at = active[leaving]
            best.coef[at], best.log_likelihood[at] = coef[leaving], value[leaving]
            best.gradient[at], best.converged[at] = step.gradient_after()[leaving], done[leaving]
            if leaving.all():
                break
        centred = step.gain[:, None] < np.maximum(strength, tolerance + rounding[:, None])
        strength = np.where(centred, np.maximum(strength / _BARRIER_CUT, final_barrier), strength)
        del step  # it holds arrays as long as the cells
        if objective.bounded:
            wedged = np.where(length < _WEDGED_STEP, wedged + 1, 0)
            pushed = (wedged % _WEDGED_RUN == _WEDGED_RUN - 1)[:, None]
            strength = np.where(pushed, np.minimum(_WEDGED_PUSH * strength, 1), strength)
        if leaving.any():
            keep = ~leaving
            active, strength, wedged = active[keep], strength[keep], wedged[keep]
            objective, held = objective.take(keep), held and held.take(keep)
            point = objective.at(point.coef[keep], point.eta[keep])
    return best


class _Step:
    """Newton's step from a point. Its `gain` is twice what the quadratic model promises."""

    def __init__(
        self, objective: Objective, point: Point, strength: np.ndarray, held: Constraint | None
    ) -> None:
        self._objective, self._held, self._strength = objective, held, strength[:, 0]
        self._point, self._coef, self._eta = point, point.coef, point.eta
        self._gradient, self._hessian = point.derivatives(strength)
        normal = None
        if held is not None:
            normal = held.normal(point.coef)
            self._hessian = held.bend(self._hessian, point.coef, self._gradient)
        self._move = self._hessian.solve(self._gradient, normal, LONGEST_STEP)
        self.gain = (self._gradient * self._move).sum(axis=1)
        self._change = objective.design.times(self._move)
        self.largest = np.maximum(self._change.max(axis=1), -self._change.min(axis=1))

    @property
    def error(self) -> np.ndarray:
        """A bound on the quadratic model's error, by the same lemma as `_SURE_STEP`."""
        if not self._objective.concave:
            return np.full(len(self.gain), np.inf)
        return np.where(self.largest < _SURE_STEP, self.gain * self.largest / 3, np.inf)

    def predicted(self) -> tuple[np.ndarray, np.ndarray]:
        return self._coef + self._move, self._point.log_likelihood + self.gain / 2

    def gradient_after(self) -> np.ndarray:
        return self._gradient - self._hessian.times(self._move)

    def search(self) -> tuple[Point, np.ndarray]:
        """Move as far as is safe and uphill, and say what share of the step that was."""
        objective, length = self._objective, self._safe_length()
        whole = self._coef + self._move
        unbent = self._held is None or self._held.restore(whole) is whole
        if unbent and objective.concave and self.largest.max() < _SURE_STEP:
            return objective.at(whole, self._eta + self._change), length
        here = self._merit(self._point)
        floor = here - 1e-13 * np.abs(here) - 1e-13  # a loss within rounding is none
        for _ in range(_BACKTRACKS):
            straight = self._coef + length[:, None] * self._move
            coef = straight if self._held is None else self._held.restore(straight)
            if coef is straight:
                there = objective.at(coef, self._eta + length[:, None] * self._change)
            else:
                there = objective.at(coef, objective.predictor(coef))
            short = self._merit(there) < floor + _SUFFICIENT_GAIN * length * self.gain
            if coef is not straight and objective.bounded:
                short |= there.eta.max(axis=1) >= 0
            if not short.any():
                break
            length = np.where(short, length / _BACKTRACK_CUT, length)
        return there, length

    def _merit(self, point: Point) -> np.ndarray:
        return point.log_likelihood + self._strength * point.barrier

    def _safe_length(self) -> np.ndarray:
        reach = np.ones(len(self.gain))
        if self.largest.max() > LONGEST_STEP:
            allowed = np.maximum(LONGEST_STEP, np.abs(self._eta))
            reach = np.maximum(reach, (np.abs(self._change) / allowed).max(axis=1))
        if self._objective.bounded:  # stop a hundredth short of the bound
            reach = np.maximum(reach, (self._change / self._eta).min(axis=1) / -0.99)
        return 1 / reach
