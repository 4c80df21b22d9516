"""The user's own codes for a missing value."""

import contextlib
import re
from numbers import Number, Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from calme._core.data.columns import MISSING_TEXT
from calme._core.errors import CalmeError

_NUMBER = re.compile(r"-?(0|[1-9][0-9]*)(\.[0-9]*)?")
#: As a spreadsheet writes them to a text file.
_ERROR_CELLS = {"#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!"}


class MissingCodes:
    """A number matches by value, so -99 is also -99.00. A name such as 007 is text."""

    def __init__(self, codes: tuple[Any, ...] = ()) -> None:
        self.numbers: list[float] = []
        for code in codes:
            if not isinstance(code, str | Real):
                raise CalmeError(f"missing= must be text or numbers, not {code!r}.")
            with contextlib.suppress(ValueError, OverflowError):
                if not re.match(r"\s*0\d", str(code)):
                    self.numbers.append(float(code))
        self.texts = frozenset(str(code).strip() for code in codes)
        #: All the text that is missing in a file which has no other way to say so.
        self.with_usual = MISSING_TEXT | _ERROR_CELLS | self.texts

    def remove(self, column: pd.Series) -> pd.Series:
        """The column with missing values in place of the codes."""
        if not self.texts or types.is_bool_dtype(column):
            return column
        if isinstance(column.dtype, pd.CategoricalDtype):
            codes = filter(self._matches, column.cat.categories)
            return column.cat.remove_categories(list(codes))
        if types.is_float_dtype(column):
            with np.errstate(over="ignore"):  # -99.9 is another number as a float32
                return column.mask(
                    column.isin(np.array(self.numbers, column.dtype.type))
                )
        if not types.is_integer_dtype(column):
            return column.mask(np.array([*map(self._matches, column.tolist())], bool))
        gaps = column.isin(self.numbers)
        exact = gaps.any() and column.abs().max() > 2**53
        return (column.convert_dtypes() if exact else column).mask(gaps)

    def _matches(self, cell: Any) -> bool:
        if not isinstance(cell, str):
            return isinstance(cell, Number) and cell in self.numbers
        is_number = _NUMBER.fullmatch(cell) is not None
        return cell in self.texts or (is_number and float(cell) in self.numbers)
