"""Put rows and subjects in an order that depends on their values alone.

A seeded bootstrap picks subjects by position. Ordering them by the ranks of their data,
and not by row number or id, gives the same resamples when rows are shuffled, ids are
renamed or units change.
"""

from collections.abc import Iterable

import numpy as np

from calme._core.arrays import Array

_MANY = 50_000


def order_rows(columns: Iterable[Array], rows: int) -> tuple[Array, Array]:
    """The order that sorts rows by the columns in turn, and each row's dense rank."""
    order, rank = np.arange(rows), np.zeros(rows, dtype=np.int64)
    for position, column in enumerate(columns):
        key = rank * rows + _sort(column)[1] if position else column
        order, rank = _sort(key)
        if rank[order[-1]] == rows - 1:
            break
    return order, rank


def order_subjects(rank: Array, codes: Array) -> tuple[Array, Array]:
    """The order that groups rows by subject, and the subjects' codes in that order."""
    signature = np.zeros(codes.max() + 1, dtype=np.uint64)
    np.add.at(signature, codes, _scramble(rank))
    present = np.flatnonzero(np.bincount(codes))
    subjects = present[np.argsort(signature[present])]
    place = np.empty(len(signature), dtype=np.int64)
    place[subjects] = np.arange(len(subjects))
    return np.argsort(place[codes] * len(rank) + rank), subjects


def _sort(values: Array) -> tuple[Array, Array]:
    order = np.argsort(values) if len(values) < _MANY else _argsort_many(values)
    ordered = values.take(order)
    rank = np.empty(len(values), dtype=np.int64)
    rank[order] = np.concatenate([[0], np.cumsum(ordered[1:] != ordered[:-1])])
    return order, rank


def _argsort_many(values: Array) -> Array:
    """NumPy sorts integers far faster than it finds an order.

    So sort keys that hold a value's leading bits and then its position. What those bits
    leave in doubt is nearly in order, and quick to finish.
    """
    keys = values.astype(np.float64).view(np.int64)
    keys ^= (keys >> 63) & np.iinfo(np.int64).max  # negative floats count backwards
    position = (1 << len(values).bit_length()) - 1
    keys &= ~position
    keys |= np.arange(len(values))
    keys.sort()
    keys &= position
    ordered = values.take(keys)
    if (ordered[1:] >= ordered[:-1]).all():
        return keys
    return keys.take(np.argsort(ordered, kind="stable"))


def _scramble(rank: Array) -> Array:
    """SplitMix64, so that different sets of ranks have different sums."""
    bits = rank.astype(np.uint64) + np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))
