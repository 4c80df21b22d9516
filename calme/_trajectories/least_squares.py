"""Each subject's own least-squares fit of W = DX + U, for all subjects at once."""

from dataclasses import dataclass

import numpy as np

from calme._core.arrays import Array
from calme._core.numerics import batched
from calme._core.numerics.groups import Groups

#: A squared pivot below this share of the trace of D'D is rounding error.
_RANK_TOLERANCE = 1e-11


@dataclass(frozen=True, eq=False)
class Trajectories:
    """The fits of n subjects. One that is not ``determined`` has no residuals."""

    design: Array  #: (rows, q) D, with columns of like size
    residuals: Array  #: (rows,)
    groups: Groups
    features: Array  #: (q, n) x̂
    inverse_gram: Array  #: (q, q, n) A = (D'D)⁻¹
    determined: Array  #: (n,) True where D has full rank

    @classmethod
    def fit(cls, design: Array, marker: Array, groups: Groups) -> "Trajectories":
        products = groups.cross_products(np.column_stack([design, marker]))
        features, inverse, determined = solve_products(products, groups.sizes)
        residuals = marker - along_rows(design, features, groups)
        residuals *= determined[groups.codes]
        return cls(design, residuals, groups, features, inverse, determined)

    @property
    def rss(self) -> Array:
        """Each subject's residual sum of squares: (n,)."""
        return self.groups.sums(self.residuals**2)

    @property
    def df_resid(self) -> Array:
        """Each subject's residual degrees of freedom: (n,)."""
        return (self.groups.sizes - len(self.features)) * self.determined

    @property
    def leverage(self) -> Array:
        """The diagonal of the hat matrices: (rows,)."""
        inverse = self.inverse_gram.take(self.groups.codes, axis=-1)
        return np.einsum("ri,ijr,rj->r", self.design, inverse, self.design)

    @property
    def error_variance(self) -> float:
        """The pooled residual mean square."""
        return float(self.residuals @ self.residuals / self.df_resid.sum())

    @property
    def imprecision(self) -> Array:
        """tr(A · mean D'D) over its median: 1 for a typical pattern of visits: (n,)."""
        traces = np.einsum("ijn,ij->n", self.inverse_gram, self.design.T @ self.design)
        return traces / np.median(traces[self.determined])


def solve_products(products: Array, sizes: Array) -> tuple[Array, Array, Array]:
    """x̂, A and whether D has full rank, from the (q + 1, q + 1, n) products of [D W]."""
    q = len(products) - 1
    gram = products[:q, :q]
    pivots = batched.diagonal(batched.cholesky(gram)) ** 2
    least = _RANK_TOLERANCE * np.trace(gram) + 1e-50
    determined = (pivots > least).all(axis=0) & (sizes >= q)
    lower = batched.cholesky(np.where(determined, gram, batched.identity(q)))
    inverse = batched.gram(batched.triangular_inverse(lower))
    return np.einsum("ijn,jn->in", inverse, products[:q, q]), inverse, determined


def along_rows(design: Array, features: Array, groups: Groups) -> Array:
    """The trajectories that have the (q, n) ``features``: (rows,)."""
    return np.einsum("rj,jr->r", design, features.take(groups.codes, axis=1))
