"""The binomial likelihood with mean ``floor + span * inverse_link(design @ beta + offset)``.

A test with false positives and negatives puts a floor under the chance of a positive, and shrinks
its span (Magder and Hughes 1997, American Journal of Epidemiology 146, 195-203). The barrier that
Newton's method needs is a small pseudo-count of true events and non-events in every cell.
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

PER_CELL = ("events", "others", "floor", "span", "offset")
# Cells worked on at once: enough to hide Python's overhead, few enough to stay in cache.
_PIECE = 1 << 13
# A level with one outcome only has its maximum about this far out on the logit scale, where the
# final barrier stops it. Newton's method would take a step for each unit of the way.
_TO_THE_EDGE = 19.0

Pair = tuple[np.ndarray, np.ndarray]


@dataclass(frozen=True)
class BinomialBatch(PenalisedLikelihood):
    """Problems stacked for one vectorised solve.

    Each array leads with the problem's axis, of length one where all share it. Problems are
    padded to one length with empty cells, in which `real` is False. `baseline` is a direction of
    the coefficients that raises every predictor and changes no contrast. Under the log link, the
    barrier at a risk of zero is `lift` times as strong as that at one.

    With `periods`, floor and span depend on the coefficients, and come from `at_best_positivity`.
    """

    link: Link
    design: BatchMatrix
    events: np.ndarray
    others: np.ndarray
    floor: np.ndarray
    span: np.ndarray
    offset: np.ndarray
    real: np.ndarray
    penalty: Bordered
    baseline: np.ndarray
    lift: float = 1.0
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
    def concave(self) -> bool:
        """Whether this is plain logistic regression, which needs no guidance from a barrier."""
        return self.perfect and not self.link.bounded

    @cached_property
    def totals(self) -> tuple[np.ndarray, np.ndarray]:
        return self.events.sum(axis=1), self.others.sum(axis=1)

    @property
    def people(self) -> np.ndarray:
        return self.events + self.others

    @cached_property
    def magnitude(self) -> np.ndarray:
        """Of the log-likelihood with one risk for all, to within a small factor."""
        fewer, more = np.minimum(*self.totals), np.maximum(*self.totals)
        return fewer * (1 + np.log1p(more / (fewer + 1)))

    @property
    def first_barrier(self) -> float:
        """About one pseudo-count in all, where there is one event a cell."""
        return min(0.01, 1 / self.n_cells)

    def take(self, problems: np.ndarray | slice) -> Self:
        arrays = {name: getattr(self, name) for name in (*PER_CELL, "real", "penalty")}
        chosen = {name: values[problems] for name, values in arrays.items() if len(values) > 1}
        periods = self.periods and self.periods.map(lambda v: v[problems] if len(v) > 1 else v)
        return replace(self, design=self.design.take(problems), periods=periods, **chosen)

    def at_best_positivity(self, eta: np.ndarray) -> Self:
        """With the floor and span of each period's likeliest positivity, given this predictor."""
        if self.periods is None:
            return self
        found = self.periods.profile(self.events, self.others, self.link.inverse(eta)[0])
        return replace(self, floor=found.floor, span=found.span, profiled=found)

    @property
    def positivity_log_likelihood(self) -> np.ndarray | float:
        return 0.0 if self.profiled is None else self.profiled.log_likelihood

    def information(self, weights: np.ndarray, expected: bool) -> Bordered:
        """From the cells' own information, observed or `expected`. It lacks the penalty."""
        found = self.design.gram(weights)
        if self.profiled is None:
            return found
        lost = self.profiled.lost_information(self.design, expected)
        return replace(found, border=found.border - lost)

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
            found = function(piece, *(values[:, run] for values in arrays))
            results = results or tuple(np.empty((len(each), self.n_cells)) for each in found)
            for result, each in zip(results, found, strict=True):
                result[:, run] = each
        return results

    def predictor(self, coef: np.ndarray) -> np.ndarray:
        eta = self.design.times(coef)
        return (
            eta + self.offset if stored(self.offset).any() or len(self.offset) > len(eta) else eta
        )

    def at(self, coef: np.ndarray, eta: np.ndarray) -> "_Point":
        return _Point(self.at_best_positivity(eta), coef, eta)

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
        """A caller that has the `observed` probabilities already may give them."""
        mean, rest = observed or self.observed(p, q)
        return _dot(self.events, np.log(mean)) + _dot(self.others, np.log(rest))

    def roughness(self, coef: np.ndarray) -> np.ndarray:
        return _dot(self.penalty.times(coef), coef)

    def derivatives(
        self, p: np.ndarray, q: np.ndarray, observed: Pair | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's score and observed information with respect to its predictor."""
        if self.concave:
            return self.events * q - self.others * p, (self.events + self.others) * p * q
        mean, rest = observed or self.observed(p, q)
        slope, growth = self.link.derivatives(p, q)
        slope = self.span * slope
        up, down = slope / mean, slope / rest
        gained, lost = self.events * up, self.others * down
        score = gained - lost
        gained *= up  # in place from here, since a posterior spends most time in this method
        gained += np.multiply(lost, down, out=lost)
        gained -= score if self.bounded else score * growth
        return score, gained

    def expected_information(self, p: np.ndarray, q: np.ndarray) -> np.ndarray:
        if self.concave:
            return (self.events + self.others) * p * q
        mean, rest = self.observed(p, q)
        slope = self.span * self.link.derivatives(p, q)[0]
        return (self.events + self.others) * (slope / mean) * (slope / rest)

    def quadratic(self, coef: np.ndarray) -> tuple[np.ndarray, Bordered, np.ndarray]:
        batch = self.at_best_positivity(eta := self.predictor(coef))
        score, weight, drift = batch.per_cell(BinomialBatch._with_drift, eta)
        return self.design.transposed_times(score), batch.information(weight, expected=True), drift

    def _with_drift(self, eta: np.ndarray) -> tuple[np.ndarray, ...]:
        p, q = self.link.inverse(eta)
        score, weight = self.derivatives(p, q)
        if self.concave:
            return score, weight, weight * (q - p)
        (mean, rest), weight = self.observed(p, q), self.expected_information(p, q)
        slope, growth = self.link.derivatives(p, q)
        growth = 2 * growth - (rest - mean) * self.span * slope / (mean * rest)
        return score, weight, weight * growth

    def saturated(self) -> np.ndarray:
        share = self.events / np.maximum(self.people, 1e-300)
        return (special.xlogy(self.events, share) + special.xlog1py(self.others, -share)).sum(
            axis=1
        )

    def start(self, spared: np.ndarray | None = None) -> np.ndarray:
        """Weighted least squares on the cells' own risks, as the first step of a GLM fit.

        Levels of the factor with one outcome go straight to their edge, unless `spared`.
        """
        events, others = self.totals
        pooled = ((events + 0.5) / (events + others + 1))[:, None]
        weights, target = self.per_cell(lambda piece: piece._least_squares(pooled))
        information = self.design.gram(weights) + self.penalty
        coef = self.feasible(information.solve(self.design.transposed_times(target)))
        if self.concave and self.design.n_levels:
            events, others = map(self.design.level_totals, (self.events, self.others))
            move = np.zeros(coef.shape)
            move[:, self.design.factor] = _TO_THE_EDGE * (np.sign(events) - np.sign(others))
            coef = coef + (move if spared is None else move * ~spared)
        return coef

    def _least_squares(self, pooled: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        trials = self.events + self.others
        # Two pseudo-people at the pooled risk steady the cells that lack either outcome.
        extra = 2.0 * (np.minimum(self.events, self.others) < 1)
        risk = seen = (self.events + extra * pooled) / (trials + extra)
        if not self.perfect:
            risk = np.clip((seen - self.floor) / self.span, seen / 10, 1 - (1 - seen) / 10)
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


class _Point:
    """The likelihood and its barrier at one value of the coefficients."""

    def __init__(self, batch: BinomialBatch, coef: np.ndarray, eta: np.ndarray) -> None:
        self._batch, self.coef, self.eta = batch, coef, eta
        # Those of many cells are worked out afresh, which is quicker than storing them.
        self._kept = batch.link.inverse(eta) if batch.n_cells <= _PIECE else None
        self._observed = self._kept and batch.observed(*self._kept)

    def _risks(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._kept or self._batch.link.inverse(eta)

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
            p, q = self._risks(eta := self.eta[:, run])
            log_p, log_q = piece.link.logs(eta, p, q)
            if piece.perfect:
                total += _dot(piece.events, log_p) + _dot(piece.others, log_q)
            else:
                total += piece.log_likelihood(p, q, self._observed)
            log_p = log_p * piece.lift if piece.bounded else log_p
            if (weight := stored(piece.barrier_weight)).shape[1] == 1:
                barrier += weight[:, 0] * (log_p.sum(axis=1) + log_q.sum(axis=1))
            else:
                barrier += (weight * (log_p + log_q)).sum(axis=1)
        total += self._batch.positivity_log_likelihood
        return total - self._batch.roughness(self.coef) / 2, barrier

    def derivatives(self, strength: np.ndarray) -> tuple[np.ndarray, Bordered]:
        def with_barrier(piece: BinomialBatch, eta: np.ndarray) -> tuple[np.ndarray, ...]:
            (p, q), weight = self._risks(eta), strength * stored(piece.barrier_weight)
            if piece.concave:
                events, others = piece.events + weight, piece.others + weight
                return events * q - others * p, (events + others) * p * q
            score, information = piece.derivatives(p, q, self._observed)
            push, bend = (piece.lift - p / q, p / q**2) if piece.bounded else (q - p, 2 * p * q)
            return score + weight * push, information + weight * bend

        batch = self._batch
        score, information = batch.per_cell(with_barrier, self.eta)
        gradient = batch.design.transposed_times(score) - batch.penalty.times(self.coef)
        return gradient, batch.information(information, expected=False) + batch.penalty


def _dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    if first.shape[:-1] == (1,):  # BLAS is several times quicker
        return second @ first[0]
    return np.einsum("...i,...i->...", first, second)
