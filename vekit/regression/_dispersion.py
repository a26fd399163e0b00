"""A dispersion from the squared residuals of counts, binomial or Poisson, and what to say of it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from vekit._findings import Caution, Code, Fact, Finding, Note
from vekit._messages import first_few, value_range
from vekit.study._levels import Strata

_WILD = 15  # times the other cells' average square, which is nearly four standard deviations
# A dispersion on fewer degrees of freedom gets a remark, and on fewer still a warning.
FEW_DF, _VERY_FEW_DF = 15, 4
# Overdispersion is reported when it is both this large and this unlikely by chance.
_CLEAR_DISPERSION, _CLEAR_P = 1.5, 0.001
_DILUTED = 1.25  # a dispersion that is too low by this factor leaves 92% coverage
# With more than this share of sparse cells, Pearson's estimate is usually too low.
SPARSE_SHARE = 0.2

DISPERSION_RAISED = Code(
    "dispersion_raised",
    meaning="",
    rule="",
    action="",
)
UNCERTAIN_DISPERSION = Code(
    "uncertain_dispersion",
    meaning="",
    rule="",
    action="",
)
OVERDISPERSION = Code(
    "overdispersion",
    meaning="",
    rule="",
    action="",
)
INFLUENTIAL_CELL = Code(
    "influential_cell",
    meaning="",
    rule="",
    action="",
)


@dataclass(frozen=True)
class PearsonStatistic:
    """Each stratum's `total` of squared residuals, and their `spare` degrees of freedom.

    Strata share one dispersion, unless it is `by_stratum`.
    """

    total: np.ndarray
    spare: np.ndarray
    by_stratum: bool = False

    def shared(self) -> tuple[np.ndarray, np.ndarray]:
        """The total and the freedom behind each stratum's dispersion."""
        if self.by_stratum:
            return self.total, self.spare
        ones = np.ones(len(self.total))
        return self.total.sum() * ones, self.spare.sum() * ones

    @property
    def df(self) -> np.ndarray:
        """Infinite where there is none to estimate a dispersion from."""
        spare = self.shared()[1]
        return np.where(spare >= 1, spare, np.inf)

    def pooled(self) -> np.ndarray:
        total, spare = self.total.sum(), self.spare.sum()
        shared = np.full(len(self.total), total / spare if has_spare(total, spare) else 1.0)
        separate = has_spare(self.total, self.spare) & self.by_stratum
        return np.divide(self.total, self.spare, out=shared, where=separate)

    def clearly_over(self) -> np.ndarray:
        total, spare = self.shared()
        unlikely = special.chdtrc(spare.clip(1), total) < _CLEAR_P
        return (spare >= 1) & (total > _CLEAR_DISPERSION * spare) & unlikely


def estimate_dispersion(
    squares: PearsonStatistic, sparse: Any, strata: Strata, sampled: bool
) -> tuple[np.ndarray, list[Finding]]:
    """At least 1 where the counts are `sparse`, and everywhere if a positivity is `sampled`."""
    dispersion, findings = squares.pooled(), list[Finding]()
    if sampled:
        dispersion = np.maximum(dispersion, 1)
        if has_spare(squares.total.sum(), df := squares.spare.sum()):
            where = " in all" * squares.by_stratum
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
    values, df = value_range(dispersion), squares.spare.sum()
    if not has_spare(squares.total.sum(), df):
        yield Caution(
            UNCERTAIN_DISPERSION,
            "The dispersion cannot be estimated, because the model fits every cell exactly. It "
            "is taken as 1; pass dispersion=1 to say so, or give finer cells.",
        )
    elif squares.by_stratum:
        yield Fact("Dispersion", f"{values}, estimated for each stratum")
        if (borrowed := ~has_spare(squares.total, squares.spare)).any():
            yield Caution(
                UNCERTAIN_DISPERSION,
                f"The dispersion cannot be estimated{strata.where(borrowed)}, where the model "
                "fits every cell exactly. The estimate from all strata is used there.",
            )
        yield from _check_df(np.where(borrowed, df, squares.spare), strata.where)
    else:
        yield Fact("Dispersion", f"{values}, estimated on {df:,.0f} degrees of freedom")
        yield from _check_df(np.array([df]), lambda _: "")


def _check_df(df: np.ndarray, where: Callable[[np.ndarray], str]) -> Iterator[Finding]:
    """Of the dispersion that has least."""
    if (least := df.min()) >= FEW_DF:
        return
    hardly_any = least < _VERY_FEW_DF
    place = where(df < (_VERY_FEW_DF if hardly_any else FEW_DF))
    yield (Caution if hardly_any else Note)(
        UNCERTAIN_DISPERSION,
        f"A dispersion estimated on {least:.0f} degrees of freedom is itself uncertain, so a 95% "
        f"interval covers about {2 * special.stdtr(least, 1.96) - 1:.0%}. "
        + f"There are few{place}; dispersion='estimate' pools them. " * bool(place)
        + "Give finer cells, or fix the dispersion if it is known.",
    )


def check_overdispersion(ample: PearsonStatistic, family: str) -> Iterator[Finding]:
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
    if excess[at := excess.argmax()] > _DILUTED:
        yield Caution(
            OVERDISPERSION,
            f"The dispersion is {ample.pooled()[at]:.1f} in the rows that expect events, and those "
            f"that expect hardly any lower it to {dispersion[at]:.1f}. The intervals may be too "
            "narrow. Leave out strata with no events, merge small rows, or fix the dispersion.",
        )


def check_wild_cells(
    squares: PearsonStatistic, each: np.ndarray, stratum: np.ndarray, rows: pd.Index, strata: Strata
) -> Iterator[Finding]:
    """Name any one observation that makes most of a large dispersion. `each` has its square."""
    (total, df), largest = squares.shared(), np.zeros(len(squares.total))
    np.maximum.at(largest, stratum, each)
    rest = (total - largest) / np.maximum(df - 1, 1)
    wild = (largest > total / 2) & (largest > _WILD * np.maximum(rest, 1)) & (df >= 2)
    if wild.any():
        named, at = first_few(rows[(each == largest[stratum]) & wild[stratum]]), wild.argmax()
        yield Caution(
            INFLUENTIAL_CELL,
            f"One cell decides the dispersion: that of row {named}{strata.where(wild)}. Pearson's "
            f"estimate is {total[at] / df[at]:.3g} with it and about {rest[at]:.3g} without, "
            "and every interval that shares it is widened. Check that row's counts and population, "
            "and leave it out if it is wrong or tiny.",
        )


def has_spare(squares: Any, df: Any) -> Any:
    """Whether there is any residual variation to estimate a dispersion from."""
    return (df >= 0.5) & (squares > 1e-6 * df)
