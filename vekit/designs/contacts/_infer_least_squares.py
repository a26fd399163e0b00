"""Transmission by weighted least squares, with a bootstrap."""

import numpy as np

from vekit import _progress
from vekit._findings import Caution, Finding
from vekit.designs.contacts._infer_likelihood import as_contrasts, by_likelihood
from vekit.designs.contacts._least_squares import REPLICATES, BootstrapResult, PooledCells
from vekit.designs.contacts._transmission import ZERO, Law, chances, log_ratio
from vekit.designs.contacts._uncertainty import Uncertainty
from vekit.numerics._quasi_random import resample
from vekit.numerics._result import Result, student
from vekit.regression.binomial._maximum import Maximum
from vekit.study.tables._groups import factorize, group_rows


def least_squares_estimates(maximum: Maximum, strata: np.ndarray) -> dict[int, np.ndarray]:
    """The coefficients of the strata in which least squares does not break down."""
    likelihood, estimates = maximum.likelihood, {}
    for stratum in strata:
        at, cells = _pooled(maximum, stratum)
        floor, span = likelihood.floor[None, at], likelihood.span[None, at]
        if cells.suits(floor, span) and chances(maximum.fit.coef[stratum]).min() > ZERO:
            coef = cells.fit(cells.counts[None], floor, span)[0]
            if (coef[:2] < -ZERO).all():
                estimates[stratum] = coef
    return estimates


def _few_clusters(maximum: Maximum, law: Law) -> np.ndarray:
    """How far to stretch each stratum's log replicates; NaN where resampling would show nothing.

    A bootstrap of few clusters has about the right spread, but lacks Student's tails.
    """
    stretch, targets = np.ones(maximum.likelihood.n_strata), as_contrasts(maximum, law)
    if (small := maximum.variation.student(targets)) is not None:
        freedom = small.freedom[:, 1]
        stretch = student(freedom, 0.05) / student(np.inf, 0.05)
        stretch[small.doubtful.stratum] = np.nan
    return stretch


def by_least_squares(
    maximum: Maximum, law: Law, strata: np.ndarray, unknown: Uncertainty, rng: np.random.Generator
) -> tuple[Result, np.ndarray, list[Finding]]:
    """The result and coefficients. Strata where least squares breaks down get the likelihood's."""
    _progress.begin("bootstrap")
    model, coef = maximum.model, maximum.fit.coef.copy()
    node, seen = resample(unknown.weight, REPLICATES, rng), unknown.nodes.observation
    replicates = {}
    prevalence = unknown.prevalence((rng.permutation(REPLICATES) + 0.5) / REPLICATES)
    stretch = _few_clusters(maximum, law)
    for stratum, estimate in least_squares_estimates(maximum, strata).items():
        if np.isnan(stretch[stratum]):
            continue
        at, cells = _pooled(maximum, stratum)
        pattern = model.observed.pattern[at]
        redrawn = cells.fit(
            cells.resample(rng), seen.floor[node][:, pattern], seen.span[node][:, pattern]
        )
        sick, vaccinated = chances(redrawn)
        # A replicate's probability below zero stands for the nearest that is possible.
        ratios = np.divide(
            np.maximum(vaccinated, 0), sick, np.full(REPLICATES, np.inf), where=sick > 0
        )
        centre = np.exp(log_ratio(chances(estimate)))
        ratios = centre * (ratios / centre) ** stretch[stratum]
        coef[stratum], replicates[stratum] = estimate, ratios / prevalence
    ratios = np.exp(log_ratio(chances(coef))) / unknown.prevalence(0.5)
    others = np.setdiff1d(strata, list(replicates)).astype(int)
    if not len(others):
        return BootstrapResult(ratios, replicates, None), coef, []
    fallback, remarks = by_likelihood(maximum, law, others, unknown)
    caution = Caution(
        f"Least squares breaks down{model.study.strata.where(others)}: it estimates a transmission "
        "probability at zero or below, must leave out many people in cells where everyone was "
        "infected, or has no clusters that differ. Maximum likelihood is given instead."
    )
    return BootstrapResult(ratios, replicates, fallback), coef, [caution, *remarks]


def _pooled(maximum: Maximum, stratum: int) -> tuple[np.ndarray, PooledCells]:
    """One stratum's occupied cells, and those pooled over clusters and accuracies."""
    cells, likelihood, clusters = maximum.model.study.cells, maximum.likelihood, None
    at = np.flatnonzero((cells.stratum == stratum) & (cells.trials > 0))
    design = likelihood.design.take(at).dense()
    codes, first = group_rows(list(design.T), len(at))
    if (name := maximum.variation.variance.cluster) is not None:
        clusters = factorize(cells.table.columns[name].codes[at])[0]
    outcomes = np.array([cells.events[at], cells.others[at]])
    penalty = likelihood.penalty.border[stratum]
    return at, PooledCells(design[first], penalty, codes, outcomes, clusters)
