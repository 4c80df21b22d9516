"""Find the `ColumnMap` of a formula by experiment: scale a column, and evaluate it again.

So a transform is recognised however it is spelled, in the caller's own functions too.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import linalg

from calme._core.arrays import Array
from calme._core.design.design import Design
from calme._core.design.frame import Frame
from calme._core.design.matrices import Matrix
from calme._core.design.variables import Variable
from calme._core.errors import CalmeError
from calme._core.formula.expressions import Column, Expression
from calme._core.formula.scope import column_expression
from calme._core.numerics.scaling import whitener
from calme._distortion.column_map import ColumnMap
from calme._distortion.spline.frames import column_values, is_two_valued, with_columns

_SCALE = 1.125
#: A column follows from others if it misses by less than this share of its size.
_EXACT = 1e-8


@dataclass(frozen=True, eq=False, kw_only=True)
class Transforms:
    """The d variables that get a curve each, and what they do to the matrices."""

    variables: dict[Expression, Array]  #: their (rows,) values
    maps: list[ColumnMap]  #: for each of the design's matrices
    #: The expressions that no map undoes. A numeric one is a variable of its own.
    unsolved: tuple[Expression, ...]


def find_transforms(
    design: Design,
    moved: Sequence[Expression],
    unscaled: Collection[str],
    hopeless: Collection[Expression],
) -> Transforms:
    """``moved`` holds the predictors that follow their columns, but for ``unscaled`` ones.

    The ``hopeless`` ones are unsolved from the start.
    """
    inputs = {e: x for m in design.matrices for e, x in m.inputs.items()}
    kinds = {e: v.kind for m in design.matrices for e, v in m.variables.items()}
    sources = {e: scalable_columns(e, design.frame, unscaled) for e in moved}
    numeric = [e for e in moved if kinds[e] == "number"]
    unsolved = [e for e in numeric if not sources[e] or e in hopeless]
    while True:
        followers = [e for e in moved if e not in unsolved]
        names = dict.fromkeys(n for e in numeric if e in followers for n in sources[e])
        found = [
            [_generator(m, design.frame, name, followers) for name in names]
            for m in design.matrices
        ]
        culprits = [e for row in found for _, own in row for e in own]
        if not culprits:
            break
        unsolved += dict.fromkeys(culprits)
    own = [e for e in numeric if e in unsolved]
    variables = {
        e: inputs[e] if e in inputs else column_values(design.frame, name)
        for name, e in zip(names, map(column_expression, names), strict=True)
    }
    return Transforms(
        variables={**variables, **{e: inputs[e] for e in own}},
        maps=[
            _column_map(
                matrix, [g for g, _ in row] + [_holding(matrix, e) for e in own]
            )
            for matrix, row in zip(design.matrices, found, strict=True)
        ],
        unsolved=tuple(unsolved),
    )


def scalable_columns(
    expression: Expression, frame: Frame, unscaled: Collection[str]
) -> list[str]:
    """The numeric columns in ``expression`` that a confounder may multiply."""
    if expression.is_column and expression.names.isdisjoint(unscaled):
        (column,) = expression.columns.values()
        return [column.name] if frame.columns[column].dtype == np.float64 else []
    return [
        column.name
        for column in dict.fromkeys(expression.columns.values())
        if column == Column(column.name)
        and column.name not in unscaled
        and frame.columns[column].dtype == np.float64
        and not is_two_valued(frame.columns[column].to_numpy())
    ]


def response_form(
    design: Design, unscaled: Collection[str]
) -> Literal["plain", "log", "other"]:
    """Whether the response is a column but for its units and origin, or its log."""
    response, y = design.response, design.y
    names = scalable_columns(response.expression, design.frame, unscaled)
    if response.expression.is_column or not names:
        return "plain"
    changes = [_scaled(response, design.frame, name) - y for name in names]
    size = _EXACT * np.abs(y).max()
    if len(names) == 1 and np.ptp(changes[0] - (_SCALE - 1) * y) <= size:
        return "plain"
    return "log" if all(np.ptp(change) <= size for change in changes) else "other"


def _scaled(variable: Variable, frame: Frame, name: str) -> Array:
    """The variable with one column scaled; NaN if that cannot be told."""
    if variable.tied_to is None:
        scaled = with_columns(frame, {name: _SCALE * column_values(frame, name)})
        try:
            return variable.values(scaled)
        except CalmeError:
            pass
    return np.full(frame.sample.rows, np.nan)


def _holding(matrix: Matrix, expression: Expression) -> Array:
    """The generator of a variable that the columns hold as it stands."""
    return np.diag([float(expression in factors) for factors in matrix.factors])


def _generator(
    matrix: Matrix, frame: Frame, name: str, followers: Collection[Expression]
) -> tuple[Array, list[Expression]]:
    """The (p, p) G of a column; or else the expressions that leave it none."""
    using = [e for e in matrix.variables if e in followers and name in e.names]
    plain = _holding(matrix, column_expression(name))
    if all(e.is_column for e in using):
        return plain, []
    inputs = {e: _scaled(matrix.variables[e], frame, name) for e in using}
    if undefined := [e for e, values in inputs.items() if np.isnan(values).any()]:
        return plain, undefined
    x, scaled = matrix.values, matrix.replacing(inputs)
    sizes = np.linalg.norm(x, axis=0)
    change = np.diag((x * scaled).sum(axis=0) / sizes**2)
    mixed = np.linalg.norm(scaled - x @ change, axis=0) > _EXACT * sizes
    if mixed.any():
        basis = whitener(x)
        change[:, mixed] = basis @ ((x @ basis).T @ scaled[:, mixed]) / len(x)
    missed = np.linalg.norm(scaled - x @ change, axis=0) > _EXACT * sizes
    # A column with few values is spanned whatever is done to it, but then by no power.
    missed |= np.diag(change) <= 0
    if missed.any():
        terms = [matrix.factors[k] for k in np.flatnonzero(missed)]
        return plain, [
            e for e in using if not e.is_column and any(e in t for t in terms)
        ]
    if not mixed.any():
        return np.diag((np.log(np.diag(change)) / np.log(_SCALE)).round(9)), []
    balanced = linalg.logm(change * sizes[:, None] / sizes).real / np.log(_SCALE)
    return np.where(np.abs(balanced) > _EXACT, balanced, 0) / sizes[:, None] * sizes, []


def _column_map(matrix: Matrix, generators: list[Array]) -> ColumnMap:
    columns = len(matrix.names)
    stack = np.reshape(generators, (len(generators), columns, columns))
    powers = np.einsum("kii->ik", stack).round(9)
    is_diagonal = not (stack * (1 - np.eye(columns))).any()
    return ColumnMap(powers, None if is_diagonal else stack)
