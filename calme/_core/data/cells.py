"""Read the cells of a text file or a worksheet as numbers, booleans or text.

A column in which only some cells are numbers keeps both, so that a model that uses it
can quote the stray text. Columns are worked on through their distinct cells.
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from calme._core.data import numerals
from calme._core.data.decimal_marks import Evidence
from calme._core.data.read_options import Reading

#: Whole numbers that are names: a float would lose their zeros or their last digits.
_CODE = re.compile(r"[-+]?(0[0-9]+|[0-9]{19,})")
#: A number, or a name such as a well's or a sample's.
_EXPONENT_OR_CODE = re.compile(r"[0-9]+[eE][0-9]+")


class CellColumn:
    """A column as its distinct cells, and for each row the position of its cell."""

    def __init__(
        self, codes: np.ndarray, distinct: Sequence[Any], reading: Reading
    ) -> None:
        missing = reading.missing.with_usual
        self._codes, self._missing_numbers = codes, reading.missing.numbers
        self._cells = [_clean(cell, missing) for cell in distinct]
        #: The cells that may spell a number, by position.
        self._numerals = {
            k: cell
            for k, cell in enumerate(self._cells)
            if isinstance(cell, str) and cell[0] in numerals.FIRST_CHARACTERS
        }

    @classmethod
    def of(cls, cells: Sequence[Any] | pd.Series, reading: Reading) -> "CellColumn":
        if not isinstance(cells, pd.Series):
            cells = pd.Series(cells, dtype=object)
        codes, distinct = pd.factorize(cells, use_na_sentinel=False)
        return cls(codes, distinct.tolist(), reading)

    def evidence(self) -> Evidence:
        votes: Counter[str] = Counter()
        doubtful, has_whole = [], False
        has_commas = re.search("[,，]", "".join(self._numerals.values()))
        for k, cell in self._numerals.items():
            if votes and not has_commas:
                return Evidence("".join(votes))
            if not re.search("[.,．，]", cell):
                has_whole = has_whole or bool(numerals.plain(cell, "."))
            elif len(marks := numerals.marks_of(cell)) == 1:
                votes[marks] += 1
            elif marks:
                doubtful.append(k)
        proved = "".join(sorted(votes, key=lambda mark: (-votes[mark], mark != ".")))
        if not doubtful:
            return Evidence(proved)
        row = int(np.argmax(np.isin(self._codes, doubtful)))
        padded = any(self._cells[k].endswith("0") for k in doubtful)
        return Evidence(
            proved, self._cells[self._codes[row]], row, has_whole and padded
        )

    def typed(self, mark: str) -> pd.Series:
        values, spellings = list(self._cells), {}
        for k, cell in self._numerals.items():
            if spelling := numerals.plain(cell, mark):
                values[k], spellings[k] = numerals.value_of(spelling), spelling
        if self._missing_numbers:
            for k, value in enumerate(values):
                if self._is_missing_code(value, spellings.get(k, "")):
                    values[k] = None
                    spellings.pop(k, None)
        if _are_names(values, spellings):
            values = [
                None if value is None else spellings.get(k) or str(value)
                for k, value in enumerate(values)
            ]
        return pd.Series(_series(values).array.take(self._codes), copy=False)

    def _is_missing_code(self, value: Any, spelling: str) -> bool:
        """By value, so that -99 is also -99.00. But 099 is a name."""
        return (
            numerals.is_number(value)
            and value in self._missing_numbers
            and not _CODE.fullmatch(spelling)
        )


def _clean(cell: Any, missing: frozenset[str]) -> Any:
    if not isinstance(cell, str):
        return None if pd.isna(cell) else cell
    cell = cell.strip()
    if cell in missing:
        return None
    if cell.isascii():
        return cell
    return unicodedata.normalize("NFC", cell).replace("\u00a0", " ")


def _are_names(values: list[Any], spellings: dict[int, str]) -> bool:
    """Whether numbers would spoil names: 007, 1.1 and 1.10, 1E2 and 10E1, or Inf and Sup."""
    if any(map(_CODE.fullmatch, spellings.values())):
        return True
    has_text = any(isinstance(value, str) for value in values)
    if has_text and spellings and all(map(str.isalpha, spellings.values())):
        return sum(map(numerals.is_number, values)) == len(spellings)
    if any(map(_EXPONENT_OR_CODE.fullmatch, spellings.values())):
        by_value = Counter(values[k] for k in spellings)
        if has_text or any(
            by_value[values[k]] > 1 and _EXPONENT_OR_CODE.fullmatch(spelling)
            for k, spelling in spellings.items()
        ):
            return True
    fractions = {
        s for k, s in spellings.items() if values[k] % 1 and "e" not in s.lower()
    }
    return len({spelling.rstrip("0") for spelling in fractions}) < len(fractions)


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
