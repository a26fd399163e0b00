"""The first stage of a two-stage posterior: which data update the priors of the test.

Data say little about a test's accuracy, so in a full posterior any misfit of the model decides it.
The feedback is therefore cut (Plummer 2015, Statistics and Computing 25, 37-43). The first stage
gives a distribution w of the accuracy, and the second averages VE's posterior over it:

    p(VE) = integral of w(accuracy) p(VE | accuracy, data), where each p(VE | ...) integrates to 1.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from vekit import _progress
from vekit.numerics.posterior._conditional import ROUGH, Conditional
from vekit.numerics.posterior._nodes import FIRST_NODES, Nodes, Observation, Observe
from vekit.numerics.posterior._risk_tables import RiskDensity, RiskTables

_AT_ONCE = 1 << 21  # nodes times patterns of accuracy, which bounds the memory
# Of a risk's grid. Coarse grids suffice where many shifted ones are averaged; one must be fine.
_SPACING, _FINE_SPACING = 0.17, 0.012


@dataclass(frozen=True)
class FirstStage:
    """The priors, times any `log_likelihood` that `observe_all` gives. Subclasses add more data.

    As it stands, this serves cases alone. `observe_all` describes all the study's `n_patterns` of
    accuracy.
    """

    observe_all: Observe
    n_patterns: int
    n_unknowns: int
    n_strata: int

    by_stratum: ClassVar[bool] = False  # whether each stratum has a distribution of its own
    feedback: ClassVar[bool] = False  # whether the second stage's evidence weighs the nodes too
    nodes_per_unknown: ClassVar[int] = FIRST_NODES  # with which to find where the weight lies

    def observe(self, stratum: int, u: np.ndarray) -> Observation:
        """As much of the observation at these points as this stage needs."""
        return self._averaged(u, sparse.csc_array((self.n_patterns, 0)))

    def rough(self, stratum: int, observation: Observation) -> np.ndarray:
        """Near enough to the log evidence at each node to place the nodes; any rows are VEs."""
        return np.zeros(len(observation.valid))

    def evidence(self, stratum: int, nodes: Nodes) -> np.ndarray:
        """The log marginal likelihood of each group's crude count, with shape (groups, nodes)."""
        return np.empty((0, len(nodes)))

    def _averaged(self, u: np.ndarray, shares: Any) -> Observation:
        """With one pattern for each column of `shares`, which weighs the study's patterns."""
        step, parts = max(_AT_ONCE // self.n_patterns, 1), []
        for start in range(0, len(u), step):
            seen = self.observe_all(u[start : start + step])
            extra = seen.log_likelihood + np.zeros(len(seen.valid))
            parts.append((seen.floor @ shares, seen.span @ shares, seen.valid, extra, seen.report))
        *arrays, reports = zip(*parts, strict=True)
        floor, span, valid, extra = map(np.concatenate, arrays)
        names = [name for name in reports[0] if all(name in each for each in reports)]
        report = {name: np.concatenate([each[name] for each in reports]) for name in names}
        return Observation(floor, span, 0 * floor, valid, report, extra)


@dataclass(frozen=True)
class CrudeTables(FirstStage):
    """Each VE's own two groups, summed over any covariates, in the model of Eusebi et al. (2022).

    The counts have the shape (strata, groups), and each group's true risk has the Beta `prior`. A
    group is observed at its people's average accuracy: `shares` has a row for each pattern, and a
    column for each stratum and group.
    """

    events: np.ndarray
    others: np.ndarray
    shares: Any
    prior: tuple[float, float]

    by_stratum: ClassVar[bool] = True

    def observe(self, stratum: int, u: np.ndarray) -> Observation:
        groups = self.events.shape[1]
        return self._averaged(u, self.shares[:, stratum * groups : (stratum + 1) * groups])

    def rough(self, stratum: int, observation: Observation) -> np.ndarray:
        density = self._density(stratum, observation)
        mode, deviation = density.peak()
        each = (density.log(mode) + np.log(deviation)).reshape(-1, len(observation.valid))
        return each[0] + each[1:]

    def evidence(self, stratum: int, nodes: Nodes) -> np.ndarray:
        if len(nodes) == 1:  # a known test has nothing to weigh
            return super().evidence(stratum, nodes)
        return self.tables(stratum, nodes).log_evidence.reshape(-1, len(nodes))

    def tables(self, stratum: int, nodes: Nodes) -> RiskTables:
        """The posterior of each group's risk at each node, the nodes running fastest."""
        _progress.step()
        # Shifting each node's grid turns the grids' own error into noise that is measured.
        shift = np.tile(nodes.shift, self.events.shape[1])[:, None]
        spacing = _SPACING if len(nodes) > 1 else _FINE_SPACING
        return RiskTables(self._density(stratum, nodes.observation), spacing, shift)

    def _density(self, stratum: int, observation: Observation) -> RiskDensity:
        nodes = len(observation.valid)
        return RiskDensity(
            np.repeat(self.events[stratum], nodes)[:, None],
            np.repeat(self.others[stratum], nodes)[:, None],
            observation.floor.T.reshape(-1, 1),
            observation.span.T.reshape(-1, 1),
            *self.prior,
        )


@dataclass(frozen=True)
class WholeModel(FirstStage):
    """No cut: each of the `strata` updates the priors by its whole regression."""

    strata: Sequence[Conditional]

    by_stratum: ClassVar[bool] = True
    feedback: ClassVar[bool] = True
    nodes_per_unknown: ClassVar[int] = 16  # each costs a fit

    def observe(self, stratum: int, u: np.ndarray) -> Observation:
        return self.observe_all(u)

    def rough(self, stratum: int, observation: Observation) -> np.ndarray:
        return self.strata[stratum].maximum(observation, ROUGH)


def pair_evidence(evidence: np.ndarray, compared: np.ndarray) -> np.ndarray:
    """From each group's `evidence`, that of the two whose coefficients a contrast `compared`."""
    return (compared[: len(evidence)] != 0) @ evidence
