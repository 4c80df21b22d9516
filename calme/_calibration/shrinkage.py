"""Shrink readings to the best linear prediction of the true values.

Row j of subject i reads w = M c + bᵢ + eᵢⱼ + error, where c holds the covariates. The true
values vary around M c between subjects, with Cov(b) = B, and within them, with Cov(e) = E.
Without subjects each row is one, and E is 0.
"""

from dataclasses import dataclass, replace

import numpy as np

from calme._calibration.readings import Readings
from calme._core.arrays import Array
from calme._core.numerics import batched
from calme._core.numerics.groups import Groups

#: The least share of the true variance that lies within subjects, and between them. It
#: keeps the matrices invertible when a reading has no error.
_LEAST_SHARE = 1e-9


@dataclass(frozen=True, eq=False, kw_only=True)
class ReadingModel:
    """The parameters, as the moments give them: E or B may have a negative eigenvalue.

    With a further, last axis on each field, it holds the rows' influences on them.
    """

    slopes: Array  #: (k, c) M
    error: Array  #: (k, k) Σ, of single replicates
    within: Array  #: (k, k) E
    between: Array  #: (k, k) B

    @property
    def total(self) -> Array:
        """The covariance of the true values, given the covariates: (k, k)."""
        return self.within + self.between

    @property
    def is_possible(self) -> bool:
        """Whether the errors leave the true values some variance, in every direction."""
        total = self.total
        if not (np.isfinite(total).all() and np.isfinite(self.slopes).all()):
            return False
        return bool(batched.pivot_shares(total, batched.cholesky(total)).min() > 1e-9)

    def moved(self, field: str, index: tuple[int, int], by: float) -> "ReadingModel":
        """The model with one parameter changed. A covariance stays symmetric."""
        values = getattr(self, field).copy()
        values[index] += by
        if field != "slopes":
            values[index[::-1]] = values[index]
        return replace(self, **{field: values})

    def shrink(self, readings: Readings, covariates: Array) -> tuple[Array, Array]:
        """The (k, rows) predictions, and each row's own (k, k, rows) error covariance.

        The latter leaves out the error that a subject's rows share, which joins its
        random intercept.
        """
        errors, groups = readings.error_covariance(self.error), readings.groups
        residuals = readings.values - self.slopes @ covariates
        own, between = self._levels() if readings.has_visits else (self.total, None)
        precision = _inverse(own[..., None] + errors)
        if between is not None:
            effects = _subject_effects(between, precision, residuals, groups)
            residuals = residuals - effects[:, groups.codes]
        share = np.einsum("ijn,jkn->ikn", errors, precision)
        true = readings.values - np.einsum("ijn,jn->in", share, residuals)
        for k in np.flatnonzero(readings.per_subject):
            true[k] = groups.means(true[k])[groups.codes]
        return true, np.einsum("ijn,jk->ikn", share, own)

    def _levels(self) -> tuple[Array, Array]:
        """E and B, moved as little as makes both positive definite; their sum stays."""
        root = np.linalg.cholesky(self.total)
        relative = np.linalg.solve(root, np.linalg.solve(root, self.within).T)
        shares, vectors = np.linalg.eigh(relative)
        shares, axes = shares.clip(_LEAST_SHARE, 1 - _LEAST_SHARE), root @ vectors
        return (axes * shares) @ axes.T, (axes * (1 - shares)) @ axes.T


def _inverse(matrices: Array) -> Array:
    return batched.gram(batched.triangular_inverse(batched.cholesky(matrices)))


def _subject_effects(
    between: Array, precision: Array, residuals: Array, groups: Groups
) -> Array:
    """The best linear predictions of b: (k, subjects)."""
    root = batched.cholesky(between)
    information = np.einsum("ia,ijn,jb->abn", root, groups.sums(precision.T).T, root)
    score = root.T @ groups.sums(np.einsum("ijn,jn->ni", precision, residuals)).T
    inverse = _inverse(batched.identity(len(root)) + information)
    return root @ np.einsum("ijn,jn->in", inverse, score)
