"""How the direct method's distortion curves pass their error on to the raw estimates.

Write a curve's error as Ba: a holds its errors at q knots, and B interpolates. A row moves
a by its weight in the smoother times its residual, less what keeps the curve's mean at 1.
Errors aₖ in the φₖ and a₀ in ψ add Σ cₖBaₖ/φₖ - mBa₀/ψ to the restored residuals, where m
is the prediction and cₖ its slope in log φₖ. ψ is fitted to what least
squares leaves of those residuals, and so takes up some of the other curves' error.
"""

from dataclasses import dataclass

import numpy as np

from calme._core.arrays import Array
from calme._core.numerics import kernels
from calme._distortion.curves import Curves, CurveSmoother
from calme._vcm.direct import Restorer
from calme._vcm.least_squares import LeastSquaresByTime

#: A numeric confounder has about this many knots, unless its bandwidth is narrow.
_KNOTS = 11
_MOST_KNOTS = 41


def curve_influences(
    restorer: Restorer, curves: Curves, fits: LeastSquaresByTime, *, categorical: bool
) -> tuple[Array, Array]:
    """Each row's (n, k) influence on the a, and their (p, T, k) effects on ``fits``."""
    data, x, beta = restorer.data, fits.x.T, fits.coefficients[:, fits.times.codes]
    scores, columns = [np.empty((len(data.y), 0))], [np.empty((len(data.y), 0))]
    for k, heights in enumerate(curves.predictors[0]):
        mean = restorer.means[1 + k]
        phi = _Curve.of(
            restorer.smoothers[1 + k], heights, mean, categorical=categorical
        )
        residuals = data.distorted[:, k] - mean * phi.at_rows
        scores.append(phi.weights * residuals[:, None] - phi.own_rescaling)
        columns.append(phi.relative((x * data.x_map.generated(k, beta)).sum(axis=0)))
    score, column = np.hstack(scores), np.hstack(columns)
    if data.response_distorted:
        m = (x * beta).sum(axis=0)
        psi = _Curve.of(
            restorer.smoothers[0], curves.response[0], m, categorical=categorical
        )
        weights, own_column = psi.weights * psi.at_rows[:, None], psi.relative(m)
        explained = fits.fitted_to(weights)
        weights -= explained
        steps = weights * fits.residuals[:, None] + score @ (column.T @ weights)
        feedback = np.eye(weights.shape[1]) - own_column.T @ explained
        score = np.hstack(
            [score, (steps - psi.own_rescaling) @ np.linalg.inv(feedback)]
        )
        column = np.hstack([column, -own_column])
    return score, fits.coefficients_of(column)


@dataclass(frozen=True, eq=False)
class _Curve:
    """A distortion curve, as n rows determine its heights at q knots."""

    at_rows: Array  #: (n,)
    at_knots: Array  #: (q,)
    hats: Array  #: (n, q) B
    weights: Array  #: (n, q) of each row's residual, once the mean is 1 again

    @classmethod
    def of(
        cls, smoother: CurveSmoother, heights: Array, mean: Array, *, categorical: bool
    ) -> "_Curve":
        """The curve multiplies the (n,) ``mean``, and has ``heights`` on the grid."""
        u, grid = smoother.data.u, smoother.grid
        knots, widths = _knots(smoother, categorical=categorical)
        offsets = (u[:, None] - knots) / widths
        weights = kernels.gaussian(offsets) * mean[:, None]
        s0, s1, s2 = (mean @ (weights * offsets**power) for power in range(3))
        s2 += 1e-10 * s0  # a knot whose rows lie at one value takes their mean
        weights *= (s2 - s1 * offsets) / (s0 * s2 - s1 * s1)
        hats = kernels.interpolate(knots, np.eye(len(knots)), u).T
        at_knots = np.interp(knots, grid, heights)
        weights -= np.outer(weights @ hats.mean(axis=0), at_knots)
        return cls(np.interp(u, grid, heights), at_knots, hats, weights)

    @property
    def own_rescaling(self) -> Array:
        """How each row's part in the curve's mean rescales it: (n, q)."""
        return np.outer(self.at_rows - 1, self.at_knots) / len(self.at_rows)

    def relative(self, values: Array) -> Array:
        """The (n,) ``values`` times the curve's relative change with each a: (n, q)."""
        return (values / self.at_rows)[:, None] * self.hats


def _knots(smoother: CurveSmoother, *, categorical: bool) -> tuple[Array, Array]:
    """Some points of the smoother's grid, and the kernel's SD at each."""
    grid = smoother.grid
    widths = np.broadcast_to(smoother.bandwidth, grid.shape)
    wanted = len(grid) if categorical else np.ptp(grid) / widths.min()
    number = int(wanted if categorical else np.clip(wanted, _KNOTS, _MOST_KNOTS))
    chosen = np.unique(np.linspace(0, len(grid) - 1, number).round().astype(np.intp))
    least = np.gradient(grid[chosen]) / 2 if len(chosen) < len(grid) else 0
    return grid[chosen], np.maximum(widths[chosen], least)
