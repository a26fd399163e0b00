"""The binomial log-likelihood of an imperfectly observed outcome, and its derivatives.

A cell has y `events` and m `non_events`, a linear predictor eta = x' b + offset, and a
true risk p = 1 - q, which is the inverse logit or the exponential of eta. A test with false
positives and negatives puts a floor under the chance of a positive, and shrinks its span (Magder
and Hughes 1997, American Journal of Epidemiology 146, 195-203). With S the penalty matrix,

    mu = floor + span p
    l(b) = sum over cells of (y log(mu) + m log(1 - mu)) - b' S b / 2.

With primes for derivatives by eta, so that mu' = span p', each cell has

    score = y mu' / mu - m mu' / (1 - mu)
    observed information = y (mu' / mu)^2 + m (mu' / (1 - mu))^2 - score p'' / p'
    expected information = (y + m) mu'^2 / (mu (1 - mu)).

Newton's method adds a small multiple of a barrier, which acts as pseudo-counts of true events and
non-events and keeps each risk inside (0, 1):

    barrier = sum over cells of w (r log(p) + log(q)).

Under the logit link w = r = 1. Under the log link w = 1 + y, and r is `barrier_ratio`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
from scipy import special

from vekit._grouping import stored
from vekit.numerics._links import Link
from vekit.numerics._newton import PenalisedLikelihood
from vekit.numerics.matrix._bordered import Bordered
from vekit.numerics.matrix._products import BatchMatrix
from vekit.positivity._likelihood import CellPeriods, ProfiledCells

PER_CELL = ("events", "non_events", "floor", "span", "offset")
# Cells worked on at once: enough to hide Python's overhead, few enough to stay in cache.
_PIECE = 1 << 13
# A level with one outcome only has its maximum about this far out on the logit scale, where the
# final barrier stops it. Newton's method would take a step for each unit of the way.
_TO_THE_EDGE = 19.0

Pair = tuple[np.ndarray, np.ndarray]  # a probability and its complement


@dataclass(frozen=True)
class BinomialBatch(PenalisedLikelihood):
    """Problems stacked for one vectorised solve.

    Each array leads with the problems' axis, of length one where all share it. In the methods,
    `coef` is (problems, columns), `eta`, `p` and `q` are (problems, cells), and a log-likelihood is
    (problems,).

    Attributes
    ----------
    events, non_events, floor, span, offset : (problems, cells)
        As in the module's docstring.
    real : (problems, cells)
        False in the empty cells that pad the problems to one length.
    baseline : (columns,)
        A direction of the coefficients that raises every linear predictor. It changes no contrast
        between groups.
    barrier_ratio
        Under the log link, the strength of the barrier at a risk of zero over that at one.
    periods, profiled
        With a sampled positivity, floor and span depend on the coefficients. `at_best_positivity`
        sets them, and `profiled`.
    """

    link: Link
    design: BatchMatrix
    events: np.ndarray
    non_events: np.ndarray
    floor: np.ndarray
    span: np.ndarray
    offset: np.ndarray
    real: np.ndarray
    penalty: Bordered
    baseline: np.ndarray
    barrier_ratio: float = 1.0
    periods: CellPeriods | None = None
    profiled: ProfiledCells | None = None

    # A log risk above this may end on its bound, and needs the barrier's guidance.
    NEAR_BOUND: ClassVar[float] = -0.1

    @property
    def n_cells(self) -> int:
        return self.events.shape[1]

    @property
    def bounded(self) -> bool:
        return self.link.bounded

    @cached_property
    def perfect(self) -> bool:
        """Whether the observed risk is the true one."""
        if self.periods is not None:
            return False
        return not stored(self.floor).any() and bool((stored(self.span) == 1).all())

    @property
    def has_false_positives(self) -> bool:
        return bool(stored(self.floor).any())

    @property
    def self_concordant(self) -> bool:
        """Whether this is plain logistic regression, which needs no guidance from a barrier."""
        return self.perfect and not self.link.bounded

    @cached_property
    def totals(self) -> tuple[np.ndarray, np.ndarray]:
        return self.events.sum(axis=1), self.non_events.sum(axis=1)

    @property
    def people(self) -> np.ndarray:
        return self.events + self.non_events

    @cached_property
    def magnitude(self) -> np.ndarray:
        """The size of the log-likelihood with one risk for all, to within a small factor."""
        fewer, more = np.minimum(*self.totals), np.maximum(*self.totals)
        return fewer * (1 + np.log1p(more / (fewer + 1)))

    @property
    def first_barrier(self) -> float:
        """About one pseudo-count in all, where there is one event a cell."""
        return min(0.01, 1 / self.n_cells)

    def take(self, problems: np.ndarray | slice) -> Self:
        arrays = {name: getattr(self, name) for name in (*PER_CELL, "real", "penalty")}
        chosen = {name: values[problems] for name, values in arrays.items() if len(values) > 1}
        periods = self.periods
        if periods is not None:
            periods = periods.map(lambda values: values[problems] if len(values) > 1 else values)
        return replace(self, design=self.design.take(problems), periods=periods, **chosen)

    def at_best_positivity(self, eta: np.ndarray) -> Self:
        """With the floor and span of each period's likeliest positivity, given this predictor."""
        if self.periods is None:
            return self
        best = self.periods.profile(self.events, self.non_events, self.link.inverse(eta)[0])
        return replace(self, floor=best.floor, span=best.span, profiled=best)

    @property
    def positivity_log_likelihood(self) -> np.ndarray | float:
        """The term that the periods' tests add, if their positivities are profiled out."""
        return 0.0 if self.profiled is None else self.profiled.log_likelihood

    def information(self, weights: np.ndarray, expected: bool) -> Bordered:
        """X' W X, less what profiling any positivities takes away, and without the penalty.

        `weights` is each cell's own information, observed or `expected`: (problems, cells).
        """
        gram = self.design.gram(weights)
        if self.profiled is None:
            return gram
        lost = self.profiled.lost_information(self.design, expected)
        return replace(gram, border=gram.border - lost)

    @property
    def pieces(self) -> list[tuple[slice, Self]]:
        """Runs of cells, for the arithmetic that concerns each cell alone."""
        return self._runs if self.n_cells > _PIECE else [(slice(None), self)]

    @cached_property
    def _runs(self) -> list[tuple[slice, Self]]:
        runs = [slice(start, start + _PIECE) for start in range(0, self.n_cells, _PIECE)]
        names = (*PER_CELL, "real")
        return [
            (run, replace(self, **{k: getattr(self, k)[:, run] for k in names})) for run in runs
        ]

    def per_cell(
        self, function: Callable[..., tuple[np.ndarray, ...]], *arrays: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """``function(batch, *arrays)`` a piece at a time, so that its temporaries stay small."""
        if self.n_cells <= _PIECE:
            return function(self, *arrays)
        results: tuple[np.ndarray, ...] = ()
        for run, piece in self.pieces:
            outputs = function(piece, *(values[:, run] for values in arrays))
            results = results or tuple(np.empty((len(output), self.n_cells)) for output in outputs)
            for result, output in zip(results, outputs, strict=True):
                result[:, run] = output
        return results

    def predictor(self, coef: np.ndarray) -> np.ndarray:
        eta = self.design.times(coef)
        if stored(self.offset).any() or len(self.offset) > len(eta):
            return eta + self.offset
        return eta

    def at(self, coef: np.ndarray, eta: np.ndarray) -> "_BinomialPoint":
        return _BinomialPoint(self.at_best_positivity(eta), coef, eta)

    def observed(self, p: np.ndarray, q: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The probabilities of an observed event and of none, given the true ones."""
        if self.perfect:
            return p, q
        return self.floor + self.span * p, self._missed + self.span * q

    @cached_property
    def _missed(self) -> np.ndarray:
        """The chance that a true event is not observed."""
        return np.maximum(1 - stored(self.floor) - stored(self.span), 0)

    def log_likelihood(
        self, p: np.ndarray, q: np.ndarray, observed: Pair | None = None
    ) -> np.ndarray:
        """Without the penalty. A caller that has the `observed` probabilities may give them."""
        mean, complement = self.observed(p, q) if observed is None else observed
        return _dot(self.events, np.log(mean)) + _dot(self.non_events, np.log(complement))

    def roughness(self, coef: np.ndarray) -> np.ndarray:
        """The quadratic form b' S b."""
        return _dot(self.penalty.times(coef), coef)

    def derivatives(
        self, p: np.ndarray, q: np.ndarray, observed: Pair | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's score and observed information with respect to its predictor."""
        if self.self_concordant:
            return self.events * q - self.non_events * p, (self.events + self.non_events) * p * q
        mean, complement = self.observed(p, q) if observed is None else observed
        slope, growth = self.link.derivatives(p, q)
        slope = self.span * slope
        per_event, per_non_event = slope / mean, slope / complement
        from_events, from_non_events = self.events * per_event, self.non_events * per_non_event
        score = from_events - from_non_events
        # In place from here, since a posterior spends most of its time in this method.
        information = from_events
        information *= per_event
        information += np.multiply(from_non_events, per_non_event, out=from_non_events)
        information -= score if self.bounded else score * growth
        return score, information

    def expected_information(self, p: np.ndarray, q: np.ndarray) -> np.ndarray:
        """Each cell's Fisher information with respect to its linear predictor."""
        if self.self_concordant:
            return (self.events + self.non_events) * p * q
        mean, complement = self.observed(p, q)
        slope = self.span * self.link.derivatives(p, q)[0]
        return (self.events + self.non_events) * (slope / mean) * (slope / complement)

    def quadratic(self, coef: np.ndarray) -> tuple[np.ndarray, Bordered, np.ndarray]:
        eta = self.predictor(coef)
        batch = self.at_best_positivity(eta)
        score, weight, weight_slope = batch.per_cell(BinomialBatch._with_weight_slope, eta)
        return (
            self.design.transposed_times(score),
            batch.information(weight, expected=True),
            weight_slope,
        )

    def _with_weight_slope(self, eta: np.ndarray) -> tuple[np.ndarray, ...]:
        """Each cell's score, its expected information, and the derivative of that by eta."""
        p, q = self.link.inverse(eta)
        score, weight = self.derivatives(p, q)
        if self.self_concordant:
            return score, weight, weight * (q - p)
        mean, complement = self.observed(p, q)
        weight = self.expected_information(p, q)
        slope, growth = self.link.derivatives(p, q)
        growth = 2 * growth - (complement - mean) * self.span * slope / (mean * complement)
        return score, weight, weight * growth

    def saturated(self) -> np.ndarray:
        """The log-likelihood of the model that fits every cell exactly."""
        share = self.events / np.maximum(self.people, 1e-300)
        by_cell = special.xlogy(self.events, share) + special.xlog1py(self.non_events, -share)
        return by_cell.sum(axis=1)

    def start(self, spared: np.ndarray | None = None) -> np.ndarray:
        """Weighted least squares on the cells' own risks, as the first step of a GLM fit.

        Levels of the eliminated factor with one outcome go straight to their boundary, unless they
        are marked in `spared`, (problems, columns).
        """
        events, non_events = self.totals
        pooled = ((events + 0.5) / (events + non_events + 1))[:, None]
        weights, target = self.per_cell(lambda piece: piece._least_squares(pooled))
        information = self.design.gram(weights) + self.penalty
        coef = self.feasible(information.solve(self.design.transposed_times(target)))
        if self.self_concordant and self.design.n_levels:
            events, non_events = map(self.design.level_totals, (self.events, self.non_events))
            move = np.zeros(coef.shape)
            move[:, self.design.factor] = _TO_THE_EDGE * (np.sign(events) - np.sign(non_events))
            coef = coef + (move if spared is None else move * ~spared)
        return coef

    def _least_squares(self, pooled: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's weight, and its weight times its own risk on the link's scale."""
        trials = self.events + self.non_events
        # Two pseudo-people at the pooled risk steady the cells that lack either outcome.
        extra = 2.0 * (np.minimum(self.events, self.non_events) < 1)
        risk = apparent = (self.events + extra * pooled) / (trials + extra)
        if not self.perfect:
            risk = np.clip(
                (apparent - self.floor) / self.span, apparent / 10, 1 - (1 - apparent) / 10
            )
        weights = trials * risk * (1 - risk)
        return weights, weights * (self.link(risk) - self.offset)

    def feasible(self, coef: np.ndarray) -> np.ndarray:
        """Lower the baseline until every risk is safely below one."""
        if not self.link.bounded:
            return coef
        excess = (self.predictor(coef) / self.design.times(self.baseline[None])).max(axis=1)
        return coef - np.where(excess > -1e-6, excess + 0.05, 0)[:, None] * self.baseline

    @property
    def barrier_weight(self) -> np.ndarray:
        """Events push a risk against the log link's bound, so its barrier must grow with them."""
        return self.real + self.events if self.link.bounded else self.real


class _BinomialPoint:
    """The penalised log-likelihood and its barrier at one value of the coefficients."""

    def __init__(self, batch: BinomialBatch, coef: np.ndarray, eta: np.ndarray) -> None:
        self._batch, self.coef, self.eta = batch, coef, eta
        # The risks of many cells are computed afresh, which is quicker than storing them.
        self._stored_risks = batch.link.inverse(eta) if batch.n_cells <= _PIECE else None
        self._observed = None if self._stored_risks is None else batch.observed(*self._stored_risks)

    def _risks(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._batch.link.inverse(eta) if self._stored_risks is None else self._stored_risks

    @property
    def log_likelihood(self) -> np.ndarray:
        return self._sums[0]

    @property
    def barrier(self) -> np.ndarray:
        return self._sums[1]

    @cached_property
    def _sums(self) -> tuple[np.ndarray, np.ndarray]:
        total, barrier = np.zeros((2, len(self.eta)))
        for run, piece in self._batch.pieces:
            eta = self.eta[:, run]
            p, q = self._risks(eta)
            log_p, log_q = piece.link.logs(eta, p, q)
            if piece.perfect:
                total += _dot(piece.events, log_p) + _dot(piece.non_events, log_q)
            else:
                total += piece.log_likelihood(p, q, self._observed)
            log_p = log_p * piece.barrier_ratio if piece.bounded else log_p
            weight = stored(piece.barrier_weight)
            if weight.shape[1] == 1:
                barrier += weight[:, 0] * (log_p.sum(axis=1) + log_q.sum(axis=1))
            else:
                barrier += (weight * (log_p + log_q)).sum(axis=1)
        total += self._batch.positivity_log_likelihood
        return total - self._batch.roughness(self.coef) / 2, barrier

    def derivatives(self, strength: np.ndarray) -> tuple[np.ndarray, Bordered]:
        def with_barrier(piece: BinomialBatch, eta: np.ndarray) -> tuple[np.ndarray, ...]:
            p, q = self._risks(eta)
            weight = strength * stored(piece.barrier_weight)
            if piece.self_concordant:
                events, non_events = piece.events + weight, piece.non_events + weight
                return events * q - non_events * p, (events + non_events) * p * q
            score, information = piece.derivatives(p, q, self._observed)
            if piece.bounded:
                barrier_score, barrier_information = piece.barrier_ratio - p / q, p / q**2
            else:
                barrier_score, barrier_information = q - p, 2 * p * q
            return score + weight * barrier_score, information + weight * barrier_information

        batch = self._batch
        score, information = batch.per_cell(with_barrier, self.eta)
        gradient = batch.design.transposed_times(score) - batch.penalty.times(self.coef)
        return gradient, batch.information(information, expected=False) + batch.penalty


def _dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The sum of products along the last axis, for each problem."""
    if first.shape[:-1] == (1,):  # BLAS is several times quicker
        return second @ first[0]
    return np.einsum("...i,...i->...", first, second)
