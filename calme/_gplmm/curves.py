"""A fitted population curve: what both methods share, and the penalised spline's."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from calme._core import options as _options
from calme._core.arrays import Array
from calme._core.errors import CalmeError
from calme._core.formula.markers import Smooth
from calme._core.inference.wald import WaldTest, contrast_test
from calme._core.report import numbers
from calme._core.report.table import Table
from calme._core.results.coefficients import critical_value
from calme._gplmm.splines import PenalisedBasis

GRID_POINTS = 101
_BAND_DRAWS = 4000
#: A local line of half-width h has about _END_DF + _KERNEL_PEAK · range / h degrees of freedom.
_END_DF, _KERNEL_PEAK = 1.3, 15 / 16


@dataclass(frozen=True, eq=False, kw_only=True)
class FittedCurve(ABC):
    name: str
    smooth: Smooth
    grid: Array  #: (G,) from one end of the fitted range to the other
    bandwidth: float
    df: float | None  #: of its t intervals

    @property
    def span(self) -> str:
        return f"{self.grid[0]:.4g} to {self.grid[-1]:.4g}"

    def outside(self, time: Array) -> Array:
        slack = 1e-9 * np.ptp(self.grid)
        return ~((time >= self.grid[0] - slack) & (time <= self.grid[-1] + slack))

    def points(self, at: Any) -> Array:
        """The user's ``at=``, checked; by default the grid."""
        if at is None:
            return self.grid.copy()
        try:
            points = np.array(at, dtype=np.float64, ndmin=1)
        except (TypeError, ValueError):
            points = np.array([np.nan])
        if points.ndim != 1 or self.outside(points).any():
            raise CalmeError(
                f"at= must be a number or a list of numbers from {self.span}, the "
                f"range over which {self.name} was fitted."
            )
        return points

    def tidy(self, at: Array, alpha: float) -> pd.DataFrame:
        estimate, error = self.heights_at(at), self.errors_at(at)
        margin = critical_value(alpha, self.df) * error
        return pd.DataFrame(
            {
                "term": self.name,
                "at": at,
                "estimate": estimate,
                "std_error": error,
                "conf_low": estimate - margin,
                "conf_high": estimate + margin,
            }
        )

    def table(self, at: Array, title: str) -> Table:
        """The curve at a few points, for the summary."""
        places = numbers.alike(*at, scale=float(np.ptp(self.grid)), digits=3)
        curve = FittedCurve.tidy(self, at, 0.05).iloc[:, 2:].to_numpy()
        rows = [
            [place, *numbers.with_error(*row)]
            for place, row in zip(places, curve, strict=True)
        ]
        return Table(title, ["At", "Estimate", "SE", "2.5%", "97.5%"], rows, 0)

    @abstractmethod
    def heights_at(self, at: Array) -> Array:
        """The curve on the link scale, held at its ends beyond the range."""

    @abstractmethod
    def errors_at(self, at: Array) -> Array:
        """The standard errors of `heights_at`."""

    @abstractmethod
    def centred(self) -> "FittedCurve":
        """The curve less its mean over the fitted rows."""


@dataclass(frozen=True, eq=False, kw_only=True)
class PenalisedCurve(FittedCurve):
    basis: PenalisedBasis
    coefficients: Array  #: (c,) of the basis
    #: (1 or 2, c, c) The model's, and any robust one. Each interval takes the wider.
    covariances: Array
    edf: float  #: of the line and the wiggles
    own: Array  #: (c,) True for the columns that no coefficient of `params` holds

    def tidy(self, at: Array, alpha: float) -> pd.DataFrame:
        table = super().tidy(at, alpha)
        margin = self._band_multiple(alpha) * table["std_error"]
        return table.assign(
            band_low=table["estimate"] - margin, band_high=table["estimate"] + margin
        )

    def heights_at(self, at: Array) -> Array:
        return self.basis(at) @ self.coefficients

    def errors_at(self, at: Array) -> Array:
        columns = self.basis(at)
        return np.sqrt(((columns @ self.covariances) * columns).sum(axis=2).max(axis=0))

    def centred(self) -> "PenalisedCurve":
        kept = np.arange(len(self.coefficients)) > 0
        return replace(
            self,
            coefficients=self.coefficients * kept,
            covariances=self.covariances * np.outer(kept, kept),
        )

    def test(self) -> WaldTest:
        """That its own columns are 0, in as many directions as the penalty leaves free."""
        sizes = np.diag(self.basis.sizes)[self.own]
        covariance = self.covariances[0]
        axes = np.linalg.eigh(sizes @ covariance @ sizes.T)[1][:, ::-1]
        free = self.edf + self.own[:2].sum() - 1
        matrix = axes[:, : max(int(np.ceil(free - 0.05)), 1)].T @ sizes
        tests = [
            contrast_test(f"{self.name} = 0", matrix, self.coefficients, each, self.df)
            for each in self.covariances
        ]
        return max(tests, key=lambda test: test.p_value)

    def _band_multiple(self, alpha: float) -> float:
        """The quantile of the largest standardised error over the grid, from seeded draws."""
        generator, columns = np.random.default_rng(0), self.basis(self.grid)
        draws = generator.standard_normal((len(self.coefficients), _BAND_DRAWS))
        if self.df is not None:
            draws /= np.sqrt(generator.chisquare(self.df, _BAND_DRAWS) / self.df)
        multiples = [critical_value(alpha, self.df)]
        for covariance in self.covariances:
            values, vectors = np.linalg.eigh(covariance)
            root = columns @ (vectors * np.sqrt(values.clip(0))) @ vectors.T
            root /= np.linalg.norm(root, axis=1)[:, None] + 1e-300
            largest = np.abs(root @ draws).max(axis=0)
            multiples.append(np.quantile(largest, 1 - _options.significance(alpha)))
        return float(max(multiples))


def equivalent_bandwidth(basis: PenalisedBasis, edf: float) -> float:
    """The half-width of the local line that has as many degrees of freedom."""
    return _KERNEL_PEAK * (basis.high - basis.low) / (1 + max(edf, 1) - _END_DF)
