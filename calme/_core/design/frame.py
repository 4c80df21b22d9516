"""The model frame: the clean, complete rows that all parts of a model share."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from calme._core.arrays import Array
from calme._core.data.columns import (
    as_labels,
    as_variable,
    warn_of_rounded_ids,
    warn_of_twins,
    without_unused,
)
from calme._core.data.rows import Origin, origin_of
from calme._core.design.ordering import order_rows, order_subjects
from calme._core.design.sample import Sample
from calme._core.design.subjects import id_columns, subject_ids
from calme._core.errors import DataError
from calme._core.formula.expressions import Column, Expression
from calme._core.messages import Notes, count, listing, suggestion
from calme._core.numerics.groups import Groups

#: Dropping more than this share of the rows is a warning, not only a note.
_MANY_DROPPED = 0.5


class _Columns(dict[Column, pd.Series]):
    def __missing__(self, column: Column) -> pd.Series:
        """A column of text holds labels, whether or not it was asked for as such."""
        if column.as_labels:
            return self[column._replace(as_labels=False)]
        raise KeyError(column)


@dataclass(frozen=True, eq=False)
class Frame:
    """Clean columns, in the table's order, and the sample that reorders them."""

    columns: dict[Column, pd.Series]
    sample: Sample
    notes: Notes = field(default_factory=lambda: Notes().quiet_copy())
    is_new: bool = False  #: whether these are data to predict for

    def evaluate(self, expression: Expression, state: dict[Any, Any]) -> Any:
        """The values of ``expression``, still in the table's order."""
        # Fitted rows have had their warnings by the time that a state is replayed.
        notes = self.notes if self.is_new or not state else None
        return expression.evaluate(self.columns, state, notes)

    def take(self, rows: Array, expression: Expression) -> "Frame":
        """Some model ``rows`` of the columns of ``expression``, as new data."""
        positions = self.sample.order[rows]
        columns = {
            column: self.columns[column].iloc[positions].reset_index(drop=True)
            for column in expression.columns.values()
        }
        everything = np.ones(len(rows), dtype=bool)
        return Frame(columns, _in_own_order(pd.RangeIndex(len(rows)), everything))

    def pin_labels(self, expression: Expression) -> Expression:
        """``expression``, set to read the columns that hold labels here as labels.

        New data may have only the levels that look like numbers, such as 01 and 02.
        """
        columns = {
            alias: c._replace(as_labels=self.columns[c].dtype == "category")
            for alias, c in expression.columns.items()
        }
        return replace(expression, columns=columns)


def model_frame(
    table: pd.DataFrame,
    variables: Iterable[Expression],
    notes: Notes,
    *,
    group: str | None = None,
    keep: Array | None = None,
) -> Frame:
    """Drop the rows that miss any variable, say so, and order the rest.

    List the response first: it leads the ordering. ``keep`` leaves out further rows,
    which the caller reports.
    """
    variables = list(variables)
    columns = _clean(table, variables)
    missing = _missing(columns, variables)
    codes = ids = None
    if group is not None:
        codes, ids = subject_ids(table, group)
        missing[group] = codes < 0
    labelled = [column.name for column in columns if column.as_labels]
    for name in [*labelled, *(id_columns(table, group) if group else ())]:
        warn_of_rounded_ids(table[name], notes)
    complete = ~np.logical_or.reduce(list(missing.values()))
    _report_missing(missing, complete, codes, notes)
    used = complete if keep is None else complete & keep
    columns = _subset(columns, used)
    for values in columns.values():
        if isinstance(values.dtype, pd.CategoricalDtype):
            warn_of_twins(values.name, values.cat.categories, "levels", notes)
    if ids is not None and not pd.api.types.is_numeric_dtype(ids):
        warn_of_twins(group, ids, "ids", notes)

    rows = int(used.sum())
    order, rank = order_rows(map(_sortable, columns.values()), rows)
    if codes is None or ids is None:
        groups = Groups.of_one(rows)
    else:
        order, subjects = order_subjects(rank, codes[used])
        groups = Groups.from_sizes(np.bincount(codes[used])[subjects])
        ids = ids[subjects]
    sample = Sample(
        table.index.copy(deep=True), used, order, groups, ids, origin_of(table)
    )
    return Frame(columns, sample, notes)


def prediction_frame(table: pd.DataFrame, variables: Iterable[Expression]) -> Frame:
    """The complete rows of new data, in their own order."""
    variables = list(variables)
    require_columns(table, [name for v in variables for name in sorted(v.names)])
    columns = _clean(table, variables)
    used = np.ones(len(table), dtype=bool)
    for gaps in _missing(columns, variables).values():
        used &= ~gaps
    sample = _in_own_order(table.index, used, origin_of(table))
    return Frame(_subset(columns, used), sample, Notes(), is_new=True)


def _in_own_order(index: pd.Index, used: Array, origin: Origin | None = None) -> Sample:
    rows = int(used.sum())
    return Sample(index, used, np.arange(rows), Groups.of_one(rows), None, origin)


def require_columns(table: pd.DataFrame, names: Iterable[str]) -> None:
    """Check that new data have each column that the model was fitted with, once."""
    present = list(table.columns)
    for name in names:
        if present.count(name) != 1:
            raise DataError(
                f"The new data need one column '{name}', and have "
                f"{present.count(name) or 'none'}."
                f"{'' if name in present else suggestion(name, present)}"
            )


def _clean(
    table: pd.DataFrame, variables: Iterable[Expression]
) -> dict[Column, pd.Series]:
    wanted = dict.fromkeys(c for v in variables for c in v.columns.values())
    return {
        column: (as_labels if column.as_labels else as_variable)(table[column.name])
        for column in wanted
    }


def _missing(
    columns: dict[Column, pd.Series], variables: list[Expression]
) -> dict[str, Array]:
    """The rows that lack each needed column, or all of a set of replicate readings."""
    gaps = {column: values.isna().to_numpy() for column, values in columns.items()}
    missing = {c.name: gap for c, gap in gaps.items() if not c.may_be_missing}
    for variable in variables:
        if readings := [c for c in variable.columns.values() if c.may_be_missing]:
            name = " and ".join(column.name for column in readings)
            missing[name] = np.logical_and.reduce([gaps[column] for column in readings])
    return missing


def _subset(columns: dict[Column, pd.Series], used: Array) -> dict[Column, pd.Series]:
    def subset(values: pd.Series) -> pd.Series:
        # A copy, so that the fit does not follow later changes to the table.
        array = values.array.copy() if used.all() else values.array[used]
        if isinstance(array, pd.Categorical):
            kept = array if array.ordered else without_unused(array)
            return pd.Series(kept, name=values.name, copy=False)
        dtype = bool if values.dtype == "boolean" else np.float64
        return pd.Series(np.asarray(array, dtype=dtype), name=values.name, copy=False)

    return _Columns({column: subset(values) for column, values in columns.items()})


def _sortable(values: pd.Series) -> Array:
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.cat.codes.to_numpy()
    return (values.fillna(np.inf) if values.hasnans else values).to_numpy()


def _report_missing(
    missing: dict[str, Array], complete: Array, codes: Array | None, notes: Notes
) -> None:
    gaps = {name: int(mask.sum()) for name, mask in missing.items() if mask.any()}
    if not len(complete):
        raise DataError("The data have no rows.")
    if not complete.any():
        empty = [name for name, gap in gaps.items() if gap == len(complete)]
        raise DataError(
            f"No row is complete: every one has a missing value in "
            f"{listing(empty or gaps, 'or')}. Fill them in, or leave that variable out."
        )
    if not gaps:
        return
    where = ", ".join(f"{name}: {gap:,}" for name, gap in gaps.items())
    text = (
        f"Dropped {count(int((~complete).sum()), 'row')} with missing values ({where})"
    )
    if codes is not None:
        lost = len(np.setdiff1d(codes[~complete & (codes >= 0)], codes[complete]))
        text += f", and with them {count(lost, 'whole subject')}" if lost else ""
    (notes.warn if complete.mean() < 1 - _MANY_DROPPED else notes.add)(text + ".")
