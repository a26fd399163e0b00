"""The posterior of a table of groups with no covariates, by quadrature.

At each node the groups' true risks are independent. Let e_0 and e_1 be the links (log or logit) of
the reference's risk and the exposed group's, with posterior distribution functions G_0 and G_1 from
`_risk_tables`. The distribution function of the log ratio e_1 - e_0 at that node is one integral:

    F(x) = integral of G_1(e + x) dG_0(e) = 1 - integral of G_0(e - x) dG_1(e).

Of these two forms, the one that integrates over the more precisely known risk is used, since its
integrand is the smoother. The model is that of Eusebi et al. (2022), who sampled it with JAGS. In a
larger table, each VE is that model's for its own two groups.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from vekit.numerics._links import Link
from vekit.numerics._quasi_random import block_error, exponential_quantile, power_of_two, row_search
from vekit.numerics._result import Draws, Targets, exp
from vekit.numerics.posterior._first_stage import CrudeTables
from vekit.numerics.posterior._mixture import REPORTED, Mixture
from vekit.numerics.posterior._nodes import FIRST_NODES, Nodes, normalised
from vekit.numerics.posterior._risk_tables import RiskTables

_AIM = 1.5e-4  # for the numerical standard error of a VE quantile
# Each of several VEs costs as much as a whole table, so they are allowed this many times a
# regression's error.
_SEVERAL = 3


@dataclass(frozen=True)
class GroupSolver:
    """For a study whose crude tables are all its data, so that the two stages are one."""

    link: Link
    first_stage: CrudeTables
    reported: Targets

    exact: ClassVar[bool] = True

    @property
    def sizes(self) -> tuple[int, int]:
        return FIRST_NODES, FIRST_NODES * power_of_two(1024 / self.first_stage.events.size, 1, 256)

    def solve(self, nodes: Sequence[Nodes]) -> "GroupPosterior":
        return GroupPosterior(self, nodes)


class GroupPosterior(Mixture):
    """Keeps the counts and the nodes, and rebuilds a stratum's tables when they are needed."""

    def __init__(self, solver: GroupSolver, nodes: Sequence[Nodes]) -> None:
        self._link = solver.link
        self._crude = solver.first_stage
        self._nodes = nodes
        reported = solver.reported
        strata, groups = self._crude.events.shape
        weights = np.empty((strata, groups - 1, len(nodes[0])))
        self.coef = np.empty((strata, groups))
        self.converged = np.ones(strata, bool)
        # The `REPORTED` quantiles of each log ratio, and their numerical errors.
        self._reported = np.full((strata, groups, len(REPORTED)), np.nan)
        errors = np.zeros(self._reported.shape)
        for stratum, by_level in enumerate(weights):
            tables = self._tables(stratum)
            evidence = tables.log_evidence.reshape(groups, -1)
            by_level[:] = normalised(nodes[stratum].log_weight + evidence[0] + evidence[1:])
            risk = (tables.mass * special.expit(tables.logit)).sum(axis=1).reshape(groups, -1)
            mean_risk = (risk * [by_level.mean(axis=0), *by_level]).sum(axis=1)
            self.coef[stratum] = solver.link(mean_risk)
            for level in reported.level[reported.stratum == stratum]:
                log_ratio = _LogRatio(tables, solver.link, level, by_level[level - 1])
                quantiles, error = log_ratio.quantiles(REPORTED)
                self._reported[stratum, level] = quantiles
                errors[stratum, level] = error
        super().__init__(nodes, weights)
        ratios = np.nan_to_num(exp(self._reported), posinf=0)
        self._record_error(
            (errors * ratios).reshape(-1, len(REPORTED)), ratios.reshape(-1, len(REPORTED))
        )
        if len(reported) > 1:
            self.shortfall /= _SEVERAL
            return
        # Far below VE = -200% the aim is relative, and relaxes to one part in a thousand.
        ratios = np.clip(ratios, 1e-9, 1e9)
        aim = np.maximum(_AIM / ratios, np.minimum(_AIM * ratios / 9, 1e-3))
        self.shortfall = float((errors / aim).max())

    def _tables(self, stratum: int) -> RiskTables:
        return self._crude.tables(stratum, self._nodes[stratum])

    def _log_ratios(self, targets: Targets) -> Iterator["_LogRatio"]:
        for stratum, level in zip(targets.stratum, targets.level, strict=True):
            yield _LogRatio(self._tables(stratum), self._link, level, self.weights[stratum, level])

    def quantiles(self, targets: Targets, levels: np.ndarray) -> np.ndarray:
        matches = np.abs(levels[:, None] - REPORTED) < 1e-12
        if matches.any(axis=1).all():
            return exp(self._reported[targets.stratum, targets.level][:, matches.argmax(axis=1)])
        inner = (levels > 0) & (levels < 1)
        result = np.tile(np.where(levels > 0, np.inf, 0), (len(targets), 1))
        for row, log_ratio in enumerate(self._log_ratios(targets)):
            result[row, inner] = exp(log_ratio.quantiles(levels[inner])[0])
        return result

    def below(self, targets: Targets, ratios: np.ndarray) -> np.ndarray:
        x = np.log(np.clip(ratios, 1e-300, 1e300))
        cdf = [ratio.distribution(x)[0] @ ratio.weight for ratio in self._log_ratios(targets)]
        return np.clip(cdf, 0, 1) * (ratios > 0)

    def relative(
        self, first: Targets, second: Targets, alpha: float, rng: np.random.Generator
    ) -> np.ndarray | None:
        """Within a stratum the reference cancels, so the two levels form a table of their own."""
        if first.stratum != second.stratum:
            return super().relative(first, second, alpha, rng)
        stratum = first.stratum[0]
        level, base = first.level[0], second.level[0]
        tables = self._tables(stratum)
        nodes = self._nodes[stratum]
        evidence = tables.log_evidence.reshape(-1, len(nodes))
        weight = normalised(nodes.log_weight + evidence[level] + evidence[base])
        log_ratio = _LogRatio(tables, self._link, level, weight, base)
        quantiles = log_ratio.quantiles(np.array([0.5, alpha / 2, 1 - alpha / 2]))[0]
        below = np.clip(log_ratio.distribution(np.zeros(1))[0][0] @ weight, 0, 1)
        return np.append(exp(quantiles), 2 * min(below, 1 - below))

    def draws(self, targets: Targets, size: int, rng: np.random.Generator) -> Draws:
        groups, n_nodes = self.weights.shape[1:]
        shared, test = self._draw_nodes(size, rng)
        strata, place = np.unique(targets.stratum, return_inverse=True)
        # For each level, its reference's logit risk and then its own. Each VE has its own weights
        # on the nodes, and so its own draws of the reference.
        logit = np.empty((size, len(strata), groups, 2))
        for column, (stratum, weights) in enumerate(zip(strata, self.weights[strata], strict=True)):
            tables = self._tables(stratum)
            # A Latin hypercube, with a dimension for each group.
            ranks = np.indices((size, groups))[0]
            u = (rng.permuted(ranks, axis=0) + rng.random(ranks.shape)) / size
            for level in range(1, groups):
                node = self._coupled_nodes(shared, weights[level], rng)
                rows = node[:, None] + [0, level * n_nodes]
                logit[:, column, level] = _sample(tables, rows, u[:, [0, level]])
        logit[:, :, 0] = logit[:, :, 1, :1]
        predictor = special.log_expit(logit) if self._link.bounded else logit
        ratio = exp(np.diff(predictor[:, place, targets.level])[..., 0])
        return Draws(ratio, strata, special.expit(logit[..., 1]), test)


class _LogRatio:
    """The distribution of one level's log ratio against the reference, the group `base`.

    `weight` has the shape (nodes,). At each node the sharp group is the more precisely known of the
    two, and the wide group is the other.
    """

    def __init__(
        self, tables: RiskTables, link: Link, level: int, weight: np.ndarray, base: int = 0
    ) -> None:
        self._tables = tables
        self._link = link
        self.weight = weight
        reference, exposed = np.arange(len(weight)) + len(weight) * np.array([[base], [level]])
        centre, spread = tables.mode[:, 0], tables.deviation[:, 0]
        if link.bounded:
            centre, spread = special.log_expit(centre), spread * special.expit(-centre)
        # A normal approximation, from which the search for a quantile starts.
        difference = centre[exposed] - centre[reference]
        self._centre = weight @ difference
        variance = (difference - self._centre) ** 2 + spread[exposed] ** 2 + spread[reference] ** 2
        self._spread = np.sqrt(weight @ variance)
        sharp_reference = spread[reference] <= spread[exposed]
        self._sign = np.where(sharp_reference, 1.0, -1.0)
        self._wide = np.where(sharp_reference, exposed, reference)
        sharp = np.where(sharp_reference, reference, exposed)
        self._grid, self._mass = tables.logit[sharp], tables.mass[sharp]
        if link.bounded:
            self._grid = special.log_expit(self._grid)

    def distribution(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The distribution function and density at each node, with shape (len(x), nodes)."""
        values, densities = np.empty((2, len(x), len(self.weight)))
        for row, shift in enumerate(x):
            predictor = self._grid + (self._sign * shift)[:, None]  # the wide group's
            if self._link.bounded:  # the tables are of the logit, and this is a log risk
                complement = np.maximum(-np.expm1(np.minimum(predictor, 0)), 1e-100)
                logit = predictor - np.log(complement)
                value, density = self._tables.distribution(self._wide, logit)
                density *= (predictor < 0) / complement
            else:
                value, density = self._tables.distribution(self._wide, predictor)
            values[row] = np.einsum("jk,jk->j", value, self._mass)
            densities[row] = np.einsum("jk,jk->j", density, self._mass)
        return (1 - self._sign) / 2 + self._sign * values, densities

    def quantiles(self, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mixture's quantiles and their numerical errors, each with the shape of `levels`.

        Newton's method on the probit scale is written out, since it solves all the levels at once.
        """
        goal = special.ndtri(levels)
        x = self._centre + self._spread * goal
        low, high = np.full(len(x), -np.inf), np.full(len(x), np.inf)
        last_miss = np.full(len(x), np.inf)
        errors = np.zeros(len(x))
        todo = np.arange(len(x))
        for iteration in range(100):
            values, densities = self.distribution(x[todo])
            value = np.clip(values @ self.weight, 1e-14, 1 - 1e-14)
            density = np.maximum(densities @ self.weight, 1e-100)
            score = special.ndtri(value)
            miss = goal[todo] - score
            low[todo], high[todo] = np.where(miss > 0, [x[todo], high[todo]], [low[todo], x[todo]])
            reach = self._spread * 2.0 ** (iteration + 1)
            step = miss * np.exp(-(score**2) / 2) / np.sqrt(2 * np.pi) / density
            guess = x[todo] + np.clip(step, -reach, reach)
            # Newton's method can crawl in a tail, or circle. Then widen the bracket, or halve it.
            slow = np.abs(miss) > last_miss[todo] / 2
            bisect = slow | (guess < low[todo]) | (guess > high[todo])
            middle = np.clip((low[todo] + high[todo]) / 2, x[todo] - reach, x[todo] + reach)
            x[todo] = np.where(bisect, middle, guess)
            last_miss[todo] = np.abs(miss)
            if len(self.weight) > 1:
                terms = (values - value[:, None]) * self.weight
                errors[todo] = block_error(terms) / density
            # A Newton step leaves about the square of the miss.
            todo = todo[(np.abs(miss) > 2e-3) | bisect]
            if not len(todo):
                break
        return x, errors


def _sample(tables: RiskTables, rows: np.ndarray, u: np.ndarray) -> np.ndarray:
    """A logit risk from each of `rows`, by inverting its distribution function at `u`.

    `rows`, `u` and the result have one shape.
    """
    cdf = np.maximum.accumulate(np.clip(tables.cdf, 0, 1), axis=1)
    left = row_search(cdf, rows, u)
    low = cdf.take(left)
    rise = cdf.take(left + 1) - low
    share = np.clip((u - low) / np.maximum(rise, 1e-300), 0, 1)
    # Between grid points the density is taken as exponential.
    mass = np.maximum(tables.mass, 1e-100)
    t = exponential_quantile(share, np.log(mass.take(left + 1) / mass.take(left)))
    position = tables.start[rows, 0] + tables.step[rows, 0] * (left % cdf.shape[1] + t)
    return tables.mode[rows, 0] + tables.scale[rows, 0] * np.sinh(position)
