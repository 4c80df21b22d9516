"""Rows that come in consecutive groups, one group per subject."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from calme._core.arrays import Array


@dataclass(frozen=True, eq=False)
class Groups:
    """Consecutive, non-empty groups of rows. Rows lie on the first axis."""

    sizes: Array  #: (groups,)

    @classmethod
    def from_sizes(cls, sizes: Array) -> "Groups":
        return cls(np.asarray(sizes, dtype=np.intp))

    @classmethod
    def of_one(cls, rows: int) -> "Groups":
        return cls(np.ones(rows, dtype=np.intp))

    def __len__(self) -> int:
        return len(self.sizes)

    @cached_property
    def starts(self) -> Array:
        """The first row of each group: (groups,)."""
        return np.cumsum(self.sizes) - self.sizes

    @cached_property
    def codes(self) -> Array:
        """The group of each row: (rows,)."""
        return np.repeat(np.arange(len(self)), self.sizes)

    def repeated(self, counts: Array) -> tuple["Groups", Array]:
        """Each group as often as (groups,) ``counts`` says, and the rows that takes."""
        drawn = np.repeat(np.arange(len(counts)), counts.astype(np.intp))
        groups = Groups(self.sizes[drawn])
        shift = self.starts[drawn] - groups.starts
        return groups, np.arange(len(groups.codes)) + shift[groups.codes]

    def sums(self, values: Array) -> Array:
        if len(values) == len(self):
            return values
        return np.add.reduceat(values, self.starts, axis=0)

    def means(self, values: Array) -> Array:
        """Exact for a value that is constant within its group."""
        first = values[self.starts]
        if len(values) == len(self):
            return first
        return first + (self.sums(values - first[self.codes]).T / self.sizes).T

    def varies(self, values: Array) -> Array:
        """True where the (rows,) ``values`` differ within a group: (groups,)."""
        return np.logical_or.reduceat(
            values != values[self.starts][self.codes], self.starts
        )

    def cross_products(self, columns: Array, weights: Array | None = None) -> Array:
        """Each group's weighted products of (rows, k) ``columns``: (k, k, groups)."""
        k = columns.shape[1]
        columns = np.asfortranarray(columns)
        products = np.empty((k, k, len(self)))
        for i in range(k):
            left = columns[:, i] if weights is None else columns[:, i] * weights
            for j in range(i + 1):
                products[i, j] = products[j, i] = self.sums(left * columns[:, j])
        return products
