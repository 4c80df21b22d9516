"""Find the table in a grid of cells: under its title, and above its footnotes."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from calme._core.data.cells import looks_like_number, typed_columns
from calme._core.data.columns import MISSING_TEXT
from calme._core.data.read_options import Reading
from calme._core.messages import count, warn

Row = Sequence[Any]

#: The header is looked for among this many rows that are not empty.
_TOP = 100
_TOTAL = re.compile(
    r"(grand )?(totale?s?|sum(me|a)?|gesamt|mean|average|median)\W*", re.IGNORECASE
)


@dataclass(frozen=True)
class Grid:
    """Rows of cells, their numbers in the file, and a text file's separator."""

    rows: Sequence[Row]
    numbers: list[int]
    sep: str | None = None

    def holds_data(self) -> bool:
        """Whether this is more than notes or a code book: it has rows of numbers."""
        numeric = (sum(map(looks_like_number, row)) > 1 for row in self.rows[:_TOP])
        return sum(numeric) > 2


def find_table(grid: Grid, reading: Reading) -> tuple[pd.DataFrame, np.ndarray]:
    """The table, and the number in the file of each of its rows."""
    skipped = reading.skipped()
    kept = [
        k
        for k, row in enumerate(grid.rows)
        if any(map(_is_filled, row)) and grid.numbers[k] not in skipped
    ]
    rows, numbers = [grid.rows[k] for k in kept], [grid.numbers[k] for k in kept]
    if not rows:
        raise reading.error("it is empty.")
    top, end = _header(rows, numbers, reading), len(rows)
    header = rows[top]
    while end > top + 1 and _filled(header) > 1 and _is_footnote(rows[end - 1]):
        end -= 1
    rows, numbers = rows[top + 1 : end], numbers[top + 1 : end]
    if not rows:
        raise reading.error("it has column names, and no rows of data under them.")
    if grid.sep is not None:
        header = _fit_header(header, rows, numbers, grid.sep, reading)
    table = typed_columns(_columns(header, rows), numbers, grid.sep, reading)
    _refuse_totals(table, numbers, reading)
    return table, np.array(numbers)


def clean_name(name: object) -> str:
    """A column's name without padding or line breaks, and with its accents composed."""
    return " ".join(unicodedata.normalize("NFC", str(name)).split())


def _columns(header: Row, rows: Sequence[Row]) -> Iterator[tuple[str, Row]]:
    """Each column that has a name or a value."""
    for k in range(max(len(header), max(map(len, rows)))):
        name = clean_name(header[k]) if k < len(header) else ""
        cells = [row[k] if k < len(row) else "" for row in rows]
        if name or any(map(_is_filled, cells)):
            yield name or f"column_{k + 1}", cells


def _is_filled(cell: Any) -> bool:
    return not isinstance(cell, str) or bool(cell.strip())


def _filled(row: Row) -> int:
    return sum(map(_is_filled, row))


def _header(rows: Sequence[Row], numbers: list[int], reading: Reading) -> int:
    """The first row with the most names, above the first full row with numbers."""
    if reading.header_row is not None:
        if reading.header_row not in numbers:
            raise reading.error(f"header_row={reading.header_row} is an empty row.")
        return numbers.index(reading.header_row)
    top = rows[:_TOP]
    width = float(np.median([_filled(row) for row in top[len(top) // 2 :]]))
    wide = [k for k, row in enumerate(top) if _filled(row) > width / 2]
    names: dict[int, int] = {}
    for k in wide:
        if not any(map(looks_like_number, top[k])):
            names[k] = len({str(cell).strip() for cell in top[k]} - MISSING_TEXT)
        elif names and max(names.values()) >= width:
            break
    best = max(names, key=lambda k: names[k], default=wide[0])
    # Some names may be numbers, as in id, 0, 7, 14. Then the fullest early row leads.
    first = next(k for k in wide if 1 + _filled(top[k][1:]) >= width)
    if not names or (best > first and names[best] < _filled(top[first])):
        best = first
    if all(looks_like_number(cell) for cell in top[best] if _is_filled(cell)):
        raise reading.error(
            f"row {numbers[best]} holds numbers where the column names should be. Add "
            f"a row of names, or pass header_row={numbers[best]} to read_table."
        )
    return best


def _is_footnote(row: Row) -> bool:
    """A sentence or a code fence that is alone in its row."""
    cells = [cell for cell in row if _is_filled(cell)]
    return (
        len(cells) == 1
        and isinstance(cells[0], str)
        and re.search(r"[^\W\d]\S*\s+\S|^[`#*]", cells[0]) is not None
    )


def _fit_header(
    header: Row,
    rows: Sequence[Row],
    numbers: list[int],
    sep: str,
    reading: Reading,
) -> Row:
    """Check that each row has a field for each name: if not, cells may have shifted."""
    lengths = np.fromiter(map(len, rows), dtype=int, count=len(rows))
    long = [
        k
        for k in np.flatnonzero(lengths > len(header)).tolist()
        if _filled(rows[k][len(header) :])
    ]
    # R's write.table leaves its row names without a heading.
    one_more = sep != "," and (lengths == len(header) + 1).all()
    if long and one_more and len({row[0] for row in rows}) == len(rows):
        return ["", *header]
    if long:
        raise reading.error(
            f"row {numbers[long[0]]} has {lengths[long[0]]} fields, and the header has "
            f"{len(header)}. Put quotes around cells that hold {sep!r}, or pass the "
            "right sep= or header_row= to read_table."
        )
    named = max(k for k, name in enumerate(header, 1) if _is_filled(name))
    short = np.flatnonzero(lengths < named)
    if len(short):
        warn(
            f"'{reading.name}' has {count(len(short), 'row')} with fewer fields than "
            f"the header, first row {numbers[short[0]]}. The last columns are read as "
            "missing there: check that no value has shifted."
        )
    return header


def _refuse_totals(table: pd.DataFrame, numbers: list[int], reading: Reading) -> None:
    """A row of totals or means would enter a fit as an extreme subject."""
    for k in range(max(len(table) - 3, 3), len(table)):
        row = table.iloc[k].tolist()
        labelled = any(
            isinstance(cell, str)
            and _TOTAL.fullmatch(cell)
            and (table.iloc[:, j] == cell).sum() == 1
            for j, cell in enumerate(row)
        )
        sums = sum(
            _is_sum(cell, table.iloc[:k, j])
            for j, cell in enumerate(row)
            if isinstance(cell, float | int | np.number)
        )
        if sums > 1 or (labelled and (sums or _TOTAL.fullmatch(str(row[0])))):
            raise reading.error(
                f"row {numbers[k]} looks like a total or an average of the rows above. "
                f"Delete such rows, or pass skip_rows={numbers[k]} to read_table. If it is "
                "data, move it up."
            )


def _is_sum(value: Any, above: pd.Series) -> bool:
    values = pd.to_numeric(above, errors="coerce").dropna().to_numpy(dtype=float)
    with np.errstate(all="ignore"):
        total = values.sum()
        close = abs(value - total) <= 1e-4 * abs(total)
    return bool(close and np.isfinite(total) and np.count_nonzero(values) > 3)
