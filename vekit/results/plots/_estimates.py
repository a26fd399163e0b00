"""The picture of any fit's estimates."""

from typing import Any

from vekit.numerics._result import Posterior
from vekit.results._description import count_columns
from vekit.results._fitted import Fitted

_MOST_DENSITIES = 4


def draw_estimates(fitted: Fitted, ax: Any) -> Any:
    """A few posteriors as densities, and anything else as a forest plot."""
    from vekit.results.plots._density import plot_posteriors
    from vekit.results.plots._forest import plot_forest

    estimates, result, measure = fitted.estimates, fitted.result, fitted.wording.measure
    few = len(estimates) <= _MOST_DENSITIES and len(fitted.coding.strata) == 1
    if isinstance(result, Posterior) and few and fitted.targets.estimable.any():
        draws = fitted.draws(result)["ve"].to_numpy().reshape(-1, len(estimates))
        return plot_posteriors(estimates, draws, measure, ax)
    return plot_forest(estimates, count_columns(fitted.counts, fitted.wording), measure, ax)
