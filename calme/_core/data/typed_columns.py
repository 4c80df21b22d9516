"""Finish the columns of a file that has types: padding, missing values and labels."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
from pandas.api import types

from calme._core.data.columns import MISSING_TEXT, id_text
from calme._core.data.grid import clean_name
from calme._core.data.read_options import Reading
from calme._core.messages import listing


@dataclass(frozen=True)
class StoredColumn:
    """A column as its library gives it, and the labels of its values."""

    name: object
    values: pd.Series
    labels: Mapping[Any, str] = field(default_factory=dict)


def table_of(
    variables: Sequence[StoredColumn], reading: Reading, has_missing_text: bool
) -> pd.DataFrame:
    """``has_missing_text`` says that the format can mark text as missing, as R's can."""
    if not variables:
        raise reading.error("its table has no columns.")
    columns = []
    for variable in variables:
        column = variable.values.reset_index(drop=True).rename(
            clean_name(variable.name)
        )
        column = reading.missing.remove(_trimmed(column))
        labels = {
            code.strip() if isinstance(code, str) else code: clean_name(label)
            for code, label in variable.labels.items()
            if label and label.strip()
        }
        if _is_text(column):
            column = _without_missing_text(column, labels, reading, has_missing_text)
        if labels and reading.value_labels is not False:
            column = reading.missing.remove(_labelled(column, labels, reading))
        columns.append(column)
    return pd.concat(columns, axis="columns")


def _is_text(column: pd.Series) -> bool:
    return column.dtype.kind == "O" and types.infer_dtype(column) == "string"


def _trimmed(column: pd.Series) -> pd.Series:
    """Text without padding. Stata, SPSS and SAS store missing text as blanks."""
    if not _is_text(column):
        return column
    trimmed = column.str.strip().str.normalize("NFC").str.replace("\u00a0", " ")
    return trimmed.mask(trimmed.isin([""]))


def _without_missing_text(
    column: pd.Series, labels: Mapping[Any, str], reading: Reading, is_meant: bool
) -> pd.Series:
    """NA is missing as in a CSV file, unless it has a label or may well be meant."""
    gaps = column.isin(MISSING_TEXT - labels.keys())
    if not gaps.any():
        return column
    found = f"column '{column.name}' has the text {listing(column[gaps].unique())}"
    if not is_meant:
        reading.note(f"{found}, which was read as missing.")
        return column.mask(gaps)
    reading.warn(
        f"{found}, which was kept as a value. If it means no value, pass "
        f"missing={column[gaps].iloc[0]!r} to read_table."
    )
    return column


def _labelled(
    column: pd.Series, labels: Mapping[Any, str], reading: Reading
) -> pd.Series:
    """A factor, in the order of its codes, if every value has a label."""
    present = sorted(column.dropna().unique())
    levels = {code: labels[code] for code in present if code in labels}
    if len(levels) == len(present):
        levels = _kept_apart(column.name, levels, reading)
        return column.map(levels).astype(pd.CategoricalDtype([*levels.values()]))
    if levels and types.is_numeric_dtype(column):
        shown = [f"{id_text(code)} = {label}" for code, label in levels.items()]
        reading.warn(
            f"column '{column.name}' has labels for only some values "
            f"({listing(shown, most=3)}), so all are read as numbers. Pass codes that "
            "mean no answer as missing= to read_table."
        )
    return column


def _kept_apart(
    name: object, levels: dict[Any, str], reading: Reading
) -> dict[Any, str]:
    """Codes that share a label, as two subjects may share a name, stay distinct."""
    copies = Counter(levels.values())
    shared = {
        code: f"{label} ({id_text(code)})"
        for code, label in levels.items()
        if copies[label] > 1
    }
    if not shared:
        return levels
    reading.warn(
        f"column '{name}' has codes that share a label. They are kept apart, as "
        f"{listing(shared.values(), most=4)}."
    )
    # Again, in case that a new label is one that another code had.
    return _kept_apart(name, levels | shared, reading)
