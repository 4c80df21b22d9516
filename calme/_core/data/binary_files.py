"""Read the binary formats, each through its own library."""

import io
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from calme._core.data.find_table import Grid
from calme._core.data.read_options import Reading
from calme._core.errors import CalmeError
from calme._core.messages import listing, warn

_READSTAT = {
    ".dta": "read_dta", ".sav": "read_sav", ".zsav": "read_sav", ".por": "read_por",
    ".sas7bdat": "read_sas7bdat", ".xpt": "read_xport",
}  # fmt: skip


@contextmanager
def _blaming_the_file(kind: str, reading: Reading) -> Iterator[None]:
    """Libraries raise errors of every class for a damaged file, and warn of styles."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except (CalmeError, MemoryError):
        raise
    except Exception as error:
        detail = " ".join(str(error).split())[:200] or type(error).__name__
        raise reading.error(
            f"it is damaged, locked, or not {kind} ({detail}). Export it again."
        ) from error


def read_workbook(raw: bytes, engine: str, reading: Reading) -> Grid:
    """The cells of the worksheet that holds the data."""
    reading.only("an Excel file", "sheet", "decimal", "header_row", "skip_rows")
    reading.library(engine)
    with _blaming_the_file("an Excel file", reading):
        sheets = pd.read_excel(
            io.BytesIO(raw), None, header=None, dtype=object, na_filter=False,
            engine=engine,
        )  # fmt: skip
    grids = {
        name: Grid(sheet.to_numpy().tolist(), list(range(1, len(sheet) + 1)))
        for name, sheet in sheets.items()
    }
    with_data = [name for name, grid in grids.items() if grid.holds_data()]
    return reading.choose(grids, with_data or [n for n, g in grids.items() if g.rows])


def read_labelled(path: Path, reading: Reading) -> pd.DataFrame:
    """A Stata, SPSS or SAS file. The missing values that it declares are missing."""
    kind, suffix = "a Stata, SPSS or SAS file", path.suffix.lower()
    reading.only(kind, "value_labels", *(["encoding"] if suffix != ".por" else []))
    read = getattr(reading.library("pyreadstat"), _READSTAT[suffix])
    encoding = {"encoding": reading.encoding} if reading.encoding else {}
    with _blaming_the_file(kind, reading):
        table, meta = read(str(path), **encoding)
    if reading.value_labels is not False:
        for name, labels in meta.variable_value_labels.items():
            table[name] = _apply_labels(table[name], labels, reading)
    return table


def _apply_labels(
    column: pd.Series, labels: Mapping[Any, str], reading: Reading
) -> pd.Series:
    """A factor, in the order of its codes, if every value has a label."""
    column = column.mask(column.astype(object).isin(reading.missing_values()))
    present = sorted(column.dropna().unique())
    labelled = [f"{code} = {labels[code]}" for code in present if code in labels]
    if len(labelled) == len(present):
        levels = dict.fromkeys(labels[code] for code in present)
        return column.map(labels).astype(pd.CategoricalDtype(list(levels)))
    if labelled and pd.api.types.is_numeric_dtype(column):
        warn(
            f"Column '{column.name}' of '{reading.name}' has labels for only some "
            f"values ({listing(labelled, most=3)}), so all are read as numbers. Pass "
            "codes that mean no answer as missing= to read_table."
        )
    return column


def read_r(path: Path, reading: Reading) -> pd.DataFrame:
    """A data frame from ``saveRDS`` or ``save``. No R code is run."""
    reading.only("an R data file", "sheet", "encoding")
    rdata = reading.library("rdata")
    classes = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "Date": lambda days, _: pd.to_datetime(_quiet_nan(days), unit="D"),
        "POSIXct": lambda seconds, _: pd.to_datetime(_quiet_nan(seconds), unit="s"),
        # bit64 keeps the bits of an integer in a double, and the smallest is its NA.
        "integer64": lambda bits, _: pd.arrays.IntegerArray(
            bits.view(np.int64), bits.view(np.int64) == -(2**63)
        ),
    }
    with _blaming_the_file("an R data file", reading):
        held = rdata.read_rds(
            path, constructor_dict=classes, default_encoding=reading.encoding or "utf-8"
        )
    objects = held if isinstance(held, Mapping) else {path.stem: held}
    frames = {str(n): v for n, v in objects.items() if isinstance(v, pd.DataFrame)}
    table = reading.choose(frames, list(frames))
    return table.apply(lambda c: _quiet_nan(c) if c.dtype == np.float64 else c)


def _quiet_nan(values: Any) -> np.ndarray:
    """R's NA is a signalling NaN, at which NumPy's arithmetic warns."""
    numbers = np.ma.filled(np.ma.asarray(values, dtype=np.float64), np.nan)
    return np.where(np.isnan(numbers), np.nan, numbers)


def read_arrow(path: Path, reading: Reading) -> pd.DataFrame:
    """A Parquet or Feather file. A named index that pandas stored becomes a column."""
    kind = "a Parquet or Feather file"
    reading.only(kind)
    reading.library("pyarrow")
    read = (
        pd.read_parquet
        if path.suffix.lower() in (".parquet", ".pq")
        else pd.read_feather
    )
    with _blaming_the_file(kind, reading), path.open("rb") as file:
        table = read(file, dtype_backend="numpy_nullable")
    named = [n for n in table.index.names if n is not None and n not in table.columns]
    return table.reset_index(named) if named else table


#: The readers of formats that have their own column names and types, by extension.
TYPED_READERS = {
    **dict.fromkeys(_READSTAT, read_labelled),
    **dict.fromkeys([".rds", ".rda", ".rdata"], read_r),
    **dict.fromkeys([".parquet", ".pq", ".feather", ".arrow"], read_arrow),
}
