"""A trial's arms, each beside its control, at nodes drawn from the test's priors."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from vekit._findings import Finding
from vekit.accuracy._model import GROUP, AccuracyModel, evaluate
from vekit.designs.trial._arms import Arms
from vekit.designs.trial._results import Pairs
from vekit.numerics._quasi_random import lattice
from vekit.numerics._result import Targets
from vekit.regression._observation import average_accuracy
from vekit.study._rows import Rows
from vekit.study._study import Study

# Every interval costs in proportion to the nodes. A test of fixed accuracy needs them only for the
# noise that its false positives bring, which is one dimension.
_NODES, _NOISE_NODES = 512, 128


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


def pair_arms(study: Study, allocation_ratio: float | None, rng: np.random.Generator) -> Trial:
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
