"""Read a file as a table."""

import gzip
import os
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from calme._core.data.binary_files import TYPED_READERS, read_workbook
from calme._core.data.decoding import decode
from calme._core.data.delimited import split_cells
from calme._core.data.find_table import Grid, clean_name, find_table
from calme._core.data.read_options import Reading
from calme._core.data.rows import Origin
from calme._core.errors import DataError
from calme._core.messages import suggestion

#: Workbooks are known by their first bytes: exports often bear the wrong extension.
_WORKBOOKS = {b"PK\x03\x04": "openpyxl", b"\xd0\xcf\x11\xe0": "xlrd"}
_NOT_READ = (".ods", ".xlsb", ".numbers", ".zip", ".pdf", ".docx", ".pkl", ".pickle")


def read_table(
    path: str | os.PathLike[str],
    *,
    sheet: str | int | None = None,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    header_row: int | None = None,
    skip_rows: int | Iterable[int] | None = None,
    missing: str | float | Iterable[str | float] | None = None,
    value_labels: bool | None = None,
) -> pd.DataFrame:
    """Read a CSV, TSV, Excel, Stata, SAS, SPSS, Parquet, Feather or R data file.

    The encoding, separator, decimal mark and header are found from the file. Where it
    can be read in two ways, a `DataError` names the option that decides. Rows and
    sheets count from 1, as in a spreadsheet.

    Parameters
    ----------
    path
        A file on this computer.
    sheet
        The name or number of a worksheet, or of a data frame in an ``.RData`` file.
    encoding
        Such as ``"cp1250"``.
    sep
        The character between fields; ``" "`` for any run of spaces.
    decimal
        ``"."`` or ``","``. The other one may then separate thousands.
    header_row
        The row that holds the column names.
    skip_rows
        Rows to leave out, such as a row of units or of totals.
    missing
        Codes for a missing value, such as ``-99``, besides blank, ``NA`` and ``.``.
    value_labels
        ``False`` keeps the codes of a Stata or SPSS variable. By default, one with a
        label for every value becomes a factor.

    Examples
    --------
    >>> import calme, pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "visits.csv")
    ...     _ = path.write_text("Clinic export\\n\\nid;intake\\n007;1.250,5\\n7;.\\n")
    ...     calme.read_table(path)
        id  intake
    0  007  1250.5
    1    7     NaN
    """
    table, _ = _read(
        path, sheet=sheet, encoding=encoding, sep=sep, decimal=decimal,
        header_row=header_row, skip_rows=skip_rows, missing=missing,
        value_labels=value_labels,
    )  # fmt: skip
    return table


def read_for_model(path: str | os.PathLike[str], **options: Any) -> pd.DataFrame:
    """`read_table`, marked so that messages give each row's number in the file."""
    table, origin = _read(path, **options)
    return origin.mark(table)


def _read(given: Any, **options: Any) -> tuple[pd.DataFrame, Origin]:
    if not isinstance(given, str | os.PathLike):
        raise DataError(
            f"read_table takes a file's path, not a {type(given).__name__}."
        )
    name = os.fsdecode(given)
    reading, path = Reading(name=name, **options), Path(os.path.expanduser(name))
    _check_path(path, reading)
    reader = TYPED_READERS.get(path.suffix.lower())
    if reader is None:
        table, numbers = find_table(_grid(path, reading), reading)
    else:
        table = reader(path, reading).reset_index(drop=True)
        table = table.rename(columns=clean_name).apply(_trim)
        numbers = np.arange(1, len(table) + 1)
    if reading.missing is not None:
        table = table.apply(_without, codes=reading.missing_values())
    return table, Origin(path.name, numbers)


def _check_path(path: Path, reading: Reading) -> None:
    if "://" in reading.name:
        raise reading.error(
            "calme reads only files on this computer. Download it first."
        )
    if os.path.isdir(path):
        raise reading.error("it is a folder. Name a file in it.")
    if not os.path.exists(path):
        readable = os.path.isdir(path.parent) and os.access(path.parent, os.R_OK)
        near = suggestion(path.name, os.listdir(path.parent) if readable else [])
        raise reading.error(f"there is no such file.{near}")
    if path.suffix.lower() in _NOT_READ:
        raise reading.error(
            f"calme does not read {path.suffix} files. Save the table as CSV or .xlsx."
        )


def _grid(path: Path, reading: Reading) -> Grid:
    try:
        raw = path.read_bytes()
        raw = gzip.decompress(raw) if raw.startswith(b"\x1f\x8b") else raw
    except (OSError, EOFError, zlib.error) as error:
        raise reading.error(f"{getattr(error, 'strerror', None) or error}.") from None
    if raw[:4] in _WORKBOOKS:
        return read_workbook(raw, _WORKBOOKS[raw[:4]], reading)
    reading.only("a text file", "encoding", "sep", "decimal", "header_row", "skip_rows")
    return split_cells(decode(raw, reading), reading)


def _trim(column: pd.Series) -> pd.Series:
    """Text without padding. Stata, SPSS and SAS store missing text as blanks."""
    if types.infer_dtype(column) != "string":
        return column
    trimmed = column.str.strip().str.normalize("NFC")
    return trimmed.mask(trimmed.isin([""]))


def _without(column: pd.Series, codes: list[str | float]) -> pd.Series:
    gaps = column.astype(object).isin(codes)
    if types.is_bool_dtype(column) or not gaps.any():
        return column
    exact = types.is_integer_dtype(column) and column.abs().max() > 2**53
    return (column.astype("Int64") if exact else column).mask(gaps)
