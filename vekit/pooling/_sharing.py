"""Whether studies share people, judged from their data. A refusal needs far more than chance.

People are paired by an identifier: the index, or a column of mostly distinct values. Separate sites
may number their people alike, so a pairing is no evidence. The evidence is that the pairs agree in
exposure and outcome. Chance agreement is measured by pairing each person with a neighbour of their
partner instead, at the spacing of 1 to 21 that agrees best, which allows for sorted rows and for
matched sets. With d disagreements between partners and c between neighbours, the chance is

    P(Binomial(c + d, 1 / 2) <= d).

Also, d must be at most half of c, both in all and in the outcome alone.

Tables of counts are compared by their runs, as `results/_footprint.py` describes. Last, a control
group of n people of whom x are of one kind may have the same totals in k studies. Two counts of
variance v and the same mean tie with a chance of about (4 pi v)^(-1/2). Here v is x (n - x) / n for
x, and n for n. The size is no evidence if it may have been fixed: if it is a multiple of five,
if it recurs with another x, or if the studies' other groups have one size or the same size.
The chance is raised to the power k - 1, and multiplied by the number of ways to choose k studies.
The chances of separate ties multiply. Studies that all have the very same unvaccinated counts are
refused outright if that group is large, unless its size is a multiple of five.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations, product

import numpy as np
import pandas as pd
from scipy import special

from vekit._findings import Caution, Code, Finding
from vekit._messages import first_few
from vekit.results._footprint import (
    BEYOND_CHANCE,
    FEWEST_VALUES,
    Footprint,
    Identifier,
    shared_rows,
)

_PERIODS = range(1, 22)  # up to the size of a matched set of 1:20
_FEWEST_PEOPLE = 30  # fewer cannot agree beyond chance
_FEWEST_EVENTS = 10
_LARGE_GROUP = 100  # smaller groups too often have the same counts by chance
_REFUSED_TIE, _SUSPECT_TIE = 1e-6, 0.05
_ADVICE = (
    "Fit subtypes or brands as one outcome or exposure, make subgroups disjoint, and combine "
    "imputed copies with method='rubin'. If the people are separate, pass a frame of ve, lower and "
    "upper alone."
)

SAME_CONTROLS = Code(
    "same_controls",
    meaning="Some studies have control groups with the same counts. If those are the same people, "
    "the pool counts them more than once, and its interval is too narrow.",
    rule="In `pool`, studies that otherwise differ have the same unvaccinated counts, or the same "
    f"counts of non-cases, and the chance of that is below {_SUSPECT_TIE:g} even for sites that "
    f"are alike. Below {_REFUSED_TIE:g} they are refused.",
    action="If they are brands or subtypes with one control group, fit them as one exposure or "
    "outcome. If they are separate sites, nothing needs to change.",
)


@dataclass(frozen=True)
class _Stratum:
    """One stratum of a `footprint`, with those `identifiers` that occur once in it."""

    name: str
    footprint: Footprint
    rows: np.ndarray
    identifiers: list[Identifier]


def refuse_shared_people(footprints: Sequence[Footprint], names: Sequence[str]) -> None:
    """There is one footprint whose strata are the studies, or one for each of the `names`."""
    studies = []
    for footprint, name in zip(footprints, names, strict=False):
        fewest = _FEWEST_PEOPLE if footprint.outcome.ndim == 1 else FEWEST_VALUES
        for stratum in np.flatnonzero(np.bincount(footprint.stratum) >= fewest):
            member = footprint.stratum == stratum
            identifiers = [_once_in(each, member) for each in footprint.identifiers]
            label = footprint.strata[stratum] if len(footprints) == 1 else name
            studies.append(_Stratum(label, footprint, np.flatnonzero(member), identifiers))
    people = [study for study in studies if study.footprint.outcome.ndim == 1]
    tables = [study for study in studies if study.footprint.outcome.ndim == 2]
    for first, second in (*_same_people(people), *_same_counts(tables)):
        raise ValueError(
            f"{first.name!r} and {second.name!r} share people, as when they share one control "
            f"group: their rows agree far beyond chance, so they are not independent. {_ADVICE}"
        )


def _once_in(identifier: Identifier, member: np.ndarray) -> Identifier:
    kept = np.flatnonzero(member[identifier.rows])
    kept = kept[~pd.Index(identifier.hashes[kept]).duplicated(keep=False)]
    phase = None if identifier.phase is None else identifier.phase[kept]
    return Identifier(identifier.rows[kept], identifier.hashes[kept], phase)


def _same_people(studies: list[_Stratum]) -> Iterator[tuple[_Stratum, _Stratum]]:
    pairs = list(combinations(studies, 2))
    for first, second in pairs:
        pairings = list(product(first.identifiers, second.identifiers))
        needed = BEYOND_CHANCE / max(len(pairs) * len(pairings), 1)
        if any(_chance(first.footprint, second.footprint, *each) < needed for each in pairings):
            yield first, second
            return


def _chance(first: Footprint, second: Footprint, ours: Identifier, theirs: Identifier) -> float:
    """That of the agreement between the people whom two identifiers pair."""
    partner = pd.Index(theirs.hashes).get_indexer(ours.hashes)
    paired = np.flatnonzero(partner >= 0)
    if len(paired) < _FEWEST_PEOPLE:
        return 1.0
    a, b = ours.rows[paired], theirs.rows[partner[paired]]
    # Exposures can follow one pattern at every site, so the outcomes must be able to disagree.
    if min(_rarer_outcomes(first.outcome), _rarer_outcomes(second.outcome)) < _FEWEST_EVENTS:
        return 1.0

    def disagreements(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        outcome = first.outcome[a] != second.outcome[b]
        return np.array(
            [outcome.sum(), (outcome | (first.exposure[a] != second.exposure[b])).sum()]
        )

    observed, by_chance = disagreements(a, b), np.full(2, len(a))
    phase = paired if ours.phase is None else ours.phase[paired]
    for period in _PERIODS:
        order = np.argsort(phase % period, kind="stable")
        by_chance = np.minimum(by_chance, disagreements(a[order[1:]], b[order[:-1]]))
        if (2 * observed > by_chance).any():
            return 1.0
    return float(special.bdtr(observed[1], observed[1] + by_chance[1], 0.5))


def _rarer_outcomes(outcome: np.ndarray) -> int:
    return len(outcome) - np.bincount(outcome).max()


def _same_counts(studies: list[_Stratum]) -> Iterator[tuple[_Stratum, _Stratum]]:
    """Each exposure's events, and its non-events, are a series.

    Tables that are alike in every count are let through, as expected counts would be.
    """
    series: dict[tuple[int, int], list[tuple[_Stratum, np.ndarray, set]]] = {}
    for study in studies:
        counts, exposure = study.footprint.outcome[study.rows], study.footprint.exposure[study.rows]
        for level, column in product(np.unique(exposure), range(2)):
            table = np.roll(counts[exposure == level], column, axis=1)
            values = table[:, 0].tolist()
            runs = set(zip(*(values[k:] for k in range(FEWEST_VALUES)), strict=False))
            series.setdefault((level, column), []).append((study, table, runs))
    n_pairs = sum(len(alike) * (len(alike) - 1) // 2 for alike in series.values())
    for alike in series.values():
        for (first, a, runs), (second, b, others) in combinations(alike, 2):
            if runs.isdisjoint(others) or np.array_equal(
                first.footprint.outcome[first.rows], second.footprint.outcome[second.rows]
            ):
                continue
            # Where a row's total may be fixed, its smaller count says how much either can vary.
            informative = a.min(axis=1) if first.footprint.exposure.any() else a[:, 0]
            if shared_rows(a[:, 0], b[:, 0], informative, n_pairs).size:
                yield first, second
                return


def check_totals(counts: pd.DataFrame) -> Iterator[Finding]:
    """Refuse, or warn of, control groups whose totals are the same in several studies."""
    events, total, *reference = counts.to_numpy(float).T
    if reference:
        cases, controls = events + reference[0], total - events + reference[1] - reference[0]
        groups = {
            "unvaccinated counts": (reference[1], reference[0], total),
            "counts of non-cases": (controls, total - events, cases),
        }
    else:  # the unvaccinated cases of the screening method
        groups = {"unvaccinated counts": (total - events, np.zeros(len(total)), events)}
    distinct = ~counts.duplicated().to_numpy()
    if reference and distinct.all() and _one_large_group(*reference):
        raise ValueError(
            f"{first_few(counts.index)} have the same unvaccinated counts, so they seem to share "
            f"one control group, and are not independent. {_ADVICE}"
        )
    for what, (size, part, rest) in groups.items():
        chance, tied = _ties(size, part, rest, distinct, sized=bool(reference))
        text = f"{first_few(counts.index[tied])} have the same {what}"
        if chance < _REFUSED_TIE:
            raise ValueError(
                f"{text}, so they seem to share one control group, and are not independent. "
                + _ADVICE
            )
        if chance < _SUSPECT_TIE:
            yield Caution(
                SAME_CONTROLS,
                f"{text}, which separate groups would have with a chance of at most {chance:.2g}. "
                "If they share one control group, the pool's interval is too narrow: fit them as "
                "one exposure or outcome.",
            )


def _one_large_group(events: np.ndarray, size: np.ndarray) -> bool:
    """Whether all the studies have the same unvaccinated, whose number does not look planned."""
    same = np.ptp(events) == np.ptp(size) == 0
    return bool(same and events[0] > 0 and size[0] >= _LARGE_GROUP and size[0] % 5)


def _ties(
    size: np.ndarray, part: np.ndarray, rest: np.ndarray, distinct: np.ndarray, sized: bool
) -> tuple[float, np.ndarray]:
    """The ties' chance, and their studies. Only `sized` groups can have had their size fixed."""
    chance, tied = 1.0, np.zeros(len(size), bool)
    candidates = np.flatnonzero(distinct & (size > 0))
    keys = pd.DataFrame({"size": size[candidates], "part": part[candidates]})
    for (n, x), places in keys.groupby(["size", "part"]).indices.items():
        rows = candidates[places]
        if len(rows) < 2:
            continue
        recurs = (part[size == n] != x).any()
        alike = len(set(rest[rows])) == 1 or (rest[rows] == n).any()
        fixed = sized and (n % 5 == 0 or recurs or alike)
        variances = np.array([x * (n - x) / n, 0 if fixed else n])
        log_tie = -np.log(np.maximum(4 * np.pi * variances, 1)).sum() / 2
        ways = -special.betaln(len(rows) + 1, len(size) - len(rows) + 1) - np.log(len(size) + 1)
        log_chance = ways + (len(rows) - 1) * log_tie
        if log_chance < 0:
            chance *= np.exp(log_chance)
            tied[rows] = True
    return chance, tied
