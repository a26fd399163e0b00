"""The cluster-robust covariance of a binomial regression, and its groups' design effects.

Take one stratum, with W its cells' expected information, S the penalty, A = X' W X + S, and e the
Pearson residuals. For linear functions F b of the coefficients, cluster g has the influence

    d_g = U_g' e_g,    U_g = W_g^(1/2) X_g A^-1 F'.

With many clusters in every group, G in all, the covariance is the sandwich of Liang and Zeger
(1986, Biometrika 73, 13-22), plus the share P of the penalty, which acts as a prior:

    G / (G - 1) sum_g d_g d_g' + P,    P = F A^-1 S A^-1 F'.

With few, residuals are too small and too noisy. In place of the factor G / (G - 1), each U_g is
then multiplied by (I - H_g)^(-1/2), where H_g = Z_g Z_g' is the cluster's block of the hat matrix
and Z_g = W_g^(1/2) X_g A^(-1/2). A direction with a leverage of 1 leaves no residual, and adds its
variance for independent people. The interval of a contrast c is Student's, on Satterthwaite's
degrees of freedom (Bell and McCaffrey 2002, Survey Methodology 28, 169-181). With u_g the corrected
U_g times c,

    df = (c' (F A^-1 F' - P) c)^2 / sum_gh M_gh^2,
    M_gh = [g = h] u_g' u_g - u_g' Z_g Z_h' u_h.

With probability weights w and no clusters, each of the G people is a cluster, and the first formula
holds, as in R's svyglm (Binder 1983, International Statistical Review 51, 279-292). Those in a cell
with the row x and the fitted probability mu, whose derivative by the predictor is mu', add

    (mu' / (mu (1 - mu)))^2 sum w^2 (y - mu)^2 F A^-1 x x' A^-1 F'.
"""

import math
from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from vekit._grouping import add_up, renumber
from vekit.numerics._intervals import RobustCovariance
from vekit.numerics._result import Targets
from vekit.numerics.matrix._bordered import inverse_root, split
from vekit.regression._clusters import MANY_CLUSTERS, Clusters
from vekit.regression.binomial._likelihood import BinomialBatch
from vekit.regression.binomial._mle import BinomialMLE
from vekit.regression.binomial._stacking import BinomialLikelihood
from vekit.study._study import CodedStudy
from vekit.study._weights import CellWeights

# The clusters that matter most are corrected, one at a time. The rest have next to no leverage.
_MOST_CORRECTED = 500
_SATURATED = 1 - 1e-6  # a leverage at which the fit leaves no residual


@dataclass(frozen=True)
class _Correction:
    """What Satterthwaite's formula needs, for any contrast of the functions.

    Attributes
    ----------
    total : (functions, functions)
        F A^-1 F' - P.
    squares : (corrected clusters, functions, functions)
        Each U_g' U_g.
    loadings : (entries, functions)
        The rows of each Z_g' U_g that can be nonzero.
    cluster, column : (entries,)
        The cluster and the column of Z that each of those rows belongs to.
    """

    total: np.ndarray
    squares: np.ndarray
    cluster: np.ndarray
    column: np.ndarray
    loadings: np.ndarray

    def df(self, contrast: np.ndarray) -> float:
        shared = sparse.csr_array((self.loadings @ contrast, (self.cluster, self.column)))
        form = np.diag(self.squares @ contrast @ contrast) - (shared @ shared.T).toarray()
        return max((contrast @ self.total @ contrast) ** 2 / max((form**2).sum(), 1e-300), 1.0)


@dataclass(frozen=True)
class Sandwich(RobustCovariance):
    """With each cluster's `influence` d_g, after any correction: (clusters, functions)."""

    correction: _Correction | None
    influence: np.ndarray

    def df(self, contrast: np.ndarray) -> float:
        return np.inf if self.correction is None else self.correction.df(contrast)


@dataclass(frozen=True)
class BinomialSandwiches:
    """A fit with the sandwiches of its `strata`. `codes`, (cells,), numbers `size` clusters.

    With `people`, each person is a cluster. Each cell then has a code, and stands for its people.
    """

    model: BinomialLikelihood
    mle: BinomialMLE
    codes: np.ndarray
    size: int
    strata: list[Sandwich]
    people: CellWeights | None = None

    @classmethod
    def of(
        cls,
        model: BinomialLikelihood,
        mle: BinomialMLE,
        codes: np.ndarray,
        size: int,
        people: CellWeights | None = None,
    ) -> "BinomialSandwiches":
        sandwiches = cls(model.without_caches(), mle, codes, size, [], people)
        for stratum, rows in enumerate(mle.covariance_rows):
            covariance = mle.covariance[stratum]
            sandwiches.strata.append(sandwiches._of(model, stratum, rows, covariance))
        return sandwiches

    def sandwich_of(self, stratum: int, functions: np.ndarray) -> Sandwich:
        """For other linear `functions`, (functions, columns), of one stratum's coefficients."""
        strata, information = next(batch for batch in self.mle.information if stratum in batch[0])
        covariance, rows, _ = information[strata == stratum].covariance(functions)
        return self._of(self.model.without_caches(), stratum, rows[0], covariance[0])

    def _of(
        self, model: BinomialLikelihood, stratum: int, rows: np.ndarray, binomial: np.ndarray
    ) -> Sandwich:
        if self.people is not None:
            return _sandwich_by_person(model, self.mle, stratum, self.people, rows)
        return _sandwich(model, self.mle, stratum, self.codes, self.size, rows, binomial)

    def df(self, stratum: int, contrast: np.ndarray) -> float:
        return self.strata[stratum].df(contrast)

    def influence(self, stratum: int, contrast: np.ndarray) -> np.ndarray:
        influence = np.zeros(self.size)
        present = np.unique(self.codes[self.model.cells_of(stratum)])
        influence[present] = self.strata[stratum].influence @ contrast
        return influence

    @property
    def span_strata(self) -> bool:
        if self.people is not None:
            return False
        return sum(sandwich.n_clusters for sandwich in self.strata) > len(np.unique(self.codes))


def _sandwich_by_person(
    model: BinomialLikelihood,
    mle: BinomialMLE,
    stratum: int,
    weights: CellWeights,
    rows: np.ndarray,
) -> Sandwich:
    """One stratum's sandwich, with an influence for each cell. `rows` is as in `_sandwich`."""
    cells = model.cells_of(stratum)
    batch = model.stack(np.array([stratum]))
    p, q = batch.link.inverse(batch.predictor(mle.coef[[stratum]]))
    mean, complement = batch.observed(p, q)
    slope = batch.span * batch.link.derivatives(p, q)[0]
    of_events, of_non_events = weights.squares[:, cells]
    squared_scores = of_events * (slope / mean) ** 2 + of_non_events * (slope / complement) ** 2
    people = weights.people[:, cells].sum(axis=0)
    count = people.sum()
    scores = np.sqrt(squared_scores * count / max(count - 1, 1))
    parts = np.array_split(rows, math.ceil(len(rows) / model.room(len(people))))
    influence = np.vstack([scores * batch.design.times(part) for part in parts]).T
    prior = batch.penalty.times(rows) @ rows.T
    block = model.design.blocks[0].take(cells)
    in_group = np.bincount(block.index, people, block.size) @ (block.values != 0)
    covariance = influence.T @ influence + prior
    return Sandwich(covariance, 0 * prior, 0 * prior, math.ceil(count), in_group, None, influence)


def _sandwich(
    model: BinomialLikelihood,
    mle: BinomialMLE,
    stratum: int,
    cluster: np.ndarray,
    n_clusters: int,
    rows: np.ndarray,
    binomial: np.ndarray,
) -> Sandwich:
    """One stratum's sandwich. `cluster` has the code of each of the study's cells.

    `rows` is F A^-1, (functions, columns), and `binomial` is F A^-1 F'.
    """
    cells = model.cells_of(stratum)
    batch = model.stack(np.array([stratum]))
    codes, count = renumber(cluster[cells], n_clusters)
    scores = sparse.csr_array((mle.score[cells], (codes, np.arange(len(codes)))))
    parts = np.array_split(rows, math.ceil(len(rows) / model.room(len(codes))))
    influence = np.hstack([scores @ batch.design.times(part).T for part in parts])
    # A curve's penalty is a prior, whose share of the uncertainty the scores do not see.
    prior = batch.penalty.times(rows) @ rows.T

    shares, in_group = _shares(model, cells, codes, count)
    # The reciprocal of the sum of squared shares is a group's effective number of clusters.
    if ((shares * shares).sum(axis=0) < 1 / (MANY_CLUSTERS - 0.5)).all() or count < 2:
        influence *= np.sqrt(count / max(count - 1, 1))
        covariance = influence.T @ influence + prior
        return Sandwich(covariance, 0 * prior, 0 * prior, count, in_group, None, influence)
    chosen = np.argsort(-shares.max(axis=1).toarray().ravel(), kind="stable")[:_MOST_CORRECTED]
    corrector = _Corrector(model, mle, stratum, batch, rows)
    corrected = [
        corrector(scores.indices[scores.indptr[number] : scores.indptr[number + 1]])
        for number in chosen
    ]
    influence[chosen] = [terms.influence for terms in corrected]
    total = binomial - prior
    unseen_total = np.sum([terms.unseen for terms in corrected], axis=0)
    correction = _Correction(
        total=total,
        squares=np.array([terms.squares for terms in corrected]),
        cluster=np.repeat(np.arange(len(chosen)), [len(terms.columns) for terms in corrected]),
        column=np.hstack([terms.columns for terms in corrected]),
        loadings=np.vstack([terms.loadings for terms in corrected]),
    )
    covariance = influence.T @ influence + unseen_total + prior
    exchangeable = corrector.exchangeable(batch, codes, parts, total) + prior
    return Sandwich(covariance, unseen_total, exchangeable, count, in_group, correction, influence)


def _shares(
    model: BinomialLikelihood, cells: slice, codes: np.ndarray, count: int
) -> tuple[sparse.csr_array, np.ndarray]:
    """Each cluster's share of each group's people, and the number of clusters in each group.

    They are (clusters, groups) and (groups,). `codes` gives each cell's cluster, of `count`.
    """
    block = model.design.blocks[0].take(cells)
    people = model.events[cells] + model.non_events[cells]
    pairs = sparse.csr_array((people, (codes, block.index)), (count, block.size))
    amounts = pairs @ sparse.csr_array(block.values != 0).astype(float)
    whole = np.maximum(amounts.sum(axis=0), 1e-300)
    return sparse.csr_array(amounts @ sparse.diags_array(1 / whole)), (amounts > 0).sum(axis=0)


class _CorrectedCluster(NamedTuple):
    """One cluster's d_g, its variance that leaves no residual, and its parts of a `_Correction`."""

    influence: np.ndarray
    unseen: np.ndarray
    squares: np.ndarray
    columns: np.ndarray
    loadings: np.ndarray


class _Corrector:
    """Bell and McCaffrey's correction, in coordinates in which the information is the identity."""

    def __init__(
        self,
        model: BinomialLikelihood,
        mle: BinomialMLE,
        stratum: int,
        batch: BinomialBatch,
        rows: np.ndarray,
    ) -> None:
        self._design, self._cells = model.design, model.cells_of(stratum)
        p, q = batch.link.inverse(batch.predictor(mle.coef[[stratum]]))
        weight = batch.expected_information(p, q)
        reduced = (batch.design.gram(weight) + batch.penalty).eliminated()
        self._root = inverse_root(reduced.complement)[0]
        self._scale = np.sqrt(weight[0])
        self._residual = mle.score[self._cells] / np.maximum(self._scale, 1e-150)
        # One more level, of zeros, stands for the cells that have none.
        self._border_rows, levels = split(rows, reduced.factor)
        self._level_rows = np.pad(levels, [(0, 0), (0, 1)]).T
        self._slopes = np.pad(reduced.slopes[0], [(0, 0), (0, 1)]).T
        self._spread = np.append(reduced.spread[0], 0)

    def exchangeable(
        self, batch: BinomialBatch, codes: np.ndarray, parts: list[np.ndarray], total: np.ndarray
    ) -> np.ndarray:
        """The covariance under one correlation within clusters, as in Liang and Zeger's model.

        It is (1 - rho) total + rho sum_g t_g t_g', where t_g is the sum of U_g's rows over the
        cluster's people, and rho is the moment estimate, kept in [0, 1]. `parts` has the rows of F
        A^-1 in pieces.
        """
        people = (batch.events + batch.non_events)[0]
        sizes, sums = add_up(codes, [people, np.sqrt(people) * self._residual])
        rho = np.clip((sums @ sums - sizes.sum()) / max(sizes @ (sizes - 1), 1), 0, 1)
        weights = sparse.csr_array((np.sqrt(people) * self._scale, (codes, np.arange(len(codes)))))
        together = np.hstack([weights @ batch.design.times(part).T for part in parts])
        return (1 - rho) * total + rho * together.T @ together

    def __call__(self, cells: np.ndarray) -> _CorrectedCluster:
        """Correct the cluster that has these `cells` of the stratum."""
        border, level = self._design.border_and_level(self._cells.start + cells)
        scale = self._scale[cells, None]
        present = np.unique(level)
        u = scale * (border @ self._border_rows.T + self._level_rows[level])
        within = (border - self._slopes[level]) @ self._root
        z = scale * np.hstack([within, (level[:, None] == present) * self._spread[present] ** 0.5])
        axes, singular, _ = np.linalg.svd(z, full_matrices=False)
        along = axes.T @ u
        saturated = singular**2 > _SATURATED  # the squared singular values are the leverages
        growth = np.where(saturated, 0, np.maximum(1 - singular**2, 1 - _SATURATED) ** -0.5)
        u = u + axes @ (along * (growth - 1)[:, None])
        columns = np.append(np.arange(within.shape[1]), within.shape[1] + present)
        unseen = along[saturated].T @ along[saturated]
        return _CorrectedCluster(self._residual[cells] @ u, unseen, u.T @ u, columns, z.T @ u)


def group_effects(
    model: BinomialLikelihood,
    mle: BinomialMLE,
    group: np.ndarray,
    cluster: np.ndarray,
    n_groups: int,
) -> np.ndarray:
    """For a perfect test: the design effect of each group's total of events.

    `group` and `cluster` are (cells,), and the result (groups,).
    """
    trials = model.events + model.non_events
    variance = np.bincount(group, trials * mle.mean * (1 - mle.mean), n_groups)
    excess = model.events - trials * mle.mean
    totals = sparse.csr_array((excess, (group, cluster)), (n_groups, cluster.max() + 1))
    count = np.diff(totals.indptr)
    robust_variance = (totals * totals).sum(axis=1) * count / np.maximum(count - 1, 1)
    return robust_variance / np.maximum(variance, 1e-300)


@dataclass(frozen=True)
class BinomialClusters(Clusters):
    """The clusters of a binomial fit, which can give each group its own design effect."""

    clustered: BinomialSandwiches

    @classmethod
    def of(
        cls, name: Hashable, study: CodedStudy, model: BinomialLikelihood, mle: BinomialMLE
    ) -> "BinomialClusters":
        """By the column `name`, or if that is None by person, for a study with weights."""
        cells = study.cells
        if name is None:
            codes = np.arange(len(cells))
            clustered = BinomialSandwiches.of(model, mle, codes, len(codes), cells.weights)
            size = sum(sandwich.n_clusters for sandwich in clustered.strata)
            return cls(None, study, size, mle.covariance, clustered, "no correction")
        column = cells.table.columns[name]
        clustered = BinomialSandwiches.of(model, mle, column.codes, column.size)
        size = column.compact().size
        return cls(name, study, size, mle.covariance, clustered, "Bell and McCaffrey's correction")

    @cached_property
    def by_person(self) -> "BinomialClusters":
        """The same weighted fit, without its clusters."""
        return self.of(None, self.study, self.clustered.model, self.clustered.mle)

    @cached_property
    def independent(self) -> np.ndarray:
        if self.study.cells.weights is None:
            return self.plain
        people = self if self.name is None else self.by_person
        return np.array([sandwich.covariance for sandwich in people.strata])

    def group_effects(self, targets: Targets) -> np.ndarray:
        """The ratios' design effects, shared out as each group's clusters vary: (strata, levels).

        A group whose positives are nearly all false varies little. Discounting its counts like the
        reference's would throw away what they say. Clusters add to the effects of any weights.
        """
        study, model, mle = self.study, self.clustered.model, self.clustered.mle
        information = study.by_group(study.cells.trials * mle.mean * (1 - mle.mean))
        # A ratio's variance is the sum of its two groups', the reciprocals of their information.
        share = information[:, :1] / np.maximum(information[:, :1] + information, 1e-300)

        def of_ratios(of_groups: np.ndarray) -> np.ndarray:
            return share * of_groups + (1 - share) * of_groups[:, :1]

        def with_reference(scale: np.ndarray) -> np.ndarray:
            return np.column_stack([np.fmax.reduce(scale[:, 1:], axis=1), scale[:, 1:]])

        least = study.weighting_effects()
        if study.cells.weights is not None:
            people = self if self.name is None else self.by_person
            scale = with_reference(people.effects(targets, least=0) / of_ratios(least))
            least = np.where(scale > 0, scale * least, least)
        if self.name is None:
            return least
        group = np.ravel_multi_index((study.cells.stratum, study.cells.level), least.shape)
        codes = study.cells.table.columns[self.name].codes
        of_group = group_effects(model, mle, group, codes, least.size).reshape(least.shape)
        excess = np.maximum(of_group - least, 0.1 * least)
        added = np.maximum(self.effects(targets, least=0) - of_ratios(least), 0)
        scale = with_reference(added / of_ratios(excess))
        return np.where(np.isnan(scale), np.maximum(of_group, least), least + scale * excess)
