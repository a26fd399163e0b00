"""The covariates' coefficients, in terms of the formula's own columns.

A model is fitted to centred, scaled and recoded columns. With b its coefficients, s the columns'
scales and M the map back to the formula's coding, the reported coefficients are

    g = M (b / s),    with Wald limits g +- t se(g),

where t is the 97.5% point of the normal or of Student's distribution. A posterior is summarised as
a mixture of normals with weights w_k, means m_k and standard deviations d_k, one for each node k of
the test's unknowns:

    F(x) = sum_k w_k Phi((x - m_k) / d_k)
    variance = sum_k w_k ((m_k - sum_j w_j m_j)^2 + d_k^2)
    p = 2 min(F(0), 1 - F(0))

A "table" has the shape (5, strata, coefficients): estimate, standard error, 95% limits and p.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, Self

import numpy as np
from scipy import sparse, special

from vekit.numerics._intervals import DIVERGED_VARIANCE
from vekit.numerics._maximum import StratumMaxima
from vekit.numerics._result import t_quantile
from vekit.numerics.matrix._aliasing import Aliasing
from vekit.numerics.matrix._bordered import diagonal_of, inverse
from vekit.numerics.posterior._conditional import Conditional
from vekit.numerics.posterior._mixture import Mixture
from vekit.numerics.posterior._nodes import Observe, per_stratum
from vekit.numerics.posterior._normal_mixture import mixture_quantiles
from vekit.regression._evidence import Refittable, even_levels
from vekit.regression.terms._terms import Columns


@dataclass(frozen=True)
class CoefficientMap:
    """The reported coefficients are ``matrix @ (coef / scale)``, where they are `estimable`.

    `matrix` is sparse, (coefficients, columns), with a row for each of the `names`. `scale` is
    (strata, columns), and `estimable` (strata, coefficients).
    """

    names: list[str]
    matrix: Any
    scale: np.ndarray
    estimable: np.ndarray

    @classmethod
    def of(cls, columns: Columns, aliasing: Aliasing) -> Self | None:
        """None for a model with no covariates."""
        if (covariates := columns.covariates) is None or not covariates.terms:
            return None
        names, matrix = covariates.as_written()
        before = sparse.csr_array((len(names), columns.n_effects))
        matrix = sparse.hstack([before, matrix], format="csr")
        scale = columns.scaling.scale
        return cls(names, matrix, scale, aliasing.estimable_rows(matrix, scale))

    def rows(self, stratum: int) -> Any:
        """The map for one stratum, with its scales applied: sparse, (coefficients, columns)."""
        return self.matrix @ sparse.diags_array(1 / self.scale[stratum])

    def values(self, coef: np.ndarray) -> np.ndarray:
        """From the model's `coef`, (strata, columns), to those reported, (strata, coefficients)."""
        return (self.matrix @ (coef / self.scale).T).T


class Coefficients(Protocol):
    """The source of ``coefficients_``, whose table is computed only when it is asked for."""

    @property
    def functions(self) -> CoefficientMap: ...

    def table(self) -> np.ndarray:
        """Estimate, error, 95% limits and p, with shape (5, strata, coefficients)."""


class LikelihoodCoefficients(Coefficients, Protocol):
    """Coefficients at a maximum of the likelihood."""

    def wald(self) -> "WaldCoefficients":
        """With their variances, which may be worked out only now."""


@dataclass(frozen=True)
class WaldCoefficients:
    """As R's glm gives them: normal limits, and Student's p where a dispersion is estimated.

    The limits are Student's too where `limit_df` is finite. `coef` and `variance` have the shape
    (strata, coefficients), to which both degrees of freedom broadcast.
    """

    functions: CoefficientMap
    coef: np.ndarray
    variance: np.ndarray
    df: np.ndarray
    limit_df: np.ndarray

    @classmethod
    def with_edges(
        cls,
        functions: CoefficientMap,
        coef: np.ndarray,
        variance: np.ndarray,
        diverged: np.ndarray,
        df: np.ndarray,
        limit_df: np.ndarray,
    ) -> Self:
        """Make infinite any reported coefficient that involves one that has `diverged`.

        `coef` and `diverged` are the model's own, (strata, columns). `variance` is that of the
        reported coefficients, and is changed in place. The degrees of freedom are (strata,).
        """
        values = functions.values(coef)
        infinite = (abs(functions.matrix) @ diverged.T).T > 0
        values[infinite] = np.copysign(np.inf, values[infinite])
        variance[infinite] = np.inf
        return cls(functions, values, variance, df[:, None], limit_df[:, None])

    @classmethod
    def from_covariance(
        cls,
        functions: CoefficientMap,
        maximum: StratumMaxima,
        covariance: np.ndarray,
        df: np.ndarray,
        limit_df: np.ndarray,
    ) -> Self:
        """`covariance` is that of all the model's coefficients: (strata, columns, columns)."""
        variances = []
        for stratum, matrix in enumerate(covariance):
            rows = functions.rows(stratum)
            variances.append(rows.multiply(rows @ matrix).sum(axis=1))
        diverged = diagonal_of(maximum.all_covariance) > DIVERGED_VARIANCE
        coef = maximum.all_coef
        return cls.with_edges(functions, coef, np.array(variances), diverged, df, limit_df)

    def wald(self) -> Self:
        return self

    def table(self) -> np.ndarray:
        coef, error = self.coef, np.sqrt(self.variance)
        with np.errstate(invalid="ignore", divide="ignore"):
            margin = error * t_quantile(self.limit_df, 0.05)
            z = -np.abs(coef / error)
            p = 2 * np.where(np.isinf(self.df), special.ndtr(z), special.stdtr(self.df, z))
            limits = np.where(
                np.isinf(error), [[[-np.inf]], [[np.inf]]], [coef - margin, coef + margin]
            )
        return np.array([coef, error, *limits, p])


def _robust_table(robust: WaldCoefficients, components: Iterable[np.ndarray]) -> np.ndarray:
    """Wald's, or with an uncertain test the mixture of the `components` with that robust variance.

    False positives move a coefficient far more one way than the other, so the variances cannot
    simply be added.
    """
    table, variance = robust.table(), robust.variance
    means = [node_means for node_means, _ in components]
    if means[0].shape[1] == 1:
        return table
    finite = np.isfinite(table).all(axis=0)
    # Normal components of this width have Student's 95% limits.
    widths = np.where(finite, (table[3] - table[2]) / (2 * t_quantile(np.inf, 0.05)), 1)
    pairs = zip(means, widths, strict=True)
    mixed = mixture_table(np.array(np.broadcast_arrays(m, w[:, None])) for m, w in pairs)
    df = np.broadcast_to(np.minimum(robust.df, 1e9), variance.shape)
    for stratum, node_means in enumerate(means):
        robust_variance = np.where(finite[stratum], variance[stratum], 1).clip(1e-300)
        scores = node_means / np.sqrt(robust_variance)[:, None]
        tails = [
            special.stdtr(df[stratum, :, None], side * scores).mean(axis=1) for side in (1, -1)
        ]
        mixed[1, stratum], mixed[4, stratum] = (
            np.sqrt(robust_variance + node_means.var(axis=1)),
            2 * np.minimum(*tails),
        )
    return np.where(finite, mixed, table)


@dataclass(frozen=True)
class PosteriorCoefficients:
    """Normal approximations to their posterior, averaged over that of the test's unknowns.

    With clusters, each approximation has the `robust` variance. The design effects that divide the
    counts are those of the VEs, and do not suit the covariates.
    """

    functions: CoefficientMap
    refittable: Refittable
    posterior: Mixture
    robust: LikelihoodCoefficients | None

    def table(self) -> np.ndarray:
        strata, observe = self.refittable.conditionals(), self.refittable.observed
        components = _laplace_components(self.functions, strata, observe, self.posterior)
        if self.robust is None:
            return mixture_table(components)
        return _robust_table(self.robust.wald(), components)


def _laplace_components(
    functions: CoefficientMap, strata: Sequence[Conditional], observe: Observe, posterior: Mixture
) -> Iterator[np.ndarray]:
    """For each stratum, Laplace's means and standard deviations: (2, coefficients, nodes)."""
    levels = even_levels(posterior.unknowns(0).size)
    points = (posterior.unknowns(number).quantiles(levels) for number in range(len(strata)))
    for number, (stratum, observation) in enumerate(
        zip(strata, per_stratum(observe, points), strict=True)
    ):
        observation = observation.take(np.flatnonzero(observation.valid))
        rows, parts = functions.rows(number).toarray(), []
        for fits in stratum.fits(observation, np.ones(stratum.groups, bool)):
            variances = ((rows @ inverse(fits.information())) * rows).sum(axis=2)
            parts.append([fits.coef @ rows.T, np.sqrt(variances)])
        yield np.concatenate(parts, axis=1).swapaxes(1, 2)


def mixture_table(components: Iterable[np.ndarray]) -> np.ndarray:
    """The table for equally weighted normals. Each stratum's are (2, coefficients, nodes)."""
    by_stratum = [mixture_summary(np.full(m.shape[1], 1 / m.shape[1]), m, d) for m, d in components]
    return np.stack(by_stratum, axis=1)


def mixture_summary(weight: np.ndarray, means: np.ndarray, deviations: np.ndarray) -> np.ndarray:
    """One stratum's table, from `weight`, (nodes,), and components, (coefficients, nodes)."""
    scores = special.ndtri([[0.5], [0.025], [0.975]])
    median, lower, upper = mixture_quantiles(weight, means, deviations, scores)
    error = np.sqrt(((means - (means @ weight)[:, None]) ** 2 + deviations**2) @ weight)
    tails = [special.ndtr(side * means / deviations) @ weight for side in (1, -1)]
    return np.array([median, error, lower, upper, 2 * np.minimum(*tails)])
