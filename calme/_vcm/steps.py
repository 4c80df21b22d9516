"""The two steps of a fitted `calme.vcm`: raw estimates, and the curves made of them."""

from dataclasses import dataclass

import numpy as np

from calme._core.arrays import Array
from calme._core.design.variables import Variable
from calme._core.inference.bootstrap import Draws
from calme._vcm.covariance import RawCovariance
from calme._vcm.local_limits import LocalLimits
from calme._vcm.local_smoother import LocalSmoother
from calme._vcm.spline import SplineSmoother
from calme._vcm.spline_limits import SplineLimits
from calme._vcm.time_groups import TimeGroups


@dataclass(frozen=True, eq=False, kw_only=True)
class Steps:
    descriptions: tuple[str, str]  #: of each step, in the summary's words
    time: Variable
    times: Array  #: (rows,)
    groups: TimeGroups
    kept: Array  #: (groups,) True for the T groups that have a raw estimate
    raw: Array  #: (p, T)
    covariance: RawCovariance  #: the sandwich, or the bootstrap's
    smoother: SplineSmoother | LocalSmoother
    safeguards: bool

    @property
    def span(self) -> tuple[float, float]:
        return float(self.groups.lower[0]), float(self.groups.upper[-1])

    def at(self, times: Array) -> Array:
        """The curves: (p, points)."""
        distinct, place = np.unique(times, return_inverse=True)
        return self.smoother.smooth(self.raw, distinct)[:, place]

    def replicates(self, draws: Draws) -> Array:
        """The bootstrap's raw estimates: (r, p, T)."""
        return draws.values.reshape(-1, *self.raw.shape)

    def limits(self, draws: Draws | None) -> SplineLimits | LocalLimits:
        """Local lines need the ``draws``; a spline has all it needs in `covariance`."""
        if isinstance(self.smoother, SplineSmoother):
            return SplineLimits(self.smoother, self.covariance, self.span)
        assert draws is not None
        replicates, degree = self.replicates(draws), 2 if self.safeguards else 1
        return LocalLimits(self.smoother, self.raw, replicates, degree, self.span)
