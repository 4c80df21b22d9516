"""Name a row so that the user can find it: in the file, or else in the table."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from calme._core.messages import listing

_KEY = "calme.origin"


@dataclass(frozen=True, eq=False)
class Origin:
    """The file that a table came from, and the number there of each of its rows."""

    name: str
    numbers: np.ndarray  #: by the table's index, which counts from 0
    notes: tuple[str, ...] = ()  #: what the reader left out or warned of

    def __deepcopy__(self, memo: Any) -> "Origin":
        return self  # pandas deep-copies attrs at every step

    def mark(self, table: pd.DataFrame) -> pd.DataFrame:
        """Only for tables that users never hold: a new index would outdate the mark."""
        table.attrs[_KEY] = self
        return table


def origin_of(data: pd.DataFrame | pd.Series) -> Origin | None:
    """The mark of a table, which its columns inherit."""
    origin: Origin | None = data.attrs.get(_KEY)
    return origin


def file_notes(data: pd.DataFrame) -> tuple[str, ...]:
    """What a fit's notes should repeat of how its file was read."""
    origin = origin_of(data)
    return () if origin is None else origin.notes


def row_ranges(numbers: np.ndarray) -> str:
    """``row 3``, or ``rows 1 to 4 and 9``, cut short after a few."""
    runs = np.split(numbers, np.flatnonzero(np.diff(numbers) > 1) + 1)
    texts = [f"{run[0]}" if len(run) == 1 else f"{run[0]} to {run[-1]}" for run in runs]
    noun = "row" if len(numbers) == 1 else "rows"
    return f"{noun} {listing(texts, most=5, quote='')}"


def describe_row(index: pd.Index, position: int, origin: Origin | None = None) -> str:
    """How messages name a row."""
    label = index[position : position + 1].tolist()[0]
    if origin is not None:
        return f"row {origin.numbers[label]} of '{origin.name}'"
    return f"row {label}"
