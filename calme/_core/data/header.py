"""Tell the row of column names from the titles above it and the data below it."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from calme._core.data.columns import MISSING_TEXT
from calme._core.data.grid import Row, filled, is_filled
from calme._core.data.numerals import looks_like_number

#: The header is looked for among this many rows that are not empty.
TOP = 100
_COMPARED = 20
#: What stands in a column of numbers where there is no exact one.
_NO_NUMBER = re.compile(
    r"[<>≤≥~]=?\s*(\d.*|L+O[DQ])|[-–?*]+|n\.?[ad]\.?|bdl|bl?q|l+o[dq]|missing|unknown",
    re.IGNORECASE,
)
_UNIT = re.compile(
    r"[(\[].+[)\]]|(?!n/a)[\w^.]+(/[\w^. ²³]+)+|[%‰$€£]|°[CF]"
    r"|[kmcdµμunp]?(g|m[23²³]?|l|s|mol|pa)|mm ?hg|k?cal|kj|bpm|lbs?|iu|usd|eur|h|min"
    r"|(year|yr|month|week|day|hour|unit|point)s?",
    re.IGNORECASE,
)


def header_position(top: Sequence[Row], numbers: Sequence[int]) -> int:
    """The first row with the most names, above the first full row of data."""
    width = float(np.median([filled(row) for row in top[len(top) // 2 :]]))
    wide = [k for k, row in enumerate(top) if filled(row) > width / 2]
    names: dict[int, int] = {}
    for k in wide:
        if any(map(looks_like_number, top[k])):
            if names and max(names.values()) >= width:
                break
        elif k == wide[0] or not resembles_data(top[k], top[k + 1 :]):
            names[k] = len(set(_texts(top[k])) - MISSING_TEXT)
        elif names:
            break
    best = max(names, key=lambda k: names[k], default=wide[0])
    # Some names may be numbers, as in id, 0, 7, 14. Then the fullest early row leads.
    first = next(k for k in wide if 1 + filled(top[k][1:]) >= width)
    if not names or (best > first and names[best] < filled(top[first])):
        return first
    # Details such as "Exported by,Ann" are as wide as a narrow table, but stand apart.
    for k in range(best + 1, len(top) - 1):
        votes = _votes(top[k], top[k + 1 :])
        if votes >= 0:
            break
        is_apart = numbers[k - 1] + 1 < numbers[k] == numbers[k + 1] - 1
        heads_numbers = any(map(looks_like_number, top[k + 1]))
        if is_apart and heads_numbers and names.get(k) == names[best] <= 1 - votes:
            return k
    return best


def is_row_of_units(row: Row, below: Sequence[Row]) -> bool:
    """Whether ``row`` has units, such as kg or (mmol/l), and nothing like a value."""
    cells = ["" if cell in ("-", "–") else cell for cell in _texts(row)]
    if any(map(looks_like_number, cells)):
        return False
    is_numeric = _numeric_columns(below, len(row))
    over_numbers = [c for c, n in zip(cells, is_numeric, strict=True) if n and c]
    units = {cell for cell in over_numbers if _UNIT.fullmatch(cell)}
    units -= {cell for other in below for cell in _texts(other)}
    if not units or 2 * sum(cell in units for cell in over_numbers) < len(over_numbers):
        return False
    return not resembles_data(["" if cell in units else cell for cell in cells], below)


def resembles_names(row: Row, below: Sequence[Row]) -> bool:
    """Whether each of several cells is a word that would not fit in its column."""
    has_numbers = any(_numeric_columns(below, len(row)))
    return (
        has_numbers
        and -_votes(row, below) >= max(2, filled(row) - 1)
        and not any(map(looks_like_number, row))
    )


def _numeric_columns(rows: Sequence[Row], width: int) -> list[bool]:
    return [
        _is_numeric(column)
        for column in _columns(list(map(_texts, rows[:_COMPARED])), width)
    ]


def _columns(rows: list[list[str]], width: int) -> list[list[str]]:
    """The cells that have a value."""
    return [
        [r[j] for r in rows if j < len(r) and r[j] not in MISSING_TEXT]
        for j in range(width)
    ]


def _is_numeric(column: list[str]) -> bool:
    return 2 * sum(map(looks_like_number, column)) > len(column)


def resembles_data(row: Row, below: Sequence[Row]) -> bool:
    """Whether the cells of ``row`` are more like those under them than like names."""
    return _votes(row, below) > 0


def _votes(row: Row, below: Sequence[Row]) -> int:
    cells = _texts(row)
    others = [texts for texts in map(_texts, below[:_COMPARED]) if texts != cells]
    votes, copies = 0, Counter(cells)
    for cell, column in zip(cells, _columns(others, len(cells)), strict=True):
        if cell and column and not looks_like_number(cell):
            votes += _vote(cell, column, is_repeated=copies[cell] > 1)
    return votes


def _vote(cell: str, column: list[str], is_repeated: bool) -> int:
    """Above zero for a value of ``column``, and below zero for its name."""
    if cell in column:
        return 2
    if cell in MISSING_TEXT:
        return 1
    if _is_numeric(column):
        return 1 if _NO_NUMBER.fullmatch(cell) else 0 if is_repeated else -1
    shapes = [_shape(other) for other in column]
    if 2 * sum("0" in shape for shape in shapes) > len(column):
        return 2 if _shape(cell) in shapes else -1
    return -1 if 2 * len(set(column)) <= len(column) else 0


def _texts(row: Row) -> list[str]:
    return [str(cell).strip() if is_filled(cell) else "" for cell in row]


def _shape(cell: str) -> str:
    """The same for S1 and S27."""
    return re.sub(r"\d+", "0", cell)
