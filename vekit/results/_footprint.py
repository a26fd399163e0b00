"""What a fit keeps of its rows, by which to recognise the same people in another fit.

It is a bounded sample, taken alike in every fit so that shared people tend to be in both: the rows
at each end, and those whose integer labels are multiples of a power of two. Identifiers are kept
only as hashes. `pooling/_sharing.py` weighs the evidence.

Two tables of counts share people if a run of rows has the same counts in both. Whatever its mean, a
Poisson count equals a given m with a chance of at most m^m exp(-m) / m!. The chance of a run is at
most the product of those, times the number of places at which it could start in the two tables.
"""

from collections.abc import Hashable
from dataclasses import dataclass
from difflib import SequenceMatcher
from itertools import islice
from typing import Self

import numpy as np
import pandas as pd
from scipy import special

from vekit.study._coding import Coding
from vekit.study._roles import Roles
from vekit.study._sample import Sample

BEYOND_CHANCE = 1e-9
CYCLE = 232_792_560  # a multiple of every period from 1 to 21
FEWEST_VALUES = 4  # a run with fewer distinct counts may be of sizes that were fixed by design
# People kept at each end, and at most twice as many by label: about 10 kB. Strata multiply that.
_AT_EACH_END, _MOST_STRATA = 160, 32
_MOST_COUNTS = 8192  # rows of a table
_MOST_COLUMNS = 40  # that are searched for an identifier
_GLANCE = 64  # the rows that show whether a column's values are mostly distinct


@dataclass(frozen=True)
class Identifier:
    """The index, or a column, in the order of its values. The arrays have shape (rows,).

    `rows` are positions in the footprint. `phase` is the value modulo `CYCLE`, if all are whole.
    """

    rows: np.ndarray
    hashes: np.ndarray
    phase: np.ndarray | None

    @classmethod
    def of(cls, values: pd.Series | pd.Index, wanted: np.ndarray | bool = True) -> Self:
        rows = np.flatnonzero(~pd.isna(values.array) & wanted)
        plain = _comparable(values)[rows]
        order = np.argsort(plain, kind="stable")
        phase = None
        if plain.dtype.kind == "f" and np.isfinite(plain).all() and not (plain % 1).any():
            phase = (plain[order] % CYCLE).astype(np.uint32)
        return cls(rows[order].astype(np.uint16), _hashed(plain[order]), phase)


@dataclass(frozen=True)
class Footprint:
    """Some of the `n_rows` rows that a fit was given.

    Attributes
    ----------
    strata : list of str
        The names of the strata, as `X` spells them.
    stratum, exposure : ndarray of shape (rows,)
        A position in `strata`, and a hash of the exposure and of any person's frequency.
        For counts, the hash is zero in a design with no exposure.
    outcome : ndarray of shape (rows,) or (rows, 2)
        A hash for people, or else the counts.
    identifiers : list of Identifier
        For people, the index, and any one column whose values are mostly distinct.
    """

    n_rows: int
    strata: list[str]
    stratum: np.ndarray
    exposure: np.ndarray
    outcome: np.ndarray
    identifiers: list[Identifier]

    @classmethod
    def of(cls, sample: Sample, coding: Coding) -> Self:
        roles, n_rows = coding.reader.roles, len(sample.X)
        of_people = sample.y.shape[1] == 1
        at_each_end = _AT_EACH_END * min(len(coding.strata), _MOST_STRATA)
        if of_people:
            rows = _chosen(sample.X.index, at_each_end)
        else:
            rows = np.arange(min(n_rows, _MOST_COUNTS))
        X, y = sample.X.take(rows), sample.y.take(rows)
        used = _used(X, y, None if sample.weight is None else sample.weight.take(rows), roles)
        if not used.all():
            X, y, rows = X[used], y[used], rows[used]

        def column(name: Hashable | None) -> np.ndarray:
            return _comparable(X[name]) if name in X.columns else np.zeros(len(X))

        key = np.zeros(len(X), np.uint32)
        for name in roles.by:
            key = key * np.uint32(31) + _hashed(column(name))
        _, first, stratum = np.unique(key, return_index=True, return_inverse=True)
        stratum = stratum.astype(np.min_scalar_type(len(first)))
        labels = [X[name].iloc[first].astype(str) for name in roles.by if name in X.columns]
        strata = list(map(" / ".join, zip(*labels, strict=True))) or [""]
        if of_people:
            outcome = _hashed(_comparable(y.iloc[:, 0])).astype(np.uint8)
            # Labels that pair nobody choose no shared people either, so a column skips those rows.
            at_ends = np.minimum(rows, n_rows - 1 - rows) < at_each_end
            identifiers = _identifiers(X, at_ends | (n_rows <= 4 * at_each_end))
        else:
            outcome = y.apply(pd.to_numeric, errors="coerce").to_numpy(np.float32, na_value=np.nan)
            identifiers = []
        exposure = _hashed(column(roles.exposure))
        if of_people and sample.weight is not None:
            # Long tables of counts have the same rows at every site, and differ in frequency alone.
            exposure = exposure + _hashed(_comparable(sample.weight.take(rows)))
        return cls(n_rows, strata, stratum, exposure.astype(np.uint8), outcome, identifiers)


def _chosen(index: pd.Index, at_each_end: int) -> np.ndarray:
    """The positions of the people to keep."""
    size = len(index)
    if size <= 4 * at_each_end:
        return np.arange(size)
    ends = np.r_[:at_each_end, size - at_each_end : size]
    stride = 1 << int(np.ceil(np.log2(size / (2 * at_each_end))))
    if isinstance(index, pd.RangeIndex) and index.step == 1:
        return np.union1d(ends, np.arange(-index.start % stride, size, stride))
    if isinstance(index.dtype, np.dtype) and index.dtype.kind in "iu":
        low_bits = index.to_numpy().astype(np.uint16) & np.uint16(min(stride, 1 << 16) - 1)
        return np.union1d(ends, np.flatnonzero(low_bits == 0)[: 4 * at_each_end])
    return ends


def _used(X: pd.DataFrame, y: pd.DataFrame, weight: pd.Series | None, roles: Roles) -> np.ndarray:
    """Mark the rows with nothing missing and no weight of zero."""
    needed = [X[name] for name in roles.for_fit() if name != roles.time and name in X.columns]
    present = [~pd.isna(column.array) for column in needed]
    present.append(~pd.isna(y.to_numpy()).any(axis=1))
    for weights in (weight, X[roles.weights] if roles.weights in X.columns else None):
        if weights is not None:
            present.append(pd.to_numeric(weights, errors="coerce").to_numpy(float, na_value=0) > 0)
    return np.all(present, axis=0)


def _identifiers(X: pd.DataFrame, for_column: np.ndarray) -> list[Identifier]:
    """The index, and the rows marked `for_column` of the column with the most distinct values."""
    found = [] if isinstance(X.index, pd.MultiIndex) else [Identifier.of(X.index)]
    columns = [column for _, column in islice(X.items(), _MOST_COLUMNS)]
    distinct = [len(set(map(str, column.array[:_GLANCE].tolist()))) for column in columns]
    if max(distinct, default=0) > 0.9 * min(len(X), _GLANCE):
        found.append(Identifier.of(columns[np.argmax(distinct)], for_column))
    return found


def _comparable(values: pd.Series | pd.Index) -> np.ndarray:
    """As floats or text, so that 1, 1.0 and True are alike."""
    if values.dtype.kind in "biuf":
        return values.to_numpy(float, na_value=np.nan)
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "mM":
        return values.to_numpy().astype(np.int64).astype(float)
    # Unlike str, ascii gives text that can always be encoded for hashing.
    return np.array([ascii(str(value)) for value in values.tolist()], object)


def _hashed(values: np.ndarray) -> np.ndarray:
    return pd.util.hash_array(values, categorize=False).astype(np.uint32)


def shared_rows(
    first: np.ndarray, second: np.ndarray, informative: np.ndarray, n_pairs: int = 1
) -> np.ndarray:
    """The positions, (2, shared), at which two series of counts are the same people's.

    There are none unless some run is beyond chance, among `n_pairs` such comparisons. `informative`
    has the module's m for each of `first`. A count that repeats the one before is no evidence.
    """
    matcher = SequenceMatcher(None, first.tolist(), second.tolist(), autojunk=False)
    runs = [run for run in matcher.get_matching_blocks() if run.size >= FEWEST_VALUES]
    m = np.where(np.diff(first, prepend=np.nan) != 0, informative, 0).astype(float)
    log_chance = special.xlogy(m, m) - m - special.gammaln(m + 1)
    needed = np.log(BEYOND_CHANCE / max(n_pairs * len(first) * len(second), 1))
    if not any(
        log_chance[a : a + size].sum() < needed and len(set(first[a : a + size])) >= FEWEST_VALUES
        for a, _, size in runs
    ):
        return np.empty((2, 0), int)
    return np.hstack([np.add.outer([a, b], np.arange(size)) for a, b, size in runs])
