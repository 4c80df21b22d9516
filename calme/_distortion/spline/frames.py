"""Evaluate a design's formula on other values of some columns."""

import copy
from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from calme._core.arrays import Array
from calme._core.design.design import Design
from calme._core.design.frame import Frame
from calme._core.design.matrices import Matrix, build_matrix
from calme._core.design.variables import learn
from calme._core.errors import FormulaError
from calme._core.formula.expressions import Column, Expression
from calme._core.numerics.scaling import triangular_factor
from calme._distortion.spline.basis import NaturalSpline

#: A change of more than this share of its range, over a tiny step, is a jump.
_JUMP = 1e-3
_SMOOTH_DF = 6


def column_values(frame: Frame, name: str) -> Array:
    """A numeric column, in model order."""
    return frame.columns[Column(name)].to_numpy(np.float64)[frame.sample.order]


def with_columns(frame: Frame, values: Mapping[str, Array]) -> Frame:
    """``frame`` with other (rows,) ``values``, in model order, for some columns."""
    columns = copy.copy(frame.columns)
    for name, column in values.items():
        in_table_order = np.empty(len(column))
        in_table_order[frame.sample.order] = column
        columns[Column(name)] = pd.Series(in_table_order, name=name, copy=False)
    return replace(frame, columns=columns)


def rebuilt(matrix: Matrix, frame: Frame, moved: Collection[Expression]) -> Matrix:
    """``matrix`` with its ``moved`` variables learned afresh from ``frame``."""
    if not any(expression in moved for expression in matrix.variables):
        return matrix
    new = build_matrix(matrix.terms, frame)
    kept = {
        e: values
        for e, values in matrix.inputs.items()
        if e not in moved and not np.array_equal(values, new.inputs[e])
    }
    if not kept:
        return new
    for expression in kept:
        if matrix.variables[expression].kind == "factor":
            raise FormulaError(
                f"'{expression.label}' is to be undistorted, but groups a variable that is "
                "restored. Compute it as a column before the fit."
            )
    return replace(
        new,
        values=new.replacing(kept),
        variables={**new.variables, **{e: matrix.variables[e] for e in kept}},
        inputs={**new.inputs, **kept},
    )


def evaluated(
    matrix: Matrix,
    frame: Frame,
    values: Mapping[str, Array],
    moved: Collection[Expression],
) -> dict[Expression, Array]:
    """The ``moved`` variables at other ``values`` of the columns.

    A basis or a set of groups may end where the fitted values do, so it sees no others.
    """
    inputs = {}
    for expression, variable in matrix.variables.items():
        own = {name: v for name, v in values.items() if name in expression.names}
        if expression not in moved or not own:
            continue
        if expression.is_column:
            (inputs[expression],) = own.values()
            continue
        if variable.kind != "number":
            fitted = {name: frame.columns[Column(name)] for name in own}
            own = {name: own[name].clip(c.min(), c.max()) for name, c in fitted.items()}
        inputs[expression] = variable.values(with_columns(frame, own))
    return inputs


def derivative(
    matrix: Matrix, frame: Frame, name: str, step: Array, moved: Collection[Expression]
) -> Array:
    """How the (p, rows) columns change per unit of the variable ``name``.

    The formula is the user's code, so this is a central difference over ± ``step``.
    Groups, and other jumps, stay as they are.
    """
    at = column_values(frame, name)
    moved = [
        e
        for e, v in matrix.variables.items()
        if e in moved and v.kind in ("number", "basis")
    ]
    low, high = (np.clip(at + side * step, at.min(), at.max()) for side in (-1, 1))
    below, above = (evaluated(matrix, frame, {name: end}, moved) for end in (low, high))
    for expression, values in above.items():
        if not expression.is_column:
            jumps = np.abs(values - below[expression]) > _JUMP * np.ptp(values, axis=0)
            above[expression] = np.where(jumps, below[expression], values)
    change = (matrix.replacing(above) - matrix.replacing(below)).T
    return change / np.where(high == low, np.inf, high - low)


def smooth_columns(design: Design) -> list[Array]:
    """Regression splines that stand in for the design's smooth terms, (rows,) each."""
    columns = []
    for smooth in design.smooths:
        t = design.values[smooth.variable]
        t = (t - t.mean()) / t.std()
        own = [np.ones(len(t)), *NaturalSpline.at_quantiles(t, _SMOOTH_DF).columns(t)]
        by = [np.ones(len(t))]
        if smooth.by is not None:
            variable, values = learn(smooth.by, design.frame)
            by = (
                [values]
                if variable.kind == "number"
                else [values == v for v in np.unique(values)]
            )
        columns += [column * factor for column in own for factor in by]
    return columns


def independent_columns(x: Array, candidates: list[Array]) -> Array:
    """The ``candidates`` that (rows, p) ``x`` and the earlier ones do not span: (m, rows)."""
    kept: list[Array] = []
    for column in candidates:
        factor = triangular_factor(np.column_stack([x, *kept, column]))
        if abs(factor[-1, -1]) > 1e-7 * np.linalg.norm(column):
            kept.append(column)
    return np.reshape(kept, (len(kept), len(x)))


def is_two_valued(values: Array) -> bool:
    return bool(((values == values.min()) | (values == values.max())).all())
