"""The one sandwich: the covariance of estimates, from each unit's influence on them."""

import numpy as np

from calme._core.arrays import Array
from calme._core.design.design import Design
from calme._core.numerics.groups import Groups

_MOST_LEVERAGE = 0.9


def influence(scores: Array, jacobian: Array) -> Array:
    """How each of n units moves the k parameters that solve Σψ = 0, (k, n).

    ``scores`` is ψ, (k, n), and ``jacobian`` is Σ∂ψ/∂θ'.
    """
    return -np.linalg.inv(jacobian) @ scores


def unshrunk(terms: Array, leverage: Array) -> Array:
    """A fit draws each row's (k, rows) ``terms`` towards zero, by about its leverage."""
    return terms / (1 - np.minimum(leverage, _MOST_LEVERAGE))


def sandwich(influences: Array, clusters: Groups | None = None) -> Array:
    """The (k, k) covariance from (k, n) ``influences``.

    With ``clusters``, they are summed within each, and m clusters count m/(m - 1) times.
    """
    if clusters is None:
        return influences @ influences.T
    sums = clusters.sums(influences.T)
    return len(sums) / (len(sums) - 1) * sums.T @ sums


def cluster_sums(values: Array, design: Design) -> Array:
    """Add (k, rows) values by cluster; without a survey's, by subject or by row."""
    clusters = design.survey.clusters
    if clusters is None:
        return design.sample.groups.sums(values.T).T
    return np.array([np.bincount(clusters, row) for row in values])


def design_sandwich(influences: Array, design: Design) -> Array:
    """The sandwich of (k, rows) ``influences``, with clusters centred by stratum."""
    sums, strata = cluster_sums(influences, design), design.survey.strata
    if strata is None:
        clusters = sums.shape[1]
        return clusters / (clusters - 1) * sandwich(sums - sums.mean(axis=1)[:, None])
    sizes = np.bincount(strata)
    means = np.array([np.bincount(strata, row) / sizes for row in sums])
    return sandwich((sums - means[:, strata]) * np.sqrt(sizes / (sizes - 1))[strata])


def design_df(design: Design) -> int:
    """The degrees of freedom of `design_sandwich`: clusters minus strata."""
    clusters, strata = design.survey.clusters, design.survey.strata
    units = len(design.sample.groups) if clusters is None else clusters.max() + 1
    return int(units - (1 if strata is None else strata.max() + 1))


def row_variances(residual: Array, leverage: Array) -> Array:
    """e²/(1 - h). A row that fits itself exactly, a lone level, gets the pooled value."""
    free = 1 - leverage
    pooled = np.full(len(free), residual @ residual / free.sum())
    return np.divide(residual**2, free, out=pooled, where=free > 1e-8)
