"""The sandwich of the partially linear model: one step toward deleting each subject.

Leaving subject i out lowers window g's coefficients by δ_gi. That moves the offset of
every other subject in step 2, and so β falls by

    ψ_i = (B - B_i)⁻¹ {U_i - Σ_g (C_g - C_gi) δ_gi},

where B_i = x_i'V_i⁻¹x_i, U_i is the subject's score, C_gi = x_i'V_i⁻¹ℓ_g(z_i) J_gi with
ℓ_g the interpolation weights, and B and C_g are sums over subjects. The covariance is
(n - 1)/n Σ ψ_i ψ_i', as in a jackknife.
"""

from dataclasses import dataclass

import numpy as np

from calme._core.arrays import Array
from calme._core.numerics.kernels import locate_on_grid
from calme._core.outcomes.pql import Linearised, linearise
from calme._gplmm.pql.estimators import PqlEstimates
from calme._gplmm.pql.local_fits import LocalFits
from calme._gplmm.pql.pooled import Observations


@dataclass(frozen=True, eq=False)
class Deletions:
    """How far the standardised estimates fall when each subject is left out."""

    fit: PqlEstimates
    slopes: Array  #: (subjects, p) ψ
    heights: Array  #: (subjects, G) the first entry of δ

    @classmethod
    def of(cls, fit: PqlEstimates) -> "Deletions":
        data, local = fit.problem.data, fit.local
        working = linearise(fit.model, fit.fits)
        scores = working.scores
        heights = np.zeros((len(data.groups), len(fit.curve)))
        if local is not None:
            for pairs in local.pairs:
                heights[pairs.subject, pairs.window] = pairs.change[0]
            for j in range(len(scores)):
                scores[j] -= _through_curves(data, local, _solved(data, working, j))
        return cls(fit, working.solve_without(scores).T, heights)

    @property
    def covariance(self) -> Array:
        """The covariance of β: (p, p)."""
        return _jackknife(self.slopes @ self.fit.problem.fixed.basis.T)

    @property
    def curve_covariance(self) -> Array:
        """The covariance of θ on the grid: (G, G)."""
        fixed = self.fit.problem.fixed
        shift = self.slopes @ (fixed.centre @ fixed.basis)
        return _jackknife(self.heights - shift[:, None])


def _jackknife(changes: Array) -> Array:
    return (1 - 1 / len(changes)) * changes.T @ changes


def _solved(data: Observations, working: Linearised, column: int) -> Array:
    """V⁻¹ times a column of x: (rows,)."""
    absorbed = working.absorbed[:, column].T[data.groups.codes]
    return working.weights * (data.x[:, column] - (data.z * absorbed).sum(axis=1))


def _through_curves(data: Observations, local: LocalFits, solved: Array) -> Array:
    """Σ_g (C_g - C_gi) δ_gi, for the column of x that was ``solved``: (subjects,)."""
    assert data.time is not None
    n, points = local.departures.shape
    left, share = locate_on_grid(local.grid, data.time)
    cell = data.groups.codes * points + left
    exposure = np.bincount(
        np.append(cell, cell + 1),
        np.append(solved * (1 - share), solved * share),
        n * points,
    ).reshape(n, points)
    total = np.zeros(n)
    for pairs in local.pairs:
        own = exposure[pairs.subject, pairs.window] * pairs.response
        everyone = np.array([np.bincount(pairs.window, row) for row in own])
        moved = ((everyone[:, pairs.window] - own) * pairs.change).sum(axis=0)
        total += np.bincount(pairs.subject, moved, n)
    return total
