"""Restore new data with the fitted curves."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from calme._core.arrays import Array
from calme._core.design.frame import Frame, prediction_frame
from calme._core.design.matrices import Matrix
from calme._core.design.ranges import within
from calme._core.formula.expressions import Column, Expression
from calme._distortion.spline import frames
from calme._distortion.spline.restoration import Restoration


def observed_frame(
    restoration: Restoration, table: pd.DataFrame, variables: Iterable[Expression]
) -> Frame:
    """The rows of new data that have the ``variables``, and all that the curves need."""
    basis = restoration.basis
    needed = [*variables, *(axis.variable.expression for axis in basis.axes)]
    if basis.is_relative:
        needed += restoration.given.variables
    frame = prediction_frame(table, needed)
    for axis in basis.axes:
        if axis.is_numeric:
            within(axis.variable, frame, axis.u.min(), axis.u.max(), "The distortions")
    return frame


def restored_columns(restoration: Restoration, matrix: Matrix, frame: Frame) -> Array:
    """A matrix of the restored design, on an `observed_frame`: (rows, columns)."""
    if not frame.sample.rows:
        return matrix.on(frame)
    basis = _basis(restoration, frame)
    values = {
        name: curve.form.restore(
            frames.column_values(frame, name), curve.heights(basis)
        )
        for name, curve in restoration.curves.items()
        if Column(name) in frame.columns
    }
    restored = frames.with_columns(frame, values)
    moved = [e for e in restoration.distorted.expressions if e in matrix.variables]
    return matrix.on(frame, {e: matrix.variables[e].values(restored) for e in moved})


def as_observed(
    restoration: Restoration, response: Array, frame: Frame | None = None
) -> Array:
    """Distort (rows,) values of the response, on an `observed_frame` or the fit's own."""
    curve = restoration.response_curve
    if curve is None or not len(response):
        return response
    basis = restoration.basis.values if frame is None else _basis(restoration, frame)
    return curve.form.distort(response, curve.heights(basis))


def _basis(restoration: Restoration, frame: Frame) -> Array:
    basis, given = restoration.basis, np.empty(0)
    if basis.is_relative:
        given = (restoration.given.on(frame) @ restoration.given_coding).T
    confounders = [
        axis.variable.values(frame).clip(axis.u.min(), axis.u.max())
        for axis in basis.axes
    ]
    return basis.at(confounders, given)
