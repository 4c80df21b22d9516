"""Least squares: one fit with its usual covariance, and many weighted refits."""

from dataclasses import dataclass, replace

import numpy as np

from calme._core.arrays import Array
from calme._core.inference.sandwich import row_variances, sandwich
from calme._core.inference.stacking import Columns, Scores, stacked_influence
from calme._core.numerics import batched
from calme._core.numerics.scaling import Standardised

#: A whitened column must keep this mean square, after the earlier ones, to be estimable.
_RANK_TOLERANCE = 1e-9


@dataclass(frozen=True, eq=False)
class LeastSquares:
    problem: Standardised

    @classmethod
    def of(cls, x: Array, y: Array) -> "LeastSquares":
        return cls(Standardised.of(x, y))

    @property
    def coefficients(self) -> Array:
        return self.problem.origin

    @property
    def df(self) -> int:
        return len(self.problem.y) - len(self.coefficients)

    @property
    def scale(self) -> float:
        """The residual variance."""
        return self.problem.spread**2 * float(self.problem.y @ self.problem.y) / self.df

    @property
    def covariance(self) -> Array:
        basis = self.problem.basis
        return self.scale * basis @ basis.T / len(self.problem.y)

    def scores(self) -> Scores:
        problem = self.problem
        x, residual = problem.x.T, problem.spread * problem.y
        return Scores(
            coefficients=self.coefficients,
            basis=problem.basis,
            terms=x * residual,
            information=len(residual) * np.eye(len(x)),
            residual=residual,
            loading=x,
        )

    def sandwich(self) -> Array:
        """The leverage-corrected (HC2) covariance."""
        scores = self.scores()
        x = scores.loading
        errors = np.sqrt(
            row_variances(scores.residual, (x**2).sum(axis=0) / x.shape[1])
        )
        return sandwich(stacked_influence(replace(scores, terms=x * errors)))

    def replicate(self, counts: Array, columns: Columns | None = None) -> Array:
        """The (r, p) coefficients under (r, rows) weights; NaN where they are aliased."""
        problem = self.problem
        if columns is None:
            x = problem.x.T[None]
            right = (counts * problem.y) @ problem.x
        else:
            x = problem.basis.T @ columns.x
            y = (columns.y - problem.origin @ columns.x) / problem.spread
            right = np.einsum("rpn,rn->rp", x, counts * y)
            right[~columns.valid] = np.nan
        standardised = np.einsum("rij,rj->ri", inverse_gram(x, counts), right)
        return problem.coefficients(standardised)


def inverse_gram(x: Array, counts: Array) -> Array:
    """Inverse of X'WX for whitened (r or 1, p, rows) ``x``; NaN if singular: (r, p, p)."""
    gram = np.moveaxis((x * counts[:, None]) @ x.swapaxes(1, 2), 0, -1)
    inverse = batched.gram(batched.triangular_inverse(batched.cholesky(gram)))
    return np.moveaxis(
        np.where(has_full_rank(gram, counts.sum(axis=1)), inverse, np.nan), -1, 0
    )


def has_full_rank(gram: Array, rows: Array) -> Array:
    """Whether each (p, p, ...) Gram matrix of ``rows`` whitened rows is invertible."""
    pivots = batched.diagonal(batched.cholesky(gram)) ** 2
    return pivots.min(axis=0) > _RANK_TOLERANCE * np.maximum(rows, 1)
