"""Tests and intervals from the profile of the penalised likelihood.

Where a feature may not vary at all, a large coefficient lets its next to free means and
covariances fit the endpoint too. Twice the drop then averages about 2 under the null, so
it is referred to a χ² on two degrees of freedom.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import special

from calme._core.arrays import Array
from calme._core.progress import progress_bar
from calme._joint_glm.mixture.bfgs import BfgsMaximum, Objective, maximise

#: From a signed root this near its target, Newton's step is off by about the square.
_LAST_STEP = 0.02
#: A maximum this far past the target is still a good place to start from.
_NEAR = 0.3
#: Where the profile jumps between local maxima, the bracket closes to this share.
_NARROWEST = 1e-3
#: Twice the gain left at which a constrained search ends.
_CONVERGED = 1e-5
#: A limit beyond this many Wald SEs is reported as infinite.
_FARTHEST = 1e4


@dataclass(frozen=True, eq=False, kw_only=True)
class Profile:
    """The likelihood with one coefficient held fixed. Each answer is computed once."""

    objective: Objective
    best: BfgsMaximum
    contrasts: Array  #: (k, parameters) the user's coefficients
    df: Array  #: (k,) of each one's χ²
    _limits: dict[float, Array] = field(default_factory=dict)

    @cached_property
    def statistics(self) -> Array:
        """The z values of the drops in the log-likelihood at a coefficient of 0: (k,)."""
        roots = self._each(lambda term: self._root(self._held(term, 0.0, self.best)))
        on_two = special.ndtri_exp(-(roots**2) / 2 - np.log(2))
        roots = np.where(self.df == 2, on_two, roots)
        return np.copysign(roots, self.contrasts @ self.best.point)

    def limits(self, z: float) -> Array:
        """Where the z value of the drop is ``-z`` and ``z``: (k, 2)."""
        if z not in self._limits:
            roots = np.sqrt(special.chdtri(self.df, 2 * special.ndtr(-z)))
            self._limits[z] = self._each(
                lambda k: [self._search(k, s) for s in (-roots[k], roots[k])]
            )
        return self._limits[z].copy()

    def _each(self, compute: Callable[[int], object]) -> Array:
        found, terms = [], len(self.contrasts)
        with progress_bar("Profiles", terms, "term") as bar:
            for term in range(terms):
                found.append(compute(term))
                bar.update(1)
        return np.array(found)

    def _search(self, term: int, z: float) -> float:
        """Newton's method on the signed root, within a bracket. Distances are in SEs."""
        contrast, target = self.contrasts[term], abs(z)
        estimate = contrast @ self.best.point
        unit = np.sign(z) * np.sqrt(contrast @ self.best.inverse_curvature @ contrast)
        inside, outside, distance, nearest = 0.0, np.inf, target, self.best
        while distance < _FARTHEST:
            held = self._held(term, estimate + unit * distance, nearest)
            root, guess = self._root(held), np.inf
            if held is not None:
                # At a constrained maximum, the gradient is a multiple of the contrast.
                fall = -unit * (held.gradient @ contrast) / (contrast @ contrast)
                if fall > 0 and root > 0:
                    guess = distance + (target - root) * root / fall
                if root < target + _NEAR:
                    nearest = held
            if abs(root - target) < _LAST_STEP and np.isfinite(guess):
                return float(estimate + unit * guess)
            inside, outside = (
                (distance, outside) if root < target else (inside, distance)
            )
            if inside > (1 - _NARROWEST) * outside or outside < _NARROWEST:
                return np.nan if held is None else float(estimate + unit * distance)
            guess = min(guess, 2 * distance)
            distance = guess if inside < guess < outside else (inside + outside) / 2
        return float(unit * np.inf)

    def _held(self, term: int, value: float, near: BfgsMaximum) -> BfgsMaximum | None:
        """The maximum with one coefficient at ``value``, from a neighbouring maximum."""
        contrast, free = self.contrasts[term], near.inverse_curvature
        path = near.point - self.best.point
        if near is self.best:
            path = free @ contrast
            free = free - np.outer(path, path) / (contrast @ path)
        shift = value - contrast @ near.point
        # The other parameters follow the coefficient, unless that throws them too far.
        starts = [near.point + shift * d / (contrast @ d) for d in (path, contrast)]
        with np.errstate(all="ignore"):
            values = [self.objective(start)[0] for start in starts]
            start = starts[np.nan_to_num(values, nan=-np.inf).argmax()]
            return maximise(self.objective, start, free, _CONVERGED)

    def _root(self, held: BfgsMaximum | None) -> float:
        """A constrained fit can beat a local maximum; that counts as no drop."""
        if held is None:
            return np.nan
        return float(np.sqrt(2 * max(self.best.value - held.value, 0)))
