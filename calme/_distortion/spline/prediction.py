"""Restore new data with the fitted curves."""

from collections.abc import Iterable
from dataclasses import dataclass

import pandas as pd

from calme._core.arrays import Array
from calme._core.design.frame import Frame, prediction_frame
from calme._core.design.matrices import Matrix
from calme._core.design.ranges import within
from calme._core.formula.expressions import Column, Expression
from calme._distortion.spline import frames
from calme._distortion.spline.basis import Axis
from calme._distortion.spline.restoration import Restoration


@dataclass(frozen=True, eq=False)
class RestoredRows:
    """The complete rows of new data, which hold observed values."""

    restoration: Restoration
    frame: Frame  #: as observed
    basis: Array  #: (K, rows)

    @classmethod
    def of(
        cls, restoration: Restoration, table: pd.DataFrame, variables: Iterable[Expression]
    ) -> "RestoredRows":
        """Rows must have the ``variables``, and all that the curves depend on."""
        basis = restoration.basis
        needed = [*variables, *(axis.variable.expression for axis in basis.axes)]
        if basis.is_relative:
            needed += restoration.given.variables
        frame = prediction_frame(table, needed)
        given = basis.given
        if basis.is_relative:
            given = (restoration.given.on(frame) @ restoration.given_coding).T
        confounders = [_confounder(axis, frame) for axis in basis.axes]
        return cls(restoration, frame, basis.at(confounders, given))

    def columns(self, matrix: Matrix) -> Array:
        """A matrix of the restored design, on these rows: (rows, columns)."""
        values = {
            name: curve.form.restore(frames.column_values(self.frame, name), curve.heights(self.basis))
            for name, curve in self.restoration.curves.items()
            if Column(name) in self.frame.columns
        }
        restored = frames.with_columns(self.frame, values)
        moved = [e for e in self.restoration.distorted.expressions if e in matrix.variables]
        if not self.frame.sample.rows:
            return matrix.on(self.frame)
        return matrix.on(self.frame, {e: matrix.variables[e].values(restored) for e in moved})

    def as_observed(self, response: Array) -> Array:
        """Distort (rows,) values of the response."""
        curve = self.restoration.response_curve
        return response if curve is None else curve.form.distort(response, curve.heights(self.basis))


def _confounder(axis: Axis, frame: Frame) -> Array:
    if not axis.is_numeric and frame.sample.rows:
        return axis.variable.values(frame)
    return within(axis.variable, frame, axis.u.min(), axis.u.max(), "The distortions")
