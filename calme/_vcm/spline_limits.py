"""Standard errors, intervals and bands of the spline curves.

A curve's variance has three parts: sampling error, from the raw estimates' covariance;
the bias of smoothing; and, between visits, what the curve may do unseen. Only the first
is estimated from residuals, so it alone limits the degrees of freedom.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from calme._core.arrays import Array
from calme._vcm.covariance import RawCovariance
from calme._vcm.local_smoother import blocks
from calme._vcm.spline import SplineSmoother

#: The band is simultaneous over the knots, the points midway, and this many others.
_GRID_POINTS = 51
_NEWTON_STEPS = 20


@dataclass(frozen=True, eq=False)
class SplineLimits:
    smoother: SplineSmoother
    raw: RawCovariance
    span: tuple[float, float]  #: the first and last time in the data

    def errors(self, at: Array) -> Array:
        """The standard errors of the curves: (p, points)."""
        return np.sqrt(np.maximum(self._covariance(self._at_knots, at, at), 0))

    def df(self, at: Array) -> Array:
        """Satterthwaite's degrees of freedom of those: (p, points)."""
        parts = self.smoother.matrices(at) ** 2 * self.smoother.variances[:, None]
        shares = parts / parts.sum(axis=2, keepdims=True)
        df = 1 / (shares**2 / self.raw.df[:, None]).sum(axis=2)
        return np.minimum(df, np.maximum(self.raw.subjects - 1, 1)[:, None])

    def limits(self, at: Array, estimate: Array, alpha: float) -> Array:
        """The SE, and the two ends of the interval and of the band: (5, p, points)."""
        runs = [at[block] for block in blocks(len(at), self.raw.df.size)]
        error = np.hstack([self.errors(times) for times in runs])
        df = np.hstack([self.df(times) for times in runs])
        interval = -special.stdtrit(df, alpha / 2) * error
        band = -special.stdtrit(df, self._band_tail(alpha)[:, None]) * error
        ends = [estimate + sign * half for half in (interval, band) for sign in (-1, 1)]
        return np.array([error, *ends])

    def of_sums(self, x: Array, at: Array) -> tuple[Array, Array]:
        """The (n,) variances and df of (n, p) ``x`` times the curves at (n,) times."""
        variance, df = np.empty((2, len(at)))
        size = self.raw.df.size
        for block in blocks(len(at), size):
            times, columns = at[block], x[block].T
            weights = np.hstack([*(columns[..., None] * self.smoother.matrices(times))])
            sampling = (weights @ self.raw.matrix.reshape(size, size) * weights).sum(
                axis=1
            )
            smoothing = self._covariance(self.smoother.bias, times, times)
            variance[block] = sampling + (columns**2 * smoothing).sum(axis=0)
            df[block] = self.df(times).min(axis=0)
        return np.maximum(variance, 0), df

    @cached_property
    def _at_knots(self) -> Array:
        """The covariance of each curve at the knots: (p, T, T)."""
        matrices = self.smoother.at_knots
        sampling = matrices @ self.raw.by_term @ matrices.swapaxes(1, 2)
        return sampling + self.smoother.bias

    def _covariance(self, at_knots: Array, at: Array, others: Array) -> Array:
        """Of each curve at pairs of points, from (p, T, T) at the knots: (p, points)."""
        left, right = map(self.smoother.interpolation, (at, others))
        return ((left @ at_knots) * right).sum(axis=2) + self.smoother.unseen(
            at, others
        )

    def _band_tail(self, alpha: float) -> Array:
        """The tail area at each time that gives a band of level ``alpha``: (p,).

        By the tube formula, a standardised curve of length L leaves ±c with chance at
        most 2Φ(-c) + L·exp(-c²/2)/π. This needs no random numbers.
        """
        knots = self.smoother.times
        even = np.linspace(*self.span, _GRID_POINTS)
        grid = np.unique(np.concatenate([knots, (knots[1:] + knots[:-1]) / 2, even]))
        error = self.errors(grid)
        product = error[:, :-1] * error[:, 1:]
        neighbours = np.ones_like(product)
        covariance = self._covariance(self._at_knots, grid[:-1], grid[1:])
        np.divide(covariance, product, out=neighbours, where=product > 0)
        length = np.arccos(np.clip(neighbours, -1, 1)).sum(axis=1)
        c = np.full(len(length), -special.ndtri(alpha / 2))
        for _ in range(_NEWTON_STEPS):
            density = np.exp(-c * c / 2)
            excess = 2 * special.ndtr(-c) + length * density / np.pi - alpha
            c += excess / (density * (np.sqrt(2 / np.pi) + length * c / np.pi))
        return special.ndtr(-c)
