"""Average the bins' coefficients into the adjusted ones.

Bin v has the coefficients bᵥ and the share wᵥ of the rows. Its mean of each distorted
predictor, over the overall mean, estimates φ there. So γ = Σ wᵥ A(φᵥ) bᵥ, with the A of the
`ColumnMap`, as ψ averages 1.

For a column with one distorted predictor this weights each row by X̃, and for an undistorted
one by 1, which is equation 13 of Nguyen, Şentürk and Carroll (2008).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from calme._core.arrays import Array
from calme._core.inference.sandwich import sandwich
from calme._distortion.binning import Bins
from calme._distortion.column_map import ColumnMap


@dataclass(frozen=True, eq=False, kw_only=True)
class Averaging:
    """The weights of the b bins of r replicates, whose n units are rows or subjects."""

    bins: Bins
    mass: Array  #: (r, n) each unit's total weight
    moments: Array  #: (d, r, n) its weighted sums of the distorted predictors
    column_map: ColumnMap
    factors: Array  #: (d, b) φ
    sizes: Array  #: (b,) w

    @classmethod
    def of(
        cls, bins: Bins, mass: Array, moments: Array, column_map: ColumnMap
    ) -> "Averaging":
        sizes = bins.sum_by_bin(mass) / mass.sum(axis=1)[bins.replicate]
        sums = np.reshape([bins.sum_by_bin(m) for m in moments], (-1, len(bins)))
        return cls(
            bins=bins,
            mass=mass,
            moments=moments,
            column_map=column_map,
            factors=sums / moments.sum(axis=2)[:, bins.replicate] / sizes,
            sizes=sizes,
        )

    @cached_property
    def matrices(self) -> Array:
        """What multiplies each bin's coefficients in the average, wA: (b, p, p)."""
        return self.column_map.matrices(self.factors) * self.sizes[:, None, None]

    def average(self, bin_coefficients: Array) -> Array:
        """Each replicate's weighted average of the (b, p) bins' values: (r, p)."""
        carried = self.column_map.carry(self.factors, bin_coefficients.T)
        return self.bins.sum_by_replicate((carried * self.sizes).T)

    def influence(self, bin_coefficients: Array) -> Array:
        """How each unit of the one replicate moves γ through the weights: (p, n)."""
        return self.moved(self.slopes(bin_coefficients), slice(None))

    def slopes(self, bin_coefficients: Array) -> Array:
        """γ's slopes in a unit's mass, and in each of its moments, by bin: (1 + d, p, b)."""
        by_mass, by_moment = weight_slopes(
            self.column_map, self.factors, self.sizes, bin_coefficients.T
        )
        totals = self.moments.sum(axis=2, keepdims=True)
        return np.concatenate([by_mass[None] / self.mass.sum(), by_moment / totals])

    def moved(self, slopes: Array, units: slice) -> Array:
        """The `influence` of some units, from the `slopes`."""
        labels = self.bins.labels[0, units]
        influence = slopes[0].take(labels, axis=1) * self.mass[0, units]
        for k, column in zip(*np.nonzero(slopes[1:].any(axis=2)), strict=True):
            influence[column] += (
                slopes[1 + k, column].take(labels) * self.moments[k, 0, units]
            )
        return influence


def weight_slopes(
    column_map: ColumnMap, factors: Array, sizes: Array, coefficients: Array
) -> tuple[Array, Array]:
    """How γ moves with the weights of b places, whose ``coefficients`` are (p, b).

    The slopes are in a place's share of the rows, (p, b), and in its share of each
    distorted predictor's sum, (d, p, b).
    """
    carried = column_map.carry(factors, coefficients)
    slopes = column_map.slopes(factors, coefficients)
    elasticities = slopes * factors[:, None]
    by_mass = carried - elasticities.sum(axis=0)
    return (
        by_mass - (by_mass @ sizes)[:, None],
        slopes - (elasticities @ sizes)[..., None],
    )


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
