"""Closed-form covariances of bin-averaged least squares.

A bin-averaged estimate has two sources of error. Which rows were sampled decides the
weights of the bins. And each bin's coefficients are noisy.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from calme._core.arrays import Array
from calme._core.inference.sandwich import row_variances, sandwich, unshrunk
from calme._core.numerics.scaling import Standardised
from calme._lm.bins import LinearBinFits

#: Numbers in the matrices of the rows that are handled together; they should fit a cache.
_BLOCK_SIZE = 250_000
_FEWEST_ROWS = 1000


@dataclass(frozen=True, eq=False, kw_only=True)
class RowInfluences:
    """How each of n consecutive rows moves the adjusted coefficients."""

    rows: slice
    sampling: Array  #: (p, n) through the weights of the bins
    per_residual: Array  #: (p, n) through its bin's fit, per unit of its residual
    residual: Array  #: (n,)
    leverage: Array  #: (n,) within its bin

    def covariance(self, variances: Array) -> Array:
        """These rows' part of it, if their errors have the (n,) ``variances``."""
        return sandwich(self.sampling) + sandwich(
            self.per_residual * np.sqrt(variances)
        )


def sandwich_and_deletions(
    problem: Standardised, fits: LinearBinFits
) -> tuple[Array, Array]:
    """The (p, p) sandwich, and the coefficients minus those without each row, (p, rows).

    Each row's variance is its squared residual, corrected for its leverage.
    """
    deletions = np.empty(problem.x.shape[::-1])
    covariance = np.zeros((len(deletions), len(deletions)))
    for own in row_influences(problem, fits):
        covariance += own.covariance(row_variances(own.residual, own.leverage))
        errors = unshrunk(own.residual, own.leverage)
        deletions[:, own.rows] = own.sampling + own.per_residual * errors
    return covariance, deletions


def asymptotic(problem: Standardised, fits: LinearBinFits) -> Array:
    """Theorem 2 of Şentürk and Nguyen: variances follow the squared intercept."""
    blocks = list(row_influences(problem, fits))
    shape = fits.coefficients[fits.bins.labels[0], 0] ** 2
    variances = sum(own.residual @ own.residual for own in blocks) * shape / shape.sum()
    return np.sum([own.covariance(variances[own.rows]) for own in blocks], axis=0)


def row_influences(
    problem: Standardised, fits: LinearBinFits
) -> Iterator[RowInfluences]:
    """Block by block, which at a million rows is twice as fast as all at once."""
    averaging, (n, p) = fits.averaging, problem.x.shape
    slopes, step = (
        averaging.slopes(fits.coefficients),
        max(_BLOCK_SIZE // p**2, _FEWEST_ROWS),
    )
    # From a row's x to its bin's (X'X)⁻¹x, and to its fitted value.
    maps = np.concatenate([fits.inverse_gram, fits.standardised[None]])
    for rows in (slice(first, first + step) for first in range(0, n, step)):
        labels, x = fits.bins.labels[0, rows], problem.x[rows].T
        mapped = np.einsum("ijn,jn->in", maps.take(labels, axis=2), x)
        in_bin = problem.spread * problem.basis @ mapped[:p]
        in_bin *= averaging.sizes.take(labels)
        factors = averaging.factors.take(labels, axis=1)
        yield RowInfluences(
            rows=rows,
            sampling=averaging.moved(slopes, rows),
            per_residual=averaging.column_map.carry(factors, in_bin),
            residual=problem.y[rows] - mapped[p],
            leverage=np.einsum("jn,jn->n", mapped[:p], x),
        )
