"""The members of every fit with me() terms."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from calme._calibration.calibration import Calibration
from calme._calibration.prediction import calibrate_new, with_replicates
from calme._calibration.rescaling import leftover_variances
from calme._core.arrays import Array
from calme._core.data.tables import Data, as_table
from calme._core.design.design import Design
from calme._core.design.frame import Frame
from calme._core.formula.expressions import Expression
from calme._core.report.table import Table
from calme._core.results.corrected import CorrectedFit
from calme._core.results.predictor import LinearPredictor


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CalibratedFit(CorrectedFit):
    _calibration: Calibration

    @property
    def calibrated(self) -> pd.DataFrame:
        """Each row's expected true values, given its readings: a column for each me()."""
        return self._calibration.by_row()

    @property
    def _corrected_design(self) -> Design:
        return self._calibration.design

    def _noise(self, predictor: LinearPredictor) -> float:
        """Given the true values: the fit's own includes what the readings leave unknown."""
        leftover = leftover_variances(self._calibration, self._coefficients.estimate)
        weighted = np.mean(leftover * self._design.prior_weights)
        return max(super()._noise(predictor) - float(weighted), 0.0)

    def _true_values(self, new: Data) -> Data:
        """New data that hold true values, which need no second replicate."""
        return None if new is None else with_replicates(self._design, as_table(new))

    def _corrected_rows(
        self, new: Data, needed: list[Expression]
    ) -> tuple[Frame, Array]:
        """Rows of readings, and their fixed columns once calibrated."""
        frame, values = calibrate_new(self._calibration, as_table(new), needed)
        return frame, self._corrected_design.fixed.on(frame, values)

    def _calibrated_tables(self, title: str) -> list[Table]:
        tables = self._tables_beside_unadjusted(title, self._calibration.roles)
        return [*tables, self._calibration.table()]
