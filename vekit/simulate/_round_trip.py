"""Measuring an estimator on studies whose truth is known.

Each figure is a mean over the replicates, and its Monte Carlo standard error is their standard
deviation over the square root of their number. The RMSE is the root of such a mean, the MSE, so by
the delta method se(RMSE) = se(MSE) / (2 RMSE).
"""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from sklearn.base import clone

from vekit._findings import Code, held_warnings, warn
from vekit._progress import silenced
from vekit.accuracy._priors import is_number
from vekit.simulate._study import Simulator, check_size

_VALUES = ["truth", "ve", "lower", "upper", "uncorrected"]

FAILED_FITS = Code(
    "failed_fits",
    meaning="Bias, coverage and the other figures describe only the studies that could be "
    "fitted. Those that failed are often the most extreme, so the figures may flatter the "
    "estimator.",
    rule="In `round_trip`, at least one fit raised an error, or gave NaN for a VE.",
    action="Mend the cause that the message names, or simulate larger studies. Report `failures` "
    "beside the other figures.",
)


def round_trip(
    estimator: Any,
    simulator: Simulator,
    n_replicates: int = 200,
    n_jobs: int | None = None,
    random_state: Any = 0,
    *,
    alpha: float = 0.05,
    average: bool = False,
    progress: bool = True,
) -> pd.DataFrame:
    """Simulate studies, fit each, and compare the estimates with the truth.

    Parameters
    ----------
    estimator : estimator
        A vekit estimator, or a pipeline or search that ends in one. It is cloned for each study.
    simulator : Simulator
        Anything whose ``generate(random_state)`` returns `X`, `y` and `truth`.
    n_replicates : int
        The number of studies.
    n_jobs : int, optional
        Passed to joblib. The numbers do not depend on it, nor on joblib's backend.
    random_state : int, Generator or None
        Seeds the studies.
    alpha : float
        One minus the level of the intervals.
    average : bool
        Give one row that averages over all VEs, such as the points of a curve.
    progress : bool
        Show a progress bar.

    Returns
    -------
    DataFrame
        One row a VE, indexed like ``estimates_``. ``bias``, ``rmse``, ``coverage``, ``width`` and
        ``power`` (the share of intervals that exclude zero) each have a Monte Carlo standard
        error beside them, as in ``bias_se``. One infinite estimate or limit makes a mean
        infinite, so there are ``median_bias`` and ``median_width`` too, and
        ``uncorrected_median_bias`` for the estimate that ignores the test. ``warned`` is the share
        of fits that raised a vekit warning. ``failures`` counts the fits that raised an error or
        gave no estimate; they are reported in a warning, and the rest describe the ``replicates``
        that remain.

    Examples
    --------
    >>> from vekit import MisclassifiedVE
    >>> from vekit.simulate import TrialSimulator
    >>> result = round_trip(MisclassifiedVE(method="wald"), TrialSimulator(), 20, progress=False)
    >>> bool(abs(result["bias"].item()) < 0.03), result["failures"].item()
    (True, 0)
    """
    from tqdm.auto import tqdm

    check_size(n_replicates, "n_replicates")
    if not (is_number(alpha) and 0 < alpha < 1):
        raise ValueError(f"alpha must be between 0 and 1, and is 0.05 for 95%; got {alpha!r}.")
    if not isinstance(simulator, Simulator) or isinstance(simulator, type):
        raise ValueError(
            f"simulator must be an object with generate(random_state), such as TrialSimulator(); "
            f"got {simulator!r}."
        )
    seeds = np.random.default_rng(random_state).choice(2**32, n_replicates, replace=False)
    jobs = (delayed(_replicate)(estimator, simulator, int(seed), alpha) for seed in seeds)
    finished = Parallel(n_jobs, return_as="generator")(jobs)
    runs = list(tqdm(finished, "Studies", n_replicates, disable=not progress, leave=False))
    result = _measure(runs, average)
    problems = Counter(run.problem for run in runs if run.problem)
    if problems:
        commonest, times = problems.most_common(1)[0]
        warn(
            FAILED_FITS,
            f"{problems.total()} of {n_replicates} fits failed, and the figures describe only the "
            f"rest. The commonest cause, {times} times: {commonest}",
        )
    return result


@dataclass(frozen=True)
class _Run:
    """`table` has the columns `_VALUES`, and is None where the fit raised an error."""

    table: Any
    warned: bool
    problem: str


def _replicate(estimator: Any, simulator: Simulator, seed: int, alpha: float) -> _Run:
    study = simulator.generate(random_state=seed)
    model = clone(estimator)
    with held_warnings() as messages, silenced():
        try:
            table = _final(model.fit(study.X, study.y)).summary(alpha).to_frame()
        except Exception as error:  # whatever went wrong is counted and reported
            return _Run(None, bool(messages), f"{type(error).__name__}: {error}")
    columns = [table.get(name, table["ve"]).to_numpy() for name in _VALUES[1:]]
    values = np.column_stack([_aligned(study.truth, table.index), *columns])
    problem = "VE was not estimable." if np.isnan(values[:, 1]).any() else ""
    return _Run(pd.DataFrame(values, table.index, _VALUES), bool(messages), problem)


def _final(model: Any) -> Any:
    """The vekit estimator inside any searches and pipelines."""
    if hasattr(model, "best_estimator_"):
        return _final(model.best_estimator_)
    if hasattr(model, "steps"):
        return _final(model.steps[-1][1])
    return model


def _aligned(truth: Any, index: pd.Index) -> np.ndarray:
    """The truth for each estimate, matched by the names of the index's levels."""
    if not isinstance(truth, pd.Series):
        if np.size(truth) not in (1, len(index)):
            raise ValueError(f"The truth has {np.size(truth)} values for {len(index)} estimates.")
        return np.broadcast_to(np.ravel(truth), len(index))
    if truth.index.equals(index):
        return truth.to_numpy()
    shared = [name for name in index.names if name is not None and name in truth.index.names]
    groups = truth.groupby(shared if shared else np.zeros(len(truth)))
    if np.allclose(groups.min(), groups.max()):
        if not shared:
            return np.full(len(index), truth.iloc[0])
        keys = pd.MultiIndex.from_frame(index.to_frame(index=False)[shared])
        matched = groups.first().reindex(keys if len(shared) > 1 else keys.get_level_values(0))
        if matched.notna().all():
            return matched.to_numpy()
    raise ValueError(
        f"The truth varies by {list(truth.index.names)}, which does not match the estimates, by "
        f"{list(index.names)}. Give the estimator the matching by= and smooth=."
    )


def _measure(runs: list[_Run], average: bool) -> pd.DataFrame:
    fitted = [run for run in runs if run.table is not None]
    nothing = pd.DataFrame(np.nan, ["overall"], _VALUES)
    tables = [run.table for run in fitted] or [nothing]
    values = pd.concat(tables)
    sizes = list(map(len, tables))
    truth, ve, lower, upper, uncorrected = values.to_numpy().T
    with np.errstate(invalid="ignore", over="ignore"):
        figures = {
            "bias": ve - truth,
            "rmse": (ve - truth) ** 2,
            "coverage": (lower <= truth) & (truth <= upper),
            "width": upper - lower,
            "power": (lower > 0) | (upper < 0),
            "truth": truth,
            "uncorrected": uncorrected - truth,
            "warned": np.repeat([run.warned for run in fitted] or [False], sizes),
        }
    per_estimate = pd.DataFrame(figures, values.index, dtype=float)
    per_estimate[np.isnan(ve)] = np.nan
    per_estimate["failed"] = np.isnan(ve) & bool(fitted)
    if average:
        per_estimate = per_estimate.groupby(np.repeat(np.arange(len(sizes)), sizes)).mean()
        per_estimate = per_estimate.assign(failed=per_estimate["failed"] > 0).set_axis(
            ["overall"] * len(per_estimate)
        )
    groups = per_estimate.astype(float).groupby(
        level=list(range(per_estimate.index.nlevels)), observed=True
    )
    failures = groups["failed"].sum().astype(int) + len(runs) - len(fitted)
    return _statistics(groups).assign(failures=failures)


def _statistics(groups: Any) -> pd.DataFrame:
    mean, median = groups.mean(), groups.median()
    size = groups["bias"].count()
    error = groups.sem()
    # pandas' compensated sums turn an infinity into NaN.
    for extreme in (groups.min(), groups.max()):
        mean = mean.mask(np.isinf(extreme), extreme)
    mean["rmse"] = np.sqrt(mean["rmse"])
    error["rmse"] = error["rmse"] / (2 * mean["rmse"].where(mean["rmse"] > 0, 1))
    result = mean[["truth"]].copy()
    for name in ("bias", "rmse", "coverage", "width", "power"):
        result[name], result[f"{name}_se"] = mean[name], error[name]
    return result.assign(
        median_bias=median["bias"],
        median_width=median["width"],
        uncorrected_median_bias=median["uncorrected"],
        warned=mean["warned"],
        replicates=size,
    )
