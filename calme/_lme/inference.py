"""The covariance of the bins' averaged coefficients, from the subjects' scores.

A bin has few subjects, and its fit draws their scores towards zero. With H = LL' the
bin's information and hᵢ = L⁻¹HᵢL⁻ᵀ the leverage of subject i, the term
L⁻ᵀ(I - hᵢ)^-½ L⁻¹sᵢ has the variance that it would have at the true coefficients (Bell
and McCaffrey 2002), and the power -1 gives the effect of leaving the subject out.
"""

from dataclasses import dataclass, replace

import numpy as np

from calme._core.arrays import Array
from calme._core.inference.sandwich import sandwich
from calme._core.numerics.mixed import MixedProblem
from calme._lme.bins import MixedBinFits

#: A subject that leaves less than this of a direction to the rest of its bin fits itself.
_ALONE = 1e-8


@dataclass(frozen=True, eq=False, kw_only=True)
class BinScores:
    """Each of n subjects' scores, along the eigenvectors of its leverage."""

    fits: MixedBinFits
    axes: Array  #: (n, p, p) the directions
    effects: Array  #: (n, p, p) how a unit of each direction moves the average
    scores: Array  #: (n, p)
    free: Array  #: (n, p) 1 - h

    @classmethod
    def of(cls, problem: MixedProblem, fits: MixedBinFits) -> "BinScores":
        solution, labels = fits.estimates.standardised, fits.bins.labels[0]
        scores, information = problem.subjects.scores(
            solution.relative_cov[labels], solution.coefficients[labels]
        )
        root = np.linalg.cholesky(solution.inverse_information)[labels]
        leverage, vectors = np.linalg.eigh(
            root.swapaxes(1, 2) @ np.moveaxis(information, -1, 0) @ root
        )
        axes, fixed = root @ vectors, problem.fixed
        to_average = fixed.spread * fits.averaging.matrices @ fixed.basis
        return cls(
            fits=fits,
            axes=axes,
            effects=to_average[labels] @ axes,
            scores=np.einsum("njk,jn->nk", axes, scores),
            free=1 - leverage,
        )

    def covariance(self) -> Array:
        """The sandwich. Where a subject fits itself, the model gives its variance."""
        subject, direction = np.nonzero(self.free < _ALONE)
        scale = self.fits.estimates.standardised.scale[self.fits.bins.labels[0]]
        modelled = self.effects[subject, :, direction].T * np.sqrt(scale[subject])
        noise = sandwich(self._moves(0.5)) + sandwich(modelled)
        return self.fits.sampling_covariance + noise

    def errors_for(self, scores: Array) -> Array:
        """The average's (p,) jackknife SEs, had another response these (p, n) ``scores``."""
        other = replace(self, scores=np.einsum("njk,jn->nk", self.axes, scores))
        return np.linalg.norm(other._moves(1), axis=1)

    def deletion_effects(self) -> Array:
        """The average less that without each subject, to first order: (p, n)."""
        return self.fits.averaging.influence(self.fits.coefficients) + self._moves(1)

    def _moves(self, power: float) -> Array:
        divisors = np.where(self.free < _ALONE, np.inf, self.free) ** power
        return np.einsum("njk,nk->jn", self.effects, self.scores / divisors)
