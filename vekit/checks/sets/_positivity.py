"""Findings about a positivity that is too coarse or too noisy to share out the false positives."""

from collections.abc import Hashable, Iterator

import numpy as np
import pandas as pd

from vekit._codes import add_up
from vekit._findings import Caution, Finding, Remark
from vekit._messages import first_few
from vekit.checks._positivity import (
    UNEVEN_PERIODS,
    check_noisy_positivity,
    check_unordered_positivity,
    in_time,
    uneven,
)
from vekit.inference.sets._likelihood import SetLikelihood
from vekit.methods.sets._maximum import SetFit
from vekit.model._noise import named_as_time
from vekit.model.sets._layout import Layout
from vekit.model.sets._person_time import PersonTime
from vekit.model.sets._risk_sets import RiskSets
from vekit.study.sets._rows import POSITIVITY, START, STOP

_PERIODS = 8  # in which the incidence is compared
_UNEVEN_STRATA = 1.3  # less than for periods, since strata have VEs of their own to bias
_FOLLOWING = 0.25  # the least slope, on the log scale, of a positivity that follows the incidence
_ALIKE = 0.2  # this correlation of vaccination within sets can move VE by a point or two


def check_cohort_positivity(
    fit: SetFit, design: RiskSets | PersonTime, X: pd.DataFrame
) -> Iterator[Finding]:
    if fit.maximum.has_false_positives:
        yield from _check_periods(fit) if isinstance(design, RiskSets) else _check_pools(fit)
        yield from _check_strata(fit, design)
        yield from _check_noise(fit, X)


def _check_periods(fit: SetFit) -> Iterator[Finding]:
    if not fit.model.design.positivity.is_constant:
        yield from _check_risk_sets(fit)
        return
    cells = fit.model.study.cells
    start, stop = cells.table.array(START), cells.table.array(STOP)
    ends = np.linspace(start.min(), stop.max(), _PERIODS + 1)
    until = [
        (cells.events @ (stop <= t), cells.trials @ (np.clip(t, start, stop) - start)) for t in ends
    ]
    if uneven(np.diff(until, axis=0).T, UNEVEN_PERIODS):
        yield Caution(
            "The incidence varies over time, and with it the share of cases that are false, but "
            "positivity is one number. That can bias VE and spoil its interval. Pass a Series of "
            "each week's positivity, indexed by time."
        )


def _check_risk_sets(fit: SetFit) -> Iterator[Finding]:
    for layout in fit.model.layouts:
        cases, arranged = np.flatnonzero(layout.arrangement.events), layout.arrangement
        given = layout.cells.table.take(cases).array(POSITIVITY)
        if not np.allclose(given, arranged.pools.positivity[arranged.end[cases] - 1], rtol=0.05):
            yield Caution(
                "positivity differs among the cases of one day and stratum, and their overall "
                "value is used. That can bias VE. Give the positivity of everyone tested in that "
                "period and stratum, or name in strata what it differs by."
            )


def _check_noise(fit: SetFit, X: pd.DataFrame) -> Iterator[Finding]:
    """At the priors' medians, since noise moves the posterior to where it seems harmless."""
    model, uncertain = fit.model, fit.model.unknowns.size > 0
    if POSITIVITY not in model.design.keys:
        return
    likelihoods = model.observed.at(model.medians)
    if isinstance(model.design, RiskSets):
        yield from check_noisy_positivity(map(_by_risk_set, likelihoods), uncertain)
        return
    own = model.design.column if isinstance(model.design, PersonTime) else None
    times = [name for name in named_as_time(X) if name != own]
    found = [_by_column(X, times, *each) for each in zip(model.layouts, likelihoods, strict=True)]
    if series := [each for each in found if each is not None]:
        yield from check_noisy_positivity(series, uncertain)
    else:
        yield from check_unordered_positivity(map(_by_risk_set, likelihoods), uncertain)


def _by_risk_set(likelihood: SetLikelihood) -> np.ndarray:
    members, pools = likelihood.members, likelihood.pools
    part = members.case_part
    rows = [pools.positivity[part], members.cases.count, likelihood.true_shares[part]]
    return np.array(rows)[:, np.argsort(pools.parts.codes[part], kind="stable")]


def _by_column(
    X: pd.DataFrame, times: list[Hashable], layout: Layout, likelihood: SetLikelihood
) -> np.ndarray | None:
    events, table = layout.arrangement.events, layout.cells.table
    at = np.flatnonzero(events)
    true = likelihood.true_shares[layout.arrangement.end[at] - 1]
    values = np.array([table.array(POSITIVITY)[at], events[at], true])
    found = (in_time(X, time, table.rows[at], values) for time in times)
    # Along the wrong column, such as dates of birth, the positivity changes with nearly every case.
    likely = [each for each in found if each is not None and _changes(each) <= events.sum() / 2]
    return min(likely, key=_changes, default=None)


def _changes(series: np.ndarray) -> int:
    return int(np.count_nonzero(np.diff(series[0])))


def _check_pools(fit: SetFit) -> Iterator[Finding]:
    """False positives are shared out among the rows with one positivity."""
    compared = total = 0.0
    for layout in fit.model.layouts:
        members = layout.likelihood.members
        level = layout.effects.level[members.effect]
        present = np.unique([members.part, level], axis=1)[0]
        mixed = np.bincount(present, minlength=members.n_parts) > 1
        compared += members.cases.count @ mixed[members.case_part]
        total += members.cases.count.sum()
    if compared < total / 2:
        raise ValueError(
            "positivity differs between the groups that are compared, so their false positives "
            "cannot be shared out. Give the positivity of everyone tested in each period."
        )
    if fit.model.design.positivity.is_constant:
        yield Remark(
            "With one positivity, false positives arise at one rate in all of a stratum's "
            "person-time. If testing varied over time, name a column of each period's positivity."
        )


def _check_strata(fit: SetFit, design: RiskSets | PersonTime) -> Iterator[Finding]:
    cells, names = fit.model.study.cells, [*fit.model.study.roles.by, *design.strata]
    if not names or fit.model.outlying():  # one wrong positivity hides how the rest follow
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
        f"The incidence differs by {first_few(names)}, but the positivity does not. Unless testing "
        "differs as much, that biases VE. Name a column with the positivity of each period in each "
        "of those groups, or adjust for them as covariates."
    )


def check_matched_positivity(fit: SetFit, X: pd.DataFrame) -> Iterator[Finding]:
    """The correction takes one mean risk for all the sets that share a positivity."""
    if not fit.maximum.has_false_positives:
        return
    yield from _check_noise(fit, X)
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
            "Coverage differs widely between sets that share a positivity. The correction takes "
            "false positives to be the same multiple of the unvaccinated's true ones in all of "
            "them, and can be points off if not. Name a column with the positivity of each period "
            "and group that was matched on."
        )
