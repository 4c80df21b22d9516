"""Leave out the columns of an interaction that its cells have no data for."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from calme._core.arrays import Array
from calme._core.design.checks import aliased_columns
from calme._core.design.coding import CodedColumn
from calme._core.design.variables import Variable
from calme._core.formula.expressions import Expression
from calme._core.messages import Notes, listing
from calme._core.numerics.scaling import triangular_factor


@dataclass(frozen=True, eq=False)
class Aliases:
    """Columns that were left out, and what they equal in the fitted rows."""

    columns: tuple[CodedColumn, ...]
    weights: Array  #: (kept columns, these)
    tolerance: Array  #: (these,) a gap below this is rounding error

    def estimable(self, kept: Array, left_out: Array) -> Array:
        """Whether each row of these two parts obeys the same equations: (..., rows)."""
        gap = np.abs(left_out - kept @ self.weights)
        rounding = self.tolerance + 1e-9 * np.abs(kept) @ np.abs(self.weights)
        return np.asarray((gap <= rounding).all(axis=-1))


def find_aliases(
    columns: Sequence[CodedColumn],
    values: Array,
    variables: Mapping[Expression, Variable],
    inputs: Mapping[Expression, Array],
    notes: Notes,
) -> Aliases | None:
    """Warn of the columns that such cells alias. Other aliasing is left to be refused.

    A cell may have no rows, or only zeros, as the dose has in a placebo arm.
    """
    cells = {
        term: _empty_cells([variables[e] for e in term], inputs)
        for term in dict.fromkeys(column.term for column in columns)
    }
    is_false = [any(m.negated for m in column.multipliers) for column in columns]
    is_zero = [
        _is_slope_of_level(column) and not values[:, k].any()
        for k, column in enumerate(columns)
    ]
    if not any([*cells.values(), *is_false, *is_zero]) or not np.isfinite(values).all():
        return None
    factor = triangular_factor(values) if len(values) > len(columns) else values
    aliased = dict(aliased_columns(factor))
    if not 0 < len(aliased) < len(columns) or not all(
        cells[columns[k].term] or is_zero[k] or any(is_false[j] for j in (k, *others))
        for k, others in aliased.items()
    ):
        return None
    dropped = list(aliased)
    empty = dict.fromkeys(cell for k in dropped for cell in cells[columns[k].term])
    notes.warn(_explain([columns[k].name for k in dropped], list(empty)))
    kept = np.delete(factor, dropped, axis=1)
    lengths = np.linalg.norm(kept, axis=0)
    weights = np.linalg.lstsq(kept / lengths, factor[:, dropped], rcond=None)[0]
    return Aliases(
        tuple(columns[k] for k in dropped),
        weights / lengths[:, None],
        1e-8 * np.abs(values[:, dropped]).max(axis=0),
    )


def _is_slope_of_level(column: CodedColumn) -> bool:
    is_level = [multiplier.by_level is not None for multiplier in column.multipliers]
    return any(is_level) and not all(is_level)


def _explain(dropped: list[str], empty: list[str]) -> str:
    cause = (
        f"No row has {listing(empty, 'or', most=4)}"
        if empty
        else "Within a group, some columns are zero or repeat others"
    )
    them = "it" if len(dropped) == 1 else "them"
    return (
        f"{cause}, so {listing(dropped, most=4)} cannot be estimated. As in R, the model "
        f"is fitted without {them}, which can change "
        f"what related coefficients compare. Predictions that need {them} are NaN."
    )


def _empty_cells(term: list[Variable], inputs: Mapping[Expression, Array]) -> list[str]:
    """The combinations of a term's factors that no row has."""
    factors = [variable for variable in term if variable.kind in ("factor", "boolean")]
    if len(factors) < 2:
        return []
    shape = [variable.width for variable in factors]
    positions = [inputs[variable.expression].astype(np.intp) for variable in factors]
    rows = np.bincount(
        np.ravel_multi_index(positions, shape), minlength=math.prod(shape)
    )
    cells = itertools.product(
        *(
            [f"{v.label} = {level}" for level in v.levels or (False, True)]
            for v in factors
        )
    )
    return [", ".join(cell) for cell, n in zip(cells, rows, strict=True) if not n]
