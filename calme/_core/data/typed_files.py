"""Read Stata, SPSS, SAS, Parquet and Feather files, which have names and types."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from calme._core.data.floats import widen
from calme._core.data.read_options import Reading
from calme._core.data.typed_columns import StoredColumn, table_of

READSTAT = {
    ".dta": "read_dta", ".sav": "read_sav", ".zsav": "read_sav", ".por": "read_por",
    ".sas7bdat": "read_sas7bdat", ".xpt": "read_xport",
}  # fmt: skip
_STATISTICAL = "a Stata, SPSS or SAS file"
_XPORT_RECORD = 80


def read_statistical(path: Path, reading: Reading) -> pd.DataFrame:
    """pyreadstat gives as missing the codes, ranges and letters that a file declares."""
    suffix = path.suffix.lower()
    reading.only(
        _STATISTICAL, "value_labels", *(["encoding"] if suffix != ".por" else [])
    )
    table, meta = _read_statistical(path, reading)
    if suffix == ".xpt" and path.stat().st_size % _XPORT_RECORD:
        # The format does not store its number of rows.
        reading.warn(
            "the last record is incomplete, so rows may be lost. Copy it again."
        )
    variables = [
        StoredColumn(
            name,
            _as_stored(column, meta.readstat_variable_types.get(name)),
            meta.variable_value_labels.get(name, {}),
        )
        for name, column in table.items()
    ]
    return table_of(variables, reading, has_missing_text=False)


def _read_statistical(path: Path, reading: Reading) -> tuple[pd.DataFrame, Any]:
    read = getattr(reading.library("pyreadstat"), READSTAT[path.suffix.lower()])
    options = {"encoding": reading.encoding} if reading.encoding else {}
    with reading.blaming_the_file(_STATISTICAL):
        try:
            return read(str(path), **options)
        except OverflowError:
            result = read(str(path), disable_datetime_conversion=True, **options)
        except Exception as error:
            if not any(
                word in str(error) for word in ("encod", "decod", "character set")
            ):
                raise
            raise reading.error(
                f"its text is not {reading.encoding or 'in the encoding that it claims'}. "
                "Pass the right one, as in encoding='latin1' to read_table."
            ) from error
    reading.warn("a date is out of range, so all dates and times were read as numbers.")
    return result


def _as_stored(column: pd.Series, stored: str | None) -> pd.Series:
    """Undo two habits of pyreadstat."""
    if stored == "float" and column.dtype == np.float64:
        # It widens Stata's 5.7 to 5.69999981, which falls below a cut-point of 5.7.
        narrow = column.to_numpy(np.float32)
        # Beyond 2**24 ids may have merged, of which a model warns if it sees the type.
        is_rounded = (np.abs(narrow) > 2**24).any() and (column.dropna() % 1 == 0).all()
        return pd.Series(narrow if is_rounded else widen(narrow))
    if column.dtype == object and pd.api.types.infer_dtype(column) == "integer":
        return column.astype(np.float64)  # it gives integers with gaps as objects
    return column


def read_arrow(path: Path, reading: Reading) -> pd.DataFrame:
    """A named index that pandas stored becomes a column."""
    kind = "a Parquet or Feather file"
    reading.only(kind)
    reading.library("pyarrow")
    is_parquet = path.suffix.lower() in (".parquet", ".pq")
    read = pd.read_parquet if is_parquet else pd.read_feather
    with reading.blaming_the_file(kind), path.open("rb") as file:
        if not is_parquet:  # else damage would show only when a column is used
            reading.library("pyarrow.feather").read_table(file).validate(full=True)
            file.seek(0)
        table = read(file, dtype_backend="numpy_nullable")
        named = [
            n for n in table.index.names if n is not None and n not in table.columns
        ]
        table = table.reset_index(named) if named else table
    variables = [StoredColumn(name, column) for name, column in table.items()]
    return table_of(variables, reading, has_missing_text=True)
