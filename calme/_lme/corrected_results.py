"""The fits of `calme.lme` by spline restoration, and with me()."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd

from calme._calibration.prediction import calibrate_new
from calme._calibration.results import CalibratedFit
from calme._core import options as _options
from calme._core.arrays import Array
from calme._core.data.tables import Data
from calme._core.formula.expressions import Expression
from calme._core.outcomes.mixed import design_problem
from calme._core.report.table import Table
from calme._distortion.adjustment import Adjustment
from calme._distortion.design import Distortion
from calme._distortion.spline import prediction
from calme._distortion.spline_with_bins import RestoredFitWithBins
from calme._lme.base_results import (
    DistortedMixedFit,
    LinearMixedFit,
    MixedRows,
    NewRows,
    as_they_are,
)
from calme._lme.bins import default_bins
from calme._lme.options import MixedOptions
from calme._lme.results import AdjustedMixedFit


@AdjustedMixedFit.register
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RestoredMixedFit(RestoredFitWithBins, DistortedMixedFit):
    """The covariate-adjusted model by spline restoration. It is an `AdjustedMixedFit`."""

    _mixed_options: MixedOptions

    def _predicted(
        self, new: Data, level: str, adjusted: bool
    ) -> tuple[MixedRows, Array]:
        read = as_they_are if adjusted else self._restored_rows
        rows = self._rows(self._corrected_design, new, level, read)
        latent = self._combine(rows)
        frame = None if new is None else rows.frame
        return rows, latent if adjusted else self._as_observed(latent, frame)

    def _restored_rows(self, table: pd.DataFrame, needed: list[Expression]) -> NewRows:
        frame = prediction.observed_frame(self._restoration, table, needed)
        return frame, partial(
            prediction.restored_columns, self._restoration, frame=frame
        )

    def _default_bins(self, distortion: Distortion) -> Adjustment:
        problem = design_problem(self._design, reml=self._mixed_options.reml)
        return default_bins(
            self._design, distortion, problem, self._mixed_options.resampling
        )

    def _facts(self) -> list[tuple[str, str]]:
        (name, method), *others = self._restoration_facts()
        method = f"{self._mixed_options.criterion} after {method}"
        return [self._random_fact(), (name, method), *others, *self._sample_facts()]

    def _tables(self) -> list[Table]:
        return [*self._restored_tables("Fixed effects"), *self._variance_tables()]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CalibratedMixedFit(CalibratedFit, LinearMixedFit):
    """A linear mixed model of predictors that are measured with error."""

    _mixed_options: MixedOptions

    def predict(
        self,
        new: Data = None,
        *,
        level: str = "subject",
        calibrated: bool = False,
        interval: str | None = None,
        alpha: float = 0.05,
    ) -> Any:
        """As `MixedFit.predict`, from readings; with ``calibrated=True``, from true values."""
        calibrated = _options.flag("calibrated", calibrated)
        new = self._true_values(new)
        if interval is not None:
            return self._intervals(
                new, interval, alpha, level=level, undistorted=calibrated
            )
        read = as_they_are if calibrated else self._calibrated_rows
        rows = self._rows(self._corrected_design, new, level, read)
        return self._label(rows, self._combine(rows))

    def _calibrated_rows(
        self, table: pd.DataFrame, needed: list[Expression]
    ) -> NewRows:
        frame, values = calibrate_new(self._calibration, table, needed)
        return frame, lambda matrix: matrix.on(frame, values)

    def _fitted(self) -> Array:
        return self._combine(self._rows(self._corrected_design))

    def _facts(self) -> list[tuple[str, str]]:
        return [
            self._random_fact(),
            ("Method", self._mixed_options.criterion),
            *self._calibration.facts(),
            *self._sample_facts(),
        ]

    def _tables(self) -> list[Table]:
        return [*self._calibrated_tables("Fixed effects"), *self._variance_tables()]
