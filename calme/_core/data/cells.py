"""Read the cells of a text file or a worksheet as numbers, booleans or text.

A column in which only some cells are numbers keeps both, so that a model that uses it
can quote the stray text. Columns are worked on through their distinct cells.
"""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from calme._core.data.columns import MISSING_TEXT
from calme._core.data.read_options import Reading


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = (
        rf"[1-9][0-9]{{0,2}}(?P<gap>[{thousands}' ])[0-9]{{3}}(?:(?P=gap)[0-9]{{3}})*"
    )
    return re.compile(
        rf"[-+]?(?:{grouped}(?:[{decimal}][0-9]+)?|[Ii]nf(?:inity)?"
        rf"|(?:[0-9]+(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[eE][-+]?[0-9]+)?)"
    )


#: By decimal mark: what a number looks like, and how to rewrite it for Python.
_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_PLAIN = {".": str.maketrans("", "", ",' "), ",": str.maketrans(",", ".", ".' ")}
_TYPOGRAPHY = str.maketrans(
    "\u2212\u00a0\u202f\u2009\u2019０１２３４５６７８９．，－", "-   '0123456789.,-"
)
#: Whole numbers that are names: a float would lose their zeros or their last digits.
_CODE = re.compile(r"0[0-9]+|[0-9]{19,}")
_PERHAPS_CODE = re.compile(r";-?(0[0-9]|[0-9]{16})")


def looks_like_number(cell: Any) -> bool:
    """Whether a cell is a number, with either decimal mark."""
    return _is_number(cell) or (isinstance(cell, str) and bool(_marks(cell.strip())))


def typed_columns(
    columns: Iterable[tuple[str, Sequence[Any]]],
    numbers: Sequence[int],
    sep: str | None,
    reading: Reading,
) -> pd.DataFrame:
    """A table from named columns of cells, whose rows have ``numbers`` in the file."""
    missing = MISSING_TEXT | set(map(str, reading.missing_values()))
    read = [_Column(name, cells, missing) for name, cells in columns]
    seen = {mark for column in read for mark in column.proved[:1]}
    typed = []
    for column in read:
        mark = reading.decimal or _decimal_mark(column, seen, sep)
        if mark is None:
            raise _ambiguous(column, numbers, reading)
        typed.append(column.typed(mark))
    return pd.concat(typed, axis="columns")


class _Column:
    """The distinct cells of a column, and the decimal marks that they prove."""

    def __init__(
        self, name: str, cells: Sequence[Any], missing: frozenset[str]
    ) -> None:
        self.name = name
        self.codes, distinct = pd.factorize(
            np.array(cells, dtype=object), use_na_sentinel=False
        )
        self.cells = [_clean(cell, missing) for cell in distinct]
        votes = {".": 0, ",": 0}
        self.doubtful: str | None = None  #: a cell, such as 1,234, with two readings
        for cell in self.cells:
            if isinstance(cell, str) and not cell.isdigit():
                marks = _marks(cell)
                if len(marks) == 1:
                    votes[marks] += 1
                elif marks and re.search("[.,．，]", cell):
                    self.doubtful = self.doubtful or cell
                if max(votes.values()) > 1000:
                    break
        self.proved = sorted(filter(votes.get, votes), key=lambda mark: -votes[mark])

    def typed(self, mark: str) -> pd.Series:
        distinct = self._plain_numbers() if mark == "." else None
        if distinct is None:
            distinct = _series(self._values(mark))
        return distinct.take(self.codes).reset_index(drop=True).rename(self.name)

    def _plain_numbers(self) -> pd.Series | None:
        """A short cut for what most columns are. None sends the rest the long way."""
        text = ";".join([str(cell) for cell in self.cells if cell is not None])
        if not re.fullmatch("[-0-9.;]+", text) or _PERHAPS_CODE.search(f";{text}"):
            return None
        try:
            numbers = pd.Series(np.array(self.cells, dtype=object).astype(np.float64))
        except (TypeError, ValueError):
            return None
        if numbers.dropna().duplicated().any():
            return None
        return numbers if "." in text or numbers.hasnans else numbers.astype("int64")

    def _values(self, mark: str) -> list[Any]:
        values = [_value(cell, mark) for cell in self.cells]
        if not self._are_names(values):
            return values
        texts = (None if cell is None else str(cell) for cell in self.cells)
        return [text and (_plain(text, mark) or text) for text in texts]

    def _are_names(self, values: list[Any]) -> bool:
        """Whether numbers would merge cells that differ, as 007 and 7, or 1.1 and 1.10."""
        spellings: dict[float, str] = {}
        for cell, value in zip(self.cells, values, strict=True):
            if not (isinstance(cell, str) and isinstance(value, int | float)):
                continue
            if isinstance(value, int):
                if _CODE.fullmatch(cell.lstrip("+-")):
                    return True
            elif value % 1 and spellings.setdefault(value, cell) != cell:
                return True
        return False


def _is_number(cell: Any) -> bool:
    return isinstance(cell, Real) and not isinstance(cell, bool)


def _clean(cell: Any, missing: frozenset[str]) -> Any:
    if not isinstance(cell, str):
        return None if pd.isna(cell) else cell
    cell = cell.strip()
    if cell in missing:
        return None
    return cell if cell.isascii() else unicodedata.normalize("NFC", cell)


def _marks(cell: str) -> str:
    """The decimal marks with which ``cell`` is a number."""
    return "".join(mark for mark in _NUMBER if _plain(cell, mark))


def _plain(cell: str, mark: str) -> str | None:
    """A number as Python writes it, or None for other text."""
    if not cell.isascii():
        cell = cell.translate(_TYPOGRAPHY)
    match = _NUMBER[mark].fullmatch(cell)
    if match is None:
        return None
    return cell.translate(_PLAIN[mark]) if match["gap"] or mark == "," else cell


def _value(cell: Any, mark: str) -> Any:
    plain = _plain(cell, mark) if isinstance(cell, str) else None
    if plain is None:
        return cell
    return (
        int(plain) if len(plain) < 40 and plain.lstrip("+-").isdigit() else float(plain)
    )


def _series(values: list[Any]) -> pd.Series:
    """The plainest type that holds ``values``, in which None is missing."""
    present = [value for value in values if value is not None]
    kinds, gaps = set(map(type, present)), len(present) < len(values)
    if kinds == {int} and max(map(abs, present)) < 2**63:
        exact = max(map(abs, present)) > 2**53
        return pd.Series(
            values, dtype=("Int64" if exact else float) if gaps else "int64"
        )
    if kinds <= {int, float}:
        return pd.Series(values, dtype=float)
    if kinds <= {str, bool} and all(
        str(v).lower() in ("true", "false") for v in present
    ):
        truths = [None if v is None else str(v).lower() == "true" for v in values]
        return pd.Series(truths, dtype="boolean" if gaps else bool)
    return pd.Series(values, dtype=object if len(kinds) > 1 else None)


def _decimal_mark(column: _Column, seen: set[str], sep: str | None) -> str | None:
    """The column's own mark, or else the file's; None if that would be a guess."""
    if column.proved:
        return None if column.doubtful and column.proved[1:] else column.proved[0]
    if column.doubtful is None or seen == {"."}:
        return "."
    has_point = "." in column.doubtful
    if has_point and sep == ",":
        # Commas between digits in such a file are as often lists, like "1,2".
        return None if seen == {","} else "."
    if seen == {","}:
        return ","
    return "." if has_point and not seen and sep != ";" else None


def _ambiguous(column: _Column, numbers: Sequence[int], reading: Reading) -> Exception:
    cell = str(column.doubtful)
    row = numbers[int(np.argmax(column.codes == column.cells.index(cell)))]
    return reading.error(
        f"'{cell}' in row {row} of column '{column.name}' may mean {_plain(cell, '.')} "
        f"or {_plain(cell, ',')}. Pass decimal='.' for the first, or decimal=',' for "
        "the second, to read_table."
    )
