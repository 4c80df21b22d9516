"""The columns that pandas has parsed just as `CellColumn` would, only faster."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from calme._core.data.cells import CellColumn
from calme._core.data.decimal_marks import Evidence
from calme._core.data.grid import FileColumn
from calme._core.data.layout import COMMA, END_ZERO, PLACES, POINT
from calme._core.data.read_options import Reading


def text_column(column: pd.Series, is_odd: bool, reading: Reading) -> FileColumn:
    """Names are taken as they are, as ids may have very many distinct cells."""
    cells = column.dropna() if column.hasnans else column
    if len(cells) and (_are_codes(cells, reading) if is_odd else _are_words(cells)):
        return _NameColumn(column)
    return CellColumn.of(column, reading)


def _are_words(cells: pd.Series) -> bool:
    """Whether none is a number, and not all are booleans."""
    first = cells.iloc[0].lower()
    return first not in ("true", "false", "inf", "infinity") and (cells >= "A").all()


def _are_codes(cells: pd.Series, reading: Reading) -> bool:
    """Whether all are digits, and some are like 007."""
    return bool(
        not reading.missing.texts
        and cells.iloc[:1000].str.match("0[0-9]").any()
        and cells.str.isdecimal().all()
        and (cells < ":").all()
    )


@dataclass(frozen=True)
class _NameColumn:
    values: pd.Series

    def evidence(self) -> Evidence:
        return Evidence()

    def typed(self, mark: str) -> pd.Series:
        return self.values


def are_plain_numbers(column: pd.Series, spellings: np.ndarray) -> bool:
    """Whether these are exact, and no two spellings, as 1.1 and 1.10, became one."""
    if column.dtype.kind not in "if":
        return False
    values = column.to_numpy()
    limit = 10**18 if values.dtype.kind == "i" else 2**53
    if np.fmax.reduce(values) >= limit or np.fmin.reduce(values) <= -limit:
        return False
    places = spellings & PLACES
    if ((places == min(places.max(), PLACES - 1)) | (spellings == 0)).all():
        return True
    padded = values.take(np.flatnonzero((spellings & END_ZERO) > 0))
    padded = padded[np.abs(padded - np.rint(padded)) > 0]
    if not len(padded):
        return True
    twins = column.isin(pd.unique(padded)).to_numpy()
    codes, distinct = pd.factorize(values[twins])
    one_of_each = np.zeros(len(distinct), np.uint8)
    one_of_each[codes] = spellings[twins]
    return bool((one_of_each[codes] == spellings[twins]).all())


@dataclass(frozen=True)
class NumberColumn:
    """Numbers that pandas read with ``mark``."""

    values: np.ndarray
    spellings: np.ndarray
    mark: str
    reading: Reading
    read_again: Callable[[], dict[int, FileColumn]]

    def evidence(self) -> Evidence:
        has_mark = (self.spellings & (POINT | COMMA)) > 0
        if not has_mark.any():
            return Evidence()
        present = ~np.isnan(self.values)
        has_mark &= present
        doubtful = has_mark & (self.spellings & PLACES == 3)
        if doubtful.any():
            size = np.abs(self.values)
            doubtful &= (size >= 1) & (size < 1000)
        if not doubtful.any() or (has_mark & ~doubtful).any():
            return Evidence(self.mark if has_mark.any() else "")
        position = int(np.argmax(doubtful))
        cell = f"{self.values[position]:.3f}".replace(".", self.mark)
        padded = (self.spellings[doubtful] & END_ZERO).any()
        return Evidence(
            "", cell, position, bool(padded and (present & ~has_mark).any())
        )

    def typed(self, mark: str) -> pd.Series:
        if mark != self.mark and self.evidence() != Evidence():
            (cells,) = self.read_again().values()
            return cells.typed(mark)
        return self.reading.missing.remove(pd.Series(self.values, copy=False))
