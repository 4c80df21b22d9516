"""Products of (k, rows) columns, a block of rows at a time.

With a million rows, a weighted copy of the columns costs more than the product itself.
"""

from collections.abc import Iterator

import numpy as np

from calme._core.arrays import Array

_ROWS = 4096


def row_blocks(rows: int) -> Iterator[slice]:
    return (slice(first, first + _ROWS) for first in range(0, rows, _ROWS))


def weighted_products(left: Array, right: Array, weights: Array) -> Array:
    """Σ w · left · right' over the rows: (k, m)."""
    total = np.zeros((len(left), len(right)))
    for rows in row_blocks(len(weights)):
        total += left[:, rows] @ (right[:, rows] * weights[rows]).T
    return total


def leverages(columns: Array, weights: Array, gram: Array) -> Array:
    """The hat matrix's diagonal, where ``gram`` is the columns' weighted products."""
    inverse, diagonal = np.linalg.inv(gram), np.empty(len(weights))
    for rows in row_blocks(len(weights)):
        block = columns[:, rows]
        diagonal[rows] = np.einsum("kn,kn->n", inverse @ block, block)
    return diagonal * weights
