"""Decide whether 1.234 is a little over one, or over a thousand."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from calme._core.data.numerals import plain
from calme._core.data.read_options import Reading


@dataclass(frozen=True)
class Evidence:
    """What the numbers of one column say of the decimal mark."""

    proved: str = ""  #: marks that some cell needs, as 2,5 does; the commoner first
    doubtful: str = ""  #: the first cell, such as 1,234, that has two readings
    position: int = 0  #: of that cell in the column
    #: 980 beside 1.250. Decimals are written to a fixed length or without end zeros.
    looks_grouped: bool = False


def choose_marks(
    names: Sequence[str],
    columns: Sequence[Evidence],
    numbers: np.ndarray,
    sep: str | None,
    reading: Reading,
) -> list[str]:
    """Each column's own mark, or else the file's. ``numbers`` are those of the rows."""
    seen = {mark for column in columns for mark in column.proved[:1]}
    marks, unsure = [], []
    for name, column in zip(names, columns, strict=True):
        mark = _mark(column, seen, sep)
        if mark is None:
            raise reading.error(
                f"{_readings(name, column, numbers)} Pass decimal='.' for the first, or "
                "decimal=',' for the second, to read_table."
            )
        if column.doubtful and not seen and (sep != "," or column.looks_grouped):
            unsure.append(_readings(name, column, numbers))
        marks.append(mark)
    if unsure:
        reading.warn(
            f"{unsure[0]} It was read as the first. Pass decimal=',' for the second, or "
            "decimal='.' to confirm the first, to read_table."
        )
    return marks


def _mark(column: Evidence, seen: set[str], sep: str | None) -> str | None:
    """None if the mark would be a guess."""
    if column.proved:
        return None if column.doubtful and column.proved[1:] else column.proved[0]
    if not column.doubtful or seen == {"."}:
        return "."
    has_point = "." in column.doubtful
    if has_point and sep == ",":
        # Commas between digits in such a file are as often lists, like "1,2".
        return None if seen == {","} else "."
    if seen == {","}:
        return ","
    return "." if has_point and not seen and sep != ";" else None


def _readings(name: str, column: Evidence, numbers: np.ndarray) -> str:
    cell = column.doubtful
    return (
        f"'{cell}' in row {numbers[column.position]} of column '{name}' may mean "
        f"{plain(cell, '.')} or {plain(cell, ',')}."
    )
