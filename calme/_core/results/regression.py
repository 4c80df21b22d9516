"""What `lm` and `lme` fits share: a design with a numeric response."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from calme._core import options as _options
from calme._core.arrays import Array
from calme._core.design.design import Design
from calme._core.report.canvas import plot_residuals
from calme._core.results.coefficients import CoefficientFit

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RegressionFit(CoefficientFit):
    _design: Design

    @property
    def fittedvalues(self) -> pd.Series:
        """Fitted values of the rows used, on the data's index and the observed scale."""
        return self._sample.by_row(self._fitted())

    @property
    def resid(self) -> pd.Series:
        """The observed response minus the fitted values."""
        return self._sample.by_row(self._design.y - self._fitted())

    @property
    def unadjusted(self) -> "RegressionFit":
        """The same model without the correction; itself, if it has none."""
        return self

    def plot(self, kind: str = "residuals", *, ax: Any = None) -> "Figure":
        """Plot residuals against fitted values, and return the figure."""
        _options.choice("kind", kind, ["residuals"])
        fitted = self._fitted()
        return plot_residuals(fitted, self._design.y - fitted, ax)

    @abstractmethod
    def _fitted(self) -> Array:
        """The fitted values, in model order: (rows,)."""
