"""The part that each column of a study plays."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

from vekit.study._arguments import column_name, column_names
from vekit.study.formula._syntax import formula_columns

# Each column that is read, with the argument that named it.
Named = dict[Hashable, str]


@dataclass(frozen=True)
class Roles:
    """The columns of `X` by their part in the model.

    Attributes
    ----------
    exposure, reference
        The column of vaccination status, and its reference level.
    by, covariates, cluster, person_time, weights
        As the estimator's arguments of those names.
    design
        The columns that the design itself reads, such as coverage or contacts.
    keys, fit_keys
        Identifiers, such as that of a matched set. A prediction does not need the `fit_keys`.
    modifiers
        The effect modifiers: VE varies with them, besides the exposure and the strata.
    time
        The time axis of a VE curve, which may be missing in the reference level.
    status
        Without an exposure, a column that tells the test who is vaccinated.
    noise
        The time index of the autocorrelated random effect.
    by_row
        Whether each row of counts stays an observation, from which to estimate a dispersion.
    """

    exposure: Hashable | None = None
    reference: Any = None
    by: tuple[Hashable, ...] = ()
    covariates: str | None = None
    design: Named = field(default_factory=dict)
    keys: Named = field(default_factory=dict)
    fit_keys: Named = field(default_factory=dict)
    modifiers: tuple[Hashable, ...] = ()
    cluster: Hashable | None = None
    time: Hashable | None = None
    person_time: Hashable | None = None
    weights: Hashable | None = None
    status: Hashable | None = None
    noise: Hashable | None = None
    by_row: bool = True

    def for_ve(self) -> Named:
        """The columns that decide which VE applies to a row."""
        every = self.for_outcome()
        return {k: every[k] for k in (self.exposure, *self.by, *self.modifiers) if k is not None}

    def for_outcome(self) -> Named:
        """The columns needed to predict a row's outcome."""
        wanted: Named = dict.fromkeys(formula_columns(self.covariates), "covariates")
        wanted |= dict.fromkeys(self.by, "by") | self.design | self.keys
        if self.time is not None:
            if self.time in self.by:
                raise ValueError(
                    f"The smooth's column {self.time!r} is also in by. Remove it there."
                )
            wanted.setdefault(self.time, "smooth")
        if self.exposure is None:
            return wanted
        if self.exposure in wanted:
            raise ValueError(
                f"The exposure {self.exposure!r} is also named in {wanted[self.exposure]}. Remove "
                "it there. To let VE differ with another column, name that column in by."
            )
        return {self.exposure: "exposure"} | wanted

    def for_fit(self) -> Named:
        """Those of `for_outcome`, and the columns that only the fit needs."""
        named = {self.cluster: "cluster", self.noise: "time"}
        named = {k: v for k, v in named.items() if k is not None}
        return self.for_outcome() | named | self.fit_keys

    def time_is_optional(self, wanted: Named) -> bool:
        """Whether nothing but the curve reads its column, so that the reference may lack it."""
        return self.exposure is not None and wanted.get(self.time) == "smooth"


def group_roles(
    exposure: Any, reference: Any, by: Any, time: Hashable | None = None, **others: Any
) -> Roles:
    """For a design that compares the levels of an exposure, perhaps along a curve in `time`."""
    exposure, by = column_name(exposure, "exposure"), column_names(by, "by")
    modifiers = () if time is None else (time,)
    return Roles(exposure, reference, by, modifiers=modifiers, time=time, **others)
