"""Kernel sums in a window around every row, in about n log n time and linear memory.

Inside its window the Epanechnikov kernel 1 - (d/h)² is a quadratic in the position, so
a kernel sum is a combination of differences of running sums. Running sums lose digits
when a window is narrow, or nearly empty, beside the stretch of rows that they cover.
So the windows are split into *patches* in which neither happens, each with an origin of
its own. A patch of few rows uses its matrix of kernel weights, which is faster.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from calme._core.arrays import Array

#: A patch with more rows than this uses running sums.
_FEW_ROWS = 128
#: A patch spans at most this many of its narrowest half-widths,
_MOST_WIDTHS = 10
#: and has at most this many times the rows of its emptiest window.
_MOST_ROWS_RATIO = 1000


@dataclass(frozen=True, eq=False)
class Windows:
    """m windows over n rows. Each window belongs to one of r replicates."""

    position: Array  #: (n,) increasing
    replicate: Array  #: (m,)
    centre: Array  #: (m,) each is the position of a row
    width: Array  #: (m,) half-widths

    def sums(self, counts: Array, values: Array) -> Array:
        """Σ K(d/h) dᵏ count·value for k = 0, 1, 2; d = position - centre: (3, v, m).

        ``counts`` is (r, n) and ``values`` is (v, n).
        """
        parts = (
            (chosen, patch.sums(counts[:, rows], values[:, rows]))
            for chosen, rows, patch in self._patches()
        )
        sums = np.empty((3, len(values), len(self.centre)))
        for chosen, part in parts:
            if part.shape == sums.shape:
                return part
            sums[:, :, chosen] = part
        return sums

    def spread(self, levels: Array, slopes: Array) -> Array:
        """Σ K(d/h) (level + slope·d) over windows: the transpose of `sums`: (v, n).

        Both arguments are (v, m).
        """
        totals = np.zeros((len(levels), len(self.position)))
        for chosen, rows, patch in self._patches():
            totals[:, rows] += patch.spread(levels[:, chosen], slopes[:, chosen])
        return totals

    def _patches(self) -> Iterator[tuple[Array, slice, "_Patch"]]:
        """Each patch, after the numbers of its windows and the rows that they reach."""
        pending = [np.arange(len(self.centre))]
        while pending:
            chosen = pending.pop()
            centre, width = self.centre[chosen], self.width[chosen]
            rows = slice(
                np.searchsorted(self.position, (centre - width).min(), "left"),
                np.searchsorted(self.position, (centre + width).max(), "right"),
            )
            position = self.position[rows]
            origin = (position[0] + position[-1]) / 2
            patch = _Patch.of(
                position - origin, self.replicate[chosen], centre - origin, width
            )
            left = centre < (centre.min() + centre.max()) / 2
            if patch.accurate or not left.any():
                yield chosen, rows, patch
            else:
                pending += [chosen[left], chosen[~left]]


@dataclass(frozen=True, eq=False)
class _Patch:
    """Windows and rows whose positions are offsets s from a nearby origin."""

    offset: Array  #: (n,)
    replicate: Array  #: (m,)
    centre: Array  #: (m,)
    kernel: Array  #: (3, m) the kernel's coefficients of 1, s and s²
    limits: tuple[Array, Array] | None  #: each window's rows; None if the rows are few
    accurate: bool

    @classmethod
    def of(
        cls, offset: Array, replicate: Array, centre: Array, width: Array
    ) -> "_Patch":
        curvature = (1 / width) ** 2
        slope = centre * curvature
        kernel = np.array([1 - centre * slope, 2 * slope, -curvature])
        accurate, limits = offset[-1] - offset[0] <= _MOST_WIDTHS * width.min(), None
        if len(offset) > _FEW_ROWS:
            first = np.searchsorted(offset, centre - width, "left")
            stop = np.searchsorted(offset, centre + width, "right")
            accurate &= len(offset) <= _MOST_ROWS_RATIO * (stop - first).min()
            limits = first, stop
        return cls(offset, replicate, centre, kernel, limits, accurate)

    def sums(self, counts: Array, values: Array) -> Array:
        if self.limits is None:
            weights = self._weights()
            weights *= counts.take(self.replicate, axis=0)
            terms = self._powers(3)[:, None] * values
            sums = terms.reshape(-1, len(self.offset)) @ weights.T
            sums = sums.reshape(3, len(values), -1)
        else:
            sums = self._by_running_sums(counts, values, *self.limits)
        # From powers of s to powers of d = s - centre.
        sums[2] -= self.centre * sums[1]
        sums[1] -= self.centre * sums[0]
        sums[2] -= self.centre * sums[1]
        return sums

    def spread(self, levels: Array, slopes: Array) -> Array:
        levels = levels - slopes * self.centre
        if self.limits is None:
            weights = self._weights()
            return levels @ weights + (slopes @ weights) * self.offset
        (first, stop), rows = self.limits, len(self.offset)
        totals, powers = np.zeros((len(levels), rows)), self._powers(4)
        for total, level, slope in zip(totals, levels, slopes, strict=True):
            cubic = np.zeros((4, len(level)))
            cubic[:3] = self.kernel * level
            cubic[1:] += self.kernel * slope
            for power, term in zip(powers, cubic, strict=True):
                enters = np.bincount(first, term, rows + 1)
                leaves = np.bincount(stop, term, rows + 1)
                total += power * np.cumsum(enters - leaves)[:rows]
        return totals

    def _by_running_sums(
        self, counts: Array, values: Array, first: Array, stop: Array
    ) -> Array:
        sums = np.empty((3, len(values), len(first)))
        running = np.zeros((5, len(counts), len(self.offset) + 1))
        flat, start = running.reshape(5, -1), self.replicate * running.shape[2]
        first, stop = first + start, stop + start
        powers = self._powers(5)[:, None] * counts
        for k, value in enumerate(values):
            np.cumsum(powers * value, axis=2, out=running[:, :, 1:])
            moments = flat.take(stop, axis=1)
            moments -= flat.take(first, axis=1)
            for power in range(3):
                used = moments[power : power + 3]
                np.einsum("jm,jm->m", self.kernel, used, out=sums[power, k])
        return sums

    def _weights(self) -> Array:
        """The kernel's weight of each row in each window: (m, n)."""
        weights = self.kernel.T @ self._powers(3)
        return np.maximum(weights, 0, out=weights)

    def _powers(self, number: int) -> Array:
        return np.ascontiguousarray(np.vander(self.offset, number, increasing=True).T)


def present_neighbour_distance(
    position: Array, present: Array, replicate: Array, at: Array, k: int
) -> Array:
    """The distance from each of ``at`` to its replicate's k-th nearest position: (m,).

    ``position`` is (n,) and increasing, and ``present`` (r, n) says which each replicate
    has. One that has fewer than k gives the distance to the farthest.
    """
    owner, column = np.nonzero(present)
    kept, sizes = position[column], np.bincount(owner, minlength=len(present))
    needed = np.minimum(k, sizes)
    # The k nearest are consecutive, and the run's midpoint moves right as it does.
    # Replicates are laid end to end, a stride apart, so that one search serves all.
    beyond = np.arange(len(kept)) + needed[owner]
    extent = max(np.abs(kept).max(), np.abs(at).max()) or 1.0
    midpoints = np.where(
        beyond < np.cumsum(sizes)[owner],
        (kept + kept.take(beyond, mode="clip")) / 2,
        2 * extent,
    )
    stride = 4 * extent
    first = np.searchsorted(midpoints + stride * owner, at + stride * replicate)
    return np.maximum(at - kept[first], kept[first + needed[replicate] - 1] - at)
