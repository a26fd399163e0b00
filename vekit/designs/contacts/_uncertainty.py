"""What a study of contacts does not know exactly: the test's accuracy, and the prevalence."""

from dataclasses import dataclass

import numpy as np

from vekit import _progress
from vekit.accuracy._priors import Prior, is_number
from vekit.designs.contacts._transmission import Law
from vekit.numerics.posterior._nodes import Nodes, Observation, locate, normalised
from vekit.regression.binomial._model import Regression

PREVALENCE_POINTS = 256  # quantiles of its prior; the limits cost in proportion
_NODE_TOLERANCE = 1e-5  # in a log-likelihood that only weighs a node


@dataclass(frozen=True)
class Uncertainty:
    """Weighted nodes of the test's unknowns, the strata's `chances` there, and the prevalence."""

    nodes: Nodes
    weight: np.ndarray
    chances: np.ndarray | None
    prior: Prior

    def prevalence(self, levels: np.ndarray | float) -> np.ndarray:
        if is_number(self.prior):
            return np.full(np.shape(levels), float(self.prior))
        return np.maximum(self.prior.ppf(levels), 1e-12)


def weigh_test(
    model: Regression, law: Law, prevalence: Prior, rng: np.random.Generator
) -> Uncertainty:
    """Refit at nodes of the test's priors, and weigh each by its likelihood."""
    _progress.begin("the test's accuracy")
    likelihood, latest = model.likelihood, list[np.ndarray]()

    def evidence(seen: Observation) -> np.ndarray:
        size = len(seen.valid)
        total, found = np.zeros(size), np.empty((2, likelihood.n_strata, size))
        for stratum in range(likelihood.n_strata):
            pattern = model.observed.pattern[likelihood.cells_of(stratum)]
            for at in np.array_split(np.arange(size), -(-size // likelihood.room(len(pattern)))):
                floor, span = seen.floor[at][:, pattern], seen.span[at][:, pattern]
                both, best = law.refit(likelihood, stratum, floor, span, _NODE_TOLERANCE)
                found[:, stratum, at] = both
                total[at] += best
        latest[:] = total, found
        return total

    nodes = locate(evidence, model.observed, model.study.test.n_parameters, rng)[1]
    if not latest:
        return Uncertainty(nodes, np.ones(1), None, prevalence)
    return Uncertainty(nodes, normalised(nodes.log_weight + latest[0]), latest[1], prevalence)
