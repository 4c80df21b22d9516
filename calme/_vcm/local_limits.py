"""Pointwise intervals and simultaneous bands for curves that are local lines.

A local line is biased at a curve's peaks, and percentile intervals around it inherit
the bias. So the limits come from a *reference* curve, by default the local quadratic
with the same bandwidth. The band is the reference ± c·s(t), where s is the replicates'
spread and c is a quantile of their largest standardised departure over time.

Last, each interval is stretched to hold the estimate, and the band to hold the interval.
"""

from dataclasses import dataclass

import numpy as np

from calme._core.arrays import Array
from calme._vcm.covariance import robust_sd
from calme._vcm.local_smoother import LocalSmoother

#: The band is simultaneous over the raw estimates' times and this many others.
_GRID_POINTS = 51
#: Times whose replicates are held at once.
_BLOCK = 256


@dataclass(frozen=True, eq=False)
class LocalLimits:
    smoother: LocalSmoother
    raw: Array  #: (p, T)
    replicates: Array  #: (r, p, T) of the raw estimates
    degree: int  #: of the reference curve
    span: tuple[float, float]  #: the first and last time in the data

    def errors(self, at: Array) -> Array:
        """The standard errors of the estimates: (p, points)."""
        return robust_sd(self.smoother.smooth(self.replicates, at))

    def df(self, at: Array) -> Array:
        """Percentile limits use no t distribution: (p, points)."""
        return np.full((len(self.raw), len(at)), np.inf)

    def limits(self, at: Array, estimate: Array, alpha: float) -> Array:
        """The SE, and the two ends of the interval and of the band: (5, p, points)."""
        multiple = self._band_multiple(alpha)[:, None]
        blocks = np.array_split(at, -(-len(at) // _BLOCK))
        error, low, high, band_low, band_high = np.concatenate(
            [self._unstretched(times, alpha, multiple) for times in blocks], axis=-1
        )
        low, high = np.minimum(low, estimate), np.maximum(high, estimate)
        band = np.minimum(band_low, low), np.maximum(band_high, high)
        return np.array([error, low, high, *band])

    def _unstretched(self, at: Array, alpha: float, multiple: Array) -> Array:
        centre, draws = self._reference(at)
        low, high = _interval(draws, alpha)
        margin = multiple * robust_sd(draws)
        return np.array([self.errors(at), low, high, centre - margin, centre + margin])

    def _band_multiple(self, alpha: float) -> Array:
        """The multiple of the SE that gives a simultaneous band: (p,)."""
        grid = np.append(self.smoother.times, np.linspace(*self.span, _GRID_POINTS))
        centre, draws = self._reference(grid)
        spread = robust_sd(draws)
        departure = np.abs(draws - centre) / np.where(spread > 0, spread, np.inf)
        return np.quantile(departure.max(axis=2), 1 - alpha, axis=0)

    def _reference(self, at: Array) -> tuple[Array, Array]:
        """The (p, points) reference curves, and their (r, p, points) replicates."""
        smooth, degree = self.smoother.smooth, self.degree
        return smooth(self.raw, at, degree), smooth(self.replicates, at, degree)


def _interval(draws: Array, alpha: float) -> Array:
    return np.quantile(draws, [alpha / 2, 1 - alpha / 2], axis=0)
