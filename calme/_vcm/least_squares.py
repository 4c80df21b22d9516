"""Least squares at each time: step 1 of Fan and Zhang (2000), for r replicates at once.

A resample that cannot estimate some coefficient at a time keeps the sample's own value
for it, as the minimum-norm solution about that value.
"""

from dataclasses import dataclass

import numpy as np

from calme._core.arrays import Array
from calme._core.numerics import normal_equations
from calme._core.numerics.groups import Groups
from calme._core.numerics.scaling import Standardised


@dataclass(frozen=True, eq=False)
class LeastSquaresByTime:
    """The fits to n rows that lie in T consecutive groups."""

    times: Groups
    bases: Array  #: (T, p, p) each whitens the rows of one time
    coefficients: Array  #: (p, T)

    @classmethod
    def of(cls, x: Array, y: Array, times: Groups) -> "LeastSquaresByTime":
        """``x`` is (n, p)."""
        fits = [Standardised.of(x[rows], y[rows]) for rows in _slices(times)]
        return cls(
            times,
            np.array([fit.basis for fit in fits]),
            np.transpose([fit.origin for fit in fits]),
        )

    @property
    def variance_factors(self) -> Array:
        """The diagonals of the inverses of X'X: (p, T)."""
        return (self.bases**2).sum(axis=2).T / self.times.sizes

    def refit(self, x: Array, y: Array, counts: Array) -> tuple[Array, Array]:
        """The (r, p, T) coefficients, and (r,) the number of times that are singular.

        ``x`` is (r or 1, p, n), ``y`` is (r or 1, n), and ``counts`` is (r, n).
        """
        p, shape = len(self.coefficients), (len(self.times), len(counts))
        products = np.empty((p, p + 1, *shape))
        for j, rows in enumerate(_slices(self.times)):
            white = self.bases[j].T @ x[..., rows]
            residual = y[:, rows] - self.coefficients[:, j] @ x[..., rows]
            both = np.concatenate([white, residual[:, None]], axis=1)
            weighted = white * counts[:, None, rows]
            products[:, :, j] = (weighted @ both.swapaxes(1, 2)).transpose(1, 2, 0)
        flat = products.reshape(p, p + 1, -1)
        usual = np.tile(np.repeat(self.times.sizes, len(counts)), (p, 1))
        solution = normal_equations.solve(flat[:, :p], flat[:, p:], usual, p)
        change = np.einsum(
            "tij,jtr->rit", self.bases, solution.values.reshape(p, *shape)
        )
        return self.coefficients + change, solution.singular.reshape(shape).sum(axis=0)


def _slices(groups: Groups) -> list[slice]:
    return list(map(slice, groups.starts, groups.starts + groups.sizes))
