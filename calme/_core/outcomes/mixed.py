"""The linear mixed model: one fit, its scores, and many weighted refits."""

from dataclasses import dataclass

import numpy as np

from calme._core.arrays import Array
from calme._core.inference.sandwich import sandwich
from calme._core.inference.stacking import Columns, Scores, stacked_influence
from calme._core.numerics.groups import Groups
from calme._core.numerics.mixed import Batch, MixedEstimates, MixedProblem
from calme._core.numerics.mixed.packing import pack_variances
from calme._core.outcomes.least_squares import inverse_gram


@dataclass(frozen=True, eq=False)
class OrdinaryMixed:
    problem: MixedProblem
    fit: MixedEstimates

    @classmethod
    def of(cls, problem: MixedProblem) -> "OrdinaryMixed":
        return cls(problem, problem.fit())

    def effects(self) -> Array:
        fit = self.fit
        return self.problem.effects(fit.coefficients[0], fit.cov_re[0], fit.scale[0])

    def scores(self) -> Scores:
        """The equations for β, with the variance components held fixed."""
        fixed, solution = self.problem.fixed, self.fit.standardised
        solved = self.problem.precision_rows(solution.relative_cov[0])
        residual = fixed.spread * (solved[-1] - solution.coefficients[0] @ solved[:-1])
        return Scores(
            coefficients=self.fit.coefficients[0],
            basis=fixed.basis,
            terms=fixed.x.T * residual,
            information=solved[:-1] @ fixed.x,
            residual=residual,
            loading=solved[:-1],
        )

    def sandwich(self) -> Array:
        """The covariance of the coefficients, clustered by subject."""
        return sandwich(stacked_influence(self.scores()), self.problem.groups)

    def replicate(self, counts: Array, columns: Columns | None = None) -> Array:
        """The `mixed_statistics` of each of the (r, subjects) ``counts``."""
        if columns is not None:
            return self._replicate_on(counts, columns)
        problem = self.problem
        labels = np.broadcast_to(np.arange(len(counts))[:, None], counts.shape)
        fits = problem.refit(Batch.from_labels(labels, counts), self.fit)
        inverse = inverse_gram(problem.fixed.x.T[None], counts[:, problem.groups.codes])
        return self._statistics(fits, fits.converged & np.isfinite(inverse[:, 0, 0]))

    def _replicate_on(self, counts: Array, columns: Columns) -> Array:
        """Lay the resamples' subjects end to end, as one batch."""
        own, valid = self.problem, columns.valid
        statistics = np.repeat(
            self._statistics(self.fit, np.array([False])), len(valid), 0
        )
        if valid.any():
            present = (counts > 0) & valid[:, None]
            rows, sizes = present[:, own.groups.codes], present.sum(axis=1)[valid]
            problem = MixedProblem.of(
                columns.x.swapaxes(1, 2)[rows],
                columns.z.swapaxes(1, 2)[rows],
                columns.y[rows],
                Groups.from_sizes(own.groups.sizes[np.nonzero(present)[1]]),
                diagonal=own.diagonal,
                reml=own.reml,
            )
            batch = Batch(np.arange(sizes.sum()), sizes, counts[present])
            fits = problem.refit(batch, self.fit)
            statistics[valid] = self._statistics(fits, fits.converged)
        return statistics

    def _statistics(self, fits: MixedEstimates, valid: Array) -> Array:
        return mixed_statistics(
            fits.coefficients, fits.cov_re, fits.scale, valid, self.problem.diagonal
        )


def mixed_statistics(
    coefficients: Array, cov_re: Array, scale: Array, valid: Array, diagonal: bool
) -> Array:
    """A row for each fit: β and the packed variances, or NaN if it is not ``valid``."""
    rows = np.hstack([coefficients, pack_variances(cov_re, scale, diagonal=diagonal)])
    return np.where(valid[:, None], rows, np.nan)
