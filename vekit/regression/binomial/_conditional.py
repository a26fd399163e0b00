"""A binomial regression at the nodes of the test's unknowns, and the tracing of its log ratios.

A Beta(a, b) prior on a group's risk p, at the average covariates, has on the link's scale the
density p^a (1 - p)^b under the logit link, and p^a (1 - p)^(b - 1) under the log link. It enters
the likelihood as that many events and non-events in an error-free cell.

The risk that two groups share is integrated out by Laplace's method (Tierney and Kadane 1986,
Journal of the American Statistical Association 81, 82-86). Given the test's accuracy, a log ratio x
then has

    log density(x) = max { l(b) : c' b = x } - log(I) / 2 + constant,

where l is the log-likelihood with its priors and penalties, c is the contrast, and I is the sum of
the observed information of the two groups' cells. A model with one group has no term in I.
"""

from dataclasses import dataclass, replace

import numpy as np

from vekit.numerics._links import Link
from vekit.numerics.matrix._bordered import Bordered, inverse
from vekit.numerics.posterior._conditional import (
    BARRIER,
    BOUND_BARRIER,
    Conditional,
    Fits,
    Tracer,
)
from vekit.numerics.posterior._nodes import Observation
from vekit.regression.binomial._likelihood import BinomialBatch
from vekit.regression.binomial._stacking import BinomialLikelihood

_TRAITS = 4  # cells at which nodes are compared, to find the nearest
# Under the log link, a path may keep this share of the people on the bound, or a little beyond it.
# With more, the bound shapes the density, and every knot is a finished fit.
_FEW_ON_BOUND = 0.02
_LEAST_INFORMATION = 0.05  # keeps Laplace's correction finite where the likelihood is flat
# The step's information has this many times the covariates' penalty, which keeps it short where a
# level's risk has sunk to zero and the likelihood is flat.
DAMPING = 25


@dataclass(frozen=True)
class BinomialConditional(Conditional[BinomialBatch]):
    """The first `groups` coefficients are the groups' linear predictors at the average covariates.

    The `batch` ends with an empty, error-free cell for each, where its prior can stand as counts.
    `integrated`, (groups,), marks the groups that are given their priors.
    """

    @property
    def link(self) -> Link:
        return self.batch.link

    @property
    def prior_non_events(self) -> float:
        """The prior's non-events. The log link takes one away, but a count cannot be negative."""
        return max(self.prior[1] - self.batch.bounded, 0.0)

    def tracer(self, fits: Fits[BinomialBatch], integrated: np.ndarray) -> Tracer:
        return _BinomialTracer(self, fits, integrated)

    def given(
        self, observation: Observation, nodes: np.ndarray, integrated: np.ndarray
    ) -> BinomialBatch:
        def at_cells(values: np.ndarray, for_prior: float) -> np.ndarray:
            """From (nodes, patterns) to (nodes, cells), ending with the priors' cells."""
            values = values[nodes if len(values) > 1 else [0]]
            padded = np.hstack([values, np.full((len(values), 1), for_prior)])
            return padded.take(np.append(self.pattern, [-1] * self.groups), axis=1)

        def with_prior(counts: np.ndarray, shape: float) -> np.ndarray:
            return np.append(counts[0, : -self.groups], shape * integrated)[None]

        offset, periods = observation.offset, self.batch.periods
        if periods is not None:
            periods = replace(periods, **{k: at_cells(v, 0) for k, v in observation.rates.items()})
        return replace(
            self.batch,
            periods=periods,
            events=with_prior(self.batch.events, self.prior[0]),
            non_events=with_prior(self.batch.non_events, self.prior_non_events),
            floor=at_cells(observation.floor, 0),
            span=at_cells(observation.span, 1),
            barrier_ratio=BARRIER
            / BOUND_BARRIER
            / (self.batch.n_cells + self.batch.totals[0].sum()),
            offset=at_cells(offset[:1] if (offset == offset[0]).all() else offset, 0),
        )

    def traits(self, observation: Observation) -> np.ndarray:
        """A row for each node: its mean floor, then its floor, span and offset at a few cells.

        All are on the scale of the observed risk, so that distances tell which nodes are alike.
        """
        events, non_events = self.batch.totals
        risk = (events + 0.5) / (events + non_events + 1)
        sampled = self.pattern[np.linspace(0, len(self.pattern) - 1, _TRAITS).astype(int)]
        floor, span, offset = observation.floor, observation.span, observation.offset
        offset = np.broadcast_to(offset[:, sampled], (len(floor), _TRAITS))
        parts = floor[:, sampled], risk * span[:, sampled], risk * offset
        return np.column_stack([parts[0].mean(axis=1), *parts])


class _BinomialTracer(Tracer[BinomialBatch]):
    """Adds Laplace's correction, for fits whose priors are on the `integrated` groups."""

    def __init__(
        self, stratum: BinomialConditional, fits: Fits[BinomialBatch], integrated: np.ndarray
    ) -> None:
        self._integrated = np.flatnonzero(integrated)
        covariance = inverse(fits.information() + DAMPING * fits.batch.penalty.border)
        super().__init__(fits, covariance, stratum.prior)
        both = np.zeros((1, fits.coef.shape[1]))
        if len(self._integrated) > 1:
            both[0, self._integrated] = 1
        self._members = fits.batch.design.times(both)[0]
        self._missing_non_events = stratum.prior[1] - fits.batch.bounded - stratum.prior_non_events
        self._on_bound = np.zeros(len(fits.coef), bool)
        if fits.batch.bounded:
            near = fits.batch.predictor(fits.coef) > BinomialBatch.NEAR_BOUND
            people = (fits.batch.events + fits.batch.non_events)[0]
            self._on_bound = near @ people > _FEW_ON_BOUND * people.sum()

    def _best(
        self, at: np.ndarray, coef: np.ndarray, contrast: np.ndarray, tangent: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        knots, best = super()._best(at, coef, contrast, tangent)
        if self._missing_non_events:  # the part of the prior that would be a negative count
            complement = self._batch.link.inverse(best[:, self._integrated])[1]
            knots[3] += self._missing_non_events * np.log(np.maximum(complement, 0.01)).sum(axis=1)
        return knots, best

    def _log_width(self, batch: BinomialBatch, coef: np.ndarray) -> np.ndarray:
        return self._derivatives(batch, coef)[2]

    def _evaluate(
        self, batch: BinomialBatch, nodes: np.ndarray, coef: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        value, gradient, width, highest = self._derivatives(batch, coef)
        beyond_bound = batch.bounded & (highest > -BinomialBatch.NEAR_BOUND)
        return value, gradient, width, self._on_bound[nodes] | beyond_bound

    def _derivatives(self, batch: BinomialBatch, coef: np.ndarray) -> tuple[np.ndarray, ...]:
        """For each node: l, its gradient, -log(I) / 2, and the highest linear predictor."""
        eta = batch.predictor(coef)
        batch = batch.at_best_positivity(eta)
        value = batch.positivity_log_likelihood - batch.roughness(coef) / 2

        def of_cells(piece: BinomialBatch, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            p, q = piece.link.inverse(np.minimum(eta, -1e-9) if piece.bounded else eta)
            observed = piece.observed(p, q)
            value[:] += piece.log_likelihood(p, q, observed)
            return piece.derivatives(p, q, observed)

        score, information = batch.per_cell(of_cells, eta)
        gradient = batch.design.transposed_times(score) - batch.penalty.times(coef)
        log_width = -np.log(np.maximum(information @ self._members, _LEAST_INFORMATION)) / 2
        return value, gradient, log_width, eta.max(axis=1)


def conditionals(
    model: BinomialLikelihood, pattern: np.ndarray, groups: int, prior: tuple[float, float]
) -> list[BinomialConditional]:
    """Each stratum's regression, with cells for its priors. `pattern` is (cells,).

    The `model` must have no eliminated factor, since the priors speak of centred columns.
    """
    extended = model.with_average_cells(np.eye(groups))[0]
    return [
        BinomialConditional(
            extended.stack(np.array([stratum])), pattern[model.cells_of(stratum)], groups, prior
        )
        for stratum in range(model.n_strata)
    ]


def covariate_penalty(model: BinomialLikelihood, first: int, deviation: float) -> Bordered:
    """Zellner's g-prior on the columns from `first` on, which does not depend on their coding.

    The penalty is X' D X / deviation^2, where D is diagonal with each cell's share of the people.
    For centred columns, it penalises the variance of the covariates' part of the linear predictor.
    """
    border = np.zeros(model.penalty.border.shape)
    for strata, batch in model.batches() if first < model.n_columns else ():
        people = batch.events + batch.non_events
        share = people / np.maximum(people.sum(axis=1, keepdims=True), 1e-300)
        border[strata, first:, first:] = batch.design.gram(share).border[:, first:, first:]
    return replace(model.penalty, border=border / deviation**2)
