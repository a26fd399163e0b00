"""Findings about a positivity that is too coarse to share out the false positives."""

from collections.abc import Hashable, Iterator, Sequence

import numpy as np

from vekit._findings import Caution, Code, Finding, Note
from vekit._grouping import add_up
from vekit._messages import first_few
from vekit.designs.cohort_matched._design import START, STOP
from vekit.designs.cohort_matched._fit import SetFit
from vekit.designs.cohort_matched._person_time import PersonTime
from vekit.designs.cohort_matched._risk_sets import RiskSets
from vekit.designs.cohort_matched._variance import fits
from vekit.positivity._checks import COARSE_POSITIVITY, UNEVEN_PERIODS, uneven
from vekit.positivity._periods import POSITIVITY
from vekit.regression._dispersion import PearsonStatistic

_PERIODS = 8  # in which the incidence is compared
_UNEVEN_STRATA = 1.3  # less than for periods, since strata have VEs of their own to bias
_FOLLOWING = 0.25  # the least slope, on the log scale, of a positivity that follows the incidence
_SMALL_STRATA = 5  # with fewer cases each, strata are taken to have few people too
_ALIKE = 0.2  # this correlation of vaccination within sets can move VE by a point or two

SHARED_BASELINE = Code(
    "shared_baseline",
    meaning="",
    rule="",
    action="",
)


def check_cohort_positivity(fit: SetFit, design: RiskSets | PersonTime) -> Iterator[Finding]:
    if fit.maximum.has_false_positives:
        is_cox = isinstance(design, RiskSets)
        yield from _check_periods(fit) if is_cox else _check_pools(fit, design)
        yield from _check_spanning(fit)
        cells = fit.model.study.cells
        cases = np.bincount(cells.table.distinct(design.strata)[1], design.amounts(cells)[0])
        # Small strata cannot show an incidence of their own.
        small = cases.sum() < _SMALL_STRATA * (n_strata := int(np.count_nonzero(cases)))
        yield from _check_strata(fit, design, () if small else design.strata)
        yield from _check_small_strata(fit, design.strata, n_strata) if small else ()


def _check_periods(fit: SetFit) -> Iterator[Finding]:
    if not fit.model.design.positivity.is_constant:
        yield from _check_risk_sets(fit)
        return
    cells = fit.model.study.cells
    start, stop = cells.table.array(START), cells.table.array(STOP)
    # The periods end at events, since times may be too few to cut into equal lengths.
    times = np.unique(np.append(start.min(), stop[cells.events > 0]))
    even = np.linspace(times[0], times[-1], _PERIODS + 1)
    ends = times[np.searchsorted(times, even, side="right") - 1]
    until = [
        (cells.events @ (stop <= t), cells.trials @ (np.clip(t, start, stop) - start)) for t in ends
    ]
    if uneven(np.diff(until, axis=0).T, UNEVEN_PERIODS):
        yield Caution(
            COARSE_POSITIVITY,
            "The incidence varies over time, and with it the share of cases that are false, but "
            "positivity is one number. That can bias VE and spoil its interval. Pass a Series of "
            "each week's positivity, indexed by time.",
        )


def _check_risk_sets(fit: SetFit) -> Iterator[Finding]:
    for layout in fit.model.layouts:
        cases, arranged = np.flatnonzero(layout.arrangement.events), layout.arrangement
        given = layout.cells.table.take(cases).array(POSITIVITY)
        if not np.allclose(given, arranged.pools.positivity[arranged.end[cases] - 1], rtol=0.05):
            yield Caution(
                COARSE_POSITIVITY,
                "positivity differs among the cases of one day and stratum, and their overall "
                "value is used. That can bias VE. Give the positivity of everyone tested in that "
                "period and stratum, or name in strata what it differs by.",
            )


def _check_pools(fit: SetFit, design: RiskSets | PersonTime) -> Iterator[Finding]:
    """False positives are shared out within each period, so the groups must meet there."""
    met, total = np.zeros((2, 2))
    for layout in fit.model.layouts:
        arranged, exposed = layout.arrangement, layout.cells.level > 0
        pools, pool = arranged.pools, arranged.pools.parts.codes[arranged.first]
        time = add_up(pool, [arranged.amount * ~exposed, arranged.amount * exposed])
        # Where the strata are the periods, one that lacks a group only says nothing of VE.
        n_strata = len(layout.cells.table.distinct(design.strata)[0])
        settled = time.all(axis=0) | (len(pools.weight) == n_strata)
        met, total = met + time @ settled, total + time.sum(axis=1)
    # Before a rollout only the reference has time, and after it perhaps only the exposed.
    if (met < total / 2).all():
        raise ValueError(
            "positivity differs between the groups that are compared, so their false positives "
            "cannot be shared out. Give the positivity of everyone tested in each period."
        )
    if fit.model.design.positivity.is_constant:
        yield Note(
            COARSE_POSITIVITY,
            "With one positivity, false positives arise at one rate in all of a stratum's "
            "person-time. If testing varied over time, name a column of each period's positivity.",
        )


def _check_spanning(fit: SetFit) -> Iterator[Finding]:
    """Where one baseline spans several periods, their counts show whether that can be trusted."""
    pools = [layout.arrangement.pools for layout in fit.model.layouts]
    if not any(each.spanning.any() for each in pools):
        return
    squares, df = 0.0, 0.0
    for own, each, dispersion in zip(
        pools, fits(fit.maximum), fit.variation.dispersion, strict=True
    ):
        seen = own.parts(each.likelihood.members.part_cases)
        expected = own.parts(each.denominator.on_parts * each.part)
        ample = expected > 1
        squares += ((seen - expected)[ample] ** 2 / expected[ample]).sum() / dispersion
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
    cells, names = fit.model.study.cells, [*fit.model.study.roles.by, *strata]
    if not names:
        return
    (events, time), group = design.amounts(cells), cells.table.distinct(names)[1]
    totals = add_up(group, [events, time])
    if not uneven(totals, _UNEVEN_STRATA):
        return
    if not design.positivity.is_constant:
        seen = totals[0] > 0
        positivity = design.positivities(cells, events, group, len(seen))[seen].clip(1e-12)
        rate, weight = np.log(totals[0, seen] / totals[1, seen]), np.sqrt(totals[0, seen])
        if np.ptp(rate) and np.polyfit(rate, np.log(positivity), 1, w=weight)[0] > _FOLLOWING:
            return
    yield Caution(
        COARSE_POSITIVITY,
        f"The incidence differs by {first_few(names)}, but the positivity does not. Unless testing "
        "differs as much, that biases VE. Name a column with the positivity of each period in each "
        "of those groups, or adjust for them as covariates.",
    )


def _check_small_strata(
    fit: SetFit, strata: Sequence[Hashable], n_strata: int
) -> Iterator[Finding]:
    """A stratum with a positivity of its own has its own mean risk, which needs many people."""
    pools = [layout.arrangement.pools for layout in fit.model.layouts]
    pooled = any(each.parts.size < len(each.weight) for each in pools)
    n_values = fit.model.study.cells.table.columns[POSITIVITY].compact().size
    if not pooled and n_strata > 2 * n_values:
        yield Caution(
            COARSE_POSITIVITY,
            f"The strata of {first_few(strata)} are small, and the positivity is not common "
            "to them, so false positives are shared out within each. That biases VE. Give one "
            "positivity for each time, with a column of dates or weeks, or name in by what it "
            "differs by.",
        )


def check_matched_positivity(fit: SetFit) -> Iterator[Finding]:
    """The correction takes one mean risk for all the sets that share a positivity."""
    if not fit.maximum.has_false_positives:
        return
    alike = pairs = 0.0
    for layout in fit.model.layouts:
        cells, sets, pools = layout.cells, layout.arrangement.sets, layout.arrangement.pools.parts
        exposed, sums, squares = cells.level > 0, 0.0, 0.0
        for people in (cells.events, cells.others):
            residual = exposed - (pools(people * exposed) / pools(people).clip(1e-300))[pools.codes]
            sums, squares = sums + sets(people * residual), squares + sets(people * residual**2)
        size = sets(cells.trials)
        alike += np.sum((sums**2 - squares) / (size - 1))
        pairs += np.sum(squares)
    n_sets = sum(layout.arrangement.sets.size for layout in fit.model.layouts)
    if alike > pairs * (_ALIKE + 2 / np.sqrt(n_sets)):
        yield Caution(
            COARSE_POSITIVITY,
            "Coverage differs widely between sets that share a positivity. The correction takes "
            "false positives to be the same multiple of the unvaccinated's true ones in all of "
            "them, and can be points off if not. Name a column with the positivity of each period "
            "and group that was matched on.",
        )
