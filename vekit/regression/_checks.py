"""Findings about any fitted regression: convergence, separation, curves and priors.

The codes that several designs share are defined here too. Their rules describe every design's use.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import special

from vekit._findings import Caution, Code, Fact, Finding, Note, Notice
from vekit._messages import first_few
from vekit.numerics._intervals import DIVERGED_VARIANCE, EDGE_VARIANCE, LikelihoodResult
from vekit.numerics.matrix._products import row_products
from vekit.numerics.posterior._mixture import Mixture
from vekit.numerics.posterior._nodes import SCORE_RANGE, Observe, weighted_median
from vekit.numerics.posterior._specificity import SpecificityProfile
from vekit.regression._choice import METHOD_REPLACED
from vekit.regression._driver import Fit, RegressionInference, RegressionModel
from vekit.regression.terms._curve import TIMES_FOR_A_CURVE, Curve
from vekit.regression.terms._terms import Columns
from vekit.study._levels import Strata
from vekit.study._study import CodedStudy
from vekit.study.tables._groups import group_rows

# With false positives, a Wald interval covers too little beyond this variance of the log ratio.
_MOST_WALD_VARIANCE = 0.1
# k is too small where a curve uses this share of it, or the lower share with patterned residuals.
_NEARLY_ALL, _MOST = 0.9, 0.7
# A posterior median conflicts with its prior if it lies beyond the prior's 95% limits where the
# density is under a quarter of the middle's, or beyond the second score whatever the density.
_TAIL_SCORE, _THIN, _FAR_SCORE = 1.96, 0.25, 4.5
AT_EDGE = 1e-6  # a fitted risk this near to 0 or 1 is held there only by the barrier
# Residuals are autocorrelated if their lag-one correlation is this many standard errors above 0.
CORRELATED = 2
# Rare events make large residuals by chance, so only times that expect this many can show a jump.
AMPLE_FOR_JUMP = 5
FEWEST_STEPS = 10  # differences between successive residuals, from which to judge their spread
FALSE_ALARMS = 0.01  # the chance that a study without a jump is told of one
_CLEAR_GAIN = 1.92  # in a log-likelihood: half of the 95% point of chi-squared
_LARGEST_SHORTFALL = 12  # times the numerical error aimed for, which is far below what is printed

NO_CASES = Code(
    "no_cases",
    meaning="A stratum has no cases, so it says nothing about VE. Its estimate is missing, or "
    "reflects only the priors.",
    rule="A warning, when no group of a stratum has a case, in a design that compares exposure "
    "groups.",
    action="Check how the outcome is coded. Merge the stratum with another, or leave it out.",
)
EMPTY_GROUP = Code(
    "empty_group",
    meaning="A group that a VE compares has nobody in it, so that VE is not estimable.",
    rule="A warning, when a stratum has no data, or one of its exposure groups has no people. In a "
    "cohort or matched sets: when a VE of a stratum with cases is not estimable, and its group has "
    "no people or person-time.",
    action="Check the exposure's labels. Merge levels, or use fewer strata in `by`.",
)
NOT_ESTIMABLE = Code(
    "not_estimable",
    meaning="The data do not determine a VE, which is reported as missing or infinite.",
    rule="A warning. In a binomial regression: a covariate is aliased with the exposure. In a "
    "cohort or matched sets: that, or no case's set holds both the group and one to compare it "
    "with. In a doubly robust fit: a group is empty, or the covariates tell it from the reference "
    "for nearly everyone. With contacts: the two kinds do not vary apart. "
    "In `compare`: the relative VE is not finite. In any fit: a VE is not "
    "finite, and there is no other warning.",
    action="Remove or coarsen the covariate that is named, merge exposure levels, or use coarser "
    "strata or sets.",
)
ALIASED_COVARIATE = Code(
    "aliased_covariate",
    meaning="A covariate adds nothing to the rest of the model. Its coefficient is not estimable, "
    "and VE is unaffected.",
    rule="A note, when a covariate's column is constant in a stratum or a linear combination of "
    "other columns, and no VE is lost by it. In a cohort or matched sets, also when it is the same "
    "throughout each set, or when `n_tests` gives each period a baseline that takes its place.",
    action="Nothing, unless you expected the covariate to vary. Removing it gives the same VE.",
)
BOUNDARY = Code(
    "boundary",
    meaning="An estimate lies at the limit of what is possible, such as a true risk of 0. VE is "
    "then 100% or not finite, and only one limit of its interval informs; a posterior leans on its "
    "priors.",
    rule="A warning. In a comparison of groups or a trial: a group has no more positives than the "
    "false ones expected, or at least as many as the sensitivity allows (with person-time, more). "
    f"In a cohort or matched sets: a log ratio's variance is over {EDGE_VARIANCE:,.0f}. In the "
    "screening method: there are no vaccinated or no unvaccinated cases beyond the false positives "
    "expected, or a posterior with no curve has a log ratio with such a variance at the maximum. "
    "In a doubly robust fit: a group's true risk is estimated at 0 or below. With contacts: a "
    "transmission probability is estimated at 0 or 1. In `pool`: the "
    "pooled log ratio is infinite.",
    action="Report the interval's finite limit with the counts. If the test's errors are the "
    "cause, check the accuracy assumed for it.",
)
SEPARATION = Code(
    "separation",
    meaning="At some values of the covariates everyone has the same outcome, so some coefficients "
    "are infinite. Those rows say nothing about VE, unless the separation puts VE itself at a "
    "limit.",
    rule="Without a posterior, or with contacts: a coefficient's variance is over "
    f"{DIVERGED_VARIANCE:,.0f} and a fitted risk is within {AT_EDGE:g} of 0 or 1, in a stratum "
    "whose counts have not been reported as on a boundary. It is a warning if a log ratio's "
    f"variance there is over {EDGE_VARIANCE:,.0f} or a dispersion is estimated, and otherwise a "
    "note. A cohort or matched sets need only that variance of a covariate's coefficient. For them "
    "and for contacts, a VE at a limit is reported as `boundary`.",
    action="Merge the sparse levels that are named, or leave them out. If VE is at a limit, report "
    "the interval's finite limit.",
)
SMOOTHING_UNCERTAINTY = Code(
    "smoothing_uncertainty",
    meaning="A curve's bands take its smoothing parameter as known, and so cover less than they "
    "claim where VE changes quickly.",
    rule="A note, for any curve whose `penalty` is not `'bayes'`, unless `dispersion='ar1'`.",
    action="Use `penalty='bayes'` where the bands' coverage matters.",
)
NOT_CONVERGED = Code(
    "not_converged",
    meaning="An iterative search stopped short of its solution, so the estimates and intervals are "
    "not reliable.",
    rule="A warning, when the search for a maximum or a smoothing parameter, or a refit that a "
    "profile or a posterior needs, fails to converge in some stratum.",
    action="Simplify the covariates, and check the test's accuracy. For a pool, compare "
    "`method='fixed'`.",
)
WALD_UNRELIABLE = Code(
    "wald_unreliable",
    meaning="The likelihood of a log ratio is far from normal, so a Wald interval covers too "
    "little, or biases a pool.",
    rule="A warning, for a regression's Wald interval with false positives and no curve, when the "
    f"log ratio's variance is between {_MOST_WALD_VARIANCE:g} and {EDGE_VARIANCE:,.0f}. "
    "`ConditionalBinomialEfficacy` has no such check. In `pool`: when some fit has Wald "
    "intervals without clusters, and some informative study has an empty group or false "
    "positives.",
    action="Refit with `method='profile'`, or with `method='bayes'` for clusters or weights.",
)
STIFF_CURVE = Code(
    "stiff_curve",
    meaning="The spline may not be flexible enough to follow VE, so its band can miss the truth "
    "where VE changes fastest.",
    rule="A note, when a curve has more distinct times than `k`, and its effective degrees of "
    f"freedom are over {_NEARLY_ALL:.0%} of its basis's size, or over {_MOST:.0%} if binomial "
    f"residuals have a lag-one correlation over {CORRELATED} standard errors. A warning, when the "
    "mean of two successive binomial residuals differs from that of the next two, in a test at "
    f"{FALSE_ALARMS:.0%} with Bonferroni's correction. That test uses the times that expect "
    f"{AMPLE_FOR_JUMP} or more of each outcome, in strata with {FEWEST_STEPS} or more steps "
    "between such times. Residuals are not judged with `dispersion='ar1'`.",
    action="Double `k`, and see whether the curve changes. For an abrupt change, use `basis='ad'`, "
    "or split the period there with `by`.",
)
SIMPLIFIED_CURVE = Code(
    "simplified_curve",
    meaning="The data cannot support the spline that was asked for, so VE is a simpler curve, a "
    "line on the log-ratio scale, or a constant.",
    rule="A note, when the table has too few distinct times for `k`, and a smaller spline is "
    f"fitted. A warning, when a curve has fewer than {TIMES_FOR_A_CURVE} distinct times, or when "
    f"the variance of its linear trend is over {DIVERGED_VARIANCE:,.0f}, which makes it a "
    "constant.",
    action="Give finer times, or merge strata or levels. Do not read a forced constant as evidence "
    "that VE does not wane.",
)
NUMERICAL_ERROR = Code(
    "numerical_error",
    meaning="The posterior's quantiles are less precise than intended, and will vary with "
    "`random_state`.",
    rule="A warning, when at the largest number of nodes a reported quantile's numerical standard "
    f"error is still over {_LARGEST_SHORTFALL} times the error aimed for.",
    action="Round VE to the precision that the message gives. Merge sparse covariate levels, or "
    "narrow the test's priors.",
)
PRIOR_CONFLICT = Code(
    "prior_conflict",
    meaning="The data disagree with the prior for the test's accuracy. Either the prior or the "
    "model is wrong, and VE may be biased.",
    rule="A warning, when the posterior median of one of the test's unknowns is beyond a normal "
    f"score of {_TAIL_SCORE:g} in its prior, where the prior's density is under {_THIN:g} "
    f"times that at its median; or beyond a score of {_FAR_SCORE:g}, whatever the density. In "
    "a two-stage posterior, also when a specificity outside the first stage's central 95% "
    f"fits the regression better than any inside it, by over {_CLEAR_GAIN:g} in "
    "log-likelihood.",
    action="Check that the prior suits this test and setting, and that the model fits. Report how "
    "VE changes with a wider prior.",
)


def check_inference(inference: RegressionInference) -> Iterator[Finding]:
    """The checks of every likelihood: its variance, its convergence and its kind of interval."""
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
        if fit is not None and fit.smoothing is not None:
            return result.converged & fit.maximum.converged
        return result.converged.copy()
    settled = inference.required_fit.maximum.converged.copy()
    if isinstance(result, LikelihoodResult):
        settled[result.failed] = False
    return settled


def not_converged(where: str) -> Caution:
    return Caution(
        NOT_CONVERGED,
        f"The fit did not converge{where}, so its numbers are not reliable. Simplify the "
        "covariates, or check the test's accuracy.",
    )


def _check_wald(fit: Fit, result: LikelihoodResult) -> Iterator[Finding]:
    """Warn where a Wald interval covers too little, or has been replaced by the profile's."""
    study, targets = fit.model.study, fit.model.targets.answerable
    covariance = fit.variation.covariance(targets)
    clustered = fit.variation.clusters is not None
    skewed = fit.maximum.has_false_positives and fit.smoothing is None  # a curve steadies it
    variance = row_products(targets.contrast, targets.stratum, covariance)
    where = study.strata.where
    unreliable = (variance > _MOST_WALD_VARIANCE) & (variance < EDGE_VARIANCE) & skewed
    if unreliable.any():
        yield Caution(
            WALD_UNRELIABLE,
            f"True cases are too few beside the false positives"
            f"{where(targets.stratum[unreliable])} for a Wald interval, which then covers too "
            "little. The log ratio's standard error reaches "
            f"{np.sqrt(variance[unreliable].max()):.2f}. "
            f"Use method={'bayes' if clustered else 'profile'!r}.",
        )
    if (replaced := result.profiled(targets)).any():
        proviso = ", without clustering" if fit.variation.options.cluster is not None else ""
        if study.roles.weights is not None:
            proviso += ", and allows for the weights only roughly"
        yield Caution(
            METHOD_REPLACED,
            f"No Wald interval exists{where(targets.stratum[replaced])}, because a risk or a "
            "ratio is on an edge. The profile-likelihood interval is given "
            f"instead{proviso}.",
        )


def describe_separation(
    fit: Fit, diverged: np.ndarray, at_edge: np.ndarray, moves_ve: bool
) -> Notice:
    """For the coefficients that have `diverged`, with shape (strata, columns).

    `at_edge` marks the cells that have one outcome only. They show which values are to blame, as
    the coefficients cannot: if a reference level has no cases, those of all the others diverge.
    """
    model = fit.model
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
    if fit.variation.options.is_estimated:
        effect = (
            "Those rows fit exactly but count in the degrees of freedom, which lowers the "
            "dispersion and narrows the interval. Leave them out."
        )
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
    for factor in factors:
        if len(factor.columns) != 1:
            continue
        name = factor.columns[0]
        column = cells.table.columns[name].compact()
        if column.size > len(factor.levels or ()):
            continue
        group, first = group_rows([cells.stratum, column.codes], len(cells))
        separated = (np.bincount(group, ~at_edge) == 0) & np.any(diverged, axis=1)[
            cells.stratum[first]
        ]
        for value in column.distinct().iloc[np.unique(column.codes[first[separated]])]:
            yield f"{name}={first_few([value])}"


def covariates_named(columns: Columns, marked: np.ndarray) -> str:
    """The names of the covariate columns that are `marked`, (strata, columns), in any stratum."""
    names = columns.covariate_names()
    chosen = np.flatnonzero(marked[:, columns.n_effects :].any(axis=0))
    return first_few(names[column] for column in chosen)


def check_form(curve: Curve, study: CodedStudy) -> Iterator[Finding]:
    """Report where the spline that was asked for is made smaller, a line or a constant."""

    def where(marked: np.ndarray) -> str:
        names, levels = study.coding.group_names, np.flatnonzero(marked.any(axis=0))
        groups = f" for {first_few(names[level] for level in levels)}" if len(names) > 2 else ""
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
            "a line on the log-ratio scale, or a constant if there is one time. A curve needs "
            f"{TIMES_FOR_A_CURVE} times, and the fewest here is "
            f"{curve.n_times[curve.too_short].min()}.",
        )
    if curve.flat.any():
        yield Caution(
            SIMPLIFIED_CURVE,
            f"No trend can be estimated{where(curve.flat)}, because the "
            "vaccinated cases are too few or all at one end. VE there is a constant.",
        )


def curve_sizes(
    curve: Curve, by_column: np.ndarray, autocorrelated: np.ndarray | bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Each stratum's effective degrees of freedom in its curves, and whether `k` is too small.

    `by_column` has those of each of the curves' columns, (strata, curve columns). Each curve's
    constant adds one. `autocorrelated` marks the strata whose residuals are so.
    """
    edf = 1 + by_column.reshape(len(by_column), -1, curve.size).sum(axis=2)
    edf *= curve.n_times[:, 1:] > 0
    share_used = np.where(curve.width[:, 1:] > 1, edf / curve.k[:, 1:], 0).max(axis=1)
    too_small = (share_used > _NEARLY_ALL) | ((share_used > _MOST) & autocorrelated)
    return edf.sum(axis=1), too_small & (curve.n_times.max(axis=1) > curve.spline.k)


def check_smoothing(
    curve: Curve, too_small: np.ndarray, strata: Strata, plugged_in: bool = True
) -> Iterator[Finding]:
    """`too_small` is from `curve_sizes`. A `plugged_in` smoothing parameter is taken as known."""
    if too_small.any():
        yield Note(
            STIFF_CURVE,
            f"k={curve.spline.k} looks too small{strata.where(too_small)}. Double it, and see "
            "whether the curve changes.",
        )
    if plugged_in and curve.spline.penalty != "bayes":
        yield Note(
            SMOOTHING_UNCERTAINTY,
            "These bands treat the smoothing as known, and cover less than they claim where "
            "VE changes quickly. penalty='bayes' allows for it.",
        )


def check_integration(posterior: Mixture, observe: Observe, strata: Strata) -> Iterator[Finding]:
    """Check a posterior for conflict with the test's priors, and for numerical error."""
    # Each VE has its own update of the test, and each unknown is judged by the one that moves most.
    medians = np.array(  # as normal scores: (strata, levels - 1, unknowns)
        [
            [weighted_median(scores, weight) for weight in weights[1:]]
            for scores, weights in zip(posterior.scores, posterior.weights, strict=True)
        ]
    )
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


def check_conflict(observe: Observe, scores: np.ndarray, where: str = "") -> Iterator[Finding]:
    """Warn where the posterior medians lie in a thin tail of the priors.

    `scores` has the medians as normal scores of their priors, (unknowns,).
    """
    for unknown in np.flatnonzero(np.abs(scores) > _TAIL_SCORE):
        # Two short steps, at the prior's median and at the posterior's, give the density at each.
        points = np.zeros((4, len(scores)))
        points[:, unknown] = np.clip(
            [-0.05, 0.05, scores[unknown] - 0.05, scores[unknown] + 0.05], *SCORE_RANGE
        )
        u = special.ndtr(points)
        report = observe(u).report
        name = max(report, key=lambda k: abs(report[k][2] - report[k][0]))
        values = report[name]
        # A vague prior is as dense in its tail as in its middle, and the data only narrow it.
        width, mass = np.abs(values[1::2] - values[::2]), u[1::2, unknown] - u[::2, unknown]
        if mass[1] * width[0] < _THIN * mass[0] * width[1] or abs(scores[unknown]) > _FAR_SCORE:
            what = {"se": "sensitivity", "sp": "specificity"}[name[:2]]
            what += name[2:].replace("_", " in the ")
            message = (
                f"The data conflict with the test's prior{where}: they move {what} from about "
                f"{values[:2].mean():.4g} to {values[2:].mean():.4g}, into the prior's outer "
                f"{special.ndtr(-abs(scores[unknown])):.2g} of probability. The posterior is a "
                "compromise between them; check that the prior suits this test and setting."
            )
            if not SCORE_RANGE[0] + 1 < scores[unknown] < SCORE_RANGE[1] - 1:
                message += " The data ask for more than can be computed: do not use the result."
            yield Caution(PRIOR_CONFLICT, message)


def check_specificity(profiles: Sequence[SpecificityProfile], strata: Strata) -> Iterator[Finding]:
    """Warn if the regression prefers another specificity. `profiles` has one, or one a stratum."""
    for higher in (True, False):
        gains = np.array([profile.gain * (profile.higher == higher) for profile in profiles])
        if (clear := gains > _CLEAR_GAIN).any():
            where = strata.where(clear) if len(profiles) == len(strata) else ""
            yield Caution(
                PRIOR_CONFLICT,
                f"The regression suggests a specificity {'above' if higher else 'below'} the "
                f"prior's range{where}, by {gains.max():.1f} in log-likelihood: the prior or the "
                "model is wrong. VE trusts the prior, so check that it suits this test and "
                "setting.",
            )
