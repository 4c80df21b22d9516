"""Read a file as a table."""

import csv
import gzip
import io
import os
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pandas as pd

from calme._core.data.delimited import text_grid
from calme._core.data.find_table import find_table
from calme._core.data.grid import Grid
from calme._core.data.r_files import read_r
from calme._core.data.read_options import Reading
from calme._core.data.rows import Origin
from calme._core.data.typed_files import READSTAT, read_arrow, read_statistical
from calme._core.data.workbooks import WORKBOOKS, read_workbook
from calme._core.errors import DataError
from calme._core.messages import suggestion

#: The formats that have their own column names and types, by extension.
_TYPED_READERS = {
    **dict.fromkeys(READSTAT, read_statistical),
    **dict.fromkeys([".rds", ".rda", ".rdata"], read_r),
    **dict.fromkeys([".parquet", ".pq", ".feather", ".arrow"], read_arrow),
}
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
    can be read in two ways, an error or a warning names the option that decides. Rows
    of totals or means are left out, with a warning. Rows and sheets count from 1, as
    in a spreadsheet.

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
        The numbers of rows to leave out, such as a row of units.
    missing
        Codes for a missing value, such as ``-99``, besides blank, ``NA`` and ``.``.
    value_labels
        ``False`` keeps the codes of a labelled variable from Stata, SPSS or R. By
        default, one with a label for every value becomes a factor.

    Returns
    -------
    pandas.DataFrame
        The table, with an index that counts its rows from 0.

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
    reading, path = Reading.of(name, **options), Path(os.path.expanduser(name))
    _check_path(path, reading)
    reader = _TYPED_READERS.get(path.suffix.lower())
    if reader is None:
        table, numbers = _read_cells(path, reading)
    else:
        table = reader(path, reading)
        numbers = np.arange(1, len(table) + 1)
    return table, Origin(path.name, numbers, tuple(reading.notes))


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


def _read_cells(path: Path, reading: Reading) -> tuple[pd.DataFrame, np.ndarray]:
    try:
        with path.open("rb") as file:
            return find_table(_grid(file, reading), reading)
    except (OSError, EOFError, zlib.error) as error:
        raise reading.error(f"{getattr(error, 'strerror', None) or error}.") from None
    except csv.Error:
        raise reading.error(
            'it has a cell of over 130,000 characters. Look for a stray quote (").'
        ) from None


def _grid(file: BinaryIO, reading: Reading) -> Grid:
    if not file.seekable():
        file = io.BytesIO(file.read())
    start = file.read(4)
    file.seek(0)
    if start.startswith(b"\x1f\x8b"):
        return _grid(io.BytesIO(gzip.decompress(file.read())), reading)
    if start in WORKBOOKS:
        return read_workbook(file, WORKBOOKS[start], reading)
    reading.only("a text file", "encoding", "sep", "decimal", "header_row", "skip_rows")
    return text_grid(file, reading)
