"""A binomial regression at the nodes of the test's unknowns, and the tracing of its log ratios.

The risk that two groups share is integrated out by Laplace's method (Tierney and Kadane 1986,
Journal of the American Statistical Association 81, 82-86).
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
_LEAST_INFORMATION = 0.05
# The step's information has this many times the covariates' penalty, which keeps it short where a
# level's risk has sunk to zero and the likelihood is flat.
DAMPING = 25


@dataclass(frozen=True)
class BinomialConditional(Conditional[BinomialBatch]):
    """The first `groups` coefficients are the groups' risks at the average covariates.

    The `batch` ends with an empty, error-free cell for each, where its prior can stand as counts.
    """

    @property
    def link(self) -> Link:
        return self.batch.link

    @property
    def prior_others(self) -> float:
        """Under the log link a Beta has one non-event fewer, but a count cannot be negative."""
        return max(self.prior[1] - self.batch.bounded, 0.0)

    def tracer(self, fits: Fits[BinomialBatch], integrated: np.ndarray) -> Tracer:
        return _BinomialTracer(self, fits, integrated)

    def given(
        self, observation: Observation, nodes: np.ndarray, integrated: np.ndarray
    ) -> BinomialBatch:
        def at_cells(values: np.ndarray, for_prior: float) -> np.ndarray:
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
            others=with_prior(self.batch.others, self.prior_others),
            floor=at_cells(observation.floor, 0),
            span=at_cells(observation.span, 1),
            lift=BARRIER / BOUND_BARRIER / (self.batch.n_cells + self.batch.totals[0].sum()),
            offset=at_cells(offset[:1] if (offset == offset[0]).all() else offset, 0),
        )

    def traits(self, observation: Observation) -> np.ndarray:
        """The mean floor, then what else tells nodes apart, on the scale of the observed risk."""
        events, others = self.batch.totals
        risk = (events + 0.5) / (events + others + 1)
        some = self.pattern[np.linspace(0, len(self.pattern) - 1, _TRAITS).astype(int)]
        floor, span, offset = observation.floor, observation.span, observation.offset
        offset = np.broadcast_to(offset[:, some], (len(floor), _TRAITS))
        parts = floor[:, some], risk * span[:, some], risk * offset
        return np.column_stack([parts[0].mean(axis=1), *parts])


class _BinomialTracer(Tracer[BinomialBatch]):
    """For fits whose priors are on the `integrated` groups."""

    def __init__(
        self, stratum: BinomialConditional, fits: Fits[BinomialBatch], integrated: np.ndarray
    ) -> None:
        self._integrated = np.flatnonzero(integrated)
        covariance = inverse(fits.information() + DAMPING * fits.batch.penalty.border)
        super().__init__(fits, covariance, stratum.prior)
        both = np.zeros((1, fits.coef.shape[1]))
        both[0, self._integrated] = len(self._integrated) > 1
        self._members = fits.batch.design.times(both)[0]
        self._missing_others = stratum.prior[1] - fits.batch.bounded - stratum.prior_others
        self._on_bound = np.zeros(len(fits.coef), bool)
        if fits.batch.bounded:
            near = fits.batch.predictor(fits.coef) > BinomialBatch.NEAR_BOUND
            people = (fits.batch.events + fits.batch.others)[0]
            self._on_bound = near @ people > _FEW_ON_BOUND * people.sum()

    def _best(
        self, at: np.ndarray, coef: np.ndarray, contrast: np.ndarray, tangent: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        knots, best = super()._best(at, coef, contrast, tangent)
        if self._missing_others:
            rest = self._batch.link.inverse(best[:, self._integrated])[1]
            knots[3] += self._missing_others * np.log(np.maximum(rest, 0.01)).sum(axis=1)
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
        """The value, its gradient, the log width of the shared risk, and the highest predictor."""
        batch = batch.at_best_positivity(eta := batch.predictor(coef))
        value = batch.positivity_log_likelihood - batch.roughness(coef) / 2

        def of_cells(piece: BinomialBatch, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            p, q = piece.link.inverse(np.minimum(eta, -1e-9) if piece.bounded else eta)
            value[:] += piece.log_likelihood(p, q, observed := piece.observed(p, q))
            return piece.derivatives(p, q, observed)

        score, information = batch.per_cell(of_cells, eta)
        gradient = batch.design.transposed_times(score) - batch.penalty.times(coef)
        width = -np.log(np.maximum(information @ self._members, _LEAST_INFORMATION)) / 2
        return value, gradient, width, eta.max(axis=1)


def conditionals(
    model: BinomialLikelihood, pattern: np.ndarray, groups: int, prior: tuple[float, float]
) -> list[BinomialConditional]:
    """The `model` must have no eliminated factor, since the priors speak of centred columns."""
    extended = model.with_average_cells(np.eye(groups))[0]
    return [
        BinomialConditional(
            extended.stack(np.array([s])), pattern[model.cells_of(s)], groups, prior
        )
        for s in range(model.n_strata)
    ]


def covariate_penalty(model: BinomialLikelihood, first: int, deviation: float) -> Bordered:
    """Zellner's g-prior on the columns from `first` on, which any spelling of them shares.

    It penalises the variance, among people, of the covariates' part of the predictor.
    """
    border = np.zeros(model.penalty.border.shape)
    for strata, batch in model.batches() if first < model.n_columns else ():
        people = batch.events + batch.others
        share = people / np.maximum(people.sum(axis=1, keepdims=True), 1e-300)
        border[strata, first:, first:] = batch.design.gram(share).border[:, first:, first:]
    return replace(model.penalty, border=border / deviation**2)
