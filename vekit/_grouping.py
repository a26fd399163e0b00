"""Integer codes for the distinct values of a column: making them, and adding up by them.

Codes, keys and weights have the shape (rows,). A `size` is the number of possible codes, which run
from 0 to size - 1.
"""

from collections.abc import Iterable

import numpy as np

# A lookup table may have this many slots for each row. Beyond that, sorting is quicker.
SLOTS_PER_ROW = 4
_LARGEST_KEY = 2**62
_SAMPLED = 32  # rows looked at for each value, before all are


def smallest_type(size: int) -> np.dtype:
    """The narrowest signed integers that hold `size`, since codes are as many as rows."""
    return np.min_scalar_type(-size - 1)


def constant(value: float, size: int) -> np.ndarray:
    """One value for every row, stored once."""
    return np.broadcast_to(value, size)


def stored(values: np.ndarray) -> np.ndarray:
    """Without the copies of a `constant` along the last axis."""
    return values[..., :1] if values.strides[-1] == 0 else values


def renumber(key: np.ndarray, size: int) -> tuple[np.ndarray, int]:
    """The rank of each key among those that occur, and how many do. Keys lie in [0, `size`)."""
    rows = len(key)
    if size <= SLOTS_PER_ROW * rows + 1024:
        used = np.zeros(size, bool)
        # Few distinct values are usually all found in a sample.
        for stride in sorted({rows // (_SAMPLED * size + 1) or 1, 1}, reverse=True):
            used[key[::stride]] = True
            if (distinct := int(np.count_nonzero(used))) == size:
                return key, size
        return (np.cumsum(used, dtype=smallest_type(distinct)) - 1).take(key), distinct
    if (key[1:] > key[:-1]).all():
        return np.arange(rows, dtype=smallest_type(rows)), rows
    order, ordered = _sorted(key, size)
    rank = np.cumsum(ordered[1:] != ordered[:-1], dtype=smallest_type(rows))
    codes = np.zeros(rows, rank.dtype)
    codes[order[1:]] = rank
    return codes, int(rank[-1]) + 1


def _sorted(key: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The order that sorts the keys, and the sorted keys."""
    bits = len(key).bit_length()
    if size << bits > _LARGEST_KEY:
        order = np.argsort(key)
        return order, key[order]
    # Sorting keys that carry their row in the low bits is several times quicker than argsort.
    packed = key.astype(np.int64) << bits
    packed |= np.arange(len(key))
    packed.sort()
    return packed & ((1 << bits) - 1), packed >> bits


def combine(columns: Iterable[tuple[np.ndarray, int]], rows: int) -> tuple[np.ndarray, int]:
    """Codes for the distinct combinations of several columns, in sorted order, and their number.

    Each column is given as its codes and their size.
    """
    key, size = np.zeros(rows, np.int8), 1
    for codes, column_size in columns:
        if column_size <= 1:
            continue
        if size * column_size > _LARGEST_KEY:
            key, size = renumber(key, size)
        size *= column_size
        if size == column_size:
            key = codes.astype(smallest_type(size))
            continue
        key = key.astype(smallest_type(size), copy=False)
        key *= column_size
        key += codes
    return renumber(key, size)


def first_rows(codes: np.ndarray, size: int) -> np.ndarray:
    """The first row with each code: (size,). Every code must occur."""
    first = np.full(size, -1, smallest_type(len(codes)))
    # Few distinct values are usually all found near the top.
    for end in (min(_SAMPLED * size, len(codes)), len(codes)):
        first[codes[:end][::-1]] = np.arange(end - 1, -1, -1, dtype=first.dtype)
        if end == len(codes) or first.min() >= 0:
            break
    return first


def totals(codes: np.ndarray, size: int, weights: np.ndarray) -> np.ndarray:
    """The sum of the weights at each code: (size,). Unlike bincount, it keeps the codes narrow."""
    if size == 1:
        return np.array([weights.sum()], float)
    result = np.zeros(size)
    np.add.at(result, codes, weights)
    return result


def add_up(codes: np.ndarray, rows: Iterable[np.ndarray], size: int = 0) -> np.ndarray:
    """The `totals` of each of several arrays: (arrays, codes), with at least `size` codes."""
    size = max(size, int(codes.max(initial=-1)) + 1)
    return np.array([totals(codes, size, np.asarray(values, float)) for values in rows])
