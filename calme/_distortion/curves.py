"""Estimate the distortion curves, for r replicates at once.

φₖ is the local-linear smooth of X̃ₖ on U. ψ is the local-linear coefficient of Ỹ on m,
the adjusted model's prediction: a smooth of Ỹ alone would take the effect of an
undistorted predictor that depends on U for distortion. Each is scaled to average 1.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from calme._core.arrays import Array
from calme._core.numerics import kernels
from calme._distortion.column_map import ColumnMap
from calme._distortion.confounded import Confounded

_GRID_POINTS = 41
#: In a gap or a tail, the kernel's SD widens until two SDs reach this many units.
_NEIGHBOURS = 10
#: The curve of a mixed model's response is smoothed more: subject effects add noise.
_MIXED_WIDENING = 1.5


@dataclass(frozen=True, eq=False)
class Curves:
    grid: Array  #: (points,)
    response: Array  #: (r, points) ψ
    predictors: Array  #: (r, d, points) φ

    @classmethod
    def proportional(cls, data: Confounded, grid: Array) -> "Curves":
        """What dividing by the confounder assumes: every curve is U itself."""
        response = grid if data.response_distorted else np.ones(len(grid))
        return cls(grid, response[None], np.tile(grid, (1, data.distorted.shape[1], 1)))

    def psi(self, u: Array) -> Array:
        """The response's distortion ψ at ``u``: (r, n)."""
        return kernels.interpolate(self.grid, self.response, u)

    def phi(self, u: Array) -> Array:
        """The predictors' distortions φ at ``u``: (r, d, n)."""
        return kernels.interpolate(self.grid, self.predictors, u)

    def restore(self, columns: Array, column_map: ColumnMap, u: Array) -> Array:
        """The (n, columns) design with the distortions divided out: (r, columns, n)."""
        return column_map.restore(self.phi(u), columns.T)


@dataclass(frozen=True, eq=False)
class CurveSmoother:
    """Smooths over n units, which are the rows or the subjects' means."""

    data: Confounded
    subjects: int
    given_bandwidth: float | None = None

    @classmethod
    def of(
        cls, data: Confounded, subjects: int, bandwidth: float | None = None
    ) -> "CurveSmoother":
        return cls(data, subjects, bandwidth)

    @cached_property
    def grid(self) -> Array:
        u, levels = self.data.u, self.data.levels
        return np.linspace(u.min(), u.max(), _GRID_POINTS) if levels is None else levels

    @cached_property
    def bandwidth(self) -> Array | float:
        """The kernel's SD, at each point of the grid."""
        u, levels = self.data.u, self.data.levels
        if levels is not None:
            # So narrow that each value of the confounder sees itself alone.
            return float(np.diff(levels).min() / 100)
        neighbours = _NEIGHBOURS * len(u) // self.subjects
        radius = kernels.neighbour_distance(np.sort(u), self.grid, neighbours)
        usual = self.given_bandwidth or 1.06 * u.std(ddof=1) * self.subjects ** (-1 / 5)
        return np.asarray(np.maximum(usual, radius / 2))

    @property
    def widening(self) -> float:
        """What multiplies the bandwidth for the response."""
        is_mixed = self.data.z.shape[1] and self.data.levels is None
        return _MIXED_WIDENING if is_mixed else 1.0

    def describe(self) -> str:
        """`` (bandwidth 0.4)``; nothing when each value has a distortion of its own."""
        discrete = self.data.levels is not None
        return "" if discrete else f" (bandwidth {np.min(self.bandwidth):.3g})"

    def fit(self, counts: Array, coefficients: Array) -> Curves:
        """Both kinds of curve, given the (r, p) adjusted coefficients."""
        curves = self.predictor_curves(counts)
        restored = curves.restore(self.data.x, self.data.x_map, self.data.u)
        return self.with_response(
            curves, counts, np.einsum("rpn,rp->rn", restored, coefficients)
        )

    def predictor_curves(self, counts: Array) -> Curves:
        """The φ, with ψ at 1."""
        weights = counts[:, None]
        heights = self._smooth(weights, weights * self.data.distorted.T, weights, 1.0)
        return Curves(self.grid, np.ones((len(counts), len(self.grid))), heights)

    def with_response(self, curves: Curves, counts: Array, prediction: Array) -> Curves:
        """``curves`` with ψ fitted to the (r, n) latent ``prediction``."""
        if not self.data.response_distorted:
            return curves
        weighted = counts * prediction
        heights = self._smooth(
            weighted * prediction, weighted * self.data.y, counts, self.widening
        )
        return Curves(self.grid, heights, curves.predictors)

    def _smooth(
        self, weights: Array, weighted: Array, counts: Array, widening: float
    ) -> Array:
        u, bandwidth = self.data.u, self.bandwidth * widening
        line, mean = kernels.local_line(
            u, weights, weighted, self.grid, bandwidth, kernels.gaussian
        )
        # At the edge of a steep, positive curve the line can overshoot through zero.
        heights = np.where(line * mean < mean**2 / 4, mean / 4, line)
        heights = np.where(np.isfinite(heights), heights, 1.0)  # no unit at that value
        at_units = kernels.interpolate(self.grid, heights, u)
        average = (at_units * counts).sum(axis=-1) / counts.sum(axis=-1)
        return heights / average[..., None]


def subject_means(data: Confounded) -> Confounded:
    """One row per subject, for a confounder that is constant within subjects."""
    groups = data.groups
    y, x, z, u, distorted = map(
        groups.means, (data.y, data.x, data.z, data.u, data.distorted)
    )
    return Confounded(
        y=y,
        x=x,
        z=z,
        u=u,
        groups=groups.of_one(len(groups)),
        distorted=distorted,
        x_map=data.x_map,
        z_map=data.z_map,
        response_distorted=data.response_distorted,
        levels=data.levels,
    )
