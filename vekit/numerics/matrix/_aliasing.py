"""The directions of the coefficients that no data inform.

They are the null space of X'X. A function of the coefficients can be estimated just when it is at
right angles to that space (Searle 1971, Linear Models). Penalising the space makes the
fit unique, and changes nothing that can be estimated.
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
        """Mark each stratum's columns that have a part in its null space."""
        return (self.probes**2).sum(axis=1) > _VISIBLE

    def estimable(self, contrast: np.ndarray, stratum: np.ndarray) -> np.ndarray:
        """For contrasts of the first coefficients."""
        if not self.probes.any():
            return np.ones(len(stratum), bool)
        probes = self.probes[:, :, : contrast.shape[1]].swapaxes(1, 2)
        return (by_stratum(contrast, stratum, probes) ** 2).sum(axis=1) < _VISIBLE

    def estimable_rows(self, functions: Any, scale: np.ndarray) -> np.ndarray:
        """For sparse `functions` of all the coefficients over their `scale`: (strata, rows)."""
        if not self.probes.any():
            return np.ones((len(scale), functions.shape[0]), bool)
        products = np.array([functions @ (probe / scale).T for probe in self.probes.swapaxes(0, 1)])
        return ((products**2).sum(axis=0) < _VISIBLE * (functions.power(2) @ scale.T**-2.0)).T

    def predictable(self, design: DesignMatrix) -> np.ndarray:
        if not self.probes.any():
            return np.ones(len(design.stratum), bool)
        products = np.array([design.predict(probe) for probe in self.probes.swapaxes(0, 1)])
        return (products**2).sum(axis=0) < _VISIBLE


def redundant_columns(squares: np.ndarray, information: np.ndarray) -> tuple[Aliasing, np.ndarray]:
    """The null spaces of the `information`, and columns without which there would be none.

    Its columns' sizes are those of the sums of `squares` from which it was left.
    """
    projectors, redundant = null_projector(squares, information), np.zeros(squares.shape[:2], bool)
    lost = diagonal_of(projectors).sum(axis=1).round().astype(int)
    for at in np.flatnonzero(lost):
        redundant[at, linalg.qr(projectors[at], mode="r", pivoting=True)[1][: lost[at]]] = True
    probes = np.random.default_rng(0).normal(size=(PROBES, squares.shape[1])) @ projectors
    return Aliasing(squares.shape[1] - lost, probes), redundant


def null_projector(gram: np.ndarray, complement: np.ndarray) -> np.ndarray:
    # Sizes come from before the elimination, which leaves only rounding of a column it explains.
    size = np.sqrt(diagonal_of(gram))
    size[size < _EMPTY_COLUMN] = 1
    values, vectors = np.linalg.eigh(complement / size[:, :, None] / size[:, None, :])
    null = values < _NULL_EIGENVALUE * np.maximum(values[:, -1:], 1)
    projectors, some = np.zeros(gram.shape), null.any(axis=1)
    if some.any():
        # eigh puts the null vectors first, so QR spans them with its first columns.
        basis = np.linalg.qr(vectors[some] / size[some, :, None])[0] * null[some, None, :]
        projectors[some] = basis @ basis.swapaxes(1, 2)
    return projectors
