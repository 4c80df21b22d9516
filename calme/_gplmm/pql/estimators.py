"""The estimator of Liang (2009): local PQL for the curves, then global PQL for β and b.

Step 2 (equation 6) fits F = x and R = a to all rows, with the curves of step 1 as an
offset. Without a smooth term it is the whole fit: the mixed model of equation 13.

Both steps see standardised columns. x is centred, so that a window estimates the curve
where the data are. The paper takes b to be independent of the subject curves, which
depends on where a is 0. Unless the covariance is diagonal, that origin is estimated.
"""

from dataclasses import dataclass, replace

import numpy as np

from calme._core.arrays import Array
from calme._core.numerics.kernels import interpolate, locate_on_grid
from calme._core.numerics.mixed.packing import pack_variances
from calme._core.numerics.scaling import whitener
from calme._core.outcomes.pql import Glmm, GlmmFits, fit_pql
from calme._gplmm.pql.local_fits import LocalFits, fit_windows, make_grid, neutral_point
from calme._gplmm.pql.pooled import Observations, PooledFit, fit_pooled

_TOLERANCE = 1e-6
#: With more than this share of its windows unconverged, a fit has failed.
_MANY_UNCONVERGED = 0.25


@dataclass(frozen=True, eq=False)
class Axes:
    """Standardised columns are (columns - centre) @ basis."""

    centre: Array
    basis: Array

    @classmethod
    def of(cls, columns: Array, *, centred: bool, mixed: bool = True) -> "Axes":
        centre = columns.mean(axis=0) * centred
        if mixed and len(centre):
            return cls(centre, whitener(columns - centre))
        return cls(centre, np.diag(((columns - centre) ** 2).mean(axis=0) ** -0.5))

    def apply(self, columns: Array) -> Array:
        return (columns - self.centre) @ self.basis


@dataclass(frozen=True, eq=False)
class PartiallyLinear:
    """Standardised data and their pooled fit, ready for any bandwidth."""

    data: Observations
    fixed: Axes
    random: Axes
    pooled: PooledFit

    @classmethod
    def of(cls, data: Observations) -> "PartiallyLinear":
        fixed = Axes.of(data.x, centred=data.time is not None)
        free = not data.diagonal
        random = Axes.of(data.z, centred=data.subject_curves and free, mixed=free)
        data = replace(data, x=fixed.apply(data.x), z=random.apply(data.z))
        return cls(data, fixed, random, fit_pooled(data))

    @property
    def has_start(self) -> bool:
        """Whether the pooled fit gave numbers that the two steps can start from."""
        return bool(np.isfinite(self.pooled.eta.sum() + self.pooled.precision.sum()))

    def fit(self, bandwidth: float | None, grid: Array | None = None) -> "PqlEstimates":
        """Both steps; or with no smooth term, and so no ``bandwidth``, the second."""
        data, problem, local = self.data, self, None
        offset, start = data.offset + data.x @ self.pooled.slopes, self.pooled.eta
        if data.time is not None and bandwidth is not None:
            grid = make_grid(data.time, bandwidth) if grid is None else grid
            if data.subject_curves and data.z.size and not data.diagonal:
                problem = self._from(neutral_point(data, self.pooled, grid, bandwidth))
            local = fit_windows(problem.data, self.pooled, grid, bandwidth)
            offset += interpolate(grid, local.heights, data.time)
            offset += own_curves(grid, local.departures, data.groups.codes, data.time)
            start = offset
        model = problem.data.as_one_problem(offset)
        return PqlEstimates(problem, local, model, fit_pql(model, start, _TOLERANCE))

    def _from(self, origin: Array) -> "PartiallyLinear":
        """The same problem, with the standardised a measured from ``origin``."""
        axes = self.random
        centre = axes.centre + np.linalg.solve(axes.basis.T, origin)
        data = replace(self.data, z=self.data.z - origin)
        return replace(self, data=data, random=Axes(centre, axes.basis))


@dataclass(frozen=True, eq=False)
class PqlEstimates:
    """A fit. Its properties are in the user's units."""

    problem: PartiallyLinear
    local: LocalFits | None
    model: Glmm  #: of step 2
    fits: GlmmFits

    @property
    def windows_failed(self) -> bool:
        local = self.local
        return local is not None and bool(
            np.mean(~local.converged) > _MANY_UNCONVERGED
            or not np.isfinite(local.heights).all()
        )

    @property
    def usable(self) -> bool:
        return bool(self.fits.converged[0]) and not self.windows_failed

    @property
    def slopes(self) -> Array:
        """The coefficients β of the standardised x: (p,)."""
        return self.problem.pooled.slopes + self.fits.coefficients[0]

    @property
    def coefficients(self) -> Array:
        return self.problem.fixed.basis @ self.slopes

    @property
    def effects(self) -> Array:
        """The subject effects b: (subjects, q)."""
        return self.fits.effects @ self.problem.random.basis.T

    @property
    def curve(self) -> Array:
        """The curve θ on the grid; empty in the parametric model: (G,)."""
        if self.local is None:
            return np.empty(0)
        return self.local.heights - self.problem.fixed.centre @ self.coefficients

    @property
    def departures(self) -> Array:
        """The subject curves c on the grid: (subjects, G)."""
        assert self.local is not None
        at_centre = self.effects @ self.problem.random.centre
        return self.local.departures - at_centre[:, None]

    @property
    def scale(self) -> float:
        return float(self.variances[1]) if self.model.family.has_scale else 1.0

    @property
    def cov_re(self) -> Array:
        """The covariance of b and, with subject curves, of their height last."""
        axes = self.problem.random
        back = axes.basis
        if self.problem.data.subject_curves:
            back = np.eye(len(back) + 1)
            back[:, :-1] = np.vstack([axes.basis, -axes.centre @ axes.basis])
        return back @ self.variances[0] @ back.T

    @property
    def singular(self) -> bool:
        cov, scale = self.variances
        relative = cov / scale * self.problem.pooled.precision.mean()
        return bool(np.linalg.eigvalsh(relative)[0] < 1e-7)

    def statistics(self) -> Array:
        """β, the packed variance components, and the curve."""
        data = self.problem.data
        scale = np.array(self.scale) if data.family.has_scale else None
        variances = pack_variances(self.cov_re, scale, diagonal=data.diagonal)
        return np.concatenate([self.coefficients, variances, self.curve])

    @property
    def variances(self) -> tuple[Array, float]:
        """The standardised `cov_re`, and φ.

        Subject curves absorb variation, so with them step 2 understates both, and
        the windows are averaged instead.
        """
        local = self.local
        if local is None or not self.problem.data.subject_curves:
            return self.fits.cov_re[0], self.fits.scale[0]
        weights = local.mass * local.converged
        return (
            np.average(local.cov_re, axis=0, weights=weights),
            np.average(local.scale, weights=weights),
        )


def own_curves(grid: Array, heights: Array, subject: Array, time: Array) -> Array:
    """Each row's own subject's curve, from (subjects, G) ``heights``: (rows,)."""
    left, share = locate_on_grid(grid, time)
    return heights[subject, left] * (1 - share) + heights[subject, left + 1] * share
