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
from calme._distortion.binning import Bins
from calme._distortion.confounded import product_over


@dataclass(frozen=True, eq=False)
class Averaging:
    """The weights of the b bins of r replicates, whose n units are rows or subjects."""

    bins: Bins
    mass: Array  #: (r, n) each unit's total weight
    moments: Array  #: (d, r, n) its weighted sums of the distorted predictors
    holds: Array  #: (p, d)
    means: Array  #: (d, b) the bin means of the distorted predictors
    overall: Array  #: (d, r) their overall means
    divisors: Array  #: (r, p)
    shares: Array  #: (b, p) each bin's Σ a over the divisor

    @classmethod
    def of(cls, bins: Bins, mass: Array, moments: Array, holds: Array) -> "Averaging":
        bin_mass, total_mass = bins.sum_by_bin(mass), mass.sum(axis=1)
        sums = np.array([bins.sum_by_bin(moment) for moment in moments])
        means = sums.reshape(len(moments), len(bins)) / bin_mass
        overall = moments.sum(axis=2) / total_mass
        divisors = (product_over(overall, holds) * total_mass).T
        shares = (product_over(means, holds) * bin_mass).T / divisors[bins.replicate]
        return cls(bins, mass, moments, holds, means, overall, divisors, shares)

    def average(self, bin_coefficients: Array) -> Array:
        """(r, p) from (b, p)."""
        return self.bins.sum_by_replicate(self.shares * bin_coefficients)

    def influence(self, bin_coefficients: Array) -> Array:
        """(p, n) how each unit of the one replicate moves γ through the weights."""
        labels, average = self.bins.labels[0], self.average(bin_coefficients)[0]
        means = self.means.take(labels, axis=1)
        rows = [
            self._weight(holds, means) * bin_coefficients[:, r].take(labels)
            - self._weight(holds, self.overall) * average[r]
            for r, holds in enumerate(self.holds)
        ]
        return np.array(rows) / self.divisors.T

    def _weight(self, holds: Array, means: Array) -> Array:
        """(n,) each unit's a; a product of ``means`` is linearised in each of them."""
        factors = np.flatnonzero(holds)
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
        """(r, p) the adjusted coefficients; NaN for a replicate that is not valid."""
        average = self.averaging.average(self.coefficients)
        return np.where(self.valid[:, None], average, np.nan)


def all_sound(bins: Bins, sound: Array) -> Array:
    """(r,) from a (b,) flag for each bin."""
    failures = bins.sum_by_replicate(1 - (sound & bins.usable))
    return (failures == 0) & (bins.per_replicate > 1)
