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
from vekit.numerics._limit_tables import Root
from vekit.numerics._result import Result, Targets, exp, log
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
    meaning="The fits estimate different ratios, such as an odds ratio and a hazard ratio. They "
    "are pooled as if they were one, so some of the variation between studies may be due to that.",
    rule="`pool` is given a mapping of fits that do not all name the same kind of ratio.",
    action="Pool each kind of ratio by itself, or say why they should agree, as they nearly do "
    "for a rare outcome.",
)
DEPENDENT_STUDIES = Code(
    "dependent_studies",
    meaning="The pool takes the studies as independent, but they share a source of error. Its "
    "interval may be too narrow.",
    rule="`pool` is given a fit in which some cluster has people in more than one stratum, or a "
    "frame made by a fit whose rows share an uncertain test or prevalence.",
    action="Where clusters span strata, fit without `by` for an overall VE. In place of a frame, "
    "pass the fit itself, so that the shared uncertainty is kept.",
)


@dataclass(frozen=True)
class Studies:
    """What is pooled.

    Attributes
    ----------
    estimates : DataFrame of shape (studies, 3)
        Each study's ``ve``, ``lower`` and ``upper``.
    nodes : list of lists of Root
        Each study's likelihood, as ``nodes[node][study]``. A node is one value of the unknowns that
        the studies share, and without any there is a single node.
    counts : DataFrame or None
        A row for each study, if all have counts of the same form.
    """

    estimates: pd.DataFrame
    nodes: Roots
    counts: pd.DataFrame | None = None
    wording: Wording = _OF_A_FRAME
    findings: list[Finding] = field(default_factory=list)


def gather(studies: Any, level: Any, scores: np.ndarray, alpha: float) -> Studies:
    """Read `pool`'s argument, with each study's likelihood tabulated at the normal `scores`."""
    if isinstance(studies, Mapping) and not set(_COLUMNS) <= set(studies):
        fits = [_PooledFit.of(model, level, repr(name)) for name, model in studies.items()]
        several = [name for name, fit in zip(studies, fits, strict=True) if len(fit.rows) != 1]
        if several:
            raise ValueError(
                f"Each fit in a mapping must give one VE, and {first_few(several)} does not. Fit "
                "it without by, or pool it by itself."
            )
        return _from_fits(fits, pd.Index(list(studies), tupleize_cols=False), scores, alpha)
    if hasattr(studies, "fit"):
        fit = _PooledFit.of(studies, level, "The fit")
        index = fit.fitted.estimates.index[fit.rows]
        if fit.has_levels and index.nlevels > 1:
            index = index.droplevel(0)
        return _from_fits([fit], index, scores, alpha)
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
class _PooledFit:
    """One fit, the positions `rows` of its VEs that are pooled, and its `progress` argument."""

    fitted: Fitted
    rows: np.ndarray
    progress: bool

    @classmethod
    def of(cls, model: Any, level: Any, name: str) -> "_PooledFit":
        """From an estimator, or a search or pipeline that ends in one. `name` is for errors."""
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
        exposure = fitted.coding.exposure
        targets = fitted.targets
        levels = [] if exposure is None else exposure.labels[1:]
        if level is not None:
            keys = [spelling(label) for label in levels]
            if spelling(level) not in keys:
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
        """The studies' likelihoods at each of the `points`, (nodes, unknowns).

        The list is empty at a point where the test is impossible.
        """
        targets = self.targets
        if not targets.estimable.any():
            return [[_uninformative(scores)] * len(targets)] * len(points)
        # A target that is not estimable takes the last place, which is the uninformative root's.
        places = np.where(targets.estimable, targets.estimable.cumsum() - 1, -1)
        nodes: Roots = []
        for roots in self.fitted.evidence.at(targets.answerable, points, scores):
            padded = [*roots, _uninformative(scores)]
            nodes.append([padded[place] for place in places] if roots else [])
        return nodes


def _uninformative(scores: np.ndarray) -> Root:
    return Root(scores, np.full(len(scores), np.nan), np.inf, plain=False)


def _from_fits(
    fits: list[_PooledFit], index: pd.Index, scores: np.ndarray, alpha: float
) -> Studies:
    _require_two(len(index))
    values = [
        np.column_stack([fit.fitted.ve(fit.targets), fit.fitted.limits(fit.targets, alpha)])
        for fit in fits
    ]
    frames = [fit.fitted.counts.iloc[fit.rows] for fit in fits]
    same_form = len({frame.shape[1] for frame in frames}) == 1
    counts = pd.concat(frames).set_axis(index) if same_form else None
    wording = fits[0].fitted.wording
    if counts is not None:
        _require_separate_controls(fits, counts)
    with _progress.shown("Pooling", all(fit.progress for fit in fits)):
        pairs = zip(fits, _shared_points(fits), strict=True)
        by_fit = [fit.roots(points, scores) for fit, points in pairs]
    nodes = [list(chain(*node)) for node in zip(*by_fit, strict=True) if all(node)]
    estimates = pd.DataFrame(np.vstack(values), index, _COLUMNS)
    return Studies(estimates, nodes, counts, wording, list(_check_fits(fits, nodes[0])))


def _shared_points(fits: list[_PooledFit]) -> list[np.ndarray]:
    """Each fit's unknowns at the nodes: (nodes, unknowns). Fits with equal tests share them."""
    keys = [(fit.fitted.coding.reader.test, fit.fitted.evidence.unknowns.size) for fit in fits]
    # A test belongs to the first fit that has it, and takes its own columns of the levels.
    owners = [keys.index(key) for key in keys]
    n_unknowns = {owner: keys[owner][1] for owner in sorted(set(owners))}
    levels = even_levels(sum(n_unknowns.values()))
    points = {}
    for owner, size in n_unknowns.items():
        sharing = [
            fit.fitted.evidence.unknowns
            for fit, its_owner in zip(fits, owners, strict=True)
            if its_owner == owner
        ]
        test_levels, levels = np.hsplit(levels, [size])
        points[owner] = Unknowns.averaged(sharing).quantiles(test_levels)
    return [points[owner] for owner in owners]


def _require_separate_controls(fits: list[_PooledFit], counts: pd.DataFrame) -> None:
    if len({id(fit.fitted) for fit in fits}) < len(fits):
        raise ValueError("The mapping has the same fit twice, so its rows are not independent.")
    by = {word for name in fits[0].fitted.coding.strata.columns for word in words_of(name)}
    if len(fits) > 1 or by & OF_VACCINES:
        _refuse_shared_controls(counts, of_brands=len(fits) == 1)


def _refuse_shared_controls(counts: pd.DataFrame, of_brands: bool = False) -> None:
    """Refuse studies whose equal unvaccinated counts suggest one control group.

    Small or equal-sized sites often have the same counts by chance, and are let through, unless the
    studies are `of_brands`: strata that are named for a vaccine.
    """
    if "reference_total" in counts:
        controls = counts[["reference_total", "reference_events"]]
    else:  # the unvaccinated cases of the screening method
        controls = (counts["total"] - counts["events"]).to_frame()
    total = controls.iloc[:, 0]
    n_distinct = len(controls.drop_duplicates())
    tied = controls.duplicated(keep=False) & (controls.iloc[:, -1] > 0)
    if not of_brands:
        sizes_identify_groups = total.nunique() == n_distinct < len(counts.drop_duplicates())
        tied &= (
            (total >= _LARGE_GROUP)
            & sizes_identify_groups
            & (controls.shape[1] > 1 or n_distinct == 1)
        )
    if tied.any():
        raise ValueError(
            f"{first_few(counts.index[tied])} have the same unvaccinated counts, so they seem to "
            "share one control group, and are not independent. Fit them as one exposure. If they "
            "are separate groups, pass a frame of ve, lower and upper alone."
        )


def _check_fits(fits: list[_PooledFit], roots: list[Root]) -> Iterator[Finding]:
    ratios = dict.fromkeys(fit.fitted.wording.ratio for fit in fits)
    if len(ratios) > 1:
        yield Caution(
            DIFFERENT_MEASURES,
            f"The fits measure different things, {first_few(ratios)}, which are pooled as one.",
        )
    for fit in fits:
        if fit.fitted.caveat:
            yield Caution(METHOD_REPLACED, fit.fitted.caveat)
    if any(fit.fitted.clusters_span_strata for fit in fits):
        yield Caution(
            DEPENDENT_STUDIES,
            "Some clusters span several strata, which the pool takes as independent. Its interval "
            "may be too narrow; fit without by for an overall VE.",
        )
    n_sparse = sum(root.is_informative and not root.plain for root in roots)
    if n_sparse and any(_is_unclustered_wald(fit.fitted.result) for fit in fits):
        yield Caution(
            WALD_UNRELIABLE,
            "With empty groups or false positives, Wald intervals describe a site poorly, and bias "
            f"the pool ({n_sparse:,} of the {len(roots):,} studies). Refit with method='profile'.",
        )


def _is_unclustered_wald(result: Result) -> bool:
    if isinstance(result, ShiftedResult):
        result = result.base
    return isinstance(result, LikelihoodResult) and result.is_wald and result.clustered is None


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
    roots = [
        _root_from_limits(estimate, high, low, scores) for estimate, high, low in log(1 - values)
    ]
    findings: list[Finding] = []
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
    """The frame's ``ve``, ``lower`` and ``upper``, with shape (studies, 3)."""
    columns = [frame[name] for name in _COLUMNS]
    values = np.column_stack([_as_floats(column) for column in columns])
    ve, lower, upper = values.T
    for column, column_values in zip(columns, values.T, strict=True):
        if (column_values > 1).any():
            raise ValueError(
                f"{column.name!r} has {located(column, column_values > 1)}, but VE is a fraction "
                "of at most 1. If these are percentages, divide all three columns by 100."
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


def _as_floats(column: pd.Series) -> np.ndarray:
    if column.dtype.kind == "f":
        return column.to_numpy(float, na_value=np.nan)
    return numbers(column, repr(column.name))


def _root_from_limits(estimate: float, high: float, low: float, scores: np.ndarray) -> Root:
    """A study's likelihood, from its log ratio and 95% limits.

    Two finite limits give a normal likelihood. With one, it is taken as a Poisson count's.
    """
    if np.isnan(estimate) or not (np.isfinite(low) or np.isfinite(high)):
        return _uninformative(scores)
    if np.isfinite(low) and np.isfinite(high):
        return Root.normal(scores, estimate, ((high - low) / (2 * _Z)) ** 2)
    side, limit = (1, high) if np.isfinite(high) else (-1, low)
    # A Poisson count's root is nearly straight in the square root of its mean.
    centre, end = np.exp(side * np.array([estimate, limit]) / 2)
    limits = side * 2 * log(np.maximum(centre + (end - centre) * side * scores / _Z, 0))
    return Root(scores, limits, np.inf, plain=False)
