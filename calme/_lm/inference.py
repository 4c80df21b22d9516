"""Closed-form covariances of bin-averaged least squares.

A bin-averaged estimate has two sources of error. Which rows were sampled decides the
weights of the bins. And each bin's coefficients are noisy.
"""

from dataclasses import dataclass

import numpy as np

from calme._core.arrays import Array
from calme._core.inference.sandwich import row_variances, sandwich, unshrunk
from calme._core.numerics.scaling import Standardised
from calme._lm.bins import LinearBinFits


@dataclass(frozen=True, eq=False, kw_only=True)
class RowInfluences:
    """How each row moves the adjusted coefficients."""

    sampling: Array  #: (p, rows) through the weights of the bins
    per_residual: Array  #: (p, rows) through its bin's fit, per unit of its residual
    residual: Array  #: (rows,)
    leverage: Array  #: (rows,) within its bin

    @classmethod
    def of(cls, problem: Standardised, fits: LinearBinFits) -> "RowInfluences":
        labels, x = fits.bins.labels[0], problem.x.T

        def times_x(by_bin: Array) -> Array:
            """From (k, p, b) matrices to each row's matrix times its x: (k, rows)."""
            return np.array(
                [np.einsum("jn,jn->n", row.take(labels, axis=1), x) for row in by_bin]
            )

        carriers = problem.spread * fits.averaging.matrices @ problem.basis
        return cls(
            sampling=fits.averaging.influence(fits.coefficients),
            per_residual=times_x(
                np.einsum("bij,jkb->ikb", carriers, fits.inverse_gram)
            ),
            residual=problem.y - times_x(fits.standardised[None])[0],
            leverage=np.einsum("jn,jn->n", times_x(fits.inverse_gram), x),
        )

    def sandwich(self) -> Array:
        """Each row's variance is its squared residual, corrected for its leverage."""
        return self._covariance(row_variances(self.residual, self.leverage))

    def asymptotic(self, fits: LinearBinFits) -> Array:
        """Theorem 2 of Şentürk and Nguyen: variances follow the squared intercept."""
        shape = fits.coefficients[fits.bins.labels[0], 0] ** 2
        return self._covariance(np.mean(self.residual**2) * shape / shape.mean())

    def deletions(self) -> Array:
        """The coefficients minus those without each row, to first order: (p, rows)."""
        return self.sampling + self.per_residual * unshrunk(
            self.residual, self.leverage
        )

    def _covariance(self, variances: Array) -> Array:
        return sandwich(self.sampling) + sandwich(
            self.per_residual * np.sqrt(variances)
        )
