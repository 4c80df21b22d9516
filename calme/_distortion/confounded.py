"""The arrays that the covariate-adjusted estimators take.

We see Ỹ = ψ(U)Y, X̃ₖ = φₖ(U)Xₖ for d distorted predictors, other predictors as they are,
and the confounder U. ψ and the φₖ are smooth, unknown, and average 1. Near any U the
observed data follow the latent model, with coefficients that a `ColumnMap` relates
to the latent ones.
"""

from dataclasses import dataclass

from calme._core.arrays import Array
from calme._core.numerics.groups import Groups
from calme._distortion.column_map import ColumnMap


@dataclass(frozen=True, eq=False, kw_only=True)
class Confounded:
    y: Array  #: (rows,)
    x: Array  #: (rows, p)
    z: Array  #: (rows, q); q is 0 without a random part
    u: Array  #: (rows,)
    groups: Groups
    distorted: Array  #: (rows, d) the distorted predictors
    x_map: ColumnMap
    z_map: ColumnMap
    response_distorted: bool
    levels: Array | None  #: the values of a confounder that has only a few
