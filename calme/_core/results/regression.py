"""What the fits of a `Design` share: a linear predictor, and all that follows from it."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from calme._core import options as _options
from calme._core.arrays import Array
from calme._core.data.tables import Data
from calme._core.design.design import Design
from calme._core.design.frame import Frame
from calme._core.design.matrices import Matrix
from calme._core.report.canvas import plot_residuals
from calme._core.results.coefficients import CoefficientFit, Coefficients
from calme._core.results.likelihood import CORRECTED, Likelihood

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

    @property
    def _ratio(self) -> str | None:
        if self._design.survival is not None:
            return "Hazard ratio"
        family = self._design.family
        return family.ratio if family.link is None else None

    @property
    def _fixed(self) -> Matrix:
        return self._design.fixed

    @property
    def _corrected_design(self) -> Design:
        """The design with the values that the coefficients describe: the true ones."""
        return self._design

    def _likelihood(self) -> Likelihood | str:
        return CORRECTED

    def _all_coefficients(self) -> Coefficients:
        """Those of `params`, and then those of `_smooth_columns`."""
        return self._coefficients

    def _smooth_columns(self, frame: Frame) -> Array:
        """The columns of the population's curves on these rows: (rows, columns)."""
        return np.empty((frame.sample.rows, 0))

    def _intervals(
        self,
        new: Data,
        interval: str,
        alpha: float,
        *,
        level: str = "population",
        scale: str = "response",
        undistorted: bool = True,
    ) -> pd.DataFrame:
        """What ``predict(interval=...)`` returns."""
        raise NotImplementedError

    @abstractmethod
    def _fitted(self) -> Array:
        """The fitted values, in model order: (rows,)."""
