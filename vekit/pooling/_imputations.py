"""Fits to m imputed copies of one study, combined on the scale of the log ratio.

With estimates y_i, whose variance across the copies is B, and variances whose mean is W, Rubin's
rules (1987, Multiple Imputation for Nonresponse in Surveys) give the mean of the y_i, with

    T = W + (1 + 1 / m) B,    lambda = 1 - W / T,    df = (m - 1) / lambda^2,

as its variance, the share of that due to missing values, and Student's degrees of freedom. If a
complete study would have only n degrees of freedom, as with few clusters, 1 / df gains

    (n + 3) / (n (n + 1) (1 - lambda))

(Barnard and Rubin 1999, Biometrika 86, 948-955). The fraction of missing information is
lambda + 2 (1 - lambda) / (df + 3).

Posteriors are mixed in equal parts, which is what merging their draws does (Zhou and Reiter 2010,
The American Statistician 64, 159-163). Their y_i and variances, for the fraction of missing
information, are their medians and the squared half-widths of their central 68%.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from vekit._findings import Caution, Code, Fact, Finding
from vekit._messages import first_few
from vekit.numerics._limit_tables import Root, averaged_limits
from vekit.numerics._result import t_quantile
from vekit.pooling._studies import Copies

_TOO_NARROW = 0.9  # of the right width, at which a 95% interval covers 92%

FEW_IMPUTATIONS = Code(
    "few_imputations",
    meaning="A mixture of a few posteriors shows too little of the variation between imputations, "
    "so its interval is too narrow.",
    rule="In `pool` with `method='rubin'`, the fits are Bayesian, and a normal approximation to "
    f"their mixture has a 95% interval under {_TOO_NARROW:.0%} as wide as that of Rubin's rules.",
    action="Impute more copies, such as 100.",
)


@dataclass(frozen=True)
class Rules:
    """Rubin's rules for `m` copies: the `estimate`, W as `within`, B as `between`, and n."""

    m: int
    estimate: float
    within: float
    between: float
    complete_df: float

    @classmethod
    def of(cls, roots: list[Root], complete_df: float) -> Self:
        y, v = np.array([(root.estimate, root.variance) for root in roots]).T
        return cls(len(y), y.mean(), v.mean(), y.var(ddof=1), complete_df)

    @property
    def variance(self) -> float:
        return self.within + (1 + 1 / self.m) * self.between

    @property
    def df(self) -> float:
        missing, n = 1 - self.within / self.variance, self.complete_df
        inverse = missing**2 / (self.m - 1)
        if np.isfinite(n):
            inverse += (n + 3) / (n * (n + 1) * (1 - missing))
        return 1 / inverse if inverse else np.inf

    @property
    def missing_information(self) -> float:
        observed = self.within / self.variance
        return 1 - observed + 2 * observed / (self.df + 3)

    def margin(self, alpha: float) -> float:
        return float(t_quantile(self.df, alpha) * np.sqrt(self.variance))


def combine_copies(copies: Copies, alpha: float) -> tuple[np.ndarray, list[Finding]]:
    """The log ratio with its lower and upper limits, (3,), and what the summary says of them."""
    (roots,) = copies.studies.nodes
    finite = np.array([np.isfinite([root.estimate, root.variance]).all() for root in roots])
    if not finite.all():
        raise ValueError(
            "Rubin's rules need a finite log ratio and variance from every copy, which "
            f"{first_few(copies.studies.estimates.index[~finite])} lack, as where a group has no "
            "cases. See their counts_, or fit every copy with method='bayes'."
        )
    rules = Rules.of(roots, copies.df)
    if copies.bayesian:
        limits, method = averaged_limits(roots, alpha), "the copies' posteriors, mixed equally"
    else:
        limits = rules.estimate + rules.margin(alpha) * np.array([0, -1, 1])
        degrees = f", on {rules.df:,.1f} degrees of freedom" if rules.df < 1e6 else ""
        method = f"Rubin's rules{degrees}"
    return limits, [
        Fact("Method", method),
        Fact("Imputations", f"{rules.m:,}"),
        Fact("Missing", f"the fraction of missing information is {rules.missing_information:.3f}"),
        *copies.studies.findings,
        *(_check_mixture(rules) if copies.bayesian else ()),
    ]


def _check_mixture(rules: Rules) -> Iterator[Finding]:
    mixed = rules.within + (1 - 1 / rules.m) * rules.between
    width = t_quantile(np.inf, 0.05) * np.sqrt(mixed) / rules.margin(0.05)
    if width < _TOO_NARROW:
        yield Caution(
            FEW_IMPUTATIONS,
            f"With only {rules.m:,} imputations, the mixed posterior's interval is about "
            f"{width:.0%} as wide as it should be. Impute more copies.",
        )
