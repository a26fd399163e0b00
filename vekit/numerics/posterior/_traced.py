"""The posterior of a regression: each log ratio's traced density, averaged over the nodes.

Tracing costs several fits. Where the feedback is cut, the density is traced at a few points only,
and its quantiles are interpolated to the nodes.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np
from scipy import special

from vekit.numerics._quasi_random import block_error, power_of_two, resample, row_search
from vekit.numerics._result import Draws, Targets, exp
from vekit.numerics.posterior._conditional import ROUGH, Conditional, as_risks
from vekit.numerics.posterior._first_stage import FirstStage, pair_evidence
from vekit.numerics.posterior._log_ratio import DistributionTable, Knots
from vekit.numerics.posterior._mixture import REPORTED, Mixture, error_aimed_for
from vekit.numerics.posterior._nodes import (
    FIRST_NODES,
    RANGE,
    Nodes,
    Observe,
    Unknowns,
    normalised,
    per_stratum,
)
from vekit.numerics.posterior._sparse_grid import Interpolant, interpolate

# With feedback: nodes times VEs times cells in one round, about half a second. More would lower the
# numerical error, which is stated.
_BUDGET = 4e5
_OVERHEAD = 150  # what a fit costs besides its cells, counted as so many more
_NEGLIGIBLE = 14.0  # a node this far below the best in log weight is not traced
# Points at which the distribution function is tabulated. That of many nodes is smoother.
_GRID, _SMOOTH_GRID = 400, 160

_INTERPOLATED_NODES = 1024  # for up to two unknowns
_TRIED = 16  # nodes at which an interpolation is tested, where its unknowns interact
# If the grid misses this share of an accuracy's variance, the interpolation is tested where it
# misses most, and fails with this error in a ratio.
_MISSED, _FAILED = 0.04, 0.01
_SCORES = np.linspace(-4, 4, 41)  # normal scores at which a density's quantiles are kept
# The quantiles whose change ends the interpolation. It measures the error of the grid before, so it
# may be this many times the error aimed for.
_WATCHED, _LAST_CHANGE = special.ndtr([-1.96, -1, 0, 1, 1.96]), 2


@dataclass(frozen=True)
class TracedSolver:
    """With `open_ended`, VEs besides the `reported` ones may be asked for, so the data are kept."""

    first_stage: FirstStage
    strata: Sequence[Conditional]
    reported: Targets
    open_ended: bool

    exact: ClassVar[bool] = False

    @property
    def sizes(self) -> tuple[int, int]:
        if not self.first_stage.feedback:
            size = _INTERPOLATED_NODES * (1, 4, 8)[np.clip(self.first_stage.n_unknowns - 2, 0, 2)]
            return size, size
        work = sum(self.strata[at].batch.n_cells + _OVERHEAD for at in self.reported.stratum)
        most = power_of_two(_BUDGET / max(work, 1), 64, 2048)
        return min(FIRST_NODES, most), most

    def solve(self, nodes: Sequence[Nodes]) -> "TracedPosterior":
        return TracedPosterior(self, nodes)


@dataclass(frozen=True)
class _Interpolated:
    """The quantiles at the `_SCORES`, then the first coefficient there, at the nodes' `scores`.

    A ratio is interpolated as the arctangent of its square root. Its logarithm runs to infinity as
    the false positives come to explain all of a group's positives, which no polynomial follows.
    """

    interpolant: Interpolant
    scores: np.ndarray

    @staticmethod
    def values(table: DistributionTable) -> np.ndarray:
        x, first = (
            np.array([np.interp(_SCORES, *row) for row in zip(table.probit, each, strict=True)])
            for each in (table.x, table.first)
        )
        return np.hstack([np.arctan(exp(x / 2)), first])

    @staticmethod
    def log_ratios(angles: np.ndarray) -> np.ndarray:
        return 2 * np.log(np.tan(angles.clip(1e-12, np.pi / 2 - 1e-12)))

    def tabulated(self) -> DistributionTable:
        angles, first = np.hsplit(self.interpolant(self.scores), 2)
        x = np.maximum.accumulate(self.log_ratios(angles), axis=1)
        # Each tail goes straight on, as far again.
        ends = [2 * x[:, :1] - x[:, [len(_SCORES) // 2]], 2 * x[:, -1:] - x[:, [len(_SCORES) // 2]]]
        x, probit = np.hstack([ends[0], x, ends[1]]), np.hstack([-8, _SCORES, 8])
        first = np.pad(first, [(0, 0), (1, 1)], "edge")
        return DistributionTable(x, np.broadcast_to(probit, x.shape), first, np.zeros(len(x)))


def _changes(values: np.ndarray, parts: list[np.ndarray], weight: np.ndarray) -> np.ndarray:
    """How far each part of the interpolated `values` moves the mixture, over the change allowed."""
    some = slice(0, len(_SCORES), 2)
    mass = np.outer(weight, np.exp(-(_SCORES[some] ** 2) / 2)).ravel()

    def ratios(angles: np.ndarray) -> np.ndarray:
        below = np.cumsum(mass[order := np.argsort(angles, axis=None)]) / mass.sum()
        return np.exp(_Interpolated.log_ratios(np.interp(_WATCHED, below, angles.ravel()[order])))

    now = ratios(values[:, some])
    before = np.array([ratios((values - part)[:, some]) for part in parts])
    return (np.abs(before - now) / error_aimed_for(now)).max(axis=1) / _LAST_CHANGE


@dataclass(frozen=True)
class _Marginal:
    """One log ratio's `densities` and `weight` at each node, and its coefficients' `covariance`.

    `change` is that of an interpolation's last terms, as a share of the change allowed, and
    `error` is any error of the ratio that was found in testing it.
    """

    densities: Knots | _Interpolated
    weight: np.ndarray
    covariance: np.ndarray
    converged: bool = True
    change: float = 0.0
    error: float = 0.0

    def distribution(self, table: DistributionTable) -> tuple[np.ndarray, np.ndarray]:
        """A grid as dense as the nodes' own points, and the probit of the mixture there."""
        points = np.unique(table.x[self.weight > 1e-9])
        size = _GRID if len(self.weight) < _INTERPOLATED_NODES else _SMOOTH_GRID
        grid = points[np.unique(np.linspace(0, len(points) - 1, size).astype(int))]
        below = np.clip(table.below(grid) @ self.weight, 1e-15, 1 - 1e-15)
        return grid, np.maximum.accumulate(special.ndtri(below))

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        grid, probit = self.distribution(self.densities.tabulated())
        return np.interp(special.ndtri(levels), probit, grid)

    def reported(self) -> tuple[np.ndarray, np.ndarray]:
        """The usual quantiles of the ratio, and their numerical errors."""
        grid, probit = self.distribution(table := self.densities.tabulated())
        x, spread = np.interp(special.ndtri(REPORTED), probit, grid), np.zeros(len(REPORTED))
        if len(self.weight) > 1:
            spread = block_error((table.below(x) - REPORTED[:, None]) * self.weight)
        around = np.clip(REPORTED + np.outer([-1, 1], spread), 1e-6, 1 - 1e-6)
        low, high = np.exp(np.minimum(np.interp(special.ndtri(around), probit, grid), 300))
        interpolation = _LAST_CHANGE * self.change * error_aimed_for(np.exp(np.minimum(x, 300)))
        return exp(x), np.hypot((high - low) / 2, np.maximum(interpolation, self.error))


@dataclass(frozen=True)
class _Traces:
    """A log ratio's `knots` at some points, and whether each is `valid` and has `converged`."""

    knots: Knots
    covariances: np.ndarray
    valid: np.ndarray
    converged: np.ndarray


@dataclass(frozen=True)
class _Contrast:
    """One log ratio of a `stratum`, whose first coefficients are `compared`."""

    stratum: Conditional
    compared: np.ndarray
    observe: Observe

    def _traced(self, scores: np.ndarray) -> _Traces:
        stratum, kept = self.stratum, slice(len(self.compared))
        integrated = self.compared[: stratum.groups] != 0
        contrast = np.pad(self.compared, (0, stratum.batch.design.n_columns - kept.stop))
        knots, parts = [], []
        for start in range(0, len(scores), FIRST_NODES):
            seen = self.observe(special.ndtr(scores[start : start + FIRST_NODES]))
            for fits in stratum.fits(seen, integrated, tolerance=ROUGH):
                tracer, at = stratum.tracer(fits, integrated), fits.nodes
                knots.append(tracer.trace(contrast))
                covariances = tracer.covariance[:, kept, kept].copy()
                parts.append((start + at, covariances, seen.valid[at], fits.converged))
        points, *arrays = map(np.concatenate, zip(*parts, strict=True))
        rows = np.argsort(points)
        return _Traces(Knots.stacked(knots, rows), *(each[rows] for each in arrays))

    @property
    def _affordable(self) -> int:
        """How many nodes can be traced in a second or two."""
        return power_of_two(4 * _BUDGET / (self.stratum.batch.n_cells + _OVERHEAD), 256, 4096)

    def interpolated(self, nodes: Nodes, weight: np.ndarray) -> _Marginal | None:
        """None where tracing the nodes themselves is better.

        That is so if the densities change abruptly, if the range holds an impossible test, if the
        unknowns interact and tracing is quick, or if the interpolation fails a test.
        """
        covariances = []

        def values(scores: np.ndarray) -> np.ndarray:
            traces = self._traced(scores)
            covariances.append(traces.covariances[0])
            found = _Interpolated.values(traces.knots.tabulated())
            return np.where((traces.valid & traces.converged)[:, None], found, np.nan)

        def errors(tried: np.ndarray) -> np.ndarray:
            medians = np.array([values(tried), found(tried)])[:, :, len(_SCORES) // 2]
            return np.abs(np.diff(np.tan(medians) ** 2, axis=0))

        scores, change = nodes.scores, partial(_changes, weight=weight)
        box = Unknowns(scores, weight).score_quantiles(RANGE)
        result = interpolate(values, box, scores, change, self._affordable < _INTERPOLATED_NODES)
        if result is None:
            return None
        found, error = result, 0.0
        if (
            len(missed := self._missed_by_grid(found, nodes, weight))
            and not errors(missed).max() < _FAILED
        ):
            return None
        if found.interacts:
            tried = scores[resample(weight, _TRIED, np.random.default_rng(0))]
            error = np.sqrt(np.nanmean(errors(tried) ** 2))
        densities = _Interpolated(found, scores)
        return _Marginal(densities, weight, covariances[0], True, found.last_change, error)

    def _missed_by_grid(self, found: Interpolant, nodes: Nodes, weight: np.ndarray) -> np.ndarray:
        """The scores of a few nodes whose accuracy the grid's points give no idea of, if any.

        A custom model may do something between the points, or only when two unknowns move.
        """
        names = list(nodes.observation.report)

        def accuracy(scores: np.ndarray) -> np.ndarray:
            report = self.observe(special.ndtr(scores)).report
            return np.transpose([report.get(name, report[name[:2]]) for name in names])

        actual = np.transpose(list(nodes.observation.report.values()))
        variance = weight @ (actual - weight @ actual) ** 2 + 1e-20
        missed = weight * ((found.on_same_grid(accuracy)(nodes.scores) - actual) ** 2 / variance).T
        worst = np.argsort(missed.sum(axis=0))[-_TRIED // 4 :]
        return nodes.scores[worst if missed.sum(axis=1).max() > _MISSED else []]

    def direct(self, scores: np.ndarray, log_weight: np.ndarray, feedback: bool) -> _Marginal:
        """Traced at the nodes that have any weight, or at an even share of too many."""
        wanted = log_weight > (-np.inf if feedback else log_weight.max() - _NEGLIGIBLE)
        wanted &= np.arange(len(wanted)) % max(len(wanted) // self._affordable, 1) == 0
        traces, row = self._traced(scores[wanted]), np.maximum(np.cumsum(wanted) - 1, 0)
        knots = Knots.stacked([traces.knots], row)
        evidence = knots.tabulated().log_mass if feedback else 0
        weight = normalised(np.where(wanted, log_weight + evidence, -np.inf))
        converged = bool(weight[~traces.converged[row]].sum() < 1e-3)
        return _Marginal(knots, weight, traces.covariances[row[weight.argmax()]], converged)


class TracedPosterior(Mixture):
    def __init__(self, solver: TracedSolver, nodes: Sequence[Nodes]) -> None:
        stage, reported = solver.first_stage, solver.reported
        self._source: tuple[TracedSolver, Sequence[Nodes]] | None = solver, nodes
        self._evidence = [stage.evidence(at, each) for at, each in enumerate(nodes)]
        self._link, self._groups = solver.strata[0].link, solver.strata[0].groups
        self._marginals, self.converged = dict[bytes, _Marginal](), np.ones(len(nodes), bool)
        marginals = list(self._of(reported))
        self._marginals = dict(zip(reported.identities(), marginals, strict=True))

        weights = np.array([normalised(each.log_weight) for each in nodes])
        weights = weights[:, None].repeat(reported.level.max(initial=1), axis=1)
        for stratum, level, each in zip(reported.stratum, reported.level, marginals, strict=True):
            weights[stratum, level - 1] = each.weight
        super().__init__(nodes, weights)

        ratios, errors = np.reshape([m.reported() for m in marginals], (-1, 2, 3)).swapaxes(0, 1)
        self._reported = dict(zip(reported.identities(), ratios, strict=True))
        self._judge(errors, ratios)
        points, every = self.typical, np.ones(self._groups, bool)
        typical = per_stratum(stage.observe_all, points[:, None])
        pairs = zip(solver.strata, typical, strict=True)
        self.coef = np.array([next(each.fits(seen, every)).coef[0] for each, seen in pairs])
        if not solver.open_ended:
            self._source, self._evidence = None, []

    def _of(self, targets: Targets) -> Iterator[_Marginal]:
        for key, stratum, contrast in zip(
            targets.identities(), targets.stratum, targets.contrast, strict=True
        ):
            yield self._marginals.get(key) or self._trace(stratum, contrast)

    def _trace(self, number: int, compared: np.ndarray) -> _Marginal:
        assert self._source is not None
        solver, nodes = self._source[0], self._source[1][number]
        stage = solver.first_stage
        contrast = _Contrast(solver.strata[number], compared, stage.observe_all)
        log_weight = nodes.log_weight + pair_evidence(self._evidence[number], compared)
        found = None
        if len(nodes) > 1 and not stage.feedback:
            found = contrast.interpolated(nodes, normalised(log_weight))
        found = found or contrast.direct(nodes.scores, log_weight, stage.feedback)
        self.converged[number] &= found.converged
        return found

    def quantiles(self, targets: Targets, levels: np.ndarray) -> np.ndarray:
        matches = np.abs(levels[:, None] - REPORTED) < 1e-12
        if matches.any(axis=1).all() and all(key in self._reported for key in targets.identities()):
            found = np.array([self._reported[key] for key in targets.identities()])
            return found[:, matches.argmax(axis=1)]
        return exp(np.array([each.quantiles(levels) for each in self._of(targets)])) * (levels > 0)

    def below(self, targets: Targets, ratios: np.ndarray) -> np.ndarray:
        x = np.log(np.maximum(ratios, 1e-300))
        found = [each.densities.tabulated().below(x) @ each.weight for each in self._of(targets)]
        return np.array(found) * (ratios > 0)

    def draws(self, targets: Targets, size: int, rng: np.random.Generator) -> Draws:
        """Each ratio has its own margin. Within a stratum they are joined by a normal copula."""
        shared, test = self._draw_nodes(size, rng)
        ratio = np.empty((size, len(targets)))
        strata = np.unique(targets.stratum)
        predictor = np.full((size, len(strata), self._groups), np.nan)
        for at, stratum in enumerate(strata):
            rows = np.flatnonzero(targets.stratum == stratum)
            marginals = list(self._of(targets[rows]))
            covariance = marginals[0].covariance
            noise = rng.multivariate_normal(np.zeros(len(covariance)), covariance, size, "ignore")
            for row, marginal in zip(rows, marginals, strict=True):
                along = covariance @ targets.contrast[row]
                error, variance = noise @ targets.contrast[row], along @ targets.contrast[row]
                node = self._own_nodes(shared, marginal.weight, rng)
                x, first = _drawn(marginal.densities.tabulated(), node, error / np.sqrt(variance))
                ratio[:, row] = exp(x)
                if row == rows[0]:
                    predictor[:, at, 0] = first + noise[:, 0] - error * along[0] / variance
                if self._groups > 1 and self._link is not None:
                    predictor[:, at, targets.level[row]] = predictor[:, at, 0] + x
        return Draws(ratio, strata, as_risks(self._link, predictor), test)


def _drawn(
    table: DistributionTable, node: np.ndarray, score: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The log ratio at each normal score, and the first coefficient that goes with it."""
    left = row_search(special.ndtr(table.probit), node, special.ndtr(score))
    low, high = table.probit.take(left), table.probit.take(left + 1)
    share = np.clip((score - low) / np.maximum(high - low, 1e-300), 0, 1)

    def between(values: np.ndarray) -> np.ndarray:
        return (1 - share) * values.take(left) + share * values.take(left + 1)

    return between(table.x), between(table.first)
