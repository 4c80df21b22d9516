"""Everything that the bins of a mixed model report, for the data and each resample."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from calme._core.arrays import Array
from calme._core.numerics.mixed import Batch, MixedProblem
from calme._core.outcomes.mixed import mixed_statistics
from calme._distortion.averaging import Averaging
from calme._distortion.binning import BinRule
from calme._distortion.curves import Curves, CurveSmoother
from calme._lme import rescaling
from calme._lme.bins import BinnedMixed, MixedBinFits

#: The two-point multipliers of the wild bootstrap, with mean 0 and variance 1.
_LOW, _HIGH = (1 - np.sqrt(5)) / 2, (1 + np.sqrt(5)) / 2
_CHANCE_OF_LOW = _HIGH / np.sqrt(5)


@dataclass(frozen=True, eq=False)
class AveragedMixed:
    """The bins' fits, their average, and the rescaled variance components."""

    binned: BinnedMixed
    rule: BinRule  #: for resamples
    fit: MixedBinFits
    smoother: CurveSmoother  #: on the subjects' means
    sources: Array | None  #: given for `rescaling.by_coefficients`

    @cached_property
    def curves(self) -> Curves:
        return self.smoother.fit(self._once, self.fit.average)

    @cached_property
    def variances(self) -> rescaling.Variances:
        return self._rescale(self.fit, self._once)

    def effects(self) -> Array:
        """Subject effects from the restored data, or by the paper's equation 14.

        The shape is (subjects, q).
        """
        if self.sources is not None:
            ratio = (self.fit.average / self.fit.coefficients)[self.fit.bins.labels[0]]
            return self._bin_effects() * ratio[:, self.sources]
        variances = self.variances
        effects = self._restored.effects(
            self.fit.average[0], variances.on_axes[0], variances.scale[0]
        )
        return effects @ variances.axes.T

    def pooled_variances(self) -> Array:
        """The subject effects' (q,) variances in one fit to the restored data, or NaN."""
        batch = Batch.single(len(self.binned.data.groups))
        fit = self._restored.refit(batch, self.fit.estimates)
        variances = np.diag(self._axes @ fit.cov_re[0] @ self._axes.T)
        return np.where(fit.converged, variances, np.nan)

    def width_bias(self) -> tuple[Array, Array]:
        """What the distortion's change inside the bins adds to the average: (p,).

        It is the error that the bins would make on noiseless data with the fitted curves.
        Part of that is chance, as when one group's subjects lie high in their bins. The
        (p, n) scores of those data, which come second, tell how much.
        """
        data, problem, fits = self.binned.data, self.binned.mixed, self.fit
        bins, labels, mass = fits.bins, fits.bins.labels[0], fits.averaging.mass[0]
        u, solution = self.smoother.data.u, fits.estimates.standardised
        psi, phi = self.curves.psi(u)[0], self.curves.phi(u)[0]
        psi, phi = (c / (c @ mass / mass.sum())[..., None] for c in (psi, phi))
        own = psi * data.x_map.observe(phi, fits.average.T)
        information = problem.subjects.scores(
            solution.relative_cov[labels], solution.coefficients[labels]
        )[1]
        own = np.linalg.solve(problem.fixed.basis, own)
        pulls = np.einsum("jkn,kn->jn", information, own)
        totals = np.array([bins.sum_by_bin(pull) for pull in pulls])
        in_bins = np.einsum("bjk,kb->bj", solution.inverse_information, totals)
        noiseless = Averaging.of(bins, mass[None], (phi * mass)[:, None], data.x_map)
        bias = noiseless.average(in_bins @ problem.fixed.basis.T) - fits.average
        scores = np.einsum("jkn,kn->jn", information, own - in_bins[labels].T)
        return bias[0], scores / problem.fixed.spread

    def replicate(self, counts: Array) -> Array:
        fits = self.binned.refit(self.rule, counts, self.fit)
        return self._report(fits, self._rescale(fits, counts))

    def wild_replicates(self, generators: Sequence[np.random.Generator]) -> Array:
        """Appendix C of the paper: new residuals, with bins and subject effects fixed."""
        data, original, fit = self.binned.data, self.binned.mixed, self.fit
        codes = data.groups.codes
        fitted = (data.x * fit.coefficients[fit.bins.labels[0]][codes]).sum(axis=1)
        fitted += (data.z * self._bin_effects()[codes]).sum(axis=1)
        low = np.array([g.random(len(codes)) < _CHANCE_OF_LOW for g in generators])
        y = fitted + (data.y - fitted) * np.where(low, _LOW, _HIGH)

        copies = len(generators)
        problem = MixedProblem.of(
            np.tile(data.x, (copies, 1)),
            np.tile(data.z, (copies, 1)),
            y.ravel(),
            data.groups.from_sizes(np.tile(data.groups.sizes, copies)),
            diagonal=original.diagonal,
            reml=original.reml,
        )
        counts = np.ones((copies, len(data.groups)))
        bins = self.binned.make_bins(self.rule, counts)
        batch = Batch.from_labels(bins.labels.reshape(1, -1), counts.reshape(1, -1))
        fits = self.binned.collect(bins, counts, problem.refit(batch, fit.estimates))
        return self._report(
            fits, self._rescale(fits, counts, self._repeated_curves(copies))
        )

    @property
    def _once(self) -> Array:
        return np.ones((1, len(self.binned.data.groups)))

    @cached_property
    def _axes(self) -> Array:
        binned = self.binned
        return rescaling.common_axes(binned.data, diagonal=binned.mixed.diagonal)

    @cached_property
    def _restored(self) -> MixedProblem:
        """The model of the data with the curves divided out, and Z on the common axes."""
        data, original = self.binned.data, self.binned.mixed
        return MixedProblem.of(
            self.curves.restore(data.x, data.x_map, data.u)[0].T,
            self.curves.restore(data.z, data.z_map, data.u)[0].T @ self._axes,
            data.y / self.curves.psi(data.u)[0],
            data.groups,
            diagonal=original.diagonal,
            reml=original.reml,
        )

    def _repeated_curves(self, copies: int) -> Curves:
        curves = self.curves
        return Curves(
            curves.grid,
            curves.response.repeat(copies, 0),
            curves.predictors.repeat(copies, 0),
        )

    def _bin_effects(self) -> Array:
        fit = self.fit
        return self.binned.mixed.fitted_effects(fit.estimates, fit.bins.labels[0])

    def _rescale(
        self, fits: MixedBinFits, counts: Array, curves: Curves | None = None
    ) -> rescaling.Variances:
        means = self.smoother.data
        in_bins = rescaling.BinVariances.of(fits, self.binned.mixed, self._axes)
        if self.sources is not None:
            return rescaling.by_coefficients(in_bins, means, self.sources, counts)
        curves = curves or self.smoother.fit(counts, fits.average)
        return rescaling.by_distortions(in_bins, means, curves, counts)

    def _report(self, fits: MixedBinFits, variances: rescaling.Variances) -> Array:
        diagonal = self.binned.mixed.diagonal
        return mixed_statistics(
            fits.average, variances.cov_re, variances.scale, fits.valid, diagonal
        )
