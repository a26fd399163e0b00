"""Findings about any fitted regression."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import special

from vekit._findings import Caution, Code, Fact, Finding, Note, Notice
from vekit._messages import first_few
from vekit.numerics._intervals import EDGE_VARIANCE, LikelihoodResult
from vekit.numerics.matrix._products import row_products
from vekit.numerics.posterior._mixture import Mixture
from vekit.numerics.posterior._nodes import SCORE_RANGE, Observe, weighted_median
from vekit.numerics.posterior._specificity import SpecificityProfile
from vekit.regression._choice import METHOD_REPLACED
from vekit.regression._driver import Fit, RegressionInference, RegressionModel
from vekit.regression.terms._curve import Curve
from vekit.regression.terms._terms import Columns
from vekit.study._levels import Strata
from vekit.study._study import CodedStudy
from vekit.study.tables._groups import group_rows

# With false positives, a Wald interval covers too little beyond this variance of the log ratio.
_SHAKY_VARIANCE = 0.1
# k is too small where a curve uses this share of it, or the lower share with patterned residuals.
_NEARLY_ALL, _MOST = 0.9, 0.7
# A posterior median conflicts with its prior if it lies beyond the prior's 95% limits where the
# density is under a quarter of the middle's, or beyond the second score whatever the density.
_TAIL_SCORE, _THIN, _FAR_SCORE = 1.96, 0.25, 4.5
_CLEAR_GAIN = 1.92  # in a log-likelihood: half of the 95% point of chi-squared
_LARGEST_SHORTFALL = 12  # times the numerical error aimed for, which is far below what is printed

NO_CASES = Code(
    "no_cases",
    meaning="",
    rule="",
    action="",
)
EMPTY_GROUP = Code(
    "empty_group",
    meaning="",
    rule="",
    action="",
)
NOT_ESTIMABLE = Code(
    "not_estimable",
    meaning="",
    rule="",
    action="",
)
ALIASED_COVARIATE = Code(
    "aliased_covariate",
    meaning="",
    rule="",
    action="",
)
BOUNDARY = Code(
    "boundary",
    meaning="",
    rule="",
    action="",
)
SEPARATION = Code(
    "separation",
    meaning="",
    rule="",
    action="",
)
SMOOTHING_UNCERTAINTY = Code(
    "smoothing_uncertainty",
    meaning="",
    rule="",
    action="",
)
NOT_CONVERGED = Code(
    "not_converged",
    meaning="",
    rule="",
    action="",
)
WALD_UNRELIABLE = Code(
    "wald_unreliable",
    meaning="",
    rule="",
    action="",
)
STIFF_CURVE = Code(
    "stiff_curve",
    meaning="",
    rule="",
    action="",
)
SIMPLIFIED_CURVE = Code(
    "simplified_curve",
    meaning="",
    rule="",
    action="",
)
NUMERICAL_ERROR = Code(
    "numerical_error",
    meaning="",
    rule="",
    action="",
)
PRIOR_CONFLICT = Code(
    "prior_conflict",
    meaning="",
    rule="",
    action="",
)


def check_inference(inference: RegressionInference) -> Iterator[Finding]:
    """What every likelihood shares: its variance, its convergence and its kind of interval."""
    model, fit, result = inference.model, inference.fit, inference.result
    strata = model.study.strata
    if fit is not None:
        yield from fit.variation.findings(model.targets.answerable)
    if isinstance(result, Mixture):
        yield from check_integration(result, model.observed, strata)
        yield from check_specificity(inference.specificity, strata)
    elif isinstance(result, LikelihoodResult) and result.is_wald:
        yield from _check_wald(inference.required_fit, result)
    if not (settled := converged(inference)).all():
        yield not_converged(strata.where(~settled))
    if model.study.roles.covariates is not None:
        yield Fact("Covariates", model.study.roles.covariates)


def converged(inference: RegressionInference) -> np.ndarray:
    """For each stratum, whether all the fits that its estimates rest on converged."""
    fit, result = inference.fit, inference.result
    if isinstance(result, Mixture):
        # A posterior takes only its smoothing from the maximum.
        has_smoothing = fit is not None and fit.smoothing is not None
        return result.converged & (
            inference.required_fit.maximum.converged if has_smoothing else True
        )
    found = inference.required_fit.maximum.converged.copy()
    if isinstance(result, LikelihoodResult):
        found[result.failed] = False
    return found


def _check_wald(fit: Fit, result: LikelihoodResult) -> Iterator[Finding]:
    study, targets = fit.model.study, fit.model.targets.answerable
    covariance, clustered = fit.variation.covariance(targets), fit.variation.clusters is not None
    doubtful = fit.maximum.has_false_positives and fit.smoothing is None  # a curve steadies it
    variance, where = (
        row_products(targets.contrast, targets.stratum, covariance),
        study.strata.where,
    )
    if (shaky := (variance > _SHAKY_VARIANCE) & (variance < EDGE_VARIANCE) & doubtful).any():
        yield Caution(
            WALD_UNRELIABLE,
            f"True cases are too few beside the false positives{where(targets.stratum[shaky])} for "
            "a Wald interval, which then covers too little. "
            f"Use method={'bayes' if clustered else 'profile'!r}.",
        )
    if (replaced := result.profiled(targets)).any():
        yield Caution(
            METHOD_REPLACED,
            f"No Wald interval exists{where(targets.stratum[replaced])}, because a risk or a "
            "ratio is on an edge. The profile-likelihood interval is given "
            f"instead{', without clustering' * clustered}.",
        )


def describe_separation(
    model: RegressionModel, diverged: np.ndarray, at_edge: np.ndarray, moves_ve: bool
) -> Notice:
    """For the coefficients that have `diverged`, with shape (strata, columns).

    `at_edge` marks the cells that have one outcome only. They show which values are to blame, as
    the coefficients cannot: if a reference level has no cases, those of all the others diverge.
    """
    where = model.study.strata.where(np.any(diverged, axis=1))
    if values := list(_separated_values(model, diverged, at_edge)):
        place = f"at {first_few(values, quote=False)}"
    else:
        place = f"at some values of {covariates_named(model.columns, diverged) or 'the exposure'}"
    cause = (
        f"There is separation{where}: {place}, everyone has the same outcome, or the test's errors "
        "explain the rest."
    )
    if moves_ve:
        effect = "That puts VE at a limit. Merge sparse levels, or report the finite limit."
        return Caution(SEPARATION, f"{cause} {effect}")
    effect = "Those rows say nothing of VE, and some covariates' coefficients are infinite."
    return Note(SEPARATION, f"{cause} {effect}")


def _separated_values(
    model: RegressionModel, diverged: np.ndarray, at_edge: np.ndarray
) -> Iterator[str]:
    """The values, such as "month=1", of which all the cells of some stratum are `at_edge`."""
    columns, cells = model.columns, model.study.cells
    if columns.covariates is None:
        return
    names = np.array(columns.covariate_names())[diverged[:, columns.n_effects :].any(axis=0)]
    factors = [
        variable
        for variable in columns.covariates.formula.variables.values()
        if variable.levels is not None and any(variable.name in name for name in names)
    ]
    # Only a factor with a level for each value of its column can be named by those values.
    for factor in (each for each in factors if len(each.columns) == 1):
        column = cells.table.columns[name := factor.columns[0]].compact()
        if column.size > len(factor.levels or ()):
            continue
        group, first = group_rows([cells.stratum, column.codes], len(cells))
        whole = (np.bincount(group, ~at_edge) == 0) & np.any(diverged, axis=1)[cells.stratum[first]]
        for value in column.distinct().iloc[np.unique(column.codes[first[whole]])]:
            yield f"{name}={first_few([value])}"


def covariates_named(columns: Columns, marked: np.ndarray) -> str:
    """The covariate columns that are marked in any stratum."""
    names = columns.covariate_names()
    chosen = np.flatnonzero(marked[:, columns.n_effects :].any(axis=0))
    return first_few(names[at] for at in chosen)


def curve_sizes(
    curve: Curve, by_column: np.ndarray, patterned: np.ndarray | bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """From its columns' degrees of freedom, each stratum's, and whether `k` is too small."""
    edf = 1 + by_column.reshape(len(by_column), -1, curve.size).sum(axis=2)
    edf *= curve.n_times[:, 1:] > 0
    used = np.where(curve.width[:, 1:] > 1, edf / curve.k[:, 1:], 0).max(axis=1)
    cramped = (used > _NEARLY_ALL) | ((used > _MOST) & patterned)
    return edf.sum(axis=1), cramped & (curve.n_times.max(axis=1) > curve.spline.k)


def check_smoothing(
    curve: Curve, cramped: np.ndarray, strata: Strata, plugged_in: bool = True
) -> Iterator[Finding]:
    if cramped.any():
        yield Note(
            STIFF_CURVE,
            f"k={curve.spline.k} looks too small{strata.where(cramped)}. Double it, and see "
            "whether the curve changes.",
        )
    if plugged_in and curve.spline.penalty != "bayes":
        yield Note(
            SMOOTHING_UNCERTAINTY,
            "These bands treat the smoothing as known, and cover less than they claim where "
            "VE changes quickly. penalty='bayes' allows for it.",
        )


def check_form(curve: Curve, study: CodedStudy) -> Iterator[Finding]:
    def where(marked: np.ndarray) -> str:
        names, levels = study.coding.group_names, np.flatnonzero(marked.any(axis=0))
        groups = f" for {first_few(names[at] for at in levels)}" if len(names) > 2 else ""
        return groups + study.strata.where(np.any(marked, axis=1))

    yield Fact("Smooth", repr(curve.spline))
    if 2 < curve.basis.k < curve.spline.k:
        yield Note(
            SIMPLIFIED_CURVE,
            f"The column {curve.column!r} has only {curve.basis.k} distinct times, so the spline "
            f"has that size and not k={curve.spline.k}.",
        )
    if curve.too_short.any():
        yield Caution(
            SIMPLIFIED_CURVE,
            f"There are too few distinct times for a curve{where(curve.too_short)}, so VE there is "
            "a line on the log-ratio scale, or a constant if there is one time.",
        )
    if curve.flat.any():
        yield Caution(
            SIMPLIFIED_CURVE,
            f"No trend can be estimated{where(curve.flat)}, because the "
            "vaccinated cases are too few or all at one end. VE there is a constant.",
        )


def check_integration(posterior: Mixture, observe: Observe, strata: Strata) -> Iterator[Finding]:
    # Each VE has its own update of the test, and each unknown is judged by the one that moves most.
    pairs = zip(posterior.scores, posterior.weights, strict=True)
    medians = np.array([[weighted_median(scores, w) for w in each[1:]] for scores, each in pairs])
    furthest = np.take_along_axis(medians, np.abs(medians).argmax(axis=1)[:, None], 1)[:, 0]
    moved = (np.abs(furthest) > _TAIL_SCORE).any(axis=1)
    where = strata.where(moved) if moved.any() and not moved.all() else ""
    scores = furthest[np.abs(furthest).argmax(axis=0), np.arange(furthest.shape[1])]
    yield from check_conflict(observe, scores, where)
    if posterior.shortfall > _LARGEST_SHORTFALL:
        yield Caution(
            NUMERICAL_ERROR,
            "The posterior could not be computed as precisely as intended: its quantiles have a "
            f"numerical error of about {100 * posterior.error:.1g} percentage points, and will "
            "vary with random_state. Merge sparse covariate levels, or narrow the priors.",
        )


def check_specificity(profiles: Sequence[SpecificityProfile], strata: Strata) -> Iterator[Finding]:
    """For one profile in all, or one for each stratum."""
    for higher in (True, False):
        gains = np.array([each.gain * (each.higher == higher) for each in profiles])
        if (clear := gains > _CLEAR_GAIN).any():
            where = strata.where(clear) if len(profiles) == len(strata) else ""
            yield Caution(
                PRIOR_CONFLICT,
                f"The regression suggests a specificity {'above' if higher else 'below'} the "
                f"prior's range{where}, by {gains.max():.1f} in log-likelihood: the prior or the "
                "model is wrong. VE trusts the prior, so check that it suits this test and "
                "setting.",
            )


def not_converged(where: str) -> Caution:
    return Caution(
        NOT_CONVERGED,
        f"The fit did not converge{where}, so its numbers are not reliable. Simplify the "
        "covariates, or check the test's accuracy.",
    )


def check_conflict(observe: Observe, scores: np.ndarray, where: str = "") -> Iterator[Finding]:
    """Where the posterior medians, as normal scores, lie in a thin tail of the priors."""
    for at in np.flatnonzero(np.abs(scores) > _TAIL_SCORE):
        points = np.zeros((4, len(scores)))
        points[:, at] = np.clip([-0.05, 0.05, scores[at] - 0.05, scores[at] + 0.05], *SCORE_RANGE)
        u = special.ndtr(points)
        report = observe(u).report
        name = max(report, key=lambda k: abs(report[k][2] - report[k][0]))
        values = report[name]
        # A vague prior is as dense in its tail as in its middle, and the data only narrow it.
        width, mass = np.abs(values[1::2] - values[::2]), u[1::2, at] - u[::2, at]
        if mass[1] * width[0] < _THIN * mass[0] * width[1] or abs(scores[at]) > _FAR_SCORE:
            what = {"se": "sensitivity", "sp": "specificity"}[name[:2]]
            what += name[2:].replace("_", " in the ")
            message = (
                f"The data conflict with the test's prior{where}: they move {what} from about "
                f"{values[:2].mean():.4g} to {values[2:].mean():.4g}, into the prior's outer "
                f"{special.ndtr(-abs(scores[at])):.2g} of probability. The posterior is a "
                "compromise between them; check that the prior suits this test and setting."
            )
            if not SCORE_RANGE[0] + 1 < scores[at] < SCORE_RANGE[1] - 1:
                message += " The data ask for more than can be computed: do not use the result."
            yield Caution(PRIOR_CONFLICT, message)
