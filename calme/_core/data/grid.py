"""The cells of a text file or a worksheet, before anything is known of the table."""

import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any, Protocol, TypeVar

import numpy as np
import pandas as pd

from calme._core.data.cells import CellColumn
from calme._core.data.decimal_marks import Evidence
from calme._core.data.read_options import Reading

Row = Sequence[Any]
Item = TypeVar("Item")


class FileColumn(Protocol):
    """A column whose decimal mark is still open."""

    def evidence(self) -> Evidence: ...

    def typed(self, mark: str) -> pd.Series: ...


class Grid(Protocol):
    """The rows of a file that are not empty."""

    numbers: np.ndarray  #: (rows,) the line or worksheet row on which each starts
    lengths: np.ndarray  #: (rows,) their fields, empty ones included
    multiline: Sequence[int]  #: the rows of a text file that run over several lines
    sep: str | None  #: None for a worksheet

    def row(self, k: int) -> Row: ...

    def columns(
        self, fields: list[int], kept: np.ndarray, reading: Reading
    ) -> Sequence[FileColumn]:
        """These fields of the ``kept`` rows."""


class ListedGrid:
    """A grid whose cells are all held as Python objects."""

    def __init__(
        self,
        rows: dict[int, Row],
        sep: str | None = None,
        multiline: frozenset[int] = frozenset(),
    ) -> None:
        numbers = [number for number, row in rows.items() if any(map(is_filled, row))]
        self._rows = [rows[number] for number in numbers]
        self.numbers = np.array(numbers, dtype=int)
        self.lengths = np.array([len(row) for row in self._rows], dtype=int)
        self.multiline: Sequence[int] = [
            k for k, number in enumerate(numbers) if number in multiline
        ]
        self.sep = sep

    def row(self, k: int) -> Row:
        return self._rows[k]

    def columns(
        self, fields: list[int], kept: np.ndarray, reading: Reading
    ) -> Sequence[FileColumn]:
        rows = [self._rows[k] for k in kept.tolist()]
        return [
            CellColumn.of([row[j] if j < len(row) else "" for row in rows], reading)
            for j in with_progress(fields, "column")
        ]


def with_progress(items: Iterable[Item], unit: str) -> Iterable[Item]:
    """A terminal shows a bar, once the loop has taken a few seconds."""
    from tqdm.auto import tqdm

    bar: Iterable[Item] = tqdm(
        items, "Reading", unit=unit, leave=False, disable=None, delay=3
    )
    return bar


def select(by_row: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """``by_row[kept]`` for ascending rows, with no copy where they are one run."""
    is_run = kept[-1] - kept[0] + 1 == len(kept)
    return by_row[kept[0] : kept[-1] + 1] if is_run else by_row[kept]


def is_filled(cell: Any) -> bool:
    return not isinstance(cell, str) or bool(cell.strip())


def filled(row: Row) -> int:
    return sum(map(is_filled, row))


def clean_name(name: object) -> str:
    """A column's name without padding or line breaks, and with its accents composed."""
    return " ".join(unicodedata.normalize("NFC", str(name)).split())
