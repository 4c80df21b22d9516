"""Turn whatever was passed as ``data`` into a pandas table."""

import os
from collections.abc import Mapping
from typing import Any, TypeAlias

import narwhals as nw
import numpy as np
import pandas as pd

from calme._core.data.read_table import read_for_model
from calme._core.errors import DataError

#: A pandas, polars or Arrow table, a dict of columns, one row, or the path of a file.
Data: TypeAlias = Any


def as_table(data: Data) -> pd.DataFrame:
    """A table with text column names. It may share memory with ``data``: read only."""
    if isinstance(data, str | os.PathLike):
        table = read_for_model(data)
    elif isinstance(data, pd.DataFrame):
        table = data
    elif isinstance(data, Mapping):
        table = _from_columns(data)
    elif isinstance(data, pd.Series) and data.index.inferred_type == "string":
        table = _from_columns(dict(data)).set_axis(
            [0 if data.name is None else data.name]
        )
    elif isinstance(data, list) and data and all(isinstance(r, Mapping) for r in data):
        names = dict.fromkeys(name for row in data for name in row)
        table = _from_columns({n: [row.get(n) for row in data] for n in names})
    else:
        table = _from_other_library(data)
    if all(isinstance(name, str) for name in table.columns):
        return table
    return table.set_axis([str(name) for name in table.columns], axis="columns")


def _from_columns(columns: Mapping[Any, Any]) -> pd.DataFrame:
    """Single values alone make one row; beside columns, they are repeated."""
    try:
        if not any(map(pd.api.types.is_list_like, columns.values())):
            columns = {name: [value] for name, value in columns.items()}
        return pd.DataFrame({name: _exact(values) for name, values in columns.items()})
    except (TypeError, ValueError) as error:
        raise DataError(
            f"The dict given as data is not a table ({error}). "
            "Each value must be a column, and all of one length."
        ) from None


def _exact(values: Any) -> Any:
    """Beside a None, pandas would make floats of long ids, and widen a float32 plainly."""
    if not isinstance(values, list | tuple):
        return values
    kinds = set(map(type, values))
    is_short = len(kinds) > 1 and not kinds.isdisjoint([np.float32, np.float16])
    is_long = (
        len(kinds) > 1
        and any(issubclass(kind, int | np.integer) for kind in kinds)
        and any(isinstance(v, int | np.integer) and abs(int(v)) > 2**53 for v in values)
    )
    return np.fromiter(values, dtype=object) if is_short or is_long else values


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
        return pd.Series(pd.Categorical(column.to_list(), levels, ordered=True))
    if getattr(getattr(column.to_native(), "type", None), "ordered", False):
        return column.to_native().to_pandas()  # an ordered dictionary of Arrow's
    if column.dtype == nw.Categorical:
        return pd.Series(column.to_list(), dtype="category")
    if column.dtype.is_float() or (
        column.dtype.is_integer() and not column.null_count()
    ):
        return pd.Series(column.to_numpy())
    return pd.Series(column.to_list(), dtype=object)
