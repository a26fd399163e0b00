"""The covariates' coefficients, as the formula's own columns measure them."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, Self

import numpy as np
from scipy import sparse, special

from vekit.numerics._result import Targets, t_quantile
from vekit.numerics.matrix._aliasing import Aliasing
from vekit.numerics.matrix._bordered import inverse
from vekit.numerics.posterior._conditional import Conditional
from vekit.numerics.posterior._mixture import Mixture
from vekit.numerics.posterior._nodes import Observe, per_stratum
from vekit.numerics.posterior._normal_mixture import NormalMixture, mixture_quantiles
from vekit.regression._evidence import Refittable, even_levels
from vekit.regression.terms._terms import Columns


@dataclass(frozen=True)
class CoefficientMap:
    """The `named` coefficients are ``matrix @ (coef / scale)``, where they are `estimable`."""

    names: list[str]
    matrix: Any
    scale: np.ndarray
    estimable: np.ndarray

    @classmethod
    def of(cls, columns: Columns, aliasing: Aliasing) -> Self | None:
        if (covariates := columns.covariates) is None or not covariates.terms:
            return None
        names, matrix = covariates.as_written()
        before = sparse.csr_array((len(names), columns.n_effects))
        matrix, scale = sparse.hstack([before, matrix], format="csr"), columns.scaling.scale
        return cls(names, matrix, scale, aliasing.estimable_rows(matrix, scale))

    def rows(self, stratum: int) -> Any:
        return self.matrix @ sparse.diags_array(1 / self.scale[stratum])

    def values(self, coef: np.ndarray) -> np.ndarray:
        return (self.matrix @ (coef / self.scale).T).T


class Coefficients(Protocol):
    @property
    def functions(self) -> CoefficientMap: ...

    def table(self) -> np.ndarray:
        """Estimate, error, 95% limits and p, with shape (5, strata, coefficients)."""


def _wald(coef: np.ndarray, variance: np.ndarray, df: Any, test_df: Any) -> np.ndarray:
    error = np.sqrt(variance)
    with np.errstate(invalid="ignore", divide="ignore"):
        margin, size = error * t_quantile(df, 0.05), -np.abs(coef / error)
        p = 2 * np.where(np.isinf(test_df), special.ndtr(size), special.stdtr(test_df, size))
        limits = np.where(
            np.isinf(error), [[[-np.inf]], [[np.inf]]], [coef - margin, coef + margin]
        )
    return np.array([coef, error, *limits, p])


class LikelihoodCoefficients(Coefficients, Protocol):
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
        *df: np.ndarray,
    ) -> Self:
        """From the model's own `coef`, of which those marked `diverged` have run to an edge."""
        values, diverged = functions.values(coef), (abs(functions.matrix) @ diverged.T).T > 0
        values[diverged], variance[diverged] = np.copysign(np.inf, values[diverged]), np.inf
        return cls(functions, values, variance, *(each[:, None] for each in df))

    def wald(self) -> Self:
        return self

    def table(self) -> np.ndarray:
        return _wald(self.coef, self.variance, self.limit_df, self.df)


def _robust_table(robust: WaldCoefficients, components: Iterable[np.ndarray]) -> np.ndarray:
    """Wald's, or with an uncertain test the mixture of the `components` with that robust variance.

    False positives move a coefficient far more one way than the other, so the variances cannot
    simply be added.
    """
    table, variance = robust.table(), robust.variance
    means = [each[0] for each in components]
    if means[0].shape[1] == 1:
        return table
    finite = np.isfinite(table).all(axis=0)
    # Normal components of this width have Student's 95% limits.
    widths = np.where(finite, (table[3] - table[2]) / (2 * t_quantile(np.inf, 0.05)), 1)
    pairs = zip(means, widths, strict=True)
    mixed = mixture_table(np.array(np.broadcast_arrays(m, w[:, None])) for m, w in pairs)
    degrees = np.broadcast_to(np.minimum(robust.df, 1e9), variance.shape)
    for at, each in enumerate(means):
        own = np.where(finite[at], variance[at], 1).clip(1e-300)
        scores = each / np.sqrt(own)[:, None]
        tails = [
            special.stdtr(degrees[at, :, None], side * scores).mean(axis=1) for side in (1, -1)
        ]
        mixed[1, at], mixed[4, at] = np.sqrt(own + each.var(axis=1)), 2 * np.minimum(*tails)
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
    """For each stratum, means and deviations with shape (coefficients, nodes)."""
    levels = even_levels(posterior.unknowns(0).size)
    points = (posterior.unknowns(at).quantiles(levels) for at in range(len(strata)))
    for number, (stratum, seen) in enumerate(
        zip(strata, per_stratum(observe, points), strict=True)
    ):
        seen = seen.take(np.flatnonzero(seen.valid))
        rows, parts = functions.rows(number).toarray(), []
        for fits in stratum.fits(seen, np.ones(stratum.groups, bool)):
            variances = ((rows @ inverse(fits.information())) * rows).sum(axis=2)
            parts.append([fits.coef @ rows.T, np.sqrt(variances)])
        yield np.concatenate(parts, axis=1).swapaxes(1, 2)


def mixture_table(components: Iterable[np.ndarray]) -> np.ndarray:
    found = [_described(np.full(m.shape[1], 1 / m.shape[1]), m, d) for m, d in components]
    return np.stack(found, axis=1)


@dataclass(frozen=True)
class MixtureCoefficients:
    """For a mixture of normals that covers every coefficient already."""

    functions: CoefficientMap
    posterior: NormalMixture

    def table(self) -> np.ndarray:
        found = []
        for number, wanted in enumerate(self.functions.estimable):
            stratum = np.full(len(wanted), number)
            targets = Targets(stratum, stratum + 1, self.functions.rows(number).toarray(), wanted)
            parts = [_described(*part[1:]) for part in self.posterior.components(targets)]
            found.append(np.hstack(parts))
        return np.stack(found, axis=1)


def _described(weight: np.ndarray, means: np.ndarray, deviations: np.ndarray) -> np.ndarray:
    scores = special.ndtri([[0.5], [0.025], [0.975]])
    median, lower, upper = mixture_quantiles(weight, means, deviations, scores)
    error = np.sqrt(((means - (means @ weight)[:, None]) ** 2 + deviations**2) @ weight)
    tails = [special.ndtr(side * means / deviations) @ weight for side in (1, -1)]
    return np.array([median, error, lower, upper, 2 * np.minimum(*tails)])
