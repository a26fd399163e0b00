"""The posterior of a regression: each log ratio's traced density, averaged over the nodes.

`_conditional` defines the density at a node. Tracing it costs several fits, so where the feedback
is cut it is traced only at the points of a sparse grid. Its quantiles x at fixed normal scores are
then interpolated to the nodes, on the scale

    angle = arctan(sqrt(ratio)) = arctan(exp(x / 2)).

x itself runs to infinity as the false positives come to explain all of a group's positives, which
no polynomial follows.

With feedback the nodes themselves are traced, and each node's weight is multiplied by the integral
of its density before that is normalised.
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
_TEST_NODES = 16  # at which an interpolation is tested, where its unknowns interact
# If the grid misses this share of an accuracy's variance, the interpolation is tested where it
# misses most, and fails with this error in a ratio.
_MISSED_VARIANCE, _FAILING_ERROR = 0.04, 0.01
_SCORES = np.linspace(-4, 4, 41)  # normal scores at which a density's quantiles are kept
_MEDIAN = len(_SCORES) // 2
# The quantiles whose change ends the interpolation. That change measures the error of the grid
# before, so it may be this many times the error aimed for.
_WATCHED = special.ndtr([-1.96, -1, 0, 1, 1.96])
_LAST_CHANGE = 2


@dataclass(frozen=True)
class TracedSolver:
    """Traces the density of each of the `reported` VEs.

    With `open_ended`, other VEs may be asked for later, so the data are kept.
    """

    first_stage: FirstStage
    strata: Sequence[Conditional]
    reported: Targets
    open_ended: bool

    exact: ClassVar[bool] = False

    @property
    def sizes(self) -> tuple[int, int]:
        if not self.first_stage.feedback:
            multiple = (1, 4, 8)[np.clip(self.first_stage.n_unknowns - 2, 0, 2)]
            size = _INTERPOLATED_NODES * multiple
            return size, size
        work = sum(
            self.strata[stratum].batch.n_cells + _OVERHEAD for stratum in self.reported.stratum
        )
        most = power_of_two(_BUDGET / max(work, 1), 64, 2048)
        return min(FIRST_NODES, most), most

    def solve(self, nodes: Sequence[Nodes]) -> "TracedPosterior":
        return TracedPosterior(self, nodes)


@dataclass(frozen=True)
class _Interpolated:
    """A log ratio's distribution, interpolated to the nodes' `scores`: (nodes, unknowns)."""

    interpolant: Interpolant
    scores: np.ndarray

    @staticmethod
    def values(table: DistributionTable) -> np.ndarray:
        """What is interpolated: the angles at the `_SCORES`, then the first coefficient there.

        The shape is (points, 2 * len(_SCORES)).
        """

        def at_scores(values: np.ndarray) -> np.ndarray:
            rows = zip(table.probit, values, strict=True)
            return np.array([np.interp(_SCORES, probit, row) for probit, row in rows])

        return np.hstack([np.arctan(exp(at_scores(table.x) / 2)), at_scores(table.first_coef)])

    @staticmethod
    def log_ratios(angles: np.ndarray) -> np.ndarray:
        return 2 * np.log(np.tan(angles.clip(1e-12, np.pi / 2 - 1e-12)))

    def tabulated(self) -> DistributionTable:
        angles, first_coef = np.hsplit(self.interpolant(self.scores), 2)
        x = np.maximum.accumulate(self.log_ratios(angles), axis=1)
        # Each tail is extended linearly, as far again from the median.
        median = x[:, [_MEDIAN]]
        x = np.hstack([2 * x[:, :1] - median, x, 2 * x[:, -1:] - median])
        probit = np.broadcast_to(np.hstack([-8, _SCORES, 8]), x.shape)
        first_coef = np.pad(first_coef, [(0, 0), (1, 1)], "edge")
        return DistributionTable(x, probit, first_coef, np.zeros(len(x)))


def _changes(values: np.ndarray, parts: list[np.ndarray], weight: np.ndarray) -> np.ndarray:
    """How far each part of the interpolated `values` moves the mixture, over the change allowed.

    `values`, each of the `parts` and `weight` have a row for each node.
    """
    # Every other quantile stands as a point mass, which is accurate enough for a difference.
    thinned = slice(0, len(_SCORES), 2)
    mass = np.outer(weight, np.exp(-(_SCORES[thinned] ** 2) / 2)).ravel()

    def ratios(angles: np.ndarray) -> np.ndarray:
        order = np.argsort(angles, axis=None)
        cdf = np.cumsum(mass[order]) / mass.sum()
        return np.exp(_Interpolated.log_ratios(np.interp(_WATCHED, cdf, angles.ravel()[order])))

    now = ratios(values[:, thinned])
    before = np.array([ratios((values - part)[:, thinned]) for part in parts])
    return (np.abs(before - now) / error_aimed_for(now)).max(axis=1) / _LAST_CHANGE


@dataclass(frozen=True)
class _Marginal:
    """One log ratio's posterior: its `densities` at the nodes, mixed by `weight`, (nodes,).

    `covariance`, of shape (compared, compared), is that of the contrasts' coefficients at a typical
    node. `change` is that of an interpolation's last terms, as a share of the change allowed, and
    `error` is any error of the ratio that was found in testing the interpolation.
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
        cdf = np.clip(table.cdf(grid) @ self.weight, 1e-15, 1 - 1e-15)
        return grid, np.maximum.accumulate(special.ndtri(cdf))

    def quantiles(self, levels: np.ndarray) -> np.ndarray:
        """Quantiles of the log ratio, with the shape of `levels`."""
        grid, probit = self.distribution(self.densities.tabulated())
        return np.interp(special.ndtri(levels), probit, grid)

    def reported(self) -> tuple[np.ndarray, np.ndarray]:
        """The `REPORTED` quantiles of the ratio, and their numerical errors.

        An error combines that of the importance sampling with that of any interpolation.
        """
        table = self.densities.tabulated()
        grid, probit = self.distribution(table)
        x = np.interp(special.ndtri(REPORTED), probit, grid)
        cdf_error = np.zeros(len(REPORTED))
        if len(self.weight) > 1:
            cdf_error = block_error((table.cdf(x) - REPORTED[:, None]) * self.weight)
        around = np.clip(REPORTED + np.outer([-1, 1], cdf_error), 1e-6, 1 - 1e-6)
        low, high = np.exp(np.minimum(np.interp(special.ndtri(around), probit, grid), 300))
        interpolation = _LAST_CHANGE * self.change * error_aimed_for(np.exp(np.minimum(x, 300)))
        return exp(x), np.hypot((high - low) / 2, np.maximum(interpolation, self.error))


@dataclass(frozen=True)
class _Traces:
    """A log ratio's `knots` at some points of the unknowns.

    `covariances` has the shape (points, compared, compared). `valid` and `converged`, (points,),
    say whether the test is possible and whether the fit at the mode converged.
    """

    knots: Knots
    covariances: np.ndarray
    valid: np.ndarray
    converged: np.ndarray


@dataclass(frozen=True)
class _Contrast:
    """One log ratio of a `stratum`. `compared` is its contrast of the first coefficients.

    Normal `scores` have the shape (points, unknowns), and the nodes' weights (nodes,).
    """

    stratum: Conditional
    compared: np.ndarray
    observe: Observe

    def _traced(self, scores: np.ndarray) -> _Traces:
        stratum = self.stratum
        kept = len(self.compared)
        integrated = self.compared[: stratum.groups] != 0
        contrast = np.pad(self.compared, (0, stratum.batch.design.n_columns - kept))
        knots, parts = [], []
        for start in range(0, len(scores), FIRST_NODES):
            observation = self.observe(special.ndtr(scores[start : start + FIRST_NODES]))
            for fits in stratum.fits(observation, integrated, tolerance=ROUGH):
                tracer = stratum.tracer(fits, integrated)
                knots.append(tracer.trace(contrast))
                covariances = tracer.covariance[:, :kept, :kept].copy()
                valid = observation.valid[fits.nodes]
                parts.append((start + fits.nodes, covariances, valid, fits.converged))
        points, covariances, valid, converged = map(np.concatenate, zip(*parts, strict=True))
        rows = np.argsort(points)  # the fits came in order of their false-positive rates
        return _Traces(Knots.stacked(knots, rows), covariances[rows], valid[rows], converged[rows])

    @property
    def _affordable(self) -> int:
        """How many nodes can be traced in a second or two."""
        return power_of_two(4 * _BUDGET / (self.stratum.batch.n_cells + _OVERHEAD), 256, 4096)

    def interpolated(self, nodes: Nodes, weight: np.ndarray) -> _Marginal | None:
        """The posterior by interpolation, or None where tracing the nodes themselves is better.

        That is so if the densities change abruptly, if the range holds an impossible test, if the
        unknowns interact and tracing is quick, or if the interpolation fails a test.
        """
        covariances = []

        def values(scores: np.ndarray) -> np.ndarray:
            traces = self._traced(scores)
            covariances.append(traces.covariances[0])
            traced = _Interpolated.values(traces.knots.tabulated())
            return np.where((traces.valid & traces.converged)[:, None], traced, np.nan)

        def errors(interpolant: Interpolant, scores: np.ndarray) -> np.ndarray:
            """How far the interpolated median ratio is from the traced median ratio."""
            medians = np.array([values(scores), interpolant(scores)])[:, :, _MEDIAN]
            return np.abs(np.diff(np.tan(medians) ** 2, axis=0))

        box = Unknowns(nodes.scores, weight).score_quantiles(RANGE)
        change = partial(_changes, weight=weight)
        may_interact = self._affordable < _INTERPOLATED_NODES
        interpolant = interpolate(values, box, nodes.scores, change, may_interact)
        if interpolant is None:
            return None
        missed = self._missed_by_grid(interpolant, nodes, weight)
        # Negated so that a NaN fails too.
        if len(missed) and not errors(interpolant, missed).max() < _FAILING_ERROR:
            return None
        error = 0.0
        if interpolant.interacts:
            tested = nodes.scores[resample(weight, _TEST_NODES, np.random.default_rng(0))]
            error = np.sqrt(np.nanmean(errors(interpolant, tested) ** 2))
        return _Marginal(
            densities=_Interpolated(interpolant, nodes.scores),
            weight=weight,
            covariance=covariances[0],  # at the middle of the box, the first point traced
            change=interpolant.last_change,
            error=error,
        )

    def _missed_by_grid(
        self, interpolant: Interpolant, nodes: Nodes, weight: np.ndarray
    ) -> np.ndarray:
        """The scores of a few nodes whose accuracy the grid's points give no idea of, if any.

        A custom model may do something between the points, or only when two unknowns move.
        """
        names = list(nodes.observation.report)

        def accuracy(scores: np.ndarray) -> np.ndarray:
            report = self.observe(special.ndtr(scores)).report
            # Where the groups do not differ at these points, the report has only "se" and "sp".
            return np.transpose([report.get(name, report[name[:2]]) for name in names])

        actual = np.transpose(list(nodes.observation.report.values()))
        variance = weight @ (actual - weight @ actual) ** 2 + 1e-20
        interpolated = interpolant.on_same_grid(accuracy)(nodes.scores)
        missed = weight * ((interpolated - actual) ** 2 / variance).T  # (names, nodes)
        if missed.sum(axis=1).max() > _MISSED_VARIANCE:
            worst = np.argsort(missed.sum(axis=0))[-_TEST_NODES // 4 :]
            return nodes.scores[worst]
        return nodes.scores[:0]

    def direct(self, scores: np.ndarray, log_weight: np.ndarray, feedback: bool) -> _Marginal:
        """The posterior traced at the nodes with any weight, or at an even share of too many."""
        wanted = log_weight > (-np.inf if feedback else log_weight.max() - _NEGLIGIBLE)
        wanted &= np.arange(len(wanted)) % max(len(wanted) // self._affordable, 1) == 0
        traces = self._traced(scores[wanted])
        # A node that was not traced borrows a neighbour's row, and gets no weight.
        row = np.maximum(np.cumsum(wanted) - 1, 0)
        knots = Knots.stacked([traces.knots], row)
        evidence = knots.tabulated().log_mass if feedback else 0
        weight = normalised(np.where(wanted, log_weight + evidence, -np.inf))
        converged = bool(weight[~traces.converged[row]].sum() < 1e-3)
        return _Marginal(knots, weight, traces.covariances[row[weight.argmax()]], converged)


class TracedPosterior(Mixture):
    """Keeps the reported VEs' marginal posteriors, and traces any other VE when it is asked for."""

    def __init__(self, solver: TracedSolver, nodes: Sequence[Nodes]) -> None:
        stage, reported = solver.first_stage, solver.reported
        self._source: tuple[TracedSolver, Sequence[Nodes]] | None = solver, nodes
        self._evidence = [stage.evidence(number, nodes[number]) for number in range(len(nodes))]
        self._link, self._groups = solver.strata[0].link, solver.strata[0].groups
        self.converged = np.ones(len(nodes), bool)
        self._marginals: dict[bytes, _Marginal] = {}
        marginals = list(self._marginals_of(reported))
        self._marginals = dict(zip(reported.identities(), marginals, strict=True))

        weights = np.array([normalised(stratum_nodes.log_weight) for stratum_nodes in nodes])
        weights = weights[:, None].repeat(reported.level.max(initial=1), axis=1)
        for row, marginal in enumerate(marginals):
            weights[reported.stratum[row], reported.level[row] - 1] = marginal.weight
        super().__init__(nodes, weights)

        summaries = [marginal.reported() for marginal in marginals]
        ratios, errors = np.reshape(summaries, (-1, 2, len(REPORTED))).swapaxes(0, 1)
        self._reported = dict(zip(reported.identities(), ratios, strict=True))
        self._record_error(errors, ratios)

        # The typical coefficients are the mode at the medians of the unknowns.
        all_groups = np.ones(self._groups, bool)
        at_medians = per_stratum(stage.observe_all, self.typical[:, None])
        modes = [
            next(stratum.fits(observation, all_groups)).coef[0]
            for stratum, observation in zip(solver.strata, at_medians, strict=True)
        ]
        self.coef = np.array(modes)
        if not solver.open_ended:
            self._source = None
            self._evidence = []

    def _marginals_of(self, targets: Targets) -> Iterator[_Marginal]:
        for key, stratum, contrast in zip(
            targets.identities(), targets.stratum, targets.contrast, strict=True
        ):
            yield self._marginals[key] if key in self._marginals else self._trace(stratum, contrast)

    def _trace(self, number: int, compared: np.ndarray) -> _Marginal:
        """The posterior of the contrast `compared` in the stratum `number`."""
        assert self._source is not None
        solver, all_nodes = self._source
        nodes = all_nodes[number]
        stage = solver.first_stage
        contrast = _Contrast(solver.strata[number], compared, stage.observe_all)
        log_weight = nodes.log_weight + pair_evidence(self._evidence[number], compared)
        marginal = None
        if len(nodes) > 1 and not stage.feedback:
            marginal = contrast.interpolated(nodes, normalised(log_weight))
        if marginal is None:
            marginal = contrast.direct(nodes.scores, log_weight, stage.feedback)
        self.converged[number] &= marginal.converged
        return marginal

    def quantiles(self, targets: Targets, levels: np.ndarray) -> np.ndarray:
        matches = np.abs(levels[:, None] - REPORTED) < 1e-12
        if matches.any(axis=1).all() and all(key in self._reported for key in targets.identities()):
            ratios = np.array([self._reported[key] for key in targets.identities()])
            return ratios[:, matches.argmax(axis=1)]
        log_ratios = [marginal.quantiles(levels) for marginal in self._marginals_of(targets)]
        return exp(np.array(log_ratios)) * (levels > 0)

    def below(self, targets: Targets, ratios: np.ndarray) -> np.ndarray:
        x = np.log(np.maximum(ratios, 1e-300))
        cdf = [
            marginal.densities.tabulated().cdf(x) @ marginal.weight
            for marginal in self._marginals_of(targets)
        ]
        return np.array(cdf) * (ratios > 0)

    def draws(self, targets: Targets, size: int, rng: np.random.Generator) -> Draws:
        """Each ratio has its own margin. Within a stratum they are joined by a normal copula."""
        shared, test = self._draw_nodes(size, rng)
        ratio = np.empty((size, len(targets)))
        strata = np.unique(targets.stratum)
        predictor = np.full((size, len(strata), self._groups), np.nan)
        for column, stratum in enumerate(strata):
            rows = np.flatnonzero(targets.stratum == stratum)
            marginals = list(self._marginals_of(targets[rows]))
            covariance = marginals[0].covariance
            noise = rng.multivariate_normal(np.zeros(len(covariance)), covariance, size, "ignore")
            for row, marginal in zip(rows, marginals, strict=True):
                along = covariance @ targets.contrast[row]
                error = noise @ targets.contrast[row]
                variance = along @ targets.contrast[row]
                node = self._coupled_nodes(shared, marginal.weight, rng)
                score = error / np.sqrt(variance)
                x, first_coef = _drawn(marginal.densities.tabulated(), node, score)
                ratio[:, row] = exp(x)
                if row == rows[0]:
                    # The best first coefficient given x, plus the noise that x does not explain.
                    explained = error * along[0] / variance
                    predictor[:, column, 0] = first_coef + noise[:, 0] - explained
                if self._groups > 1 and self._link is not None:
                    predictor[:, column, targets.level[row]] = predictor[:, column, 0] + x
        return Draws(ratio, strata, as_risks(self._link, predictor), test)


def _drawn(
    table: DistributionTable, node: np.ndarray, score: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The log ratio at each `node` and normal `score`, and its first coefficient: all (draws,)."""
    left = row_search(special.ndtr(table.probit), node, special.ndtr(score))
    low, high = table.probit.take(left), table.probit.take(left + 1)
    share = np.clip((score - low) / np.maximum(high - low, 1e-300), 0, 1)

    def between(values: np.ndarray) -> np.ndarray:
        return (1 - share) * values.take(left) + share * values.take(left + 1)

    return between(table.x), between(table.first_coef)
