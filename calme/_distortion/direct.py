"""The direct method: divide the distortion curves out, and fit one model.

The φ come first. Then least squares on the restored data alternates with ψ until ψ
settles. A mixed model is fitted once, to the data that this leaves.
"""

from dataclasses import dataclass

import numpy as np

from calme._core.arrays import Array
from calme._core.inference.stacking import Columns
from calme._core.numerics.scaling import whitener
from calme._core.outcomes.least_squares import inverse_gram
from calme._distortion.curves import Curves, CurveSmoother

_TOLERANCE = 1e-8
_MAX_ROUNDS = 1000


@dataclass(frozen=True, eq=False)
class KernelRestoration:
    """The restored data of r replicates."""

    curves: Curves
    x: Array  #: (r, p, rows)
    y: Array  #: (r, rows)
    coefficients: Array  #: (r, p) by least squares; NaN where the replicate failed


def restore(smoother: CurveSmoother, counts: Array) -> KernelRestoration:
    """Restore the data under (r, rows) ``counts``."""
    data, basis = smoother.data, whitener(smoother.data.x)
    curves = smoother.predictor_curves(counts)
    x = curves.restore(data.x, data.x_map, data.u)
    white = basis.T @ x
    projection = inverse_gram(white, counts) @ (white * counts[:, None])

    psi = smoother.with_response(curves, counts, np.ones_like(counts)).response
    y, beta = np.empty_like(counts), np.empty(white.shape[:2])
    active = np.arange(len(counts))
    for _ in range(_MAX_ROUNDS):
        current = Curves(curves.grid, psi[active], curves.predictors[active])
        y[active] = data.y / current.psi(data.u)
        beta[active] = np.einsum("rpn,rn->rp", projection[active], y[active])
        prediction = np.einsum("rpn,rp->rn", white[active], beta[active])
        updated = smoother.with_response(current, counts[active], prediction).response
        moving = np.abs(updated - current.response).max(axis=1) > _TOLERANCE
        active = active[moving]
        if not len(active):
            break
        psi[active] = updated[moving]
    beta[active] = np.nan

    curves = Curves(curves.grid, psi, curves.predictors)
    divisors = np.concatenate([curves.psi(data.u)[:, None], curves.phi(data.u)], axis=1)
    beta[((divisors <= 0) & (counts[:, None] > 0)).any(axis=(1, 2))] = np.nan
    return KernelRestoration(curves, x, y, beta @ basis.T)


@dataclass(frozen=True, eq=False)
class DirectCorrection:
    """The method as a `Correction`. It has no estimating equations, only a bootstrap."""

    smoother: CurveSmoother

    def refit(self, counts: Array) -> Columns:
        return self.columns(restore(self.smoother, counts))

    def columns(self, restoration: KernelRestoration) -> Columns:
        data = self.smoother.data
        return Columns(
            x=restoration.x,
            y=restoration.y,
            z=restoration.curves.restore(data.z, data.z_map, data.u),
            valid=np.asarray(np.isfinite(restoration.coefficients).all(axis=1)),
        )
