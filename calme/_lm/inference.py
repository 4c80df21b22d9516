"""Closed-form covariances of bin-averaged least squares.

A bin-averaged estimate has two sources of error. Which units were sampled decides the
weights: unit i adds g_i = (b(i) - γ)·a_i / Σa. And each bin's coefficients b are noisy.
"""

import numpy as np

from calme._core.arrays import Array
from calme._core.inference.sandwich import row_variances
from calme._core.numerics.scaling import Standardised
from calme._lm.bins import LinearBinFits


def binned_linear_sandwich(problem: Standardised, fits: LinearBinFits) -> Array:
    """Each row's variance is its squared residual, corrected for its leverage."""
    influence, residual, leverage = _row_influence(problem, fits)
    noise = (influence * row_variances(residual, leverage)) @ influence.T
    return fits.sampling_covariance + noise


def binned_linear_asymptotic(problem: Standardised, fits: LinearBinFits) -> Array:
    """Theorem 2 of Şentürk and Nguyen: variances follow the squared intercept."""
    influence, residual, _ = _row_influence(problem, fits)
    shape = fits.coefficients[fits.bins.labels[0], 0] ** 2
    variances = np.mean(residual**2) * shape / shape.mean()
    return fits.sampling_covariance + (influence * variances) @ influence.T


def _row_influence(
    problem: Standardised, fits: LinearBinFits
) -> tuple[Array, Array, Array]:
    """The change in γ per unit of each residual; residuals; leverages: (p, rows)."""
    labels, x = fits.bins.labels[0], problem.x.T
    solved = np.array(
        [
            np.einsum("jn,jn->n", row.take(labels, axis=1), x)
            for row in fits.inverse_gram
        ]
    )
    residual = problem.y - np.einsum(
        "jn,jn->n", fits.standardised.take(labels, axis=1), x
    )
    influence = problem.spread * problem.basis @ solved
    influence *= fits.averaging.shares.T.take(labels, axis=1)
    return influence, residual, np.einsum("jn,jn->n", solved, x)
