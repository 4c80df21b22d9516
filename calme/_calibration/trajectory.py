"""Calibrate a reading by its subject's own curve over time.

This is equation 12 of Liang (2009): w_ij = B(t_ij)'(ξ + η_i) + error, with B a B-spline basis
and Cov(η_i) unstructured, fitted by ML.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.interpolate import BSpline

from calme._core.arrays import Array
from calme._core.numerics.groups import Groups
from calme._core.numerics.mixed import Batch, Subjects, solve
from calme._core.numerics.scaling import whitener

_DEGREE, _MOST_KNOTS = 3, 3


@dataclass(frozen=True, eq=False)
class Spline:
    """A whitened B-spline basis, which is flat beyond its boundary knots."""

    knots: Array
    degree: int
    basis: Array  #: (q, q)

    @property
    def interior(self) -> int:
        return len(self.basis) - self.degree - 1

    def __call__(self, time: Array) -> Array:
        inside = np.clip(time, self.knots[0], self.knots[-1])
        return np.asarray(BSpline(self.knots, self.basis, self.degree)(inside))


@dataclass(frozen=True, eq=False, kw_only=True)
class Trajectory:
    """A fitted spline mixed model for the standardised reading (w - centre) / spread."""

    spline: Spline
    centre: float
    spread: float
    mean: Array  #: (q,) ξ
    relative_cov: Array  #: (q, q) Cov(η) over the error variance
    effects: Array  #: (subjects, q) η
    error_sd: float  #: in the units of w
    error_share: float  #: of the variance of w around its mean curve
    bic: float  #: infinite if the fit did not converge

    @classmethod
    def fit(
        cls, spline: Spline, w: Array, time: Array, groups: Groups, counts: Array
    ) -> "Trajectory":
        """Fit with each subject counted as often as (subjects,) ``counts`` says."""
        centre, spread, columns = w.mean(), w.std(), spline(time)
        standard = (w - centre) / spread
        subjects, drawn = _reduce(columns, standard, groups), np.flatnonzero(counts)
        batch = Batch(drawn, np.array([len(drawn)]), counts[drawn])
        solution = solve(subjects, batch, reml=False)
        mean, cov, q = solution.coefficients[0], solution.relative_cov[0], subjects.q
        bic = solution.deviance[0] + np.log(counts.sum()) * (q + q * (q + 1) / 2 + 1)
        return cls(
            spline=spline,
            centre=centre,
            spread=spread,
            mean=mean,
            relative_cov=cov,
            effects=subjects.effects(cov, mean),
            error_sd=spread * np.sqrt(solution.scale[0]),
            error_share=solution.scale[0] / np.mean((standard - columns @ mean) ** 2),
            bic=bic if solution.converged[0] else np.inf,
        )

    @classmethod
    def choose(cls, w: Array, time: Array, groups: Groups) -> "Trajectory | None":
        """The fit with the least BIC, or None if none converges."""
        once = np.ones(len(groups))
        fits = [cls.fit(s, w, time, groups, once) for s in _splines(time, groups)]
        converged = [fit for fit in fits if np.isfinite(fit.bic)]
        return min(converged, key=lambda fit: fit.bic, default=None)

    def at(self, time: Array, subject: Array) -> Array:
        """The calibrated values of the fitted subjects at these positions: (rows,)."""
        coefficients = self.mean + self.effects[subject]
        return self.centre + self.spread * (self.spline(time) * coefficients).sum(
            axis=1
        )

    def for_new(self, w: Array, time: Array, subject: Array) -> Array:
        """The calibrated values of other subjects, from their own readings: (rows,)."""
        subject = np.unique(subject, return_inverse=True)[1]
        order = np.argsort(subject, kind="stable")
        standard = (w[order] - self.centre) / self.spread
        rows = _reduce(self.spline(time[order]), standard, Groups(np.bincount(subject)))
        effects = rows.effects(self.relative_cov, self.mean)
        return replace(self, effects=effects).at(time, subject)


def _reduce(columns: Array, w: Array, groups: Groups) -> Subjects:
    """The same basis is both X and Z."""
    q = columns.shape[1]
    products = groups.cross_products(np.column_stack([columns, w]))
    order = np.r_[:q, : q + 1]
    return Subjects.reduce(products[order[:, None], order], q, groups.sizes)


def _splines(time: Array, groups: Groups) -> Iterator[Spline]:
    """Cubics with 0 to 3 knots at quantiles; a lower degree if visits are too few."""
    # A basis as large as any subject's visits would leave nothing to call error.
    largest = min(len(np.unique(time)), groups.sizes.max(), len(groups)) - 1
    if largest < 1:
        return
    degree = min(_DEGREE, largest - 1)
    for interior in range(min(_MOST_KNOTS, largest - degree - 1) + 1):
        breaks = np.quantile(time, np.linspace(0, 1, interior + 2))
        if np.diff(breaks).min() > 0:
            knots = np.pad(breaks, degree, mode="edge")
            columns = Spline(knots, degree, np.eye(interior + degree + 1))(time)
            if np.linalg.cond(columns.T @ columns) < 1e12:
                yield Spline(knots, degree, whitener(columns))
