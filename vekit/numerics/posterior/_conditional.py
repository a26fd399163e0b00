"""One stratum's regression, fitted at each node of the test's unknowns, and its log ratios there.

Given the test's accuracy, a posterior integrates over the risks that its VE compares, and maximises
over everything else, as a profile likelihood does (Severini 2000, Likelihood Methods in
Statistics). Let l(beta) be the log-likelihood at a node, with its penalties and the log priors of
the compared groups. The log ratio x = c'beta, for a contrast c, has the log density

    log p(x | node, data) = max of l(beta) over c'beta = x  +  log_width(x)  +  constant.

log_width is Laplace's correction for a risk that the two groups share, -log(information) / 2, and
is constant in a model that has only ratios. `Conditional` finds the mode, and `Tracer` follows the
density outwards from it.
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

# A fit ends with one more step after its Newton decrement falls below this, which leaves far less.
# A rough fit only places the nodes, or starts a trace that corrects it.
_TOLERANCE, ROUGH = 0.02, 0.25
BARRIER = 0.002  # pseudo-counts in all: enough to keep a risk off zero, too few to move VE
# Non-events for each event, which keep the log link's risks below one. With fewer, a fit that meets
# that bound takes many more steps.
BOUND_BARRIER = 5e-4
# Nodes fitted at once, times cells. Fewer stay in cache, and start nearer to a finished neighbour.
_MOST_TERMS = 1 << 15
_AGREEING = 2.0  # two fits whose coefficients differ by less have no risk that has sunk to zero

# Knots are this far apart in the root of the deviance, and end once the log density has fallen
# this far. Beyond the last, it is extended linearly.
_ROOT_STEP, _LAST_DROP = 1.3, 7.0
# A density with a smaller variance is so nearly normal that one knot on each side will do.
_NARROW, _ONE_STEP = 0.05**2, 4.0
_LONGEST = 0.6  # a step on which the density may steepen; one exponential is a cubic over this
_FURTHEST, _MOST_KNOTS = 40.0, 20  # on each side: the distance from the mode, and the knots
ROUGH_GAIN = 0.4  # a Newton step with a larger decrement is not trusted, and the fit is finished
_LEAST_SLOPE = 1e-3

B = TypeVar("B", bound=PenalisedLikelihood)


@dataclass(frozen=True)
class Fits(Generic[B]):
    """The maxima at the nodes with the numbers `nodes`, which are the problems of the `batch`.

    `coef` has the shape (nodes, columns). The maximised `value` of l and `converged` are (nodes,).
    """

    nodes: np.ndarray
    batch: B
    coef: np.ndarray
    value: np.ndarray
    converged: np.ndarray

    def information(self) -> np.ndarray:
        """The observed information, with penalties and barrier: (nodes, columns, columns)."""
        point = self.batch.at(self.coef, self.batch.predictor(self.coef))
        return point.derivatives(np.full((1, 1), barrier(self.batch)))[1].border


@dataclass(frozen=True)
class Conditional(ABC, Generic[B]):
    """A stratum's regression, conditional on the test's accuracy.

    The first `groups` coefficients have the Beta `prior`. `pattern`, of shape (cells,), gives each
    cell's column in an observation. A mask `integrated`, of shape (groups,), marks the groups whose
    priors apply. The other groups are maximised over, as covariates are.
    """

    batch: B
    pattern: np.ndarray
    groups: int
    prior: tuple[float, float]
    # Warm starts, for each mask `integrated`.
    _finished: dict[bytes, "_WarmStarts"] = field(default_factory=dict)

    @property
    def link(self) -> Link | None:
        """Where the groups' coefficients stand for risks, their link."""
        return None

    @abstractmethod
    def given(self, observation: Observation, nodes: np.ndarray, integrated: np.ndarray) -> B:
        """The problems at these `nodes`, with priors on the `integrated` groups."""

    @abstractmethod
    def traits(self, observation: Observation) -> np.ndarray:
        """Coordinates in which like nodes are near, (nodes, traits), false-positive rate first."""

    def tracer(self, fits: Fits[B], integrated: np.ndarray) -> "Tracer[B]":
        """The tracer of `fits` whose priors are on the `integrated` groups."""
        return Tracer(fits, inverse(fits.information()), self.prior)

    def maximum(self, observation: Observation, tolerance: float = _TOLERANCE) -> np.ndarray:
        """The largest l at each node, with the priors of all the groups: (nodes,)."""
        values = np.empty(len(observation.valid))
        for fits in self.fits(observation, np.ones(self.groups, bool), tolerance=tolerance):
            values[fits.nodes] = fits.value
        return values

    def fits(
        self,
        observation: Observation,
        integrated: np.ndarray,
        ridge: np.ndarray | None = None,
        tolerance: float = _TOLERANCE,
    ) -> Iterator[Fits[B]]:
        """Fit every node, a batch at a time, in order of their false-positive rates.

        `ridge` is a further diagonal penalty, with shape (nodes, columns) or (1, columns).

        Each fit starts from the nearest finished fit that has fewer false positives. With more, a
        level's true risk may have sunk so near to zero that no gradient would bring it back.
        """
        traits = self.traits(observation)
        order = np.argsort(traits[:, 0], kind="stable")
        key = integrated.tobytes()
        columns = self.batch.design.n_columns
        size = max(1, min(_MOST_TERMS // self.batch.n_cells, BATCH_ENTRIES // columns**2))
        # With no warm start, one node is fitted alone, for the rest to start from.
        n_alone = 0 if key in self._finished else 1
        for nodes in filter(len, np.split(order, range(n_alone, len(order), size))):
            batch = self.given(observation, nodes, integrated)
            if ridge is not None:
                batch = batch.with_ridge(ridge if len(ridge) == 1 else ridge[nodes])
            finished = self._finished.get(key)
            if finished is None:
                optimum = solve(batch, None)
                self._finished[key] = _WarmStarts(traits[nodes], optimum.coef)
            else:
                optimum = solve(batch, finished.start(traits[nodes]), tolerance=tolerance)
                self._finished[key] = finished.extended(traits[nodes], optimum.coef)
            yield Fits(nodes, batch, optimum.coef, optimum.log_likelihood, optimum.converged)


@dataclass(frozen=True)
class _WarmStarts:
    """Finished fits: their nodes' `traits`, (fits, traits), and their `coef`, (fits, columns)."""

    traits: np.ndarray
    coef: np.ndarray

    def start(self, traits: np.ndarray) -> np.ndarray:
        """Starting values, (nodes, columns), for nodes with these `traits`.

        They lie between the nearest fits with fewer and with more false positives. If those two
        disagree, they are the fit with fewer.
        """
        known, coef = self.traits, self.coef
        apart = distance.cdist(traits, known, "sqeuclidean")
        excess = known[:, 0] - traits[:, :1]
        fewer = (apart + 1e3 * np.maximum(excess, 0)).argmin(axis=1)
        more = (apart + 1e3 * np.maximum(-excess, 0)).argmin(axis=1)
        along, change = known[more] - known[fewer], coef[more] - coef[fewer]
        share = ((traits - known[fewer]) * along).sum(axis=1) / ((along**2).sum(axis=1) + 1e-300)
        share = share.clip(0, 1) * (np.abs(change).max(axis=1) < _AGREEING)
        return coef[fewer] + share[:, None] * change

    def extended(self, traits: np.ndarray, coef: np.ndarray) -> "_WarmStarts":
        """With more fits, thinned evenly: a longer list would cost more to search than it saves."""
        traits, coef = np.vstack([self.traits, traits]), np.vstack([self.coef, coef])
        stride = 1 + len(traits) // 256
        return _WarmStarts(traits[::stride], coef[::stride])


def as_risks(link: Link | None, predictor: np.ndarray) -> np.ndarray:
    """The groups' risks along the last axis; none where the model has only their ratios."""
    return predictor[..., :0] if link is None else link.inverse(predictor)[0]


def barrier(batch: PenalisedLikelihood) -> float:
    """The strength at which the log barrier ends, in pseudo-counts for each cell."""
    return BOUND_BARRIER if batch.bounded else BARRIER / batch.n_cells


def solve(
    batch: PenalisedLikelihood,
    start: np.ndarray | None,
    held: Constraint | None = None,
    tolerance: float = _TOLERANCE,
) -> Optimum:
    """Maximise from a good `start`, (problems, columns), or else from the batch's own."""
    final = barrier(batch)
    if start is None:
        first = batch.first_barrier
        start = batch.start()
    else:
        first = final
    return maximise(batch, batch.feasible(start), first, final, held, tolerance)


class Tracer(Generic[B]):
    """Traces a log ratio's density outwards from its mode, at each of some nodes.

    At each value of the log ratio the other coefficients are at their best. One Newton step with
    the mode's `covariance` V, of shape (nodes, columns, columns), is usually enough to find them.
    From coefficients with the score g,

        slope = t'g,  step = V (g - slope * c),  maximum = l + g'step / 2,

    where the `tangent` t = Vc / c'Vc is the change in the best coefficients for a unit change in x.

    The `contrast` c has the shape (columns,), and `coef` and `tangent` (nodes, columns). A knot is
    an array of shape (5, nodes), whose rows are the fields of `Knots`.
    """

    def __init__(self, fits: Fits[B], covariance: np.ndarray, prior: tuple[float, float]) -> None:
        self._batch = fits.batch
        self._coef = fits.coef
        self.covariance = covariance
        # Far out the likelihood is flat and the prior's slope is left. A knot's own is rough there.
        self._least_tail_slope = min(*prior, 1.0)

    def _evaluate(self, batch: B, nodes: np.ndarray, coef: np.ndarray) -> tuple[np.ndarray, ...]:
        """For each of the `nodes`: l, its score, `_log_width`, and whether one step is too few."""
        value, gradient = batch.value_and_gradient(coef)
        return value, gradient, self._log_width(batch, coef), np.zeros(len(nodes), bool)

    def _log_width(self, batch: B, coef: np.ndarray) -> np.ndarray:
        """Laplace's correction to the log density, for any coefficient that is integrated out."""
        return np.zeros(len(coef))

    def _best(
        self, nodes: np.ndarray, coef: np.ndarray, contrast: np.ndarray, tangent: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """A knot for these `nodes`, and the best coefficients with the same x as `coef`."""
        _progress.step()
        batch = self._batch if len(nodes) == len(self.covariance) else self._batch.take(nodes)
        value, gradient, log_width, untrusted = self._evaluate(batch, nodes, coef)
        slope = (tangent * gradient).sum(axis=1)
        move = times(self.covariance[nodes], gradient - slope[:, None] * contrast)
        gain = (gradient * move).sum(axis=1)
        value = value + gain / 2
        best = coef + move
        refit = untrusted | ~(gain < ROUGH_GAIN)  # negated so that a NaN is refitted too
        if refit.any():
            batch = batch.take(np.flatnonzero(refit))
            optimum = solve(batch, coef[refit], Constraint(np.tile(contrast, (refit.sum(), 1))))
            value[refit] = optimum.log_likelihood
            best[refit] = optimum.coef
            slope[refit] = optimum.gradient @ contrast / (contrast @ contrast)
            log_width[refit] = self._log_width(batch, optimum.coef)
        return np.array([coef @ contrast, value, slope, log_width, best[:, 0]]), best

    def trace(self, contrast: np.ndarray) -> Knots:
        """The knots of each node's density, from its lower tail to its upper tail."""
        along = self.covariance @ contrast
        variance = along @ contrast
        tangent = along / variance[:, None]
        centre, coef = self._best(np.arange(len(along)), self._coef, contrast, tangent)
        lower = self._side(-1, centre, coef, contrast, tangent, variance)
        upper = self._side(1, centre, coef, contrast, tangent, variance)
        return Knots(*np.stack([*lower[::-1], centre, *upper], axis=2))

    def _side(
        self,
        side: int,
        centre: np.ndarray,
        coef: np.ndarray,
        contrast: np.ndarray,
        tangent: np.ndarray,
        variance: np.ndarray,
    ) -> list[np.ndarray]:
        """The knots below (`side` -1) or above (1) the `centre`, going outwards.

        `variance` is that of x, with shape (nodes,). A node that is done repeats its last knot.
        """
        knots = [centre]
        mode, peak = centre[:2]
        coef = coef.copy()
        direction = tangent.copy()
        curvature = 1 / variance
        longest = np.full(len(coef), _LONGEST)
        root_step = np.where(variance < _NARROW, _ONE_STEP, _ROOT_STEP)
        for _ in range(_MOST_KNOTS):
            x, value, slope = knots[-1][:3]
            drop = np.maximum(peak - value, 0)
            from_mode = np.abs(x - mode)
            active = np.flatnonzero((drop < _LAST_DROP) & (from_mode < _FURTHEST))
            if not len(active):
                break
            # The step solves fall * step + curvature * step^2 / 2 = wanted, the further drop.
            wanted = (np.sqrt(2 * drop) + root_step) ** 2 / 2 - drop
            fall = np.maximum(-side * slope, _LEAST_SLOPE)
            step = 2 * wanted / (fall + np.sqrt(fall**2 + 2 * np.maximum(curvature, 0) * wanted))
            step = side * np.minimum(step, longest)[active]
            start = coef[active] + step[:, None] * direction[active]
            knot = knots[-1].copy()
            knot[:, active], best = self._best(active, start, contrast, tangent[active])
            direction[active] = (best - coef[active]) / step[:, None]
            coef[active] = best
            # Where the log density is straightening out, steps may grow with the distance.
            new_curvature = (slope[active] - knot[2, active]) / step
            growth = 1 + (from_mode[active] + np.abs(step))
            longest[active] = _LONGEST * np.where(new_curvature < curvature[active], growth, 1)
            curvature[active] = new_curvature
            knots.append(knot)
        return [*knots[1:], *_tail(knots[-1], side, self._least_tail_slope)]


def _tail(knot: np.ndarray, side: int, least_slope: float) -> list[np.ndarray]:
    """Two more knots, on a straight line that falls until no mass is left."""
    x, value, slope, log_width, first_coef = knot
    slope = -side * np.maximum(-side * slope, least_slope)
    return [
        np.array([x - drop / slope, value - drop, slope, log_width, first_coef]) for drop in (4, 20)
    ]
