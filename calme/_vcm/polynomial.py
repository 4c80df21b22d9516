"""A local polynomial as a linear map from the responses to the smooth."""

import numpy as np

from calme._core.arrays import Array


def polynomial_weights(offsets: Array, weights: Array, degree: int) -> Array:
    """Weights l, such that l'y is the height at offset 0 of a polynomial fit: (..., n).

    Both arguments are (..., n), and more than ``degree`` weights must be positive.
    The sum runs over orthogonal polynomials, which stay accurate where the normal
    equations do not: when weights differ by orders of magnitude, or times cluster.
    """

    def inner(left: Array, right: Array) -> Array:
        return (weights * left * right).sum(axis=-1, keepdims=True)

    values, height = np.ones_like(weights), np.ones((*weights.shape[:-1], 1))
    basis: list[tuple[Array, Array]] = []
    for _ in range(degree + 1):
        for earlier, earlier_height in basis * 2:  # twice, against rounding
            share = inner(values, earlier)
            values, height = values - share * earlier, height - share * earlier_height
        norm = np.sqrt(inner(values, values))
        basis.append((values / norm, height / norm))
        values, height = offsets * values / norm, np.zeros_like(height)
    return weights * sum(values * height for values, height in basis)
