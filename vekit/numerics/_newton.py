"""Newton's method for a batch of penalised likelihoods, whose maxima may lie on a boundary.

Objective
---------
For each problem of the batch, `maximise` finds the coefficients b that maximise

    F(b) = l(b) - b'Sb / 2 + mu B(b),

optionally subject to one equality `Constraint`. Here l is the log-likelihood, S the penalty matrix,
and B a barrier of strength mu. A maximum often lies on a boundary: a group with no true cases, or a
risk of one under the log link. For a binomial, B is logarithmic and keeps each risk inside (0, 1).
For a likelihood of ratios it is a ridge, which keeps them finite. In both, mu shrinks to next to
nothing as the search closes in (Boyd and Vandenberghe 2004, Convex Optimization).

One iteration
-------------
With g the gradient of F, H its information (minus the Hessian), and X the design matrix:

    d = H^-1 g          the Newton step, along the tangent of any constraint
    gain = g'd          the squared Newton decrement: twice the predicted rise in F
    m = max |Xd|        the largest change in a linear predictor

1. The step length t starts at 1, or less if a linear predictor eta would change by more than
   max(`LONGEST_STEP`, |eta|) or come too near its bound.
2. A backtracking line search shortens t until F rises by `_SUFFICIENT_GAIN` * t * gain (Armijo's
   rule), or `_BACKTRACKS` lengths have been tried. It is skipped if the objective is
   `self_concordant`, any constraint is linear, and every m is below `_SURE_STEP`.
3. When gain < max(mu, tolerance + r), mu is divided by `_BARRIER_CUT`, down to its final value.
   Here r = `_ROUNDING` * magnitude is the smallest gain that rounding lets us resolve.
4. If the predictor is `bounded` and t has stayed short for several iterations, mu is raised again.

An objective is `self_concordant` if it is concave, and its second derivative bounds its third.

Stopping rules
--------------
A problem has converged when mu is at its final value and either rule holds:

    (a) gain < tolerance + r.
    (b) The objective is `self_concordant`, m < `_SURE_STEP`, and gain * m / 3 < e + r. The left
        side bounds the error of the quadratic model. The allowance e is `_PREDICTION_ERROR` if
        m < `_LAST_STEP`, and otherwise the smaller of `_PREDICTION_ERROR` and the tolerance.

The step d is still taken, and the problem then leaves the batch. If all that remain meet (b), their
log-likelihoods are predicted from the quadratic model, which saves an evaluation. A problem that
meets neither rule in `_MAX_ITERATIONS` iterations is returned as it stands, with `converged` false.

Shapes
------
Coefficients and gradients are (problems, columns), linear predictors (problems, rows), the
barrier's `strength` (problems, 1), and log-likelihoods (problems,).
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
_BACKTRACKS = 30
_BACKTRACK_CUT = 3
_SUFFICIENT_GAIN = 0.1  # Armijo's share of the gain that a step promises
# Steps that stay short are stalled against a bound. The barrier is strengthened at the third in a
# row, and at every fourth from then on, to push the search back inside.
_STALLED_LENGTH = 0.1
_STALLED_CYCLE = 4
_BARRIER_BOOST = 30
_ROUNDING = 1e-15  # relative to the size of the log-likelihood
# The largest error in a log-likelihood that is predicted, to save evaluating it.
_PREDICTION_ERROR = 1e-5
# In logistic regression, a whole step that changes no predictor by more than this gains enough,
# and needs no line search (Bach 2010, Electronic Journal of Statistics 4, 384-414).
_SURE_STEP = 1.5
_LAST_STEP = 1e-3  # a step this short leaves an error of half its square, too small to print


class Point(Protocol):
    """An objective at one value of the coefficients, whose linear predictor is `eta`."""

    coef: np.ndarray
    eta: np.ndarray

    @property
    def log_likelihood(self) -> np.ndarray:
        """With any penalty. Steps that are sure to go uphill do not ask for it."""

    @property
    def barrier(self) -> np.ndarray:
        """The barrier B, before it is multiplied by its strength."""

    def derivatives(self, strength: np.ndarray) -> tuple[np.ndarray, Bordered]:
        """The gradient and information, with the barrier at this strength."""


class Objective(Protocol):
    """What `maximise` needs of a batch of penalised likelihoods."""

    @property
    def design(self) -> BatchMatrix: ...

    @property
    def self_concordant(self) -> bool:
        """Whether the third derivative is bounded by the second, as in logistic regression."""

    @property
    def bounded(self) -> bool:
        """Whether the predictor must stay below zero."""

    @property
    def magnitude(self) -> np.ndarray:
        """About how large each log-likelihood is, which sets its rounding error: (problems,)."""

    def predictor(self, coef: np.ndarray) -> np.ndarray: ...

    def at(self, coef: np.ndarray, eta: np.ndarray) -> Point: ...

    def take(self, problems: np.ndarray) -> Self: ...


class PenalisedLikelihood(ABC):
    """A batch of log-likelihoods, each minus ``coef @ penalty @ coef / 2``.

    This is all that Newton's method, smoothing, profiles and posteriors ask of a likelihood. A
    subclass is a frozen dataclass with a `design` and a `penalty`, and supplies the six abstract
    members.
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
        """The score and a positive semi-definite information, both without the penalty.

        Last, if it is known, comes the derivative of each row's information by its linear
        predictor: (problems, rows).
        """

    # The members below have defaults. Those without a docstring are described by `Objective`.

    @property
    def self_concordant(self) -> bool:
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
        return 0.01 if self.has_false_positives else 0.0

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
        """The penalised log-likelihood and its gradient. A subclass can skip the information."""
        point = self.at(coef, self.predictor(coef))
        return point.log_likelihood, point.derivatives(np.zeros((1, 1)))[0]

    def with_ridge(self, ridge: np.ndarray) -> Self:
        """With a further diagonal penalty: (problems, columns)."""
        return replace(self, penalty=self.penalty.plus_ridge(ridge))  # type: ignore[type-var]


@dataclass(frozen=True)
class Constraint:
    """Holds ``contrast @ coef`` at its starting value. `contrast` is (problems, columns).

    A subclass may be nonlinear, by overriding `normal`, `restore` and `lagrangian_information`.
    """

    contrast: np.ndarray

    def take(self, problems: np.ndarray) -> "Constraint":
        return Constraint(self.contrast[problems])

    def normal(self, coef: np.ndarray) -> np.ndarray:
        """The gradient of the constrained function, to which a step is orthogonal."""
        return self.contrast

    def restore(self, coef: np.ndarray) -> np.ndarray:
        """The coefficients put back on the constraint, after a step along its tangent.

        A linear constraint returns the very array that it was given, which is how the line search
        knows that the predictor need not be computed afresh.
        """
        return coef

    def lagrangian_information(
        self, hessian: Bordered, coef: np.ndarray, gradient: np.ndarray
    ) -> Bordered:
        """The information of the Lagrangian, which adds the constraint's curvature."""
        return hessian


@dataclass(frozen=True)
class Optimum:
    """Where each problem stopped. `log_likelihood` has the penalty but not the barrier.

    `gradient` is the quadratic model's after the last step. It is zero but along the normal of a
    constraint, where it gives the slope of the profile log-likelihood.
    """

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
    """Maximise each problem, by the steps and stopping rules in the module's docstring.

    Parameters
    ----------
    objective : Objective
    start : ndarray of shape (problems, columns)
        Starting values, which must satisfy the constraint and any bound on the predictor.
    barrier, final_barrier : float
        The barrier's strength mu at the start and at the end.
    held : Constraint, optional
        What to hold fixed, as for a profile likelihood.
    tolerance : float
        The gain, in units of log-likelihood, below which a problem has converged.
    """
    size = len(start)
    best = Optimum(start.copy(), np.empty(size), np.empty(start.shape), np.zeros(size, bool))
    active = np.arange(size)
    n_stalled = np.zeros(size, int)
    strength = np.full((size, 1), max(barrier, final_barrier))
    point = objective.at(start, objective.predictor(start))
    for iteration in range(_MAX_ITERATIONS):
        _progress.step()
        step = _Step(objective, point, strength, held)

        # Rounding in the gradient grows with the counts, and sets the gain that can be resolved.
        rounding = _ROUNDING * objective.magnitude
        final = strength[:, 0] <= final_barrier
        allowed = np.where(step.largest < _LAST_STEP, np.inf, tolerance).clip(0, _PREDICTION_ERROR)
        predictable = final & (step.error < allowed + rounding)  # stopping rule (b)
        converged = predictable | (final & (step.gain < tolerance + rounding))  # or rule (a)

        all_predictable = predictable.all()
        if not all_predictable:
            point, length = step.line_search()
        leaving = converged | (iteration == _MAX_ITERATIONS - 1)
        if leaving.any():
            if all_predictable:
                coef, value = step.predicted()
            else:
                coef, value = point.coef, point.log_likelihood
            problems = active[leaving]
            best.coef[problems] = coef[leaving]
            best.log_likelihood[problems] = value[leaving]
            best.gradient[problems] = step.gradient_after()[leaving]
            best.converged[problems] = converged[leaving]
            if leaving.all():
                break

        # A problem that is near the maximum for its present barrier moves on to a weaker one.
        centred = step.gain[:, None] < np.maximum(strength, tolerance + rounding[:, None])
        strength = np.where(centred, np.maximum(strength / _BARRIER_CUT, final_barrier), strength)
        del step  # it holds arrays as long as the cells
        if objective.bounded:
            n_stalled = np.where(length < _STALLED_LENGTH, n_stalled + 1, 0)
            boosted = (n_stalled % _STALLED_CYCLE == _STALLED_CYCLE - 1)[:, None]
            strength = np.where(boosted, np.minimum(_BARRIER_BOOST * strength, 1), strength)

        if leaving.any():
            keep = ~leaving
            active, strength, n_stalled = active[keep], strength[keep], n_stalled[keep]
            objective = objective.take(keep)
            if held is not None:
                held = held.take(keep)
            point = objective.at(point.coef[keep], point.eta[keep])
    return best


class _Step:
    """Newton's step from a point. `gain` and `largest`, the module's m, are (problems,)."""

    def __init__(
        self, objective: Objective, point: Point, strength: np.ndarray, held: Constraint | None
    ) -> None:
        self._objective = objective
        self._constraint = held
        self._strength = strength[:, 0]
        self._point = point
        self._coef, self._eta = point.coef, point.eta
        self._gradient, self._hessian = point.derivatives(strength)
        normal = None
        if held is not None:
            normal = held.normal(point.coef)
            self._hessian = held.lagrangian_information(self._hessian, point.coef, self._gradient)
        self._move = self._hessian.solve(self._gradient, normal, LONGEST_STEP)
        self.gain = (self._gradient * self._move).sum(axis=1)
        self._eta_change = objective.design.times(self._move)
        self.largest = np.maximum(self._eta_change.max(axis=1), -self._eta_change.min(axis=1))

    @property
    def error(self) -> np.ndarray:
        """A bound on the quadratic model's error, by the same lemma as `_SURE_STEP`."""
        if not self._objective.self_concordant:
            return np.full(len(self.gain), np.inf)
        return np.where(self.largest < _SURE_STEP, self.gain * self.largest / 3, np.inf)

    def predicted(self) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients after the whole step, and the quadratic model's log-likelihood there."""
        return self._coef + self._move, self._point.log_likelihood + self.gain / 2

    def gradient_after(self) -> np.ndarray:
        return self._gradient - self._hessian.times(self._move)

    def line_search(self) -> tuple[Point, np.ndarray]:
        """The point reached by backtracking, and each problem's step length t."""
        objective = self._objective
        length = self._safe_length()
        whole = self._coef + self._move
        linear = self._constraint is None or self._constraint.restore(whole) is whole
        if linear and objective.self_concordant and self.largest.max() < _SURE_STEP:
            return objective.at(whole, self._eta + self._eta_change), length
        merit = self._merit(self._point)
        baseline = merit - 1e-13 * np.abs(merit) - 1e-13  # a loss within rounding is none
        for _ in range(_BACKTRACKS):
            on_tangent = self._coef + length[:, None] * self._move
            coef = on_tangent if self._constraint is None else self._constraint.restore(on_tangent)
            if coef is on_tangent:
                trial = objective.at(coef, self._eta + length[:, None] * self._eta_change)
            else:
                trial = objective.at(coef, objective.predictor(coef))
            rejected = self._merit(trial) < baseline + _SUFFICIENT_GAIN * length * self.gain
            if coef is not on_tangent and objective.bounded:
                rejected |= trial.eta.max(axis=1) >= 0
            if not rejected.any():
                break
            length = np.where(rejected, length / _BACKTRACK_CUT, length)
        return trial, length

    def _merit(self, point: Point) -> np.ndarray:
        """The objective F, with its barrier."""
        return point.log_likelihood + self._strength * point.barrier

    def _safe_length(self) -> np.ndarray:
        """The first step length to try, which is at most 1."""
        overshoot = np.ones(len(self.gain))
        if self.largest.max() > LONGEST_STEP:
            allowed = np.maximum(LONGEST_STEP, np.abs(self._eta))
            overshoot = np.maximum(overshoot, (np.abs(self._eta_change) / allowed).max(axis=1))
        if self._objective.bounded:  # stop a hundredth short of the bound
            overshoot = np.maximum(overshoot, (self._eta_change / self._eta).min(axis=1) / -0.99)
        return 1 / overshoot
