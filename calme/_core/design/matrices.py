"""Build a design matrix.

Variables are evaluated and checked first, so formulaic sees only finite floats and
factors with known levels. It supplies the contrasts, the products and the names.
"""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from calme._core.arrays import Array
from calme._core.design.frame import Frame
from calme._core.design.variables import Variable, learn
from calme._core.errors import DataError, FormulaError
from calme._core.formula import formulaic_adapter
from calme._core.formula.expressions import Expression
from calme._core.formula.limits import MAX_CELLS, MAX_COLUMNS
from calme._core.formula.terms import Terms
from calme._core.messages import count, listing


@dataclass(frozen=True, eq=False)
class Matrix:
    """A design matrix, and the recipe that builds its rows for new data."""

    values: Array  #: (rows, columns), in model order
    names: tuple[str, ...]
    factors: tuple[tuple[Expression, ...], ...]  #: the variables in each column
    terms: Terms
    variables: Mapping[Expression, Variable]
    inputs: Mapping[Expression, Array]  #: each variable's values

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
        return _code(self.terms, self.variables, inputs, frame.sample.rows)[0]

    def replacing(self, replace: Mapping[Expression, Array]) -> Array:
        """The matrix with other values, in model order, for some numeric variables."""
        inputs = {**self.inputs, **replace}
        return _code(self.terms, self.variables, inputs, len(self.values))[0]


def build_matrix(terms: Terms, frame: Frame) -> Matrix:
    """Evaluate and code ``terms``. The rank is not checked here."""
    variables, inputs = {}, {}
    for expression in terms.variables:
        variable, inputs[expression] = learn(expression, frame)
        variables[variable.expression] = variable
        _check_levels(variable)
    _check_size(terms, variables, frame.sample.rows)
    values, widths, names = _code(terms, variables, inputs, frame.sample.rows)
    repeated = [name for name, copies in Counter(names).items() if copies > 1]
    if repeated:
        raise FormulaError(
            f"Two coefficients would be named {listing(repeated)}. Rename the column."
        )
    products = terms.with_intercept
    factors = tuple(p for p, w in zip(products, widths, strict=True) for _ in range(w))
    return Matrix(values, names, factors, terms, variables, inputs)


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
        product: math.prod(max(len(variables[e].levels), 1) for e in product)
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


def _code(
    terms: Terms,
    variables: Mapping[Expression, Variable],
    inputs: Mapping[Expression, Array],
    rows: int,
) -> tuple[Array, list[int], tuple[str, ...]]:
    """The matrix, the number of columns of each term, and the columns' names."""
    if not terms.products:
        width = int(terms.intercept)
        return np.ones((rows, width)), [1] * width, ("Intercept",) * width
    products = [[e.label for e in product] for product in terms.with_intercept]
    context = {e.label: _factor_values(v, inputs[e]) for e, v in variables.items()}
    try:
        return formulaic_adapter.code(products, context, rows)
    except Exception as error:  # contrasts are the user's code
        factors = [v.label for v in variables.values() if v.kind == "factor"]
        raise FormulaError(
            f"The contrasts of {listing(factors)} cannot be built ({error}). "
            "Check that the reference is one of the levels."
        ) from error


def _factor_values(variable: Variable, values: Array) -> Any:
    if variable.kind == "factor":
        return formulaic_adapter.factor(values, variable.levels, variable.contrasts)
    if variable.kind == "basis":
        return formulaic_adapter.basis(
            dict(zip(variable.levels, values.T, strict=True))
        )
    return values
