"""The subjects' data, in coordinates that are free of units and offsets.

[Z x̂] is whitened, and the pooled σ² and a gaussian endpoint's residual variance are
about 1. Every estimator is equivariant to this change, so its tolerances can be fixed.
"""

from dataclasses import dataclass, fields, replace
from typing import NamedTuple, Self, TypeVar

import numpy as np
from scipy import linalg

from calme._core.arrays import Array
from calme._core.families import Family
from calme._core.numerics.scaling import Standardised, whitener
from calme._trajectories.least_squares import Trajectories


class Parameters(NamedTuple):
    """The parts of one marker's parameters: β, then φ if it is estimated, then σ²."""

    coefficients: Array  #: (p + q,) β0 and β1
    dispersion: float  #: φ
    error_variance: float  #: σ²
    endpoint: Array  #: θ, which is all but σ²

    @classmethod
    def of(cls, vector: Array, family: Family) -> "Parameters":
        endpoint, error_variance = vector[:-1], vector[-1]
        if family.has_scale:
            return cls(endpoint[:-1], endpoint[-1], error_variance, endpoint)
        return cls(endpoint, 1.0, error_variance, endpoint)


@dataclass(frozen=True, eq=False, kw_only=True)
class Endpoints:
    """The endpoints of n subjects, and what predicts them."""

    family: Family
    y: Array  #: (n,)
    covariates: Array  #: (p, n)
    x: Array  #: (q, n) x̂
    imprecision: Array  #: (n,) the size of A, relative to the median subject's

    def take(self, subjects: Array) -> Self:
        names = (field.name for field in fields(self) if field.name != "family")
        return replace(
            self, **{n: getattr(self, n).take(subjects, axis=-1) for n in names}
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class Cohort(Endpoints):
    """All that the estimating equations need to know of n subjects with one marker."""

    inverse_gram: Array  #: (q, q, n) A
    rss: Array  #: (n,)
    df_resid: Array  #: (n,) ν

    @property
    def error_variance(self) -> float:
        """The pooled residual mean square of the marker."""
        return float(self.rss.sum() / self.df_resid.sum())


_Endpoints = TypeVar("_Endpoints", bound=Endpoints)


@dataclass(frozen=True, eq=False)
class Coordinates:
    """The change from a model's own arrays to those of its `Cohort`."""

    basis: Array  #: (p + q, p + q) upper triangular; [Z x̂] @ basis is white
    marker_scale: float
    response_scale: float

    @classmethod
    def of(cls, given: Endpoints, marker_scale: float = 1.0) -> "Coordinates":
        """From subjects in any coordinates. A wild x̂ is not left to set the scale."""
        weights = np.maximum(given.imprecision, 1) ** -0.5
        columns = (np.vstack([given.covariates, given.x]) * weights).T
        gaussian = given.family.has_scale
        spread = Standardised.of(columns, given.y * weights).spread if gaussian else 1.0
        return cls(whitener(columns), marker_scale, spread)

    def endpoints(self, given: _Endpoints) -> _Endpoints:
        covariates, x = self.predictors(given.covariates, given.x)
        return replace(
            given, y=given.y / self.response_scale, covariates=covariates, x=x
        )

    def cohort(self, given: Cohort) -> Cohort:
        return replace(
            self.endpoints(given),
            inverse_gram=self.error(given.inverse_gram),
            rss=given.rss / self.marker_scale**2,
        )

    def predictors(self, covariates: Array, x: Array) -> tuple[Array, Array]:
        """The (p, n) ``covariates`` and the (q, n) x̂, in these coordinates."""
        white = self.basis.T @ np.vstack([covariates, x])
        return white[: len(covariates)], white[len(covariates) :]

    def error(self, inverse_gram: Array) -> Array:
        """A in these coordinates: (..., q, q, n)."""
        q = inverse_gram.shape[-2]
        mixing = self.marker_scale * self.basis[-q:, -q:]
        half = np.einsum("ia,...ijn->...ajn", mixing, inverse_gram)
        return np.einsum("...ajn,jb->...abn", half, mixing)

    def design(self, lines: Trajectories) -> Array:
        """The visits' design D in these coordinates: (rows, q)."""
        q = len(lines.features)
        return lines.design @ np.linalg.inv(self.marker_scale * self.basis[-q:, -q:]).T

    def units(self, family: Family, feature_basis: Array, errors: int = 1) -> Array:
        """The matrix that takes β0, β1, φ and the ``errors`` back to the user's units.

        The trajectories were fitted to the user's D times ``feature_basis``.
        """
        q = len(feature_basis)
        beta = self.response_scale * self.basis
        beta[-q:] = linalg.solve_triangular(feature_basis, beta[-q:], trans="T")
        dispersion = [self.response_scale**2] if family.has_scale else []
        return linalg.block_diag(
            beta, *dispersion, self.marker_scale**2 * np.eye(errors)
        )
