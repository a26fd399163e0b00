"""The studies of a pool: from a fit with strata, from several fits, or from a frame.

A robust variance v_i from a few clusters is too noisy to weight a study by: one that is small by
chance would decide the pool. Such studies take their model-based variances m_i times one average
design effect, as surveys do with unstable variances (Korn and Graubard 1999, Analysis of Health
Surveys). With a_i = v_i / m_i^2, on df_i degrees of freedom,

    effect = sum(a) / sum(1 / m),    df = sum(a)^2 / sum(a^2 / df_i).

That effect gives their weighted mean its robust variance, even if their own effects differ. It is
inflated so that normal 95% limits equal Student's on Satterthwaite's df.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
from scipy import special
from sklearn.utils.validation import check_is_fitted

from vekit import _progress
from vekit._base import BaseVE
from vekit._findings import Caution, Code, Fact, Finding
from vekit._messages import first_few
from vekit.numerics._intervals import LikelihoodResult, t_inflation
from vekit.numerics._limit_tables import Root
from vekit.numerics._result import Posterior, Result, Targets, exp, log
from vekit.numerics._shifted import ShiftedResult
from vekit.numerics.posterior._nodes import Unknowns
from vekit.pooling._sharing import check_totals, refuse_shared_people
from vekit.regression._checks import WALD_UNRELIABLE
from vekit.regression._choice import METHOD_REPLACED
from vekit.regression._clusters import MANY_CLUSTERS
from vekit.regression._evidence import Roots, even_levels
from vekit.results._description import Wording
from vekit.results._fitted import Fitted
from vekit.results._summary import labels
from vekit.study.tables._columns import as_frame, located, numbers
from vekit.study.tables._labels import spelling

_COLUMNS = ["ve", "lower", "upper"]
_COUNTS = ["events", "total", "reference_events", "reference_total"]
_Z = -special.ndtri(0.025)
_OF_A_FRAME = Wording("Vaccine effectiveness", "ratio")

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
NOT_COPIES = Code(
    "not_copies",
    meaning="Imputed copies of one study have the same rows, and these fits do not. If they are "
    "separate studies, Rubin's rules give the wrong estimate and interval.",
    rule="`pool` has `method='rubin'`, and the fits were given different numbers of rows.",
    action="Pool separate studies by another `method`. If each copy was matched or trimmed after "
    "it was imputed, nothing needs to change.",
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


@dataclass(frozen=True)
class Copies:
    """Fits to imputed copies, as `studies` with one node. `df` is that of a complete study."""

    studies: Studies
    df: float = np.inf
    bayesian: bool = False


def gather(studies: Any, level: Any, scores: np.ndarray, alpha: float) -> Studies:
    """Read `pool`'s argument, with each study's likelihood tabulated at the normal `scores`."""
    if (named := _several_fits(studies, level)) is not None:
        return _from_fits(*named, scores, alpha)
    if hasattr(studies, "fit"):
        fit = _PooledFit.of(studies, level, "The fit")
        index = fit.fitted.estimates.index[fit.rows]
        if fit.has_levels and index.nlevels > 1:
            index = index.droplevel(0)
        return _from_fits([fit], index, scores, alpha)
    studies = _from_frame(studies, level, scores, alpha)
    if studies.counts is None:
        return studies
    return replace(studies, findings=[*check_totals(studies.counts), *studies.findings])


def gather_copies(copies: Any, level: Any, scores: np.ndarray, alpha: float) -> Copies:
    """Read `pool`'s argument as imputed copies of one study."""
    if hasattr(copies, "fit"):
        raise ValueError(
            "method='rubin' needs a list of fits, one to each imputed copy, and was given one fit."
        )
    if (named := _several_fits(copies, level)) is None:
        studies = _from_frame(copies, level, scores, alpha)
        return Copies(replace(studies, findings=[]))  # copies do not average a shared test away
    fits, index = named
    estimates, counts = _tables(fits, index, alpha)
    bayesian = {isinstance(fit.fitted.result, Posterior) for fit in fits}
    if len(bayesian) > 1:
        raise ValueError("Only some of the fits are Bayesian. Fit every copy by the same method.")
    roots, dfs = zip(*(fit.as_copy(scores) for fit in fits), strict=True)
    findings = list(_check_measures(fits))
    sizes = sorted({fit.fitted.footprint.n_rows for fit in fits if fit.fitted.footprint})
    if len(sizes) > 1:
        findings.append(
            Caution(
                NOT_COPIES,
                f"The fits have from {sizes[0]:,} to {sizes[-1]:,} rows, so they may not be copies "
                "of one study. Pool separate studies with method='reml'.",
            )
        )
    studies = Studies(estimates, [list(roots)], counts, fits[0].fitted.wording, findings)
    return Copies(studies, float(np.mean(dfs)), bayesian.pop())


def _several_fits(studies: Any, level: Any) -> "tuple[list[_PooledFit], pd.Index] | None":
    """The fits of a list or a mapping, and their names; None for anything else."""
    if isinstance(studies, list | tuple):
        studies = dict(enumerate(studies))
    if not isinstance(studies, Mapping) or set(_COLUMNS) <= set(studies):
        return None
    fits = [_PooledFit.of(model, level, repr(name)) for name, model in studies.items()]
    several = [name for name, fit in zip(studies, fits, strict=True) if len(fit.rows) != 1]
    if several:
        raise ValueError(
            f"Each fit in a list or mapping must give one VE, and {first_few(several)} does not. "
            "Fit each of its strata alone, without by, or pool it by itself."
        )
    return fits, pd.Index(list(studies), tupleize_cols=False)


def _require_two(count: int) -> None:
    if count < 2:
        raise ValueError(
            f"pool needs two studies or more, and was given {count}. Name the sites in by=, "
            "or pass a list or mapping of fits."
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

    def precision(self) -> np.ndarray:
        """As `LikelihoodResult.precision` has it, (3, studies); NaN for any other result."""
        result, targets = self.fitted.result, self.targets
        values = np.full((3, len(targets)), np.nan)
        if isinstance(result, LikelihoodResult) and targets.estimable.any():
            values[:, targets.estimable] = result.precision(targets.answerable)
        return values

    def as_copy(self, scores: np.ndarray) -> tuple[Root, float]:
        """The one VE's posterior, or its estimate and variance, with its degrees of freedom."""
        result, target = self.fitted.result, self.targets
        if not target.estimable.all():
            return _uninformative(scores), np.inf
        if isinstance(result, Posterior):
            limits = log(result.quantiles(target, special.ndtr(scores))[0])
            low, high = log(result.quantiles(target, special.ndtr([-1, 1]))[0])
            return Root(scores, limits, ((high - low) / 2) ** 2, plain=False), np.inf
        estimate = log(result.ratio(target))[0]
        variance, df, _ = self.precision()[:, 0]
        if np.isnan(variance):
            low, high = log(result.interval(target, 0.05)[0])
            variance, df = ((high - low) / (2 * _Z)) ** 2, np.inf
        if not np.isfinite([estimate, variance]).all():
            return _uninformative(scores), np.inf
        return Root.normal(scores, estimate, variance), df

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


def _tables(
    fits: list[_PooledFit], index: pd.Index, alpha: float
) -> tuple[pd.DataFrame, pd.DataFrame | None]:
    """The studies' estimates, and their counts if all have the same form."""
    _require_two(len(index))
    values = [
        np.column_stack([fit.fitted.ve(fit.targets), fit.fitted.limits(fit.targets, alpha)])
        for fit in fits
    ]
    frames = [fit.fitted.counts.iloc[fit.rows] for fit in fits]
    same_form = len({frame.shape[1] for frame in frames}) == 1
    counts = pd.concat(frames).set_axis(index) if same_form else None
    return pd.DataFrame(np.vstack(values), index, _COLUMNS), counts


def _from_fits(
    fits: list[_PooledFit], index: pd.Index, scores: np.ndarray, alpha: float
) -> Studies:
    estimates, counts = _tables(fits, index, alpha)
    if len({id(fit.fitted) for fit in fits}) < len(fits):
        raise ValueError("pool was given the same fit twice, so its rows are not independent.")
    footprints = [fit.fitted.footprint for fit in fits if fit.fitted.footprint is not None]
    refuse_shared_people(footprints, labels(index))
    findings = [] if counts is None else list(check_totals(counts))
    with _progress.shown("Pooling", all(fit.progress for fit in fits)):
        pairs = zip(fits, _shared_points(fits), strict=True)
        by_fit = [fit.roots(points, scores) for fit, points in pairs]
    nodes = [list(chain(*node)) for node in zip(*by_fit, strict=True) if all(node)]
    findings += _check_fits(fits, nodes[0])
    findings += _share_design_effect(nodes, np.hstack([fit.precision() for fit in fits]))
    return Studies(estimates, nodes, counts, fits[0].fitted.wording, findings)


def _share_design_effect(nodes: Roots, precision: np.ndarray) -> list[Finding]:
    """Replace the roots of studies with few clusters, in `nodes`. `precision` is (3, studies)."""
    few = np.flatnonzero(np.isfinite(precision[0]) & (precision[1] < MANY_CLUSTERS))
    if len(few) < 2:
        return []
    robust, df, model_based = precision[:, few]
    parts = robust / model_based**2
    effect = parts.sum() / (1 / model_based).sum()
    pooled_df = parts.sum() ** 2 / (parts**2 / df).sum()
    variances = model_based * effect * t_inflation(pooled_df)
    for node in nodes:
        for study, variance in zip(few, variances, strict=True):
            root = node[study]
            node[study] = replace(
                Root.normal(root.scores, root.estimate, variance), plain=root.plain
            )
    text = f"{len(few):,} studies with few clusters share a design effect of {effect:.2f}"
    return [Fact("Clusters", f"{text}, on {pooled_df:.1f} degrees of freedom")]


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


def _check_measures(fits: list[_PooledFit]) -> Iterator[Finding]:
    ratios = dict.fromkeys(fit.fitted.wording.ratio for fit in fits)
    if len(ratios) > 1:
        yield Caution(
            DIFFERENT_MEASURES,
            f"The fits measure different things, {first_few(ratios)}, which are pooled as one.",
        )


def _check_fits(fits: list[_PooledFit], roots: list[Root]) -> Iterator[Finding]:
    yield from _check_measures(fits)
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


def _from_frame(studies: Any, level: Any, scores: np.ndarray, alpha: float) -> Studies:
    if level is not None:
        raise ValueError(f"level={level!r} applies to fits. Select that level's rows of the frame.")
    frame = None if np.isscalar(studies) else as_frame(studies)
    if frame is None or not set(_COLUMNS) <= set(frame.columns):
        raise ValueError(
            "pool takes a fit with strata, a list or mapping of fits, or a frame with the columns "
            "'ve', 'lower' and 'upper'."
        )
    _require_two(len(frame))
    for name in frame.attrs.get("dependent", ()):
        found = frame.index.unique(name) if name in frame.index.names else frame.get(name, ())
        if len(set(found)) > 1:
            raise ValueError(
                f"Rows that differ in {name!r} share one control group or one curve, so they are "
                f"not independent. Keep one {name!r}."
            )
    counts = frame[_COUNTS] if set(_COUNTS) <= set(frame.columns) else None
    values = _checked_values(frame)
    given_alpha = frame.attrs.get("alpha", 0.05)
    given_z = -special.ndtri(given_alpha / 2)
    roots = [_root_from_limits(ratios, given_z, scores) for ratios in log(1 - values)]
    findings: list[Finding] = []
    if frame.attrs.get("shared_test"):
        findings.append(
            Caution(
                DEPENDENT_STUDIES,
                "These rows share an uncertain test or prevalence, whose uncertainty a frame lets "
                "average away. Pass the fit itself.",
            )
        )
    if alpha != given_alpha:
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


def _root_from_limits(log_ratios: np.ndarray, z: float, scores: np.ndarray) -> Root:
    """A study's likelihood, from its log ratio and its upper and lower limits at the score `z`.

    Two finite limits give a normal likelihood. With one, it is taken as a Poisson count's.
    """
    estimate, high, low = log_ratios
    if np.isnan(estimate) or not (np.isfinite(low) or np.isfinite(high)):
        return _uninformative(scores)
    if np.isfinite(low) and np.isfinite(high):
        return Root.normal(scores, estimate, ((high - low) / (2 * z)) ** 2)
    side, limit = (1, high) if np.isfinite(high) else (-1, low)
    # A Poisson count's root is nearly straight in the square root of its mean.
    centre, end = np.exp(side * np.array([estimate, limit]) / 2)
    limits = side * 2 * log(np.maximum(centre + (end - centre) * side * scores / z, 0))
    return Root(scores, limits, np.inf, plain=False)
