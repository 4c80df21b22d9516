"""Build a design matrix, and its rows for other values of its variables."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from calme._core.arrays import Array
from calme._core.design.coding import CodedColumn, is_spanned, plan_columns
from calme._core.design.empty_cells import Aliases, find_aliases
from calme._core.design.frame import Frame
from calme._core.design.variables import Variable, learn
from calme._core.errors import DataError, FormulaError
from calme._core.formula.expressions import Expression
from calme._core.formula.limits import MAX_CELLS, MAX_COLUMNS
from calme._core.formula.terms import Terms
from calme._core.messages import Notes, count, listing


@dataclass(frozen=True, eq=False, kw_only=True)
class Matrix:
    """A design matrix, and the recipe that builds its rows for new data."""

    values: Array  #: (rows, columns), in model order
    names: tuple[str, ...]
    factors: tuple[tuple[Expression, ...], ...]  #: the variables in each column's term
    terms: Terms
    variables: Mapping[Expression, Variable]
    inputs: Mapping[Expression, Array]  #: each variable's values
    columns: tuple[CodedColumn, ...]
    aliases: Aliases | None = None

    @property
    def dropped(self) -> tuple[str, ...]:
        """The names of the columns that empty cells could not estimate."""
        return tuple(c.name for c in self.aliases.columns) if self.aliases else ()

    def on(
        self, frame: Frame, replace: Mapping[Expression, Array] | None = None
    ) -> Array:
        """The matrix for new data; ``replace`` overrides some variables' values."""
        if not frame.sample.rows:
            return np.empty((0, len(self.names)))
        inputs = {
            e: replace[e] if replace and e in replace else variable.values(frame)
            for e, variable in self.variables.items()
        }
        return self.at(inputs, frame.sample.rows)

    def replacing(self, replace: Mapping[Expression, Array]) -> Array:
        """The matrix with other values, in model order, for some variables."""
        inputs = {**self.inputs, **replace}
        return _multiply(self.columns, inputs, self._shape(inputs, len(self.values)))

    def at(self, inputs: Mapping[Expression, Array], rows: int) -> Array:
        """The matrix, (..., rows, columns), at any values of its variables.

        Values are (..., rows), or (..., rows, columns) for a basis; a factor's are the
        positions of its levels. Leading axes, such as replicates, are broadcast. A row
        that cannot be estimated, as it lies in an empty cell, is NaN.
        """
        shape = self._shape(inputs, rows)
        values = _multiply(self.columns, inputs, shape)
        if self.aliases is not None:
            left_out = _multiply(self.aliases.columns, inputs, shape)
            values[~self.aliases.estimable(values, left_out)] = np.nan
        return values

    def _shape(self, inputs: Mapping[Expression, Array], rows: int) -> tuple[int, ...]:
        shapes = [
            inputs[e].shape[:-1] if variable.kind == "basis" else inputs[e].shape
            for e, variable in self.variables.items()
        ]
        return np.broadcast_shapes((rows,), *shapes)


def build_matrix(terms: Terms, frame: Frame) -> Matrix:
    """Evaluate and code ``terms``. The rank is not checked here."""
    variables, inputs = {}, {}
    for expression in terms.variables:
        variable, inputs[expression] = learn(expression, frame)
        variables[variable.expression] = variable
        _check_levels(variable)
    _check_size(terms, variables, frame.sample.rows)
    columns = plan_columns(terms, variables)
    _check_names(columns)
    _warn_of_missing_margins(terms, variables, frame.notes)
    values = _multiply(columns, inputs, (frame.sample.rows,))
    aliases = find_aliases(columns, values, variables, inputs, frame.notes)
    if aliases is not None:
        columns = tuple(column for column in columns if column not in aliases.columns)
        values = _multiply(columns, inputs, (frame.sample.rows,))
    return Matrix(
        values=values,
        names=tuple(column.name for column in columns),
        factors=tuple(column.term for column in columns),
        terms=terms,
        variables=variables,
        inputs=inputs,
        columns=columns,
        aliases=aliases,
    )


def _multiply(
    columns: Sequence[CodedColumn],
    inputs: Mapping[Expression, Array],
    shape: tuple[int, ...],
) -> Array:
    """The (*shape, columns) values, with each column's rows contiguous."""
    values = np.empty((*shape[:-1], len(columns), shape[-1]))
    for k, column in enumerate(columns):
        column.fill(values[..., k, :], inputs)
    return values.swapaxes(-1, -2)


def _check_names(columns: Sequence[CodedColumn]) -> None:
    copies = Counter(column.name for column in columns)
    if repeated := [name for name, n in copies.items() if n > 1]:
        raise FormulaError(
            f"Two coefficients would be named {listing(repeated)}. Rename the column."
        )


def _warn_of_missing_margins(
    terms: Terms, variables: Mapping[Expression, Variable], notes: Notes
) -> None:
    """R takes ``x:z`` to hold ``x``, and so leaves ``x:g`` without its first level."""
    for k, term in enumerate(terms.products):
        for factor in (e for e in term if variables[e].kind in ("factor", "boolean")):
            margin = {*term} - {factor}
            holds_margin = margin and any(margin <= {*t} for t in terms.products[:k])
            others = [other for other in terms.with_intercept if other != term]
            if holds_margin and not is_spanned(margin, others, variables):
                notes.warn(
                    f"'{':'.join(e.label for e in term)}' has columns for every level of "
                    f"'{factor.label}'. R may leave out the first level's, so its fit can "
                    f"differ. Add '{':'.join(e.label for e in term if e != factor)}' to "
                    "the formula, and the two agree."
                )


def _check_levels(variable: Variable) -> None:
    if variable.kind == "factor" and len(variable.levels) < 2:
        raise DataError(
            f"'{variable.label}' has the one level {listing(variable.levels)} in the "
            "rows used, so it has no effect to estimate. Remove it from the formula."
        )


def _check_size(
    terms: Terms, variables: Mapping[Expression, Variable], rows: int
) -> None:
    widths = {
        product: math.prod(variables[e].width for e in product)
        for product in terms.products
    }
    columns = sum(widths.values())
    if columns > MAX_COLUMNS or columns * rows > MAX_CELLS:
        widest = max(widths, key=lambda product: widths[product])
        raise DataError(
            f"The design matrix would have {count(rows, 'row')} and about "
            f"{count(columns, 'column')}, {widths[widest]:,} of them from "
            f"'{':'.join(e.label for e in widest)}'. The limits are {MAX_COLUMNS:,} "
            f"columns and {MAX_CELLS:,} cells. If that term identifies subjects, it "
            "belongs in the random part, as in (1 | id)."
        )
