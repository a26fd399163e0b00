"""The first stage of a two-stage posterior: which data update the priors of the test.

Data say little about a test's accuracy, so in a full posterior any misfit of the model decides it.
The feedback is therefore cut (Plummer 2015, Statistics and Computing 25, 37-43). The first stage
gives a distribution w of the test's unknowns t, and the second averages VE's posterior over w:

    p(VE) = integral of w(t) p(VE | t, data) dt.

Each p(VE | t, data) integrates to 1, so how well the regression fits at t does not reweigh t. By
default w is the posterior of t in the model of Eusebi et al. (2022), given the crude table of the
VE's own stratum and its two groups g (`CrudeTables`):

    w(t) is proportional to prior(t) * product over g of m_g(t),
    m_g(t) = integral of Binomial(y_g | n_g, 1 - sp + (se + sp - 1) r) Beta(r | a, b) dr.

Here y_g of n_g people tested positive, r is their true risk, and se and sp are the sensitivity and
specificity at t. The counts come divided by any dispersion or design effect. The marginal
likelihood m_g is called the evidence. Unlike in the usual cut, both stages use the same people. In
a table of two groups with no covariates, p(VE) is the full posterior.

With cases alone there is no such table (`FirstStage`), and `WholeModel` makes no cut. In all three,
w includes any `Observation.log_likelihood`, and is zero where the test is impossible.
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

    This base class serves designs with cases alone. `observe_all` describes all the study's
    `n_patterns` of accuracy. Points `u` of the unit cube have the shape (nodes, unknowns).
    """

    observe_all: Observe
    n_patterns: int
    n_unknowns: int
    n_strata: int

    by_stratum: ClassVar[bool] = False  # whether each stratum has a distribution of its own
    feedback: ClassVar[bool] = False  # whether the second stage's evidence weighs the nodes too
    nodes_per_unknown: ClassVar[int] = FIRST_NODES  # with which to find where the weight lies

    def observe(self, stratum: int, u: np.ndarray) -> Observation:
        """The observation at `u`, with only the patterns that this stage needs: here, none."""
        return self._averaged(u, sparse.csc_array((self.n_patterns, 0)))

    def rough_evidence(self, stratum: int, observation: Observation) -> np.ndarray:
        """The log evidence, well enough to place the nodes: (nodes,), or (VEs, nodes)."""
        return np.zeros(len(observation.valid))

    def evidence(self, stratum: int, nodes: Nodes) -> np.ndarray:
        """Each group's log m_g, up to a constant: (groups, nodes), with no rows if unused."""
        return np.empty((0, len(nodes)))

    def _averaged(self, u: np.ndarray, shares: Any) -> Observation:
        """The observation averaged by sparse `shares`, of shape (patterns, averages)."""
        step = max(_AT_ONCE // self.n_patterns, 1)
        parts = []
        for start in range(0, len(u), step):
            chunk = self.observe_all(u[start : start + step])
            floor, span = chunk.floor @ shares, chunk.span @ shares
            log_likelihood = chunk.log_likelihood + np.zeros(len(chunk.valid))
            parts.append((floor, span, chunk.valid, log_likelihood, chunk.report))
        *arrays, reports = zip(*parts, strict=True)
        floor, span, valid, log_likelihood = map(np.concatenate, arrays)
        names = [name for name in reports[0] if all(name in part for part in reports)]
        report = {name: np.concatenate([part[name] for part in reports]) for name in names}
        return Observation(floor, span, 0 * floor, valid, report, log_likelihood)


@dataclass(frozen=True)
class CrudeTables(FirstStage):
    """Updates the priors by each VE's own two groups, summed over any covariates.

    `events` and `non_events` have the shape (strata, groups), and `prior` is (a, b). A
    group is observed at its people's average accuracy: the sparse `shares`, of shape
    (patterns, strata * groups), are the fractions of each group's people who have each pattern.
    """

    events: np.ndarray
    non_events: np.ndarray
    shares: Any
    prior: tuple[float, float]

    by_stratum: ClassVar[bool] = True

    def observe(self, stratum: int, u: np.ndarray) -> Observation:
        groups = self.events.shape[1]
        return self._averaged(u, self.shares[:, stratum * groups : (stratum + 1) * groups])

    def rough_evidence(self, stratum: int, observation: Observation) -> np.ndarray:
        density = self._density(stratum, observation)
        mode, deviation = density.peak()
        # Laplace's approximation to each group's integral. The reference group comes first.
        by_group = (density.log(mode) + np.log(deviation)).reshape(-1, len(observation.valid))
        return by_group[0] + by_group[1:]

    def evidence(self, stratum: int, nodes: Nodes) -> np.ndarray:
        if len(nodes) == 1:  # a known test has nothing to weigh
            return super().evidence(stratum, nodes)
        return self.tables(stratum, nodes).log_evidence.reshape(-1, len(nodes))

    def tables(self, stratum: int, nodes: Nodes) -> RiskTables:
        """The posterior of each group's risk at each node, in row ``group * nodes + node``."""
        _progress.step()
        # Shifting each node's grid turns the grids' own error into noise that is measured.
        shift = np.tile(nodes.shift, self.events.shape[1])[:, None]
        spacing = _SPACING if len(nodes) > 1 else _FINE_SPACING
        return RiskTables(self._density(stratum, nodes.observation), spacing, shift)

    def _density(self, stratum: int, observation: Observation) -> RiskDensity:
        n_nodes = len(observation.valid)
        a, b = self.prior
        return RiskDensity(
            events=np.repeat(self.events[stratum], n_nodes)[:, None],
            non_events=np.repeat(self.non_events[stratum], n_nodes)[:, None],
            floor=observation.floor.T.reshape(-1, 1),
            span=observation.span.T.reshape(-1, 1),
            a=a,
            b=b,
        )


@dataclass(frozen=True)
class WholeModel(FirstStage):
    """No cut: each of the `strata` updates the priors by its whole regression.

    The solver weighs each node by the mass of its posterior before that is normalised.
    """

    strata: Sequence[Conditional]

    by_stratum: ClassVar[bool] = True
    feedback: ClassVar[bool] = True
    nodes_per_unknown: ClassVar[int] = 16  # each costs a fit

    def observe(self, stratum: int, u: np.ndarray) -> Observation:
        return self.observe_all(u)

    def rough_evidence(self, stratum: int, observation: Observation) -> np.ndarray:
        return self.strata[stratum].maximum(observation, ROUGH)


def pair_evidence(evidence: np.ndarray, compared: np.ndarray) -> np.ndarray:
    """The log evidence of the two groups that a contrast compares, with shape (nodes,).

    `evidence` has the shape (groups, nodes), and the contrast `compared` begins with the groups.
    """
    return (compared[: len(evidence)] != 0) @ evidence
