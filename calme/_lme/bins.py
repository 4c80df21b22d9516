"""The covariate-adjusted mixed model: a mixed model in each bin, then the average.

After Nguyen, Şentürk and Carroll (2008). A subject lies in one bin, so ``data.u`` must
be constant within subjects.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from calme._core.arrays import Array
from calme._core.design.design import Design
from calme._core.inference.bootstrap import Resampling
from calme._core.numerics import batched
from calme._core.numerics.groups import Groups
from calme._core.numerics.mixed import Batch, MixedEstimates, MixedProblem
from calme._core.numerics.scaling import Standardised
from calme._core.outcomes.least_squares import has_full_rank
from calme._distortion.adjustment import Adjustment
from calme._distortion.averaging import Averaging, BinFits, all_sound
from calme._distortion.binning import BinRule, Bins, make_bins
from calme._distortion.checks import bin_rule, confounded
from calme._distortion.confounded import Confounded
from calme._distortion.curves import CurveSmoother
from calme._distortion.design import Distortion

#: The default least number of subjects in a bin.
MIN_BIN = 5


@dataclass(frozen=True, eq=False)
class MixedBinFits(BinFits):
    estimates: MixedEstimates


@dataclass(frozen=True, eq=False)
class BinnedMixed:
    data: Confounded
    mixed: MixedProblem
    occasions: Array | None  #: (rows,) codes 0, 1, …, to weight occasions equally

    @property
    def problem(self) -> Standardised:
        return self.mixed.fixed

    def make_bins(self, rule: BinRule, counts: Array) -> Bins:
        """A bin needs X and Z of full rank, and rows to spare for estimating σ²."""
        groups, (p, q) = self.data.groups, (self.data.x.shape[1], self.data.z.shape[1])
        present = (counts > 0).astype(np.float64)

        def statistics(total: Callable[[Array], Array]) -> Array:
            return np.array([total(present * values) for values in self._statistics])

        def can_fit(sums: Array) -> Array:
            subjects, rows, df_resid = sums[:3]
            z_gram = batched.unpack_symmetric(sums[3:], q)
            x_gram = batched.unpack_symmetric(sums[3 + q * (q + 1) // 2 :], p)
            return (
                (subjects > max(q, p - self.mixed.within_rank))
                & (rows > p + q * (q + 1) // 2)
                & (df_resid > self.mixed.within_rank)
                & has_full_rank(z_gram, rows)
                & has_full_rank(x_gram, rows)
            )

        return make_bins(self.data.u[groups.starts], counts, rule, statistics, can_fit)

    def fit(self, rule: BinRule) -> MixedBinFits:
        counts = np.ones((1, len(self.data.groups)))
        bins = self.make_bins(rule, counts)
        return self.collect(
            bins, counts, self.mixed.fit(Batch.from_labels(bins.labels, counts))
        )

    def refit(self, rule: BinRule, counts: Array, near: MixedBinFits) -> MixedBinFits:
        bins = self.make_bins(rule, counts)
        batch = Batch.from_labels(bins.labels, counts)
        return self.collect(bins, counts, self.mixed.refit(batch, near.estimates))

    def collect(self, bins: Bins, counts: Array, fits: MixedEstimates) -> MixedBinFits:
        averaging = Averaging.of(bins, *self._weights(counts), self.data.x_map)
        valid = all_sound(bins, fits.converged)
        return MixedBinFits(averaging, fits.coefficients, fits.covariance, valid, fits)

    def precision_rows(self, fits: BinFits) -> Array:
        """The product V⁻¹X for the standardised X, with the bins' typical Λ: (rows, p)."""
        assert isinstance(fits, MixedBinFits)
        return self.mixed.precision_rows(fits.estimates.typical_relative_cov)[:-1].T

    @cached_property
    def _statistics(self) -> Array:
        """What `make_bins` adds up: (k, subjects)."""
        groups = self.data.groups
        products = [
            groups.cross_products(m) for m in (self.mixed.z, self.mixed.fixed.x)
        ]
        return np.vstack(
            [
                np.ones(len(groups)),
                groups.sizes,
                self.mixed.df_resid,
                *(gram[np.tril_indices(len(gram))] for gram in products),
            ]
        )

    def _weights(self, counts: Array) -> tuple[Array, Array]:
        """Each subject's (r, n) mass and (d, r, n) moments, for `Averaging`."""
        groups: Groups = self.data.groups
        distorted = self.data.distorted
        if self.occasions is None:
            return counts * groups.sizes, groups.sums(distorted).T[:, None] * counts
        row_counts = counts[:, groups.codes]
        at_occasion = np.array([np.bincount(self.occasions, row) for row in row_counts])
        weights = (row_counts / np.maximum(at_occasion, 1)[:, self.occasions]).T
        moments = groups.sums(weights[:, :, None] * distorted[:, None]).T
        return groups.sums(weights).T, moments


def subject_confounder(design: Design, distortion: Distortion) -> Array | None:
    """Each subject's mean confounder, if those means can be binned: (rows,)."""
    groups = design.sample.groups
    means = groups.means(distortion.u)
    if distortion.categorical and groups.varies(distortion.u).any():
        return None
    return means[groups.codes] if np.ptp(means) > 1e-9 * np.ptp(distortion.u) else None


def default_bins(
    design: Design,
    distortion: Distortion,
    problem: MixedProblem,
    resampling: Resampling,
) -> Adjustment:
    """For a fit at each row's own confounder: the bins that its diagnostics look at."""
    binned, rule = None, BinRule(1, MIN_BIN)
    if (u := subject_confounder(design, distortion)) is not None:
        binned = BinnedMixed(confounded(design, distortion, u), problem, None)
        rule = bin_rule(binned.data, distortion, None, MIN_BIN)
    by_row = confounded(design, distortion, distortion.u)
    return Adjustment(
        method="direct",
        description="",
        distortion=distortion,
        u=distortion.u,
        binned=binned,
        rule=rule,
        smoother=CurveSmoother.of(by_row, len(by_row.groups)),
        resampling=resampling,
    )
