"""Least squares: one fit with its usual covariance, and many weighted refits."""

from dataclasses import dataclass

import numpy as np

from calme._core.arrays import Array
from calme._core.design.design import Design
from calme._core.inference.sandwich import row_variances, sandwich
from calme._core.inference.stacking import Columns, Scores
from calme._core.numerics import batched
from calme._core.numerics.scaling import Standardised

#: A whitened column must keep this mean square, after the earlier ones, to be estimable.
_RANK_TOLERANCE = 1e-9


@dataclass(frozen=True, eq=False)
class LeastSquares:
    problem: Standardised  #: of the rows times ``root``, less the offset
    root: Array | float = 1.0  #: (rows,) the square roots of the weights
    offset: Array | float = 0.0

    @classmethod
    def of(cls, x: Array, y: Array) -> "LeastSquares":
        return cls(Standardised.of(x, y))

    @classmethod
    def of_design(cls, design: Design) -> "LeastSquares":
        """With the design's weights, a survey's among them, and its offset."""
        x, y = design.fixed.values, design.y
        if design.weights is None and not (design.offsets or design.survey):
            return cls.of(x, y)
        root, offset = np.sqrt(design.total_weights), design.offset
        return cls(
            Standardised.of(x * root[:, None], (y - offset) * root), root, offset
        )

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

    @property
    def leverage(self) -> Array:
        """The weight of each row in its own fitted value, (rows,)."""
        x = self.problem.x
        return np.einsum("np,np->n", x, x) / len(x)

    def scores(self) -> Scores:
        problem = self.problem
        x, residual = problem.x.T, problem.spread * problem.y
        return Scores(
            coefficients=self.coefficients,
            basis=problem.basis,
            terms=x * residual,
            information=len(residual) * np.eye(len(x)),
            residual=residual * self.root,
            loading=x * self.root,
            leverage=self.leverage,
        )

    def sandwich(self) -> Array:
        """The leverage-corrected (HC2) covariance."""
        problem = self.problem
        variances = row_variances(problem.y, self.leverage)
        moves = problem.x.T * np.sqrt(variances) / len(variances)
        return problem.covariance(sandwich(moves))

    def replicate(self, counts: Array, columns: Columns | None = None) -> Array:
        """The (r, p) coefficients under (r, rows) weights; NaN where they are aliased."""
        problem = self.problem
        if columns is None:
            x = problem.x.T[None]
            right = (counts * problem.y) @ problem.x
        else:
            x = problem.basis.T @ columns.x * self.root
            y = columns.y - self.offset - problem.origin @ columns.x
            y *= self.root / problem.spread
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
