"""Cut the confounder into bins, and merge those that cannot be fitted.

Everything runs on r replicates at once. A replicate gives each of n units (rows or
subjects) a count; the data themselves are the one replicate with every count 1.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from calme._core.arrays import Array


def default_bins(units: int) -> int:
    return max(round(np.sqrt(units)), 2)


@dataclass(frozen=True, eq=False)
class BinRule:
    """``number`` starting bins, of equal width or between ``edges``, and their least size."""

    number: int
    min_size: int
    edges: Array | None = None

    def start(self, u: Array, counts: Array) -> tuple[Array, Array]:
        """Each unit's (r, n) starting bin, and the (r, number + 1) edges."""
        if self.edges is not None:
            labels = np.searchsorted(self.edges[1:-1], u, side="right")
            edges = np.broadcast_to(self.edges, (len(counts), self.number + 1))
            return np.broadcast_to(labels, counts.shape), edges
        present = (
            u[None]
            if counts.all() and len(counts) == 1
            else np.where(counts > 0, u, np.nan)
        )
        low, high = (
            end.reduce(present, axis=1, keepdims=True) for end in (np.fmin, np.fmax)
        )
        # The nudge keeps a value that lies on an edge in the same bin in any units.
        place = np.subtract(u, low, dtype=np.float64)
        place *= self.number / np.where(high > low, high - low, 1)
        place += 1e-9
        labels = place.clip(0, self.number - 1, out=place).astype(np.intp)
        return labels, np.linspace(low[:, 0], high[:, 0], self.number + 1, axis=1)


@dataclass(frozen=True, eq=False)
class Bins:
    """The b bins of all replicates, numbered in order of replicate and of position."""

    labels: Array  #: (r, n) each unit's bin
    replicate: Array  #: (b,)
    lower: Array  #: (b,)
    upper: Array  #: (b,)
    size: Array  #: (b,) units, each as often as it counts
    totals: Array  #: (k, b) the statistics that merging added up
    usable: Array  #: (b,) False only where one bin is left and it still fails

    def __len__(self) -> int:
        return len(self.replicate)

    def sum_by_bin(self, values: Array) -> Array:
        """Each bin's sum of (r, n) ``values``: (b,)."""
        return np.bincount(self.labels.ravel(), values.ravel(), len(self))

    def sum_by_replicate(self, values: Array) -> Array:
        """Each replicate's sum of (b, ...) ``values``: (r, ...)."""
        first = np.flatnonzero(np.diff(self.replicate, prepend=-1))
        return np.add.reduceat(values, first, axis=0)

    @property
    def per_replicate(self) -> Array:
        return np.bincount(self.replicate)


def make_bins(
    u: Array,
    counts: Array,
    rule: BinRule,
    statistics: Callable[[Callable[[Array], Array]], Array],
    can_fit: Callable[[Array], Array],
) -> Bins:
    """Bin and merge. The smallest bin that fails joins its smaller neighbour.

    ``statistics(total)`` returns k sums per bin, where ``total`` adds (r, n) values
    within the starting bins. ``can_fit`` maps (k, ...) such sums to booleans.
    """
    start, edges = rule.start(u, counts)
    shape = (len(counts), rule.number)
    cell = start + rule.number * np.arange(len(counts))[:, None]

    def total(values: Array) -> Array:
        flat = np.bincount(cell.ravel(), values.ravel(), shape[0] * shape[1])
        return flat.reshape(shape)

    size, totals = total(counts), statistics(total)
    alive, failing = _merge(size, totals, max(rule.min_size, 1), can_fit)
    replicate, first = np.nonzero(alive)
    last = np.append(first[1:], 0)
    return Bins(
        (np.cumsum(alive.ravel()) - 1).take(cell),
        replicate,
        edges[replicate, first],
        edges[replicate, np.where(last == 0, rule.number, last)],
        size[alive],
        totals[:, alive],
        ~failing[alive],
    )


def _merge(
    size: Array, totals: Array, min_size: int, can_fit: Callable[[Array], Array]
) -> tuple[Array, Array]:
    """Merge in place. A merged bin lives on in the slot of its leftmost part."""
    replicates, number = size.shape
    alive = np.ones(size.shape, dtype=bool)
    failing = (size < min_size) | ~can_fit(totals)
    before = np.tile(np.arange(-1, number), (replicates, 1))
    after = np.tile(np.arange(1, number + 1), (replicates, 1))
    for _ in range(number - 1):
        r = np.flatnonzero(failing.any(axis=1))
        if not len(r):
            break
        worst = np.where(failing[r], size[r], np.inf).argmin(axis=1)
        left, right = before[r, worst], after[r, worst]
        left_size = np.where(left >= 0, size[r, left], np.inf)
        right_size = np.where(right < number, size[r, right % number], np.inf)
        kept = np.where(left_size <= right_size, left, worst)
        gone = after[r, kept]
        size[r, kept] += size[r, gone]
        totals[:, r, kept] += totals[:, r, gone]
        after[r, kept] = after[r, gone]
        before[r, after[r, gone]] = kept
        alive[r, gone] = failing[r, gone] = False
        too_small = size[r, kept] < min_size
        failing[r, kept] = too_small | ~can_fit(totals[:, r, kept])
    return alive, failing
