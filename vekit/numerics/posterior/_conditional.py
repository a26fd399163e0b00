"""One stratum's regression, fitted at each node of the test's unknowns.

Given the test's accuracy, a posterior integrates over the risks that its VE compares, and maximises
over everything else, as a profile likelihood does (Severini 2000, Likelihood Methods in
Statistics).
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import numpy as np
from scipy.spatial import distance

from vekit import _progress
from vekit.numerics._links import Link
from vekit.numerics._newton import Constraint, Optimum, PenalisedLikelihood, maximise
from vekit.numerics.matrix._bordered import inverse, times
from vekit.numerics.matrix._products import BATCH_ENTRIES
from vekit.numerics.posterior._log_ratio import Knots
from vekit.numerics.posterior._nodes import Observation

# A fit ends with one more step after it promises less than this, which leaves far less. A rough
# one only places the nodes, or starts a path that corrects it.
_TOLERANCE, ROUGH = 0.02, 0.25
BARRIER = 0.002  # pseudo-counts in all: enough to keep a risk off zero, too few to move VE
# Non-events for each event, which keep the log link's risks below one. With fewer, a fit that meets
# that bound takes many more steps.
BOUND_BARRIER = 5e-4
# Nodes fitted at once, times cells. Fewer stay in cache, and start nearer to a finished neighbour.
_MOST_TERMS = 1 << 15
_AGREEING = 2.0  # two fits whose coefficients differ by less have no risk that has sunk to zero

B = TypeVar("B", bound=PenalisedLikelihood)
# Knots are this far apart in the root of the deviance, and end once the log density has fallen
# this far. Beyond, it goes straight on.
_ROOT_STEP, _LAST_DROP = 1.3, 7.0
# A density with a smaller variance is so nearly normal that one knot on each side will do.
_NARROW, _ONE_STEP = 0.05**2, 4.0
_LONGEST = 0.6  # a step on which the density may steepen; one exponential is a cubic over this
_FURTHEST, _MOST_KNOTS = 40.0, 20
ROUGH_GAIN = 0.4  # a Newton step that promises more is not trusted, and the fit is finished
_LEAST_SLOPE = 1e-3


@dataclass(frozen=True)
class Fits(Generic[B]):
    """The maxima at some `nodes`, which are the problems of the `batch`."""

    nodes: np.ndarray
    batch: B
    coef: np.ndarray
    value: np.ndarray
    converged: np.ndarray

    def information(self) -> np.ndarray:
        point = self.batch.at(self.coef, self.batch.predictor(self.coef))
        return point.derivatives(np.full((1, 1), barrier(self.batch)))[1].border


@dataclass(frozen=True)
class Conditional(ABC, Generic[B]):
    """The first `groups` coefficients have the Beta `prior`.

    `pattern` gives each cell's column in an observation.
    """

    batch: B
    pattern: np.ndarray
    groups: int
    prior: tuple[float, float]
    _finished: dict[bytes, list[np.ndarray]] = field(default_factory=dict)

    @property
    def link(self) -> Link | None:
        """Where those coefficients are risks, their link."""
        return None

    @abstractmethod
    def given(self, observation: Observation, nodes: np.ndarray, integrated: np.ndarray) -> B:
        """The problems at these `nodes`, with priors on the `integrated` groups."""

    @abstractmethod
    def traits(self, observation: Observation) -> np.ndarray:
        """A row for each node that tells which are alike, with its false-positive rate first."""

    def tracer(self, fits: Fits[B], integrated: np.ndarray) -> "Tracer[B]":
        """For `fits` whose priors are on the `integrated` groups."""
        return Tracer(fits, inverse(fits.information()), self.prior)

    def maximum(self, observation: Observation, tolerance: float = _TOLERANCE) -> np.ndarray:
        """The largest log-likelihood at each node, with the priors of all the groups."""
        values = np.empty(len(observation.valid))
        for found in self.fits(observation, np.ones(self.groups, bool), tolerance=tolerance):
            values[found.nodes] = found.value
        return values

    def fits(
        self,
        observation: Observation,
        integrated: np.ndarray,
        ridge: np.ndarray | None = None,
        tolerance: float = _TOLERANCE,
    ) -> Iterator[Fits[B]]:
        """`ridge` is a further diagonal penalty, with one row or a row for each node.

        Each fit starts from the nearest finished one that has fewer false positives. With more, a
        level's true risk may have sunk so near to zero that no gradient would bring it back.
        """
        traits = self.traits(observation)
        order = np.argsort(traits[:, 0], kind="stable")
        finished = self._finished.setdefault(integrated.tobytes(), [])
        columns = self.batch.design.n_columns
        size = max(1, min(_MOST_TERMS // self.batch.n_cells, BATCH_ENTRIES // columns**2))
        first = int(not finished)  # one node from nothing, for the rest to start from
        for nodes in filter(len, np.split(order, range(first, len(order), size))):
            batch = self.given(observation, nodes, integrated)
            if ridge is not None:
                batch = batch.with_ridge(ridge if len(ridge) == 1 else ridge[nodes])
            start = _start(traits[nodes], *finished) if finished else None
            found = solve(batch, start, tolerance=_TOLERANCE if start is None else tolerance)
            latest = [traits[nodes], found.coef]
            finished[:] = _remembered(finished, latest) if finished else latest
            yield Fits(nodes, batch, found.coef, found.log_likelihood, found.converged)


def _start(traits: np.ndarray, known: np.ndarray, coef: np.ndarray) -> np.ndarray:
    """Between the nearest fits with fewer and with more false positives, or else the first."""
    apart, excess = distance.cdist(traits, known, "sqeuclidean"), known[:, 0] - traits[:, :1]
    fewer, more = ((apart + 1e3 * np.maximum(side * excess, 0)).argmin(axis=1) for side in (1, -1))
    along, change = known[more] - known[fewer], coef[more] - coef[fewer]
    share = ((traits - known[fewer]) * along).sum(axis=1) / ((along**2).sum(axis=1) + 1e-300)
    share = share.clip(0, 1) * (np.abs(change).max(axis=1) < _AGREEING)
    return coef[fewer] + share[:, None] * change


def _remembered(finished: list[np.ndarray], latest: list[np.ndarray]) -> list[np.ndarray]:
    """Thinned evenly, since a longer memory would cost more to search than it saves."""
    joined = [np.vstack(pair) for pair in zip(finished, latest, strict=True)]
    return [values[:: 1 + len(values) // 256] for values in joined]


def as_risks(link: Link | None, predictor: np.ndarray) -> np.ndarray:
    """The groups' risks along the last axis; none where the model has only their ratios."""
    return predictor[..., :0] if link is None else link.inverse(predictor)[0]


def barrier(batch: PenalisedLikelihood) -> float:
    return BOUND_BARRIER if batch.bounded else BARRIER / batch.n_cells


def solve(
    batch: PenalisedLikelihood,
    start: np.ndarray | None,
    held: Constraint | None = None,
    tolerance: float = _TOLERANCE,
) -> Optimum:
    """From a good `start`, or from nothing."""
    final = barrier(batch)
    first, coef = (batch.first_barrier, batch.start()) if start is None else (final, start)
    return maximise(batch, batch.feasible(coef), first, final, held, tolerance)


class Tracer(Generic[B]):
    """Traces a log ratio's density outwards from its mode, at each of some nodes.

    At each value of the log ratio the other coefficients are at their best. One Newton step with
    the mode's `covariance`, of shape (nodes, columns, columns), is usually enough to find that.
    """

    def __init__(self, fits: Fits[B], covariance: np.ndarray, prior: tuple[float, float]) -> None:
        self._batch, self._coef, self.covariance = fits.batch, fits.coef, covariance
        # Far out the likelihood is flat and the prior's slope is left. A knot's own is rough there.
        self._least_tail_slope = min(*prior, 1.0)

    def _evaluate(self, batch: B, nodes: np.ndarray, coef: np.ndarray) -> tuple[np.ndarray, ...]:
        """The log-likelihood, its gradient, `_log_width`, and where one step cannot be trusted."""
        value, gradient = batch.value_and_gradient(coef)
        return value, gradient, self._log_width(batch, coef), np.zeros(len(nodes), bool)

    def _log_width(self, batch: B, coef: np.ndarray) -> np.ndarray:
        """Laplace's correction to the log density, for any coefficient that is integrated out."""
        return np.zeros(len(coef))

    def _best(
        self, at: np.ndarray, coef: np.ndarray, contrast: np.ndarray, tangent: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """A knot for each of the nodes `at`, and the best coefficients with the same contrast."""
        _progress.step()
        batch = self._batch if len(at) == len(self.covariance) else self._batch.take(at)
        value, gradient, width, untrusted = self._evaluate(batch, at, coef)
        slope = (tangent * gradient).sum(axis=1)
        move = times(self.covariance[at], gradient - slope[:, None] * contrast)
        gain = (gradient * move).sum(axis=1)
        value, best = value + gain / 2, coef + move
        if (rough := untrusted | ~(gain < ROUGH_GAIN)).any():
            batch = batch.take(np.flatnonzero(rough))
            found = solve(batch, coef[rough], Constraint(np.tile(contrast, (rough.sum(), 1))))
            value[rough], best[rough] = found.log_likelihood, found.coef
            slope[rough] = found.gradient @ contrast / (contrast @ contrast)
            width[rough] = self._log_width(batch, found.coef)
        return np.array([coef @ contrast, value, slope, width, best[:, 0]]), best

    def trace(self, contrast: np.ndarray) -> Knots:
        along = self.covariance @ contrast
        variance = along @ contrast
        tangent = along / variance[:, None]
        centre, coef = self._best(np.arange(len(along)), self._coef, contrast, tangent)
        sides = [self._side(side, centre, coef, contrast, tangent, variance) for side in (-1, 1)]
        return Knots(*np.stack([*sides[0][::-1], centre, *sides[1]], axis=2))

    def _side(
        self,
        side: int,
        centre: np.ndarray,
        coef: np.ndarray,
        contrast: np.ndarray,
        tangent: np.ndarray,
        variance: np.ndarray,
    ) -> list[np.ndarray]:
        """Knots as rows of x, value, slope, width and first. A node that is done repeats itself."""
        knots, coef, direction, bend = [centre], coef.copy(), tangent.copy(), 1 / variance
        longest = np.full(len(coef), _LONGEST)
        root_step = np.where(variance < _NARROW, _ONE_STEP, _ROOT_STEP)
        for _ in range(_MOST_KNOTS):
            x, value, slope = (last := knots[-1])[:3]
            drop, distance = np.maximum(centre[1] - value, 0), np.abs(x - centre[0])
            at = np.flatnonzero((drop < _LAST_DROP) & (distance < _FURTHEST))
            if not len(at):
                break
            wanted = (np.sqrt(2 * drop) + root_step) ** 2 / 2 - drop
            fall = np.maximum(-side * slope, _LEAST_SLOPE)
            step = 2 * wanted / (fall + np.sqrt(fall**2 + 2 * np.maximum(bend, 0) * wanted))
            step = side * np.minimum(step, longest)[at]
            start, knot = coef[at] + step[:, None] * direction[at], last.copy()
            knot[:, at], best = self._best(at, start, contrast, tangent[at])
            direction[at], coef[at] = (best - coef[at]) / step[:, None], best
            latest = (slope[at] - knot[2, at]) / step
            longest[at] = _LONGEST * (1 + (distance[at] + np.abs(step)) * (latest < bend[at]))
            bend[at] = latest
            knots.append(knot)
        return [*knots[1:], *_tail(knots[-1], side, self._least_tail_slope)]


def _tail(knot: np.ndarray, side: int, least_slope: float) -> list[np.ndarray]:
    """Two more knots, on a straight line that falls until nothing is left."""
    x, value, slope, width, first = knot
    slope = -side * np.maximum(-side * slope, least_slope)
    return [np.array([x - drop / slope, value - drop, slope, width, first]) for drop in (4, 20)]
