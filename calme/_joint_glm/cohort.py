"""The subjects' data, in coordinates that are free of units and offsets.

[Z x̂] is whitened, and the pooled σ² and a gaussian endpoint's residual variance are
about 1. Every estimator is equivariant to this change, so its tolerances can be fixed.
"""

from dataclasses import dataclass, fields

import numpy as np
from scipy import linalg

from calme._core.arrays import Array
from calme._core.numerics.scaling import Standardised, whitener
from calme._trajectories.least_squares import Trajectories


@dataclass(frozen=True, eq=False)
class Cohort:
    """All that the estimating equations need to know of n subjects."""

    family: str
    y: Array  #: (n,)
    z: Array  #: (p, n)
    x: Array  #: (q, n) x̂
    inverse_gram: Array  #: (q, q, n) A
    rss: Array  #: (n,)
    spare: Array  #: (n,) ν
    imprecision: Array  #: (n,) the size of A, relative to the median subject's

    @property
    def error_variance(self) -> float:
        """The pooled residual mean square of the marker."""
        return float(self.rss.sum() / self.spare.sum())

    def take(self, subjects: Array) -> "Cohort":
        arrays = (getattr(self, field.name) for field in fields(self)[1:])
        return Cohort(self.family, *(a.take(subjects, axis=-1) for a in arrays))


@dataclass(frozen=True, eq=False)
class Coordinates:
    """The change from a model's own arrays to those of its `Cohort`."""

    basis: Array  #: (p + q, p + q) upper triangular; [Z x̂] @ basis is white
    marker_scale: float
    response_scale: float

    @classmethod
    def of(cls, family: str, y: Array, z: Array, lines: Trajectories) -> "Coordinates":
        """From the (n, p) covariates ``z``. A wild x̂ is not left to set the scale."""
        weights = np.maximum(lines.imprecision, 1) ** -0.5
        columns = np.column_stack([z, lines.features.T]) * weights[:, None]
        gaussian = family == "gaussian"
        spread = Standardised.of(columns, y * weights).spread if gaussian else 1.0
        return cls(whitener(columns), lines.error_variance**0.5, spread)

    def cohort(self, family: str, y: Array, z: Array, lines: Trajectories) -> Cohort:
        return Cohort(
            family,
            y / self.response_scale,
            *self.predictors(z, lines.features, lines.inverse_gram),
            lines.rss / self.marker_scale**2,
            lines.spare,
            lines.imprecision,
        )

    def predictors(
        self, z: Array, x: Array, inverse_gram: Array
    ) -> tuple[Array, Array, Array]:
        """Z (p, n), x̂ and A in these coordinates, from ``z`` (n, p) and the fits'."""
        p = z.shape[1]
        white = self.basis.T @ np.vstack([z.T, x])
        mixing = self.marker_scale * self.basis[p:, p:]
        half = np.einsum("ia,ijn->ajn", mixing, inverse_gram)
        return white[:p], white[p:], np.einsum("ajn,jb->abn", half, mixing)

    def design(self, lines: Trajectories) -> Array:
        """(rows, q) D in these coordinates."""
        q = len(lines.features)
        return lines.design @ np.linalg.inv(self.marker_scale * self.basis[-q:, -q:]).T

    def units(self, family: str, feature_basis: Array) -> Array:
        """The matrix that takes (β0, β1, φ, σ²) back to the user's units.

        The trajectories were fitted to the user's D times ``feature_basis``.
        """
        q = len(feature_basis)
        beta = self.response_scale * self.basis
        beta[-q:] = linalg.solve_triangular(feature_basis, beta[-q:], trans="T")
        dispersion = [self.response_scale**2] if family == "gaussian" else []
        return linalg.block_diag(beta, *dispersion, self.marker_scale**2)
