"""Aliasing: the directions of the coefficients that no data inform.

They are the null space of X'X, for the design matrix X. A contrast c is estimable just when it is
orthogonal to that space (Searle 1971, Linear Models): Pc = 0, where P is the orthogonal projector
onto it. Penalising the space makes the fit unique, and changes nothing that can be estimated.

P is large, so only a few probes Pz are kept, for standard normal vectors z. A contrast is taken as
estimable when it is orthogonal to them all.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg

from vekit.numerics.matrix._bordered import diagonal_of
from vekit.numerics.matrix._design import DesignMatrix
from vekit.numerics.matrix._products import by_stratum

# An eigenvalue below this share of the largest is rounding. A larger value would call merely
# collinear columns aliased, and a smaller one would miss aliasing in a million rows.
_NULL_EIGENVALUE = 1e-11
_EMPTY_COLUMN = 1e-7
_VISIBLE = 1e-9  # a squared product with the null space that is more than rounding
# A few arbitrary mixtures stand for a null space of any size: a row that meets the space is at
# right angles to all of them with a chance of about 1e-13.
PROBES = 3


@dataclass(frozen=True)
class Aliasing:
    """Each stratum's `rank`, and `probes` of its null space: (strata, probes, columns)."""

    rank: np.ndarray
    probes: np.ndarray

    @property
    def involved(self) -> np.ndarray:
        """Mark the columns that have a part in the null space: (strata, columns)."""
        return (self.probes**2).sum(axis=1) > _VISIBLE

    def estimable(self, contrast: np.ndarray, stratum: np.ndarray) -> np.ndarray:
        """Mark the estimable rows of `contrast`, (targets, compared), each in its `stratum`."""
        if not self.probes.any():
            return np.ones(len(stratum), bool)
        probes = self.probes[:, :, : contrast.shape[1]].swapaxes(1, 2)
        return (by_stratum(contrast, stratum, probes) ** 2).sum(axis=1) < _VISIBLE

    def estimable_rows(self, functions: Any, scale: np.ndarray) -> np.ndarray:
        """Mark the estimable linear functions of ``coef / scale``: (strata, functions).

        `functions` is a sparse array of (functions, columns), and `scale` is (strata, columns).
        """
        if not self.probes.any():
            return np.ones((len(scale), functions.shape[0]), bool)
        products = np.array([functions @ (probe / scale).T for probe in self.probes.swapaxes(0, 1)])
        return ((products**2).sum(axis=0) < _VISIBLE * (functions.power(2) @ scale.T**-2.0)).T

    def predictable(self, design: DesignMatrix) -> np.ndarray:
        """Mark the rows of the design whose linear predictor is estimable: (rows,)."""
        if not self.probes.any():
            return np.ones(len(design.stratum), bool)
        products = np.array([design.predict(probe) for probe in self.probes.swapaxes(0, 1)])
        return (products**2).sum(axis=0) < _VISIBLE


def redundant_columns(squares: np.ndarray, information: np.ndarray) -> tuple[Aliasing, np.ndarray]:
    """The aliasing of the `information`, and a mask of columns whose removal would end it.

    The mask is (strata, columns). `squares` and `information` are as `gram` and `complement` in
    `null_projector`.
    """
    projectors = null_projector(squares, information)
    redundant = np.zeros(squares.shape[:2], bool)
    nullity = diagonal_of(projectors).sum(axis=1).round().astype(int)
    for stratum in np.flatnonzero(nullity):
        _, pivots = linalg.qr(projectors[stratum], mode="r", pivoting=True)
        redundant[stratum, pivots[: nullity[stratum]]] = True
    probes = np.random.default_rng(0).normal(size=(PROBES, squares.shape[1])) @ projectors
    return Aliasing(squares.shape[1] - nullity, probes), redundant


def null_projector(gram: np.ndarray, complement: np.ndarray) -> np.ndarray:
    """The orthogonal projectors onto the null spaces of `complement`.

    That is what remains of the sums of squares and products, `gram`, once other terms are
    eliminated. All three are (strata, columns, columns).
    """
    # Sizes come from before the elimination, which leaves only rounding of a column it explains.
    norm = np.sqrt(diagonal_of(gram))
    norm[norm < _EMPTY_COLUMN] = 1
    values, vectors = np.linalg.eigh(complement / norm[:, :, None] / norm[:, None, :])
    null = values < _NULL_EIGENVALUE * np.maximum(values[:, -1:], 1)
    projectors = np.zeros(gram.shape)
    singular = null.any(axis=1)
    if singular.any():
        # eigh puts the null vectors first, so QR spans them with its first columns.
        basis = (
            np.linalg.qr(vectors[singular] / norm[singular, :, None])[0] * null[singular, None, :]
        )
        projectors[singular] = basis @ basis.swapaxes(1, 2)
    return projectors
