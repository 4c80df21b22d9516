"""A restoration's curves, data and tests, as tables."""

import numpy as np
import pandas as pd
from scipy import special

from calme._core.arrays import Array
from calme._core.errors import CalmeError
from calme._core.formula.expressions import Expression
from calme._core.inference.sandwich import design_df, design_sandwich
from calme._core.messages import listing
from calme._core.report import numbers
from calme._distortion.distortion_test import DistortionTest
from calme._distortion.spline import frames
from calme._distortion.spline.basis import Axis
from calme._distortion.spline.checks import form_test, has_other_form
from calme._distortion.spline.fitting import LEVEL
from calme._distortion.spline.restoration import Restoration

_GRID = 101
_MOST_ROWS = 1000
_TEST_LEVEL = 0.05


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


def confounder_values(axis: Axis, given: Array) -> Array:
    """The rows' places along the index of `curve_tables`."""
    return _in_units(axis, axis.position(axis.u, given)) if axis.is_numeric else axis.u


def _grid(axis: Axis, given: Array) -> tuple[pd.Index, Array]:
    name = axis.variable.label
    if not axis.is_numeric:
        return pd.Index(axis.levels, name=name), np.arange(len(axis.levels))
    position = axis.position(axis.u, given)
    grid = np.linspace(position.min(), position.max(), _GRID)
    if axis.expected is not None:
        name += " / expected" if axis.logged else " - expected"
    return pd.Index(_in_units(axis, grid), name=name), grid


def _in_units(axis: Axis, position: Array) -> Array:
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


def flatness_tests(restoration: Restoration) -> DistortionTest:
    """A Wald test, for each distorted variable, that its curve is flat."""
    curves = restoration.fitted_curves
    table = DistortionTest(
        [
            [*_flatness(restoration, name), form_test(restoration, name)]
            for name in curves
        ],
        index=[restoration.label(name) for name in curves],
        columns=["statistic", "p_value", "form_p_value"],
    )
    confounders = listing(
        (axis.variable.label for axis in restoration.basis.axes), "or"
    )
    first = int(table["p_value"].argmin())
    name, p_value = (
        list(curves)[first],
        min(table["p_value"].iloc[first] * len(curves), 1),
    )
    shown = numbers.p_value(p_value)
    evidence = f"p < {shown[1:]}" if shown.startswith("<") else f"p = {shown}"
    evidence += f", corrected for {len(curves)} tests" if len(curves) > 1 else ""
    if p_value >= _TEST_LEVEL:
        table.verdict = "none"
        table.explanation = (
            f"The data point to no distortion. No variable changes detectably with "
            f"{confounders} ({evidence}). A small study can miss much."
        )
        return table
    table.verdict, fit = (
        curves[name].form.name,
        "and the data do not contradict that form",
    )
    if table["form_p_value"].iloc[first] < LEVEL:
        fit = "but neither form describes it fully"
        if has_other_form(restoration, name):
            other = restoration.with_other_form(name)
            if _form_holds(other, name):
                table.verdict = other.fitted_curves[name].form.name
                fit = "and only that form describes it: refit with it (see additive=)"
    table.explanation = (
        f"The data point to {table.verdict} distortion. '{table.index[first]}' changes with "
        f"{confounders} ({evidence}), {fit}. A real link between them would look the same."
    )
    return table


def _form_holds(restoration: Restoration, name: str | None) -> bool:
    try:
        return form_test(restoration, name) >= LEVEL
    except CalmeError:
        return False


def _flatness(restoration: Restoration, name: str | None) -> tuple[float, float]:
    """F, with Hotelling's allowance for an estimated covariance, and its p-value."""
    shape, design = restoration.fitted_curves[name].shape, restoration.observed
    size, df = len(shape), design_df(design)
    if df < size:
        return np.nan, np.nan
    covariance = design_sandwich(restoration.influence(name).influence[:size], design)
    statistic = shape @ np.linalg.lstsq(covariance, shape, rcond=None)[0]
    statistic *= (df - size + 1) / (df * size)
    return float(statistic), special.fdtrc(size, df - size + 1, statistic)
