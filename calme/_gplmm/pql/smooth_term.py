"""The fitted curves of a partially linear model, which are linear between grid points."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from calme._core.arrays import Array
from calme._core.errors import CalmeError
from calme._core.numerics.kernels import interpolate, locate_on_grid
from calme._core.report import numbers
from calme._core.report.table import Table
from calme._core.results.coefficients import critical_value
from calme._gplmm.pql.estimators import own_curves


@dataclass(frozen=True, eq=False, kw_only=True)
class SmoothTerm:
    name: str
    bandwidth: float
    rule: str  #: how the bandwidth was chosen, in the summary's words
    grid: Array  #: (G,)
    heights: Array  #: (G,) θ
    covariance: Array  #: (G, G)
    departures: Array  #: (subjects, G) c
    df: float | None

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

    def value(self, time: Array, subject: Array) -> Array:
        """The curve θ, plus the subject's own c where ``subject`` is not negative: (rows,)."""
        own = own_curves(self.grid, self.departures, np.maximum(subject, 0), time)
        return interpolate(self.grid, self.heights, time) + own * (subject >= 0)

    def tidy(self, at: Array, alpha: float) -> pd.DataFrame:
        left, share = locate_on_grid(self.grid, at)
        right, cov = left + 1, self.covariance
        error = np.sqrt(
            (1 - share) ** 2 * cov[left, left]
            + 2 * share * (1 - share) * cov[left, right]
            + share**2 * cov[right, right]
        )
        estimate = interpolate(self.grid, self.heights, at)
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

    def table(self, at: Array) -> Table:
        """The curve at a few points, for the summary."""
        places = numbers.alike(*at, scale=float(np.ptp(self.grid)), digits=3)
        curve = self.tidy(at, 0.05).iloc[:, 2:].to_numpy()
        rows = [
            [place, *numbers.with_error(*row)]
            for place, row in zip(places, curve, strict=True)
        ]
        title = f"Population curve {self.name}, with the other terms at 0"
        return Table(title, ["At", "Estimate", "SE", "2.5%", "97.5%"], rows, 0)
