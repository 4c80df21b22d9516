"""Solve many small least-squares problems, of which a few may be singular.

All are solved by Cholesky. Those with a small pivot are solved again by eigenvalues,
which tell a singular problem from a poor one and give the minimum-norm solution.
"""

from dataclasses import dataclass

import numpy as np

from calme._core.arrays import Array
from calme._core.numerics import batched

#: Beside the usual size of its column, a pivot below this may hide a singular problem,
_DOUBTFUL = 1e-5
#: and an eigenvalue below this is rounding error.
_ZERO = 1e-9


@dataclass(frozen=True, eq=False)
class LeastSquaresSolution:
    values: Array  #: (wanted, c, m)
    singular: Array  #: (m,)
    undetermined: Array  #: (m,) True where that leaves a wanted unknown arbitrary


def solve(gram: Array, right: Array, usual: Array, wanted: int) -> LeastSquaresSolution:
    """The last ``wanted`` unknowns of (q, q, m) ``gram`` @ x = (q, c, m) ``right``.

    ``usual`` is (q, m): the size that each diagonal entry has in a sound problem.
    """
    lower = batched.cholesky(gram)
    usual = np.maximum(usual, batched.diagonal(gram))
    doubtful = (batched.diagonal(lower) ** 2 <= _DOUBTFUL * usual).sum(axis=0) > 0
    with np.errstate(over="ignore", invalid="ignore"):  # doubtful ones are replaced
        half = batched.forward_solve(lower, right)[::-1]
        upper = lower[::-1, ::-1].swapaxes(0, 1)
        values = batched.forward_solve(upper[:wanted, :wanted], half[:wanted])[::-1]
    singular, undetermined = np.zeros((2, len(doubtful)), dtype=bool)
    if doubtful.any():
        k = np.flatnonzero(doubtful)
        values[..., k], singular[k], undetermined[k] = _minimum_norm(
            gram[..., k], right[..., k], usual[:, k], wanted
        )
    return LeastSquaresSolution(values, singular, undetermined)


def _minimum_norm(
    gram: Array, right: Array, usual: Array, wanted: int
) -> tuple[Array, Array, Array]:
    unit = 1 / np.sqrt(np.where(usual > 0, usual, 1))[:, None]
    scaled = np.moveaxis(gram * unit * unit.swapaxes(0, 1), -1, 0)
    values, vectors = np.linalg.eigh(np.nan_to_num(scaled, posinf=0, neginf=0))
    null, ours = values < _ZERO, vectors[:, -wanted:]
    inverse = np.divide(1, values, out=np.zeros_like(values), where=~null)
    rotated = vectors.swapaxes(1, 2) @ np.moveaxis(right * unit, -1, 0)
    solution = np.moveaxis(ours @ (inverse[..., None] * rotated), 0, -1)
    lost = (ours**2 * null[:, None]).sum(axis=(1, 2))
    return solution * unit[-wanted:], null[:, 0], lost > _DOUBTFUL
