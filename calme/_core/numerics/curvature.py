"""Invert an information matrix that may be indefinite, or nearly singular."""

import numpy as np

from calme._core.arrays import Array

_SMALLEST_EIGENVALUE = 1e-10


def absolute_inverse(information: Array) -> Array:
    """The inverse, with each eigenvalue of the scaled matrix replaced by its size.

    Newton's step then goes uphill, away from a maximum too.
    """
    sizes = np.abs(np.diag(information))
    scale = np.sqrt(np.maximum(sizes, 1e-14 * sizes.max()))
    values, vectors = np.linalg.eigh(information / np.outer(scale, scale))
    half = vectors / scale[:, None]
    return half / np.maximum(np.abs(values), _SMALLEST_EIGENVALUE) @ half.T
