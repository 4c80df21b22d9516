"""The fitted curves of a partially linear model, which are linear between grid points."""

from dataclasses import dataclass, replace

import numpy as np

from calme._core.arrays import Array
from calme._core.numerics.kernels import interpolate, locate_on_grid
from calme._gplmm.curves import FittedCurve


@dataclass(frozen=True, eq=False, kw_only=True)
class SmoothTerm(FittedCurve):
    rule: str  #: how the bandwidth was chosen, in the summary's words
    heights: Array  #: (G,) θ
    covariance: Array  #: (G, G)
    departures: Array  #: (subjects, G) c
    time: Array  #: (rows,)

    def heights_at(self, at: Array) -> Array:
        return interpolate(self.grid, self.heights, at)

    def errors_at(self, at: Array) -> Array:
        left, share = locate_on_grid(self.grid, at)
        right, cov = left + 1, self.covariance
        return np.sqrt(
            (1 - share) ** 2 * cov[left, left]
            + 2 * share * (1 - share) * cov[left, right]
            + share**2 * cov[right, right]
        )

    def centred(self) -> "SmoothTerm":
        left, share = locate_on_grid(self.grid, self.time)
        size = len(self.grid)
        mass = np.bincount(left, 1 - share, size) + np.bincount(left + 1, share, size)
        centring = np.eye(size) - mass / mass.sum()
        return replace(
            self,
            heights=centring @ self.heights,
            covariance=centring @ self.covariance @ centring.T,
        )
