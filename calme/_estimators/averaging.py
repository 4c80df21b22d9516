"""Average the bins' coefficients into the adjusted ones.

With bᵣ(i) the coefficient of column r in the bin of row i, γᵣ = Σ aᵣᵢbᵣ(i) / Σ aᵣᵢ
(Nguyen, Şentürk and Carroll 2008, equation 13). The weight a is 1 for an undistorted
column, X̃ for a column with one distorted predictor, and the product of the bin means
for one with several.
"""

from dataclasses import dataclass

import numpy as np

from calme._arrays import Array
from calme._estimators.confounded import product_over
from calme._numerics.binning import Bins


@dataclass(frozen=True, eq=False)
class Averaging:
    """The weights of the b bins of r replicates, whose n units are rows or subjects."""

    bins: Bins
    mass: Array  #: (r, n) each unit's total weight
    moments: Array  #: (d, r, n) its weighted sums of the distorted predictors
    holds: Array  #: (p, d)
    means: Array  #: (d, b) the bin means of the distorted predictors
    totals: Array  #: (r, p) Σ a
    shares: Array  #: (b, p) each bin's share of Σ a

    @classmethod
    def of(cls, bins: Bins, mass: Array, moments: Array, holds: Array) -> "Averaging":
        bin_mass = bins.sum_by_bin(mass)
        sums = np.array([bins.sum_by_bin(moment) for moment in moments])
        means = sums.reshape(len(moments), len(bins)) / bin_mass
        weights = (product_over(means, holds) * bin_mass).T
        totals = bins.sum_by_replicate(weights)
        shares = weights / totals[bins.replicate]
        return cls(bins, mass, moments, holds, means, totals, shares)

    def average(self, bin_coefficients: Array) -> Array:
        """(r, p) from (b, p)."""
        return self.bins.sum_by_replicate(self.shares * bin_coefficients)

    def unit_shares(self) -> Array:
        """(p, n) each unit's share of Σ a in the first replicate.

        A product of bin means is linearised in each of them.
        """
        labels, shares = self.bins.labels[0], []
        for holds in self.holds:
            factors = np.flatnonzero(holds)
            share = (
                (1 - len(factors))
                * self.means[factors].prod(axis=0)[labels]
                * self.mass[0]
            )
            for k in factors:
                others = self.means[factors[factors != k]].prod(axis=0)
                share += others[labels] * self.moments[k, 0]
            shares.append(share)
        return np.array(shares) / self.totals[0][:, None]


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
