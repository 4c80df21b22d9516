"""Least squares at each time: step 1 of Fan and Zhang (2000), for r replicates at once.

A resample that cannot estimate some coefficient at a time keeps the sample's own value
for it, as the minimum-norm solution about that value.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from calme._core.arrays import Array
from calme._core.numerics import normal_equations
from calme._core.numerics.groups import Groups
from calme._core.numerics.scaling import Standardised
from calme._vcm.covariance import Influences, unshrunk_residuals


@dataclass(frozen=True, eq=False)
class LeastSquaresByTime:
    """The fits to n rows that lie in T consecutive groups."""

    times: Groups
    bases: Array  #: (T, p, p) each whitens the rows of one time
    coefficients: Array  #: (p, T)
    x: Array  #: (n, p)
    y: Array  #: (n,)

    @classmethod
    def of(cls, x: Array, y: Array, times: Groups) -> "LeastSquaresByTime":
        """``x`` is (n, p)."""
        fits = [Standardised.of(x[rows], y[rows]) for rows in _slices(times)]
        return cls(
            times,
            np.array([fit.basis for fit in fits]),
            np.transpose([fit.origin for fit in fits]),
            x,
            y,
        )

    @cached_property
    def weights(self) -> Array:
        """Each row's weight in the coefficients of its time, (X'X)⁻¹x: (p, n)."""
        pairs = zip(self.bases, _slices(self.times), strict=True)
        products = np.hstack(
            [basis @ (self.x[rows] @ basis).T for basis, rows in pairs]
        )
        return products / self.times.sizes[self.times.codes]

    @cached_property
    def residuals(self) -> Array:
        """The residuals, enlarged for their leverage: (n,)."""
        fitted = (self.x * self.coefficients.T[self.times.codes]).sum(axis=1)
        residuals, leverage = self.y - fitted, (self.weights * self.x.T).sum(axis=0)
        return np.concatenate(
            [
                unshrunk_residuals(residuals[rows], leverage[rows])
                for rows in _slices(self.times)
            ]
        )

    def influences(self, shared: tuple[Array, Array] | None = None) -> Influences:
        return Influences(
            weights=self.weights,
            residuals=self.residuals,
            leverage=len(self.coefficients) / self.times.sizes,
            shared=shared,
        )

    def coefficients_of(self, responses: Array) -> Array:
        """The coefficients that other, (n, k) ``responses`` would have: (p, T, k)."""
        return np.array(
            [self.times.sums(row[:, None] * responses) for row in self.weights]
        )

    def fitted_to(self, responses: Array) -> Array:
        """The fitted values that they would have: (n, k)."""
        pairs = zip(self.x.T, self.coefficients_of(responses), strict=True)
        return np.asarray(sum(x[:, None] * b[self.times.codes] for x, b in pairs))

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
