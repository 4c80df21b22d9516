"""Variables that a long table records on just one row of each subject."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from calme._core.arrays import Array
from calme._core.data.columns import as_labels, as_variable
from calme._core.design.subjects import subject_ids
from calme._core.errors import DataError
from calme._core.formula.expressions import Expression
from calme._core.messages import Notes


def carry_baselines(
    table: pd.DataFrame, group: str, variables: Iterable[Expression], notes: Notes
) -> pd.DataFrame:
    """The table, with each such column of ``variables`` filled in within subjects."""
    for name, source in _recorded_once(table, group, variables).items():
        table = table.copy(deep=False)
        table[name] = table[name].array.take(source)
        notes.add(
            f"'{name}' is recorded on one row of each subject, and that value is used "
            "at all of the subject's visits."
        )
    return table


def refuse_baselines(
    table: pd.DataFrame, group: str, variables: Iterable[Expression]
) -> None:
    """Name a column whose gaps have left each subject a single row, if there is one."""
    for name in _recorded_once(table, group, variables):
        raise DataError(
            f"'{name}' is recorded on one row of each subject, so the other rows are "
            "incomplete and no repeated visits are left. If it holds at all visits, fill "
            f"it in, as with data.groupby('{group}')['{name}'].transform('first')."
        )


def _recorded_once(
    table: pd.DataFrame, group: str, variables: Iterable[Expression]
) -> dict[str, Array]:
    """For each such column, the (rows,) row that holds each row's value."""
    sources = {}
    for column in dict.fromkeys(c for v in variables for c in v.columns.values()):
        read = as_labels if column.as_labels else as_variable
        known = read(table[column.name]).notna().to_numpy()
        if known.any() and not known.all():
            source = _only_known_row(known, subject_ids(table, group)[0])
            if (source != np.arange(len(source))).any():
                sources[column.name] = source
    return sources


def _only_known_row(known: Array, codes: Array) -> Array:
    """Each subject's one ``known`` row; or each row itself, if any subject has two."""
    own, rows = np.arange(len(codes)), np.flatnonzero(known & (codes >= 0))
    if np.bincount(codes[rows], minlength=1).max() > 1:
        return own
    # The last slot serves the code -1 of a missing id.
    holder = np.full(codes.max() + 2, -1)
    holder[codes[rows]] = rows
    return np.where(holder[codes] >= 0, holder[codes], own)
