"""Each subject's rows, reduced to what the likelihood needs.

With W = [X y], factor Z'Z = R'R and let C = R⁻ᵀZ'W. Then for M = I + RΛR',

    |V| = |M|,    [Z W]'V⁻¹[Z W] = [R C]'M⁻¹[R C] + diag(0, W'W - C'C).

The last term is the variation within the subject, which does not depend on Λ. Both
terms are sums of squares, so no precision is lost when Λ is large.
"""

from dataclasses import dataclass

import numpy as np

from calme._core.arrays import Array
from calme._core.numerics import batched


@dataclass(frozen=True, eq=False)
class Subjects:
    """The reductions of n subjects, with subjects on the last axis."""

    between: Array  #: (q, q + p + 1, n) [R C]
    within: Array  #: (p + 1, p + 1, n) W'W - C'C
    rows: Array  #: (n,) the number of rows, or the sum of their kernel weights

    @classmethod
    def reduce(cls, products: Array, q: int, rows: Array) -> "Subjects":
        """From the (q + p + 1, q + p + 1, n) weighted cross-products of [Z X y]."""
        lower = batched.cholesky(products[:q, :q])
        projected = batched.forward_solve(lower, products[:q, q:])
        between = np.concatenate([lower.swapaxes(0, 1), projected], axis=1)
        within = products[q:, q:] - batched.gram(projected)
        return cls(between, within, np.asarray(rows, dtype=np.float64))

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def q(self) -> int:
        return len(self.between)

    def marginal_products(self, relative_cov: Array) -> Array:
        """[Z X y]'V⁻¹[Z X y], for Λ (q, q) or (n, q, q): (q + p + 1, q + p + 1, n)."""
        products = batched.gram(self._whitened(relative_cov))
        products[self.q :, self.q :] += self.within
        return products

    def effects(self, relative_cov: Array, coefficients: Array) -> Array:
        """Best linear predictions ΛZ'V⁻¹(y - Xβ), for β (p,) or (n, p): (n, q)."""
        q, whitened = self.q, self._whitened(relative_cov)
        beta = np.broadcast_to(coefficients, (len(self), len(self.within) - 1))
        residual = whitened[:, -1] - np.einsum("ajn,nj->an", whitened[:, q:-1], beta)
        score = np.einsum("ian,in->na", whitened[:, :q], residual)
        return np.einsum("...ab,...b->...a", relative_cov, score)

    def scores(self, relative_cov: Array, coefficients: Array) -> tuple[Array, Array]:
        """Each subject's (p, n) X'V⁻¹(y - Xβ) and (p, p, n) X'V⁻¹X, for β as in `effects`."""
        products = batched.gram(self._whitened(relative_cov)[:, self.q :]) + self.within
        information = products[:-1, :-1]
        beta = np.broadcast_to(coefficients, (len(self), len(information)))
        return products[:-1, -1] - np.einsum(
            "jkn,nk->jn", information, beta
        ), information

    def _whitened(self, relative_cov: Array) -> Array:
        cov = np.moveaxis(relative_cov.reshape(-1, self.q, self.q), 0, -1)
        return whiten(self.between, cov)[0]


def whiten(between: Array, relative_cov: Array) -> tuple[Array, Array]:
    """U⁻¹[R C] for M = UU', and the diagonal of U. Batch axes broadcast."""
    q = len(between)
    r = between[:, :q]
    m = np.einsum(
        "ia...,ja...->ij...", np.einsum("ia...,ab...->ib...", r, relative_cov), r
    )
    batched.diagonal(m)[...] += 1
    lower = batched.cholesky(m)
    return batched.forward_solve(lower, between), batched.diagonal(lower)
