"""Evaluate one variable, check it, and remember how to do the same on new data."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from calme._core.arrays import Array
from calme._core.data.columns import as_labels, as_variable, id_text
from calme._core.design.frame import Frame
from calme._core.design.sample import Sample
from calme._core.errors import CalmeError, DataError, FormulaError
from calme._core.formula import formulaic_adapter
from calme._core.formula.arguments import MarkedFactor
from calme._core.formula.bases import CentredBasis
from calme._core.formula.expressions import Expression
from calme._core.messages import listing


@dataclass(frozen=True, eq=False)
class Variable:
    """An expression, with what it learned from the data that it was fitted to.

    ``kind`` is ``number``, ``boolean``, ``factor`` or ``basis`` (several columns, as
    from ``poly``). A factor's values are the positions of its levels.
    """

    expression: Expression
    kind: str
    state: dict[Any, Any]
    levels: tuple[Any, ...] = ()  #: of a factor; for a basis, its columns' names
    contrasts: Any = None
    listed: tuple[Any, ...] = ()  #: the levels before ``relevel()``
    #: The fitted rows, if a row's value depends on the others in a way not remembered.
    tied_to: Sample | None = None
    sums_to_one: bool = False  #: of a basis: its columns do, as a factor's would
    origin: Array | None = None  #: of ``ns``: (columns,) its values at the lower bound

    @property
    def spans_intercept(self) -> bool:
        """Whether its full set of columns must lose one beside an intercept."""
        return self.kind in ("factor", "boolean") or self.sums_to_one

    @property
    def width(self) -> int:
        """The size of its full set of columns."""
        return 2 if self.kind == "boolean" else max(len(self.levels), 1)

    @property
    def label(self) -> str:
        return self.expression.label

    def values(self, frame: Frame) -> Array:
        """The variable on new data: (rows,), or (rows, columns) for a basis."""
        if self.tied_to not in (None, frame.sample):
            raise FormulaError(
                f"The value of '{self.label}' in one row depends on the other rows, so "
                "it would mean something else in new data. Compute it as a column "
                "before the fit, or write it with center(), scale() or mean()."
            )
        result = frame.evaluate(self.expression, copy.deepcopy(self.state))
        if self.kind == "factor":
            marked = result.values if isinstance(result, MarkedFactor) else result
            labels = as_labels(_series(marked, self.label, frame))
            return _level_positions(labels, self.levels, self.label, frame)
        variable, values = _interpret(result, self.expression, {}, frame)
        if variable.kind == "factor":
            raise DataError(
                f"'{self.label}' held numbers when the model was fitted, but the new "
                f"data have {listing(variable.levels, most=3)}. Give it numbers."
            )
        return values


def learn(expression: Expression, frame: Frame) -> tuple[Variable, Array]:
    """Evaluate on the data being fitted. The values are in model order."""
    state: dict[Any, Any] = {}
    expression = frame.pin_labels(expression)
    result = frame.evaluate(expression, state)
    variable, values = _interpret(result, expression, state, frame)
    if expression.is_opaque and not _is_row_by_row(variable, values, frame):
        variable = replace(variable, tied_to=frame.sample)
    return variable, values


def _is_row_by_row(variable: Variable, values: Array, frame: Frame) -> bool:
    """Whether a few rows alone, the extreme ones among them, get the same values."""
    first = values.reshape(len(values), -1)[:, 0]
    spread = np.linspace(0, len(values) - 1, 5, dtype=int)
    for rows in (spread, np.array([first.argmax()]), np.array([first.argmin()])):
        try:
            again = variable.values(frame.take(rows, variable.expression))
        except CalmeError:
            return False
        tolerance = 1e-9 * np.abs(values).max()
        if (
            again.shape != values[rows].shape
            or abs(again - values[rows]).max() > tolerance
        ):
            return False
    return True


def learn_numbers(
    expression: Expression, frame: Frame, role: str
) -> tuple[Variable, Array]:
    """`learn`, for a role such as the response that needs one column of numbers."""
    variable, values = learn(expression, frame)
    return variable, require_numbers(variable, values, role)


def require_numbers(variable: Variable, values: Array, role: str) -> Array:
    """``values``, unless the variable is a factor or has several columns."""
    if variable.kind == "factor":
        raise DataError(
            f"The {role} '{variable.label}' must hold numbers, but has the levels "
            f"{listing(variable.levels, most=4)}. Convert it to numbers first."
        )
    if variable.kind == "basis":
        raise FormulaError(
            f"The {role} '{variable.label}' has several columns; it must have one."
        )
    return values


def _interpret(
    result: Any, expression: Expression, state: dict[Any, Any], frame: Frame
) -> tuple[Variable, Array]:
    label = expression.label
    if isinstance(result, MarkedFactor):
        labels = as_labels(_series(result.values, label, frame))
        given = labels.cat.categories if result.levels is None else result.levels
        listed = np.ravel(np.array(given, dtype=object))
        levels = tuple({id_text(level): level for level in listed}.values())
        positions = _level_positions(labels, levels, label, frame)
        present, positions = np.unique(positions, return_inverse=True)
        levels = tuple(levels[k] for k in present)
        variable = Variable(
            expression, "factor", state, levels, result.contrasts, result.listed
        )
        return variable, positions
    basis = _basis_columns(result)
    if basis is not None:
        if not basis:
            raise FormulaError(f"'{label}' has no columns. Raise its degree.")
        columns = [
            _finite(_series(c, label, frame), label, frame) for c in basis.values()
        ]
        whole = len(columns) > 1 and np.allclose(sum(columns), 1, rtol=0, atol=1e-10)
        origin = result.origin if isinstance(result, CentredBasis) else None
        variable = Variable(
            expression, "basis", state, tuple(basis), sums_to_one=whole, origin=origin
        )
        return variable, np.column_stack(columns)
    column = as_variable(_series(result, label, frame))
    if isinstance(column.dtype, pd.CategoricalDtype):
        return _interpret(MarkedFactor(column), expression, state, frame)
    kind = "boolean" if column.dtype == "boolean" else "number"
    return Variable(expression, kind, state), _finite(column, label, frame)


def _basis_columns(result: Any) -> Mapping[Any, Any] | None:
    result, names = formulaic_adapter.unwrap(result)
    if isinstance(result, Mapping | pd.DataFrame):
        return {k: v for k, v in result.items() if not str(k).startswith("__")}
    if isinstance(result, np.ndarray) and result.ndim == 2:
        return dict(zip(names or range(result.shape[1]), result.T, strict=True))
    return None


def _series(values: Any, label: str, frame: Frame) -> pd.Series:
    values = formulaic_adapter.unwrap(values)[0]
    is_column = isinstance(values, list) or getattr(values, "ndim", 0) == 1
    if not is_column or len(values) != frame.sample.rows:
        raise FormulaError(
            f"'{label}' must give one value for each of the {frame.sample.rows:,} rows."
        )
    return pd.Series(values, name=label, copy=False)


def _finite(column: pd.Series, label: str, frame: Frame) -> Array:
    values = column.to_numpy(dtype=np.float64, na_value=np.nan).take(frame.sample.order)
    if not np.isfinite(values).all():
        bad = np.flatnonzero(~np.isfinite(values))
        first = int(bad[np.argmin(frame.sample.order[bad])])
        what = "undefined" if np.isnan(values[first]) else "infinite"
        others = f" and {len(bad) - 1:,} more" if len(bad) > 1 else ""
        raise DataError(
            f"'{label}' is {what} in {frame.sample.describe(first)}{others}. Correct "
            "or remove those rows, or choose a transform that is defined there "
            "(a logarithm needs positive values)."
        )
    return values


def _level_positions(
    labels: pd.Series, levels: tuple[Any, ...], label: str, frame: Frame
) -> Array:
    """Match by text, so that the level 2 is found whether typed as 2, 2.0 or "2"."""
    known = {id_text(level): position for position, level in enumerate(levels)}
    lookup = np.array([*(known.get(str(c), -1) for c in labels.cat.categories), -1])
    positions = lookup[labels.cat.codes.to_numpy()][frame.sample.order]
    if labels.hasnans:
        first = int(np.argmax(labels.isna().to_numpy()[frame.sample.order]))
        raise DataError(
            f"'{label}' is undefined in {frame.sample.describe(first)}. Correct or "
            "remove that row, or give the factor a level for it."
        )
    if (positions < 0).any():
        first = int(np.argmax(positions < 0))
        raise DataError(
            f"'{label}' has the value '{labels.iloc[frame.sample.order[first]]}' in "
            f"{frame.sample.describe(first)}, which is not one of the model's levels, "
            f"{listing(levels)}. Correct that value, or leave the row out."
        )
    return positions
