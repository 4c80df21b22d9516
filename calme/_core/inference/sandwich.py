"""The one sandwich: the covariance of estimates, from each unit's influence on them."""

import numpy as np

from calme._core.arrays import Array
from calme._core.numerics.groups import Groups


def influence(scores: Array, jacobian: Array) -> Array:
    """How each of n units moves the k parameters that solve Σψ = 0, (k, n).

    ``scores`` is ψ, (k, n), and ``jacobian`` is Σ∂ψ/∂θ'.
    """
    return -np.linalg.inv(jacobian) @ scores


def sandwich(influences: Array, clusters: Groups | None = None) -> Array:
    """The (k, k) covariance from (k, n) ``influences``.

    With ``clusters``, they are summed within each, and m clusters count m/(m - 1) times.
    """
    if clusters is None:
        return influences @ influences.T
    sums = clusters.sums(influences.T)
    return len(sums) / (len(sums) - 1) * sums.T @ sums


def row_variances(residual: Array, leverage: Array) -> Array:
    """e²/(1 - h). A row that fits itself exactly, a lone level, gets the pooled value."""
    free = 1 - leverage
    pooled = np.full(len(free), residual @ residual / free.sum())
    return np.divide(residual**2, free, out=pooled, where=free > 1e-8)
