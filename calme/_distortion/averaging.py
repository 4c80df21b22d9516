"""Average the bins' coefficients into the adjusted ones.

With bᵣ(i) the coefficient of column r in the bin of row i, γᵣ = Σ aᵣᵢbᵣ(i) / Σ aᵣᵢ
(Nguyen, Şentürk and Carroll 2008, equation 13). The weight a is 1 for an undistorted
column, and X̃ for a column with one distorted predictor.

For a column with several, such as x1:x2, b estimates γψ/(φ₁φ₂). There a is the product
of the bin means, which cancels the φ, and the divisor is n times the product of the
overall means. Σ a would not do: it carries the mean of φ₁φ₂, which is not 1.
"""

from dataclasses import dataclass

import numpy as np

from calme._core.arrays import Array
from calme._core.inference.sandwich import sandwich
from calme._distortion.binning import Bins
from calme._distortion.confounded import product_over


@dataclass(frozen=True, eq=False, kw_only=True)
class Averaging:
    """The weights of the b bins of r replicates, whose n units are rows or subjects."""

    bins: Bins
    mass: Array  #: (r, n) each unit's total weight
    moments: Array  #: (d, r, n) its weighted sums of the distorted predictors
    incidence: Array  #: (p, d)
    means: Array  #: (d, b) the bin means of the distorted predictors
    overall: Array  #: (d, r) their overall means
    divisors: Array  #: (r, p)
    shares: Array  #: (b, p) each bin's Σ a over the divisor

    @classmethod
    def of(
        cls, bins: Bins, mass: Array, moments: Array, incidence: Array
    ) -> "Averaging":
        bin_mass, total_mass = bins.sum_by_bin(mass), mass.sum(axis=1)
        sums = np.array([bins.sum_by_bin(moment) for moment in moments])
        means = sums.reshape(len(moments), len(bins)) / bin_mass
        overall = moments.sum(axis=2) / total_mass
        divisors = (product_over(overall, incidence) * total_mass).T
        shares = (product_over(means, incidence) * bin_mass).T / divisors[
            bins.replicate
        ]
        return cls(
            bins=bins,
            mass=mass,
            moments=moments,
            incidence=incidence,
            means=means,
            overall=overall,
            divisors=divisors,
            shares=shares,
        )

    def average(self, bin_coefficients: Array) -> Array:
        """Each replicate's weighted average of the (b, p) bins' values: (r, p)."""
        return self.bins.sum_by_replicate(self.shares * bin_coefficients)

    def influence(self, bin_coefficients: Array) -> Array:
        """How each unit of the one replicate moves γ through the weights: (p, n)."""
        labels, average = self.bins.labels[0], self.average(bin_coefficients)[0]
        means = self.means.take(labels, axis=1)
        rows = [
            self._weight(incidence, means) * bin_coefficients[:, r].take(labels)
            - self._weight(incidence, self.overall) * average[r]
            for r, incidence in enumerate(self.incidence)
        ]
        return np.array(rows) / self.divisors.T

    def _weight(self, incidence: Array, means: Array) -> Array:
        """Each unit's a; a product of ``means`` is linearised in each of them: (n,)."""
        factors = np.flatnonzero(incidence)
        if len(factors) < 2:
            return self.moments[factors[0], 0] if len(factors) else self.mass[0]
        weight = (1 - len(factors)) * means[factors].prod(axis=0) * self.mass[0]
        for k in factors:
            weight += means[factors[factors != k]].prod(axis=0) * self.moments[k, 0]
        return weight


@dataclass(frozen=True, eq=False)
class BinFits:
    """The fits within the bins of r replicates, and their averages."""

    averaging: Averaging
    coefficients: Array  #: (b, p)
    covariance: Array  #: (b, p, p) model-based
    valid: Array  #: (r,) True if there are several bins, and each has a sound fit

    @property
    def bins(self) -> Bins:
        return self.averaging.bins

    @property
    def average(self) -> Array:
        """The adjusted coefficients; NaN for a replicate that is not valid: (r, p)."""
        average = self.averaging.average(self.coefficients)
        return np.where(self.valid[:, None], average, np.nan)

    @property
    def sampling_covariance(self) -> Array:
        """The part of the one replicate's covariance that its weights cause, (p, p)."""
        return sandwich(self.averaging.influence(self.coefficients))


def all_sound(bins: Bins, sound: Array) -> Array:
    """Whether each replicate is valid, from a (b,) flag for each bin: (r,)."""
    failures = bins.sum_by_replicate(1 - (sound & bins.usable))
    return (failures == 0) & (bins.per_replicate > 1)
