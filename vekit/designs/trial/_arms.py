"""Two arms of a trial seen through a test, and how their positives split.

Given the number of cases, the vaccinated share is binomial (Chan and Bohidar 1998, Communications
in Statistics 27, 1305-1322). False positives fall on the arms by their size, and the rest by VE.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from scipy import special


@dataclass(frozen=True)
class Arms:
    """Counts of the control arm, then the vaccinated; `floor` and `span` add an axis of nodes.

    Ratios here are of true risks. `scale` turns one into the ratio reported, which may allow for
    person-time. With `poisson`, counts are Poisson and not binomial, so a "risk" is the cases
    expected of one person, and has no upper limit.
    `noise` is a uniform coordinate for each node, and `weight` sums to one.
    """

    cases: np.ndarray
    people: np.ndarray
    floor: np.ndarray
    span: np.ndarray
    weight: np.ndarray
    noise: np.ndarray
    scale: float
    poisson: bool

    @cached_property
    def false(self) -> np.ndarray:
        """The positives expected in each arm if nobody were infected."""
        return self.people[:, None] * self.floor

    @cached_property
    def intervals(self) -> dict[tuple[str, float], np.ndarray]:
        """Those already found, by method and alpha: the fit and its summary share them."""
        return {}

    @property
    def highest_risk(self) -> float:
        return np.inf if self.poisson else 1

    def risks(self) -> np.ndarray:
        """The maximum-likelihood true risks at the test's average accuracy."""
        risks = (self.cases / self.people - self.floor @ self.weight) / (self.span @ self.weight)
        return np.clip(np.where(risks < 1e-14, 0, risks), 0, self.highest_risk)

    def estimate(self) -> float:
        control, vaccinated = self.risks()
        return vaccinated / control if control else np.inf if vaccinated else np.nan

    def against(self, other: Self) -> Self:
        """With the `other`'s vaccinated arm as the control."""
        names = ("cases", "people", "floor", "span")
        arms: dict[str, Any] = {
            k: np.array([getattr(other, k)[1], getattr(self, k)[1]]) for k in names
        }
        return replace(self, scale=self.scale / other.scale, **arms)

    def at_node(self, node: int) -> Self:
        floor, span = self.floor[:, [node]], self.span[:, [node]]
        return replace(self, floor=floor, span=span, weight=np.ones(1), noise=np.full(1, 0.5))

    def possible(self) -> Self:
        """With counts that the test cannot explain moved to the nearest that it can.

        Such counts reject every ratio, which would leave an interval empty or falsely narrow.
        """
        least = self.false @ self.weight
        most = least + self.people * (self.span @ self.weight) * self.highest_risk
        return replace(self, cases=np.clip(self.cases, least, np.minimum(most, self.people)))

    def true_share(self, ratio: np.ndarray | float) -> np.ndarray:
        """The vaccinated share of the positives beyond the false ones."""
        control, vaccinated = self.people[:, None] * self.span
        return ratio * vaccinated / (ratio * vaccinated + control)

    def control_share(self, ratio: np.ndarray | float, total: np.ndarray | float) -> np.ndarray:
        """The control arm's share of all positives, if `total` of them are expected."""
        control, vaccinated = self.people[:, None] * self.span
        true = np.maximum(total - self.false.sum(axis=0), 0)
        expected = self.false[0] + true * control / (ratio * vaccinated + control)
        return expected / (self.false.sum(axis=0) + true)

    @cached_property
    def totals(self) -> tuple[np.ndarray, np.ndarray]:
        """At each node an expected total of positives, drawn given the one seen, and its weight.

        With false positives the split depends on that expectation, so its noise must be carried.
        """
        seen, people = self.cases.sum(), self.people.sum()
        if not self.floor.any():
            return np.ones(len(self.weight)), self.weight
        a, b, false = seen + 0.5, people - seen + 0.5, self.false.sum(axis=0)
        # Jeffreys' posterior of the total, cut off below at the false positives.
        if self.poisson:
            above = np.maximum(special.gammaincc(a, false), 1e-200)
            totals = special.gammainccinv(a, above * self.noise)
        else:
            above = np.maximum(special.betainc(b, a, 1 - false / people), 1e-200)
            totals = people * (1 - special.betaincinv(b, a, above * self.noise))
        return totals, self.weight * above / (self.weight @ above)
