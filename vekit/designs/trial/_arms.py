"""Two arms of a trial seen through a test, and how their positives split.

Given the number of cases, the vaccinated share is binomial (Chan and Bohidar 1998, Communications
in Statistics 27, 1305-1322). False positives fall on the arms by their size, and the rest by VE.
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
# noise that its false positives bring, which is one dimension.
_NODES, _NOISE_NODES = 512, 128


@dataclass(frozen=True)
class Arms:
    """Counts of the control arm, then the vaccinated; `floor` and `span` add an axis of nodes.

    Ratios here are of true risks. `scale` turns one into the ratio reported, which may allow for
    person-time. With `poisson`, counts are Poisson and not binomial, so a "risk" is the cases
    expected of one person, and has no upper limit.
    `noise` is a uniform coordinate for each node, and `weight` sums to one.
    """

    cases: np.ndarray
    people: np.ndarray
    floor: np.ndarray
    span: np.ndarray
    weight: np.ndarray
    noise: np.ndarray
    scale: float
    poisson: bool

    @cached_property
    def false(self) -> np.ndarray:
        """The positives expected in each arm if nobody were infected."""
        return self.people[:, None] * self.floor

    @cached_property
    def intervals(self) -> dict[tuple[str, float], np.ndarray]:
        """Those already found, by method and alpha: the fit and its summary share them."""
        return {}

    @property
    def highest_risk(self) -> float:
        return np.inf if self.poisson else 1

    def risks(self) -> np.ndarray:
        """The maximum-likelihood true risks at the test's average accuracy."""
        risks = (self.cases / self.people - self.floor @ self.weight) / (self.span @ self.weight)
        return np.clip(np.where(risks < 1e-14, 0, risks), 0, self.highest_risk)

    def estimate(self) -> float:
        control, vaccinated = self.risks()
        return vaccinated / control if control else np.inf if vaccinated else np.nan

    def against(self, other: Self) -> Self:
        """With the `other`'s vaccinated arm as the control."""
        names = ("cases", "people", "floor", "span")
        arms: dict[str, Any] = {
            k: np.array([getattr(other, k)[1], getattr(self, k)[1]]) for k in names
        }
        return replace(self, scale=self.scale / other.scale, **arms)

    def at_node(self, node: int) -> Self:
        floor, span = self.floor[:, [node]], self.span[:, [node]]
        return replace(self, floor=floor, span=span, weight=np.ones(1), noise=np.full(1, 0.5))

    def possible(self) -> Self:
        """With counts that the test cannot explain moved to the nearest that it can.

        Such counts reject every ratio, which would leave an interval empty or falsely narrow.
        """
        least = self.false @ self.weight
        most = least + self.people * (self.span @ self.weight) * self.highest_risk
        return replace(self, cases=np.clip(self.cases, least, np.minimum(most, self.people)))

    def true_share(self, ratio: np.ndarray | float) -> np.ndarray:
        """The vaccinated share of the positives beyond the false ones."""
        control, vaccinated = self.people[:, None] * self.span
        return ratio * vaccinated / (ratio * vaccinated + control)

    def control_share(self, ratio: np.ndarray | float, total: np.ndarray | float) -> np.ndarray:
        """The control arm's share of all positives, if `total` of them are expected."""
        control, vaccinated = self.people[:, None] * self.span
        true = np.maximum(total - self.false.sum(axis=0), 0)
        expected = self.false[0] + true * control / (ratio * vaccinated + control)
        return expected / (self.false.sum(axis=0) + true)

    @cached_property
    def totals(self) -> tuple[np.ndarray, np.ndarray]:
        """At each node an expected total of positives, drawn given the one seen, and its weight.

        With false positives the split depends on that expectation, so its noise must be carried.
        """
        seen, people = self.cases.sum(), self.people.sum()
        if not self.floor.any():
            return np.ones(len(self.weight)), self.weight
        a, b, false = seen + 0.5, people - seen + 0.5, self.false.sum(axis=0)
        # Jeffreys' posterior of the total, cut off below at the false positives.
        if self.poisson:
            above = np.maximum(special.gammaincc(a, false), 1e-200)
            totals = special.gammainccinv(a, above * self.noise)
        else:
            above = np.maximum(special.betainc(b, a, 1 - false / people), 1e-200)
            totals = people * (1 - special.betaincinv(b, a, above * self.noise))
        return totals, self.weight * above / (self.weight @ above)


Pairs = dict[tuple[int, int], Arms]


@dataclass(frozen=True)
class Trial:
    """The `pairs` of arms, with each group's true `risk` by stratum and level.

    `floor` and `span` are each cell's at the test's average accuracy, and `report` has each node's.
    The nodes lie at the `points` of the unit cube.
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
        frame = rows.table.frame()
        none, every = (self.test.apparent(risk, frame) for risk in (0, 1))
        return none + (every - none) * self.risk[rows.stratum, rows.level]

    def check(self, rows: Rows) -> Iterator[Finding]:
        return iter(())


def pair_arms(study: CodedStudy, allocation_ratio: float | None, rng: np.random.Generator) -> Trial:
    cells, frame = study.cells, study.cells.table.frame()
    points = lattice(study.test.n_parameters + 1, _NODES, rng)
    if not study.test.n_parameters:
        size = _NOISE_NODES if np.any(study.test.apparent(0, frame)) else 1
        points = (np.arange(size)[:, None] + 0.5) / size
    se, sp = evaluate(study.test, points[:, 1:], frame)
    valid = (se + sp > 1).all(axis=1)
    se, sp, noise = se[valid], sp[valid], points[valid, 0]

    cases, people, time = map(study.by_group, (cells.events, cells.trials, cells.time))
    share = cells.trials / np.maximum(people[cells.stratum, cells.level], 1e-300)
    floor, span = np.zeros((2, *people.shape, len(noise)))
    np.add.at(floor, (cells.stratum, cells.level), ((1 - sp) * share).T)
    np.add.at(span, (cells.stratum, cells.level), ((se + sp - 1) * share).T)
    excess = cases / np.maximum(people, 1e-300) - floor.mean(axis=2)
    risk = np.clip(excess / np.maximum(span.mean(axis=2), 1e-300), 1e-12, 1 - 1e-12)

    pairs, weight = {}, np.full(len(noise), 1 / len(noise))
    timed, exposed = study.roles.person_time is not None, np.arange(people.shape[1]) > 0
    for stratum, level in np.argwhere((people > 0) & (people[:, :1] > 0) & exposed):
        at = stratum, [0, level]
        control, vaccinated = time[at] if timed else people[at]
        scale = people[at][1] / people[at][0] / (allocation_ratio or vaccinated / control)
        arms = Arms(cases[at], people[at], floor[at], span[at], weight, noise, scale, timed)
        pairs[stratum, level] = arms
    report = average_accuracy(se, sp, frame[GROUP].to_numpy(), cells.trials)
    average = 1 - sp.mean(axis=0), (se + sp - 1).mean(axis=0)
    return Trial(
        study.test, pairs, np.where(people > 0, risk, np.nan), *average, report, points[valid, 1:]
    )
