"""Local lines on a short grid of points, with any kernel, for many replicates at once."""

from collections.abc import Callable

import numpy as np

from calme._core.arrays import Array

Kernel = Callable[[Array], Array]

#: Numbers in one block of kernel weights. It keeps memory linear in the rows.
_BLOCK_SIZE = 200_000


def gaussian(t: Array) -> Array:
    """The bandwidth is the SD."""
    return np.exp(-0.5 * t * t)


def epanechnikov(t: Array) -> Array:
    """The bandwidth is the half-width."""
    return np.maximum(1 - t * t, 0)


def biweight(t: Array) -> Array:
    """The bandwidth is the half-width."""
    return 15 / 16 * epanechnikov(t) ** 2


def window_sums(
    position: Array,
    values: Array,
    at: Array,
    bandwidth: Array | float,
    kernel: Kernel,
    powers: int,
) -> Array:
    """Σ K(t) tᵏ values, where t = (position - at) / bandwidth: (powers, ..., points).

    ``position`` is (rows,), ``values`` is (..., rows), and ``at`` is (points,).
    """
    sums = np.zeros((powers, *values.shape[:-1], len(at)))
    step = max(_BLOCK_SIZE // len(at), 1)
    for first in range(0, len(position), step):
        rows = slice(first, first + step)
        t = (position[rows, None] - at) / bandwidth
        weights = kernel(t)
        for power in range(powers):
            sums[power] += values[..., rows] @ weights
            weights *= t
    return sums


def local_line(
    position: Array,
    weights: Array,
    weighted_response: Array,
    at: Array,
    bandwidth: Array | float,
    kernel: Kernel,
) -> tuple[Array, Array]:
    """Heights of the local line and mean, from (..., rows) w and w·y: (..., points).

    To fit y ≈ m·f(position), pass m² and m·y. A window whose weight all lies at one
    position gives the mean for both.
    """
    s0, s1, s2 = window_sums(position, weights, at, bandwidth, kernel, 3)
    t0, t1 = window_sums(position, weighted_response, at, bandwidth, kernel, 2)
    s2 = s2 + 1e-10 * s0
    with np.errstate(divide="ignore", invalid="ignore"):
        return (s2 * t0 - s1 * t1) / (s0 * s2 - s1 * s1), t0 / s0


def neighbour_distance(ordered: Array, at: Array, k: int) -> Array:
    """The distance from each point to the k-th nearest ``ordered`` value: (points,)."""
    k = min(k, len(ordered))
    # The k nearest are consecutive, and the run's midpoint moves right as it does.
    midpoints = (ordered[: len(ordered) - k] + ordered[k:]) / 2
    first = np.searchsorted(midpoints, at)
    return np.maximum(at - ordered[first], ordered[first + k - 1] - at)


def interpolate(grid: Array, heights: Array, at: Array) -> Array:
    """Linear interpolation of (..., points) ``heights``, flat outside: (..., rows)."""
    left, share = locate_on_grid(grid, at)
    return heights[..., left] * (1 - share) + heights[..., left + 1] * share


def locate_on_grid(grid: Array, at: Array) -> tuple[Array, Array]:
    """The grid point left of each of ``at``, and the weight of the next one: (rows,)."""
    place = np.interp(at, grid, np.arange(len(grid)))
    left = np.minimum(place.astype(np.intp), len(grid) - 2)
    return left, place - left
