"""The fits of `calme.lm`."""

from collections.abc import Callable
from dataclasses import dataclass

import pandas as pd

from calme._core import options as _options
from calme._core.arrays import Array
from calme._core.data.tables import Data, as_table
from calme._core.design.frame import prediction_frame
from calme._core.report import numbers
from calme._core.report.table import Table
from calme._core.results.regression import RegressionFit
from calme._distortion.results import AdjustedFit


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LinearFit(RegressionFit):
    """Ordinary least squares."""

    _scale: float

    @property
    def scale(self) -> float:
        """The residual variance."""
        return self._scale

    def predict(self, new: Data = None) -> pd.Series:
        """Predict for ``new`` data, with NaN where a predictor is missing."""
        return self.fittedvalues if new is None else _linear_prediction(self, new)

    def _fitted(self) -> Array:
        return self._design.fixed.values @ self._coefficients.estimate

    def _facts(self) -> list[tuple[str, str]]:
        df = self.nobs - len(self._coefficients.names)
        spread = f"SD {numbers.number(self._scale**0.5)} on {df:,} degrees of freedom"
        return [
            ("Method", "ordinary least squares"),
            self._data_fact(),
            ("Residuals", spread),
        ]

    def _tables(self) -> list[Table]:
        return [
            self._coefficient_table("Coefficients"),
            *self._bootstrap_tables("rows"),
        ]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class AdjustedLinearFit(AdjustedFit):
    """Covariate-adjusted regression."""

    #: Maps the confounder to (rows, p) observed-scale coefficients. If a method has no
    #: such function of its own, the distortion curves give one.
    _coefficient_function: Callable[[Array], Array] | None

    def predict(self, new: Data = None, *, adjusted: bool = False) -> pd.Series:
        """Predict for ``new`` data, with NaN where a variable is missing.

        By default predictors and predictions are as observed, and ``new`` needs the
        confounder. With ``adjusted=True`` both are undistorted, and it does not.
        """
        fixed, distortion = self._design.fixed, self._adjustment.distortion
        if _options.flag("adjusted", adjusted):
            if new is not None:
                return _linear_prediction(self, new)
            x = self._curves.restore(
                fixed.values, distortion.in_fixed, self._adjustment.u
            )
            return self._sample.by_row(self._coefficients.estimate @ x[0])
        if new is None:
            return self.fittedvalues
        needed = [*fixed.variables, distortion.confounder.expression]
        frame = prediction_frame(as_table(new), needed)
        return frame.sample.in_place(
            self._observed(fixed.on(frame), self._new_confounder(frame))
        )

    def _observed(self, x: Array, u: Array) -> Array:
        if self._coefficient_function is not None:
            return (x * self._coefficient_function(u)).sum(axis=1)
        factors = self._distorting(u, self._adjustment.distortion.in_fixed)
        return (x * factors) @ self._coefficients.estimate

    def _fitted(self) -> Array:
        return self._observed(self._design.fixed.values, self._adjustment.u)

    def _facts(self) -> list[tuple[str, str]]:
        return self._adjustment_facts("rows")

    def _tables(self) -> list[Table]:
        return [self._adjusted_table("Coefficients"), *self._bootstrap_tables("rows")]


def _linear_prediction(fit: RegressionFit, new: Data) -> pd.Series:
    fixed = fit._design.fixed
    frame = prediction_frame(as_table(new), fixed.variables)
    return frame.sample.in_place(fixed.on(frame) @ fit._coefficients.estimate)
