"""Whole numbers that stand for distinct values: numbering them, and adding up by them."""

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
    """Number the distinct combinations of codes, in order. Each column comes with its size."""
    key, size = np.zeros(rows, np.int8), 1
    for codes, span in columns:
        if span <= 1:
            continue
        if size * span > _LARGEST_KEY:
            key, size = renumber(key, size)
        size *= span
        if size == span:
            key = codes.astype(smallest_type(size))
            continue
        key = key.astype(smallest_type(size), copy=False)
        key *= span
        key += codes
    return renumber(key, size)


def first_rows(codes: np.ndarray, size: int) -> np.ndarray:
    """The first row with each code, where every code below `size` occurs."""
    first = np.full(size, -1, smallest_type(len(codes)))
    # Few distinct values are usually all found near the top.
    for end in (min(_SAMPLED * size, len(codes)), len(codes)):
        first[codes[:end][::-1]] = np.arange(end - 1, -1, -1, dtype=first.dtype)
        if end == len(codes) or first.min() >= 0:
            break
    return first


def totals(codes: np.ndarray, size: int, weights: np.ndarray) -> np.ndarray:
    """The weight at each code. Unlike bincount, this does not widen the codes."""
    if size == 1:
        return np.array([weights.sum()], float)
    result = np.zeros(size)
    np.add.at(result, codes, weights)
    return result


def add_up(codes: np.ndarray, rows: Iterable[np.ndarray], size: int = 0) -> np.ndarray:
    size = max(size, int(codes.max(initial=-1)) + 1)
    return np.array([totals(codes, size, np.asarray(values, float)) for values in rows])
