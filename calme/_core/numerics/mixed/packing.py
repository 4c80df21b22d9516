"""Variance components as one vector: the variances, the covariances, then the scale."""

from collections.abc import Sequence

import numpy as np

from calme._core.arrays import Array


def packed_entries(q: int, *, diagonal: bool) -> tuple[Array, Array]:
    """The row and column of each entry of a (q, q) covariance that is packed."""
    rows, columns = np.triu_indices(0 if diagonal else q, 1)
    return np.append(np.arange(q), rows), np.append(np.arange(q), columns)


def pack_variances(cov: Array, scale: Array | None, *, diagonal: bool) -> Array:
    """The distinct entries of (..., q, q) ``cov``, then ``scale`` unless it is None.

    The shape is (..., k).
    """
    rows, columns = packed_entries(cov.shape[-1], diagonal=diagonal)
    packed = cov[..., rows, columns]
    if scale is None:
        return packed
    return np.concatenate([packed, np.asarray(scale)[..., None]], axis=-1)


def packed_names(names: Sequence[str], *, diagonal: bool) -> list[str]:
    """``var(a)``, ``cov(a, b)`` and so on, for the packed entries of a covariance."""
    return [
        f"var({names[i]})" if i == j else f"cov({names[i]}, {names[j]})"
        for i, j in zip(*packed_entries(len(names), diagonal=diagonal), strict=True)
    ]
