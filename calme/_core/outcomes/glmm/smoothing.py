"""Choose the penalties λ_j‖β_j‖²/2, and allow for that choice in the covariance.

Both use the quadratic approximation to the log likelihood, b'β - β'Bβ/2, with β
integrated out. Given the other penalties, one eigendecomposition then gives the marginal
likelihood of every λ_j. Its maximum is the fixed point of the Fellner-Schall update.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from calme._core.arrays import Array

#: The λ that are searched, and those that are averaged over, relative to the information.
_SEARCHED, _AVERAGED = np.logspace(-10, 5, 61), np.logspace(-7, 3, 41)
_LEAST = 1e-6
_MOST_CYCLES = 20


@dataclass(frozen=True, eq=False)
class PenaltyProfile:
    """The quadratic in one smooth's r coefficients, along its principal axes."""

    values: Array  #: (r,) the information on each axis
    pulls: Array  #: (r,) b on each axis
    axes: Array  #: (p, r) how all of β moves along each

    @classmethod
    def of(
        cls, information: Array, b: Array, penalty: Array, own: slice
    ) -> "PenaltyProfile":
        identity = np.eye(len(b))
        others = np.delete(np.arange(len(b)), own)
        rest = (information + np.diag(penalty))[np.ix_(others, others)]
        axes = identity[:, own].copy()
        axes[others] = -np.linalg.solve(rest, information[others, own])
        values, vectors = np.linalg.eigh(information[own] @ axes)
        axes = axes @ vectors
        return cls(values.clip(1e-12), b @ axes, axes)

    def log_marginal(self, penalties: Array) -> Array:
        total = self.values + penalties[:, None]
        return (np.log(penalties[:, None] / total) + self.pulls**2 / total).sum(
            axis=1
        ) / 2

    def best(self) -> float:
        """The most likely λ: from a grid, and then from finer ones around its best."""
        grid = np.maximum(self.values[-1] * _SEARCHED, _LEAST)
        for _ in range(4):
            k = int(self.log_marginal(grid).argmax())
            best, low, high = grid[[k, max(k - 1, 0), min(k + 1, len(grid) - 1)]]
            grid = low * (high / low) ** (np.arange(41) / 40)
        return float(best)

    def added_covariance(self, chosen: float) -> Array:
        """What averaging over λ, with a flat prior on λ^-½, adds to β's: (p, p).

        Only the directions that gain are kept, so that any covariance stays one.
        """
        grid = np.maximum(self.values[-1] * _AVERAGED, _LEAST)
        log_weights = self.log_marginal(grid) - np.log(grid) / 2
        weights = np.exp(log_weights - log_weights.max())
        weights /= weights.sum()
        variances, own = 1 / (self.values + grid[:, None]), 1 / (self.values + chosen)
        shifts = self.pulls * (variances - own)
        added = np.diag(weights @ variances - own) + (shifts.T * weights) @ shifts
        gains, vectors = np.linalg.eigh(added)
        root = self.axes @ vectors * np.sqrt(gains.clip(0))
        return root @ root.T


def choose_penalty(
    information: Array, b: Array, penalty: Array, smooths: Sequence[slice]
) -> Array:
    """The (p,) diagonal of S, from an earlier one, by one smooth at a time."""
    penalty = penalty.copy()
    for _ in range(_MOST_CYCLES if len(smooths) > 1 else 1):
        moved = 0.0
        for own in smooths:
            profile = PenaltyProfile.of(information, b, penalty, own)
            before, penalty[own] = penalty[own].copy(), profile.best()
            d = profile.values
            moved += abs((d / (d + before) - d / (d + penalty[own])).sum())
        if moved < 1e-4:
            break
    return penalty
