"""Turn whatever was passed as ``data`` into a pandas table."""

import os
from collections.abc import Mapping
from typing import Any, TypeAlias

import narwhals as nw
import pandas as pd

from calme._core.data.read_table import read_for_model
from calme._core.errors import DataError

#: A pandas, polars or Arrow table, a dict of columns, or the path of a file.
Data: TypeAlias = Any


def as_table(data: Data) -> pd.DataFrame:
    """A table with text column names. It may share memory with ``data``: read only."""
    if isinstance(data, str | os.PathLike):
        table = read_for_model(data)
    elif isinstance(data, pd.DataFrame):
        table = data
    elif isinstance(data, Mapping):
        table = _from_columns(data)
    else:
        table = _from_other_library(data)
    if all(isinstance(name, str) for name in table.columns):
        return table
    return table.set_axis([str(name) for name in table.columns], axis="columns")


def _from_columns(columns: Mapping[Any, Any]) -> pd.DataFrame:
    try:
        return pd.DataFrame(dict(columns))
    except (TypeError, ValueError) as error:
        raise DataError(
            f"The dict given as data is not a table ({error}). "
            "Each value must be a column, and all of one length."
        ) from None


def _from_other_library(data: Any) -> pd.DataFrame:
    try:
        table = nw.from_native(data, eager_only=True)
    except TypeError:
        raise DataError(
            f"data cannot be a {type(data).__name__}. Pass a pandas, polars or Arrow "
            "table (collect a lazy one first), a dict of columns, or a file's path."
        ) from None
    except nw.exceptions.DuplicateError:
        raise DataError("Two columns of the data have one name. Rename one.") from None
    return pd.DataFrame({name: _pandas_column(table[name]) for name in table.columns})


def _pandas_column(column: Any) -> pd.Series:
    """Convert by column, so that polars needs no pyarrow and large ids stay exact."""
    if column.dtype == nw.Enum:
        levels = list(column.dtype.categories)
        return pd.Series(pd.Categorical(column.to_list(), categories=levels))
    if column.dtype == nw.Categorical:
        return pd.Series(column.to_list(), dtype="category")
    if column.dtype.is_float() or (
        column.dtype.is_integer() and not column.null_count()
    ):
        return pd.Series(column.to_numpy())
    return pd.Series(column.to_list(), dtype=object)
