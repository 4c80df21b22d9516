"""The fits of `calme.lm`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from calme._calibration.results import CalibratedFit
from calme._core import options as _options
from calme._core.arrays import Array
from calme._core.data.tables import Data, as_table
from calme._core.design.frame import prediction_frame
from calme._core.inference.bootstrap import Resampling
from calme._core.messages import Notes
from calme._core.report import numbers
from calme._core.report.table import Table
from calme._core.results.likelihood import Likelihood
from calme._core.results.outcome import SURVEYED, OutcomeFit
from calme._distortion.adjustment import Adjustment
from calme._distortion.design import Distortion
from calme._distortion.results import AdjustedFit
from calme._distortion.spline_with_bins import RestoredFitWithBins
from calme._lm.methods import LinearSetting, MethodOptions


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class LinearFit(OutcomeFit):
    """Least squares."""

    _scale: float

    @property
    def scale(self) -> float:
        """The residual variance, at a weight of 1."""
        return self._scale

    def predict(
        self, new: Data = None, *, interval: str | None = None, alpha: float = 0.05
    ) -> Any:
        """Predict for ``new`` data, with NaN where a variable is missing.

        Parameters
        ----------
        new
            A table; by default, the rows that were fitted.
        interval, alpha
            ``"confidence"`` or ``"prediction"``, and one minus its level.

        Returns
        -------
        A Series; with ``interval``, a table of estimates, standard errors and limits.
        """
        if interval is not None:
            return self._intervals(new, interval, alpha)
        return self._predicted(new)

    def _predicted(self, new: Data, *, true_values: bool = True) -> Any:
        if new is None:
            return self._sample.by_row(self._true_scale_fit())
        frame, predictor = self._predictor_on(new, true_values=true_values)
        return frame.sample.in_place(predictor)

    def _true_scale_fit(self) -> Array:
        design = self._corrected_design
        return design.fixed.values @ self._coefficients.estimate + design.offset

    def _fitted(self) -> Array:
        return self._true_scale_fit()

    def _likelihood(self) -> Likelihood | str:
        design = self._design
        if design.survey:
            return SURVEYED
        residuals, size = design.y - self._fitted(), len(self._coefficients.names)
        return Likelihood.of_least_squares(residuals, design.prior_weights, size)

    def _method_facts(self) -> list[tuple[str, str]]:
        design = self._design
        weighted = design.weights is not None or design.survey.weights is not None
        return [("Method", f"{'weighted' if weighted else 'ordinary'} least squares")]

    def _facts(self) -> list[tuple[str, str]]:
        design, df = self._design, self.nobs - len(self._coefficients.names)
        facts = self._method_facts()
        if design.weights is not None:
            facts.append(("Weights", design.weights.label))
        if design.offsets:
            facts.append(("Offset", " + ".join(e.label for e in design.offsets)))
        spread = f"SD {numbers.number(self._scale**0.5)} on {df:,} degrees of freedom"
        return [*facts, *self._sample_facts(), ("Residuals", spread)]

    def _tables(self) -> list[Table]:
        return [self._coefficient_table("Coefficients"), *self._resampling_tables()]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CalibratedLinearFit(CalibratedFit, LinearFit):
    """Regression on predictors that are measured with error.

    Its `scale` is the variance given the readings, which includes their remaining error.
    """

    def predict(
        self,
        new: Data = None,
        *,
        calibrated: bool = False,
        interval: str | None = None,
        alpha: float = 0.05,
    ) -> Any:
        """As `LinearFit.predict`, from readings; with ``calibrated=True``, true values."""
        calibrated, new = (
            _options.flag("calibrated", calibrated),
            self._true_values(new),
        )
        if interval is not None:
            return self._intervals(new, interval, alpha, undistorted=calibrated)
        return self._predicted(new, true_values=calibrated)

    def _method_facts(self) -> list[tuple[str, str]]:
        return self._calibration.facts()

    def _tables(self) -> list[Table]:
        return [*self._calibrated_tables("Coefficients"), *self._resampling_tables()]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class AdjustedLinearFit(AdjustedFit):
    """Covariate-adjusted regression."""

    _moves: Array  #: (p, rows)
    #: Maps the confounder to (rows, p) observed-scale coefficients. If a method has no
    #: such function of its own, the distortion curves give one.
    _coefficient_function: Callable[[Array], Array] | None

    @property
    def scale(self) -> float:
        """The residual variance of the data with the distortion curves divided out."""
        design, estimate = self._corrected_design, self._coefficients.estimate
        residuals = design.y - design.fixed.values @ estimate
        return float(np.sum(residuals**2) / (len(residuals) - len(estimate)))

    def predict(
        self,
        new: Data = None,
        *,
        adjusted: bool = False,
        interval: str | None = None,
        alpha: float = 0.05,
    ) -> Any:
        """As `LinearFit.predict`, from observed values: ``new`` needs the confounder.

        With ``adjusted=True``, predictors and predictions are undistorted, and it does not.
        """
        fixed, estimate = self._design.fixed, self._coefficients.estimate
        adjusted = _options.flag("adjusted", adjusted)
        if interval is not None:
            return self._intervals(new, interval, alpha, undistorted=adjusted)
        if new is None and adjusted:
            return self._sample.by_row(self._corrected_design.fixed.values @ estimate)
        if new is None:
            return self.fittedvalues
        needed = [*fixed.variables, *(() if adjusted else self._design.confounders)]
        frame = prediction_frame(as_table(new), needed)
        x = fixed.on(frame)
        return frame.sample.in_place(
            x @ estimate if adjusted else self._observed(x, self._new_confounder(frame))
        )

    def _observed(self, x: Array, u: Array) -> Array:
        if self._coefficient_function is not None:
            return (x * self._coefficient_function(u)).sum(axis=1)
        column_map = self._adjustment.distortion.fixed_map
        return self._as_distorted(x, column_map, u) @ self._coefficients.estimate

    def _fitted(self) -> Array:
        return self._observed(self._design.fixed.values, self._adjustment.u)

    def _influences(self) -> Array:
        return self._moves

    def _facts(self) -> list[tuple[str, str]]:
        return self._adjustment_facts("rows")

    def _tables(self) -> list[Table]:
        return [self._adjusted_table("Coefficients"), *self._bootstrap_tables("rows")]


@AdjustedLinearFit.register
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RestoredLinearFit(RestoredFitWithBins, LinearFit):
    """Covariate-adjusted regression by spline restoration. It is an `AdjustedLinearFit`."""

    _resampling: Resampling

    def predict(
        self,
        new: Data = None,
        *,
        adjusted: bool = False,
        interval: str | None = None,
        alpha: float = 0.05,
    ) -> Any:
        """As `LinearFit.predict`, from observed values: ``new`` needs the confounders.

        With ``adjusted=True``, predictors and predictions are undistorted, and it does not.
        """
        adjusted = _options.flag("adjusted", adjusted)
        if interval is not None:
            return self._intervals(new, interval, alpha, undistorted=adjusted)
        if adjusted:
            return self._predicted(new)
        if new is None:
            return self.fittedvalues
        frame, predictor = self._predictor_on(new, true_values=False)
        return frame.sample.in_place(self._as_observed(predictor, frame))

    def _fitted(self) -> Array:
        return self._as_observed(self._true_scale_fit())

    def _default_bins(self, distortion: Distortion) -> Adjustment:
        setting = LinearSetting.of(self._design, distortion, MethodOptions(), Notes())
        return setting.adjustment(self._resampling)

    def _method_facts(self) -> list[tuple[str, str]]:
        return self._restoration_facts()

    def _tables(self) -> list[Table]:
        return [*self._restored_tables("Coefficients"), *self._resampling_tables()]
