"""Read the worksheets of an Excel file, through openpyxl or xlrd."""

import datetime
import io
import re
from collections.abc import Iterable, Iterator
from types import ModuleType
from typing import Any, BinaryIO

from calme._core.data.grid import Grid, ListedGrid, Row, is_filled, with_progress
from calme._core.data.read_options import Reading
from calme._core.data.sheets import Sheet, choose_sheet
from calme._core.messages import count

#: Workbooks are known by their first bytes: exports often bear the wrong extension.
WORKBOOKS = {b"PK\x03\x04": "openpyxl", b"\xd0\xcf\x11\xe0": "xlrd"}
_KIND = "an Excel file"
_MERGED = re.compile(rb'[<:]mergeCell\s[^>]*?ref="([A-Z]+\d+:[A-Z]+\d+)"')
#: A formula with no stored result. Those that gave empty text have the type "str".
_UNCALCULATED = re.compile(
    rb'<c r="([A-Z]+\d+)"(?![^>]*t="str")[^>]*><f\b[^>]*(?:/>|>[^<]*</f>)'
    rb"(?:<v ?/>|<v></v>)?</c>"
)


def read_workbook(file: BinaryIO, library: str, reading: Reading) -> Grid:
    """The cells of the worksheet that holds the data."""
    reading.only(_KIND, "sheet", "decimal", "header_row", "skip_rows")
    read = _xlsx_sheets if library == "openpyxl" else _xls_sheets
    module = reading.library(library)
    with reading.blaming_the_file(_KIND):
        sheets = dict(read(module, file))
    sheet = choose_sheet(sheets, reading)
    if sheet.uncalculated:
        reading.warn(
            f"{count(len(sheet.uncalculated), 'formula')} had no stored result, first in "
            f"{sheet.uncalculated[0]}, and became missing. Open the workbook in a "
            "spreadsheet program, and save it."
        )
    if copied := _fill_merged(sheet):
        reading.note(
            f"merged cells were repeated in {count(copied, 'cell')} below them."
        )
    return ListedGrid(dict(sheet.rows))


def _xlsx_sheets(openpyxl: ModuleType, file: BinaryIO) -> Iterator[tuple[str, Sheet]]:
    book = openpyxl.load_workbook(
        file, read_only=True, data_only=True, keep_links=False
    )
    for sheet in book.worksheets:
        # Else rows are cut or padded to the size that the sheet claims.
        sheet.reset_dimensions()
        rows = _numbered([_xlsx_cell(cell) for cell in row] for row in sheet.rows)
        # The mode that streams rows gives neither merged cells nor formulas with values.
        with sheet._get_source() as source:
            xml = source.read()
        corners = [
            openpyxl.utils.range_boundaries(r.decode()) for r in _MERGED.findall(xml)
        ]
        yield sheet.title, Sheet(
            rows=rows,
            is_hidden=sheet.sheet_state != "visible",
            merged=[(top, bottom, left - 1) for left, top, _, bottom in corners],
            uncalculated=[cell.decode() for cell in _UNCALCULATED.findall(xml)],
        )  # fmt: skip


def _xlsx_cell(cell: Any) -> Any:
    if cell.value is None:
        return ""
    return float("nan") if cell.data_type == "e" else _whole(cell.value)


def _xls_sheets(xlrd: ModuleType, file: BinaryIO) -> Iterator[tuple[str, Sheet]]:
    # Merged cells come only with the formatting, and xlrd prints its remarks.
    book = xlrd.open_workbook(
        file_contents=file.read(), formatting_info=True, ragged_rows=True,
        logfile=io.StringIO(),
    )  # fmt: skip
    for sheet in book.sheets():
        cells = (
            [_xls_cell(xlrd, cell, book.datemode) for cell in row]
            for row in sheet.get_rows()
        )
        yield sheet.name, Sheet(
            rows=_numbered(cells),
            is_hidden=sheet.visibility != 0,
            merged=[(top + 1, end, left) for top, end, left, _ in sheet.merged_cells],
        )  # fmt: skip


def _xls_cell(xlrd: ModuleType, cell: Any, datemode: int) -> Any:
    if cell.ctype == xlrd.XL_CELL_ERROR:
        return float("nan")
    if cell.ctype == xlrd.XL_CELL_BOOLEAN:
        return bool(cell.value)
    if cell.ctype == xlrd.XL_CELL_DATE and 0 <= cell.value < 2_900_000:  # the year 9999
        moment: datetime.datetime = xlrd.xldate_as_datetime(cell.value, datemode)
        return moment.time() if cell.value < 1 else moment
    return _whole(cell.value)


def _whole(value: Any) -> Any:
    """Excel stores every number as a float."""
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _numbered(rows: Iterable[list[Any]]) -> dict[int, Row]:
    """The rows that are not empty, without their empty ends."""
    kept: dict[int, Row] = {}
    for number, row in enumerate(with_progress(rows, "row"), 1):
        while row and not is_filled(row[-1]):
            row.pop()
        if row:
            kept[number] = row
    return kept


def _fill_merged(sheet: Sheet) -> int:
    """Repeat a cell in the rows that it spans, if they hold anything else. Count them."""
    copied = 0
    for top, bottom, j in sheet.merged:
        first = sheet.rows.get(top, [])
        if j >= len(first) or not is_filled(first[j]):
            continue
        for number in filter(sheet.rows.get, range(top + 1, bottom + 1)):
            row = [*sheet.rows[number], *[""] * (j + 1 - len(sheet.rows[number]))]
            row[j] = first[j]
            sheet.rows[number], copied = row, copied + 1
    return copied
