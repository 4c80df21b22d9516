"""Covariate-adjusted regression: least squares in each bin, then the average.

After Şentürk and Nguyen's partial covariate-adjusted regression.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from calme._core.arrays import Array
from calme._core.numerics import batched
from calme._core.numerics.scaling import Standardised
from calme._core.outcomes.least_squares import has_full_rank
from calme._distortion.averaging import Averaging, BinFits, all_sound
from calme._distortion.binning import BinRule, Bins, make_bins
from calme._distortion.confounded import Confounded


@dataclass(frozen=True, eq=False)
class LinearBinFits(BinFits):
    standardised: Array  #: (p, b) the coefficients of the standardised problem
    inverse_gram: Array  #: (p, p, b) its (X'X)⁻¹
    scale: Array  #: (b,) its residual variance

    def at(self, u: Array) -> Array:
        """The coefficients of the bins that ``u`` falls in: (rows, p)."""
        lower = self.bins.lower
        rounding = 1e-9 * np.diff(lower).min()
        return self.coefficients[np.searchsorted(lower[1:] - rounding, u, side="right")]


@dataclass(frozen=True, eq=False)
class BinnedLinear:
    data: Confounded
    problem: Standardised

    def make_bins(self, rule: BinRule, counts: Array) -> Bins:
        """The statistics of a bin are its distinct rows and the products of [X y]."""
        columns = [*self.problem.x.T, self.problem.y]
        p = len(columns) - 1

        def statistics(total: Callable[[Array], Array]) -> Array:
            sums, (weighted, product) = (
                [total(counts > 0)],
                np.empty((2, *counts.shape)),
            )
            for i, left in enumerate(columns):
                np.multiply(counts, left, out=weighted)
                for right in columns[: i + 1]:
                    sums.append(total(np.multiply(weighted, right, out=product)))
            return np.array(sums)

        def can_fit(sums: Array) -> Array:
            gram = batched.unpack_symmetric(sums[1:], p)
            return (sums[0] > p) & has_full_rank(gram, sums[0])

        return make_bins(self.data.u, counts, rule, statistics, can_fit)

    def fit(self, rule: BinRule) -> LinearBinFits:
        return self.refit(rule, np.ones((1, len(self.data.y))))

    def refit(self, rule: BinRule, counts: Array) -> LinearBinFits:
        bins, p = self.make_bins(rule, counts), self.data.x.shape[1]
        factor = batched.cholesky(batched.unpack_symmetric(bins.totals[1:], p + 1))
        inverse = batched.triangular_inverse(factor[:p, :p])
        standardised = np.einsum("ijb,ib->jb", inverse, factor[p, :p])
        inverse_gram = batched.gram(inverse)
        scale = factor[p, p] ** 2 / np.maximum(bins.size - p, 1)
        moments = self.data.distorted.T[:, None] * counts
        return LinearBinFits(
            Averaging.of(bins, counts, moments, self.data.x_map),
            self.problem.coefficients(standardised.T),
            self.problem.covariance(np.moveaxis(scale * inverse_gram, -1, 0)),
            all_sound(bins, bins.usable),
            standardised,
            inverse_gram,
            scale,
        )

    def replicate(self, rule: BinRule, counts: Array) -> Array:
        return self.refit(rule, counts).average

    def trend_bias(self, fits: LinearBinFits) -> tuple[Array, Array]:
        """What leaving a slope on U out of each bin adds to the average, and its SE: (p,)."""
        bins, problem = fits.bins, self.problem
        u = self.data.u - ((bins.lower + bins.upper) / 2).take(bins.labels[0])
        with_x = np.array([bins.sum_by_bin(u * column) for column in problem.x.T])
        on_x = np.einsum("ijb,jb->ib", fits.inverse_gram, with_x)
        squares = bins.sum_by_bin(u * u)
        left = squares - (on_x * with_x).sum(axis=0)
        left = np.where(left > 1e-9 * squares, left, np.inf)
        with_y = bins.sum_by_bin(u * problem.y) - (fits.standardised * with_x).sum(
            axis=0
        )
        carry = problem.spread * fits.averaging.matrices @ problem.basis
        carried, slopes = np.einsum("bij,jb->ib", carry, on_x), with_y / left
        df = bins.size - len(on_x)
        scale = (fits.scale * df - with_y * slopes).clip(0) / np.maximum(df - 1, 1)
        # Within a bin, U and X also go together by chance, which is no bias.
        chance = np.einsum("bij,jkb,bik->ib", carry, fits.inverse_gram, carry)
        variance = carried**2 @ (scale / left) + chance @ (with_y * slopes / df)
        return carried @ slopes, np.sqrt(variance)

    def precision_rows(self, fits: BinFits) -> Array:
        """V⁻¹X for the standardised X; here V is the identity: (rows, p)."""
        return self.problem.x
