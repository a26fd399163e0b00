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
    """`design` has the columns that the design itself reads, such as coverage or contacts.

    Its `keys` only place a row, as a matched set does, and their values mean nothing. So do the
    `fit_keys`, which a prediction does not need.

    VE varies with the `modifiers`, besides the exposure and the strata. `time` is the column of a
    curve, which the reference level need not have. Without an exposure, `status` may name a column
    that tells a test who is vaccinated. `noise` is the column of time along which noise lasts. With
    `by_row`, each row of counts stays an observation of its own, from which to judge a dispersion.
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
    status: Hashable | None = None
    noise: Hashable | None = None
    by_row: bool = True

    def for_ve(self) -> Named:
        every = self.for_outcome()
        return {k: every[k] for k in (self.exposure, *self.by, *self.modifiers) if k is not None}

    def for_outcome(self) -> Named:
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
