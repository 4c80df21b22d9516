"""Products of (k, rows) columns, a block of rows at a time.

With a million rows, a weighted copy of the columns costs more than the product itself.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from calme._core.arrays import Array

_ROWS = 4096


@dataclass(frozen=True, eq=False)
class Stacked:
    """The (k + m, rows) columns of ``top`` and ``multiplier * bottom``, made by blocks."""

    top: Array
    bottom: Array
    multiplier: Array | None = None

    def __len__(self) -> int:
        return len(self.top) + len(self.bottom)

    def __getitem__(self, block: tuple[slice, slice]) -> Array:
        bottom = self.bottom[block]
        if self.multiplier is not None:
            bottom = bottom * self.multiplier[block[1]]
        return np.concatenate([self.top[block], bottom])


def row_blocks(rows: int) -> Iterator[slice]:
    return (slice(first, first + _ROWS) for first in range(0, rows, _ROWS))


def weighted_products(
    left: Array | Stacked, right: Array | Stacked, weights: Array
) -> Array:
    """Σ w · left · right' over the rows: (k, m)."""
    total = np.zeros((len(left), len(right)))
    for rows in row_blocks(len(weights)):
        total += left[:, rows] @ (right[:, rows] * weights[rows]).T
    return total


def add_combinations(
    total: Array, coefficients: Array, columns: Array | Stacked
) -> None:
    """Add ``coefficients @ columns`` to the (m, rows) ``total``."""
    for rows in row_blocks(total.shape[1]):
        total[:, rows] += coefficients @ columns[:, rows]


def leverages(columns: Array | Stacked, weights: Array, gram: Array) -> Array:
    """The hat matrix's diagonal, where ``gram`` is the columns' weighted products."""
    inverse, diagonal = np.linalg.inv(gram), np.empty(len(weights))
    for rows in row_blocks(len(weights)):
        block = columns[:, rows]
        diagonal[rows] = np.einsum("kn,kn->n", inverse @ block, block)
    return diagonal * weights
