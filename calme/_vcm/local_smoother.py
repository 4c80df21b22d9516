"""Step 2 by local lines, as in the paper.

The curve of coefficient r at t is the height of a polynomial fitted to the raw estimates
at times tⱼ, with weights vᵣⱼK((tⱼ - t)/bᵣ) (Şentürk 2006, section 3.2). As published,
v = 1. With the safeguards, 1/v is the raw estimate's variance, up to a constant.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from calme._core.arrays import Array
from calme._core.numerics import kernels
from calme._vcm.polynomial import polynomial_weights

#: Cross-validation chooses among these shares of the range of times.
_CANDIDATES = np.geomspace(0.11, 1, 15)
#: A widened window ends this far out, so that its last time has some weight.
_MARGIN = 1.1
#: A kernel weight below this belongs to a time on the window's edge.
_ON_EDGE = 1e-9
#: Numbers in one block of smoothing weights.
_BLOCK_SIZE = 200_000
#: An equivalent bandwidth is one of these shares of the range of times.
_EQUIVALENTS = np.geomspace(2, 0.01, 60)


@dataclass(frozen=True, eq=False)
class LocalSmoother:
    times: Array  #: (T,) increasing
    weights: Array  #: (p, T) v
    bandwidths: Array  #: (p,) b

    @property
    def edf(self) -> Array:
        """The effective degrees of freedom, from 2 for a line to T: (p,)."""
        return np.trace(self.matrices(self.times), axis1=1, axis2=2)

    def matrices(self, at: Array, degree: int = 1) -> Array:
        """The weight of each raw estimate in each curve: (p, points, T).

        A window widens until it holds the times that the polynomial needs.
        """
        radius = kernels.neighbour_distance(self.times, at, degree + 1)
        width = np.maximum(self.bandwidths[:, None], _MARGIN * radius)
        offsets = self.times - at[:, None]
        kernel = kernels.epanechnikov(offsets / width[..., None])
        return polynomial_weights(
            offsets / np.ptp(self.times), kernel * self.weights[:, None], degree
        )

    def smooth(self, raw: Array, at: Array, degree: int = 1) -> Array:
        """Curves from (..., p, T) raw estimates: (..., p, points)."""
        by_term = raw.reshape(-1, *self.weights.shape).swapaxes(0, 1)
        curves = np.empty((*by_term.shape[:2], len(at)))
        for block in blocks(len(at), self.weights.size):
            matrices = self.matrices(at[block], degree)
            curves[..., block] = by_term @ matrices.swapaxes(1, 2)
        return curves.swapaxes(0, 1).reshape(*raw.shape[:-1], len(at))


def blocks(points: int, numbers_each: int) -> Iterator[slice]:
    """Runs of points whose smoothing weights take little memory."""
    step = max(_BLOCK_SIZE // numbers_each, 1)
    return (slice(first, first + step) for first in range(0, points, step))


def equivalent_bandwidths(times: Array, weights: Array, edf: Array) -> Array:
    """The widest b whose local lines are nearest to having ``edf``: (p,)."""
    widths = np.ptp(times) * _EQUIVALENTS
    found = [LocalSmoother(times, weights, np.full(len(edf), b)).edf for b in widths]
    return widths[np.abs(np.array(found) - edf).round(6).argmin(axis=0)]


def bandwidths_by_cv(times: Array, raw: Array, weights: Array) -> Array:
    """The b with the least v-weighted error when one time is left out: (p,).

    ``raw`` and ``weights`` are (p, T). A bandwidth is passed over if it leaves some time
    fewer than two others; with four times or more, the widest never does.
    """
    offsets = (times - times[:, None]) / np.ptp(times)
    errors = np.full((len(_CANDIDATES), len(raw)), np.inf)
    for k, share in enumerate(_CANDIDATES):
        kernel = kernels.epanechnikov(offsets / share)
        np.fill_diagonal(kernel, 0)
        if (kernel > _ON_EDGE).sum(axis=1).min() < 2:
            continue
        for r, (values, v) in enumerate(zip(raw, weights, strict=True)):
            left_out = polynomial_weights(offsets, kernel * v, 1) @ values
            errors[k, r] = v @ (values - left_out) ** 2
    # Bandwidths tie when their windows hold the same two times; rounding must not choose.
    best = errors <= errors.min(axis=0) * (1 + 1e-9)
    return np.ptp(times) * _CANDIDATES[best.argmax(axis=0)]
