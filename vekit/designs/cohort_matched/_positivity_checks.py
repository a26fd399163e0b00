"""Findings about a positivity that is too coarse to share out the false positives, or too high."""

from collections.abc import Hashable, Iterator, Sequence

import numpy as np

from vekit._findings import Caution, Code, Finding, Note
from vekit._grouping import add_up
from vekit._messages import count, first_few
from vekit.designs.cohort_matched._checks import MANY_ALL_FALSE
from vekit.designs.cohort_matched._design import START, STOP
from vekit.designs.cohort_matched._fit import SetFit
from vekit.designs.cohort_matched._negative_controls import NegativeControls
from vekit.designs.cohort_matched._person_time import PersonTime
from vekit.designs.cohort_matched._risk_sets import RiskSets
from vekit.designs.cohort_matched._variance import fits
from vekit.positivity._checks import COARSE_POSITIVITY, UNEVEN_PERIODS, rate_variation, uneven
from vekit.positivity._periods import POSITIVITY
from vekit.regression._dispersion import PearsonStatistic

_LEAST_EXPECTED = 1  # periods that expect no more cases than this make large residuals by chance

SHARED_BASELINE = Code(
    "shared_baseline",
    meaning="One baseline rate spans periods with different positivities, so VE also rests on "
    "the model of time and on the positivity being exact. If either is wrong, VE can move by "
    "more than its interval allows.",
    rule="With `person_time`, false positives and no `n_tests`, a group of `strata` has "
    "several periods. It is a warning if the totals of the periods that expect more than "
    f"{_LEAST_EXPECTED} case are clearly overdispersed about the fit, by the thresholds of "
    "`overdispersion` and after dividing by the fit's dispersion. Otherwise it is a note.",
    action="Pass `n_tests`, or name in `strata` all that the positivity differs by.",
)
HIGH_POSITIVITY = Code(
    "high_positivity",
    meaning="In some periods the positivity is no lower than the test's sensitivity, so all their "
    "test-negative controls would be infected. Those sets say nothing of VE, and the sensitivity "
    "may be understated.",
    rule="With test-negative controls, a known test and no `n_tests`, some cases have a "
    "positivity at or above the sensitivity. It is a warning if they are over "
    f"{MANY_ALL_FALSE:.0%} of the cases, and otherwise a note. If all do, it is an error instead.",
    action="Check the sensitivity, and the positivity of those periods. If that is high by "
    "chance, pass `n_tests`.",
)
UNEVEN_STRATA = 1.3  # less than for periods, since strata have VEs of their own to bias
N_STRETCHES = 8  # of a cohort's follow-up, in which the incidence is compared
FOLLOWING_SLOPE = 0.25  # a positivity follows the incidence if its log-log slope is above this
SAME_POSITIVITY = 0.05  # the relative difference that is allowed within a risk set
SMALL_STRATA = 5  # with fewer cases each, strata are taken to have few people too
STRATA_PER_VALUE = 2  # with more strata for each distinct positivity, it is not their own
SET_CORRELATION = 0.2  # this correlation of vaccination within sets can move VE by a point or two

_COARSE_IN_SETS = COARSE_POSITIVITY.with_rule(
    f"(1) In Cox's model with one positivity, the incidence differs {UNEVEN_PERIODS:g}-fold "
    f"over {N_STRETCHES} stretches of the follow-up. (2) In Cox's model, a case's positivity "
    f"is over {SAME_POSITIVITY:.0%} away from that of its risk set, in relative terms. (3) In "
    f"a cohort, the incidence differs {UNEVEN_STRATA}-fold between the groups of `by` and "
    f"`strata`, and the slope of log positivity on log incidence is {FOLLOWING_SLOPE} or "
    f"less. (4) The `strata` with cases have fewer than {SMALL_STRATA} on average, share no "
    f"period, and number over {STRATA_PER_VALUE} for each distinct positivity. Strata that "
    "small are left out of (3). (5) Among matched sets that share a positivity, vaccination "
    f"has a correlation within sets above {SET_CORRELATION} + 2 / sqrt(sets). All those are "
    "warnings. With `person_time`, one positivity always gives a note."
)


def check_cohort_positivity(fit: SetFit, design: RiskSets | PersonTime) -> Iterator[Finding]:
    if not fit.maximum.has_false_positives:
        return
    if isinstance(design, PersonTime):
        yield from _check_pools(fit, design)
    elif design.positivity.is_constant:
        yield from _check_steady_incidence(fit)
    else:
        yield from _check_risk_sets(fit)
    yield from _check_spanning(fit)
    cells = fit.model.study.cells
    cases = np.bincount(cells.table.distinct(design.strata)[1], design.amounts(cells)[0])
    n_strata = int(np.count_nonzero(cases))
    if cases.sum() < SMALL_STRATA * n_strata:
        # Small strata cannot show an incidence of their own, so only those of `by` are compared.
        yield from _check_strata(fit, design, ())
        yield from _check_small_strata(fit, design.strata, n_strata)
    else:
        yield from _check_strata(fit, design, design.strata)


def _check_steady_incidence(fit: SetFit) -> Iterator[Finding]:
    """A single positivity suits only an incidence that is steady over the follow-up."""
    cells = fit.model.study.cells
    start, stop = cells.table.array(START), cells.table.array(STOP)
    # The stretches end at events, since times may be too few to cut into equal lengths.
    times = np.unique(np.append(start.min(), stop[cells.events > 0]))
    even = np.linspace(times[0], times[-1], N_STRETCHES + 1)
    ends = times[np.searchsorted(times, even, side="right") - 1]
    cumulative = [
        (cells.events @ (stop <= t), cells.trials @ (np.clip(t, start, stop) - start)) for t in ends
    ]
    totals = np.diff(cumulative, axis=0).T
    if uneven(totals, UNEVEN_PERIODS):
        yield Caution(
            _COARSE_IN_SETS,
            "The incidence varies over time (coefficient of variation "
            f"{rate_variation(totals):.0%}), and with it the share of cases that are false, but "
            "positivity is one number. That can bias VE and spoil its interval. Pass a Series of "
            "each week's positivity, indexed by time.",
        )


def _check_risk_sets(fit: SetFit) -> Iterator[Finding]:
    """A risk set has a single positivity, so its cases should agree on the value."""
    differing = 0.0
    for layout in fit.model.layouts:
        arranged = layout.arrangement
        cases = np.flatnonzero(arranged.events)
        given = layout.cells.table.take(cases).array(POSITIVITY)
        used = arranged.pools.positivity[arranged.end[cases] - 1]
        differing += arranged.events[cases] @ ~np.isclose(given, used, rtol=SAME_POSITIVITY)
    if differing:
        yield Caution(
            _COARSE_IN_SETS,
            "positivity differs among the cases of one day and stratum, and their overall value is "
            f"used, which is over {SAME_POSITIVITY:.0%} off for {count(differing)} of the cases. "
            "That can bias VE. Give the positivity of everyone tested in that period and stratum, "
            "or name in strata what it differs by.",
        )


def _check_pools(fit: SetFit, design: RiskSets | PersonTime) -> Iterator[Finding]:
    """False positives are shared out within each period, so the groups must meet there."""
    # The person-time of the reference and of the exposed: that in pools with both, and in all.
    met, total = np.zeros(2), np.zeros(2)
    for layout in fit.model.layouts:
        arranged, pools = layout.arrangement, layout.arrangement.pools
        exposed = layout.cells.level > 0
        pool = pools.parts.codes[arranged.first]
        time = add_up(pool, [arranged.amount * ~exposed, arranged.amount * exposed])
        # Where the strata are the periods, one that lacks a group only says nothing of VE.
        n_strata = len(layout.cells.table.distinct(design.strata)[0])
        comparable = time.all(axis=0) | (len(pools.weight) == n_strata)
        met += time @ comparable
        total += time.sum(axis=1)
    # Before a rollout only the reference has time, and after it perhaps only the exposed.
    if (met < total / 2).all():
        raise ValueError(
            "positivity differs between the groups that are compared, so their false positives "
            "cannot be shared out. Give the positivity of everyone tested in each period."
        )
    if fit.model.design.positivity.is_constant:
        yield Note(
            _COARSE_IN_SETS,
            "With one positivity, false positives arise at one rate in all of a stratum's "
            "person-time. If testing varied over time, name a column of each period's positivity.",
        )


def _check_spanning(fit: SetFit) -> Iterator[Finding]:
    """Where one baseline spans several periods, their counts show whether that can be trusted."""
    pools = [layout.arrangement.pools for layout in fit.model.layouts]
    if not any(stratum.spanning.any() for stratum in pools):
        return
    squares, df = 0.0, 0.0
    for stratum_pools, evaluation, dispersion in zip(
        pools, fits(fit.maximum), fit.variation.dispersion, strict=True
    ):
        observed = stratum_pools.parts(evaluation.likelihood.members.part_cases)
        expected = stratum_pools.parts(evaluation.denominator.d_part * evaluation.part)
        ample = expected > _LEAST_EXPECTED
        squares += ((observed - expected)[ample] ** 2 / expected[ample]).sum() / dispersion
        # Only a stratum's total is surely fitted. Terms for time take more, which can only make
        # this test conservative.
        df += max(ample.sum() - 1, 0)
    misfit = PearsonStatistic(np.array([squares]), np.array([df]))
    fix = "pass n_tests, or name in strata all that the positivity differs by"
    if misfit.clearly_over().any():
        yield Caution(
            SHARED_BASELINE,
            "One baseline spans several periods, and does not fit their counts (Pearson dispersion "
            f"{misfit.pooled()[0]:.1f}). The positivity is noisy, or the model lacks a term for "
            f"time. Either can move VE by more than its interval allows: {fix}.",
        )
    else:
        yield Note(
            SHARED_BASELINE,
            "One baseline spans several periods, so VE also rests on the model of time, and on the "
            f"positivity being exact. To depend on neither, {fix}.",
        )


def _check_strata(
    fit: SetFit, design: RiskSets | PersonTime, strata: Sequence[Hashable]
) -> Iterator[Finding]:
    """Where groups differ in incidence, their positivities should differ in step."""
    cells = fit.model.study.cells
    names = [*fit.model.study.roles.by, *strata]
    if not names:
        return
    events, time = design.amounts(cells)
    group = cells.table.distinct(names)[1]
    totals = add_up(group, [events, time])
    if not uneven(totals, UNEVEN_STRATA):
        return
    if not design.positivity.is_constant:
        has_cases = totals[0] > 0
        positivity = design.positivities(cells, events, group, len(has_cases))[has_cases].clip(
            1e-12
        )
        log_rate = np.log(totals[0, has_cases] / totals[1, has_cases])
        weight = np.sqrt(totals[0, has_cases])
        if (
            np.ptp(log_rate)
            and np.polyfit(log_rate, np.log(positivity), 1, w=weight)[0] > FOLLOWING_SLOPE
        ):
            return
    yield Caution(
        _COARSE_IN_SETS,
        f"The incidence differs by {first_few(names)}, but the positivity does not. The rates' "
        f"coefficient of variation is {rate_variation(totals):.0%}. Unless testing differs as "
        "much, that biases VE. Name a column with the positivity of each period in each of those "
        "groups, or adjust for them as covariates.",
    )


def _check_small_strata(
    fit: SetFit, strata: Sequence[Hashable], n_strata: int
) -> Iterator[Finding]:
    """A stratum with a positivity of its own has its own mean risk, which needs many people."""
    pools = [layout.arrangement.pools for layout in fit.model.layouts]
    pooled = any(stratum.parts.size < len(stratum.weight) for stratum in pools)
    n_values = fit.model.study.cells.table.columns[POSITIVITY].compact().size
    if not pooled and n_strata > STRATA_PER_VALUE * n_values:
        yield Caution(
            _COARSE_IN_SETS,
            f"The strata of {first_few(strata)} are small ({n_strata:,} have cases, with fewer "
            f"than {SMALL_STRATA} on average), and the positivity is not common to them, so false "
            "positives are shared out within each. That biases VE. Give one positivity for each "
            "time, with a column of dates or weeks, or name in by what it differs by.",
        )


def check_high_positivity(fit: SetFit) -> Iterator[Finding]:
    """With test-negative controls and a known test, report the sets that can have no uninfected."""
    if fit.model.unknowns.size:
        return
    too_high = cases = 0.0
    for batch in fit.maximum.batches:
        if isinstance(sets := batch.likelihoods[0], NegativeControls):
            too_high += sets.members.part_cases @ sets.all_infected
            cases += sets.events
    cause = "positivity is no lower than the test's sensitivity"
    if too_high == cases:
        raise ValueError(f"Every control would be infected: {cause}. Check the sensitivity.")
    if too_high and not fit.model.design.positivity.sampled:
        level = Caution if too_high > MANY_ALL_FALSE * cases else Note
        yield level(
            HIGH_POSITIVITY,
            f"For {count(too_high)} of the {count(cases)} cases, {cause}. Their controls are taken "
            "as infected, and their sets say nothing about VE. Check the sensitivity.",
        )


def check_matched_positivity(fit: SetFit) -> Iterator[Finding]:
    """The correction takes one mean risk for all the sets that share a positivity.

    That fails if exposure is correlated within sets. The intraclass correlation is of its residuals
    from the pool's mean, which is taken apart for cases and for controls.
    """
    if not fit.maximum.has_false_positives:
        return
    cross_products = total_squares = 0.0
    for layout in fit.model.layouts:
        cells = layout.cells
        sets, pools = layout.arrangement.sets, layout.arrangement.pools.parts
        exposed = cells.level > 0
        sums = squares = 0.0
        for people in (cells.events, cells.non_events):
            residual = exposed - (pools(people * exposed) / pools(people).clip(1e-300))[pools.codes]
            sums = sums + sets(people * residual)
            squares = squares + sets(people * residual**2)
        size = sets(cells.trials)
        cross_products += np.sum((sums**2 - squares) / (size - 1))
        total_squares += np.sum(squares)
    n_sets = sum(layout.arrangement.sets.size for layout in fit.model.layouts)
    if cross_products > total_squares * (SET_CORRELATION + 2 / np.sqrt(n_sets)):
        yield Caution(
            _COARSE_IN_SETS,
            "Coverage differs widely between sets that share a positivity (correlation within sets "
            f"{cross_products / total_squares:.2f}). The correction takes "
            "false positives to be the same multiple of the unvaccinated's true ones in all of "
            "them, and can be points off if not. Name a column with the positivity of each period "
            "and group that was matched on.",
        )
