"""The labelled frames that a fitted estimator shows, from the arrays of its fit."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from vekit.numerics._result import Draws
from vekit.regression._coefficients import Coefficients
from vekit.study._coding import Coding
from vekit.study._study import CodedStudy


def estimate_index(study: CodedStudy) -> pd.Index:
    """A label for each VE: its exposure level, stratum and effect modifiers, where those vary."""
    coding, rows = study.coding, study.reported
    levels: dict[Hashable, pd.Series] = {}
    if coding.exposure is not None and coding.n_levels > 2:
        levels[coding.exposure.column] = pd.Series(coding.exposure.labels).take(rows.level)
    for name, labels in coding.strata.labels.items():
        levels[name] = labels.take(rows.stratum)
    for name in study.roles.modifiers:
        levels[name] = rows.table[name]
    if not levels:
        return pd.Index(["overall"])
    index = pd.MultiIndex.from_arrays(list(levels.values()), names=list(levels))
    return index if len(levels) > 1 else index.get_level_values(0)


def counts_frame(study: CodedStudy, index: pd.Index) -> pd.DataFrame:
    """The people behind each VE. A curve's reference is that of all its times."""
    cells, rows = study.cells.unweighted, study.reported
    amounts = {"events": cells.events, "total": cells.trials}
    groups = {name: study.by_group(values) for name, values in amounts.items()}
    columns = {name: values[rows.stratum, rows.level] for name, values in groups.items()}
    if modifiers := study.roles.modifiers:
        place, first = cells.groups(modifiers)
        level = cells.level[first]
        order = np.argsort(level, kind="stable")[(level == 0).sum() :]
        order = order[np.isin(cells.stratum[first[order]], rows.stratum)]  # not an empty stratum's
        columns = {name: np.bincount(place, values)[order] for name, values in amounts.items()}
    if study.coding.exposure is not None:
        columns |= {f"reference_{name}": values[rows.stratum, 0] for name, values in groups.items()}
    whole = not any(((values % 1 > 0) | (values > 2**53)).any() for values in columns.values())
    return pd.DataFrame(columns, index, dtype=np.int64 if whole else float)


def coefficient_frame(coefficients: Coefficients | None, coding: Coding) -> pd.DataFrame:
    """Indexed by any strata, then by the formula's column."""
    columns = ["coef", "se", "lower", "upper", "p"]
    if coefficients is None:
        return pd.DataFrame(columns=columns, index=pd.Index([], name="term"), dtype=float)
    names, strata = coefficients.functions.names, coding.strata
    values = np.where(coefficients.functions.estimable, coefficients.table(), np.nan)
    index = pd.Index(names * len(strata), name="term")
    if strata.columns:
        outer = [labels.repeat(len(names)) for _, labels in strata.labels.items()]
        index = pd.MultiIndex.from_arrays([*outer, index])
    return pd.DataFrame(values.reshape(len(columns), -1).T, index, columns)


def posterior_frame(
    draws: Draws, estimable: np.ndarray, index: pd.Index, coding: Coding
) -> pd.DataFrame:
    """A row for each draw, and columns for each VE, the test's accuracy and the risks.

    `estimable` has shape (targets,), and `draws` holds only the targets that it marks.
    """
    ve = np.full((len(draws.ratio), len(estimable)), np.nan)
    ve[:, estimable] = 1 - draws.ratio
    single = len(index) == 1
    keys = [("ve", key) for key in index.to_flat_index()]
    keys += [(name, "") for name in draws.test]
    strata = coding.strata.index if coding.strata.columns else [""]
    if not draws.risk.shape[2]:
        groups = []
    elif coding.exposure is None:
        groups = ["risk"]
    else:
        groups = [f"risk_{name}" for name in coding.group_names]
    keys += [(group, stratum) for stratum in strata for group in groups]
    risk = np.full((len(ve), len(strata), len(groups)), np.nan)
    risk[:, draws.strata, : draws.risk.shape[2]] = draws.risk
    values = np.column_stack([ve, *draws.test.values(), risk.reshape(len(ve), -1)])
    if single:
        return pd.DataFrame(values, columns=[name for name, _ in keys])
    # Codes are given directly, because pandas would try to sort labels of mixed types.
    codes, levels = zip(
        *(pd.factorize(pd.Series(part, dtype=object)) for part in zip(*keys, strict=True)),
        strict=True,
    )
    order = np.lexsort(codes[::-1])
    return pd.DataFrame(values, columns=pd.MultiIndex(levels, codes)).iloc[:, order]
