"""The basis of a penalised smooth: a constant, a line, and wiggles.

The wiggles are equally spaced cubic B-splines times the pseudo-inverse of the matrix of
second differences, so that a ridge on them is the penalty of Eilers and Marx (1996). The
constant and the line are regressed out of them, and they are turned to their principal
axes over the rows, which puts the smoothest first.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse, special
from scipy.interpolate import BSpline

from calme._core.arrays import Array
from calme._core.numerics.blocks import row_blocks

DEFAULT_SIZE = 10
#: An axis with a smaller share of the first one's mean square does not show in the rows.
_UNSEEN = 1e-12


@dataclass(frozen=True, eq=False)
class PenalisedBasis:
    low: float
    high: float
    coding: Array  #: (k, 2 + wiggles) each column's B-spline coefficients
    #: (2 + wiggles,) each column's root mean square over the rows. They are orthogonal.
    sizes: Array

    @classmethod
    def of(cls, values: Array, k: int = DEFAULT_SIZE) -> "PenalisedBasis":
        low, high = float(values.min()), float(values.max())
        splines = _b_splines((values - low) / (high - low), k)
        gram = (splines.T @ splines).toarray() / len(values)
        line = np.arange(k) - np.arange(k) @ gram.sum(axis=1)
        flat = np.column_stack([np.ones(k), line / np.sqrt(line @ gram @ line)])
        wiggles = np.linalg.pinv(np.diff(np.eye(k), 2, axis=0))
        wiggles -= flat @ (flat.T @ gram @ wiggles)
        squares, axes = (
            a[..., ::-1] for a in np.linalg.eigh(wiggles.T @ gram @ wiggles)
        )
        seen = min(
            int((squares > _UNSEEN * squares[0]).sum()), len(np.unique(values)) - 2
        )
        wiggles = wiggles @ axes[:, :seen] / np.sqrt(squares[0])
        wiggles *= np.where(wiggles[1] < 0, -1, 1)
        sizes = np.sqrt(np.r_[1, 1, squares[:seen] / squares[0]])
        return cls(low, high, np.hstack([flat, wiggles]), sizes)

    def __call__(self, values: Array) -> Array:
        """The columns, which are flat beyond the range: (rows, 2 + wiggles)."""
        return self._splines(values, self.k) @ self.coding

    @property
    def k(self) -> int:
        return len(self.coding)

    @property
    def slope(self) -> float:
        """How fast the line rises, in the variable's units."""
        return float(
            np.diff(self.coding[:2, 1])[0] * (self.k - 3) / (self.high - self.low)
        )

    @property
    def finer_size(self) -> int:
        """The k that adds a knot between every two."""
        return 2 * self.k - 3

    def sufficiency_test(self, values: Array, residuals: Array) -> float:
        """The p-value of a score test that a knot between every two would add nothing.

        ``residuals`` are the derivatives of the log likelihood in each row's curve.
        """
        k, size = self.k, self.k + self.finer_size
        gram, products = np.zeros((2, size, size))
        sums = np.zeros(size)
        for rows in row_blocks(len(values)):
            both = np.hstack(
                [self._splines(values[rows], n).toarray() for n in (k, self.finer_size)]
            )
            terms = both * residuals[rows, None]
            gram += both.T @ both / len(values)
            products += terms.T @ terms
            sums += residuals[rows] @ both
        explained = np.linalg.lstsq(gram[:k, :k], gram[:k, k:], rcond=1e-12)[0]
        added = np.vstack([-explained, np.eye(self.finer_size)])
        squares, axes = np.linalg.eigh(added.T @ gram @ added)
        added = added @ axes[:, squares > 1e-7]
        if not added.size:
            return 1.0
        score, variance = sums @ added, added.T @ products @ added
        statistic = score @ np.linalg.lstsq(variance, score, rcond=1e-10)[0]
        return float(special.chdtrc(len(score), max(statistic, 0)))

    def _splines(self, values: Array, k: int) -> Any:
        return _b_splines((values - self.low) / (self.high - self.low), k)


def _b_splines(share: Array, k: int) -> Any:
    """The sparse (rows, k) B-splines, at each ``share`` of the range."""
    if not len(share):
        return sparse.csr_matrix((0, k))
    knots = np.arange(-3.0, k + 1)
    return BSpline.design_matrix(
        np.clip(share, 0, 1) * (k - 3), knots, 3, extrapolate=True
    )
