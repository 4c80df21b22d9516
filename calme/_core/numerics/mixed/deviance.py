"""The profiled deviance of a block of problems, with its first two derivatives in Λ.

Let T = Σ w_i W_i'V_i⁻¹W_i = FF', with H its block for X, and r² the last pivot of F
squared: the weighted residual sum of squares. With ν degrees of freedom,

    deviance = Σ w_i log|V_i| + ρ log|H| + ν {1 + log(2π r² / ν)},

where ρ is 1 for REML and 0 for ML. For a fixed σ² the last term is
r²/σ² + ν log(2πσ²), and r²/σ² takes the place of ν below.

Write K_i = Z_i'V_i⁻¹Z_i, G_i = √w_i Z_i'V_i⁻¹W_i F⁻ᵀ and Q_i = G_i diag(ρ, …, ρ, ν) G_i'.
Along symmetric directions A and B,

    first derivative  = tr(ΓA),  Γ = Σ (w_i K_i - Q_i),
    second derivative = Σ tr{A K_i B (2Q_i - w_i K_i)} - Σ_jk c_jk N(A)_jk N(B)_jk,

where N(A) = Σ G_i'AG_i, and c is ρ between columns of X and ν wherever y is involved
(0 for y with itself when σ² is fixed).
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from calme._core.arrays import Array
from calme._core.numerics import batched
from calme._core.numerics.mixed.subjects import whiten


@dataclass(frozen=True, eq=False)
class Block:
    """b problems, each padded with empty subjects to s."""

    between: Array  #: (q, q + p + 1, s, b) [R √w·C]
    weights: Array  #: (s, b)
    within: Array  #: (p + 1, p + 1, b) summed over subjects, with any ridge
    dof: Array  #: (b,) ν
    reml: bool
    dispersion: float | None

    def select(self, keep: Array) -> "Block":
        return replace(
            self,
            between=self.between.compress(keep, axis=-1),
            weights=self.weights.compress(keep, axis=-1),
            within=self.within.compress(keep, axis=-1),
            dof=self.dof[keep],
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class Evaluation:
    """The deviance at one Λ for each problem, and the sums in its derivatives."""

    deviance: Array  #: (b,)
    inverse_factor: Array  #: (p + 1, p + 1, b) F⁻¹
    precision: Array  #: (q, q, b) the mean of K, weighted by w
    gradient: Array  #: (q, q, b) Γ
    product_weights: Array  #: (p + 1, p + 1, b) c
    k: Array  #: (q, q, s, b)
    g: Array  #: (q, p + 1, s, b)
    q: Array  #: (q, q, s, b)
    weighted_k: Array  #: (q, q, s, b)

    @cached_property
    def traces(self) -> Array:
        """Σ K ⊗ (2Q - wK): (q, q, q, q, b)."""
        return _outer_sums(self.k, 2 * self.q - self.weighted_k)

    @cached_property
    def products(self) -> Array:
        """Σ G ⊗ G: (q, p + 1, q, p + 1, b)."""
        return _outer_sums(self.g, self.g)

    def shrinkage(self, directions: Array) -> Array:
        """N along (k, q, q, b) ``directions``; T falls by FNF': (k, p + 1, p + 1, b)."""
        return np.einsum("tacb,ajckb->tjkb", directions, self.products)

    def curvature(self, directions: Array) -> Array:
        """Second derivatives along (k, q, q, b) symmetric ``directions``: (k, k, b)."""
        half = np.einsum("teab,acdeb->tcdb", directions, self.traces)
        n = self.shrinkage(directions)
        return np.einsum("tcdb,ucdb->tub", half, directions) - np.einsum(
            "tjkb,ujkb->tub", n * self.product_weights, n
        )


def evaluate(block: Block, relative_cov: Array) -> Evaluation:
    """Evaluate each problem of ``block`` at its (q, q, b) ``relative_cov``."""
    q = len(relative_cov)
    whitened, pivots = whiten(block.between, relative_cov[:, :, None])
    r, c = whitened[:, :q], whitened[:, q:]
    factor = batched.cholesky(block.within + np.einsum("ijsb,iksb->jkb", c, c))
    inverse = batched.triangular_inverse(factor)

    log_pivots = np.log(batched.diagonal(factor) ** 2)
    squares = factor[-1, -1] ** 2
    deviance = 2 * np.einsum("sb,sb->b", np.log(pivots.prod(axis=0)), block.weights)
    deviance += block.reml * log_pivots[:-1].sum(axis=0)
    if block.dispersion is None:
        nu = block.dof
        deviance += nu * (1 + np.log(2 * np.pi * squares / nu))
    else:
        nu = squares / block.dispersion
        deviance += nu + block.dof * np.log(2 * np.pi * block.dispersion)

    product_weights = np.full(factor.shape, float(block.reml))
    product_weights[-1] = product_weights[:, -1] = nu
    k = batched.gram(r)
    g = np.einsum("ajsb,kjb->aksb", batched.gram(r, c), inverse)
    q_i = np.einsum(
        "aksb,cksb->acsb", g * batched.diagonal(product_weights)[:, None], g
    )
    weighted = k * block.weights
    total = weighted.sum(axis=2)
    if block.dispersion is not None:
        product_weights[-1, -1] = 0
    return Evaluation(
        deviance=deviance,
        inverse_factor=inverse,
        precision=total / block.weights.sum(axis=0),
        gradient=total - q_i.sum(axis=2),
        product_weights=product_weights,
        k=k,
        g=g,
        q=q_i,
        weighted_k=weighted,
    )


def _outer_sums(left: Array, right: Array) -> Array:
    """Σ over subjects of the outer products of two (·, ·, s, b) arrays."""
    subjects, problems = left.shape[2:]
    if problems > subjects:
        return np.einsum("ijsb,klsb->ijklb", left, right)
    # With few problems that loop is too short to be fast, and BLAS does better.
    rows, columns = (
        np.ascontiguousarray(side.transpose(3, 0, 1, 2)).reshape(problems, -1, subjects)
        for side in (left, right)
    )
    sums = (rows @ columns.swapaxes(1, 2)).transpose(1, 2, 0)
    return sums.reshape(*left.shape[:2], *right.shape[:2], problems)
