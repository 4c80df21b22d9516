"""Estimate a `ReadingModel` by moments, which need no normal distribution."""

from dataclasses import dataclass

import numpy as np

from calme._calibration.readings import Readings
from calme._calibration.shrinkage import ReadingModel
from calme._core.arrays import Array
from calme._core.numerics.groups import Groups


@dataclass(frozen=True, eq=False, kw_only=True)
class MomentEquations:
    """The equations of a `ReadingModel`. Each is a sum over rows."""

    readings: Readings
    covariates: Array  #: (c, rows)
    varying: int  #: how many of the covariates vary within subjects

    def solve(self, weights: Array) -> ReadingModel:
        """The estimates under (rows,) ``weights``."""
        return self._solve(weights)[0]

    def influences(self, weights: Array) -> ReadingModel:
        """How each row moves the estimates."""
        model, inverse, residuals = self._solve(weights)
        readings = self.readings
        error = weights * (readings.products - model.error[..., None] * readings.df)
        error /= self._error_df(weights)[..., None]
        inside, outside = self._moments(residuals, model.error)
        # The moments are linear in Σ, and these are their slopes.
        inside_share, outside_share = (
            m @ weights for m in self._spread(readings.share)
        )
        free = 1 - 1 / self._sizes
        within = weights * (inside - model.within[..., None] * free)
        within = (within - error * inside_share[..., None]) * self._per_df(weights)
        expected = model.between[..., None] + model.within[..., None] / self._sizes
        between = weights * (outside - expected) - error * outside_share[..., None]
        between -= within * (weights / self._sizes).sum()
        return ReadingModel(
            slopes=(weights * residuals)[:, None] * (inverse @ self.covariates),
            error=error,
            within=within,
            between=between / weights.sum(),
        )

    def _solve(self, weights: Array) -> tuple[ReadingModel, Array, Array]:
        """The estimates, the inverse of the covariates' Gram matrix, and the residuals."""
        readings, weighted = self.readings, self.covariates * weights
        inverse = np.linalg.pinv(weighted @ self.covariates.T, 1e-12, hermitian=True)
        slopes = readings.values @ weighted.T @ inverse
        residuals = readings.values - slopes @ self.covariates
        error = readings.products @ weights / self._error_df(weights)
        # A resample may have lost every row with replicates.
        lost = (readings.df @ weights == 0) & readings.df.any(axis=2)
        error = np.where(lost & np.eye(len(lost), dtype=bool), np.nan, error)
        inside, outside = (m @ weights for m in self._moments(residuals, error))
        within = inside * self._per_df(weights)[..., 0]
        between = (outside - within * (weights / self._sizes).sum()) / weights.sum()
        model = ReadingModel(slopes=slopes, error=error, within=within, between=between)
        return model, inverse, residuals

    def _moments(self, residuals: Array, error: Array) -> tuple[Array, Array]:
        """Each row's (k, k, rows) estimates of E(1 - 1/m) and B + E/m, in m visits."""
        groups, rows = self.readings.groups, residuals.shape[1]
        means = _subject_means(residuals, groups)
        deviations = residuals - means
        inside, outside = self._spread(self.readings.error_covariance(error))
        inflation = _inflation(rows - len(groups), self.varying)
        inside = inflation * deviations * deviations[:, None] - inside
        inflation = _inflation(len(groups), len(self.covariates) - self.varying)
        return inside, inflation * means * means[:, None] - outside

    def _spread(self, errors: Array) -> tuple[Array, Array]:
        """What (k, k, rows) ``errors`` add to a row's deviation, and to its subject's mean."""
        of_mean = _subject_means(errors, self.readings.groups) / self._sizes
        return errors * (1 - 2 / self._sizes) + of_mean, of_mean

    def _error_df(self, weights: Array) -> Array:
        """The weighted degrees of freedom of Σ; 1 where it is not estimated: (k, k)."""
        df = self.readings.df @ weights
        return np.where(df > 0, df, 1)

    def _per_df(self, weights: Array) -> Array:
        """One over E's weighted degrees of freedom; 0 where it is 0 itself: (k, k, 1)."""
        df, varies = weights @ (1 - 1 / self._sizes), ~self.readings.per_subject
        return np.outer(varies, varies)[..., None] * (1 / df if df else 0.0)

    @property
    def _sizes(self) -> Array:
        """The number of rows of each row's subject: (rows,)."""
        groups = self.readings.groups
        return groups.sizes[groups.codes]


def _inflation(units: int, fitted: int) -> float:
    """What makes up for the degrees of freedom that the covariates take."""
    return units / max(units - fitted, 1)


def _subject_means(values: Array, groups: Groups) -> Array:
    """The mean over each row's subject, with rows on the last axis."""
    if len(groups) == values.shape[-1]:
        return values
    return (groups.sums(values.T).T / groups.sizes)[..., groups.codes]
