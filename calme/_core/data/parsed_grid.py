"""The grid of a regular text file, whose columns pandas parses."""

import csv
import io
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, BinaryIO

import numpy as np
import pandas as pd
from pandas.api import types

from calme._core.data.cells import CellColumn
from calme._core.data.grid import FileColumn, Row, filled, select
from calme._core.data.layout import COMMA, ODD, PLACES, POINT, Layout
from calme._core.data.numerals import looks_like_number
from calme._core.data.parsed_columns import (
    NumberColumn,
    are_plain_numbers,
    text_column,
)
from calme._core.data.read_options import Reading

_SAMPLE_ROWS = 30
_PIECE = 1 << 18
#: Before 3.1, pandas' quick converter is exact only for numbers of up to 15 digits.
_HAS_SLOPPY_FLOATS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_FEW_PLACES = 6


class ParsedGrid:
    """Single rows are read from the open file when they are asked for."""

    def __init__(self, file: BinaryIO, layout: Layout, sep: str) -> None:
        self._file, self._spellings = file, layout.spellings
        self.sep: str | None = sep
        self._starts, self._ends = layout.starts[:-1], layout.starts[1:]
        unsure = np.flatnonzero(~layout.has_text).tolist()
        blank = [k for k in unsure if not filled(self.row(k))]
        by_row = [
            self._starts, self._ends, layout.first_fields[:-1], layout.lines[:-1],
            np.diff(layout.first_fields), np.diff(layout.lines) > 1,
        ]  # fmt: skip
        if blank:
            by_row = [np.delete(values, blank) for values in by_row]
        self._starts, self._ends, self._first_fields, self.numbers = by_row[:4]
        self.lengths = by_row[4]
        self.multiline: Sequence[int] = np.flatnonzero(by_row[5]).tolist()

    def row(self, k: int) -> Row:
        self._file.seek(self._starts[k])
        text = self._file.read(self._ends[k] - self._starts[k]).decode()
        return next(csv.reader([text], delimiter=str(self.sep), skipinitialspace=True))

    def columns(
        self, fields: list[int], kept: np.ndarray, reading: Reading
    ) -> Sequence[FileColumn]:
        spellings = self._spellings_of(fields, kept)
        bits = {j: int(np.bitwise_or.reduce(spellings[j])) for j in fields}
        mark = reading.decimal or self._likely_mark(kept)
        refused = ODD | (COMMA if mark == "." else POINT)
        as_text = {j for j in fields if bits[j] & refused}
        parse = partial(self._parse, fields, kept, reading, as_text, mark)
        numeric = [spellings[j] for j in fields if j not in as_text]
        parsed = _with_exact_floats(parse, numeric)
        columns: dict[int, FileColumn] = {}
        for j in fields:
            values = parsed.pop(j)
            if j in as_text or types.infer_dtype(values) == "string":
                columns[j] = text_column(values, bool(bits[j] & ODD), reading)
            elif are_plain_numbers(values, spellings[j]):
                again = partial(self._as_cells, [j], kept, reading)
                columns[j] = NumberColumn(
                    values.to_numpy(), spellings[j], mark, reading, again
                )
        if rest := [j for j in fields if j not in columns]:
            columns |= self._as_cells(rest, kept, reading)
        return [columns[j] for j in fields]

    def _spellings_of(
        self, fields: list[int], kept: np.ndarray
    ) -> dict[int, np.ndarray]:
        first = select(self._first_fields, kept).astype(np.intp)
        # In a short row this is another cell's spelling, at worst a needless doubt.
        return {j: self._spellings[j:].take(first, mode="clip") for j in fields}

    def _likely_mark(self, kept: np.ndarray) -> str:
        """A wrong guess costs only time."""
        cells = (cell for k in kept[:_SAMPLE_ROWS] for cell in self.row(k))
        has_commas = any("," in cell and looks_like_number(cell) for cell in cells)
        return "," if has_commas and self.sep != "," else "."

    def _as_cells(
        self, fields: list[int], kept: np.ndarray, reading: Reading
    ) -> dict[int, FileColumn]:
        parsed = self._parse(fields, kept, reading, set(fields), ".")
        return {j: CellColumn.of(parsed.pop(j), reading) for j in fields}

    def _parse(
        self,
        fields: list[int],
        kept: np.ndarray,
        reading: Reading,
        text: set[int],
        mark: str,
        **options: str,
    ) -> dict[int, pd.Series]:
        width = max(max(fields) + 1, int(self.lengths.max()))
        # pandas would match a code such as 007 by its value, also in text.
        missing = [
            code for code in reading.missing.with_usual if not looks_like_number(code)
        ]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            table = pd.read_csv(
                _Stream(self._pieces(kept, width)), sep=self.sep, engine="c",
                usecols=fields, index_col=False, skip_blank_lines=False,
                dtype={f"c{j}": str for j in text}, keep_default_na=False,
                na_values=missing, decimal="." if mark == self.sep else mark, **options,
            )  # fmt: skip
        return {j: table[f"c{j}"] for j in fields}

    def _pieces(self, kept: np.ndarray, width: int) -> Iterator[bytes]:
        """A header of our own, and then the kept rows alone."""
        yield (str(self.sep).join(f'"c{j}"' for j in range(width)) + "\n").encode()
        starts, ends = select(self._starts, kept), select(self._ends, kept)
        gaps = np.flatnonzero(starts[1:] != ends[:-1])
        starts, ends = starts[np.append(0, gaps + 1)], ends[np.append(gaps, -1)]
        for start, end in zip(starts.tolist(), ends.tolist(), strict=True):
            for at in range(start, end, _PIECE):
                self._file.seek(at)
                yield self._file.read(min(_PIECE, end - at))


def _with_exact_floats(
    parse: Callable[..., dict[int, pd.Series]], spellings: list[np.ndarray]
) -> dict[int, pd.Series]:
    """Pay for an older pandas' slow converter only where numbers may be long."""
    if not _HAS_SLOPPY_FLOATS:
        return parse()
    if all((column & PLACES).max() <= _FEW_PLACES for column in spellings):
        parsed = parse()
        sizes = (np.abs(c.to_numpy()) for c in parsed.values() if c.dtype.kind == "f")
        if not any(
            ((size >= 1e9) | ((size < 1e-7) & (size > 0))).any() for size in sizes
        ):
            return parsed
    return parse(float_precision="round_trip")


class _Stream(io.IOBase):
    """Pieces of bytes as a file. pandas' C parser takes them without decoding."""

    def __init__(self, pieces: Iterator[bytes]) -> None:
        self._pieces = pieces

    def read(self, size: Any = None) -> bytes:
        return next(self._pieces, b"")
