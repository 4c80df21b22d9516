"""The population's linear predictor, as a linear function of the coefficients."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from calme._core.arrays import Array
from calme._core.design.design import Design
from calme._core.design.frame import Frame
from calme._core.formula.expressions import Expression
from calme._core.results.coefficients import Coefficients
from calme._core.results.ratios import exponentiated

SCALES = ("link", "response")


@dataclass(frozen=True, eq=False, kw_only=True)
class LinearPredictor:
    """η = rows @ coefficients + offset."""

    #: The corrected one, whose transforms learned their state from the true values.
    design: Design
    coefficients: Coefficients
    #: The (rows, columns) that follow the fixed ones: curves, or a marker's features.
    further_columns: Callable[[Frame], Array]

    @property
    def smooth_variables(self) -> list[Expression]:
        return [e for s in self.design.smooths for e in (s.variable, s.by) if e]

    @property
    def variables(self) -> list[Expression]:
        """All that a row needs."""
        design = self.design
        return [*design.fixed.variables, *self.smooth_variables, *design.offsets]

    def rows(self, frame: Frame) -> Array:
        """The (rows, coefficients) matrix; NaN for a row in an empty cell."""
        fixed = self.design.fixed.on(frame)[:, self.design.fixed_columns]
        return np.hstack([fixed, self.further_columns(frame)])

    def offset(self, frame: Frame) -> Array:
        """The sum of the offsets, (rows,)."""
        values = (self.design.variables[e].values(frame) for e in self.design.offsets)
        return sum(values, np.zeros(frame.sample.rows))

    def fitted_rows(self) -> Array:
        """`rows` for the data that were fitted."""
        fixed = self.design.fixed.values[:, self.design.fixed_columns]
        return np.hstack([fixed, self.further_columns(self.design.frame)])

    def variances(self, rows: Array) -> Array:
        """The variance of each of ``rows`` @ coefficients."""
        return ((rows @ self.coefficients.covariance) * rows).sum(axis=1).clip(0)

    def to_response(self, table: dict[str, Array]) -> dict[str, Array]:
        """Estimates and limits through the inverse link; SEs by the delta method."""
        if self.design.survival is not None:
            return exponentiated(table)
        family = self.design.family
        if family.is_linear:
            return table
        mean = family.mean(table["estimate"])
        limits = family.mean(table["conf_low"]), family.mean(table["conf_high"])
        with np.errstate(divide="ignore"):
            slope = np.abs(1 / family.stretch(mean))
        return {
            **table,
            "estimate": mean,
            "std_error": table["std_error"] * slope,
            "conf_low": np.minimum(*limits),
            "conf_high": np.maximum(*limits),
        }
