"""The dispersion of binomial or Poisson counts: its estimate, and the findings about it.

A quasi-likelihood takes the variance of a count y_i to be phi V_i, where V_i is its binomial or
Poisson variance at the fitted mean m_i (Wedderburn 1974, Biometrika 61, 439-447). Pearson's
estimate is

    phi = X2 / df,    X2 = sum_i (y_i - m_i)^2 / V_i,

where df is the number of observations less the effective number of coefficients. Both are summed
over the strata, unless each stratum has its own dispersion. If phi is 1 and the counts are not
sparse, X2 is about chi-squared on df degrees of freedom.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from vekit._findings import Caution, Code, Fact, Finding, Note
from vekit._messages import first_few, value_range
from vekit.study._levels import Strata

_OUTLYING = 15  # times the other cells' average square, which is nearly four standard deviations
# A dispersion on fewer degrees of freedom gets a note, and on fewer still a warning.
FEW_DF, _VERY_FEW_DF = 15, 4
# Overdispersion is reported when it is both this large and this unlikely by chance.
_CLEAR_DISPERSION, _CLEAR_P = 1.5, 0.001
_DILUTED = 1.25  # a dispersion that is too low by this factor leaves 92% coverage
# With more than this share of sparse cells, Pearson's estimate is usually too low.
SPARSE_SHARE = 0.2
FEW_EXPECTED = 5  # Cochran's rule: a count is sparse if its binomial variance is below this
_DECISIVE_SHARE = 0.5  # of Pearson's statistic, above which one cell decides the dispersion
_LEAST_DF_TO_COMPARE = 2  # one degree of freedom for that cell, and one for the others

DISPERSION_RAISED = Code(
    "dispersion_raised",
    meaning="The estimated dispersion was below 1, as is common by chance with sparse counts. "
    "vekit uses 1, so that the intervals are not too narrow.",
    rule="A note, when an estimated dispersion is below 1 and the counts are sparse. Binomial "
    f"counts are sparse if over {SPARSE_SHARE:.0%} of the observations have a variance below "
    f"{FEW_EXPECTED}; a binomial fit with a curve is exempt, as it uses Fletcher's estimate. A "
    "cohort's counts are sparse if the rows that expect under one event hold over "
    f"{SPARSE_SHARE:.0%} of the degrees of freedom. With a sampled positivity, the dispersion is "
    "kept at 1 or more without this note.",
    action="Nothing, as a rule. If the dispersion is known, pass it as a number.",
)
UNCERTAIN_DISPERSION = Code(
    "uncertain_dispersion",
    meaning="The data say little or nothing about the dispersion. The intervals treat it as known, "
    "so they may cover less than they claim.",
    rule=f"With an estimated dispersion: a note if it has fewer than {FEW_DF} degrees of freedom, "
    f"and a warning if fewer than {_VERY_FEW_DF}. With a sampled positivity the limits are "
    "Student's, and neither is given. Also a warning if the model fits every cell exactly, in the "
    "whole study or, with `dispersion='by'`, in a stratum.",
    action="Give finer cells, let the strata share a dispersion with `dispersion='estimate'`, or "
    "pass a known dispersion as a number.",
)
OVERDISPERSION = Code(
    "overdispersion",
    meaning="The counts vary more than the intervals allow for, so the intervals may be too "
    "narrow.",
    rule="A warning. Pearson's statistic is taken over the observations whose binomial or Poisson "
    "variance is at least 1. With `dispersion=1` and no clusters, it is over "
    f"{_CLEAR_DISPERSION:g} times its degrees of freedom, with p below {_CLEAR_P:g}. In a cohort "
    "with an estimated dispersion, the same holds, and those observations' dispersion is over "
    f"{_DILUTED:g} times the one used.",
    action="Add the covariates that explain the variation, use `by` if VE itself differs, or pass "
    "`dispersion='estimate'`. If nearly empty rows lower the estimate, merge them or leave them "
    "out.",
)
INFLUENTIAL_CELL = Code(
    "influential_cell",
    meaning="One observation makes most of the estimated dispersion, and so widens every interval "
    "that shares it.",
    rule=f"A warning, when a dispersion is estimated on {_LEAST_DF_TO_COMPARE} or more degrees of "
    f"freedom, and one squared Pearson residual is over {_DECISIVE_SHARE:.0%} of their sum, over "
    f"{_OUTLYING}, and over {_OUTLYING} times the dispersion of the other observations.",
    action="Check the counts and the population of the row that is named. Leave it out if it is "
    "wrong or tiny.",
)


@dataclass(frozen=True)
class PearsonStatistic:
    """Each stratum's `total` of squared residuals, and their `residual_df`.

    These, and the arrays that the methods return, have the shape (strata,). Strata share one
    dispersion, unless it is `by_stratum`.
    """

    total: np.ndarray
    residual_df: np.ndarray
    by_stratum: bool = False

    def shared(self) -> tuple[np.ndarray, np.ndarray]:
        """The statistic and the degrees of freedom behind each stratum's dispersion."""
        if self.by_stratum:
            return self.total, self.residual_df
        ones = np.ones(len(self.total))
        return self.total.sum() * ones, self.residual_df.sum() * ones

    @property
    def df(self) -> np.ndarray:
        """Those of each stratum's dispersion; infinite where none can be estimated."""
        residual_df = self.shared()[1]
        return np.where(residual_df >= 1, residual_df, np.inf)

    def pooled(self) -> np.ndarray:
        """Each stratum's dispersion. Where it has no estimate, that of all strata, or else 1."""
        total, residual_df = self.total.sum(), self.residual_df.sum()
        overall = total / residual_df if has_residual_df(total, residual_df) else 1.0
        shared = np.full(len(self.total), overall)
        separate = has_residual_df(self.total, self.residual_df) & self.by_stratum
        return np.divide(self.total, self.residual_df, out=shared, where=separate)

    def clearly_over(self) -> np.ndarray:
        """Mark the strata whose overdispersion is both large and significant."""
        total, residual_df = self.shared()
        unlikely = special.chdtrc(residual_df.clip(1), total) < _CLEAR_P
        return (residual_df >= 1) & (total > _CLEAR_DISPERSION * residual_df) & unlikely


def estimate_dispersion(
    squares: PearsonStatistic, sparse: Any, strata: Strata, sampled: bool
) -> tuple[np.ndarray, list[Finding]]:
    """Each stratum's dispersion, (strata,), and the findings about it.

    It is at least 1 where the counts are `sparse`, which is one flag or one for each stratum, and
    everywhere if a positivity is `sampled`.
    """
    dispersion, findings = squares.pooled(), list[Finding]()
    if sampled:
        dispersion = np.maximum(dispersion, 1)
        df = squares.residual_df.sum()
        if has_residual_df(squares.total.sum(), df):
            where = " in all" if squares.by_stratum else ""
            text = f"{value_range(dispersion)}, estimated on {df:,.0f} degrees of freedom{where}"
            return dispersion, [Fact("Dispersion", f"{text} and at least 1, with Student's limits")]
    if (raised := sparse & (dispersion < 1)).any():
        findings.append(
            Note(
                DISPERSION_RAISED,
                f"The estimated dispersion, {value_range(dispersion[raised])}, is raised to 1: "
                "cells this sparse give low estimates by chance, and intervals that are too "
                "narrow.",
            )
        )
        dispersion = np.where(raised, 1, dispersion)
    return dispersion, [*findings, *_describe(dispersion, squares, strata)]


def _describe(
    dispersion: np.ndarray, squares: PearsonStatistic, strata: Strata
) -> Iterator[Finding]:
    """The summary's line on the dispersion, and any doubt about its degrees of freedom."""
    values, df = value_range(dispersion), squares.residual_df.sum()
    if not has_residual_df(squares.total.sum(), df):
        yield Caution(
            UNCERTAIN_DISPERSION,
            "The dispersion cannot be estimated, because the model fits every cell exactly. It "
            "is taken as 1; pass dispersion=1 to say so, or give finer cells.",
        )
    elif squares.by_stratum:
        yield Fact("Dispersion", f"{values}, estimated for each stratum")
        if (borrowed := ~has_residual_df(squares.total, squares.residual_df)).any():
            yield Caution(
                UNCERTAIN_DISPERSION,
                f"The dispersion cannot be estimated{strata.where(borrowed)}, where the model "
                "fits every cell exactly. The estimate from all strata is used there.",
            )
        yield from _check_df(np.where(borrowed, df, squares.residual_df), strata.where)
    else:
        yield Fact("Dispersion", f"{values}, estimated on {df:,.0f} degrees of freedom")
        yield from _check_df(np.array([df]), lambda _: "")


def _check_df(df: np.ndarray, where: Callable[[np.ndarray], str]) -> Iterator[Finding]:
    """Judge the dispersion that has the fewest `df`. `where` names the strata that are marked."""
    if (least := df.min()) >= FEW_DF:
        return
    hardly_any = least < _VERY_FEW_DF
    place = where(df < (_VERY_FEW_DF if hardly_any else FEW_DF))
    advice = "Give finer cells, or fix the dispersion if it is known."
    if place:
        advice = f"There are few{place}; dispersion='estimate' pools them. {advice}"
    level = Caution if hardly_any else Note
    yield level(
        UNCERTAIN_DISPERSION,
        f"A dispersion estimated on {least:.0f} degrees of freedom is itself uncertain, so a 95% "
        f"interval covers about {2 * special.stdtr(least, 1.96) - 1:.0%}. {advice}",
    )


def check_overdispersion(ample: PearsonStatistic, family: str) -> Iterator[Finding]:
    """For a dispersion fixed at 1. `ample` covers only the observations that are not sparse."""
    if ample.clearly_over().any():
        yield Caution(
            OVERDISPERSION,
            f"The counts vary more than {family} ones (Pearson dispersion "
            f"{ample.pooled().max():.1f}), so the intervals may be too narrow. Add the covariates "
            "that explain it, use by if VE itself differs, or where offered pass "
            "dispersion='estimate'.",
        )


def check_diluted(dispersion: np.ndarray, ample: PearsonStatistic) -> Iterator[Finding]:
    """Rows that expect no events have no residual, and still add a degree of freedom."""
    excess = ample.pooled() / dispersion * ample.clearly_over()
    worst = excess.argmax()
    if excess[worst] > _DILUTED:
        yield Caution(
            OVERDISPERSION,
            f"The dispersion is {ample.pooled()[worst]:.1f} in the rows that expect events, and "
            f"those that expect hardly any lower it to {dispersion[worst]:.1f}. The intervals may "
            "be too narrow. Leave out strata with no events, merge small rows, or fix the "
            "dispersion.",
        )


def check_influential_cells(
    squares: PearsonStatistic,
    cell_squares: np.ndarray,
    stratum: np.ndarray,
    rows: pd.Index,
    strata: Strata,
) -> Iterator[Finding]:
    """Name any one observation that makes most of a large dispersion.

    `cell_squares`, `stratum` and `rows` give each cell's squared residual, stratum and row label.
    """
    total, df = squares.shared()
    largest = np.zeros(len(squares.total))
    np.maximum.at(largest, stratum, cell_squares)
    rest = (total - largest) / np.maximum(df - 1, 1)
    outlying = (largest > _DECISIVE_SHARE * total) & (largest > _OUTLYING * np.maximum(rest, 1))
    outlying &= df >= _LEAST_DF_TO_COMPARE
    if outlying.any():
        named = first_few(rows[(cell_squares == largest[stratum]) & outlying[stratum]])
        first = outlying.argmax()
        yield Caution(
            INFLUENTIAL_CELL,
            f"One cell decides the dispersion: that of row {named}{strata.where(outlying)}. "
            f"Pearson's estimate is {total[first] / df[first]:.3g} with it and about "
            f"{rest[first]:.3g} without, and every interval that shares it is widened. Check that "
            "row's counts and population, and leave it out if it is wrong or tiny.",
        )


def has_residual_df(squares: Any, df: Any) -> Any:
    """Whether there is any residual variation to estimate a dispersion from."""
    return (df >= 0.5) & (squares > 1e-6 * df)
