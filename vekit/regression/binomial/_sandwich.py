"""The cluster-robust covariance of the compared coefficients.

With many clusters in every group it is the sandwich of Liang and Zeger (1986, Biometrika 73,
13-22). With few, residuals are too small and too noisy. Each cluster's are then scaled up by
``(I - H)^(-1/2)``, where H is its block of the hat matrix, and the interval is Student's on
Satterthwaite's degrees of freedom (Bell and McCaffrey 2002, Survey Methodology 28, 169-181).
"""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from vekit._grouping import add_up, renumber
from vekit.numerics._intervals import RobustCovariance
from vekit.numerics._result import Targets
from vekit.numerics.matrix._bordered import inverse_root, split
from vekit.regression._clusters import MANY, Clusters
from vekit.regression.binomial._likelihood import BinomialBatch
from vekit.regression.binomial._mle import BinomialMLE
from vekit.regression.binomial._stacking import BinomialLikelihood
from vekit.study._study import CodedStudy

# The clusters that matter most are corrected, one at a time. The rest have next to no leverage.
_MOST_CORRECTED = 500
_SATURATED = 1 - 1e-6  # a leverage at which the fit leaves no residual


@dataclass(frozen=True)
class _Correction:
    """What Satterthwaite's formula needs, for any contrast of the compared coefficients.

    `squares` has each corrected cluster's part of the model's variance, and the `loadings` at
    (`cluster`, `column`) say how that shares the fitted coefficients with the other clusters.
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
    """`influence` has a row for each cluster, scaled so that its square is their covariance."""

    correction: _Correction | None
    influence: np.ndarray

    def df(self, contrast: np.ndarray) -> float:
        return np.inf if self.correction is None else self.correction.df(contrast)


@dataclass(frozen=True)
class BinomialSandwiches:
    """A fit with each cell's cluster among the `codes`, and the sandwiches of its `strata`."""

    model: BinomialLikelihood
    mle: BinomialMLE
    codes: np.ndarray
    size: int
    strata: list[Sandwich]

    @classmethod
    def of(
        cls, model: BinomialLikelihood, mle: BinomialMLE, codes: np.ndarray, size: int
    ) -> "BinomialSandwiches":
        found = cls(model.light(), mle, codes, size, [])
        for at, parts in enumerate(zip(mle.covariance_rows, mle.covariance, strict=True)):
            found.strata.append(_sandwich(model, mle, at, codes, size, *parts))
        return found

    def sandwich_of(self, stratum: int, functions: np.ndarray) -> Sandwich:
        """For other linear functions of one stratum's coefficients."""
        strata, information = next(each for each in self.mle.information if stratum in each[0])
        covariance, rows, _ = information[strata == stratum].covariance(functions)
        model = self.model.light()
        return _sandwich(model, self.mle, stratum, self.codes, self.size, rows[0], covariance[0])

    def df(self, stratum: int, contrast: np.ndarray) -> float:
        return self.strata[stratum].df(contrast)

    def influence(self, stratum: int, contrast: np.ndarray) -> np.ndarray:
        found = np.zeros(self.size)
        found[np.unique(self.codes[self.model.cells_of(stratum)])] = (
            self.strata[stratum].influence @ contrast
        )
        return found

    @property
    def span_strata(self) -> bool:
        return sum(each.n_clusters for each in self.strata) > len(np.unique(self.codes))


def _sandwich(
    model: BinomialLikelihood,
    mle: BinomialMLE,
    stratum: int,
    cluster: np.ndarray,
    n_clusters: int,
    rows: np.ndarray,
    binomial: np.ndarray,
) -> Sandwich:
    """For functions with this `binomial` covariance, and these `rows` of covariances with all."""
    cells, batch = model.cells_of(stratum), model.stack(np.array([stratum]))
    codes, count = renumber(cluster[cells], n_clusters)
    scores = sparse.csr_array((mle.score[cells], (codes, np.arange(len(codes)))))
    parts = np.array_split(rows, -(-len(rows) // model.room(len(codes))))
    influence = np.hstack([scores @ batch.design.times(part).T for part in parts])
    # A curve's penalty is a prior, whose share of the uncertainty the scores do not see.
    prior = batch.penalty.times(rows) @ rows.T

    shares, in_group = _shares(model, cells, codes, count)
    if ((shares * shares).sum(axis=0) < 1 / (MANY - 0.5)).all() or count < 2:
        influence *= np.sqrt(count / max(count - 1, 1))
        covariance = influence.T @ influence + prior
        return Sandwich(covariance, 0 * prior, 0 * prior, count, in_group, None, influence)
    chosen = np.argsort(-shares.max(axis=1).toarray().ravel(), kind="stable")[:_MOST_CORRECTED]
    corrector, found = _Corrector(model, mle, stratum, batch, rows), []
    for number in chosen:
        found.append(corrector(scores.indices[scores.indptr[number] : scores.indptr[number + 1]]))
    influence[chosen], unseen, squares, columns, loadings = map(list, zip(*found, strict=True))
    which = np.repeat(np.arange(len(chosen)), list(map(len, columns)))
    total, unseen_total = binomial - prior, np.sum(unseen, axis=0)
    correction = _Correction(
        total, np.array(squares), which, np.hstack(columns), np.vstack(loadings)
    )
    covariance = influence.T @ influence + unseen_total + prior
    exchangeable = corrector.exchangeable(batch, codes, parts, total) + prior
    return Sandwich(covariance, unseen_total, exchangeable, count, in_group, correction, influence)


def _shares(
    model: BinomialLikelihood, cells: slice, codes: np.ndarray, count: int
) -> tuple[sparse.csr_array, np.ndarray]:
    """Each cluster's share of each group's people, and the number of clusters in each group."""
    block = model.design.blocks[0].take(cells)
    people = model.events[cells] + model.others[cells]
    pairs = sparse.csr_array((people, (codes, block.index)), (count, block.size))
    amounts = pairs @ sparse.csr_array(block.values != 0).astype(float)
    whole = np.maximum(amounts.sum(axis=0), 1e-300)
    return sparse.csr_array(amounts @ sparse.diags_array(1 / whole)), (amounts > 0).sum(axis=0)


class _Corrector:
    """Works in coordinates in which the information is the identity."""

    def __init__(
        self,
        model: BinomialLikelihood,
        mle: BinomialMLE,
        stratum: int,
        batch: BinomialBatch,
        rows: np.ndarray,
    ) -> None:
        self._design, self._cells = model.design, model.cells_of(stratum)
        weight = batch.expected_information(
            *batch.link.inverse(batch.predictor(mle.coef[[stratum]]))
        )
        reduced = (batch.design.gram(weight) + batch.penalty).eliminated()
        self._root, self._scale = inverse_root(reduced.complement)[0], np.sqrt(weight[0])
        self._residual = mle.score[self._cells] / np.maximum(self._scale, 1e-150)
        # One more level, of zeros, stands for the cells that have none.
        self._border_rows, levels = split(rows, reduced.factor)
        self._level_rows, self._slopes = (
            np.pad(v, [(0, 0), (0, 1)]).T for v in (levels, reduced.slopes[0])
        )
        self._spread = np.append(reduced.spread[0], 0)

    def exchangeable(
        self, batch: BinomialBatch, codes: np.ndarray, parts: list[np.ndarray], total: np.ndarray
    ) -> np.ndarray:
        """With the moment estimate of one correlation, as in Liang and Zeger's working model."""
        people = (batch.events + batch.others)[0]
        sizes, sums = add_up(codes, [people, np.sqrt(people) * self._residual])
        rho = np.clip((sums @ sums - sizes.sum()) / max(sizes @ (sizes - 1), 1), 0, 1)
        weights = sparse.csr_array((np.sqrt(people) * self._scale, (codes, np.arange(len(codes)))))
        together = np.hstack([weights @ batch.design.times(part).T for part in parts])
        return (1 - rho) * total + rho * together.T @ together

    def __call__(self, at: np.ndarray) -> tuple[np.ndarray, ...]:
        """A cluster's influence, unseen variance, squares, and the columns of its loadings."""
        border, level = self._design.border_and_level(self._cells.start + at)
        scale, present = self._scale[at, None], np.unique(level)
        u = scale * (border @ self._border_rows.T + self._level_rows[level])
        within = (border - self._slopes[level]) @ self._root
        z = scale * np.hstack([within, (level[:, None] == present) * self._spread[present] ** 0.5])
        axes, singular, _ = np.linalg.svd(z, full_matrices=False)
        along, saturated = axes.T @ u, singular**2 > _SATURATED
        growth = np.where(saturated, 0, np.maximum(1 - singular**2, 1 - _SATURATED) ** -0.5)
        u = u + axes @ (along * (growth - 1)[:, None])
        columns = np.append(np.arange(within.shape[1]), within.shape[1] + present)
        unseen = along[saturated].T @ along[saturated]
        return self._residual[at] @ u, unseen, u.T @ u, columns, z.T @ u


def group_effects(
    model: BinomialLikelihood,
    mle: BinomialMLE,
    group: np.ndarray,
    cluster: np.ndarray,
    n_groups: int,
) -> tuple[np.ndarray, np.ndarray]:
    """For a perfect test: the design effect of each group's total of events, and its variance."""
    variance = np.bincount(
        group, (model.events + model.others) * mle.mean * (1 - mle.mean), n_groups
    )
    excess = model.events - (model.events + model.others) * mle.mean
    totals = sparse.csr_array((excess, (group, cluster)), (n_groups, cluster.max() + 1))
    count = np.diff(totals.indptr)
    spread = (totals * totals).sum(axis=1) * count / np.maximum(count - 1, 1)
    return spread / np.maximum(variance, 1e-300), variance


@dataclass(frozen=True)
class BinomialClusters(Clusters):
    clustered: BinomialSandwiches

    @classmethod
    def of(
        cls, name: Hashable, study: CodedStudy, model: BinomialLikelihood, mle: BinomialMLE
    ) -> "BinomialClusters":
        column = study.cells.table.columns[name]
        clustered, size = (
            BinomialSandwiches.of(model, mle, column.codes, column.size),
            column.compact().size,
        )
        return cls(name, study, size, mle.covariance, clustered, "Bell and McCaffrey's correction")

    def group_effects(self, targets: Targets) -> np.ndarray:
        """The same design effects, shared among the groups as each one's own clusters vary.

        A group whose positives are nearly all false varies little. Discounting its counts like
        the reference's would throw away what they say.
        """
        cells, shape = self.study.cells, (len(self.strata), self.study.coding.n_levels)
        group = np.ravel_multi_index((cells.stratum, cells.level), shape)
        codes = cells.table.columns[self.name].codes
        found = group_effects(
            self.clustered.model, self.clustered.mle, group, codes, shape[0] * shape[1]
        )
        own, information = (each.reshape(shape) for each in found)
        extra, whole = np.maximum(own - 1, 0.1), self.effects(targets)
        # A ratio's variance is the sum of its two groups', the reciprocals of their information.
        share = information[:, :1] / np.maximum(information[:, :1] + information, 1e-300)
        scale = (whole - 1) / (share * extra + (1 - share) * extra[:, :1])
        scale[:, 0] = np.fmax.reduce(scale[:, 1:], axis=1)
        return np.where(np.isnan(scale), np.maximum(own, 1), 1 + scale * extra)
