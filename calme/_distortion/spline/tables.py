"""A restoration's curves and data, as tables."""

import numpy as np
import pandas as pd

from calme._core.arrays import Array
from calme._core.errors import CalmeError
from calme._core.formula.expressions import Expression
from calme._distortion.spline import frames
from calme._distortion.spline.basis import ConfounderAxis
from calme._distortion.spline.restoration import Restoration

_GRID = 101
_MOST_ROWS = 1000


def curve_tables(restoration: Restoration) -> dict[str, pd.DataFrame]:
    """For each confounder, its own part of each curve, levelled by itself."""
    basis, tables = restoration.basis, {}
    for axis, block in zip(basis.axes, basis.blocks, strict=True):
        index, positions = _grid(axis, basis.given)
        columns, heights = {}, {}
        for name, curve in restoration.fitted_curves.items():
            shape, form = curve.shape[block], curve.form
            level = form.level(shape @ basis.values[block], restoration.shares)
            own = heights[name] = shape @ axis.columns(positions) - level
            columns[restoration.label(name)] = own if form.adds else np.exp(own)
        for expression in restoration.distorted.expressions:
            if (
                factor := _expression_curve(restoration, expression, heights)
            ) is not None:
                columns[expression.label] = factor
        tables[axis.variable.label] = pd.DataFrame(columns, index=index)
    return tables


def confounder_values(axis: ConfounderAxis, given: Array) -> Array:
    """The rows' places along the index of `curve_tables`."""
    return _in_units(axis, axis.position(axis.u, given)) if axis.is_numeric else axis.u


def _grid(axis: ConfounderAxis, given: Array) -> tuple[pd.Index, Array]:
    name = axis.variable.label
    if not axis.is_numeric:
        return pd.Index(axis.levels, name=name), np.arange(len(axis.levels))
    position = axis.position(axis.u, given)
    grid = np.linspace(position.min(), position.max(), _GRID)
    if axis.expected is not None:
        name += " / expected" if axis.logged else " - expected"
    return pd.Index(_in_units(axis, grid), name=name), grid


def _in_units(axis: ConfounderAxis, position: Array) -> Array:
    v = position * axis.spread + (axis.centre if axis.expected is None else 0)
    return np.exp(v) if axis.logged else v


def _expression_curve(
    restoration: Restoration, expression: Expression, heights: dict[str | None, Array]
) -> Array | None:
    """The factor on a transform's mean, such as that of log(x); None if it has none."""
    design = restoration.design
    variable = next(
        m.variables[expression] for m in design.matrices if expression in m.variables
    )
    seen = next(
        m.inputs[expression]
        for m in restoration.observed.matrices
        if expression in m.inputs
    )
    if (
        expression.is_column
        or variable.kind != "number"
        or abs(seen.mean()) <= 1e-7 * seen.std()
    ):
        return None
    rows = np.unique(np.linspace(0, len(seen) - 1, _MOST_ROWS).astype(np.intp))
    frame, curves = design.frame.take(rows, expression), restoration.curves
    latent = {
        name: frames.column_values(frame, name)
        for name in expression.names & set(curves)
    }
    means = []
    for point in range(len(next(iter(heights.values())))):
        values = {
            n: curves[n].form.distort(x, heights[n][point]) for n, x in latent.items()
        }
        try:
            means.append(variable.values(frames.with_columns(frame, values)).mean())
        except CalmeError:
            means.append(np.nan)
    return np.array(means) / seen[rows].mean()


def data_table(restoration: Restoration) -> pd.DataFrame:
    """The subjects, the model's columns, and each distorted expression, all restored."""
    design, columns = restoration.design, {}
    sample = design.sample
    if sample.ids is not None:
        subject = sample.by_row(sample.groups.codes).to_numpy()
        columns[sample.ids.name] = sample.ids.take(subject).array
    for column, values in design.frame.columns.items():
        if column.name in restoration.curves and not column.as_labels:
            columns[column.name] = values.array
        columns.setdefault(column.name, values.array)
    if (curve := restoration.response_curve) is not None:
        names, power = design.response.expression.names, curve.form.power
        if len(names) == 1 and power and not design.response.expression.is_column:
            (name,) = names
            factor = np.exp(curve.heights(restoration.basis.values) / power)
            columns[name] = sample.by_row(
                frames.column_values(design.frame, name) / factor
            ).array
        columns[design.response.label] = sample.by_row(design.y).array
    for matrix in design.matrices:
        for expression in restoration.distorted.expressions:
            if (
                expression in matrix.variables
                and matrix.variables[expression].kind == "number"
            ):
                columns[expression.label] = sample.by_row(
                    matrix.inputs[expression]
                ).array
    return pd.DataFrame(columns, index=sample.index[sample.used], copy=True)
