"""Linear algebra on many small matrices at once.

The matrix axes come first and the batch last, so that each NumPy call runs down one
long contiguous axis. For matrices this small that is several times faster than
``numpy.linalg``, which calls LAPACK once per matrix.
"""

import numpy as np

from calme._core.arrays import Array

#: A pivot below this share of its diagonal entry is rounding error.
_PIVOT_FLOOR = 1e-13
_TINY = 1e-100


def identity(size: int, batch_axes: int = 1) -> Array:
    """An identity matrix that broadcasts against a batch."""
    return np.eye(size).reshape(size, size, *(1,) * batch_axes)


def diagonal(matrices: Array) -> Array:
    """A view of the diagonals of (k, k, ...) ``matrices``: (k, ...)."""
    return np.einsum("ii...->i...", matrices)


def unpack_symmetric(packed: Array, size: int) -> Array:
    """Matrices from the leading entries of ``packed``, a lower triangle: (size, size, ...)."""
    i, j = np.indices((size, size))
    row, column = np.maximum(i, j), np.minimum(i, j)
    return packed[row * (row + 1) // 2 + column]


def cholesky(matrices: Array) -> Array:
    """Lower factors of (k, k, ...) positive semi-definite ``matrices``.

    A column that earlier ones explain gets a negligible pivot and zeros below it, so
    the factor always exists. `pivot_shares` tells when that happened.
    """
    lower = np.zeros_like(matrices)
    for j in range(len(matrices)):
        column = matrices[j:, j]
        if j:
            column = column - np.einsum("ik...,k...->i...", lower[j:, :j], lower[j, :j])
        floor = _PIVOT_FLOOR * np.abs(matrices[j, j]) + _TINY
        lower[j, j] = np.sqrt(np.maximum(column[0], floor))
        lower[j + 1 :, j] = column[1:] * ((column[0] > floor) / lower[j, j])
    return lower


def pivot_shares(matrices: Array, lower: Array) -> Array:
    """The share of each diagonal entry that earlier columns leave: (k, ...)."""
    return diagonal(lower) ** 2 / (np.abs(diagonal(matrices)) + _TINY / _PIVOT_FLOOR)


def forward_solve(lower: Array, right: Array) -> Array:
    """Solve ``lower @ x = right`` for (k, k, ...) ``lower`` and (k, m, ...) ``right``."""
    batch = np.broadcast_shapes(lower.shape[2:], right.shape[2:])
    solution = np.empty((*right.shape[:2], *batch))
    for i in range(len(lower)):
        row = right[i]
        if i:
            row = row - np.einsum("j...,jm...->m...", lower[i, :i], solution[:i])
        np.divide(row, lower[i, i], out=solution[i])
    return solution


def triangular_inverse(lower: Array) -> Array:
    return forward_solve(lower, identity(len(lower), lower.ndim - 2))


def gram(left: Array, right: Array | None = None) -> Array:
    """``left' @ right`` for each member of the batch; ``right`` defaults to ``left``."""
    return np.einsum("ki...,kj...->ij...", left, left if right is None else right)


def pivoted_cholesky(matrices: Array) -> tuple[Array, Array]:
    """Factor (k, k, batch) ``matrices``, taking the largest remaining pivot first.

    Returns the factors, with rows in their original order, and the permutation
    matrices whose column j marks the row of pivot j.
    """
    size = len(matrices)
    remainder = matrices.copy()
    factor, pivots = np.zeros_like(matrices), np.zeros_like(matrices)
    floor = _PIVOT_FLOOR * diagonal(matrices).max(axis=0) + _TINY
    for j in range(size):
        free = pivots.sum(axis=1) == 0
        chosen = np.where(free, diagonal(remainder), -np.inf).argmax(axis=0)
        pivots[:, j] = np.arange(size)[:, None] == chosen
        column = np.einsum("ikb,kb->ib", remainder, pivots[:, j]) * free
        pivot = np.einsum("ib,ib->b", column, pivots[:, j])
        factor[:, j] = column * ((pivot > floor) / np.sqrt(np.maximum(pivot, floor)))
        remainder -= factor[:, None, j] * factor[None, :, j]
    return factor, pivots
