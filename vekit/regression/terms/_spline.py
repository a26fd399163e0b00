"""The user's description of a smooth curve."""

from numbers import Integral, Real

import numpy as np
from sklearn.base import BaseEstimator, clone

from vekit.numerics.smoothing._bases import MAX_K, SMALLEST
from vekit.study._arguments import column_name


class Spline(BaseEstimator):
    """A penalised spline: VE as a smooth curve in one column.

    Parameters
    ----------
    column : str or int
        The column of time, as numbers or dates.
    k : int
        The size of the basis, at most 200. It limits how much the curve can bend; the penalty
        decides how much it does.
    basis : {"tp", "cr", "ps", "ad"}
        Thin-plate, cubic regression or P-splines, or adaptive P-splines, whose penalty varies
        along time. ``"ad"`` follows an abrupt change best, and has three functions for each of `k`.
    penalty : {"reml", "gcv", "bayes"} or float
        How each stratum's smoothing is chosen. ``"bayes"`` averages over it, which gives bands
        that cover. A number fixes it, as the prior precision of the smoothest nonlinear
        component's root mean square on the log-ratio scale: 0 is no penalty, and 1e9 a line.

    Examples
    --------
    >>> Spline("week", k=20).set_params(penalty="bayes")
    Spline(column='week', k=20, penalty='bayes')
    """

    def __init__(
        self, column: str | int, k: int = 10, basis: str = "tp", penalty: str | float = "reml"
    ) -> None:
        self.column = column
        self.k = k
        self.basis = basis
        self.penalty = penalty

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Spline) and self.get_params() == other.get_params()


def checked_spline(spline: object) -> Spline | None:
    """A private copy of the `smooth` argument, once its settings are checked."""
    if spline is None:
        return None
    if not isinstance(spline, Spline):
        raise ValueError(f"smooth must be a Spline, such as Spline('week'); got {spline!r}.")
    if not isinstance(spline.basis, str) or spline.basis not in SMALLEST:
        raise ValueError(f"basis must be 'tp', 'cr', 'ps' or 'ad'; got {spline.basis!r}.")
    smallest = SMALLEST[spline.basis]
    if not isinstance(spline.k, Integral) or not smallest <= spline.k <= MAX_K:
        raise ValueError(
            f"k must be a whole number from {smallest} to {MAX_K} with basis={spline.basis!r}; "
            f"got {spline.k!r}."
        )
    penalty = spline.penalty
    is_number = (
        isinstance(penalty, Real) and not isinstance(penalty, bool) and 0 <= penalty < np.inf
    )
    if not (is_number or (isinstance(penalty, str) and penalty in ("reml", "gcv", "bayes"))):
        raise ValueError(
            f"penalty must be 'reml', 'gcv', 'bayes' or a number of 0 or more; got {penalty!r}."
        )
    column_name(spline.column, "The Spline's column")
    return clone(spline)
