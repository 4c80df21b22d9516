"""Change to coordinates in which units and offsets, such as calendar years, vanish."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from calme._core.arrays import Array

_BLOCK = 4096
#: The least eigenvalue of the columns' cosines at which twelve digits are left.
_WELL_CONDITIONED = 1e-3


def triangular_factor(columns: Array) -> Array:
    """R of the QR decomposition of (rows, k) ``columns``, by blocks that fit a cache."""
    rows, k = columns.shape
    if rows <= max(_BLOCK, 4 * k):
        return np.asarray(np.linalg.qr(columns, mode="r"))
    if (factor := _by_cholesky(columns)) is not None:
        return factor
    step = max(_BLOCK, 4 * k)
    blocks = [triangular_factor(columns[i : i + step]) for i in range(0, rows, step)]
    return triangular_factor(np.vstack(blocks))


def _by_cholesky(columns: Array) -> Array | None:
    """The same R at a tenth of the cost, if squaring the columns loses few digits."""
    gram = columns.T @ columns
    lengths = np.sqrt(np.diag(gram))
    if not (lengths.size and np.isfinite(gram).all() and lengths.min() > 0):
        return None
    unit = gram / np.outer(lengths, lengths)
    if np.linalg.eigvalsh(unit)[0] < _WELL_CONDITIONED:
        return None
    return np.asarray(np.linalg.cholesky(unit).T * lengths)


def whitener(columns: Array) -> Array:
    """A matrix T that makes ``columns @ T`` uncorrelated, with mean squares of 1: (k, k).

    T is upper triangular, so a leading intercept stays the intercept.
    """
    factor = triangular_factor(columns)
    factor = factor * np.sign(np.diag(factor))[:, None] / np.sqrt(len(columns))
    return linalg.solve_triangular(factor, np.eye(len(factor)))


@dataclass(frozen=True, eq=False)
class Standardised:
    """A regression of y on X, restated as one of its scaled residual on whitened X."""

    x: Array  #: (rows, p) X @ basis
    y: Array  #: (rows,) (y - X @ origin) / spread
    basis: Array  #: (p, p)
    origin: Array  #: (p,) the least-squares coefficients
    spread: float

    @classmethod
    def of(cls, x: Array, y: Array) -> "Standardised":
        basis = whitener(x)
        white = (basis.T @ x.T).T
        projection = white.T @ y / len(y)
        residual = y - white @ projection
        spread = max(
            float(np.sqrt(np.mean(residual**2))), 1e-15 * float(np.abs(y).max()), 1e-150
        )
        return cls(white, residual / spread, basis, basis @ projection, spread)

    def coefficients(self, standardised: Array) -> Array:
        """Coefficients in the original units: (..., p)."""
        return self.origin + self.spread * standardised @ self.basis.T

    def covariance(self, standardised: Array) -> Array:
        """Their covariance in the original units: (..., p, p)."""
        return self.spread**2 * self.basis @ standardised @ self.basis.T
