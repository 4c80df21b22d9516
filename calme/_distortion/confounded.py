"""The arrays that the covariate-adjusted estimators take.

We see Ỹ = ψ(U)Y, X̃ₖ = φₖ(U)Xₖ for d distorted predictors, other predictors as they are,
and the confounder U. ψ and the φₖ are smooth, unknown, and average 1. Near any U the
observed data follow the latent model, with the coefficient γ of each column multiplied
by ψ and divided by the φₖ of the predictors that the column holds.
"""

from dataclasses import dataclass

import numpy as np

from calme._core.arrays import Array
from calme._core.numerics.groups import Groups


@dataclass(frozen=True, eq=False, kw_only=True)
class Confounded:
    y: Array  #: (rows,)
    x: Array  #: (rows, p)
    z: Array  #: (rows, q); q is 0 without a random part
    u: Array  #: (rows,)
    groups: Groups
    distorted: Array  #: (rows, d) the distorted predictors
    in_x: Array  #: (p, d) True where a column of x holds a predictor
    in_z: Array  #: (q, d)
    response_distorted: bool
    levels: Array | None  #: the values of a confounder that has only a few


def product_over(values: Array, incidence: Array) -> Array:
    """For each column, the product of the (..., d, n) it holds: (..., columns, n)."""
    products = np.ones((*values.shape[:-2], len(incidence), values.shape[-1]))
    for column, predictor in zip(*np.nonzero(incidence), strict=True):
        products[..., column, :] *= values[..., predictor, :]
    return products
