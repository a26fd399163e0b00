"""Which method a regression uses, given what was asked for and what each can carry."""

from dataclasses import dataclass, replace

from vekit._findings import Caution, Code, Fact, Finding, Note
from vekit.accuracy._priors import Beta
from vekit.numerics.posterior._first_stage import CrudeTables
from vekit.numerics.posterior._mixture import Mixture, Solver
from vekit.numerics.posterior._quadrature import GroupSolver
from vekit.numerics.posterior._traced import TracedSolver
from vekit.regression._variance import VarianceOptions
from vekit.regression.terms._spline import Spline
from vekit.study._arguments import UNUSED_ARGUMENT, beta_shapes, check_choice
from vekit.study._study import CodedStudy

# Prior standard deviations on the link scale: of a covariate's effect for each of its own standard
# deviations, and of a curve's trend across its period. Both are vague, but keep a fit finite, for
# with false positives the likelihood never falls to zero.
COVARIATE_SD = TREND_SD = 5.0
# VEs times cells beyond which profiling them all takes more than some seconds.
_MOST_PROFILE_WORK = 3e6

METHOD_REPLACED = Code(
    "method_replaced",
    meaning="The result comes from another method than the one asked for or expected, which does "
    "not exist or is not practical for these data.",
    rule="A warning, when a regression's Wald interval gives way to the profile interval, because "
    "a risk or a ratio is on a boundary; when a trial's Wald or Fisher interval gives way to "
    "the score interval, because a risk is estimated at 0 or 1; when least squares for "
    "contacts breaks down, or has covariates with `background=False`, and maximum likelihood "
    "is given; and when `compare` or `pool` uses the likelihood of a fit with "
    "`method='wls'`. A note, when the screening method's `'auto'` gives Wald intervals "
    "because covariates enter VE, and the number of VEs times the cells a stratum is over "
    f"{_MOST_PROFILE_WORK:,.0f}.",
    action="Report the method that the message names. Where `method` offers it, ask for it by "
    "name.",
)


@dataclass(frozen=True)
class RiskPrior:
    """The Beta prior `given` by the user, or the design's `default`, and what it is `on`."""

    given: Beta | None
    default: Beta
    on: str = "each true risk"

    @property
    def shapes(self) -> tuple[float, float]:
        return beta_shapes(self.given, self.default)

    def for_large_model(self) -> "RiskPrior":
        """A prior that holds risks away from zero would push an uncertain specificity up."""
        return replace(self, default=Beta(0.5, 0.5))


@dataclass(frozen=True)
class Method:
    """`name` is "wald", "profile" or "bayes", and `automatic` says that vekit chose it.

    With `feedback`, the whole regression updates an uncertain test.
    """

    name: str
    automatic: bool
    prior: RiskPrior
    findings: tuple[Finding, ...] = ()
    feedback: bool = False

    def updating(self, update_test: str, study: CodedStudy) -> "Method":
        """With the estimator's `update_test` argument applied."""
        check_choice("update_test", update_test, ("crude", "model"))
        if update_test == "crude":
            return self
        if study.test.n_parameters:
            return replace(self, feedback=True)
        caution = Caution(
            UNUSED_ARGUMENT,
            "update_test='model' has no effect, since the test has no unknowns to update. Give its "
            "accuracy as priors, or leave update_test out.",
        )
        return replace(self, findings=(*self.findings, caution))

    @property
    def bayesian(self) -> bool:
        return self.name == "bayes"

    def affordable(self, study: CodedStudy) -> "Method":
        """Wald in place of an automatic profile, where covariates make very many VEs."""
        work = len(study.reported) * len(study.cells) / len(study.strata)
        slow = bool(study.roles.modifiers) and work > _MOST_PROFILE_WORK
        if not (slow and self.automatic and self.name == "profile"):
            return self
        note = Note(
            METHOD_REPLACED,
            f"Wald intervals are given, because profiling {len(study.reported):,} VEs would be "
            "slow. method='profile' insists.",
        )
        return replace(self, name="wald", findings=(*self.findings, note))


def choose_method(
    asked: str,
    study: CodedStudy,
    variance: VarianceOptions,
    prior: RiskPrior,
    spline: Spline | None = None,
) -> Method:
    """Resolve "auto", and refuse a method that cannot carry the test, clusters, curve or prior."""
    check_choice("method", asked, ("auto", "wald", "profile", "bayes"))
    uncertain = study.test.n_parameters > 0
    clustered = variance.is_robust
    if uncertain and asked in ("wald", "profile"):
        raise ValueError(
            f"method={asked!r} cannot carry the uncertainty of test={study.test!r}. Use "
            "method='bayes' or 'auto', or give the test's accuracy as numbers."
        )
    if asked == "profile" and (clustered or spline is not None):
        what = "allow for cluster or weights" if clustered else "fit a smooth"
        raise ValueError(f"method='profile' cannot {what}. Use 'wald' or 'auto'.")
    one_table = study.coding.n_levels == 2 and len(study.roles.for_fit()) == 1
    large_model = uncertain and not one_table
    if uncertain or asked == "bayes" or (spline is not None and spline.penalty == "bayes"):
        prior = prior.for_large_model() if large_model else prior
        if asked != "wald":
            return Method("bayes", asked == "auto", prior)
        overruled = Caution(
            UNUSED_ARGUMENT,
            "method='wald' has no effect: penalty='bayes' gives a posterior. Leave method out, or "
            "use penalty='reml' for Wald bands.",
        )
        return Method("bayes", automatic=False, prior=prior, findings=(overruled,))
    name = "wald" if asked == "wald" or clustered or spline is not None else "profile"
    if prior.given is not None:
        raise ValueError(
            f"prior={prior.given!r} has no effect on a {name} interval. Pass method='bayes' to use "
            "it, or leave it out."
        )
    return Method(name, asked == "auto", prior)


def likelihood_fact(method: Method, variance: VarianceOptions) -> Fact:
    """The summary's line on a Wald or profile method."""
    name = {"wald": "Wald", "profile": "profile-likelihood"}[method.name]
    robust = ""
    if variance.is_robust:
        robust = "robust " if variance.cluster is None else "cluster-robust "
    return Fact("Method", f"{method.name}: maximum likelihood, {robust}{name} interval", True)


def posterior_facts(
    posterior: Mixture, solver: Solver, method: Method, study: CodedStudy
) -> list[Finding]:
    """The summary's lines on a posterior: its kind, its prior, and what updates the test."""
    stage = solver.first_stage
    is_table = isinstance(solver, GroupSolver)
    has_all_data = stage.feedback or (is_table and study.coding.n_levels == 2)
    is_cut = stage.n_unknowns > 0 and not has_all_data
    kind = "two-stage (cut) posterior" if is_cut else "posterior"
    text = f"bayes: {kind} median and equal-tailed interval"
    if study.roles.covariates is not None and isinstance(solver, TracedSolver):
        text += ", covariates profiled out"
    facts = [
        Fact("Method", f"{text}, {posterior.precision}", True),
        Fact("Prior", f"{Beta(*method.prior.shapes)!r} on {method.prior.on}", True),
    ]
    if stage.feedback:
        update = "updated by the whole regression"
        if stage.n_strata > 1:
            update += " of each stratum"
    elif is_table:
        update = "updated by each VE's own two groups"
    elif isinstance(stage, CrudeTables):
        update = "updated by each VE's unadjusted table, and not by the regression"
    else:
        update = "not updated, except that they must allow the cases' mean positivity"
    if stage.n_unknowns and not (is_table and len(study.reported) == 1):
        facts.append(Fact("Accuracy", f"the test's priors, {update}"))
    return [*facts, *method.findings]
