"""Take the distortion out of the bins' variance components.

Bin v estimates ψ²σ² and, for random columns r and s, ψ²D_rs / (φ_r φ_s), where φ is 1
for the intercept and for undistorted columns. L_v is the number of its subjects.
"""

from dataclasses import dataclass

import numpy as np

from calme._core.arrays import Array
from calme._core.numerics.mixed import MixedProblem
from calme._core.numerics.scaling import whitener
from calme._distortion.column_map import product_over
from calme._distortion.confounded import Confounded
from calme._distortion.curves import Curves
from calme._lme.bins import MixedBinFits


@dataclass(frozen=True, eq=False)
class Variances:
    """The latent variance components of r replicates."""

    axes: Array  #: (q, q) as `common_axes` gives them
    on_axes: Array  #: (r, q, q) the covariance for Z @ axes, positive semi-definite
    scale: Array  #: (r,)
    projected: Array  #: (r,) True where the covariance was indefinite at first

    @property
    def cov_re(self) -> Array:
        """The covariance for Z itself: (r, q, q)."""
        return self.axes @ self.on_axes @ self.axes.T


def common_axes(data: Confounded, *, diagonal: bool) -> Array:
    """A basis that whitens Z's undistorted columns, which all have one factor: (q, q).

    Rescaling on it keeps the origin of time out of the rounding and the projection.
    """
    powers = data.z_map.powers
    axes, undistorted = np.eye(len(powers)), np.flatnonzero(~powers.any(axis=1))
    if len(undistorted) > 1 and not diagonal:
        axes[np.ix_(undistorted, undistorted)] = whitener(data.z[:, undistorted])
    return axes


@dataclass(frozen=True, eq=False)
class BinVariances:
    """The variance components of b bins, still distorted."""

    fits: MixedBinFits
    axes: Array  #: (q, q)
    on_axes: Array  #: (b, q, q)

    @classmethod
    def of(
        cls, fits: MixedBinFits, problem: MixedProblem, axes: Array
    ) -> "BinVariances":
        change, estimates = np.linalg.solve(axes, problem.z_basis), fits.estimates
        relative = change @ estimates.standardised.relative_cov @ change.T
        return cls(fits, axes, estimates.scale[:, None, None] * relative)


def by_distortions(
    variances: BinVariances, means: Confounded, curves: Curves, counts: Array
) -> Variances:
    """Σ L_v·estimate_v / Σ L_v·factor_v, with factors from the bin means of the curves."""
    fits, bins = variances.fits, variances.fits.bins

    def bin_mean(values: Array) -> Array:
        return bins.sum_by_bin(counts * values) / bins.size

    def total(values: Array) -> Array:
        return bins.sum_by_replicate((values.T * bins.size).T)

    psi = bin_mean(curves.psi(means.u))
    phi = np.array([bin_mean(curve) for curve in curves.phi(means.u).swapaxes(0, 1)])
    ratio = (psi / product_over(phi.reshape(-1, len(bins)), means.z_map.powers)).T
    return _admissible(
        variances.axes,
        total(variances.on_axes) / total(ratio[:, :, None] * ratio[:, None]),
        total(fits.estimates.scale) / total(psi**2),
    )


def by_coefficients(
    variances: BinVariances, means: Confounded, sources: Array, counts: Array
) -> Variances:
    """The plain mean over bins, divided by λ of Appendix A of Nguyen et al. (2008).

    ``sources`` gives, for each random column, the fixed column whose coefficient is
    distorted as it is. The intercept is fixed column 0.
    """
    fits, bins = variances.fits, variances.fits.bins
    share = bins.size / counts.sum(axis=1)[bins.replicate]
    ratio = fits.coefficients / fits.average[bins.replicate]
    factor = np.einsum("b,br,bs->brs", share, ratio[:, sources], ratio[:, sources])
    # ψ²/φ is (ψ/φ)² times φ, and the bin's relative mean of X̃ stands in for φ.
    sums = np.reshape(
        [bins.sum_by_bin(counts * x) for x in means.distorted.T], (-1, len(bins))
    )
    phi = sums / bins.sum_by_replicate(sums.T)[bins.replicate].T / share
    weights = share * product_over(phi, means.z_map.powers)
    distorted = means.z_map.powers.any(axis=1)
    undistorted = np.flatnonzero(~distorted)
    for r in np.flatnonzero(distorted):
        cross = (weights[r] * ratio[:, sources[r]] ** 2)[:, None]
        factor[:, r, undistorted] = factor[:, undistorted, r] = cross

    def plain_mean(values: Array) -> Array:
        return (bins.sum_by_replicate(values).T / bins.per_replicate).T

    return _admissible(
        variances.axes,
        plain_mean(variances.on_axes) / bins.sum_by_replicate(factor),
        plain_mean(fits.estimates.scale)
        / bins.sum_by_replicate(share * ratio[:, 0] ** 2),
    )


def _admissible(axes: Array, cov: Array, scale: Array) -> Variances:
    """Project the correlations, which have no units, and keep the variances."""
    sd = np.sqrt(np.einsum("rii->ri", cov))
    spread = sd[:, :, None] * sd[:, None]
    correlation = np.divide(cov, spread, out=np.zeros_like(cov), where=spread > 0)
    values, vectors = np.linalg.eigh(np.nan_to_num(correlation, posinf=0, neginf=0))
    indefinite = values[:, 0] < -1e-10
    root = vectors * np.sqrt(np.maximum(values, 0))[:, None]
    root /= np.maximum(np.linalg.norm(root, axis=2, keepdims=True), 1e-100)
    projected = root @ root.swapaxes(1, 2) * spread
    return Variances(
        axes, np.where(indefinite[:, None, None], projected, cov), scale, indefinite
    )
