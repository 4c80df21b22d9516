"""What scaling the distorted variables does to the columns of a design matrix.

Near one value of the confounder, variable k is multiplied by a constant φₖ. If the columns
then span what they spanned before, the observed row is A(φ)'x, where x is the latent row.
The observed data then follow the model too, with coefficients b, and ψγ = A(φ)b.

For powers, products and ratios A is diagonal, and holds products of powers of the φₖ. A log
or a shift also adds a multiple of one column to another. In general A = exp(Σ Gₖ log φₖ).
"""

from dataclasses import dataclass

import numpy as np

from calme._core.arrays import Array

#: A factor is held within this and its inverse before its logarithm is taken.
_LEAST_FACTOR = 1e-3
_MOST_TERMS, _NEGLIGIBLE = 200, 1e-15


@dataclass(frozen=True, eq=False)
class ColumnMap:
    """A(φ) for p columns and d variables. Factors φ are (..., d, n)."""

    powers: Array  #: (p, d) the diagonals of the Gₖ
    generators: Array | None = None  #: (d, p, p) the Gₖ, unless all are diagonal

    @property
    def linear_columns(self) -> Array:
        """True where `carry` multiplies a coefficient by one φ or none, and no more: (p,)."""
        powers = self.powers
        linear = np.isin(powers, (0, 1)).all(axis=1) & (powers.sum(axis=1) <= 1)
        if self.generators is None:
            return linear
        return linear & ~(self.generators * (1 - np.eye(len(powers)))).any(axis=(0, 2))

    def carry(self, factors: Array, coefficients: Array) -> Array:
        """From (..., p, n) observed ``coefficients`` b to A(φ)b."""
        if self.generators is None:
            return product_over(factors, self.powers) * coefficients
        return _exponential(self.generators, _logs(factors), coefficients)

    def slopes(self, factors: Array, coefficients: Array) -> Array:
        """The derivatives of `carry` in each of the (d, n) ``factors``: (d, p, n)."""
        if self.generators is not None:
            moved = self.generators @ self.carry(factors, coefficients)
            return moved / np.exp(_logs(factors))[:, None]
        slopes = np.zeros((len(factors), *coefficients.shape))
        for k, own in enumerate(self.powers.T):
            lowered = self.powers.astype(np.float64)
            lowered[own != 0, k] -= 1
            slopes[k] = own[:, None] * product_over(factors, lowered) * coefficients
        return slopes

    def restore(self, factors: Array, columns: Array) -> Array:
        """From (p, n) observed ``columns`` to the latent ones: (..., p, n)."""
        if self.generators is None:
            return columns / product_over(factors, self.powers)
        return _exponential(self.generators.swapaxes(1, 2), -_logs(factors), columns)

    def observe(self, factors: Array, coefficients: Array) -> Array:
        """From latent ``coefficients`` to those of the observed columns: (..., p, n)."""
        if self.generators is None:
            return coefficients / product_over(factors, self.powers)
        return _exponential(self.generators, -_logs(factors), coefficients)

    def matrices(self, factors: Array) -> Array:
        """A(φ) itself, for (d, n) ``factors``: (n, p, p)."""
        return self.carry(factors, np.eye(len(self.powers))[:, :, None]).T

    def generated(self, k: int, coefficients: Array) -> Array:
        """Gₖ times (..., p, n) ``coefficients``."""
        if self.generators is None:
            return self.powers[:, k, None] * coefficients
        return self.generators[k] @ coefficients


def product_over(values: Array, powers: Array) -> Array:
    """For each column, the product of the (..., d, n) values' powers: (..., columns, n)."""
    products = np.ones((*values.shape[:-2], len(powers), values.shape[-1]))
    for column, k in zip(*np.nonzero(powers), strict=True):
        power, factor = float(powers[column, k]), values[..., k, :]
        if power != 1:
            is_whole = power > 0 and power.is_integer()
            factor = (factor if is_whole else factor.clip(_LEAST_FACTOR)) ** power
        products[..., column, :] *= factor
    return products


def _logs(factors: Array) -> Array:
    return np.log(factors.clip(_LEAST_FACTOR, 1 / _LEAST_FACTOR))


def _exponential(generators: Array, logs: Array, vectors: Array) -> Array:
    """exp(Σ Gₖ logₖ) times (..., p, n) ``vectors``, by its series; the Gₖ commute."""
    for k, generator in enumerate(generators):
        term, log = vectors, logs[..., k, None, :]
        for order in range(1, _MOST_TERMS):
            term = generator @ term * (log / order)
            vectors = vectors + term
            if not (np.abs(term) > _NEGLIGIBLE * np.abs(vectors)).any():
                break
    return vectors
