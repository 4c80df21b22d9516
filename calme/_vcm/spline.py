"""Step 2 by splines, which know how precise the raw estimates are."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from calme._core.arrays import Array
from calme._vcm.covariance import RawCovariance
from calme._vcm.local_smoother import equivalent_bandwidths
from calme._vcm.posterior import prior_covariance, spline_posterior

if TYPE_CHECKING:
    from scipy.interpolate import CubicSpline


@dataclass(frozen=True, eq=False, kw_only=True)
class SplineSmoother:
    """For each of p coefficients, a natural cubic spline with a knot at each of T times."""

    times: Array  #: (T,) increasing
    at_knots: Array  #: (p, T, T) from the raw estimates to the curves at their times
    bias: Array  #: (p, T, T) the covariance that allows for the bias of smoothing
    roughness: Array  #: (p,)
    variances: Array  #: (p, T) the working variances of the raw estimates

    @classmethod
    def of(cls, raw: Array, covariance: RawCovariance) -> "SplineSmoother":
        """``raw`` is (p, T)."""
        times = covariance.times.time
        working = [covariance.working(term) for term in range(len(raw))]
        fits = [
            spline_posterior(times, *pair) for pair in zip(raw, working, strict=True)
        ]
        return cls(
            times=times,
            at_knots=np.array([fit.matrix for fit in fits]),
            bias=np.array([fit.bias for fit in fits]),
            roughness=np.array([fit.roughness for fit in fits]),
            variances=np.array([np.diag(matrix) for matrix in working]),
        )

    @property
    def bandwidths(self) -> Array:
        """The half-widths of the local lines that smooth about as much: (p,)."""
        weights = self.variances.min(axis=1, keepdims=True) / self.variances
        return equivalent_bandwidths(self.times, weights, self.edf)

    @property
    def edf(self) -> Array:
        """The effective degrees of freedom, from 2 for a line to T: (p,)."""
        return np.trace(self.at_knots, axis1=1, axis2=2)

    def matrices(self, at: Array) -> Array:
        """The weight of each raw estimate in each curve: (p, points, T)."""
        return self.interpolation(at) @ self.at_knots

    def smooth(self, raw: Array, at: Array) -> Array:
        """Curves from (..., p, T) raw estimates: (..., p, points)."""
        heights = np.einsum("rjk,...rk->...rj", self.at_knots, raw)
        return self._straight_outside(self._through(heights), at)

    def interpolation(self, at: Array) -> Array:
        """From a curve's heights at the knots to those ``at``: (points, T)."""
        return self._straight_outside(self._unit_splines, at).T

    def unseen(self, at: Array, others: Array) -> Array:
        """The covariance of what the curves do between knots, for pairs of points.

        No estimate bears on it, so it is the prior's, given the knots: (p, points).
        """
        span = np.ptp(self.times)
        left, right = self.interpolation(at), self.interpolation(others)

        def to_knots(points: Array) -> Array:
            return prior_covariance((points[:, None] - self.times) / span)

        explained = (left @ to_knots(self.times) - to_knots(at)) * right
        explained -= left * to_knots(others)
        prior = prior_covariance((at - others) / span) + explained.sum(axis=1)
        return self.roughness[:, None] * prior

    @cached_property
    def _unit_splines(self) -> "CubicSpline":
        return self._through(np.eye(len(self.times)))

    def _through(self, heights: Array) -> "CubicSpline":
        from scipy.interpolate import CubicSpline

        return CubicSpline(self.times, heights, axis=-1, bc_type="natural")

    def _straight_outside(self, spline: "CubicSpline", at: Array) -> Array:
        inside = np.clip(at, self.times[0], self.times[-1])
        return spline(inside) + spline(inside, 1) * (at - inside)
