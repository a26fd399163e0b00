"""The studies of a pool: from a fit with strata, from several fits, or from a frame."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from sklearn.utils.validation import check_is_fitted

from vekit import _progress
from vekit._base import BaseVE
from vekit._findings import Caution, Code, Finding
from vekit._messages import first_few
from vekit.numerics._intervals import LikelihoodResult
from vekit.numerics._result import Targets, exp, log
from vekit.numerics._roots import Root
from vekit.numerics._shifted import ShiftedResult
from vekit.numerics.posterior._nodes import Unknowns
from vekit.regression._checks import WALD_UNRELIABLE
from vekit.regression._choice import METHOD_REPLACED
from vekit.regression._evidence import Roots, even_levels
from vekit.results._description import Wording
from vekit.results._fitted import Fitted
from vekit.study.tables._columns import as_frame, located, numbers
from vekit.study.tables._labels import spelling
from vekit.study.tables._names import OF_VACCINES, words_of

_COLUMNS = ["ve", "lower", "upper"]
_COUNTS = ["events", "total", "reference_events", "reference_total"]
_Z = -special.ndtri(0.025)
_OF_A_FRAME = Wording("Vaccine effectiveness", "ratio")
_LARGE_GROUP = 100  # two groups of this size seldom have the same size and cases by chance

DIFFERENT_MEASURES = Code(
    "different_measures",
    meaning="",
    rule="",
    action="",
)
DEPENDENT_STUDIES = Code(
    "dependent_studies",
    meaning="",
    rule="",
    action="",
)


@dataclass(frozen=True)
class Studies:
    """Each has a row of `estimates`, and a root at each of the `nodes` of what they share.

    `counts` are there if all have them.
    """

    estimates: pd.DataFrame
    nodes: Roots
    counts: pd.DataFrame | None = None
    wording: Wording = _OF_A_FRAME
    findings: list[Finding] = field(default_factory=list)


def gather(studies: Any, level: Any, scores: np.ndarray, alpha: float) -> Studies:
    if isinstance(studies, Mapping) and not set(_COLUMNS) <= set(studies):
        parts = [_Part.of(fit, level, repr(name)) for name, fit in studies.items()]
        if several := [
            name for name, part in zip(studies, parts, strict=True) if len(part.rows) != 1
        ]:
            raise ValueError(
                f"Each fit in a mapping must give one VE, and {first_few(several)} does not. Fit "
                "it without by, or pool it by itself."
            )
        return _from_fits(parts, pd.Index(list(studies), tupleize_cols=False), scores, alpha)
    if hasattr(studies, "fit"):
        part = _Part.of(studies, level, "The fit")
        index = part.fitted.estimates.index[part.rows]
        return _from_fits(
            [part],
            index.droplevel(0) if part.has_levels and index.nlevels > 1 else index,
            scores,
            alpha,
        )
    if level is not None:
        raise ValueError(f"level={level!r} applies to fits. Select that level's rows of the frame.")
    return _from_frame(studies, scores, alpha)


def _require_two(count: int) -> None:
    if count < 2:
        raise ValueError(
            f"pool needs two studies or more, and was given {count}. Name the sites in by=, "
            "or pass a mapping of fits."
        )


@dataclass(frozen=True)
class _Part:
    """The `rows` of one fit that are pooled, and its `progress` argument."""

    fitted: Fitted
    rows: np.ndarray
    progress: bool

    @classmethod
    def of(cls, model: Any, level: Any, name: str) -> "_Part":
        while hasattr(model, "best_estimator_") or hasattr(model, "steps"):
            model = model.best_estimator_ if hasattr(model, "best_estimator_") else model[-1]
        if not isinstance(model, BaseVE):
            raise ValueError(
                f"{name} is a {type(model).__name__}, and not a fitted vekit estimator."
            )
        check_is_fitted(model)
        fitted = model._fitted
        if modifiers := fitted.coding.reader.roles.modifiers:
            raise ValueError(
                f"{name} has VEs that vary with {first_few(modifiers)} within one model, so they "
                "are not independent. Fit one VE for each site."
            )
        return cls(fitted, cls._rows_of(fitted, level, name), model.progress)

    @staticmethod
    def _rows_of(fitted: Fitted, level: Any, name: str) -> np.ndarray:
        exposure, targets = fitted.coding.exposure, fitted.targets
        levels = [] if exposure is None else exposure.labels[1:]
        if level is not None:
            if spelling(level) not in (keys := list(map(spelling, levels))):
                raise ValueError(
                    f"level={level!r} is not among the levels, [{first_few(levels, 20)}]."
                )
            return np.flatnonzero(targets.level == 1 + keys.index(spelling(level)))
        if len(levels) > 1:
            raise ValueError(
                f"{name} sets {first_few(levels)} against one control group, so their VEs are not "
                "independent. Choose one with level=, or merge them before fitting."
            )
        return np.arange(len(targets))

    @property
    def has_levels(self) -> bool:
        return self.fitted.coding.n_levels > 2

    @property
    def targets(self) -> Targets:
        return self.fitted.targets[self.rows]

    def roots(self, points: np.ndarray, scores: np.ndarray) -> Roots:
        targets = self.targets
        if not targets.estimable.any():
            return [[_nothing(scores)] * len(targets)] * len(points)
        place = np.where(targets.estimable, targets.estimable.cumsum() - 1, -1)
        found = self.fitted.evidence.at(targets.answerable, points, scores)
        return [roots and [[*roots, _nothing(scores)][at] for at in place] for roots in found]


def _nothing(scores: np.ndarray) -> Root:
    return Root(scores, np.full(len(scores), np.nan), np.inf, False)


def _from_fits(parts: list[_Part], index: pd.Index, scores: np.ndarray, alpha: float) -> Studies:
    _require_two(len(index))
    values = [
        np.column_stack([p.fitted.ve(p.targets), p.fitted.limits(p.targets, alpha)]) for p in parts
    ]
    each = [part.fitted.counts.iloc[part.rows] for part in parts]
    counts = (
        pd.concat(each).set_axis(index) if len({frame.shape[1] for frame in each}) == 1 else None
    )
    wording = parts[0].fitted.wording
    if counts is not None:
        _check_controls(parts, counts)
    with _progress.shown("Pooling", all(part.progress for part in parts)):
        pairs = zip(parts, _shared_points(parts), strict=True)
        found = [part.roots(points, scores) for part, points in pairs]
    nodes = [list(chain(*node)) for node in zip(*found, strict=True) if all(node)]
    estimates = pd.DataFrame(np.vstack(values), index, _COLUMNS)
    return Studies(estimates, nodes, counts, wording, list(_check_fits(parts, nodes[0])))


def _shared_points(parts: list[_Part]) -> list[np.ndarray]:
    """For each part, points of its unknowns. Fits with equal tests are at the same points."""
    keys = [(p.fitted.coding.reader.test, p.fitted.evidence.unknowns.size) for p in parts]
    owners = [keys.index(key) for key in keys]
    levels, points = even_levels(sum(keys[at][1] for at in set(owners))), {}
    for owner in sorted(set(owners)):
        sharing = [
            p.fitted.evidence.unknowns for p, at in zip(parts, owners, strict=True) if at == owner
        ]
        own, levels = np.hsplit(levels, [keys[owner][1]])
        points[owner] = Unknowns.averaged(sharing).quantiles(own)
    return [points[owner] for owner in owners]


def _check_controls(parts: list[_Part], counts: pd.DataFrame) -> None:
    if len({id(part.fitted) for part in parts}) < len(parts):
        raise ValueError("The mapping has the same fit twice, so its rows are not independent.")
    by = {word for name in parts[0].fitted.coding.strata.columns for word in words_of(name)}
    if len(parts) > 1 or by & OF_VACCINES:
        _refuse_shared_controls(counts, of_brands=len(parts) == 1)


def _refuse_shared_controls(counts: pd.DataFrame, of_brands: bool = False) -> None:
    """Small or equal-sized sites often have the same counts by chance, and are let through."""
    if "reference_total" in counts:
        controls = counts[["reference_total", "reference_events"]]
    else:  # the unvaccinated cases of the screening method
        controls = (counts["total"] - counts["events"]).to_frame()
    total, groups = controls.iloc[:, 0], len(controls.drop_duplicates())
    tied = controls.duplicated(keep=False) & (controls.iloc[:, -1] > 0)
    if not of_brands:
        sizes_tell = total.nunique() == groups < len(counts.drop_duplicates())
        tied &= (total >= _LARGE_GROUP) & sizes_tell & (controls.shape[1] > 1 or groups == 1)
    if tied.any():
        raise ValueError(
            f"{first_few(counts.index[tied])} have the same unvaccinated counts, so they seem to "
            "share one control group, and are not independent. Fit them as one exposure. If they "
            "are separate groups, pass a frame of ve, lower and upper alone."
        )


def _check_fits(parts: list[_Part], roots: list[Root]) -> Iterator[Finding]:
    if len(ratios := dict.fromkeys(part.fitted.wording.ratio for part in parts)) > 1:
        yield Caution(
            DIFFERENT_MEASURES,
            f"The fits measure different things, {first_few(ratios)}, which are pooled as one.",
        )
    plain = (r.base if isinstance(r := part.fitted.result, ShiftedResult) else r for part in parts)
    results = [each for each in plain if isinstance(each, LikelihoodResult)]
    yield from (
        Caution(METHOD_REPLACED, part.fitted.caveat) for part in parts if part.fitted.caveat
    )
    if any(part.fitted.clusters_span_strata for part in parts):
        yield Caution(
            DEPENDENT_STUDIES,
            "Some clusters span several strata, which the pool takes as independent. Its interval "
            "may be too narrow; fit without by for an overall VE.",
        )
    sparse = any(root.is_informative and not root.plain for root in roots)
    if sparse and any(result.is_wald and result.clustered is None for result in results):
        yield Caution(
            WALD_UNRELIABLE,
            "With empty groups or false positives, Wald intervals describe a site poorly, and bias "
            "the pool. Refit with method='profile'.",
        )


def _from_frame(studies: Any, scores: np.ndarray, alpha: float) -> Studies:
    frame = None if np.isscalar(studies) or isinstance(studies, list | tuple) else as_frame(studies)
    if frame is None or not set(_COLUMNS) <= set(frame.columns):
        raise ValueError(
            "pool takes a fit with strata, a mapping of names to fits, or a frame with the columns "
            "'ve', 'lower' and 'upper'."
        )
    _require_two(len(frame))
    for name in frame.attrs.get("dependent", ()):
        labels = frame.index.unique(name) if name in frame.index.names else frame.get(name, ())
        if len(set(labels)) > 1:
            raise ValueError(
                f"Rows that differ in {name!r} share one control group or one curve, so they are "
                f"not independent. Keep one {name!r}."
            )
    counts = frame[_COUNTS] if set(_COUNTS) <= set(frame.columns) else None
    if counts is not None:
        _refuse_shared_controls(counts)
    values = _checked_values(frame)
    roots = [_root(estimate, high, low, scores) for estimate, high, low in log(1 - values)]
    findings = list[Finding]()
    if frame.attrs.get("shared_test"):
        findings.append(
            Caution(
                DEPENDENT_STUDIES,
                "These rows share an uncertain test or prevalence, whose uncertainty a frame lets "
                "average away. Pass the fit itself.",
            )
        )
    if alpha != 0.05:
        z = special.ndtri(alpha / 2) * np.array([-1, 1])
        values[:, 1:] = np.where(
            np.isnan(values[:, 1:]), np.nan, [1 - exp(root.limit(z)) for root in roots]
        )
    return Studies(pd.DataFrame(values, frame.index, _COLUMNS), [roots], counts, findings=findings)


def _checked_values(frame: pd.DataFrame) -> np.ndarray:
    columns = [frame[name] for name in _COLUMNS]
    values = np.column_stack(
        [
            k.to_numpy(float, na_value=np.nan) if k.dtype.kind == "f" else numbers(k, repr(k.name))
            for k in columns
        ]
    )
    ve, lower, upper = values.T
    for column, each in zip(columns, values.T, strict=True):
        if (each > 1).any():
            raise ValueError(
                f"{column.name!r} has {located(column, each > 1)}, but VE is a fraction of at "
                "most 1. If these are percentages, divide all three columns by 100."
            )
    for wrong, fault in (
        ((ve < lower) | (ve > upper), "do not contain their estimate"),
        (lower == upper, "are equal"),
        (~np.isnan(ve) & (np.isnan(lower) | np.isnan(upper)), "are missing"),
    ):
        if wrong.any():
            raise ValueError(
                f"The limits in rows {first_few(frame.index[wrong])} {fault}. They must be the 95% "
                "limits of VE, with lower <= ve <= upper."
            )
    return values


def _root(estimate: float, high: float, low: float, scores: np.ndarray) -> Root:
    """From a log ratio and its 95% limits. With one limit, the likelihood is taken as Poisson's."""
    if np.isnan(estimate) or not (np.isfinite(low) or np.isfinite(high)):
        return _nothing(scores)
    if np.isfinite(low) and np.isfinite(high):
        return Root.normal(scores, estimate, ((high - low) / (2 * _Z)) ** 2)
    side, limit = (1, high) if np.isfinite(high) else (-1, low)
    # A Poisson count's root is nearly straight in the square root of its mean.
    centre, end = np.exp(side * np.array([estimate, limit]) / 2)
    return Root(
        scores,
        side * 2 * log(np.maximum(centre + (end - centre) * side * scores / _Z, 0)),
        np.inf,
        False,
    )
