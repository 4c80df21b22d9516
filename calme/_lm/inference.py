"""Closed-form covariances of least-squares, mixed-model and bin-averaged estimates.

A bin-averaged estimate has two sources of error. Which units were sampled decides the
weights: unit i adds g_i = (b(i) - γ)·a_i / Σa. And each bin's coefficients b are noisy.
"""

import numpy as np

from calme._core.arrays import Array
from calme._core.numerics.mixed import MixedEstimates, MixedProblem
from calme._core.numerics.scaling import Standardised
from calme._distortion.averaging import BinFits
from calme._lm.bins import LinearBinFits


def least_squares_sandwich(problem: Standardised) -> Array:
    """The leverage-corrected (HC2) covariance of ordinary least squares."""
    x, rows = problem.x, len(problem.y)
    variances = _row_variances(problem.y, (x**2).sum(axis=1) / rows)
    return problem.covariance((x.T * variances) @ x / rows**2)


def mixed_sandwich(problem: MixedProblem, fit: MixedEstimates) -> Array:
    """The subject-clustered covariance of an ordinary mixed model."""
    solution, q, n = fit.standardised, problem.subjects.q, len(problem.subjects)
    products = problem.subjects.marginal_products(solution.relative_cov[0])[q:-1, q:]
    scores = np.einsum("ijn,j->in", products, np.append(-solution.coefficients[0], 1))
    influence = solution.inverse_information[0] @ scores
    return problem.fixed.covariance(n / (n - 1) * influence @ influence.T)


def binned_mixed_sandwich(fits: BinFits) -> Array:
    shares = fits.averaging.shares
    noise = np.einsum("br,brs,bs->rs", shares, fits.covariance, shares)
    return _sampling_term(fits) + noise


def binned_linear_sandwich(problem: Standardised, fits: LinearBinFits) -> Array:
    """Each row's variance is its squared residual, corrected for its leverage."""
    influence, residual, leverage = _row_influence(problem, fits)
    noise = (influence * _row_variances(residual, leverage)) @ influence.T
    return _sampling_term(fits) + noise


def binned_linear_asymptotic(problem: Standardised, fits: LinearBinFits) -> Array:
    """Theorem 2 of Şentürk and Nguyen: variances follow the squared intercept."""
    influence, residual, _ = _row_influence(problem, fits)
    shape = fits.coefficients[fits.bins.labels[0], 0] ** 2
    variances = np.mean(residual**2) * shape / shape.mean()
    return _sampling_term(fits) + (influence * variances) @ influence.T


def _sampling_term(fits: BinFits) -> Array:
    g = fits.averaging.influence(fits.coefficients)
    return g @ g.T


def _row_influence(
    problem: Standardised, fits: LinearBinFits
) -> tuple[Array, Array, Array]:
    """(p, rows) the change in γ per unit of each residual; residuals; leverages."""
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


def _row_variances(residual: Array, leverage: Array) -> Array:
    """e²/(1 - h). A row that fits itself exactly, a lone level, gets the pooled value."""
    free = 1 - leverage
    pooled = np.full(len(free), residual @ residual / free.sum())
    return np.divide(residual**2, free, out=pooled, where=free > 1e-8)
