"""Two arms of a trial seen through a test, and how their positives split.

Arm i (0 is the control) has n_i people, each positive with probability ``floor_i + span_i p_i``,
where ``floor = 1 - sp``, ``span = se + sp - 1`` and p_i is the true risk. Given the number of
cases, the control arm's count is binomial (Chan and Bohidar 1998, Communications in Statistics 27,
1305-1322). If T positives are expected in all, and ``R = p_1 / p_0``, its probability is

    share(R, T) = (F_0 + (T - F_0 - F_1) n_0 span_0 / (n_0 span_0 + R n_1 span_1)) / T,

where ``F_i = n_i floor_i`` are the false positives. So those fall on the arms by their size, and
the rest by VE. Without false positives T cancels. A node is one value of the test's accuracy, and
of T.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import special

from vekit._findings import Finding
from vekit.accuracy._model import GROUP, AccuracyModel, evaluate
from vekit.numerics._quasi_random import lattice
from vekit.numerics._result import Targets
from vekit.regression._observation import average_accuracy
from vekit.study._rows import Rows
from vekit.study._study import CodedStudy

# Every interval costs in proportion to the nodes. A test of fixed accuracy needs them only for the
# expected total of positives, which is one dimension.
_NODES, _TOTAL_NODES = 512, 128


@dataclass(frozen=True)
class Arms:
    """A control arm and a vaccinated arm, in that order. Ratios here are of true risks.

    Attributes
    ----------
    cases, people : (2,)
    floor, span : (2, nodes)
        Averaged over each arm's people.
    weight : (nodes,)
        Adds up to one.
    uniform : (nodes,)
        A point in (0, 1), from which `totals` draws the node's expected total.
    scale : float
        Turns a ratio of risks into that reported, for person-time or an allocation ratio.
    poisson : bool
        Whether counts are Poisson and not binomial. A "risk" is then the cases expected of one
        person, and has no upper limit.
    """

    cases: np.ndarray
    people: np.ndarray
    floor: np.ndarray
    span: np.ndarray
    weight: np.ndarray
    uniform: np.ndarray
    scale: float
    poisson: bool

    @cached_property
    def false_positives(self) -> np.ndarray:
        """The positives expected in each arm if nobody were infected: (2, nodes)."""
        return self.people[:, None] * self.floor

    @cached_property
    def intervals(self) -> dict[tuple[str, float], np.ndarray]:
        """A cache of intervals by method and alpha, which the fit and its summary share."""
        return {}

    @property
    def highest_risk(self) -> float:
        return np.inf if self.poisson else 1

    def risks(self) -> np.ndarray:
        """The two maximum-likelihood true risks, at the test's average accuracy."""
        risks = (self.cases / self.people - self.floor @ self.weight) / (self.span @ self.weight)
        return np.clip(np.where(risks < 1e-14, 0, risks), 0, self.highest_risk)

    def estimate(self) -> float:
        """The maximum-likelihood ratio of true risks."""
        control, vaccinated = self.risks()
        if control:
            return vaccinated / control
        return np.inf if vaccinated else np.nan

    def against(self, other: Self) -> Self:
        """With the `other`'s vaccinated arm as the control."""
        names = ("cases", "people", "floor", "span")
        arms: dict[str, Any] = {
            k: np.array([getattr(other, k)[1], getattr(self, k)[1]]) for k in names
        }
        return replace(self, scale=self.scale / other.scale, **arms)

    def at_node(self, node: int) -> Self:
        floor, span = self.floor[:, [node]], self.span[:, [node]]
        return replace(self, floor=floor, span=span, weight=np.ones(1), uniform=np.full(1, 0.5))

    def clipped(self) -> Self:
        """With counts that the test cannot explain moved to the nearest that it can.

        Such counts reject every ratio, which would leave an interval empty or falsely narrow.
        """
        least = self.false_positives @ self.weight
        most = least + self.people * (self.span @ self.weight) * self.highest_risk
        return replace(self, cases=np.clip(self.cases, least, np.minimum(most, self.people)))

    def true_share(self, ratio: np.ndarray | float) -> np.ndarray:
        """The vaccinated share of the true positives, at each node."""
        control, vaccinated = self.people[:, None] * self.span
        return ratio * vaccinated / (ratio * vaccinated + control)

    def control_share(self, ratio: np.ndarray | float, total: np.ndarray | float) -> np.ndarray:
        """``share(R, T)``. Both arguments broadcast against a last axis of nodes."""
        control, vaccinated = self.people[:, None] * self.span
        true_total = np.maximum(total - self.false_positives.sum(axis=0), 0)
        expected = self.false_positives[0] + true_total * control / (ratio * vaccinated + control)
        return expected / (self.false_positives.sum(axis=0) + true_total)

    @cached_property
    def totals(self) -> tuple[np.ndarray, np.ndarray]:
        """Each node's expected total of positives T, and the node's weight given the total seen.

        With false positives the split depends on T, so its uncertainty must be carried. With t
        cases among n people, T is drawn from Jeffreys' posterior: ``n Beta(t + 1/2, n - t + 1/2)``,
        or ``Gamma(t + 1/2)`` for Poisson counts. That is truncated below at the false positives,
        and a node's weight is in proportion to the probability that remains.
        """
        cases, people = self.cases.sum(), self.people.sum()
        if not self.floor.any():
            return np.ones(len(self.weight)), self.weight
        a, b = cases + 0.5, people - cases + 0.5
        false_positives = self.false_positives.sum(axis=0)
        if self.poisson:
            above = np.maximum(special.gammaincc(a, false_positives), 1e-200)
            totals = special.gammainccinv(a, above * self.uniform)
        else:
            above = np.maximum(special.betainc(b, a, 1 - false_positives / people), 1e-200)
            totals = people * (1 - special.betaincinv(b, a, above * self.uniform))
        return totals, self.weight * above / (self.weight @ above)


Pairs = dict[tuple[int, int], Arms]  # by stratum and exposure level


@dataclass(frozen=True)
class Trial:
    """All the pairs of arms. It is also the fit's predictor.

    Attributes
    ----------
    risk : (strata, levels)
        Each group's true risk, or NaN if it has nobody.
    floor, span : (cells,)
        At the test's average accuracy.
    report : dict of (nodes,)
        The accuracy that users are shown of each node.
    points : (nodes, unknowns)
        Where the nodes lie in the unit cube of the test's unknowns.
    """

    test: AccuracyModel
    pairs: Pairs
    risk: np.ndarray
    floor: np.ndarray
    span: np.ndarray
    report: dict[str, np.ndarray]
    points: np.ndarray

    def with_perfect_test(self) -> "Trial":
        pairs = {
            key: replace(arms, floor=0 * arms.floor, span=np.ones(arms.span.shape))
            for key, arms in self.pairs.items()
        }
        return replace(self, pairs=pairs)

    def targets(self, rows: Rows) -> Targets:
        paired = [key in self.pairs for key in zip(rows.stratum, rows.level, strict=True)]
        return Targets(rows.stratum, rows.level, np.empty((len(rows), 0)), np.array(paired, bool))

    def probability(self, rows: Rows) -> np.ndarray:
        """Each row's chance of a positive test."""
        frame = rows.table.frame()
        if_uninfected, if_infected = (self.test.apparent(risk, frame) for risk in (0, 1))
        return if_uninfected + (if_infected - if_uninfected) * self.risk[rows.stratum, rows.level]

    def check(self, rows: Rows) -> Iterator[Finding]:
        return iter(())


def pair_arms(study: CodedStudy, allocation_ratio: float | None, rng: np.random.Generator) -> Trial:
    """Pair each exposure level with the control of its stratum, where both have people."""
    cells, frame = study.cells, study.cells.table.frame()
    # The first coordinate draws the expected total, and the others are the test's unknowns.
    points = lattice(study.test.n_parameters + 1, _NODES, rng)
    if not study.test.n_parameters:
        size = _TOTAL_NODES if np.any(study.test.apparent(0, frame)) else 1
        points = (np.arange(size)[:, None] + 0.5) / size
    se, sp = evaluate(study.test, points[:, 1:], frame)
    valid = (se + sp > 1).all(axis=1)
    se, sp, uniform = se[valid], sp[valid], points[valid, 0]

    cases, people, time = map(study.by_group, (cells.events, cells.trials, cells.time))
    share = cells.trials / np.maximum(people[cells.stratum, cells.level], 1e-300)
    floor, span = np.zeros((2, *people.shape, len(uniform)))
    np.add.at(floor, (cells.stratum, cells.level), ((1 - sp) * share).T)
    np.add.at(span, (cells.stratum, cells.level), ((se + sp - 1) * share).T)
    excess = cases / np.maximum(people, 1e-300) - floor.mean(axis=2)
    risk = np.clip(excess / np.maximum(span.mean(axis=2), 1e-300), 1e-12, 1 - 1e-12)

    weight = np.full(len(uniform), 1 / len(uniform))
    timed = study.roles.person_time is not None
    exposed = np.arange(people.shape[1]) > 0
    pairs = {}
    for stratum, level in np.argwhere((people > 0) & (people[:, :1] > 0) & exposed):
        pair = stratum, [0, level]
        control, vaccinated = time[pair] if timed else people[pair]
        scale = people[pair][1] / people[pair][0] / (allocation_ratio or vaccinated / control)
        arms = Arms(
            cases[pair], people[pair], floor[pair], span[pair], weight, uniform, scale, timed
        )
        pairs[stratum, level] = arms
    report = average_accuracy(se, sp, frame[GROUP].to_numpy(), cells.trials)
    return Trial(
        test=study.test,
        pairs=pairs,
        risk=np.where(people > 0, risk, np.nan),
        floor=1 - sp.mean(axis=0),
        span=(se + sp - 1).mean(axis=0),
        report=report,
        points=points[valid, 1:],
    )
